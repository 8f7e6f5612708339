"""Lags, leads and differences equal columns that are made by merging the panel with itself."""

import pickle
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest

import hdfe_iols as hi
from hdfe_iols._cli import main

PANEL = ["firm", "t"]


def panel(seed=0, firms=60, periods=14, kept=0.9):
    """Shuffled rows, with gaps."""
    rng = np.random.default_rng(seed)
    data = pd.MultiIndex.from_product([range(firms), range(periods)], names=PANEL).to_frame(False)
    n = len(data)
    data = data.assign(x=rng.normal(size=n), z=rng.normal(size=n), w=rng.uniform(1, 2, n))
    data["g"], data["k"] = rng.choice(list("abc"), n), rng.integers(1, 4, n)
    data["y"] = rng.poisson(np.exp(1.5 + 0.2 * data.x))
    return data.sample(frac=kept, random_state=seed).reset_index(drop=True)


def merged(data, values, steps):
    """The values of the same firm so many steps earlier."""
    later = data[PANEL].assign(t=data.t + steps, value=values)
    return data[PANEL].merge(later, how="left", on=PANEL)["value"]


def assert_same(fit, expected):
    np.testing.assert_array_equal(fit.sample, expected.sample)
    np.testing.assert_allclose(fit.coef(), expected.coef(), rtol=1e-7)
    np.testing.assert_allclose(fit.se(), expected.se(), rtol=1e-7)


@pytest.mark.parametrize("seed", range(25))
def test_shuffling_rows_never_changes_a_lag(seed):
    rng = np.random.default_rng(seed)
    data = panel(seed, kept=rng.uniform(0.7, 1))
    if seed % 2:  # Each firm has its own years, so most cells of units × times are empty.
        data["t"] += 20 * data.firm
    data.loc[rng.random(len(data)) < 0.03, "x"] = np.nan
    a, b, c = rng.choice([-3, -2, -1, 1, 2, 3], 3)
    change = data.z - merged(data, data.z, c)
    expected = np.c_[merged(data, data.x, a), merged(data, data.w, -b), merged(data, change, 1)]
    expected[np.isnan(expected).any(axis=1)] = np.nan
    formula = f"y ~ 0 + l(x, {a}) + f(w, {b}) + l(d(z, {c}))"
    for order in (np.arange(len(data)), rng.permutation(len(data))):
        rows = data.iloc[order].assign(t=lambda own: 1990 + (1 + seed % 5) * own.t)
        matrix = hi.feols(formula, rows, panel=PANEL).model_matrix()
        np.testing.assert_allclose(matrix, expected[order], atol=1e-12)


@pytest.mark.filterwarnings("ignore::hdfe_iols.EstimationWarning")
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ <x> * z | firm + t", {}),
        ("<y> ~ x | firm", {}),
        ("y ~ log(<w>) + {<x> ** 2} + I(<x> > 0) | firm", {}),
        ("y ~ C(<k>) + <g> | firm", {}),
        ("y ~ i(<g>, <x>, ref='a') | t", {}),
        ("y ~ x | firm + <g>^<k>", {}),
        ("y ~ w | firm | x ~ <x> + <z>", {}),
        ("y ~ x | firm", {"weights": "<w>", "offset": "log(<k>)"}),
        ("y ~ x | firm", {"weights": "<k>", "weights_type": "fweights", "offset": "<z>"}),
        ("y ~ <x>.fillna(0) | firm", {}),
    ],
)
@pytest.mark.parametrize("estimator", [hi.feols, hi.feiols])
def test_a_lag_can_stand_in_any_part_of_a_model(estimator, formula, options):
    data = panel()
    data["x"] += merged(data, data.z, 1).fillna(0)
    columns = data.assign(**{f"old_{name}": merged(data, data[name], 1) for name in "xyzwgk"})
    formula = formula.replace("<x>.fillna(0)", "I(<x>.fillna(0))")

    def fit(rows, left, right, **more):
        fml, *texts = (s.replace("<", left) for s in (formula, *options.values()))
        fml, *texts = (s.replace(" >", " ?").replace(">", right) for s in (fml, *texts))
        given = dict(zip(options, texts, strict=True))
        return estimator(fml.replace("?", ">"), rows, **given, **more)

    lagged, expected = fit(data, "l(", ")", panel=PANEL), fit(columns, "old_", "")
    assert_same(lagged, expected)
    assert lagged.dropped.get("lost to lags") == expected.dropped.get("missing")
    np.testing.assert_allclose(lagged.predict(data), expected.predict(columns), rtol=1e-6)


