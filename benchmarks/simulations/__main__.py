"""Print the tables of the Monte Carlo studies as Markdown, and write their plot."""

from __future__ import annotations

import argparse
import contextlib
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from benchmarks.simulations import coverage, debias, methods, paper, real, recommend
from benchmarks.simulations.runner import Runner

STUDIES = {
    "paper": paper.study,
    "coverage": coverage.study,
    "methods": methods.study,
    "debias": debias.study,
    "quiet": real.quiet_study,
    "real": real.real_study,
    "placebo": real.placebo_study,
    "recommend": recommend.tuned_study,
    "recommend-others": recommend.others_study,
}
NEED_DATA = ("real", "placebo", "recommend", "recommend-others")


def positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text} must be 1 or more")
    return int(text)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.simulations", description=__doc__)
    add = parser.add_argument
    add(
        "studies",
        nargs="*",
        metavar="study",
        help=f"{', '.join(STUDIES)} (default: all that can run)",
    )
    add("--draws", type=positive, help="draws a cell (default: each study's own)")
    add("--processes", type=positive, default=os.cpu_count() or 1, help="default: every core")
    add("--out", type=Path, default=Path("build/simulations"), help="default: %(default)s")
    add("--data", type=Path, help=f"the folder of the real data, for {', '.join(NEED_DATA)}")
    add("--resume", action="store_true", help="keep the draws already saved under --out")
    options = parser.parse_args()
    for name in options.studies:
        if name not in STUDIES:
            parser.error(f"no study {name!r}; the choices are {', '.join(STUDIES)}")
    with contextlib.ExitStack() as stack:
        pool = None
        if options.processes > 1:
            # New processes read these as they import numpy, and then keep to one core each.
            os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1")
            spawn = multiprocessing.get_context("spawn")
            pool = stack.enter_context(ProcessPoolExecutor(options.processes, spawn))
        run = Runner(options.out, options.draws, pool, options.resume, options.data)
        runnable = [name for name in STUDIES if options.data or name not in NEED_DATA]
        for name in options.studies or runnable:
            print(f"## {name}", *STUDIES[name](run), "", sep="\n\n", flush=True)


if __name__ == "__main__":
    main()
