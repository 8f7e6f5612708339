"""recommend: what it chooses, and that the call which it prints gives the same fit."""

import contextlib
import re
import shlex

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hdfe_iols as hi
from hdfe_iols._cli import main

FORMULA = "y ~ x | unit + period"
# An explicit call warns of what the rule has weighed, and small samples draw other warnings.
quiet = pytest.mark.filterwarnings("ignore::hdfe_iols.EstimationWarning")


def panel(units=150, periods=8, unevenness=0.0, seed=0):
    """Overdispersed counts. With `unevenness`, their spread rises with x."""
    rng = np.random.default_rng(seed)
    unit, period = np.indices((units, periods)).reshape(2, -1)
    z, error, exposure = rng.normal(size=(3, len(unit)))
    x, spread = z, 0.7 * np.exp(unevenness * z.clip(-2, 2))
    mean = np.exp(2 + rng.normal(size=units)[unit] + 0.3 * x + 0.1 * exposure)
    return pd.DataFrame(
        {
            "y": rng.poisson(mean * rng.lognormal(-(spread**2) / 2, spread)),
            "x": x,
            "d": z + error,
            "o": 0.1 * exposure,
            "w": rng.integers(1, 4, len(unit)),
            "unit": unit,
            "period": period,
            "the state": unit % 25,
            "half": unit % 2,
            "cohort": np.array([3, 5, 99])[unit % 3],
        }
    )


def line(fit, head):
    """A line of the summary, without its wrapping."""
    return " ".join(re.search(rf"(?m)^{head}: +(.*(\n +.*)*)", repr(fit))[1].split())


def assert_reproduced(fit, data):
    again = eval(re.search(r"(?m)^Call: +(.*)", repr(fit))[1], {"hi": hi, "data": data})
    assert again.method == fit.method
    assert np.isfinite(fit.tidy()).all(axis=None)
    assert_allclose(again.tidy(), fit.tidy(), rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize(
    ("design", "method", "reason"),
    [
        ({}, "quadratic", "fepml, debiased"),
        ({"units": 30, "periods": 60, "unevenness": 0.3}, "quadratic", "fepml, debiased"),
        ({"periods": 12, "unevenness": 0.3}, "quadratic", "a smaller kappa"),
        ({"units": 1500, "unevenness": 0.4}, "ppml", "would leave a bias"),
        ({"periods": 3}, "ppml", "3.0 rows an effect"),
    ],
)
def test_it_moves_toward_ppml_as_far_as_the_bias_requires(design, method, reason):
    data = panel(**design)
    fit = hi.recommend(FORMULA, data, {"CRV1": "unit"})
    assert fit.method == method
    assert reason in line(fit, "Recommended")
    assert "(CRV3) by unit" in line(fit, "Standard errors")
    assert abs(fit.coef()["x"] - 0.3) < 3 * fit.se()["x"]
    with pytest.warns() if fit.method != "ppml" else contextlib.nullcontext():
        assert_reproduced(fit, data)


def test_an_outcome_with_a_poisson_variance_or_less_gets_ppml():
    data = panel()
    data["y"] = np.exp(data["unit"] % 5) + np.random.default_rng(0).random(len(data))
    assert hi.recommend(FORMULA, data).method == "ppml"


@quiet
@pytest.mark.parametrize("unevenness", [0, 0.3])
def test_the_units_of_y_and_the_sign_of_x_have_no_say(unevenness):
    data = panel(unevenness=unevenness)
    fit = hi.recommend(FORMULA, data)
    other = hi.recommend(FORMULA, data.assign(y=1e6 * data["y"], x=-data["x"]))
    assert_allclose([-other.coef(), other.se()], [fit.coef(), fit.se()], rtol=1e-6)


@quiet
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x", {}),
        ("y ~ x", {"vcov": "iid"}),
        ("y ~ x | half", {}),
        ("y ~ x | unit + half^period", {"vcov": {"CRV2": ["the state", "period"]}}),
        ("y ~ x | `the state`^half + period", {}),
        ("y ~ x | unit[period]", {}),
        (FORMULA, {"weights": "w", "weights_type": "fweights", "offset": "o"}),
        (FORMULA, {"vcov": "DK", "vcov_kwargs": {"time_id": "period"}}),
        (FORMULA, {"ssc": hi.ssc(k_adj=False)}),
        ("y ~ l(x, 0:1) | unit + period", {"panel": ["unit", "period"]}),
        ("y ~ sunab(cohort, period) | unit + period", {}),
        ("y ~ etwfe(cohort, period) | unit + period", {}),
        ("y ~ 1 | unit + period | d ~ x", {}),
        ("y ~ 1 | half | d ~ x", {}),
        ("y ~ 1 | d ~ x", {}),
    ],
)
def test_the_call_reproduces_the_fit(formula, options):
    data = panel()
    assert_reproduced(hi.recommend(formula, data, **options), data)


