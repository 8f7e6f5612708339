"""The accelerated solver: inexact Newton steps with a backtracking search."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hdfe_iols._demeaner import WeightedDesign
from hdfe_iols._errors import ConvergenceError
from hdfe_iols._estimators.family import GAMMA, PrimaryFE
from hdfe_iols._estimators.point import Point, evaluate
from hdfe_iols._estimators.problem import Problem
from hdfe_iols._estimators.recession import UNBOUNDED, Move, measure, no_estimate, no_solution
from hdfe_iols._estimators.solution import Record, Solution
from hdfe_iols._estimators.start import balanced
from hdfe_iols._estimators.step import (
    TABLE_TOL,
    Merit,
    Step,
    drift_floor,
    first_table,
    imbalance,
    newton_step,
    unit,
)
from hdfe_iols._existence.rank import independent, solve_scaled
from hdfe_iols._runtime.arrays import Floats

# The largest change of η in one step, to begin with; the quadratic model means nothing beyond it.
_CAP = 8.0
# Within this change of η the curvature barely moves, so a Newton step cannot fail.
_SAFE = 0.3
# A regular problem is done by then. Telling a drift from slow progress takes exact steps.
_INEXACT_STEPS = 20
# The imbalance of a level beyond which a closed-form step beats Newton's.
_FAR = 0.3


class StalledError(ConvergenceError):
    """No step along the Newton direction improves the merit."""


def newton(problem: Problem, start: Point, tol: float, max_iter: int) -> Solution:
    point, fe_coef, cap = start, first_table(problem), _CAP
    floor, watch = drift_floor(problem, start), _Watch(problem, start.slopes, start.effects)
    history: list[Record] = []
    for iteration in range(max_iter + 1):
        is_exact = iteration >= _INEXACT_STEPS or not problem.family.is_exponential
        if not is_exact and imbalance(problem, point, floor) > _FAR:
            point = balanced(problem, point)
        weighted, error = point.weighted(problem), imbalance(problem, point, floor)
        forcing = min(error / 2, 1e-6 if is_exact else 0.1) if error > tol else 0.0
        goal = max(forcing * error, 0.1 * tol, 1e-14) * unit(problem)
        step = newton_step(problem, point, weighted, fe_coef, forcing, goal)
        if not np.isfinite(step.bound):
            raise StalledError("The solver met a step that is not finite.")
        fe_coef = step.fe_coef
        if not iteration:
            merit = Merit(problem, weighted, fe_coef, step.gram)
        error = max(
            error, (np.abs(step.slopes) * problem.partial_sd).max(initial=0) / unit(problem)
        )
        history.append(Record(0, error, point.slopes))

        is_safe = step.bound < _SAFE or not problem.family.is_exponential
        move = None if is_safe else measure(problem, step.slopes, step.effects)
        is_moving = move is not None and watch.is_moving(point, step, move)
        if error <= tol and not is_moving:
            return _finish(problem, point, weighted, step, error, history, move)
        reach = min(step.bound, _SAFE) if move is None else move.reach
        point, cap = _search(problem, point, step, reach, cap, merit)
    raise ConvergenceError(
        f"The fit did not converge in {max_iter} iterations: its equations are off by {error:.1e} "
        f"and tol is {tol:.0e}. Raise max_iter, or look for a regressor that nearly separates "
        "zeros from positive outcomes."
    )


def _search(
    problem: Problem, point: Point, step: Step, reach: float, cap: float, merit: Merit
) -> tuple[Point, float]:
    """The next point and the next cap, which grows while capped steps succeed."""
    length = _stretch(problem, point, step)
    is_capped = abs(length) * reach > cap
    length *= cap / (abs(length) * reach) if is_capped else 1
    is_convex, is_first = problem.first_stage is None, True
    before = merit(point)
    while True:
        slopes, effects = point.slopes + length * step.slopes, point.effects + length * step.effects
        trial = evaluate(problem, slopes, effects)
        is_safe = abs(length) * reach <= _SAFE and (is_convex or (is_first and not is_capped))
        if trial.is_finite and (is_safe or merit(trial) < before):
            return trial, 2 * cap if is_capped and is_first else _CAP
        if abs(length) * reach < 1e-3:
            raise StalledError("The solver found no step that improves the fit.")
        length, is_first = length / 2, False


def _stretch(problem: Problem, point: Point, step: Step) -> float:
    """Differencing leaves the constant out of the step; solving for it too rescales the rest."""
    if problem.primary is not PrimaryFE.DIFFERENCED:
        return 1.0
    rest = 1 - _gain(problem, point, step) / point.sums.curvature
    return 1 / rest if rest < -0.1 and problem.first_stage else 1 / max(rest, 0.1)


def _gain(problem: Problem, point: Point, step: Step) -> float:
    """The rate at which the loss falls along the step."""
    sums = point.sums
    return float(sums.columns @ problem.regressors @ step.slopes + sums.levels[:, 0] @ step.effects)


@dataclass
class _Watch:
    """Looks at each large step for proof that the estimate does not exist, and raises on it."""

    problem: Problem
    first_slopes: Floats
    first_effects: Floats
    information: Floats | None = None
    idle_steps: int = 0

    def is_moving(self, point: Point, step: Step, move: Move) -> bool:
        """Whether to go on even if the equations hold."""
        problem = self.problem
        if problem.family != GAMMA or move.reach < 0.1:
            return False
        if problem.primary is PrimaryFE.DIFFERENCED:
            self._check_information(step, move)
            return False
        descent = abs(_gain(problem, point, step)) / move.size
        if problem.first_stage is None:
            if move.rate < UNBOUNDED or max(descent, move.rate) < 1e-8:
                raise no_solution(problem, step.slopes, step.effects)
            travelled = point.slopes - self.first_slopes, point.effects - self.first_effects
            if move.reach > 2 * _CAP and measure(problem, *travelled).rate < UNBOUNDED:
                raise no_solution(problem, *travelled)
        self.idle_steps += descent < 1e-11
        if self.idle_steps > 3:
            raise no_solution(problem, step.slopes, step.effects)
        return True

    def _check_information(self, step: Step, move: Move) -> None:
        """A slope drifts when the rows that inform it lose all their weight."""
        is_moved = np.abs(step.slopes) * self.problem.partial_sd > 1e-3 * move.reach
        if move.dip < 1e-11 and is_moved.any():
            raise no_estimate(self.problem, np.flatnonzero(is_moved).tolist(), [])
        gram = self.problem.regressors.T @ step.gram @ self.problem.regressors
        information = 1 / np.abs(solve_scaled(gram, np.eye(len(gram))).diagonal())
        if self.information is None:
            self.information = information
        share = 1e-6 if move.dip < 1e-4 else 1e-30
        if len(lost := np.flatnonzero(information < share * self.information)):
            raise no_estimate(self.problem, lost.tolist(), [])


def _finish(
    problem: Problem,
    point: Point,
    weighted: WeightedDesign,
    step: Step,
    error: float,
    history: list[Record],
    move: Move | None,
) -> Solution:
    fe_coef, gram = step.fe_coef, step.gram
    if problem.demeaner.size:
        projection = problem.demeaner.project(weighted, fe_coef, problem.width, TABLE_TOL)
        fe_coef, gram = projection.fe_coef, projection.after.gram[: problem.width, : problem.width]
    floors = 1e-13 * gram.diagonal() + 1e-20 * point.sums.curvature * problem.checked.partial_sd**2
    if flat := independent(gram, floors, sorted(problem.columns)).relations:
        raise no_estimate(problem, [problem.columns.index(column) for column in flat], [])
    drifts = move is not None and move.reach > 0.1
    slopes, effects = point.slopes + step.slopes, point.effects + step.effects
    return Solution(problem, point, slopes, effects, fe_coef, gram, error, history, drifts)
