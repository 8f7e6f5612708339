"""The subsamples that split= and fsplit= ask for."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from hdfe_iols._errors import InputError, counted, warn
from hdfe_iols._formula.expand import check_model_count
from hdfe_iols._frame import Frame
from hdfe_iols._runtime.arrays import Mask
from hdfe_iols._sample.dummies import level_text, level_texts
from hdfe_iols._sample.identifiers import factorise, in_order

# A column, and the value of it that chose a subsample.
Split = tuple[str, Any]


class Subsample(NamedTuple):
    split: Split | None  # None if the data is not split.
    rows: Mask | None  # None for all of them.


def subsamples(frame: Frame, column: str | None, with_whole: bool, models: int) -> list[Subsample]:
    """One for each value of `column`, after the whole sample if that is asked for too.

    Each will be fitted by `models` formulas.
    """
    if column is None:
        return [Subsample(None, None)]
    codes, distinct = factorise(frame.column(column))
    check_model_count((len(distinct) + with_whole) * models)
    if not len(distinct):
        raise InputError(f"The split column {column!r} has no values.")
    if missing := np.count_nonzero(codes < 0):
        fate = "only in the whole sample" if with_whole else "in no model"
        warn(f"The split column {column!r} is missing in {counted(missing, 'row')}, {fate}.")
    values = distinct.tolist()
    names = values
    if column in frame.value_labels:
        names = level_texts(values, frame.value_labels[column])
    parts = [Subsample((column, names[code]), codes == code) for code in in_order(values)]
    if not with_whole:
        return parts
    whole = "(all)" if "all" in map(level_text, names) else "all"
    return [Subsample((column, whole), None), *parts]
