"""True models on real designs, and fake policies on real outcomes.

The data are public but not ours to pass on. docs/simulations.md says where each file is from.
"""

from __future__ import annotations

import functools
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import optimize

import hdfe_iols as hi

NOISES = ("Poisson", "Overdispersed", "Gamma")
_GAMMA_SHAPE = 2
# The noise "Uneven" is lognormal, and its log has the spread 0.7·exp(0.3x) at the standardised x.
_SPREAD, _SPREAD_SLOPE = 0.7, 0.3
_LEAST_ZEROS = 0.002


@dataclass(frozen=True)
class Design:
    """A model of a real data set. Its first regressor is the slope of interest."""

    file: str
    outcome: str
    regressors: str
    effects: str
    cluster: str
    query: str | None = None

    @property
    def formula(self) -> str:
        return f"{self.outcome} ~ {self.regressors} | {self.effects}"

    @property
    def term(self) -> str:
        return self.regressors.split(" + ")[0]


@dataclass(frozen=True)
class Panel:
    """A real outcome by unit and period."""

    file: str
    outcome: str
    unit: str
    period: str
    query: str | None = None

    @property
    def formula(self) -> str:
        return f"{self.outcome} ~ policy | {self.unit} + {self.period}"


@functools.lru_cache(maxsize=1)
def read(folder: Path, file: str, query: str | None) -> pd.DataFrame:
    data = pd.read_parquet(folder / f"{file}.parquet")
    return data.query(query) if query else data


@functools.lru_cache(maxsize=1)
def true_model(folder: Path, design: Design) -> tuple[pd.DataFrame, np.ndarray, float, np.ndarray]:
    """PPML's sample, fitted mean and slope, which the draws take as true, and its regressor."""
    data = read(folder, design.file, design.query)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hi.EstimationWarning)
        fit = hi.fepois(design.formula, data, {"CRV1": design.cluster}, threads=1)
    rows, x = fit.sample, fit.model_matrix()[design.term].to_numpy()
    return data[rows], fit.predict()[rows], float(fit.coef()[design.term]), x[rows]


@functools.lru_cache(maxsize=1)
def _spreads(folder: Path, design: Design) -> np.ndarray:
    """The spread of the log of the uneven noise, which rises with the first regressor."""
    x = true_model(folder, design)[3]
    return _SPREAD * np.exp(_SPREAD_SLOPE * np.clip((x - x.mean()) / x.std(), -2, 2))


@functools.lru_cache(maxsize=1)
def _zeros_and_scale(folder: Path, design: Design, noise: str) -> tuple[float, float]:
    """The real share of zeros, and the divisor of the mean that gives the counts that share."""
    data, mean, *_ = true_model(folder, design)
    zeros = max(float((data[design.outcome] == 0).mean()), _LEAST_ZEROS)

    def excess(log_scale: float) -> float:
        rate = mean / np.exp(log_scale)
        if noise == "Poisson":
            return float(np.exp(-rate).mean()) - zeros
        if noise == "Uneven":
            nodes, weights = np.polynomial.hermite_e.hermegauss(15)
            spread = _spreads(folder, design)[:, None]
            chances = np.exp(-rate[:, None] * np.exp(spread * nodes - spread**2 / 2))
            return float(chances.mean(axis=0) @ weights / weights.sum()) - zeros
        return float(((1 + rate / _GAMMA_SHAPE) ** -_GAMMA_SHAPE).mean()) - zeros

    return zeros, float(np.exp(optimize.brentq(excess, -60, 60)))


def redrawn(rng: np.random.Generator, folder: Path, design: Design, noise: str) -> pd.DataFrame:
    """The real regressors and effects, with an outcome whose mean is the true model's."""
    data, mean, *_ = true_model(folder, design)
    zeros, scale = _zeros_and_scale(folder, design, noise)
    if noise == "Uneven":
        spread = _spreads(folder, design)
        mean = mean * rng.lognormal(-(spread**2) / 2, spread)
    elif noise != "Poisson":
        mean = mean * rng.gamma(_GAMMA_SHAPE, 1 / _GAMMA_SHAPE, len(mean))
    if noise == "Gamma":
        outcome = mean * (rng.random(len(mean)) > zeros) / (1 - zeros)
    else:
        outcome = scale * rng.poisson(mean / scale)
    return data.assign(**{design.outcome: outcome})


def with_placebo(rng: np.random.Generator, folder: Path, panel: Panel) -> pd.DataFrame:
    """Half of the units get a fake policy, each from a random period on."""
    data = read(folder, panel.file, panel.query)
    unit, units = pd.factorize(data[panel.unit], sort=True)
    period, periods = pd.factorize(data[panel.period], sort=True)
    is_treated = rng.permutation(len(units)) < len(units) // 2
    start = rng.integers(1, len(periods), len(units))
    return data.assign(policy=1.0 * (is_treated[unit] & (period >= start[unit])))
