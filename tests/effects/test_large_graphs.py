"""Graphs too large for dense dummies, where sweeps and their preconditioner do the work."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import hdfe_iols as hi
from benchmarks.designs import DESIGNS
from benchmarks.graphs import KINDS, graph
from hdfe_iols._effects import effects as demeaner
from hdfe_iols._effects import gradients, passes
from hdfe_iols._effects.gradients import ConjugateGradients
from hdfe_iols._effects.preconditioner import Edges, approximate_cholesky, merged
from hdfe_iols._estimate import newton, search
from hdfe_iols._runtime import lanes
from hdfe_iols._runtime.lanes import in_lanes

# Sparse graphs draw these warnings, which have tests of their own.
pytestmark = [
    pytest.mark.filterwarnings("ignore::hdfe_iols.InferenceWarning"),
    pytest.mark.filterwarnings("ignore::hdfe_iols.BiasWarning"),
    pytest.mark.filterwarnings("ignore:Dropped .* by separation"),
]

ROWS = 200_000
# About half as many again as a fit takes. Designs with few levels are factorised, and take none.
MOST_SWEEPS = {
    "panel": 0, "gravity": 55, "markets": 15, "workers": 65, "employers": 115, "sectors": 75,
    "rare": 18, "events": 0,
}  # fmt: skip


@pytest.fixture
def sweeps(monkeypatch):
    made, iterate = [], ConjugateGradients.iterate

    def counted(self, precondition):
        made.append(precondition)
        iterate(self, precondition)

    monkeypatch.setattr(ConjugateGradients, "iterate", counted)
    return made


def assert_solves_poisson(fit, data, formula):
    kept = data.assign(error=data["y"] - fit.predict())[fit.sample]
    for dimension in formula.split(" | ")[1].split(" + "):
        sums = kept.groupby(dimension.split("^"))[["error", "y"]].sum()
        assert (sums["error"].abs() < 1e-6 * sums["y"]).all()
    for name in fit.coef().index.intersection(data.columns):
        assert abs(kept["error"] @ kept[name]) < 1e-8 * kept["y"].sum()


@pytest.mark.parametrize("name", DESIGNS)
def test_each_design_is_solved_in_few_steps_and_sweeps(name, sweeps):
    data, formula, _ = DESIGNS[name](ROWS)
    for estimator in (hi.feols, hi.feiols, hi.fepois):
        sweeps.clear()
        fit = estimator(formula, data)
        assert len(sweeps) <= MOST_SWEEPS[name]
        assert len(fit.history) <= 10
    assert_solves_poisson(fit, data, formula)


@pytest.mark.parametrize("seed", range(2 * len(KINDS)))
def test_generated_graphs_are_solved_in_few_sweeps(seed, sweeps):
    data, formula, _ = graph(ROWS // 2, seed)
    fit = hi.fepois(formula, data)
    assert len(sweeps) <= 330  # Most take under 70, and islands in three dimensions up to 220.
    assert "go to infinity" not in repr(fit)
    assert_solves_poisson(fit, data, formula)


@pytest.mark.parametrize("name", ["gravity", "workers"])
def test_gamma_fits_solve_their_equations(name):
    data, formula, _ = DESIGNS[name](ROWS)
    data["y"] += 0.01  # Without zeros, the gamma estimate exists.
    u = data["y"] / hi.feiols(formula, data, method="hdfe").predict()
    assert np.abs((u - 1) @ data.filter(like="x")[["x1", "x5"]]).max() < 1e-8 * len(data)
    for dimension in formula.split(" | ")[1].split(" + "):
        assert_allclose(u.groupby(data[dimension]).mean().dropna(), 1, atol=1e-6)


@pytest.mark.parametrize("name", ["employers", "sectors"])
def test_threads_change_no_digit(name):
    data, formula, _ = DESIGNS[name](ROWS)
    one, *more = (hi.feiols(formula, data, threads=count).tidy() for count in (1, 2, 5))
    for other in more:
        assert_array_equal(other, one)


@pytest.mark.parametrize("estimator", [hi.feiols, hi.fepois, hi.feols])
@pytest.mark.parametrize("seed", [1, 4, 5, 10])
@pytest.mark.filterwarnings("ignore:.* was differenced")
def test_sweeps_and_deferred_checks_give_what_the_exact_factor_does(seed, estimator, monkeypatch):
    data, formula, cluster = graph(3_000, seed)
    fits = []
    for is_exact in (False, True):
        monkeypatch.setattr(demeaner, "is_cheap", lambda *_, answer=is_exact: answer)
        fits.append(estimator(formula, data, {"CRV1": cluster}))
    assert_array_equal(fits[0].sample, fits[1].sample)
    assert_allclose(fits[0].tidy().iloc[:, :2], fits[1].tidy().iloc[:, :2], rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("estimator", [hi.feiols, hi.fepois, hi.feols])
@pytest.mark.filterwarnings("ignore:Dropped .x6.")
def test_a_smooth_absorbed_regressor_is_found_on_a_poorly_connected_graph(estimator, sweeps):
    """A rough solve leaves most of such a column, so only the fit shows that it is absorbed."""
    data, formula, _ = DESIGNS["workers"](ROWS)
    data["x6"] = np.cos(2 * np.pi * data["firm"] / (data["firm"].max() + 1))
    fit = estimator(formula.replace("x5", "x5 + x6"), data)
    assert fit.dropped_terms == {"x6": "collinear"}
    assert len(sweeps) < 400
    pd.testing.assert_frame_equal(fit.tidy(), estimator(formula, data).tidy(), rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize(
    ("name", "estimator", "weights"),
    [("gravity", hi.feiols, None), ("gravity", hi.feiols, "w"), ("sectors", hi.fepois, "w")],
)
def test_kernels_made_for_many_rows_give_what_the_general_ones_do(
    name, estimator, weights, monkeypatch
):
    data, formula, cluster = DESIGNS[name](ROWS)
    data["w"] = np.random.default_rng(0).uniform(0.5, 2, len(data))
    with warnings.catch_warnings(action="ignore", category=hi.EstimationWarning):
        special = estimator(formula, data, {"CRV1": cluster}, weights=weights)
        for module in (lanes, passes, gradients):
            monkeypatch.setattr(module, "MANY_ROWS", ROWS)
        general = estimator(formula, data, {"CRV1": cluster}, weights=weights)
    assert_allclose(special.coef(), general.coef(), rtol=0, atol=1e-8 * general.se().min())
    assert_allclose(special.se(), general.se(), rtol=1e-8)


@pytest.mark.parametrize("name", ["gravity", "workers", "sectors"])
def test_the_tolerance_for_many_levels_leaves_the_errors_as_they_are(name, monkeypatch):
    data, formula, cluster = DESIGNS[name](ROWS)
    with warnings.catch_warnings(action="ignore", category=hi.EstimationWarning):
        usual = hi.feiols(formula, data, {"CRV1": cluster})
        monkeypatch.setattr(newton, "FE_COEF_TOL", 1e-12)
        exact = hi.feiols(formula, data, {"CRV1": cluster})
    assert_allclose(usual.se(), exact.se(), rtol=1e-8)


@pytest.mark.parametrize("estimator", [hi.feiols, hi.fepois])
def test_second_order_moves_reach_the_same_root_sooner(estimator, monkeypatch):
    data, formula, _ = DESIGNS["panel"](ROWS)
    with warnings.catch_warnings(action="ignore", category=hi.EstimationWarning):
        plain = estimator(formula, data)
        monkeypatch.setattr(search, "_ROWS_FOR_SECOND_ORDER", 0)
        bent = estimator(formula, data)
    assert len(bent.history) < len(plain.history)
    assert_allclose(bent.coef(), plain.coef(), rtol=0, atol=1e-8 * plain.se().min())


def test_the_demeaner_keeps_its_preconditioner(sweeps):
    data = DESIGNS["workers"](ROWS)[0]
    own = hi.Demeaner(data, "worker + firm")
    own.demean("x1")
    known = sweeps[-1]
    sweeps.clear()
    means = pd.Series(own.demean("x2")).groupby(data["firm"]).mean()
    assert known is not None and set(sweeps) == {known} and len(sweeps) < 60
    assert means.abs().max() < 1e-9


def laplacian(edges, ridge):
    links = sparse.coo_array((edges.weights, edges.ends.T), (len(ridge),) * 2).toarray()
    links += links.T
    return np.diag(links.sum(axis=1) + ridge) - links


def preconditioned_spectrum(edges, ridge):
    factor, matrix = approximate_cholesky(edges, ridge), laplacian(edges, ridge)
    solved = factor.solve(in_lanes(matrix), factor.nodes, np.ones(len(ridge)))
    return np.linalg.eigvals(solved[np.argsort(factor.nodes), : len(ridge)]).real


def test_the_factor_of_a_chain_is_exact():
    rng, nodes = np.random.default_rng(0), np.arange(199, dtype=np.int32)
    chain = Edges(np.column_stack([nodes, nodes + 1]), rng.lognormal(0, 2, 199))
    assert_allclose(preconditioned_spectrum(chain, np.full(200, 1e-4)), 1, atol=1e-7)


def test_the_factor_of_a_dense_graph_is_close_and_merging_keeps_the_graph():
    rng, ridge = np.random.default_rng(0), np.full(200, 1e-4)
    first = rng.integers(200, size=6_000)
    ends = np.column_stack([first, (first + rng.integers(1, 30, 6_000)) % 200]).astype(np.int32)
    edges = Edges(ends, rng.lognormal(size=6_000))
    assert_allclose(laplacian(merged(edges, 200), ridge), laplacian(edges, ridge))
    spectrum = preconditioned_spectrum(edges, ridge)
    assert 1 / 4 < spectrum.min() < spectrum.max() < 4
