"""The covariance that a fit reports, with the warnings that the fit's own figures call for.

The checks look for variances that are only rounding, for bias from the estimated effects, for
standard errors that are too small, and for weak instruments. Each starts from the cheap estimates
of `screening.py`, and makes further passes over the rows only if those raise a doubt.

Throughout, `variances` are those reported for the coefficients shown, with NaN where there is
nothing to check.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Collection
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy import special

from hdfe_iols._data.block import Block
from hdfe_iols._effects.effects import Effects
from hdfe_iols._effects.passes import RowWeights
from hdfe_iols._errors import BiasWarning, EstimationWarning, InferenceWarning, listed
from hdfe_iols._formula import Dimension
from hdfe_iols._inference.averages import with_jackknifed_averages
from hdfe_iols._inference.bias import effective_rows, estimated_bias, has_bias, has_correction
from hdfe_iols._inference.clustered import FEW_CLUSTERS
from hdfe_iols._inference.covariance import count_parameters, covariance
from hdfe_iols._inference.effective import (
    advice_for_few,
    allows_for_few,
    are_few,
    effective_clusters,
)
from hdfe_iols._inference.instruments import with_strengths
from hdfe_iols._inference.leave_out import can_leave_out
from hdfe_iols._inference.randomisation import can_randomise
from hdfe_iols._inference.scores import Scores
from hdfe_iols._inference.screening import Screening, chance_df, screen
from hdfe_iols._inference.spec import Covariance, Spec, Ssc
from hdfe_iols._runtime.arrays import Floats, Mask

# Residuals this small beside the outcome are what the solver leaves of a perfect fit. A linear
# outcome can have a mean far above its noise, so it is held to the precision of the arithmetic.
_PERFECT_EXPONENTIAL, _PERFECT_LINEAR = 1e-9, 1e-14
# Even a loose tolerance leaves a saturated model with smaller residuals than this.
_NEARLY_PERFECT = 1e-3
# In a perfect fit, a true coefficient has a t of millions. One below this is itself rounding.
_LEAST_REAL_T = 1e3
# A variance this small beside the homoskedastic one is examined for being rounding.
_SUSPECT = 1e-8
# Scores that cancel in every cluster leave about 1e-16 of the robust variance. No real correlation
# leaves as little as this.
_CANCELLED = 1e-12

# A bias of so many standard errors takes the coverage of a 95% interval to 92%.
LARGE_BIAS = 0.5
# The bias is of first order in 1/(effective rows). On real designs, correcting failed below this.
FEW_EFFECTIVE_ROWS = 10
# Below this, even a small estimate of the bias is no comfort: on generated graphs, wild slopes
# came with one. It is looked for only in samples with under FEW_EFFECTIVE_ROWS rows a level.
_TOO_FEW_EFFECTIVE_ROWS = 3

# At 49 effective groups, simulated 95% intervals under CRV1 covered 87%.
FEW_EFFECTIVE_GROUPS = 50
# Leverage is in doubt if CRV2 would raise an error by 5%, or CRV3 by 15%. CRV3 usually adds twice
# as much as CRV2, but far more if a few clusters dominate their levels.
LARGE_LEVERAGE, _LARGE_LEAVE_OUT = 0.05, 0.15
# The largest of k such figures is larger by chance, so alone it must pass 1 + this × log k times as
# much. Tuned on the study "quiet" of the simulations.
_PER_LOG_CHANCE = 0.5
# Up to these sizes, CRV3 or HC3 takes a fraction of a second, and is computed to settle a doubt.
# Clusters other than the primary groups can each touch every level, and are allowed fewer levels.
_QUICK_ROWS, _QUICK_COLUMNS, _QUICK_LEVELS = 50_000, 100, 1_500
# The screening's G* is exact for few columns. Up to this, it is computed again to be sure.
_DOUBTFUL_CLUSTERS = 2 * FEW_CLUSTERS
# Under this G*, a coefficient may rest on one cluster, and CRV3 is computed to see, even if slow.
# So it is before we advise it for up to so many columns, since many dummies often include one.
_NEARLY_ONE, _MOST_COLUMNS = 2, 1_000
# If the right errors are this much larger, a 5% test rejects 10% of the time.
CLEARLY_LARGER = 0.2
# The chance that independent rows get the advice to cluster, over all dimensions and coefficients.
FALSE_ALARMS = 0.02
# Less evidence is asked if a coefficient is significant at 5%, and once clustered would not be at
# 1%, because that is where silence costs most.
FALSE_ALARMS_IF_DECISIVE = 0.2
# More is asked before we question clusters that the user has chosen.
_FALSE_ALARMS_IF_NAMED = 0.002
_T_AT_5, _T_AT_1 = 1.96, 2.58
# Where a few levels dominate, chance could explain almost any ratio, but the errors are then in
# doubt in any case. So a clustered variance is never given fewer degrees of freedom than this.
_LEAST_DF = 10
# The chance, on each side, that the dispersion of a true Poisson outcome is called wrong.
_FALSE_DISPERSION = 0.001

RECOMMEND = " Or let recommend choose the estimator and its errors."
_LeftOut = Callable[[tuple[Dimension, ...]], Covariance]


def checked_covariance(fit: Scores, spec: Spec | None, ssc: Ssc) -> Covariance:
    """The covariance `spec`, or the default if the user named none, after all the checks."""
    if spec is None or spec.is_default:
        spec = _default_spec(fit)
    if not fit.reporting.size:
        return covariance(fit, spec, ssc)
    pointer = RECOMMEND if fit.family.is_exponential else ""
    return with_strengths(fit, with_warnings(fit, spec, ssc, pointer))


def with_warnings(fit: Scores, spec: Spec, ssc: Ssc, pointer: str = "") -> Covariance:
    """The covariance, with the warnings on rounding, on bias and on the size of the errors.

    The `pointer` to `recommend` ends those warnings that it would answer.
    """
    screening = screen(fit, spec)
    fit = screening.scores
    vcov = with_jackknifed_averages(fit, _without_rounding(screening, covariance(fit, spec, ssc)))
    variances = _shown_variances(fit, vcov)
    if _is_perfect(screening):
        variances[:] = np.nan
    # The intercept is seldom tested, and should raise no alarm of its own.
    shows_first = fit.averaging is None or fit.averaging[0, 0]
    is_lone = np.isnan(variances)
    if fit.sample.design.intercept and len(variances) > 1 and shows_first:
        variances[0], is_lone[0] = np.nan, False
    on_errors: list[EstimationWarning] = []
    if spec.clusters and is_lone.any() and np.isnan(vcov.matrix).any() and not np.isnan(vcov.df):
        on_errors.append(InferenceWarning(_lone_remedy(fit, spec.clusters, is_lone)))
    if not np.isnan(variances).all():
        on_errors += _check_errors(screening, vcov, variances, pointer)
        on_errors += _check_dispersion(fit, vcov, variances)
    # recommend takes CRV3 or HC3, so it would leave such a coefficient no error.
    has_lone = any("rests on a single" in str(warning) for warning in on_errors)
    warnings, facts = _check_bias(screening, variances, "" if has_lone else pointer)
    warnings += on_errors
    return replace(vcov, warnings=(*vcov.warnings, *warnings), facts=facts)


def _default_spec(fit: Scores) -> Spec:
    """Clusters on the differenced dimension, whose rows share an error, or else robust errors.

    Where the bias was worth removing, leverage matters too.
    """
    short, is_debiased = fit.short, fit.solution.is_debiased
    if short and fit.sample.levels[short[0]] > 1:
        return Spec("CRV3" if is_debiased else "CRV1", short[:1], is_default=True)
    return Spec("HC3" if is_debiased else "hetero", is_default=True)


def _shown_variances(fit: Scores, vcov: Covariance) -> Floats:
    """The variance of each coefficient shown, or NaN if it is missing or zero."""
    if (shown := with_jackknifed_averages(fit, vcov).shown) is not None:
        return np.where(shown.diagonal() > 0, shown.diagonal(), np.nan)
    weights = fit.shown(np.eye(len(vcov.matrix)))
    variances = ((weights @ np.nan_to_num(vcov.matrix)) * weights).sum(axis=1)
    is_missing = (weights != 0) @ np.isnan(vcov.matrix.diagonal())
    return np.where(is_missing | (variances <= 0), np.nan, variances)


def _chances(variances: Floats) -> int:
    """The number of coefficients that could raise a false alarm."""
    return max(int(np.count_nonzero(variances > 0)), 1)


def _named(fit: Scores, worst: int, is_flagged: Mask) -> str:
    """The worst of the flagged coefficients by name, and how many they are."""
    name, count = repr(fit.names[worst]), np.count_nonzero(is_flagged)
    return f"{name} (the worst of {count} terms)" if count > 1 else name


def _is_from_model(fit: Scores, vcov: Covariance) -> bool:
    """Whether the variance is the family's own, and does not depend on the residuals."""
    return vcov.spec.kind == "iid" and fit.family.has_known_dispersion


