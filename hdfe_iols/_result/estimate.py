"""A solved model before any covariance is chosen, and what should be said about it."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from hdfe_iols._covariance import Linearised, Spec
from hdfe_iols._covariance.nesting import is_nested
from hdfe_iols._demeaner import RowWeights
from hdfe_iols._errors import counted, listed
from hdfe_iols._existence.screen import COLLINEAR
from hdfe_iols._index import GAMMA, GAUSSIAN, POISSON, Index
from hdfe_iols._runtime.arrays import Floats
from hdfe_iols._sample.block import Block
from hdfe_iols._sample.rows import SEPARATED
from hdfe_iols._solver import Controls, Solution

FEW_EFFECTIVE_GROUPS = 50
_SHORT_ESTIMATED_GROUP = 20
_PAPER_NAMES = {"hdfe": "-HDFE", "fd": "-FD", "fd-hdfe": "-FD-HDFE", "within": " (within)"}


@dataclass(frozen=True)
class Estimate:
    """`slopes` differ from the solution's after a jackknife of so many `splits`."""

    solution: Solution
    linearised: Linearised
    controls: Controls
    slopes: Floats
    splits: int
    effective_groups: float | None
    cautions: tuple[str, ...]

    @property
    def index(self) -> Index:
        return self.solution.index

    @property
    def method(self) -> str:
        index = self.index
        if index.family == GAMMA:
            return index.method.name if index.sample.levels else "iols"
        return "ppml" if index.family == POISSON else "2sls" if index.first_stage else "ols"

    @property
    def estimator(self) -> str:
        if self.index.family != GAMMA:
            return self.method.upper()
        return ("i2SLS" if self.index.first_stage else "iOLS") + _PAPER_NAMES.get(self.method, "")

    @property
    def default_spec(self) -> Spec:
        """Clusters on the differenced dimension, whose rows share an error."""
        short = self.index.method.short
        if short and self.index.sample.levels[short[0]] > 1:
            return Spec("CRV1", short[:1])
        return Spec("hetero")

    @property
    def notes(self) -> list[str]:
        index, notes = self.index, []
        sample = index.sample
        if index.method.name == "fd" and len(sample.levels) > 1:
            notes.append(
                "With several dimensions, 'fd' is right only if the demeaned regressors are "
                "independent of the fixed effects. 'within' does not need that."
            )
        is_balanced = sample.totals.rows == math.prod(sample.levels.values())
        if index.method.name == "fd-hdfe" and len(sample.levels) > 1 and not is_balanced:
            notes.append(
                "On an unbalanced panel, 'fd-hdfe' is right only if the demeaned regressors are "
                "independent of the fixed effects. 'within' does not need that."
            )
        if self.solution.drifts:
            notes.append("Some fixed effects go to infinity. The slopes converge all the same.")
        return notes


def effective_groups(fit: Linearised) -> float | None:
    """(Σm)² / Σm², where m = ΣwU is the weight that differencing gives a group."""
    if not fit.is_differenced:
        return None
    return 1 / fit.metric.blocks.sum(_squared_shares, fit.metric.weights, fit.metric.total)


def sample_cautions(index: Index) -> list[str]:
    sample, lost = index.sample, index.screened.lost
    cautions = []
    if count := sample.dropped.get(SEPARATED):
        names = [name for name, reason in lost.items() if reason == SEPARATED]
        by = (
            f" {listed(names)} caused it, has no finite coefficient, and was dropped."
            if names
            else ""
        )
        cautions.append(
            f"Dropped {counted(count, 'row')} by separation: the model predicts their zeros "
            f"perfectly.{by}"
        )
    if names := [name for name, reason in lost.items() if reason == COLLINEAR]:
        cautions.append(
            f"Dropped {listed(names, 20)}: collinear with "
            f"{'the fixed effects or ' * bool(sample.levels)}other regressors."
        )
    if index.first_stage and index.first_stage.pruned:
        names = sample.design.names(index.first_stage.pruned)
        cautions.append(f"Dropped the instrument {listed(names, 20)}: collinear or absorbed.")
    outcome = sample.request.model.outcome
    if index.family != GAUSSIAN and (outcome.functions | outcome.methods) & _LOGS:
        cautions.append(
            f"The outcome {outcome.name!r} seems to be in logs. It goes in levels: the model "
            "takes the log of its mean."
        )
    return cautions + (_short_dimensions(index) if index.family == GAMMA else [])


_LOGS = {"log", "log1p", "log2", "log10", "asinh", "arcsinh"}


def _short_dimensions(index: Index) -> list[str]:
    sample, short = index.sample, index.method.short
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
    return float(np.sum((block.by_group(weights.inner) / total) ** 2))
