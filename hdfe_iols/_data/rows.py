"""Decides which of a frame's rows a model keeps, and counts the others by reason.

`read_rows` evaluates and checks the model's inputs, and drops the rows that lack one. `prune` then
drops the rows that the fixed effects would fit exactly.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from hdfe_iols._data.cohorts import rows_without_comparison
from hdfe_iols._data.frame import Frame, as_numbers, is_missing
from hdfe_iols._data.lags import Lags
from hdfe_iols._data.terms import Scope, columns_of, complete_rows, evaluate, evaluate_and_remember
from hdfe_iols._data.values import Categories, Coded, Kind, Value, is_present
from hdfe_iols._errors import InputError, counted
from hdfe_iols._formula import Dimension, Factor, Model, factor_named
from hdfe_iols._runtime.arrays import Codes, Floats, Ints, Mask
from hdfe_iols._runtime.blocks import in_parallel
from hdfe_iols._runtime.jit import kernel

# The reasons for which a row is dropped.
LAGS = "lost to lags"
MISSING = "missing"
ZERO_WEIGHT = "zero weight"
ALWAYS_TREATED = "always treated"
NO_CONTROLS = "no controls left"
ALL_ZERO = "all-zero level"
SINGLETON = "singleton"
SEPARATED = "separated"

# No log of a real quantity is this large, and exp() of it swamps every regressor.
_LARGEST_LOG = 100.0
# Missing values are counted by column, for warnings, only if they drop this share of the rows.
NOTABLE_GAPS = 0.02

# A row's status holds these bits; 0 is a dropped row.
KEPT, POSITIVE, COPIED = 1, 2, 4
Status = NDArray[np.uint8]
# The columns of a tally.
ROWS, POSITIVES = range(2)


@dataclass(frozen=True)
class ModelInputs:
    """What a fit needs from the data."""

    model: Model
    scope: Scope  # Of the outcome, the regressors, the instruments, the weights and the offset.
    identifier_scope: Scope  # Of fixed effects and clusters; all models of a call share it.
    is_exponential: bool  # Whether the mean is exp(η), so that y cannot be negative.
    weights: str | None = None  # A column's name or an `Expression`, as is the offset.
    counts_copies: bool = False  # Whether they are frequency weights.
    offset: str | None = None
    labels: tuple[Dimension, ...] = ()  # What the covariance reads, such as clusters.
    variable_labels: dict[str, str] = field(default_factory=dict)  # The frame's, by column.
    lags: Lags | None = None  # With panel=; the frame has them as columns.

    def afresh(self) -> ModelInputs:
        """The inputs for other rows, from which center() and the like take new constants."""
        return replace(self, scope=self.scope.afresh())

    @property
    def offset_factor(self) -> Factor | None:
        return None if self.offset is None else factor_named(self.offset)

    @property
    def factors(self) -> list[Factor]:
        """The outcome, regressors, instruments, weights and offset."""
        options = [factor_named(name) for name in (self.weights, self.offset) if name is not None]
        return [self.model.outcome, *self.model.factors, *options]

    @property
    def predictor_factors(self) -> list[Factor]:
        """The factors that the mean depends on."""
        others = *self.model.slope_factors, *filter(None, [self.offset_factor])
        return [*self.model.regressor_factors, *others]

    @property
    def identifier_factors(self) -> list[Factor]:
        """The factors of the fixed effects and the clusters."""
        return [factor for d in self.model.dimensions + self.labels for factor in d.factors]

    @property
    def columns(self) -> list[str]:
        """Every column that the fit reads."""
        return self._columns(self.factors, self.identifier_factors)

    @property
    def predictor_columns(self) -> list[str]:
        effects = [factor for dimension in self.model.dimensions for factor in dimension.factors]
        return self._columns(self.predictor_factors, effects)

    @property
    def complete_columns(self) -> list[str]:
        """The columns whose missing values drop a row, unlike x in x.fillna(0)."""
        return self._columns(
            (factor for factor in self.factors if not factor.handles_missing),
            (factor for factor in self.identifier_factors if not factor.handles_missing),
        )

    def _columns(self, factors: Iterable[Factor], identifiers: Iterable[Factor]) -> list[str]:
        names = [name for factor in factors for name in columns_of(factor, self.scope)]
        names += [name for f in identifiers for name in columns_of(f, self.identifier_scope)]
        return list(dict.fromkeys(names))


@dataclass(frozen=True)
class Rows:
    """Arrays with an entry for each of the frame's n rows. They are valid where `usable`."""

    outcome: Floats
    weights: Floats | None
    values: dict[Factor, Value]  # Of the regressors, the instruments and the offset.
    usable: Mask
    dropped: dict[str, int]  # The other rows that were considered, by reason.
    gaps: dict[str, int]  # The missing values among those considered, by column.


