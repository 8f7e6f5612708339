"""Variances that are only rounding. They are set to zero, so that they give no test."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hdfe_iols._covariance import Covariance, Spec, Ssc, covariance
from hdfe_iols._covariance.incidental.screening import Screening
from hdfe_iols._errors import InferenceWarning, listed
from hdfe_iols._estimators import GAMMA, POISSON
from hdfe_iols._result.estimate import Estimate
from hdfe_iols._runtime.arrays import Mask

# Of the robust variance. Scores that cancel in every cluster leave the square of the solver's
# tolerance, 1e-16, and no real correlation brings a variance this low.
_CANCELLED = 1e-12
# The robust variance is computed only if the variance is this small beside the homoskedastic one.
_SUSPECT = 1e-8
# Residuals this small beside the outcome are what the solver leaves of a perfect fit. A linear
# outcome can have a mean far above its noise, so it is held to the precision of the arithmetic.
_PERFECT_EXPONENTIAL, _PERFECT_LINEAR = 1e-9, 1e-14
# In a perfect fit, a true coefficient has a t of millions. One below this is itself rounding.
_LEAST_REAL_T = 1e3


def is_perfect_fit(estimate: Estimate, screening: Screening) -> bool:
    """Whether the residuals are only rounding."""
    fit = estimate.sandwich
    size = fit.weighted.total_weight if fit.family == GAMMA else screening.outcome_size
    share = _PERFECT_EXPONENTIAL if fit.family.is_exponential else _PERFECT_LINEAR
    return screening.resid_size <= share * size


def without_rounding(
    estimate: Estimate, vcov: Covariance, ssc: Ssc, screening: Screening
) -> Covariance:
    """The covariance with such rows and columns at zero, and with a warning if there are any."""
    # Under iid, the variance of PPML is the model's and does not depend on the residuals.
    is_from_model = vcov.spec.kind == "iid" and estimate.sandwich.family == POISSON
    if is_perfect_fit(estimate, screening) and not is_from_model:
        squares = estimate.problem.reported(estimate.slopes) ** 2
        is_noise = squares < _LEAST_REAL_T**2 * vcov.matrix.diagonal()
        cause = "The model fits the outcome exactly"
        return _zeroed(estimate, vcov, is_noise, cause, "Check how the outcome was made.")
    if vcov.spec.kind in ("iid", "hetero"):
        return vcov
    return _zeroed(
        estimate,
        vcov,
        _cancels(estimate, vcov, ssc, screening),
        "The scores cancel within the clusters",
        "Cluster at a finer level, or use vcov='hetero'.",
    )


def _cancels(estimate: Estimate, vcov: Covariance, ssc: Ssc, screening: Screening) -> Mask:
    fit, variances = estimate.sandwich, vcov.matrix.diagonal()
    bread, size = fit.bread, screening.resid_size
    dispersion = size / fit.weighted.total_weight * size / fit.sample.totals.rows
    is_suspect = variances <= _SUSPECT * dispersion * (bread * (fit.gram @ bread)).sum(axis=0)
    if not is_suspect.any():
        return is_suspect
    return variances <= _CANCELLED * covariance(fit, Spec("hetero"), ssc).matrix.diagonal()


def _zeroed(
    estimate: Estimate, vcov: Covariance, is_zero: Mask, cause: str, remedy: str
) -> Covariance:
    if not is_zero.any():
        return vcov
    matrix = vcov.matrix.copy()
    matrix[is_zero], matrix[:, is_zero] = 0, 0
    names = [estimate.problem.names[at] for at in np.flatnonzero(is_zero)]
    message = f"{cause}, so the variance of {listed(names)} is zero and gives no test. {remedy}"
    return replace(vcov, matrix=matrix, warnings=(*vcov.warnings, InferenceWarning(message)))
