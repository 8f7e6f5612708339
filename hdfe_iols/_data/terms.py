"""Evaluates the factors of a formula, on the fitted frame and on new rows.

On new rows a factor must be the function that was fitted, or be refused: I(x - x.mean()) would take
their mean. Most expressions are known from their names to use one row at a time. Any other is kept
with its columns, and tried on single rows of the sample before it is trusted on new ones.
"""

from __future__ import annotations

import ast
import builtins
import copy
import importlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.utils.stateful_transforms import stateful_eval

from hdfe_iols._data.frame import Frame, as_numbers, can_pickle, holds_numbers, is_missing
from hdfe_iols._data.functions import (
    CONSTANTS,
    FUNCTIONS,
    FUNCTIONS_ON_NEW_ROWS,
    VALUE_LABELS,
    as_value,
)
from hdfe_iols._data.values import (
    Categories,
    Kind,
    Value,
    as_categorical,
    is_dictionary,
    is_present,
    value_of,
)
from hdfe_iols._errors import InputError, listed, nearest, not_on_dask
from hdfe_iols._formula import Factor, factor_named
from hdfe_iols._runtime.arrays import Floats, Ints, Mask
from hdfe_iols._runtime.blocks import in_parallel


class TermError(InputError):
    """An expression raised an error, perhaps on only some of the rows."""


class Seen(NamedTuple):
    """An expression on the n rows of the frame that was fitted."""

    columns: dict[str, pd.Series]  # Copies of those that it reads.
    value: Value  # NaN or −1 in the rows that were left out.


@dataclass(frozen=True)
class Scope:
    """What a formula needs beside the columns."""

    objects: dict[str, Any]  # The caller's functions and constants that it uses, by name.
    value_labels: dict[str, dict[Any, str]] = field(default_factory=dict)  # By column and code.
    # By the factor's name, the constants that transforms such as center() took from the sample.
    learnt: dict[str, Any] = field(default_factory=dict)
    # By the factor's name, the expressions that may depend on other rows.
    seen: dict[str, Seen] = field(default_factory=dict)

    def afresh(self) -> Scope:
        """The scope for other rows, without what was taken from this sample."""
        return Scope(self.objects, self.value_labels)

    def __getstate__(self) -> dict[str, Any]:
        modules = {k: v.__name__ for k, v in self.objects.items() if isinstance(v, ModuleType)}
        objects = {name: item for name, item in self.objects.items() if can_pickle(item)}
        return self.__dict__ | {"modules": modules, "objects": objects}

    def __setstate__(self, state: dict[str, Any]) -> None:
        modules = {name: importlib.import_module(at) for name, at in state.pop("modules").items()}
        self.__dict__.update(state, objects=state["objects"] | modules)


def capture(factors: Iterable[Factor], frame: Frame, context: Mapping[str, Any]) -> Scope:
    """Look up the factors' names: among columns, then built-in transforms, then the caller's."""
    objects, labels = {}, {}
    for factor in factors:
        for name in factor.functions - FUNCTIONS.keys():
            if not callable(found := context.get(name, getattr(builtins, name, None))):
                advice = " Pass it as the option offset=." if name == "offset" else ""
                if name in ("l", "f", "d"):
                    advice = " Only a fit's formula, weights and offset take lags."
                raise InputError(
                    f"The function {name!r} in the term {factor.name!r} is not known."
                    f"{advice or nearest(name, FUNCTIONS)}"
                )
            objects[name] = found
        for name in factor.variables:
            if factor.code is not None and name not in frame:
                found = context.get(name, CONSTANTS.get(name))
                # Row-length arrays are not taken: nothing would tie their order to the frame's.
                is_data = hasattr(found, "shape") and np.shape(found)[:1] == (len(frame),)
                if found is not None and not is_data:
                    # The caller may change a list or an array after the fit.
                    is_mutable = isinstance(found, list | dict | set | np.ndarray | pd.Series)
                    objects[name] = copy.copy(found) if is_mutable else found
                    continue
            frame.require(name)
            if name in frame.value_labels:
                labels[name] = frame.value_labels[name]
        if factor.code == "_v0[_v1]" and all(name in frame for name in factor.variables):
            raise InputError(
                f"The term {factor.name!r} would pick rows of one column by another. A varying "
                "slope goes among the fixed effects, after '|'."
            )
    return Scope(objects, labels)


def columns_of(factor: Factor, scope: Scope) -> list[str]:
    """The variables of a factor that are columns, and not the caller's constants."""
    constants = scope.objects.keys() - factor.functions if factor.code is not None else ()
    return [name for name in factor.variables if name not in constants]


