"""Deals the rows of a Dask frame into buckets, prunes them, and makes blocks on the workers."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from operator import attrgetter, itemgetter
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from hdfe_iols._data.block import Block, Writer
from hdfe_iols._data.dask import partitions, series
from hdfe_iols._data.dask.blocks import Bucket, DaskBlocks, stored
from hdfe_iols._data.dask.graph import Columns, Parts, Scheduler, addressed, given, shuffle, taken
from hdfe_iols._data.dask.partitions import (
    OUTCOME,
    ROW,
    VALUES,
    WEIGHTS,
    Found,
    combined,
    label_keys,
    places_in,
)
from hdfe_iols._data.design import Design, build_design, common_origin, slots_of
from hdfe_iols._data.dummies import Slot, fill
from hdfe_iols._data.frame import Frame
from hdfe_iols._data.layout import arrange, arrange_in_runs
from hdfe_iols._data.rows import (
    ALL_ZERO,
    COPIED,
    KEPT,
    POSITIVE,
    SINGLETON,
    ModelInputs,
    Status,
    row_status,
)
from hdfe_iols._data.sample import (
    Sample,
    Shared,
    block_totals,
    count_drops,
    missing_labels,
    nothing_left,
    order_dimensions,
)
from hdfe_iols._data.values import Categories
from hdfe_iols._errors import not_on_dask
from hdfe_iols._formula import Dimension, Expression
from hdfe_iols._runtime.arrays import Codes, Floats, Ints, Mask
from hdfe_iols._runtime.blocks import Blocks
from hdfe_iols._runtime.progress import heartbeat

# About 60 MB with five regressors: long beside a task's overhead, small beside a worker's memory.
BUCKET_ROWS = 1 << 20
# A small frame still spreads over a few workers.
_FEWEST_BUCKETS = 4
# A block's number holds its bucket in the high bits, and its place there in so many low ones.
_BLOCK_BITS = 20
# The column that marks the rows which pruning has left. Taking them out would copy every bucket.
_LEFT = "left"

# The sorted keys of the levels of each dimension but the primary one.
Keys = dict[Dimension, Ints]


class Held(NamedTuple):
    """A block as a worker holds it."""

    block: Block
    groups: Ints  # (groups) The key of each.
    clusters: Keys  # (rows) The keys of the clusters that are not fixed effects.


@dataclass(frozen=True)
class Loaded:
    """What ties a sample's blocks to the frame's rows and labels."""

    placement: series.Placement
    held: DaskBlocks[Held]
    keys: Keys
    fetched: dict[Dimension, Blocks[Ints]] = field(default_factory=dict)  # Clusters named later.


class DaskBackend:
    """The `Backend` for one model on a Dask frame."""

    in_memory: ClassVar[bool] = False

    def __init__(self, data: Any, inputs: ModelInputs) -> None:
        # This copies Dask's plan and not the rows: `data[name] = ...` changes a frame in place.
        self.data, self.inputs, self.scheduler = data.copy(), inputs, Scheduler(data)

    @property
    def columns(self) -> Frame:
        return Frame(self.data._meta)

    def load(self, among: Sequence[Dimension]) -> Sample:
        if among and all(dimension.slope for dimension in among):
            raise not_on_dask("A model with only varying slopes", "Add a fixed effect, as by f[x].")
        primary_fe, count, rows = self._survey(among) if among else (None, 0, 0)
        parts = partitions.partitions(self.data, self.inputs.columns)
        scans = parts.map(partitions.scan, given(range(len(parts))), self.inputs, primary_fe, count)
        buckets = scans.map(itemgetter(1))
        if primary_fe is not None:
            buckets = self._placed(shuffle(buckets, count), rows)
        summary, buckets = self.scheduler.keep(scans.map(itemgetter(0)).reduced(), buckets)
        [found] = self.scheduler.fetch(summary)
        found.raise_refusal()
        if not found.rows:
            raise nothing_left(count_drops(found.dropped), found.gaps)
        buckets, found, levels = self._pruned(buckets, found, primary_fe, among)
        return self._sample(buckets, found, levels, self._design(buckets, found))

    def rebuilt(self, sample: Sample, rows: Blocks[Mask], among: Sequence[Dimension]) -> Sample:
        loaded, count = sample.shared[Loaded], sample.totals.rows - int(rows.sum(np.count_nonzero))
        if not count:
            raise nothing_left(sample.dropped)
        placement = loaded.placement
        left = loaded.held.map(
            _rows_of, sample.blocks, placement.rows, rows, sample.primary_fe, loaded.keys
        )
        buckets = self._kept(left.as_columns(), count)
        found = Found(
            sample.dropped, {}, loaded.keys, placement.fingerprints, count, gaps=sample.gaps
        )
        buckets, found, levels = self._pruned(buckets, found, sample.primary_fe, among)
        return self._sample(buckets, found, levels, sample.design)

    def release(self) -> None:
        """Nothing is held beside the blocks."""

    def row_labels(self, sample: Sample, dimension: Dimension) -> pd.DataFrame:
        raise not_on_dask(f"Reading {dimension.name!r} by row", "Call compute() on the data first.")

    def time_order(self, sample: Sample, time: Dimension) -> Ints:
        raise not_on_dask(f"Ordering by {time.name!r}", "Call compute() on the data first.")

    def keys(self, sample: Sample, dimension: Dimension) -> Blocks[Ints]:
        loaded = sample.shared[Loaded]
        if sample.primary_fe is not None and dimension.same_as(sample.primary_fe):
            return loaded.held.map(lambda held: held.block.by_row(held.groups))
        for at, other in enumerate(sample.other_fe):
            if dimension.same_as(other):
                return loaded.held.map(lambda held, j: held.block.codes[:, j].astype(np.int64), at)
        if dimension in self.inputs.labels:
            return loaded.held.map(lambda held: held.clusters[dimension])
        # A combination of identifiers that are already held needs no reading either.
        columns = set(dimension.columns)
        parts = [d for d in (*sample.levels, *self.inputs.labels) if set(d.columns) < columns]
        if {name for part in parts for name in part.columns} == columns:
            first, *others = (self.keys(sample, part) for part in parts)
            return first.map(combined, *others)
        if dimension not in loaded.fetched:
            for name in dimension.columns:
                if isinstance(name, Expression):
                    raise not_on_dask(f"The expression {name!r}", "Make it a column first.")
                self.columns.require(name)
            fetched = loaded.placement.fetch_keys(dimension)
            if count := fetched.sum(lambda keyed: np.count_nonzero(~keyed[1])):
                raise missing_labels(dimension, int(count))
            loaded.fetched[dimension] = fetched.map(itemgetter(0))
        return loaded.fetched[dimension]

    def labels(self, sample: Sample, dimension: Dimension) -> pd.DataFrame:
        loaded = sample.shared[Loaded]
        if (keys := loaded.keys.get(dimension)) is None:
            keys = np.concatenate(loaded.held.gather(attrgetter("groups")))
        parts = partitions.partitions(self.data, dimension.columns)
        known = parts.map(partitions.labels_by_key, dimension)
        labels = self.scheduler.total(known, partitions.merged_labels)
        return labels.loc[keys].reset_index(drop=True)

    def by_position(self, sample: Sample, rows: Blocks[np.ndarray], absent: Any) -> Any:
        return sample.shared[Loaded].placement.by_position(rows, absent)

    def map_with_groups(self, sample: Sample, fe_coef: Blocks[Floats], *arguments: Any) -> Any:
        """See `series.map_with_groups`. `fe_coef` has a row for each group of a block."""
        assert sample.primary_fe is not None
        known = sample.shared[Loaded].held.map(
            lambda held, effects: {series.KEYS: held.groups, VALUES: effects}, fe_coef
        )
        return series.map_with_groups(known.as_columns(), sample.primary_fe, *arguments)

    def _survey(self, among: Sequence[Dimension]) -> tuple[Dimension, int, int]:
        """The dimension that seems largest, and the numbers of buckets and of rows."""
        parts = partitions.partitions(self.data, (name for d in among for name in d.columns))
        rows, *sketches = self.scheduler.total(parts.map(partitions.survey, among))
        counts = {d: sketch.count for d, sketch in zip(among, sketches, strict=True)}
        buckets = max(-(-rows // BUCKET_ROWS), min(len(parts), _FEWEST_BUCKETS))
        return next(iter(order_dimensions(counts, among))), buckets, rows

    def _placed(self, buckets: Parts, rows: int) -> Parts:
        """Park the buckets if two copies of the rows, as held while loading, would crowd memory."""
        return self.scheduler.placed(buckets, 2 * 8 * rows * (len(self.inputs.columns) + 1))

    def _kept(self, buckets: Parts, rows: int) -> Parts:
        return self.scheduler.keep(self._placed(buckets, rows))[0]

    def _pruned(
        self, buckets: Parts, found: Found, primary_fe: Dimension | None, among: Sequence[Dimension]
    ) -> tuple[Parts, Found, dict[Dimension, int]]:
        """The rows that pruning leaves, in buckets of the largest of `among`, and their levels."""
        if primary_fe is None:
            return buckets, found, {}
        rows = self._kept(
            buckets.map(_identifiers, self.inputs, primary_fe, found.keys), found.rows
        )

        def count(cut: Cut) -> Tally:
            heartbeat()
            return self.scheduler.total(rows.map(tally, cut))

        ends = np.cumsum([0, *map(len, found.keys.values())]).tolist()
        is_effect = np.repeat([not d.slope for d in found.keys], np.diff(ends)).astype(bool)
        cut, left, gone = prune(count, is_effect)
        dropped = count_drops(found.dropped, gone)
        if not left.rows:
            raise nothing_left(dropped)
        if left.rows < found.rows:
            buckets = buckets.map(_marked, rows, cut)
        is_left = np.split(left.copies > 0, ends[1:])
        keys = {d: own[is_left[at]] for at, (d, own) in enumerate(found.keys.items())}
        sizes = {d: len(own) for d, own in keys.items()} | {primary_fe: left.groups}
        levels = order_dimensions(sizes, among)
        if (largest := next(iter(levels))) != primary_fe:
            buckets = buckets.map(_survivors)
            distinct = buckets.map(lambda own: own and np.unique(own[primary_fe]))
            keys[primary_fe] = self.scheduler.total(distinct, np.union1d)
            moved = shuffle(buckets.map(addressed, largest, len(buckets)), len(buckets))
            buckets = self._kept(moved, left.rows)
        keys = {dimension: keys[dimension] for dimension in list(levels)[1:]}
        return buckets, replace(found, dropped=dropped, keys=keys, rows=left.rows), levels

    def _design(self, buckets: Parts, found: Found) -> Design:
        """The model's columns, with the categories that have rows in `buckets`."""
        slots = slots_of(found.values)
        levels = {slot: own.levels for slot, own in slots.items() if isinstance(own, Categories)}
        if levels:
            counts = self.scheduler.total(buckets.map(_survivors).map(_category_counts, levels))
            levels = {
                slot: [labels[at] for at in np.flatnonzero(count)]
                for (slot, labels), count in zip(levels.items(), counts, strict=True)
            }
        return build_design(self.inputs.model, found.values, levels, self.inputs.offset_factor)

    def _sample(
        self, buckets: Parts, found: Found, levels: dict[Dimension, int], design: Design
    ) -> Sample:
        inputs, primary_fe, origin = self.inputs, next(iter(levels), None), None
        if primary_fe is None:
            first = self.scheduler.total(buckets.map(taken, np.array([0])), lambda one, _: one)
            origin = common_origin(design, _writer(first, design), 0)
        numbers = given(range(len(buckets)))
        built = buckets.map(_build, numbers, inputs, design, primary_fe, found.keys, origin)
        halves = (self._placed(built.map(itemgetter(at)), found.rows) for at in (0, 1))
        held, rows = (stored(self.scheduler, kept) for kept in self.scheduler.keep(*halves))
        blocks = held.map(attrgetter("block"))
        totals = blocks.sum(block_totals, inputs.counts_copies)
        placement = series.Placement(
            self.data, inputs, found.fingerprints, primary_fe, len(buckets), rows
        )
        shared, dropped = Shared(Loaded(placement, held, found.keys)), count_drops(found.dropped)
        return Sample(
            self, inputs, design, blocks, levels, dropped, totals, origin, shared, found.gaps
        )


