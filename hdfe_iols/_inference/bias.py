"""The incidental-parameter bias of the slopes, to first order, and its correction.

The independent units are groups or rows. For each estimated dimension, with dummies D centred
within the units and J = D'HD its own block of the Jacobian:

    δ_g = J⁺ D_g' r_g                      how far unit g moves that dimension's effects
    uᵢ = Dᵢ δ_g(i),  vᵢ = Σ_g (Dᵢ δ_g)²    the row's own pull, and the variance of its effect
    bias = −Σᵢ ℓᵢ (hᵢuᵢ + h′ᵢvᵢ/2)         h′ = ∂h/∂η, which is h for PPML and −h for iOLS

The bias is the sum over the dimensions that add parameters. For three-way PPML this is the
correction of Weidner and Zylkin (2021). Where units are rows, v is constant within a level, and for
iOLS it drops out, because ℓ is orthogonal to the dummies.

A varying slope's v is quadratic in its variable and does not drop out, for PPML either. If the
slope lies within one group, that group's D'r is zero, and its rows must be taken as the units.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations
from operator import attrgetter, itemgetter
from typing import Any, NamedTuple

import numpy as np

from hdfe_iols._data.block import Block
from hdfe_iols._data.slopes import Slopes, combined, level_products
from hdfe_iols._effects.effects import Effects
from hdfe_iols._effects.inverse import (
    Dummies,
    LevelMatrix,
    Pattern,
    Rows,
    dummies_of,
    find_layout,
    inverse_curvature,
    outer_products,
)
from hdfe_iols._effects.passes import RowWeights
from hdfe_iols._effects.pulls import Diagonal, group_diagonal, group_pulls
from hdfe_iols._effects.slopes import whitened
from hdfe_iols._errors import InputError
from hdfe_iols._estimate.algorithms import LONG_GROUP
from hdfe_iols._estimate.family import Family, PrimaryFE
from hdfe_iols._estimate.problem import Correction, Solution
from hdfe_iols._formula import Dimension
from hdfe_iols._inference.scores import Scores, partialled
from hdfe_iols._runtime.arrays import Floats
from hdfe_iols._runtime.blocks import Blocks, Largest

# Weidner and Zylkin's factor B/(B − 1) counts J's blocks as draws, which a handful of them are not.
_BLOCKS_FOR_FACTOR = 10
# On a balanced panel, the group means of random effects agree to within this.
_ROUNDING = 1e-9
# A slope that drifts has no finite variance, but the rows that it moves have lost their weight.
_MOST_VARIANCE = 10.0
# The floor under 1 − leverage there, which keeps one row from deciding the bias.
_LEAST_REMAINDER = 0.1


def estimated_bias(fit: Scores) -> Floats:
    """(k) The bias of the uncorrected slopes: what `debiased` subtracts."""
    correction = fit.solution.correction if fit.solution.is_debiased else None
    return (correction or _correction(fit)).values.copy()


def debiased(fit: Scores) -> Scores:
    """The same scores, with the bias removed from the slopes of their solution."""
    if fit.solution.is_debiased:
        return fit
    if fit.solution.correction is not None:
        raise InputError(
            "The jackknife has already corrected the bias that debias=True removes. Use one of "
            "them."
        )
    return replace(fit, solution=replace(fit.solution, correction=_correction(fit)))


def has_correction(fit: Scores) -> bool:
    """Whether the method is "hdfe" or "within", or has the same equations on this sample."""
    if fit.solution.problem.scheme.name not in ("fd", "fd-hdfe") or len(fit.sample.levels) == 1:
        return True
    if len(fit.short) > 1:
        return False
    # Differencing leaves the dummies' span as it is only if all groups weigh the levels alike.
    effects = np.random.default_rng(0).random(Effects.of(fit.sample).size)
    return bool(fit.sample.blocks.sum(_extreme_means, effects).value.sum() < _ROUNDING)


def has_bias(fit: Scores) -> bool:
    """Whether the levels' own effects give a bias. OLS has none, nor PPML whose units are rows.

    Instrumented PPML has one that the formula misses; see `short_group_warnings`.
    """
    is_covered = fit.family.is_exponential and not fit.solution.problem.is_iv_poisson
    if not is_covered or not fit.reporting.size:
        return False
    if units_are_groups(fit):
        return any(not dimension.slope for dimension in fit.estimated_fe)
    return not fit.family.has_unbiased_groups and fit.primary is PrimaryFE.ESTIMATED


def has_slope_bias(fit: Scores) -> bool:
    """Whether varying slopes give a bias that the formula finds."""
    applies = fit.family.is_exponential and not fit.solution.problem.is_iv_poisson
    return applies and bool(fit.sample.slopes and fit.reporting.size)


def units_are_groups(fit: Scores) -> bool:
    """Whether the independent units are the groups of the primary dimension, and not rows.

    They are if it is differenced or, for PPML and OLS, if `method="auto"` would difference it.
    """
    sample = fit.sample
    if fit.is_differenced or not fit.family.has_unbiased_groups or sample.primary_fe is None:
        return fit.is_differenced
    return sample.nobs < LONG_GROUP * sample.levels[sample.primary_fe]


def rows_of(fit: Scores, always_centred: bool = False) -> Blocks[Rows]:
    """The fit's h and r by row. "fd-hdfe" does not centre its dummies, unless `always_centred`."""
    by_weights = always_centred and fit.primary is PrimaryFE.IGNORED
    return fit.weighted.blocks.map(_rows, fit.weighted.weights, fit.weighted_resid, by_weights)


