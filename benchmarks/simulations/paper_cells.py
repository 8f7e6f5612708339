"""The cells of the paper's two designs, and the estimators fitted in each."""

from __future__ import annotations

from functools import partial

from benchmarks.simulations.estimators import Model
from benchmarks.simulations.paper_data import gravity, two_way
from benchmarks.simulations.runner import Cell

COUNTRIES = (20, 50, 100)
JACKKNIFE_SPLITS = 4


def gravity_cell(dgp: str, countries: int) -> Cell:
    model = partial(Model, "y ~ x | it + jt + ij", {"x": 1.0})
    by_pair = {"vcov": {"CRV1": "ij"}}
    estimators = {
        "fd": model({"method": "fd"}),
        "default": model(),
        "jackknife": model({"jackknife": JACKKNIFE_SPLITS}),
        "PPML": model(by_pair, "fepois"),
    }
    return Cell(
        f"design 1, {dgp}, {countries}", partial(gravity, dgp=dgp, countries=countries), estimators
    )


def two_way_cell(dgp: str, variant: str, mean_one: bool) -> Cell:
    """PPML has no instrumented form here, so with endogeneity it shows the bias to be removed."""
    truth = {"x1": 1.0, "x2": 0.0}
    if variant == "baseline":
        plain = "y ~ x1 + x2"
        estimators = {"default": Model(plain, truth), "PPML": Model(plain, truth, {}, "fepois")}
    else:
        plain = "y ~ x1 + x2 | unit + period"
        formula = plain if variant == "effects" else "y ~ 1 | unit + period | x1 + x2 ~ z1 + z2"
        estimators = {
            "fd": Model(formula, truth, {"method": "fd"}),
            "default": Model(formula, truth),
            "PPML": Model(plain, truth, {"vcov": {"CRV1": "unit"}}, "fepois"),
        }
    name = f"design 2, {variant}, {dgp}, {'mean one' if mean_one else 'as printed'}"
    return Cell(name, partial(two_way, dgp=dgp, variant=variant, mean_one=mean_one), estimators)
