"""Anderson and Rubin's test of β = b for the endogenous regressors X, and its confidence set.

Xb goes into the offset, and the excluded instruments join the regressors. If b is true their
coefficients γ(b) are zero, however weakly they move X. The statistic is γ'V⁻¹γ, with the
covariance V(b) of that refit.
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
from hdfe_iols._inference.bias import debiased
from hdfe_iols._inference.covariance import covariance
from hdfe_iols._inference.effective import effective_clusters, effective_df
from hdfe_iols._inference.instruments import stage_of
from hdfe_iols._inference.scores import scores_at
from hdfe_iols._inference.spec import Covariance, upper_tail, wald
from hdfe_iols._post.conclusion import TableWithConclusion, concluded
from hdfe_iols._report.description import interval_names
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
# With 33 and 77 effective groups for each instrument, a 5% test under CRV1 rejected 9.5% and 7.7%.
_LEAST_GROUPS_PER_INSTRUMENT = 100


def test_series(solution: Solution, vcov: Covariance, value: Any) -> pd.Series:
    """The test of `Fit.anderson_rubin`, as F or, where the fit uses the normal, as χ²."""
    slopes, refit_vcov = _refit(solution, vcov, _values(value, _endogenous(solution)))
    statistic, count, df = _statistic(slopes, refit_vcov), len(slopes), refit_vcov.df
    for warning in _few_groups(solution, vcov):
        warn(InferenceWarning(warning))
    figures = {
        "statistic": statistic / count if np.isfinite(df) else statistic,
        "pvalue": upper_tail(statistic, count, df),
        "df1": count,
        "df2": df,
    }
    return pd.Series(figures, name="F" if np.isfinite(df) else "chi2")


def confidence_set(
    solution: Solution, vcov: Covariance, alpha: float, wanted: list[str]
) -> TableWithConclusion:
    """The values that the test does not reject at the level `alpha`, with a row for each piece."""
    from scipy.optimize import brentq  # Slow to import, and seldom needed.

    problem, heads, names = solution.problem, interval_names(alpha), _endogenous(solution)
    if len(names) > 1 or names[0] not in wanted:
        raise InputError(
            "The Anderson-Rubin set is for the coefficient of a single endogenous regressor, and "
            f"this fit has {listed(names)}. Test their values together with anderson_rubin()."
        )
    at, failures = problem.names.index(names[0]), []
    estimate = problem.reported(solution.estimates)[at]
    error = np.sqrt(vcov.matrix[at, at]) if vcov.matrix[at, at] > 0 else abs(estimate) or 1.0
    refit = functools.cache(lambda b: _refit(solution, vcov, np.array([b])))
    _statistic(*refit(estimate))  # A test that fails even here has no set.

    def margin(b: float) -> float:
        """The p-value less α. A value without a test is not rejected."""
        try:
            slopes, own = refit(b)
            return upper_tail(_statistic(slopes, own), len(slopes), own.df) - alpha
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
    table = TableWithConclusion(pieces, index, heads)
    verdict = f"The {100 * (1 - alpha):g}% Anderson-Rubin set for {names[0]!r} is {_shape(pieces)}."
    if problem.family.is_exponential:
        verdict += f" Values from {points[0]:.3g} to {points[-1]:.3g} were searched."
    warnings = _few_groups(solution, vcov)
    if not len(pieces):
        warnings.append("Every value is rejected: the instruments disagree, or the model is wrong.")
    if failures:
        warnings.append(
            f"Some values from {min(failures):.3g} to {max(failures):.3g} could not be tested, and "
            "count as not rejected."
        )
    table.conclusion = concluded(verdict, map(InferenceWarning, warnings))
    return table


def _endogenous(solution: Solution) -> list[str]:
    return solution.problem.sample.design.names(stage_of(solution).endogenous)


def _few_groups(solution: Solution, vcov: Covariance) -> list[str]:
    """The warning that a few differenced groups dominate, if the covariance ignores leverage."""
    scores, count = scores_at(solution), len(stage_of(solution).excluded)
    groups = scores.effective_groups or np.inf
    if vcov.spec.kind not in ("CRV1", "hetero") or groups >= _LEAST_GROUPS_PER_INSTRUMENT * count:
        return []
    advice = {"CRV3": " + ".join(way.name for way in vcov.spec.clusters or scores.short[:1])}
    return [
        f"With {groups:.0f} effective groups for {counted(count, 'instrument')}, the "
        f"Anderson-Rubin test can reject too often. Use vcov={advice!r}."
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


def _refit(solution: Solution, vcov: Covariance, values: Floats) -> tuple[Floats, Covariance]:
    """γ(b) and V(b), by the fit's own method and with its bias correction, if it has one."""
    problem = _reduced_form(solution, values)
    try:
        scores = scores_at(solve(problem, Controls(tol=solution.controls.tol)))
    except (NoSolutionError, ConvergenceError) as error:
        raise ConvergenceError(
            "The Anderson-Rubin test found no estimate with the instruments as regressors. The "
            "value may be far too large, or an instrument may predict some zeros exactly."
        ) from error
    if solution.is_corrected:
        scores = debiased(scores)
    own = covariance(scores, vcov.spec, vcov.ssc)
    last = slice(len(stage_of(solution).exogenous), None)
    if vcov.ssc.G_df == "effective" and vcov.spec.clusters:
        clusters = effective_clusters(scores, vcov.spec.clusters, np.eye(len(own.matrix))[last])
        own = replace(own, df=float(effective_df(clusters).min()))
    slopes = problem.reported(scores.solution.estimates)
    return slopes[last], replace(own, matrix=own.matrix[last, last])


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


def _statistic(slopes: Floats, vcov: Covariance) -> float:
    statistic = wald(slopes, vcov.matrix)
    if np.isnan(statistic):
        raise InputError(
            f"The covariance of the {counted(len(slopes), 'instrument')} is singular. The "
            "Anderson-Rubin test needs more clusters than instruments."
        )
    return statistic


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