def _is_perfect(screening: Screening) -> bool:
    """Whether the residuals are only rounding."""
    share = _PERFECT_EXPONENTIAL if screening.scores.family.is_exponential else _PERFECT_LINEAR
    return screening.resid_size <= share * screening.outcome_size


def _without_rounding(screening: Screening, vcov: Covariance) -> Covariance:
    """The covariance without the variances that are only rounding, so that they give no test."""
    fit, variances = screening.scores, vcov.matrix.diagonal()
    sample, size = fit.sample, screening.resid_size
    # Copies of a row say nothing of its noise, but do count in a variance that the model gives.
    rows = sample.nobs if _is_from_model(fit, vcov) else sample.totals.rows
    could_saturate = fit.regressors.shape[1] + sum(sample.levels.values()) >= rows
    if could_saturate and size <= _NEARLY_PERFECT * screening.outcome_size:
        parameters = count_parameters(fit, vcov.spec, Ssc(k_fixef="full", k_exact=True))
        if parameters >= rows:
            warning = InferenceWarning(
                f"There are {parameters:,} parameters for {rows:,} rows, so no standard errors "
                "exist. Use fewer regressors or fixed effects."
            )
            return replace(vcov, matrix=vcov.matrix * np.nan, df=np.nan, warnings=(warning,))
    if _is_from_model(fit, vcov):
        return vcov
    if _is_perfect(screening):
        squares = fit.solution.problem.reported(fit.solution.estimates) ** 2
        is_noise = squares < _LEAST_REAL_T**2 * variances
        cause = "The model fits the outcome exactly"
        return _zeroed(fit, vcov, is_noise, cause, "Check how the outcome was made.")

    dispersion = size / fit.weighted.total_weight * size / sample.totals.rows
    suspect = _SUSPECT * dispersion * fit.plain_variances
    if vcov.spec.kind == "iid" or not (variances <= suspect).any():
        return vcov
    robust = covariance(fit, Spec("hetero"), vcov.ssc).matrix.diagonal()
    cancels = variances <= _CANCELLED * robust
    if (robust <= suspect).any():
        # A coefficient that rests on rows with a parameter each has no HC3 error.
        is_saturated = np.isnan(covariance(fit, Spec("HC3"), vcov.ssc).matrix.diagonal())
        is_saturated &= (robust <= suspect) & (variances <= suspect)
        cause = "Some rows have a parameter each and are fitted exactly"
        vcov = _zeroed(fit, vcov, is_saturated, cause, "Merge their categories with others.")
        cancels &= ~is_saturated
    remedy = "Cluster at a finer level, or use vcov='hetero'."
    return _zeroed(fit, vcov, cancels, "The scores cancel within the clusters", remedy)


