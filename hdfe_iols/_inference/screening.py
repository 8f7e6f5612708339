"""Cheap estimates that decide the warnings, from the pass that the covariance needs anyway.

They are the bias, what leverage would add to each variance, and the variances under clustering on
each dimension. A diagonal stands in for D'HD throughout, as `_effects/pulls.py` explains.

A cluster has the score s = ℓ'r. Its leave-out score is about s̃ = (s + ℓ'(h∘u))/(1 − p), where u is
its leave-out pull on the effects and p is its share of Σhℓ². Then Σss̃ is about the variance under
CRV2 or HC2, and Σs̃² about that under CRV3 or HC3. They can raise a doubt, but are not fit to quote.
"""

from __future__ import annotations

from dataclasses import replace
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from hdfe_iols._data.block import Block
from hdfe_iols._effects import pulls
from hdfe_iols._effects.effects import Effects
from hdfe_iols._effects.inverse import Rows
from hdfe_iols._effects.passes import RowWeights
from hdfe_iols._effects.pulls import LEAST_REMAINDER, Clusters, Diagonal
from hdfe_iols._estimate.family import Family, PrimaryFE
from hdfe_iols._formula import Dimension
from hdfe_iols._inference import bias
from hdfe_iols._inference.scores import OuterProducts, Scores, partialled, row_scores
from hdfe_iols._inference.spec import Spec
from hdfe_iols._runtime.arrays import Floats, Indices, Ints
from hdfe_iols._runtime.blocks import Blocks, KeyedRows
from hdfe_iols._runtime.jit import kernel
from hdfe_iols._runtime.lanes import Length, add_to, lanes_for, load, load_first, padded, zeros

# A row's leverage is summed over the dimensions, which can overstate it, so it is capped at this.
_MOST_LEVERAGE = 0.9
# Up to this many columns, forming ℓ for every row costs next to nothing. It is also formed without
# fixed effects, where the columns are correlated with the intercept.
_FEW_COLUMNS = 16
# With sparse columns, so many coefficients are screened in one pass.
_SHOWN_AT_ONCE = 128


class Screening(NamedTuple):
    """The estimates, with an entry for each coefficient shown and no small-sample factor."""

    scores: Scores  # The fit's, now holding the sums that its covariance needs.
    bias: Floats  # Zero once the fit is debiased.
    leverage: Floats  # 2 × shown: Σss̃ − Σs² and Σs̃² − Σs², summed over the ways of clustering.
    concentration: Floats  # Under CRV1, Σp² over the clusters of every way: about 1/G*, or more.
    by_dimension: dict[Dimension, Floats]  # The variances under each clustering that was tried.
    resid_size: float  # Σ|r|.
    outcome_size: float  # The size of the terms that cancel in Σr.


class _Influence(NamedTuple):
    """How a pass gets from the columns that it sums, C = T·rotation, to ℓ.

    A cluster's Σh(C·squared)² times `shares` stands in for its share p. That is exact if
    C·squared = ℓ, or if the columns are uncorrelated.
    """

    fe_coef: Floats  # Levels × columns: the effects that give the partialled columns T.
    rotation: Floats | None  # None if C = T, which spares a product for every row.
    bread: Floats  # Columns × coefficients: ℓ = C·bread.
    averaging: Floats | None  # Shown × coefficients, if those shown are averages.
    totals: Floats  # By coefficient shown: Σhℓ².
    squared: Floats  # `bread` in whole lanes; or empty, for the squares of C itself.
    shares: Floats  # Those squares × shown.

    def columns(self, block: Block, weights: RowWeights) -> Floats:
        columns: Any = partialled(block, weights, self.fe_coef)
        return columns if self.rotation is None else columns @ self.rotation

    def shown(self, by_coefficient: Floats) -> Floats:
        return by_coefficient if self.averaging is None else by_coefficient @ self.averaging.T


class _Plan(NamedTuple):
    """What the pass over the blocks is to sum."""

    family: Family
    per_level: Floats  # 1/Σh.
    diagonal: Diagonal
    copies: bool  # The weights count copies of a row.
    estimates_groups: bool
    group_bias: bool  # The bias is wanted, and units are groups.
    row_bias: bias.RowUnits | None  # Or it is wanted, and units are rows.
    by_row: bool  # Rows are the clusters.
    by_group: bool  # Groups are clusters.
    keeps_groups: bool  # Groups lie within clusters, by which their sums are added up afterwards.
    by_level: bool  # Each dimension is tried as a clustering.


