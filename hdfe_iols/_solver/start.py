"""Starting values, from the regression of log y on the positive rows."""

from __future__ import annotations

import numpy as np

from hdfe_iols._errors import InputError
from hdfe_iols._existence.rank import solve_scaled
from hdfe_iols._index import Centring, Index, Point, evaluate
from hdfe_iols._runtime.arrays import Floats
from hdfe_iols._sample.block import Block

# A fit that misses some row by this much in logs may be worse than no fit.
_WILD = 15.0


def starting_point(index: Index) -> Point:
    screened, width = index.screened, index.width
    known = [at for at, column in enumerate(index.columns) if column not in screened.unpinned]
    left, right = index.instruments[:, known].T, index.regressors[:, known]
    gram = screened.gram[:width, :width]
    slopes = np.zeros(len(index.columns))
    target = screened.gram[:width, width] - gram @ index.offset
    slopes[known] = solve_scaled(left @ gram @ right, left @ target)
    residual = np.append(-(index.regressors @ slopes + index.offset), 1)
    effects = np.zeros(index.demeaner.size)
    if index.uses_screened_columns:
        effects = screened.table[:, : width + 1] @ residual
    fitted = levelled(index, slopes, effects)
    is_tame = np.abs(residual) @ screened.peak[: width + 1] < _WILD
    if fitted.is_finite and (is_tame or not index.family.is_exponential):
        return fitted
    flat = levelled(index, 0 * slopes, 0 * effects)
    if not fitted.is_finite and not flat.is_finite:
        raise InputError("The outcome or the weights are too far from 1 to sum. Rescale them.")
    return fitted if fitted.is_finite and not flat.sums.loss < fitted.sums.loss else flat


def levelled(index: Index, slopes: Floats, effects: Floats) -> Point:
    """The point, with its constant and effects set in closed form if no groups absorb them."""
    point = evaluate(index, slopes, effects)
    sign, constant = index.family.sign, constant_direction(index)
    if constant is None or not sign or not point.is_finite:
        return point
    shift = sign * np.log(index.blocks.sum(_linear_weight, sign) / point.sums.curvature)
    point = evaluate(index, slopes + shift * constant[0], effects + shift * constant[1])
    return balanced(index, point)


def balanced(index: Index, point: Point) -> Point:
    """Each dimension in turn moved to where its own equations would hold, all else fixed.

    A Newton step changes the log of a level's mass by at most about 1; this closes any gap at once.
    """
    sign, first = index.family.sign, 0
    for dimension in index.dimensions:
        own = slice(first, first := first + index.sample.levels[dimension])
        error, mass, _ = point.sums.levels[own].T
        effects = point.effects.copy()
        ratios = 1 + sign * error / np.maximum(mass, 1e-30 * np.abs(error) + 1e-300)
        effects[own] += sign * np.log(np.clip(ratios, 1e-12, 1e12))
        trial = evaluate(index, point.slopes, effects)
        if trial.is_finite and trial.sums.loss <= point.sums.loss:
            point = trial
    return point


def constant_direction(index: Index) -> tuple[Floats, Floats] | None:
    """The slopes and effects that add 1 to every row, where the groups do not absorb it."""
    slopes, effects = np.zeros(len(index.columns)), np.zeros(index.demeaner.size)
    if index.centring is not Centring.IGNORED or not index.sample.request.model.has_constant:
        return None
    if index.dimensions:
        effects[: index.sample.levels[index.dimensions[0]]] = 1
    else:
        slopes[0] = 1
    return slopes, effects


def _linear_weight(block: Block, sign: float) -> float:
    return float(block.weights @ block.outcome if sign > 0 else block.weights.sum())
