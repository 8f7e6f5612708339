"""Moving values between the rows of a Dask frame and the buckets that hold their groups."""

from __future__ import annotations

import uuid
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import dask.dataframe as dd
import numpy as np
import pandas as pd
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph

from hdfe_iols._dask.blocks import Bucket, DaskBlocks, stored
from hdfe_iols._dask.graph import Parts, given
from hdfe_iols._dask.keys import bucket_of, places_in, row_keys
from hdfe_iols._dask.partitions import (
    ROW,
    ROW_BITS,
    fingerprinted,
    partitions,
    row_numbers,
    same_rows,
)
from hdfe_iols._dask.shuffle import DESTINATION, Columns, joined, shuffle
from hdfe_iols._formula import Dimension
from hdfe_iols._frame import Frame
from hdfe_iols._runtime.arrays import Floats, Ints, Mask
from hdfe_iols._runtime.blocks import Blocks
from hdfe_iols._sample.rows import ModelInputs


@dataclass(frozen=True)
class Placement:
    """How the rows of `data` were sent to buckets. Without a grouping, each partition is one."""

    data: Any
    inputs: ModelInputs
    fingerprints: tuple[int, ...]
    primary_fe: Dimension | None
    buckets: int

    def reread(self, columns: Sequence[str] = ()) -> Parts:
        parts = partitions(self.data, [*fingerprinted(self.inputs), *columns])
        return parts.map(same_rows, self.inputs, given(self.fingerprints))

    def send(self, parts: Parts, dimension: Dimension) -> Parts:
        """Each row's number and its key in `dimension`, at the bucket of its group."""
        numbers = given(range(len(parts)))
        keyed = parts.map(_keyed, numbers, dimension, self.primary_fe, self.buckets)
        return keyed if self.primary_fe is None else shuffle(keyed, self.buckets)


def fetch_keys(
    placement: Placement, rows: DaskBlocks[Ints], dimension: Dimension
) -> Blocks[tuple[Ints, Mask]]:
    """The keys of a column that the fit did not read, and which rows have one."""
    arrived = placement.send(placement.reread(dimension.columns), dimension)
    [kept] = rows.scheduler.keep(rows.by_bucket(list).map(_picked, arrived))
    return stored(rows.scheduler, kept)


def by_position(placement: Placement, rows: DaskBlocks[Ints], values: Any, absent: Any) -> Any:
    """A lazy series with the index of the fitted frame."""
    parts = placement.reread()
    answers = rows.map(_answer, values).by_bucket(_all_of)
    arrived = answers if placement.primary_fe is None else shuffle(answers, len(parts))
    return _lazy(parts.map(_placed, arrived, absent), placement.data, type(absent))


def map_rows(data: Any, columns: Sequence[str], function: Callable[[Frame], Floats]) -> Any:
    """A lazy series of a function of each partition."""
    return _lazy(partitions(data, columns).map(_applied, function), data, float)


def map_with_groups(
    placement: Placement,
    table: DaskBlocks[tuple[Ints, Floats]],
    width: int,
    data: Any,
    columns: Sequence[str],
    function: Callable[[Frame, Floats], Floats],
) -> Any:
    """The same, where `function` also takes each row's line of `table`, NaN for a new group."""
    assert placement.primary_fe is not None
    parts = partitions(data, columns)
    asked = placement.send(parts, placement.primary_fe)
    answers = shuffle(asked.map(_looked_up, table.by_bucket(list)), len(parts))
    return _lazy(parts.map(_applied_with, answers, width, function), data, float)


def _lazy(parts: Parts, like: Any, kind: type) -> Any:
    name = f"hdfe-iols-{uuid.uuid4().hex}"
    graph = HighLevelGraph({name: parts.graph}, {name: set()})
    return dd.from_delayed(
        [Delayed(item.key, graph, layer=name) for item in parts.items],
        pd.Series(index=like._meta.index, dtype=kind),
        like.divisions,
        verify_meta=False,
    )


def _keyed(
    partition: pd.DataFrame,
    number: int,
    dimension: Dimension,
    primary_fe: Dimension | None,
    buckets: int,
) -> Columns:
    frame = Frame(partition)
    keys, is_present = row_keys(frame, dimension)
    columns = {ROW: row_numbers(number, len(frame)), "keys": keys, "present": is_present}
    if primary_fe is not None:
        groups = keys if primary_fe == dimension else row_keys(frame, primary_fe)[0]
        columns[DESTINATION] = bucket_of(groups, buckets)
    return columns


def _picked(rows: list[Ints], arrived: Any) -> Bucket:
    places = [np.searchsorted(arrived[ROW], own) for own in rows]
    return Bucket([(arrived["keys"][own], arrived["present"][own]) for own in places])


def _answer(rows: Ints, values: np.ndarray) -> Columns:
    return {ROW: rows, "values": values, DESTINATION: (rows >> ROW_BITS).astype(np.int32)}


def _all_of(answers: Iterator[Columns]) -> Columns:
    return joined(*answers)


def _looked_up(asked: Columns, table: list[tuple[Ints, Floats]]) -> Columns:
    if asked is None or not table:
        return None
    keys, lines = (np.concatenate(part) for part in zip(*table, strict=True))
    places = places_in(keys, asked["keys"])
    is_known = asked["present"] & (places >= 0)
    return _answer(asked[ROW][is_known], lines[places[is_known]])


def _in_place(arrived: Columns, out: np.ndarray) -> np.ndarray:
    if arrived is not None:
        out[arrived[ROW] % (1 << ROW_BITS)] = arrived["values"]
    return out


def _placed(partition: pd.DataFrame, arrived: Columns, absent: Any) -> pd.Series:
    return pd.Series(_in_place(arrived, np.full(len(partition), absent)), partition.index)


def _applied(partition: pd.DataFrame, function: Callable[[Frame], Floats]) -> pd.Series:
    return pd.Series(function(Frame(partition)), partition.index)


def _applied_with(
    partition: pd.DataFrame,
    arrived: Columns,
    width: int,
    function: Callable[[Frame, Floats], Floats],
) -> pd.Series:
    lines = _in_place(arrived, np.full((len(partition), width), np.nan))
    return pd.Series(function(Frame(partition), lines), partition.index)
