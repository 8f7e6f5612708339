"""The functions that a formula can call: formulaic's transforms, C(), i(), sunab() and etwfe()."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Mapping, Sequence, Sized
from dataclasses import replace
from itertools import islice
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS
from formulaic.transforms.contrasts import TreatmentContrasts

from hdfe_iols._data.dummies import MAX_COLUMNS, LevelFinder
from hdfe_iols._data.frame import as_floats, as_numbers
from hdfe_iols._data.values import (
    Categories,
    Coded,
    Kind,
    Selection,
    Value,
    categories_of,
    combine,
    value_of,
)
from hdfe_iols._errors import InputError, check_choice, listed, nearest
from hdfe_iols._runtime.limits import available_bytes

# The key in the `attrs` of a column that brings its value labels to C(levels=...).
VALUE_LABELS = "value_labels"
# A basis, its working copy and its place in the design take this many bytes a row and column.
_BASIS_BYTES = 24
# A smaller basis is not worth asking the system how much memory is free.
_SMALL_BASIS_BYTES = 1 << 28
# A range or an iterator that is longer than this is not written out: it may have no end.
_MOST_LISTED = 1_000_000


def as_value(result: Any, name: str) -> Value:
    """The result of an expression as a `Value`: one column, or the several of a transform."""
    if isinstance(result, Value):
        return result
    metadata = getattr(result, "__formulaic_metadata__", None)
    result = getattr(result, "__wrapped__", result)
    if isinstance(result, dict | pd.DataFrame):
        parts = {str(k): v for k, v in result.items() if not str(k).startswith("__")}
    elif np.ndim(result) == 2:
        labels = getattr(metadata, "column_names", None) or range(result.shape[1])
        parts = dict(zip(map(str, labels), as_floats(result).T, strict=True))
    else:
        return value_of(pd.Series(result, name=name, copy=False))
    slots = tuple(as_numbers(pd.Series(part, name=name)) for part in parts.values())
    return Value(Kind.NUMBERS, slots, tuple(parts))


def categorical(
    data: Any, contrasts: Any = None, *, levels: Any = None, ref: Any = None, **unknown: Any
) -> Value:
    """C(): a column as categories."""
    _refuse_options("C", unknown, ("contrasts", "levels", "ref"))
    if isinstance(contrasts, type):
        contrasts = contrasts()
    if type(contrasts) is TreatmentContrasts:
        if ref is None and contrasts.base is not TreatmentContrasts().base:
            ref = contrasts.base
        contrasts = None
    if contrasts is not None and ref is not None:
        raise InputError("C() takes ref= or other contrasts, not both. Drop one of them.")
    categories = _selected(_categories("C", data, levels), ref)
    return Value(Kind.CATEGORIES, (categories,), contrasts=contrasts)


def indicators(
    var: Any,
    var2: Any = None,
    ref: Any = None,
    ref2: Any = None,
    *,
    keep: Any = None,
    keep2: Any = None,
    bin: Any = None,
    bin2: Any = None,
    **unknown: Any,
) -> Value:
    """i(): one dummy for each level of `var` but `ref`, times `var2` or each of its dummies."""
    _refuse_options("i", unknown, ("ref", "keep", "bin", "ref2", "keep2", "bin2"))
    first = _selected(_categories("i", var), ref, keep, bin)
    selects_second = any(option is not None for option in (ref2, keep2, bin2))
    if var2 is None:
        if selects_second:
            raise InputError("ref2, keep2 and bin2 belong to a second variable, as in i(f, g).")
        return Value(Kind.INDICATORS, (first,))
    if selects_second or isinstance(var2, Value):
        second = _selected(_categories("i", var2), ref2, keep2, bin2)
        return Value(Kind.INDICATORS, (first, second))
    if np.isscalar(var2):
        raise InputError(
            f"The second argument of i() is a variable. For a reference, write ref={var2!r}."
        )
    value = as_value(var2, str(getattr(var2, "name", "var2")))
    return Value(Kind.INDICATORS, (first, *value.slots), value.names)


def sunab(cohort: Any, period: Any, ref_c: Any = None, ref_p: Any = -1, **unknown: Any) -> Value:
    """sunab(): the cells of cohort and period. Its references are the pair (`ref_c`, `ref_p`)."""
    if unknown.keys() & {"att", "no_agg"}:
        raise InputError("sunab() shows averages by period. For others, call fit.aggregate().")
    _refuse_options("sunab", unknown, ("ref_c", "ref_p"))
    cohorts, periods = _categories("sunab", cohort), _categories("sunab", period)
    references = _levels("ref_c", ref_c, cohorts), _levels("ref_p", ref_p, periods)
    return Value(Kind.COHORTS, (_cells(cohorts, periods, references),))


def etwfe(
    cohort: Any, period: Any, *covariates: Any, control: str = "notyet", _state: Any, **unknown: Any
) -> Value:
    """etwfe(): the cells of cohort and period, and the covariates. Its reference is `control`.

    Numbers are centred, or else a large mean would make them look collinear with the dummies that
    they multiply. `_state` keeps the sample's means for new rows.
    """
    _refuse_options("etwfe", {k: v for k, v in unknown.items() if k[0] != "_"}, ("control",))
    check_choice("control", control, ("notyet", "never"))
    if any(np.isscalar(own) for own in covariates):
        raise InputError("The covariates of etwfe() are columns. Name the option: control='never'.")
    values = [as_value(own, str(getattr(own, "name", "covariate"))) for own in covariates]
    if any(len(own.slots) > 1 or own.contrasts is not None for own in values):
        raise InputError(
            "Each covariate of etwfe() is one column of numbers or categories. Write a polynomial "
            "term by term, as in etwfe(cohort, year, x, x**2)."
        )
    periods = _categories("etwfe", period)
    cells = _cells(_categories("etwfe", cohort), periods, (control,))
    slots = [own.slots[0] for own in values]
    for at, slot in enumerate(slots):
        if not isinstance(slot, Categories):
            slots[at] = slot - _state.setdefault(at, np.nan_to_num(slot, posinf=0, neginf=0).mean())
    return Value(Kind.COHORTS, (cells, periods, *slots) if slots else (cells,))


# This makes formulaic pass `_state`. Its decorator would too, but would refuse cohort= by name.
vars(etwfe).update(__is_stateful_transform__=True)


def _cells(cohorts: Categories, periods: Categories, references: Sequence[Any]) -> Categories:
    """The pairs of cohort and period that occur."""
    pairs = combine([Coded(own.codes, len(own.levels)) for own in (cohorts, periods)])
    # Any row of a cell tells its cohort and period. The last entry takes the rows in no cell.
    rows = np.full(pairs.size + 1, -1)
    rows[pairs.codes] = np.arange(len(pairs.codes))
    is_used = rows[:-1] >= 0
    levels = [
        (cohorts.levels[cohorts.codes[row]], periods.levels[periods.codes[row]])
        for row in rows[:-1][is_used]
    ]
    codes = np.append(np.cumsum(is_used) - 1, -1).astype(np.int32)[pairs.codes]
    return Categories(codes, levels, selection=Selection(references))


def _categories(function: str, given: Any, levels: Any = None) -> Categories:
    """An argument of C(), i() or sunab() as categories. It can be a column or an inner C()."""
    if not isinstance(given, Value):
        if levels is not None:
            levels = _listed_levels("levels", levels)
            if len(set(levels)) < len(levels):
                raise InputError("levels= takes each level once, not a condition or a column.")
        labels = getattr(given, "attrs", {}).get(VALUE_LABELS)
        if labels and levels is not None:
            finder = LevelFinder(list(labels), labels)
            found = ((level, finder.position(level)) for level in levels)
            levels = [level if at is None else finder.levels[at] for level, at in found]
        return categories_of(pd.Series(given), levels)
    is_plain = given.kind is Kind.CATEGORIES and given.contrasts is None and levels is None
    if not is_plain or not isinstance(given.slots[0], Categories):
        raise InputError(
            f"{function}() cannot hold i(), sunab() or contrasts. For three variables, multiply "
            "terms, as in i(f, x):C(g)."
        )
    return given.slots[0]


def _selected(categories: Categories, ref: Any, keep: Any = None, bins: Any = None) -> Categories:
    """The categories with these options. An inner C() keeps its reference if `ref` is None."""
    if bins is not None and not isinstance(bins, Mapping):
        raise InputError(
            f"bin={bins!r} must map each new level to those that it merges, as in "
            "bin={'before': [2001, 2002]}."
        )
    is_column = isinstance(ref, pd.Series) and len(ref) == len(categories.codes)
    if is_column or isinstance(ref, Value):
        raise InputError(
            "A column or a condition stands in the place of ref=, which takes levels. i() takes "
            "two variables; for a third, multiply terms, as in i(f, x):C(g)."
        )
    selection = Selection(
        categories.selection.references if ref is None else _levels("ref", ref, categories),
        None if keep is None else _levels("keep", keep, categories),
        tuple((new, _levels("bin", old, categories)) for new, old in (bins or {}).items()),
    )
    return replace(categories, selection=selection)


def _levels(option: str, given: Any, variable: Categories) -> Sequence[Any]:
    """The levels that an option names: one, or any sequence. A range is kept, and can be vast."""
    if isinstance(given, range):
        return given
    levels = () if given is None else _listed_levels(option, given)
    truths = sum(isinstance(level, bool | np.bool_) for level in levels)
    # Python takes False and True for 0 and 1, so a condition would name those two levels.
    if (
        any(isinstance(level, pd.Series | np.ndarray | Value) for level in levels)
        or (truths and (truths > 2 or not set(variable.levels) <= {0, 1}))
        or (len(levels) == len(variable.codes) > 2 and set(levels) <= {0, 1})
    ):
        raise InputError(
            f"{option}= takes levels, not a condition or a column. List them, or give a range such "
            "as range(2, 1000), which may reach beyond the data in keep= and bin=."
        )
    return levels


def _listed_levels(option: str, given: Any) -> tuple[Any, ...]:
    if isinstance(given, np.ndarray) and not given.ndim:
        return (given[()],)
    if isinstance(given, str | bytes) or not isinstance(given, Iterable):
        return (given,)
    if isinstance(given, Sized) and not isinstance(given, range):
        return tuple(given)
    levels = tuple(islice(given, _MOST_LISTED + 1))
    if len(levels) > _MOST_LISTED:
        raise InputError(f"{option}= lists over {_MOST_LISTED:,} levels. List those of the data.")
    return levels


def _refuse_options(function: str, unknown: Mapping[str, Any], known: tuple[str, ...]) -> None:
    for name in unknown:
        raise InputError(
            f"{function}() has no option {name!r}.{nearest(name, known)} "
            f"Its options are {listed(known)}."
        )


def _with_column_limit(name: str) -> Callable[..., Any]:
    """A transform such as poly() that refuses, before building it, a basis that is too large."""
    transform: Any = TRANSFORMS[name]

    @functools.wraps(transform)
    def limited(x: Any, *positional: Any, **keywords: Any) -> Any:
        asked = (*positional, *(keywords.get(key) for key in ("df", "degree", "knots")))
        counts = [len(own) for own in asked if isinstance(own, list | tuple | range | np.ndarray)]
        columns = max([0, *counts, *(int(own) for own in asked if isinstance(own, Integral))])
        if columns > MAX_COLUMNS:
            raise InputError(
                f"{name}() would make {columns:,} columns, and the limit for a model is "
                f"{MAX_COLUMNS:,}. Ask for fewer."
            )
        needed = _BASIS_BYTES * columns * np.size(x)
        if needed > _SMALL_BASIS_BYTES and needed > (available := available_bytes()):
            raise InputError(
                f"{name}() with {columns:,} columns needs about {needed / 1e9:,.1f} GB, and "
                f"{available / 1e9:,.1f} GB are available. Ask for fewer."
            )
        return transform(x, *positional, **keywords)

    return limited


@functools.wraps(TRANSFORMS["bs"])
def _spline_on_new_rows(x: Any, *positional: Any, _state: Any, **keywords: Any) -> Any:
    """bs() with NaN, in place of an error, for each row beyond the range of the sample."""
    if keywords.get("extrapolation", "raise") != "raise":
        return FUNCTIONS["bs"](x, *positional, _state=_state, **keywords)
    x = np.asarray(x, float)
    is_inside = (x >= _state["lower_bound"]) & (x <= _state["upper_bound"])
    inside = np.where(is_inside, x, _state["lower_bound"])
    basis = FUNCTIONS["bs"](inside, *positional, _state=_state, **keywords)
    return {key: np.where(is_inside, column, np.nan) for key, column in basis.items()}


def _categorical_on_new_rows(*positional: Any, levels: Any = None, **keywords: Any) -> Value:
    """C() without its check of `levels`: a row outside them is merely unseen."""
    return categorical(*positional, **keywords)


_NUMPY_FUNCTIONS = ("abs", "arcsinh", "ceil", "expm1", "floor", "log1p", "sign", "sqrt")
FUNCTIONS: dict[str, Any] = {
    **{name: item for name, item in TRANSFORMS.items() if name not in ("hashed", "lag", "Q")},
    **{name: _with_column_limit(name) for name in ("poly", "bs", "cr", "cs", "cc")},
    **{name: getattr(np, name) for name in _NUMPY_FUNCTIONS},
    "asinh": np.arcsinh,
    "exp10": functools.partial(np.power, 10.0),  # formulaic's is x to the tenth.
    "C": categorical,
    "factor": categorical,
    "i": indicators,
    "sunab": sunab,
    "etwfe": etwfe,
}
FUNCTIONS_ON_NEW_ROWS = FUNCTIONS | {
    "bs": _spline_on_new_rows,
    "C": _categorical_on_new_rows,
    "factor": _categorical_on_new_rows,
}
CONSTANTS = {"int": int, "float": float, "str": str, "bool": bool} | {
    name: TRANSFORMS[name] for name in ("Treatment", "Sum", "Helmert", "Diff", "Poly")
}