# Σss' for the coefficients as estimated; then Σs², Σss̃, Σs̃² and, for clusters, Σp² (4 × shown).
_Variances = tuple[OuterProducts, Floats]


class _Sums(NamedTuple):
    """The result of the pass. What the plan leaves out is zero."""

    resid_size: float
    outcome_size: float
    bias: Floats  # By column: ΣC(hu + h′v/2).
    by_row: _Variances
    by_group: _Variances
    by_level: Floats  # Levels × columns: ΣrC.


def screen(fit: Scores, spec: Spec) -> Screening:
    """Screen a fit under `spec`. Other clusterings are tried if that is a default or clustered."""
    if not fit.is_sparse:
        return _screen(fit, spec)
    # Sparse columns are too many to sum, so ℓ is formed for a few of the coefficients shown.
    bread = fit.as_shown().bread
    mixes = np.array_split(bread, -(-bread.shape[1] // _SHOWN_AT_ONCE), axis=1)
    parts = [_screen(replace(fit, mix=mix, averaging=None), spec) for mix in mixes]
    first, names = parts[0], ("bias", "leverage", "concentration")
    joined: Any = {name: np.hstack([getattr(part, name) for part in parts]) for name in names}
    by_dimension = {d: np.hstack([p.by_dimension[d] for p in parts]) for d in first.by_dimension}
    fit = replace(fit, nested=first.scores.nested)
    return first._replace(scores=fit, by_dimension=by_dimension, **joined)


def _screen(fit: Scores, spec: Spec) -> Screening:
    sample, weighted, primary = fit.sample, fit.weighted, fit.sample.primary_fe
    influence, rows = _influence(fit, spec), bias.rows_of(fit, always_centred=True)
    ways = spec.clusters if spec.kind == "CRV1" else ()
    as_groups = [way for way in ways if primary and way.same_as(primary)]
    keys = {way: sample.backend.keys(sample, way) for way in ways if way not in as_groups}
    nested = {way: Effects.of(sample).nested(way, own) for way, own in keys.items()}
    of_groups = [way for way, own in keys.items() if _groups_suffice(fit, own, nested[way])]
    plan = _plan(fit, spec, rows, bool(as_groups), bool(of_groups))
    wants_bias = bias.has_slope_bias(fit) and not fit.solution.is_debiased
    has_moments = wants_bias or (sample.slopes and plan.by_row)
    moments = bias.slope_moments(fit, sample.slopes) if has_moments else None
    by_block = weighted.blocks.map(_block_sums, weighted.weights, rows, influence, plan, moments)
    total = by_block.sum(itemgetter(0))
    biases = -total.bias @ influence.bread
    if moments is not None and wants_bias:
        biases += bias.slope_bias(fit, moments)

    found: dict[Dimension | None, _Variances] = dict.fromkeys(as_groups, total.by_group)
    if plan.by_row:
        found[None] = total.by_row
    for way, own in keys.items():
        if way in of_groups:
            parts = weighted.blocks.sum_by_key(_keyed_groups, own, by_block)
        else:
            parts = _cluster_sums(fit, rows, own, nested[way], plan.diagonal, influence)
        found[way] = parts.map(itemgetter(1)).sum(_cluster_variances, influence)
    variances = sum((own for _, own in found.values()), np.zeros((4, len(influence.totals))))

    by_dimension = {}
    if plan.by_level and primary:
        by_level = fit.by_dimension(influence.shown(total.by_level @ influence.bread) ** 2)
        by_dimension = {primary: total.by_group[1][0]}
        by_dimension |= {dimension: own.sum(axis=0) for dimension, own in by_level.items()}
    return Screening(
        replace(fit, products={way: own for way, (own, _) in found.items()}, nested=nested),
        influence.shown(biases),
        variances[1:3] - variances[0],
        variances[3],
        {d: own for d, own in by_dimension.items() if d not in spec.clusters and not d.slope},
        total.resid_size,
        total.outcome_size,
    )


def chance_df(fit: Scores, bread: Floats) -> dict[Dimension, Floats]:
    """For each dimension, the degrees of freedom ν of the variances clustered on it.

    If rows are independent, such a variance over the robust one is about χ²(ν)/ν. With q a level's
    Σs², the cross-products that clustering adds have the variance 2(Σq² − Σs⁴). The coefficients
    are those with ℓ = T·bread. This takes a pass of its own.
    """
    total, fourth, by_group, by_level = fit.weighted.blocks.sum(
        _score_moments, *fit.arguments, bread, len(fit.weighted.level_weight)
    )
    assert fit.sample.primary_fe is not None
    squares = {fit.sample.primary_fe: by_group}
    squares |= {d: own.sum(axis=0) for d, own in fit.by_dimension(by_level**2).items()}
    return {
        dimension: np.divide(total**2, own - fourth, out=np.ones(len(total)), where=own > fourth)
        for dimension, own in squares.items()
    }


def _influence(fit: Scores, spec: Spec) -> _Influence:
    bread, gram, rotation, squared = fit.bread, fit.gram, None, np.empty((0, 0))
    if fit.is_sparse:
        rotation, bread, gram = bread, np.eye(bread.shape[1]), bread.T @ gram @ bread
    shown = fit.shown(bread.T).T
    totals = _column_products(shown, gram @ shown)
    is_cheap = 1 < len(gram) <= _FEW_COLUMNS or not fit.sample.levels
    if spec.kind == "CRV1" and is_cheap and not fit.is_sparse and bread.shape[1] <= len(bread):
        squared = np.zeros((len(bread), padded(len(bread))))
        squared[:, : bread.shape[1]] = bread
        shown, gram = fit.shown(np.eye(bread.shape[1], len(bread))).T, squared.T @ gram @ squared
    squares = (shown / np.abs(shown).max(axis=0)) ** 2
    shares = squares / (gram.diagonal()[: len(squares)] @ squares)
    return _Influence(fit.fe_coef, rotation, bread, fit.averaging, totals, squared, shares)


def _plan(fit: Scores, spec: Spec, rows: Blocks[Rows], by_group: bool, keeps: bool) -> _Plan:
    sample, per_level, has_groups = (
        fit.sample,
        bias.inverse_weights(fit),
        bias.units_are_groups(fit),
    )
    wants_bias = bias.has_bias(fit) and not fit.solution.is_debiased
    diagonal, row_bias = Diagonal(per_level, per_level, np.zeros(len(per_level))), None
    if has_groups and fit.estimated_fe and (wants_bias or spec.kind == "CRV1"):
        diagonal = pulls.group_diagonal(rows, per_level, is_sparse=False)
    if wants_bias and not has_groups:
        row_bias = bias.RowUnits.of(fit, rows)
    others = [dimension for dimension in sample.levels if dimension not in spec.clusters]
    return _Plan(
        family=fit.family,
        per_level=per_level,
        diagonal=diagonal,
        copies=sample.inputs.counts_copies,
        estimates_groups=fit.primary is PrimaryFE.ESTIMATED,
        group_bias=wants_bias and has_groups,
        row_bias=row_bias,
        by_row=spec.kind == "hetero",
        by_group=by_group,
        keeps_groups=keeps,
        by_level=(spec.is_default or spec.kind.startswith("CRV")) and bool(others),
    )


def _block_sums(
    block: Block, weights: RowWeights, rows: Rows, influence: _Influence, plan: _Plan,
    moments: Floats | None,
) -> tuple[_Sums, Floats]:  # fmt: skip
    """The block's sums, and its groups' if the plan keeps them. See `bias.slope_moments`."""
    h, r, kept = rows.curvature, rows.resid, np.empty(0)
    sizes = float(np.abs(r).sum()), plan.family.score_size(block, h)
    nothing = OuterProducts(np.zeros(()), 0), np.zeros(())
    total = _Sums(*sizes, np.zeros(len(influence.bread)), nothing, nothing, np.zeros(()))
    needs_groups = plan.by_group or plan.keeps_groups or plan.by_level
    if not (needs_groups or plan.group_bias or plan.row_bias or plan.by_row):
        return total, kept
    columns = influence.columns(block, weights)

    u = v = left_out = np.zeros(len(block))
    if plan.group_bias or plan.by_group or plan.keeps_groups:
        u, v, left_out = pulls.group_pulls(rows, plan.diagonal)
    if plan.group_bias:
        shifts = u + plan.family.curvature_growth(block, h, r) / 2 * v
        total = total._replace(bias=(h * shifts) @ columns)
    elif plan.row_bias:
        shifts = bias.row_shifts(block, rows, plan.row_bias)
        total = total._replace(bias=(h * shifts) @ columns)
    if needs_groups:
        groups = np.arange(len(block.origins), dtype=np.uint32)
        sums = _run_sums(block.starts, groups, len(groups), columns, rows, left_out, influence)
        kept = sums if plan.keeps_groups else kept
        if plan.by_level or plan.by_group:
            total = total._replace(by_group=_cluster_variances(sums, influence))
    if plan.by_row:
        per_weight = Effects.level_values(block, plan.per_level)
        if moments is not None:
            per_weight += moments[0]
        by_row = _row_variances(block, rows, columns, influence, plan, per_weight)
        total = total._replace(by_row=by_row)
    if plan.by_level:
        total = total._replace(by_level=pulls.level_scores(rows, columns, len(plan.per_level)))
    return total, kept


def _cluster_variances(sums: Floats, influence: _Influence) -> _Variances:
    """The variances from each cluster's sums, as `_run_sums` lays them out."""
    width = len(influence.bread)
    by_resid, by_pull, squares = (part[:, :width] for part in np.hsplit(sums, 3))
    scores = by_resid @ influence.bread
    plain = influence.shown(scores)
    adjusted = plain + influence.shown(by_pull @ influence.bread)
    shares = squares @ influence.shares
    adjusted /= np.maximum(1 - shares, LEAST_REMAINDER)
    pairs = (plain, plain), (plain, adjusted), (adjusted, adjusted), (shares, shares)
    variances = np.array([_column_products(*pair) for pair in pairs])
    return OuterProducts(scores.T @ scores, len(scores)), variances


def _row_variances(
    block: Block,
    rows: Rows,
    columns: Floats,
    influence: _Influence,
    plan: _Plan,
    per_weight: Floats,
) -> _Variances:
    """The variances where each row is a cluster, whose leverage on the effects is h·Σ(1/Σh)."""
    h, r = rows.curvature, rows.resid
    if plan.estimates_groups:
        per_weight += block.by_row(1 / block.by_group(h))
    if plan.copies:
        h, r = h / block.weights, r / np.sqrt(block.weights)
    remainder = 1 - np.minimum(h * per_weight, _MOST_LEVERAGE)
    scores, variances = columns @ influence.bread, np.zeros((4, len(influence.totals)))
    per_total = 1 / influence.totals
    _add_row_variances(influence.shown(scores), r, h, remainder, per_total, *variances[:3])
    scores *= r[:, None]
    return OuterProducts(scores.T @ scores, len(scores)), variances


def _groups_suffice(fit: Scores, keys: Blocks[Ints], nested: list[Dimension]) -> bool:
    """Whether the clusters hold whole groups, two of which seldom meet in a level.

    A cluster's sums are then those of its groups, each with its own pull, which saves a pass.
    """
    sample = fit.sample
    if sample.primary_fe not in nested or any(d in nested for d in fit.estimated_fe):
        return False
    clusters = sample.blocks.sum(_count_clusters, keys) if fit.estimated_fe else 0
    return all(clusters * sample.levels[d] > sample.totals.rows for d in fit.estimated_fe)


def _count_clusters(block: Block, keys: Ints) -> int:
    return len(pulls.numbered(keys[block.starts[:-1]]).keys)


def _keyed_groups(block: Block, keys: Ints, of_block: tuple[_Sums, Floats]) -> KeyedRows:
    return keys[block.starts[:-1]], of_block[1]


def _cluster_sums(
    fit: Scores,
    rows: Blocks[Rows],
    keys: Blocks[Ints],
    nested: list[Dimension],
    diagonal: Diagonal,
    influence: _Influence,
) -> Blocks[KeyedRows]:
    """The sums of `_run_sums` for any clusters, from a pass of their own."""
    effects, clusters = (
        Effects.of(fit.sample).restricted(fit.estimated_fe),
        keys.map(pulls.numbered),
    )
    # A cluster does not pull on a level that it holds whole, since those residuals sum to zero.
    crossed = [dimension for dimension in effects.others if dimension not in nested]
    left_out = pulls.cluster_pulls(effects, rows, clusters, crossed, diagonal)
    holds_groups, weighted = effects.primary in nested, fit.weighted
    pulls_groups = fit.primary is PrimaryFE.ESTIMATED and not holds_groups
    arguments = weighted.weights, influence, rows, clusters, left_out, holds_groups, pulls_groups
    return weighted.blocks.sum_by_key(_keyed_sums, *arguments)


def _keyed_sums(
    block: Block,
    weights: RowWeights,
    influence: _Influence,
    rows: Rows,
    clusters: Clusters,
    u: Floats,
    holds_groups: bool,
    pulls_groups: bool,
) -> KeyedRows:
    if holds_groups:
        u = u - block.by_row(block.by_group(rows.centring * u) / block.by_group(rows.centring))
    elif pulls_groups:
        u = u + pulls.pulls_on_groups(block, rows, clusters)
    starts, columns = np.arange(len(u) + 1, dtype=np.uint32), influence.columns(block, weights)
    sums = _run_sums(starts, clusters.numbers, len(clusters.keys), columns, rows, u, influence)
    return clusters.keys, sums


def _run_sums(
    starts: Indices, numbers: Indices, count: int, columns: Floats, rows: Rows, u: Floats,
    influence: _Influence,
) -> Floats:  # fmt: skip
    """For each of `count` clusters, ΣrC, ΣhuC and the squares side by side, in whole lanes.

    The run of rows from starts[g] up to starts[g + 1] belongs to the cluster numbers[g].
    """
    totals, lanes = np.zeros((count, 3 * padded(columns.shape[1]))), lanes_for(columns.shape[1])
    r, h = rows.resid, rows.curvature
    _add_runs(starts, numbers, columns, influence.squared, lanes, r, h, u, totals)
    return totals


def _column_products(left: Floats, right: Floats) -> Floats:
    return np.einsum("ik,ik->k", left, right)


def _score_moments(
    block: Block, weights: RowWeights, resid: Floats, fe_coef: Floats, bread: Floats, levels: int
) -> tuple[Floats, Floats, Floats, Floats]:
    """Σs² and Σs⁴; Σq² over the block's groups; and q for each level of the other dimensions."""
    squares = row_scores(block, weights, resid, fe_coef, bread) ** 2
    by_group, by_level = block.by_group(squares), Effects.level_sums(block, squares, levels)
    fourth = _column_products(squares, squares)
    return by_group.sum(axis=0), fourth, _column_products(by_group, by_group), by_level


@kernel("totals")
def _add_runs(
    starts: Indices,
    numbers: Indices,
    columns: Floats,
    squared: Floats,
    lanes: Length,
    r: Floats,
    h: Floats,
    u: Floats,
    totals: Floats,
) -> None:
    width, wide = columns.shape[1], totals.shape[1] // 3
    for g in range(len(numbers)):
        first = 3 * wide * np.int64(numbers[g])
        for lane in range(0, width, len(lanes)):
            by_resid, by_pull, squares = zeros(lanes), zeros(lanes), zeros(lanes)
            for i in range(np.uint64(starts[g]), np.uint64(starts[g + 1])):
                row = load_first(columns, np.int64(i) * width + lane, width - lane, lanes)
                by_resid += row * r[i]
                by_pull += row * (h[i] * u[i])
                if len(squared):
                    row = zeros(lanes)
                    for k in range(width):
                        row += load(squared, k * wide + lane, lanes) * columns[i, k]
                squares += row * (row * h[i])
            add_to(totals, first + lane, by_resid)
            add_to(totals, first + wide + lane, by_pull)
            add_to(totals, first + 2 * wide + lane, squares)


@kernel("plain", "mixed", "adjusted")
def _add_row_variances(
    influence: Floats,
    r: Floats,
    h: Floats,
    remainder: Floats,
    per_total: Floats,
    plain: Floats,
    mixed: Floats,
    adjusted: Floats,
) -> None:
    """Add s², ss̃ and s̃² for each column ℓ of `influence`, with s̃ = s/(remainder·(1 − p))."""
    for i in range(len(r)):
        resid, curvature, rest = r[i], h[i], remainder[i]
        for k in range(len(plain)):
            value = influence[i, k]
            factor = 1 / (rest * max(1 - curvature * value * value * per_total[k], LEAST_REMAINDER))
            square = (resid * value) * (resid * value)
            plain[k] += square
            mixed[k] += square * factor
            adjusted[k] += square * factor * factor
