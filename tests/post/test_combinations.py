"""lincom, nlcom, Wald tests in text, and joint bands."""

import math

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from panels import panel
from scipy import stats

import hdfe_iols as hi

pytestmark = [
    pytest.mark.filterwarnings("ignore::hdfe_iols.BiasWarning"),
    pytest.mark.filterwarnings("ignore::hdfe_iols.InferenceWarning"),
]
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


@pytest.mark.parametrize("text", ["x1 + x1#x2", "x1 # + x2", "c.x1#c.x2"])
def test_a_hash_never_cuts_the_text_short(fit, text):
    for method in (fit.lincom, fit.wald_test):
        with pytest.raises(hi.InputError, match="'x:z' for Stata's"):
            method(text)


def test_a_hash_may_stand_in_a_name():
    fit = hi.feols("y ~ x1 + `no#`", panel().assign(**{"no#": lambda d: d.x2}))
    assert fit.lincom("no# + x1").iloc[0, 0] == pytest.approx(fit.coef().iloc[1:].sum())


def test_an_interaction_may_be_named_in_any_order(fit):
    assert_allclose(fit.lincom("x2:x1 + `x2:x1`"), fit.lincom("2 * x1:x2"))
    for R in ("x2:x1", ["x2:x1"], "x2:x1 = 0", pd.Series({"x2:x1": 1})):
        assert_allclose(fit.wald_test(R), fit.wald_test("x1:x2"))
    with pytest.raises(hi.InputError, match="as 'x1:x2'"):
        fit.nlcom(lambda b: b["x2:x1"])


def test_wald_matches_labels_and_not_positions(fit):
    expected = fit.wald_test("x1 = 1, x2 = 2")
    named = pd.DataFrame({"x2": [0, 1], "x1": [1, 0]}, ["a", "b"])
    values = pd.Series({"x2": 2, "x1": 1})
    for R, q in [
        (named, [1, 2]),
        (named, pd.Series({"b": 2, "a": 1})),
        (pl.DataFrame({"x2": [0, 1], "x1": [1, 0]}), [1, 2]),
        ([pd.Series({"x1": 1}), pd.Series({"x2": 1})], values),
        (pd.Index(["x1", "x2"]), values.to_frame()),
        ("x1, x2", values.to_dict()),
        (np.eye(len(fit.coef()))[fit.coef().index.get_indexer(["x1", "x2"])], values),
        (["x1 - 3", "x2 + 1"], [-2, 3]),
    ]:
        assert_allclose(fit.wald_test(R, q), expected)


@pytest.mark.parametrize(
    ("R", "q", "message"),
    [
        (pd.DataFrame({"x9": [1]}), None, "no coefficient 'x9'"),
        (pd.DataFrame(np.eye(2), ["x2", "x1"]), None, "R.T"),
        (pd.DataFrame({"x1:x2": [1], "x2:x1": [1]}), None, "two columns"),
        (["x1", "x2"], {"x1": 1}, "Label both alike"),
        ("x1 = 1", 2, "own right side"),
        ("x1 = 1,000", None, "no weight"),
        (["x1", "x2"], np.ma.masked_equal([1, 9], 9), "missing"),
    ],
)
def test_wald_refuses_what_it_could_misread(fit, R, q, message):
    with pytest.raises(hi.InputError, match=message):
        fit.wald_test(R, q)


def test_nlcom_is_right_when_coefficients_nearly_cancel():
    data = panel().eval("t = year + 1990")
    fit = hi.fepois("y ~ t + I(t**2)", data)
    centred = hi.fepois("y ~ I(t - 1994) + I((t - 1994)**2)", data)
    row = fit.nlcom(lambda b: np.exp(b @ [1, 1994, 1994**2])).iloc[0]
    assert row["Std. Error"] == pytest.approx(row["Estimate"] * centred.se().iloc[0], rel=0.01)


def test_nlcom_shortens_its_steps_beside_a_pole_and_warns_of_noise(fit):
    b, se = fit.coef()["x1"], fit.se()["x1"]
    row = fit.nlcom(lambda c: math.log(c["x1"] - b + se / 500)).iloc[0]
    assert row["Std. Error"] == pytest.approx(500, rel=1e-5)
    with pytest.warns(hi.EstimationWarning, match="not smooth"):
        fit.nlcom(lambda c: np.cbrt(c["x1"] - b))


@pytest.mark.parametrize("inner", ["1 + y", "2 * (y + 1e-3)", "y + (y == 0)", "np.maximum(y, 1)"])
def test_the_log_of_a_shifted_outcome_is_no_percentage(inner):
    with pytest.warns(hi.EstimationWarning, match="no percentage"):
        hi.feols(f"log({inner}) ~ x1", panel()).lean().lincom("x1", percent=True)


@pytest.mark.parametrize("outcome", ["log((y + w) / 2)", "log(`w 1`)", "{np.log(w)}"])
def test_the_log_of_a_total_is_a_percentage(outcome):
    fit = hi.feols(f"{outcome} ~ x1", panel().assign(**{"w 1": lambda d: d.w}))
    assert fit.lincom("x1", True).iloc[0, 0] == pytest.approx(100 * np.expm1(fit.coef()["x1"]))


def test_a_shift_held_in_a_variable_is_no_percentage():
    fit = hi.feols("log(y + shift) ~ x1", panel(), context={"shift": 0.5})
    with pytest.raises(hi.InputError, match="model of the log of y"):
        fit.lincom("x1", percent=True)
