"""Absorbed varying slopes against the same columns written out."""

import numpy as np
import pandas as pd
import pytest

import hdfe_iols as hi
from benchmarks import trends
from hdfe_iols._cli import main
from hdfe_iols._effects import effects

pytestmark = pytest.mark.filterwarnings("ignore::hdfe_iols.EstimationWarning")

NO_FACTORS = hi.ssc(k_adj=False, G_adj=False)
ESTIMATORS = {
    "ols": (hi.feols, {}),
    "ppml": (hi.fepois, {}),
    "hdfe": (hi.feiols, {"method": "hdfe"}),
    "within": (hi.feiols, {"method": "within"}),
}
# Each model's effects, those that stay absorbed, and the levels and variables to write out.
MODELS = {
    "firm[year] + year": ("firm + year", [("firm", "t")]),
    "firm[z]": ("firm", [("firm", "z")]),
    "firm + year[[z]]": ("firm", [("year", "z")]),
    "firm + year[z]": ("firm + year", [("year", "z")]),
    "firm + sector[[year]]": ("firm", [("sector", "t")]),
    "firm[year, I(year**2)]": ("firm", [("firm", "t"), ("firm", "tt")]),
    "firm + sector^side[z] + side[[year]]": ("firm + cell", [("cell", "z"), ("side", "t")]),
    "firm + sector^year + sector[[z]] + year[[z]]": (
        "firm + sector^year",
        [("sector", "z"), ("year", "z")],
    ),
    "sector[[z]]": ("0", [("sector", "z")]),
}


def panel(seed=0, firms=16, years=12, zeros=0.0, kept=0.9):
    rng = np.random.default_rng(seed)
    firm, t = np.indices((firms, years)).reshape(2, -1)
    n = len(firm)
    data = pd.DataFrame({"firm": firm, "year": 2000 + t, "t": t - 5.0, "sector": firm % 4})
    data["tt"], data["side"] = data.t**2, rng.integers(2, size=n)
    data["cell"] = 2 * data.sector + data.side
    data["z"], data["x2"], data["iv"], data["o"] = rng.normal(size=(4, n)) / 2
    data["x"] = data.iv + rng.normal(size=n) / 3 + 0.01 * data.tt
    data["w"], data["copies"] = rng.uniform(0.5, 2, n), rng.integers(1, 4, n)
    index = 0.3 * data.x + rng.normal(size=firms)[firm] + rng.normal(0, 0.1, firms)[firm] * t
    data["y"] = np.exp(index) * rng.gamma(4, 0.25, n) * (rng.random(n) >= zeros)
    return data[rng.random(n) < kept].sample(frac=1, random_state=seed).reset_index(drop=True)


def both(name, model, data, vcov="hetero", last="", **options):
    """The fit with absorbed slopes, and that with their columns as regressors."""
    function, more = ESTIMATORS[name]
    absorbed, slopes = MODELS[model]
    columns = {
        f"{by}_{level}_{x}": data[x] * (data[by] == level)
        for by, x in slopes
        for level in data[by].unique()
    }
    options = {"vcov": vcov, "ssc": NO_FACTORS} | more | options
    first = "x2" if last else "x + x2"
    written = f"y ~ {first} + {' + '.join(columns)} | {absorbed}{last}"
    return (
        function(f"y ~ {first} | {model}{last}", data, **options),
        function(written, pd.concat([data, pd.DataFrame(columns)], axis=1), **options),
    )


def assert_same(fit, other, rtol=1e-6):
    for table in ("coef", "se"):
        ours, theirs = (getattr(own, table)()[["x", "x2"]] for own in (fit, other))
        np.testing.assert_allclose(ours, theirs, rtol=rtol, atol=1e-8)


@pytest.fixture(params=["factor", "iterate"])
def route(request, monkeypatch):
    if request.param == "iterate":
        monkeypatch.setattr(effects, "is_cheap", lambda *_: False)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("name", ESTIMATORS)
