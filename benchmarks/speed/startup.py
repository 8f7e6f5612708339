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
_PROGRAM = """
import {module}
from benchmarks.designs import panel
data, formula, cluster = panel({rows})
{name}(formula, data, {{"CRV1": cluster}}).tidy()
"""


def startup(settings: Settings) -> list[str]:
    starts = {name: partial(_new_process, name) for name in _CONTENDERS}
    cold = list(medians(starts, settings.repeats).values())
    warm = list(isolated(_small_fits).values())
    with tempfile.TemporaryDirectory() as empty:
        first = seconds(partial(_new_process, _CONTENDERS[0], NUMBA_CACHE_DIR=empty))
    rows = [
        ["A new process: import and fit", *(f"{time:.2f} s" for time in cold), ratio(*cold)],
        ["The same on first use, which compiles", f"{first:.1f} s", "", ""],
        ["Warm", *(f"{1e3 * time:.1f} ms" for time in warm), ratio(*warm)],
    ]
    return [table(f"{_ROWS:,} rows", ["", "`feiols`", "`pyfixest.fepois`", "Ratio"], rows)]


def _new_process(name: str, **environment: str) -> None:
    program = _PROGRAM.format(module=name.split(".")[0], name=name, rows=_ROWS)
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
