"""Graphs too large for dense dummies, where sweeps, sparse factors and reordering do the work."""

import numpy as np
import pytest

import hdfe_iols as hi
from benchmarks.designs import DESIGNS


@pytest.mark.parametrize("name", ["panel", "gravity", "markets", "workers"])
@pytest.mark.parametrize("estimator", ["feiols", "fepois"])
def test_fitted_values_solve_the_equations(name, estimator):
    data, formula, _ = DESIGNS[name](500_000)
    regressors, dimensions = (part.split(" + ") for part in formula[4:].split(" | "))
    if estimator == "feiols":
        data["y"] += 0.01  # Without zeros, the gamma estimate exists.
        mean = hi.feiols(formula, data, method="hdfe").predict()
        error, size = data["y"] / mean - 1, data["y"] / mean
    else:
        mean = hi.fepois(formula, data).predict()
        error, size = (data["y"] - mean).fillna(0), data["y"] + 1e-9
    assert np.abs(error @ data[regressors]).max() < 1e-8 * size.sum()
    for dimension in dimensions:
        sums, sizes = (column.groupby(data[dimension]).sum() for column in (error, size))
        assert (sums.abs() < 1e-6 * sizes).all()
