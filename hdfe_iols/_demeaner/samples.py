"""The demeaner on a model's sample, under the sample's own weights."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hdfe_iols._demeaner.demeaner import BlockDemeaner, Projection
from hdfe_iols._demeaner.weights import NONE, RowWeights, weigh_design
from hdfe_iols._formula import Dimension
from hdfe_iols._runtime.arrays import Floats, Indices
from hdfe_iols._runtime.blocks import Blocks
from hdfe_iols._sample.block import Block
from hdfe_iols._sample.sample import Sample

# Residuals enter estimates and errors directly, so they are solved well past the fit's tolerance.
RESIDUAL_TOL = 1e-10


def demeaner_of(sample: Sample) -> BlockDemeaner:
    """The demeaner for all of a sample's dimensions. Models on the same rows share it."""
    return sample.shared.get(BlockDemeaner, lambda: _demeaner_for(sample, list(sample.other_fe)))


def own_weights(block: Block, is_centred: bool, extra: Floats = NONE) -> RowWeights:
    """The user's weights, for sums and, if `is_centred`, for group means."""
    return RowWeights(block.weights, block.weights if is_centred else NONE, extra)


def project_design(sample: Sample) -> Projection:
    """M, which removes every dimension, applied to all columns."""
    demeaner = demeaner_of(sample)
    weighted = weigh_design(sample.blocks, demeaner.size, own_weights, bool(sample.levels))
    return demeaner.coefficients(weighted, len(sample.design.columns), RESIDUAL_TOL)


def remove_from(
    sample: Sample, dimensions: Sequence[Dimension], vector: Blocks[Floats]
) -> Blocks[Floats]:
    """The vector's residual on the primary dimension and on `dimensions`."""
    blocks, demeaner = restricted(sample, dimensions)
    weighted = weigh_design(blocks, demeaner.size, own_weights, True, vector)
    return demeaner.residualise(weighted, 0, RESIDUAL_TOL, np.zeros((demeaner.size, 1))).map(
        np.ravel
    )


def restricted(
    sample: Sample, dimensions: Sequence[Dimension]
) -> tuple[Blocks[Block], BlockDemeaner]:
    """The blocks with the codes of only these other dimensions, and a demeaner for them."""
    other_fe = sample.other_fe
    kept = [d for d in other_fe if d in dimensions]
    if len(kept) == len(other_fe):
        return sample.blocks, demeaner_of(sample)
    sizes = [sample.levels[d] for d in kept]
    shifts = [other_fe[d].start - sum(sizes[:at]) for at, d in enumerate(kept)]
    columns = [list(other_fe).index(d) for d in kept]
    blocks = sample.blocks.map(_with_codes, columns, np.array(shifts, np.uint32))
    return blocks, _demeaner_for(sample, kept)


def _demeaner_for(sample: Sample, dimensions: Sequence[Dimension]) -> BlockDemeaner:
    sizes = tuple(sample.levels[d] for d in dimensions)
    return BlockDemeaner(sizes, sample.totals.rows, sample.totals.groups)


def _with_codes(block: Block, columns: list[int], shifts: Indices) -> Block:
    return replace(block, codes=np.ascontiguousarray(block.codes[:, columns] - shifts))