@pytest.mark.parametrize(
    ("terms", "names"),
    [
        ("l(x,-1:1)", ["l(x, -1)", "l(x, 0)", "l(x, 1)"]),
        ("l(x) + f(x,k=2) + d(log(w))", ["l(x)", "f(x, 2)", "d(log(w))"]),
        ("l(x, 1:most):z", ["l(x, 1):z", "l(x, 2):z"]),
        ("log(l(w, [1, 3]))", ["log(l(w, 1))", "log(l(w, 3))"]),
        ("l(d(`net x`), 0:1)", ["l(d(net x), 0)", "l(d(net x), 1)"]),
        ("l(C(g, ref='b'))", ["C(l(g), ref='b')[T.a]", "C(l(g), ref='b')[T.c]"]),
        ("l(i(k, x, ref=1))", ["l(k)::2:l(x)", "l(k)::3:l(x)"]),
        ("l + f + l(d)", ["l", "f", "l(d)"]),
    ],
)
def test_names(terms, names):
    data = panel().eval("l = x\nf = z\nd = w").assign(**{"net x": lambda own: own.x})
    fit = hi.feols(f"y ~ {terms} | firm", data, panel=PANEL, context={"most": 2})
    assert list(fit.coef().index) == names
    assert fit.fml == f"y ~ {terms} | firm"


@pytest.mark.parametrize("estimator", [hi.fepois, hi.fepml, hi.fenegbin])
def test_every_estimator_takes_a_panel(estimator):
    data = panel().assign(y=lambda own: own.y * own.k)
    columns = data.assign(old=merged(data, data.x, 2))
    with warnings.catch_warnings(action="ignore", category=hi.EstimationWarning):
        fit = estimator("y ~ l(x) | t", data, panel=PANEL, time_step=2)
        assert_same(fit, estimator("y ~ old | t", columns))


@pytest.mark.parametrize("effects", ["g[{}]", "g[[{}]]", "g^k[w, {}] + t"])
def test_a_range_can_be_varying_slopes(effects):
    data = panel()
    fit = hi.feols("y ~ z | " + effects.format("l(x, 0:1)"), data, panel=PANEL)
    columns = data.assign(old=merged(data, data.x, 1))
    assert_same(fit, hi.feols("y ~ z | " + effects.format("x, old"), columns))


@pytest.mark.parametrize("effects", ["{}[w]", "k^{}[[w]] + t"])
def test_a_range_can_be_the_levels_of_varying_slopes(effects):
    data = panel()
    fit = hi.feols("y ~ z | " + effects.format("l(g, 0:1)"), data, panel=PANEL)
    both = f"y ~ z | {effects.format('g')} + {effects.format('old')}"
    assert_same(fit, hi.feols(both, data.assign(old=merged(data, data.g, 1))))


def test_a_range_of_outcomes_and_steps_give_several_models():
    data = panel()
    fits = hi.feols("f(y, 0:1) ~ sw(x, l(x, 0:1)) | firm", data, panel=PANEL)
    assert len(fits) == 4
    for fit in fits:
        assert_same(fit, hi.feols(fit.fml, data, panel=PANEL))


def spaced(frequency, start="2019-10-01", **options):
    return pd.date_range(start, periods=14, freq=frequency, **options)


