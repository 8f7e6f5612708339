import json
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest

import hdfe_iols as hi

pytestmark = [
    pytest.mark.filterwarnings("ignore::hdfe_iols.BiasWarning"),
    pytest.mark.filterwarnings("ignore::hdfe_iols.InferenceWarning"),
]
RIGHT = "treated + log(rd) | firm + year"


@pytest.fixture(scope="module")
def data():
    data = hi.datasets.firm_panel(200)
    return data.assign(w=data.firm % 3 + 1, exposure=data.tax / 10)


def assert_same(one, other):
    np.testing.assert_allclose(one.tidy(), other.tidy(), rtol=1e-6, atol=1e-10)
    assert one.nobs == other.nobs


def test_the_papers_first_table_is_reproduced(shared):
    cases = json.loads((shared / "cases.json").read_text())
    formula = next(case["formula"] for case in cases if case["name"] == "night-lights/within")
    data = pd.read_parquet(shared / "data" / "mp2013.parquet")
    result = hi.compare(formula, data, shifts=[0.01, 1, 1e-5], intensive=True)
    printed = {
        "log(y + 0.01)": (0.177, 0.040),
        "log(y + 1)": (0.053, 0.014),
        "log(y + 1e-5)": (0.182, 0.112),
        "log(y), y > 0": (0.149, 0.060),
        "PPML": (-0.110, 0.091),
        "iOLS": (0.139, 0.066),
        "Intensive": (0.109, 0.070),
    }
    for name, values in printed.items():
        assert tuple(result[name].tidy().loc["centr_tribe"].iloc[:2].round(3)) == values
    line = next(line for line in str(result).splitlines() if line.startswith("centr_tribe"))
    assert line.split()[1:4] == ["0.177***", "0.053***", "0.182"]
    assert line.split()[-3:] == ["-0.110", "0.139**", "0.109"]


@pytest.mark.parametrize("weights_type", ["aweights", "fweights"])
def test_each_column_equals_its_own_fit(data, weights_type):
    data = data.assign(patents=data.patents.where(data.index % 17 > 0))
    before = data.copy()
    options = dict(vcov={"CRV1": "industry"}, weights="w", weights_type=weights_type)
    offset = options | {"offset": "exposure"}
    result = hi.compare(
        f"patents ~ {RIGHT}",
        data,
        shifts=0.5,
        extensive=True,
        intensive=True,
        method="fd",
        **offset,
    )
    positive = data[data.patents > 0]
    expected = {
        "log(y + 0.5)": hi.feols(f"log(patents + 0.5) ~ {RIGHT}", data, **offset),
        "asinh(y)": hi.feols(f"arcsinh(patents) ~ {RIGHT}", data, **offset),
        "log(y), y > 0": hi.feols(f"log(patents) ~ {RIGHT}", positive, **offset),
        "PPML": hi.fepois(f"patents ~ {RIGHT}", data, **offset),
        "iOLS": hi.feiols(f"patents ~ {RIGHT}", data, method="fd", **offset),
        "Extensive": hi.feols(f"sign(patents) ~ {RIGHT}", data, **options),
        "Intensive": hi.feiols(f"patents ~ {RIGHT}", positive, method="fd", **offset),
    }
    assert list(result.all_fitted_models) == list(expected)
    for position, (name, fit) in enumerate(expected.items()):
        assert result[name] is result[position]
        assert_same(result[name], fit)
    used = data[result[0].sample]
    share = np.average(used.patents == 0, weights=used.w if weights_type == "fweights" else None)
    assert result.etable("df").loc["stats", "Share of zeros"].iloc[0] == f"{share:.1%}"
    pd.testing.assert_frame_equal(data, before)


@pytest.mark.parametrize(
    ("effects", "options", "errors"),
    [
        ("| firm + year", {"solver": "two-phase", "jackknife": 2}, "by firm"),
        ("| firm + year", {"short": "year"}, "by year"),
        ("| year", {}, "robust"),
        ("", {}, "robust"),
    ],
)
def test_every_column_has_the_covariance_of_iols_by_default(data, effects, options, errors):
    formula = f"patents ~ treated {effects}"
    result = hi.compare(formula, data, extensive=True, intensive=True, **options)
    assert result.etable("df").loc["stats", "Standard errors"].tolist() == [errors] * 8
    assert_same(result["iOLS"], hi.feiols(formula, data, **options))
    assert result["Intensive"].short == result["iOLS"].short


