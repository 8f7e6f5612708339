"""Marginal effects and intervals of predictions, against explicit dummies and against refits."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from panels import panel

import hdfe_iols as hi

pytestmark = pytest.mark.filterwarnings("ignore::hdfe_iols.EstimationWarning")

PLAIN = hi.ssc(k_adj=False, G_adj=False)
ESTIMATORS = [hi.fepois, hi.feiols, hi.feols, hi.fepml]


@pytest.fixture(scope="module")
def data():
    frame = panel(24, 6)
    rng = np.random.default_rng(1)
    n = len(frame)
    return frame.assign(
        size=np.exp(2 * frame.z3),
        on=rng.integers(2, size=n),
        batch=rng.integers(15, size=n),
        partner=rng.integers(15, size=n),
        lat=rng.uniform(0, 20, n),
        lon=rng.uniform(0, 20, n),
    )


def figures(table):
    return table[["Estimate", "Std. Error"]].to_numpy()


def by_refitting(estimate, data, cluster, step=1e-4):
    """The CRV1 error with no factor, from the derivative in each cluster's weight."""
    moves = []
    for value in data[cluster].unique():
        up, down = (data.w * (1 + h * (data[cluster] == value)) for h in (step, -step))
        moves.append((estimate(data.assign(w=up)) - estimate(data.assign(w=down))) / (2 * step))
    return np.sqrt(np.sum(np.square(moves), axis=0))


@pytest.mark.parametrize("vcov", ["iid", "hetero", {"CRV1": "batch"}], ids=str)
def test_ppml_equals_statsmodels_with_dummies(data, vcov):
    options = {"cov_type": "nonrobust" if vcov == "iid" else "HC0"}
    if isinstance(vcov, dict):
        options = dict(cov_type="cluster", cov_kwds=dict(groups=data.batch, use_correction=False))
    other = smf.poisson("y ~ x1 + on + C(firm) + C(year)", data).fit(disp=0, tol=1e-12, **options)
    fit = hi.fepois("y ~ x1 + on | firm + year", data, vcov, ssc=PLAIN)
    expected = other.get_margeff(dummy=True).summary_frame().loc[["x1", "on"]]
    assert_allclose(figures(fit.margins()), expected.iloc[:, :2], rtol=1e-6)
    assert list(fit.margins().index) == ["x1", "on"]


@pytest.mark.parametrize("vcov", ["iid", "hetero"])
def test_iols_equals_the_gamma_glm_and_its_delta_method(data, vcov):
    data = data.assign(y=data.y + 0.3)
    ssc = hi.ssc() if vcov == "iid" else PLAIN
    fit = hi.feiols("y ~ x1 | firm + year", data, vcov, method="hdfe", ssc=ssc)
    model = smf.glm(
        "y ~ x1 + C(firm) + C(year)", data, family=sm.families.Gamma(sm.families.links.Log())
    )
    other = model.fit(tol=1e-13, cov_type="nonrobust" if vcov == "iid" else "HC0")
    slope, mu = other.params["x1"], other.mu
    gradient = slope * mu @ model.exog / len(mu) + mu.mean() * (other.params.index == "x1")
    se = np.sqrt(gradient @ other.cov_params() @ gradient)
    assert_allclose(figures(fit.margins("x1")), [[slope * mu.mean(), se]], rtol=1e-5)
    expected = other.get_prediction().summary_frame()
    assert_allclose(fit.predict(interval="confidence").iloc[:, :2], expected.iloc[:, :2], rtol=1e-5)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_the_change_goes_through_every_term_and_the_offset(data, estimator):
    terms = "log(size) * kind + I(x1**2) + i(on, x1) + bs(x2, df=4) + x1:size"
    fit = estimator(f"y ~ {terms} | firm + year", data, weights="w", offset="log(size) / 3")
    table = fit.margins(["size", "x1", "x2", "on", "kind"])["Estimate"]

    def mean_change(**changed):
        return fit.predict(data.assign(**changed)) - fit.predict()

    for name, step in [("size", 1e-7 * data["size"]), ("x1", 1e-7), ("x2", -1e-7 * data.x2)]:
        expected = np.average(mean_change(**{name: data[name] + step}) / step, weights=data.w)
        assert table[name] == pytest.approx(expected, rel=1e-4)
    for row, name, old, new in [("on::1", "on", 0, 1), ("kind::c", "kind", "a", "c")]:
        change = mean_change(**{name: new}) - mean_change(**{name: old})
        assert table[row] == pytest.approx(np.average(change, weights=data.w))


