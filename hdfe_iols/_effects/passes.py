"""The passes over one block's rows: products with V and D, and the sweep.

D is never formed: a block's codes give each row's places in the stacked vector of effects, and
its loadings the entries there that are not 1. The notation is that of this package's `__init__.py`.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from hdfe_iols._data.block import Block, are_ones
from hdfe_iols._data.sample import are_sparse
from hdfe_iols._data.sparse import Columns, SparseColumns
from hdfe_iols._effects.sparse import Products, partialled_rows
from hdfe_iols._runtime.arrays import Floats, Indices
from hdfe_iols._runtime.blocks import Blocks, Largest, itself
from hdfe_iols._runtime.jit import helper, kernel
from hdfe_iols._runtime.lanes import (
    MANY_ROWS,
    NARROW,
    Length,
    add_to,
    aligned_zeros,
    fetch_ahead,
    four,
    in_lanes,
    lane_sum,
    lanes_for,
    larger_size,
    length,
    length_for,
    load,
    load_first,
    padded,
    prefetch,
    store,
    zeros,
)

# Kernels are compiled for one type, so an absent vector is an empty one.
NONE, _NO_MATRIX = np.empty(0), np.empty((0, 0))
# S is singular, so this share of each level's weight is added to its diagonal. It is above rounding
# and below any curvature that matters, and the outer iterations remove its effect.
RIDGE = 1e-12
# The ridge of a factor that only preconditions. It bounds how far the inverse can magnify rounding,
# and is below any link between levels that matters at the solver's tolerance.
FACTOR_RIDGE = 1e-10
# Kernels take about this many rows at a time, so that they stay in the first cache between columns.
_RUN = 256
# A sweep handles about so many rows while a far level's entries come from memory.
_ROWS_AHEAD = 48
# A table of levels up to this size is read from the cache sooner than a sweep could ask for it.
_CACHED_BYTES = 1 << 20
# The weights of the group means, where `_times_schur` is compiled for them.
_ANY, _PLAIN, _BY_CURVATURE = range(3)


class RowWeights(NamedTuple):
    """Vectors over one block's rows.

    Attributes
    ----------
    sum_weights
        H, the weights of every sum of products.
    mean_weights
        The weights of the group means that W subtracts. If this is `NONE`, W is the identity.
    extra
        One more column to demean, after the block's own, or `NONE`.
    """

    sum_weights: Floats
    mean_weights: Floats
    extra: Floats = NONE


@dataclass(frozen=True)
class WeightedDesign:
    """The rows, with their weights.

    Attributes
    ----------
    blocks, weights
        V and the codes of D, and the weights that go with each block.
    level_weight
        (levels) The total weight of each level: the scale on which its equation is judged.
    total_weight
        The sum of H.
    trends
        (slopes × rows) Columns that `times_schur` also removes from each group, after its mean.
    products
        What sweeps of sparse columns have summed, by the number of columns.
    """

    blocks: Blocks[Block]
    weights: Blocks[RowWeights]
    level_weight: Floats
    total_weight: float
    trends: Blocks[Floats] | None = None
    products: dict[int, Products] = field(default_factory=dict, init=False, repr=False)


def weigh_design(
    blocks: Blocks[Block], levels: int, weigh: Callable[..., RowWeights], *arguments: Any
) -> WeightedDesign:
    """Weight the rows by `weigh(block, *arguments)`. A level without weight is given the total."""
    weights = blocks.map(weigh, *arguments)
    by_level, total = blocks.sum(_weight_sums, weights, levels)
    return WeightedDesign(blocks, weights, np.where(by_level > 0, by_level, total), total)


def _weight_sums(block: Block, weights: RowWeights, levels: int) -> tuple[Floats, float]:
    return scatter(block, weights.sum_weights, levels, False), float(weights.sum_weights.sum())


def gather(block: Block, stacked: Floats, with_loadings: bool = True) -> Floats:
    """D·stacked, for a vector or a matrix. Without its loadings, D holds only ones."""
    rows = np.zeros((len(block), *stacked.shape[1:]))
    for slope, codes in enumerate(block.codes.T, block.loadings.shape[1] - block.codes.shape[1]):
        own = stacked.take(codes, axis=0)
        rows += (own.T * block.loadings[:, slope]).T if with_loadings and slope >= 0 else own
    return rows


def scatter(block: Block, rows: Floats, size: int, with_loadings: bool = True) -> Floats:
    """D'·rows, for a vector or a matrix."""
    if len(rows) != len(block):
        raise ValueError(f"There are {len(rows)} values for a block of {len(block)} rows.")
    totals = np.zeros((size, *rows.shape[1:]))
    values, columns = np.ascontiguousarray(rows, np.float64), math.prod(rows.shape[1:])
    loadings, slopes = loadings_of(block)
    slopes = slopes if with_loadings else ()
    _scatter(block.codes, loadings, slopes, values.ravel(), columns, totals.ravel())
    return totals


