"""From a solution to the covariance of its slopes, and the tests that need its scores."""

from hdfe_iols._covariance.covariance import covariance
from hdfe_iols._covariance.kinds import parse_spec, refuse_on_dask
from hdfe_iols._covariance.record import Covariance
from hdfe_iols._covariance.scores import SandwichParts, sandwich_parts
from hdfe_iols._covariance.spec import Spec, Ssc, ssc

__all__ = [
    "Covariance",
    "SandwichParts",
    "Spec",
    "Ssc",
    "covariance",
    "parse_spec",
    "refuse_on_dask",
    "sandwich_parts",
    "ssc",
]
