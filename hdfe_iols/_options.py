"""The arguments of a fit, checked before any data is read."""

from __future__ import annotations

import math
from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from numbers import Real
from typing import Any

from hdfe_iols._covariance import Spec, Ssc, parse_spec
from hdfe_iols._covariance.spec import Vcov, as_ssc, named_dimensions
from hdfe_iols._errors import InputError, check_choice, check_whole, listed, nearest
from hdfe_iols._estimators import SOLVERS, Controls, Family
from hdfe_iols._estimators.algorithms import METHODS
from hdfe_iols._formula import Dimension, Model

_DEFAULT_SPLITS = 10


@dataclass(frozen=True)
class Options:
    family: Family
    spec: Spec | None
    ssc: Ssc
    weights: str | None
    counts_copies: bool
    offset: str | None
    split: str | None
    controls: Controls
    checks_separation: bool
    threads: int | None
    progress: bool
    method: str = "hdfe"
    short: tuple[Dimension, ...] = ()
    splits: int = 0
    seed: int = 0
    context: Mapping[str, Any] = field(default_factory=dict)

    def short_in(self, model: Model) -> tuple[Dimension, ...]:
        """The model's own spelling of the dimensions to difference."""
        if self.method in ("hdfe", "fd") or not model.dimensions:
            return ()
        names = [dimension.name for dimension in model.dimensions]
        for given in self.short:
            if not any(map(given.same_as, model.dimensions)):
                raise InputError(
                    f"short={given.name!r} is not a fixed effect of the formula."
                    f"{nearest(given.name, names)} Its dimensions are {listed(names)}."
                )
        return tuple(d for d in model.dimensions if any(map(d.same_as, self.short)))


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
    tol: float = 1e-8,
    max_iter: int | None = None,
    separation_check: bool = True,
    method: str = "hdfe",
    short: str | Sequence[str] | None = None,
    solver: str = "accelerated",
    deltas: Sequence[float] | None = None,
    rho: float | None = None,
    jackknife: bool | int = False,
    seed: int | None = 0,
) -> Options:
    check_choice("method", method, METHODS)
    check_choice("weights_type", weights_type, ("aweights", "fweights"))
    if vcov is None and vcov_kwargs:
        raise InputError("vcov_kwargs applies only to vcov='NW', 'DK' and 'conley'.")
    if separation_check not in (True, False):
        raise InputError(f"separation_check={separation_check!r} must be True or False.")
    dimensions = () if short is None else named_dimensions(short, columns, "short")
    if len(dimensions) > 1 and method in ("auto", "within"):
        raise InputError("'within' differences one dimension. For several, use method='fd-hdfe'.")
    splits = _DEFAULT_SPLITS if jackknife is True else check_whole("jackknife", jackknife or 0, 0)
    if splits and method not in ("auto", "within"):
        raise InputError(
            f"The jackknife corrects method='within', not {method!r}. Drop one of them."
        )
    return Options(
        family,
        None if vcov is None else parse_spec(vcov, vcov_kwargs, columns),
        as_ssc(ssc),
        _column("weights", weights, columns),
        weights is not None and weights_type == "fweights",
        _column("offset", offset, columns),
        _column("split", split, columns),
        _controls(solver, tol, max_iter, deltas, rho),
        separation_check,
        None if threads is None else check_whole("threads", threads, 1),
        progress is None or bool(progress),
        method,
        dimensions,
        splits,
        check_whole("seed", seed or 0, 0),
        context,
    )


def _column(option: str, name: Any, columns: Container[str]) -> str | None:
    if name is not None and not isinstance(name, str):
        raise InputError(
            f"{option} must be the name of a column, not {type(name).__name__}. "
            "Add the values to the data first."
        )
    return name.strip("`") if name and name not in columns and name.startswith("`") else name


def _controls(solver: str, tol: Any, max_iter: Any, deltas: Any, rho: Any) -> Controls:
    check_choice("solver", solver, SOLVERS)
    if not _is_positive(tol) or not 1e-14 <= tol < 1:
        raise InputError(
            f"tol={tol!r} must be a number from 1e-14 to under 1; the default is 1e-8."
        )
    if solver != "two-phase" and (deltas is not None or rho is not None):
        raise InputError("deltas and rho tune the paper's solver. Add solver='two-phase'.")
    if rho is not None and not (_is_positive(rho) or rho == 0):
        raise InputError(f"rho={rho!r} must be a number, 0 or more.")
    path = (
        Controls.deltas
        if deltas is None
        else tuple(deltas if hasattr(deltas, "__iter__") else [deltas])
    )
    if not all(map(_is_positive, path)) or any(a >= b for a, b in pairwise(path)):
        raise InputError(f"deltas={deltas!r} must be positive and rising, such as [1, 10, 100].")
    most = None if max_iter is None else check_whole("max_iter", max_iter, 1)
    rho = Controls.rho if rho is None else float(rho)
    return Controls(solver, float(tol), most, tuple(map(float, path)), rho)


def _is_positive(value: Any) -> bool:
    return isinstance(value, Real) and math.isfinite(value) and float(value) > 0
