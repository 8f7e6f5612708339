"""The covariance of means of fitted values: marginal effects, effects in levels, predictions.

Such a mean m depends on the effects as well as the slopes. To first order, row i moves it by aᵢrᵢ,
where a = B·J⁻ᵀ·∂m/∂θ. With g = ∂m/∂η by row, a is the sum of three parts:

    the primary dimension   Σg / Σh over the row's group, which leaves g̃ = g − h·Σg/Σh;
    the other dimensions    W D S⁻¹ D'g̃, which takes one solve;
    the slopes              ℓ'(T'g̃ + the direct derivative).

A differenced effect is recovered from its group's own equation, so it has the same first part.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from hdfe_iols._data.block import Block
from hdfe_iols._data.sparse import VALUES_AT_ONCE, SparseColumns
from hdfe_iols._effects.effects import RESIDUAL_TOL, Effects, project_design
from hdfe_iols._effects.gradients import largest_mean
from hdfe_iols._effects.passes import RowWeights, residuals, sweep
from hdfe_iols._errors import InferenceWarning, InputError, listed, warn
from hdfe_iols._estimate.rank import product
from hdfe_iols._formula import Dimension
from hdfe_iols._inference.clustered import intersection
from hdfe_iols._inference.covariance import (
    WITH_LEVERAGE,
    adjusted_products,
    covariance,
    covariance_of_scores,
    partitions,
    with_columns,
)
from hdfe_iols._inference.leave_out import LARGE_ERROR, ClusterScores, cluster_scores
from hdfe_iols._inference.scores import OuterProducts, Scores, partialled
from hdfe_iols._inference.spec import Covariance, Spec, Ssc
from hdfe_iols._post.fitted import fitted_means, in_blocks
from hdfe_iols._runtime.arrays import Floats, Mask
from hdfe_iols._runtime.blocks import Blocks, itself

# A block's rows × so many means take about 70 MB.
_MEANS_AT_ONCE = 128

# For a partition, two arrays of clusters × means: where to take another s̃ (and s), and its value.
Jackknife = Callable[[Dimension | None], tuple[Mask, Floats]]


class _Influence(NamedTuple):
    """Makes one block's rows × m matrices when a pass needs them, so that none is kept."""

    block: Block
    weights: RowWeights  # Those of the effects' equations, as is `resid`.
    resid: Floats
    gradient: sparse.csr_array
    own: sparse.csr_array
    slope_rows: tuple[Block, RowWeights, Floats]  # The rows, weights and r of the slopes.
    slope_mix: tuple[Floats, Floats]  # Γ, and the matrix from T to the slopes' part of a.
    solved: Floats  # S⁻¹D'g̃.

    def of_effects(self) -> Floats:
        others = residuals(self.block, self.weights, -self.solved, 0)
        return others + _of_groups(self.block, self.weights, self.gradient.toarray())

    def of_slopes(self) -> Floats:
        return partialled(*self.slope_rows[:2], self.slope_mix[0]) @ self.slope_mix[1]

    def terms(self, divisor: Floats | float) -> Floats:
        """aᵢrᵢ plus the own term, over each row's `divisor`."""
        moves = self.of_effects().T * self.resid + self.of_slopes().T * self.slope_rows[2]
        return (moves.T + self.own) / np.reshape(divisor, (-1, 1))


