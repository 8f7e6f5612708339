"""Standing in for the checks that were deferred: the probes for separation, and collinearity.

A regressor that the effects absorb has no information left once they are partialled out of it
closely, as they are at the root. Nor has one that helps to separate rows, since at the root those
rows have no weight.

At a root, the scores r sum to zero in every level, and are negative on every row with y = 0. An
index z that separated rows would have z'r > 0, so a root proves that there is none. For an
approximate root z'r = θ'e, with θ the effects of z and e the levels' sums. Scale z so that its
largest entry is 1: then some row has |r| ≤ max|θ|·Σ|e|, and the proof holds if no row does.
Otherwise only those rows can be separated, and the check is run for them alone.
"""

from __future__ import annotations

import numpy as np

from hdfe_iols._demeaner.products import linear_index
from hdfe_iols._demeaner.weights import RIDGE
from hdfe_iols._estimators.point import Point, State
from hdfe_iols._estimators.problem import Problem
from hdfe_iols._estimators.solution import Solution
from hdfe_iols._existence import CheckedSample
from hdfe_iols._existence.checked import check_suspects, finish_check
from hdfe_iols._existence.rank import independent
from hdfe_iols._runtime.arrays import Floats, Mask
from hdfe_iols._runtime.blocks import Blocks, Largest
from hdfe_iols._sample.block import Block

# What max|θ| is taken to be. It is 1 or 2 for the indexes of small sets of levels, and Σ|e| already
# allows for every level taking part with the worst sign.
_LARGEST_EFFECT = 10
# Once some row is in doubt, an index may be this small on the others that it separates.
_SMALLEST_ENTRY = 1e-3
# The last step changes a group's scores by a share under this, if its rows move no further apart.
_STILL = 0.5
# Under this mean residual, rounding would leave the proof in doubt all the same.
_FINEST_GOAL = 1e-15
# A regressor that keeps this share of the variance that the rough fit left it is not absorbed.
_INFORMATION_KEPT = 1e-3


class SampleChangedError(Exception):
    """The deferred check dropped rows or regressors: the fit must start again from `checked`."""

    def __init__(self, checked: CheckedSample) -> None:
        super().__init__("the deferred check changed the sample")
        self.checked = checked


class DeferredCheck:
    """Runs the check at most once, when called. `checked` is the sample as far as it is known."""

    def __init__(self, problem: Problem) -> None:
        self.checked = problem.checked

    def __call__(self) -> None:
        if self.checked.deferred is not None:
            self._accept(finish_check(self.checked))

    def unless_informative(self, gram: Floats, total_weight: float) -> None:
        """Run the check if a regressor has lost its information. `gram` is T'HT so far."""
        checked = self.checked
        if checked.deferred is not None:
            floors = _INFORMATION_KEPT * total_weight * checked.partial_sd**2
            if independent(gram, floors, checked.regressors).relations:
                self()

    def unless_proved_by(self, solution: Solution) -> None:
        """Run the check unless the root shows that it would find nothing."""
        self.unless_informative(solution.gram, solution.point.sums.curvature)
        request = self.checked.deferred
        # With two dimensions, the components have decided for the effects.
        if request is None or not request.needs_probes(self.checked.sample):
            return
        if (suspects := _suspects(solution)) is not None:
            self._accept(check_suspects(self.checked, suspects))

    def _accept(self, finished: CheckedSample) -> None:
        is_same = finished.sample is self.checked.sample
        if not is_same or finished.regressors != self.checked.regressors:
            raise SampleChangedError(finished)
        self.checked = finished


def _suspects(solution: Solution) -> Blocks[Mask] | None:
    """The rows with y = 0 that the root does not clear of separation, or None if it clears all."""
    problem, point, unsolved = solution.problem, solution.point, solution.unsolved
    least = -problem.blocks.sum(_highest_score_of_zeros, point.states).value
    if not solution.drifts and least > _doubt(point, unsolved):
        return None

    # Solving the levels' equations more closely is cheaper than probes, where it can be enough.
    weighted, effects = point.weighted(problem), solution.effects - point.effects
    goal = np.array([least / (_LARGEST_EFFECT * weighted.level_weight.sum())])
    if not solution.drifts and goal[0] > _FINEST_GOAL:
        more, left = problem.demeaner.solve(weighted, unsolved[:, None], goal, goal / 2)
        effects = effects + more[:, 0]
        unsolved = left[:, 0] + RIDGE * more[:, 0] * weighted.level_weight

    doubt = _doubt(point, unsolved)
    least_cleared = doubt if least > doubt else doubt / _SMALLEST_ENTRY
    coefficients = problem.regressors @ (solution.slopes - point.slopes)
    arguments = point.states, coefficients, effects, least_cleared
    suspects = problem.blocks.map(_block_suspects, *arguments)
    return suspects if suspects.sum(np.count_nonzero) else None


def _doubt(point: Point, unsolved: Floats) -> float:
    """max|θ|·Σ|e|, where e includes the rounding of each level's sum."""
    rounding = np.finfo(float).eps * point.sums.level_abs_score.sum()
    return _LARGEST_EFFECT * float(np.abs(unsolved).sum() + rounding)


def _highest_score_of_zeros(block: Block, state: State) -> Largest:
    return Largest(state.score.take(np.flatnonzero(block.outcome == 0)).max(initial=-np.inf))


def _block_suspects(
    block: Block, state: State, coefficients: Floats, effects: Floats, least_score: float
) -> Mask:
    change, firsts = linear_index(block, coefficients, effects), block.starts[:-1].astype(np.intp)
    moves = np.maximum.reduceat(change, firsts) - np.minimum.reduceat(change, firsts) > _STILL
    return (block.outcome == 0) & (block.by_row(moves) | (state.score > -least_score))
