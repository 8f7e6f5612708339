"""How far a cluster pulls the estimated effects toward its own rows, without a solve.

A diagonal stands in for the Jacobian D'HD. A cluster whose rows in a level have the sums R = Σr and
H = Σh then moves that level's effect by δ = R/W, where W is the level's weight. Leaving the cluster
out moves it back by δ/(1 − H/W), which is far more if the cluster holds most of the level.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hdfe_iols._data.block import Block
from hdfe_iols._effects.effects import Effects, Place
from hdfe_iols._effects.inverse import NULL_EIGENVALUE, Rows
from hdfe_iols._formula import Dimension
from hdfe_iols._runtime.arrays import Floats, Indices, Ints
from hdfe_iols._runtime.blocks import Blocks, KeyedRows, itself
from hdfe_iols._runtime.jit import helper, kernel
from hdfe_iols._runtime.lanes import (
    FOUR,
    Length,
    add_to,
    aligned_zeros,
    four,
    lanes_for,
    load_first,
    padded,
    store,
    zeros,
)

# The floor under 1 − leverage. At a leverage of 1 the residuals are rounding, and must stay small.
LEAST_REMAINDER = 1e-4
# The entries of a table of clusters × levels, which every block is sent: 32 MB.
_MOST_CELLS = 4e6
# 2⁶⁴ over the golden ratio, which spreads consecutive keys evenly over a hash table.
_FIBONACCI = np.uint64(0x9E3779B97F4A7C15)


class Diagonal(NamedTuple):
    """The stand-in for D'HD, by level. All entries are 0 for a level that adds no parameter."""

    per_weight: Floats  # 1/Σh.
    inverse: Floats  # 1/W, where W allows for the centring of the dummies within groups.
    variance: Floats  # Σ_g δ_g², the variance of the level's effect.


class Clusters(NamedTuple):
    """The clusters that one block's rows belong to."""

    numbers: Indices  # By row: the position of its cluster in `keys`.
    keys: Ints  # Each cluster's key, once.


def group_diagonal(rows: Blocks[Rows], per_weight: Floats, is_sparse: bool) -> Diagonal:
    """The diagonal for dummies that are centred within groups.

    For sparsely linked levels, such as firms linked by movers, W is the diagonal of D'HD, to which
    a group that stays in one level adds nothing. For periods, which every group links, W = Σh is
    closer. Unless `is_sparse`, a level in which a group has only one row is taken for a period.
    """
    weight, squares, curvature, _ = rows.sum(_block_moments, len(per_weight), is_sparse).T
    is_estimated = weight * per_weight > NULL_EIGENVALUE
    inverse = np.divide(1, weight, out=np.zeros(len(weight)), where=is_estimated)
    # With differencing, the solver pads the given weights, which would hide a dominant group.
    per_weight = np.divide(1, curvature, out=np.zeros(len(weight)), where=inverse * curvature > 0)
    return Diagonal(per_weight, inverse, squares * inverse**2)


def group_pulls(rows: Rows, diagonal: Diagonal) -> Floats:
    """(3 × rows) A group's pull on each of its rows, their variance v, and the leave-out pull.

    Each is summed over the dimensions, with the dummies centred within the group.
    """
    pulls, cells = np.zeros((3, len(rows.resid))), aligned_zeros(len(diagonal.inverse), 4)
    if len(cells):
        _add_pulls(*rows[:5], *diagonal, cells, *pulls)
    return pulls


def level_scores(rows: Rows, columns: Floats, levels: int) -> Floats:
    """(levels × columns) Each level's Σr·column, without forming the products by row."""
    width = columns.shape[1]
    totals = aligned_zeros(levels, padded(width))
    _add_level_scores(rows.codes, rows.resid, columns, lanes_for(width), totals)
    return totals[:, :width]


def numbered(keys: Ints) -> Clusters:
    """Number the distinct keys from 0, in the order in which they appear."""
    bits = (2 * len(keys)).bit_length()
    numbers, distinct = np.empty(len(keys), np.uint32), np.empty(len(keys), np.int64)
    count = _number(keys, 64 - bits, np.zeros(1 << bits, np.uint32), numbers, distinct)
    return Clusters(numbers, distinct[:count])


