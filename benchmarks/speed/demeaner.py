"""`Demeaner` beside pyfixest's `demean`, from the frame's labels to the residuals."""

from __future__ import annotations

import importlib
from functools import partial

import numpy as np
import pandas as pd

from benchmarks.designs import DESIGNS
from benchmarks.markdown import table
from benchmarks.speed.measure import Settings, isolated, medians, ratio
from hdfe_iols import Demeaner

# On a poorly connected graph pyfixest takes thousands of sweeps, so it is stopped after so many.
_MOST_SWEEPS = 50


def demeaner(settings: Settings) -> list[str]:
    rows = [[f"`{name}`", *isolated(_cells, name, settings)] for name in DESIGNS]
    header = ["Design", "One column, s", "pyfixest / ours", "Ten columns, s", "pyfixest / ours"]
    return [table(f"`Demeaner` with its set-up, at {settings.rows:,} rows", header, rows)]


def _cells(name: str, settings: Settings) -> list[str]:
    data, formula, _ = DESIGNS[name](settings.rows)
    effects, cells = formula.split(" | ")[1], []
    rng, converged = np.random.default_rng(0), list[bool]()

    def ours(values: np.ndarray) -> None:
        Demeaner(data, effects).demean(values)

    def theirs(values: np.ndarray) -> None:
        codes = np.column_stack([_codes(data, term.split("^")) for term in effects.split(" + ")])
        demean = importlib.import_module("pyfixest.estimation").demean
        converged.append(demean(values, codes, np.ones(len(data)), maxiter=_MOST_SWEEPS)[1])

    for columns in (1, 10):
        values = np.log1p(data[["y"]].to_numpy()) + rng.normal(size=(len(data), columns))
        calls = {"ours": partial(ours, values), "theirs": partial(theirs, values)}
        own, peer = medians(calls, settings.repeats).values()
        cells += [f"{own:.2g}", ("" if converged[-1] else "over ") + ratio(peer, own)]
    return cells


def _codes(data: pd.DataFrame, names: list[str]) -> np.ndarray:
    if len(names) == 1:
        return pd.factorize(data[names[0]])[0].astype(np.uint64)
    return data.groupby(names, sort=False).ngroup().to_numpy(np.uint64)
