"""How far the estimating equations are from holding, in units free of the scale of y and X.

Both solvers stop on these figures. The size of their own step would be no test, since Phase 2's
shrinks as ρ grows.
"""

from __future__ import annotations

import numpy as np

from hdfe_iols._estimators.family import PrimaryFE
from hdfe_iols._estimators.point import Point
from hdfe_iols._estimators.problem import Problem
from hdfe_iols._existence.rank import solve_scaled
from hdfe_iols._runtime.arrays import Floats

# Under "within" an effect can go to infinity, and its level's terms to zero. Its equation is then
# judged against this share of its terms at the start. Tuned; test_existence.py needs it.
_DRIFT_SHARE = 1e-2


def eta_unit(problem: Problem) -> float:
    """The size of a change in η that counts as large: 1 in logs, or y's spread in levels."""
    if problem.family.is_exponential:
        return 1.0
    return problem.checked.outcome_sd or 1.0


def slope_criterion(problem: Problem, change: Floats) -> float:
    """The largest change of η that any one slope's `change` makes."""
    return (np.abs(change) * problem.partial_sd).max(initial=0) / eta_unit(problem)


def level_criterion(problem: Problem, point: Point, floor: Floats | float) -> float:
    """The worst of `level_criteria`."""
    return float(level_criteria(problem, point, floor).max(initial=0))


def level_criteria(problem: Problem, point: Point, floor: Floats | float) -> Floats:
    """(levels) Each level's |Σr|, as a share of its `level_sizes`."""
    return np.abs(point.sums.level_score) / level_sizes(problem, point, floor)


def level_sizes(problem: Problem, point: Point, floor: Floats | float) -> Floats:
    """(levels) The size of the terms that each level's equation sums, plus `floor`."""
    sums = point.sums
    sizes = sums.level_curvature * eta_unit(problem) + sums.level_abs_score + floor
    return np.maximum(sizes, 1e-300)


def drift_floor(problem: Problem, start: Point) -> Floats | float:
    """The `floor` that lets a level's equation hold as differencing sends its effect away."""
    if problem.primary is not PrimaryFE.DIFFERENCED:
        return 0.0
    return _DRIFT_SHARE * (start.sums.level_curvature + start.sums.level_abs_score)


class Merit:
    """What a step must lower: the loss or, with instruments, the squared norm of the equations.

    That norm keeps the weights of the point where it is made, so that its values can be compared.
    """

    def __init__(
        self, problem: Problem, level_weight: Floats, fe_coef: Floats, gram: Floats
    ) -> None:
        self._problem, self._level_weight, self._fe_coef = problem, level_weight, fe_coef
        if problem.first_stage is not None:
            fits = problem.instruments
            self._weighting = fits @ solve_scaled(fits.T @ gram @ fits, fits.T)

    def __call__(self, point: Point) -> float:
        if not point.is_finite:
            return np.inf
        if self._problem.first_stage is None:
            return point.sums.loss
        # Differenced equations lack the constant, which would scale them to a total of 1.
        is_differenced = self._problem.primary is PrimaryFE.DIFFERENCED
        scale = point.sums.curvature if is_differenced else 1.0
        levels = point.sums.level_score / scale
        columns = point.sums.columns / scale - levels @ self._fe_coef
        with np.errstate(over="ignore", invalid="ignore"):
            by_columns = columns @ self._weighting @ columns
            return float(by_columns + levels @ (levels / self._level_weight))
