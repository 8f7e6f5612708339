"""`Effects`, the one type that knows how the fixed effects are laid out, and their projection."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from hdfe_iols._data.block import Block
from hdfe_iols._data.rows import SINGLETON
from hdfe_iols._data.sample import Sample, other_fe_slices, primary_of
from hdfe_iols._data.slopes import Slopes, standardised
from hdfe_iols._effects import graph, passes
from hdfe_iols._effects.cluster_solver import design_rank
from hdfe_iols._effects.factors import is_cheap
from hdfe_iols._effects.gradients import Solver, largest_mean, not_removed
from hdfe_iols._effects.inverse import Rows
from hdfe_iols._effects.passes import (
    NONE,
    RowWeights,
    Sweep,
    WeightedDesign,
    residuals,
    sweep,
    weigh_design,
)
from hdfe_iols._effects.slopes import with_free_slopes, without_own_slopes
from hdfe_iols._effects.sparse import dense_product, symmetric
from hdfe_iols._formula import Dimension
from hdfe_iols._runtime.arrays import Codes, Floats, Indices, Ints, Mask
from hdfe_iols._runtime.blocks import Blocks, Largest
from hdfe_iols._runtime.lanes import NARROW, in_lanes

# Residuals enter estimates and errors directly, so they are solved well past the fit's tolerance.
RESIDUAL_TOL = 1e-10
# A solve tracks its residual by a recurrence, which drifts; each round restarts from the true one.
_MOST_ROUNDS = 6
# What is left after so many rounds is rounding, which the floors can understate by this factor.
_STRICT_ROUNDS, _UNDERSTATED = 4, 100
# The columns for which `is_cheap` reckons the cost of a sweep.
_COLUMNS_IN_A_SWEEP = 8
# The relative error of a sum of a few hundred terms.
_ROUNDING = 1e-13


@dataclass(frozen=True)
class Projection:
    """Columns regressed on the fixed effects.

    Attributes
    ----------
    weighted
        The rows and their weights.
    fe_coef
        (levels × columns) Γ.
    before, after
        The sums of the residuals at the starting coefficients, and at Γ.
    """

    weighted: WeightedDesign
    fe_coef: Floats
    before: Sweep
    after: Sweep


class Place(NamedTuple):
    """A dimension's column in a block's codes, and the code of its first level."""

    column: int
    first: int


class Effects:
    """The fixed effects of one set of rows.

    The primary dimension has one effect for each group of a block. The parameters of the other
    dimensions are stacked in one vector, and D (rows × `size`) is their design. A varying slope is
    a dimension like the others, except that its entries of D are not 1.

    The static methods work on one block, and so may be used inside a pass. An instance stays in
    the calling process: send a block only `size`, `level_count` or `place(dimension)`.

    The methods from `weigh` on regress columns on the effects, under any weights. They raise
    ConvergenceError if they cannot reach the accuracy asked for.

    Attributes
    ----------
    blocks
        The rows.
    levels
        The number of levels of each dimension, the primary one first.
    others
        The dimensions other than the primary one, each with its part of the stacked vector.
    size
        The length of the stacked vector.
    slopes
        The varying slopes, in sets that share their levels.
    """

    def __init__(
        self, blocks: Blocks[Block], levels: Mapping[Dimension, int], rows: int, groups: int,
        slopes: tuple[Slopes, ...] = (),
    ) -> None:  # fmt: skip
        self.blocks, self.levels, self.others = blocks, dict(levels), other_fe_slices(levels)
        self._rows, self._groups, self.slopes = rows, groups, slopes
        self._parts = [part for dimension, part in self.others.items() if not dimension.slope]
        self.size = sum(levels[dimension] for dimension in self.others)
        sizes = tuple(part.stop - part.start for part in self._parts)
        terms = [(own, self.others.get(Dimension(own.dimensions[0].columns))) for own in slopes]
        is_small = is_cheap(self.size, rows, groups)
        self._own = terms.pop()[0] if slopes and slopes[-1].is_own and not is_small else None
        self._reduced: tuple[Any, Any] = None, None  # Blocks, and the same without those slopes.
        self._solver = Solver(sizes, rows, is_small, terms)
        self._keys: Callable[[Dimension], Blocks[Ints]] | None = None

    @classmethod
    def of(cls, sample: Sample) -> Effects:
        """A sample's effects. This is cheap: models on the same rows share the solver's set-up."""
        totals = sample.totals
        effects = cls(sample.blocks, sample.levels, totals.rows, totals.groups, sample.slopes)
        if sample.is_sparse:  # Sweeps cost more with every column, and a factor does not.
            work = totals.rows * len(sample.design.columns) // _COLUMNS_IN_A_SWEEP
            effects._solver.is_small |= is_cheap(effects.size, work, totals.groups)
        effects._keys = partial(sample.backend.keys, sample)
        effects._solver = sample.shared.get(Solver, lambda: effects._solver)
        return effects

    @property
    def primary(self) -> Dimension | None:
        return primary_of(self.levels)

    @property
    def level_count(self) -> int:
        """The number of levels of the other dimensions together."""
        return sum(self.levels[dimension] for dimension in self.others)

    @property
    def reach(self) -> float:
        """The most that a row of D changes if no parameter changes by more than 1."""
        return len(self._parts) + sum(own.reach for own in self.slopes)

    @property
    def is_small(self) -> bool:
        """Whether the levels are so few that S is factorised, and a solve takes no sweeps."""
        return self._solver.is_small

    def place(self, dimension: Dimension) -> Place:
        """Where to find one of the other dimensions in a block, for `row_levels`."""
        return Place(list(self.others).index(dimension), self.others[dimension].start)

    def split(self, stacked: Floats) -> dict[Dimension, Floats]:
        """Each other dimension's part of `stacked` (size, or size × columns), as a view."""
        return {dimension: stacked[part] for dimension, part in self.others.items()}

    def constant(self) -> Floats:
        """(size) Parameters for which D gives 1 on every row; empty without other dimensions."""
        stacked = np.zeros(self.size)
        stacked[next(iter(self.others.values()), slice(0))] = 1
        return stacked

    @staticmethod
    def gather(block: Block, stacked: Floats) -> Floats:
        """D·stacked: (rows) from (size), or (rows × columns) from (size × columns)."""
        return passes.gather(block, stacked)

    @staticmethod
    def scatter(block: Block, rows: Floats, size: int) -> Floats:
        """D'·rows: (size) from (rows), or (size × columns) from (rows × columns)."""
        return passes.scatter(block, rows, size)

    @staticmethod
    def level_sums(block: Block, rows: Floats, level_count: int) -> Floats:
        """The plain sum of `rows` in each level of the other dimensions, shaped as `scatter`."""
        return passes.scatter(block, rows, level_count, False)

    @staticmethod
    def level_values(block: Block, by_level: Floats) -> Floats:
        """For each row, the sum of `by_level` over its levels: the transpose of `level_sums`."""
        return passes.gather(block, by_level, False)

    @staticmethod
    def row_levels(block: Block, place: Place) -> Indices:
        """(rows) Each row's level in one dimension, numbered from 0, to group the rows by."""
        return block.codes[:, place.column] - np.uint32(place.first)

    @staticmethod
    def levels_at(block: Block, rows: Mask) -> Indices:
        """The distinct levels that these rows have in the first of the other dimensions."""
        return np.unique(block.codes[rows, 0])

    @staticmethod
    def without_others(block: Block) -> Block:
        """The block with its groups, but with no other dimension."""
        none = np.empty((len(block), 0))
        return replace(block, codes=none.astype(np.uint32), variables=none, loadings=none)

    def with_loadings(self, counts_copies: bool = False) -> tuple[Effects, Blocks[Mask]]:
        """The effects with their varying slopes ready, and the rows that those fit exactly."""
        blocks, exact = self.blocks, self.blocks.map(_no_rows)
        found: list[Slopes] = []
        sloped = [dimension for dimension in self.others if dimension.slope]
        for _, alike in groupby(sloped, lambda dimension: dimension.columns):
            first, *more = alike
            keys = blocks.map(_level_keys, self.place(first))
            candidates = self.primary, Dimension(first.columns), *self.others
            hosts = (d for d in candidates if d in self.levels and not d.slope)
            host = next((d for d in hosts if self.is_nested(d, first, keys)), None)
            slopes = Slopes(
                (first, *more), sloped.index(first), self.others[first].start, self.levels[first],
                host, bool(host and host == self.primary) and self.levels[first] == self._groups,
            )  # fmt: skip
            blocks, slopes, rows = standardised(blocks, slopes, counts_copies)
            found, exact = [*found, slopes], exact.map(np.logical_or, rows)
        return Effects(blocks, self.levels, self._rows, self._groups, tuple(found)), exact

    def in_own_units(
        self, stacked: Floats, groups: Blocks[Floats]
    ) -> tuple[Floats, Blocks[Floats]]:
        """The same index, with slopes on the variables themselves. `groups` has their effects."""
        stacked = stacked.copy()
        for slopes in self.slopes:
            constants, *own = np.einsum("al,lab->bl", slopes.part(stacked), slopes.basis)
            slopes.part(stacked)[:] = own
            by_row = self.blocks.map(_by_level, constants, slopes)
            if slopes.host is not None and slopes.host == self.primary:
                groups = self.blocks.map(_plus_first_rows, groups, by_row)
            elif slopes.host is not None:
                part = self.others[slopes.host]
                total, rows = self.blocks.sum(_sums_and_counts, by_row, self.size)[part].T
                stacked[part] += total / rows
        return stacked, groups

    def slope_count(self, is_exact: bool) -> int:
        """The identified varying slopes; if `is_exact`, less those that other effects span."""
        if not is_exact or not self.slopes:
            return sum(int(own.is_identified.sum()) for own in self.slopes)
        rows = self.blocks.gather(_unweighted_rows, self.primary is not None)
        whole = design_rank(rows, self.size) + self._groups * (self.primary is not None)
        return whole - self.rank([dimension for dimension in self.levels if not dimension.slope])

    def restricted(self, dimensions: Sequence[Dimension]) -> Effects:
        """The primary dimension and, of the others, only `dimensions`. It has blocks of its own."""
        kept = [dimension for dimension in self.others if dimension in dimensions]
        if len(kept) == len(self.others):
            return self
        levels = {d: count for d, count in self.levels.items() if d == self.primary or d in kept}
        columns = [self.place(dimension).column for dimension in kept]
        shifts = [self.others[d].start - part.start for d, part in other_fe_slices(levels).items()]
        blocks = self.blocks.map(_with_codes, columns, np.array(shifts, np.uint32))
        part = Effects(blocks, levels, self._rows, self._groups)
        part._keys = self._keys
        return part

    def rank(self, dimensions: Sequence[Dimension]) -> int:
        """The number of parameters that these fixed effects have, less the redundant ones."""
        if len(dimensions) < 2:
            return sum(self.levels[dimension] for dimension in dimensions)
        columns = [self.place(d).column for d in dimensions if d != self.primary]
        return graph.rank(self.blocks, columns, self.primary in dimensions)

    def is_nested(
        self, dimension: Dimension, cluster: Dimension, keys: Blocks[Ints] | None = None
    ) -> bool:
        """Whether each level of `dimension` lies within one cluster, whose `keys` may be given."""
        # Names and counts of levels answer most cases without a pass over the rows.
        if set(cluster.columns) <= set(dimension.columns):
            return True
        is_primary = self.primary is not None and cluster.same_as(self.primary)
        if is_primary and self.levels[dimension] < self._groups:
            return False
        if keys is None and cluster in self.others:
            place = self.place(cluster)
            column = None if dimension == self.primary else self.place(dimension).column
            is_coarser = self.levels[dimension] < self.levels[cluster]
            if is_coarser or self.blocks.sum(graph.splits_at_once, column, place.column):
                return False
            keys = self.blocks.map(_level_keys, place)
        elif keys is None:
            assert self._keys is not None, "Only the effects of a sample can look up clusters."
            keys = self._keys(cluster)
        if dimension == self.primary:
            return all(self.blocks.gather(graph.splits_no_group, keys))
        return graph.splits_no_level(self.blocks, keys, self.place(dimension).column, self.size)

    def nested(self, cluster: Dimension, keys: Blocks[Ints] | None = None) -> list[Dimension]:
        """The dimensions that are nested in the clusters."""
        return [dimension for dimension in self.levels if self.is_nested(dimension, cluster, keys)]

    def components(self) -> Codes:
        """(level_count) The first level of each level's connected component."""
        return graph.components(self.blocks, self._parts)

    def crossings(self) -> graph.Crossings:
        """The rows with y = 0 that leave a component of the positive rows, or their values of x."""
        found = graph.crossings(self.blocks, self._parts)
        if found.effects is not None:
            padding = 0, self.size - len(found.effects)
            found = replace(found, effects=np.pad(found.effects, padding))
        for slopes in self.slopes:
            found = with_free_slopes(found, self.blocks, slopes)
        return found

    def normalised(
        self, groups: Floats, stacked: Floats, orders: Mapping[Dimension, Ints]
    ) -> dict[Dimension, Floats]:
        """Each dimension's effects, shifted so that they are unique. No row's sum changes.

        `groups` holds the primary dimension's effects, and `orders` ranks each dimension's levels.
        In each connected component that a dimension forms with the primary one, its first level
        becomes 0, and the primary dimension takes up the difference. A varying slope stays as it
        is, or is NaN if its level does not identify it.
        """
        effects = self.split(stacked.copy())
        for slopes in self.slopes:
            for dimension, is_known in zip(slopes.dimensions, slopes.is_identified.T, strict=True):
                effects[dimension][~is_known] = np.nan
        if self.primary is None:
            return effects
        effects = {self.primary: groups.copy()} | effects
        first_rows = np.concatenate(self.blocks.gather(_first_codes))
        components = graph.pair_components(self.blocks, self._parts, positives_only=False)
        for column, (dimension, part) in enumerate(zip(self.others, self._parts, strict=False)):
            order, roots = orders[dimension] + part.start, components[column]
            found, firsts = np.unique(roots[order], return_index=True)
            shifts = np.zeros(len(roots))
            shifts[found] = stacked[order[firsts]]
            effects[dimension] -= shifts[roots[part]]
            effects[self.primary] += shifts[roots[first_rows[:, column]]]
        return effects

    def weigh(self, weigh: Callable[..., RowWeights], *arguments: Any) -> WeightedDesign:
        """The rows under the weights `weigh(block, *arguments)`, ready to be projected."""
        return weigh_design(self.blocks, self.size, weigh, *arguments)

    def residualise(
        self, weighted: WeightedDesign, columns: int, tol: float, start: Floats | None = None
    ) -> Blocks[Floats]:
        """For each block, the residuals W(V − DΓ). The arguments are those of `coefficients`."""
        fe_coef = self.coefficients(weighted, columns, tol, start).fe_coef
        return weighted.blocks.map(residuals, weighted.weights, fe_coef, columns)

    def write_residuals(self, weighted: WeightedDesign, tol: float, out: Floats) -> None:
        """Put W(V − DΓ) into `out`, in the input's order, by the sweep that checks Γ."""
        columns = out.shape[1]
        zero = np.zeros((self.size, columns))
        swept = sweep(weighted, zero, columns, None if self.size else out)
        start = Projection(weighted, zero, swept, swept)
        if self.size and self.refine(start, columns, tol, out).after is swept:
            sweep(weighted, zero, columns, out)

    def coefficients(
        self,
        weighted: WeightedDesign,
        columns: int,
        tol: float | Floats,
        start: Floats | None = None,
    ) -> Projection:
        """Regress the first `columns` of V on the fixed effects.

        At the end, no level's mean residual exceeds `tol` times the column's spread. `start`
        (size × at least `columns`) is a first Γ, whose further columns are those of `sweep`.
        """
        fe_coef = np.zeros((self.size, columns)) if start is None else start
        swept = sweep(weighted, fe_coef, columns)
        return self.refine(Projection(weighted, fe_coef, swept, swept), columns, tol)

    def estimate(
        self, weighted: WeightedDesign, columns: int, tol: float, enough: int | None
    ) -> Projection:
        """A rough `coefficients`, for `columns` and the extra one, in at most `enough` sweeps.

        The sums after the solve are updated and not recomputed, which saves a sweep. So T'HT is
        accurate only relative to the columns' original size, and the peak is a guess.
        """
        fe_coef = np.zeros((self.size, columns + 1))
        swept = sweep(weighted, fe_coef, columns)
        floors = rounding_floors(swept, fe_coef)
        goals = np.maximum(tol * column_spreads(weighted, swept), floors)
        fe_coef, left = self.solve(weighted, swept.levels, goals / 2, floors / 4, enough)
        peak = Largest(np.maximum(swept.peak.value, largest_mean(fe_coef, np.ones(self.size))))
        after = Sweep(left, gram_after(swept, fe_coef, left), peak, swept.removed)
        return Projection(weighted, fe_coef, swept, after)

    def confirm(self, projection: Projection, columns: int, tol: float) -> Projection:
        """Recompute the sums of a rough `estimate`, and finish it to `tol`."""
        after = sweep(projection.weighted, projection.fe_coef, columns)
        return self.refine(replace(projection, after=after), columns, tol)

    def refine(
        self, projection: Projection, columns: int, tol: float | Floats, out: Floats | None = None
    ) -> Projection:
        """Continue a projection until it meets `tol`, or only rounding is left. See `sweep`."""
        weighted, fe_coef = projection.weighted, projection.fe_coef
        before, after = projection.before, projection.after
        spreads = column_spreads(weighted, before)
        for done in range(_MOST_ROUNDS + 1):
            floors = rounding_floors(after, fe_coef)
            goals = np.maximum(tol * spreads, floors)
            excess = (largest_mean(after.levels, weighted.level_weight) / goals).max(initial=0)
            if excess <= (1 if done < _STRICT_ROUNDS else _UNDERSTATED):
                return Projection(weighted, fe_coef, before, after)
            fe_coef = fe_coef + self.solve(weighted, after.levels, goals / 2, floors / 4)[0]
            after = sweep(weighted, fe_coef, columns, out)
        raise not_removed(excess * np.min(tol))

    def solve(
        self,
        weighted: WeightedDesign,
        rhs: Floats,
        goals: Floats,
        floors: Floats,
        enough: int | None = None,
    ) -> tuple[Floats, Floats]:
        """x and b − Sx for each column b of `rhs` (size × columns).

        The `largest_mean` of each column of b − Sx comes within its entry of `goals`, and may go on
        down to its entry of `floors`. The solve stops early after `enough` sweeps, if given.
        """
        if rhs.shape != (self.size, len(goals)) or len(floors) != len(goals):
            raise ValueError(f"rhs has shape {rhs.shape}, not ({self.size}, {len(goals)}).")
        if not rhs.size:
            return np.zeros(rhs.shape), rhs
        if self._own is None:
            return self._solver.solve(weighted, rhs, goals, floors, enough)
        if (largest_mean(rhs, weighted.level_weight) <= goals).all():
            return np.zeros(rhs.shape), rhs

        # Eliminate the groups' own slopes, solve for the other effects, and substitute back.
        def left_by(x: Floats) -> Floats:
            return wide - weighted.blocks.sum(passes.times_schur, weighted.weights, x)

        others, wide, columns = slice(self._own.first), in_lanes(rhs, NARROW), slice(rhs.shape[1])
        if self._reduced[0] is not weighted.blocks:
            count = len(self._own.dimensions)
            self._reduced = weighted.blocks, weighted.blocks.map(_without_last, count)
        reduced, solve_own = without_own_slopes(weighted, self._reduced[1], self._own)
        x, unsolved = solve_own(wide), np.zeros(rhs.shape)
        if self._own.first:
            x[others, columns], unsolved[others] = self._solver.solve(
                reduced, left_by(x)[others, columns], goals, floors, enough
            )
            x[self._own.first :] = 0
            x += solve_own(left_by(x))
        return x[:, columns], unsolved