@pytest.mark.parametrize(
    ("estimator", "formula", "options"),
    [
        (hi.fepois, "y ~ x1 * kind | firm + year", {}),
        (hi.fepml, "y ~ x1 + kind | firm + year", {"kappa": 0.5}),
        (hi.feiols, "y ~ x1 * kind | firm + year", {"method": "within"}),
        (hi.feiols, "y ~ x1 + kind | firm + year", {"method": "hdfe"}),
        (hi.feiols, "y ~ kind | firm + year | x1 ~ I(x1 + z1)", {}),
        (hi.fepois, "y ~ kind | firm + year | x1 ~ I(x1 + z1)", {}),
        (hi.feols, "y ~ kind | firm + year | x1 + x1:on ~ I(x1 + z1) + I(x1 + z1):on", {}),
    ],
)
def test_nested_errors_are_the_response_to_a_clusters_weight(data, estimator, formula, options):
    def table(frame):
        settings = dict(weights="w", offset="o", ssc=PLAIN, tol=1e-11) | options
        return estimator(formula, frame, {"CRV1": "third"}, **settings).margins(
            ["x1", "kind"], "on"
        )

    data = data.assign(third=data.firm % 3)
    expected = by_refitting(lambda frame: table(frame)["Estimate"], data, "third")
    assert_allclose(table(data)["Std. Error"], expected, rtol=1e-4)
    assert "own term" in repr(table(data))
    assert "own term" in hi.etable(table(data), "md")


def test_intervals_under_within_are_the_response_to_a_clusters_residuals(data):
    def fit(y):
        options = dict(weights="w", offset="o", ssc=PLAIN, tol=1e-11)
        formula = "y ~ x1 | firm + year + kind"
        return hi.feiols(formula, data.assign(y=y), {"CRV1": "region"}, **options)

    y, new = data.y + 0.3, data.head(30).assign(year=2, x1=0.5)
    steps = [1e-4 * fit(y).resid() * (data.region == region) for region in range(4)]
    moves = [(fit(y + step).predict(new) - fit(y - step).predict(new)) / 2e-4 for step in steps]
    table = fit(y).predict(new, interval="confidence")
    assert_allclose(table["se_fit"], np.linalg.norm(moves, axis=0), rtol=1e-4)


@pytest.mark.parametrize("method", ["fd", "fd-hdfe"])
def test_effects_that_come_from_ppml_bring_their_own_noise(data, method):
    fit = hi.feiols("y ~ x1 | firm + year", data, "hetero", method=method, ssc=PLAIN)
    mu, slope = fit.predict(), fit.coef()["x1"]
    # PPML's fitted means sum to Σy whatever the slope, so the margin is β times the mean of y.
    terms = data.y.mean() * fit.scores()["x1"] + slope * (data.y - mu) / len(data)
    assert_allclose(figures(fit.margins()), [[slope * data.y.mean(), np.linalg.norm(terms)]], 1e-6)
    with pytest.raises(hi.InputError, match="no 'iid' errors"):
        fit.with_vcov("iid").margins()


COVARIANCES = [
    ("iid", None),
    ("hetero", None),
    ("HC2", None),
    ("HC3", None),
    ({"CRV2": "batch"}, None),
    ({"CRV3": "batch"}, None),
    ({"CRV1": "batch + industry^year"}, None),
    ("NW", {"time_id": "year", "panel_id": "firm", "lag": 1}),
    ("DK", {"time_id": "batch", "lag": 1}),
    ("conley", {"lat": "lat", "lon": "lon", "cutoff": 150}),
    ({"dyadic": "batch + partner"}, None),
]


