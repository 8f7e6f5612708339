"""Builds a `Sample` from a frame in this process, or one for each value of split=."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from hdfe_iols._data.block import Writer
from hdfe_iols._data.design import Design, build_design, common_origin, levels_present
from hdfe_iols._data.dummies import (
    continuous_as_categories,
    fill,
    level_text,
    level_texts,
    looks_continuous,
)
from hdfe_iols._data.frame import Frame, WatchedFrame
from hdfe_iols._data.layout import Layout, arrange_levels
from hdfe_iols._data.rows import ModelInputs, Rows, Status, prune, read_rows, row_status
from hdfe_iols._data.sample import (
    Sample,
    Shared,
    block_totals,
    check_memory,
    count_drops,
    missing_labels,
    nothing_left,
    primary_of,
)
from hdfe_iols._data.sparse import (
    entries_per_row,
    is_better_sparse,
    origins_of,
    sparse_design,
    unsettled,
)
from hdfe_iols._data.terms import Scope, capture, identifier_column
from hdfe_iols._data.times import time_keys, time_orders
from hdfe_iols._data.values import Coded, Identifier, combine, factorise, identify, in_order
from hdfe_iols._errors import InputError, counted, warn
from hdfe_iols._formula import Dimension, factor_named
from hdfe_iols._formula.model import check_model_count
from hdfe_iols._runtime.arrays import Floats, Ints, Mask
from hdfe_iols._runtime.blocks import Blocks, LocalBlocks, in_parallel, itself

# Codes and positions are 32-bit integers.
_MOST_ROWS = 2**31 - 1
# Fewer fractions than this can be the steps of a scale, even if most have a single row.
_MOST_STEPS = 50


@dataclass(frozen=True)
class _Arrangement:
    """The rows that pruning leaves, sorted into blocks."""

    given: Status  # Of each row before pruning.
    kept: Mask  # The rows that pruning leaves.
    dropped: dict[str, int]  # Those that it removes, by reason.
    levels: dict[Dimension, int]  # Their number in each dimension, the blocks' dimension first.
    layout: Layout
    shared: Shared = field(default_factory=Shared)


class Workspace:
    """A frame, with the codes and layouts that the models of one call have in common.

    The codes of every identifier stay with the result, which so never reads them again from a
    frame that the caller may have edited.
    """

    def __init__(self, frame: Frame) -> None:
        if len(frame) > _MOST_ROWS:
            raise InputError(f"The data has over {_MOST_ROWS:,} rows. Pass a Dask data frame.")
        self.frame = frame
        self.arrangements: dict[Any, _Arrangement] = {}
        self._identifiers: dict[str, Identifier] = {}

    def identifiers(self, names: Sequence[str], scope: Scope) -> list[Identifier]:
        """The codes and labels of columns or expressions, each of which is read only once."""
        new = [name for name in dict.fromkeys(names) if name not in self._identifiers]
        columns = [self._column(name, scope) for name in new]
        found = in_parallel(identify, columns, len(self.frame))
        known = self._identifiers | dict(zip(new, found, strict=True))
        self._identifiers = known
        return [known[name] for name in names]

    def codes(self, dimensions: Sequence[Dimension], scope: Scope | None = None) -> list[Coded]:
        """Each dimension's codes. Without a `scope`, expressions call only built-in functions."""
        scope = scope or Scope({})
        names = [name for dimension in dimensions for name in dimension.columns]
        known = dict(zip(names, self.identifiers(names, scope), strict=True))
        parts = [[known[name].coded for name in d.columns] for d in dimensions]
        return in_parallel(combine, parts, len(self.frame))

    def release(self) -> None:
        """Free what only loading needs, and from now on watch the frame for edits."""
        self.arrangements = {}
        if not isinstance(self.frame, WatchedFrame):
            self.frame = WatchedFrame(self.frame)

    def _column(self, name: str, scope: Scope) -> pd.Series:
        # A cluster that is named after the fit has not been checked yet.
        capture([factor_named(name)], self.frame, scope.objects)
        return identifier_column(name, self.frame, scope)


