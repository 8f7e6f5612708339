"""A Parquet panel that is larger than the workers' memory, on a LocalCluster."""

from __future__ import annotations

import logging
import tempfile
import time
from pathlib import Path
from typing import Any

from benchmarks.designs import panel
from benchmarks.markdown import table
from benchmarks.speed.measure import Settings, isolated, medians, ratio, resident_bytes
from benchmarks.speed.options import FEIOLS
from benchmarks.speed.peers import fitter

_FILE_ROWS = 500_000
_WORKERS = 2
_WORKER_BYTES = 1.25e9


def dask(settings: Settings) -> list[str]:
    with tempfile.TemporaryDirectory() as folder:
        rows, size = isolated(_write, Path(folder), settings.dask_rows)
        time_taken, driver, slopes = isolated(_fit, Path(folder))
    in_memory = isolated(_seconds_a_row, 10 * settings.rows)
    lines = [
        ["Rows", f"{rows:,}"],
        ["Columns in memory", f"{size / 1e9:.1f} GB"],
        ["The workers' combined limit", f"{_WORKERS * _WORKER_BYTES / 1e9:.1f} GB"],
        ["Peak of the driver, with the scheduler", f"{driver / 1e9:.2f} GB"],
        ["Time, from files to clustered errors", f"{time_taken:.1f} s"],
        ["Time a row, over the in-memory fit", ratio(time_taken / rows, in_memory)],
        ["Slopes (true: 0.5, −0.3, 0.2, 0.1, 0)", slopes],
    ]
    return [table("Dask", ["", "Measured"], lines)]


def _write(folder: Path, rows: int) -> tuple[int, int]:
    """Every file gets rows of every stretch of firms, so that the whole shuffle is needed."""
    import numpy as np
    import pyarrow as pa
    import pyarrow.parquet as parquet

    count = max(rows // _FILE_ROWS, 1)
    stretches = max(count // 10, 1)
    writers, written, size = [], 0, 0
    for seed in range(stretches):
        data = panel(rows // stretches, seed)[0]
        data["firm"] += seed * rows
        written, size = written + len(data), size + int(data.memory_usage().sum())
        whole = pa.Table.from_pandas(data)
        writers = writers or [
            parquet.ParquetWriter(folder / f"{at:04}.parquet", whole.schema, use_dictionary=False)
            for at in range(count)
        ]
        edges = np.linspace(0, len(data), count + 1).astype(int)
        for writer, first, last in zip(writers, edges, edges[1:], strict=False):
            writer.write_table(whole[first:last])
    for writer in writers:
        writer.close()
    return written, size


def _fit(folder: Path) -> tuple[float, int, str]:
    import dask.dataframe as dd
    from distributed import Client, LocalCluster

    small, formula, cluster = panel(10_000)
    options: dict[str, Any] = {
        "n_workers": _WORKERS,
        "threads_per_worker": 1,
        "memory_limit": _WORKER_BYTES,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "silence_logs": logging.ERROR,
    }
    with LocalCluster(**options) as workers, Client(workers):
        fitter(FEIOLS, (dd.from_pandas(small, npartitions=4), formula, cluster))()
        start = time.perf_counter()
        result = fitter(FEIOLS, (dd.read_parquet(folder), formula, cluster))()
        taken = time.perf_counter() - start
    slopes = ", ".join(f"{value:z.4f}" for value in result["Estimate"]).replace("-", "−")
    return taken, resident_bytes("VmHWM"), slopes


def _seconds_a_row(rows: int) -> float:
    problem = panel(rows)
    return medians({"fit": fitter(FEIOLS, problem)}, 3)["fit"] / len(problem[0])
