"""Print the speed and memory tables as Markdown. Run nothing beside it."""

from __future__ import annotations

import argparse
import os
import platform
from importlib.metadata import distributions
from pathlib import Path

from benchmarks.speed import (
    cluster,
    demeaner,
    growth,
    options,
    peers,
    routes,
    sparse,
    startup,
    variances,
)
from benchmarks.speed.measure import Settings

PARTS = {
    part.__name__: part
    for part in (
        peers.designs, peers.graphs, peers.real, peers.linear, peers.pyfixest, options.inputs,
        options.options, options.solvers, growth.rows, growth.regressors, startup.startup,
        routes.routes, demeaner.demeaner, cluster.dask, peers.trade, peers.fresh,
        sparse.fallback, sparse.worst, variances.variances, variances.negbin,
    )
}  # fmt: skip
_PACKAGES = ("hdfe_iols", "fereg", "pyfixest", "numba", "numpy", "pandas", "polars", "dask")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.speed", description=__doc__)
    add = parser.add_argument
    add("parts", nargs="*", metavar="part", help=f"{', '.join(PARTS)} (default: all)")
    add("--rows", type=int, default=1_000_000, help="default: %(default)s")
    add("--repeats", type=int, default=9, help="timed calls for a median (default: %(default)s)")
    add("--limit", type=float, default=60, help="seconds for a peer (default: %(default)s)")
    add("--dask-rows", type=int, default=50_000_000, help="default: %(default)s")
    add("--graph-rows", type=int, default=500_000, help="default: %(default)s")
    add("--first-seed", type=int, default=2000, help="of the graphs (default: %(default)s)")
    add("--data", type=Path, default=Path("../shared/data"), help="the folder of real data")
    add("--trade", type=Path, default=Path("../shared/data/penppml_trade.parquet"))
    add("--out", type=Path, default=Path("build/benchmarks"), help="default: %(default)s")
    arguments = vars(parser.parse_args())
    names = arguments.pop("parts") or PARTS
    for name in names:
        if name not in PARTS:
            parser.error(f"no part {name!r}; the choices are {', '.join(PARTS)}")
    installed = {package.name: package.version for package in distributions()}
    versions = ", ".join(f"{name} {installed.get(name, 'absent')}" for name in _PACKAGES)
    print(f"{os.cpu_count()} cores, {platform.machine()}; Python {platform.python_version()}")
    print(versions, end="\n\n")
    for name in names:
        print(*PARTS[name](Settings(**arguments)), sep="\n\n", end="\n\n", flush=True)


if __name__ == "__main__":
    main()
