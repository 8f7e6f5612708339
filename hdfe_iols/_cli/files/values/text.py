"""Cells of text: their padding, and the words that mean missing or a total."""

from __future__ import annotations

import string

import polars as pl

from hdfe_iols._cli.files.options import Report
from hdfe_iols._errors import counted, listed

PADDING = " \t\r\n\xa0\u2007\u2009\u200b\u202f\u3000\ufeff"

# Marks that no one would choose as a label.
MISSING_ANYWHERE = (".", "..", "#N/A", "#NULL!", "<NA>", r"\N", "NaN", "NULL", "N/A", "n/a", "NA")
# A dash is not among them: in accounts it stands for zero.
MISSING_AMONG_NUMBERS = (
    *MISSING_ANYWHERE,
    *("...", "na", "n.a.", "N.A.", "nan", "-nan", "NAN", "null", "Null", "None", "#NA"),
    *(f".{letter}" for letter in string.ascii_lowercase),
)
TOTAL = r"(?i:(grand |sub-?)?totals?|sum|summe|gesamt|totale|totaal|somme):?"
# Beyond this, different identifiers can equal the same float.
EXACT_FLOATS = 2**53
LEADING_ZERO = "^0[0-9]"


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
