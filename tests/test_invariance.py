"""Changes to the data that must not change the answer."""

import functools
from decimal import Decimal
from itertools import permutations

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from panels import METHODS, assert_same, panel

import hdfe_iols as hi

# Small samples draw the measured warnings, which have tests of their own.
pytestmark = pytest.mark.filterwarnings("ignore::hdfe_iols.InferenceWarning")

FORMULA = "y ~ x1 + x2 | firm + year"
FITS = {method: functools.partial(hi.feiols, method=method) for method in METHODS} | {
    "two-phase": functools.partial(hi.feiols, solver="two-phase"),
    "fepois": hi.fepois,
    "feols": hi.feols,
}


@pytest.fixture(params=FITS)
def fit(request):
    return FITS[request.param]


@pytest.mark.parametrize("formula", [FORMULA, "y ~ x1 + x2", "y ~ x1 | firm + year | d1 ~ z1 + z2"])
@pytest.mark.parametrize(
    ("column", "scale", "shift"),
    [("y", 1e12, 0), ("y", 1e-12, 0), ("x1", 1e9, 0), ("x1", 1e-9, 0), ("x1", 1, 1e6),
     ("w", 1e7, 0), ("z1", 1e9, 1e12)],
)  # fmt: skip
def test_units(fit, formula, column, scale, shift):
    if fit is hi.fepois:
        formula = formula.replace("| d1 ~ z1 + z2", "")
    data = panel()
    base = fit(formula, data, weights="w").tidy().drop("Intercept", errors="ignore").iloc[:, :2]
    changed = fit(formula, data.assign(**{column: data[column] * scale + shift}), weights="w")
    if column == "x1":
        base.loc["x1"] /= scale
    elif column == "y" and fit is hi.feols:
        base *= scale
    assert_allclose(changed.tidy().loc[base.index].iloc[:, :2], base, rtol=1e-6)


def test_row_order_and_index(fit):
    data = panel()
    shuffled = data.sample(frac=1, random_state=1).set_axis(np.zeros(len(data)))
    assert_same(fit(FORMULA, shuffled), fit(FORMULA, data))


