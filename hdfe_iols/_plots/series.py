"""The estimates and intervals to draw, by term or by the level of an i()."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import pandas as pd

from hdfe_iols._errors import InputError, listed
from hdfe_iols._result import Fit
from hdfe_iols._result.inference import interval_names
from hdfe_iols._sample.design import Event
from hdfe_iols._tables.models import Shown
from hdfe_iols._tables.terms import Labeller

_PYFIXEST_EVENT = re.compile(r"(.+?)::(.+?)((?<!:):(?![:\d]).+)?")


class Interval(NamedTuple):
    estimate: float
    low: float
    high: float


@dataclass(frozen=True)
class Series:
    """Points of one colour, by their place on the axis. `references` are zero by construction."""

    name: str
    points: dict[Any, Interval]
    references: list[Any] = field(default_factory=list)


def intervals(model: Shown, alpha: float) -> dict[str, Interval]:
    interval_names(alpha)
    if not hasattr(model.fit, "confint"):
        raise InputError(f"Plots take our fits and pyfixest's, not a {type(model.fit).__name__}.")
    limits, estimates = model.fit.confint(alpha=alpha), model.coefficients["b"]
    return {term: Interval(b, *limits.loc[term]) for term, b in estimates.items()}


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


def events_of(model: Shown) -> dict[str, Event]:
    """The model's terms that come from an i()."""
    terms = model.coefficients.index
    if isinstance(model.fit, Fit):
        columns = model.fit._sample.design.columns
        return {c.name: c.event for c in columns if c.event is not None and c.name in terms}
    matches = filter(None, map(_PYFIXEST_EVENT.fullmatch, terms))
    return {m[0]: Event(m[1], m[1] + (m[3] or ""), _as_number(m[2]), ()) for m in matches}


def event_series(
    model: Shown, name: str, terms: Sequence[str], alpha: float, label: Labeller
) -> Iterator[Series]:
    """One for each i() of the model, with (variable, level) for places."""
    found, groups = intervals(model, alpha), dict[str, dict[str, Event]]()
    for term, event in events_of(model).items():
        if term in terms:
            groups.setdefault(event.series, {})[term] = event
    for series, events in groups.items():
        first = next(iter(events.values()))
        own = label.term(series.removeprefix(first.variable + ":"), []) * (len(groups) > 1)
        yield Series(
            ": ".join(filter(None, [name, own])),
            {(event.variable, event.level): found[term] for term, event in events.items()},
            [(first.variable, level) for level in first.references],
        )


def level_order(models: Sequence[Shown], series: Sequence[Series]) -> list[tuple[str, Any]]:
    """The places in use. Text keeps the order of its categories; numbers and dates are sorted."""
    used = dict.fromkeys(place for one in series for place in (*one.points, *one.references))
    declared: dict[tuple[str, Any], None] = {}
    for design in (model.fit._sample.design for model in models if isinstance(model.fit, Fit)):
        slots = {c.parts[0][0]: c.event.variable for c in design.columns if c.event is not None}
        for slot, variable in slots.items():
            declared |= dict.fromkeys((variable, level) for level in design.levels[slot])
    places = [place for place in declared | used if place in used]
    ordered = []
    for variable in dict.fromkeys(variable for variable, _ in used):
        own = [place for place in places if place[0] == variable]
        kind = pd.api.types.infer_dtype([level for _, level in own])
        ordered += own if kind in ("string", "mixed", "mixed-integer") else sorted(own)
    return ordered


def _as_number(level: str) -> Any:
    try:
        number = float(level)
    except ValueError:
        return level
    return int(number) if number.is_integer() else number
