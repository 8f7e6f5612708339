"""A factor on new rows must be the function that was fitted, or be refused.

I(x - x.mean()) on other rows would take their mean. Most expressions are known from their names to
use one row at a time. Any other is remembered with its columns, and tried on single rows of the
sample before it is trusted on new ones.
"""

from __future__ import annotations

import ast
from collections.abc import Mapping

import numpy as np
import pandas as pd

from hdfe_iols._errors import InputError, listed, not_on_dask
from hdfe_iols._formula import Factor, factor_named
from hdfe_iols._frame import Frame, as_numbers, holds_numbers, is_missing
from hdfe_iols._runtime.arrays import Floats, Ints, Mask
from hdfe_iols._sample.functions import FUNCTIONS, FUNCTIONS_ON_NEW_ROWS
from hdfe_iols._sample.terms import (
    Scope,
    Seen,
    TermError,
    columns_of,
    complete_rows,
    compute,
    evaluate,
)
from hdfe_iols._sample.values import Categories, Value, is_present

# With numpy's ufuncs, the names known to give a row's value from that row alone.
_BY_ROW = frozenset(
    """
    I C i factor Treatment Sum Helmert Diff Poly treatment helmert asinh exp10
    where clip round nan_to_num e pi inf nan float64 int64
    astype between fillna isin isna isnull notna notnull eq ne lt le gt ge pow
    dt year quarter month day dayofweek hour str lower upper strip startswith endswith contains
    """.split()  # noqa: SIM905
)
# These use all rows of the sample, but keep what they took from it for new rows.
_LEARNING = frozenset({"bs", "cc", "cr", "cs", "poly", "center", "scale", "standardize", "sunab"})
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
            case ast.Attribute(attr=name):
                found.add(name)
            case ast.Subscript():
                found.add("[]")
            case ast.MatMult():
                found.add("@")
        pending += ast.iter_child_nodes(node)
    return sorted(name for name in found if not _is_by_row(name, scope))


def refuse_beyond_a_row(factor: Factor, scope: Scope, on_new_rows: bool = False) -> None:
    """On Dask, a term such as center(x) would use each partition's own mean."""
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
    labels = pd.Index(categories.levels, tupleize_cols=False)
    values = pd.Categorical.from_codes(categories.codes, labels, categories.is_ordered)
    return pd.Series(values, name=factor.name)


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
    """Some rows all over, and those where trimming or filling in by a sample statistic shows."""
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
