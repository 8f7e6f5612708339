"""The whole warm call, from data frame to clustered errors, beside fereg and pyfixest."""

from __future__ import annotations

import importlib
import statistics
import sys
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from benchmarks.designs import DESIGNS
from benchmarks.fresh import FRESH
from benchmarks.graphs import KINDS, graph
from benchmarks.markdown import table
from benchmarks.speed.measure import Settings, isolated, medians, ratio, seconds
from hdfe_iols import Demeaner, HdfeError

Problem = tuple[pd.DataFrame, str, str]

_CONTENDERS = ["hdfe_iols.feiols", "hdfe_iols.fepois", "fereg.fepois"]
_HEADER = [
    "", "`feiols`, s", "Our `fepois`, s", "`fereg.fepois`, s", "fereg / `feiols`",
    "fereg / our `fepois`",
]  # fmt: skip
_GRAPHS = 20
# A slow fit of ours is worth timing for so many times as long as the peer's.
_OUR_LIMITS = 3
# Each file's formula and cluster.
_REAL = {
    "lahman_batting": ("HR ~ newteam + age2 + lAB | playerID + teamID^yearID", "playerID"),
    "insteval": ("worst ~ service + lectage | s + d", "s"),
    "glick_rose_extensive": (
        "trade ~ regional + cuwoemu | cty1^year + cty2^year + pairid",
        "pairid",
    ),
    "chicago_police": ("force ~ post | uid + period", "uid"),
    "penppml_trade": ("export ~ fta | it + jt + ij", "ij"),
}


def fitter(name: str, problem: Problem, **options: Any) -> Callable[[], Any]:
    """`name` is such as "fereg.fepois"."""
    module, function = name.split(".")
    estimator = getattr(importlib.import_module(module), function)
    data, formula, cluster = problem
    return lambda: estimator(formula, data, {"CRV1": cluster}, **options).tidy()


def designs(settings: Settings) -> list[str]:
    problems = {name: partial(design, settings.rows) for name, design in DESIGNS.items()}
    return [beside_fereg(f"The designs, at {settings.rows:,} rows", problems, settings)]


def fresh(settings: Settings) -> list[str]:
    problems = {name: partial(design, settings.rows) for name, design in FRESH.items()}
    return [beside_fereg(f"Further designs, at {settings.rows:,} rows", problems, settings)]


def graphs(settings: Settings) -> list[str]:
    seeds = range(settings.first_seed, settings.first_seed + _GRAPHS)
    problems = {
        f"{KINDS[seed % len(KINDS)].__name__} {seed}": partial(graph, settings.graph_rows, seed)
        for seed in seeds
    }
    return [beside_fereg(f"Generated graphs, at {settings.graph_rows:,} rows", problems, settings)]


def real(settings: Settings) -> list[str]:
    if not settings.data.exists():
        return [f"The real data was not timed: {settings.data} is absent. Name it with --data."]
    problems = {name: partial(_real, settings.data / f"{name}.parquet", name) for name in _REAL}
    return [beside_fereg("Real data", problems, settings)]


def trade(settings: Settings) -> list[str]:
    """One row of `real`, from a file named on its own. The part and its flag are released."""
    if not settings.trade.exists():
        return [f"The real panel was not timed: {settings.trade} is absent. Name it with --trade."]
    problems = {"penppml_trade": partial(_real, settings.trade, "penppml_trade")}
    return [beside_fereg("Real trade flows", problems, settings)]


def linear(settings: Settings) -> list[str]:
    """`Demeaner` is set up and removes the effects from the outcome alone."""
    rows = []
    for name, design in DESIGNS.items():
        ours, demeaner, theirs = isolated(_linear, partial(design, settings.rows), settings.repeats)
        times = (f"{own:.3g}" for own in (ours, demeaner, theirs))
        rows.append([f"`{name}`", *times, ratio(theirs, ours)])
    header = ["", "Our `feols`, s", "`Demeaner`, s", "`fereg.feols`, s", "fereg / our `feols`"]
    return [table("Linear models", header, rows)]


