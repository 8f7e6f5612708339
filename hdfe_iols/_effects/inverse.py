"""The design D of the estimated effects, centred within groups, and the inverse of J = D'HD.

Two levels are linked if some group has both. J has a block for each connected set of levels: for
one dimension of a three-way gravity model, a block of years × years for each exporter.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from hdfe_iols._data.block import Block
from hdfe_iols._effects.elimination import NULL_EIGENVALUE as NULL_EIGENVALUE
from hdfe_iols._effects.elimination import Pattern as Pattern
from hdfe_iols._effects.elimination import (
    add_outer_products,
    invert,
    linked_sets,
    multiply_rows,
    pattern_of,
)
from hdfe_iols._effects.passes import NONE, RowWeights, entry
from hdfe_iols._runtime.arrays import Floats, Indices, Ints
from hdfe_iols._runtime.blocks import Blocks
from hdfe_iols._runtime.jit import kernel
from hdfe_iols._runtime.lanes import Length, length

# A dense block of this size is inverted in about a third of a second.
MOST_LEVELS = 2_000
# A quarter of a gigabyte for one matrix, and a gigabyte for the copies that a pass holds at once.
_MOST_ENTRIES, _MOST_ENTRIES_IN_A_PASS, _BLOCKS_AT_ONCE = 1 << 25, 1 << 27, 16
# Multiplications for one product with every group or cluster: about two seconds.
MOST_WORK = 2e9


class Rows(NamedTuple):
    """Rows sorted by group, with what the effects' equations need of them."""

    starts: Indices  # Groups + 1: the first row of each.
    codes: Indices  # Rows × dimensions: positions in the stacked effects.
    curvature: Floats  # h, by row.
    resid: Floats  # r, by row.
    centring: Floats  # The weights of the group means, by row; empty if none is taken.
    loadings: Floats  # Rows × varying slopes: the entries of D at the last columns of the codes.

    @staticmethod
    def of(block: Block, weights: RowWeights, resid: Floats) -> Rows:
        h, centring, _ = weights
        return Rows(block.starts, block.codes, h, resid, centring, block.loadings)

    def entries(self, members: Ints | slice = slice(None)) -> Floats:
        """Rows × dimensions: the entries of D at these rows' codes."""
        loadings = self.loadings[members]
        entries = np.ones((len(loadings), self.codes.shape[1]))
        entries[:, entries.shape[1] - loadings.shape[1] :] = loadings
        return entries


class Dummies(NamedTuple):
    """D, whose row i is that of `uncentred` less its group's `shares`.

    A cell is a level within a group. Without centring, each row is a group, with shares of zero.
    """

    rows: Rows
    size: int  # The columns of D.
    cell_starts: Ints  # Groups + 1: the first cell of each.
    levels: Indices  # By cell.
    shares: Floats  # By cell: the group's mean of that column of the design.
    row_cells: Ints  # Rows × dimensions: the cells that each row lies in.
    row_groups: Indices  # By row.

    def uncentred(self, members: Ints | slice = slice(None)) -> sparse.csr_array:
        """These rows of the design, before centring."""
        codes = self.rows.codes[members]
        starts = np.arange(len(codes) + 1) * codes.shape[1]
        rows = self.rows.entries(members).ravel(), codes.ravel(), starts
        return sparse.csr_array(rows, (len(codes), self.size))

    def by_group(self, by_cell: Any) -> sparse.csr_array:
        """Groups × levels, with a value at each cell."""
        shape = len(self.cell_starts) - 1, self.size
        return sparse.csr_array((by_cell, self.levels, self.cell_starts), shape)

    def combine(self, weights: sparse.csr_array) -> sparse.csr_array:
        """weights·D, for a matrix with a column for each row."""
        groups = indicators(self.row_groups, len(self.cell_starts) - 1)
        return weights @ self.uncentred() - weights @ groups @ self.by_group(self.shares)

    def by_cell(self, values: Floats, power: int = 1) -> Floats:
        """Sums over the rows of each cell, of a vector times the design's entries to a power."""
        repeated = np.repeat(values, self.row_cells.shape[1])
        if self.rows.loadings.size:
            repeated *= self.rows.entries().ravel() ** power
        return np.bincount(self.row_cells.ravel(), repeated, len(self.levels)).astype(float)

    def group_means(self, by_cell: Floats) -> Floats:
        """For each row, its group's Σ share × value."""
        return np.add.reduceat(self.shares * by_cell, self.cell_starts[:-1]).take(self.row_groups)

    def times(self, by_cell: Floats) -> Floats:
        """Dᵢδ for each row, where δ is given at the cells of the row's group."""
        terms = [by_cell.take(cells) for cells in self.row_cells.T]
        for term, loadings in zip(terms[::-1], self.rows.loadings.T[::-1], strict=False):
            term *= loadings
        return sum(terms) - self.group_means(by_cell)


