"""An approximate inverse of S, for conjugate gradients on a poorly connected graph.

Sweeps are slow along effects that the rows barely identify: those that vary smoothly across a graph
of few movers, or those of two dimensions that offset each other. Each kind has a graph whose
Laplacian resembles that part of S:

- Movers. One dimension's own block of S is the Laplacian of the graph in which each group links
  the levels that it visits. If they are many, a random tree on them stands for all their links.
- Pairs. The cross-products of two dimensions' dummies, once the signs of one are changed, are the
  Laplacian of the graph in which each row links its two levels.

Each graph is thinned to a few edges for each level, and its Laplacian is factorised approximately.
The preconditioner is the sum of these inverses and of the inverse of each level's weight, which
serves for all other directions and makes up for the thinning.

Differencing takes means under other weights than h, so its S holds no Laplacian exactly. Let a and
b be the shares of a row, or of a level, in a group's m = Σh and in the weight of its mean. Its
diagonal entry is then m·(a(1 − b)² + (1 − a)b²), and both graphs are weighted to match that.
"""

from __future__ import annotations

from itertools import accumulate, combinations, pairwise
from typing import NamedTuple

import numpy as np

from hdfe_iols._data.block import Block
from hdfe_iols._effects.graph import pair_components
from hdfe_iols._effects.passes import FACTOR_RIDGE, NONE, RowWeights, WeightedDesign
from hdfe_iols._runtime.arrays import Codes, Floats, Indices
from hdfe_iols._runtime.blocks import in_parallel
from hdfe_iols._runtime.jit import helper, kernel
from hdfe_iols._runtime.lanes import Length, add_to, aligned_zeros, lanes_of, load, store
from hdfe_iols._runtime.union_find import join

# About how many edges are kept for each level. More make a better approximation, and a slower one.
_EDGES_FOR_EACH_LEVEL = 8
# Keeps a group whose rows have all underflowed from dividing by zero.
_TINY = 1e-150
# A dimension with at most so many levels gets no graph: it has too few slow directions to matter.
_FEW_LEVELS = 50
# Substituting for one node of a factor takes about as long as sweeping so many rows. Measured.
_ROWS_FOR_A_NODE = 15
# A factor starts with room for so many entries for each edge, and doubles it when it runs out.
_FILL = 3
# A node with at most so many neighbours is eliminated exactly. Such nodes make up long chains,
# along which the errors of sampling would add up.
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
        _substitute(*self[1:], rhs, levels, signs, lanes_of(x), x)
        return x


class _Part(NamedTuple):
    """One graph's factor, with the stacked level at each of its places and that level's sign."""

    factor: Factor
    levels: Indices
    signs: Floats


class Preconditioner:
    """An approximate S⁻¹, built under one set of weights and still useful under similar ones.

    `sizes` has the number of levels of each dimension, apart from varying slopes.
    """

    def __init__(self, weighted: WeightedDesign, sizes: tuple[int, ...]) -> None:
        is_centred = weighted.weights.sum(_takes_means) > 0
        self._level_weight = weighted.level_weight
        dimension_of = np.repeat(np.arange(len(sizes)), sizes)
        kinds = _kinds(sizes, is_centred)
        if is_centred and len(kinds) > 1:
            confined = _confined(weighted, sizes)
            kinds = [kind for kind in kinds if kind not in confined]
        graphs = [(kind, _thinned_graph(weighted, kind, sum(sizes))) for kind in kinds]
        self._parts = in_parallel(lambda graph: self._part(*graph, dimension_of), graphs)

    def __call__(self, residual: Floats) -> Floats:
        """(levels × whole lanes) About S⁻¹ residual."""
        solved = in_parallel(
            lambda part: part.factor.solve(residual, part.levels, part.signs), self._parts
        )
        total = residual * (1 / self._level_weight)[:, None]
        for part, x in zip(self._parts, solved, strict=True):
            _add_by_level(x, part.levels, part.signs, lanes_of(x), total)
        return total

    def _part(self, kind: tuple[int, ...], edges: Edges, dimension_of: np.ndarray) -> _Part:
        is_node = np.isin(dimension_of, kind)
        node_of, levels = np.cumsum(is_node, dtype=np.int32) - 1, np.flatnonzero(is_node)
        own = Edges(node_of[edges.ends], edges.weights)
        factor = approximate_cholesky(own, FACTOR_RIDGE * self._level_weight[levels])
        ordered = levels[factor.nodes].astype(np.uint32)
        return _Part(factor, ordered, np.where(dimension_of[ordered] == kind[0], 1.0, -1.0))


def relative_cost(sizes: tuple[int, ...], rows: int) -> float:
    """The time of a sweep with a preconditioner, over that of one without."""
    nodes = sum(sizes[j] for kind in _kinds(sizes, True) for j in kind)
    return 1 + _ROWS_FOR_A_NODE * nodes / rows


def _kinds(sizes: tuple[int, ...], is_centred: bool) -> list[tuple[int, ...]]:
    """The dimensions of each graph: every pair, and each one's movers if groups are centred."""
    large = [j for j, size in enumerate(sizes) if size > _FEW_LEVELS]
    return [*combinations(large, 2), *((j,) for j in large if is_centred)]


