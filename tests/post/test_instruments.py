"""Instruments in PPML, the effective F, and Anderson and Rubin's test and set."""

import functools

import dense
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from panels import METHODS, assert_same, panel

import hdfe_iols as hi
from hdfe_iols._cli import main
from hdfe_iols._cli.advice import as_flags

# These small samples provoke warnings on bias and errors. A test that is about one asks for it.
pytestmark = pytest.mark.filterwarnings("ignore::hdfe_iols.EstimationWarning")

RAW = hi.ssc(k_adj=False, G_adj=False)
AR = {"method": "anderson-rubin"}
SERIAL = {"time_id": "year", "panel_id": "firm", "lag": 2}
COVARIANCES = [
    ("iid", None), ("hetero", None), ("HC3", None), ({"CRV1": "firm"}, None),
    ({"CRV2": "firm"}, None), ({"CRV3": "firm + industry^region"}, None), ("NW", SERIAL),
]  # fmt: skip


@pytest.fixture(scope="module")
def data():
    return panel()


@pytest.mark.parametrize("instruments", [["z1"], ["z1", "z2", "z3"]], ids=len)
@pytest.mark.parametrize("effects", [[], ["firm"], ["firm", "year", "region"]], ids=len)
def test_ppml_solves_its_equations_and_equals_the_dense_solver(data, effects, instruments):
    parts = ["y ~ x1", " + ".join(effects), "d1 ~ " + " + ".join(instruments)]
    fit = hi.fepois(" | ".join(filter(None, parts)), data, weights="w", offset="o", ssc=RAW)
    reference = dense.fit(
        data.y, data.x1, [data[name] for name in effects], family="poisson",
        endogenous=data.d1, instruments=data[instruments], weights=data.w, offset=data.o,
    )  # fmt: skip
    slopes, firms = ["d1", "x1"], data.firm.to_numpy()
    assert_allclose(fit.coef()[slopes], reference.coef, atol=1e-7)
    for spec, matrix in [
        ("hetero", reference.vcov()),
        ({"CRV1": "firm"}, reference.vcov(firms)),
        ({"CRV3": "firm"}, reference.crv3(firms)),
    ]:
        assert_allclose(fit.with_vcov(spec).vcov().loc[slopes, slopes], matrix, rtol=1e-5)
    assert_allclose(fit.predict(data), reference.fitted, rtol=1e-6)

    weighted = data.w * fit.resid()
    first_stage = fit.first_stage_tidy()["Estimate"].to_numpy()
    assert_allclose(weighted @ np.c_[data.x1, data[instruments] @ first_stage], 0, atol=1e-5)
    for name in effects:
        assert_allclose(weighted.groupby(data[name]).sum(), 0, atol=1e-5)


def test_ppml_with_instruments_has_the_other_features(data, tmp_path):
    formula = "y ~ x1 | year | d1 ~ z1 + z2"
    fit = hi.fepois(formula, data, weights="copies", weights_type="fweights")
    copied = hi.fepois(formula, data.loc[data.index.repeat(data.copies)])
    assert_same(fit, copied)
    assert_allclose(fit.overid_test(), copied.overid_test(), rtol=1e-6)
    assert_allclose(fit.anderson_rubin(0.2), copied.anderson_rubin(0.2), rtol=1e-6)
    assert_allclose(fit.first_stage, copied.first_stage)
    assert list(fit.stats().index) == ["rmse", "cor2"]
    assert "additive error" in str(fit) and "multiplicative error" in str(hi.feiols(formula, data))
    fit.save(tmp_path / "fit.json")
    loaded = hi.load(tmp_path / "fit.json")
    assert str(loaded) == str(fit) and "First-stage F" in hi.etable(loaded, "md")
    with pytest.raises(hi.InputError, match="PPML with instruments has no bias correction"):
        fit.debias()


def test_ppml_with_instruments_warns_of_short_groups_and_its_remedies_work(data):
    def warns(fit):
        return "short groups can bias" in " ".join(str(fit).split())

    with pytest.warns(hi.BiasWarning, match=f"40 fixed effects for {len(data)} rows"):
        assert warns(hi.fepois("y ~ x1 | firm | d1 ~ z1", data))
    assert not warns(hi.fepois("y ~ x1 | industry | d1 ~ z1", data))
    assert not warns(hi.feiols("y ~ x1 | firm | d1 ~ z1", data))
    assert not warns(hi.fepois("y ~ x1 + d1 | firm", data))


