"""The pruning of `_sample.prune`, in the same order, for rows that no one process holds.

A dropped row always takes a whole level with it. So the driver keeps only a mask over the levels of
the other dimensions, from which a bucket can work out the fate of its own groups.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hdfe_iols._data.prune import COPIED, KEPT, POSITIVE, Status
from hdfe_iols._data.rows import ALL_ZERO, SINGLETON
from hdfe_iols._runtime.arrays import Codes, Ints, Mask


class Identifiers(NamedTuple):
    """The rows of one bucket, before pruning."""

    status: Status  # (rows)
    groups: Codes  # (rows) Of the primary dimension, numbered within the bucket.
    others: Codes  # (other dimensions × rows) Places in one list of all their levels.


@dataclass(frozen=True)
class Cut:
    """What has been dropped so far, as three masks over the other dimensions' levels."""

    dead: Mask  # Rows in these levels are gone.
    for_zeros: Mask | None = None  # So are groups with no positive row outside these,
    for_singletons: Mask | None = None  # and groups with a single row outside these.

    def status(self, rows: Identifiers) -> Status:
        """Each row's status, which is 0 if it is gone."""
        status = _outside(rows, self.dead)
        if self.for_zeros is not None:
            positives = np.bincount(rows.groups, _outside(rows, self.for_zeros) & POSITIVE)
            status = status * (positives > 0)[rows.groups]
        if self.for_singletons is not None:
            copies = np.bincount(rows.groups, _copies(_outside(rows, self.for_singletons)))
            status = status * (copies > 1)[rows.groups]
        return status


class Tally(NamedTuple):
    """What a cut leaves."""

    rows: int
    groups: int
    copies: Ints  # (other levels) Their rows. One with a frequency weight over 1 counts twice.
    positives: Ints  # (other levels) Their rows with y > 0.


def tally(rows: Identifiers | None, cut: Cut) -> Tally | None:
    """Of one bucket, or None if it has no rows."""
    if rows is None:
        return None
    status, size = cut.status(rows), len(cut.dead)
    copies, positives = (
        sum((np.bincount(codes, each, size) for codes in rows.others), np.zeros(size))
        for each in (_copies(status), status & POSITIVE)
    )
    groups = np.count_nonzero(np.bincount(rows.groups, status))
    return Tally(
        int(np.count_nonzero(status)), int(groups), copies.astype(int), positives.astype(int)
    )


def prune(count: Callable[[Cut], Tally], levels: int) -> tuple[Cut, Tally, dict[str, int]]:
    """Drop all-zero levels and then singletons, until neither is left.

    `count` is a pass over all rows. Returns the last cut, what it leaves, and the drops by reason.
    """
    cut = Cut(np.zeros(levels, bool))
    left, dropped = count(cut), {ALL_ZERO: 0, SINGLETON: 0}
    while True:
        cut = replace(cut, dead=cut.dead | (left.positives == 0), for_zeros=cut.dead)
        before, left = left.rows, count(cut)
        dropped[ALL_ZERO] += before - left.rows
        if before == left.rows and cut.for_singletons is not None:
            return cut, left, dropped
        before = left.rows
        while True:
            dead = cut.dead | (left.copies == 1)
            cut = replace(cut, dead=dead, for_singletons=dead)
            if not ((left := count(cut)).copies == 1).any():
                break
        dropped[SINGLETON] += before - left.rows
        if before == left.rows:
            return cut, left, dropped


def _outside(rows: Identifiers, dead: Mask) -> Status:
    return rows.status * ~dead[rows.others].any(axis=0) if dead.any() else rows.status


def _copies(status: Status) -> Status:
    return (status & KEPT) + (status & COPIED) // np.uint8(COPIED)
