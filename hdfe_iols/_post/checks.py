"""The covariance that a fit reports, with the warnings that the fit's own figures call for.

Variances that are only rounding. They are set to zero, so that they give no test.

What the checks of a fit read, for the coefficients that the fit shows.

The warning that estimated fixed effects bias a slope, and the summary's lines on the bias.

The warning that the standard errors are too small: its reasons, and one remedy for them all.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from hdfe_iols._effects.graph import is_nested
from hdfe_iols._errors import BiasWarning, EstimationWarning, InferenceWarning, listed
from hdfe_iols._estimate.family import GAMMA, POISSON
from hdfe_iols._formula import Dimension, Regressor
from hdfe_iols._inference.clustered import FEW_CLUSTERS
from hdfe_iols._inference.covariance import covariance
from hdfe_iols._inference.instruments import WEAK_F, Strength, strength
from hdfe_iols._inference.leave_out import can_leave_out
from hdfe_iols._inference.screening import Screening, chance_df, effective_rows, screen
from hdfe_iols._inference.spec import Covariance, Spec, Ssc
from hdfe_iols._post.aggregate import reported
from hdfe_iols._post.estimate import Estimate, has_correction
from hdfe_iols._post.regressors import describe_regressors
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


@dataclass(frozen=True)
class Evidence:
    """Vectors have one entry for each coefficient shown. Those of sunab() are averages."""

    estimate: Estimate
    vcov: Covariance
    ssc: Ssc
    screening: Screening
    names: list[str]
    weights: Floats  # Shown × estimated coefficients.
    variances: Floats  # As reported; NaN where there is nothing to check.

    @classmethod
    def of(
        cls,
        estimate: Estimate,
        regressors: Sequence[Regressor],
        averaging: Floats | None,
        vcov: Covariance,
        ssc: Ssc,
        screening: Screening,
    ) -> Evidence:
        """`regressors` and `averaging` are as `aggregate.reported` gives them."""
        weights = np.eye(len(vcov.matrix)) if averaging is None else averaging
        variances = ((weights @ np.nan_to_num(vcov.matrix)) * weights).sum(axis=1)
        is_missing = (weights != 0) @ np.isnan(vcov.matrix.diagonal())
        variances[is_missing | (variances <= 0)] = np.nan
        if is_perfect_fit(estimate, screening):
            variances[:] = np.nan
        if estimate.problem.sample.design.intercept and len(variances) > 1:
            variances[0] = np.nan
        names = [regressor.name for regressor in regressors[: len(weights)]]
        return cls(estimate, vcov, ssc, screening, names, weights, variances)

    @property
    def chances(self) -> int:
        """The number of coefficients that could raise a false alarm."""
        return max(int(np.count_nonzero(self.variances > 0)), 1)

    @property
    def coefficients(self) -> Floats:
        return self.weights @ self.estimate.problem.reported(self.estimate.slopes)

    def influence(self, positions: np.ndarray | list[int]) -> Floats:
        """Columns × these coefficients: from the partialled columns to ℓ."""
        return self.estimate.sandwich.bread @ self.weights[positions].T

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
    estimate, bias = evidence.estimate, evidence.screening.bias
    if estimate.removed_bias is not None:
        bias = evidence.weights @ estimate.removed_bias.values
    sizes = np.nan_to_num(np.abs(bias) / np.sqrt(evidence.variances))
    flagged, worst = np.flatnonzero(sizes > LARGE_BIAS), int(sizes.argmax())
    figure = f"{bias[worst]:+.2g}, or {sizes[worst]:.2g} standard errors"
    facts = {}
    if estimate.is_debiased:
        facts["Bias removed"] = f"{figure}, for {evidence.names[worst]}" if bias.any() else "none"
    if not len(flagged):
        return [], facts

    influence = evidence.influence([worst])
    [rows] = effective_rows(estimate.sandwich, influence, evidence.screening.diagonal)
    if not estimate.is_corrected:
        facts["Estimated bias"] = f"about {figure}, for {evidence.names[worst]}"
    facts["Effective rows"] = f"{rows:,.1f} for each estimated fixed effect"
    is_beyond_repair = rows < FEW_EFFECTIVE_ROWS and estimate.problem.family == GAMMA
    if estimate.is_corrected and not is_beyond_repair:
        return [], facts

    term = evidence.named(flagged, worst)
    if estimate.is_corrected:
        finding = f"The bias of {term} was about {figure}, before it was corrected."
    else:
        finding = f"Estimating the fixed effects biases {term} by about {figure}."
    return [BiasWarning(f"{finding} {_remedy(estimate, rows, is_beyond_repair)}")], facts


def _remedy(estimate: Estimate, rows: float, is_beyond_repair: bool) -> str:
    problem = estimate.problem
    if not is_beyond_repair:
        if has_correction(estimate):
            return "Use debias=True."
        return "Use method='within' with debias=True."
    others = []
    if estimate.method != "within":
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


def _remedy_vcov_check(
    evidence: Evidence, clusterings: list[_Clustering], is_influential: bool
) -> str:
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


@dataclass(frozen=True)
class CheckedCovariance(Covariance):
    """A covariance whose `warnings` include those of the checks."""

    facts: dict[str, str] = field(default_factory=dict)  # Further lines of the summary, by label.
    strengths: tuple[Strength, ...] = ()  # One for each endogenous regressor.


def checked_covariance(estimate: Estimate, spec: Spec | None, ssc: Ssc) -> CheckedCovariance:
    """The covariance `spec`, or the estimate's default if the user named none."""
    if spec is None or spec.is_default:
        spec = estimate.default_spec
    fit = estimate.sandwich
    if not fit.reporting.size:
        return CheckedCovariance(**vars(covariance(fit, spec, ssc)))

    regressors, averaging = reported(describe_regressors(estimate.problem))
    screening = screen(fit, spec, averaging, tries_bias=not estimate.is_debiased)
    vcov = covariance(fit, spec, ssc, known=screening.known)
    vcov = without_rounding(estimate, vcov, ssc, screening)
    evidence = Evidence.of(estimate, regressors, averaging, vcov, ssc, screening)
    strengths = _strengths(estimate, vcov.spec, ssc)
    bias_warnings, facts = check_bias(evidence)
    warnings = [*vcov.warnings, *bias_warnings, *check_vcov(evidence), *_weak(estimate, strengths)]
    vcov = replace(vcov, warnings=tuple(warnings))
    return CheckedCovariance(**vars(vcov), facts=facts, strengths=strengths)


def _strengths(estimate: Estimate, spec: Spec, ssc: Ssc) -> tuple[Strength, ...]:
    sample, stage = estimate.problem.sample, estimate.problem.first_stage
    if stage is None:
        return ()
    return tuple(strength(sample, stage, column, spec, ssc) for column in stage.endogenous)


def _weak(estimate: Estimate, strengths: tuple[Strength, ...]) -> list[EstimationWarning]:
    stage = estimate.problem.first_stage
    if stage is None:
        return []
    names = estimate.problem.sample.design.names(stage.endogenous)
    weak = {name: own.f for name, own in zip(names, strengths, strict=True) if not own.f >= WEAK_F}
    if not weak:
        return []
    message = (
        f"The instruments are weak for {listed(weak)}: the first-stage F is "
        f"{np.min(list(weak.values())):.1f}, not {WEAK_F} or more. Estimates and intervals are "
        "unreliable; use stronger instruments."
    )
    return [InferenceWarning(message)]
