"""Summaries of a cell's records, as Markdown."""

from __future__ import annotations

import pandas as pd

from benchmarks.markdown import table

Records = dict[str, pd.DataFrame]


def column(records: pd.DataFrame, estimator: str, figure: str) -> pd.Series:
    """A figure in each draw where the estimator succeeded."""
    kept = records[(records["estimator"] == estimator) & (records["failure"] == "")]
    return kept[figure] if len(kept) else pd.Series(dtype=float)


def moments(records: pd.DataFrame, estimator: str, term: str) -> str:
    values = column(records, estimator, term)
    return mean_and_spread(values.mean(), values.std())


def mean_and_spread(mean: float, spread: float) -> str:
    return f"{mean:z.3f} ({spread:.3f})".replace("-", "−")


def coverage(records: pd.DataFrame, estimator: str, term: str) -> str:
    return f"{column(records, estimator, f'{term} covered').mean():.3f}"


def rejection(records: pd.DataFrame, estimator: str, pvalue: str) -> str:
    return f"{(column(records, estimator, pvalue) <= 0.05).mean():.1%}"


def failures(cells: Records) -> str:
    """Every failed fit, counted by cell, estimator and type of exception."""
    records = pd.concat(cells, names=["cell", "row"])
    failed = records[records["failure"] != ""]
    total = f"{len(failed):,} of {len(records):,} fits failed"
    if failed.empty:
        return f"### Failures\n\n{total}."
    counts = failed.groupby(["cell", "estimator", "failure"], sort=False).size()
    header = ["Cell", "Estimator", "Exception", "Draws"]
    return table(f"Failures: {total}", header, [[*key, count] for key, count in counts.items()])
