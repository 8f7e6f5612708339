"""Recognising that an iOLS estimate is at infinity, and naming the cause.

There is no estimate if the index has a direction z along which the gamma loss never rises. Far
along z the loss changes at the rate Σ_g Σ_{i in g} wᵢ (zᵢ − min z), where the minimum is over the
positive rows of group g, and the groups are those whose effect is estimated. A negative rate means
no lower bound; a rate of zero, a bound that is never reached or a loss that is flat.

With differencing the loss never rises if Wz ≥ 0 on every positive row. The rows with Wz > 0 then
lose all their weight. That is harmless if only effects drift, but a slope has no estimate unless
the other rows identify it.

Newton's steps stay large in these cases and turn toward z, so `DivergenceCheck` watches them. Its
thresholds were tuned to agree with the linear programs of tests/verdict.py, which decide existence
exactly. After changing one, give tests/estimate/test_existence.py its long run.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hdfe_iols._data.block import Block
from hdfe_iols._effects.effects import Effects
from hdfe_iols._effects.passes import linear_index
from hdfe_iols._effects.sparse import submatrix
from hdfe_iols._errors import NoSolutionError, listed
from hdfe_iols._estimate.family import PrimaryFE
from hdfe_iols._estimate.problem import Point, Problem, Step
from hdfe_iols._estimate.rank import inverse_scaled
from hdfe_iols._runtime.arrays import Floats, Indices
from hdfe_iols._runtime.blocks import Largest
from hdfe_iols._runtime.jit import kernel

# A rate under this share of the direction's size is negative by more than rounding. The second is
# for a direction that comes from the check for separation, and so carries that check's error.
UNBOUNDED = -1e-9
_CLEARLY_UNBOUNDED = -1e-7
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


def check_flat_directions(problem: Problem) -> None:
    """Raise if the loss is unbounded along an index that is zero on all positive rows.

    The gamma loss is linear along such an index, so Newton's method has no curvature to go by.
    `unbounded_levels` is tried too, since it costs less than one of that method's steps.
    """
    checked = problem.checked
    if not problem.family.may_be_unbounded or problem.scheme.short:
        return
    if checked.identified_by_zeros:
        positions = [problem.columns.index(at) for at in checked.identified_by_zeros]
        raise no_estimate(problem, positions, [])
    if checked.free_effects is not None:
        no_slopes = np.zeros(len(problem.columns))
        for effects in (checked.free_effects, -checked.free_effects):
            if measure(problem, no_slopes, effects).rate < _CLEARLY_UNBOUNDED:
                raise no_solution(problem, no_slopes, effects)
    if (error := unbounded_levels(problem)) is not None:
        raise error


def unbounded_levels(problem: Problem) -> NoSolutionError | None:
    """The error if the loss falls without limit as single levels move, and the groups follow.

    That is the usual cause in sparse counts, and takes no solve to prove. A level can fall if the
    groups of its positive rows rise, and rise while the groups with no other positive row fall.
    """
    is_plain = problem.primary is PrimaryFE.ESTIMATED and not problem.scheme.is_instrumented
    if not (is_plain and problem.family.may_be_unbounded) or problem.demeaner.is_small:
        return None  # With few levels, Newton's method finds the proof as quickly.
    falling, rising = problem.blocks.sum(_level_rates, problem.demeaner.size)
    effects = 1.0 * (rising < 0) - (falling < 0)
    if effects.any() and measure(problem, np.zeros(len(problem.columns)), effects).rate < UNBOUNDED:
        return no_estimate(problem, [], _moved_levels(problem, effects, 1.0))
    return None


def _level_rates(block: Block, size: int) -> tuple[Floats, Floats]:
    """(levels) Upper bounds on the loss's rate of change as each level falls, and as it rises."""
    w, is_positive = block.weights, (block.outcome > 0).astype(np.float64)
    of_group = is_positive * block.by_row(block.by_group(w))
    of_lone = of_group * block.by_row(block.by_group(is_positive) == 1)
    return Effects.scatter(block, of_group - w, size), Effects.scatter(block, w - of_lone, size)


def no_solution(problem: Problem, slopes: Floats, effects: Floats) -> NoSolutionError:
    """The error for a direction in which the loss never rises, naming what is needed for that."""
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
    may_difference = problem.sample.levels and problem.scheme.name != "within"
    alternatives = "method='within' or fepois" if may_difference else "fepois"
    remedy = f"Try {alternatives}, or drop or merge what is named here."
    return NoSolutionError(
        f"No estimate exists for {estimator} on this sample: the zeros outweigh the positive "
        f"outcomes, so the fit never gets worse as {' and '.join(causes) or 'the index'} "
        f"{'go' if len(causes) > 1 else 'goes'} to infinity.",
        remedy,
    )


