"""From the rows that reach a bucket to its blocks."""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hdfe_iols._dask.blocks import Bucket
from hdfe_iols._dask.keys import label_keys, places_in
from hdfe_iols._dask.partitions import OUTCOME, ROW, WEIGHTS
from hdfe_iols._dask.prune import Cut, Identifiers
from hdfe_iols._dask.shuffle import Columns
from hdfe_iols._formula import Dimension
from hdfe_iols._runtime.arrays import Floats, Ints, Mask
from hdfe_iols._sample.block import Block
from hdfe_iols._sample.design import Design, Slot, fill
from hdfe_iols._sample.layout import arrange, arrange_in_runs
from hdfe_iols._sample.prune import Status, row_status
from hdfe_iols._sample.rows import ModelInputs

_BLOCK_BITS = 20


class Held(NamedTuple):
    """A block, the key of each of its groups, and each row's key in the clusters asked for."""

    block: Block
    groups: Ints
    clusters: dict[Dimension, Ints]


@dataclass(frozen=True)
class Plan:
    """`keys` lists the levels of each other dimension; `cut` and `alive` run over all of them."""

    inputs: ModelInputs
    primary_fe: Dimension | None
    keys: dict[Dimension, Ints]
    cut: Cut | None = None
    alive: Mask | None = None

    def stretch(self, dimension: Dimension) -> slice:
        first = sum(map(len, list(self.keys.values())[: list(self.keys).index(dimension)]))
        return slice(first, first + len(self.keys[dimension]))

    def kept(self, dimension: Dimension) -> Mask:
        assert self.alive is not None
        return self.alive[self.stretch(dimension)]


def identify(columns: Columns, plan: Plan) -> Identifiers | None:
    if columns is None:
        return None
    inputs, rows = plan.inputs, len(columns[OUTCOME])
    status = row_status(
        np.ones(rows, bool),
        columns[OUTCOME] if inputs.is_exponential else None,
        columns[WEIGHTS] if inputs.counts_copies else None,
    )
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
    return columns | {
        slot: places_in(label_keys(levels), columns[slot]) for slot, levels in design.levels.items()
    }


def build(
    columns: Columns,
    number: int,
    plan: Plan,
    design: Design,
    stacked: dict[Dimension, slice],
    origin: Floats | None,
) -> tuple[Bucket, Bucket]:
    """The bucket's `Held` blocks, and apart from them the numbers of their rows."""
    if columns is None:
        return Bucket([]), Bucket([])
    status, rows = _status(columns, plan)
    if not status.any():
        return Bucket([]), Bucket([])
    if plan.primary_fe is None:
        layout = arrange_in_runs(status)
    else:
        others = []
        for dimension, stretch in stacked.items():
            places = np.zeros(plan.stretch(dimension).stop, np.uint32)
            own = places[plan.stretch(dimension)]
            own[plan.kept(dimension)] = np.arange(stretch.start, stretch.stop)
            others.append((rows.others[list(plan.keys).index(dimension)], places))
        sizes = np.bincount(rows.groups[status > 0]).astype(np.int32)
        levels = max((stretch.stop for stretch in stacked.values()), default=0)
        layout = arrange(status, rows.groups, sizes, others, levels)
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
    rows = identify(columns, plan)
    assert rows is not None
    return rows.status if plan.cut is None else plan.cut.status(rows), rows
