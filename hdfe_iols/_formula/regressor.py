"""What a coefficient multiplies, as plain values that tables, plots and saved fits can hold."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from operator import attrgetter

from hdfe_iols._errors import joined

# What a warning or the foot of a table has room for.
_MOST_NAMED = 3


@dataclass(frozen=True)
class Level:
    """One category of a variable.

    Attributes
    ----------
    value
        The number or truth value in the data, which can be infinite. Any other level is its text.
    text
        As shown to a reader: the value label if there is one, and a date without its midnight.
    position
        Its place among the variable's levels in the sample, from 0.
    """

    value: str | int | float | bool
    text: str
    position: int


@dataclass(frozen=True)
class Part:
    """One variable of a product: its numbers, or the dummy of one of its levels.

    Attributes
    ----------
    variable
        A column or an expression, as the formula spells it inside any C() or i().
    level
        None for numbers.
    references
        The levels of the variable that the coefficient is measured against. These are the ones in
        effect, which differ from those asked for if collinearity or separation took a dummy.
    lost_references
        The references that were asked for and could not be kept.
    """

    variable: str
    level: Level | None = None
    references: tuple[Level, ...] = ()
    lost_references: tuple[Level, ...] = ()


@dataclass(frozen=True)
class Regressor:
    """The column that one coefficient multiplies.

    Attributes
    ----------
    name
        The coefficient's name in `tidy()`.
    parts
        The variables whose product it is. The intercept has none.
    function
        "i" or "sunab" if that function alone made the term, and then `parts[0]` is the level along
        an event study's axis. A cell of sunab() has its cohort in `parts[1]`. The cells of etwfe()
        are marked "sunab" too, and its products of a covariate with dummies "etwfe".
    dropped
        Why it has no coefficient, or None if it has one.
    weight
        For a column of a cell, Σw·x. For the cell's dummy, that is the total weight of its rows.
    calendar
        For a cell, its calendar period, unless the data gave only the relative one.
    """

    name: str
    parts: tuple[Part, ...] = ()
    function: str | None = None
    dropped: str | None = None
    weight: float | None = None
    calendar: Level | None = None

    @property
    def cell(self) -> tuple[Part, ...] | None:
        """The relative period and the cohort, if it is a cell's dummy or a covariate times that."""
        size = {"sunab": 2, "etwfe": 3}.get(self.function or "")
        return self.parts[:2] if len(self.parts) == size else None


def moved_references(
    regressors: Iterable[Regressor],
    term: Callable[[Regressor], str] = attrgetter("name"),
    variable: Callable[[str], str] = str,
) -> list[str]:
    """A sentence for each set of coefficients that got a reference through a dropped dummy.

    `term` and `variable` give the texts for a regressor and for a variable.
    """
    regressors = list(regressors)
    dropped = {(p.variable, p.level) for r in regressors if r.dropped for p in r.parts}
    moved: dict[Part, list[Regressor]] = {}
    for regressor in (r for r in regressors if r.dropped is None):
        for part in regressor.parts:
            is_added = any((part.variable, level) in dropped for level in part.references)
            if part.lost_references or is_added:
                moved.setdefault(replace(part, level=None), []).append(regressor)
    sentences = []
    for part, own in list(moved.items())[:_MOST_NAMED]:
        subject = f"{_joined(list(map(term, own)))} {'is' if len(own) == 1 else 'are'}"
        references = _joined([level.text for level in part.references])
        lost = [level.text for level in part.lost_references]
        instead = f", not {_joined(lost)}" if lost else ""
        sentences.append(
            f"{subject} measured against {variable(part.variable)} = {references}{instead}."
        )
    if len(moved) > _MOST_NAMED:
        sentences.append(f"Other sets of dummies have a new reference too ({len(moved)} in all).")
    return sentences


def _joined(texts: list[str]) -> str:
    if len(texts) > _MOST_NAMED + 1:
        texts = [*texts[:_MOST_NAMED], f"{len(texts) - _MOST_NAMED} more"]
    return joined(texts)