def test_absorbed_slopes_equal_their_columns(name, model, route):
    fit, written = both(name, model, panel(1, zeros=0.05), weights="w", offset="o")
    assert_same(fit, written)
    np.testing.assert_allclose(fit.predict(), written.predict(), rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("model", ["firm[year] + year", "firm + year[z]", "sector[[z]]"])
@pytest.mark.parametrize(
    "vcov", ["iid", "HC2", "HC3", {"CRV1": "firm"}, {"CRV2": "firm"}, {"CRV3": "year"}], ids=str
)
@pytest.mark.parametrize("name", ["ppml", "within"])
def test_every_covariance_equals_that_of_the_columns(name, vcov, model):
    assert_same(*both(name, model, panel(2), vcov, ssc=hi.ssc(k_exact=True)), rtol=1e-5)


@pytest.mark.parametrize("model", ["firm[year] + year", "sector[[z]]"])
@pytest.mark.parametrize("name", ["hdfe", "within"])
def test_instruments_and_the_papers_solver(name, model):
    assert_same(*both(name, model, panel(3), last=" | x ~ iv"))
    assert_same(*both(name, model, panel(3), solver="two-phase"))


def test_the_bootstrap_equals_that_of_the_columns():
    fits = both("ppml", "firm[year] + year", panel(4), {"CRV1": "firm"})
    ours, theirs = (fit.bootstrap("x", reps=199, seed=1) for fit in fits)
    pd.testing.assert_frame_equal(ours, theirs, rtol=1e-4)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("model", list(MODELS)[:8])
def test_separated_rows_are_those_of_the_columns(model, seed, route):
    """Only rows that their level's parameters fit exactly are dropped besides."""
    data = panel(seed, firms=24, years=8, zeros=0.55)
    data["z"] = (2 * data.z).round()
    fit, written = both("ppml", model, data)
    assert_same(fit, written, rtol=1e-5)
    ours, theirs = ~np.isnan(fit.predict()), ~np.isnan(written.predict())
    assert not (ours & ~theirs).any()
    np.testing.assert_allclose(written.predict()[theirs & ~ours], data.y[theirs & ~ours], 1e-6)


def test_a_lone_positive_outcome_separates_only_at_either_end():
    data = panel(5, kept=1)
    for firm, year in enumerate([2000, 2011, 2005]):
        data.loc[(data.firm == firm) & (data.year != year), "y"] = 0
    fit = hi.fepois("y ~ x | firm[year] + year", data)
    assert fit.dropped == {"separated": 22, "singleton": 2}


def test_rows_that_their_level_fits_exactly_are_singletons():
    data = panel(6, kept=1)
    data = data[(data.firm != 0) | (data.year < 2002)].copy()
    data.loc[data.firm == 1, "z"] = 1.0 * (data.year == 2003)
    data.loc[data.firm == 2, "z"] = 7.3
    fit = hi.feols("y ~ x | firm[z]", data)
    assert fit.dropped == {"singleton": 3}
    assert list(fit.fixef()["firm[z]"].isna().loc[lambda gap: gap].index) == [1, 2]

    copies = data.loc[data.index.repeat(data.copies)]
    weighted = hi.feols("y ~ x + x2 | firm[z]", data, weights="copies", weights_type="fweights")
    repeated = hi.feols("y ~ x + x2 | firm[z]", copies)
    assert_same(weighted, repeated)
    assert weighted.nobs == repeated.nobs


@pytest.mark.parametrize("name", ESTIMATORS)
@pytest.mark.parametrize(("shift", "scale"), [(1e9, 1), (0, -1e-12), (-3e15, 1e9)])
def test_the_units_of_the_variable_change_nothing(name, shift, scale):
    function, options = ESTIMATORS[name]
    data = panel(7, firms=30, zeros=0.1)
    data["moved"] = shift + scale * data.t
    fit, moved = (function(f"y ~ x + x2 | firm[{x}]", data, **options) for x in ("t", "moved"))
    assert_same(fit, moved)
    assert fit.dropped == moved.dropped
    slopes = moved.fixef()["firm[moved]"] * scale
    np.testing.assert_allclose(slopes, fit.fixef()["firm[t]"], rtol=1e-5, atol=1e-7)


def test_a_cubic_in_calendar_years_keeps_its_digits():
    fits = [
        hi.feols(f"y ~ x + x2 | firm[{t}, I({t}**2), I({t}**3)]", panel(8)) for t in ("t", "year")
    ]
    assert_same(*fits, rtol=1e-5)


def test_a_regressor_that_the_slopes_span_is_dropped():
    with pytest.warns(hi.EstimationWarning, match="'t'"):
        fit = hi.fepois("y ~ x + t | firm[year]", panel(9, zeros=0.4))
    assert list(fit.coef().index) == ["x"]


@pytest.mark.parametrize("model", MODELS)
def test_effects_and_predictions_are_in_the_variables_own_units(model):
    data = panel(10)
    fit = hi.fepois(f"y ~ x | {model}", data)
    index = fit.coef()["x"] * data.x + fit.coef().get("Intercept", 0)
    for name, values in fit.fixef().items():
        identifier, _, variable = name.replace("[[", "[").rstrip("]").partition("[")
        own = values.reindex(data.set_index(identifier.split("^")).index).to_numpy()
        index += own * (data.eval(variable.removeprefix("I")) if variable else 1)
    np.testing.assert_allclose(np.exp(index), fit.predict(), rtol=1e-6)
    np.testing.assert_allclose(fit.predict(data), fit.predict(), rtol=1e-6)


def test_a_slope_that_is_not_identified_predicts_only_at_its_own_value():
    data = panel(11)
    data.loc[data.firm == 2, "z"] = 7.3
    fit = hi.fepois("y ~ x | firm[z]", data)
    new = pd.DataFrame({"firm": [2, 2, 3, 3], "x": 0.0, "z": [7.3, 7.4, 7.4, np.inf]})
    with pytest.warns(UserWarning, match="for 2 rows: 1 with a missing or infinite.*1 with a comb"):
        assert list(np.isnan(fit.predict(new))) == [False, True, False, True]


@pytest.mark.parametrize("model", MODELS)
def test_the_demeaner_removes_the_columns(model):
    data = panel(12)
    absorbed, slopes = MODELS[model]
    keys = [data.groupby(name.split("^")).ngroup() for name in absorbed.split(" + ") if name != "0"]
    columns = [pd.get_dummies(key) for key in keys]
    columns += [pd.get_dummies(data[by]).mul(data[x], axis=0) for by, x in slopes]
    design, root = np.hstack(columns).astype(float), np.sqrt(data.w.to_numpy())
    fitted = design @ np.linalg.lstsq(design * root[:, None], data.y * root, rcond=None)[0]
    found = hi.Demeaner(data, model, weights="w").demean("y")
    np.testing.assert_allclose(found, data.y - fitted, atol=1e-7)


@pytest.mark.parametrize("model", ["firm[year] + year", "firm + sector^side[z] + side[[year]]"])
def test_dask_gives_the_same_fit(model):
    dd = pytest.importorskip("dask.dataframe")
    data = panel(13, firms=40, years=6, zeros=0.5, kept=0.7)
    fml, parts = f"y ~ x + x2 | {model}", dd.from_pandas(data, 3)
    fit, spread = (hi.fepois(fml, own, {"CRV3": "firm"}) for own in (data, parts))
    assert_same(fit, spread)
    assert fit.dropped == spread.dropped
    kept = data[~np.isnan(fit.predict())]
    np.testing.assert_allclose(spread.predict(kept), fit.predict(kept), rtol=1e-6)


def test_reports_and_saved_files_list_the_slopes(tmp_path):
    fit = hi.feols("y ~ x | firm[year] + sector^side[[z]]", panel())
    fit.save(tmp_path / "fit.json")
    for own in (fit, hi.load(tmp_path / "fit.json")):
        assert "firm (16), firm[year] (16), sector^side[[z]] (8)" in str(own)
        assert "firm[year]" in str(hi.etable([own], type="md")).replace("\\", "")


@pytest.mark.parametrize(
    ("effects", "options", "message"),
    [
        ("firm[name]", {}, "needs one column of numbers, and 'name' holds text"),
        ("firm[huge]", {}, "'huge' is not finite in 1 row"),
        ("firm[I(t * 1e200)]", {}, "too far from 1"),
        ("firm[]", {}, "each slope is one column"),
        ("firm[t + z]", {}, "each slope is one column"),
        ("firm[t]^side", {}, "come last in a term"),
        ("firm[t]", {"method": "fd"}, "method='fd' does not allow for varying slopes"),
        ("firm[t]", {"method": "fd-hdfe"}, "method='fd-hdfe' does not allow"),
        ("firm[t]", {"jackknife": True}, "jackknife= does not allow"),
        ("firm[t]", {"vcov": {"CRV1": "firm[t]"}}, "Only fixed effects have"),
    ],
)
def test_bad_input_gets_its_cause(effects, options, message):
    data = panel().assign(name="a", huge=lambda own: own.z.where(own.index > 0, np.inf))
    with pytest.raises(hi.InputError, match=message):
        hi.feiols(f"y ~ x | {effects}", data, **options)


def test_a_missing_value_drops_its_row():
    data = panel().assign(z=lambda own: own.z.where(own.index > 2))
    assert hi.feols("y ~ x | firm[z]", data).dropped == {"missing": 3}


def test_other_variances_and_margins_equal_those_of_the_columns(monkeypatch):
    monkeypatch.setitem(ESTIMATORS, "pml", (hi.fepml, {"kappa": 0.5}))
    fits = both("pml", "firm[year] + year", panel(14))
    assert_same(*fits)
    pd.testing.assert_frame_equal(*(fit.margins("x") for fit in fits), rtol=1e-5)
    with pytest.raises(hi.InputError, match="among the fixed effects"):
        hi.fepois("y ~ x + x:z | firm[z]", panel()).margins("z")
    with pytest.raises(hi.InputError, match="takes no varying slopes"):
        fits[0].predict(interval="confidence")


@pytest.mark.parametrize("name", ["fepois", "within"])
def test_the_bias_of_short_trends_is_warned_of_and_mostly_removed(name, monkeypatch):
    monkeypatch.setattr(trends, "FIRMS", 30_000)
    data = trends.sample(np.random.default_rng(15), 6, trends.OUTCOMES["Counts"])
    with pytest.warns(hi.BiasWarning, match="biases 'x'"):
        fit = trends.ESTIMATORS[name](data, {"CRV1": "firm"})
    error = fit.coef()["x"] - trends.TRUTH["x"]
    assert error > 2 * fit.se()["x"]
    assert abs(error - fit.bias()["x"]) < 2.5 * fit.se()["x"]


def test_trends_that_drift_leave_the_correction_finite():
    data = panel(16, firms=200, years=5, zeros=0.35, kept=1)
    fit = hi.feiols("y ~ x | firm[year] + year", data, debias=True)
    assert "go to infinity" in str(fit)
    assert abs(fit.bias()["x"]) < fit.se()["x"]


def test_the_command_line_reads_the_variable(tmp_path, capsys):
    panel().to_csv(tmp_path / "panel.csv", index=False)
    main(["fit", "y ~ x | firm[z, log(w)]", str(tmp_path / "panel.csv")])
    assert "firm[z] (16), firm[log(w)] (16)" in capsys.readouterr().out


@pytest.mark.parametrize("estimator", [hi.fepois, hi.feiols])
def test_a_debiased_fit_with_only_slopes_has_fitted_values(estimator):
    data = panel()
    fit = estimator("y ~ x | firm[[z]]", data, debias=True)
    b, slopes = fit.coef(), fit.fixef()["firm[[z]]"]
    index = b["Intercept"] + b["x"] * data["x"] + data["firm"].map(slopes) * data["z"]
    np.testing.assert_allclose(fit.predict(), np.exp(index), rtol=1e-8)
    assert "Bias removed" in repr(fit)
