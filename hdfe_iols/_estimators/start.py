"""Starting values, from the regression of log y on the positive rows, and closed-form moves."""

from __future__ import annotations

import numpy as np

from hdfe_iols._errors import InputError
from hdfe_iols._estimators.family import PrimaryFE
from hdfe_iols._estimators.point import Point, evaluate
from hdfe_iols._estimators.problem import Problem
from hdfe_iols._existence.rank import solve_scaled
from hdfe_iols._runtime.arrays import Floats, Mask
from hdfe_iols._sample.block import Block

# A fit that misses some row by this much in logs may be worse than no fit.
_WILD = 15.0
# One closed-form move multiplies a level's mean by at most this, so that it stays finite.
_LARGEST_FACTOR = 1e12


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
    sign, constant = problem.family.sign, _constant_direction(problem)
    if constant is None or not sign or not point.is_finite:
        return point
    shift = sign * np.log(problem.blocks.sum(_linear_weight, sign) / point.sums.curvature)
    point = evaluate(problem, slopes + shift * constant[0], effects + shift * constant[1])
    return balanced(problem, point)


def balanced(problem: Problem, point: Point, is_far: Mask | None = None) -> Point:
    """Each dimension in turn moved to where its own equations would hold, all else fixed.

    For iOLS that is λ += log(the level's mean of U). A Newton step changes the log of a level's
    weight by at most about 1; this closes any gap at once. If `is_far` marks levels, only their
    dimensions move.
    """
    sign, first = problem.family.sign, 0
    for dimension in problem.dimensions:
        own = slice(first, first + problem.sample.levels[dimension])
        first = own.stop
        if is_far is not None and not is_far[own].any():
            continue
        score, curvature = point.sums.level_score[own], point.sums.level_curvature[own]
        factors = 1 + sign * score / np.maximum(curvature, 1e-30 * np.abs(score) + 1e-300)
        effects = point.effects.copy()
        effects[own] += sign * np.log(np.clip(factors, 1 / _LARGEST_FACTOR, _LARGEST_FACTOR))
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


def _linear_weight(block: Block, sign: float) -> float:
    """Σb in the loss a·exp(t) − b·t of `family.py`. The best constant makes Σh equal to it."""
    return float(block.weights @ block.outcome if sign > 0 else block.weights.sum())
