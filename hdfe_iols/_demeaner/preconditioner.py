"""Approximate inverses of S, and the choice among them.

The choice weighs work counted from the graph against the sweeps that are being spent. It never
reads a clock, so that a fit gives the same digits on every run. Costs are rough nanoseconds.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from hdfe_iols._demeaner.factors import dense_factor, sparse_factor
from hdfe_iols._demeaner.schur import dense_part, sparse_part, sparse_work
from hdfe_iols._demeaner.weights import WeightedDesign
from hdfe_iols._runtime.arrays import Floats

_DENSE_LEVELS = 1_000
# A dimension this small is well connected, and would only fill the sparse matrix.
_HUB_LEVELS = 100
_MOST_ENTRIES = 6e7
_PYTHON_COST = 50_000


@dataclass(frozen=True)
class Preconditioner:
    """`mass` identifies the metric it was built for; if `is_exact`, it inverts that S.

    Without a factor, `shares` holds the diagonal of S as shares of the mass.
    """

    mass: Floats
    factor: Callable[[Floats], Floats] | None = None
    is_exact: bool = False
    shares: Floats | float = 1.0

    def apply(self, residual: Floats, mass: Floats) -> Floats:
        if self.factor is not None:
            return self.factor(residual)
        return residual * (1 / (self.shares * mass))[:, None]


class Planner:
    def __init__(self, sizes: tuple[int, ...], rows: int, groups: int, row_cost: float) -> None:
        access = _PYTHON_COST + rows * row_cost
        self.sizes, self.size, self.rows = sizes, sum(sizes), rows
        self.sweep_cost = access + rows * (2 + 1.5 * len(sizes)) + 100 * self.size
        distinct = min(rows / groups * len(sizes), self.size)
        work = access + rows * (4 + 2 * len(sizes) ** 2) + 0.7 * groups * distinct**2
        self.is_dense = self.size <= _DENSE_LEVELS
        self.cost = work + _cholesky_cost(self.size) if self.is_dense else None
        self.awaits_factor = False
        large = [j for j, size in enumerate(sizes) if size > _HUB_LEVELS]
        self.large = np.array(large or range(len(sizes)), np.int64)

    @property
    def always_factorises(self) -> bool:
        return self.cost is not None and self.cost < 4 * self.sweep_cost + 10 * _PYTHON_COST

    def is_worth(self, weighted: WeightedDesign, sweeps: float) -> bool:
        """Whether a new preconditioner costs less than so many sweeps."""
        budget = sweeps * self.sweep_cost
        if self.cost is None and budget > 20 * self.rows:
            work = weighted.blocks.sum(sparse_work, weighted.weights, self.large, self.size)
            self.cost = 20 * work + self.rows * (20 + 60 * (len(self.large) - 1) ** 2)
            if min(work, float(self.size) ** 2) > 5 * _MOST_ENTRIES:
                self.cost = math.inf
        return self.cost is not None and self.cost < budget

    def build(self, weighted: WeightedDesign, sweeps: float) -> Preconditioner:
        mass = weighted.level_weight
        if self.is_dense:
            matrix = weighted.blocks.sum(dense_part, weighted.weights, self.size)
            return Preconditioner(mass, dense_factor((matrix + matrix.T) / 2, mass), is_exact=True)
        matrix = weighted.blocks.sum(sparse_part, weighted.weights, self.large, self.size)
        is_large = np.repeat(np.isin(range(len(self.sizes)), self.large), self.sizes)
        matrix = ((matrix + matrix.T) / 2 + sparse.diags_array(mass * ~is_large)).tocsr()

        band = _bandwidths(matrix)
        banded = band @ band / 2 + 50 * band.sum() if band.sum() < _MOST_ENTRIES else math.inf
        dense = _cholesky_cost(self.size) if self.size**2 < _MOST_ENTRIES else math.inf
        assert self.cost is not None
        self.awaits_factor = min(banded, dense) > max(2 * sweeps * self.sweep_cost, self.cost)
        if self.awaits_factor:
            # The factor would fill in. The true diagonal still helps, until sweeps cost more.
            self.cost = min(banded, dense)
            return Preconditioner(mass, shares=np.maximum(matrix.diagonal() / mass, 1e-6))
        factor = (
            dense_factor(matrix.toarray(), mass) if dense < banded else sparse_factor(matrix, mass)
        )
        return Preconditioner(mass, factor, is_exact=bool(is_large.all()))


def _cholesky_cost(size: int) -> float:
    return size**3 / 60 + 10 * size**2


def _bandwidths(matrix: sparse.csr_array) -> Floats:
    """Each row's reach in a banded order, a quick and pessimistic guide to a factor's fill."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    pattern = (matrix + sparse.eye_array(matrix.shape[0]) * (1 + abs(matrix).max())).tocsr()
    rank = np.argsort(reverse_cuthill_mckee(pattern, symmetric_mode=True))
    return (rank - np.minimum.reduceat(rank[pattern.indices], pattern.indptr[:-1])).astype(float)
