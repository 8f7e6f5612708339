"""The scores of CRV2, CRV3, HC2 and HC3: s_g = ℓ_g'r_g and s̃_g = ℓ_g'r̃_g.

With P_g = A_g J⁺ B_g', the adjusted residual is r̃_g = (I − H_g P_g)⁺ r_g. Then s̃_g is one Newton
step toward the estimate without cluster g, with every estimated effect free to move.

That is exact where the connected sets of levels are small enough to invert J. Beyond, the
adjustment is made for each dimension's own block in turn, and then for the regressors.

A fit's rows arranged by cluster, in parts that hold whole clusters.

The adjusted residuals r̃ = (I − HP)⁺r on one part of the clusters, and the scores from them.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from hdfe_iols._data.block import Block
from hdfe_iols._effects.cluster_solver import solve_clusters, solve_diagonally
from hdfe_iols._effects.graph import is_nested
from hdfe_iols._effects.inverse import (
    MOST_WORK,
    BlockDiagonal,
    Dummies,
    Layout,
    Rows,
    dummies_of,
    find_layout,
    inverse_curvature,
)
from hdfe_iols._effects.passes import RowWeights
from hdfe_iols._estimate.family import PrimaryFE
from hdfe_iols._formula import Dimension
from hdfe_iols._inference.bias import rows_of
from hdfe_iols._inference.scores import Scores, partialled
from hdfe_iols._runtime.arrays import Floats, Indices, Ints, Mask
from hdfe_iols._runtime.blocks import Blocks, LocalBlocks, itself
from hdfe_iols._runtime.progress import heartbeat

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


def by_group(fit: Scores) -> Arranged:
    """Each group of the blocks' dimension is a cluster, so the blocks are the parts."""
    return Arranged(_parts(fit), rows_of(fit), is_gathered=False)


def by_row(fit: Scores) -> Arranged:
    """Each row is a cluster. Of a row with a frequency weight, only one copy is left out."""
    counts_copies = fit.sample.inputs.counts_copies
    parts = fit.weighted.blocks.map(_single_rows, _parts(fit), counts_copies)
    return Arranged(parts, rows_of(fit), is_gathered=False)


def by_key(fit: Scores, cluster: Dimension) -> Arranged:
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


def _parts(fit: Scores) -> Blocks[Clusters]:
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


# Relative residuals at which CGLS stops: past the digits shown, or past the approximation's own.
EXACT_TOL = 1e-9
APPROXIMATE_TOL = 1e-4
# A row's leverage within this of 1 is 1: the row alone fixes some parameter.
_FULL_LEVERAGE = 1e-9
# A coefficient can rest on one cluster only if the regressors have about this leverage there.
_SUSPECT_LEVERAGE = 0.02
# It does if this share of its ℓ is in directions that the other clusters say nothing of.
_UNIDENTIFIED = 1e-5


class ClusterScores(NamedTuple):
    """For the clusters of one part."""

    plain: Floats  # Clusters × slopes: s.
    adjusted: Floats  # Clusters × slopes: s̃.
    unidentified: Mask  # By coefficient: it has no estimate without one of these clusters.


class EffectsTerm(NamedTuple):
    """The term D·J⁺·D' of P on one part."""

    dummies: Dummies
    inverse: BlockDiagonal
    has_groups: bool = False  # The blocks' own dimension is among the dummies.


def scores_of(
    part: Clusters,
    adjust: Callable[[Clusters, Floats, EffectsTerm, float], tuple[Floats, Floats]],
    resid: Floats,
    effects: EffectsTerm,
    tol: float,
    standardised: Floats,
) -> ClusterScores:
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
    return ClusterScores(
        part.sums(part.resid)[:, :slopes], part.sums(adjusted)[:, :slopes], unidentified
    )


