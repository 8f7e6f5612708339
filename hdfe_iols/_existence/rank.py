"""Which columns are independent, judged from their cross-products in a fixed order."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from hdfe_iols._demeaner import Projection
from hdfe_iols._runtime.arrays import Floats

# Of a column's sum of squares. Below it, standard errors would keep fewer than six digits.
_COLLINEAR = 1e-10
# Variation this small beside a column's own size is rounding.
_ROUNDING = 1e-13
# Pivots this far above their floors need no second look, column by column.
_CLEARLY_ABOVE = 1e4
# Added to the unit diagonal of a singular matrix: the least that makes it invertible.
_NUDGE = 1e-14


class Rank(NamedTuple):
    """The columns `kept`, and for each other one the combination of columns that vanishes."""

    kept: list[int]
    relations: dict[int, Floats]


def negligible(projection: Projection, magnitudes: Floats) -> Floats:
    """The sum of squares under which each column counts as explained, after a start from zero."""
    squares = projection.before.gram.diagonal()[: len(magnitudes)]
    return _COLLINEAR * squares + projection.weighted.total_weight * (_ROUNDING * magnitudes) ** 2


def independent(gram: Floats, floors: Floats, columns: Sequence[int]) -> Rank:
    """Keep each column whose residual on those kept before it exceeds its floor."""
    columns = list(columns)
    if not columns:
        return Rank([], {})
    factor, failed = linalg.lapack.dpotrf(gram[np.ix_(columns, columns)], lower=True)
    if not failed and (factor.diagonal() ** 2 > _CLEARLY_ABOVE * floors[columns]).all():
        return Rank(columns, {})

    kept: list[int] = []
    relations = {}
    lengths = np.sqrt(np.abs(gram.diagonal()))
    inverse = np.zeros((len(columns), len(columns)))  # Of the Cholesky factor of the kept columns.
    for column in columns:
        whiten = inverse[: len(kept), : len(kept)]
        row = whiten @ gram[kept, column]
        explained_by = row @ whiten
        rest = gram[column, column] - row @ row
        cancellation = _ROUNDING * (np.abs(explained_by) @ lengths[kept]) ** 2
        if rest > floors[column] + cancellation:
            inverse[len(kept), : len(kept) + 1] = np.append(-explained_by, 1) / np.sqrt(rest)
            kept.append(column)
        else:
            relations[column] = np.zeros(len(gram))
            relations[column][[*kept, column]] = np.append(-explained_by, 1)
    return Rank(kept, relations)


def solve_scaled(matrix: Floats, rhs: Floats) -> Floats:
    """matrix⁻¹ rhs, whatever the units. A singular matrix gives a huge answer, not an error."""
    if not len(matrix):
        return np.zeros_like(rhs)
    scale = np.sqrt(np.abs(matrix.diagonal()))
    scale[scale == 0] = 1
    balanced, scaled = matrix / scale / scale[:, None], (rhs.T / scale).T
    try:
        solution = np.linalg.solve(balanced, scaled)
    except np.linalg.LinAlgError:
        solution = np.linalg.solve(balanced + _NUDGE * np.eye(len(scale)), scaled)
    return (solution.T / scale).T
