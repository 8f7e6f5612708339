"""Errors with leverage for averages of cells, some of which have no estimate without one cluster.

A cohort that lies in one cluster gives its cells no CRV3 error. Their average θ can still have one:
θ₋g averages the cells that remain without cluster g, with their weights scaled to sum to 1, and
θ − θ₋g is that cluster's s̃. It is its s too, because the plain score misses the noise in the cells
that are lost. An average has no error only if one cluster takes all of its cells.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np

from hdfe_iols._errors import InferenceWarning, listed
from hdfe_iols._estimate.problem import Solution
from hdfe_iols._formula import Dimension, Regressor
from hdfe_iols._inference.covariance import WITH_LEVERAGE, adjusted_products, covariance, partitions
from hdfe_iols._inference.leave_out import ClusterScores, cluster_scores
from hdfe_iols._inference.scores import Scores
from hdfe_iols._inference.spec import Covariance
from hdfe_iols._runtime.arrays import Floats, Ints, Mask


class Pooled(NamedTuple):
    """Averages of cells. Each array is averages × estimated coefficients."""

    shares: Floats  # The weight of each cell, in the place of its dummy. A row sums to 1.
    terms: Floats  # A row sums to its average.
    gradient: Floats  # The derivative of the average.


def owners(regressors: Sequence[Regressor]) -> Ints:
    """For each regressor, the position of its cell's dummy, or its own if it is in no cell."""
    dummies = {r.cell: at for at, r in enumerate(regressors) if r.cell and r.function == "sunab"}
    return np.array([dummies.get(r.cell or (), at) for at, r in enumerate(regressors)])


def has_lost_errors(vcov: Covariance) -> bool:
    """Whether some coefficients have no error because they rest on one cluster or row."""
    has_leverage = vcov.spec.kind in WITH_LEVERAGE
    return has_leverage and not np.isnan(vcov.df) and bool(np.isnan(vcov.matrix).any())


def left_out(scores: Scores, way: Dimension | None) -> ClusterScores:
    """The scores of every cluster. A cluster that takes one column of a cell takes them all."""
    own = ClusterScores.joined(cluster_scores(scores, way)[0])
    owner = owners(estimated(scores.solution))
    np.logical_or.at(own.rests_on.T, owner, own.rests_on.T.copy())
    return own._replace(rests_on=own.rests_on[:, owner])


def deviations(own: ClusterScores, pooled: Pooled) -> tuple[Mask, Floats]:
    """Clusters × averages: whether the cluster takes one of the cells with it, and θ − θ₋g."""
    remains = ~own.rests_on
    share = remains @ pooled.shares.T
    without = remains @ pooled.terms.T - (remains * own.adjusted) @ pooled.gradient.T
    without /= np.where(share > 0, share, np.nan)
    return own.rests_on @ pooled.shares.T > 0, pooled.terms.sum(axis=1) - without


def covariance_of_averages(scores: Scores, vcov: Covariance, weights: Floats) -> Floats:
    """The covariance of `weights` (averages × estimated coefficients) times the coefficients."""
    is_dummy = owners(estimated(scores.solution)) == np.arange(weights.shape[1])
    values = scores.solution.problem.reported(scores.solution.estimates)
    pooled, products = Pooled(weights * is_dummy, weights * values, weights), {}
    for way in partitions(vcov.spec):
        own = left_out(scores, way)
        is_lost, adjusted = deviations(own, pooled)
        plain = np.where(is_lost, adjusted, own.plain @ weights.T)
        products[way] = adjusted_products(vcov.spec.kind, plain, adjusted)
    of_averages = replace(scores, mix=scores.bread @ weights.T, products=products)
    matrix = covariance(of_averages, vcov.spec, vcov.ssc).matrix

    # Several ways are combined and repaired as a whole. An average that lost no cell keeps WVW'.
    is_whole = ~((weights != 0) @ np.isnan(vcov.matrix.diagonal())) & (matrix.diagonal() > 0)
    known = ((weights @ np.nan_to_num(vcov.matrix)) * weights).sum(axis=1).clip(min=0)
    scale = np.sqrt(np.divide(known, matrix.diagonal(), out=np.ones(len(known)), where=is_whole))
    return matrix * np.outer(scale, scale)


def with_jackknifed_averages(scores: Scores, vcov: Covariance) -> Covariance:
    """The covariance with that of the averages shown, and a warning only of NaN among those."""
    if scores.averaging is None or vcov.shown is not None or not has_lost_errors(vcov):
        return vcov
    shown = covariance_of_averages(scores, vcov, scores.averaging)
    # The covariance's own warning is about the cells, which are not shown.
    warnings = [own for own in vcov.warnings if "show NaN" not in str(own)]
    if names := list(compress(scores.names, np.isnan(shown.diagonal()))):
        warnings.insert(0, without_errors(names, vcov.spec.kind))
    note = (
        f"Some coefficients rest on a single {'cluster' if vcov.clusters else 'row'}. Where it is "
        "left out, an average is taken over the cells that remain."
    )
    return replace(vcov, shown=shown, warnings=tuple(warnings), notes=(*vcov.notes, note))


def without_errors(names: Sequence[str], kind: str) -> InferenceWarning:
    """The warning that these averages or coefficients show NaN."""
    unit = "cluster" if "CRV" in kind else "row"
    return InferenceWarning(
        f"Some estimates rest on a single {unit}, so they have no {kind} error and show NaN: "
        f"{listed(names)}. Other errors would understate it: test only what spans several {unit}s."
    )


def estimated(solution: Solution) -> list[Regressor]:
    """The regressors that have a coefficient, in its order."""
    problem = solution.problem
    return [problem.sample.design.columns[at].regressor for at in problem.columns]
