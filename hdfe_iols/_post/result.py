"""The members that one fit and a collection of fits have in common."""

from __future__ import annotations

import os
from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any

import pandas as pd

from hdfe_iols._report import file
from hdfe_iols._report.etable import etable
from hdfe_iols._report.plots import coefplot

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class _Result(ABC):
    @abstractmethod
    def tidy(self, alpha: float = 0.05) -> pd.DataFrame: ...

    @abstractmethod
    def _summary_text(self, digits: int = 4) -> str: ...

    @abstractmethod
    def _content(self) -> file.Content: ...

    def coef(self) -> pd.Series:
        """The estimates, indexed as in `tidy()`."""
        return self.tidy()["Estimate"]

    def se(self) -> pd.Series:
        """The standard errors."""
        return self.tidy()["Std. Error"]

    def tstat(self) -> pd.Series:
        """Each estimate over its standard error."""
        return self.tidy()["t value"]

    def pvalue(self) -> pd.Series:
        """The two-sided p-value of each estimate against zero."""
        return self.tidy()["Pr(>|t|)"]

    def summary(self, digits: int = 4) -> None:
        """Print each fit's method, sample, drops, covariance, convergence and coefficients."""
        print(self._summary_text(digits))

    def etable(self, type: str | None = None, **options: Any) -> Any:
        """A regression table with a column for each fit; see `hdfe_iols.etable`."""
        return etable(self, type, **options)

    def coefplot(self, alpha: float = 0.05, **options: Any) -> Figure:
        """Plot the coefficients with their intervals; see `hdfe_iols.coefplot`."""
        return coefplot(self, alpha, **options)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write `lean()` to one JSON file, which `hdfe_iols.load` reads."""
        file.write(path, self._content())
