"""fepml and fenegbin, against explicit dummies, statsmodels and fixest."""

import json

import dense
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import optimize

import hdfe_iols as hi
from hdfe_iols._cli import main

# The samples are small and their groups short, so that the dummies stay few.
pytestmark = [
    pytest.mark.filterwarnings("ignore::hdfe_iols.InferenceWarning"),
    pytest.mark.filterwarnings("ignore::hdfe_iols.BiasWarning"),
]

FORMULA = "y ~ x + z | unit + period"
PLAIN = hi.ssc(k_adj=False, G_adj=False)
GIVEN = [{"kappa": 0.4}, {"kappa": 300.0}, {"power": 1.6}]
ESTIMATED = [(hi.fepml, {}), (hi.fepml, {"power": "estimate"}), (hi.fenegbin, {})]


def counts(units=12, periods=60, theta=2.0, seed=0):
    rng = np.random.default_rng(seed)
    unit, period = np.indices((units, periods)).reshape(2, -1)
    x, z, exposure = rng.normal(size=(3, len(unit)))
    mean = np.exp(1 + rng.normal(size=units)[unit] + np.sin(period) + 0.4 * x + 0.2 * exposure)
    y = rng.poisson(mean * rng.gamma(theta, 1 / theta, len(unit)))
    columns = {"y": y, "x": x, "z": z, "unit": unit, "period": period, "o": 0.2 * exposure}
    return pd.DataFrame(columns | {"w": rng.integers(1, 4, len(unit))})


@pytest.fixture(scope="module")
def data():
    return counts()


def by_dummies(data, options, effects=("unit", "period"), **others):
    family = (
        dense.quadratic(options["kappa"]) if "kappa" in options else dense.power(options["power"])
    )
    labels = [data[name] for name in effects]
    return dense.fit(data["y"], data[["x", "z"]], labels, family=family, **others), family


@pytest.mark.parametrize("effects", [(), ("unit",), ("unit", "period")])
@pytest.mark.parametrize("options", GIVEN)
def test_a_given_variance_equals_the_fit_with_dummies(data, options, effects):
    formula = " | ".join(filter(None, ["y ~ x + z", " + ".join(effects)]))
    fit = hi.fepml(formula, data, {"CRV1": "unit"}, weights="w", offset="o", ssc=PLAIN, **options)
    wanted, _ = by_dummies(data, options, effects, weights=data["w"], offset=data["o"])
    slopes = ["x", "z"]
    assert_allclose(fit.coef()[slopes], wanted.coef, rtol=1e-6)
    assert_allclose(fit.vcov().loc[slopes, slopes], wanted.vcov(data["unit"]), rtol=1e-5)
    assert_allclose(fit.predict(data), wanted.fitted, rtol=1e-6)
    third = fit.with_vcov({"CRV3": "unit"}).vcov().loc[slopes, slopes]
    assert_allclose(third, wanted.crv3(data["unit"]), rtol=1e-4)


@pytest.mark.parametrize("options", GIVEN)
def test_the_bias_is_the_expansion_with_rows_as_units(data, options):
    wanted, family = by_dummies(data, options)
    y, eta, h, r = data["y"].to_numpy(), np.log(wanted.fitted), wanted.wh, wanted.wr
    above, below = (dense.FAMILIES[family](y, eta + step)[1] for step in (1e-5, -1e-5))
    influence = wanted.A @ np.linalg.inv(wanted.A.T @ (h[:, None] * wanted.A))[:, :2]
    bias = 0
    for labels in (data["unit"], data["period"]):
        totals, levels = np.bincount(labels, h)[labels], labels.nunique()
        u, v = r / totals, np.bincount(labels, r**2)[labels] / totals**2
        bias -= (h * u + (above - below) / 2e-5 * v / 2) @ influence * levels / (levels - 1)
    fit = hi.fepml(FORMULA, data, **options)
    assert_allclose(fit.bias(), bias, rtol=1e-4)
    assert_allclose(fit.debias().coef(), fit.coef() - bias, rtol=1e-5)
    assert np.isfinite(fit.debias().predict()).all()


@pytest.mark.parametrize("vcov", ["iid", {"CRV3": "unit"}])
@pytest.mark.parametrize("options", [{"kappa": 0}, {"power": 1}])
def test_one_end_is_ppml(data, options, vcov):
    fit = hi.fepml(FORMULA, data, vcov, debias=True, **options)
    assert_allclose(fit.tidy(), hi.fepois(FORMULA, data, vcov, debias=True).tidy(), rtol=1e-6)


