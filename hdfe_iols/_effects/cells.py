"""A smaller design with the same S, where groups repeat their levels, as workers do their firm.

Rows of a group that share all their levels form a cell, and S depends only on its total weights. A
group with one cell adds nothing to S, since subtracting its mean leaves nothing of its dummies.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hdfe_iols._data.block import Block, block_bounds, group_starts, ones, spans
from hdfe_iols._effects.factors import rows_for_limits
from hdfe_iols._effects.passes import NONE, RowWeights, WeightedDesign
from hdfe_iols._runtime.arrays import Codes, Floats, Indices
from hdfe_iols._runtime.blocks import LocalBlocks
from hdfe_iols._runtime.jit import kernel

# Summing the cells takes a sweep or two, so they must be at most this share of the rows.
_WORTH_MERGING = 0.5
# That share is judged from so many of each block's groups, in so many runs.
_SAMPLED_GROUPS, _RUNS = 400, 4


class _Cells(NamedTuple):
    """One block's: their number in each group, and by cell the codes and the two weights."""

    sizes: Indices
    codes: Indices
    sum_weights: Floats
    mean_weights: Floats
    shares_weights: bool


def has_few_cells(weighted: WeightedDesign, rows: int) -> bool:
    """Whether `in_cells` pays on a sample of so many rows, and its result fits one process."""
    cells = weighted.blocks.sum(_estimated_cells, weighted.weights, len(weighted.level_weight))
    return 0 < cells <= _WORTH_MERGING * min(rows, rows_for_limits(rows))


def in_cells(weighted: WeightedDesign) -> WeightedDesign:
    """The design with a row for each cell, in this process. Its blocks hold only codes."""
    levels = len(weighted.level_weight)
    found = weighted.blocks.gather(_block_cells, weighted.weights, levels)
    sizes, codes, h, w = (np.concatenate([own[at] for own in found]) for at in range(4))
    if not len(sizes):
        return weighted
    blocks, weights = [], []
    for number, span in enumerate(spans(block_bounds(sizes, levels), group_starts(sizes))):
        own_h = h[span.rows]
        blocks.append(_of_codes(number, span.starts, codes[span.rows]))
        weights.append(RowWeights(own_h, own_h if found[0].shares_weights else w[span.rows]))
    return replace(weighted, blocks=LocalBlocks(blocks), weights=LocalBlocks(weights))


def _of_codes(number: int, starts: Indices, codes: Indices) -> Block:
    no_values, no_origins = np.empty((len(codes), 0)), np.empty((len(starts) - 1, 0))
    outcome, positions = ones(len(codes)), np.empty(0, np.uint32)
    return Block(number, starts, codes, outcome, None, no_values, no_origins, NONE, positions)


def _estimated_cells(block: Block, weights: RowWeights, levels: int) -> float:
    cells = rows = 0
    for run in range(_RUNS):
        first = run * len(block.origins) // _RUNS
        starts = block.starts[first : first + _SAMPLED_GROUPS // _RUNS + 1]
        cells += len(_block_cells(block, weights, levels, starts).codes)
        rows += int(starts[-1] - starts[0])
    return len(block) * cells / rows


def _block_cells(
    block: Block, weights: RowWeights, levels: int, starts: Indices | None = None
) -> _Cells:
    """Of the groups that `starts` marks off, or else of all."""
    starts = block.starts if starts is None else starts
    rows, (h, w, _) = starts[-1] - starts[0], weights
    cell_starts, codes = np.zeros_like(starts), np.empty((rows, block.codes.shape[1]), np.uint32)
    sums, latest = np.empty((2, rows)), np.zeros(levels, np.int32)
    groups = _merge(block.codes, starts, h, w, latest, cell_starts, codes, sums)
    sizes, count = np.diff(cell_starts[: groups + 1]), cell_starts[groups]
    return _Cells(
        sizes, codes[:count], sums[0, :count], sums[1, :count] if len(w) else NONE, w is h
    )


@kernel("latest", "cell_starts", "cell_codes", "sums")
def _merge(
    codes: Indices,
    starts: Indices,
    h: Floats,
    mean_weights: Floats,
    latest: Codes,
    cell_starts: Indices,
    cell_codes: Indices,
    sums: Floats,
) -> int:
    """Write the cells, and return the number of groups that keep any.

    A row is compared only with the `latest` cell of its first level, so a cell may be written in
    several pieces. S is the same.
    """
    is_centred, groups, count = len(mean_weights) > 0, 0, 0
    for g in range(len(starts) - 1):
        first = count
        for i in range(np.uint64(starts[g]), np.uint64(starts[g + 1])):
            cell = np.uint64(latest[codes[i, 0]])
            is_known = first <= latest[codes[i, 0]] < count
            for j in range(codes.shape[1]):
                is_known = is_known and cell_codes[cell, j] == codes[i, j]
            if not is_known:
                cell, latest[codes[i, 0]] = np.uint64(count), count
                count += 1
                sums[0, cell] = sums[1, cell] = 0.0
                for j in range(codes.shape[1]):
                    cell_codes[cell, j] = codes[i, j]
            sums[0, cell] += h[i]
            if is_centred:
                sums[1, cell] += mean_weights[i]
        if is_centred and count == first + 1:
            count = first
        else:
            groups += 1
            cell_starts[groups] = count
    return groups
