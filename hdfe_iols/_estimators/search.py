"""How far to go along a Newton step."""

from __future__ import annotations

import numpy as np

from hdfe_iols._errors import ConvergenceError
from hdfe_iols._estimators.criterion import Merit, level_criterion, slope_criterion
from hdfe_iols._estimators.divergence import TAKES_PART
from hdfe_iols._estimators.family import PrimaryFE
from hdfe_iols._estimators.point import Point, evaluate
from hdfe_iols._estimators.problem import Problem
from hdfe_iols._estimators.step import Step, descent
from hdfe_iols._runtime.arrays import Floats

# Within this change of η the curvature barely moves, so a Newton step cannot fail.
SAFE = 0.3
# The largest change of η in one step, to begin with; the quadratic model means nothing beyond it.
CAP = 8.0
# The search gives up at this change of η, over which the equations are as good as linear.
_SHORTEST = 1e-3
# Solving for the constant may lengthen a step by at most the inverse of this.
_LEAST_REMAINDER = 0.1
# The most that a clipped step moves one effect. Tuned for speed only.
_CLIP = 2.0
# A large step with the criterion under this is a drift, and may be doubled so many times.
_DRIFTING = 1e-2
_MOST_DOUBLINGS = 3
# Under this criterion, a large step that gains from being doubled has no finite end. Tuned;
# test_existence.py needs it.
_SURELY_DRIFTING = 1e-4


class StalledError(ConvergenceError):
    """No step along the Newton direction improves the merit."""


def moves_only_effects(problem: Problem, step: Step, change: float) -> bool:
    """Only then may we hasten: a slope must drift step by step, for `divergence.py` to see it."""
    return slope_criterion(problem, step.slopes) <= TAKES_PART * change


class LineSearch:
    """Follows one run of Newton's method. Its cap doubles while capped steps succeed.

    `floor` and `tol` are those of the run's level criterion.
    """

    def __init__(self, problem: Problem, merit: Merit, floor: Floats | float, tol: float) -> None:
        self._problem, self._merit, self._cap = problem, merit, CAP
        self._floor, self._tol = floor, tol
        # Whether doubling a step has shown that an effect goes to infinity.
        self.has_seen_drift = False

    def __call__(self, point: Point, step: Step, change: float, criterion: float) -> Point:
        """The next point. `change` is the step's largest change of η."""
        problem = self._problem
        # Where a step takes many sweeps, a few more evaluations of the loss can save several.
        if problem.demeaner.is_small or problem.first_stage is not None:
            return self._backtrack(point, step, change, self._cap)[0]
        # With differencing, the largest changes are on rows with y = 0, which are not in the loss.
        is_differenced = problem.primary is PrimaryFE.DIFFERENCED
        cap = np.inf if is_differenced else self._cap
        moved, is_full = self._backtrack(point, step, change, cap)
        if change > CAP and not is_full:
            return self._clipped_if_better(point, step, moved)
        is_late = change > SAFE and criterion < _DRIFTING
        if is_late and is_differenced and moves_only_effects(problem, step, change):
            extended = self._extended(point, step, moved)
            self.has_seen_drift |= extended is not moved and criterion < _SURELY_DRIFTING
            return extended
        return moved

    def _backtrack(self, point: Point, step: Step, change: float, cap: float) -> tuple[Point, bool]:
        """Halve the step until the merit falls. Also returns whether it was taken in full."""
        length = self._full_length(point, step)
        is_capped = abs(length) * change > cap
        if is_capped:
            length *= cap / (abs(length) * change)
        is_convex, is_first = self._problem.first_stage is None, True
        before = self._merit(point)
        while True:
            slopes = point.slopes + length * step.slopes
            trial = evaluate(self._problem, slopes, point.effects + length * step.effects)
            # Near the root, rounding hides the fall of the merit, so a short step is trusted.
            is_safe = abs(length) * change <= SAFE and (is_convex or (is_first and not is_capped))
            if trial.is_finite and (is_safe or self._merit(trial) < before):
                self._cap = 2 * self._cap if is_capped and is_first else CAP
                return trial, is_first and not is_capped
            if abs(length) * change < _SHORTEST:
                raise StalledError("The solver found no step that improves the fit.")
            length, is_first = length / 2, False

    def _full_length(self, point: Point, step: Step) -> float:
        """Differencing leaves the constant out of the step; solving for it rescales the rest."""
        problem = self._problem
        if problem.primary is not PrimaryFE.DIFFERENCED:
            return 1.0
        remainder = 1 - descent(problem, point, step) / point.sums.curvature
        if problem.first_stage is not None and remainder < -_LEAST_REMAINDER:
            return 1 / remainder  # Without a loss to descend, the root may lie behind.
        return 1 / max(remainder, _LEAST_REMAINDER)

    def _clipped_if_better(self, point: Point, step: Step, capped: Point) -> Point:
        """A few barely identified effects can cap the whole step. Hold back those alone."""
        effects = point.effects + np.clip(step.effects, -_CLIP, _CLIP)
        clipped = evaluate(self._problem, point.slopes + step.slopes, effects)
        if not self._merit(clipped) < self._merit(capped):
            return capped
        self._cap = CAP
        return clipped

    def _extended(self, point: Point, step: Step, moved: Point) -> Point:
        """An effect that goes to infinity does so by about 1 a step. Go on while the loss falls."""
        for _ in range(_MOST_DOUBLINGS):
            slopes, effects = 2 * moved.slopes - point.slopes, 2 * moved.effects - point.effects
            trial = evaluate(self._problem, slopes, effects)
            if not (trial.is_finite and descent(self._problem, trial, step) > 0):
                return moved
            moved = trial
            if level_criterion(self._problem, moved, self._floor) <= self._tol:
                break
        self.has_seen_drift = True
        return moved
