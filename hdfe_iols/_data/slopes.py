"""Varying slopes as columns of D: centred, scaled and made orthogonal within each level.

Trends come as calendar years, which are nearly collinear with a level's own effect. D therefore
holds other columns with the same span, its `loadings`, whose mean square in each level is 1. A
slope that a level has too few distinct values for gets a column of zeros.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hdfe_iols._data.block import Block
from hdfe_iols._formula import Dimension
from hdfe_iols._runtime.arrays import Floats, Indices, Mask
from hdfe_iols._runtime.blocks import Blocks
from hdfe_iols._runtime.jit import kernel
from hdfe_iols._runtime.lanes import Length, length

# Cross-products cannot tell a residual under this share of a column's sum of squares from nothing.
UNRESOLVED = 1e-12
# Variation under this share of a variable's own size is rounding.
_ROUNDING = 1e-12
# A row whose leverage is within this of 1 is fitted exactly.
_EXACT = 1e-11


class Slopes(NamedTuple):
    """The k varying slopes on the levels of one identifier. A level's columns are [1, z₁ … z_k].

    Attributes
    ----------
    dimensions
        One for each slope. They are neighbours in the codes, and in the stacked effects.
    column, first, levels
        The first one's column in a block's `loadings`, its first code, and the number of levels.
    host
        The fixed effect whose dummies span each level's 1. Without one, 0 takes the place of 1.
    is_own
        Whether the levels are the groups of the primary dimension.
    basis
        (levels × k × 1 + k) The loadings, as combinations of 1 and the variables.
    is_identified
        (levels × k) Whether the level has the distinct values that the slope needs.
    reach
        At least the largest Σ|z| of a row.
    """

    dimensions: tuple[Dimension, ...]
    column: int
    first: int
    levels: int
    host: Dimension | None
    is_own: bool
    basis: Floats = np.empty(0)
    is_identified: Mask = np.empty(0, bool)
    reach: float = 0.0

    def part(self, stacked: np.ndarray) -> np.ndarray:
        """(k × levels × any) A view of these slopes among the stacked effects."""
        shape = len(self.dimensions), self.levels, *stacked.shape[1:]
        return stacked[self.first : self.first + shape[0] * self.levels].reshape(shape)

    def row_levels(self, block: Block) -> Indices:
        return block.codes[:, self.column - block.variables.shape[1]] - np.uint32(self.first)

    def columns(self, block: Block, is_raw: bool = False) -> Floats:
        """(rows × 1 + k) Each row's columns in its level: the loadings, or the raw variables."""
        columns = np.full((len(block), 1 + len(self.dimensions)), float(self.host is not None))
        source = block.variables if is_raw else block.loadings
        columns[:, 1:] = source[:, self.column : self.column + len(self.dimensions)]
        return columns


def level_products(block: Block, columns: Floats, weights: Floats, slopes: Slopes) -> Floats:
    """(levels × 1 + k × 1 + k) The weighted cross-products of `columns` in each level."""
    products = np.zeros((slopes.levels, columns.shape[1], columns.shape[1]))
    _add_products(slopes.row_levels(block), columns, length(columns.shape[1]), weights, products)
    return products


def combined(block: Block, columns: Floats, matrices: Floats, slopes: Slopes) -> Floats:
    """(rows × m) Each row's `columns` times its level's matrix (levels × m × 1 + k)."""
    result = np.zeros((len(block), matrices.shape[1]))
    shape = length(matrices.shape[1]), length(matrices.shape[2])
    _combine(slopes.row_levels(block), columns, np.ascontiguousarray(matrices), *shape, result)
    return result


def orthonormal(products: Floats, floors: Floats | float = 0.0) -> tuple[Floats, Mask]:
    """Gram and Schmidt's combinations of each level's columns, and which of those vanish.

    One vanishes if its sum of squares is under its entry of `floors` (levels × 1 + k) or is
    `UNRESOLVED`. It is then left unscaled, and takes no part in later ones.
    """
    least = floors + UNRESOLVED * products.diagonal(axis1=1, axis2=2)
    matrices, vanishes = np.zeros(products.shape), np.zeros(least.shape, bool)
    _orthonormalise(products, np.ascontiguousarray(least), matrices, vanishes)
    return matrices, vanishes


