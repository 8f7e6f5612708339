"""The accelerated solver: inexact Newton steps with a backtracking search.

It reaches the fixed point of the paper's Phase 2 in a few steps, by weighting each regression with
the curvature of the loss where Phase 2 uses the constant 1 + ρ.

Starting values, from the regression of log y on the positive rows, and closed-form moves.

Standing in for the checks that were deferred: the probes for separation, and collinearity.

A regressor that the effects absorb has no information left once they are partialled out of it
closely, as they are at the root. Nor has one that helps to separate rows, since at the root those
rows have no weight.

At a root, the scores r sum to zero in every level, and are negative on every row with y = 0. An
index z that separated rows would have z'r > 0, so a root proves that there is none. For an
approximate root z'r = θ'e, with θ the effects of z and e the levels' sums. Scale z so that its
largest entry is 1: then some row has |r| ≤ max|θ|·Σ|e|, and the proof holds if no row does.
Otherwise only those rows can be separated, and the check is run for them alone.
"""

from __future__ import annotations

import numpy as np

from hdfe_iols._data.block import Block
from hdfe_iols._effects.passes import RIDGE, WeightedDesign, linear_index
from hdfe_iols._errors import ConvergenceError, InputError
from hdfe_iols._estimate.existence import CheckedSample, check_suspects, finish_check
from hdfe_iols._estimate.family import PrimaryFE
from hdfe_iols._estimate.problem import (
    Merit,
    Point,
    Problem,
    Record,
    Solution,
    State,
    drift_floor,
    eta_unit,
    evaluate,
    level_criteria,
    level_criterion,
    slope_criterion,
)
from hdfe_iols._estimate.rank import independent, solve_scaled
from hdfe_iols._estimate.search import (
    SAFE,
    LineSearch,
    LocalSteps,
    StalledError,
    moves_only_effects,
)
from hdfe_iols._estimate.step import (
    FE_COEF_TOL,
    LARGE_CHANGE,
    DivergenceCheck,
    Step,
    first_fe_coef,
    measure,
    newton_step,
    no_estimate,
)
from hdfe_iols._runtime.arrays import Floats, Mask
from hdfe_iols._runtime.blocks import Blocks, Largest

# A fit that misses some row by this much in logs may be worse than no fit.
_WILD = 15.0


def starting_point(problem: Problem) -> Point:
    """The log-linear fit, or zero coefficients where that fit is wild and has the higher loss."""
    checked, width = problem.checked, problem.width
    slopes = _log_linear_slopes(problem)
    # log y less the regressors' fit, as a combination of the columns and log y.
    residual = np.append(-(problem.regressors @ slopes + problem.offset), 1)
    effects = np.zeros(problem.demeaner.size)
    if problem.uses_own_columns:
        effects = checked.fe_coef[:, : width + 1] @ residual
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
    left, right = problem.instruments[:, known].T, problem.regressors[:, known]
    gram = checked.gram[:width, :width]
    target = checked.gram[:width, width] - gram @ problem.offset
    slopes = np.zeros(len(problem.columns))
    slopes[known] = solve_scaled(left @ gram @ right, left @ target)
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
    """Each dimension in turn moved to where its own equations would hold, all else fixed.

    For iOLS that is λ += log(the level's mean of U). A Newton step changes the log of a level's
    weight by at most about 1; this closes any gap at once. If `is_far` marks levels, only their
    dimensions move.
    """
    first = 0
    for dimension in problem.dimensions:
        own = slice(first, first + problem.sample.levels[dimension])
        first = own.stop
        if is_far is not None and not is_far[own].any():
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
    if problem.dimensions:
        effects[: problem.sample.levels[problem.dimensions[0]]] = 1
    else:
        slopes[0] = 1
    return slopes, effects


# What max|θ| is taken to be. It is 1 or 2 for the indexes of small sets of levels, and Σ|e| already
# allows for every level taking part with the worst sign.
_LARGEST_EFFECT = 10
# Once some row is in doubt, an index may be this small on the others that it separates.
_SMALLEST_ENTRY = 1e-3
# The last step changes a group's scores by a share under this, if its rows move no further apart.
_STILL = 0.5
# Under this mean residual, rounding would leave the proof in doubt all the same.
_FINEST_GOAL = 1e-15
# A regressor that keeps this share of the variance that the rough fit left it is not absorbed.
_INFORMATION_KEPT = 1e-3


