"""fit.stats(), against statsmodels with explicit dummies."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from panels import METHODS, panel

import hdfe_iols as hi

# Small samples draw the measured warnings, which have tests of their own.
pytestmark = pytest.mark.filterwarnings("ignore::hdfe_iols.InferenceWarning")

FORMULA, DUMMIES = "y ~ x1 + x2 | firm + year", "C(firm) + C(year)"


@pytest.mark.parametrize(
    "options", [{}, {"weights": "w"}, {"weights": "w", "offset": "o"}], ids=str
)
def test_r_squared_is_that_of_least_squares_with_dummies(options):
    data = panel()
    net = data.assign(y=data.y - data.o) if "offset" in options else data
    weights = data.w if options else 1.0
    full, effects = (
        smf.wls(f"y ~ {x}{DUMMIES}", net, weights=weights).fit() for x in ("x1 + x2 + ", "")
    )
    expected = {"r2": full.rsquared, "adj_r2": full.rsquared_adj}
    expected["r2_within"] = 1 - full.ssr / effects.ssr
    got = hi.feols(FORMULA, data, **options).stats()
    assert got.drop(["rmse", "cor2"]).to_dict() == pytest.approx(expected, rel=1e-7)


def test_the_likelihood_is_that_of_a_poisson_regression_with_dummies():
    data = panel()
    full, null = (
        smf.glm(f"y ~ {x}", data, family=sm.families.Poisson(), offset=data.o, var_weights=data.w)
        for x in (f"x1 + x2 + {DUMMIES}", "1")
    )
    full, null = full.fit(tol=1e-12), null.fit(tol=1e-12)
    expected = {"deviance": full.deviance, "loglik": full.llf, "pseudo_r2": 1 - full.llf / null.llf}
    got = hi.fepois(FORMULA, data, weights="w", offset="o").stats()
    assert got.drop(["rmse", "cor2"]).to_dict() == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("formula", [FORMULA, "y ~ x1 | firm | d1 ~ z1"])
@pytest.mark.parametrize("method", METHODS)
def test_iols_gives_only_what_has_a_meaning_with_zeros(formula, method):
    data = panel()
    fit = hi.feiols(formula, data, method=method)
    rmse, correlation = np.sqrt(np.mean(fit.resid() ** 2)), np.corrcoef(data.y, fit.predict())[0, 1]
    assert fit.stats().to_dict() == pytest.approx({"rmse": rmse, "cor2": correlation**2})


@pytest.mark.parametrize("estimator", [hi.feiols, hi.fepois, hi.feols])
def test_frequency_weights_count_as_copies(estimator):
    data = panel()
    weighted = estimator(FORMULA, data, weights="copies", weights_type="fweights")
    copied = estimator(FORMULA, data.loc[data.index.repeat(data.copies)])
    pd.testing.assert_series_equal(weighted.stats(), copied.stats(), rtol=1e-6)


def test_a_constant_mean_has_no_correlation():
    got = hi.feols("y ~ 1", panel()).stats()
    assert np.isnan(got["cor2"]) and got["r2"] == pytest.approx(0, abs=1e-12)


def test_statistics_reach_the_summary_and_tables():
    fits = [estimator(FORMULA, panel()) for estimator in (hi.feiols, hi.fepois)]
    pseudo = fits[1].stats()["pseudo_r2"]
    assert f"pseudo R2 {pseudo:.4f}" in repr(fits[1])
    table = hi.etable(fits, "df", model_stats=["pseudo_r2", "N"]).loc["stats"]
    assert list(table.loc["Pseudo R²"]) == ["", f"{pseudo:.3f}"]
    with pytest.raises(hi.InputError, match="no meaning"):
        hi.etable(fits, model_stats=["r2"])


def test_statistics_equal_fixests(shared):
    for case in json.loads((shared / "event_studies.json").read_text()):
        data = pd.read_parquet(shared / "data" / f"{case['data']}.parquet")
        got = getattr(hi, case["function"])(case["formula"], data).stats()
        assert got[list(case["stats"])].to_dict() == pytest.approx(case["stats"], rel=1e-6)


def test_adjusted_r2_counts_the_rank_of_the_effects_when_asked_to():
    data = panel()
    absorbed = hi.feols("y ~ x1 | firm + industry", data, ssc=hi.ssc(k_exact=True))
    assert absorbed.stats()["adj_r2"] == pytest.approx(
        hi.feols("y ~ x1 + C(firm)", data).stats()["adj_r2"]
    )


@pytest.mark.parametrize("weights", [None, "w"])
def test_a_full_set_of_dummies_counts_as_a_constant(weights):
    hidden, plain = (
        hi.feols(formula, panel(), weights=weights).stats()
        for formula in ("y ~ 0 + C(kind) + x1", "y ~ C(kind) + x1")
    )
    assert hidden.to_dict() == pytest.approx(plain.to_dict())
