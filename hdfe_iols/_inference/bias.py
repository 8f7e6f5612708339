"""The incidental-parameter bias of the slopes, to first order.

For each estimated dimension, with J = D'HD its own block of the Jacobian and g a unit:

    δ_g = J⁺ D_g' r_g                      how far the unit moves that dimension's effects
    uᵢ = Dᵢ δ_g(i),  vᵢ = Σ_g (Dᵢ δ_g)²    the row's own pull, and the variance of its effect
    bias = −Σᵢ ℓᵢ hᵢ (uᵢ + s·vᵢ/2)         s = +1 for PPML and −1 for iOLS

For three-way PPML this is the correction of Weidner and Zylkin (2021). Where units are rows, v is
constant within a level and drops out, because ℓ is orthogonal to the dummies.

A row's pull u on its own effects, and their variance v, with a diagonal in place of D'HD.

A unit g moves the effect of a level by δ = (Σr over its rows in the level) / (the level's weight).
Then uᵢ = Dᵢδ for the row's own unit, and vᵢ = Σ_g (Dᵢδ_g)². Where units are rows, that is exact
for each dimension. Where they are groups, it takes one pass and no solve.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hdfe_iols._data.block import Block
from hdfe_iols._effects.inverse import (
    NULL_EIGENVALUE,
    BlockDiagonal,
    Dummies,
    Layout,
    Rows,
    dummies_of,
    find_layout,
    inverse_curvature,
    outer_products,
)
from hdfe_iols._effects.passes import RowWeights
from hdfe_iols._errors import InputError
from hdfe_iols._estimate.algorithms import LONG_GROUP
from hdfe_iols._estimate.family import Family, PrimaryFE
from hdfe_iols._estimate.problem import Correction
from hdfe_iols._inference.scores import Scores, partialled
from hdfe_iols._runtime.arrays import Floats, Indices
from hdfe_iols._runtime.blocks import Blocks, Largest
from hdfe_iols._runtime.jit import kernel


class Diagonal(NamedTuple):
    """What stands in for D'HD."""

    inverse: Floats  # By level: 1 / its weight, or 0 if centring leaves nothing of it.
    variance: Floats  # By level: Σ_g δ_g², the variance of its effect.


def units_are_groups(fit: Scores) -> bool:
    """Whether the independent units are the groups of the blocks' dimension, and not rows.

    They are if it is differenced or, for PPML and OLS, if `method="auto"` would difference it.
    """
    sample = fit.sample
    if fit.is_differenced or fit.family.can_difference or sample.primary_fe is None:
        return fit.is_differenced
    return sample.nobs < LONG_GROUP * sample.levels[sample.primary_fe]


def rows_of(fit: Scores, always_centred: bool = False) -> Blocks[Rows]:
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


# Weidner and Zylkin's factor B/(B − 1) counts blocks as draws, which a handful of them are not.
_BLOCKS_FOR_FACTOR = 10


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


def has_bias(fit: Scores) -> bool:
    """OLS has no bias of this order, nor has PPML whose units are rows."""
    if not fit.family.is_exponential or not fit.reporting.size:
        return False
    if units_are_groups(fit):
        return len(fit.estimated_fe) > 0
    return fit.family.can_difference and fit.primary is PrimaryFE.ESTIMATED


def row_units(fit: Scores) -> RowUnits:
    """For a fit that estimates every dimension."""
    first, *others = fit.sample.levels.values()
    factors = np.repeat([_factor(levels) for levels in others], others)
    per_level = factors / fit.weighted.level_weight
    return RowUnits(per_level, _factor(first), fit.sample.inputs.counts_copies)


def analytic_bias(fit: Scores) -> Correction:
    """The sum of the bias over the estimated dimensions."""
    if not has_bias(fit):
        return Correction(np.zeros(len(fit.reporting)), False)
    rows = rows_of(fit, always_centred=True)
    if not units_are_groups(fit):
        return Correction(
            _bias(fit, fit.weighted.blocks.map(_row_shifts, rows, row_units(fit))), False
        )

    levels = len(fit.weighted.level_weight)
    sign = fit.weighted.blocks.map(_curvature_growth, fit.family, rows)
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
    return Correction(total, is_approximate)


def _curvature_growth(block: Block, family: Family, rows: Rows) -> Floats | float:
    return family.curvature_growth(block, rows.curvature, rows.resid)


def _factor(blocks: int) -> float:
    return blocks / (blocks - 1) if blocks >= _BLOCKS_FOR_FACTOR else 1.0


def _bias(fit: Scores, shifts: Blocks[Floats]) -> Floats:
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
    dummies: Dummies, inverse: BlockDiagonal, variance: BlockDiagonal, sign: Floats | float
) -> Floats:
    moves = inverse.times(dummies, dummies.by_cell(dummies.rows.resid))
    return dummies.times(moves) + sign / 2 * variance.quadratic_forms(dummies)


def _rows_behind(dummies: Dummies) -> Rows:
    return dummies.rows


def _diagonal_shifts(rows: Rows, diagonal: Diagonal, sign: Floats | float) -> Floats:
    u, v = group_pulls(rows, diagonal)
    return u + sign / 2 * v


# Group means of a random vector over the levels agree to this, if the panel is balanced.
_ROUNDING = 1e-9


def estimated_bias(scores: Scores) -> Floats:
    """(k) The bias of the uncorrected slopes: what `debiased` subtracts."""
    solution = scores.solution
    correction = solution.correction if solution.is_debiased else None
    return (correction or _bias_or_refusal(scores)).values.copy()


def debiased(scores: Scores) -> Scores:
    """The same scores, with the bias removed from the slopes of their solution."""
    solution = scores.solution
    if solution.is_debiased:
        return scores
    if solution.correction is not None:
        raise InputError(
            "The jackknife has already corrected the bias that debias=True removes. Use one of "
            "them."
        )
    return replace(scores, solution=replace(solution, correction=_bias_or_refusal(scores)))


def has_correction(scores: Scores) -> bool:
    """Whether the method is "hdfe" or "within", or has the same equations on this sample."""
    problem = scores.solution.problem
    sample, short = problem.sample, problem.scheme.short
    if problem.scheme.name in ("hdfe", "within") or len(sample.levels) == 1:
        return True
    if len(short) > 1:
        return False
    # Differencing leaves the dummies' span as it is only if all groups weigh the levels alike.
    effects = np.random.default_rng(0).random(sum(sample.levels[d] for d in sample.other_fe))
    extremes = sample.blocks.sum(_extreme_means, effects).value
    return bool(extremes.sum() < _ROUNDING)


def _bias_or_refusal(scores: Scores) -> Correction:
    if not has_correction(scores):
        method = scores.solution.problem.scheme.name
        raise InputError(
            f"method={method!r} has no bias correction on this sample. Its bias comes "
            "from demeaning the regressors by dimensions that it does not difference exactly, and "
            "the correction does not see that. Use method='within'."
        )
    return analytic_bias(scores)


def _extreme_means(block: Block, effects: Floats) -> Largest:
    """The largest group mean of the effects, and the negative of the smallest."""
    by_row = effects[block.codes].sum(axis=1)
    means = block.by_group(block.weights * by_row) / block.by_group(block.weights)
    return Largest(np.array([means.max(), -means.min()]))
