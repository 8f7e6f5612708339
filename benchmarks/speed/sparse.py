"""Sparse three-way counts, on which "hdfe" has no estimate or the effects of "within" drift."""

from __future__ import annotations

from functools import partial

import numpy as np
import pandas as pd

from benchmarks.graphs import graph
from benchmarks.speed.measure import Settings
from benchmarks.speed.peers import Problem, beside_fereg

_PERIODS = 60
# They give about 60%, 77% and 89% zeros.
_LOG_MEANS = (-1, -2, -3)
# The rows and seeds of the slowest graphs that we have met.
_WORST = ((500_000, 1006), (100_000, 1001), (500_000, 1001), (300_000, 17))


def long_counts(n: int, log_mean: float, seed: int = 0) -> Problem:
    """Counts between countries over so many periods that "auto" tries "hdfe" first."""
    rng = np.random.default_rng(seed)
    countries = round((n / _PERIODS) ** 0.5)
    i, j, t = np.indices((countries, countries, _PERIODS)).reshape(3, -1)
    size = rng.normal(0, 0.8, (countries, 1)) + rng.normal(0, 0.3, (countries, _PERIODS))
    pair = i * countries + j
    effect = log_mean + size[i, t] + size[j, t] + rng.normal(0, 0.7, countries**2)[pair]
    x = rng.normal(size=len(pair))
    fta = 1.0 * (t >= rng.integers(1, 3 * _PERIODS, countries**2)[pair])
    y = rng.poisson(np.exp(effect + 0.2 * x + 0.3 * fta) * rng.gamma(2, 0.5, len(pair)))
    ids = {"pair": pair, "exporter_year": i * _PERIODS + t, "importer_year": j * _PERIODS + t}
    data = pd.DataFrame({"y": y, "x": x, "fta": fta, **ids})
    formula = f"y ~ x + fta | {' + '.join(ids)}"
    return data.sample(frac=1, random_state=0, ignore_index=True), formula, "pair"


def fallback(settings: Settings) -> list[str]:
    make = partial(long_counts, settings.rows, seed=settings.first_seed)
    problems = {f"log mean {log_mean}": partial(make, log_mean) for log_mean in _LOG_MEANS}
    return [beside_fereg(f'Falling back on "within", {settings.rows:,} rows', problems, settings)]


def worst(settings: Settings) -> list[str]:
    problems = {f"graph({rows}, {seed})": partial(graph, rows, seed) for rows, seed in _WORST}
    return [beside_fereg("The slowest graphs", problems, settings)]
