"""Excel and OpenDocument workbooks, whose cells each have a type of their own."""

from __future__ import annotations

import datetime
import subprocess
import sys
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any

import polars as pl

from hdfe_iols._cli.files import limits
from hdfe_iols._cli.files.column import Column, Table, Written
from hdfe_iols._cli.files.formats import margins
from hdfe_iols._cli.files.header import Wanted, choose_table, named_table, plain
from hdfe_iols._cli.files.options import ReadOptions, Report
from hdfe_iols._cli.files.values.text import EXACT_FLOATS
from hdfe_iols._errors import InputError, counted
from hdfe_iols._runtime.limits import available_bytes

if TYPE_CHECKING:
    from python_calamine import CalamineSheet

_FOOTER_SEARCH_ROWS = 200
# Loads each sheet within so many bytes. Faults that raise are left for the real reading.
_TRY_SHEETS = """
import contextlib, sys, python_calamine
with contextlib.suppress(ImportError, ValueError):
    import resource
    resource.setrlimit(resource.RLIMIT_AS, (int(sys.argv[1]),) * 2)
with contextlib.suppress(BaseException):
    book = python_calamine.CalamineWorkbook.from_filelike(sys.stdin.buffer)
    for name in book.sheet_names:
        with contextlib.suppress(BaseException):
            book.get_sheet_by_name(name, load_merged_cells=False)
"""


@dataclass(frozen=True)
class _Header:
    """row: Its place in the sheet, counted from 0. names: One for each column of the sheet."""

    row: int
    names: list[str]


def read_workbook(file: Path, wanted: Wanted, options: ReadOptions, report: Report) -> Table:
    """The wanted columns of the sheet that --sheet names, or of the only one that has them."""
    _check_room(file)
    sheet, header = _choose_sheet(file, wanted, options, report)
    margins.report_above(header.row, "row", header.row + 1, report)
    advice = f" That is row {header.row + 1} of {sheet.name!r}; check --sheet and --header-line."
    positions = wanted.positions(header.names, report, advice)
    cells = _cells_below(sheet, header, list(positions.values()), report)
    for name, position in positions.items():
        _fill_merged(cells[position], name, position, sheet, header, report)
    rows = _rows_with_data(cells, header, report)

    columns = []
    for name, position in positions.items():
        own = [cells[position][row] for row in rows]
        if gaps := own.count(""):
            # calamine gives all three as an empty cell.
            report(
                f"Read {counted(gaps, 'cell')} of {name!r} as missing, the first in row "
                f"{header.row + 2 + rows[own.index('')]}: empty, an error such as #DIV/0!, "
                "or a formula saved without its result."
            )
        columns.append(_as_column(name, own))
    return Table(columns)


def _check_room(file: Path) -> None:
    """calamine ends the process if a sheet does not fit, so where one might not, another tries.

    One stray value far from the table is enough, since all the cells between them take room.
    """
    room = available_bytes()
    if room > limits.SHEET_CELLS * limits.SHEET_CELL_BYTES:
        return
    with file.open("rb") as source:
        command = [sys.executable, "-P", "-c", _TRY_SHEETS, str(room)]
        ended = subprocess.run(command, stdin=source, capture_output=True, check=False)
    if ended.returncode:
        raise InputError(
            "A sheet spans more cells than the limit of free memory allows. "
            "Delete any values far from the table, or save the sheet as CSV."
        )


def _choose_sheet(
    file: Path, wanted: Wanted, options: ReadOptions, report: Report
) -> tuple[CalamineSheet, _Header]:
    """Hidden sheets are read only if named."""
    import python_calamine as calamine

    found = {}
    try:
        # Given a path, calamine would trust its suffix.
        with file.open("rb") as source, calamine.CalamineWorkbook.from_filelike(source) as book:
            sheets = [s for s in book.sheets_metadata if s.typ == calamine.SheetTypeEnum.WorkSheet]
            if options.sheet is None:
                names = [s.name for s in sheets if s.visible == calamine.SheetVisibleEnum.Visible]
            else:
                names = [named_table(options.sheet, [s.name for s in sheets], "sheet")]
            for name in names:
                try:
                    sheet = book.get_sheet_by_name(name, load_merged_cells=True)
                except calamine.MergedCellsNotSupported:
                    sheet = book.get_sheet_by_name(name, load_merged_cells=False)
                if header := _find_header(sheet, wanted, options):
                    found[name] = sheet, header
    except calamine.PasswordError as error:
        raise InputError("The workbook has a password. Save it without one.") from error
    except calamine.CalamineError as error:
        raise InputError(
            f"The workbook is damaged, cut short or too large ({str(error)[:120]!r}). "
            "Save or download it again, or save the sheet as CSV."
        ) from error
    if not found:
        raise InputError("The sheet is empty, or its header is. Check --sheet and --header-line.")
    headers = {name: header.names for name, (_, header) in found.items()}
    return found[choose_table(headers, "sheet", wanted, report)]


