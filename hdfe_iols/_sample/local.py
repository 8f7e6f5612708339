"""Samples from a frame in this process."""

from __future__ import annotations

import functools
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from hdfe_iols._errors import InputError
from hdfe_iols._formula import Dimension
from hdfe_iols._frame import Frame
from hdfe_iols._runtime.arrays import Ints, Mask
from hdfe_iols._runtime.blocks import Blocks, LocalBlocks, itself
from hdfe_iols._runtime.threads import in_parallel
from hdfe_iols._sample.design import Design, build_design, common_origin, fill, levels_present
from hdfe_iols._sample.identifiers import Coded, combine, encode, in_order
from hdfe_iols._sample.layout import Layout, arrange_levels
from hdfe_iols._sample.prune import Pruned, Status, prune, row_status
from hdfe_iols._sample.rows import ModelInputs, read_rows
from hdfe_iols._sample.sample import (
    Sample,
    Shared,
    block_totals,
    check_memory,
    count_drops,
    missing_labels,
    nothing_left,
)

_MOST_ROWS = 2**31 - 1


@dataclass(frozen=True)
class _Arrangement:
    given: Status
    pruned: Pruned
    levels: dict[Dimension, int]
    layout: Layout
    shared: Shared = field(default_factory=Shared)


class Workspace:
    """A frame, with the codes and layouts that the models of one call have in common."""

    def __init__(self, frame: Frame) -> None:
        if len(frame) > _MOST_ROWS:
            raise InputError(f"The data has over {_MOST_ROWS:,} rows. Pass a Dask data frame.")
        self.frame = frame
        self._columns: dict[str, Coded] = {}
        self.arrangements: dict[Any, _Arrangement] = {}

    def codes(self, dimensions: Sequence[Dimension]) -> list[Coded]:
        known = dict(self._columns)
        names = [name for dimension in dimensions for name in dimension.columns]
        new = [self.frame.column(name) for name in dict.fromkeys(names) if name not in known]
        run = in_parallel if len(self.frame) > 1 << 15 else map
        known |= dict(zip((str(column.name) for column in new), run(encode, new), strict=True))
        self._columns = known
        return list(run(combine, [[known[name] for name in d.columns] for d in dimensions]))

    def release(self) -> None:
        """Free what only loading needs; results keep the workspace for its frame."""
        self._columns, self.arrangements = {}, {}


@dataclass(frozen=True)
class MemoryBackend:
    """`subset` picks the rows to consider. `kept`, `dropped` and `design` continue a sample."""

    workspace: Workspace
    inputs: ModelInputs
    subset: Mask | None = None
    kept: Mask | None = None
    dropped: dict[str, int] | None = None
    design: Design | None = None

    @property
    def columns(self) -> Frame:
        return self.workspace.frame

    def load(self, among: Sequence[Dimension]) -> Sample:
        inputs, frame = self.inputs, self.workspace.frame
        dimensions = inputs.model.dimensions
        coded = self.workspace.codes(dimensions + inputs.labels)
        labelled = np.ones(len(frame), bool)
        for codes, _ in coded:
            labelled &= codes >= 0
        rows = read_rows(inputs, frame, labelled, self.subset)
        before = rows.dropped if self.dropped is None else self.dropped
        if not rows.usable.any():
            raise nothing_left(count_drops(before), rows.gaps)
        status = row_status(
            rows.usable if self.kept is None else self.kept,
            rows.outcome if inputs.is_exponential else None,
            rows.weights if inputs.counts_copies else None,
        )
        arranged = self._arranged(status, coded[: len(dimensions)], among, before)
        kept = arranged.pruned.status > 0
        design = self.design or build_design(
            inputs.model, rows.values, levels_present(rows.values, kept), inputs.offset_factor
        )
        width = len(design.columns)
        check_memory(int(np.count_nonzero(kept)), width, sum(list(arranged.levels.values())[1:]))
        slots = design.slots(rows.values)
        origin = None if dimensions else common_origin(design, slots, int(kept.argmax()))
        write = functools.partial(fill, design.columns, slots)
        blocks = LocalBlocks(arranged.layout.load(write, width, rows.outcome, rows.weights, origin))
        totals = blocks.sum(block_totals, inputs.counts_copies)
        dropped = count_drops(before, arranged.pruned.dropped)
        return Sample(
            self, inputs, design, blocks, arranged.levels, dropped, totals, origin, arranged.shared
        )

    def without(self, sample: Sample, rows: Blocks[Mask], reason: str) -> MemoryBackend:
        gone = self.by_position(sample, rows, False)
        dropped = count_drops(sample.dropped, {reason: int(gone.sum())})
        return replace(self, kept=self.mask(sample) & ~gone, dropped=dropped, design=sample.design)

    def keys(self, sample: Sample, dimension: Dimension) -> Blocks[Ints]:
        codes = self.workspace.codes([dimension])[0].codes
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
        columns = [self.workspace.frame.column(name).take(rows) for name in dimension.columns]
        return pd.DataFrame({column.name: column.reset_index(drop=True) for column in columns})

    def time_order(self, sample: Sample, time: Dimension) -> Ints:
        """The rank of each row's period, block after block."""
        keys = np.concatenate(self.keys(sample, time).gather(itself))
        _, firsts, periods = np.unique(keys, return_index=True, return_inverse=True)
        rows = np.concatenate(sample.blocks.gather(lambda block: block.positions))[firsts]
        columns = [_in_time_order(self.workspace.frame.column(n).take(rows)) for n in time.columns]
        return np.argsort(in_order(list(zip(*columns, strict=True))))[periods]

    def by_position(self, sample: Sample, rows: Blocks[np.ndarray], absent: Any) -> np.ndarray:
        out = np.full(len(self.workspace.frame), absent)
        sample.blocks.gather(lambda block, own: out.put(block.positions, own), rows)
        return out

    def mask(self, sample: Sample) -> Mask:
        return self.by_position(sample, sample.blocks.map(lambda block: np.array(True)), False)

    def _arranged(
        self, status: Status, coded: list[Coded], among: Sequence[Dimension], before: dict[str, int]
    ) -> _Arrangement:
        dimensions = self.inputs.model.dimensions
        key = dimensions, tuple(among)
        known = self.workspace.arrangements.get(key)
        if known is not None and np.array_equal(known.given, status):
            return known
        pruned = prune(status, coded)
        if not pruned.status.any():
            raise nothing_left(count_drops(before, pruned.dropped))
        sizes = dict(zip(dimensions, pruned.sizes, strict=True))
        codes = {dimension: own.codes for dimension, own in zip(dimensions, coded, strict=True)}
        levels, layout = arrange_levels(pruned.status, codes, sizes, among)
        arranged = _Arrangement(status, pruned, levels, layout)
        self.workspace.arrangements[key] = arranged
        return arranged


def _in_time_order(column: pd.Series) -> list[Any]:
    """Values that sort as time does. Text does not, unless it is numbers or starts with a year."""
    if isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.ordered:
        return column.cat.codes.tolist()
    labels = column.tolist()
    if not any(isinstance(label, str) for label in labels):
        return labels
    numbers = pd.to_numeric(pd.Series(labels), errors="coerce")
    if numbers.notna().all():
        return numbers.tolist()
    if all(re.fullmatch(r"\d{4}[-/ ]?[A-Za-z]?\d+([-/ :T]\d+)*", str(label)) for label in labels):
        return [[int(part) for part in re.findall(r"\d+", label)] for label in labels]
    raise InputError(
        f"The time {column.name!r} holds text such as {labels[0]!r}, whose order is not known. "
        "Convert it to numbers or dates."
    )
