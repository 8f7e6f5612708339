"""Figures for single coefficients, found only once the screening has raised a doubt about them.

`influence` is columns × coefficients, and takes the partialled columns T to those coefficients' ℓ.
"""

from __future__ import annotations

import numpy as np

from hdfe_iols._covariance.incidental import sums
from hdfe_iols._covariance.incidental.dummies import Rows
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
from hdfe_iols._formula import Dimension
from hdfe_iols._runtime.arrays import Floats
from hdfe_iols._sample.block import Block


def effective_rows(fit: SandwichParts, influence: Floats, diagonal: Diagonal | None) -> Floats:
    """Σhℓ² / Σhℓ²v, where v is the variance of a row's estimated effects.

    With n rows of unit variance in each level of one dimension, it is n.
    """
    weighted, rows = fit.weighted, rows_of(fit, always_centred=True)
    copies = fit.sample.inputs.counts_copies
    if units_are_groups(fit):
        diagonal = diagonal or group_diagonal(rows, weighted.level_weight, is_sparse=False)
        variances = rows.map(_group_variances, diagonal)
    else:
        squares = weighted.blocks.sum(_level_squares, rows, len(weighted.level_weight), copies)
        variances = weighted.blocks.map(
            _row_variances, rows, squares / weighted.level_weight**2, copies
        )
    total, with_variance = weighted.blocks.sum(
        _weighted_squares, weighted.weights, fit.fe_coef, influence, variances
    )
    return np.divide(total, with_variance, out=np.full(len(total), np.inf), where=with_variance > 0)


def chance_df(fit: SandwichParts, influence: Floats) -> dict[Dimension, Floats]:
    """For each dimension, the degrees of freedom ν of the variances clustered on it.

    If rows are independent, such a variance over the robust one is about χ²(ν)/ν. With q
    a level's Σs², the cross-products that clustering adds have variance 2(Σq² − Σs⁴).
    """
    total, fourth, by_group, by_level = fit.weighted.blocks.sum(
        _score_moments, *fit.arguments, influence, len(fit.weighted.level_weight)
    )
    assert fit.sample.primary_fe is not None
    squares = {fit.sample.primary_fe: by_group}
    for dimension, own in fit.by_dimension(by_level).items():
        squares[dimension] = (own**2).sum(axis=0)
    return {
        dimension: np.divide(total**2, own - fourth, out=np.ones(len(total)), where=own > fourth)
        for dimension, own in squares.items()
    }


def _group_variances(rows: Rows, diagonal: Diagonal) -> Floats:
    return group_pulls(rows, diagonal)[1]


def _squared_resid(block: Block, rows: Rows, counts_copies: bool) -> Floats:
    return rows.resid**2 / block.weights if counts_copies else rows.resid**2


def _level_squares(block: Block, rows: Rows, levels: int, counts_copies: bool) -> Floats:
    squares = _squared_resid(block, rows, counts_copies)
    total = np.zeros(levels)
    for codes in rows.codes.T:
        total += np.bincount(codes, squares, levels)
    return total


def _row_variances(block: Block, rows: Rows, by_level: Floats, counts_copies: bool) -> Floats:
    by_group = block.by_group(_squared_resid(block, rows, counts_copies))
    by_group /= block.by_group(rows.curvature) ** 2
    return sum_over_dimensions(rows.codes, by_level) + block.by_row(by_group)


def _weighted_squares(
    block: Block, weights: RowWeights, fe_coef: Floats, influence: Floats, variances: Floats
) -> tuple[Floats, Floats]:
    squares = (partialled(block, weights, fe_coef) @ influence) ** 2
    return weights.sum_weights @ squares, (weights.sum_weights * variances) @ squares


def _score_moments(
    block: Block,
    weights: RowWeights,
    weighted_resid: Floats,
    fe_coef: Floats,
    influence: Floats,
    levels: int,
) -> tuple[Floats, Floats, Floats, Floats]:
    """Σs² and Σs⁴; Σq² over the block's groups; and q for each level of the other dimensions."""
    squares = partialled(block, weights, fe_coef) @ influence
    squares *= weighted_resid[:, None]
    squares *= squares
    ones = np.ones(len(block))
    groups = block.by_row(np.arange(len(block.origins), dtype=np.uint32))[:, None]
    by_group = sums.by_level(groups, squares, ones, len(block.origins))
    by_level = sums.by_level(block.codes, squares, ones, levels)
    fourth = np.einsum("ik,ik->k", squares, squares)
    return by_group.sum(axis=0), fourth, (by_group**2).sum(axis=0), by_level
