"""Where the table lies in a text file and how it is divided, judged from the file's two ends."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from hdfe_iols._cli.files import limits
from hdfe_iols._cli.files.formats import margins
from hdfe_iols._cli.files.header import Wanted, plain
from hdfe_iols._cli.files.options import DELIMITERS, ReadOptions, Report
from hdfe_iols._errors import InputError

_SAMPLE_ROWS = 50
# Long lines end the search for a header early, since it splits each line in five ways.
_SEARCH_CHARACTERS = limits.MB
_FOOTER_SEARCH_BYTES = 1 << 16


@dataclass(frozen=True)
class Record:
    """A row of a text file. A quoted value can make it span lines.

    first_line, last_line: Counted from 1.
    cells: Its fields, without quotes and padding.
    is_quoted: For each field, whether it was in quotes.
    """

    first_line: int
    last_line: int
    cells: list[str]
    is_quoted: list[bool]


@dataclass(frozen=True)
class Layout:
    """The table in a text file.

    delimiter: The character between fields.
    header: One name for each field of a row, blank where the file gives none.
    header_line: The last line of the header, counted from 1.
    is_header_quoted: Whether every name is in quotes.
    sample: The first rows.
    start, end: The rows lie between these two byte offsets.
    lines_below: The lines of notes and totals after `end`.
    trailing_fields: Fields beyond the header, which must be empty in every row.
    """

    delimiter: str
    header: list[str]
    header_line: int
    is_header_quoted: bool
    sample: list[Record]
    start: int
    end: int
    lines_below: int
    trailing_fields: int


def find_layout(file: Path, wanted: Wanted, options: ReadOptions, report: Report) -> Layout:
    """The layout of a UTF-8 file."""
    with file.open(encoding="utf-8", newline="") as text:
        lines = first_lines(text, options)
    delimiter, header, rows = find_header(lines, wanted, options)
    above = [line for line in lines[: header.first_line - 1] if not _declared_delimiter(line)]
    margins.report_above(len(above), "line", header.first_line, report)

    names = names_in(header, wanted)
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
    elif width == len(names) + 1 and _has_row_names(full, header, delimiter):
        names.insert(0, "")
        report("Rows have one field more than the header; the first was taken as R's row names.")

    start = len("".join(lines[: header.last_line]).encode())
    end, below = _find_end(file, start, delimiter, len(names), report)
    return Layout(
        delimiter=delimiter,
        header=names,
        header_line=header.last_line,
        is_header_quoted=all(header.is_quoted),
        sample=full if width == len(names) else [],
        start=start,
        end=end,
        lines_below=below,
        trailing_fields=trailing,
    )


def first_lines(text: Iterable[str], options: ReadOptions) -> list[str]:
    """The lines that hold the header and a sample of rows."""
    text = iter(text)
    lines = list(islice(text, min(options.header_line or 1, 10**9)))
    size = 0
    for line in islice(text, margins.HEADER_SEARCH_ROWS + _SAMPLE_ROWS):
        lines.append(line)
        size += len(line)
        if size > _SEARCH_CHARACTERS:
            break
    if any(len(line) > limits.LINE_BYTES + len("\r\n") for line in lines):
        raise limits.line_too_long()
    return lines


def find_header(
    lines: list[str], wanted: Wanted, options: ReadOptions
) -> tuple[str, Record, list[Record]]:
    """The delimiter and record that show the most wanted names, and the records that follow."""
    given = options.delimiter or _declared_delimiter("".join(lines[:1]))
    candidates = []
    for delimiter in [given] if given else DELIMITERS.values():
        records = _records(lines, delimiter, options.header_line or 1)
        for index, record in enumerate(records[: margins.HEADER_SEARCH_ROWS]):
            if options.header_line not in (None, record.first_line):
                break
            rows = records[index + 1 : index + 1 + _SAMPLE_ROWS]
            fits = _could_name(record, _usual_width(rows))
            is_prose = delimiter == " " and not fits
            found = margins.names_found(record.cells, wanted, index == 0, is_prose)
            rank = (found, delimiter != " " and fits, fits)
            candidates.append((rank, delimiter, record, rows))
    if not candidates:
        if options.header_line:
            raise InputError(f"Line {options.header_line} is empty. Check --header-line.")
        raise InputError("The file is empty, or starts with no header. Check it, or --header-line.")
    _, delimiter, header, rows = max(candidates, key=lambda candidate: candidate[0])
    if len(header.cells) > limits.COLUMNS:
        raise InputError(
            f"The file has over {limits.COLUMNS:,} columns, which is the limit. "
            "Check that it has one row on each line."
        )
    return delimiter, header, rows


def names_in(header: Record, wanted: Wanted) -> list[str]:
    names = list(header.cells)
    if names[0].startswith("#") and names[0] not in (*wanted.required, *wanted.optional):
        names[0] = names[0].lstrip("# ")  # As numpy.savetxt writes a header.
    return names


@contextmanager
def long_fields() -> Iterator[None]:
    """Let Python's CSV reader take a field as long as a line may be."""
    before = csv.field_size_limit(limits.LINE_BYTES)
    try:
        yield
    finally:
        csv.field_size_limit(before)


