"""Solves S x = b for several right-hand sides at once, by preconditioned conjugate gradients.

The names are the textbook's: the residual r, its preconditioned value z, the direction p, the
product q = Sp, and the step lengths α and β, of which each column has its own.

`Solver` chooses the route. With few levels it factorises S and does not iterate. Otherwise it
starts by dividing each level's residual by its weight. If that proves slow, the graph of levels is
poorly connected, and it builds the factors of `preconditioner.py`. If those are slow too, it
factorises all of S by `factors.py`, once the sweeps have cost as much as that would. It counts
sweeps and reads no clock, so that a fit gives the same digits on every run.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from hdfe_iols._data.block import ones
from hdfe_iols._effects.factors import ExactFactor, LocalFactor, find_visits, local_factor
from hdfe_iols._effects.passes import NONE, RIDGE, WeightedDesign, times_schur
from hdfe_iols._effects.preconditioner import Preconditioner, relative_cost
from hdfe_iols._effects.slopes import Terms, with_level_blocks
from hdfe_iols._errors import ConvergenceError
from hdfe_iols._runtime.arrays import Floats
from hdfe_iols._runtime.jit import helper, kernel
from hdfe_iols._runtime.lanes import (
    FOUR,
    MANY_ROWS,
    NARROW,
    Length,
    add_to,
    aligned_zeros,
    in_lanes,
    lanes_for,
    lanes_of,
    larger_size,
    load,
    load_first,
    padded,
    store,
    zeros,
)
from hdfe_iols._runtime.progress import heartbeat

# Kernels take so many levels at a time, so that they stay in the first cache between lanes.
_STRETCH = 128


class ConjugateGradients:
    """One solve in progress. `rhs` is levels × columns; `goals` and `floors` have one a column.

    A column is done when its `largest_mean` is within its goal. While it shares a vector with one
    that is not, iterating on it costs nothing, so it goes on down to its floor: the rounding error.
    Vectors have at least the `fewest` lanes.
    """

    def __init__(
        self, weighted: WeightedDesign, rhs: Floats, goals: Floats, floors: Floats, fewest: int
    ) -> None:
        self._weighted, self._inverse_weight = weighted, 1 / weighted.level_weight
        self._goals, self._floors, self._fewest = goals, floors, fewest
        self._solution, self._residual = np.zeros(rhs.shape), np.array(rhs)
        self.means = largest_mean(rhs, weighted.level_weight)
        # The columns still worked on, and their x, r, p and last r'z in whole lanes.
        self._live = np.arange(rhs.shape[1])
        self._r = in_lanes(self._residual, fewest)
        self._x, self._p = aligned_zeros(*self._r.shape), aligned_zeros(*self._r.shape)
        self._rz = np.zeros(self._r.shape[1])

    @property
    def excess(self) -> float:
        """The worst column's `largest_mean`, as a multiple of its goal."""
        return float((self.means / self._goals).max(initial=0))

    def restart(self) -> None:
        """Forget the directions so far, as a change of preconditioner requires."""
        self._rz[:] = 0

    def iterate(self, precondition: Callable[[Floats], Floats] | None) -> None:
        """One sweep. Without a preconditioner, each level's residual is divided by its weight."""
        self._narrow()
        live, weighted, r, p = self._live, self._weighted, self._r, self._p
        lanes, (moves, rz, pq, largest) = lanes_of(r), np.zeros((4, r.shape[1]))
        moves[: len(live)] = self.means[live] > self._floors[live]
        if precondition is None:
            z, scale = r, self._inverse_weight
        else:
            z, scale = precondition(r), ones(len(r))
        _dots(r, z, scale, NONE, lanes, rz)
        rz *= moves
        _next_direction(z, scale, moves, _ratio(rz, self._rz), lanes, p)
        q = weighted.blocks.sum(times_schur, weighted.weights, p, weighted.trends)
        _dots(p, q, ones(len(r)), weighted.level_weight, lanes, pq)
        _advance(_ratio(rz, pq), p, q, weighted.level_weight, lanes, self._x, r, largest)
        self.means[live], self._rz = largest[: len(live)], rz

    def result(self) -> tuple[Floats, Floats]:
        """x and b − Sx."""
        self._solution[:, self._live] = self._x[:, : len(self._live)]
        self._residual[:, self._live] = self._r[:, : len(self._live)]
        return self._solution, self._residual

    def _narrow(self) -> None:
        """Set aside the columns that are done, if the others then fit in fewer vectors."""
        kept = np.flatnonzero(self.means[self._live] > self._goals[self._live])
        if padded(len(kept), self._fewest) < self._r.shape[1]:
            self.result()
            self._live = self._live[kept]
            tables = self._x, self._r, self._p, self._rz[None]
            self._x, self._r, self._p, [self._rz] = (
                in_lanes(table.take(kept, axis=1), self._fewest) for table in tables
            )