@pytest.mark.parametrize("estimator", [hi.fepois, hi.feiols, hi.feols])
def test_dask_gives_the_same_fit_and_test(data, estimator):
    frame = pytest.importorskip("dask.dataframe").from_pandas(data, npartitions=2)
    fit, expected = (estimator("y ~ x1 | firm | d1 ~ z1 + z2", d) for d in (frame, data))
    assert_same(fit, expected)
    assert_allclose(fit.first_stage, expected.first_stage, rtol=1e-5)
    assert_allclose(fit.anderson_rubin(0.2), expected.anderson_rubin(0.2), rtol=1e-5)


def test_the_effective_f_follows_its_formula(data):
    fit = hi.feols("y ~ x1 | d1 ~ z1 + z2 + z3", data, "hetero", ssc=RAW)
    given = np.c_[np.ones(len(data)), data.x1]
    columns = data[["d1", "z1", "z2", "z3"]].to_numpy()
    d, Z = np.hsplit(columns - given @ np.linalg.lstsq(given, columns)[0], [1])
    fitted = Z @ np.linalg.lstsq(Z, d)[0]
    leverage = (np.linalg.qr(Z)[0] ** 2).sum(axis=1)
    expected = (fitted**2).sum() / (leverage @ (d - fitted) ** 2)[0]
    assert_allclose(fit.first_stage["effective F"], expected)
    assert f"{expected:,.1f}" in str(fit)
    # It is the usual F under iid errors, and with one instrument.
    for other in fit.with_vcov("iid"), hi.feiols("y ~ x1 | firm | d1 ~ z1", data):
        assert_allclose(other.first_stage["effective F"], other.first_stage["F"])
    assert hi.feols("y ~ x1 | d1 + d2 ~ z1 + z2", data).first_stage["effective F"].isna().all()


@pytest.mark.parametrize(("vcov", "keywords"), COVARIANCES, ids=str)
def test_the_linear_test_is_the_wald_test_of_the_reduced_form(data, vcov, keywords):
    options = {"vcov": vcov, "vcov_kwargs": keywords, "weights": "w"}
    fit = hi.feols("y ~ x1 | firm + year | d1 + d2 ~ z1 + z2 + z3", data, offset="o", **options)
    moved = data.assign(o=data.o + 0.25 * data.d1 - 0.1 * data.d2)
    reduced = hi.feols("y ~ x1 + z1 + z2 + z3 | firm + year", moved, offset="o", **options)
    expected = reduced.wald_test(["z1", "z2", "z3"])
    for value in [0.25, -0.1], {"d2": -0.1, "d1": 0.25}:
        pd.testing.assert_series_equal(fit.anderson_rubin(value), expected, rtol=1e-5)


@pytest.mark.parametrize("given", [["x1"], []], ids=len)
@pytest.mark.parametrize("method", ["ppml", "hdfe", "within"])
def test_the_exponential_test_is_the_score_test_with_explicit_dummies(data, method, given):
    fitter = hi.fepois if method == "ppml" else functools.partial(hi.feiols, method=method)
    start, w = f"y ~ {''.join(given) or 1} | firm + year", data.w.to_numpy()
    fit = fitter(start + " | d1 ~ z1 + z2", data, {"CRV1": "firm"}, weights="w", ssc=RAW)
    null = fitter(start, data.assign(o=0.25 * data.d1), weights="w", offset="o")
    mean, by_firm = null.predict(), pd.get_dummies(data.firm).to_numpy(float)
    X, Z = np.c_[data[given], pd.get_dummies(data.year)], data[["z1", "z2"]].to_numpy()
    y = data.y.to_numpy()
    r, h = (w * (y - mean), w * mean) if method == "ppml" else (w * (y / mean - 1), w * y / mean)
    if method == "within":  # Each firm counts by its mean of y·exp(−the differenced index).
        means = by_firm @ (by_firm.T * w / (by_firm.T @ w)[:, None])
        size, X, Z = np.exp(means @ np.log(mean)), X - means @ X, Z - means @ Z
        r, h, X = r * size, h * size, X[:, :-1]
    else:
        X = np.c_[X[:, :-1], by_firm]
    sums = by_firm.T * r @ (Z - X @ np.linalg.solve(X.T * h @ X, X.T * h @ Z))
    expected = sums.sum(axis=0) @ np.linalg.solve(sums.T @ sums, sums.sum(axis=0))
    found = fit.anderson_rubin(0.25)
    assert found["statistic"] * (2 if found.name == "F" else 1) == pytest.approx(expected, 1e-5)


