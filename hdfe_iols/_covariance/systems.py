"""Each cluster's share [J_g | e_g] of the Jacobian and of the summed equations.

J covers the slopes, the stacked effects and, with differencing, the constant. When a cluster that
is to be left out cuts through a group whose own effect is estimated, that effect is eliminated
exactly: one more row for each cell.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from hdfe_iols._covariance.incidental.dummies import Rows, dummies_of
from hdfe_iols._covariance.scores import SandwichParts, partialled
from hdfe_iols._demeaner import RowWeights
from hdfe_iols._estimators import PrimaryFE
from hdfe_iols._runtime.arrays import Floats, Ints
from hdfe_iols._runtime.progress import heartbeat
from hdfe_iols._sample.block import Block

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


def choose_basis(fit: SandwichParts, holds_effects: bool, eliminates_groups: bool) -> Basis:
    """With `holds_effects`, the stacked effects are left out of J."""
    return Basis(
        _whitened(fit.regressors, fit.gram),
        _whitened(fit.instruments, fit.gram),
        fit.weighted.level_weight[: 0 if holds_effects else None] ** -0.5,
        np.full(int(fit.primary is PrimaryFE.DIFFERENCED), fit.weighted.total_weight**-0.5),
        eliminates_groups and fit.primary is PrimaryFE.ESTIMATED,
    )


def whole_jacobian(fit: SandwichParts, basis: Basis) -> Floats:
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
