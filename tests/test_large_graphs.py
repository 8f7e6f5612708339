"""Graphs too large for dense dummies, where sweeps, sparse factors and reordering do the work."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import hdfe_iols as hi
from benchmarks.designs import DESIGNS
from hdfe_iols._demeaner.factors import sparse_factor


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


@pytest.mark.parametrize("lanes", [8, 24])
def test_a_sparse_factor_inverts_its_matrix(lanes):
    rng = np.random.default_rng(0)
    root = sparse.csr_array(rng.normal(size=(200, 200)) * (rng.random((200, 200)) < 0.02))
    matrix = (root @ root.T + sparse.eye_array(200)).tocsr()
    rhs = rng.normal(size=(200, lanes))
    assert_allclose(matrix @ sparse_factor(matrix, np.ones(200))(rhs), rhs, atol=1e-10)
