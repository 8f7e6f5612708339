"""The registry of covariances, and reading the user's `vcov` against it."""

from __future__ import annotations

from collections.abc import Callable, Container, Mapping
from dataclasses import dataclass
from typing import Any

from hdfe_iols._covariance import clustered, conley, independent, serial
from hdfe_iols._covariance.record import Covariance, VcovInputs
from hdfe_iols._covariance.spec import Spec, Vcov, named_dimensions
from hdfe_iols._errors import InputError, check_choice, listed, not_on_dask

# Each subset of the ways takes a pass of its own.
_MOST_WAYS = 6
_SYNONYMS = {"HC1": "hetero"}


@dataclass(frozen=True)
class Kind:
    """One kind of covariance. The docstring of its function holds the formula."""

    formula: Callable[[VcovInputs], Covariance]
    # `k_adj` multiplies by (n − this)/(n − K). None if the formula needs no such factor.
    k_offset: int | None = 1
    is_clustered: bool = False  # It is written {kind: clusters}.
    # Reads `vcov_kwargs`, for a kind that takes them.
    read_keywords: Callable[[str, Mapping[str, Any], Container[str]], Spec] | None = None
    instead_on_dask: str | None = None  # The remedy, for a kind that needs the rows in memory.


_BY_UNIT_OR_PERIOD = "Cluster by unit, by period, or by both."

KINDS = {
    "iid": Kind(independent.homoskedastic),
    "hetero": Kind(independent.robust, k_offset=0),
    "HC2": Kind(independent.robust_with_leverage, k_offset=None),
    "HC3": Kind(independent.robust_with_leverage, k_offset=None),
    "CRV1": Kind(clustered.crv1, is_clustered=True),
    "CRV2": Kind(clustered.crv2, k_offset=None, is_clustered=True),
    "CRV3": Kind(clustered.crv3, is_clustered=True),
    "NW": Kind(
        serial.newey_west, read_keywords=serial.serial_spec, instead_on_dask=_BY_UNIT_OR_PERIOD
    ),
    "DK": Kind(
        serial.driscoll_kraay, read_keywords=serial.serial_spec, instead_on_dask=_BY_UNIT_OR_PERIOD
    ),
    "conley": Kind(
        conley.conley,
        read_keywords=conley.conley_spec,
        instead_on_dask="Cluster on the cells of a coarse grid, or call compute() on the frame.",
    ),
}


def kind_of(spec: Spec) -> Kind:
    """The registry's entry. An unknown kind is an error."""
    check_choice("vcov", spec.kind, list(KINDS))
    return KINDS[spec.kind]


def parse_spec(vcov: Vcov, keywords: Mapping[str, Any] | None, columns: Container[str]) -> Spec:
    """From the arguments `vcov` and `vcov_kwargs`, given the names of the data's columns."""
    if isinstance(vcov, Mapping) and len(vcov) == 1:
        spec = _clustered_spec(vcov, columns)
    else:
        spec = _named_spec(vcov, columns)
    if read_keywords := kind_of(spec).read_keywords:
        return read_keywords(spec.kind, keywords or {}, columns)
    if keywords:
        takers = [name for name, kind in KINDS.items() if kind.read_keywords]
        raise InputError(f"vcov_kwargs applies only to these values of vcov: {listed(takers)}.")
    return spec


def refuse_on_dask(spec: Spec | None) -> None:
    """Raise if this covariance needs all rows in one process."""
    if spec is not None and (remedy := kind_of(spec).instead_on_dask):
        raise not_on_dask(f"vcov={spec.kind!r}", remedy)


def _clustered_spec(vcov: Mapping[str, Any], columns: Container[str]) -> Spec:
    [(name, clusters)] = vcov.items()
    check_choice("vcov", name, [key for key, kind in KINDS.items() if kind.is_clustered])
    spec = Spec(name, named_dimensions(clusters, columns, "A cluster"))
    if len(spec.clusters) > _MOST_WAYS:
        raise InputError(f"Errors can be clustered in at most {_MOST_WAYS} ways.")
    return spec


def _named_spec(vcov: Vcov, columns: Container[str]) -> Spec:
    names = [*(key for key, kind in KINDS.items() if not kind.is_clustered), *_SYNONYMS]
    if not isinstance(vcov, str) or (vcov not in names and (vcov in columns or "CRV" in vcov)):
        raise InputError(f"vcov={vcov!r} is not known. For clusters write {{'CRV1': 'a + b'}}.")
    check_choice("vcov", vcov, names)
    return Spec(_SYNONYMS.get(vcov, vcov))
