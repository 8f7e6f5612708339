"""Text that names groups. Spellings are merged, or doubtfully kept apart, only with a report."""

from __future__ import annotations

import polars as pl

from hdfe_iols._errors import InputError, listed
from hdfe_iols._files.numbers import Convention, as_numbers
from hdfe_iols._files.options import Report
from hdfe_iols._files.text import (
    MISSING_AMONG_NUMBERS,
    MISSING_ANYWHERE,
    TOTAL,
    report_missing,
    without,
)

# Beyond this, different identifiers can equal the same float.
_EXACT_FLOATS = 2**53
# What word processors, web pages and terminals do to text unasked.
_TYPOGRAPHY = {
    "[‘’]": "'",
    "[“”]": '"',
    "[‐‑–—]": "-",
    r"\x1b\[[0-9;]*m|[\x00\xad\u200b\ufeff]": "",
    r"\s+": " ",
}
_DATE_STYLES = (r"^\d{4}-\d\d-\d\d", r"^\d\d?[./]\d\d?[./]\d{2,4}")


def as_labels(column: pl.Series, guess_missing: bool, report: Report) -> pl.Series:
    """`guess_missing` lets marks such as NA be missing among words, as they are among numbers."""
    distinct = column.unique().drop_nulls().sort()
    is_mark = distinct.is_in(MISSING_AMONG_NUMBERS)
    labels, marks = distinct.filter(~is_mark), distinct.filter(is_mark).to_list()
    if labels.cast(pl.Float64, strict=False).has_nulls():
        marks = [mark for mark in marks if guess_missing and mark in MISSING_ANYWHERE]
        if "NA" in marks and labels.str.contains("^[A-Z]{2}$").any():
            marks.remove("NA")
            report(
                f"Kept 'NA' in {column.name!r} as a label, as it stands among two-letter codes; "
                "--na NA makes it missing."
            )
    if marks:
        report_missing(column.filter(column.is_in(marks)), report)
        column = without(column, marks)

    usual = _usual_spellings(labels, report)
    _report_doubtful(usual.unique(maintain_order=True), report)
    changed = usual != labels
    return (
        column.replace(labels.filter(changed), usual.filter(changed)) if changed.any() else column
    )


def numbered(column: pl.Series, convention: Convention) -> pl.Series:
    """Labels as numbers if that loses nothing, so that 9 sorts before 10 and ref=2005 is found."""
    labels = column.unique(maintain_order=True).drop_nulls()
    if labels.is_empty() or labels.str.contains("^0[0-9]").any():
        return column
    try:
        numbers = as_numbers(labels, convention, report=lambda line: None)
    except InputError:
        return column
    if numbers is None or numbers.has_nulls() or numbers.n_unique() < len(labels):
        return column
    if numbers.dtype.is_float() and (numbers.abs() >= _EXACT_FLOATS).any():
        return column
    return column.replace_strict(labels, numbers, default=None)


def _usual_spellings(labels: pl.Series, report: Report) -> pl.Series:
    """One spelling for labels that no one would mean to tell apart."""
    plain = composed = labels.str.normalize("NFC")
    for pattern, replacement in _TYPOGRAPHY.items():
        plain = plain.str.replace_all(pattern, replacement)
    # Where 7.5 is a code too, 7 and 7.0 can be a class and its first subclass.
    if plain.str.contains(r"^-?\d+([.,]0)?$").all():
        plain = plain.str.replace("[.,]0$", "")
    if twins := _twins(labels, plain):
        report(f"{labels.name!r} holds {listed(twins)}, which were read as one label.")
    return plain.zip_with(plain.is_duplicated(), composed)


def _report_doubtful(labels: pl.Series, report: Report) -> None:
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
    is_number = (numbers.abs() < _EXACT_FLOATS).fill_null(False)
    if twins := _twins(labels, numbers.cast(pl.String).zip_with(is_number, folded)):
        report(f"{labels.name!r} holds {listed(twins)}, which were kept as different labels.")


def _twins(labels: pl.Series, keys: pl.Series) -> list[str]:
    """One set of labels that share a key, if there is any."""
    shared = keys.filter(keys.is_duplicated())
    return labels.filter(keys == shared[0]).to_list() if len(shared) else []
