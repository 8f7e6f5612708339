"""The solver's way to the estimate."""

from __future__ import annotations

from collections.abc import Mapping, Sized
from itertools import groupby
from typing import TYPE_CHECKING, Any, TypeVar

import pandas as pd

from hdfe_iols._errors import InputError
from hdfe_iols._public import public
from hdfe_iols._report.description import history_frame
from hdfe_iols._report.plots.canvas import (
    GREY,
    Size,
    add_legend,
    figure_of,
    literal,
    new_axes,
    style,
)
from hdfe_iols._report.tables.models import Shown, gather
from hdfe_iols._report.tables.terms import Labeller, Patterns, as_labels, select

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Value = TypeVar("Value")

_PHASES = {0: "Newton", 1: "Phase 1", 2: "Phase 2"}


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
    label = Labeller(as_labels("labels", labels), models=shown)
    terms = select(shown[0].coefficients.index, keep, drop, exact_match)
    if not keep and len(terms) > 1:
        terms = [term for term in terms if term != "Intercept"]
    if not terms:
        raise InputError("There is no coefficient to plot. Add a regressor, or drop fewer.")

    panels = new_axes(figsize, (6.4, 4.8), ax, heights=(2, 1))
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
    add_legend(top, handles, [label.term(term, shown) for term in terms], ax is None)
    return figure_of(top)


def _mark_stages(panels: list[Axes], history: pd.DataFrame) -> None:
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


def _runs(values: list[Value]) -> list[tuple[Value, float, float]]:
    """Each run of equal values, with the edges of its iterations."""
    runs, start = [], -0.5
    for value, run in groupby(values):
        runs.append((value, start, start := start + len(list(run))))
    return runs
