"""What every kind of covariance is given, and what it returns."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from hdfe_iols._covariance.scores import SandwichParts
from hdfe_iols._covariance.spec import Spec, Ssc
from hdfe_iols._errors import EstimationWarning
from hdfe_iols._formula import Dimension
from hdfe_iols._runtime.arrays import Floats

# On the scale of correlations, an eigenvalue above this is rounding and needs no repair.
_NEGATIVE_EIGENVALUE = -1e-10


class OuterProducts(NamedTuple):
    """Σ ss' over clusters, or over rows."""

    matrix: Floats  # Coefficients × coefficients.
    terms: int  # The number of clusters or rows.


@dataclass(frozen=True)
class Known:
    """What earlier passes have found, by way of clustering, and need not be found again."""

    products: Mapping[Dimension | None, OuterProducts] = field(default_factory=dict)  # None: rows.
    nested: Mapping[Dimension, list[Dimension]] = field(default_factory=dict)  # Fixed effects.


@dataclass(frozen=True)
class VcovInputs:
    """The arguments of a kind's formula."""

    fit: SandwichParts
    spec: Spec
    ssc: Ssc
    # Columns × sums, to get the covariance of Σ rᵢTᵢ·mix; None for that of the coefficients.
    mix: Floats | None
    known: Known

    @property
    def bread(self) -> Floats:
        """The matrix that takes rᵢTᵢ to a row's score."""
        return self.fit.bread if self.mix is None else self.mix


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
