"""The condition of --where. Python's parser finds its structure, and none of it is run as code."""

import ast
import functools
import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from operator import and_, eq, ge, gt, invert, le, lt, ne, or_
from typing import Any

import numpy as np
import pandas as pd

from hdfe_iols._cli.files.table import Report, Wanted
from hdfe_iols._data.times import time_readings
from hdfe_iols._errors import InputError, counted

# Text in quotes, a date without them, a number, a name in backticks, a word, or a symbol.
_TOKEN = re.compile(
    r"""'(?P<text>[^']*)'|"(?P<text2>[^"]*)"|(?P<date>\d{4}-\d\d(-\d\d)?\b)"""
    r"|(?P<number>[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?(?!\w))|`(?P<name>[^`]+)`|(?P<word>[\w.]+)"
    r"|[=!<>~]=|<>|&&|\|\||\S"
)
# The spellings of Stata, R and SQL, in Python's.
_SYMBOLS = {"=": "==", "<>": "!=", "~=": "!=", "&": "and", "&&": "and", "|": "or", "||": "or"}
_SYMBOLS |= {"!": "not", "~": "not", "[": "(", "]": ")", "#": "?"}  # ? is no Python.
_WORDS = ("and", "or", "not", "in", "is", "missing")
_EQUALITIES = {ast.Eq: eq, ast.NotEq: ne}
_ORDERS = {ast.Lt: lt, ast.LtE: le, ast.Gt: gt, ast.GtE: ge}
_FORM = (
    'Compare columns with numbers, quoted text or each other, as in "year >= 2000 and `my state` '
    "in ('NY', 'TX') and x is not missing\"."
)


class _Name(str):
    """A column's name, as opposed to text in quotes."""


class Where:
    """Conditions that a row must all meet. As in SQL, comparing a missing value gives unknown."""

    def __init__(self, conditions: Sequence[str]) -> None:
        self._operands: dict[str, Any] = {"zero": 0}
        self._roles: dict[str, list[str]] = defaultdict(list)
        trees = []
        for text in conditions:
            try:
                # Each name and value becomes a placeholder, so that Python never sees the user's.
                code = _TOKEN.sub(self._in_python, text).strip()
                trees.append(self._tree(ast.parse(code, mode="eval").body))
            except (SyntaxError, ValueError, KeyError, RecursionError) as error:
                raise InputError(f"Cannot read --where {text[:200]!r}. {_FORM}") from error
        # Nested tuples of a function and its arguments, whose leaves are names and values.
        self.tree = (_joined, and_, *trees)
        self.wanted = Wanted.of(self._roles, {})

    def holds(self, frame: pd.DataFrame) -> pd.Series:
        """For each row, whether the conditions hold, or NA if a missing value leaves that open."""

        def value(node: Any) -> Any:
            if isinstance(node, tuple):
                return node[0](*map(value, node[1:]))
            return frame[str(node)] if isinstance(node, _Name) else node

        return value(self.tree)

    def counts(self, holds: pd.Series) -> pd.DataFrame:
        """The number of rows, of those kept, and of those for which the condition is unknown."""
        return pd.DataFrame([[len(holds), holds.sum(), holds.isna().sum()]])

    def report_left_out(self, counts: pd.DataFrame, report: Report) -> None:
        rows, kept, unknown = counts.sum()
        gaps = f", {unknown:,} of them because a value is missing" if unknown else ""
        if not kept:
            raise InputError(f"--where leaves out all {counted(rows, 'row')}{gaps}. Check it.")
        report(f"--where left out {rows - kept:,} of {counted(rows, 'row')}{gaps}.")

    def _in_python(self, token: re.Match[str]) -> str:
        kind, word = token.lastgroup, token[0].lower()
        if kind is None or word in _WORDS:
            return f" {_SYMBOLS.get(word, word)} "
        operand: Any = token[kind]
        if kind == "number":
            operand = int(word) if word.lstrip("+-").isdecimal() else float(word)
        elif kind in ("name", "word"):
            operand = {"true": 1, "false": 0}.get(word, _Name(operand))
        self._operands[placeholder := f"_{len(self._operands)}"] = operand
        return f" {placeholder} "

    def _tree(self, node: ast.expr) -> tuple[Any, ...]:
        match node:
            case ast.BoolOp(op, values):
                return (_joined, and_ if isinstance(op, ast.And) else or_, *map(self._tree, values))
            case ast.UnaryOp(ast.Not(), operand):
                return (invert, self._tree(operand))
            case ast.Compare(left, [ast.IsNot() | ast.NotIn() as op], right):
                positive = ast.Is() if isinstance(op, ast.IsNot) else ast.In()
                return (invert, self._tree(ast.Compare(left, [positive], right)))
            case ast.Call(ast.Name("missing"), [ast.Name(column)], []) | ast.Compare(
                ast.Name(column), [ast.Is()], [ast.Name("missing")]
            ) if isinstance(self._operands[column], _Name):
                self._roles["groups"].append(str(self._operands[column]))
                return (_is_missing, self._operands[column])
            case ast.Compare(left, [ast.In()], [values]):
                items = getattr(values, "elts", None) or [values]
                return (_joined, or_, *(self._comparison(left, ast.Eq(), item) for item in items))
            case ast.Compare(left, ops, rights):  # A chain, as in 2000 <= year < 2010.
                return (_joined, and_, *map(self._comparison, [left, *rights], ops, rights))
            case ast.Name():  # A dummy, which holds where it is not 0.
                return self._comparison(node, ast.NotEq(), ast.Name("zero"))
        raise ValueError("not a condition")

    def _comparison(self, left: ast.expr, op: ast.cmpop, right: ast.expr) -> tuple[Any, ...]:
        sides = [self._operands[getattr(side, "id", "")] for side in (left, right)]
        names = [str(side) for side in sides if isinstance(side, _Name)]
        if not names:
            raise ValueError("no column")
        # What a column is compared with tells whether to read it as labels or as numbers.
        is_pair = len(names) == 2 and type(op) in _EQUALITIES
        has_text = any(type(side) is str for side in sides)
        self._roles["shown" if has_text or is_pair else "computed"] += names
        return (_compare, (_EQUALITIES | _ORDERS)[type(op)], *sides)


