"""etwfe() and the aggregates on every scale, against explicit dummies and explicit refits."""

import itertools
import json
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import hdfe_iols as hi
from hdfe_iols._post import aggregate

PLAIN = hi.ssc(k_adj=False, G_adj=False)
ETWFE, SUNAB = "y ~ etwfe(cohort, year) | unit + year", "y ~ sunab(cohort, year) | unit + year"
BY = ("att", "cohort", "period", "calendar", "cell")
SCALES = ("log", "percent", "level")
# These tests are of the numbers, and not of the advice on small samples.
pytestmark = pytest.mark.filterwarnings(
    "ignore::hdfe_iols.BiasWarning", "ignore:The standard errors are likely too small"
)


def adoption(cohorts=(3, 4, 6, 0), units=80, kept=0.9):
    """An unbalanced panel of six years, with effects that vary with cohort, time and x."""
    rng = np.random.default_rng(1)
    unit, year = np.divmod(np.arange(units * 6), 6)
    data = pd.DataFrame({"unit": unit, "year": year + 1, "cohort": np.resize(cohorts, units)[unit]})
    data["size"], data["kind"] = rng.normal(size=units)[unit], rng.choice(["a", "b"], units)[unit]
    data["x"], data["o"] = rng.normal(size=(2, len(data))) / 2
    data["w"] = rng.integers(1, 4, len(data))
    since = np.where(data.cohort > 0, np.clip(data.year - data.cohort + 1, 0, None), 0)
    index = 1 + 0.4 * data["size"] + 0.3 * data.x + data.o + since * (0.1 + 0.05 * data.x)
    data["y"] = np.exp(index) * rng.gamma(10, 0.1, len(data))
    return data[rng.random(len(data)) < kept].reset_index(drop=True)


def explicit(data, estimator, effect, control):
    """Wooldridge's regression on dummies: each aggregate, by the delta method on all parameters."""
    since = (data.year - data.cohort).where(data.cohort > 0)
    in_cell = since >= 0 if control == "notyet" else since.notna() & (since != -1)

    def dummies(labels):
        return pd.get_dummies(labels, dtype=float).to_numpy()

    cells, x = dummies((10 * since + data.cohort).where(in_cell)), data[["x"]].to_numpy()
    centred = x - data.groupby("cohort")[["x"]].transform("mean").to_numpy()
    years = dummies(data.year)[:, 1:]
    rest = np.hstack([dummies(data[effect]), years, dummies(data.cohort) * x, years * x])
    X, X0 = np.hstack([cells, cells * centred, rest]), np.hstack([0 * cells, 0 * cells, rest])
    y, w, offset = data.y.to_numpy(), data.w.to_numpy(), data.o.to_numpy()
    mean = (lambda eta: eta) if estimator is hi.feols else np.exp
    theta = np.linalg.lstsq(X, np.log(y) - offset)[0]
    for _ in range(12):
        mu = mean(X @ theta + offset)
        h, r = {hi.feols: (1, y - mu), hi.fepois: (mu, y - mu), hi.feiols: (y / mu, y / mu - 1)}[
            estimator
        ]
        inverse = np.linalg.inv(X.T * (w * h) @ X)
        theta = theta + inverse @ X.T @ (w * r)

    labels = {"att": 0 * since, "cohort": data.cohort, "calendar": data.year, "period": since}
    for by, scale in itertools.product(labels, SCALES):
        members = dummies(labels[by].where(in_cell if by == "period" else since >= 0)).T * w

        def parts(theta, scale=scale):
            treated, untreated = mean(X @ theta + offset), mean(X0 @ theta + offset)
            gain = (X - X0) @ theta if scale == "log" else treated - untreated
            return gain, untreated / 100 if scale == "percent" else np.ones(len(y))

        def averages(theta, members=members):
            gain, base = parts(theta)
            return members @ gain / (members @ base)

        steps = np.eye(len(theta)) * 1e-5
        gradient = (
            np.array([averages(theta + step) - averages(theta - step) for step in steps]) / 2e-5
        )
        influence = (X.T * w * r).T @ inverse @ gradient
        if effect == "unit" and scale != "log":
            gain, base = parts(theta)
            influence += (members * (gain - np.outer(averages(theta), base))).T / (members @ base)
        sums = dummies(data.unit).T @ influence
        yield by, scale, np.column_stack([averages(theta), np.linalg.norm(sums, axis=0)])


