"""The effective clusters of a coefficient (Carter, Schnepel and Steigerwald, 2017).

Were the rows independent, cluster g would carry the part γ_g = Σhℓ² of the coefficient's variance.
The effective clusters G* = (Σγ)²/Σγ² are the number of equal clusters that these are worth. A
policy in two states has about two, however many states serve as controls.
"""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from hdfe_iols._data.block import Block
from hdfe_iols._effects.passes import RowWeights
from hdfe_iols._formula import Dimension
from hdfe_iols._inference.clustered import FEW_CLUSTERS
from hdfe_iols._inference.scores import Scores, partialled
from hdfe_iols._inference.spec import Spec, Ssc
from hdfe_iols._runtime.arrays import Floats, Ints, Mask
from hdfe_iols._runtime.blocks import KeyedRows

# Each coefficient takes a column for every cluster, so at most so many are measured in one pass.
_AT_ONCE = 256


def effective_clusters(fit: Scores, ways: Collection[Dimension], weights: Floats) -> Floats:
    """G* for each row of `weights` (any × estimated coefficients): the least of any way."""
    if len(weights) > _AT_ONCE:
        halves = np.array_split(weights, 2)
        return np.concatenate([effective_clusters(fit, ways, half) for half in halves])
    sample, blocks, mix = fit.sample, fit.weighted.blocks, fit.bread @ weights.T
    # Scaled to Σγ = 1, so that the fourth powers of ℓ stay in range in any units.
    totals = np.einsum("ck,ck->k", mix, fit.gram @ mix)
    mix = mix / np.sqrt(np.where(totals > 0, totals, np.nan))
    counts = []
    for way in ways:
        keys = sample.backend.keys(sample, way)
        shares = blocks.sum_by_key(_row_shares, keys, fit.weighted.weights, fit.fe_coef, mix)
        total, squares = shares.sum(_moments)
        counts.append(total**2 / squares)
    return np.min(counts, axis=0)


def effective_df(clusters: Floats) -> Floats:
    """The degrees of freedom G* − 1, which equal clusters make the usual G − 1; at least 1."""
    return np.fmax(clusters - 1, 1)


def are_few(clusters: Floats, count: int) -> Mask:
    """Where G* is small, and so far below the `count` of clusters that t(count − 1) misleads."""
    return clusters < min(FEW_CLUSTERS, count / 2)


def allows_for_few(spec: Spec, ssc: Ssc) -> bool:
    """Whether tests keep their size with few effective clusters. Either half alone does not."""
    return spec.kind == "CRV3" and ssc.G_df == "effective"


def advice_for_few(ways: Collection[Dimension], spec: Spec) -> str:
    """The arguments that take the covariance `spec` to one that allows for few clusters."""
    if spec.kind == "CRV3" and set(ways) == set(spec.clusters):
        return "ssc=hi.ssc(G_df='effective')"
    vcov = {"CRV3": " + ".join(way.name for way in ways)}
    return f"vcov={vcov} with ssc=hi.ssc(G_df='effective')"


def _row_shares(
    block: Block, keys: Ints, weights: RowWeights, fe_coef: Floats, mix: Floats
) -> KeyedRows:
    shares = partialled(block, weights, fe_coef) @ mix
    shares *= shares
    shares *= weights.sum_weights[:, None]
    return keys, shares


def _moments(part: KeyedRows) -> tuple[Floats, Floats]:
    return part[1].sum(axis=0), np.einsum("gk,gk->k", part[1], part[1])
