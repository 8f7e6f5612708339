"""From the rows that reach a bucket to its blocks."""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hdfe_iols._data.block import Block
from hdfe_iols._data.dask.blocks import Bucket
from hdfe_iols._data.dask.keys import label_keys, places_in
from hdfe_iols._data.dask.partitions import OUTCOME, ROW, WEIGHTS
from hdfe_iols._data.dask.prune import Cut, Identifiers
from hdfe_iols._data.dask.shuffle import Columns
from hdfe_iols._data.design import Design
from hdfe_iols._data.dummies import Slot, fill
from hdfe_iols._data.layout import arrange, arrange_in_runs
from hdfe_iols._data.prune import Status, row_status
from hdfe_iols._data.rows import ModelInputs
from hdfe_iols._formula import Dimension
from hdfe_iols._runtime.arrays import Floats, Ints, Mask

# A block's number holds its bucket in the high bits, and its place there in so many low ones.
_BLOCK_BITS = 20


class Held(NamedTuple):
    """A block as a worker holds it."""

    block: Block
    groups: Ints  # (groups) The key of each.
    clusters: dict[Dimension, Ints]  # (rows) Keys of the clusters that are not fixed effects.


@dataclass(frozen=True)
class Plan:
    """What every bucket is told, so that all number the other dimensions' levels alike."""

    inputs: ModelInputs
    primary_fe: Dimension | None  # The dimension whose groups were dealt into buckets.
    keys: dict[Dimension, Ints]  # The levels of each other dimension, before pruning.
    cut: Cut | None = None  # Which rows pruning drops; None before it has run.
    alive: Mask | None = None  # (all levels in `keys`) Those that pruning leaves.

    def stretch(self, dimension: Dimension) -> slice:
        """The place of this dimension's levels among all levels."""
        first = sum(map(len, list(self.keys.values())[: list(self.keys).index(dimension)]))
        return slice(first, first + len(self.keys[dimension]))

    def kept(self, dimension: Dimension) -> Mask:
        """Which of this dimension's levels pruning leaves."""
        assert self.alive is not None
        return self.alive[self.stretch(dimension)]


def identify(columns: Columns, plan: Plan) -> Identifiers | None:
    """What pruning needs of a bucket's rows."""
    if columns is None:
        return None
    inputs, rows = plan.inputs, len(columns[OUTCOME])
    status = row_status(np.ones(rows, bool), columns[OUTCOME], columns.get(WEIGHTS), inputs)
    groups = (
        np.zeros(rows) if plan.primary_fe is None else pd.factorize(columns[plan.primary_fe])[0]
    )
    others = np.empty((len(plan.keys), rows), np.int32)
    for codes, (dimension, keys) in zip(others, plan.keys.items(), strict=True):
        codes[:] = places_in(keys, columns[dimension]) + plan.stretch(dimension).start
    return Identifiers(status, groups.astype(np.int32), others)


def categories_kept(columns: Columns, plan: Plan, known: dict[Slot, Ints]) -> Any:
    """For each slot, the rows left in each of its known levels."""
    if columns is None:
        return None
    kept = _status(columns, plan)[0] > 0
    return tuple(
        np.bincount(places_in(keys, columns[slot][kept]), minlength=len(keys))
        for slot, keys in known.items()
    )


def design_slots(columns: dict[Any, np.ndarray], design: Design) -> dict[Slot, Any]:
    """The columns, with each category's keys turned into codes of the design's levels."""
    return columns | {
        slot: places_in(label_keys(levels), columns[slot]) for slot, levels in design.levels.items()
    }


def build(
    columns: Columns,
    number: int,
    plan: Plan,
    design: Design,
    other_fe: dict[Dimension, slice],
    origin: Floats | None,
) -> tuple[Bucket, Bucket]:
    """The bucket's `Held` blocks, and apart from them the numbers of their rows."""
    if columns is None:
        return Bucket([]), Bucket([])
    status, rows = _status(columns, plan)
    if not status.any():
        return Bucket([]), Bucket([])
    if plan.primary_fe is None:
        layout = arrange_in_runs(status > 0)
    else:
        others = []
        for dimension, stretch in other_fe.items():
            # From a level's place before pruning to its place among the effects.
            places = np.zeros(plan.stretch(dimension).stop, np.uint32)
            survivors = plan.stretch(dimension).start + np.flatnonzero(plan.kept(dimension))
            places[survivors] = np.arange(stretch.start, stretch.stop)
            others.append((rows.others[list(plan.keys).index(dimension)], places))
        sizes = np.bincount(rows.groups[status > 0]).astype(np.int32)
        levels = max((stretch.stop for stretch in other_fe.values()), default=0)
        layout = arrange(status > 0, rows.groups, sizes, others, levels)
    write = functools.partial(fill, design.columns, design_slots(columns, design))
    blocks = layout.load(write, len(design.columns), columns[OUTCOME], columns.get(WEIGHTS), origin)

    clusters = [d for d in plan.inputs.labels if d not in plan.inputs.model.dimensions]
    groups = columns[ROW if plan.primary_fe is None else plan.primary_fe]
    held = [
        Held(
            replace(block, number=number << _BLOCK_BITS | at, positions=block.positions[:0].copy()),
            groups[block.positions[block.starts[:-1]]],
            {cluster: columns[cluster][block.positions] for cluster in clusters},
        )
        for at, block in enumerate(blocks)
    ]
    return Bucket(held), Bucket([columns[ROW][block.positions] for block in blocks])


def _status(columns: Columns, plan: Plan) -> tuple[Status, Identifiers]:
    """Each row's status after pruning, and its identifiers."""
    rows = identify(columns, plan)
    assert rows is not None
    return rows.status if plan.cut is None else plan.cut.status(rows), rows