def cluster_pulls(
    effects: Effects,
    rows: Blocks[Rows],
    clusters: Blocks[Clusters],
    crossed: list[Dimension],
    diagonal: Diagonal,
) -> Blocks[Floats]:
    """By row, the leave-out pull of clusters that can span blocks, before any centring.

    It is summed over the `crossed` dimensions. Where clusters and levels are few, as states and
    years are, R and H are summed over all blocks. Otherwise they are summed within each block,
    which misses little, because a cluster then has few rows in a level.
    """
    count, blocks, length = clusters.sum(_counts) if crossed else (0, 0, 0)
    dimensions = []
    for dimension in crossed:
        place, levels, table = effects.place(dimension), effects.levels[dimension], None
        own = Diagonal(*(by_level[effects.others[dimension]] for by_level in diagonal))
        if blocks > 1 and count * levels <= min(length, _MOST_CELLS):
            parts = effects.blocks.sum_by_key(_cell_table, rows, clusters, place, levels)
            keys, totals = map(np.concatenate, zip(*parts.gather(itself), strict=True))
            order = np.argsort(keys)
            r, h = np.hsplit(totals[order], 2)
            table = keys[order], _left_out(r * own.inverse, h * own.per_weight)
        dimensions.append((place, own, table))
    return effects.blocks.map(_block_pulls, rows, clusters, dimensions)


def pulls_on_groups(block: Block, rows: Rows, clusters: Clusters) -> Floats:
    """By row, the leave-out pull on the groups' own effects, of clusters that cut the groups."""
    r, h = _cell_sums(rows, clusters, block.by_row(np.arange(len(block.origins))))
    weight = block.by_row(block.by_group(rows.curvature))
    return _left_out(r / weight, h / weight)


def _left_out(pull: Floats, leverage: Floats) -> Floats:
    return pull / np.maximum(1 - leverage, LEAST_REMAINDER)


def _counts(clusters: Clusters) -> tuple[int, int, int]:
    return len(clusters.keys), 1, len(clusters.numbers)


def _cell_table(
    block: Block, rows: Rows, clusters: Clusters, place: Place, levels: int
) -> KeyedRows:
    """For each of the block's clusters, R in each level and then H in each level."""
    cells = clusters.numbers * np.int64(levels) + Effects.row_levels(block, place)
    sums = [
        np.bincount(cells, x, len(clusters.keys) * levels) for x in (rows.resid, rows.curvature)
    ]
    return clusters.keys, np.hstack([x.reshape(-1, levels) for x in sums], dtype=float)


def _cell_sums(rows: Rows, clusters: Clusters, levels: np.ndarray) -> list[np.ndarray]:
    """By row, R and H over the block's rows that share its cluster and its level."""
    cells = numbered(clusters.numbers.astype(np.int64) << 32 | levels).numbers.astype(np.intp)
    return [np.bincount(cells, x).take(cells) for x in (rows.resid, rows.curvature)]


def _block_pulls(
    block: Block,
    rows: Rows,
    clusters: Clusters,
    dimensions: list[tuple[Place, Diagonal, KeyedRows | None]],
) -> Floats:
    pulls = np.zeros(len(block))
    for place, own, table in dimensions:
        levels = Effects.row_levels(block, place)
        if table is None:
            r, h = _cell_sums(rows, clusters, levels)
            pulls += _left_out(r * own.inverse.take(levels), h * own.per_weight.take(levels))
        else:
            keys, by_cell = table
            pulls += by_cell[np.searchsorted(keys, clusters.keys).take(clusters.numbers), levels]
    return pulls


def _block_moments(rows: Rows, levels: int, is_sparse: bool) -> Floats:
    moments = aligned_zeros(levels, 4)
    _add_moments(*rows[:5], is_sparse, aligned_zeros(levels, 4), moments)
    return moments


@helper
def _centred_weight(inside: float, whole: float, share: float) -> float:
    """A group's Σh(d − b)² for a dummy d with the mean b, given its Σh in the level and in all."""
    return inside * (1 - share) * (1 - share) + (whole - inside) * share * share


