"""Parquet files as one Dask data frame. Only their footers and factors are read here."""

from __future__ import annotations

import glob
import importlib
import os
import re
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pandas as pd
import pyarrow as pa

from hdfe_iols._cli.files.formats.arrow import declared_levels, period_frequency
from hdfe_iols._cli.files.header import Wanted
from hdfe_iols._cli.files.options import ReadOptions, Report
from hdfe_iols._cli.files.source import (
    check_exists,
    first_bytes,
    refusing_damage,
    refusing_unreadable,
)
from hdfe_iols._cli.files.values.text import PADDING
from hdfe_iols._errors import InputError, counted

# These formats keep the files of deleted and replaced rows beside the current ones.
_TABLE_LOGS = {"_delta_log": "Delta", ".hoodie": "Hudi", "metadata/*.metadata.json": "Iceberg"}
_HIVE_MISSING = "__HIVE_DEFAULT_PARTITION__"
_KEY_TYPES = {
    r"-?(0|[1-9][0-9]{0,17})": pa.int64(),
    r"-?(0|[1-9][0-9]{0,14})(\.[0-9]+)?": pa.float64(),
    r"true|false|True|False": pa.bool_(),
}


def require_dask(module: str, user: str) -> Any:
    """That module of Dask, or an error that says what needs it and how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"{user} needs Dask. Install it with: pip install 'hdfe_iols[dask]'"
        ) from error


def read_lazily(path: Path, wanted: Wanted, options: ReadOptions, report: Report) -> Any:
    """The wanted columns of a folder of Parquet files, or of one such file."""
    dask = require_dask("dask.dataframe", "A folder of Parquet files")
    options.report_unused("Parquet", (), report)
    with refusing_unreadable(path):
        files = _parquet_files(path, report)
        keys = _partition_keys(files, path)
        schemas = {file: _schema(file) for file in files}
    header = list(dict.fromkeys([*(n for own in schemas.values() for n in own.names), *keys]))
    stored = {name: header[at] for name, at in wanted.positions(header, report).items()}
    fields = [_field(column, schemas, keys) for column in dict.fromkeys(stored.values())]
    in_paths = pa.schema(field for field in fields if field.name not in schemas[files[0]].names)
    with refusing_damage("Parquet"):
        frame = dask.read_parquet(
            # Absolute, because workers have a working folder of their own.
            [glob.escape(str(file.absolute())) for file in files],
            columns=[field.name for field in fields],
            index=False,
            # NumPy's integers would turn into floats in the partitions that have a missing value.
            dtype_backend="pyarrow",
            # Left alone, Dask takes the types of the first file, and makes each key a category.
            dataset={
                "schema": pa.schema(fields),
                "partitioning": {"flavor": "hive", "schema": in_paths} if in_paths else None,
            },
        )
        # Groups that are not shown need neither an order nor names.
        named = {
            n: own
            for n, own in stored.items()
            if n in (*wanted.shown, *wanted.regressors, *wanted.times)
        }
        kinds = {n: _pandas_type(own, schemas, n in wanted.labels) for n, own in named.items()}
    meta = _tidy(frame._meta, stored, kinds, options.na)
    return frame.map_partitions(_tidy, stored, kinds, options.na, meta=meta)


def _parquet_files(path: Path, report: Report) -> list[Path]:
    """The Parquet files in a folder and below it, in order, or else the one file named."""
    check_exists(path)
    if not path.is_dir():
        if not _is_parquet(path):
            raise InputError(
                f"--scheduler needs Parquet data, which {str(path)!r} is not. "
                "Save it as Parquet, or leave the flag out."
            )
        return [path]
    for pattern, kind in _TABLE_LOGS.items():
        if any(path.glob(pattern)):
            raise InputError(
                f"The folder is a {kind} table, whose files can hold deleted rows. "
                "Export it as plain Parquet files."
            )
    files: list[Path] = []
    others: list[Path] = []
    for folder, folders, names in os.walk(path, onerror=_raise, followlinks=True):
        folders[:] = sorted(name for name in folders if "=" in name or not _is_hidden(name))
        for file in (Path(folder, name) for name in sorted(names) if not _is_hidden(name)):
            is_data = file.suffix.lower() in (".parquet", ".parq", ".pq") or _is_parquet(file)
            (files if is_data else others).append(file)
    if not files:
        raise InputError(
            f"The folder {str(path)!r} holds no Parquet files. Name one that does, or a file."
        )
    if others:
        report(
            f"Left out {counted(len(others), 'file')} not in Parquet, such as {str(others[0])!r}."
        )
    return files


def _is_hidden(name: str) -> bool:
    """As writers name their checksums, markers and unfinished output."""
    return name.startswith((".", "_"))


def _is_parquet(file: Path) -> bool:
    return file.is_file() and first_bytes(file).startswith(b"PAR1")


def _raise(error: OSError) -> None:
    raise error


def _schema(file: Path) -> pa.Schema:
    import pyarrow.parquet as parquet

    with file.open("rb") as source, refusing_damage("Parquet", file):
        return parquet.read_schema(source)


def _partition_keys(files: list[Path], root: Path) -> dict[str, dict[Path, str]]:
    """For each column that folders such as year=2001 give, its value in each file."""
    keys: dict[str, dict[Path, str]] = {}
    for file in files:
        for folder in file.relative_to(root).parts[:-1]:
            if "=" in folder:
                key, value = map(unquote, folder.split("=", 1))
                keys.setdefault(key, {})[file] = value
    return keys


def _field(name: str, schemas: dict[Path, pa.Schema], keys: dict[str, dict[Path, str]]) -> pa.Field:
    """The column under a type that holds its values in every file."""
    holders = {file: own for file, own in schemas.items() if name in own.names}
    having = holders.keys() or keys[name].keys()
    if lacking := schemas.keys() - having:
        raise InputError(
            f"Column {name!r} is in {str(min(having))!r} but not in {str(min(lacking))!r}. "
            "Keep only files of one table in the folder."
        )
    if not holders:
        values = set(keys[name].values()) - {_HIVE_MISSING}
        fitting = (
            t for form, t in _KEY_TYPES.items() if all(re.fullmatch(form, v) for v in values)
        )
        return pa.field(name, next(fitting, pa.string()))

    kinds = {_stored_type(name, own): file for file, own in holders.items()}
    try:
        alone = [pa.schema({name: kind}) for kind in kinds]
        return pa.unify_schemas(alone, promote_options="permissive").field(0)
    except (pa.ArrowInvalid, pa.ArrowTypeError) as error:
        found = " and ".join(f"{kind} in {str(file)!r}" for kind, file in list(kinds.items())[:3])
        raise InputError(f"Column {name!r} is {found}. Save it with one type.") from error


def _stored_type(name: str, schema: pa.Schema) -> pa.DataType:
    """The plain type under which Dask is to read a column of one file."""
    if schema.names.count(name) > 1:
        raise InputError(f"A file has several columns named {name!r}. Keep one of them.")
    kind = schema.field(name).type
    if pa.types.is_nested(kind):
        raise InputError(f"Column {name!r} has the type {kind}. Store it as numbers or text.")
    if isinstance(kind, pa.BaseExtensionType):
        return kind.storage_type
    # Each file has a dictionary of its own.
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    is_binary = pa.types.is_binary(kind) or pa.types.is_large_binary(kind)
    return pa.string() if is_binary else kind


def _pandas_type(name: str, schemas: dict[Path, pa.Schema], is_label: bool) -> Any:
    """The type of a factor or of periods, if all files agree on it, and otherwise None."""
    import pyarrow.parquet as parquet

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
        with file.open("rb") as source:
            batches = parquet.ParquetFile(source).iter_batches(columns=[name])
            levels = declared_levels(field, (batch.column(0) for batch in batches))
        if levels is None:
            return None
        orders.append(list(dict.fromkeys(level.strip(PADDING) for level in levels)))
    longest = max(orders, key=len)
    for order in orders:
        own = set(order)
        if order != [level for level in longest if level in own]:
            return None
    is_ordered = all(field.type.ordered for field in fields.values())
    return pd.CategoricalDtype(longest, is_ordered) if longest else None


def _tidy(
    partition: pd.DataFrame, stored: dict[str, str], kinds: dict[str, Any], na: tuple[str, ...]
) -> pd.DataFrame:
    """Under the caller's names and the types in `kinds`, trimmed, with blanks and `na` missing."""
    codes = pd.to_numeric(pd.Series(na, dtype=object), errors="coerce").dropna()
    columns = {}
    for name, source in stored.items():
        column = partition[source]
        if str(column.dtype).startswith("extension"):
            # Older versions of Dask give periods their own type back.
            storage = column.array.__arrow_array__().combine_chunks().storage
            column = pd.Series(pd.arrays.ArrowExtensionArray(storage), column.index)
        if str(column.dtype).startswith("dictionary"):
            # A file saved from categories comes back as them, whatever schema is asked for.
            column = column.astype(pd.ArrowDtype(column.dtype.pyarrow_dtype.value_type))
        if pd.api.types.is_string_dtype(column.dtype):
            # Files can differ in which of pandas' text types they come back as.
            column = column.astype("string[pyarrow]").str.strip(PADDING)
            column = column.mask(column.isin(["", *na]))
        elif len(codes) and column.dtype.kind in "iuf":
            column = column.mask(column.astype("Float64").isin(codes))
        kind = kinds.get(name)
        if isinstance(kind, pd.PeriodDtype):
            counts = column.to_numpy("int64", na_value=pd.NaT.value)
            column = pd.Series(pd.arrays.PeriodArray(counts, dtype=kind), column.index)
        elif kind is not None:
            column = column.astype(kind)
        columns[name] = column
    return pd.DataFrame(columns)
