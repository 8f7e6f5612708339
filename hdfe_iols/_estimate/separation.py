"""Finding the rows with y = 0 that the model can predict perfectly.

A row is separated if some index is 0 wherever y > 0, ≤ 0 wherever y = 0, and < 0 on that row
(Correia, Guimarães and Zylkin, "Verifying the existence of maximum likelihood estimates for
generalized linear models"). Call an index *free* if it is 0 wherever y > 0, but not on every row.
Free indexes are non-zero on few rows, so a small linear program over a basis of them decides.

The basis has three sources. In each pair of dimensions, every connected component of the positive
rows gives a sparse index, which is non-zero only on *crossing* rows between components. So does a
varying slope that its level's positive rows leave open. Regressors that are collinear where y > 0
give one each. With slopes, or three or more dimensions, *probes* find the rest: a probe is a set of
random effects, and its residual from a regression on the positive rows is zero on every row unless
there is a free index. The same regression gives the solver's starting values.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from operator import attrgetter
from typing import Any

import numpy as np
from scipy import sparse

from hdfe_iols._data.block import Block, ones
from hdfe_iols._data.sample import Sample, Shared, block_totals
from hdfe_iols._effects.effects import Effects, Projection
from hdfe_iols._effects.factors import Excerpt, excerpt, find_visits
from hdfe_iols._effects.graph import Crossings, not_spanned
from hdfe_iols._effects.passes import NONE, RowWeights, design_residuals, residuals
from hdfe_iols._effects.slopes import one_sided
from hdfe_iols._errors import ConvergenceError
from hdfe_iols._estimate.rank import Rank, independent, negligible
from hdfe_iols._runtime.arrays import Floats, Ints, Mask
from hdfe_iols._runtime.blocks import Blocks, Largest, LocalBlocks, itself

# A probe starts at size 1 and keeps about 1/√levels along a free index. To miss one, both probes
# would have to fall a thousand times short of that.
PROBES = 2
# Probes must outnumber the indexes that they find. On a large graph, more of them cost less than
# solving a second time.
PROBES_ON_LARGE_GRAPHS = 8
# A probe under this size on every row has vanished.
_VANISHED = 1e-6
# A rough fit, which only gives starting values, stops at this accuracy or after so many sweeps.
_ROUGH_TOL, _ROUGH_SWEEPS = 0.3, 3
# Otherwise the first solve has this accuracy. It shows that a regressor is not collinear if the
# effects and the other regressors leave the second share of it unexplained.
_START_TOL = 1e-4
_CLEARLY_INDEPENDENT = 1e-2
# The accuracies of later solves. Each is used only if the one before leaves a probe that has not
# vanished, or a regressor that looks collinear.
_TOLS = (3e-8, 3e-11, 1e-14)
# At the first of those, a column within this factor of its floor for collinearity is in doubt.
_NEARLY_COLLINEAR = 1e3
# An index that should be zero where y > 0 shows its rounding there. Its noise is taken as the first
# multiple of that, and it is free if it exceeds its noise by the second on some row with y = 0.
# Both are tuned against the linear programs of tests/verdict.py.
_NOISE_MARGIN = 100
_ABOVE_NOISE = 10
# Up to so many columns, numpy finds their maxima faster one by one.
_FEW_INDEXES = 8


@dataclass(frozen=True)
class PositiveFit:
    """The fit on y > 0, and the free indexes: those that are zero there, but not on every row.

    Attributes
    ----------
    projection
        Of the design's columns, then log y, then the probes.
    rank
        The regressors that the positive rows identify.
    probes
        The positions of the probes among those columns.
    free
        (columns × free indexes) The combinations of the residuals that are free indexes.
    noise
        (free indexes) The size under which an entry of each is rounding.
    free_regressors
        The regressors behind the first of the free indexes; the others come from probes.
    empty_cells
        Sparse columns that are zero wherever y > 0. Each is a free index as it stands, and is
        among neither `free` nor `free_regressors`.
    """

    projection: Projection
    rank: Rank
    probes: range
    free: Floats
    noise: Floats
    free_regressors: list[int]
    empty_cells: tuple[int, ...] = ()

    @property
    def freed(self) -> set[int]:
        """The regressors that are collinear where y > 0, but not on every row."""
        return {*self.free_regressors, *self.empty_cells}

    @property
    def has_free_probes(self) -> bool:
        return self.free.shape[1] > len(self.free_regressors)


def regress_on_positives(
    sample: Sample, probe_count: int, crossings: Crossings, is_rough: bool = False
) -> PositiveFit:
    """Regress the columns, log y and so many probes on the effects where y > 0.

    A linear model uses y itself, on all rows. If the fit `is_rough`, a regressor that the effects
    absorb may go unnoticed on a poorly connected graph.
    """
    columns, order = len(sample.design.columns), sample.design.rank_order
    probes = range(columns + 1, columns + 1 + probe_count)
    projection = _first_solve(sample, probes, is_rough)
    floors = negligible(projection, sample.totals.magnitudes.value)
    # With many columns, judging the rank costs more than an exact solve, so it is done only once.
    is_direct = sample.is_sparse and Effects.of(sample).is_small
    if is_direct:
        projection = Effects.of(sample).confirm(projection, columns, _TOLS[-1])
        rank = independent(projection.after.gram, floors, order)
    elif (rank := _clear_rank(sample, projection, floors)).relations:
        # Not every regressor is clearly independent of those before it, so solve more finely.
        demeaner = Effects.of(sample)
        finer = (
            demeaner.refine if probes else demeaner.confirm
        )  # Only an estimate needs confirming.
        projection = finer(projection, columns, _TOLS[0])
        rank = independent(projection.after.gram, _NEARLY_COLLINEAR * floors, order)
    survivors = _survivors(projection, probes, crossings)
    for tol in () if is_direct else _TOLS[1:]:
        # What has not vanished may only be slow to.
        if rank.relations or survivors:
            projection = Effects.of(sample).refine(projection, columns, tol)
            rank = independent(projection.after.gram, floors, order)
            survivors = _survivors(projection, probes, crossings)
    fit = PositiveFit(projection, rank, probes, np.empty((probes.stop, 0)), NONE, [])
    if sample.has_zeros and (rank.relations or survivors):
        return _with_free_indexes(sample, fit, floors, survivors)
    return fit


def _first_solve(sample: Sample, probes: range, is_rough: bool) -> Projection:
    """The regression at a low accuracy. A probe is a column of zeros with a random start."""
    demeaner, columns = Effects.of(sample), len(sample.design.columns)
    options = sample.inputs.is_exponential, bool(sample.primary_fe)
    weighted = demeaner.weigh(_on_positives, *options)
    if not probes:
        tol, sweeps = (_ROUGH_TOL, _ROUGH_SWEEPS) if is_rough else (_START_TOL, None)
        return demeaner.estimate(weighted, columns, tol, sweeps)
    start, tols = np.zeros((demeaner.size, probes.stop)), np.full(probes.stop, _START_TOL)
    start[:, probes] = np.random.default_rng(0).standard_normal((demeaner.size, len(probes)))
    tols[probes] = _TOLS[0]
    return demeaner.coefficients(weighted, columns, tols, start)


def _clear_rank(sample: Sample, projection: Projection, floors: Floats) -> Rank:
    """A rank that keeps only the regressors that a rough solve shows to be independent."""
    squares = projection.before.gram.diagonal()[: len(floors)]
    clear = np.maximum(_CLEARLY_INDEPENDENT * squares, _NEARLY_COLLINEAR * floors)
    return independent(projection.after.gram, clear, sample.design.rank_order)


def _empty_cells(sample: Sample) -> tuple[int, ...]:
    """The sparse regressors that are nonzero on some rows, all of which have y = 0."""
    if not sample.is_sparse:
        return ()
    entries, is_zero = _entries(sample)
    is_empty = (is_zero @ abs(entries) > 0) & (~is_zero @ abs(entries) == 0)
    return tuple(np.flatnonzero(is_empty[: sample.design.endogenous.stop]).tolist())


def _entries(sample: Sample) -> tuple[sparse.csr_array, Mask]:
    """The sparse columns on the rows of all blocks, and which of those rows have y = 0."""
    entries = sparse.vstack(sample.blocks.gather(attrgetter("values.entries")), "csr")
    return entries, np.concatenate(sample.blocks.gather(attrgetter("outcome"))) == 0


def _with_free_indexes(
    sample: Sample, fit: PositiveFit, floors: Floats, survivors: list[int]
) -> PositiveFit:
    """Of the indexes that vanish where y > 0, keep those that do not vanish where y = 0."""
    projection, weighted, cells = fit.projection, fit.projection.weighted, _empty_cells(sample)
    settled = {*cells, *np.flatnonzero(sample.totals.magnitudes.value == 0)}
    relations = {at: relation for at, relation in fit.rank.relations.items() if at not in settled}
    of_probes = np.equal.outer(np.arange(fit.probes.stop), survivors).astype(float)
    candidates = np.column_stack([*relations.values(), of_probes])
    rounding = np.zeros(len(candidates))
    rounding[: len(floors)] = np.sqrt(floors / weighted.total_weight) / _NOISE_MARGIN
    rounding[fit.probes] = _VANISHED / _NOISE_MARGIN
    on_zeros, on_positives = weighted.blocks.sum(
        _extremes, weighted.weights, projection.fe_coef, candidates
    )
    noise = np.maximum(rounding @ np.abs(candidates), _NOISE_MARGIN * on_positives.value)
    is_free = on_zeros.value > _ABOVE_NOISE * noise
    regressors = [column for column, free in zip(relations, is_free, strict=False) if free]
    free, noise = candidates[:, is_free], noise[is_free]
    return replace(fit, free=free, noise=noise, free_regressors=regressors, empty_cells=cells)


def free_indexes(block: Block, weights: RowWeights, fe_coef: Floats, free: Floats) -> Floats:
    """(rows × free indexes) The values of the free indexes on one block."""
    return design_residuals(block, weights, fe_coef) @ free


def every_row(block: Block, is_centred: bool) -> RowWeights:
    """A weight of 1 for every row: what is identified does not depend on the user's weights."""
    return RowWeights(ones(len(block)), ones(len(block)) if is_centred else NONE)


