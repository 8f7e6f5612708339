"""Makes the dummies of one categorical variable: their order, names, bins and references.

Each becomes a `Column`, which says how to compute its values and so works on any rows.
"""

from __future__ import annotations

import datetime
import functools
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any

import numpy as np

from hdfe_iols._data.times import (
    as_written_numbers,
    check_not_ambiguous,
    comparable,
    instant_of,
    time_of,
    time_orders,
)
from hdfe_iols._data.values import Categories
from hdfe_iols._errors import InputError, listed
from hdfe_iols._formula import Factor, Level, Regressor
from hdfe_iols._runtime.arrays import Floats

# Cross-products take the square of this in memory and its cube in time.
MAX_COLUMNS = 5_000
# Beyond this, single precision holds no fractions.
_SINGLE_FRACTIONS = 2**24
_WHOLE_NUMBER = re.compile(r"(-?\d+)(\.0)?")

# One array of a factor's value: the factor, and the position among its slots.
Slot = tuple[Factor, int]
# What to take from a slot: its numbers (None), the dummy of one code, or a number for each code.
Pick = int | Floats | None


@dataclass(frozen=True)
class Column:
    """One column of a design: the product of its `picks`. With none, it is the intercept."""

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


def fill(columns: Iterable[Column], slots: Mapping[Slot, Any], rows: Any, out: Floats) -> None:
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
    """The error for a term that is too wide. `levels` are those of its categorical variables."""
    for variable, own in levels.items():
        if looks_continuous(own):
            return continuous_as_categories(variable, own)
    remedy = "Absorb it as a fixed effect: 'y ~ x | id'." if levels else "Use fewer terms."
    return InputError(
        f"The term {term!r} would make {count:,} dense columns, and the limit for a model is "
        f"{MAX_COLUMNS:,}. {remedy}"
    )


@dataclass(frozen=True)
class Dummy:
    """The dummy of one level, or of a bin of levels."""

    level: Level
    spelling: str  # In a coefficient's name.
    pick: Pick  # From the codes of the sample's levels. None if the level has no rows left.


@dataclass(frozen=True)
class Dummies:
    """All the dummies of a variable."""

    present: list[Dummy]  # Those with rows in the sample, in order.
    absent: list[Dummy]  # Those whose rows were all dropped, as singletons or all-zero levels.
    stated: tuple[Level, ...]  # The references: those in ref=, and those that keep= leaves out.


def level_text(level: Any) -> str:
    """A level as people write it: a date has no midnight."""
    if (
        isinstance(level, datetime.datetime)
        and not level.tzinfo
        and level.time() == datetime.time()
    ):
        return level.date().isoformat()
    return str(level)


def level_texts(levels: Sequence[Any], labels: Mapping[Any, str]) -> list[str]:
    """Each level's value label, or else its own text. A label that is shared also has the code."""
    texts = [labels.get(level) or level_text(level) for level in levels]
    counts = Counter(texts)
    return [
        f"{text} ({level})" if counts[text] > 1 and level in labels else text
        for level, text in zip(levels, texts, strict=True)
    ]


def as_level(level: Any, text: str, position: int) -> Level:
    """A level as a plain value, which a saved fit can hold."""
    if isinstance(level, bool | np.bool_):
        return Level(bool(level), text, position)
    if isinstance(level, Integral):
        return Level(int(level), text, position)
    return Level(float(level) if isinstance(level, Real) else level_text(level), text, position)


def ordered(variable: str, categories: Categories, is_axis: bool) -> list[Any]:
    """The levels in their declared order, or in time order if they are times held as text.

    The axis of an event study also has numbers held as text in the order of the numbers, and is
    refused if it is a time whose order is not known.
    """
    levels = categories.levels
    if categories.is_ordered:
        return levels
    if is_axis:
        check_not_ambiguous(variable, levels)
    if len(orders := time_orders(levels)) == 1:
        return [levels[at] for at in orders[0]]
    is_text = all(isinstance(level, str) for level in levels)
    if is_axis and is_text and (numbers := as_written_numbers(levels)):
        return [levels[at] for at in np.argsort(numbers, kind="stable")]
    return levels


class LevelFinder:
    """Finds the level that the user means: by its value, its text, its label, or the same time."""

    def __init__(self, levels: Sequence[Any], labels: Mapping[Any, str]) -> None:
        self.levels, self.texts = levels, level_texts(levels, labels)
        self._by_value = {comparable(level): at for at, level in enumerate(levels)}

    def position(self, given: Any) -> int | None:
        """The place of one level, or None if there is no such level."""
        try:
            if comparable(given) in self._by_value:
                return self._by_value[comparable(given)]
        except TypeError:  # A list, say, which can be no level.
            return None
        if str(given) in self._by_text:
            return self._by_text[str(given)]
        if isinstance(given, float | np.floating):
            return self._in_single_precision(given)
        if (instant := instant_of(given)) and self._by_instant:
            return self._by_instant.get(instant)
        found = self._by_time.get(time_of(given), [])
        if len(found) > 1:
            raise InputError(
                f"{given!r} could be {listed(self.texts[at] for at in found)}. Write one of those."
            )
        return found[0] if found else None

    def positions(self, given: Sequence[Any]) -> list[int]:
        """The places of those of `given` that are levels. A range is never written out."""
        if isinstance(given, range):
            found = filter(None, map(_WHOLE_NUMBER.fullmatch, self._by_text))
            given = [number for match in found if (number := int(match[1])) in given]
        return [at for at in map(self.position, given) if at is not None]

    def _in_single_precision(self, given: Any) -> int | None:
        """Find the level −0.10000000149 of a float32 column for −0.1, and the other way round."""
        if abs(given) > _SINGLE_FRACTIONS or float(single := np.float32(given)).is_integer():
            return None
        if float(single) != float(given):
            return self._by_value.get(float(single))
        return self._by_value.get(float(str(single)))

    @functools.cached_property
    def _by_text(self) -> dict[str, int]:
        spellings = (map(str, self.levels), map(level_text, self.levels), self.texts)
        return {text: at for texts in spellings for at, text in enumerate(texts)}

    @functools.cached_property
    def _by_instant(self) -> dict[Any, int]:
        return {found: at for at, own in enumerate(self.levels) if (found := instant_of(own))}

    @functools.cached_property
    def _by_time(self) -> dict[Any, list[int]]:
        """The levels at each local time, of which there are two in autumn's repeated hour."""
        places: dict[Any, list[int]] = {}
        for at, (level, text) in enumerate(zip(self.levels, self.texts, strict=True)):
            for time in {time_of(level), time_of(text)} - {None}:
                places.setdefault(time, []).append(at)
        return places


