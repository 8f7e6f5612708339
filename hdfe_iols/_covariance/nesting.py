"""Whether each level of a fixed effect lies within one cluster."""

from __future__ import annotations

import numpy as np

from hdfe_iols._formula import Dimension
from hdfe_iols._runtime.arrays import Ints
from hdfe_iols._runtime.blocks import Blocks
from hdfe_iols._sample.block import Block
from hdfe_iols._sample.sample import Sample

# A dimension that crosses the clusters nearly always shows it within so many rows of a block.
_FIRST_ROWS = 4096


def nested_dimensions(
    sample: Sample, cluster: Dimension, keys: Blocks[Ints] | None = None
) -> list[Dimension]:
    """The sample's dimensions that are nested in the clusters, whose `keys` may be at hand."""
    return [d for d in sample.levels if is_nested(sample, d, cluster, keys)]


def is_nested(
    sample: Sample, dimension: Dimension, cluster: Dimension, keys: Blocks[Ints] | None = None
) -> bool:
    """Names and counts of levels answer most cases without a pass over the rows."""
    if set(cluster.columns) <= set(dimension.columns):
        return True
    is_primary = sample.primary_fe is not None and cluster.same_as(sample.primary_fe)
    if is_primary and sample.levels[dimension] < sample.totals.groups:
        return False
    if keys is None:
        keys = sample.backend.keys(sample, cluster)
    if dimension == sample.primary_fe:
        return all(sample.blocks.gather(_is_constant_in_groups, keys))
    at, stop = list(sample.other_fe).index(dimension), sample.other_fe[dimension].stop
    return sample.blocks.sum(_key_ranges, keys, at, stop).is_narrow


def _is_constant_in_groups(block: Block, keys: Ints) -> bool:
    return bool((keys == block.by_row(keys[block.starts[:-1]])).all())


class _Ranges:
    """The least and greatest key in each level, unless some level is known to be split."""

    def __init__(self, low: Ints, high: Ints, is_split: bool = False) -> None:
        self.low, self.high, self.is_split = low, high, is_split

    def __add__(self, other: _Ranges) -> _Ranges:
        if self.is_split or other.is_split:
            return self if self.is_split else other
        return _Ranges(np.minimum(self.low, other.low), np.maximum(self.high, other.high))

    @property
    def is_narrow(self) -> bool:
        return bool((self.high <= self.low).all())


def _key_ranges(block: Block, keys: Ints, at: int, size: int) -> _Ranges:
    codes, first_keys = block.codes[:_FIRST_ROWS, at], keys[:_FIRST_ROWS]
    last_key = np.empty(size, np.int64)
    last_key[codes] = first_keys
    if (last_key[codes] != first_keys).any():
        return _Ranges(np.zeros(1, np.int64), np.ones(1, np.int64), is_split=True)
    limits = np.iinfo(np.int64)
    ranges = _Ranges(np.full(size, limits.max), np.full(size, limits.min))
    np.minimum.at(ranges.low, block.codes[:, at], keys)
    np.maximum.at(ranges.high, block.codes[:, at], keys)
    return ranges
