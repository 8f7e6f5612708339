"""The arguments of a fit, checked before any data is read."""

from __future__ import annotations

import math
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from numbers import Real
from typing import Any

from hdfe_iols._data.lags import Panel, read_panel
from hdfe_iols._errors import InputError, check_choice, check_whole
from hdfe_iols._estimate.algorithms import METHODS
from hdfe_iols._estimate.family import Family
from hdfe_iols._estimate.problem import Controls
from hdfe_iols._estimate.solve import SOLVERS
from hdfe_iols._fit import Fit
from hdfe_iols._formula import Dimension, Expression, Model, option_factor
from hdfe_iols._formula.factor import column_name
from hdfe_iols._formula.model import short_dimensions
from hdfe_iols._inference.covariance import parse_spec
from hdfe_iols._inference.spec import Spec, Ssc, Vcov, as_ssc, named_dimensions

# With fewer random splits, their own noise shows beside the standard errors.
_DEFAULT_SPLITS = 10
# The equations are sums of rounded terms, and cannot hold more closely than this.
_LEAST_TOL = 1e-14


@dataclass(frozen=True)
class Options:
    """The arguments of `feiols`, in the form in which the stages take them."""

    family: Family
    spec: Spec | None  # The covariance; None leaves it to the method.
    ssc: Ssc
    weights: str | None  # A column's name or an `Expression`, as is the offset.
    counts_copies: bool  # Whether they are frequency weights.
    offset: str | None
    split: str | None  # The column of split= or fsplit=.
    with_whole: bool  # Whether the whole sample is fitted too, as by fsplit=.
    controls: Controls  # Of the solver.
    checks_separation: bool
    threads: int | None  # None for all the cores that the job may use.
    progress: bool  # Whether long work shows a bar.
    method: str = "hdfe"
    short: tuple[Dimension, ...] = ()  # The dimensions to difference, as the user spelled them.
    splits: int = 0  # Of the jackknife; 0 for none.
    seed: int = 0  # Of those splits.
    debias: bool = False
    panel: Panel | None = None
    rule: Callable[..., Fit] | None = None  # Fits each model in place of `fit_model`.
    context: Mapping[str, Any] = field(default_factory=dict)  # The names that a formula can use.

    def short_in(self, model: Model) -> tuple[Dimension, ...]:
        """The model's own spelling of the dimensions to difference."""
        if model.slope_factors and (self.method.startswith("fd") or self.splits):
            option = "jackknife=" if self.splits else f"method={self.method!r}"
            raise InputError(
                f"{option} does not allow for varying slopes, which cannot be differenced away. "
                f"Use {'debias=True' if self.splits else 'method=' + repr('within')}."
            )
        if self.method in ("hdfe", "fd") or not model.dimensions:
            return ()
        return short_dimensions(self.short, model.dimensions)


def read_options(
    family: Family,
    columns: Container[str],
    vcov: Vcov | None,
    *,
    vcov_kwargs: Mapping[str, Any] | None,
    ssc: Any,
    weights: str | None,
    weights_type: str,
    offset: str | None,
    split: str | None,
    threads: int | None,
    progress: bool,
    context: Mapping[str, Any],
    fsplit: str | None = None,
    panel: Any = None,
    time_step: Any = None,
    separation_check: bool = True,
    method: str = "hdfe",
    short: str | Sequence[str] | None = None,
    jackknife: bool | int = False,
    seed: int | None = 0,
    debias: bool = False,
    rule: Callable[..., Fit] | None = None,
    **of_solver: Any,
) -> Options:
    check_choice("method", method, METHODS)
    check_choice("weights_type", weights_type, ("aweights", "fweights"))
    if vcov is None and vcov_kwargs:
        raise InputError("vcov_kwargs applies only to vcov='NW', 'DK' and 'conley'.")
    for option, flag in (("separation_check", separation_check), ("debias", debias)):
        if flag not in (True, False):
            raise InputError(f"{option}={flag!r} must be True or False.")
    if split is not None and fsplit not in (None, split):
        raise InputError("fsplit= is split= with the whole sample added. Give only one of them.")
    dimensions = () if short is None else named_dimensions(short, columns, "short")
    if len(dimensions) > 1 and method in ("auto", "within"):
        raise InputError("'within' differences one dimension. For several, use method='fd-hdfe'.")
    splits = _DEFAULT_SPLITS if jackknife is True else check_whole("jackknife", jackknife or 0, 0)
    if splits and method not in ("auto", "within"):
        raise InputError(
            f"The jackknife corrects method='within', not {method!r}. Drop one of them."
        )
    if splits and debias:
        raise InputError("jackknife= and debias=True remove the same bias. Drop one of them.")
    return Options(
        family=family,
        spec=None if vcov is None else parse_spec(vcov, vcov_kwargs, columns),
        ssc=as_ssc(ssc),
        weights=_numbers("weights", weights, columns),
        counts_copies=weights is not None and weights_type == "fweights",
        offset=_numbers("offset", offset, columns),
        split=column_name("split", split if fsplit is None else fsplit, columns),
        with_whole=fsplit is not None,
        controls=_controls(**of_solver),
        checks_separation=separation_check,
        threads=None if threads is None else check_whole("threads", threads, 1),
        progress=progress is None or bool(progress),
        method=method,
        short=dimensions,
        splits=splits,
        seed=check_whole("seed", seed or 0, 0),
        debias=bool(debias),
        panel=read_panel(panel, time_step, columns),
        rule=rule,
        context=context,
    )


def _numbers(option: str, text: Any, columns: Container[str]) -> str | None:
    """The name of a column, or else an expression of columns such as "log(n)"."""
    name = column_name(option, text, columns)
    if name is None or name in columns:
        return name
    factor = option_factor(text)
    # Text that reads no column at all is likelier a misspelt name than an expression.
    if factor.code is None or not (factor.functions or any(v in columns for v in factor.variables)):
        return name
    return Expression.of(factor)


def _controls(
    tol: Any, max_iter: Any, solver: str = "accelerated", deltas: Any = None, rho: Any = None
) -> Controls:
    check_choice("solver", solver, SOLVERS)
    if not _is_positive(tol) or not _LEAST_TOL <= tol < 1:
        raise InputError(
            f"tol={tol!r} must be a number from {_LEAST_TOL} to under 1; the default is 1e-8."
        )
    if solver != "two-phase" and (deltas is not None or rho is not None):
        raise InputError("deltas and rho tune the paper's solver. Add solver='two-phase'.")
    if rho is not None and not (_is_positive(rho) or rho == 0):
        raise InputError(f"rho={rho!r} must be a number, 0 or more.")
    path = Controls.deltas
    if deltas is not None:
        path = tuple(deltas) if isinstance(deltas, Iterable) else (deltas,)
    if not all(map(_is_positive, path)) or any(a >= b for a, b in pairwise(path)):
        raise InputError(f"deltas={deltas!r} must be positive and rising, such as [1, 10, 100].")
    most = None if max_iter is None else check_whole("max_iter", max_iter, 1)
    rho = Controls.rho if rho is None else float(rho)
    return Controls(solver, float(tol), most, tuple(map(float, path)), rho)


def _is_positive(value: Any) -> bool:
    return isinstance(value, Real) and math.isfinite(value) and float(value) > 0
