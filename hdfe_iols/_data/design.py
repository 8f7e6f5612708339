"""Expands a model's terms into columns: which dummies each has, and what they are called."""

from __future__ import annotations

import functools
import math
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula, model_matrix
from formulaic.transforms.contrasts import Contrasts, CustomContrasts

from hdfe_iols._data.block import Writer
from hdfe_iols._data.cohorts import cell_columns, check_period_names, covariate_columns
from hdfe_iols._data.dummies import (
    MAX_COLUMNS,
    Column,
    Dummies,
    Dummy,
    Slot,
    dummies_of,
    in_final_order,
    level_texts,
    product_of,
    too_many_columns,
    with_one_reference,
)
from hdfe_iols._data.times import comparable
from hdfe_iols._data.values import Categories, Kind, Value
from hdfe_iols._errors import InputError, listed
from hdfe_iols._formula import Factor, Level, Model, Part, Regressor, Term
from hdfe_iols._runtime.arrays import Floats, Mask

NO_ROWS = "no rows left"

Values = Mapping[Factor, Value]
# The levels of each slot of categories.
Levels = dict[Slot, list[Any]]
# The factors of a product, each with whether it loses its reference to the terms before it.
Scoped = list[tuple[Factor, bool]]


@dataclass(frozen=True)
class Design:
    """A model's columns, in the order intercept, exogenous, endogenous, instruments, offset."""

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
        """The arrays that `fill` reads: numbers, and codes of the design's levels (−1 if new)."""
        slots = slots_of(values)
        for (factor, at), slot in slots.items():
            if isinstance(slot, Categories) != ((factor, at) in self.levels):
                raise InputError(
                    f"{factor.name!r} holds numbers in some of the data and categories in "
                    "the rest. Give it one type."
                )
            if isinstance(slot, Categories):
                known = {comparable(own): k for k, own in enumerate(self.levels[factor, at])}
                recoded = [known.get(comparable(level), -1) for level in slot.levels]
                slots[factor, at] = np.array([*recoded, -1], np.int32)[slot.codes]
        return slots


def slots_of(values: Values) -> dict[Slot, Any]:
    """Each factor's numbers or categories, by slot."""
    return {(f, at): slot for f, value in values.items() for at, slot in enumerate(value.slots)}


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
    """The levels of each slot of categories that occur in `rows`."""
    return {
        slot: [own.levels[code] for code in np.flatnonzero(np.bincount(own.codes[rows]))]
        for slot, own in slots_of(values).items()
        if isinstance(own, Categories)
    }


def build_design(model: Model, values: Values, levels: Levels, offset: Factor | None) -> Design:
    """The model's columns, for the `levels` that the sample has. No rows are read."""
    coder = Coder(values, levels, model.has_constant)
    intercept = model.has_constant and all(dimension.slope for dimension in model.dimensions)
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


