"""Parquet and Stata files, whose columns come with their types."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import polars as pl
import pyarrow as pa

from hdfe_iols._errors import InputError
from hdfe_iols._files.header import Wanted
from hdfe_iols._files.options import Report
from hdfe_iols._files.source import damaged

# Stata stores by row, so unused columns can only be shed a few rows at a time.
_STATA_CELLS_AT_ONCE = 1 << 23


def read_parquet(file: Path, wanted: Wanted, report: Report) -> pl.DataFrame:
    import pyarrow.parquet as parquet

    with pa.OSFile(os.fsencode(file)) as source, refusing_damage("Parquet"):
        reader = parquet.ParquetFile(source, page_checksum_verification=True)
        header = reader.schema_arrow.names
        stored = {name: header[at] for name, at in wanted.positions(header, report).items()}
        table = reader.read(columns=list(set(stored.values())))
        table.validate(full=True)
        return pl.DataFrame(pa.table({name: table[column] for name, column in stored.items()}))


def read_stata(file: Path, wanted: Wanted, report: Report) -> pl.DataFrame:
    """Values as Stata stores them: labelled codes and dates stay numbers."""
    import pandas as pd

    with (
        file.open("rb") as source,
        refusing_damage("Stata"),
        warnings.catch_warnings(record=True, action="always") as caught,
        pd.read_stata(
            source, convert_dates=False, convert_categoricals=False, iterator=True
        ) as reader,
    ):
        header = list(reader.variable_labels())
        stored = {name: header[at] for name, at in wanted.positions(header, report).items()}
        columns = list(set(stored.values()))
        chunks = []
        try:
            while len(chunk := reader.read(_STATA_CELLS_AT_ONCE // len(header), columns=columns)):
                chunks.append(pl.from_pandas(chunk))
        except StopIteration:
            pass
    if any(warning.category is UnicodeWarning for warning in caught):
        report("Some text in the Stata file is not UTF-8 and was read as Latin-1.")
    if not chunks:
        return pl.DataFrame()
    frame = pl.concat(chunks, how="vertical_relaxed")
    return pl.DataFrame({name: frame[column] for name, column in stored.items()})


@contextmanager
def refusing_damage(kind: str, file: Path | None = None) -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError):
        raise
    except (Exception, pl.exceptions.PanicException) as error:
        # Damaged bytes reach these readers' internals, which fail with errors of any type.
        raise damaged(kind, str(error) or type(error).__name__, file) from None
