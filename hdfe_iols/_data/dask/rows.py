"""The usable rows in buckets of whole groups, and what the driver learns from them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import Any

import numpy as np

from hdfe_iols._data.dask import build, partitions
from hdfe_iols._data.dask.build import Plan
from hdfe_iols._data.dask.graph import Parts, Scheduler, given
from hdfe_iols._data.dask.keys import bucket_of, label_keys
from hdfe_iols._data.dask.partitions import ROW, Found
from hdfe_iols._data.dask.prune import Cut, Tally, prune, tally
from hdfe_iols._data.dask.shuffle import DESTINATION, Columns, shuffle
from hdfe_iols._data.design import Design, build_design, common_origin
from hdfe_iols._data.dummies import fill
from hdfe_iols._data.rows import ModelInputs
from hdfe_iols._data.sample import count_drops, nothing_left, order_dimensions
from hdfe_iols._data.values import Categories
from hdfe_iols._formula import Dimension
from hdfe_iols._runtime.arrays import Floats, Ints
from hdfe_iols._runtime.progress import heartbeat

# About 60 MB with five regressors: long beside a task's overhead, small beside a worker's memory.
BUCKET_ROWS = 1 << 20
# A small frame still spreads over a few workers.
_FEWEST_BUCKETS = 4


@dataclass(frozen=True)
class Shuffled:
    """The usable rows on the workers. Without fixed effects, each partition is a bucket."""

    scheduler: Scheduler
    inputs: ModelInputs
    primary_fe: Dimension | None  # A bucket holds whole groups of it.
    found: Found
    buckets: Parts  # Of `Columns`.

    def pruned(
        self, among: Sequence[Dimension]
    ) -> tuple[Plan, dict[Dimension, int], dict[str, int]]:
        """Which rows stay, the levels they leave, and the rows dropped so far."""
        plan, dropped = Plan(self.inputs, self.primary_fe, self.found.keys), self.found.dropped
        if not self.found.rows:
            raise nothing_left(count_drops(dropped), self.found.gaps)
        if self.primary_fe is None:
            return plan, {}, count_drops(dropped)
        [rows] = self.scheduler.keep(self.placed(self.buckets.map(build.identify, plan)))

        def count(cut: Cut) -> Tally:
            heartbeat()
            return self.scheduler.total(rows.map(tally, cut))

        cut, left, gone = prune(count, sum(map(len, plan.keys.values())))
        if not left.rows:
            raise nothing_left(count_drops(dropped, gone))
        plan = replace(plan, cut=cut, alive=left.copies > 0)
        levels = {d: int(np.count_nonzero(plan.kept(d))) for d in plan.keys}
        levels[self.primary_fe] = left.groups
        return plan, order_dimensions(levels, among), count_drops(dropped, gone)

    def placed(self, buckets: Parts) -> Parts:
        """Parked on disk, if the sample would crowd the workers."""
        return self.scheduler.placed(buckets, _bytes(self.found.rows, self.inputs))

    def regrouped(self, primary_fe: Dimension) -> Shuffled:
        """For when pruning changes which dimension is the largest."""
        assert self.primary_fe is not None
        keys = {d: keys for d, keys in self.found.keys.items() if d != primary_fe}
        distinct = self.buckets.map(_distinct, self.primary_fe)
        keys[self.primary_fe] = self.scheduler.total(distinct, np.union1d)
        addressed = self.buckets.map(_readdressed, primary_fe, len(self.buckets))
        [buckets] = self.scheduler.keep(self.placed(shuffle(addressed, len(self.buckets))))
        found = replace(self.found, keys=keys)
        return replace(self, primary_fe=primary_fe, found=found, buckets=buckets)

    def only(self, rows: Parts, dropped: dict[str, int]) -> Shuffled:
        """Only these rows: for each bucket, a list of arrays of row numbers."""
        [buckets] = self.scheduler.keep(self.placed(self.buckets.map(_only, rows)))
        left = self.found.rows + sum(self.found.dropped.values()) - sum(dropped.values())
        return replace(self, found=replace(self.found, dropped=dropped, rows=left), buckets=buckets)

    def design(self, plan: Plan) -> Design:
        """The model's columns, with the categories that pruning leaves."""
        values, inputs = self.found.values, self.inputs
        slots = partitions.slots_of(values)
        levels = {slot: each.levels for slot, each in slots.items() if isinstance(each, Categories)}
        if levels:
            known = {slot: label_keys(labels) for slot, labels in levels.items()}
            counts = self.scheduler.total(self.buckets.map(build.categories_kept, plan, known))
            levels = {
                slot: [labels[at] for at in np.flatnonzero(count)]
                for (slot, labels), count in zip(levels.items(), counts, strict=True)
            }
        return build_design(inputs.model, values, levels, inputs.offset_factor)

    def origin(self, design: Design) -> Floats:
        """The first row, from which all are measured when there are no fixed effects."""
        first = self.scheduler.total(self.buckets.map(_first_row), lambda one, _: one)
        slots = build.design_slots(first, design)
        return common_origin(design, lambda rows, out: fill(design.columns, slots, rows, out), 0)


def read_and_shuffle(
    scheduler: Scheduler, data: Any, inputs: ModelInputs, among: Sequence[Dimension]
) -> Shuffled:
    """Read the frame, and deal its rows into buckets by the largest dimension in `among`."""
    primary_fe, count, rows = _survey(scheduler, data, among) if among else (None, 0, 0)
    parts = partitions.partitions(data, inputs.columns)
    scans = parts.map(partitions.scan, given(range(len(parts))), inputs, primary_fe, count)
    columns = scans.map(attrgetter("columns"))
    if primary_fe is not None:
        columns = scheduler.placed(shuffle(columns, count), _bytes(rows, inputs))
    summary, buckets = scheduler.keep(scans.map(attrgetter("found")).reduced(), columns)
    [found] = scheduler.fetch(summary)
    found.raise_refusal()
    return Shuffled(scheduler, inputs, primary_fe, found, buckets)


def _survey(
    scheduler: Scheduler, data: Any, among: Sequence[Dimension]
) -> tuple[Dimension, int, int]:
    """The dimension that seems largest, and the numbers of buckets and of rows."""
    parts = partitions.partitions(data, (name for d in among for name in d.columns))
    rows, *sketches = scheduler.total(parts.map(partitions.survey, among))
    counts = {d: sketch.count for d, sketch in zip(among, sketches, strict=True)}
    buckets = max(-(-rows // BUCKET_ROWS), min(len(parts), _FEWEST_BUCKETS))
    return next(iter(order_dimensions(counts, among))), buckets, rows


def _bytes(rows: int, inputs: ModelInputs) -> int:
    """Of the shuffled rows and the blocks, which are held together while loading."""
    return 2 * 8 * rows * (len(inputs.columns) + 1)


def _distinct(columns: Columns, dimension: Dimension) -> Ints | None:
    return None if columns is None else np.unique(columns[dimension])


def _readdressed(columns: Columns, primary_fe: Dimension, count: int) -> Columns:
    if columns is None:
        return None
    return columns | {DESTINATION: bucket_of(columns[primary_fe], count)}


def _only(columns: Columns, rows: list[Ints]) -> Columns:
    if columns is None or not any(map(len, rows)):
        return None
    kept = np.isin(columns[ROW], np.concatenate(rows))
    return {name: column[kept] for name, column in columns.items()}


def _first_row(columns: Columns) -> Columns:
    if columns is None:
        return None
    return {name: column[:1].copy() for name, column in columns.items()}
