"""The pandas objects that specification tests return, which print what to conclude."""

from __future__ import annotations

import html
import textwrap
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from hdfe_iols._errors import EstimationWarning, warn
from hdfe_iols._inference.spec import upper_tail

_WIDTH = 88


class SeriesWithConclusion(pd.Series):  # type: ignore[misc]
    """A test's figures. `conclusion` is the text that prints below them."""

    _metadata = [*pd.Series._metadata, "conclusion"]  # noqa: RUF012
    conclusion: str

    def __repr__(self) -> str:
        return f"{self.to_string(float_format=_figure)}\n\n{_wrapped(self.conclusion)}"


class TableWithConclusion(pd.DataFrame):  # type: ignore[misc]
    """A test's table. `conclusion` is the text that prints below it."""

    _metadata = ["conclusion"]  # noqa: RUF012
    conclusion: str

    def __repr__(self) -> str:
        if self.empty:
            return _wrapped(self.conclusion)
        return f"{self.to_string(float_format='{:.4f}'.format)}\n\n{_wrapped(self.conclusion)}"

    def _repr_html_(self) -> str:
        return f"{self.to_html(float_format='{:.4f}'.format)}<p>{html.escape(self.conclusion)}</p>"


def concluded(result: Any, verdict: str, warnings: Iterable[str | EstimationWarning] = ()) -> Any:
    """The series or table with its verdict. The warnings are given, and also print below it."""
    result = (SeriesWithConclusion if result.ndim == 1 else TableWithConclusion)(result)
    result.conclusion = verdict
    for warning in warnings:
        warn(warning)
        result.conclusion += f"\nWarning: {warning}"
    return result


def with_notes(table: pd.DataFrame, notes: tuple[str, ...]) -> pd.DataFrame:
    """The table with any notes, which print below it and go to the foot of `etable`."""
    if notes:
        table = concluded(table, "\n".join(notes))
        table.attrs["notes"] = notes
    return table


def wald_series(statistic: float, restrictions: int, df: float, as_f: bool = False) -> pd.Series:
    """A Wald test from its χ² `statistic`: as F if `df` is finite or `as_f`, or else as χ²."""
    is_f = as_f or np.isfinite(df)
    figures = {
        "statistic": statistic / restrictions if is_f else statistic,
        "pvalue": upper_tail(statistic, restrictions, df),
        "df1": restrictions,
        "df2": df,
    }
    return pd.Series(figures, name="F" if is_f else "chi2")


def stated_p(pvalue: float) -> str:
    """A p-value for a sentence, to the decimals of a table."""
    return "p < 0.0001" if pvalue < 0.0001 else f"p = {pvalue:.4f}"


def _figure(value: float) -> str:
    is_count = value >= 1 and value.is_integer()
    return f"{value:.0f}" if is_count else f"{value:.4f}"


def _wrapped(text: str) -> str:
    return "\n".join(textwrap.fill(line, _WIDTH) for line in text.splitlines())
