"""One linearised step for (β, λ) under given weights, and the merit that judges it.

With T = W(V − DΓ) the columns after the effects are partialled out, and u = S⁻¹D'r,

    dβ = (B'T'H T A)⁻¹ B'T'r,    dλ = u − ΓA dβ,

where A and B pick the regressors and instruments. Γ and u share their sweeps. They need not be
exact: the residuals they leave are carried into the small system, so dβ is still the best given u.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hdfe_iols._demeaner import WeightedDesign, largest_mean, sweep
from hdfe_iols._demeaner.demeaner import rounding_floors
from hdfe_iols._estimators.family import PrimaryFE
from hdfe_iols._estimators.point import Point
from hdfe_iols._estimators.problem import Problem
from hdfe_iols._existence.rank import solve_scaled
from hdfe_iols._runtime.arrays import Floats
from hdfe_iols._runtime.lanes import padded

# Of a column's spread: the mean residual left in a level when standard errors are formed.
TABLE_TOL = 1e-8


@dataclass(frozen=True)
class Step:
    """`bound` is at least the largest change of η."""

    slopes: Floats
    effects: Floats
    bound: float
    fe_coef: Floats
    gram: Floats


def first_table(problem: Problem) -> Floats:
    """Γ to start from, with a spare lane for u."""
    fe_coef = np.zeros((problem.demeaner.size, padded(problem.width + 1)))
    if problem.uses_own_columns:
        fe_coef[:, : problem.width] = problem.checked.fe_coef[:, : problem.width]
    return fe_coef


def newton_step(
    problem: Problem,
    point: Point,
    weighted: WeightedDesign,
    fe_coef: Floats,
    forcing: float,
    goal: float,
) -> Step:
    """The residual of Γ shrinks by the factor `forcing`, and that of u to a mean of `goal`."""
    width, sums = problem.width, point.sums
    swept = problem.blocks.sum(sweep, weighted.weights, fe_coef, width)
    rhs = swept.levels
    rhs[:, width] = sums.levels[:, 0]
    floors = rounding_floors(swept, fe_coef)
    floors[width] = min(goal, 1e-13 * unit(problem))
    goals = np.maximum(
        TABLE_TOL / 2 * np.sqrt(swept.gram.diagonal() / weighted.total_weight), floors
    )
    goals = np.maximum(goals, forcing * largest_mean(rhs, weighted.level_weight))
    goals[width] = goal
    change, left = problem.demeaner.solve(weighted, rhs, goals, floors)

    u, change[:, width] = change[:, width].copy(), 0
    fe_coef = fe_coef + change
    gram = (swept.gram - rhs.T @ change - change.T @ left)[:width, :width]
    scores = sums.columns - (sums.levels[:, 0] @ fe_coef + u @ left)[:width]
    jacobian = problem.instruments.T @ gram @ problem.regressors
    slopes = solve_scaled(jacobian, problem.instruments.T @ scores)
    moved = np.zeros(fe_coef.shape[1])
    moved[:width] = problem.regressors @ slopes
    unswept = np.abs(u - change @ moved).max(initial=0)
    bound = np.abs(moved) @ swept.peak.value + 2 * len(problem.dimensions) * unswept
    return Step(slopes, u - fe_coef @ moved, bound, fe_coef, (gram + gram.T) / 2)


def unit(problem: Problem) -> float:
    """The size of a change in η that counts as large."""
    return 1.0 if problem.family.is_exponential else problem.checked.outcome_sd or 1.0


def imbalance(problem: Problem, point: Point, floor: Floats | float) -> float:
    """The worst level's equation, as a share of the terms that it sums."""
    error, mass, turnover = point.sums.levels.T
    sizes = np.maximum(mass * unit(problem) + turnover + floor, 1e-300)
    return float((np.abs(error) / sizes).max(initial=0))


def drift_floor(problem: Problem, start: Point) -> Floats | float:
    """Lets the equation of a level hold when differencing sends its effect to infinity."""
    if problem.primary is not PrimaryFE.DIFFERENCED:
        return 0.0
    return 1e-2 * (start.sums.levels[:, 1] + start.sums.levels[:, 2])


class Merit:
    """The loss; with instruments, the squared norm of the equations in a metric fixed here."""

    def __init__(
        self, problem: Problem, weighted: WeightedDesign, fe_coef: Floats, gram: Floats
    ) -> None:
        self._problem, self._mass, self._table = (
            problem,
            weighted.level_weight,
            fe_coef[:, : problem.width],
        )
        if problem.first_stage is not None:
            picked = problem.instruments
            self._weights = picked @ solve_scaled(picked.T @ gram @ picked, picked.T)

    def __call__(self, point: Point) -> float:
        if not point.is_finite:
            return np.inf
        if self._problem.first_stage is None:
            return point.sums.loss
        # Differenced equations lack the constant, which would scale them to a total of 1.
        scale = point.sums.curvature if self._problem.primary is PrimaryFE.DIFFERENCED else 1.0
        levels = point.sums.levels[:, 0] / scale
        columns = point.sums.columns / scale - levels @ self._table
        with np.errstate(over="ignore", invalid="ignore"):
            return float(columns @ self._weights @ columns + levels @ (levels / self._mass))
