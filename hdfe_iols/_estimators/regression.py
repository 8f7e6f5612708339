"""The regression that the paper's algorithms repeat, under weights that never change.

It takes a transformed outcome Ỹ through the steps that Algorithms 3 and 5 name: partial out the
effects, run OLS (2SLS for Algorithm 2), and recover the effects. All are linear in Ỹ, so they need
only its sums with the columns and with the dummies.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hdfe_iols._demeaner import RowWeights, WeightedDesign, largest_mean, weigh_design
from hdfe_iols._demeaner.samples import own_weights
from hdfe_iols._estimators.family import PrimaryFE
from hdfe_iols._estimators.point import Point, State
from hdfe_iols._estimators.problem import Problem
from hdfe_iols._estimators.step import FE_COEF_TOL, first_fe_coef
from hdfe_iols._existence.rank import solve_scaled
from hdfe_iols._runtime.arrays import Floats
from hdfe_iols._sample.block import Block

# The share of its residual that recovering the effects may leave. Anderson's extrapolation needs
# the regression to be the same linear map every time, so this is far finer than one step needs.
_RECOVERY_TOL = 1e-6
_ROUNDING = 1e-15


@dataclass(frozen=True)
class Regression:
    """`fe_coef` (levels × width) is Γ, and `gram` (width × width) the partialled columns' T'HT."""

    problem: Problem
    weighted: WeightedDesign
    fe_coef: Floats
    gram: Floats

    def __call__(self, by_column: Floats, by_level: Floats) -> Floats:
        """(k + levels) β, then λ, for the Ỹ whose weighted sums are V'Ỹ and D'Ỹ."""
        partialled = self._partial_out(by_column, by_level)
        slopes = self._run_ols(partialled)
        return np.concatenate([slopes, self._recover(by_level, slopes)])

    def _partial_out(self, by_column: Floats, by_level: Floats) -> Floats:
        """(M₀X)'Ỹ, which is (M₀X)'(M₀Ỹ)."""
        return by_column - by_level @ self.fe_coef

    def _run_ols(self, partialled: Floats) -> Floats:
        """β = (X̂'M₀X)⁻¹ X̂'M₀Ỹ, where X̂ is X or, for 2SLS, its first-stage fit."""
        fits = self.problem.instruments
        return solve_scaled(fits.T @ self.gram @ self.problem.regressors, fits.T @ partialled)

    def _recover(self, by_level: Floats, slopes: Floats) -> Floats:
        """λ such that Dλ = P₀(Ỹ − Xβ)."""
        rhs = by_level[:, None]
        goal = np.maximum(_RECOVERY_TOL * largest_mean(rhs, self.weighted.level_weight), _ROUNDING)
        of_outcome = self.problem.demeaner.solve(self.weighted, rhs, goal, goal)[0][:, 0]
        return of_outcome - self.fe_coef @ (self.problem.regressors @ slopes)

    def whiten(self, step: Floats) -> Floats:
        """Coordinates in which a step's length is about the root mean square change of η."""
        slopes, effects = np.split(step, [len(self.problem.columns)])
        own = effects + self.fe_coef @ (self.problem.regressors @ slopes)
        shares = self.weighted.level_weight / self.weighted.total_weight
        return np.concatenate([self._root_of_gram() @ slopes, own * np.sqrt(shares)])

    def _root_of_gram(self) -> Floats:
        regressors = self.problem.regressors
        gram = regressors.T @ self.gram @ regressors / self.weighted.total_weight
        scale = np.sqrt(np.maximum(gram.diagonal(), 1e-300))
        sizes, axes = np.linalg.eigh(gram / scale / scale[:, None])
        return np.sqrt(np.abs(sizes))[:, None] * axes.T * scale


def set_up_regression(problem: Problem, start: Point) -> Regression:
    """Partial the effects out of X.

    With differencing, each group's y is divided and its weight multiplied by ω, its mean of U at
    `start`. That is ours: it leaves the estimate as it is, and makes U of order 1 in every group.
    """
    blocks, demeaner = problem.blocks, problem.demeaner
    if problem.primary is PrimaryFE.DIFFERENCED:
        weighted = weigh_design(blocks, demeaner.size, _scaled_weights, start.states)
    else:
        is_centred = problem.primary is PrimaryFE.ESTIMATED
        weighted = weigh_design(blocks, demeaner.size, own_weights, is_centred)
    projection = demeaner.coefficients(weighted, problem.width, FE_COEF_TOL, first_fe_coef(problem))
    return Regression(problem, weighted, projection.fe_coef, projection.after.gram)


def _scaled_weights(block: Block, start: State) -> RowWeights:
    """w·ω, which is h − r since r = w(U − ω)."""
    return RowWeights(start.weights.sum_weights - start.score, block.weights)