def read_rows(
    inputs: ModelInputs, frame: Frame, labelled: Mask, subset: Mask | None = None
) -> Rows:
    """Evaluate and check the model's inputs, on all rows or on those in `subset`.

    `labelled` marks the rows whose identifiers and clusters are all present.
    """
    usable = labelled & complete_rows(inputs.factors, frame, inputs.scope)
    dropped = {}
    if inputs.lags is not None:
        lost = frame.lost_to_lags(inputs.complete_columns)
        dropped[LAGS] = int(np.count_nonzero(lost if subset is None else lost & subset))
        subset = ~lost if subset is None else subset & ~lost
    if subset is not None:
        usable &= subset
    considered = len(frame) if subset is None else np.count_nonzero(subset)
    dropped[MISSING] = int(considered - np.count_nonzero(usable))
    is_worth_naming = dropped[MISSING] >= NOTABLE_GAPS * considered
    is_worth_naming |= any(factor.staggered for factor in inputs.model.factors)
    gaps = _gaps(inputs, frame, subset) if is_worth_naming else {}
    weights = None
    if inputs.weights is not None and usable.any():
        weights = _option(factor_named(inputs.weights), "The weights ", inputs, frame, usable)
        _check_weights(inputs, weights[usable])
        dropped[ZERO_WEIGHT] = int(np.count_nonzero(usable & (weights == 0)))
        usable &= weights != 0
    if not usable.any():
        return Rows(np.zeros(len(frame)), weights, {}, usable, dropped, gaps)

    rows = None if usable.all() else usable
    outcome = _outcome(inputs, frame, rows)
    values = {f: evaluate_and_remember(f, frame, inputs.scope, rows) for f in inputs.model.factors}
    for factor in inputs.model.slope_factors:
        slope_variable(values[factor], factor)
    if inputs.offset_factor is not None:
        offset = _option(inputs.offset_factor, "The offset ", inputs, frame, usable)
        values[inputs.offset_factor] = Value(Kind.NUMBERS, (offset,))
    slots = [(factor, slot) for factor, value in values.items() for slot in value.slots]
    are_finite = in_parallel(lambda pair: is_present(pair[1]).all(), slots, len(frame))
    for (factor, slot), is_finite in zip(slots, are_finite, strict=True):
        if not is_finite:
            _check_finite(factor, slot, usable)
    if inputs.offset is not None and inputs.is_exponential:
        _check_offset(inputs.offset, offset[usable])
    for factor, value in values.items():
        if value.kind is Kind.COHORTS and isinstance(cells := value.slots[0], Categories):
            masks = rows_without_comparison(factor, cells)
            for reason, own in zip((ALWAYS_TREATED, NO_CONTROLS), masks, strict=True):
                dropped[reason] = int(np.count_nonzero(usable & own))
                usable &= ~own
    return Rows(outcome, weights, values, usable, dropped, gaps)


def _gaps(inputs: ModelInputs, frame: Frame, subset: Mask | None) -> dict[str, int]:
    among = slice(None) if subset is None else subset
    names = inputs.complete_columns
    return {name: int(np.count_nonzero(is_missing(frame.column(name))[among])) for name in names}


def _option(factor: Factor, role: str, inputs: ModelInputs, frame: Frame, usable: Mask) -> Floats:
    """The weights or the offset."""
    if factor.code is None:
        return as_numbers(frame.column(factor.name), role)
    value = evaluate_and_remember(factor, frame, inputs.scope, None if usable.all() else usable)
    numbers = _one_column(value, factor, role)
    _check_finite(factor, numbers, usable)
    return numbers


def _one_column(value: Value, factor: Factor, role: str) -> Floats:
    if len(value.slots) != 1 or isinstance(value.slots[0], Categories):
        raise InputError(f"{role}{factor.name!r} must be one column of numbers.")
    return value.slots[0]


def slope_variable(value: Value, factor: Factor) -> Floats:
    """The numbers that a varying slope multiplies."""
    if len(value.slots) != 1 or isinstance(value.slots[0], Categories):
        raise InputError(
            f"A varying slope needs one column of numbers, and {factor.name!r} holds text, dates, "
            "categories or several columns. Convert it to numbers, as by date.dt.year. For an "
            "effect of each combination with a category, write 'a^b' in place of 'a[b]'."
        )
    x = value.slots[0]
    if (size := np.abs(x).max(where=np.isfinite(x), initial=0)) and not 1e-100 < size < 1e100:
        raise InputError(f"{factor.name!r} has a size of {size:.0e}, too far from 1. Rescale it.")
    return x


def _outcome(inputs: ModelInputs, frame: Frame, rows: Mask | None) -> Floats:
    factor = inputs.model.outcome
    if factor.code is None:
        y = as_numbers(frame.column(factor.name), "The outcome ")
    else:
        y = _one_column(evaluate(factor, frame, inputs.scope, rows), factor, "The outcome ")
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
    valid = is_present(slot)
    if not valid.all() and (count := np.count_nonzero(usable & ~valid)):
        cause = " (a log of zero or less?)" if "log(" in factor.name else ""
        raise InputError(
            f"The term {factor.name!r} is not finite in {counted(count, 'row')}{cause}. "
            "Correct or remove those rows; set a column to NaN to have them left out."
        )


