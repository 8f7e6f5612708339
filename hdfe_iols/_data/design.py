"""The columns that a model's terms expand to, as recipes that work on any rows."""

from __future__ import annotations

import functools
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from hdfe_iols._data.block import Writer
from hdfe_iols._data.coding import Coder, Levels, Values
from hdfe_iols._data.cohorts import check_period_names
from hdfe_iols._data.dummies import Column, Slot
from hdfe_iols._data.values import Categories, comparable
from hdfe_iols._errors import InputError, listed
from hdfe_iols._formula import Factor, Model, Part, Regressor
from hdfe_iols._runtime.arrays import Floats, Mask


@dataclass(frozen=True)
class Design:
    """Columns in the order intercept, exogenous, endogenous, instruments, offset."""

    columns: tuple[Column, ...]
    levels: Levels  # Those in the sample, in the order of the codes that the columns pick.
    intercept: bool  # Whether column 0 is one. With fixed effects it never is.
    exogenous: range  # Positions in `columns`, the intercept included.
    endogenous: range
    instruments: range  # The excluded ones.
    offset: int | None  # Its position, if the model has one.
    absent: tuple[Regressor, ...]  # Those of i() whose level has no rows left, and so no column.
    notes: tuple[str, ...]  # On how the data was read, for the summary.
    warnings: tuple[str, ...]  # On readings that may not be what the user meant.

    @functools.cached_property
    def rank_order(self) -> list[int]:
        """The regressors, in the order in which to keep them when they are collinear.

        It is the formula's order, unless a term states a reference. Then the main effects of its
        variables come first, and numbers that are no part of it come after all dummies, so that
        they go rather than a dummy, whose level would become a second reference. The dummy of the
        reference itself, where a term has one, comes last of all.

        Likewise the cells of sunab() are kept before anything that could be a treatment dummy.
        """
        regressors = self.columns[: self.endogenous.stop]
        stating = [column.regressor for column in regressors if any(column.stated)]
        # The year as a number, in a trend, is no main effect of its dummies.
        variables = {(p.variable, p.level is None) for r in stating for p in r.parts}

        cells = next((c for c in regressors if c.regressor.function == "sunab"), None)

        def turn(at: int) -> int:
            column, parts = regressors[at], regressors[at].regressor.parts
            if column.is_reference:
                return 3
            if cells is not None and self._may_be_treatment(column, cells.picks[0][0][0]):
                return 2
            if not stating:
                return 1
            is_main_effect = all((p.variable, p.level is None) in variables for p in parts)
            if is_main_effect and not any(column.stated):
                return 0
            return 1 if any(part.level is not None for part in parts) else 2

        return sorted(self.exogenous, key=turn) + sorted(self.endogenous, key=turn)

    def _may_be_treatment(self, column: Column, sunab: Factor) -> bool:
        """Whether it holds a number or a binary variable, unlike dummies of units and periods."""
        return any(
            pick is None or len(self.levels[factor, at]) <= 2
            for (factor, at), pick in column.picks
            if pick is None or factor.subject(at) not in sunab.subjects
        )

    def names(self, positions: Iterable[int]) -> list[str]:
        return [self.columns[at].name for at in positions]

    def slots(self, values: Values) -> dict[Slot, Any]:
        """Numbers, and codes into the design's levels with −1 for any other."""
        slots: dict[Slot, Any] = {}
        for factor, value in values.items():
            for at, slot in enumerate(value.slots):
                if isinstance(slot, Categories) != ((factor, at) in self.levels):
                    raise InputError(
                        f"{factor.name!r} holds numbers in some of the data and categories in "
                        "the rest. Give it one type."
                    )
                if isinstance(slot, Categories):
                    known = {comparable(own): k for k, own in enumerate(self.levels[factor, at])}
                    recoded = [known.get(comparable(level), -1) for level in slot.levels]
                    slots[factor, at] = np.array([*recoded, -1], np.int32)[slot.codes]
                else:
                    slots[factor, at] = slot
        return slots


def common_origin(design: Design, write: Writer, row: int) -> Floats:
    """(width) What to subtract from the columns of a model without fixed effects.

    It is the values of one row if an intercept can absorb the shift, and otherwise zero.
    """
    origin = np.zeros((len(design.columns), 1))
    if design.intercept:
        write(slice(row, row + 1), origin)
        origin[0] = 0
    return origin[:, 0]


def levels_present(values: Values, rows: Mask) -> Levels:
    levels = {}
    for factor, value in values.items():
        for at, slot in enumerate(value.slots):
            if isinstance(slot, Categories):
                counts = np.bincount(slot.codes[rows], minlength=len(slot.levels))
                levels[factor, at] = [slot.levels[code] for code in np.flatnonzero(counts)]
    return levels


def build_design(model: Model, values: Values, levels: Levels, offset: Factor | None) -> Design:
    """`levels` are those that the sample has. The rows of `values` are not read."""
    coder = Coder(values, levels, model.has_constant)
    intercept = model.has_constant and not model.dimensions
    exogenous = coder.columns((), model.exogenous)
    if intercept:
        exogenous.insert(0, Column(Regressor("Intercept")))
    regressors = exogenous + coder.columns(model.exogenous, model.endogenous)
    absent = tuple(coder.absent)
    columns = regressors + coder.columns(model.exogenous, model.instruments)
    counts = Counter(column.name for column in regressors)
    if repeated := [name for name, count in counts.items() if count > 1]:
        raise InputError(
            f"Several regressors are called {listed(repeated)}. Rename the column, or drop the "
            "term that repeats another."
        )
    check_period_names([*(column.regressor for column in regressors), *absent])
    instruments = range(len(regressors), len(columns))
    if offset:
        regressor = Regressor(offset.name, (Part(offset.name),))
        columns.append(Column(regressor, (((offset, 0), None),), ((),)))
    return Design(
        columns=tuple(columns),
        levels=coder.levels,
        intercept=intercept,
        exogenous=range(len(exogenous)),
        endogenous=range(len(exogenous), len(regressors)),
        instruments=instruments,
        offset=instruments.stop if offset else None,
        absent=tuple(regressor for regressor in absent if regressor.name not in counts),
        notes=tuple(value.note for value in values.values() if value.note),
        warnings=tuple(dict.fromkeys(coder.warnings)),
    )