def _category_counts(columns: Columns, levels: dict[Slot, list[Any]]) -> tuple[Ints, ...] | None:
    """For each slot, the number of rows in each of its levels."""
    if columns is None:
        return None
    return tuple(
        np.bincount(places_in(label_keys(labels), columns[slot]), minlength=len(labels))
        for slot, labels in levels.items()
    )


def _writer(columns: dict[Any, np.ndarray], design: Design) -> Writer:
    """Gives the design's values: those of earlier blocks, or else from the formula's slots."""
    if VALUES in columns:
        return lambda rows, out: np.copyto(out, columns[VALUES][rows].T)
    codes = {slot: places_in(label_keys(own), columns[slot]) for slot, own in design.levels.items()}
    return functools.partial(fill, design.columns, columns | codes)


def _build(
    columns: Columns,
    number: int,
    inputs: ModelInputs,
    design: Design,
    primary_fe: Dimension | None,
    keys: Keys,
    origin: Floats | None,
) -> tuple[Bucket, Bucket]:
    """A bucket's `Held` blocks and, apart from them, the numbers of their rows."""
    if columns is None or not (kept := columns.get(_LEFT, np.ones(len(columns[ROW]), bool))).any():
        return Bucket([]), Bucket([])
    if primary_fe is None:
        layout = arrange_in_runs(kept)
    else:
        rows = _identifiers(columns, inputs, primary_fe, keys)
        assert rows is not None
        places = np.arange(sum(map(len, keys.values())), dtype=np.uint32)
        sizes, others = np.bincount(rows.groups[kept]), [(codes, places) for codes in rows.others]
        layout = arrange(kept, rows.groups, sizes.astype(np.int32), others, len(places))
    write = _writer(columns, design)
    variables = [columns[dimension.slope, 0] for dimension in keys if dimension.slope]
    vectors = columns[OUTCOME], columns.get(WEIGHTS), origin, variables
    blocks = layout.load(write, len(design.columns), *vectors)
    clusters = [d for d in inputs.labels if d not in inputs.model.dimensions]
    groups = columns[ROW if primary_fe is None else primary_fe]
    held = [
        Held(
            replace(block, number=number << _BLOCK_BITS | at, positions=block.positions[:0].copy()),
            groups[block.positions[block.starts[:-1]]],
            {cluster: columns[cluster][block.positions] for cluster in clusters},
        )
        for at, block in enumerate(blocks)
    ]
    return Bucket(held), Bucket([columns[ROW][block.positions] for block in blocks])


