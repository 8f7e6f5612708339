"""The scores of CRV2, CRV3, HC2 and HC3: s_g = ℓ_g'r_g and s̃_g = ℓ_g'r̃_g.

With P_g = A_g J⁺ B_g', the adjusted residual is r̃_g = (I − H_g P_g)⁺ r_g. Then s̃_g is one Newton
step toward the estimate without cluster g, with every estimated effect free to move.

That is exact where the connected sets of levels are small enough to invert J. Beyond, the
adjustment is made for each dimension's own block in turn, and then for the regressors.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from hdfe_iols._covariance.incidental import clusters
from hdfe_iols._covariance.incidental.block_diagonal import (
    MOST_WORK,
    BlockDiagonal,
    Layout,
    find_layout,
    inverse_curvature,
)
from hdfe_iols._covariance.incidental.cluster_solver import solve_clusters, solve_diagonally
from hdfe_iols._covariance.incidental.clusters import Arranged, Clusters
from hdfe_iols._covariance.incidental.dummies import Dummies, Rows, dummies_of
from hdfe_iols._covariance.nesting import is_nested
from hdfe_iols._covariance.scores import SandwichParts
from hdfe_iols._estimators import PrimaryFE
from hdfe_iols._formula import Dimension
from hdfe_iols._runtime.arrays import Floats, Indices, Ints, Mask
from hdfe_iols._runtime.blocks import Blocks, itself
from hdfe_iols._runtime.progress import heartbeat

# Relative residuals at which CGLS stops: past the digits shown, or past the approximation's own.
_EXACT_TOL = 1e-9
_APPROXIMATE_TOL = 1e-4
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


class AdjustedScores(NamedTuple):
    """The scores of every cluster, for the slopes on the design's own columns."""

    parts: Blocks[Scores]
    is_exact: bool
    keys: Ints | None  # Of the clusters, part after part; None if they are groups or rows.


class _Effects(NamedTuple):
    """The term D·J⁺·D' of P on one part."""

    dummies: Dummies
    inverse: BlockDiagonal
    has_groups: bool = False  # The blocks' own dimension is among the dummies.


def adjusted_scores(fit: SandwichParts, cluster: Dimension | None) -> AdjustedScores:
    """s and s̃ for each cluster, or for each row if `cluster` is None."""
    primary_fe = fit.sample.primary_fe
    if cluster is None:
        arranged = clusters.by_row(fit)
    elif primary_fe is not None and cluster.same_as(primary_fe):
        arranged = clusters.by_group(fit)
    else:
        arranged = clusters.by_key(fit, cluster)
    dimensions, levels = list(range(len(fit.estimated_fe))), len(fit.weighted.level_weight)

    effects: _Effects | Blocks[_Effects] | None = None
    if cluster is not None and arranged.is_gathered and _cuts_estimated_groups(fit, cluster):
        effects = _effects_with_groups(arranged, levels)
    if effects is None:
        effects = _effects(arranged, dimensions, levels)
    is_exact, resid = effects is not None, arranged.parts.map(_resid)
    if effects is None:
        for at in _nested_first(fit, cluster):
            resid = _adjust_for_dimension(fit, arranged, resid, at)
        effects = _effects(arranged, [], levels)

    adjust = _adjust_rows if cluster is None else _adjust_clusters
    report = fit.reporting @ fit.regressors
    influence = fit.instruments @ fit.inverse_jacobian.T @ report.T
    scale = np.sqrt(np.einsum("jk,jk->k", influence, fit.gram @ influence))
    tol = _EXACT_TOL if is_exact else _APPROXIMATE_TOL
    parts = arranged.parts.map(_scores, adjust, resid, effects, tol, report / scale[:, None])
    return AdjustedScores(parts, is_exact, arranged.keys)