def _zeroed(fit: Scores, vcov: Covariance, is_zero: Mask, cause: str, remedy: str) -> Covariance:
    if not is_zero.any():
        return vcov
    matrix = vcov.matrix.copy()
    matrix[is_zero], matrix[:, is_zero] = 0, 0
    names = [fit.solution.problem.names[at] for at in np.flatnonzero(is_zero)]
    message = f"{cause}, so the variance of {listed(names)} is zero and gives no test. {remedy}"
    return replace(vcov, matrix=matrix, warnings=(*vcov.warnings, InferenceWarning(message)))


def _check_bias(
    screening: Screening, variances: Floats, pointer: str
) -> tuple[list[EstimationWarning], dict[str, str]]:
    """The warning that estimated effects bias a slope, if it is due, and lines for the summary."""
    fit, facts = screening.scores, {}
    solution = fit.solution
    bias = fit.shown(estimated_bias(fit)) if solution.is_debiased else screening.bias
    sizes = np.nan_to_num(np.abs(bias) / np.sqrt(variances))
    is_large, worst = sizes > LARGE_BIAS, int(sizes.argmax())
    name, figure = fit.names[worst], f"{bias[worst]:+.2g}, or {sizes[worst]:.2g} standard errors"
    if solution.is_debiased:
        facts["Bias removed"] = f"{figure}, for {name}" if bias.any() else "none"
    is_sparse = fit.sample.nobs < FEW_EFFECTIVE_ROWS * len(fit.weighted.level_weight)
    can_bias = fit.family.may_be_unbounded and (has_bias(fit) or bool(fit.sample.slopes))
    is_fragile = (is_sparse or solution.drifts) and can_bias
    if not is_large.any() and not (is_fragile and sizes.any()):
        return [], facts

    [rows] = effective_rows(fit, fit.as_shown().bread[:, [worst]])
    least = FEW_EFFECTIVE_ROWS if solution.drifts or fit.sample.slopes else _TOO_FEW_EFFECTIVE_ROWS
    if not is_large.any() and rows >= least:
        return [], facts
    if is_large.any() and not solution.is_corrected:
        facts["Estimated bias"] = f"about {figure}, for {name}"
    facts["Effective rows"] = f"{rows:,.1f} for each estimated fixed effect"
    term, remedy = _named(fit, worst, is_large), _bias_remedy(fit, rows)
    if not is_large.any():
        finding = (
            "Estimating the fixed effects may bias the slopes by far more than we can measure."
        )
    elif solution.is_corrected:
        finding = f"The bias of {term} was about {figure}, before it was corrected."
    else:
        finding = f"Estimating the fixed effects biases {term} by about {figure}."
    return [BiasWarning(f"{finding} {remedy}{pointer}")] if remedy else [], facts


