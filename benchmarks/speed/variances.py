"""`fepml` and `recommend` beside our `fepois`, and `fenegbin` beside that of R's fixest."""

from __future__ import annotations

import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np

import hdfe_iols as hi
from benchmarks.designs import DESIGNS
from benchmarks.markdown import table
from benchmarks.speed.measure import Settings, isolated, medians, ratio
from benchmarks.speed.peers import Problem, fitter

_DESIGNS = ("panel", "gravity", "markets")
_FUNCTIONS = ("fepois", "fepml", "recommend")
# Prints the seconds of one fit on every core, without reading the file; then θ and the first slope.
_FIXEST = """
given <- commandArgs(TRUE); data <- read.csv(given[1]); fixest::setFixest_nthreads(0)
time <- system.time(fit <- fixest::fenegbin(as.formula(given[2]), data, cluster = given[3]))
cat(time[["elapsed"]], fit$theta, coef(fit)[[1]])
"""


def variances(settings: Settings) -> list[str]:
    rows = []
    for name in _DESIGNS:
        ppml, *others = isolated(_time, name, settings).values()
        rows.append([f"`{name}`", f"{ppml:.2f}", *(ratio(time, ppml) for time in others)])
    header = ["Design", "`fepois`, s", *(f"`{name}` / `fepois`" for name in _FUNCTIONS[1:])]
    return [table(f"Other variances, at {settings.rows:,} rows", header, rows)]


def negbin(settings: Settings) -> list[str]:
    if shutil.which("Rscript") is None:
        return ["fenegbin was not timed: its peer needs Rscript, with the package fixest."]
    rows = []
    for name in _DESIGNS:
        ours, theirs = isolated(_ours, name, settings), _fixest(name, settings)
        rows.append([f"`{name}`", *(f"{x:.4g}" for x in ours), *theirs])
    header = [f"{who}: {what}" for who in ("Ours", "fixest") for what in ("s", "θ", "slope")]
    return [table(f"`fenegbin`, at {settings.rows:,} rows", ["Design", *header], rows)]


def _time(design: str, settings: Settings) -> dict[str, float]:
    problem = DESIGNS[design](settings.rows)
    calls = {name: fitter(f"hdfe_iols.{name}", problem) for name in _FUNCTIONS}
    return medians(calls, settings.repeats)


def _counts(design: str, settings: Settings) -> Problem:
    data, formula, cluster = DESIGNS[design](settings.rows)
    return data.assign(y=np.random.default_rng(0).poisson(data["y"])), formula, cluster


def _ours(design: str, settings: Settings) -> list[float]:
    data, formula, _ = problem = _counts(design, settings)
    [seconds] = medians({"": fitter("hdfe_iols.fenegbin", problem)}, settings.repeats).values()
    fit = hi.fenegbin(formula, data)
    return [seconds, fit.stats()["theta"], fit.coef().iloc[0]]


def _fixest(design: str, settings: Settings) -> list[str]:
    data, formula, cluster = _counts(design, settings)
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder) / "counts.csv", index=False)
        command = ["Rscript", "-e", _FIXEST, str(path), formula, cluster]
        try:
            done = subprocess.run(command, capture_output=True, check=True, timeout=settings.limit)
        except subprocess.TimeoutExpired:
            return [f"over {settings.limit:g}", "", ""]
    return [f"{float(word):.4g}" for word in done.stdout.split()]
