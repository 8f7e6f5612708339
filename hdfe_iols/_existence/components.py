"""Connected components of the graph that rows make between the levels of two dimensions.

Every pair of dimensions has such a graph. The pairs with the primary dimension come first; there a
group is known by the level of its first counted row, so that all nodes are stacked levels.

Take the components that the positive rows make. Adding 1 to one dimension's effects in a component
and subtracting it from the other's changes no positive row. It does change the rows with y = 0
that cross from that component to another: by +1 if they leave it, and by −1 if they enter it.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import sparse

from hdfe_iols._runtime.arrays import Codes, Floats, Indices, Ints
from hdfe_iols._runtime.jit import helper, kernel
from hdfe_iols._runtime.union_find import join, root
from hdfe_iols._sample.block import Block, ones
from hdfe_iols._sample.sample import Sample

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
