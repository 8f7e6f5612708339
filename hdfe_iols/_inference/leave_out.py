"""The scores of CRV2, CRV3, HC2 and HC3: s_g = ℓ_g'r_g and s̃_g = ℓ_g'r̃_g.

With P_g = A_g J⁺ B_g', the adjusted residual is r̃_g = (I − H_g P_g)⁺ r_g. Then s̃_g is one Newton
step toward the estimate without cluster g, with every estimated effect free to move.

Where J is too large to invert, J⁺ is approximated. The clusters whose adjustment matters most are
then solved in full, and a sample of the others measures the error that is left.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hdfe_iols._data.block import Block
from hdfe_iols._data.sparse import VALUES_AT_ONCE, SparseColumns
from hdfe_iols._effects.cluster_solver import Clusters, ClusterSolver, gathered_solver, regrouped
from hdfe_iols._effects.effects import Effects
from hdfe_iols._effects.inverse import (
    Dummies,
    Rows,
    dummies_of,
    find_layout,
    indicators,
    inverse_curvature,
)
from hdfe_iols._effects.passes import RowWeights
from hdfe_iols._errors import InferenceWarning, not_on_dask
from hdfe_iols._estimate.family import PrimaryFE
from hdfe_iols._estimate.rank import product
from hdfe_iols._formula import Dimension
from hdfe_iols._inference.scores import Scores, partialled
from hdfe_iols._inference.spec import repaired
from hdfe_iols._runtime.arrays import Floats, Ints, Mask
from hdfe_iols._runtime.blocks import Blocks, KeyedRows, LocalBlocks, OnDemand, itself

# About ten seconds of dense arithmetic, and a quarter of a gigabyte.
MOST_WORK, MOST_CELLS = 2e11, 3e7
# Numbers that a Dask client may be asked to hold: about a gigabyte, with their copies.
MOST_GATHERED = 4e7
# The effects make J singular, in directions that hold no slope.
_RIDGE = 1e-11
# Of a group's weight. If no more is left outside a cluster, the group is inside it.
_INSIDE = 1e-12
# A coefficient can rest on one cluster only if the regressors have about this leverage there.
_SUSPECT_LEVERAGE = 0.02
# It does if a push of order 1 leaves this much unexplained. An approximation blurs that, so there a
# response of this size also makes the cluster a candidate, for a full solve to decide.
_UNEXPLAINED, _LARGE_RESPONSE = 1e-5, 5.0
# A round of full solves takes so many leading clusters, and as many sampled ones.
_LEADING, MOST_ROUNDS = 6, 20
# Relative errors of a standard error: those that end the rounds, and that are warned of.
_SMALL_ERROR, LARGE_ERROR = 0.03, 0.05
# A full solve leaves the cluster this share of its weight, so that no level is left without any.
# The solve's own relative error enters the scores squared. It must be the finer of these two where
# it decides whether a coefficient rests on the cluster.
_LEFT_IN, _SOLVE_TOL, _DECIDING_TOL = 1e-6, 1e-4, 1e-5
# Any cluster may be sampled: its adjustment counts as at least this share of its score.
_LEAST_ADJUSTMENT = 0.05


class ClusterScores(NamedTuple):
    """The scores of some clusters, for the coefficients of `Scores.reporting`."""

    keys: Ints  # By cluster. A row's key is its position in the input, or 0 on Dask.
    plain: Floats  # Clusters × coefficients: s.
    adjusted: Floats  # Clusters × coefficients: s̃, the estimate less that without the cluster.
    # Clusters × coefficients: whether the coefficient has no estimate without the cluster. Its s̃
    # is then finite, but has a meaning only within combinations that do have an estimate.
    rests_on: Mask

    @staticmethod
    def joined(parts: Blocks[ClusterScores]) -> ClusterScores:
        """Those of all parts, in this process and in the order of their keys."""
        fields = [np.concatenate(field) for field in zip(*parts.gather(itself), strict=True)]
        order = np.argsort(fields[0], kind="stable")
        return ClusterScores(*(field[order] for field in fields))


class LeaveOut(NamedTuple):
    """The covariances with no small-sample factor; NaN if a coefficient rests on one cluster."""

    crv2: Floats
    crv3: Floats
    notes: tuple[str, ...]
    warnings: tuple[InferenceWarning, ...]


class _Report(NamedTuple):
    """How the slopes give the coefficients."""

    matrix: Floats  # Coefficients × slopes.
    standardised: Floats  # The same, with each coefficient's ℓ scaled to Σhℓ² = 1.
    mix: Floats  # By slope: a fixed mix of those ℓ, with a part in each direction of full leverage.
    push: Floats  # By slope: Σhℓ times that mix.


def cluster_scores(
    fit: Scores,
    cluster: Dimension | None,
    clusters: int | None = None,
    extra: Blocks[Floats] | None = None,
) -> tuple[Blocks[ClusterScores], float | None]:
    """s and s̃ of every cluster, or of every row if `cluster` is None, in parts.

    The second result is None if s̃ is exact, and otherwise an estimated bound on the relative error
    of a CRV3 standard error. For linear combinations, put their weights into `fit.reporting`. On
    Dask, the number of `clusters` lets a model with few parameters leave its rows on the workers.
    `extra` (rows × combinations) is added to their ℓ, if they depend on the effects too.
    """
    matrix, levels = product(fit.reporting, fit.regressors), len(fit.weighted.level_weight)
    gram = influence_gram(fit)
    scale = np.sqrt(np.einsum("jk,jk->j", matrix, product(matrix, gram)))
    standardised = matrix / np.where(scale > 0, scale, 1)[:, None]
    mix = np.random.default_rng(0).uniform(1, 2, len(matrix)) @ standardised
    report = _Report(matrix, standardised, mix, gram @ mix)
    route = _route(fit, cluster, clusters)
    if route is None:
        by = "HC2 or HC3" if cluster is None else f"Leaving out each cluster of {cluster.name!r}"
        remedy = "Use CRV1 or 'hetero' errors, or call compute() on the frame."
        raise not_on_dask(f"{by}, with so many rows and linked fixed effects,", remedy)
    blocks, sample, single_rows = fit.weighted.blocks, fit.sample, cluster is None
    keys = blocks.map(_positions) if cluster is None else sample.backend.keys(sample, cluster)
    parts, rows = block_clusters(fit, keys), blocks.map(Rows.of, *fit.arguments[:2])
    if extra is not None:  # They ride along as regressors that are zero, and so leave P as it is.
        at = 0 if fit.is_sparse else len(mix)
        parts, none = parts.map(_with_extra, extra, at), np.zeros((len(matrix),) * 2)
        vectors = (np.r_[vector, none[0]] for vector in report[2:])
        report = _Report(np.c_[matrix, np.eye(len(matrix))], np.c_[standardised, none], *vectors)
    if single_rows:
        parts = blocks.map(_single_rows, parts, keys, sample.inputs.counts_copies)
    if route == "gather":
        own = parts.gather(itself)
        if _is_in_blocks(fit, cluster):
            ends = np.cumsum([len(part.members) for part in own])
            members = np.split(np.arange(ends[-1]), ends[:-1])
            own = [part._replace(members=rows) for part, rows in zip(own, members, strict=True)]
        else:
            own = regrouped(own, np.concatenate(keys.gather(itself)))
        solver = gathered_solver(rows.gather(itself), levels, own, single_rows)
        if fit.is_sparse:
            fill, own = _filling(fit), [piece for part in own for piece in _pieces(part, len(mix))]
            scores: Blocks[ClusterScores] = OnDemand(
                lambda part: _scores(fill(part), solver, report), own
            )
        else:
            fill, scores = itself, LocalBlocks(own).map(_scores, solver, report)
        if solver.is_exact:
            return scores, None
        return _checked(fit, own, fill, scores, solver, report)
    dummies = rows.map(dummies_of, None, levels)
    if route == "sum":
        systems = parts.sum_by_key(_systems, dummies, keys, fit.weighted.level_weight**-0.5)
        return systems.map(_solved_systems, systems.sum(lambda own: own[1].sum(0)), report), None
    inverse = inverse_curvature(dummies, find_layout(dummies, levels))
    return parts.map(_scores, dummies.map(ClusterSolver.of, inverse, single_rows), report), None


def leave_out(fit: Scores, cluster: Dimension | None, clusters: int) -> LeaveOut:
    """Σ s s̃', made symmetric, and Σ s̃ s̃'. If `cluster` is None, each row is one."""
    parts, error = cluster_scores(fit, cluster, clusters)
    mixed, adjusted, unidentified = parts.sum(_products)
    mixed = (mixed + mixed.T) / 2
    if (mixed.diagonal() < 0).any():  # Σ s s̃' need not be positive definite.
        mended = repaired(mixed, adjusted.diagonal())
        mixed = mixed if mended is None else mended
    for matrix in (mixed, adjusted):
        matrix[unidentified], matrix[:, unidentified] = np.nan, np.nan
    if error is None:
        return LeaveOut(mixed, adjusted, (), ())
    percent = max(np.ceil(100 * error), 1)
    note = (
        "The leverage in the standard errors is approximate, because too many levels are linked to "
        f"invert the Jacobian. Full solves for a sample put their error at up to {percent:.0f}%."
    )
    warning = InferenceWarning(f"{note} With fewer linked levels it is exact.")
    return LeaveOut(mixed, adjusted, (note,), (warning,) if error > LARGE_ERROR else ())


def can_leave_out(fit: Scores, cluster: Dimension | None, clusters: int) -> bool:
    """False only on Dask, where the rows would have to be gathered and are too many."""
    return fit.sample.in_memory or _route(fit, cluster, clusters) is not None


def influence_gram(fit: Scores) -> Floats:
    """Slopes × slopes: Σ hℓℓ'."""
    influence = product(fit.instruments, fit.inverse_jacobian.T)
    return influence.T @ fit.gram @ influence


