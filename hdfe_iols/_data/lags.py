"""Lags, leads and differences in a panel: l(x, k), f(x, k) and d(x, k) = x − l(x, k).

`LagReader` rewrites a formula so that each call is the name of a column, and `Lags` adds those
columns to the frame before any row is dropped. To every later stage a lag is an ordinary column.
"""

from __future__ import annotations

import ast
import functools
import math
import re
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hdfe_iols._data.frame import Frame, as_numbers, as_series, is_missing
from hdfe_iols._data.terms import (
    Scope,
    capture,
    columns_of,
    complete_rows,
    evaluate_again,
    evaluate_and_remember,
)
from hdfe_iols._data.times import Step, clocks, common_step, read_step, time_readings
from hdfe_iols._data.values import Categories, combine, factorise, identify
from hdfe_iols._errors import InputError, counted, warn
from hdfe_iols._formula import Dimension, Factor, Model, expand, parse
from hdfe_iols._formula.factor import (
    column_factor,
    expression_factor,
    hide,
    show,
    split,
    tokens,
    unreadable,
)
from hdfe_iols._formula.model import MAX_TERMS, check_model_count
from hdfe_iols._runtime.arrays import Ints, Mask

_CALL = re.compile(r"(?<![\w.])([lfd])\(")
# Python cannot parse the 0:2 in l(x, 0:2), so it is first put in square brackets.
_RANGE = re.compile(r"(,\s*(?:k\s*=\s*)?)([-+]?\s*\w+\s*:\s*[-+]?\s*\w+)\s*\)")
# These make several columns of so many variables, so a lag goes inside: l(C(g)) is C(l(g)).
_SEVERAL_COLUMNS = {"i": 2} | dict.fromkeys(("C", "factor", "poly", "bs", "cr", "cs", "cc"), 1)
# Rows are found in a table of all units × times if it has at most this many cells for each row.
_CELLS_PER_ROW = 8


class Lag(NamedTuple):
    """One call of l(), f() or d()."""

    factor: Factor  # What is lagged. Its variables can be other lags.
    steps: int  # How far back; negative for a lead.
    is_difference: bool


