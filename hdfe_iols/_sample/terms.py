"""The values of a formula's factors on a frame."""

from __future__ import annotations

import builtins
import importlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_eval

from hdfe_iols._errors import InputError, nearest
from hdfe_iols._formula import Factor
from hdfe_iols._frame import Frame, as_numbers, can_pickle, holds_numbers, refuse_numbers_as_text
from hdfe_iols._runtime.arrays import Codes, Floats, Mask
from hdfe_iols._sample.identifiers import factorise, in_order


@dataclass(frozen=True)
class Categories:
    """Codes into `levels`, or −1. Levels the user did not order are sorted."""

    codes: Codes
    levels: list[Any]
    is_ordered: bool = False


@dataclass(frozen=True)
class Value:
    """A factor's value, in one array or several.

    "numbers" has a slot for each column. "categories" has one slot. "indicators", from i(), has
    the categories and then what they multiply, if anything; `references` are the levels left out.
    """

    kind: str
    slots: tuple[Floats | Categories, ...]
    names: tuple[str, ...] = ()
    contrasts: Any = None
    references: tuple[Any, ...] = ()


@dataclass(frozen=True)
class Scope:
    """The caller's functions and constants that a formula uses, and what transforms have learnt."""

    objects: dict[str, Any]
    learnt: dict[str, Any] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, Any]:
        modules = {k: v.__name__ for k, v in self.objects.items() if isinstance(v, ModuleType)}
        objects = {name: item for name, item in self.objects.items() if can_pickle(item)}
        return {"modules": modules, "objects": objects, "learnt": self.learnt}

    def __setstate__(self, state: dict[str, Any]) -> None:
        modules = {name: importlib.import_module(at) for name, at in state["modules"].items()}
        self.__dict__.update(objects=state["objects"] | modules, learnt=state["learnt"])


def capture(factors: Iterable[Factor], frame: Frame, context: Mapping[str, Any]) -> Scope:
    """Columns come first, then built-in transforms, then the caller's own names."""
    objects = {}
    for factor in factors:
        for name in factor.functions - _FUNCTIONS.keys():
            if not callable(found := context.get(name, getattr(builtins, name, None))):
                advice = " Pass a column as offset=." if name == "offset" else ""
                raise InputError(
                    f"The function {name!r} in the term {factor.name!r} is not known."
                    f"{advice or nearest(name, _FUNCTIONS)}"
                )
            objects[name] = found
        for name in factor.variables:
            if factor.code is not None and name not in frame:
                found = context.get(name, _CONSTANTS.get(name))
                # Row-length arrays are not taken: nothing would tie their order to the frame's.
                is_data = hasattr(found, "shape") and np.shape(found)[:1] == (len(frame),)
                if found is not None and not is_data:
                    objects[name] = found
                    continue
            frame.require(name)
    return Scope(objects)


def columns_of(factor: Factor, scope: Scope) -> list[str]:
    constants = scope.objects.keys() - factor.functions if factor.code is not None else ()
    return [name for name in factor.variables if name not in constants]


def evaluate(factor: Factor, frame: Frame, scope: Scope, rows: Mask | None) -> Value:
    """One entry for each row of the frame. Expressions see only `rows`, if given."""
    if factor.code is None:
        return _plain(frame.column(factor.name))
    columns = {name: frame.column(name) for name in columns_of(factor, scope)}
    if rows is not None:
        columns = {name: column[rows].reset_index(drop=True) for name, column in columns.items()}
    names = _FUNCTIONS | {
        name: scope.objects.get(name) for name in factor.functions - _FUNCTIONS.keys()
    }
    for position, name in enumerate(factor.variables):
        given = columns[name] if name in columns else scope.objects[name]
        names[f"_v{position}_raw"] = given
        names[f"_v{position}"] = _for_arithmetic(given, factor) if name in columns else given
    try:
        with np.errstate(all="ignore"):
            learnt = scope.learnt.setdefault(factor.name, {})
            value = _as_value(stateful_eval(str(factor.code), names, {}, learnt, None), factor)
    except InputError:
        raise
    except Exception as error:  # The expression is the user's code, and can raise anything.
        for column in columns.values():
            if not holds_numbers(column):
                as_numbers(column, f"In the term {factor.name!r}, ")
        raise InputError(f"The term {factor.name!r} cannot be computed: {error}") from None
    size = len(frame) if rows is None else int(rows.sum())
    if any(
        len(slot.codes if isinstance(slot, Categories) else slot) != size for slot in value.slots
    ):
        raise InputError(f"The term {factor.name!r} must give one value for each of {size:,} rows.")
    if rows is None:
        return value
    return replace(value, slots=tuple(_at_rows(slot, rows) for slot in value.slots))


