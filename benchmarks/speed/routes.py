"""What each special route of the solver saves: a fit's time without it, over the time with it."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple
from unittest import mock

import numba

from benchmarks.designs import DESIGNS
from benchmarks.graphs import graph
from benchmarks.markdown import table
from benchmarks.speed.measure import Settings, isolated, medians, ratio
from benchmarks.speed.options import FEIOLS
from benchmarks.speed.peers import Problem, fitter

_SOLVER = "hdfe_iols._effects.gradients.Solver"
# A generated graph on which most effects go to infinity, and sweeps stall.
_STALLING = partial(graph, 300_000, 1018)


class Route(NamedTuple):
    """A design that needs the route, and the `stand_in` for the name `target` that turns it off."""

    design: str
    target: str
    stand_in: Callable[..., Any]


@numba.njit(nogil=True)
def _scalar_exp(values: Any) -> None:
    """One call of the C library for each value, which is what numpy does without AVX-512."""
    for i in range(len(values)):
        values[i] = math.exp(min(values[i], 709.0))


ROUTES = {
    "The dense factor of few levels": Route(
        "events", "hdfe_iols._effects.effects.is_cheap", lambda *_: False
    ),
    "The preconditioner": Route("workers", f"{_SOLVER}._needs_preconditioner", lambda *_: False),
    "Thinning its graphs": Route(
        "sectors", "hdfe_iols._effects.preconditioner._thinned", lambda edges, _: edges
    ),
    "The sparse factor of all levels": Route(
        "stalling", f"{_SOLVER}._whole_factor", lambda *_: None
    ),
    "The vectorised exp": Route("panel", "hdfe_iols._estimate.family.exponentiate", _scalar_exp),
}


def routes(settings: Settings) -> list[str]:
    lines = []
    for name, route in ROUTES.items():
        with_it, without = isolated(_times, name, settings)
        design = "`graph(300_000, 1018)`" if route.design == "stalling" else f"`{route.design}`"
        lines.append([name, design, f"{with_it:.3g}", ratio(without, with_it)])
        print(*lines[-1], file=sys.stderr, flush=True)
    header = ["Route", "Design", "With it, s", "Without / with"]
    return [table(f"The solver's routes, at {settings.rows:,} rows", header, lines)]


def _times(name: str, settings: Settings) -> list[float]:
    design, target, stand_in = ROUTES[name]
    problem: Problem = _STALLING() if design == "stalling" else DESIGNS[design](settings.rows)
    fit = fitter(FEIOLS, problem)
    without = mock.patch(target, stand_in)(fit)
    return list(medians({"with": fit, "without": without}, settings.repeats).values())
