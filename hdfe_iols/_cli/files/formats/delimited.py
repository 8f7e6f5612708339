"""Delimited text files. Every line is read, reported or refused."""

from __future__ import annotations

import csv
import io
import os
from collections import deque
from collections.abc import Sequence
from itertools import islice
from pathlib import Path

import polars as pl
import pyarrow as pa
import pyarrow.csv as arrow_csv

from hdfe_iols._cli.files import limits
from hdfe_iols._cli.files.column import Column, Table, Written
from hdfe_iols._cli.files.formats import margins
from hdfe_iols._cli.files.formats.encoding import as_utf8, blocks, start_as_text
from hdfe_iols._cli.files.formats.layout import (
    Layout,
    find_header,
    find_layout,
    first_lines,
    long_fields,
    names_in,
)
from hdfe_iols._cli.files.header import Wanted
from hdfe_iols._cli.files.options import ReadOptions, Report
from hdfe_iols._cli.files.scratch import Scratch
from hdfe_iols._cli.files.source import damaged
from hdfe_iols._cli.files.unpack import START_BYTES
from hdfe_iols._cli.files.values.text import MISSING_AMONG_NUMBERS, PADDING, report_missing
from hdfe_iols._errors import InputError, counted

_HEADER_ADVICE = " If that is not the header, check --header-line, --delimiter and --encoding."
_FIELDS_ADVICE = "Quote values that hold the delimiter, or check --delimiter and --header-line."
# Arrow parses blocks of this size in parallel. A row must fit in one, so a second try takes more.
_BLOCK_BYTES = 1 << 21
# From this size, checking the encoding takes longer than a first look at the header does.
_LARGE_BYTES = 200 * limits.MB
# So many columns are enough to show a decimal mark.
_MOST_HINTS = 200


def read_text(
    file: Path, scratch: Scratch, wanted: Wanted, options: ReadOptions, report: Report
) -> Table:
    """The wanted columns, all as text without padding."""
    if file.stat().st_size > _LARGE_BYTES:
        check_header(file, wanted, options)
    file = as_utf8(file, options.encoding, scratch, report)
    with long_fields():
        layout = find_layout(file, wanted, options, report)
        positions = wanted.positions(layout.header, report, _HEADER_ADVICE)
        written = {position: _how_written(layout, position) for position in positions.values()}
        fields = _read_rows(file, layout, written, report)
    columns = [
        Column(_unquoted(fields[str(position)]).alias(name), written[position])
        for name, position in positions.items()
    ]
    unused = [
        pl.Series(name, [row.cells[position] for row in layout.sample], pl.String)
        for position, name in enumerate(layout.header[:_MOST_HINTS])
        if position not in written
    ]
    return Table(columns, layout.delimiter, unused)


def check_header(file: Path, wanted: Wanted, options: ReadOptions) -> None:
    """Refuse a large file from its start alone, if that lacks a column or is past a limit."""
    start = start_as_text(file, START_BYTES, options.encoding)
    lines = first_lines(io.StringIO(start, newline=""), options)
    if len(lines) <= (options.header_line or 1):
        return  # The header, or its end, lies further on.
    with long_fields():
        _, header, _ = find_header(lines, wanted, options)
    wanted.positions(names_in(header, wanted), lambda line: None, _HEADER_ADVICE)


def _how_written(layout: Layout, position: int) -> Written:
    """Quotes mark a column as text if it does not need them, in a file with bare fields too."""
    rows = [row for row in layout.sample if row.cells[position]]
    bare = {row.cells[position] for row in rows if not row.is_quoted[position]}
    if not bare.issubset(MISSING_AMONG_NUMBERS):
        return Written.BARE
    quoted = [row.cells[position] for row in rows if row.is_quoted[position]]
    if quoted:
        has_needless_quotes = any(layout.delimiter not in c and '"' not in c for c in quoted)
    else:
        # The first rows are all missing. A writer that quotes text also quotes the header.
        has_needless_quotes = layout.is_header_quoted
    if not has_needless_quotes:
        return Written.BARE
    has_bare_fields = any(
        cell and not is_quoted
        for row in layout.sample
        for cell, is_quoted in zip(row.cells, row.is_quoted, strict=True)
    )
    return Written.AS_TEXT if has_bare_fields else Written.ALL_QUOTED


