"""The strength of the instruments, and the test of the over-identifying restrictions."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import linalg

from hdfe_iols._data.block import Block
from hdfe_iols._effects.passes import RowWeights
from hdfe_iols._estimate.family import GAUSSIAN, PrimaryFE
from hdfe_iols._estimate.problem import FirstStage, Solution
from hdfe_iols._estimate.rank import solve_scaled
from hdfe_iols._inference.covariance import covariance
from hdfe_iols._inference.scores import Scores, partialled, row_scores
from hdfe_iols._inference.spec import Covariance, Spec, Ssc, Strength, upper_tail, wald
from hdfe_iols._runtime.arrays import Floats

# Staiger and Stock's rule of thumb for the first-stage F.
WEAK_F = 10
# A first stage that leaves less than this share unexplained is an identity, up to rounding.
_PERFECT_FIT = 1e-12


def strength(solution: Solution, stage: FirstStage, column: int, spec: Spec, ssc: Ssc) -> Strength:
    """The F of Sanderson and Windmeijer, which is the usual one for a single regressor.

    The regressor's 2SLS residual on the other regressors is regressed on the instruments.
    """
    gram = _gram(stage)
    others = stage.exogenous + [at for at in stage.endogenous if at != column]
    fits = stage.fits[:, others].T
    target = np.eye(len(gram))[column]
    target[others] -= solve_scaled(fits @ gram[:, others], fits @ gram[:, column])
    slopes, vcov, residual = regress_on_instruments(solution, stage, target, spec, ssc)
    restrictions = len(stage.excluded) - len(stage.endogenous) + 1
    explained = 1 - (residual @ gram @ residual) / (target @ gram @ target)
    statistic = np.inf if explained > 1 - _PERFECT_FIT else wald(slopes, vcov.matrix)
    pvalue = upper_tail(statistic, restrictions, vcov.df)
    return Strength(statistic / restrictions, restrictions, vcov.df, pvalue, explained)


def regress_on_instruments(
    solution: Solution, stage: FirstStage, target: Floats, spec: Spec, ssc: Ssc
) -> tuple[Floats, Covariance, Floats]:
    """The excluded instruments' slopes for a mix of columns, their covariance, and the residual."""
    gram, projection = _gram(stage), stage.projection
    used, identity = stage.exogenous + stage.excluded, np.eye(len(gram))
    slopes = identity[:, used] @ solve_scaled(gram[np.ix_(used, used)], gram[used] @ target)
    weighted, residual = projection.weighted, target - slopes
    resid = weighted.blocks.map(_weighted_residual, weighted.weights, projection.fe_coef, residual)
    primary = PrimaryFE.ESTIMATED if solution.problem.sample.levels else PrimaryFE.IGNORED
    scores = Scores(
        solution, GAUSSIAN, primary, weighted,
        resid, projection.fe_coef, gram, identity[:, used], identity[:, used],
        identity[stage.excluded],
    )  # fmt: skip
    return slopes[stage.excluded], covariance(scores, spec, ssc), residual


def overidentification(scores: Scores, stage: FirstStage, spec: Spec, ssc: Ssc) -> float:
    """m'V⁻¹m, for the combinations m of the moments Z'r that the estimate cannot move.

    It is χ² for any consistent estimate, so no efficient refit is needed; under iid errors in a
    linear model it is Sargan's statistic, and otherwise Hansen's J in the limit.
    """
    used = stage.exogenous + stage.excluded
    scaled = np.eye(len(scores.gram))[:, used] / np.sqrt(scores.gram.diagonal()[used])
    slopes = scaled.T @ scores.gram @ scores.regressors
    mix = scaled @ linalg.qr(slopes / np.linalg.norm(slopes, axis=0))[0][:, slopes.shape[1] :]
    moments = scores.weighted.blocks.sum(_summed_scores, *scores.arguments, mix)
    return wald(moments, covariance(replace(scores, mix=mix), spec, ssc).matrix)


def _gram(stage: FirstStage) -> Floats:
    columns = slice(len(stage.fits))
    return stage.projection.after.gram[columns, columns]


def _weighted_residual(block: Block, weights: RowWeights, fe_coef: Floats, mix: Floats) -> Floats:
    return partialled(block, weights, fe_coef) @ mix * block.weights


def _summed_scores(
    block: Block, weights: RowWeights, weighted_resid: Floats, fe_coef: Floats, mix: Floats
) -> Floats:
    return row_scores(block, weights, weighted_resid, fe_coef, mix).sum(axis=0)
