"""Preconditioned conjugate gradients on S x = b, for several right-hand sides at once.

The names are the textbook's: the residual r, its preconditioned value z, the direction p, the
product q = Sp, and the step lengths α and β, of which each column has its own.

Solving S x = b by sweeps, and bringing in a factor where they prove slow.

Sweeps can be slow in two ways. If most levels converge slowly, the graph is poorly connected, and
`preconditioner.py` is the remedy. If only a few levels are left, `local.py` solves for those.
Where neither helps, S is factorised whole, once the sweeps have cost as much as that would.
No clock is read, so that a fit gives the same digits on every run.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from hdfe_iols._effects.cells import has_few_cells, in_cells
from hdfe_iols._effects.factors import LocalFactor, find_visits, local_factor
from hdfe_iols._effects.passes import RIDGE, WeightedDesign, times_schur
from hdfe_iols._effects.preconditioner import Preconditioner, relative_cost
from hdfe_iols._errors import ConvergenceError
from hdfe_iols._runtime.arrays import Floats, Mask
from hdfe_iols._runtime.jit import kernel
from hdfe_iols._runtime.lanes import (
    LANES,
    add_to,
    aligned_zeros,
    in_lanes,
    larger_size,
    load,
    padded,
    store,
    zero,
)
from hdfe_iols._runtime.progress import heartbeat


class ConjugateGradients:
    """One solve in progress. `rhs` is levels × columns; `goals` and `floors` have one a column.

    A column is done when its `largest_mean` is within its goal. It goes on for free while it
    shares lanes with one that is not, down to its floor, under which there is only rounding.
    """

    def __init__(
        self, weighted: WeightedDesign, rhs: Floats, goals: Floats, floors: Floats
    ) -> None:
        self._weighted, self._inverse_weight = weighted, 1 / weighted.level_weight
        self._goals, self._floors = goals, floors
        self._solution, self._residual = np.zeros(rhs.shape), np.array(rhs)
        self.means = largest_mean(rhs, weighted.level_weight)
        # The columns still worked on, and their x, r, p and last r'z in whole lanes.
        self._live = np.arange(rhs.shape[1])
        self._r = in_lanes(self._residual)
        self._x, self._p = aligned_zeros(*self._r.shape), aligned_zeros(*self._r.shape)
        self._rz = np.zeros(self._r.shape[1])

    @property
    def excess(self) -> float:
        """The worst column's `largest_mean`, as a multiple of its goal."""
        return float((self.means / self._goals).max(initial=0))

    def level_excess(self, sampled: int | None = None) -> Floats:
        """The `excess` of each level, or of about `sampled` evenly spaced ones."""
        stride = max(len(self._r) // sampled, 1) if sampled else 1
        excess, goals = np.empty(len(self._r) // stride), self._goals[self._live]
        _level_excess(self._r, self._inverse_weight, 1 / goals, stride, excess)
        return excess

    def restart(self) -> None:
        """Forget the directions so far, as a change of preconditioner requires."""
        self._rz[:] = 0

    def iterate(self, precondition: Callable[[Floats], Floats] | None) -> None:
        """One sweep. Without a preconditioner, each level's residual is divided by its weight."""
        self._narrow()
        live, weighted, r, p = self._live, self._weighted, self._r, self._p
        moves = np.zeros(r.shape[1])
        moves[: len(live)] = self.means[live] > self._floors[live]
        z, scale = (r, self._inverse_weight) if precondition is None else (precondition(r), None)
        scale = np.ones(len(r)) if scale is None else scale
        rz = _dots(r, z, scale) * moves
        _next_direction(z, scale, moves, _ratio(rz, self._rz), p)
        q = weighted.blocks.sum(times_schur, weighted.weights, p)
        pq, largest = np.zeros_like(rz), np.zeros_like(rz)
        _add_ridge(p, weighted.level_weight, q, pq)
        _advance(_ratio(rz, pq), p, q, self._inverse_weight, self._x, r, largest)
        self.means[live], self._rz = largest[: len(live)], rz

    def result(self) -> tuple[Floats, Floats]:
        """x and b − Sx."""
        self._solution[:, self._live] = self._x[:, : len(self._live)]
        self._residual[:, self._live] = self._r[:, : len(self._live)]
        return self._solution, self._residual

    def _narrow(self) -> None:
        """Set aside the columns that are done, if that saves lanes."""
        kept = np.flatnonzero(self.means[self._live] > self._goals[self._live])
        if padded(len(kept)) < self._r.shape[1]:
            self.result()
            self._live = self._live[kept]
            self._x, self._r, self._p = (in_lanes(v[:, kept]) for v in (self._x, self._r, self._p))
            self._rz = in_lanes(self._rz[None, kept])[0]


def largest_mean(sums: Floats, level_weight: Floats) -> Floats:
    """For each column of `sums` (levels × columns), the largest |sum| / weight of a level."""
    wide = in_lanes(sums)
    largest = np.zeros(wide.shape[1])
    _largest_mean(wide, level_weight, largest)
    return largest[: sums.shape[1]]


def _dots(left: Floats, right: Floats, scale: Floats) -> Floats:
    dots = np.zeros(left.shape[1])
    _add_dots(left, right, scale, dots)
    return dots


def _ratio(top: Floats, bottom: Floats) -> Floats:
    return np.divide(top, bottom, out=np.zeros_like(top), where=bottom > 0)


@kernel("largest")
def _largest_mean(sums: Floats, level_weight: Floats, largest: Floats) -> None:
    for lane in range(0, len(largest), LANES):
        peak = zero()
        for level in range(len(sums)):
            mean = load(sums, level * len(largest) + lane) * (1.0 / level_weight[level])
            peak = larger_size(peak, mean)
        store(largest, lane, peak)


@kernel("excess")
def _level_excess(
    r: Floats, inverse_weight: Floats, inverse_goals: Floats, stride: int, excess: Floats
) -> None:
    for at in range(len(excess)):
        level, largest = np.uint64(at * stride), 0.0
        for k in range(len(inverse_goals)):
            largest = max(largest, abs(r[level, k]) * inverse_goals[k])
        excess[at] = largest * inverse_weight[level]


@kernel("dots")
def _add_dots(left: Floats, right: Floats, scale: Floats, dots: Floats) -> None:
    for lane in range(0, len(dots), LANES):
        total = zero()
        for level in range(len(left)):
            at = level * len(dots) + lane
            total += load(left, at) * (load(right, at) * scale[level])
        store(dots, lane, total)


@kernel("p")
def _next_direction(z: Floats, scale: Floats, moves: Floats, beta: Floats, p: Floats) -> None:
    """p ← scale·z + βp, in the columns where `moves` is 1."""
    for lane in range(0, len(beta), LANES):
        for level in range(len(p)):
            at = level * len(beta) + lane
            own = load(z, at) * scale[level] * load(moves, lane)
            store(p, at, own + load(p, at) * load(beta, lane))


@kernel("q", "pq")
def _add_ridge(p: Floats, level_weight: Floats, q: Floats, pq: Floats) -> None:
    """From q = Sp to q = (S + ridge)p, and p'q."""
    for lane in range(0, len(pq), LANES):
        total = zero()
        for level in range(len(p)):
            at = level * len(pq) + lane
            ridged = load(q, at) + load(p, at) * (RIDGE * level_weight[level])
            store(q, at, ridged)
            total += ridged * load(p, at)
        store(pq, lane, total)


@kernel("x", "r", "largest")
def _advance(
    alpha: Floats,
    p: Floats,
    q: Floats,
    inverse_weight: Floats,
    x: Floats,
    r: Floats,
    largest: Floats,
) -> None:
    """x ← x + αp and r ← r − αq, with the new residual's `largest_mean`."""
    for lane in range(0, len(alpha), LANES):
        length, peak = load(alpha, lane), zero()
        for level in range(len(p)):
            at = level * len(alpha) + lane
            add_to(x, at, load(p, at) * length)
            left = load(r, at) - load(q, at) * length
            store(r, at, left)
            mean = left * inverse_weight[level]
            peak = larger_size(peak, mean)
        store(largest, lane, peak)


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