def inverse_weights(fit: Scores, with_factor: bool = False) -> Floats:
    """By level, 1/Σh, or 0 for varying slopes and redundant dimensions. The factor is B/(B − 1)."""
    inverse = 1 / fit.weighted.level_weight
    for dimension, own in fit.by_dimension(inverse).items():
        own *= not dimension.slope and dimension not in fit.solution.once(_redundant)
        own *= _factor(len(own)) if with_factor else 1
    return inverse


class RowUnits(NamedTuple):
    """What the bias needs of the whole sample where units are rows, with the factor B/(B − 1)."""

    family: Family
    copies: bool  # Whether each copy of a row is a unit.
    group_factor: float  # That of the primary dimension.
    per_level: Floats  # 1/Σh.
    variances: Floats | None  # By level, Σr²/(Σh)²; None if v drops out.

    @classmethod
    def of(cls, fit: Scores, rows: Blocks[Rows]) -> RowUnits:
        blocks, copies, variances = fit.weighted.blocks, fit.sample.inputs.counts_copies, None
        per_level = inverse_weights(fit, with_factor=True)
        if not fit.family.can_difference:
            squares = blocks.map(_squared_resid, rows, copies)
            variances = blocks.sum(Effects.level_sums, squares, len(per_level))
            variances = variances * per_level * inverse_weights(fit)
        return cls(fit.family, copies, _factor(fit.sample.totals.groups), per_level, variances)


def row_shifts(block: Block, rows: Rows, units: RowUnits) -> Floats:
    """u + (h′/h)·v/2 where units are rows. u is r/Σh, summed over the row's levels and group."""
    shifts = Effects.level_values(block, units.per_level)
    shifts += block.by_row(units.group_factor / block.by_group(rows.curvature))
    shifts *= rows.resid / block.weights if units.copies else rows.resid
    if units.variances is not None:
        squares = _squared_resid(block, rows, units.copies) * units.group_factor
        variances = _row_variances(block, rows, squares, units.variances)
        shifts += _curvature_growth(block, units.family, rows) / 2 * variances
    return shifts


def bias_from_pulls(fit: Scores) -> Floats:
    """(k) The bias without the levels' terms in v, where units are rows.

    It is near zero unless the spread of y/μ varies with a regressor. The terms in v can hide that.
    """
    total = _varying_slopes_bias(fit)[0] if has_slope_bias(fit) else np.zeros(len(fit.reporting))
    if not has_bias(fit):
        return total
    rows = rows_of(fit)
    units = RowUnits.of(fit, rows)._replace(variances=None)
    return total + _bias(fit, fit.weighted.blocks.map(row_shifts, rows, units))


def slope_moments(fit: Scores, terms: Sequence[Slopes]) -> Blocks[Floats]:
    """(3 × rows) The leverage over h, the pull u and the variance v from these varying slopes.

    Rows are the units. With q a row's whitened columns, those are q'q, q'q·r and q'(Σ r²qq')q. A
    trend through few rows hides much of their noise, so u and r² are divided by (1 − leverage)².
    """
    blocks, copies = fit.weighted.blocks, fit.sample.inputs.counts_copies
    total = blocks.map(lambda block: np.zeros((3, len(block))))
    for slopes in terms:
        columns = whitened(fit.weighted, slopes)
        own = blocks.map(_own_moments, rows_of(fit), columns, copies)
        variances = blocks.sum(level_products, columns, own.map(itemgetter(2)), slopes)
        total = total.map(_added, own, columns, blocks.map(combined, columns, variances, slopes))
    return total


