"""Reading the caller's partitions: their sizes, their rows as numbers, and their labels."""

from __future__ import annotations

import traceback
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from dask.task_spec import TaskRef

from hdfe_iols._data.dask.graph import Parts
from hdfe_iols._data.dask.keys import bucket_of, label_keys, row_keys, scrambled
from hdfe_iols._data.dask.shuffle import DESTINATION, Columns
from hdfe_iols._data.design import levels_present
from hdfe_iols._data.dummies import MAX_COLUMNS, Slot, too_many_columns
from hdfe_iols._data.frame import Frame
from hdfe_iols._data.rows import ModelInputs, Rows, read_rows
from hdfe_iols._data.sample import count_drops
from hdfe_iols._data.terms import columns_of
from hdfe_iols._data.values import Categories, Value, in_order
from hdfe_iols._errors import InputError
from hdfe_iols._formula import Dimension, Factor
from hdfe_iols._runtime.arrays import Ints

OUTCOME, WEIGHTS, ROW = "outcome", "weights", "row"
# A row is known by its partition, in the high bits, and its position there.
ROW_BITS = 32
# Hashes kept by a sketch. Its count is then within about 1/√4096, or 1.6%.
_SKETCH = 4096
# Rows sampled for a fingerprint: a change of order moves nearly all of them.
_FINGERPRINT_ROWS = 1000


def projected(data: Any, columns: Iterable[str]) -> Any:
    """The frame with only these columns, so that no others are read."""
    by_name = {str(name): name for name in data.columns}
    # Any other name is that of the index, which comes along.
    return data[[by_name[name] for name in dict.fromkeys(columns) if name in by_name]]


def partitions(data: Any, columns: Iterable[str]) -> Parts:
    """The tasks that give these columns of each partition."""
    # Full optimisation would merge partitions, differently for each choice of columns.
    frame = projected(data, columns).simplify()
    return Parts(dict(frame.__dask_graph__()), [TaskRef(key) for key in frame.__dask_keys__()])


class Sketch:
    """The smallest scrambled keys of a dimension, whose spacing estimates how many there are."""

    def __init__(self, hashes: np.ndarray) -> None:
        # Hashes are uniform, so the lowest sixteenth usually holds enough of them.
        distinct = pd.unique(hashes[hashes < 1 << 60])
        if len(distinct) < _SKETCH:
            distinct = pd.unique(hashes)
        self.hashes = np.sort(distinct)[:_SKETCH].copy()

    def __add__(self, other: Sketch) -> Sketch:
        return Sketch(np.concatenate([self.hashes, other.hashes]))

    @property
    def count(self) -> int:
        """The number of distinct keys: exact if they are few, and otherwise an estimate."""
        is_exact = len(self.hashes) < _SKETCH
        return len(self.hashes) if is_exact else _SKETCH * 2**64 // int(self.hashes[-1])


def survey(partition: pd.DataFrame, dimensions: Sequence[Dimension]) -> tuple[Any, ...]:
    """The number of rows, then a sketch of each dimension."""
    keys = (row_keys(Frame(partition), dimension) for dimension in dimensions)
    return len(partition), *(Sketch(scrambled(key[is_present])) for key, is_present in keys)


class Refusal(NamedTuple):
    """An `InputError` met on a worker, as text, since a traceback cannot be pickled."""

    message: str
    trace: str


class WorkerTraceback(Exception):
    """The cause of an error that a worker met. Its text is the traceback there."""


@dataclass(frozen=True)
class Found:
    """What the driver needs to know of scanned partitions. Those of neighbours add up."""

    dropped: dict[str, int] = field(default_factory=dict)  # Rows, by reason.
    values: dict[Factor, Value] = field(default_factory=dict)  # With every level, but no rows.
    keys: dict[Dimension, Ints] = field(default_factory=dict)  # Of the other dimensions; sorted.
    fingerprints: tuple[int, ...] = ()  # One for each partition.
    rows: int = 0  # The usable ones.
    refusal: Refusal | None = None  # The first partition's, of those that have one.
    gaps: dict[str, int] = field(default_factory=dict)  # Missing values, by column.

    def __add__(self, other: Found) -> Found:
        refusal = self.refusal or other.refusal
        try:
            values = _united(self.values, other.values)
        except InputError as clash:
            values, refusal = self.values, _refusal(str(clash), clash)
        keys = self.keys | other.keys
        for dimension in self.keys.keys() & other.keys.keys():
            keys[dimension] = np.union1d(self.keys[dimension], other.keys[dimension])
        return Found(
            dropped=count_drops(self.dropped, other.dropped),
            values=values,
            keys=keys,
            fingerprints=self.fingerprints + other.fingerprints,
            rows=self.rows + other.rows,
            refusal=refusal,
            gaps=count_drops(self.gaps, other.gaps),
        )

    def raise_refusal(self) -> None:
        """Raise here what a worker found wrong with the data, if anything."""
        if self.refusal is not None:
            raise InputError(self.refusal.message) from WorkerTraceback(self.refusal.trace)


class Scan(NamedTuple):
    """The result of reading one partition."""

    found: Found  # For the driver.
    columns: Columns  # For the buckets.