@kernel("cells", "moments")
def _add_moments(
    starts: Indices,
    codes: Indices,
    h: Floats,
    r: Floats,
    centring: Floats,
    is_sparse: bool,
    cells: Floats,
    moments: Floats,
) -> None:
    """Add each level's W, Σ_g R² and Σh. `cells` holds a group's H, R, weight and rows."""
    for g in range(len(starts) - 1):
        group_h, total = 0.0, 0.0
        for i in range(starts[g], starts[g + 1]):
            group_h += h[i]
            total += centring[i]
        per_total = 1 / total
        for j in range(codes.shape[1]):
            for i in range(starts[g], starts[g + 1]):
                add_to(cells, 4 * codes[i, j], four(h[i], r[i], centring[i], 1.0))
            for i in range(starts[g], starts[g + 1]):
                level = codes[i, j]
                weight, share = cells[level, 0], cells[level, 2] * per_total
                # Centring gives a level weight even from rows with h = 0.
                curvature, resid = max(weight, group_h * share * share), cells[level, 1]
                if is_sparse or cells[level, 3] > 1:
                    weight = _centred_weight(weight, group_h, share)
                add_to(moments, 4 * level, four(weight, resid * resid, curvature, 0.0))
                store(cells, 4 * level, zeros(FOUR))


@kernel("cells", "u", "v", "left_out")
def _add_pulls(
    starts: Indices,
    codes: Indices,
    h: Floats,
    r: Floats,
    centring: Floats,
    per_weight: Floats,
    inverse: Floats,
    variance: Floats,
    cells: Floats,
    u: Floats,
    v: Floats,
    left_out: Floats,
) -> None:
    """`cells` holds a group's R, its share b of the centring weight, its H and its rows.

    If the levels' effects have the variances V, a centred row's have v = V − 2bV + Σb²V.
    """
    for g in range(len(starts) - 1):
        group_h, total, mean_u, mean_v, mean_left_out = 0.0, 0.0, 0.0, 0.0, 0.0
        for i in range(starts[g], starts[g + 1]):
            group_h += h[i]
            total += centring[i]
        per_total = 1 / total
        for j in range(codes.shape[1]):
            for i in range(starts[g], starts[g + 1]):
                add_to(cells, 4 * codes[i, j], four(r[i], centring[i] * per_total, h[i], 1.0))
            for i in range(starts[g], starts[g + 1]):
                level = codes[i, j]
                move, share = cells[level, 0] * inverse[level], cells[level, 1]
                leverage = cells[level, 2] * per_weight[level]
                if cells[level, 3] > 1:
                    own = _centred_weight(cells[level, 2], group_h, share)
                    leverage = min(leverage, own * inverse[level])
                back = move / max(1 - leverage, LEAST_REMAINDER)
                u[i] += move
                v[i] += variance[level] * (1 - 2 * share)
                left_out[i] += back
                mean_u += centring[i] * move
                mean_v += centring[i] * share * variance[level]
                mean_left_out += centring[i] * back
            for i in range(starts[g], starts[g + 1]):
                store(cells, 4 * codes[i, j], zeros(FOUR))
        for i in range(starts[g], starts[g + 1]):
            u[i] -= mean_u * per_total
            v[i] += mean_v * per_total
            left_out[i] -= mean_left_out * per_total


@kernel("totals")
def _add_level_scores(
    codes: Indices, r: Floats, columns: Floats, lanes: Length, totals: Floats
) -> None:
    width = columns.shape[1]
    for i in range(len(codes)):
        for lane in range(0, width, len(lanes)):
            scores = load_first(columns, i * width + lane, width - lane, lanes) * r[i]
            for j in range(codes.shape[1]):
                add_to(totals, codes[i, j] * totals.shape[1] + lane, scores)


@kernel("table", "numbers", "distinct")
def _number(keys: Ints, shift: int, table: Indices, numbers: Indices, distinct: Ints) -> int:
    """Number the keys in a hash table with open addressing, which holds each number plus 1."""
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
