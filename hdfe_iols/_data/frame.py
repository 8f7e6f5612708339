"""Reads columns from the caller's pandas, polars or Arrow table.

`Frame` gives each column as a pandas series, `as_numbers` converts it or says why it cannot, and
`WatchedFrame` notices if the caller edits it after the fit.
"""

from __future__ import annotations

import datetime
import pickle
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd
import pyarrow as pa

from hdfe_iols._data.times import comparable
from hdfe_iols._errors import InputError, counted, nearest
from hdfe_iols._runtime.arrays import Floats, Mask

# As in the extra "dask" of pyproject.toml.
_OLDEST_DASK = (2025, 1)


class Frame:
    """Any pandas, polars or Arrow table. Columns come as pandas series indexed by position.

    The named levels of a pandas index count as columns, unless a column has the same name.
    `variable_labels` ({column: text}) and `value_labels` ({column: {code: text}}) come from the
    `attrs` of a pandas frame.
    """

    def __init__(self, data: Any, lags: dict[str, tuple[pd.Series, Mask]] | None = None) -> None:
        self._lags = lags or {}  # Further columns, each with the rows that it does not reach.
        attrs: Mapping[Any, Any] = {}
        self._index_levels: dict[str, int] = {}
        if isinstance(data, pd.DataFrame):
            self._data: Any = data.copy(deep=False)
            # pandas would copy them again for every column that is read.
            attrs, self._data.attrs = self._data.attrs, {}
            self.names = [str(name) for name in data.columns]
            for level, name in enumerate(data.index.names):
                if name is not None and str(name) not in self.names:
                    self._index_levels[str(name)] = level
            self.names += self._index_levels
        else:
            self._data = _through_narwhals(data)
            self.names = nw.from_native(self._data).columns
        self._positions = {name: at for at, name in enumerate(self.names)}
        self._copies = Counter(self.names)
        self.variable_labels = {
            name: str(text) for name, text in _by_column(attrs, "variable_labels").items() if text
        }
        self.value_labels = {
            name: {code: str(text) for code, text in labels.items()}
            for name, labels in _by_column(attrs, "value_labels").items()
            if isinstance(labels, Mapping)
        }

    def __reduce__(self) -> tuple[type[Frame], tuple[Any, ...]]:
        """Pickle the frame, for later covariances, without columns that cannot be pickled."""
        data = self._data
        if isinstance(data, pd.DataFrame):
            kept = [own.dtype != object or _holds_data(own) for _, own in data.items()]
            return Frame, (data if all(kept) else data.loc[:, kept], self._lags)
        table = nw.from_native(data)
        objects = [name for name, kind in table.schema.items() if kind == nw.Object]
        return Frame, (table.drop(objects).to_native(), self._lags)

    def __len__(self) -> int:
        return len(self._data)

    @property
    def index(self) -> pd.Index:
        """The labels of the rows: a pandas frame's own, or else their positions."""
        is_pandas = isinstance(self._data, pd.DataFrame)
        return self._data.index if is_pandas else pd.RangeIndex(len(self))

    def __contains__(self, name: object) -> bool:
        return name in self._positions or name in self._lags

    def with_lag(self, name: str, column: pd.Series, lost: Mask, source: str = "") -> Frame:
        """A frame with one more column, which has the value labels of the column `source`."""
        frame = Frame.__new__(Frame)
        frame.__dict__.update(self.__dict__, _lags=self._lags | {name: (column, lost)})
        if source in self.value_labels:
            frame.value_labels = self.value_labels | {name: self.value_labels[source]}
        return frame

    def lost_to_lags(self, names: Iterable[str]) -> Mask:
        """The rows for which a lag among these columns falls in a gap, or outside the panel."""
        lost = np.zeros(len(self), bool)
        for name in self._lags.keys() & names:
            lost |= self._lags[name][1]
        return lost

    def require(self, name: str) -> None:
        """Refuse a name that is no column, or that several columns have."""
        if name not in self:
            raise InputError(f"The data has no column {name!r}.{nearest(name, self.names)}")
        if self._copies[name] > 1:
            raise InputError(
                f"The data has {self._copies[name]} columns named {name!r}. Keep one of them."
            )

    def column(self, name: str) -> pd.Series:
        return self._lags[name][0] if name in self._lags else _uniform(self._stored(name))

    def _stored(self, name: str) -> pd.Series:
        self.require(name)
        if name in self._index_levels:
            return as_series(
                self._data.index.get_level_values(self._index_levels[name]).array, name
            )
        if isinstance(self._data, pd.DataFrame):
            return as_series(self._data[self._data.columns[self._positions[name]]].array, name)
        column = nw.from_native(self._data)[name]
        if column.dtype in (nw.Object, nw.Int128):
            return pd.Series(column.to_list(), name=name, dtype=object)
        is_plain = column.dtype.is_integer() and not column.null_count()
        if is_plain or column.dtype.is_float():
            return pd.Series(column.to_numpy(), name=name, copy=False)
        values = column.to_arrow()
        if pa.types.is_dictionary(values.type):
            is_ordered = self._declares_order(name, column.dtype, values)
            # polars' indices are unsigned, which pyarrow 16 cannot hand to pandas.
            values = pa.DictionaryArray.from_arrays(
                values.indices.cast(pa.int32()), values.dictionary, ordered=is_ordered, safe=False
            )
        return as_series(pd.arrays.ArrowExtensionArray(values), name)

    def _declares_order(self, name: str, dtype: Any, values: Any) -> bool:
        """Whether categories have a set order, as a polars Enum or an unsorted categorical has."""
        if not isinstance(self._data, pa.Table):
            return bool(dtype == nw.Enum)
        if values.type.ordered:
            return True
        columns = (self._data.schema.pandas_metadata or {}).get("columns", ())
        if not any(c["field_name"] == name and c["pandas_type"] == "categorical" for c in columns):
            return False
        return not pd.Index(values.dictionary.to_pandas()).is_monotonic_increasing

    def editable_arrays(self) -> Iterator[tuple[str, Any]]:
        """The columns whose memory the caller can still write to, without a copy."""
        if isinstance(self._data, pd.DataFrame):
            yield from ((str(name), column.array) for name, column in self._data.items())
            return
        table = nw.from_native(self._data)
        is_arrow = table.implementation.is_pyarrow()
        if not is_arrow and not table.implementation.is_polars():
            return
        # These frames never change, but they can be views of the caller's numpy arrays.
        for column in table.iter_columns():
            native = column.to_native()
            chunks = native.num_chunks if is_arrow else native.n_chunks()
            is_number = column.dtype.is_integer() or column.dtype.is_float()
            if is_number and column.dtype != nw.Int128 and chunks == 1 and not column.null_count():
                yield column.name, column.to_numpy()


