"""Turns a column into numbers or integer codes.

An `Identifier` holds the codes of a fixed effect or a cluster. A `Value` holds a factor of the
formula, as one or more arrays of numbers or categories, which are called its slots.
"""

from __future__ import annotations

import datetime
import enum
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from hdfe_iols._data.frame import (
    VALUES_TO_INSPECT,
    as_numbers,
    holds_numbers,
    refuse_numbers_as_text,
)
from hdfe_iols._errors import InputError
from hdfe_iols._runtime.arrays import Codes, Floats, Mask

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
    """Give a column of labels integer codes, by the quickest way that its type allows."""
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
    """The column in Arrow if it has many distinct Python strings, which hash faster there."""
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


# So many declared categories that look like numbers are meant as categories. More are likelier to
# be a column of numbers that was read as text and then made categorical.
_FEW_CATEGORIES = 50


@dataclass(frozen=True)
class Selection:
    """Which dummies the formula asks for. Levels are as the user wrote them."""

    references: Sequence[Any] = ()  # The levels to measure against.
    keep: Sequence[Any] | None = None  # If given, the only levels that get a dummy.
    bins: tuple[tuple[Any, Sequence[Any]], ...] = ()  # Each new level, with those that it merges.


@dataclass(frozen=True)
class Categories:
    """A categorical variable."""

    codes: Codes  # n. Each row's place in `levels`, or −1.
    levels: list[Any]  # Distinct, and sorted unless their order was declared.
    is_ordered: bool = False  # Whether it was.
    is_declared: bool = False  # Whether the levels were, so that some may never have had a row.
    selection: Selection = Selection()
    labels: Mapping[Any, str] = field(default_factory=dict)  # The value labels, by level.

    def as_column(self, name: str) -> pd.Series:
        levels = pd.Index(self.levels, tupleize_cols=False)
        return pd.Series(pd.Categorical.from_codes(self.codes, levels, self.is_ordered), name=name)


class Kind(enum.Enum):
    """What the slots of a value hold."""

    NUMBERS = enum.auto()  # Numbers in each, as in the columns of poly().
    CATEGORIES = enum.auto()  # One slot of categories.
    INDICATORS = enum.auto()  # From i(): categories, then whatever multiplies their dummies.
    # From sunab() or etwfe(): a slot whose levels are pairs of cohort and period. If there are
    # covariates, the periods follow, and then a slot for each covariate.
    COHORTS = enum.auto()


@dataclass(frozen=True)
class Value:
    """A factor's value, in one array or several."""

    kind: Kind
    slots: tuple[Floats | Categories, ...]  # Each has n entries.
    names: tuple[str, ...] = ()  # Of the slots of numbers, if a transform makes several.
    contrasts: Any = None  # From C(), if other than dummies against a reference.
    note: str | None = None  # What a summary should say about the factor.

    def at_rows(self, rows: Mask) -> Value:
        """Spread a value computed on `rows` over all rows, with NaN or −1 in the others."""
        return replace(self, slots=tuple(_at_rows(slot, rows) for slot in self.slots))


def is_present(slot: Floats | Categories) -> Mask:
    """The rows with a category, or with a finite number."""
    return slot.codes >= 0 if isinstance(slot, Categories) else np.isfinite(slot)


def value_of(column: pd.Series) -> Value:
    """The column as numbers or as categories, according to its type."""
    if holds_numbers(column):
        return Value(Kind.NUMBERS, (as_numbers(column),))
    column = as_categorical(column)
    categories = categories_of(column)
    levels = categories.levels
    if not isinstance(column.dtype, pd.CategoricalDtype) or (
        len(levels) > _FEW_CATEGORIES and isinstance(levels[0], str)
    ):
        step = len(levels) // VALUES_TO_INSPECT + 1
        refuse_numbers_as_text(str(column.name), levels[::step], column)
    return Value(Kind.CATEGORIES, (categories,))


def categories_of(column: pd.Series, levels: Iterable[Any] | None = None) -> Categories:
    """The column as categories, in the order of `levels`, of its type, or else sorted."""
    if levels is not None:
        levels = list(levels)
        if str(column.dtype).lower() in ("float32", "float[pyarrow]"):
            levels = [float(np.float32(own)) if isinstance(own, float) else own for own in levels]
        codes = pd.Index(levels).get_indexer(column.astype(object)).astype(np.int32)
        if (outside := column[(codes < 0) & column.notna()]).size:
            raise InputError(
                f"{column.name!r} has {len(outside):,} rows outside the levels given, such as "
                f"{outside.iloc[0]!r}. Add their levels, or remove the rows."
            )
        return Categories(codes, levels, is_ordered=True, is_declared=True)
    column = as_categorical(column)
    if isinstance(column.dtype, pd.CategoricalDtype):
        declared = column.dtype.categories
        # astype("category") sorts the levels, which says nothing of what their order should be.
        is_ordered = bool(column.dtype.ordered) or not declared.is_monotonic_increasing
        codes = column.array.codes.astype(np.int32)
        return Categories(codes, declared.tolist(), is_ordered, is_declared=True)
    codes, distinct = factorise(column)
    labels = [
        int(label) if isinstance(label, float) and label.is_integer() else label
        for label in distinct.tolist()
    ]
    if labels and isinstance(labels[0], datetime.time) and len(set(labels)) < len(labels):
        raise InputError(
            f"{column.name!r} holds times of day that differ by less than a microsecond. "
            "Convert it to whole numbers."
        )
    order = in_order(labels)
    rank = np.append(np.argsort(order), -1).astype(np.int32)
    return Categories(rank[codes], [labels[at] for at in order])


def _at_rows(slot: Floats | Categories, rows: Mask) -> Floats | Categories:
    if isinstance(slot, Categories):
        codes = np.full(len(rows), -1, np.int32)
        codes[rows] = slot.codes
        return replace(slot, codes=codes)
    numbers = np.full(len(rows), np.nan)
    numbers[rows] = slot
    return numbers
