"""Linear combinations of the coefficients, with their errors."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from hdfe_iols._description.frames import combined_covariance, proportional_changes, tidy_table
from hdfe_iols._description.linear import read_sum
from hdfe_iols._description.records import Description
from hdfe_iols._errors import InputError

Combinations = str | Sequence[str] | Mapping[str, str]


def lincom(
    description: Description, combinations: Combinations, percent: bool, alpha: float
) -> pd.DataFrame:
    """A row for each θ = a'β + c, whose variance is a'Va.

    With `percent` the row shows 100·(exp θ − 1), with the delta method's error and the interval of
    θ transformed. Its test stays that of θ = 0, so the test and the interval agree.
    """
    if percent and not (description.is_exponential or description.outcome_is_log):
        raise InputError(
            f"percent=True needs a model of the log of y, and {description.outcome!r} is fitted by "
            "a linear one. If that column is already in logs, use "
            "nlcom(lambda b: 100 * np.expm1(b['x1'] + b['x2']))."
        )
    labels, texts = _labelled(combinations)
    forms = np.array([read_sum(text, description.names) for text in texts])
    weights, constants = forms[:, :-1], forms[:, -1]
    for text, row in zip(texts, weights, strict=True):
        if not row.any():
            raise InputError(f"{text!r} gives no weight to any coefficient.")
    inference = description.inference
    estimates = weights @ description.coefficients + constants
    variances = combined_covariance(weights, inference.matrix).diagonal()
    table = tidy_table(labels, estimates, variances, inference.df, alpha)
    if percent:
        changes = 100 * proportional_changes(table)
        table[changes.columns] = changes
    return table


def _labelled(combinations: Combinations) -> tuple[list[str], list[str]]:
    """The label of each row, and its expression."""
    if isinstance(combinations, Mapping):
        labels, texts = [str(label) for label in combinations], list(combinations.values())
    elif isinstance(combinations, list | tuple):
        labels = texts = list(combinations)
    else:
        labels = texts = [combinations]  # type: ignore[list-item]
    if not texts or not all(isinstance(text, str) for text in texts):
        raise InputError(
            "lincom takes text such as 'x1 + 2 * x2', a list of such texts, or a dict from labels "
            "to them."
        )
    return labels, texts
