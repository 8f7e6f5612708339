"""Least-squares residuals under the sample's own weights."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hdfe_iols._demeaner.demeaner import BlockDemeaner, Projection, demeaner_of
from hdfe_iols._demeaner.sweep import NONE, RowWeights, residuals, weigh_design
from hdfe_iols._formula import Dimension
from hdfe_iols._runtime.arrays import Floats, Indices
from hdfe_iols._runtime.blocks import Blocks
from hdfe_iols._runtime.lanes import LANES, padded
from hdfe_iols._sample.block import Block
from hdfe_iols._sample.sample import Sample

# Residuals enter estimates and errors directly, so they are solved well past the fit's tolerance.
_TOL = 1e-10


def own_weights(block: Block, is_centred: bool, extra: Floats = NONE) -> RowWeights:
    return RowWeights(block.weights, block.weights if is_centred else NONE, extra)


def project_design(sample: Sample) -> Projection:
    """M, which removes every dimension, applied to all columns."""
    demeaner, columns = demeaner_of(sample), len(sample.design.columns)
    weighted = weigh_design(sample.blocks, demeaner.size, own_weights, bool(sample.levels))
    return demeaner.project(weighted, np.zeros((demeaner.size, padded(columns))), columns, _TOL)


def remove_from(
    sample: Sample, dimensions: Sequence[Dimension], vector: Blocks[Floats]
) -> Blocks[Floats]:
    """The vector's residual on the blocks' own dimension and on `dimensions`."""
    blocks, demeaner = restricted(sample, dimensions)
    weighted = weigh_design(blocks, demeaner.size, own_weights, True, vector)
    fe_coef = demeaner.project(weighted, np.zeros((demeaner.size, LANES)), 0, _TOL).fe_coef
    return blocks.map(_first_lane, weighted.weights, fe_coef)


def restricted(
    sample: Sample, dimensions: Sequence[Dimension]
) -> tuple[Blocks[Block], BlockDemeaner]:
    """The blocks with the codes of only these other dimensions, and a demeaner for them."""
    other_fe = sample.other_fe
    kept = [d for d in other_fe if d in dimensions]
    if len(kept) == len(other_fe):
        return sample.blocks, demeaner_of(sample)
    sizes = tuple(sample.levels[d] for d in kept)
    shifts = [other_fe[d].start - sum(sizes[:at]) for at, d in enumerate(kept)]
    columns = [list(other_fe).index(d) for d in kept]
    blocks = sample.blocks.map(_with_codes, columns, np.array(shifts, np.uint32))
    return blocks, BlockDemeaner(sizes, sample)


def _with_codes(block: Block, columns: list[int], shifts: Indices) -> Block:
    return replace(block, codes=np.ascontiguousarray(block.codes[:, columns] - shifts))


def _first_lane(block: Block, weights: RowWeights, fe_coef: Floats) -> Floats:
    return residuals(block, weights, fe_coef, 0)[:, 0].copy()
