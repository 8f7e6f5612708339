"""The figures that decide the warnings, from the pass that the covariance needs anyway.

They are the bias, what leverage would add to each variance, and the variances under clustering on
each dimension. All are of first order, with a diagonal in place of D'HD (see `pulls.py`).

Leverage adds Σ_g s_g·ℓ_g'(h∘u) for the effects, where u is the cluster's pull on them, and
Σ_g s_g²·p_g for the regressors, where p_g is the cluster's share of Σhℓ².

Figures for single coefficients, found only once the screening has raised a doubt about them.

`influence` is columns × coefficients, and takes the partialled columns T to those coefficients' ℓ.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from hdfe_iols._data.block import Block
from hdfe_iols._effects.graph import nested_dimensions
from hdfe_iols._effects.inverse import Rows
from hdfe_iols._effects.passes import RowWeights
from hdfe_iols._estimate.family import Family, PrimaryFE
from hdfe_iols._formula import Dimension
from hdfe_iols._inference import sums
from hdfe_iols._inference.bias import (
    Diagonal,
    RowUnits,
    group_diagonal,
    group_pulls,
    has_bias,
    row_units,
    rows_of,
    sum_over_dimensions,
    units_are_groups,
)
from hdfe_iols._inference.scores import OuterProducts, Scores, partialled
from hdfe_iols._inference.spec import Spec
from hdfe_iols._inference.sums import cluster_totals, group_keys, groups_suffice
from hdfe_iols._runtime.arrays import Floats, Ints
from hdfe_iols._runtime.blocks import KeyedRows

# A row's leverage is summed over the dimensions, which can overstate it; no row counts for more.
_MOST_LEVERAGE = 0.9


class Screening(NamedTuple):
    """Vectors have an entry for each coefficient shown, and no small-sample factor."""

    scores: Scores  # Holding the sums of the covariance itself.
    bias: Floats
    leverage: Floats  # What it adds to the variance under HC1, or CRV1 summed over the ways.
    by_dimension: dict[Dimension, Floats]  # The variance under clustering on it, for the default.
    resid_size: float  # Σ|r|.
    outcome_size: float  # Of the terms that cancel in Σr.
    diagonal: Diagonal | None  # If units are groups and there are other dimensions.


class _Variances(NamedTuple):
    """Sums over clusters or rows."""

    products: OuterProducts  # Σ ss', for the coefficients as estimated.
    variance: Floats  # Σ s², for the coefficients shown.
    leverage: Floats  # What leverage adds to it.


@dataclass(frozen=True)
class _Influence:
    """From the partialled columns T to ℓ."""

    bread: Floats  # Columns × coefficients.
    averaging: Floats | None  # Shown × coefficients, if those shown are averages.
    totals: Floats  # By coefficient shown: Σhℓ².
    # Columns × shown: a cluster's ΣhT² times this stands in for its share of Σhℓ². It is exact
    # for uncorrelated columns, and spares a product with the bread for every row.
    shares: Floats

    def shown(self, by_coefficient: Floats) -> Floats:
        return by_coefficient if self.averaging is None else by_coefficient @ self.averaging.T


@dataclass(frozen=True)
class _Plan:
    """What the pass over the blocks is to sum."""

    influence: _Influence
    fe_coef: Floats
    per_level: Floats  # 1 / Σh.
    diagonal: Diagonal | None
    row_units: RowUnits | None  # If there is a bias, and units are rows.
    family: Family
    has_group_bias: bool  # There is a bias, and units are groups.
    estimates_groups: bool
    counts_copies: bool
    clusters_are_groups: bool
    keeps_groups: bool  # Their sums are to be added up by cluster.
    clusters_are_rows: bool
    tries_dimensions: bool


class _Sums(NamedTuple):
    """Of the pass. What the plan leaves out is 0."""

    resid_size: float
    outcome_size: float
    bias: Floats  # By column: ΣTh(u + s·v/2).
    by_group: _Variances
    by_row: _Variances
    by_level: Floats  # Levels × columns: ΣrT.


def screen(fit: Scores, spec: Spec, tries_bias: bool) -> Screening:
    """The figures for each coefficient that the fit shows."""
    sample, weighted = fit.sample, fit.weighted
    influence, rows = _influence(fit, fit.averaging), rows_of(fit, always_centred=True)
    ways = spec.clusters if spec.kind == "CRV1" else ()
    in_blocks = [way for way in ways if sample.primary_fe and way.same_as(sample.primary_fe)]
    keys = {way: sample.backend.keys(sample, way) for way in ways if way not in in_blocks}
    nested = {way: nested_dimensions(sample, way, own) for way, own in keys.items()}
    of_groups = [way for way, own in keys.items() if groups_suffice(fit, own, nested[way])]
    tries_bias, by_groups = tries_bias and has_bias(fit), units_are_groups(fit)
    diagonal = None
    if by_groups and fit.estimated_fe and (tries_bias or ways):
        diagonal = group_diagonal(rows, weighted.level_weight, is_sparse=False)
    plan = _Plan(
        influence=influence,
        fe_coef=fit.fe_coef,
        per_level=1 / weighted.level_weight,
        diagonal=diagonal,
        row_units=row_units(fit) if tries_bias and not by_groups else None,
        family=fit.family,
        has_group_bias=tries_bias and by_groups,
        estimates_groups=fit.primary is PrimaryFE.ESTIMATED,
        counts_copies=sample.inputs.counts_copies,
        clusters_are_groups=bool(in_blocks),
        keeps_groups=bool(of_groups),
        clusters_are_rows=spec.kind == "hetero",
        tries_dimensions=spec.is_default and bool(sample.levels),
    )
    by_block = weighted.blocks.map(_block_sums, weighted.weights, rows, plan)
    total = by_block.sum(itemgetter(0))

    found: dict[Dimension | None, _Variances] = dict.fromkeys(in_blocks, total.by_group)
    if plan.clusters_are_rows:
        found[None] = total.by_row
    per_level = plan.per_level if diagonal is None else diagonal.inverse
    for way, own in keys.items():
        if way in of_groups:
            parts = weighted.blocks.sum_by_key(_keyed_groups, own, by_block)
        else:
            parts = cluster_totals(fit, own, nested[way], per_level)
        found[way] = parts.sum(_part_variances, influence)
    none = np.zeros(len(influence.totals))
    return Screening(
        scores=replace(
            fit, products={way: own.products for way, own in found.items()}, nested=nested
        ),
        bias=-influence.shown(total.bias @ influence.bread),
        leverage=sum((own.leverage for own in found.values()), none),
        by_dimension=_by_dimension(fit, spec, total, influence) if plan.tries_dimensions else {},
        resid_size=total.resid_size,
        outcome_size=total.outcome_size,
        diagonal=diagonal,
    )


def _influence(fit: Scores, averaging: Floats | None) -> _Influence:
    bread = fit.bread
    shown = bread if averaging is None else bread @ averaging.T
    totals = np.einsum("jk,jk->k", shown, fit.gram @ shown)
    squares = (shown / np.abs(shown).max(axis=0)) ** 2
    return _Influence(bread, averaging, totals, squares / (fit.gram.diagonal() @ squares))


def _by_dimension(
    fit: Scores, spec: Spec, total: _Sums, influence: _Influence
) -> dict[Dimension, Floats]:
    sample = fit.sample
    assert sample.primary_fe is not None
    variances = {sample.primary_fe: total.by_group.variance}
    scores = influence.shown(total.by_level @ influence.bread)
    for dimension, own in fit.by_dimension(scores).items():
        variances[dimension] = _column_products(own, own)
    return {d: v for d, v in variances.items() if d not in spec.clusters}


def _block_sums(block: Block, weights: RowWeights, rows: Rows, plan: _Plan) -> tuple[_Sums, Floats]:
    """The block's sums, and those of each group if the plan keeps them."""
    h, r = rows.curvature, rows.resid
    width = len(plan.influence.bread)
    nothing = _Variances(OuterProducts(np.zeros(()), 0), np.zeros(()), np.zeros(()))
    sizes = float(np.abs(r).sum()), plan.family.score_size(block, h)
    total = _Sums(*sizes, np.zeros(width), nothing, nothing, np.zeros((0, width)))
    needs_pulls = plan.clusters_are_groups or plan.keeps_groups
    needs_groups = needs_pulls or plan.tries_dimensions
    kept: Floats = np.empty(0)
    if not (needs_groups or plan.clusters_are_rows or plan.has_group_bias or plan.row_units):
        return total, kept
    columns = partialled(block, weights, plan.fe_coef)

    u = v = np.zeros(len(block))
    if plan.diagonal is not None:
        u, v = group_pulls(rows, plan.diagonal)
    elif needs_pulls and len(plan.per_level):
        u, _ = group_pulls(rows, Diagonal(plan.per_level, plan.per_level))
    if plan.has_group_bias:
        total = total._replace(
            bias=(h * (u + plan.family.curvature_growth(block, h, r) / 2 * v)) @ columns
        )
    elif plan.row_units is not None:
        total = total._replace(bias=(h * plan.row_units.pulls(block, rows)) @ columns)

    if needs_groups:
        by_group = sums.by_group(block.starts, columns, r, h, u)
        if plan.keeps_groups:
            kept = by_group.reshape(len(by_group), -1)
        if plan.clusters_are_groups or plan.tries_dimensions:
            total = total._replace(by_group=_cluster_variances(by_group, plan.influence))
    if plan.clusters_are_rows:
        total = total._replace(by_row=_row_variances(block, rows, columns, plan))
    if plan.tries_dimensions:
        total = total._replace(by_level=sums.by_level(rows.codes, columns, r, len(plan.per_level)))
    return total, kept