def pyfixest(settings: Settings) -> list[str]:
    """One call with each of two demeaners, of which the faster counts."""
    rows = []
    for name, design in DESIGNS.items():
        make = partial(design, settings.rows)
        ours = isolated(_side_by_side, make, ["hdfe_iols.feiols"], settings.repeats)[0]
        slow = [isolated(_pyfixest, make, kind, limit=settings.limit) for kind in ("Map", "Lsmr")]
        theirs = min(filter(None, slow), default=None)
        rows.append([f"`{name}`", ratio(theirs, ours) if theirs else "no result"])
    return [table("Beside pyfixest", ["Design", "`pyfixest.fepois` / `feiols`"], rows)]


def beside_fereg(title: str, problems: dict[str, Callable[[], Problem]], settings: Settings) -> str:
    """Where fereg is stopped at the limit, that is its time. Where we fail, there is no ratio."""
    rows, ratios = [], []
    for name, make in problems.items():
        *ours, theirs = _times(make, settings)
        cells = [f"{own:.3g}" if own else "no result" for own in ours]
        mark, theirs = ("", theirs) if theirs else ("over ", settings.limit)
        ratios.append([theirs / own if own else None for own in ours])
        shown = (mark + ratio(own, 1) if own else "" for own in ratios[-1])
        rows.append([f"`{name}`", *cells, f"{mark}{theirs:.3g}", *shown])
        print(*rows[-1], file=sys.stderr, flush=True)
    for label, summary in (("Geometric mean", statistics.geometric_mean), ("Worst", min)):
        columns = (list(filter(None, column)) for column in zip(*ratios, strict=True))
        rows.append([label, "", "", "", *(ratio(summary(column), 1) for column in columns)])
    return table(title, _HEADER, rows)


def _times(make: Callable[[], Problem], settings: Settings) -> list[float | None]:
    """Of the contenders in one process or, if one is stopped there or fails, each in its own."""
    together = isolated(_side_by_side, make, _CONTENDERS, settings.repeats, settings.limit)
    if together is not None:
        return together
    limits = [_OUR_LIMITS * settings.limit] * 2 + [settings.limit]
    alone = zip(_CONTENDERS, limits, strict=True)
    return [(isolated(_side_by_side, make, [n], 1, limit) or [None])[0] for n, limit in alone]


def _side_by_side(
    make: Callable[[], Problem], names: Sequence[str], repeats: int, limit: float | None = None
) -> list[float] | None:
    """With a `limit`, the process ends if a contender's first call takes longer."""
    problem = make()
    calls = {name: fitter(name, problem) for name in names}
    try:
        return list(medians(calls, repeats, limit).values())
    except HdfeError:
        return None


def _linear(make: Callable[[], Problem], repeats: int) -> list[float]:
    problem = data, formula, _ = make()
    calls = {
        "ours": fitter("hdfe_iols.feols", problem),
        "demeaner": lambda: Demeaner(data, formula.split(" | ")[1]).demean("y"),
        "theirs": fitter("fereg.feols", problem),
    }
    return list(medians(calls, repeats).values())


def _pyfixest(make: Callable[[], Problem], kind: str) -> float | None:
    demeaner = getattr(importlib.import_module("pyfixest"), f"{kind}Demeaner")()
    try:
        return _once("pyfixest.fepois", make, demeaner=demeaner)
    except ValueError:  # Its demeaning did not converge.
        return None


def _once(name: str, make: Callable[[], Problem], **options: Any) -> float:
    """For slow peers: one run, after a small one to warm up."""
    fitter(name, DESIGNS["panel"](5_000), **options)()
    return seconds(fitter(name, make(), **options))


def _real(path: Path, name: str) -> Problem:
    data, formula, cluster = pd.read_parquet(path), *_REAL[name]
    if name == "penppml_trade":
        # As columns, so that no contender is timed on combining text.
        combined = {"it": ["exp", "time"], "jt": ["imp", "time"], "ij": ["exp", "imp"]}
        data = data.assign(**{new: data.groupby(old).ngroup() for new, old in combined.items()})
    return data, formula, cluster
