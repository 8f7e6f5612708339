"""The accelerated solver: Newton's method with inexact steps, from a log-linear start.

It reaches the fixed point of the paper's Phase 2 in a few steps, by weighting each regression with
the curvature of the loss where Phase 2 uses the constant 1 + ρ. `problem.py` has the notation.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hdfe_iols._effects.effects import column_spreads, gram_after, rounding_floors
from hdfe_iols._effects.gradients import largest_mean
from hdfe_iols._effects.passes import RIDGE, RowWeights, Sweep, WeightedDesign, sweep
from hdfe_iols._effects.sparse import submatrix
from hdfe_iols._errors import ConvergenceError, InputError
from hdfe_iols._estimate.divergence import LARGE_CHANGE, DivergenceCheck, measure, no_estimate
from hdfe_iols._estimate.family import PrimaryFE
from hdfe_iols._estimate.problem import (
    Point,
    Problem,
    Record,
    Solution,
    Step,
    drift_floor,
    eta_unit,
    evaluate,
    level_criteria,
    slope_criterion,
)
from hdfe_iols._estimate.rank import independent, solve_scaled
from hdfe_iols._estimate.search import CAP, SAFE, LineSearch, LocalSteps, Merit, extended
from hdfe_iols._runtime.arrays import Floats, Mask

# A start that misses some row by this much in logs may be worse than zero coefficients.
_WILD = 15.0
# Regular problems take under 20 steps, and finding that there is no estimate a few times that.
MOST_STEPS = 200
# Telling a drift from slow progress takes exact steps, which begin after so many inexact ones.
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
# Damping begins if a step is still longer than `CAP` after so many, and is this multiple of the
# share of the loss that the last step promised to remove. Both are tuned for speed only.
_UNDAMPED_STEPS = 5
_DAMPING = 3.0
# Under this criterion, a long step that gains from being doubled has no finite end.
_SURELY_DRIFTING = 1e-4
# A run is still converging if so many last steps have cut its best criterion by this factor.
_RECENT_STEPS, _RECENT_GAIN = 20, 0.5
# A criterion that stalls under this is held up by rounding.
_ROUNDING_CRITERION = 1e-9
# A regressor has no information left at the root if the others explain all but the first share of
# it, or if its weighted variance has fallen to the second share of its variance in the sample.
# Under the third share, it is partialled out more finely to tell.
_FLAT_GIVEN_OTHERS = 1e-13
_FLAT_ALONE = 1e-20
_NEARLY_FLAT = 1e-10
# When standard errors are formed, a level's mean residual is under this share of a column's spread.
FE_COEF_TOL = 1e-8
# The levels' errors average out in a variance, so beyond this many of equal weight the
# tolerance grows with the root of their number.
_LEVELS_FOR_TOL = 10
# If a solve starts within this share of the spread, its own account of its residual can be trusted.
_NEAR = 1e-4
# A change of η this small is rounding.
_ROUNDING = 1e-13


class Progress(NamedTuple):
    """A step that is not the last: its number, its T'HT and Σh, and its largest change of η."""

    iteration: int
    gram: Floats
    total_weight: float
    change: float


def newton(problem: Problem, start: Point, tol: float, most_steps: int) -> Solution:
    """The root that `newton_steps` ends with."""
    return next(
        at for at in newton_steps(problem, start, tol, most_steps) if isinstance(at, Solution)
    )