def test_instruments_leave_ppml_out_with_a_note(data):
    right = "treated | firm + year | log_price ~ cost + tax"
    result = hi.compare(f"sales ~ {right}", data, shifts=[1])
    assert [fit.method for fit in result] == ["2sls", "2sls", "2sls", "within"]
    assert_same(result[0], hi.feols(f"log1p(sales) ~ {right}", data, {"CRV1": "firm"}))
    assert "PPML is left out" in str(result) and "iv_ppml=True" in str(result)
    with pytest.warns(hi.BiasWarning, match="short groups"):
        wider = hi.compare(f"sales ~ {right}", data, shifts=[1], iv_ppml=True)
        assert_same(wider["PPML"], hi.fepois(f"sales ~ {right}", data, {"CRV1": "firm"}))
    assert result["i2SLS"].first_stage is not None


def test_an_outcome_without_zeros_has_no_extensive_margin(data):
    result = hi.compare("rd ~ treated | firm", data, extensive=True)
    assert "Extensive is left out. The outcome has no zeros." in str(result)


@pytest.mark.parametrize("name", ["a b|c~{d}", "log", "lambda", "a.b", "coût"])
def test_polars_and_odd_names_change_nothing(data, name):
    expected = hi.compare("patents ~ treated | firm", data, extensive=True)
    odd = pl.from_pandas(data.rename(columns={"patents": name}))
    result = hi.compare(f" `{name}`~ treated | firm", odd.lazy(), extensive=True)
    np.testing.assert_allclose(result.coef(), expected.coef())
    assert set(result.etable("df").columns.get_level_values(0)) == {name}


@pytest.mark.parametrize("outcome", ["I(patents / 2)", "{patents / 2}", "half(patents)"])
def test_the_outcome_may_be_an_expression(data, outcome):
    def half(y):
        return y / 2

    result = hi.compare(f"{outcome} ~ treated | firm", data, "iid", shifts=[1])
    assert_same(result[0], hi.feols("log1p(patents / 2) ~ treated | firm", data, "iid"))


def test_unused_columns_are_not_copied(data):
    held = (
        hi.compare("patents ~ treated | firm", data)[0]
        ._solved()[0]
        .sample.backend.columns.column("cost")
    )
    assert np.shares_memory(held.to_numpy(), data["cost"].to_numpy())


def test_a_comparison_keeps_its_heads_when_cut_changed_or_pickled(data):
    result = hi.compare("patents ~ treated | firm", data)
    assert str(pickle.loads(pickle.dumps(result))) == str(result)
    frame = hi.etable([result[-2:].with_vcov("hetero"), result[0]], "df")
    assert frame.columns.get_level_values(1).tolist() == ["PPML", "iOLS", ""]
    assert frame.loc["stats", "Standard errors"].tolist() == ["robust", "robust", "by firm"]


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("patents ~ treated", {"shifts": [0]}, "positive numbers"),
        ("patents ~ treated", {"shifts": "1"}, "positive numbers"),
        ("patents ~ treated", {"shift": [1]}, "Did you mean 'shifts'"),
        ("patents ~ sw(treated, cost)", {}, "one model"),
        ("cost ~ treated", {}, "negative"),
    ],
)
def test_bad_input_names_its_cause(data, formula, options, message):
    with pytest.raises(hi.InputError, match=message):
        hi.compare(formula, data, **options)


def test_when_only_iols_has_no_estimate_the_error_says_that_fepois_has_one():
    data = pd.DataFrame({"y": [0, 0, 0, 1, 2], "x": [0, 0, 0, 1, 2], "z": [0, 1, 0, 2, 3]})
    with pytest.raises(hi.NoSolutionError, match="fepois has an estimate"):
        hi.compare("y ~ x", data)
    with pytest.raises(hi.NoSolutionError) as caught:
        hi.compare("y ~ 1 | x ~ z", data)
    assert "fepois has" not in str(caught.value)


def test_weights_and_offsets_can_be_expressions(data):
    given = {"weights_type": "fweights", "extensive": True}
    written = hi.compare(
        f"patents ~ {RIGHT}", data, weights="I(firm % 3 + 1)", offset="I(tax / 10)", **given
    )
    named = hi.compare(f"patents ~ {RIGHT}", data, weights="w", offset="exposure", **given)
    assert str(written) == str(named)


def test_debias_corrects_the_exponential_columns_under_one_covariance(data):
    plain, corrected = (hi.compare(f"patents ~ {RIGHT}", data, debias=d) for d in (False, True))
    assert_same(corrected["iOLS"], plain["iOLS"].debias())
    stats = corrected.etable("df").loc["stats"]
    assert list(stats.loc["Method"])[-3:] == ["OLS", "PPML, debiased", "iOLS (within), debiased"]
    assert set(stats.loc["Standard errors"]) == {"CRV3 by firm"}
