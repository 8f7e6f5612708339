"""Predictions, fixed effects, the path of the solver, and several models from one call."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from panels import METHODS, assert_same, panel

import hdfe_iols as hi

# Small samples draw the measured warnings, which have tests of their own.
pytestmark = pytest.mark.filterwarnings("ignore::hdfe_iols.InferenceWarning")

FORMULA = "y ~ x1 + x2 | firm + year"


@pytest.mark.parametrize(
    "formula",
    ["y ~ x1 + kind | firm + year^region", "y ~ 1 | firm + year", "y ~ center(x1) + bs(x2, df=4)",
     "y ~ i(year, x1, ref=0) + industry | firm | d1 ~ z1", "y ~ 0 + kind"],
)  # fmt: skip
@pytest.mark.parametrize(
    "options",
    [*({"method": method} for method in METHODS), {"weights": "w", "offset": "o"},
     {"jackknife": 2}, {"solver": "two-phase"}],
    ids=str,
)  # fmt: skip
@pytest.mark.filterwarnings("ignore:Dropped 'industry'")
@pytest.mark.filterwarnings("ignore:The jackknife was not run")
def test_predicting_the_training_rows_gives_the_fitted_values(formula, options):
    data = panel(firms=80)
    fit = hi.feiols(formula, data, **options)
    fitted = fit.predict()
    assert np.isfinite(fitted).all()
    assert_allclose(fit.predict(data), fitted, rtol=1e-9)
    assert_allclose(fit.predict(data[5:6].drop(columns=["y", "z1", "w"])), fitted[5:6], rtol=1e-9)
    assert_allclose(fit.predict(type="link"), np.log(fitted), atol=1e-9)
    assert_allclose(fit.resid(), data.y - fitted)


@pytest.mark.parametrize("estimator", [hi.feiols, hi.fepois])
def test_noise_free_outcomes_are_reproduced(estimator):
    data = panel().eval("y = exp(0.3 * x1 + sin(firm) + year / 5 + o)")
    assert_allclose(estimator(FORMULA, data, offset="o").predict(data), data.y, rtol=1e-7)


def test_rows_without_an_answer_get_nan_and_a_count():
    data = panel()
    data["year"] += 100 * (data.firm >= 20)
    fit = hi.feiols("y ~ x1 + kind | firm + year", data)
    new = pd.DataFrame(
        {
            "firm": [0, 777, 0, 0, 0],
            "year": [1, 1, 101, 1, 1],
            "x1": [0, 0, 0, np.nan, 0],
            "kind": [*"aaaa", "new"],
        }
    )
    with pytest.warns(
        hi.EstimationWarning, match=r"4 rows: 1 with a missing.* 2 with a level.* 1 "
    ):
        assert_array_equal(np.isnan(fit.predict(new)), [0, 1, 1, 1, 1])


@pytest.mark.filterwarnings("ignore:Dropped 'industry'")
@pytest.mark.filterwarnings("ignore:No prediction")
def test_a_dropped_regressor_that_varies_on_new_rows_has_no_prediction():
    data = panel()
    fit = hi.feiols("y ~ x1 + industry | firm", data)
    assert np.isnan(fit.predict(data.assign(industry=data.industry + 1))).all()


@pytest.mark.parametrize("method", METHODS)
def test_fixed_effects_rebuild_the_index_under_the_stated_normalisation(method):
    data = panel()
    fit = hi.feiols("y ~ x1 | year + firm + kind^region", data, method=method)
    effects = fit.fixef()
    index = fit.coef()["x1"] * data.x1 + data.firm.map(effects["firm"])
    index += data.year.map(effects["year"])
    index += effects["kind^region"].loc[list(zip(data.kind, data.region, strict=True))].to_numpy()
    assert_allclose(index, fit.predict(type="link"), atol=1e-9)
    assert effects["year"].iloc[0] == effects["kind^region"].iloc[0] == 0


def test_effects_are_proportional_changes():
    fit = hi.feiols(FORMULA, panel())
    assert_allclose(fit.effects()["Estimate"], np.exp(fit.coef()) - 1)
    assert_allclose(fit.effects(0.1).iloc[:, 2:], np.exp(fit.confint(0.1)) - 1)


def test_history_holds_both_phases():
    fit = hi.feiols(FORMULA, panel(), solver="two-phase", deltas=[2, 50], rho=3)
    history = fit.history
    assert set(history.delta[history.phase == 1]) == {2, 50}
    assert history.rho[history.phase == 2].min() == 3
    assert history["beta[x1]"].iloc[-1] == pytest.approx(fit.coef()["x1"], abs=1e-7)


@pytest.mark.parametrize(
    ("effects", "options", "chosen"),
    [
        ("", {}, ("iols", None)),
        ("| year + firm", {}, ("within", "firm")),
        ("| kind + region", {}, ("hdfe", None)),
        ("| kind + region", {"short": "kind"}, ("within", "kind")),
        ("| year + firm", {"method": "fd"}, ("fd", ["firm", "year"])),
    ],
)
def test_the_summary_says_which_method_ran(effects, options, chosen, capsys):
    fit = hi.feiols(f"y ~ x1 {effects}", panel(), **options)
    assert (fit.method, fit.short) == chosen
    fit.summary()
    assert f"Method:          {chosen[0]}" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("y + w ~ x1 | firm", ["y ~ x1 | firm", "w ~ x1 | firm"]),
        ("y ~ x1 + sw(x2, log(w))", ["y ~ x1 + x2", "y ~ x1 + log(w)"]),
        ("y ~ csw0(x1, x2) | firm", ["y ~ 1 | firm", "y ~ x1 | firm", "y ~ x1 + x2 | firm"]),
        ("y ~ x1 | sw0(firm, year)", ["y ~ x1", "y ~ x1 | firm", "y ~ x1 | year"]),
        (
            "y ~ x1 | csw(firm, year) | d1 ~ z1",
            ["y ~ x1 | firm | d1 ~ z1", "y ~ x1 | firm + year | d1 ~ z1"],
        ),
    ],
)
def test_several_models_equal_separate_fits(formula, expected):
    data = panel()
    data.loc[::7, "x2"] = np.nan
    fits = hi.feiols(formula, data)
    assert [fit.fml for fit in fits] == expected
    for fit in fits:
        assert_same(fit, hi.feiols(fit.fml, data))


def test_models_on_the_same_rows_share_their_set_up():
    first, second = hi.feiols("y ~ csw(x1, x2) | firm + year", panel())
    assert first._solved()[0].sample.shared is second._solved()[0].sample.shared


def test_split_fits_each_subsample():
    data = panel(firms=90).assign(part=lambda d: d.firm % 3)
    for part, fit in enumerate(hi.feiols("y ~ scale(x1) | firm + year", data, split="part")):
        assert_array_equal(fit.sample, data.part == part)
        assert_same(fit, hi.feiols(fit.fml, data[data.part == part]))


def test_the_datasets_hold_their_stated_truths():
    firms, trade = hi.datasets.firm_panel(), hi.datasets.gravity_panel()
    fits = [
        (firms, hi.feiols("patents ~ treated + log(rd) | firm + year", firms)),
        (trade, hi.fepois("trade ~ fta | exporter^year + importer^year + pair", trade)),
    ]
    for data, fit in fits:
        truth = pd.Series(data.attrs["truth"])[fit.coef().index]
        assert (abs(fit.coef() - truth) < 3.5 * fit.se()).all()


def test_a_debiased_fit_is_the_fit_less_its_bias_and_says_so():
    data = panel()
    fit = hi.feiols(FORMULA, data, {"CRV1": "firm"})
    corrected = fit.debias()
    assert (fit.bias() != 0).all()
    assert_allclose(corrected.coef(), fit.coef() - fit.bias())
    assert_allclose(corrected.debias().coef(), corrected.coef())
    assert_allclose(corrected.se(), fit.se())
    assert_allclose(corrected.predict(data), corrected.predict())
    methods = hi.etable([fit, hi.Fits([fit]).debias()], "df").loc["stats", "Method"]
    assert list(methods) == ["iOLS (within)", "iOLS (within), debiased"]


@pytest.mark.filterwarnings("ignore::hdfe_iols.BiasWarning", "ignore:Dropped .* by separation")
def test_results_that_rest_on_infinite_effects_warn_and_the_remedy_works():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"f": np.arange(360) // 6, "t": np.arange(360) % 6})
    data["x"] = rng.normal(size=360)
    data["y"] = rng.poisson(np.exp(0.3 * data.x + rng.normal(size=60)[data.f]))
    drifting, finite = (fit("y ~ x | f[t] + t", data) for fit in (hi.feiols, hi.fepois))
    for result in (drifting.predict, drifting.resid, drifting.margins):
        with pytest.warns(hi.EstimationWarning, match="go to infinity.*Use fepois"):
            result()
    assert np.nanmax(finite.predict()) < 2 * data.y.max()
