"""One column of a design, as a recipe that works on any rows."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hdfe_iols._errors import InputError
from hdfe_iols._formula import Factor, Level, Regressor
from hdfe_iols._runtime.arrays import Floats

# Cross-products take the square of this in memory and its cube in time.
MAX_COLUMNS = 5_000

# One array of a factor's value: the factor, and the position among its slots.
Slot = tuple[Factor, int]
# What to take from a slot: its numbers (None), the dummy of one code, or a number for each code.
Pick = int | Floats | None


@dataclass(frozen=True)
class Column:
    """A product of picks from slots. With none, it is the intercept."""

    regressor: Regressor  # What a reader is told of it.
    picks: tuple[tuple[Slot, Pick], ...] = ()
    # For each part of the regressor, the references that the formula states.
    stated: tuple[tuple[Level, ...], ...] = ()

    @property
    def name(self) -> str:
        return self.regressor.name

    @property
    def is_reference(self) -> bool:
        """Whether it is the dummy of a stated reference, which stays unless it is collinear."""
        parts = self.regressor.parts
        return any(part.level in own for part, own in zip(parts, self.stated, strict=True))


def product_of(pieces: Sequence[Column]) -> Column:
    """The interaction of one column from each factor of a term."""
    if len(pieces) == 1:
        return pieces[0]
    name = ":".join(piece.name for piece in pieces)
    return Column(
        Regressor(name, tuple(part for piece in pieces for part in piece.regressor.parts)),
        tuple(pick for piece in pieces for pick in piece.picks),
        tuple(own for piece in pieces for own in piece.stated),
    )


def fill(columns: Iterable[Column], slots: Mapping[Slot, Any], rows: slice, out: Floats) -> None:
    """Write each column's values on `rows` to one row of `out` (columns × rows)."""
    for column, target in zip(columns, out, strict=True):
        if not column.picks:
            target[:] = 1
        for position, (slot, pick) in enumerate(column.picks):
            part = slots[slot][rows]
            if pick is not None:
                part = part == pick if isinstance(pick, int) else pick[part]
            if position:
                with np.errstate(all="ignore"):
                    target *= part
            else:
                target[:] = part


def looks_continuous(levels: Sequence[Any]) -> bool:
    """Whether most levels are numbers with a fraction, as no identifier's are."""
    fractions = sum(isinstance(level, float) and not level.is_integer() for level in levels)
    return 2 * fractions > len(levels)


def continuous_as_categories(variable: str, levels: Sequence[Any]) -> InputError:
    return InputError(
        f"{variable!r} looks continuous: it has {len(levels):,} distinct values, such as "
        f"{levels[len(levels) // 2]}, and each would get a dummy. Leave it outside i() and C() for "
        f"one slope, write i(group, {variable}) for a slope in each group, or bin it first."
    )


def too_many_columns(term: str, count: int, levels: Mapping[str, Sequence[Any]]) -> InputError:
    """`levels` are those of each categorical variable of the term."""
    for variable, own in levels.items():
        if looks_continuous(own):
            return continuous_as_categories(variable, own)
    remedy = "Absorb it as a fixed effect: 'y ~ x | id'." if levels else "Use fewer terms."
    return InputError(
        f"The term {term!r} would make {count:,} dense columns, and the limit for a model is "
        f"{MAX_COLUMNS:,}. {remedy}"
    )
