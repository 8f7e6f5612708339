"""Wald tests of linear restrictions on the coefficients."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from hdfe_iols._covariance.hypotheses import upper_tail, wald
from hdfe_iols._description.frames import combined_covariance, positions_of
from hdfe_iols._description.linear import read_equations
from hdfe_iols._description.records import Description
from hdfe_iols._errors import InputError, check_choice, counted
from hdfe_iols._runtime.arrays import Floats


def wald_test(description: Description, R: Any, q: Any, distribution: str | None) -> pd.Series:
    """W = (Rβ − q)'(RVR')⁻¹(Rβ − q) as χ², or W over the number of restrictions as F."""
    names, values, vcov = description.names, description.coefficients, description.inference
    matrix, target = _restrictions(names, R, q)
    if distribution is not None:
        check_choice("distribution", distribution, ("F", "chi2"))
    statistic = wald(matrix @ values - target, combined_covariance(matrix, vcov.matrix))
    if np.isnan(statistic):
        raise InputError(
            f"The covariance of these {counted(len(matrix), 'restriction')} is singular. Remove "
            "any that repeat others, and test fewer restrictions than there are clusters."
        )
    df = np.inf if distribution == "chi2" else vcov.df
    is_f = distribution == "F" or np.isfinite(df)
    return pd.Series(
        {
            "statistic": statistic / len(matrix) if is_f else statistic,
            "pvalue": upper_tail(statistic, len(matrix), df),
            "df1": len(matrix),
            "df2": df,
        },
        name="F" if is_f else "chi2",
    )


def _restrictions(names: list[str], R: Any, q: Any) -> tuple[Floats, Floats]:
    """R (restrictions × k) and q (restrictions), from names, equations or arrays."""
    items = [R] if isinstance(R, str) else R
    is_text = isinstance(items, list | tuple) and all(isinstance(item, str) for item in items)
    matrix, constants = R, np.zeros(1)
    if R is None or (is_text and all(item in names for item in items)):
        matrix = np.eye(len(names))[positions_of(items, names)]
    elif is_text:
        forms = np.array([form for item in items for form in read_equations(item, names)])
        matrix, constants = forms[:, :-1], -forms[:, -1]
    try:
        matrix = np.atleast_2d(np.asarray(matrix, float))
        given = np.asarray(constants if q is None else q, float)
        target = np.broadcast_to(np.ravel(given), len(matrix))
    except (ValueError, TypeError) as error:
        raise InputError(
            "The restrictions cannot be read. Give names of coefficients, equations such as "
            "'x1 = log(x2)', or a matrix R and a vector q with an entry for each of its rows."
        ) from error
    if matrix.ndim != 2 or matrix.shape[1] != len(names) or not len(matrix):
        raise InputError(
            f"R has shape {matrix.shape}. It needs at least one row, and a column for each of the "
            f"{counted(len(names), 'coefficient')}."
        )
    return matrix, target
