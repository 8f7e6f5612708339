"""From a file's columns to a data frame: which are numbers, labels or times, and what is missing.

The same rules hold for every format. Spellings are merged, or kept apart in doubt, with a report.
"""

import contextlib
import datetime
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import pandas as pd
import polars as pl

from hdfe_iols._cli.files import numbers as parsing
from hdfe_iols._cli.files.header import TOTAL
from hdfe_iols._cli.files.numbers import EXACT_FLOATS, PADDING, Convention, as_numbers, without
from hdfe_iols._cli.files.source import CELL_CHARACTERS, cell_too_long
from hdfe_iols._cli.files.table import Column, ReadOptions, Report, Table, Wanted, Written
from hdfe_iols._data.times import check_numbered_time, time_readings
from hdfe_iols._errors import InputError, listed

# With fewer terms, or terms that cancel, a last row can equal their sum by chance.
_LEAST_TERMS_OF_A_TOTAL = 5
_LEADING_ZERO = "^0[0-9]"
_WHOLE = r"^-?\d+([.,]0)?$"
# What word processors, web pages and terminals do to text unasked.
_TYPOGRAPHY = {
    "[‘’]": "'",
    "[“”]": '"',
    "[‐‑–—]": "-",
    r"\x1b\[[0-9;]*m|[\x00\xad\u200b\ufeff]": "",
    r"\s+": " ",
}
_DATE_STYLES = (r"^\d{4}-\d\d-\d\d", r"^\d\d?[./]\d\d?[./]\d{2,4}")
_ANY_DATE = "|".join((*_DATE_STYLES, r"[A-Za-z]{3}.*\d{4}$", r"^\d{4}[hmqwQ]\d"))


def convention_of(table: Table, wanted: Wanted, options: ReadOptions) -> Convention:
    """What the flags and the first rows of the table show of its decimal mark."""
    measures = [c for c in table.columns if c.name not in wanted.labels and c.levels is None]
    first = [column.text_cells.head(parsing.SAMPLE) for column in measures if column.is_text]
    texts = [without(own.str.strip_chars(PADDING), options.na) for own in first]
    used, unused = parsing.marks_seen(texts), parsing.marks_seen(table.unused)
    return Convention(options.decimal, used, unused, table.delimiter)


def interpret(
    columns: list[Column], decimal: Convention, wanted: Wanted, options: ReadOptions, report: Report
) -> pd.DataFrame:
    """The columns as the model should see them, with their labels in the frame's `attrs`."""
    arrays, labels, measures = {}, {}, []
    value_labels: dict[str, Any] = {}
    for column in columns:
        column, name = _tidy(column, options.na), column.name
        # A factor is labels, even if its levels look like numbers.
        is_measure = name not in wanted.labels and column.levels is None
        if is_measure and column.is_text and name in wanted.shown:
            # The cohorts of sunab() can be dates among many zeros, or years beside "never".
            is_measure = not column.values.str.contains(f"{_ANY_DATE}|(?i:^never)").any()
        if name in wanted.times and not column.is_ordered:
            check_numbered_time(name, column.values.unique().drop_nulls().to_list())
        if column.is_text and is_measure:
            column = _as_measure(column, decimal, wanted, report)
        if column.is_text:
            column = _as_groups(column, decimal, wanted, options, report)
        values = parsing.without_codes(column.values, options.na)
        is_named = name in wanted.shown and name in wanted.labels and column.levels is None
        if is_named and values.dtype == pl.Datetime and (values.dt.time() == datetime.time()).all():
            values = values.dt.date()  # Several programs store a date as its midnight.
        arrays[name] = _as_array(replace(column, values=values))
        if is_measure and values.dtype.is_numeric():
            measures.append(values)
        if label := (column.label or "").strip():
            labels[name] = label
        # Only the value labels that the model can use, since pandas copies them at every step.
        if column.value_labels and name in (*wanted.shown, *wanted.regressors, *wanted.times):
            present = set(values.unique().drop_nulls())
            codes = {n: text for n, text in column.value_labels.items() if text and n in present}
            value_labels |= {name: codes} if codes else {}
            # The summary says this too, but a table does not. A dummy's slope is no surprise.
            if name in wanted.regressors and values.dtype.is_numeric() and codes.keys() - {0, 1}:
                report(
                    f"{name!r} has value labels, but enters as one slope in its codes. "
                    f"C({name}) gives a dummy for each."
                )
    if total := next((values.name for values in measures if _ends_in_its_sum(values)), None):
        report(
            f"The last row of {total!r} is the sum of the rows above. It was kept; "
            "delete it if it is a total."
        )
    frame = pd.DataFrame(arrays, copy=False)
    attrs = {"variable_labels": labels, "value_labels": value_labels}
    frame.attrs = {key: own for key, own in attrs.items() if own}
    return frame