@kernel("totals")
def _scatter(
    codes: Indices, loadings: Floats, slopes: Length, rows: Floats, columns: int, totals: Floats
) -> None:
    for k in range(columns):
        for i in range(len(codes)):
            value = rows[np.uint64(i * columns + k)]
            for j in range(codes.shape[1]):
                z = entry(loadings, slopes, codes.shape[1], i, j)
                totals[np.uint64(codes[i, j] * columns + k)] += value * z


def linear_index(block: Block, coefficients: Floats, effects: Floats) -> Floats:
    """(rows) V·coefficients + D·effects."""
    if isinstance(block.values, SparseColumns):
        return block.values @ coefficients + gather(block, effects)
    wide = np.zeros(padded(len(coefficients)))
    wide[: len(coefficients)] = coefficients
    eta, effects = np.empty(len(block)), np.ascontiguousarray(effects)
    _linear_index(block.values, wide, lanes_for(len(wide)), *design_of(block), effects, eta)
    return eta


def cross_products(
    block: Block, curvature: Floats, score: Floats, levels: int
) -> tuple[Floats, Floats]:
    """With h = `curvature` and r = `score`: V'r, and by level [D'r, Σh, Σ|r|, 0] (levels × 4)."""
    if isinstance(block.values, SparseColumns):
        bare = replace(block, values=np.empty((len(block), 0)))
        return score @ block.values, cross_products(bare, curvature, score, levels)[1]
    width = block.values.shape[1]
    by_column, by_level = np.zeros(padded(width)), aligned_zeros(levels, 4)
    _cross_products(
        block.values, lanes_for(width), *design_of(block), curvature, score, by_column, by_level
    )
    return by_column[:width], by_level


@helper
def level_of(codes: Indices, dimensions: Length, row: int, dimension: int) -> int:
    """A row's code in the flattened codes. Unsigned offsets avoid numba's check for negatives."""
    return codes[np.uint64(row) * np.uint64(len(dimensions)) + np.uint64(dimension)]


def design_of(block: Block) -> tuple[Indices, Length, Floats, Length]:
    """D as kernels take it: the flattened codes and their number in a row, then the loadings."""
    return block.codes.ravel(), length_for(block.codes.shape[1], len(block)), *loadings_of(block)


def loadings_of(block: Block) -> tuple[Floats, Length]:
    """The flattened loadings and their number, as `entry` takes them."""
    return block.loadings.ravel(), length(block.loadings.shape[1])


@helper
def entry(loadings: Floats, slopes: Length, dimensions: int, row: int, dimension: int) -> float:
    """D's entry at a row's code. The compiler removes this where there are no slopes."""
    slope = dimension - dimensions + len(slopes)
    if not len(slopes) or slope < 0:
        return 1.0
    return loadings[np.uint64(row) * np.uint64(len(slopes)) + np.uint64(slope)]


