"""Excel and OpenDocument workbooks, whose cells each have a type of their own."""

import contextlib
import datetime
import re
import zipfile
from collections import deque
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import pandas as pd
import polars as pl
import python_calamine as calamine

from hdfe_iols._cli.files import header as margins
from hdfe_iols._cli.files import source as sources
from hdfe_iols._cli.files.numbers import EXACT_FLOATS
from hdfe_iols._cli.files.source import LINE_BYTES
from hdfe_iols._cli.files.table import Column, ReadOptions, Report, Table, Wanted, Written, plain
from hdfe_iols._errors import InputError, counted
from hdfe_iols._runtime.limits import available_bytes

UNPACKED_BYTES = 1000 * sources.MB  # More than for other files: a cell takes 100 bytes of XML.
# calamine allows 100 million cells in the rectangle that holds a sheet's values, at 32 bytes each.
_LARGEST_SHEET_BYTES = 100_000_000 * 32
# Loads each sheet within a limit on memory. Faults that raise are left for the real reading.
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
_FORMULA_RESULT = re.compile(rb"(</f>|<f [^>]*/>)\s*<v>([^<]+)</v>")
# How .xlsx, .ods and .xls files say that they count days from 1904, as old Macs did.
_FROM_1904 = rb'date1904="(1|true)"|null-date [^>]*"1904-|\x22\0\x02\0\x01\0\x0e\0\x02\0'
_DAY, _MILLISECOND = datetime.timedelta(days=1), datetime.timedelta(milliseconds=1)
_DURATION = re.compile(r"-?P(\d+D)?T\d+H[\d.MS]*")
# A number among dates is a date that lost its format if it lies within so many days of them.
# Further off, it is a code such as 0 or 9999. Dates as near to day 0 are themselves numbers.
_NEAR_DAYS = 7_300
_ODF = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"


class _Header(NamedTuple):
    row: int  # Counted from 0.
    names: list[str]  # One for each column of the sheet.


def read(source: sources.Source, wanted: Wanted, options: ReadOptions, report: Report) -> Table:
    """The wanted columns of the sheet that --sheet names, or of the only one that has them."""
    _check_size(source.file)
    file = _without_false_results(source, report)
    sheet, header = _choose_sheet(file, wanted, options, report)
    margins.report_above(header.row, "row", header.row + 1, report)
    advice = f" That is row {header.row + 1} of {sheet.name!r}; check --sheet and --header-line."
    positions = wanted.positions(header.names, report, advice)
    cells = _cells_below(sheet, header, list(positions.values()), report)
    _fill_merged(cells, file, sheet, header, report)

    nothing, names = ("",) * len(cells), tuple(header.names[position] for position in cells)
    rows = list(zip(*cells.values(), strict=True))
    margins.report_left_out(rows.count(nothing), rows.count(names), report)
    kept = [at for at, row in enumerate(rows) if row not in (nothing, names)]
    columns = []
    for name, position in positions.items():
        own = [cells[position][at] for at in kept]
        if gaps := own.count(""):  # calamine does not tell the causes apart.
            report(
                f"Read {counted(gaps, 'cell')} of {name!r} as missing, the first in row "
                f"{header.row + 2 + kept[own.index('')]}: empty, an error such as #DIV/0!, a "
                "formula saved without its result, or merged into a cell to its left."
            )
        columns.append(_as_column(name, _with_one_kind_of_time(name, own, file, report)))
    return Table(columns)


def _check_size(file: Path) -> None:
    """Refuse a workbook that is past a limit, since calamine would be slow to fail, or crash."""
    with contextlib.suppress(zipfile.BadZipFile), zipfile.ZipFile(file) as archive:
        size = sum(part.file_size for part in archive.infolist())
        sources.check_unpacked(size, file.stat().st_size, "Save the sheet as CSV.", UNPACKED_BYTES)
        for part in archive.infolist():
            is_repetitive = part.file_size > sources.UNPACKED_FACTOR * part.compress_size
            with archive.open(part) as xml:
                while is_repetitive and len(block := xml.read(LINE_BYTES)) == LINE_BYTES:
                    if part.filename.endswith(".xml") and b"<" not in block:
                        raise sources.cell_too_long("The workbook")
    # One stray value far from the table can fill memory, since all the cells between take room.
    room = available_bytes()
    if room <= _LARGEST_SHEET_BYTES and sources.run_apart(_TRY_SHEETS, file, str(room)).returncode:
        raise InputError(
            "A sheet spans more cells than the limit of free memory allows. "
            "Delete any values far from the table, or save the sheet as CSV."
        )