def _joined(join: Callable[[Any, Any], Any], *conditions: pd.Series) -> pd.Series:
    return functools.reduce(join, conditions)


def _is_missing(column: pd.Series) -> pd.Series:
    # Arrow keeps NaN apart from missing values, and only NaN differs from itself.
    return (column.isna() | (column != column).fillna(False)).astype("boolean")


def _compare(compare: Callable[[Any, Any], Any], *sides: Any) -> pd.Series:
    """Compare a column with a value or another column, with NA where either is missing."""
    columns = [side for side in sides if isinstance(side, pd.Series)]
    known = ~_joined(or_, *map(_is_missing, columns)).to_numpy(bool)
    result = np.zeros(len(known), bool)
    if known.any():
        sides = tuple(side[known] if isinstance(side, pd.Series) else side for side in sides)
        result[known] = compare(*_comparable(sides, is_order=compare in _ORDERS.values()))
    return pd.Series(pd.arrays.BooleanArray(result, ~known), columns[0].index)


def _comparable(sides: Sequence[Any], is_order: bool) -> list[Any]:
    """Both sides as numbers that compare as they should: the values themselves, or their ranks.

    Ranks come from the first reading that suits both sides: as times, text, numbers or durations.
    """
    arrays = [side.to_numpy() if isinstance(side, pd.Series) else side for side in sides]
    if all(np.asarray(own).dtype.kind in "biuf" for own in arrays):
        return arrays
    columns = [side for side in sides if isinstance(side, pd.Series)]
    labels = columns[0].attrs.get("value_labels", {})
    factorized = (s.factorize() if isinstance(s, pd.Series) else (0, [s]) for s in sides)
    codes, distinct = zip(*factorized, strict=True)
    own_labels = [labels.get(getattr(side, "name", None), {}) for side in sides]
    texts = tuple([own_labels[at].get(value, value) for value in distinct[at]] for at in (0, 1))
    # Labels of codes, and the levels of an ordered factor, have an order that is not their text's.
    order = {text: code for code, text in labels.get(columns[0].name, {}).items()}
    if getattr(columns[0].dtype, "ordered", False):
        order = {level: at for at, level in enumerate(columns[0].cat.categories)}

    def as_text(values: list[Any]) -> list[Any]:
        if not is_order:  # A code that has no label equals no text.
            return [str(value) if order or isinstance(value, str) else None for value in values]
        if order:
            return [order.get(value, value) for value in values]
        # The alphabet would put numbers and dates in a wrong order.
        return [None if re.search(r"\d", value) else value for value in values]

    readings = [(_as_times, texts), (as_text, texts), (_as_numbers, distinct), (_as_spans, texts)]
    has_number = any(isinstance(side, int | float) for side in sides)
    for reading, values in [(_as_numbers, distinct)] if has_number else readings:
        try:
            keys = [reading(own) for own in values]
            units = {getattr(key, "unit", None) for own in keys for key in own}
            ranks = {key: at for at, key in enumerate(sorted({*keys[0], *keys[1]}))}
        except (ValueError, TypeError, KeyError):
            continue
        if len(units) > 1:  # Such as months against a day.
            break
        if None not in ranks:
            return [np.array([*map(ranks.get, keys[at])])[codes[at]] for at in (0, 1)]
    shown = [
        f"{side.name!r} (such as {str(own[0])!r})" if isinstance(side, pd.Series) else repr(side)
        for side, own in zip(sides, texts, strict=True)
    ]
    raise InputError(
        f"--where cannot compare {shown[0]} with {shown[1]}. Give a value of the column's kind, "
        "and write dates with the year first, as in '2015-08-31'."
    )


def _as_times(values: list[Any]) -> list[Any]:
    [times] = time_readings(values)  # A ValueError if there is no reading, or there are two.
    return list(times)


def _as_numbers(values: list[Any]) -> list[Any]:
    return [value if isinstance(value, int) else float(value) for value in values]


def _as_spans(values: list[Any]) -> list[Any]:
    """Durations and times of day, such as 36:00:00, in seconds."""
    return [pd.Timedelta(str(v)).total_seconds() if ":" in str(v) else None for v in values]