class Coder:
    """Makes the columns of one model.

    Attributes
    ----------
    levels
        The levels in the sample, in the order of the codes that the columns pick.
    absent
        The regressors of i() whose level lost all its rows before the design was made.
    warnings
        About terms that may not mean what the user intended.
    """

    def __init__(self, values: Values, levels: Levels, has_constant: bool) -> None:
        self.levels = dict(levels)
        self.absent: list[Regressor] = []
        self.warnings: list[str] = []
        self._values, self._has_constant, self._count = values, has_constant, 0
        self._categories: dict[Slot, Categories] = {}
        for (factor, at), in_sample in levels.items():
            value, categories = values[factor], values[factor].slots[at]
            assert isinstance(categories, Categories)
            if value.kind is not Kind.COHORTS or at:
                is_axis = value.kind is Kind.INDICATORS and at == 0
                categories, self.levels[factor, at] = in_final_order(
                    factor.subject(at), categories, in_sample, is_axis
                )
            self._categories[factor, at] = categories

    def columns(self, before: tuple[Term, ...], terms: tuple[Term, ...]) -> list[Column]:
        """The columns of `terms`, less the dummies that the terms `before` them span."""
        columns = []
        for scoped in self._scoped(before, terms):
            self._check_size([factor for factor, _ in scoped])
            is_alone = len(scoped) == 1
            choices = [self._choices(factor, reduced, is_alone) for factor, reduced in scoped]
            # The first factor varies fastest, as in formulaic.
            columns += [product_of(pieces[::-1]) for pieces in product(*reversed(choices))]
        return columns

    def _scoped(self, before: tuple[Term, ...], terms: tuple[Term, ...]) -> list[Scoped]:
        """The products that `terms` expand to, so that they add full rank to those `before`."""
        factors = list(dict.fromkeys(factor for term in before + terms for factor in term))
        categorical = tuple(self._values[factor].kind is Kind.CATEGORIES for factor in factors)
        if not any(categorical):
            return [[(factor, False) for factor in term] for term in terms]
        numbered = [tuple(map(factors.index, term)) for term in before + terms]
        coding = _full_rank_coding(tuple(numbered), categorical, self._has_constant)
        return [
            [(factors[at], reduced) for at, reduced in scoped]
            for term in dict.fromkeys(numbered[len(before) :])
            for scoped in coding.get(frozenset(term), ())
        ]

    def _check_size(self, factors: list[Factor]) -> None:
        size = math.prod(map(self._most_columns, factors))
        self._count += size
        if self._count > MAX_COLUMNS:
            levels = {f.subject(at): own for (f, at), own in self.levels.items() if f in factors}
            raise too_many_columns(":".join(factor.name for factor in factors), size, levels)

    def _most_columns(self, factor: Factor) -> int:
        value = self._values[factor]
        if value.kind is Kind.COHORTS:
            return len(self.levels[factor, 0]) * (1 + len(self._covariates(factor)))
        count = len(value.names) or 1
        for at, slot in enumerate(value.slots):
            if isinstance(slot, Categories) and (slot.selection.bins or slot.selection.keep):
                dummies = self._dummies((factor, at))
                count *= len(dummies.present) - len(dummies.stated)
            elif isinstance(slot, Categories):
                count *= len(self.levels[factor, at])
        return count

    def _choices(self, factor: Factor, reduced: bool, is_alone: bool) -> list[Column]:
        """The columns of one factor."""
        value, slot = self._values[factor], (factor, 0)
        if value.kind is Kind.NUMBERS:
            return _numbers(factor, factor.name, value.names, 0)
        if value.kind is Kind.INDICATORS:
            return self._indicators(factor, is_alone)
        if value.kind is Kind.COHORTS:
            columns, warnings = cell_columns(factor, self._categories[slot], self.levels[slot])
            self.warnings += warnings
            if covariates := self._covariates(factor):
                periods = self._all_but_reference((factor, 1))
                columns += covariate_columns(columns, self.levels[slot], periods, covariates)
            return columns
        if value.contrasts is None:
            return self._treatment(factor, reduced)
        texts = level_texts(self.levels[slot], self._categories[slot].labels)
        labels = texts if self._categories[slot].labels else self.levels[slot]
        return _contrasts(factor, value.contrasts, labels, reduced)

    def _dummies(self, slot: Slot) -> Dummies:
        return dummies_of(slot[0].name, self._categories[slot], self.levels[slot])

    def _covariates(self, factor: Factor) -> list[Column]:
        """The columns of the covariates of etwfe()."""
        columns = []
        for at in range(2, len(self._values[factor].slots)):
            if (factor, at) in self.levels:
                columns += self._all_but_reference((factor, at))
            else:
                columns += _numbers(factor, factor.subject(at), (), at)
        return columns

    def _all_but_reference(self, slot: Slot) -> list[Column]:
        dummies = self._dummies(slot)
        references = dummies.stated or (dummies.present[0].level,)
        return _levels_of_i(slot, dummies.present, references, dummies)

    def _treatment(self, factor: Factor, reduced: bool) -> list[Column]:
        """The dummies of C(g) or of text: g[T.b] against a reference, or else g[b] for all."""
        dummies = self._dummies((factor, 0))
        if not reduced and len(dummies.stated) > 1:
            dummies = with_one_reference(dummies, len(self.levels[factor, 0]))
        references = dummies.stated if reduced else ()
        # A lone level keeps its column, so that its loss is reported like any other.
        if reduced and not references and len(dummies.present) > 1:
            references = (dummies.present[0].level,)
        mark = "T." if reduced else ""
        return [
            _dummy_column(f"{factor.name}[{mark}{d.spelling}]", (factor, 0), d, references, dummies)
            for d in dummies.present
            if d.level not in references
        ]

    def _indicators(self, factor: Factor, is_alone: bool) -> list[Column]:
        """The columns of i(), named f::a for i(f), f::a:x for i(f, x), f::a:g::b for i(f, g)."""
        value, dummies = self._values[factor], self._dummies((factor, 0))
        references = dummies.stated
        multipliers: list[list[Column]] = []
        if (factor, 1) in self.levels:
            second = self._dummies((factor, 1))
            multipliers.append(_levels_of_i((factor, 1), second.present, second.stated, second))
        elif len(value.slots) > 1:
            multipliers.append(_numbers(factor, factor.subject(1), value.names, 1))
        elif is_alone and self._has_constant and not references:
            references = (dummies.present[0].level,)

        def times_multipliers(own: list[Dummy]) -> list[Column]:
            firsts = _levels_of_i((factor, 0), own, references, dummies)
            columns = map(product_of, product(firsts, *multipliers))
            return [replace(c, regressor=replace(c.regressor, function="i")) for c in columns]

        if is_alone:
            absent = times_multipliers(dummies.absent[:MAX_COLUMNS])
            self.absent += [replace(column.regressor, dropped=NO_ROWS) for column in absent]
        return times_multipliers(dummies.present)


