"""Draws a cell's samples and records every fit, whether it succeeds or not."""

from __future__ import annotations

import functools
import math
import sys
import time
import warnings
import zlib
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

import hdfe_iols as hi

Generate = Callable[[np.random.Generator], pd.DataFrame]
Estimator = Callable[[pd.DataFrame], Mapping[str, float]]


@dataclass(frozen=True)
class Cell:
    """One data-generating process, and the estimators that all see the same samples of it."""

    name: str
    generate: Generate
    estimators: Mapping[str, Estimator]
    draws: int = 1000

    def sample(self, draw: int) -> pd.DataFrame:
        """The seed is the cell's name and the draw's number, so processes have no say in it."""
        return self.generate(np.random.default_rng([zlib.crc32(self.name.encode()), draw]))


def one_draw(cell: Cell, draw: int) -> list[dict[str, object]]:
    data = cell.sample(draw)
    return [
        {"draw": draw, "estimator": name, **attempt(estimator, data)}
        for name, estimator in cell.estimators.items()
    ]


def attempt(estimator: Estimator, data: pd.DataFrame) -> dict[str, object]:
    """The estimator's figures, or the type and text of its failure; a non-finite figure fails."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            figures = estimator(data)
            if bad := [name for name, value in figures.items() if not math.isfinite(value)]:
                raise FloatingPointError(f"Not finite: {', '.join(bad)}.")
        except Exception as error:
            return {"failure": type(error).__name__, "message": str(error)}
    message = " ".join(str(warning.message) for warning in caught)
    warned = any(issubclass(w.category, hi.BiasWarning | hi.InferenceWarning) for w in caught)
    return {"failure": "", "message": message, "warned": float(warned), **figures}


@dataclass(frozen=True)
class Runner:
    """`draws` overrides each cell's own number. With `resume`, draws saved in `folder` are kept."""

    folder: Path
    draws: int | None = None
    pool: Executor | None = None
    resume: bool = False
    data: Path | None = None  # The folder of the real data sets.

    def data_folder(self) -> Path:
        if self.data is None:
            raise SystemExit("This study reads real data. Name their folder with --data.")
        return self.data

    def __call__(self, cell: Cell) -> pd.DataFrame:
        """A row for each draw and estimator."""
        path, wanted = self.folder / f"{cell.name}.parquet", self.draws or cell.draws
        parts = [pd.read_parquet(path)] if self.resume and path.exists() else []
        missing = range(parts[0]["draw"].max() + 1 if parts else 0, wanted)
        if missing:
            start, job = time.perf_counter(), functools.partial(one_draw, cell)
            done = self.pool.map(job, missing, chunksize=10) if self.pool else map(job, missing)
            parts.append(pd.DataFrame([row for rows in done for row in rows]))
            seconds = time.perf_counter() - start
            print(f"{cell.name}: {len(missing):,} draws in {seconds:.0f} s", file=sys.stderr)
        records = pd.concat(parts, ignore_index=True)
        if missing:
            self.folder.mkdir(parents=True, exist_ok=True)
            records.to_parquet(path)
        return records[records["draw"] < wanted]
