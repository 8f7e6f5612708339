"""One Newton step for (β, λ): a weighted regression of r/h on the regressors and the effects.

With T = W(V − DΓ) the columns after the effects are partialled out, and u = S⁻¹D'r,

    dβ = (B'T'H T A)⁻¹ B'T'r,    dλ = u − ΓA dβ,

where A and B pick the regressors and instruments. Γ and u share their sweeps. They need not be
exact: the residuals they leave are carried into the small system, so dβ is still the best given u.

Directions along which the gamma loss never rises, which prove that there is no estimate.

Far along an index z the loss changes at the rate Σ_g Σ_{i in g} wᵢ (zᵢ − min z), where the minimum
is over the group's positive rows, and the groups are those whose effect is estimated. A negative
rate means no lower bound; a rate of zero, a bound that is never reached or a loss that is flat.
With differencing the same happens when Wz ≥ 0 on every positive row.

Reading Newton's large steps for proof that the gamma estimate is at infinity.

Where there is no estimate the steps do not shrink, and they turn toward a direction along which
the loss never rises (`recession.py`). The thresholds here separate that from rounding and from slow
progress. Those marked as tuned were set so that tests/test_existence.py agrees with its linear
program, which decides existence exactly; run it at length after changing one.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hdfe_iols._data.block import Block
from hdfe_iols._effects.effects import column_spreads, gram_after, rounding_floors
from hdfe_iols._effects.gradients import largest_mean
from hdfe_iols._effects.passes import RIDGE, Sweep, WeightedDesign, linear_index, sweep
from hdfe_iols._errors import NoSolutionError, listed
from hdfe_iols._estimate.family import PrimaryFE
from hdfe_iols._estimate.problem import Point, Problem, eta_unit
from hdfe_iols._estimate.rank import solve_scaled
from hdfe_iols._runtime.arrays import Floats, Indices
from hdfe_iols._runtime.blocks import Largest
from hdfe_iols._runtime.jit import kernel

# Of a column's spread: the mean residual left in a level when standard errors are formed.
FE_COEF_TOL = 1e-8
# From a true residual under this share of the spread, neither a solve's own account of its residual
# nor the update of T'HT can drift by enough to matter.
_NEAR = 1e-4
# A change of η this small is rounding.
_ROUNDING = 1e-13


@dataclass(frozen=True)
class Step:
    """A Newton step, and the partialling-out that gave it.

    Attributes
    ----------
    slopes, effects
        (k), (levels) dβ and dλ.
    bound
        At least the largest change of η that the step makes.
    fe_coef, gram
        (levels × width), (width × width) Γ and T'HT.
    unsolved
        (levels) What the solve has left of the levels' linearised equations after the step.
    is_settled
        Whether Γ is fine enough for standard errors, with no need of a sweep to confirm it.
    """

    slopes: Floats
    effects: Floats
    bound: float
    fe_coef: Floats
    gram: Floats
    unsolved: Floats
    is_settled: bool


def first_fe_coef(problem: Problem) -> Floats:
    """(levels × width) Γ to start from: that of the fit on y > 0, where it applies."""
    if problem.uses_own_columns:
        return problem.checked.fe_coef[:, : problem.width]
    return np.zeros((problem.demeaner.size, problem.width))


def newton_step(
    problem: Problem,
    point: Point,
    weighted: WeightedDesign,
    fe_coef: Floats,
    forcing: float,
    goal: float,
) -> Step:
    """The step from `point`, improving the Γ of the last step, `fe_coef`, on the way.

    The residual of Γ shrinks by the factor `forcing`, and that of u to a mean of `goal` a level.
    """
    width, level_score = problem.width, point.sums.level_score

    # 1. Partial the effects out of the columns and of the scores, in one solve.
    swept = sweep(weighted, fe_coef, width)
    goals, floors = _column_goals(weighted, swept, fe_coef, forcing)
    solved, unsolved = problem.demeaner.solve(
        weighted,
        np.column_stack([swept.levels, level_score]),
        np.append(goals, goal),
        np.append(floors, min(goal, _ROUNDING * eta_unit(problem))),
    )
    change, u = solved[:, :width], solved[:, width].copy()
    unsolved, unsolved_score = unsolved[:, :width], unsolved[:, width]
    fe_coef = fe_coef + change

    # 2. Update T'HT and T'r for the change in Γ, without another pass over the rows.
    gram = gram_after(swept, change, unsolved)
    scores = point.sums.columns - (level_score @ fe_coef + u @ unsolved)

    # 3. Solve for the slopes, and recover the effects.
    jacobian = problem.instruments.T @ gram @ problem.regressors
    slopes = solve_scaled(jacobian, problem.instruments.T @ scores)
    by_column = problem.regressors @ slopes
    effects = u - fe_coef @ by_column

    # 4. Bound the change of η: the swept columns' part, and each effect with its group mean.
    unswept = np.abs(u - change @ by_column).max(initial=0)
    bound = np.abs(by_column) @ swept.peak.value + 2 * len(problem.dimensions) * unswept
    left = unsolved_score - unsolved @ by_column + RIDGE * effects * weighted.level_weight
    spreads = np.sqrt(np.abs(gram.diagonal()) / weighted.total_weight)
    was_near = largest_mean(swept.levels, weighted.level_weight) <= _NEAR * spreads
    is_settled = not forcing and bool(was_near.all())
    return Step(slopes, effects, bound, fe_coef, gram, left, is_settled)


def _column_goals(
    weighted: WeightedDesign, swept: Sweep, fe_coef: Floats, forcing: float
) -> tuple[Floats, Floats]:
    """For each column, the mean residual to reach, and the least that rounding allows."""
    floors = rounding_floors(swept, fe_coef)
    final = FE_COEF_TOL / 2 * column_spreads(weighted, swept)
    forced = forcing * largest_mean(swept.levels, weighted.level_weight)
    return np.maximum(np.maximum(final, floors), forced), floors


def descent(problem: Problem, point: Point, step: Step) -> float:
    """The rate at which the loss falls along the step."""
    sums = point.sums
    return float(sums.columns @ problem.regressors @ step.slopes + sums.level_score @ step.effects)


# Of the direction's size: a rate below this is not rounding.
UNBOUNDED = -1e-9
# An error names a slope that moves η by this share of the most that any slope does, unless that is
# rounding beside the whole direction; and a level that moves by this share of the whole direction.
_NAMED_SLOPE = 0.05
_ROUNDING_SLOPE = 1e-6
_NAMED_LEVEL = 0.1


class Direction(NamedTuple):
    """A change z of the index, less its group means if the primary dimension is in the model.

    Attributes
    ----------
    largest, size
        max |z| and Σw|z|.
    rate
        The slope of the loss far along z, as a share of `size`.
    fall
        The most that z lowers a positive row, as a share of `largest`.
    """

    largest: float
    size: float
    rate: float
    fall: float


def measure(problem: Problem, slopes: Floats, effects: Floats) -> Direction:
    """The direction z = Xβ + Dλ for β = `slopes` and λ = `effects`, in one pass."""
    is_centred = problem.primary is not PrimaryFE.IGNORED
    coefficients = problem.regressors @ slopes
    total, by_group, size, extremes = problem.blocks.sum(
        _block_measures, coefficients, effects, is_centred
    )
    largest, fall = extremes.value
    if not largest > 0:
        return Direction(largest, size, np.inf, np.inf)
    if problem.primary is PrimaryFE.ESTIMATED:
        rate = by_group
    elif problem.sample.inputs.model.has_constant:
        # The constant rises until no positive row falls.
        rate = total + fall * problem.sample.totals.weight
    else:
        rate = total if fall <= -UNBOUNDED * largest else np.inf
    return Direction(largest, size, rate / size, fall / largest)


def no_solution(problem: Problem, slopes: Floats, effects: Floats) -> NoSolutionError:
    """The error for a direction that proves it, naming the least that does."""
    if effects.any() and measure(problem, 0 * slopes, effects).rate < UNBOUNDED:
        slopes = 0 * slopes
    elif slopes.any() and measure(problem, slopes, 0 * effects).rate < UNBOUNDED:
        effects = 0 * effects
    changes = np.abs(slopes) * problem.partial_sd
    if problem.sample.design.intercept:
        changes[0] = 0
    largest = measure(problem, slopes, effects).largest
    is_named = changes > max(_NAMED_SLOPE * changes.max(initial=0), _ROUNDING_SLOPE * largest)
    levels = _moved_levels(problem, effects, largest)
    return no_estimate(problem, np.flatnonzero(is_named).tolist(), levels)


def no_estimate(problem: Problem, positions: list[int], levels: list[str]) -> NoSolutionError:
    """The error that names the coefficients at `positions`, and the phrases in `levels`."""
    causes = list(levels)
    if positions:
        causes.insert(0, f"the coefficient of {listed(problem.names[at] for at in positions)}")
    estimator = f"method={problem.scheme.name!r}" if problem.sample.levels else "iOLS"
    alternatives = []
    if problem.sample.levels and problem.scheme.name != "within":
        alternatives.append("method='within'")
    if not problem.sample.design.endogenous:  # fepois takes no instruments.
        alternatives.append("fepois")
    remedy = "Drop or merge what is named here."
    if alternatives:
        remedy = f"Try {' or '.join(alternatives)}, or drop or merge what is named here."
    return NoSolutionError(
        f"No estimate exists for {estimator} on this sample: the zeros outweigh the positive "
        f"outcomes, so the fit never gets worse as {' and '.join(causes) or 'the index'} "
        f"{'go' if len(causes) > 1 else 'goes'} to infinity.",
        remedy,
    )


def _moved_levels(problem: Problem, effects: Floats, largest: float) -> list[str]:
    """For each dimension, a phrase naming the levels that move away from its median."""
    sample, phrases = problem.sample, []
    parts = np.split(effects, np.cumsum([sample.levels[d] for d in problem.dimensions]))
    for dimension, part in zip(problem.dimensions, parts, strict=False):
        moves = np.abs(part - np.sort(part)[len(part) // 2])
        count = np.count_nonzero(moves > _NAMED_LEVEL * largest)
        if count:
            moved = np.argsort(-moves, kind="stable")[:count]
            labels = sample.backend.labels(sample, dimension).iloc[moved].astype(str)
            spelled = ["^".join(row) for row in labels.itertuples(index=False)]
            phrases.append(f"the effect of {dimension.name!r} at {listed(spelled)}")
    return phrases


def _block_measures(
    block: Block, coefficients: Floats, effects: Floats, is_centred: bool
) -> tuple[float, float, float, Largest]:
    z = linear_index(block, coefficients, effects)
    total, by_group, size, largest, fall = _measure(
        z, block.outcome, block.weights, block.starts, is_centred
    )
    return total, by_group, size, Largest(np.array([largest, fall]))


@kernel()
def _measure(
    z: Floats, y: Floats, w: Floats, starts: Indices, is_centred: bool
) -> tuple[float, float, float, float, float]:
    """With z centred in groups if asked: Σwz, the rate above, Σw|z|, max |z|, −min z on y > 0."""
    total, by_group, size, largest, fall = 0.0, 0.0, 0.0, 0.0, -np.inf
    for g in range(len(starts) - 1):
        weight, linear, lowest = 0.0, 0.0, np.inf
        for i in range(starts[g], starts[g + 1]):
            weight += w[i]
            linear += w[i] * z[i]
            counted = z[i] if y[i] > 0 else np.inf
            lowest = counted if counted < lowest else lowest
        mean = linear / weight if is_centred else 0.0
        for i in range(starts[g], starts[g + 1]):
            distance = abs(z[i] - mean)
            size += w[i] * distance
            largest = distance if distance > largest else largest
        total += 0.0 if is_centred else linear
        by_group += weight * (mean - lowest) if is_centred else 0.0
        fall = mean - lowest if mean - lowest > fall else fall
    return total, by_group, size, largest, fall


# A step toward infinity changes η by about 1, and a step near a root by far less than this.
LARGE_CHANGE = 0.1
# The loss is flat along a step if its slopes, here and at infinity, are both under this. Tuned.
_FLAT = 1e-8
# After this change of η, two capped steps, the whole path is a direction worth measuring.
_LONG_PATH = 16.0
# A large step that lowers the loss at under this rate gains only rounding; so many of them in one
# fit mean that the bound is never reached. Tuned.
_IDLE_DESCENT = 1e-11
_MOST_IDLE_STEPS = 3
# A slope takes part in a step if it makes this share of the step's largest change of η. Tuned.
TAKES_PART = 1e-3
# With differencing, a step that lowers no positive row by more than the first share of its largest
# change is a recession direction, and under the second share it is nearly one. Tuned.
_NO_FALL = 1e-11
_LITTLE_FALL = 1e-4
# The share of a slope's first information under which it has none: along a step that is nearly a
# recession direction, and along any step. Tuned.
_LOST_NEAR_RECESSION = 1e-6
_LOST = 1e-30


class DivergenceCheck:
    """Follows one run of Newton's method, and raises NoSolutionError when it has proof."""

    def __init__(self, problem: Problem, start: Point) -> None:
        self._problem = problem
        self._first_slopes, self._first_effects = start.slopes, start.effects
        self._first_information: Floats | None = None
        self._idle_steps = 0

    def check(self, point: Point, step: Step, direction: Direction) -> bool:
        """Returns whether to go on even if the equations hold, because the step is still large.

        With differencing there is no need: an effect may drift while the slopes converge.
        """
        problem = self._problem
        if not problem.family.may_be_unbounded or direction.largest < LARGE_CHANGE:
            return False
        if problem.primary is PrimaryFE.DIFFERENCED:
            self._check_differenced_step(step, direction)
            self._check_information(step, direction)
            return False
        rate_here = abs(descent(problem, point, step)) / direction.size
        if problem.first_stage is None:
            self._check_step(step, direction, rate_here)
            self._check_path(point, direction)
        self._check_progress(step, rate_here)
        return True

    def _check_step(self, step: Step, direction: Direction, rate_here: float) -> None:
        """The loss falls forever along the step, or is flat all along it."""
        if direction.rate < UNBOUNDED or max(rate_here, direction.rate) < _FLAT:
            raise no_solution(self._problem, step.slopes, step.effects)

    def _check_path(self, point: Point, direction: Direction) -> None:
        """Steps may zigzag while their sum is a direction in which the loss falls forever."""
        if direction.largest > _LONG_PATH:
            path = point.slopes - self._first_slopes, point.effects - self._first_effects
            if measure(self._problem, *path).rate < UNBOUNDED:
                raise no_solution(self._problem, *path)

    def _check_progress(self, step: Step, rate_here: float) -> None:
        """The steps stay large although the loss no longer falls."""
        self._idle_steps += rate_here < _IDLE_DESCENT
        if self._idle_steps > _MOST_IDLE_STEPS:
            raise no_solution(self._problem, step.slopes, step.effects)

    def _check_differenced_step(self, step: Step, direction: Direction) -> None:
        """Wz ≥ 0 on every positive row, and a slope takes part in z."""
        changes = np.abs(step.slopes) * self._problem.partial_sd
        takes_part = changes > TAKES_PART * direction.largest
        if direction.fall < _NO_FALL and takes_part.any():
            raise no_estimate(self._problem, np.flatnonzero(takes_part).tolist(), [])

    def _check_information(self, step: Step, direction: Direction) -> None:
        """A slope drifts when the rows that inform it lose all their weight."""
        gram = self._problem.regressors.T @ step.gram @ self._problem.regressors
        information = 1 / np.abs(solve_scaled(gram, np.eye(len(gram))).diagonal())
        if self._first_information is None:
            self._first_information = information
        share = _LOST_NEAR_RECESSION if direction.fall < _LITTLE_FALL else _LOST
        if len(lost := np.flatnonzero(information < share * self._first_information)):
            raise no_estimate(self._problem, lost.tolist(), [])
