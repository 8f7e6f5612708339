"""The paper's solver. P is the OLS or 2SLS projection on the index space, built once.

    Phase 1    η ← P(log(y + δ·exp η) − c(δ))  =  η + P(log(U + δ) − c(δ)),  for a rising δ
    Phase 2    η ← η + P(U − 1) / (1 + ρ)

Phase 2 uses Anderson acceleration, and raises ρ whenever a plain step fails to contract. With
differencing, y is first scaled by its group's mean ω and w by ω, which makes U of order 1.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from hdfe_iols._demeaner import RowWeights, WeightedDesign, largest_mean, weigh_design
from hdfe_iols._demeaner.remove import own_weights
from hdfe_iols._errors import ConvergenceError
from hdfe_iols._estimators.family import PrimaryFE
from hdfe_iols._estimators.point import Point, State, equations, evaluate
from hdfe_iols._estimators.problem import Problem
from hdfe_iols._estimators.solution import Controls, Record, Solution
from hdfe_iols._estimators.start import levelled
from hdfe_iols._estimators.step import Merit, drift_floor, first_table, imbalance
from hdfe_iols._existence.rank import solve_scaled
from hdfe_iols._runtime.arrays import Floats
from hdfe_iols._runtime.lanes import LANES
from hdfe_iols._sample.block import Block

_MOST_STEPS = 5_000
_DEPTH = 10
# Phase 1 is a warm start: its fixed points are biased, so reaching them would be wasted.
_STEPS_FOR_EACH_DELTA = 10
_CLOSE_ENOUGH = 1e-2
# A fit this slow often has no estimate, which Newton's method can prove.
_DIAGNOSE_AFTER = 150

Newton = Callable[[Point], Solution]


@dataclass(frozen=True)
class _Projector:
    problem: Problem
    weighted: WeightedDesign
    fe_coef: Floats
    gram: Floats

    def __call__(self, columns: Floats, levels: Floats) -> Floats:
        """The coefficients (β, λ) of P applied to a vector with these sums."""
        problem = self.problem
        rhs = np.zeros((len(levels), LANES))
        rhs[:, 0] = levels
        # Anderson's extrapolation needs P to be the same linear map every time.
        goals = np.maximum(1e-6 * largest_mean(rhs, self.weighted.level_weight), 1e-15)
        own = problem.demeaner.solve(self.weighted, rhs, goals, goals)[0][:, 0]
        jacobian = problem.instruments.T @ self.gram @ problem.regressors
        slopes = solve_scaled(jacobian, problem.instruments.T @ (columns - levels @ self.fe_coef))
        return np.concatenate([slopes, own - self.fe_coef @ (problem.regressors @ slopes)])

    def whiten(self, step: Floats) -> Floats:
        """Coordinates in which a step's length is about the root mean square change of η."""
        slopes, effects = np.split(step, [len(self.problem.columns)])
        own = effects + self.fe_coef @ (self.problem.regressors @ slopes)
        return np.concatenate(
            [
                self.root @ slopes,
                own * np.sqrt(self.weighted.level_weight / self.weighted.total_weight),
            ]
        )

    @property
    def root(self) -> Floats:
        gram = (
            self.problem.regressors.T
            @ self.gram
            @ self.problem.regressors
            / self.weighted.total_weight
        )
        scale = np.sqrt(np.maximum(gram.diagonal(), 1e-300))
        sizes, axes = np.linalg.eigh(gram / scale / scale[:, None])
        return np.sqrt(np.abs(sizes))[:, None] * axes.T * scale


def two_phase(problem: Problem, start: Point, controls: Controls, newton: Newton) -> Solution:
    """`newton` only diagnoses a failure, and confirms the root at the end."""
    project = _projector(problem, start)
    history: list[Record] = []
    point = _phase_one(project, start, controls.deltas, history)
    point = _phase_two(project, point, controls, history, lambda: newton(start))
    solution = newton(point)
    return replace(solution, history=history + solution.history[1:])


def _projector(problem: Problem, start: Point) -> _Projector:
    if problem.primary is PrimaryFE.DIFFERENCED:
        weighted = weigh_design(
            problem.blocks, problem.demeaner.size, _scaled_weights, start.states
        )
    else:
        is_centred = problem.primary is PrimaryFE.ESTIMATED
        weighted = weigh_design(problem.blocks, problem.demeaner.size, own_weights, is_centred)
    problem.demeaner.expect_solves(weighted, 50)
    projection = problem.demeaner.project(weighted, first_table(problem), problem.width, 1e-8)
    own = slice(problem.width)
    return _Projector(
        problem, weighted, projection.fe_coef[:, own], projection.after.gram[own, own]
    )


