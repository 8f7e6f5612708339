"""How often the 95% interval of `margins` covers the population's effect.

python -m benchmarks.margins [--draws N] [--seed N]

Each sample has 1,000 firms of five rows, and errors clustered by firm. The population's effects of
the number x and of the dummy d have closed forms, because the index is normal given d and the year.
The last column is for the true mean of single rows, from `predict` under `fepois` and "hetero".
"""

from __future__ import annotations

import argparse
import warnings

import numpy as np
import pandas as pd

import hdfe_iols as hi
from benchmarks.markdown import table

FIRMS, YEARS = 1_000, np.linspace(0, 0.4, 5)
ON_X, ON_D, TREATED = 0.3, 0.2, 0.4
FIRM_SD, X_ON_FIRM = 0.7, 0.5
# For each outcome, the constant of its index and a draw of y given its mean.
OUTCOMES = {
    "Poisson": (1.0, lambda rng, mu: rng.poisson(mu)),
    "Overdispersed": (1.0, lambda rng, mu: rng.poisson(mu * rng.gamma(2, 0.5, len(mu)))),
    "Gamma with zeros": (
        1.0,
        lambda rng, mu: mu * rng.gamma(2, 0.5, len(mu)) * (rng.random(len(mu)) < 0.8) / 0.8,
    ),
    "Rare counts": (-1.5, lambda rng, mu: rng.poisson(mu)),
}


def sample(rng, constant, draw):
    firm, year = np.divmod(np.arange(FIRMS * len(YEARS)), len(YEARS))
    level = rng.normal(0, FIRM_SD, FIRMS)[firm]
    x, d = X_ON_FIRM * level + rng.normal(size=len(firm)), 1 * (rng.random(len(firm)) < TREATED)
    mu = np.exp(constant + level + YEARS[year] + ON_X * x + ON_D * d)
    return pd.DataFrame({"y": draw(rng, mu), "mu": mu, "x": x, "d": d, "firm": firm, "year": year})


def population_effects(constant):
    variance = (FIRM_SD * (1 + ON_X * X_ON_FIRM)) ** 2 + ON_X**2
    untreated = np.exp(constant + variance / 2 + YEARS).mean()
    return untreated * np.array([ON_X * (1 + TREATED * np.expm1(ON_D)), np.expm1(ON_D)])


def study(rng, constant, draw, draws):
    """The share of rows dropped; the coverage for x and d by each estimator, and for a row."""
    truth, results = population_effects(constant), []
    for _ in range(draws):
        data, covered = sample(rng, constant, draw), []
        for estimator in (hi.feiols, hi.fepois):
            fit = estimator("y ~ x + d | firm + year", data, {"CRV1": "firm"}, threads=1)
            low, high = fit.margins().iloc[:, 4:].to_numpy().T
            covered += list((low <= truth) & (truth <= high))
        rows = data[fit.sample].sample(10, random_state=rng)
        means = fit.with_vcov("hetero").predict(rows, interval="confidence")
        covered.append(rows["mu"].between(means["ci_low"], means["ci_high"]).mean())
        results.append([1 - fit.nobs / len(data), *covered])
    return [f"{share:.3f}" for share in np.mean(results, axis=0)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=500)
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", hi.EstimationWarning)
    rng = np.random.default_rng(arguments.seed)
    rows = [[name, *study(rng, *outcome, arguments.draws)] for name, outcome in OUTCOMES.items()]
    header = ["Outcome", "Dropped", "`feiols` x", "`feiols` d", "`fepois` x", "`fepois` d", "Row"]
    print(table("Coverage of 95% intervals", header, rows))


if __name__ == "__main__":
    main()
