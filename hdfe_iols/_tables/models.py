"""What tables and plots need to know of a model, whether it is ours or another package's."""

from __future__ import annotations

import abc
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence, ValuesView
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from hdfe_iols._description import Description
from hdfe_iols._description.frames import interval_names, tidy
from hdfe_iols._errors import InputError
from hdfe_iols._formula import Regressor

STAT_LABELS = {
    "method": "Method",
    "se_type": "Standard errors",
    "n_clusters": "Clusters",
    "N": "Observations",
    "zeros": "Share of zeros",
    "f_statistic": "First-stage F",
}
# The keys of `Fit.stats`. A table shows these only if `model_stats` asks for them.
FIT_STATISTICS = {
    "rmse": "RMSE",
    "cor2": "Squared correlation",
    "r2": "R²",
    "adj_r2": "Adj. R²",
    "r2_within": "Within R²",
    "deviance": "Deviance",
    "loglik": "Log-likelihood",
    "pseudo_r2": "Pseudo R²",
}
_TIDY_COLUMNS = {"Estimate": "b", "Std. Error": "se", "t value": "t", "Pr(>|t|)": "p"}

# The columns that make up a fixed effect or a cluster.
Columns = tuple[str, ...]


@dataclass(frozen=True)
class Shown:
    """One model as a column of a table, or a colour in a plot."""

    fit: Any  # What the caller passed.
    name: str  # Its formula, or its name in a collection.
    coefficients: pd.DataFrame  # By term, with maketables' columns b, se, t, p, ci95l and ci95u.
    outcome: str
    dimensions: tuple[Columns, ...]  # Of fixed effects.
    clusters: tuple[Columns, ...]
    stat: Callable[[str], Any]  # A statistic by maketables' key; None if the model lacks it.
    split: tuple[str, Any] | None = None  # The column and the value that chose the subsample.
    shapes: Mapping[str, tuple[bool, ...]] = field(default_factory=dict)
    regressors: Mapping[str, Regressor] = field(default_factory=dict)  # By name; dropped ones too.
    variable_labels: Mapping[str, str] = field(default_factory=dict)  # From the data, by column.
    description: Description | None = None  # None for another package's model.
    cluster_kind: str = "CRV1"
    head: str = ""  # The text above its column.
    zeros: float | None = None  # The share of zeros in y, if the fit saw only a transform of y.
    notes: tuple[str, ...] = ()  # For the foot of a table.

    def confint(
        self, alpha: float, joint: bool = False, terms: Sequence[str] | None = None
    ) -> pd.DataFrame:
        """Lower and upper limits by term. A joint band covers those of `terms` in this model."""
        limits = list(interval_names(alpha))
        own = [term for term in self.coefficients.index if terms is None or term in terms]
        if isinstance(self.fit, pd.DataFrame):
            if joint or not set(limits) <= set(self.fit.columns):
                raise InputError(
                    "A table of estimates has only the intervals that it was made with. Give it "
                    "the same alpha as the plot, and leave out joint=."
                )
            return self.fit.set_axis(self.coefficients.index).loc[own, limits]
        if not hasattr(self.fit, "confint"):
            raise InputError(
                f"Plots take our fits and pyfixest's, not a {type(self.fit).__name__}."
            )
        if joint and own:
            return self.fit.confint(alpha=alpha, keep=own, exact_match=True, joint=True, seed=0)
        return self.fit.confint(alpha=alpha).loc[own]


class _Showable(abc.ABC):
    """The base of `Fit` and `Fits`, which lets tables and plots read them without an import."""

    @abc.abstractmethod
    def _shown(self) -> list[Shown]: ...


def gather(models: Any) -> list[Shown]:
    """From one model, a collection, or a list or dict of either."""
    found = list(_walk(models))
    if not found:
        raise InputError("There are no models to show. Pass a fit or a list of fits.")
    return found


