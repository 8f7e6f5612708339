"""How time and memory grow with rows and with regressors."""

from __future__ import annotations

import statistics
import sys

import numpy as np
import pandas as pd

from benchmarks.designs import DESIGNS
from benchmarks.markdown import table
from benchmarks.speed.measure import Settings, isolated, medians, peak_above, ratio, seconds
from benchmarks.speed.options import FEIOLS, WITH_FIVE_REGRESSORS
from benchmarks.speed.peers import fitter

_TIMES_LARGER = 10
_REGRESSORS = (5, 20, 50)


def rows(settings: Settings) -> list[str]:
    lines = []
    for name in DESIGNS:
        small, large, memory = isolated(_growth, name, settings)
        lines.append([f"`{name}`", f"{large:.3g}", ratio(large, small), f"{memory:.2f}"])
        print(*lines[-1], file=sys.stderr, flush=True)
    few, many = (f"{settings.rows * times / 1e6:g}M" for times in (1, _TIMES_LARGER))
    return [table("Rows", ["Design", f"{many} rows, s", f"{many} / {few}", "Memory"], lines)]


def regressors(settings: Settings) -> list[str]:
    lines = []
    for name in WITH_FIVE_REGRESSORS:
        first, *more = isolated(_by_regressors, name, settings).values()
        lines.append([f"`{name}`", *(ratio(time, first) for time in more)])
    header = ["Design", *(f"{count} regressors" for count in _REGRESSORS[1:])]
    return [table(f"Regressors, over the time with {_REGRESSORS[0]}", header, lines)]


def _growth(design: str, settings: Settings) -> tuple[float, float, float]:
    """The two times, and the larger fit's peak above the frame over the bytes of what it uses.

    That is the frame's columns or, if it is larger, the dense design.
    """
    small = fitter(FEIOLS, DESIGNS[design](settings.rows))
    problem = DESIGNS[design](_TIMES_LARGER * settings.rows)
    large, coefficients = fitter(FEIOLS, problem), len(small())
    used = max(problem[0].memory_usage().sum(), 8 * len(problem[0]) * coefficients)
    memory = peak_above(large) / used
    before = [seconds(small) for _ in range(3)]
    time = seconds(large)
    return statistics.median(before + [seconds(small) for _ in range(3)]), time, memory


def _by_regressors(design: str, settings: Settings) -> dict[str, float]:
    data, formula, cluster = DESIGNS[design](settings.rows)
    names = [f"x{k + 1}" for k in range(max(_REGRESSORS))]
    noise = np.random.default_rng(1).normal(size=(len(names) - 5, len(data)))
    data = pd.concat([data, pd.DataFrame(dict(zip(names[5:], noise, strict=True)))], axis=1)
    formulas = [f"y ~ {' + '.join(names[:k])} | {formula.split(' | ')[1]}" for k in _REGRESSORS]
    return medians({f: fitter(FEIOLS, (data, f, cluster)) for f in formulas}, settings.repeats)
