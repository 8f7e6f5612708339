"""Generated data shared by the tests."""

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

METHODS = ["within", "hdfe", "fd", "fd-hdfe"]


def panel(firms=40, years=8, seed=0, zeros=0.15):
    """Unbalanced and shuffled, with every kind of column. No row needs dropping."""
    rng = np.random.default_rng(seed)
    firm, year = np.divmod(np.arange(firms * years), years)
    is_anchor = (year - firm) % years < 3
    kept = is_anchor | (rng.random(len(firm)) < 0.8)
    firm, year, is_anchor = firm[kept], year[kept], is_anchor[kept]
    n = len(firm)
    level, region = rng.normal(0, 0.5, firms)[firm], rng.integers(4, size=n)
    x1, x2, z1, z2, z3, shock = rng.normal(size=(6, n))
    x1 += level
    d1, d2 = z1 + 0.4 * z2 + 0.5 * shock, z2 - 0.6 * z3 + 0.5 * rng.normal(size=n)
    index = 0.4 * x1 - 0.2 * x2 + 0.3 * d1 + level + year / years + 0.1 * region + 0.2 * shock
    y = np.exp(index) * rng.gamma(4, 0.25, n) * (is_anchor | (rng.random(n) > 1.6 * zeros))
    columns = dict(y=y, x1=x1, x2=x2, d1=d1, d2=d2, z1=z1, z2=z2, z3=z3)
    return pd.DataFrame(
        columns
        | dict(firm=firm, year=year, region=region, industry=firm % 12)
        | dict(w=rng.uniform(0.5, 2, n), copies=rng.integers(1, 4, n), o=rng.normal(0, 0.3, n))
        | dict(kind=rng.choice(list("abc"), n))
    ).sample(frac=1, random_state=0, ignore_index=True)


def assert_same(fit, other, rtol=1e-6):
    assert fit.nobs == other.nobs
    assert_allclose((fit.coef().to_numpy() - other.coef().to_numpy()) / other.se(), 0, atol=rtol)
    assert_allclose(fit.se(), other.se(), rtol=rtol)
