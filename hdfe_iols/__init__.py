"""Iterated OLS and 2SLS with high-dimensional fixed effects, for outcomes with zeros."""

import typing as _typing

from hdfe_iols import _public as _spellings
from hdfe_iols import datasets
from hdfe_iols._api import feiols, fenegbin, feols, fepml, fepois
from hdfe_iols._compare import Comparison, compare
from hdfe_iols._counterfactual import Counterfactual, counterfactual
from hdfe_iols._demean import Demeaner
from hdfe_iols._errors import (
    BiasWarning,
    ConvergenceError,
    EstimationWarning,
    HdfeError,
    InferenceWarning,
    InputError,
    NoSolutionError,
)
from hdfe_iols._fit import Fit
from hdfe_iols._fits import FitOrFits, Fits, summary
from hdfe_iols._inference.spec import Ssc, ssc
from hdfe_iols._load import load
from hdfe_iols._post.conclusion import SeriesWithConclusion, TableWithConclusion
from hdfe_iols._recommend import recommend
from hdfe_iols._report.etable import Table, etable
from hdfe_iols._report.plots import coefplot, iplot, pathplot
from hdfe_iols._report.typeset import Latex

__version__ = "0.1.0"

__all__ = [
    "BiasWarning",
    "Comparison",
    "ConvergenceError",
    "Counterfactual",
    "Demeaner",
    "EstimationWarning",
    "Fit",
    "FitOrFits",
    "Fits",
    "HdfeError",
    "InferenceWarning",
    "InputError",
    "Latex",
    "NoSolutionError",
    "SeriesWithConclusion",
    "Ssc",
    "Table",
    "TableWithConclusion",
    "coefplot",
    "compare",
    "counterfactual",
    "datasets",
    "etable",
    "feiols",
    "fenegbin",
    "feols",
    "fepml",
    "fepois",
    "iplot",
    "load",
    "pathplot",
    "recommend",
    "ssc",
    "summary",
]

if not _typing.TYPE_CHECKING:  # A type checker would take every misspelt name for valid.

    def __getattr__(name: str) -> _typing.NoReturn:
        raise _spellings.missing_attribute("hdfe_iols", name, _spellings.OF_MODULE, __all__)
