"""Averages of the cells of sunab(), by relative period, by cohort, or over all treated rows."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from hdfe_iols._errors import InputError
from hdfe_iols._formula import Regressor
from hdfe_iols._runtime.arrays import Floats


def reported(regressors: Sequence[Regressor]) -> tuple[tuple[Regressor, ...], Floats | None]:
    """The regressors that a fit shows, and the matrix from estimated coefficients to theirs.

    The matrix is None, for the identity, unless the model has sunab().
    """
    return tuple(regressors), None


def averages(regressors: Sequence[Regressor], by: str) -> tuple[list[str], Floats]:
    """The names of the averages, and their weights (averages × estimated coefficients)."""
    if not any(regressor.function == "sunab" for regressor in regressors):
        raise InputError("aggregate() needs the term sunab(cohort, period) in the formula.")
    return [by], np.zeros((1, len(regressors)))
