"""What follows from which levels share rows: connected components, nesting and the rank of D.

`Effects` is the way in. Here `parts` has the slice of the stacked levels that each dimension other
than the primary one takes.

Every pair of dimensions has a graph, in which each row links its two levels. The pairs with the
primary dimension come first; there a group is known by the level of its first row, so that all
nodes are stacked levels.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import sparse

from hdfe_iols._data.block import Block, ones
from hdfe_iols._effects.factors import sparse_factor
from hdfe_iols._errors import InputError, not_on_dask
from hdfe_iols._runtime.arrays import Codes, Floats, Indices, Ints, Mask
from hdfe_iols._runtime.blocks import Blocks, Largest, LocalBlocks
from hdfe_iols._runtime.jit import helper, kernel
from hdfe_iols._runtime.progress import heartbeat
from hdfe_iols._runtime.union_find import join, root

# A pair names its dimensions by their columns in a block's codes, and the primary one by this.
_PRIMARY = -1
# The components' indexes are collinear, so their regression has a ridge, which refinements undo.
_RIDGE, _REFINEMENTS = 1e-10, 3
# That regression is iterative if its factor would take more multiplications: some seconds' worth.
_MOST_WORK = 1e10
# The iterations stop just above rounding.
_TOL = 1e-14


@dataclass(frozen=True)
class Crossings:
    """The rows with y = 0 that cross between components of the positive rows.

    A component's index adds 1 to one dimension's effects in it and subtracts 1 from the other's.
    That changes no positive row, but a row with y = 0 changes by +1 if it leaves the component and
    by −1 if it enters it. Such rows may therefore be separated.

    Attributes
    ----------
    rows
        For each block's number, its crossing rows in rising order. Blocks keep their order.
    incidence
        (crossing rows × components) The value of each component's index on those rows.
    effects
        (levels) The effects of a random sum of those indexes, or None if no row crosses.
    free_slopes
        The number of further columns of `incidence`, which come from varying slopes.
    """

    rows: dict[int, Ints]
    incidence: sparse.csr_array
    effects: Floats | None
    free_slopes: int = 0


def pair_components(blocks: Blocks[Block], parts: list[slice], positives_only: bool) -> Codes:
    """(pairs × levels) The first level of each stacked level's component, in each pair's graph."""
    if not parts:
        return np.empty((0, 0), np.int32)
    pairs, sizes = _pairs(parts), [part.stop - part.start for part in parts]
    # A connected graph takes one join less than it has nodes. The primary dimension has no nodes.
    joins = np.append(sizes, 0)[pairs].sum(axis=1) - 1
    found = blocks.sum(_block_components, pairs, joins, sum(sizes), positives_only)
    return (found + found).parents  # Merging also points every level at its root.


def components(blocks: Blocks[Block], parts: list[slice]) -> Codes:
    """(levels) The first level of each one's component, in the graph of all rows and dimensions."""
    by_pair = pair_components(blocks, parts, positives_only=False)
    first, *others = (_Components(own[None]) for own in by_pair)
    return sum(others, first).parents[0]


def crossings(blocks: Blocks[Block], parts: list[slice]) -> Crossings:
    """Find the crossing rows, in two passes."""
    pairs, roots = _pairs(parts), pair_components(blocks, parts, positives_only=True)
    if not any(np.ptp(own[parts[j]]) for (_, j), own in zip(pairs, roots, strict=True)):
        return no_crossings()  # Every graph is connected.
    numbers, rows, ends = zip(*blocks.gather(_block_crossings, pairs, roots), strict=True)
    linked = np.concatenate(ends)
    if not len(linked):
        return no_crossings()
    crossing, pair = np.nonzero(linked[..., 0] != linked[..., 1])
    keys = linked[crossing, pair] + (pair * roots.shape[1])[:, None]
    used, columns = np.unique(keys.ravel(), return_inverse=True)
    entries = np.tile([-1.0, 1.0], len(crossing)), (np.repeat(crossing, 2), columns)
    incidence = sparse.csr_array(entries, (len(linked), len(used)))
    by_block = dict(zip(numbers, rows, strict=True))
    return Crossings(by_block, incidence, _random_effects(parts, pairs, roots))