@kernel("eta")
def _linear_index(
    values: Floats,
    coefficients: Floats,
    lanes: Length,
    codes: Indices,
    dimensions: Length,
    loadings: Floats,
    slopes: Length,
    effects: Floats,
    eta: Floats,
) -> None:
    width = values.shape[1]
    for first in range(0, len(eta), _RUN):
        rows = range(np.uint64(first), np.uint64(min(first + _RUN, len(eta))))
        for i in rows:
            total = 0.0
            for j in range(len(dimensions)):
                z = entry(loadings, slopes, len(dimensions), i, j)
                total += effects[level_of(codes, dimensions, i, j)] * z
            eta[i] = total
        for lane in range(0, width, len(lanes)):
            own = load(coefficients, lane, lanes)
            for i in rows:
                row = load_first(values, np.int64(i) * width + lane, width - lane, lanes)
                eta[i] += lane_sum(row * own)


@kernel("by_column", "by_level")
def _cross_products(
    values: Floats,
    lanes: Length,
    codes: Indices,
    dimensions: Length,
    loadings: Floats,
    slopes: Length,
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
            r, h = score[i], curvature[i]
            for j in range(len(dimensions)):
                terms = four(r * entry(loadings, slopes, len(dimensions), i, j), h, abs(r), 0.0)
                add_to(by_level, level_of(codes, dimensions, i, j) * 4, terms)


class Sweep(NamedTuple):
    """Sums of the residuals T = W(V − DΓ).

    Attributes
    ----------
    levels
        (levels × columns) D'W'HT, which is zero where Γ is exact.
    gram
        (columns × columns) T'HT.
    peak, removed
        (columns) The largest |T|, and the largest group mean that W removed. For sparse columns
        these are upper bounds.
    """

    levels: Floats
    gram: Floats
    peak: Largest
    removed: Largest


def sweep(
    weighted: WeightedDesign, fe_coef: Floats, columns: int, out: Floats | None = None
) -> Sweep:
    """The sums of the residuals at Γ = `fe_coef`, in one pass.

    V consists of the blocks' first `columns`, then the weights' extra column if they have one, and
    then as many columns of zeros as `fe_coef` calls for. Given `out` (input's rows × columns) in
    memory, it writes T there and leaves T'HT empty.
    """
    if columns and are_sparse(weighted.blocks):
        return _sparse_sweep(weighted, fe_coef, columns)
    own = slice(fe_coef.shape[1])
    sums = weighted.blocks.sum(_block_sweep, weighted.weights, in_lanes(fe_coef), columns, out)
    peak, removed = Largest(sums.peak.value[own]), Largest(sums.removed.value[own])
    return Sweep(sums.levels[:, own], sums.gram[own, own], peak, removed)


def _sparse_sweep(weighted: WeightedDesign, fe_coef: Floats, columns: int) -> Sweep:
    """`sweep` for sparse columns, whose rows are read only once under the same weights."""
    if (products := weighted.products.get(fe_coef.shape[1])) is None:
        h = np.concatenate([own.sum_weights for own in weighted.weights.gather(itself)])
        products = Products(all_partialled(weighted, fe_coef), h)
        weighted.products[fe_coef.shape[1]] = products
    earlier = len(products.columns.fe_coef) - len(fe_coef)
    whole = np.vstack([products.columns.fe_coef[:earlier], fe_coef])
    gram, levels = products.at(whole)
    return Sweep(levels[earlier:], gram, *map(Largest, products.extremes(whole, columns)))


def all_partialled(weighted: WeightedDesign, fe_coef: Floats) -> SparseColumns:
    """T on the rows of all blocks, whose columns must be sparse."""
    return partialled_rows(weighted.blocks.gather(itself), weighted.weights.gather(itself), fe_coef)


def design_residuals(block: Block, weights: RowWeights, fe_coef: Floats) -> Columns:
    """The `residuals` of all the block's columns, which are sparse if those are."""
    if isinstance(block.values, SparseColumns):
        return partialled_rows([block], [weights], fe_coef)
    return residuals(block, weights, fe_coef, block.values.shape[1])


def residuals(block: Block, weights: RowWeights, fe_coef: Floats, columns: int) -> Floats:
    """(rows × columns of `fe_coef`) One block's residuals T, for the same V as in `sweep`."""
    wide, shape = in_lanes(fe_coef), (len(block), fe_coef.shape[1])
    result = np.empty(math.prod(shape) + wide.shape[1])[: math.prod(shape)].reshape(shape)
    _run_sweep(block, weights, wide, columns, _NO_MATRIX, _NO_MATRIX, block.positions[:0], result)
    return result


def times_schur(
    block: Block, weights: RowWeights, wide: Floats, trends: Floats | None = None
) -> Floats:
    """This block's share of S·wide, where `wide` (levels × columns) is padded to whole lanes."""
    lanes, trends = lanes_for(wide.shape[1], NARROW), _NO_MATRIX if trends is None else trends
    levels, scratch = aligned_zeros(*wide.shape), aligned_zeros(block.longest, len(lanes))
    means = _ANY
    if len(block) >= MANY_ROWS and len(w := weights.mean_weights):
        means = _BY_CURVATURE if w is weights.sum_weights else _PLAIN if are_ones(w) else _ANY
    _times_schur(
        *design_of(block), block.starts, *weights[:2], length(means), trends, length(len(trends)),
        wide, lanes, _is_compact(block, wide, lanes), scratch, levels,
    )  # fmt: skip
    return levels


def _is_compact(block: Block, wide: Floats, lanes: Length) -> Length:
    """Whether to use the kernel for a table of one run of lanes that stays in the cache."""
    is_small = wide.shape[1] == len(lanes) and wide.nbytes <= _CACHED_BYTES
    return length(is_small and len(block) >= MANY_ROWS)


def _block_sweep(
    block: Block, weights: RowWeights, wide: Floats, columns: int, out: Floats | None
) -> Sweep:
    width, out = (wide.shape[1], _NO_MATRIX) if out is None else (0, out)
    levels, gram = aligned_zeros(*wide.shape), np.zeros((width, width))
    peak, removed = _run_sweep(block, weights, wide, columns, levels, gram, block.positions, out)
    return Sweep(levels, gram, Largest(peak), Largest(removed))


def _run_sweep(
    block: Block,
    weights: RowWeights,
    wide: Floats,
    columns: int,
    levels: Floats,
    gram: Floats,
    places: Indices,
    out: Floats,
) -> tuple[Floats, Floats]:
    """Run `_sweep` on the block, and return `peak` and `removed`."""
    width, lanes, has_extra = wide.shape[1], lanes_for(wide.shape[1]), len(weights.extra) > 0
    values = np.empty((len(block), 0)) if isinstance(block.values, SparseColumns) else block.values
    # The kernel does not check shapes.
    if columns > min(values.shape[1], width - has_extra):
        raise ValueError(f"The block or the coefficients lack some of the {columns} columns.")
    if any(len(vector) not in (0, len(block)) for vector in weights):
        raise ValueError("The weights are not those of the block's rows.")
    rows, extremes = aligned_zeros(_RUN + block.longest, width), np.zeros((3, width))
    extremes[2, columns : columns + has_extra] = 1.0
    _sweep(
        values, columns, *design_of(block), block.starts, *weights, wide, lanes,
        _is_compact(block, wide, lanes), rows, levels, gram, extremes, places, out,
    )  # fmt: skip
    return extremes[0], extremes[1]


@helper
def _fetch_level(
    codes: Indices, dimensions: Length, row: int, lane: int, one: Floats, other: Floats
) -> None:
    """Start loading a later row's level of the largest dimension, in two tables of one shape."""
    at = (np.int64(row) + _ROWS_AHEAD) * len(dimensions)
    if at < len(codes):
        first = codes[np.uint64(at)] * one.shape[1] + lane
        prefetch(one, first)
        prefetch(other, first)


@kernel("rows", "levels")
def _times_schur(
    codes: Indices,
    dimensions: Length,
    loadings: Floats,
    slopes: Length,
    starts: Indices,
    sum_weights: Floats,
    mean_weights: Floats,
    means: Length,
    trends: Floats,
    trend_count: Length,
    wide: Floats,
    lanes: Length,
    is_compact: Length,
    rows: Floats,
    levels: Floats,
) -> None:
    """Add D'W'HWt to `levels`, for t = D·wide. `rows` is workspace for one group.

    In each group, W'HWt = h·(t − mean) − w·Σh(t − mean) / Σw, where w are the mean's weights.
    """
    width, is_centred = len(lanes) if len(is_compact) else wide.shape[1], len(mean_weights) > 0
    w = mean_weights if is_centred and len(means) != _BY_CURVATURE else sum_weights
    h, is_plain = sum_weights, len(means) == _PLAIN
    for lane in range(0, width, len(lanes)):
        for g in range(len(starts) - 1):
            first, last = np.uint64(starts[g]), np.uint64(starts[g + 1])
            wt, ht, w_sum, h_sum = zeros(lanes), zeros(lanes), 0.0, 0.0
            for i in range(first, last):
                if not len(is_compact):
                    _fetch_level(codes, dimensions, i, lane, wide, levels)
                t = load(wide, level_of(codes, dimensions, i, 0) * width + lane, lanes)
                t = t * entry(loadings, slopes, len(dimensions), i, 0)
                for j in range(1, len(dimensions)):
                    z = entry(loadings, slopes, len(dimensions), i, j)
                    t += load(wide, level_of(codes, dimensions, i, j) * width + lane, lanes) * z
                store(rows, np.int64(i - first) * len(lanes), t)
                wt += t if is_plain else t * w[i]
                ht += t * h[i]
                w_sum += w[i]
                h_sum += h[i]
            w_sum = float(np.int64(last - first)) if is_plain else w_sum
            share = 1.0 / w_sum if is_centred and w_sum > 0 else 0.0
            mean = wt * share
            for a in range(len(trend_count)):
                fit, total = zeros(lanes), 0.0
                for i in range(first, last):
                    t = load(rows, np.int64(i - first) * len(lanes), lanes) - mean
                    fit -= t * (h[i] * trends[a, i])
                    total += h[i] * trends[a, i]
                for i in range(first, last):
                    add_to(rows, np.int64(i - first) * len(lanes), fit * trends[a, i])
                ht += fit * total
            leftover = (ht - mean * h_sum) * share
            for i in range(first, last):
                t = load(rows, np.int64(i - first) * len(lanes), lanes)
                t = (t - mean) * h[i]
                if len(means) != _BY_CURVATURE or len(trend_count):
                    t -= leftover if is_plain else leftover * w[i]
                for j in range(len(dimensions)):
                    z = entry(loadings, slopes, len(dimensions), i, j)
                    add_to(levels, level_of(codes, dimensions, i, j) * width + lane, t * z)


@kernel("rows", "levels", "gram", "extremes", "out")
def _sweep(
    values: Floats,
    columns: int,
    codes: Indices,
    dimensions: Length,
    loadings: Floats,
    slopes: Length,
    starts: Indices,
    sum_weights: Floats,
    mean_weights: Floats,
    extra: Floats,
    wide: Floats,
    lanes: Length,
    is_compact: Length,
    rows: Floats,
    levels: Floats,
    gram: Floats,
    extremes: Floats,
    places: Indices,
    out: Floats,
) -> None:
    """Work out T in `rows`, a run of whole groups at a time, and add up its sums.

    Row i of T goes to row places[i] of `out` or, without `places`, to row i; `out` then needs a
    row of spare memory after its end. Empty `levels`, `gram` or `out` are skipped.
    `extremes` gets the peak and the largest mean in its first two rows; its third marks the lane
    of the extra column.
    """
    width, stride = len(lanes) if len(is_compact) else wide.shape[1], values.shape[1]
    is_centred, has_extra, has_levels = len(mean_weights) > 0, len(extra) > 0, len(levels) > 0
    w, h = mean_weights if is_centred else sum_weights, sum_weights
    group, run = 0, _RUN * len(lanes) // width
    while group < len(starts) - 1:
        base, end = np.uint64(starts[group]), group + 1
        while end < len(starts) - 1 and starts[end] - starts[group] < run:
            end += 1
        for lane in range(0, width, len(lanes)):
            peak, removed = load(extremes, lane, lanes), load(extremes, width + lane, lanes)
            extra_lane, live = load(extremes, 2 * width + lane, lanes), columns - lane
            for g in range(group, end):
                # 1. t = V − DΓ, and its sums over the group.
                first, last = np.uint64(starts[g]), np.uint64(starts[g + 1])
                wt, ht, w_sum, h_sum = zeros(lanes), zeros(lanes), 0.0, 0.0
                for i in range(first, last):
                    if not len(is_compact):
                        _fetch_level(codes, dimensions, i, lane, wide, levels)
                    t = zeros(lanes)
                    if live > 0:
                        t = load_first(values, np.int64(i) * stride + lane, live, lanes)
                    if has_extra:
                        t += extra_lane * extra[i]
                    for j in range(len(dimensions)):
                        z = entry(loadings, slopes, len(dimensions), i, j)
                        t -= load(wide, level_of(codes, dimensions, i, j) * width + lane, lanes) * z
                    store(rows, np.int64(i - base) * width + lane, t)
                    wt += t * w[i]
                    ht += t * h[i]
                    w_sum += w[i]
                    h_sum += h[i]
                # 2. T = Wt, and W'HT summed by level, as in `_times_schur`.
                share = 1.0 / w_sum if is_centred and w_sum > 0 else 0.0
                mean = wt * share
                leftover = (ht - mean * h_sum) * share
                removed = larger_size(removed, mean)
                for i in range(first, last):
                    at = np.int64(i - base) * width + lane
                    t = load(rows, at, lanes) - mean
                    store(rows, at, t)
                    peak = larger_size(peak, t)
                    if has_levels:
                        t = t * h[i] - leftover * w[i]
                        for j in range(len(dimensions)):
                            z = entry(loadings, slopes, len(dimensions), i, j)
                            add_to(levels, level_of(codes, dimensions, i, j) * width + lane, t * z)
            store(extremes, lane, peak)
            store(extremes, width + lane, removed)
        # 3. T'HT and the copy, while the run is in the cache.
        if len(gram):
            _add_gram(rows, h[starts[group] : starts[end]], lanes, gram)
        for i in range(base, np.uint64(starts[end]) if len(out) else base):
            if len(places):
                fetch_ahead(out, places, i)
                for k in range(out.shape[1]):
                    out[places[i], k] = rows[i - base, k]
            else:  # The last lanes spill into the next row, which then overwrites them.
                for lane in range(0, width, len(lanes)):
                    own = load(rows, np.int64(i - base) * width + lane, lanes)
                    store(out, np.int64(i) * out.shape[1] + lane, own)
        group = end
    for a in range(len(gram)):
        for b in range(a):
            gram[a, b] = gram[b, a]


@helper
def _add_gram(rows: Floats, weights: Floats, lanes: Length, gram: Floats) -> None:
    """The upper triangle of T'HT, four rows of it at a time so that they stay in registers."""
    width = rows.shape[1]
    for a in range(0, width, 4):
        a0, a1, a2, a3 = np.uint64(a), np.uint64(a + 1), np.uint64(a + 2), np.uint64(a + 3)
        for lane in range(a - a % len(lanes), width, len(lanes)):
            first, second, third, fourth = zeros(lanes), zeros(lanes), zeros(lanes), zeros(lanes)
            for i in range(len(weights)):
                t = load(rows, i * width + lane, lanes) * weights[i]
                first += t * rows[i, a0]
                second += t * rows[i, a1]
                third += t * rows[i, a2]
                fourth += t * rows[i, a3]
            add_to(gram, a * width + lane, first)
            add_to(gram, (a + 1) * width + lane, second)
            add_to(gram, (a + 2) * width + lane, third)
            add_to(gram, (a + 3) * width + lane, fourth)
