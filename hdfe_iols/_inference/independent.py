"""Covariances that take the rows as independent."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from hdfe_iols._data.block import Block
from hdfe_iols._effects.effects import project_design
from hdfe_iols._effects.passes import RowWeights
from hdfe_iols._errors import InferenceWarning
from hdfe_iols._inference.leave_out import leave_out
from hdfe_iols._inference.scores import Scores, row_scores
from hdfe_iols._inference.spec import Covariance, Spec, Ssc
from hdfe_iols._runtime.arrays import Floats
from hdfe_iols._runtime.blocks import Blocks


def homoskedastic(scores: Scores, spec: Spec, ssc: Ssc) -> Covariance:
    """The covariance if the model's own variance is right: φ·Σ vᵢℓᵢℓᵢ'.

    The variance of rᵢ is taken to be φvᵢ. For PPML, v = h and φ = 1. Otherwise φ is estimated. For
    `fepml` v = h, and else v is w, times the squared mean of U in the row's group if that is
    differenced. Without differencing or instruments, iOLS has the usual form of a GLM, φ(X'WX)⁻¹.
    """
    sample, bread = scores.sample, scores.bread
    if scores.family.has_known_dispersion:
        return Covariance(spec, bread.T @ scores.gram @ bread, np.inf, "iid")
    blocks, weights = scores.weighted.blocks, scores.weighted.weights
    follows_curvature = scores.family.variance_follows_curvature
    variances = blocks.map(_variances, weights, scores.is_differenced, follows_curvature)
    squares, size = blocks.sum(
        _dispersion, scores.weighted_resid, variances, sample.inputs.counts_copies
    )
    is_plain = not scores.is_differenced and scores.solution.problem.first_stage is None
    is_glm = scores.family.can_difference and is_plain
    if is_glm and scores.mix is None:
        columns = slice(len(sample.design.columns))
        gram = project_design(sample).after.gram[columns, columns]
        bread = replace(scores, gram=gram).bread
        meat = bread.T @ gram @ bread
    else:
        meat = _row_products(scores, variances.map(np.sqrt))
    matrix = meat * squares / size * sample.nobs / max(sample.nobs - 1, 1)
    return Covariance(spec, matrix, np.inf, "iid")


def robust(scores: Scores, spec: Spec, ssc: Ssc) -> Covariance:
    """HC1: Σ sᵢsᵢ'. A frequency weight counts as so many rows."""
    resid = scores.weighted_resid
    if scores.sample.inputs.counts_copies:
        resid = scores.sample.blocks.map(_per_root_weight, resid)
    matrix = (
        scores.products[None].matrix if None in scores.products else _row_products(scores, resid)
    )
    return Covariance(spec, matrix, np.inf, "heteroskedasticity-robust")


def robust_with_leverage(scores: Scores, spec: Spec, ssc: Ssc) -> Covariance:
    """HC2 is Σ sᵢsᵢ'/(1 − pᵢ) and HC3 is Σ sᵢsᵢ'/(1 − pᵢ)², where pᵢ is the row's leverage."""
    description = f"heteroskedasticity-robust ({spec.kind})"
    if scores.mix is not None or not scores.reporting.size:
        return replace(robust(scores, spec, ssc), description=description)
    left_out = leave_out(scores, None, scores.sample.nobs)
    matrix = left_out.crv2 if spec.kind == "HC2" else left_out.crv3
    result = Covariance(spec, matrix, np.inf, description, {}, left_out.warnings, left_out.notes)
    if not np.isnan(matrix).any():
        return result
    warning = InferenceWarning(
        f"Some coefficients rest on a single row, so they have no {spec.kind} error and show NaN. "
        "HC1 would understate it: drop the term, or merge its category with another."
    )
    return replace(result, warnings=(warning, *result.warnings))


def _variances(
    block: Block, weights: RowWeights, is_differenced: bool, follows_curvature: bool
) -> Floats:
    """v for each row."""
    w, h = block.weights, weights.sum_weights
    if follows_curvature:
        return h
    return w * block.by_row(block.by_group(h) / block.by_group(w)) ** 2 if is_differenced else w


def _dispersion(block: Block, resid: Floats, v: Floats, counts_copies: bool) -> tuple[float, float]:
    """The numerator and the denominator of φ."""
    w = block.weights
    return float(resid @ (resid / w)), float(np.sum(v if counts_copies else v / w))


def _per_root_weight(block: Block, resid: Floats) -> Floats:
    return resid / np.sqrt(block.weights)


def _row_products(scores: Scores, roots: Blocks[Floats]) -> Floats:
    """Σ cᵢ²ℓᵢℓᵢ', for c in `roots`."""
    if scores.is_sparse:
        return scores.sandwich(np.concatenate(roots.gather(np.square)))
    weighted = scores.weighted
    return weighted.blocks.sum(_products, weighted.weights, roots, scores.fe_coef, scores.bread)


def _products(block: Block, *arguments: Any) -> Floats:
    rows = row_scores(block, *arguments)
    return rows.T @ rows