@pytest.mark.parametrize(("effect", "control"), [("cohort", "never"), ("unit", "notyet")])
@pytest.mark.parametrize("estimator", [hi.feols, hi.fepois, hi.feiols])
def test_every_scale_is_that_of_explicit_dummies(estimator, effect, control):
    data = adoption(units=60)
    options = {"method": "hdfe"} if estimator is hi.feiols else {}
    fit = estimator(
        f"y ~ etwfe(cohort, year, x, control={control!r}) | {effect} + year", data,
        {"CRV1": "unit"}, weights="w", offset="o", ssc=PLAIN, **options,
    )  # fmt: skip
    for by, scale, expected in explicit(data, estimator, effect, control):
        assert_allclose(fit.aggregate(by, scale=scale).iloc[:, :2], expected, rtol=1e-5)
    assert_frame_equal(fit.tidy(), fit.aggregate("period"))


def test_the_stored_cases(shared):
    cases = json.loads((shared / "features.json").read_text())
    cases = [case for case in cases if case["name"].startswith("etwfe")]
    assert cases
    for case in cases:
        data = pd.read_parquet(shared / "data" / f"{case['data']}.parquet")
        fit = getattr(hi, case["function"])(case["formula"], data, **case["arguments"], ssc=PLAIN)
        by_period = fit.aggregate("period", scale="level").iloc[:, :2]
        assert_allclose(by_period, list(case["level_by_period"].values()), rtol=1e-4)
        assert_allclose(fit.aggregate(scale="level").iloc[0, :2], case["level_att"], rtol=1e-4)
        assert_allclose(fit.aggregate(scale="percent").iloc[0, 0], case["percent_att"], rtol=1e-4)


def assert_same_aggregates(one, other, rtol=1e-6):
    for scale in SCALES:
        found, expected = (fit.aggregate("cell", scale=scale).iloc[:, :2] for fit in (one, other))
        assert_allclose(found, expected, rtol=rtol)


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ("etwfe(cohort=cohort, period=year, control='never')", "sunab(cohort, year)"),
        ("etwfe(cohort, year, size)", "etwfe(cohort, year, 1000 * size + 1e6)"),
        ("etwfe(cohort, year, x, x**2)", "etwfe(cohort, year, x + 200, (x + 200)**2)"),
        ("etwfe(cohort, year, kind)", "etwfe(cohort, year, kind == 'a')"),
        ("etwfe(cohort, year)", "etwfe(cohort.where(cohort > 0, 99) - 3, year - 3)"),
    ],
)
def test_two_spellings_of_a_model_agree(one, other):
    data = adoption(units=160)
    fits = [hi.feiols(f"y ~ {term} | unit + year", data) for term in (one, other)]
    assert_same_aggregates(*fits, rtol=1e-5)
    assert not fits[0].dropped_terms


def test_frequency_weights_are_copies():
    data, formula = adoption(), "y ~ etwfe(cohort, year, size) | cohort + year"
    fit = hi.fepois(formula, data, weights="w", weights_type="fweights")
    assert_same_aggregates(fit, hi.fepois(formula, data.loc[data.index.repeat(data.w)]))


def test_predictions_on_new_rows_are_those_of_the_sample():
    data = adoption(units=160)
    fit = hi.fepois("y ~ etwfe(cohort, year, log(w), kind) | unit + year", data)
    assert_allclose(fit.predict(data[5:40]), fit.predict()[5:40])


def test_without_a_never_treated_cohort_the_last_is_the_control():
    data = adoption((3, 4, 6))
    with pytest.warns(hi.EstimationWarning, match="periods in which every cohort is treated"):
        fit = hi.fepois(ETWFE, data)
    assert fit.dropped["no controls left"] == sum(data.year == 6)
    assert_same_aggregates(fit, hi.fepois(ETWFE, data[data.year < 6]))
    with pytest.raises(hi.InputError, match="Use control='notyet'"):
        hi.fepois("y ~ etwfe(cohort, year, control='never') | unit + year", data)


