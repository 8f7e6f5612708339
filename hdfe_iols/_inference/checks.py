"""The covariance that a fit reports, with the warnings that the fit's own figures call for.

Variances that are only rounding. They are set to zero, so that they give no test.

What the checks of a fit read, for the coefficients that the fit shows.

The warning that estimated fixed effects bias a slope, and the summary's lines on the bias.

The warning that the standard errors are too small: its reasons, and one remedy for them all.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from hdfe_iols._effects.graph import is_nested
from hdfe_iols._errors import BiasWarning, EstimationWarning, InferenceWarning, listed
from hdfe_iols._formula import Dimension
from hdfe_iols._inference.bias import estimated_bias, has_correction
from hdfe_iols._inference.clustered import FEW_CLUSTERS
from hdfe_iols._inference.covariance import covariance
from hdfe_iols._inference.instruments import WEAK_F, strength
from hdfe_iols._inference.leave_out import can_leave_out
from hdfe_iols._inference.scores import Scores
from hdfe_iols._inference.screening import Screening, chance_df, effective_rows, screen
from hdfe_iols._inference.spec import Covariance, Spec, Ssc, Strength
from hdfe_iols._runtime.arrays import Floats, Ints, Mask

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


def is_perfect_fit(scores: Scores, screening: Screening) -> bool:
    """Whether the residuals are only rounding."""
    fit = scores
    size = screening.outcome_size
    share = _PERFECT_EXPONENTIAL if fit.family.is_exponential else _PERFECT_LINEAR
    return screening.resid_size <= share * size


def without_rounding(
    scores: Scores, vcov: Covariance, ssc: Ssc, screening: Screening
) -> Covariance:
    """The covariance with such rows and columns at zero, and with a warning if there are any."""
    # Under iid, the variance of PPML is the model's and does not depend on the residuals.
    is_from_model = vcov.spec.kind == "iid" and scores.family.has_known_dispersion
    if is_perfect_fit(scores, screening) and not is_from_model:
        squares = scores.solution.problem.reported(scores.solution.estimates) ** 2
        is_noise = squares < _LEAST_REAL_T**2 * vcov.matrix.diagonal()
        cause = "The model fits the outcome exactly"
        return _zeroed(scores, vcov, is_noise, cause, "Check how the outcome was made.")
    if vcov.spec.kind in ("iid", "hetero"):
        return vcov
    return _zeroed(
        scores,
        vcov,
        _cancels(scores, vcov, ssc, screening),
        "The scores cancel within the clusters",
        "Cluster at a finer level, or use vcov='hetero'.",
    )


def _cancels(scores: Scores, vcov: Covariance, ssc: Ssc, screening: Screening) -> Mask:
    fit, variances = scores, vcov.matrix.diagonal()
    bread, size = fit.bread, screening.resid_size
    dispersion = size / fit.weighted.total_weight * size / fit.sample.totals.rows
    is_suspect = variances <= _SUSPECT * dispersion * (bread * (fit.gram @ bread)).sum(axis=0)
    if not is_suspect.any():
        return is_suspect
    return variances <= _CANCELLED * covariance(fit, Spec("hetero"), ssc).matrix.diagonal()


def _zeroed(scores: Scores, vcov: Covariance, is_zero: Mask, cause: str, remedy: str) -> Covariance:
    if not is_zero.any():
        return vcov
    matrix = vcov.matrix.copy()
    matrix[is_zero], matrix[:, is_zero] = 0, 0
    names = [scores.solution.problem.names[at] for at in np.flatnonzero(is_zero)]
    message = f"{cause}, so the variance of {listed(names)} is zero and gives no test. {remedy}"
    return replace(vcov, matrix=matrix, warnings=(*vcov.warnings, InferenceWarning(message)))


@dataclass(frozen=True)
class Evidence:
    """Vectors have one entry for each coefficient shown. Those of sunab() are averages."""

    scores: Scores
    vcov: Covariance
    ssc: Ssc
    screening: Screening
    names: list[str]
    weights: Floats  # Shown × estimated coefficients.
    variances: Floats  # As reported; NaN where there is nothing to check.

    @classmethod
    def of(
        cls,
        scores: Scores,
        vcov: Covariance,
        ssc: Ssc,
        screening: Screening,
    ) -> Evidence:
        averaging, problem = scores.averaging, scores.solution.problem
        weights = np.eye(len(vcov.matrix)) if averaging is None else averaging
        variances = ((weights @ np.nan_to_num(vcov.matrix)) * weights).sum(axis=1)
        is_missing = (weights != 0) @ np.isnan(vcov.matrix.diagonal())
        variances[is_missing | (variances <= 0)] = np.nan
        if is_perfect_fit(scores, screening):
            variances[:] = np.nan
        if problem.sample.design.intercept and len(variances) > 1 and weights[0, 0]:
            variances[0] = np.nan
        names = list(scores.names)
        return cls(scores, vcov, ssc, screening, names, weights, variances)

    @property
    def chances(self) -> int:
        """The number of coefficients that could raise a false alarm."""
        return max(int(np.count_nonzero(self.variances > 0)), 1)

    @property
    def coefficients(self) -> Floats:
        return self.weights @ self.scores.solution.problem.reported(self.scores.solution.estimates)

    def influence(self, positions: np.ndarray | list[int]) -> Floats:
        """Columns × these coefficients: from the partialled columns to ℓ."""
        return self.scores.bread @ self.weights[positions].T

    def named(self, flagged: np.ndarray, worst: int) -> str:
        """The worst of the flagged coefficients by name, and how many more there are."""
        others = len(flagged) - 1
        name = repr(self.names[worst])
        return f"{name} (the worst of {others + 1} terms)" if others else name


# In standard errors. A bias of this size takes the coverage of a 95% interval to 92%.
LARGE_BIAS = 0.5
# The correction is of first order in 1 / (effective rows). On real designs it failed below this.
FEW_EFFECTIVE_ROWS = 10


def check_bias(evidence: Evidence) -> tuple[list[EstimationWarning], dict[str, str]]:
    """The warning, if one is due, and the lines for the summary."""
    scores, bias = evidence.scores, evidence.screening.bias
    if scores.solution.is_debiased:
        bias = evidence.weights @ estimated_bias(scores)
    sizes = np.nan_to_num(np.abs(bias) / np.sqrt(evidence.variances))
    flagged, worst = np.flatnonzero(sizes > LARGE_BIAS), int(sizes.argmax())
    figure = f"{bias[worst]:+.2g}, or {sizes[worst]:.2g} standard errors"
    facts = {}
    if scores.solution.is_debiased:
        facts["Bias removed"] = f"{figure}, for {evidence.names[worst]}" if bias.any() else "none"
    if not len(flagged):
        return [], facts

    influence = evidence.influence([worst])
    [rows] = effective_rows(scores, influence, evidence.screening.diagonal)
    if not scores.solution.is_corrected:
        facts["Estimated bias"] = f"about {figure}, for {evidence.names[worst]}"
    facts["Effective rows"] = f"{rows:,.1f} for each estimated fixed effect"
    is_beyond_repair = rows < FEW_EFFECTIVE_ROWS and scores.family.can_difference
    if scores.solution.is_corrected and not is_beyond_repair:
        return [], facts

    term = evidence.named(flagged, worst)
    if scores.solution.is_corrected:
        finding = f"The bias of {term} was about {figure}, before it was corrected."
    else:
        finding = f"Estimating the fixed effects biases {term} by about {figure}."
    return [BiasWarning(f"{finding} {_remedy(scores, rows, is_beyond_repair)}")], facts


def _remedy(scores: Scores, rows: float, is_beyond_repair: bool) -> str:
    problem = scores.solution.problem
    if not is_beyond_repair:
        if has_correction(scores):
            return "Use debias=True."
        return "Use method='within' with debias=True."
    others = []
    if problem.scheme.name != "within":
        others.append("method='within'")
    if problem.first_stage is None:
        others.append("fepois")
    reason = f"An effect rests on {rows:.1f} effective rows, too few to trust a correction."
    if not others:
        return f"{reason} Use coarser fixed effects."
    return f"{reason} Use {' or '.join(others)}."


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
    remedy = _remedy_vcov_check(evidence, clusterings, bool(influential))
    return [
        InferenceWarning(
            f"The standard errors are likely too small: {'; '.join(reasons)}. {remedy}"
        )
    ]


def _few_groups(evidence: Evidence) -> list[str]:
    groups = evidence.scores.effective_groups
    if groups is None or groups >= FEW_EFFECTIVE_GROUPS or evidence.vcov.spec.kind == "CRV3":
        return []
    return [f"{evidence.scores.short[0].name!r} has {groups:.1f} effective groups"]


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
    fit = evidence.scores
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
    groups = evidence.scores.effective_groups
    if not evidence.vcov.clusters or groups is None:
        return special.chdtri(df, level) / df
    # A default that is clustered has noise of its own, and leverage shrinks it.
    shrinkage = np.nan_to_num(2 * evidence.screening.leverage / evidence.variances)
    return special.fdtri(df, max(groups, _LEAST_DF), 1 - level) * (1 + np.maximum(shrinkage, 0))


def _remedy_vcov_check(
    evidence: Evidence, clusterings: list[_Clustering], is_influential: bool
) -> str:
    scores, vcov = evidence.scores, evidence.vcov
    fit, sample = scores, scores.solution.problem.sample
    ways = {way: vcov.clusters[way.name] for way in vcov.spec.clusters}
    if clusterings:
        dimensions = [found.dimension for found in clusterings]
        ways = {d: sample.levels[d] for d in _coarsest(evidence, dimensions)}
    elif not ways and _few_groups(evidence):
        ways = {fit.short[0]: sample.levels[fit.short[0]]}
    if not ways:
        return "Use vcov='HC3'."

    has_few = any(found.df < FEW_EFFECTIVE_GROUPS for found in clusterings)
    kind = "CRV3" if is_influential or has_few or scores.solution.is_debiased else "CRV1"
    advice = f"vcov={{{kind!r}: {' + '.join(way.name for way in ways)!r}}}"
    if kind == "CRV3" and not all(can_leave_out(fit, *way) for way in ways.items()):
        return f"Call compute() on the frame, and use {advice}."
    return f"Use {advice}."


def _coarsest(evidence: Evidence, dimensions: list[Dimension]) -> list[Dimension]:
    """Those that are nested in no other. They come from the most levels to the fewest."""
    sample = evidence.scores.solution.problem.sample
    return [
        dimension
        for at, dimension in enumerate(dimensions)
        if not any(is_nested(sample, dimension, other) for other in dimensions[at + 1 :])
    ]


def checked_covariance(scores: Scores, spec: Spec | None, ssc: Ssc) -> Covariance:
    """The covariance `spec`, or the default if the user named none, with the checks' warnings."""
    if spec is None or spec.is_default:
        spec = _default_spec(scores)
    if not scores.reporting.size:
        return covariance(scores, spec, ssc)

    vcov = with_warnings(scores, spec, ssc)
    strengths = _strengths(scores, vcov.spec, ssc)
    warnings = (*vcov.warnings, *_weak(scores, strengths))
    return replace(vcov, warnings=warnings, strengths=strengths)