def _keyed_groups(block: Block, keys: Ints, of_block: tuple[_Sums, Floats]) -> KeyedRows:
    return group_keys(block, keys), of_block[1]


def _cluster_variances(by_cluster: Floats, influence: _Influence) -> _Variances:
    """From each cluster's ΣrT, ΣhuT and ΣhT²: clusters × 3 × columns."""
    scores = by_cluster[:, 0] @ influence.bread
    shown = influence.shown(scores)
    added = influence.shown(by_cluster[:, 1] @ influence.bread)
    added += shown * (by_cluster[:, 2] @ influence.shares)
    products = OuterProducts(scores.T @ scores, len(scores))
    return _Variances(products, _column_products(shown, shown), _column_products(shown, added))


def _row_variances(block: Block, rows: Rows, columns: Floats, plan: _Plan) -> _Variances:
    """A row with leverage p counts 1/(1 − p) times, which is HC2."""
    h, r, influence = rows.curvature, rows.resid, plan.influence
    per_resid = sum_over_dimensions(rows.codes, plan.per_level)
    if plan.estimates_groups:
        per_resid += block.by_row(1 / block.by_group(h))
    if plan.counts_copies:
        h, r = h / block.weights, r / np.sqrt(block.weights)
    leverage = np.minimum(h * per_resid, _MOST_LEVERAGE)
    scores = columns @ influence.bread
    variance, added = sums.row_variances(
        influence.shown(scores), r, h, leverage / (1 - leverage), 1 / influence.totals
    )
    scores *= r[:, None]
    return _Variances(OuterProducts(scores.T @ scores, len(scores)), variance, added)