def _rows_of(
    held: Held, block: Block, numbers: Ints, gone: Mask, primary_fe: Dimension | None, keys: Keys
) -> Columns:
    """The inverse of `_build`: a block as `Columns`, less the rows that are `gone`."""
    values = block.values + block.by_row(np.asarray(block.origins))
    columns: dict[Any, Any] = {OUTCOME: block.outcome, ROW: numbers, VALUES: values}
    if block.given_weights is not None:
        columns[WEIGHTS] = block.given_weights
    if primary_fe is not None:
        columns[primary_fe] = block.by_row(held.groups)
    if keys:
        columns.update(zip(keys, np.concatenate([*keys.values()])[block.codes.T], strict=True))
    columns.update(zip(((d.slope, 0) for d in keys if d.slope), block.variables.T, strict=True))
    return taken(columns | held.clusters, np.flatnonzero(~gone))


class Identifiers(NamedTuple):
    """The levels of one bucket's rows."""

    status: Status  # (rows)
    groups: Codes  # (rows) Of the primary dimension, numbered within the bucket.
    others: Codes  # (other dimensions × rows) Places in one list of all their levels.


def _identifiers(
    columns: Columns, inputs: ModelInputs, primary_fe: Dimension, keys: Keys
) -> Identifiers | None:
    if columns is None:
        return None
    count, first = len(columns[ROW]), 0
    status = row_status(np.ones(count, bool), columns[OUTCOME], columns.get(WEIGHTS), inputs)
    others = np.empty((len(keys), count), np.int32)
    for codes, (dimension, known) in zip(others, keys.items(), strict=True):
        codes[:] = places_in(known, columns[dimension]) + first
        first += len(known)
    return Identifiers(status, pd.factorize(columns[primary_fe])[0].astype(np.int32), others)


