"""The paper's solver: Algorithm 1's two phases, which Algorithms 2 to 5 share.

Each iteration transforms y and regresses the result. With P the projection that `Regression` makes,
and since Pη = η,

    Phase 1    η ← P(log(y + δ·exp η) − c(δ))  =  η + P(log(U + δ) − c(δ)),  for a rising δ
    Phase 2    η ← P(η + (U − 1)/(1 + ρ))      =  η + P(U − 1) / (1 + ρ)

Ours are: ending each δ early; setting the constant and effects in closed form between iterations;
Anderson acceleration in Phase 2; raising ρ whenever a plain step fails to contract; and leaving the
fit to Newton's method if some effects drift to infinity, since Phase 2 then has no fixed point.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np

from hdfe_iols._data.block import Block
from hdfe_iols._effects.effects import Effects, own_weights
from hdfe_iols._effects.gradients import largest_mean
from hdfe_iols._effects.passes import RowWeights, WeightedDesign, cross_products, weigh_design
from hdfe_iols._errors import ConvergenceError, NoSolutionError
from hdfe_iols._estimate.family import PrimaryFE
from hdfe_iols._estimate.newton import FE_COEF_TOL, with_best_constant
from hdfe_iols._estimate.problem import (
    Controls,
    Point,
    Problem,
    Record,
    Solution,
    State,
    drift_floor,
    evaluate,
    level_criteria,
    slope_criterion,
)
from hdfe_iols._estimate.rank import solve_scaled
from hdfe_iols._estimate.search import Merit
from hdfe_iols._runtime.arrays import Floats

# The share of its residual that recovering the effects may leave. Every iteration starts from the
# true residual of the equations, so this affects the path and not the fixed point.
_RECOVERY_TOL = 0.1
_ROUNDING = 1e-15


class Update(NamedTuple):
    """The result of one regression, which changes η by some z.

    `change` (k + levels) is the change in β, then λ. `parts` is the same with the effects' fit of
    X moved from β to λ, so that the two are orthogonal. `moments` is `parts` times the mean
    cross-products of their columns: one update's `parts` times another's `moments` is mean(z₁z₂).
    """

    change: Floats
    parts: Floats
    moments: Floats

    @property
    def size(self) -> float:
        """The root mean square of z."""
        return float(np.sqrt(abs(self.parts @ self.moments)))


@dataclass(frozen=True)
class Regression:
    """The regression that every iteration repeats, under weights that never change.

    It is linear in the transformed outcome Ỹ, so it needs only Ỹ's sums with the columns and the
    dummies. `fe_coef` (levels × width) is Γ, and `gram` (width × width) is T'HT.
    """

    problem: Problem
    weighted: WeightedDesign
    fe_coef: Floats
    gram: Floats

    def __call__(self, by_column: Floats, by_level: Floats) -> Update:
        """β and λ for the Ỹ whose weighted sums are V'Ỹ and D'Ỹ."""
        fits, regressors = self.problem.instruments, self.problem.regressors
        # 1. Partial out the effects: (M₀X)'Ỹ, which is (M₀X)'(M₀Ỹ).
        partialled = by_column - by_level @ self.fe_coef
        # 2. Run OLS: β = (X̂'M₀X)⁻¹ X̂'M₀Ỹ, where X̂ is X or, for 2SLS, its first-stage fit.
        slopes = solve_scaled(fits.T @ self.gram @ regressors, fits.T @ partialled)
        # 3. Recover the effects: Dλ = P₀(Ỹ − Xβ).
        rhs = by_level[:, None]
        goal = np.maximum(_RECOVERY_TOL * largest_mean(rhs, self.weighted.level_weight), _ROUNDING)
        of_outcome, unsolved = self.problem.demeaner.solve(self.weighted, rhs, goal, goal)
        by_column = regressors @ slopes
        moments = np.append(regressors.T @ self.gram @ by_column, rhs - unsolved)
        return Update(
            np.append(slopes, of_outcome[:, 0] - self.fe_coef @ by_column),
            np.append(slopes, of_outcome),
            moments / self.weighted.total_weight,
        )


def set_up_regression(problem: Problem, start: Point) -> Regression:
    """Partial the effects out of X.

    With differencing, each group's y is divided and its weight multiplied by ω, its mean of U at
    `start`. That is ours: it leaves the estimate as it is, and makes U of order 1 in every group.
    """
    blocks, demeaner = problem.blocks, problem.demeaner
    if problem.primary is PrimaryFE.DIFFERENCED:
        weighted = weigh_design(blocks, demeaner.size, _scaled_weights, start.states)
    else:
        is_centred = problem.primary is PrimaryFE.ESTIMATED
        weighted = weigh_design(blocks, demeaner.size, own_weights, is_centred)
    projection = demeaner.coefficients(weighted, problem.width, FE_COEF_TOL, problem.first_fe_coef)
    return Regression(problem, weighted, projection.fe_coef, projection.after.gram)


def _scaled_weights(block: Block, start: State) -> RowWeights:
    """w·ω, which is h − r since r = w(U − ω)."""
    return RowWeights(start.weights.sum_weights - start.score, block.weights)


# Hard real cases take a few hundred steps of Phase 2.
_MOST_STEPS = 5_000
# The number of past iterations that Anderson acceleration mixes, and the relative eigenvalue of
# their cross-products under which one of them adds only rounding.
_DEPTH = 10
_ANDERSON_RCOND = 1e-10
# Phase 1 is a warm start: its fixed points are biased, so reaching them would be wasted.
_STEPS_FOR_EACH_DELTA = 10
_CLOSE_ENOUGH = 1e-2
# A fit this slow often has no finite fixed point, which Newton's method can tell.
_DIAGNOSE_AFTER = 150
# The merit is known to this relative error, which hides its fall over a step shorter than this.
_MERIT_ROUNDING = 1e-12
_TINY_STEP = 1e-6
# Beyond this ρ a step changes no digit of η.
_LARGEST_RHO = 1e12
# A row that keeps under this share of its curvature at the start may be on its way to zero. If
# all rows together keep under the second share, they are, and the next step would overflow.
_VANISHED, _ALL_VANISHED = 1e-6, 1e-100


def two_phase(
    problem: Problem, start: Point, controls: Controls, newton: Callable[[Point], Solution]
) -> Solution:
    """Run both phases from `start`. `newton` forms the Jacobian at the fixed point.

    Whether Phase 2 meets `tol` along a drift is a matter of rounding. So whenever it ends anywhere
    but at a regular root, the verdict is that of `newton` from `start`, as under the other solver.
    """
    regression, from_start = set_up_regression(problem, start), cache(lambda: newton(start))
    history: list[Record] = []
    point = _phase_one(regression, start, controls.deltas, history)
    end = _phase_two(regression, point, controls, history, lambda: from_start().drifts)
    if end is not None and not _has_vanished_rows(problem, start, end):
        with suppress(NoSolutionError, ConvergenceError):
            solution = newton(end)
            if not solution.drifts:
                return replace(solution, history=history + solution.history[1:])
    return replace(from_start(), history=history + from_start().history)


def _has_vanished_rows(problem: Problem, start: Point, end: Point) -> bool:
    """Whether some rows have lost so much weight that a drift would no longer show in a step."""
    return problem.primary is PrimaryFE.DIFFERENCED and end.states.sum(_vanished, start.states) > 0


def _vanished(end: State, start: State) -> int:
    return int(np.count_nonzero(end.weights.sum_weights < _VANISHED * start.weights.sum_weights))


def phase_one_step(regression: Regression, point: Point, delta: float) -> Update:
    """The change in β and λ from one iteration of Phase 1."""
    problem, weighted = regression.problem, regression.weighted
    # Transform. Dividing U by its mean sets the constant that differencing leaves out.
    mean_u = point.sums.curvature / weighted.total_weight
    logs = problem.blocks.sum(
        _transform, point.states, weighted.weights, delta, mean_u, problem.demeaner.size
    )
    by_column, by_level = logs.by_column, logs.by_level
    # Subtract c(δ), the mean of log(U + δ). Removing group means has done so already.
    if problem.primary is PrimaryFE.IGNORED and problem.sample.inputs.model.has_constant:
        c_delta = logs.total / weighted.total_weight
        by_column = by_column - c_delta * logs.column_totals
        by_level = by_level - c_delta * problem.blocks.sum(_level_totals, len(by_level))
    # Partial out, run OLS and recover.
    return regression(by_column, by_level)


def phase_two_step(regression: Regression, point: Point) -> Update:
    """The change in β and λ from one iteration of Phase 2, times 1 + ρ."""
    # Transform: the sums of U − 1 are the estimating equations, which `point` holds.
    scale = 1.0
    if regression.problem.primary is PrimaryFE.DIFFERENCED:
        scale = regression.weighted.total_weight / point.sums.curvature
    # Partial out, run OLS and recover.
    return regression(scale * point.sums.columns, scale * point.sums.level_score)


def _phase_one(
    regression: Regression, point: Point, deltas: tuple[float, ...], history: list[Record]
) -> Point:
    """Iterate for each δ in turn, starting from the result for the one before."""
    problem = regression.problem
    for delta in deltas:
        previous_size = np.nan
        for _ in range(_STEPS_FOR_EACH_DELTA):
            step = phase_one_step(regression, point, delta)
            moved = with_best_constant(problem, *_split(problem, _joined(point) + step.change))
            if not moved.is_finite:
                return point
            point, size = moved, step.size
            history.append(Record(1, size, point.slopes, delta=delta, kappa=size / previous_size))
            if size < _CLOSE_ENOUGH:
                break
            previous_size = size
    return point


def _phase_two(
    regression: Regression,
    point: Point,
    controls: Controls,
    history: list[Record],
    drifts: Callable[[], bool],
) -> Point | None:
    """Iterate until the equations hold. Returns None if there is no fixed point to reach.

    `drifts` says whether some effects go to infinity, and raises if there is no estimate at all.
    """
    problem, rho = regression.problem, controls.rho
    merit = Merit(problem, regression.weighted.level_weight, regression.fe_coef, regression.gram)
    floor = drift_floor(problem, point)
    recent: deque[tuple[Floats, Update]] = deque(maxlen=_DEPTH + 1)
    merits: deque[float] = deque([merit(point)], maxlen=_DEPTH)
    most_steps, previous_size = controls.max_iter or _MOST_STEPS, np.nan
    for iteration in range(most_steps + 1):
        if point.sums.curvature < _ALL_VANISHED * regression.weighted.total_weight:
            return None
        step = phase_two_step(regression, point)
        size = step.size
        criterion = max(
            float(level_criteria(problem, point, floor).max(initial=0)),
            slope_criterion(problem, _split(problem, step.change)[0]),
        )
        history.append(Record(2, criterion, point.slopes, rho=rho, kappa=size / previous_size))
        if criterion <= controls.tol / 2:
            return point
        if iteration in (_DIAGNOSE_AFTER, most_steps) and drifts():
            return None

        # Try Anderson's extrapolation, then the paper's plain step, then a larger ρ.
        recent.append((_joined(point), step))
        while True:
            trial = evaluate(problem, *_split(problem, _anderson(recent, rho)))
            # Extrapolation may go uphill for a while; a plain step may not.
            ceiling = max(merits) if len(recent) > 1 else merits[-1]
            is_lower = merit(trial) <= ceiling + _MERIT_ROUNDING * abs(ceiling)
            if is_lower or (size < _TINY_STEP and trial.is_finite):
                break
            if len(recent) > 1:
                recent = deque([recent[-1]], maxlen=recent.maxlen)
            elif (rho := 2 * rho + 1) > _LARGEST_RHO:
                if drifts():
                    return None
                raise _not_converged(iteration, criterion, controls, "Use")
        point, previous_size = trial, size
        merits.append(merit(point))
    is_cut_short = most_steps < _MOST_STEPS
    raise _not_converged(
        most_steps, criterion, controls, "Raise max_iter, or use" if is_cut_short else "Use"
    )


def _anderson(recent: deque[tuple[Floats, Update]], rho: float) -> Floats:
    """The mix of recent points whose steps cancel best, moved on by the mixed step.

    Steps are compared by what they do to η. On a poorly connected graph the effects themselves are
    no guide: whole regions can move far and hardly change it.
    """
    targets = np.array([point + step.change / (1 + rho) for point, step in recent])
    parts = np.diff([step.parts for _, step in recent], axis=0)
    moments = np.diff([step.moments for _, step in recent], axis=0)
    products, last = parts @ moments.T, parts @ recent[-1][1].moments
    lengths = np.sqrt(np.maximum(np.abs(products.diagonal()), 1e-300))
    scaled = products / lengths / lengths[:, None]
    mix = np.linalg.lstsq(scaled, last / lengths, rcond=_ANDERSON_RCOND)[0] / lengths
    return targets[-1] - mix @ np.diff(targets, axis=0)


def _not_converged(
    steps: int, criterion: float, controls: Controls, advice: str
) -> ConvergenceError:
    return ConvergenceError(
        f"The two-phase solver did not converge in {steps} steps: its equations are off by "
        f"{criterion:.1e} and tol is {controls.tol:.0e}. {advice} solver='accelerated'."
    )


def _joined(point: Point) -> Floats:
    return np.concatenate([point.slopes, point.effects])


def _split(problem: Problem, joined: Floats) -> tuple[Floats, Floats]:
    return joined[: len(problem.columns)], joined[len(problem.columns) :]


def _level_totals(block: Block, levels: int) -> Floats:
    return Effects.scatter(block, block.weights, levels)


class _LogSums(NamedTuple):
    """Weighted sums of log(U + δ): with each column, in each level, and in all; and of V itself."""

    by_column: Floats
    by_level: Floats
    total: float
    column_totals: Floats


def _transform(
    block: Block, state: State, weights: RowWeights, delta: float, mean_u: float, levels: int
) -> _LogSums:
    """One block's sums of log(1 + U/δ), which is log(U + δ) up to a constant that c(δ) removes."""
    w, is_centred = weights.sum_weights, len(weights.mean_weights) > 0
    logged = np.log1p(state.weights.sum_weights / (w * (mean_u * delta)))
    logged *= w
    if is_centred:
        logged -= w * block.by_row(block.by_group(logged) / block.by_group(w))
    by_column, by_level = cross_products(block, w, logged, levels)
    column_totals = np.zeros_like(by_column) if is_centred else w @ block.values
    return _LogSums(by_column, by_level[:, 0], float(logged.sum()), column_totals)