def _numbers(factor: Factor, variable: str, names: tuple[str, ...], first: int) -> list[Column]:
    """One column for each slot of numbers, from the slot `first` on."""
    spelled = [f"{variable}[{name}]" for name in names] or [variable]
    return [
        Column(Regressor(name, (Part(name),)), (((factor, at), None),), ((),))
        for at, name in enumerate(spelled, first)
    ]


def _dummy_column(
    name: str, slot: Slot, dummy: Dummy, references: tuple[Level, ...], among: Dummies
) -> Column:
    part = Part(slot[0].subject(slot[1]), dummy.level, references)
    return Column(Regressor(name, (part,)), ((slot, dummy.pick),), (among.stated,))


def _levels_of_i(
    slot: Slot, dummies: list[Dummy], references: tuple[Level, ...], among: Dummies
) -> list[Column]:
    variable, left_out = slot[0].subject(slot[1]), set(references)
    return [
        _dummy_column(f"{variable}::{dummy.spelling}", slot, dummy, references, among)
        for dummy in dummies
        if dummy.level not in left_out
    ]


def _contrasts(factor: Factor, contrasts: Any, levels: list[Any], reduced: bool) -> list[Column]:
    """The columns of sum, Helmert or other contrasts, each with a number for each level."""
    try:
        coding = contrasts if isinstance(contrasts, Contrasts) else CustomContrasts(contrasts)
        matrix = coding.get_coding_matrix(levels, reduced_rank=reduced)
        template = coding.get_factor_format(levels, reduced_rank=reduced)
    except (ValueError, TypeError) as error:
        raise InputError(f"The contrasts of {factor.name!r} cannot be used: {error}") from error
    names = [template.format(name=factor.name, field=field) for field in matrix.columns]
    return [
        Column(Regressor(name, (Part(name),)), (((factor, 0), by_level),), ((),))
        for name, by_level in zip(names, matrix.to_numpy(float).T, strict=True)
    ]


@functools.lru_cache(maxsize=256)
def _full_rank_coding(
    terms: tuple[tuple[int, ...], ...], categorical: tuple[bool, ...], has_constant: bool
) -> dict[frozenset[int], list[list[tuple[int, bool]]]]:
    """Which factors of each term lose a level, as formulaic decides on two made-up rows."""
    kinds = {True: pd.Categorical(["a", "b"]), False: [1.0, 2.0]}
    stand_in = {f"f{at}": kinds[flag] for at, flag in enumerate(categorical)}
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