def test_the_other_end_is_iols_with_every_effect_estimated(data):
    fit = hi.fepml(FORMULA, data, power=2, debias=True)
    wanted = hi.feiols(FORMULA, data, method="hdfe", debias=True)
    assert_allclose([fit.coef(), fit.se()], [wanted.coef(), wanted.se()], rtol=1e-6)


def test_only_the_end_at_iols_can_lack_an_estimate():
    data = pd.DataFrame({"y": [0, 0, 0, 1, 2], "x": [0, 0, 0, 1, 2]})
    with pytest.raises(hi.NoSolutionError, match="fepois"):
        hi.fepml("y ~ x", data, power=2)
    for options in ({}, {"kappa": 5}, {"power": 1.7}, {"power": "estimate"}):
        assert np.isfinite(hi.fepml("y ~ x", data, **options).coef()).all()


def test_kappa_minimises_its_criterion_twice_over(data):
    y, kappa = data["y"].to_numpy(), 0.0
    for _ in range(2):
        mean = hi.fepml(FORMULA, data, kappa=kappa).predict()
        h = mean / (1 + kappa * mean)
        left = np.prod([1 - h / np.bincount(data[d], h)[data[d]] for d in ("unit", "period")], 0)

        def criterion(at, mean=mean[left >= 0.1], squares=((y - mean) ** 2 / left)[left >= 0.1]):
            variance = mean + np.exp(at) * mean**2
            return np.log(np.mean(squares / variance)) + np.log(variance).mean()

        kappa = np.exp(optimize.minimize_scalar(criterion, bounds=(-8, 8)).x)
    assert hi.fepml(FORMULA, data).stats()["kappa"] == pytest.approx(kappa, rel=1e-3)


@pytest.mark.parametrize("power", [1.2, 1.7])
def test_the_power_is_recovered(power):
    rng = np.random.default_rng(1)
    x = rng.normal(size=20_000)
    shape = np.exp(2 + x) ** (2 - power)
    data = pd.DataFrame({"x": x, "y": np.exp(2 + x) * rng.gamma(shape, 1 / shape)})
    assert hi.fepml("y ~ x", data, power="estimate").stats()["power"] == pytest.approx(power, 0.04)


@pytest.mark.parametrize("unit", [1e-9, 1e12])
@pytest.mark.parametrize("options", [{}, {"power": "estimate"}])
def test_the_units_of_y_have_no_say(data, options, unit):
    fits = [hi.fepml(FORMULA, data.assign(y=data["y"] * c), "iid", **options) for c in (1, unit)]
    assert_allclose(fits[0].tidy(), fits[1].tidy(), rtol=1e-5, atol=1e-12)


@pytest.mark.parametrize(("estimator", "options"), ESTIMATED)
def test_frequency_weights_are_copies(data, estimator, options):
    fit = estimator(FORMULA, data, weights="w", weights_type="fweights", debias=True, **options)
    copies = estimator(FORMULA, data.loc[data.index.repeat(data["w"])], debias=True, **options)
    assert_allclose(fit.tidy(), copies.tidy(), rtol=1e-5, atol=1e-12)
    assert_allclose(fit.stats(), copies.stats(), rtol=1e-5)


def test_iid_errors_are_near_the_robust_ones_if_the_variance_is_right():
    data = counts(40, 300)
    for estimator in (hi.fepml, hi.fenegbin):
        fit = estimator(FORMULA, data)
        assert_allclose(fit.with_vcov("iid").se(), fit.se(), rtol=0.05)


def test_the_negative_binomial_agrees_with_statsmodels(data):
    fit = hi.fenegbin("y ~ x + z | unit", data, offset="o")
    model = smf.negativebinomial("y ~ x + z + C(unit)", data, offset=data["o"])
    wanted = model.fit(model.fit(disp=0, maxiter=200).params, method="newton", disp=0)
    assert_allclose(fit.coef(), wanted.params[["x", "z"]], rtol=1e-5)
    assert_allclose(
        fit.stats()[["theta", "loglik"]], [1 / wanted.params["alpha"], wanted.llf], 1e-5
    )


def test_a_count_with_little_spread_gets_the_poisson_fit(data):
    even = data.assign(y=np.round(np.exp(1 + 0.4 * data["x"])))
    fit = hi.fenegbin(FORMULA, even)
    assert fit.stats()["theta"] == np.inf
    assert_allclose(fit.coef(), hi.fepois(FORMULA, even).coef())


