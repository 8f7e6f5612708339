"""A row's pull u on its own effects, and their variance v, with a diagonal in place of D'HD.

A unit g moves the effect of a level by δ = (Σr over its rows in the level) / (the level's weight).
Then uᵢ = Dᵢδ for the row's own unit, and vᵢ = Σ_g (Dᵢδ_g)². Where units are rows, that is exact
for each dimension. Where they are groups, it takes one pass and no solve.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hdfe_iols._covariance.incidental.block_diagonal import NULL_EIGENVALUE
from hdfe_iols._covariance.incidental.dummies import Rows
from hdfe_iols._covariance.scores import SandwichParts
from hdfe_iols._demeaner import RowWeights
from hdfe_iols._estimators import GAMMA, PrimaryFE
from hdfe_iols._estimators.algorithms import LONG_GROUP
from hdfe_iols._runtime.arrays import Floats, Indices
from hdfe_iols._runtime.blocks import Blocks
from hdfe_iols._runtime.jit import kernel
from hdfe_iols._sample.block import Block


class Diagonal(NamedTuple):
    """What stands in for D'HD."""

    inverse: Floats  # By level: 1 / its weight, or 0 if centring leaves nothing of it.
    variance: Floats  # By level: Σ_g δ_g², the variance of its effect.


def units_are_groups(fit: SandwichParts) -> bool:
    """Whether the independent units are the groups of the blocks' dimension, and not rows.

    They are if it is differenced or, for PPML and OLS, if `method="auto"` would difference it.
    """
    sample = fit.sample
    if fit.is_differenced or fit.family == GAMMA or sample.primary_fe is None:
        return fit.is_differenced
    return sample.nobs < LONG_GROUP * sample.levels[sample.primary_fe]


def rows_of(fit: SandwichParts, always_centred: bool = False) -> Blocks[Rows]:
    """The fit's rows. "fd-hdfe" does not centre its dummies, unless `always_centred`."""
    by_weights = always_centred and fit.primary is PrimaryFE.IGNORED
    return fit.weighted.blocks.map(_rows, fit.weighted.weights, fit.weighted_resid, by_weights)


def group_diagonal(rows: Blocks[Rows], level_weight: Floats, is_sparse: bool) -> Diagonal:
    """For units that are groups. A group that lies within one level adds nothing to its weight.

    Where levels are sparsely linked, as firms are by movers, the diagonal of D'HD is the right
    weight. Among periods, which every group links, Σh is. Unless `is_sparse` says which it is, a
    row that is alone in its cell is taken for a period.
    """
    weight, squares = rows.sum(_block_moments, len(level_weight), is_sparse).T
    is_estimated = weight > NULL_EIGENVALUE * level_weight
    inverse = np.divide(1, weight, out=np.zeros(len(weight)), where=is_estimated)
    return Diagonal(inverse, squares * inverse**2)


def group_pulls(rows: Rows, diagonal: Diagonal) -> tuple[Floats, Floats]:
    """u and v by row, summed over the dimensions, for units that are groups."""
    u, v = np.zeros((2, len(rows.resid)))
    cells = np.zeros((len(diagonal.inverse), 2))
    _group_pulls(rows.starts, rows.codes, rows.resid, rows.centring, *diagonal, cells, u, v)
    return u, v


def sum_over_dimensions(codes: Indices, by_level: Floats) -> Floats:
    """For each row, the sum of a vector over its levels."""
    total = np.zeros(len(codes))
    for column in codes.T:
        total += by_level.take(column)
    return total


def _rows(block: Block, weights: RowWeights, weighted_resid: Floats, by_weights: bool) -> Rows:
    centring = block.weights if by_weights else weights.mean_weights
    return Rows(block.starts, block.codes, weights.sum_weights, weighted_resid, centring)


def _block_moments(rows: Rows, levels: int, is_sparse: bool) -> Floats:
    moments = np.zeros((levels, 2))
    _add_moments(*rows, is_sparse, np.zeros((levels, 4)), moments)
    return moments


@kernel("cells", "moments")
def _add_moments(
    starts: Indices,
    codes: Indices,
    h: Floats,
    r: Floats,
    centring: Floats,
    is_sparse: bool,
    cells: Floats,
    moments: Floats,
) -> None:
    """Add each level's weight and Σ_g (Σr)². `cells` is workspace: Σh, Σr, Σ centring, rows."""
    for g in range(len(starts) - 1):
        group_h, total = 0.0, 0.0
        for i in range(starts[g], starts[g + 1]):
            group_h += h[i]
            total += centring[i]
        for j in range(codes.shape[1]):
            for i in range(starts[g], starts[g + 1]):
                level = codes[i, j]
                cells[level, 0] += h[i]
                cells[level, 1] += r[i]
                cells[level, 2] += centring[i]
                cells[level, 3] += 1.0
            for i in range(starts[g], starts[g + 1]):
                level = codes[i, j]
                weight = cells[level, 0]
                if is_sparse or cells[level, 3] > 1:
                    share = cells[level, 2] / total
                    weight = weight * (1 - share) * (1 - share) + (group_h - weight) * share * share
                moments[level, 0] += weight
                moments[level, 1] += cells[level, 1] * cells[level, 1]
                cells[level, 0] = cells[level, 1] = cells[level, 2] = cells[level, 3] = 0.0


@kernel("cells", "u", "v")
def _group_pulls(
    starts: Indices,
    codes: Indices,
    r: Floats,
    centring: Floats,
    inverse: Floats,
    variance: Floats,
    cells: Floats,
    u: Floats,
    v: Floats,
) -> None:
    """`cells` is workspace: Σr, and the share b. With V the variances, v = V − 2bV + Σb²V."""
    for g in range(len(starts) - 1):
        total, mean_u, mean_v = 0.0, 0.0, 0.0
        for i in range(starts[g], starts[g + 1]):
            total += centring[i]
        per_weight = 1 / total
        for j in range(codes.shape[1]):
            for i in range(starts[g], starts[g + 1]):
                cells[codes[i, j], 0] += r[i]
                cells[codes[i, j], 1] += centring[i] * per_weight
            for i in range(starts[g], starts[g + 1]):
                level = codes[i, j]
                move, share = cells[level, 0] * inverse[level], cells[level, 1]
                u[i] += move
                v[i] += variance[level] * (1 - 2 * share)
                mean_u += centring[i] * move
                mean_v += centring[i] * share * variance[level]
            for i in range(starts[g], starts[g + 1]):
                cells[codes[i, j], 0] = cells[codes[i, j], 1] = 0.0
        for i in range(starts[g], starts[g + 1]):
            u[i] -= mean_u * per_weight
            v[i] += mean_v * per_weight
