"""Moving values between the rows of a Dask frame and the buckets that hold their groups."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hdfe_iols._data.dask.blocks import Bucket, DaskBlocks, stored
from hdfe_iols._data.dask.graph import Parts, given
from hdfe_iols._data.dask.keys import bucket_of, content_keys, places_in, row_keys
from hdfe_iols._data.dask.lazy import aligned_series
from hdfe_iols._data.dask.partitions import (
    ROW,
    ROW_BITS,
    fingerprinted,
    partitions,
    projected,
    row_numbers,
    same_rows,
)
from hdfe_iols._data.dask.shuffle import DESTINATION, Columns, joined, shuffle
from hdfe_iols._data.frame import Frame
from hdfe_iols._data.rows import ModelInputs
from hdfe_iols._formula import Dimension
from hdfe_iols._runtime.arrays import Floats, Ints, Mask
from hdfe_iols._runtime.blocks import Blocks

KEYS, HAS_KEY, VALUES = "keys", "has key", "values"
# Each row's key, and whether it has one.
KeysOf = Callable[[Frame], tuple[Ints, Mask]]


@dataclass(frozen=True)
class Placement:
    """How the rows of a frame were sent to buckets."""

    data: Any  # The Dask frame, as it was at the fit.
    inputs: ModelInputs
    fingerprints: tuple[int, ...]  # One for each partition.
    primary_fe: Dimension | None  # Its keys chose the buckets. If None, each partition is one.
    buckets: int  # How many there are.

    def reread(self, columns: Sequence[str]) -> Parts:
        """These columns of each partition, whose rows must be where the fit found them."""
        parts = partitions(self.data, [*fingerprinted(self.inputs), *columns])
        return parts.map(same_rows, self.inputs, given(self.fingerprints))


def fetch_keys(
    placement: Placement, rows: DaskBlocks[Ints], dimension: Dimension
) -> Blocks[tuple[Ints, Mask]]:
    """The keys of a column that the fit did not read, and which rows have one."""
    parts = placement.reread(dimension.columns)
    keyed = parts.map(_numbered_keys, given(range(len(parts))), _keys_in(dimension))
    if placement.primary_fe is not None:
        addressed = keyed.map(_to_groups, parts, _keys_in(placement.primary_fe), placement.buckets)
        keyed = shuffle(addressed, placement.buckets)
    [kept] = rows.scheduler.keep(rows.by_bucket(list).map(_keys_of_blocks, keyed))
    return stored(rows.scheduler, kept)


def by_position(placement: Placement, rows: DaskBlocks[Ints], values: Any, absent: Any) -> Any:
    """`values` as a lazy series on the fitted frame, with `absent` for the rows that were dropped.

    A row finds its value by its content (see `lazy`). Rows that agree in every column of the model
    have the same fate and the same fitted value, so it does not matter which one's they find.
    """
    columns = placement.inputs.columns
    keys_of = functools.partial(content_keys, names=columns)
    parts = placement.reread(columns)
    at_home = rows.map(_addressed_home, values).by_bucket(_all_joined)
    if placement.primary_fe is not None:
        at_home = shuffle(at_home, len(parts))
    known = shuffle(parts.map(_by_content, at_home, keys_of, placement.buckets), placement.buckets)
    lookup = functools.partial(_look_up, known, keys_of, np.array(absent), _values_alone)
    return aligned_series(projected(placement.data, columns), lookup, type(absent))


def map_rows(data: Any, columns: Sequence[str], function: Callable[[Frame], Floats]) -> Any:
    """A lazy series of a function of each partition."""
    lookup = functools.partial(_map_partitions, function)
    return aligned_series(projected(data, columns), lookup, float)


def map_with_groups(
    placement: Placement,
    fe_coef: DaskBlocks[tuple[Ints, Floats]],
    width: int,
    data: Any,
    columns: Sequence[str],
    function: Callable[[Frame, Floats], Floats],
) -> Any:
    """The same, where `function` also takes the effects of each row's group (rows × width).

    `fe_coef` holds each block's group keys and their effects. A new group has NaN.
    """
    assert placement.primary_fe is not None
    known = fe_coef.map(_keys_and_values).by_bucket(_all_joined)
    keys_of, unseen = _keys_in(placement.primary_fe), np.full(width, np.nan)
    lookup = functools.partial(_look_up, known, keys_of, unseen, function)
    return aligned_series(projected(data, columns), lookup, float)


def _look_up(
    known: Parts,
    keys_of: KeysOf,
    absent: np.ndarray,
    finish: Callable[[Frame, np.ndarray], np.ndarray],
    parts: Parts,
) -> Parts:
    """Each row sends its key to the bucket of `known` that would hold it, and gets the value."""
    keyed = parts.map(_numbered_keys, given(range(len(parts))), keys_of)
    asked = shuffle(keyed.map(_to_buckets, len(known)), len(known))
    answers = shuffle(asked.map(_answered, known), len(parts))
    return parts.map(_finished, answers, absent, finish)


def _map_partitions(function: Callable[[Frame], Floats], parts: Parts) -> Parts:
    return parts.map(_applied, function)


def _keys_in(dimension: Dimension) -> KeysOf:
    return functools.partial(row_keys, dimension=dimension)


# The functions below are the tasks, each on one partition or one bucket.


def _numbered_keys(partition: pd.DataFrame, number: int, keys_of: KeysOf) -> Columns:
    keys, has_key = keys_of(Frame(partition))
    return {ROW: row_numbers(number, len(partition)), KEYS: keys, HAS_KEY: has_key}


def _to_groups(keyed: Any, partition: pd.DataFrame, groups_of: KeysOf, buckets: int) -> Columns:
    groups, _ = groups_of(Frame(partition))
    return keyed | {DESTINATION: bucket_of(groups, buckets)}


def _to_buckets(keyed: Any, buckets: int) -> Columns:
    rows, keys = keyed[ROW][keyed[HAS_KEY]], keyed[KEYS][keyed[HAS_KEY]]
    return {ROW: rows, KEYS: keys, DESTINATION: bucket_of(keys, buckets)}


def _keys_of_blocks(rows_by_block: list[Ints], arrived: Any) -> Bucket:
    places = [np.searchsorted(arrived[ROW], rows) for rows in rows_by_block]
    return Bucket([(arrived[KEYS][at], arrived[HAS_KEY][at]) for at in places])


def _addressed_home(rows: Ints, values: np.ndarray) -> Columns:
    return {ROW: rows, VALUES: values, DESTINATION: (rows >> ROW_BITS).astype(np.int32)}


def _positions(rows: Ints) -> Ints:
    return rows % (1 << ROW_BITS)


def _keys_and_values(pair: tuple[Ints, Floats]) -> Columns:
    return {KEYS: pair[0], VALUES: pair[1]}


def _all_joined(pieces: Iterator[Columns]) -> Columns:
    return joined(*pieces)


def _by_content(
    partition: pd.DataFrame, arrived: Columns, keys_of: KeysOf, buckets: int
) -> Columns:
    if arrived is None:
        return None
    keys = keys_of(Frame(partition))[0][_positions(arrived[ROW])]
    return {KEYS: keys, VALUES: arrived[VALUES], DESTINATION: bucket_of(keys, buckets)}


def _answered(asked: Columns, known: Columns) -> Columns:
    if asked is None or known is None:
        return None
    distinct = np.flatnonzero(~pd.Index(known[KEYS]).duplicated())
    places = places_in(known[KEYS][distinct], asked[KEYS])
    is_known = places >= 0
    return _addressed_home(asked[ROW][is_known], known[VALUES][distinct[places[is_known]]])


def _finished(
    partition: pd.DataFrame,
    answers: Columns,
    absent: np.ndarray,
    finish: Callable[[Frame, np.ndarray], np.ndarray],
) -> pd.Series:
    values = np.full((len(partition), *absent.shape), absent)
    if answers is not None:
        values[_positions(answers[ROW])] = answers[VALUES]
    return pd.Series(finish(Frame(partition), values), partition.index)


def _values_alone(_: Frame, values: np.ndarray) -> np.ndarray:
    return values


def _applied(partition: pd.DataFrame, function: Callable[[Frame], Floats]) -> pd.Series:
    return pd.Series(function(Frame(partition)), partition.index)
