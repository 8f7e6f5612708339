"""Chosen entries of the inverse of a sparse, positive semi-definite matrix J over the levels.

Levels with few neighbours, such as small firms, are eliminated one at a time, which gives the
sparse rows of J = L·diag(d)·L'. The levels that remain are the core: each connected set of them is
a dense block, which LAPACK inverts. Takahashi's recurrence then gives the entries of J⁺ wherever
the factor has one, and so for any two levels that share a group.

If the core is cut into blocks that are not its connected sets, the entries between blocks count as
zero. The result is then the exact inverse of a matrix near J.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse

from hdfe_iols._runtime.arrays import Codes, Floats, Indices, Ints, Mask
from hdfe_iols._runtime.jit import helper, kernel
from hdfe_iols._runtime.progress import heartbeat

# Of a level's own weight. The dummies' redundancies leave eigenvalues that rounding puts below it.
NULL_EIGENVALUE = 1e-11
# A level is cheaper in a dense block if it has more neighbours than this, or if it neighbours more
# than this share of the levels that are left in its connected set.
MOST_NEIGHBOURS, _DENSE_SHARE = 256, 1 / 16
# The entries of the sparse rows: a quarter of a gigabyte for each matrix.
_MOST_FILL = 1 << 25
# Up to this size, one call for all blocks of a size is faster than a factorisation of each.
_SMALL_BLOCK = 12


class Pattern(NamedTuple):
    """Where the upper triangle of a symmetric matrix lies in a vector of values.

    The levels are renumbered by place: the eliminated ones first, then the core's blocks from small
    to large. The first four fields are what a kernel needs.
    """

    starts: Ints  # By place, and one more: where the diagonal entry is. Its row follows it.
    ends: Ints  # By place: the first place that its row does not reach.
    columns: Indices  # For each entry of the sparse rows: its column's place.
    eliminated: int  # The number of sparse rows.
    levels: Indices  # By place.
    places: Indices  # By level.
    sizes: Ints  # By block.
    is_affordable: bool = True  # Whether a pass can form the blocks and invert them in seconds.

    def stacks(self, values: Floats) -> Iterator[tuple[Indices, Floats]]:
        """For each size, the blocks' levels (blocks × size) and a view of their square matrices."""
        place = self.eliminated
        for size, count in zip(*np.unique(self.sizes, return_counts=True), strict=True):
            stack = values[self.starts[place] :][: count * size * size].reshape(count, size, size)
            yield self.levels[place : place + count * size].reshape(count, size), stack
            place += count * size

    def sorted_rows(self, matrix: sparse.csr_array) -> tuple[Ints, Indices, Any]:
        """The starts, places and values of a matrix's rows over the levels, sorted by place."""
        places = self.places.view(np.int32).take(matrix.indices)
        moved = sparse.csr_array((matrix.data.copy(), places, matrix.indptr), matrix.shape)
        moved.sort_indices()
        return moved.indptr.astype(np.int64), moved.indices.astype(np.uint32), moved.data


def pattern_of(roots: Ints, fill: sparse.csr_array | None = None) -> Pattern:
    """The pattern with the sparse rows `fill`, and a block for the levels that share a root.

    `fill` comes from `eliminate`. A level with the root −1 is in no block.
    """
    if fill is None:
        fill = sparse.csr_array((0, len(roots)))
    first, core = fill.indices[fill.indptr[:-1]], np.flatnonzero(roots >= 0)
    own_size = np.bincount(roots[core], minlength=len(roots))[roots[core]]
    order = np.lexsort((roots[core], own_size))
    core, own_size = core[order], own_size[order]
    sizes = own_size[np.diff(roots[core], prepend=-1) != 0]
    unused = np.setdiff1d(np.flatnonzero(roots < 0), first)
    levels = np.concatenate([first, core, unused]).astype(np.uint32)
    block_ends = np.repeat(np.cumsum(sizes), sizes)
    diagonals = np.cumsum(own_size) - block_ends + np.arange(len(core))
    starts = np.r_[fill.indptr[:-1], fill.nnz + diagonals, fill.nnz + sizes @ sizes]
    ends = len(first) + np.r_[np.full(len(first), len(core)), block_ends]
    places = np.argsort(levels).astype(np.uint32)
    pattern = Pattern(starts.astype(np.int64), ends, places[:0], len(first), levels, places, sizes)
    return pattern._replace(columns=pattern.sorted_rows(fill)[1])