@pytest.mark.parametrize(("vcov", "keywords"), COVARIANCES, ids=str)
def test_absorbed_effects_give_what_their_dummies_give(data, vcov, keywords):
    options = dict(vcov=vcov, vcov_kwargs=keywords, weights="w")
    absorbed = hi.fepois("y ~ x1 + on | firm + year", data, **options)
    written = hi.fepois("y ~ x1 + on + C(firm) + C(year)", data, **options)
    ours = figures(absorbed.margins(by="kind"))
    assert_allclose(ours, figures(written.margins(["x1", "on"], "kind")), rtol=1e-5)
    assert_allclose(ours[:3], figures(absorbed.margins("x1", "kind")), rtol=1e-6)
    if vcov != "conley" and "+" not in str(vcov):  # The dummies' covariance is repaired as a whole.
        new = data.head(20).assign(year=3, x1=1.0)
        tables = [fit.predict(new, interval="confidence") for fit in (absorbed, written)]
        assert_allclose(*tables, rtol=1e-5)


@pytest.mark.parametrize(("vcov", "keywords"), [*COVARIANCES, ({"CRV3": "firm"}, None)], ids=str)
def test_a_linear_slope_is_its_own_margin(data, vcov, keywords):
    fit = hi.feols("y ~ x1 | firm + year", data, vcov, vcov_kwargs=keywords)
    assert_allclose(fit.margins(), fit.tidy(), rtol=1e-6, atol=1e-12)


@pytest.mark.parametrize("vcov", ["iid", "hetero", "HC3", {"CRV1": "firm"}], ids=str)
def test_frequency_weights_are_copies(data, vcov):
    formula = "y ~ x1 * on | firm + year"
    weighted = hi.feiols(formula, data, vcov, weights="copies", weights_type="fweights")
    copied = hi.feiols(formula, data.loc[data.index.repeat(data.copies)], vcov)
    assert_allclose(weighted.margins(by="kind"), copied.margins(by="kind"), rtol=1e-5, atol=1e-9)


def test_intervals_on_many_rows_and_rows_without_a_prediction():
    data = panel(150, 4).assign(x1=lambda frame: frame.x1.mask(frame.index == 3))
    fit = hi.feols("y ~ x1 | firm + year", data, "HC3")
    other = smf.ols("y ~ x1 + C(firm) + C(year)", data[fit.sample]).fit(cov_type="HC3", use_t=True)
    table = fit.predict(type="link", interval="confidence", alpha=0.1)
    assert_allclose(table[fit.sample], other.get_prediction().summary_frame(0.1).iloc[:, :4], 1e-6)
    assert table.loc[3].isna().all()
    assert fit.predict(data.head(2).assign(firm=-1), interval="confidence").isna().all(axis=None)


def test_intervals_warn_of_nested_effects_and_the_remedy_widens_them(data):
    fit = hi.feiols("y ~ x1 | firm + year", data)
    with pytest.warns(hi.InferenceWarning, match="too narrow"):
        narrow = fit.predict(interval="confidence")
    wide = fit.with_vcov("hetero").predict(interval="confidence")
    assert wide["se_fit"].mean() > narrow["se_fit"].mean()


def test_a_debiased_fit_uses_its_own_slope(data):
    fit = hi.feiols("y ~ x1 | firm + year", data, debias=True)
    table = fit.margins()
    assert table.loc["x1", "Estimate"] == pytest.approx(fit.coef()["x1"] * fit.predict().mean())
    assert table.loc["x1", "Std. Error"] > fit.with_vcov({"CRV1": "firm"}).margins().iloc[0, 1]


def test_dropped_zeros_are_reported_with_the_factor_that_restores_them(data):
    data = data.assign(y=data.y * (data.firm > 7))
    fit = hi.fepois("y ~ x1 | firm", data)
    with pytest.warns(hi.EstimationWarning, match="whose mean is zero") as caught:
        estimate = fit.margins().loc["x1", "Estimate"]
    assert f"{fit.coef()['x1'] * data.y.mean() / estimate:.3f} times" in str(caught[0].message)


