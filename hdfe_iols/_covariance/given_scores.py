"""The covariance of a statistic that is not one of a fit's coefficients, from its rows' scores."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hdfe_iols._covariance.covariance import covariance
from hdfe_iols._covariance.record import Covariance, Known
from hdfe_iols._covariance.scores import SandwichParts
from hdfe_iols._covariance.spec import Spec, Ssc
from hdfe_iols._demeaner import NONE, RowWeights
from hdfe_iols._runtime.arrays import Floats
from hdfe_iols._runtime.blocks import Blocks
from hdfe_iols._sample.block import Block


def covariance_of_scores(
    fit: SandwichParts,
    scores: Blocks[Floats],
    width: int,
    spec: Spec,
    ssc: Ssc,
    known: Known | None = None,
) -> Covariance:
    """Of Σ wᵢsᵢ, where `scores` (rows × width) holds sᵢ for the fit's rows, block by block.

    The clusters, lags and small-sample factors are those that the fit's coefficients would get.
    "iid" states one variance for y, which says nothing of these scores, so it becomes "hetero".
    No adjustment is made for leverage, unless `known` holds sums that have one.
    """
    if spec.kind == "iid":
        spec = Spec("hetero")
    # The scores stand in for the partialled columns T, and the weights for the residual r.
    blocks = fit.sample.blocks.map(_holding, scores)
    parts = replace(
        fit,
        weighted=replace(fit.weighted, blocks=blocks, weights=blocks.map(_uncentred)),
        weighted_resid=blocks.map(_weights),
        fe_coef=np.zeros((0, width)),
    )
    return covariance(parts, spec, ssc, np.eye(width), known)


def _holding(block: Block, scores: Floats) -> Block:
    no_codes = np.empty((len(block), 0), block.codes.dtype)
    return replace(block, values=np.ascontiguousarray(scores), codes=no_codes)


def _uncentred(block: Block) -> RowWeights:
    return RowWeights(block.weights, NONE)


def _weights(block: Block) -> Floats:
    return np.array(block.weights)
