"""What tables and plots need to know of a model: ours, another package's, or a table of estimates.

`gather` is the one way in. Any frame with the columns of `tidy()` is a table of estimates, so the
result of `lincom`, `aggregate` or a new method of that kind needs no code here.
"""

from __future__ import annotations

import abc
import functools
import re
from collections.abc import Callable, Iterator, Mapping, Sequence, ValuesView
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from hdfe_iols._errors import InputError, joined
from hdfe_iols._formula import Level, Part, Regressor
from hdfe_iols._report.description import Description, factors_of, interval_names, tidy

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
    "kappa": "Variance: kappa",
    "power": "Variance: power",
    "theta": "Variance: theta",
}
_TIDY_COLUMNS = {"Estimate": "b", "Std. Error": "se", "t value": "t", "Pr(>|t|)": "p"}
# How formulaic and pyfixest spell a level: the variable, then the level.
_INDICATOR = re.compile(r"([^[]+?)::(.*)", re.DOTALL)
_LEVELS = (
    re.compile(r"(?:C|factor)\(([^,]+?)(?:,.*?)?\)\[(?:T\.)?(.*)\]", re.DOTALL),
    _INDICATOR,
    re.compile(r"(.+?)\[T\.(.*)\]", re.DOTALL),
    re.compile(r"([^[(]+)\[(.*)\]", re.DOTALL),
)

# The columns that make up a fixed effect or a cluster.
Columns = tuple[str, ...]


@dataclass(frozen=True)
class Shown:
    """One model as a column of a table, or a colour in a plot."""

    fit: Any  # What the caller passed.
    name: str  # Its formula, or its name in a collection.
    coefficients: pd.DataFrame  # As from `read_estimates`.
    outcome: str = ""
    dimensions: tuple[Columns, ...] = ()  # Of fixed effects.
    clusters: tuple[Columns, ...] = ()
    stat: Callable[[str], Any] = lambda key: None  # A statistic by its key, if the model has it.
    split: tuple[str, Any] | None = None  # The column and the value that chose the subsample.
    regressors: Mapping[str, Regressor] = field(default_factory=dict)  # Ours only, dropped or not.
    variable_labels: Mapping[str, str] = field(default_factory=dict)  # From the data, by column.
    description: Description | None = None  # None unless it is one of our fits.
    cluster_kind: str = "CRV1"  # Read only if there are clusters.
    head: str = ""  # The text above its column.
    zeros: float | None = None  # The share of zeros in y, if the fit saw only a transform of y.
    notes: tuple[str, ...] = ()  # For the foot of a table.

    def intervals(self, alpha: float, terms: Sequence[str], joint: bool) -> pd.DataFrame:
        """The lower and upper limits of those `terms` that the model has, one by one or jointly."""
        limits = list(interval_names(alpha))
        own = [term for term in self.coefficients.index if term in terms]
        if isinstance(self.fit, pd.DataFrame):
            is_band = self.fit.attrs.get("is_joint_band", False)
            if joint != is_band or not set(limits) <= set(self.fit):
                raise InputError(
                    "A table of estimates has only the intervals that it was made with. Give it "
                    "the same alpha as the plot, and leave out joint= unless it was made with that."
                )
            return self.fit.set_axis(self.coefficients.index).loc[own, limits]
        if not hasattr(self.fit, "confint"):
            raise InputError(
                f"Plots take our fits and pyfixest's, not a {type(self.fit).__name__}."
            )
        if joint and own:
            return self.fit.confint(alpha=alpha, keep=own, exact_match=True, joint=True, seed=0)
        return self.fit.confint(alpha=alpha).loc[own]


def gather(models: Any) -> list[Shown]:
    """A flat list of the models in one model, a collection, or a list or dict of either."""
    if not (found := list(_walk(models))):
        raise InputError("There are no models to show. Pass a fit or a list of fits.")
    return found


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
        yield Shown(
            models, "Estimates", read_estimates(models), notes=models.attrs.get("notes", ())
        )
    elif hasattr(models, "all_fitted_models"):
        yield from _walk(models.to_list())
    else:
        yield _foreign_model(models)


def read_estimates(table: Any) -> pd.DataFrame:
    """A table like `tidy()`'s as the columns b, se, t, p, ci95l and ci95u, NaN if it lacks one."""
    heads = _TIDY_COLUMNS | {"2.5%": "ci95l", "97.5%": "ci95u"}
    if not isinstance(table, pd.DataFrame) or not {"Estimate", "Std. Error"} <= set(table.columns):
        raise InputError(
            f"This {type(table).__name__} is not a fitted model, nor a table of estimates such as "
            "tidy(), lincom() and aggregate() give."
        )
    names = [": ".join(map(str, n)) if isinstance(n, tuple) else str(n) for n in table.index]
    if len(set(names)) < len(names):
        raise InputError("A table of estimates has two rows of one name. Give each its own.")
    estimates = table.reindex(columns=list(heads)).rename(columns=heads)
    if "Pr(>|t|)" not in table and (tests := table.attrs.get("tests")):  # As from `effects()`.
        estimates[["t", "p"]] = pd.DataFrame(tests).T.reindex(names).to_numpy()
    return estimates.set_axis(pd.Index(names, name=table.index.name, dtype=str))


