"""The keys of a block's groups."""

from __future__ import annotations

from hdfe_iols._data.block import Block
from hdfe_iols._runtime.arrays import Ints


def group_keys(block: Block, keys: Ints) -> Ints:
    """The key of each group's first row."""
    return keys[block.starts[:-1]]
