"""An approximate inverse of S: the sum of the approximate inverses of its graphs' Laplacians.

Conjugate gradients are slow along indexes that the rows barely identify: an effect that is smooth
across a poorly connected graph of movers, or two dimensions that offset each other. Each graph of
`graphs.py` holds one such kind, and its factor undoes it. The inverse of each level's weight is
added, which serves for the other directions and makes up for the graphs' thinning.
"""

from __future__ import annotations

from itertools import combinations
from typing import NamedTuple

import numpy as np

from hdfe_iols._demeaner.cholesky import Edges, Factor, approximate_cholesky
from hdfe_iols._demeaner.graphs import thinned_graph
from hdfe_iols._demeaner.weights import FACTOR_RIDGE, RowWeights, WeightedDesign
from hdfe_iols._runtime.arrays import Floats, Indices
from hdfe_iols._runtime.jit import kernel
from hdfe_iols._runtime.lanes import LANES, add_to, load
from hdfe_iols._runtime.threads import in_parallel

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
