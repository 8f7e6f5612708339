"""Sun and Abraham's event study, against explicit dummies and against fixest."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from panels import assert_same

import hdfe_iols as hi
from hdfe_iols._cli import main

FORMULA = "y ~ x + sunab(cohort, year) | unit + year"
BY_UNIT = {"CRV1": "unit"}


def adoption(cohorts=(2003, 2004, 2006, 9999)):
    """Unbalanced, with effects that differ by cohort and grow with time."""
    rng = np.random.default_rng(0)
    unit, year = np.divmod(np.arange(90 * 7), 7)
    data = pd.DataFrame(
        {"unit": unit, "year": 2001 + year, "cohort": rng.choice(cohorts, 90)[unit]}
    )
    data["x"], data["w"] = rng.normal(size=len(data)), rng.integers(1, 5, len(data))
    effect = np.clip(data.year - data.cohort + 1, 0, None) * 0.1 * (1 + data.cohort % 3)
    data["y"] = np.exp(0.2 * data.x + effect) * rng.gamma(5, 0.2, len(data))
    return data[rng.random(len(data)) < 0.9].reset_index(drop=True)


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("estimator", [hi.feiols, hi.fepois, hi.feols])
def test_averages_are_those_of_explicit_cells(estimator, weights):
    data = adoption().assign(since=lambda d: d.year - d.cohort)
    treated = data.query("cohort < 9999 and since != -1")
    cells = treated.assign(one=1).groupby(["since", "cohort"])[weights or "one"].sum()
    dummies = {
        f"d{k}": (data.since == e) & (data.cohort == c) for k, (e, c) in enumerate(cells.index)
    }
    explicit = estimator(
        f"y ~ x + {' + '.join(dummies)} | unit + year",
        data.assign(**dummies), BY_UNIT, weights=weights,
    )  # fmt: skip
    since, cohort = (cells.index.get_level_values(level).to_numpy() for level in (0, 1))

    def assert_averages(table, chosen):
        shares = np.array([cells.to_numpy() * rows for rows in chosen.values()])
        shares = shares / shares.sum(axis=1, keepdims=True)
        variances = (shares @ explicit.vcov().to_numpy()[1:, 1:] @ shares.T).diagonal()
        assert list(table.index) == list(chosen)
        assert_allclose(table["Estimate"], shares @ explicit.coef()[1:], atol=1e-7)
        assert_allclose(table["Std. Error"], np.sqrt(variances), rtol=1e-6)

    fit = estimator(FORMULA, data, BY_UNIT, weights=weights)
    by_period = {f"year::{e}": since == e for e in np.unique(since)}
    assert_averages(fit.tidy().drop("x"), by_period)
    assert_averages(fit.aggregate("period"), by_period)
    assert_averages(fit.aggregate("att"), {"ATT": since >= 0})
    by_cohort = {f"cohort::{c}": (cohort == c) & (since >= 0) for c in np.unique(cohort)}
    assert_averages(fit.aggregate("cohort"), by_cohort)
    assert_allclose(fit.aggregate("cell")["Estimate"], explicit.coef()[1:], atol=1e-7)
    assert_allclose(fit.predict(data[:30]), explicit.predict()[:30], atol=1e-6)


@pytest.mark.parametrize("name", ["castle/poisson", "castle/ols"])
@pytest.mark.filterwarnings("ignore:.*effective clusters")
def test_fixest_gives_the_same(shared, name):
    [case] = [
        c for c in json.loads((shared / "event_studies.json").read_text()) if c["name"] == name
    ]
    data = pd.read_parquet(shared / "data" / f"{case['data']}.parquet")
    ssc = hi.ssc(k_adj=False, G_adj=False)
    fit = getattr(hi, case["function"])(case["formula"], data, {"CRV1": case["cluster"]}, ssc=ssc)
    assert fit.nobs == case["nobs"] and list(fit.coef().index) == list(case["coef"])
    assert_allclose(fit.coef(), list(case["coef"].values()), rtol=1e-4)
    assert_allclose(fit.se(), list(case["se"].values()), rtol=1e-4)
    assert_allclose(fit.aggregate("att").iloc[0, :2], case["att"], rtol=1e-4)
    assert_allclose(fit.stats()[list(case["stats"])], list(case["stats"].values()), rtol=1e-4)


def as_months(years):
    return [f"{2015 + (year - 1995) // 12}m{1 + (year - 1995) % 12}" for year in years]


@pytest.mark.parametrize(
    ("term", "change"),
    [
        ("sunab(cohort, year)", lambda d: d.replace({"cohort": {9999: 0}})),
        ("sunab(cohort, year)", lambda d: d.replace({"cohort": {9999: np.inf}})),
        ("sunab(cohort.fillna(0), year)", lambda d: d.replace({"cohort": {9999: np.nan}})),
        ("sunab(cohort, year - cohort)", lambda d: d),
        ("sunab(c, t)", lambda d: d.assign(c=as_months(d.cohort), t=as_months(d.year))),
    ],
)
def test_other_codings_of_time_and_of_never(term, change):
    fit = hi.feols(f"y ~ x + {term} | unit + year", change(adoption()))
    assert_same(fit, hi.feols(FORMULA, adoption()))


def test_other_references():
    formula = "y ~ sunab(cohort, year, ref_c=2006, ref_p=[-2, -1]) | unit + year"
    with pytest.warns(hi.EstimationWarning, match="is treated within the sample"):
        fit = hi.feols(formula, adoption())
    assert list(fit.coef().index) == [f"year::{e}" for e in (-3, 0, 1, 2, 3, 4)]
    assert list(fit.aggregate("cohort").index) == ["cohort::2003", "cohort::2004"]


def test_cohorts_that_are_always_treated_are_dropped():
    data = adoption((2001, 2004, 9999))
    with pytest.warns(hi.EstimationWarning, match="treated in all their periods"):
        fit = hi.feols(FORMULA, data)
    assert fit.dropped == {"always treated": sum(data.cohort == 2001)}
    assert_same(fit, hi.feols(FORMULA, data[data.cohort > 2001]))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (adoption((1995, 2004, 9999)), "cohort '1995' is not one of the periods"),
        (adoption((2003, 2004, 2006)), "no cohort is never treated"),
        (adoption().replace({"cohort": {9999: np.nan}}), "'cohort' is missing for units that are"),
        (adoption().eval("y = y * (cohort != 2003 or year != 2005)"), "averages are too high"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
@pytest.mark.filterwarnings("ignore:Dropped .*(collinear|separation)", "ignore:Some cells of")
def test_a_doubtful_design_warns(data, message):
    with pytest.warns(hi.EstimationWarning, match=message):
        hi.fepois(FORMULA, data)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("sunab(cohort, year):x", "term of its own"),
        ("sunab(cohort, year, att=True)", r"fit\.aggregate"),
        ("sunab(cohort, year, ref_p=-9)", "ref_p=-9 is not in the sample"),
        ("sunab(unit, year)", "no cohort is one of the periods"),
        ("sunab(cohort, year, ref_c=[2003, 2004, 2006])", "no cell"),
    ],
)
def test_bad_calls_are_named(term, message):
    with pytest.raises(hi.InputError, match=message):
        hi.feols(f"y ~ {term} | unit + year", adoption())


def test_a_saved_fit_has_the_same_averages(tmp_path):
    fit = hi.feiols(FORMULA, adoption())
    fit.save(tmp_path / "fit.json")
    for by in ("att", "cohort"):
        pd.testing.assert_frame_equal(
            hi.load(tmp_path / "fit.json").aggregate(by), fit.aggregate(by)
        )


def dated(data, label):
    """The years 2001, 2002, ... as `label(0)`, `label(1)`, ...; never is `label(400)`."""
    steps = data[["cohort", "year"]].replace(9999, 2401) - 2001
    return data.assign(**{name: [label(int(k)) for k in steps[name]] for name in steps})


def month(k):
    return pd.Period("2015-10", "M") + k


CALENDARS = {
    "periods": month,
    "month ends": lambda k: month(k).end_time.normalize(),
    "dates": lambda k: month(k).start_time.date(),
    "quarter starts": lambda k: month(3 * k).start_time,
    "text": lambda k: str(month(k).start_time.date()),
    "day first": lambda k: month(k).strftime("15/%m/%Y"),
    "digits": lambda k: month(k).strftime("%Y%m"),
    "quarters": lambda k: f"{2015 + k // 4}q{1 + k % 4}",
    "bare quarters": lambda k: f"{2015 + k // 4}-{1 + k % 4}",
    "packed quarters": lambda k: f"{2015 + k // 4}{1 + k % 4}",
    "weeks": lambda k: f"{2015 + (k + 49) // 52}w{1 + (k + 49) % 52}",
    "numbers as text": lambda k: str(1990 + 2 * k),
    "fractions as text": lambda k: str(1990 + k / 2),
    "fiscal years": lambda k: f"{1995 + k}/{1996 + k}",
    "working days": lambda k: pd.Timestamp("2021-03-03") + pd.offsets.BDay(k),
    "local days": lambda k: (pd.Timestamp("2021-10-29") + pd.Timedelta(days=k)).tz_localize("CET"),
    "autumn hours": lambda k: pd.Timestamp("2021-10-31", tz="CET") + pd.Timedelta(hours=k),
    "durations": lambda k: pd.Timedelta(hours=12 * (k + 1)),
}


@pytest.mark.parametrize("calendar", CALENDARS)
def test_an_absent_period_still_counts(calendar):
    data = adoption((2003, 2004, 9999)).query("year != 2006")
    fit, expected = hi.feols(FORMULA, dated(data, CALENDARS[calendar])), hi.feols(FORMULA, data)
    assert list(fit.coef().index) == list(expected.coef().index)
    assert_same(fit, expected)


@pytest.mark.parametrize("calendar", CALENDARS)
def test_a_cohort_whose_period_is_absent_is_no_silent_control(calendar):
    data = dated(adoption((2003, 2006, 9999)).query("year != 2006"), CALENDARS[calendar])
    with pytest.warns(hi.EstimationWarning, match="the cohort '[^']*' is not one of the periods"):
        hi.feols(FORMULA, data)


@pytest.mark.parametrize("never", ["never", "0", "9999-12-31", "10000"])
def test_text_for_never_raises_no_doubt(never):
    data = dated(adoption(), lambda k: never if k == 400 else CALENDARS["text"](k))
    assert_same(hi.feols(FORMULA, data), hi.feols(FORMULA, adoption()))


@pytest.mark.parametrize(
    ("label", "message"),
    [
        (lambda k: pd.Timestamp("2015-01-01") + pd.Timedelta(days=k * (k + 2)), "evenly spaced"),
        (lambda k: int(month(k).strftime("%Y%m")), "subtracted as numbers"),
    ],
)
def test_periods_that_cannot_be_counted_warn(label, message):
    with pytest.warns(hi.EstimationWarning, match=message):
        hi.feols(FORMULA, dated(adoption((2003, 2005, 9999)), label))


@pytest.mark.parametrize(
    "label",
    [
        lambda k: (2015 + k // 4) * 10 + 1 + k % 4,
        lambda k: 2015 + k // 4 + (1 + k % 4) / 10,
        lambda k: (2015 + (k + 49) // 52) * 100 + 1 + (k + 49) % 52,
        lambda k: float(month(k).strftime("%Y.%m")),
        lambda k: int(month(k).strftime("%y%m")),
    ],
    ids=["20154", "2015.4", "201552", "2015.12", "1512"],
)
def test_numbers_that_pack_a_year_and_its_period_warn(label):
    with pytest.warns(hi.EstimationWarning, match="subtracted as numbers"):
        hi.feols(FORMULA.replace("sunab", "etwfe"), dated(adoption(), label))


def test_durations_have_no_weekends():
    # From a Thursday, which day 0 of the calendar is, these are all working days.
    data = dated(adoption((2005, 2006, 9999)), lambda k: k + 2 * (k > 1))
    days = data.assign(**{name: pd.to_timedelta(data[name], "D") for name in ("cohort", "year")})
    assert_same(hi.feols(FORMULA, days), hi.feols(FORMULA, data))


@pytest.mark.parametrize("kind", ["category", "timestamp[us][pyarrow]"])
def test_a_missing_date_can_be_filled_as_the_warning_advises(kind):
    data = dated(adoption(), lambda k: pd.NaT if k == 400 else month(k).start_time)
    fit = hi.feols(FORMULA.replace("cohort", "cohort.fillna(0)"), data.astype({"cohort": kind}))
    assert_same(fit, hi.feols(FORMULA, adoption()))


def test_a_file_can_say_never_among_years(tmp_path):
    file, saved = tmp_path / "data.csv", tmp_path / "fit.json"
    adoption().replace({"cohort": {9999: "Never treated"}}).to_csv(file)
    assert main(["fit", FORMULA, str(file), "--estimator", "feols", "--output", str(saved)]) == 0
    pd.testing.assert_series_equal(hi.load(saved).coef(), hi.feols(FORMULA, adoption()).coef())


def test_the_command_line_prints_a_small_aggregate_with_its_notes(tmp_path, capsys):
    data = adoption().eval("y = y / 1e7")
    data.to_csv(file := tmp_path / "data.csv")
    flags = "--estimator fepois --cluster unit --aggregate att --scale level"
    assert main(["fit", FORMULA, str(file), *flags.split()]) == 0
    printed = capsys.readouterr().out.partition("--aggregate, model 1")[2]
    expected = hi.fepois(FORMULA, data, BY_UNIT).aggregate("att", scale="level")
    assert f"{expected.iloc[0, 0]:.2e}" in printed and expected.conclusion in printed


def test_months_before_years_are_no_order_for_serial_errors():
    data = dated(adoption(), lambda k: int(month(k).strftime("%m%Y")))
    with pytest.raises(hi.InputError, match=r"122015 and 12016.*do not sort as time does"):
        hi.feols("y ~ x", data, "DK", vcov_kwargs={"time_id": "year"})


def test_periods_in_single_precision():
    data = dated(adoption(), lambda k: 2001 + k / 10).astype({"year": "float32"})
    fit = hi.feols("y ~ x + sunab(cohort, year, ref_p=-0.1) | unit + year", data)
    assert_allclose(fit.coef(), hi.feols(FORMULA, adoption()).coef(), atol=1e-9)


def test_calendar_periods_around_zero_warn_and_the_remedy_works():
    data = dated(adoption(), lambda k: k - 2)
    with pytest.warns(hi.EstimationWarning) as caught:
        hi.feols(FORMULA, data)
    assert any("sunab(cohort, year - cohort)" in str(own.message) for own in caught)
    fit = hi.feols("y ~ x + sunab(cohort, year - cohort) | unit + year", data)
    assert_same(fit, hi.feols(FORMULA, adoption()))


@pytest.mark.parametrize("term", ["on", "C(on)", "i(on)", "I(2 * on)", "i(cohort, on)"])
def test_a_treatment_dummy_is_dropped_and_not_a_cell(term):
    data = adoption().eval("on = year >= cohort")
    with pytest.warns(hi.EstimationWarning, match="Dropped .*on.*collinear"):
        fit = hi.feols(FORMULA.replace("x", f"x + {term}"), data)
    assert_same(fit, hi.feols(FORMULA, data))


def test_calendar_dummies_may_not_share_a_name_with_an_average():
    data = dated(adoption(), lambda k: k + 1)
    with pytest.raises(hi.InputError, match=r"'year::2'.*with C\(\)"):
        hi.feols("y ~ x + sunab(cohort, year) + i(year) | unit", data)
    fit = hi.feols("y ~ x + sunab(cohort, year) + C(year) | unit", data)
    assert_allclose(fit.coef()["year::2"], hi.feols(FORMULA, data).coef()["year::2"])


def test_a_control_cohort_must_not_be_treated_in_the_sample():
    data, formula = adoption((2003, 2004, 2006)), FORMULA.replace("year)", "year, ref_c=2006)")
    with pytest.warns(hi.EstimationWarning, match="control cohort '2006' of ref_c= is treated"):
        hi.feols(formula, data)
    early = data.query("year < 2006")
    fit = hi.feols(formula, early)
    assert_same(fit, hi.feols(FORMULA, early.replace({"cohort": {2006: 0}})))


def test_a_reference_period_with_only_zeros_is_blamed_and_the_remedy_works():
    data = adoption().eval("y = y * (cohort != 2004 or year != 2003)")
    with pytest.warns(hi.EstimationWarning) as caught:
        hi.fepois(FORMULA, data)
    said = " ".join(str(own.message) for own in caught)
    assert "A reference of sunab() has only zeros" in said and "too high" not in said
    assert hi.fepois(FORMULA.replace("year)", "year, ref_p=[-2, -1])"), data).dropped == {}
