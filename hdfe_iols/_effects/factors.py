"""S written out and factorised exactly: dense if the levels are few, and otherwise sparse.

For group g let a be its sums of h by level, b its shares of the means' weight by level, and
m = Σh. Then S = D'HD − Σ_g (a b' + b a' − m b b'), the symmetric part of D'HD − Σ_g (2a − mb) b'.

The sparse factor may cover only some levels, with all other effects held fixed. A large graph
nearly always has a few small sets of levels that its rows barely identify, and Newton's method
takes extra steps in those alone. Such work needs only the groups that visit those levels, which
`find_visits` finds and `excerpt` copies out.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse

from hdfe_iols._data.block import Block, group_starts
from hdfe_iols._effects.passes import (
    FACTOR_RIDGE,
    RIDGE,
    RowWeights,
    WeightedDesign,
    design_of,
    entry,
    level_of,
    loadings_of,
)
from hdfe_iols._runtime.arrays import Codes, Floats, Indices, Ints
from hdfe_iols._runtime.blocks import Blocks
from hdfe_iols._runtime.jit import kernel
from hdfe_iols._runtime.lanes import Length, aligned_zeros
from hdfe_iols._runtime.limits import available_bytes

# Limits on work grow with the rows, counted within these bounds. With fewer rows, calls from Python
# cost more than the work; with more, the work would not fit the memory of a Dask driver.
_FEWEST_ROWS, _MOST_ROWS = 50_000, 10_000_000
# Beyond this share of the rows, copying the groups out saves nothing.
_WORTH_COPYING = 0.25


class BlockVisits(NamedTuple):
    """One block's visiting groups, with their numbers of rows and of pairs of visited levels."""

    groups: Indices
    rows: int
    pairs: int


class Visits(NamedTuple):
    """The groups that visit one of a set of levels.

    Attributes
    ----------
    places
        (all levels) Each level's place in the set, or −1.
    by_block, rows, pairs
        Those groups, and the totals of their rows and pairs.
    """

    places: Codes
    by_block: Blocks[BlockVisits]
    rows: int
    pairs: int

    def are_few_among(self, rows: int) -> bool:
        """Whether they are worth copying out of a sample of so many rows."""
        return self.rows <= _WORTH_COPYING * _rows_for_limits(rows)


class Excerpt(NamedTuple):
    """Groups copied into one block in this process.

    Attributes
    ----------
    block
        Its codes count only the levels that it reaches, in their order.
    levels
        Those levels among all stacked ones.
    rows
        For the number of each block that the groups came from, their rows there, in this order.
    """

    block: Block
    levels: Ints
    rows: dict[int, Ints]


def _rows_for_limits(rows: int) -> int:
    return min(max(rows, _FEWEST_ROWS), _MOST_ROWS)


def find_visits(blocks: Blocks[Block], levels: Ints, size: int) -> Visits:
    """Find the groups that visit `levels`, some of the `size` stacked levels in rising order."""
    places = np.full(size, -1, np.int32)
    places[levels] = np.arange(len(levels))
    by_block = blocks.map(_block_visits, places, len(levels))
    return Visits(places, by_block, *by_block.sum(attrgetter("rows", "pairs")))


def excerpt(blocks: Blocks[Block], visits: Visits) -> Excerpt:
    """Copy the visiting groups, of which there must be some, into one block."""
    numbers, rows, magnitudes, pieces = zip(*blocks.gather(_copied, visits.by_block), strict=True)
    joined = map(np.concatenate, zip(*pieces, strict=True))
    sizes, origins, codes, outcome, weights, values, loadings = joined
    is_reached = np.zeros(len(visits.places), bool)
    is_reached[codes.ravel()] = True
    levels, places = np.flatnonzero(is_reached), np.empty(len(is_reached), np.uint32)
    places[levels] = np.arange(len(levels))
    block = Block(
        number=0,
        starts=group_starts(sizes),
        codes=places.take(codes),
        outcome=outcome,
        given_weights=weights,
        values=values,
        origins=origins,
        magnitudes=np.max(magnitudes, axis=0),
        positions=np.empty(0, np.uint32),
        variables=loadings,
        loadings=loadings,
    )
    return Excerpt(block, levels, dict(zip(numbers, rows, strict=True)))


def _block_visits(block: Block, places: Codes, count: int) -> BlockVisits:
    groups, last_seen = np.empty(len(block.origins), np.uint32), np.full(count, -1, np.int32)
    found, rows, pairs = _find_groups(
        block.codes.ravel(), block.codes.shape[1], block.starts, places, last_seen, groups
    )
    return BlockVisits(groups[:found].copy(), rows, pairs)


