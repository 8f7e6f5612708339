"""The study "debias": coverage before and after the bias correction, which brings CRV3 with it."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from benchmarks import designs
from benchmarks.markdown import table
from benchmarks.simulations import plot, tables
from benchmarks.simulations.estimators import Model, slopes
from benchmarks.simulations.paper_cells import COUNTRIES
from benchmarks.simulations.paper_data import GRAVITY_DGPS, gravity
from benchmarks.simulations.runner import Cell, Runner

DRAWS = 500
RARE_DRAWS = 200
RARE_ROWS = 330_000
RARE_SLOPE = 0.3


def corrected(fit: Any, truth: Mapping[str, float], cluster: str) -> dict[str, float]:
    debiased = fit.debias().with_vcov({"CRV3": cluster})
    return {f"debiased {name}": value for name, value in slopes(debiased, truth).items()}


def _estimators(formula: str, slope: float, cluster: str) -> dict[str, Model]:
    tests = partial(corrected, cluster=cluster)
    model = partial(Model, formula, {"x": slope}, {"vcov": {"CRV1": cluster}}, tests=tests)
    return {function: model(function) for function in ("feiols", "fepois")}


def gravity_cell(dgp: str, countries: int) -> Cell:
    generate = partial(gravity, dgp=dgp, countries=countries)
    estimators = _estimators("y ~ x | it + jt + ij", 1.0, "ij")
    return Cell(f"debias, {dgp}, {countries}", generate, estimators, DRAWS)


def rare_cell() -> Cell:
    estimators = _estimators(designs.rare(1_000)[1], RARE_SLOPE, "firm")
    return Cell("debias, rare", _rare_data, estimators, RARE_DRAWS)


def study(run: Runner) -> list[str]:
    by_cell = {(dgp, n): run(gravity_cell(dgp, n)) for dgp in GRAVITY_DGPS for n in COUNTRIES}
    plot.gravity(by_cell, run.folder / "simulations.png")
    done = {f"DGP {dgp}, N = {n}": records for (dgp, n), records in by_cell.items()}
    done["`rare`"] = run(rare_cell())
    columns = [(f, term) for f in ("feiols", "fepois") for term in ("x", "debiased x")]
    rows = [
        [name, *(_mean_and_coverage(records, *column) for column in columns)]
        for name, records in done.items()
    ]
    header = ["Design", "`feiols`", "Debiased", "`fepois`", "Debiased"]
    return [table("Mean estimate, and coverage", header, rows), tables.failures(done)]


def _rare_data(rng: np.random.Generator) -> pd.DataFrame:
    return designs.rare(RARE_ROWS, int(rng.integers(2**32)))[0]


def _mean_and_coverage(records: pd.DataFrame, function: str, term: str) -> str:
    mean = tables.column(records, function, term).mean()
    return f"{mean:.3f}, {tables.column(records, function, f'{term} covered').mean():.1%}"
