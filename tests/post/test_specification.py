"""The contrast of iOLS and PPML, RESET and Park's test, against calculations by hand."""

import pickle
import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from panels import panel

import hdfe_iols as hi
from benchmarks import specification

# Small samples draw the measured warnings, which have tests of their own.
pytestmark = [
    pytest.mark.filterwarnings("ignore::hdfe_iols.InferenceWarning"),
    pytest.mark.filterwarnings("ignore::hdfe_iols.BiasWarning"),
]

FORMULA = "y ~ x1 + x2 | firm + year"
NO_FACTORS = hi.ssc(k_adj=False, G_adj=False)


def simulated(noise, rows=20_000, group=None, seed=0):
    rng = np.random.default_rng(seed)
    firm = np.arange(rows) // (group or rows)
    x = rng.normal(size=rows)
    mean = np.exp(0.5 + 0.7 * x + rng.normal(0, 0.5, rows)[firm])
    return pd.DataFrame({"y": specification.NOISES[noise](rng, mean), "x": x, "firm": firm})


def warned(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return call(), [type(each.message) for each in caught]


class TestContrast:
    @pytest.mark.parametrize("kind", ["hetero", "HC2", "HC3", "CRV1", "CRV2", "CRV3"])
    def test_equals_explicit_matrices(self, kind):
        data = panel()
        vcov = {kind: "industry"} if kind.startswith("CRV") else kind
        options = dict(method="hdfe", weights="w", ssc=NO_FACTORS, shifts=())
        both = hi.compare("y ~ x1 + x2 | year + region", data, vcov, **options)
        assert both["iOLS"].sample.all()
        dummies = pd.get_dummies(data[["year", "region"]].astype(str), drop_first=True)
        design = np.column_stack([data.x1, data.x2, np.ones(len(data)), dummies]).astype(float)
        y, w = data.y.to_numpy(), data.w.to_numpy()
        clusters = data.industry.to_numpy() if kind.startswith("CRV") else np.arange(len(data))

        def scores(resid, curvature):
            """For each cluster, its score and its step with the cluster left out."""
            whole, found = design.T * curvature @ design, []
            for rows in (clusters == each for each in np.unique(clusters)):
                own = design[rows].T * curvature[rows] @ design[rows]
                total = design[rows].T @ resid[rows]
                found.append([np.linalg.solve(each, total)[:2] for each in (whole, whole - own)])
            return np.array(found)

        ratio, mean = y / both["iOLS"].predict(), both["PPML"].predict()
        gaps = scores(w * (ratio - 1), w * ratio) - scores(w * (y - mean), w * mean)
        left, right = gaps[:, int(kind[-1] == "3")], gaps[:, int(kind[-1] in "23")]
        table = both.contrast()
        assert_allclose(table["Estimate"], both["iOLS"].coef() - both["PPML"].coef())
        assert_allclose(table["Std. Error"], np.sqrt((left * right).sum(axis=0)), rtol=1e-6)

    @pytest.mark.parametrize("vcov", [{"CRV1": "firm"}, {"CRV3": "firm"}, {"CRV3": "industry"}])
    def test_pairs_the_rows_of_fits_that_sort_them_differently(self, vcov):
        """Differencing the years holds the rows by year, and PPML holds them by firm."""
        data = panel()
        tables = [
            hi.compare(FORMULA, frame, vcov, short="year", shifts=()).contrast()
            for frame in (data, data.sample(frac=1, random_state=0))
        ]
        assert_allclose(*tables, rtol=1e-5)

    @pytest.mark.parametrize("vcov", ["hetero", "HC3", {"CRV3": "firm + year"}], ids=str)
    def test_frequency_weights_are_copies(self, vcov):
        data = panel()
        options = dict(vcov=vcov, shifts=(), method="within")
        weighted = hi.compare(FORMULA, data, weights="copies", weights_type="fweights", **options)
        copied = hi.compare(FORMULA, data.loc[data.index.repeat(data.copies)], **options)
        assert_allclose(weighted.contrast(), copied.contrast(), rtol=1e-5)

    def test_rejects_when_a_square_is_left_out(self):
        change = specification.ALTERNATIVES["0.15·x²"]
        [design] = specification.samples("test", specification.firms, "Poisson", 1, change)
        table = hi.compare(design.formula, design.data, shifts=()).contrast("x")
        assert table.attrs["joint"]["pvalue"] == pytest.approx(table.loc["x", "Pr(>|t|)"])
        assert "iOLS and PPML differ" in repr(table)

    def test_a_saturated_model_has_nothing_to_test(self):
        table = hi.compare("y ~ kind", panel(), shifts=()).contrast()
        assert table["Pr(>|t|)"].isna().all()
        assert "same estimator" in table.conclusion

    def test_goes_into_tables_and_plots(self):
        table = hi.compare(FORMULA, panel(), shifts=()).contrast()
        assert f"{table.loc['x1', 'Estimate']:.3f}" in hi.etable(table, "text")
        assert [each.get_text() for each in hi.coefplot(table).axes[0].get_yticklabels()] == [
            "x1",
            "x2",
        ]

    def test_names_stay_text_in_a_notebook(self):
        data = panel().rename(columns={"x1": "<b>"})
        assert "<b>" not in hi.compare("y ~ `<b>`", data, shifts=()).contrast()._repr_html_()

    def test_refusals(self):
        data = panel()
        with pytest.raises(hi.InputError, match="instruments"):
            hi.compare("y ~ x1 | firm | d1 ~ z1", data, shifts=()).contrast()
        with pytest.raises(hi.InputError, match="no slope"):
            hi.compare("y ~ 1 | firm", data, shifts=()).contrast()
        with pytest.raises(hi.InputError, match="Did you mean 'x1'"):
            hi.compare(FORMULA, data, shifts=()).contrast("X1")


class TestReset:
    @pytest.mark.parametrize("estimator", [hi.feiols, hi.fepois, hi.feols])
    @pytest.mark.parametrize(
        ("effects", "in_index"), [("", None), (" | firm + year", None), (" | firm + year", True)]
    )
    def test_equals_a_refit_with_the_powers(self, estimator, effects, in_index):
        data = panel()
        options = dict(vcov={"CRV3": "industry"}, weights="w", offset="o")
        fit = estimator(f"y ~ x1 + x2{effects}", data, **options)
        index = data[["x1", "x2"]] @ fit.coef()[["x1", "x2"]]
        if in_index:
            index = fit.predict(type="link") - data.o
        wider = data.assign(square=index**2, cube=index**3)[fit.sample]
        refit = estimator(f"y ~ x1 + x2 + square + cube{effects}", wider, **options)
        test = fit.reset_test(3, effects=in_index)
        assert_allclose(test, refit.wald_test(["square", "cube"]), rtol=1e-4)

    def test_a_debiased_fit_is_tested_debiased(self):
        data = panel()
        fit = hi.feiols(FORMULA, data, method="hdfe").debias()
        wider = data.assign(square=(data[["x1", "x2"]] @ fit.coef()) ** 2)
        refit = hi.feiols("y ~ x1 + x2 + square | firm + year", wider, method="hdfe").debias()
        assert_allclose(fit.reset_test(), refit.wald_test("square"), rtol=1e-4)

    def test_says_what_to_conclude(self):
        data = simulated("Gamma")
        assert "RESET rejects" in repr(hi.feiols("y ~ exp(x / 2)", data).reset_test())
        assert "does not reject" in repr(hi.feiols("y ~ x", data).reset_test(alpha=0.001))

    def test_warns_of_many_estimated_effects_in_the_index(self):
        fit = hi.fepois("y ~ x | firm", simulated("Poisson", group=5))
        assert not warned(fit.reset_test)[1]
        test, kinds = warned(lambda: fit.reset_test(effects=True))
        assert hi.BiasWarning in kinds
        assert "estimated effects" in test.conclusion

    def test_a_single_dummy_needs_the_effects(self):
        data = panel().assign(dummy=lambda frame: frame.x1 > 0)
        fit = hi.feiols("y ~ dummy | firm + year", data)
        with pytest.warns(hi.BiasWarning, match="no curvature"):
            assert_allclose(fit.reset_test(), fit.reset_test(effects=True))
        with pytest.raises(hi.InputError, match="nothing to test"):
            fit.reset_test(effects=False)

    @pytest.mark.parametrize(
        ("formula", "options", "named"),
        [
            ("y ~ kind", {}, "nothing to test"),
            ("y ~ 1", {}, "nothing to test"),
            ("y ~ 1 | firm", {}, "nothing to test"),
            ("y ~ x1 | firm | d1 ~ z1", {}, "instruments"),
            (FORMULA, {"degree": 1}, "degree"),
            (FORMULA, {"degree": 9}, "degree"),
            (FORMULA, {"effects": "yes"}, "effects"),
            (FORMULA, {"alpha": 5}, "alpha"),
        ],
    )
    def test_refusals(self, formula, options, named):
        with pytest.raises(hi.InputError, match=named):
            hi.feiols(formula, panel()).reset_test(**options)


class TestPark:
    @pytest.mark.filterwarnings("ignore:.*link function")
    def test_after_iols_it_is_the_gamma_regression_of_squared_residuals(self):
        data = simulated("Poisson", 2000)
        fit = hi.feiols("y ~ x", data)
        family = sm.families.Gamma(sm.families.links.Log())
        model = sm.GLM(fit.resid() ** 2, sm.add_constant(np.log(fit.predict())), family)
        assert_allclose(fit.park_test()["power"], model.fit(tol=1e-12).params[1], rtol=1e-6)

    @pytest.mark.parametrize("estimator", [hi.feiols, hi.fepois])
    def test_the_error_allows_for_the_fitted_mean(self, estimator):
        """The jackknife refits the mean each time, and agrees."""
        data = simulated("Gamma", 6000).assign(part=lambda frame: frame.index % 40)
        without = [estimator("y ~ x", data[data.part != at]).park_test().power for at in range(40)]
        test = estimator("y ~ x", data, {"CRV1": "part"}).park_test()
        assert test["se"] == pytest.approx(np.std(without) * np.sqrt(39), rel=0.1)

    @pytest.mark.parametrize("estimator", [hi.feiols, hi.fepois])
    @pytest.mark.parametrize(
        ("noise", "power", "best"), [("Poisson", 1, "PPML"), ("Gamma", 2, "iOLS")]
    )
    def test_finds_the_power(self, estimator, noise, power, best):
        test, kinds = warned(estimator("y ~ x | firm", simulated(noise, group=2000)).park_test)
        assert abs(test["power"] - power) < 3 * test["se"]
        assert f"{best}, which suits a power of {power}, should be" in test.conclusion
        assert not kinds

    def test_long_groups_of_mostly_zeros_get_a_warning(self):
        data = simulated("Poisson", group=400)
        data["y"] = np.random.default_rng(0).binomial(data["y"], 0.005)  # Poisson still.
        with pytest.warns(hi.BiasWarning, match="rows each"):
            hi.feiols("y ~ x | firm", data).park_test()

    def test_short_groups_get_a_warning_or_a_refusal(self):
        with pytest.warns(hi.BiasWarning, match="rows each"):
            hi.fepois("y ~ x | firm", simulated("Gamma", group=8)).park_test()
        with pytest.raises(hi.InputError, match="rows for each fixed effect"):
            hi.fepois("y ~ x | firm", simulated("Gamma", group=2)).park_test()

    def test_refusals(self):
        data = panel()
        for fit, named in (
            (hi.feols("y ~ x1", data), "feiols or fepois"),
            (hi.feiols("y ~ 1", data), "varies"),
            (hi.feiols("y ~ x1 | d1 ~ z1", data), "instruments"),
            (hi.fepois("exp(x1) ~ x1", data), "exact"),
            (hi.feiols("y ~ x1", data).lean(), "park_test"),
        ):
            with pytest.raises(hi.InputError, match=named):
                fit.park_test()


@pytest.mark.parametrize("name", ["park_test", "reset_test"])
def test_units_copies_and_dask_change_nothing(name):
    data = panel()

    def run(frame, **options):
        return getattr(hi.feiols(FORMULA, frame, {"CRV1": "industry"}, **options), name)()

    expected = run(data, weights="copies", weights_type="fweights")
    copied = data.loc[data.index.repeat(data.copies)]
    for frame in (copied.assign(y=copied.y * 1e9, x1=copied.x1 + 1e4), dd.from_pandas(copied, 3)):
        assert_allclose(run(frame), expected, rtol=1e-5)
    assert repr(pickle.loads(pickle.dumps(expected))) == repr(expected)


@pytest.mark.parametrize(
    ("vcov", "keywords"),
    [
        ("iid", None),
        ("DK", {"time_id": "year"}),
        ("NW", {"time_id": "year", "panel_id": "firm"}),
        ("conley", {"lat": "x2", "lon": "o", "cutoff": 50}),
    ],
)
def test_every_kind_of_covariance_gives_a_test(vcov, keywords):
    both = hi.compare(FORMULA, panel(), vcov, vcov_kwargs=keywords, shifts=())
    assert (both.contrast()["Std. Error"] > 0).all()
    assert both["PPML"].park_test()["se"] > 0
    assert 0 < both["iOLS"].reset_test()["pvalue"] < 1


@pytest.mark.parametrize("study", specification.STUDIES)
@pytest.mark.filterwarnings("ignore:.*was differenced")
def test_each_study_prints_a_full_table(study):
    lines = specification.STUDIES[study](1).splitlines()[2:]
    assert len(lines) > 3
    assert len({line.count("|") for line in lines}) == 1
    assert "nan" not in "".join(lines)