class SampleChangedError(Exception):
    """The deferred check dropped rows or regressors: the fit must start again from `checked`."""

    def __init__(self, checked: CheckedSample) -> None:
        super().__init__("the deferred check changed the sample")
        self.checked = checked


class DeferredCheck:
    """Runs the check at most once, when called. `checked` is the sample as far as it is known."""

    def __init__(self, problem: Problem) -> None:
        self.checked = problem.checked

    def __call__(self) -> None:
        if self.checked.deferred is not None:
            self._accept(finish_check(self.checked))

    def unless_informative(self, gram: Floats, total_weight: float) -> None:
        """Run the check if a regressor has lost its information. `gram` is T'HT so far."""
        checked = self.checked
        if checked.deferred is not None:
            floors = _INFORMATION_KEPT * total_weight * checked.partial_sd**2
            if independent(gram, floors, checked.regressors).relations:
                self()

    def unless_proved_by(self, solution: Solution) -> None:
        """Run the check unless the root shows that it would find nothing."""
        self.unless_informative(solution.gram, solution.point.sums.curvature)
        request = self.checked.deferred
        # With two dimensions, the components have decided for the effects.
        if request is None or not request.needs_probes(self.checked.sample):
            return
        if (suspects := _suspects(solution)) is not None:
            self._accept(check_suspects(self.checked, suspects))

    def _accept(self, finished: CheckedSample) -> None:
        is_same = finished.sample is self.checked.sample
        if not is_same or finished.regressors != self.checked.regressors:
            raise SampleChangedError(finished)
        self.checked = finished


def _suspects(solution: Solution) -> Blocks[Mask] | None:
    """The rows with y = 0 that the root does not clear of separation, or None if it clears all."""
    problem, point, unsolved = solution.problem, solution.point, solution.unsolved
    least = -problem.blocks.sum(_highest_score_of_zeros, point.states).value
    if not solution.drifts and least > _doubt(point, unsolved):
        return None

    # Solving the levels' equations more closely is cheaper than probes, where it can be enough.
    weighted, effects = point.weighted(problem), solution.effects - point.effects
    goal = np.array([least / (_LARGEST_EFFECT * weighted.level_weight.sum())])
    if not solution.drifts and goal[0] > _FINEST_GOAL:
        more, left = problem.demeaner.solve(weighted, unsolved[:, None], goal, goal / 2)
        effects = effects + more[:, 0]
        unsolved = left[:, 0] + RIDGE * more[:, 0] * weighted.level_weight

    doubt = _doubt(point, unsolved)
    least_cleared = doubt if least > doubt else doubt / _SMALLEST_ENTRY
    coefficients = problem.regressors @ (solution.slopes - point.slopes)
    arguments = point.states, coefficients, effects, least_cleared
    suspects = problem.blocks.map(_block_suspects, *arguments)
    return suspects if suspects.sum(np.count_nonzero) else None


def _doubt(point: Point, unsolved: Floats) -> float:
    """max|θ|·Σ|e|, where e includes the rounding of each level's sum."""
    rounding = np.finfo(float).eps * point.sums.level_abs_score.sum()
    return _LARGEST_EFFECT * float(np.abs(unsolved).sum() + rounding)


def _highest_score_of_zeros(block: Block, state: State) -> Largest:
    return Largest(state.score.take(np.flatnonzero(block.outcome == 0)).max(initial=-np.inf))


def _block_suspects(
    block: Block, state: State, coefficients: Floats, effects: Floats, least_score: float
) -> Mask:
    change, firsts = linear_index(block, coefficients, effects), block.starts[:-1].astype(np.intp)
    moves = np.maximum.reduceat(change, firsts) - np.minimum.reduceat(change, firsts) > _STILL
    return (block.outcome == 0) & (block.by_row(moves) | (state.score > -least_score))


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
_FINEST_GOAL_NEWTON = 1e-14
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
            goal = max(min(goal, _INEXACT_FORCING * criterion), _FINEST_GOAL_NEWTON)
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
    return forcing, max(forcing * criterion, _SHARE_OF_TOL * tol, _FINEST_GOAL_NEWTON)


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
