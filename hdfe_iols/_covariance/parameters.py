"""K, the number of parameters in the small-sample factors."""

from __future__ import annotations

from hdfe_iols._covariance.nesting import nested_dimensions
from hdfe_iols._covariance.rank import dummies_rank
from hdfe_iols._covariance.record import Known
from hdfe_iols._covariance.scores import SandwichParts
from hdfe_iols._covariance.spec import Spec, Ssc
from hdfe_iols._formula import Dimension


def count_parameters(fit: SandwichParts, spec: Spec, ssc: Ssc, known: Known) -> int:
    """Slopes and effects, less one for each further dimension, less those inside a cluster."""
    sample, slopes = fit.sample, fit.regressors.shape[1]
    if not sample.levels or ssc.k_fixef == "none":
        return slopes
    nested: list[Dimension] = []
    for way in spec.clusters if ssc.k_fixef == "nonnested" else ():
        nested += known.nested[way] if way in known.nested else nested_dimensions(sample, way)
    counted = [dimension for dimension in sample.levels if dimension not in nested]
    plain = slopes + 1 + sum(sample.levels[dimension] - 1 for dimension in counted)
    if len(counted) > 1 and (ssc.k_exact or plain >= sample.nobs):
        return slopes + dummies_rank(sample, counted)
    return plain
