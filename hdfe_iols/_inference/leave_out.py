"""Σ s s̃' and Σ s̃ s̃', where s̃ is one Newton step toward the estimate without a cluster.

`incidental/leverage.py` finds s̃ from each cluster's rows. On Dask, a cluster can be spread over
the workers. If the parameters are few, its share of the Jacobian is summed there instead, and
s̃ is the slope part of (J − J_g)⁻¹e_g, with e_g its summed equations.

Each cluster's share [J_g | e_g] of the Jacobian and of the summed equations.

J covers the slopes, the stacked effects and, with differencing, the constant. When a cluster that
is to be left out cuts through a group whose own effect is estimated, that effect is eliminated
exactly: one more row for each cell.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from hdfe_iols._data.block import Block
from hdfe_iols._data.memory import MemoryBackend
from hdfe_iols._effects.inverse import Rows, dummies_of
from hdfe_iols._effects.passes import RowWeights
from hdfe_iols._errors import not_on_dask
from hdfe_iols._estimate.family import PrimaryFE
from hdfe_iols._formula import Dimension
from hdfe_iols._inference.leverage import ClusterScores, adjusted_scores
from hdfe_iols._inference.scores import Scores, partialled
from hdfe_iols._inference.spec import repaired
from hdfe_iols._runtime.arrays import Floats, Ints
from hdfe_iols._runtime.blocks import Blocks, KeyedRows
from hdfe_iols._runtime.progress import heartbeat

# About ten seconds of arithmetic, and a quarter of a gigabyte.
MOST_WORK = 2e11
MOST_CELLS = 3e7
# Rows are made dense this many numbers at a time.
_BATCH_CELLS = 1 << 21
# The effects make J singular, in directions that hold no slope.
RIDGE = 1e-11
# Of a group's weight. If no more is left outside a cluster, the group is inside it.
_INSIDE = 1e-12


@dataclass(frozen=True)
class Basis:
    """Parameters scaled so that J has a diagonal of order 1."""

    regressors: Floats  # Columns × slopes: A, whitened.
    instruments: Floats  # Columns × slopes: B, whitened.
    levels: Floats  # The scale of each level's dummy; empty if the effects are held.
    constant: Floats  # The scale of the constant; empty without differencing.
    eliminates_groups: bool  # The groups' own effects move too when a cluster is left out.

    @property
    def size(self) -> int:
        return self.regressors.shape[1] + len(self.levels) + len(self.constant)


def choose_basis(fit: Scores, holds_effects: bool, eliminates_groups: bool) -> Basis:
    """With `holds_effects`, the stacked effects are left out of J."""
    return Basis(
        _whitened(fit.regressors, fit.gram),
        _whitened(fit.instruments, fit.gram),
        fit.weighted.level_weight[: 0 if holds_effects else None] ** -0.5,
        np.full(int(fit.primary is PrimaryFE.DIFFERENCED), fit.weighted.total_weight**-0.5),
        eliminates_groups and fit.primary is PrimaryFE.ESTIMATED,
    )


def whole_jacobian(fit: Scores, basis: Basis) -> Floats:
    """J, with a ridge."""
    return fit.weighted.blocks.sum(_jacobian, *fit.arguments, basis) + RIDGE * np.eye(basis.size)


def _whitened(picked: Floats, gram: Floats) -> Floats:
    own = picked.T @ gram @ picked
    scale = np.sqrt(own.diagonal())
    sizes, axes = np.linalg.eigh(own / scale / scale[:, None])
    return (picked / scale) @ (axes / np.sqrt(np.maximum(sizes, 1e-16)))


class _Rows:
    """A block's rows of A and B, made dense only a batch at a time."""

    def __init__(self, block: Block, weights: RowWeights, fe_coef: Floats, basis: Basis) -> None:
        self.block, self.basis = block, basis
        self.columns = partialled(block, weights, fe_coef)
        self.groups = block.by_row(np.arange(len(block.origins)))
        self.shares = None
        if len(basis.levels) and len(weights.mean_weights):
            h = weights.sum_weights  # The residuals play no part in the shares.
            rows = Rows(block.starts, block.codes, h, h, weights.mean_weights)
            cells = dummies_of(rows, list(range(block.codes.shape[1])), len(fe_coef))
            shape = (len(block.origins), len(fe_coef))
            self.shares = sparse.csr_array((cells.shares, cells.levels, cells.cell_starts), shape)

    def take(self, rows: Ints) -> tuple[Floats, Floats]:
        basis, flat = self.basis, rows.ravel()
        dummies = np.zeros((len(flat), len(basis.levels)))
        if len(basis.levels):
            np.put_along_axis(dummies, self.block.codes[flat].astype(np.intp), 1, axis=1)
        if self.shares is not None:
            dummies -= self.shares[self.groups[flat]].toarray()
        rest = [dummies * basis.levels, np.tile(basis.constant, (len(flat), 1))]
        a, b = (
            np.hstack([self.columns[flat] @ picked, *rest]).reshape(*rows.shape, -1)
            for picked in (basis.regressors, basis.instruments)
        )
        return a, b


