"""Reading Newton's large steps for proof that the gamma estimate is at infinity.

Where there is no estimate the steps do not shrink, and they turn toward a direction along which
the loss never rises (`recession.py`). The thresholds here separate that from rounding and from slow
progress. Those marked as tuned were set so that tests/test_existence.py agrees with its linear
program, which decides existence exactly; run it at length after changing one.
"""

from __future__ import annotations

import numpy as np

from hdfe_iols._estimators.family import GAMMA, PrimaryFE
from hdfe_iols._estimators.point import Point
from hdfe_iols._estimators.problem import Problem
from hdfe_iols._estimators.recession import UNBOUNDED, Direction, measure, no_estimate, no_solution
from hdfe_iols._estimators.step import Step, descent
from hdfe_iols._existence.rank import solve_scaled
from hdfe_iols._runtime.arrays import Floats

# A step toward infinity changes η by about 1, and a step near a root by far less than this.
LARGE_CHANGE = 0.1
# The loss is flat along a step if its slopes, here and at infinity, are both under this. Tuned.
_FLAT = 1e-8
# After this change of η, two capped steps, the whole path is a direction worth measuring.
_LONG_PATH = 16.0
# A large step that lowers the loss at under this rate gains only rounding; so many of them in one
# fit mean that the bound is never reached. Tuned.
_IDLE_DESCENT = 1e-11
_MOST_IDLE_STEPS = 3
# A slope takes part in a step if it makes this share of the step's largest change of η. Tuned.
TAKES_PART = 1e-3
# With differencing, a step that lowers no positive row by more than the first share of its largest
# change is a recession direction, and under the second share it is nearly one. Tuned.
_NO_FALL = 1e-11
_LITTLE_FALL = 1e-4
# The share of a slope's first information under which it has none: along a step that is nearly a
# recession direction, and along any step. Tuned.
_LOST_NEAR_RECESSION = 1e-6
_LOST = 1e-30


class DivergenceCheck:
    """Follows one run of Newton's method, and raises NoSolutionError when it has proof."""

    def __init__(self, problem: Problem, start: Point) -> None:
        self._problem = problem
        self._first_slopes, self._first_effects = start.slopes, start.effects
        self._first_information: Floats | None = None
        self._idle_steps = 0

    def check(self, point: Point, step: Step, direction: Direction) -> bool:
        """Returns whether to go on even if the equations hold, because the step is still large.

        With differencing there is no need: an effect may drift while the slopes converge.
        """
        problem = self._problem
        if problem.family != GAMMA or direction.largest < LARGE_CHANGE:
            return False
        if problem.primary is PrimaryFE.DIFFERENCED:
            self._check_differenced_step(step, direction)
            self._check_information(step, direction)
            return False
        rate_here = abs(descent(problem, point, step)) / direction.size
        if problem.first_stage is None:
            self._check_step(step, direction, rate_here)
            self._check_path(point, direction)
        self._check_progress(step, rate_here)
        return True

    def _check_step(self, step: Step, direction: Direction, rate_here: float) -> None:
        """The loss falls forever along the step, or is flat all along it."""
        if direction.rate < UNBOUNDED or max(rate_here, direction.rate) < _FLAT:
            raise no_solution(self._problem, step.slopes, step.effects)

    def _check_path(self, point: Point, direction: Direction) -> None:
        """Steps may zigzag while their sum is a direction in which the loss falls forever."""
        if direction.largest > _LONG_PATH:
            path = point.slopes - self._first_slopes, point.effects - self._first_effects
            if measure(self._problem, *path).rate < UNBOUNDED:
                raise no_solution(self._problem, *path)

    def _check_progress(self, step: Step, rate_here: float) -> None:
        """The steps stay large although the loss no longer falls."""
        self._idle_steps += rate_here < _IDLE_DESCENT
        if self._idle_steps > _MOST_IDLE_STEPS:
            raise no_solution(self._problem, step.slopes, step.effects)

    def _check_differenced_step(self, step: Step, direction: Direction) -> None:
        """Wz ≥ 0 on every positive row, and a slope takes part in z."""
        changes = np.abs(step.slopes) * self._problem.partial_sd
        takes_part = changes > TAKES_PART * direction.largest
        if direction.fall < _NO_FALL and takes_part.any():
            raise no_estimate(self._problem, np.flatnonzero(takes_part).tolist(), [])

    def _check_information(self, step: Step, direction: Direction) -> None:
        """A slope drifts when the rows that inform it lose all their weight."""
        gram = self._problem.regressors.T @ step.gram @ self._problem.regressors
        information = 1 / np.abs(solve_scaled(gram, np.eye(len(gram))).diagonal())
        if self._first_information is None:
            self._first_information = information
        share = _LOST_NEAR_RECESSION if direction.fall < _LITTLE_FALL else _LOST
        if len(lost := np.flatnonzero(information < share * self._first_information)):
            raise no_estimate(self._problem, lost.tolist(), [])
