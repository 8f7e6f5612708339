"""The covariance of the difference between two estimates on the same rows, held in memory.

Row i contributes its score under the first estimator less its score under the second. Under CRV2,
CRV3, HC2 and HC3, each estimator's scores are first adjusted for its own leverage.
"""

from __future__ import annotations

from itertools import combinations
from typing import NamedTuple

import numpy as np

from hdfe_iols._covariance.clustered import intersection
from hdfe_iols._covariance.given_scores import covariance_of_scores
from hdfe_iols._covariance.incidental.leverage import adjusted_scores
from hdfe_iols._covariance.record import Covariance, Known, OuterProducts
from hdfe_iols._covariance.scores import SandwichParts, row_scores
from hdfe_iols._covariance.spec import Spec, Ssc
from hdfe_iols._formula import Dimension
from hdfe_iols._runtime.arrays import Floats
from hdfe_iols._runtime.blocks import itself
from hdfe_iols._sample.block import Block

_SQUARES_ADJUSTED = ("CRV3", "HC3")  # Σ s̃ s̃'
_ADJUSTED_ONCE = ("CRV2", "HC2")  # Σ s s̃'


class _ByCluster(NamedTuple):
    """Clusters × coefficients, in the order of the clusters' keys."""

    plain: Floats
    adjusted: Floats


def covariance_of_difference(
    first: SandwichParts, second: SandwichParts, spec: Spec, ssc: Ssc
) -> Covariance:
    """Both fits must report the same coefficients. They may hold the rows in different orders."""
    differences = _by_row(first) - _by_row(second)
    by_position = np.empty((_positions(first).max() + 1, differences.shape[1]))
    by_position[np.sort(_positions(first))] = differences
    scores = first.sample.blocks.map(_per_unit_weight, by_position)
    products = {}
    if spec.kind in _SQUARES_ADJUSTED + _ADJUSTED_ONCE:
        for way in _partitions(spec):
            one, other = _by_cluster(first, way), _by_cluster(second, way)
            adjusted = one.adjusted - other.adjusted
            left = adjusted if spec.kind in _SQUARES_ADJUSTED else one.plain - other.plain
            products[way] = OuterProducts(left.T @ adjusted, len(adjusted))
    return covariance_of_scores(first, scores, differences.shape[1], spec, ssc, Known(products))


def _partitions(spec: Spec) -> list[Dimension | None]:
    """Each way of clustering and each of their intersections; None if rows are not clustered."""
    ways = spec.clusters
    subsets = (subset for size in range(len(ways)) for subset in combinations(ways, size + 1))
    return [*map(intersection, subsets)] or [None]


def _positions(fit: SandwichParts) -> np.ndarray:
    return np.concatenate(fit.sample.blocks.gather(lambda block: block.positions))


def _by_row(fit: SandwichParts) -> Floats:
    """The scores (rows × coefficients), in the order of the input."""
    scores = np.concatenate(fit.weighted.blocks.gather(row_scores, *fit.arguments, fit.bread))
    return scores[np.argsort(_positions(fit))]


def _per_unit_weight(block: Block, scores: Floats) -> Floats:
    return scores[block.positions] / block.weights[:, None]


def _by_cluster(fit: SandwichParts, way: Dimension | None) -> _ByCluster:
    found, sample = adjusted_scores(fit, way), fit.sample
    if way is None:
        keys = _positions(fit)
    elif found.keys is None:  # The clusters are the groups of the blocks.
        keys = np.concatenate(sample.blocks.gather(_group_keys, sample.backend.keys(sample, way)))
    else:
        keys = found.keys
    parts, order = found.parts.gather(itself), np.argsort(keys)
    report = (fit.reporting @ fit.regressors).T
    plain = np.concatenate([part.plain for part in parts])[order] @ report
    adjusted = np.concatenate([part.adjusted for part in parts])[order] @ report
    adjusted[:, np.any([part.unidentified for part in parts], axis=0)] = np.nan
    return _ByCluster(plain, adjusted)


def _group_keys(block: Block, keys: np.ndarray) -> np.ndarray:
    return keys[block.starts[:-1]]
