"""Reading the columns that a model uses from a user's file, or from a folder of Parquet files.

`source` unpacks the file and finds its format, that format's reader gives the columns as they are
stored, `where` chooses the rows, and `interpret` makes numbers and labels of the values.
"""

import functools
import importlib
from pathlib import Path

import pandas as pd

from hdfe_iols._cli.files import delimited
from hdfe_iols._cli.files.folder import read_lazily, require_dask
from hdfe_iols._cli.files.interpret import convention_of, interpret
from hdfe_iols._cli.files.source import FORMATS, Source, refusing_damage
from hdfe_iols._cli.files.table import ReadOptions, Report, Wanted
from hdfe_iols._cli.files.where import Where
from hdfe_iols._errors import InputError

__all__ = ["ReadOptions", "Wanted", "Where", "read_lazily", "read_table", "require_dask"]


def read_table(
    path: Path, wanted: Wanted, options: ReadOptions, report: Report, where: Where | None = None
) -> pd.DataFrame:
    """The wanted columns, as numbers where they can be. The path "-" is standard input.

    `report` gets a line for each kind of row left out and each guess made.
    """
    report = functools.cache(report)  # Several columns can give cause for the same line.
    needed = wanted if where is None else wanted | where.wanted
    with Source(path) as source:
        with refusing_damage("compressed", path):
            source.unpack(lambda start: delimited.check_header(start, needed, options), report)
            _, module, flags = FORMATS[source.kind]
        options.report_unused(source.kind, flags, report)
        # Some readers' libraries are slow to import, so only the one in use is.
        reader = importlib.import_module(f"{__name__}.{module}")
        with refusing_damage(source.kind):
            table = reader.read(source, needed, options, report)
    if not table.columns or table.columns[0].values.is_empty():
        raise InputError("The file has no rows with a value in the columns used. Check the file.")
    columns, convention = table.columns, convention_of(table, needed, options)
    if where is not None:
        own = [column for column in columns if column.name in where.wanted.names]
        holds = where.holds(interpret(own, convention, where.wanted, options, report))
        where.report_left_out(where.counts(holds), report)
        kept = holds.to_numpy(bool, na_value=False)
        columns = [column.rows(kept) for column in columns if column.name in wanted.names]
    return interpret(columns, convention, wanted, options, report)
