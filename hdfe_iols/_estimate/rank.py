"""Which columns are independent, judged from their cross-products in a fixed order.

Cross-products can be too coarse to tell. Over twenty calendar years, year and year² explain all but
1e-12 of year³, a share that only the rows can distinguish from nothing. `rescued` replaces such a
column by its residual on the columns before it, which spans the same space and is well
conditioned. The sample's `basis` takes coefficients on the new columns back to the design's.

That residual counts only if it exceeds the rounding with which the column can have been stored,
which is known for terms that the formula computes from the same variables, and for whole numbers.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse

from hdfe_iols._data.block import Block
from hdfe_iols._data.sample import Sample
from hdfe_iols._effects.effects import Projection
from hdfe_iols._effects.passes import RowWeights, design_residuals
from hdfe_iols._effects.sparse import dense_product, submatrix, symmetric
from hdfe_iols._runtime.arrays import Floats
from hdfe_iols._runtime.blocks import Largest, in_parallel

# A column is collinear if the others leave under this share of its sum of squares, since standard
# errors would then keep fewer than six digits.
_COLLINEAR = 1e-10
# Variation this small beside a column's own size is rounding.
_ROUNDING = 1e-13
# Pivots this far above their floors need no second look, column by column.
_CLEARLY_ABOVE = 1e4
# Added to the unit diagonal of a singular matrix: the least that makes it invertible.
_NUDGE = 1e-14
# From this many columns on, it pays to look for zeros or symmetry in a matrix before using it.
_LARGE = 256
# A matrix with under this share of nonzero entries is multiplied faster as a sparse one.
_MOSTLY_ZERO = 0.01
# `independent` takes so many columns at a time, so that most of its work is products of matrices.
_PANEL = 128


class Rank(NamedTuple):
    """The columns `kept`, and for each other one the combination of columns that vanishes."""

    kept: list[int]
    relations: dict[int, Floats]


def negligible(projection: Projection, magnitudes: Floats) -> Floats:
    """(width) The residual sum of squares under which each column counts as collinear.

    `projection` must have started from Γ = 0, and `magnitudes` are the columns' largest values.
    """
    squares = projection.before.gram.diagonal()[: len(magnitudes)]
    floors = _COLLINEAR * squares + projection.weighted.total_weight * (_ROUNDING * magnitudes) ** 2
    # Sparse columns are centred after they are summed, so their squares keep fewer digits.
    if products := projection.weighted.products.get(projection.fe_coef.shape[1]):
        floors += _ROUNDING * products.uncentred_squares[: len(magnitudes)]
    return floors


def independent(gram: Floats, floors: Floats, columns: Sequence[int]) -> Rank:
    """Keep each column whose residual on those kept before it exceeds its floor."""
    columns = list(columns)
    if not columns:
        return Rank([], {})
    clear = _CLEARLY_ABOVE * floors[columns]
    if (gram.diagonal()[columns] > clear).all():
        own = submatrix(gram, columns, columns)
        factor, failed = linalg.lapack.dpotrf(own.T, lower=True, overwrite_a=True, clean=False)
        if not failed and (factor.diagonal() ** 2 > clear).all():
            return Rank(columns, {})

    kept: list[int] = []
    relations = {}
    lengths = np.sqrt(np.abs(gram.diagonal()))
    inverse = np.zeros((len(columns), len(columns)))  # Of the Cholesky factor of the kept columns.
    for first in range(0, len(columns), _PANEL):
        # The panel's columns are regressed on those kept before it, and then on each other.
        panel, start = columns[first : first + _PANEL], len(kept)
        cross, left = gram[panel].take(kept, axis=1), gram[np.ix_(panel, panel)]
        slabs = [inverse[a:b, :b] for a, b in pairwise([*range(0, start, _PANEL), start])]
        by_earlier = np.zeros(cross.shape)
        for squares, fits in in_parallel(functools.partial(_regressed, cross), slabs):
            left -= squares
            by_earlier[:, : fits.shape[1]] += fits
        inside: list[int] = []
        sizes = lengths[kept]
        for at, column in enumerate(panel):
            if not lengths[column]:
                relations[column] = (np.arange(len(gram)) == column).astype(float)
                continue
            whiten = inverse[start : len(kept), : len(kept)]
            row = whiten[:, start:] @ left[inside, at]
            explained_by = row @ whiten
            explained_by[:start] += by_earlier[at]
            rest = left[at, at] - row @ row
            if rest > floors[column] + _ROUNDING * (np.abs(explained_by) @ sizes) ** 2:
                inverse[len(kept), : len(kept) + 1] = np.append(-explained_by, 1) / np.sqrt(rest)
                kept.append(column)
                inside.append(at)
                sizes = np.append(sizes, lengths[column])
            else:
                relations[column] = np.zeros(len(gram))
                relations[column][[*kept, column]] = np.append(-explained_by, 1)
    return Rank(kept, relations)


def _regressed(cross: Floats, slab: Floats) -> tuple[Floats, Floats]:
    """What some rows of the triangular inverse add to a panel's fitted squares and coefficients."""
    rows = cross[:, : slab.shape[1]] @ slab.T
    return rows @ rows.T, rows @ slab


