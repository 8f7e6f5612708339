"""Σ s s̃' and Σ s̃ s̃', where s̃ is one Newton step toward the estimate without a cluster.

`incidental/leverage.py` finds s̃ from each cluster's rows. On Dask, a cluster can be spread over
the workers. If the parameters are few, its share of the Jacobian is summed there instead, and
s̃ is the slope part of (J − J_g)⁻¹e_g, with e_g its summed equations.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hdfe_iols._covariance.incidental.adjust import Scores
from hdfe_iols._covariance.incidental.leverage import adjusted_scores
from hdfe_iols._covariance.record import repaired
from hdfe_iols._covariance.scores import SandwichParts
from hdfe_iols._covariance.systems import (
    MOST_CELLS,
    MOST_WORK,
    RIDGE,
    Basis,
    choose_basis,
    cluster_systems,
    whole_jacobian,
)
from hdfe_iols._demeaner import RowWeights
from hdfe_iols._errors import not_on_dask
from hdfe_iols._formula import Dimension
from hdfe_iols._runtime.arrays import Floats, Ints
from hdfe_iols._runtime.blocks import Blocks, KeyedRows
from hdfe_iols._sample.block import Block
from hdfe_iols._sample.local import MemoryBackend

APPROXIMATE = (
    "The leverage in the standard errors is approximate: too many levels are linked to invert the "
    "Jacobian, so each dimension of fixed effects is adjusted for in turn."
)
# Numbers that a Dask client may be asked to hold: about a gigabyte, with their copies.
_MOST_GATHERED = 4e7
# The response to a push of order 1 is 1/RIDGE if a slope is not identified, and else modest.
_UNIDENTIFIED = 1e-4 / RIDGE


class LeaveOut(NamedTuple):
    """Coefficients × coefficients, with NaN for a coefficient that rests on one cluster."""

    crv2: Floats
    crv3: Floats
    is_exact: bool


def leave_out(fit: SandwichParts, cluster: Dimension | None, clusters: int) -> LeaveOut:
    """Both matrices, with no small-sample factor. If `cluster` is None, each row is one."""
    report, is_exact = fit.reporting @ fit.regressors, True
    if cluster is not None and _is_spread(fit, cluster) and _has_few_parameters(fit, clusters):
        parts = _scores_from_systems(fit, cluster)
    else:
        if not can_leave_out(fit, cluster, clusters):
            assert cluster is not None
            raise not_on_dask(
                f"CRV2 or CRV3 by {cluster.name!r}, with so many rows and fixed effects,",
                "Cluster on the largest fixed effect, use CRV1, or call compute() on the frame.",
            )
        parts, is_exact, _ = adjusted_scores(fit, cluster)
    mixed, adjusted, unidentified = parts.sum(_products, report)
    mixed = (mixed + mixed.T) / 2
    if (mixed.diagonal() < 0).any():  # Σ s s̃' need not be positive definite.
        mended = repaired(mixed, adjusted.diagonal())
        mixed = mixed if mended is None else mended
    for matrix in (mixed, adjusted):
        matrix[unidentified], matrix[:, unidentified] = np.nan, np.nan
    return LeaveOut(mixed, adjusted, is_exact)


def can_leave_out(fit: SandwichParts, cluster: Dimension | None, clusters: int) -> bool:
    """False only on Dask, for spread clusters with many parameters and too many rows to gather."""
    if cluster is None or not _is_spread(fit, cluster):
        return True
    return _has_few_parameters(fit, clusters) or can_gather(fit)


def can_gather(fit: SandwichParts) -> bool:
    """Whether this process may hold the regressors and the codes of every row."""
    width = 2 * fit.regressors.shape[1] + len(fit.sample.levels) + 6
    is_local = isinstance(fit.sample.backend, MemoryBackend)
    return is_local or fit.sample.totals.rows * width <= _MOST_GATHERED


def _is_spread(fit: SandwichParts, cluster: Dimension) -> bool:
    primary_fe = fit.sample.primary_fe
    is_in_blocks = primary_fe is not None and cluster.same_as(primary_fe)
    return not is_in_blocks and not isinstance(fit.sample.backend, MemoryBackend)


def _has_few_parameters(fit: SandwichParts, clusters: int) -> bool:
    if not fit.estimated_fe:
        return True
    size = fit.regressors.shape[1] + len(fit.weighted.level_weight) + 1
    work = size**2 * (clusters * size + 4.0 * fit.sample.totals.rows)
    return work <= MOST_WORK and clusters * size**2 <= MOST_CELLS


def _products(scores: Scores, report: Floats) -> tuple[Floats, Floats, np.ndarray]:
    plain, adjusted = scores.plain @ report.T, scores.adjusted @ report.T
    return plain.T @ adjusted, adjusted.T @ adjusted, scores.unidentified


def _scores_from_systems(fit: SandwichParts, cluster: Dimension) -> Blocks[Scores]:
    basis = choose_basis(fit, holds_effects=False, eliminates_groups=True)
    jacobian, keys = whole_jacobian(fit, basis), fit.sample.backend.keys(fit.sample, cluster)
    to_slopes = fit.regressors.T @ basis.regressors
    parts = fit.weighted.blocks.sum_by_key(_keyed_systems, keys, *fit.arguments, basis)
    return parts.map(_steps, jacobian, to_slopes, fit.reporting @ basis.regressors)


def _keyed_systems(
    block: Block,
    keys: Ints,
    weights: RowWeights,
    weighted_resid: Floats,
    fe_coef: Floats,
    basis: Basis,
) -> KeyedRows:
    batches = cluster_systems(block, keys, weights, weighted_resid, fe_coef, basis)
    distinct, systems = map(np.concatenate, zip(*batches, strict=True))
    return distinct, systems.reshape(len(systems), -1)


def _steps(part: KeyedRows, jacobian: Floats, to_slopes: Floats, report: Floats) -> Scores:
    """Solve each cluster's system, for its equations and for a fixed push."""
    systems, slopes = part[1].reshape(-1, len(jacobian), len(jacobian) + 1), len(to_slopes)
    equations = systems[..., -1]
    push = np.zeros_like(equations)
    push[:, :slopes] = np.random.default_rng(0).uniform(1, 2, slopes)
    solved = np.linalg.solve(jacobian - systems[..., :-1], np.stack([equations, push], axis=2))
    steps, responses = solved[:, :slopes, 0], solved[:, :slopes, 1] @ report.T
    plain = np.linalg.solve(jacobian, equations.T).T[:, :slopes]
    is_unidentified = np.abs(responses) > _UNIDENTIFIED * np.linalg.norm(report, axis=1)
    return Scores(plain @ to_slopes.T, steps @ to_slopes.T, is_unidentified.any(axis=0))
