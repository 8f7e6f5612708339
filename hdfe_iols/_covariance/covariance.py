"""The sandwich under each kind of dependence, with fixest's small-sample factors."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from itertools import combinations

import numpy as np

from hdfe_iols._covariance.leave_out import leave_out
from hdfe_iols._covariance.nesting import is_nested
from hdfe_iols._covariance.scores import SandwichParts, cluster_sums, partialled, row_scores
from hdfe_iols._covariance.serial import serial_meat
from hdfe_iols._covariance.spec import Spec, Ssc
from hdfe_iols._demeaner import RowWeights
from hdfe_iols._demeaner.remove import project_design
from hdfe_iols._errors import InputError
from hdfe_iols._estimators import GAMMA, POISSON
from hdfe_iols._formula import Dimension
from hdfe_iols._runtime.arrays import Floats
from hdfe_iols._sample.block import Block
from hdfe_iols._sample.sample import Sample

_FEW_CLUSTERS = 10


@dataclass(frozen=True)
class Covariance:
    """`df` is that of t tests. `warnings` are warned of; `notes` go in a summary."""

    spec: Spec
    matrix: Floats
    df: float
    clusters: dict[str, int] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()


def covariance(fit: SandwichParts, spec: Spec, ssc: Ssc, mix: Floats | None = None) -> Covariance:
    """Of the coefficients or, given `mix`, of the sums Σ rᵢ Tᵢ·mix."""
    n, k = fit.sample.nobs, _parameters(fit, spec, ssc)
    if spec.clusters:
        result = _clustered(fit, spec, ssc, mix)
    elif spec.kind == "iid":
        result = Covariance(spec, _homoskedastic(fit, mix), n - k)
    else:
        mix = fit.bread if mix is None else mix
        if spec.kind == "hetero":
            copies = fit.sample.inputs.counts_copies
            meat = fit.weighted.blocks.sum(_own_products, *fit.arguments, mix, copies)
            result = Covariance(spec, meat, n - k)
        else:
            meat, periods, lag = serial_meat(fit, spec, mix)
            factor = periods / (periods - 1) if ssc.G_adj else 1
            result = Covariance(replace(spec, lag=lag), meat * factor, periods - 1)
    matrix = (result.matrix + result.matrix.T) / 2
    if n <= k and matrix.size:
        warning = (
            f"There are {k:,} parameters for {n:,} rows, so no standard errors exist. "
            "Use fewer regressors or fixed effects."
        )
        return replace(result, matrix=matrix * np.nan, df=np.nan, warnings=(warning,))
    if ssc.k_adj and n > k:
        matrix *= (n - (spec.kind != "hetero")) / (n - k)
    return replace(result, matrix=matrix, df=np.inf if fit.family == POISSON else result.df)


def _parameters(fit: SandwichParts, spec: Spec, ssc: Ssc) -> int:
    """K: slopes and effects, less one for each further dimension, less those inside a cluster."""
    sample, slopes = fit.sample, fit.regressors.shape[1]
    if not sample.levels or ssc.k_fixef == "none":
        return slopes
    clusters = spec.clusters if ssc.k_fixef == "nonnested" else ()
    counted = [d for d in sample.levels if not any(is_nested(sample, d, c) for c in clusters)]
    return slopes + 1 + sum(sample.levels[dimension] - 1 for dimension in counted)


def _clustered(fit: SandwichParts, spec: Spec, ssc: Ssc, mix: Floats | None) -> Covariance:
    """Several ways combine by inclusion and exclusion (Cameron, Gelbach and Miller)."""
    ways = spec.clusters
    subsets = [subset for size in range(len(ways)) for subset in combinations(ways, size + 1)]
    matrices, counts = [], []
    notes: dict[str, None] = {}
    warnings: dict[str, None] = {}
    for subset in subsets:
        cluster = Dimension(tuple(dict.fromkeys(name for d in subset for name in d.columns)))
        sums = cluster_sums(fit, cluster, fit.bread if mix is None else mix)
        matrix, count = sums.sum(_outer_products)
        _check_count(cluster, count)
        if spec.kind == "CRV3" and mix is None and matrix.size:
            matrix, _, unidentified, holds_effects = leave_out(fit, cluster, count)
            if holds_effects:
                notes[_HELD] = None
            if unidentified.any():
                matrix[unidentified], matrix[:, unidentified] = np.nan, np.nan
                warnings[_ONE_CLUSTER.format(cluster.name)] = None
        matrices.append(matrix)
        counts.append(count)
    fewest = min(counts[: len(ways)])
    if ssc.G_adj:
        sizes = [fewest if ssc.G_df == "min" else count for count in counts]
        matrices = [
            matrix * size / (size - 1) for matrix, size in zip(matrices, sizes, strict=True)
        ]
    total = sum(-((-1) ** len(s)) * matrix for s, matrix in zip(subsets, matrices, strict=True))
    if (
        len(ways) > 1
        and (repaired := _repair(np.asarray(total), matrices[: len(ways)])) is not None
    ):
        total, warnings[_REPAIRED] = repaired, None
    if fewest < _FEW_CLUSTERS:
        warnings[_FEW.format(ways[counts.index(fewest)].name, fewest)] = None
    clusters = {way.name: count for way, count in zip(ways, counts, strict=False)}
    return Covariance(spec, np.asarray(total), fewest - 1, clusters, tuple(warnings), tuple(notes))


_HELD = "CRV3 holds the estimated fixed effects at their values, as they are too many to move."
_ONE_CLUSTER = (
    "Some coefficients rest on a single cluster of {!r}, so they have no CRV3 error and show NaN. "
    "CRV1 would understate it: cluster at a finer level."
)
_REPAIRED = (
    "The multi-way clustered covariance is not positive definite, and was repaired: its negative "
    "eigenvalues were set to zero, and any variance that was negative to its largest one-way "
    "value. Check the result against one-way clusters."
)
_FEW = (
    "{!r} has only {} clusters, so the standard errors are unreliable. Use bootstrap(), or "
    "cluster at a finer level."
)


def _check_count(cluster: Dimension, count: int) -> None:
    if count < 2:
        raise InputError(
            f"{cluster.name!r} has only one cluster in the sample, and clustered errors need at "
            "least two. Cluster on another column, or use vcov='hetero'."
        )


def _repair(matrix: Floats, one_way: list[Floats]) -> Floats | None:
    """Clipping works on a scale-free matrix, so that the units of a regressor have no say."""
    largest = np.max([part.diagonal() for part in one_way], axis=0)
    known = np.flatnonzero(largest > 0)
    scale = np.outer(np.sqrt(largest[known]), np.sqrt(largest[known]))
    own = matrix[np.ix_(known, known)] / scale
    sizes, axes = np.linalg.eigh(own)
    if sizes.min(initial=0) > -1e-10 and (own.diagonal() > 0).all():
        return None
    clipped = (axes * np.maximum(sizes, 0)) @ axes.T
    clipped += np.diag(np.where(own.diagonal() > 0, 0, np.maximum(1 - clipped.diagonal(), 0)))
    repaired = matrix.copy()
    repaired[np.ix_(known, known)] = clipped * scale
    return repaired


def _homoskedastic(fit: SandwichParts, mix: Floats | None) -> Floats:
    """φ·Σ vᵢ ℓᵢℓᵢ', where Var(wᵢrᵢ) = φvᵢ.

    v is h for Poisson, where φ = 1, and otherwise w times the squared mean of U in a differenced
    group. Without differencing or instruments, iOLS has the GLM form φ(X'WX)⁻¹.
    """
    sample, bread = fit.sample, fit.bread if mix is None else mix
    if fit.family == POISSON:
        return bread.T @ fit.gram @ bread
    meat, squares, size = fit.weighted.blocks.sum(
        _expected_products, *fit.arguments, bread, fit.is_differenced, sample.inputs.counts_copies
    )
    is_glm = fit.family == GAMMA and not fit.is_differenced and not sample.design.endogenous
    if is_glm and mix is None:
        gram = _weighted_gram(sample)
        bread = replace(fit, gram=gram).bread
        meat = bread.T @ gram @ bread
    return meat * squares / size * sample.nobs / max(sample.nobs - 1, 1)


def _weighted_gram(sample: Sample) -> Floats:
    own = slice(len(sample.design.columns))
    return project_design(sample).after.gram[own, own]


def _expected_products(
    block: Block,
    weights: RowWeights,
    weighted_resid: Floats,
    fe_coef: Floats,
    mix: Floats,
    is_differenced: bool,
    counts_copies: bool,
) -> tuple[Floats, float, float]:
    w, level = block.weights, np.ones(len(block))
    if is_differenced:
        level = block.by_row(block.by_group(weights.sum_weights) / block.by_group(w)) ** 2
    rows = partialled(block, weights, fe_coef) @ mix
    size = level @ w if counts_copies else level.sum()
    return (
        rows.T @ (rows * (w * level)[:, None]),
        float(weighted_resid @ (weighted_resid / w)),
        float(size),
    )


def _own_products(
    block: Block,
    weights: RowWeights,
    weighted_resid: Floats,
    fe_coef: Floats,
    mix: Floats,
    copies: bool,
) -> Floats:
    scores = row_scores(
        block,
        weights,
        weighted_resid / np.sqrt(block.weights) if copies else weighted_resid,
        fe_coef,
        mix,
    )
    return scores.T @ scores


def _outer_products(sums: Floats) -> tuple[Floats, int]:
    return sums.T @ sums, len(sums)
