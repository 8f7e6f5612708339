"""Approximate Cholesky factors of graph Laplacians, in time near linear in the edges.

Eliminating a node links all its neighbours to each other, and that fill is what makes an exact
factor slow. Kyng and Sachdeva (2016, "Approximate Gaussian elimination for Laplacians") put a
random sample of those links in their place, whose expectation is the exact result. We draw a tree
on the neighbours, so the graph stays connected and its edges stay few.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hdfe_iols._runtime.arrays import Codes, Floats, Indices
from hdfe_iols._runtime.jit import helper, kernel
from hdfe_iols._runtime.lanes import LANES, add_to, aligned_zeros, load, store

# Room for the factor's entries at first, for each edge. It is doubled when it runs out.
_FILL = 3
# A node with no more neighbours is eliminated exactly. Such nodes make up long chains, along which
# the errors of sampling would add up.
_FEW_NEIGHBOURS = 6


class Edges(NamedTuple):
    """`ends` (edges × 2) are nodes, and `weights` (edges) are positive. Edges may repeat."""

    ends: Codes
    weights: Floats


class Factor(NamedTuple):
    """L·diag(pivots)·L', with the nodes in the order of their elimination.

    Attributes
    ----------
    nodes
        (nodes) The node at each place in that order.
    starts, rows, shares
        −L below its unit diagonal, in compressed columns.
    inverse_pivots
        (nodes) 1 / pivots.
    """

    nodes: Indices
    starts: Indices
    rows: Indices
    shares: np.ndarray
    inverse_pivots: Floats

    def solve(self, rhs: Floats, levels: Indices, signs: Floats) -> Floats:
        """The solution at each place, for the right-hand side signs·rhs[levels], in whole lanes."""
        x = aligned_zeros(len(levels), rhs.shape[1])
        _substitute(self.starts, self.rows, self.shares, self.inverse_pivots, rhs, levels, signs, x)
        return x


def approximate_cholesky(edges: Edges, ridge: Floats) -> Factor:
    """Of the Laplacian of `edges` plus diag(`ridge`), which must be positive."""
    size, count = len(ridge), len(edges.weights)
    # Nodes with few edges go first, as they make the least fill. Ties are broken at random, since
    # eliminating a chain from one end gathers all its errors on the next node.
    degrees = np.bincount(edges.ends.ravel(), minlength=size)
    nodes = np.argsort(degrees + np.random.default_rng(0).random(size)).astype(np.uint32)
    places = np.empty(size, np.int32)
    places[nodes] = np.arange(size)
    heads, links = _lists(edges, places)

    # Edges that are not in use form one more list, whose head follows those of the nodes.
    spare = np.column_stack([np.zeros(size, np.int32), count - 1 + np.arange(size, dtype=np.int32)])
    heads, links = np.append(heads, np.int32(count + size - 1)), np.vstack([links, spare])
    weights, excess = np.append(edges.weights, np.zeros(size)), ridge[nodes]
    starts, inverse_pivots = np.zeros(size + 1, np.uint32), np.empty(size)
    rows, shares = np.empty(0, np.uint32), np.empty(0)
    seen_at, neighbours = np.full((2, size), -1, np.int32)
    sums, tails = np.empty((2, size + 1))
    done, unused = 0, size
    while done < size:
        more = max(len(rows), _FILL * count + size)
        rows, shares = np.append(rows, np.empty(more, np.uint32)), np.append(shares, np.empty(more))
        done, unused = _eliminate(
            done, unused, heads, links, weights, excess, starts, rows, shares, inverse_pivots,
            seen_at, neighbours, sums, tails,
        )  # fmt: skip
    used = slice(starts[-1])
    return Factor(nodes, starts, rows[used].copy(), shares[used].copy(), inverse_pivots)


def merged(edges: Edges, size: int) -> Edges:
    """The same graph on `size` nodes, with repeated edges summed and weightless ones left out."""
    ends, weights = np.empty_like(edges.ends), np.empty_like(edges.weights)
    lists = _lists(edges, np.arange(size, dtype=np.int32))
    count = _merge(*lists, edges.weights, np.full(size, -1, np.int32), ends, weights)
    return Edges(ends[:count].copy(), weights[:count].copy())


def _lists(edges: Edges, places: Codes) -> tuple[Codes, Codes]:
    """The edges as a linked list for each node, with the nodes renumbered by `places`."""
    heads, links = np.full(len(places), -1, np.int32), np.empty_like(edges.ends)
    _link_all(edges.ends, places, heads, links)
    return heads, links


@helper
def uniform(counter: int) -> float:
    """A number in [0, 1) that looks random and depends on `counter` alone (SplitMix64's mixing)."""
    bits = np.uint64(counter + 1) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return float(np.int64(bits >> np.uint64(11))) / 2.0**53


@helper
def later_partner(tails: Floats, at: int, count: int, draw: float) -> int:
    """One of the entries after `at`, with a chance in proportion to its weight.

    tails[j] is the sum of the weights from entry j on, among `count` entries.
    """
    target, low, span = draw * tails[at + 1], at + 1, count - at - 1
    while span > 1:
        half = span >> 1
        low += half if tails[np.uint32(low + half)] > target else 0
        span -= half
    return low


@helper
def _link(edge: int, one: int, other: int, heads: Codes, links: Codes) -> None:
    """An edge is listed at its end that is eliminated first, as (its other end, the next edge)."""
    first = min(one, other)
    links[edge, 0], links[edge, 1] = max(one, other), heads[first]
    heads[first] = edge


@kernel("heads", "links")
def _link_all(ends: Codes, places: Codes, heads: Codes, links: Codes) -> None:
    for edge in range(len(ends)):
        _link(edge, places[ends[edge, 0]], places[ends[edge, 1]], heads, links)


@kernel("seen_at", "ends", "sums")
def _merge(
    heads: Codes, links: Codes, weights: Floats, seen_at: Codes, ends: Codes, sums: Floats
) -> int:
    count = 0
    for node in range(len(heads)):
        first, edge = count, heads[node]
        while edge >= 0:
            other, weight = np.uint32(links[edge, 0]), weights[edge]
            if weight > 0:
                if seen_at[other] < first:
                    seen_at[other], ends[count, 0], ends[count, 1] = count, node, other
                    sums[count] = 0.0
                    count += 1
                sums[seen_at[other]] += weight
            edge = links[edge, 1]
    return count


@helper
def sort_by_weight(weights: Floats, nodes: Codes, count: int, tails: Floats) -> None:
    """Sort the first `count` entries in place, lightest first, and fill their `tails`.

    It is Shell's sort, since most nodes have only a few neighbours.
    """
    gap = 1
    while gap < count // 6:
        gap = 3 * gap + 1
    while gap:
        for i in range(gap, count):
            weight, node, j = weights[i], nodes[i], i
            while j >= gap and weights[np.uint32(j - gap)] > weight:
                weights[np.uint32(j)] = weights[np.uint32(j - gap)]
                nodes[np.uint32(j)] = nodes[np.uint32(j - gap)]
                j -= gap
            weights[j], nodes[j] = weight, node
        gap //= 3
    tails[count] = 0.0
    for at in range(count - 1, -1, -1):
        tails[at] = tails[at + 1] + weights[at]


@kernel(
    "heads", "links", "weights", "excess", "starts", "rows", "shares", "inverse_pivots",
    "seen_at", "neighbours", "sums", "tails",
)  # fmt: skip
def _eliminate(
    first: int,
    unused: int,
    heads: Codes,
    links: Codes,
    weights: Floats,
    excess: Floats,
    starts: Indices,
    rows: Indices,
    shares: Floats,
    inverse_pivots: Floats,
    seen_at: Codes,
    neighbours: Codes,
    sums: Floats,
    tails: Floats,
) -> tuple[int, int]:
    """Eliminate nodes from `first` while `rows` has room. Returns the next one, and `unused`.

    `unused` counts the edges in the last list. `excess` is each diagonal entry less the weights of
    its node's edges. The arguments after `inverse_pivots` are workspace.
    """
    size = len(excess)
    for node in range(first, size):
        used = int(np.int64(starts[node]))
        if used + size - node > len(rows):
            return node, unused

        # 1. Collect the neighbours, merging repeated edges, and free the edges.
        count, edge = 0, heads[node]
        while edge >= 0:
            other, following = np.uint32(links[edge, 0]), links[edge, 1]
            if seen_at[other] < 0:
                seen_at[other], neighbours[count], sums[count] = count, other, 0.0
                count += 1
            sums[seen_at[other]] += weights[edge]
            links[edge, 1], heads[size] = heads[size], edge
            edge, unused = following, unused + 1
        sort_by_weight(sums, neighbours, count, tails)

        # 2. Write the node's column of the factor.
        inverse = 1.0 / (tails[0] + excess[node])
        inverse_pivots[node], starts[node + 1] = inverse, used + count
        for at in range(count):
            other = np.uint32(neighbours[at])
            rows[used + at], shares[used + at] = other, sums[at] * inverse
            excess[other] += sums[at] * inverse * excess[node]
            seen_at[other] = -1

        # 3. Link each neighbour to all heavier ones if they are few, or else to one of them.
        is_exact = count <= _FEW_NEIGHBOURS and count * (count - 1) // 2 <= unused
        for at in range(count - 1):
            low = at + 1 if is_exact else later_partner(tails, at, count, uniform(used + at))
            for partner in range(low, count if is_exact else low + 1):
                free = heads[size]
                heads[size], unused = links[free, 1], unused - 1
                weights[free] = sums[at] * inverse * (sums[partner] if is_exact else tails[at + 1])
                _link(free, neighbours[at], neighbours[partner], heads, links)
    return size, unused


@kernel("x")
def _substitute(
    starts: Indices,
    rows: Indices,
    shares: Floats,
    inverse_pivots: Floats,
    rhs: Floats,
    levels: Indices,
    signs: Floats,
    x: Floats,
) -> None:
    """Forward and then backward substitution. `x` starts as zeros."""
    width = x.shape[1]
    for lane in range(0, width, LANES):
        for j in range(len(levels)):
            known = load(x, j * width + lane) + load(rhs, levels[j] * width + lane) * signs[j]
            for at in range(starts[j], starts[j + 1]):
                add_to(x, rows[at] * width + lane, known * shares[at])
            store(x, j * width + lane, known * inverse_pivots[j])
        for j in range(len(levels) - 1, -1, -1):
            total = load(x, j * width + lane)
            for at in range(starts[j], starts[j + 1]):
                total += load(x, rows[at] * width + lane) * shares[at]
            store(x, j * width + lane, total)