@pytest.mark.parametrize(("vcov", "keywords"), COVARIANCES, ids=str)
@pytest.mark.parametrize("method", METHODS)
def test_an_exactly_identified_estimate_is_never_rejected(data, method, vcov, keywords):
    formula, options = "y ~ x1 | firm + year | d1 ~ z1", {"weights": "w", "offset": "o"}
    fit = hi.feiols(formula, data, vcov, vcov_kwargs=keywords, method=method, **options)
    assert fit.anderson_rubin(fit.coef()["d1"])["pvalue"] == pytest.approx(1, abs=1e-5)
    assert fit.anderson_rubin(fit.coef()["d1"] + 6 * fit.se()["d1"])["pvalue"] < 0.05


@pytest.mark.parametrize(("firms", "vcov"), [(60, {"CRV1": "firm"}), (20, "HC3")])
def test_ppml_with_effects_does_not_rely_on_robust_errors(firms, vcov):
    fit = hi.fepois("y ~ x1 | firm | d1 ~ z1 + z2", panel(firms))
    assert_allclose(fit.anderson_rubin(0.3), fit.with_vcov(vcov).anderson_rubin(0.3))


def test_the_test_has_the_corrections_of_the_fit(data):
    formula, own = "y ~ x1 | firm + year | d1 ~ z1", hi.ssc(G_df="effective")
    reduced = hi.feols("y ~ x1 + z1 | firm + year", data, {"CRV1": "firm"}, ssc=own)
    test = hi.feols(formula, data, {"CRV1": "firm"}, ssc=own).anderson_rubin()
    assert_allclose(test, reduced.wald_test(["z1"]), rtol=1e-5)
    # Without its bias, the statistic is zero near the corrected estimate.
    fit = hi.feiols(formula, data, method="hdfe", debias=True)
    at_corrected, at_plain = (
        fit.anderson_rubin(fit.coef()["d1"] + b) for b in (0, fit.bias()["d1"])
    )
    assert at_corrected["statistic"] < at_plain["statistic"] / 10


def test_nearly_collinear_columns_change_nothing(data):
    close = data.assign(d2=data.d1 + 1e-4 * data.d2, x2=data.x1 + 1e-4 * data.x2)
    formula = "y ~ x1 + x2 | firm | d1 + d2 ~ z1 + z2 + z3"
    expected = hi.feols(formula, data).anderson_rubin([1.5, 0.5])
    assert_allclose(hi.feols(formula, close).anderson_rubin([1.5 - 5e3, 5e3]), expected, rtol=1e-4)


def weak(seed, strength, direct=0.0, n=400):
    """A true coefficient of 0.3. With `direct`, z2 is not a valid instrument."""
    rng = np.random.default_rng(seed)
    z1, z2, shock, noise = rng.normal(size=(4, n))
    d = strength * (z1 + z2) + 0.8 * shock + 0.6 * noise
    y = np.exp(0.3 * d + 0.4 * shock + direct * z2)
    return pd.DataFrame({"y": y, "d": d, "z1": z1, "z2": z2, "g": np.arange(n) % 40})


@pytest.mark.parametrize(
    ("estimator", "vcov"),
    [(hi.feols, "iid"), (hi.feols, {"CRV3": "g"}), (hi.feiols, None), (hi.fepois, None)],
)
def test_the_set_holds_just_the_values_that_are_not_rejected(estimator, vcov):
    shapes = set()
    for seed, strength, direct in (0, 0.5, 0), (0, 0.5, 0.5), (1, 0, 0), (2, 0.03, 0.05):
        fit = estimator("y ~ 1 | d ~ z1 + z2", weak(seed, strength, direct), vcov)
        found = fit.confint(0.1, **AR)
        pieces = found.to_numpy()
        assert list(found.columns) == ["5.0%", "95.0%"] and set(found.index) <= {"d"}
        for end in pieces[np.isfinite(pieces)]:
            assert fit.anderson_rubin(end)["pvalue"] == pytest.approx(0.1, abs=1e-6)
        for value in np.linspace(-1.5, 1.5, 8):
            is_inside = ((pieces[:, 0] <= value) & (value <= pieces[:, 1])).any()
            assert is_inside == (fit.anderson_rubin(value)["pvalue"] >= 0.1)
        shapes.add(found.conclusion.split(" is ")[1].split(".")[0])
    assert {"one bounded interval", "empty"} < shapes
    assert shapes & {"the whole line: no value is rejected", "unbounded, and in 2 pieces"}


def test_the_linear_set_solves_the_textbook_quadratic():
    data = weak(2, 0.03, 0.05)
    columns = (data - data.mean())[["y", "d", "z1"]].to_numpy()
    pair, z = columns[:, :2], columns[:, 2]
    explained = np.outer(pair.T @ z, pair.T @ z) / (z @ z)
    fit = hi.feols("y ~ 1 | d ~ z1", data, "iid")
    critical = fit.confint().loc["d"].diff().iloc[1] / 2 / fit.se()["d"]
    form = explained - critical**2 * (pair.T @ pair - explained) / (len(z) - 2)
    roots = np.roots([form[1, 1], -2 * form[0, 1], form[0, 0]])
    ends = fit.confint(**AR).to_numpy().ravel()
    assert_allclose(ends[np.isfinite(ends)], np.sort(roots[np.isreal(roots)]))


