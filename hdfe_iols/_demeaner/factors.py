"""Factors of S, as functions that solve for all lanes."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import linalg, sparse

from hdfe_iols._runtime.arrays import Floats, Indices
from hdfe_iols._runtime.jit import kernel
from hdfe_iols._runtime.lanes import LANES, add_to, load, store, zero

# S is singular. This share of each level's mass on the diagonal is above rounding, and below any
# curvature that matters; outer iterations remove its effect.
RIDGE = 1e-12


def dense_factor(matrix: Floats, mass: Floats) -> Callable[[Floats], Floats]:
    ridge = RIDGE
    while True:
        ridged = matrix.copy()
        ridged.flat[:: len(mass) + 1] += ridge * mass
        factor, failed = linalg.lapack.dpotrf(ridged.T, overwrite_a=True, clean=False)
        if not failed or ridge > 1:
            return lambda rhs: np.ascontiguousarray(linalg.lapack.dpotrs(factor, rhs)[0])
        ridge *= 100


def sparse_factor(matrix: sparse.csr_array, mass: Floats) -> Callable[[Floats], Floats]:
    """LDL′ from SuperLU, whose own solve is several times slower on so few columns."""
    from scipy.sparse.linalg import splu

    factor = splu(
        (matrix + sparse.diags_array(RIDGE * mass)).tocsc(),
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0,
        options={"SymmetricMode": True},
    )
    if not np.array_equal(factor.perm_r, factor.perm_c):  # A pivot was exactly zero.
        return lambda rhs: np.ascontiguousarray(factor.solve(rhs))
    lower, pivots = factor.L, factor.U.diagonal()
    starts, rows = lower.indptr.astype(np.uint32), lower.indices.astype(np.uint32)
    places, order = factor.perm_c.copy(), np.argsort(factor.perm_c)

    def solve(rhs: Floats) -> Floats:
        ordered = rhs.take(order, axis=0)
        _substitute(starts, rows, lower.data, pivots, ordered)
        return ordered.take(places, axis=0)

    return solve


@kernel("x")
def _substitute(starts: Indices, rows: Indices, lower: Floats, pivots: Floats, x: Floats) -> None:
    """x ← (LDL′)⁻¹x. L is in compressed columns that hold its unit diagonal."""
    width = x.shape[1]
    for lane in range(0, width, LANES):
        for j in range(len(pivots)):
            known = load(x, j * width + lane)
            for at in range(starts[j], starts[j + 1]):
                add_to(x, rows[at] * width + lane, known * -lower[at])
            store(x, j * width + lane, known * (1.0 / pivots[j]))
        for j in range(len(pivots) - 1, -1, -1):
            total = load(x, j * width + lane)
            store(x, j * width + lane, zero())
            for at in range(starts[j], starts[j + 1]):
                total -= load(x, rows[at] * width + lane) * lower[at]
            store(x, j * width + lane, total)
