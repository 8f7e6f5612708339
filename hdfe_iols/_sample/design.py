"""The columns that a model's terms expand to, as recipes that work on any rows."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import Formula, model_matrix
from formulaic.transforms.contrasts import Contrasts, CustomContrasts, TreatmentContrasts

from hdfe_iols._errors import InputError, listed
from hdfe_iols._formula import Factor, Level, Model, Part, Regressor, Term
from hdfe_iols._runtime.arrays import Floats, Mask
from hdfe_iols._sample.terms import Categories, Value

MAX_COLUMNS = 5_000

Values = Mapping[Factor, Value]
Slot = tuple[Factor, int]
Levels = dict[Slot, list[Any]]


class Event(NamedTuple):
    """The place of a column of i() in an event study."""

    variable: str
    series: str
    level: Any
    references: tuple[Any, ...]


@dataclass(frozen=True)
class Column:
    """A product of parts: a slot's numbers (None), one level's dummy, or a number by level."""

    name: str
    parts: tuple[tuple[Slot, int | Floats | None], ...] = ()
    event: Event | None = None

    @property
    def regressor(self) -> Regressor:
        parts = tuple(
            Part(slot[0].name, Level(pick, str(pick), pick) if isinstance(pick, int) else None)
            for slot, pick in self.parts
        )
        return Regressor(self.name, parts)


@dataclass(frozen=True)
class Design:
    """Columns in the order intercept, exogenous, endogenous, instruments, offset."""

    columns: tuple[Column, ...]
    levels: Levels
    intercept: bool
    exogenous: range
    endogenous: range
    instruments: range
    offset: int | None
    notes: tuple[str, ...] = ()

    @property
    def rank_order(self) -> list[int]:
        """The regressors, in the order in which to keep them when they are collinear."""
        return list(range(self.endogenous.stop))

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
                    known = {level: code for code, level in enumerate(self.levels[factor, at])}
                    recoded = [known.get(level, -1) for level in slot.levels]
                    slots[factor, at] = np.array([*recoded, -1], np.int32)[slot.codes]
                else:
                    slots[factor, at] = slot
        return slots


def fill(columns: Iterable[Column], slots: Mapping[Slot, Any], rows: slice, out: Floats) -> None:
    """Write each column's values on `rows` to one row of `out`."""
    for column, target in zip(columns, out, strict=True):
        if not column.parts:
            target[:] = 1
        for position, (slot, pick) in enumerate(column.parts):
            part = slots[slot][rows]
            if pick is not None:
                part = part == pick if isinstance(pick, int) else pick[part]
            if position:
                with np.errstate(all="ignore"):
                    target *= part
            else:
                target[:] = part


def common_origin(design: Design, slots: Mapping[Slot, Any], row: int) -> Floats:
    """One row's values if an intercept can absorb the shift; otherwise zeros."""
    origin = np.zeros((len(design.columns), 1))
    if design.intercept:
        fill(design.columns[1:], slots, slice(row, row + 1), origin[1:])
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
    coder = _Coder(values, levels, model.has_constant)
    intercept = model.has_constant and not model.dimensions
    exogenous = [Column("Intercept")] * intercept + coder.columns((), model.exogenous)
    endogenous = coder.columns(model.exogenous, model.endogenous)
    instruments = coder.columns(model.exogenous, model.instruments)
    columns = exogenous + endogenous + instruments
    split = len(exogenous) + len(endogenous)
    names = [column.name for column in columns[:split]]
    if len(set(names)) < len(names):
        repeated = {name for name in names if names.count(name) > 1}
        raise InputError(f"Several regressors are called {listed(repeated)}. Rename the column.")
    offsets = [Column(offset.name, (((offset, 0), None),))] if offset else []
    return Design(
        tuple(columns + offsets),
        levels,
        intercept,
        range(len(exogenous)),
        range(len(exogenous), split),
        range(split, len(columns)),
        len(columns) if offset else None,
    )


