"""Integer codes for identifiers of any type."""

from __future__ import annotations

import datetime
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from hdfe_iols._errors import InputError
from hdfe_iols._runtime.arrays import Codes

# Enough rows to tell whether a column of text has mostly distinct values.
_GLANCE = 10_000


class Coded(NamedTuple):
    """Equal labels have equal codes in [0, size), not all of them used. Missing is −1."""

    codes: Codes
    size: int


class Identifier(NamedTuple):
    """A column of labels as codes. It shares no writable memory with the column."""

    coded: Coded
    labels: pd.Index  # The label of each code.
    dtype: Any  # The column's.

    def take(self, rows: NDArray[np.integer]) -> pd.Series:
        """The column's values in `rows`, none of which is missing."""
        codes = self.coded.codes[rows]
        if isinstance(self.dtype, pd.CategoricalDtype):
            return pd.Series(pd.Categorical.from_codes(codes, dtype=self.dtype))
        labels = self.labels.take(codes)
        if _is_ordered_dictionary(self.dtype):
            return pd.Series(pd.Categorical(labels.tolist(), self.labels.tolist(), ordered=True))
        return pd.Series(labels, dtype=self.dtype if isinstance(self.dtype, np.dtype) else None)


def identify(column: pd.Series) -> Identifier:
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        coded = Coded(column.array.codes.astype(np.int32), max(len(dtype.categories), 1))
        return Identifier(coded, dtype.categories, dtype)
    if isinstance(dtype, np.dtype) and dtype.kind in "iuf" and len(column):
        values = column.to_numpy()
        low, high = values.min().item(), values.max().item()
        # Close whole numbers are their own codes, which spares a hash table.
        if high - low < _dense_limit(len(values)) and -(2**52) < low < 2**52 and low == int(low):
            codes = np.empty(len(values), np.int32)
            wide = np.float64 if values.dtype.kind == "f" else np.int64
            np.subtract(values, low, out=codes, dtype=wide, casting="unsafe")
            if values.dtype.kind != "f" or (codes + float(low) == values).all():
                labels = pd.RangeIndex(int(low), int(high) + 1)
                return Identifier(Coded(codes, len(labels)), labels, dtype)
    codes, labels = _entries(column) if is_dictionary(column) else factorise(_packed(column))
    return Identifier(Coded(codes, max(len(labels), 1)), labels, dtype)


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
    if is_dictionary(column):
        # pandas would return Arrow's own codes, which can be unsigned, unused or in any order.
        places, labels = _entries(column)
        codes, used = pd.factorize(pd.arrays.IntegerArray(places, places < 0))
        return codes.astype(np.int32), labels.take(used.to_numpy(np.int64))
    try:
        codes, labels = pd.factorize(column)
    except (TypeError, NotImplementedError) as error:
        raise InputError(
            f"{column.name!r} holds lists or other values that cannot be labels. "
            "Convert it to text or numbers."
        ) from error
    if pd.api.types.is_float_dtype(labels.dtype):
        # Arrow and nullable floats tell NaN from missing; we do not.
        for code in np.flatnonzero(np.isnan(labels.to_numpy(float, na_value=np.nan))):
            codes[codes == code] = -1
    return codes.astype(np.int32), labels


def is_dictionary(column: pd.Series) -> bool:
    """Whether it is Arrow's kind of categorical."""
    dtype = column.dtype
    return isinstance(dtype, pd.ArrowDtype) and pa.types.is_dictionary(dtype.pyarrow_dtype)


def _is_ordered_dictionary(dtype: Any) -> bool:
    return isinstance(dtype, pd.ArrowDtype) and getattr(dtype.pyarrow_dtype, "ordered", False)


def as_categorical(column: pd.Series) -> pd.Series:
    """An Arrow dictionary with a declared order as a pandas categorical; any other as it is."""
    if not _is_ordered_dictionary(column.dtype):
        return column
    codes, labels = _entries(column)
    values = pd.Categorical.from_codes(codes, pd.Index(labels.tolist()), ordered=True)
    return pd.Series(values, column.index, name=column.name)


def comparable(label: Any) -> Any:
    """A date as the instant of its midnight, so that it equals that day in a column of times."""
    return pd.Timestamp(label) if type(label) is datetime.date else label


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
        if size > min(_dense_limit(len(part.codes)), np.iinfo(np.int32).max):
            pairs, distinct = pd.factorize(result.codes.astype(np.int64) * part.size + part.codes)
            codes, size = pairs.astype(np.int32), max(len(distinct), 1)
        else:
            codes = result.codes * np.int32(part.size)
            codes += part.codes
        if min(result.codes.min(initial=0), part.codes.min(initial=0)) < 0:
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
    """The most codes, used or not, for which a table by code costs no more than one by row."""
    return rows + 1024
