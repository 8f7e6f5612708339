"""The way from a path to typed columns."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Collection, Iterable
from pathlib import Path

import polars as pl

from hdfe_iols._errors import InputError
from hdfe_iols._files.binary import read_parquet, read_stata
from hdfe_iols._files.delimited import read_rows
from hdfe_iols._files.encoding import as_utf8
from hdfe_iols._files.header import Wanted
from hdfe_iols._files.layout import Layout, find_layout
from hdfe_iols._files.numbers import Convention, as_numbers, marks_seen
from hdfe_iols._files.options import Report, TextOptions
from hdfe_iols._files.source import format_of, uncompressed
from hdfe_iols._files.text import as_labels, stripped, unquoted, without

_DETECT = TextOptions()


def read_table(
    path: str | os.PathLike[str],
    names: Iterable[str],
    *,
    labels: Collection[str] = (),
    optional: Iterable[str] = (),
    options: TextOptions = _DETECT,
    report: Report = lambda line: None,
) -> pl.DataFrame:
    """The columns `names`, and those of `optional` that the file has.

    Columns in `labels` are identifiers and come back as text. Others are numbers where they can
    be. `report` gets a line for each row left out and each guess made, by kind.
    """
    wanted = Wanted(tuple(names), tuple(optional))
    try:
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
            frame, layout = _load(Path(path), Path(scratch), wanted, options, report)
    except OSError as error:
        raise InputError(
            f"Cannot read {str(path)!r}: {error.strerror or error}. Check the path, "
            "its permissions and the room for temporary files."
        ) from None
    if frame.is_empty():
        raise InputError("The file has no rows with a value in the columns used. Check the file.")

    columns = [_tidy(column, options, layout is not None) for column in frame]
    convention = _convention(columns, labels, layout, options)
    guess_missing = layout is not None and not options.na
    typed = []
    for column in columns:
        if column.name in labels and column.dtype != pl.String:
            column = without(_spelled(column), ("", *options.na))
        elif column.dtype == pl.String:
            numbers = None if column.name in labels else as_numbers(column, convention, report)
            if numbers is not None and layout is None:
                report(f"{column.name!r} is stored as text and was read as numbers.")
            column = as_labels(column, guess_missing, report) if numbers is None else numbers
        typed.append(_without_codes(column, options.na))
    frame = pl.DataFrame(typed)
    if layout is not None:
        _report_totals(frame, report)
    return frame


def _load(
    path: Path, scratch: Path, wanted: Wanted, options: TextOptions, report: Report
) -> tuple[pl.DataFrame, Layout | None]:
    file = uncompressed(path, scratch)
    kind = format_of(file, path.suffix.lower())
    if kind != "text":
        if options.encoding or options.delimiter or options.header_line:
            report("--encoding, --delimiter and --header-line apply only to text files.")
        if kind == "parquet":
            return read_parquet(file, wanted), None
        return read_stata(file, wanted, report), None
    file = as_utf8(file, options.encoding, scratch, report)
    layout = find_layout(file, wanted, options, report)
    advice = " If that is not the header, check --header-line, --delimiter and --encoding."
    return read_rows(file, layout, wanted.positions(layout.header, advice), report), layout


def _tidy(column: pl.Series, options: TextOptions, from_text: bool) -> pl.Series:
    if column.dtype.is_nested() or column.dtype in (pl.Binary, pl.Object):
        raise InputError(
            f"Column {column.name!r} has the type {column.dtype.base_type()}. "
            "Store it as numbers or text."
        )
    if column.dtype.is_float():
        return column.fill_nan(None)
    if column.dtype != pl.String:
        return column
    column = unquoted(column) if from_text else column.to_frame().select(stripped(pl.all()))[:, 0]
    return without(column, ("", *options.na))


def _convention(
    columns: list[pl.Series], labels: Collection[str], layout: Layout | None, options: TextOptions
) -> Convention:
    evidence = [c for c in columns if c.dtype == pl.String and c.name not in labels]
    seen = marks_seen(evidence)
    if layout is not None and not seen:
        fields = zip(layout.header, zip(*layout.sample, strict=True), strict=False)
        seen = marks_seen(pl.Series(cells) for name, cells in fields if name not in labels)
    return Convention(options.decimal, seen, layout.delimiter if layout else None)


def _spelled(column: pl.Series) -> pl.Series:
    """Typed identifiers as text, with 7.0 spelled 7 as it would be in a text file."""
    if column.dtype.is_float():
        integers = column.cast(pl.Int64, strict=False)
        if integers.eq_missing(column).all():
            column = integers
    elif column.dtype == pl.Duration:
        column = column.to_physical()
    return column.cast(pl.String)


def _without_codes(column: pl.Series, na: tuple[str, ...]) -> pl.Series:
    """With null for numeric codes, so that --na -99 also covers -99.0."""
    if not na or not column.dtype.is_numeric():
        return column
    codes = pl.Series(na).cast(pl.Float64, strict=False).drop_nulls().to_list()
    return column.set(column.cast(pl.Float64).is_in(codes).fill_null(False), None)


def _report_totals(frame: pl.DataFrame, report: Report) -> None:
    for column in frame:
        if not column.dtype.is_numeric() or not column[-1]:
            continue
        above = column.head(-1).cast(pl.Float64)
        # With few terms, or terms that cancel, a match can be chance.
        adds_up = abs(float(above.sum()) / column[-1] - 1) < 1e-6
        if adds_up and (above > 0).sum() >= 5 and not (above < 0).any():
            report(
                f"The last row of {column.name!r} is the sum of the rows above. It was kept; "
                "delete it if it is a total."
            )
            return