def _as_array(column: Column) -> Any:
    """The values as an array for pandas. A factor has the levels that occur, in declared order."""
    values = column.values
    if column.levels is not None:
        declared = pl.Series(values.name, column.levels, values.dtype)
        if column.is_text:
            declared = declared.str.strip_chars(PADDING).str.normalize("NFC")
        present = values.unique().drop_nulls().sort()
        levels = pl.concat([declared.filter(declared.is_in(present.to_list())), present])
        levels = levels.unique(maintain_order=True)
        codes = values.replace_strict(levels, range(len(levels)), default=-1, return_dtype=pl.Int32)
        return pd.Categorical.from_codes(codes.to_numpy(), levels.to_list(), column.is_ordered)
    if values.dtype.is_float() or (values.dtype.is_integer() and not values.has_nulls()):
        return values.to_numpy()
    # Arrow keeps large integers exact beside missing values, and text out of Python objects.
    return pd.arrays.ArrowExtensionArray(values.to_arrow())


def _tidy(column: Column, na: Sequence[str]) -> Column:
    """The column without padding, and with null for NaN, blanks and the texts that --na names."""
    values = column.values
    if values.dtype.is_nested() or values.dtype == pl.Object:
        kind = values.dtype.base_type()
        raise InputError(f"{column.name!r} has the type {kind}. Store it as numbers or text.")
    if values.dtype == pl.Null:
        values = values.cast(pl.Float64)
    elif values.dtype.is_float():
        values = values.fill_nan(None)
    elif values.dtype == pl.String:
        long = values.filter(values.str.len_bytes() > CELL_CHARACTERS)
        if (long.str.len_chars() > CELL_CHARACTERS).any():
            raise cell_too_long(f"Column {column.name!r}")
        if column.written in (Written.IN_CELLS, Written.TYPED):  # Text files come trimmed.
            values = values.str.strip_chars(PADDING)
        values = without(values, ("", *na))
    return replace(column, values=values)


def _as_measure(column: Column, convention: Convention, wanted: Wanted, report: Report) -> Column:
    """A column of text that the model may compute with, as numbers if it spells them."""
    name, texts = column.name, column.text_cells
    padded = texts.filter(texts.str.contains(_LEADING_ZERO))
    if len(padded) and name in wanted.regressors and column.written is not Written.BARE:
        report(f"{name!r} holds text such as {padded[0][:40]!r} and was read as categories.")
        return replace(column, levels=())

    numbers = as_numbers(texts, convention, report)
    if column.number_cells is not None and (numbers is None or numbers.dtype == pl.Boolean):
        # Seen with the sheet's numbers, these are words among numbers, which are refused.
        numbers = as_numbers(column.values, convention, report)
    if numbers is None:
        # Dates, and amounts spelled in a way we do not know, must not become dummies unremarked.
        if len(digits := texts.filter(texts.str.contains("[0-9]"))):
            report(f"{name!r} holds text such as {digits[0][:40]!r} and was read as categories.")
        return column

    advice = " Put it in C() for categories." if name in wanted.regressors else ""
    if len(padded):
        report(f"{name!r} holds values such as {padded[0]!r} and was read as numbers.{advice}")
    elif column.written.declares_text and numbers.is_not_null().any():
        report(f"{name!r} is stored as text and was read as numbers.{advice}")
    if column.number_cells is not None:
        numbers = numbers.cast(pl.Float64).fill_null(column.number_cells)
    return replace(column, values=numbers, value_labels={})


