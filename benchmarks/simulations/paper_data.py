"""The two designs in the simulation section of Benatia, Bellégo and Pape, arXiv 2203.11820.

docs/simulations.md lists the readings taken where the text is ambiguous.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

GRAVITY_DGPS = ("I", "II", "III", "IV")
TWO_WAY_DGPS = (
    "Poisson", "Negbin 1", "Negbin 5", "Lognormal 1", "Lognormal 0", "Mixture 1", "Mixture 5",
)  # fmt: skip
VARIANTS = ("baseline", "effects", "endogenous")


def gravity(
    rng: np.random.Generator, dgp: str, countries: int, v_variance: float = 1 / 4
) -> pd.DataFrame:
    """Design 1: every ordered pair over two periods, with a slope of 1 and true mean `mu`."""
    shape = (countries, countries, 2)
    exporter = rng.normal(0, 1 / 4, (countries, 1, 2))
    importer = rng.normal(0, 1 / 4, (1, countries, 2))
    pair = rng.normal(0, 1 / 4, (countries, countries, 1))
    x = exporter + importer + rng.normal(0, np.sqrt(v_variance), shape)
    x[..., 1] += x[..., 0] / 2
    mu = np.exp(exporter + importer + pair + x)
    variance = {
        "I": mu**-2,
        "II": 1 / mu,
        "III": np.ones(shape),
        "IV": 0.5 / mu + 0.5 * np.exp(2 * x),
    }[dgp]
    shock = rng.normal(size=shape)
    shock[..., 1] = 0.3 * shock[..., 0] + np.sqrt(1 - 0.3**2) * shock[..., 1]
    log_variance = np.log1p(variance)
    y = mu * np.exp(np.sqrt(log_variance) * shock - log_variance / 2)
    i, j, t = np.indices(shape)
    columns = {"y": y, "mu": mu, "x": x, "it": 2 * i + t, "jt": 2 * j + t, "ij": countries * i + j}
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})


def two_way(
    rng: np.random.Generator, dgp: str, variant: str, mean_one: bool, units: int = 100
) -> pd.DataFrame:
    """Design 2: ten periods, slopes of 1 and 0, and exp(index) in `mu`.

    The mean of ε is −σ/2 as printed, or with `mean_one` the −σ²/2 that gives E[exp ε] = 1.
    """
    unit, period = np.indices((units, 10)).reshape(2, -1)
    alpha, delta = rng.normal(0.3, 0.3, units)[unit], rng.normal(0.3, 0.3, 10)[period]
    effect = (alpha + delta) * (variant != "baseline")
    z = rng.multivariate_normal([-0.5, -0.5], [[1, -0.3], [-0.3, 1]], len(unit), method="cholesky")
    z += (effect / 2 * (alpha >= delta))[:, None]
    sigma = 0.3 + 0.03 * (z**2).sum(axis=1)
    epsilon = rng.normal(-(sigma**2 if mean_one else sigma) / 2, sigma)
    positive = 1 / (1 + np.exp(-z @ [0.4, -0.4]))
    if dgp == "Lognormal 0":
        epsilon -= np.log(positive)
    x = z + (variant == "endogenous") * (0.5 * epsilon + 0.5 * epsilon**2)[:, None]
    mu = np.exp(1 + x[:, 0] + effect)
    y = _outcome(rng, dgp, mu * np.exp(epsilon), positive)
    columns = {"x1": x[:, 0], "x2": x[:, 1], "z1": z[:, 0], "z2": z[:, 1]}
    return pd.DataFrame({"y": y, "mu": mu, **columns, "unit": unit, "period": period})


def _outcome(
    rng: np.random.Generator, dgp: str, mean: np.ndarray, positive: np.ndarray
) -> np.ndarray:
    if dgp == "Poisson":
        return _counts(rng, mean)
    if dgp == "Lognormal 1":
        return mean * rng.lognormal(-np.log(2) / 2, np.sqrt(np.log(2)), len(mean))
    if dgp == "Lognormal 0":
        return mean * (rng.random(len(mean)) < positive)
    family, size = dgp.split()
    counts = _counts(rng, rng.gamma(int(size), mean / int(size)))
    # χ² with M degrees of freedom is this gamma, which unlike numpy's χ² allows M = 0.
    return counts if family == "Negbin" else rng.gamma(counts / 2, 2)


def _counts(rng: np.random.Generator, mean: np.ndarray) -> np.ndarray:
    """Poisson draws. With ε² in x the mean can pass numpy's limit, where noise is negligible."""
    return np.where(mean < 1e18, rng.poisson(np.minimum(mean, 1e18)), mean)