def standardised(
    blocks: Blocks[Block], slopes: Slopes, counts_copies: bool
) -> tuple[Blocks[Block], Slopes, Blocks[Mask]]:
    """The blocks with these loadings, their basis, and the rows that their level fits exactly.

    Each round resolves a dozen more digits of cancellation, as between year, year² and year³.
    """
    columns = blocks.map(slopes.columns, True)
    copies, size = blocks.map(_copies, counts_copies), 1 + len(slopes.dimensions)
    rows = blocks.sum(level_products, copies.map(_ones), copies, slopes)
    basis = np.eye(size)[None]
    for done in range(size):
        products = blocks.sum(level_products, columns, copies, slopes) / rows
        if not done:
            squares = products.diagonal(axis1=1, axis2=2)
        floors = (_ROUNDING * basis.diagonal(axis1=1, axis2=2)) ** 2 * squares
        step, vanishes = orthonormal(products, floors)
        basis, is_kept = step @ basis, ~vanishes[..., None] | (done < size - 1)
        columns = blocks.map(combined, columns, step * is_kept, slopes)

    # What vanishes is scaled to be clearly seen on new rows where it does not.
    sizes = np.sqrt(np.where(squares.any(axis=0), squares.mean(axis=0), 1))
    basis /= np.where(vanishes, basis.diagonal(axis1=1, axis2=2) * sizes, 1)[..., None]
    reach = (size - 1) * max(columns.gather(lambda own: np.abs(own).max()))
    slopes = slopes._replace(basis=basis[:, 1:], is_identified=~vanishes[:, 1:], reach=reach)
    exact = blocks.map(_fitted_exactly, columns, rows.ravel(), slopes)
    return blocks.map(_with_loadings, columns, slopes.column), slopes, exact


def _copies(block: Block, counts_copies: bool) -> Floats:
    return np.minimum(block.weights, 2) if counts_copies else np.ones(len(block))


def _ones(rows: Floats) -> Floats:
    return np.ones((len(rows), 1))


def _fitted_exactly(block: Block, columns: Floats, rows: Floats, slopes: Slopes) -> Mask:
    squares = np.einsum("ik,ik->i", columns, columns)
    return squares > (1 - _EXACT) * rows.take(slopes.row_levels(block))


def _with_loadings(block: Block, columns: Floats, earlier: int) -> Block:
    loadings = np.hstack([block.loadings, columns[:, 1:]]) if earlier else columns[:, 1:].copy()
    return replace(block, loadings=loadings)


@kernel("products")
def _add_products(
    levels: Indices, columns: Floats, width: Length, weights: Floats, products: Floats
) -> None:
    for i in range(len(levels)):
        for a in range(len(width)):
            for b in range(len(width)):
                products[levels[i], a, b] += weights[i] * columns[i, a] * columns[i, b]


@kernel("result")
def _combine(
    levels: Indices, columns: Floats, matrices: Floats, count: Length, width: Length, result: Floats
) -> None:
    for i in range(len(levels)):
        for a in range(len(count)):
            for b in range(len(width)):
                result[i, a] += matrices[levels[i], a, b] * columns[i, b]


@kernel("matrices", "vanishes")
def _orthonormalise(products: Floats, least: Floats, matrices: Floats, vanishes: Mask) -> None:
    for level in range(len(products)):
        for a in range(products.shape[1]):
            matrices[level, a, a], rest = 1.0, products[level, a, a]
            for b in range(a):
                if not vanishes[level, b]:
                    fit = 0.0
                    for c in range(b + 1):
                        fit += matrices[level, b, c] * products[level, a, c]
                    for c in range(b + 1):
                        matrices[level, a, c] -= fit * matrices[level, b, c]
                    rest -= fit * fit
            vanishes[level, a] = not rest > least[level, a]
            if not vanishes[level, a]:
                for c in range(a + 1):
                    matrices[level, a, c] /= np.sqrt(rest)
