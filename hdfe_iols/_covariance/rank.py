"""The rank of the dummies of several dimensions, exactly, for any number of them.

It is the number of levels less the dimension of the solutions of Dλ = 0. A row in which all
effects but one are known gives that one. Where no row does, one more effect is set free. In the
end every effect is a combination of a few free ones, and the remaining rows constrain those:

    rank = levels − free effects + the rank of the constraints.

The arithmetic is modulo a large prime, so no rounding decides it.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from hdfe_iols._errors import InputError, not_on_dask
from hdfe_iols._formula import Dimension
from hdfe_iols._runtime.arrays import Ints
from hdfe_iols._runtime.jit import kernel
from hdfe_iols._runtime.progress import heartbeat
from hdfe_iols._sample.block import Block
from hdfe_iols._sample.local import MemoryBackend
from hdfe_iols._sample.sample import Sample

# Products of two residues fit an int64. A random combination vanishes by chance once in so many.
_PRIME = 2**31 - 1
# The constraints of one component are a dense matrix of this order at most: about a minute.
_MOST_FREE = 4_000
# Rows of codes that a Dask client may be asked to hold.
_MOST_GATHERED = 2e7


def dummies_rank(sample: Sample, dimensions: list[Dimension]) -> int:
    """For two or more of the sample's dimensions."""
    from scipy.sparse.csgraph import connected_components  # It imports slowly.

    codes = _codes(sample, dimensions)
    levels = int(codes.max()) + 1
    others = codes[:, 1:].ravel()
    firsts = np.repeat(codes[:, 0], len(dimensions) - 1)
    graph = sparse.coo_array((np.ones(len(others), bool), (firsts, others)), (levels, levels))
    count, components = connected_components(graph, directed=False)
    if len(dimensions) == 2:
        return levels - int(count)

    # Number the levels and sort the rows component by component.
    codes = np.argsort(np.argsort(components, kind="stable"))[codes]
    codes = codes[np.argsort(codes[:, 0], kind="stable")]
    firsts = np.append(0, np.cumsum(np.bincount(components)))
    parts = np.split(codes, np.searchsorted(codes[:, 0], firsts[1:-1]))
    rng = np.random.default_rng(0)
    return sum(_rank(part - first, rng) for part, first in zip(parts, firsts, strict=False))


def _codes(sample: Sample, dimensions: list[Dimension]) -> Ints:
    """Rows × dimensions, with the levels of all of them numbered from 0 in one sequence."""
    if not isinstance(sample.backend, MemoryBackend) and sample.totals.rows > _MOST_GATHERED:
        raise not_on_dask("The exact count of effects, with so many rows,", "Use k_exact=False.")
    blocks = sample.blocks.gather(_block_codes)
    sizes = np.concatenate([sizes for sizes, _ in blocks])
    stacked = np.concatenate([codes for _, codes in blocks]).astype(np.int64)
    columns, first = [], 0
    for dimension in dimensions:
        if dimension == sample.primary_fe:
            own = np.repeat(np.arange(len(sizes)), sizes)
        else:
            at = list(sample.other_fe).index(dimension)
            own = stacked[:, at] - sample.other_fe[dimension].start
        columns.append(own + first)
        first += sample.levels[dimension]
    return np.column_stack(columns)


def _block_codes(block: Block) -> tuple[np.ndarray, np.ndarray]:
    return np.diff(block.starts), block.codes


def _rank(codes: Ints, rng: np.random.Generator) -> int:
    """For one connected component."""
    counts = np.bincount(codes.ravel())
    levels, starts = len(counts), np.append(0, np.cumsum(counts))
    rows_by_level = np.argsort(codes.ravel(), kind="stable") // codes.shape[1]
    order, sources = np.empty((2, levels), np.int64)
    _propagate(codes, starts, rows_by_level, order, sources)
    free = np.flatnonzero(sources < 0)
    if len(free) > _MOST_FREE:
        raise InputError(
            "The fixed effects are too loosely linked for their exact rank to be found in "
            "reasonable time. Use ssc(k_exact=False), or ssc(k_fixef='none')."
        )
    # Random sums of the rows' constraints are independent until they span them all. The
    # dimensions' own redundancies keep that short of the number of free effects.
    basis, pivots, rank = np.zeros((len(free), len(free)), np.int64), np.zeros_like(free), 0
    while True:
        sums = np.zeros(levels, np.int64)
        _random_constraint(codes, rng.integers(_PRIME, size=len(codes)), order, sources, sums)
        basis[rank] = sums[free] % _PRIME
        if not _extends_basis(basis, pivots, rank):
            return levels - len(free) + rank
        rank += 1
        heartbeat()


@kernel("order", "sources")
def _propagate(codes: Ints, starts: Ints, rows_by_level: Ints, order: Ints, sources: Ints) -> None:
    """The order in which the levels become known, and the row that gives each, or −1 if free."""
    dimensions, levels = codes.shape[1], len(order)
    unknown, is_known = np.full(len(codes), dimensions), np.zeros(levels, np.bool_)
    # Rows that have come down to two unknown effects. Freeing one of those gives the other.
    waiting, waits = np.empty(len(codes), np.int64), 0
    found, done, next_wait, next_level = 0, 0, 0, 0
    while done < levels:
        if done == found:
            while next_wait < waits and unknown[waiting[next_wait]] < 2:
                next_wait += 1
            while is_known[next_level]:
                next_level += 1
            chosen = next_level
            if next_wait < waits:
                for level in codes[waiting[next_wait]]:
                    if not is_known[level]:
                        chosen = level
            order[found], sources[chosen], is_known[chosen] = chosen, -1, True
            found += 1
        for row in rows_by_level[starts[order[done]] : starts[order[done] + 1]]:
            unknown[row] -= 1
            if unknown[row] == 2:
                waiting[waits] = row
                waits += 1
            elif unknown[row] == 1:
                for level in codes[row]:
                    if not is_known[level]:
                        order[found], sources[level], is_known[level] = level, row, True
                        found += 1
        done += 1


@kernel("sums")
def _random_constraint(codes: Ints, weights: Ints, order: Ints, sources: Ints, sums: Ints) -> None:
    """The weighted sum of the rows of D, rewritten in terms of the free effects."""
    for row in range(len(codes)):
        for j in range(codes.shape[1]):
            sums[codes[row, j]] += weights[row]
    for at in range(len(order) - 1, -1, -1):
        level = order[at]
        if sources[level] >= 0:
            for other in codes[sources[level]]:
                if other != level:
                    sums[other] = (sums[other] - sums[level]) % _PRIME


@kernel("basis", "pivots")
def _extends_basis(basis: Ints, pivots: Ints, rank: int) -> bool:
    """Eliminate the rows before it from row `rank`, and say whether anything is left."""
    for row in range(rank):
        pivot, factor = basis[row, pivots[row]], basis[rank, pivots[row]]
        for k in range(basis.shape[1]):
            basis[rank, k] = (basis[rank, k] * pivot - basis[row, k] * factor) % _PRIME
    for k in range(basis.shape[1]):
        if basis[rank, k]:
            pivots[rank] = k
            return True
    return False
