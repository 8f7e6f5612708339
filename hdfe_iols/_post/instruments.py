"""What follows a fit with instruments: its first stage, and the tests of Hansen and Anderson-Rubin.

Anderson and Rubin test β = b for the endogenous regressors X. Xb goes into the offset, and the
excluded instruments join the regressors. If b is true their coefficients γ(b) are zero, however
weakly they move X. The statistic is γ'V⁻¹γ.

A linear model takes γ and V from that regression, as is usual. An exponential one takes the score
form: V comes from the fit without the instruments, and γ is one Newton step from there. A few large
rows carry such a model, and a fit with the instruments would shrink just their residuals, and V.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from hdfe_iols._errors import (
    ConvergenceError,
    InferenceWarning,
    InputError,
    NoSolutionError,
    counted,
    listed,
    warn,
)
from hdfe_iols._estimate.problem import Controls, Problem, Solution
from hdfe_iols._estimate.rank import solve_scaled
from hdfe_iols._estimate.solve import solve
from hdfe_iols._inference.checks import FEW_EFFECTIVE_GROUPS
from hdfe_iols._inference.covariance import covariance
from hdfe_iols._inference.instruments import regress_on_instruments, stage_of
from hdfe_iols._inference.scores import Scores
from hdfe_iols._inference.spec import Covariance, Spec, upper_tail, wald
from hdfe_iols._post.combinations import added_terms
from hdfe_iols._post.conclusion import TableWithConclusion, concluded, wald_series
from hdfe_iols._report.description import interval_names, tidy_table
from hdfe_iols._runtime.arrays import Floats

# An exponential model is searched until the offset has moved by this many logs for a standard
# deviation of X. Further out a few rows decide the refit, and its errors mean nothing.
_REACH = 2.0
# The values tried are so many, evenly spaced over that range, and these many errors from β̂.
_EVEN_STEPS = 25
_ERRORS_AWAY = np.array([-4.0, -2.0, 0.0, 2.0, 4.0])
# A linear model is also tried this many errors away, where its statistic has reached its limit.
_FAR_AWAY = np.array([-1e6, 1e6])
# An end is found to this share of the estimate's error.
_END_TOL = 1e-9
# With 17, 20 and 67 clusters for each instrument, a linear 5% test under CRV1 rejected 10.5%, 11.8%
# and 6% to 7% (benchmarks/instruments.py).
_LEAST_CLUSTERS_PER_INSTRUMENT = 50


def first_stage_tidy(scores: Scores, vcov: Covariance, alpha: float) -> pd.DataFrame:
    """A tidy table of the excluded instruments, for each endogenous regressor."""
    design, stage, tables = scores.sample.design, stage_of(scores.solution), {}
    for name, column in zip(_endogenous(scores), stage.endogenous, strict=True):
        target = np.eye(len(design.columns))[column]
        slopes, own, _ = regress_on_instruments(scores.solution, target, vcov)
        instruments = design.names(stage.excluded)
        tables[name] = tidy_table(instruments, slopes, own.matrix.diagonal(), own.df, alpha)
    return pd.concat(tables, names=["Endogenous", "Instrument"])


def overid_test(scores: Scores, vcov: Covariance) -> pd.Series:
    """The test m'V⁻¹m, for the combinations m of the moments Z'r that the estimate cannot move.

    It is χ² for any consistent estimate, so no efficient refit is needed; under iid errors in a
    linear model it is Sargan's statistic, and otherwise Hansen's J in the limit.
    """
    stage = stage_of(scores.solution)
    extra = len(stage.excluded) - len(stage.endogenous)
    if not extra:
        raise InputError(
            "The model is exactly identified, so there is nothing to test. The test needs more "
            "instruments than endogenous regressors."
        )
    used = stage.exogenous + stage.excluded
    scaled = np.eye(len(scores.gram))[:, used] / np.sqrt(scores.gram.diagonal()[used])
    slopes = scaled.T @ scores.gram @ scores.regressors
    mix = scaled @ linalg.qr(slopes / np.linalg.norm(slopes, axis=0))[0][:, slopes.shape[1] :]
    moments = replace(scores, mix=mix)
    sums = moments.by_row().sum(np.sum, 0)
    statistic = wald(sums, covariance(moments, vcov.spec, vcov.ssc).matrix)
    if np.isnan(statistic):
        raise InputError(
            f"The covariance of the {counted(extra, 'extra moment')} is singular. The test needs "
            "more clusters than extra instruments."
        )
    pvalue = upper_tail(statistic, extra, np.inf)
    return pd.Series({"statistic": statistic, "pvalue": pvalue, "df": extra}, name="chi2")


def anderson_rubin(scores: Scores, vcov: Covariance, value: Any) -> pd.Series:
    """The test of `Fit.anderson_rubin`, as F or, where the fit uses the normal, as χ²."""
    test = _test(*_refit(scores, vcov, _values(value, _endogenous(scores))))
    for warning in _few_clusters(scores, vcov):
        warn(InferenceWarning(warning))
    return test


def confidence_set(
    scores: Scores, vcov: Covariance, alpha: float, wanted: list[str]
) -> TableWithConclusion:
    """The values that the test does not reject at the level `alpha`, with a row for each piece."""
    from scipy.optimize import brentq  # Slow to import, and seldom needed.

    problem, heads, names = scores.solution.problem, interval_names(alpha), _endogenous(scores)
    if len(names) > 1 or names[0] not in wanted:
        raise InputError(
            "The Anderson-Rubin set is for the coefficient of a single endogenous regressor, and "
            f"this fit has {listed(names)}. Test their values together with anderson_rubin()."
        )
    at, failures = problem.names.index(names[0]), []
    estimate = problem.reported(scores.solution.estimates)[at]
    error = np.sqrt(vcov.matrix[at, at]) if vcov.matrix[at, at] > 0 else abs(estimate) or 1.0
    refit = functools.cache(lambda b: _refit(scores, vcov, np.array([b])))
    _test(*refit(estimate))  # A test that fails even here has no set.

    def margin(b: float) -> float:
        """The p-value less α. A value without a test is not rejected."""
        try:
            return _test(*refit(b))["pvalue"] - alpha
        except (ConvergenceError, InputError):
            failures.append(b)
            return 1 - alpha

    points = estimate + error * _ERRORS_AWAY
    if problem.family.is_exponential:
        reach = _REACH / problem.partial_sd[at]
        even = np.linspace(min(estimate, 0) - reach, max(estimate, 0) + reach, _EVEN_STEPS)
        points = np.union1d(points.clip(even[0], even[-1]), even)
        points = np.union1d(points, _near_misses(margin, points, error))
    else:
        points = np.union1d(points, estimate + error * _FAR_AWAY)
        points = np.union1d(points, _between_roots(refit, estimate, error, alpha))
    is_in = [margin(b) >= 0 for b in points]
    ends = [-np.inf] if is_in[0] else []
    for (low, was_in), (high, now_in) in pairwise(zip(points, is_in, strict=True)):
        if was_in != now_in:
            ends.append(brentq(margin, low, high, xtol=_END_TOL * error, maxiter=200))
    pieces = np.reshape(ends + ([np.inf] if is_in[-1] else []), (-1, 2))

    index = pd.Index(names * len(pieces), name="Coefficient", dtype=str)
    verdict = f"The {100 * (1 - alpha):g}% Anderson-Rubin set for {names[0]!r} is {_shape(pieces)}."
    if problem.family.is_exponential:
        verdict += f" Values from {points[0]:.3g} to {points[-1]:.3g} were searched."
    warnings = _few_clusters(scores, vcov)
    if not len(pieces):
        warnings.append("Every value is rejected: the instruments disagree, or the model is wrong.")
    if failures:
        warnings.append(
            f"Some values from {min(failures):.3g} to {max(failures):.3g} could not be tested, and "
            "count as not rejected."
        )
    return concluded(pd.DataFrame(pieces, index, heads), verdict, map(InferenceWarning, warnings))


def _endogenous(scores: Scores) -> list[str]:
    return scores.sample.design.names(stage_of(scores.solution).endogenous)


def _few_clusters(scores: Scores, vcov: Covariance) -> list[str]:
    """The warning that a linear model has too few clusters for a test that ignores leverage."""
    count, clusters = (
        len(stage_of(scores.solution).excluded),
        min(vcov.clusters.values(), default=0),
    )
    is_plain = vcov.spec.kind == "CRV1" and not scores.family.is_exponential
    if not is_plain or clusters >= _LEAST_CLUSTERS_PER_INSTRUMENT * count:
        return []
    advice = {"CRV3": " + ".join(vcov.clusters)}
    return [
        f"With {clusters:,} clusters for {counted(count, 'instrument')}, the Anderson-Rubin test "
        f"can reject too often. Use vcov={advice!r}."
    ]


def _values(given: Any, names: list[str]) -> Floats:
    """b, from one number for all the regressors `names`, or one for each by position or name."""
    try:
        is_named = isinstance(given, Mapping | pd.Series)
        values = np.array([given[name] for name in names] if is_named else given, float)
        if np.isfinite(values).all() and (not is_named or len(given) == len(names)):
            return np.broadcast_to(values, len(names))
    except (KeyError, TypeError, ValueError):
        pass
    raise InputError(
        f"value={given!r} must be a finite number, or a list or dict with one for each endogenous "
        f"regressor and no other: {listed(names)}."
    )


def _refit(scores: Scores, vcov: Covariance, values: Floats) -> tuple[Floats, Covariance]:
    """γ(b) and V(b), by the fit's own method and with its bias correction, if it has one."""
    solution = scores.solution
    problem, count = _reduced_form(solution, values), len(stage_of(solution).exogenous)
    controls, is_instrument = (
        Controls(tol=solution.controls.tol),
        np.arange(len(problem.columns)) >= count,
    )
    try:
        is_linear = not problem.family.is_exponential
        refit = solve(problem, controls) if is_linear else _one_step(problem, count, controls)
    except (NoSolutionError, ConvergenceError) as error:
        raise ConvergenceError(
            "The Anderson-Rubin test found no estimate of the other coefficients at this value, "
            "which may be far too large."
        ) from error
    return added_terms(scores, replace(vcov, spec=_spec(scores, vcov.spec)), refit, is_instrument)