def _bias_remedy(fit: Scores, rows: float) -> str | None:
    """What to do about a bias, given the effective rows; None if it has been done already."""
    problem = fit.solution.problem
    if rows < FEW_EFFECTIVE_ROWS and fit.family.can_difference:
        others = "fepois" if problem.scheme.name == "within" else "method='within' or fepois"
        return (
            f"An effect rests on {rows:.1f} effective rows, too few to trust a correction. "
            f"Use {others}."
        )
    if fit.solution.is_corrected:
        return None
    return "Use debias=True." if has_correction(fit) else "Use method='within' with debias=True."


class _Clustering(NamedTuple):
    """A dimension on which clustering gives larger errors than chance explains."""

    dimension: Dimension
    reason: str
    df: float  # Of the clustered variance: about the number of levels that carry it.


def _check_errors(
    screening: Screening, vcov: Covariance, variances: Floats, pointer: str
) -> list[EstimationWarning]:
    """The warning that the errors are too small, with all its reasons and one remedy for them."""
    fit, spec, groups = screening.scores, vcov.spec, screening.scores.effective_groups
    ways = {way: vcov.clusters[way.name] for way in spec.clusters}
    clusters, influential = np.full(len(variances), np.inf), []
    if ways and not allows_for_few(spec, vcov.ssc):
        is_doubtful = (screening.concentration * _DOUBTFUL_CLUSTERS > 1) | (spec.kind != "CRV1")
        clusters = _shown_clusters(fit, ways, is_doubtful & (variances > 0))
        influential += _few(fit, ways, clusters)
    has_few_groups = groups is not None and groups < FEW_EFFECTIVE_GROUPS and spec.kind != "CRV3"
    # A single group is only an intercept, and could not be a cluster.
    if has_few_groups and (count := fit.sample.levels[fit.short[0]]) > 1:
        influential.append(f"{fit.short[0].name!r} has {groups:.1f} effective groups")
        ways = ways or {fit.short[0]: count}
    left_out = _left_out(fit, vcov)
    influential += _leverage(screening, vcov, variances, left_out)
    clusterings = _larger_clusterings(screening, vcov, variances)
    reasons = [*(found.reason for found in clusterings), *influential]
    if not reasons:
        return []

    if clusterings:
        # A dimension that is nested in another way of clustering is not needed.
        effects, levels = Effects.of(fit.sample), fit.sample.levels
        ways |= {found.dimension: levels[found.dimension] for found in clusterings}
        for way in [way for way in levels if way in ways]:
            if any(effects.is_nested(way, other) for other in ways if other != way):
                del ways[way]
    if tuple(ways) != spec.clusters:
        # G* is the least of any way, and that of the ways in use is known wherever it is small.
        if not set(spec.clusters) <= ways.keys() or allows_for_few(spec, vcov.ssc):
            clusters = _shown_clusters(fit, ways, variances > 0)
        elif added := [way for way in ways if way not in spec.clusters]:
            clusters = np.fmin(clusters, _shown_clusters(fit, added, variances > 0))
    has_few = any(found.df < FEW_EFFECTIVE_GROUPS for found in clusterings)
    needs_crv3 = influential or has_few or fit.solution.is_debiased or spec.kind == "CRV3"
    if needs_crv3 or are_few(clusters, min(ways.values())).any():
        # recommend keeps the clusters that it is given, so it cannot mend a wrong choice of them.
        pointer = "" if clusterings else pointer
        remedy = _leave_out_remedy(fit, vcov, variances, ways, clusters, left_out, pointer)
        return _too_small(reasons, remedy)
    return _too_small(reasons, f"Use vcov={_written('CRV1', ways)}.")


