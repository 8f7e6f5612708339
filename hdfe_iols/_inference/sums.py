"""Sums over the rows of one block, for the screening. T is the partialled columns.

The screening's sums for clusters other than the blocks' groups, which can span blocks.

A cluster's pull on a level is its Σr there, over the level's weight. Where clusters and levels are
few, as states and years are, those sums are taken over all blocks. Otherwise they are taken within
each block, which misses little, because a cluster then has few rows in a level.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hdfe_iols._data.block import Block
from hdfe_iols._effects.inverse import Rows
from hdfe_iols._effects.passes import RowWeights
from hdfe_iols._estimate.family import PrimaryFE
from hdfe_iols._formula import Dimension
from hdfe_iols._inference.bias import rows_of
from hdfe_iols._inference.scores import Scores, partialled
from hdfe_iols._runtime.arrays import Floats, Indices, Ints
from hdfe_iols._runtime.blocks import Blocks, KeyedRows, itself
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


# Entries of a table of clusters × levels, which every block is sent: 32 MB.
_MOST_CELLS = 4e6


class _Numbered(NamedTuple):
    """A block's clusters."""

    numbers: Indices  # By row: the position of its key in `keys`.
    keys: Ints  # Each one once.


class _Table(NamedTuple):
    """Σr by cluster and level of one dimension, over all blocks."""

    keys: Ints  # Of the clusters, sorted.
    first: int  # The dimension's first level among the stacked effects.
    totals: Floats  # Clusters × levels.


def groups_suffice(fit: Scores, keys: Blocks[Ints], nested: list[Dimension]) -> bool:
    """Whether the clusters hold whole groups, two of which seldom meet in a level.

    A cluster's sums are then those of its groups, each with its own pull.
    """
    sample = fit.sample
    if sample.primary_fe not in nested or any(d in nested for d in fit.estimated_fe):
        return False
    if not fit.estimated_fe:
        return True
    clusters = sample.blocks.sum(_count_by_group, keys)
    return all(clusters * sample.levels[d] > sample.totals.rows for d in fit.estimated_fe)


def group_keys(block: Block, keys: Ints) -> Ints:
    """The key of each group's first row."""
    return keys[block.starts[:-1]]


def cluster_totals(
    fit: Scores, keys: Blocks[Ints], nested: list[Dimension], per_level: Floats
) -> Blocks[KeyedRows]:
    """Each cluster's ΣrT, ΣhuT and ΣhT², side by side. `per_level` is 1 / a level's weight."""
    sample, rows, numbered = fit.sample, rows_of(fit), keys.map(_numbered)
    # A cluster does not pull on a level that it holds whole, since those residuals sum to zero.
    crossed = [dimension for dimension in fit.estimated_fe if dimension not in nested]
    clusters, blocks = numbered.sum(_count) if crossed else (0, 0)
    tables: dict[int, _Table | None] = {}
    for dimension in crossed:
        at, levels = fit.estimated_fe.index(dimension), sample.levels[dimension]
        tables[at] = None
        if blocks > 1 and clusters * levels <= min(sample.totals.rows, _MOST_CELLS):
            first = sum(sample.levels[earlier] for earlier in fit.estimated_fe[:at])
            parts = numbered.sum_by_key(_by_level, rows, at, first, levels).gather(itself)
            distinct, totals = map(np.concatenate, zip(*parts, strict=True))
            order = np.argsort(distinct)
            tables[at] = _Table(distinct[order], first, totals[order])
    cuts_groups = sample.primary_fe is not None and sample.primary_fe not in nested
    pulls = fit.weighted.blocks.map(
        _pulls, numbered, rows, tables, per_level, fit.primary, cuts_groups
    )
    return fit.weighted.blocks.sum_by_key(_keyed_sums, numbered, *fit.arguments, pulls)


def _numbered(keys: Ints) -> _Numbered:
    return _Numbered(*numbered(keys))


def _count(clusters: _Numbered) -> tuple[int, int]:
    return len(clusters.keys), 1


def _count_by_group(block: Block, keys: Ints) -> int:
    return len(numbered(group_keys(block, keys))[1])


def _by_level(clusters: _Numbered, rows: Rows, at: int, first: int, levels: int) -> KeyedRows:
    cells = clusters.numbers * np.int64(levels) + (rows.codes[:, at] - first)
    totals = np.bincount(cells, rows.resid, len(clusters.keys) * levels)
    return clusters.keys, totals.reshape(-1, levels).astype(float, copy=False)


def _pulls(
    block: Block,
    clusters: _Numbered,
    rows: Rows,
    tables: dict[int, _Table | None],
    per_level: Floats,
    primary: PrimaryFE,
    cuts_groups: bool,
) -> Floats:
    """u by row, summed over the dimensions."""
    u = np.zeros(len(block))
    for at, table in tables.items():
        levels = rows.codes[:, at]
        if table is None:
            totals = cell_totals(clusters.numbers, levels, rows.resid)
        else:
            places = np.searchsorted(table.keys, clusters.keys).take(clusters.numbers)
            totals = table.totals[places, levels - table.first]
        u += totals * per_level.take(levels)
    if cuts_groups and primary is PrimaryFE.ESTIMATED:
        groups = block.by_row(np.arange(len(block.origins)))
        totals = cell_totals(clusters.numbers, groups, rows.resid)
        u += totals / block.by_row(block.by_group(rows.curvature))
    elif not cuts_groups and len(rows.centring):
        u -= block.by_row(block.by_group(rows.centring * u) / block.by_group(rows.centring))
    return u


def _keyed_sums(
    block: Block,
    clusters: _Numbered,
    weights: RowWeights,
    weighted_resid: Floats,
    fe_coef: Floats,
    pulls: Floats,
) -> KeyedRows:
    columns, count = partialled(block, weights, fe_coef), len(clusters.keys)
    totals = by_number(clusters.numbers, count, columns, weighted_resid, weights.sum_weights, pulls)
    return clusters.keys, totals.reshape(count, -1)
