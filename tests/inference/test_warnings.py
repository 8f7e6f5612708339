"""Each measured warning comes with its figure, and its remedy ends it."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from panels import assert_same, panel

import hdfe_iols as hi
from benchmarks import designs, graphs


def warned(function, *arguments, **options):
    """The fit, and the texts of its warnings by class."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = function(*arguments, **options)
    return fit, {warning.category: str(warning.message) for warning in caught}


def long_panel(persistence, units=60, periods=60):
    """A policy with no effect, and shocks that last within a unit."""
    rng = np.random.default_rng(0)
    shock = rng.normal(size=(units, periods))
    for t in range(1, periods):
        shock[:, t] = persistence * shock[:, t - 1] + np.sqrt(1 - persistence**2) * shock[:, t]
    unit, period = np.indices(shock.shape).reshape(2, -1)
    policy = 1.0 * (period >= rng.integers(1, 2 * periods, units)[unit])
    y = np.exp(0.5 * shock.ravel())
    return pd.DataFrame({"y": y, "policy": policy, "unit": unit, "period": period})


def test_a_large_bias_is_warned_of_with_its_size_until_it_is_removed():
    data, formula, _ = designs.rare(100_000)
    fit, said = warned(hi.feiols, formula, data)
    figure = float(re.search(r"about ([-+][\d.]+)", said[hi.BiasWarning])[1])
    assert figure == pytest.approx(fit.bias().item(), rel=0.1)
    assert "debias=True" in said[hi.BiasWarning]
    assert "Estimated bias" in repr(fit) and "Effective rows" in repr(fit)
    debiased, said = warned(hi.feiols, formula, data, debias=True)
    assert not said and "Bias removed" in repr(debiased)


def test_few_effective_rows_are_warned_of_even_once_debiased():
    rng = np.random.default_rng(0)
    firm, x = np.repeat(np.arange(2_000), 6), rng.normal(size=12_000)
    data = pd.DataFrame({"y": rng.poisson(np.exp(0.5 * x)), "x": x, "firm": firm})
    for debias in (False, True):
        _, said = warned(hi.feiols, "y ~ x | firm", data, method="hdfe", debias=debias)
        assert re.search("effective rows.*method='within' or fepois", said[hi.BiasWarning])
    assert hi.BiasWarning not in warned(hi.feiols, "y ~ x | firm", data, method="within")[1]


def home_biased_trade(countries=30, years=4):
    """Gravity in which each country buys nearly everything from itself."""
    rng = np.random.default_rng(0)
    o, d, t = np.indices((countries, countries, years)).reshape(3, -1)
    pact = 1.0 * (t >= rng.integers(1, 8, (countries, countries))[o, d]) * (o != d)
    size = rng.normal(size=countries)
    y = np.exp(size[o] + size[d] + 8 * (o == d) + 0.2 * pact + rng.normal(0, 0.1, len(o)))
    pair = o * countries + d
    return pd.DataFrame({"y": y, "pact": pact, "o": o, "d": d, "t": t, "pair": pair, "route": pair})


GRAVITY = "y ~ pact | o^t + d^t + pair"


@pytest.mark.parametrize("function", [hi.feiols, hi.fepois])
@pytest.mark.parametrize("cluster", ["pair", "route", "o", "o + d"])
def test_dominant_clusters_are_warned_of_with_what_crv3_adds(function, cluster):
    fit, said = warned(function, GRAVITY, home_biased_trade(), {"CRV1": cluster})
    figure = int(re.search(r"leverage adds (\d+)%", said[hi.InferenceWarning])[1]) / 100
    assert f"vcov={{'CRV3': '{cluster}'}}" in said[hi.InferenceWarning]
    remedied, said = warned(fit.with_vcov, {"CRV3": cluster})
    assert hi.InferenceWarning not in said
    assert figure == pytest.approx((remedied.se() / fit.se()).item() - 1, abs=0.005)


def test_a_cluster_that_dominates_a_regressor_is_warned_of():
    rng = np.random.default_rng(0)
    state, (x, y) = np.arange(2_000) // 20, rng.normal(size=(2, 2_000))
    data = pd.DataFrame({"y": y, "x": np.where(state == 0, 60 * x, x), "state": state})
    _, said = warned(hi.feols, "y ~ x", data, {"CRV1": "state"})
    assert "leverage adds" in said[hi.InferenceWarning]


