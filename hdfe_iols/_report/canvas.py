"""The figure, colours, legend and notes of every plot. matplotlib is imported on first use."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Sequence
from numbers import Real
from typing import TYPE_CHECKING, Any

from hdfe_iols._errors import HdfeError, InputError
from hdfe_iols._runtime.progress import in_notebook

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Size = tuple[float, float]

# A figsize above this is taken to be in pixels by mistake: no page or poster is so large.
_MOST_INCHES = 100
_PIXELS_IN_AN_INCH = 100  # matplotlib's default.

GREY = "0.45"
# Okabe and Ito's colours, which colour-blind readers can tell apart; markers serve in print.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MARKERS = ("o", "s", "D", "^", "v", "P", "X", "<")


class MissingExtraError(HdfeError, ImportError):
    """An optional dependency is not installed."""


def style(series: int) -> dict[str, Any]:
    return {"color": _COLOURS[series % len(_COLOURS)], "marker": _MARKERS[series % len(_MARKERS)]}


def literal(text: object) -> str:
    """The text with each $ escaped, which matplotlib would otherwise read as mathematics."""
    return str(text).replace("$", r"\$")


def new_axes(figsize: Any, default: Size, ax: Any, heights: Sequence[int] = (1,)) -> list[Axes]:
    """A panel for each of `heights`, or the caller's `ax` alone."""
    try:
        from matplotlib import pyplot
        from matplotlib.axes import Axes
    except ImportError as error:
        raise MissingExtraError(
            "Plots need matplotlib, which is not installed. Run: pip install 'hdfe_iols[plot]'"
        ) from error
    if ax is not None:
        if not isinstance(ax, Axes):
            raise InputError(f"ax must be one matplotlib Axes, not {type(ax).__name__}.")
        return [ax]
    size = default if figsize is None else figsize
    is_pair = isinstance(size, tuple | list) and len(size) == 2
    if not is_pair or not all(isinstance(x, Real) and 0 < float(x) < math.inf for x in size):
        raise InputError(f"figsize={figsize!r} must be a width and height in inches, as (6, 4).")
    if max(size) > _MOST_INCHES:
        width, height = (round(side / _PIXELS_IN_AN_INCH, 1) for side in size)
        raise InputError(
            f"figsize={figsize!r} seems to be in pixels, but it is in inches. Write "
            f"figsize=({width:g}, {height:g})."
        )
    figure, axes = pyplot.subplots(
        len(heights), figsize=size, sharex=True, squeeze=False, height_ratios=heights,
        layout="constrained",
    )  # fmt: skip
    if in_notebook() and "inline" in pyplot.get_backend():
        # The notebook shows the figure that is returned; left open, it would appear twice.
        pyplot.close(figure)
    for panel in axes[:, 0]:
        panel.spines[["top", "right"]].set_visible(False)
    return list(axes[:, 0])


def add_legend(ax: Axes, handles: Sequence[Any], names: Sequence[str], is_own: bool) -> None:
    """Put a legend below the figure if that is our own, and otherwise inside the caller's axes."""
    # Labels are set afterwards, because matplotlib skips those that start with "_".
    blanks = [" "] * len(names)
    if is_own:
        # About twelve characters fit in an inch, and a handle takes the room of seven.
        fitting = int(12 * figure_of(ax).get_figwidth() / (max(map(len, names)) + 7))
        rows = math.ceil(len(names) / max(fitting, 1))
        legend = figure_of(ax).legend(
            handles, blanks, loc="outside lower center", ncols=math.ceil(len(names) / rows),
            frameon=False, fontsize="small",
        )  # fmt: skip
    else:
        legend = ax.legend(handles, blanks, frameon=False, fontsize="small")
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set_text(literal(name))


def add_notes(ax: Axes, notes: Sequence[str]) -> None:
    """Put any notes in small print under the axis."""
    if not notes:
        return
    # About seventeen small characters fit in an inch.
    width = int(17 * ax.get_position().width * figure_of(ax).get_figwidth())
    text = "\n".join(textwrap.fill(note, max(width, 20)) for note in notes)
    ax.annotate(
        literal(text), (0, 0), (0, -4), xycoords=(ax.transAxes, ax.xaxis.label),
        textcoords="offset points", va="top", fontsize="x-small", color="0.25",
    )  # fmt: skip


def figure_of(ax: Axes) -> Figure:
    figure: Any = ax.figure
    # A subfigure cannot be saved, but knows the figure that can.
    return figure.figure