def adjust_clusters(
    part: Clusters, resid: Floats, effects: EffectsTerm, tol: float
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
    part: Clusters, resid: Floats, effects: EffectsTerm, tol: float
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


def adjust_for_effects(part: Clusters, resid: Floats, effects: EffectsTerm) -> Floats:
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


# Multiplications for a product with P that are too few to look for a cheaper form of it.
_LITTLE_WORK = 2e7


class AdjustedScores(NamedTuple):
    """The scores of every cluster, for the slopes on the design's own columns."""

    parts: Blocks[ClusterScores]
    is_exact: bool
    keys: Ints | None  # Of the clusters, part after part; None if they are groups or rows.


def adjusted_scores(fit: Scores, cluster: Dimension | None) -> AdjustedScores:
    """s and s̃ for each cluster, or for each row if `cluster` is None."""
    primary_fe = fit.sample.primary_fe
    if cluster is None:
        arranged = by_row(fit)
    elif primary_fe is not None and cluster.same_as(primary_fe):
        arranged = by_group(fit)
    else:
        arranged = by_key(fit, cluster)
    dimensions, levels = list(range(len(fit.estimated_fe))), len(fit.weighted.level_weight)

    effects: EffectsTerm | Blocks[EffectsTerm] | None = None
    if cluster is not None and arranged.is_gathered and _cuts_estimated_groups(fit, cluster):
        effects = _effects(arranged, dimensions, levels, _LITTLE_WORK)
        if effects is None:
            effects = _effects_with_groups(arranged, levels)
    if effects is None:
        effects = _effects(arranged, dimensions, levels)
    is_exact, resid = effects is not None, arranged.parts.map(_resid)
    if effects is None:
        for at in _nested_first(fit, cluster):
            resid = _adjust_for_dimension(fit, arranged, resid, at)
        effects = _effects(arranged, [], levels)

    adjust = adjust_rows if cluster is None else adjust_clusters
    report = fit.reporting @ fit.regressors
    influence = fit.instruments @ fit.inverse_jacobian.T @ report.T
    scale = np.sqrt(np.einsum("jk,jk->k", influence, fit.gram @ influence))
    tol = EXACT_TOL if is_exact else APPROXIMATE_TOL
    parts = arranged.parts.map(scores_of, adjust, resid, effects, tol, report / scale[:, None])
    return AdjustedScores(parts, is_exact, arranged.keys)


def _cuts_estimated_groups(fit: Scores, cluster: Dimension) -> bool:
    sample = fit.sample
    if fit.primary is not PrimaryFE.ESTIMATED or sample.primary_fe is None:
        return False
    return bool(fit.estimated_fe) and not is_nested(sample, sample.primary_fe, cluster)


def _nested_first(fit: Scores, cluster: Dimension | None) -> list[int]:
    """The order of the dimensions' turns.

    A level inside the cluster has a leverage near 1, which is harmless only while its residuals
    still sum to zero.
    """
    is_inside = [
        cluster is not None and is_nested(fit.sample, dimension, cluster)
        for dimension in fit.estimated_fe
    ]
    return sorted(range(len(is_inside)), key=lambda at: not is_inside[at])


def _effects(
    arranged: Arranged, dimensions: list[int], levels: int, most_work: float = MOST_WORK
) -> EffectsTerm | Blocks[EffectsTerm] | None:
    """These dimensions' joint term of P for each part, or None if it would take too long."""
    dummies = arranged.rows.map(dummies_of, dimensions, levels)
    inverse = BlockDiagonal.empty()
    if dimensions:
        layout = find_layout(dummies, levels)
        if not layout.is_affordable:
            return None
        if arranged.is_gathered:
            work = arranged.parts.sum(count_work, _for_parts(arranged, dummies), layout)
            if work > most_work:
                return None
        inverse = inverse_curvature(dummies, layout)
    return _for_parts(arranged, dummies.map(EffectsTerm, inverse))


def _effects_with_groups(arranged: Arranged, levels: int) -> EffectsTerm | None:
    """The same with the groups as one more dimension, and no centring.

    A cluster then reaches only the levels of its own rows, and not all those of their groups.
    """
    [rows] = arranged.rows.gather(itself)
    groups = len(rows.starts) - 1
    own = np.repeat(np.arange(levels, levels + groups, dtype=np.uint32), np.diff(rows.starts))
    codes = np.column_stack([rows.codes, own])
    widened = arranged._replace(rows=arranged.rows.map(_with_codes, codes))
    effects = _effects(widened, list(range(codes.shape[1])), levels + groups)
    return effects._replace(has_groups=True) if isinstance(effects, EffectsTerm) else None


def _with_codes(rows: Rows, codes: np.ndarray) -> Rows:
    return rows._replace(codes=codes, centring=np.empty(0))


def _for_parts(arranged: Arranged, values: Blocks[Any]) -> Any:
    """As an argument of a pass over the parts. Gathered parts all share the one value."""
    return values.gather(itself)[0] if arranged.is_gathered else values


def _adjust_for_dimension(
    fit: Scores, arranged: Arranged, resid: Blocks[Floats], at: int
) -> Blocks[Floats]:
    """The adjustment for one dimension's own block, or for its diagonal if that is too large."""
    level_weight = fit.weighted.level_weight
    effects = _effects(arranged, [at], len(level_weight))
    if effects is not None:
        return arranged.parts.map(adjust_for_effects, resid, effects)
    dummies = arranged.rows.map(dummies_of, [at], len(level_weight))
    diagonal = dummies.sum(_diagonal, len(level_weight))
    return arranged.parts.map(
        adjust_diagonally, resid, _for_parts(arranged, dummies), diagonal, level_weight
    )


def _resid(part: Clusters) -> Floats:
    return part.resid


def _diagonal(dummies: Dummies, levels: int) -> Floats:
    """That of D'HD."""
    by_cell, shares = dummies.by_cell(dummies.rows.curvature), dummies.shares
    rest = dummies.group_curvature() - by_cell
    return dummies.by_level(by_cell * (1 - shares) ** 2 + rest * shares**2, levels)
