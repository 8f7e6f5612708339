"""The studies "recommend" and "recommend-others": the rule beside PPML, on real designs."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.markdown import table
from benchmarks.simulations import tables
from benchmarks.simulations.estimators import Model
from benchmarks.simulations.real import DESIGNS, DRAWS
from benchmarks.simulations.real_data import Design, redrawn, true_model
from benchmarks.simulations.runner import Cell, Runner

NOISES = ("Poisson", "Uneven", "Gamma")
TUNED = DESIGNS[:5]
# No constant of the rule was chosen with these in view. Most have short groups.
OTHERS = (
    Design("avz_innovation", "cites", "inst + lkl + lsales", "industry + year", "company"),
    Design(
        "fixest_trade", "Euros", "log(dist_km)", "Origin^Product + Destination^Product",
        "Origin^Destination", "Year == 2016",
    ),
    Design(
        "ppmlhdfe_trade_fta", "trade", "fta", "isoexp^year + isoimp^year + isoexp^isoimp",
        "isoexp^isoimp", "category == 'TOTAL'",
    ),
    Design("giants_citations", "citations", "post_brc + window", "article + year", "article"),
    Design("mpdta", "emp", "I(year >= cohort)", "countyreal + year", "countyreal"),
    Design("randhie_panel", "mdu", "size", "id + year", "id"),
    Design("goldcrest", "birds", "day", "site + yr", "site"),
    Design("divorce_suicide", "suicide", "unilateral", "st^sex + year", "st"),
)  # fmt: skip
OTHER_DRAWS = 100


def cell(folder: Path, design: Design, noise: str, draws: int) -> Cell:
    truth = {design.term: true_model(folder, design)[2]}
    model = partial(Model, design.formula, truth, {"vcov": {"CRV1": design.cluster}})
    return Cell(
        f"recommend, {design.file}, {noise}",
        partial(redrawn, folder=folder, design=design, noise=noise),
        {"recommend": model("recommend", tests=_choice), "fepois": model("fepois")},
        draws,
    )


def tuned_study(run: Runner) -> list[str]:
    return _study(run, TUNED, DRAWS)


def others_study(run: Runner) -> list[str]:
    return _study(run, OTHERS, OTHER_DRAWS)


def _study(run: Runner, designs: Sequence[Design], draws: int) -> list[str]:
    """Coverage, and the root mean squared error over that of plain PPML, for each noise."""
    done, figures = {}, []
    for design in designs:
        truth = true_model(run.data_folder(), design)[2]
        for noise in NOISES:
            own = cell(run.data_folder(), design, noise, draws)
            done[own.name] = records = run(own)
            ours, ppml = (partial(tables.column, records, name) for name in own.estimators)
            squares = [((column(design.term) - truth) ** 2).mean() for column in (ours, ppml)]
            covered = [column(f"{design.term} covered").mean() for column in (ours, ppml)]
            figures.append([*covered, np.sqrt(squares[0] / squares[1]), ours("is PPML").mean()])
    by_design = np.reshape(figures, (len(designs), len(NOISES), -1))
    rows = [
        [f"`{design.file}`", *(" / ".join(f"{x:.2f}" for x in column) for column in own.T)]
        for design, own in zip(designs, by_design, strict=True)
    ]
    pooled = np.mean(figures, axis=0)
    pooled[2] = np.exp(np.log(by_design[..., 2]).mean())
    rows.append(["All", *(f"{x:.3f}" for x in pooled)])
    header = ["Design", "Covers", "`fepois` covers", "Error over PPML's", "Chooses PPML"]
    return [table("`recommend`, by noise", header, rows), tables.failures(done)]


def _choice(fit: Any, truth: Mapping[str, float]) -> dict[str, float]:
    return {"is PPML": float(fit.method == "ppml")}
