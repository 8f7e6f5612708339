"""One of our own fits, as our tables and those of maketables read it."""

from __future__ import annotations

import abc
from typing import Any

import pandas as pd

from hdfe_iols._report.description import Description, tidy
from hdfe_iols._report.tables.shown import (
    FIT_STATISTICS,
    STAT_LABELS,
    Shown,
    _Showable,
    maketables_columns,
    one_or_joined,
)


class _Described(_Showable):
    """The base of `Fit`. maketables reads any object with these `__maketables_` attributes."""

    @property
    @abc.abstractmethod
    def _description(self) -> Description: ...

    @property
    @abc.abstractmethod
    def _full_description(self) -> Description:
        """With the statistics, which are computed on first use."""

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
        return maketables_columns(tidy(self._description, 0.05))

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
        return ways if inference.kind == "CRV1" else f"{inference.kind} {ways}"
    if key == "se_type":
        return {"hetero": "robust", "HC2": "HC2", "HC3": "HC3"}.get(inference.kind, inference.text)
    if key == "n_clusters" and inference.clusters:
        return one_or_joined([way.count for way in inference.clusters])
    if key == "f_statistic" and fit.first_stage:
        return " and ".join(f"{stage.f_statistic:,.1f}" for stage in fit.first_stage)
    if key == "zeros" and not fit.outcome_is_transformed:
        return f"{fit.zero_share:.1%}"
    return (fit.statistics or {}).get(key)
