"""The way from a path to a data frame."""

from __future__ import annotations

from pathlib import Path

import pandas as pd

from hdfe_iols._cli.files.column import Table, as_frame
from hdfe_iols._cli.files.formats import arrow, delimited, r, sas_spss, stata, workbook
from hdfe_iols._cli.files.header import Wanted
from hdfe_iols._cli.files.options import ReadOptions, Report
from hdfe_iols._cli.files.scratch import Scratch
from hdfe_iols._cli.files.signatures import Format, format_of
from hdfe_iols._cli.files.source import refusing_damage, refusing_unreadable
from hdfe_iols._cli.files.unpack import unpacked
from hdfe_iols._cli.files.values.interpret import interpret
from hdfe_iols._errors import InputError

_FLAGS_USED = {
    Format.TEXT: ("encoding", "delimiter", "header_line"),
    Format.WORKBOOK: ("header_line", "sheet"),
    Format.R: ("encoding", "sheet"),
    Format.SPSS_PORTABLE: (),
}


def read_table(path: Path, wanted: Wanted, options: ReadOptions, report: Report) -> pd.DataFrame:
    """The wanted columns, as numbers where they can be. The path "-" is standard input.

    `report` gets a line for each kind of row left out and each guess made.
    """
    report = _once_each(report)

    def check_start(start: Path) -> None:
        if format_of(start, path.suffix) is Format.TEXT:
            delimited.check_header(start, wanted, options)

    with refusing_unreadable(path), Scratch() as scratch:
        file = unpacked(path, scratch, check_start, report)
        kind = format_of(file, path.suffix)
        options.report_unused(kind.value, _FLAGS_USED.get(kind, ("encoding",)), report)
        if kind is Format.TEXT:
            table = delimited.read_text(file, scratch, wanted, options, report)
        else:
            with refusing_damage(kind.value):
                table = _read_typed(file, kind, path, wanted, options, report)
    if not table.columns or table.columns[0].values.is_empty():
        raise InputError("The file has no rows with a value in the columns used. Check the file.")
    return as_frame(interpret(table, wanted, options, report))


def _once_each(report: Report) -> Report:
    """Several columns can give cause for the same line."""
    said: set[str] = set()

    def report_new(line: str) -> None:
        if line not in said:
            said.add(line)
            report(line)

    return report_new


def _read_typed(
    file: Path, kind: Format, path: Path, wanted: Wanted, options: ReadOptions, report: Report
) -> Table:
    """`file` is the unpacked copy, if there is one, of the user's `path`."""
    match kind:
        case Format.WORKBOOK:
            return workbook.read_workbook(file, wanted, options, report)
        case Format.PARQUET | Format.FEATHER | Format.ARROW_STREAM:
            return arrow.read_arrow(file, kind, wanted, options, report)
        case Format.STATA:
            return stata.read_stata(file, wanted, options, report)
        case Format.R:
            return r.read_r(file, wanted, options, report)
        case _:
            return sas_spss.read_sas_or_spss(file, kind, path, wanted, options, report)
