"""The accelerated solver: inexact Newton steps with a backtracking search.

It reaches the fixed point of the paper's Phase 2 in a few steps, by weighting each regression with
the curvature of the loss where Phase 2 uses the constant 1 + ρ.
"""

from __future__ import annotations

import numpy as np

from hdfe_iols._demeaner import WeightedDesign
from hdfe_iols._errors import ConvergenceError
from hdfe_iols._estimators.criterion import (
    Merit,
    drift_floor,
    eta_unit,
    level_criteria,
    level_criterion,
    slope_criterion,
)
from hdfe_iols._estimators.deferred import DeferredCheck
from hdfe_iols._estimators.divergence import LARGE_CHANGE, DivergenceCheck
from hdfe_iols._estimators.local import LocalSteps
from hdfe_iols._estimators.point import Point
from hdfe_iols._estimators.problem import Problem
from hdfe_iols._estimators.recession import measure, no_estimate
from hdfe_iols._estimators.search import SAFE, LineSearch, StalledError, moves_only_effects
from hdfe_iols._estimators.solution import Record, Solution
from hdfe_iols._estimators.start import balanced
from hdfe_iols._estimators.step import FE_COEF_TOL, Step, first_fe_coef, newton_step
from hdfe_iols._existence.rank import independent
from hdfe_iols._runtime.arrays import Floats

# A regular problem takes no more steps that are longer than `SAFE`. Tuned for speed only.
_LARGE_STEPS = 8
# A regular problem is done by then. Telling a drift from slow progress takes exact steps.
_INEXACT_STEPS = 20
# The share of its residual that an inexact, and an exact, linear solve may leave.
_INEXACT_FORCING = 0.1
_EXACT_FORCING = 1e-6
# Over a longer change of η, the curvature moves by a factor of e or more.
_LONG = 1.0
# The last steps aim this far inside `tol`, so that the next point passes.
_SHARE_OF_TOL = 0.3
# No level's equation can be solved more closely than this in double precision.
_FINEST_GOAL = 1e-14
# The level criterion beyond which a closed-form step beats Newton's. Tuned for speed only.
_FAR = 0.3
# A regressor has no information left at the root if the others explain all but this share of it,
# or if its weighted variance has fallen to this share of its variance in the sample.
_FLAT_GIVEN_OTHERS = 1e-13
_FLAT_ALONE = 1e-20
_NEARLY_FLAT = 1e-10


def newton(
    problem: Problem,
    start: Point,
    tol: float,
    max_iter: int,
    deferred: DeferredCheck | None = None,
) -> Solution:
    """Iterate from `start` until the equations hold to `tol`.

    Raises NoSolutionError if a step proves that there is no estimate, and ConvergenceError if
    there is no verdict in `max_iter` steps. The `deferred` check is run as soon as a regressor
    loses its information, or a large step comes later than in a regular problem.
    """
    point, fe_coef, change = start, first_fe_coef(problem), 0.0
    floor, divergence = drift_floor(problem, start), DivergenceCheck(problem, start)
    local = LocalSteps(problem, floor, tol)
    is_linear = not problem.family.is_exponential
    history: list[Record] = []
    for iteration in range(max_iter + 1):
        # 1. Move levels that are far off in closed form.
        is_exact = is_linear or iteration >= _INEXACT_STEPS
        if not is_exact:
            point = balanced(problem, point, level_criteria(problem, point, floor) > _FAR)

        # 2. Find the Newton step, no more accurately than the distance from the root calls for.
        weighted, criterion = point.weighted(problem), level_criterion(problem, point, floor)
        # One step reaches a linear model's root, so nothing is saved by stopping short of it.
        distance = 0.0 if is_linear else criterion
        forcing, goal = _accuracy(distance, tol, is_exact, was_long=change > _LONG)
        if change > LARGE_CHANGE and not is_linear:
            # Equations that hold after a large step may only be vanishing along a drift.
            goal = max(min(goal, _INEXACT_FORCING * criterion), _FINEST_GOAL)
        step = newton_step(problem, point, weighted, fe_coef, forcing, goal * eta_unit(problem))
        if not np.isfinite(step.bound):
            raise StalledError("The solver met a step that is not finite.")
        fe_coef = step.fe_coef
        if deferred:
            deferred.unless_informative(step.gram, weighted.total_weight)
        if not iteration:
            merit = Merit(problem, weighted.level_weight, fe_coef, step.gram)
            search = LineSearch(problem, merit, floor, tol)
        criterion = max(criterion, slope_criterion(problem, step.slopes))
        history.append(Record(0, criterion, point.slopes))

        # 3. A large step may show that the estimate is at infinity.
        change, must_go_on, drifts = min(step.bound, SAFE), False, False
        if not is_linear and step.bound >= SAFE:
            direction = measure(problem, step.slopes, step.effects)
            if deferred and iteration >= _LARGE_STEPS and direction.largest >= SAFE:
                deferred()
            must_go_on = divergence.check(point, step, direction)
            change, drifts = direction.largest, direction.largest > LARGE_CHANGE

        # 4. Stop, or search along the step and go on with the few levels that are still far.
        if criterion <= tol and not must_go_on:
            fe_coef, gram = _final_projection(problem, weighted, step)
            slopes, effects = point.slopes + step.slopes, point.effects + step.effects
            drifts |= search.has_seen_drift or local.has_seen_drift
            ending = criterion, history, drifts, step.unsolved
            return Solution(problem, point, slopes, effects, fe_coef, gram, *ending)
        point = search(point, step, change, criterion)
        if change > SAFE and moves_only_effects(problem, step, change):
            point = local(point, step.effects)
    raise ConvergenceError(
        f"The fit did not converge in {max_iter} iterations: its equations are off by "
        f"{criterion:.1e} and tol is {tol:.0e}. Raise max_iter, or look for a regressor that "
        "nearly separates zeros from positive outcomes."
    )


def _accuracy(criterion: float, tol: float, is_exact: bool, was_long: bool) -> tuple[float, float]:
    """The share of its residual that the linear solve may leave, and the criterion to aim for.

    A share in proportion to the criterion keeps Newton's quadratic convergence. After a long step
    convergence is not quadratic yet, whatever the criterion says.
    """
    if criterion <= tol:
        forcing = 0.0
    elif is_exact:
        forcing = min(criterion / 2, _EXACT_FORCING)
    else:
        forcing = _INEXACT_FORCING if was_long else min(criterion / 2, _INEXACT_FORCING)
    return forcing, max(forcing * criterion, _SHARE_OF_TOL * tol, _FINEST_GOAL)


def _final_projection(
    problem: Problem, weighted: WeightedDesign, step: Step
) -> tuple[Floats, Floats]:
    """Γ and T'HT, accurate enough for standard errors. Raises if a slope has no information."""
    fe_coef, gram = step.fe_coef, step.gram
    variances = weighted.total_weight * problem.checked.partial_sd**2
    # A column that is nearly absorbed must be solved for more finely to tell whether it is.
    is_doubtful = (gram.diagonal() < _NEARLY_FLAT * variances).any()
    if is_doubtful or not step.is_settled:
        projection = problem.demeaner.coefficients(weighted, problem.width, FE_COEF_TOL, fe_coef)
        fe_coef, gram = projection.fe_coef, projection.after.gram
    floors = _FLAT_GIVEN_OTHERS * gram.diagonal()
    floors += _FLAT_ALONE * variances
    if flat := independent(gram, floors, sorted(problem.columns)).relations:
        raise no_estimate(problem, [problem.columns.index(column) for column in flat], [])
    return fe_coef, gram
