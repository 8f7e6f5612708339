"""The studies "real", "placebo" and "quiet": do warnings come when they should, and only then?"""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks import designs
from benchmarks.markdown import table
from benchmarks.simulations import tables
from benchmarks.simulations.estimators import Model, slopes
from benchmarks.simulations.real_data import (
    NOISES,
    Design,
    Panel,
    redrawn,
    true_model,
    with_placebo,
)
from benchmarks.simulations.runner import Cell, Runner

DRAWS = 200
FUNCTIONS = ("feiols", "fepois")
DESIGNS = (
    Design("ir90s", "exports", "ldist + shared_igos + polity_int", "o + d", "pair"),
    Design("leeds_commuting", "bicycle", "ldist", "o + d", "o"),
    Design("terrorism", "attacks", "lag_any", "country + year", "country"),
    Design("korea_migration", "flow", "ldist + contig", "orig^year + dest^year", "pair"),
    Design(
        "wz_sectors", "trade", "fta", "isoexp^year + isoimp^year + pair", "pair",
        "category == 'MANUF'",
    ),
    Design("patents_hgh", "patents", "log(rd)", "cusip + year", "cusip"),
    Design("avz_innovation", "cites", "inst + lkl + lsales", "industry + year", "company"),
    Design("log_of_gravity", "trade", "ldist + border + comlang", "s1_im + s2_ex", "s2_ex"),
    Design("cp_sectors", "trade", "ltariff", "exp^sector + imp^sector + pair", "pair"),
    Design("castle", "homicide", "post", "sid + year", "sid"),
    Design("german_health", "docvis", "hhninc + outwork", "id + year", "id"),
)  # fmt: skip
PANELS = (
    Panel("terrorism", "attacks", "country", "year"),
    Panel("diseases", "count", "state", "year", "disease == 'Measles'"),
    Panel("chicago_police", "force", "uid", "period"),
    Panel("castle", "homicide", "sid", "year"),
    Panel("avz_innovation", "cites", "company", "year"),
)
REMEDIES = ("CRV1", "CRV2", "CRV3", "Debiased, CRV3")
SOUND_DESIGNS = ("panel", "markets", "events")
SOUND_ROWS = 100_000
SOUND_DRAWS = 100


def design_cell(folder: Path, design: Design, noise: str) -> Cell:
    truth = {design.term: true_model(folder, design)[2]}
    model = partial(Model, design.formula, truth, {"vcov": {"CRV1": design.cluster}})
    return Cell(
        f"real, {design.file}, {noise}",
        partial(redrawn, folder=folder, design=design, noise=noise),
        {function: model(function) for function in FUNCTIONS},
        DRAWS,
    )


def placebo_cell(folder: Path, panel: Panel) -> Cell:
    return Cell(
        f"placebo, {panel.file}",
        partial(with_placebo, folder=folder, panel=panel),
        {function: Model(panel.formula, {"policy": 0.0}, {}, function) for function in FUNCTIONS},
        DRAWS,
    )


def sound_cell(name: str) -> Cell:
    formula = designs.DESIGNS[name](1_000)[1]
    estimators = {function: Model(formula, {}, {}, function) for function in FUNCTIONS}
    return Cell(f"quiet, {name}", partial(_sound_data, name=name), estimators, SOUND_DRAWS)


def three_way_cell(folder: Path) -> Cell:
    """The remedies, on real three-way gravity with gamma noise."""
    [design] = [design for design in DESIGNS if design.file == "wz_sectors"]
    truth = {design.term: true_model(folder, design)[2]}
    model = partial(Model, design.formula, truth, {"vcov": {"CRV1": "pair"}}, tests=_remedies)
    generate = partial(redrawn, folder=folder, design=design, noise="Gamma")
    return Cell("real, three-way remedies", generate, {f: model(f) for f in FUNCTIONS}, DRAWS)


def _remedies(fit: Any, truth: Mapping[str, float]) -> dict[str, float]:
    third = fit.with_vcov({"CRV3": "pair"})
    fits = fit, fit.with_vcov({"CRV2": "pair"}), third, third.debias()
    return {
        f"{name} covered": slopes(each, truth)["fta covered"]
        for name, each in zip(REMEDIES, fits, strict=True)
    }


def real_study(run: Runner) -> list[str]:
    """A silent miss is a 95% interval that misses the truth, with no warning of bias or errors."""
    done, rows, pooled = {}, [], []
    for design in DESIGNS:
        figures = []
        for noise in NOISES:
            cell = design_cell(run.data_folder(), design, noise)
            done[cell.name] = records = run(cell)
            figures.append([_outcomes(records, function, design.term) for function in FUNCTIONS])
        pooled += figures
        rows.append([f"`{design.file}`", *_by_noise(np.array(figures))])
    rows.append(["All", *_by_noise(np.mean(pooled, axis=0, keepdims=True))])
    header = [f"`{f}`: {what}" for f in FUNCTIONS for what in ("covered", "warned", "silent")]
    done["remedies"] = records = run(three_way_cell(run.data_folder()))
    remedies = [[f"`{f}`", *(tables.coverage(records, f, r) for r in REMEDIES)] for f in FUNCTIONS]
    return [
        table("Percent of draws, by noise", ["Design", *header], rows),
        table("Coverage on three-way gravity", ["", *REMEDIES], remedies),
        tables.failures(done),
    ]


def placebo_study(run: Runner) -> list[str]:
    done, rows = {}, []
    for panel in PANELS:
        cell = placebo_cell(run.data_folder(), panel)
        done[cell.name] = records = run(cell)
        rows.append([f"`{panel.file}`"])
        for function in FUNCTIONS:
            rejected = tables.column(records, function, "policy covered") == 0
            named = tables.column(records, function, "message").str.contains(repr(panel.unit))
            rows[-1] += [f"{rejected.mean():.1%}", f"{(rejected & ~named).mean():.1%}"]
    header = [f"`{f}`: {what}" for f in FUNCTIONS for what in ("rejected", "with no advice")]
    return [table("Placebos at 5%, with no vcov", ["Data", *header], rows), tables.failures(done)]


def quiet_study(run: Runner) -> list[str]:
    done, rows = {}, []
    for name in SOUND_DESIGNS:
        done[name] = records = run(sound_cell(name))
        shares = [tables.column(records, function, "warned").mean() for function in FUNCTIONS]
        rows.append([f"`{name}`", *(f"{share:.0%}" for share in shares)])
    header = ["Design", *(f"`{function}`" for function in FUNCTIONS)]
    return [table("Sound fits that get a warning", header, rows), tables.failures(done)]


def _sound_data(rng: np.random.Generator, name: str) -> pd.DataFrame:
    return designs.DESIGNS[name](SOUND_ROWS, int(rng.integers(2**32)))[0]


def _outcomes(records: pd.DataFrame, function: str, term: str) -> list[float]:
    """The shares of draws that cover, that warn, and that miss in silence."""
    covered = tables.column(records, function, f"{term} covered") == 1
    warned = tables.column(records, function, "warned") == 1
    return [covered.mean(), warned.mean(), (~covered & ~warned).mean()]


def _by_noise(shares: np.ndarray) -> list[str]:
    """From noises × functions × outcomes to a cell for each function and outcome."""
    digits = 1 if len(shares) == 1 else 0
    columns = 100 * shares.reshape(len(shares), -1).T
    return [" / ".join(f"{share:.{digits}f}" for share in column) for column in columns]
