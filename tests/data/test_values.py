"""Values that are easily taken for others: conditions, float32, masked cells and times."""

import datetime
import itertools
import zoneinfo

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from panels import assert_same

import hdfe_iols as hi

# Whether the errors of these small fits are reliable is beside the point.
pytestmark = pytest.mark.filterwarnings("ignore::hdfe_iols.InferenceWarning")


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(3)
    data = pd.DataFrame({"e": np.arange(300) % 6 - 2, "g": np.arange(300) // 6 % 4})
    data["x"], data["z"], data["w"] = rng.normal(size=(3, 300))
    return data.assign(y=data.e**2 + data.x + rng.normal(size=300))


@pytest.mark.parametrize(
    "term",
    [
        "i(e, keep=e > 0)",
        "i(e, ref=e < 0)",
        "i(e, ref=np.where(e < 0, 1, 0))",
        "i(e, bin={'late': e > 1})",
        "i(e, bin={'late': [e > 1]})",
        "i(e, bin={'late': 1 * (e > 1)})",
        "i(e, keep=np.arange(2) > 0)",
        "i(g, e, keep2=e > 0)",
        "i(g, e, bin2={'late': (e > 0) & (e < 3)})",
        "C(e, levels=e > 0)",
        "sunab(g, e, ref_p=e < 0)",
        "sunab(g, e, ref_c=g > 2)",
    ],
)
def test_a_condition_is_no_list_of_levels(data, term):
    with pytest.raises(hi.InputError, match="condition"):
        hi.feols(f"y ~ {term}", data)


@pytest.mark.parametrize(
    "term", ["i(e, keep={})", "i(e, bin={{9: {}}})", "i(g, e, keep2={})", "i(g, e, bin2={{9: {}}})"]
)
@pytest.mark.filterwarnings("ignore:Dropped .* collinear")
def test_a_range_may_be_vast(data, term):
    fit = hi.feols("y ~ " + term.format("range(2, 10**30)"), data)
    assert_same(fit, hi.feols("y ~ " + term.format("[2, 3]"), data))


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("i(e, ref=range(2, 10**30))", "reference 4 .* not in the sample"),
        ("i(e, keep=range(9, 10**30))", "keep=range.* not in the sample"),
        ("C(e, levels=range(-2, 10**30))", "lists over"),
        ("i(e, keep=endless)", "lists over"),
        ("i(e, keep=list(range(10**15)))", "too much memory"),
    ],
)
def test_a_vast_list_that_cannot_serve_is_refused_with_the_cause(data, term, message):
    with pytest.raises(hi.InputError, match=message):
        hi.feols(f"y ~ {term}", data, context={"endless": itertools.count()})


@pytest.mark.parametrize("kind", ["float32", "Float32", "float32[pyarrow]"])
@pytest.mark.parametrize(
    "term",
    [
        "i(e, ref=-0.1)",
        "i(e, keep=[0.1, 0.3])",
        "i(e, bin={'late': [0.2, 0.3]})",
        "C(e, Treatment(0.1))",
        "C(e, levels=[0.3, 0.2, 0.1, 0, -0.1, -0.2])",
    ],
)
def test_levels_in_single_precision_are_found(data, term, kind):
    double = data.assign(e=data.e / 10)
    single = double.astype({"e": kind})
    fit = hi.feols(f"y ~ {term}", single)
    assert_allclose(fit.coef(), hi.feols(f"y ~ {term}", double).coef())
    assert_allclose(fit.predict(single), fit.predict())


@pytest.mark.parametrize(
    ("terms", "first"),
    [
        ("x * sw0(z)", "x"),
        ("csw0(z, w) * x", "x"),
        ("x:sw0(z)", "x"),
        ("x / mvsw(z, w)", "x"),
        ("x * sw0(z):w", "x * w"),
        ("(w + sw0(z)) * x", "w * x"),
        ("(sw0(z) + w):x", "w:x"),
        ("x * sw0(z) * sw0(w)", "x"),
        ("x * sw(1, z)", "x"),
        ("x + z - sw0(z)", "x + z"),
        ("x + sw0(z):sw0(w)", "x"),
        ("sw0(z) + x - 1", "x - 1"),
    ],
)
def test_an_empty_step_leaves_with_its_operator(data, terms, first):
    fit, expected = hi.feols(f"y ~ {terms}", data)[0], hi.feols(f"y ~ {first}", data)
    assert fit.coef().to_dict() == pytest.approx(expected.coef().to_dict())


@pytest.mark.parametrize(("short", "long"), [("contr.diff", "Diff"), ("contr.sum()", "Sum")])
def test_contrasts_read_no_other_rows(data, short, long):
    fit = hi.feols(f"y ~ C(e, {short})", dd.from_pandas(data, 2))
    assert_allclose(fit.coef(), hi.feols(f"y ~ C(e, {long})", data).coef())


