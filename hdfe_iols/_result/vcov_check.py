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
# 1%. That is where silence costs most, and few coefficients are so close to the line.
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
    """CRV2 or HC2 to first order, against the error as reported, whose factor for K has a share."""
    vcov, screening = evidence.vcov, evidence.screening
    if vcov.spec.kind not in ("CRV1", "hetero"):
        return []
    factor = evidence.vcov.k_factor
    if vcov.clusters and evidence.ssc.G_adj:
        fewest = min(vcov.clusters.values())
        added = screening.leverage * fewest / (fewest - 1)
    else:
        added = screening.leverage
    rises = np.nan_to_num(np.sqrt(np.maximum(1 / factor + added / evidence.variances, 0)) - 1)
    flagged, worst = np.flatnonzero(rises > LARGE_LEVERAGE), int(rises.argmax())
    is_common = 2 * len(flagged) > evidence.chances
    alone = LARGE_LEVERAGE * (1 + _PER_LOG_CHANCE * np.log(evidence.chances))
    if not is_common and rises[worst] <= alone:
        return []
    return [f"leverage adds at least {rises[worst]:.0%} for {evidence.named(flagged, worst)}"]


def _larger_clusterings(evidence: Evidence) -> list[_Clustering]:
    fit, by_dimension = evidence.estimate.sandwich, evidence.screening.by_dimension
    # Clustering on fewer levels than this would be no remedy.
    by_dimension = {d: v for d, v in by_dimension.items() if fit.sample.levels[d] >= FEW_CLUSTERS}
    squared_t = np.nan_to_num(evidence.coefficients**2 / evidence.variances)
    found = []
    for dimension, variances in by_dimension.items():
        count = fit.sample.levels[dimension]
        ratios = np.nan_to_num(variances * count / (count - 1) / evidence.variances)
        is_decisive = (squared_t > _T_AT_5**2) & (squared_t < _T_AT_1**2 * ratios)
        level = np.where(is_decisive, FALSE_ALARMS_IF_DECISIVE, FALSE_ALARMS)
        level /= evidence.chances * len(by_dimension)
        # Levels of equal weight leave the least to chance, so most fits need no further pass.
        least = special.chdtri(count - 1, level) / (count - 1)
        suspects = np.flatnonzero(ratios > np.maximum(least, (1 + CLEARLY_LARGER) ** 2))
        if not len(suspects):
            continue
        df = chance_df(fit, evidence.influence(suspects), dimension)
        df = np.minimum(np.maximum(df, _LEAST_DF), count - 1)
        is_beyond_chance = ratios[suspects] > special.chdtri(df, level[suspects]) / df
        if is_beyond_chance.any():
            flagged = suspects[is_beyond_chance]
            worst = int(flagged[ratios[flagged].argmax()])
            reason = (
                f"clustering on {dimension.name!r} multiplies that of "
                f"{evidence.named(flagged, worst)} by about {np.sqrt(ratios[worst]):.1f}"
            )
            found.append(_Clustering(dimension, reason, df[is_beyond_chance].min()))
    return found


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
