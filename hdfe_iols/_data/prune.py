"""Dropping levels with no positive outcome, then singletons, until neither is left.

Both passes only ever remove rows, so their result does not depend on the order of the rows.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from hdfe_iols._data.rows import ALL_ZERO, SINGLETON, ModelInputs
from hdfe_iols._data.values import Coded
from hdfe_iols._runtime.arrays import Codes, Floats, Ints, Mask
from hdfe_iols._runtime.blocks import in_parallel
from hdfe_iols._runtime.jit import helper, kernel

# A row's status holds these bits; 0 is a dropped row.
KEPT, POSITIVE, COPIED = 1, 2, 4
Status = NDArray[np.uint8]
# The columns of a tally. The XOR of a level's row numbers is its row, once it has only one.
ROWS, POSITIVES, _XOR = range(3)


def row_status(
    usable: Mask, outcome: Floats, weights: Floats | None, inputs: ModelInputs
) -> Status:
    """Each row's status before pruning. In a linear model, every row counts as positive."""
    status = np.full(len(usable), KEPT | POSITIVE, np.uint8)
    if inputs.is_exponential:
        status -= (outcome <= 0).view(np.uint8) * np.uint8(POSITIVE)
    if inputs.counts_copies and weights is not None:
        status += (weights > 1).view(np.uint8) * np.uint8(COPIED)
    status *= usable
    return status


def prune(
    status: Status, dimensions: Sequence[Coded]
) -> tuple[Status, list[Codes], dict[str, int]]:
    """Drop levels with no positive outcome, then singletons, until neither is left.

    Returns the rows' new status, the rows left in each dimension's levels, and the drops by reason.
    Both steps only ever remove rows, so the result does not depend on the order of the rows.
    """
    if not dimensions:
        return status, [], {}
    status = status.copy()
    offsets = np.cumsum([0, *(dimension.size for dimension in dimensions)])
    tally = np.zeros((offsets[-1], 3), np.int32)
    tallies = np.split(tally, offsets[1:-1])

    def count_all() -> None:
        tally[:] = 0
        in_parallel(
            lambda j: count_levels(dimensions[j].codes, status, tallies[j]), range(len(tallies))
        )

    count_all()
    dropped, codes = {ALL_ZERO: 0, SINGLETON: 0}, None
    while True:
        before = int(tallies[0][:, ROWS].sum())
        emptied = [(part[:, POSITIVES] == 0) & (part[:, ROWS] > 0) for part in tallies]
        if any(levels.any() for levels in emptied):
            for dimension, levels in zip(dimensions, emptied, strict=True):
                if levels.any():
                    _drop_levels(dimension.codes, levels, status)
            count_all()
            dropped[ALL_ZERO] += before - int(tallies[0][:, ROWS].sum())
        lone = 0
        if (tally[:, ROWS] == 1).any():
            codes = np.stack([own.codes for own in dimensions]) if codes is None else codes
            lone = _drop_singletons(codes, offsets, status, tally, np.empty(len(tally), np.int32))
        dropped[SINGLETON] += lone
        if not lone:
            return status, [part[:, ROWS].copy() for part in tallies], dropped


@kernel("tally")
def count_levels(codes: Codes, status: Status, tally: Codes) -> None:
    """Dropped rows add zeros, which is faster than a test that cannot be predicted."""
    for i in range(len(codes)):
        level, is_kept = np.uint32(max(codes[i], 0)), status[i] & KEPT
        tally[level, ROWS] += is_kept
        tally[level, POSITIVES] += (status[i] & POSITIVE) // POSITIVE
        tally[level, _XOR] ^= i * is_kept


@kernel("status")
def _drop_levels(codes: Codes, is_dropped: Mask, status: Status) -> None:
    for i in range(len(codes)):
        status[i] *= not is_dropped[np.uint32(max(codes[i], 0))]


@helper
def _drop(i: int, codes: Codes, offsets: Ints, status: Status, tally: Codes) -> None:
    for j in range(len(codes)):
        level = offsets[j] + codes[j, i]
        tally[level, ROWS] -= 1
        tally[level, POSITIVES] -= (status[i] & POSITIVE) // POSITIVE
        tally[level, _XOR] ^= i
    status[i] = 0


@kernel("status", "tally", "pending")
def _drop_singletons(
    codes: Codes, offsets: Ints, status: Status, tally: Codes, pending: Codes
) -> int:
    """Follows each chain of singletons at once, so that a long one costs only its length."""
    count = waiting = 0
    for level in range(len(tally)):
        if tally[level, ROWS] == 1:
            pending[waiting] = level
            waiting += 1
    while waiting:
        waiting -= 1
        i = tally[pending[waiting], _XOR]
        if tally[pending[waiting], ROWS] != 1 or status[i] & COPIED:
            continue
        _drop(i, codes, offsets, status, tally)
        count += 1
        for j in range(len(codes)):
            if tally[offsets[j] + codes[j, i], ROWS] == 1:
                pending[waiting] = offsets[j] + codes[j, i]
                waiting += 1
    return count