def refuse_negative_weights(name: str | None, weights: Floats) -> None:
    """Refuse negative or infinite weights. Missing ones are left to the caller."""
    if count := np.count_nonzero((weights < 0) | np.isinf(weights)):
        raise InputError(
            f"The weights {name!r} are negative or infinite in "
            f"{counted(count, 'row')}. Correct them, or give those rows a weight of 0."
        )


def _check_weights(inputs: ModelInputs, weights: Floats) -> None:
    refuse_negative_weights(inputs.weights, weights)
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
            f"the mean: pass offset='log({name})'."
        )


def row_status(
    usable: Mask, outcome: Floats, weights: Floats | None, inputs: ModelInputs
) -> Status:
    """Each row's status before pruning. In a linear model, every row counts as positive."""
    status = np.full(len(usable), KEPT | POSITIVE, np.uint8)
    if inputs.is_exponential:
        status -= (outcome <= 0).view(np.uint8) * np.uint8(POSITIVE)
    if inputs.counts_copies and weights is not None:
        status += (weights > 1).view(np.uint8) * np.uint8(COPIED)
    status *= usable
    return status


def prune(
    status: Status, dimensions: Sequence[Coded]
) -> tuple[Status, list[Codes], dict[str, int]]:
    """Drop levels with no positive outcome, then singletons, until neither is left.

    Returns the rows' new status, the rows left in each dimension's levels, and the drops by reason.
    Both steps only ever remove rows, so the result does not depend on the order of the rows.
    """
    if not dimensions:
        return status, [], {}
    status = status.copy()
    offsets = np.cumsum([0, *(dimension.size for dimension in dimensions)])
    tally = np.zeros((offsets[-1], 2), np.int32)
    tallies = np.split(tally, offsets[1:-1])

    def count_all() -> None:
        counts = in_parallel(lambda own: count_levels(own, status), dimensions, len(status))
        np.concatenate(counts, out=tally)

    count_all()
    dropped, codes = {ALL_ZERO: 0, SINGLETON: 0}, None
    while True:
        before = int(tallies[0][:, ROWS].sum())
        emptied = [(part[:, POSITIVES] == 0) & (part[:, ROWS] > 0) for part in tallies]
        if any(levels.any() for levels in emptied):
            for dimension, levels in zip(dimensions, emptied, strict=True):
                if levels.any():
                    _drop_levels(dimension.codes, levels, status)
            count_all()
            dropped[ALL_ZERO] += before - int(tallies[0][:, ROWS].sum())
        lone = 0
        if (tally[:, ROWS] == 1).any():
            codes = np.stack([own.codes for own in dimensions]) if codes is None else codes
            workspace = np.zeros((2, len(tally)), np.int32)
            lone = _drop_singletons(codes, offsets, status, tally, *workspace)
        dropped[SINGLETON] += lone
        if not lone:
            return status, [part[:, ROWS].copy() for part in tallies], dropped


def count_levels(dimension: Coded, status: Status) -> Codes:
    """(levels × 2) The tally of each level's rows, and of its positive ones."""
    tally = np.zeros((dimension.size, 2), np.int32)
    _count_levels(dimension.codes, status, tally)
    tally[:, ROWS] += tally[:, POSITIVES]
    return tally


@kernel("tally")
def _count_levels(codes: Codes, status: Status, tally: Codes) -> None:
    """Count zeros and positives. Dropped rows add 0, which is faster than testing for them."""
    for i in range(len(codes)):
        tally[np.uint32(max(codes[i], 0)), (status[i] & POSITIVE) // POSITIVE] += status[i] & KEPT


@kernel("status")
def _drop_levels(codes: Codes, is_dropped: Mask, status: Status) -> None:
    for i in range(len(codes)):
        status[i] *= not is_dropped[np.uint32(max(codes[i], 0))]


@kernel("status", "tally", "pending", "xor")
def _drop_singletons(
    codes: Codes, offsets: Ints, status: Status, tally: Codes, pending: Codes, xor: Codes
) -> int:
    """Drop singletons, and those that this creates, in one pass over the rows.

    The XOR of a level's row numbers is its row, once it has only one.
    """
    for j in range(len(codes)):
        for i in range(len(status)):
            xor[np.uint32(offsets[j] + max(codes[j, i], 0))] ^= i * (status[i] & KEPT)
    count = waiting = 0
    for level in range(len(tally)):
        if tally[level, ROWS] == 1:
            pending[waiting] = level
            waiting += 1
    while waiting:
        waiting -= 1
        i = xor[pending[waiting]]
        if tally[pending[waiting], ROWS] != 1 or status[i] & COPIED:
            continue
        for j in range(len(codes)):
            level = offsets[j] + codes[j, i]
            tally[level, ROWS] -= 1
            tally[level, POSITIVES] -= (status[i] & POSITIVE) // POSITIVE
            xor[level] ^= i
            if tally[level, ROWS] == 1:
                pending[waiting] = level
                waiting += 1
        status[i] = 0
        count += 1
    return count
