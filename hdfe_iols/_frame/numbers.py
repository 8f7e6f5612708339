"""A column as numbers, or the reason why it holds none."""

from __future__ import annotations

import datetime
import re
from typing import Any

import numpy as np
import pandas as pd

from hdfe_iols._errors import InputError, counted
from hdfe_iols._runtime.arrays import Floats, Mask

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
    """As contiguous float64 with NaN for missing, or an error that says why it is not."""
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
