"""A design under given row weights, which is all that the demeaner knows of a model."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hdfe_iols._runtime.arrays import Floats, Indices
from hdfe_iols._runtime.blocks import Blocks
from hdfe_iols._runtime.jit import kernel
from hdfe_iols._sample.block import Block

# Kernels are compiled for one type, so an absent vector is an empty one.
NONE = np.empty(0)
# S is singular. This share of each level's weight on its diagonal is above rounding, and below any
# curvature that matters; outer iterations remove its effect.
RIDGE = 1e-12
# The same for a factor that only preconditions. It bounds how far the inverse of a singular matrix
# can magnify rounding, and is below any link that matters at the solver's tolerance.
FACTOR_RIDGE = 1e-10


class RowWeights(NamedTuple):
    """Vectors over one block's rows.

    Attributes
    ----------
    sum_weights
        H, the weights of every sum of products.
    mean_weights
        The weights of the group means that W subtracts. If this is `NONE`, W is the identity.
    extra
        One more column to demean, after the block's own, or `NONE`.
    """

    sum_weights: Floats
    mean_weights: Floats
    extra: Floats = NONE


@dataclass(frozen=True)
class WeightedDesign:
    """The rows, with their weights.

    Attributes
    ----------
    blocks, weights
        V and the codes of D, and the weights that go with each block.
    level_weight
        (levels) The total weight of each level: the scale on which its equation is judged.
    total_weight
        The sum of H.
    """

    blocks: Blocks[Block]
    weights: Blocks[RowWeights]
    level_weight: Floats
    total_weight: float


def weigh_design(
    blocks: Blocks[Block], levels: int, weigh: Callable[..., RowWeights], *arguments: Any
) -> WeightedDesign:
    """The design under `weigh(block, *arguments)`. A level without weight is given the total."""
    weights = blocks.map(weigh, *arguments)
    by_level, total = blocks.sum(_weight_sums, weights, levels)
    return WeightedDesign(blocks, weights, np.where(by_level > 0, by_level, total), total)


def _weight_sums(block: Block, weights: RowWeights, levels: int) -> tuple[Floats, float]:
    by_level = np.zeros(levels)
    _add_by_level(block.codes, weights.sum_weights, by_level)
    return by_level, float(weights.sum_weights.sum())


@kernel("totals")
def _add_by_level(codes: Indices, weights: Floats, totals: Floats) -> None:
    for i in range(len(codes)):
        for j in range(codes.shape[1]):
            totals[codes[i, j]] += weights[i]
