"""Several fitted models from one call."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self, overload

import pandas as pd

from hdfe_iols._errors import InputError, nearest
from hdfe_iols._fit import Fit
from hdfe_iols._inference.spec import Ssc, Vcov
from hdfe_iols._post.result import _Result
from hdfe_iols._public import OF_FITS, missing_attribute
from hdfe_iols._report import file
from hdfe_iols._report.models import Shown, _Showable, gather
from hdfe_iols._report.plots import iplot

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Fits(Sequence[Fit], _Showable, _Result):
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
        """The fits by name."""
        return dict(zip(self._names, self._fits, strict=True))

    def to_list(self) -> list[Fit]:
        """The fits in order."""
        return list(self._fits)

    def fetch_model(self, i: int | str) -> Fit:
        """One fit, by position or by name."""
        return self[i]

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """Every fit's table, indexed by model and term."""
        return pd.concat([fit.tidy(alpha) for fit in self], keys=self._names, names=["fml"])

    def confint(self, alpha: float = 0.05, **options: Any) -> pd.DataFrame:
        """Every fit's intervals, by model and term. A joint band is joint within each model."""
        tables = [fit.confint(alpha, **options) for fit in self]
        return pd.concat(tables, keys=self._names, names=["fml"])

    def stats(self) -> pd.DataFrame:
        """A row of `Fit.stats` for each model, with NaN where one has no meaning."""
        return pd.DataFrame([fit.stats() for fit in self], pd.Index(self._names, name="fml"))

    def with_vcov(
        self, spec: Vcov, vcov_kwargs: Mapping[str, Any] | None = None, *, ssc: Ssc | None = None
    ) -> Self:
        """The same estimates under another covariance. Nothing is refitted."""
        return self._like((f.with_vcov(spec, vcov_kwargs, ssc=ssc) for f in self), self._names)

    def debias(self) -> Self:
        """The fits with their estimated bias removed; see `Fit.debias`."""
        return self._like((fit.debias() for fit in self), self._names)

    def lean(self) -> Self:
        """The fits without their rows; see `Fit.lean`."""
        return self._like((fit.lean() for fit in self), self._names)

    def iplot(self, alpha: float = 0.05, **options: Any) -> Figure:
        """Plot the event study of an i() or sunab() term; see `hdfe_iols.iplot`."""
        return iplot(self, alpha, **options)

    def __repr__(self) -> str:
        return repr(self.etable()) if self else "No fits."

    def _repr_html_(self) -> str | None:
        return self.etable()._repr_html_() if self else None

    if not TYPE_CHECKING:  # A type checker would take every misspelt name for valid.

        def __getattr__(self, name: str) -> Any:
            advice = OF_FITS
            if not name.startswith("_") and hasattr(Fit, name):
                advice = {name: f"It belongs to one fit, as in fits[0].{name}."} | advice
            raise missing_attribute("A collection of fits", name, advice, dir(type(self)))

    def _like(self, fits: Iterable[Fit], names: Iterable[str]) -> Self:
        """A collection of the same kind, with other members."""
        other = copy.copy(self)
        other._fits, other._names = tuple(fits), tuple(names)
        return other

    def _content(self) -> file.Content:
        return file.Content(tuple(fit.lean()._description for fit in self), self._names)

    def _summary_text(self, digits: int = 4) -> str:
        return "\n\n".join(fit._summary_text(digits) for fit in self)

    def _shown(self) -> list[Shown]:
        named = zip(self._names, self._fits, strict=True)
        return [replace(shown, name=name) for name, fit in named for shown in fit._shown()]


def summary(models: Any, digits: int = 4) -> None:
    """Print the summary of each model: a fit, `Fits`, or a list or dict of them."""
    fits = [shown.fit for shown in gather(models)]
    for fit in fits:
        if not isinstance(fit, Fit):
            raise InputError(
                f"summary takes results of feiols, fepois, feols and compare, not a "
                f"{type(fit).__name__}. etable also takes those of other packages."
            )
    Fits(fits).summary(digits)


if TYPE_CHECKING:

    class FitOrFits(Fit, Fits):  # type: ignore[misc]
        """What an estimator returns: a `Fit`, or `Fits` if the formula or `split` asks for several.

        A type checker cannot read a formula, so it is told of a type with the members of both.
        """

else:
    FitOrFits = Fit | Fits
