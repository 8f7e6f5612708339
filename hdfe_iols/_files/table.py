"""The way from a path to typed columns."""

from __future__ import annotations

import tempfile
from pathlib import Path

import polars as pl

from hdfe_iols._errors import InputError
from hdfe_iols._files.binary import read_parquet, read_stata
from hdfe_iols._files.delimited import read_rows
from hdfe_iols._files.encoding import as_utf8
from hdfe_iols._files.header import Wanted
from hdfe_iols._files.labels import as_labels, numbered
from hdfe_iols._files.layout import Layout, find_layout
from hdfe_iols._files.numbers import Convention, as_numbers, marks_seen
from hdfe_iols._files.options import Report, TextOptions
from hdfe_iols._files.source import format_of, refusing_unreadable, uncompressed
from hdfe_iols._files.text import PADDING, unquoted, without


def read_table(path: Path, wanted: Wanted, options: TextOptions, report: Report) -> pl.DataFrame:
    """The wanted columns, as numbers where they can be. The path "-" is standard input.

    `report` gets a line for each kind of row left out and each guess made.
    """
    with (
        refusing_unreadable(path),
        tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch,
    ):
        frame, layout = _load(path, Path(scratch), wanted, options, report)
    if frame.is_empty():
        raise InputError("The file has no rows with a value in the columns used. Check the file.")

    from_text = layout is not None
    # Categories that a file declares are labels, even if they look like numbers.
    labels = {*wanted.labels, *(c.name for c in frame if c.dtype in (pl.Categorical, pl.Enum))}
    columns = [_tidy(column, options.na, from_text) for column in frame]
    convention = _convention(columns, labels, layout, options.decimal)
    typed = []
    for column in columns:
        if column.dtype == pl.String and column.name not in labels:
            column = _as_values(column, convention, from_text, report)
        if column.dtype == pl.String:
            column = as_labels(column, from_text and not options.na, report)
            if from_text and column.name in labels:
                column = numbered(column, convention)
        typed.append(_without_codes(column, options.na))
    _report_totals([column for column in typed if column.name not in labels], report)
    return pl.DataFrame(typed)


def _load(
    path: Path, scratch: Path, wanted: Wanted, options: TextOptions, report: Report
) -> tuple[pl.DataFrame, Layout | None]:
    file = uncompressed(path, scratch)
    kind = format_of(file, path.suffix.lower())
    if kind != "text":
        options.report_unused(report)
        if kind == "parquet":
            return read_parquet(file, wanted, report), None
        return read_stata(file, wanted, report), None
    file = as_utf8(file, options.encoding, scratch, report)
    layout = find_layout(file, wanted, options, report)
    advice = " If that is not the header, check --header-line, --delimiter and --encoding."
    positions = wanted.positions(layout.header, report, advice)
    return read_rows(file, layout, positions, report), layout


def _tidy(column: pl.Series, na: tuple[str, ...], from_text: bool) -> pl.Series:
    if column.dtype.is_nested() or column.dtype in (pl.Binary, pl.Object):
        raise InputError(
            f"Column {column.name!r} has the type {column.dtype.base_type()}. "
            "Store it as numbers or text."
        )
    if column.dtype.is_float():
        return column.fill_nan(None)
    if column.dtype not in (pl.String, pl.Categorical, pl.Enum):
        return column
    column = unquoted(column) if from_text else column.cast(pl.String).str.strip_chars(PADDING)
    return without(column, ("", *na))


def _convention(
    columns: list[pl.Series], labels: set[str], layout: Layout | None, given: str | None
) -> Convention:
    seen = marks_seen(c for c in columns if c.dtype == pl.String and c.name not in labels)
    if layout is not None and not seen:
        fields = zip(layout.header, zip(*layout.sample, strict=True), strict=False)
        seen = marks_seen(pl.Series(cells) for name, cells in fields if name not in labels)
    return Convention(given, seen, layout.delimiter if layout else None)


def _as_values(
    column: pl.Series, convention: Convention, from_text: bool, report: Report
) -> pl.Series:
    numbers = as_numbers(column, convention, report)
    if numbers is not None:
        if not from_text:
            report(f"{column.name!r} is stored as text and was read as numbers.")
        return numbers
    # Dates, and amounts spelled in a way we do not know, must not become dummies unremarked.
    if len(with_digits := column.filter(column.str.contains("[0-9]"))):
        report(
            f"{column.name!r} holds text such as {with_digits[0][:40]!r} and was read as "
            "categories, not as numbers."
        )
    return column


def _without_codes(column: pl.Series, na: tuple[str, ...]) -> pl.Series:
    """With null for numeric codes, so that --na -99 also covers -99.0."""
    if not na or not column.dtype.is_numeric():
        return column
    codes = pl.Series(na).cast(pl.Float64, strict=False).drop_nulls().to_list()
    return column.set(column.cast(pl.Float64).is_in(codes).fill_null(False), None)


def _report_totals(columns: list[pl.Series], report: Report) -> None:
    for column in columns:
        if not column.dtype.is_numeric() or not column[-1]:
            continue
        above = column.head(-1).cast(pl.Float64)
        # With few terms, or terms that cancel, a match can be chance.
        adds_up = abs(float(above.sum()) / float(column[-1]) - 1) < 1e-6
        if adds_up and (above > 0).sum() >= 5 and not (above < 0).any():
            report(
                f"The last row of {column.name!r} is the sum of the rows above. It was kept; "
                "delete it if it is a total."
            )
            return