def _ends_in_its_sum(values: pl.Series) -> bool:
    """Whether the last row looks like a total that is not called one."""
    above = values.head(-1).cast(pl.Float64)
    adds_up = values[-1] and abs(float(above.sum()) / float(values[-1]) - 1) < 1e-6
    return bool(adds_up and (above > 0).sum() >= _LEAST_TERMS_OF_A_TOTAL and not (above < 0).any())


def _as_groups(
    column: Column, convention: Convention, wanted: Wanted, options: ReadOptions, report: Report
) -> Column:
    """A column of text as labels of groups, with one spelling for each and in their order."""
    # A user who gives --na has named all the marks for missing values.
    is_literal = column.written.declares_text or bool(options.na)
    values = _without_marks(column.values, is_literal, report)
    column = replace(column, values=_one_spelling(values, column.written, report))
    if column.levels is not None:
        return column
    if column.name in wanted.labels and column.written is not Written.TYPED:
        column = _numbered(column, convention, column.name in wanted.shown)
    is_time = column.name in wanted.times
    if column.is_text and (is_time or column.name in wanted.shown):
        return _in_time_order(column, is_time, report)
    return column


def _without_marks(column: pl.Series, is_literal: bool, report: Report) -> pl.Series:
    """The labels with null for the marks that mean missing.

    Among numbered labels, all such marks do. Among words, only those that no one would choose as
    a label do, and none if the text `is_literal`.
    """
    distinct = column.unique().drop_nulls().sort()
    is_mark = distinct.is_in(parsing.MISSING_AMONG_NUMBERS)
    labels, marks = distinct.filter(~is_mark), distinct.filter(is_mark).to_list()
    if labels.is_empty() or labels.cast(pl.Float64, strict=False).has_nulls():
        marks = [mark for mark in marks if mark in parsing.MISSING_ANYWHERE]
        kept = marks if is_literal else []
        # NA is Namibia's code.
        if "NA" in marks and (labels.is_empty() or labels.str.contains("^[A-Z]{2}$").any()):
            kept = kept or ["NA"]
        if kept:
            advice = f"--na {kept[0]!r} makes it missing"
            report(f"Kept {listed(kept)} in {column.name!r} as a label; {advice}.")
        marks = [mark for mark in marks if mark not in kept]
    return without(column, marks, report) if marks else column


def _one_spelling(column: pl.Series, written: Written, report: Report) -> pl.Series:
    """Merge the labels that differ only in typography, or as 7 and 7.0 do.

    Text that a program has declared keeps its spelling. So do the digits in a sheet's text.
    """
    labels = column.unique().drop_nulls().sort()
    # An accent can be stored in two ways, which are the same letter.
    plain = usual = labels.str.normalize("NFC")
    for pattern, replacement in _TYPOGRAPHY.items():
        plain = plain.str.replace_all(pattern, replacement)
    # Where 7.5 is a code too, 7 and 7.0 can be a class and its first subclass.
    if not written.declares_text and plain.str.contains(_WHOLE).all():
        plain = plain.str.replace("[.,]0$", "")
    if written in (Written.AS_TEXT, Written.TYPED):
        is_first = usual.is_first_distinct()
        if twins := _twins(usual.filter(is_first), plain.filter(is_first)):
            report(f"{labels.name!r} holds {listed(twins)}, which were kept as different labels.")
    elif twins := _twins(labels, plain):
        report(f"{labels.name!r} holds {listed(twins)}, which were read as one label.")
        usual = plain.zip_with(plain.is_duplicated(), usual)
    _report_doubtful(usual.unique(maintain_order=True), report)
    return column if usual.equals(labels) else column.replace(labels, usual)


