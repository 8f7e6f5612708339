"""Each measured warning comes with its figure, and its remedy ends it."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from panels import assert_same, panel

import hdfe_iols as hi
from benchmarks import designs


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


@pytest.mark.parametrize("function", [hi.feiols, hi.fepois])
@pytest.mark.parametrize("cluster", ["pair", "route"])
def test_leverage_is_warned_of_with_a_lower_bound_until_crv3_is_used(function, cluster):
    data = designs.gravity(25_000)[0].assign(route=lambda d: d.pair)
    formula = "y ~ x1 | pair + exporter_year + importer_year"
    fit, said = warned(function, formula, data, {"CRV1": cluster})
    figure = int(re.search(r"leverage adds at least (\d+)%", said[hi.InferenceWarning])[1]) / 100
    assert f"vcov={{'CRV3': '{cluster}'}}" in said[hi.InferenceWarning]
    remedied, said = warned(fit.with_vcov, {"CRV3": cluster})
    assert hi.InferenceWarning not in said
    assert figure < (remedied.se() / fit.se()).item() - 1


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


def test_the_leverage_of_clusters_that_span_blocks_is_about_that_of_crv2():
    rng = np.random.default_rng(0)
    firm, year = np.indices((30_000, 10)).reshape(2, -1)
    state = (30 * rng.random(30_000) ** 2).astype(int)[firm]
    y = rng.poisson(np.exp(rng.normal(0, 0.2, (30, 10))[state, year]))
    policy = 1.0 * (year >= rng.integers(1, 15, 30)[state])
    data = pd.DataFrame({"y": y, "policy": policy, "firm": firm, "year": year, "state": state})
    fit, said = warned(hi.fepois, "y ~ policy | firm + year", data, {"CRV1": "state"})
    figure = int(re.search(r"at least (\d+)%", said[hi.InferenceWarning])[1]) / 100
    assert figure == pytest.approx(
        (fit.with_vcov({"CRV2": "state"}).se() / fit.se()).item() - 1, 0.3
    )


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
