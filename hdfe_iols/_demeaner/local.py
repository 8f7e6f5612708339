"""An exact factor of S's block for a few levels, with the effects of all others held fixed.

A large graph nearly always has a few small sets of levels that its rows barely identify. Sweeps
over all rows would go on for their sake alone, while their own block of S is small and sparse.
Its entries are those of `exact.py`, summed over the groups that visit one of these levels.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from hdfe_iols._demeaner.visits import BlockVisits, Visits, rows_for_limits
from hdfe_iols._demeaner.weights import FACTOR_RIDGE, RowWeights, WeightedDesign
from hdfe_iols._runtime.arrays import Codes, Floats, Indices, Ints
from hdfe_iols._runtime.jit import kernel
from hdfe_iols._runtime.lanes import aligned_zeros
from hdfe_iols._sample.block import Block

# In the time of a sweep, so many entries are summed, or multiplications done, for each row.
_ENTRIES_FOR_A_ROW, _WORK_FOR_A_ROW = 0.1, 10
# Unless told otherwise, each of those two may take the time of so many sweeps.
_SWEEPS = 5
# So many entries take about a gigabyte while they are summed.
_MOST_ENTRIES = 25_000_000


@dataclass(frozen=True)
class LocalFactor:
    """Some `levels` in rising order, their block of S as `matrix`, and scipy's factor of it."""

    levels: Ints
    matrix: sparse.csc_array
    lu: Any

    def __call__(self, residual: Floats) -> Floats:
        """(all levels × columns) The solution for these levels' rows of `residual`; 0 elsewhere."""
        solved = aligned_zeros(*residual.shape)
        solved[self.levels] = self.solve(residual[self.levels])
        return solved

    def solve(self, rhs: Floats) -> Floats:
        """`rhs` has a row for each of these levels."""
        return self.lu.solve(rhs)

    def linked_sets(self) -> Ints:
        """For each of these levels, the number of its connected component."""
        from scipy.sparse.csgraph import connected_components  # It imports slowly.

        return connected_components(self.matrix, directed=False)[1]


def local_factor(
    weighted: WeightedDesign, visits: Visits, rows: int, sweeps: float = _SWEEPS
) -> LocalFactor | None:
    """None if the levels are linked so closely that it would outlast `sweeps` of `rows` rows."""
    from scipy.sparse.linalg import splu  # It imports slowly.

    swept = sweeps * rows_for_limits(rows)
    if visits.pairs > min(_ENTRIES_FOR_A_ROW * swept, _MOST_ENTRIES):
        return None
    levels = np.flatnonzero(visits.places >= 0)
    arguments = weighted.weights, visits.by_block, visits.places, len(levels)
    ends, values, diagonals = zip(*weighted.blocks.gather(_block_entries, *arguments), strict=True)
    shape = len(levels), len(levels)
    half = sparse.csc_array((np.concatenate(values), tuple(np.concatenate(ends, axis=1))), shape)
    diagonal = np.maximum(sum(diagonals), 0) + FACTOR_RIDGE * weighted.level_weight[levels]
    matrix = half + half.T + sparse.diags_array(diagonal, format="csc")
    if _factor_work(matrix) > _WORK_FOR_A_ROW * swept:
        return None
    # The matrix is positive definite, so its pivots stay on the diagonal.
    options = {"SymmetricMode": True, "Equil": False}
    try:
        lu = splu(matrix, "MMD_AT_PLUS_A", 0, relax=1, panel_size=1, options=options)
    except RuntimeError:  # Rounding has cancelled a pivot.
        return None
    return LocalFactor(levels, matrix, lu)


def _factor_work(matrix: sparse.csc_array) -> float:
    """The multiplications of a factor in Cuthill and McKee's order, which keeps it in a band."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee  # It imports slowly.

    places = np.argsort(reverse_cuthill_mckee(matrix, symmetric_mode=True))
    widths = places - np.minimum.reduceat(places[matrix.indices], matrix.indptr[:-1])
    return float(np.square(widths, dtype=float).sum())


def _block_entries(
    block: Block, weights: RowWeights, visits: BlockVisits, places: Codes, count: int
) -> tuple[Codes, Floats, Floats]:
    """The two places and the value of each entry off the diagonal, once; and the diagonal."""
    groups, _, entries = visits
    ends, values, diagonal = np.empty((2, entries), np.int32), np.empty(entries), np.zeros(count)
    seen_at, visited = np.full((2, count), -1, np.int32)
    _write_entries(
        block.codes, block.starts, groups, *weights[:2], places, ends, values, diagonal,
        seen_at, visited, np.empty((count, 2)),
    )  # fmt: skip
    return ends, values, diagonal


@kernel("ends", "values", "diagonal", "seen_at", "visited", "sums")
def _write_entries(
    codes: Indices,
    starts: Indices,
    groups: Indices,
    sum_weights: Floats,
    mean_weights: Floats,
    places: Codes,
    ends: Codes,
    values: Floats,
    diagonal: Floats,
    seen_at: Codes,
    visited: Codes,
    sums: Floats,
) -> None:
    """Each group's D'HD − ab' − ba' + m·bb'. The last three arguments are workspace."""
    is_centred, first = len(mean_weights) > 0, 0
    w, h = mean_weights if is_centred else sum_weights, sum_weights
    for g in groups:
        # 1. The levels that the group visits, with its sums of h and w in each.
        rows, count, m, weight = range(starts[g], starts[g + 1]), 0, 0.0, 0.0
        for i in rows:
            m += h[i]
            weight += w[i]
            for j in range(codes.shape[1]):
                place = places[codes[i, j]]
                if place >= 0:
                    if seen_at[place] < 0:
                        seen_at[place], visited[count] = count, place
                        sums[count, 0] = sums[count, 1] = 0.0
                        count += 1
                    sums[seen_at[place], 0] += h[i]
                    sums[seen_at[place], 1] += w[i]

        # 2. The part that comes from the group's mean, for each pair of them.
        share, entry = 1.0 / weight if is_centred and weight > 0 else 0.0, first
        for one in range(count):
            a, b = sums[one, 0], sums[one, 1] * share
            diagonal[visited[one]] += a - (2 * a - m * b) * b
            for other in range(one):
                ends[0, entry], ends[1, entry] = visited[one], visited[other]
                values[entry] = (m * b - a) * (sums[other, 1] * share) - b * sums[other, 0]
                entry += 1

        # 3. D'HD, for the pairs that share a row.
        for i in rows:
            for j in range(1, codes.shape[1]):
                for k in range(j):
                    if places[codes[i, j]] >= 0 and places[codes[i, k]] >= 0:
                        one, other = seen_at[places[codes[i, j]]], seen_at[places[codes[i, k]]]
                        later = max(one, other)
                        values[first + later * (later - 1) // 2 + min(one, other)] += h[i]
        for one in range(count):
            seen_at[visited[one]] = -1
        first = entry