@dataclass(frozen=True)
class MemoryBackend:
    """The `Backend` for one model on a frame in this process."""

    in_memory: ClassVar[bool] = True

    workspace: Workspace
    inputs: ModelInputs
    subset: Mask | None = None  # The rows to consider, if not all.

    @property
    def columns(self) -> Frame:
        return self.workspace.frame

    def load(self, among: Sequence[Dimension]) -> Sample:
        inputs, frame = self.inputs, self.workspace.frame
        dimensions = inputs.model.dimensions
        coded = self.workspace.codes(dimensions + inputs.labels, inputs.identifier_scope)
        labelled = np.ones(len(frame), bool)
        for codes, _ in coded:
            labelled &= codes >= 0
        rows = read_rows(inputs, frame, labelled, self.subset)
        if not rows.usable.any():
            raise nothing_left(count_drops(rows.dropped), rows.gaps)
        status = row_status(rows.usable, rows.outcome, rows.weights, inputs)
        arranged = self._arranged(status, coded[: len(dimensions)], among, rows.dropped)
        design = self._design(rows, arranged.kept)
        other_levels = sum(list(arranged.levels.values())[1:])
        positions, slots = arranged.layout.positions, design.slots(rows.values)
        is_sparse = is_better_sparse(design.columns, len(positions))
        entries = entries_per_row(design.columns) if is_sparse else None
        check_memory(inputs, len(positions), len(design.columns), other_levels, entries)
        write = functools.partial(fill, design.columns, slots)
        columns = sparse_design(design.columns, slots, positions) if is_sparse else write
        variables = {d: rows.values[d.slope].slots[0] for d in dimensions if d.slope}
        return self._sample(arranged, design, columns, rows, variables)

    def rebuilt(self, sample: Sample, rows: Blocks[Mask], among: Sequence[Dimension]) -> Sample:
        self.workspace.arrangements.clear()
        blocks = sample.blocks.gather(itself)
        firsts = np.cumsum([0, *map(len, blocks)])
        sizes = np.concatenate([np.diff(block.starts) for block in blocks])
        groups = np.repeat(np.arange(len(sizes), dtype=np.int32), sizes)

        def write(run: slice, out: Floats) -> None:
            for block, first in zip(blocks, firsts, strict=False):
                start, stop = max(run.start, first), min(run.stop, first + len(block))
                if start < stop:
                    values = block.origins.take(groups[start:stop] - groups[first], axis=0)
                    values += block.values[start - first : stop - first]
                    out[:, start - run.start : stop - run.start] = values.T

        coded = {} if sample.primary_fe is None else {sample.primary_fe: Coded(groups, len(sizes))}
        for at, (dimension, part) in enumerate(sample.other_fe.items()):
            codes = np.concatenate([block.codes[:, at] for block in blocks]).view(np.int32)
            coded[dimension] = Coded(codes - np.int32(part.start), sample.levels[dimension])
        outcome, weights = np.concatenate([block.outcome for block in blocks]), None
        if self.inputs.weights is not None:
            weights = np.concatenate([block.weights for block in blocks])
        usable = ~np.concatenate(rows.gather(itself))
        status = row_status(usable, outcome, weights, self.inputs)
        arranged = _arrangement(status, coded, among, sample.dropped)
        # The layout gives positions among the old blocks' rows, and we want those in the frame.
        positions, columns = arranged.layout.positions, write
        if sample.is_sparse:
            parts = [unsettled(block.values, block.origins, block.starts) for block in blocks]
            columns = sparse.vstack(parts, "csr")[positions]
        positions[:] = np.concatenate([block.positions for block in blocks])[positions]
        left = Rows(outcome, weights, {}, usable, sample.dropped, sample.gaps)
        variables = np.concatenate([block.variables for block in blocks]).T.copy()
        by_slope = dict(zip((d for d in sample.levels if d.slope), variables, strict=True))
        return self._sample(arranged, sample.design, columns, left, by_slope)

    def release(self) -> None:
        self.workspace.release()

    def row_labels(self, sample: Sample, dimension: Dimension) -> pd.DataFrame:
        self.keys(sample, dimension)  # It refuses rows of the sample that have no label.
        rows = np.concatenate(sample.blocks.gather(lambda block: block.positions))
        return pd.DataFrame(self._labels_of(dimension, rows))

    def keys(self, sample: Sample, dimension: Dimension) -> Blocks[Ints]:
        codes = self.workspace.codes([dimension], self.inputs.identifier_scope)[0].codes
        keys = sample.blocks.map(lambda block: codes.take(block.positions).astype(np.int64))
        if count := keys.sum(lambda own: np.count_nonzero(own < 0)):
            raise missing_labels(dimension, int(count))
        return keys

    def labels(self, sample: Sample, dimension: Dimension) -> pd.DataFrame:
        blocks = sample.blocks.gather(itself)
        if dimension == sample.primary_fe:
            rows = np.concatenate([block.positions[block.starts[:-1]] for block in blocks])
        else:
            at, stretch = list(sample.other_fe).index(dimension), sample.other_fe[dimension]
            rows = np.empty(stretch.stop, np.uint32)
            for block in blocks:
                rows[block.codes[:, at]] = block.positions
            rows = rows[stretch]
        return pd.DataFrame(self._labels_of(dimension, rows))

    def time_order(self, sample: Sample, time: Dimension) -> Ints:
        """The rank of each row's period, block after block."""
        keys = np.concatenate(self.keys(sample, time).gather(itself))
        _, firsts, periods = np.unique(keys, return_index=True, return_inverse=True)
        rows = np.concatenate(sample.blocks.gather(lambda block: block.positions))[firsts]
        columns = [_time_keys(name, own) for name, own in self._labels_of(time, rows).items()]
        return np.argsort(in_order(list(zip(*columns, strict=True))))[periods]

    def by_position(self, sample: Sample, rows: Blocks[np.ndarray], absent: Any) -> np.ndarray:
        out = np.full(len(self.workspace.frame), absent)
        sample.blocks.gather(lambda block, own: out.put(block.positions, own), rows)
        return out

    def _sample(
        self, arranged: _Arrangement, design: Design, columns: Writer | sparse.csr_array,
        rows: Rows, variables: dict[Dimension, Any],
    ) -> Sample:  # fmt: skip
        levels, width, first = arranged.levels, len(design.columns), int(arranged.kept.argmax())
        origin, shared = None, arranged.shared
        if not primary_of(levels) and callable(columns):
            origin = common_origin(design, columns, first)
        elif not primary_of(levels):
            origin = origins_of(columns, np.array([0, arranged.kept.sum()])).toarray()[0]
            origin[: 1 if design.intercept else width] = 0
        vectors = rows.outcome, rows.weights, origin, [variables[d] for d in levels if d.slope]
        if callable(columns):
            blocks = LocalBlocks(arranged.layout.load(columns, width, *vectors))
        else:  # Its blocks are its own, and so is their set-up.
            others, shared = sum(list(levels.values())[1:]), Shared()
            blocks = LocalBlocks(arranged.layout.load_sparse(columns, others, *vectors))
        totals = blocks.sum(block_totals, self.inputs.counts_copies)
        dropped = count_drops(rows.dropped, arranged.dropped)
        return Sample(
            self, self.inputs, design, blocks, levels, dropped, totals, origin, shared, rows.gaps
        )

    def _labels_of(self, dimension: Dimension, rows: np.ndarray) -> dict[str, pd.Series]:
        identifiers = self.workspace.identifiers(dimension.columns, self.inputs.identifier_scope)
        pairs = zip(dimension.columns, identifiers, strict=True)
        return {str(name): identifier.take(rows) for name, identifier in pairs}

    def _design(self, rows: Rows, kept: Mask) -> Design:
        levels = levels_present(rows.values, kept)
        for (factor, at), own in levels.items():
            is_one_a_row = len(own) > _MOST_STEPS and 2 * len(own) > np.count_nonzero(kept)
            if is_one_a_row and looks_continuous(own):
                raise continuous_as_categories(factor.subject(at), own)
        return build_design(self.inputs.model, rows.values, levels, self.inputs.offset_factor)

    def _arranged(
        self, status: Status, coded: list[Coded], among: Sequence[Dimension], before: dict[str, int]
    ) -> _Arrangement:
        """The arrangement of an earlier model with the same rows, or else a new one."""
        dimensions, known = self.inputs.model.dimensions, self.workspace.arrangements
        key = dimensions, tuple(among)
        if key not in known or not np.array_equal(known[key].given, status):
            known.pop(key, None)  # Freed before another is made.
            by_dimension = dict(zip(dimensions, coded, strict=True))
            known[key] = _arrangement(status, by_dimension, among, before)
        return known[key]


