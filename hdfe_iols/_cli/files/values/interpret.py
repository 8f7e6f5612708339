"""Whether each column of a file is numbers or labels, and which of its values are missing."""

from __future__ import annotations

from dataclasses import replace

import polars as pl

from hdfe_iols._cli.files import limits
from hdfe_iols._cli.files.column import Column, Table, Written
from hdfe_iols._cli.files.header import Wanted
from hdfe_iols._cli.files.options import ReadOptions, Report
from hdfe_iols._cli.files.values.labels import as_labels, numbered, without_marks
from hdfe_iols._cli.files.values.numbers import Convention, as_numbers, marks_seen
from hdfe_iols._cli.files.values.text import LEADING_ZERO, PADDING, without
from hdfe_iols._cli.files.values.times import check_numbered_time, in_time_order, without_midnight
from hdfe_iols._errors import InputError

# With fewer terms, or terms that cancel, a last row can equal their sum by chance.
_LEAST_TERMS_OF_A_TOTAL = 5


def interpret(table: Table, wanted: Wanted, options: ReadOptions, report: Report) -> list[Column]:
    """The table's columns as the model should see them."""
    columns = [_tidy(column, options.na) for column in table.columns]
    # A factor is labels, even if its levels look like numbers.
    measures = {c.name for c in columns if c.name not in wanted.labels and c.levels is None}
    texts = [_text_cells(c) for c in columns if c.name in measures and _is_text(c)]
    convention = Convention(
        options.decimal, marks_seen(texts), marks_seen(table.unused), table.delimiter
    )
    done = []
    for column in columns:
        if column.name in wanted.times and not column.is_ordered:
            check_numbered_time(column.values)
        if _is_text(column) and column.name in measures:
            column = _as_measure(column, convention, wanted, report)
        if _is_text(column):
            column = _as_groups(column, convention, wanted, options, report)
        if column.name in wanted.shown and column.name in wanted.labels:
            column = replace(column, values=without_midnight(column.values))
        column = replace(column, values=_without_codes(column.values, options.na))
        done.append(_with_labels_in_use(column, wanted))
    _report_coded_slopes([column for column in done if column.name in wanted.regressors], report)
    _report_totals([column.values for column in done if column.name in measures], report)
    return done


def _is_text(column: Column) -> bool:
    return column.values.dtype == pl.String


def _tidy(column: Column, na: tuple[str, ...]) -> Column:
    """Without padding, and with null for NaN, blanks and the texts that --na names."""
    values = column.values
    if values.dtype.is_nested() or values.dtype == pl.Object:
        raise InputError(
            f"Column {column.name!r} has the type {values.dtype.base_type()}. "
            "Store it as numbers or text."
        )
    if values.dtype == pl.Null:
        values = values.cast(pl.Float64)
    elif values.dtype.is_float():
        values = values.fill_nan(None)
    elif values.dtype == pl.String:
        long = values.filter(values.str.len_bytes() > limits.CELL_CHARACTERS)
        if (long.str.len_chars() > limits.CELL_CHARACTERS).any():
            raise limits.cell_too_long(f"Column {column.name!r}")
        if column.written in (Written.IN_CELLS, Written.TYPED):  # Text files come trimmed.
            values = values.str.strip_chars(PADDING)
        values = without(values, ("", *na))
    return replace(column, values=values)


def _text_cells(column: Column) -> pl.Series:
    """The values, with null where a sheet has a number, whose meaning is in no doubt."""
    if column.number_cells is None:
        return column.values
    return column.values.set(column.number_cells.is_not_null(), None)