def _cuts_estimated_groups(fit: SandwichParts, cluster: Dimension) -> bool:
    sample = fit.sample
    if fit.primary is not PrimaryFE.ESTIMATED or sample.primary_fe is None:
        return False
    return bool(fit.estimated_fe) and not is_nested(sample, sample.primary_fe, cluster)


def _nested_first(fit: SandwichParts, cluster: Dimension | None) -> list[int]:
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
    arranged: Arranged, dimensions: list[int], levels: int
) -> _Effects | Blocks[_Effects] | None:
    """These dimensions' joint term of P for each part, or None if it would take too long."""
    dummies = arranged.rows.map(dummies_of, dimensions, levels)
    inverse = BlockDiagonal.empty()
    if dimensions:
        layout = find_layout(dummies, levels)
        if not layout.is_affordable:
            return None
        if arranged.is_gathered:
            work = arranged.parts.sum(_work, _for_parts(arranged, dummies), layout)
            if work > MOST_WORK:
                return None
        inverse = inverse_curvature(dummies, layout)
    return _for_parts(arranged, dummies.map(_Effects, inverse))


def _effects_with_groups(arranged: Arranged, levels: int) -> _Effects | None:
    """The same with the groups as one more dimension, and no centring.

    A cluster then reaches only the levels of its own rows, and not all those of their groups.
    """
    [rows] = arranged.rows.gather(itself)
    groups = len(rows.starts) - 1
    own = np.repeat(np.arange(levels, levels + groups, dtype=np.uint32), np.diff(rows.starts))
    codes = np.column_stack([rows.codes, own])
    widened = arranged._replace(rows=arranged.rows.map(_with_codes, codes))
    effects = _effects(widened, list(range(codes.shape[1])), levels + groups)
    return effects._replace(has_groups=True) if isinstance(effects, _Effects) else None


def _with_codes(rows: Rows, codes: np.ndarray) -> Rows:
    return rows._replace(codes=codes, centring=np.empty(0))


def _for_parts(arranged: Arranged, values: Blocks[Any]) -> Any:
    """As an argument of a pass over the parts. Gathered parts all share the one value."""
    return values.gather(itself)[0] if arranged.is_gathered else values


def _work(part: Clusters, dummies: Dummies, layout: Layout) -> float:
    """At most the multiplications of one product with P: Σ (slots in a block of J)²."""
    firsts = _piece_starts(part, dummies)
    groups = dummies.row_groups[part.members[firsts]].astype(np.int64)
    numbers = np.searchsorted(part.starts, firsts, side="right")
    components = layout.components[dummies.levels[dummies.cell_starts[groups]]]
    pairs, at = np.unique(numbers * len(layout.sizes) + components, return_inverse=True)
    cells = np.bincount(at, dummies.cell_starts[groups + 1] - dummies.cell_starts[groups])
    slots = np.minimum(cells, layout.sizes[pairs % len(layout.sizes)])
    return float(slots @ slots + cells.sum())


def _adjust_for_dimension(
    fit: SandwichParts, arranged: Arranged, resid: Blocks[Floats], at: int
) -> Blocks[Floats]:
    """The adjustment for one dimension's own block, or for its diagonal if that is too large."""
    level_weight = fit.weighted.level_weight
    effects = _effects(arranged, [at], len(level_weight))
    if effects is not None:
        return arranged.parts.map(_adjust_for_effects, resid, effects)
    dummies = arranged.rows.map(dummies_of, [at], len(level_weight))
    diagonal = dummies.sum(_diagonal, len(level_weight))
    return arranged.parts.map(
        _adjust_diagonally, resid, _for_parts(arranged, dummies), diagonal, level_weight
    )


def _resid(part: Clusters) -> Floats:
    return part.resid


def _diagonal(dummies: Dummies, levels: int) -> Floats:
    """That of D'HD."""
    by_cell, shares = dummies.by_cell(dummies.rows.curvature), dummies.shares
    rest = dummies.group_curvature() - by_cell
    return dummies.by_level(by_cell * (1 - shares) ** 2 + rest * shares**2, levels)


