"""S written out and factorised, which solves in one step where the levels are few.

For group g let a be its sums of h by level, b its shares of the means' weight by level, and
m = Σh. Then S = D'HD − Σ_g (a b' + b a' − m b b'), the symmetric part of D'HD − Σ_g (2a − mb) b'.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg

from hdfe_iols._demeaner.products import level_of
from hdfe_iols._demeaner.weights import RIDGE, RowWeights, WeightedDesign
from hdfe_iols._runtime.arrays import Floats, Indices
from hdfe_iols._runtime.jit import kernel
from hdfe_iols._runtime.lanes import Length, length
from hdfe_iols._sample.block import Block

# Multiplications that BLAS does in about the time of five sweeps: so many for each row, and so
# many more for the calls from Python.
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
    codes, dimensions = block.codes.ravel(), length(block.codes.shape[1])
    step = max(_CELLS // size, size)
    for first in range(0, groups, step):
        starts = block.starts[first : first + step + 1]
        left, right = np.zeros((2, len(starts) - 1, size))
        _fill(codes, dimensions, starts, *weights[:2], matrix, left, right)
        matrix -= left.T @ right
    return matrix


@kernel("matrix", "left", "right")
def _fill(
    codes: Indices,
    dimensions: Length,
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
                left[g, level] += 2 * own - m * b
                right[g, level] += b
                matrix[level, level] += own
                for k in range(j):
                    matrix[level, level_of(codes, dimensions, i, k)] += 2 * own