def complete_rows(factors: Iterable[Factor], frame: Frame, scope: Scope) -> Mask:
    """The rows in which no column that the factors need is missing."""
    complete = np.ones(len(frame), bool)
    needed = (name for f in factors if not f.handles_missing for name in columns_of(f, scope))
    columns = [frame.column(name) for name in dict.fromkeys(needed)]
    for missing in in_parallel(is_missing, columns, len(frame)):
        if missing.any():
            complete &= ~missing
    return complete


def evaluate(
    factor: Factor,
    frame: Frame,
    scope: Scope,
    rows: Mask | None,
    functions: Mapping[str, Any] = FUNCTIONS,
) -> Value:
    """The factor's value on each row of the frame. An expression sees only `rows`, if given."""
    if factor.code is None:
        return _labelled(factor, value_of(frame.column(factor.name)), scope)
    columns = {name: frame.column(name) for name in columns_of(factor, scope)}
    if rows is not None:
        columns = {name: column[rows].reset_index(drop=True) for name, column in columns.items()}
    size = len(frame) if rows is None else int(rows.sum())
    value = _labelled(factor, compute(factor, columns, size, scope, functions), scope)
    return value if rows is None else value.at_rows(rows)


def compute(
    factor: Factor,
    columns: Mapping[str, pd.Series],
    size: int,
    scope: Scope,
    functions: Mapping[str, Any],
) -> Value:
    """Run an expression on `size` rows of its columns."""
    names = {name: scope.objects.get(name) for name in factor.functions} | dict(functions)
    operands = _operands(factor, columns)
    for position, name in enumerate(factor.variables):
        names[f"_v{position}_raw"] = columns[name] if name in columns else scope.objects[name]
        names[f"_v{position}"] = operands[name] if name in columns else scope.objects[name]
        if name in columns and name in scope.value_labels:
            names[f"_v{position}_raw"] = labelled = columns[name].copy(deep=False)
            labelled.attrs[VALUE_LABELS] = scope.value_labels[name]
    try:
        with np.errstate(all="ignore"):
            learnt = scope.learnt.setdefault(factor.name, {})
            value = as_value(stateful_eval(str(factor.code), names, {}, learnt, None), factor.name)
    except InputError:
        raise
    except Exception as error:  # The expression is the user's code, and can raise anything.
        raise _failure(factor, columns, error) from error
    if any(len(own.codes if isinstance(own, Categories) else own) != size for own in value.slots):
        raise InputError(f"The term {factor.name!r} must give one value for each of {size:,} rows.")
    return value


def _failure(factor: Factor, columns: Mapping[str, pd.Series], error: Exception) -> TermError:
    """The error for an expression that raised. The usual cause is text in place of numbers."""
    for name, column in columns.items():
        if name not in factor.subjects[:1] and not holds_numbers(column):
            try:
                as_numbers(column, f"In the term {factor.name!r}, ")
            except InputError as refusal:
                return TermError(str(refusal))
    advice = " In Python a power is **, not ^." if "^" in factor.name else ""
    cause = "it needs too much memory." if isinstance(error, MemoryError) else str(error)
    return TermError(f"The term {factor.name!r} cannot be computed: {cause or repr(error)}{advice}")


def _operands(factor: Factor, columns: Mapping[str, pd.Series]) -> dict[str, pd.Series]:
    """The columns in types on which Python's operators do what a user expects."""
    operands = {name: _operand(column, factor) for name, column in columns.items()}
    kinds = [own.dtype for own in operands.values() if isinstance(own.dtype, pd.CategoricalDtype)]
    # pandas compares two categoricals only if their levels are the same.
    if any(kind != kinds[0] for kind in kinds) and "cat" not in factor.methods:
        for name, operand in operands.items():
            is_compared = (
                isinstance(operand.dtype, pd.CategoricalDtype) and name not in factor.subjects
            )
            if is_compared and _meets_another(operand, kinds):
                operands[name] = operand.astype(object)
    return operands


def _meets_another(column: pd.Series, kinds: list[Any]) -> bool:
    """Whether to compare it as plain labels: it has no order, or shares a level with another."""
    own = column.dtype
    others = [kind.categories for kind in kinds if kind != own]
    return not own.ordered or any(own.categories.isin(levels).any() for levels in others)


def _operand(column: pd.Series, factor: Factor) -> pd.Series:
    """A column for an expression, with numbers as float64 so that they cannot overflow."""
    if factor.is_logical and pd.api.types.infer_dtype(column) == "boolean":
        return column.astype("boolean")
    if factor.is_identifier and pd.api.types.is_integer_dtype(column) and not column.hasnans:
        # An identifier can have more digits than a float keeps.
        return column.astype(np.uint64 if column.dtype == np.uint64 else np.int64)
    if holds_numbers(column):
        return pd.Series(as_numbers(column), name=column.name, copy=False)
    column = as_categorical(column)
    # In sunab(cohort.fillna(0), date), a column of dates or text must have room for the 0.
    is_filled = factor.staggered and factor.handles_missing and column.name not in factor.subjects
    return column.astype(object) if is_dictionary(column) or is_filled else column


