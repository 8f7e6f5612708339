"""The wild cluster score bootstrap of Kline and Santos, with the null imposed to first order.

Let c_g be a cluster's contribution to a coefficient and a_g its share of that coefficient's
Jacobian. Under a null Δ below the estimate, its score is s_g = c_g + a_g Δ. Weights ω give

    t* = N / √Σ(ω_g s_g − a_g N)²,    N = Σ ω_g s_g,

to compare with t = Δ / √Σc_g². The interval holds the nulls that are not rejected.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hdfe_iols._covariance.scores import Linearised, partialled
from hdfe_iols._demeaner import RowWeights
from hdfe_iols._formula import Dimension
from hdfe_iols._runtime.arrays import Floats, Ints
from hdfe_iols._runtime.blocks import KeyedRows
from hdfe_iols._runtime.progress import heartbeat
from hdfe_iols._sample.block import Block

WEIGHTS = {
    "rademacher": np.array([-1.0, 1.0]),
    "webb": np.sqrt([1.5, 1, 0.5, 0.5, 1, 1.5]) * np.repeat([-1, 1], 3),
}
# Two signs give 2^G distinct draws, too few below this.
_CLUSTERS_FOR_SIGNS = 12
_BATCH_CELLS = 1 << 22


class Draws(NamedTuple):
    """`pvalue` takes Δ in units of `unit` = √Σc², which is the t statistic."""

    unit: float
    pvalue: Callable[[float], float]

    def bounds(self, alpha: float) -> tuple[float, float]:
        """What to add to the estimate for each end of the interval."""
        return -self._edge(1, alpha) * self.unit, self._edge(-1, alpha) * self.unit

    def _edge(self, sign: int, alpha: float) -> float:
        inside, outside = 0.0, 1.0
        while self.pvalue(sign * outside) > alpha:
            if outside > 1e6:
                return np.inf
            inside, outside = outside, 2 * outside
        for _ in range(30):
            middle = (inside + outside) / 2
            inside, outside = (
                (middle, outside) if self.pvalue(sign * middle) > alpha else (inside, middle)
            )
        return outside


def cluster_terms(fit: Linearised, cluster: Dimension, positions: list[int]) -> Floats:
    """Clusters × (c, a) × coefficients, in an order that neither rows nor labels decide."""
    bread = fit.bread[:, positions]
    report = (fit.reporting @ fit.regressors)[positions]
    # The least costly way to move a coefficient by 1, with the others free to follow.
    fitted = fit.instruments.T @ fit.gram @ fit.instruments
    moves = fit.inverse_jacobian @ fitted @ fit.inverse_jacobian.T @ report.T
    moves = fit.regressors @ (moves / np.einsum("jk,kj->j", report, moves))
    keys = fit.sample.source.keys(fit.sample, cluster)
    parts = fit.metric.blocks.sum_by_key(_row_terms, keys, *fit.arguments, bread, moves)
    terms = np.concatenate(parts.gather(lambda part: part[1])).reshape(-1, 2, len(positions))
    return np.take_along_axis(terms, np.argsort(terms[:, :1], axis=0), axis=0)


def draw(terms: Floats, reps: int, weights: str, seed: int) -> Draws:
    """`terms` is clusters × (c, a) for one coefficient."""
    unit = float(np.linalg.norm(terms[:, 0]))
    c, a = terms[:, 0] / (unit or 1), terms[:, 1]
    if weights == "auto":
        weights = "rademacher" if len(c) >= _CLUSTERS_FOR_SIGNS else "webb"
    rng, batches = np.random.default_rng(seed), []
    odd, even = np.column_stack([c, a, c * a, a * a]), np.column_stack([c * c, c * a, a * a])
    step = max(_BATCH_CELLS // len(c), 1)
    for first in range(0, reps, step):
        choices = rng.integers(len(WEIGHTS[weights]), size=(min(step, reps - first), len(c)))
        omega = WEIGHTS[weights][choices]
        batches.append(np.hstack([omega @ odd, omega**2 @ even]))
        heartbeat()
    by_c, by_a, by_ca, by_aa, cc, ca, aa = np.concatenate(batches).T

    def pvalue(t: float) -> float:
        total = by_c + t * by_a
        spread = cc + 2 * t * ca + t * t * aa - 2 * total * (by_ca + t * by_aa) + total**2 * (a @ a)
        # Draws with all weights equal reproduce t itself, and count as at least as extreme.
        return float((1 + np.count_nonzero(total**2 >= t * t * spread * (1 - 1e-7))) / (1 + reps))

    return Draws(unit, pvalue)


def _row_terms(
    block: Block,
    keys: Ints,
    weights: RowWeights,
    errors: Floats,
    table: Floats,
    bread: Floats,
    moves: Floats,
) -> KeyedRows:
    columns = partialled(block, weights, table)
    influence = columns @ bread
    shares = influence * (columns @ moves) * weights.inner[:, None]
    return keys, np.hstack([influence * errors[:, None], shares])
