"""A new process, the first fit ever, and the small fits of a simulation."""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

from benchmarks.designs import DESIGNS
from benchmarks.markdown import table
from benchmarks.speed.measure import Settings, isolated, medians, ratio, seconds
from benchmarks.speed.peers import fitter

_CONTENDERS = ("hdfe_iols.feiols", "pyfixest.fepois")
_ROWS = 1_000
_FIRST_DESIGNS, _FIRST_ROWS = ["panel", "gravity", "events"], 20_000
_PROGRAM = """
import {module}
from benchmarks.designs import DESIGNS
for design in {designs}:
    data, formula, cluster = DESIGNS[design]({rows})
    {name}(formula, data, {{"CRV1": cluster}}).tidy()
"""


def startup(settings: Settings) -> list[str]:
    starts = {name: partial(_new_process, name, ["panel"], _ROWS) for name in _CONTENDERS}
    cold = list(medians(starts, settings.repeats).values())
    warm = list(isolated(_small_fits).values())
    first = [_first_use(name) for name in _CONTENDERS]
    rows = [
        ["A new process: import and fit", *(f"{time:.2f} s" for time in cold), ratio(*cold)],
        ["Warm", *(f"{1e3 * time:.1f} ms" for time in warm), ratio(*warm)],
        [
            f"First use, which compiles: {', '.join(_FIRST_DESIGNS)} at {_FIRST_ROWS:,} rows",
            *(f"{time:.1f} s" for time in first),
            ratio(*first),
        ],
    ]
    return [table(f"{_ROWS:,} rows", ["", "`feiols`", "`pyfixest.fepois`", "Ratio"], rows)]


def _first_use(name: str) -> float:
    with tempfile.TemporaryDirectory() as empty:
        return seconds(
            partial(_new_process, name, _FIRST_DESIGNS, _FIRST_ROWS, NUMBA_CACHE_DIR=empty)
        )


def _new_process(name: str, designs: list[str], rows: int, **environment: str) -> None:
    program = _PROGRAM.format(module=name.split(".")[0], name=name, designs=designs, rows=rows)
    subprocess.run(
        [sys.executable, "-c", program],
        cwd=Path(__file__).parents[2],
        env=os.environ | environment,
        capture_output=True,
        check=True,
    )


def _small_fits() -> dict[str, float]:
    problem = DESIGNS["panel"](_ROWS)
    return medians({name: fitter(name, problem) for name in _CONTENDERS}, 100)
