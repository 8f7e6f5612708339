"""Evaluating the factors of a formula on a frame."""

from __future__ import annotations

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

from hdfe_iols._errors import InputError, nearest
from hdfe_iols._formula import Factor
from hdfe_iols._frame import Frame, as_numbers, can_pickle, holds_numbers, is_missing
from hdfe_iols._runtime.arrays import Mask
from hdfe_iols._sample.functions import CONSTANTS, FUNCTIONS, VALUE_LABELS, as_value
from hdfe_iols._sample.identifiers import as_categorical, is_dictionary
from hdfe_iols._sample.values import Categories, Kind, Value, value_of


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
    # By the factor's name, the expressions that may depend on other rows; see new_rows.py.
    seen: dict[str, Seen] = field(default_factory=dict)

    def afresh(self) -> Scope:
        """For other rows, on which transforms must learn again."""
        return Scope(self.objects, self.value_labels)

    def __getstate__(self) -> dict[str, Any]:
        modules = {k: v.__name__ for k, v in self.objects.items() if isinstance(v, ModuleType)}
        objects = {name: item for name, item in self.objects.items() if can_pickle(item)}
        return self.__dict__ | {"modules": modules, "objects": objects}

    def __setstate__(self, state: dict[str, Any]) -> None:
        modules = {name: importlib.import_module(at) for name, at in state.pop("modules").items()}
        self.__dict__.update(state, objects=state["objects"] | modules)


def capture(factors: Iterable[Factor], frame: Frame, context: Mapping[str, Any]) -> Scope:
    """Columns come first, then built-in transforms, then the caller's own names."""
    objects, labels = {}, {}
    for factor in factors:
        for name in factor.functions - FUNCTIONS.keys():
            if not callable(found := context.get(name, getattr(builtins, name, None))):
                advice = " Pass it as the option offset=." if name == "offset" else ""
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
    return Scope(objects, labels)


def columns_of(factor: Factor, scope: Scope) -> list[str]:
    """The variables of a factor that are columns, and not the caller's constants."""
    constants = scope.objects.keys() - factor.functions if factor.code is not None else ()
    return [name for name in factor.variables if name not in constants]


def complete_rows(factors: Iterable[Factor], frame: Frame, scope: Scope) -> Mask:
    """The rows in which no column that the factors need is missing."""
    complete = np.ones(len(frame), bool)
    needed = (name for f in factors if not f.handles_missing for name in columns_of(f, scope))
    for name in dict.fromkeys(needed):
        complete &= ~is_missing(frame.column(name))
    return complete


def evaluate(
    factor: Factor,
    frame: Frame,
    scope: Scope,
    rows: Mask | None,
    functions: Mapping[str, Any] = FUNCTIONS,
) -> Value:
    """One entry for each row of the frame. Expressions see only `rows`, if given."""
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
    """Text where numbers are needed is the usual cause, and has a clearer message of its own."""
    for name, column in columns.items():
        if name not in factor.subjects[:1] and not holds_numbers(column):
            try:
                as_numbers(column, f"In the term {factor.name!r}, ")
            except InputError as refusal:
                return TermError(str(refusal))
    advice = " In Python a power is **, not ^." if "^" in factor.name else ""
    return TermError(f"The term {factor.name!r} cannot be computed: {error}{advice}")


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
    """An ordered categorical keeps its order, unless it shares a level with another type."""
    own = column.dtype
    others = [kind.categories for kind in kinds if kind != own]
    return not own.ordered or any(own.categories.isin(levels).any() for levels in others)


def _operand(column: pd.Series, factor: Factor) -> pd.Series:
    """Numbers as float64, so that small integers cannot overflow."""
    if factor.is_logical and pd.api.types.infer_dtype(column) == "boolean":
        return column.astype("boolean")
    if factor.is_identifier and pd.api.types.is_integer_dtype(column) and not column.hasnans:
        # An identifier can have more digits than a float keeps.
        return column.astype(np.uint64 if column.dtype == np.uint64 else np.int64)
    if holds_numbers(column):
        return pd.Series(as_numbers(column), name=column.name, copy=False)
    column = as_categorical(column)
    return column.astype(object) if is_dictionary(column) else column


def _labelled(factor: Factor, value: Value, scope: Scope) -> Value:
    """With the value labels of the columns behind its categories."""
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
