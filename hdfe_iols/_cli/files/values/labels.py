"""Text that names groups. Spellings are merged, or doubtfully kept apart, only with a report."""

from __future__ import annotations

from dataclasses import replace

import polars as pl

from hdfe_iols._cli.files.column import Column, Written
from hdfe_iols._cli.files.options import Report
from hdfe_iols._cli.files.values.numbers import Convention, as_numbers
from hdfe_iols._cli.files.values.text import (
    EXACT_FLOATS,
    LEADING_ZERO,
    MISSING_AMONG_NUMBERS,
    MISSING_ANYWHERE,
    TOTAL,
    report_missing,
    without,
)
from hdfe_iols._errors import InputError, listed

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


def without_marks(column: pl.Series, is_literal: bool, report: Report) -> pl.Series:
    """With null for the marks that mean missing.

    Among numbered labels, all such marks do. Among words, only those that no one would choose as
    a label do, and none if the text `is_literal`.
    """
    distinct = column.unique().drop_nulls().sort()
    is_mark = distinct.is_in(MISSING_AMONG_NUMBERS)
    labels, marks = distinct.filter(~is_mark), distinct.filter(is_mark).to_list()
    if labels.is_empty() or labels.cast(pl.Float64, strict=False).has_nulls():
        marks = [mark for mark in marks if mark in MISSING_ANYWHERE]
        kept = marks if is_literal else []
        # NA is Namibia's code.
        if "NA" in marks and (labels.is_empty() or labels.str.contains("^[A-Z]{2}$").any()):
            kept = kept or ["NA"]
        if kept:
            report(
                f"Kept {listed(kept)} in {column.name!r} as a label; "
                f"--na {kept[0]!r} makes it missing."
            )
        marks = [mark for mark in marks if mark not in kept]
    if not marks:
        return column
    report_missing(column.filter(column.is_in(marks)), report)
    return without(column, marks)


def as_labels(column: pl.Series, written: Written, report: Report) -> pl.Series:
    """With one spelling for labels that differ only in typography, or as 7 and 7.0 do.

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
    changed = usual != labels
    if not changed.any():
        return column
    return column.replace(labels.filter(changed), usual.filter(changed))


def numbered(column: Column, convention: Convention, is_shown: bool) -> Column:
    """Labels as numbers if each is a different one, so that 9 is before 10 and ref=9 is found.

    If the levels are shown, a spelling that its number would lose, as in 10.20, is its label.
    """
    labels = column.values.unique(maintain_order=True).drop_nulls()
    if labels.is_empty() or labels.str.contains(LEADING_ZERO).any():
        return column
    try:
        numbers = as_numbers(labels, convention, report=lambda line: None)
    except InputError:
        return column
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
    folded = labels.str.to_lowercase().str.strip_chars("'")
    numbers = folded.cast(pl.Float64, strict=False)
    is_number = (numbers.abs() < EXACT_FLOATS).fill_null(False)
    if twins := _twins(labels, numbers.cast(pl.String).zip_with(is_number, folded)):
        report(f"{labels.name!r} holds {listed(twins)}, which were kept as different labels.")


def _twins(labels: pl.Series, keys: pl.Series) -> list[str]:
    """One set of labels that share a key, if there is any."""
    shared = keys.filter(keys.is_duplicated())
    return labels.filter(keys == shared[0]).to_list() if len(shared) else []