def no_crossings() -> Crossings:
    return Crossings({}, sparse.csr_array((0, 0)), None)


def not_spanned(indexes: Floats, incidence: sparse.csr_array) -> Floats:
    """The residuals of the columns of `indexes` on those of `incidence`."""
    from scipy.sparse.linalg import lsmr  # It imports slowly.

    if not incidence.shape[1] or not indexes.size:
        return indexes
    normal = incidence.T @ incidence + _RIDGE * sparse.eye_array(incidence.shape[1])
    factor = sparse_factor(normal.tocsc(), _MOST_WORK)
    if factor is None:
        # A graph with so large a factor is well connected, so iterations converge quickly.
        fits = [lsmr(incidence, own, atol=_TOL, btol=_TOL)[0] for own in indexes.T]
        return indexes - incidence @ np.column_stack(fits)
    for _ in range(_REFINEMENTS):
        indexes = indexes - incidence @ factor.solve(incidence.T @ indexes)
    return indexes


def _pairs(parts: list[slice]) -> Ints:
    columns = range(len(parts))
    pairs = [*((_PRIMARY, j) for j in columns), *combinations(columns, 2)]
    return np.array(pairs, np.int64).reshape(-1, 2)


def _random_effects(parts: list[slice], pairs: Ints, roots: Codes) -> Floats:
    draws = np.random.default_rng(0).standard_normal(roots.shape)
    effects = np.zeros(roots.shape[1])
    for (first, second), draw, own in zip(pairs, draws, roots, strict=True):
        effects[parts[second]] += draw[own[parts[second]]]
        if first != _PRIMARY:
            effects[parts[first]] -= draw[own[parts[first]]]
    return effects


class _Components:
    """The components that some rows make. The sum of two gives those that all their rows make."""

    def __init__(self, parents: Codes) -> None:
        self.parents = parents

    def __add__(self, other: _Components) -> _Components:
        parents = self.parents.copy()
        _merge(other.parents, parents)
        return _Components(parents)


def _block_components(
    block: Block, pairs: Ints, joins: Ints, levels: int, positives_only: bool
) -> _Components:
    parents = np.tile(np.arange(levels, dtype=np.int32), (len(pairs), 1))
    counts = block.outcome if positives_only else ones(len(block))
    _join_rows(block.codes, block.starts, counts, pairs, joins.copy(), parents)
    return _Components(parents)


def _block_crossings(block: Block, pairs: Ints, roots: Codes) -> tuple[int, Ints, Codes]:
    """The block's number, its crossing rows, and their components (rows × pairs × 2)."""
    zeros = np.flatnonzero(block.outcome == 0)
    ends = np.empty((len(zeros), len(pairs), 2), np.int32)
    count = _keep_crossing(block.codes, block.starts, block.outcome, pairs, roots, zeros, ends)
    return block.number, zeros[:count].copy(), ends[:count].copy()


@helper
def _anchor(starts: Indices, counts: Floats, group: int) -> np.uint64:
    """The group's first row where `counts` is positive. Groups without one have been dropped."""
    i = np.uint64(starts[group])
    while not counts[i] > 0:
        i += np.uint64(1)
    return i


@kernel("joins", "parents")
def _join_rows(
    codes: Indices, starts: Indices, counts: Floats, pairs: Ints, joins: Ints, parents: Codes
) -> None:
    """Join the rows where `counts` is positive, until no pair has any of its `joins` left."""
    for g in range(len(starts) - 1):
        anchor, is_done = _anchor(starts, counts, g), True
        for pair in range(len(pairs)):
            is_done &= joins[pair] == 0
        if is_done:
            return
        for i in range(anchor, np.uint64(starts[g + 1])):
            if counts[i] > 0:
                for pair in range(len(pairs)):
                    first, second = pairs[pair, 0], pairs[pair, 1]
                    one = codes[anchor, second] if first == _PRIMARY else codes[i, first]
                    if parents[pair, one] != parents[pair, codes[i, second]]:
                        joins[pair] -= join(parents[pair], one, codes[i, second])


@kernel("parents")
def _merge(others: Codes, parents: Codes) -> None:
    for pair in range(len(parents)):
        own = parents[pair]
        for level in range(len(own)):
            join(own, np.uint32(level), np.uint32(others[pair, level]))
        for level in range(len(own)):
            own[level] = root(own, np.uint32(level))