def with_first(values, first, kind=object):
    return np.array([first, *values[1:]], kind)


@pytest.mark.parametrize(
    "marked",
    [
        lambda v: np.ma.masked_array(v, np.arange(300) == 0),
        lambda v: np.ma.masked_array(np.c_[v, v], np.arange(600) == 0),
        lambda v: list(np.ma.masked_array(np.c_[v, v], np.arange(600) == 0)),
        lambda v: [np.ma.masked, *v[1:]],
        lambda v: with_first(v, np.ma.masked),
        lambda v: with_first(v, pd.NA),
        lambda v: with_first(v, np.timedelta64("NaT")),
        lambda v: with_first(v.tolist(), "NaT", "timedelta64[D]"),
        lambda v: pd.Series(with_first(v.tolist(), "NaT", "datetime64[s]")),
    ],
)
def test_the_demeaner_knows_every_mark_of_a_missing_value(data, marked):
    with pytest.raises(hi.InputError, match="missing or infinite in 1 row"):
        hi.Demeaner(data, "g").demean(marked(data.e.to_numpy()))


@pytest.mark.parametrize("mark", [np.ma.masked, np.datetime64("NaT")], ids=["masked", "NaT"])
@pytest.mark.parametrize("formula", ["y ~ e", "y ~ x | e", "y ~ C(e)"])
def test_a_marked_cell_of_a_frame_is_missing(data, formula, mark):
    fit = hi.feols(formula, data.assign(e=pd.Series([mark, *data.e[1:]], dtype=object)))
    assert fit.dropped == {"missing": 1}
    assert_same(fit, hi.feols(formula, data[1:]))


def test_a_masked_matrix_from_a_function_is_not_read_under_its_mask(data):
    context = {"both": lambda x: np.ma.masked_less(np.c_[x, x**2], -1)}
    with pytest.raises(hi.InputError, match=f"not finite in {sum(data.x < -1)} rows"):
        hi.feols("y ~ both(x)", data, context=context)


def autumn(k):
    """Hours of which two read 02:00."""
    start = datetime.datetime(2021, 10, 31, tzinfo=datetime.UTC)
    return (start + datetime.timedelta(hours=k)).astimezone(zoneinfo.ZoneInfo("Europe/Berlin"))


TIMES = {
    "the repeated hour": lambda k, _: autumn(k),
    "two zones": lambda k, odd: pd.Timestamp(autumn(k)).tz_convert("UTC" if odd else "CET"),
    "dates and midnights": lambda k, odd: (datetime.date if odd else pd.Timestamp)(2020, 1, k + 3),
    "numpy and Python": lambda k, odd: np.timedelta64(k, "D") if odd else datetime.timedelta(k),
}


@pytest.mark.parametrize("kind", TIMES)
@pytest.mark.parametrize("formula", ["y ~ x | e", "y ~ x + i(e)"])
def test_times_are_equal_if_they_are_the_same_instant(data, formula, kind):
    times = [TIMES[kind](int(e), g % 2) for e, g in zip(data.e, data.g, strict=True)]
    dated, expected = data.assign(e=pd.Series(times, dtype=object)), hi.feols(formula, data)
    fit = hi.feols(formula, dated)
    assert_allclose(fit.coef(), expected.coef())
    assert_allclose(fit.predict(dated), expected.predict())
    with dask.config.set({"dataframe.convert-string": False}):
        assert_allclose(hi.feols(formula, dd.from_pandas(dated, 2)).coef(), expected.coef())


@pytest.mark.parametrize("spell", [pd.Timestamp, str])
def test_a_reference_in_the_repeated_hour(data, spell):
    dated = data.assign(e=[spell(autumn(int(e))) for e in data.e])
    for e, given in [(0, "2021-10-31T02:00+02:00"), (1, "2021-10-31T01:00Z")]:
        fit = hi.feols(f"y ~ i(e, ref={given!r})", dated)
        assert_allclose(fit.coef(), hi.feols(f"y ~ i(e, ref={e})", data).coef())
    with pytest.raises(hi.InputError, match=r"could be|not in the sample"):
        hi.feols("y ~ i(e, ref='2021-10-31 02:00')", dated)


def test_an_old_dask_is_refused_by_name(data, monkeypatch):
    lazy, fit = dd.from_pandas(data, 2), hi.feols("y ~ x", data)
    monkeypatch.setattr(dask, "__version__", "2024.12.1")
    for call in (lambda: hi.feols("y ~ x", lazy), lambda: fit.predict(lazy)):
        with pytest.raises(hi.InputError, match=r"Dask 2024\.12\.1 .* 2025\.1 or later"):
            call()
    assert hi.feols("y ~ x", lazy.compute()).nobs == len(data)
