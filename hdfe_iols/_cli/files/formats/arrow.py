"""Parquet, Feather and Arrow files."""

from __future__ import annotations

import json
import os
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd
import polars as pl
import pyarrow as pa

from hdfe_iols._cli.files import limits
from hdfe_iols._cli.files.column import Column, Table
from hdfe_iols._cli.files.formats.encoding import decoded
from hdfe_iols._cli.files.header import Wanted
from hdfe_iols._cli.files.options import ReadOptions, Report
from hdfe_iols._cli.files.signatures import Format
from hdfe_iols._errors import InputError
from hdfe_iols._runtime.limits import available_bytes

# Takes a file's column names, and gives the places of those to read.
_Select = Callable[[list[str]], list[int]]


def read_arrow(
    file: Path, kind: Format, wanted: Wanted, options: ReadOptions, report: Report
) -> Table:
    """The wanted columns, with the labels that pandas saves from a data frame's `attrs`."""
    stored: dict[str, str] = {}

    def select(header: list[str]) -> list[int]:
        positions = wanted.positions(header, report)
        stored.update({name: header[at] for name, at in positions.items()})
        return sorted(set(positions.values()))

    read = {Format.PARQUET: _parquet, Format.FEATHER: _feather, Format.ARROW_STREAM: _stream}[kind]
    with pa.OSFile(os.fsencode(file)) as source:
        table = read(source, select)
    table.validate(full=True)
    columns = []
    for name, own in stored.items():
        column = _as_column(name, table[own], table.field(own), options, report)
        label, value_labels = saved_labels(table.schema, own)
        if frequency := period_frequency(table.field(own)):
            value_labels = period_labels(column.values.unique().drop_nulls(), frequency)
        columns.append(replace(column, label=label, value_labels=value_labels))
    return Table(columns)


def declared_levels(field: pa.Field, chunks: Iterable[pa.Array]) -> list[str] | None:
    """The levels of a factor in their stored order, or None if the column is not one."""
    if not pa.types.is_dictionary(field.type):
        return None
    # polars numbers the levels of a Categorical as it meets them, and means no order by that.
    if any(key.startswith(b"_PL_CATEGORICAL") for key in field.metadata or ()):
        return None
    levels = pl.Series(pa.array([], field.type.value_type))
    if levels.dtype != pl.String:
        return None
    for chunk in chunks:
        levels = pl.concat([levels, pl.Series(chunk.dictionary)]).unique(maintain_order=True)
    return levels.drop_nulls().to_list()


def period_frequency(field: pa.Field) -> str | None:
    """That of a column of pandas' periods, which is stored as their count since 1970."""
    # Arrow shows the type itself only once pandas has registered it.
    if getattr(field.type, "extension_name", None) == "pandas.period":
        return str(field.type.freq)
    metadata = field.metadata or {}
    if metadata.get(b"ARROW:extension:name") == b"pandas.period":
        return json.loads(metadata[b"ARROW:extension:metadata"])["freq"]
    return None


def period_labels(counts: Iterable[int], frequency: str) -> dict[Any, str]:
    # Files from before pandas 2.2 call years A, and spell the shorter units otherwise too.
    unit, dash, anchor = frequency.partition("-")
    unit = {"A": "Y", "H": "h", "T": "min", "S": "s"}.get(unit, unit)
    return {count: str(pd.Period(ordinal=count, freq=unit + dash + anchor)) for count in counts}


def saved_labels(schema: pa.Schema, name: str) -> tuple[str | None, dict[Any, str]]:
    """The variable label and value labels that were in the `attrs` of a saved data frame."""
    attrs = json.loads((schema.metadata or {}).get(b"PANDAS_ATTRS", "{}"))
    attrs = attrs or (schema.pandas_metadata or {}).get("attributes", {})
    try:
        label = attrs.get("variable_labels", {}).get(name)
        value_labels = attrs.get("value_labels", {}).get(name, {})
        # JSON has turned the codes into text.
        kind = schema.field(name).type
        code = float if pa.types.is_integer(kind) or pa.types.is_floating(kind) else str
        return label and str(label), {code(key): str(text) for key, text in value_labels.items()}
    except (AttributeError, ValueError):
        return None, {}  # Another program has put something else under these names.


