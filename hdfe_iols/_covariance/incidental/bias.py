"""The incidental-parameter bias of the slopes, to first order.

For each estimated dimension, with J = D'HD its own block of the Jacobian and g a unit:

    δ_g = J⁺ D_g' r_g                      how far the unit moves that dimension's effects
    uᵢ = Dᵢ δ_g(i),  vᵢ = Σ_g (Dᵢ δ_g)²    the row's own pull, and the variance of its effect
    bias = −Σᵢ ℓᵢ hᵢ (uᵢ + s·vᵢ/2)         s = +1 for PPML and −1 for iOLS

For three-way PPML this is the correction of Weidner and Zylkin (2021). Where units are rows, v is
constant within a level and drops out, because ℓ is orthogonal to the dummies.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hdfe_iols._covariance.incidental.block_diagonal import (
    BlockDiagonal,
    Layout,
    find_layout,
    inverse_curvature,
    outer_products,
)
from hdfe_iols._covariance.incidental.dummies import Dummies, Rows, dummies_of
from hdfe_iols._covariance.incidental.pulls import (
    Diagonal,
    group_diagonal,
    group_pulls,
    rows_of,
    sum_over_dimensions,
    units_are_groups,
)
from hdfe_iols._covariance.scores import SandwichParts, partialled
from hdfe_iols._demeaner import RowWeights
from hdfe_iols._estimators import GAMMA, PrimaryFE
from hdfe_iols._runtime.arrays import Floats
from hdfe_iols._runtime.blocks import Blocks
from hdfe_iols._sample.block import Block

# Weidner and Zylkin's factor B/(B − 1) counts blocks as draws, which a handful of them are not.
_BLOCKS_FOR_FACTOR = 10


class Bias(NamedTuple):
    """The estimated bias."""

    values: Floats  # By coefficient.
    is_approximate: bool  # Some block was too large to invert, and its diagonal stood in for it.


class RowUnits(NamedTuple):
    """How far a row's residual moves its own effects, when units are rows."""

    per_level: Floats  # By level: the factor for the number of levels, over the level's Σh.
    per_group: float  # That factor for the blocks' own dimension.
    counts_copies: bool  # Each copy of a row is a unit.

    def pulls(self, block: Block, rows: Rows) -> Floats:
        """u by row, summed over the dimensions."""
        per_resid = sum_over_dimensions(rows.codes, self.per_level)
        per_resid += block.by_row(self.per_group / block.by_group(rows.curvature))
        per_resid *= rows.resid
        return per_resid / block.weights if self.counts_copies else per_resid


def has_bias(fit: SandwichParts) -> bool:
    """OLS has no bias of this order, nor has PPML whose units are rows."""
    if not fit.family.is_exponential or not fit.reporting.size:
        return False
    if units_are_groups(fit):
        return len(fit.estimated_fe) > 0
    return fit.family == GAMMA and fit.primary is PrimaryFE.ESTIMATED


def row_units(fit: SandwichParts) -> RowUnits:
    """For a fit that estimates every dimension."""
    first, *others = fit.sample.levels.values()
    factors = np.repeat([_factor(levels) for levels in others], others)
    per_level = factors / fit.weighted.level_weight
    return RowUnits(per_level, _factor(first), fit.sample.inputs.counts_copies)


def analytic_bias(fit: SandwichParts) -> Bias:
    """The sum of the bias over the estimated dimensions."""
    if not has_bias(fit):
        return Bias(np.zeros(len(fit.reporting)), False)
    rows = rows_of(fit, always_centred=True)
    if not units_are_groups(fit):
        return Bias(_bias(fit, fit.weighted.blocks.map(_row_shifts, rows, row_units(fit))), False)

    levels, sign = len(fit.weighted.level_weight), fit.family.sign
    total, is_approximate = np.zeros(len(fit.reporting)), False
    for at in range(len(fit.estimated_fe)):
        dummies = rows.map(dummies_of, [at], levels)
        layout = find_layout(dummies, levels)
        if layout.is_affordable:
            inverse = inverse_curvature(dummies, layout)
            variance = inverse.around(dummies.sum(_residual_products, layout))
            shifts = dummies.map(_exact_shifts, inverse, variance, sign)
        else:
            one_dimension = dummies.map(_rows_behind)
            diagonal = group_diagonal(one_dimension, fit.weighted.level_weight, is_sparse=True)
            shifts, is_approximate = one_dimension.map(_diagonal_shifts, diagonal, sign), True
        total += _factor(len(layout.sizes)) * _bias(fit, shifts)
    return Bias(total, is_approximate)


def _factor(blocks: int) -> float:
    return blocks / (blocks - 1) if blocks >= _BLOCKS_FOR_FACTOR else 1.0


def _bias(fit: SandwichParts, shifts: Blocks[Floats]) -> Floats:
    """−Σ ℓᵢhᵢ·shiftᵢ, where a shift is u + s·v/2."""
    weighted = fit.weighted
    return -weighted.blocks.sum(_column_sums, weighted.weights, fit.fe_coef, shifts) @ fit.bread


def _column_sums(block: Block, weights: RowWeights, fe_coef: Floats, shifts: Floats) -> Floats:
    return (weights.sum_weights * shifts) @ partialled(block, weights, fe_coef)


def _row_shifts(block: Block, rows: Rows, units: RowUnits) -> Floats:
    return units.pulls(block, rows)


def _residual_products(dummies: Dummies, layout: Layout) -> Floats:
    """Σ_g (D_g'r_g)(D_g'r_g)'. Centring changes nothing, because r sums to zero in a group."""
    sums = dummies.by_cell(dummies.rows.resid)
    return outer_products(dummies, layout, sums, sums)


def _exact_shifts(
    dummies: Dummies, inverse: BlockDiagonal, variance: BlockDiagonal, sign: float
) -> Floats:
    moves = inverse.times(dummies, dummies.by_cell(dummies.rows.resid))
    return dummies.times(moves) + sign / 2 * variance.quadratic_forms(dummies)


def _rows_behind(dummies: Dummies) -> Rows:
    return dummies.rows


def _diagonal_shifts(rows: Rows, diagonal: Diagonal, sign: float) -> Floats:
    u, v = group_pulls(rows, diagonal)
    return u + sign / 2 * v
