"""A model's inputs on the rows of one frame, checked, with the mask of the usable rows."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from hdfe_iols._errors import InputError, counted
from hdfe_iols._formula import Dimension, Factor, Model
from hdfe_iols._formula.factor import column_factor
from hdfe_iols._frame import Frame, as_numbers, is_missing
from hdfe_iols._runtime.arrays import Floats, Mask
from hdfe_iols._sample.terms import Categories, Scope, Value, columns_of, evaluate

MISSING = "missing"
ZERO_WEIGHT = "zero weight"
ALL_ZERO = "all-zero level"
SINGLETON = "singleton"
SEPARATED = "separated"

# No log of a real quantity is this large, and exp() of it swamps every regressor.
_LARGEST_LOG = 100.0


@dataclass(frozen=True)
class ModelInputs:
    """What a fit needs from the data. `labels` are further columns that must not be missing."""

    model: Model
    scope: Scope
    is_exponential: bool
    weights: str | None = None
    counts_copies: bool = False
    offset: str | None = None
    labels: tuple[Dimension, ...] = ()
    variable_labels: dict[str, str] = field(default_factory=dict)

    def afresh(self) -> ModelInputs:
        """For other rows, on which transforms such as center() must learn again."""
        return replace(self, scope=Scope(self.scope.objects))

    @property
    def offset_factor(self) -> Factor | None:
        return None if self.offset is None else column_factor(self.offset)

    @property
    def columns(self) -> list[str]:
        factors = (self.model.outcome, *self.model.factors)
        return self._columns(factors, self.labels, self.weights)

    @property
    def complete_columns(self) -> list[str]:
        """The columns in which a gap costs its row, unlike x in x.fillna(0)."""
        factors = (f for f in (self.model.outcome, *self.model.factors) if not f.handles_missing)
        return self._columns(factors, self.labels, self.weights)

    @property
    def predictor_columns(self) -> list[str]:
        return self._columns(self.model.regressor_factors, (), None)

    def _columns(
        self, factors: Iterable[Factor], labels: tuple[Dimension, ...], weights: str | None
    ) -> list[str]:
        names = [name for factor in factors for name in columns_of(factor, self.scope)]
        names += [name for d in self.model.dimensions + labels for name in d.columns]
        return list(dict.fromkeys(names + [n for n in (weights, self.offset) if n is not None]))


@dataclass(frozen=True)
class Rows:
    """Arrays with an entry for each row of the frame; they are valid where `usable`.

    `gaps` counts each column's missing values, and only when no row is usable.
    """

    outcome: Floats
    weights: Floats | None
    values: dict[Factor, Value]
    usable: Mask
    dropped: dict[str, int]
    gaps: dict[str, int] = field(default_factory=dict)


def read_rows(
    inputs: ModelInputs, frame: Frame, labelled: Mask, subset: Mask | None = None
) -> Rows:
    """`labelled` marks the rows whose identifiers and clusters are all present."""
    model = inputs.model
    factors = [model.outcome, *model.factors]
    usable = labelled & complete_rows(factors, frame, inputs.scope)
    weights = None
    if inputs.weights is not None:
        weights = as_numbers(frame.column(inputs.weights), "The weights ")
        usable &= ~np.isnan(weights)
    if inputs.offset is not None:
        offset = as_numbers(frame.column(inputs.offset), "The offset ")
        usable &= ~np.isnan(offset)
    if subset is not None:
        usable &= subset
    considered = len(frame) if subset is None else np.count_nonzero(subset)
    dropped = {MISSING: int(considered - np.count_nonzero(usable))}
    if weights is not None:
        _check_weights(inputs, weights[usable])
        dropped[ZERO_WEIGHT] = int(np.count_nonzero(usable & (weights == 0)))
        usable &= weights != 0

    if not usable.any():
        among = slice(None) if subset is None else subset
        names = inputs.complete_columns
        gaps = {name: int(is_missing(frame.column(name))[among].sum()) for name in names}
        return Rows(np.zeros(len(frame)), weights, {}, usable, dropped, gaps)
    rows = None if usable.all() else usable
    outcome = _outcome(inputs, frame, rows)
    values = {factor: evaluate(factor, frame, inputs.scope, rows) for factor in model.factors}
    if inputs.offset_factor is not None:
        values[inputs.offset_factor] = Value("numbers", (offset,))
    for factor, value in values.items():
        for slot in value.slots:
            _check_finite(factor, slot, usable)
    if inputs.offset is not None and inputs.is_exponential:
        _check_offset(inputs.offset, offset[usable])
    return Rows(outcome, weights, values, usable, dropped)


def complete_rows(factors: Iterable[Factor], frame: Frame, scope: Scope) -> Mask:
    complete = np.ones(len(frame), bool)
    needed = (name for f in factors if not f.handles_missing for name in columns_of(f, scope))
    for name in dict.fromkeys(needed):
        complete &= ~is_missing(frame.column(name))
    return complete


def _outcome(inputs: ModelInputs, frame: Frame, rows: Mask | None) -> Floats:
    factor = inputs.model.outcome
    if factor.code is None:
        y = as_numbers(frame.column(factor.name), "The outcome ")
    else:
        value = evaluate(factor, frame, inputs.scope, rows)
        if len(value.slots) != 1 or isinstance(value.slots[0], Categories):
            raise InputError(f"The outcome {factor.name!r} must be one column of numbers.")
        y = value.slots[0]
    used = y if rows is None else y[rows]
    in_levels = " The outcome goes in levels, zeros included: the model takes the log of its mean."
    if count := len(used) - np.count_nonzero(np.isfinite(used)):
        advice = in_levels if inputs.is_exponential else ""
        raise InputError(
            f"The outcome {factor.name!r} is not finite in {counted(count, 'row')}.{advice} "
            "Correct or remove those rows."
        )
    if inputs.is_exponential and (count := np.count_nonzero(used < 0)):
        raise InputError(
            f"The outcome {factor.name!r} is negative in {counted(count, 'row')}.{in_levels} "
            "Correct or remove those rows, or use feols."
        )
    return y


def _check_finite(factor: Factor, slot: Floats | Categories, usable: Mask) -> None:
    valid = slot.codes >= 0 if isinstance(slot, Categories) else np.isfinite(slot)
    if not valid.all() and (count := np.count_nonzero(usable & ~valid)):
        cause = " (a log of zero or less?)" if "log" in factor.functions | factor.methods else ""
        raise InputError(
            f"The term {factor.name!r} is not finite in {counted(count, 'row')}{cause}. "
            "Correct or remove those rows; set a column to NaN to have them left out."
        )


def _check_weights(inputs: ModelInputs, weights: Floats) -> None:
    if count := np.count_nonzero((weights < 0) | np.isinf(weights)):
        raise InputError(
            f"The weights {inputs.weights!r} are negative or infinite in "
            f"{counted(count, 'row')}. Correct them, or give those rows a weight of 0."
        )
    if inputs.counts_copies and (count := np.count_nonzero(weights != np.rint(weights))):
        raise InputError(
            f"The frequency weights {inputs.weights!r} are not whole numbers in "
            f"{counted(count, 'row')}. Round them, or use weights_type='aweights'."
        )


def _check_offset(name: str, offset: Floats) -> None:
    if count := np.count_nonzero(np.abs(offset) > _LARGEST_LOG):
        raise InputError(
            f"The offset {name!r} is beyond ±{_LARGEST_LOG:.0f} in {counted(count, 'row')}, up to "
            f"{np.abs(offset).max():.6g}, so it seems to be in levels. It is added to the log of "
            f"the mean: pass a column that holds log({name})."
        )