def _part_variances(part: KeyedRows, influence: _Influence) -> _Variances:
    return _cluster_variances(part[1].reshape(len(part[1]), 3, -1), influence)


def _column_products(left: Floats, right: Floats) -> Floats:
    return np.einsum("ik,ik->k", left, right)


def effective_rows(fit: Scores, influence: Floats, diagonal: Diagonal | None) -> Floats:
    """Σhℓ² / Σhℓ²v, where v is the variance of a row's estimated effects.

    With n rows of unit variance in each level of one dimension, it is n.
    """
    weighted, rows = fit.weighted, rows_of(fit, always_centred=True)
    copies = fit.sample.inputs.counts_copies
    if units_are_groups(fit):
        diagonal = diagonal or group_diagonal(rows, weighted.level_weight, is_sparse=False)
        variances = rows.map(_group_variances, diagonal)
    else:
        squares = weighted.blocks.sum(_level_squares, rows, len(weighted.level_weight), copies)
        variances = weighted.blocks.map(
            _row_variances_follow_up, rows, squares / weighted.level_weight**2, copies
        )
    total, with_variance = weighted.blocks.sum(
        _weighted_squares, weighted.weights, fit.fe_coef, influence, variances
    )
    return np.divide(total, with_variance, out=np.full(len(total), np.inf), where=with_variance > 0)