def block_clusters(fit: Scores, keys: Blocks[Ints]) -> Blocks[Clusters]:
    """Each block's rows, with its groups as the clusters. Sparse regressors are left out."""
    weighted = fit.weighted
    mixes = slope_mixes(fit, 0 if fit.is_sparse else None)
    return weighted.blocks.map(
        _block_clusters, keys, *fit.arguments, *mixes, fit.primary, weighted.total_weight
    )


def slope_mixes(fit: Scores, count: int | None = None) -> tuple[Floats, Floats, Floats | None]:
    """For the first `count` slopes, the mixes of T behind `left` and `right`, and left's means."""
    weighted, to_left, means = fit.weighted, fit.regressors[:, :count], None
    if fit.primary is PrimaryFE.DIFFERENCED:
        # Instrumented regressors are not orthogonal to the constant until they are centred.
        sums = weighted.blocks.sum(_weighted_sums, weighted.weights, fit.fe_coef)
        means = sums @ to_left / weighted.total_weight
    return to_left, product(fit.instruments, fit.inverse_jacobian[:count].T), means


def _filling(fit: Scores) -> Callable[[Clusters], Clusters]:
    """The function that writes out the sparse regressors for some gathered clusters."""
    columns, (*mixes, means) = fit.sparse_rows()[0], slope_mixes(fit)
    to_left, to_right = map(columns.extended, mixes)

    def fill(part: Clusters) -> Clusters:
        rows = columns.take(part.members)
        left = rows.on_entries(to_left) - (0 if means is None else means)
        sides = (left.T, part.left), (rows.on_entries(to_right).T, part.right)
        left, right = (np.ascontiguousarray(np.vstack(side)) for side in sides)
        return part._replace(left=left, right=right)

    return fill


