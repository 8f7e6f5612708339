"""Delimited text files. Every line is read, reported or refused.

Python's csv module finds the dialect from the two ends of the file, and Arrow parses the rows.
"""

import contextlib
import csv
import io
import os
import re
from collections.abc import Iterable, Sequence
from itertools import islice
from pathlib import Path
from statistics import mode
from typing import NamedTuple

import polars as pl
import pyarrow as pa
import pyarrow.csv as arrow_csv

from hdfe_iols._cli.files import header as margins
from hdfe_iols._cli.files.encoding import as_utf8, blocks, line_too_long, start_as_text
from hdfe_iols._cli.files.numbers import MISSING_AMONG_NUMBERS, PADDING, report_missing
from hdfe_iols._cli.files.source import LINE_BYTES, MB, Source
from hdfe_iols._cli.files.table import Column, ReadOptions, Report, Table, Wanted, Written, plain
from hdfe_iols._errors import InputError, counted

_DELIMITERS = ",\t;| "  # Those that are tried, in order of preference.
COLUMNS = 120_000  # Stata allows so many variables, and no other program for tables allows more.
_SAMPLE_ROWS = 50
# Long lines end the search for a header early, since it splits each line in five ways.
_SEARCH_CHARACTERS = MB
_FOOTER_SEARCH_BYTES = 1 << 16
_HEADER_ADVICE = " If that is not the header, check --header-line, --delimiter and --encoding."
_FIELDS_ADVICE = "Quote values that hold the delimiter, or check --delimiter and --header-line."
# Arrow parses blocks of this size in parallel. A row must fit in one, so a second try takes more.
_BLOCK_BYTES = 1 << 21
# From this size, checking the encoding takes longer than a first look at the header does.
_LARGE_BYTES = 200 * MB
# So many columns are enough to show a decimal mark.
_MOST_HINTS = 200


class _Record(NamedTuple):
    """A row of a text file. A quoted value can make it span lines, which are counted from 1."""

    first_line: int
    last_line: int
    cells: list[str]  # Its fields, without quotes and padding.
    is_quoted: list[bool]  # For each field.


class _Dialect(NamedTuple):
    """Where the table lies in a text file, and how it is divided."""

    delimiter: str
    names: list[str]  # One for each field of a row, blank where the file gives none.
    header: _Record
    sample: list[_Record]  # The first rows.
    start: int  # The rows lie between the byte offsets `start` and `end`.
    end: int
    lines_below: int  # Of notes and totals, after `end`.
    trailing_fields: int  # Fields beyond the header, which must be empty in every row.


def read(source: Source, wanted: Wanted, options: ReadOptions, report: Report) -> Table:
    """The wanted columns, all as text without padding."""
    if source.file.stat().st_size > _LARGE_BYTES:
        check_header(source.file, wanted, options)
    file = as_utf8(source, options.encoding, report)
    dialect = _find_dialect(file, wanted, options, report)
    positions = wanted.positions(dialect.names, report, _HEADER_ADVICE)
    written = {position: _how_written(dialect, position) for position in positions.values()}
    fields = _read_rows(file, dialect, written, report)
    columns = [Column(fields[str(at)].alias(name), written[at]) for name, at in positions.items()]
    unused = [
        pl.Series(name, [row.cells[position] for row in dialect.sample], pl.String)
        for position, name in enumerate(dialect.names[:_MOST_HINTS])
        if position not in written
    ]
    return Table(columns, dialect.delimiter, unused)


def check_header(file: Path, wanted: Wanted, options: ReadOptions) -> None:
    """Refuse a large file from its start alone, if that lacks a column or is past a limit."""
    lines = _first_lines(io.StringIO(start_as_text(file, options.encoding), newline=""), options)
    if len(lines) > (options.header_line or 1):  # Otherwise the header lies further on.
        _, header, _ = _find_header(lines, wanted, options)
        wanted.positions(header.cells, lambda line: None, _HEADER_ADVICE)


def _find_dialect(file: Path, wanted: Wanted, options: ReadOptions, report: Report) -> _Dialect:
    """Where the table lies in a UTF-8 file, and how it is divided."""
    with file.open(encoding="utf-8", newline="") as text:
        lines = _first_lines(text, options)
    delimiter, header, rows = _find_header(lines, wanted, options)
    above = [line for line in lines[: header.first_line - 1] if not _declared_delimiter(line)]
    margins.report_above(len(above), "line", header.first_line, report)

    names = list(header.cells)
    if delimiter == " " and not options.delimiter and "" in names[1:-1]:
        raise InputError("The file's columns are aligned with spaces. Save it as CSV or TSV.")
    width = mode([len(row.cells) for row in rows] or [len(names)])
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
    sample = full if width == len(names) else []
    return _Dialect(delimiter, names, header, sample, start, end, below, trailing)


