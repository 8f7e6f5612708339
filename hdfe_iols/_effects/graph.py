"""Connected components of the graph that rows make between the levels of two dimensions.

Every pair of dimensions has such a graph. The pairs with the primary dimension come first; there a
group is known by the level of its first counted row, so that all nodes are stacked levels.

Take the components that the positive rows make. Adding 1 to one dimension's effects in a component
and subtracting it from the other's changes no positive row. It does change the rows with y = 0
that cross from that component to another: by +1 if they leave it, and by −1 if they enter it.

Whether each level of a fixed effect lies within one cluster.

The rank of the dummies of several dimensions, exactly, for any number of them.

It is the number of levels less the dimension of the solutions of Dλ = 0. A row in which all
effects but one are known gives that one. Where no row does, one more effect is set free. In the
end every effect is a combination of a few free ones, and the remaining rows constrain those:

    rank = levels − free effects + the rank of the constraints.

The arithmetic is modulo a large prime, so no rounding decides it.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import sparse

from hdfe_iols._data.block import Block, ones
from hdfe_iols._data.memory import MemoryBackend
from hdfe_iols._data.sample import Sample
from hdfe_iols._errors import InputError, not_on_dask
from hdfe_iols._formula import Dimension
from hdfe_iols._runtime.arrays import Codes, Floats, Indices, Ints
from hdfe_iols._runtime.blocks import Blocks
from hdfe_iols._runtime.jit import helper, kernel
from hdfe_iols._runtime.progress import heartbeat
from hdfe_iols._runtime.union_find import join, root

# The primary dimension, where a pair names its two dimensions by their columns in a block's codes.
_PRIMARY = -1
# The components' indexes are collinear; three refinements undo the ridge that this calls for.
_RIDGE = 1e-10


@dataclass(frozen=True)
class Crossings:
    """The rows with y = 0 that cross between components of the positive rows.

    Attributes
    ----------
    rows
        For each block's number, its crossing rows in rising order. Blocks keep their order.
    incidence
        (crossing rows × components) The value of each component's index on those rows.
    effects
        (levels) The effects of a random sum of those indexes, or None if no row crosses.
    """

    rows: dict[int, Ints]
    incidence: sparse.csr_array
    effects: Floats | None


def connected_levels(sample: Sample, positives_only: bool) -> Codes:
    """(pairs × levels) The first level of each stacked level's component."""
    sizes = list(sample.levels.values())[1:]
    if not sizes:
        return np.empty((0, 0), np.int32)
    pairs = _pairs(sample)
    # A connected graph takes one join less than it has nodes. The primary's groups are none.
    joins = np.append(sizes, 0)[pairs].sum(axis=1) - 1
    found = sample.blocks.sum(_block_components, pairs, joins, sum(sizes), positives_only)
    return (found + found).parents  # Merging also points every level at its root.


def whole_components(sample: Sample) -> Codes:
    """(levels) The first level of each one's component, in the graph of all rows and dimensions."""
    by_pair = connected_levels(sample, positives_only=False)
    first, *others = (_Components(own[None]) for own in by_pair)
    return sum(others, first).parents[0]


def find_crossings(sample: Sample) -> Crossings:
    """Two passes, and no solve."""
    pairs, roots = _pairs(sample), connected_levels(sample, positives_only=True)
    stretches = list(sample.other_fe.values())
    if not any(np.ptp(own[stretches[j]]) for (_, j), own in zip(pairs, roots, strict=True)):
        return no_crossings()  # Every graph is connected.
    numbers, rows, ends = zip(*sample.blocks.gather(_block_crossings, pairs, roots), strict=True)
    components = np.concatenate(ends)
    if not len(components):
        return no_crossings()
    crossing, pair = np.nonzero(components[..., 0] != components[..., 1])
    keys = components[crossing, pair] + (pair * roots.shape[1])[:, None]
    used, columns = np.unique(keys.ravel(), return_inverse=True)
    entries = np.tile([-1.0, 1.0], len(crossing)), (np.repeat(crossing, 2), columns)
    incidence = sparse.csr_array(entries, (len(components), len(used)))
    by_block = dict(zip(numbers, rows, strict=True))
    return Crossings(by_block, incidence, _random_effects(sample, pairs, roots))


