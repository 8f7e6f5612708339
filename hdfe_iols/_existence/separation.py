"""The rows with y = 0 that some index separates: it is 0 wherever y > 0, ≤ 0 elsewhere, < 0 there.

See Correia, Guimarães and Zylkin, "Verifying the existence of maximum likelihood estimates for
generalized linear models". The indexes that vanish where y > 0 are non-zero on few rows, so a small
linear program over a basis of them decides. Most of that basis is sparse: for two dimensions, one
index for each connected component of the positive rows. Probes find whatever those leave out.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import linprog
from scipy.sparse.linalg import splu

from hdfe_iols._demeaner import RowWeights
from hdfe_iols._errors import ConvergenceError
from hdfe_iols._existence.components import connected_levels, row_ends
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
# The components' indexes are collinear; three refinements undo the ridge that this calls for.
_RIDGE = 1e-10


class _Suspects(NamedTuple):
    """A block's rows where a free index is not zero: their two ends in each pair of dimensions."""

    block: int
    rows: Ints
    ends: Ints
    indexes: Floats


def separated_rows(sample: Sample, positives: PositiveFit) -> Blocks[Mask] | None:
    """Marks the separated rows, or None if there are none."""
    components = connected_levels(sample, positives_only=True)
    while True:
        projection = positives.projection
        found = sample.blocks.gather(
            _suspects,
            projection.weighted.weights,
            projection.fe_coef,
            positives.free,
            positives.noise,
        )
        incidence = _incidence(np.concatenate([part.ends for part in found], axis=2), components)
        indexes = np.concatenate([part.indexes for part in found])
        by_regressors, by_probes = np.hsplit(indexes, [len(positives.free_regressors)])
        rest = _not_spanned(by_probes, incidence) if len(sample.levels) > 2 else by_probes[:, :0]
        # Probes span the free indexes once they outnumber what they find.
        if not rest.shape[1] or rest.shape[1] + 2 <= len(positives.probes):
            break
        positives = regress_on_positives(sample, 4 * len(positives.probes))
    separated = _solve(incidence, np.hstack([by_regressors, rest]))
    if not separated.any():
        return None
    pieces = np.split(separated, np.cumsum([len(part.rows) for part in found])[:-1])
    rows = {part.block: part.rows[own] for part, own in zip(found, pieces, strict=True)}
    return sample.blocks.map(_mark, rows)


def _suspects(
    block: Block, weights: RowWeights, fe_coef: Floats, free: Floats, noise: Floats
) -> _Suspects:
    indexes = free_indexes(block, weights, fe_coef, free)
    indexes[np.abs(indexes) <= noise] = 0
    rows = np.flatnonzero(indexes.any(axis=1) & (block.outcome == 0))
    return _Suspects(block.number, rows, row_ends(block)[:, :, rows], indexes[rows])


def _incidence(ends: Ints, components: list[Ints]) -> sparse.csr_array:
    """A component's index is +1 on rows that leave it and −1 on rows that enter it."""
    count = ends.shape[2]
    parts = [sparse.csr_array((count, 0))]
    for pair, roots in zip(ends, components, strict=True):
        rows = np.flatnonzero(roots[pair[0]] != roots[pair[1]])
        used, columns = np.unique(roots[pair[:, rows]].ravel(), return_inverse=True)
        signs = np.repeat([1.0, -1.0], len(rows))
        parts.append(sparse.csr_array((signs, (np.tile(rows, 2), columns)), (count, len(used))))
    return sparse.hstack(parts, format="csr")


def _not_spanned(indexes: Floats, incidence: sparse.csr_array) -> Floats:
    """A basis for the part of `indexes` outside the columns of `incidence`."""
    if incidence.shape[1] and indexes.size:
        normal = incidence.T @ incidence + _RIDGE * sparse.eye_array(incidence.shape[1])
        factor = splu(normal.tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0)
        for _ in range(3):
            indexes = indexes - incidence @ factor.solve(incidence.T @ indexes)
    basis, sizes, _ = np.linalg.svd(indexes, full_matrices=False)
    return basis[:, sizes > _SPANNED]


def _solve(incidence: sparse.csr_array, dense: Floats) -> Mask:
    """Maximise Σs subject to z + s ≤ 0 and 0 ≤ s ≤ 1. Separating indexes add, so one finds all."""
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
    mask[rows[block.number]] = True
    return mask
