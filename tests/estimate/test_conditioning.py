"""Regressors that only seem collinear are kept, and those that differ by rounding are not."""

import numpy as np
import pandas as pd
import pytest
from numpy.polynomial import Polynomial
from numpy.testing import assert_allclose

import hdfe_iols as hi
from hdfe_iols._estimate.rank import solve_scaled

# The warnings on bias and standard errors that these small samples provoke are tested elsewhere.
pytestmark = pytest.mark.filterwarnings("ignore::hdfe_iols.EstimationWarning")


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    firm, t = np.indices((60, 20)).reshape(2, -1)
    x, year = rng.normal(size=len(firm)), 2000 + t
    mean = np.exp(0.3 * x + np.sin(t / 3) + rng.normal(size=60)[firm])
    columns = {"x": x, "firm": firm, "t": t - 10, "year": year, "shift": rng.integers(4, size=1200)}
    return pd.DataFrame({"y": rng.poisson(mean), "year2": year**2, "year3": year**3, **columns})


def powers(name, degree):
    return " + ".join([name, *(f"I({name}**{power})" for power in range(2, degree + 1))])


@pytest.mark.parametrize("degree", [3, 4])
@pytest.mark.parametrize("effects", ["", " | firm", " | firm + shift"])
@pytest.mark.parametrize("estimator", [hi.feols, hi.fepois, hi.feiols])
def test_a_polynomial_in_calendar_years_is_that_in_centred_years(data, estimator, effects, degree):
    raw, centred = (
        estimator(f"y ~ x + {powers(name, degree)}{effects}", data) for name in ("year", "t")
    )
    assert not raw.dropped_terms
    same = [raw.coef().index.get_loc("x"), -1]
    assert_allclose(raw.tidy().iloc[same, :2], centred.tidy().iloc[same, :2], rtol=1e-4)
    expanded = Polynomial([0, *centred.coef().iloc[-degree:]])(Polynomial([-2010, 1]))
    assert_allclose(raw.coef().iloc[-degree:], expanded.coef[1:], rtol=1e-4)
    assert_allclose(raw.predict(data), centred.predict(), rtol=1e-4, atol=1e-4)


def test_stored_powers_and_the_jackknife_and_reset(data):
    raw, centred = (
        hi.feiols(f"y ~ x + {terms} | firm + shift", data, jackknife=2)
        for terms in ("year + year2 + year3", powers("t", 3))
    )
    assert_allclose(raw.coef().iloc[[0, -1]], centred.coef().iloc[[0, -1]], rtol=1e-5)
    raw, centred = (hi.fepois(fit.fml, data).reset_test() for fit in (raw, centred))
    assert_allclose(raw["statistic"], centred["statistic"], rtol=1e-4)


@pytest.mark.parametrize(
    ("stored", "terms"),
    [
        (lambda a, b: np.float32(a + b), "a + b + c"),
        (lambda a, b: np.rint(a + b + 0.4), "a + b + c"),
        (lambda a, b: np.float32(100 * (a + b)), "a + b + c"),
        (lambda a, b: np.float32(a * b), "log(a) + log(b) + log(c)"),
        (lambda a, b: a, "a + b + I(a / 3 + b / 7)"),
    ],
)
def test_a_column_that_differs_by_rounding_is_still_collinear(data, stored, terms):
    a, b = np.random.default_rng(1).uniform(1e5, 5e6, (2, len(data)))
    fit = hi.fepois(f"y ~ {terms} | firm", data.assign(a=a, b=b, c=stored(a, b)))
    assert list(fit.dropped_terms.values()) == ["collinear"]


@pytest.mark.parametrize("matrix", [[[1, 1], [1, 1]], [[1, 1], [-1, -1]], [[0, 1], [0, 0]]])
def test_a_singular_jacobian_gives_a_huge_step_and_no_error(matrix):
    assert np.abs(solve_scaled(np.array(matrix, float), np.array([1.0, 2.0]))).max() > 1e10
