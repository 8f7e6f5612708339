"""Designs that are mostly dummies, held by each row's few nonzero entries.

A row lies in one cell of sunab(), etwfe() or i(), so it needs a code and a value for each term, not
a value for each column. `SparseColumns` then stands in for the arrays of a block.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from hdfe_iols._data.dummies import Column, Slot, fill
from hdfe_iols._runtime.arrays import Floats, Indices

# Dense columns are faster unless there are so many for each entry of a row, so many in all, and
# the design has so many values (16 MB).
COLUMNS_PER_ENTRY, FEWEST_COLUMNS, FEWEST_VALUES = 8, 64, 1 << 21
# Where sparse rows must be written out, so many values are at a time (64 MB). A block, of
# which only rare passes write out every column, has the second number.
VALUES_AT_ONCE, VALUES_IN_A_BLOCK = 1 << 23, 1 << 25


@dataclass(frozen=True, eq=False)
class SparseColumns:
    """The matrix (Z − GM)·[I; −Γ] (rows × width), which is never written out.

    For a design, Z holds just its columns. Once effects are partialled out, Z goes on with their
    dummies D, and the matrix is W(V − DΓ). It multiplies arrays from either side, as an array does.

    Attributes
    ----------
    entries
        (rows × width + levels) Z.
    groups, means
        (rows × groups), (groups × width + levels) The groups' dummies G, and the means M of Z.
    fe_coef
        (levels × width) Γ.
    """

    entries: sparse.csr_array
    groups: sparse.csr_array
    means: sparse.csr_array
    fe_coef: Floats

    # This makes numpy leave `array @ self` to `__rmatmul__`.
    __array_ufunc__ = None

    @classmethod
    def of(cls, matrix: Any) -> SparseColumns:
        rows, width = matrix.shape
        groups, means = sparse.csr_array((rows, 0)), sparse.csr_array((0, width))
        return cls(sparse.csr_array(matrix), groups, means, np.zeros((0, width)))

    @classmethod
    def stacked(cls, parts: Sequence[SparseColumns]) -> SparseColumns:
        """The rows of all blocks, which share Γ."""
        return cls(
            sparse.vstack([part.entries for part in parts], "csr"),
            sparse.csr_array(sparse.block_diag([part.groups for part in parts])),
            sparse.vstack([part.means for part in parts], "csr"),
            parts[0].fe_coef,
        )

    @property
    def shape(self) -> tuple[int, int]:
        return self.entries.shape[0], self.fe_coef.shape[1]

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: tuple[slice, Any]) -> Floats:
        """Some columns, written out."""
        picked = np.equal.outer(np.arange(self.shape[1]), np.arange(self.shape[1])[key[1]])
        return (self @ picked.astype(float))[key[0]]

    def __matmul__(self, mix: Floats) -> Floats:
        return self.on_entries(self.extended(mix))

    def left_product(self, left: Any) -> Floats:
        """`left @ self`. A sparse `left` must call this by name, since scipy does not defer."""
        sums = left @ self.entries - left @ self.groups @ self.means
        sums = sums.toarray() if sparse.issparse(sums) else sums
        return sums[..., : self.shape[1]] - sums[..., self.shape[1] :] @ self.fe_coef

    __rmatmul__ = left_product

    def summed(self, left: Any) -> SparseColumns:
        """`left @ self` for a sparse `left`, without writing it out."""
        entries, groups = (sparse.csr_array(left @ own) for own in (self.entries, self.groups))
        return replace(self, entries=entries, groups=groups)

    def extended(self, mix: Floats) -> Floats:
        """[I; −Γ]·mix, for `on_entries`."""
        return np.concatenate([mix, -(self.fe_coef @ mix)])

    def on_entries(self, coefficients: Floats) -> Floats:
        """(Z − GM)·coefficients."""
        rows = self.entries @ coefficients
        if self.means.nnz:
            rows -= self.groups @ (self.means @ coefficients)
        return rows

    def take(self, rows: np.ndarray) -> SparseColumns:
        """Only these rows, and the means of their groups."""
        groups = self.groups[rows]
        used = np.unique(groups.indices)
        return SparseColumns(self.entries[rows], groups[:, used], self.means[used], self.fe_coef)

    def changed(self, change: Any) -> SparseColumns:
        """The columns times `change`, which must be mostly zero."""
        whole = sparse.block_diag([sparse.csr_array(change), sparse.eye_array(len(self.fe_coef))])
        entries, means = (sparse.csr_array(own @ whole) for own in (self.entries, self.means))
        return replace(self, entries=entries, means=means, fe_coef=self.fe_coef @ change)


# The columns of a block, in either form.
Columns = Floats | SparseColumns


def entries_per_row(columns: Sequence[Column]) -> int:
    """The most nonzero entries of a row: one for the dummies of a term, and each other column."""

    def term(column: Column) -> Any:
        picks = [pick for _, pick in column.picks if pick is not None]
        is_dummy = any(isinstance(pick, int) or not (pick * (1 - pick)).any() for pick in picks)
        return tuple(slot for slot, _ in column.picks) if is_dummy else column.name

    return len(set(map(term, columns)))


def is_better_sparse(columns: Sequence[Column], rows: int) -> bool:
    """Whether to hold these columns as codes."""
    is_large = len(columns) >= FEWEST_COLUMNS and rows * len(columns) >= FEWEST_VALUES
    return is_large and len(columns) >= COLUMNS_PER_ENTRY * entries_per_row(columns)


def sparse_design(
    columns: Sequence[Column], slots: Mapping[Slot, Any], rows: np.ndarray
) -> sparse.csr_array:
    """The columns on these `rows` of the slots. A dummy is computed only on its level's rows."""
    slots, everywhere = {slot: own[rows] for slot, own in slots.items()}, np.arange(len(rows))
    by_level: dict[Slot, Any] = {}
    places, values = [], []
    for column in columns:
        at = everywhere
        for slot, pick in [pair for pair in column.picks if isinstance(pair[1], int)][:1]:
            if slot not in by_level:
                by_level[slot] = pd.Series(everywhere).groupby(slots[slot]).indices
            at = by_level[slot].get(pick, at[:0])
        own = np.empty(len(at))
        fill([column], slots, at, own[None])
        places.append(at[own != 0])
        values.append(own[own != 0])
    arrays = np.concatenate(values), np.concatenate(places), np.cumsum([0, *map(len, places)])
    return sparse.csc_array(arrays, (len(rows), len(columns))).tocsr()