def _pieces(part: Clusters, width: int) -> list[Clusters]:
    """The part in runs of whole clusters, each short enough to write out `width` columns for."""
    runs = part.starts[:-1] // max(VALUES_AT_ONCE // width, 1)
    return [part.take(runs == run) for run in np.unique(runs)]


def _route(fit: Scores, cluster: Dimension | None, clusters: int | None) -> str | None:
    """Whether to solve in the "blocks", "sum" clusters' systems over them, or "gather" the rows."""
    sample, levels, slopes = fit.sample, len(fit.weighted.level_weight), fit.regressors.shape[1]
    if fit.is_sparse:
        return "gather"
    if _is_in_blocks(fit, cluster):
        dummies = fit.weighted.blocks.map(Rows.of, *fit.arguments[:2]).map(dummies_of, None, levels)
        if find_layout(dummies, levels).is_affordable:
            return "blocks"
    elif not sample.in_memory:
        size, count = slopes + levels + 1, clusters or sample.totals.rows
        work = size**2 * (count * size + 4.0 * sample.totals.rows)
        if not levels or (work <= MOST_WORK and count * size**2 <= MOST_CELLS):
            return "sum"
    gathered = sample.totals.rows * (2 * slopes + len(sample.levels) + 6)
    return "gather" if sample.in_memory or gathered <= MOST_GATHERED else None


