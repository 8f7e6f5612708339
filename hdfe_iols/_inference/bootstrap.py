"""The wild cluster score bootstrap of Kline and Santos, with the null imposed to first order.

Let e_g and J_g be a cluster's equations and Jacobian, and ℓ'Σe a coefficient's error. Under a null
Δ below the estimate, the equations are s_g = e_g + Δ J_g m, where m is the restricted fit's move.
A draw of weights ω moves all parameters by d = J⁻¹ Σ ω_g s_g, and gives

    t* = ℓ'Σ ω_g s_g / √Σ(ω_g ℓ's_g − ℓ'J_g d)²,

to compare with t = Δ / √Σ(ℓ'e_g)². The interval holds the nulls that are not rejected.

Moving the effects in each draw shrinks its scores as leverage has shrunk the sample's. If they are
too many to move, ℓ'e_g is replaced by the score of CRV3, in t and in the draws alike.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from operator import attrgetter, itemgetter
from typing import NamedTuple

import numpy as np

from hdfe_iols._data.block import Block
from hdfe_iols._effects.passes import RowWeights
from hdfe_iols._errors import not_on_dask
from hdfe_iols._formula import Dimension
from hdfe_iols._inference.leave_out import (
    MOST_CELLS,
    MOST_WORK,
    Basis,
    can_gather,
    choose_basis,
    cluster_systems,
    whole_jacobian,
)
from hdfe_iols._inference.leverage import adjusted_scores
from hdfe_iols._inference.scores import Scores
from hdfe_iols._inference.sums import group_keys
from hdfe_iols._runtime.arrays import Floats, Ints
from hdfe_iols._runtime.blocks import Blocks, KeyedRows
from hdfe_iols._runtime.progress import heartbeat

WEIGHTS = {
    "rademacher": np.array([-1.0, 1.0]),
    "webb": np.sqrt([1.5, 1, 0.5, 0.5, 1, 1.5]) * np.repeat([-1, 1], 3),
}
# Two signs give 2^G distinct draws, too few below this.
_CLUSTERS_FOR_SIGNS = 12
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


class Terms(NamedTuple):
    """What the draws for one coefficient need of each cluster."""

    score: Floats  # By cluster: ℓ'e_g.
    share: Floats  # By cluster: ℓ'J_g m, which sums to 1.
    equations: Floats  # Clusters × parameters: e_g.
    moved: Floats  # Clusters × parameters: J_g m.
    response: Floats  # Clusters × parameters: ℓ'J_g J⁻¹.


def cluster_terms(
    fit: Scores, cluster: Dimension, positions: list[int], reps: int
) -> Iterator[Terms]:
    """For each coefficient, in an order of clusters that neither rows nor labels decide."""
    blocks, keys = fit.weighted.blocks, fit.sample.backend.keys(fit.sample, cluster)
    clusters = blocks.sum_by_key(_no_values, keys).sum(lambda part: len(part[0]))
    size = fit.regressors.shape[1] + len(fit.fe_coef) + 1
    work = size * (size**2 + 8.0 * reps * clusters + 4.0 * size * fit.sample.totals.rows)
    holds_effects = work * len(positions) > MOST_WORK or clusters * size > MOST_CELLS
    basis = choose_basis(fit, holds_effects, eliminates_groups=False)
    jacobian, slopes = whole_jacobian(fit, basis), fit.regressors.shape[1]
    inverse = np.linalg.solve(jacobian.T, np.eye(basis.size, slopes)).T
    adjusted = None
    if holds_effects and fit.estimated_fe and clusters > 1:
        steps = np.linalg.solve(fit.regressors.T @ basis.regressors, _steps(fit, cluster, keys).T)
        adjusted = (jacobian[:, :slopes] @ steps).T
    for report in (fit.reporting @ basis.regressors)[positions]:
        influence, move = report @ inverse, np.zeros(basis.size)
        # The least costly way to move the coefficient by 1, with the others free to follow.
        move[:slopes] = inverse[:, :slopes] @ influence[:slopes]
        move /= report @ move[:slopes]
        parts = blocks.sum_by_key(_cluster_vectors, keys, *fit.arguments, basis, influence, move)
        vectors = np.concatenate(parts.gather(itemgetter(1)))
        if adjusted is not None:
            by_key = np.argsort(np.concatenate(parts.gather(itemgetter(0))))
            vectors[by_key, : basis.size] = adjusted
        vectors = vectors[np.argsort(vectors[:, : basis.size] @ influence)]
        equations, moved, pulls = np.hsplit(vectors, 3)
        response = np.linalg.solve(jacobian.T, pulls.T).T
        yield Terms(equations @ influence, moved @ influence, equations, moved, response)


def draw(terms: Terms, reps: int, weights: str, seed: int) -> Draws:
    """`weights` is a key of `WEIGHTS`, or "auto"."""
    clusters, unit = len(terms.score), float(np.linalg.norm(terms.score))
    if weights == "auto":
        weights = "rademacher" if clusters >= _CLUSTERS_FOR_SIGNS else "webb"
    rng, batches = np.random.default_rng(seed), []
    step = max(_BATCH_CELLS // clusters, 1)
    for first in range(0, reps, step):
        choices = rng.integers(len(WEIGHTS[weights]), size=(min(step, reps - first), clusters))
        omega = WEIGHTS[weights][choices]
        # Each cluster's score in a draw is p + t·q.
        p = (omega * terms.score - omega @ terms.equations @ terms.response.T) / (unit or 1)
        q = omega * terms.share - omega @ terms.moved @ terms.response.T
        products = [np.einsum("ij,ij->i", *pair) for pair in ((p, p), (p, q), (q, q))]
        batches.append([omega @ terms.score / (unit or 1), omega @ terms.share, *products])
        heartbeat()
    by_score, by_share, pp, pq, qq = np.hstack(batches)

    def pvalue(t: float) -> float:
        total, variance = by_score + t * by_share, pp + 2 * t * pq + t * t * qq
        return float((1 + np.count_nonzero(total**2 >= t * t * variance * (1 - _TIE))) / (1 + reps))

    return Draws(unit, pvalue)


def _steps(fit: Scores, cluster: Dimension, keys: Blocks[Ints]) -> Floats:
    """Clusters × slopes, in the order of their keys: the scores of CRV3."""
    primary_fe = fit.sample.primary_fe
    if not (primary_fe is not None and cluster.same_as(primary_fe)) and not can_gather(fit):
        raise not_on_dask(
            f"The bootstrap by {cluster.name!r}, with so many rows and fixed effects,",
            "Cluster on the largest fixed effect, or call compute() on the frame.",
        )
    scores = adjusted_scores(fit, cluster)
    distinct = scores.keys
    if distinct is None:
        distinct = np.concatenate(fit.weighted.blocks.gather(group_keys, keys))
    return np.concatenate(scores.parts.gather(attrgetter("adjusted")))[np.argsort(distinct)]


def _no_values(block: Block, keys: Ints) -> KeyedRows:
    return keys, np.empty((len(keys), 0))


def _cluster_vectors(
    block: Block,
    keys: Ints,
    weights: RowWeights,
    weighted_resid: Floats,
    fe_coef: Floats,
    basis: Basis,
    influence: Floats,
    move: Floats,
) -> KeyedRows:
    distinct, vectors = [], []
    for own, systems in cluster_systems(block, keys, weights, weighted_resid, fe_coef, basis):
        jacobians = systems[..., :-1]
        distinct.append(own)
        vectors.append(np.hstack([systems[..., -1], jacobians @ move, influence @ jacobians]))
    return np.concatenate(distinct), np.concatenate(vectors)
