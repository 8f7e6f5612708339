"""Telling a table from the titles, notes and totals around it, in text files and in sheets."""

from __future__ import annotations

import re
from collections.abc import Sequence

from hdfe_iols._cli.files.header import Wanted, plain
from hdfe_iols._cli.files.options import Report
from hdfe_iols._cli.files.values.text import TOTAL
from hdfe_iols._errors import counted

HEADER_SEARCH_ROWS = 200

_NUMBER = re.compile(r"[-+−]?[.,]?\d[\d.,]*(e[-+]?\d+)?", re.IGNORECASE)
_NOTE = re.compile(r"[#*]|\w+( \w+)?: ")


def names_found(cells: Sequence[str], wanted: Wanted, is_first: bool, is_prose: bool) -> int:
    """How many wanted names a row shows. The header is the first row that shows the most.

    A row of data can hold such a name by chance, and so can a sentence (`is_prose`). Unless it
    is the first, such a row counts only if it has every required name, and at least two.
    """
    required = {plain(name).casefold() for name in wanted.required}
    names = required | {plain(name).casefold() for name in wanted.optional}
    own = {cell.casefold() for cell in (cells[0].lstrip("# "), *cells)}
    found = len(own & names)
    if is_first or not found or (found >= 2 and required <= own):
        return found
    return 0 if is_prose or any(map(_NUMBER.fullmatch, own)) else found


def rows_below(rows: Sequence[Sequence[str]], width: int, noun: str, report: Report) -> int:
    """How many of these last rows are empty, notes or totals, and so no part of the table."""
    openers = [next(filter(None, row), "") for row in rows]
    kept = len(rows)
    while kept:
        row, opener = rows[kept - 1], openers[kept - 1]
        is_alone = width > 1 and not any(row[1:]) and not _NUMBER.fullmatch(opener)
        has_numbers = any(_NUMBER.fullmatch(cell) for cell in row)
        is_note = (len(row) != width and _NOTE.match(opener)) or (
            opener.endswith(":") and not has_numbers
        )
        is_total = re.fullmatch(TOTAL, opener) and openers.count(opener) == 1
        if opener and not (is_alone or is_note or is_total):
            break
        kept -= 1
    below = len(rows) - kept
    if first := next(filter(None, openers[kept:]), None):
        report(f"Skipped {counted(below, noun)} below the table, starting with {first[:40]!r}.")
    elif below:
        report(f"Skipped {counted(below, f'empty {noun}')} below the table.")
    return below


def report_above(count: int, noun: str, header_at: int, report: Report) -> None:
    if count:
        report(f"Skipped {counted(count, noun)} above the header on {noun} {header_at}.")


def report_left_out(empty: int, repeated: int, report: Report) -> None:
    """For rows inside the table that hold no data."""
    if empty:
        report(f"Left out {counted(empty, 'row')} with nothing in the columns used.")
    if repeated:
        report(f"Left out {counted(repeated, 'row')} repeating the header.")
