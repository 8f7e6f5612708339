"""The size of the Anderson-Rubin test under weak instruments, and the bias of instrumented PPML.

python -m benchmarks.instruments [STUDY ...] [--draws N] [--seed N]
"""

from __future__ import annotations

import argparse
import functools
import itertools
import warnings

import numpy as np
import pandas as pd

import hdfe_iols as hi
from benchmarks.markdown import table

SLOPE = 0.5
# Changes to the arguments of `weak_panel`.
VARIANTS = {
    "1 instrument": {"instruments": 1},
    "10 instruments": {"instruments": 10},
    "500 firms, 2 years": {"firms": 500, "years": 2},
    "50 firms, 20 years": {"firms": 50, "years": 20},
    "16 firms, 60 years": {"firms": 16, "years": 60},
    "Very unequal firms": {"spread": 1.5},
    "Counts": {"is_count": True},
    "50 firms, robust errors": {"firms": 50, "years": 20, "is_clustered": False},
    "16 firms, robust errors": {"firms": 16, "years": 60, "is_clustered": False},
}


def weak_panel(
    rng, has_effects, is_clustered, instruments=3, firms=200, years=5, spread=0.5, is_count=False
):
    """A first-stage F near 7, and a first-stage error that has a correlation of 0.9 with y's."""
    firm, year = np.divmod(np.arange(firms * years), years)

    def noise():
        own = rng.normal(size=len(firm))
        if not is_clustered:
            return own
        # A firm's own trend correlates its rows in a way that its effect does not absorb.
        return (own + rng.normal(size=firms)[firm] * (year - year.mean()) / year.std()) / 2**0.5

    z = {f"z{at}": noise() for at in range(instruments)}
    shock, x = noise(), noise()
    effect = has_effects * (rng.normal(0, spread, firms)[firm] + 0.5 * year / years)
    strength = np.sqrt((1 + 1.3 * is_clustered) * 6.5 / len(firm))
    d = strength * sum(z.values()) + 0.9 * shock + 0.44 * noise() + effect
    index = SLOPE * d + 0.2 * x + effect + 0.6 * shock
    y = rng.poisson(np.exp(index)) if is_count else np.exp(index) * (rng.random(len(firm)) > 0.2)
    return pd.DataFrame({"y": y, "linear": index, "d": d, "x": x, "firm": firm, "year": year} | z)


def rejections(name, rng, draws, has_effects=True, is_clustered=True, **design):
    """The fits, their median F, and how often each test rejects the true slope at 5%.

    A draw without an estimate is left out.
    """
    outcome, found = "linear" if name == "feols" else "y", []
    vcov = {"CRV1": "firm"} if is_clustered else "hetero"
    for _ in range(draws):
        data = weak_panel(rng, has_effects, is_clustered, **design)
        instruments = " + ".join(data.filter(like="z"))
        formula = f"{outcome} ~ x {'| firm + year' * has_effects} | d ~ {instruments}"
        try:
            fit = getattr(hi, name)(formula, data, vcov, threads=1)
        except hi.NoSolutionError:
            continue
        tests = [fit.wald_test(["d"], [SLOPE]), fit.anderson_rubin(SLOPE)]
        if name == "feols":
            tests.append(fit.with_vcov({"CRV3": "firm"}).anderson_rubin(SLOPE))
        found.append([fit.first_stage["F"].iloc[0], *(t["pvalue"] < 0.05 for t in tests)])
    f, *rejects = np.array(found).T
    return [len(f), f"{np.median(f):.1f}", *(f"{own.mean():.1%}" for own in rejects)]


def figures(name):
    return ["Fits", "Median F", "Wald", "Anderson-Rubin", *["With CRV3"] * (name == "feols")]


def size(name, rng, draws):
    rows = [
        [*design, *rejections(name, rng, draws, *design)]
        for design in itertools.product((False, True), repeat=2)
    ]
    header = ["Effects", "Clustered", *figures(name)]
    return table(f"{name}: rejections of a true slope at 5%", header, rows)


def variants(name, rng, draws):
    rows = [[label, *rejections(name, rng, draws, **design)] for label, design in VARIANTS.items()]
    return table(f"{name}: the same with effects and clusters", ["Design", *figures(name)], rows)


def additive_panel(rng, groups, length, persistence, is_count):
    """y = μ + e, where e grows with the instrument and is driven by the first-stage error."""
    group = np.repeat(np.arange(groups), length)
    effect, z = rng.normal(0, 0.5, groups)[group], rng.normal(size=len(group))
    # A shock of ±1 keeps y positive. `persistence` is its first autocorrelation.
    flips = np.where(rng.random((groups, length)) < (1 - persistence) / 2, -1, 1)
    shock = (rng.choice([-1, 1], (groups, 1)) * flips.cumprod(axis=1)).ravel()
    known = 1 + effect + SLOPE * (z + effect)
    mean = np.exp(known + SLOPE * shock) + 0.55 * np.exp(known) * shock
    y = rng.poisson(mean) if is_count else mean
    return pd.DataFrame({"y": y, "d": z + effect + shock, "z": z, "group": group})


def bias(rng, draws, rows=10_000):
    """The mean error of instrumented PPML, also in standard errors, by the length of the groups."""
    lines = []
    for (persistence, is_count), length in itertools.product(
        [(0.0, True), (0.0, False), (0.7, False)], (2, 5, 20, 50, 100, 200)
    ):
        groups, found = rows // length, []
        for _ in range(draws):
            data = additive_panel(rng, groups, length, persistence, is_count)
            fit = hi.fepois("y ~ 1 | group | d ~ z", data, {"CRV1": "group"}, threads=1)
            found.append([fit.coef()["d"] - SLOPE, fit.se()["d"]])
        error, se = np.mean(found, axis=0)
        design = "counts" if is_count else "continuous", persistence, length
        lines.append([*design, groups / rows**0.5, f"{error:+.4f}", f"{error / se:+.2f}"])
    header = "Outcome", "Persistence", "Rows a group", "L/√n", "Bias", "In standard errors"
    return table(f"Instrumented PPML on {rows:,} rows, with a true slope of {SLOPE}", header, lines)


def main():
    studies = {"bias": (bias, 200)}
    for name in ("feols", "feiols", "fepois"):
        studies[name] = functools.partial(size, name), 2000
        studies[f"{name}-variants"] = functools.partial(variants, name), 1000
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", help=f"some of {', '.join(studies)}")
    parser.add_argument("--draws", type=int)
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args()
    warnings.simplefilter("ignore", hi.EstimationWarning)
    for name in given.studies or studies:
        study, draws = studies[name]
        print(study(np.random.default_rng(given.seed), given.draws or draws), end="\n\n")


if __name__ == "__main__":
    main()