@pytest.mark.parametrize(
    "relabel",
    [
        lambda c: -c,
        lambda c: c * 1.5,
        lambda c: c + 2**62,
        lambda c: c.astype("uint64") + np.uint64(2**63),
        lambda c: c * 2**57,
        lambda c: (c * 3 - 100).astype("int8"),
        lambda c: pd.Timestamp("2000-01-01", tz="UTC") + pd.to_timedelta(c, "D"),
        lambda c: "é" + c.astype(str),
        lambda c: c.astype(str).astype(object),
        lambda c: pd.Categorical(c, range(-5, 100)[::-1]),
        lambda c: c.map(lambda v: v if v % 2 else str(v + 1)),
        lambda c: c.map(lambda v: (v // 3, v % 3)),
        lambda c: c.astype("int64[pyarrow]"),
    ],
)
def test_labels(relabel):
    data = panel()
    renamed = data.assign(**{name: relabel(data[name]) for name in ("firm", "year", "industry")})
    fits = [hi.feiols(FORMULA, frame, {"CRV1": "industry"}) for frame in (renamed, data)]
    assert_same(*fits)
    assert_allclose(fits[0].predict(renamed), fits[1].predict())


def test_order_of_dimensions_and_an_absorbed_regressor(fit):
    data = panel().assign(flat=lambda d: np.sqrt(d.region + 0.1))
    expected = fit("y ~ x1 + x2 | firm + year + region", data)
    for order in permutations(["firm", "year", "region"]):
        with pytest.warns(hi.EstimationWarning, match="'flat': collinear"):
            absorbed = fit(f"y ~ x1 + flat + x2 | {' + '.join(order)}", data)
        assert absorbed.dropped_terms == {"flat": "collinear"}
        assert_same(absorbed, expected)


@pytest.mark.parametrize("vcov", ["iid", "hetero", {"CRV1": "region"}, {"CRV3": "firm"}], ids=str)
def test_frequency_weights_are_copies(fit, vcov):
    data = panel()
    data.loc[0, ["firm", "copies", "y"]] = 999, 3, 1.0
    copied = data.loc[data.index.repeat(data.copies)]
    weighted = fit(FORMULA, data, vcov, weights="copies", weights_type="fweights")
    assert_same(weighted, fit(FORMULA, copied, vcov))


def test_a_zero_weight_deletes_the_row(fit):
    data = panel()
    data.loc[::9, "w"] = 0
    assert_same(fit(FORMULA, data, weights="w"), fit(FORMULA, data[data.w > 0], weights="w"))


def test_an_offset_is_a_regressor_with_a_slope_of_one(fit):
    data = panel()
    moved = fit(FORMULA, data, offset="x2").coef() + np.array([0, 1])
    assert_allclose(moved, fit(FORMULA, data).coef(), atol=1e-7)


def test_a_dimension_nested_in_another_changes_no_slope(fit, request):
    if request.node.callspec.id == "fd-hdfe":
        pytest.skip("its index holds the large dimensions undifferenced, nested or not")
    data = panel()
    assert_allclose(fit(FORMULA + " + industry", data).coef(), fit(FORMULA, data).coef(), atol=1e-7)


@pytest.mark.parametrize("estimator", [hi.feiols, hi.fepois])
def test_thread_count_changes_no_digit(estimator):
    data = panel(firms=25_000)
    one, three = (estimator(FORMULA, data, {"CRV1": "industry"}, threads=n) for n in (1, 3))
    assert_array_equal(one.tidy(), three.tidy())


@pytest.mark.parametrize(
    "kind", ["int64", "uint8", "float32", "Int64", "Float64", "int64[pyarrow]", object, Decimal]
)
def test_number_types(kind):
    data = panel().assign(y=lambda d: np.ceil(3 * d.y).clip(0, 200), x1=lambda d: d.region * 60)
    typed = data.copy()
    for name in ("y", "x1", "copies"):
        whole = data[name].astype(int)
        typed[name] = whole.map(Decimal) if kind is Decimal else whole.astype(kind)
    formula = "y ~ x1 + I(x1 * x1) + x2 | firm"
    assert_same(*(hi.feiols(formula, frame, weights="copies") for frame in (typed, data)))


def test_booleans_are_numbers():
    data = panel().assign(y=lambda d: d.y > 0, x1=lambda d: d.x1 > 0)
    assert_same(
        hi.feiols(FORMULA, data), hi.feiols(FORMULA, data.astype({"y": float, "x1": float}))
    )


@pytest.mark.parametrize(
    "convert",
    [
        lambda d: d.astype({"kind": "string"}),
        lambda d: d.astype({"kind": "category"}),
        lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
        pl.from_pandas,
        lambda d: pl.from_pandas(d).lazy(),
        lambda d: pl.from_pandas(d).to_arrow(),
        lambda d: pl.from_pandas(d).cast({"kind": pl.Categorical, "firm": pl.String}),
        lambda d: pl.from_pandas(d).cast(
            {"kind": pl.Enum(list("abcz")), "copies": pl.Decimal(9, 2)}
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:No prediction")
def test_text_regressors_and_frame_libraries(convert):
    data = panel().astype({"kind": object})
    data.loc[::11, "kind"], data.loc[::13, "x1"] = None, np.nan
    formula = "y ~ x1 + kind + copies + x2:I(kind == 'a') | firm + year"
    fit, expected = hi.feiols(formula, convert(data)), hi.feiols(formula, data)
    assert list(fit.coef().index) == list(expected.coef().index)
    assert_same(fit, expected)
    assert_allclose(fit.predict(convert(data)), expected.predict())


@pytest.mark.parametrize("library", ["polars", "pandas"])
def test_dictionary_identifiers_keep_their_own_effects(library):
    data = panel().astype({"firm": str, "year": str})
    unused_and_reversed = ["none", *sorted(set(data.firm), reverse=True)]
    encoded = pl.from_pandas(data).cast(
        {"firm": pl.Enum(unused_and_reversed), "year": pl.Categorical}
    )
    if library == "pandas":
        encoded = encoded.to_pandas(use_pyarrow_extension_array=True)
    fit, expected = hi.feiols(FORMULA, encoded), hi.feiols(FORMULA, data)
    assert_allclose(fit.predict(data), expected.predict())
    assert_allclose(expected.predict(encoded), expected.predict())
    assert fit.fixef()["firm"].to_dict() == pytest.approx(expected.fixef()["firm"].to_dict())


@pytest.mark.parametrize("odd", [None, 7, b"f7", "\ud800", "f7\0"])
def test_many_python_strings_keep_their_identity(odd):
    """One firm takes an odd label, far from the first rows."""
    data = hi.datasets.firm_panel(12_000).sample(frac=1, random_state=0, ignore_index=True)
    firms = data["firm"].astype("category").cat.codes.to_numpy(float)
    chosen = firms == np.setdiff1d(firms, [7, *firms[:10_000]])[0]
    labels = np.array([f"f{firm:.0f}" for firm in firms], object)
    labels[chosen] = [odd]
    data["text"] = pd.Series(labels, dtype=object)
    data["number"] = np.where(chosen & (odd is None), np.nan, firms)
    text, number = (hi.feols(f"sales ~ treated | {name}", data) for name in ("text", "number"))
    assert len(data) >= 100_000
    assert text.nobs == number.nobs
    np.testing.assert_allclose(text.tidy(), number.tidy(), rtol=1e-9)
