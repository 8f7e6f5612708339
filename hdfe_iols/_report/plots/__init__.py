"""Plots of results, on matplotlib, which is imported only when one is drawn."""

from hdfe_iols._report.plots.coefficients import coefplot, iplot
from hdfe_iols._report.plots.path import pathplot

__all__ = ["coefplot", "iplot", "pathplot"]