def _read_rows(
    file: Path, layout: Layout, written: dict[int, Written], report: Report
) -> pl.DataFrame:
    """The fields at the positions in `written`, each column named by its position."""
    if layout.start >= layout.end:
        raise InputError("The file has a header but no rows. Save or download it again.")
    width = len(layout.header)
    trailing = range(width - layout.trailing_fields, width)
    quoted = any(b'"' in block for block in blocks(file))
    fields, skipped = _parse(file, layout, sorted({*written, *trailing}), quoted)

    if quoted:
        lines = _count_lines(file) - layout.header_line - layout.lines_below
        if joined := lines - fields.height - skipped:
            # Arrow lets an unclosed quote swallow the rows after it.
            _line_after(file, layout, records=None)
            report(f"Took {counted(joined, 'line')} as part of a quoted value on the line above.")
    as_text = [position for position in written if written[position] is Written.AS_TEXT]
    fields = _without_bare_marks(fields, file, layout, as_text, report)
    fields = fields.select(pl.all().str.strip_chars(PADDING))
    if any((fields[str(position)] != "").any() for position in trailing):
        raise InputError(f"Some rows have more fields than the header has names. {_FIELDS_ADVICE}")

    is_empty = pl.all_horizontal(pl.all().eq_missing(""))
    is_header = pl.all_horizontal(
        pl.col(str(position)).eq_missing(layout.header[position]) for position in written
    )
    empty, repeated = fields.select(empty=is_empty, repeated=is_header)
    margins.report_left_out(int(empty.sum()) + skipped, int(repeated.sum()), report)
    return fields.filter(~(empty | repeated))


def _without_bare_marks(
    fields: pl.DataFrame, file: Path, layout: Layout, positions: list[int], report: Report
) -> pl.DataFrame:
    """With null for NA and the like where they lack the quotes that the column's text has."""
    marked = [at for at in positions if fields[str(at)].is_in(MISSING_AMONG_NUMBERS).any()]
    if not marked:
        return fields
    again, _ = _parse(file, layout, marked, quoted=True, missing=MISSING_AMONG_NUMBERS)
    for position, column in zip(marked, again, strict=True):
        marks = fields[column.name].filter(column.is_null())
        report_missing(marks.alias(layout.header[position]), report)
    return fields.with_columns(again)


def _unquoted(column: pl.Series) -> pl.Series:
    """Without the quotes that a parser keeps when a space comes before them."""
    if not column.str.starts_with('"').any():
        return column
    return column.str.replace(r'^"\s*([^"]*?)\s*"$', "${1}")


def _parse(
    file: Path, layout: Layout, positions: list[int], quoted: bool, missing: Sequence[str] = ()
) -> tuple[pl.DataFrame, int]:
    """The fields at `positions`, and the count of blank or comment lines of another width.

    A field that is one of `missing`, and is not in quotes, is null.
    """
    used = [str(position) for position in positions]
    skipped = 0
    ragged = []

    def judge(row: arrow_csv.InvalidRow) -> str:
        nonlocal skipped
        content = row.text.replace(layout.delimiter, "").strip()
        if not content or (row.text.startswith("# ") and '"' not in content):
            skipped += 1
            return "skip"
        ragged.append(row)
        return "error"

    def parse(careful: bool) -> pl.DataFrame:
        with pa.OSFile(os.fsencode(file)) as source:
            table = arrow_csv.read_csv(
                source.get_stream(layout.start, layout.end - layout.start),
                arrow_csv.ReadOptions(
                    column_names=[str(position) for position in range(len(layout.header))],
                    use_threads=not careful,
                    block_size=2 * limits.LINE_BYTES if careful else _BLOCK_BYTES,
                ),
                arrow_csv.ParseOptions(
                    delimiter=layout.delimiter,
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

    try:
        return parse(careful=False), 0
    except pa.ArrowInvalid:
        pass  # Only a parse on one thread knows the number of the row at fault.
    try:
        return parse(careful=True), skipped
    except pa.ArrowInvalid as error:
        if not ragged:
            _line_after(file, layout, records=None)
            raise damaged("text", error) from error
    row = ragged[0]
    line = _line_after(file, layout, row.number - 1) if quoted else layout.header_line + row.number
    raise InputError(
        f"Line {line} has {counted(row.actual_columns, 'field')} where the table has "
        f"{row.expected_columns}: {row.text[:60]!r}. Mend that line. {_FIELDS_ADVICE}"
    )


def _count_lines(file: Path) -> int:
    count, block = 0, b""
    for block in blocks(file):
        count += block.count(b"\n")
        if b"\r" in block:
            count += block.count(b"\r") - block.count(b"\r\n")
    return count + (not block.endswith((b"\n", b"\r")))


def _line_after(file: Path, layout: Layout, records: int | None) -> int:
    """The line that follows so many records. Refuses a quote that is not closed among them."""
    with file.open(encoding="utf-8", newline="") as text:
        lines = islice(text, layout.header_line, None)
        reader = csv.reader(lines, delimiter=layout.delimiter, strict=True)
        ends = deque([0], maxlen=1)
        try:
            ends.extend(reader.line_num for _ in islice(reader, records))
        except csv.Error as error:
            raise InputError(
                f"Line {layout.header_line + ends[0] + 1} opens a quote that does not close at the "
                f"end of a value, within the limit of {limits.LINE_BYTES // limits.MB} MB. "
                'Close it, and write a quote inside a quoted value as "".'
            ) from error
    return layout.header_line + ends[0] + 1
