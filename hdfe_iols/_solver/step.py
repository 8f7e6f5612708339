"""One linearised step for (β, λ) under given weights, and the merit that judges it.

With T = W(V − DΓ) the columns after the effects are partialled out, and u = S⁻¹D'r,

    dβ = (B'T'H T A)⁻¹ B'T'r,    dλ = u − ΓA dβ,

where A and B pick the regressors and instruments. Γ and u share their sweeps. They need not be
exact: the residuals they leave are carried into the small system, so dβ is still the best given u.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hdfe_iols._demeaner import Metric, largest_mean, sweep
from hdfe_iols._demeaner.demeaner import rounding_floors
from hdfe_iols._existence.rank import solve_scaled
from hdfe_iols._index import Centring, Index, Point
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
    table: Floats
    gram: Floats


def first_table(index: Index) -> Floats:
    """Γ to start from, with a spare lane for u."""
    table = np.zeros((index.demeaner.size, padded(index.width + 1)))
    if index.uses_screened_columns:
        table[:, : index.width] = index.screened.table[:, : index.width]
    return table


def newton_step(
    index: Index, point: Point, metric: Metric, table: Floats, forcing: float, goal: float
) -> Step:
    """The residual of Γ shrinks by the factor `forcing`, and that of u to a mean of `goal`."""
    width, sums = index.width, point.sums
    swept = index.blocks.sum(sweep, metric.weights, table, width)
    rhs = swept.levels
    rhs[:, width] = sums.levels[:, 0]
    floors = rounding_floors(swept, table)
    floors[width] = min(goal, 1e-13 * unit(index))
    goals = np.maximum(TABLE_TOL / 2 * np.sqrt(swept.gram.diagonal() / metric.total), floors)
    goals = np.maximum(goals, forcing * largest_mean(rhs, metric.mass))
    goals[width] = goal
    change, left = index.demeaner.solve(metric, rhs, goals, floors)

    u, change[:, width] = change[:, width].copy(), 0
    table = table + change
    gram = (swept.gram - rhs.T @ change - change.T @ left)[:width, :width]
    scores = sums.columns - (sums.levels[:, 0] @ table + u @ left)[:width]
    jacobian = index.instruments.T @ gram @ index.regressors
    slopes = solve_scaled(jacobian, index.instruments.T @ scores)
    moved = np.zeros(table.shape[1])
    moved[:width] = index.regressors @ slopes
    unswept = np.abs(u - change @ moved).max(initial=0)
    bound = np.abs(moved) @ swept.peak.value + 2 * len(index.dimensions) * unswept
    return Step(slopes, u - table @ moved, bound, table, (gram + gram.T) / 2)


def unit(index: Index) -> float:
    """The size of a change in η that counts as large."""
    return 1.0 if index.family.is_exponential else index.screened.outcome_spread or 1.0


def imbalance(index: Index, point: Point, floor: Floats | float) -> float:
    """The worst level's equation, as a share of the terms that it sums."""
    error, mass, turnover = point.sums.levels.T
    sizes = np.maximum(mass * unit(index) + turnover + floor, 1e-300)
    return float((np.abs(error) / sizes).max(initial=0))


def drift_floor(index: Index, start: Point) -> Floats | float:
    """Lets the equation of a level hold when differencing sends its effect to infinity."""
    if index.centring is not Centring.DIFFERENCED:
        return 0.0
    return 1e-2 * (start.sums.levels[:, 1] + start.sums.levels[:, 2])


class Merit:
    """The loss; with instruments, the squared norm of the equations in a metric fixed here."""

    def __init__(self, index: Index, metric: Metric, table: Floats, gram: Floats) -> None:
        self._index, self._mass, self._table = index, metric.mass, table[:, : index.width]
        if index.first_stage is not None:
            picked = index.instruments
            self._weights = picked @ solve_scaled(picked.T @ gram @ picked, picked.T)

    def __call__(self, point: Point) -> float:
        if not point.is_finite:
            return np.inf
        if self._index.first_stage is None:
            return point.sums.loss
        # Differenced equations lack the constant, which would scale them to a total of 1.
        scale = point.sums.curvature if self._index.centring is Centring.DIFFERENCED else 1.0
        levels = point.sums.levels[:, 0] / scale
        columns = point.sums.columns / scale - levels @ self._table
        with np.errstate(over="ignore", invalid="ignore"):
            return float(columns @ self._weights @ columns + levels @ (levels / self._mass))