@pytest.mark.filterwarnings("ignore:Dropped .*collinear")
@pytest.mark.parametrize(
    ("formula", "data", "message"),
    [
        (ETWFE, adoption((1, 4, 0)), r"etwfe\(\) needs a period before treatment"),
        ("y ~ etwfe(cohort, year) | year", adoption(), "Absorb both"),
        (
            "y ~ etwfe(cohort, year, x) | unit + year",
            adoption().eval("x = x * (cohort > 0)"),
            "too few for its covariates",
        ),
    ],
    ids=["always treated", "no effects", "no variation in the controls"],
)
def test_a_doubtful_design_warns(formula, data, message):
    with pytest.warns(hi.EstimationWarning, match=message):
        hi.feols(formula, data)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ etwfe(cohort, year, control='all')", {}, "notyet"),
        ("y ~ etwfe(cohort, year, 'never')", {}, "Name the option"),
        ("y ~ etwfe(cohort, year, poly(x, 2))", {}, "term by term"),
        ("y ~ etwfe(cohort, year):x", {}, "term of its own"),
        ("y ~ etwfe(cohort, (year - cohort) * (cohort > 0))", {}, "Give the calendar period"),
        (
            "y ~ sunab(cohort, year - cohort - 9 * (cohort < 1))",
            {"by": "calendar"},
            "relative",
        ),
        ("log(y) ~ etwfe(cohort, year)", {"scale": "percent"}, "is in logs"),
        ("y ~ etwfe(cohort, year)", {"scale": "levels"}, "'level'"),
        ("y ~ x", {}, r"sunab\(\) or etwfe\(\)"),
    ],
)
def test_bad_calls_are_named(formula, options, message):
    with pytest.raises(hi.InputError, match=message):
        hi.feols(f"{formula} | unit + year", adoption()).aggregate(**options)


def with_a_lone_unit(cohort):
    data = adoption((3, 4, 0), units=30, kept=1)
    return data.assign(cohort=data.cohort.mask(data.unit == 0, cohort))


# A refit also moves the cells' mean covariates, which the errors take as known, like the weights.
@pytest.mark.parametrize(
    ("formula", "rtol"),
    [(SUNAB, 1e-6), (ETWFE, 1e-6), ("y ~ etwfe(cohort, year, size) | unit + year", 0.02)],
)
@pytest.mark.filterwarnings("ignore:No clustered error is valid")
def test_crv3_is_the_jackknife_of_the_aggregate(formula, rtol):
    data = with_a_lone_unit(5)
    with warnings_of_nan(formula == SUNAB):
        fit = hi.feols(formula, data, {"CRV3": "unit"}, ssc=PLAIN)
    cells = fit.model_matrix().filter(regex=r"^year::\d+:cohort::\d+$").sum()
    refits = []
    for unit in data.unit.unique():
        effects = hi.feols(formula, data[data.unit != unit], "iid").aggregate("cell")["Estimate"]
        weights = cells[cells.index.intersection(effects.index)]
        refits.append(np.average(effects[weights.index], weights=weights))
    att, error = fit.aggregate().iloc[0, :2]
    assert_allclose(error, np.linalg.norm(att - np.array(refits)), rtol=rtol)
    assert fit.se().filter(regex=r"::\d").notna().all()


def warnings_of_nan(is_expected):
    message = "single cluster.*show NaN: 'year::-4'\\."
    return pytest.warns(hi.InferenceWarning, match=message) if is_expected else nullcontext()


