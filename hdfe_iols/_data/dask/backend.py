"""Samples whose blocks stay on Dask workers."""

from __future__ import annotations

from collections.abc import Sequence
from operator import attrgetter, itemgetter
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from hdfe_iols._data.dask import partitions, series
from hdfe_iols._data.dask.blocks import DaskBlocks, stored
from hdfe_iols._data.dask.build import Held, Plan, build
from hdfe_iols._data.dask.graph import Scheduler, given
from hdfe_iols._data.dask.keys import combined
from hdfe_iols._data.dask.rows import Shuffled, read_and_shuffle
from hdfe_iols._data.design import Design
from hdfe_iols._data.frame import Frame
from hdfe_iols._data.rows import ModelInputs
from hdfe_iols._data.sample import (
    Sample,
    Shared,
    block_totals,
    count_drops,
    missing_labels,
    other_fe_slices,
)
from hdfe_iols._errors import not_on_dask
from hdfe_iols._formula import Dimension, Expression
from hdfe_iols._runtime.arrays import Floats, Ints, Mask
from hdfe_iols._runtime.blocks import Blocks


class Loaded(NamedTuple):
    """What a sample's blocks came from."""

    plan: Plan
    held: DaskBlocks[Held]
    rows: DaskBlocks[Ints]  # The number of each row in the input; see `partitions.row_numbers`.
    placement: series.Placement
    fetched: dict[Dimension, Blocks[Ints]]  # Keys of clusters that were named after the fit.


