"""Which estimates have an analytic bias correction, and the corrected estimate."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hdfe_iols._covariance.incidental.bias import Bias, analytic_bias
from hdfe_iols._errors import InputError
from hdfe_iols._result.estimate import Estimate
from hdfe_iols._runtime.arrays import Floats
from hdfe_iols._runtime.blocks import Largest
from hdfe_iols._sample.block import Block

# Group means of a random vector over the levels agree to this, if the panel is balanced.
_ROUNDING = 1e-9


def estimated_bias(estimate: Estimate) -> Floats:
    """By coefficient, the bias of the uncorrected estimate: what `debiased` subtracts."""
    return (estimate.removed_bias or _bias(estimate)).values.copy()


def debiased(estimate: Estimate) -> Estimate:
    """The estimate less its bias. Scores and curvature stay those of the solution."""
    if estimate.is_debiased:
        return estimate
    if estimate.splits:
        raise InputError(
            "The jackknife has already corrected the bias that debias=True removes. Use one of "
            "them."
        )
    bias = _bias(estimate)
    return replace(estimate, slopes=estimate.slopes - bias.values, removed_bias=bias)


def has_correction(estimate: Estimate) -> bool:
    """Whether the method is "hdfe" or "within", or has the same equations on this sample."""
    problem = estimate.problem
    sample, short = problem.sample, problem.scheme.short
    if problem.scheme.name in ("hdfe", "within") or len(sample.levels) == 1:
        return True
    if len(short) > 1:
        return False
    # Differencing leaves the dummies' span as it is only if all groups weigh the levels alike.
    effects = np.random.default_rng(0).random(sum(sample.levels[d] for d in sample.other_fe))
    extremes = sample.blocks.sum(_extreme_means, effects).value
    return bool(extremes.sum() < _ROUNDING)


def _bias(estimate: Estimate) -> Bias:
    if not has_correction(estimate):
        raise InputError(
            f"method={estimate.method!r} has no bias correction on this sample. Its bias comes "
            "from demeaning the regressors by dimensions that it does not difference exactly, and "
            "the correction does not see that. Use method='within'."
        )
    return analytic_bias(estimate.sandwich)


def _extreme_means(block: Block, effects: Floats) -> Largest:
    """The largest group mean of the effects, and the negative of the smallest."""
    by_row = effects[block.codes].sum(axis=1)
    means = block.by_group(block.weights * by_row) / block.by_group(block.weights)
    return Largest(np.array([means.max(), -means.min()]))