def newton_steps(
    problem: Problem, start: Point, tol: float, most_steps: int
) -> Iterator[Progress | Solution]:
    """Iterate from `start` until the equations hold to `tol`, yielding each step and the root.

    Raises NoSolutionError if the steps head to infinity, and ConvergenceError if there is no
    verdict in `most_steps`.
    """
    point, fe_coef, change, damping = start, problem.first_fe_coef, 0.0, 0.0
    has_drifted = False
    floor, divergence = drift_floor(problem, start), DivergenceCheck(problem, start)
    local = LocalSteps(problem, floor, tol)
    is_linear = not problem.family.is_exponential
    may_damp = problem.primary is PrimaryFE.DIFFERENCED and problem.first_stage is None
    history: list[Record] = []
    for iteration in range(most_steps + 1):
        # 1. Move levels that are far off in closed form.
        is_exact = is_linear or iteration >= _INEXACT_STEPS
        if not is_exact:
            point = balanced(problem, point, level_criteria(problem, point, floor) > _FAR)

        # 2. Find the Newton step, no more accurately than the distance from the root calls for.
        weighted = point.weighted(problem)
        if damping:
            weighted = _damped(weighted, start.weighted(problem), damping)
        criterion = float(level_criteria(problem, point, floor).max(initial=0))
        # One step reaches a linear model's root, so nothing is saved by stopping short of it.
        forcing, goal = _accuracy(0.0 if is_linear else criterion, tol, is_exact, change > _LONG)
        if change > LARGE_CHANGE and not is_linear:
            # Equations that hold after a large step may only be vanishing along a drift.
            goal = max(min(goal, _INEXACT_FORCING * criterion), _FINEST_GOAL)
        step = _newton_step(problem, point, weighted, fe_coef, forcing, goal * eta_unit(problem))
        if not np.isfinite(step.bound):
            raise ConvergenceError("The solver met a step that is not finite.")
        fe_coef = step.fe_coef
        if not iteration:
            search = LineSearch(problem, Merit(problem, weighted.level_weight, fe_coef, step.gram))
        criterion = max(criterion, slope_criterion(problem, step.slopes))
        history.append(Record(0, criterion, point.slopes))

        # 3. A large step may show that the estimate is at infinity.
        was_long, change, must_go_on, drifts = change > _LONG, min(step.bound, SAFE), False, False
        if not is_linear and step.bound >= SAFE:
            direction = measure(problem, step.slopes, step.effects)
            must_go_on = divergence.check(point, step, direction)
            change, drifts = direction.largest, direction.largest > LARGE_CHANGE

        # 4. Stop, or search along the step and go on with the few levels that are still far.
        if criterion <= tol and damping and was_long and change <= _LONG:
            # No finite root follows a long step. Its damping would hide a slope that has lost its
            # information, so one more step is taken.
            has_drifted = must_go_on = True
        if criterion <= tol and not must_go_on:
            fe_coef, gram = _final_projection(problem, weighted, step)
            slopes, effects = point.slopes + step.slopes, point.effects + step.effects
            drifts = drifts or local.has_seen_drift or has_drifted
            ending = criterion, history, bool(drifts), step.unsolved
            yield Solution(problem, point, slopes, effects, fe_coef, gram, *ending)
            return
        yield Progress(iteration, step.gram, weighted.total_weight, change if drifts else 0.0)
        if damping or (may_damp and iteration >= _UNDAMPED_STEPS and change > CAP):
            damping = _DAMPING * abs(step.descent(problem, point)) / start.sums.curvature
        moved = search(point, step, change)
        point = extended(problem, point, moved) if damping and change > SAFE else moved
        has_drifted |= point is not moved and criterion < _SURELY_DRIFTING
        if change > SAFE:
            point = local(point, step, change)
    raise _not_converged([record.criterion for record in history], tol)


def _not_converged(criteria: list[float], tol: float) -> ConvergenceError:
    """The error for a run that has used all its steps. It advises more only if they would help."""
    best = min(criteria)
    if best < _RECENT_GAIN * min(criteria[:-_RECENT_STEPS], default=np.inf):
        advice = "They are still improving, so raise max_iter."
    elif tol < best < _ROUNDING_CRITERION:
        advice = f"Rounding keeps them from holding more closely, so set tol={10 * best:.0e}."
    else:
        advice = (
            "They have stopped improving, as happens when the positive outcomes barely identify "
            "the model. Drop regressors or merge levels that have few of them."
        )
    return ConvergenceError(
        f"The fit did not converge in {len(criteria) - 1} iterations: its equations are off by "
        f"{criteria[-1]:.1e} and tol is {tol:.0e}. {advice}"
    )


def _damped(weighted: WeightedDesign, first: WeightedDesign, damping: float) -> WeightedDesign:
    """The design with a floor under each row's curvature h, which was h₀ in `first`.

    Where many effects drift, Newton's step ignores the rows that have lost their weight, and throws
    some so far back that only a sliver of it can be taken. A row whose h is e⁻ᵐ times `damping`·h₀
    therefore gets `damping`·h₀/(1 + m)², as in an interior-point method: it may move by about m.
    The damping vanishes at the root, and the scores are untouched, so the estimate is the same.
    """
    weights = weighted.weights.map(_floored, first.weights, damping)
    level_weight = weighted.level_weight + damping * first.level_weight
    return replace(weighted, weights=weights, level_weight=level_weight)


def _floored(weights: RowWeights, first: RowWeights, damping: float) -> RowWeights:
    curvature, reference = weights.sum_weights, damping * first.sum_weights
    tiny = np.finfo(float).tiny
    margin = np.maximum(np.log(reference + tiny) - np.log(curvature + tiny), 0)
    return weights._replace(sum_weights=np.maximum(curvature, reference / (1 + margin) ** 2))