@dataclass
class _Coder:
    values: Values
    levels: Levels
    has_constant: bool
    count: int = 0

    def columns(self, before: tuple[Term, ...], terms: tuple[Term, ...]) -> list[Column]:
        """The columns of `terms`, less the dummies that the terms before them span."""
        columns = []
        for scoped in self._scoped(before, terms):
            self._check_size([factor for factor, _ in scoped])
            choices = [self._choices(factor, reduced, len(scoped)) for factor, reduced in scoped]
            # The first factor varies fastest, as in formulaic.
            for backwards in product(*reversed(choices)):
                pieces = backwards[::-1]
                name = ":".join(piece.name for piece in pieces)
                parts = tuple(part for piece in pieces for part in piece.parts)
                columns.append(Column(name, parts, pieces[0].event if len(pieces) == 1 else None))
        return columns

    def _scoped(
        self, before: tuple[Term, ...], terms: tuple[Term, ...]
    ) -> list[list[tuple[Factor, bool]]]:
        factors = list(dict.fromkeys(factor for term in before + terms for factor in term))
        categorical = tuple(self.values[factor].kind == "categories" for factor in factors)
        if not any(categorical):
            return [[(factor, False) for factor in term] for term in terms]
        numbered = [tuple(map(factors.index, term)) for term in before + terms]
        coding = _full_rank_coding(tuple(numbered), categorical, self.has_constant)
        return [
            [(factors[at], reduced) for at, reduced in scoped]
            for term in dict.fromkeys(numbered[len(before) :])
            for scoped in coding.get(frozenset(term), ())
        ]

    def _check_size(self, factors: list[Factor]) -> None:
        size = math.prod(
            len(levels) for (factor, _), levels in self.levels.items() if factor in factors
        )
        self.count += size
        if self.count > MAX_COLUMNS:
            raise InputError(
                f"The term {':'.join(factor.name for factor in factors)!r} would make {size:,} "
                f"dense columns, and the limit for a model is {MAX_COLUMNS:,}. Absorb it as a "
                "fixed effect: 'y ~ x | id'."
            )

    def _choices(self, factor: Factor, reduced: bool, order: int) -> list[Column]:
        value = self.values[factor]
        if value.kind == "categories":
            return _contrasts(factor, value.contrasts, self.levels[factor, 0], reduced)
        if value.kind == "indicators":
            return self._indicators(factor, value, spans_constant=self.has_constant and order == 1)
        names = [f"{factor.name}[{name}]" for name in value.names] or [factor.name]
        return [Column(name, (((factor, at), None),)) for at, name in enumerate(names)]

    def _indicators(self, factor: Factor, value: Value, spans_constant: bool) -> list[Column]:
        levels = self.levels[factor, 0]
        left_out = _references(factor, levels, value.references[0])
        seconds = [Column("")]
        if (factor, 1) in self.levels:
            others = self.levels[factor, 1]
            also_out = _references(factor, others, value.references[1])
            seconds = [
                Column(f":{value.names[1]}::{level}", (((factor, 1), code),))
                for code, level in enumerate(others)
                if level not in also_out
            ]
        elif len(value.slots) == 2:
            seconds = [Column(f":{value.names[1] or factor.name}", (((factor, 1), None),))]
        elif spans_constant and not left_out:
            left_out = tuple(levels[:1])
        variable = value.names[0]
        return [
            replace(
                second,
                name=f"{variable}::{level}{second.name}",
                parts=(((factor, 0), code), *second.parts),
                event=Event(variable, variable + second.name, level, left_out),
            )
            for code, level in enumerate(levels)
            if level not in left_out
            for second in seconds
        ]


def _references(factor: Factor, levels: list[Any], given: Any) -> tuple[Any, ...]:
    wanted = [] if given is None else list(given) if isinstance(given, list | tuple) else [given]
    spelled = {str(level).removesuffix(" 00:00:00"): level for level in levels}
    found = [level if level in levels else spelled.get(str(level)) for level in wanted]
    if None in found:
        raise InputError(
            f"The reference {wanted[found.index(None)]!r} of {factor.name!r} is not in the sample. "
            f"Its levels are {listed(levels)}."
        )
    return tuple(found)


def _contrasts(factor: Factor, contrasts: Any, levels: list[Any], reduced: bool) -> list[Column]:
    if contrasts is None or type(contrasts) is TreatmentContrasts:
        base = getattr(contrasts, "base", None)
        base = None if base is TreatmentContrasts().base else base
        # A lone level keeps its column, so that its loss is reported like any other.
        dropped = _references(factor, levels, base) or levels[: len(levels) > 1]
        return [
            Column(f"{factor.name}[{'T.' * reduced}{level}]", (((factor, 0), code),))
            for code, level in enumerate(levels)
            if not reduced or level not in dropped
        ]
    try:
        coding = contrasts if isinstance(contrasts, Contrasts) else CustomContrasts(contrasts)
        matrix = coding.get_coding_matrix(levels, reduced_rank=reduced)
        template = coding.get_factor_format(levels, reduced_rank=reduced)
    except (ValueError, TypeError) as error:
        raise InputError(f"The contrasts of {factor.name!r} cannot be used: {error}") from None
    return [
        Column(template.format(name=factor.name, field=field), (((factor, 0), by_level),))
        for field, by_level in zip(matrix.columns, matrix.to_numpy(float).T, strict=True)
    ]


@functools.lru_cache(maxsize=256)
def _full_rank_coding(
    terms: tuple[tuple[int, ...], ...], categorical: tuple[bool, ...], has_constant: bool
) -> dict[frozenset[int], list[list[tuple[int, bool]]]]:
    """Which factors of each term lose a level. formulaic decides it on a two-row stand-in."""
    stand_in = {f"f{at}": ["a", "b"] if flag else [1.0, 2.0] for at, flag in enumerate(categorical)}
    spelled = [":".join(f"f{at}" for at in term) for term in terms]
    formula = Formula(" + ".join([str(int(has_constant)), *spelled]), _ordering="none")
    matrix: Any = model_matrix(formula, pd.DataFrame(stand_in), context={})
    return {
        frozenset(int(factor.expr[1:]) for factor in entry.term.factors): [
            [(int(piece.factor.expr[1:]), piece.reduced) for piece in scoped.factors]
            for scoped in entry.scoped_terms
            if scoped.factors
        ]
        for entry in matrix.model_spec.structure
        if entry.term != "1"
    }
