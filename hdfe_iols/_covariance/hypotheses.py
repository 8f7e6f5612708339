"""Tail probabilities, quantiles and Wald statistics. An infinite `df` means the normal limit."""

from __future__ import annotations

import numpy as np
from scipy import special

from hdfe_iols._runtime.arrays import Floats

# A correlation matrix with an eigenvalue below this is singular, up to rounding.
_SINGULAR = 1e-12


def two_sided_p(statistic: Floats, df: float) -> Floats:
    """P(|t| ≥ |statistic|)."""
    tail = -np.abs(statistic)
    return 2 * (special.ndtr(tail) if np.isinf(df) else special.stdtr(df, tail))


def critical_value(alpha: float, df: float) -> float:
    """The 1 − α/2 quantile of t."""
    level = 1 - alpha / 2
    return float(special.ndtri(level) if np.isinf(df) else special.stdtrit(df, level))


def upper_tail(chi_square: float, restrictions: int, df: float) -> float:
    """Of F = χ²/restrictions, or of χ² itself."""
    if np.isinf(df):
        return float(special.chdtrc(restrictions, chi_square))
    return float(special.fdtrc(restrictions, df, chi_square / restrictions))


def wald(gaps: Floats, matrix: Floats) -> float:
    """g'V⁻¹g, or NaN if V is singular, as it is with more restrictions than clusters."""
    variances = matrix.diagonal()
    if not np.isfinite(matrix).all() or (variances <= 0).any():
        return np.nan
    scale = np.sqrt(variances)
    eigenvalues, axes = np.linalg.eigh(matrix / scale / scale[:, None])
    if eigenvalues[0] <= _SINGULAR:
        return np.nan
    return float(((gaps / scale) @ axes) ** 2 @ (1 / eigenvalues))