def _on_positives(block: Block, is_exponential: bool, is_centred: bool) -> RowWeights:
    """A weight of 1 where y > 0, with log y as the extra column; or every row and y itself."""
    if not is_exponential:
        return every_row(block, is_centred)._replace(extra=block.outcome)
    inside = (block.outcome > 0).astype(float)
    logged = 1 - inside
    logged += block.outcome
    return RowWeights(inside, inside if is_centred else NONE, np.log(logged, out=logged))


def _survivors(projection: Projection, probes: range, crossings: Crossings) -> list[int]:
    """The probes that have not vanished on every row, apart from the components' indexes."""
    left = projection.after.peak.value[probes]
    if crossings.rows and (left > _VANISHED).any():
        weighted, fe_coef = projection.weighted, projection.fe_coef[:, probes]
        found = weighted.blocks.gather(_split_probes, weighted.weights, fe_coef, crossings.rows)
        on_crossings, elsewhere = zip(*found, strict=True)
        rest = not_spanned(np.concatenate(on_crossings), crossings.incidence)
        left = np.abs(np.vstack([rest, *elsewhere])).max(axis=0)
    return [probe for probe, size in zip(probes, left, strict=True) if size > _VANISHED]


def _split_probes(
    block: Block, weights: RowWeights, fe_coef: Floats, crossing: dict[int, Ints]
) -> tuple[Floats, Floats]:
    """The probes on the block's crossing rows, and their largest sizes on its other rows."""
    values = residuals(block, weights._replace(extra=NONE), fe_coef, 0)
    on_crossings = values[crossing[block.number]]
    values[crossing[block.number]] = 0
    return on_crossings, np.array([np.abs(column).max() for column in values.T])


