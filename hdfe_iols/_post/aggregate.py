"""Averages of the cells of sunab(), by relative period, by cohort, or over all treated rows.

Each is Σ n_ce β_ce / Σ n_ce over its cells of cohort c and relative period e, where n_ce is the
weight of a cell's rows. As in fixest, the weights count as known when the covariance is formed.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from hdfe_iols._errors import InputError, check_choice
from hdfe_iols._formula import Level, Regressor
from hdfe_iols._runtime.arrays import Floats


def reported(regressors: Sequence[Regressor]) -> tuple[tuple[Regressor, ...], Floats | None]:
    """The regressors that a fit shows, and the matrix from estimated coefficients to theirs.

    The matrix is None, for the identity, unless the model has sunab(). Then its cells give way to
    one average for each relative period. Both lists have the dropped regressors last.
    """
    if not any(map(_is_cell, regressors)):
        return tuple(regressors), None
    shown: dict[str, Regressor] = {}
    for regressor in regressors:
        if _is_cell(regressor):
            # Estimated cells come first, so a period is dropped only if all its cells are.
            period = Regressor(_period(regressor), regressor.parts[:1], "sunab", regressor.dropped)
            shown.setdefault(period.name, period)
        if not _is_cell(regressor) or regressor.dropped:
            shown[regressor.name] = regressor
    _, matrix = _weights(regressors, lambda r: _period(r) if _is_cell(r) else r.name)
    return tuple(shown.values()), matrix


def averages(regressors: Sequence[Regressor], by: str) -> tuple[list[str], Floats]:
    """The names of the averages, and their weights (averages × estimated coefficients).

    "att" and "cohort" average the periods from treatment on. "cell" averages nothing.
    """
    if not any(map(_is_cell, regressors)):
        raise InputError("aggregate() needs the term sunab(cohort, period) in the formula.")
    by = by.casefold() if isinstance(by, str) else by
    check_choice("by", by, ("att", "cohort", "period", "cell"))

    def name_of(regressor: Regressor) -> str | None:
        if not _is_cell(regressor):
            return None
        if by == "cell":
            return regressor.name
        if by == "period":
            return _period(regressor)
        if float(_level(regressor, 0).value) < 0:
            return None
        return "ATT" if by == "att" else _cohort(regressor)

    names, matrix = _weights(regressors, name_of)
    if not names:
        raise InputError("No period from treatment on has a coefficient, so there is no average.")
    if by != "cohort":
        return names, matrix
    places = {_cohort(cell): _level(cell, 1).position for cell in filter(_is_cell, regressors)}
    order = np.argsort([places[name] for name in names])
    return [names[at] for at in order], matrix[order]


def _weights(
    regressors: Sequence[Regressor], name_of: Callable[[Regressor], str | None]
) -> tuple[list[str], Floats]:
    """An average for each name that `name_of` gives to the estimated regressors."""
    estimated = [regressor for regressor in regressors if regressor.dropped is None]
    rows: dict[str, Floats] = {}
    for at, regressor in enumerate(estimated):
        if (name := name_of(regressor)) is not None:
            rows.setdefault(name, np.zeros(len(estimated)))[at] = regressor.weight or 1.0
    matrix = np.reshape(list(rows.values()), (len(rows), len(estimated)))
    return list(rows), matrix / matrix.sum(axis=1, keepdims=True)


def _is_cell(regressor: Regressor) -> bool:
    return regressor.function == "sunab" and len(regressor.parts) == 2


def _level(cell: Regressor, part: int) -> Level:
    level = cell.parts[part].level
    assert level is not None
    return level


def _period(cell: Regressor) -> str:
    return f"{cell.parts[0].variable}::{_level(cell, 0).text}"


def _cohort(cell: Regressor) -> str:
    return f"cohort::{_level(cell, 1).text}"
