"""Finding the table: among a file's sheets, and between the titles, notes and totals around it."""

import re
from collections.abc import Mapping, Sequence

from hdfe_iols._cli.files.table import Report, Wanted, plain
from hdfe_iols._errors import InputError, counted, listed, nearest

SEARCH_ROWS = 200  # For the header from the top, and in a sheet for notes from the bottom.
TOTAL = r"(?i:(grand |sub-?)?totals?|sum|summe|gesamt|totale|totaal|somme):?"
_NUMBER = re.compile(r"[-+−]?[.,]?\d[\d.,]*(e[-+]?\d+)?", re.IGNORECASE)
_NOTE = re.compile(r"[#*]|\w+( \w+)?: ")


def choose_table(
    headers: Mapping[str, Sequence[str]], noun: str, wanted: Wanted, report: Report
) -> str:
    """Of a file's sheets or data frames, the only one that has the wanted columns.

    If none has, it is the one that comes closest, so that the refusal can name what is lacking.
    """
    lacking = {name: len(_folded(wanted.required) - _folded(own)) for name, own in headers.items()}
    if len(complete := [name for name in headers if not lacking[name]]) > 1:
        raise InputError(f"The {noun}s {listed(complete)} each have the columns used. Use --sheet.")
    if len(headers) > 1 and complete:
        report(f"Read the {noun} {complete[0]!r}, the only one that has the columns used.")
    return min(headers, key=lacking.__getitem__)


def _folded(names: Sequence[str]) -> set[str]:
    return {plain(name).casefold() for name in names}


def named_table(given: str, names: Sequence[str], noun: str) -> str:
    """The sheet or data frame that --sheet means: by its name, or else by its place from 1."""
    alike = [name for name in names if _folded([name]) == _folded([given])]
    if given in names or len(alike) == 1:
        return given if given in names else alike[0]
    if given.isdecimal() and 1 <= int(given) <= len(names):
        return names[int(given) - 1]
    raise InputError(
        f"The file has no {noun} {given!r}.{nearest(given, names)} "
        f"Give --sheet one of {listed(names, most=12)}."
    )


def names_found(cells: Sequence[str], wanted: Wanted, is_first: bool, is_prose: bool) -> int:
    """How many wanted names a row shows. The header is the first row that shows the most.

    A row of data can hold such a name by chance, and so can a sentence (`is_prose`). Unless it
    is the first, such a row counts only if it has every required name, and at least two.
    """
    required = _folded(wanted.required)
    own = {cell.casefold() for cell in (cells[0].lstrip("# "), *cells)}
    found = len(own & (required | _folded(wanted.optional)))
    if is_first or not found or (found >= 2 and required <= own):
        return found
    return 0 if is_prose or any(map(_NUMBER.fullmatch, own)) else found


def rows_below(rows: Sequence[Sequence[str]], width: int, noun: str, report: Report) -> int:
    """How many of these last rows are empty, notes or totals, and so no part of the table."""
    # The first cell of each row that is not empty.
    openers = [next(filter(None, row), "") for row in rows]
    kept = len(rows)
    while kept:
        row, opener = rows[kept - 1], openers[kept - 1]
        is_alone = width > 1 and not any(row[1:]) and not _NUMBER.fullmatch(opener)
        is_caption = opener.endswith(":") and not any(map(_NUMBER.fullmatch, row))
        is_note = is_caption or (len(row) != width and _NOTE.match(opener))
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
    """Report the rows inside the table that hold no data."""
    if empty:
        report(f"Left out {counted(empty, 'row')} with nothing in the columns used.")
    if repeated:
        report(f"Left out {counted(repeated, 'row')} repeating the header.")