def _confined(weighted: WeightedDesign, sizes: tuple[int, ...]) -> list[tuple[int]]:
    """The graphs of movers that only slow the sweeps, as those of exporter-years do in gravity.

    They fall into connected sets so small that an average group could visit half of any one.
    """
    parts = [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]
    roots = pair_components(weighted.blocks, parts, positives_only=False)
    rows, groups = weighted.blocks.sum(_rows_and_groups)
    few = 2 * rows / groups
    return [(j,) for j, part in enumerate(parts) if np.bincount(roots[j, part]).max() <= few]


def _rows_and_groups(block: Block) -> tuple[int, int]:
    return len(block), len(block.origins)


def _takes_means(weights: RowWeights) -> int:
    return len(weights.mean_weights)


@kernel("total")
def _add_by_level(x: Floats, levels: Indices, signs: Floats, lanes: Length, total: Floats) -> None:
    width = x.shape[1]
    for j in range(len(levels)):
        for lane in range(0, width, len(lanes)):
            add_to(total, levels[j] * width + lane, load(x, j * width + lane, lanes) * signs[j])


def _thinned_graph(weighted: WeightedDesign, dimensions: tuple[int, ...], size: int) -> Edges:
    """The graph of movers in one dimension, or of a pair; nodes are the `size` stacked levels."""
    edges = weighted.blocks.map(_block_edges, weighted.weights, dimensions, size)
    degrees = edges.sum(_degrees, size)
    inverses = np.divide(1, degrees, out=np.zeros(degrees.shape), where=degrees > 0)
    ends, weights = zip(*edges.gather(_thinned, _EDGES_FOR_EACH_LEVEL * inverses), strict=True)
    return Edges(np.concatenate(ends), np.concatenate(weights))


def _block_edges(
    block: Block, weights: RowWeights, dimensions: tuple[int, ...], size: int
) -> Edges:
    h = weights.sum_weights
    differenced = NONE if weights.mean_weights is h else weights.mean_weights
    if len(dimensions) == 2:
        if len(differenced):
            h = np.empty(len(block))
            _row_diagonal(block.starts, weights.sum_weights, differenced, h)
        return merged(Edges(block.codes.take(dimensions, axis=1).view(np.int32), h), size)
    ends, edge_weights = np.empty((len(block), 2), np.int32), np.empty(len(block))
    visited, sums = np.empty(block.longest, np.int32), np.empty((3, block.longest + 1))
    count = _mover_edges(
        block.codes, dimensions[0], block.starts, h, differenced, ends, edge_weights,
        np.full(size, -1, np.int32), visited, *sums,
    )  # fmt: skip
    return merged(Edges(ends[:count], edge_weights[:count]), size)


def _degrees(edges: Edges, size: int) -> Floats:
    """(levels × 2) The weight and the number of each level's edges."""
    ends, weights = edges.ends.ravel(), np.repeat(edges.weights, 2)
    return np.array([np.bincount(ends, weights, size), np.bincount(ends, None, size)], float).T


def _thinned(edges: Edges, chances: Floats) -> Edges:
    ends, weights = np.empty_like(edges.ends), np.empty_like(edges.weights)
    count = _thin(*edges, chances, np.arange(len(chances), dtype=np.int32), ends, weights)
    return Edges(ends[:count].copy(), weights[:count].copy())


@helper
def _diagonal(a: float, b: float) -> float:
    return a * (1 - b) * (1 - b) + (1 - a) * b * b


@kernel("diagonal")
def _row_diagonal(starts: Indices, h: Floats, mean_weights: Floats, diagonal: Floats) -> None:
    for g in range(len(starts) - 1):
        m, weight = _TINY, 0.0
        for i in range(starts[g], starts[g + 1]):
            m += h[i]
            weight += mean_weights[i]
        for i in range(starts[g], starts[g + 1]):
            diagonal[i] = m * _diagonal(h[i] * (1 / m), mean_weights[i] * (1 / weight))


@helper
def _match_diagonal(cells: Floats, mean_cells: Floats, count: int) -> None:
    """Reweight a differenced group's levels, so that their Laplacian has the trace of its S.

    `cells` and `mean_cells` hold each level's sums of h and of the mean's weights.
    """
    m, weight, trace, squares = _TINY, 0.0, _TINY, 0.0
    for at in range(count):
        m += cells[at]
        weight += mean_cells[at]
    for at in range(count):
        cells[at] = _diagonal(cells[at] / m, mean_cells[at] / weight) + _TINY
        trace += cells[at]
    for at in range(count):
        squares += (cells[at] / trace) * (cells[at] / trace)
    for at in range(count):
        # No entry of such a diagonal exceeds the others' sum by much, so the bound seldom binds.
        cells[at] *= m / max(1 - squares, 0.25)