def linked_sets(cliques: sparse.csr_array, counted: Mask | None = None, most: int = 0) -> Ints:
    """For each level, the least level of its set, or −1 if no row of `cliques` has it.

    Each row in turn joins its levels. If `counted` is given, no set gets over `most` such levels.
    """
    roots = np.full(cliques.shape[1], -1)
    sizes = np.zeros_like(roots) if counted is None else counted.astype(np.int64)
    _join(cliques.indptr.astype(np.int64), cliques.indices.astype(np.uint32), most, sizes, roots)
    return roots


def eliminate(cliques: sparse.csr_array) -> sparse.csr_array:
    """Choose the levels to eliminate, fewest neighbours first. Each row of `cliques` links levels.

    The result has a row for each in turn: the level, then its neighbours at that time.
    """
    levels, count = cliques.shape[1], cliques.shape[0]
    room = cliques.nnz + min((levels + 1) * (MOST_NEIGHBOURS + 1), _MOST_FILL)
    starts, members = np.zeros(count + levels + 1, np.int64), np.zeros(room, np.uint32)
    starts[: count + 1], members[: cliques.nnz] = cliques.indptr, cliques.indices
    roots = linked_sets(cliques)
    heads, seen = np.full((2, levels), -1)
    lists = heads, seen, np.empty((room, 2), np.int32), np.zeros(levels, np.int64)
    marks = np.zeros(levels, bool), np.zeros(len(starts), bool)
    left = np.bincount(roots, minlength=levels)
    last = _choose(count, roots, left, starts, members, *lists, *marks)
    indices = members[cliques.nnz : starts[last]].astype(np.int64)
    rows = (np.ones(len(indices), bool), indices, starts[count : last + 1] - cliques.nnz)
    return sparse.csr_array(rows, (last - count, levels))


def invert(pattern: Pattern, values: Floats, weights: Floats) -> Floats:
    """Overwrite J with a generalised inverse, and return the sparse rows of its factor.

    `weights` gives, by level, the size of the terms that were summed in the diagonal entry.
    """
    factor, work = np.zeros(len(pattern.columns)), np.zeros(MOST_NEIGHBOURS)
    if pattern.eliminated:
        weights = weights[pattern.levels]
        _factorise(*pattern[:4], weights, values, factor)
        weights = weights[pattern.places]
    scales = np.divide(1, np.sqrt(weights), out=np.zeros(len(weights)), where=weights > 0)
    for levels, stack in pattern.stacks(values):
        by_row, by_column = scales[levels][:, :, None], scales[levels][:, None, :]
        stack *= by_row
        stack *= by_column
        _invert_blocks(stack)
        stack *= by_row
        stack *= by_column
    if pattern.eliminated:
        _select(*pattern[:4], factor, work, values)
    return factor


def _invert_blocks(stack: Floats) -> None:
    """Replace upper triangles, whose diagonals are at most of order 1, by generalised inverses."""
    if stack.shape[1] <= _SMALL_BLOCK:
        eigenvalues, axes = np.linalg.eigh(stack, "U")
        eigenvalues[eigenvalues <= NULL_EIGENVALUE] = np.inf
        stack[:] = (axes / eigenvalues[:, None, :]) @ axes.mT
        return
    for matrix in stack:
        if matrix.diagonal().max() <= NULL_EIGENVALUE:
            matrix[:] = 0
            continue
        # LAPACK reads by columns, so it works in place on the transpose.
        lower, pivots, rank, _ = linalg.lapack.dpstrf(matrix.T, NULL_EIGENVALUE, 1, 1)
        lower[rank:] = np.eye(len(lower) - rank, len(lower), rank)
        upper = linalg.lapack.dpotri(lower, 1, 1)[0].T
        upper[rank:] = 0
        upper += np.triu(upper, 1).T
        back = np.argsort(pivots)
        matrix[:] = upper.take(back, axis=0).take(back, axis=1)
        heartbeat()


