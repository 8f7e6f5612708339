"""Sending rows to the parts they name.

Dask's own shuffle leaves the order of rows to chance. Here rows arrive in the order they left, so
a block that is rebuilt after a worker's death is the same block.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from operator import getitem
from typing import Any

import numpy as np

from hdfe_iols._data.dask.graph import Parts, tasks

# Arrays of one length, or None where there are no rows.
Columns = dict[Any, np.ndarray] | None
DESTINATION = "destination"

# Each piece is a task. Beyond so many, rows travel in two hops, which takes far fewer.
MOST_PIECES = 4096


def shuffle(parts: Parts, count: int) -> Parts:
    """`count` new parts. `parts` hold `Columns`, whose DESTINATION names each row's new part."""
    graph = dict(parts.graph)
    if len(parts) * count <= MOST_PIECES:
        return parts.followed_by(graph, _exchange(graph, parts.items, range(count)))
    run, stride = math.isqrt(len(parts)), math.isqrt(count)
    coarse = range(0, count, stride)
    halfway = [
        _exchange(graph, parts.items[first : first + run], coarse)
        for first in range(0, len(parts), run)
    ]
    items = []
    for first, senders in zip(coarse, zip(*halfway, strict=True), strict=True):
        items += _exchange(graph, senders, range(first, min(first + stride, count)))
    return parts.followed_by(graph, items)


def joined(*pieces: Columns) -> Columns:
    """The rows of the pieces, one after another."""
    present = [piece for piece in pieces if piece is not None]
    if not present:
        return None
    return {name: np.concatenate([piece[name] for piece in present]) for name in present[0]}


def _exchange(graph: dict[Any, Any], senders: Iterable[Any], starts: range) -> list[Any]:
    """One hop, to a part for each of `starts`. It takes the destinations up to the next start."""
    cut = tasks(graph, _split, ((sender, starts) for sender in senders))
    pieces = tasks(graph, getitem, ((one, at) for at in range(len(starts)) for one in cut))
    arrivals = (pieces[first : first + len(cut)] for first in range(0, len(pieces), len(cut)))
    return tasks(graph, joined, arrivals)


def _split(columns: Columns, starts: range) -> list[Columns]:
    if columns is None:
        return [None] * len(starts)
    # The narrowest type makes the stable sort a radix sort.
    places = (columns[DESTINATION] - starts.start) // starts.step
    places = places.astype(np.min_scalar_type(len(starts)))
    ends = np.cumsum(np.bincount(places, minlength=len(starts)))
    return [
        {name: column.take(rows, axis=0) for name, column in columns.items()} if len(rows) else None
        for rows in np.split(np.argsort(places, kind="stable"), ends[:-1])
    ]
