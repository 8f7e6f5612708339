"""Parquet, Feather and Arrow files."""

import json
import os
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import pandas as pd
import polars as pl
import pyarrow as pa
from pyarrow import feather, parquet

from hdfe_iols._cli.files.encoding import decoded
from hdfe_iols._cli.files.source import Source, check_unpacked
from hdfe_iols._cli.files.table import Column, ReadOptions, Report, Table, Wanted
from hdfe_iols._errors import InputError
from hdfe_iols._runtime.limits import available_bytes

# Takes a file's column names, and gives the places of those to read.
_Select = Callable[[list[str]], list[int]]
_UNCOMPRESSED = "If it is a real table, save it uncompressed."


def read(source: Source, wanted: Wanted, options: ReadOptions, report: Report) -> Table:
    """The wanted columns, with the labels that pandas saves from a data frame's `attrs`."""

    def select(header: list[str]) -> list[int]:
        return sorted(set(wanted.positions(header, report).values()))

    with pa.OSFile(os.fsencode(source.file)) as file:
        table = (_parquet if source.kind == "Parquet" else _ipc)(file, select)
    table.validate(full=True)
    columns = []
    for name, at in wanted.positions(table.column_names, report).items():
        own = table.column_names[at]
        if name in wanted.regressors:
            report_lost_factor(table.schema, own, report)
        column = _as_column(table, own, options.encoding, report)
        if not column.is_text and name not in (*wanted.labels, *wanted.regressors):
            column = Column(column.values)  # In arithmetic, a factor of numbers is those numbers.
        label, value_labels = _saved_labels(table.schema, own)
        if frequency := period_frequency(table.field(own)):
            counts = column.values.unique().drop_nulls()
            value_labels = {n: str(pd.Period(ordinal=n, freq=frequency)) for n in counts}
        values = column.values.alias(name)
        columns.append(replace(column, values=values, label=label, value_labels=value_labels))
    return Table(columns)


def _as_column(table: pa.Table, name: str, encoding: str | None, report: Report) -> Column:
    """An Arrow column in a plain type, with its levels if it is a factor."""
    array, field = table[name], table.field(name)
    if isinstance(array.type, pa.BaseExtensionType):
        array = array.cast(array.type.storage_type)
    if is_factor := pa.types.is_dictionary(array.type) and array.num_chunks > 0:
        # Arrow itself cannot look up text of the type that polars writes.
        parts = [pl.Series(c.dictionary).gather(pl.Series(c.indices)) for c in array.chunks]
        values = pl.concat(parts).alias(name)
    else:
        values = pl.Series(name, array)
    if values.dtype == pl.Binary:
        # Impala, Hive and older versions of Spark write text without saying so.
        texts = decoded(values.unique().drop_nulls().to_list(), encoding, report)
        values = values.replace_strict(texts, default=None, return_dtype=pl.String)
    levels = (declared_levels(field, array.chunks) or []) if is_factor else None
    return Column(values, levels=levels, is_ordered=is_factor and field.type.ordered)


def declared_levels(field: pa.Field, chunks: Iterable[pa.Array]) -> list[Any] | None:
    """The levels of a factor in their stored order, or None if that order has no meaning."""
    # polars numbers the levels of a Categorical as it meets them.
    is_from_polars = any(key.startswith(b"_PL_CATEGORICAL") for key in field.metadata or ())
    levels = pl.Series(pa.array([], field.type.value_type))
    if is_from_polars or levels.dtype == pl.Binary:
        return None
    for chunk in chunks:
        levels = pl.concat([levels, pl.Series(chunk.dictionary)]).unique(maintain_order=True)
    return levels.drop_nulls().to_list()


def report_lost_factor(schema: pa.Schema, name: str, report: Report) -> None:
    """Point out a regressor that pandas saved as a factor of numbers, which Parquet loses."""
    saved = {c["name"]: c["pandas_type"] for c in (schema.pandas_metadata or {}).get("columns", ())}
    is_plain = name in schema.names and pa.types.is_primitive(schema.field(name).type)
    if is_plain and saved.get(name) == "categorical":
        report(f"{name!r} was a factor, but is stored as numbers. C({name}) gives dummies.")


def period_frequency(field: pa.Field) -> str | None:
    """The frequency of a column of pandas' periods, which is stored as their count since 1970."""
    metadata = field.metadata or {}
    # Arrow shows the type itself only once pandas has registered it.
    if getattr(field.type, "extension_name", None) == "pandas.period":
        frequency = str(field.type.freq)
    elif metadata.get(b"ARROW:extension:name") == b"pandas.period":
        frequency = json.loads(metadata[b"ARROW:extension:metadata"])["freq"]
    else:
        return None
    # Files from before pandas 2.2 call years A, and spell the shorter units otherwise too.
    unit, dash, anchor = frequency.partition("-")
    return {"A": "Y", "H": "h", "T": "min", "S": "s"}.get(unit, unit) + dash + anchor


def _saved_labels(schema: pa.Schema, name: str) -> tuple[str | None, dict[Any, str]]:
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
    reader = parquet.ParquetFile(source, page_checksum_verification=True)
    header, metadata = reader.schema_arrow.names, reader.metadata
    names = [header[at] for at in select(header)]
    # A few bytes can stand for billions of equal values.
    if 8 * len(names) * metadata.num_rows > available_bytes():
        raise InputError(
            f"The file's {metadata.num_rows:,} rows are beyond the limit of free memory. "
            "Put it in a folder and name that folder, to fit with Dask."
        )
    places = [at for at in range(metadata.num_columns) if metadata.schema[at].path in names]
    groups = map(metadata.row_group, range(metadata.num_row_groups))
    size = sum(group.column(at).total_uncompressed_size for group in groups for at in places)
    check_unpacked(size, source.size(), _UNCOMPRESSED)
    return reader.read(columns=names)


def _ipc(source: pa.NativeFile, select: _Select) -> pa.Table:
    """A Feather file or an Arrow stream. Only reading a batch shows how large it is."""
    if (start := source.read_at(4, 0)) == b"FEA1":
        return feather.read_table(source)  # The first version can only be read whole.
    is_file = start == b"ARRO"
    open_reader = pa.ipc.open_file if is_file else pa.ipc.open_stream
    source.seek(0)
    places = select(open_reader(source).schema.names)
    source.seek(0)
    reader = open_reader(source, options=pa.ipc.IpcReadOptions(included_fields=places))
    batches, size = [], 0
    for batch in map(reader.get_batch, range(reader.num_record_batches)) if is_file else reader:
        batches.append(batch)
        # Batches share a factor's levels, so those are not counted with each.
        size += sum(getattr(c, "indices", c).get_total_buffer_size() for c in batch.columns)
        check_unpacked(size, source.size(), _UNCOMPRESSED)
    return pa.Table.from_batches(batches, reader.schema)
