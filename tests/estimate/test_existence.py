"""Separation, and estimates that do not exist.

HDFE_IOLS_PROBLEMS=20000 gives the long run of the comparison with a linear program.
"""

import os
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from panels import assert_same, panel
from verdict import design, draw, separated_rows, verdict, within_verdict

import hdfe_iols as hi
from benchmarks.existence import verdicts
from benchmarks.graphs import graph
from benchmarks.speed.sparse import long_counts
from hdfe_iols._estimate import divergence

# These small and sparse problems provoke most of our warnings, which are tested elsewhere.
pytestmark = pytest.mark.filterwarnings("ignore::hdfe_iols.EstimationWarning")


def as_frame(y, X, effects):
    columns = {f"x{j}": x for j, x in enumerate(X.T)}
    dimensions = {f"id{j}": labels for j, labels in enumerate(effects)}
    parts = [" + ".join(columns) or "1", *[" + ".join(dimensions)] * bool(effects)]
    return "y ~ " + " | ".join(parts), pd.DataFrame({"y": y} | columns | dimensions)


def slopes_are_pinned(y, X, effects):
    """Whether the positive rows identify every slope that the whole sample does."""
    A, D = design(y, X, effects), design(y, X[:, :0], effects)
    ranks = [np.linalg.matrix_rank(M, tol=1e-9) for M in (A, D, A[y > 0], D[y > 0])]
    return ranks[0] - ranks[1] == ranks[2] - ranks[3]


def check_problem(seed):
    y, X, effects = draw(np.random.default_rng(seed))
    formula, data = as_frame(y, X, effects)
    expected = verdict(y, X, effects)
    if expected.status == "empty":
        with pytest.raises(hi.InputError, match="No rows are left"):
            hi.fepois(formula, data)
        return "empty"
    kept = expected.kept
    assert_array_equal(hi.fepois(formula, data).sample, kept)
    exists = expected.status == "solution" or (
        expected.reason == "flat"
        and slopes_are_pinned(y[kept], X[kept], [e[kept] for e in effects])
    )
    if exists:
        fit = hi.feiols(formula, data, method="hdfe")
        A = design(y[kept], X[kept], [labels[kept] for labels in effects])
        assert_allclose(A.T @ (y[kept] / np.maximum(fit.predict()[kept], 1e-300) - 1), 0, atol=1e-5)
    else:
        with pytest.raises(hi.NoSolutionError):
            hi.feiols(formula, data, method="hdfe")
    if effects:
        within = within_verdict(y[kept], X[kept], [labels[kept] for labels in effects], 0)
        if within == "none":
            with pytest.raises(hi.NoSolutionError):
                hi.feiols(formula, data, short="id0")
        else:
            fit = hi.feiols(formula, data, short="id0")
            assert np.isfinite(fit.coef()).all()
            assert within != "drift" or "go to infinity" in repr(fit)
    return "none" if not exists else "separation" if expected.separated.any() else "solution"


@pytest.fixture(params=["exact", "iterative", "local"])
def any_solver(request, monkeypatch):
    """Small problems are also sent the way of large ones: sweeps, and checks that are deferred.

    With "local", any number of levels counts as few enough to be solved for on their own.
    """
    if request.param != "exact":
        monkeypatch.setattr("hdfe_iols._effects.effects.is_cheap", lambda levels, *_: not levels)
    if request.param == "local":
        monkeypatch.setattr("hdfe_iols._estimate.search._MOST_LEVELS", 1)


@pytest.mark.parametrize("share", range(4))
def test_verdicts_agree_with_a_linear_program(share, any_solver):
    seen, failures = set(), {}
    for seed in range(share, int(os.environ.get("HDFE_IOLS_PROBLEMS", 400)), 4):
        try:
            seen.add(check_problem(seed))
        except (Exception, pytest.fail.Exception) as error:
            failures[seed] = repr(error)[:120]
    assert not failures
    assert seen >= {"none", "separation", "solution"}


