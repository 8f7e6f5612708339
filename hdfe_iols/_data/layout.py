"""Sorts a frame's rows into blocks, in two stages that each stay in a core's cache.

Rows are first dealt, in input order, to parts of consecutive groups. Then each part is sorted by
group on its own. A block is one part or, where there are many levels, several in a row.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hdfe_iols._data.block import (
    RUN,
    Block,
    Span,
    Writer,
    block_bounds,
    group_starts,
    settle,
    spans,
)
from hdfe_iols._data.sample import order_dimensions, other_fe_slices, primary_of
from hdfe_iols._data.sparse import VALUES_IN_A_BLOCK, settled
from hdfe_iols._data.values import Coded
from hdfe_iols._formula import Dimension
from hdfe_iols._runtime.arrays import Codes, Floats, Indices, Ints, Mask
from hdfe_iols._runtime.blocks import in_parallel
from hdfe_iols._runtime.jit import kernel
from hdfe_iols._runtime.union_find import join, root

# The rows, and the values, that one task deals at a time: few enough to stay in a core's cache.
_CHUNK = 1 << 16
_BUFFER_CELLS = 1 << 17
# A table of so many levels stays in the cache, in whatever order it is read.
_CACHED_LEVELS = 2_000
_FAR_BEYOND_CACHE = 20_000
# The levels of so many neighbouring rows stay in the cache, in whatever order their groups come.
_STRETCH = 1 << 13
# From so many rows on, a loop over a group takes far longer than misjudging its end does.
_LONG_GROUP = 64


@dataclass(frozen=True)
class Layout:
    """Where the input's rows go. Models on the same rows share it.

    Attributes
    ----------
    sources, destinations
        (rows) The input's kept rows, and their places once dealt.
    parts, blocks
        The spans that are sorted at a time, and those that become blocks.
    order, codes, positions
        (rows) The order that sorts each part, and `Block`'s fields of those names.
    """

    sources: Indices
    destinations: Codes
    parts: list[Span]
    blocks: list[Span]
    order: Indices
    codes: Indices
    positions: Indices

    def load(
        self, write: Writer, width: int, y: Floats, weights: Floats | None, origin: Floats | None,
        variables: Sequence[Floats] = (),
    ) -> list[Block]:  # fmt: skip
        """Make the blocks, from `width` columns of `write` and the input's other vectors."""
        size = len(self.sources)
        values, origins = np.empty((size, width)), np.empty((self.parts[-1].groups.stop, width))
        vectors = [(v, np.empty(size)) for v in (y, weights) if v is not None]
        slopes = np.empty((len(variables), size))
        vectors += zip(variables, slopes, strict=True)
        step = max(_BUFFER_CELLS // max(width, 1), 2048)

        def deal(rows: slice) -> None:
            bounds = np.array([rows.start, rows.stop], np.uint32)
            kept = slice(*np.searchsorted(self.sources, bounds))
            places = self.sources[kept], rows.start, self.destinations[kept]
            buffer = np.empty((width, len(y[rows])))
            write(rows, buffer)
            _deal_values(buffer, *places, values)
            for vector, out in vectors:
                _deal_values(vector[None, rows], *places, out[:, None])

        def sort(part: Span) -> Floats:
            order = self.order[part.rows]
            for _, out in vectors:
                out[part.rows] = out[part.rows].take(order)
            own = values[part.rows]
            origins[part.groups], magnitudes = settle(own.copy(), order, part.starts, origin, own)
            return magnitudes

        def block(number: int, span: Span) -> Block:
            groups, rows, starts = span
            inside = [groups.start <= part.groups.start < groups.stop for part in self.parts]
            return Block(
                number=number,
                starts=starts,
                codes=self.codes[rows],
                outcome=vectors[0][1][rows],
                given_weights=None if weights is None else vectors[1][1][rows],
                values=values[rows],
                origins=origins[groups],
                magnitudes=magnitudes[inside].max(axis=0, initial=0),
                positions=self.positions[rows],
                variables=slopes.T[rows],
                loadings=np.empty((rows.stop - rows.start, 0)),
            )

        in_parallel(deal, _chunks(len(y), step))
        magnitudes = np.array(in_parallel(sort, self.parts))
        return [block(number, span) for number, span in enumerate(self.blocks)]

    def load_sparse(
        self, matrix: Any, levels: int, y: Floats, weights: Floats | None, origin: Floats | None,
        variables: Sequence[Floats],
    ) -> list[Block]:  # fmt: skip
        """As `load`, for a sparse `matrix` whose rows are in order already.

        Unless groups or `levels` are large, a block is small enough for a pass to write it out.
        """
        sizes = np.concatenate([np.diff(span.starts) for span in self.blocks])
        bounds = block_bounds(sizes, levels, VALUES_IN_A_BLOCK // matrix.shape[1])
        small = replace(self, blocks=spans(bounds, group_starts(sizes)))
        blocks = small.load(lambda rows, out: None, 0, y, weights, None, variables)
        return [
            replace(block, **settled(matrix[span.rows], span.starts, origin))
            for block, span in zip(blocks, small.blocks, strict=True)
        ]


def arrange_levels(
    kept: Mask,
    coded: Mapping[Dimension, Coded],
    sizes: Mapping[Dimension, Codes],
    among: Sequence[Dimension],
) -> tuple[dict[Dimension, int], Layout]:
    """The dimensions' numbers of levels, the primary one first, and the layout by that one.

    `sizes` counts the kept rows under each code. The primary dimension is the largest of `among`.
    """
    levels = order_dimensions({d: int(np.count_nonzero(sizes[d])) for d in sizes}, among)
    placed, stacked = [], 0
    for dimension in other_fe_slices(levels):
        places = np.cumsum(sizes[dimension] > 0) + (stacked - 1)
        placed.append((coded[dimension].codes, places.astype(np.uint32)))
        stacked += levels[dimension]
    if (primary := primary_of(levels)) is None:
        return levels, arrange_in_runs(kept, placed, stacked)
    return levels, arrange(kept, coded[primary].codes, sizes[primary], placed, stacked)


def arrange(
    kept: Mask,
    groups: Codes,
    sizes: Codes,
    others: Sequence[tuple[Codes, Indices]],
    levels: int,
) -> Layout:
    """The layout of the `kept` rows by their `groups`, whose rows `sizes` counts.

    `others` has, for each other dimension, the rows' codes and their places among all `levels`.
    """
    used, sources = np.flatnonzero(sizes), np.empty(len(kept), np.uint32)
    sources = sources[: _list_rows(kept, sources)]
    if levels > _CACHED_LEVELS:
        used = _by_neighbour(used, sources, groups, others, len(sizes), levels)
    if others and len(sources) > _CHUNK:
        used = _by_size(used, sizes[used])
    blocks = block_bounds(sizes[used], levels)
    bounds = np.union1d(blocks, block_bounds(sizes[used], 0))
    renumbered, part_of = np.zeros((2, len(sizes)), np.uint32)
    renumbered[used] = np.arange(len(used))
    part_of[used] = np.repeat(np.arange(len(bounds) - 1), np.diff(bounds))
    sizes = sizes[used]

    chunks = _chunks(len(sources), _CHUNK)
    counts = np.zeros((len(chunks), len(bounds) - 1), np.int64)
    destinations = np.empty(len(sources), np.int32)

    def route(at: int) -> None:
        rows = chunks[at]
        _route(sources[rows], groups, part_of, destinations[rows], counts[at])

    in_parallel(route, range(len(chunks)))
    ends = np.cumsum(counts.T).reshape(counts.T.shape).T
    cursors = np.ascontiguousarray(ends - counts)
    columns = [(groups, renumbered), *others]
    staged = np.empty((len(columns) + 1, ends[-1, -1]), np.uint32)

    def deal(at: int) -> None:
        rows = chunks[at]
        _place(destinations[rows], cursors[at], sources[rows], staged[-1])
        for out, (codes, places) in zip(staged, columns, strict=False):
            _deal_codes(codes, places, sources[rows], destinations[rows], out)

    order, codes = np.empty_like(sources), np.empty((len(sources), len(others)), np.uint32)
    positions = np.empty_like(sources)

    def sort(part: Span) -> None:
        groups, rows, starts = part
        _counting_order(staged[0, rows], groups.start, starts[:-1].copy(), order[rows])
        for j in range(len(others)):
            codes[rows, j] = staged[j + 1, rows].take(order[rows])
        positions[rows] = staged[-1, rows].take(order[rows])

    starts = group_starts(sizes)
    parts = spans(bounds, starts)
    in_parallel(deal, range(len(chunks)))
    in_parallel(sort, parts)
    return Layout(sources, destinations, parts, spans(blocks, starts), order, codes, positions)


def arrange_in_runs(
    kept: Mask, others: Sequence[tuple[Codes, Indices]] = (), levels: int = 0
) -> Layout:
    """The layout without fixed effects, in which runs of consecutive rows stand in for groups."""
    runs = np.arange(len(kept), dtype=np.int32) // RUN
    return arrange(kept, runs, np.bincount(runs[kept]).astype(np.int32), others, levels)


def _by_neighbour(
    used: Ints,
    sources: Indices,
    groups: Codes,
    others: Sequence[tuple[Codes, Indices]],
    size: int,
    levels: int,
) -> Ints:
    """Order the `used` groups so that those sharing a level are adjacent, and find it cached.

    Where the levels far exceed the cache, each component of their graph is kept together too. It
    is judged from each group's lowest level in two dimensions, which costs no further pass.
    """

    def lowest_levels(dimension: tuple[Codes, Indices]) -> Indices:
        lowest = np.full(size, np.iinfo(np.int32).max, np.int32)
        _lowest_code(sources, groups, dimension[0], lowest)
        return dimension[1][lowest[used]]

    keys, *second = in_parallel(lowest_levels, others[: 1 + (levels > _FAR_BEYOND_CACHE)])
    if second:
        roots = np.arange(levels, dtype=np.int32)
        _join_levels(keys, second[0], roots)
        ranks = np.empty(levels, np.uint32)
        ranks[_sorted_by(roots, np.arange(levels))] = np.arange(levels)
        keys = ranks[keys]
    return _sorted_by(keys, used)


def _by_size(used: Ints, sizes: Codes) -> Ints:
    """Sort each stretch of the `used` groups by their `sizes`, keeping the order of equal ones.

    The processor then foresees where each loop over a group's rows ends.
    """
    if sizes.min() == sizes.max():
        return used
    stretches = np.cumsum(sizes) // _STRETCH
    keys = stretches * _LONG_GROUP + np.minimum(sizes, _LONG_GROUP - 1)
    return used[_sorted_by(keys, np.arange(len(used)))]


def _sorted_by(keys: np.ndarray, values: Ints) -> Ints:
    """`values` in the order of `keys`, both under 2³¹. Packed together, they sort far faster."""
    return np.sort(keys.astype(np.int64) << 32 | values) & 0xFFFFFFFF


def _chunks(rows: int, step: int) -> list[slice]:
    return [slice(first, first + step) for first in range(0, rows, step)]


@kernel("rows")
def _list_rows(kept: Mask, rows: Indices) -> int:
    count = 0
    for i in range(len(kept)):
        rows[np.uint32(count)] = i
        count += kept[i]
    return count


@kernel("lowest")
def _lowest_code(sources: Indices, groups: Codes, codes: Codes, lowest: Codes) -> None:
    for i in sources:
        group = np.uint32(groups[i])
        lowest[group] = min(lowest[group], codes[i])


@kernel("roots")
def _join_levels(ones: Indices, others: Indices, roots: Codes) -> None:
    for at in range(len(ones)):
        join(roots, ones[at], others[at])
    for level in range(len(roots)):
        roots[level] = root(roots, np.uint32(level))


@kernel("parts", "counts")
def _route(sources: Indices, groups: Codes, part_of: Indices, parts: Codes, counts: Ints) -> None:
    for at in range(len(sources)):
        part = part_of[np.uint32(groups[sources[at]])]
        parts[at] = part
        counts[part] += 1


@kernel("destinations", "cursors", "positions")
def _place(destinations: Codes, cursors: Ints, sources: Indices, positions: Indices) -> None:
    """Turn each row's part into its place there."""
    for at in range(len(destinations)):
        part = np.uint32(destinations[at])
        place = cursors[part]
        destinations[at], positions[np.uint32(place)] = place, sources[at]
        cursors[part] = place + 1


@kernel("out")
def _deal_codes(
    codes: Codes, places: Indices, sources: Indices, destinations: Codes, out: Indices
) -> None:
    for at in range(len(sources)):
        out[np.uint32(destinations[at])] = places[np.uint32(codes[sources[at]])]


@kernel("out")
def _deal_values(
    columns: Floats, sources: Indices, first_row: int, destinations: Codes, out: Floats
) -> None:
    for at in range(len(sources)):
        source, row = np.uint32(sources[at] - first_row), np.uint32(destinations[at])
        for k in range(len(columns)):
            out[row, k] = columns[k, source]


@kernel("cursors", "order")
def _counting_order(groups: Indices, first_group: int, cursors: Indices, order: Indices) -> None:
    for i in range(len(groups)):
        group = np.uint32(groups[i] - first_group)
        order[cursors[group]] = i
        cursors[group] += 1
