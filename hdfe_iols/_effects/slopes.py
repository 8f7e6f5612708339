"""What varying slopes add to the solver and to the check for separation.

Both work level by level, on the small block that a level's own effect and its slopes have in S.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from operator import itemgetter

import numpy as np
from scipy import sparse

from hdfe_iols._data.block import Block
from hdfe_iols._data.slopes import UNRESOLVED, Slopes, combined, level_products, orthonormal
from hdfe_iols._effects.graph import Crossings
from hdfe_iols._effects.passes import FACTOR_RIDGE, RIDGE, RowWeights, WeightedDesign
from hdfe_iols._runtime.arrays import Floats, Indices, Ints, Mask
from hdfe_iols._runtime.blocks import Blocks
from hdfe_iols._runtime.jit import kernel
from hdfe_iols._runtime.lanes import aligned_zeros

# Each set of slopes, with the stacked effects of its own levels if there are such.
Terms = Sequence[tuple[Slopes, slice | None]]
# Loadings are of size 1, and a combination of them is zero on a row up to this.
_ZERO = 1e-9


def whitened(weighted: WeightedDesign, slopes: Slopes) -> Blocks[Floats]:
    """(rows × k) The slopes' columns, centred and orthonormal under h in each level."""
    blocks = weighted.blocks
    if slopes.is_own:
        found = blocks.map(_own_trends, weighted.weights, weighted.level_weight, slopes)
        return found.map(lambda own: np.ascontiguousarray(own[0].T))
    return blocks.map(combined, blocks.map(slopes.columns), _whitening(weighted, slopes), slopes)


def _whitening(weighted: WeightedDesign, slopes: Slopes) -> Floats:
    """(levels × k × 1 + k) The combinations of each level's columns that give `whitened`."""
    products = weighted.blocks.sum(_block_products, weighted.weights, slopes)
    for at, weight in enumerate(slopes.part(weighted.level_weight), 1):
        products[:, at, at] += FACTOR_RIDGE * weight
    return orthonormal(products)[0][:, 1:]


def _block_products(block: Block, weights: RowWeights, slopes: Slopes) -> Floats:
    return level_products(block, slopes.columns(block), weights.sum_weights, slopes)


def with_level_blocks(
    weighted: WeightedDesign,
    terms: Terms,
    others: Callable[[Floats], Floats] | None,
) -> Callable[[Floats], Floats]:
    """A preconditioner that inverts each level's block of slopes, and leaves the rest to `others`.

    A level's weight can lie on a few values of the variable, so it is no measure of a slope's
    curvature.
    """
    inverses = [(w := _whitening(weighted, slopes)).mT @ w for slopes, _ in terms]

    def precondition(residual: Floats) -> Floats:
        result = residual / weighted.level_weight[:, None] if others is None else others(residual)
        for (slopes, own), inverse in zip(terms, inverses, strict=True):
            given, solved = slopes.part(residual), slopes.part(result)
            np.einsum("lab,blw->alw", inverse[:, 1:, 1:], given, out=solved)
            if own is not None:
                solved += inverse[:, 1:, 0].T[..., None] * residual[own]
                result[own] += np.einsum("lb,blw->lw", inverse[:, 0], [residual[own], *given])
        return result

    return precondition


def without_own_slopes(
    weighted: WeightedDesign, blocks: Blocks[Block], slopes: Slopes
) -> tuple[WeightedDesign, Callable[[Floats], Floats]]:
    """The design once the groups' own slopes are eliminated, and a solve with their block of S.

    That block is diagonal by group, so the slopes can be removed inside each pass, as the groups'
    means are. They come last in the stacked effects, and `blocks` lacks their codes.
    """
    found = weighted.blocks.map(_own_trends, weighted.weights, weighted.level_weight, slopes)
    levels, inverses = map(np.concatenate, zip(*found.gather(itemgetter(1, 2)), strict=True))
    inverse = np.empty_like(inverses)
    inverse[levels] = inverses

    def solve(rhs: Floats) -> Floats:
        solved = aligned_zeros(*rhs.shape)
        np.einsum("lab,blw->alw", inverse, slopes.part(rhs), out=slopes.part(solved))
        return solved

    level_weight, trends = weighted.level_weight[: slopes.first], found.map(itemgetter(0))
    return replace(weighted, blocks=blocks, level_weight=level_weight, trends=trends), solve


