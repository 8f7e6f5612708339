"""Estimates with their intervals: by term, and along the levels of an event study."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any

import numpy as np

from hdfe_iols._errors import InputError
from hdfe_iols._public import public
from hdfe_iols._report.plots.canvas import (
    GREY,
    Size,
    add_legend,
    add_notes,
    figure_of,
    literal,
    new_axes,
    style,
)
from hdfe_iols._report.plots.series import (
    Interval,
    Place,
    Series,
    axis_ticks,
    bands,
    event_series,
    events_of,
    model_names,
)
from hdfe_iols._report.tables.models import gather
from hdfe_iols._report.tables.terms import (
    CAT_TEMPLATE,
    Labeller,
    Patterns,
    as_labels,
    in_rows,
    reference_notes,
    renamed,
    rows_of,
    select,
)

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
    template = CAT_TEMPLATE if cat_template is None else str(cat_template)
    label = Labeller(as_labels("labels", labels), template, shown)
    terms = select((t for m in shown for t in m.coefficients.index), keep, drop, exact_match)
    if not keep and len(terms) > 1:
        terms = [term for term in terms if term != "Intercept"]
    if not terms:
        raise InputError("There is no coefficient to plot. Add a regressor, or drop fewer.")
    names = model_names(shown, as_labels("rename_models", rename_models), label)
    rows, series = rows_of(shown), []
    for model, name, own in zip(shown, names, rows, strict=True):
        points, wider = (
            {own[term]: interval for term, interval in found.items()}
            for found in bands(model, alpha, terms, joint)
        )
        series.append(Series(name, points, bands=wider))
    places = {row: float(at) for at, row in enumerate(in_rows(terms, rows))}
    by_row = [renamed(model, own) for model, own in zip(shown, rows, strict=True)]

    height = min(1.5 + len(places) * (0.2 + 0.12 * len(series)) + 0.1 * len(series), 20)
    [axes] = new_axes(figsize, (6.4, height if coord_flip else 4), ax)
    _draw(axes, series, places, look, ax is None)
    along = axes.yaxis if coord_flip else axes.xaxis
    along.set_ticks(list(places.values()), [literal(label.term(row, by_row)) for row in places])
    if notes := reference_notes(shown, label, names):
        add_notes(axes, notes)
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
    label = Labeller(as_labels("labels", labels), models=shown)
    known = [term for model in shown for term in events_of(model)]
    if not known:
        raise InputError(
            "iplot needs a term such as i(year, treated, ref=2005) or sunab(cohort, year) in the "
            "formula. For other coefficients use coefplot."
        )
    terms = select(known, keep, drop, exact_match)
    names = model_names(shown, as_labels("rename_models", rename_models), label)
    series = [
        one
        for model, name in zip(shown, names, strict=True)
        for one in event_series(model, name if len(shown) > 1 else "", terms, alpha, joint, label)
    ]
    if not series:
        raise InputError("There is no coefficient to plot. Drop fewer.")
    ticks = axis_ticks(shown, series)
    variables = list(dict.fromkeys(place.variable for place in ticks))
    is_scale = len(variables) == 1 and all(_is_finite_number(place.value) for place in ticks)
    places = {place: float(place.value if is_scale else at) for at, place in enumerate(ticks)}

    [axes] = new_axes(figsize, (6.4, 4), ax)
    _draw(axes, series, places, look, ax is None)
    if len(variables) == 1:
        (axes.yaxis if coord_flip else axes.xaxis).set_label_text(literal(label(variables[0])))
    else:
        ticks = {place: f"{label(place.variable)} = {text}" for place, text in ticks.items()}
    _set_ticks(axes, ticks, places, is_scale, look)
    if notes := reference_notes(shown, label, names):
        add_notes(axes, notes)
    return figure_of(axes)


def _is_finite_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def _set_ticks(
    ax: Axes, ticks: Mapping[Place, str], places: Mapping[Place, float], is_scale: bool, look: _Look
) -> None:
    along = ax.yaxis if look.is_flipped else ax.xaxis
    shown = list(ticks)
    if is_scale and len(ticks) > _MOST_TICKS:
        if all(text == str(place.value) for place, text in ticks.items()):
            locator: Any = along.get_major_locator()
            locator.set_params(integer=all(isinstance(place.value, Integral) for place in ticks))
            ax.ticklabel_format(axis="y" if look.is_flipped else "x", useOffset=False)
            return
        # These are codes with labels, such as months, of which some are enough to read the scale.
        shown = shown[:: math.ceil(len(shown) / _MOST_TICKS)]
    texts = [ticks[place] for place in shown]
    along.set_ticks([places[place] for place in shown], list(map(literal, texts)))
    is_crowded = len(texts) * max(map(len, texts)) > _MOST_CHARACTERS
    if is_crowded and not look.is_flipped and not look.rotation:
        for tick in ax.get_xticklabels():
            tick.set(rotation=45, horizontalalignment="right", rotation_mode="anchor")


def _draw_series(
    ax: Axes, series: Series, places: Mapping[Any, float], look: _Look, own: dict[str, Any]
) -> Any:
    """Draw in the colour and marker `own`, and give the handle for a legend."""

    def oriented(along: Any, values: Any) -> tuple[Any, Any]:
        return (values, along) if look.is_flipped else (along, values)

    def draw_bars(found: Mapping[Any, Interval], **options: Any) -> None:
        _, low, high = np.reshape(list(found.values()), (-1, 3)).T
        bars = ax.hlines if look.is_flipped else ax.vlines
        bars([places[place] for place in found], low, high, colors=own["color"], **options)

    draw_bars(series.points, linewidth=1.4)
    if series.bands:
        draw_bars(series.bands, linewidth=5, alpha=0.25, zorder=1)
    estimates = [interval.estimate for interval in series.points.values()]
    along = [places[place] for place in series.points]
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


def _draw(
    ax: Axes, series: Sequence[Series], places: Mapping[Any, float], look: _Look, is_own: bool
) -> None:
    """Each series a little beside the others at each of `places`, then the lines and the text."""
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
        add_legend(ax, handles, [one.name for one in series], is_own)
