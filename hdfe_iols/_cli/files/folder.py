"""Parquet files as one Dask data frame."""

import importlib
import os
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pandas as pd
import pyarrow as pa
from pyarrow import parquet

from hdfe_iols._cli.files.arrow import declared_levels, period_frequency, report_lost_factor
from hdfe_iols._cli.files.numbers import PADDING, missing_codes
from hdfe_iols._cli.files.source import check_exists, first_bytes, refusing_damage
from hdfe_iols._cli.files.table import ReadOptions, Report, Wanted
from hdfe_iols._cli.files.where import Where
from hdfe_iols._data.frame import check_dask_version
from hdfe_iols._errors import InputError, counted

# These formats keep the files of deleted and replaced rows beside the current ones.
_TABLE_LOGS = {"_delta_log": "Delta", ".hoodie": "Hudi", "metadata/*.metadata.json": "Iceberg"}
_HIVE_MISSING = "__HIVE_DEFAULT_PARTITION__"
_KEY_TYPES = {
    r"-?(0|[1-9][0-9]{0,17})": pa.int64(),
    r"-?(0|[1-9][0-9]{0,14})(\.[0-9]+)?": pa.float64(),
    r"true|false|True|False": pa.bool_(),
}
# Row groups are joined into partitions of about so many rows, which repay the cost of a task.
_PARTITION_ROWS = 500_000
# By file, the numbers of the row groups to read.
_Partition = dict[Path, list[int]]


def require_dask(module: str, user: str) -> Any:
    """That module of Dask, or an error that says what needs it and how to install it."""
    try:
        check_dask_version()
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(f"{user} needs Dask. Run: pip install 'hdfe_iols[dask]'") from error


def read_lazily(
    path: Path, wanted: Wanted, options: ReadOptions, report: Report, where: Where | None = None
) -> Any:
    """The wanted columns of a folder of Parquet files, or of one such file."""
    dask = require_dask("dask.dataframe", "A folder of Parquet files")
    options.report_unused("Parquet", (), report)
    schemas, keys, rows = {}, {}, 0
    partitions: list[_Partition] = [{}]
    with refusing_damage("Parquet", path):
        # The path is made absolute, because workers have a working folder of their own.
        files = _parquet_files(root := path.absolute(), report)
    for file in files:
        # Only folders below the one named give columns, as year=2001 does.
        pairs = (part.split("=", 1) for part in file.relative_to(root).parts[:-1] if "=" in part)
        keys[file] = {unquote(key): unquote(value) for key, value in pairs}
        with _opened(file) as reader:
            schemas[file] = reader.schema_arrow
            for group in range(reader.num_row_groups):
                if rows >= _PARTITION_ROWS:
                    partitions, rows = [*partitions, {}], 0
                partitions[-1].setdefault(file, []).append(group)
                rows += reader.metadata.row_group(group).num_rows
    header = list(dict.fromkeys(n for f in schemas for n in (*schemas[f].names, *keys[f])))

    def reader_of(used: Wanted) -> Callable[[_Partition], pd.DataFrame]:
        stored = {name: header[at] for name, at in used.positions(header, report).items()}
        for name in stored.keys() & used.regressors:
            report_lost_factor(schemas[files[0]], stored[name], report)
        types = {own: _common_type(own, schemas, keys) for own in stored.values()}
        # Groups that are not shown need neither an order nor names.
        named = stored.keys() & {*used.shown, *used.regressors, *used.times}
        kinds = {n: _pandas_type(stored[n], schemas, n in used.labels) for n in named}

        def read(partition: _Partition) -> pd.DataFrame:
            arrays = _read_partition(partition, types, keys)
            tidy = {n: _tidy(arrays[own], kinds.get(n), options.na) for n, own in stored.items()}
            return pd.DataFrame(tidy)

        return read

    def lazy(read: Callable[[_Partition], pd.DataFrame]) -> Any:
        return dask.from_map(read, partitions, meta=read({}))

    read_model = reader_of(wanted)
    if where is None:
        return lazy(read_model)
    read_own = reader_of(where.wanted)
    where.report_left_out(lazy(lambda p: where.counts(where.holds(read_own(p)))).compute(), report)
    return lazy(lambda p: read_model(p)[where.holds(read_own(p)).fillna(False)])


def _read_partition(
    partition: _Partition, types: dict[str, pa.DataType], keys: dict[Path, dict[str, str]]
) -> dict[str, pa.ChunkedArray]:
    """The columns in `types`, from the files themselves or else from their folders' `keys`."""
    arrays: dict[str, list[pa.Array]] = {name: [] for name in types}
    for file, groups in partition.items():
        with _opened(file) as reader:
            inside = types.keys() & reader.schema_arrow.names
            table = reader.read_row_groups(groups, list(inside))
            for name in inside:
                arrays[name] += table[name].cast(types[name]).chunks
        for name in types.keys() - inside:
            key = pa.scalar(None if keys[file][name] == _HIVE_MISSING else keys[file][name], "utf8")
            arrays[name].append(pa.repeat(key.cast(types[name]), table.num_rows))
    return {name: pa.chunked_array(arrays[name], kind) for name, kind in types.items()}


