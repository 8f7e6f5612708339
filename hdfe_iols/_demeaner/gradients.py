"""The vector operations of conjugate gradients, on arrays of levels × whole lanes."""

from __future__ import annotations

import numpy as np

from hdfe_iols._demeaner.factors import RIDGE
from hdfe_iols._runtime.arrays import Floats
from hdfe_iols._runtime.jit import kernel
from hdfe_iols._runtime.lanes import LANES, add_to, in_lanes, larger, load, store, zero


def largest_mean(sums: Floats, level_weight: Floats) -> Floats:
    """For each column of `sums` (levels × columns), the largest |sum| / weight of a level."""
    wide = in_lanes(sums)
    largest = np.zeros(wide.shape[1])
    _largest_mean(wide, level_weight, largest)
    return largest[: sums.shape[1]]


@kernel("largest")
def _largest_mean(sums: Floats, level_weight: Floats, largest: Floats) -> None:
    for lane in range(0, len(largest), LANES):
        peak = zero()
        for level in range(len(sums)):
            mean = load(sums, level * len(largest) + lane) * (1.0 / level_weight[level])
            peak = larger(peak, larger(mean, zero() - mean))
        store(largest, lane, peak)


@kernel("direction")
def next_direction(direction: Floats, kept: Floats, guess: Floats, active: Floats) -> None:
    for level in range(len(direction)):
        for lane in range(0, len(kept), LANES):
            at = level * len(kept) + lane
            turned = load(direction, at) * load(kept, lane) + load(guess, at) * load(active, lane)
            store(direction, at, turned)


@kernel("image")
def add_ridge(direction: Floats, level_weight: Floats, image: Floats) -> None:
    """From −Sp to (S + ridge)p."""
    for level in range(len(direction)):
        for at in range(level * image.shape[1], (level + 1) * image.shape[1], LANES):
            store(image, at, load(direction, at) * (RIDGE * level_weight[level]) - load(image, at))


@kernel("solution", "residual")
def advance(
    length: Floats, direction: Floats, image: Floats, solution: Floats, residual: Floats
) -> None:
    for level in range(len(direction)):
        for lane in range(0, len(length), LANES):
            at = level * len(length) + lane
            add_to(solution, at, load(direction, at) * load(length, lane))
            add_to(residual, at, zero() - load(image, at) * load(length, lane))