def _find_header(sheet: CalamineSheet, wanted: Wanted, options: ReadOptions) -> _Header | None:
    """The row that --header-line names, or else the first that shows the most wanted names."""
    if sheet.start is None:
        return None
    if options.header_line:
        first = min(options.header_line - 1, sheet.start[0] + sheet.height)
        last = first + 1
    else:
        first = sheet.start[0]
        last = first + margins.HEADER_SEARCH_ROWS
    rows = enumerate(islice(sheet.iter_rows(), first, last), first)
    candidates = [_Header(at, names) for at, row in rows if any(names := _as_names(row))]

    def rank(header: _Header) -> tuple[int, bool]:
        found = margins.names_found(header.names, wanted, header is candidates[0], is_prose=False)
        return found, 2 * sum(map(bool, header.names)) > len(header.names)

    return max(candidates, key=rank, default=None)


def _cells_below(
    sheet: CalamineSheet, header: _Header, positions: list[int], report: Report
) -> dict[int, list[Any]]:
    """The cells at each position, from below the header to the end of the table."""
    cells: dict[int, list[Any]] = {position: [] for position in positions}
    last_rows: deque[list[Any]] = deque(maxlen=_FOOTER_SEARCH_ROWS)
    for row in islice(sheet.iter_rows(), header.row + 1, None):
        last_rows.append(row)
        for position, own in cells.items():
            own.append(row[position])
    # A title or a note can stand to the left of the table, which has no such column.
    left = next(at for at, name in enumerate(header.names) if name)
    texts = [_as_names(row if any(_as_names(row[:left])) else row[left:]) for row in last_rows]
    if below := margins.rows_below(texts, len(header.names) - left, "row", report):
        for own in cells.values():
            del own[-below:]
    return cells


def _fill_merged(
    cells: list[Any],
    name: str,
    position: int,
    sheet: CalamineSheet,
    header: _Header,
    report: Report,
) -> None:
    """Give each row of a cell that is merged downwards its value, which only the first holds."""
    from python_calamine import MergedCellsNotSupported

    column = position + (sheet.start or (0, 0))[1]
    merged = 0
    try:
        ranges = sheet.merged_cell_ranges
    except MergedCellsNotSupported:
        return
    for (top, left), (bottom, right) in ranges:
        first, last = top - header.row - 1, min(bottom - header.row - 1, len(cells) - 1)
        if left == right == column and 0 <= first < last:
            cells[first : last + 1] = [cells[first]] * (last + 1 - first)
            merged += 1
    if merged:
        report(f"Gave each row of {counted(merged, 'merged cell')} in {name!r} that cell's value.")


def _rows_with_data(cells: dict[int, list[Any]], header: _Header, report: Report) -> list[int]:
    """The places in `cells` of the rows that are not empty and do not repeat the header."""
    nothing = ("",) * len(cells)
    names = tuple(header.names[position] for position in cells)
    kept = []
    empty = repeated = 0
    for at, row in enumerate(zip(*cells.values(), strict=True)):
        if row == nothing:
            empty += 1
        elif row == names:
            repeated += 1
        else:
            kept.append(at)
    margins.report_left_out(empty, repeated, report)
    return kept


def _as_column(name: str, cells: list[Any]) -> Column:
    """Under the type that its cells share. If they share none, it is text."""
    values = [None if cell == "" else cell for cell in cells]
    kinds = set(map(type, values)) - {type(None)}
    if kinds <= {int, float}:
        return Column(pl.Series(name, values, pl.Float64, strict=False))
    if kinds == {datetime.date, datetime.datetime}:
        # calamine gives the times at midnight as dates.
        return Column(pl.Series(name, [_at_midnight(value) for value in values]))
    if len(kinds) == 1 and str not in kinds:
        return Column(pl.Series(name, values))
    texts = pl.Series(name, [_as_text(cell) for cell in cells], pl.String)
    numbers = None
    if kinds & {int, float}:
        only_numbers = [value if type(value) in (int, float) else None for value in values]
        numbers = pl.Series(name, only_numbers, pl.Float64, strict=False)
    return Column(texts, Written.IN_CELLS, number_cells=numbers)


def _at_midnight(value: Any) -> Any:
    if type(value) is datetime.date:
        return datetime.datetime.combine(value, datetime.time())
    return value


def _as_text(cell: Any) -> str:
    """A sheet stores 2001 as 2001.0. Text is cut just past the limit, at which it is refused."""
    if isinstance(cell, float) and cell.is_integer() and abs(cell) < EXACT_FLOATS:
        return str(int(cell))
    return str(cell)[: limits.CELL_CHARACTERS + 1]


def _as_names(row: Sequence[Any]) -> list[str]:
    return [plain(_as_text(cell)) if cell != "" else "" for cell in row]
