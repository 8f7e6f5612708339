"""Unit trends: how often 95% intervals cover, and what the trends cost in time.

python -m benchmarks.trends coverage [--draws N] [--seed N] [--periods N ...]
python -m benchmarks.trends speed [--rows N]

Each sample has 300 firms with trends of their own, and errors clustered by firm. Half of the firms
are treated from a random period on. The regressor x bends in time, more so in large firms, which
is what gives the bias. A silent miss is an interval that misses, from a fit without a warning.
"""

from __future__ import annotations

import argparse
import warnings
from functools import partial

import numpy as np
import pandas as pd

import hdfe_iols as hi
from benchmarks.designs import DESIGNS
from benchmarks.markdown import table
from benchmarks.speed.measure import medians
from benchmarks.speed.peers import fitter

FIRMS, TRUTH = 300, pd.Series({"d": 0.3, "x": 0.5})
OUTCOMES = {
    "Counts": lambda rng, mu: rng.poisson(mu * rng.gamma(3, 1 / 3, len(mu))),
    "Positive": lambda rng, mu: mu * rng.gamma(shape := np.clip(mu / 3, 0.7, 10), 1 / shape),
    "20% zeros": lambda rng, mu: mu * rng.gamma(2, 0.5, len(mu)) * (rng.random(len(mu)) < 0.8),
}
ESTIMATORS = {
    "feols": partial(hi.feols, "linear ~ d + x | firm[year] + year"),
    "fepois": partial(hi.fepois, "y ~ d + x | firm[year] + year"),
    "within": partial(hi.feiols, "y ~ d + x | firm[year] + year", method="within"),
    "hdfe": partial(hi.feiols, "y ~ d + x | firm[year] + year", method="hdfe"),
}


def sample(rng, periods, draw):
    firm, year = np.divmod(np.arange(FIRMS * periods), periods)
    t, level = year / (periods - 1) - 0.5, rng.normal(0, 0.7, FIRMS)[firm]
    d = 1 * (year >= rng.integers(1, 2 * periods - 1, FIRMS)[firm])
    x = 0.3 * level + 4 * level * t**2 + rng.normal(0, 0.5, len(t))
    trends = (0.5 * level + rng.normal(0, 0.5, FIRMS)[firm]) * t
    index = 1 + level + trends + 0.2 * np.sin(year) + TRUTH["d"] * d + TRUTH["x"] * x
    y = draw(rng, np.exp(index))
    linear = index + y / np.exp(index)
    return pd.DataFrame({"y": y, "linear": linear, "d": d, "x": x, "firm": firm, "year": year})


def judged(estimator, data, **options):
    """Whether each interval covers, and whether it misses silently; NaN without an estimate."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            low, high = estimator(data, {"CRV1": "firm"}, threads=1, **options).confint().T.values
        except hi.HdfeError:
            return np.full(4, np.nan)
    covers = (low <= TRUTH) & (high >= TRUTH)
    is_silent = not any(
        issubclass(w.category, hi.BiasWarning | hi.InferenceWarning) for w in caught
    )
    return np.r_[covers, ~covers & is_silent]


def coverage(options):
    rows = []
    for periods in options.periods:
        for number, (outcome, draw) in enumerate(OUTCOMES.items()):
            rng = np.random.default_rng([options.seed, periods, number])
            samples = [sample(rng, periods, draw) for _ in range(options.draws)]
            for name, estimator in ESTIMATORS.items():
                more = {"debias": True} if options.debias and name != "feols" else {}
                found = pd.DataFrame([judged(estimator, data, **more) for data in samples])
                shares = (f"{share:.2f}" for share in found.mean())
                rows.append([str(periods), outcome, name, str(found[0].count()), *shares])
    header = ["Periods", "Outcome", "Estimator", "Fits", "Covers d", "x", "Silent misses, d", "x"]
    return table("Coverage with unit trends", header, rows)


def speed(options):
    rows = []
    for design, unit in (("panel", "firm"), ("gravity", "pair")):
        data, plain, cluster = DESIGNS[design](options.rows)
        if design == "gravity":
            data["year"] = data.exporter_year % 25
        trends = data, plain.replace(unit, f"{unit}[year]"), cluster
        for ours, theirs in (("feols", "feols"), ("fepois", "fepois"), ("feiols", None)):
            problems = {"plain": (data, plain, cluster), "trends": trends}
            calls = {name: fitter(f"hdfe_iols.{ours}", own) for name, own in problems.items()}
            without, with_trends = medians(calls, options.repeats).values()
            if theirs:  # fereg has no iOLS, which is set against its PPML.
                peer = medians({"peer": fitter(f"fereg.{theirs}", trends)}, 1)["peer"]
            figures = with_trends, with_trends / without, peer / with_trends
            rows.append([design, ours, *(f"{figure:.2f}" for figure in figures)])
    header = ["Design", "Function", "Seconds", "Over no trends", "fereg over ours"]
    return table(f"Trends at {options.rows:,} rows", header, rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["coverage", "speed"])
    parser.add_argument("--draws", type=int, default=200)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--periods", type=int, nargs="+", default=[5, 10, 20])
    parser.add_argument("--debias", action="store_true")
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    print({"coverage": coverage, "speed": speed}[options.study](options))


if __name__ == "__main__":
    main()