def largest_mean(sums: Floats, level_weight: Floats) -> Floats:
    """For each column of `sums` (levels × columns), the largest |sum| / weight of a level."""
    largest = np.zeros(padded(sums.shape[1]))
    _largest_mean(np.ascontiguousarray(sums, np.float64), level_weight, largest)
    return largest[: sums.shape[1]]


def _ratio(top: Floats, bottom: Floats) -> Floats:
    return np.divide(top, bottom, out=np.zeros_like(top), where=bottom > 0)


@helper
def _stretch(first: int, levels: int) -> range:
    return range(first, min(first + _STRETCH, levels))


@kernel("largest")
def _largest_mean(sums: Floats, level_weight: Floats, largest: Floats) -> None:
    width = sums.shape[1]
    for lane in range(0, width, len(FOUR)):
        peak = zeros(FOUR)
        for level in range(len(sums)):
            own = load_first(sums, level * width + lane, width - lane, FOUR)
            peak = larger_size(peak, own * (1.0 / level_weight[level]))
        store(largest, lane, peak)


@kernel("dots")
def _dots(
    left: Floats, right: Floats, scale: Floats, weight: Floats, lanes: Length, dots: Floats
) -> None:
    """Each column's Σ left·scale·right and, if the levels' `weight` is given, left's ridge."""
    for first in range(0, len(left), _STRETCH):
        for lane in range(0, len(dots), len(lanes)):
            total = zeros(lanes)
            for level in _stretch(first, len(left)):
                at = level * len(dots) + lane
                own, ridge = load(left, at, lanes), RIDGE * weight[level] if len(weight) else 0.0
                total += own * (load(right, at, lanes) * scale[level] + own * ridge)
            add_to(dots, lane, total)


@kernel("p")
def _next_direction(
    z: Floats, scale: Floats, moves: Floats, beta: Floats, lanes: Length, p: Floats
) -> None:
    """p ← scale·z + βp, in the columns where `moves` is 1."""
    for level in range(len(p)):
        for lane in range(0, len(beta), len(lanes)):
            at = level * len(beta) + lane
            own = load(z, at, lanes) * scale[level] * load(moves, lane, lanes)
            store(p, at, own + load(p, at, lanes) * load(beta, lane, lanes))


@kernel("x", "r", "largest")
def _advance(
    alpha: Floats,
    p: Floats,
    q: Floats,
    weight: Floats,
    lanes: Length,
    x: Floats,
    r: Floats,
    largest: Floats,
) -> None:
    """x ← x + αp and r ← r − α(q + ridge·p), with the new residual's `largest_mean`."""
    for first in range(0, len(p), _STRETCH):
        for lane in range(0, len(alpha), len(lanes)):
            length, peak = load(alpha, lane, lanes), load(largest, lane, lanes)
            for level in _stretch(first, len(p)):
                at = level * len(alpha) + lane
                move = load(p, at, lanes) * length
                add_to(x, at, move)
                left = load(r, at, lanes) - load(q, at, lanes) * length
                left -= move * (RIDGE * weight[level])
                store(r, at, left)
                peak = larger_size(peak, left * (1.0 / weight[level]))
            store(largest, lane, peak)


# Where the estimate is well defined, a solve has needed under two hundred.
_MOST_SWEEPS = 10_000
# The next four affect only speed. The first preconditioner is considered once a solve has taken the
# time of so many preconditioned sweeps.
_TRIAL_SWEEPS = 5
# One that was built under other weights is judged after so many sweeps.
_RETRIAL_SWEEPS = 4
# With a preconditioner built for its weights, a solve gains a digit in about so many sweeps.
_SWEEPS_FOR_A_DIGIT = 6
# Building one costs about so many sweeps, so at least as many must still be to come.
_SWEEPS_TO_REPAY = 15
# A sparse factor of all S is considered when a solve has run for one of these numbers of sweeps.
_LAST_RESORTS = frozenset(100 * 2**doublings for doublings in range(7))
# Earlier solves count toward its cost, up to so many times the sweeps of this one.
_SOLVES_TO_REPAY = 8


