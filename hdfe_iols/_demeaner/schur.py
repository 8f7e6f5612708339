"""The matrix S written out, for when a factor of it is cheaper than more sweeps.

For group g let a be its sums of h by level, b its shares of the centring weight by level, and
m = Σh. Then S = D'HD − Σ_g (a b' + b a' − m b b'), the symmetric part of D'HD − Σ_g (2a − mb) b'.
"""

from __future__ import annotations

from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import sparse

from hdfe_iols._demeaner.weights import RowWeights
from hdfe_iols._runtime.arrays import Codes, Floats, Indices, Ints
from hdfe_iols._runtime.jit import kernel
from hdfe_iols._sample.block import Block


class Cells(NamedTuple):
    """Two groups × levels matrices in compressed rows, with one pattern: 2a − mb and b."""

    starts: Codes
    levels: Codes
    left: Floats
    right: Floats


def cells(block: Block, weights: RowWeights, dimensions: Ints, size: int) -> Cells:
    starts = block.starts if len(weights.mean_weights) else block.starts[:1]
    room = int(starts[-1]) * len(dimensions)
    out = Cells(np.zeros(len(starts), np.int32), np.empty(room, np.int32), *np.empty((2, room)))
    places = np.full(size, -1, np.int32)
    _fill_cells(
        block.codes, dimensions, starts, weights.sum_weights, weights.mean_weights, places, *out
    )
    used = slice(out.starts[-1])
    return Cells(out.starts, out.levels[used], out.left[used], out.right[used])


def dense_part(block: Block, weights: RowWeights, size: int) -> Floats:
    """This block's share of S, before it is made symmetric."""
    matrix = np.zeros((size, size))
    own = cells(block, weights, np.arange(block.codes.shape[1]), size)
    _fill_dense(block.codes, weights.sum_weights, *own, matrix)
    return matrix


def sparse_part(block: Block, weights: RowWeights, dimensions: Ints, size: int) -> sparse.csr_array:
    """The same for some of the dimensions; the other rows and columns are empty."""
    own = cells(block, weights, dimensions, size)
    shape = (len(own.starts) - 1, size)
    left = sparse.csr_array((own.left, own.levels, own.starts), shape)
    right = sparse.csr_array((own.right, own.levels, own.starts), shape)
    codes = block.codes.view(np.int32)
    diagonal = sum(np.bincount(codes[:, j], weights.sum_weights, size) for j in dimensions)
    matrix = sparse.diags_array(diagonal, format="csr") - left.T.tocsr() @ right
    for j, k in combinations(dimensions, 2):
        matrix += sparse.csr_array(
            (2 * weights.sum_weights, (codes[:, j], codes[:, k])), (size, size)
        )
    return matrix


def sparse_work(block: Block, weights: RowWeights, dimensions: Ints, size: int) -> float:
    """The multiplications that `sparse_part` would take."""
    distinct = np.diff(cells(block, weights, dimensions, size).starts).astype(float)
    return float(distinct @ distinct)


@kernel("places", "cell_starts", "levels", "left", "right")
def _fill_cells(
    codes: Indices,
    dimensions: Ints,
    starts: Indices,
    sum_weights: Floats,
    mean_weights: Floats,
    places: Codes,
    cell_starts: Codes,
    levels: Codes,
    left: Floats,
    right: Floats,
) -> None:
    end = 0
    for g in range(len(starts) - 1):
        first, mass, weight = end, 0.0, 0.0
        for i in range(starts[g], starts[g + 1]):
            mass += sum_weights[i]
            weight += mean_weights[i]
            for j in dimensions:
                level = codes[i, j]
                if places[level] < first:
                    places[level], levels[end], left[end], right[end] = end, level, 0.0, 0.0
                    end += 1
                left[places[level]] += sum_weights[i]
                right[places[level]] += mean_weights[i]
        for at in range(first, end):
            right[at] = right[at] / weight if weight > 0 else 0.0
            left[at] = 2 * left[at] - mass * right[at]
        cell_starts[g + 1] = end


@kernel("matrix")
def _fill_dense(
    codes: Indices,
    sum_weights: Floats,
    starts: Codes,
    levels: Codes,
    left: Floats,
    right: Floats,
    matrix: Floats,
) -> None:
    for i in range(len(codes)):
        for j in range(codes.shape[1]):
            for k in range(codes.shape[1]):
                matrix[codes[i, j], codes[i, k]] += sum_weights[i]
    for g in range(len(starts) - 1):
        first, last = np.uint32(starts[g]), np.uint32(starts[g + 1])
        for a in range(first, last):
            row, factor = np.uint32(levels[a]), left[a]
            for b in range(first, last):
                matrix[row, np.uint32(levels[b])] -= factor * right[b]
