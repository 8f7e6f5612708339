"""The reference solvers are themselves checked against outside results."""

import json
from collections import Counter

import dense
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from verdict import design, draw, separated_rows, verdict

# The warnings on bias and standard errors that these small samples provoke are tested elsewhere.
pytestmark = pytest.mark.filterwarnings("ignore::hdfe_iols.EstimationWarning")


@pytest.fixture
def panel():
    """A balanced panel of 20 firms over 6 years, as (y, X, firm, year)."""
    rng = np.random.default_rng(0)
    firm, year = np.divmod(np.arange(120), 6)
    level = rng.normal(size=20)[firm]
    X = rng.normal(size=(120, 2)) + level[:, None]
    y = np.exp(X @ [0.5, -0.3] + level + year / 10) * rng.gamma(4, 0.25, 120)
    return y, X, firm, year


def read_case(shared, name):
    return next(c for c in json.loads((shared / "cases.json").read_text()) if c["name"] == name)


def assert_matches(case, fit, cluster=None):
    se = np.array(list(case["se"].values()))
    assert len(fit.fitted) == case["nobs"]
    assert_allclose((fit.coef - list(case["coef"].values())) / se, 0, atol=1e-5)
    assert_allclose(np.sqrt(np.diag(fit.vcov(cluster))), se, rtol=1e-5)


@pytest.mark.parametrize("name", ["within", "fd", "hdfe", "poisson"])
def test_night_lights(shared, name):
    case = read_case(shared, f"night-lights/{name}")
    terms = list(case["coef"])
    data = pd.read_parquet(shared / "data/mp2013.parquet")
    data = data.dropna(subset=["mean_lights0708", "wbcode", *terms])
    data = data[verdict(data.mean_lights0708, data[terms], [data.wbcode]).kept]
    options = {"family": name} if name == "poisson" else {"method": name, "short": [0]}
    fit = dense.fit(data.mean_lights0708, data[terms], [data.wbcode], **options)
    assert_matches(case, fit, data.wbcode.to_numpy())


def test_overidentified_smoking(shared):
    case = read_case(shared, "iv-smoking/hdfe")
    data = pd.read_parquet(shared / "data/mullahy_cigmales.parquet").astype({"age": float})
    instruments = np.c_[data.lagprice, data.reslgth, data.age**2, data.educ * data.age]
    X = data[list(case["coef"])[1:]]
    fit = dense.fit(data.cigarettes, X, endogenous=data.habit, instruments=instruments)
    assert_matches(case, fit)


@pytest.mark.parametrize("with_effects", [False, True])
@pytest.mark.parametrize("family", ["gamma", "poisson", "gaussian"])
def test_agrees_with_statsmodels(panel, family, with_effects):
    y, X, firm, year = panel
    rng = np.random.default_rng(1)
    weights, offset = rng.uniform(0.5, 2, 120), rng.normal(0, 0.2, 120)
    effects = [firm, year] if with_effects else []
    dummies = [pd.get_dummies(labels, drop_first=True) for labels in effects]
    outside = sm.GLM(
        y,
        np.column_stack([X, np.ones(120), *dummies]),
        family={
            "gamma": sm.families.Gamma(sm.families.links.Log()),
            "poisson": sm.families.Poisson(),
            "gaussian": sm.families.Gaussian(),
        }[family],
        var_weights=weights,
        offset=offset,
    ).fit(tol=1e-11, tol_criterion="params")
    fit = dense.fit(y, X, effects, family=family, weights=weights, offset=offset)
    assert_allclose(fit.coef, outside.params[:2], rtol=1e-8)
    assert_allclose(fit.fitted, outside.fittedvalues, rtol=1e-8)
    assert fit.intercept == (None if with_effects else pytest.approx(outside.params[2]))
    bread = np.linalg.inv(outside.model.hessian(outside.params, scale=1, observed=True))
    scores = outside.model.score_obs(outside.params, scale=1) @ bread[:, :2]
    assert_allclose(fit.vcov(), scores.T @ scores, rtol=1e-7)


def test_two_way_clustering_counts_each_cell_once(panel):
    y, X, firm, year = panel
    fit = dense.fit(y, X)
    assert_allclose(fit.vcov([firm, year]), fit.vcov(firm) + fit.vcov(year) - fit.vcov())


def test_crv3_is_the_exact_jackknife_of_a_linear_model(panel):
    y, X, firm, year = panel
    fit = dense.fit(y, X, [firm, year], family="gaussian")
    shifts = np.array(
        [
            dense.fit(y[rows], X[rows], [firm[rows], year[rows]], family="gaussian").coef - fit.coef
            for rows in (firm != left_out for left_out in range(20))
        ]
    )
    assert_allclose(fit.crv3(firm), shifts.T @ shifts)


@pytest.mark.parametrize("method", ["hdfe", "within", "fd-hdfe"])
def test_fitted_values_recover_a_noiseless_outcome(panel, method):
    _, X, firm, year = panel
    offset = np.sin(np.arange(120))
    y = np.exp(X @ [0.5, -0.3] + offset + np.cos(firm) + year / 10)
    fit = dense.fit(y, X, [firm, year], method=method, short=[0], offset=offset)
    assert_allclose(fit.coef, [0.5, -0.3])
    assert_allclose(fit.fitted, y)


@pytest.mark.parametrize("number", range(1, 19))
def test_separation_examples_of_ppmlhdfe(shared, number):
    data = pd.read_csv(shared / f"data/separation/{number:02}.csv")
    y, X = data.y.to_numpy(), data.filter(regex="^x")
    effects = [data[name] for name in data.filter(regex="^id")]
    marked = data.separated.to_numpy() == 1
    assert_array_equal(separated_rows(y > 0, design(y, X, effects)), marked)
    assert_array_equal(~verdict(y, X, effects).kept & (y == 0), marked)


@pytest.mark.parametrize(
    ("y", "x", "status", "reason"),
    [
        ([0, 1, 1, 2], [1, 0, 1, 2], "solution", None),
        ([0, 0, 0, 1, 2], [0, 0, 0, 1, 2], "none", "unbounded"),
        ([0, 1, 2], [0, 1, 2], "none", "boundary"),
        ([0, 0, 1, 2], [-1, 1, 0, 0], "none", "flat"),
        ([0, 0], [1, 2], "empty", None),
    ],
)
def test_smallest_case_of_each_verdict(y, x, status, reason):
    assert verdict(y, x)[2:] == (status, reason)


def test_draws_cover_every_verdict():
    rng = np.random.default_rng(0)
    verdicts = [verdict(*draw(rng)) for _ in range(300)]
    counts = Counter(v.status for v in verdicts)
    assert min(counts["solution"], counts["none"], sum(v.separated.any() for v in verdicts)) >= 20