def no_crossings() -> Crossings:
    return Crossings({}, sparse.csr_array((0, 0)), None)


def not_spanned(indexes: Floats, incidence: sparse.csr_array) -> Floats:
    """The residuals of the columns of `indexes` on those of `incidence`."""
    from scipy.sparse.linalg import splu  # It imports slowly.

    if incidence.shape[1] and indexes.size:
        normal = incidence.T @ incidence + _RIDGE * sparse.eye_array(incidence.shape[1])
        factor = splu(normal.tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0)
        for _ in range(3):
            indexes = indexes - incidence @ factor.solve(incidence.T @ indexes)
    return indexes


def _pairs(sample: Sample) -> Ints:
    columns = range(len(sample.other_fe))
    pairs = [*((_PRIMARY, j) for j in columns), *combinations(columns, 2)]
    return np.array(pairs, np.int64).reshape(-1, 2)


def _random_effects(sample: Sample, pairs: Ints, roots: Codes) -> Floats:
    draws = np.random.default_rng(0).standard_normal(roots.shape)
    effects, stretches = np.zeros(roots.shape[1]), list(sample.other_fe.values())
    for (first, second), draw, own in zip(pairs, draws, roots, strict=True):
        effects[stretches[second]] += draw[own[stretches[second]]]
        if first != _PRIMARY:
            effects[stretches[first]] -= draw[own[stretches[first]]]
    return effects


class _Components:
    """Those of two sets of rows add up to those of all the rows."""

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
    """The group's first row that counts. Pruning has left every group one."""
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


def nested_dimensions(
    sample: Sample, cluster: Dimension, keys: Blocks[Ints] | None = None
) -> list[Dimension]:
    """The sample's dimensions that are nested in the clusters, whose `keys` may be at hand."""
    return [d for d in sample.levels if is_nested(sample, d, cluster, keys)]


def is_nested(
    sample: Sample, dimension: Dimension, cluster: Dimension, keys: Blocks[Ints] | None = None
) -> bool:
    """Names and counts of levels answer most cases without a pass over the rows."""
    if set(cluster.columns) <= set(dimension.columns):
        return True
    is_primary = sample.primary_fe is not None and cluster.same_as(sample.primary_fe)
    if is_primary and sample.levels[dimension] < sample.totals.groups:
        return False
    if keys is None:
        keys = sample.backend.keys(sample, cluster)
    if dimension == sample.primary_fe:
        return all(sample.blocks.gather(_is_constant_in_groups, keys))
    at, stop = list(sample.other_fe).index(dimension), sample.other_fe[dimension].stop
    return sample.blocks.sum(_key_ranges, keys, at, stop).is_narrow


def _is_constant_in_groups(block: Block, keys: Ints) -> bool:
    return bool((keys == block.by_row(keys[block.starts[:-1]])).all())


class _Ranges:
    """The least and greatest key in each level, unless some level is known to be split."""

    def __init__(self, low: Ints, high: Ints, is_split: bool = False) -> None:
        self.low, self.high, self.is_split = low, high, is_split

    def __add__(self, other: _Ranges) -> _Ranges:
        if self.is_split or other.is_split:
            return self if self.is_split else other
        return _Ranges(np.minimum(self.low, other.low), np.maximum(self.high, other.high))

    @property
    def is_narrow(self) -> bool:
        return bool((self.high <= self.low).all())


def _key_ranges(block: Block, keys: Ints, at: int, size: int) -> _Ranges:
    codes, first_keys = block.codes[:_FIRST_ROWS, at], keys[:_FIRST_ROWS]
    last_key = np.empty(size, np.int64)
    last_key[codes] = first_keys
    if (last_key[codes] != first_keys).any():
        return _Ranges(np.zeros(1, np.int64), np.ones(1, np.int64), is_split=True)
    limits = np.iinfo(np.int64)
    ranges = _Ranges(np.full(size, limits.max), np.full(size, limits.min))
    np.minimum.at(ranges.low, block.codes[:, at], keys)
    np.maximum.at(ranges.high, block.codes[:, at], keys)
    return ranges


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
