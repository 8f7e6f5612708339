"""One Newton step for (β, λ): a weighted regression of r/h on the regressors and the effects.

With T = W(V − DΓ) the columns after the effects are partialled out, and u = S⁻¹D'r,

    dβ = (B'T'H T A)⁻¹ B'T'r,    dλ = u − ΓA dβ,

where A and B pick the regressors and instruments. Γ and u share their sweeps. They need not be
exact: the residuals they leave are carried into the small system, so dβ is still the best given u.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hdfe_iols._demeaner import Sweep, WeightedDesign, largest_mean, rounding_floors, sweep
from hdfe_iols._demeaner.demeaner import column_spreads, gram_after
from hdfe_iols._demeaner.weights import RIDGE
from hdfe_iols._estimators.criterion import eta_unit
from hdfe_iols._estimators.point import Point
from hdfe_iols._estimators.problem import Problem
from hdfe_iols._existence.rank import solve_scaled
from hdfe_iols._runtime.arrays import Floats

# Of a column's spread: the mean residual left in a level when standard errors are formed.
FE_COEF_TOL = 1e-8
# From a true residual under this share of the spread, neither a solve's own account of its residual
# nor the update of T'HT can drift by enough to matter.
_NEAR = 1e-4
# A change of η this small is rounding.
_ROUNDING = 1e-13


@dataclass(frozen=True)
class Step:
    """A Newton step, and the partialling-out that gave it.

    Attributes
    ----------
    slopes, effects
        (k), (levels) dβ and dλ.
    bound
        At least the largest change of η that the step makes.
    fe_coef, gram
        (levels × width), (width × width) Γ and T'HT.
    unsolved
        (levels) What the solve has left of the levels' linearised equations after the step.
    is_settled
        Whether Γ is fine enough for standard errors, with no need of a sweep to confirm it.
    """

    slopes: Floats
    effects: Floats
    bound: float
    fe_coef: Floats
    gram: Floats
    unsolved: Floats
    is_settled: bool


def first_fe_coef(problem: Problem) -> Floats:
    """(levels × width) Γ to start from: that of the fit on y > 0, where it applies."""
    if problem.uses_own_columns:
        return problem.checked.fe_coef[:, : problem.width]
    return np.zeros((problem.demeaner.size, problem.width))


def newton_step(
    problem: Problem,
    point: Point,
    weighted: WeightedDesign,
    fe_coef: Floats,
    forcing: float,
    goal: float,
) -> Step:
    """The step from `point`, improving the Γ of the last step, `fe_coef`, on the way.

    The residual of Γ shrinks by the factor `forcing`, and that of u to a mean of `goal` a level.
    """
    width, level_score = problem.width, point.sums.level_score

    # 1. Partial the effects out of the columns and of the scores, in one solve.
    swept = sweep(weighted, fe_coef, width)
    goals, floors = _column_goals(weighted, swept, fe_coef, forcing)
    solved, unsolved = problem.demeaner.solve(
        weighted,
        np.column_stack([swept.levels, level_score]),
        np.append(goals, goal),
        np.append(floors, min(goal, _ROUNDING * eta_unit(problem))),
    )
    change, u = solved[:, :width], solved[:, width].copy()
    unsolved, unsolved_score = unsolved[:, :width], unsolved[:, width]
    fe_coef = fe_coef + change

    # 2. Update T'HT and T'r for the change in Γ, without another pass over the rows.
    gram = gram_after(swept, change, unsolved)
    scores = point.sums.columns - (level_score @ fe_coef + u @ unsolved)

    # 3. Solve for the slopes, and recover the effects.
    jacobian = problem.instruments.T @ gram @ problem.regressors
    slopes = solve_scaled(jacobian, problem.instruments.T @ scores)
    by_column = problem.regressors @ slopes
    effects = u - fe_coef @ by_column

    # 4. Bound the change of η: the swept columns' part, and each effect with its group mean.
    unswept = np.abs(u - change @ by_column).max(initial=0)
    bound = np.abs(by_column) @ swept.peak.value + 2 * len(problem.dimensions) * unswept
    left = unsolved_score - unsolved @ by_column + RIDGE * effects * weighted.level_weight
    spreads = np.sqrt(np.abs(gram.diagonal()) / weighted.total_weight)
    was_near = largest_mean(swept.levels, weighted.level_weight) <= _NEAR * spreads
    is_settled = not forcing and bool(was_near.all())
    return Step(slopes, effects, bound, fe_coef, gram, left, is_settled)


def _column_goals(
    weighted: WeightedDesign, swept: Sweep, fe_coef: Floats, forcing: float
) -> tuple[Floats, Floats]:
    """For each column, the mean residual to reach, and the least that rounding allows."""
    floors = rounding_floors(swept, fe_coef)
    final = FE_COEF_TOL / 2 * column_spreads(weighted, swept)
    forced = forcing * largest_mean(swept.levels, weighted.level_weight)
    return np.maximum(np.maximum(final, floors), forced), floors


def descent(problem: Problem, point: Point, step: Step) -> float:
    """The rate at which the loss falls along the step."""
    sums = point.sums
    return float(sums.columns @ problem.regressors @ step.slopes + sums.level_score @ step.effects)
