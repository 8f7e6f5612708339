"""The time and memory of sunab() with thousands of cells, beside those of one treatment dummy.

python -m benchmarks.cells [--estimator NAME] [--data FILE]

The generated panel has the shape of the Chicago police data: 7,785 officers, 71 months, 48 cohorts
and rare complaints. FILE is that data, in Parquet. Errors are clustered by officer.
"""

from __future__ import annotations

import argparse
import resource
import sys
import time
import warnings

import numpy as np
import pandas as pd

import hdfe_iols as hi
from benchmarks.markdown import table

UNITS, PERIODS, COHORTS = 7_785, 71, 48
CELLS = "sunab(first_trained, period)"


def generated(mean):
    rng = np.random.default_rng(0)
    uid, period = np.divmod(np.arange(UNITS * PERIODS), PERIODS)
    # The last cohort is treated after the last period, so it is the control.
    first = rng.integers(PERIODS - COHORTS + 1, PERIODS + 1, UNITS)[uid]
    post = (period >= first).astype(int)
    y = rng.poisson(mean * np.exp(rng.normal(0, 0.5, UNITS)[uid] - 0.1 * post))
    return pd.DataFrame(dict(uid=uid, period=period, first_trained=first, post=post, complaints=y))


def seconds(estimator, term, data):
    start = time.perf_counter()
    estimator(f"complaints ~ {term} | uid + period", data, {"CRV1": "uid"})
    return time.perf_counter() - start


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--estimator", default="fepois", choices=["fepois", "feiols", "feols"])
    parser.add_argument("--data")
    parser.add_argument("--mean", type=float, default=0.035, help="of the generated outcome")
    arguments = parser.parse_args()
    if arguments.data:
        data = pd.read_parquet(arguments.data).query("period < first_trained.max()")
    else:
        data = generated(arguments.mean)
    estimator = getattr(hi, arguments.estimator)
    warnings.simplefilter("ignore", hi.EstimationWarning)
    # A short stretch of the panel loads the kernels and the modules.
    seconds(estimator, CELLS, data.query("15 < period < 36 and first_trained > 16"))
    dummy = np.median([seconds(estimator, "post", data) for _ in range(7)])
    cells = seconds(estimator, CELLS, data)
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
    row = [f"{dummy:.3f}", f"{cells:.1f}", f"{cells / dummy:.0f}", f"{peak / 1e9:.2f}"]
    print(table(arguments.estimator, ["One dummy (s)", "Cells (s)", "Ratio", "Peak (GB)"], [row]))


if __name__ == "__main__":
    main()
