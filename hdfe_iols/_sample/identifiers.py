"""Integer codes for identifiers of any type."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from hdfe_iols._errors import InputError
from hdfe_iols._runtime.arrays import Codes

_GLANCE = 10_000


class Coded(NamedTuple):
    """Equal labels have equal codes in [0, size), not all of them used. Missing is −1."""

    codes: Codes
    size: int


def encode(column: pd.Series) -> Coded:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return Coded(column.array.codes.astype(np.int32), max(len(column.dtype.categories), 1))
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iuf" and len(column):
        values = column.to_numpy()
        low, high = values.min().item(), values.max().item()
        # Close whole numbers are their own codes, which spares a hash table.
        if high - low < _dense_limit(len(values)) and -(2**52) < low < 2**52:
            codes = np.empty(len(values), np.int32)
            wide = np.float64 if values.dtype.kind == "f" else np.int64
            np.subtract(values, low, out=codes, dtype=wide, casting="unsafe")
            if values.dtype.kind != "f" or (codes + float(low) == values).all():
                return Coded(codes, int(high - low) + 1)
    codes, labels = _entries(column) if _is_dictionary(column) else factorise(_packed(column))
    return Coded(codes, max(len(labels), 1))


def _packed(column: pd.Series) -> pd.Series:
    """Many distinct Python strings are quicker to copy into Arrow and hash there."""
    head = column.iloc[:_GLANCE]
    if len(column) < 10 * _GLANCE or column.dtype != object:
        return column
    if pd.api.types.infer_dtype(head) != "string" or head.nunique() < _GLANCE // 2:
        return column
    try:
        text = pa.array(column.to_numpy(), from_pandas=True)
    except (pa.ArrowException, UnicodeError, OverflowError):
        return column
    # Arrow reads a mix of text and bytes as bytes, which would merge labels.
    is_text = pa.types.is_string(text.type)
    return pd.Series(pd.arrays.ArrowExtensionArray(text), name=column.name) if is_text else column


def factorise(column: pd.Series) -> tuple[Codes, Any]:
    """Codes in order of appearance, and the label of each."""
    if _is_dictionary(column):
        # pandas would return Arrow's own codes, which can be unsigned, unused or in any order.
        places, labels = _entries(column)
        codes, used = pd.factorize(pd.arrays.IntegerArray(places, places < 0))
        return codes.astype(np.int32), labels.take(used.to_numpy(np.int64))
    try:
        codes, labels = pd.factorize(column)
    except (TypeError, NotImplementedError):
        raise InputError(
            f"{column.name!r} holds lists or other values that cannot be labels. "
            "Convert it to text or numbers."
        ) from None
    if pd.api.types.is_float_dtype(labels.dtype):
        # Arrow and nullable floats tell NaN from missing; we do not.
        for code in np.flatnonzero(np.isnan(labels.to_numpy(float, na_value=np.nan))):
            codes[codes == code] = -1
    return codes.astype(np.int32), labels


def _is_dictionary(column: pd.Series) -> bool:
    return str(column.dtype).startswith("dictionary")


def _entries(column: pd.Series) -> tuple[Codes, Any]:
    """Each row's place among the distinct labels of an Arrow dictionary, used or not."""
    encoded = column.array.__arrow_array__().combine_chunks()
    entries = pd.Series(pd.arrays.ArrowExtensionArray(encoded.dictionary), name=column.name)
    by_entry, labels = factorise(entries)
    places = np.append(by_entry, np.int32(-1))
    return places.take(encoded.indices.cast("int64").fill_null(-1).to_numpy()), labels


def combine(parts: Sequence[Coded]) -> Coded:
    """Codes of the combinations, missing where any part is."""
    result = parts[0]
    for part in parts[1:]:
        size = result.size * part.size
        pairs = result.codes.astype(np.int64) * part.size + part.codes
        if size > _dense_limit(len(pairs)):
            pairs, distinct = pd.factorize(pairs)
            size = max(len(distinct), 1)
        codes = pairs.astype(np.int32)
        codes[(result.codes | part.codes) < 0] = -1
        result = Coded(codes, size)
    return result


def in_order(labels: Sequence[Any]) -> list[int]:
    """The positions that sort labels, of mixed types too."""
    positions = range(len(labels))
    try:
        return sorted(positions, key=labels.__getitem__)
    except TypeError:
        return sorted(positions, key=lambda at: (type(labels[at]).__name__, str(labels[at])))


def _dense_limit(rows: int) -> int:
    return rows + 1024
