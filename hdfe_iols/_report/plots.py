"""Plots of estimates by term, of an event study by period, and of the solver's path."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence, Sized
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from hdfe_iols._data.times import time_orders
from hdfe_iols._errors import InputError, joined, listed
from hdfe_iols._formula import Level, Regressor
from hdfe_iols._public import public
from hdfe_iols._report import canvas
from hdfe_iols._report.canvas import GREY, Size, figure_of, literal, style
from hdfe_iols._report.description import history_frame
from hdfe_iols._report.formats import spans
from hdfe_iols._report.models import Shown, gather, guessed_regressor
from hdfe_iols._report.terms import Labeller, Patterns, as_labels, in_rows, keyed_by_row, select

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# More numbers than this along an axis would touch.
_MOST_TICKS = 12
# Labels of more characters than this, in all, are slanted.
_MOST_CHARACTERS = 60
# What to write here for the options of pyfixest and fixest.
_OTHER_SPELLINGS = {
    "plot_backend": "Plots are always drawn with matplotlib.",
    "seed": "Joint bands are simulated with a fixed seed; confint() takes another.",
    "ci_level": "Use alpha=, as in alpha=0.05.",
    "main": "Use title=.",
}
# A reference is left off a numeric axis if it lies further from the estimates than this many
# periods, and further than they reach themselves. It is then a code, like −1000 for "never".
_MOST_PERIODS_AWAY = 5
_PHASES = {0: "Newton", 1: "Phase 1", 2: "Phase 2"}


class _Place(NamedTuple):
    """A point along the axis of an event study."""

    axis: str  # The title of the axis.
    value: Any  # That of its `Level`.


@dataclass(frozen=True)
class _Series:
    """Points of one colour. Each is keyed by its row, or by its `_Place` in an event study."""

    name: str  # For the legend.
    points: dict[Any, tuple[float, ...]]  # The estimate, then the limits of each of its intervals.
    references: list[Any] = field(default_factory=list)  # Zero by construction.
    dropped: dict[Any, str] = field(default_factory=dict)  # Without an estimate, and why.


@dataclass(frozen=True)
class _Look:
    """The options that both plots take, under the names of `coefplot`'s arguments."""

    alpha: float
    joint: bool | str
    is_flipped: bool  # coord_flip.
    title: str | None
    yintercept: float | None
    xintercept: float | None
    rotation: float  # rotate_xticks.

    def __post_init__(self) -> None:
        numbers = {"yintercept": self.yintercept, "xintercept": self.xintercept}
        for option, value in (numbers | {"rotate_xticks": self.rotation}).items():
            if value is not None and not isinstance(value, Real):
                raise InputError(f"{option}={value!r} must be a number.")
        if self.joint not in (True, False, None, "both"):
            raise InputError(f"joint={self.joint!r} must be True, False or 'both'.")

    @property
    def caption(self) -> str:
        level = f"Estimate and {100 * (1 - self.alpha):g}%"
        if self.joint == "both":
            return f"{level} interval\n(joint band shaded)"
        return f"{level} joint band" if self.joint else f"{level} interval"


