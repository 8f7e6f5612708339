"""Reads the caller's partitions: their sizes, their rows as numbers, and their labels as keys.

A key is a 64-bit integer that is equal where labels are, in any partition and under any dtype. A
whole number is its own key. Text, other values and combinations are hashed.
"""

from __future__ import annotations

import traceback
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd
from dask.task_spec import TaskRef

from hdfe_iols._data.dask.graph import Columns, Parts, addressed, scrambled, taken
from hdfe_iols._data.design import levels_present, slots_of
from hdfe_iols._data.dummies import MAX_COLUMNS, too_many_columns
from hdfe_iols._data.frame import Frame
from hdfe_iols._data.rows import ModelInputs, Rows, read_rows
from hdfe_iols._data.sample import count_drops
from hdfe_iols._data.terms import columns_of
from hdfe_iols._data.times import comparable
from hdfe_iols._data.values import Categories, Value, factorise, in_order
from hdfe_iols._errors import InputError
from hdfe_iols._formula import Dimension, Factor
from hdfe_iols._runtime.arrays import Ints, Mask

# The names in `Columns`, beside dimensions and slots.
OUTCOME, WEIGHTS, ROW, VALUES = "outcome", "weights", "row", "values"
# A row is known by its partition, in the high bits, and its position there.
ROW_BITS = 32
# Hashes kept by a sketch. Its count is then within about 1/√4096, or 1.6%.
_SKETCH = 4096
# Rows sampled for a fingerprint: a change of order moves nearly all of them.
_FINGERPRINT_ROWS = 1000
# The key of a missing value: an arbitrary number.
_MISSING = 0x5A17C3E9B2D4F608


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


def row_keys(frame: Frame, dimension: Dimension) -> tuple[Ints, Mask]:
    """Each row's key, and whether it has one."""
    keys, present = zip(
        *(_column_keys(frame.column(name)) for name in sorted(dimension.columns)), strict=True
    )
    return combined(*keys), np.logical_and.reduce(present)


def content_keys(frame: Frame, names: Sequence[str]) -> tuple[Ints, Mask]:
    """Keys that are equal where rows agree in all these columns, gaps included."""
    keys = np.zeros(len(frame), np.int64)
    for name in names:
        column, is_present = _column_keys(frame.column(name))
        keys = combined(keys, np.where(is_present, column, _MISSING))
    return keys, np.ones(len(frame), bool)


def combined(first: Ints, *others: Ints) -> Ints:
    """One key for each combination of keys, whose order matters."""
    for keys in others:
        first = scrambled(first).view(np.int64) + keys
    return first


def label_keys(labels: Sequence[Any]) -> Ints:
    """The key of each label."""
    kind = pd.api.types.infer_dtype(labels)
    if kind == "string":
        return pd.util.hash_array(np.array(labels, object), categorize=False).view(np.int64)
    if kind in ("integer", "floating", "boolean") and np.asarray(labels).dtype != object:
        numbers = np.asarray(labels)
        if kind == "floating" or numbers.dtype.kind != "f":
            return _number_keys(numbers)
    return np.array([_one_key(label) for label in labels], np.int64)


def places_in(known: Ints, keys: Ints) -> np.ndarray:
    """The position of each key among the distinct `known`, or −1."""
    return pd.Index(known).get_indexer(keys).astype(np.int32)


def _column_keys(column: pd.Series) -> tuple[Ints, Mask]:
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
        values = column.to_numpy()
        return _number_keys(values), values == values
    codes, labels = factorise(column)
    if pd.api.types.is_integer_dtype(labels.dtype):
        keys = _number_keys(labels.to_numpy())
    else:
        keys = label_keys(labels.tolist())
    return np.append(keys, 0)[codes], codes >= 0


def _number_keys(values: np.ndarray) -> Ints:
    """The keys of numbers, the same for 2 and 2.0."""
    if values.dtype.kind != "f":
        return values.astype(np.int64, copy=False)
    values = values.astype(np.float64)
    is_whole = (np.abs(values) < 2.0**63) & (values == np.rint(values))
    keys = np.where(is_whole, values, 0).astype(np.int64)
    keys[~is_whole] = scrambled(values[~is_whole].view(np.int64)).view(np.int64)
    return keys


def _one_key(label: Any) -> int:
    """The key of a label among others of mixed types. It agrees with that in a whole column."""
    number: Any = label
    if isinstance(label, Number | np.bool_):
        if not (abs(number) < np.inf and number == int(number)):
            return int(_number_keys(np.array([float(number)]))[0])
        if -(2**63) <= int(number) < 2**64:
            return (int(number) + 2**63) % 2**64 - 2**63
        label = int(number)
    else:
        label = comparable(label)
    text = label if isinstance(label, str) else f"\0{type(label).__name__} {label}"
    return int(label_keys([text])[0])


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
    # The message and the traceback of the first `InputError`, since a traceback cannot be pickled.
    refusal: tuple[str, str] | None = None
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
            raise InputError(self.refusal[0]) from WorkerTraceback(self.refusal[1])


def scan(
    partition: pd.DataFrame,
    number: int,
    inputs: ModelInputs,
    primary_fe: Dimension | None,
    buckets: int,
) -> tuple[Found, Columns]:
    """Read one partition: a summary for the driver, and the usable rows for the buckets.

    The rows are numbers, with keys for dimensions, clusters and categories.
    """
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
        return Found(refusal=_refusal(message, error)), None
    if not rows.usable.any():
        return found, None

    columns: dict[Any, Any] = {OUTCOME: rows.outcome, ROW: row_numbers(number, len(frame))}
    if rows.weights is not None:
        columns[WEIGHTS] = rows.weights
    columns |= {dimension: key for dimension, (key, _) in keys.items()}
    for slot, values in slots_of(rows.values).items():
        if isinstance(values, Categories):
            columns[slot] = label_keys(values.levels)[values.codes]
        else:
            columns[slot] = values
    kept = columns if rows.usable.all() else taken(columns, np.flatnonzero(rows.usable))
    assert kept is not None
    others = {d: np.sort(pd.unique(kept[d])) for d in inputs.model.dimensions if d != primary_fe}
    found = replace(found, keys=others, rows=len(kept[ROW]))
    return found, kept if primary_fe is None else addressed(kept, primary_fe, buckets)


def row_numbers(partition: int, rows: int) -> Ints:
    """Numbers that tell these rows from those of every other partition."""
    return np.arange(rows) + (partition << ROW_BITS)


def fingerprinted(inputs: ModelInputs) -> list[str]:
    """The columns that a fingerprint reads: the outcome's and the identifiers'."""
    names = [name for dimension in inputs.model.dimensions for name in dimension.columns]
    return [*columns_of(inputs.model.outcome, inputs.scope), *names]


def fingerprint(frame: Frame, inputs: ModelInputs) -> int:
    """A hash of some thousand rows, which tells whether a partition is in the same order."""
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


def _refusal(message: str, error: InputError) -> tuple[str, str]:
    return message, "".join(traceback.format_exception(error))


def _outline(rows: Rows) -> dict[Factor, Value]:
    """The factors' values with their levels, but without their rows."""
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
    """The levels of both slots, sorted unless a partition declares another order."""
    if not isinstance(one, Categories):
        return one
    levels = list(dict.fromkeys(one.levels + other.levels))
    if all(in_order(each.levels) == list(range(len(each.levels))) for each in (one, other)):
        levels = [levels[at] for at in in_order(levels)]
    return replace(one, levels=levels)