def check_clusters(fit: Scores, vcov: Covariance, clusters: Floats) -> list[EstimationWarning]:
    """The warning that the coefficients shown, with these effective `clusters`, have too few."""
    ways = {way: vcov.clusters[way.name] for way in vcov.spec.clusters}
    if allows_for_few(vcov.spec, vcov.ssc) or not _few(fit, ways, clusters):
        return []
    variances = _shown_variances(fit, replace(vcov, shown=None))
    clusters = np.where(variances > 0, clusters, np.inf)
    if not (reasons := _few(fit, ways, clusters)):
        return []
    remedy = _leave_out_remedy(fit, vcov, variances, ways, clusters, _left_out(fit, vcov))
    return _too_small(reasons, remedy)


def _left_out(fit: Scores, vcov: Covariance) -> _LeftOut:
    """Gives CRV3 on any clusters, or HC3 on none. It can cost more than the fit, so it is kept."""

    @functools.cache
    def on(ways: tuple[Dimension, ...]) -> Covariance:
        spec = Spec("CRV3" if ways else "HC3", ways)
        is_in_use = (vcov.spec.kind, vcov.spec.clusters) == (spec.kind, ways)
        return replace(vcov, shown=None) if is_in_use else covariance(fit, spec, vcov.ssc)

    return on


def _too_small(reasons: list[str], remedy: str) -> list[EstimationWarning]:
    finding = f"The standard errors are likely too small: {'; '.join(reasons)}."
    return [InferenceWarning(f"{finding} {remedy}")]


def _few(fit: Scores, ways: dict[Dimension, int], clusters: Floats) -> list[str]:
    """The finding that some coefficients have few effective `clusters`."""
    is_few, worst = are_few(clusters, min(ways.values())), int(clusters.argmin())
    finding = f"{_named(fit, worst, is_few)} has {clusters[worst]:.1f} effective clusters"
    return [finding] if is_few.any() else []


def _shown_clusters(fit: Scores, ways: Collection[Dimension], is_wanted: Mask) -> Floats:
    """The effective clusters of the coefficients shown, or infinity for those not wanted."""
    clusters = np.full(len(is_wanted), np.inf)
    if is_wanted.any():
        weights = fit.shown(np.eye(len(fit.reporting)))[is_wanted]
        clusters[is_wanted] = effective_clusters(fit, ways, weights)
    return clusters


def _written(kind: str, ways: Collection[Dimension]) -> str:
    return repr({kind: " + ".join(way.name for way in ways)})


def _leave_out_remedy(
    fit: Scores, vcov: Covariance, variances: Floats, ways: dict[Dimension, int],
    clusters: Floats, left_out: _LeftOut, pointer: str = "",
) -> str:  # fmt: skip
    """The advice to use CRV3 on `ways`, or HC3, unless that would leave a coefficient no error.

    `ways` holds the numbers of clusters, and `clusters` the effective ones of each coefficient.
    """
    spec = Spec("CRV3" if ways else "HC3", tuple(ways))
    advice = f"vcov={_written('CRV3', ways) if ways else repr('HC3')}"
    if ways and are_few(clusters, min(ways.values())).any():
        advice = advice_for_few(ways, vcov.spec)
    if not all(can_leave_out(fit, *way) for way in ways.items()):
        return f"Call compute() on the frame, and use {advice}."
    is_lone = np.zeros(len(variances), bool)
    if _is_quick(fit, spec, _MOST_COLUMNS) or clusters.min() < _NEARLY_ONE:
        is_lone = np.isnan(_shown_variances(fit, left_out(spec.clusters))) & (variances > 0)
    if not is_lone.any():
        return f"Use {advice}.{pointer}"
    if not ways:
        return (
            "No robust error is valid for what rests on a single row: "
            f"{listed(compress(fit.names, is_lone), most=3)}. Merge its category with another."
        )
    if spec.clusters != vcov.spec.clusters:
        return f"Use vcov={_written('CRV1', ways)}."
    others = " For the other terms, use bootstrap()." if (variances[~is_lone] > 0).any() else ""
    return _lone_remedy(fit, spec.clusters, is_lone) + others


