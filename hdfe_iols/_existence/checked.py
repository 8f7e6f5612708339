"""Loading a sample, again without any separated rows, and choosing its independent regressors."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hdfe_iols._demeaner import demeaner_of, weigh_design
from hdfe_iols._errors import InputError, counted, listed
from hdfe_iols._existence.positives import PROBES, PositiveFit, every_row, regress_on_positives
from hdfe_iols._existence.rank import independent, negligible, solve_scaled
from hdfe_iols._formula import Dimension
from hdfe_iols._runtime.arrays import Floats
from hdfe_iols._sample.rows import SEPARATED
from hdfe_iols._sample.sample import Backend, Sample

COLLINEAR = "collinear"


@dataclass(frozen=True)
class CheckedSample:
    """A sample on which the Poisson estimate exists.

    `gram` and `table` are the cross-products and effects of the regression on the positive rows.
    `spread` is each regressor's root mean square given the others: the unit of its coefficient.
    `identified_by_zeros` regressors and the `free_effects` change no positive row.
    """

    sample: Sample
    regressors: list[int]
    lost: dict[str, str]
    partial_sd: Floats
    gram: Floats
    fe_coef: Floats
    peak: Floats
    outcome_sd: float
    identified_by_zeros: list[int]
    free_effects: Floats | None


def check_sample(
    backend: Backend, among: Sequence[Dimension], checks_separation: bool
) -> CheckedSample:
    separating: set[int] = set()
    while True:
        sample = backend.load(among)
        _check_outcome(sample)
        _check_magnitudes(sample)
        support = regress_on_positives(sample, PROBES if checks_separation else 0)
        if not checks_separation or not support.free.size:
            return _checked(sample, support, separating)
        from hdfe_iols._existence.separation import separated_rows  # Its solvers import slowly.

        if (rows := separated_rows(sample, support)) is None:
            return _checked(sample, support, separating)
        separating.update(support.free_regressors)
        backend = sample.backend.without(sample, rows, SEPARATED)


def _checked(sample: Sample, support: PositiveFit, separating: set[int]) -> CheckedSample:
    design, projection, rank = sample.design, support.projection, support.rank
    columns = len(design.columns)
    judged = projection
    if support.free_regressors:
        # The zeros may identify what the positive rows do not.
        demeaner = demeaner_of(sample)
        weighted = weigh_design(sample.blocks, demeaner.size, every_row, bool(sample.levels))
        judged = demeaner.project(weighted, np.zeros_like(projection.fe_coef), columns, 1e-12)
        floors = negligible(judged, sample.totals.magnitudes.value)
        rank = independent(judged.after.gram, floors, range(design.endogenous.stop))
    gram = judged.after.gram[np.ix_(rank.kept, rank.kept)]
    precision = solve_scaled(gram, np.eye(len(gram))).diagonal()
    spread = np.zeros(columns)
    spread[rank.kept] = 1 / np.sqrt(np.abs(precision) * judged.weighted.total_weight)
    has_free_effects = support.free.shape[1] > len(support.free_regressors)
    return CheckedSample(
        sample,
        rank.kept,
        {
            design.columns[at].name: SEPARATED if at in separating else COLLINEAR
            for at in rank.relations
        },
        spread,
        projection.after.gram,
        projection.fe_coef,
        projection.after.peak.value,
        float(np.sqrt(projection.before.gram[columns, columns] / projection.weighted.total_weight)),
        [at for at in rank.kept if at in support.rank.relations],
        projection.fe_coef @ support.free[:, -1] if has_free_effects else None,
    )


def _check_outcome(sample: Sample) -> None:
    """With fixed effects, pruning has already said this."""
    if sample.inputs.is_exponential and sample.totals.zeros == sample.totals.copies:
        raise InputError(
            f"The outcome {sample.inputs.model.outcome.name!r} is zero in all "
            f"{counted(sample.totals.rows, 'row')} of the sample. A fit needs positive outcomes."
        )


def _check_magnitudes(sample: Sample) -> None:
    sizes = sample.totals.magnitudes.value
    if len(beyond := np.flatnonzero((sizes > 1e100) | ((sizes > 0) & (sizes < 1e-100)))):
        raise InputError(
            f"{listed(sample.design.names(beyond))} has a size of {sizes[beyond[0]]:.0e}, too far "
            "from 1 to square. Rescale it, or check it for codes that mean missing."
        )
