"""Tests, the bootstrap, the first stage and the jackknife."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from panels import assert_same, panel
from scipy import stats

import hdfe_iols as hi

# The panels are small, so most fits warn of leverage or bias.
pytestmark = pytest.mark.filterwarnings("ignore::hdfe_iols.EstimationWarning")

FORMULA = "y ~ x1 + x2 | firm + year"
INSTRUMENTED = "y ~ x1 | firm + year | d1 + d2 ~ z1 + z2 + z3"


@pytest.mark.parametrize("formula", [FORMULA, INSTRUMENTED])
@pytest.mark.parametrize(
    ("vcov", "keywords"),
    [("iid", None), ({"CRV1": "industry + year"}, None), ({"CRV3": "industry^region"}, None),
     ("NW", {"time_id": "year", "panel_id": "firm"}), ("DK", {"time_id": "year", "lag": 1})],
    ids=str,
)  # fmt: skip
def test_another_covariance_equals_a_refit(formula, vcov, keywords):
    fit = hi.feiols(formula, panel())
    before, refit = fit.tidy(), hi.feiols(formula, panel(), vcov, vcov_kwargs=keywords)
    assert_same(fit.with_vcov(vcov, keywords), refit)
    assert_allclose(fit.vcov(vcov, keywords), refit.vcov())
    assert_array_equal(fit.tidy(), before)


def test_a_negative_two_way_variance_is_repaired_and_not_significant():
    a, b = np.indices((12, 12)).reshape(2, -1)
    data = pd.DataFrame({"y": 1.1 + (-1.0) ** (a + b), "a": a, "b": b})
    data["y"] += np.random.default_rng(0).uniform(0, 0.05, len(data))
    with pytest.warns(hi.EstimationWarning, match="repaired"):
        fit = hi.feiols("y ~ 1", data, {"CRV1": "a + b"})
    assert fit.se().item() >= fit.with_vcov({"CRV1": "a"}).se().item() > 0


def test_wald_tests_agree_with_their_formula():
    fit = hi.feiols("y ~ x1 + x2 + d1 | firm + year", panel())
    assert fit.wald_test("x2")["pvalue"] == pytest.approx(fit.pvalue()["x2"])
    R, q = np.array([[1, 2, 0], [0, 0, 1]]), np.array([0, 0.3])
    gap = R @ fit.coef() - q
    f = gap @ np.linalg.solve(R @ fit.vcov().to_numpy() @ R.T, gap) / 2
    for test in (fit.wald_test(R, q), fit.wald_test(["x1 = -2 * x2", "d1 = 0.3"])):
        assert_allclose(test, [f, stats.f.sf(f, 2, 39), 2, 39])
    assert fit.wald_test(R, q, "chi2")["pvalue"] == pytest.approx(stats.chi2.sf(2 * f, 2))
    assert fit.wald_test()["df1"] == 3
    for bad in ("x3", "x3 = 1", [[1, 0]], [[1, 0, 0], [2, 0, 0]]):
        with pytest.raises(hi.InputError):
            fit.wald_test(bad)


def test_the_bootstrap_of_a_linear_model_is_the_restricted_wild_bootstrap():
    data = panel().assign(cluster=lambda d: d.firm % 7)
    formula, vcov, null = "y ~ x1 + x2 | firm + year", {"CRV1": "cluster"}, -0.3
    restricted = hi.feols("r ~ x1 | firm + year", data.assign(r=data.y - null * data.x2)).resid()

    def t(signs):
        drawn = data.assign(y=data.y + restricted * (np.array(signs)[data.cluster] - 1))
        fit = hi.feols(formula, drawn, vcov)
        return abs(fit.coef()["x2"] - null) / fit.se()["x2"]

    draws = np.array([t((1, *signs)) for signs in product([1, -1], repeat=6)])
    exact = np.mean(draws >= draws[0] - 1e-9)
    table = hi.feols(formula, data, vcov).bootstrap(
        "x2", 200_000, null=null, weights_type="rademacher"
    )
    assert 0.05 < exact < 0.95
    assert table.loc["x2", "Pr(>|t|)"] == pytest.approx(exact, abs=0.004)


@pytest.mark.parametrize("cluster", ["industry", "year", "firm", "firm^region"])
@pytest.mark.parametrize(
    ("function", "options", "kept", "stage"),
    [(hi.feols, {}, "1", ""), (hi.feols, {}, "1", " | d1 ~ z1 + z2"), (hi.fepois, {}, "1", ""),
     (hi.feiols, {"method": "hdfe"}, "1", ""), (hi.feiols, {"method": "within"}, "firm", ""),
     (hi.feiols, {"method": "within"}, "firm", " | d1 ~ z1 + z2")],
)  # fmt: skip
def test_the_bootstrap_is_the_same_for_effects_and_dummies(function, options, kept, stage, cluster):
    dummies = "C(year) + C(region)" + (" | firm" if kept == "firm" else " + C(firm)")
    absorbed, explicit = (
        function(formula + stage, panel(), weights="w", tol=1e-11, **options).bootstrap(
            "x1", 499, cluster=cluster
        )
        for formula in ("y ~ x1 | firm + year + region", f"y ~ x1 + {dummies}")
    )
    assert_allclose(absorbed, explicit, rtol=1e-5)


@pytest.mark.parametrize("formula", [FORMULA, INSTRUMENTED, "y ~ x1"])
def test_the_bootstrap_is_seeded_and_inverts_its_test(formula):
    data = panel()
    fit = hi.feiols(formula, data, {"CRV1": "industry"})
    table = fit.bootstrap("x1", 999, seed=3)
    shuffled = hi.feiols(formula, data[::-1].assign(industry=-data.industry), {"CRV1": "industry"})
    assert_allclose(shuffled.bootstrap("x1", 999, seed=3), table, rtol=1e-5)
    assert not fit.bootstrap("x1", 999, seed=4).equals(table)
    for end in ("2.5%", "97.5%"):
        at_end = fit.bootstrap("x1", 999, seed=3, null=table.loc["x1", end])
        assert at_end.loc["x1", "Pr(>|t|)"] == pytest.approx(0.05, abs=0.003)


@pytest.mark.parametrize("vcov", ["iid", "hetero", {"CRV1": "industry"}], ids=str)
def test_first_stage_f_is_the_wald_test_of_the_instruments(vcov):
    fit = hi.feiols("y ~ x1 | firm + year | d1 ~ z1 + z2", panel(), vcov, weights="w")
    first = hi.feols("d1 ~ x1 + z1 + z2 | firm + year", panel(), vcov, weights="w")
    assert fit.first_stage.loc["d1", "F"] == pytest.approx(first.wald_test(["z1", "z2"]).iloc[0])
    assert_allclose(fit.first_stage_tidy().loc["d1"], first.tidy().loc[["z1", "z2"]], atol=1e-9)


def test_conditional_f_sees_instruments_that_move_two_regressors_alike():
    data = panel(firms=300).eval("d2 = d1 + x2")
    with pytest.warns(hi.EstimationWarning, match="weak for 'd1', 'd2'"):
        fit = hi.feiols(INSTRUMENTED, data)
    assert fit.first_stage["F"].max() < 10
    assert hi.feiols("y ~ x1 | firm + year | d2 ~ z1 + z2 + z3", data).first_stage["F"].item() > 100


def test_overidentification_of_a_linear_model_is_sargans_statistic():
    data = panel()
    fit = hi.feols("y ~ x1 | d1 ~ z1 + z2 + z3", data, "iid")
    errors, Z = fit.resid(), data[["x1", "z1", "z2", "z3"]].assign(one=1).to_numpy()
    explained = errors @ Z @ np.linalg.lstsq(Z, errors)[0]
    assert fit.overid_test()["statistic"] == pytest.approx(
        (len(data) - 3) * explained / (errors @ errors)
    )


def test_overidentification_finds_an_invalid_instrument():
    data = panel(firms=500)
    assert hi.feiols("y ~ x1 | firm + year | d1 ~ z1 + z2", data).overid_test()["pvalue"] > 0.01
    assert hi.feiols("y ~ x1 | firm + year | d1 ~ z1 + x2", data).overid_test()["pvalue"] < 1e-6
    with pytest.raises(hi.InputError, match="exactly identified"):
        hi.feiols("y ~ x1 | firm | d1 ~ z1", data).overid_test()


def test_equations_without_a_root():
    # Σ(z − z̄)·y·exp(−βd) is positive for every β.
    data = pd.DataFrame({"y": [1, 2, 1, 0, 0, 0], "z": [1, 1, 1, 0, 0, 0], "d": [1, 3, 2, 0, 2, 1]})
    with pytest.raises(hi.NoSolutionError, match=r"no root.*'d'"):
        hi.feiols("y ~ 1 | d ~ z", data)


def test_the_jackknife_is_twice_the_estimate_less_the_mean_of_halves():
    data, rng = panel(firms=80), np.random.default_rng(5)
    halves = []
    for _ in range(3):
        is_first = (rng.permutation(80) < 40)[data.firm]
        halves += [hi.feiols(FORMULA, data[rows]).coef() for rows in (is_first, ~is_first)]
    fit = hi.feiols(FORMULA, data, jackknife=3, seed=5)
    assert_allclose(fit.coef(), 2 * hi.feiols(FORMULA, data).coef() - np.mean(halves, 0), atol=1e-7)
    assert "3 splits" in repr(fit)


def test_effective_groups_follow_the_groups_masses():
    data = panel()
    fit = hi.feiols("y ~ x1 | firm", data)
    centred = data.x1 - data.groupby("firm").x1.transform("mean")
    mass = (data.y * np.exp(-fit.coef()["x1"] * centred)).groupby(data.firm).sum()
    assert fit.effective_groups == pytest.approx(mass.sum() ** 2 / (mass**2).sum())