def group_dummies(starts: Indices) -> sparse.csr_array:
    """(rows × groups) G, for the groups that `starts` marks off."""
    rows = int(starts[-1])
    arrays = np.ones(rows), np.arange(rows), starts.astype(np.int64)
    return sparse.csc_array(arrays, (rows, len(starts) - 1)).tocsr()


def origins_of(matrix: sparse.csr_array, starts: Indices) -> sparse.csr_array:
    """(groups × width) Each group's first row, in the columns that have no zero in the group.

    Only those can have a mean far above their spread, and shifting them adds no entries.
    """
    is_full = sparse.csr_array(group_dummies(starts).T @ (matrix != 0))
    is_full.data = is_full.data == np.repeat(np.diff(starts), np.diff(is_full.indptr))
    return sparse.csr_array(matrix[starts[:-1]].multiply(is_full))


def largest_entries(matrix: sparse.csr_array) -> Floats:
    """The largest absolute value of each column."""
    largest = np.zeros(matrix.shape[1])
    np.maximum.at(largest, matrix.indices, np.abs(matrix.data))
    return largest


def settled(matrix: sparse.csr_array, starts: Indices, origin: Floats | None) -> dict[str, Any]:
    """`Block`'s values, origins and magnitudes. Without effects, all groups share `origin`."""
    if origin is None:
        origins = origins_of(matrix, starts)
    else:
        origins = sparse.csr_array(origin[None])[np.zeros(len(starts) - 1, int)]
    magnitudes = largest_entries(matrix)
    values = SparseColumns.of(matrix - group_dummies(starts) @ origins)
    return {"values": values, "origins": SparseColumns.of(origins), "magnitudes": magnitudes}


def unsettled(values: Any, origins: Any, starts: Indices) -> sparse.csr_array:
    """The matrix that `settled` was given."""
    return values.entries + group_dummies(starts) @ origins.entries
