"""A solved model before any covariance is chosen, and what should be said about it."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from hdfe_iols._covariance import SandwichParts, Spec
from hdfe_iols._covariance.nesting import is_nested
from hdfe_iols._demeaner import RowWeights
from hdfe_iols._errors import counted, listed
from hdfe_iols._estimators import GAMMA, GAUSSIAN, POISSON, Controls, Problem, Solution
from hdfe_iols._existence.checked import COLLINEAR
from hdfe_iols._runtime.arrays import Floats
from hdfe_iols._sample.block import Block
from hdfe_iols._sample.rows import SEPARATED

FEW_EFFECTIVE_GROUPS = 50
_SHORT_ESTIMATED_GROUP = 20
_PAPER_NAMES = {"hdfe": "-HDFE", "fd": "-FD", "fd-hdfe": "-FD-HDFE", "within": " (within)"}


@dataclass(frozen=True)
class Estimate:
    """A solution with the slopes to report, which a bias correction may have moved."""

    solution: Solution
    sandwich: SandwichParts
    controls: Controls
    slopes: Floats  # One for each coefficient; the solution's, unless they are corrected.
    splits: int  # The number of splits that the jackknife used; 0 if it did not run.
    effective_groups: float | None  # Of the differenced dimension; None if there is none.
    warnings: tuple[str, ...]  # Those that hold under any covariance.
    is_debiased: bool = False  # The analytic bias has been subtracted from the slopes.

    @property
    def is_corrected(self) -> bool:
        """Whether the slopes differ from the solution's, by the jackknife or by debiasing."""
        return self.is_debiased or self.splits > 0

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
        """Clusters on the differenced dimension, whose rows share an error."""
        short = self.problem.scheme.short
        if short and self.problem.sample.levels[short[0]] > 1:
            return Spec("CRV1", short[:1], is_default=True)
        return Spec("hetero", is_default=True)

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
        if self.solution.drifts:
            notes.append("Some fixed effects go to infinity. The slopes converge all the same.")
        return notes


def effective_groups(fit: SandwichParts) -> float | None:
    """(Σm)² / Σm², where m = ΣwU is the weight that differencing gives a group."""
    if not fit.is_differenced:
        return None
    return 1 / fit.weighted.blocks.sum(
        _squared_shares, fit.weighted.weights, fit.weighted.total_weight
    )


def sample_warnings(problem: Problem, is_auto: bool = False) -> list[str]:
    """What was dropped or looks mistaken. With `is_auto`, the user left the method to us."""
    sample, lost = problem.sample, problem.checked.lost
    warnings = []
    if count := sample.dropped.get(SEPARATED):
        names = [name for name, reason in lost.items() if reason == SEPARATED]
        by = (
            f" {listed(names)} caused it, has no finite coefficient, and was dropped."
            if names
            else ""
        )
        warnings.append(
            f"Dropped {counted(count, 'row')} by separation: the model predicts their zeros "
            f"perfectly.{by}"
        )
    if names := [name for name, reason in lost.items() if reason == COLLINEAR]:
        warnings.append(
            f"Dropped {listed(names, 20)}: collinear with "
            f"{'the fixed effects or ' * bool(sample.levels)}other regressors."
        )
    if problem.first_stage and problem.first_stage.pruned:
        names = sample.design.names(problem.first_stage.pruned)
        warnings.append(f"Dropped the instrument {listed(names, 20)}: collinear or absorbed.")
    outcome = sample.inputs.model.outcome
    if problem.family != GAUSSIAN and (outcome.functions | outcome.methods) & _LOGS:
        warnings.append(
            f"The outcome {outcome.name!r} seems to be in logs. It goes in levels: the model "
            "takes the log of its mean."
        )
    return warnings + (_short_dimensions(problem) if problem.family == GAMMA else [])


_LOGS = {"log", "log1p", "log2", "log10", "asinh", "arcsinh"}


def _short_dimensions(problem: Problem) -> list[str]:
    sample, short = problem.sample, problem.scheme.short
    return [
        f"The effects of {dimension.name!r} are estimated from {sample.nobs / levels:.1f} rows a "
        f"level on average, which biases the slopes. Try "
        + ("jackknife=True, or fepois." if short else "method='within', which differences them.")
        for dimension, levels in sample.levels.items()
        if dimension not in short
        and sample.nobs < _SHORT_ESTIMATED_GROUP * levels
        and not any(is_nested(sample, differenced, dimension) for differenced in short)
    ]


def _squared_shares(block: Block, weights: RowWeights, total: float) -> float:
    return float(np.sum((block.by_group(weights.sum_weights) / total) ** 2))
