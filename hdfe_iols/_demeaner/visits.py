"""The groups that visit a few levels: all that work on those levels alone needs of the rows."""

from __future__ import annotations

from operator import attrgetter
from typing import NamedTuple

import numpy as np

from hdfe_iols._runtime.arrays import Codes, Floats, Indices, Ints
from hdfe_iols._runtime.blocks import Blocks
from hdfe_iols._runtime.jit import kernel
from hdfe_iols._sample.block import Block, group_starts

# Work on a few levels is limited in proportion to the rows, but under the first number the calls
# from Python cost more than the work. The second keeps it within the memory of a Dask driver.
_FEWEST_ROWS, _MOST_ROWS = 50_000, 10_000_000
# Beyond this share of the rows, copying the groups out saves nothing.
_WORTH_COPYING = 0.25


class BlockVisits(NamedTuple):
    """One block's visiting `groups`, their rows, and the pairs of the levels that share a group."""

    groups: Indices
    rows: int
    pairs: int


class Visits(NamedTuple):
    """The groups that visit one of a set of levels.

    Attributes
    ----------
    places
        (all levels) Each level's place in the set, or −1.
    by_block, rows, pairs
        Those groups, and the totals of their rows and pairs.
    """

    places: Codes
    by_block: Blocks[BlockVisits]
    rows: int
    pairs: int

    def are_few_among(self, rows: int) -> bool:
        """Whether they are worth copying out of a sample of so many rows."""
        return self.rows <= _WORTH_COPYING * rows_for_limits(rows)


class Excerpt(NamedTuple):
    """Groups copied into one block in this process.

    Attributes
    ----------
    block
        Its codes count only the levels that it reaches, in their order.
    levels
        Those levels among all stacked ones.
    rows
        For the number of each block that the groups came from, their rows there, in this order.
    """

    block: Block
    levels: Ints
    rows: dict[int, Ints]


def rows_for_limits(rows: int) -> int:
    return min(max(rows, _FEWEST_ROWS), _MOST_ROWS)


def find_visits(blocks: Blocks[Block], levels: Ints, size: int) -> Visits:
    """One pass over the codes. `levels` are among the `size` stacked levels, in rising order."""
    places = np.full(size, -1, np.int32)
    places[levels] = np.arange(len(levels))
    by_block = blocks.map(_block_visits, places, len(levels))
    return Visits(places, by_block, *by_block.sum(attrgetter("rows", "pairs")))


def excerpt(blocks: Blocks[Block], visits: Visits) -> Excerpt:
    """The visiting groups, of which there must be some."""
    numbers, rows, magnitudes, pieces = zip(*blocks.gather(_copied, visits.by_block), strict=True)
    sizes, origins, codes, outcome, weights, values = map(np.concatenate, zip(*pieces, strict=True))
    is_reached = np.zeros(len(visits.places), bool)
    is_reached[codes.ravel()] = True
    levels, places = np.flatnonzero(is_reached), np.empty(len(is_reached), np.uint32)
    places[levels] = np.arange(len(levels))
    block = Block(
        number=0,
        starts=group_starts(sizes),
        codes=places.take(codes),
        outcome=outcome,
        given_weights=weights,
        values=values,
        origins=origins,
        magnitudes=np.max(magnitudes, axis=0),
        positions=np.empty(0, np.uint32),
    )
    return Excerpt(block, levels, dict(zip(numbers, rows, strict=True)))


def _block_visits(block: Block, places: Codes, count: int) -> BlockVisits:
    groups, last_seen = np.empty(len(block.origins), np.uint32), np.full(count, -1, np.int32)
    found, rows, pairs = _find_groups(
        block.codes.ravel(), block.codes.shape[1], block.starts, places, last_seen, groups
    )
    return BlockVisits(groups[:found].copy(), rows, pairs)


def _copied(block: Block, visits: BlockVisits) -> tuple[int, Ints, Floats, list[np.ndarray]]:
    firsts = block.starts[visits.groups].astype(np.int64)
    sizes = block.starts[visits.groups + 1] - firsts
    rows = np.repeat(firsts - (np.cumsum(sizes) - sizes), sizes) + np.arange(visits.rows)
    by_row = block.codes, block.outcome, block.weights, block.values
    pieces = [sizes, block.origins[visits.groups], *(own.take(rows, axis=0) for own in by_row)]
    return block.number, rows, block.magnitudes, pieces


@kernel("last_seen", "groups")
def _find_groups(
    codes: Indices, width: int, starts: Indices, places: Codes, last_seen: Codes, groups: Indices
) -> tuple[int, int, int]:
    """Returns the numbers of groups, rows and pairs. `codes` are flattened, `width` to a row."""
    found = rows = pairs = 0
    for g in range(len(starts) - 1):
        visited = 0
        for at in range(np.uint64(starts[g] * width), np.uint64(starts[g + 1] * width)):
            place = places[codes[at]]
            if place >= 0:
                visited += last_seen[place] != g
                last_seen[place] = g
        if visited:
            groups[found] = g
            found += 1
            rows += int(np.int64(starts[g + 1] - starts[g]))
            pairs += visited * (visited - 1) // 2
    return found, rows, pairs
