"""The sums of products of sparse columns, from each group's few nonzero ones.

With T = (Z − GM)·K as in `SparseColumns`, and any sparse Ω over the rows,

    T'ΩT = K'(Z'ΩZ − A'M − M'A + M'NM)K,    where A = G'ΩZ and N = G'ΩG.

So a sum costs the square of a group's nonzero columns, where dense columns cost the square of all
columns for every row. Sparse columns are always in this process.
"""

from __future__ import annotations

import functools
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from hdfe_iols._data.block import Block
from hdfe_iols._data.sparse import SparseColumns, group_dummies, largest_entries
from hdfe_iols._runtime.arrays import Floats, Ints
from hdfe_iols._runtime.blocks import in_parallel
from hdfe_iols._runtime.jit import kernel

# Z'ΩZ is held dense if it has at most so many columns, or fewer levels than the design has columns.
_MOST_DENSE = 2_000
# A square of this side and its mirror image stay in the first cache.
_TILE = 32
# A thread takes so many rows of a large matrix at a time.
_SLAB = 256


def partialled_rows(blocks: list[Block], weights: list[Any], fe_coef: Floats) -> SparseColumns:
    """T = W(V − DΓ) on the blocks' rows, given their `RowWeights`. V is that of `passes.sweep`."""
    design = SparseColumns.stacked([block.values for block in blocks])  # type: ignore[misc]
    rows, (levels, width) = len(design), fe_coef.shape
    w, extra = (np.concatenate([own[at] for own in weights]) for at in (1, 2))
    added = sparse.csr_array(
        extra[:, None] if width > design.shape[1] and len(extra) else (rows, 0)
    )
    added.resize(rows, width - design.shape[1])

    codes = np.concatenate([block.codes for block in blocks]).astype(np.int64)
    loadings = np.concatenate([block.loadings for block in blocks])
    values = np.hstack([np.ones((rows, codes.shape[1] - loadings.shape[1])), loadings])
    arrays = values.ravel(), codes.ravel(), np.arange(rows + 1) * codes.shape[1]
    entries = sparse.hstack(
        [design.entries, added, sparse.csr_array(arrays, (rows, levels))], "csr"
    )

    groups, means = design.groups, design.means.copy()
    means.resize(means.shape[0], entries.shape[1])
    if len(w):  # Centring also removes any means that were subtracted from V before.
        sizes = np.concatenate([np.diff(block.starts) for block in blocks])
        groups = group_dummies(np.cumsum(np.r_[0, sizes]))
        totals = w @ groups
        means = (groups.T * w).tocsr() @ entries
        means.data /= np.repeat(np.where(totals > 0, totals, 1), np.diff(means.indptr))
    if len(design.fe_coef):  # V has had effects removed already, as "fd" does.
        fe_coef = np.vstack([design.fe_coef, fe_coef]) if levels else design.fe_coef
    return SparseColumns(entries, groups, means, fe_coef)


class Products:
    """The sums of Z − GM under one Ω, from which those of T follow for any Γ.

    `omega` is a symmetric sparse matrix over the rows, or else its diagonal.
    """

    def __init__(self, columns: SparseColumns, omega: Any) -> None:
        entries, groups, means = columns.entries, columns.groups, columns.means
        omega = sparse.diags_array(omega, format="csr") if omega.ndim == 1 else omega
        by_group, (levels, width) = groups.T.tocsr() @ omega, columns.fe_coef.shape
        # The symmetric part of left·right is the matrix in brackets.
        of_means = by_group @ groups @ means - 2 * by_group @ entries
        left = sparse.vstack([entries, means], "csr").T.tocsr()
        right = sparse.vstack([omega @ entries, of_means], "csr")
        if levels > max(width, _MOST_DENSE - width):
            whole = left @ right
            self._own = whole[:width, :width].toarray()
        else:
            whole = _written_out(left, right)
            self._own = whole[:width, :width]
        self._cross = (whole[width:, :width] + whole[:width, width:].T) / 2
        self._among = (whole[width:, width:] + whole[width:, width:].T) / 2
        self.columns, self._omega = columns, omega

    def at(self, fe_coef: Floats) -> tuple[Floats, Floats]:
        """T'ΩT and D'W'ΩT."""
        levels = self._cross - self._among @ fe_coef
        gram = symmetric(dense_product(fe_coef.T, -(self._cross + levels), self._own))
        # Where the effects absorb a column, rounding can leave its sum of squares below zero.
        np.fill_diagonal(gram, np.abs(gram.diagonal()))
        return gram, levels

    @property
    def uncentred_squares(self) -> Floats:
        """Σωv² of each column: the size of the terms that cancel in its sum of squares."""
        return (self._omega.diagonal() @ self.columns.entries.power(2))[: self.columns.shape[1]]

    def extremes(self, fe_coef: Floats, exact_from: int) -> tuple[Floats, Floats]:
        """Bounds on each column's largest size and group mean. Sizes are exact from a column on."""
        largest_effect = np.abs(fe_coef).max(axis=0, initial=0)
        entries, means = (own + of_levels * largest_effect for own, of_levels in self._sizes)
        peak, later = entries + means, replace(self.columns, fe_coef=fe_coef)[:, exact_from:]
        peak[exact_from:] = [np.abs(column).max() for column in later.T]
        return peak, means

    @functools.cached_property
    def _sizes(self) -> list[tuple[Floats, float]]:
        """For Z and M, each column's largest size, and the largest sum of a row over the levels."""
        width, sizes = self.columns.shape[1], []
        for matrix in (abs(self.columns.entries), abs(self.columns.means)):
            of_levels = matrix @ (np.arange(matrix.shape[1]) >= width)
            sizes.append((largest_entries(matrix)[:width], of_levels.max(initial=0)))
        return sizes


