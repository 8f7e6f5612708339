"""The simulations draw what they say they draw, and lose no failure."""

import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
import pytest

import hdfe_iols as hi
from benchmarks.simulations import (
    coverage,
    debias,
    methods,
    panel_data,
    paper_cells,
    paper_data,
    real,
    real_data,
    recommend,
    tables,
)
from benchmarks.simulations.runner import Cell, Runner


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def assert_mean(values, expected):
    assert abs(values.mean() - expected) < 4 * values.std() / np.sqrt(len(values))


@pytest.mark.parametrize("dgp", paper_data.GRAVITY_DGPS)
def test_gravity_errors_are_lognormal_with_the_stated_variance(rng, dgp):
    data = paper_data.gravity(rng, dgp, 150)
    mu, x = data["mu"], data["x"]
    variance = {"I": 1, "II": mu, "III": mu**2, "IV": mu / 2 + np.exp(2 * x) * mu**2 / 2}[dgp]
    spread = np.log1p(variance / mu**2)
    shock = ((np.log(data["y"] / mu) + spread / 2) / np.sqrt(spread)).to_numpy()
    assert_mean(shock, 0)
    assert_mean(shock**2, 1)
    assert_mean(shock[::2] * shock[1::2], 0.3)


@pytest.mark.parametrize("variant", ["baseline", "effects"])
@pytest.mark.parametrize("dgp", paper_data.TWO_WAY_DGPS)
def test_two_way_errors_have_mean_one(rng, dgp, variant):
    data = paper_data.two_way(rng, dgp, variant, mean_one=True, units=5000)
    assert_mean(data["y"] / data["mu"], 1)
    assert (data["y"] == 0).any() == (dgp != "Lognormal 1")


def test_the_printed_error_mean_falls_short_of_one(rng):
    data = paper_data.two_way(rng, "Poisson", "baseline", mean_one=False, units=5000)
    sigma = 0.3 + 0.03 * (data["z1"] ** 2 + data["z2"] ** 2)
    assert_mean(data["y"] / data["mu"] - np.exp((sigma**2 - sigma) / 2), 0)
    assert (data["y"] / data["mu"]).mean() < 0.92


@pytest.mark.parametrize("endogenous", [False, True])
def test_firm_panels_have_valid_instruments_and_the_stated_zeros(rng, endogenous):
    data = panel_data.firm_panel(rng, endogenous=endogenous, firms=20_000)
    rows = data.groupby("firm").size()
    assert (rows.min(), rows.max()) == (3, 12)
    data = data.drop_duplicates("firm")
    error = data["y"] / data["mu"] - 1
    assert_mean(data["y"] == 0, panel_data.ZEROS)
    assert_mean(error, 0)
    assert_mean(error * data["z1"], 0)
    assert_mean(error * data["x"], 0.5 * 0.7 * endogenous)


def test_short_panels_have_mean_one_errors_on_both_sides_of_the_instrument(rng):
    data = panel_data.instrumented(rng, 2, heteroskedastic=True)
    for _, side in data.groupby(data["z"] < 0):
        assert_mean(side["y"] / side["mu"], 1)


def uniform(rng):
    return pd.DataFrame({"u": [rng.random()]})


def fragile(data):
    u = data["u"].item()
    if u < 0.2:
        raise hi.NoSolutionError("none")
    if u < 0.4:
        raise KeyError("a bug")
    warnings.warn("careful", hi.EstimationWarning, stacklevel=1)
    return {"u": np.nan if u < 0.6 else u}


def test_every_failure_is_counted_by_type(tmp_path):
    cell = Cell("fragile", uniform, {"fragile": fragile, "sound": lambda data: data.iloc[0]}, 50)
    records = Runner(tmp_path)(cell)
    u = tables.column(records, "sound", "u")
    assert len(u) == 50
    assert list(tables.column(records, "fragile", "u")) == list(u[u >= 0.6])
    assert (records["message"] == "careful").sum() == (u >= 0.6).sum()
    report = tables.failures({cell.name: records})
    assert f"{(u < 0.6).sum()} of 100 fits failed" in report
    for at, kind in enumerate(["NoSolutionError", "KeyError", "FloatingPointError"]):
        assert f"| fragile | {kind} | {(u // 0.2 == at).sum()} |" in report


def test_draws_depend_on_neither_processes_nor_interruptions(tmp_path):
    cell = Cell("seeded", uniform, {"sum": pd.DataFrame.sum}, 25)
    whole = Runner(tmp_path / "whole")(cell)
    Runner(tmp_path, draws=7)(cell)
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        resumed = Runner(tmp_path, pool=pool, resume=True)(cell)
    pd.testing.assert_frame_equal(resumed, whole)


@pytest.mark.parametrize(
    "cell",
    [
        paper_cells.gravity_cell("IV", 20),
        paper_cells.two_way_cell("Mixture 1", "endogenous", mean_one=False),
        coverage.panel_cell(1, 10, endogenous=True),
        methods.treatment_cell("balanced, no noise"),
        methods.instrument_cell(2, heteroskedastic=True),
        debias.gravity_cell("I", 20),
    ],
    ids=lambda cell: cell.name,
)
def test_each_kind_of_cell_fits(tmp_path, cell):
    records = Runner(tmp_path, draws=1)(cell)
    assert list(records["failure"]) == [""] * len(cell.estimators), list(records["message"])


@pytest.mark.parametrize("noise", [*real_data.NOISES, "Uneven"])
def test_a_redrawn_outcome_has_the_true_mean_and_the_real_share_of_zeros(tmp_path, rng, noise):
    data = panel_data.firm_panel(rng)
    data.to_parquet(tmp_path / "firms.parquet")
    design = real_data.Design("firms", "y", "x", "firm + year", "firm")
    sample, mean, *_ = real_data.true_model(tmp_path, design)
    cell = real.design_cell(tmp_path, design, noise)
    drawn = cell.sample(0)["y"]
    assert_mean(drawn / mean, 1)
    assert_mean(drawn == 0, (sample["y"] == 0).mean())
    assert list(Runner(tmp_path, draws=1)(cell)["failure"]) == ["", ""]
    ours = recommend.cell(tmp_path, design, noise, draws=1)
    assert list(Runner(tmp_path)(ours)["failure"]) == ["", ""]


def test_a_placebo_treats_half_of_the_units_for_good(tmp_path, rng):
    unit, period = np.indices((40, 6)).reshape(2, -1)
    pd.DataFrame({"y": 1.0, "unit": unit, "period": period}).to_parquet(tmp_path / "p.parquet")
    data = real_data.with_placebo(rng, tmp_path, real_data.Panel("p", "y", "unit", "period"))
    policy = data["policy"].to_numpy().reshape(40, 6)
    assert (policy[:, 0].sum(), policy[:, -1].sum()) == (0, 20)
    assert (np.diff(policy) >= 0).all()
