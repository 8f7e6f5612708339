"""Connected components, found one edge at a time inside kernels.

`parents` starts as 0, 1, 2, …. A node's parent is never above it, so a component's root is its
first node.
"""

from __future__ import annotations

import numpy as np

from hdfe_iols._runtime.arrays import Codes
from hdfe_iols._runtime.jit import helper


@helper
def root(parents: Codes, node: np.uint32) -> np.uint32:
    """The root of the node's component. The path to it is halved on the way."""
    at = np.uint32(node)
    while parents[at] != at:
        parents[at] = parents[np.uint32(parents[at])]
        at = np.uint32(parents[at])
    return at


@helper
def join(parents: Codes, one: np.uint32, other: np.uint32) -> bool:
    """Add an edge, and say whether it joined two components."""
    if parents[one] == parents[other]:
        return False
    first, second = root(parents, one), root(parents, other)
    parents[max(first, second)] = min(first, second)
    return bool(first != second)
