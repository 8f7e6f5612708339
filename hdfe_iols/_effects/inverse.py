"""The centred dummies D of some dimensions, stored by cell: a level within a group.

Symmetric matrices over the levels, with a dense block for each connected set of them.

Two levels are connected if some group has both. D'HD is such a matrix: for one dimension of a
three-way gravity model it has one block of years × years for each exporter.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg

from hdfe_iols._runtime.arrays import Floats, Indices, Ints
from hdfe_iols._runtime.blocks import Blocks
from hdfe_iols._runtime.jit import helper, kernel
from hdfe_iols._runtime.progress import heartbeat


class Rows(NamedTuple):
    """Rows sorted by group, with what the effects' equations need of them."""

    starts: Indices  # Groups + 1: the first row of each.
    codes: Indices  # Rows × dimensions: positions in the stacked effects.
    curvature: Floats  # h, by row.
    resid: Floats  # r, by row.
    centring: Floats  # The weights of the group means, by row; empty if none is taken.


class Dummies(NamedTuple):
    """Dᵢ has a 1 at each of row i's levels, less its group's `shares`.

    Dummies that are not centred make each row a group, with shares of zero.
    """

    rows: Rows
    cell_starts: Ints  # Groups + 1: the first cell of each.
    levels: Indices  # By cell.
    shares: Floats  # By cell: its part of the group's centring weight.
    row_cells: Ints  # Rows × dimensions: the cells that each row lies in.
    row_groups: Indices  # By row.

    def by_cell(self, values: Floats) -> Floats:
        """Sums of a vector over the rows of each cell."""
        repeated = np.repeat(values, self.row_cells.shape[1])
        return np.bincount(self.row_cells.ravel(), repeated, len(self.levels)).astype(float)

    def by_level(self, by_cell: Floats, levels: int) -> Floats:
        """Sums of a vector over the cells of each level."""
        return np.bincount(self.levels, by_cell, levels).astype(float)

    def group_curvature(self) -> Floats:
        """By cell: Σh over the cell's whole group."""
        totals = np.add.reduceat(self.rows.curvature, self.rows.starts[:-1].astype(np.intp))
        return np.repeat(totals, np.diff(self.cell_starts))

    def group_means(self, by_cell: Floats) -> Floats:
        """By row: the group's Σ share × value."""
        means = np.add.reduceat(self.shares * by_cell, self.cell_starts[:-1])
        return np.repeat(means, np.diff(self.rows.starts))

    def times(self, by_cell: Floats) -> Floats:
        """Dᵢδ for each row, where δ is given at the cells of the row's group."""
        return sum(by_cell.take(cells) for cells in self.row_cells.T) - self.group_means(by_cell)


def dummies_of(rows: Rows, dimensions: list[int], levels: int) -> Dummies:
    """For these columns of the codes. `levels` is the length of the stacked effects."""
    count = len(rows.codes)
    rows = rows._replace(codes=np.ascontiguousarray(rows.codes[:, dimensions]))
    if not len(rows.centring):
        rows = rows._replace(starts=np.arange(count + 1, dtype=np.uint32))
    cell_starts = np.zeros(len(rows.starts), np.int64)
    cell_levels, shares = np.empty(rows.codes.size, np.uint32), np.zeros(rows.codes.size)
    row_cells = np.empty(rows.codes.shape, np.int64)
    _find_cells(
        rows.starts, rows.codes, rows.centring, np.full(levels, -1), cell_starts, cell_levels,
        shares, row_cells,
    )  # fmt: skip
    used = slice(cell_starts[-1])
    groups = np.repeat(np.arange(len(rows.starts) - 1, dtype=np.uint32), np.diff(rows.starts))
    return Dummies(rows, cell_starts, cell_levels[used], shares[used], row_cells, groups)


@kernel("last_cell", "cell_starts", "levels", "shares", "row_cells")
def _find_cells(
    starts: Indices,
    codes: Indices,
    centring: Floats,
    last_cell: Ints,
    cell_starts: Ints,
    levels: Indices,
    shares: Floats,
    row_cells: Ints,
) -> None:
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
                shares[last_cell[level]] += weight
        if total > 0:
            for cell in range(first, end):
                shares[cell] /= total
        cell_starts[g + 1] = end


# A block of this size is inverted in about a third of a second.
MOST_LEVELS = 2_000
# A quarter of a gigabyte for one matrix, and a gigabyte for the copies that a pass holds at once.
_MOST_ENTRIES = 1 << 25
_MOST_ENTRIES_IN_A_PASS = 1 << 27
_BLOCKS_AT_ONCE = 16
# Multiplications for one product with every group or cluster: about two seconds.
MOST_WORK = 2e9
# Of a level's own weight. The dummies' redundancies leave eigenvalues that rounding puts below it.
NULL_EIGENVALUE = 1e-11
# Up to this size, one call for all blocks of a size is faster than a factorisation of each.
_SMALL_BLOCK = 12


