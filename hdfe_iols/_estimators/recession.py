"""Directions along which the gamma loss never rises, which prove that there is no estimate.

Far along an index z the loss changes at the rate Σ_g Σ_{i in g} wᵢ (zᵢ − min z), where the minimum
is over the group's positive rows, and the groups are those whose effect is estimated. A negative
rate means no lower bound; a rate of zero, a bound that is never reached or a loss that is flat.
With differencing the same happens when Wz ≥ 0 on every positive row.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hdfe_iols._demeaner.products import linear_index
from hdfe_iols._errors import NoSolutionError, listed
from hdfe_iols._estimators.family import PrimaryFE
from hdfe_iols._estimators.problem import Problem
from hdfe_iols._runtime.arrays import Floats, Indices
from hdfe_iols._runtime.blocks import Largest
from hdfe_iols._runtime.jit import kernel
from hdfe_iols._sample.block import Block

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
