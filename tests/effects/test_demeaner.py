"""`hi.Demeaner` against dense projections, and the lanes that its kernels compute in."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import hdfe_iols as hi
from hdfe_iols import _demean
from hdfe_iols._effects import effects as demeaner
from hdfe_iols._effects import gradients as solver
from hdfe_iols._effects import passes
from hdfe_iols._runtime import lanes
from hdfe_iols._runtime.jit import kernel
from hdfe_iols._runtime.lanes import (
    add_to,
    exponentiate,
    lane_sum,
    larger_size,
    load,
    load_first,
    store,
    zeros,
)


@pytest.fixture(scope="module")
def data():
    rng, n = np.random.default_rng(0), 400
    ids = {"firm": rng.integers(90, size=n), "year": rng.integers(8, size=n)}
    ids["city"] = rng.choice(list("abcdefghijk"), n)
    values = {"x": rng.normal(size=n) + 1e3, "z": rng.gamma(1, size=n)}
    return pd.DataFrame(ids | values | {"w": rng.lognormal(size=n)}, index=np.arange(n) % 7)


def dummies(data, names):
    parts = [pd.get_dummies(data.groupby(name.split("^")).ngroup()) for name in names]
    return np.hstack([np.empty((len(data), 0)), *(part.to_numpy(float) for part in parts)])


def annihilator(columns, w):
    root = np.sqrt(w)[:, None]
    return np.eye(len(w)) - columns @ np.linalg.pinv(root * columns, rcond=1e-10) * root.T


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize(
    ("effects", "short"),
    [
        (["firm"], []),
        (["firm"], ["firm"]),
        (["firm", "year"], ["firm"]),
        (["firm", "year"], ["year"]),
        (["firm", "year", "city"], ["firm", "city"]),
        (["firm", "city^year"], ["firm"]),
    ],
)
def test_it_equals_dense_projections(data, effects, short, weights):
    w = np.ones(len(data)) if weights is None else data["w"].to_numpy()
    m0 = annihilator(dummies(data, [name for name in effects if name not in short]), w)
    m2 = annihilator(m0 @ dummies(data, short), w)
    own = hi.Demeaner(data, " + ".join(effects), short or None, weights)
    v = data[["x", "z"]].to_numpy()
    assert_allclose(own.demean(v), annihilator(dummies(data, effects), w) @ v, atol=1e-8)
    assert_allclose(own.m0(v), m0 @ v, atol=1e-8)
    assert_allclose(own.m2(v), m2 @ v, atol=1e-8)
    assert_allclose(own.m0(own.m2(v)), own.demean(v), atol=1e-8)


@pytest.mark.parametrize("width", [1, 3, 4, 5, 8, 9, 19])
def test_any_number_of_columns(data, width):
    v = np.random.default_rng(width).normal(size=(len(data), width))
    expected = annihilator(dummies(data, ["firm", "year"]), np.ones(len(data))) @ v
    assert_allclose(hi.Demeaner(data, "firm + year").demean(v), expected, atol=1e-9)


@pytest.mark.parametrize("effects", ["firm", "firm + year"])
def test_the_columns_may_lie_in_memory_in_any_order(data, effects):
    values = np.random.default_rng(1).normal(size=(len(data), 6))
    values.flags.writeable = False
    demean = hi.Demeaner(data, effects).demean
    assert_array_equal(demean(np.asfortranarray(values)), demean(values))
    assert_array_equal(demean(values[::-1, ::2]), demean(values[::-1, ::2].copy()))


def test_a_column_that_needs_no_solve_is_returned_all_the_same(data):
    by_firm = 1e9 + np.sqrt(data["firm"])
    assert_array_equal(hi.Demeaner(data, "firm + year").demean(by_firm), 0)


def test_names_vectors_and_frames_agree(data):
    own, before = hi.Demeaner(data, "firm + year"), data.copy()
    both = own.demean(["x", "z"])
    for v in ("z", data["z"], data["z"].tolist(), pl.Series(data["z"])):
        assert_allclose(own.demean(v), both[:, 1], atol=1e-9)
    assert_array_equal(own.demean(data[["x", "z"]]), both)
    assert_array_equal(hi.Demeaner(pl.from_pandas(data), "year + firm").demean(["x", "z"]), both)
    pd.testing.assert_frame_equal(data, before)


def test_a_second_call_reuses_the_set_up(data, monkeypatch):
    own = hi.Demeaner(data, "firm + year + city", short="firm")
    first = own.m2("x")

    def fail(*arguments):
        raise AssertionError("set up again")

    monkeypatch.setattr(_demean, "arrange_levels", fail)
    monkeypatch.setattr(passes, "_weight_sums", fail)
    monkeypatch.setattr(solver, "ExactFactor", fail)
    assert_array_equal(own.m2("x"), first)


def test_rows_without_a_label_or_a_weight_are_counted_and_give_nan(data):
    gappy = data.reset_index(drop=True).astype({"firm": float})
    gappy.loc[[0, 1], "firm"], gappy.loc[2, "w"] = np.nan, 0
    with pytest.warns(hi.EstimationWarning, match="3 rows.*'firm' is missing in 2 rows"):
        own = hi.Demeaner(gappy, "firm + year", "firm", "w")
    complete = hi.Demeaner(gappy[3:], "firm + year", "firm", "w")
    assert np.isnan(own.m2("x")[:3]).all()
    assert_allclose(own.m0(own.m2("x"))[3:], complete.demean("x"), atol=1e-8)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: hi.Demeaner(d, "frim"), "Did you mean 'firm'"),
        (lambda d: hi.Demeaner(d, "firm", short="year"), "not one of the fixed effects"),
        (lambda d: hi.Demeaner(d.assign(w=-1), "firm", weights="w"), "negative .* 400 rows"),
        (lambda d: hi.Demeaner(d[:0], "firm"), "empty"),
        (lambda d: hi.Demeaner(d, "firm").demean(np.ones(3)), "400 rows"),
        (lambda d: hi.Demeaner(d, "firm").demean("city"), "city"),
        (lambda d: hi.Demeaner(d.assign(x=np.nan), "firm").demean("x"), "'x' is missing"),
    ],
)
def test_bad_input_is_named(data, call, message):
    with pytest.raises(hi.InputError, match=message):
        call(data)


def test_it_raises_when_it_does_not_converge(data, monkeypatch):
    monkeypatch.setattr(demeaner, "is_cheap", lambda *sizes: False)
    monkeypatch.setattr(solver, "_MOST_SWEEPS", 2)
    with pytest.raises(hi.ConvergenceError, match="could not be removed"):
        hi.Demeaner(data, "firm + year").demean("x")


@kernel("out")
def _lane_arithmetic(a, b, count, size, out):
    left, right = load(a, 0, size), load_first(b, len(b) - count, count, size)
    store(out, 0, left * right + left * 2.0 - right)
    store(out, len(a), larger_size(left, right))
    add_to(out, len(a), left - zeros(size))
    return lane_sum(right)


@pytest.mark.parametrize(("size", "count"), [(s, c + 1) for s in (4, 8) for c in range(s)])
def test_lanes_compute_as_numpy_does_up_to_the_end_of_an_array(size, count):
    rng = np.random.default_rng(count)
    a, b, out = rng.normal(size=size), rng.normal(size=11), np.zeros((2, size))
    right = np.r_[b[-count:], np.zeros(size - count)]
    assert _lane_arithmetic(a, b, count, lanes.length(size), out) == pytest.approx(right.sum())
    assert_allclose(out, [a * right + 2 * a - right, np.maximum(a, np.abs(right)) + a])


def test_the_exponential_is_numpys_to_two_units_in_the_last_place():
    x = np.r_[np.random.default_rng(0).uniform(-708, 709, 100_001), np.linspace(-2, 2, 10_001)]
    own, edges = x.copy(), np.array([-np.inf, -1e300, -750, 0, np.nan])
    exponentiate(own)
    exponentiate(edges)
    np.testing.assert_array_max_ulp(own, np.exp(x), 2)
    assert_array_equal(edges, [0, 0, 0, 1, np.nan])


def test_padding_keeps_the_columns_and_fills_whole_lanes_with_zeros():
    columns = np.arange(15.0).reshape(3, 5).T
    wide = lanes.in_lanes(columns)
    assert wide.flags.c_contiguous and wide.shape[1] % lanes.LANES == 0
    assert_array_equal(wide[:, :3], columns)
    assert not wide[:, 3:].any()