def _lone_remedy(fit: Scores, ways: tuple[Dimension, ...], is_lone: Mask) -> str:
    """What to do about coefficients that have no estimate once some cluster is left out."""
    first, names = int(is_lone.argmax()), listed(compress(fit.names, is_lone), most=3)
    finding = f"No clustered error is valid for what rests on a single cluster: {names}."
    if can_randomise(fit, fit.shown(np.eye(len(fit.reporting)))[first], ways):
        return f"{finding} Use ritest({fit.names[first]!r})."
    return f"{finding} Report no test there, or pool the terms with others."


def _leverage(
    screening: Screening, vcov: Covariance, variances: Floats, left_out: _LeftOut
) -> list[str]:
    """The finding that leverage raises the errors, with a figure only if that is the exact one."""
    fit, spec = screening.scores, vcov.spec
    if spec.kind not in ("CRV1", "hetero"):
        return []
    added = screening.leverage / variances
    if vcov.clusters:
        fewest = min(vcov.clusters.values())
        ratios = 1 + added * vcov.k_factor * (fewest / (fewest - 1) if vcov.ssc.G_adj else 1)
    else:
        # HC1's factor for K stands for the mean leverage, which HC2 counts once and HC3 twice.
        ratios = 1 / vcov.k_factor + added
        ratios[1] /= vcov.k_factor
    rises = np.sqrt(np.maximum(ratios, 0)) - 1
    is_flagged = _stands_out(rises[0], LARGE_LEVERAGE) | _stands_out(rises[1], _LARGE_LEAVE_OUT)
    if not is_flagged.any():
        return []

    if _is_quick(fit, spec):
        exact = left_out(spec.clusters)
        true_rises = np.sqrt(_shown_variances(fit, exact) / variances) - 1
        if not any("approximate" in note for note in exact.notes):
            if (is_large := true_rises > LARGE_LEVERAGE).any():
                worst = int(np.nanargmax(true_rises))
                return [f"leverage adds {true_rises[worst]:.0%} for {_named(fit, worst, is_large)}"]
            # Only coefficients that rest on one cluster, and so have no such error, stay in doubt.
            is_flagged &= np.isnan(true_rises)
    worst = int(np.where(is_flagged, rises[1], -np.inf).argmax())
    return [f"leverage is high for {_named(fit, worst, is_flagged)}"] if is_flagged.any() else []


def _is_quick(fit: Scores, spec: Spec, columns: int = _QUICK_COLUMNS) -> bool:
    """Whether CRV3 on these clusters, or HC3 if there are none, is quick to compute."""
    primary = fit.sample.primary_fe
    are_small = all(primary and way.same_as(primary) for way in spec.clusters)
    return (
        fit.sample.totals.rows <= _QUICK_ROWS
        and len(fit.gram) <= columns
        and len(fit.weighted.level_weight) <= (_QUICK_LEVELS if are_small else _QUICK_LEVELS / 4)
    )


def _stands_out(rises: Floats, threshold: float) -> Mask:
    """The rises above the threshold, if half of them are or one is far above it; else none."""
    is_above, chances = rises > threshold, _chances(1 + rises)
    is_common = 2 * np.count_nonzero(is_above) >= chances
    is_far = (rises > threshold * (1 + _PER_LOG_CHANCE * np.log(chances))).any()
    return is_above & bool(is_common or is_far)