class Layout(NamedTuple):
    """Entry (k, l) is at row_starts[k] + places[l]. Blocks are stored from small to large."""

    components: Ints  # By level: the number of its block, or −1 if no row has the level.
    row_starts: Ints  # By level.
    places: Indices  # By level: its position in its block.
    sizes: Ints  # By block.
    work: float  # Σ over groups of (levels in the group)².
    parts: int  # The number of blocks of rows.

    @property
    def entries(self) -> int:
        return int(self.sizes @ self.sizes)

    @property
    def is_affordable(self) -> bool:
        """Whether the blocks can be formed and inverted in seconds."""
        return (
            self.sizes.max() <= MOST_LEVELS
            and self.work <= MOST_WORK
            and self.entries <= _MOST_ENTRIES
            and self.entries * min(self.parts, _BLOCKS_AT_ONCE) <= _MOST_ENTRIES_IN_A_PASS
        )

    def stacks(self, values: Floats) -> Iterator[Floats]:
        """For each size, a view of the blocks of that size: blocks × size × size."""
        first = 0
        for size, count in zip(*np.unique(self.sizes, return_counts=True), strict=True):
            yield values[first : first + count * size * size].reshape(count, size, size)
            first += count * size * size


class BlockDiagonal(NamedTuple):
    """A symmetric matrix over the levels."""

    layout: Layout
    values: Floats  # The blocks' entries, row after row.

    @staticmethod
    def empty() -> BlockDiagonal:
        """The matrix over no levels."""
        none = np.zeros(0, np.int64)
        return BlockDiagonal(Layout(none, none, np.zeros(0, np.uint32), none, 0, 0), np.zeros(0))

    def times(self, dummies: Dummies, by_cell: Floats) -> Floats:
        """For each group, the product with its own vector, at the group's cells."""
        out = np.zeros(len(by_cell))
        _multiply(dummies.cell_starts, *_addresses(self.layout, dummies), self.values, by_cell, out)
        return out

    def quadratic_forms(self, dummies: Dummies) -> Floats:
        """Dᵢ M Dᵢ' for each row."""
        layout, codes = self.layout, dummies.rows.codes.T
        uncentred = sum(
            self.values.take(layout.row_starts.take(left) + layout.places.take(right))
            for left in codes
            for right in codes
        )
        with_shares = self.times(dummies, dummies.shares)
        return uncentred - 2 * dummies.times(with_shares) - dummies.group_means(with_shares)

    def around(self, middle: Floats) -> BlockDiagonal:
        """M·middle·M, for the values of another matrix with this layout."""
        stacks = zip(self.layout.stacks(self.values), self.layout.stacks(middle), strict=True)
        products = [(outer @ inner @ outer).ravel() for outer, inner in stacks]
        return BlockDiagonal(self.layout, np.concatenate(products))


def find_layout(dummies: Blocks[Dummies], levels: int) -> Layout:
    """The connected sets of levels, from one pass."""
    forest, work, parts = dummies.sum(_block_forest, levels)
    used = np.flatnonzero(forest.roots >= 0)
    _, labels, sizes = np.unique(forest.roots[used], return_inverse=True, return_counts=True)
    by_size = np.argsort(sizes, kind="stable")
    labels, sizes = np.argsort(by_size)[labels], sizes[by_size]
    order = np.argsort(labels, kind="stable")
    used, labels = used[order], labels[order]
    components, row_starts = np.full(levels, -1), np.zeros(levels, np.int64)
    places = np.zeros(levels, np.uint32)
    components[used] = labels
    places[used] = np.arange(len(used)) - (np.cumsum(sizes) - sizes)[labels]
    row_starts[used] = np.cumsum(sizes[labels]) - sizes[labels]
    return Layout(components, row_starts, places, sizes, work, parts)


def inverse_curvature(dummies: Blocks[Dummies], layout: Layout) -> BlockDiagonal:
    """A generalised inverse of D'HD."""
    values, weights = dummies.sum(_block_curvature, layout)
    used = np.flatnonzero(layout.components >= 0)
    weights = weights[used[np.argsort(layout.row_starts[used])]]
    scales = np.divide(1, np.sqrt(weights), out=np.zeros(len(used)), where=weights > 0)
    first = 0
    for stack in layout.stacks(values):
        count, size, _ = stack.shape
        scale = scales[first : first + count * size].reshape(count, size, 1)
        first += count * size
        both = scale * scale.mT
        stack[:] = _generalised_inverses((stack + stack.mT) / 2 * both) * both
    return BlockDiagonal(layout, values)