def _spec(scores: Scores, spec: Spec) -> Spec:
    """The fit's covariance, unless it would miss how PPML's effects absorb the largest errors.

    Robust errors then rejected 11% of true values. Independent rows make independent groups, so the
    groups can serve as clusters, and if they are few, HC3 allows for the leverage.
    """
    primary = scores.sample.primary_fe
    if spec.kind not in ("hetero", "HC2") or not (
        primary and scores.solution.problem.is_iv_poisson
    ):
        return spec
    is_many = scores.sample.levels[primary] >= FEW_EFFECTIVE_GROUPS
    return Spec("CRV1", (primary,)) if is_many else Spec("HC3")


def _reduced_form(solution: Solution, values: Floats) -> Problem:
    """The problem with Xb in the offset, and the instruments as its last regressors."""
    problem, stage = solution.problem, stage_of(solution)
    used, offset = stage.exogenous + stage.excluded, problem.offset.copy()
    offset[stage.endogenous] = values
    gram, partial_sd = stage.projection.after.gram[np.ix_(used, used)], np.zeros(problem.width)
    precision = np.abs(solve_scaled(gram, np.eye(len(used))).diagonal())
    partial_sd[used] = 1 / np.sqrt(precision * problem.sample.totals.weight)
    checked = replace(problem.checked, regressors=used, partial_sd=partial_sd)
    picked = np.eye(problem.width)[:, used]
    return replace(
        problem, checked=checked, columns=used, regressors=picked, offset=offset
    ).without_instruments()


