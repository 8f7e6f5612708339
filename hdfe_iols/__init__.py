"""Iterated OLS and 2SLS with high-dimensional fixed effects, for outcomes with zeros."""

from hdfe_iols import datasets
from hdfe_iols._api import feiols, feols, fepois
from hdfe_iols._compare import Comparison, compare
from hdfe_iols._covariance import Ssc, ssc
from hdfe_iols._errors import (
    BiasWarning,
    ConvergenceError,
    EstimationWarning,
    HdfeError,
    InferenceWarning,
    InputError,
    NoSolutionError,
)
from hdfe_iols._plots import coefplot, iplot, pathplot
from hdfe_iols._result import Fit, FitOrFits, Fits
from hdfe_iols._tables import Table, etable

__version__ = "0.1.0"

__all__ = [
    "BiasWarning",
    "Comparison",
    "ConvergenceError",
    "EstimationWarning",
    "Fit",
    "FitOrFits",
    "Fits",
    "HdfeError",
    "InferenceWarning",
    "InputError",
    "NoSolutionError",
    "Ssc",
    "Table",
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