def dummies_of(term: str, categories: Categories, in_sample: Sequence[Any]) -> Dummies:
    """The variable's dummies and references. Bins come first, so `ref` and `keep` can name them.

    `categories.levels` are in their final order, and `in_sample` are those of them with rows.
    """
    selection, labels = categories.selection, categories.labels
    members = _binned(term, categories)
    finder = LevelFinder(list(members), labels)
    codes = {level: code for code, level in enumerate(in_sample)}
    dummies = [
        Dummy(
            as_level(level, text, position),
            text if level in labels else str(level),
            _pick([codes[own] for own in members[level] if own in codes], len(codes)),
        )
        for position, (level, text) in enumerate(zip(members, finder.texts, strict=True))
    ]
    present = [dummy for dummy in dummies if dummy.pick is not None]

    def not_found(what: str) -> InputError:
        shown = [d.level.value if str(d.level.value) == d.spelling else d.spelling for d in present]
        return InputError(
            f"{what} of {term!r} is not in the sample. Its levels are {listed(shown)}."
        )

    left_out = set()
    for given in selection.references:
        position = finder.position(given)
        if position is None or dummies[position].pick is None:
            raise not_found(f"The reference {_plain(given)!r}")
        left_out.add(position)
    if selection.keep is not None:
        kept = set(finder.positions(selection.keep)) - left_out
        if not any(dummy.level.position in kept for dummy in present):
            keep = selection.keep
            raise not_found(
                f"keep={keep if isinstance(keep, range) else listed(map(_plain, keep))}"
            )
        left_out = set(range(len(dummies))) - kept
    return Dummies(
        present,
        [d for d in dummies if d.pick is None and d.level.position not in left_out],
        tuple(dummy.level for dummy in present if dummy.level.position in left_out),
    )


def with_one_reference(dummies: Dummies, levels: int) -> Dummies:
    """Merge the references into one dummy, so that they are dropped together if collinear."""
    merged = [dummy for dummy in dummies.present if dummy.level in dummies.stated]
    codes = [dummy.pick for dummy in merged if isinstance(dummy.pick, int)]
    text = ", ".join(dummy.level.text for dummy in merged)
    pooled = Dummy(Level(text, text, merged[0].level.position), text, _pick(codes, levels))
    present = [pooled, *(d for d in dummies.present if d.level not in dummies.stated)]
    return Dummies(present, dummies.absent, (pooled.level,))


def _binned(term: str, categories: Categories) -> dict[Any, list[Any]]:
    """Each level after binning, with those that it holds. A bin has the place of its first."""
    levels = categories.levels
    finder = LevelFinder(levels, categories.labels)
    bins: dict[int, Any] = {}
    for new, old in categories.selection.bins:
        positions = finder.positions(old)
        if not positions:
            raise InputError(
                f"The bin {new!r} of {term!r} has none of the sample's levels, which are "
                f"{listed(finder.texts)}."
            )
        for at in positions:
            if bins.setdefault(at, new) != new:
                raise InputError(
                    f"The level {finder.texts[at]} of {term!r} is in two bins, {bins[at]!r} and "
                    f"{new!r}. Keep it in one."
                )
    members: dict[Any, list[Any]] = {}
    for at, level in enumerate(levels):
        members.setdefault(bins.get(at, level), []).append(level)
    return members


def _pick(codes: list[int], count: int) -> Pick:
    """The pick of a dummy that is 1 on these of `count` codes."""
    if len(codes) > 1:
        return np.isin(np.arange(count), codes).astype(float)
    return codes[0] if codes else None


def _plain(given: Any) -> Any:
    """A numpy scalar as Python's, so that a message says 2003 and not np.int64(2003)."""
    return given.item() if isinstance(given, np.number | np.str_) else given


def in_final_order(
    variable: str, categories: Categories, in_sample: Sequence[Any], is_axis: bool
) -> tuple[Categories, list[Any]]:
    """The categories, without their codes, and the levels in the sample, both as `ordered`.

    On the axis of an event study, a level that lost its rows stays, so that plots can mark it.
    """
    keeps_absent = is_axis and not categories.is_declared
    known = categories.levels if keeps_absent else list(in_sample)
    levels = ordered(variable, replace(categories, levels=known), is_axis)
    has_rows = set(in_sample)
    final = replace(categories, codes=categories.codes[:0], levels=levels)
    return final, [level for level in levels if level in has_rows]
