"""Reading the caller's partitions: their sizes, their rows as numbers, and their labels."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from dask.task_spec import TaskRef

from hdfe_iols._dask.graph import Parts
from hdfe_iols._dask.keys import bucket_of, label_keys, row_keys, scrambled
from hdfe_iols._dask.shuffle import DESTINATION, Columns
from hdfe_iols._errors import InputError
from hdfe_iols._formula import Dimension, Factor
from hdfe_iols._frame import Frame
from hdfe_iols._runtime.arrays import Ints
from hdfe_iols._sample.design import MAX_COLUMNS, Slot, levels_present
from hdfe_iols._sample.identifiers import in_order
from hdfe_iols._sample.rows import ModelInputs, Rows, read_rows
from hdfe_iols._sample.sample import count_drops
from hdfe_iols._sample.terms import Categories, Value, columns_of

OUTCOME, WEIGHTS, ROW = "outcome", "weights", "row"
# A row is known by its partition, in the high bits, and its position there.
ROW_BITS = 32
_SKETCH = 4096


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
        self.hashes = np.sort(distinct if len(distinct) >= _SKETCH else pd.unique(hashes))[
            :_SKETCH
        ].copy()

    def __add__(self, other: Sketch) -> Sketch:
        return Sketch(np.concatenate([self.hashes, other.hashes]))

    @property
    def count(self) -> int:
        is_exact = len(self.hashes) < _SKETCH
        return len(self.hashes) if is_exact else _SKETCH * 2**64 // int(self.hashes[-1])


def survey(partition: pd.DataFrame, dimensions: Sequence[Dimension]) -> tuple[Any, ...]:
    """The number of rows, then a sketch of each dimension."""
    keys = (row_keys(Frame(partition), dimension) for dimension in dimensions)
    return len(partition), *(Sketch(scrambled(own[is_present])) for own, is_present in keys)


@dataclass(frozen=True)
class Found:
    """What the driver needs to know of scanned partitions.

    `values` have no rows but every level. `keys` are the distinct ones of the other dimensions.
    """

    dropped: dict[str, int] = field(default_factory=dict)
    values: dict[Factor, Value] = field(default_factory=dict)
    keys: dict[Dimension, Ints] = field(default_factory=dict)
    fingerprints: tuple[int, ...] = ()
    rows: int = 0
    error: str = ""
    gaps: dict[str, int] = field(default_factory=dict)

    def __add__(self, other: Found) -> Found:
        both = [found for found in (self, other) if found.keys]
        try:
            values, error = _united(self.values, other.values), self.error or other.error
        except InputError as clash:
            values, error = self.values, str(clash)
        return Found(
            count_drops(self.dropped, other.dropped),
            values,
            {d: np.union1d(both[0].keys[d], both[-1].keys[d]) for d in self.keys | other.keys},
            self.fingerprints + other.fingerprints,
            self.rows + other.rows,
            error,
            count_drops(self.gaps, other.gaps),
        )


class Scan(NamedTuple):
    found: Found
    columns: Columns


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
        return Scan(Found(error=f"{error} (Seen in partition {number}; counts are its own.)"), None)
    if not rows.usable.any():
        return Scan(found, None)

    columns: dict[Any, Any] = {OUTCOME: rows.outcome, ROW: row_numbers(number, len(frame))}
    columns |= {} if rows.weights is None else {WEIGHTS: rows.weights}
    columns |= {dimension: own for dimension, (own, _) in keys.items()}
    for slot, own in slots_of(rows.values).items():
        columns[slot] = label_keys(own.levels)[own.codes] if isinstance(own, Categories) else own
    if not rows.usable.all():
        columns = {name: own[rows.usable] for name, own in columns.items()}
    if primary_fe is not None:
        columns[DESTINATION] = bucket_of(columns[primary_fe], buckets)
    others = {d: np.sort(pd.unique(columns[d])) for d in inputs.model.dimensions if d != primary_fe}
    return Scan(replace(found, keys=others, rows=len(columns[ROW])), columns)


def row_numbers(partition: int, rows: int) -> Ints:
    return np.arange(rows) + (partition << ROW_BITS)


def slots_of(values: dict[Factor, Value]) -> dict[Slot, Any]:
    return {(f, at): slot for f, value in values.items() for at, slot in enumerate(value.slots)}


def fingerprinted(inputs: ModelInputs) -> list[str]:
    names = [name for dimension in inputs.model.dimensions for name in dimension.columns]
    return [*columns_of(inputs.model.outcome, inputs.scope), *names]


def fingerprint(frame: Frame, inputs: ModelInputs) -> int:
    """Of some thousand rows, to tell whether a partition comes back in the same order."""
    rows = slice(None, None, len(frame) // 1000 + 1)
    some = pd.DataFrame({name: frame.column(name)[rows] for name in fingerprinted(inputs)})
    keys, is_present = row_keys(Frame(some), Dimension(tuple(some.columns)))
    return len(frame) + int(scrambled(keys * is_present + np.arange(len(keys))).sum())


def same_rows(partition: pd.DataFrame, inputs: ModelInputs, expected: int) -> pd.DataFrame:
    if fingerprint(Frame(partition), inputs) != expected:
        raise InputError(
            "The Dask data frame no longer gives the rows of the fit in the same order, as happens "
            "after a merge or shuffle. Call persist() on it, or write it to Parquet, and fit again."
        )
    return partition


def labels_by_key(partition: pd.DataFrame, dimension: Dimension) -> pd.DataFrame | None:
    frame = Frame(partition)
    keys, is_present = row_keys(frame, dimension)
    rows = np.flatnonzero(is_present)
    rows = rows[~pd.Index(keys[rows]).duplicated()]
    columns = {name: frame.column(name).take(rows) for name in dimension.columns}
    return pd.DataFrame(columns).set_axis(keys[rows]) if len(rows) else None


def merged_labels(left: pd.DataFrame, right: pd.DataFrame) -> pd.DataFrame:
    return pd.concat([left, right[~right.index.isin(left.index)]])


def _outline(rows: Rows) -> dict[Factor, Value]:
    outline, present = {}, levels_present(rows.values, rows.usable)
    for factor, value in rows.values.items():
        slots: list[Any] = []
        for at, slot in enumerate(value.slots):
            if not isinstance(slot, Categories):
                slots.append(np.empty(0))
                continue
            if len(present[factor, at]) > MAX_COLUMNS:
                raise InputError(
                    f"The term {factor.name!r} has {len(present[factor, at]):,} levels, and the "
                    f"limit for a model is {MAX_COLUMNS:,} columns. Absorb it as a fixed effect."
                )
            slots.append(replace(slot, codes=np.empty(0, np.int32)))
        outline[factor] = replace(value, slots=tuple(slots))
    return outline


def _united(left: dict[Factor, Value], right: dict[Factor, Value]) -> dict[Factor, Value]:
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
    if all(in_order(own.levels) == list(range(len(own.levels))) for own in (one, other)):
        levels = [levels[at] for at in in_order(levels)]
    return replace(one, levels=levels)