def slope_bias(fit: Scores, moments: Blocks[Floats]) -> Floats:
    """(k) The bias from the varying slopes that have these `slope_moments`."""
    growth = fit.weighted.blocks.map(_curvature_growth, fit.family, rows_of(fit))
    return _bias(fit, moments.map(lambda own, rate: own[1] + rate / 2 * own[2], growth))


def effective_rows(fit: Scores, bread: Floats) -> Floats:
    """Σhℓ² / Σhℓ²v for the coefficients with ℓ = T·bread: the rows that an effect rests on.

    With n rows of unit variance in each level of one dimension, it is n.
    """
    weighted, rows = fit.weighted, rows_of(fit, always_centred=True)
    per_level, copies = inverse_weights(fit), fit.sample.inputs.counts_copies
    if units_are_groups(fit):
        variances = rows.map(_group_variances, group_diagonal(rows, per_level, is_sparse=False))
    else:
        squares = weighted.blocks.map(_squared_resid, rows, copies)
        by_level = weighted.blocks.sum(Effects.level_sums, squares, len(per_level)) * per_level**2
        variances = weighted.blocks.map(_row_variances, rows, squares, by_level)
    if fit.sample.slopes:
        variances = variances.map(np.add, slope_moments(fit, fit.sample.slopes).map(itemgetter(2)))
    total, with_variance = weighted.blocks.sum(
        _weighted_squares, weighted.weights, fit.fe_coef, bread, variances
    )
    return np.divide(total, with_variance, out=np.full(len(total), np.inf), where=with_variance > 0)


def _correction(fit: Scores) -> Correction:
    """The bias, with J inverted wherever that is affordable and its diagonal elsewhere."""
    if fit.solution.problem.is_iv_poisson and fit.sample.levels:
        raise InputError(
            "PPML with instruments has no bias correction: the residuals do not show the bias that "
            "its fixed effects cause. Fit it without debias=True, or use feiols."
        )
    if not has_correction(fit):
        raise InputError(
            f"method={fit.solution.problem.scheme.name!r} has no bias correction on this sample. "
            "Its bias comes from demeaning the regressors by dimensions that it does not "
            "difference exactly, and the correction does not see that. Use method='within'."
        )
    total, is_approximate = np.zeros(len(fit.reporting)), False
    if has_slope_bias(fit):
        total, is_approximate = _varying_slopes_bias(fit)
    if not has_bias(fit):
        return Correction(total, is_approximate)
    blocks, rows = fit.weighted.blocks, rows_of(fit, always_centred=True)
    if not units_are_groups(fit):
        return Correction(total + _bias(fit, blocks.map(row_shifts, rows, RowUnits.of(fit, rows))))

    per_level, growth = inverse_weights(fit), blocks.map(_curvature_growth, fit.family, rows)
    for at, dimension in enumerate(fit.estimated_fe):
        if dimension.slope or dimension in fit.solution.once(_redundant):
            continue
        dummies = rows.map(dummies_of, [at], len(per_level))
        layout = find_layout(dummies, len(per_level))
        if layout.is_affordable:
            shifts = _inverted_shifts(dummies, layout, growth)
        else:
            own_rows = dummies.map(attrgetter("rows"))
            diagonal = group_diagonal(own_rows, per_level, is_sparse=True)
            shifts, is_approximate = own_rows.map(_diagonal_shifts, diagonal, growth), True
        total += _factor(len(layout.sizes)) * _bias(fit, shifts)
    return Correction(total, is_approximate)


def _varying_slopes_bias(fit: Scores) -> tuple[Floats, bool]:
    """Their bias, and whether rows had to stand in for groups as the units."""
    effects, rows, by_rows = Effects.of(fit.sample), rows_of(fit), []
    total, is_approximate = np.zeros(len(fit.reporting)), False
    for slopes in effects.slopes:
        groups = effects.primary if units_are_groups(fit) else None
        if groups is not None and not effects.is_nested(slopes.dimensions[0], groups):
            columns = [effects.place(dimension).column for dimension in slopes.dimensions]
            dummies = rows.map(dummies_of, columns, effects.size)
            if (layout := find_layout(dummies, effects.size)).is_affordable:
                growth = effects.blocks.map(_curvature_growth, fit.family, rows)
                total += _bias(fit, _inverted_shifts(dummies, layout, growth))
                continue
            is_approximate = True
        by_rows.append(slopes)
    return total + slope_bias(fit, slope_moments(fit, by_rows)), is_approximate


