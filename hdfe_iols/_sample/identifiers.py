"""Integer codes for identifiers of any type."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hdfe_iols._errors import InputError
from hdfe_iols._runtime.arrays import Codes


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
    codes, labels = factorise(column)
    return Coded(codes, max(len(labels), 1))


def factorise(column: pd.Series) -> tuple[Codes, Any]:
    """Codes in order of appearance, and the label of each."""
    if str(column.dtype).startswith("dictionary"):
        return _factorise_dictionary(column)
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


def _factorise_dictionary(column: pd.Series) -> tuple[Codes, Any]:
    """pandas would return Arrow's own codes, which can be unsigned, unused or in any order."""
    encoded = column.array.__arrow_array__().combine_chunks()
    entries = pd.Series(pd.arrays.ArrowExtensionArray(encoded.dictionary), name=column.name)
    by_entry, labels = factorise(entries)
    places = np.append(by_entry, -1)[encoded.indices.cast("int64").fill_null(-1).to_numpy()]
    codes, used = pd.factorize(pd.arrays.IntegerArray(places, places < 0))
    return codes.astype(np.int32), labels.take(used.to_numpy(np.int64))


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