def with_warnings(scores: Scores, spec: Spec, ssc: Ssc) -> Covariance:
    """The covariance, with the warnings on bias and on errors that are too small."""
    screening = screen(scores, spec, tries_bias=not scores.solution.is_debiased)
    vcov = covariance(screening.scores, spec, ssc)
    vcov = without_rounding(scores, vcov, ssc, screening)
    evidence = Evidence.of(scores, vcov, ssc, screening)
    bias_warnings, facts = check_bias(evidence)
    warnings = (*vcov.warnings, *bias_warnings, *check_vcov(evidence))
    return replace(vcov, warnings=warnings, facts=facts)


def _default_spec(scores: Scores) -> Spec:
    """Clusters on the differenced dimension, whose rows share an error.

    Where the bias was worth removing, leverage matters too.
    """
    short, is_debiased = scores.short, scores.solution.is_debiased
    if short and scores.sample.levels[short[0]] > 1:
        return Spec("CRV3" if is_debiased else "CRV1", short[:1], is_default=True)
    return Spec("HC3" if is_debiased else "hetero", is_default=True)


def _strengths(scores: Scores, spec: Spec, ssc: Ssc) -> tuple[Strength, ...]:
    stage = scores.solution.problem.first_stage
    if stage is None:
        return ()
    return tuple(strength(scores.solution, stage, column, spec, ssc) for column in stage.endogenous)


def _weak(scores: Scores, strengths: tuple[Strength, ...]) -> list[EstimationWarning]:
    stage = scores.solution.problem.first_stage
    if stage is None:
        return []
    names = scores.solution.problem.sample.design.names(stage.endogenous)
    weak = {name: own.f for name, own in zip(names, strengths, strict=True) if not own.f >= WEAK_F}
    if not weak:
        return []
    message = (
        f"The instruments are weak for {listed(weak)}: the first-stage F is "
        f"{np.min(list(weak.values())):.1f}, not {WEAK_F} or more. Estimates and intervals are "
        "unreliable; use stronger instruments."
    )
    return [InferenceWarning(message)]
