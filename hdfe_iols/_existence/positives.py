"""The regression of log y on everything, over the rows where y > 0.

One solve serves three ends. It gives starting values. Its cross-products show which columns are
collinear there. And random effects, sent through it in spare lanes, come out as zero on every row
unless some index vanishes where y > 0 but not elsewhere, which separation requires.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hdfe_iols._demeaner import Projection, RowWeights, demeaner_of, residuals, weigh_design
from hdfe_iols._demeaner.sweep import NONE
from hdfe_iols._existence.rank import Rank, independent, negligible
from hdfe_iols._runtime.arrays import Floats
from hdfe_iols._runtime.blocks import Largest
from hdfe_iols._runtime.lanes import padded
from hdfe_iols._sample.block import Block, ones
from hdfe_iols._sample.sample import Sample

# A probe starts at size 1 and keeps about 1/√levels along a free direction. To miss one, both
# probes would have to fall a thousand times short of that.
PROBES = 2
_VANISHED = 1e-6
_TOL = 3e-8


@dataclass(frozen=True)
class PositiveFit:
    """Lanes hold the design's columns, then log y, then `probes`.

    Each column of `free` combines lanes into an index that is zero where y > 0 and not everywhere;
    entries of that index under `noise` are rounding.
    `free_regressors` names the regressors behind them.
    """

    projection: Projection
    rank: Rank
    probes: range
    free: Floats
    noise: Floats
    free_regressors: list[int]


def regress_on_positives(sample: Sample, probes: int) -> PositiveFit:
    design, demeaner = sample.design, demeaner_of(sample)
    columns = len(design.columns)
    has_zeros = sample.inputs.is_exponential and sample.totals.zeros > 0
    lanes = range(columns + 1, columns + 1 + (probes if has_zeros and demeaner.size else 0))
    fe_coef = np.zeros((demeaner.size, padded(lanes.stop)))
    if lanes:
        fe_coef[:, lanes] = np.random.default_rng(0).standard_normal((demeaner.size, len(lanes)))
    is_exponential, is_centred = sample.inputs.is_exponential, bool(sample.levels)
    weighted = weigh_design(sample.blocks, demeaner.size, _on_support, is_exponential, is_centred)
    projection = demeaner.project(weighted, fe_coef, columns, _TOL)

    floors = negligible(projection, sample.totals.magnitudes.value)
    regressors = range(design.endogenous.stop)
    rank = independent(projection.after.gram, 1e3 * floors, regressors)
    # What has not vanished may only be slow to.
    for tol in (1e-3 * _TOL, 1e-14):
        if rank.relations or _survivors(projection, lanes):
            projection = demeaner.refine(projection, columns, tol)
            rank = independent(projection.after.gram, floors, regressors)

    survivors = _survivors(projection, lanes)
    if not has_zeros or not (rank.relations or survivors):
        return PositiveFit(projection, rank, lanes, np.empty((fe_coef.shape[1], 0)), NONE, [])
    candidates = np.column_stack([*rank.relations.values(), np.eye(fe_coef.shape[1])[:, survivors]])
    sizes = np.zeros(len(candidates))
    sizes[:columns] = np.sqrt(floors / weighted.total_weight) / 100
    sizes[lanes] = _VANISHED / 100
    on_zeros, on_positives = sample.blocks.sum(
        _extremes, weighted.weights, projection.fe_coef, candidates
    )
    noise = np.maximum(sizes @ np.abs(candidates), 100 * on_positives.value)
    is_free = on_zeros.value > 10 * noise
    free_regressors = [
        column for column, free in zip(rank.relations, is_free, strict=False) if free
    ]
    return PositiveFit(
        projection, rank, lanes, candidates[:, is_free], noise[is_free], free_regressors
    )


def free_indexes(block: Block, weights: RowWeights, fe_coef: Floats, free: Floats) -> Floats:
    return residuals(block, weights, fe_coef, block.values.shape[1]) @ free


def every_row(block: Block, is_centred: bool) -> RowWeights:
    return RowWeights(ones(len(block)), ones(len(block)) if is_centred else NONE)


def _on_support(block: Block, is_exponential: bool, is_centred: bool) -> RowWeights:
    if not is_exponential:
        return every_row(block, is_centred)._replace(extra=block.outcome)
    inside = (block.outcome > 0).astype(float)
    logged = 1 - inside
    logged += block.outcome
    return RowWeights(inside, inside if is_centred else NONE, np.log(logged, out=logged))


def _survivors(projection: Projection, lanes: range) -> list[int]:
    return [lane for lane in lanes if projection.after.peak.value[lane] > _VANISHED]


def _extremes(
    block: Block, weights: RowWeights, fe_coef: Floats, candidates: Floats
) -> tuple[Largest, Largest]:
    sizes = np.abs(free_indexes(block, weights, fe_coef, candidates))
    on_zeros, on_positives = sizes[block.outcome == 0], sizes[block.outcome > 0]
    return Largest(on_zeros.max(0, initial=0)), Largest(on_positives.max(0, initial=0))
