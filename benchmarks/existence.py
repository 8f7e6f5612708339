"""The verdict of "within" on sparse three-way graphs, beside that of a linear program.

python -m benchmarks.existence ROWS SEED [SEED ...]

Seeds whose graph is of another kind, or has few zeros, are skipped.
"""

from __future__ import annotations

import sys
import warnings
from collections import Counter
from itertools import product

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.optimize import linprog

import hdfe_iols as hi
from benchmarks.graphs import KINDS, flows, graph

_LEAST_ZEROS = 0.7


def has_estimate(data: pd.DataFrame, slopes: list[str], short: str) -> bool:
    """Whether no index moves a slope, sums to 0 in each short group, and is ≥ 0 wherever y > 0."""
    rows = np.arange(len(data))
    dummies = {
        name: sparse.csr_array((np.ones(len(data)), (rows, pd.factorize(data[name])[0])))
        for name in "abc"
    }
    design = sparse.hstack([sparse.csr_array(data[slopes].to_numpy()), *dummies.values()], "csr")
    positive, sums = design[rows[data["y"] > 0]], dummies[short].T @ design
    constraints = -positive, np.zeros(positive.shape[0]), sums, np.zeros(sums.shape[0])
    for slope, sign in product(range(len(slopes)), (1, -1)):
        bounds = np.tile([-np.inf, np.inf], (design.shape[1], 1))
        bounds[slope] = sign
        found = linprog(np.zeros(len(bounds)), *constraints, bounds, "highs-ipm")
        if found.success:
            return False
        if "infeasible" not in found.message:
            raise RuntimeError(found.message)
    return True


def verdicts(data: pd.DataFrame, formula: str) -> tuple[str, bool]:
    """Ours, which is "fit", "none" or "given up", and whether the program finds an estimate."""
    poisson = hi.fepois(formula, data, threads=1)
    try:
        hi.feiols(formula, data, method="within", threads=1)
        ours = "fit"
    except hi.NoSolutionError as error:
        ours = "given up" if "does not prove" in error.cause else "none"
    kept = data[poisson.sample]
    return ours, has_estimate(
        kept, list(poisson.coef().index), kept[list("abc")].nunique().idxmax()
    )


def main() -> None:
    warnings.simplefilter("ignore", hi.EstimationWarning)
    rows, *seeds = map(int, sys.argv[1:])
    counts: Counter[tuple[str, bool]] = Counter()
    for seed in (seed for seed in seeds if KINDS[seed % len(KINDS)] is flows):
        data, formula, _ = graph(rows, seed)
        if (data["y"] == 0).mean() >= _LEAST_ZEROS:
            try:
                counts[found := verdicts(data, formula)] += 1
            except hi.InputError:  # No rows are left.
                continue
            print(seed, *found, file=sys.stderr, flush=True)
    for (ours, exists), count in sorted(counts.items()):
        print(f"{count}: {ours}, where {'an' if exists else 'no'} estimate exists")


if __name__ == "__main__":
    main()