def product(*matrices: Floats) -> Floats:
    """The matrices multiplied in turn. Those that pick or average many columns cost little."""

    def as_sparse(matrix: Floats) -> sparse.csr_array | None:
        if np.count_nonzero(matrix[:: len(matrix) // 16]) > _MOSTLY_ZERO * 16 * matrix.shape[1]:
            return None
        order: Any = "F" if matrix.flags.f_contiguous else "C"  # Reading across is far slower.
        places = np.flatnonzero((matrix != 0).ravel(order))
        rows, columns = np.unravel_index(places, matrix.shape, order)
        return sparse.csr_array((matrix[rows, columns], (rows, columns)), matrix.shape)

    def only_picks(matrix: Any) -> bool:
        return bool((np.diff(matrix.indptr) == 1).all() and (matrix.data == 1).all())

    def times(left: Floats, right: Floats) -> Floats:
        if min(*left.shape, *right.shape) < _LARGE:
            return left @ right
        if (picks := as_sparse(left)) is not None:
            every = range(right.shape[1])
            return submatrix(right, picks.indices, every) if only_picks(picks) else picks @ right
        if (picks := as_sparse(right)) is None:
            return dense_product(left, right)
        picks = picks.tocsc()
        return (
            submatrix(left, range(len(left)), picks.indices) if only_picks(picks) else left @ picks
        )

    return functools.reduce(times, matrices)


def inverse_scaled(matrix: Floats) -> Floats:
    """The inverse, as `solve_scaled` would give it."""
    if (factor := _large_cholesky(matrix)) is None:
        return solve_scaled(matrix, np.eye(len(matrix)))
    triangle = linalg.lapack.dpotri(factor, lower=True, overwrite_c=True)[0].T
    triangle *= 2
    np.fill_diagonal(triangle, triangle.diagonal() / 2)
    return symmetric(triangle)


def _large_cholesky(matrix: Floats) -> Floats | None:
    """The lower factor of a large matrix that is positive definite. It needs no scaling."""
    if len(matrix) < _LARGE or not linalg.issymmetric(matrix):
        return None
    factor, failed = linalg.lapack.dpotrf(matrix.T, lower=True)
    return None if failed else factor


def solve_scaled(matrix: Floats, rhs: Floats) -> Floats:
    """matrix⁻¹ rhs, whatever the units. A singular matrix gives a huge answer, not an error."""
    if not len(matrix):
        return np.zeros_like(rhs)
    if (factor := _large_cholesky(matrix)) is not None:
        return linalg.lapack.dpotrs(factor, rhs, lower=True)[0]
    scale = np.sqrt(np.abs(matrix.diagonal()))
    scale[scale == 0] = 1
    balanced, scaled = matrix / scale / scale[:, None], (rhs.T / scale).T
    try:
        solution = np.linalg.solve(balanced, scaled)
    except np.linalg.LinAlgError:
        # With instruments the matrix is not definite, so no single nudge is sure to help.
        nudged = balanced + np.diag(np.copysign(_NUDGE, balanced.diagonal()))
        try:
            solution = np.linalg.solve(nudged, scaled)
        except np.linalg.LinAlgError:
            solution = np.full(scaled.shape, 1 / _NUDGE**2)
    return (solution.T / scale).T


# A relation's residual under this share of its terms is the rounding of double precision.
_DOUBLE_ROUNDING = 1e-13
# A total of up to two dozen figures, each rounded to a whole number, misses by less than this.
_WHOLE_ROUNDING = 1.5
# Single precision, as Stata stores by default, holds whole numbers exactly only up to this.
_SINGLE_EXACT = 2.0**24
# The columns that leave less than this share unexplained are replaced along with a rescued one.
_NEARLY_COLLINEAR = 1e-4


def rescued(sample: Sample, projection: Projection, rank: Rank) -> Sample | None:
    """The sample with better columns, or None if all that `rank` leaves out are truly collinear.

    `projection` must be at full accuracy, and `rank` judged from it.
    """
    gram, before = projection.after.gram, projection.before.gram.diagonal()
    # A column that the effects absorb alone has nothing to gain from a change of basis.
    suspects = [
        at
        for at in rank.relations
        if at in sample.design.exogenous and gram[at, at] > _NEARLY_COLLINEAR * before[at]
    ]
    if sample.is_sparse:  # Sparse sums are less exact, and a dummy's relations are exact anyway.
        suspects = [at for at in suspects if _holds_numbers(sample, at)]
    if not suspects:
        return None
    relations = np.column_stack([rank.relations[at] for at in suspects])
    weighted = projection.weighted
    squares = weighted.blocks.sum(_squares, weighted.weights, projection.fe_coef, relations)
    sizes = np.sqrt(squares / weighted.total_weight)
    for at, size in zip(suspects, sizes, strict=True):
        if _exceeds_rounding(sample, gram, at, rank.relations[at], size):
            return _in_basis(sample, _change_of_basis(sample, gram, rank, at))
    return None


def _exceeds_rounding(
    sample: Sample, gram: Floats, column: int, relation: Floats, size: float
) -> bool:
    """Whether the relation's residual, of root mean square `size`, is real."""
    magnitudes = sample.totals.magnitudes.value
    terms = np.abs(sample.on_design(relation[: len(magnitudes)]))
    if size <= _DOUBLE_ROUNDING * terms @ magnitudes:
        return False
    shares = terms * np.sqrt(np.abs(gram.diagonal()[: len(terms)]))
    partners = np.flatnonzero(shares > _NEARLY_COLLINEAR * shares.max())
    if all(_variables(sample, at) <= _variables(sample, column) for at in partners.tolist()):
        return True
    is_fractional, needs_double = sample.blocks.sum(_storage, column).value
    is_exact = not is_fractional and (needs_double or magnitudes[column] <= _SINGLE_EXACT)
    return bool(is_exact and size > _WHOLE_ROUNDING)


def _holds_numbers(sample: Sample, column: int) -> bool:
    return any(pick is None for _, pick in sample.design.columns[column].picks)


def _variables(sample: Sample, column: int) -> set[str]:
    """The columns of the data from which a column of the design is computed."""
    picks = sample.design.columns[column].picks
    return {name for (factor, _), _ in picks for name in factor.variables}


def _change_of_basis(sample: Sample, gram: Floats, rank: Rank, column: int) -> Floats:
    """(width × width) Replaces `column`, and those before it that are nearly collinear too."""
    design = sample.design
    change = np.eye(len(design.columns))
    order = design.rank_order[: design.rank_order.index(column)]
    earlier = [at for at in order if at in rank.kept and at < design.exogenous.stop]
    for count, at in enumerate([*earlier, column]):
        others = earlier[:count]
        fit = solve_scaled(gram[np.ix_(others, others)], gram[others, at])
        if gram[at, at] - fit @ gram[others, at] < _NEARLY_COLLINEAR * gram[at, at]:
            change[others, at] = -fit
    return change


def _in_basis(sample: Sample, change: Floats) -> Sample:
    return replace(
        sample,
        blocks=sample.blocks.map(Block.in_basis, change),
        origin=None if sample.origin is None else sample.origin @ change,
        basis=change if sample.basis is None else sample.basis @ change,
    )


def _squares(block: Block, weights: RowWeights, fe_coef: Floats, relations: Floats) -> Floats:
    rows = design_residuals(block, weights, fe_coef) @ relations
    return weights.sum_weights @ rows**2


def _storage(block: Block, column: int) -> Largest:
    """Whether any value is not whole, and whether any needs more than single precision."""
    values = block.values[:, column] + block.by_row(block.origins[:, column])
    with np.errstate(over="ignore"):
        flags = (values != np.rint(values)).any(), (values != values.astype(np.float32)).any()
    return Largest(np.array(flags))