@pytest.mark.parametrize(("estimator", "options"), ESTIMATED)
def test_a_perfect_fit_is_found(data, estimator, options):
    exact = data.assign(x=data["w"], y=2.0 ** data["w"] * (1 + data["unit"]))
    assert estimator("y ~ x | unit", exact, **options).coef()["x"] == pytest.approx(np.log(2))


def test_an_outcome_that_is_no_count_is_sent_to_fepml(data):
    with pytest.warns(hi.EstimationWarning, match="not a whole number in 3 rows.*Use fepml"):
        hi.fenegbin("y ~ x | unit", data.assign(y=data["y"] + 0.5 * (data.index < 3)))


@pytest.mark.parametrize(("estimator", "options"), ESTIMATED)
def test_short_groups_are_warned_of(data, estimator, options, recwarn):
    estimator("y ~ x | unit", data, **options)
    assert not [found for found in recwarn if found.category is hi.BiasWarning]
    with pytest.warns(hi.BiasWarning, match="'period' has 12.0 rows a level"):
        fit = estimator(FORMULA, data, debias=True, **options)
    assert "incidental-parameter" in repr(fit)


@pytest.mark.parametrize(("estimator", "options"), ESTIMATED)
def test_separated_rows_are_dropped(data, estimator, options):
    marked = data.assign(d=(data["y"] == 0) & (data["unit"] == 3))
    with pytest.warns(hi.EstimationWarning, match="by separation"):
        fit = estimator("y ~ x + d | unit + period", marked, **options)
    wanted = estimator("y ~ x | unit + period", marked[~marked["d"]], **options)
    assert fit.dropped == {"separated": marked["d"].sum()}
    assert_allclose(fit.tidy(), wanted.tidy(), rtol=1e-5, atol=1e-12)


@pytest.mark.parametrize(("estimator", "options"), ESTIMATED)
def test_dask_and_a_saved_file_give_the_same_fit(data, estimator, options, tmp_path):
    frame = pytest.importorskip("dask.dataframe").from_pandas(data, npartitions=2)
    fit = estimator(FORMULA, data, {"CRV3": "unit"}, debias=True, **options)
    estimator(FORMULA, frame, {"CRV3": "unit"}, debias=True, **options).save(tmp_path / "fit.json")
    loaded = hi.load(tmp_path / "fit.json")
    assert_allclose(loaded.tidy(), fit.tidy(), rtol=1e-5, atol=1e-12)
    assert_allclose(loaded.stats(), fit.stats(), rtol=1e-5)


def test_compare_adds_a_column_for_each_variance(data):
    columns = hi.compare(
        FORMULA, data, {"CRV1": "unit"}, variances=["quadratic", "power", "negbin"]
    )
    for at, (estimator, options) in enumerate(ESTIMATED, 5):
        assert_allclose(
            columns[at].tidy(), estimator(FORMULA, data, {"CRV1": "unit"}, **options).tidy()
        )
    table = hi.etable(columns, "md", model_stats=["theta"])
    assert f"{columns['Negative binomial'].stats()['theta']:.3f}" in table


def test_the_command_line_takes_the_variance(data, tmp_path, capsys):
    data.to_csv(tmp_path / "d.csv")
    flags = ["--estimator", "fepml", "--power", "1.5"]
    assert main(["fit", FORMULA, str(tmp_path / "d.csv"), *flags]) == 0
    assert f"{hi.fepml(FORMULA, data, power=1.5).coef()['x']:.4f}" in capsys.readouterr().out


@pytest.mark.parametrize(
    "options",
    [
        {"kappa": -1},
        {"kappa": np.nan},
        {"kappa": True},
        {"power": 2.5},
        {"power": "auto"},
        {"kappa": 1, "power": 1},
    ],
)
def test_a_bad_variance_is_refused(data, options):
    with pytest.raises(hi.InputError, match=next(iter(options))):
        hi.fepml(FORMULA, data, **options)


def test_real_cases_match_fixest(shared):
    cases = json.loads((shared / "features.json").read_text())
    cases = [case for case in cases if case["function"] in ("fepml", "fenegbin")]
    assert cases
    for case in cases:
        data = pd.read_parquet(shared / "data" / f"{case['data']}.parquet")
        data = data.query(case["query"]) if case["query"] else data
        fit = getattr(hi, case["function"])(case["formula"], data, **case["arguments"], ssc=PLAIN)
        coef, se = pd.Series(case["coef"]), pd.Series(case["se"])
        assert_allclose((fit.coef() - coef) / se, 0, atol=1e-4)
        assert_allclose(fit.se()[se.index], se, rtol=1e-4)
        assert fit.stats().get("theta", 0) == pytest.approx(case.get("theta", 0), rel=1e-4)