@pytest.mark.parametrize("vcov", [{"CRV2": "unit"}, {"CRV3": "unit"}, "HC2", "HC3"], ids=str)
def test_a_lone_unit_leaves_errors_on_every_scale_also_when_saved(vcov, tmp_path):
    fit = hi.fepois(ETWFE, with_a_lone_unit(6), vcov, debias=True)
    assert fit.se().notna().all()
    fit.save(tmp_path / "fit.json")
    loaded, ratios = hi.load(tmp_path / "fit.json"), []
    for scale in SCALES:
        ratios.append(fit.aggregate(scale=scale).iloc[0, 2])
        for by in ("att", "period", "calendar"):
            assert_frame_equal(loaded.aggregate(by, scale=scale), fit.aggregate(by, scale=scale))
        with pytest.warns(hi.InferenceWarning, match="show NaN: 'cohort::6'"):
            errors = loaded.aggregate("cohort", scale=scale)["Std. Error"]
        assert errors.isna().tolist() == [False, False, True]
    assert np.isfinite(ratios).all()


def test_units_with_only_zeros_are_reported_and_the_remedy_keeps_them():
    data = adoption().eval("y = y * (unit < 40)")
    with pytest.warns(hi.EstimationWarning, match="absorb the cohort in place of the unit"):
        hi.fepois(ETWFE, data).aggregate(scale="level")
    assert hi.fepois(ETWFE.replace("unit", "cohort"), data).nobs == len(data)


def test_format_1_says_what_it_lacks():
    fit = hi.load(Path(__file__).parents[1] / "saved" / "version-1" / "fits.json")[0]
    for options in ({"scale": "level"}, {"by": "calendar"}):
        with pytest.raises(hi.InputError, match="format 1, which lacks"):
            fit.aggregate(**options)


def test_a_matrix_of_the_users_gives_no_errors_in_levels():
    fit = hi.fepois(ETWFE, adoption())
    for other in (fit.with_vcov(fit.vcov()), fit.lean().with_vcov(fit.vcov())):
        for own in (other, other.lean()):
            with pytest.raises(hi.InputError, match="with_vcov"):
                own.aggregate(scale="level")


def test_bands_reach_tables_and_plots():
    fit = hi.fepois(SUNAB, adoption(), {"CRV1": "unit"}).lean()
    plain, joint = (fit.aggregate("period", scale="level", joint=own) for own in (False, True))
    assert (joint["2.5%"] < plain["2.5%"]).all()
    assert_frame_equal(fit.aggregate("period", joint=True).iloc[:, 4:], fit.confint(joint=True))
    for figure in (fit.iplot(scale="level", joint=True), hi.iplot(joint, joint=True)):
        bars = np.array(figure.axes[0].collections[0].get_segments())
        assert_allclose(bars[:, :, 1], joint.iloc[:, 4:])
    assert fit.iplot(by="calendar").axes[0].get_xlabel() == "year"
    att = fit.aggregate(scale="percent")
    assert f"{att.iloc[0, 0]:.3f}" in hi.etable(fit, "md", custom_estimates=[att])


def test_the_pretrend_test_is_that_of_the_periods_before_treatment():
    data = adoption()
    fit = hi.feiols(SUNAB, data)
    assert_allclose(fit.pretrend_test(), fit.wald_test([f"year::-{e}" for e in range(2, 6)]))
    assert "consistent with zero" in fit.pretrend_test().conclusion
    data["y"] *= np.exp(0.3 * data.year * (data.cohort > 0))
    with pytest.raises(hi.InputError, match="control='never'"):
        hi.feiols(ETWFE, data).pretrend_test()
    fit = hi.feiols("y ~ etwfe(cohort, year, control='never') | unit + year", data)
    assert "not parallel" in fit.pretrend_test().conclusion


def test_a_wide_lean_fit_refuses_its_cells_in_levels_and_keeps_the_rest(monkeypatch):
    monkeypatch.setattr(aggregate, "_MOST_KEPT_CELLS", 5)
    fit = hi.fepois(SUNAB, adoption(), {"CRV1": "unit"})
    lean = fit.lean()
    assert_frame_equal(lean.aggregate("cell"), fit.aggregate("cell"))
    assert_frame_equal(lean.aggregate(scale="level"), fit.aggregate(scale="level"))
    with pytest.raises(hi.InputError, match=r"over 5 cells.*original fit"):
        lean.aggregate("cell", scale="level")
