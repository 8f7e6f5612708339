"""A fit's rows arranged by cluster, in parts that hold whole clusters."""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from hdfe_iols._covariance.incidental.dummies import Rows
from hdfe_iols._covariance.incidental.pulls import rows_of
from hdfe_iols._covariance.scores import SandwichParts, partialled
from hdfe_iols._demeaner import RowWeights
from hdfe_iols._estimators import PrimaryFE
from hdfe_iols._formula import Dimension
from hdfe_iols._runtime.arrays import Floats, Ints
from hdfe_iols._runtime.blocks import Blocks, LocalBlocks, itself
from hdfe_iols._sample.block import Block

# Gathered rows are cut into about so many parts, for the threads. Results do not depend on it.
_PARTS = 16
_LEAST_ROWS_IN_A_PART = 1 << 15


class Clusters(NamedTuple):
    """Whole clusters, their rows sorted by cluster and then by group.

    The regressors' part of P = A·J⁺·B' is left'·right. With differencing, the constant is one of
    the regressors.
    """

    starts: Ints  # Clusters + 1: the first row of each.
    members: Ints  # By row: its position in the `Rows` that it came from.
    curvature: Floats  # h, by row.
    resid: Floats  # r, by row.
    per_group: Floats  # By row: 1 / Σh over its group; empty unless groups' effects are estimated.
    left: Floats  # Regressors × rows: A.
    right: Floats  # Regressors × rows: B·J⁻ᵀ.

    def sums(self, vector: Floats) -> Floats:
        """Clusters × regressors: Σ rightᵢ·vectorᵢ."""
        return np.add.reduceat(self.right * vector, self.starts[:-1], axis=1).T


class Arranged(NamedTuple):
    """The parts, with the rows that their `members` point into."""

    parts: Blocks[Clusters]
    rows: Blocks[Rows]  # One for each part or, if gathered, one for all of them.
    is_gathered: bool
    keys: Ints | None = None  # If gathered: the key of each cluster, part after part.


def by_group(fit: SandwichParts) -> Arranged:
    """Each group of the blocks' dimension is a cluster, so the blocks are the parts."""
    return Arranged(_parts(fit), rows_of(fit), is_gathered=False)


def by_row(fit: SandwichParts) -> Arranged:
    """Each row is a cluster. Of a row with a frequency weight, only one copy is left out."""
    counts_copies = fit.sample.inputs.counts_copies
    parts = fit.weighted.blocks.map(_single_rows, _parts(fit), counts_copies)
    return Arranged(parts, rows_of(fit), is_gathered=False)


def by_key(fit: SandwichParts, cluster: Dimension) -> Arranged:
    """Clusters that span blocks. Their rows are gathered in this process."""
    keys = np.concatenate(fit.sample.backend.keys(fit.sample, cluster).gather(itself))
    blocks, own_rows = _parts(fit).gather(itself), rows_of(fit).gather(itself)
    sizes = np.concatenate([np.diff(rows.starts) for rows in own_rows])
    _, *vectors = zip(*own_rows, strict=True)
    rows = Rows(np.append(0, np.cumsum(sizes)).astype(np.uint32), *map(np.concatenate, vectors))
    per_group = np.concatenate([block.per_group for block in blocks])
    left = np.hstack([block.left for block in blocks])
    right = np.hstack([block.right for block in blocks])

    order = np.argsort(keys, kind="stable")
    keys = keys[order]
    starts = np.flatnonzero(np.r_[True, keys[1:] != keys[:-1], True])
    step = max(len(keys) // _PARTS, _LEAST_ROWS_IN_A_PART)
    cuts = np.unique(np.searchsorted(starts, [*range(0, len(keys), step), len(keys)]))
    parts = []
    for first, last in pairwise(cuts):
        members = order[starts[first] : starts[last]]
        parts.append(
            Clusters(
                starts[first : last + 1] - starts[first],
                members,
                rows.curvature[members],
                rows.resid[members],
                per_group[members] if len(per_group) else per_group,
                left.take(members, axis=1),
                right.take(members, axis=1),
            )
        )
    return Arranged(LocalBlocks(parts), LocalBlocks([rows]), True, keys[starts[:-1]])


def _parts(fit: SandwichParts) -> Blocks[Clusters]:
    weighted = fit.weighted
    to_left, to_right = fit.regressors, fit.instruments @ fit.inverse_jacobian.T
    means = None
    if fit.primary is PrimaryFE.DIFFERENCED:
        # Instrumented regressors are not orthogonal to the constant until they are centred.
        sums = weighted.blocks.sum(_weighted_sums, weighted.weights, fit.fe_coef)
        means = sums @ to_left / weighted.total_weight
    return weighted.blocks.map(
        _block_part, *fit.arguments, to_left, to_right, fit.primary, means, weighted.total_weight
    )


def _weighted_sums(block: Block, weights: RowWeights, fe_coef: Floats) -> Floats:
    return weights.sum_weights @ partialled(block, weights, fe_coef)


def _block_part(
    block: Block,
    weights: RowWeights,
    weighted_resid: Floats,
    fe_coef: Floats,
    to_left: Floats,
    to_right: Floats,
    primary: PrimaryFE,
    means: Floats | None,
    total_weight: float,
) -> Clusters:
    columns, h = partialled(block, weights, fe_coef).T, weights.sum_weights
    left, right = to_left.T @ columns, to_right.T @ columns
    if means is not None:
        left = np.vstack([left - means[:, None], np.ones(len(block))])
        right = np.vstack([right, np.full(len(block), 1 / total_weight)])
    per_group = np.empty(0)
    if primary is PrimaryFE.ESTIMATED:
        per_group = block.by_row(1 / block.by_group(h))
    starts, members = block.starts.astype(np.int64), np.arange(len(block))
    return Clusters(starts, members, h, weighted_resid, per_group, left, right)


def _single_rows(block: Block, part: Clusters, counts_copies: bool) -> Clusters:
    part = part._replace(starts=np.arange(len(block) + 1))
    if not counts_copies:
        return part
    # r is scaled so that its square is the sum of the squares of the copies' residuals.
    resid = part.resid / np.sqrt(block.weights)
    return part._replace(curvature=part.curvature / block.weights, resid=resid)
