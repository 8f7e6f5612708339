"""The value of a factor on n rows: numbers, or categories with what the formula asks of them."""

from __future__ import annotations

import enum
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from hdfe_iols._errors import InputError
from hdfe_iols._frame import VALUES_TO_INSPECT, as_numbers, holds_numbers, refuse_numbers_as_text
from hdfe_iols._runtime.arrays import Codes, Floats, Mask
from hdfe_iols._sample.identifiers import as_categorical, factorise, in_order

# So many declared categories that look like numbers are meant as categories. More are likelier to
# be a column of numbers that was read as text and then made categorical.
_FEW_CATEGORIES = 50


@dataclass(frozen=True)
class Selection:
    """Which dummies the formula asks for. Levels are as the user wrote them."""

    references: tuple[Any, ...] = ()  # The levels to measure against.
    keep: tuple[Any, ...] | None = None  # If given, the only levels that get a dummy.
    bins: tuple[tuple[Any, tuple[Any, ...]], ...] = ()  # Each new level, with those that it merges.


@dataclass(frozen=True)
class Categories:
    """A categorical variable."""

    codes: Codes  # n. Each row's place in `levels`, or −1.
    levels: list[Any]  # Distinct, and sorted unless their order was declared.
    is_ordered: bool = False  # Whether it was.
    is_declared: bool = False  # Whether the levels were, so that some may never have had a row.
    selection: Selection = Selection()
    labels: Mapping[Any, str] = field(default_factory=dict)  # The value labels, by level.


class Kind(enum.Enum):
    """What the slots of a value hold."""

    NUMBERS = enum.auto()  # Numbers in each, as in the columns of poly().
    CATEGORIES = enum.auto()  # One slot of categories.
    INDICATORS = enum.auto()  # From i(): categories, then whatever multiplies their dummies.
    COHORTS = enum.auto()  # From sunab(): one slot whose levels are pairs of cohort and period.


@dataclass(frozen=True)
class Value:
    """A factor's value, in one array or several."""

    kind: Kind
    slots: tuple[Floats | Categories, ...]  # Each has n entries.
    names: tuple[str, ...] = ()  # Of the slots of numbers, if a transform makes several.
    contrasts: Any = None  # From C(), if other than dummies against a reference.
    note: str | None = None  # What a summary should say about the factor.

    def at_rows(self, rows: Mask) -> Value:
        """From an entry for each of `rows` to one for every row, with NaN or −1 in the others."""
        return replace(self, slots=tuple(_at_rows(slot, rows) for slot in self.slots))


def is_present(slot: Floats | Categories) -> Mask:
    """The rows with a category, or with a finite number."""
    return slot.codes >= 0 if isinstance(slot, Categories) else np.isfinite(slot)


def value_of(column: pd.Series) -> Value:
    """Numbers or categories, by the column's type."""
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
    """In the order of `levels`, or else in the one that the column's type declares."""
    if levels is not None:
        levels = list(levels)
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