class LagReader(ast.NodeTransformer):
    """Turns the lags in formulas into names of columns, and collects them in `found`."""

    def __init__(self, context: Mapping[str, Any], has_panel: bool) -> None:
        self.found: dict[str, Lag] = {}  # By name, each after those inside it.
        self._context, self._has_panel = context, has_panel
        self._functions = {name for name in "lfd" if not callable(context.get(name))}

    def models(self, formula: str) -> list[Model]:
        """The formula's models. A range in the outcome gives one for each lag."""
        texts = []
        for text in expand(formula):
            left = split(hidden := hide(text), "~")[0]
            outcomes = self._each_lag(left) if _RANGE.search(left) else [left]
            texts += [show(hidden.replace(left, own, 1), "`") for own in outcomes]
        check_model_count(len(texts))
        for name in {*_CALL.findall(hide(formula))} - self._functions if self._has_panel else ():
            warn(
                f"{name}() is your own function here, not the panel's lag, lead or difference. "
                "To use the panel's, rename yours or pass context={}."
            )
        return [self.model(text) for text in texts]

    def model(self, text: str) -> Model:
        """One model, which keeps the text that the user wrote."""
        hidden = hide(text)
        for token in reversed(tokens(hidden)):
            if token.kind.value == "python" and self._has_lags(token.token):
                terms = [self._as_columns(own) for own in self._each_lag(token.token)]
                start = hidden.index(token.token, token.source_start)
                stop = start + len(token.token)
                if hidden[:start].endswith("{"):
                    terms, start, stop = [f"{{{term}}}" for term in terms], start - 1, stop + 1
                summed = terms[0] if len(terms) == 1 else f"({' + '.join(terms)})"
                hidden = hidden[:start] + summed + hidden[stop:]
        return replace(parse(show(hidden, "`")), text=text)

    def option(self, text: Any, columns: Container[str]) -> Any:
        """The weights or the offset, with any lags as names of columns."""
        if not isinstance(text, str) or text in columns or not self._has_lags(hide(text)):
            return text
        one, *others = self._each_lag(hide(text))
        if others:
            raise InputError(f"{text!r} is several columns. Weights and offsets take a single lag.")
        return show(self._as_columns(one), "`")

    def _has_lags(self, hidden: str) -> bool:
        return not self._functions.isdisjoint(_CALL.findall(hidden))

    def _is_lag(self, node: ast.AST) -> bool:
        return isinstance(node, ast.Call) and ast.unparse(node.func) in self._functions

    def _each_lag(self, hidden: str) -> list[str]:
        """The expression once for each k in its ranges, with every k as a plain number."""
        try:
            tree = ast.parse(_RANGE.sub(r"\1_[\2])", hidden).strip(), mode="eval")
        except (SyntaxError, ValueError) as error:
            raise unreadable(hidden, error) from error
        calls = [n for n in ast.walk(tree) if isinstance(n, ast.Call) and self._is_lag(n)]
        if calls and not self._has_panel:
            raise InputError(
                f"The term {show(hidden)!r} has a lag, lead or difference, which needs the columns "
                "of the unit and the time. Add panel=[unit, time]."
            )
        choices = {}
        for call in calls:
            given = [*call.args[1:], *(own.value for own in call.keywords)]
            if not call.args or len(given) > 1 or any(own.arg != "k" for own in call.keywords):
                raise unreadable(hidden, "a lag takes a variable and its steps, as in l(x, 2)")
            if given:
                choices[call] = self._steps(given[0], hidden)
        if math.prod(map(len, choices.values())) > MAX_TERMS:
            raise InputError(f"{show(hidden)!r} has over {MAX_TERMS:,} lags. Ask for fewer.")
        texts = []
        for chosen in product(*choices.values()):
            for call, k in zip(choices, chosen, strict=True):
                call.args[1:], call.keywords = [ast.Constant(int(k))], []
            texts.append(ast.unparse(tree))
        return texts

    def _steps(self, node: ast.expr, hidden: str) -> Sequence[Any]:
        """The values of k: a whole number, a range with both ends, or a list."""

        def value(own: ast.expr) -> Any:
            return eval(ast.unparse(own), {}, self._context)

        try:
            match node:
                case ast.Subscript(ast.Name("_"), ast.Slice(ast.expr() as low, ast.expr() as high)):
                    first, last = sorted([value(low), value(high)])
                    steps = range(first, last + 1)
                case _:
                    steps = value(node)
            steps = [steps] if isinstance(steps, Integral) else steps[: MAX_TERMS + 1]
            if len(steps) and all(isinstance(k, Integral) and abs(int(k)) < 2**31 for k in steps):
                return steps
        except (NameError, TypeError, LookupError, AttributeError):
            pass  # Such as a fraction, or the name of a column.
        raise unreadable(hidden, "the steps of a lag are whole numbers, as in 2, 0:2 or [1, 4]")

    def _as_columns(self, hidden: str) -> str:
        return ast.unparse(self.visit(ast.parse(hidden, mode="eval")))

    def visit_Call(self, node: ast.Call) -> ast.expr:
        self.generic_visit(node)
        if not self._is_lag(node):
            return node
        function, (inner, *steps) = ast.unparse(node.func), node.args
        if isinstance(inner, ast.Call) and function != "d":
            count = _SEVERAL_COLUMNS.get(ast.unparse(inner.func), 0)
            for at, variable in enumerate(inner.args[:count]):
                inner.args[at] = self.visit(ast.Call(node.func, [variable, *steps], []))
            if count and len(inner.args) and "var2" not in (own.arg for own in inner.keywords):
                return inner
        text, name = ast.unparse(inner), show(ast.unparse(node))
        is_column = isinstance(inner, ast.Name)
        factor = column_factor(show(text)) if is_column else expression_factor(text)
        k = ast.literal_eval(steps[0]) if steps else 1
        self.found[name] = Lag(factor, -k if function == "f" else k, function == "d")
        return ast.Name(hide(f"`{name}`"))


def summed_lags(text: str, names: Iterable[str]) -> str:
    """The text with each range of coefficients, such as l(x, 0:2):z, written out as their sum."""

    def summed(pieces: list[str], found: re.Match[str]) -> str:
        if found[0].startswith("`"):
            return found[0]
        ends = [sorted(map(int, own.split(":"))) for own in found.groups()]
        # A range that is longer than any model's fails at its first absent coefficient.
        chosen = product(*(range(own[0], own[-1] + 1)[:MAX_TERMS] for own in ends))
        terms = ("".join(map("{}, {})".format, pieces, own)) + pieces[-1] for own in chosen)
        return f"({' + '.join(f'`{term}`' for term in terms)})"

    forms = {tuple(re.split(r", -?\d+\)", name)) for name in names if _CALL.search(name)}
    for pieces in sorted(forms, key=lambda own: -len("".join(own))):
        spaced = (re.escape(piece).replace(r"\ ", r"\s*") for piece in pieces)
        pattern = r",\s*(-?\d+(?:\s*:\s*-?\d+)?)\s*\)".join(spaced)
        whole = rf"`[^`]*`|(?<![\w.:])(?<!\w\(){pattern}(?![\w.:\[])"
        text = re.sub(whole, functools.partial(summed, list(pieces)), text)
    return text