class Solver:
    """Solves with S on one set of rows, under any weights, and keeps its factors for later solves.

    `sizes` has the number of levels of each fixed effect but the primary one, and `slopes` is as
    `with_level_blocks` takes it. If `is_small`, it factorises S and does not iterate.
    """

    def __init__(self, sizes: tuple[int, ...], rows: int, is_small: bool, slopes: Terms) -> None:
        self._sizes, self._rows, self.is_small, self._slopes = sizes, rows, is_small, slopes
        self._sweep_cost = relative_cost(sizes, rows)
        self._exact: ExactFactor | None = None
        self._preconditioner: Preconditioner | LocalFactor | None = None
        self._made_for: Floats | None = None  # The levels' weights when it was built.
        # The sweeps of all solves, and the most that a factor of all S has been found to exceed.
        self._sweeps = self._refused = 0

    def __reduce__(self) -> tuple[Any, ...]:
        """Factors are left out of a pickle: they are large, and scipy's cannot be pickled."""
        return Solver, (self._sizes, self._rows, self.is_small, self._slopes)

    def solve(
        self,
        weighted: WeightedDesign,
        rhs: Floats,
        goals: Floats,
        floors: Floats,
        enough: int | None,
    ) -> tuple[Floats, Floats]:
        """x and b − Sx, as described in `Effects.solve`."""
        if self.is_small:
            exact = self._exact
            if exact is None or exact.level_weight is not weighted.level_weight:
                exact = self._exact = ExactFactor(weighted)
            return exact.solve(rhs), np.zeros(rhs.shape)
        # On few rows, narrower vectors would not repay the compiling of their kernels.
        fewest = NARROW if self._rows >= 2 * MANY_ROWS else len(lanes_for(len(goals)))
        gradients = ConjugateGradients(weighted, rhs, goals, floors, fewest)
        excesses = [gradients.excess]  # The best so far, after each sweep.
        for done in range(_MOST_SWEEPS):
            if not excesses[-1] > 1 or done == enough:
                return gradients.result()
            if (better := self._better_preconditioner(weighted, excesses)) is not None:
                self._preconditioner, self._made_for = better, weighted.level_weight
                gradients.restart()
            if better is not None or not done:
                precondition: Callable[[Floats], Floats] | None = self._preconditioner
                if self._slopes and not isinstance(precondition, LocalFactor):
                    precondition = with_level_blocks(weighted, self._slopes, precondition)
            gradients.iterate(precondition)
            self._sweeps += 1
            excesses.append(min(gradients.excess, excesses[-1]))
            heartbeat()
        raise not_removed(gradients.means.max())

    def _better_preconditioner(
        self, weighted: WeightedDesign, excesses: list[float]
    ) -> Preconditioner | LocalFactor | None:
        """A new preconditioner if one is due, or None to go on as before."""
        sweeps, is_due = len(excesses) - 1, self._needs_preconditioner(weighted, excesses)
        if isinstance(self._preconditioner, LocalFactor):
            if not is_due:
                return None
            self._preconditioner = None  # Frees its memory. Its cost in time was accepted before.
            return self._whole_factor(weighted, math.inf) or Preconditioner(weighted, self._sizes)
        allowed = 2 * min(self._sweeps, _SOLVES_TO_REPAY * sweeps)
        if sweeps in _LAST_RESORTS and allowed >= 2 * self._refused:
            if whole := self._whole_factor(weighted, allowed):
                return whole
            self._refused = allowed
        return Preconditioner(weighted, self._sizes) if is_due else None

    def _whole_factor(self, weighted: WeightedDesign, sweeps: float) -> LocalFactor | None:
        """A sparse factor of S, unless it would take longer than `sweeps` or too much memory."""
        if weighted.trends is not None:
            return None
        size = len(weighted.level_weight)
        visits = find_visits(weighted.blocks, np.arange(size), size)
        return local_factor(weighted, visits, self._rows, sweeps)

    def _needs_preconditioner(self, weighted: WeightedDesign, excesses: list[float]) -> bool:
        """Whether the later half of the sweeps so far was slower than a new one would make them."""
        known, sweeps = self._preconditioner, len(excesses) - 1
        trial = round(_TRIAL_SWEEPS * self._sweep_cost) if known is None else _RETRIAL_SWEEPS
        if sweeps < trial or self._made_for is weighted.level_weight:
            return False
        middle = sweeps // 2
        digits_a_sweep = math.log10(excesses[middle] / excesses[-1]) / (sweeps - middle)
        # The first one makes each sweep dearer. A later one must halve their number to be worth it.
        handicap = self._sweep_cost if known is None else 2
        is_far = math.log10(excesses[-1]) > _SWEEPS_TO_REPAY * digits_a_sweep
        return is_far and digits_a_sweep * _SWEEPS_FOR_A_DIGIT * handicap < 1


def not_removed(residual: float) -> ConvergenceError:
    return ConvergenceError(
        f"The fixed effects could not be removed: a residual of {residual:.1e} remains. "
        "Their levels are barely connected, or their weights differ by too many orders of "
        "magnitude. Drop or coarsen a dimension."
    )
