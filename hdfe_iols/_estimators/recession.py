"""Directions along which the gamma loss never rises, which prove that there is no estimate.

Far along an index z the loss changes at the rate Σ_g Σ_{i in g} wᵢ (zᵢ − min z), where the minimum
is over the group's positive rows, and the groups are those whose effect is estimated. A negative
rate means no lower bound; a rate of zero, a bound that is never reached. With differencing the same
happens when Wz ≥ 0 on every positive row.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hdfe_iols._errors import NoSolutionError, listed
from hdfe_iols._estimators.family import PrimaryFE
from hdfe_iols._estimators.point import linear_index
from hdfe_iols._estimators.problem import Problem
from hdfe_iols._runtime.arrays import Floats, Indices
from hdfe_iols._runtime.blocks import Largest
from hdfe_iols._runtime.jit import kernel
from hdfe_iols._sample.block import Block

# Of the direction's size: a rate below this is not rounding.
UNBOUNDED = -1e-9


class Move(NamedTuple):
    """A direction's largest |z| and Σw|z|, and as shares of those, the rate and −min Wz above."""

    reach: float
    size: float
    rate: float
    dip: float


def measure(problem: Problem, slopes: Floats, effects: Floats) -> Move:
    is_centred = problem.primary is not PrimaryFE.IGNORED
    coefficients = problem.regressors @ slopes
    total, by_group, size, extremes = problem.blocks.sum(
        _measures, coefficients, effects, is_centred
    )
    reach, dip = extremes.value
    if not reach > 0:
        return Move(reach, size, np.inf, np.inf)
    if problem.primary is PrimaryFE.ESTIMATED:
        rate = by_group
    elif problem.sample.inputs.model.has_constant:
        rate = total + dip * problem.sample.totals.weight
    else:
        rate = total if dip <= 1e-9 * reach else np.inf
    return Move(reach, size, rate / size, dip / reach)


def no_solution(problem: Problem, slopes: Floats, effects: Floats) -> NoSolutionError:
    """The error for a direction that proves it, naming the least that does."""
    if effects.any() and measure(problem, 0 * slopes, effects).rate < UNBOUNDED:
        slopes = 0 * slopes
    elif slopes.any() and measure(problem, slopes, 0 * effects).rate < UNBOUNDED:
        effects = 0 * effects
    shares = np.abs(slopes) * problem.partial_sd
    if problem.sample.design.intercept:
        shares[0] = 0
    reach = measure(problem, slopes, effects).reach
    named = shares > max(0.05 * shares.max(initial=0), 1e-6 * reach)
    return no_estimate(problem, np.flatnonzero(named).tolist(), _levels(problem, effects, reach))


def no_estimate(problem: Problem, positions: list[int], levels: list[str]) -> NoSolutionError:
    names = [problem.names[at] for at in positions]
    causes = [f"the coefficient of {listed(names)}"] * bool(names) + levels
    estimator = f"method={problem.scheme.name!r}" if problem.sample.levels else "iOLS"
    others = (
        "method='within' or " if problem.sample.levels and problem.scheme.name != "within" else ""
    )
    return NoSolutionError(
        f"No estimate exists for {estimator} on this sample: the zeros outweigh the positive "
        f"outcomes, so the fit never gets worse as {' and '.join(causes) or 'the problem'} "
        f"{'go' if len(causes) > 1 else 'goes'} to infinity.",
        f"Try {others}fepois, or drop or merge what is named here.",
    )


def _levels(problem: Problem, effects: Floats, reach: float) -> list[str]:
    sample, phrases = problem.sample, []
    parts = np.split(effects, np.cumsum([sample.levels[d] for d in problem.dimensions]))
    for dimension, part in zip(problem.dimensions, parts, strict=False):
        moves = np.abs(part - np.sort(part)[len(part) // 2])
        moved = np.argsort(-moves, kind="stable")[: np.count_nonzero(moves > 0.1 * reach)]
        if len(moved):
            labels = sample.backend.labels(sample, dimension).iloc[moved].astype(str)
            spelled = ["^".join(row) for row in labels.itertuples(index=False)]
            phrases.append(f"the effect of {dimension.name!r} at {listed(spelled)}")
    return phrases


def _measures(
    block: Block, coefficients: Floats, effects: Floats, is_centred: bool
) -> tuple[float, float, float, Largest]:
    z = linear_index(block, coefficients, effects)
    total, by_group, size, reach, dip = _measure(
        z, block.outcome, block.weights, block.starts, is_centred
    )
    return total, by_group, size, Largest(np.array([reach, dip]))


@kernel()
def _measure(
    z: Floats, y: Floats, w: Floats, starts: Indices, is_centred: bool
) -> tuple[float, float, float, float, float]:
    total, by_group, size, reach, dip = 0.0, 0.0, 0.0, 0.0, -np.inf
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
            reach = distance if distance > reach else reach
        total += 0.0 if is_centred else linear
        by_group += weight * (mean - lowest) if is_centred else 0.0
        dip = mean - lowest if mean - lowest > dip else dip
    return total, by_group, size, reach, dip
