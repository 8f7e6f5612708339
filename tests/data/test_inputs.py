"""Untidy frames and mistaken calls get the right answer, or a message that names the cause."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from panels import assert_same, panel

import hdfe_iols as hi

# These small panels often have few clusters or high leverage, which is beside the point here.
pytestmark = pytest.mark.filterwarnings("ignore::hdfe_iols.InferenceWarning")
FORMULA = "y ~ x1 + x2 | firm + year"


def changed(column, value, rows=3):
    data = panel()
    values = data[column].astype(object if isinstance(value, str) else float)
    return data.assign(**{column: values.mask(data.index < rows, value)})


def test_a_column_of_arrow_nans_is_named():
    data = panel()
    nans = pd.arrays.ArrowExtensionArray(pa.array(np.full(len(data), np.nan)))
    with pytest.raises(hi.InputError, match=rf"missing: 'x2' \({len(data):,} rows"):
        hi.feiols(FORMULA, data.assign(x2=nans))


def test_an_arrow_nan_identifier_is_missing_in_a_prediction():
    data = panel()
    fit = hi.feiols("y ~ x1 | firm + year", data)
    new = data[data.y > 0].head(3)
    nans = pd.arrays.ArrowExtensionArray(pa.array(np.full(len(new), np.nan)))
    with pytest.warns(Warning, match="3 with a missing or infinite input"):
        assert np.isnan(fit.predict(new.assign(year=nans))).all()


def test_a_column_whose_gaps_are_filled_is_not_blamed():
    data = panel().assign(x1=np.nan, x2=np.nan)
    with pytest.raises(hi.InputError, match="missing: 'x2'") as caught:
        hi.feiols("y ~ x1.fillna(0) + x2 | firm", data)
    assert "x1" not in str(caught.value)


def test_one_mask_by_position_with_counts_by_reason():
    data = panel().astype({"industry": float}).set_axis([7] * len(panel()))
    gone = np.flatnonzero((data.y == 0) & (data.firm > 0))[:4]
    for row, name in zip(gone, ["y", "x1", "industry", "w"], strict=True):
        data.iloc[row, data.columns.get_loc(name)] = np.nan
    data.loc[(data.firm == 0).to_numpy(), "y"] = 0
    data = pd.concat([data, panel()[:1].assign(firm=99, y=1.0)])
    before = data.copy()
    fit = hi.feiols(FORMULA, data, {"CRV1": "industry"}, weights="w")
    expected = (data.notna().all(axis=1) & ~data.firm.isin([0, 99])).to_numpy()
    assert_array_equal(fit.sample, expected)
    assert fit.dropped == {"missing": 4, "all-zero level": sum(data.firm == 0), "singleton": 1}
    assert "4 missing" in repr(fit)
    assert_same(fit, hi.feiols(FORMULA, data[expected], {"CRV1": "industry"}, weights="w"))
    pd.testing.assert_frame_equal(data, before)


def test_a_result_does_not_follow_later_changes_to_the_frame():
    data = panel()
    fit = hi.feiols(FORMULA, data)
    expected = hi.feiols(FORMULA, panel(), {"CRV1": "industry"})
    data.loc[:, ["industry", "x1", "firm"]] = 0
    assert_same(fit.with_vcov({"CRV1": "industry"}), expected)
    assert_allclose(fit.predict(panel()), expected.predict())


@pytest.mark.parametrize(
    "name", ["a b", "a-b", "a|b", "a~b", "a+b", "a^b", "coût", "C", "I", "i", "log", "1", "a.b",
             "log(x)", "it's", "__import__('os')", "a:b", "lambda", "{a}", "np"]
)  # fmt: skip
@pytest.mark.parametrize(
    "role", ["y", "x1", "w", "firm", "year", "d1", "z1", "kind", "o", "region"]
)
def test_any_column_name_works_in_any_role(name, role):
    template = "{y} ~ {x1} + log({w}) + C({kind}) | {firm} + {year}^{region} | {d1} ~ {z1}"

    def fit(data, spelled):
        names = {column: spelled.get(column, column) for column in panel().columns}
        formula = template.format(**{key: f"`{value}`" for key, value in names.items()})
        options = dict(weights=names["w"], offset=names["o"], short=names["firm"])
        return hi.feiols(formula, data, {"CRV1": names["year"]}, **options)

    renamed = fit(panel().rename(columns={role: name}), {role: name})
    assert_same(renamed, fit(panel(), {}))
    assert role != "x1" or name in renamed.coef().index


@pytest.mark.parametrize(
    ("formula", "data", "message"),
    [
        (FORMULA, changed("y", "1,234"), r"'y'.*'1,234'"),
        (FORMULA, changed("x1", "1,5"), r"'x1'.*'1,5'"),
        (FORMULA, changed("x1", "."), r"'x1'.*'\.' \(3 rows"),
        (FORMULA, panel().astype({"x1": str}), "'x1' holds numbers as text"),
        ("y ~ log(w)", changed("w", "n/a"), r"'w'.*'n/a'"),
        ("y ~ log(w)", changed("w", 0), r"'log\(w\)' is not finite in 3 rows"),
        ("y ~ log(w)", changed("w", -1), r"'log\(w\)' is not finite in 3 rows"),
        (FORMULA, changed("x1", np.inf), "'x1' is not finite in 3 rows"),
        (FORMULA, changed("y", np.inf), "'y' is not finite in 3 rows"),
        (FORMULA, changed("y", -1), "'y' is negative in 3 rows"),
        ("log(y) ~ x1", panel(), "in levels"),
        ("y ~ x1", changed("x1", 1e300), "'x1' has a size"),
        ("y ~ day", panel().assign(day=pd.Timestamp("2020")), "'day' holds dates"),
        ("y ~ x1", panel().astype({"x1": complex}), "complex"),
        ("y ~ x11 | firm", panel(), "'x11'.*Did you mean 'x1'"),
        ("y ~ x1 | Firm", panel(), "Did you mean 'firm'"),
        ("y ~ lgo(w)", panel(), "'lgo'.*'log'"),
        (FORMULA, panel().rename(columns={"z1": "x1"}), "2 columns named 'x1'"),
        (FORMULA, panel().assign(firm=[[1]] * len(panel())), "'firm' holds lists"),
        (FORMULA, panel().assign(y=0), "always zero"),
        ("y ~ x1", panel().assign(y=0), "'y' is zero in all \\d+ rows"),
        ("y ~ x1 | x2", panel(), "continuous"),
        (FORMULA, panel()[:0], "empty"),
        (FORMULA, panel().assign(x2=np.nan), rf"missing: 'x2' \({len(panel()):,} rows"),
        (FORMULA, panel().assign(year=None), "missing: 'year'"),
        (FORMULA, panel().eval("x1 = x1.where(y > 0)\nx2 = x2.where(y == 0)"), "'x2' .*, 'x1' "),
        (FORMULA, "panel.csv", "data frame"),
        ("y ~ C(id)", panel(firms=8000).assign(id=lambda d: d.index), "Absorb"),
        ("y ~ lag(x1)", panel(), "order of the rows"),
        ("y ~ x1 | firm[x2]^year", panel(), "Varying slopes"),
        ("y x1", panel(), "Cannot read"),
        ("y ~ (x1", panel(), "Cannot read"),
        ("y ~ x1 | firm | year", panel(), "Cannot read"),
        ("", panel(), "Cannot read"),
        ("y ~ " + "x1 + " * 20_000 + "x2", panel(), "characters"),
        ("y ~ " + "(" * 200 + "x1" + ")" * 200, panel(), "nests"),
        ("y ~ " + "*".join(f"x{k}" for k in range(30)), panel(), "terms"),
        ("y ~ " + " + ".join(["sw(x1, x2, z1)"] * 9), panel(), "models"),
        ("y ~ x1 | firm | d1 + d2 ~ z1", panel(), "Too few instruments: 1 for 2"),
        ("y ~ x1 | firm | d1 ~ industry", panel(), "'industry' went as collinear or absorbed"),
        ("y ~ 1 | firm | d1 + d2 ~ z1 + z2", panel().eval("z2 = z1 + 10"), "Too few.*'z2'"),
        ("y ~ d1 | firm | d1 ~ z1", panel(), "both exogenous and endogenous"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_bad_data_and_formulas_are_named(formula, data, message):
    with pytest.raises(hi.InputError, match=message):
        hi.feiols(formula, data)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "whithin"}, "'within'"),
        ({"solver": "two_phase"}, "'two-phase'"),
        ({"weigths": "w"}, "'weights'"),
        ({"vcov": "hetro"}, "'hetero'"),
        ({"vcov": "firm"}, "CRV1"),
        ({"vcov": {"CRV4": "firm"}}, "CRV1"),
        ({"vcov": {"CRV1": "frim"}}, "'firm'"),
        ({"vcov": {"CRV1": "one"}}, "only one cluster"),
        ({"vcov": "NW"}, "time_id"),
        ({"vcov": "NW", "vcov_kwargs": {"time_id": "year"}}, "repeat"),
        ({"short": "frim"}, "'firm'"),
        ({"weights": "x1"}, r"'x1' are negative or infinite in \d+ rows"),
        ({"weights": "w", "weights_type": "fweights"}, "whole numbers"),
        ({"weights": np.ones(3)}, "name of a column"),
        ({"offset": "population"}, r"log\(population\)"),
        ({"offset": "log(populaton)"}, "Did you mean 'population'"),
        ({"weights": "w 2"}, "no column 'w 2'"),
        ({"cluster": "firm"}, "vcov={'CRV1'"),
        ({"iwls_tol": 1e-6}, "Use tol="),
        ({"split": "kind", "fsplit": "region"}, "only one"),
        ({"debias": True, "jackknife": True}, "same bias"),
        ({"tol": 0}, "tol"),
        ({"threads": 0}, "threads"),
        ({"rho": 1}, "two-phase"),
        ({"solver": "two-phase", "deltas": [10, 1]}, "rising"),
        ({"method": "fd", "jackknife": 5}, "within"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_options_are_named(options, message):
    with pytest.raises(hi.InputError, match=message):
        hi.feiols(FORMULA, panel().assign(one=1, population=1e5), **options)


def test_a_design_too_large_for_memory_is_refused_before_it_is_built(monkeypatch):
    monkeypatch.setattr("hdfe_iols._data.sample.available_bytes", lambda: 10**9)
    with pytest.raises(hi.InputError, match=r"needs about.*GB.*Absorb"):
        hi.feiols("y ~ C(firm)", panel(firms=4000))


def test_a_redundant_instrument_is_pruned():
    data = panel().eval("z2 = z1 + 10")
    with pytest.warns(hi.EstimationWarning, match="instrument 'z2'"):
        fit = hi.feiols("y ~ x1 | firm | d1 ~ z1 + z2", data)
    assert_same(fit, hi.feiols("y ~ x1 | firm | d1 ~ z1", data))


@pytest.mark.parametrize("index", ["firm", ["firm", "year"], ["x1", "industry", "w"]])
def test_levels_of_the_index_are_columns_and_never_the_callers_variables(index):
    call = {"fml": "y ~ I(x1 * year) | firm", "vcov": {"CRV1": "industry"}, "weights": "w"}
    fit = hi.feiols(data=panel().set_index(index), context={"year": 3}, **call)
    assert_same(fit, hi.feiols(data=panel(), **call))
    assert_allclose(fit.predict(panel().set_index(index)), fit.predict())


def test_arrow_string_views_are_strings():
    data = panel().astype({"firm": str})
    views = {name: pa.array(data[name].tolist(), pa.string_view()) for name in ("firm", "kind")}
    table = pa.table({"y": data.y, "x1": data.x1} | views)
    frame = data.assign(**{k: pd.arrays.ArrowExtensionArray(v) for k, v in views.items()})
    formula = "y ~ x1 + kind | firm"
    for given in (table, frame):
        fit = hi.feiols(formula, given)
        assert_same(fit, hi.feiols(formula, data))
        assert_allclose(fit.predict(given), fit.predict())


@pytest.mark.filterwarnings("ignore:Dropped .*collinear")
def test_gaps_that_cost_many_rows_or_the_controls_are_warned_of():
    data = panel()
    with pytest.warns(hi.EstimationWarning, match=rf"of {len(data)} rows .* mostly in 'x2'\."):
        hi.feols(FORMULA, data.assign(x2=data.x2.where(data.firm > 12)))
    data["since"] = (data.year - 3 - data.firm % 2).where(data.firm > 3)
    with pytest.warns(hi.EstimationWarning, match="'since' is missing for units that are never"):
        hi.feols("y ~ i(since, ref=-1) | firm + year", data)


def test_unused_columns_are_never_read():
    class Untouchable:
        __eq__ = __hash__ = __deepcopy__ = __float__ = None

    data = panel()
    assert_same(hi.feiols(FORMULA, data.assign(other=Untouchable())), hi.feiols(FORMULA, data))


def test_a_formula_sees_the_callers_functions_and_constants():
    data, cut = panel(), 0.5

    def halve(x):
        return x / 2

    fit = hi.feiols("y ~ halve(x1) + I(x2 > cut) | firm", data)
    assert_same(fit, hi.feiols("y ~ a + b | firm", data.assign(a=halve(data.x1), b=data.x2 > cut)))


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (panel(), {"vcov": {"CRV1": "half"}}, "only 2 clusters"),
        (panel(), {}, "effective groups.*CRV3"),
    ],
)
def test_doubtful_fits_warn_at_the_callers_line(data, options, message):
    with pytest.warns(hi.EstimationWarning, match=message) as caught:
        hi.feiols(FORMULA, data.assign(half=data.firm % 2), **options)
    assert {warning.filename for warning in caught} == {__file__}
