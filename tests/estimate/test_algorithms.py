"""Algorithms 1 to 5, run as the paper prints them with dense matrices, beside the package."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hdfe_iols as hi
from benchmarks.designs import employers
from hdfe_iols._estimate import two_phase

# The warnings on bias and standard errors that these small samples provoke are tested elsewhere.
pytestmark = pytest.mark.filterwarnings("ignore::hdfe_iols.EstimationWarning")

DELTAS = [1.0, 10.0, 100.0]
# The formula and the options that run each algorithm.
ALGORITHMS = {
    1: ("y ~ x1 + x2", {}),
    2: ("y ~ x2 | x1 ~ z1 + z2", {}),
    3: ("y ~ x1 + x2 | firm + year", {"method": "hdfe"}),
    4: ("y ~ x1 + x2 | firm", {"method": "fd"}),
    5: ("y ~ x1 + x2 | firm + year", {"method": "fd-hdfe", "short": "firm"}),
}


def panel(share=0.85):
    rng = np.random.default_rng(0)
    firm, year = np.indices((16, 9)).reshape(2, -1)
    z1, z2, x2, noise = rng.normal(0, 0.6, (4, len(firm)))
    effect = rng.normal(0, 0.4, 16)[firm] + 0.05 * year
    x1 = z1 + z2 + noise + effect
    y = np.exp(0.4 * x1 - 0.3 * x2 + effect) * rng.gamma(4, 0.25, len(firm))
    columns = {"x1": x1, "x2": x2, "z1": z1, "z2": z2, "firm": firm, "year": year}
    data = pd.DataFrame({"y": y * (rng.random(len(y)) > 0.15), **columns})
    return data[rng.random(len(y)) < share].reset_index(drop=True)


class Literal:
    """One algorithm's matrices. `step` is its steps from Partial-out to Recover, for a given Ỹ."""

    def __init__(self, number, data, w=None):
        self.number, self.w = number, np.ones(len(data)) if w is None else w
        firms, years = (pd.get_dummies(data[name]).to_numpy(float) for name in ("firm", "year"))
        self.one, identity = np.ones((len(data), 1)), np.eye(len(data))
        self.X = data[["x1", "x2"]].to_numpy()
        self.Z = np.hstack([self.one, data[["z1", "z2", "x2"]].to_numpy()])
        X0 = {3: np.hstack([firms, years]), 4: firms, 5: years}.get(number, self.one)
        self.P0 = self.projection(X0)
        self.M0 = identity - self.P0
        self.M2 = identity - self.projection(self.M0 @ firms) if number == 5 else identity

    def projection(self, columns):
        root = np.sqrt(self.w)[:, None]
        return columns @ np.linalg.pinv(root * columns, rcond=1e-10) * root.T

    def ols(self, X, outcome):
        return np.linalg.solve(X.T @ (self.w[:, None] * X), X.T @ (self.w * outcome))

    def step(self, transformed):
        """The next slopes and the next index."""
        X, M0, M2 = self.X, self.M0, self.M2
        if self.number in (1, 2):
            X = np.hstack([self.one, X])
            beta = self.ols(X if self.number == 1 else self.projection(self.Z) @ X, transformed)
            return beta[1:], X @ beta
        beta = self.ols(M0 @ M2 @ X, M0 @ M2 @ transformed)
        if self.number == 3:
            return beta, X @ beta + self.P0 @ (transformed - X @ beta)
        if self.number == 4:
            return beta, M0 @ X @ beta
        return beta, M2 @ X @ beta + self.P0 @ M2 @ (transformed - X @ beta)

    def phase_one(self, y, eta, delta):
        """c(δ) is the mean of log(U + δ), at the intercept that gives U a mean of 1."""
        u = y * np.exp(-eta)
        c = np.average(np.log(u / np.average(u, weights=self.w) + delta), weights=self.w)
        return self.step(np.log(y + delta * np.exp(eta)) - c)

    def phase_two(self, y, eta, rho):
        u = y * np.exp(-eta)
        c = np.log(u + rho) - (u - 1) / (1 + rho)
        return self.step(np.log(y + rho * np.exp(eta)) - c)

    def run(self, y):
        beta, eta = self.step(np.log(y + 1))
        for delta in DELTAS:
            for _ in range(50):
                beta, eta = self.phase_one(y, eta, delta)
        for _ in range(20_000):
            before, (beta, eta) = eta, self.phase_two(y, eta, rho=4.0)
            if np.abs(eta - before).max() < 1e-13:
                return beta
        raise AssertionError("the literal algorithm did not converge")