def column_spreads(weighted: WeightedDesign, sums: Sweep) -> Floats:
    """The root mean square of each column of T."""
    return np.sqrt(sums.gram.diagonal() / weighted.total_weight)


def gram_after(sums: Sweep, change: Floats, unsolved: Floats) -> Floats:
    """T'HT once Γ has moved by `change`, which leaves the levels' sums `unsolved`."""
    gram = dense_product(-sums.levels.T, change, sums.gram)
    if unsolved.any():
        gram -= change.T @ unsolved
    return symmetric(gram)


def rounding_floors(sums: Sweep, fe_coef: Floats) -> Floats:
    """The mean residual that rounding alone can leave in each column."""
    size = sums.removed.value + largest_mean(fe_coef, np.ones(len(fe_coef)))
    return _ROUNDING * size + 1e-300


def own_weights(block: Block, is_centred: bool, extra: Floats = NONE) -> RowWeights:
    """The user's weights, for sums and, if `is_centred`, for group means."""
    return RowWeights(block.weights, block.weights if is_centred else NONE, extra)


def with_slopes(sample: Sample, among: Sequence[Dimension]) -> Sample:
    """The sample with its varying slopes ready, less the rows that they fit exactly."""
    while not sample.slopes and any(dimension.slope for dimension in sample.levels):
        given = Effects(sample.blocks, sample.levels, sample.totals.rows, sample.totals.groups)
        effects, exact = given.with_loadings(sample.inputs.counts_copies)
        if not exact.sum(np.count_nonzero):
            return replace(sample, blocks=effects.blocks, slopes=effects.slopes)
        sample = sample.without(exact, SINGLETON, among)
    return sample