def _is_in_blocks(fit: Scores, cluster: Dimension | None) -> bool:
    primary = fit.sample.primary_fe
    return cluster is None or (primary is not None and cluster.same_as(primary))


def _positions(block: Block) -> Ints:
    return block.positions.astype(np.int64) if len(block.positions) else np.zeros(len(block), int)


def _weighted_sums(block: Block, weights: RowWeights, fe_coef: Floats) -> Floats:
    return weights.sum_weights @ partialled(block, weights, fe_coef)


def _block_clusters(
    block: Block, keys: Ints, weights: RowWeights, resid: Floats, fe_coef: Floats, to_left: Floats,
    to_right: Floats, means: Floats | None, primary: PrimaryFE, total_weight: float,
) -> Clusters:  # fmt: skip
    columns, h = partialled(block, weights, fe_coef), weights.sum_weights
    left, right = (
        (columns @ mix).T if isinstance(columns, SparseColumns) else mix.T @ columns.T
        for mix in (to_left, to_right)
    )
    per_group = np.zeros(len(block))
    if means is not None:
        left = np.vstack([left - means[:, None], np.ones(len(block))])
        right = np.vstack([right, np.full(len(block), 1 / total_weight)])
    if primary is PrimaryFE.ESTIMATED:
        per_group = block.by_row(1 / block.by_group(h))
    starts, members = block.starts.astype(np.int64), np.arange(len(block))
    return Clusters(starts, keys[starts[:-1]], members, h, resid, per_group, left, right)


def _with_extra(part: Clusters, extra: Floats, slopes: int) -> Clusters:
    at = [slopes] * extra.shape[1]
    left, right = np.insert(part.left, at, 0, axis=0), np.insert(part.right, at, extra.T, axis=0)
    return part._replace(left=left, right=right)


def _single_rows(block: Block, part: Clusters, keys: Ints, counts_copies: bool) -> Clusters:
    """Each row as a cluster. Of a row with a frequency weight, only one copy is left out."""
    part = part._replace(starts=np.arange(len(block) + 1), keys=keys)
    if not counts_copies:
        return part
    # r is scaled so that its square is the sum of the squares of the copies' residuals.
    resid = part.resid / np.sqrt(block.weights)
    return part._replace(curvature=part.curvature / block.weights, resid=resid)