def _extremes(
    block: Block, weights: RowWeights, fe_coef: Floats, candidates: Floats
) -> tuple[Largest, Largest]:
    """The largest size of each candidate index where y = 0, and where y > 0."""
    sizes = np.abs(free_indexes(block, weights, fe_coef, candidates))
    is_zero = block.outcome == 0
    if sizes.shape[1] > _FEW_INDEXES:
        return Largest(sizes[is_zero].max(0, initial=0)), Largest(sizes[~is_zero].max(0, initial=0))
    on_zeros, on_positives = ([(c * rows).max() for c in sizes.T] for rows in (is_zero, ~is_zero))
    return Largest(np.array(on_zeros)), Largest(np.array(on_positives))


# Indexes from a solve carry rounding. The linear program may multiply them by at most the first
# number, which cannot lift that rounding to the second, at which a row counts as separated.
_LARGEST_MULTIPLE = 1e3
_COUNTS = 1e-3
# A probe's part outside the components' indexes is rounding under this length.
_SPANNED = 1e-6
_NO_ROWS = np.empty(0, np.int64)


def separated_rows(
    sample: Sample, positives: PositiveFit, crossings: Crossings
) -> Blocks[Mask] | None:
    """Marks the separated rows, or None if there are none."""
    rows, incidence = crossings.rows, crossings.incidence
    dense = np.empty((incidence.shape[0], 0))
    while positives.free.size:
        rows, incidence, indexes = _free_rows(positives, crossings)
        by_regressors, by_probes = np.hsplit(indexes, [len(positives.free_regressors)])
        basis, sizes, _ = np.linalg.svd(not_spanned(by_probes, incidence), full_matrices=False)
        rest = basis[:, sizes > _SPANNED]
        dense = np.hstack([by_regressors, rest])
        # Probes span the free indexes once they outnumber what they find.
        if not rest.shape[1] or rest.shape[1] + 2 <= len(positives.probes):
            break
        positives = regress_on_positives(sample, 4 * len(positives.probes), crossings)
    if positives.empty_cells:
        return _with_empty_cells(sample, positives.empty_cells, rows, incidence, dense)
    if not len(dense):
        return None
    if sample.slopes:
        # Most slopes' indexes share no row with another, and need no linear program.
        is_shared = (np.diff(incidence.indptr) > 1) | dense.any(axis=1)
        is_linked = is_shared | (abs(incidence) @ (is_shared @ abs(incidence)) > 0)
        separated = one_sided(incidence)
        separated[is_linked] = _linear_program(incidence[is_linked], dense[is_linked])
    elif len(sample.levels) == 2 and not dense.shape[1]:
        separated = _in_no_cycle(incidence)
    else:
        separated = _linear_program(incidence, dense)
    return marked(sample, rows, separated)


