"""Cells of text: their padding, the words that mean missing, and labels."""

from __future__ import annotations

import string
import unicodedata

import polars as pl

from hdfe_iols._errors import counted, listed
from hdfe_iols._files.options import Report

_PADDING = " \t\r\n\xa0\u2007\u2009\u200b\u202f\u3000\ufeff"

# Marks that no one would choose as a label.
_MISSING_ANYWHERE = (".", "..", "#N/A", "#NULL!", "<NA>", r"\N", "NaN", "NULL", "N/A", "n/a", "NA")
# A dash is not among them: in accounts it stands for zero.
MISSING_AMONG_NUMBERS = (
    *_MISSING_ANYWHERE,
    *("...", "na", "n.a.", "N.A.", "nan", "-nan", "NAN", "null", "Null", "None", "#NA"),
    *(f".{letter}" for letter in string.ascii_lowercase),
)


def stripped(cells: pl.Expr) -> pl.Expr:
    return cells.str.strip_chars(_PADDING)


def unquoted(column: pl.Series) -> pl.Series:
    """Without the quotes that a parser keeps when a space comes before them."""
    if not column.str.starts_with('"').any():
        return column
    return column.str.replace(r'^"\s*([^"]*?)\s*"$', "${1}")


def without(column: pl.Series, marks: tuple[str, ...] | list[str]) -> pl.Series:
    """The column with null in place of each of `marks`."""
    found = column.is_in(list(marks)).fill_null(False)
    return column.set(found, None) if found.any() else column


def report_missing(marks: pl.Series, report: Report) -> None:
    if len(marks):
        report(
            f"Read {listed(marks.unique().sort())} as missing in {marks.name!r} "
            f"({counted(len(marks), 'row')})."
        )


def as_labels(column: pl.Series, guess_missing: bool, report: Report) -> pl.Series:
    """Text that names groups. `guess_missing` lets marks such as NA be missing among words."""
    distinct = column.unique().drop_nulls()
    is_mark = distinct.is_in(MISSING_AMONG_NUMBERS)
    labels, marks = distinct.filter(~is_mark), distinct.filter(is_mark).to_list()
    numbers = labels.cast(pl.Float64, strict=False)
    if numbers.has_nulls():
        marks = [mark for mark in marks if guess_missing and mark in _MISSING_ANYWHERE]
        if "NA" in marks and labels.str.contains("^[A-Z]{2}$").any():
            marks.remove("NA")
            report(
                f"Kept 'NA' in {column.name!r} as a label, as it stands among two-letter codes; "
                "--na NA makes it missing."
            )
    else:
        _report_doubtful_ids(labels, numbers, report)
    if marks:
        report_missing(column.filter(column.is_in(marks)), report)
        column = without(column, marks)

    accented = labels.filter(labels.str.len_bytes() != labels.str.len_chars())
    respelled = {
        label: usual
        for label in accented
        if (usual := unicodedata.normalize("NFC", label).replace("\xa0", " ")) != label
    }
    return column.replace(respelled) if respelled else column


def _report_doubtful_ids(labels: pl.Series, numbers: pl.Series, report: Report) -> None:
    rounded = labels.filter(labels.str.contains(r"^\d\.\d{1,5}E\+\d\d$"))
    if len(rounded):
        report(
            f"{labels.name!r} holds identifiers such as {rounded.sort()[0]!r}, which a spreadsheet "
            "may have rounded, so that different groups share a label."
        )
    # Beyond 2**53, different identifiers can equal the same float.
    twins = numbers.is_duplicated() & (numbers.abs() < 2**53)
    if twins.any():
        spellings = labels.filter(numbers == numbers.filter(twins).min()).sort()
        report(f"{labels.name!r} holds {listed(spellings)}, which were kept as different labels.")