def _scores(part: Clusters, solver: ClusterSolver, report: _Report) -> ClusterScores:
    """The scores of one part. Suspect clusters are also pushed along the coefficients' own ℓ."""
    slopes = len(report.mix)
    by_row = part.curvature * np.einsum("ki,ki->i", part.left[:slopes], part.right[:slopes])
    is_suspect = np.abs(np.add.reduceat(by_row, part.starts[:-1])) > _SUSPECT_LEVERAGE
    rests_on = np.zeros((len(is_suspect), len(report.matrix)), bool)
    if is_suspect.any():
        few = part.take(is_suspect)
        pushed = solver.adjust(few, few.curvature * (report.mix @ few.right[:slopes]))
        response, left = (abs(few.sums(v)[:, :slopes] @ report.standardised.T) for v in pushed)
        is_candidate = (response > _LARGE_RESPONSE) & (not solver.is_exact)
        rests_on[is_suspect] = (left > _UNEXPLAINED) | is_candidate
    vectors = part.resid, solver.adjust(part, part.resid)[0]
    plain, adjusted = (part.sums(vector)[:, :slopes] @ report.matrix.T for vector in vectors)
    return ClusterScores(part.keys, plain, adjusted, rests_on)


def _products(scores: ClusterScores) -> tuple[Floats, Floats, Mask]:
    _, plain, adjusted, rests_on = scores
    return plain.T @ adjusted, adjusted.T @ adjusted, np.asarray(rests_on.any(axis=0))


def _checked(
    fit: Scores, parts: list[Clusters], fill: Callable[[Clusters], Clusters],
    approximate: Blocks[ClusterScores], solver: ClusterSolver, report: _Report,
) -> tuple[Blocks[ClusterScores], float]:  # fmt: skip
    """Replace the approximate s̃ that matter most by full solves, and estimate the error left.

    Each round solves the leading clusters and a sample of the rest, drawn in proportion to their
    adjustments. The error is the sample's estimate for the rest, plus two of its standard errors.
    """
    scores = ClusterScores(*map(np.concatenate, zip(*approximate.gather(itself), strict=True)))
    blocks, firsts = fit.weighted.blocks, np.cumsum([0, *(len(part.keys) for part in parts)])
    effects = Effects.of(fit.sample).restricted(fit.estimated_fe)
    numbers, lengths = np.transpose(blocks.gather(lambda block: (block.number, len(block))))
    first_rows = dict(zip(numbers, np.cumsum(lengths) - lengths, strict=True))
    keys, plain, adjusted, rests_on = scores
    is_open, error = np.ones(len(keys), bool), np.inf

    def solve_fully(at: int) -> None:
        number = firsts.searchsorted(at, "right") - 1
        one = parts[number].take(np.arange(firsts[number], firsts[number + 1]) == at)
        one = fill(one)._replace(curvature=one.curvature * (1 - _LEFT_IN))
        rest = effects.weigh(_weights_without, fit.weighted.weights, one, first_rows)

        def solve(columns: Floats) -> Floats:
            tol = _DECIDING_TOL if rests_on[at].any() else _SOLVE_TOL
            goals = tol * np.abs(columns.T / fit.weighted.level_weight).max(axis=1) + 1e-300
            return effects.solve(rest, columns, goals, goals / 2)[0]

        system = solver.full_system(one, solve)[None]
        step = _steps(np.eye(len(one.left)), system, report, _LEFT_IN)
        adjusted[at], rests_on[at], is_open[at] = step[0][0], step[1][0], False

    for at in np.flatnonzero(rests_on.any(axis=1)).tolist():
        solve_fully(at)
    known = ~rests_on.any(axis=0) & adjusted.any(axis=0)
    for _ in range(MOST_ROUNDS):
        before = adjusted[:, known] ** 2
        sizes = (abs(adjusted - plain) + _LEAST_ADJUSTMENT * abs(adjusted)) * abs(adjusted)
        sizes = sizes[:, known] @ (1 / before.sum(axis=0)) * is_open
        leading, rest = np.split(np.argsort(-sizes)[: np.count_nonzero(sizes)], [_LEADING])
        sampled, totals = rest, np.cumsum(sizes[rest])
        if len(rest) > _LEADING:
            sampled = rest[totals.searchsorted(totals[-1] * (np.arange(_LEADING) + 0.5) / _LEADING)]
        for at in np.union1d(leading, sampled):
            solve_fully(at)
        if len(rest) <= _LEADING:
            return LocalBlocks([scores]), 0.0
        after = adjusted[:, known] ** 2
        changes = (after - before)[sampled] / sizes[sampled, None] * sizes[is_open].sum()
        bound = abs(changes.mean(axis=0)) + 2 * changes.std(axis=0, ddof=1) / np.sqrt(_LEADING)
        error = (bound / after.sum(axis=0)).max() / 2
        if error <= _SMALL_ERROR:
            break
    return LocalBlocks([scores]), error