def _own_trends(
    block: Block, weights: RowWeights, level_weight: Floats, slopes: Slopes
) -> tuple[Floats, Indices, Floats]:
    """The loadings, centred and orthonormal under h; by group, its level and block's inverse."""
    trends = block.loadings.T[slopes.column :][: len(slopes.dimensions)].copy()
    levels = slopes.row_levels(block).take(block.starts[:-1])
    factors = np.zeros((len(levels), len(trends), len(trends)))
    _whiten(
        block.starts, *weights[:2], RIDGE * level_weight[slopes.first + levels], trends, factors
    )
    return trends, levels, np.einsum("gab,gac->gbc", factors, factors)


@kernel("z", "factors")
def _whiten(
    starts: Indices, h: Floats, w: Floats, ridge: Floats, z: Floats, factors: Floats
) -> None:
    """Gram and Schmidt's method on the rows of each group. `factors` gets its combinations."""
    for g in range(len(factors)):
        rows = range(np.uint64(starts[g]), np.uint64(starts[g + 1]))
        for a in range(len(z)):
            total, weight, factors[g, a, a] = 0.0, 1e-300, 1.0
            for i in rows:
                total += w[i] * z[a, i]
                weight += w[i]
            for i in rows:
                z[a, i] -= total / weight
            for b in range(a + 1):
                # The ridge counts as one more row for each slope.
                fit = 0.0
                for c in range(b + 1):
                    fit += ridge[g] * factors[g, a, c] * factors[g, b, c]
                for i in rows:
                    fit += h[i] * z[a, i] * z[b, i]
                keep, take = (1.0, fit) if b < a else (1 / np.sqrt(fit), 0.0)
                for c in range(a + 1):
                    factors[g, a, c] = keep * factors[g, a, c] - take * factors[g, b, c]
                for i in rows:
                    z[a, i] = keep * z[a, i] - take * z[b, i]


def with_free_slopes(found: Crossings, blocks: Blocks[Block], slopes: Slopes) -> Crossings:
    """The crossings, with the indexes of single levels that are zero only where y > 0.

    If all positive rows of a level have x = x₀, then x − x₀ is such an index.
    """
    products, counts = blocks.sum(_positive_products, slopes)
    matrices, vanishes = orthonormal(products, UNRESOLVED * counts)
    is_free = vanishes[:, 1:] & slopes.is_identified
    if not is_free.any():
        return found
    indexes = matrices[:, 1:] * is_free[..., None]
    numbers, rows, parts = zip(*blocks.gather(_free_rows, indexes, slopes), strict=True)

    # Both sets of indexes are spread over the rows of either.
    united, old, new, count = {}, [], [], 0
    for number, own in zip(numbers, rows, strict=True):
        known = found.rows.get(number, own[:0])
        united[number] = np.union1d(known, own)
        old.append(count + united[number].searchsorted(known))
        new.append(count + united[number].searchsorted(own))
        count += len(united[number])
    added, spread = sparse.vstack(parts, "csr"), sparse.eye_array(count, format="csc")
    added = spread[:, np.concatenate(new)] @ added[:, np.unique(added.indices)]
    incidence = sparse.hstack([spread[:, np.concatenate(old)] @ found.incidence, added], "csr")
    return Crossings(united, incidence, found.effects, found.free_slopes + added.shape[1])


def _positive_products(block: Block, slopes: Slopes) -> tuple[Floats, np.ndarray]:
    inside = (block.outcome > 0).astype(float)
    counts = np.bincount(slopes.row_levels(block), inside, slopes.levels)
    return level_products(block, slopes.columns(block), inside, slopes), counts[:, None]


def _free_rows(block: Block, indexes: Floats, slopes: Slopes) -> tuple[int, Ints, sparse.csr_array]:
    """The block's number, the rows on which an index is not zero, and the indexes there."""
    values = combined(block, slopes.columns(block), indexes, slopes)
    row, slope = np.nonzero((np.abs(values) > _ZERO) & (block.outcome == 0)[:, None])
    rows, at = np.unique(row, return_inverse=True)
    places = at, slopes.row_levels(block)[row] + slope * slopes.levels
    shape = len(rows), slopes.is_identified.size
    return block.number, rows, sparse.csr_array((values[row, slope], places), shape)


def one_sided(incidence: sparse.csr_array) -> Mask:
    """The rows of the indexes that have only one sign, each of which separates them alone."""
    rises, falls = (np.ravel(side.sum(axis=0)) > 0 for side in (incidence > 0, incidence < 0))
    return abs(incidence) @ (rises != falls) > 0
