"""A column with what its file says about it, and the data frame that such columns make."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any

import pandas as pd
import polars as pl


class Written(Enum):
    """How a column of text was written, which tells whether it is meant as text."""

    BARE = auto()  # In a text file, without quotes or only with those that it needs.
    ALL_QUOTED = auto()  # In a text file that quotes numbers too.
    AS_TEXT = auto()  # In a text file, quoted where numbers are not.
    IN_CELLS = auto()  # In a sheet's cells of text, which people type by hand.
    TYPED = auto()  # In a format that gives each column a type.

    @property
    def declares_text(self) -> bool:
        return self in (Written.AS_TEXT, Written.IN_CELLS, Written.TYPED)


@dataclass(frozen=True)
class Column:
    """One column of a file.

    values: One for each row, under the name that the model uses.
    written: How the values were written, if they are text.
    label: The variable label.
    value_labels: The text to show for each code. `values` keeps the codes.
    levels: For a factor, its levels in their order. `values` holds their text.
    is_ordered: Whether that order is declared to be a ranking.
    number_cells: Where a sheet mixes numbers and text in a column: the numbers, and null in the
        rows of text. `values` then spells out both.
    """

    values: pl.Series
    written: Written = Written.TYPED
    label: str | None = None
    value_labels: dict[Any, str] = field(default_factory=dict)
    levels: Sequence[str] | None = None
    is_ordered: bool = False
    number_cells: pl.Series | None = None

    @property
    def name(self) -> str:
        return self.values.name


@dataclass(frozen=True)
class Table:
    """What a reader gives.

    columns: The wanted columns.
    delimiter: That of a text file.
    unused: The first rows of a text file's other columns, which hint at its decimal mark.
    """

    columns: list[Column]
    delimiter: str | None = None
    unused: Sequence[pl.Series] = ()


def as_frame(columns: Sequence[Column]) -> pd.DataFrame:
    """A data frame whose `attrs` hold the labels, where the estimators look for them."""
    frame = pd.DataFrame({column.name: _as_array(column) for column in columns}, copy=False)
    if labels := {column.name: column.label for column in columns if column.label}:
        frame.attrs["variable_labels"] = labels
    if codes := {column.name: column.value_labels for column in columns if column.value_labels}:
        frame.attrs["value_labels"] = codes
    return frame


def _as_array(column: Column) -> Any:
    values = column.values
    if column.levels is not None:
        codes = values.cast(pl.Enum(column.levels)).to_physical().cast(pl.Int32).fill_null(-1)
        return pd.Categorical.from_codes(codes.to_numpy(), column.levels, column.is_ordered)
    if values.dtype.is_float() or (values.dtype.is_integer() and not values.has_nulls()):
        return values.to_numpy()
    # Arrow keeps large integers exact beside missing values, and text out of Python objects.
    return pd.arrays.ArrowExtensionArray(values.to_arrow())
