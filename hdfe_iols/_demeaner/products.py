"""Products of one block's columns V and dummies D with a vector, without forming D."""

from __future__ import annotations

import numpy as np

from hdfe_iols._runtime.arrays import Floats, Indices
from hdfe_iols._runtime.jit import kernel
from hdfe_iols._runtime.lanes import LANES, add_to, lane_sum, load, load_first, padded, zero
from hdfe_iols._sample.block import Block

# Rows are summed this many at a time, so that they stay in the first cache between columns.
_RUN = 256


def linear_index(block: Block, coefficients: Floats, effects: Floats) -> Floats:
    """(rows) V·coefficients + D·effects."""
    in_lanes = np.zeros(padded(len(coefficients)))
    in_lanes[: len(coefficients)] = coefficients
    eta = np.empty(len(block))
    _linear_index(block.values, in_lanes, block.codes, effects, eta)
    return eta


def cross_products(
    block: Block, curvature: Floats, score: Floats, levels: int
) -> tuple[Floats, Floats]:
    """For the vectors h and r: V'r (width), and D'r, D'h and D'|r| side by side (levels × 3)."""
    width = block.values.shape[1]
    by_column, by_level = np.zeros(padded(width)), np.zeros((levels, 3))
    _cross_products(block.values, block.codes, curvature, score, by_column, by_level)
    return by_column[:width], by_level


@kernel("eta")
def _linear_index(
    values: Floats, coefficients: Floats, codes: Indices, effects: Floats, eta: Floats
) -> None:
    width = values.shape[1]
    for i in range(len(eta)):
        products = zero()
        for lane in range(0, width, LANES):
            row = load_first(values, i * width + lane, width - lane)
            products += row * load(coefficients, lane)
        total = lane_sum(products)
        for j in range(codes.shape[1]):
            total += effects[codes[i, j]]
        eta[i] = total


@kernel("by_column", "by_level")
def _cross_products(
    values: Floats,
    codes: Indices,
    curvature: Floats,
    score: Floats,
    by_column: Floats,
    by_level: Floats,
) -> None:
    width = values.shape[1]
    for first in range(0, len(score), _RUN):
        rows = range(np.uint32(first), np.uint32(min(first + _RUN, len(score))))
        for lane in range(0, width, LANES):
            total = zero()
            for i in rows:
                total += load_first(values, i * width + lane, width - lane) * score[i]
            add_to(by_column, lane, total)
        for j in range(codes.shape[1]):
            for i in rows:
                level, h, r = codes[i, j], curvature[i], score[i]
                by_level[level, 0] += r
                by_level[level, 1] += h
                by_level[level, 2] += abs(r)
