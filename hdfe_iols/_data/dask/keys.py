"""64-bit keys that are equal where labels are, in any partition and under any dtype.

A whole number is its own key. Text, other values and combinations are hashed.
"""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd

from hdfe_iols._data.frame import Frame
from hdfe_iols._data.times import comparable
from hdfe_iols._data.values import factorise
from hdfe_iols._formula import Dimension
from hdfe_iols._runtime.arrays import Ints, Mask

# Two arbitrary numbers: the key of a missing value, and a shift that keeps 0 from hashing to 0.
_MISSING = 0x5A17C3E9B2D4F608
_SHIFT = 0x1F3D5B79A2C4E681


def row_keys(frame: Frame, dimension: Dimension) -> tuple[Ints, Mask]:
    """Each row's key, and whether it has one."""
    keys, present = zip(
        *(_column_keys(frame.column(name)) for name in sorted(dimension.columns)), strict=True
    )
    return combined(*keys), np.logical_and.reduce(present)


def content_keys(frame: Frame, names: Sequence[str]) -> tuple[Ints, Mask]:
    """Keys that are equal where rows agree in all these columns, gaps included."""
    keys = np.zeros(len(frame), np.int64)
    for name in names:
        column, is_present = _column_keys(frame.column(name))
        keys = combined(keys, np.where(is_present, column, _MISSING))
    return keys, np.ones(len(frame), bool)


def combined(first: Ints, *others: Ints) -> Ints:
    """One key for each combination of keys, whose order matters."""
    for keys in others:
        first = scrambled(first).view(np.int64) + keys
    return first


def label_keys(labels: Sequence[Any]) -> Ints:
    """The key of each label."""
    kind = pd.api.types.infer_dtype(labels)
    if kind == "string":
        return pd.util.hash_array(np.array(labels, object), categorize=False).view(np.int64)
    if kind in ("integer", "floating", "boolean") and np.asarray(labels).dtype != object:
        numbers = np.asarray(labels)
        if kind == "floating" or numbers.dtype.kind != "f":
            return _number_keys(numbers)
    return np.array([_one_key(label) for label in labels], np.int64)


def scrambled(keys: Ints) -> np.ndarray:
    """A one-to-one mix of the bits, as unsigned integers."""
    return pd.util.hash_array(keys + _SHIFT, categorize=False)


def bucket_of(keys: Ints, buckets: int) -> np.ndarray:
    """The bucket, from 0 to `buckets` − 1, to which each key belongs."""
    return (scrambled(keys) % np.uint64(buckets)).astype(np.min_scalar_type(buckets))


def places_in(known: Ints, keys: Ints) -> np.ndarray:
    """The position of each key among the distinct `known`, or −1."""
    return pd.Index(known).get_indexer(keys).astype(np.int32)


def _column_keys(column: pd.Series) -> tuple[Ints, Mask]:
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
        values = column.to_numpy()
        return _number_keys(values), values == values
    codes, labels = factorise(column)
    if pd.api.types.is_integer_dtype(labels.dtype):
        keys = _number_keys(labels.to_numpy())
    else:
        keys = label_keys(labels.tolist())
    return np.append(keys, 0)[codes], codes >= 0


def _number_keys(values: np.ndarray) -> Ints:
    """2 and 2.0 get the same key."""
    if values.dtype.kind != "f":
        return values.astype(np.int64, copy=False)
    values = values.astype(np.float64)
    is_whole = (np.abs(values) < 2.0**63) & (values == np.rint(values))
    keys = np.where(is_whole, values, 0).astype(np.int64)
    keys[~is_whole] = scrambled(values[~is_whole].view(np.int64)).view(np.int64)
    return keys


def _one_key(label: Any) -> int:
    """For a label among others of mixed types. It agrees with the keys of a whole column."""
    number: Any = label
    if isinstance(label, Number | np.bool_):
        if not (abs(number) < np.inf and number == int(number)):
            return int(_number_keys(np.array([float(number)]))[0])
        if -(2**63) <= int(number) < 2**64:
            return (int(number) + 2**63) % 2**64 - 2**63
        label = int(number)
    else:
        label = comparable(label)
    text = label if isinstance(label, str) else f"\0{type(label).__name__} {label}"
    return int(label_keys([text])[0])