def _labelled(factor: Factor, value: Value, scope: Scope) -> Value:
    """The value, with the value labels of the columns behind its categories."""
    if not scope.value_labels:
        return value
    slots = list(value.slots)
    for at, slot in enumerate(slots):
        if isinstance(slot, Categories) and factor.subject(at) in scope.value_labels:
            slots[at] = replace(slot, labels=scope.value_labels[factor.subject(at)])
    codes = scope.value_labels.get(factor.name, {})
    # The slope of a variable that is 0 or 1 is its dummy's.
    if factor.code is None and value.kind is Kind.NUMBERS and not codes.keys() <= {0, 1}:
        note = (
            f"{factor.name!r} has value labels, and its codes are used as numbers, with one slope. "
            f"For a dummy for each value, write C({factor.name})."
        )
        return replace(value, note=note)
    return replace(value, slots=tuple(slots))


# With numpy's ufuncs, the names known to give a row's value from that row alone.
_BY_ROW = frozenset(
    """
    I C i factor Treatment Sum Helmert Diff Poly asinh exp10
    where clip round nan_to_num e pi inf nan float64 int64
    astype between fillna isin isna isnull notna notnull eq ne lt le gt ge pow
    dt year quarter month day dayofweek hour str lower upper strip startswith endswith contains
    """.split()  # noqa: SIM905
)
# These use all rows of the sample, but keep what they took from it for new rows.
_LEARNING = frozenset("bs cc cr cs poly center scale standardize sunab etwfe".split())  # noqa: SIM905
# These list levels, whatever computes them, as in keep=range(2001, 2005).
_LEVEL_OPTIONS = frozenset({"ref", "ref2", "keep", "keep2", "bin", "bin2", "levels"})
# Rows to try, beside those at the extremes. A rank or a group's mean shows in nearly any row.
_SPREAD_ROWS = 8
# The same arithmetic on other rows can differ in its last digits, as with vector instructions.
_SAME = 1e-9
# Halving finds one bad row among a million in 40 tries. Beyond this, the rows are not the cause.
_MOST_TRIES = 1000


def names_beyond_a_row(factor: Factor, scope: Scope, on_new_rows: bool = False) -> list[str]:
    """The functions, methods and operators of a factor that may read other rows than its own."""
    if factor.code is None:
        return []
    columns = {f"_v{factor.variables.index(name)}" for name in columns_of(factor, scope)}

    def reads_a_column(node: ast.AST) -> bool:
        names = (own.id for own in ast.walk(node) if isinstance(own, ast.Name))
        return any(name.removesuffix("_raw") in columns for name in names)

    found, pending = set(), list[ast.AST]([ast.parse(factor.code)])
    while pending:
        node = pending.pop()
        match node:
            case ast.keyword(arg=option) if option in _LEVEL_OPTIONS and not reads_a_column(node):
                continue
            case ast.Call(func=ast.Name(id=name)) if not (on_new_rows and name in _LEARNING):
                found.add(name)
            case ast.Call(func=ast.Attribute(attr="isin"), args=[among]) if reads_a_column(among):
                found.add("isin()")
            case ast.Attribute(value=ast.Name(id="contr")):
                continue
            case ast.Attribute(attr=name):
                found.add(name)
            case ast.Subscript():
                found.add("[]")
            case ast.MatMult():
                found.add("@")
        pending += ast.iter_child_nodes(node)
    return sorted(name for name in found if not _is_by_row(name, scope))


def refuse_beyond_a_row(factor: Factor, scope: Scope, on_new_rows: bool = False) -> None:
    """Refuse a term such as center(x) on Dask, where it would use each partition's own mean."""
    if names := names_beyond_a_row(factor, scope, on_new_rows):
        raise not_on_dask(
            f"The term {factor.name!r}",
            f"{listed(names)} may depend on other rows, and each partition sees only its own. "
            "Compute it as a column first.",
        )


def _is_by_row(name: str, scope: Scope) -> bool:
    function = scope.objects.get(name, vars(np).get(name))
    if isinstance(function, np.ufunc):
        return function.signature is None
    return name in _BY_ROW and name not in scope.objects


def evaluate_and_remember(factor: Factor, frame: Frame, scope: Scope, rows: Mask | None) -> Value:
    """`evaluate` on the rows of a fit, keeping what `evaluate_again` will need."""
    value = evaluate(factor, frame, scope, rows)
    if factor.name not in scope.seen and names_beyond_a_row(factor, scope, on_new_rows=True):
        columns = {name: frame.column(name).copy() for name in columns_of(factor, scope)}
        # A function can return its argument, which is the caller's memory.
        slots = tuple(own if isinstance(own, Categories) else own.copy() for own in value.slots)
        scope.seen[factor.name] = Seen(columns, Value(value.kind, slots))
    return value