def cross_products_of(columns: SparseColumns, omega: Any) -> Floats:
    """T'ΩT."""
    return Products(columns, omega).at(columns.fe_coef)[0]


def dense_product(left: Floats, right: Floats, added: Floats | None = None) -> Floats:
    """left·right + added. A large one is shared among threads, since BLAS is held to one."""
    result = np.empty((len(left), right.shape[1]))

    def multiply(rows: slice) -> None:
        np.matmul(left[rows], right, out=result[rows])
        if added is not None:
            result[rows] += added[rows]

    in_parallel(multiply, _slabs(len(left)))
    return result


def symmetric(matrix: Floats) -> Floats:
    """(M + M')/2, which may overwrite M. numpy's transpose of a large matrix misses the cache."""
    if len(matrix) <= _SLAB:
        return (matrix + matrix.T) / 2
    in_parallel(lambda rows: _symmetrise(matrix, rows.start, rows.stop), _slabs(len(matrix))[::-1])
    return matrix


def submatrix(matrix: Floats, rows: Any, columns: Any) -> Floats:
    """A copy of these rows and columns. For a large matrix, numpy takes five times as long."""
    if len(rows) <= _SLAB:
        return matrix[np.ix_(rows, columns)]
    if not matrix.flags.c_contiguous:
        return submatrix(np.ascontiguousarray(matrix.T), columns, rows).T
    rows, columns = np.array(rows, np.int64), np.array(columns, np.int64)
    result = np.empty((len(rows), len(columns)))
    in_parallel(lambda at: _copy(matrix, rows[at], columns, result[at]), _slabs(len(rows)))
    return result


def _slabs(rows: int) -> list[slice]:
    return [slice(first, min(first + _SLAB, rows)) for first in range(0, rows, _SLAB)]


def _written_out(left: sparse.csr_array, right: sparse.csr_array) -> Floats:
    """left·right, for which scipy's sparse result takes five times as long."""
    result, starts = np.zeros((left.shape[0], right.shape[1])), left.indptr.astype(np.int64)
    indexes = (own.astype(np.int64) for own in (left.indices, right.indptr, right.indices))
    arrays = *indexes, left.data, right.data

    def multiply(rows: slice) -> None:
        _add_product(starts[rows.start :], *arrays, result[rows])  # type: ignore[call-arg]

    in_parallel(multiply, _slabs(len(result))[::-1])
    return result


@kernel("result")
def _copy(matrix: Floats, rows: Ints, columns: Ints, result: Floats) -> None:
    for a in range(len(rows)):
        for b in range(len(columns)):
            result[a, b] = matrix[rows[a], np.uint64(columns[b])]


@kernel("matrix")
def _symmetrise(matrix: Floats, first: int, last: int) -> None:
    for top in range(first, last, _TILE):
        for side in range(0, top + 1, _TILE):
            for a in range(top, min(top + _TILE, last)):
                for b in range(side, min(side + _TILE, a)):
                    matrix[a, b] = matrix[b, a] = (matrix[a, b] + matrix[b, a]) / 2


@kernel("product")
def _add_product(
    left_starts: Ints, left_columns: Ints, right_starts: Ints, right_columns: Ints, left: Floats,
    right: Floats, product: Floats,
) -> None:  # fmt: skip
    for a in range(len(product)):
        row = product[a]
        for at in range(left_starts[a], left_starts[a + 1]):
            inner, value = left_columns[at], left[at]
            for entry in range(np.uint64(right_starts[inner]), np.uint64(right_starts[inner + 1])):
                row[np.uint64(right_columns[entry])] += value * right[entry]
