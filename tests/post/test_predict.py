"""Predictions use the function that was fitted, and a fit never follows the caller's edits."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from panels import assert_same, panel

import hdfe_iols as hi

# Small samples draw the measured warnings, which have tests of their own.
pytestmark = pytest.mark.filterwarnings("ignore::hdfe_iols.InferenceWarning")


def winsorised(x):
    return x.clip(upper=x.quantile(0.995))


@pytest.mark.parametrize(
    "right_side",
    [
        "I(x1 - x1.mean())", "I(x1 > x1.median())", "I(x1 / np.std(x1))", "x1.rank()",
        "I(center(x1) / x1.max())", "winsorised(x1)", "gappy.fillna(gappy.mean())",
        "C(pd.qcut(x1, 3, labels=False))", "I(x1.groupby(year).transform('mean'))",
        "I(region.isin(year[year > 1]))", "x2 | pd.qcut(x1, 4, labels=False)",
    ],
)  # fmt: skip
@pytest.mark.filterwarnings("ignore:No prediction")
def test_a_term_of_the_whole_sample_is_never_recomputed_on_other_rows(right_side):
    data = panel()
    data["gappy"] = data.x1.mask(data.index == 17)
    data.loc[5, "y"] = np.nan
    fit = hi.fepois(f"y ~ {right_side}", data)
    with pytest.raises(hi.InputError, match="depends on the whole sample"):
        fit.predict(data[:100])
    assert_allclose(fit.predict(data)[fit.sample], fit.predict()[fit.sample], rtol=1e-6)


def test_an_offset_of_the_whole_sample_is_not_recomputed():
    fit = hi.fepois("y ~ x1", panel(), offset="log(w / w.sum())")
    with pytest.raises(hi.InputError, match="depends on the whole sample"):
        fit.predict(panel()[:3])


@pytest.mark.parametrize(
    "term",
    ["halve(x1)", "scale(halve(x1))", "C(pd.cut(x1, [-9, 0, 9]))", "kind.map(scores)", "cr(x1, 3)"],
)
@pytest.mark.filterwarnings("ignore:Dropped .*collinear")
def test_a_term_of_its_own_row_predicts_the_fitted_values(term):
    context = {"halve": lambda x: x / 2, "scores": {"a": 1, "b": 2, "c": 5}, "pd": pd}
    fit = hi.fepois(f"y ~ {term} | firm", panel(), context=context)
    context["scores"]["a"] = 9
    for rows in (slice(1), slice(40, 60)):
        assert_allclose(fit.predict(panel()[rows]), fit.predict()[rows], rtol=1e-6)


def test_a_function_that_has_changed_is_refused():
    settings = {"power": 2}
    fit = hi.fepois("y ~ f(w)", panel(), context={"f": lambda w: w ** settings["power"]})
    settings["power"] = 3
    with pytest.raises(hi.InputError, match="has changed"):
        fit.predict(panel()[:3])


@pytest.mark.parametrize(
    ("term", "column", "bad"),
    [
        ("bs(x1, df=4)", "x1", 99.0),
        ("bs(x1, df=2, degree=0)", "x1", -99.0),
        ("cr(x1, df=3, extrapolation='raise')", "x1", 99.0),
        ("poly(x1, 2)", "x1", np.inf),
        ("log(w)", "w", -1.0),
        ("C(x1.astype(int) > 0)", "x1", np.inf),
        ("C(kind, levels=['c', 'b', 'a'])", "kind", "d"),
        ("i(kind, bin={'ab': ['a', 'b']})", "kind", "d"),
    ],
)
@pytest.mark.filterwarnings("ignore:Dropped .*collinear")
def test_a_bad_row_costs_only_itself(term, column, bad):
    fit = hi.fepois(f"y ~ {term} | firm", panel())
    new = panel()[:9].copy()
    new.loc[[2, 7], column] = bad
    with pytest.warns(hi.EstimationWarning, match="for 2 rows"):
        found = fit.predict(new)
    assert_allclose(found, np.where(new.index.isin([2, 7]), np.nan, fit.predict()[:9]), rtol=1e-6)


@pytest.mark.parametrize("column", ["firm", "year", "region"])
def test_a_change_of_type_names_the_column(column):
    fit = hi.fepois("y ~ x1 + C(region) | firm + year", panel())
    with pytest.warns(hi.EstimationWarning, match=rf"of '{column}'\).*type"):
        assert np.isnan(fit.predict(panel().astype({column: str}))).all()


def pandas_on_arrays(arrays):
    return pd.DataFrame(arrays, copy=False)


@pytest.mark.parametrize("firms", [40, 600])
@pytest.mark.parametrize("make", [pandas_on_arrays, pl.DataFrame])
def test_a_fit_ignores_edits_of_the_arrays_behind_its_frame(make, firms):
    data = panel(firms).drop(columns="kind")
    arrays = {name: column.to_numpy(copy=True) for name, column in data.items()}
    call = {"fml": "y ~ x1 + I(x2 + 0) | firm + year", "vcov": {"CRV1": "industry"}, "weights": "w"}
    fit, expected = hi.fepois(data=make(arrays), **call), hi.fepois(data=data, **call)
    for values in arrays.values():
        values[:] = values[::-1].copy()

    for own in (fit, pickle.loads(pickle.dumps(fit))):
        assert_array_equal(own.predict(data), expected.predict(data))
        assert_array_equal(own.resid(), expected.resid())
        pd.testing.assert_series_equal(own.fixef()["firm"], expected.fixef()["firm"])
        for vcov in ({"CRV1": "industry + year"}, {"CRV3": "firm"}):
            assert_same(own.with_vcov(vcov), expected.with_vcov(vcov))
        serial = "DK", {"time_id": "year"}
        assert_same(own.with_vcov(*serial), expected.with_vcov(*serial))
        # The fit did not use this column. A small frame is copied, and a large one only watched.
        if firms == 40:
            assert_same(own.with_vcov({"CRV1": "region"}), expected.with_vcov({"CRV1": "region"}))
        else:
            with pytest.raises(hi.InputError, match="'region' was edited in place"):
                own.with_vcov({"CRV1": "region"})


@pytest.mark.parametrize("dtype", [int, object, "category", "Int64", "int64[pyarrow]"])
def test_a_recoded_cluster_gives_the_old_errors_or_a_refusal(dtype):
    data = panel(600).astype({"industry": dtype})
    fit = hi.feols("y ~ x1 | firm", data)
    expected = fit.with_vcov({"CRV1": "industry"})
    fit = hi.feols("y ~ x1 | firm", data)
    data.loc[data.firm % 12 > 1, "industry"] = 0
    try:
        found = fit.with_vcov({"CRV1": "industry"})
    except hi.InputError as error:
        assert "'industry' was edited in place" in str(error)
    else:
        assert_same(found, expected)