def _marked(columns: Columns, rows: Identifiers | None, cut: Cut) -> Columns:
    return None if columns is None or rows is None else columns | {_LEFT: cut.status(rows) > 0}


def _survivors(columns: Columns) -> Columns:
    if columns is None or _LEFT not in columns:
        return columns
    return taken(columns, np.flatnonzero(columns[_LEFT]))


@dataclass(frozen=True)
class Cut:
    """What pruning has dropped so far, as three masks over the other dimensions' levels.

    A dropped row always takes a whole level with it. So the driver keeps only these masks, from
    which a bucket can work out the fate of its own groups.
    """

    dead: Mask  # Rows in these levels are gone.
    for_zeros: Mask | None = None  # So are groups with no positive row outside these,
    for_singletons: Mask | None = None  # and groups with a single row outside these.

    def status(self, rows: Identifiers) -> Status:
        """Each row's status, which is 0 if it is gone."""
        status = _outside(rows, self.dead)
        if self.for_zeros is not None:
            positives = np.bincount(rows.groups, _outside(rows, self.for_zeros) & POSITIVE)
            status = status * (positives > 0)[rows.groups]
        if self.for_singletons is not None:
            copies = np.bincount(rows.groups, _copies(_outside(rows, self.for_singletons)))
            status = status * (copies > 1)[rows.groups]
        return status