@pytest.mark.parametrize("solver", ["accelerated", "two-phase"])
@pytest.mark.parametrize("number", ALGORITHMS)
def test_the_final_estimates_are_the_papers(number, solver):
    formula, options = ALGORITHMS[number]
    data = panel()
    fit = hi.feiols(formula, data, solver=solver, **options)
    assert fit.nobs == len(data)
    assert_allclose(fit.coef()[["x1", "x2"]], Literal(number, data).run(data["y"].values), 1e-7)


def test_algorithm_4_with_two_dimensions():
    data = panel()
    literal = Literal(3, data)
    literal.number = 4
    fit = hi.feiols(ALGORITHMS[3][0], data, method="fd", solver="two-phase")
    assert_allclose(fit.coef(), literal.run(data["y"].values), 1e-7)


def test_within_is_algorithm_5_on_a_balanced_panel_only():
    for share, is_equal in ((1.0, True), (0.85, False)):
        data = panel(share)
        ours = hi.feiols(ALGORITHMS[5][0], data, method="within", short="firm").coef()
        assert np.allclose(ours, Literal(5, data).run(data["y"].values), 1e-7, 0) == is_equal


@pytest.mark.parametrize("number", ALGORITHMS)
def test_each_iteration_of_phase_one_is_the_papers_map(number, monkeypatch):
    steps, original = [], two_phase.phase_one_step

    def recorded(regression, point, delta):
        update = original(regression, point, delta)
        steps.append((regression, point, delta, update.change))
        return update

    monkeypatch.setattr(two_phase, "phase_one_step", recorded)
    formula, options = ALGORITHMS[number]
    data = panel()
    hi.feiols(formula, data, solver="two-phase", deltas=DELTAS, **options)
    assert {delta for _, _, delta, _ in steps} == set(DELTAS)
    for regression, point, delta, step in steps:
        problem, y = regression.problem, data["y"].to_numpy()

        def by_row(weights, sample=problem.sample):
            return sample.backend.by_position(sample, weights.map(lambda own: own[0]), 0.0)

        # Algorithm 4 runs on y/ω with the weights ω, which is the same problem.
        w = by_row(regression.weighted.weights)
        assert number == 4 or (w == 1).all()
        u = by_row(point.weighted(problem).weights) / w
        u, y = u / np.average(u, weights=w), y / w
        # The index is log(y/U) where y > 0, and lies in the algorithm's own space.
        literal = Literal(number, data, w)
        space = np.column_stack([literal.one, *(literal.step(e)[1] for e in np.eye(len(y)))])
        logs = np.log(y[y > 0] / u[y > 0])
        eta = space @ np.linalg.lstsq(space[y > 0], logs, rcond=1e-10)[0]
        assert_allclose(eta[y > 0], logs, atol=1e-8)

        beta, moved = literal.phase_one(y, eta, delta)
        count = len(point.slopes)
        ours = pd.Series(problem.reported(point.slopes + step[:count]), problem.names)
        assert_allclose(ours[["x1", "x2"]], beta, atol=1e-7)
        # Only the intercept and the effects' level show c(δ).
        if number in (1, 2):
            assert_allclose(ours["Intercept"], moved - literal.X @ beta, atol=1e-7)
        if number == 5:
            effects = moved - literal.M0 @ literal.M2 @ literal.X @ beta
            assert_allclose((point.effects + step[count:])[data["year"]], effects, atol=1e-6)


@pytest.mark.parametrize(
    ("formula", "options"), [*ALGORITHMS.values(), (ALGORITHMS[5][0], {"method": "within"})]
)
def test_the_closing_newton_solve_has_nothing_left_to_do(formula, options):
    fit = hi.feiols(formula, panel(), solver="two-phase", **options)
    assert set(fit.history["phase"]) == {1, 2}
    assert_allclose(fit.history.filter(like="beta[").iloc[-1], fit.coef(), atol=1e-8)


def test_phase_two_takes_few_steps_on_a_poorly_connected_graph():
    data, formula, _ = employers(200_000)
    fit = hi.feiols(formula, data, solver="two-phase")
    assert set(fit.history["phase"]) == {1, 2}
    assert len(fit.history) < 120  # About 60.
    assert_allclose(fit.history.filter(like="beta[").iloc[-1], fit.coef(), atol=1e-7)
    assert_allclose(fit.tidy().iloc[:, :2], hi.feiols(formula, data).tidy().iloc[:, :2], 1e-6)