def _with_empty_cells(
    sample: Sample, cells: tuple[int, ...], rows: dict[int, Ints], incidence: Any, dense: Floats
) -> Blocks[Mask] | None:
    """Marks the rows that `cells` separate, together with the other indexes on their `rows`.

    A cell's dummy separates its rows alone, and they then put no limit on the other indexes.
    """
    columns, lengths = _entries(sample)[0][:, list(cells)], sample.blocks.gather(len)
    is_listed = np.concatenate(sample.blocks.gather(_mark, rows))
    spread = sparse.eye_array(len(is_listed), format="csc")[:, np.flatnonzero(is_listed)].tocsr()
    incidence, separated = sparse.hstack([spread @ incidence, columns], "csr"), one_sided(columns)
    is_open = (is_listed | (np.diff(columns.indptr) > 0)) & ~separated
    if is_open.any():
        separated[is_open] = _linear_program(incidence[is_open], spread[is_open] @ dense)
    return marked(sample, dict(enumerate(map(np.arange, lengths))), separated)


def separated_by_components(sample: Sample, crossings: Crossings) -> Blocks[Mask] | None:
    """Marks the separated rows that can be found without a solve, or None if there are none."""
    incidence, separated = crossings.incidence, np.zeros(crossings.incidence.shape[0], bool)
    if count := crossings.free_slopes:
        incidence, separated = incidence[:, :-count].sorted_indices(), one_sided(incidence)
    return marked(sample, crossings.rows, separated | _in_no_cycle(incidence))


