"""What a user can ask of the covariance."""

from __future__ import annotations

from collections.abc import Container, Mapping
from dataclasses import dataclass
from typing import Any

from hdfe_iols._errors import InputError, check_choice, check_whole
from hdfe_iols._formula import Dimension, parse_dimensions

# Each subset of the ways takes a pass of its own.
_MOST_WAYS = 6
_PLAIN = ("iid", "hetero", "HC1", "NW", "DK")

Vcov = str | Mapping[str, Any]


@dataclass(frozen=True)
class Ssc:
    k_adj: bool = True
    k_fixef: str = "nonnested"
    G_adj: bool = True
    G_df: str = "min"


def ssc(
    k_adj: bool = True, k_fixef: str = "nonnested", G_adj: bool = True, G_df: str = "min"
) -> Ssc:
    """Small-sample corrections, as in fixest.

    `k_adj` multiplies by (n − 1)/(n − K), or n/(n − K) for robust errors. `k_fixef` says which
    fixed effects count in K: "none", "full", or those "nonnested" in a cluster. `G_adj` multiplies
    by G/(G − 1); with several ways, `G_df` takes the "min" G or, if "conventional", each way's own.
    """
    check_choice("k_fixef", k_fixef, ("nonnested", "none", "full"))
    check_choice("G_df", G_df, ("min", "conventional"))
    for name, flag in (("k_adj", k_adj), ("G_adj", G_adj)):
        if flag not in (True, False):
            raise InputError(f"{name}={flag!r} must be True or False.")
    return Ssc(k_adj, k_fixef, G_adj, G_df)


def as_ssc(given: Any) -> Ssc:
    """Also takes what pyfixest.ssc returns."""
    if isinstance(given, Mapping) and set(given) <= set(Ssc.__annotations__):
        return ssc(**given)
    if given is not None and not isinstance(given, Ssc):
        raise InputError(f"ssc={given!r} must come from hdfe_iols.ssc(...).")
    return given or Ssc()


@dataclass(frozen=True)
class Spec:
    kind: str
    clusters: tuple[Dimension, ...] = ()
    time: Dimension | None = None
    panel: Dimension | None = None
    lag: int | None = None

    @property
    def labels(self) -> tuple[Dimension, ...]:
        return (*self.clusters, *(d for d in (self.time, self.panel) if d is not None))


def parse_spec(vcov: Vcov, keywords: Mapping[str, Any] | None, columns: Container[str]) -> Spec:
    if isinstance(vcov, Mapping) and len(vcov) == 1:
        [(kind, clusters)] = vcov.items()
        check_choice("vcov", kind, ("CRV1", "CRV3"))
        spec = Spec(kind, named_dimensions(clusters, columns, "A cluster"))
        if len(spec.clusters) > _MOST_WAYS:
            raise InputError(f"Errors can be clustered in at most {_MOST_WAYS} ways.")
    elif not isinstance(vcov, str) or (vcov not in _PLAIN and (vcov in columns or "CRV" in vcov)):
        raise InputError(f"vcov={vcov!r} is not known. For clusters write {{'CRV1': 'a + b'}}.")
    else:
        check_choice("vcov", vcov, _PLAIN)
        spec = Spec("hetero" if vcov == "HC1" else vcov)
    if spec.kind in ("NW", "DK"):
        return _serial_spec(spec.kind, keywords or {}, columns)
    if keywords:
        raise InputError("vcov_kwargs applies only to vcov='NW' and vcov='DK'.")
    return spec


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


def _serial_spec(kind: str, keywords: Mapping[str, Any], columns: Container[str]) -> Spec:
    for key in keywords:
        check_choice("A key of vcov_kwargs", key, ("time_id", "panel_id", "lag"))
    if keywords.get("time_id") is None:
        raise InputError(
            f"vcov={kind!r} needs vcov_kwargs={{'time_id': 'year', 'panel_id': 'firm', 'lag': 2}}; "
            "only time_id is required."
        )
    lag = None if keywords.get("lag") is None else check_whole("lag", keywords["lag"], 0)
    named = {}
    for key in ("time_id", "panel_id"):
        if keywords.get(key) is not None:
            named[key], *more = named_dimensions(keywords[key], columns, key)
            if more:
                raise InputError(f"{key}={keywords[key]!r} must name one column, or 'a^b'.")
    return Spec(kind, time=named["time_id"], panel=named.get("panel_id"), lag=lag)
