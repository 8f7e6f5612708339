"""What tables and plots need to know of a model, whether it is ours or another package's."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Mapping, ValuesView
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from hdfe_iols._errors import InputError
from hdfe_iols._estimators import GAUSSIAN
from hdfe_iols._result import Fit, Fits
from hdfe_iols._result.summary import describe_errors

STAT_LABELS = {
    "method": "Method",
    "se_type": "Standard errors",
    "n_clusters": "Clusters",
    "N": "Observations",
    "zeros": "Share of zeros",
    "f_statistic": "First-stage F",
}

# The columns that make up a fixed effect or a cluster.
Columns = tuple[str, ...]


@dataclass(frozen=True)
class Shown:
    """One model. `shapes` says of each factor of a term whether it is a level of a category."""

    fit: Any
    name: str
    coefficients: pd.DataFrame
    outcome: str
    dimensions: tuple[Columns, ...]
    clusters: tuple[Columns, ...]
    stat: Callable[[str], Any]
    split: tuple[str, Any] | None = None
    shapes: Mapping[str, tuple[bool, ...]] = field(default_factory=dict)
    head: str = ""
    zeros: float | None = None
    notes: tuple[str, ...] = ()


def gather(models: Any) -> list[Shown]:
    """From one model, a collection, or a list or dict of either."""
    found = list(_walk(models))
    if not found:
        raise InputError("There are no models to show. Pass a fit or a list of fits.")
    return found


def stat_of(fit: Fit, key: str) -> Any:
    """None where the fit has no such statistic."""
    vcov, sample = fit._vcov, fit._sample
    if key == "method":
        return fit._estimate.estimator
    if key == "N":
        return fit.nobs
    if key == "se_type":
        if vcov.spec.clusters:
            kind = "CRV3 " * (vcov.spec.kind == "CRV3")
            return f"{kind}by: {'+'.join(vcov.clusters)}"
        return "robust" if vcov.spec.kind == "hetero" else describe_errors(vcov)
    if key == "n_clusters" and vcov.clusters:
        return _one_or_joined(list(vcov.clusters.values()))
    if key == "f_statistic" and fit._first_stage is not None:
        return " and ".join(f"{f:,.1f}" for f in fit._first_stage["F"])
    # The zeros of a transformed outcome, such as log(y + 0.01), say nothing about those of y.
    is_level = fit._estimate.problem.family != GAUSSIAN or sample.inputs.model.outcome.code is None
    if key == "zeros" and is_level:
        return f"{sample.totals.zeros / fit.nobs:.1%}"
    return None


def _one_or_joined(counts: list[int]) -> int | str:
    return counts[0] if len(counts) == 1 else " and ".join(f"{n:,}" for n in counts)


def _walk(models: Any) -> Iterator[Shown]:
    if isinstance(models, Fit):
        yield _ours(models)
    elif isinstance(models, Fits):
        for name, fit in zip(models._names, models, strict=True):
            yield replace(_ours(fit), name=name, **models._presented(name))
    elif isinstance(models, Mapping):
        for name, model in models.items():
            yield from (replace(one, name=str(name), head=str(name)) for one in _walk(model))
    elif isinstance(models, list | tuple | ValuesView | Iterator):
        for model in models:
            yield from _walk(model)
    elif hasattr(models, "all_fitted_models"):
        yield from _walk(models.to_list())
    else:
        yield _foreign(models)


def _ours(fit: Fit) -> Shown:
    model = fit._sample.inputs.model
    return Shown(
        fit,
        Fits([fit])._names[0],
        fit.__maketables_coef_table__,
        model.outcome.name,
        tuple(dimension.columns for dimension in model.dimensions),
        tuple(dimension.columns for dimension in fit._vcov.spec.clusters),
        functools.partial(stat_of, fit),
        fit._split,
        {
            column.name: tuple(pick is not None for _, pick in column.parts)
            for column in fit._sample.design.columns
        },
    )


def _foreign(model: Any) -> Shown:
    from maketables import get_extractor

    try:
        reader = get_extractor(model)
    except TypeError:
        raise InputError(
            f"A {type(model).__name__} is not a fitted model. Pass results of feiols, fepois, "
            "feols, compare or pyfixest; several go in one list."
        ) from None
    outcome = str(reader.depvar(model))
    clusters = reader.vcov_info(model).get("clustervar") or []
    clusters = [clusters] if isinstance(clusters, str) else clusters
    split = getattr(model, "_sample_split_var", None)
    return Shown(
        model,
        str(getattr(model, "_model_name", outcome)),
        reader.coef_table(model),
        outcome,
        _columns((reader.fixef_string(model) or "").split("+")),
        _columns(clusters),
        functools.partial(_foreign_stat, reader, model, len(clusters)),
        None if split is None else (split, model._sample_split_value),
    )


def _columns(names: list[str]) -> tuple[Columns, ...]:
    return tuple(tuple(n.strip().split("^")) for n in names if n.strip() not in ("", "0"))


def _foreign_stat(reader: Any, model: Any, ways: int, key: str) -> Any:
    """maketables' answer, with pyfixest's put in the words of our own columns."""
    value = reader.stat(model, key)
    if not type(model).__module__.startswith("pyfixest."):
        return value
    if key == "method":
        name = {"feols": "OLS", "fepois": "PPML"}.get(model._method, model._method)
        return "2SLS" if model._is_iv else name
    if key == "zeros":
        y = getattr(model, "_data", {}).get(model._depvar)
        return f"{(y == 0).mean():.1%}" if y is not None and len(y) == model._N else None
    if key == "n_clusters":
        return _one_or_joined([int(n) for n in model._G[:ways]]) if ways else None
    if key == "se_type" and ways and model._vcov_type_detail == "CRV3":
        return f"CRV3 {value}"
    if key == "se_type" and value == "hetero":
        return "robust" if model._vcov_type_detail in ("hetero", "HC1") else model._vcov_type_detail
    return f"{value:,.1f}" if key == "f_statistic" and value is not None else value