def _weights_without(
    block: Block, weights: RowWeights, one: Clusters, first_rows: dict[int, int]
) -> RowWeights:
    """The weights less a cluster's curvature. Estimated groups are centred under the new ones."""
    rows, h = one.members - first_rows[block.number], weights.sum_weights.copy()
    is_here = (rows >= 0) & (rows < len(block))
    h[rows[is_here]] -= one.curvature[is_here]
    return RowWeights(h, h if one.per_group.any() else weights.mean_weights)


def _systems(part: Clusters, dummies: Dummies, keys: Ints, level_scale: Floats) -> KeyedRows:
    """One block's share of each cluster's Jacobian and equations, [J_g | e_g], as a flat row.

    Where a cluster cuts a group whose effect is estimated, that effect is eliminated by one more
    term: (Σhb)(Σ[ha | r])' over their common rows, divided by the group's weight outside them.
    """
    h, design = part.curvature, dummies.combine(indicators(part.members, len(keys))).toarray()
    a, b = (np.hstack([own.T, design * level_scale]) for own in (part.left, part.right))
    distinct, at = np.unique(keys, return_inverse=True)
    (firsts, by_cell), terms = part.cut_groups(keys), np.column_stack([a * h[:, None], part.resid])
    outside = 1 - by_cell @ h * part.per_group[firsts]
    weight = part.per_group[firsts] / np.where(outside > _INSIDE, outside, np.inf)
    cut = at[firsts], by_cell @ (b * h[:, None]), by_cell @ terms * weight[:, None]
    own, extra = (
        np.hstack([indicators(labels, len(distinct)).T.multiply(c) @ right for c in left.T])
        for labels, left, right in ((at, b, terms), cut)
    )
    return distinct, np.hstack([own, extra])


def _solved_systems(part: KeyedRows, total: Floats, report: _Report) -> ClusterScores:
    """The scores from `_systems`, whose `total` over the clusters holds J."""
    size = int(np.sqrt(len(total) / 2))
    systems = part[1].reshape(-1, 2, size, size + 1)
    jacobian = total.reshape(2, size, -1)[0, :, :-1] + _RIDGE * np.eye(size)
    plain = systems[:, 0, : len(report.mix), -1] @ report.matrix.T
    return ClusterScores(part[0], plain, *_steps(jacobian, systems.sum(axis=1), report, _RIDGE))


def _steps(jacobian: Floats, systems: Floats, report: _Report, floor: float) -> tuple[Floats, Mask]:
    """s̃ from (J − J_g)⁻¹e_g for each cluster's [J_g | e_g], and the coefficients that rest on it.

    Such a coefficient keeps only the share `floor` of its curvature, so it responds by 1/floor.
    """
    slopes, columns = len(report.mix), np.zeros((*systems.shape[:2], 2))
    columns[..., 0], columns[:, :slopes, 1] = systems[..., -1], report.push
    solved = np.linalg.solve(jacobian - systems[..., :-1], columns)[:, :slopes]
    responses = np.abs(solved[..., 1] @ report.standardised.T)
    return solved[..., 0] @ report.matrix.T, responses > floor**-0.6