def _first_lines(text: Iterable[str], options: ReadOptions) -> list[str]:
    """The lines that hold the header and a sample of rows."""
    text = iter(text)
    lines = list(islice(text, min(options.header_line or 1, 10**9)))
    size = 0
    for line in islice(text, margins.SEARCH_ROWS + _SAMPLE_ROWS):
        lines.append(line)
        if (size := size + len(line)) > _SEARCH_CHARACTERS:
            break
    if any(len(line) > LINE_BYTES + len("\r\n") for line in lines):
        raise line_too_long()
    return lines


def _find_header(
    lines: list[str], wanted: Wanted, options: ReadOptions
) -> tuple[str, _Record, list[_Record]]:
    """The delimiter and record that show the most wanted names, and the records that follow."""
    csv.field_size_limit(max(csv.field_size_limit(), LINE_BYTES))
    given = options.delimiter or _declared_delimiter("".join(lines[:1]))
    candidates = []
    for delimiter in [given] if given else _DELIMITERS:
        records = _records(lines, delimiter, options.header_line or 1)
        for index, record in enumerate(records[: margins.SEARCH_ROWS]):
            if options.header_line not in (None, record.first_line):
                break
            rows = records[index + 1 : index + 1 + _SAMPLE_ROWS]
            # A header has about one field for each column, and mostly different ones.
            own, width = len(record.cells), mode([len(row.cells) for row in rows] or [0])
            fits = own > 1 and abs(own - width) <= 1 and 2 * len({*record.cells} - {""}) > width
            is_prose = delimiter == " " and not fits
            found = margins.names_found(record.cells, wanted, index == 0, is_prose)
            rank = (found, delimiter != " " and fits, fits)
            candidates.append((rank, delimiter, record, rows))
    if not candidates:
        raise InputError(f"Line {options.header_line or 1} is empty. Check it, or --header-line.")
    _, delimiter, header, rows = max(candidates, key=lambda candidate: candidate[0])
    if len(header.cells) > COLUMNS:
        raise InputError(
            f"The file has over {COLUMNS:,} columns, which is the limit. "
            "Check that it has one row on each line."
        )
    if header.cells[0].startswith("#") and header.cells[0] not in wanted.names:
        header.cells[0] = header.cells[0].lstrip("# ")  # As numpy.savetxt writes a header.
    return delimiter, header, rows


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
            fields, span = next(reader), reader.line_num
        except csv.Error:
            # A stray quote in a title must not swallow the header.
            fields, span = _fields(lines[line], delimiter), 1
        fields = fields[: COLUMNS + 1]
        cells = [_bare(field) for field in fields]
        if any(cells) and not _declared_delimiter(lines[line]):
            text = "".join(lines[line : line + span]).lstrip("\ufeff")
            records.append(_Record(line + 1, line + span, cells, _were_quoted(fields, text)))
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
    quoted, at = [], 0
    for field in fields:
        opens = text.startswith('"', at)
        quoted.append(opens or field.lstrip().startswith('"'))
        at += len(field) + 1 + opens * (2 + field.count('"'))  # Inner quotes are doubled there.
    return quoted


def _has_row_names(rows: list[_Record], header: _Record, delimiter: str) -> bool:
    """Whether each row's extra field is R's row name, and not due to a decimal comma or a space."""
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


def _how_written(dialect: _Dialect, position: int) -> Written:
    """How a column is quoted. Needless quotes declare text, unless the file quotes everything."""
    rows = [row for row in dialect.sample if row.cells[position]]
    bare = {row.cells[position] for row in rows if not row.is_quoted[position]}
    if not bare.issubset(MISSING_AMONG_NUMBERS):
        return Written.BARE
    if quoted := [row.cells[position] for row in rows if row.is_quoted[position]]:
        has_needless_quotes = any(dialect.delimiter not in c and '"' not in c for c in quoted)
    else:
        # The first rows are all missing. A writer that quotes text also quotes the header.
        has_needless_quotes = all(dialect.header.is_quoted)
    if not has_needless_quotes:
        return Written.BARE
    fields = (pair for row in dialect.sample for pair in zip(row.cells, row.is_quoted, strict=True))
    has_bare_fields = any(cell and not is_quoted for cell, is_quoted in fields)
    return Written.AS_TEXT if has_bare_fields else Written.ALL_QUOTED