@kernel("rows", "ends")
def _keep_crossing(
    codes: Indices, starts: Indices, y: Floats, pairs: Ints, roots: Codes, rows: Ints, ends: Codes
) -> int:
    """Move the crossing ones among `rows` to its front, and return their number."""
    count, group, anchor = 0, 0, _anchor(starts, y, 0)
    for at in range(len(rows)):
        i, crosses = rows[at], False
        if i >= starts[group + 1]:
            while i >= starts[group + 1]:
                group += 1
            anchor = _anchor(starts, y, group)
        for pair in range(len(pairs)):
            first, second = pairs[pair, 0], pairs[pair, 1]
            one = codes[anchor, second] if first == _PRIMARY else codes[i, first]
            ends[count, pair, 0] = roots[pair, one]
            ends[count, pair, 1] = roots[pair, codes[i, second]]
            crosses |= ends[count, pair, 0] != ends[count, pair, 1]
        rows[count] = i
        count += crosses
    return count


# A dimension that crosses the clusters nearly always shows it within so many rows of a block.
_FIRST_ROWS = 4096


def splits_no_group(block: Block, keys: Ints) -> bool:
    """Whether the clusters' `keys` are constant within each of the block's groups."""
    return bool((keys == block.by_row(keys[block.starts[:-1]])).all())


def splits_at_once(block: Block, fine: int | None, coarse: int) -> bool:
    """Whether the first rows show a level of one column of the codes in two levels of another.

    If `fine` is None, the levels are the groups.
    """
    keys = block.codes[:_FIRST_ROWS, coarse]
    if fine is None:
        changes = np.flatnonzero(np.diff(keys)).astype(np.uint32) + 1
        return bool((block.starts[block.starts.searchsorted(changes)] != changes).any())
    return _splits(block.codes[:_FIRST_ROWS, fine], keys)


def _splits(codes: Indices, keys: np.ndarray) -> bool:
    last_key = np.empty(codes.max() + 1, keys.dtype)
    last_key[codes] = keys
    return bool((last_key[codes] != keys).any())


def splits_no_level(blocks: Blocks[Block], keys: Blocks[Ints], column: int, size: int) -> bool:
    """Whether `keys` are constant within each level of a column of the codes, all below `size`."""
    highest, not_lowest = blocks.sum(_key_ranges, keys, column, size).value
    return bool((highest <= ~not_lowest).all())


def _key_ranges(block: Block, keys: Ints, column: int, size: int) -> Largest:
    """(2 × size) Each level's largest key and largest ~key. Unlike −key, that cannot overflow."""
    codes, limits = block.codes[:, column], np.iinfo(np.int64)
    if _splits(codes[:_FIRST_ROWS], keys[:_FIRST_ROWS]):
        return Largest(np.full((2, 1), limits.max))  # One split level decides the answer.
    ranges = np.full((2, size), limits.min)
    np.maximum.at(ranges[0], codes, keys)
    np.maximum.at(ranges[1], codes, ~keys)
    return Largest(ranges)


# Products of two residues fit an int64. A random combination vanishes by chance once in so many.
_PRIME = 2**31 - 1
# The constraints of one component are a dense matrix of this order at most: about a minute.
_MOST_FREE = 4_000
# Rows of codes that a Dask client may be asked to hold.
_MOST_GATHERED = 2e7


def rank(blocks: Blocks[Block], columns: list[int], has_primary: bool) -> int:
    """The exact rank of the dummies of two or more dimensions, given by their columns of the codes.

    It is the number of levels less the dimension of the solutions of Dλ = 0. A row in which all
    effects but one are known gives that one. Where no row does, one more effect is set free. In the
    end every effect is a combination of a few free ones, and the remaining rows constrain those:

        rank = levels − free effects + the rank of the constraints.

    The arithmetic is modulo a large prime, so no rounding decides it.
    """
    from scipy.sparse.csgraph import connected_components  # It imports slowly.

    codes = _gathered_codes(blocks, columns, has_primary)
    levels = int(codes.max()) + 1
    others = codes[:, 1:].ravel()
    firsts = np.repeat(codes[:, 0], codes.shape[1] - 1)
    graph = sparse.coo_array((np.ones(len(others), bool), (firsts, others)), (levels, levels))
    count, labels = connected_components(graph, directed=False)
    if codes.shape[1] == 2:
        return levels - int(count)

    # Number the levels and sort the rows component by component.
    codes = np.argsort(np.argsort(labels, kind="stable"))[codes]
    codes = codes[np.argsort(codes[:, 0], kind="stable")]
    firsts = np.append(0, np.cumsum(np.bincount(labels)))
    parts = np.split(codes, np.searchsorted(codes[:, 0], firsts[1:-1]))
    rng = np.random.default_rng(0)
    return sum(_rank(part - first, rng) for part, first in zip(parts, firsts, strict=False))


