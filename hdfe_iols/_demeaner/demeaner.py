"""Solving S x = b for several right-hand sides, and projections checked by their true residual."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from hdfe_iols._demeaner.factors import RIDGE
from hdfe_iols._demeaner.preconditioner import Planner, Preconditioner
from hdfe_iols._demeaner.sweep import Sweep, WeightedDesign, sweep, times_schur
from hdfe_iols._errors import ConvergenceError
from hdfe_iols._runtime.arrays import Floats
from hdfe_iols._runtime.jit import kernel
from hdfe_iols._runtime.lanes import LANES, add_to, aligned_zeros, larger, load, store, zero
from hdfe_iols._runtime.progress import heartbeat
from hdfe_iols._sample.sample import Sample

_MOST_SWEEPS = 10_000
_MOST_ROUNDS = 6
# A well-connected graph needs about this many sweeps for a solve, and no factor would pay.
_FREE_SWEEPS = 3
_ROUNDING = 1e-13
# A factor is dropped once the masses of levels have moved this far relative to each other.
_STALE = 10.0
_PLAIN = Preconditioner(np.empty(0))


@dataclass(frozen=True)
class Projection:
    """The effects Γ, and the sweeps made with the starting effects and with Γ."""

    weighted: WeightedDesign
    fe_coef: Floats
    before: Sweep
    after: Sweep


class BlockDemeaner:
    """Set up once for a sample. It keeps what it learns about the graph for later solves."""

    def __init__(self, sizes: tuple[int, ...], sample: Sample) -> None:
        self.size = sum(sizes)
        self._planner = Planner(sizes, sample)
        self._preconditioner = _PLAIN

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_preconditioner": _PLAIN}

    def project(
        self, weighted: WeightedDesign, fe_coef: Floats, columns: int, tol: float
    ) -> Projection:
        """From `table`, until no level's mean residual exceeds `tol` of the column's spread."""
        swept = weighted.blocks.sum(sweep, weighted.weights, fe_coef, columns)
        return self.refine(Projection(weighted, fe_coef, swept, swept), columns, tol)

    def refine(self, projection: Projection, columns: int, tol: float) -> Projection:
        weighted, fe_coef = projection.weighted, projection.fe_coef
        before, after = projection.before, projection.after
        for remaining in range(_MOST_ROUNDS, -1, -1):
            floors = rounding_floors(after, fe_coef)
            goals = np.maximum(
                tol * np.sqrt(before.gram.diagonal() / weighted.total_weight), floors
            )
            excess = (largest_mean(after.levels, weighted.level_weight) / goals).max()
            # After several rounds, what is left is rounding that the floors understate.
            if excess <= (1 if remaining > 2 else 100):
                return Projection(weighted, fe_coef, before, after)
            fe_coef = fe_coef + self.solve(weighted, after.levels, goals / 2, floors / 4)[0]
            after = weighted.blocks.sum(sweep, weighted.weights, fe_coef, columns)
        raise ConvergenceError(
            f"The fixed effects could not be removed: a residual of {excess * tol:.1e} remains. "
            "Their levels are barely connected, or their weights differ by too many orders of "
            "magnitude. Drop or coarsen a dimension."
        )

    def expect_solves(self, weighted: WeightedDesign, count: int) -> None:
        """Factorise now, if that is cheaper than so many solves by sweeps."""
        if self.size and self._planner.is_worth(weighted, count * _FREE_SWEEPS):
            self._preconditioner = self._planner.build(weighted, count * _FREE_SWEEPS)

    def solve(
        self, weighted: WeightedDesign, rhs: Floats, goals: Floats, floors: Floats
    ) -> tuple[Floats, Floats]:
        """x and b − Sx, by conjugate gradients on each lane, to a `largest_mean` within `goals`.

        A lane at its goal goes on, for free, while others need the sweeps; at its floor it stops.
        """
        solution, residual = np.zeros_like(rhs), rhs.copy()
        errors = largest_mean(residual, weighted.level_weight)
        self._prepare(weighted)
        direction, previous = aligned_zeros(*rhs.shape), np.zeros_like(goals)
        excesses: list[float] = []
        for _ in range(_MOST_SWEEPS):
            known = self._preconditioner
            if known.is_exact and self._is_current(weighted):
                return solution + known.apply(residual, weighted.level_weight), np.zeros_like(rhs)
            excesses.append(min((errors / goals).max(), *excesses[-1:], math.inf))
            if not excesses[-1] > 1:
                break
            if self._improve(weighted, excesses):
                previous, excesses = np.zeros_like(goals), []
                continue
            guess = known.apply(residual, weighted.level_weight)
            active = errors > floors
            alignment = _dots(residual, guess) * active
            _turn(direction, _ratio(alignment, previous), guess, active.astype(float))
            image = weighted.blocks.sum(times_schur, weighted.weights, direction)
            _add_ridge(direction, weighted.level_weight, image)
            length = _ratio(alignment, _dots(direction, image))
            _advance(length, direction, image, solution, residual)
            errors, previous = largest_mean(residual, weighted.level_weight), alignment
            heartbeat()
        return solution, residual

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


def demeaner_of(sample: Sample) -> BlockDemeaner:
    """The demeaner for all of a sample's dimensions."""
    if "demeaner" not in sample.shared:
        sizes = tuple(sample.levels.values())[1:]
        sample.shared["demeaner"] = BlockDemeaner(sizes, sample)
    return sample.shared["demeaner"]


