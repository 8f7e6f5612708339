"""How often the 95% interval of the ATT in levels covers the population's effect.

python -m benchmarks.staggered [--draws N] [--seed N]

Each sample has 1,000 firms of five rows, and errors clustered by firm. A firm's cohort is drawn at
random and shifts its level. The effect grows with the time since treatment.
"""

from __future__ import annotations

import argparse
import warnings

import numpy as np
import pandas as pd

import hdfe_iols as hi
from benchmarks.margins import OUTCOMES
from benchmarks.markdown import table

FIRMS, FIRM_SD, YEARS = 1_000, 0.7, np.linspace(0, 0.4, 5)
# The first year of treatment, where 9 is never, and the mean level of that cohort's firms.
COHORTS, LEVELS = np.array([2, 3, 4, 9]), np.array([0.3, 0.1, -0.1, 0.0])
MODELS = [
    (estimator, f"y ~ etwfe(cohort, year) | {effect} + year")
    for effect in ("firm", "cohort")
    for estimator in (hi.fepois, hi.feiols)
]


def effect(cohort, year):
    return (year >= cohort) * (0.3 + 0.1 * (year - cohort))


def sample(rng, constant, draw):
    firm, year = np.divmod(np.arange(FIRMS * len(YEARS)), len(YEARS))
    group = rng.integers(len(COHORTS), size=FIRMS)
    level, cohort = rng.normal(LEVELS[group], FIRM_SD)[firm], COHORTS[group][firm]
    y = draw(rng, np.exp(constant + level + YEARS[year] + effect(cohort, year)))
    return pd.DataFrame({"y": y, "firm": firm, "year": year, "cohort": cohort})


def population_att(constant):
    untreated = np.exp(constant + FIRM_SD**2 / 2 + LEVELS[:, None] + YEARS)
    effects = effect(COHORTS[:, None], np.arange(len(YEARS)))
    return (untreated * np.expm1(effects))[effects > 0].mean()


def study(rng, constant, draw, draws):
    """The coverage for each of `MODELS`."""
    truth, covered = population_att(constant), []
    for _ in range(draws):
        data = sample(rng, constant, draw)
        fits = [fit(formula, data, {"CRV1": "firm"}, threads=1) for fit, formula in MODELS]
        limits = [fit.aggregate(scale="level").iloc[0, 4:] for fit in fits]
        covered.append([low <= truth <= high for low, high in limits])
    return [f"{share:.3f}" for share in np.mean(covered, axis=0)]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--draws", type=int, default=300)
    parser.add_argument("--seed", type=int, default=1)
    given = parser.parse_args()
    warnings.simplefilter("ignore", hi.EstimationWarning)
    rng = np.random.default_rng(given.seed)
    heads = ["Outcome", "fepois", "feiols", "fepois, cohort effects", "feiols, cohort effects"]
    rows = [[name, *study(rng, *own, given.draws)] for name, own in OUTCOMES.items()]
    print(table("Coverage of the ATT in levels", heads, rows))


if __name__ == "__main__":
    main()
