"""Loading a sample, again without any separated rows, and choosing its independent regressors."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hdfe_iols._demeaner import demeaner_of, weighted
from hdfe_iols._errors import InputError, counted, listed
from hdfe_iols._existence.rank import independent, negligible, solve_scaled
from hdfe_iols._existence.support import PROBES, Support, every_row, regress_support
from hdfe_iols._formula import Dimension
from hdfe_iols._runtime.arrays import Floats
from hdfe_iols._sample.rows import SEPARATED
from hdfe_iols._sample.sample import Sample, Source

COLLINEAR = "collinear"


@dataclass(frozen=True)
class Screened:
    """A sample on which the Poisson estimate exists.

    `gram` and `table` are the cross-products and effects of the regression on the positive rows.
    `spread` is each regressor's root mean square given the others: the unit of its coefficient.
    `unpinned` regressors and the `free_effects` can move without changing any positive row.
    """

    sample: Sample
    regressors: list[int]
    lost: dict[str, str]
    spread: Floats
    gram: Floats
    table: Floats
    peak: Floats
    outcome_spread: float
    unpinned: list[int]
    free_effects: Floats | None


def screen(source: Source, among: Sequence[Dimension], checks_separation: bool) -> Screened:
    separating: set[int] = set()
    while True:
        sample = source.load(among)
        _check_outcome(sample)
        _check_magnitudes(sample)
        support = regress_support(sample, PROBES if checks_separation else 0)
        if not checks_separation or not support.free.size:
            return _screened(sample, support, separating)
        from hdfe_iols._existence.separation import separated_rows  # Its solvers import slowly.

        if (rows := separated_rows(sample, support)) is None:
            return _screened(sample, support, separating)
        separating.update(support.loose)
        source = sample.source.without(sample, rows, SEPARATED)


def _screened(sample: Sample, support: Support, separating: set[int]) -> Screened:
    design, projection, rank = sample.design, support.projection, support.rank
    columns = len(design.columns)
    judged = projection
    if support.loose:
        # The zeros may identify what the positive rows do not.
        demeaner = demeaner_of(sample)
        metric = weighted(sample.blocks, demeaner.size, every_row, bool(sample.levels))
        judged = demeaner.project(metric, np.zeros_like(projection.table), columns, 1e-12)
        floors = negligible(judged, sample.totals.magnitudes.value)
        rank = independent(judged.after.gram, floors, range(design.endogenous.stop))
    gram = judged.after.gram[np.ix_(rank.kept, rank.kept)]
    precision = solve_scaled(gram, np.eye(len(gram))).diagonal()
    spread = np.zeros(columns)
    spread[rank.kept] = 1 / np.sqrt(np.abs(precision) * judged.metric.total)
    has_free_effects = support.free.shape[1] > len(support.loose)
    return Screened(
        sample,
        rank.kept,
        {
            design.columns[at].name: SEPARATED if at in separating else COLLINEAR
            for at in rank.relations
        },
        spread,
        projection.after.gram,
        projection.table,
        projection.after.peak.value,
        float(np.sqrt(projection.before.gram[columns, columns] / projection.metric.total)),
        [at for at in rank.kept if at in support.rank.relations],
        projection.table @ support.free[:, -1] if has_free_effects else None,
    )


def _check_outcome(sample: Sample) -> None:
    """With fixed effects, pruning has already said this."""
    if sample.request.is_exponential and sample.totals.zeros == sample.totals.copies:
        raise InputError(
            f"The outcome {sample.request.model.outcome.name!r} is zero in all "
            f"{counted(sample.totals.rows, 'row')} of the sample. A fit needs positive outcomes."
        )


def _check_magnitudes(sample: Sample) -> None:
    sizes = sample.totals.magnitudes.value
    if len(beyond := np.flatnonzero((sizes > 1e100) | ((sizes > 0) & (sizes < 1e-100)))):
        raise InputError(
            f"{listed(sample.design.names(beyond))} has a size of {sizes[beyond[0]]:.0e}, too far "
            "from 1 to square. Rescale it, or check it for codes that mean missing."
        )
