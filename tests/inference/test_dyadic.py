"""Dyadic errors, and a covariance matrix of the user's own."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import hdfe_iols as hi
from hdfe_iols._cli import main

PLAIN = hi.ssc(k_adj=False, G_adj=False)
DYADIC = {"dyadic": "a + b"}


def flows(members=32, seed=0):
    """Two periods of half of the pairs, domestic ones among them."""
    rng = np.random.default_rng(seed)
    a, b, t = np.nonzero(rng.random((members, members, 2)) < 0.5)
    shock, trait = rng.normal(size=(2, members))
    z, w = rng.normal(size=(2, len(a)))
    x = z + trait[a] * trait[b] + rng.normal(size=len(a))
    y = np.exp(0.3 * x + 0.2 * (shock[a] + shock[b]) * np.sign(x)) * rng.gamma(9, 1 / 9, len(a))
    n = rng.integers(1, 4, len(a))
    return pd.DataFrame({"a": a, "b": b, "t": t, "x": x, "z": z, "w": w, "y": y, "n": n})


def over_pairs_of_rows(fit, a, b):
    scores, a, b = fit.scores().fillna(0).to_numpy(), np.asarray(a), np.asarray(b)
    shares = sum(one[:, None] == other for one in (a, b) for other in (a, b)) > 0
    return scores.T @ shares @ scores


@pytest.mark.parametrize(
    ("estimator", "formula", "options"),
    [
        (hi.feols, "y ~ x + w", {"weights": "n", "weights_type": "fweights"}),
        (hi.fepois, "y ~ x + w | a + b", {"weights": "n"}),
        (hi.feiols, "y ~ x + w | a^b", {}),
        (hi.feiols, "y ~ w | t | x ~ z", {}),
    ],
)
def test_dyadic_errors_are_the_sum_over_rows_that_share_a_member(estimator, formula, options):
    data = flows()
    fit = estimator(formula, data, DYADIC, ssc=PLAIN, **options)
    assert_allclose(fit.vcov(), over_pairs_of_rows(fit, data["a"], data["b"]), rtol=1e-8)


def test_members_can_be_combinations():
    data = flows()
    fit = hi.feols("y ~ x", data, {"dyadic": "a^t + b^t"}, ssc=PLAIN)
    assert_allclose(fit.vcov(), over_pairs_of_rows(fit, data.a + 99 * data.t, data.b + 99 * data.t))


def test_members_match_by_label_whatever_their_types():
    data = flows()
    expected = hi.feols("y ~ x", data, DYADIC).vcov()
    text = data.assign(a="C" + data.a.astype(str), b="C" + data.b.astype(str))
    coded = data.assign(b=40 - data.b)
    names = {code: f"C{code}" for code in range(32)}
    coded.attrs["value_labels"] = {"a": names, "b": {40 - c: name for c, name in names.items()}}
    for other in (
        data.assign(a=data.a.astype(float), b=pd.Categorical(data.b, range(40, -1, -1))),
        data.assign(b=data.b.map("{:03}".format)),
        pl.from_pandas(text).with_columns(pl.col("a").cast(pl.Categorical)),
        coded,
    ):
        assert_allclose(hi.feols("y ~ x", other, DYADIC).vcov(), expected)


def test_without_common_members_they_are_two_way_clusters():
    data = flows().eval("b = b + 100")
    with pytest.warns(hi.InferenceWarning, match="No label is in both 'a' and 'b'"):
        fit = hi.feols("y ~ x | a", data, DYADIC)
    assert_allclose(fit.tidy(), fit.with_vcov({"CRV1": "a + b"}).tidy())


def test_few_members_warn_and_a_negative_variance_is_repaired():
    data = flows(5, seed=1)
    with pytest.warns(hi.EstimationWarning) as caught:
        fit = hi.feols("y ~ x + w + z", data, DYADIC)
    said = " ".join(str(warning.message) for warning in caught)
    assert np.linalg.eigvalsh(over_pairs_of_rows(fit, data.a, data.b))[0] < 0
    assert "was repaired" in said
    assert "only 5 members" in said
    assert np.linalg.eigvalsh(fit.vcov())[0] > -1e-12
    with pytest.warns(hi.EstimationWarning):
        assert (fit.with_vcov({"CRV3": "a + b"}).se() > 0).all()


@pytest.mark.parametrize("vcov", ["dyadic", *({"dyadic": s} for s in ("a", "a+b+t", "a^t + b"))])
def test_dyadic_errors_need_two_columns(vcov):
    with pytest.raises(hi.InputError, match="need two columns"):
        hi.feols("y ~ x", flows(), vcov)


def test_they_are_refused_for_three_members_and_on_dask():
    with pytest.raises(hi.InputError, match="too few members"):
        hi.feols("y ~ x", flows(3), DYADIC)
    lazy = pytest.importorskip("dask.dataframe").from_pandas(flows(), npartitions=2)
    with pytest.raises(hi.InputError, match="'dyadic' is not supported on a Dask"):
        hi.feols("y ~ x", lazy, DYADIC)


@pytest.mark.filterwarnings("ignore:.*effective clusters")
def test_they_reach_first_stages_comparisons_files_and_the_command_line(tmp_path, capsys):
    data = flows(seed=2)
    fit, first = hi.feols("y ~ 1 | t | x ~ z", data, DYADIC), hi.feols("x ~ z | t", data, DYADIC)
    assert fit.first_stage["F"].iloc[0] == pytest.approx(first.wald_test("z")["statistic"])
    fit.save(tmp_path / "fit.json")
    assert "dyadic by a and b" in hi.load(tmp_path / "fit.json").etable("text")

    both = hi.compare("y ~ x", data, DYADIC, ssc=PLAIN)
    gaps = both["iOLS"].scores() - both["PPML"].scores()
    by_hand = over_pairs_of_rows(SimpleNamespace(scores=lambda: gaps), data.a, data.b)
    assert both.contrast().loc["x", "Std. Error"] == pytest.approx(by_hand[1, 1] ** 0.5)

    names = [f"C{code}" for code in range(32)]  # Stata will number the two columns differently.
    a, b = (
        pd.Categorical.from_codes(data.a, names),
        pd.Categorical.from_codes(31 - data.b, names[::-1]),
    )
    data.assign(a=a, b=b).to_stata(file := tmp_path / "flows.dta")
    assert main(["fit", fit.fml, str(file), "--estimator=feols", "--dyadic=a + b"]) == 0
    printed = capsys.readouterr().out
    assert "dyadic by a and b (32 members)" in printed
    assert f"{fit.se()['x']:.4f}" in printed


def test_a_matrix_is_read_by_its_labels_and_shown_as_the_users(tmp_path):
    fit = hi.fepois("y ~ x + w", flows())
    matrix = 4 * fit.vcov()
    shuffled = matrix.iloc[[2, 0, 1], [1, 2, 0]]
    for given in matrix.to_numpy().tolist(), shuffled, pl.from_pandas(matrix.iloc[::-1, ::-1]):
        for base in fit, fit.lean():
            own = base.with_vcov(given)
            assert_allclose(own.vcov(), matrix)
    own.save(tmp_path / "fit.json")
    loaded = hi.load(tmp_path / "fit.json")
    assert loaded.wald_test()["statistic"] == pytest.approx(fit.wald_test()["statistic"] / 4)
    assert "user-supplied" in repr(loaded)
    assert "user-supplied" in loaded.etable("text")

    own = fit.with_vcov(matrix)
    assert_allclose(own.predict(), fit.predict())
    for call in own.debias, own.reset_test, own.park_test, lambda: own.with_vcov(ssc=PLAIN):
        with pytest.raises(hi.InputError, match="a matrix of your own"):
            call()
    assert repr(own.with_vcov("hetero")) == repr(fit)


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (np.eye(3), r"shape \(3, 3\)"),
        (pd.DataFrame(np.eye(2), ["x", "v"], ["x", "v"]), "lacks 'Intercept'"),
        ([[1e-20, 1e-21], [0, 1e-20]], "not symmetric"),
        (np.ma.masked_array(np.eye(2), [[0, 0], [0, 1]]), "missing or infinite values, for 'x'"),
        ([[1, 0], [0, -1]], "negative variance, for 'x'"),
        (["a", "b"], "For clusters write"),
    ],
)
def test_a_bad_matrix_is_refused(matrix, message):
    with pytest.raises(hi.InputError, match=message):
        hi.feols("y ~ x", flows()).with_vcov(matrix)


def test_a_matrix_gives_the_intervals_of_predictions():
    fit = hi.fepois("y ~ x + w", flows(), DYADIC)
    own, usual = (
        one.predict(interval="confidence") for one in (fit.with_vcov(4 * fit.vcov()), fit)
    )
    assert_allclose(own["se_fit"], 2 * usual["se_fit"])


def test_the_bootstrap_tests_with_the_dyadic_error():
    data = flows(48)
    sign, shock = np.sign(np.random.default_rng(0).normal(size=(2, 48)))
    data["x"] += sign[data.a] + sign[data.b]
    data["y"] += shock[data.a] + shock[data.b]
    fit = hi.feols("y ~ x", data, DYADIC, ssc=PLAIN)
    assert fit.se()["x"] > 1.1 * fit.with_vcov({"CRV1": "a + b"}).se()["x"]
    assert_allclose(fit.bootstrap("x", 99)["t value"], fit.tstat()["x"])


def test_an_indefinite_matrix_is_kept_with_a_warning():
    with pytest.warns(hi.EstimationWarning, match="not positive semi-definite"):
        assert hi.feols("y ~ x", flows()).with_vcov([[1, 2], [2, 1]]).vcov().iloc[0, 1] == 2


def test_after_sunab_a_matrix_is_of_the_periods_or_of_the_cells():
    data = hi.datasets.firm_panel(300, 5)
    data["cohort"] = np.array([2003, 2004, 9999])[data["firm"] % 3]
    fit = hi.feols("sales ~ sunab(cohort, year) | firm + year", data, {"CRV1": "firm"})
    of_periods = fit.lean().with_vcov(4 * fit.vcov())
    cells = fit.model_matrix().columns
    errors = fit.aggregate("cell")["Std. Error"]
    assert_allclose(of_periods.aggregate()["Std. Error"], 2 * fit.aggregate()["Std. Error"])
    with pytest.raises(hi.InputError, match="columns of model_matrix"):
        of_periods.aggregate("cohort")
    of_cells = fit.with_vcov(pd.DataFrame(np.diag(errors[cells] ** 2), cells, cells))
    assert_allclose(of_cells.aggregate("cell")["Std. Error"], errors)
    assert_allclose(of_cells.se(), of_cells.aggregate("period")["Std. Error"])
