"""Simulated data with known coefficients, which each frame lists in `attrs["truth"]`."""

from __future__ import annotations

import numpy as np
import pandas as pd

from hdfe_iols._errors import check_whole as _check_whole

__all__ = ["firm_panel", "gravity_panel"]


def firm_panel(firms: int = 2000, years: int = 10, *, seed: int = 0) -> pd.DataFrame:
    """An unbalanced panel in which larger firms enter earlier, with about 25% zeros.

    log E[patents] = 0.3·treated + 0.5·log(rd) + firm + year. Half of the firms are `ever_treated`,
    from the middle year on.

    log E[sales] = 0.3·treated − 0.8·log_price + firm + year. The price responds to the shock in
    sales; `cost` and `tax` move it and are valid instruments.
    """
    firms, years = _check_whole("firms", firms, 2), _check_whole("years", years, 2)
    rng = np.random.default_rng(seed)
    size = rng.normal(0, 0.7, firms)
    entry = np.clip(rng.normal(-size * years / 7, years / 7), 0, years - 2).astype(int)
    firm, period = np.nonzero(np.arange(years) >= entry[:, None])
    rows = len(firm)
    effects = size[firm] + 0.4 * period / years + rng.normal(0, 0.05, years)[period]
    ever_treated = (size + rng.normal(size=firms) > 0)[firm]
    treated = ever_treated & (period >= years // 2)
    log_rd = 0.5 * size[firm] + rng.normal(0, 0.7, rows)
    cost, tax, shock = rng.normal(size=(3, rows))
    log_price = 0.3 * cost + 0.2 * tax + 0.3 * shock + 0.2 * size[firm]
    patents = rng.poisson(
        np.exp(0.6 + 0.3 * treated + 0.5 * log_rd + effects) * rng.gamma(3, 1 / 3, rows)
    )
    sales = np.exp(3 + 0.3 * treated - 0.8 * log_price + effects + 0.5 * shock - 0.125)
    data = pd.DataFrame(
        {
            "firm": firm + 1,
            "year": period + 2001,
            "industry": rng.integers(1, 41, firms)[firm],
            "patents": patents,
            "sales": sales * (rng.random(rows) > 0.25) / 0.75,
            "treated": treated.astype(int),
            "ever_treated": ever_treated.astype(int),
            "rd": np.exp(log_rd),
            "log_price": log_price,
            "cost": cost,
            "tax": tax,
        }
    )
    data.attrs["truth"] = {"treated": 0.3, "log(rd)": 0.5, "log_price": -0.8}
    return data


def gravity_panel(countries: int = 60, years: int = 12, *, seed: int = 0) -> pd.DataFrame:
    """Bilateral trade with about 25% zeros, which are likelier between small, distant countries.

    log E[trade] = 0.3·fta − log(dist) + exporter-year + importer-year + pair. Close pairs sign
    agreements sooner.
    """
    countries, years = _check_whole("countries", countries, 3), _check_whole("years", years, 2)
    rng = np.random.default_rng(seed)
    pairs = np.broadcast_to(
        ~np.eye(countries, dtype=bool)[..., None], (countries, countries, years)
    )
    exporter, importer, period = np.nonzero(pairs)
    rows, pair = len(period), exporter * countries + importer
    places = rng.uniform(0, 10_000, (countries, 2))
    dist = 100 + np.linalg.norm(places[exporter] - places[importer], axis=1)
    size = rng.normal(0, 0.6, (countries, 1)) + rng.normal(0.02, 0.05, (countries, years)).cumsum(1)
    delay = np.triu(rng.uniform(-0.5, 1.5, (countries, countries)))
    fta = period >= years * ((delay + delay.T)[exporter, importer] + dist / 15_000)
    gravity = size[exporter, period] + size[importer, period] - np.log(dist / 5_000)
    mean = np.exp(5 + 0.3 * fta + gravity + rng.normal(0, 0.3, countries**2)[pair])
    chance = 0.4 + 0.6 / (1 + np.exp(-gravity))
    names = np.array([f"C{number:03}" for number in range(1, countries + 1)])
    data = pd.DataFrame(
        {
            "exporter": names[exporter],
            "importer": names[importer],
            "pair": pair,
            "year": period + 2001,
            "trade": mean * rng.gamma(4, 0.25, rows) * (rng.random(rows) < chance) / chance,
            "fta": fta.astype(int),
            "dist": dist,
        }
    )
    data.attrs["truth"] = {"fta": 0.3, "log(dist)": -1.0}
    return data
