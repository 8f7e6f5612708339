"""Park's test: the power λ in Var(y | x) = φμ^λ.

With U = y/μ, v = (y − μ)²/(φμ^λ) and z = (1, log μ), the estimate solves

    Σ w z [v − 1 − λ(U − 1)] = 0.

Without the last term, this is Manning and Mullahy's gamma regression of the squared residual on
log μ. That term is ours. It has mean zero, and it cancels the derivative of the equations in log μ,
so the error of the fitted mean has no first-order effect on λ or on its standard error. After iOLS
with every effect estimated and no offset, it sums to zero and leaves their estimate as it is.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from hdfe_iols._data.block import Block
from hdfe_iols._data.sample import Sample
from hdfe_iols._effects.effects import Effects
from hdfe_iols._errors import BiasWarning, ConvergenceError, EstimationWarning, InputError
from hdfe_iols._estimate.family import Family
from hdfe_iols._inference.covariance import covariance_of_scores
from hdfe_iols._inference.scores import Scores
from hdfe_iols._inference.spec import Covariance, critical_value, two_sided_p
from hdfe_iols._post.conclusion import SeriesWithConclusion, concluded
from hdfe_iols._post.fitted import fitted_means
from hdfe_iols._report.description import interval_names
from hdfe_iols._runtime.arrays import Floats
from hdfe_iols._runtime.blocks import Blocks

# Each estimated effect shrinks its own rows' residuals. With T rows for each effect, simulations
# (benchmarks/specification.py) put the bias of λ under this figure over T. Noise in the effects
# adds about their variance to that. Both are rules of thumb, and not bounds.
_BIAS_TIMES_ROWS = 1.5
# With fewer rows for each effect, that bias could pass half the distance from λ = 1 to λ = 2.
_FEWEST_ROWS = 3
# PPML is efficient at λ = 1 and iOLS at λ = 2. Here their weights are equally far from the best.
_HALFWAY = 1.5
# The standard deviation of log μ below which the mean is constant, up to the solver's tolerance.
_LEAST_SPREAD = 1e-6
# Of log v: a Newton step moves it by at most the first, and the last step by less than the second.
_LONGEST_STEP, _TOL = 1.0, 1e-9
_MOST_STEPS = 100


class _Rows(NamedTuple):
    """One block's inputs to the equations."""

    weights: Floats  # (rows)
    z: Floats  # (rows × 2) One, and log μ less its mean.
    relative_error: Floats  # (rows) U − 1.


def park_test(scores: Scores, vcov: Covariance, alpha: float) -> SeriesWithConclusion:
    """λ, its 1 − α interval, and the p-values of λ = 1 and of λ = 2."""
    low_name, high_name = interval_names(alpha)
    sample, means = scores.sample, fitted_means(scores.solution)
    rows_per_effect = _rows_per_effect(sample, scores.family)
    centre = sample.blocks.sum(_sum_of_logs, means) / sample.totals.weight
    rows = sample.blocks.map(_block_rows, means, centre)
    bias = _BIAS_TIMES_ROWS / rows_per_effect + _variance_of_effects(sample, scores.family, means)
    theta, jacobian = _solve(rows, sample.totals.weight)
    by_row = rows.map(_scores_of_power, theta, np.linalg.inv(jacobian)[1])
    vcov = covariance_of_scores(scores, by_row, 1, vcov.spec, vcov.ssc)

    power, se = theta[1], float(np.sqrt(vcov.matrix[0, 0]))
    margin = critical_value(alpha, vcov.df) * se
    p_poisson, p_gamma = two_sided_p((power - np.array([1.0, 2.0])) / se, vcov.df)
    figures = {
        "power": power,
        "se": se,
        low_name: power - margin,
        high_name: power + margin,
        "pvalue (power = 1)": p_poisson,
        "pvalue (power = 2)": p_gamma,
    }
    warnings: list[str | EstimationWarning] = list(vcov.warnings)
    if bias > se / 2:
        warnings.append(
            BiasWarning(
                f"Estimating the fixed effects, from {rows_per_effect:,.1f} rows each, can bias "
                f"the power in Park's test by about {bias:.2g}. The conclusion allows for that; "
                "the interval and the p-values do not, so do not report them."
            )
        )
    return concluded(pd.Series(figures, name="Park"), _verdict(power, margin + bias), warnings)


def _rows_per_effect(sample: Sample, family: Family) -> float:
    """The rows for each fixed effect. Raises InputError where the test has no meaning."""
    if not family.is_exponential:
        raise InputError("park_test needs a positive mean. Call it on feiols or fepois.")
    if sample.design.endogenous:
        raise InputError(
            "park_test needs the mean of y given the regressors, which a fit with instruments does "
            "not estimate. Call it on the reduced form, with the instruments as regressors."
        )
    if not sample.levels:
        return np.inf
    rows = sample.nobs / sum(sample.levels.values())
    if rows < _FEWEST_ROWS:
        raise InputError(
            f"There are {rows:.1f} rows for each fixed effect, and park_test needs {_FEWEST_ROWS}: "
            "the effects absorb so much of each residual that the rest does not show the variance. "
            "Compare the standard errors of fepois and feiols instead."
        )
    return rows