def indicators(labels: Any, count: int) -> sparse.csr_array:
    """len(labels) × count, with a 1 in each row, at its label."""
    rows = np.ones(len(labels)), labels, np.arange(len(labels) + 1)
    return sparse.csr_array(rows, (len(labels), count))


def dummies_of(rows: Rows, dimensions: list[int] | None, levels: int) -> Dummies:
    """D for these columns of the codes, or for all. `levels` is the length of the effects."""
    if dimensions is not None:
        effects = rows.codes.shape[1] - rows.loadings.shape[1]
        loadings = rows.loadings[:, [at - effects for at in dimensions if at >= effects]]
        rows = rows._replace(codes=rows.codes.take(dimensions, axis=1), loadings=loadings)
    if not len(rows.centring):
        rows = rows._replace(starts=np.arange(len(rows.codes) + 1, dtype=np.uint32))
    cell_starts = np.zeros(len(rows.starts), np.int64)
    cell_levels, shares = np.empty(rows.codes.size, np.uint32), np.zeros(rows.codes.size)
    row_cells = np.empty(rows.codes.shape, np.int64)
    cells = np.full(levels, -1), cell_starts, cell_levels, shares, row_cells
    loadings, slopes = rows.loadings.ravel(), length(rows.loadings.shape[1])
    _find_cells(rows.starts, rows.codes, loadings, slopes, rows.centring, *cells)
    used = slice(cell_starts[-1])
    groups = np.repeat(np.arange(len(rows.starts) - 1, dtype=np.uint32), np.diff(rows.starts))
    return Dummies(rows, levels, cell_starts, cell_levels[used], shares[used], row_cells, groups)


@kernel("last_cell", "cell_starts", "levels", "shares", "row_cells")
def _find_cells(
    starts: Indices, codes: Indices, loadings: Floats, slopes: Length, centring: Floats,
    last_cell: Ints, cell_starts: Ints, levels: Indices, shares: Floats, row_cells: Ints,
) -> None:  # fmt: skip
    end = 0
    for g in range(len(starts) - 1):
        first, total = end, 0.0
        for i in range(starts[g], starts[g + 1]):
            weight = centring[i] if len(centring) else 0.0
            total += weight
            for j in range(codes.shape[1]):
                level = codes[i, j]
                if last_cell[level] < first:
                    last_cell[level], levels[end] = end, level
                    end += 1
                row_cells[i, j] = last_cell[level]
                shares[last_cell[level]] += weight * entry(loadings, slopes, codes.shape[1], i, j)
        if total > 0:
            for cell in range(first, end):
                shares[cell] /= total
        cell_starts[g + 1] = end


class LevelMatrix(NamedTuple):
    """A symmetric matrix M over the levels."""

    pattern: Pattern
    values: Floats
    factor: Floats = NONE  # If M is J⁺: the sparse rows of J's factor.

    def times(self, dummies: Dummies, by_cell: Floats) -> Floats:
        """For each group, M times the group's own vector, at the group's cells."""
        return self._times_rows(dummies.by_group(by_cell))

    def quadratic_forms(self, dummies: Dummies) -> Floats:
        """DᵢMDᵢ' for each row."""
        design, with_shares = dummies.uncentred(), self.times(dummies, dummies.shares)
        uncentred = np.add.reduceat(design.data * self._times_rows(design), design.indptr[:-1])
        return uncentred - 2 * dummies.times(with_shares) - dummies.group_means(with_shares)

    def around(self, middle: Floats) -> LevelMatrix:
        """M·middle·M, for values from `outer_products`. No level may be eliminated."""
        product = middle.copy()
        stacks = zip(self.pattern.stacks(self.values), self.pattern.stacks(product), strict=True)
        for (_, outer), (_, upper) in stacks:
            upper[:] = outer @ (upper + np.triu(upper, 1).mT) @ outer
        return LevelMatrix(self.pattern, product)

    def dot(self, columns: Floats) -> Floats:
        """M·columns (levels × any). No level may be eliminated."""
        product = np.zeros(columns.shape)
        for levels, stack in self.pattern.stacks(self.values):
            product[levels] = stack @ columns[levels]
        return product

    def _times_rows(self, matrix: sparse.csr_array) -> Floats:
        rows, places, order = _sorted_entries(self.pattern, matrix)
        product, unsorted = np.zeros((2, len(order)))
        multiply_rows(*self.pattern[:4], self.values, rows, places, matrix.data[order], product)
        unsorted[order] = product
        return unsorted