@kernel("ends", "edge_weights", "seen_at", "visited", "cells", "mean_cells", "tails")
def _mover_edges(
    codes: Indices,
    dimension: int,
    starts: Indices,
    weights: Floats,
    mean_weights: Floats,
    ends: Codes,
    edge_weights: Floats,
    seen_at: Codes,
    visited: Codes,
    cells: Floats,
    mean_cells: Floats,
    tails: Floats,
) -> int:
    """Write the links among the levels that each group visits, and return their number.

    `mean_weights` is empty unless groups are differenced. The last five arguments are workspace.
    """
    edge = 0
    for g in range(len(starts) - 1):
        # 1. The levels that the group visits, with its weight in each.
        count = 0
        for i in range(starts[g], starts[g + 1]):
            level = codes[i, dimension]
            if weights[i] > 0 or len(mean_weights):
                if seen_at[level] < 0:
                    seen_at[level], visited[count], cells[count] = count, level, 0.0
                    mean_cells[count] = 0.0
                    count += 1
                cells[np.uint32(seen_at[level])] += weights[i]
                if len(mean_weights):
                    mean_cells[np.uint32(seen_at[level])] += mean_weights[i]
        for at in range(count):
            seen_at[np.uint32(visited[at])] = -1
        if len(mean_weights) and count > 1:
            _match_diagonal(cells, mean_cells, count)

        # 2. Link each level to all heavier ones if there is room, or else to one of them.
        _sort_by_weight(cells, visited, count, tails)
        is_exact = count * (count - 1) // 2 <= starts[g + 1] - starts[g]
        for at in range(count - 1):
            if is_exact:
                for partner in range(at + 1, count):
                    ends[edge, 0], ends[edge, 1] = visited[at], visited[partner]
                    edge_weights[edge] = cells[at] * (cells[partner] / tails[0])
                    edge += 1
                continue
            partner = _later_partner(tails, at, count, _uniform(edge))
            ends[edge, 0], ends[edge, 1] = visited[at], visited[partner]
            edge_weights[edge] = cells[at] * (tails[at + 1] / tails[0])
            edge += 1
    return edge


@kernel("parents", "kept_ends", "kept_weights")
def _thin(
    ends: Codes,
    weights: Floats,
    chances: Floats,
    parents: Codes,
    kept_ends: Codes,
    kept_weights: Floats,
) -> int:
    """Keep each edge with some chance, divide its weight by that chance, and return their number.

    The chance grows with the edge's share of its ends' weight, or of their number of edges. An
    edge that joins two parts of the graph is always kept.
    """
    count = 0
    for edge in range(len(weights)):
        one, other, weight = np.uint32(ends[edge, 0]), np.uint32(ends[edge, 1]), weights[edge]
        by_weight = weight * (chances[one, 0] + chances[other, 0])
        chance = min(max(by_weight, max(chances[one, 1], chances[other, 1])), 1.0)
        if join(parents, one, other):
            chance = 1.0
        kept_ends[count, 0], kept_ends[count, 1] = one, other
        kept_weights[count] = weight / chance
        count += _uniform(-2 - edge) < chance
    return count


def approximate_cholesky(edges: Edges, ridge: Floats) -> Factor:
    """Factorise the Laplacian of `edges` plus diag(`ridge`) > 0, in time near linear in the edges.

    Eliminating a node links all its neighbours to each other, and that fill makes an exact factor
    slow. Kyng and Sachdeva (2016, "Approximate Gaussian elimination for Laplacians") put a random
    sample of those links in their place, whose expectation is the exact result. We draw a tree on
    the neighbours, so the graph stays connected and its edges stay few.
    """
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
def _uniform(counter: int) -> float:
    """A number in [0, 1) that looks random and depends on `counter` alone (SplitMix64's mixing)."""
    bits = np.uint64(counter + 1) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return float(np.int64(bits >> np.uint64(11))) / 2.0**53


@helper
def _later_partner(tails: Floats, at: int, count: int, draw: float) -> int:
    """Draw one of the entries after `at`, with a chance in proportion to its weight.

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
    """List an edge at the end that is eliminated first, as (its other end, the next edge)."""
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
def _sort_by_weight(weights: Floats, nodes: Codes, count: int, tails: Floats) -> None:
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
        _sort_by_weight(sums, neighbours, count, tails)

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
            low = at + 1 if is_exact else _later_partner(tails, at, count, _uniform(used + at))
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
    lanes: Length,
    x: Floats,
) -> None:
    """Forward and then backward substitution. `x` starts as zeros."""
    width = x.shape[1]
    for lane in range(0, width, len(lanes)):
        for j in range(len(levels)):
            own = load(rhs, levels[j] * width + lane, lanes) * signs[j]
            known = load(x, j * width + lane, lanes) + own
            for at in range(starts[j], starts[j + 1]):
                add_to(x, rows[at] * width + lane, known * shares[at])
            store(x, j * width + lane, known * inverse_pivots[j])
        for j in range(len(levels) - 1, -1, -1):
            total = load(x, j * width + lane, lanes)
            for at in range(starts[j], starts[j + 1]):
                total += load(x, rows[at] * width + lane, lanes) * shares[at]
            store(x, j * width + lane, total)
