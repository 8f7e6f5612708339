"""The rows with y = 0 that some index separates: it is 0 wherever y > 0, ≤ 0 elsewhere, < 0 there.

See Correia, Guimarães and Zylkin, "Verifying the existence of maximum likelihood estimates for
generalized linear models". The indexes that vanish where y > 0 are non-zero on few rows, so a small
linear program over a basis of them decides. Most of that basis is sparse: for two dimensions, one
index for each connected component of the positive rows. Probes find whatever those leave out.
With two dimensions and no regressor in play, the components decide without a linear program.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from hdfe_iols._demeaner import RowWeights
from hdfe_iols._errors import ConvergenceError
from hdfe_iols._existence.components import Crossings, not_spanned
from hdfe_iols._existence.positives import PositiveFit, free_indexes, regress_on_positives
from hdfe_iols._runtime.arrays import Floats, Ints, Mask
from hdfe_iols._runtime.blocks import Blocks
from hdfe_iols._sample.block import Block
from hdfe_iols._sample.sample import Sample

# Dense indexes carry rounding. Bounded multiples of them cannot lift it to the level that counts.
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
        rows, incidence, indexes = _suspects(positives, crossings)
        by_regressors, by_probes = np.hsplit(indexes, [len(positives.free_regressors)])
        basis, sizes, _ = np.linalg.svd(not_spanned(by_probes, incidence), full_matrices=False)
        rest = basis[:, sizes > _SPANNED]
        dense = np.hstack([by_regressors, rest])
        # Probes span the free indexes once they outnumber what they find.
        if not rest.shape[1] or rest.shape[1] + 2 <= len(positives.probes):
            break
        positives = regress_on_positives(sample, 4 * len(positives.probes), crossings)
    if not len(dense):
        return None
    if len(sample.levels) == 2 and not dense.shape[1]:
        separated = _in_no_cycle(incidence)
    else:
        separated = _solve(incidence, dense)
    return marked(sample, rows, separated)


def separated_by_components(sample: Sample, crossings: Crossings) -> Blocks[Mask] | None:
    """Marks the separated rows that can be found without a solve, or None if there are none."""
    return marked(sample, crossings.rows, _in_no_cycle(crossings.incidence))


def marked(sample: Sample, rows: dict[int, Ints], separated: Mask) -> Blocks[Mask] | None:
    """Marks those of each block's `rows` that are `separated`, or None if none is."""
    if not separated.any():
        return None
    pieces = np.split(separated, np.cumsum([len(own) for own in rows.values()])[:-1])
    kept = {block: own[piece] for (block, own), piece in zip(rows.items(), pieces, strict=True)}
    return sample.blocks.map(_mark, kept)


def _suspects(
    positives: PositiveFit, crossings: Crossings
) -> tuple[dict[int, Ints], sparse.csr_array, Floats]:
    """The rows where any free index is not zero, by block; and there the two kinds of index."""
    weighted, fe_coef = positives.projection.weighted, positives.projection.fe_coef
    arguments = weighted.weights, fe_coef, positives.free, positives.noise, crossings.rows
    found = weighted.blocks.gather(_block_suspects, *arguments)
    numbers, rows, crosses, indexes = zip(*found, strict=True)
    is_crossing, known = np.concatenate(crosses), crossings.incidence.tocoo()
    entries = known.data, (np.flatnonzero(is_crossing)[known.row], known.col)
    incidence = sparse.csr_array(entries, (len(is_crossing), known.shape[1]))
    return dict(zip(numbers, rows, strict=True)), incidence, np.concatenate(indexes)


def _block_suspects(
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


def _solve(incidence: sparse.csr_array, dense: Floats) -> Mask:
    """Maximise Σs subject to z + s ≤ 0 and 0 ≤ s ≤ 1. Separating indexes add, so one finds all."""
    from scipy.optimize import linprog  # It imports slowly.

    dense = dense / np.abs(dense).max(axis=0, initial=1e-300)
    sizes = np.maximum(np.abs(dense).max(axis=1, initial=0), np.diff(incidence.indptr) > 0)
    if not sizes.any():
        return np.zeros(len(dense), bool)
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