def as_series(values: Any, name: str) -> pd.Series:
    """An array as a series of the same type, without pandas' guess at a better one."""
    if type(values) is pd.arrays.NumpyExtensionArray:
        values = np.asarray(values)
    elif isinstance(values.dtype, pd.ArrowDtype):
        values = _without_views(values)
    return pd.Series(values, name=name, dtype=values.dtype, copy=False)


def _uniform(column: pd.Series) -> pd.Series:
    """A column of Python objects with one form for each time, and None for numpy's missing marks.

    pandas would take a date and its midnight for two labels, and the hour that repeats in autumn
    for one.
    """
    if column.dtype != object or not len(column) or isinstance(column.iloc[0], str):
        return column
    values = column.to_numpy()
    suspects = datetime.datetime | np.datetime64 | np.timedelta64 | np.ma.MaskedArray
    if not any(issubclass(kind, suspects) for kind in set(map(type, values))):
        return column
    items = [None if own is np.ma.masked or pd.isna(own) is True else own for own in values]
    zones = {str(getattr(own, "tzinfo", None)) for own in items if own is not None}
    # Times of a single zone stay in it, since they name coefficients.
    convert = pd.Timestamp if len(zones) == 1 and zones != {"None"} else comparable
    converted = [None if own is None else convert(own) for own in items]
    return pd.Series(converted, name=column.name, dtype=object)


def _without_views(values: Any) -> Any:
    """Arrow's string_view as ordinary strings, since few of its functions take views."""
    kind = values.dtype.pyarrow_dtype
    is_coded = pa.types.is_dictionary(kind)
    if (kind.value_type if is_coded else kind) != pa.string_view():
        return values

    def strings(views: Any) -> Any:
        try:
            return views.cast(pa.large_string())
        except pa.ArrowNotImplementedError:  # Before pyarrow 18.
            return pa.array(views.to_pylist(), pa.large_string())

    whole = values.__arrow_array__()
    if not is_coded:
        return pd.arrays.ArrowExtensionArray(strings(whole))
    chunks = [
        pa.DictionaryArray.from_arrays(own.indices, strings(own.dictionary), ordered=kind.ordered)
        for own in whole.chunks
    ]
    coded = pa.dictionary(kind.index_type, pa.large_string(), kind.ordered)
    return pd.arrays.ArrowExtensionArray(pa.chunked_array(chunks, coded))


def _by_column(attrs: Mapping[Any, Any], key: str) -> dict[str, Any]:
    """The labels under `key`, by column. Other programs use `attrs` too, for other shapes."""
    given = attrs.get(key)
    return {str(name): item for name, item in given.items()} if isinstance(given, Mapping) else {}


def is_dask(data: Any) -> bool:
    """Whether it is a Dask data frame. One from a Dask that is too old is refused."""
    if not nw.dependencies.is_dask_dataframe(data):
        return False
    check_dask_version()
    return True


