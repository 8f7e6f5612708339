"""The scores of CRV2, CRV3, HC2 and HC3: s_g = ℓ_g'r_g and s̃_g = ℓ_g'r̃_g.

With P_g = A_g J⁺ B_g', the adjusted residual is r̃_g = (I − H_g P_g)⁺ r_g. Then s̃_g is one Newton
step toward the estimate without cluster g, with every estimated effect free to move.

That is exact where the connected sets of levels are small enough to invert J. Beyond, the
adjustment is made for each dimension's own block in turn, and then for the regressors.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from hdfe_iols._covariance.incidental import clusters
from hdfe_iols._covariance.incidental.adjust import (
    APPROXIMATE_TOL,
    EXACT_TOL,
    Effects,
    Scores,
    adjust_clusters,
    adjust_diagonally,
    adjust_for_effects,
    adjust_rows,
    count_work,
    scores_of,
)
from hdfe_iols._covariance.incidental.block_diagonal import (
    MOST_WORK,
    BlockDiagonal,
    find_layout,
    inverse_curvature,
)
from hdfe_iols._covariance.incidental.clusters import Arranged, Clusters
from hdfe_iols._covariance.incidental.dummies import Dummies, Rows, dummies_of
from hdfe_iols._covariance.nesting import is_nested
from hdfe_iols._covariance.scores import SandwichParts
from hdfe_iols._estimators import PrimaryFE
from hdfe_iols._formula import Dimension
from hdfe_iols._runtime.arrays import Floats, Ints
from hdfe_iols._runtime.blocks import Blocks, itself

# Multiplications for a product with P that are too few to look for a cheaper form of it.
_LITTLE_WORK = 2e7


class AdjustedScores(NamedTuple):
    """The scores of every cluster, for the slopes on the design's own columns."""

    parts: Blocks[Scores]
    is_exact: bool
    keys: Ints | None  # Of the clusters, part after part; None if they are groups or rows.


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

    effects: Effects | Blocks[Effects] | None = None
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
    arranged: Arranged, dimensions: list[int], levels: int, most_work: float = MOST_WORK
) -> Effects | Blocks[Effects] | None:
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
    return _for_parts(arranged, dummies.map(Effects, inverse))


def _effects_with_groups(arranged: Arranged, levels: int) -> Effects | None:
    """The same with the groups as one more dimension, and no centring.

    A cluster then reaches only the levels of its own rows, and not all those of their groups.
    """
    [rows] = arranged.rows.gather(itself)
    groups = len(rows.starts) - 1
    own = np.repeat(np.arange(levels, levels + groups, dtype=np.uint32), np.diff(rows.starts))
    codes = np.column_stack([rows.codes, own])
    widened = arranged._replace(rows=arranged.rows.map(_with_codes, codes))
    effects = _effects(widened, list(range(codes.shape[1])), levels + groups)
    return effects._replace(has_groups=True) if isinstance(effects, Effects) else None


def _with_codes(rows: Rows, codes: np.ndarray) -> Rows:
    return rows._replace(codes=codes, centring=np.empty(0))


def _for_parts(arranged: Arranged, values: Blocks[Any]) -> Any:
    """As an argument of a pass over the parts. Gathered parts all share the one value."""
    return values.gather(itself)[0] if arranged.is_gathered else values


def _adjust_for_dimension(
    fit: SandwichParts, arranged: Arranged, resid: Blocks[Floats], at: int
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
