"""What each special route of the solver saves: a fit's time without it, over the time with it."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable
from typing import Any, NamedTuple
from unittest import mock

import numba

from benchmarks.designs import DESIGNS
from benchmarks.graphs import graph
from benchmarks.markdown import table
from benchmarks.speed.measure import Settings, isolated, medians, ratio
from benchmarks.speed.options import FEIOLS
from benchmarks.speed.peers import fitter

_SOLVER = "hdfe_iols._effects.gradients.Solver"


class Route(NamedTuple):
    """A design that needs a route, and a `stand_in` for the name `target` that turns it off.

    `design` names one of `DESIGNS`, or is the seed of a generated graph. It has `rows` rows, or
    else as many as the settings say.
    """

    design: str | int
    target: str
    stand_in: Callable[..., Any]
    rows: int | None = None


@numba.njit(nogil=True)
def _scalar_exp(values: Any) -> None:
    """One call of the C library for each value, which is what numpy does without AVX-512."""
    for i in range(len(values)):
        values[i] = math.exp(min(values[i], 709.0))


ROUTES = {
    "The dense factor of few levels": Route(
        "workers", "hdfe_iols._effects.effects.is_cheap", lambda *_: False, rows=10_000
    ),
    "The preconditioner": Route("workers", f"{_SOLVER}._needs_preconditioner", lambda *_: False),
    "Thinning its graphs": Route(
        8005, "hdfe_iols._effects.preconditioner._thinned", lambda edges, _: edges, rows=500_000
    ),
    "The sparse factor of all levels": Route(
        1018, f"{_SOLVER}._whole_factor", lambda *_: None, rows=300_000
    ),
    "The vectorised exp": Route("panel", "hdfe_iols._estimate.family.exponentiate", _scalar_exp),
}


def routes(settings: Settings) -> list[str]:
    lines = []
    for name, route in ROUTES.items():
        rows = route.rows or settings.rows
        with_it, without = isolated(_times, name, rows, settings.repeats)
        design = f"`{route.design}`" if route.design in DESIGNS else f"Graph {route.design}"
        lines.append([name, design, f"{rows:,}", f"{with_it:.3g}", ratio(without, with_it)])
        print(*lines[-1], file=sys.stderr, flush=True)
    header = ["Route", "Design", "Rows", "With it, s", "Without / with"]
    return [table("The solver's routes", header, lines)]


def _times(name: str, rows: int, repeats: int) -> list[float]:
    design, target, stand_in, _ = ROUTES[name]
    fit = fitter(FEIOLS, graph(rows, design) if isinstance(design, int) else DESIGNS[design](rows))
    without = mock.patch(target, stand_in)(fit)
    return list(medians({"with": fit, "without": without}, repeats).values())
