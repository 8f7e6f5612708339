"""Preconditioned conjugate gradients on S x = b, for several right-hand sides at once.

The names are the textbook's: the residual r, its preconditioned value z, the direction p, the
product q = Sp, and the step lengths α and β, of which each column has its own.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from hdfe_iols._demeaner.sweep import times_schur
from hdfe_iols._demeaner.weights import RIDGE, WeightedDesign
from hdfe_iols._runtime.arrays import Floats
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