def _inverted_shifts(dummies: Blocks[Dummies], layout: Pattern, growth: Any) -> Blocks[Floats]:
    inverse = inverse_curvature(dummies, layout)
    variance = inverse.around(dummies.sum(_residual_products, layout))
    return dummies.map(_exact_shifts, inverse, variance, growth)


def _own_moments(block: Block, rows: Rows, columns: Floats, copies: bool) -> tuple[Floats, ...]:
    """q'q, u and r² for `slope_moments`."""
    squares, each = np.einsum("ik,ik->i", columns, columns), block.weights if copies else 1.0
    remainder = np.maximum(1 - rows.curvature / each * squares, _LEAST_REMAINDER)
    resid = rows.resid / (each * remainder**2)
    return squares, squares * resid, resid * rows.resid


def _added(total: Floats, own: tuple[Floats, ...], columns: Floats, product: Floats) -> Floats:
    v = np.minimum(np.einsum("ik,ik->i", columns, product), _MOST_VARIANCE)
    return total + np.array([*own[:2], v])


def _redundant(solution: Solution) -> list[Dimension]:
    """The dimensions that add no parameters, because an earlier one is nested in them.

    Dimensions come from the most levels to the fewest, so of two equal ones the first counts.
    """
    effects = Effects.of(solution.problem.sample)
    dimensions = [dimension for dimension in effects.levels if not dimension.slope]
    pairs = combinations(dimensions, 2)
    return list({coarse: None for fine, coarse in pairs if effects.is_nested(fine, coarse)})


def _factor(blocks: int) -> float:
    return blocks / (blocks - 1) if blocks >= _BLOCKS_FOR_FACTOR else 1.0


def _bias(fit: Scores, shifts: Blocks[Floats]) -> Floats:
    """−Σ ℓᵢhᵢ·shiftᵢ, where a row's shift is u + (h′/h)·v/2."""
    weighted = fit.weighted
    return -weighted.blocks.sum(_column_sums, weighted.weights, fit.fe_coef, shifts) @ fit.bread


def _rows(block: Block, weights: RowWeights, weighted_resid: Floats, by_weights: bool) -> Rows:
    rows = Rows.of(block, weights, weighted_resid)
    return rows._replace(centring=block.weights) if by_weights else rows


def _extreme_means(block: Block, effects: Floats) -> Largest:
    """The largest group mean of the effects, and the negative of the smallest."""
    totals = block.by_group(block.weights * Effects.gather(block, effects))
    means = totals / block.by_group(block.weights)
    return Largest(np.array([means.max(), -means.min()]))


def _curvature_growth(block: Block, family: Family, rows: Rows) -> Floats | float:
    return family.curvature_growth(block, rows.curvature, rows.resid)


def _column_sums(block: Block, weights: RowWeights, fe_coef: Floats, shifts: Floats) -> Floats:
    return (weights.sum_weights * shifts) @ partialled(block, weights, fe_coef)


def _residual_products(dummies: Dummies, layout: Pattern) -> Floats:
    """Σ_g (D_g'r_g)(D_g'r_g)'. Centring changes nothing, because r sums to zero in a group."""
    sums = dummies.by_cell(dummies.rows.resid)
    return outer_products(dummies, layout, sums, sums)


def _exact_shifts(
    dummies: Dummies, inverse: LevelMatrix, variance: LevelMatrix, growth: Floats | float
) -> Floats:
    moves = inverse.times(dummies, dummies.by_cell(dummies.rows.resid))
    return dummies.times(moves) + growth / 2 * variance.quadratic_forms(dummies)


def _diagonal_shifts(rows: Rows, diagonal: Diagonal, growth: Floats | float) -> Floats:
    u, v, _ = group_pulls(rows, diagonal)
    return u + growth / 2 * v


def _group_variances(rows: Rows, diagonal: Diagonal) -> Floats:
    return group_pulls(rows, diagonal)[1]


def _squared_resid(block: Block, rows: Rows, copies: bool) -> Floats:
    return rows.resid**2 / block.weights if copies else rows.resid**2


def _row_variances(block: Block, rows: Rows, squares: Floats, by_level: Floats) -> Floats:
    """v by row where units are rows: Σr²/(Σh)², summed over the row's levels and its group."""
    by_group = block.by_group(squares) / block.by_group(rows.curvature) ** 2
    return Effects.level_values(block, by_level) + block.by_row(by_group)


def _weighted_squares(
    block: Block, weights: RowWeights, fe_coef: Floats, bread: Floats, variances: Floats
) -> tuple[Floats, Floats]:
    squares = (partialled(block, weights, fe_coef) @ bread) ** 2
    return weights.sum_weights @ squares, (weights.sum_weights * variances) @ squares