def outer_products(dummies: Dummies, layout: Layout, left: Floats, right: Floats) -> Floats:
    """The values of Σ over groups of left·right', for two vectors given by cell."""
    values = np.zeros(layout.entries)
    _add_outer(dummies.cell_starts, *_addresses(layout, dummies), left, right, values)
    return values


def _addresses(layout: Layout, dummies: Dummies) -> tuple[Ints, Indices]:
    return layout.row_starts.take(dummies.levels), layout.places.take(dummies.levels)


def _block_curvature(dummies: Dummies, layout: Layout) -> tuple[Floats, Floats]:
    """A matrix whose symmetric part is D'HD, and the size of the terms in each diagonal entry.

    With a and b a group's Σh and shares by level, and m its Σh, centring subtracts
    ab' + ba' − m·bb', which is the symmetric part of (2a − mb)b'.
    """
    h, codes, shares = dummies.rows.curvature, dummies.rows.codes.T, dummies.shares
    by_cell, spread = dummies.by_cell(h), dummies.group_curvature() * shares
    values = outer_products(dummies, layout, spread - 2 * by_cell, shares)
    for left in codes:
        for right in codes:
            np.add.at(values, layout.row_starts.take(left) + layout.places.take(right), h)
    return values, dummies.by_level(by_cell + spread * shares, len(layout.places))


def _generalised_inverses(stack: Floats) -> Floats:
    """Of positive semi-definite matrices whose diagonals are at most of order 1."""
    if stack.shape[1] <= _SMALL_BLOCK:
        eigenvalues, axes = np.linalg.eigh(stack)
        eigenvalues[eigenvalues <= NULL_EIGENVALUE] = np.inf
        return (axes / eigenvalues[:, None, :]) @ axes.mT
    inverses = np.zeros_like(stack)
    for matrix, inverse in zip(stack, inverses, strict=True):
        if matrix.diagonal().max() > NULL_EIGENVALUE:
            factor, pivots, rank, _ = linalg.lapack.dpstrf(matrix, tol=NULL_EIGENVALUE)
            upper = np.triu(linalg.lapack.dpotri(factor[:rank, :rank])[0])
            kept = pivots[:rank] - 1
            inverse[np.ix_(kept, kept)] = upper + np.triu(upper, 1).T
            heartbeat()
    return inverses


@dataclass(frozen=True)
class _Forest:
    """The least level of each level's set, or −1 if no row has it. Adding joins the sets."""

    roots: Ints

    def __add__(self, other: _Forest) -> _Forest:
        used = np.flatnonzero(other.roots >= 0)
        pairs = np.column_stack([used, other.roots[used]]).astype(np.uint32).ravel()
        roots = self.roots.copy()
        _join(np.arange(0, len(pairs) + 1, 2), pairs, roots)
        return _Forest(roots)


def _block_forest(dummies: Dummies, levels: int) -> tuple[_Forest, float, int]:
    roots = np.full(levels, -1)
    _join(dummies.cell_starts, dummies.levels, roots)
    counts = np.diff(dummies.cell_starts).astype(float)
    return _Forest(roots), float(counts @ counts), 1


@helper
def _root(parents: Ints, level: int) -> int:
    if parents[level] < 0:
        parents[level] = level
    while parents[level] != level:
        parents[level] = parents[parents[level]]
        level = parents[level]
    return level


@kernel("parents")
def _join(starts: Ints, levels: Indices, parents: Ints) -> None:
    """Join the levels of each run, and then point every level at its root."""
    for run in range(len(starts) - 1):
        root = _root(parents, np.int64(levels[starts[run]]))  # type: ignore[arg-type]
        for at in range(starts[run] + 1, starts[run + 1]):
            other = _root(parents, np.int64(levels[at]))  # type: ignore[arg-type]
            parents[max(root, other)] = min(root, other)
            root = min(root, other)
    for level in range(len(parents)):
        if parents[level] >= 0:
            parents[level] = parents[parents[level]]


@kernel("values")
def _add_outer(
    starts: Ints, row_starts: Ints, places: Indices, left: Floats, right: Floats, values: Floats
) -> None:
    for g in range(len(starts) - 1):
        first, last = np.uint64(starts[g]), np.uint64(starts[g + 1])
        for a in range(first, last):
            row, factor = np.uint64(row_starts[a]), left[a]
            for b in range(first, last):
                values[row + places[b]] += factor * right[b]


@kernel("out")
def _multiply(
    starts: Ints, row_starts: Ints, places: Indices, values: Floats, vector: Floats, out: Floats
) -> None:
    for g in range(len(starts) - 1):
        first, last = np.uint64(starts[g]), np.uint64(starts[g + 1])
        for a in range(first, last):
            row, factor = np.uint64(row_starts[a]), vector[a]
            for b in range(first, last):
                out[b] += values[row + places[b]] * factor
