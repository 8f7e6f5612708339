"""From a solution to the covariance of its slopes, and the tests that need its scores."""

from hdfe_iols._covariance.covariance import Covariance, covariance
from hdfe_iols._covariance.scores import SandwichParts, sandwich_parts
from hdfe_iols._covariance.spec import Spec, Ssc, parse_spec, ssc

__all__ = [
    "Covariance",
    "SandwichParts",
    "Spec",
    "Ssc",
    "covariance",
    "parse_spec",
    "sandwich_parts",
    "ssc",
]