def _jacobian(
    block: Block, weights: RowWeights, weighted_resid: Floats, fe_coef: Floats, basis: Basis
) -> Floats:
    rows, total = _Rows(block, weights, fe_coef, basis), np.zeros((basis.size, basis.size))
    for batch in np.array_split(np.arange(len(block)), len(block) * basis.size // _BATCH_CELLS + 1):
        a, b = rows.take(batch)
        total += b.T @ (a * weights.sum_weights[batch, None])
    return total


def cluster_systems(
    block: Block,
    keys: Ints,
    weights: RowWeights,
    weighted_resid: Floats,
    fe_coef: Floats,
    basis: Basis,
) -> Iterator[tuple[Ints, Floats]]:
    """Batches of clusters, each with this block's share of [J_g | e_g]."""
    rows, h = _Rows(block, weights, fe_coef, basis), weights.sum_weights
    group_weight = block.by_group(h)
    order = np.argsort(keys, kind="stable")
    distinct, firsts, counts = np.unique(keys[order], return_index=True, return_counts=True)
    for count in np.unique(counts):
        same = np.flatnonzero(counts == count)
        step = max(_BATCH_CELLS // (basis.size * max(count, basis.size)), 1)
        for batch in np.split(same, range(step, len(same), step)):
            members = order[firsts[batch, None] + np.arange(count)]
            a, b = rows.take(members)
            right = np.concatenate([a * h[members, None], weighted_resid[members, None]], axis=2)
            systems = b.transpose(0, 2, 1) @ right
            if basis.eliminates_groups:
                systems += _cut_groups(rows.groups[members], h[members], group_weight, b, right)
            heartbeat()
            yield distinct[batch], systems


def _cut_groups(groups: Ints, h: Floats, group_weight: Floats, b: Floats, right: Floats) -> Floats:
    """Σ over a cluster's cells of (Σhb)(Σ[ha | r])' / (the weight left in the cell's group)."""
    is_first = np.diff(groups, axis=1, prepend=-1) != 0
    firsts = np.flatnonzero(is_first)
    whole = group_weight[groups.ravel()[firsts]]
    left = whole - np.add.reduceat(h.ravel(), firsts)
    weight = np.divide(1, left, out=np.zeros_like(left), where=left > _INSIDE * whole)
    cell_b, cell_right = np.zeros_like(b), np.zeros_like(right)
    cell_b[is_first] = np.add.reduceat((b * h[..., None]).reshape(h.size, -1), firsts)
    cell_right[is_first] = np.add.reduceat(right.reshape(h.size, -1), firsts) * weight[:, None]
    return cell_b.transpose(0, 2, 1) @ cell_right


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


def leave_out(fit: Scores, cluster: Dimension | None, clusters: int) -> LeaveOut:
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


def can_leave_out(fit: Scores, cluster: Dimension | None, clusters: int) -> bool:
    """False only on Dask, for spread clusters with many parameters and too many rows to gather."""
    if cluster is None or not _is_spread(fit, cluster):
        return True
    return _has_few_parameters(fit, clusters) or can_gather(fit)


def can_gather(fit: Scores) -> bool:
    """Whether this process may hold the regressors and the codes of every row."""
    width = 2 * fit.regressors.shape[1] + len(fit.sample.levels) + 6
    is_local = isinstance(fit.sample.backend, MemoryBackend)
    return is_local or fit.sample.totals.rows * width <= _MOST_GATHERED


def _is_spread(fit: Scores, cluster: Dimension) -> bool:
    primary_fe = fit.sample.primary_fe
    is_in_blocks = primary_fe is not None and cluster.same_as(primary_fe)
    return not is_in_blocks and not isinstance(fit.sample.backend, MemoryBackend)


def _has_few_parameters(fit: Scores, clusters: int) -> bool:
    if not fit.estimated_fe:
        return True
    size = fit.regressors.shape[1] + len(fit.weighted.level_weight) + 1
    work = size**2 * (clusters * size + 4.0 * fit.sample.totals.rows)
    return work <= MOST_WORK and clusters * size**2 <= MOST_CELLS


def _products(scores: ClusterScores, report: Floats) -> tuple[Floats, Floats, np.ndarray]:
    plain, adjusted = scores.plain @ report.T, scores.adjusted @ report.T
    return plain.T @ adjusted, adjusted.T @ adjusted, scores.unidentified


def _scores_from_systems(fit: Scores, cluster: Dimension) -> Blocks[ClusterScores]:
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


def _steps(part: KeyedRows, jacobian: Floats, to_slopes: Floats, report: Floats) -> ClusterScores:
    """Solve each cluster's system, for its equations and for a fixed push."""
    systems, slopes = part[1].reshape(-1, len(jacobian), len(jacobian) + 1), len(to_slopes)
    equations = systems[..., -1]
    push = np.zeros_like(equations)
    push[:, :slopes] = np.random.default_rng(0).uniform(1, 2, slopes)
    solved = np.linalg.solve(jacobian - systems[..., :-1], np.stack([equations, push], axis=2))
    steps, responses = solved[:, :slopes, 0], solved[:, :slopes, 1] @ report.T
    plain = np.linalg.solve(jacobian, equations.T).T[:, :slopes]
    is_unidentified = np.abs(responses) > _UNIDENTIFIED * np.linalg.norm(report, axis=1)
    return ClusterScores(plain @ to_slopes.T, steps @ to_slopes.T, is_unidentified.any(axis=0))
