"""CRV3: Σ dd', where d is one Newton step toward the estimate without a cluster.

d is the slope part of (J − J_g)⁻¹ e_g, with e_g the cluster's summed equations.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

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
from hdfe_iols._formula import Dimension
from hdfe_iols._runtime.arrays import Floats, Ints
from hdfe_iols._runtime.blocks import KeyedRows, Largest, add
from hdfe_iols._sample.block import Block


class LeaveOut(NamedTuple):
    """`unidentified` marks coefficients that rest on one cluster."""

    matrix: Floats
    clusters: int
    unidentified: np.ndarray
    holds_effects: bool


def leave_out(fit: SandwichParts, cluster: Dimension, clusters: int) -> LeaveOut:
    sample, blocks = fit.sample, fit.weighted.blocks
    is_local = sample.primary_fe is not None and cluster.same_as(sample.primary_fe)
    slopes = fit.regressors.shape[1]
    size = slopes + len(fit.fe_coef) + 1
    work = size**2 * (clusters * size + 4.0 * sample.totals.rows)
    holds = len(fit.fe_coef) > 0 and (
        work > MOST_WORK or (not is_local and clusters * size**2 > MOST_CELLS)
    )
    basis = choose_basis(fit, holds, eliminates_groups=not is_local)
    jacobian = whole_jacobian(fit, basis)
    report = fit.reporting @ basis.regressors
    if is_local:
        total = blocks.sum(_local_steps, *fit.arguments, basis, jacobian, report)
    else:
        keys = sample.backend.keys(sample, cluster)
        parts = blocks.sum_by_key(_keyed_systems, keys, *fit.arguments, basis)
        total = parts.sum(_part_steps, jacobian, report)
    unidentified = total[1].value > 1e-4 / RIDGE * np.linalg.norm(report, axis=1)
    return LeaveOut(total[0], clusters, unidentified, holds)


def _steps(systems: Floats, jacobian: Floats, report: Floats) -> tuple[Floats, Largest]:
    """Σ dd', and the response to a fixed push, which is huge where a slope is not identified."""
    slopes = report.shape[1]
    push = np.zeros((len(systems), len(jacobian)))
    push[:, :slopes] = np.random.default_rng(0).uniform(1, 2, slopes)
    solved = np.linalg.solve(jacobian - systems[..., :-1], np.stack([systems[..., -1], push], 2))
    steps, responses = solved[:, :slopes, 0] @ report.T, solved[:, :slopes, 1] @ report.T
    return steps.T @ steps, Largest(np.abs(responses).max(axis=0, initial=0))


def _local_steps(
    block: Block,
    weights: RowWeights,
    weighted_resid: Floats,
    fe_coef: Floats,
    basis: Basis,
    jacobian: Floats,
    report: Floats,
) -> tuple[Floats, Largest]:
    keys = block.by_row(np.arange(len(block.origins)))
    total = np.zeros((len(report),) * 2), Largest(np.zeros(len(report)))
    for _, systems in cluster_systems(block, keys, weights, weighted_resid, fe_coef, basis):
        total = add(total, _steps(systems, jacobian, report))
    return total


def _keyed_systems(
    block: Block,
    keys: Ints,
    weights: RowWeights,
    weighted_resid: Floats,
    fe_coef: Floats,
    basis: Basis,
) -> KeyedRows:
    distinct, systems = zip(
        *cluster_systems(block, keys, weights, weighted_resid, fe_coef, basis), strict=True
    )
    return np.concatenate(distinct), np.concatenate(systems).reshape(
        -1, basis.size * (basis.size + 1)
    )


def _part_steps(part: KeyedRows, jacobian: Floats, report: Floats) -> tuple[Floats, Largest]:
    return _steps(part[1].reshape(-1, len(jacobian), len(jacobian) + 1), jacobian, report)
