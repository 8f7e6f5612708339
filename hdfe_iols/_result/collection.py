"""Several fitted models from one call."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, overload

import pandas as pd

from hdfe_iols._covariance.spec import Vcov
from hdfe_iols._errors import nearest
from hdfe_iols._result.fit import Fit
from hdfe_iols._tables import etable
from hdfe_iols._tables.models import Shown, _Showable

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Fits(Sequence[Fit], _Showable):
    """A sequence of fits, which can also be indexed by name."""

    def __init__(self, fits: Iterable[Fit], names: Iterable[str] | None = None) -> None:
        self._fits = tuple(fits)
        if names is None:
            names = (fit._description.title for fit in self._fits)
        self._names = tuple(names)

    def __len__(self) -> int:
        return len(self._fits)

    @overload
    def __getitem__(self, key: int | str) -> Fit: ...
    @overload
    def __getitem__(self, key: slice) -> Fits: ...
    def __getitem__(self, key: int | str | slice) -> Fit | Fits:
        if isinstance(key, slice):
            return self._like(self._fits[key], self._names[key])
        if isinstance(key, str) and key not in self._names:
            raise KeyError(f"No model is named {key!r}.{nearest(key, self._names)}")
        return self._fits[self._names.index(key) if isinstance(key, str) else key]

    @property
    def all_fitted_models(self) -> dict[str, Fit]:
        return dict(zip(self._names, self._fits, strict=True))

    def to_list(self) -> list[Fit]:
        return list(self._fits)

    def fetch_model(self, i: int | str) -> Fit:
        return self[i]

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """Every fit's table, indexed by model and term."""
        return pd.concat([fit.tidy(alpha) for fit in self], keys=self._names, names=["fml"])

    def coef(self) -> pd.Series:
        return self.tidy()["Estimate"]

    def se(self) -> pd.Series:
        return self.tidy()["Std. Error"]

    def tstat(self) -> pd.Series:
        return self.tidy()["t value"]

    def pvalue(self) -> pd.Series:
        return self.tidy()["Pr(>|t|)"]

    def confint(self, alpha: float = 0.05) -> pd.DataFrame:
        return self.tidy(alpha).iloc[:, 4:]

    def with_vcov(self, spec: Vcov, vcov_kwargs: Mapping[str, Any] | None = None) -> Fits:
        return self._like((fit.with_vcov(spec, vcov_kwargs) for fit in self), self._names)

    def summary(self, digits: int = 4) -> None:
        for position, fit in enumerate(self):
            print(end="\n" * bool(position))
            fit.summary(digits)

    def etable(self, type: str | None = None, **options: Any) -> Any:
        """The fits side by side; see `hdfe_iols.etable`."""
        return etable(self, type, **options)

    def coefplot(self, alpha: float = 0.05, **options: Any) -> Figure:
        """Plot the coefficients with their intervals; see `hdfe_iols.coefplot`."""
        from hdfe_iols._plots import coefplot

        return coefplot(self, alpha, **options)

    def iplot(self, alpha: float = 0.05, **options: Any) -> Figure:
        """Plot the event study of an i() term; see `hdfe_iols.iplot`."""
        from hdfe_iols._plots import iplot

        return iplot(self, alpha, **options)

    def __repr__(self) -> str:
        return repr(self.etable()) if self else "No fits."

    def _repr_html_(self) -> str | None:
        return self.etable()._repr_html_() if self else None

    def _like(self, fits: Iterable[Fit], names: Iterable[str]) -> Fits:
        return Fits(fits, names)

    def _shown(self) -> list[Shown]:
        named = zip(self._names, self._fits, strict=True)
        return [replace(shown, name=name) for name, fit in named for shown in fit._shown()]


if TYPE_CHECKING:

    class FitOrFits(Fit, Fits):  # type: ignore[misc]
        """What an estimator returns: a `Fit`, or `Fits` if the formula or `split` asks for several.

        A type checker cannot read a formula, so it is told of a type with the members of both.
        """

else:
    FitOrFits = Fit | Fits
