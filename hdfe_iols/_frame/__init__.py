"""The caller's data, read one column at a time and never changed."""

from hdfe_iols._frame.frame import Frame, can_pickle, is_dask
from hdfe_iols._frame.numbers import (
    VALUES_TO_INSPECT,
    as_numbers,
    holds_numbers,
    is_missing,
    refuse_numbers_as_text,
)
from hdfe_iols._frame.watched import WatchedFrame

__all__ = [
    "VALUES_TO_INSPECT", "Frame", "WatchedFrame", "as_numbers", "can_pickle", "holds_numbers",
    "is_dask", "is_missing", "refuse_numbers_as_text",
]  # fmt: skip