def _copied(block: Block, visits: BlockVisits) -> tuple[int, Ints, Floats, list[np.ndarray]]:
    firsts = block.starts[visits.groups].astype(np.int64)
    sizes = block.starts[visits.groups + 1] - firsts
    rows = np.repeat(firsts - (np.cumsum(sizes) - sizes), sizes) + np.arange(visits.rows)
    assert isinstance(block.values, np.ndarray) and isinstance(block.origins, np.ndarray)
    by_row = block.codes, block.outcome, block.weights, block.values, block.loadings
    pieces = [sizes, block.origins[visits.groups], *(own.take(rows, axis=0) for own in by_row)]
    return block.number, rows, block.magnitudes, pieces


@kernel("last_seen", "groups")
def _find_groups(
    codes: Indices, width: int, starts: Indices, places: Codes, last_seen: Codes, groups: Indices
) -> tuple[int, int, int]:
    """List the visiting groups, and count them, their rows and pairs. `codes` are flattened."""
    found = rows = pairs = 0
    for g in range(len(starts) - 1):
        visited = 0
        for at in range(np.uint64(starts[g] * width), np.uint64(starts[g + 1] * width)):
            place = places[codes[at]]
            if place >= 0:
                visited += last_seen[place] != g
                last_seen[place] = g
        if visited:
            groups[found] = g
            found += 1
            rows += int(np.int64(starts[g + 1] - starts[g]))
            pairs += visited * (visited - 1) // 2
    return found, rows, pairs


# In the time of five sweeps, BLAS does about so many multiplications for each row, and so many more
# in the time that the sweeps' calls from Python take.
_WORK_FOR_EACH_ROW = 200
_WORK_FOR_CALLS = 1e7
# The groups of a block are taken this many cells (groups × levels) at a time. Fewer would fit
# the cache better, but threads would then queue for the GIL between calls.
_CELLS = 1 << 17


def is_cheap(levels: int, rows: int, groups: int) -> bool:
    """Whether forming and factorising S costs no more than a solve on a well-connected graph."""
    return levels**2 * (groups + levels) <= _WORK_FOR_EACH_ROW * rows + _WORK_FOR_CALLS


class ExactFactor:
    """The Cholesky factor of S under one set of weights."""

    def __init__(self, weighted: WeightedDesign) -> None:
        self.level_weight = weighted.level_weight
        size = len(self.level_weight)
        matrix = weighted.blocks.sum(_block_matrix, weighted.weights, size)
        ridge = RIDGE
        while True:
            ridged = (matrix + matrix.T) / 2
            ridged.flat[:: size + 1] += ridge * self.level_weight
            self._factor, failed = linalg.lapack.dpotrf(ridged.T, overwrite_a=True, clean=False)
            if not failed or ridge > 1:
                return
            ridge *= 100  # Rounding has made S indefinite.

    def solve(self, rhs: Floats) -> Floats:
        """(levels × columns) S⁻¹ rhs."""
        return linalg.lapack.dpotrs(self._factor, rhs)[0]