def _numbered(column: Column, convention: Convention, is_shown: bool) -> Column:
    """Labels as numbers if each is a different one, so that 9 is before 10 and ref=9 is found.

    If the levels are shown, a spelling that its number would lose, as in 10.20, is its label.
    """
    labels = column.values.unique(maintain_order=True).drop_nulls()
    numbers = None
    with contextlib.suppress(InputError):
        if len(labels) and not labels.str.contains(_LEADING_ZERO).any():
            numbers = as_numbers(labels, convention, report=lambda line: None)
    if numbers is None or numbers.has_nulls() or numbers.n_unique() < len(labels):
        return column
    if numbers.dtype.is_float() and (numbers.abs() >= EXACT_FLOATS).any():
        return column

    spellings = {}
    # pandas writes 2001.0 for every year of a column that has a gap.
    is_whole = not column.written.declares_text and labels.str.contains(_WHOLE).all()
    if is_shown and numbers.dtype.is_numeric() and not is_whole:
        pairs = zip(numbers, labels, strict=True)
        spellings = {n: label for n, label in pairs if label != str(n).removesuffix(".0")}
    values = column.values.replace_strict(labels, numbers, default=None)
    return replace(column, values=values, value_labels=spellings)


def _report_doubtful(labels: pl.Series, report: Report) -> None:
    """Point out labels that may not mean the groups which they make."""

    def first(pattern: str) -> list[str]:
        return labels.filter(labels.str.contains(pattern)).head(1).to_list()

    if rounded := first(r"^\d[.,]\d{1,5}E\+\d\d$"):
        report(
            f"{labels.name!r} holds identifiers such as {listed(rounded)}, which a spreadsheet "
            "may have rounded, so that different groups share a label."
        )
    if total := first(f"^{TOTAL}$"):
        report(f"{labels.name!r} holds {listed(total)}. Its rows were kept; delete any totals.")
    if len(dates := [date for style in _DATE_STYLES for date in first(style)]) > 1:
        report(f"{labels.name!r} writes dates in two ways, {listed(dates)}, which never match.")

    # 7 and 07, or Acme and ACME, are as often two groups as one.
    folded = labels.str.to_lowercase().str.strip_chars("'").str.replace("[ t]00:00(:00)?$", "")
    numbers = folded.cast(pl.Float64, strict=False)
    is_number = (numbers.abs() < EXACT_FLOATS).fill_null(False)
    if twins := _twins(labels, numbers.cast(pl.String).zip_with(is_number, folded)):
        report(f"{labels.name!r} holds {listed(twins)}, which were kept as different labels.")


def _twins(labels: pl.Series, keys: pl.Series) -> list[str]:
    """One set of labels that share a key, if there is any."""
    shared = keys.filter(keys.is_duplicated())
    return labels.filter(keys == shared[0]).to_list() if len(shared) else []


def _in_time_order(column: Column, is_time: bool, report: Report) -> Column:
    """Text that names dates as a factor whose levels are in the order of time.

    If that order is in doubt, the column is refused if it `is_time`, and otherwise left as it is.
    """
    labels = column.values.unique().drop_nulls().sort()
    if not (readings := time_readings(labels.to_list())):
        return column
    orders = {tuple(label for _, label in sorted(zip(t, labels, strict=True))) for t in readings}
    if twins := _twins(labels, pl.Series(map(str, min(readings)))):
        cause = f"writes one date as {listed(twins)}"
    elif len(orders) > 1:
        cause = f"holds dates such as {labels[-1]!r}, with the day or month first"
    else:
        return replace(column, levels=orders.pop(), is_ordered=True)
    if is_time:
        raise InputError(f"{column.name!r} {cause}. To give it an order, write 2015-08-31.")
    report(f"{column.name!r} {cause}. It is sorted as text; for time order, write 2015-08-31.")
    return column
