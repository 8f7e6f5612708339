"""The demeaner's three verbs: residualise, coefficients and solve."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from hdfe_iols._demeaner.gradients import add_ridge, advance, largest_mean, next_direction
from hdfe_iols._demeaner.preconditioner import Planner, Preconditioner
from hdfe_iols._demeaner.sweep import Sweep, residuals, sweep, times_schur
from hdfe_iols._demeaner.weights import WeightedDesign
from hdfe_iols._errors import ConvergenceError
from hdfe_iols._runtime.arrays import Floats
from hdfe_iols._runtime.blocks import Blocks
from hdfe_iols._runtime.lanes import aligned_zeros, in_lanes
from hdfe_iols._runtime.progress import heartbeat

_MOST_SWEEPS = 10_000
# A solve tracks its residual by a recurrence, which drifts; each round restarts from the true one.
_MOST_ROUNDS = 6
# After so many rounds, what is left is rounding that the floors understate by up to this factor.
_STRICT_ROUNDS = 4
_UNDERSTATED = 100
# A well-connected graph needs about this many sweeps for a solve, and no factor would pay.
_FREE_SWEEPS = 3
# The relative error of a sum of a few hundred terms.
_ROUNDING = 1e-13
# A factor is dropped once the weights of levels have moved this far relative to each other.
_STALE = 10.0
_PLAIN = Preconditioner(np.empty(0))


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

    def __init__(self, sizes: tuple[int, ...], rows: int, groups: int, row_cost: float) -> None:
        self.size = sum(sizes)
        self._planner = Planner(sizes, rows, groups, row_cost)
        self._preconditioner = _PLAIN

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_preconditioner": _PLAIN}

    def residualise(
        self, weighted: WeightedDesign, columns: int, tol: float, start: Floats | None = None
    ) -> Blocks[Floats]:
        """For each block, the residuals W(V − DΓ). The arguments are those of `coefficients`."""
        fe_coef = self.coefficients(weighted, columns, tol, start).fe_coef
        return weighted.blocks.map(residuals, weighted.weights, fe_coef, columns)

    def coefficients(
        self, weighted: WeightedDesign, columns: int, tol: float, start: Floats | None = None
    ) -> Projection:
        """Γ for the first `columns` of V, until no level's mean residual exceeds `tol` of a spread.

        `start` (levels × at least `columns`) is a first Γ. Its further columns are for the weights'
        extra column, and then for columns of zeros.
        """
        fe_coef = np.zeros((self.size, columns)) if start is None else start
        swept = sweep(weighted, fe_coef, columns)
        return self.refine(Projection(weighted, fe_coef, swept, swept), columns, tol)

    def refine(self, projection: Projection, columns: int, tol: float) -> Projection:
        """The same projection, to a finer `tol`."""
        weighted, fe_coef = projection.weighted, projection.fe_coef
        before, after = projection.before, projection.after
        spreads = np.sqrt(before.gram.diagonal() / weighted.total_weight)
        for done in range(_MOST_ROUNDS + 1):
            floors = rounding_floors(after, fe_coef)
            goals = np.maximum(tol * spreads, floors)
            excess = (largest_mean(after.levels, weighted.level_weight) / goals).max(initial=0)
            if excess <= (1 if done < _STRICT_ROUNDS else _UNDERSTATED):
                return Projection(weighted, fe_coef, before, after)
            fe_coef = fe_coef + self.solve(weighted, after.levels, goals / 2, floors / 4)[0]
            after = sweep(weighted, fe_coef, columns)
        raise _not_removed(excess * tol)

    def expect_solves(self, weighted: WeightedDesign, count: int) -> None:
        """Factorise now, if that is cheaper than so many solves by sweeps."""
        if self.size and self._planner.is_worth(weighted, count * _FREE_SWEEPS):
            self._preconditioner = self._planner.build(weighted, count * _FREE_SWEEPS)

    def solve(
        self, weighted: WeightedDesign, rhs: Floats, goals: Floats, floors: Floats
    ) -> tuple[Floats, Floats]:
        """x and b − Sx for each column b of `rhs` (levels × columns), by conjugate gradients.

        Each column's `largest_mean` comes within its entry of `goals`. A column at its goal goes
        on, for free, while others need the sweeps; at its entry of `floors` it stops.
        """
        if rhs.shape != (self.size, len(goals)) or len(floors) != len(goals):
            raise ValueError(f"rhs has shape {rhs.shape}, not ({self.size}, {len(goals)}).")
        goals, floors = (in_lanes(limit[None])[0] for limit in (goals, floors))
        goals[rhs.shape[1] :] = 1
        solution, residual = self._conjugate_gradients(weighted, in_lanes(rhs), goals, floors)
        return solution[:, : rhs.shape[1]], residual[:, : rhs.shape[1]]

    def _conjugate_gradients(
        self, weighted: WeightedDesign, rhs: Floats, goals: Floats, floors: Floats
    ) -> tuple[Floats, Floats]:
        level_weight = weighted.level_weight
        solution, residual = np.zeros_like(rhs), rhs.copy()
        means = largest_mean(residual, level_weight)
        self._prepare(weighted)
        direction, previous_rz = aligned_zeros(*rhs.shape), np.zeros_like(goals)
        excesses: list[float] = []
        for _ in range(_MOST_SWEEPS):
            known = self._preconditioner
            if known.is_exact and self._is_current(weighted):
                return solution + known.apply(residual, level_weight), np.zeros_like(rhs)
            excesses.append(min((means / goals).max(), *excesses[-1:], math.inf))
            if not excesses[-1] > 1:
                return solution, residual
            if self._improve(weighted, excesses):
                previous_rz, excesses = np.zeros_like(goals), []
                continue
            z = known.apply(residual, level_weight)
            active = means > floors
            rz = _dots(residual, z) * active
            next_direction(direction, _ratio(rz, previous_rz), z, active.astype(float))
            product = weighted.blocks.sum(times_schur, weighted.weights, direction)
            add_ridge(direction, level_weight, product)
            advance(_ratio(rz, _dots(direction, product)), direction, product, solution, residual)
            means, previous_rz = largest_mean(residual, level_weight), rz
            heartbeat()
        raise _not_removed(means.max())

    def _is_current(self, weighted: WeightedDesign) -> bool:
        return self._preconditioner.mass is weighted.level_weight

    def _prepare(self, weighted: WeightedDesign) -> None:
        """A factor made for very different weights is worse than none."""
        known = self._preconditioner
        if not self.size or self._is_current(weighted):
            return
        if self._planner.always_factorises:
            self._preconditioner = self._planner.build(weighted, math.inf)
        elif known.factor is not None:
            change = weighted.level_weight / known.mass
            if change.max() > _STALE * change.min():
                self._preconditioner = _PLAIN

    def _improve(self, weighted: WeightedDesign, excesses: list[float]) -> bool:
        """Build a preconditioner once the sweeps spent and foreseen cost more than it does."""
        spent = len(excesses) - 1
        if spent < _FREE_SWEEPS or (self._is_current(weighted) and not self._planner.awaits_factor):
            return False
        gain = math.log(excesses[spent // 2] / excesses[-1]) / (spent - spent // 2)
        sweeps = spent + min(math.log(excesses[-1]) / max(gain, 1e-3), 3 * spent)
        if not self._planner.is_worth(weighted, sweeps):
            return False
        self._preconditioner = self._planner.build(weighted, sweeps)
        return True


def rounding_floors(sums: Sweep, fe_coef: Floats) -> Floats:
    """The mean residual that rounding alone can leave in each column."""
    size = sums.removed.value + largest_mean(fe_coef, np.ones(len(fe_coef)))
    return _ROUNDING * size + 1e-300


def _not_removed(residual: float) -> ConvergenceError:
    return ConvergenceError(
        f"The fixed effects could not be removed: a residual of {residual:.1e} remains. "
        "Their levels are barely connected, or their weights differ by too many orders of "
        "magnitude. Drop or coarsen a dimension."
    )


def _dots(left: Floats, right: Floats) -> Floats:
    return np.einsum("ij,ij->j", left, right)


def _ratio(top: Floats, bottom: Floats) -> Floats:
    return np.divide(top, bottom, out=np.zeros_like(top), where=bottom > 0)
