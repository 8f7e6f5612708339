"""What a user can ask of the covariance."""

from __future__ import annotations

from collections.abc import Container, Mapping
from dataclasses import dataclass
from typing import Any

from hdfe_iols._errors import InputError, check_choice
from hdfe_iols._formula import Dimension, parse_dimensions

Vcov = str | Mapping[str, Any]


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

    The effects count as their levels, less one for each dimension after the first. With `k_exact`
    they count as the rank of their dummies, which is lower if they fall into separate components.
    That count is also used if the plain one leaves no degrees of freedom.
    """
    check_choice("k_fixef", k_fixef, ("nonnested", "none", "full"))
    check_choice("G_df", G_df, ("min", "conventional"))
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

    kind: str  # A key of the registry in kinds.py.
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


def named_dimensions(given: Any, columns: Container[str], role: str) -> tuple[Dimension, ...]:
    """From "a + b^c" or a list of such. A column's exact name is taken as it is."""
    texts = list(given) if isinstance(given, list | tuple) else [given]
    if not texts or not all(isinstance(text, str) for text in texts):
        raise InputError(
            f"{role} must be given by the name of a column, not {type(given).__name__}."
        )
    found: list[Dimension] = []
    for text in texts:
        for dimension in (Dimension((text,)),) if text in columns else parse_dimensions(text):
            if not any(map(dimension.same_as, found)):
                found.append(dimension)
    return tuple(found)
