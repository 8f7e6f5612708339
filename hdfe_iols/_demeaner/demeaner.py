"""The demeaner's three verbs: residualise, coefficients and solve."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from hdfe_iols._demeaner.exact import ExactFactor, is_cheap
from hdfe_iols._demeaner.gradients import ConjugateGradients, largest_mean
from hdfe_iols._demeaner.preconditioner import Preconditioner, relative_cost
from hdfe_iols._demeaner.sweep import Sweep, residuals, sweep
from hdfe_iols._demeaner.weights import WeightedDesign
from hdfe_iols._errors import ConvergenceError
from hdfe_iols._runtime.arrays import Floats
from hdfe_iols._runtime.blocks import Blocks
from hdfe_iols._runtime.progress import heartbeat

# A hundred times what the hardest graphs that we have seen need for one solve.
_MOST_SWEEPS = 10_000
# A solve tracks its residual by a recurrence, which drifts; each round restarts from the true one.
_MOST_ROUNDS = 6
# After so many rounds, what is left is rounding that the floors understate by up to this factor.
_STRICT_ROUNDS = 4
_UNDERSTATED = 100
# The relative error of a sum of a few hundred terms.
_ROUNDING = 1e-13
# A solve runs so many sweeps before its pace is judged. Tuned for speed only.
_TRIAL_SWEEPS = 6
# With a preconditioner made for its weights, a solve gains a digit in about so many sweeps.
_SWEEPS_FOR_A_DIGIT = 6
# One is made only if at least so many sweeps are still to come, since it costs about as much.
_SWEEPS_TO_REPAY = 15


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
        self.size, self._sizes = sum(sizes), sizes
        # Whether S is factorised exactly.
        self.is_small = is_cheap(self.size, rows, groups)
        self._sweep_cost = relative_cost(sizes, rows)
        self._factor: ExactFactor | None = None
        self._preconditioner: Preconditioner | None = None

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_factor": None, "_preconditioner": None}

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

    def refine(self, projection: Projection, columns: int, tol: float | Floats) -> Projection:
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
        raise _not_removed(excess * np.min(tol))

    def solve(
        self, weighted: WeightedDesign, rhs: Floats, goals: Floats, floors: Floats
    ) -> tuple[Floats, Floats]:
        """x and b − Sx for each column b of `rhs` (levels × columns), by conjugate gradients.

        Each column's `largest_mean` comes within its entry of `goals`. A column at its goal goes
        on, for free, while others need the sweeps; at its entry of `floors` it stops.
        """
        if rhs.shape != (self.size, len(goals)) or len(floors) != len(goals):
            raise ValueError(f"rhs has shape {rhs.shape}, not ({self.size}, {len(goals)}).")
        if not rhs.size:
            return np.zeros(rhs.shape), rhs
        if self.is_small:
            return self._factorised(weighted).solve(rhs), np.zeros(rhs.shape)

        solver = ConjugateGradients(weighted, rhs, goals, floors)
        excesses = [solver.excess]
        for _ in range(_MOST_SWEEPS):
            if not excesses[-1] > 1:
                return solver.result()
            if self._needs_preconditioner(weighted, excesses):
                self._preconditioner = Preconditioner(weighted, self._sizes)
                solver.restart()
            solver.iterate(self._preconditioner)
            excesses.append(min(solver.excess, excesses[-1]))
            heartbeat()
        raise _not_removed(solver.means.max())

    def _needs_preconditioner(self, weighted: WeightedDesign, excesses: list[float]) -> bool:
        """Whether the later half of the sweeps so far was slower than a new one would be.

        `excesses` has the best so far after each sweep. No clock is read, so that a fit gives the
        same digits on every run.
        """
        known, sweeps = self._preconditioner, len(excesses) - 1
        if sweeps < _TRIAL_SWEEPS or (known and known.level_weight is weighted.level_weight):
            return False
        pace = math.log10(excesses[sweeps // 2] / excesses[-1]) / (sweeps - sweeps // 2)
        # The first one makes each sweep dearer. A later one must halve their number to be worth it.
        handicap = self._sweep_cost if known is None else 2
        is_far = math.log10(excesses[-1]) > _SWEEPS_TO_REPAY * pace
        return is_far and pace * _SWEEPS_FOR_A_DIGIT * handicap < 1

    def _factorised(self, weighted: WeightedDesign) -> ExactFactor:
        factor = self._factor
        if factor is None or factor.level_weight is not weighted.level_weight:
            factor = self._factor = ExactFactor(weighted)
        return factor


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