def test_a_stated_reference_is_the_base(data):
    fit = hi.feols("y ~ i(kind, ref='b') + C(region, ref=2) | firm", data, "hetero")
    table = fit.margins()
    assert list(table.index) == ["kind::a", "kind::c", "region::0", "region::1", "region::3"]
    assert_allclose(table, fit.tidy(), rtol=1e-6)


def test_an_effect_that_needs_an_absorbed_term_is_nan(data):
    fit = hi.fepois("y ~ x1 * industry | firm", data)
    with pytest.warns(hi.EstimationWarning, match="No marginal effect .* for 'industry'"):
        table = fit.margins()
    assert table.loc["industry"].isna().all()
    assert table.loc["x1"].notna().all()


@pytest.mark.parametrize(
    ("formula", "arguments", "message"),
    [
        ("y ~ x1 + I(x1 > 0)", ["x1"], "is a step in 'x1'"),
        ("y ~ sqrt(copies - 1)", ["copies"], "has no derivative"),
        ("y ~ i(year, x1) | year", ["year"], "among the fixed effects"),
        ("y ~ sunab(industry, year) | firm", ["industry"], "Use aggregate"),
        ("y ~ I(x1 - x1.mean())", ["x1"], "depends on the whole sample"),
        ("y ~ log(size)", ["log(size)"], "Did you mean 'size'"),
        ("y ~ x1", ["x1", "gaps"], "'gaps' is missing in 1 row"),
        ("y ~ 1 | firm", [], "no variable"),
    ],
)
def test_refusals(data, formula, arguments, message):
    fit = hi.fepois(formula, data.assign(gaps=data.on.mask(data.index == 0)))
    with pytest.raises(hi.InputError, match=message):
        fit.margins(*arguments)


def test_lean_and_dask_fits_are_refused(data):
    import dask.dataframe as dd

    on_dask = hi.fepois("y ~ x1 | firm", dd.from_pandas(data, npartitions=2))
    for fit, cause in [(hi.fepois("y ~ x1", data).lean(), "lean"), (on_dask, "Dask")]:
        with pytest.raises(hi.InputError, match=cause):
            fit.margins()
        with pytest.raises(hi.InputError, match=cause):
            fit.predict(interval="confidence")


def test_a_regressor_far_from_zero_costs_an_interval_no_digits():
    data = panel()
    near, far = (
        hi.fepois("y ~ x1 + x2", rows, "hetero").predict(interval="confidence")
        for rows in (data, data.assign(x1=data.x1 + 1e7))
    )
    assert_allclose(far, near, rtol=1e-6)


def test_a_policy_in_few_clusters_keeps_its_effective_degrees_of_freedom(data):
    data = data.assign(policy=(data.firm < 3) & (data.year > 2), y=np.log1p(data.y))
    fit = hi.feols("y ~ x1 + policy | year", data, {"CRV3": "firm"}, ssc=hi.ssc(G_df="effective"))
    assert_allclose(fit.margins(), fit.tidy(), rtol=1e-6)
    terms, rows = fit.tidy(), fit.predict(interval="confidence")
    by_term = (terms["97.5%"] - terms["Estimate"]) / terms["Std. Error"]
    assert by_term["policy"] > 1.4 * by_term["x1"]
    expected = np.where(data.policy, by_term["policy"], by_term["x1"])
    assert_allclose((rows["ci_high"] - rows["fit"]) / rows["se_fit"], expected)


def test_a_slope_for_each_of_many_levels_takes_memory_by_the_row():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"level": np.arange(12_000) % 300, "x": rng.normal(size=12_000)})
    fit = hi.feols("y ~ i(level, x)", data.assign(y=data.x + rng.normal(size=12_000)))
    tracemalloc.start()
    try:
        found, peak = fit.margins("x"), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    mean_slope = fit.coef()[1:].mean(), np.sqrt(fit.vcov().iloc[1:, 1:].to_numpy().mean())
    assert_allclose(figures(found)[0], mean_slope, rtol=1e-6)
    assert peak < 8 * 12_000 * 300 / 2