def _arrangement(
    status: Status,
    coded: dict[Dimension, Coded],
    among: Sequence[Dimension],
    before: dict[str, int],
) -> _Arrangement:
    """Prune the rows and lay them out in blocks. `before` counts the rows dropped earlier."""
    effects = {dimension: own for dimension, own in coded.items() if not dimension.slope}
    left, counts, dropped = prune(status, list(effects.values()))
    if not left.any():
        raise nothing_left(count_drops(before, dropped))
    kept = left > 0
    sizes = {
        d: np.bincount(own.codes[kept]).astype(np.int32) for d, own in coded.items() if d.slope
    }
    sizes |= dict(zip(effects, counts, strict=True))
    levels, layout = arrange_levels(kept, coded, sizes, among)
    return _Arrangement(status, kept, dropped, levels, layout)


def _time_keys(name: str, column: pd.Series) -> list[Any]:
    """Values that sort as time does, or by the declared order if the labels are not times."""
    labels = column.tolist()
    distinct = list(dict.fromkeys(labels))
    is_declared = isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.ordered
    if is_declared and len(time_orders(distinct)) != 1:
        return column.cat.codes.tolist()
    keys = dict(zip(distinct, time_keys(name, distinct), strict=True))
    return [keys[label] for label in labels]


# A column, and the value of it that chose a subsample.
Split = tuple[str, Any]


class Subsample(NamedTuple):
    split: Split | None  # None if the data is not split.
    rows: Mask | None  # None for all of them.


def subsamples(frame: Frame, column: str | None, with_whole: bool, models: int) -> list[Subsample]:
    """The rows with each value of `column`, after the whole sample if that is asked for too.

    `models` is the number of formulas that each will be fitted with.
    """
    if column is None:
        return [Subsample(None, None)]
    codes, distinct = factorise(frame.column(column))
    check_model_count((len(distinct) + with_whole) * models)
    if not len(distinct):
        raise InputError(f"The split column {column!r} has no values.")
    if missing := np.count_nonzero(codes < 0):
        fate = "only in the whole sample" if with_whole else "in no model"
        warn(f"The split column {column!r} is missing in {counted(missing, 'row')}, {fate}.")
    values = distinct.tolist()
    names = values
    if column in frame.value_labels:
        names = level_texts(values, frame.value_labels[column])
    parts = [Subsample((column, names[code]), codes == code) for code in in_order(values)]
    if not with_whole:
        return parts
    whole = "(all)" if "all" in map(level_text, names) else "all"
    return [Subsample((column, whole), None), *parts]