def _phase_one(
    project: _Projector, point: Point, deltas: tuple[float, ...], history: list[Record]
) -> Point:
    problem, weights = project.problem, project.weighted.weights
    for delta in deltas:
        previous = np.nan
        for _ in range(_STEPS_FOR_EACH_DELTA):
            scale = point.sums.curvature / project.weighted.total_weight
            sums = problem.blocks.sum(
                _log_sums, point.states, weights, delta, scale, problem.demeaner.size
            )
            if problem.primary is PrimaryFE.IGNORED and problem.sample.inputs.model.has_constant:
                centre = sums[2] / project.weighted.total_weight
                step = project(
                    sums[0] - centre * sums[3], sums[1] - centre * project.weighted.level_weight
                )
            else:
                step = project(sums[0], sums[1])
            size = float(np.linalg.norm(project.whiten(step)))
            slopes, effects = np.split(_stacked(point) + step, [len(problem.columns)])
            if not (moved := levelled(problem, slopes, effects)).is_finite:
                return point
            point = moved
            history.append(Record(1, size, point.slopes, delta=delta, kappa=size / previous))
            if size < _CLOSE_ENOUGH:
                break
            previous = size
    return point


def _phase_two(
    project: _Projector,
    point: Point,
    controls: Controls,
    history: list[Record],
    diagnose: Callable[[], object],
) -> Point:
    problem, rho = project.problem, controls.rho
    merit, floor = (
        Merit(problem, project.weighted, project.fe_coef, project.gram),
        drift_floor(problem, point),
    )
    memory: deque[tuple[Floats, Floats, Floats]] = deque(maxlen=_DEPTH + 1)
    merits: deque[float] = deque([merit(point)], maxlen=_DEPTH)
    most = controls.max_iter or _MOST_STEPS
    previous = np.nan
    for iteration in range(most + 1):
        is_differenced = problem.primary is PrimaryFE.DIFFERENCED
        scale = project.weighted.total_weight / point.sums.curvature if is_differenced else 1.0
        step = project(scale * point.sums.columns, scale * point.sums.levels[:, 0])
        whitened = project.whiten(step)
        size = float(np.linalg.norm(whitened))
        slope_error = (np.abs(step[: len(problem.columns)]) * problem.partial_sd).max(initial=0)
        error = max(imbalance(problem, point, floor), slope_error)
        history.append(Record(2, error, point.slopes, rho=rho, kappa=size / previous))
        if error <= controls.tol / 2:
            return point
        if iteration in (_DIAGNOSE_AFTER, most):
            diagnose()
        memory.append((_stacked(point), step, whitened))
        while True:
            trial = evaluate(problem, *np.split(_anderson(memory, rho), [len(problem.columns)]))
            # Extrapolation may go uphill for a while; a plain step may not.
            ceiling = max(merits) if len(memory) > 1 else merits[-1]
            if merit(trial) <= ceiling + 1e-12 * abs(ceiling) or (size < 1e-6 and trial.is_finite):
                break
            if len(memory) > 1:
                memory = deque([memory[-1]], maxlen=memory.maxlen)
            elif (rho := 2 * rho + 1) > 1e12:
                diagnose()
                raise _not_converged(iteration, error, controls)
        point, previous = trial, size
        merits.append(merit(point))
    raise _not_converged(most, error, controls)


def _anderson(memory: deque[tuple[Floats, Floats, Floats]], rho: float) -> Floats:
    """The mix of recent points whose steps cancel best, moved on by the mixed step."""
    points, steps, whitened = (np.array(part) for part in zip(*memory, strict=True))
    targets = points + steps / (1 + rho)
    changes = np.diff(whitened, axis=0)
    lengths = np.maximum(np.linalg.norm(changes, axis=1), 1e-300)
    mix = np.linalg.lstsq(changes.T / lengths, whitened[-1], rcond=1e-10)[0] / lengths
    return targets[-1] - mix @ np.diff(targets, axis=0)


def _not_converged(steps: int, error: float, controls: Controls) -> ConvergenceError:
    return ConvergenceError(
        f"The two-phase solver did not converge in {steps} steps: its equations are off by "
        f"{error:.1e} and tol is {controls.tol:.0e}. Raise max_iter, or use solver='accelerated'."
    )


def _stacked(point: Point) -> Floats:
    return np.concatenate([point.slopes, point.effects])


def _scaled_weights(block: Block, start: State) -> RowWeights:
    """w·ω, with ω the group's mean of U at the start."""
    return RowWeights(start.weights.sum_weights - start.error, block.weights)


def _log_sums(
    block: Block, state: State, weights: RowWeights, delta: float, scale: float, size: int
) -> tuple[Floats, Floats, float, Floats]:
    """Sums of log(U + δ), with U scaled to a mean of 1; and what centring it by c(δ) takes."""
    w = weights.sum_weights
    logged = np.log1p(state.weights.sum_weights / (w * (scale * delta)))
    logged *= w
    if len(weights.mean_weights):
        logged -= w * block.by_row(block.by_group(logged) / block.by_group(w))
    columns, levels = equations(block, w, logged, size)
    totals = np.zeros_like(columns) if len(weights.mean_weights) else w @ block.values
    return columns, levels[:, 0], float(logged.sum()), totals