def _plain(column: pd.Series) -> Value:
    if holds_numbers(column):
        return Value("numbers", (as_numbers(column),))
    categories = _categories(column)
    # A few declared categories that look like numbers are meant as categories.
    if not isinstance(column.dtype, pd.CategoricalDtype) or (
        len(categories.levels) > 50 and isinstance(categories.levels[0], str)
    ):
        step = len(categories.levels) // 1000 + 1
        refuse_numbers_as_text(str(column.name), categories.levels[::step], column)
    return Value("categories", (categories,))


def _for_arithmetic(column: pd.Series, factor: Factor) -> pd.Series:
    """Numbers as float64, so that small integers cannot overflow."""
    if factor.is_logical and pd.api.types.infer_dtype(column) == "boolean":
        return column.astype("boolean")
    if holds_numbers(column):
        return pd.Series(as_numbers(column), name=column.name, copy=False)
    return column.astype(object) if str(column.dtype).startswith("dictionary") else column


def _as_value(result: Any, factor: Factor) -> Value:
    if isinstance(result, Value):
        return result
    metadata = getattr(result, "__formulaic_metadata__", None)
    result = getattr(result, "__wrapped__", result)
    if isinstance(result, dict | pd.DataFrame):
        parts = {str(k): v for k, v in result.items() if not str(k).startswith("__")}
    elif np.ndim(result) == 2:
        labels = getattr(metadata, "column_names", None) or range(result.shape[1])
        parts = dict(zip(map(str, labels), np.asarray(result).T, strict=True))
    else:
        return _plain(pd.Series(result, name=factor.name, copy=False))
    slots = tuple(as_numbers(pd.Series(part, name=factor.name)) for part in parts.values())
    return Value("numbers", slots, tuple(parts))


def _categories(column: pd.Series, levels: Iterable[Any] | None = None) -> Categories:
    if levels is not None:
        levels = list(levels)
        codes = pd.Index(levels).get_indexer(column.astype(object)).astype(np.int32)
        if (outside := column[(codes < 0) & column.notna()]).size:
            raise InputError(
                f"{column.name!r} has {len(outside):,} rows outside the levels given, such as "
                f"{outside.iloc[0]!r}. Add their levels, or remove the rows."
            )
        return Categories(codes, levels, is_ordered=True)
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes = column.array.codes.astype(np.int32)
        return Categories(codes, column.dtype.categories.tolist(), is_ordered=True)
    codes, distinct = factorise(column)
    labels = [
        int(label) if isinstance(label, float) and label.is_integer() else label
        for label in distinct.tolist()
    ]
    order = in_order(labels)
    rank = np.append(np.argsort(order), -1).astype(np.int32)
    return Categories(rank[codes], [labels[at] for at in order])


def _categorical(data: Any, contrasts: Any = None, *, levels: Any = None, ref: Any = None) -> Value:
    """C(): a column as categories."""
    if ref is not None:
        contrasts = TRANSFORMS["Treatment"](ref)
    contrasts = contrasts() if isinstance(contrasts, type) else contrasts
    return Value("categories", (_categories(pd.Series(data), levels),), contrasts=contrasts)


def _indicators(var: Any, var2: Any = None, ref: Any = None, ref2: Any = None) -> Value:
    """i(): one dummy for each level but `ref`, times `var2`."""
    first = pd.Series(var)
    if var2 is None:
        return Value("indicators", (_categories(first),), (str(first.name),), references=(ref,))
    second = var2 if isinstance(var2, Value) else _plain(pd.Series(var2))
    names = (str(first.name), str(getattr(var2, "name", None) or ""))
    return Value("indicators", (_categories(first), second.slots[0]), names, references=(ref, ref2))


def _at_rows(slot: Floats | Categories, rows: Mask) -> Floats | Categories:
    if isinstance(slot, Categories):
        codes = np.full(len(rows), -1, np.int32)
        codes[rows] = slot.codes
        return replace(slot, codes=codes)
    numbers = np.full(len(rows), np.nan)
    numbers[rows] = slot
    return numbers


_NUMPY_FUNCTIONS = ("abs", "arcsinh", "ceil", "expm1", "floor", "log1p", "sign", "sqrt")
_FUNCTIONS: dict[str, Any] = {
    **{name: item for name, item in TRANSFORMS.items() if name not in ("hashed", "lag", "Q")},
    **{name: getattr(np, name) for name in _NUMPY_FUNCTIONS},
    "asinh": np.arcsinh,
    "C": _categorical,
    "factor": _categorical,
    "i": _indicators,
}
_CONSTANTS = {"int": int, "float": float, "str": str, "bool": bool} | {
    name: TRANSFORMS[name] for name in ("Treatment", "Sum", "Helmert", "Diff", "Poly")
}
