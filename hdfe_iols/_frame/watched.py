"""Noticing edits of the caller's frame after a fit."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from hdfe_iols._errors import InputError
from hdfe_iols._frame.frame import Frame, as_series, can_pickle

# An edit of one row in 200 shows in this many rows with a probability of 0.9999.
_WATCHED_ROWS = 2048


class WatchedFrame(Frame):
    """The frame that a finished fit keeps, which refuses a column that was edited since.

    It shares its memory with the caller's frame, so pandas 2's edits in place reach it, as do
    edits of the arrays behind any frame. A copy of every column would double the memory. So it
    copies `_WATCHED_ROWS` of each, which for a small frame is all of them.
    """

    def __init__(self, frame: Frame, copies: dict[str, Any] | None = None) -> None:
        self.__dict__.update(frame.__dict__)
        self._frame = frame
        if len(frame) <= _WATCHED_ROWS:
            self._rows = np.arange(len(frame))
        else:
            # At random, because a fixed step could meet the same year of every firm.
            self._rows = np.random.default_rng(0).integers(len(frame), size=_WATCHED_ROWS)
        if copies is None:
            copies = {name: self._copy(values) for name, values in frame.editable_arrays()}
        self._copied = copies

    def __reduce__(self) -> tuple[type[Frame], tuple[Any, ...]]:
        copies = {name: values for name, values in self._copied.items() if can_pickle(values)}
        return WatchedFrame, (self._frame, copies)

    def column(self, name: str) -> pd.Series:
        column = self._frame.column(name)
        if name not in self._copied:
            return column
        then = as_series(self._copied[name], name)
        if len(then) == len(column):
            return column if then.equals(column) else then
        if not then.equals(column.take(self._rows).reset_index(drop=True)):
            raise InputError(
                f"The column {name!r} was edited in place after the fit, which shares its memory. "
                "Fit again, or next time edit a copy of the data."
            )
        return column

    def _copy(self, values: Any) -> Any:
        # Arrow's buffers are never written to, so this copy of the whole column costs nothing.
        if isinstance(values, pd.arrays.ArrowExtensionArray):
            return values.copy()
        return values.take(self._rows)
