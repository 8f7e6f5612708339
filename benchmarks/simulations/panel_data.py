"""Firm-year panels for the studies of coverage and of the choice of method."""

from __future__ import annotations

import numpy as np
import pandas as pd

PANEL_SLOPES = {"x": 0.5, "treated": 0.3}
TREATMENT_SLOPE = 0.3
ENDOGENOUS_SLOPE = 0.5
ZEROS = 0.3


def firm_panel(
    rng: np.random.Generator,
    effect_sd: float = 1.0,
    endogenous: bool = False,
    states: int | None = None,
    firms: int = 1000,
) -> pd.DataFrame:
    """Firms seen for 3 to 12 of 12 years, with zeros and skewed noise that persists within a firm.

    An endogenous x holds the outcome's shock, and z1 to z3 are its instruments. With `states`, a
    third of the variance of each series is common to a state, and states adopt the treatment.
    """
    shape = (firms, 12)
    year = np.arange(shape[1])
    state = rng.integers(states, size=firms) if states else np.arange(firms)

    def series() -> np.ndarray:
        own = _persistent(rng, shape)
        if not states:
            return own
        return np.sqrt(2 / 3) * own + np.sqrt(1 / 3) * _persistent(rng, (states, shape[1]))[state]

    quality = rng.normal(size=(firms, 1))
    shock, other, z1, z2, z3 = (series() for _ in range(5))
    x = 0.3 * quality + 0.3 * (z1 + z2 + z3) + 0.5 * (shock if endogenous else other)
    # Starts are spread evenly, a third after the panel ends, so that few states still differ.
    starts = rng.permutation(np.linspace(1, 17, states or firms))
    treated = year >= starts[state, None]
    index = effect_sd * quality + rng.normal(0, 0.3, shape[1])
    mu = np.exp(index + PANEL_SLOPES["x"] * x + PANEL_SLOPES["treated"] * treated)
    y = mu * np.exp(0.7 * shock - 0.7**2 / 2) * (rng.random(shape) > ZEROS) / (1 - ZEROS)
    length = rng.integers(3, shape[1] + 1, (firms, 1))
    entry = rng.integers(shape[1] - length + 1)
    columns = {"y": y, "mu": mu, "x": x, "treated": treated * 1.0, "z1": z1, "z2": z2, "z3": z3}
    return _long((year >= entry) & (year < entry + length), state=state[:, None], **columns)


def staggered(rng: np.random.Generator, balanced: bool, noisy: bool) -> pd.DataFrame:
    """2,000 firms over 8 years; larger firms are treated earlier and, if unbalanced, enter earlier.

    The noise is lognormal with mean 1, and its logarithm has sd 0.5 untreated and 1 treated.
    """
    shape = (2000, 8)
    year = np.arange(shape[1])
    effect, to_treat, to_enter = rng.normal(size=(3, shape[0], 1))
    treated = year >= 5 - 2 * effect + 2 * to_treat
    entry = 0 if balanced else np.clip(np.round(2 - 1.5 * effect + to_enter), 0, 5)
    mu = np.exp(effect + 0.1 * year + TREATMENT_SLOPE * treated)
    sigma = noisy * (0.5 + 0.5 * treated)
    y = mu * np.exp(sigma * rng.normal(size=shape) - sigma**2 / 2)
    return _long(np.broadcast_to(year >= entry, shape), y=y, mu=mu, treated=treated * 1.0)


def instrumented(rng: np.random.Generator, years: int, heteroskedastic: bool) -> pd.DataFrame:
    """20,000 rows with x = z + e and log noise σe − σ²/2, so that E[U | z] = 1 whatever σ is.

    σ is 0.6, or with heteroskedasticity 0.2 where z < 0 and 1 elsewhere.
    """
    shape = (20_000 // years, years)
    z, shock = rng.normal(size=(2, *shape))
    x = z + shock
    sigma = np.where(z < 0, 0.2, 1.0) if heteroskedastic else 0.6
    mu = np.exp(rng.normal(0, 0.5, (shape[0], 1)) + ENDOGENOUS_SLOPE * x)
    y = mu * np.exp(sigma * shock - sigma**2 / 2)
    return _long(np.ones(shape, bool), y=y, mu=mu, x=x, z=z)


def _persistent(rng: np.random.Generator, shape: tuple[int, int]) -> np.ndarray:
    """A stationary AR(1) along each row, with variance 1 and autocorrelation 0.5."""
    values = rng.normal(size=shape)
    for year in range(1, shape[1]):
        values[:, year] = 0.5 * values[:, year - 1] + np.sqrt(0.75) * values[:, year]
    return values


def _long(seen: np.ndarray, **columns: np.ndarray) -> pd.DataFrame:
    firm, year = np.nonzero(seen)
    rows = {name: np.broadcast_to(values, seen.shape)[seen] for name, values in columns.items()}
    return pd.DataFrame({**rows, "firm": firm, "year": year})
