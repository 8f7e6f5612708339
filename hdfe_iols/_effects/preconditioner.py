"""An approximate inverse of S: the sum of the approximate inverses of its graphs' Laplacians.

Conjugate gradients are slow along indexes that the rows barely identify: an effect that is smooth
across a poorly connected graph of movers, or two dimensions that offset each other. Each graph of
`graphs.py` holds one such kind, and its factor undoes it. The inverse of each level's weight is
added, which serves for the other directions and makes up for the graphs' thinning.

The graphs whose Laplacians approximate parts of S, thinned to a few edges for each level.

Movers: one dimension's own block of S is the Laplacian of the graph in which each group links the
levels that it visits. As in `cholesky.py`, a random tree stands for them if they are many.

Pairs: the cross-products of two dimensions' dummies, once the signs of one are changed, are the
Laplacian of the graph in which each row links its two levels.

Differencing takes means under other weights than h, so its S holds no Laplacian exactly. Let a and
b be the shares of a row, or of a level, in a group's m = Σh and in the weight of its mean. Its
diagonal entry is then m·(a(1 − b)² + (1 − a)b²), and both graphs are weighted to match that.

An edge that is light beside both its ends adds little, so it is kept only with some chance, and its
weight divided by that chance. An edge that joins two parts of the graph is always kept.
"""

from __future__ import annotations

from itertools import combinations
from typing import NamedTuple

import numpy as np

from hdfe_iols._data.block import Block
from hdfe_iols._effects.cholesky import (
    Edges,
    Factor,
    approximate_cholesky,
    later_partner,
    merged,
    sort_by_weight,
    uniform,
)
from hdfe_iols._effects.passes import FACTOR_RIDGE, NONE, RowWeights, WeightedDesign
from hdfe_iols._runtime.arrays import Codes, Floats, Indices
from hdfe_iols._runtime.blocks import in_parallel
from hdfe_iols._runtime.jit import helper, kernel
from hdfe_iols._runtime.lanes import LANES, add_to, load
from hdfe_iols._runtime.union_find import join

# About how many edges are kept for each level. More make a better approximation, and a slower one.
_EDGES_FOR_EACH_LEVEL = 8
# Keeps a group whose rows have all underflowed from dividing by zero.
_TINY = 1e-150


def thinned_graph(weighted: WeightedDesign, dimensions: tuple[int, ...], size: int) -> Edges:
    """The graph of movers in one dimension, or of a pair; nodes are the `size` stacked levels."""
    edges = weighted.blocks.map(_block_edges, weighted.weights, dimensions, size)
    degrees = edges.sum(_degrees, size)
    inverses = np.divide(1, degrees, out=np.zeros_like(degrees), where=degrees > 0)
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
    degrees = np.zeros((size, 2))
    _add_degrees(*edges, degrees)
    return degrees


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
    """From the sums of h in a group's levels to weights whose links have that diagonal's trace."""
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
    """Write each group's tree, and return the number of edges.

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

        # 2. Link each to all in which the group has more weight, if there is room, or else to one.
        sort_by_weight(cells, visited, count, tails)
        is_exact = count * (count - 1) // 2 <= starts[g + 1] - starts[g]
        for at in range(count - 1):
            if is_exact:
                for partner in range(at + 1, count):
                    ends[edge, 0], ends[edge, 1] = visited[at], visited[partner]
                    edge_weights[edge] = cells[at] * (cells[partner] / tails[0])
                    edge += 1
                continue
            partner = later_partner(tails, at, count, uniform(edge))
            ends[edge, 0], ends[edge, 1] = visited[at], visited[partner]
            edge_weights[edge] = cells[at] * (tails[at + 1] / tails[0])
            edge += 1
    return edge


@kernel("degrees")
def _add_degrees(ends: Codes, weights: Floats, degrees: Floats) -> None:
    for edge in range(len(weights)):
        for side in range(2):
            node = np.uint32(ends[edge, side])
            degrees[node, 0] += weights[edge]
            degrees[node, 1] += 1


@kernel("parents", "kept_ends", "kept_weights")
def _thin(
    ends: Codes,
    weights: Floats,
    chances: Floats,
    parents: Codes,
    kept_ends: Codes,
    kept_weights: Floats,
) -> int:
    """An edge's chance grows with its share of its ends' weight, or else of their edges."""
    count = 0
    for edge in range(len(weights)):
        one, other, weight = np.uint32(ends[edge, 0]), np.uint32(ends[edge, 1]), weights[edge]
        by_weight = weight * (chances[one, 0] + chances[other, 0])
        chance = min(max(by_weight, max(chances[one, 1], chances[other, 1])), 1.0)
        if join(parents, one, other):
            chance = 1.0
        kept_ends[count, 0], kept_ends[count, 1] = one, other
        kept_weights[count] = weight / chance
        count += uniform(-2 - edge) < chance
    return count


# A dimension with no more levels has too few slow directions to hold conjugate gradients up.
_FEW_LEVELS = 50
# Substituting for one node of a factor takes about as long as sweeping so many rows. Measured.
_ROWS_FOR_A_NODE = 15


class _Part(NamedTuple):
    """One graph's factor, with the stacked level at each of its places and that level's sign."""

    factor: Factor
    levels: Indices
    signs: Floats


class Preconditioner:
    """Made under one set of weights, `weighted`, and still useful under similar ones.

    `sizes` has the number of levels of each dimension.
    """

    def __init__(self, weighted: WeightedDesign, sizes: tuple[int, ...]) -> None:
        is_centred = weighted.weights.sum(_takes_means) > 0
        self.level_weight = weighted.level_weight
        dimension_of = np.repeat(np.arange(len(sizes)), sizes)
        kinds = _kinds(sizes, is_centred)
        graphs = [(kind, thinned_graph(weighted, kind, sum(sizes))) for kind in kinds]
        self._parts = in_parallel(lambda graph: self._part(*graph, dimension_of), graphs)

    def __call__(self, residual: Floats) -> Floats:
        """(levels × whole lanes) About S⁻¹ residual."""
        solved = in_parallel(
            lambda part: part.factor.solve(residual, part.levels, part.signs), self._parts
        )
        total = residual * (1 / self.level_weight)[:, None]
        for part, x in zip(self._parts, solved, strict=True):
            _add_by_level(x, part.levels, part.signs, total)
        return total

    def _part(self, kind: tuple[int, ...], edges: Edges, dimension_of: np.ndarray) -> _Part:
        is_node = np.isin(dimension_of, kind)
        node_of, levels = np.cumsum(is_node, dtype=np.int32) - 1, np.flatnonzero(is_node)
        own = Edges(node_of[edges.ends], edges.weights)
        factor = approximate_cholesky(own, FACTOR_RIDGE * self.level_weight[levels])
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


def _takes_means(weights: RowWeights) -> int:
    return len(weights.mean_weights)


@kernel("total")
def _add_by_level(x: Floats, levels: Indices, signs: Floats, total: Floats) -> None:
    width = x.shape[1]
    for j in range(len(levels)):
        for lane in range(0, width, LANES):
            add_to(total, levels[j] * width + lane, load(x, j * width + lane) * signs[j])
