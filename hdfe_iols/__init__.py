"""Iterated OLS and 2SLS with high-dimensional fixed effects, for outcomes with zeros."""

from hdfe_iols import datasets
from hdfe_iols._api import feiols, feols, fepois
from hdfe_iols._compare import compare
from hdfe_iols._covariance import ssc
from hdfe_iols._errors import (
    ConvergenceError,
    EstimationWarning,
    HdfeError,
    InputError,
    NoSolutionError,
)
from hdfe_iols._plots import coefplot, iplot, pathplot
from hdfe_iols._result import Fit, Fits
from hdfe_iols._tables import etable

__version__ = "0.1.0"

__all__ = [
    "ConvergenceError",
    "EstimationWarning",
    "Fit",
    "Fits",
    "HdfeError",
    "InputError",
    "NoSolutionError",
    "coefplot",
    "compare",
    "datasets",
    "etable",
    "feiols",
    "feols",
    "fepois",
    "iplot",
    "pathplot",
    "ssc",
]
