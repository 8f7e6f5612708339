"""Moves values between the rows of a Dask frame and the buckets that hold their groups.

Results by row are lazy series. Dask joins a series of separate origin to a frame by the index, and
where the index repeats, as when each file numbers its rows from 0, that gives rows each other's
values. So the series must be an expression derived from the frame. The public `map_partitions`
makes one, but cannot fetch values from the workers that hold the fit; hence the subclasses below.

Dask's optimiser is then free to merge the frame's partitions, to select some, or to move a filter
past the series. A row must therefore find its value by its content, never by its position.
"""

from __future__ import annotations

import functools
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import dask.dataframe as dd
import numpy as np
import pandas as pd
from dask.dataframe.dask_expr._expr import Blockwise, Expr
from dask.task_spec import Task, TaskRef

from hdfe_iols._data.dask.blocks import Bucket, DaskBlocks, stored
from hdfe_iols._data.dask.graph import (
    DESTINATION,
    Columns,
    Parts,
    addressed,
    given,
    named_after,
    shuffle,
    taken,
)
from hdfe_iols._data.dask.partitions import (
    ROW,
    ROW_BITS,
    VALUES,
    content_keys,
    fingerprinted,
    partitions,
    places_in,
    projected,
    row_keys,
    row_numbers,
    same_rows,
)
from hdfe_iols._data.frame import Frame
from hdfe_iols._data.rows import ModelInputs
from hdfe_iols._formula import Dimension
from hdfe_iols._runtime.arrays import Floats, Ints, Mask
from hdfe_iols._runtime.blocks import Blocks, itself

KEYS, HAS_KEY, GROUP = "keys", "has key", "group"
# Gives each row's key, and whether it has one.
KeysOf = Callable[[Frame], tuple[Ints, Mask]]
# Gives a partition's results from its rows and the values that they looked up.
Finish = Callable[[Frame, np.ndarray], np.ndarray]
# Gives one series for each of a frame's partitions.
Lookup = Callable[[Parts], Parts]


@dataclass(frozen=True)
class Placement:
    """How the rows of a frame were sent to buckets."""

    data: Any  # The Dask frame, as it was at the fit.
    inputs: ModelInputs
    fingerprints: tuple[int, ...]  # One for each partition.
    primary_fe: Dimension | None  # Its keys chose the buckets. If None, each partition is one.
    buckets: int  # How many there are.
    rows: DaskBlocks[Ints]  # The `row_numbers` of each block's rows.

    def fetch_keys(self, dimension: Dimension) -> Blocks[tuple[Ints, Mask]]:
        """The keys of a column that the fit did not read, and which rows have one."""
        parts = self._reread(dimension.columns)
        keyed = parts.map(_numbered_keys, given(range(len(parts))), _keys_in(dimension))
        if self.primary_fe is not None:
            keyed = keyed.map(_with_groups, parts, self.primary_fe)
            keyed = shuffle(keyed.map(addressed, GROUP, self.buckets), self.buckets)
        [kept] = self.rows.scheduler.keep(self.rows.by_bucket(list).map(_keys_of_blocks, keyed))
        return stored(self.rows.scheduler, kept)

    def by_position(self, values: Blocks[np.ndarray], absent: Any) -> Any:
        """`values` as a lazy series on the fitted frame, with `absent` for dropped rows.

        Rows that agree in every column of the model have the same fate and the same fitted value,
        so it does not matter which one's value they find.
        """
        columns = self.inputs.columns
        keys_of = functools.partial(content_keys, names=columns)
        parts, at_home = self._reread(columns), self.rows.map(_addressed_home, values).as_columns()
        if self.primary_fe is not None:
            at_home = shuffle(at_home, len(parts))
        keyed = parts.map(_by_content, at_home, keys_of).map(addressed, KEYS, self.buckets)
        known = shuffle(keyed, self.buckets)
        lookup = functools.partial(_look_up, known, keys_of, np.array(absent), lambda _, own: own)
        return _aligned_series(self.data, columns, lookup, type(absent))

    def _reread(self, columns: Sequence[str]) -> Parts:
        """These columns of each partition, whose rows must be where the fit found them."""
        parts = partitions(self.data, [*fingerprinted(self.inputs), *columns])
        return parts.map(same_rows, self.inputs, given(self.fingerprints))


def map_rows(data: Any, columns: Sequence[str], function: Callable[[Frame], Floats]) -> Any:
    """A lazy series of a function of each partition."""

    def applied(partition: pd.DataFrame) -> pd.Series:
        return pd.Series(function(Frame(partition)), partition.index)

    return _aligned_series(data, columns, lambda parts: parts.map(applied), float)


def map_with_groups(
    known: Parts, groups: Dimension, width: int, data: Any, columns: Sequence[str], finish: Finish
) -> Any:
    """A lazy series of a function of each partition and of its groups' effects (rows × width).

    `known` holds the KEYS and the VALUES of each bucket's groups. A new group has NaN.
    """
    lookup = functools.partial(_look_up, known, _keys_in(groups), np.full(width, np.nan), finish)
    return _aligned_series(data, columns, lookup, float)