def project_design(sample: Sample) -> Projection:
    """All columns of a sample regressed on all its dimensions, under the user's weights."""
    effects = Effects.of(sample)
    weighted = effects.weigh(own_weights, bool(sample.primary_fe))
    return effects.coefficients(weighted, len(sample.design.columns), RESIDUAL_TOL)


def remove_from(
    sample: Sample, dimensions: Sequence[Dimension], vector: Blocks[Floats]
) -> Blocks[Floats]:
    """The vector's residual on the primary dimension and on `dimensions`."""
    effects = Effects.of(sample).restricted(dimensions)
    weighted = effects.weigh(own_weights, True, vector)
    return effects.residualise(weighted, 0, RESIDUAL_TOL, np.zeros((effects.size, 1))).map(np.ravel)


def _first_codes(block: Block) -> Indices:
    return block.codes[block.starts[:-1]]


def _without_last(block: Block, slopes: int) -> Block:
    codes, loadings = block.codes[:, :-slopes].copy(), block.loadings[:, :-slopes].copy()
    return replace(block, codes=codes, loadings=loadings)


def _no_rows(block: Block) -> Mask:
    return np.zeros(len(block), bool)


def _level_keys(block: Block, place: Place) -> Ints:
    return Effects.row_levels(block, place).astype(np.int64)


def _by_level(block: Block, values: Floats, slopes: Slopes) -> Floats:
    return values.take(slopes.row_levels(block))


def _plus_first_rows(block: Block, groups: Floats, rows: Floats) -> Floats:
    return groups + rows[block.starts[:-1]]


def _sums_and_counts(block: Block, rows: Floats, size: int) -> Floats:
    return Effects.level_sums(block, np.column_stack([rows, np.ones(len(rows))]), size)


def _unweighted_rows(block: Block, is_centred: bool) -> Rows:
    ones = np.ones(len(block))
    return Rows.of(block, RowWeights(ones, ones if is_centred else NONE), ones)


def _with_codes(block: Block, columns: list[int], shifts: Indices) -> Block:
    return replace(block, codes=np.ascontiguousarray(block.codes[:, columns] - shifts))
