"""Functions of the coefficients, with errors by the delta method."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from hdfe_iols._description.frames import combined_covariance, positions_of, tidy_table
from hdfe_iols._description.records import Description
from hdfe_iols._errors import InputError, listed
from hdfe_iols._runtime.arrays import Floats

Function = Callable[[pd.Series], Any]

# The cube root of the machine's precision balances a central difference's two errors.
_RELATIVE_STEP = 6e-6


def nlcom(description: Description, function: Function, alpha: float) -> pd.DataFrame:
    """A row for each value of g(β), whose covariance is GVG' with G = ∂g/∂β'."""
    if not callable(function):
        raise InputError(
            "nlcom takes a function of the series of coefficients, such as "
            "lambda b: b['x1'] / b['x2']."
        )
    names = pd.Index(description.names, name="Coefficient")
    inference, coefficients = description.inference, description.coefficients

    def values_at(point: Floats) -> pd.Series:
        return _evaluate(function, pd.Series(point, names, copy=True))

    values = values_at(coefficients)
    # Steps follow the units of each regressor, so that those have no say in the result.
    scales = np.fmax(np.abs(coefficients), np.sqrt(np.abs(inference.matrix.diagonal())))
    jacobian = np.empty((len(values), len(names)))
    for at, scale in enumerate(scales):
        step = np.zeros(len(names))
        step[at] = _RELATIVE_STEP * (scale or 1)
        above, below = values_at(coefficients + step), values_at(coefficients - step)
        jacobian[:, at] = (above.to_numpy() - below.to_numpy()) / (2 * step[at])
    variances = combined_covariance(jacobian, inference.matrix).diagonal()
    return tidy_table(list(values.index), values.to_numpy(), variances, inference.df, alpha)


def _evaluate(function: Function, coefficients: pd.Series) -> pd.Series:
    """The function's values as finite numbers, each under a label."""
    try:
        with np.errstate(all="ignore"):
            result = function(coefficients)
    except KeyError as error:
        if error.args and isinstance(error.args[0], str):
            positions_of(error.args[0], list(coefficients.index))
        raise
    try:
        if isinstance(result, Mapping | pd.Series):
            values = pd.Series(result, dtype=float).rename(index=str)
        elif np.ndim(result) == 0:
            values = pd.Series([float(result)], ["nlcom"])
        else:
            values = pd.Series(result, dtype=float).rename(index="nlcom[{}]".format)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The function gave a {type(result).__name__}. It must give a number, or a dict, "
            "series or list of numbers."
        ) from error
    if len(undefined := values.index[~np.isfinite(values)]):
        raise InputError(
            f"The value of {listed(undefined)} is not finite at the estimates or right beside "
            "them, so the delta method does not apply."
        )
    return values
