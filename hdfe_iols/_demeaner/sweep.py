"""The pass that residualises all columns at once and sums what the solvers need of them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hdfe_iols._demeaner.weights import RowWeights, WeightedDesign
from hdfe_iols._runtime.arrays import Floats, Indices
from hdfe_iols._runtime.blocks import Largest
from hdfe_iols._runtime.jit import helper, kernel
from hdfe_iols._runtime.lanes import (
    LANES,
    add_to,
    aligned_zeros,
    in_lanes,
    larger,
    load,
    load_first,
    store,
    zero,
)
from hdfe_iols._sample.block import Block

# Groups are taken this many rows at a time, so that their residuals stay in the first cache.
_RUN = 256


class Sweep(NamedTuple):
    """Sums of the residuals T = W(V − DΓ).

    Attributes
    ----------
    levels
        (levels × columns) D'W'HT, which is zero where Γ is exact.
    gram
        (columns × columns) T'HT.
    peak, removed
        (columns) The largest |T|, and the largest group mean that W removed.
    """

    levels: Floats
    gram: Floats
    peak: Largest
    removed: Largest


def sweep(weighted: WeightedDesign, fe_coef: Floats, columns: int) -> Sweep:
    """One pass at Γ = `fe_coef`. Past `columns` and the weights' extra column, V is 0."""
    own = slice(fe_coef.shape[1])
    sums = weighted.blocks.sum(_block_sweep, weighted.weights, in_lanes(fe_coef), columns)
    peak, removed = Largest(sums.peak.value[own]), Largest(sums.removed.value[own])
    return Sweep(sums.levels[:, own], sums.gram[own, own], peak, removed)


def residuals(block: Block, weights: RowWeights, fe_coef: Floats, columns: int) -> Floats:
    """T itself for one block, with a column for each of `fe_coef`."""
    wide = _checked(block, weights, in_lanes(fe_coef), columns)
    rows = np.empty((len(block), wide.shape[1]))
    _sweep(
        block.values, columns, block.codes, block.starts, *weights, wide, len(block), rows,
        np.zeros((0, 0)), np.zeros((0, 0)), np.zeros((3, wide.shape[1])),
    )  # fmt: skip
    return rows[:, : fe_coef.shape[1]]


def times_schur(block: Block, weights: RowWeights, wide: Floats) -> Floats:
    """−SΓ, the `levels` of a sweep with V = 0. Most passes are this one, so it does no more."""
    levels, scratch = aligned_zeros(*wide.shape), aligned_zeros(block.longest, LANES)
    _times_schur(
        block.codes, block.starts, weights.sum_weights, weights.mean_weights, wide, scratch, levels
    )
    return levels


def _block_sweep(block: Block, weights: RowWeights, wide: Floats, columns: int) -> Sweep:
    width = _checked(block, weights, wide, columns).shape[1]
    levels, gram = aligned_zeros(*wide.shape), np.zeros((width, width))
    scratch, extremes = aligned_zeros(_RUN + block.longest, width), np.zeros((3, width))
    _sweep(
        block.values, columns, block.codes, block.starts, *weights, wide, _RUN, scratch,
        levels, gram, extremes,
    )  # fmt: skip
    return Sweep(levels, gram, Largest(extremes[0]), Largest(extremes[1]))


def _checked(block: Block, weights: RowWeights, wide: Floats, columns: int) -> Floats:
    """Kernels do not check bounds, so a wrong shape would read other memory in silence."""
    if columns > block.values.shape[1] or len(weights.sum_weights) != len(block):
        raise ValueError("The columns or the weights do not match the block.")
    return wide


