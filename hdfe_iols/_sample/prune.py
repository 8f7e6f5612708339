"""Dropping levels with no positive outcome, then singletons, until neither is left.

Both passes only ever remove rows, so their result does not depend on the order of the rows.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hdfe_iols._runtime.arrays import Codes, Floats, Ints, Mask
from hdfe_iols._runtime.jit import helper, kernel
from hdfe_iols._runtime.threads import in_parallel
from hdfe_iols._sample.identifiers import Coded
from hdfe_iols._sample.rows import ALL_ZERO, SINGLETON

# A row's status holds these bits; 0 is a dropped row.
KEPT, POSITIVE, COPIED = 1, 2, 4
Status = NDArray[np.uint8]
# The columns of a tally. The XOR of a level's row numbers is its row, once it has only one.
ROWS, POSITIVES, _XOR = range(3)


class Pruned(NamedTuple):
    status: Status
    sizes: list[Codes]  # For each dimension, the rows left in each level.
    dropped: dict[str, int]


def row_status(usable: Mask, outcome: Floats | None, copies: Floats | None) -> Status:
    """Without an outcome, every row counts as positive."""
    status = np.full(len(usable), KEPT | POSITIVE, np.uint8)
    if outcome is not None:
        status -= (outcome <= 0).view(np.uint8) * np.uint8(POSITIVE)
    if copies is not None:
        status += (copies > 1).view(np.uint8) * np.uint8(COPIED)
    status *= usable
    return status


def prune(status: Status, dimensions: Sequence[Coded]) -> Pruned:
    if not dimensions:
        return Pruned(status, [], {})
    status = status.copy()
    codes = np.stack([dimension.codes for dimension in dimensions])
    offsets = np.cumsum([0, *(dimension.size for dimension in dimensions)])
    tally = np.zeros((offsets[-1], 3), np.int32)
    tallies = np.split(tally, offsets[1:-1])
    in_parallel(lambda j: count_levels(codes[j], status, tallies[j]), range(len(codes)))
    dropped = {ALL_ZERO: 0, SINGLETON: 0}
    while True:
        if ((tally[:, POSITIVES] == 0) & (tally[:, ROWS] > 0)).any():
            dropped[ALL_ZERO] += _drop_all_zero(codes, offsets, status, tally)
        lone = _drop_singletons(codes, offsets, status, tally, np.empty(len(tally), np.int32))
        dropped[SINGLETON] += lone
        if not lone:
            return Pruned(status, [part[:, ROWS].copy() for part in tallies], dropped)


@kernel("tally")
def count_levels(codes: Codes, status: Status, tally: Codes) -> None:
    for i in range(len(codes)):
        if status[i]:
            level = np.uint32(codes[i])
            tally[level, ROWS] += 1
            tally[level, POSITIVES] += (status[i] & POSITIVE) // POSITIVE
            tally[level, _XOR] ^= i


@helper
def _drop(i: int, codes: Codes, offsets: Ints, status: Status, tally: Codes) -> None:
    for j in range(len(codes)):
        level = offsets[j] + codes[j, i]
        tally[level, ROWS] -= 1
        tally[level, POSITIVES] -= (status[i] & POSITIVE) // POSITIVE
        tally[level, _XOR] ^= i
    status[i] = 0


@kernel("status", "tally")
def _drop_all_zero(codes: Codes, offsets: Ints, status: Status, tally: Codes) -> int:
    count = 0
    for j in range(len(codes)):
        for i in range(len(status)):
            # The rare test comes first; a missing code reads a level that does not matter.
            if tally[offsets[j] + codes[j, i], POSITIVES] == 0 and status[i]:
                _drop(i, codes, offsets, status, tally)
                count += 1
    return count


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
