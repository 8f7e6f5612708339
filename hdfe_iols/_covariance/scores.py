"""Estimating equations linearised at their root.

With T the columns after the effects are partialled out under the curvature h, row i contributes
sᵢ = (B'T'HTA)⁻¹ B'Tᵢ rᵢ to the slopes. The Jacobian is not symmetrised.
"""

from __future__ import annotations

from dataclasses import dataclass
from operator import attrgetter

import numpy as np

from hdfe_iols._demeaner import Metric, RowWeights, residuals
from hdfe_iols._demeaner.remove import remove_from
from hdfe_iols._existence.rank import solve_scaled
from hdfe_iols._formula import Dimension
from hdfe_iols._index import Centring, Family
from hdfe_iols._index.point import State
from hdfe_iols._runtime.arrays import Floats, Indices, Ints
from hdfe_iols._runtime.blocks import Blocks, KeyedRows
from hdfe_iols._runtime.jit import kernel
from hdfe_iols._runtime.lanes import LANES, load, store, zero
from hdfe_iols._sample.block import Block
from hdfe_iols._sample.sample import Sample
from hdfe_iols._solver import Solution


@dataclass(frozen=True)
class Linearised:
    """`errors` holds w·r. `reporting` takes coefficients on the design's columns to those shown."""

    sample: Sample
    family: Family
    centring: Centring
    metric: Metric
    errors: Blocks[Floats]
    table: Floats
    gram: Floats
    regressors: Floats
    instruments: Floats
    reporting: Floats
    is_differenced: bool = False

    @property
    def inverse_jacobian(self) -> Floats:
        jacobian = self.instruments.T @ self.gram @ self.regressors
        return solve_scaled(jacobian, np.eye(len(jacobian)))

    @property
    def bread(self) -> Floats:
        """Columns × coefficients: sᵢ = rᵢ Tᵢ·bread."""
        return (self.reporting @ self.regressors @ self.inverse_jacobian @ self.instruments.T).T

    @property
    def arguments(self) -> tuple[Blocks[RowWeights], Blocks[Floats], Floats]:
        """What a pass needs, after the block, to form the scores."""
        return self.metric.weights, self.errors, self.table


def linearise(solution: Solution) -> Linearised:
    index, states = solution.index, solution.point.states
    sample, short = index.sample, index.method.short
    errors = states.map(attrgetter("error"))
    if len(short) > 1 or (short and index.centring is Centring.IGNORED):
        per_unit = remove_from(sample, short, index.blocks.map(_per_unit_weight, states))
        errors = index.blocks.map(_times_weight, per_unit)
    return Linearised(
        sample, index.family, index.centring, solution.point.metric(index), errors, solution.table,
        solution.gram, index.regressors, index.instruments, index.reporting, bool(short),
    )  # fmt: skip


def partialled(block: Block, weights: RowWeights, table: Floats) -> Floats:
    width = block.values.shape[1]
    return residuals(block, weights, table, width)[:, :width]


def row_scores(
    block: Block, weights: RowWeights, errors: Floats, table: Floats, mix: Floats
) -> Floats:
    scores = partialled(block, weights, table) @ mix
    scores *= errors[:, None]
    return scores


def cluster_sums(fit: Linearised, cluster: Dimension, mix: Floats) -> Blocks[Floats]:
    """Clusters × coefficients, in parts."""
    blocks, sample = fit.metric.blocks, fit.sample
    if sample.grouping is not None and cluster.same_as(sample.grouping):
        return blocks.map(_group_sums, *fit.arguments, mix)
    keys = sample.source.keys(sample, cluster)
    return blocks.sum_by_key(_keyed_scores, keys, *fit.arguments, mix).map(lambda part: part[1])


def _group_sums(
    block: Block, weights: RowWeights, errors: Floats, table: Floats, mix: Floats
) -> Floats:
    sums = np.empty((len(block.origins), table.shape[1]))
    _sum_groups(residuals(block, weights, table, len(mix)), errors, block.starts, sums)
    return sums[:, : len(mix)] @ mix


def _keyed_scores(
    block: Block, keys: Ints, weights: RowWeights, errors: Floats, table: Floats, mix: Floats
) -> KeyedRows:
    return keys, row_scores(block, weights, errors, table, mix)


def _per_unit_weight(block: Block, state: State) -> Floats:
    return state.error / block.weights


def _times_weight(block: Block, vector: Floats) -> Floats:
    return vector * block.weights


@kernel("sums")
def _sum_groups(rows: Floats, errors: Floats, starts: Indices, sums: Floats) -> None:
    width = rows.shape[1]
    for g in range(len(sums)):
        for lane in range(0, width, LANES):
            total = zero()
            for i in range(starts[g], starts[g + 1]):
                total += load(rows, i * width + lane) * errors[i]
            store(sums, g * width + lane, total)