def _variance_of_effects(sample: Sample, family: Family, means: Blocks[Floats]) -> float:
    """The sampling variance of a row's fixed effects, on average under the weights h.

    That of a level is Σ(h(U − 1))²/(Σh)², where h is wμ for PPML and w for iOLS. It is large,
    however many rows the level has, if few of them are positive or a few dominate.
    """
    if not sample.levels:
        return 0.0
    levels = Effects.of(sample).level_count
    copies = sample.inputs.counts_copies
    total, in_groups, (squares, weight) = sample.blocks.sum(
        _sums_by_level, means, levels, family, copies
    )
    return float((in_groups + np.sum(squares / weight)) / total)


def _sums_by_level(
    block: Block, means: Floats, levels: int, family: Family, counts_copies: bool
) -> tuple[float, float, Floats]:
    """Σh; Σ h·variance for the block's groups; and Σ(h(U − 1))² and Σh (2 × the other levels)."""
    h = family.expected_curvature(block, means)
    squares = (h * (block.outcome / means - 1)) ** 2
    if counts_copies:
        squares /= block.weights
    by_level = Effects.level_sums(block, np.column_stack([squares, h]), levels).T
    return float(h.sum()), float(np.sum(block.by_group(squares) / block.by_group(h))), by_level


def _solve(rows: Blocks[_Rows], total_weight: float) -> tuple[Floats, Floats]:
    """θ = (a constant, λ), where log v = log (U − 1)² − θ₀ − (λ − 2)z₁; and minus the Jacobian.

    The plain gamma regression is convex, so it is solved first, as the start.
    """
    spread, noise = np.sqrt(rows.sum(_sums_of_squares) / total_weight)
    if spread < _LEAST_SPREAD:
        raise InputError("park_test needs a fitted mean that varies. Add a regressor.")
    if noise < _LEAST_SPREAD:
        raise InputError("The fit is exact, so park_test has no variance to describe.")
    theta = np.array([2 * np.log(noise), 2.0])
    for is_corrected in (False, True):
        for _ in range(_MOST_STEPS):
            equations, jacobian = rows.sum(_equations, theta, is_corrected)
            step = np.linalg.lstsq(jacobian, equations)[0]
            length = np.abs(step) @ [1, spread]
            theta = theta + step / max(1, length / _LONGEST_STEP)
            if length < _TOL:
                break
        else:
            raise ConvergenceError(
                "park_test found no power of the mean that fits the squared residuals. A few rows "
                "far above their fitted mean can cause this: look at resid() / predict()."
            )
    return theta, jacobian


def _verdict(power: float, margin: float) -> str:
    found = f"The variance grows as the mean to the power {power:.2f}"
    both = "Both are consistent if the mean is right."
    if power + margin < _HALFWAY:
        return f"{found}. PPML, which suits a power of 1, should be more precise than iOLS. {both}"
    if power - margin > _HALFWAY:
        return (
            f"{found}. iOLS, which suits a power of 2, should be more precise than PPML. With "
            "fixed effects that holds for method='hdfe'; 'within' weights groups by their size, "
            f"much as PPML does, and gains less. {both}"
        )
    return (
        f"{found}, give or take {margin:.2f}. That favours neither PPML, which suits a power of 1, "
        f"nor iOLS, which suits 2. {both}"
    )


def _sum_of_logs(block: Block, means: Floats) -> float:
    return float(block.weights @ np.log(means))


def _block_rows(block: Block, means: Floats, centre: float) -> _Rows:
    z = np.column_stack([np.ones(len(block)), np.log(means) - centre])
    return _Rows(block.weights, z, block.outcome / means - 1)


def _sums_of_squares(rows: _Rows) -> Floats:
    return np.array([rows.weights @ rows.z[:, 1] ** 2, rows.weights @ rows.relative_error**2])


def _scaled_squares(rows: _Rows, theta: Floats) -> Floats:
    """v for each row."""
    return rows.relative_error**2 * np.exp(-rows.z @ (theta - [0, 2]))


def _equations(rows: _Rows, theta: Floats, is_corrected: bool) -> tuple[Floats, Floats]:
    v, weighted_z = _scaled_squares(rows, theta), rows.z.T * rows.weights
    equations, jacobian = weighted_z @ (v - 1), (weighted_z * v) @ rows.z
    if is_corrected:
        correction = weighted_z @ rows.relative_error
        equations -= theta[1] * correction
        jacobian[:, 1] += correction
    return equations, jacobian


def _scores_of_power(rows: _Rows, theta: Floats, bread: Floats) -> Floats:
    residual = _scaled_squares(rows, theta) - 1 - theta[1] * rows.relative_error
    return (rows.z @ bread * residual)[:, None]