@pytest.mark.parametrize("number", range(1, 19))
def test_marked_rows_are_dropped_and_no_others_but_singletons(shared, number, any_solver):
    data = pd.read_csv(shared / "data" / "separation" / f"{number:02}.csv")
    X, ids = data.filter(regex="^x").to_numpy(float), data.filter(regex="^id")
    formula, frame = as_frame(data.y, X, [ids[name] for name in ids])
    expected = data.separated == 0
    while True:
        sizes = [expected.groupby(ids[name]).transform("sum") for name in ids]
        lone = expected & np.any([size == 1 for size in sizes], axis=0)
        if not lone.any():
            break
        expected &= ~lone
    if expected.any():
        assert_array_equal(hi.fepois(formula, frame).sample, expected)
    else:
        with pytest.raises(hi.InputError, match="No rows are left"):
            hi.fepois(formula, frame)


@pytest.mark.parametrize("estimator", [hi.feiols, hi.fepois])
def test_a_separating_regressor_is_dropped_by_name(estimator):
    data = pd.DataFrame({"y": [1, 2, 3, 0, 0], "d": [0, 0, 0, 1, 1]})
    with pytest.warns(hi.EstimationWarning, match="2 rows by separation.*'d'"):
        fit = estimator("y ~ d", data)
    assert fit.coef().to_dict() == pytest.approx({"Intercept": np.log(2)})
    assert (fit.dropped, fit.dropped_terms) == ({"separated": 2}, {"d": "separated"})


def test_two_dimensions_separate_together(any_solver):
    data = pd.DataFrame({"f": list("aabbaa"), "g": [1, 1, 2, 2, 2, 2], "y": [1, 2, 3, 1, 0, 0]})
    assert_array_equal(hi.feiols("y ~ 1 | f + g", data).sample, [1, 1, 1, 1, 0, 0])


@pytest.mark.parametrize("seed", range(3))
def test_three_dimensions_separate_together(seed, any_solver):
    rng = np.random.default_rng(seed)
    i, j, t = np.indices((12, 12, 5)).reshape(3, -1)
    effects = [i * 12 + j, i * 5 + t, j * 5 + t]
    z = sum(rng.choice([-1, 0, 0, 1], labels.max() + 1)[labels] for labels in effects)
    y = (rng.lognormal(size=len(z)) * (rng.random(len(z)) < 0.9) * (z == 0))[z <= 0]
    X, effects = rng.normal(size=(len(y), 1)), [labels[z <= 0] for labels in effects]
    expected = verdict(y, X, effects)
    assert expected.separated.any()
    assert_array_equal(hi.fepois(*as_frame(y, X, effects)).sample, expected.kept)


def test_separation_is_found_among_many_rows_and_levels():
    data = panel(firms=12_000, years=10)
    data["plant"] = np.random.default_rng(0).integers(1500, size=len(data))
    rare = (data.y == 0) & (data.x2 > 1.5)
    data["mix"] = data.x1 + data.plant / 100 + rare * data.w
    fit = hi.fepois("y ~ x1 + mix | firm + plant", data)
    assert_array_equal(fit.sample, ~rare)
    assert_same(fit, hi.fepois("y ~ x1 | firm + plant", data[~rare]))


def test_a_regressor_of_both_signs_on_the_zeros_does_not_separate():
    data = pd.DataFrame({"y": [1, 2, 3, 0, 0], "x": [0, 0, 0, 1, -2]})
    assert not separated_rows(data.y.to_numpy() > 0, design(data.y, data[["x"]])).any()
    assert hi.fepois("y ~ x", data).coef()["x"] == pytest.approx(np.log(2) / 3)
    with pytest.raises(hi.NoSolutionError, match="'x'"):
        hi.feiols("y ~ x", data)


@pytest.mark.parametrize("solver", ["accelerated", "two-phase"])
@pytest.mark.parametrize("formula", ["y ~ x", "y ~ x | g"])
def test_smallest_problem_without_a_gamma_estimate(formula, solver):
    data = pd.DataFrame({"y": [0, 0, 0, 1, 2], "x": [0, 0, 0, 1, 2], "g": 1})
    with pytest.raises(hi.NoSolutionError, match=r"'x'.*Try .*fepois"):
        hi.feiols(formula, data, solver=solver)


@pytest.mark.parametrize("seed", [443, 2390])
def test_problems_on_the_edge_of_existence(seed):
    assert check_problem(seed) == "none"


