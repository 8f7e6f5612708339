"""The adjusted residuals r̃ = (I − HP)⁺r on one part of the clusters, and the scores from them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from hdfe_iols._covariance.incidental.block_diagonal import (
    BlockDiagonal,
    Layout,
)
from hdfe_iols._covariance.incidental.cluster_solver import solve_clusters, solve_diagonally
from hdfe_iols._covariance.incidental.clusters import Clusters
from hdfe_iols._covariance.incidental.dummies import Dummies
from hdfe_iols._runtime.arrays import Floats, Indices, Ints, Mask
from hdfe_iols._runtime.progress import heartbeat

# Relative residuals at which CGLS stops: past the digits shown, or past the approximation's own.
EXACT_TOL = 1e-9
APPROXIMATE_TOL = 1e-4
# A row's leverage within this of 1 is 1: the row alone fixes some parameter.
_FULL_LEVERAGE = 1e-9
# A coefficient can rest on one cluster only if the regressors have about this leverage there.
_SUSPECT_LEVERAGE = 0.02
# It does if this share of its ℓ is in directions that the other clusters say nothing of.
_UNIDENTIFIED = 1e-5


class Scores(NamedTuple):
    """For the clusters of one part."""

    plain: Floats  # Clusters × slopes: s.
    adjusted: Floats  # Clusters × slopes: s̃.
    unidentified: Mask  # By coefficient: it has no estimate without one of these clusters.


class Effects(NamedTuple):
    """The term D·J⁺·D' of P on one part."""

    dummies: Dummies
    inverse: BlockDiagonal
    has_groups: bool = False  # The blocks' own dimension is among the dummies.


def scores_of(
    part: Clusters,
    adjust: Callable[[Clusters, Floats, Effects, float], tuple[Floats, Floats]],
    resid: Floats,
    effects: Effects,
    tol: float,
    standardised: Floats,
) -> Scores:
    """`standardised` (coefficients × slopes) gives each coefficient's ℓ, scaled to Σhℓ² = 1."""
    slopes, h = standardised.shape[1], part.curvature
    adjusted = adjust(part, resid, effects, tol)[0]
    by_row = h * np.einsum("ki,ki->i", part.left[:slopes], part.right[:slopes])
    is_suspect = np.abs(np.add.reduceat(by_row, part.starts[:-1])) > _SUSPECT_LEVERAGE
    unidentified: Any = np.zeros(len(standardised), bool)
    if is_suspect.any():
        # A fixed mix of every coefficient's ℓ has a part in each direction of full leverage.
        mix = np.random.default_rng(0).uniform(1, 2, len(standardised)) @ standardised
        push = h * (mix @ part.right[:slopes]) * np.repeat(is_suspect, np.diff(part.starts))
        unexplained = adjust(part, push, effects, EXACT_TOL)[1]
        shares = part.sums(unexplained)[:, :slopes] @ standardised.T
        unidentified = (np.abs(shares) > _UNIDENTIFIED).any(axis=0)
    return Scores(part.sums(part.resid)[:, :slopes], part.sums(adjusted)[:, :slopes], unidentified)


def adjust_clusters(
    part: Clusters, resid: Floats, effects: Effects, tol: float
) -> tuple[Floats, Floats]:
    """r̃, and h times the part of Pr in directions where the cluster has full leverage.

    The groups' own effects give P a term Q whose eigenvalues, the cluster's shares of the groups,
    can be many and near 1. They are taken out exactly: with N = (I − QH)^(−1/2),

        r̃ = N'(I − HN(P − Q)N')⁺N'r.
    """
    h, layout, stretch = part.curvature, effects.inverse.layout, np.empty(0)
    if len(part.per_group) and not effects.has_groups:
        firsts = _piece_starts(part, effects.dummies)
        outside = 1 - _piece_sums(h, firsts) * part.per_group
        if (outside > _FULL_LEVERAGE).any():
            root = np.sqrt(np.maximum(outside, _FULL_LEVERAGE))
            stretch = part.per_group / (root * (1 + root)) * (outside > _FULL_LEVERAGE)

    def stretched(vector: Floats) -> Floats:
        return vector + h * stretch * _piece_sums(vector, firsts) if len(stretch) else vector

    adjusted, unexplained = np.empty((2, len(resid)))
    solve_clusters(
        *_design(part, effects.dummies), layout.components, layout.row_starts, layout.places,
        effects.inverse.values, stretch, part.left, part.right, h, stretched(resid),
        int(np.diff(part.starts).max()), tol, adjusted, unexplained,
    )  # fmt: skip
    heartbeat()
    return stretched(adjusted), stretched(h * unexplained)