def _settings(file: Path) -> bytes:
    """The part of a workbook that holds its settings. In .ods and .xls it has the cells too."""
    if not zipfile.is_zipfile(file):
        return file.read_bytes()
    with zipfile.ZipFile(file) as archive:
        names = {"xl/workbook.xml", "content.xml"}.intersection(archive.namelist())
        return b"".join(map(archive.read, names))


def _without_false_results(source: sources.Source, report: Report) -> Path:
    """The file, or a copy without the results of formulas that were never computed.

    XlsxWriter and its like store 0 for each formula, and ask Excel to compute them on loading.
    """
    if not re.search(rb'fullCalcOnLoad="(1|true)"', _settings(source.file)):
        return source.file
    copy = source.new_file()
    with zipfile.ZipFile(source.file) as archive, zipfile.ZipFile(copy, "w") as mended:
        for name in archive.namelist():
            xml = archive.read(name)
            has_formulas = name.startswith("xl/worksheets/") and b"</f>" in xml
            results = {value for _, value in _FORMULA_RESULT.findall(xml)} if has_formulas else ()
            if results == {b"0"}:
                xml = _FORMULA_RESULT.sub(rb"\1", xml)
            elif b"0" in results:
                report(
                    "The workbook has formulas that await computing, so a result of 0 may be "
                    "false. Open it in Excel and save it again."
                )
            mended.writestr(name, xml)
    return copy


def _choose_sheet(
    file: Path, wanted: Wanted, options: ReadOptions, report: Report
) -> tuple[calamine.CalamineSheet, _Header]:
    """The sheet to read, and its header. A hidden sheet is read only if it is named."""
    found = {}
    try:
        # Given a path, calamine would trust its suffix.
        with file.open("rb") as stream, calamine.CalamineWorkbook.from_filelike(stream) as book:
            sheets = [s for s in book.sheets_metadata if s.typ == calamine.SheetTypeEnum.WorkSheet]
            names = [s.name for s in sheets if s.visible == calamine.SheetVisibleEnum.Visible]
            if options.sheet is not None:
                names = [margins.named_table(options.sheet, [s.name for s in sheets], "sheet")]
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
    return found[margins.choose_table(headers, "sheet", wanted, report)]


def _find_header(sheet: Any, wanted: Wanted, options: ReadOptions) -> _Header | None:
    """The row that --header-line names, or else the first that shows the most wanted names."""
    if sheet.start is None:
        return None
    first, last = sheet.start[0], sheet.start[0] + margins.SEARCH_ROWS
    if options.header_line:
        first = min(options.header_line - 1, sheet.start[0] + sheet.height)
        last = first + 1
    rows = enumerate(islice(sheet.iter_rows(), first, last), first)
    candidates = [_Header(at, names) for at, row in rows if any(names := _as_names(row))]

    def rank(header: _Header) -> tuple[int, bool]:
        found = margins.names_found(header.names, wanted, header is candidates[0], is_prose=False)
        return found, 2 * sum(map(bool, header.names)) > len(header.names)

    return max(candidates, key=rank, default=None)


def _cells_below(
    sheet: Any, header: _Header, positions: list[int], report: Report
) -> dict[int, list[Any]]:
    """The cells at each position, from below the header to the end of the table."""
    cells: dict[int, list[Any]] = {position: [] for position in positions}
    last_rows: deque[list[Any]] = deque(maxlen=margins.SEARCH_ROWS)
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
    cells: dict[int, list[Any]], file: Path, sheet: Any, header: _Header, report: Report
) -> None:
    """Give each row of a merged cell its value, which only the first row holds."""
    try:
        spans = [(top, bottom, left) for (top, left), (bottom, _) in sheet.merged_cell_ranges]
    except calamine.MergedCellsNotSupported:
        spans = list(_merged_in_ods(file, sheet.name))
    for position, own in cells.items():
        column = position + sheet.start[1]
        merged = [(a, b) for a, b, left in spans if left == column and header.row < a < b]
        for top, bottom in merged:
            rows = slice(top - header.row - 1, bottom - header.row)
            own[rows] = own[rows][:1] * len(own[rows])
        if merged:
            name = header.names[position]
            report(f"Gave each row of {counted(len(merged), 'merged cell')} in {name!r} its value.")


