"""The estimators."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from datetime import timedelta
from typing import Any, cast

from hdfe_iols._estimate.family import GAMMA, GAUSSIAN, POISSON
from hdfe_iols._estimate.variances import ESTIMATED, variance_family
from hdfe_iols._fits import FitOrFits
from hdfe_iols._inference.spec import Ssc, Vcov
from hdfe_iols._pipeline import fit_formula
from hdfe_iols._public import public

_CLUSTER = "For clustered errors write vcov={'CRV1': 'firm'}."
_TOLERANCE = "Use tol=, which bounds the estimating equations, those of the fixed effects included."
_ITERATIONS = "Use max_iter=."
_LEAN = "Call fit.lean() for a result without rows."
_ONE_DEMEANER = "There is one way to remove fixed effects, and it needs no tuning."
# What to write here for the options of pyfixest, fixest and Stata.
OTHER_SPELLINGS = {
    "cluster": _CLUSTER,
    "clusters": _CLUSTER,
    "cov_type": _CLUSTER,
    "vce": _CLUSTER,
    "se": "Use vcov=, as in vcov='hetero' or vcov={'CRV1': 'firm'}.",
    "robust": "Use vcov='hetero'.",
    "absorb": "Fixed effects go in the formula: 'y ~ x | firm + year'.",
    "fixef": "Fixed effects go in the formula: 'y ~ x | firm + year'.",
    "exposure": "Write offset='log(n)' for an exposure n.",
    "subset": "Filter the data first, or use split=.",
    "panel_id": "For lags use panel=[unit, time]. Newey-West takes panel_id in vcov_kwargs.",
    "formula": "Use fml=.",
    "fixef_rm": "Singletons and levels whose outcome is always zero are always dropped.",
    "fixef_tol": _TOLERANCE,
    "iwls_tol": _TOLERANCE,
    "fixef_maxiter": _ITERATIONS,
    "iwls_maxiter": _ITERATIONS,
    "maxiter": _ITERATIONS,
    "collin_tol": "Collinearity is judged relative to each column's size, and needs no tuning.",
    "drop_intercept": "Write 'y ~ 0 + x' for a model without an intercept.",
    "copy_data": "The data is never changed, so it needs no copy.",
    "store_data": _LEAN,
    "lean": _LEAN,
    "demeaner": _ONE_DEMEANER,
    "demeaner_backend": _ONE_DEMEANER,
    "use_compression": "Collapse the data yourself, and pass weights_type='fweights'.",
    "nthreads": "Use threads=.",
}


@public(OTHER_SPELLINGS)
def feiols(
    fml: str,
    data: Any,
    vcov: Vcov | None = None,
    *,
    method: str = "auto",
    short: str | Sequence[str] | None = None,
    solver: str = "accelerated",
    tol: float = 1e-8,
    max_iter: int | None = None,
    deltas: Sequence[float] | None = None,
    rho: float | None = None,
    weights: str | None = None,
    weights_type: str = "aweights",
    offset: str | None = None,
    panel: Sequence[str] | None = None,
    time_step: float | str | timedelta | None = None,
    vcov_kwargs: Mapping[str, Any] | None = None,
    ssc: Ssc | None = None,
    jackknife: bool | int = False,
    seed: int | None = 0,
    debias: bool = False,
    split: str | None = None,
    fsplit: str | None = None,
    separation_check: bool = True,
    threads: int | None = None,
    progress: bool = True,
    context: Mapping[str, Any] | None = None,
) -> FitOrFits:
    """Fit E[y | x] = exp(x'β + fixed effects) by iterated OLS, or iterated 2SLS with instruments.

    With U = y·exp(−η), the estimate solves Σ w·a·(U − 1) = 0 for every column a of the index η.

    Parameters
    ----------
    fml
        "y ~ x | firm + year | price ~ cost", where the last two parts are optional and y ≥ 0 is in
        levels. A formula is Python code, so it must come from a trusted source.
    data
        A pandas, polars or Dask data frame, or an Arrow table. It is not changed. The named levels
        of a pandas index count as columns.
    vcov, vcov_kwargs, ssc
        "iid", "hetero", "HC2" or "HC3"; {"CRV1": "a + b^c"}, {"CRV2": "a"} or {"CRV3": "a"}; "NW"
        and "DK" with time_id, panel_id and lag in `vcov_kwargs`; or "conley" with lat, lon and
        cutoff (km) there; and {"dyadic": "exporter + importer"}. The default clusters on a
        differenced dimension, else is "hetero".
    method, short
        "within" differences the dimension `short` and estimates the others; "hdfe" estimates all;
        "fd" and "fd-hdfe" are the paper's. "auto" is "within" if the largest dimension has under
        50 rows a level, else "hdfe".
    solver, tol, max_iter, deltas, rho
        "accelerated", or the paper's "two-phase" with its δ path (1, 10, 100 by default) and
        starting ρ (1). Both stop when the equations hold to `tol`, and raise ConvergenceError after
        `max_iter` iterations, which is 200 by default and 5,000 for "two-phase".
    weights, weights_type, offset
        Columns, or expressions such as "log(population)". Weights are "aweights" or "fweights"; the
        offset is in logs.
    panel, time_step
        The columns [unit, time], for lags l(x, k), leads f(x, k) and differences d(x, k), where k
        can be a range such as 0:2. The step, such as 2 or "3 months", is by default the greatest
        common divisor of the gaps between the times.
    jackknife, seed
        The number of random half-sample splits that correct the bias of "within"; True is 10.
    debias
        Remove the estimated bias that the fixed effects cause, as `Fit.debias` does.
    split, fsplit
        A column, to fit each of its values apart. `fsplit` fits the whole sample first.
    separation_check
        False keeps separated rows, on which the solver then fails.
    threads, progress
        The default is the cores that the job may use; their number changes no digit of the result.
        A bar appears after two seconds, and only on a terminal or in a notebook.
    context
        Functions and constants for the formula. The default is the caller's own.

    Returns
    -------
    A `Fit`, or `Fits` for several outcomes, stepwise terms or `split`.
    """
    return cast(FitOrFits, fit_formula(GAMMA, **locals()))


@public(OTHER_SPELLINGS)
def fepois(
    fml: str,
    data: Any,
    vcov: Vcov | None = None,
    *,
    tol: float = 1e-8,
    max_iter: int | None = None,
    weights: str | None = None,
    weights_type: str = "aweights",
    offset: str | None = None,
    panel: Sequence[str] | None = None,
    time_step: float | str | timedelta | None = None,
    vcov_kwargs: Mapping[str, Any] | None = None,
    ssc: Ssc | None = None,
    debias: bool = False,
    split: str | None = None,
    fsplit: str | None = None,
    separation_check: bool = True,
    threads: int | None = None,
    progress: bool = True,
    context: Mapping[str, Any] | None = None,
) -> FitOrFits:
    """Fit the same mean by Poisson pseudo-maximum likelihood: Σ w·a·(y − exp η) = 0.

    With instruments, an endogenous regressor's a is its linear first-stage fit. That takes the
    error to be additive, where `feiols` takes it to be multiplicative.

    The arguments are those of `feiols`. Errors are "hetero" by default, and tests use the normal.
    """
    return cast(FitOrFits, fit_formula(POISSON, **locals()))


@public(OTHER_SPELLINGS)
def fepml(
    fml: str,
    data: Any,
    vcov: Vcov | None = None,
    *,
    kappa: float | str | None = None,
    power: float | str | None = None,
    tol: float = 1e-8,
    max_iter: int | None = None,
    weights: str | None = None,
    weights_type: str = "aweights",
    offset: str | None = None,
    panel: Sequence[str] | None = None,
    time_step: float | str | timedelta | None = None,
    vcov_kwargs: Mapping[str, Any] | None = None,
    ssc: Ssc | None = None,
    debias: bool = False,
    split: str | None = None,
    fsplit: str | None = None,
    separation_check: bool = True,
    threads: int | None = None,
    progress: bool = True,
    context: Mapping[str, Any] | None = None,
) -> FitOrFits:
    """Fit the same mean with a variance V between PPML's and iOLS's: Σ w·a·(y − μ)μ/V = 0.

    Only the mean must be right; a variance near the true one makes the slopes more precise. With
    short groups they are biased, and the fit warns. The other arguments are those of `fepois`.

    Parameters
    ----------
    kappa
        κ ≥ 0 in V = μ + κμ², where 0 is PPML. By default it is estimated from the residuals, and
        the slopes then do not depend on the units of y. `stats()` has its value.
    power
        p in V = μᵖ, in place of the quadratic: a number from 1 (PPML) to 2 (iOLS with every effect
        estimated), or "estimate".
    """
    arguments = dict(locals())
    family = variance_family(arguments.pop("kappa"), arguments.pop("power"))
    return cast(FitOrFits, fit_formula(family, **arguments))


@public(OTHER_SPELLINGS)
def fenegbin(
    fml: str,
    data: Any,
    vcov: Vcov | None = None,
    *,
    tol: float = 1e-8,
    max_iter: int | None = None,
    weights: str | None = None,
    weights_type: str = "aweights",
    offset: str | None = None,
    panel: Sequence[str] | None = None,
    time_step: float | str | timedelta | None = None,
    vcov_kwargs: Mapping[str, Any] | None = None,
    ssc: Ssc | None = None,
    debias: bool = False,
    split: str | None = None,
    fsplit: str | None = None,
    separation_check: bool = True,
    threads: int | None = None,
    progress: bool = True,
    context: Mapping[str, Any] | None = None,
) -> FitOrFits:
    """Fit a count by the negative binomial likelihood, with the variance μ + μ²/θ.

    The arguments are those of `fepois`. Every fixed effect is estimated, as in fixest, and
    `stats()` has `theta`, which is infinite if y varies no more than a Poisson count.
    """
    return cast(FitOrFits, fit_formula(ESTIMATED["negbin"], **locals()))


@public(OTHER_SPELLINGS)
def feols(
    fml: str,
    data: Any,
    vcov: Vcov | None = None,
    *,
    tol: float = 1e-8,
    max_iter: int | None = None,
    weights: str | None = None,
    weights_type: str = "aweights",
    offset: str | None = None,
    panel: Sequence[str] | None = None,
    time_step: float | str | timedelta | None = None,
    vcov_kwargs: Mapping[str, Any] | None = None,
    ssc: Ssc | None = None,
    split: str | None = None,
    fsplit: str | None = None,
    threads: int | None = None,
    progress: bool = True,
    context: Mapping[str, Any] | None = None,
) -> FitOrFits:
    """Fit a linear model by OLS, or by 2SLS with instruments.

    The arguments are those of `feiols`. Errors are "hetero" by default.
    """
    return cast(FitOrFits, fit_formula(GAUSSIAN, **locals()))
