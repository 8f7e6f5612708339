"""The warning that the standard errors are too small: its reasons, and one remedy for them all."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from hdfe_iols._covariance.clustered import FEW_CLUSTERS
from hdfe_iols._covariance.incidental.follow_up import chance_df
from hdfe_iols._covariance.leave_out import can_leave_out
from hdfe_iols._covariance.nesting import is_nested
from hdfe_iols._errors import EstimationWarning, InferenceWarning
from hdfe_iols._formula import Dimension
from hdfe_iols._result.evidence import Evidence
from hdfe_iols._runtime.arrays import Floats, Ints

# At 49 effective groups, simulated 95% intervals under CRV1 covered 87%.
FEW_EFFECTIVE_GROUPS = 50
# Of a standard error. This is the first-order term, and CRV3 adds at least twice as much.
LARGE_LEVERAGE = 0.05
# The largest of k such figures is larger by chance, so alone it must pass 1 + this × log k times as
# much. Tuned on the study "quiet" of the simulations.
_PER_LOG_CHANCE = 0.5
# Of a standard error. Errors this much too small take a 5% test to 10%.
CLEARLY_LARGER = 0.2
# The chance that independent rows get the advice to cluster, over all dimensions and coefficients.
FALSE_ALARMS = 0.02
# Less evidence is asked if a coefficient is significant at 5%, and once clustered would not be at
# 1%. That is where silence costs most, but among many coefficients some always are so close.
FALSE_ALARMS_IF_DECISIVE = 0.2
_T_AT_5, _T_AT_1 = 1.96, 2.58
# Where a few levels dominate, chance could explain almost any ratio, but the errors are then in
# doubt in any case. So the levels that count are never taken as fewer than this.
_LEAST_DF = 10


class _Clustering(NamedTuple):
    """A dimension on which clustering gives larger errors than chance explains."""

    dimension: Dimension
    reason: str
    df: float  # About the number of its levels that count.


def check_vcov(evidence: Evidence) -> list[EstimationWarning]:
    """At most one warning."""
    if np.isnan(evidence.variances).all():
        return []
    clusterings = _larger_clusterings(evidence)
    influential = [*_few_groups(evidence), *_leverage(evidence)]
    reasons = [*(found.reason for found in clusterings), *influential]
    if not reasons:
        return []
    remedy = _remedy(evidence, clusterings, bool(influential))
    return [
        InferenceWarning(
            f"The standard errors are likely too small: {'; '.join(reasons)}. {remedy}"
        )
    ]


def _few_groups(evidence: Evidence) -> list[str]:
    groups = evidence.estimate.effective_groups
    if groups is None or groups >= FEW_EFFECTIVE_GROUPS or evidence.vcov.spec.kind == "CRV3":
        return []
    return [f"{evidence.estimate.problem.scheme.short[0].name!r} has {groups:.1f} effective groups"]


def _leverage(evidence: Evidence) -> list[str]:
    """What leverage adds to each error, to first order."""
    vcov = evidence.vcov
    if vcov.spec.kind not in ("CRV1", "hetero"):
        return []
    added = evidence.screening.leverage / evidence.variances
    if vcov.clusters:
        fewest = min(vcov.clusters.values())
        ratios = 1 + added * vcov.k_factor * (fewest / (fewest - 1) if evidence.ssc.G_adj else 1)
    else:
        # HC3 has no factor for K: that of HC1 stands for the mean leverage.
        ratios = 1 / vcov.k_factor + added
    rises = np.nan_to_num(np.sqrt(np.maximum(ratios, 0)) - 1)
    flagged, worst = np.flatnonzero(rises > LARGE_LEVERAGE), int(rises.argmax())
    is_common = 2 * len(flagged) >= evidence.chances
    alone = LARGE_LEVERAGE * (1 + _PER_LOG_CHANCE * np.log(evidence.chances))
    if not is_common and rises[worst] <= alone:
        return []
    return [f"leverage adds at least {rises[worst]:.0%} for {evidence.named(flagged, worst)}"]


def _larger_clusterings(evidence: Evidence) -> list[_Clustering]:
    fit = evidence.estimate.sandwich
    counts = {d: fit.sample.levels[d] for d in evidence.screening.by_dimension}
    # Clustering on fewer levels than this would be no remedy.
    counts = {dimension: count for dimension, count in counts.items() if count >= FEW_CLUSTERS}
    ratios = {}
    for dimension, count in counts.items():
        variances = evidence.screening.by_dimension[dimension] * count / (count - 1)
        ratios[dimension] = np.nan_to_num(variances / evidence.variances)

    def beyond_chance(dimension: Dimension, df: Floats) -> Ints:
        bound = _chance_bound(evidence, ratios[dimension], df, len(counts))
        return np.flatnonzero(ratios[dimension] > np.maximum(bound, (1 + CLEARLY_LARGER) ** 2))

    # Levels of equal weight leave the least to chance, so most fits need no further pass.
    dfs = {d: np.full(len(evidence.names), count - 1.0) for d, count in counts.items()}
    suspects = sorted({int(at) for d in counts for at in beyond_chance(d, dfs[d])})
    if not suspects:
        return []
    measured, found = chance_df(fit, evidence.influence(suspects)), []
    for dimension, df in dfs.items():
        df[suspects] = np.minimum(np.maximum(measured[dimension], _LEAST_DF), df[suspects])
        flagged, own = beyond_chance(dimension, df), ratios[dimension]
        if len(flagged):
            worst = int(flagged[own[flagged].argmax()])
            reason = (
                f"clustering on {dimension.name!r} multiplies that of "
                f"{evidence.named(flagged, worst)} by about {np.sqrt(own[worst]):.1f}"
            )
            found.append(_Clustering(dimension, reason, df[flagged].min()))
    return found


def _chance_bound(evidence: Evidence, ratios: Floats, df: Floats, dimensions: int) -> Floats:
    """The ratio of variances that chance explains, where the clustered one has these `df`."""
    squared_t = np.nan_to_num(evidence.coefficients**2 / evidence.variances)
    is_decisive = (squared_t > _T_AT_5**2) & (squared_t < _T_AT_1**2 * ratios)
    if_decisive = max(FALSE_ALARMS_IF_DECISIVE / evidence.chances, FALSE_ALARMS)
    level = np.where(is_decisive, if_decisive, FALSE_ALARMS)
    level /= evidence.chances * dimensions
    groups = evidence.estimate.effective_groups
    if not evidence.vcov.clusters or groups is None:
        return special.chdtri(df, level) / df
    # A default that is clustered has noise of its own, and leverage shrinks it.
    shrinkage = np.nan_to_num(2 * evidence.screening.leverage / evidence.variances)
    return special.fdtri(df, max(groups, _LEAST_DF), 1 - level) * (1 + np.maximum(shrinkage, 0))


def _remedy(evidence: Evidence, clusterings: list[_Clustering], is_influential: bool) -> str:
    estimate, vcov = evidence.estimate, evidence.vcov
    fit, sample = estimate.sandwich, estimate.problem.sample
    ways = {way: vcov.clusters[way.name] for way in vcov.spec.clusters}
    if clusterings:
        dimensions = [found.dimension for found in clusterings]
        ways = {d: sample.levels[d] for d in _coarsest(evidence, dimensions)}
    elif not ways and _few_groups(evidence):
        ways = {fit.short[0]: sample.levels[fit.short[0]]}
    if not ways:
        return "Use vcov='HC3'."

    has_few = any(found.df < FEW_EFFECTIVE_GROUPS for found in clusterings)
    kind = "CRV3" if is_influential or has_few or estimate.is_debiased else "CRV1"
    advice = f"vcov={{{kind!r}: {' + '.join(way.name for way in ways)!r}}}"
    if kind == "CRV3" and not all(can_leave_out(fit, *way) for way in ways.items()):
        return f"Call compute() on the frame, and use {advice}."
    return f"Use {advice}."


def _coarsest(evidence: Evidence, dimensions: list[Dimension]) -> list[Dimension]:
    """Those that are nested in no other. They come from the most levels to the fewest."""
    sample = evidence.estimate.problem.sample
    return [
        dimension
        for at, dimension in enumerate(dimensions)
        if not any(is_nested(sample, dimension, other) for other in dimensions[at + 1 :])
    ]