def marked(sample: Sample, rows: dict[int, Ints], separated: Mask) -> Blocks[Mask] | None:
    """Marks those of each block's `rows` that are `separated`, or None if none is."""
    if not separated.any():
        return None
    pieces = np.split(separated, np.cumsum([len(own) for own in rows.values()])[:-1])
    kept = {block: own[piece] for (block, own), piece in zip(rows.items(), pieces, strict=True)}
    return sample.blocks.map(_mark, kept)


def _free_rows(
    positives: PositiveFit, crossings: Crossings
) -> tuple[dict[int, Ints], sparse.csr_array, Floats]:
    """The rows where a free index is not zero, by block, and the sparse and dense indexes there."""
    weighted, fe_coef = positives.projection.weighted, positives.projection.fe_coef
    arguments = weighted.weights, fe_coef, positives.free, positives.noise, crossings.rows
    found = weighted.blocks.gather(_block_free_rows, *arguments)
    numbers, rows, crosses, indexes = zip(*found, strict=True)
    is_crossing, known = np.concatenate(crosses), crossings.incidence.tocoo()
    entries = known.data, (np.flatnonzero(is_crossing)[known.row], known.col)
    incidence = sparse.csr_array(entries, (len(is_crossing), known.shape[1]))
    return dict(zip(numbers, rows, strict=True)), incidence, np.concatenate(indexes)


def _block_free_rows(
    block: Block,
    weights: RowWeights,
    fe_coef: Floats,
    free: Floats,
    noise: Floats,
    crossing: dict[int, Ints],
) -> tuple[int, Ints, Mask, Floats]:
    indexes = free_indexes(block, weights, fe_coef, free)
    indexes[np.abs(indexes) <= noise] = 0
    crosses = _mark(block, crossing)
    rows = np.flatnonzero(crosses | (indexes.any(axis=1) & (block.outcome == 0)))
    return block.number, rows, crosses[rows], indexes[rows]