class DaskBackend:
    """The `Backend` for a Dask frame. It serves one fit, and holds its rows until `release`."""

    in_memory: ClassVar[bool] = False

    def __init__(self, data: Any, inputs: ModelInputs) -> None:
        # A copy of the recipe, not of the rows: `data[name] = ...` changes a frame in place.
        self.data, self.inputs, self.scheduler = data.copy(), inputs, Scheduler(data)
        self._rows: Shuffled | None = None
        self._design: Design | None = None

    @property
    def columns(self) -> Frame:
        return Frame(self.data._meta)

    def load(self, among: Sequence[Dimension]) -> Sample:
        rows = self._rows or read_and_shuffle(self.scheduler, self.data, self.inputs, among)
        plan, levels, dropped = rows.pruned(among)
        if levels and plan.primary_fe != (largest := next(iter(levels))):
            rows = rows.regrouped(largest)
            plan, levels, dropped = rows.pruned(among)
        design = self._design or rows.design(plan)
        self._rows, self._design = rows, design
        origin = None if levels else rows.origin(design)
        numbers = given(range(len(rows.buckets)))
        built = rows.buckets.map(build, numbers, plan, design, other_fe_slices(levels), origin)
        held, positions = (
            stored(self.scheduler, kept)
            for kept in self.scheduler.keep(
                *(rows.placed(built.map(itemgetter(at))) for at in (0, 1))
            )
        )
        blocks = held.map(attrgetter("block"))
        totals = blocks.sum(block_totals, self.inputs.counts_copies)
        placement = series.Placement(
            self.data, self.inputs, rows.found.fingerprints, plan.primary_fe, len(numbers)
        )
        shared = Shared(Loaded(plan, held, positions, placement, {}))
        return Sample(
            self, self.inputs, design, blocks, levels, dropped, totals, origin, shared,
            rows.found.gaps,
        )  # fmt: skip

    def release(self) -> None:
        """The blocks hold all that a result needs."""
        self._rows = None

    def without(self, sample: Sample, rows: Blocks[Mask], reason: str) -> DaskBackend:
        assert self._rows is not None
        dropped = count_drops(sample.dropped, {reason: int(rows.sum(np.count_nonzero))})
        left = _loaded(sample).rows.map(lambda numbers, gone: numbers[~gone], rows)
        self._rows = self._rows.only(left.by_bucket(list), dropped)
        return self

    def rebuilt(self, sample: Sample, rows: Blocks[Mask], among: Sequence[Dimension]) -> Sample:
        assert self._rows is not None
        left = _loaded(sample).rows.map(lambda numbers, gone: numbers[~gone], rows)
        self._rows = self._rows.only(left.by_bucket(list), sample.dropped)
        return self.load(among)

    def row_labels(self, sample: Sample, dimension: Dimension) -> pd.DataFrame:
        raise not_on_dask(f"Reading {dimension.name!r} by row", "Call compute() on the data first.")

    def time_order(self, sample: Sample, time: Dimension) -> Ints:
        raise not_on_dask(
            f"Ordering the rows by {time.name!r}", "Call compute() on the data first."
        )

    def keys(self, sample: Sample, dimension: Dimension) -> Blocks[Ints]:
        loaded = _loaded(sample)
        if sample.primary_fe is not None and dimension.same_as(sample.primary_fe):
            return loaded.held.map(_group_keys)
        for at, other in enumerate(sample.other_fe):
            if dimension.same_as(other):
                return loaded.held.map(_level_keys, at)
        if dimension in self.inputs.labels:
            return loaded.held.map(_cluster_keys, dimension)
        if dimension.columns[1:] and (parts := self._parts_of(sample, dimension)):
            return self.keys(sample, parts[0]).map(
                combined, *(self.keys(sample, part) for part in parts[1:])
            )
        if dimension not in loaded.fetched:
            for name in dimension.columns:
                if isinstance(name, Expression):
                    raise not_on_dask(f"The expression {name!r}", "Make it a column first.")
                self.columns.require(name)
            fetched = series.fetch_keys(loaded.placement, loaded.rows, dimension)
            if count := fetched.sum(lambda keyed: np.count_nonzero(~keyed[1])):
                raise missing_labels(dimension, int(count))
            loaded.fetched[dimension] = fetched.map(itemgetter(0))
        return loaded.fetched[dimension]

    def labels(self, sample: Sample, dimension: Dimension) -> pd.DataFrame:
        plan = _loaded(sample).plan
        if dimension == sample.primary_fe:
            keys = np.concatenate(_loaded(sample).held.gather(attrgetter("groups")))
        else:
            keys = plan.keys[dimension][plan.kept(dimension)]
        parts = partitions.partitions(self.data, dimension.columns)
        known = parts.map(partitions.labels_by_key, dimension)
        labels = self.scheduler.total(known, partitions.merged_labels)
        return labels.loc[keys].reset_index(drop=True)

    def by_position(self, sample: Sample, rows: Blocks[np.ndarray], absent: Any) -> Any:
        loaded = _loaded(sample)
        return series.by_position(loaded.placement, loaded.rows, rows, absent)

    def map_with_groups(self, sample: Sample, fe_coef: Blocks[Floats], *arguments: Any) -> Any:
        """See `series.map_with_groups`. `fe_coef` has a row for each group of a block."""
        loaded = _loaded(sample)
        keyed = loaded.held.map(lambda held, effects: (held.groups, effects), fe_coef)
        return series.map_with_groups(loaded.placement, keyed, *arguments)

    def _parts_of(self, sample: Sample, dimension: Dimension) -> list[Dimension]:
        """Identifiers at hand whose combinations are those of `dimension`, if there are any."""
        columns = set(dimension.columns)
        parts = [d for d in (*sample.levels, *self.inputs.labels) if set(d.columns) < columns]
        return parts if {name for d in parts for name in d.columns} == columns else []


def _loaded(sample: Sample) -> Loaded:
    return sample.shared[Loaded]


def _group_keys(held: Held) -> Ints:
    return held.block.by_row(held.groups)


def _level_keys(held: Held, at: int) -> Ints:
    return held.block.codes[:, at].astype(np.int64)


def _cluster_keys(held: Held, cluster: Dimension) -> Ints:
    return held.clusters[cluster]
