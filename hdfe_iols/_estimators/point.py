"""The loss and the estimating equations at given coefficients."""

from __future__ import annotations

from dataclasses import dataclass
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from hdfe_iols._demeaner import NONE, RowWeights, WeightedDesign
from hdfe_iols._demeaner.products import cross_products, linear_index
from hdfe_iols._estimators.family import Family, PrimaryFE
from hdfe_iols._estimators.problem import Problem
from hdfe_iols._runtime.arrays import Floats
from hdfe_iols._runtime.blocks import Blocks
from hdfe_iols._runtime.progress import heartbeat
from hdfe_iols._sample.block import Block

# Of the total curvature. A level whose rows have underflowed still needs a weight to divide by.
_LEAST_LEVEL_WEIGHT = 1e-60


class Sums(NamedTuple):
    """Sums over rows of the loss, the curvature h and the score r.

    Attributes
    ----------
    loss, curvature
        The loss, and Σh.
    columns
        (width) V'r.
    levels
        (levels × 4) For each estimated level, Σr, Σh and Σ|r|; the last column is unused.
    """

    loss: float
    curvature: float
    columns: Floats
    levels: Floats

    @property
    def level_score(self) -> Floats:
        return self.levels[:, 0]

    @property
    def level_curvature(self) -> Floats:
        return self.levels[:, 1]

    @property
    def level_abs_score(self) -> Floats:
        return self.levels[:, 2]


class State(NamedTuple):
    """One block at a point: its curvature h as `weights`, each row's `score` r, and their sums."""

    weights: RowWeights
    score: Floats
    sums: Sums


@dataclass(frozen=True)
class Point:
    """The `slopes` β (k) and `effects` λ (levels), with each block's state and the total sums."""

    slopes: Floats
    effects: Floats
    states: Blocks[State]
    sums: Sums

    @property
    def is_finite(self) -> bool:
        sums = self.sums
        return bool(np.isfinite(sums.loss + sums.columns.sum()) and 0 < sums.curvature < np.inf)

    def weighted(self, problem: Problem) -> WeightedDesign:
        """The design weighted by the curvature here. Its cross-products are the Jacobian."""
        level_weight = self.sums.level_curvature
        if problem.primary is PrimaryFE.DIFFERENCED:
            # Differencing spreads a group's weight over its rows, zeros too.
            totals = problem.sample.totals
            shared = np.abs(level_weight - self.sums.level_score)
            level_weight = level_weight + shared * (totals.groups / totals.rows)
        level_weight = np.maximum(level_weight, _LEAST_LEVEL_WEIGHT * self.sums.curvature)
        weights = self.states.map(attrgetter("weights"))
        return WeightedDesign(problem.blocks, weights, level_weight, self.sums.curvature)


def evaluate(problem: Problem, slopes: Floats, effects: Floats) -> Point:
    """One pass over the rows at β = `slopes` and λ = `effects`."""
    coefficients = problem.regressors @ slopes + problem.offset
    states = problem.blocks.map(_state, problem.family, problem.primary, coefficients, effects)
    heartbeat()
    return Point(slopes, effects, states, states.sum(attrgetter("sums")))


def _state(
    block: Block, family: Family, primary: PrimaryFE, coefficients: Floats, effects: Floats
) -> State:
    eta = linear_index(block, coefficients, effects)
    curvature, score, loss = family.derivatives(block, eta, primary)
    if primary is PrimaryFE.ESTIMATED:
        mean_weights = curvature  # An estimated effect is partialled out under the curvature.
    elif primary is PrimaryFE.DIFFERENCED:
        mean_weights = block.weights
    else:
        mean_weights = NONE
    columns, levels = cross_products(block, curvature, score, len(effects))
    with np.errstate(over="ignore", invalid="ignore"):
        sums = Sums(loss, curvature.sum(), columns, levels)
    return State(RowWeights(curvature, mean_weights), score, sums)
