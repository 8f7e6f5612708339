"""The estimates and intervals to draw, by term or along the axis of an event study."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from hdfe_iols._data.times import time_orders
from hdfe_iols._errors import InputError, listed
from hdfe_iols._formula import Level, Regressor
from hdfe_iols._report.tables.models import Shown
from hdfe_iols._report.tables.terms import Labeller, regressors_of


class Interval(NamedTuple):
    estimate: float
    low: float
    high: float


class Place(NamedTuple):
    """A point along the axis of an event study."""

    variable: str
    value: Any  # That of its `Level`.


@dataclass(frozen=True)
class Series:
    """Points of one colour. Each is keyed by its term, or by its `Place` in an event study."""

    name: str  # For the legend.
    points: dict[Any, Interval]
    references: list[Any] = field(default_factory=list)  # Zero by construction.
    dropped: dict[Any, str] = field(default_factory=dict)  # Without an estimate, and why.
    bands: dict[Any, Interval] = field(default_factory=dict)  # Joint ones, beside the pointwise.


def intervals(
    model: Shown, alpha: float, terms: Sequence[str], joint: bool = False
) -> dict[str, Interval]:
    """For those of `terms` that the model has. Joint ones cover all of those at once."""
    limits, estimates = model.confint(alpha, joint, terms), model.coefficients["b"]
    return {term: Interval(estimates[term], *own) for term, own in limits.iterrows()}


def bands(
    model: Shown, alpha: float, terms: Sequence[str], joint: bool | str
) -> tuple[dict[str, Interval], dict[str, Interval]]:
    """The intervals to draw, and for joint="both" the joint ones to draw behind them."""
    if joint == "both":
        return intervals(model, alpha, terms), intervals(model, alpha, terms, joint=True)
    return intervals(model, alpha, terms, bool(joint)), {}


def model_names(models: Sequence[Shown], renamed: Mapping[str, str], label: Labeller) -> list[str]:
    """Short names that tell the models apart: by the first description that can."""
    if renamed and renamed.keys().isdisjoint(model.name for model in models):
        raise InputError(
            f"rename_models names none of the models, which are {listed(m.name for m in models)}."
        )
    outcomes = [label(model.outcome) for model in models]
    heads = [label(model.head) for model in models]
    splits = [f"{label(m.split[0])} = {m.split[1]}" if m.split else "" for m in models]
    methods = [str(model.stat("method") or "") for model in models]
    formulas = [model.name for model in models]
    for parts in (
        [heads],
        [outcomes, heads, splits],
        [outcomes, heads, splits, methods],
        [formulas],
        [formulas, methods],
    ):
        varying = [part for part in parts if len(set(part)) > 1]
        names = [", ".join(filter(None, own)) for own in zip(*varying, strict=True)]
        if all(names) and len(set(names)) == len(models):
            break
    else:
        names = [f"({number}) {name}" for number, name in enumerate(formulas, 1)]
    return [renamed.get(model.name, name) for model, name in zip(models, names, strict=True)]


def events_of(model: Shown) -> dict[str, Regressor]:
    """The model's regressors that come from i() or sunab(), with those that were dropped."""
    return {
        name: regressor
        for name, regressor in regressors_of(model).items()
        # A cell of sunab() is no point of its own, even if it was dropped.
        if regressor.function == "i" or (regressor.function and len(regressor.parts) == 1)
    }


def event_series(
    model: Shown, name: str, terms: Sequence[str], alpha: float, joint: bool | str, label: Labeller
) -> Iterator[Series]:
    """One for each variable along the axis, and each thing that multiplies its dummies."""
    groups: dict[Any, list[Regressor]] = {}
    events = [regressor for term, regressor in events_of(model).items() if term in terms]
    for regressor in events:
        axis, *multipliers = regressor.parts
        key = axis.variable, tuple((part.variable, part.level) for part in multipliers)
        groups.setdefault(key, []).append(regressor)
    groups = {key: own for key, own in groups.items() if not all(r.dropped for r in own)}
    found, wider = bands(model, alpha, [regressor.name for regressor in events], joint)
    for (variable, _), regressors in groups.items():
        multipliers = list(regressors[0].parts[1:])
        own_name = label.product(multipliers) if multipliers else label(variable)
        estimated = [regressor for regressor in regressors if regressor.dropped is None]
        levels = dict.fromkeys(level for r in estimated for level in r.parts[0].references)
        references = [Place(variable, level.value) for level in levels]
        yield Series(
            name=": ".join(filter(None, [name, own_name if len(groups) > 1 else ""])),
            points={_place(r): found[r.name] for r in estimated},
            references=references,
            dropped={
                _place(r): r.dropped
                for r in regressors
                if r.dropped and _place(r) not in references
            },
            bands={_place(r): wider[r.name] for r in estimated if wider},
        )


def _place(regressor: Regressor) -> Place:
    axis = regressor.parts[0]
    assert axis.level is not None
    return Place(axis.variable, axis.level.value)


def axis_ticks(models: Sequence[Shown], series: Sequence[Series]) -> dict[Place, str]:
    """The places in use, in order, each with its text.

    An infinite reference, which stands for the units that are never treated, has no place.
    """
    used = {place for one in series for place in (*one.points, *one.references, *one.dropped)}
    by_variable: dict[str, dict[Any, str]] = {}
    for model in models:
        axes = [regressor.parts[0] for regressor in events_of(model).values()]
        for variable in dict.fromkeys(axis.variable for axis in axes):
            own = {
                level
                for axis in axes
                for level in (axis.level, *axis.references)
                if axis.variable == variable and level and Place(variable, level.value) in used
            }
            by_variable[variable] = _merged(by_variable.get(variable, {}), own, len(models) > 1)
    estimated = {place for one in series for place in one.points}
    ticks = {Place(v, value): text for v, own in by_variable.items() for value, text in own.items()}
    return {
        place: text
        for place, text in ticks.items()
        if place in estimated or place.value not in (math.inf, -math.inf)
    }


def _merged(known: dict[Any, str], levels: set[Level], sorts: bool) -> dict[Any, str]:
    """The texts of levels by value, with one more model's levels put in their places."""
    order, after = list(known), 0
    texts = dict(known)
    for level in sorted(levels, key=lambda level: level.position):
        if level.value not in texts:
            order.insert(after, level.value)
            texts[level.value] = level.text
        after = order.index(level.value) + 1
    if not any(isinstance(value, str) for value in order):
        order.sort()
    elif sorts and len(by_time := time_orders(order)) == 1:
        order = [order[at] for at in by_time[0]]
    return {value: texts[value] for value in order}
