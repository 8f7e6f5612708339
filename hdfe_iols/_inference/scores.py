"""The estimating equations linearised at their root, from which all inference follows.

Let T be the design's columns once the fixed effects are partialled out under the curvature h. Let
A pick the regressors among them, and B their first-stage fits (B = A without instruments). Then
row i moves the slopes by its score

    sᵢ = (B'T'HTA)⁻¹ B'Tᵢ'rᵢ = ℓᵢrᵢ.

With instruments the Jacobian B'T'HTA is not symmetric, and it is used as it is.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from operator import attrgetter
from typing import NamedTuple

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


class OuterProducts(NamedTuple):
    """Σ ss' over clusters, or over rows."""

    matrix: Floats  # Coefficients × coefficients.
    terms: int  # The number of clusters or rows.


@dataclass(frozen=True)
class Scores:
    """ℓ, r and h for every row of a solved model. "Columns" are those of the design."""

    solution: Solution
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
    # Shown × estimated coefficients, if the fit shows averages of them, as after sunab().
    averaging: Floats | None = None
    names: Sequence[str] = ()  # Of the coefficients shown.
    # Columns × sums. If given, these are the scores of the sums Σ rᵢTᵢ·mix, not of coefficients.
    mix: Floats | None = None
    # What an earlier pass has found for a way of clustering (None for rows): Σ ss', and the fixed
    # effects nested in it.
    products: Mapping[Dimension | None, OuterProducts] = field(default_factory=dict)
    nested: Mapping[Dimension, list[Dimension]] = field(default_factory=dict)

    @property
    def sample(self) -> Sample:
        return self.solution.problem.sample

    @property
    def effective_groups(self) -> float | None:
        """(Σm)² / Σm², where m = ΣwU is the weight that differencing gives a group."""
        if not self.is_differenced:
            return None
        weighted = self.weighted
        return 1 / weighted.blocks.sum(_squared_shares, weighted.weights, weighted.total_weight)

    def by_row(self) -> Blocks[Floats]:
        """Rows × coefficients: the scores sᵢ, block by block."""
        return self.weighted.blocks.map(row_scores, *self.arguments, self.bread)

    def shown(self, rows: Floats) -> Floats:
        """From a row for each estimated coefficient to a row for each that the fit shows."""
        return rows if self.averaging is None else self.averaging @ rows

    def as_shown(self) -> Scores:
        """The scores of the coefficients that the fit shows."""
        return replace(self, reporting=self.shown(self.reporting), averaging=None)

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
        if self.mix is not None:
            return self.mix
        return (self.reporting @ self.regressors @ self.inverse_jacobian @ self.instruments.T).T

    @property
    def arguments(self) -> tuple[Blocks[RowWeights], Blocks[Floats], Floats]:
        """What a pass needs, after the block, to form the scores."""
        return self.weighted.weights, self.weighted_resid, self.fe_coef


def scores_at(solution: Solution) -> Scores:
    """The scores at a solution. Every differenced dimension is removed from the residual."""
    problem, states = solution.problem, solution.point.states
    sample, short = problem.sample, problem.scheme.short
    weighted_resid = states.map(attrgetter("score"))
    if len(short) > 1 or (short and problem.primary is PrimaryFE.IGNORED):
        per_unit = remove_from(sample, short, problem.blocks.map(_per_unit_weight, states))
        weighted_resid = problem.blocks.map(_times_weight, per_unit)
    return Scores(
        solution, problem.family, problem.primary, solution.point.weighted(problem), weighted_resid,
        solution.fe_coef, solution.gram, problem.regressors, problem.instruments,
        problem.reporting, short, names=problem.names,
    )  # fmt: skip


def partialled(block: Block, weights: RowWeights, fe_coef: Floats) -> Floats:
    """T on one block (rows × columns): the design with the fixed effects partialled out."""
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
    """Clusters × coefficients: the scores summed in each cluster, in parts that share none."""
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
    _sum_groups(rows, weighted_resid, block.starts, sums)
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


def _squared_shares(block: Block, weights: RowWeights, total: float) -> float:
    return float(np.sum((block.by_group(weights.sum_weights) / total) ** 2))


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