def _look_up(
    known: Parts, keys_of: KeysOf, absent: np.ndarray, finish: Finish, parts: Parts
) -> Parts:
    """Each row sends its key to the bucket of `known` that would hold it, and gets the value."""
    keyed = parts.map(_numbered_keys, given(range(len(parts))), keys_of)
    asked = shuffle(keyed.map(_questions, len(known)), len(known))
    answers = shuffle(asked.map(_answered, known), len(parts))
    return parts.map(_finished, answers, absent, finish)


def _keys_in(dimension: Dimension) -> KeysOf:
    return functools.partial(row_keys, dimension=dimension)


def _numbered_keys(partition: pd.DataFrame, number: int, keys_of: KeysOf) -> Columns:
    keys, has_key = keys_of(Frame(partition))
    return {ROW: row_numbers(number, len(partition)), KEYS: keys, HAS_KEY: has_key}


def _with_groups(keyed: Any, partition: pd.DataFrame, groups: Dimension) -> Columns:
    return keyed | {GROUP: row_keys(Frame(partition), groups)[0]}


def _questions(keyed: Any, buckets: int) -> Columns:
    return addressed(taken(keyed, np.flatnonzero(keyed[HAS_KEY])), KEYS, buckets)


def _keys_of_blocks(rows_by_block: list[Ints], arrived: Any) -> Bucket:
    places = [np.searchsorted(arrived[ROW], rows) for rows in rows_by_block]
    return Bucket([(arrived[KEYS][at], arrived[HAS_KEY][at]) for at in places])


def _addressed_home(rows: Ints, values: np.ndarray) -> Columns:
    """Values whose DESTINATION is the partition that their row came from."""
    return {ROW: rows, VALUES: values, DESTINATION: (rows >> ROW_BITS).astype(np.int32)}


def _positions(rows: Ints) -> Ints:
    return rows % (1 << ROW_BITS)


def _by_content(partition: pd.DataFrame, arrived: Columns, keys_of: KeysOf) -> Columns:
    if arrived is None:
        return None
    return {KEYS: keys_of(Frame(partition))[0][_positions(arrived[ROW])], VALUES: arrived[VALUES]}


def _answered(asked: Columns, known: Columns) -> Columns:
    if asked is None or known is None:
        return None
    distinct = np.flatnonzero(~pd.Index(known[KEYS]).duplicated())
    places = places_in(known[KEYS][distinct], asked[KEYS])
    is_known = places >= 0
    return _addressed_home(asked[ROW][is_known], known[VALUES][distinct[places[is_known]]])


def _finished(
    partition: pd.DataFrame, answers: Columns, absent: np.ndarray, finish: Finish
) -> pd.Series:
    values = np.full((len(partition), *absent.shape), absent)
    if answers is not None:
        values[_positions(answers[ROW])] = answers[VALUES]
    return pd.Series(finish(Frame(partition), values), partition.index)


def _aligned_series(data: Any, columns: Sequence[str], lookup: Lookup, kind: type) -> Any:
    """The series, of type `kind`, that `lookup` makes of these columns of each partition."""
    return dd.Series(_Aligned(projected(data, columns).expr, _Opaque(lookup), kind))


class _Opaque:
    """Keeps Dask from hashing a lookup, which holds the fit's tasks and effects."""

    def __init__(self, lookup: Lookup) -> None:
        self.lookup, self.token = lookup, uuid.uuid4().hex

    def __dask_tokenize__(self) -> str:
        return self.token


class _Series(Expr):
    """What the two forms below share: the index and the partitions of `frame`."""

    _parameters = ["frame", "opaque", "kind"]  # noqa: RUF012

    @functools.cached_property
    def _meta(self) -> pd.Series:
        return pd.Series(index=self.frame._meta.index, dtype=self.kind)

    @property
    def _projection_columns(self) -> list[Any]:
        return list(self.frame.columns)

    def _divisions(self) -> tuple[Any, ...]:
        return self.frame.divisions


class _Aligned(_Series, Blockwise):
    """The series as the optimiser sees it: a function of each partition."""

    def _lower(self) -> _LookedUp:
        return _LookedUp(*self.operands)


class _LookedUp(_Series):
    """The series as it is computed, once the optimiser has settled the partitions."""

    def _layer(self) -> dict[Any, Any]:
        partitions = [TaskRef((self.frame._name, at)) for at in range(self.npartitions)]
        with named_after(self._name):
            series = self.opaque.lookup(Parts({}, partitions))
        keys = [(self._name, at) for at in range(self.npartitions)]
        outputs = {
            key: Task(key, itself, item) for key, item in zip(keys, series.items, strict=True)
        }
        return series.graph | outputs