MONTHS = spaced("MS")
TIMES = {
    "month starts": MONTHS,
    "month ends": spaced("ME"),
    "last working days": spaced("BME"),
    "quarter ends": spaced("QE"),
    "years": spaced("YS"),
    "weeks": spaced("W"),
    "four weeks": spaced("28D"),
    "days over a change of clocks": spaced("D", "2021-10-25", tz="Europe/Paris"),
    "hours over a change of clocks": spaced("h", "2021-10-30 20:00", tz="Europe/Paris"),
    "months in a zone": spaced("MS", tz="America/New_York"),
    "text with offsets": spaced("MS", tz="Europe/Paris").map(str),
    "dates": MONTHS.date,
    "periods": MONTHS.to_period("M"),
    "weekly periods": spaced("W").to_period("W"),
    "durations": pd.to_timedelta(np.arange(14) * 30, "D"),
    "iso text": MONTHS.strftime("%Y-%m-%d"),
    "day first": MONTHS.strftime("%d/%m/%Y"),
    "month first": MONTHS.strftime("%m/%d/%Y"),
    "named months": MONTHS.strftime("%b %Y"),
    "quarters as text": spaced("QS").to_period("Q").astype(str),
    "categories": pd.Categorical(MONTHS.strftime("%Ym%m")),
    "packed months": MONTHS.strftime("%Y%m").astype(int),
    "packed quarters": np.array([(2015 + t // 4) * 10 + t % 4 + 1 for t in range(14)]),
    "decimal quarters": np.array([2015 + t // 4 + (t % 4 + 1) / 10 for t in range(14)], "float32"),
    "packed weeks": spaced("W", "2020-11-20").strftime("%G%V").astype(int),
    "school years": np.array([f"{1995 + t}-{(96 + t) % 100:02}" for t in range(14)]),
    "twelfths": 2000 + np.arange(14) / 12,
    "numbers as text": np.arange(14).astype(str),
}


@pytest.mark.parametrize("kind", TIMES)
def test_every_kind_of_time_steps_like_its_count(kind):
    data = panel().query("t != 5")
    expected = hi.feols("y ~ l(x) + f(z, 2)", data, panel=PANEL)
    dated = data.assign(t=TIMES[kind].take(data.t.to_numpy()))
    assert_same(hi.feols("y ~ l(x) + f(z, 2)", dated, panel=PANEL), expected)


def test_the_panel_can_be_an_index_a_polars_frame_or_have_a_unit_of_two_columns():
    data = panel().assign(a=lambda own: own.firm // 7, b=lambda own: own.firm % 7)
    formula = "y ~ l(x) + l(g) | firm"
    expected = hi.fepois(formula, data, panel=PANEL)
    assert_same(hi.fepois(formula, data.set_index(PANEL), panel=PANEL), expected)
    assert_same(hi.fepois(formula, data, panel=["a^b", "t"]), expected)
    table = pl.from_pandas(data.assign(t=MONTHS.take(data.t.to_numpy())))
    table = table.with_columns(pl.col("t").dt.date(), pl.col("g").cast(pl.Categorical))
    assert_same(hi.fepois(formula, table, panel=PANEL), expected)


@pytest.mark.parametrize(
    ("times", "step", "count"),
    [
        (np.arange(14), 2, 2),
        (np.arange(14) / 4, 0.5, 2),
        (MONTHS, "1Q", 3),
        (MONTHS, "2MS", 2),
        (MONTHS, pd.offsets.QuarterEnd(), 3),
        (MONTHS, pd.DateOffset(months=2), 2),
        (spaced("ME"), "3 months", 3),
        (MONTHS.to_period("M"), 2, 2),
        (MONTHS.strftime("%Y%m").astype(int), 2, 2),
        (spaced("D"), pd.Timedelta(days=2), 2),
        (spaced("B"), "business day", 1),
    ],
)
def test_time_step(times, step, count):
    data = panel()
    dated = data.assign(t=times.take(data.t.to_numpy()))
    expected = hi.feols(f"y ~ l(x, {count})", data, panel=PANEL)
    assert_same(hi.feols("y ~ l(x)", dated, panel=PANEL, time_step=step), expected)


def test_a_stray_time_is_warned_of_and_time_step_mends_it():
    data = panel().assign(t=lambda own: np.where(own.t == 13, 61, 5 * own.t))
    with pytest.warns(hi.EstimationWarning, match="uneven.*steps of 1.*time_step="):
        hi.feols("y ~ l(x)", data, panel=PANEL)
    fit = hi.feols("y ~ l(x)", data, panel=PANEL, time_step=5)
    assert fit.nobs == merged(data, data.x, 5).count()


def test_lags_come_before_rows_are_dropped_or_split_off():
    data = panel().assign(odd=lambda own: own.t % 2)
    data.loc[::17, "y"], data.loc[::13, "w"], data.loc[::19, "x"] = np.nan, 0, np.nan
    data["old"] = merged(data, data.x, 1)
    fits = hi.fepois("y ~ l(x)", data, panel=PANEL, split="odd", weights="w")
    with pytest.warns(hi.EstimationWarning, match="missing values"):
        expected = hi.fepois("y ~ old", data, split="odd", weights="w")
    for odd, fit in enumerate(fits):
        assert_same(fit, expected[odd])
        lost = merged(data, 1, 1).isna() & (data.odd == odd)
        assert fit.dropped["lost to lags"] == lost.sum()


def test_predict_takes_lags_from_the_new_data_at_the_fitted_step():
    data = panel(kept=1)
    fit = pickle.loads(pickle.dumps(hi.feols("d(y) ~ l(center(x)) | firm", data, panel=PANEL)))
    new = data[data.t.isin([2, 3, 5])].drop(columns="y")
    with pytest.warns(hi.EstimationWarning, match="120 whose lag or lead"):
        predicted = fit.predict(new.assign(x=new.x + 1))
    expected = np.where(new.t == 3, fit.predict()[new.index] + fit.coef().iloc[0], np.nan)
    np.testing.assert_allclose(predicted, expected)
    with pytest.warns(hi.EstimationWarning, match="lag or lead"):
        assert np.isnan(fit.predict(new[new.t != 2])).all()


def test_lincom_sums_a_distributed_lag(tmp_path):
    fit = hi.feols("log(w) ~ l(log(k), -1:2) * z | firm", panel(), panel=PANEL)
    fit.save(tmp_path / "fit.json")
    for own in (fit, hi.load(tmp_path / "fit.json")):
        for short, long in {
            "l(log(k), 0:2)": "l(log(k), 0) + l(log(k), 1) + l(log(k), 2)",
            "l(log(k),1)": "`l(log(k), 1)`",
            "z - l(log(k),-1:0):z / 2": "z - (l(log(k), -1):z + l(log(k), 0):z) / 2",
        }.items():
            expected = fit.lincom(long, percent=True)
            np.testing.assert_allclose(own.lincom(short, percent=True), expected)
    with pytest.raises(hi.InputError, match=r"no coefficient 'l\(log\(k\), 3\)'"):
        fit.lincom("l(log(k), 0:3)")


@pytest.mark.parametrize(
    "formula",
    ["y ~ l(y) | firm", "y ~ l(log1p(y)) | twin", "f(y) ~ y | firm + t", "y ~ l(y) + C(firm)"],
)
def test_a_lagged_outcome_beside_unit_effects_is_warned_of(formula):
    data = panel().assign(twin=lambda own: -own.firm)
    with pytest.warns(hi.BiasWarning, match="Nickell"):
        hi.feols(formula, data, panel=PANEL)
    assert hi.feols("y ~ l(y) | t", data, panel=PANEL).nobs < len(data)


def test_the_callers_own_functions_keep_their_names():
    data, context = panel(), {"f": np.square}
    assert_same(hi.feols("y ~ f(x)", data, context=context), hi.feols("y ~ I(x**2)", data))
    with pytest.warns(hi.EstimationWarning, match="your own function"):
        fit = hi.feols("y ~ l(f(x))", data, panel=PANEL, context=context)
    assert_same(fit, hi.feols("y ~ l(x**2)", data, panel=PANEL))


@pytest.mark.filterwarnings("ignore::hdfe_iols.EstimationWarning")
def test_compare_takes_lags():
    data = panel()
    columns = data.assign(a=merged(data, data.y, -1), b=merged(data, data.x, 1))
    columns["c"] = merged(data, data.k, 1)
    options = {"weights_type": "fweights", "extensive": True}
    fits = hi.compare(
        "f(y) ~ l(x, 0:1) | firm",
        data,
        panel=PANEL,
        weights="l(k, 1)",
        offset="log(l(k,1))",
        **options,
    )
    expected = hi.compare("a ~ x + b | firm", columns, weights="c", offset="log(c)", **options)
    for fit, other in zip(fits, expected, strict=True):
        assert_same(fit, other)


@pytest.mark.parametrize(
    ("formula", "change", "options", "message"),
    [
        ("y ~ l(x)", {}, {"panel": None}, r"'l\(x\)'.*Add panel="),
        ("y ~ x", {}, {"panel": None, "time_step": 1}, "Add panel="),
        ("y ~ l(x)", {}, {"panel": "firm"}, "two columns"),
        ("y ~ l(x)", {}, {"panel": ["frim", "t"]}, "Did you mean 'firm'"),
        ("y ~ l(xx)", {}, {}, "no column 'xx'"),
        ("y ~ l(x)", {"t": lambda d: d.t // 2}, {}, r"repeats .* \d+ rows, such as firm = "),
        ("y ~ l(x)", {"t": lambda d: d.t.where(d.index > 2)}, {}, "'t' is missing in 3 rows"),
        ("y ~ l(x)", {"firm": lambda d: d.firm.where(d.index > 0)}, {}, "'firm' is missing in 1"),
        ("y ~ l(x, 14)", {}, {}, "longer than the panel"),
        ("y ~ l(x)", {"t": lambda d: np.sqrt(d.t)}, {}, "uneven, with no common step"),
        ("y ~ l(x)", {"t": lambda d: "wave " + d.t.astype(str)}, {}, "numbers or dates"),
        (
            "y ~ l(x)",
            {"t": lambda d: [pd.Period("2001", "YM"[t % 2]) for t in d.t]},
            {},
            "one kind",
        ),
        ("y ~ x + firm[t]", {}, {}, "varying slope goes among the fixed effects"),
        ("y ~ x | firm[t]^g", {}, {}, "slopes come last"),
        ("y ~ l(x)", {}, {"time_step": 0}, "positive number"),
        ("y ~ l(x)", {}, {"time_step": "month"}, "cannot be counted in steps of 1 month"),
        ("y ~ l(x, 0.5)", {}, {}, "whole numbers"),
        ("y ~ l(x, z)", {}, {}, "whole numbers"),
        ("y ~ l(x, 0:99999999)", {}, {}, "Ask for fewer"),
        ("y ~ l()", {}, {}, "a variable and its steps"),
        ("y ~ d(g)", {}, {}, "'g' must hold numbers"),
        ("y ~ d(C(k))", {}, {}, "Put the lag inside"),
        ("y ~ l(log(x))", {}, {}, r"not finite in \d+ rows \(a log"),
        ("y ~ x", {}, {"weights": "l(w, 0:1)"}, "a single lag"),
    ],
)
def test_bad_input_gets_its_cause(formula, change, options, message):
    with pytest.raises(hi.InputError, match=message):
        hi.feols(formula, panel().assign(**change), **{"panel": PANEL} | options)


def test_dask_is_refused_by_name():
    lazy = pytest.importorskip("dask.dataframe").from_pandas(panel(), npartitions=2)
    with pytest.raises(hi.InputError, match="panel= is not supported on a Dask"):
        hi.feols("y ~ l(x)", lazy, panel=PANEL)
    with pytest.raises(hi.InputError, match="lags is not supported on a Dask"):
        hi.feols("y ~ l(x)", lazy.compute(), panel=PANEL).predict(lazy)


@pytest.mark.parametrize("flags", [["firm,t"], ["firm", "t"]])
def test_command_line(flags, tmp_path, capsys):
    data, file, saved = panel(), tmp_path / "panel.csv", tmp_path / "fit.json"
    data.assign(t=MONTHS.strftime("%Y-%m-%d").take(data.t.to_numpy())).to_csv(file, index=False)
    formula = "y ~ l(d(x), 0:1) + l(g) + C(f(k)) | firm"
    words = ["fit", formula, str(file), "--estimator", "feols", "--output", str(saved)]
    assert main(words) == 1
    assert "Add --panel UNIT,TIME" in capsys.readouterr().err
    assert main([*words, "--weights", "l(w)", "--panel", *flags, "--time-step", "2 months"]) == 0
    assert "lost to lags" in capsys.readouterr().out
    expected = hi.feols(formula, data, weights="l(w)", panel=PANEL, time_step=2)
    pd.testing.assert_series_equal(hi.load(saved).coef(), expected.coef())


@pytest.mark.parametrize("unit", ["td", "tc", "tm"])
def test_stata_dates_step_by_the_calendar(unit, tmp_path):
    data, file, saved = panel(), tmp_path / "panel.dta", tmp_path / "fit.json"
    data.assign(t=MONTHS.take(data.t.to_numpy())).to_stata(file, convert_dates={"t": unit})
    words = ["fit", "y ~ l(x)", str(file), "--estimator", "feols", "--output", str(saved)]
    for steps, flags in {1: [], 3: ["--time-step", "quarter"]}.items():
        assert main([*words, "--panel", "firm,t", *flags]) == 0
        expected = hi.feols("y ~ l(x)", data, panel=PANEL, time_step=steps)
        pd.testing.assert_series_equal(hi.load(saved).coef(), expected.coef())


def test_margins_and_intervals_treat_a_lag_as_a_column():
    data = panel()
    columns = data.assign(old=merged(data, data.x, 1))
    fit = hi.fepois("y ~ l(x, 0:1) + I(l(x, 1) ** 2) | t", data, panel=PANEL)
    with pytest.warns(hi.EstimationWarning):
        expected = hi.fepois("y ~ x + old + I(old**2) | t", columns)
        intervals = expected.predict(columns, interval="confidence")
    np.testing.assert_allclose(fit.margins(), expected.margins(), rtol=1e-6)
    with pytest.warns(hi.EstimationWarning, match="lag or lead"):
        np.testing.assert_allclose(fit.predict(data, interval="confidence"), intervals, rtol=1e-6)


@pytest.mark.parametrize(
    ("terms", "name"), [("x + l(x)", "x"), ("l(x) + l(x**2)", "l(x)"), ("l(x) + d(x)", "d(x)")]
)
def test_a_margin_that_would_hold_part_of_its_variable_fixed_is_refused(terms, name):
    with pytest.raises(hi.InputError, match="apart from"):
        hi.feols(f"y ~ {terms}", panel(), panel=PANEL).margins(name)
