"""Random designs whose graphs of fixed effects differ in every way that has slowed a solver.

`graph(n, seed)` draws the kind of graph and all its features from the seed, and returns what the
designs in `designs.py` do: (data, formula, cluster column).
"""

from __future__ import annotations

import numpy as np
import pandas as pd

Identifiers = dict[str, np.ndarray]


def graph(n: int, seed: int) -> tuple[pd.DataFrame, str, str]:
    """About `n` shuffled rows, with one to five regressors and up to about 90% zeros."""
    rng = np.random.default_rng(seed)
    ids = KINDS[seed % len(KINDS)](rng, n)
    ids = {name: _relabelled(rng, codes) for name, codes in ids.items()}
    rows = len(ids["a"])
    effect = sum(
        rng.normal(0, rng.uniform(0.3, 1.2), codes.max() + 1)[codes] for codes in ids.values()
    )
    slopes = rng.uniform(-0.4, 0.4, rng.choice([1, 2, 3, 5]))
    x = rng.normal(0, 0.7, (rows, len(slopes))) + 0.1 * effect[:, None]
    mean = np.exp(x @ slopes + effect)
    if rng.random() < 0.5:
        y = rng.poisson(mean * np.exp(rng.uniform(-3, 1)) * rng.gamma(2, 0.5, rows)).astype(float)
    else:
        y = mean * rng.gamma(2, 0.5, rows) * (rng.random(rows) > rng.uniform(0, 0.6))
    names = [f"x{k + 1}" for k in range(len(slopes))]
    data = pd.DataFrame({"y": y, **dict(zip(names, x.T, strict=True)), **ids})
    formula = f"y ~ {' + '.join(names)} | {' + '.join(ids)}"
    return data.sample(frac=1, random_state=0, ignore_index=True), formula, "a"


def movers(rng: np.random.Generator, n: int) -> Identifiers:
    """Units that now and then move between places, mostly nearby, over time."""
    unit, period = _spells(rng, n)
    ids = {"a": unit, "b": _wandering(rng, unit, int(n / rng.uniform(15, 300)))}
    if rng.random() < 0.6:
        ids["c"] = period
    return ids


def two_movers(rng: np.random.Generator, n: int) -> Identifiers:
    """Pupils with a teacher and a neighbourhood: three or four dimensions, two sparse ones."""
    unit, period = _spells(rng, n)
    ids = {"a": unit}
    for name in "bc":
        ids[name] = _wandering(rng, unit, int(n / rng.uniform(40, 600)))
    if rng.random() < 0.5:
        ids["d"] = period
    return ids


def crossed(rng: np.random.Generator, n: int) -> Identifiers:
    """Two to four large dimensions, drawn independently, with skewed level sizes."""
    sizes = np.sort(n / np.exp(rng.uniform(np.log(8), np.log(800), rng.integers(2, 5))))[::-1]
    return {
        name: _skewed(rng, rng.random(n), int(size))
        for name, size in zip("abcd", sizes, strict=False)
    }


def local_links(rng: np.random.Generator, n: int) -> Identifiers:
    """Buyers and sellers on a line, who trade with their neighbours."""
    place = rng.random(n)
    distance = rng.normal(0, np.exp(rng.uniform(np.log(3e-4), np.log(2e-2))), n)
    buyers, sellers = int(n / rng.uniform(6, 40)), int(n / rng.uniform(40, 200))
    return {"a": _skewed(rng, place, buyers), "b": _skewed(rng, (place + distance) % 1, sellers)}


def islands(rng: np.random.Generator, n: int) -> Identifiers:
    """Many markets, each with its own levels, which a few rows or none link to each other."""
    markets = int(np.exp(rng.uniform(np.log(20), np.log(2_000))))
    market = _skewed(rng, rng.random(n), markets)
    ids = {}
    for name, rows_a_level in zip("abc", (12, 60, 150)[: rng.integers(2, 4)], strict=False):
        levels = np.maximum(np.bincount(market) // rows_a_level, 2)
        strays = rng.random(n) < rng.choice([0, 1e-4, 2e-3])
        own = np.where(strays, rng.permutation(market), market)
        ids[name] = (np.cumsum(levels) - levels)[own] + rng.integers(0, levels[own])
    return ids


def flows(rng: np.random.Generator, n: int) -> Identifiers:
    """Three-way gravity by product, where a pair is seen with a chance that rises with size."""
    years, products = rng.integers(4, 20), rng.choice([1, 5, 40])
    share = rng.uniform(0.2, 1)
    countries = max(round((n / years / products / share) ** 0.5), 3)
    i, j, k = np.indices((countries, countries, products)).reshape(3, -1)
    size = rng.normal(size=countries)
    score = size[i] + size[j] + rng.normal(size=len(i))
    pair = np.repeat(np.flatnonzero(score >= np.quantile(score, 1 - share)), years)
    year = np.arange(len(pair)) % years
    cell = k[pair] * years + year
    return {"a": pair, "b": cell * countries + i[pair], "c": cell * countries + j[pair]}


KINDS = (movers, two_movers, crossed, local_links, islands, flows)


def _spells(rng: np.random.Generator, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Each row's unit and period, for spells of unequal lengths."""
    longest = rng.integers(6, 25)
    length = rng.integers(2, longest + 1, int(2 * n / (longest + 2)))
    unit = np.repeat(np.arange(len(length)), length)
    age = np.arange(len(unit)) - (np.cumsum(length) - length)[unit]
    return unit, age + rng.integers(0, longest + 1 - length)[unit]


def _wandering(rng: np.random.Generator, unit: np.ndarray, places: int) -> np.ndarray:
    rows = len(unit)
    near = rng.normal(0, np.exp(rng.uniform(np.log(1e-3), np.log(5e-2))), rows)
    step = np.where(rng.random(rows) < rng.choice([0, 0.02, 0.2]), rng.random(rows), near)
    path = np.cumsum(step * (rng.random(rows) < rng.uniform(0.03, 0.3)))
    return _skewed(rng, (rng.random(unit.max() + 1)[unit] + path) % 1, places)


def _skewed(rng: np.random.Generator, place: np.ndarray, levels: int) -> np.ndarray:
    """The level at each place in [0, 1), where the levels' widths have a Pareto tail."""
    levels = max(levels, 2)
    width = np.minimum(rng.pareto(rng.uniform(1, 3), levels) + 1, levels / 5 + 1)
    return np.searchsorted(np.cumsum(width)[:-1] / width.sum(), place)


def _relabelled(rng: np.random.Generator, codes: np.ndarray) -> np.ndarray:
    """Labels in random order, so that they say nothing of the graph."""
    codes = np.unique(codes, return_inverse=True)[1]
    return rng.permutation(codes.max() + 1)[codes]
