"""How closely the fitted means μ follow y. Every sum is weighted by w, and n is `nobs`.

    rmse       √(Σw(y − μ)² / Σw)                   every estimator
    cor2       the squared correlation of y and μ    every estimator
    r2         1 − Σw(y − μ)² / Σw(y − ȳ)²           OLS
    adj_r2     1 − (1 − r2)(n − 1)/(n − K)           OLS; K counts slopes and fixed effects
    r2_within  r2 of the demeaned y                  OLS with fixed effects
    deviance   2Σw(y·log(y/μ) − y + μ)               PPML
    loglik     Σw(y·log μ − μ − log y!)              PPML
    pseudo_r2  1 − loglik / that of a constant       PPML

The gamma likelihood and deviance are infinite at y = 0, so iOLS has neither. A fit with instruments
minimises no loss, so it has only the first two. An offset belongs to the model that R² and
pseudo-R² compare with.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from hdfe_iols._data.block import Block
from hdfe_iols._estimate.family import offsets_of
from hdfe_iols._estimate.rank import solve_scaled
from hdfe_iols._inference.covariance import count_parameters
from hdfe_iols._inference.scores import Scores
from hdfe_iols._inference.spec import Spec, Ssc
from hdfe_iols._post.fitted import fitted_means
from hdfe_iols._runtime.arrays import Floats

# Below this share of its mean, the standard deviation of y or μ is rounding.
_CONSTANT = 1e-12
# The regressors span a constant if they leave less than this share of it unexplained.
_SPANNED = 1e-10


# An effect that goes to infinity takes means with it.
@np.errstate(over="ignore", invalid="ignore")
def fit_statistics(scores: Scores, ssc: Ssc) -> dict[str, float]:
    """The statistics that have a meaning for this estimator. `ssc` says how K is counted."""
    problem, sample, means = scores.solution.problem, scores.sample, fitted_means(scores.solution)
    offset, weight = sample.design.offset, sample.totals.weight
    centre = sample.blocks.sum(_sums, means, offset) / weight
    moments = sample.blocks.sum(_cross_products, means, offset, centre) / weight
    variances = moments.diagonal()
    varies = variances > (_CONSTANT * centre) ** 2
    mean_square = float(variances[2] + centre[2] ** 2)

    statistics = {"rmse": math.sqrt(mean_square), "cor2": math.nan}
    if varies[0] and varies[1]:
        statistics["cor2"] = float(moments[0, 1] / variances[0] * moments[0, 1] / variances[1])
    if problem.first_stage is not None:
        return statistics
    statistics |= problem.family.statistics(sample, means)
    if not problem.family.is_exponential:
        statistics |= _r_squared(scores, ssc, mean_square, variances[3] if varies[3] else math.nan)
    return statistics


def _r_squared(scores: Scores, ssc: Ssc, mean_square: float, variance: float) -> dict[str, float]:
    solution, problem, sample = scores.solution, scores.solution.problem, scores.sample
    unexplained = float(mean_square / variance)
    parameters = count_parameters(scores, Spec("iid"), replace(ssc, k_fixef="full"))
    residual_df = sample.nobs - parameters
    total_df = sample.nobs - _spans_constant(scores)
    adjusted = 1 - unexplained * total_df / residual_df if residual_df > 0 else math.nan
    statistics = {"r2": 1 - unexplained, "adj_r2": adjusted}
    if sample.levels:
        # The demeaned y is the demeaned Xβ plus the residual, and the two are orthogonal.
        slopes, own = problem.regressors @ solution.estimates, slice(problem.width)
        explained = slopes @ solution.gram[own, own] @ slopes / sample.totals.weight
        within = explained + mean_square
        statistics["r2_within"] = (
            float(explained / within) if within > _CONSTANT**2 * variance else math.nan
        )
    return statistics


def _spans_constant(scores: Scores) -> bool:
    """Whether the model has a constant, if only as the sum of a full set of dummies."""
    sample, picked = scores.sample, scores.regressors
    if sample.inputs.model.has_constant:
        return True
    sums = sample.blocks.sum(_column_sums) @ picked
    explained = sums @ solve_scaled(picked.T @ scores.gram @ picked, sums)
    return bool(explained > (1 - _SPANNED) * sample.totals.weight)


def _column_sums(block: Block) -> Floats:
    return block.weights @ block.values


def _variables(block: Block, means: Floats, offset: int | None) -> Floats:
    """4 × rows: y, μ, y − μ, and y less the offset."""
    y = block.outcome
    return np.array([y, means, y - means, y - offsets_of(block, offset)])


def _sums(block: Block, means: Floats, offset: int | None) -> Floats:
    return _variables(block, means, offset) @ block.weights


def _cross_products(block: Block, means: Floats, offset: int | None, centre: Floats) -> Floats:
    with np.errstate(over="ignore", invalid="ignore"):  # A thread has its own setting.
        centred = _variables(block, means, offset) - centre[:, None]
        return (centred * block.weights) @ centred.T
