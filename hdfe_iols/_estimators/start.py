"""Starting values, from the regression of log y on the positive rows."""

from __future__ import annotations

import numpy as np

from hdfe_iols._errors import InputError
from hdfe_iols._estimators.family import PrimaryFE
from hdfe_iols._estimators.point import Point, evaluate
from hdfe_iols._estimators.problem import Problem
from hdfe_iols._existence.rank import solve_scaled
from hdfe_iols._runtime.arrays import Floats
from hdfe_iols._sample.block import Block

# A fit that misses some row by this much in logs may be worse than no fit.
_WILD = 15.0


def starting_point(problem: Problem) -> Point:
    checked, width = problem.checked, problem.width
    known = [
        at for at, column in enumerate(problem.columns) if column not in checked.identified_by_zeros
    ]
    left, right = problem.instruments[:, known].T, problem.regressors[:, known]
    gram = checked.gram[:width, :width]
    slopes = np.zeros(len(problem.columns))
    target = checked.gram[:width, width] - gram @ problem.offset
    slopes[known] = solve_scaled(left @ gram @ right, left @ target)
    residual = np.append(-(problem.regressors @ slopes + problem.offset), 1)
    effects = np.zeros(problem.demeaner.size)
    if problem.uses_own_columns:
        effects = checked.fe_coef[:, : width + 1] @ residual
    fitted = levelled(problem, slopes, effects)
    is_tame = np.abs(residual) @ checked.peak[: width + 1] < _WILD
    if fitted.is_finite and (is_tame or not problem.family.is_exponential):
        return fitted
    flat = levelled(problem, 0 * slopes, 0 * effects)
    if not fitted.is_finite and not flat.is_finite:
        raise InputError("The outcome or the weights are too far from 1 to sum. Rescale them.")
    return fitted if fitted.is_finite and not flat.sums.loss < fitted.sums.loss else flat


def levelled(problem: Problem, slopes: Floats, effects: Floats) -> Point:
    """The point, with its constant and effects set in closed form if no groups absorb them."""
    point = evaluate(problem, slopes, effects)
    sign, constant = problem.family.sign, constant_direction(problem)
    if constant is None or not sign or not point.is_finite:
        return point
    shift = sign * np.log(problem.blocks.sum(_linear_weight, sign) / point.sums.curvature)
    point = evaluate(problem, slopes + shift * constant[0], effects + shift * constant[1])
    return balanced(problem, point)


def balanced(problem: Problem, point: Point) -> Point:
    """Each dimension in turn moved to where its own equations would hold, all else fixed.

    A Newton step changes the log of a level's mass by at most about 1; this closes any gap at once.
    """
    sign, first = problem.family.sign, 0
    for dimension in problem.dimensions:
        own = slice(first, first := first + problem.sample.levels[dimension])
        error, mass, _ = point.sums.levels[own].T
        effects = point.effects.copy()
        ratios = 1 + sign * error / np.maximum(mass, 1e-30 * np.abs(error) + 1e-300)
        effects[own] += sign * np.log(np.clip(ratios, 1e-12, 1e12))
        trial = evaluate(problem, point.slopes, effects)
        if trial.is_finite and trial.sums.loss <= point.sums.loss:
            point = trial
    return point


def constant_direction(problem: Problem) -> tuple[Floats, Floats] | None:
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
    return float(block.weights @ block.outcome if sign > 0 else block.weights.sum())