class Tally(NamedTuple):
    """What a cut leaves."""

    rows: int
    groups: int
    copies: Ints  # (other levels) Their rows. One with a frequency weight over 1 counts twice.
    positives: Ints  # (other levels) Their rows with y > 0.


def tally(rows: Identifiers | None, cut: Cut) -> Tally | None:
    """Count what the cut leaves of one bucket, or give None if it has no rows."""
    if rows is None:
        return None
    status, size = cut.status(rows), len(cut.dead)
    copies, positives = (
        sum((np.bincount(codes, each, size) for codes in rows.others), np.zeros(size))
        for each in (_copies(status), status & POSITIVE)
    )
    groups = np.count_nonzero(np.bincount(rows.groups, status))
    return Tally(
        int(np.count_nonzero(status)), int(groups), copies.astype(int), positives.astype(int)
    )


def prune(count: Callable[[Cut], Tally], is_effect: Mask) -> tuple[Cut, Tally, dict[str, int]]:
    """Drop all-zero levels and then singletons until neither is left, in the order of `rows.prune`.

    `count` is a pass over all rows. Returns the last cut, what it leaves, and the drops by reason.
    `is_effect` marks the levels that are not varying slopes.
    """
    cut = Cut(np.zeros(len(is_effect), bool))
    left, dropped = count(cut), {ALL_ZERO: 0, SINGLETON: 0}
    while True:
        cut = replace(cut, dead=cut.dead | (left.positives == 0) & is_effect, for_zeros=cut.dead)
        before, left = left.rows, count(cut)
        dropped[ALL_ZERO] += before - left.rows
        if before == left.rows and cut.for_singletons is not None:
            return cut, left, dropped
        before = left.rows
        while True:
            dead = cut.dead | (left.copies == 1) & is_effect
            cut = replace(cut, dead=dead, for_singletons=dead)
            if not ((left := count(cut)).copies[is_effect] == 1).any():
                break
        dropped[SINGLETON] += before - left.rows
        if before == left.rows:
            return cut, left, dropped


def _outside(rows: Identifiers, dead: Mask) -> Status:
    return rows.status * ~dead[rows.others].any(axis=0) if dead.any() else rows.status


def _copies(status: Status) -> Status:
    return (status & KEPT) + (status & COPIED) // np.uint8(COPIED)
