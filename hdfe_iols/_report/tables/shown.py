"""What tables and plots need to know of a model, whether it is ours or another package's."""

from __future__ import annotations

import abc
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from hdfe_iols._errors import InputError
from hdfe_iols._formula import Regressor
from hdfe_iols._report.description import Description, interval_names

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
    regressors: Mapping[str, Regressor] = field(default_factory=dict)  # By name; dropped ones too.
    variable_labels: Mapping[str, str] = field(default_factory=dict)  # From the data, by column.
    description: Description | None = None  # None for another package's model.
    cluster_kind: str = "CRV1"  # Read only if there are clusters.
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


def one_or_joined(counts: list[int]) -> int | str:
    """The numbers of clusters, as one cell."""
    return counts[0] if len(counts) == 1 else " and ".join(f"{n:,}" for n in counts)
