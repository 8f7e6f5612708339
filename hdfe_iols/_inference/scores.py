"""Estimating equations linearised at their root.

With T the columns after the effects are partialled out under the curvature h, row i contributes
sᵢ = (B'T'HTA)⁻¹ B'Tᵢ rᵢ to the slopes. The Jacobian is not symmetrised.
"""

from __future__ import annotations

from dataclasses import dataclass
from operator import attrgetter

import numpy as np

from hdfe_iols._data.block import Block
from hdfe_iols._data.sample import Sample
from hdfe_iols._effects.effects import remove_from
from hdfe_iols._effects.passes import RowWeights, WeightedDesign, residuals
from hdfe_iols._estimate.family import Family, PrimaryFE
from hdfe_iols._estimate.problem import Solution, State
from hdfe_iols._estimate.rank import solve_scaled
from hdfe_iols._formula import Dimension
from hdfe_iols._runtime.arrays import Floats, Indices, Ints
from hdfe_iols._runtime.blocks import Blocks, KeyedRows
from hdfe_iols._runtime.jit import kernel


@dataclass(frozen=True)
class Scores:
    """All that a covariance needs of a solved model. "Columns" are those of the design."""

    sample: Sample
    family: Family
    primary: PrimaryFE  # What the index does with the dimension whose groups form the blocks.
    weighted: WeightedDesign  # The blocks under the curvature h: wU, wμ for PPML, or w.
    weighted_resid: Blocks[Floats]  # r, by row: the weighted residual, less what is differenced.
    fe_coef: Floats  # Levels × columns: the effects that give T when they are subtracted.
    gram: Floats  # Columns × columns: T'HT.
    regressors: Floats  # Columns × slopes: A, which picks the regressors.
    instruments: Floats  # Columns × slopes: B, which gives their first-stage fits, or else A.
    reporting: Floats  # Coefficients × columns: from the design's coefficients to those shown.
    short: tuple[Dimension, ...] = ()  # The dimensions that are differenced.

    @property
    def is_differenced(self) -> bool:
        return bool(self.short)

    @property
    def estimated_fe(self) -> list[Dimension]:
        """The dimensions whose codes the blocks hold, in the order of their columns."""
        return [dimension for dimension in self.sample.other_fe if dimension not in self.short]

    def by_dimension(self, stacked: Floats) -> dict[Dimension, Floats]:
        """An array over the stacked levels, cut into those of each estimated dimension."""
        ends = np.cumsum([self.sample.levels[dimension] for dimension in self.estimated_fe])
        return dict(zip(self.estimated_fe, np.split(stacked, ends.astype(int)), strict=False))

    @property
    def inverse_jacobian(self) -> Floats:
        """Slopes × slopes: (B'T'HTA)⁻¹."""
        jacobian = self.instruments.T @ self.gram @ self.regressors
        return solve_scaled(jacobian, np.eye(len(jacobian)))

    @property
    def bread(self) -> Floats:
        """Columns × coefficients: sᵢ = rᵢ Tᵢ·bread."""
        return (self.reporting @ self.regressors @ self.inverse_jacobian @ self.instruments.T).T

    @property
    def arguments(self) -> tuple[Blocks[RowWeights], Blocks[Floats], Floats]:
        """What a pass needs, after the block, to form the scores."""
        return self.weighted.weights, self.weighted_resid, self.fe_coef


def scores_at(solution: Solution) -> Scores:
    """The parts at a solution. Every differenced dimension is removed from the residual."""
    problem, states = solution.problem, solution.point.states
    sample, short = problem.sample, problem.scheme.short
    weighted_resid = states.map(attrgetter("score"))
    if len(short) > 1 or (short and problem.primary is PrimaryFE.IGNORED):
        per_unit = remove_from(sample, short, problem.blocks.map(_per_unit_weight, states))
        weighted_resid = problem.blocks.map(_times_weight, per_unit)
    return Scores(
        sample, problem.family, problem.primary, solution.point.weighted(problem), weighted_resid,
        solution.fe_coef, solution.gram, problem.regressors, problem.instruments,
        problem.reporting, short,
    )  # fmt: skip


def partialled(block: Block, weights: RowWeights, fe_coef: Floats) -> Floats:
    """T on one block: rows × columns."""
    width = block.values.shape[1]
    return residuals(block, weights, fe_coef[:, :width], width)


def row_scores(
    block: Block, weights: RowWeights, weighted_resid: Floats, fe_coef: Floats, mix: Floats
) -> Floats:
    """rᵢTᵢ·mix for each row of a block."""
    scores = partialled(block, weights, fe_coef) @ mix
    scores *= weighted_resid[:, None]
    return scores


def cluster_sums(fit: Scores, cluster: Dimension, mix: Floats) -> Blocks[Floats]:
    """Clusters × coefficients, in parts."""
    blocks, sample = fit.weighted.blocks, fit.sample
    if sample.primary_fe is not None and cluster.same_as(sample.primary_fe):
        return blocks.map(_group_sums, *fit.arguments, mix)
    keys = sample.backend.keys(sample, cluster)
    return blocks.sum_by_key(_keyed_scores, keys, *fit.arguments, mix).map(lambda part: part[1])


def _group_sums(
    block: Block, weights: RowWeights, weighted_resid: Floats, fe_coef: Floats, mix: Floats
) -> Floats:
    sums = np.zeros((len(block.origins), len(mix)))
    rows = np.ascontiguousarray(partialled(block, weights, fe_coef))
    _sum_groups(
        rows,
        weighted_resid,
        block.starts,
        sums,
    )
    return sums @ mix


def _keyed_scores(
    block: Block,
    keys: Ints,
    weights: RowWeights,
    weighted_resid: Floats,
    fe_coef: Floats,
    mix: Floats,
) -> KeyedRows:
    return keys, row_scores(block, weights, weighted_resid, fe_coef, mix)


def _per_unit_weight(block: Block, state: State) -> Floats:
    return state.score / block.weights


def _times_weight(block: Block, vector: Floats) -> Floats:
    return vector * block.weights


@kernel("sums")
def _sum_groups(rows: Floats, weighted_resid: Floats, starts: Indices, sums: Floats) -> None:
    for g in range(len(sums)):
        for i in range(starts[g], starts[g + 1]):
            for k in range(rows.shape[1]):
                sums[g, k] += rows[i, k] * weighted_resid[i]