@quiet
def test_each_of_several_models_has_its_own_call():
    data = panel()
    fits = hi.recommend("y ~ csw(x, o) | unit + period", data, fsplit="half")
    assert len(fits) == 6
    for fit in fits:
        assert_reproduced(fit, data)


@quiet
def test_a_model_without_slopes_is_fitted():
    assert hi.recommend("y ~ 1 | unit", panel()).coef().empty


def test_a_shock_shared_by_a_coarser_dimension_chooses_the_clusters():
    data, rng = panel(units=400), np.random.default_rng(1)
    formula, cell = "y ~ x | unit + `the state`^half", data["the state"] * 8 + data["period"]
    assert "by unit" in line(hi.recommend(formula, data), "Standard errors")
    shock, policy = rng.normal(size=(2, 200))[:, cell]
    data = data.assign(y=data["y"] * np.exp(shock), x=policy)
    assert "by the state (25)" in line(hi.recommend(formula, data), "Standard errors")


@quiet
def test_a_term_that_rests_on_one_cluster_gets_an_error_and_a_doubt():
    data = panel()
    data["lone"] = (data["unit"] == 7) & (data["period"] > 3)
    fit = hi.recommend("y ~ x + lone | unit + period", data)
    assert "no CRV3 error for 'lone'" in line(fit, "Doubt")
    assert "effective clusters carry 'lone'." in line(fit, "Doubt")
    assert_reproduced(fit, data)


def test_warnings_point_to_it_and_its_own_do_not():
    data = panel(units=20)
    data["lone"] = (data["unit"] == 7) & (data["period"] > 3)
    with pytest.warns(hi.EstimationWarning, match="let recommend choose"):
        hi.feiols(FORMULA, data)
    with pytest.warns(hi.EstimationWarning) as caught:
        hi.recommend("y ~ x + lone | unit + period", data)
    assert not [warning for warning in caught if "recommend" in str(warning.message)]


@quiet
def test_it_has_an_estimate_where_iols_has_none():
    data = pd.DataFrame({"y": [0, 0, 0, 1, 2], "x": [0, 0, 0, 1, 2], "z": [0, 1, 0, 2, 3]})
    for formula in ("y ~ x", "y ~ 1 | x ~ z"):
        assert_reproduced(hi.recommend(formula, data), data)


@quiet
def test_it_says_when_ppml_gives_another_answer():
    data = panel(units=60, periods=60)
    size = data.groupby("unit")["y"].transform("mean")
    data["y"] *= np.exp(0.5 * data["x"] * (size > size.quantile(0.8)))
    assert "PPML gives" in line(hi.recommend(FORMULA, data), "Doubt")


def test_dask_and_a_saved_file_give_the_same_fit(tmp_path):
    data = panel()
    frame = pytest.importorskip("dask.dataframe").from_pandas(data, npartitions=2)
    fit = hi.recommend(FORMULA, data)
    hi.recommend(FORMULA, frame).save(tmp_path / "fit.json")
    loaded = hi.load(tmp_path / "fit.json")
    assert_allclose(loaded.tidy(), fit.tidy(), rtol=1e-5, atol=1e-12)
    assert line(loaded, "Call") == line(fit, "Call")


def test_other_errors_take_the_call_away():
    fit = hi.recommend(FORMULA, panel())
    assert "Call:" not in repr(fit.with_vcov({"CRV3": "the state"}))


@pytest.mark.parametrize("flags", [[], ["--cluster", "the state", "--weights", "w"]])
def test_the_command_line_prints_a_command_that_gives_the_same_table(flags, tmp_path, capsys):
    panel(unevenness=0.3).to_csv(tmp_path / "my data.csv")
    assert main(["recommend", FORMULA, str(tmp_path / "my data.csv"), *flags]) == 0
    printed = capsys.readouterr().out
    words = shlex.split(re.search(r"(?m)^Call: +hdfe-iols (.*)", printed)[1])
    assert "recommend" not in words
    assert main(words) == 0
    assert re.search(r"(?m)^x .*", printed)[0] in capsys.readouterr().out


@quiet
@pytest.mark.parametrize(
    ("file", "outcome", "unit"),
    [
        ("castle", "homicide", "sid"),
        ("mpdta", "emp", "countyreal"),
        ("divorce_suicide", "suicide", "st"),
    ],
)
def test_the_average_effect_on_real_staggered_data_has_an_error(shared, file, outcome, unit):
    data = pd.read_parquet(shared / "data" / f"{file}.parquet")
    fit = hi.recommend(f"{outcome} ~ sunab(cohort, year) | {unit} + year", data)
    assert np.isfinite(fit.aggregate("att")).all(axis=None)
