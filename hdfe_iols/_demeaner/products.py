"""Products of one block's columns V and dummies D with a vector, without forming D."""

from __future__ import annotations

import numpy as np

from hdfe_iols._runtime.arrays import Floats, Indices
from hdfe_iols._runtime.jit import helper, kernel
from hdfe_iols._runtime.lanes import (
    Length,
    add_to,
    aligned_zeros,
    four,
    lane_sum,
    lanes_for,
    length,
    load_first,
    load_run,
    padded,
    zeros,
)
from hdfe_iols._sample.block import Block

# Rows are summed this many at a time, so that they stay in the first cache between columns.
_RUN = 256


def linear_index(block: Block, coefficients: Floats, effects: Floats) -> Floats:
    """(rows) V·coefficients + D·effects."""
    wide = np.zeros(padded(len(coefficients)))
    wide[: len(coefficients)] = coefficients
    eta, dimensions = np.empty(len(block)), length(block.codes.shape[1])
    codes, effects = block.codes.ravel(), np.ascontiguousarray(effects)
    _linear_index(block.values, wide, lanes_for(len(wide)), codes, dimensions, effects, eta)
    return eta


def cross_products(
    block: Block, curvature: Floats, score: Floats, levels: int
) -> tuple[Floats, Floats]:
    """For the vectors h and r: V'r (width), and D'r, D'h, D'|r| and zeros (levels × 4)."""
    width, dimensions = block.values.shape[1], length(block.codes.shape[1])
    by_column, by_level = np.zeros(padded(width)), aligned_zeros(levels, 4)
    _cross_products(
        block.values, lanes_for(width), block.codes.ravel(), dimensions, curvature, score,
        by_column, by_level,
    )  # fmt: skip
    return by_column[:width], by_level


@helper
def level_of(codes: Indices, dimensions: Length, row: int, dimension: int) -> int:
    """An entry of the flattened codes. Unsigned offsets spare numba's check for negative ones."""
    return codes[np.uint64(row) * np.uint64(len(dimensions)) + np.uint64(dimension)]


@kernel("eta")
def _linear_index(
    values: Floats,
    coefficients: Floats,
    lanes: Length,
    codes: Indices,
    dimensions: Length,
    effects: Floats,
    eta: Floats,
) -> None:
    width = values.shape[1]
    for first in range(0, len(eta), _RUN):
        rows = range(np.uint64(first), np.uint64(min(first + _RUN, len(eta))))
        for i in rows:
            total = 0.0
            for j in range(len(dimensions)):
                total += effects[level_of(codes, dimensions, i, j)]
            eta[i] = total
        for lane in range(0, width, len(lanes)):
            own = load_run(coefficients, lane, lanes)
            for i in rows:
                row = load_first(values, np.int64(i) * width + lane, width - lane, lanes)
                eta[i] += lane_sum(row * own)


@kernel("by_column", "by_level")
def _cross_products(
    values: Floats,
    lanes: Length,
    codes: Indices,
    dimensions: Length,
    curvature: Floats,
    score: Floats,
    by_column: Floats,
    by_level: Floats,
) -> None:
    width = values.shape[1]
    for first in range(0, len(score), _RUN):
        rows = range(np.uint64(first), np.uint64(min(first + _RUN, len(score))))
        for lane in range(0, width, len(lanes)):
            total = zeros(lanes)
            for i in rows:
                row = load_first(values, np.int64(i) * width + lane, width - lane, lanes)
                total += row * score[i]
            add_to(by_column, lane, total)
        for i in rows:
            terms = four(score[i], curvature[i], abs(score[i]), 0.0)
            for j in range(len(dimensions)):
                add_to(by_level, level_of(codes, dimensions, i, j) * 4, terms)
