"""Where the table lies in a text file and how it is divided, judged from the file's two ends."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from hdfe_iols._errors import InputError, counted
from hdfe_iols._files.header import Wanted, plain
from hdfe_iols._files.options import DELIMITERS, Report, TextOptions
from hdfe_iols._files.text import TOTAL

_HEADER_SEARCH_LINES = 200
_SAMPLE_ROWS = 50
_FOOTER_SEARCH_BYTES = 1 << 16

_NUMBER = re.compile(r"[-+−]?[.,]?\d[\d.,]*(e[-+]?\d+)?", re.IGNORECASE)
_NOTE = re.compile(r"[#*]|\w+( \w+)?: ")


@dataclass(frozen=True)
class Layout:
    delimiter: str
    header: list[str]  # One name for each field of a row, blank where the file gives none.
    header_line: int
    sample: list[list[str]]
    start: int  # The rows lie between these two byte offsets.
    end: int
    lines_below: int
    trailing_fields: int  # Fields beyond the header, which must be empty in every row.


@dataclass(frozen=True)
class _Record:
    first_line: int
    last_line: int
    cells: list[str]


def find_layout(file: Path, wanted: Wanted, options: TextOptions, report: Report) -> Layout:
    with file.open(encoding="utf-8", newline="") as text:
        searched = options.header_line or _HEADER_SEARCH_LINES
        lines = list(islice(text, min(searched, 10**9) + _SAMPLE_ROWS))
    delimiter, header, rows = _find_header(lines, wanted, options)
    above = [line for line in lines[: header.first_line - 1] if not _declared_delimiter(line)]
    if above:
        report(
            f"Skipped {counted(len(above), 'line')} above the header on line {header.first_line}."
        )

    names = list(header.cells)
    if names[0].startswith("#") and names[0] not in (*wanted.required, *wanted.optional):
        names[0] = names[0].lstrip("# ")  # As numpy.savetxt writes a header.
    if delimiter == " " and not options.delimiter and "" in names[1:-1]:
        raise InputError("The file's columns are aligned with spaces. Save it as CSV or TSV.")
    width = _usual_width(rows) or len(names)
    full = [row for row in rows if len(row.cells) == width]
    trailing = 0
    if not any(names[width:]) and width < len(names):
        names = names[:width]
    elif width > len(names) and not any(any(row.cells[len(names) :]) for row in full):
        trailing = width - len(names)
        names += [""] * trailing
    elif width == len(names) + 1 and _has_row_names(full, lines, delimiter):
        names.insert(0, "")
        report("Rows have one field more than the header; the first was taken as R's row names.")

    start = len("".join(lines[: header.last_line]).encode())
    end, below = _find_end(file, start, delimiter, len(names), report)
    sample = [row.cells for row in full if width == len(names)]
    return Layout(delimiter, names, header.last_line, sample, start, end, below, trailing)


def _find_header(
    lines: list[str], wanted: Wanted, options: TextOptions
) -> tuple[str, _Record, list[_Record]]:
    """The delimiter and record that show the most wanted names, and the records that follow."""
    required = {plain(name).casefold() for name in wanted.required}
    names = required | {plain(name).casefold() for name in wanted.optional}
    given = options.delimiter or _declared_delimiter("".join(lines[:1]))
    candidates = []
    for delimiter in [given] if given else DELIMITERS.values():
        records = _records(lines, delimiter, options.header_line or 1)
        for index, record in enumerate(records[:_HEADER_SEARCH_LINES]):
            if options.header_line not in (None, record.first_line):
                break
            rows = records[index + 1 : index + 1 + _SAMPLE_ROWS]
            cells = set(map(str.casefold, (record.cells[0].lstrip("# "), *record.cells))) - {""}
            width, own_width = _usual_width(rows), len(record.cells)
            fits = own_width > 1 and abs(own_width - width) <= 1 and 2 * len(cells) > width
            # A row of data can hold a wanted name by chance, and so can a sentence.
            doubtful = any(map(_NUMBER.fullmatch, cells)) or (delimiter == " " and not fits)
            found = len(cells & names)
            if doubtful and index > 0 and (found < 2 or not required <= cells):
                found = 0
            rank = (found, delimiter != " " and fits, fits)
            candidates.append((rank, delimiter, record, rows))
    if not candidates:
        if options.header_line:
            raise InputError(f"Line {options.header_line} is empty. Check --header-line.")
        raise InputError("The file is empty, or starts with no header. Check it, or --header-line.")
    return max(candidates, key=lambda candidate: candidate[0])[1:]


def _declared_delimiter(line: str) -> str | None:
    """The delimiter in the `sep=;` line that some programs write for Excel."""
    declared = re.fullmatch(r'(?i)\ufeff?"?sep=([\t -~])"?[,;\s]*', line)
    return declared[1] if declared else None


def _records(lines: list[str], delimiter: str, first_line: int) -> list[_Record]:
    """The records that are not empty."""
    records = []
    line = first_line - 1
    while line < len(lines):
        rest = (text.lstrip("\ufeff") for text in lines[line:])
        reader = csv.reader(rest, delimiter=delimiter, strict=True)
        try:
            cells, span = next(reader), reader.line_num
        except csv.Error:
            # A stray quote in a title must not swallow the header.
            cells, span = _cells(lines[line], delimiter), 1
        cells = [_bare(cell) for cell in cells]
        if any(cells) and not _declared_delimiter(lines[line]):
            records.append(_Record(line + 1, line + span, cells))
        line += span
    return records


def _cells(line: str, delimiter: str) -> list[str]:
    try:
        return next(csv.reader([line.strip("\ufeff\x1a")], delimiter=delimiter), [])
    except csv.Error:
        return line.split(delimiter)


def _bare(cell: str) -> str:
    return re.sub(r'^"(.*)"$', r"\1", plain(cell))


def _usual_width(rows: Sequence[_Record]) -> int:
    widths = Counter(len(row.cells) for row in rows)
    return max(widths, key=widths.__getitem__, default=0)


def _has_row_names(rows: list[_Record], lines: list[str], delimiter: str) -> bool:
    # An unquoted decimal comma, or a space in a label, also adds a field to every row.
    quoted = all(lines[row.first_line - 1].startswith('"') for row in rows)
    counting = all(row.cells[0] == str(number) for number, row in enumerate(rows, 1))
    if delimiter == ",":
        return quoted and lines[rows[0].first_line - 2].rstrip().endswith('"')
    distinct = len({row.cells[0] for row in rows}) == len(rows)
    return distinct and (quoted or counting)


def _find_end(
    file: Path, start: int, delimiter: str, width: int, report: Report
) -> tuple[int, int]:
    """The offset where the rows end, and the count of lines of notes and totals after it."""
    end = file.stat().st_size
    offset = max(start, end - _FOOTER_SEARCH_BYTES)
    with file.open("rb") as stream:
        stream.seek(offset)
        lines = stream.read().splitlines(keepends=True)[offset > start :]
    texts = [line.decode() for line in lines]
    rows = [[_bare(cell) for cell in _cells(text, delimiter)] for text in texts]
    openers = [next(filter(None, row), "") for row in rows]
    kept = len(rows)
    # An odd quote marks the end of a value that spans lines.
    while kept and texts[kept - 1].count('"') % 2 == 0:
        row, opener = rows[kept - 1], openers[kept - 1]
        alone = width > 1 and not any(row[1:]) and not _NUMBER.fullmatch(opener)
        note = len(row) != width and _NOTE.match(opener)
        total = re.fullmatch(TOTAL, opener) and openers.count(opener) == 1
        if opener and not (alone or note or total):
            break
        kept -= 1
    below = len(rows) - kept
    if first := next(filter(None, openers[kept:]), None):
        report(f"Skipped {counted(below, 'line')} below the table, starting with {first[:40]!r}.")
    elif below:
        report(f"Skipped {counted(below, 'empty line')} below the table.")
    return end - sum(map(len, lines[kept:])), below