def _moved_levels(problem: Problem, effects: Floats, largest: float) -> list[str]:
    """For each dimension, a phrase naming the levels that move away from its median."""
    sample, phrases = problem.sample, []
    for dimension, part in problem.demeaner.split(effects).items():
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
# The loss is flat along a step if its rates of change, here and at infinity, are both under this.
_FLAT = 1e-8
# After a step that changes η by this much, the whole path is a direction worth measuring.
_LONG_PATH = 16.0
# A large step that lowers the loss at under this rate gains only rounding; so many of them in one
# fit mean that the bound is never reached.
_IDLE_DESCENT = 1e-11
_MOST_IDLE_STEPS = 3
# A slope takes part in a step if it makes this share of the step's largest change of η.
TAKES_PART = 1e-3
# With differencing, Wz ≥ 0 holds on the positive rows if none falls by more than the first share of
# the step's largest change, and nearly holds under the second.
_NO_FALL = 1e-11
_LITTLE_FALL = 1e-4
# A slope has no estimate once its information, the inverse of its entry in (T'HT)⁻¹, has fallen to
# these shares of what it was: where Wz ≥ 0 nearly holds, where the slope still moves although the
# loss falls by under `_IDLE_SHARE` of itself, and anywhere.
_LOST_IF_LITTLE_FALL = 1e-6
_LOST_IF_IDLE = 1e-10
_LOST = 1e-30
_IDLE_SHARE = 1e-6
# Beyond so many rows, following a slope that far takes minutes. It is given up, without proof,
# if its information has fallen to this share, it is still moving outward, and a standard deviation
# of its regressor already changes η by the last number more than at the start.
_MANY_ROWS = 20_000
_LOST_IF_RUNAWAY = 1e-3
_RUNAWAY = 10.0


class DivergenceCheck:
    """Follows one run of Newton's method, and raises NoSolutionError if it heads to infinity."""

    def __init__(self, problem: Problem, start: Point) -> None:
        self._problem = problem
        self._first_slopes, self._first_effects = start.slopes, start.effects
        self._first_information: Floats | None = None
        self._idle_steps = 0

    def check(self, point: Point, step: Step, direction: Direction) -> bool:
        """Judge a step. Returns whether it is too large to stop at, even if the equations hold.

        With differencing it never is: an effect may drift while the slopes converge.
        """
        problem = self._problem
        if not problem.family.may_be_unbounded or direction.largest < LARGE_CHANGE:
            return False
        if problem.primary is PrimaryFE.DIFFERENCED:
            self._check_differenced_step(step, direction)
            self._check_information(point, step, direction)
            return False
        rate_here = abs(step.descent(problem, point)) / direction.size
        if problem.first_stage is None:
            self._check_step(step, direction, rate_here)
            self._check_path(point, direction)
        self._check_progress(step, rate_here)
        return True

    def _check_step(self, step: Step, direction: Direction, rate_here: float) -> None:
        """Raise if the loss falls forever along the step, or is flat all along it."""
        if direction.rate < UNBOUNDED or max(rate_here, direction.rate) < _FLAT:
            raise no_solution(self._problem, step.slopes, step.effects)

    def _check_path(self, point: Point, direction: Direction) -> None:
        """Raise if the loss falls forever along the sum of the steps, which may zigzag."""
        if direction.largest > _LONG_PATH:
            path = point.slopes - self._first_slopes, point.effects - self._first_effects
            if measure(self._problem, *path).rate < UNBOUNDED:
                raise no_solution(self._problem, *path)

    def _check_progress(self, step: Step, rate_here: float) -> None:
        """Raise if the steps stay large although the loss no longer falls."""
        self._idle_steps += rate_here < _IDLE_DESCENT
        if self._idle_steps > _MOST_IDLE_STEPS:
            raise no_solution(self._problem, step.slopes, step.effects)

    def _check_differenced_step(self, step: Step, direction: Direction) -> None:
        """Raise if the step z has Wz ≥ 0 on every positive row, and a slope takes part in it."""
        changes = np.abs(step.slopes) * self._problem.partial_sd
        takes_part = changes > TAKES_PART * direction.largest
        # If every positive row rises, none is left to identify any slope.
        takes_part |= direction.fall < -_NO_FALL
        if direction.fall < _NO_FALL and takes_part.any():
            raise no_estimate(self._problem, np.flatnonzero(takes_part).tolist(), [])

    def _check_information(self, point: Point, step: Step, direction: Direction) -> None:
        """Raise if the rows that identify a slope are losing all their weight."""
        problem = self._problem
        gram = submatrix(step.gram, problem.columns, problem.columns)
        information = 1 / np.abs(inverse_scaled(gram).diagonal())
        if self._first_information is None:
            self._first_information = information
        kept = information / self._first_information
        is_lost = kept < (_LOST_IF_LITTLE_FALL if direction.fall < _LITTLE_FALL else _LOST)
        if abs(step.descent(problem, point)) < _IDLE_SHARE * point.sums.curvature:
            is_moving = np.abs(step.slopes) * problem.partial_sd > TAKES_PART
            is_lost |= is_moving & (kept < _LOST_IF_IDLE)
        if is_lost.any():
            raise no_estimate(problem, np.flatnonzero(is_lost).tolist(), [])
        outward = (point.slopes - self._first_slopes) * np.sign(step.slopes) * problem.partial_sd
        runaways = np.flatnonzero((outward > _RUNAWAY) & (kept < _LOST_IF_RUNAWAY))
        if len(runaways) and problem.sample.totals.rows > _MANY_ROWS:
            raise NoSolutionError(
                f"No estimate was found for method={problem.scheme.name!r} on this sample: the "
                f"coefficient of {listed(problem.names[at] for at in runaways)} has lost over "
                f"{1 - _LOST_IF_RUNAWAY:.1%} of its information, has moved the log of the mean by "
                f"over {_RUNAWAY:.0f} for each standard deviation of its regressor, and is still "
                "moving away. That suggests an estimate at infinity, but does not prove it: on "
                f"over {_MANY_ROWS:,} rows the solver stops here.",
                "Try fepois.",
            )
