"""A fit reduced to the few figures that a study keeps."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

import hdfe_iols as hi


@dataclass(frozen=True)
class Model:
    """`truth` holds the true slopes, and `tests` gives further figures from the fit."""

    formula: str
    truth: Mapping[str, float]
    options: Mapping[str, Any] = field(default_factory=dict)
    function: str = "feiols"
    tests: Callable[[Any, Mapping[str, float]], Mapping[str, float]] | None = None

    def __call__(self, data: pd.DataFrame) -> dict[str, float]:
        fit = getattr(hi, self.function)(self.formula, data, threads=1, **self.options)
        return {**slopes(fit, self.truth), **(self.tests(fit, self.truth) if self.tests else {})}


def slopes(fit: Any, truth: Mapping[str, float]) -> dict[str, float]:
    """Each slope's estimate and standard error, and whether its 95% interval holds the truth."""
    table, figures = fit.tidy(), {}
    for term, value in truth.items():
        row = table.loc[term]
        figures[term] = float(row["Estimate"])
        figures[f"{term} se"] = float(row["Std. Error"])
        figures[f"{term} covered"] = float(row["2.5%"] <= value <= row["97.5%"])
    return figures