@kernel("rows", "levels")
def _times_schur(
    codes: Indices,
    starts: Indices,
    sum_weights: Floats,
    mean_weights: Floats,
    fe_coef: Floats,
    rows: Floats,
    levels: Floats,
) -> None:
    width, dimensions = fe_coef.shape[1], codes.shape[1]
    is_centred = len(mean_weights) > 0
    means_by = mean_weights if is_centred else sum_weights
    for g in range(len(starts) - 1):
        base = np.int64(starts[g])
        for lane in range(0, width, LANES):
            mean, leftover, weight, mass = zero(), zero(), 0.0, 0.0
            for i in range(starts[g], starts[g + 1]):
                t = zero()
                for j in range(dimensions):
                    t -= load(fe_coef, codes[i, j] * width + lane)
                store(rows, (i - base) * LANES, t)
                mean += t * means_by[i]
                leftover += t * sum_weights[i]
                weight += means_by[i]
                mass += sum_weights[i]
            share = 1.0 / weight if is_centred and weight > 0 else 0.0
            mean = mean * share
            leftover = (leftover - mean * mass) * share
            for i in range(starts[g], starts[g + 1]):
                t = (load(rows, (i - base) * LANES) - mean) * sum_weights[i] - leftover * means_by[
                    i
                ]
                for j in range(dimensions):
                    add_to(levels, codes[i, j] * width + lane, t)


@kernel("rows", "levels", "gram", "extremes")
def _sweep(
    values: Floats,
    columns: int,
    codes: Indices,
    starts: Indices,
    sum_weights: Floats,
    mean_weights: Floats,
    extra: Floats,
    fe_coef: Floats,
    run: int,
    rows: Floats,
    levels: Floats,
    gram: Floats,
    extremes: Floats,
) -> None:
    """Empty `levels` or `gram` are skipped. The last row of `extremes` is workspace."""
    width, dimensions = fe_coef.shape[1], codes.shape[1]
    spread = dimensions if len(levels) else 0
    is_centred, has_extra = len(mean_weights) > 0, len(extra) > 0
    means_by = mean_weights if is_centred else sum_weights
    if has_extra:
        extremes[2, columns] = 1.0
    first = 0
    while first < len(starts) - 1:
        base, last = starts[first], first + 1
        while last < len(starts) - 1 and starts[last] - base < run:
            last += 1
        for lane in range(0, width, LANES):
            live = columns - lane
            peak, removed = load(extremes, lane), load(extremes, width + lane)
            extra_lane = load(extremes, 2 * width + lane)
            for g in range(first, last):
                mean, leftover, weight, mass = zero(), zero(), 0.0, 0.0
                for i in range(starts[g], starts[g + 1]):
                    t = load_first(values, i * values.shape[1] + lane, live) if live > 0 else zero()
                    if has_extra:
                        t += extra_lane * extra[i]
                    for j in range(dimensions):
                        t -= load(fe_coef, codes[i, j] * width + lane)
                    store(rows, (np.int64(i) - base) * width + lane, t)
                    mean += t * means_by[i]
                    leftover += t * sum_weights[i]
                    weight += means_by[i]
                    mass += sum_weights[i]
                share = 1.0 / weight if is_centred and weight > 0 else 0.0
                mean = mean * share
                leftover = (leftover - mean * mass) * share
                removed = larger(removed, larger(mean, zero() - mean))
                for i in range(starts[g], starts[g + 1]):
                    at = (np.int64(i) - base) * width + lane
                    t = load(rows, at) - mean
                    store(rows, at, t)
                    peak = larger(peak, larger(t, zero() - t))
                    t = t * sum_weights[i] - leftover * means_by[i]
                    for j in range(spread):
                        add_to(levels, codes[i, j] * width + lane, t)
            store(extremes, lane, peak)
            store(extremes, width + lane, removed)
        if len(gram):
            _add_gram(rows, sum_weights[base : starts[last]], gram)
        first = last
    for a in range(len(gram)):
        for b in range(a):
            gram[a, b] = gram[b, a]


@helper
def _add_gram(rows: Floats, weights: Floats, gram: Floats) -> None:
    """The upper triangle of T'HT, four rows of it at a time so that they stay in registers."""
    width = rows.shape[1]
    for a in range(0, width, 4):
        for lane in range(a - a % LANES, width, LANES):
            first, second, third, fourth = zero(), zero(), zero(), zero()
            for i in range(len(weights)):
                t = load(rows, i * width + lane) * weights[i]
                first += t * rows[i, a]
                second += t * rows[i, a + 1]
                third += t * rows[i, a + 2]
                fourth += t * rows[i, a + 3]
            add_to(gram, a * width + lane, first)
            add_to(gram, (a + 1) * width + lane, second)
            add_to(gram, (a + 2) * width + lane, third)
            add_to(gram, (a + 3) * width + lane, fourth)