@helper
def _root(parents: Ints, level: Any) -> int:
    if parents[level] < 0:
        parents[level] = level
    while parents[level] != level:
        parents[level] = parents[parents[level]]
        level = parents[level]
    return level


@kernel("sizes", "parents")
def _join(starts: Ints, levels: Indices, most: int, sizes: Ints, parents: Ints) -> None:
    for row in range(len(starts) - 1):
        root = -1
        for at in range(starts[row], starts[row + 1]):
            other = _root(parents, np.int64(levels[at]))
            if root < 0 or root == other:
                root = other
            elif not most or max(sizes[root], 1) + max(sizes[other], 1) <= most:
                root, other = min(root, other), max(root, other)
                parents[other], sizes[root] = root, sizes[root] + sizes[other]
            elif sizes[other] < sizes[root]:  # Go on with the set that has more room.
                root = other
    for level in range(len(parents)):
        if parents[level] >= 0:
            parents[level] = parents[parents[level]]


@kernel("left", "starts", "members", "heads", "seen", "links", "degrees", "is_gone", "is_merged")
def _choose(
    count: int, roots: Ints, left: Ints, starts: Ints, members: Indices,
    heads: Ints, seen: Ints, links: Codes, degrees: Ints, is_gone: Mask, is_merged: Mask,
) -> int:  # fmt: skip
    """Append a clique for each level that is eliminated, and return the number of cliques.

    Eliminating a level merges its cliques. `left` counts the levels that remain under each root.
    Each level's cliques form a list from `heads`, whose `links` are a clique and the next link.
    """
    listed, visit, most = 0, 0, 0
    while most < MOST_NEIGHBOURS:
        most = min(most + 1 + most // 8, MOST_NEIGHBOURS)
        for level in range(len(roots)):
            for clique in range(listed, count):
                for at in range(starts[clique], starts[clique + 1]):
                    links[at, 0], links[at, 1], heads[members[at]] = clique, heads[members[at]], at
                    degrees[members[at]] = 0  # No longer known.
            listed, visit, end = count, visit + 1, starts[count] + 1
            allowed, limit = min(most, left[roots[level]] * _DENSE_SHARE), end + MOST_NEIGHBOURS
            if is_gone[level] or degrees[level] > allowed or limit >= len(members):
                continue
            members[end - 1], seen[level], link = level, visit, heads[level]
            while link >= 0 and end <= limit:
                clique, link = links[link, 0], links[link, 1]
                for at in range(starts[clique], 0 if is_merged[clique] else starts[clique + 1]):
                    if end <= limit and seen[members[at]] != visit and not is_gone[members[at]]:
                        seen[members[at]], members[end], end = visit, members[at], end + 1
            degrees[level], link = end - starts[count] - 1, heads[level]
            if degrees[level] <= allowed:
                while link >= 0:
                    is_merged[links[link, 0]], link = True, links[link, 1]
                is_gone[level], starts[count + 1], count = True, end, count + 1
                left[roots[level]] -= 1
    return count


@helper
def _seek(columns: Indices, is_sparse: bool, offset: int, column: int, at: int) -> int:
    """Where a row has its entry for `column`. A sparse row is searched from `at` on."""
    if not is_sparse:
        return offset + column
    while columns[np.uint32(at)] < column:
        at += 1
    return at


@helper
def _add_outer(pattern: Any, places: Indices, left: Floats, right: Floats, values: Floats) -> None:
    """Add left·right' + right·left', for vectors over sorted places that the pattern links."""
    starts, ends, columns, eliminated = pattern
    for a in range(len(places)):
        row, at, end = np.int64(places[a]), starts[places[a]], ends[places[a]]
        offset, one, other = at - row, left[a], right[a]
        for b in range(np.uint64(a), np.uint64(len(places))):
            if places[b] >= end:
                break
            at = _seek(columns, row < eliminated, offset, places[b], at)
            values[np.uint32(at)] += one * right[b] + other * left[b]


@helper
def add_product(pattern: Any, values: Floats, places: Indices, x: Floats, out: Floats) -> None:
    """out += Mx, for vectors over sorted places that the pattern links."""
    starts, ends, columns, eliminated = pattern
    for a in range(len(places)):
        row, at, end = np.int64(places[a]), starts[places[a]], ends[places[a]]
        offset, own, total = at - row, x[a], values[at] * x[a]
        for b in range(np.uint64(a + 1), np.uint64(len(places))):
            if places[b] >= end:
                break
            at = _seek(columns, row < eliminated, offset, places[b], at)
            total += values[np.uint32(at)] * x[b]
            out[b] += values[np.uint32(at)] * own
        out[a] += total


@kernel("values")
def add_outer_products(
    starts: Ints, ends: Ints, columns: Indices, eliminated: int,
    rows: Ints, places: Indices, left: Floats, right: Floats, values: Floats,
) -> None:  # fmt: skip
    """Add left·right' + right·left' for each row of two sparse matrices with the same places."""
    for row in range(len(rows) - 1):
        own = slice(rows[row], rows[row + 1])
        _add_outer((starts, ends, columns, eliminated), places[own], left[own], right[own], values)


@kernel("out")
def multiply_rows(
    starts: Ints, ends: Ints, columns: Indices, eliminated: int,
    values: Floats, rows: Ints, places: Indices, x: Floats, out: Floats,
) -> None:  # fmt: skip
    """Add Mx for each row x of a sparse matrix, at the places of that row."""
    for row in range(len(rows) - 1):
        own = slice(rows[row], rows[row + 1])
        add_product((starts, ends, columns, eliminated), values, places[own], x[own], out[own])


@kernel("weights", "values", "factor")
def _factorise(
    starts: Ints, ends: Ints, columns: Indices, eliminated: int,
    weights: Floats, values: Floats, factor: Floats,
) -> None:  # fmt: skip
    """Fill `factor` with 1/d and L' by rows, and leave the Schur complement in the core.

    A pivot that is rounding beside the weights that went into it marks a redundant level.
    """
    for row in range(eliminated):
        pivot, own = values[starts[row]], slice(starts[row] + 1, starts[row + 1])
        if pivot > NULL_EIGENVALUE * weights[row]:
            factor[starts[row]] = 1 / pivot
            for at in range(starts[row] + 1, starts[row + 1]):
                factor[at], values[at] = values[at] / pivot, -values[at] / 2
                weights[columns[at]] += factor[at] ** 2 * weights[row]
            pattern = (starts, ends, columns, eliminated)
            _add_outer(pattern, columns[own], factor[own], values[own], values)


@kernel("work", "values")
def _select(
    starts: Ints, ends: Ints, columns: Indices, eliminated: int,
    factor: Floats, work: Floats, values: Floats,
) -> None:  # fmt: skip
    """Takahashi's recurrence: a row l of L' gives the row −Zl of Z = J⁺, and 1/d + l'Zl."""
    for row in range(eliminated - 1, -1, -1):
        first, own = starts[row] + 1, slice(starts[row] + 1, starts[row + 1])
        add_product((starts, ends, columns, eliminated), values, columns[own], factor[own], work)
        values[first - 1] = factor[first - 1]
        for at in range(first, starts[row + 1]):
            values[first - 1] += factor[at] * work[at - first]
            values[at], work[at - first] = -work[at - first], 0.0