def check_dask_version() -> None:
    """Refuse an old Dask. It is optional, so installing this package does not upgrade it."""
    import dask

    found = re.match(r"(\d+)\.(\d+)", version := str(vars(dask).get("__version__")))
    if found and (int(found[1]), int(found[2])) < _OLDEST_DASK:
        raise InputError(
            f"Dask {version} is installed, and {_OLDEST_DASK[0]}.{_OLDEST_DASK[1]} or later is "
            "needed. Upgrade it with pip install 'hdfe_iols[dask]', or call compute() on the data."
        )


def _through_narwhals(data: Any) -> Any:
    frame = nw.from_native(data, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        frame = frame.collect()
    if not isinstance(frame, nw.DataFrame):
        raise InputError(
            f"data must be a pandas, polars or Dask data frame, not {type(data).__name__}."
        )
    return frame.clone().to_native()


def can_pickle(item: Any) -> bool:
    try:
        pickle.dumps(item)
    except (pickle.PicklingError, TypeError, AttributeError):
        return False
    return True


def _holds_data(column: pd.Series) -> bool:
    return not pd.api.types.infer_dtype(column).startswith("mixed") or can_pickle(column)


# Enough distinct values to tell numbers held as text from names.
VALUES_TO_INSPECT = 1000

_NUMBER_KINDS = {"integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"}
_WRITTEN_NUMBER = re.compile(r"[-+−(]?[$€£]?[.,]?\d[\d.,'\s]*(e[-+]?\d+)?\s*[%$€£)]?", re.I)


def holds_numbers(column: pd.Series) -> bool:
    if column.dtype == object:
        return pd.api.types.infer_dtype(column, skipna=True) in _NUMBER_KINDS
    kind = pd.api.types
    return kind.is_numeric_dtype(column.dtype) or kind.is_bool_dtype(column.dtype)


def as_numbers(column: pd.Series, role: str = "") -> Floats:
    """The column as contiguous float64 with NaN for missing. An error starts with `role`."""
    if column.dtype == np.float64:
        return np.ascontiguousarray(column.to_numpy())
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    if pd.api.types.is_complex_dtype(column.dtype):
        raise InputError(f"{column.name!r} holds complex numbers. Keep their real part.")
    if not holds_numbers(column) and column.notna().any():
        values = column.dropna().astype(object)
        refuse_numbers_as_text(str(column.name), list(values.head(VALUES_TO_INSPECT)), column)
        raise InputError(
            f"{role}{column.name!r} must hold numbers, but has values such as "
            f"{values.iloc[0]!r} ({counted(len(values), 'row')}). Convert it to numbers."
        )
    if column.dtype == object:
        column = column.where(column.notna(), np.nan)
    return np.ascontiguousarray(column.to_numpy(dtype=np.float64, na_value=np.nan))


def as_floats(values: Any) -> Floats:
    """Any array of numbers as float64, with NaN for each masked cell, NaT, NA or None.

    Raises TypeError or ValueError if it holds anything else.
    """
    if isinstance(values, list | tuple) and any(map(np.ma.isMaskedArray, values)):
        values = np.ma.stack(values)
    array = np.asarray(values)
    if array.dtype.kind == "c":
        raise TypeError("they are complex")
    if array.dtype == np.float64 and not np.ma.isMaskedArray(values):
        return array
    is_given = ~(pd.isna(array) | (np.ma.isMaskedArray(values) and np.ma.getmaskarray(values)))
    if array.dtype == object:
        is_given &= np.vectorize(lambda own: own is not np.ma.masked, [bool])(array)
    floats = np.full(array.shape, np.nan)
    floats[is_given] = array[is_given]
    return floats


def is_missing(column: pd.Series) -> Mask:
    # Arrow keeps NaN apart from null, and isna() sees only the null.
    if pd.api.types.is_float_dtype(column.dtype):
        return np.isnan(as_numbers(column))
    return column.isna().to_numpy()


def refuse_numbers_as_text(name: str, values: list[Any], column: pd.Series) -> None:
    """Raise if these distinct values, which would become dummies, are numbers or dates."""
    if values and isinstance(values[0], datetime.date | datetime.timedelta | pd.Period):
        raise InputError(
            f"{name!r} holds dates or times, such as {values[0]}. Convert it to a number, "
            f"or write C({name}) for one dummy for each value."
        )
    written = [value for value in values if _WRITTEN_NUMBER.fullmatch(str(value).strip())]
    if not written or 2 * len(written) < len(values):
        return
    text = column.dropna().astype(object)
    awkward = text[pd.to_numeric(text, errors="coerce").isna()]
    shown = awkward if len(awkward) else text
    raise InputError(
        f"{name!r} holds numbers as text, such as {shown.iloc[0]!r} ({counted(len(shown), 'row')}"
        "). Convert it to numbers, removing separators and marks for missing values, or write "
        f"C({name}) if they are categories."
    )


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

    def _stored(self, name: str) -> pd.Series:
        column = super()._stored(name)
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
