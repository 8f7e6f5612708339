"""One interface to pandas, polars and Arrow tables."""

from __future__ import annotations

import pickle
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd
import pyarrow as pa

from hdfe_iols._errors import InputError, nearest


class Frame:
    """Any pandas, polars or Arrow table. Columns come as pandas series indexed by position.

    The named levels of a pandas index count as columns, unless a column has the same name.
    `variable_labels` ({column: text}) and `value_labels` ({column: {code: text}}) come from the
    `attrs` of a pandas frame.
    """

    def __init__(self, data: Any) -> None:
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
        """A result keeps its frame for later covariances, less any column of arbitrary objects."""
        data = self._data
        if isinstance(data, pd.DataFrame):
            kept = [own.dtype != object or _holds_data(own) for _, own in data.items()]
            return Frame, (data if all(kept) else data.loc[:, kept],)
        table = nw.from_native(data)
        objects = [name for name, kind in table.schema.items() if kind == nw.Object]
        return Frame, (table.drop(objects).to_native(),)

    def __len__(self) -> int:
        return len(self._data)

    def __contains__(self, name: object) -> bool:
        return name in self._positions

    def require(self, name: str) -> None:
        if name not in self:
            raise InputError(f"The data has no column {name!r}.{nearest(name, self.names)}")
        if self._copies[name] > 1:
            raise InputError(
                f"The data has {self._copies[name]} columns named {name!r}. Keep one of them."
            )

    def column(self, name: str) -> pd.Series:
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
        """A polars Enum does, and so does an unsorted pandas categorical in an Arrow table."""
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
    """An array as it is, without pandas' guess at a better type."""
    if type(values) is pd.arrays.NumpyExtensionArray:
        values = np.asarray(values)
    elif isinstance(values.dtype, pd.ArrowDtype):
        values = _without_views(values)
    return pd.Series(values, name=name, dtype=values.dtype, copy=False)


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
    """Other programs use `attrs` too, so an entry of another shape is passed over."""
    given = attrs.get(key)
    return {str(name): item for name, item in given.items()} if isinstance(given, Mapping) else {}


def is_dask(data: Any) -> bool:
    return nw.dependencies.is_dask_dataframe(data)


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