def covariance_of_means(
    scores: Scores, vcov: Covariance, by_index: sparse.sparray, direct: Floats, own: sparse.sparray,
    jackknife: Jackknife | None = None,
) -> Covariance:  # fmt: skip
    """The covariance of m means Σwᵢmᵢ/Σw, of the same kind as `vcov`, for a fit in memory.

    `by_index` (rows × m, block after block) is wᵢ/Σw·∂mᵢ/∂ηᵢ. `direct` (estimated coefficients × m)
    holds the derivatives at a fixed η, and may go on with rows for the stacked effects. `own`
    (rows × m) is wᵢ/Σw·(mᵢ − m), which counts only if a dimension is nested in the clusters.
    With leverage, a mean that rests on one cluster has no error, unless `jackknife` gives it one.
    """
    sample, count, spec, ssc = scores.sample, direct.shape[1], vcov.spec, vcov.ssc
    scores = _with_expected_curvature(scores) if spec.kind == "iid" else scores
    equations, nested = _equations_of_effects(scores), nested_dimensions(scores, spec)
    blocks, weighted, fe_coef = sample.blocks, equations.weighted, equations.fe_coef
    by_index, own = sparse.csr_array(by_index), sparse.csr_array(own if nested else own.shape)
    gradients, own_terms = in_blocks(sample, by_index), in_blocks(sample, own)
    if scores.is_sparse:
        by_column, by_level, sizes, by_group = _sparse_derivatives(equations, by_index)
    else:
        by_column, by_level, sizes = blocks.sum(_derivatives, weighted.weights, gradients, fe_coef)
    direct, on_levels = np.split(direct, [len(scores.reporting)])
    if len(on_levels):
        by_column, by_level = by_column - fe_coef.T @ on_levels, by_level + on_levels
    goals = RESIDUAL_TOL * largest_mean(sizes + abs(by_level), weighted.level_weight) + 1e-300
    solved = Effects.of(sample).solve(weighted, by_level, goals, goals / 2)[0]
    reporting = by_column.T + product(direct.T, scores.reporting)
    slopes = replace(scores, reporting=reporting, averaging=None)
    bread = slopes.bread
    slope_rows = scores.weighted.blocks.map(lambda *own: own, *scores.arguments[:2])
    parts = blocks.map(
        _Influence, *equations.arguments[:2], gradients, own_terms, slope_rows,
        (scores.fe_coef, bread), solved,
    )  # fmt: skip

    is_iid = spec.kind == "iid"
    if spec.kind in WITH_LEVERAGE or (spec.kind in ("hetero", "CRV1") and not scores.is_sparse):
        # Leaving out a cluster removes the effects nested in it, so then only the slopes respond.
        options = spec.kind, equations is scores and not nested, jackknife
        products = {way: _products(slopes, parts, way, *options) for way in partitions(spec)}
        result = covariance(replace(scores, mix=bread, products=products), spec, ssc)
    else:
        if scores.is_sparse:
            whole = _sparse_terms(scores, equations, bread, solved, by_group, own, is_iid)
            terms: Blocks[Any] = in_blocks(sample, np.arange(len(whole))).map(whole.take)
        elif is_iid:
            terms = parts.map(lambda part: part.of_effects() + part.of_slopes())
        else:
            terms = parts.map(lambda part: part.terms(part.block.weights))
        result = (_iid if is_iid else covariance_of_scores)(scores, terms, count, spec, ssc)
    note = (
        f"The effects of {listed(d.name for d in nested)} are nested in the clusters, so the "
        "errors add each row's own term, and are those of the average in the population."
    )
    return replace(result, notes=(note,) if nested else ())


