"""The caller's data, read one column at a time and never changed."""

from __future__ import annotations

import datetime
import pickle
import re
from collections import Counter
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd

from hdfe_iols._errors import InputError, counted, nearest
from hdfe_iols._runtime.arrays import Floats, Mask

_NUMBER_KINDS = {"integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"}
_WRITTEN_NUMBER = re.compile(r"[-+−(]?[$€£]?[.,]?\d[\d.,'\s]*(e[-+]?\d+)?\s*[%$€£)]?", re.I)


class Frame:
    """Any pandas, polars or Arrow table. Columns come as pandas series indexed by position."""

    def __init__(self, data: Any) -> None:
        if isinstance(data, pd.DataFrame):
            self._data: Any = data.copy(deep=False)
            self.names = [str(name) for name in data.columns]
        else:
            self._data = _through_narwhals(data)
            self.names = nw.from_native(self._data).columns
        self._positions = {name: at for at, name in enumerate(self.names)}
        self._copies = Counter(self.names)

    def __reduce__(self) -> tuple[type[Frame], tuple[Any]]:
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
            is_index = name in getattr(getattr(self._data, "index", None), "names", ())
            advice = " It is in the index: call reset_index()." if is_index else ""
            raise InputError(
                f"The data has no column {name!r}.{advice or nearest(name, self.names)}"
            )
        if self._copies[name] > 1:
            raise InputError(
                f"The data has {self._copies[name]} columns named {name!r}. Keep one of them."
            )

    def column(self, name: str) -> pd.Series:
        self.require(name)
        if isinstance(self._data, pd.DataFrame):
            column = self._data[self._data.columns[self._positions[name]]]
            values = column.to_numpy() if isinstance(column.dtype, np.dtype) else column.array
            return pd.Series(values, name=name, dtype=column.dtype, copy=False)
        column = nw.from_native(self._data)[name]
        if column.dtype in (nw.Object, nw.Int128):
            return pd.Series(column.to_list(), name=name, dtype=object)
        is_plain = column.dtype.is_integer() and not column.null_count()
        if is_plain or column.dtype.is_float():
            return pd.Series(column.to_numpy(), name=name, copy=False)
        return pd.Series(pd.arrays.ArrowExtensionArray(column.to_arrow()), name=name, copy=False)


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


def holds_numbers(column: pd.Series) -> bool:
    if column.dtype == object:
        return pd.api.types.infer_dtype(column, skipna=True) in _NUMBER_KINDS
    kind = pd.api.types
    return kind.is_numeric_dtype(column.dtype) or kind.is_bool_dtype(column.dtype)


def as_numbers(column: pd.Series, role: str = "") -> Floats:
    """As contiguous float64 with NaN for missing, or an error that says why it is not."""
    if column.dtype == np.float64:
        return np.ascontiguousarray(column.to_numpy())
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    if pd.api.types.is_complex_dtype(column.dtype):
        raise InputError(f"{column.name!r} holds complex numbers. Keep their real part.")
    if not holds_numbers(column) and column.notna().any():
        values = column.dropna().astype(object)
        refuse_numbers_as_text(str(column.name), list(values.head(1000)), column)
        raise InputError(
            f"{role}{column.name!r} must hold numbers, but has values such as "
            f"{values.iloc[0]!r} ({counted(len(values), 'row')}). Convert it to numbers."
        )
    if column.dtype == object:
        column = column.where(column.notna(), np.nan)
    return np.ascontiguousarray(column.to_numpy(dtype=np.float64, na_value=np.nan))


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