class Panel(NamedTuple):
    """The options panel= and time_step=."""

    unit: Dimension
    time: str
    step: Step | None  # None leaves it to the data.


def read_panel(panel: Any, time_step: Any, columns: Container[str]) -> Panel | None:
    """The panel from [unit, time] or "unit, time", where the unit can be "a^b"."""
    if panel is None:
        if time_step is not None:
            raise InputError("time_step= is the step of a panel. Add panel=[unit, time].")
        return None
    names = list(panel) if isinstance(panel, Iterable) and not isinstance(panel, str) else [panel]
    if len(names) == 1 and isinstance(names[0], str):
        names = [name.strip() for name in re.split("[,+]", names[0])]
    if len(names) != 2 or not all(isinstance(name, str) for name in names) or names[0] == names[1]:
        raise InputError(
            f"panel= takes two columns, the unit and then the time, not {panel!r:.80}. "
            "A unit of several columns is written 'a^b'."
        )
    parts = [names[0]] if names[0] in columns else [own.strip() for own in names[0].split("^")]
    *unit, time = (name if name in columns else name.strip("`") for name in (*parts, names[1]))
    return Panel(Dimension(tuple(unit)), time, None if time_step is None else read_step(time_step))


class _Grid:
    """The rows of a frame by unit and time."""

    def __init__(self, frame: Frame, panel: Panel) -> None:
        if not len(frame):
            raise InputError("The data is empty: it has no rows.")
        columns = [frame.column(name) for name in (*panel.unit.columns, panel.time)]
        for column in columns:
            if count := np.count_nonzero(is_missing(column)):
                raise InputError(
                    f"The panel's {column.name!r} is missing in {counted(count, 'row')}. Fill it "
                    "in, or remove those rows."
                )
        units = combine([identify(column).coded for column in columns[:-1]])
        codes, labels = factorise(columns[-1])
        by_unit = clocks(panel.time, labels)
        # Stata's dates are counts of days. Only their value labels show them to be a month apart.
        texts = frame.value_labels.get(panel.time)
        named = list(map(texts.get, labels)) if texts else []
        if len(time_readings(named)) == 1:
            dated = clocks(panel.time, pd.Index(named))
            dated.pop("whole", None)  # A step without a unit counts the codes.
            by_unit = by_unit | dated if common_step(by_unit)[1] else dated | by_unit
        self.step, self.is_usual = (panel.step, True) if panel.step else common_step(by_unit)
        ticks, self._stride = self.step.on(by_unit, panel.time)
        self._ticks, places = np.unique(ticks, return_inverse=True)
        self._times, self._firsts = places[codes], units.codes * np.int64(len(self._ticks))
        cells, size = self._firsts + self._times, units.size * len(self._ticks)
        self._find: Callable[..., Any] = pd.Index(cells, copy=False).get_indexer
        if size <= _CELLS_PER_ROW * len(cells):
            table = np.full(size, -1, np.int32)
            table[cells] = np.arange(len(cells), dtype=np.int32)
            self._find, distinct = table.take, int(np.count_nonzero(table >= 0))
        else:
            distinct = len(pd.unique(cells))
        if distinct < len(cells):
            row = pd.Index(cells).duplicated().argmax()
            example = " and ".join(f"{own.name} = {own.iloc[row]}" for own in columns)
            raise InputError(
                f"The panel repeats a unit and time in {counted(len(cells) - distinct, 'row')}, "
                f"such as {example}, so a lag is not defined. Keep one row for each unit and "
                "period, or name a finer unit, as in 'firm^product'."
            )

    def earlier(self, steps: int) -> Ints:
        """For each row, that of the same unit so many steps earlier, or −1."""
        if abs(steps * self._stride) > int(np.ptp(self._ticks)):
            return np.full(len(self._times), -1)
        places = pd.Index(self._ticks).get_indexer(self._ticks - steps * self._stride)
        times = places[self._times]
        return np.where(times < 0, -1, self._find(self._firsts + times))


