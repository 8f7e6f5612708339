"""K, the number of parameters in the small-sample factors."""

from __future__ import annotations

from hdfe_iols._covariance.nesting import is_nested
from hdfe_iols._covariance.scores import SandwichParts
from hdfe_iols._covariance.spec import Spec, Ssc


def count_parameters(fit: SandwichParts, spec: Spec, ssc: Ssc) -> int:
    """Slopes and effects, less one for each further dimension, less those inside a cluster."""
    sample, slopes = fit.sample, fit.regressors.shape[1]
    if not sample.levels or ssc.k_fixef == "none":
        return slopes
    clusters = spec.clusters if ssc.k_fixef == "nonnested" else ()
    counted = [d for d in sample.levels if not any(is_nested(sample, d, c) for c in clusters)]
    return slopes + 1 + sum(sample.levels[dimension] - 1 for dimension in counted)