def _block_matrix(block: Block, weights: RowWeights, size: int) -> Floats:
    """This block's share of S, before it is made symmetric."""
    matrix, groups = np.zeros((size, size)), len(block.origins)
    step = max(_CELLS // size, size)
    for first in range(0, groups, step):
        starts = block.starts[first : first + step + 1]
        left, right = np.zeros((2, len(starts) - 1, size))
        _fill(*design_of(block), starts, *weights[:2], matrix, left, right)
        matrix -= left.T @ right
    return matrix


@kernel("matrix", "left", "right")
def _fill(
    codes: Indices,
    dimensions: Length,
    loadings: Floats,
    slopes: Length,
    starts: Indices,
    sum_weights: Floats,
    mean_weights: Floats,
    matrix: Floats,
    left: Floats,
    right: Floats,
) -> None:
    """Add these groups' D'HD to `matrix`, and write their 2a − mb and b as rows."""
    is_centred = len(mean_weights) > 0
    w, h = mean_weights if is_centred else sum_weights, sum_weights
    for g in range(len(left)):
        rows = range(np.uint64(starts[g]), np.uint64(starts[g + 1]))
        m, weight = 0.0, 0.0
        for i in rows:
            m += h[i]
            weight += w[i]
        share = 1.0 / weight if is_centred and weight > 0 else 0.0
        for i in rows:
            own, b = h[i], w[i] * share
            for j in range(len(dimensions)):
                level = level_of(codes, dimensions, i, j)
                z = entry(loadings, slopes, len(dimensions), i, j)
                left[g, level] += (2 * own - m * b) * z
                right[g, level] += b * z
                matrix[level, level] += own * z * z
                for k in range(j):
                    both = z * entry(loadings, slopes, len(dimensions), i, k)
                    matrix[level, level_of(codes, dimensions, i, k)] += 2 * own * both


# In the time that a sweep spends on a row, so many entries of S are summed, or so many
# multiplications of its sparse factor are done.
_ENTRIES_FOR_A_ROW, _WORK_FOR_A_ROW = 0.1, 10
# Unless told otherwise, each of those two may take the time of so many sweeps.
_SWEEPS = 5
# The bytes that an entry takes at the peak, while S is summed or while SuperLU enlarges L and U.
_ENTRY_BYTES = 48
# S may have so many entries, a gigabyte's worth. Under the second number, memory is not checked.
_MOST_ENTRIES, _FEW_ENTRIES = 25_000_000, 100_000
# Connected sets with this share of their entries fill in completely, and LAPACK then factorises
# them so many times as fast as SuperLU. That repays its calls if they average so many levels.
_DENSE_SHARE, _DENSE_SPEED, _DENSE_LEVELS = 1 / 16, 5, 50


@dataclass(frozen=True)
class LocalFactor:
    """Some `levels` in rising order, the connected set of each, and a factor of their part of S."""

    levels: Ints
    sets: Ints
    lu: Any

    def __call__(self, residual: Floats) -> Floats:
        """(all levels × columns) The solution for these levels' rows of `residual`; 0 elsewhere."""
        solved = aligned_zeros(*residual.shape)
        solved[self.levels] = self.solve(residual[self.levels])
        return solved

    def solve(self, rhs: Floats) -> Floats:
        """`rhs` has a row for each of these levels."""
        return self.lu.solve(rhs)


class _DenseSets:
    """A dense Cholesky factor for each connected set of a matrix, with SuperLU's `solve`."""

    def __init__(self, matrix: sparse.csc_array, sets: Ints) -> None:
        self._members = np.split(np.argsort(sets), np.cumsum(np.bincount(sets))[:-1])
        blocks = (matrix[:, own][own].toarray() for own in self._members)
        self._factors = [linalg.cho_factor(block, True, True, False)[0] for block in blocks]

    def solve(self, rhs: Floats) -> Floats:
        solved = np.empty(rhs.shape)
        for own, factor in zip(self._members, self._factors, strict=True):
            solved[own] = linalg.lapack.dpotrs(factor, rhs[own], lower=True)[0]
        return solved


def local_factor(
    weighted: WeightedDesign, visits: Visits, rows: int, sweeps: float = _SWEEPS
) -> LocalFactor | None:
    """Factorise the block of S for the visited levels.

    Returns None if that would take longer than `sweeps` sweeps of `rows` rows, or too much memory.
    """
    from scipy.sparse.csgraph import connected_components  # It imports slowly.

    swept = sweeps * _rows_for_limits(rows)
    if visits.pairs > min(_ENTRIES_FOR_A_ROW * swept, _MOST_ENTRIES) or not _fits(visits.pairs):
        return None
    levels = np.flatnonzero(visits.places >= 0)
    arguments = weighted.weights, visits.by_block, visits.places, len(levels)
    ends, values, diagonals = zip(*weighted.blocks.gather(_block_entries, *arguments), strict=True)
    shape = len(levels), len(levels)
    half = sparse.csc_array((np.concatenate(values), tuple(np.concatenate(ends, axis=1))), shape)
    diagonal = np.maximum(sum(diagonals), 0) + FACTOR_RIDGE * weighted.level_weight[levels]
    matrix = half + half.T + sparse.diags_array(diagonal, format="csc")
    sets, most_work = connected_components(half, directed=False)[1], _WORK_FOR_A_ROW * swept
    sizes, lu = np.bincount(sets).astype(float), None
    if matrix.nnz < _DENSE_SHARE * sizes @ sizes or sizes.mean() < _DENSE_LEVELS:
        lu = sparse_factor(matrix, most_work)
    elif (sizes**3).sum() / 3 <= _DENSE_SPEED * most_work and _fits(sizes @ sizes / 4):
        with suppress(linalg.LinAlgError, MemoryError):  # Rounding may cancel a pivot.
            lu = _DenseSets(matrix, sets)
    return None if lu is None else LocalFactor(levels, sets, lu)


def sparse_factor(matrix: sparse.csc_array, most_work: float) -> Any:
    """scipy's factor of a positive definite matrix, or None if it would cost too much.

    Its size and its multiplications are judged beforehand, from the band that would hold it in
    Cuthill and McKee's order. The order that is used, minimum degree, nearly always needs less.
    """
    from scipy.sparse.csgraph import reverse_cuthill_mckee  # These import slowly.
    from scipy.sparse.linalg import splu

    places = np.argsort(reverse_cuthill_mckee(matrix, symmetric_mode=True))
    widths = places - np.minimum.reduceat(places[matrix.indices], matrix.indptr[:-1])
    if np.square(widths, dtype=float).sum() > most_work or not _fits(widths.sum()):
        return None
    options = {"SymmetricMode": True, "Equil": False}  # The pivots can stay on the diagonal.
    try:
        # SuperLU reserves many times the address space that it uses, and under `ulimit -v` may take
        # all. This array, which is never touched, keeps half of it back for the rest of the fit.
        _held = np.empty(0 if matrix.nnz < _FEW_ENTRIES else available_bytes() // 2, np.uint8)
        return splu(matrix, "MMD_AT_PLUS_A", 0, relax=1, panel_size=1, options=options)
    except (RuntimeError, MemoryError):  # Rounding cancelled a pivot, or the band was no bound.
        return None


def _fits(entries: int) -> bool:
    """Whether so many entries leave half of the free memory to the rest of the fit."""
    return entries < _FEW_ENTRIES or _ENTRY_BYTES * entries < available_bytes() / 2


def _block_entries(
    block: Block, weights: RowWeights, visits: BlockVisits, places: Codes, count: int
) -> tuple[Codes, Floats, Floats]:
    """A block's share of S: one triangle's places (2 × entries) and values, and the diagonal."""
    groups, _, entries = visits
    ends, values, diagonal = np.empty((2, entries), np.int32), np.empty(entries), np.zeros(count)
    seen_at, visited = np.full((2, count), -1, np.int32)
    _write_entries(
        block.codes, *loadings_of(block), block.starts, groups, *weights[:2], places, ends, values,
        diagonal, seen_at, visited, np.empty((count, 3)),
    )  # fmt: skip
    return ends, values, diagonal


@kernel("ends", "values", "diagonal", "seen_at", "visited", "sums")
def _write_entries(
    codes: Indices,
    loadings: Floats,
    slopes: Length,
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
        # 1. The levels that the group visits, with its sums of hz, wz and hz² in each.
        rows, count, m, weight = range(starts[g], starts[g + 1]), 0, 0.0, 0.0
        for i in rows:
            m += h[i]
            weight += w[i]
            for j in range(codes.shape[1]):
                place = places[codes[i, j]]
                if place >= 0:
                    if seen_at[place] < 0:
                        seen_at[place], visited[count] = count, place
                        sums[count, 0] = sums[count, 1] = sums[count, 2] = 0.0
                        count += 1
                    z = entry(loadings, slopes, codes.shape[1], i, j)
                    sums[seen_at[place], 0] += h[i] * z
                    sums[seen_at[place], 1] += w[i] * z
                    sums[seen_at[place], 2] += h[i] * z * z

        # 2. The part that comes from the group's mean, for each pair of them.
        share, at = 1.0 / weight if is_centred and weight > 0 else 0.0, first
        for one in range(count):
            a, b = sums[one, 0], sums[one, 1] * share
            diagonal[visited[one]] += sums[one, 2] - (2 * a - m * b) * b
            for other in range(one):
                ends[0, at], ends[1, at] = visited[one], visited[other]
                values[at] = (m * b - a) * (sums[other, 1] * share) - b * sums[other, 0]
                at += 1

        # 3. D'HD, for the pairs that share a row.
        for i in rows:
            for j in range(1, codes.shape[1]):
                for k in range(j):
                    if places[codes[i, j]] >= 0 and places[codes[i, k]] >= 0:
                        one, other = seen_at[places[codes[i, j]]], seen_at[places[codes[i, k]]]
                        later = max(one, other)
                        z = entry(loadings, slopes, codes.shape[1], i, j)
                        z *= entry(loadings, slopes, codes.shape[1], i, k)
                        values[first + later * (later - 1) // 2 + min(one, other)] += h[i] * z
        for one in range(count):
            seen_at[visited[one]] = -1
        first = at