@dataclass(frozen=True)
class Lags:
    """The lags of one call of an estimator. It can take them again on new data."""

    panel: Panel  # With the step that the sample had.
    by_name: dict[str, Lag]
    scope: Scope  # Of the expressions that are lagged.
    is_usual_step: bool  # Whether the user gave the step, or most times are one step apart.

    def reads(self, names: Iterable[str]) -> list[tuple[str, int]]:
        """The data's columns behind these columns or lags, each with how many steps back."""
        found = []
        for name in names:
            if (lag := self.by_name.get(name)) is None:
                found.append((name, 0))
                continue
            inner = self.reads(columns_of(lag.factor, self.scope))
            found += inner if lag.is_difference else []
            found += [(column, steps + lag.steps) for column, steps in inner]
        return list(dict.fromkeys(found))

    def tied_to(self, name: str, columns: Iterable[str]) -> list[str]:
        """The other `columns` that must change with this one.

        They are all lags of a column of the data, and for a lag those that read the same period.
        """
        own = set(self.reads([name]))
        reads = {other: self.reads([other]) for other in columns if other != name}
        return [other for other, read in reads.items() if own & set(read) or name in dict(read)]

    def of_outcome(self, outcome: Factor, factors: Iterable[Factor]) -> list[str]:
        """The names of the factors that read the outcome in another period than its latest."""
        read = self.reads(outcome.variables)
        # In a rate such as I(y / population), the first column is taken for the outcome.
        own = {(name, min(k for other, k in read if other == name)) for name, _ in read[:1]}
        others = {f.name: {name for name, _ in {*self.reads(f.variables)} - own} for f in factors}
        return [term for term, names in others.items() if any(name in names for name, _ in own)]

    def on_new_rows(self, frame: Frame, names: Iterable[str]) -> Frame:
        """The frame with the lags among `names`, taken from its own rows at the sample's step."""
        needed = set(names)
        for name, lag in reversed(self.by_name.items()):
            needed.update(lag.factor.variables if name in needed else ())
        if needed.isdisjoint(self.by_name):
            return frame
        earlier = functools.cache(_Grid(frame, self.panel).earlier)
        for name, lag in self.by_name.items():
            if name in needed:
                column = _lagged_column(name, lag, frame, self.scope, evaluate_again)
                frame = _with_lag(frame, name, lag, column, earlier(lag.steps))
        return frame


def take_lags(
    frame: Frame, panel: Panel, found: dict[str, Lag], context: Mapping[str, Any]
) -> tuple[Frame, Lags]:
    """The frame with a column for each lag, and what takes them again on new data."""
    grid, scope = _Grid(frame, panel), Scope({})
    earlier = functools.cache(grid.earlier)
    for name, lag in found.items():
        scope.objects.update(capture([lag.factor], frame, context).objects)
        column = _lagged_column(name, lag, frame, scope, evaluate_and_remember)
        frame = _with_lag(frame, name, lag, column, earlier(lag.steps))
        if frame.lost_to_lags([name]).all():
            cause = "it is longer than the panel, or every unit has gaps. Use a shorter lag"
            if not grid.is_usual:
                cause = "the times are uneven, with no common step. Number the periods"
            raise InputError(
                f"No row has {name!r}, with {panel.time!r} in steps of {grid.step}: {cause}, or "
                "give the step with time_step=."
            )
    return frame, Lags(panel._replace(step=grid.step), found, scope, grid.is_usual)


def _lagged_column(
    name: str, lag: Lag, frame: Frame, scope: Scope, evaluate: Callable[..., Any]
) -> pd.Series:
    """The values that a lag moves to other rows."""
    if lag.factor.code is None:
        return frame.column(lag.factor.name)
    rows = complete_rows([lag.factor], frame, scope)
    if not rows.any():
        return pd.Series(np.full(len(frame), np.nan))
    slot, *others = evaluate(lag.factor, frame, scope, rows).slots
    is_dummies = isinstance(slot, Categories) and (
        lag.is_difference or len(lag.factor.subjects) > 1
    )
    if others or is_dummies:
        raise InputError(f"{name!r} is of several columns. Put the lag inside, as in C(d(x)).")
    if isinstance(slot, Categories):
        return slot.as_column(lag.factor.name)
    # The log of a negative number is no missing value: as infinity, it is refused if it is used.
    is_undefined = rows & np.isnan(slot) & (not lag.factor.handles_missing)
    return pd.Series(np.where(is_undefined, -np.inf, slot), copy=False)


def _with_lag(frame: Frame, name: str, lag: Lag, column: pd.Series, earlier: Ints) -> Frame:
    """The frame with `column` moved from the rows `earlier`, or with its change since them."""
    inner = frame.lost_to_lags(() if lag.factor.handles_missing else lag.factor.variables)
    lost: Mask = (earlier < 0) | inner[earlier]
    if lag.is_difference:
        now = as_numbers(column, f"In the term {name!r}, ")
        before = np.where(earlier < 0, np.nan, now[earlier])
        with np.errstate(invalid="ignore"):
            change = np.where(np.isinf(now) & np.isinf(before), np.inf, now - before)
        return frame.with_lag(name, as_series(change, name), lost | inner)
    # Whole numbers stay exact beside missing values, since they can be identifiers.
    is_whole = isinstance(column.dtype, np.dtype) and column.dtype.kind in "iub"
    values = pd.array(column.to_numpy()) if is_whole else column.array
    moved = as_series(values.take(earlier, allow_fill=True), name)
    return frame.with_lag(name, moved, lost, lag.factor.name)