def scan(
    partition: pd.DataFrame,
    number: int,
    inputs: ModelInputs,
    primary_fe: Dimension | None,
    buckets: int,
) -> Scan:
    """The usable rows as numbers, with keys for dimensions, clusters and categories."""
    frame = Frame(partition)
    try:
        keys = {d: row_keys(frame, d) for d in inputs.model.dimensions + inputs.labels}
        labelled = np.ones(len(frame), bool)
        for _, is_present in keys.values():
            labelled &= is_present
        rows = read_rows(inputs, frame, labelled)
        found = Found(
            rows.dropped, _outline(rows), {}, (fingerprint(frame, inputs),), gaps=rows.gaps
        )
    except InputError as error:
        # Returned, since a worker would log the traceback of anything raised.
        message = f"{error} (Seen in partition {number}; counts are its own.)"
        return Scan(Found(refusal=_refusal(message, error)), None)
    if not rows.usable.any():
        return Scan(found, None)

    columns: dict[Any, Any] = {OUTCOME: rows.outcome, ROW: row_numbers(number, len(frame))}
    if rows.weights is not None:
        columns[WEIGHTS] = rows.weights
    columns |= {dimension: key for dimension, (key, _) in keys.items()}
    for slot, values in slots_of(rows.values).items():
        if isinstance(values, Categories):
            columns[slot] = label_keys(values.levels)[values.codes]
        else:
            columns[slot] = values
    if not rows.usable.all():
        columns = {name: column[rows.usable] for name, column in columns.items()}
    if primary_fe is not None:
        columns[DESTINATION] = bucket_of(columns[primary_fe], buckets)
    others = {d: np.sort(pd.unique(columns[d])) for d in inputs.model.dimensions if d != primary_fe}
    return Scan(replace(found, keys=others, rows=len(columns[ROW])), columns)


def row_numbers(partition: int, rows: int) -> Ints:
    """Numbers that tell these rows from those of every other partition."""
    return np.arange(rows) + (partition << ROW_BITS)


def slots_of(values: dict[Factor, Value]) -> dict[Slot, Any]:
    """Each factor's numbers or categories, by slot."""
    return {(f, at): slot for f, value in values.items() for at, slot in enumerate(value.slots)}


def fingerprinted(inputs: ModelInputs) -> list[str]:
    """The columns that a fingerprint reads: the outcome's and the identifiers'."""
    names = [name for dimension in inputs.model.dimensions for name in dimension.columns]
    return [*columns_of(inputs.model.outcome, inputs.scope), *names]


def fingerprint(frame: Frame, inputs: ModelInputs) -> int:
    """Of some thousand rows, to tell whether a partition comes back in the same order."""
    rows = slice(None, None, len(frame) // _FINGERPRINT_ROWS + 1)
    some = pd.DataFrame({name: frame.column(name)[rows] for name in fingerprinted(inputs)})
    keys, is_present = row_keys(Frame(some), Dimension(tuple(some.columns)))
    return len(frame) + int(scrambled(keys * is_present + np.arange(len(keys))).sum())


def same_rows(partition: pd.DataFrame, inputs: ModelInputs, expected: int) -> pd.DataFrame:
    """The partition, if it has the fingerprint that it had at the fit."""
    if fingerprint(Frame(partition), inputs) != expected:
        raise InputError(
            "The Dask data frame no longer gives the rows of the fit in the same order, as happens "
            "after a merge or shuffle. Call persist() on it, or write it to Parquet, and fit again."
        )
    return partition


def labels_by_key(partition: pd.DataFrame, dimension: Dimension) -> pd.DataFrame | None:
    """The distinct labels of a dimension, indexed by their keys."""
    frame = Frame(partition)
    keys, is_present = row_keys(frame, dimension)
    rows = np.flatnonzero(is_present)
    rows = rows[~pd.Index(keys[rows]).duplicated()]
    columns = {name: frame.column(name).take(rows) for name in dimension.columns}
    return pd.DataFrame(columns).set_axis(keys[rows]) if len(rows) else None


def merged_labels(left: pd.DataFrame, right: pd.DataFrame) -> pd.DataFrame:
    """The union of two results of `labels_by_key`."""
    return pd.concat([left, right[~right.index.isin(left.index)]])


def _refusal(message: str, error: InputError) -> Refusal:
    return Refusal(message, "".join(traceback.format_exception(error)))


def _outline(rows: Rows) -> dict[Factor, Value]:
    """The values without their rows."""
    outline, present = {}, levels_present(rows.values, rows.usable)
    for factor, value in rows.values.items():
        slots: list[Any] = []
        for at, slot in enumerate(value.slots):
            if not isinstance(slot, Categories):
                slots.append(np.empty(0))
                continue
            if len(levels := present[factor, at]) > MAX_COLUMNS:
                raise too_many_columns(factor.name, len(levels), {factor.subject(at): levels})
            slots.append(replace(slot, codes=np.empty(0, np.int32)))
        outline[factor] = replace(value, slots=tuple(slots))
    return outline


def _united(left: dict[Factor, Value], right: dict[Factor, Value]) -> dict[Factor, Value]:
    """The outlines of two partitions as one."""
    united = right | left
    for factor in left.keys() & right.keys():
        pairs = list(zip(left[factor].slots, right[factor].slots, strict=False))
        if any(type(one) is not type(other) for one, other in pairs):
            raise InputError(
                f"{factor.name!r} holds numbers in some partitions and text in others. "
                "Give it one type."
            )
        united[factor] = replace(left[factor], slots=tuple(_all_levels(*pair) for pair in pairs))
    return united


def _all_levels(one: Any, other: Any) -> Any:
    """Sorted, unless a partition declares another order."""
    if not isinstance(one, Categories):
        return one
    levels = list(dict.fromkeys(one.levels + other.levels))
    if all(in_order(each.levels) == list(range(len(each.levels))) for each in (one, other)):
        levels = [levels[at] for at in in_order(levels)]
    return replace(one, levels=levels)
