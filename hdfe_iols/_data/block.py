"""`Block`, the rows that a pass handles at a time: whole groups of the primary dimension."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from hdfe_iols._data.sparse import Columns, SparseColumns
from hdfe_iols._runtime.arrays import Floats, Indices, Ints
from hdfe_iols._runtime.jit import kernel
from hdfe_iols._runtime.lanes import fetch_ahead

# A few vectors of this length fit a core's cache, and Python's cost per block is negligible.
_ROWS = 1 << 16
# Once there are so many blocks for the threads to share, they grow to twice that length.
_ENOUGH_BLOCKS = 8
# Each block fills a table over all levels, which must stay small beside its rows. The second
# number holds for blocks of over the third, whose vectors would otherwise take much memory.
_ROWS_PER_LEVEL, _FEWEST_ROWS_PER_LEVEL, _LONG_BLOCK = 20, 12, 1 << 20
# Without fixed effects, runs of this many rows stand in for groups.
RUN = 256

# `write(rows, out)` fills `out` (columns × rows) with the design's values on a run of rows.
Writer = Callable[[slice, Floats], None]


@dataclass(frozen=True)
class Block:
    """Consecutive groups of the primary dimension.

    Attributes
    ----------
    number
        Tells the block from the others of its sample.
    starts
        (groups + 1) Group g has the rows from starts[g] up to starts[g + 1].
    codes
        (rows × other dimensions) Each row's places in the stacked vector of effects.
    outcome, given_weights
        (rows) y, and the user's weights or None.
    values, origins
        (rows × width), (groups × width) The columns V, measured from each group's first row so
        that a large mean costs no digits; and those first rows. If V is mostly dummies, both are
        sparse, and a column is shifted only in groups where it has no zero.
    magnitudes
        (width) The largest absolute value of each column, before that shift.
    positions
        (rows) Where the rows are in the input; empty on Dask.
    variables, loadings
        (rows × slopes) For the last columns of the codes, which are varying slopes: their
        variables, and the entries of D that `slopes.py` makes of those. D's other entries are 1.
    """

    number: int
    starts: Indices
    codes: Indices
    outcome: Floats
    given_weights: Floats | None
    values: Columns
    origins: Columns
    magnitudes: Floats
    positions: Indices
    variables: Floats
    loadings: Floats

    def __len__(self) -> int:
        return len(self.outcome)

    @property
    def weights(self) -> Floats:
        return ones(len(self)) if self.given_weights is None else self.given_weights

    @functools.cached_property
    def longest(self) -> int:
        """The rows of the largest group."""
        return int(np.diff(self.starts).max())

    def in_basis(self, change: Floats) -> Block:
        """The block with its columns times `change` (width × any)."""
        values, origins = (
            own.changed(change) if isinstance(own, SparseColumns) else own @ change
            for own in (self.values, self.origins)
        )
        return replace(self, values=values, origins=origins)

    def by_group(self, rows: Floats) -> Floats:
        """The sum of `rows` in each group."""
        return np.add.reduceat(rows, self.starts[:-1].astype(np.intp), axis=0)

    def by_row(self, groups: np.ndarray) -> np.ndarray:
        """Each group's entry, repeated for its rows."""
        return np.repeat(groups, np.diff(self.starts), axis=0)


class Span(NamedTuple):
    """Consecutive `groups`, their `rows`, and where each group `starts` among those."""

    groups: slice
    rows: slice
    starts: Indices


def ones(length: int) -> Floats:
    """A read-only vector of ones, shared between blocks."""
    return _shared_ones(length.bit_length())[:length]


def are_ones(weights: Floats) -> bool:
    """Whether this is the result of `ones`."""
    return weights.base is _shared_ones(len(weights).bit_length())


@functools.lru_cache(maxsize=4)
def _shared_ones(bits: int) -> Floats:
    shared = np.ones(1 << bits)
    shared.flags.writeable = False
    return shared


def block_bounds(sizes: np.ndarray, other_levels: int, rows: int = _ROWS) -> Ints:
    """The first group of each block, then the number of groups. `sizes` are the groups' rows.

    The bounds do not depend on the number of threads, so neither do the results.
    """
    ends = np.cumsum(sizes)
    total, rows = int(ends[-1]), min(rows, _ROWS)
    count = total // rows
    if other_levels and rows == _ROWS:
        count = min(count, max(count // 2, _ENOUGH_BLOCKS - 1))
    wanted = min(_ROWS_PER_LEVEL * other_levels, _LONG_BLOCK)
    # However many the levels, two blocks are quicker than one, and an even number shares best.
    count = min(count, max(total // max(wanted, _FEWEST_ROWS_PER_LEVEL * other_levels, 1), 1)) + 1
    count += count % 2 if count > 1 else 0
    cuts = np.searchsorted(ends, np.arange(1, count) * (ends[-1] / count)) + 1
    return np.unique(np.concatenate([[0], cuts, [len(sizes)]]))


def group_starts(sizes: np.ndarray) -> Indices:
    """The first row of each group, then the number of rows."""
    return np.concatenate([[0], np.cumsum(sizes)]).astype(np.uint32)


def spans(bounds: Ints, starts: Indices) -> list[Span]:
    """The groups between each two `bounds`. `starts` are those of all groups."""
    found = []
    for first, last in pairwise(bounds.tolist()):
        rows = slice(int(starts[first]), int(starts[last]))
        found.append(Span(slice(first, last), rows, starts[first : last + 1] - starts[first]))
    return found


def settle(
    staged: Floats, order: Indices, starts: Indices, origin: Floats | None, values: Floats
) -> tuple[Floats, Floats]:
    """Fill `values` with the rows of `staged` in `order`, each less its group's first row.

    Returns `Block`'s origins and magnitudes. Without fixed effects, all groups share `origin`.
    """
    if origin is None:
        origins = staged[order[starts[:-1]]]
    else:
        origins = np.tile(origin, (len(starts) - 1, 1))
    magnitudes = np.zeros(values.shape[1])
    _shift(staged, order, starts, origins, values, magnitudes)
    return origins, magnitudes


@kernel("values", "magnitudes")
def _shift(
    staged: Floats,
    order: Indices,
    starts: Indices,
    origins: Floats,
    values: Floats,
    magnitudes: Floats,
) -> None:
    for g in range(len(origins)):
        for i in range(starts[g], starts[g + 1]):
            fetch_ahead(staged, order, i)
            for k in range(values.shape[1]):
                value = staged[order[i], k]
                values[i, k] = value - origins[g, k]
                magnitudes[k] = max(magnitudes[k], abs(value))
