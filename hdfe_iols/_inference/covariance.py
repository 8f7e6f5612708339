"""The registry of covariances: reading the user's `vcov`, and finishing each kind's formula.

A kind is one function of `Scores`, listed in `KINDS`. All kinds share fixest's small-sample factor
for the number of parameters K, which is applied here.
"""

from __future__ import annotations

from collections.abc import Callable, Container, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hdfe_iols._data.block import Block
from hdfe_iols._data.sparse import Columns
from hdfe_iols._effects.effects import Effects
from hdfe_iols._effects.passes import NONE, RowWeights
from hdfe_iols._errors import InferenceWarning, InputError, check_choice, listed, not_on_dask
from hdfe_iols._formula import Dimension
from hdfe_iols._inference import clustered, conley, dyadic, independent, serial
from hdfe_iols._inference.scores import OuterProducts, Scores
from hdfe_iols._inference.spec import SUPPLIED, Covariance, Spec, Ssc, Vcov, named_dimensions
from hdfe_iols._runtime.arrays import Floats
from hdfe_iols._runtime.blocks import Blocks

# Each subset of the ways takes a pass of its own.
_MOST_WAYS = 6
_SYNONYMS = {"HC1": "hetero"}
WITH_LEVERAGE = ("HC2", "HC3", "CRV2", "CRV3")


@dataclass(frozen=True)
class Kind:
    """One kind of covariance. The docstring of its function holds the formula."""

    formula: Callable[[Scores, Spec, Ssc], Covariance]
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
    "dyadic": Kind(
        dyadic.dyadic,
        is_clustered=True,
        instead_on_dask="Cluster on both columns, or call compute() on the frame.",
    ),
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
    if spec.kind == SUPPLIED:
        raise InputError(
            "This needs a covariance that is estimated from the rows, and the fit has a matrix of "
            "your own. Do it before with_vcov(matrix), or name a covariance in with_vcov()."
        )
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
    widths = [len(way.columns) for way in spec.clusters]
    if name == "dyadic" and widths != widths[:1] * 2:
        raise InputError(f"Dyadic errors need two columns, as in 'a + b', not {clusters!r}.")
    if len(spec.clusters) > _MOST_WAYS:
        raise InputError(f"Errors can be clustered in at most {_MOST_WAYS} ways.")
    return spec


def _named_spec(vcov: Vcov, columns: Container[str]) -> Spec:
    names = [*(key for key, kind in KINDS.items() if not kind.is_clustered), *_SYNONYMS]
    if isinstance(vcov, str) and vcov == "dyadic":
        raise InputError("Dyadic errors need two columns: write {'dyadic': 'exporter + importer'}.")
    if not isinstance(vcov, str) or (vcov not in names and (vcov in columns or "CRV" in vcov)):
        raise InputError(f"vcov={vcov!r} is not known. For clusters write {{'CRV1': 'a + b'}}.")
    check_choice("vcov", vcov, names)
    return Spec(_SYNONYMS.get(vcov, vcov))


def count_parameters(scores: Scores, spec: Spec, ssc: Ssc) -> int:
    """K: the slopes and the fixed effects, as `ssc` says to count them.

    Each dimension after the first has one redundant level. By default, a dimension that is nested
    in a way of clustering does not count. Varying slopes do, nested or not, as in fixest.
    """
    sample, slopes = scores.sample, scores.regressors.shape[1]
    if not sample.levels or ssc.k_fixef == "none":
        return slopes
    effects = Effects.of(sample)
    nested: list[Dimension] = []
    for way in spec.clusters if ssc.k_fixef == "nonnested" else ():
        nested += scores.nested[way] if way in scores.nested else effects.nested(way)
    counted = [d for d in sample.levels if d not in nested and not d.slope]
    constant = int(sample.primary_fe is not None)
    plain = constant + sum(sample.levels[dimension] - 1 for dimension in counted)
    is_exact = ssc.k_exact or slopes + plain + effects.slope_count(False) >= sample.nobs
    fixed = effects.rank(counted) if len(counted) > 1 and is_exact else plain
    return slopes + fixed + effects.slope_count(is_exact)


def covariance(scores: Scores, spec: Spec, ssc: Ssc) -> Covariance:
    """The covariance of the scores' sum, of the kind `spec`, with the factors `ssc`.

    Tests use t(n − K), unless the kind has its own degrees of freedom or the family the normal.
    """
    kind = kind_of(spec)
    if not scores.sample.in_memory:
        refuse_on_dask(spec)
    n, k = scores.sample.nobs, count_parameters(scores, spec, ssc)
    result = replace(kind.formula(scores, spec, ssc), ssc=ssc)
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
    if scores.family.tests_use_normal:
        return replace(result, matrix=matrix, df=np.inf)
    return replace(result, matrix=matrix, df=n - k if np.isinf(result.df) else result.df)


def covariance_of_scores(
    scores: Scores,
    terms: Blocks[Columns],
    width: int,
    spec: Spec,
    ssc: Ssc,
    products: Mapping[Dimension | None, OuterProducts] | None = None,
) -> Covariance:
    """The covariance of another statistic Σ wᵢsᵢ, where `terms` (rows × width) holds each sᵢ.

    The clusters, lags and small-sample factors are those that the fit's coefficients would get.
    "iid" states one variance for y, which says nothing of these terms, so it becomes "hetero".
    No adjustment is made for leverage, unless `products` holds sums that have one.
    """
    if spec.kind == "iid":
        spec = Spec("hetero")
    # The terms stand in for ℓ, and the weights for the residual r.
    weights, parts = scores.sample.blocks.map(_weights), with_columns(scores, terms, width)
    return covariance(replace(parts, weighted_resid=weights, products=products or {}), spec, ssc)


def with_columns(scores: Scores, columns: Blocks[Columns], width: int) -> Scores:
    """The scores with ℓ = `columns` (rows × width), from which nothing more is partialled out."""
    blocks = scores.sample.blocks.map(_holding, columns)
    weights = scores.weighted.weights.map(_uncentred)
    weighted = replace(scores.weighted, blocks=blocks, weights=weights)
    return replace(scores, weighted=weighted, fe_coef=np.zeros((0, width)), mix=np.eye(width))


def partitions(spec: Spec) -> list[Dimension | None]:
    """The clusterings that a covariance combines, or None for single rows."""
    return [*map(clustered.intersection, clustered.subsets_of(spec.clusters))] or [None]


def adjusted_products(kind: str, plain: Floats, adjusted: Floats) -> OuterProducts:
    """Σ s̃s̃', or for CRV2 and HC2 Σ ss̃'. An estimate whose Σ ss̃ is negative takes s̃ for s."""
    is_mixed = kind in ("CRV2", "HC2") and (plain * adjusted).sum(axis=0) >= 0
    return OuterProducts(np.where(is_mixed, plain, adjusted).T @ adjusted, len(adjusted))


def _holding(block: Block, terms: Columns) -> Block:
    values = np.ascontiguousarray(terms) if isinstance(terms, np.ndarray) else terms
    return replace(Effects.without_others(block), values=values)


def _uncentred(weights: RowWeights) -> RowWeights:
    return RowWeights(weights.sum_weights, NONE)


def _weights(block: Block) -> Floats:
    return np.array(block.weights)
