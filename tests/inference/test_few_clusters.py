"""Effective clusters, their degrees of freedom, randomisation inference and the bootstrap."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from panels import panel
from scipy import stats

import hdfe_iols as hi
from hdfe_iols._cli import main
from hdfe_iols._inference import bootstrap

quiet = pytest.mark.filterwarnings("ignore::hdfe_iols.EstimationWarning")
EFFECTIVE = hi.ssc(G_df="effective")
CRV1, CRV3 = {"CRV1": "unit"}, {"CRV3": "unit"}
POLICY = "y ~ policy + x | unit + year"
EVENTS = "y ~ sunab(cohort, year) | unit + year"


def states(starts, units=60, effect=0.0, kept=1.0, seed=0):
    """Eight years. The first units adopt a policy in the years `starts`, and the others never."""
    rng = np.random.default_rng(seed)
    unit, year = np.indices((units, 8)).reshape(2, -1)
    cohort = np.r_[starts, np.full(units - len(starts), 1000)][unit]
    policy, x = 1.0 * (year >= cohort), rng.normal(size=len(unit))
    y = np.exp(effect * policy + 0.2 * x + rng.normal(0, 0.1, len(unit)) + 0.1 * (unit % 3))
    data = pd.DataFrame(dict(y=y, policy=policy, x=x, unit=unit, year=year, cohort=cohort))
    return data[rng.random(len(data)) < kept]


@quiet
@pytest.mark.parametrize("function", [hi.feols, hi.fepois, hi.feiols])
def test_effective_clusters_follow_their_formula(function):
    data, options = panel(), {"method": "hdfe"} if function is hi.feiols else {}
    fit = function("y ~ x1 + x2 | firm + year", data, {"CRV1": "industry"}, weights="w", **options)
    h = (
        data.w
        * {hi.feols: 1, hi.fepois: fit.predict(), hi.feiols: data.y / fit.predict()}[function]
    )
    dummies = pd.get_dummies(data[["firm", "year"]].astype(str))
    design = np.column_stack([data.x1, data.x2, dummies]).astype(float)
    influence = design @ np.linalg.pinv(design.T * h.to_numpy() @ design)[:, :2]

    def by_hand(weights, cluster):
        parts = (h * (influence @ weights) ** 2).groupby(data[cluster]).sum()
        return parts.sum() ** 2 / (parts**2).sum()

    expected = [by_hand(weights, "industry") for weights in ([1, 0], [0, 1], [1, -2])]
    assert_allclose(fit.effective_clusters(), expected[:2], rtol=1e-5)
    assert_allclose(fit.effective_clusters("x1 - 2 * x2"), expected[2], rtol=1e-5)
    two_way = fit.effective_clusters("x1", cluster="firm + year")
    assert_allclose(two_way, by_hand([1, 0], "year"), rtol=1e-5)
    with pytest.raises(hi.InputError, match="cluster="):
        fit.with_vcov("hetero").effective_clusters()


@pytest.mark.parametrize("function", [hi.feols, hi.fepois, hi.feiols])
@pytest.mark.parametrize("kind", ["CRV1", "CRV2", "CRV3"])
def test_few_treated_units_are_warned_of_until_tests_allow_for_them(function, kind):
    with pytest.warns(hi.InferenceWarning, match=r"'policy' has 3\.\d eff.*G_df='effective'"):
        fit = function(POLICY, states([4, 4, 4]), {kind: "unit"})
    with pytest.warns(hi.InferenceWarning, match=r"'policy \+ x' has 3\.\d eff"):
        fit.lincom({"Both": "policy + x"})
    assert fit.with_vcov(CRV3, ssc=EFFECTIVE).lincom("policy + x").notna().all(axis=None)


@pytest.mark.parametrize("vcov", [CRV1, CRV3])
def test_one_treated_unit_is_sent_to_ritest_and_never_to_crv3(vcov):
    with pytest.warns(hi.InferenceWarning) as caught:
        fit = hi.fepois(POLICY, states([4], effect=1), vcov)
    said = " ".join(str(warning.message) for warning in caught)
    assert "ritest('policy')" in said and "vcov=" not in said
    assert fit.ritest("policy")["Pr(>|t|)"] == pytest.approx(1 / 60, abs=0.01)


@quiet
def test_effective_degrees_of_freedom_reach_every_output(tmp_path, capsys):
    data = states([4, 4, 5], effect=0.1)
    fit = hi.fepois(POLICY, data, CRV3, ssc=EFFECTIVE)
    df = fit.effective_clusters() - 1
    assert_allclose(fit.se(), fit.with_vcov(ssc=hi.ssc()).se())
    assert_allclose(fit.pvalue(), 2 * stats.t.sf(abs(fit.tstat()), df))
    assert_allclose(fit.confint()["97.5%"], fit.coef() + stats.t.ppf(0.975, df) * fit.se())
    assert (fit.confint(joint=True)["97.5%"] >= fit.confint()["97.5%"]).all()
    assert fit.wald_test("policy")["pvalue"] == pytest.approx(fit.pvalue()["policy"])
    assert_allclose(fit.nlcom(lambda b: b["policy"]), fit.tidy()[:1], rtol=1e-5)
    row, own = fit.lincom("policy - 9 * x").iloc[0], fit.effective_clusters("policy - 9 * x")
    assert_allclose(row["Pr(>|t|)"], 2 * stats.t.sf(abs(row["t value"]), own - 1))

    fit.save(tmp_path / "fit.json")
    loaded = hi.load(tmp_path / "fit.json")
    assert loaded.tidy().equals(fit.tidy()) and "effective df" in loaded.etable("text")
    assert f"{fit.pvalue()['policy']:.3f}" in loaded.etable("text", coef_fmt="p")
    with pytest.warns(hi.EstimationWarning, match="fewest of its terms"):
        assert loaded.lincom("policy - 9 * x")["Pr(>|t|)"].item() > row["Pr(>|t|)"]

    data.to_csv(file := tmp_path / "states.csv", index=False)
    flags = "--vcov CRV3 --cluster unit --ssc G_df=effective --effective-clusters --ritest policy"
    assert main(["fit", POLICY, str(file), "--estimator=fepois", *flags.split()]) == 0
    printed = capsys.readouterr().out
    for figure in (fit.pvalue()["policy"], df["x"] + 1, fit.ritest("policy")["Pr(>|t|)"]):
        assert f"{figure:.4f}" in printed


@quiet
@pytest.mark.parametrize("by", ["att", "cohort", "period", "calendar", "cell"])
def test_aggregates_have_their_own_degrees_of_freedom(by):
    fit = hi.feols(EVENTS, states([3] * 4 + [5] * 8), CRV1, ssc=EFFECTIVE)
    table, df = fit.aggregate(by), fit.effective_clusters(by) - 1
    assert_allclose(table["Pr(>|t|)"], 2 * stats.t.sf(abs(table["t value"]), df))
    assert_allclose(fit.lean().aggregate(by), table)


@quiet
def test_the_bootstrap_of_a_combination_is_that_of_a_model_with_it_as_a_coefficient():
    data, vcov = panel(), {"CRV1": "industry"}
    fit = hi.fepois("y ~ x1 + x2 | firm", data, vcov)
    expected = hi.fepois("y ~ x1 + I(x2 - x1) | firm", data, vcov).bootstrap("x1", 199)
    assert_allclose(fit.bootstrap("x1 + x2", 199), expected, rtol=1e-5)
    table = fit.lincom("x1 + x2", percent=True, bootstrap={"reps": 199})
    assert_allclose(table.iloc[:, 4:], 100 * np.expm1(expected.iloc[:, 3:]), rtol=1e-5)
    with pytest.raises(hi.InputError, match="bootstrap= takes"):
        fit.lincom("x1", bootstrap=999)


@quiet
@pytest.mark.parametrize("work", [bootstrap.MOST_WORK, 0])
def test_the_att_has_a_bootstrap_when_a_cohort_lies_in_one_cluster(monkeypatch, work):
    monkeypatch.setattr(bootstrap, "MOST_WORK", work)
    fit = hi.fepois(EVENTS, states([2] + [5] * 20, effect=0.3), CRV1)
    drawn, plain = fit.aggregate(bootstrap={"reps": 499}), fit.aggregate()
    assert_allclose(drawn.iloc[:, 4:], plain.iloc[:, 4:], atol=plain["Std. Error"].item())
    assert drawn["Pr(>|t|)"].equals(fit.with_vcov(CRV3).bootstrap("ATT", 499)["Pr(>|t|)"])


@pytest.mark.parametrize("ways", ["firm + region", "firm + year + region"])
def test_the_bootstrap_that_several_ways_are_advised_runs(ways):
    with pytest.warns(hi.EstimationWarning) as caught:
        fit = hi.feols("y ~ x1 + x2", panel(), {"CRV1": ways})
    assert any("bootstrap()" in str(warning.message) for warning in caught)
    drawn, one_way = fit.bootstrap(reps=199), fit.bootstrap(reps=199, cluster="region")
    assert (abs(drawn["t value"]) <= abs(one_way["t value"])).all()
    assert np.isfinite(drawn).all(axis=None)


@quiet
def test_ritest_of_a_linear_model_is_the_test_that_refits_every_assignment():
    data = states([4], units=21, kept=0.8).query("unit != 7 or year < 4")
    fit, statistics = hi.feols(POLICY, data, CRV1, ssc=hi.ssc(k_adj=False, G_adj=False)), []
    start = data.query("policy == 1").year.min()
    for unit in set(range(21)) - {7}:  # The policy would not be seen in that one.
        moved = data.assign(policy=1.0 * ((data.unit == unit) & (data.year >= start)))
        statistics.append(hi.feols(POLICY, moved, CRV1, ssc=hi.ssc(False, G_adj=False)).tstat())
    sizes, result = pd.DataFrame(statistics)["policy"].abs(), fit.ritest("policy", 4_000)
    assert result["t value"] == pytest.approx(fit.tstat()["policy"])
    assert result["Pr(>|t|)"] == pytest.approx((sizes >= sizes.iloc[0]).mean(), abs=0.025)
    assert result["reps"] == pytest.approx(4_000 * 20 / 21, abs=50)


@quiet
@pytest.mark.parametrize(
    ("function", "formula", "term", "options"),
    [
        (hi.feiols, POLICY, "policy", {}),
        (hi.feiols, POLICY, "policy", {"method": "fd"}),
        (hi.feiols, POLICY, "policy", {"method": "hdfe", "debias": True}),
        (hi.fepml, POLICY, "policy", {"offset": "x / 5", "weights": "1 + unit % 2"}),
        (hi.fenegbin, "y ~ policy", "policy", {"vcov": CRV1}),
        (
            hi.fepois,
            "y ~ l(policy, 0:1) | unit + year",
            "l(policy, 0)",
            {"panel": ["unit", "year"]},
        ),
        (hi.fepois, EVENTS, "ATT", {}),
        (hi.fepois, EVENTS.replace("sunab", "etwfe"), "ATT", {}),
        (hi.feols, "y ~ policy | unit[year] + year", "policy", {}),
    ],
)
def test_ritest_finds_an_effect_in_any_order_of_the_rows(function, formula, term, options):
    data = states([3, 3, 4, 5, 5, 5], effect=0.7, kept=0.9)
    time = None if "|" in formula else "year"
    results = [
        function(formula, rows, **options).ritest(term, 99, seed=2, time=time)
        for rows in (data, data.sample(frac=1, random_state=0))
    ]
    assert results[0]["Pr(>|t|)"] <= 0.05 and "'unit'" in results[0].conclusion
    assert_allclose(*results, rtol=1e-5)


@quiet
def test_ritest_is_steady_where_a_draw_leaves_a_cell_without_rows():
    data = states([3, 3, 4, 5, 5, 5], effect=0.05, kept=0.7)
    shuffled = (data.sample(frac=1, random_state=seed) for seed in range(4))
    p_values = {hi.fepois(EVENTS, rows).ritest("ATT", 199, seed=2)["Pr(>|t|)"] for rows in shuffled}
    assert len(p_values) == 1


@quiet
@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ policy * x | unit + year", "also part of 'policy:x'"),
        ("y ~ 1 | unit + year | policy ~ x", "no instruments"),
        ("y ~ policy | unit", "time="),
        ("y ~ policy", "unit="),
    ],
)
def test_ritest_refuses_what_it_cannot_reassign(formula, message):
    with pytest.raises(hi.InputError, match=message):
        hi.feols(formula, states([3, 4])).ritest("policy")


@quiet
def test_dask_gives_the_same_degrees_of_freedom_and_refuses_ritest():
    dd, data = pytest.importorskip("dask.dataframe"), states([4, 4, 5])
    lazy, fit = (hi.fepois(POLICY, d, CRV1, ssc=EFFECTIVE) for d in (dd.from_pandas(data, 3), data))
    assert_allclose(lazy.tidy(), fit.tidy(), rtol=1e-5)
    with pytest.raises(hi.InputError, match=r"ritest\(\) is not supported on a Dask"):
        lazy.ritest("policy")