def find_layout(dummies: Blocks[Dummies], levels: int) -> Pattern:
    """The pattern with a dense block for each connected set of levels, from one pass."""
    sets, work, parts = dummies.sum(_block_sets)
    pattern = pattern_of(sets.roots[:levels])
    most_entries = min(_MOST_ENTRIES, _MOST_ENTRIES_IN_A_PASS / min(parts, _BLOCKS_AT_ONCE))
    is_small = pattern.sizes.max(initial=0) <= MOST_LEVELS and pattern.starts[-1] <= most_entries
    return pattern._replace(is_affordable=is_small and work <= MOST_WORK)


def inverse_curvature(dummies: Blocks[Dummies], pattern: Pattern) -> LevelMatrix:
    """A generalised inverse of D'HD, at the entries of the pattern."""
    values, weights = dummies.sum(_block_curvature, pattern)
    return LevelMatrix(pattern, values, invert(pattern, values, weights))


def outer_products(dummies: Dummies, pattern: Pattern, left: Floats, right: Floats) -> Floats:
    """The symmetric part of Σ left·right' over the groups, for two vectors given by cell."""
    values = np.zeros(pattern.starts[-1])
    rows, places, order = _sorted_entries(pattern, dummies.by_group(left))
    add_outer_products(*pattern[:4], rows, places, left[order] / 2, right[order], values)
    return values


def _sorted_entries(pattern: Pattern, matrix: sparse.csr_array) -> tuple[Ints, Indices, Ints]:
    """As `Pattern.sorted_rows`, with the position that each entry came from."""
    numbered = np.arange(matrix.nnz), matrix.indices, matrix.indptr
    return pattern.sorted_rows(sparse.csr_array(numbered, matrix.shape))


def _block_curvature(dummies: Dummies, pattern: Pattern) -> tuple[Floats, Floats]:
    """D'HD, and for each level the size of the terms in its diagonal entry.

    With a and b a group's Σh and shares by level, and m its Σh, centring subtracts
    ab' + ba' − m·bb', which is the symmetric part of (2a − mb)b'.
    """
    h, shares = dummies.rows.curvature, dummies.shares
    by_cell = dummies.by_cell(h)
    spread = np.repeat(np.bincount(dummies.row_groups, h), np.diff(dummies.cell_starts)) * shares
    values = outer_products(dummies, pattern, spread - 2 * by_cell, shares)
    rows, places, entries = pattern.sorted_rows(dummies.uncentred())
    halves = entries * np.repeat(h / 2, np.diff(rows))
    add_outer_products(*pattern[:4], rows, places, halves, entries, values)
    squares = dummies.by_cell(h, 2) if dummies.rows.loadings.size else by_cell
    weights = np.bincount(dummies.levels, squares + spread * shares, dummies.size)
    return values, weights.astype(float)


@dataclass(frozen=True)
class _ConnectedSets:
    """The result of `linked_sets` for some rows. Adding gives that for the rows of both."""

    roots: Ints

    def __add__(self, other: _ConnectedSets) -> _ConnectedSets:
        size, roots = len(self.roots), np.r_[self.roots, other.roots]
        used = np.flatnonzero(roots >= 0)
        pairs = indicators(used % size, size) + indicators(roots[used], size)
        return _ConnectedSets(linked_sets(pairs))


def _block_sets(dummies: Dummies) -> tuple[_ConnectedSets, float, int]:
    """The connected sets, the multiplications of a product with every group, and a count of 1."""
    counts = np.diff(dummies.cell_starts).astype(float)
    return _ConnectedSets(linked_sets(dummies.by_group(dummies.shares))), float(counts @ counts), 1
