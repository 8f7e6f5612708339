"""`Sample`, the rows that a model is fitted on, and `Backend`, which knows their source."""

from __future__ import annotations

from collections.abc import Callable, Container, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any, ClassVar, NamedTuple, Protocol, TypeVar

import numpy as np
import pandas as pd

from hdfe_iols._data.block import Block
from hdfe_iols._data.design import Design
from hdfe_iols._data.rows import ALL_ZERO, MISSING, SEPARATED, SINGLETON, ZERO_WEIGHT, ModelInputs
from hdfe_iols._data.slopes import Slopes
from hdfe_iols._data.sparse import SparseColumns
from hdfe_iols._errors import InputError, counted
from hdfe_iols._formula import Dimension
from hdfe_iols._runtime.arrays import Floats, Ints, Mask
from hdfe_iols._runtime.blocks import Blocks, Largest, LocalBlocks
from hdfe_iols._runtime.limits import available_bytes

Kept = TypeVar("Kept")


class Shared:
    """A cache of what later stages set up for a sample's rows, with one value of each type."""

    def __init__(self, *values: object) -> None:
        self._values = {type(value): value for value in values}

    def __getitem__(self, kind: type[Kept]) -> Kept:
        value = self._values[kind]
        assert isinstance(value, kind)
        return value

    def get(self, kind: type[Kept], make: Callable[[], Kept]) -> Kept:
        """The value of this type, made on first use."""
        if kind not in self._values:
            self._values[kind] = make()
        return self[kind]


class Totals(NamedTuple):
    """Sums over a sample.

    Attributes
    ----------
    rows, weight
        The number of rows, and the sum of their weights.
    copies, zeros
        The rows, and those with y = 0, each counted as often as its frequency weight says.
    groups
        The number of groups of the primary dimension, or of runs of rows if there is none.
    magnitudes
        (width) The largest absolute value of each column.
    """

    rows: int
    weight: float
    copies: float
    zeros: float
    groups: int
    magnitudes: Largest


@dataclass(frozen=True)
class Sample:
    """The rows that a model is fitted on, as float64 values and integer codes.

    Attributes
    ----------
    backend, inputs, design
        Where the rows came from, what the model reads of them, and the columns made from that.
    blocks
        The rows, sorted by the primary dimension.
    levels
        The number of levels of each dimension, the primary one first. The effects of the others
        are stacked in one vector, in this order.
    dropped
        The number of the input's rows left out, by reason.
    totals
        Sums over the rows.
    origin
        (width) What was subtracted from every row of the columns; None with fixed effects.
    shared
        Set-up that lasts as long as the rows stay the same.
    gaps
        The number of missing values in each column that has any.
    basis
        (width × width) If the blocks hold better-conditioned columns than the design's, they are
        the design's times this. The totals' magnitudes stay those of the design's.
    slopes
        The varying slopes, once the check of the sample has given the blocks their loadings.
    """

    backend: Backend
    inputs: ModelInputs
    design: Design
    blocks: Blocks[Block]
    levels: dict[Dimension, int]
    dropped: dict[str, int]
    totals: Totals
    origin: Floats | None
    shared: Shared
    gaps: dict[str, int] = field(default_factory=dict)
    basis: Floats | None = None
    slopes: tuple[Slopes, ...] = ()

    @property
    def primary_fe(self) -> Dimension | None:
        """The dimension that is removed exactly in each pass: the largest, or a short one."""
        return primary_of(self.levels)

    @property
    def other_fe(self) -> dict[Dimension, slice]:
        """The other dimensions, each with its part of the stacked effects."""
        return other_fe_slices(self.levels)

    def on_design(self, coefficients: Floats) -> Floats:
        """From coefficients on the blocks' columns (width, or width × any) to the design's."""
        return coefficients if self.basis is None else self.basis @ coefficients

    @property
    def has_zeros(self) -> bool:
        """Whether the mean is exponential and some y is 0, which separation requires."""
        return self.inputs.is_exponential and self.totals.zeros > 0

    @property
    def nobs(self) -> int:
        return round(self.totals.copies)

    @property
    def in_memory(self) -> bool:
        """Whether the blocks are in this process, and not on Dask workers."""
        return self.backend.in_memory

    @property
    def is_sparse(self) -> bool:
        return are_sparse(self.blocks)

    def without(self, rows: Blocks[Mask], reason: str, among: Sequence[Dimension]) -> Sample:
        """The sample less `rows`, which are counted as dropped for `reason`.

        What is left is pruned again, and its levels are renumbered. Its primary dimension is the
        largest of `among`. The design and the basis stay the same. It is built from these blocks
        alone and shares no rows with them, so let go of this sample to free their memory.
        """
        dropped = count_drops(self.dropped, {reason: int(rows.sum(np.count_nonzero))})
        left = self.backend.rebuilt(replace(self, dropped=dropped), rows, among)
        if self.basis is None:
            return left
        totals = left.totals._replace(magnitudes=self.totals.magnitudes)
        return replace(left, basis=self.basis, totals=totals)


