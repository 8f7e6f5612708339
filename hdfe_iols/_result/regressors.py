"""The regressors of a solved model, as a reader should see them."""

from __future__ import annotations

from dataclasses import replace

from hdfe_iols._estimators import Problem
from hdfe_iols._formula import Regressor


def describe_regressors(problem: Problem) -> tuple[Regressor, ...]:
    """Those with a coefficient, in the order of the slopes; then those dropped, with the reason."""
    columns, lost = problem.sample.design.columns, problem.checked.lost
    estimated = [columns[at].regressor for at in problem.columns]
    dropped = [
        replace(column.regressor, dropped=lost[column.name])
        for column in columns[: problem.sample.design.endogenous.stop]
        if column.name in lost
    ]
    return (*estimated, *dropped)
