"""The demeaner's three verbs: residualise, coefficients and solve.

The demeaner on a model's sample, under the sample's own weights.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hdfe_iols._data.block import Block
from hdfe_iols._data.sample import Sample
from hdfe_iols._effects.factors import ExactFactor, is_cheap
from hdfe_iols._effects.gradients import IterativeSolver, largest_mean, not_removed
from hdfe_iols._effects.passes import (
    NONE,
    RowWeights,
    Sweep,
    WeightedDesign,
    residuals,
    sweep,
    weigh_design,
)
from hdfe_iols._formula import Dimension
from hdfe_iols._runtime.arrays import Floats, Indices
from hdfe_iols._runtime.blocks import Blocks, Largest

# A solve tracks its residual by a recurrence, which drifts; each round restarts from the true one.
_MOST_ROUNDS = 6
# After so many rounds, what is left is rounding that the floors understate by up to this factor.
_STRICT_ROUNDS = 4
_UNDERSTATED = 100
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


class BlockDemeaner:
    """Least squares on the dummies of one set of rows, under any weights.

    `sizes` has the number of levels of each dimension but the primary one, and `size` is their sum.
    It keeps what it learns about the graph of levels for later solves. Every method raises
    ConvergenceError if it cannot reach the accuracy asked for.
    """

    def __init__(self, sizes: tuple[int, ...], rows: int, groups: int) -> None:
        self.size = sum(sizes)
        # Whether S is factorised exactly.
        self.is_small = is_cheap(self.size, rows, groups)
        self._factor: ExactFactor | None = None
        self._iterative = IterativeSolver(sizes, rows)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_factor": None}

    def residualise(
        self, weighted: WeightedDesign, columns: int, tol: float, start: Floats | None = None
    ) -> Blocks[Floats]:
        """For each block, the residuals W(V − DΓ). The arguments are those of `coefficients`."""
        fe_coef = self.coefficients(weighted, columns, tol, start).fe_coef
        return weighted.blocks.map(residuals, weighted.weights, fe_coef, columns)

    def coefficients(
        self,
        weighted: WeightedDesign,
        columns: int,
        tol: float | Floats,
        start: Floats | None = None,
    ) -> Projection:
        """Γ for the first `columns` of V, until no level's mean residual exceeds `tol` of a spread.

        `start` (levels × at least `columns`) is a first Γ. Its further columns are for the weights'
        extra column, and then for columns of zeros.
        """
        fe_coef = np.zeros((self.size, columns)) if start is None else start
        swept = sweep(weighted, fe_coef, columns)
        return self.refine(Projection(weighted, fe_coef, swept, swept), columns, tol)

    def estimate(
        self, weighted: WeightedDesign, columns: int, tol: float, enough: int | None
    ) -> Projection:
        """As `coefficients` with the extra column, but without a sweep to confirm the result.

        So T'HT is accurate only beside the columns' own size, and the peak is a guess.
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
        """What `coefficients` would give, from an `estimate`."""
        after = sweep(projection.weighted, projection.fe_coef, columns)
        return self.refine(replace(projection, after=after), columns, tol)

    def refine(self, projection: Projection, columns: int, tol: float | Floats) -> Projection:
        """The same projection, to a finer `tol`."""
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
            after = sweep(weighted, fe_coef, columns)
        raise not_removed(excess * np.min(tol))

    def solve(
        self,
        weighted: WeightedDesign,
        rhs: Floats,
        goals: Floats,
        floors: Floats,
        enough: int | None = None,
    ) -> tuple[Floats, Floats]:
        """x and b − Sx for each column b of `rhs` (levels × columns), by conjugate gradients.

        Each column's `largest_mean` comes within its entry of `goals`. A column at its goal goes
        on, for free, while others need the sweeps; at its entry of `floors` it stops. All stop
        after `enough` sweeps, if that is given.
        """
        if rhs.shape != (self.size, len(goals)) or len(floors) != len(goals):
            raise ValueError(f"rhs has shape {rhs.shape}, not ({self.size}, {len(goals)}).")
        if not rhs.size:
            return np.zeros(rhs.shape), rhs
        if self.is_small:
            return self._factorised(weighted).solve(rhs), np.zeros(rhs.shape)
        return self._iterative.solve(weighted, rhs, goals, floors, enough)

    def _factorised(self, weighted: WeightedDesign) -> ExactFactor:
        factor = self._factor
        if factor is None or factor.level_weight is not weighted.level_weight:
            factor = self._factor = ExactFactor(weighted)
        return factor