@pytest.mark.parametrize("seed", [1143, 2044, 2350])
def test_an_effect_may_drift_while_the_slope_converges(seed, any_solver):
    formula, data = as_frame(*draw(np.random.default_rng(seed)))
    fit = hi.feiols(formula, data, short="id0")
    assert "go to infinity" in repr(fit)
    for options in ({"tol": 1e-11}, {"solver": "two-phase"}):
        assert_allclose(hi.feiols(formula, data, short="id0", **options).coef(), fit.coef(), 1e-5)


def within_problems(wanted, seeds):
    """Those of the small problems on whose clean sample "within" has one of the verdicts."""
    for seed in seeds:
        y, X, effects = draw(np.random.default_rng(seed))
        if effects and (kept := verdict(y, X, effects).kept).any():
            found = within_verdict(y[kept], X[kept], [labels[kept] for labels in effects], 0)
            if found in wanted:
                yield found, *as_frame(y, X, effects)


@pytest.fixture(scope="module")
def irregular_problems():
    count = int(os.environ.get("HDFE_IOLS_PROBLEMS", 250))
    return list(within_problems({"drift", "none"}, range(2000, 2000 + count)))


def test_the_two_phase_solver_has_the_linear_programs_verdict(irregular_problems, any_solver):
    assert {found for found, _, _ in irregular_problems} == {"drift", "none"}
    for found, formula, data in irregular_problems:
        if found == "none":
            with pytest.raises(hi.NoSolutionError):
                hi.feiols(formula, data, short="id0", solver="two-phase")
            continue
        fit = hi.feiols(formula, data, short="id0", solver="two-phase")
        assert "go to infinity" in repr(fit)
        assert {1, 2} <= set(fit.history["phase"])
        assert_allclose(fit.coef(), hi.feiols(formula, data, short="id0").coef(), 1e-5, 1e-7)


@pytest.mark.parametrize("options", [{}, {"max_iter": 3}, {"solver": "two-phase"}])
def test_a_sparse_graph_without_an_estimate_is_not_blamed_on_max_iter(options):
    """The estimated effects can lift nearly every positive row above its group's mean."""
    data, formula, _ = graph(3000, 131)
    with pytest.raises(hi.NoSolutionError, match=r"coefficient of .*Try fepois"):
        hi.feiols(formula, data, **options)
    assert np.isfinite(hi.fepois(formula, data).se()).all()


@pytest.mark.parametrize("has_separated_rows", [False, True])
def test_sparse_counts_fall_back_without_a_step_of_hdfe(has_separated_rows, monkeypatch):
    data, formula, _ = long_counts(200_000, -1.5)
    if has_separated_rows:
        data["z"] = (data.y == 0) & (data.x > 3)
        formula = formula.replace("fta", "fta + z")
    methods, check = set(), divergence.DivergenceCheck.check

    def recorded(self, *arguments):
        methods.add(self._problem.scheme.name)
        return check(self, *arguments)

    monkeypatch.setattr(divergence.DivergenceCheck, "check", recorded)
    with pytest.raises(hi.NoSolutionError, match="the effect of") as caught:
        hi.feiols(formula, data, method="hdfe")
    with pytest.warns(hi.EstimationWarning, match=f"Fell back.*{re.escape(caught.value.cause)}"):
        fit = hi.feiols(formula, data)
    assert methods == {"within"}
    assert ("separated" in fit.dropped) == has_separated_rows
    assert_same(fit, hi.feiols(formula, data, method="within"))


def test_auto_falls_back_exactly_where_the_linear_program_finds_no_estimate(monkeypatch):
    """Among these are samples whose loss is unbounded only until their separated rows go."""
    monkeypatch.setattr("hdfe_iols._effects.effects.is_cheap", lambda levels, *_: not levels)
    monkeypatch.setattr("hdfe_iols._estimate.algorithms.LONG_GROUP", 0)
    seen = set()
    for seed in range(int(os.environ.get("HDFE_IOLS_PROBLEMS", 300))):
        y, X, effects = draw(np.random.default_rng(seed))
        if len(effects) < 2 or (expected := verdict(y, X, effects)).status == "empty":
            continue
        try:
            method = hi.feiols(*as_frame(y, X, effects)).method
        except hi.NoSolutionError as error:
            method = re.search(r"method='(\w+)'", str(error))[1]
        if expected.reason != "flat":
            assert method == ("hdfe" if expected.status == "solution" else "within"), seed
            seen.add(method)
    assert seen == {"hdfe", "within"}


