"""What an option or another kind of input costs, against the default call on the same data."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import polars as pl

from benchmarks.designs import DESIGNS
from benchmarks.markdown import table
from benchmarks.speed.measure import Calls, Settings, isolated, medians, ratio
from benchmarks.speed.peers import Problem, fitter

FEIOLS = "hdfe_iols.feiols"
# The designs whose regressors and identifiers the variants know how to change.
WITH_FIVE_REGRESSORS = ("panel", "gravity")


def inputs(settings: Settings) -> list[str]:
    return [
        _relative("Other inputs, over a pandas frame with integer identifiers", _inputs, settings)
    ]


def options(settings: Settings) -> list[str]:
    return [_relative("Options, over the default call", _options, settings)]


def solvers(settings: Settings) -> list[str]:
    title = '`solver="two-phase"`, over the default call'
    return [
        _relative(title, _two_phase, settings, tuple(DESIGNS)),
        _relative(f"{title}, by method", _two_phase_methods, settings, ("panel", "markets")),
    ]


def _relative(
    title: str,
    variants: Callable[[Problem], Calls],
    settings: Settings,
    designs: tuple[str, ...] = WITH_FIVE_REGRESSORS,
) -> str:
    found = {name: isolated(_time, variants, name, settings) for name in designs}
    rows = [
        [f"`{name}`", *(ratio(time, times["default"]) for time in list(times.values())[1:])]
        for name, times in found.items()
    ]
    return table(title, ["Design", *list(found[designs[0]])[1:]], rows)


def _time(
    variants: Callable[[Problem], Calls], design: str, settings: Settings
) -> dict[str, float]:
    problem = DESIGNS[design](settings.rows)
    return medians({"default": fitter(FEIOLS, problem), **variants(problem)}, settings.repeats)


def _inputs(problem: Problem) -> Calls:
    data, formula, cluster = problem
    names = formula.split(" | ")[1].split(" + ")
    text = data.assign(**{name: name[0] + data[name].astype(str) for name in names})
    frames = {
        "Strings": text,
        "Python objects": text.astype(dict.fromkeys(names, object)),
        "Categories": text.astype(dict.fromkeys(names, "category")),
        "polars": pl.from_pandas(data),
        "polars strings": pl.from_pandas(text),
        "polars categories": pl.from_pandas(text).cast(dict.fromkeys(names, pl.Categorical)),
    }
    return {name: fitter(FEIOLS, (frame, formula, cluster)) for name, frame in frames.items()}


def _options(problem: Problem) -> Calls:
    data, formula, cluster = problem
    noise = np.random.default_rng(1).normal(size=(2, len(data)))
    with_instruments = data.assign(z1=data["x1"] + noise[0], z2=data["x1"] + noise[1])
    instrumented = formula.replace("x1 + ", "") + " | x1 ~ z1 + z2"
    return {
        "One thread": fitter(FEIOLS, problem, threads=1),
        "No separation check": fitter(FEIOLS, problem, separation_check=False),
        "Two instruments for `x1`": fitter(FEIOLS, (with_instruments, instrumented, cluster)),
    }


def _two_phase(problem: Problem) -> Calls:
    return {'`"auto"`': fitter(FEIOLS, problem, solver="two-phase")}


def _two_phase_methods(problem: Problem) -> Calls:
    return {
        f'`"{method}"`': fitter(FEIOLS, problem, method=method, solver="two-phase")
        for method in ("within", "hdfe", "fd", "fd-hdfe")
    }
