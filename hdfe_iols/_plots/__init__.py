"""Plots of results, on matplotlib, which is imported only when one is drawn."""

from hdfe_iols._plots.coefficients import coefplot, iplot
from hdfe_iols._plots.path import pathplot

__all__ = ["coefplot", "iplot", "pathplot"]