def _gathered_codes(blocks: Blocks[Block], columns: list[int], has_primary: bool) -> Ints:
    """Rows × dimensions, with the levels of all of them numbered from 0 in one sequence."""
    if not isinstance(blocks, LocalBlocks) and blocks.sum(len) > _MOST_GATHERED:
        raise not_on_dask("The exact count of effects, with so many rows,", "Use k_exact=False.")
    pieces = zip(*blocks.gather(_block_codes, columns), strict=True)
    sizes, codes = (np.concatenate(own).astype(np.int64) for own in pieces)
    if has_primary:
        codes = np.column_stack([np.repeat(np.arange(len(sizes)), sizes), codes])
    codes -= codes.min(axis=0)
    counts = codes.max(axis=0) + 1
    return codes + (np.cumsum(counts) - counts)


def _block_codes(block: Block, columns: list[int]) -> tuple[Indices, Indices]:
    return np.diff(block.starts), block.codes.take(columns, axis=1)


def _rank(codes: Ints, rng: np.random.Generator) -> int:
    """The rank of the dummies of one connected component."""
    counts = np.bincount(codes.ravel())
    levels, starts = len(counts), np.append(0, np.cumsum(counts))
    rows_by_level = np.argsort(codes.ravel(), kind="stable") // codes.shape[1]
    order, sources = np.empty((2, levels), np.int64)
    unknown, waiting = np.full((2, len(codes)), codes.shape[1], np.int64)
    is_known = np.zeros(levels, bool)
    _propagate(codes, starts, rows_by_level, unknown, waiting, is_known, order, sources)
    free = np.flatnonzero(sources < 0)
    if len(free) > _MOST_FREE:
        raise InputError(
            "The fixed effects are too loosely linked for their exact rank to be found in "
            "reasonable time. Use ssc(k_exact=False), or ssc(k_fixef='none')."
        )
    # Add random sums of the rows' constraints to a basis until one adds nothing. That happens
    # before the basis is full, since each dimension after the first has a redundant effect.
    basis, pivots, found = np.zeros((len(free), len(free)), np.int64), np.zeros_like(free), 0
    while True:
        sums = np.zeros(levels, np.int64)
        _random_constraint(codes, rng.integers(_PRIME, size=len(codes)), order, sources, sums)
        basis[found] = sums[free] % _PRIME
        if not _extends_basis(basis, pivots, found):
            return levels - len(free) + found
        found += 1
        heartbeat()


@kernel("unknown", "waiting", "is_known", "order", "sources")
def _propagate(
    codes: Ints, starts: Ints, rows_by_level: Ints, unknown: Ints, waiting: Ints, is_known: Mask,
    order: Ints, sources: Ints,
) -> None:  # fmt: skip
    """The order in which the levels become known, and the row that gives each, or −1 if free.

    A row is `waiting` once it has two `unknown` effects left: freeing one gives the other.
    """
    found, done, waits, next_wait, next_level = 0, 0, 0, 0, 0
    while done < len(order):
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
def _extends_basis(basis: Ints, pivots: Ints, last: int) -> bool:
    """Eliminate the rows before it from row `last`, and say whether anything is left."""
    for row in range(last):
        pivot, factor = basis[row, pivots[row]], basis[last, pivots[row]]
        for k in range(basis.shape[1]):
            basis[last, k] = (basis[last, k] * pivot - basis[row, k] * factor) % _PRIME
    for k in range(basis.shape[1]):
        if basis[last, k]:
            pivots[last] = k
            return True
    return False