def chance_df(fit: Scores, influence: Floats) -> dict[Dimension, Floats]:
    """For each dimension, the degrees of freedom ν of the variances clustered on it.

    If rows are independent, such a variance over the robust one is about χ²(ν)/ν. With q
    a level's Σs², the cross-products that clustering adds have variance 2(Σq² − Σs⁴).
    """
    total, fourth, by_group, by_level = fit.weighted.blocks.sum(
        _score_moments, *fit.arguments, influence, len(fit.weighted.level_weight)
    )
    assert fit.sample.primary_fe is not None
    squares = {fit.sample.primary_fe: by_group}
    for dimension, own in fit.by_dimension(by_level).items():
        squares[dimension] = (own**2).sum(axis=0)
    return {
        dimension: np.divide(total**2, own - fourth, out=np.ones(len(total)), where=own > fourth)
        for dimension, own in squares.items()
    }


def _group_variances(rows: Rows, diagonal: Diagonal) -> Floats:
    return group_pulls(rows, diagonal)[1]


def _squared_resid(block: Block, rows: Rows, counts_copies: bool) -> Floats:
    return rows.resid**2 / block.weights if counts_copies else rows.resid**2


def _level_squares(block: Block, rows: Rows, levels: int, counts_copies: bool) -> Floats:
    squares = _squared_resid(block, rows, counts_copies)
    total = np.zeros(levels)
    for codes in rows.codes.T:
        total += np.bincount(codes, squares, levels)
    return total


def _row_variances_follow_up(
    block: Block, rows: Rows, by_level: Floats, counts_copies: bool
) -> Floats:
    by_group = block.by_group(_squared_resid(block, rows, counts_copies))
    by_group /= block.by_group(rows.curvature) ** 2
    return sum_over_dimensions(rows.codes, by_level) + block.by_row(by_group)


def _weighted_squares(
    block: Block, weights: RowWeights, fe_coef: Floats, influence: Floats, variances: Floats
) -> tuple[Floats, Floats]:
    squares = (partialled(block, weights, fe_coef) @ influence) ** 2
    return weights.sum_weights @ squares, (weights.sum_weights * variances) @ squares


def _score_moments(
    block: Block,
    weights: RowWeights,
    weighted_resid: Floats,
    fe_coef: Floats,
    influence: Floats,
    levels: int,
) -> tuple[Floats, Floats, Floats, Floats]:
    """Σs² and Σs⁴; Σq² over the block's groups; and q for each level of the other dimensions."""
    squares = partialled(block, weights, fe_coef) @ influence
    squares *= weighted_resid[:, None]
    squares *= squares
    ones = np.ones(len(block))
    groups = block.by_row(np.arange(len(block.origins), dtype=np.uint32))[:, None]
    by_group = sums.by_level(groups, squares, ones, len(block.origins))
    by_level = sums.by_level(block.codes, squares, ones, levels)
    fourth = np.einsum("ik,ik->k", squares, squares)
    return by_group.sum(axis=0), fourth, (by_group**2).sum(axis=0), by_level
