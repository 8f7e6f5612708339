"""The accelerated solver: inexact Newton steps with a backtracking search."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hdfe_iols._demeaner import Metric
from hdfe_iols._errors import ConvergenceError
from hdfe_iols._existence.rank import independent, solve_scaled
from hdfe_iols._index import GAMMA, Centring, Index, Point, evaluate
from hdfe_iols._runtime.arrays import Floats
from hdfe_iols._solver.recession import UNBOUNDED, Move, measure, no_estimate, no_solution
from hdfe_iols._solver.solution import Record, Solution
from hdfe_iols._solver.start import balanced
from hdfe_iols._solver.step import (
    TABLE_TOL,
    Merit,
    Step,
    drift_floor,
    first_table,
    imbalance,
    newton_step,
    unit,
)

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


def newton(index: Index, start: Point, tol: float, max_iter: int) -> Solution:
    point, table, cap = start, first_table(index), _CAP
    floor, watch = drift_floor(index, start), _Watch(index, start.slopes, start.effects)
    history: list[Record] = []
    for iteration in range(max_iter + 1):
        is_exact = iteration >= _INEXACT_STEPS or not index.family.is_exponential
        if not is_exact and imbalance(index, point, floor) > _FAR:
            point = balanced(index, point)
        metric, error = point.metric(index), imbalance(index, point, floor)
        forcing = min(error / 2, 1e-6 if is_exact else 0.1) if error > tol else 0.0
        goal = max(forcing * error, 0.1 * tol, 1e-14) * unit(index)
        step = newton_step(index, point, metric, table, forcing, goal)
        if not np.isfinite(step.bound):
            raise StalledError("The solver met a step that is not finite.")
        table = step.table
        if not iteration:
            merit = Merit(index, metric, table, step.gram)
        error = max(error, (np.abs(step.slopes) * index.spread).max(initial=0) / unit(index))
        history.append(Record(0, error, point.slopes))

        is_safe = step.bound < _SAFE or not index.family.is_exponential
        move = None if is_safe else measure(index, step.slopes, step.effects)
        is_moving = move is not None and watch.is_moving(point, step, move)
        if error <= tol and not is_moving:
            return _finish(index, point, metric, step, error, history, move)
        reach = min(step.bound, _SAFE) if move is None else move.reach
        point, cap = _search(index, point, step, reach, cap, merit)
    raise ConvergenceError(
        f"The fit did not converge in {max_iter} iterations: its equations are off by {error:.1e} "
        f"and tol is {tol:.0e}. Raise max_iter, or look for a regressor that nearly separates "
        "zeros from positive outcomes."
    )


def _search(
    index: Index, point: Point, step: Step, reach: float, cap: float, merit: Merit
) -> tuple[Point, float]:
    """The next point and the next cap, which grows while capped steps succeed."""
    length = _stretch(index, point, step)
    is_capped = abs(length) * reach > cap
    length *= cap / (abs(length) * reach) if is_capped else 1
    is_convex, is_first = index.first_stage is None, True
    before = merit(point)
    while True:
        slopes, effects = point.slopes + length * step.slopes, point.effects + length * step.effects
        trial = evaluate(index, slopes, effects)
        is_safe = abs(length) * reach <= _SAFE and (is_convex or (is_first and not is_capped))
        if trial.is_finite and (is_safe or merit(trial) < before):
            return trial, 2 * cap if is_capped and is_first else _CAP
        if abs(length) * reach < 1e-3:
            raise StalledError("The solver found no step that improves the fit.")
        length, is_first = length / 2, False


def _stretch(index: Index, point: Point, step: Step) -> float:
    """Differencing leaves the constant out of the step; solving for it too rescales the rest."""
    if index.centring is not Centring.DIFFERENCED:
        return 1.0
    rest = 1 - _gain(index, point, step) / point.sums.curvature
    return 1 / rest if rest < -0.1 and index.first_stage else 1 / max(rest, 0.1)


def _gain(index: Index, point: Point, step: Step) -> float:
    """The rate at which the loss falls along the step."""
    sums = point.sums
    return float(sums.columns @ index.regressors @ step.slopes + sums.levels[:, 0] @ step.effects)


@dataclass
class _Watch:
    """Looks at each large step for proof that the estimate does not exist, and raises on it."""

    index: Index
    first_slopes: Floats
    first_effects: Floats
    information: Floats | None = None
    idle_steps: int = 0

    def is_moving(self, point: Point, step: Step, move: Move) -> bool:
        """Whether to go on even if the equations hold."""
        index = self.index
        if index.family != GAMMA or move.reach < 0.1:
            return False
        if index.centring is Centring.DIFFERENCED:
            self._check_information(step, move)
            return False
        descent = abs(_gain(index, point, step)) / move.size
        if index.first_stage is None:
            if move.rate < UNBOUNDED or max(descent, move.rate) < 1e-8:
                raise no_solution(index, step.slopes, step.effects)
            travelled = point.slopes - self.first_slopes, point.effects - self.first_effects
            if move.reach > 2 * _CAP and measure(index, *travelled).rate < UNBOUNDED:
                raise no_solution(index, *travelled)
        self.idle_steps += descent < 1e-11
        if self.idle_steps > 3:
            raise no_solution(index, step.slopes, step.effects)
        return True

    def _check_information(self, step: Step, move: Move) -> None:
        """A slope drifts when the rows that inform it lose all their weight."""
        is_moved = np.abs(step.slopes) * self.index.spread > 1e-3 * move.reach
        if move.dip < 1e-11 and is_moved.any():
            raise no_estimate(self.index, np.flatnonzero(is_moved).tolist(), [])
        gram = self.index.regressors.T @ step.gram @ self.index.regressors
        information = 1 / np.abs(solve_scaled(gram, np.eye(len(gram))).diagonal())
        if self.information is None:
            self.information = information
        share = 1e-6 if move.dip < 1e-4 else 1e-30
        if len(lost := np.flatnonzero(information < share * self.information)):
            raise no_estimate(self.index, lost.tolist(), [])


def _finish(
    index: Index,
    point: Point,
    metric: Metric,
    step: Step,
    error: float,
    history: list[Record],
    move: Move | None,
) -> Solution:
    table, gram = step.table, step.gram
    if index.demeaner.size:
        projection = index.demeaner.project(metric, table, index.width, TABLE_TOL)
        table, gram = projection.table, projection.after.gram[: index.width, : index.width]
    floors = 1e-13 * gram.diagonal() + 1e-20 * point.sums.curvature * index.screened.spread**2
    if flat := independent(gram, floors, sorted(index.columns)).relations:
        raise no_estimate(index, [index.columns.index(column) for column in flat], [])
    drifts = move is not None and move.reach > 0.1
    slopes, effects = point.slopes + step.slopes, point.effects + step.effects
    return Solution(index, point, slopes, effects, table, gram, error, history, drifts)