def rounding_floors(sums: Sweep, fe_coef: Floats) -> Floats:
    """The mean residual that rounding alone can leave in each lane."""
    size = sums.removed.value + largest_mean(fe_coef, np.ones(len(fe_coef)))
    return _ROUNDING * size + 1e-300


def largest_mean(sums: Floats, mass: Floats) -> Floats:
    """For each lane, the largest |sum| / mass over the levels."""
    largest = np.zeros(sums.shape[1])
    _largest_mean(sums, mass, largest)
    return largest


def _dots(left: Floats, right: Floats) -> Floats:
    return np.einsum("ij,ij->j", left, right)


def _ratio(top: Floats, bottom: Floats) -> Floats:
    return np.divide(top, bottom, out=np.zeros_like(top), where=bottom > 0)


@kernel("largest")
def _largest_mean(sums: Floats, mass: Floats, largest: Floats) -> None:
    for lane in range(0, len(largest), LANES):
        peak = zero()
        for level in range(len(sums)):
            mean = load(sums, level * len(largest) + lane) * (1.0 / mass[level])
            peak = larger(peak, larger(mean, zero() - mean))
        store(largest, lane, peak)


@kernel("direction")
def _turn(direction: Floats, kept: Floats, guess: Floats, active: Floats) -> None:
    for level in range(len(direction)):
        for lane in range(0, len(kept), LANES):
            at = level * len(kept) + lane
            turned = load(direction, at) * load(kept, lane) + load(guess, at) * load(active, lane)
            store(direction, at, turned)


@kernel("image")
def _add_ridge(direction: Floats, mass: Floats, image: Floats) -> None:
    """From −Sp to (S + ridge)p."""
    for level in range(len(direction)):
        for at in range(level * image.shape[1], (level + 1) * image.shape[1], LANES):
            store(image, at, load(direction, at) * (RIDGE * mass[level]) - load(image, at))


@kernel("solution", "residual")
def _advance(
    length: Floats, direction: Floats, image: Floats, solution: Floats, residual: Floats
) -> None:
    for level in range(len(direction)):
        for lane in range(0, len(length), LANES):
            at = level * len(length) + lane
            add_to(solution, at, load(direction, at) * load(length, lane))
            add_to(residual, at, zero() - load(image, at) * load(length, lane))
