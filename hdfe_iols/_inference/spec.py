"""The terms of inference: what a user asks for, the covariance that results, and its tests.

Throughout, infinite degrees of freedom `df` stand for the normal and χ² limits.
"""

from __future__ import annotations

from collections.abc import Container, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special

from hdfe_iols._errors import EstimationWarning, InputError, check_choice
from hdfe_iols._formula import Dimension, parse_dimensions
from hdfe_iols._runtime.arrays import Floats

Vcov = str | Mapping[str, Any]
SUPPLIED = "user-supplied"  # The kind of a matrix given to `with_vcov`, which has no formula.


@dataclass(frozen=True)
class Ssc:
    """The small-sample corrections that `ssc` returns. Its arguments explain the fields."""

    k_adj: bool = True
    k_fixef: str = "nonnested"
    G_adj: bool = True
    G_df: str = "min"
    k_exact: bool = False


def ssc(
    k_adj: bool = True,
    k_fixef: str = "nonnested",
    G_adj: bool = True,
    G_df: str = "min",
    k_exact: bool = False,
) -> Ssc:
    """Small-sample corrections, as in fixest.

    `k_adj` multiplies by (n − 1)/(n − K), or n/(n − K) for robust errors. `k_fixef` says which
    fixed effects count in K: "none", "full", or those "nonnested" in a cluster. `G_adj` multiplies
    by G/(G − 1); with several ways, `G_df` takes the "min" G or, if "conventional", each way's own.
    `G_df="effective"` is "min", and also gives each t test under clustered errors G* − 1 degrees of
    freedom, at least 1, where G* is that coefficient's `Fit.effective_clusters`.

    The effects count as their levels, less one for each dimension after the first. With `k_exact`
    they count as the rank of their dummies, which is lower if they fall into separate components.
    That count is also used if the plain one leaves no degrees of freedom.
    """
    check_choice("k_fixef", k_fixef, ("nonnested", "none", "full"))
    check_choice("G_df", G_df, ("min", "conventional", "effective"))
    for name, flag in (("k_adj", k_adj), ("G_adj", G_adj), ("k_exact", k_exact)):
        if flag not in (True, False):
            raise InputError(f"{name}={flag!r} must be True or False.")
    return Ssc(k_adj, k_fixef, G_adj, G_df, k_exact)


def as_ssc(given: Any) -> Ssc:
    """Also takes what pyfixest.ssc returns."""
    if isinstance(given, Mapping) and set(given) <= set(Ssc.__annotations__):
        return ssc(**given)
    if given is not None and not isinstance(given, Ssc):
        raise InputError(f"ssc={given!r} must come from hdfe_iols.ssc(...).")
    return given or Ssc()


@dataclass(frozen=True)
class Spec:
    """A kind of covariance with its arguments."""

    kind: str  # A key of the registry in covariance.py.
    clusters: tuple[Dimension, ...] = ()  # The ways of clustering.
    time: Dimension | None = None  # The period, for Newey-West and Driscoll-Kraay.
    panel: Dimension | None = None  # The unit, for Newey-West.
    lag: int | None = None  # The last lag with a positive weight; None for the default.
    place: tuple[Dimension, ...] = ()  # The latitude and the longitude, for Conley.
    cutoff: float = 0.0  # In km, for Conley.
    distance: str = "spherical"  # How Conley measures it.
    is_default: bool = False  # The user named no covariance, and this one was chosen for them.

    @property
    def labels(self) -> tuple[Dimension, ...]:
        """The identifiers that a row needs in order to be in the sample."""
        in_time = (d for d in (self.time, self.panel) if d is not None)
        return (*self.clusters, *in_time, *self.place)


def named_dimensions(
    given: Any, columns: Container[str], role: str, with_slopes: bool = False
) -> tuple[Dimension, ...]:
    """From "a + b^c" or a list of such. A column's exact name is taken as it is."""
    texts = list(given) if isinstance(given, list | tuple) else [given]
    if not texts or not all(isinstance(text, str) for text in texts):
        raise InputError(
            f"{role} must be given by the name of a column, not {type(given).__name__}."
        )
    found: list[Dimension] = []
    for text in texts:
        named = (Dimension((text,)),) if text in columns else parse_dimensions(text, with_slopes)
        for dimension in named:
            if not any(map(dimension.same_as, found)):
                found.append(dimension)
    return tuple(found)


# On the scale of correlations, an eigenvalue above this is rounding and needs no repair.
_NEGATIVE_EIGENVALUE = -1e-10


@dataclass(frozen=True)
class InstrumentStrength:
    """The first stage of one endogenous regressor, given the others. A saved fit has its fields."""

    endogenous: str
    f_statistic: float
    df1: int
    df2: float
    pvalue: float
    partial_r2: float  # The share that the instruments explain, of what other regressors leave.
    effective_f: float = np.nan  # NaN with several endogenous regressors, and in older files.


@dataclass(frozen=True)
class Covariance:
    """A covariance matrix, with what a reader should be told about it."""

    spec: Spec  # What was asked for, with any default filled in.
    matrix: Floats  # Coefficients × coefficients.
    df: float  # The degrees of freedom of t tests; infinite for the normal.
    description: str  # As a summary prints it.
    clusters: dict[str, int] = field(default_factory=dict)  # How many there are, by way.
    warnings: tuple[EstimationWarning, ...] = ()
    notes: tuple[str, ...] = ()  # For the summary alone.
    k_factor: float = 1.0  # The factor for the number of parameters that `matrix` includes.
    ssc: Ssc = field(default_factory=Ssc)  # The small-sample factors in use.
    facts: dict[str, str] = field(default_factory=dict)  # Lines for the summary, by their heads.
    strengths: tuple[InstrumentStrength, ...] = ()  # One for each endogenous regressor.
    shown: Floats | None = None  # That of the averages shown, if it does not follow from `matrix`.


def repaired(matrix: Floats, variances: Floats) -> Floats | None:
    """The matrix without its negative eigenvalues, or None if it has none.

    `variances` are positive stand-ins for its diagonal. They set the scale, so that the units of a
    regressor have no say, and replace a negative variance, so that it cannot look significant.
    """
    known = np.flatnonzero(variances > 0)
    scale = np.outer(np.sqrt(variances[known]), np.sqrt(variances[known]))
    scaled = matrix[np.ix_(known, known)] / scale
    is_positive = scaled.diagonal() > 0
    eigenvalues, axes = np.linalg.eigh(scaled)
    if eigenvalues.min(initial=0) > _NEGATIVE_EIGENVALUE and is_positive.all():
        return None
    clipped = (axes * np.maximum(eigenvalues, 0)) @ axes.T
    clipped += np.diag(np.where(is_positive, 0, np.maximum(1 - clipped.diagonal(), 0)))
    result = matrix.copy()
    result[np.ix_(known, known)] = clipped * scale
    return result


# A correlation matrix with an eigenvalue below this is singular, up to rounding.
_SINGULAR = 1e-12


def two_sided_p(statistic: Floats, df: float | Floats) -> Floats:
    """P(|t| ≥ |statistic|)."""
    tail = -np.abs(statistic)
    return 2 * (special.ndtr(tail) if np.isinf(df).all() else special.stdtr(df, tail))


def critical_value(alpha: float, df: float | Floats) -> Any:
    """The 1 − α/2 quantile of t, for each `df`."""
    level = 1 - alpha / 2
    return special.ndtri(level) if np.isinf(df).all() else special.stdtrit(df, level)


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