def _could_name(record: Record, width: int) -> bool:
    """Whether it has about one field for each column, and mostly different ones."""
    own_width = len(record.cells)
    distinct = set(record.cells) - {""}
    return own_width > 1 and abs(own_width - width) <= 1 and 2 * len(distinct) > width


def _declared_delimiter(line: str) -> str | None:
    """The delimiter in the `sep=;` line that some programs write for Excel."""
    declared = re.fullmatch(r'(?i)\ufeff?"?sep=([\t -~])"?[,;\s]*', line)
    return declared[1] if declared else None


def _records(lines: list[str], delimiter: str, first_line: int) -> list[Record]:
    """The records that are not empty."""
    records = []
    line = first_line - 1
    while line < len(lines):
        rest = (text.lstrip("\ufeff") for text in lines[line:])
        reader = csv.reader(rest, delimiter=delimiter, strict=True)
        try:
            fields, span = next(reader), reader.line_num
        except csv.Error:
            # A stray quote in a title must not swallow the header.
            fields, span = _fields(lines[line], delimiter), 1
        fields = fields[: limits.COLUMNS + 1]
        cells = [_bare(field) for field in fields]
        if any(cells) and not _declared_delimiter(lines[line]):
            text = "".join(lines[line : line + span]).lstrip("\ufeff")
            records.append(Record(line + 1, line + span, cells, _were_quoted(fields, text)))
        line += span
    return records


def _fields(line: str, delimiter: str) -> list[str]:
    try:
        return next(csv.reader([line.strip("\ufeff\x1a")], delimiter=delimiter), [])
    except csv.Error:
        return line.split(delimiter)


def _bare(field: str) -> str:
    """Without padding, and without the quotes that a parser keeps after a space."""
    cell = plain(field)
    return cell[1:-1] if len(cell) > 1 and cell[0] == cell[-1] == '"' else cell


def _were_quoted(fields: list[str], text: str) -> list[bool]:
    """Whether each of the fields that were parsed from `text` stands in quotes there."""
    quoted = []
    at = 0
    for field in fields:
        opens = text.startswith('"', at)
        quoted.append(opens or field.lstrip().startswith('"'))
        at += len(field) + 1
        if opens:
            at += 2 + field.count('"')
    return quoted


def _usual_width(rows: Sequence[Record]) -> int:
    widths = Counter(len(row.cells) for row in rows)
    return max(widths, key=widths.__getitem__, default=0)


def _has_row_names(rows: list[Record], header: Record, delimiter: str) -> bool:
    """An unquoted decimal comma, or a space in a label, also adds a field to every row."""
    quoted = all(row.is_quoted[0] for row in rows)
    if delimiter == ",":
        return quoted and header.is_quoted[-1]
    counting = all(row.cells[0] == str(number) for number, row in enumerate(rows, 1))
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
        lines = stream.read().splitlines(keepends=True)
    if offset > start:
        del lines[0]  # Only the end of that line was read.
    # An odd quote marks the end of a value that spans lines, which belongs to the table.
    last_odd = max((at for at, line in enumerate(lines) if line.count(b'"') % 2), default=-1)
    lines = lines[last_odd + 1 :]
    rows = [[_bare(field) for field in _fields(line.decode(), delimiter)] for line in lines]
    below = margins.rows_below(rows, width, "line", report)
    return end - sum(map(len, lines[len(lines) - below :])), below
