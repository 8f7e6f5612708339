"""A kind's formula, finished with fixest's factor for K and the degrees of freedom."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hdfe_iols._covariance.kinds import kind_of, refuse_on_dask
from hdfe_iols._covariance.parameters import count_parameters
from hdfe_iols._covariance.record import Covariance, Known, VcovInputs
from hdfe_iols._covariance.scores import SandwichParts
from hdfe_iols._covariance.spec import Spec, Ssc
from hdfe_iols._errors import InferenceWarning
from hdfe_iols._estimators import POISSON
from hdfe_iols._runtime.arrays import Floats
from hdfe_iols._sample.local import MemoryBackend


def covariance(
    fit: SandwichParts,
    spec: Spec,
    ssc: Ssc,
    mix: Floats | None = None,
    known: Known | None = None,
) -> Covariance:
    """Of the coefficients or, given `mix`, of the sums Σ rᵢTᵢ·mix. See `VcovInputs`.

    Tests use t(n − K) unless the kind has degrees of freedom of its own, and PPML the normal.
    """
    kind = kind_of(spec)
    if not isinstance(fit.sample.backend, MemoryBackend):
        refuse_on_dask(spec)
    known = known or Known()
    n, k = fit.sample.nobs, count_parameters(fit, spec, ssc, known)
    result = kind.formula(VcovInputs(fit, spec, ssc, mix, known))
    matrix = (result.matrix + result.matrix.T) / 2
    if n <= k and matrix.size:
        warning = InferenceWarning(
            f"There are {k:,} parameters for {n:,} rows, so no standard errors exist. "
            "Use fewer regressors or fixed effects."
        )
        return replace(result, matrix=matrix * np.nan, df=np.nan, warnings=(warning,))
    if ssc.k_adj and kind.k_offset is not None and n > k:
        result = replace(result, k_factor=(n - kind.k_offset) / (n - k))
        matrix *= result.k_factor
    if fit.family == POISSON:
        return replace(result, matrix=matrix, df=np.inf)
    return replace(result, matrix=matrix, df=n - k if np.isinf(result.df) else result.df)
