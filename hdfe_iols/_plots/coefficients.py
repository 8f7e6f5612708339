"""Estimates with their intervals: by term, and along the levels of an event study."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any

import numpy as np

from hdfe_iols._errors import InputError
from hdfe_iols._plots.canvas import GREY, Size, add_legend, figure_of, literal, new_axes, style
from hdfe_iols._plots.series import (
    Series,
    event_series,
    events_of,
    intervals,
    level_order,
    model_names,
)
from hdfe_iols._public import public
from hdfe_iols._tables.models import gather
from hdfe_iols._tables.terms import CAT_TEMPLATE, Labeller, Patterns, as_labels, select

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# More numbers than this along an axis would touch.
_MOST_TICKS = 12


@dataclass(frozen=True)
class _Look:
    alpha: float
    is_flipped: bool
    title: str | None
    yintercept: float | None
    xintercept: float | None
    rotation: float

    def __post_init__(self) -> None:
        numbers = {"yintercept": self.yintercept, "xintercept": self.xintercept}
        for option, value in (numbers | {"rotate_xticks": self.rotation}).items():
            if value is not None and not isinstance(value, Real):
                raise InputError(f"{option}={value!r} must be a number.")


@public()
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
    coord_flip
        True lists the terms down the side, and False along the bottom.
    yintercept, xintercept
        Lines at a value of the estimate, and at a place among the terms (the first is 0).
    rotate_xticks, title, figsize, ax
        Degrees; text; inches; and axes to draw on instead of a new figure.
    """
    look = _Look(alpha, coord_flip, title, yintercept, xintercept, rotate_xticks)
    shown = gather(models)
    template = CAT_TEMPLATE if cat_template is None else str(cat_template)
    label = Labeller(as_labels("labels", labels), template)
    terms = select((t for m in shown for t in m.coefficients.index), keep, drop, exact_match)
    if not keep and len(terms) > 1:
        terms = [term for term in terms if term != "Intercept"]
    if not terms:
        raise InputError("There is no coefficient to plot. Add a regressor, or drop fewer.")
    names = model_names(shown, as_labels("rename_models", rename_models), label)
    series = [
        Series(name, {t: point for t, point in intervals(model, alpha).items() if t in terms})
        for model, name in zip(shown, names, strict=True)
    ]
    height = min(1.5 + len(terms) * (0.2 + 0.12 * len(series)) + 0.1 * len(series), 20)
    [axes] = new_axes(figsize, (6.4, height if coord_flip else 4), ax)
    places = {term: float(at) for at, term in enumerate(terms)}
    _draw(axes, series, places, look, ax is None)
    along = axes.yaxis if coord_flip else axes.xaxis
    along.set_ticks(list(places.values()), [literal(label.term(term, shown)) for term in terms])
    return figure_of(axes)


@public()
def iplot(
    models: Any,
    alpha: float = 0.05,
    *,
    keep: Patterns = None,
    drop: Patterns = None,
    exact_match: bool = False,
    labels: Mapping[str, str] | None = None,
    rename_models: Mapping[str, str] | None = None,
    coord_flip: bool = False,
    yintercept: float | None = 0,
    xintercept: float | None = None,
    rotate_xticks: float = 0,
    title: str | None = None,
    figsize: Size | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Plot an event study: the coefficients of i(year, treated, ref=...) against the year.

    The reference is a hollow point at zero. The arguments are those of `coefplot`; if the levels
    are numbers, `xintercept` is in their units, such as 2005.5.
    """
    look = _Look(alpha, coord_flip, title, yintercept, xintercept, rotate_xticks)
    shown = gather(models)
    label = Labeller(as_labels("labels", labels))
    known = [term for model in shown for term in events_of(model)]
    if not known:
        raise InputError(
            "iplot needs a term such as i(year, treated, ref=2005) in the formula. For other "
            "coefficients use coefplot."
        )
    if not (terms := select(known, keep, drop, exact_match)):
        raise InputError("There is no coefficient to plot. Drop fewer.")
    names = model_names(shown, as_labels("rename_models", rename_models), label)
    series = [
        one
        for model, name in zip(shown, names, strict=True)
        for one in event_series(model, name * (len(shown) > 1), terms, alpha, label)
    ]
    order = level_order(shown, series)
    variables = list(dict.fromkeys(variable for variable, _ in order))
    levels = [level for _, level in order]
    is_scale = len(variables) == 1 and all(
        isinstance(level, Real) and not isinstance(level, bool) for level in levels
    )
    places = {place: float(place[1] if is_scale else at) for at, place in enumerate(order)}

    [axes] = new_axes(figsize, (6.4, 4), ax)
    _draw(axes, series, places, look, ax is None)
    along = axes.yaxis if coord_flip else axes.xaxis
    if len(variables) == 1:
        along.set_label_text(literal(label(variables[0])))
    if is_scale and len(places) > _MOST_TICKS:
        locator: Any = along.get_major_locator()
        locator.set_params(integer=all(isinstance(level, Integral) for level in levels))
        axes.ticklabel_format(axis="y" if coord_flip else "x", useOffset=False)
        return figure_of(axes)
    ticks = [
        f"{label(variable)} = " * (len(variables) > 1) + str(level).removesuffix(" 00:00:00")
        for variable, level in order
    ]
    along.set_ticks(list(places.values()), list(map(literal, ticks)))
    if not coord_flip and not rotate_xticks and len(ticks) * max(map(len, ticks)) > 60:
        for tick in axes.get_xticklabels():
            tick.set(rotation=45, horizontalalignment="right", rotation_mode="anchor")
    return figure_of(axes)


def _draw(
    ax: Axes, series: Sequence[Series], places: Mapping[Any, float], look: _Look, is_own: bool
) -> None:
    def oriented(along: Any, values: Any) -> tuple[Any, Any]:
        return (values, along) if look.is_flipped else (along, values)

    positions = np.unique(list(places.values()))
    gap = float(np.diff(positions).min()) if len(positions) > 1 else 1.0
    step = gap * min(0.2, 0.7 / len(series))
    handles = []
    for at, one in enumerate(series):
        shift, own = step * (at - (len(series) - 1) / 2), style(at)
        along = [places[place] + shift for place in one.points]
        estimates, low, high = np.reshape(list(one.points.values()), (-1, 3)).T
        bars = ax.hlines if look.is_flipped else ax.vlines
        bars(along, low, high, colors=own["color"], linewidth=1.4)
        handles += ax.plot(*oriented(along, estimates), linestyle="", markersize=5, **own)
        if zeros := [places[place] + shift for place in one.references]:
            points = oriented(zeros, [0] * len(zeros))
            ax.plot(*points, linestyle="", markersize=5, markerfacecolor="white", **own)

    across_values, across_places = oriented(ax.axhline, ax.axvline)
    if look.yintercept is not None:
        across_values(look.yintercept, color=GREY, linewidth=0.8, zorder=0)
    if look.xintercept is not None:
        across_places(look.xintercept, color=GREY, linewidth=0.8, linestyle="--", zorder=0)
    first, last = positions[0] - 0.6 * gap, positions[-1] + 0.6 * gap
    caption = f"Estimate and {100 * (1 - look.alpha):g}% interval"
    if look.is_flipped:
        ax.set(ylim=(last, first), xlabel=caption)
    else:
        ax.set(xlim=(first, last), ylabel=caption)
    if look.rotation:
        ax.tick_params("x", labelrotation=look.rotation)
    if look.title is not None:
        ax.set_title(literal(look.title))
    if len(series) > 1:
        add_legend(ax, handles, [one.name for one in series], is_own)
