"""The checks that come before a fit: dropping separated rows, and choosing independent regressors.

`separation.py` finds the rows and `rank.py` the regressors. On a large graph the full check costs
as much as the fit, whose root usually proves that it would find nothing. It may then be deferred:
`solve.py` looks for that proof, and calls `finish_check` if there is none.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hdfe_iols._data.rows import SEPARATED
from hdfe_iols._data.sample import Sample
from hdfe_iols._effects.effects import Effects, Projection, with_slopes
from hdfe_iols._effects.graph import Crossings, no_crossings
from hdfe_iols._effects.sparse import submatrix
from hdfe_iols._errors import InputError, counted, listed
from hdfe_iols._estimate.rank import Rank, independent, inverse_scaled, negligible, rescued
from hdfe_iols._estimate.separation import (
    PROBES,
    PROBES_ON_LARGE_GRAPHS,
    PositiveFit,
    every_row,
    regress_on_positives,
    separated_by_components,
    separated_rows,
)
from hdfe_iols._formula import Dimension
from hdfe_iols._runtime.arrays import Floats

COLLINEAR = "collinear"
# Collinearity is judged from squared residuals of 1e-10, which this accuracy cannot disturb.
_RANK_TOL = 1e-12
# Squares of values beyond this, or under its inverse, could leave the range of floats when summed.
_LARGEST_VALUE = 1e100
# In a linear relation among columns, a term under this share of the largest is rounding.
_IN_RELATION = 1e-6
# With so many positive rows for each level, few indexes can be free, and few probes will do.
_ROWS_IF_DENSE = 30
# The outcome's spread is taken as at least this share of its size. Where the effects absorb the
# outcome, the true spread is only rounding, and the equations could never hold to a share of that.
_LEAST_SPREAD = 1e-6


@dataclass(frozen=True)
class CheckRequest:
    """How to check a sample, and what earlier rounds of the check have found.

    Attributes
    ----------
    among
        The dimensions from which the primary one is chosen again once rows are dropped.
    checks_separation, may_defer
        Whether to look for separated rows, and whether a rough check will do for now.
    separating
        The positions of the regressors that have taken part in separating rows.
    """

    among: Sequence[Dimension]
    checks_separation: bool
    may_defer: bool = False
    separating: frozenset[int] = frozenset()

    def needs_probes(self, sample: Sample) -> bool:
        """Whether effects could separate rows in a way that pairs of dimensions do not show."""
        can_hide = len(sample.levels) > 2 or bool(sample.slopes)
        return self.checks_separation and sample.has_zeros and can_hide


@dataclass(frozen=True)
class CheckedSample:
    """A sample without separated rows, on which the Poisson estimate exists.

    Attributes
    ----------
    sample, regressors
        The rows, and the positions in the design of the regressors that they identify.
    lost
        The names of the other regressors, each with the reason.
    relations
        (width) For each of those, by position, the combination of columns that the effects absorb.
    partial_sd
        (width) Each regressor's root mean square given the others and the effects.
    gram, fe_coef, peak
        From the fit on y > 0, for the design's columns and then log y: the residuals'
        cross-products, the fixed-effect coefficients, and the largest residuals.
    outcome_sd
        The spread of log y within groups there, or of y for a linear model.
    identified_by_zeros
        The regressors that are collinear where y > 0, and identified only by rows with y = 0.
    free_effects
        (levels) Effects that change the index only where y = 0, or None if there are none.
    deferred
        The request, if the check has only been run roughly so far.
    """

    sample: Sample
    regressors: list[int]
    lost: dict[str, str]
    relations: dict[int, Floats]
    partial_sd: Floats
    gram: Floats
    fe_coef: Floats
    peak: Floats
    outcome_sd: float
    identified_by_zeros: list[int]
    free_effects: Floats | None
    deferred: CheckRequest | None = None


def checked_sample(sample: Sample, request: CheckRequest, in_full: bool = False) -> CheckedSample:
    """Drop separated rows until none is left, and choose the regressors.

    `in_full` rules out deferring the check of these rows, but not of those left after a drop.
    """
    while True:
        sample = with_slopes(sample, request.among)
        _check_outcome(sample)
        _check_magnitudes(sample)
        is_sought = request.checks_separation and sample.has_zeros
        crossings = Effects.of(sample).crossings() if is_sought else no_crossings()
        is_large = not Effects.of(sample).is_small

        # 1. On a large graph, first drop what can be found without a solve.
        rows = separated_by_components(sample, crossings) if is_large and crossings.rows else None

        # 2. A rough fit is enough to go on with, unless it raises a doubt.
        if rows is None and is_large and request.may_defer and not in_full:
            positives = regress_on_positives(sample, 0, crossings, is_rough=True)
            if not positives.freed:
                checked = _checked(sample, positives, crossings, request.separating)
                return replace(checked, deferred=request)

        # 3. Find every index that vanishes where y > 0, and the rows that they separate.
        if rows is None:
            positive_rows = sample.totals.copies - sample.totals.zeros
            is_thin = positive_rows < _ROWS_IF_DENSE * sum(sample.levels.values())
            probes = PROBES_ON_LARGE_GRAPHS if is_large and is_thin else PROBES
            positives = regress_on_positives(
                sample, probes * request.needs_probes(sample), crossings
            )
            rows = separated_rows(sample, positives, crossings) if is_sought else None
            if rows is None:
                return _checked(sample, positives, crossings, request.separating)
            request = replace(
                request, separating=request.separating | _separating(sample, positives)
            )
            del positives  # It holds the old rows, which can now be freed.
        sample, in_full = sample.without(rows, SEPARATED, request.among), False


def finish_check(checked: CheckedSample) -> CheckedSample:
    """Run the check that was deferred. The result has the same sample unless rows had to go."""
    assert checked.deferred is not None
    return checked_sample(checked.sample, checked.deferred, in_full=True)


def _separating(sample: Sample, positives: PositiveFit) -> set[int]:
    """The regressors that vary only where y = 0, less those that are collinear on every row."""
    if not positives.freed:
        return set()
    return positives.freed - _rank_on_every_row(sample)[1].relations.keys()


def _free_effects(positives: PositiveFit, crossings: Crossings) -> Floats | None:
    """(levels) Effects that change the index only where y = 0, or None if there are none."""
    if positives.has_free_probes:
        return positives.projection.fe_coef @ positives.free[:, -1]
    if positives.probes and crossings.free_slopes:
        return positives.projection.fe_coef[:, positives.probes[0]]
    return crossings.effects


def _checked(
    sample: Sample, positives: PositiveFit, crossings: Crossings, separating: frozenset[int]
) -> CheckedSample:
    """Choose the regressors. `separating` are those that took part in separating rows."""
    design, projection = sample.design, positives.projection
    width = len(design.columns)
    judged, rank = projection, positives.rank
    if positives.freed:
        # The zeros may identify what the positive rows do not.
        judged, rank = _rank_on_every_row(sample)
    if (better := rescued(sample, judged, rank)) is not None:
        positives = regress_on_positives(better, len(positives.probes), crossings)
        return _checked(better, positives, crossings, separating)
    kept = sorted(rank.kept)
    gram = submatrix(judged.after.gram, kept, kept)
    precision = inverse_scaled(gram).diagonal()
    partial_sd = np.zeros(width)
    partial_sd[kept] = 1 / np.sqrt(np.abs(precision) * judged.weighted.total_weight)
    return CheckedSample(
        sample=sample,
        regressors=kept,
        lost={
            design.columns[at].name: SEPARATED if at in separating else COLLINEAR
            for at in sorted(rank.relations)
        },
        relations={
            at: sample.on_design(own) for at, own in _relations(judged, rank, width).items()
        },
        partial_sd=partial_sd,
        gram=projection.after.gram,
        fe_coef=projection.fe_coef,
        peak=projection.after.peak.value,
        outcome_sd=_outcome_sd(projection, width),
        identified_by_zeros=[at for at in kept if at in positives.rank.relations],
        free_effects=_free_effects(positives, crossings),
    )


def _rank_on_every_row(sample: Sample) -> tuple[Projection, Rank]:
    """The columns regressed on the effects, zeros included, and which of them are independent."""
    effects = Effects.of(sample)
    weighted = effects.weigh(every_row, bool(sample.primary_fe))
    projection = effects.coefficients(weighted, len(sample.design.columns), _RANK_TOL)
    floors = negligible(projection, sample.totals.magnitudes.value)
    return projection, independent(projection.after.gram, floors, sample.design.rank_order)


def _relations(projection: Projection, rank: Rank, width: int) -> dict[int, Floats]:
    """The rank's relations among the design's columns, without the terms that are rounding."""
    lengths = np.sqrt(np.abs(projection.after.gram.diagonal()[:width]))
    before = np.sqrt(projection.before.gram.diagonal()[:width])
    cleaned = {}
    for column, relation in rank.relations.items():
        terms = np.abs(relation[:width]) * lengths
        is_rounding = terms <= _IN_RELATION * max(terms.max(), before[column])
        is_rounding[column] = False
        cleaned[column] = np.where(is_rounding, 0.0, relation[:width])
    return cleaned


def _outcome_sd(projection: Projection, at: int) -> float:
    spread = np.sqrt(projection.before.gram[at, at] / projection.weighted.total_weight)
    return float(max(spread, _LEAST_SPREAD * projection.after.removed.value[at]))


def _check_outcome(sample: Sample) -> None:
    """Refuse an outcome that is always zero. With fixed effects, pruning has done so already."""
    if sample.inputs.is_exponential and sample.totals.zeros == sample.totals.copies:
        raise InputError(
            f"The outcome {sample.inputs.model.outcome.name!r} is zero in all "
            f"{counted(sample.totals.rows, 'row')} of the sample. A fit needs positive outcomes."
        )


def _check_magnitudes(sample: Sample) -> None:
    sizes = sample.totals.magnitudes.value
    is_tiny = (sizes > 0) & (sizes < 1 / _LARGEST_VALUE)
    if len(beyond := np.flatnonzero((sizes > _LARGEST_VALUE) | is_tiny)):
        raise InputError(
            f"{listed(sample.design.names(beyond))} has a size of {sizes[beyond[0]]:.0e}, too far "
            "from 1 to square. Rescale it, or check it for codes that mean missing."
        )
