"""The wild cluster score bootstrap of Kline and Santos, with the null imposed to first order.

Let e_g and J_g be a cluster's equations and Jacobian, and ℓ'Σe a coefficient's error. Under a null
Δ below the estimate, the equations are s_g = e_g + Δ J_g m, where m is the restricted fit's move.
A draw of weights ω moves all parameters by d = J⁻¹ Σ ω_g s_g, and gives

    t* = ℓ'Σ ω_g s_g / √Σ(ω_g ℓ's_g − ℓ'J_g d)²,

to compare with t = Δ / √Σ(ℓ'e_g)². The interval holds the nulls that are not rejected.

Moving every estimated effect in each draw makes no difference between absorbed effects and dummies.
It also shrinks the draw's scores as leverage has shrunk the sample's. If the effects are too many
to move, ℓ'e_g is replaced by the score of CRV3, in t and in the draws alike.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from hdfe_iols._effects.cluster_solver import Clusters
from hdfe_iols._effects.inverse import (
    Dummies,
    Rows,
    dummies_of,
    find_layout,
    indicators,
    inverse_curvature,
)
from hdfe_iols._formula import Dimension
from hdfe_iols._inference.leave_out import (
    MOST_CELLS,
    MOST_WORK,
    ClusterScores,
    block_clusters,
    cluster_scores,
    influence_gram,
    slope_mixes,
)
from hdfe_iols._inference.scores import Scores, partialled
from hdfe_iols._runtime.arrays import Floats, Ints
from hdfe_iols._runtime.blocks import Blocks, KeyedRows, itself
from hdfe_iols._runtime.progress import heartbeat

WEIGHTS = {
    "rademacher": np.array([-1.0, 1.0]),
    "webb": np.sqrt([1.5, 1, 0.5, 0.5, 1, 1.5]) * np.repeat([-1, 1], 3),
}
# Two signs give 2^G distinct draws, too few below this.
_CLUSTERS_FOR_SIGNS = 12
# A matrix with this share of its entries is faster to multiply as a dense one.
_DENSE = 0.1
# Weights are drawn this many at a time.
_BATCH_CELLS = 1 << 20
# If no t up to this is rejected, the interval has no end. Halving 30 times finds one to 1e-9.
_LARGEST_T, _HALVINGS = 1e6, 30
# Draws with all weights equal reproduce t itself, up to this rounding, and count as extreme.
_TIE = 1e-6


class Draws(NamedTuple):
    """The bootstrap distribution for one coefficient, under any null."""

    unit: float  # √Σ(ℓ'e)², the standard error behind t.
    pvalue: Callable[[float], float]  # Of t = Δ / unit.

    def bounds(self, alpha: float) -> tuple[float, float]:
        """What to add to the estimate for each end of the interval."""
        return -self._edge(1, alpha) * self.unit, self._edge(-1, alpha) * self.unit

    def _edge(self, sign: int, alpha: float) -> float:
        inside, outside = 0.0, 1.0
        while self.pvalue(sign * outside) > alpha:
            if outside > _LARGEST_T:
                return np.inf
            inside, outside = outside, 2 * outside
        for _ in range(_HALVINGS):
            middle = (inside + outside) / 2
            inside, outside = (
                (middle, outside) if self.pvalue(sign * middle) > alpha else (inside, middle)
            )
        return outside


class ClusterTerms(NamedTuple):
    """What the draws for one coefficient need of each cluster."""

    score: Floats  # By cluster: ℓ'e_g.
    share: Floats  # By cluster: ℓ'J_g m, which sums to 1.
    # For each set of parameters, three matrices of clusters × parameters: e_g, J_g m, ℓ'J_g J⁻¹.
    effects: list[tuple[Any, Any, Any]]


def cluster_terms(fit: Scores, cluster: Dimension, reps: int) -> Iterator[ClusterTerms]:
    """The terms of each coefficient, in an order of clusters that neither rows nor labels decide.

    For a linear combination, put its weights into `fit.reporting`.
    """
    blocks, keys = fit.weighted.blocks, fit.sample.backend.keys(fit.sample, cluster)
    parts, slopes, levels = block_clusters(fit, keys), fit.regressors.shape[1], len(fit.fe_coef)
    count = parts.sum_by_key(lambda _, own: (own, np.empty((len(own), 0))), keys)
    clusters, size = count.sum(lambda part: len(part[0])), slopes + levels + 1
    cells = parts.sum(lambda part, own: len(part.cut_groups(own)[0]), keys)
    work = size**3 + 8.0 * reps * (clusters * size + min(clusters**2, cells))
    is_large = work * len(fit.reporting) > MOST_WORK or max(clusters * size, 3 * cells) > MOST_CELLS
    dummies = steps = None
    if is_large and (levels or cells) and clusters > 1:
        of_slopes = replace(fit, reporting=fit.regressors.T)
        found = ClusterScores.joined(cluster_scores(of_slopes, cluster, clusters)[0])
        # A slope that rests on one cluster, as a cell of a cohort can, has no step without it.
        steps = np.where(found.rests_on, found.plain, found.adjusted)
    elif levels and clusters > 1:
        dummies = blocks.map(Rows.of, *fit.arguments[:2]).map(dummies_of, None, levels)
        inverse = inverse_curvature(dummies, find_layout(dummies, levels))
    gram, (to_left, to_right, means) = influence_gram(fit), slope_mixes(fit)
    for report in fit.reporting @ fit.regressors:
        # The least costly way to move the coefficient by 1, with the others free to follow.
        move = gram @ report
        move = fit.regressors @ move / (report @ move)
        columns = blocks.map(partialled, fit.weighted.weights, fit.fe_coef)
        vectors = parts.map(_row_vectors, columns, move, to_right @ report)
        summed = parts.sum_by_key(_cluster_sums, keys, vectors, dummies).gather(itself)
        distinct, sums = map(np.concatenate, zip(*summed, strict=True))
        equations, moved, response = np.hsplit(sums[np.argsort(distinct)], 3)
        if fit.is_sparse:  # The parts leave out the regressors, so their sums are added here.
            *of_columns, totals = _column_sums(fit, keys, vectors)
            centred = of_columns[2] @ to_left - (0 if means is None else np.outer(totals, means))
            equations = np.hstack([of_columns[0] @ to_right, equations])
            moved = np.hstack([of_columns[1] @ to_right, moved])
            response = np.hstack([centred, response])
        if steps is not None:
            equations[:, :slopes], equations[:, slopes:] = steps, 0
        if dummies is not None:
            response[:, -levels:] = inverse.dot(response[:, -levels:].T).T
        score, share = equations[:, :slopes] @ report, moved[:, :slopes] @ report
        order = np.argsort(score)
        effects = [(equations[order], moved[order], response[order])]
        if cells and steps is None:
            by_block = parts.gather(_group_sums, keys, vectors, np.sort(distinct))
            effects.append(
                _compact(*(sparse.hstack(m, "csr")[order] for m in zip(*by_block, strict=True)))
            )
        yield ClusterTerms(score[order], share[order], effects)


def draw(terms: ClusterTerms, reps: int, weights: str, seed: int) -> Draws:
    """Draw the weights `reps` times. `weights` is a key of `WEIGHTS`, or "auto"."""
    clusters, unit = len(terms.score), float(np.linalg.norm(terms.score))
    if weights == "auto":
        weights = "rademacher" if clusters >= _CLUSTERS_FOR_SIGNS else "webb"
    rng, batches = np.random.default_rng(seed), []
    step = max(_BATCH_CELLS // clusters, 1)
    for first in range(0, reps, step):
        choices = rng.integers(len(WEIGHTS[weights]), size=(min(step, reps - first), clusters))
        omega = WEIGHTS[weights][choices]
        # Each cluster's score in a draw is p + t·q.
        p, q = omega * terms.score, omega * terms.share
        for equations, moved, response in terms.effects:
            p, q = p - omega @ equations @ response.T, q - omega @ moved @ response.T
        p /= unit or 1
        products = [np.einsum("ij,ij->i", *pair) for pair in ((p, p), (p, q), (q, q))]
        batches.append([omega @ terms.score / (unit or 1), omega @ terms.share, *products])
        heartbeat()
    by_score, by_share, pp, pq, qq = np.hstack(batches)

    def pvalue(t: float) -> float:
        total, variance = by_score + t * by_share, pp + 2 * t * pq + t * t * qq
        return float((1 + np.count_nonzero(total**2 >= t * t * variance * (1 - _TIE))) / (1 + reps))

    return Draws(unit, pvalue)


def _column_sums(fit: Scores, keys: Blocks[Ints], vectors: Blocks[Floats]) -> list[Floats]:
    """For sparse columns, each cluster's Σ vector·T for the three vectors, and Σ of the last."""
    distinct, at = np.unique(np.concatenate(keys.gather(itself)), return_inverse=True)
    columns, by_cluster = fit.sparse_rows()[0], indicators(at, len(distinct)).T
    weights = [by_cluster.multiply(own).tocsr() for own in np.hstack(vectors.gather(itself))]
    return [*map(columns.left_product, weights), weights[2].sum(axis=1)]