def _parquet(source: pa.NativeFile, select: _Select) -> pa.Table:
    import pyarrow.parquet as parquet

    reader = parquet.ParquetFile(source, page_checksum_verification=True)
    header = reader.schema_arrow.names
    names = [header[at] for at in select(header)]
    metadata = reader.metadata
    # A few bytes can stand for billions of equal values.
    if 8 * len(names) * metadata.num_rows > available_bytes():
        raise InputError(
            f"The file's {metadata.num_rows:,} rows are beyond the limit of free memory. "
            "Put it in a folder and name that folder, to fit with Dask."
        )
    places = [at for at in range(metadata.num_columns) if metadata.schema[at].path in names]
    groups = map(metadata.row_group, range(metadata.num_row_groups))
    size = sum(group.column(at).total_uncompressed_size for group in groups for at in places)
    limits.check_unpacked(size, source.size(), "If it is a real table, save it uncompressed.")
    return reader.read(columns=names)


def _feather(source: pa.NativeFile, select: _Select) -> pa.Table:
    if source.read_at(4, 0) == b"FEA1":
        import pyarrow.feather as feather

        table = feather.read_table(source)  # The first version can only be read whole.
        return table.select(select(table.column_names))
    places = select(pa.ipc.open_file(source).schema.names)
    reader = pa.ipc.open_file(source, options=pa.ipc.IpcReadOptions(included_fields=places))
    batches = map(reader.get_batch, range(reader.num_record_batches))
    return _within_limit(batches, reader.schema, source.size())


def _stream(source: pa.NativeFile, select: _Select) -> pa.Table:
    places = select(pa.ipc.open_stream(source).schema.names)
    source.seek(0)
    reader = pa.ipc.open_stream(source, options=pa.ipc.IpcReadOptions(included_fields=places))
    return _within_limit(reader, reader.schema, source.size())


def _within_limit(batches: Iterable[pa.RecordBatch], schema: pa.Schema, packed: int) -> pa.Table:
    """The batches as a table. Only reading one shows how large it is."""
    kept = []
    size = 0
    for batch in batches:
        kept.append(batch)
        # Batches share a factor's levels, so those are not counted with each.
        own = (getattr(column, "indices", column) for column in batch.columns)
        size += sum(array.get_total_buffer_size() for array in own)
        limits.check_unpacked(size, packed, "If it is a real table, save it uncompressed.")
    return pa.Table.from_batches(kept, schema)


def _as_column(
    name: str, array: pa.ChunkedArray, field: pa.Field, options: ReadOptions, report: Report
) -> Column:
    if isinstance(array.type, pa.BaseExtensionType):
        array = pa.chunked_array([part.storage for part in array.chunks], array.type.storage_type)
    levels = declared_levels(field, array.chunks)
    is_dictionary = pa.types.is_dictionary(array.type)
    if is_dictionary:
        # Arrow itself cannot look up text of the type that polars writes.
        parts = [pl.Series(c.dictionary).gather(pl.Series(c.indices)) for c in array.chunks]
        values = pl.concat(parts).alias(name) if parts else pl.Series(name)
    else:
        values = pl.Series(name, array)
    if values.dtype == pl.Binary:
        # Impala, Hive and older versions of Spark write text without saying so.
        texts = decoded(values.unique().drop_nulls().to_list(), options.encoding, report)
        values = values.replace_strict(texts, default=None, return_dtype=pl.String)
    if is_dictionary and levels is None and values.dtype == pl.String:
        levels = values.unique().drop_nulls().sort().to_list()
    return Column(values, levels=levels, is_ordered=levels is not None and field.type.ordered)