def _larger_clusterings(
    screening: Screening, vcov: Covariance, variances: Floats
) -> list[_Clustering]:
    """The clusterings tried that give clearly larger errors than chance explains."""
    fit, chances, spec = screening.scores, _chances(variances), vcov.spec
    # Clustering on fewer levels than this would be no remedy.
    counts = {d: n for d in screening.by_dimension if (n := fit.sample.levels[d]) >= FEW_CLUSTERS}
    # The clusters behind `variances`, as far as their effective number is known.
    most = min([fit.effective_groups or np.inf, *vcov.clusters.values()])
    groups = 1 / np.maximum(screening.concentration, 1 / most) if spec.clusters else None
    ratios = {d: screening.by_dimension[d] * n / (n - 1) / variances for d, n in counts.items()}
    squared_t = fit.shown(fit.solution.problem.reported(fit.solution.estimates)) ** 2 / variances

    def beyond_chance(ratio: Floats, df: Floats) -> Mask:
        is_decisive = (squared_t > _T_AT_5**2) & (squared_t < _T_AT_1**2 * ratio)
        if_decisive = max(FALSE_ALARMS_IF_DECISIVE / chances, FALSE_ALARMS)
        by_default = np.where(is_decisive, if_decisive, FALSE_ALARMS)
        level = (by_default if spec.is_default else _FALSE_ALARMS_IF_NAMED) / chances / len(counts)
        bound = special.chdtri(df, level) / df
        if groups is not None:
            # Clustered `variances` have noise of their own, and leverage shrinks them.
            shrinkage = np.maximum(2 * screening.leverage[0] / variances, 0)
            bound = special.fdtri(df, np.maximum(groups, _LEAST_DF), 1 - level) * (1 + shrinkage)
        return ratio > np.maximum(bound, (1 + CLEARLY_LARGER) ** 2)

    # Levels of equal weight leave the least to chance, so most fits need no further pass.
    dfs = {d: np.full(len(variances), n - 1.0) for d, n in counts.items()}
    suspects = np.flatnonzero(np.any([beyond_chance(ratios[d], dfs[d]) for d in counts], axis=0))
    if not len(suspects):
        return []
    measured, found = chance_df(fit, fit.as_shown().bread[:, suspects]), []
    for dimension, df in dfs.items():
        df[suspects] = np.minimum(np.maximum(measured[dimension], _LEAST_DF), df[suspects])
        is_flagged, effects = beyond_chance(ratios[dimension], df), Effects.of(fit.sample)
        # The clusters in use already allow for any correlation within a finer dimension.
        if is_flagged.any() and not any(effects.is_nested(dimension, w) for w in spec.clusters):
            worst = int(np.where(is_flagged, ratios[dimension], 0).argmax())
            reason = (
                f"clustering on {dimension.name!r} multiplies that of "
                f"{_named(fit, worst, is_flagged)} by about {np.sqrt(ratios[dimension][worst]):.1f}"
            )
            found.append(_Clustering(dimension, reason, df[is_flagged].min()))
    return found


def _check_dispersion(fit: Scores, vcov: Covariance, variances: Floats) -> list[EstimationWarning]:
    """The warning that "iid" errors take the variance of r to be h, and that it is not.

    For a Poisson outcome, Σr²/Σh is about χ²(ν)/ν with ν = 2(Σh)²/Σ(h + 2h²). If it is beyond
    chance, the robust errors decide. Errors that are too large do less harm, and get more room.
    """
    if not _is_from_model(fit, vcov):
        return []
    weighted, copies = fit.weighted, fit.sample.inputs.counts_copies
    r2, h2 = weighted.blocks.sum(_sums_of_squares, weighted.weights, fit.weighted_resid, copies)
    total = weighted.total_weight
    df = 2 * total**2 / (total + 2 * h2)
    tail = special.chdtrc(df, df * r2 / total * vcov.k_factor)
    if _FALSE_DISPERSION < tail < 1 - _FALSE_DISPERSION:
        return []
    robust = _shown_variances(fit, covariance(fit, Spec("hetero"), vcov.ssc))
    ratios = np.nan_to_num(np.sqrt(robust / variances), nan=1)
    if tail < 0.5:
        worst, is_flagged = int(ratios.argmax()), _stands_out(ratios - 1, CLEARLY_LARGER)
    else:
        worst, is_flagged = int(ratios.argmin()), _stands_out(1 / ratios - 1, 2 * CLEARLY_LARGER)
    message = (
        "vcov='iid' takes the variance of the outcome to be the model's own, and this outcome is "
        f"far from that: the robust error of {_named(fit, worst, is_flagged)} is "
        f"{ratios[worst]:.3g} times as large. Use vcov='hetero'."
    )
    return [InferenceWarning(message)] if is_flagged.any() else []


def _sums_of_squares(block: Block, weights: RowWeights, resid: Floats, copies: bool) -> Floats:
    """Σr² and Σh², over the copies of the rows if the weights count `copies`."""
    return np.array(
        [x @ (x / block.weights if copies else x) for x in (resid, weights.sum_weights)]
    )