def _in_no_cycle(incidence: sparse.csr_array) -> Mask:
    """The rows that the components of one pair of dimensions at a time separate.

    In each pair a crossing row is an arrow between two components, which orders their values. The
    values are all equal around a cycle, and any other arrow can be strict.
    """
    from scipy.sparse.csgraph import connected_components  # It imports slowly.

    ends, size = incidence.indices.reshape(-1, 2), incidence.shape[1]
    tails, heads = np.where(incidence.data[::2] > 0, ends.T, ends.T[::-1])
    row_of = np.repeat(np.arange(incidence.shape[0]), np.diff(incidence.indptr) // 2)
    separated = np.zeros(incidence.shape[0], bool)
    while True:
        arrows = sparse.csr_array((np.ones(len(tails)), (tails, heads)), (size, size))
        arrows.sum_duplicates()  # scipy 1.13 leaves them, and its search then never ends.
        cycles = connected_components(arrows, connection="strong")[1]
        if not len(strict := row_of[cycles[tails] != cycles[heads]]):
            return separated
        # A separated row no longer closes the cycles of the other pairs.
        separated[strict] = True
        tails, heads, row_of = (own[~separated[row_of]] for own in (tails, heads, row_of))


def _linear_program(incidence: sparse.csr_array, dense: Floats) -> Mask:
    """The separated rows: maximise Σs over free indexes z, subject to z + s ≤ 0 and 0 ≤ s ≤ 1.

    A sum of separating indexes separates, so the best z has s = 1 on all such rows at once.
    """
    dense = dense / np.abs(dense).max(axis=0, initial=1e-300)
    sizes = np.maximum(np.abs(dense).max(axis=1, initial=0), np.diff(incidence.indptr) > 0)
    if not sizes.any():
        return np.zeros(len(dense), bool)
    from scipy.optimize import linprog  # It imports slowly.

    # Rows that are positive multiples of each other share a fate; the largest stands for them.
    fingerprint = incidence @ np.random.default_rng(0).standard_normal((incidence.shape[1], 2))
    patterns = np.hstack([fingerprint, dense / np.maximum(sizes, 1e-300)[:, None]]).round(10) + 0.0
    order = np.argsort(-sizes)
    _, first, inverse = np.unique(patterns[order], axis=0, return_index=True, return_inverse=True)
    rows = order[first]

    free, bounded = incidence.shape[1], dense.shape[1]
    limits = [(-np.inf, np.inf), (-_LARGEST_MULTIPLE, _LARGEST_MULTIPLE), (0, 1)]
    program = {
        "c": np.repeat([0.0, -1.0], [free + bounded, len(rows)]),
        "A_ub": sparse.hstack(
            [incidence[rows], sparse.csr_array(dense[rows]), sparse.eye_array(len(rows))]
        ),
        "b_ub": np.zeros(len(rows)),
        "bounds": np.repeat(limits, [free, bounded, len(rows)], axis=0),
    }
    answer = linprog(**program)
    if not answer.success:
        answer = linprog(**program, method="highs-ipm", options={"presolve": False})
    if not answer.success:
        raise ConvergenceError(
            f"The check for separation failed on {len(rows):,} suspect rows: {answer.message} "
            "Drop regressors or levels that vary only where the outcome is zero."
        )
    separated = np.empty(len(dense), bool)
    separated[order] = (answer.x[free + bounded :] > _COUNTS)[inverse.ravel()]
    return separated


def _mark(block: Block, rows: dict[int, Ints]) -> Mask:
    mask = np.zeros(len(block), bool)
    mask[rows.get(block.number, _NO_ROWS)] = True
    return mask


def separated_suspects(sample: Sample, suspects: Blocks[Mask]) -> Blocks[Mask] | None:
    """As `separated_rows`, where only effects can separate, and only the rows `suspects`.

    A separating index is zero on all other rows, so they count as positive. They connect the levels
    far better than the positive rows alone, and probes vanish that much sooner. Components of the
    graph that hold no suspect are left out.
    """
    narrowed = _effects_only(sample, sample.blocks.map(_zero_only_at, suspects))
    if sample.slopes:
        return _separated(narrowed)
    component_of = Effects.of(sample).components()
    in_doubt = component_of[np.concatenate(sample.blocks.gather(Effects.levels_at, suspects))]
    levels = np.flatnonzero(np.isin(component_of, in_doubt))
    visits = find_visits(narrowed.blocks, levels, len(component_of))
    if not visits.are_few_among(sample.totals.rows):
        return _separated(narrowed)
    part = excerpt(narrowed.blocks, visits)
    if (rows := _separated(_on_excerpt(narrowed, part))) is None:
        return None
    return marked(sample, part.rows, rows.gather(itself)[0])


def _separated(sample: Sample) -> Blocks[Mask] | None:
    crossings = Effects.of(sample).crossings()
    return separated_rows(sample, regress_on_positives(sample, PROBES, crossings), crossings)


def _effects_only(sample: Sample, blocks: Blocks[Block]) -> Sample:
    """A sample of `blocks`, which have the same dimensions as `sample` and no columns."""
    none = range(0)
    design = replace(
        sample.design, columns=(), exogenous=none, endogenous=none, instruments=none, offset=None
    )
    totals = blocks.sum(block_totals, False)
    return replace(sample, design=design, blocks=blocks, totals=totals, basis=None)


def _on_excerpt(sample: Sample, part: Excerpt) -> Sample:
    ends = np.searchsorted(part.levels, [own.stop for own in sample.other_fe.values()])
    counts = [len(part.block.origins), *np.diff(ends, prepend=0).tolist()]
    return replace(
        sample,
        blocks=LocalBlocks([part.block]),
        levels=dict(zip(sample.levels, counts, strict=True)),
        totals=block_totals(part.block, False),
        shared=Shared(),
    )


def _zero_only_at(block: Block, rows: Mask) -> Block:
    """The block without its columns, and with y = 1 on all other rows."""
    return replace(
        block,
        outcome=(~rows).astype(np.float64),
        values=np.empty((len(block), 0)),
        origins=block.origins[:, :0],
        magnitudes=block.magnitudes[:0],
    )
