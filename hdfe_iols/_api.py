"""The three estimators."""

from __future__ import annotations

import functools
import inspect
import sys
from collections import ChainMap
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ParamSpec

from hdfe_iols._covariance import Ssc
from hdfe_iols._covariance.spec import Vcov
from hdfe_iols._errors import InputError, nearest
from hdfe_iols._estimators import GAMMA, GAUSSIAN, POISSON
from hdfe_iols._pipeline import fit_formula

Arguments = ParamSpec("Arguments")


class UnknownOptionError(InputError, TypeError):
    """Python raises TypeError for an unknown keyword, and callers may expect either."""


def public(function: Callable[Arguments, Any]) -> Callable[Arguments, Any]:
    """Names the nearest option for a misspelt one, and defaults `context` to the caller's names."""
    known = inspect.signature(function).parameters

    @functools.wraps(function)
    def call(*positional: Arguments.args, **keywords: Arguments.kwargs) -> Any:
        for name in keywords.keys() - known.keys():
            raise UnknownOptionError(
                f"{function.__name__} has no option {name!r}.{nearest(name, known)}"
            )
        if "context" in known and not isinstance(keywords.get("context"), Mapping):
            caller = sys._getframe(1)
            keywords["context"] = ChainMap(caller.f_locals, caller.f_globals)
        return function(*positional, **keywords)

    return call


@public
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
    vcov_kwargs: Mapping[str, Any] | None = None,
    ssc: Ssc | None = None,
    jackknife: bool | int = False,
    seed: int | None = 0,
    split: str | None = None,
    separation_check: bool = True,
    threads: int | None = None,
    progress: bool = True,
    context: Mapping[str, Any] | None = None,
) -> Any:
    """Fit E[y | x] = exp(x'β + fixed effects) by iterated OLS, or iterated 2SLS with instruments.

    With U = y·exp(−η), the estimate solves Σ w·a·(U − 1) = 0 for every column a of the index η.

    Parameters
    ----------
    fml
        "y ~ x | firm + year | price ~ cost", where the last two parts are optional and y ≥ 0 is in
        levels. A formula is Python code, so it must come from a trusted source.
    data
        A pandas, polars or Dask data frame. It is not changed.
    vcov, vcov_kwargs, ssc
        "iid", "hetero", {"CRV1": "a + b^c"}, {"CRV3": "a"}, or "NW" and "DK" with time_id, panel_id
        and lag in `vcov_kwargs`. The default clusters on a differenced dimension, else is "hetero".
    method, short
        "within" differences the dimension `short` and estimates the others; "hdfe" estimates all;
        "fd" and "fd-hdfe" are the paper's. "auto" is "within" if the largest dimension has under
        50 rows a level, else "hdfe".
    solver, tol, max_iter, deltas, rho
        "accelerated", or the paper's "two-phase" with its δ path and starting ρ. Both stop when the
        equations hold to `tol`, and raise ConvergenceError after `max_iter` iterations.
    weights, weights_type, offset
        Names of columns. Weights are "aweights" or "fweights"; the offset is in logs.
    jackknife, seed
        The number of random half-sample splits that correct the bias of "within"; True is 10.
    split
        A column, to fit each of its values apart.
    separation_check
        False keeps separated rows, on which the solver then fails.
    threads, progress
        The default is every core, and a bar on a terminal for long work.
    context
        Functions and constants for the formula. The default is the caller's own.

    Returns
    -------
    A `Fit`, or `Fits` for several outcomes, stepwise terms or `split`.
    """
    return fit_formula(GAMMA, **locals())


@public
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
    vcov_kwargs: Mapping[str, Any] | None = None,
    ssc: Ssc | None = None,
    split: str | None = None,
    separation_check: bool = True,
    threads: int | None = None,
    progress: bool = True,
    context: Mapping[str, Any] | None = None,
) -> Any:
    """Fit the same mean by Poisson pseudo-maximum likelihood: Σ w·a·(y − exp η) = 0.

    The arguments are those of `feiols`. Errors are "hetero" by default, and tests use the normal.
    """
    return fit_formula(POISSON, **locals())


@public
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
    vcov_kwargs: Mapping[str, Any] | None = None,
    ssc: Ssc | None = None,
    split: str | None = None,
    threads: int | None = None,
    progress: bool = True,
    context: Mapping[str, Any] | None = None,
) -> Any:
    """Fit a linear model by OLS, or by 2SLS with instruments.

    The arguments are those of `feiols`. Errors are "hetero" by default.
    """
    return fit_formula(GAUSSIAN, **locals())
