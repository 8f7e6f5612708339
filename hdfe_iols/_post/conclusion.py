"""The pandas objects that specification tests return, which print what to conclude."""

from __future__ import annotations

import html
import textwrap
from collections.abc import Iterable

import pandas as pd

from hdfe_iols._errors import EstimationWarning, warn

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


def concluded(verdict: str, warnings: Iterable[str | EstimationWarning]) -> str:
    """Give the warnings, and return the verdict followed by them, so that they print with it."""
    sentences = [verdict]
    for warning in warnings:
        warn(warning)
        sentences.append(f"Warning: {warning}")
    return "\n".join(sentences)


def stated_p(pvalue: float) -> str:
    """A p-value for a sentence, to the decimals of a table."""
    return "p < 0.0001" if pvalue < 0.0001 else f"p = {pvalue:.4f}"


def _figure(value: float) -> str:
    is_count = value >= 1 and value.is_integer()
    return f"{value:.0f}" if is_count else f"{value:.4f}"


def _wrapped(text: str) -> str:
    return "\n".join(textwrap.fill(line, _WIDTH) for line in text.splitlines())
