"""The regression of log y on everything, over the rows where y > 0.

One solve serves three ends. It gives starting values. Its cross-products show which columns are
collinear there. And random effects, sent through it as further columns, come out as zero on every
row unless some index vanishes where y > 0 but not elsewhere, which separation requires.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from hdfe_iols._demeaner import NONE, Projection, RowWeights, demeaner_of, residuals, weigh_design
from hdfe_iols._existence.rank import Rank, independent, negligible
from hdfe_iols._runtime.arrays import Floats
from hdfe_iols._runtime.blocks import Largest
from hdfe_iols._sample.block import Block, ones
from hdfe_iols._sample.sample import Sample

# A probe starts at size 1 and keeps about 1/√levels along a free direction. To miss one, both
# probes would have to fall a thousand times short of that.
PROBES = 2
_VANISHED = 1e-6
# The first solve is fine enough for a probe to vanish. The others follow if something has not.
_TOLS = (3e-8, 1e-3 * 3e-8, 1e-14)
# After the first solve, a column this near to its floor for collinearity may still reach it.
_NEARLY_COLLINEAR = 1e3
# A candidate's rounding is taken as this many times its largest value on y > 0, where it should be
# zero, and at least the inverse share of what counts as vanished. To be free, it must exceed its
# rounding by the second factor on some row with y = 0. Tuned; test_existence.py needs both.
_NOISE_MARGIN = 100
_ABOVE_NOISE = 10


@dataclass(frozen=True)
class PositiveFit:
    """The fit on y > 0, and the free indexes: those that are zero there, but not on every row.

    Attributes
    ----------
    projection
        Of the design's columns, then log y, then the probes.
    rank
        The regressors that the positive rows identify.
    probes
        The positions of the probes among those columns.
    free
        (columns × free indexes) The combinations of the residuals that are free indexes.
    noise
        (free indexes) The size under which an entry of each is rounding.
    free_regressors
        The regressors behind the first of the free indexes; the others come from probes.
    """

    projection: Projection
    rank: Rank
    probes: range
    free: Floats
    noise: Floats
    free_regressors: list[int]


def regress_on_positives(sample: Sample, probe_count: int) -> PositiveFit:
    """The fit, with so many probes. A linear model is fitted on all rows, and has no probes."""
    columns = len(sample.design.columns)
    has_zeros = sample.inputs.is_exponential and sample.totals.zeros > 0
    if not has_zeros or not demeaner_of(sample).size:
        probe_count = 0
    probes = range(columns + 1, columns + 1 + probe_count)
    projection = _first_solve(sample, probes)
    floors = negligible(projection, sample.totals.magnitudes.value)
    projection, rank = _refined(sample, projection, floors, probes)
    fit = PositiveFit(projection, rank, probes, np.empty((probes.stop, 0)), NONE, [])
    if has_zeros and (rank.relations or _survivors(projection, probes)):
        return _with_free_indexes(fit, floors)
    return fit


def _first_solve(sample: Sample, probes: range) -> Projection:
    """A probe is a column of zeros whose coefficients start at random."""
    demeaner = demeaner_of(sample)
    start = np.zeros((demeaner.size, probes.stop))
    if probes:
        start[:, probes] = np.random.default_rng(0).standard_normal((demeaner.size, len(probes)))
    options = sample.inputs.is_exponential, bool(sample.levels)
    weighted = weigh_design(sample.blocks, demeaner.size, _on_positives, *options)
    return demeaner.coefficients(weighted, len(sample.design.columns), _TOLS[0], start)


def _refined(
    sample: Sample, projection: Projection, floors: Floats, probes: range
) -> tuple[Projection, Rank]:
    """Solve more finely while a column seems collinear, or a probe may only be slow to vanish."""
    regressors = sample.design.rank_order
    rank = independent(projection.after.gram, _NEARLY_COLLINEAR * floors, regressors)
    for tol in _TOLS[1:]:
        if rank.relations or _survivors(projection, probes):
            projection = demeaner_of(sample).refine(projection, len(floors), tol)
            rank = independent(projection.after.gram, floors, regressors)
    return projection, rank


def _with_free_indexes(fit: PositiveFit, floors: Floats) -> PositiveFit:
    """Of the indexes that vanish where y > 0, keep those that do not vanish where y = 0."""
    projection, relations, weighted = fit.projection, fit.rank.relations, fit.projection.weighted
    survivors = np.eye(fit.probes.stop)[:, _survivors(projection, fit.probes)]
    candidates = np.column_stack([*relations.values(), survivors])
    rounding = np.zeros(len(candidates))
    rounding[: len(floors)] = np.sqrt(floors / weighted.total_weight) / _NOISE_MARGIN
    rounding[fit.probes] = _VANISHED / _NOISE_MARGIN
    on_zeros, on_positives = weighted.blocks.sum(
        _extremes, weighted.weights, projection.fe_coef, candidates
    )
    noise = np.maximum(rounding @ np.abs(candidates), _NOISE_MARGIN * on_positives.value)
    is_free = on_zeros.value > _ABOVE_NOISE * noise
    regressors = [column for column, free in zip(relations, is_free, strict=False) if free]
    return replace(
        fit, free=candidates[:, is_free], noise=noise[is_free], free_regressors=regressors
    )


def free_indexes(block: Block, weights: RowWeights, fe_coef: Floats, free: Floats) -> Floats:
    """(rows × free indexes) Their values on one block."""
    return residuals(block, weights, fe_coef, block.values.shape[1]) @ free


def every_row(block: Block, is_centred: bool) -> RowWeights:
    """Weights of 1: what is identified does not depend on the user's weights."""
    return RowWeights(ones(len(block)), ones(len(block)) if is_centred else NONE)


def _on_positives(block: Block, is_exponential: bool, is_centred: bool) -> RowWeights:
    if not is_exponential:
        return every_row(block, is_centred)._replace(extra=block.outcome)
    inside = (block.outcome > 0).astype(float)
    logged = 1 - inside
    logged += block.outcome
    return RowWeights(inside, inside if is_centred else NONE, np.log(logged, out=logged))


def _survivors(projection: Projection, probes: range) -> list[int]:
    """The probes that have not vanished on every row."""
    return [probe for probe in probes if projection.after.peak.value[probe] > _VANISHED]


def _extremes(
    block: Block, weights: RowWeights, fe_coef: Floats, candidates: Floats
) -> tuple[Largest, Largest]:
    sizes = np.abs(free_indexes(block, weights, fe_coef, candidates))
    on_zeros, on_positives = sizes[block.outcome == 0], sizes[block.outcome > 0]
    return Largest(on_zeros.max(0, initial=0)), Largest(on_positives.max(0, initial=0))