def _as_measure(column: Column, convention: Convention, wanted: Wanted, report: Report) -> Column:
    """Text that the model may use as numbers: as those if it spells them, or else unchanged."""
    name, texts = column.name, _text_cells(column)
    padded = texts.filter(texts.str.starts_with("0"))
    padded = padded.filter(padded.str.contains(LEADING_ZERO))
    if len(padded) and name in wanted.regressors and column.written is not Written.BARE:
        report(f"{name!r} holds text such as {padded[0][:40]!r} and was read as categories.")
        return replace(column, levels=())

    numbers = as_numbers(texts, convention, report)
    if column.number_cells is not None and (numbers is None or numbers.dtype == pl.Boolean):
        # Seen with the sheet's numbers, these are words among numbers, which are refused.
        numbers = as_numbers(column.values, convention, report)
    if numbers is None:
        # Dates, and amounts spelled in a way we do not know, must not become dummies unremarked.
        if len(with_digits := texts.filter(texts.str.contains("[0-9]"))):
            report(
                f"{name!r} holds text such as {with_digits[0][:40]!r} and was read as "
                "categories, not as numbers."
            )
        return column

    advice = " Put it in C() for categories." if name in wanted.regressors else ""
    if len(padded):
        report(f"{name!r} holds values such as {padded[0]!r} and was read as numbers.{advice}")
    elif column.written.declares_text and numbers.is_not_null().any():
        report(f"{name!r} is stored as text and was read as numbers.{advice}")
    if column.number_cells is not None:
        numbers = numbers.cast(pl.Float64).fill_null(column.number_cells)
    return replace(column, values=numbers, value_labels={})


def _as_groups(
    column: Column, convention: Convention, wanted: Wanted, options: ReadOptions, report: Report
) -> Column:
    """Text whose values name groups."""
    # Whoever names the marks for missing values has named them all.
    is_literal = column.written.declares_text or bool(options.na)
    values = without_marks(column.values, is_literal, report)
    column = replace(column, values=as_labels(values, column.written, report))
    if column.levels is not None:
        return replace(column, levels=_levels_in_use(column))
    if column.name in wanted.labels and column.written is not Written.TYPED:
        column = numbered(column, convention, column.name in wanted.shown)
    is_time = column.name in wanted.times
    if _is_text(column) and (is_time or column.name in wanted.shown):
        return in_time_order(column, is_time, report)
    return column


def _levels_in_use(column: Column) -> list[str]:
    """The values that occur: first in the declared order, then any others in that of their text."""
    present = column.values.unique().drop_nulls().sort()
    declared = pl.Series(column.name, column.levels, pl.String)
    declared = declared.str.strip_chars(PADDING).str.normalize("NFC")
    occurring = set(present)
    return list(dict.fromkeys([*(level for level in declared if level in occurring), *present]))


def _without_codes(values: pl.Series, na: tuple[str, ...]) -> pl.Series:
    """With null for numeric codes, so that --na -99 also covers -99.0."""
    if not na or not values.dtype.is_numeric():
        return values
    codes = pl.Series(na).cast(pl.Float64, strict=False).drop_nulls().to_list()
    return values.set(values.cast(pl.Float64).is_in(codes).fill_null(False), None)


def _with_labels_in_use(column: Column, wanted: Wanted) -> Column:
    """Only the value labels that the output can show, since pandas copies them at every step."""
    value_labels = {}
    if column.value_labels and column.name in (*wanted.shown, *wanted.regressors):
        present = set(column.values.unique().drop_nulls())
        value_labels = {
            code: text for code, text in column.value_labels.items() if text and code in present
        }
    return replace(column, label=(column.label or "").strip(), value_labels=value_labels)


def _report_coded_slopes(regressors: list[Column], report: Report) -> None:
    """The summary says this too, but a table does not. The slope of a dummy is no surprise."""
    for column in regressors:
        if column.values.dtype.is_numeric() and not column.value_labels.keys() <= {0, 1}:
            report(
                f"{column.name!r} has value labels, but enters as one slope in its codes. "
                f"C({column.name}) gives a dummy for each."
            )


def _report_totals(columns: list[pl.Series], report: Report) -> None:
    """Point out a last row that is a total without being called one."""
    for column in columns:
        if not column.dtype.is_numeric() or not column[-1]:
            continue
        above = column.head(-1).cast(pl.Float64)
        adds_up = abs(float(above.sum()) / float(column[-1]) - 1) < 1e-6
        if adds_up and (above > 0).sum() >= _LEAST_TERMS_OF_A_TOTAL and not (above < 0).any():
            report(
                f"The last row of {column.name!r} is the sum of the rows above. It was kept; "
                "delete it if it is a total."
            )
            return
