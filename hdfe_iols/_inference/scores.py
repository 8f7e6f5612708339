"""The estimating equations linearised at their root, from which all inference follows.

Let T be the design's columns once the fixed effects are partialled out under the curvature h. Let
A pick the regressors among them, and B their first-stage fits (B = A without instruments). Then
row i moves the slopes by its score

    sᵢ = (B'T'HTA)⁻¹ B'Tᵢ'rᵢ = ℓᵢrᵢ.

With instruments the Jacobian B'T'HTA is not symmetric, and it is used as it is.
"""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from operator import attrgetter, is_not
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from hdfe_iols._data.block import Block
from hdfe_iols._data.sample import Sample, are_sparse
from hdfe_iols._data.sparse import VALUES_AT_ONCE, Columns, SparseColumns
from hdfe_iols._effects.effects import remove_from
from hdfe_iols._effects.passes import RowWeights, WeightedDesign, all_partialled, design_residuals
from hdfe_iols._effects.sparse import cross_products_of, submatrix
from hdfe_iols._estimate.family import Family, PrimaryFE
from hdfe_iols._estimate.problem import Solution, State
from hdfe_iols._estimate.rank import inverse_scaled, product
from hdfe_iols._formula import Dimension
from hdfe_iols._runtime.arrays import Floats, Indices, Ints
from hdfe_iols._runtime.blocks import Blocks, KeyedRows, add_rows, itself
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
    # The last inverse of a Jacobian, after the three matrices behind it. Copies share the list.
    _inverted: list[Floats] = field(default_factory=list, repr=False)

    @property
    def sample(self) -> Sample:
        return self.solution.problem.sample

    @property
    def effective_groups(self) -> float | None:
        """(Σm)² / Σm², where m = ΣwU is the weight that differencing gives a group."""
        return self.solution.once(_effective_groups) if self.is_differenced else None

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
        factors, known = (self.instruments, self.gram, self.regressors), list(self._inverted)
        if not known or any(map(is_not, factors, known)):
            inverse = inverse_scaled(product(self.instruments.T, self.gram, self.regressors))
            self._inverted[:] = known = [*factors, inverse]
        return known[-1]

    @functools.cached_property
    def bread(self) -> Floats:
        """Columns × coefficients: sᵢ = rᵢ Tᵢ·bread."""
        if self.mix is not None:
            return self.mix
        return product(self.reporting, self.regressors, self.inverse_jacobian, self.instruments.T).T

    @property
    def plain_variances(self) -> Floats:
        """Σhℓ² for each coefficient. Without instruments, T'HT·bread is known to be `reporting`."""
        is_plain = self.mix is None and self.instruments is self.regressors
        moved = self.reporting.T if is_plain else product(self.gram, self.bread)
        return np.einsum("ck,ck->k", self.bread, moved)

    @property
    def is_sparse(self) -> bool:
        return are_sparse(self.weighted.blocks)

    def sparse_rows(self) -> tuple[SparseColumns, Floats]:
        """T and r on the rows of all blocks, if the columns are sparse."""
        columns = all_partialled(self.weighted, self.fe_coef)
        return columns, np.concatenate(self.weighted_resid.gather(itself))

    def sandwich(self, omega: Any) -> Floats:
        """Σ ωᵢⱼℓᵢℓⱼ' for sparse columns. `omega` is as for `Products`."""
        return _in_bread(cross_products_of(self.sparse_rows()[0], omega), self.bread)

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


def partialled(block: Block, weights: RowWeights, fe_coef: Floats) -> Columns:
    """T on one block (rows × columns): the design with the fixed effects partialled out."""
    return design_residuals(block, weights, fe_coef[:, : block.values.shape[1]])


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


def summed_scores(fit: Scores, keys: Ints, rows: Ints | None = None) -> Floats:
    """Keys × coefficients: the scores of `rows`, or of all, summed by their `keys` (0, 1, ...)."""
    if fit.is_sparse:
        columns, resid = fit.sparse_rows()
        return columns.left_product(_summing(keys, rows, resid)) @ fit.bread
    scores = np.concatenate(fit.by_row().gather(itself))
    sums = np.zeros((keys.max(initial=-1) + 1, scores.shape[1]))
    add_rows(keys, scores if rows is None else scores[rows], sums)
    return sums


def keyed_products(fit: Scores, keys: np.ndarray, rows: Ints | None = None) -> OuterProducts:
    """Σ s_g s_g' over the `summed_scores` of any keys, for a fit in memory."""
    keys, distinct = pd.factorize(keys)
    if not fit.is_sparse or len(distinct) <= len(fit.gram):
        sums = summed_scores(fit, keys, rows)
        return OuterProducts(sums.T @ sums, len(sums))
    columns, resid = fit.sparse_rows()
    summing, bread = _summing(keys, rows, resid), fit.bread
    if np.diff((abs(summing) @ abs(columns.groups)).indptr).max() <= 1:
        # No cluster spans two groups, so the clusters' sums are as sparse as the groups' means.
        meat = cross_products_of(columns.summed(summing), np.ones(len(distinct)))
    else:
        step, meat = max(VALUES_AT_ONCE // columns.entries.shape[1], 1), np.zeros((len(bread),) * 2)
        for first in range(0, len(distinct), step):
            part = columns.left_product(summing[first : first + step])
            meat += part.T @ part
    return OuterProducts(_in_bread(meat, bread), len(distinct))


def _summing(keys: Ints, rows: Ints | None, resid: Floats) -> sparse.csr_array:
    """Keys × all rows: r, wherever a row has the key."""
    rows = np.arange(len(keys)) if rows is None else rows
    return sparse.csr_array((resid[rows], (keys, rows)), (keys.max(initial=-1) + 1, len(resid)))


def _in_bread(meat: Floats, bread: Floats) -> Floats:
    """bread'·meat·bread, without the columns that were dropped."""
    used = np.flatnonzero(bread.any(axis=1))
    bread = submatrix(bread, used, range(bread.shape[1]))
    matrix = product(bread.T, submatrix(meat, used, used), bread)
    np.fill_diagonal(matrix, np.abs(matrix.diagonal()))  # Rounding can take a zero either way.
    return matrix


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


def _effective_groups(solution: Solution) -> float:
    point = solution.point
    return 1 / solution.problem.blocks.sum(_squared_shares, point.states, point.sums.curvature)


def _squared_shares(block: Block, state: State, total: float) -> float:
    return float(np.sum((block.by_group(state.weights.sum_weights) / total) ** 2))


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