def _one_step(problem: Problem, count: int, controls: Controls) -> Solution:
    """One Newton step from the fit of the first `count` regressors alone, with its r and h."""
    picked, columns = problem.regressors[:, :count], problem.columns[:count]
    null = solve(replace(problem, columns=columns, regressors=picked, instruments=picked), controls)
    sums, start = null.point.sums, np.zeros(len(problem.columns))
    start[:count] = null.point.slopes
    equations = (sums.columns - sums.level_score @ null.fe_coef) @ problem.regressors
    step = solve_scaled(problem.jacobian(null.gram), equations)
    return replace(null, problem=problem, slopes=start + step)


def _test(slopes: Floats, vcov: Covariance) -> pd.Series:
    statistic = wald(slopes, vcov.matrix)
    if np.isnan(statistic):
        raise InputError(
            f"The covariance of the {counted(len(slopes), 'instrument')} is singular. The "
            "Anderson-Rubin test needs more clusters than instruments."
        )
    return wald_series(statistic, len(slopes), vcov.df)


def _between_roots(
    refit: Callable[[float], tuple[Floats, Covariance]], estimate: float, error: float, alpha: float
) -> Floats:
    """For a linear model, a value between each two neighbouring ends of the set.

    With b = β̂ + t·error, γ is linear in t and V quadratic. The statistic is at its critical value
    c where cV − γγ' = M₀ + tM₁ + t²M₂ is singular, so the ends are that polynomial's eigenvalues;
    with one instrument, the roots of a quadratic. A multi-way covariance that is repaired is only
    nearly quadratic, which is why the caller settles each end on the test itself.
    """
    from scipy.stats import chi2, f

    slopes, vcov = refit(estimate)
    count, scale = len(slopes), np.sqrt(vcov.matrix.diagonal())
    critical = chi2.isf(alpha, count) if np.isinf(vcov.df) else count * f.isf(alpha, count, vcov.df)
    below, constant, above = (
        (critical * own.matrix - np.outer(gamma, gamma)) / np.outer(scale, scale)
        for gamma, own in map(refit, (estimate - error, estimate, estimate + error))
    )
    linear, square = (above - below) / 2, (above + below) / 2 - constant
    zero, one = np.zeros((count, count)), np.eye(count)
    roots = linalg.eigvals(
        np.block([[zero, one], [-constant, -linear]]), linalg.block_diag(one, square)
    )
    ends = np.sort(roots[np.isfinite(roots) & (roots.imag == 0)].real)
    return estimate + error * (ends[1:] + ends[:-1]) / 2


def _near_misses(margin: Callable[[float], float], points: Floats, error: float) -> list[float]:
    """Where p peaks among rejected points or dips among others, and so may cross α unseen."""
    from scipy.optimize import minimize_scalar

    found = []
    for low, middle, high in zip(points, points[1:], points[2:], strict=False):
        side = np.sign(margin(middle))
        if side * margin(middle) < min(side * margin(low), side * margin(high)) - _END_TOL:
            best = minimize_scalar(
                lambda b, side=side: side * margin(b),
                bounds=(low, high),
                options={"xatol": min(error, high - low) / 100},
            )
            found.append(best.x)
    return found


def _shape(pieces: Floats) -> str:
    if not len(pieces):
        return "empty"
    if np.isinf(pieces).all():
        return "the whole line: no value is rejected"
    extent = "bounded" if np.isfinite(pieces).all() else "unbounded"
    return f"{extent}, and in {len(pieces)} pieces" if len(pieces) > 1 else f"one {extent} interval"