def column_spreads(weighted: WeightedDesign, sums: Sweep) -> Floats:
    """The root mean square of each column of T."""
    return np.sqrt(sums.gram.diagonal() / weighted.total_weight)


def gram_after(sums: Sweep, change: Floats, unsolved: Floats) -> Floats:
    """T'HT once Γ has moved by `change`, which leaves the levels' sums `unsolved`."""
    gram = sums.gram - sums.levels.T @ change - change.T @ unsolved
    return (gram + gram.T) / 2


def rounding_floors(sums: Sweep, fe_coef: Floats) -> Floats:
    """The mean residual that rounding alone can leave in each column."""
    size = sums.removed.value + largest_mean(fe_coef, np.ones(len(fe_coef)))
    return _ROUNDING * size + 1e-300


# Residuals enter estimates and errors directly, so they are solved well past the fit's tolerance.
RESIDUAL_TOL = 1e-10


def demeaner_of(sample: Sample) -> BlockDemeaner:
    """The demeaner for all of a sample's dimensions. Models on the same rows share it."""
    return sample.shared.get(BlockDemeaner, lambda: _demeaner_for(sample, list(sample.other_fe)))


def own_weights(block: Block, is_centred: bool, extra: Floats = NONE) -> RowWeights:
    """The user's weights, for sums and, if `is_centred`, for group means."""
    return RowWeights(block.weights, block.weights if is_centred else NONE, extra)


def project_design(sample: Sample) -> Projection:
    """M, which removes every dimension, applied to all columns."""
    demeaner = demeaner_of(sample)
    weighted = weigh_design(sample.blocks, demeaner.size, own_weights, bool(sample.levels))
    return demeaner.coefficients(weighted, len(sample.design.columns), RESIDUAL_TOL)


def remove_from(
    sample: Sample, dimensions: Sequence[Dimension], vector: Blocks[Floats]
) -> Blocks[Floats]:
    """The vector's residual on the primary dimension and on `dimensions`."""
    blocks, demeaner = restricted(sample, dimensions)
    weighted = weigh_design(blocks, demeaner.size, own_weights, True, vector)
    return demeaner.residualise(weighted, 0, RESIDUAL_TOL, np.zeros((demeaner.size, 1))).map(
        np.ravel
    )


def restricted(
    sample: Sample, dimensions: Sequence[Dimension]
) -> tuple[Blocks[Block], BlockDemeaner]:
    """The blocks with the codes of only these other dimensions, and a demeaner for them."""
    other_fe = sample.other_fe
    kept = [d for d in other_fe if d in dimensions]
    if len(kept) == len(other_fe):
        return sample.blocks, demeaner_of(sample)
    sizes = [sample.levels[d] for d in kept]
    shifts = [other_fe[d].start - sum(sizes[:at]) for at, d in enumerate(kept)]
    columns = [list(other_fe).index(d) for d in kept]
    blocks = sample.blocks.map(_with_codes, columns, np.array(shifts, np.uint32))
    return blocks, _demeaner_for(sample, kept)


def _demeaner_for(sample: Sample, dimensions: Sequence[Dimension]) -> BlockDemeaner:
    sizes = tuple(sample.levels[d] for d in dimensions)
    return BlockDemeaner(sizes, sample.totals.rows, sample.totals.groups)


def _with_codes(block: Block, columns: list[int], shifts: Indices) -> Block:
    return replace(block, codes=np.ascontiguousarray(block.codes[:, columns] - shifts))
