"""Solving S x = b by sweeps, and bringing in a factor where they prove slow.

Sweeps can be slow in two ways. If most levels converge slowly, the graph is poorly connected, and
`preconditioner.py` is the remedy. If only a few levels are left, `local.py` solves for those.
Where neither helps, S is factorised whole, once the sweeps have cost as much as that would.
No clock is read, so that a fit gives the same digits on every run.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from hdfe_iols._demeaner.cells import has_few_cells, in_cells
from hdfe_iols._demeaner.gradients import ConjugateGradients, largest_mean
from hdfe_iols._demeaner.local import LocalFactor, local_factor
from hdfe_iols._demeaner.preconditioner import Preconditioner, relative_cost
from hdfe_iols._demeaner.visits import find_visits
from hdfe_iols._demeaner.weights import WeightedDesign
from hdfe_iols._errors import ConvergenceError
from hdfe_iols._runtime.arrays import Floats, Mask
from hdfe_iols._runtime.progress import heartbeat

# Where the estimate is well defined, a solve has needed under two hundred.
_MOST_SWEEPS = 10_000
# Before the first preconditioner is made, a solve runs for the time of so many sweeps with it: the
# dearer it is, the surer we must be of the need. An old one is judged after the second number.
# Tuned for speed only.
_TRIAL_SWEEPS, _RETRIAL_SWEEPS = 5, 4
# With a preconditioner made for its weights, a solve gains a digit in about so many sweeps.
_SWEEPS_FOR_A_DIGIT = 6
# One is made only if at least so many sweeps are still to come, since it costs about as much.
_SWEEPS_TO_REPAY = 15
# The share of the levels that counts as a few, judged from a sample of about so many. Tuned for
# speed only, as are the next two.
_FEW = 0.03
_SAMPLED = 500
# A level within this share of its goal is solved for with those beyond it, which would push it out.
_NEAR_GOAL = 0.3
# A local solve costs about so many sweeps.
_LOCAL_SWEEPS = 6
# A factor of all S is considered when a solve has run for one of these numbers of sweeps.
_LAST_RESORTS = frozenset(100 * 2**doublings for doublings in range(7))


class IterativeSolver:
    """Keeps its preconditioner for later solves on the same `rows`, under any weights."""

    def __init__(self, sizes: tuple[int, ...], rows: int) -> None:
        self._sizes, self._rows, self._sweep_cost = sizes, rows, relative_cost(sizes, rows)
        self._preconditioner: Preconditioner | LocalFactor | None = None
        self._made_for: Floats | None = None  # Its levels' weights.
        self._has_few_cells: bool | None = None

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_preconditioner": None, "_made_for": None}

    def solve(
        self,
        weighted: WeightedDesign,
        rhs: Floats,
        goals: Floats,
        floors: Floats,
        enough: int | None,
    ) -> tuple[Floats, Floats]:
        """As `BlockDemeaner.solve`."""
        if self._has_few_cells is None:
            self._has_few_cells = has_few_cells(weighted, self._rows)
        if self._has_few_cells and (largest_mean(rhs, weighted.level_weight) > goals).any():
            weighted = in_cells(weighted)
        solver = ConjugateGradients(weighted, rhs, goals, floors)
        local, excesses = _LocalSolves(weighted, self._rows), [solver.excess]
        for done in range(_MOST_SWEEPS):
            if not excesses[-1] > 1 or done == enough:
                return solver.result()
            if (factor := local.factor_if_due(solver, excesses)) is not None:
                solver.restart()
                solver.iterate(factor)
                solver.restart()
            else:
                if (better := self._better_preconditioner(weighted, excesses)) is not None:
                    self._preconditioner, self._made_for = better, weighted.level_weight
                    solver.restart()
                solver.iterate(self._preconditioner)
            excesses.append(min(solver.excess, excesses[-1]))
            heartbeat()
        raise not_removed(solver.means.max())

    def _better_preconditioner(
        self, weighted: WeightedDesign, excesses: list[float]
    ) -> Preconditioner | LocalFactor | None:
        sweeps, is_due = len(excesses) - 1, self._needs_preconditioner(weighted, excesses)
        if isinstance(self._preconditioner, LocalFactor):
            return self._whole_factor(weighted, math.inf) if is_due else None
        if sweeps in _LAST_RESORTS and (whole := self._whole_factor(weighted, 2 * sweeps)):
            return whole
        return Preconditioner(weighted, self._sizes) if is_due else None

    def _whole_factor(self, weighted: WeightedDesign, sweeps: float) -> LocalFactor | None:
        size = len(weighted.level_weight)
        visits = find_visits(weighted.blocks, np.arange(size), size)
        return local_factor(weighted, visits, self._rows, sweeps)

    def _needs_preconditioner(self, weighted: WeightedDesign, excesses: list[float]) -> bool:
        """Whether the later half of the sweeps so far was slower than a new one would be.

        `excesses` has the best so far after each sweep.
        """
        known, sweeps = self._preconditioner, len(excesses) - 1
        trial = round(_TRIAL_SWEEPS * self._sweep_cost) if known is None else _RETRIAL_SWEEPS
        if sweeps < trial or self._made_for is weighted.level_weight:
            return False
        pace = _pace(excesses, sweeps - sweeps // 2)
        # The first one makes each sweep dearer. A later one must halve their number to be worth it.
        handicap = self._sweep_cost if known is None else 2
        is_far = math.log10(excesses[-1]) > _SWEEPS_TO_REPAY * pace
        return is_far and pace * _SWEEPS_FOR_A_DIGIT * handicap < 1


class _LocalSolves:
    """Those of one solve. Each takes in the levels of the last, and waits twice as long."""

    def __init__(self, weighted: WeightedDesign, rows: int) -> None:
        self._weighted, self._rows = weighted, rows
        self._chosen: Mask = np.zeros(len(weighted.level_weight), bool)
        # Twice a few allows for the error of the sample.
        self._most_levels = 2 * _FEW * len(self._chosen)
        self._not_before = self._wait = 2

    def factor_if_due(
        self, solver: ConjugateGradients, excesses: list[float]
    ) -> LocalFactor | None:
        """The factor for the levels that are left, if they are few and sweeps would cost more."""
        sweeps = len(excesses) - 1
        if sweeps < self._not_before:
            return None
        if math.log10(excesses[-1]) < _LOCAL_SWEEPS * _pace(excesses, 2):
            return None
        sampled = solver.level_excess(_SAMPLED)
        if np.count_nonzero(sampled > _NEAR_GOAL) > _FEW * len(sampled):
            return None
        wanted = self._chosen | (solver.level_excess() > _NEAR_GOAL)
        levels = np.flatnonzero(wanted)
        if len(levels) > self._most_levels:
            return None
        self._not_before, self._wait = sweeps + 1 + self._wait, 2 * self._wait
        visits = find_visits(self._weighted.blocks, levels, len(wanted))
        if (factor := local_factor(self._weighted, visits, self._rows)) is None:
            self._most_levels = len(levels) / 2
        else:
            self._chosen = wanted
        return factor


def _pace(excesses: list[float], sweeps: int) -> float:
    """The digits gained by each of the last `sweeps`."""
    return math.log10(excesses[-1 - sweeps] / excesses[-1]) / sweeps


def not_removed(residual: float) -> ConvergenceError:
    return ConvergenceError(
        f"The fixed effects could not be removed: a residual of {residual:.1e} remains. "
        "Their levels are barely connected, or their weights differ by too many orders of "
        "magnitude. Drop or coarsen a dimension."
    )
