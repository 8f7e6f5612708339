"""Sums over the rows of one block, for the screening. T is the partialled columns."""

from __future__ import annotations

import numpy as np

from hdfe_iols._runtime.arrays import Floats, Indices, Ints
from hdfe_iols._runtime.jit import kernel
from hdfe_iols._runtime.lanes import Length, lanes_for, load_first, padded, store, zeros

# 2⁶⁴ over the golden ratio, which spreads consecutive keys evenly over a hash table.
_FIBONACCI = np.uint64(0x9E3779B97F4A7C15)


def by_group(starts: Indices, columns: Floats, r: Floats, h: Floats, u: Floats) -> Floats:
    """`by_number` for runs of rows."""
    totals = np.empty((len(starts) - 1, 3, padded(columns.shape[1])))
    _sum_by_group(starts, columns, lanes_for(columns.shape[1]), r, h, u, totals)
    return totals[:, :, : columns.shape[1]]


def by_number(
    numbers: Indices, count: int, columns: Floats, r: Floats, h: Floats, u: Floats
) -> Floats:
    """Clusters × 3 × columns: each cluster's ΣrT, ΣhuT and ΣhT²."""
    totals = np.zeros((count, 3, columns.shape[1]))
    _add_by_number(numbers, columns, r, h, u, totals)
    return totals


def by_level(codes: Indices, columns: Floats, r: Floats, levels: int) -> Floats:
    """Levels × columns: ΣrT."""
    totals = np.zeros((levels, columns.shape[1]))
    _add_by_level(codes, columns, r, totals)
    return totals


def row_variances(
    influence: Floats, r: Floats, h: Floats, excess: Floats, per_total: Floats
) -> tuple[Floats, Floats]:
    """For each column ℓ of `influence`, with s = rℓ: Σs², and Σs²(excess + hℓ²·per_total)."""
    variance, added = np.zeros((2, influence.shape[1]))
    _add_row_variances(influence, r, h, excess, per_total, variance, added)
    return variance, added


def numbered(keys: Ints) -> tuple[Indices, Ints]:
    """For each key its number, from 0 in order of appearance; and the distinct keys."""
    bits = (2 * len(keys)).bit_length()
    numbers, distinct = np.empty(len(keys), np.uint32), np.empty(len(keys), np.int64)
    count = _number(keys, 64 - bits, np.zeros(1 << bits, np.uint32), numbers, distinct)
    return numbers, distinct[:count]


def cell_totals(first: Indices, second: np.ndarray, values: Floats) -> Floats:
    """For each row, the sum of the values over the rows that share both of its codes."""
    cells, _ = numbered(first.astype(np.int64) << 32 | second)
    return np.bincount(cells, values).take(cells).astype(float, copy=False)


@kernel("totals")
def _sum_by_group(
    starts: Indices, columns: Floats, lanes: Length, r: Floats, h: Floats, u: Floats, totals: Floats
) -> None:
    width, wide = columns.shape[1], totals.shape[2]
    for g in range(len(totals)):
        for lane in range(0, width, len(lanes)):
            scores, pulls, squares = zeros(lanes), zeros(lanes), zeros(lanes)
            for i in range(np.uint64(starts[g]), np.uint64(starts[g + 1])):
                row = load_first(columns, np.int64(i) * width + lane, width - lane, lanes)
                scores += row * r[i]
                pulls += row * (h[i] * u[i])
                squares += row * (row * h[i])
            store(totals, 3 * g * wide + lane, scores)
            store(totals, (3 * g + 1) * wide + lane, pulls)
            store(totals, (3 * g + 2) * wide + lane, squares)


@kernel("totals")
def _add_by_number(
    numbers: Indices, columns: Floats, r: Floats, h: Floats, u: Floats, totals: Floats
) -> None:
    for i in range(len(numbers)):
        number, resid, curvature, pull = numbers[i], r[i], h[i], h[i] * u[i]
        for k in range(columns.shape[1]):
            value = columns[i, k]
            totals[number, 0, k] += resid * value
            totals[number, 1, k] += pull * value
            totals[number, 2, k] += curvature * value * value


@kernel("totals")
def _add_by_level(codes: Indices, columns: Floats, r: Floats, totals: Floats) -> None:
    for i in range(len(codes)):
        resid = r[i]
        for j in range(codes.shape[1]):
            level = codes[i, j]
            for k in range(columns.shape[1]):
                totals[level, k] += resid * columns[i, k]


@kernel("variance", "added")
def _add_row_variances(
    influence: Floats,
    r: Floats,
    h: Floats,
    excess: Floats,
    per_total: Floats,
    variance: Floats,
    added: Floats,
) -> None:
    for i in range(len(r)):
        resid, curvature, own = r[i], h[i], excess[i]
        for k in range(len(variance)):
            value = influence[i, k]
            square = (resid * value) * (resid * value)
            variance[k] += square
            added[k] += square * (own + curvature * value * value * per_total[k])


@kernel("table", "numbers", "distinct")
def _number(keys: Ints, shift: int, table: Indices, numbers: Indices, distinct: Ints) -> int:
    """By open addressing. `table` holds a key's number plus 1."""
    count = 0
    for i in range(len(keys)):
        at = np.int64(np.uint64(keys[i]) * _FIBONACCI >> np.uint64(shift))
        while table[at] and distinct[table[at] - 1] != keys[i]:
            at = (at + 1) & (len(table) - 1)
        if not table[at]:
            distinct[count] = keys[i]
            count += 1
            table[at] = count
        numbers[i] = table[at] - 1
    return count