def _row_vectors(part: Clusters, columns: Any, move: Floats, mix: Floats) -> Floats:
    """3 × rows: r, hAm and hℓ, whose sums give a cluster's e_g, J_g m and ℓ'J_g."""
    h = part.curvature
    return np.array([part.resid, h * (columns @ move), h * (columns @ mix)])


def _cluster_sums(
    part: Clusters, keys: Ints, vectors: Floats, dummies: Dummies | None
) -> KeyedRows:
    """The three sums side by side, each for the regressors and then for the levels."""
    distinct, at = np.unique(keys, return_inverse=True)
    sums = []
    for vector, columns in zip(vectors, (part.right, part.right, part.left), strict=True):
        weights = indicators(at, len(distinct)).T.multiply(vector).tocsr()
        sums.append(weights @ columns.T)
        if dummies is not None:
            sums.append(dummies.combine(weights).toarray())
    return distinct, np.hstack(sums)


def _group_sums(part: Clusters, keys: Ints, vectors: Floats, distinct: Ints) -> list[Any]:
    """The three matrices, clusters × groups, for the groups' own effects. Their J is diagonal."""
    firsts, by_cell = part.cut_groups(keys)
    sums = by_cell @ vectors.T
    sums[:, 2] *= part.per_group[firsts]
    places = distinct.searchsorted(keys[firsts]), part.starts.searchsorted(firsts, "right") - 1
    return [sparse.csr_array((own, places), (len(distinct), len(part.keys))) for own in sums.T]


def _compact(equations: Any, moved: Any, response: Any) -> tuple[Any, Any, Any]:
    """Three sparse matrices with the same products, in the form that is cheapest to draw with."""
    clusters, groups = response.shape
    if clusters**2 <= response.nnz:
        equations, moved = (equations @ response.T).toarray(), (moved @ response.T).toarray()
        return equations, moved, sparse.eye_array(clusters)
    if response.nnz >= _DENSE * clusters * groups:
        return equations.toarray(), moved.toarray(), response.toarray()
    return equations, moved, response
