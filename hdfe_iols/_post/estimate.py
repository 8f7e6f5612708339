"""A solved model before any covariance is chosen, and what should be said about it."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from hdfe_iols._data.block import Block
from hdfe_iols._effects.graph import is_nested
from hdfe_iols._effects.passes import RowWeights
from hdfe_iols._errors import InputError, listed
from hdfe_iols._estimate.family import GAMMA, GAUSSIAN, POISSON
from hdfe_iols._estimate.problem import Controls, Problem, Solution
from hdfe_iols._inference.bias import Bias, analytic_bias
from hdfe_iols._inference.scores import Scores
from hdfe_iols._inference.spec import Spec
from hdfe_iols._post.regressors import loss_warnings
from hdfe_iols._runtime.arrays import Floats
from hdfe_iols._runtime.blocks import Largest

# Two dimensions are of like size if the smaller has this share of the larger's levels.
_LIKE_SIZE = 0.8
_PAPER_NAMES = {"hdfe": "-HDFE", "fd": "-FD", "fd-hdfe": "-FD-HDFE", "within": " (within)"}


@dataclass(frozen=True)
class Estimate:
    """A solution with the slopes to report, which a bias correction may have moved."""

    solution: Solution
    sandwich: Scores
    controls: Controls
    slopes: Floats  # One for each coefficient; the solution's, unless they are corrected.
    splits: int  # The number of splits that the jackknife used; 0 if it did not run.
    effective_groups: float | None  # Of the differenced dimension; None if there is none.
    warnings: tuple[str, ...]  # Those that hold under any covariance.
    removed_bias: Bias | None = None  # What debiasing has subtracted from the slopes.

    @property
    def is_debiased(self) -> bool:
        return self.removed_bias is not None

    @property
    def is_corrected(self) -> bool:
        """Whether the slopes differ from the solution's, by the jackknife or by debiasing."""
        if self.removed_bias is not None:
            return bool(self.removed_bias.values.any())
        return self.splits > 0

    @property
    def problem(self) -> Problem:
        return self.solution.problem

    @property
    def method(self) -> str:
        problem = self.problem
        if problem.family == GAMMA:
            return problem.scheme.name if problem.sample.levels else "iols"
        return "ppml" if problem.family == POISSON else "2sls" if problem.first_stage else "ols"

    @property
    def estimator(self) -> str:
        if self.problem.family != GAMMA:
            return self.method.upper()
        return ("i2SLS" if self.problem.first_stage else "iOLS") + _PAPER_NAMES.get(self.method, "")

    @property
    def default_spec(self) -> Spec:
        """Clusters on the differenced dimension, whose rows share an error.

        Where the bias was worth removing, leverage matters too.
        """
        short = self.problem.scheme.short
        if short and self.problem.sample.levels[short[0]] > 1:
            return Spec("CRV3" if self.is_debiased else "CRV1", short[:1], is_default=True)
        return Spec("HC3" if self.is_debiased else "hetero", is_default=True)

    @property
    def notes(self) -> list[str]:
        problem, notes = self.problem, []
        sample = problem.sample
        if problem.scheme.name == "fd" and len(sample.levels) > 1:
            notes.append(
                "With several dimensions, 'fd' is right only if the demeaned regressors are "
                "independent of the fixed effects. 'within' does not need that."
            )
        is_balanced = sample.totals.rows == math.prod(sample.levels.values())
        if problem.scheme.name == "fd-hdfe" and len(sample.levels) > 1 and not is_balanced:
            notes.append(
                "On an unbalanced panel, 'fd-hdfe' is right only if the demeaned regressors are "
                "independent of the fixed effects. 'within' does not need that."
            )
        if self.removed_bias is not None and self.removed_bias.is_approximate:
            notes.append(
                "The bias correction is approximate: too many levels are linked to invert their "
                "block of the Jacobian, and its diagonal stands in for it."
            )
        if self.solution.drifts:
            notes.append("Some fixed effects go to infinity. The slopes converge all the same.")
        return notes


def effective_groups(fit: Scores) -> float | None:
    """(Σm)² / Σm², where m = ΣwU is the weight that differencing gives a group."""
    if not fit.is_differenced:
        return None
    return 1 / fit.weighted.blocks.sum(
        _squared_shares, fit.weighted.weights, fit.weighted.total_weight
    )


def sample_warnings(problem: Problem, is_auto: bool = False) -> list[str]:
    """What was dropped or looks mistaken. With `is_auto`, the user left the method to us."""
    sample = problem.sample
    warnings = loss_warnings(problem)
    if problem.first_stage and problem.first_stage.pruned:
        names = sample.design.names(problem.first_stage.pruned)
        warnings.append(f"Dropped the instrument {listed(names, 20)}: collinear or absorbed.")
    outcome = sample.inputs.model.outcome
    if problem.family != GAUSSIAN and (outcome.functions | outcome.methods) & _LOGS:
        warnings.append(
            f"The outcome {outcome.name!r} seems to be in logs. It goes in levels: the model "
            "takes the log of its mean."
        )
    if is_auto:
        warnings += _close_choice(problem)
    return warnings


_LOGS = {"log", "log1p", "log2", "log10", "asinh", "arcsinh"}


def _close_choice(problem: Problem) -> list[str]:
    """The warning that "auto" might as well have differenced another dimension."""
    sample = problem.sample
    if not problem.scheme.short:
        return []
    [short] = problem.scheme.short
    for other in sample.other_fe:
        is_alike = sample.levels[other] >= _LIKE_SIZE * sample.levels[short]
        if is_alike and not is_nested(sample, short, other):
            return [
                f"{short.name!r} ({sample.levels[short]:,} levels) was differenced, but "
                f"{other.name!r} ({sample.levels[other]:,}) is about as large, and the estimate "
                f"depends on the choice. Make it with short={short.name!r} or short={other.name!r}."
            ]
    return []


def _squared_shares(block: Block, weights: RowWeights, total: float) -> float:
    return float(np.sum((block.by_group(weights.sum_weights) / total) ** 2))


# Group means of a random vector over the levels agree to this, if the panel is balanced.
_ROUNDING = 1e-9


def estimated_bias(estimate: Estimate) -> Floats:
    """By coefficient, the bias of the uncorrected estimate: what `debiased` subtracts."""
    return (estimate.removed_bias or _bias(estimate)).values.copy()


def debiased(estimate: Estimate) -> Estimate:
    """The estimate less its bias. ClusterScores and curvature stay those of the solution."""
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