@public(_OTHER_SPELLINGS)
def coefplot(
    models: Any,
    alpha: float = 0.05,
    *,
    keep: Patterns = None,
    drop: Patterns = None,
    exact_match: bool = False,
    labels: Mapping[str, str] | None = None,
    cat_template: str | None = None,
    rename_models: Mapping[str, str] | None = None,
    joint: bool | str = False,
    coord_flip: bool = True,
    yintercept: float | None = 0,
    xintercept: float | None = None,
    rotate_xticks: float = 0,
    title: str | None = None,
    figsize: Size | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Plot each coefficient with its 1 − `alpha` interval, in one colour for each model.

    Parameters
    ----------
    models, keep, drop, exact_match, labels, cat_template
        As for `etable`. The intercept is shown only if `keep` asks for it, or if it is alone.
    rename_models
        Names for the legend, by formula or by name in a collection.
    joint
        True draws a band that covers all of a model's plotted coefficients at once, with
        probability 1 − `alpha`. "both" shades that band behind each coefficient's own interval.
    coord_flip
        True lists the terms down the side, and False along the bottom.
    yintercept, xintercept
        Lines at a value of the estimate, and at a place among the terms (the first is 0).
    rotate_xticks, title, figsize, ax
        Degrees; text; inches; and axes to draw on instead of a new figure.
    """
    look = _Look(alpha, joint, coord_flip, title, yintercept, xintercept, rotate_xticks)
    shown = gather(models)
    label = Labeller(shown, labels, cat_template)
    terms = _chosen(shown, keep, drop, exact_match)
    names = _model_names(shown, rename_models, label)
    rows, order = in_rows(shown, terms)
    series = [
        _Series(name, {own[term]: point for term, point in _points(model, terms, look).items()})
        for model, name, own in zip(shown, names, rows, strict=True)
    ]
    height = min(1.5 + len(order) * (0.2 + 0.12 * len(series)) + 0.1 * len(series), 20)
    [axes] = canvas.new_axes(figsize, (6.4, height if coord_flip else 4), ax)
    along = _draw(axes, series, {row: at for at, row in enumerate(order)}, look, ax is None)
    by_row = list(map(keyed_by_row, shown, rows))
    along.set_ticks(range(len(order)), [literal(label.term(row, by_row)) for row in order])
    canvas.add_notes(axes, label.notes(names))
    return figure_of(axes)


@public(_OTHER_SPELLINGS)
def iplot(
    models: Any,
    alpha: float = 0.05,
    *,
    keep: Patterns = None,
    drop: Patterns = None,
    exact_match: bool = False,
    labels: Mapping[str, str] | None = None,
    rename_models: Mapping[str, str] | None = None,
    joint: bool | str = False,
    coord_flip: bool = False,
    yintercept: float | None = 0,
    xintercept: float | None = None,
    rotate_xticks: float = 0,
    title: str | None = None,
    figsize: Size | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Plot an event study: the coefficients of i(year, treated, ref=...) or sunab() by period.

    The reference in effect is a hollow point at zero, and a period whose coefficient was dropped is
    a cross with the reason. The arguments are those of `coefplot`; if the levels are numbers,
    `xintercept` is in their units, such as 2005.5.
    """
    look = _Look(alpha, joint, coord_flip, title, yintercept, xintercept, rotate_xticks)
    shown = gather(models)
    label = Labeller(shown, labels)
    known = [regressor.name for model in shown for regressor in _events(model)]
    if not known:
        raise InputError(
            "iplot needs a term such as i(year, treated, ref=2005) or sunab(cohort, year) in the "
            "formula. For other coefficients use coefplot."
        )
    terms = select(known, keep, drop, exact_match)
    names = _model_names(shown, rename_models, label)
    series = [
        one
        for model, name in zip(shown, names, strict=True)
        for one in _event_series(model, name if len(shown) > 1 else "", terms, look, label)
    ]
    if not series:
        raise InputError("There is no coefficient to plot. Drop fewer.")
    ticks, notes = _ticks(series, label), label.notes(names)
    titles = list(dict.fromkeys(place.axis for place in ticks))
    is_scale = len(titles) == 1 and all(_is_finite_number(place.value) for place in ticks)
    if is_scale and (far := _far_places(list(ticks), series)):
        notes.append(f"Off the axis, with no estimate: {joined(map(ticks.pop, far))}.")
    places = {place: float(place.value if is_scale else at) for at, place in enumerate(ticks)}

    [axes] = canvas.new_axes(figsize, (6.4, 4), ax)
    along = _draw(axes, series, places, look, ax is None)
    if len(titles) == 1:
        along.set_label_text(literal(titles[0]))
    else:
        ticks = {place: f"{place.axis} = {text}" for place, text in ticks.items()}
    is_long_scale = is_scale and len(ticks) > _MOST_TICKS
    if is_long_scale and all(text == str(place.value) for place, text in ticks.items()):
        is_whole = all(isinstance(place.value, Integral) for place in ticks)
        along.get_major_locator().set_params(integer=is_whole)
        along.get_major_formatter().set_useOffset(False)
    else:
        # Of many codes with labels, such as months, some are enough to read the scale.
        marked = list(ticks)[:: math.ceil(len(ticks) / _MOST_TICKS) if is_long_scale else 1]
        along.set_ticks([places[p] for p in marked], [literal(ticks[p]) for p in marked])
        is_crowded = len(marked) * max(len(ticks[p]) for p in marked) > _MOST_CHARACTERS
        if is_crowded and not coord_flip and not rotate_xticks:
            for tick in axes.get_xticklabels():
                tick.set(rotation=45, horizontalalignment="right", rotation_mode="anchor")
    canvas.add_notes(axes, notes)
    return figure_of(axes)


@public()
def pathplot(
    fit: Any,
    *,
    keep: Patterns = None,
    drop: Patterns = None,
    exact_match: bool = False,
    labels: Mapping[str, str] | None = None,
    title: str | None = None,
    figsize: Size | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Plot the slopes and the remaining error at each iteration of `fit.history`.

    With solver="two-phase", each δ of Phase 1 and each ρ of Phase 2 is marked. The arguments are
    those of `coefplot`; given `ax`, only the slopes are drawn.
    """
    shown: list[Shown] = [] if isinstance(fit, Sized) else gather(fit)
    if not shown or shown[0].description is None:
        raise InputError(
            f"pathplot takes one result of feiols, not a {type(fit).__name__}. From a "
            "collection, pick one: fits[0]."
        )
    history = history_frame(shown[0].description)
    label, terms = Labeller(shown, labels), _chosen(shown, keep, drop, exact_match)

    panels = canvas.new_axes(figsize, (6.4, 4.8), ax, heights=(2, 1))
    top, steps = panels[0], history.index.to_numpy()
    size = 3 if len(steps) <= 60 else 0
    handles = [
        top.plot(steps, history[f"beta[{term}]"], linewidth=1.2, markersize=size, **style(at))[0]
        for at, term in enumerate(terms)
    ]
    top.set(ylabel="Coefficient", xlim=(-0.5, len(steps) - 0.5))
    if ax is None:
        # A linear fit can solve its equations exactly, and zero has no place on a log scale.
        error = history["error"].clip(lower=1e-16)
        for _, own in error.groupby(history["phase"]):
            panels[1].semilogy(own.index, own, "o-", color="0.15", linewidth=1.2, markersize=size)
        panels[1].set_ylabel("Error")
        figure_of(top).align_ylabels()
    panels[-1].set_xlabel("Iteration")
    panels[-1].locator_params("x", integer=True, min_n_ticks=1)
    _mark_stages(panels, history)
    if title is not None:
        top.set_title(literal(title), pad=20)
    canvas.add_legend(top, handles, [label.term(term, shown) for term in terms], ax is None)
    return figure_of(top)


def _chosen(models: list[Shown], keep: Patterns, drop: Patterns, exact_match: bool) -> list[str]:
    """The terms to plot. The intercept is among them only if it is asked for, or alone."""
    terms = select((t for m in models for t in m.coefficients.index), keep, drop, exact_match)
    if not terms:
        raise InputError("There is no coefficient to plot. Add a regressor, or drop fewer.")
    return terms if keep or len(terms) == 1 else [term for term in terms if term != "Intercept"]


def _points(model: Shown, terms: Sequence[str], look: _Look) -> dict[str, tuple[float, ...]]:
    """The `_Series.points` of those `terms` that the model has, by term."""
    kinds = [False, True] if look.joint == "both" else [bool(look.joint)]
    limits = pd.concat([model.intervals(look.alpha, terms, joint) for joint in kinds], axis=1)
    return {term: (model.coefficients["b"][term], *own) for term, own in limits.iterrows()}


def _model_names(models: Sequence[Shown], given: Any, label: Labeller) -> list[str]:
    """Names for the legend: those `given`, or else the shortest that tell the models apart."""
    renamed = as_labels("rename_models", given)
    if renamed and renamed.keys().isdisjoint(model.name for model in models):
        raise InputError(
            f"rename_models names none of the models, which are {listed(m.name for m in models)}."
        )
    outcomes = [label(model.outcome, model) for model in models]
    heads = [label(model.head, model) for model in models]
    splits = list(map(label.subsample, models))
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


def _events(model: Shown) -> list[Regressor]:
    """The model's regressors that come from i() or sunab(), with those that were dropped."""
    regressors = list(model.regressors.values())
    if model.description is None:
        regressors = [guessed_regressor(n, at) for at, n in enumerate(model.coefficients.index)]
    # A cell of sunab() is no point of its own, even if it was dropped.
    return [r for r in regressors if r.function == "i" or (r.function and len(r.parts) == 1)]


def _axis_titles(model: Shown, label: Labeller) -> dict[str, str]:
    """The title of the axis along which each of the model's `_events` lies, by its name.

    sunab() names its terms after the calendar, but counts periods since treatment. An i() of the
    same variable shares that axis if it is relative too, which a negative level shows.
    """
    events = _events(model)
    relative = {r.parts[0].variable for m in label.models for r in _events(m) if r.function != "i"}
    relative &= {
        r.parts[0].variable
        for r in events
        if any(_is_finite_number(level.value) and float(level.value) < 0 for level in _levels(r))
    }
    return {
        r.name: label(variable)
        if (variable := r.parts[0].variable) not in relative and r.function == "i"
        else label.labels.get(variable, "Periods since treatment")
        for r in events
    }


def _levels(event: Regressor) -> list[Level]:
    """The event's own level along the axis, then its references."""
    return [level for level in (event.parts[0].level, *event.parts[0].references) if level]


def _event_series(
    model: Shown, name: str, terms: Sequence[str], look: _Look, label: Labeller
) -> Iterator[_Series]:
    """A series for each variable along the axis, and each thing that multiplies its dummies."""
    groups: dict[Any, list[Regressor]] = {}
    events = [event for event in _events(model) if event.name in terms]
    for event in events:
        axis, *multipliers = event.parts
        key = event.function, axis.variable, *((p.variable, p.level) for p in multipliers)
        groups.setdefault(key, []).append(event)
    groups = {key: own for key, own in groups.items() if not all(r.dropped for r in own)}
    points, titles = _points(model, [r.name for r in events], look), _axis_titles(model, label)
    for own in groups.values():
        title = titles[own[0].name]
        own_name = (label.product(own[0].parts[1:]) or title) if len(groups) > 1 else ""
        series = _Series(": ".join(filter(None, [name, own_name])), {})
        # The estimated events come first, so the references are known before any dropped one.
        for event in own:
            place, *references = (_Place(title, level.value) for level in _levels(event))
            if event.dropped is None:
                series.points[place] = points[event.name]
                series.references.extend(p for p in references if p not in series.references)
            elif place not in series.references:
                series.dropped[place] = event.dropped
        yield series


def _ticks(series: Sequence[_Series], label: Labeller) -> dict[_Place, str]:
    """The places in use, in order, each with its text in every model that has its own.

    An infinite reference, which stands for the units that are never treated, has no place.
    """
    used = {place for one in series for place in (*one.references, *one.dropped)}
    used = {place for place in used if place.value not in (math.inf, -math.inf)}
    used |= {place for one in series for place in one.points}
    orders: dict[str, list[Any]] = {}
    texts: dict[_Place, dict[str, None]] = {}
    for model in label.models:
        titles = _axis_titles(model, label)
        levels: dict[_Place, Level] = {}
        for event in _events(model):
            levels |= {_Place(titles[event.name], level.value): level for level in _levels(event)}
        # A level that is new goes behind the one that precedes it in this model.
        after = dict.fromkeys(titles.values(), 0)
        orders |= {title: orders.get(title, []) for title in after}
        for place in sorted((p for p in levels if p in used), key=lambda p: levels[p].position):
            if place not in texts:
                orders[place.axis].insert(after[place.axis], place.value)
            after[place.axis] = orders[place.axis].index(place.value) + 1
            texts.setdefault(place, {})[levels[place].text] = None
    ticks = {}
    for title, order in orders.items():
        if not any(isinstance(value, str) for value in order):
            order.sort()
        elif len(label.models) > 1 and len(by_time := time_orders(order)) == 1:
            order = [order[at] for at in by_time[0]]
        for place in (_Place(title, value) for value in order):
            named = [text for text in texts[place] if text.removesuffix(".0") != str(place.value)]
            ticks[place] = " / ".join(named) or next(iter(texts[place]))
    return ticks


def _far_places(places: list[_Place], series: Sequence[_Series]) -> list[_Place]:
    """The places without an estimate that would squash the others into a corner of the axis."""
    estimated = [place.value for one in series for place in one.points]
    low, high = min(estimated), max(estimated)
    period = min(np.diff([place.value for place in places]), default=0)
    reach = max(high - low, _MOST_PERIODS_AWAY * period)
    return [place for place in places if not low - reach <= place.value <= high + reach]


def _is_finite_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def _draw(
    ax: Axes, series: Sequence[_Series], places: Mapping[Any, float], look: _Look, is_own: bool
) -> Any:
    """Draw the series side by side at `places`, and return the axis along which those lie."""
    positions = np.unique(list(places.values()))
    gap = float(np.diff(positions).min()) if len(positions) > 1 else 1.0
    step = gap * min(0.2, 0.7 / len(series))
    handles = []
    for at, one in enumerate(series):
        shift = step * (at - (len(series) - 1) / 2)
        shifted = {place: position + shift for place, position in places.items()}
        handles.append(_draw_series(ax, one, shifted, look, style(at)))

    across_values: Any = ax.axvline if look.is_flipped else ax.axhline
    across_places: Any = ax.axhline if look.is_flipped else ax.axvline
    if look.yintercept is not None:
        across_values(look.yintercept, color=GREY, linewidth=0.8, zorder=0)
    if look.xintercept is not None:
        across_places(look.xintercept, color=GREY, linewidth=0.8, linestyle="--", zorder=0)
    first, last = positions[0] - 0.6 * gap, positions[-1] + 0.6 * gap
    if look.is_flipped:
        ax.set(ylim=(last, first), xlabel=look.caption)
    else:
        ax.set(xlim=(first, last), ylabel=look.caption)
    if look.rotation:
        ax.tick_params("x", labelrotation=look.rotation)
    if look.title is not None:
        ax.set_title(literal(look.title))
    if len(series) > 1:
        canvas.add_legend(ax, handles, [one.name for one in series], is_own)
    return ax.yaxis if look.is_flipped else ax.xaxis


def _draw_series(
    ax: Axes, series: _Series, places: Mapping[Any, float], look: _Look, own: dict[str, Any]
) -> Any:
    """Draw one series in the colour and marker `own`, and return its handle for a legend."""

    def oriented(along: Any, values: Any) -> tuple[Any, Any]:
        return (values, along) if look.is_flipped else (along, values)

    along = [places[place] for place in series.points]
    width = 5 if look.joint == "both" else 3
    estimates, low, high, *band = np.reshape(list(series.points.values()), (-1, width)).T
    bars = ax.hlines if look.is_flipped else ax.vlines
    bars(along, low, high, colors=own["color"], linewidth=1.4)
    if band:
        bars(along, band[0], band[1], colors=own["color"], linewidth=5, alpha=0.25, zorder=1)
    [handle] = ax.plot(*oriented(along, estimates), linestyle="", markersize=5, **own)
    if zeros := [places[place] for place in series.references if place in places]:
        points = oriented(zeros, [0] * len(zeros))
        ax.plot(*points, linestyle="", markersize=5, markerfacecolor="white", **own)
    for place, reason in series.dropped.items():
        if place in places:
            point = oriented(places[place], 0)
            ax.plot(*point, linestyle="", marker="x", markersize=5, color=own["color"])
            ax.annotate(
                reason, point, oriented(0, 6), textcoords="offset points", fontsize="x-small",
                color=GREY, rotation=0 if look.is_flipped else 90, rotation_mode="anchor",
                ha="left", va="center",
            )  # fmt: skip
    return handle


def _mark_stages(panels: list[Axes], history: pd.DataFrame) -> None:
    """Shade and name the phases of the solver, and mark each change of δ or ρ."""
    top, phases = panels[0], history["phase"].tolist()
    # x counts iterations, and y is a share of the panel's height.
    mixed = top.get_xaxis_transform()
    for phase, start, stop in _runs(phases):
        if phase == 1:
            for panel in panels:
                panel.axvspan(start, stop, color="0.94", linewidth=0, zorder=0)
        if phase or len(set(phases)) == 1:
            top.text((start + stop) / 2, 1.02, _PHASES[phase], transform=mixed, ha="center")

    stages = [
        {1: f"δ = {row.delta:g}", 2: f"ρ = {row.rho:g}"}.get(row.phase, "")
        for row in history.itertuples()
    ]
    if any(stages):
        low, high = top.get_ylim()
        top.set_ylim(low, high + 0.3 * (high - low))
    for stage, start, stop in _runs(stages):
        if start > 0:
            for panel in panels:
                panel.axvline(start, color=GREY, linewidth=0.6, linestyle=":", zorder=1)
        share = (stop - start) / len(stages)
        # A stage too narrow for even an upright label goes without.
        if share > 0.02:
            top.text(
                (start + stop) / 2, 0.98, stage, transform=mixed, ha="center", va="top",
                rotation=90 if share < 0.1 else 0, fontsize="small", color="0.25",
            )  # fmt: skip


def _runs(values: list[Any]) -> list[tuple[Any, float, float]]:
    """Each run of equal values, with the edges of its iterations."""
    return [(value, start - 0.5, stop - 0.5) for value, start, stop in spans(values)]