class Backend(Protocol):
    """The source of a sample: a frame in this process, or one on Dask workers."""

    in_memory: ClassVar[bool]

    @property
    def inputs(self) -> ModelInputs: ...

    @property
    def columns(self) -> Container[str]: ...

    def by_position(self, sample: Sample, rows: Blocks[np.ndarray], absent: Any) -> Any:
        """`rows` in the order of the input, with `absent` for those that were dropped."""

    def load(self, among: Sequence[Dimension]) -> Sample:
        """The pruned sample, in blocks of the dimension in `among` with the most levels."""

    def rebuilt(self, sample: Sample, rows: Blocks[Mask], among: Sequence[Dimension]) -> Sample:
        """A new sample from the blocks of `sample`, less `rows`. See `Sample.without`."""

    def row_labels(self, sample: Sample, dimension: Dimension) -> pd.DataFrame:
        """Each row's values in the dimension's columns, block after block. Refused on Dask."""

    def time_order(self, sample: Sample, time: Dimension) -> Ints:
        """The rank in time of each row's period, block after block. Refused on Dask."""

    def release(self) -> None:
        """Free what only fitting needs."""

    def keys(self, sample: Sample, dimension: Dimension) -> Blocks[Ints]:
        """For each row, a key that is equal where the labels are."""

    def labels(self, sample: Sample, dimension: Dimension) -> pd.DataFrame:
        """The label of each level of a dimension of the sample, in the order of its effects."""


def order_dimensions(
    levels: Mapping[Dimension, int], among: Sequence[Dimension]
) -> dict[Dimension, int]:
    """The largest of `among`, then the rest by size and name, and slopes from small to large."""
    ranks = {d: count if d.slope else -count for d, count in levels.items()}
    ranked = sorted(levels, key=lambda d: (ranks[d], sorted(d.columns), repr(d)))
    first = [dimension for dimension in ranked if dimension in among and not dimension.slope][:1]
    return {dimension: levels[dimension] for dimension in first + ranked}


def primary_of(levels: Mapping[Dimension, int]) -> Dimension | None:
    """The first dimension, unless there are only varying slopes."""
    return next((dimension for dimension in levels if not dimension.slope), None)


def other_fe_slices(levels: Mapping[Dimension, int]) -> dict[Dimension, slice]:
    """For each dimension but the primary one, its part of the stacked effects."""
    others = list(levels)[primary_of(levels) is not None :]
    edges = pairwise(np.cumsum([0, *map(levels.get, others)]).tolist())
    return {d: slice(*edge) for d, edge in zip(others, edges, strict=True)}


def are_sparse(blocks: Blocks[Block]) -> bool:
    """Whether the columns are held as codes, which on Dask they never are."""
    return isinstance(blocks, LocalBlocks) and isinstance(blocks.items[0].values, SparseColumns)


def block_totals(block: Block, counts_copies: bool) -> Totals:
    weight = float(block.weights.sum())
    is_zero = block.outcome == 0
    copies = weight if counts_copies else len(block)
    zeros = block.weights @ is_zero if counts_copies else np.count_nonzero(is_zero)
    groups = len(block.origins)
    return Totals(len(block), weight, copies, float(zeros), groups, Largest(block.magnitudes))


def count_drops(*steps: Mapping[str, int]) -> dict[str, int]:
    """Add up counts of rows by reason, leaving out zeros."""
    reasons = dict.fromkeys(reason for step in steps for reason in step)
    totals = {reason: int(sum(step.get(reason, 0) for step in steps)) for reason in reasons}
    return {reason: count for reason, count in totals.items() if count}


def nothing_left(dropped: Mapping[str, int], gaps: Mapping[str, int] | None = None) -> InputError:
    """The error for a sample with no rows. `gaps` counts the missing values of each column."""
    causes = {
        MISSING: "with a missing value",
        ZERO_WEIGHT: "with a weight of zero",
        ALL_ZERO: "in levels whose outcome is always zero",
        SINGLETON: "as singletons, alone in their level (is a fixed effect a continuous column?)",
        SEPARATED: "as separated",
    }
    steps = [f"{counted(n, 'row')} {causes.get(reason, reason)}" for reason, n in dropped.items()]
    if not steps:
        return InputError("The data is empty: it has no rows.")
    message = f"No rows are left to fit. Dropped: {'; then '.join(steps)}."
    worst = sorted((gaps or {}).items(), key=lambda gap: -gap[1])[:5]
    if named := [f"{name!r} ({counted(count, 'row')})" for name, count in worst if count]:
        message += f" Most often missing: {', '.join(named)}. Fill in the gaps, or omit the column."
    return InputError(message)


def missing_labels(dimension: Dimension, count: int) -> InputError:
    return InputError(
        f"{dimension.name!r} is missing in {counted(count, 'row')} of the sample. Fill it in, or "
        "fit again with this covariance so that those rows are left out."
    )


def check_memory(
    inputs: ModelInputs, rows: int, columns: int, levels: int, entries: int | None
) -> None:
    """Refuse a design if it, its copies and the solver's tables would not fit.

    `entries` counts those of a row if the design is sparse. Each has a code, and a sum copies both.
    """
    by_row = 2 * columns if entries is None else 16 * entries
    needed = 8 * (rows * (by_row + 8) + 8 * (columns + levels) * (columns + 8))
    if needed > 1 << 28 and needed > (available := available_bytes()):
        # Dask refuses the first two, and holds every design dense.
        is_staggered = any(factor.staggered for factor in inputs.factors)
        needs_memory = is_staggered or inputs.lags is not None or entries is not None
        remedy = (
            "use fewer levels, cohorts or periods" if needs_memory else "pass a Dask data frame"
        )
        raise InputError(
            f"A design of {rows:,} rows and {columns:,} columns needs about "
            f"{needed / 1e9:,.1f} GB, and {available / 1e9:,.1f} GB are available. Absorb "
            f"categorical terms as fixed effects ('y ~ x | id'), or {remedy}."
        )
