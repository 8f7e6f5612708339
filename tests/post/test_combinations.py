"""lincom, nlcom, Wald tests in text, and joint bands."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from panels import panel
from scipy import stats

import hdfe_iols as hi

BY_FIRM = {"CRV1": "firm"}


@pytest.fixture(scope="module")
def fit():
    data = panel().assign(lag=lambda d: d.year - 3, **{"x1-x2": lambda d: d.z1})
    return hi.feiols("y ~ x1 * x2 + log(w) + `x1-x2` + kind + i(lag, ref=0) | firm", data)


@pytest.mark.parametrize("estimator", [hi.feiols, hi.fepois, hi.feols])
def test_a_sum_is_the_coefficient_of_the_rewritten_model(estimator):
    data = panel()
    total = estimator("y ~ x1 + x2 | firm + year", data, BY_FIRM).lincom("x1 + 2*x2", alpha=0.1)
    rewritten = estimator("y ~ x1 + I(x2 - 2 * x1) | firm + year", data, BY_FIRM).tidy(0.1)
    assert list(total.columns) == list(rewritten.columns)
    assert_allclose(total.iloc[0], rewritten.loc["x1"], rtol=1e-5)


@pytest.mark.parametrize(
    ("text", "weights", "constant"),
    [
        ("lag::-2 - lag::-1", {"lag::-2": 1, "lag::-1": -1}, 0),
        ("(lag::1+lag::2)/2", {"lag::1": 0.5, "lag::2": 0.5}, 0),
        ("-x1 * -1e-1 + x1:x2 - 1", {"x1": 0.1, "x1:x2": 1}, -1),
        ("log(w) + `log(w)` + kind[T.b]", {"log(w)": 2, "kind[T.b]": 1}, 0),
        ("x1-x2", {"x1": 1, "x2": -1}, 0),
        ("`x1-x2`", {"x1-x2": 1}, 0),
    ],
)
def test_names_are_read_as_coef_spells_them(fit, text, weights, constant):
    a = pd.Series(weights).reindex(fit.coef().index, fill_value=0)
    row = fit.lincom(text).loc[text]
    assert_allclose(row.iloc[:2], [a @ fit.coef() + constant, np.sqrt(a @ fit.vcov() @ a)])
    assert fit.wald_test(f"{text} = 0")["pvalue"] == pytest.approx(row["Pr(>|t|)"])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x1 + x3", "no coefficient 'x3'"),
        ("x1 + lag::9", "no coefficient 'lag::9'"),
        ("x1 + `log(v)`", "Did you mean 'log"),
        ("x1 * x2", "use nlcom"),
        ("exp(x1)", "use nlcom"),
        ("x1 +", "cannot be read"),
        ("x1 / 0", "divides by zero"),
        ("x1 - x1", "no weight"),
        ("x1 = x2", "is an equation"),
        ([], "lincom takes text"),
        ([1, 1], "lincom takes text"),
    ],
)
def test_a_bad_combination_names_its_cause(fit, text, message):
    with pytest.raises(hi.InputError, match=message):
        fit.lincom(text)


def test_a_chain_of_equations_tests_each_of_them(fit):
    assert_allclose(fit.wald_test("x1 = x2 = 0"), fit.wald_test(["x1", "x2"]))


def test_a_long_sum_is_read(fit):
    total = fit.lincom(" + ".join(["x1"] * 1200))
    assert total["Estimate"].item() == pytest.approx(1200 * fit.coef()["x1"])


def test_percent_transforms_the_interval_and_keeps_the_test(fit):
    plain, percent = (fit.lincom({"Sum": "x1 + x2"}, percent=p).loc["Sum"] for p in (False, True))
    assert_allclose(percent.iloc[[0, 4, 5]], 100 * np.expm1(plain.iloc[[0, 4, 5]]))
    assert_allclose(percent.iloc[2:4], plain.iloc[2:4])
    by_delta = fit.nlcom(lambda b: 100 * np.expm1(b["x1"] + b["x2"]))
    assert_allclose(by_delta.iloc[0, :2], percent.iloc[:2], rtol=1e-8)


def test_percent_needs_a_model_of_the_log():
    data = panel(zeros=0)
    logs = hi.feols("log(y) ~ x1", data)
    assert logs.lincom("x1", True).iloc[0, 0] == pytest.approx(100 * np.expm1(logs.coef()["x1"]))
    with pytest.raises(hi.InputError, match="linear"):
        hi.feols("y ~ x1", data).lincom("x1", percent=True)


@pytest.mark.parametrize("scale", [1, 1e-9, 1e9])
def test_a_ratio_has_the_delta_methods_error_in_any_units(scale):
    fit = hi.fepois("y ~ x1 + x2 | firm", panel().eval(f"x2 = x2 * {scale}"))
    (a, b), table = fit.coef(), fit.nlcom(lambda b: {"ratio": b["x1"] / b["x2"], "x1": b["x1"]})
    gradient = np.array([1 / b, -a / b**2])
    expected = [a / b, np.sqrt(gradient @ fit.vcov() @ gradient)]
    assert_allclose(table.loc["ratio"].iloc[:2], expected, rtol=1e-7)
    assert_allclose(table.loc["x1"], fit.tidy().loc["x1"], rtol=1e-7)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        ("x1 / x2", "takes a function"),
        (lambda b: b["x11"], "Did you mean 'x1'"),
        (lambda b: None, "must give a number"),
        (lambda b: np.log(-abs(b["x1"])), "not finite"),
    ],
)
def test_a_bad_function_names_its_cause(fit, function, message):
    with pytest.raises(hi.InputError, match=message):
        fit.nlcom(function)


def test_a_coefficient_without_an_error_spoils_only_its_own_combinations():
    fit = hi.feols("y ~ x1 + x2 + lone", panel().eval("lone = 1 * (firm == 0)"), {"CRV3": "firm"})
    assert np.isnan(fit.se()["lone"])
    for table in (
        fit.lincom(["x1 + x2", "x1 + lone"]),
        fit.nlcom(lambda b: b.x1 + b[["x2", "lone"]]),
    ):
        assert list(table["Std. Error"].isna()) == [False, True]
    assert list(fit.confint(joint=True).isna().any(axis=1)) == [False, False, False, True]


def test_a_direction_that_few_clusters_cannot_see_is_not_significant():
    fit = hi.feols("y ~ x1 + x2 + z1", panel(), {"CRV1": "kind"})
    direction = np.linalg.eigh(fit.vcov())[1][:, 0]
    text = " + ".join(f"{a:.17g} * {n}" for a, n in zip(direction, fit.coef().index, strict=True))
    assert fit.lincom(text).iloc[0, 2:].isna().all()


def test_the_joint_band_of_independent_means_is_sidaks():
    fit = hi.fepois("y ~ 0 + C(year)", panel())
    band = fit.confint(joint=True, reps=200_000)
    critical = (band["97.5%"] - fit.coef()) / fit.se()
    assert_allclose(critical, stats.norm.ppf((1 + 0.95 ** (1 / 8)) / 2), atol=0.01)


def test_the_joint_band_covers_the_chosen_terms_under_students_t(fit):
    few = fit.with_vcov({"CRV1": "industry"})
    band = few.confint(0.1, keep="lag", joint=True, reps=100_000)
    se, critical = few.se()[band.index], ((band["95.0%"] - few.coef()) / few.se()).max()
    correlation = few.vcov().loc[band.index, band.index] / np.outer(se, se)
    draws = stats.multivariate_t(shape=correlation, df=11, seed=1).rvs(100_000)
    assert (np.abs(draws).max(axis=1) < critical).mean() == pytest.approx(0.9, abs=0.005)
    assert_allclose(few.confint(keep="log(w)", joint=True), few.confint().loc[["log(w)"]])


def test_combinations_go_into_tables(fit):
    rows = fit.lincom({"Both": "x1 + x2"})
    cell = hi.etable(rows, "df", coef_fmt="b (se)").loc["coef"].iloc[0, 0]
    assert cell == "{:.3f} ({:.3f})".format(*rows.iloc[0, :2])
    for given, cells in ([rows, None], [cell, ""]), (lambda _: rows, [cell, cell]):
        table = hi.etable([fit, fit], "df", keep="x1", coef_fmt="b (se)", custom_estimates=given)
        assert list(table.loc["coef"].loc["Both"]) == cells
