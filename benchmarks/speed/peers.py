"""The whole warm call, from data frame to clustered errors, beside fereg and pyfixest."""

from __future__ import annotations

import importlib
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from benchmarks.designs import DESIGNS
from benchmarks.markdown import table
from benchmarks.speed.measure import Settings, isolated, medians, ratio, seconds

Problem = tuple[pd.DataFrame, str, str]


def fitter(name: str, problem: Problem, **options: Any) -> Callable[[], Any]:
    """`name` is such as "fereg.fepois"."""
    module, function = name.split(".")
    estimator = getattr(importlib.import_module(module), function)
    data, formula, cluster = problem
    return lambda: estimator(formula, data, {"CRV1": cluster}, **options).tidy()


def designs(settings: Settings) -> list[str]:
    rows = []
    for name, design in DESIGNS.items():
        make = partial(design, settings.rows)
        times = isolated(_side_by_side, make, settings.repeats, limit=settings.limit * 2)
        if times is None:
            times = isolated(_side_by_side, make, settings.repeats, False) | {"fereg": None}
        slow = [isolated(_pyfixest, make, kind, limit=settings.limit) for kind in ("Map", "Lsmr")]
        times["pyfixest"] = min(filter(None, slow), default=None)
        rows.append([f"`{name}`", *_cells(times)])
    return [table(f"{settings.rows:,} rows", ["Design", *_HEADER], rows)]


def trade(settings: Settings) -> list[str]:
    if not settings.trade.exists():
        return [f"The real panel was not timed: {settings.trade} is absent. Name it with --trade."]
    make = partial(_trade, settings.trade)
    times = isolated(_side_by_side, make, settings.repeats, False)
    times["fereg"] = isolated(_once, "fereg.fepois", make, limit=5 * settings.limit)
    times["pyfixest"] = isolated(_pyfixest, make, "Lsmr", limit=settings.limit)
    return [table("Real trade flows", ["Data", *_HEADER], [["`penppml_trade`", *_cells(times)]])]


_HEADER = [
    "`feiols`, s", "Our `fepois`, s", "`fereg.fepois`, s", "`pyfixest.fepois`, s",
    "fereg / `feiols`", "fereg / our `fepois`",
]  # fmt: skip


def _cells(times: dict[str, float | None]) -> list[str]:
    shown = [f"{t:.3g}" if t else "no result" for t in times.values()]
    fereg, ours = times["fereg"], (times["feiols"], times["fepois"])
    return shown + [ratio(fereg, own) if fereg and own else "" for own in ours]


def _side_by_side(
    make: Callable[[], Problem], repeats: int, with_fereg: bool = True
) -> dict[str, float]:
    problem = make()
    calls = {name: fitter(f"hdfe_iols.{name}", problem) for name in ("feiols", "fepois")}
    return medians(
        calls | ({"fereg": fitter("fereg.fepois", problem)} if with_fereg else {}), repeats
    )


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


def _trade(path: Path) -> Problem:
    data = pd.read_parquet(path)
    # As columns, so that no contender is timed on combining them.
    combined = {"it": ["exp", "time"], "jt": ["imp", "time"], "ij": ["exp", "imp"]}
    columns = {name: data.groupby(parts).ngroup() for name, parts in combined.items()}
    return data.assign(**columns), "export ~ fta | it + jt + ij", "ij"