def evaluate_again(factor: Factor, frame: Frame, scope: Scope, rows: Mask) -> Value:
    """The fitted function on `rows` of any frame, with NaN or −1 in a row where it fails."""
    columns = {name: frame.column(name) for name in columns_of(factor, scope)}
    seen = scope.seen.get(factor.name)
    if seen is not None and not _is_by_row_on(seen, factor, scope):
        if columns and all(column.equals(seen.columns[name]) for name, column in columns.items()):
            return seen.value
        raise InputError(
            f"The term {factor.name!r} does not give a row of the sample its fitted value when "
            "computed on other rows: it depends on the whole sample, or on something that has "
            "changed. Make it a column, in both the sample and the new data, or use center() or "
            "scale(), which keep the sample's constants."
        )
    try:
        return evaluate(factor, frame, scope, rows, FUNCTIONS_ON_NEW_ROWS)
    except TermError:
        good = _rows_that_work(factor, columns, scope, rows)
        if good is None or not good.any():
            raise
    return evaluate(factor, frame, scope, good, FUNCTIONS_ON_NEW_ROWS)


def identifier_column(name: str, frame: Frame, scope: Scope, is_new: bool = False) -> pd.Series:
    """The labels of a fixed effect or a cluster, from a column or from an `Expression`.

    `is_new` says that the frame is not the one that was fitted.
    """
    factor = factor_named(name)
    if factor.code is None:
        return frame.column(name)
    rows = complete_rows([factor], frame, scope)
    if not rows.any():
        return pd.Series(np.full(len(frame), np.nan), name=factor.name)
    value = (evaluate_again if is_new else evaluate_and_remember)(factor, frame, scope, rows)
    [categories] = value.slots
    assert isinstance(categories, Categories)
    return categories.as_column(factor.name)


def _is_by_row_on(seen: Seen, factor: Factor, scope: Scope) -> bool:
    """Whether rows of the sample, each by itself, get the values that they had in the fit."""
    for row in _telling_rows(seen):
        # Twice, because some functions turn a single row into a scalar.
        alone = _taken(seen.columns, np.array([row, row]))
        try:
            value = compute(factor, alone, 2, scope, FUNCTIONS)
        except InputError:
            return False
        if len(value.slots) != len(seen.value.slots):
            return False
        pairs = zip(value.slots, seen.value.slots, strict=True)
        if not all(_is_as_fitted(now, then, row) for now, then in pairs):
            return False
    return True


def _is_as_fitted(now: Floats | Categories, then: Floats | Categories, row: int) -> bool:
    """Whether every entry of `now` is the one that `then` has in `row`."""
    if not isinstance(now, Categories):
        return not isinstance(then, Categories) and np.allclose(now, then[row], _SAME, atol=0)
    if not isinstance(then, Categories) or (now.codes < 0).any():
        return False
    return all(now.levels[code] == then.levels[then.codes[row]] for code in now.codes)


def _telling_rows(seen: Seen) -> Ints:
    """The rows to try: some evenly spaced, and the extremes and gaps, where trimming shows."""
    fitted = np.flatnonzero(np.logical_and.reduce(list(map(is_present, seen.value.slots))))
    places = list(np.linspace(0, len(fitted) - 1, _SPREAD_ROWS).astype(int))
    numbers = [slot for slot in seen.value.slots[:1] if not isinstance(slot, Categories)]
    for slot in seen.value.slots:
        if isinstance(slot, Categories):
            _, firsts, counts = np.unique(slot.codes[fitted], return_index=True, return_counts=True)
            places += [firsts[counts.argmin()], firsts[counts.argmax()]]
    for column in seen.columns.values():
        places.append(is_missing(column)[fitted].argmax())
        if holds_numbers(column):
            numbers.append(as_numbers(column))
    for values in numbers:
        own = values[fitted]
        if not np.isnan(own).all():
            places += [np.nanargmin(own), np.nanargmax(own)]
    return fitted[np.unique(places)]


def _rows_that_work(
    factor: Factor, columns: Mapping[str, pd.Series], scope: Scope, rows: Mask
) -> Mask | None:
    """`rows` less those on which the expression raises, found by halving; None if too many do."""
    good, pending = rows.copy(), [np.flatnonzero(rows)]
    for _ in range(_MOST_TRIES):
        if not pending:
            return good
        some = pending.pop()
        try:
            compute(factor, _taken(columns, some), len(some), scope, FUNCTIONS_ON_NEW_ROWS)
        except InputError:
            if len(some) == 1:
                good[some] = False
            else:
                pending += np.array_split(some, 2)
    return None


def _taken(columns: Mapping[str, pd.Series], rows: Ints) -> dict[str, pd.Series]:
    return {name: column.take(rows).reset_index(drop=True) for name, column in columns.items()}