def _merged_in_ods(file: Path, sheet: str) -> Iterator[tuple[int, int, int]]:
    """The first row, last row and first column of each merged cell, which calamine lacks here."""
    if not re.search(rb'rows-spanned="(?!1")', content := _settings(file)):
        return
    tables = ElementTree.fromstring(content).iter(f"{_ODF}table")
    top = 0
    for row in next(t for t in tables if t.get(f"{_ODF}name") == sheet).iter(f"{_ODF}table-row"):
        column = 0
        for cell in row:
            if (height := int(cell.get(f"{_ODF}number-rows-spanned", 1))) > 1:
                yield top, top + height - 1, column
            column += int(cell.get(f"{_ODF}number-columns-repeated", 1))
        top += int(row.get(f"{_ODF}number-rows-repeated", 1))


def _with_one_kind_of_time(name: str, cells: list[Any], file: Path, report: Report) -> list[Any]:
    """The cells as all dates, all durations or all numbers, where they mix those kinds.

    A sheet stores each as a count of days, and only a cell's format tells them apart. calamine
    gives 36 hours as a duration, a date in 1900 or the text PT36H, and 12 hours as a time of day.
    """
    texts = filter(_DURATION.fullmatch, {cell for cell in cells if isinstance(cell, str)})
    if durations := {text: pd.Timedelta(text).to_pytimedelta() for text in texts}:
        cells = [durations.get(cell, cell) for cell in cells]
    kinds = set(map(type, cells)) - {str, bool}
    if len(kinds) < 2 or kinds <= {int, float} or kinds <= {datetime.date, datetime.datetime}:
        return cells
    is_from_1904 = re.search(_FROM_1904, _settings(file))
    epoch = datetime.datetime(1904, 1, 1) if is_from_1904 else datetime.datetime(1899, 12, 30)
    days = {cell: _days(cell, epoch) for cell in set(cells) if not isinstance(cell, str | bool)}
    dated = [count for cell, count in days.items() if isinstance(cell, datetime.date)]
    low, high = min(dated, default=0) - _NEAR_DAYS, max(dated, default=0) + _NEAR_DAYS
    # calamine rounds times to the millisecond, so bare numbers must be rounded to match.
    spans = {c: _MILLISECOND * round(n * 86_400_000) for c, n in days.items() if low < n < high}
    dates = {c: (epoch if span % _DAY else epoch.date()) + span for c, span in spans.items()}
    has_hours = kinds & {datetime.time, datetime.timedelta}
    kind = "dates" if high > 2 * _NEAR_DAYS else "durations" if has_hours else "numbers"
    same: Any = {"dates": dates, "durations": spans, "numbers": days}[kind]
    report(f"{name!r} mixes cells of several formats, and was read as {kind} where it could be.")
    return [same.get(cell, cell) for cell in cells]


def _days(cell: Any, epoch: datetime.datetime) -> float:
    """The count of days that a sheet stores for a date, a time, a duration or a number."""
    if isinstance(cell, datetime.time):
        cell = datetime.datetime.combine(epoch, cell) - epoch
    elif isinstance(cell, datetime.date):
        # Excel counts a 29 February 1900, so its earlier dates are one day nearer to day 0.
        leap = _DAY * ((cell.year, cell.month) < (1900, 3))
        cell = datetime.datetime.fromisoformat(str(cell)) - epoch - leap
    return cell / _DAY if isinstance(cell, datetime.timedelta) else cell


def _as_column(name: str, cells: list[Any]) -> Column:
    """The cells as a column of the type that they share, or else of text."""
    values = [None if cell == "" else cell for cell in cells]
    kinds = set(map(type, values)) - {type(None)}
    if kinds <= {int, float}:
        return Column(pl.Series(name, values, pl.Float64, strict=False))
    if kinds == {datetime.date, datetime.datetime}:  # calamine gives times at midnight as dates.
        return Column(pl.Series(name, pd.to_datetime(pd.Series(values))).cast(pl.Datetime("us")))
    if len(kinds) == 1 and str not in kinds:
        return Column(pl.Series(name, values))
    texts = pl.Series(name, [_as_text(cell) for cell in cells], pl.String)
    only_numbers = [value if type(value) in (int, float) else None for value in values]
    numbers = pl.Series(name, only_numbers, pl.Float64, strict=False)
    return Column(texts, Written.IN_CELLS, number_cells=numbers if numbers.count() else None)


def _as_text(cell: Any) -> str:
    """The cell as text, with 2001 for 2001.0. It is cut just past the length that is refused."""
    if isinstance(cell, float) and cell.is_integer() and abs(cell) < EXACT_FLOATS:
        return str(int(cell))
    return str(cell)[: sources.CELL_CHARACTERS + 1]


def _as_names(row: Sequence[Any]) -> list[str]:
    return [plain(_as_text(cell)) if cell != "" else "" for cell in row]
