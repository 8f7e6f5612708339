"""The rows of a delimited UTF-8 file, as text. Every line is read, reported or refused."""

from __future__ import annotations

import csv
import os
from collections import deque
from itertools import islice
from pathlib import Path

import polars as pl
import pyarrow as pa
import pyarrow.csv as arrow_csv

from hdfe_iols._errors import InputError, counted
from hdfe_iols._files.encoding import blocks
from hdfe_iols._files.layout import Layout
from hdfe_iols._files.options import Report
from hdfe_iols._files.source import damaged
from hdfe_iols._files.text import stripped

_FIELDS_ADVICE = "Quote values that hold the delimiter, or check --delimiter and --header-line."


def read_rows(
    file: Path, layout: Layout, positions: dict[str, int], report: Report
) -> pl.DataFrame:
    if layout.start >= layout.end:
        raise InputError("The file has a header but no rows. Save or download it again.")
    width = len(layout.header)
    trailing = range(width - layout.trailing_fields, width)
    quoted = any(b'"' in block for block in blocks(file))
    fields, skipped = _parse(file, layout, sorted({*positions.values(), *trailing}), quoted)

    if quoted:
        lines = _count_lines(file) - layout.header_line - layout.lines_below
        if joined := lines - fields.height - skipped:
            # Arrow lets an unclosed quote swallow the rows after it.
            _line_after(file, layout, records=None)
            report(f"Took {counted(joined, 'line')} as part of a quoted value on the line above.")
    fields = fields.select(stripped(pl.all()))
    if any((fields[str(position)] != "").any() for position in trailing):
        raise InputError(f"Some rows have more fields than the header has names. {_FIELDS_ADVICE}")

    frame = pl.DataFrame({name: fields[str(position)] for name, position in positions.items()})
    is_empty = pl.all_horizontal(pl.all() == "")
    is_header = pl.all_horizontal(
        pl.col(str(position)) == layout.header[position] for position in positions.values()
    )
    empty, repeated = fields.select(empty=is_empty, repeated=is_header)
    if count := int(empty.sum()) + skipped:
        report(f"Left out {counted(count, 'row')} with nothing in the columns used.")
    if count := int(repeated.sum()):
        report(f"Left out {counted(count, 'row')} repeating the header.")
    return frame.filter(~(empty | repeated))


def _parse(
    file: Path, layout: Layout, positions: list[int], quoted: bool
) -> tuple[pl.DataFrame, int]:
    """The fields at `positions`, and the count of blank or comment lines of another width."""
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
                    block_size=1 << (24 if careful else 21),
                ),
                arrow_csv.ParseOptions(
                    delimiter=layout.delimiter,
                    newlines_in_values=quoted,
                    ignore_empty_lines=False,
                    invalid_row_handler=judge if careful else None,
                ),
                arrow_csv.ConvertOptions(
                    include_columns=used, column_types=dict.fromkeys(used, pa.string())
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
            raise damaged("text", error) from None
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
    limit = csv.field_size_limit(2**31 - 1)
    with file.open(encoding="utf-8", newline="") as text:
        lines = islice(text, layout.header_line, None)
        reader = csv.reader(lines, delimiter=layout.delimiter, strict=True)
        ends = deque([0], maxlen=1)
        try:
            ends.extend(reader.line_num for _ in islice(reader, records))
        except csv.Error:
            raise InputError(
                f"Line {layout.header_line + ends[0] + 1} opens a quote that does not close at the "
                'end of a value. Close it, and write a quote inside a quoted value as "".'
            ) from None
        finally:
            csv.field_size_limit(limit)
    return layout.header_line + ends[0] + 1
