"""The mean of y on new rows, or NaN where the sample does not decide it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from hdfe_iols._errors import counted, warn
from hdfe_iols._formula import Dimension
from hdfe_iols._frame import Frame, as_numbers, is_missing
from hdfe_iols._result.effects import Linear, vanishing_indexes
from hdfe_iols._result.estimate import Estimate
from hdfe_iols._runtime.arrays import Floats, Ints, Mask
from hdfe_iols._runtime.blocks import Blocks
from hdfe_iols._sample.design import Design, fill
from hdfe_iols._sample.identifiers import factorise
from hdfe_iols._sample.rows import ModelInputs, complete_rows
from hdfe_iols._sample.terms import Value, evaluate

_CHUNK_CELLS = 1 << 20


@dataclass(frozen=True)
class Predictor:
    """Column 0 of each table is the fitted index; the others vanish on the sample.

    The effects of the largest dimension are passed in, since they may live on other machines.
    """

    inputs: ModelInputs
    design: Design
    coefficients: Floats
    stacked: dict[Dimension, tuple[pd.DataFrame, Floats]]
    tolerance: float

    def __call__(self, frame: Frame, by_group: Floats) -> Floats:
        """The index. `by_group` has each row's effects in that dimension, NaN if unseen."""
        index, is_valid = self._regressors(frame)
        index += by_group
        for labels, effects in self.stacked.values():
            index += look_up(effects, match(frame, labels))
        is_unseen = is_valid & np.isnan(index[:, 0])
        is_free = is_valid & (np.abs(index[:, 1:]) > self.tolerance).any(axis=1)
        _report(~is_valid, is_unseen, is_free)
        return np.where(is_valid & ~is_free, index[:, 0], np.nan)

    def _regressors(self, frame: Frame) -> tuple[Floats, Mask]:
        """x'coefficients, NaN for an unseen category; and the rows that have all their inputs."""
        inputs, design = self.inputs, self.design
        factors = inputs.model.regressor_factors
        is_valid = complete_rows(factors, frame, inputs.scope)
        for name in (name for d in inputs.model.dimensions for name in d.columns):
            is_valid &= ~is_missing(frame.column(name))
        index = np.zeros((len(frame), self.coefficients.shape[1]))
        if not is_valid.any():
            return index, is_valid
        values = {factor: evaluate(factor, frame, inputs.scope, is_valid) for factor in factors}
        used = list(range(design.endogenous.stop))
        if inputs.offset_factor is not None and design.offset is not None:
            offset = as_numbers(frame.column(inputs.offset_factor.name), "The offset ")
            values[inputs.offset_factor] = Value("numbers", (offset,))
            used.append(design.offset)
        slots = design.slots(values)
        step = _CHUNK_CELLS // max(len(used), 1)
        for first in range(0, len(frame), step):
            rows = slice(first, first + step)
            buffer = np.empty((len(used), len(index[rows])))
            fill([design.columns[at] for at in used], slots, rows, buffer)
            is_valid[rows] &= np.isfinite(buffer).all(axis=0)
            index[rows] = np.where(is_valid[rows], buffer, 0).T @ self.coefficients[used]
        for slot in slots.keys() & design.levels.keys():
            index[slots[slot] < 0] = np.nan
        return index, is_valid


def build_predictor(estimate: Estimate, fitted: Linear) -> tuple[Predictor, Blocks[Floats]]:
    """The predictor, and the largest dimension's effects for it."""
    sample = estimate.problem.sample
    vanishing, noise = vanishing_indexes(estimate)
    indexes = [fitted, *vanishing]
    effects = np.column_stack([index.stacked for index in indexes])
    predictor = Predictor(
        sample.inputs,
        sample.design,
        np.column_stack([index.coefficients for index in indexes]),
        {d: (sample.backend.labels(sample, d), effects[at]) for d, at in sample.other_fe.items()},
        max(1e-6, 100 * noise),
    )
    return predictor, fitted.groups.map(_side_by_side, *(index.groups for index in vanishing))


def match(frame: Frame, labels: pd.DataFrame) -> Ints:
    """Each row's position among distinct `labels`, or −1. Labels match by value, across types."""
    known_codes, new_codes = [], []
    for name in labels.columns:
        known, distinct = factorise(labels[name])
        new, found = factorise(frame.column(name))
        places = _comparable(distinct).get_indexer(_comparable(found))
        known_codes.append(known)
        new_codes.append(np.append(places, -2)[new])
    if len(known_codes) == 1:
        return np.maximum(new_codes[0], -1)
    return pd.MultiIndex.from_arrays(known_codes).get_indexer(pd.MultiIndex.from_arrays(new_codes))


def look_up(effects: Floats, positions: Ints) -> Floats:
    return np.vstack([effects, np.full(effects.shape[1], np.nan)])[positions]


def _comparable(labels: pd.Index) -> pd.Index:
    values = labels.tolist()
    if pd.api.types.infer_dtype(values) == "date":
        values = [pd.Timestamp(value) for value in values]
    return pd.Index(values, dtype=object, tupleize_cols=False)


def _side_by_side(*columns: Floats) -> Floats:
    return np.column_stack(columns)


def _report(is_invalid: Mask, is_unseen: Mask, is_free: Mask) -> None:
    causes = {
        "with a missing or infinite input": is_invalid,
        "with a level that is not in the sample": is_unseen,
        "with a combination of levels or regressors that the sample does not identify": is_free,
    }
    counts = {cause: int(rows.sum()) for cause, rows in causes.items() if rows.any()}
    if counts:
        details = ", ".join(f"{count:,} {cause}" for cause, count in counts.items())
        warn(f"No prediction (NaN) for {counted(sum(counts.values()), 'row')}: {details}.")