def _read_rows(
    file: Path, dialect: _Dialect, written: dict[int, Written], report: Report
) -> pl.DataFrame:
    """The fields at the positions in `written`, each column named by its position."""
    if dialect.start >= dialect.end:
        raise InputError("The file has a header but no rows. Save or download it again.")
    width = len(dialect.names)
    trailing = range(width - dialect.trailing_fields, width)
    quoted = any(b'"' in block for block in blocks(file))
    fields, skipped = _parse(file, dialect, sorted({*written, *trailing}), quoted)

    if quoted:
        lines = sum(len(block.splitlines()) for block in blocks(file))
        lines -= dialect.header.last_line + dialect.lines_below
        if joined := lines - fields.height - skipped:
            # Arrow lets an unclosed quote swallow the rows after it.
            _line_after(file, dialect, records=None)
            report(f"Took {counted(joined, 'line')} as part of a quoted value on the line above.")
    # In a column whose text is quoted, NA and the like are missing only where they are bare.
    as_text = [at for at in written if written[at] is Written.AS_TEXT]
    if marked := [at for at in as_text if fields[str(at)].is_in(MISSING_AMONG_NUMBERS).any()]:
        again, _ = _parse(file, dialect, marked, quoted=True, missing=MISSING_AMONG_NUMBERS)
        for at, column in zip(marked, again, strict=True):
            report_missing(
                fields[str(at)].filter(column.is_null()).alias(dialect.names[at]), report
            )
        fields = fields.with_columns(again)
    fields = fields.select(pl.all().str.strip_chars(PADDING))
    if quoted:  # The parser keeps the quotes that come after a space.
        fields = fields.select(pl.all().str.replace(r'^"\s*([^"]*?)\s*"$', "${1}"))
    if any((fields[str(position)] != "").any() for position in trailing):
        raise InputError(f"Some rows have more fields than the header has names. {_FIELDS_ADVICE}")

    is_empty = pl.all_horizontal(pl.all().eq_missing(""))
    is_header = pl.all_horizontal(pl.col(str(at)).eq_missing(dialect.names[at]) for at in written)
    empty, repeated = fields.select(empty=is_empty, repeated=is_header)
    margins.report_left_out(int(empty.sum()) + skipped, int(repeated.sum()), report)
    return fields.filter(~(empty | repeated))


def _parse(
    file: Path, dialect: _Dialect, positions: list[int], quoted: bool, missing: Sequence[str] = ()
) -> tuple[pl.DataFrame, int]:
    """The fields at `positions`, and the count of blank or comment lines of another width.

    A field that is one of `missing`, and is not in quotes, is null.
    """
    used = [str(position) for position in positions]
    skipped, ragged = [], []

    def judge(row: arrow_csv.InvalidRow) -> str:
        content = row.text.replace(dialect.delimiter, "").strip()
        if not content or (row.text.startswith("# ") and '"' not in content):
            skipped.append(row.number)
            return "skip"
        ragged.append(row)
        return "error"

    def parse(careful: bool) -> pl.DataFrame:
        with pa.OSFile(os.fsencode(file)) as source:
            table = arrow_csv.read_csv(
                source.get_stream(dialect.start, dialect.end - dialect.start),
                arrow_csv.ReadOptions(
                    column_names=[str(position) for position in range(len(dialect.names))],
                    use_threads=not careful,
                    block_size=2 * LINE_BYTES if careful else _BLOCK_BYTES,
                ),
                arrow_csv.ParseOptions(
                    delimiter=dialect.delimiter,
                    newlines_in_values=quoted,
                    ignore_empty_lines=False,
                    invalid_row_handler=judge if careful else None,
                ),
                arrow_csv.ConvertOptions(
                    include_columns=used,
                    column_types=dict.fromkeys(used, pa.string()),
                    null_values=missing,
                    strings_can_be_null=bool(missing),
                    quoted_strings_can_be_null=False,
                ),
            )
        return pl.DataFrame(table)

    with contextlib.suppress(pa.ArrowInvalid):
        return parse(careful=False), 0
    # Only a parse on one thread knows the number of the row at fault.
    try:
        return parse(careful=True), len(skipped)
    except pa.ArrowInvalid:
        if not ragged:
            _line_after(file, dialect, records=None)
            raise
    row = ragged[0]
    line = dialect.header.last_line + row.number
    if quoted:  # A row can then span lines.
        line = _line_after(file, dialect, row.number - 1)
    raise InputError(
        f"Line {line} has {counted(row.actual_columns, 'field')} where the table has "
        f"{row.expected_columns}: {row.text[:60]!r}. Mend that line. {_FIELDS_ADVICE}"
    )


def _line_after(file: Path, dialect: _Dialect, records: int | None) -> int:
    """The line that follows so many records. Refuses a quote that is not closed among them."""
    above, line = dialect.header.last_line, dialect.header.last_line + 1
    with file.open(encoding="utf-8", newline="") as text:
        reader = csv.reader(islice(text, above, None), delimiter=dialect.delimiter, strict=True)
        try:
            for _ in islice(reader, records):
                line = above + reader.line_num + 1
        except csv.Error as error:
            raise InputError(
                f"Line {line} opens a quote that does not close at the "
                f"end of a value, within the limit of {LINE_BYTES // MB} MB. "
                'Close it, and write a quote inside a quoted value as "".'
            ) from error
    return line