def variances_of_means(
    scores: Scores, vcov: Covariance, means: list[sparse.csc_array], mixes: sparse.csr_array
) -> tuple[Floats, tuple[str, ...]]:
    """The variance of each of many combinations of means (a row of `mixes`), and the notes.

    `means` holds `by_index`, `direct` and `own`. They are taken a few at a time, or singly where a
    covariance may be repaired: a repair would make one variance depend on its companions.
    """
    used, size = np.unique(mixes.indices), mixes.shape[0]
    if size > 1 and (is_repaired(vcov.spec) or len(used) > _MEANS_AT_ONCE + len(scores.reporting)):
        halves = mixes[: size // 2], mixes[size // 2 :]
        first, second = (variances_of_means(scores, vcov, means, own) for own in halves)
        return np.r_[first[0], second[0]], first[1]
    by_index, direct, own = (m @ mixes.T if size == 1 else m[:, used] for m in means)
    found = covariance_of_means(scores, vcov, by_index, direct.toarray(), own)
    mixes = sparse.csr_array([[1.0]]) if size == 1 else mixes[:, used]
    return quadratic_forms(mixes, found.matrix), found.notes


def quadratic_forms(mixes: sparse.csr_array, matrix: Floats) -> Floats:
    """a'Va for each row a of `mixes`; NaN if it gives weight to something without a variance."""
    known, step = np.nan_to_num(matrix), max(VALUES_AT_ONCE // max(len(matrix), 1), 1)
    parts = (mixes[first : first + step] for first in range(0, mixes.shape[0], step))
    variances = np.concatenate([(part * (part @ known)).sum(axis=1) for part in parts])
    return np.where(abs(mixes) @ np.isnan(matrix.diagonal()), np.nan, variances)


def is_repaired(spec: Spec) -> bool:
    """Whether this covariance can have negative eigenvalues, which are then removed."""
    return len(spec.labels) > 1 and spec.time is None


def nested_dimensions(scores: Scores, spec: Spec) -> list[Dimension]:
    """Those whose equations hold within each cluster, Conley place or Driscoll-Kraay period."""
    ways = [*spec.clusters, *([intersection(spec.place)] if spec.place else [])]
    ways += [spec.time] if spec.time and spec.kind == "DK" else []
    return list(dict.fromkeys(d for way in ways for d in Effects.of(scores.sample).nested(way)))


def _with_expected_curvature(scores: Scores) -> Scores:
    """The scores with the Jacobian that "iid" takes: for iOLS as a GLM, the expected one."""
    if not scores.solution.problem.uses_own_columns:
        raise InputError(
            f"The fitted means of method={scores.solution.problem.scheme.name!r} have no 'iid' "
            "errors, because their effects come from PPML. Use vcov='hetero' or clusters."
        )
    if not scores.family.can_difference or scores.is_differenced or scores.sample.design.endogenous:
        return scores
    plain = project_design(scores.sample)
    return replace(scores, weighted=plain.weighted, fe_coef=plain.fe_coef, gram=plain.after.gram)


def _equations_of_effects(scores: Scores) -> Scores:
    """The scores that the fitted effects solve: the fit's own, or PPML's if it has none."""
    if scores.solution.problem.uses_own_columns:
        return scores
    effects, fitted = Effects.of(scores.sample), fitted_means(scores.solution)
    weighted = effects.weigh(lambda b, mu: RowWeights(b.weights * mu, b.weights * mu), fitted)
    resid = effects.blocks.map(lambda b, mu: b.weights * (b.outcome - mu), fitted)
    fe_coef = effects.coefficients(weighted, len(scores.gram), RESIDUAL_TOL).fe_coef
    return replace(scores, weighted=weighted, weighted_resid=resid, fe_coef=fe_coef)


def _of_groups(block: Block, weights: RowWeights, gradient: Floats) -> Floats | float:
    """(rows × m) Σg/Σh over each row's group, or 0 without fixed effects."""
    if not len(weights.mean_weights):
        return 0.0
    return block.by_row(block.by_group(gradient) / block.by_group(weights.sum_weights)[:, None])


def _derivatives(
    block: Block, weights: RowWeights, gradient: sparse.csr_array, fe_coef: Floats
) -> tuple[Floats, Floats, Floats]:
    """T'g̃ and D'g̃ on one block, and the size of the terms that cancel in D'g̃."""
    left, size = gradient.toarray(), len(fe_coef)
    sizes = Effects.level_sums(block, abs(left), size)
    left -= weights.sum_weights[:, None] * _of_groups(block, weights, left)
    by_column = left.T @ partialled(block, weights, fe_coef)
    return by_column.T, Effects.scatter(block, left, size), sizes


def _sparse_derivatives(equations: Scores, gradient: Any) -> tuple[Floats, Floats, Floats, Any]:
    """The sums of `_derivatives` for sparse columns, and then Σg/Σh (groups × m)."""
    columns, weights = equations.sparse_rows()[0], equations.weighted.weights
    weighing = (
        columns.groups.T * np.concatenate(weights.gather(attrgetter("sum_weights")))
    ).tocsr()
    by_group = sparse.diags_array(1 / weighing.sum(axis=1)) @ (columns.groups.T @ gradient)
    in_groups, dummies = columns.summed(weighing), columns.entries[:, columns.shape[1] :]
    by_column = columns.left_product(gradient.T) - in_groups.left_product(by_group.T)
    by_level = dummies.T @ gradient - (weighing @ dummies).T @ by_group
    return by_column.T, by_level.toarray(), abs(dummies.T @ abs(gradient)).toarray(), by_group


def _sparse_terms(
    scores: Scores, equations: Scores, mix: Floats, solved: Floats, by_group: Any, own: Any,
    is_bare: bool,
) -> SparseColumns:  # fmt: skip
    """(aᵢrᵢ + the own term)/wᵢ on all rows, as sparse columns; or just aᵢ if it `is_bare`."""
    sides = [scores.sparse_rows()]
    coefficients = sides[0][0].extended(mix)
    if equations is not scores:
        sides.append(equations.sparse_rows())
        coefficients = np.vstack([coefficients, np.zeros((len(mix) + len(solved), mix.shape[1]))])
    coefficients[len(coefficients) - len(solved) :] += solved
    w = np.concatenate(scores.sample.blocks.gather(attrgetter("weights")))
    parts = [
        columns.summed(sparse.diags_array(w / w if is_bare else r / w)) for columns, r in sides
    ]
    means = sparse.block_diag([part.means for part in parts])
    earlier = sparse.csr_array((means.shape[0] - by_group.shape[0], mix.shape[1]))
    return SparseColumns(
        sparse.hstack([sparse.diags_array(1 / w) @ own, *(p.entries for p in parts)], "csr"),
        sparse.hstack([part.groups for part in parts], "csr"),
        sparse.csr_array(sparse.hstack([sparse.vstack([earlier, -by_group]), means])),
        np.negative(coefficients, out=coefficients),
    )


def _iid(scores: Scores, columns: Blocks[Any], count: int, spec: Spec, ssc: Ssc) -> Covariance:
    """The covariance of Σaᵢrᵢ for a in `columns`, with the model's variance in place of r²."""
    own = with_columns(scores, columns, count)
    return covariance(replace(own, gram=sweep(own.weighted, own.fe_coef, count).gram), spec, ssc)


def _products(
    slopes: Scores, parts: Blocks[_Influence], way: Dimension | None, kind: str, effects_move: bool,
    jackknife: Jackknife | None,
) -> OuterProducts:  # fmt: skip
    """Σ ss' over the clusters of one way, or over rows. With leverage, s̃ replaces one s or both."""
    sample = slopes.sample

    def terms(part: _Influence) -> Floats:  # A row with a frequency weight is so many clusters.
        return part.terms(part.block.weights**0.5 if sample.inputs.counts_copies and not way else 1)

    if kind == "hetero":
        return OuterProducts(parts.sum(lambda part: (own := terms(part)).T @ own), sample.nobs)
    positions = parts.map(lambda part: part.block.positions.astype(np.int64))
    keys = sample.backend.keys(sample, way) if way else positions
    [(_, sums)] = parts.sum_by_key(lambda part, own: (own, terms(part)), keys).gather(itself)
    if kind == "CRV1":
        return OuterProducts(sums.T @ sums, len(sums))
    extra = parts.map(_Influence.of_effects) if effects_move else None
    found, error = cluster_scores(slopes, way, len(sums), extra)
    if error is not None and error > LARGE_ERROR:
        warn(InferenceWarning(f"The leverage in these errors is approximate, to {error:.0%}."))
    left_out = ClusterScores.joined(found)
    adjusted = sums + left_out.adjusted - left_out.plain
    is_lost, instead = jackknife(way) if jackknife else (left_out.rests_on, np.nan)
    sums, adjusted = (np.where(is_lost, instead, own) for own in (sums, adjusted))
    return adjusted_products(kind, sums, adjusted)
