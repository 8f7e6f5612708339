"""Intervals that cover several coefficients at once (Montiel Olea and Plagborg-Møller's sup-t)."""

from __future__ import annotations

import numpy as np
import pandas as pd

from hdfe_iols._covariance.hypotheses import critical_value
from hdfe_iols._description.frames import positions_of, tidy
from hdfe_iols._description.records import Description
from hdfe_iols._errors import check_whole
from hdfe_iols._runtime.arrays import Floats

# Draws are made this many at a time, so that memory does not grow with their number.
_DRAWS_AT_ONCE = 2_000


def joint_band(
    description: Description, names: list[str], alpha: float, reps: int, seed: int | None
) -> pd.DataFrame:
    """β ± c·se for the named coefficients, with one c such that all hold with chance 1 − α.

    A coefficient without a pointwise interval has no joint one, and no say in c.
    """
    reps = check_whole("reps", reps, 100)
    rng = np.random.default_rng(None if seed is None else check_whole("seed", seed, 0))
    positions = np.array(positions_of(names, description.names), int)
    table = tidy(description, alpha).iloc[positions]
    se = table["Std. Error"].where(table["Std. Error"] > 0).to_numpy()
    is_known = np.isfinite(se)
    known, df = positions[is_known], description.inference.df
    critical = critical_value(alpha, df)
    if len(known) > 1:
        covariance = description.inference.matrix[np.ix_(known, known)]
        largest = _largest_t(covariance / se[is_known] / se[is_known, None], df, reps, rng)
        # The exact value is never below the pointwise one, though a simulated one can be.
        critical = max(critical, float(np.quantile(largest, 1 - alpha)))
    low, high = table.columns[4:]
    estimates = table["Estimate"]
    return pd.DataFrame({low: estimates - critical * se, high: estimates + critical * se})


def _largest_t(correlation: Floats, df: float, reps: int, rng: np.random.Generator) -> Floats:
    """Draws of max |tⱼ| for a multivariate t with `df` degrees of freedom, or the normal."""
    # Unlike Cholesky's, this root exists when there are fewer clusters than coefficients.
    eigenvalues, eigenvectors = np.linalg.eigh(correlation)
    root = (eigenvectors * np.sqrt(np.maximum(eigenvalues, 0))) @ eigenvectors.T
    largest = np.empty(reps)
    for start in range(0, reps, _DRAWS_AT_ONCE):
        batch = largest[start : start + _DRAWS_AT_ONCE]
        batch[:] = np.abs(rng.standard_normal((len(batch), len(root))) @ root).max(axis=1)
    if np.isinf(df):
        return largest
    return largest / np.sqrt(rng.chisquare(df, reps) / df)
