"""Clustered covariances. Several ways combine by inclusion and exclusion."""

from __future__ import annotations

from collections.abc import Callable
from itertools import combinations
from typing import NamedTuple

import numpy as np

from hdfe_iols._errors import EstimationWarning, InferenceWarning, InputError, joined
from hdfe_iols._formula import Dimension
from hdfe_iols._inference.leave_out import leave_out
from hdfe_iols._inference.scores import OuterProducts, Scores, cluster_sums, keyed_products
from hdfe_iols._inference.spec import Covariance, Spec, Ssc, repaired
from hdfe_iols._runtime.arrays import Floats
from hdfe_iols._runtime.blocks import itself

# With fewer clusters than this, t(G − 1) is a poor guide under any of the formulas.
FEW_CLUSTERS = 10

_REPAIRED = (
    "The multi-way clustered covariance is not positive definite, and was repaired: its negative "
    "eigenvalues were set to zero, and any variance that was negative to its largest one-way "
    "value. Check the result against one-way clusters."
)


class _OneWay(NamedTuple):
    """The covariance under one partition of the rows, before any small-sample factor."""

    matrix: Floats  # Coefficients × coefficients; NaN where a coefficient has no error.
    clusters: int
    notes: tuple[str, ...] = ()
    warnings: tuple[EstimationWarning, ...] = ()


def crv1(scores: Scores, spec: Spec, ssc: Ssc) -> Covariance:
    """Σ s_g s_g', where s_g sums the scores of a cluster."""
    return _multiway(scores, spec, ssc, _plain)


def crv2(scores: Scores, spec: Spec, ssc: Ssc) -> Covariance:
    """Weidner and Zylkin's Σ s_g s̃_g', made symmetric. s̃ is the score of CRV3."""
    return _multiway(scores, spec, ssc, _adjusted)


def crv3(scores: Scores, spec: Spec, ssc: Ssc) -> Covariance:
    """Σ s̃_g s̃_g', where s̃_g is one Newton step toward the estimate without cluster g.

    With several ways, each coefficient gets the largest of its one-way and combined variances
    (MacKinnon, Nielsen and Webb, 2024). The combined matrix gives the correlations.
    """
    return _multiway(scores, spec, ssc, _adjusted)


def _plain(scores: Scores, spec: Spec, cluster: Dimension) -> _OneWay:
    products = scores.products.get(cluster)
    if products is None and scores.is_sparse:
        keys = scores.sample.backend.keys(scores.sample, cluster).gather(itself)
        products = keyed_products(scores, np.concatenate(keys))
    elif products is None:
        products = cluster_sums(scores, cluster, scores.bread).sum(_outer_products)
    if products.terms < 2:
        raise InputError(
            f"{cluster.name!r} has only one cluster in the sample, and clustered errors need at "
            "least two. Cluster on another column, or use vcov='hetero'."
        )
    return _OneWay(*products)


def _adjusted(scores: Scores, spec: Spec, cluster: Dimension) -> _OneWay:
    plain = _plain(scores, spec, cluster)
    if scores.mix is not None or not plain.matrix.size:
        return plain
    left_out = leave_out(scores, cluster, plain.clusters)
    matrix = left_out.crv2 if spec.kind == "CRV2" else left_out.crv3
    return _OneWay(matrix, plain.clusters, left_out.notes, left_out.warnings)


def _multiway(
    scores: Scores, spec: Spec, ssc: Ssc, one_way: Callable[[Scores, Spec, Dimension], _OneWay]
) -> Covariance:
    """V(a) + V(b) − V(a ∩ b) and so on (Cameron, Gelbach and Miller), each times G/(G − 1)."""
    ways = spec.clusters
    subsets = subsets_of(ways)
    parts = [one_way(scores, spec, intersection(subset)) for subset in subsets]
    counts = {way.name: part.clusters for way, part in zip(ways, parts, strict=False)}
    fewest = min(counts.values())

    total, variances = np.zeros_like(parts[0].matrix), []
    for subset, part in zip(subsets, parts, strict=True):
        count = part.clusters if ssc.G_df == "conventional" else fewest
        matrix = part.matrix * count / (count - 1) if ssc.G_adj else part.matrix
        total += matrix if len(subset) % 2 else -matrix
        variances.append(matrix.diagonal())

    warnings: list[EstimationWarning] = [
        _rests_on_one_cluster(way, spec.kind)
        for way, part in zip(ways, parts, strict=False)
        if np.isnan(part.matrix).any()
    ]
    warnings += [warning for part in parts for warning in part.warnings][:1]
    if len(ways) > 1:
        largest = np.max(variances[: len(ways)], axis=0)
        wanted, mended = np.maximum(total.diagonal(), largest), repaired(total, largest)
        if mended is not None:
            total = mended
            warnings.append(EstimationWarning(_REPAIRED))
        if spec.kind == "CRV3":  # Scaling rows and columns keeps it positive semi-definite.
            scale = np.sqrt(wanted / np.where(wanted > 0, total.diagonal(), 1))
            total = total * np.outer(scale, scale)
    if fewest < FEW_CLUSTERS:
        warnings.append(_few_clusters(min(counts, key=counts.__getitem__), fewest))
    listing = joined(f"{name} ({count:,})" for name, count in counts.items())
    notes = tuple(dict.fromkeys(note for part in parts for note in part.notes))
    description = f"clustered ({spec.kind}) by {listing}"
    return Covariance(spec, total, fewest - 1, description, counts, tuple(warnings), notes)


def subsets_of(ways: tuple[Dimension, ...]) -> list[tuple[Dimension, ...]]:
    """Each way, then each pair of ways, and so on."""
    return [subset for size in range(len(ways)) for subset in combinations(ways, size + 1)]


def intersection(ways: tuple[Dimension, ...]) -> Dimension:
    """The clustering whose clusters are the combinations of those of `ways`."""
    return Dimension(tuple(dict.fromkeys(name for way in ways for name in way.columns)))


def _rests_on_one_cluster(way: Dimension, kind: str) -> InferenceWarning:
    return InferenceWarning(
        f"Some coefficients rest on a single cluster of {way.name!r}, so they have no {kind} error "
        "and show NaN. CRV1 would understate it."
    )


def _few_clusters(name: str, count: int) -> InferenceWarning:
    return InferenceWarning(
        f"{name!r} has only {count} clusters, so the standard errors are unreliable. Use "
        "bootstrap(), or cluster at a finer level."
    )


def _outer_products(sums: Floats) -> OuterProducts:
    return OuterProducts(sums.T @ sums, len(sums))
