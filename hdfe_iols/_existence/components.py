"""Connected components of the graph that rows make between the levels of two dimensions."""

from __future__ import annotations

from itertools import combinations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from hdfe_iols._runtime.arrays import Ints
from hdfe_iols._sample.block import Block
from hdfe_iols._sample.sample import Sample


class _Components:
    """Those of two sets of rows add up to those of all the rows."""

    def __init__(self, left: Ints, right: Ints, levels: int) -> None:
        graph = sparse.coo_array((np.ones(len(left)), (left, right)), (levels, levels))
        labels = connected_components(graph, directed=False)[1]
        self.roots = np.unique(labels, return_index=True)[1][labels]

    def __add__(self, other: _Components) -> _Components:
        return _Components(
            np.tile(np.arange(len(self.roots)), 2), np.r_[self.roots, other.roots], len(self.roots)
        )


def connected_levels(sample: Sample, positives_only: bool) -> list[Ints]:
    """For each pair of dimensions, the first level of each stacked level's component.

    The pairs with the blocks' own dimension come first.
    """
    levels = sum(list(sample.levels.values())[1:])
    return [part.roots for part in sample.blocks.sum(_block_components, levels, positives_only)]


def row_ends(block: Block, positives_only: bool = True) -> Ints:
    """Pairs × 2 × rows. A group of the block is known by the levels of its first counted row."""
    codes = block.codes.astype(np.int64).T
    if not len(codes):
        return np.empty((0, 2, len(block)), np.int64)
    counted = _counted(block, positives_only)
    anchors = block.by_row(counted[np.searchsorted(counted, block.starts[:-1])])
    return np.array([*((column[anchors], column) for column in codes), *combinations(codes, 2)])


def _counted(block: Block, positives_only: bool) -> Ints:
    return np.flatnonzero(block.outcome > 0) if positives_only else np.arange(len(block))


def _block_components(block: Block, levels: int, positives_only: bool) -> tuple[_Components, ...]:
    ends = row_ends(block, positives_only)[:, :, _counted(block, positives_only)]
    return tuple(_Components(left, right, levels) for left, right in ends)
