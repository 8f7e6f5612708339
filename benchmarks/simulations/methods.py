"""The study "methods": where each way of handling the fixed effects is biased."""

from __future__ import annotations

from functools import partial

from benchmarks.markdown import table
from benchmarks.simulations import tables
from benchmarks.simulations.estimators import Model
from benchmarks.simulations.panel_data import (
    ENDOGENOUS_SLOPE,
    TREATMENT_SLOPE,
    instrumented,
    staggered,
)
from benchmarks.simulations.runner import Cell, Runner

METHODS = ("fd", "fd-hdfe", "within", "hdfe")
# Whether the panel is balanced, and whether it has noise.
DESIGNS = {
    "balanced, no noise": (True, False),
    "entry tied to the firm effect, no noise": (False, False),
    "entry tied to the firm effect, heteroskedastic noise": (False, True),
}
YEARS = (2, 5, 10, 20)
DRAWS = 200


def treatment_cell(design: str) -> Cell:
    balanced, noisy = DESIGNS[design]
    model = partial(Model, "y ~ treated | firm + year", {"treated": TREATMENT_SLOPE})
    estimators = {method: model({"method": method}) for method in METHODS}
    return Cell(design, partial(staggered, balanced=balanced, noisy=noisy), estimators, DRAWS)


def instrument_cell(years: int, heteroskedastic: bool) -> Cell:
    return Cell(
        f"i2SLS, T = {years}, {'hetero' if heteroskedastic else 'homo'}skedastic",
        partial(instrumented, years=years, heteroskedastic=heteroskedastic),
        {"default": Model("y ~ 1 | firm | x ~ z", {"x": ENDOGENOUS_SLOPE})},
        DRAWS,
    )


def study(run: Runner) -> list[str]:
    done = {design: run(treatment_cell(design)) for design in DESIGNS}
    by_design = [
        [design, *(tables.moments(records, method, "treated") for method in METHODS)]
        for design, records in done.items()
    ]
    by_variance = []
    for label, heteroskedastic in {"constant": False, "depends on z": True}.items():
        cells = [instrument_cell(years, heteroskedastic) for years in YEARS]
        done |= {cell.name: run(cell) for cell in cells}
        by_variance.append([label, *(tables.moments(done[c.name], "default", "x") for c in cells)])
    return [
        table(f"Staggered treatment, β = {TREATMENT_SLOPE}", ["Design", *METHODS], by_design),
        table(
            f"i2SLS in short panels, β = {ENDOGENOUS_SLOPE}",
            ["Error variance", *(f"T = {years}" for years in YEARS)],
            by_variance,
        ),
        tables.failures(done),
    ]
