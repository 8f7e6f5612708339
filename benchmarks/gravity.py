"""The coverage of dyadic errors, and the time that they and counterfactuals take.

python -m benchmarks.gravity coverage|time [--draws N] [--seed N]
"""

from __future__ import annotations

import argparse
import timeit
import warnings
from functools import partial

import numpy as np
import pandas as pd

import hdfe_iols as hi
from benchmarks.markdown import table

ROLES = "exporter + importer"


def shared_shocks(rng, countries):
    """Each country has one shock and one part of x for both roles. The true slope is 0.5."""
    exporter, importer = np.nonzero(~np.eye(countries, dtype=bool))
    trait, shock = rng.normal(size=(2, countries))
    x = trait[exporter] + trait[importer] + rng.normal(size=len(exporter))
    noise = np.exp(0.3 * (shock[exporter] + shock[importer])) * rng.gamma(4, 0.25, len(x))
    y = np.exp(0.5 * x) * noise
    return pd.DataFrame({"exporter": exporter, "importer": importer, "x": x, "y": y})


def world(rng, countries):
    """A square table of flows, in which agreements raise a third of the foreign ones."""
    exporter, importer = np.divmod(np.arange(countries**2), countries)
    size, at_home = rng.normal(0, 1.5, countries), exporter == importer
    trade = np.exp(size[exporter] + size[importer] + 6 * at_home + rng.normal(size=len(exporter)))
    change = 0.3 * (rng.random(len(trade)) < 1 / 3) * ~at_home
    return pd.DataFrame({"exporter": exporter, "importer": importer, "y": trade, "b": change})


def coverage(rng, draws):
    rows = []
    for countries in (10, 20, 30, 50, 100):
        hits = np.zeros(2)
        for _ in range(draws):
            fit = hi.feiols("y ~ x", shared_shocks(rng, countries), {"dyadic": ROLES}, threads=1)
            for at, own in enumerate([fit, fit.with_vcov({"CRV1": ROLES})]):
                low, high = own.confint().loc["x"]
                hits[at] += low <= 0.5 <= high
        rows.append([str(countries), *(f"{share:.1%}" for share in hits / draws)])
    return table("Coverage of 95% intervals", ["Countries", "Dyadic", "Two-way"], rows)


def seconds(call):
    return min(timeit.repeat(call, number=1, repeat=3))


def time(rng, _):
    rows = []
    for countries in (200, 633, 2000):
        fit = hi.feols("y ~ x", shared_shocks(rng, countries))
        own, peer = (seconds(partial(fit.with_vcov, {k: ROLES})) for k in ("dyadic", "CRV1"))
        rows.append([f"Dyadic, {fit.nobs:,} rows", f"{own:.3f}", f"{own / peer:.1f} × two-way"])
    data = world(rng, 200)
    names = {"exporter": "exporter", "importer": "importer", "flow": "y", "change": "b"}
    own = seconds(partial(hi.counterfactual, data, **names, theta=4))
    peer = seconds(partial(hi.fepois, f"y ~ b | {ROLES}", data))
    rows.append(["Counterfactual, 200 countries", f"{own:.3f}", f"{own / peer:.1f} × fepois"])
    return table("Time", ["", "Seconds", "Ratio"], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["coverage", "time"])
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", hi.EstimationWarning)
    study = coverage if arguments.study == "coverage" else time
    print(study(np.random.default_rng(arguments.seed), arguments.draws))


if __name__ == "__main__":
    main()
