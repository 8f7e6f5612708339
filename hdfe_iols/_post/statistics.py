"""How closely the fitted means μ follow y. Every sum is weighted by w, and n is `nobs`.

    rmse       √(Σw(y − μ)² / Σw)                   every estimator
    cor2       the squared correlation of y and μ    every estimator
    r2         1 − Σw(y − μ)² / Σw(y − ȳ)²           OLS
    adj_r2     1 − (1 − r2)(n − 1)/(n − K)           OLS; K counts slopes and fixed effects
    r2_within  r2 of the demeaned y                  OLS with fixed effects
    deviance   2Σw(y·log(y/μ) − y + μ)               PPML
    loglik     Σw(y·log μ − μ − log y!)              PPML
    pseudo_r2  1 − loglik / that of a constant       PPML

The gamma likelihood and deviance are infinite at y = 0, so iOLS has neither. 2SLS does not minimise
its residuals, so it has no R². An offset belongs to the model that R² and pseudo-R² compare with.
"""

from __future__ import annotations

import math

import numpy as np

from hdfe_iols._data.block import Block
from hdfe_iols._estimate.family import offsets_of
from hdfe_iols._estimate.problem import Solution
from hdfe_iols._post.predict import fitted_means
from hdfe_iols._runtime.arrays import Floats

# Below this share of its mean, the standard deviation of y or μ is rounding.
_CONSTANT = 1e-12


@np.errstate(over="ignore", invalid="ignore")  # As in `_cross_products`.
def fit_statistics(solution: Solution) -> dict[str, float]:
    """Those with a meaning for this estimator, in two or three passes over the rows."""
    problem, sample = solution.problem, solution.problem.sample
    means = fitted_means(solution)
    offset, weight = sample.design.offset, sample.totals.weight
    centre = sample.blocks.sum(_sums, means, offset) / weight
    moments = sample.blocks.sum(_cross_products, means, offset, centre) / weight
    variances = moments.diagonal()
    varies = variances > (_CONSTANT * centre) ** 2
    mean_square = float(variances[2] + centre[2] ** 2)

    statistics = {"rmse": math.sqrt(mean_square), "cor2": math.nan}
    if varies[0] and varies[1]:
        statistics["cor2"] = float(moments[0, 1] / variances[0] * moments[0, 1] / variances[1])
    statistics |= problem.family.statistics(sample, means)
    if not problem.family.is_exponential and problem.first_stage is None:
        statistics |= _r_squared(solution, mean_square, variances[3] if varies[3] else math.nan)
    return statistics


def _r_squared(solution: Solution, mean_square: float, variance: float) -> dict[str, float]:
    problem, sample = solution.problem, solution.problem.sample
    unexplained = float(mean_square / variance)
    parameters = len(problem.columns)
    if sample.levels:
        parameters += 1 + sum(count - 1 for count in sample.levels.values())
    residual_df = sample.nobs - parameters
    total_df = sample.nobs - sample.inputs.model.has_constant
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


def _variables(block: Block, means: Floats, offset: int | None) -> Floats:
    """4 × rows: y, μ, y − μ, and y less the offset."""
    y = block.outcome
    return np.array([y, means, y - means, y - offsets_of(block, offset)])


def _sums(block: Block, means: Floats, offset: int | None) -> Floats:
    return _variables(block, means, offset) @ block.weights


def _cross_products(block: Block, means: Floats, offset: int | None, centre: Floats) -> Floats:
    # An effect that goes to infinity takes some means with it.
    with np.errstate(over="ignore", invalid="ignore"):
        centred = _variables(block, means, offset) - centre[:, None]
        return (centred * block.weights) @ centred.T
