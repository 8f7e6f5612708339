"""The centred dummies D of some dimensions, stored by cell: a level within a group."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hdfe_iols._runtime.arrays import Floats, Indices, Ints
from hdfe_iols._runtime.jit import kernel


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