def _tidy(array: pa.ChunkedArray, kind: Any, na: Sequence[str]) -> pd.Series:
    """The column in pandas' type `kind`, if any, with text trimmed and blanks and `na` missing."""
    # NumPy's integers would turn into floats in the partitions that have a missing value.
    column = pd.Series(pd.arrays.ArrowExtensionArray(array))
    if pd.api.types.is_string_dtype(column.dtype):
        column = column.astype("string[pyarrow]").str.strip(PADDING)
        column = column.mask(column.isin(["", *na]))
    elif na and column.dtype.kind in "iuf":
        codes = missing_codes(na, is_single=array.type == pa.float32())
        column = column.mask(column.astype("Float64").isin(codes))
    if isinstance(kind, pd.PeriodDtype):
        counts = column.to_numpy("int64", na_value=pd.NaT.value)
        return pd.Series(pd.arrays.PeriodArray(counts, dtype=kind))
    return column if kind is None else column.astype(kind)


def _parquet_files(path: Path, report: Report) -> list[Path]:
    """The Parquet files in a folder and below it, in order, or else the one file named."""
    check_exists(path)
    if _is_parquet(path):
        return [path]
    if not path.is_dir():
        raise InputError(f"--scheduler needs Parquet data. Save {path.name!r} as that, or omit it.")
    for pattern, kind in _TABLE_LOGS.items():
        if any(path.glob(pattern)):
            raise InputError(
                f"The folder is a {kind} table, whose files can hold deleted rows. "
                "Export it as plain Parquet files."
            )

    def refuse(error: OSError) -> None:  # os.walk would pass over a folder that it cannot read.
        raise error

    files: list[Path] = []
    others: list[Path] = []
    for folder, folders, names in os.walk(path, onerror=refuse, followlinks=True):
        # Writers start the names of checksums, markers and unfinished output with . or _.
        folders[:] = sorted(name for name in folders if "=" in name or name[0] not in "._")
        for file in (Path(folder, name) for name in sorted(names) if name[0] not in "._"):
            is_data = file.suffix.lower() in (".parquet", ".parq", ".pq") or _is_parquet(file)
            (files if is_data else others).append(file)
    if not files:
        raise InputError(f"{str(path)!r} holds no Parquet files. Name such a folder, or a file.")
    if others:
        example = str(others[0].relative_to(path))
        report(f"Left out {counted(len(others), 'file')} not in Parquet, such as {example!r}.")
    return files


@contextmanager
def _opened(file: Path) -> Iterator[parquet.ParquetFile]:
    with refusing_damage("Parquet", file), file.open("rb") as stream:
        yield parquet.ParquetFile(stream)


def _is_parquet(file: Path) -> bool:
    return file.is_file() and first_bytes(file).startswith(b"PAR1")


def _common_type(
    name: str, schemas: dict[Path, pa.Schema], keys: dict[Path, dict[str, str]]
) -> pa.DataType:
    """A plain type that holds the column's values in every file."""
    holders = {file: own for file, own in schemas.items() if name in own.names}
    having = holders.keys() or {file for file, own in keys.items() if name in own}
    if lacking := schemas.keys() - having:
        raise InputError(
            f"Column {name!r} is in {str(min(having))!r} but not in {str(min(lacking))!r}. "
            "Keep only files of one table in the folder."
        )
    if not holders:
        values = {own[name] for own in keys.values()} - {_HIVE_MISSING}
        fitting = (form for form in _KEY_TYPES if all(re.fullmatch(form, v) for v in values))
        return _KEY_TYPES.get(next(fitting, ""), pa.string())
    kinds = {_stored_type(name, own): file for file, own in holders.items()}
    try:
        alone = [pa.schema({name: kind}) for kind in kinds]
        return pa.unify_schemas(alone, promote_options="permissive").field(0).type
    except (pa.ArrowInvalid, pa.ArrowTypeError) as error:
        found = " and ".join(f"{kind} in {str(file)!r}" for kind, file in list(kinds.items())[:3])
        raise InputError(f"Column {name!r} is {found}. Save it with one type.") from error


def _stored_type(name: str, schema: pa.Schema) -> pa.DataType:
    """The plain type under which to read a column of one file."""
    if schema.names.count(name) > 1:
        raise InputError(f"A file has several columns named {name!r}. Keep one of them.")
    if pa.types.is_nested(kind := schema.field(name).type):
        raise InputError(f"Column {name!r} has the type {kind}. Store it as numbers or text.")
    # Periods are stored as counts, and each file has its own dictionary of a factor's levels.
    kind = getattr(kind, "storage_type", getattr(kind, "value_type", kind))
    return pa.string() if kind in (pa.binary(), pa.large_binary()) else kind


def _pandas_type(name: str, schemas: dict[Path, pa.Schema], is_label: bool) -> Any:
    """The type of a factor or of periods, if all files agree on it, and otherwise None."""
    if any(name not in schema.names for schema in schemas.values()):
        return None
    fields = {file: schema.field(name) for file, schema in schemas.items()}
    frequencies = {period_frequency(field) for field in fields.values()}
    if len(frequencies) > 1:
        raise InputError(f"Column {name!r} holds periods of several kinds. Save it with one type.")
    if (frequency := frequencies.pop()) and is_label:
        return pd.PeriodDtype(frequency)
    if not all(pa.types.is_dictionary(field.type) for field in fields.values()):
        return None

    orders = []
    for file, field in fields.items():
        with _opened(file) as reader:
            batches = reader.iter_batches(columns=[name])
            levels = declared_levels(field, (batch.column(0) for batch in batches))
        if levels is None:
            return None
        orders.append(list(dict.fromkeys(level.strip(PADDING) for level in levels)))
    longest = max(orders, key=len)
    if any(order != list(filter(set(order).__contains__, longest)) for order in orders):
        return None
    is_ordered = all(field.type.ordered for field in fields.values())
    return pd.CategoricalDtype(longest, is_ordered) if longest else None
