"""The regression of log y on everything, over the rows where y > 0.

One solve serves three ends. It gives starting values. Its cross-products show which columns are
collinear there. And random effects, sent through it as further columns, come out as zero on every
row unless some index vanishes where y > 0 but not elsewhere, which separation requires. Only three
or more dimensions need these probes: with two, `components.py` finds every such index.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from hdfe_iols._demeaner import NONE, Projection, RowWeights, demeaner_of, residuals, weigh_design
from hdfe_iols._existence.components import Crossings, not_spanned
from hdfe_iols._existence.rank import Rank, independent, negligible
from hdfe_iols._runtime.arrays import Floats, Ints
from hdfe_iols._runtime.blocks import Largest
from hdfe_iols._sample.block import Block, ones
from hdfe_iols._sample.sample import Sample

# A probe starts at size 1 and keeps about 1/√levels along a free direction. To miss one, both
# probes would have to fall a thousand times short of that.
PROBES = 2
# Probes must outnumber the indexes that they find. Where a solve is dear, more spare a second.
PROBES_ON_LARGE_GRAPHS = 8
_VANISHED = 1e-6
# Starting values need no more than this accuracy, or so many sweeps. Tuned for speed only.
_ROUGH_TOL, _ROUGH_SWEEPS = 0.3, 3
# At this accuracy, a regressor of which the effects and the others leave the second share
# unexplained is clearly not collinear.
_START_TOL = 1e-4
_CLEARLY_INDEPENDENT = 1e-2
# The first of these is fine enough for a probe to vanish. The others follow if something has not.
_TOLS = (3e-8, 3e-11, 1e-14)
# At the first of those, a column this near to its floor for collinearity may still reach it.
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

    @property
    def has_free_probes(self) -> bool:
        return self.free.shape[1] > len(self.free_regressors)


def regress_on_positives(
    sample: Sample, probe_count: int, crossings: Crossings, is_rough: bool = False
) -> PositiveFit:
    """The fit, with so many probes. A linear model is fitted on all rows.

    If it `is_rough`, a regressor that the effects absorb may pass on a poorly connected graph.
    """
    columns, order = len(sample.design.columns), sample.design.rank_order
    probes = range(columns + 1, columns + 1 + probe_count)
    projection = _first_solve(sample, probes, is_rough)
    floors = negligible(projection, sample.totals.magnitudes.value)
    rank = _clear_rank(sample, projection, floors)
    if rank.relations:
        # Not every regressor is clearly independent of those before it, so solve more finely.
        demeaner = demeaner_of(sample)
        finer = demeaner.refine if probes else demeaner.confirm  # Probes have had their sweep.
        projection = finer(projection, columns, _TOLS[0])
        rank = independent(projection.after.gram, _NEARLY_COLLINEAR * floors, order)
    survivors = _survivors(projection, probes, crossings)
    for tol in _TOLS[1:]:
        # What has not vanished may only be slow to.
        if rank.relations or survivors:
            projection = demeaner_of(sample).refine(projection, columns, tol)
            rank = independent(projection.after.gram, floors, order)
            survivors = _survivors(projection, probes, crossings)
    fit = PositiveFit(projection, rank, probes, np.empty((probes.stop, 0)), NONE, [])
    if sample.has_zeros and (rank.relations or survivors):
        return _with_free_indexes(fit, floors, survivors)
    return fit


def _first_solve(sample: Sample, probes: range, is_rough: bool) -> Projection:
    """A probe is a column of zeros whose coefficients start at random."""
    demeaner, columns = demeaner_of(sample), len(sample.design.columns)
    options = sample.inputs.is_exponential, bool(sample.levels)
    weighted = weigh_design(sample.blocks, demeaner.size, _on_positives, *options)
    if not probes:
        tol, sweeps = (_ROUGH_TOL, _ROUGH_SWEEPS) if is_rough else (_START_TOL, None)
        return demeaner.estimate(weighted, columns, tol, sweeps)
    start, tols = np.zeros((demeaner.size, probes.stop)), np.full(probes.stop, _START_TOL)
    start[:, probes] = np.random.default_rng(0).standard_normal((demeaner.size, len(probes)))
    tols[probes] = _TOLS[0]
    return demeaner.coefficients(weighted, columns, tols, start)


def _clear_rank(sample: Sample, projection: Projection, floors: Floats) -> Rank:
    """Keeps only the regressors that a rough solve shows to be independent."""
    squares = projection.before.gram.diagonal()[: len(floors)]
    clear = np.maximum(_CLEARLY_INDEPENDENT * squares, _NEARLY_COLLINEAR * floors)
    return independent(projection.after.gram, clear, sample.design.rank_order)


def _with_free_indexes(fit: PositiveFit, floors: Floats, survivors: list[int]) -> PositiveFit:
    """Of the indexes that vanish where y > 0, keep those that do not vanish where y = 0."""
    projection, relations, weighted = fit.projection, fit.rank.relations, fit.projection.weighted
    candidates = np.column_stack([*relations.values(), np.eye(fit.probes.stop)[:, survivors]])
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


def _survivors(projection: Projection, probes: range, crossings: Crossings) -> list[int]:
    """The probes that have not vanished on every row, apart from the components' indexes."""
    left = projection.after.peak.value[probes]
    if crossings.rows and (left > _VANISHED).any():
        weighted, fe_coef = projection.weighted, projection.fe_coef[:, probes]
        found = weighted.blocks.gather(_split_probes, weighted.weights, fe_coef, crossings.rows)
        on_crossings, elsewhere = zip(*found, strict=True)
        rest = not_spanned(np.concatenate(on_crossings), crossings.incidence)
        left = np.abs(np.vstack([rest, *elsewhere])).max(axis=0)
    return [probe for probe, size in zip(probes, left, strict=True) if size > _VANISHED]


def _split_probes(
    block: Block, weights: RowWeights, fe_coef: Floats, crossing: dict[int, Ints]
) -> tuple[Floats, Floats]:
    """The probes on the block's crossing rows, and their largest sizes on its other rows."""
    values = residuals(block, weights._replace(extra=NONE), fe_coef, 0)
    on_crossings = values[crossing[block.number]]
    values[crossing[block.number]] = 0
    return on_crossings, np.array([np.abs(column).max() for column in values.T])


def _extremes(
    block: Block, weights: RowWeights, fe_coef: Floats, candidates: Floats
) -> tuple[Largest, Largest]:
    sizes = np.abs(free_indexes(block, weights, fe_coef, candidates))
    is_zero = block.outcome == 0
    on_zeros, on_positives = ([(c * rows).max() for c in sizes.T] for rows in (is_zero, ~is_zero))
    return Largest(np.array(on_zeros)), Largest(np.array(on_positives))