def test_a_runaway_slope_is_given_up_only_on_many_rows_and_not_as_a_proof(monkeypatch):
    data, formula, _ = graph(5_000, 965)
    assert verdicts(data, formula) == ("none", False)
    monkeypatch.setattr(divergence, "_MANY_ROWS", 1_000)
    with pytest.raises(hi.NoSolutionError, match=r"No estimate was found.*does not prove"):
        hi.feiols(formula, data)
    assert verdicts(*graph(5_000, 1109)[:2]) == ("fit", True)


def test_the_advised_max_iter_is_the_least_that_works():
    formula, data = "y ~ x1 + x2 | firm + year", panel()
    with pytest.raises(hi.ConvergenceError) as caught:
        hi.feiols(formula, data, max_iter=1)
    advised = int(re.search(r"max_iter to (\d+)", str(caught.value))[1])
    assert_same(hi.feiols(formula, data, max_iter=advised), hi.feiols(formula, data))
    with pytest.raises(hi.ConvergenceError):
        hi.feiols(formula, data, max_iter=advised - 1)


@pytest.mark.parametrize("solver", ["accelerated", "two-phase"])
def test_a_slope_that_drifts_has_no_estimate(solver, any_solver):
    data = panel().assign(d=0.0)
    extra = pd.DataFrame({"y": [1.0, 2, 0], "x1": 0.0, "d": [3, 4, 0], "firm": 100, "year": 0})
    with pytest.raises(hi.NoSolutionError, match="coefficient of 'd'"):
        hi.feiols("y ~ x1 + d | firm + year", pd.concat([data, extra]), solver=solver)


@pytest.mark.parametrize("solver", ["accelerated", "two-phase"])
def test_very_skewed_outcomes_converge(solver):
    for seed in range(60):
        x, noise = np.random.default_rng(seed).normal(size=(2, 100))
        data = pd.DataFrame({"x": x, "y": np.exp(1 + x + 4 * noise)})
        errors = data.y / hi.feiols("y ~ x", data, solver=solver).predict() - 1
        assert_allclose([errors.mean(), (errors * x).mean()], 0, atol=1e-7)


@pytest.mark.parametrize("solver", ["accelerated", "two-phase"])
def test_a_fit_that_has_not_converged_is_an_error(solver):
    with pytest.raises(hi.ConvergenceError, match="max_iter"):
        hi.feiols("y ~ x1 + x2 | firm + year", panel(), solver=solver, max_iter=1)


@pytest.fixture(scope="module")
def trade(shared):
    return pd.read_parquet(shared / "data" / "penppml_trade.parquet")


@pytest.mark.parametrize("solver", ["accelerated", "two-phase"])
@pytest.mark.parametrize("year", [1964, 1984])
def test_real_trade_without_an_estimate_falls_back(trade, year, solver):
    data = trade[trade.time.astype(int) == year]
    with pytest.raises(hi.NoSolutionError, match=r"'fta'|'exp'|'imp'"):
        hi.feiols("export ~ fta | exp + imp", data, method="hdfe", solver=solver)
    with pytest.warns(hi.EstimationWarning, match="Fell back"):
        assert hi.feiols("export ~ fta | exp + imp", data, solver=solver).method == "within"


def test_real_trade_with_an_estimate(trade):
    data = trade[trade.time.astype(int) == 2004]
    fit = hi.feiols("export ~ fta | exp + imp", data, method="hdfe")
    assert abs(((data.export / fit.predict() - 1) * data.fta).mean()) < 1e-8
    whole = hi.feiols("export ~ fta | exp^time + imp^time + exp^imp", trade)
    assert (whole.method, whole.short) == ("within", "exp^imp")
    assert 0 < whole.se()["fta"] < 1