def adjust_rows(
    part: Clusters, resid: Floats, effects: Effects, tol: float
) -> tuple[Floats, Floats]:
    """The same where each cluster is a row, with leverage hᵢPᵢᵢ."""
    own = np.einsum("ki,ki->i", part.left, part.right)
    if effects.dummies.rows.codes.size:
        own += effects.inverse.quadratic_forms(effects.dummies)[part.members]
    if len(part.per_group) and not effects.has_groups:
        own += part.per_group
    rest = 1 - part.curvature * own
    is_full = np.abs(rest) < _FULL_LEVERAGE
    return resid / np.where(is_full, 1, rest), resid * is_full


def adjust_for_effects(part: Clusters, resid: Floats, effects: Effects) -> Floats:
    """r̃ for one dimension, with the groups' own effects free to move but their change undone.

    The last adjustment, for the regressors, makes that change once for all dimensions.
    """
    alone = part._replace(left=part.left[:0], right=part.right[:0])
    adjust = adjust_rows if len(part.starts) > len(resid) else adjust_clusters
    adjusted = adjust(alone, resid, effects, APPROXIMATE_TOL)[0]
    if not len(part.per_group):
        return adjusted
    totals = _piece_sums(adjusted, _piece_starts(part, effects.dummies))
    return adjusted - part.curvature * part.per_group * totals


def adjust_diagonally(
    part: Clusters, resid: Floats, dummies: Dummies, diagonal: Floats, level_weight: Floats
) -> Floats:
    """r̃ for one dimension whose block is too large to invert, from its `diagonal`."""
    adjusted, row_shares = np.empty(len(resid)), dummies.shares[dummies.row_cells[part.members, 0]]
    arguments = (*_design(part, dummies), row_shares, diagonal, level_weight, part.curvature)
    solve_diagonally(*arguments, resid, adjusted)
    return adjusted


def count_work(part: Clusters, dummies: Dummies, layout: Layout) -> float:
    """At most the multiplications of one product with P: Σ (slots in a block of J)²."""
    firsts = _piece_starts(part, dummies)
    groups = dummies.row_groups[part.members[firsts]].astype(np.int64)
    numbers = np.searchsorted(part.starts, firsts, side="right")
    components = layout.components[dummies.levels[dummies.cell_starts[groups]]]
    pairs, at = np.unique(numbers * len(layout.sizes) + components, return_inverse=True)
    cells = np.bincount(at, dummies.cell_starts[groups + 1] - dummies.cell_starts[groups])
    slots = np.minimum(cells, layout.sizes[pairs % len(layout.sizes)])
    return float(slots @ slots + cells.sum())


def _design(
    part: Clusters, dummies: Dummies
) -> tuple[Ints, Indices, Indices, Ints, Indices, Floats]:
    """The first arguments of both kernels."""
    codes = dummies.rows.codes.take(part.members, axis=0)
    groups = dummies.row_groups.take(part.members)
    return part.starts, codes, groups, dummies.cell_starts, dummies.levels, dummies.shares


def _piece_starts(part: Clusters, dummies: Dummies) -> Ints:
    """The first row of each run that shares a cluster and a group."""
    groups = dummies.row_groups[part.members]
    is_first = np.r_[True, groups[1:] != groups[:-1]]
    is_first[part.starts[:-1]] = True
    return np.flatnonzero(is_first)


def _piece_sums(vector: Floats, firsts: Ints) -> Floats:
    """By row, the sum over its run."""
    return np.repeat(np.add.reduceat(vector, firsts), np.diff(firsts, append=len(vector)))