class _Showable(abc.ABC):
    """The base of `Fit` and `Fits`, which lets tables and plots read them without an import."""

    @abc.abstractmethod
    def _shown(self) -> list[Shown]: ...


class _Described(_Showable):
    """The base of `Fit`. maketables reads any object with these `__maketables_` attributes."""

    @property
    @abc.abstractmethod
    def _description(self) -> Description: ...

    @property
    @abc.abstractmethod
    def _full_description(self) -> Description:
        """The description with its statistics, which are computed on first use."""

    def _shown(self) -> list[Shown]:
        description = self._description
        shown = Shown(
            fit=self,
            name=description.title,
            coefficients=self.__maketables_coef_table__,
            outcome=description.outcome,
            dimensions=tuple(dimension.columns for dimension in description.fixed_effects),
            clusters=tuple(way.columns for way in description.inference.clusters),
            stat=self.__maketables_stat__,
            split=description.split,
            cluster_kind=description.inference.kind,
            regressors={regressor.name: regressor for regressor in description.regressors},
            variable_labels=description.variable_labels,
            description=description,
        )
        return [shown]

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        return read_estimates(tidy(self._description, 0.05))

    def __maketables_stat__(self, key: str) -> Any:
        needs_rows = key in FIT_STATISTICS
        return _stat(self._full_description if needs_rows else self._description, key)

    @property
    def __maketables_depvar__(self) -> str:
        return self._description.outcome

    @property
    def __maketables_fixef_string__(self) -> str | None:
        return "+".join(d.name for d in self._description.fixed_effects) or None

    @property
    def __maketables_vcov_info__(self) -> dict[str, Any]:
        vcov = self._description.inference
        return {"vcov_type": vcov.kind, "clustervar": [way.name for way in vcov.clusters] or None}

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        return STAT_LABELS | FIT_STATISTICS

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        # maketables labels rows by the first model alone and escapes no "%", so the default keeps
        # to the statistics it knows.
        if self._description.inference.clusters:
            return ["se_type", "n_clusters", "N"]
        return ["se_type", "N"]


def _stat(fit: Description, key: str) -> Any:
    """The cell of one of the last rows of a table; None where the fit has no such statistic."""
    inference = fit.inference
    if key == "method":
        return f"{fit.estimator}, debiased" if fit.is_debiased else fit.estimator
    if key == "N":
        return fit.nobs
    if key == "se_type" and inference.clusters:
        ways = f"by: {'+'.join(way.name for way in inference.clusters)}"
        ways += ", effective df" if inference.own_df else ""
        return ways if inference.kind == "CRV1" else f"{inference.kind} {ways}"
    if key == "se_type":
        return {"hetero": "robust", "HC2": "HC2", "HC3": "HC3"}.get(inference.kind, inference.text)
    if key == "n_clusters" and inference.clusters:
        return _counts([way.count for way in inference.clusters])
    if key == "f_statistic" and fit.first_stage:
        return joined(f"{stage.f_statistic:,.1f}" for stage in fit.first_stage)
    if key == "zeros" and not fit.outcome_is_transformed:
        return f"{fit.zero_share:.1%}"
    return (fit.statistics or {}).get(key)


def _foreign_model(model: Any) -> Shown:
    """A model of pyfixest, or of another package for which maketables has a reader."""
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
    """A statistic of a foreign model. pyfixest has some only as private attributes."""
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
        return _counts([int(n) for n in model._G[:ways]]) if ways else None
    if key == "se_type" and value == "hetero":
        return "robust" if model._vcov_type_detail in ("hetero", "HC1") else model._vcov_type_detail
    return f"{value:,.1f}" if key == "f_statistic" and value is not None else value


def guessed_regressor(name: str, position: int) -> Regressor:
    """The variables and levels of a coefficient that is not ours, read from its name.

    `position` is that of the coefficient in its model, and gives its levels their order.
    """
    if name == "Intercept":
        return Regressor(name)
    factors, parts = factors_of(name), []
    for factor in factors:
        match = next(filter(None, (pattern.fullmatch(factor) for pattern in _LEVELS)), None)
        level = Level(_as_number(match[2]), match[2], position) if match else None
        parts.append(Part(match[1] if match else factor, level))
    return Regressor(name, tuple(parts), "i" if _INDICATOR.fullmatch(factors[0]) else None)


def _as_number(level: str) -> str | int | float:
    try:
        number = float(level)
    except ValueError:
        return level.removesuffix(" 00:00:00")
    return int(number) if number.is_integer() else number


def _counts(counts: list[int]) -> int | str:
    """The numbers of clusters, as one cell."""
    return counts[0] if len(counts) == 1 else joined(f"{n:,}" for n in counts)