def test_the_warning_on_weak_instruments_points_to_the_test(data):
    with pytest.warns(
        hi.InferenceWarning, match=r"weak.*confint\(method='anderson-rubin'\)"
    ) as said:
        hi.feols("y ~ 1 | d ~ z1 + z2", weak(0, 0.05))
    assert "use --anderson-rubin," in as_flags(said[-1].message, {})
    with pytest.warns(hi.InferenceWarning, match=r"weak.*anderson_rubin\(\)"):
        hi.feols("y ~ 1 | d1 + x2 ~ z1 + z2", data)
    # The robust F is large if one instrument is strong where the first stage has little noise.
    rows = weak(0, 0.0)
    is_quiet = rows.index < 200
    rows = rows.assign(z1=rows.z1 * is_quiet, z2=rows.z2 * ~is_quiet)
    rows["d"] = np.where(is_quiet, 0.05 * (rows.z1 + rows.d), rows.d)
    with pytest.warns(hi.InferenceWarning, match="the effective F is"):
        assert hi.feols("y ~ 1 | d ~ z1 + z2", rows).first_stage.loc["d", "F"] > 10


def test_an_empty_set_warns():
    fit = hi.feols("y ~ 1 | d ~ z1 + z2", weak(0, 0.5, 0.5))
    with pytest.warns(hi.InferenceWarning, match="Every value is rejected"):
        assert fit.confint(**AR).empty


def test_few_clusters_in_a_linear_model_warn_and_crv3_answers_it(data):
    fit = hi.feols("y ~ x1 | firm | d1 ~ z1 + z2", data, {"CRV1": "firm"})
    with pytest.warns(hi.InferenceWarning, match="too often.*{'CRV3': 'firm'}"):
        plain = fit.anderson_rubin(0.3)
    adjusted = fit.with_vcov({"CRV3": "firm"})
    assert adjusted.anderson_rubin(0.3)["pvalue"] > plain["pvalue"]
    assert "Warning" in str(fit.confint(**AR)) and "Warning" not in str(adjusted.confint(**AR))


@pytest.mark.parametrize("estimator", [hi.fepois, hi.feiols])
def test_an_instrument_that_predicts_zeros_rejects_every_value(data, estimator):
    separated = data.assign(z2=(data.y == 0) & (data.z2 > 0))
    assert estimator("y ~ x1 | d1 ~ z1 + z2", separated).confint(**AR).empty


def test_what_cannot_be_tested_is_refused(data):
    one, two = (hi.feols(f"y ~ x1 | {d} ~ z1 + z2 + z3", data) for d in ("d1", "d1 + d2"))
    for value in [1, 2, 3], {"d1": 0}, {"d1": 0, "d2": 0, "x1": 0}, np.nan, "much", None:
        with pytest.raises(hi.InputError, match="one for each endogenous regressor"):
            two.anderson_rubin(value)
    for call, message in [
        (lambda: two.confint(**AR), "single endogenous regressor"),
        (lambda: one.confint(keep="x1", **AR), "single endogenous regressor"),
        (lambda: one.confint(joint=True, **AR), "Leave out joint"),
        (lambda: one.confint(method="ar"), "anderson-rubin"),
        (lambda: one.lean().anderson_rubin(), "needs the rows"),
        (lambda: hi.feols("y ~ x1", data).anderson_rubin(), "no instruments"),
        (hi.feols("y ~ 1 | d1 ~ z1 + z2 + z3", data, {"CRV1": "kind"}).anderson_rubin, "clusters"),
    ]:
        with pytest.raises(hi.InputError, match=message):
            call()


def test_the_command_line_prints_the_test_and_the_set(tmp_path, capsys):
    data, formula = weak(0, 0.1), "y ~ 1 | d ~ z1 + z2"
    data.to_csv(tmp_path / "a.csv")
    flags = "--estimator", "fepois", "--anderson-rubin"
    assert not main(["fit", formula, str(tmp_path / "a.csv"), *flags])
    fit, printed = hi.fepois(formula, data), capsys.readouterr().out
    found = fit.confint(**AR)
    assert found.conclusion in printed and str(found.iloc[0, 1].round(4)) in printed
    assert str(fit.anderson_rubin()["statistic"].round(4)) in printed