def _newton_step(
    problem: Problem,
    point: Point,
    weighted: WeightedDesign,
    fe_coef: Floats,
    forcing: float,
    goal: float,
) -> Step:
    """The step from `point`: a regression of r/h on the regressors and effects, weighted by h.

        dβ = (B'T'HTA)⁻¹ B'T'r,    dλ = u − ΓA dβ,    u = (D'W'HWD)⁻¹ D'r

    A and B pick the regressors and the instruments. One solve finds u and improves the last step's
    Γ, `fe_coef`. Neither need be exact, since the residuals that they leave are carried into dβ.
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
    slopes = solve_scaled(problem.jacobian(gram), problem.instruments.T @ scores)
    by_column = problem.regressors @ slopes
    effects = u - fe_coef @ by_column

    # 4. Bound the change of η: the swept columns' part, and each effect with its group mean.
    unswept = np.abs(u - change @ by_column).max(initial=0)
    bound = np.abs(by_column) @ swept.peak.value + 2 * problem.demeaner.reach * unswept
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
    final = _fe_coef_tol(weighted) / 2 * column_spreads(weighted, swept)
    forced = forcing * largest_mean(swept.levels, weighted.level_weight)
    return np.maximum(np.maximum(final, floors), forced), floors


def _fe_coef_tol(weighted: WeightedDesign) -> float:
    shares = weighted.level_weight / weighted.level_weight.sum()
    return FE_COEF_TOL / float(min(_LEVELS_FOR_TOL * shares @ shares, 1) or 1) ** 0.5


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
    is_doubtful = (gram.diagonal() < _NEARLY_FLAT * variances).any()
    if is_doubtful or not step.is_settled:
        tol = FE_COEF_TOL if is_doubtful else _fe_coef_tol(weighted)
        projection = problem.demeaner.coefficients(weighted, problem.width, tol, fe_coef)
        fe_coef, gram = projection.fe_coef, projection.after.gram
    floors = _FLAT_GIVEN_OTHERS * gram.diagonal()
    floors += _FLAT_ALONE * variances
    if flat := independent(gram, floors, sorted(problem.columns)).relations:
        raise no_estimate(problem, [problem.columns.index(column) for column in flat], [])
    return fe_coef, gram


def starting_point(problem: Problem) -> Point:
    """The regression of log y where y > 0, or zero coefficients if that is wild and fits worse."""
    checked, width = problem.checked, problem.width
    slopes = _log_linear_slopes(problem)
    # log y less the regressors' fit, as a combination of the columns and log y.
    residual = np.append(-(problem.regressors @ slopes + problem.offset), 1)
    effects = np.zeros(problem.demeaner.size)
    if problem.uses_own_columns:
        effects = checked.fe_coef[:, : width + 1] @ residual
    for own in problem.demeaner.slopes if problem.family.is_exponential else ():
        # A trend through a group's few positive rows can be wild on its others, and costs steps.
        for trends in own.part(effects) if own.is_own else ():
            np.clip(trends, *np.quantile(trends, [0.25, 0.75]), out=trends)
    fitted = with_best_constant(problem, slopes, effects)
    is_tame = np.abs(residual) @ checked.peak[: width + 1] < _WILD
    if fitted.is_finite and (is_tame or not problem.family.is_exponential):
        return fitted
    flat = with_best_constant(problem, 0 * slopes, 0 * effects)
    if not fitted.is_finite and not flat.is_finite:
        raise InputError("The outcome or the weights are too far from 1 to sum. Rescale them.")
    return fitted if fitted.is_finite and not flat.sums.loss < fitted.sums.loss else flat


def _log_linear_slopes(problem: Problem) -> Floats:
    """OLS or 2SLS of log y where y > 0. A slope that those rows do not identify is 0."""
    checked, width = problem.checked, problem.width
    known = [at for at, c in enumerate(problem.columns) if c not in checked.identified_by_zeros]
    gram = checked.gram[:width, :width]
    target = checked.gram[:width, width] - gram @ problem.offset
    slopes = np.zeros(len(problem.columns))
    jacobian = submatrix(problem.jacobian(checked.gram), known, known)
    slopes[known] = solve_scaled(jacobian, (target @ problem.instruments)[known])
    return slopes


def with_best_constant(problem: Problem, slopes: Floats, effects: Floats) -> Point:
    """The point with the paper's intercept α(β) = log mean(y·exp(−Xβ)), and `balanced` effects.

    Where the primary dimension absorbs the constant, there is nothing to set.
    """
    point = evaluate(problem, slopes, effects)
    constant = _constant_direction(problem)
    if constant is None or not problem.family.is_exponential or not point.is_finite:
        return point
    shift = problem.family.constant_shift(problem.blocks, point.sums.curvature)
    point = evaluate(problem, slopes + shift * constant[0], effects + shift * constant[1])
    return balanced(problem, point)


def balanced(problem: Problem, point: Point, is_far: Mask | None = None) -> Point:
    """Move each dimension's effects in turn to where its equations hold, with all else fixed.

    For iOLS that is λ += log(the level's mean of U). A Newton step changes the log of a level's
    weight by at most about 1; this closes any gap at once. If `is_far` marks levels, only their
    dimensions move.
    """
    for dimension, own in problem.demeaner.others.items():
        if dimension.slope or (is_far is not None and not is_far[own].any()):
            continue
        score, curvature = point.sums.level_score[own], point.sums.level_curvature[own]
        effects = point.effects.copy()
        effects[own] += problem.family.level_shifts(score, curvature)
        trial = evaluate(problem, point.slopes, effects)
        if trial.is_finite and trial.sums.loss <= point.sums.loss:
            point = trial
    return point


def _constant_direction(problem: Problem) -> tuple[Floats, Floats] | None:
    """The slopes and effects that add 1 to every row, where the groups do not absorb it."""
    slopes, effects = np.zeros(len(problem.columns)), np.zeros(problem.demeaner.size)
    if problem.primary is not PrimaryFE.IGNORED or not problem.sample.inputs.model.has_constant:
        return None
    if not problem.sample.design.intercept:
        effects = problem.demeaner.constant()
    else:
        slopes[:1] = 1  # A problem for the effects alone has none.
    return slopes, effects
