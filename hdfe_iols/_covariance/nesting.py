"""Whether each level of a fixed effect lies within one cluster."""

from __future__ import annotations

import numpy as np

from hdfe_iols._formula import Dimension
from hdfe_iols._runtime.arrays import Indices, Ints, Mask
from hdfe_iols._runtime.blocks import Blocks
from hdfe_iols._runtime.jit import kernel
from hdfe_iols._sample.block import Block
from hdfe_iols._sample.sample import Sample


def is_nested(sample: Sample, dimension: Dimension, cluster: Dimension) -> bool:
    if set(cluster.columns) <= set(dimension.columns):
        return True
    is_grouping = sample.grouping is not None and cluster.same_as(sample.grouping)
    if is_grouping and sample.levels[dimension] < sample.totals.groups:
        return False
    keys = sample.source.keys(sample, cluster)
    if dimension == sample.grouping:
        return groups_are_nested(sample, keys)
    at, stop = list(sample.stacked).index(dimension), sample.stacked[dimension].stop
    parts = sample.blocks.gather(_key_of_levels, keys, at, stop)
    found = [part for part in parts if part is not None]
    if len(found) < len(parts):
        return False
    levels, own = (np.concatenate(column) for column in zip(*found, strict=True))
    return _one_key_each(levels, own, np.zeros(stop, np.int64), np.zeros(stop, bool))


def groups_are_nested(sample: Sample, keys: Blocks[Ints]) -> bool:
    return all(sample.blocks.gather(_is_constant_in_groups, keys))


def _is_constant_in_groups(block: Block, keys: Ints) -> bool:
    return bool((keys == block.by_row(keys[block.starts[:-1]])).all())


def _key_of_levels(block: Block, keys: Ints, at: int, size: int) -> tuple[Indices, Ints] | None:
    own, seen = np.zeros(size, np.int64), np.zeros(size, bool)
    if not _one_key_each(np.ascontiguousarray(block.codes[:, at]), keys, own, seen):
        return None
    return np.flatnonzero(seen).astype(np.uint32), own[seen]


@kernel("own", "seen")
def _one_key_each(levels: Indices, keys: Ints, own: Ints, seen: Mask) -> bool:
    for i in range(len(levels)):
        if seen[levels[i]] and own[levels[i]] != keys[i]:
            return False
        own[levels[i]], seen[levels[i]] = keys[i], True
    return True