@pytest.mark.parametrize(
    ("function", "options", "effects", "redundant"),
    [
        (hi.feiols, {"method": "hdfe"}, "pair", "route"),
        (hi.feiols, {"method": "hdfe"}, "o^t + d^t", "t + o"),
        (hi.feiols, {"short": "pair"}, "pair + o^t + d^t", "t + seller^t"),
        (hi.fepois, {}, "pair + o^t + d^t", "region^t + route"),
    ],
)
def test_a_nested_or_repeated_dimension_changes_no_bias(function, options, effects, redundant):
    rng = np.random.default_rng(1)
    data = home_biased_trade(14).assign(seller=lambda d: -d.o, region=lambda d: d.o // 2)
    data["y"] *= rng.gamma(1 + 4 * data.pact, 1 / (1 + 4 * data.pact))
    options = {"vcov": {"CRV1": "pair"}, "ssc": hi.ssc(k_adj=False), **options}
    plain, both = (
        warned(function, f"y ~ pact | {dimensions}", data, **options)[0]
        for dimensions in (effects, f"{effects} + {redundant}")
    )
    assert plain.bias().item() != 0
    assert both.bias().item() == pytest.approx(plain.bias().item(), rel=1e-5)


def test_a_nested_dimension_changes_no_figure_of_the_bias_warning():
    data = counts(5).query("y > 0").assign(copy=lambda d: d.firm, sector=lambda d: d.firm // 2)
    data["y"] *= np.random.default_rng(0).lognormal(0, 1 + (data.x > 0))
    formula = "y ~ x | firm"
    plain, both = (
        warned(hi.feiols, formula + more, data, method="hdfe", ssc=hi.ssc(k_adj=False))[1]
        for more in ("", " + copy + sector")
    )
    assert plain[hi.BiasWarning] == both[hi.BiasWarning]


def test_a_slope_that_rests_on_drifting_effects_is_warned_of():
    data, formula, _ = graphs.graph(10_000, 1001)
    _, said = warned(hi.feiols, formula, data)
    assert re.search("effective rows.*Use fepois", said[hi.BiasWarning])
    assert hi.BiasWarning not in warned(hi.fepois, formula, data)[1]


def counts(mean, seed=0):
    rng = np.random.default_rng(seed)
    firm, x = np.arange(800) // 8, rng.normal(size=800)
    y = rng.poisson(mean * np.exp(0.3 * x + rng.normal(size=100)[firm]))
    return pd.DataFrame({"y": y, "x": x, "firm": firm, "copies": rng.integers(1, 3, 800)})


@pytest.mark.parametrize("unit", [0.01, 3, 1000])
def test_iid_errors_of_an_outcome_far_from_poisson_call_for_robust_ones(unit):
    fit, said = warned(hi.fepois, "y ~ x | firm", counts(5).assign(y=lambda d: unit * d.y), "iid")
    figure = float(re.search(r"is (\S+) times.*vcov='hetero'", said[hi.InferenceWarning])[1])
    robust, said = warned(fit.with_vcov, "hetero")
    assert figure == pytest.approx((robust.se() / fit.se()).item(), rel=0.01)
    assert not said


@pytest.mark.parametrize("mean", [0.2, 5, 1000])
@pytest.mark.parametrize("options", [{}, {"weights": "copies", "weights_type": "fweights"}])
def test_iid_errors_of_a_poisson_outcome_get_no_warning(mean, options):
    for seed in range(3):
        _, said = warned(hi.fepois, "y ~ x | firm", counts(mean, seed), "iid", **options)
        assert hi.InferenceWarning not in said


@pytest.mark.parametrize("function", [hi.feiols, hi.fepois, hi.feols])
@pytest.mark.parametrize("vcov", ["iid", "hetero", "HC3", {"CRV1": "unit"}, {"CRV2": "period"}])
@pytest.mark.parametrize("k_fixef", ["nonnested", "none"])
def test_a_saturated_model_has_no_errors(function, vcov, k_fixef):
    formula, data = "y ~ i(unit, C(period)) | unit + period", long_panel(0, 5, 4)
    fit, said = warned(function, formula, data, vcov, ssc=hi.ssc(k_fixef=k_fixef))
    assert fit.pvalue().isna().all()
    assert "20 parameters for 20 rows" in said[hi.InferenceWarning]


@pytest.mark.parametrize("function", [hi.fepois, hi.feols])
@pytest.mark.parametrize("vcov", ["hetero", {"CRV1": "unit"}])
@pytest.mark.filterwarnings("ignore:The standard errors are likely too small")
def test_a_coefficient_of_rows_that_are_fitted_exactly_gives_no_test(function, vcov):
    data = long_panel(0, 20, 10).assign(kind=lambda d: np.minimum(d.index, 2))
    with pytest.warns(hi.InferenceWarning, match="fitted exactly"):
        fit = function("y ~ C(kind)", data, vcov)
    assert fit.pvalue().isna().tolist() == [True, True, False]


def test_an_influential_row_calls_for_hc3():
    data = panel().assign(x1=lambda d: d.x1.where(d.index != 0, 25), y=lambda d: d.x2)
    assert "vcov='HC3'" in warned(hi.feols, "y ~ x1", data)[1][hi.InferenceWarning]
    assert not warned(hi.feols, "y ~ x1", data, "HC3")[1]


def test_few_effective_groups_call_for_crv3_on_the_clusters_in_use():
    _, said = warned(hi.feiols, "y ~ x1 | firm + year", panel(), {"CRV1": "industry"})
    assert re.search(
        "'firm' has .* effective groups.*'CRV3': 'industry'", said[hi.InferenceWarning]
    )


@pytest.mark.parametrize("function", [hi.feiols, hi.fepois, hi.feols])
def test_lasting_shocks_call_for_clusters_only_if_no_covariance_was_named(function):
    formula = "y ~ policy | unit + period"
    _, said = warned(function, formula, long_panel(0.9))
    assert re.search("clustering on 'unit'.*: 'unit'", said[hi.InferenceWarning])
    assert not warned(function, formula, long_panel(0.9), "hetero")[1]
    assert not warned(function, formula, long_panel(0))[1]


def test_a_close_choice_of_the_short_dimension_is_left_to_the_user():
    data, formula = long_panel(0, 40, 36), "y ~ policy | unit + period"
    assert "short='period'" in warned(hi.feiols, formula, data)[1][hi.EstimationWarning]
    assert hi.EstimationWarning not in warned(hi.feiols, formula, data, short="unit")[1]
    assert hi.EstimationWarning not in warned(hi.feiols, formula, long_panel(0, 80, 36))[1]


@pytest.mark.parametrize("design", ["panel", "markets", "events"])
def test_sound_fits_get_no_warning(design):
    data, formula, _ = designs.DESIGNS[design](100_000)
    assert not warned(hi.feiols, formula, data)[1]


def test_the_leverage_of_clusters_that_span_blocks_is_warned_of_with_no_figure():
    rng = np.random.default_rng(0)
    firm, year = np.indices((30_000, 10)).reshape(2, -1)
    state = (30 * rng.random(30_000) ** 2).astype(int)[firm]
    y = rng.poisson(np.exp(rng.normal(0, 0.2, (30, 10))[state, year]))
    policy = 1.0 * (year >= rng.integers(1, 15, 30)[state])
    data = pd.DataFrame({"y": y, "policy": policy, "firm": firm, "year": year, "state": state})
    fit, said = warned(hi.fepois, "y ~ policy | firm + year", data, {"CRV1": "state"})
    assert "leverage is high for 'policy'." in said[hi.InferenceWarning]
    assert (fit.with_vcov({"CRV3": "state"}).se() / fit.se()).item() > 1.1


def test_dask_gives_the_same_warnings_and_the_same_remedy():
    dd = pytest.importorskip("dask.dataframe")
    data, formula, _ = designs.rare(30_000)
    lazy = dd.from_pandas(data, npartitions=3)
    for options in ({}, {"debias": True}):
        (fit, said), (expected, wanted) = (
            warned(hi.feiols, formula, frame, **options) for frame in (lazy, data)
        )
        assert said == wanted and (options or hi.BiasWarning in said)
        assert_same(fit, expected)
    with pytest.raises(hi.InputError, match="'conley' is not supported on a Dask"):
        fit.with_vcov("conley", {"lat": "x", "lon": "x", "cutoff": 1})


@pytest.mark.parametrize("function", [hi.feiols, hi.fepois, hi.feols])
@pytest.mark.parametrize("kind", ["CRV1", "CRV3"])
def test_named_clusters_are_checked_against_the_other_dimensions(function, kind):
    formula = "y ~ policy | unit + period"
    fit, said = warned(function, formula, long_panel(0.9), {kind: "period"})
    advice = re.search(r"on 'unit'.*'(CRV\d)': '(period \+ unit)'", said[hi.InferenceWarning])
    assert not warned(fit.with_vcov, {advice[1]: advice[2]})[1]
    assert not warned(function, formula, long_panel(0), {kind: "period"})[1]


@pytest.mark.parametrize(("periods", "other"), [(49, "hdfe"), (50, "within"), (70, None)])
def test_the_summary_says_when_auto_was_a_close_call_that_matters(periods, other):
    data, formula = long_panel(0, 200, periods), "y ~ policy | unit + period"
    assert "near the 50" not in repr(warned(hi.feiols, formula, data)[0])
    is_large = data.unit % 10 == 0
    data["y"] *= np.exp(4 * is_large + data.policy * np.where(is_large, -0.3, 0.3))
    summary = " ".join(repr(warned(hi.feiols, formula, data)[0]).split())
    assert ("near the 50" in summary) == bool(other)
    assert ("large groups dominate" in summary) == (periods < 50)
    if other:
        named = warned(hi.feiols, formula, data, method=other)[0]
        assert f"method={other!r} gives {named.coef().item():+.3g}" in summary
        assert "near the 50" not in repr(named)


def test_hc3_is_not_advised_where_one_of_many_dummies_would_get_nan():
    data = panel(300).assign(
        x1=lambda d: d.x1.where(d.index != 0, 90), y=lambda d: d.x2 + 9 * (d.index == 0)
    )
    data["kind"] = np.where(data.index == 1, 120, data.index % 120)
    said = warned(hi.feols, "y ~ x1 + C(kind)", data)[1][hi.InferenceWarning]
    assert "single row: 'C(kind)[T.120]'" in said and "vcov=" not in said


def test_a_single_differenced_group_is_only_an_intercept():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=400), "group": 1})
    data["y"] = np.exp(0.3 * data["x"]) * rng.gamma(4, 0.25, 400)
    fit, plain = hi.feiols("y ~ x | group", data, short="group"), hi.feiols("y ~ x", data)
    assert fit.tidy().loc["x"].iloc[:2].tolist() == pytest.approx(
        plain.tidy().loc["x"].iloc[:2].tolist()
    )