def shown_of(fit: Any, description: Description) -> Shown:
    """One of our own fits."""
    return Shown(
        fit=fit,
        name=description.title,
        coefficients=maketables_columns(tidy(description, 0.05)),
        outcome=description.outcome,
        dimensions=tuple(dimension.columns for dimension in description.fixed_effects),
        clusters=tuple(way.columns for way in description.inference.clusters),
        stat=fit.__maketables_stat__,
        split=description.split,
        cluster_kind=description.inference.kind,
        shapes={
            r.name: tuple(p.level is not None for p in r.parts) for r in description.regressors
        },
        regressors={regressor.name: regressor for regressor in description.regressors},
        variable_labels=description.variable_labels,
        description=description,
    )


def maketables_columns(table: pd.DataFrame) -> pd.DataFrame:
    """A table like `tidy()`'s under maketables' heads, with NaN for the columns that it lacks."""
    heads = _TIDY_COLUMNS | {"2.5%": "ci95l", "97.5%": "ci95u"}
    if not isinstance(table, pd.DataFrame) or not {"Estimate", "Std. Error"} <= set(table.columns):
        raise InputError(
            f"This {type(table).__name__} is not a fitted model, nor a table of estimates such as "
            "tidy(), lincom() and aggregate() give."
        )
    names = [": ".join(map(str, n)) if isinstance(n, tuple) else str(n) for n in table.index]
    if len(set(names)) < len(names):
        raise InputError("A table of estimates has two rows of one name. Give each its own.")
    table = table.set_axis(pd.Index(names, name=table.index.name, dtype=str))
    return table.reindex(columns=list(heads)).rename(columns=heads)


def stat_of(fit: Description, key: str) -> Any:
    """The cell of one of the last rows of a table; None where the fit has no such statistic."""
    inference = fit.inference
    if key == "method":
        return fit.estimator
    if key == "N":
        return fit.nobs
    if key == "se_type" and inference.clusters:
        ways = f"by: {'+'.join(way.name for way in inference.clusters)}"
        return ways if inference.kind == "CRV1" else f"{inference.kind} {ways}"
    if key == "se_type":
        return {"hetero": "robust", "HC2": "HC2", "HC3": "HC3"}.get(inference.kind, inference.text)
    if key == "n_clusters" and inference.clusters:
        return _one_or_joined([way.count for way in inference.clusters])
    if key == "f_statistic" and fit.first_stage:
        return " and ".join(f"{stage.f_statistic:,.1f}" for stage in fit.first_stage)
    if key == "zeros" and not fit.outcome_is_transformed:
        return f"{fit.zero_share:.1%}"
    return (fit.statistics or {}).get(key)


def _one_or_joined(counts: list[int]) -> int | str:
    return counts[0] if len(counts) == 1 else " and ".join(f"{n:,}" for n in counts)


def _walk(models: Any) -> Iterator[Shown]:
    if isinstance(models, _Showable):
        yield from models._shown()
    elif isinstance(models, Mapping):
        for name, model in models.items():
            yield from (replace(one, name=str(name), head=str(name)) for one in _walk(model))
    elif isinstance(models, list | tuple | ValuesView | Iterator):
        for model in models:
            yield from _walk(model)
    elif isinstance(models, pd.DataFrame):
        yield Shown(models, "Estimates", maketables_columns(models), "", (), (), lambda key: None)
    elif hasattr(models, "all_fitted_models"):
        yield from _walk(models.to_list())
    else:
        yield _foreign(models)


def _foreign(model: Any) -> Shown:
    from maketables import get_extractor

    try:
        reader = get_extractor(model)
    except TypeError as error:
        raise InputError(
            f"A {type(model).__name__} is not a fitted model. Pass results of feiols, fepois, "
            "feols, compare or pyfixest; several go in one list."
        ) from error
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
        cluster_kind=getattr(model, "_vcov_type_detail", "CRV1"),
    )


def _columns(names: list[str]) -> tuple[Columns, ...]:
    return tuple(tuple(n.strip().split("^")) for n in names if n.strip() not in ("", "0"))


def _foreign_stat(reader: Any, model: Any, ways: int, key: str) -> Any:
    """maketables' answer, with pyfixest's put in the words of our own columns."""
    value = reader.stat(model, "ll" if key == "loglik" else key)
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
    if key == "se_type" and value == "hetero":
        return "robust" if model._vcov_type_detail in ("hetero", "HC1") else model._vcov_type_detail
    return f"{value:,.1f}" if key == "f_statistic" and value is not None else value