def _design(
    part: Clusters, dummies: Dummies
) -> tuple[Ints, Indices, Indices, Ints, Indices, Floats]:
    """The first arguments of both kernels."""
    codes = dummies.rows.codes.take(part.members, axis=0)
    groups = dummies.row_groups.take(part.members)
    return part.starts, codes, groups, dummies.cell_starts, dummies.levels, dummies.shares


def _adjust_diagonally(
    part: Clusters, resid: Floats, dummies: Dummies, diagonal: Floats, level_weight: Floats
) -> Floats:
    adjusted, row_shares = np.empty(len(resid)), dummies.shares[dummies.row_cells[part.members, 0]]
    arguments = (*_design(part, dummies), row_shares, diagonal, level_weight, part.curvature)
    solve_diagonally(*arguments, resid, adjusted)
    return adjusted


def _adjust_for_effects(part: Clusters, resid: Floats, effects: _Effects) -> Floats:
    """r̃ for one dimension, with the groups' own effects free to move but their change undone.

    The last adjustment, for the regressors, makes that change once for all dimensions.
    """
    alone = part._replace(left=part.left[:0], right=part.right[:0])
    adjust = _adjust_rows if len(part.starts) > len(resid) else _adjust_clusters
    adjusted = adjust(alone, resid, effects, _APPROXIMATE_TOL)[0]
    if not len(part.per_group):
        return adjusted
    firsts = _piece_starts(part, effects.dummies)
    totals = np.repeat(np.add.reduceat(adjusted, firsts), np.diff(firsts, append=len(resid)))
    return adjusted - part.curvature * part.per_group * totals


def _piece_starts(part: Clusters, dummies: Dummies) -> Ints:
    """The first row of each run that shares a cluster and a group."""
    groups = dummies.row_groups[part.members]
    is_first = np.r_[True, groups[1:] != groups[:-1]]
    is_first[part.starts[:-1]] = True
    return np.flatnonzero(is_first)


def _adjust_clusters(
    part: Clusters, resid: Floats, effects: _Effects, tol: float
) -> tuple[Floats, Floats]:
    """r̃, and the part of Pr in directions where the cluster has full leverage."""
    layout, (adjusted, unexplained) = effects.inverse.layout, np.empty((2, len(resid)))
    solve_clusters(
        *_design(part, effects.dummies), layout.components, layout.row_starts, layout.places,
        effects.inverse.values, np.empty(0) if effects.has_groups else part.per_group, part.left,
        part.right, part.curvature, resid, int(np.diff(part.starts).max()), tol, adjusted,
        unexplained,
    )  # fmt: skip
    heartbeat()
    return adjusted, unexplained


def _adjust_rows(
    part: Clusters, resid: Floats, effects: _Effects, tol: float
) -> tuple[Floats, Floats]:
    """The same where each cluster is a row, with leverage hᵢPᵢᵢ."""
    own = np.einsum("ki,ki->i", part.left, part.right)
    if effects.dummies.rows.codes.size:
        own += effects.inverse.quadratic_forms(effects.dummies)[part.members]
    if len(part.per_group) and not effects.has_groups:
        own += part.per_group
    rest = 1 - part.curvature * own
    is_full = np.abs(rest) < _FULL_LEVERAGE
    return resid / np.where(is_full, 1, rest), own * resid * is_full


def _scores(
    part: Clusters,
    adjust: Callable[[Clusters, Floats, _Effects, float], tuple[Floats, Floats]],
    resid: Floats,
    effects: _Effects,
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
        unexplained = adjust(part, push, effects, _EXACT_TOL)[1]
        shares = part.sums(h * unexplained)[:, :slopes] @ standardised.T
        unidentified = (np.abs(shares) > _UNIDENTIFIED).any(axis=0)
    return Scores(part.sums(part.resid)[:, :slopes], part.sums(adjusted)[:, :slopes], unidentified)
