"""The mean of y on new rows, or NaN where the sample does not decide it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from hdfe_iols._errors import counted, listed, warn
from hdfe_iols._formula import Dimension
from hdfe_iols._frame import Frame, as_numbers, is_missing
from hdfe_iols._result.effects import Linear, vanishing_indexes
from hdfe_iols._result.estimate import Estimate
from hdfe_iols._runtime.arrays import Floats, Ints, Mask
from hdfe_iols._runtime.blocks import Blocks
from hdfe_iols._sample.columns import fill
from hdfe_iols._sample.design import Design
from hdfe_iols._sample.identifiers import comparable, factorise
from hdfe_iols._sample.new_rows import evaluate_again, identifier_column
from hdfe_iols._sample.rows import ModelInputs
from hdfe_iols._sample.terms import complete_rows
from hdfe_iols._sample.values import Kind, Value, is_present

# The design is built for this many cells at a time, 8 MB.
_CHUNK_CELLS = 1 << 20
# An index that vanishes on the sample is of size 1 on a row that the sample does not identify. It
# counts as zero up to this, or up to so many times its rounding on the sample.
_VANISHED = 1e-6
_ROUNDING_MARGIN = 100


@dataclass(frozen=True)
class Predictor:
    """Each array has m columns: the fitted index, then indexes that vanish on the sample.

    The effects of the largest dimension are passed in, since they may live on other machines.
    """

    inputs: ModelInputs
    design: Design
    coefficients: Floats  # The design's columns × m.
    other_fe: dict[Dimension, tuple[pd.DataFrame, Floats]]  # Labels, and effects (levels × m).
    primary_fe: Dimension | None
    tolerance: float  # Up to which a vanishing index counts as zero.

    def __call__(self, frame: Frame, by_group: Floats) -> Floats:
        """η. `by_group` (rows × m) has each row's effects in the largest dimension, or NaN."""
        identifiers = self.identifiers(frame)
        index, is_valid, unseen = self._regressors(frame, identifiers)
        index += by_group
        if self.primary_fe is not None:
            unseen[self.primary_fe.name] = np.isnan(by_group[:, 0])
        for dimension, (labels, effects) in self.other_fe.items():
            positions = match(identifiers, labels)
            index += look_up(effects, positions)
            unseen[dimension.name] = positions < 0
        is_free = is_valid & (np.abs(index[:, 1:]) > self.tolerance).any(axis=1)
        blamed = [name for name, rows in unseen.items() if (rows & is_valid).any()]
        _report(~is_valid, is_valid & np.isnan(index[:, 0]), is_free, blamed)
        return np.where(is_valid & ~is_free, index[:, 0], np.nan)

    def identifiers(self, frame: Frame) -> dict[str, pd.Series]:
        """The columns that make up the fixed effects."""
        scope = self.inputs.identifier_scope
        names = dict.fromkeys(name for d in self.inputs.model.dimensions for name in d.columns)
        return {name: identifier_column(name, frame, scope, is_new=True) for name in names}

    def _regressors(
        self, frame: Frame, identifiers: dict[str, pd.Series]
    ) -> tuple[Floats, Mask, dict[str, Mask]]:
        """x'coefficients; the rows with valid inputs; and by factor, those of unseen levels."""
        inputs, design = self.inputs, self.design
        is_valid = complete_rows(inputs.predictor_factors, frame, inputs.scope)
        for column in identifiers.values():
            is_valid &= ~is_missing(column)
        index = np.zeros((len(frame), self.coefficients.shape[1]))
        if not is_valid.any():
            return index, is_valid, {}
        values = {}
        for factor in inputs.predictor_factors:
            if factor == inputs.offset_factor and factor.code is None:
                offset = as_numbers(frame.column(factor.name), "The offset ")
                values[factor] = Value(Kind.NUMBERS, (offset,))
            else:
                values[factor] = evaluate_again(factor, frame, inputs.scope, is_valid)
        slots = design.slots(values)
        for factor, at in slots.keys() & design.levels.keys():
            is_valid &= is_present(values[factor].slots[at])
        used = list(range(design.endogenous.stop))
        if design.offset is not None:
            used.append(design.offset)
        step = _CHUNK_CELLS // max(len(used), 1)
        for first in range(0, len(frame), step):
            rows = slice(first, first + step)
            buffer = np.empty((len(used), len(index[rows])))
            fill([design.columns[at] for at in used], slots, rows, buffer)
            is_valid[rows] &= np.isfinite(buffer).all(axis=0)
            index[rows] = np.where(is_valid[rows], buffer, 0).T @ self.coefficients[used]
        unseen = {}
        for factor, at in (slot for slot in design.levels if slot in slots):
            unseen[factor.subject(at)] = slots[factor, at] < 0
            index[slots[factor, at] < 0] = np.nan
        return index, is_valid, unseen


def build_predictor(estimate: Estimate, fitted: Linear) -> tuple[Predictor, Blocks[Floats]]:
    """The predictor, and the largest dimension's effects for it."""
    sample = estimate.problem.sample
    vanishing, noise = vanishing_indexes(estimate)
    indexes = [fitted, *vanishing]
    effects = np.column_stack([index.stacked for index in indexes])
    predictor = Predictor(
        sample.inputs,
        sample.design,
        sample.on_design(np.column_stack([index.coefficients for index in indexes])),
        {d: (sample.backend.labels(sample, d), effects[at]) for d, at in sample.other_fe.items()},
        sample.primary_fe,
        max(_VANISHED, _ROUNDING_MARGIN * noise),
    )
    return predictor, fitted.groups.map(_side_by_side, *(index.groups for index in vanishing))


def match(identifiers: dict[str, pd.Series], labels: pd.DataFrame) -> Ints:
    """Each row's position among distinct `labels`, or −1. Labels match by value, across types."""
    known_codes, new_codes = [], []
    for name in labels.columns:
        known, distinct = factorise(labels[name])
        new, found = factorise(identifiers[name])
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
        values = list(map(comparable, values))
    return pd.Index(values, dtype=object, tupleize_cols=False)


def _side_by_side(*columns: Floats) -> Floats:
    return np.column_stack(columns)


def _report(is_invalid: Mask, is_unseen: Mask, is_free: Mask, unseen_in: list[str]) -> None:
    causes = {
        "with a missing or infinite input, or one outside the range of a term": is_invalid,
        f"with a level that is not in the sample (of {listed(unseen_in)})": is_unseen,
        "with a combination of levels or regressors that the sample does not identify": is_free,
    }
    counts = {cause: int(rows.sum()) for cause, rows in causes.items() if rows.any()}
    if not counts:
        return
    details = ", ".join(f"{count:,} {cause}" for cause, count in counts.items())
    message = f"No prediction (NaN) for {counted(sum(counts.values()), 'row')}: {details}."
    if is_unseen.any() and (is_unseen | is_invalid).all():
        message += " Check that the column has the type it had in the fit: 1 and '1' differ."
    warn(message)
