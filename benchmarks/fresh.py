"""Four further designs, of other shapes than those of `designs.py`, and returned as they are.

`careers` and `crossed` have been profiled. Nothing was tuned on `schools` or `scanner`.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

Problem = tuple[pd.DataFrame, str, str]
_SLOPES = {"x1": 0.4, "x2": -0.2, "x3": 0.1}


def careers(rows: int, seed: int = 0) -> Problem:
    """Careers of 2 to 20 years, with firm-year and occupation-year effects."""
    rng = np.random.default_rng(seed)
    years, firms, occupations = 20, max(rows // 250, 2), max(rows // 3000, 2)
    length = np.minimum(1 + rng.geometric(1 / 8, rows // 8), years)
    worker = np.repeat(np.arange(len(length)), length)
    tenure = np.arange(len(worker)) - (np.cumsum(length) - length)[worker]
    year = tenure + rng.integers(0, years + 1 - length)[worker]
    firm, occupation = _spells(rng, tenure, 0.12, firms), _spells(rng, tenure, 0.08, occupations)
    ids = {"worker": worker, "firm": firm, "occupation": occupation, "year": year}
    return _problem(rng, ids, "worker + firm^year + occupation^year", 0.2, "worker")


def crossed(rows: int, seed: int = 0) -> Problem:
    """Five independent dimensions of moderate size, from 50 to 5,000 levels at a million rows."""
    rng = np.random.default_rng(seed)
    rows_a_level = {"a": 200, "b": 500, "c": 1000, "d": 4000, "e": 20_000}
    ids = {name: _skewed(rng, max(rows // own, 2), rows) for name, own in rows_a_level.items()}
    return _problem(rng, ids, "a + b + c + d + e", 0.4, "a")


def schools(rows: int, seed: int = 0) -> Problem:
    """Pupils who have a new teacher in each of six grades, and seldom change school."""
    rng = np.random.default_rng(seed)
    pupil, grade = np.indices((rows // 6, 6)).reshape(2, -1)
    school = _spells(rng, grade, 0.05, max(rows // 2000, 2))
    teacher = (school * 6 + grade) * 4 + rng.integers(0, 4, len(pupil))
    year = grade + rng.integers(0, 8, rows // 6)[pupil]
    ids = {"pupil": pupil, "teacher": teacher, "school": school, "year": year}
    return _problem(rng, ids, "pupil + teacher + year", 0.45, "school")


def scanner(rows: int, seed: int = 0) -> Problem:
    """Weekly sales of the products that each store stocks, with 60% zeros."""
    rng = np.random.default_rng(seed)
    listings, weeks = rows // 26, 26
    listing, week = np.indices((listings, weeks)).reshape(2, -1)
    store = _skewed(rng, max(rows // 5000, 2), listings)[listing]
    product = _skewed(rng, max(rows // 1000, 2), listings)[listing]
    ids = {"store": store, "product": product, "week": week}
    return _problem(rng, ids, "store^product + store^week + product^week", 0.6, "store")


def _skewed(rng: np.random.Generator, levels: int, size: int) -> np.ndarray:
    return (levels * rng.random(size) ** 2).astype(int)


def _spells(rng: np.random.Generator, age: np.ndarray, chance: float, levels: int) -> np.ndarray:
    """A level that is drawn where `age` is 0, and drawn anew on each later row with `chance`."""
    spell = np.cumsum((age == 0) | (rng.random(len(age)) < chance)) - 1
    return _skewed(rng, levels, spell[-1] + 1)[spell]


def _problem(
    rng: np.random.Generator, ids: dict[str, np.ndarray], effects: str, zeros: float, cluster: str
) -> Problem:
    """Add regressors correlated with the effects and a skewed outcome, and shuffle the rows."""
    data = pd.DataFrame(ids)
    codes = [data.groupby(term.split("^")).ngroup().to_numpy() for term in effects.split(" + ")]
    effect = sum(rng.normal(0, 0.5, own.max() + 1)[own] for own in codes)
    for name in _SLOPES:
        data[name] = rng.normal(0.1 * effect, 0.7)
    noise = rng.gamma(2, 0.5, len(data)) * (rng.random(len(data)) > zeros) / (1 - zeros)
    data["y"] = np.exp(effect + data[list(_SLOPES)] @ pd.Series(_SLOPES)) * noise
    formula = f"y ~ {' + '.join(_SLOPES)} | {effects}"
    return data.sample(frac=1, random_state=0, ignore_index=True), formula, cluster


FRESH = {design.__name__: design for design in (careers, crossed, schools, scanner)}
