"""Sun and Abraham's (2021) event study for staggered adoption, with fixest's conventions.

It has a dummy for each cell of cohort c and relative period e, apart from the cohorts that are
never treated and the period e = −1. The fit reports averages of the cells' coefficients.
"""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from hdfe_iols._data.dummies import Column, LevelFinder, as_level, level_text
from hdfe_iols._data.times import time_keys
from hdfe_iols._data.values import Categories, in_order
from hdfe_iols._errors import InputError, listed
from hdfe_iols._formula import Factor, Part, Regressor
from hdfe_iols._runtime.arrays import Mask

# A cohort and a period, as the data has them.
Cell = tuple[Any, Any]
# Differences of periods such as 2015.25 and 2016.1 are equal up to rounding beyond these decimals.
_DECIMALS = 9


class Timing(NamedTuple):
    """When each cohort is treated."""

    relative: dict[Cell, float]  # Periods since treatment, for the cohorts that are ever treated.
    always_treated: set[Any]  # The cohorts without a period before treatment.
    doubtful: list[Any]  # Cohorts that count as never treated, yet come before the last period.


def timing(factor: Factor, cells: Sequence[Cell]) -> Timing:
    """A cohort is the period of first treatment. One that is no period is never treated.

    Periods that are negative, zero and positive are taken to be relative already. Periods that are
    not numbers, such as dates, are counted in the order of time.
    """
    cohorts, periods = (list(dict.fromkeys(own)) for own in zip(*cells, strict=True))
    are_numbers = all(isinstance(period, Real) for period in periods)
    doubtful = []
    if are_numbers and 0 in periods and min(periods) < 0 < max(periods):
        relative = {cell: cell[1] for cell in cells}
    else:
        clock = periods
        if not are_numbers:
            clock = np.argsort(in_order(time_keys(factor.subject(1), periods))).tolist()
        finder = LevelFinder(periods, {})
        found = {cohort: finder.position(cohort) for cohort in cohorts}
        starts = {cohort: clock[at] for cohort, at in found.items() if at is not None}
        if not starts:
            raise InputError(
                f"In {factor.name!r}, no cohort is one of the periods. A cohort is the period of "
                f"first treatment, but {factor.subject(0)!r} has {listed(cohorts, 3)} and "
                f"{factor.subject(1)!r} has {listed(periods, 3)}."
            )
        now = dict(zip(periods, clock, strict=True))
        relative = {(c, t): _difference(now[t], starts[c]) for c, t in cells if c in starts}
        doubtful = [c for c in cohorts if c not in starts and _is_before_the_end(c, periods)]
    ever_treated = {cohort for (cohort, _), since in relative.items() if since >= 0}
    ever_untreated = {cohort for (cohort, _), since in relative.items() if since < 0}
    relative = {cell: since for cell, since in relative.items() if cell[0] in ever_treated}
    return Timing(relative, ever_treated - ever_untreated, doubtful)


def _difference(period: float, start: float) -> float:
    since = round(period - start, _DECIMALS)
    return int(since) if since == int(since) else since


def _is_before_the_end(cohort: Any, periods: list[Any]) -> bool:
    """Zero and below are usual codes for "never", and so are no cause for doubt."""
    if isinstance(cohort, Real) and float(cohort) <= 0:
        return False
    if isinstance(cohort, str):
        return False
    try:
        return bool(cohort < max(periods))
    except TypeError:
        return False


def always_treated_rows(factor: Factor, cells: Categories) -> Mask:
    """Their effects cannot be told from their fixed effects, and they are no controls."""
    cohorts = timing(factor, cells.levels).always_treated
    return np.array([*(cohort in cohorts for cohort, _ in cells.levels), False])[cells.codes]


def timing_warnings(factor: Factor, cells: Categories) -> list[str]:
    doubtful = timing(factor, cells.levels).doubtful
    if not doubtful:
        return []
    return [
        f"In {factor.name!r}, the cohort {listed(map(level_text, doubtful))} is not one of the "
        "periods, so it counts as never treated. If it was treated before the last period, remove "
        "its rows, or set its cohort to its first period under treatment."
    ]


def cell_columns(factor: Factor, cells: Categories, in_sample: Sequence[Cell]) -> list[Column]:
    """The dummies of the cells in the sample, by relative period and then by cohort."""
    relative = timing(factor, cells.levels).relative
    treated = {code: cell for code, cell in enumerate(in_sample) if cell in relative}
    cohorts = list(dict.fromkeys(cohort for cohort, _ in cells.levels))
    cohorts = [cohorts[at] for at in in_order(cohorts)]
    periods = sorted({relative[cell] for cell in treated.values()})
    by_cohort, by_period = LevelFinder(cohorts, cells.labels), LevelFinder(periods, {})
    if not treated:
        raise InputError(
            f"In {factor.name!r}, no cohort of the sample has periods both before and after its "
            "treatment."
        )
    ref_c, ref_p = cells.selection.references
    controls = _references(factor, "ref_c", ref_c, by_cohort)
    base_periods = _references(factor, "ref_p", ref_p, by_period)
    references = tuple(as_level(periods[at], by_period.texts[at], at) for at in base_periods)

    places = sorted(
        (periods.index(relative[cell]), cohorts.index(cell[0]), code)
        for code, cell in treated.items()
    )
    columns = []
    for e, c, code in places:
        if e in base_periods or c in controls:
            continue
        period = as_level(periods[e], by_period.texts[e], e)
        cohort = as_level(cohorts[c], by_cohort.texts[c], c)
        name = f"{factor.subject(1)}::{period.text}:cohort::{cohort.text}"
        parts = (Part(factor.subject(1), period, references), Part("cohort", cohort))
        columns.append(Column(Regressor(name, parts, "sunab"), (((factor, 0), code),), ((), ())))
    if not columns:
        raise InputError(f"In {factor.name!r}, the references leave no cell to estimate.")
    return columns


def _references(
    factor: Factor, option: str, given: Sequence[Any], finder: LevelFinder
) -> list[int]:
    positions = []
    for level in given:
        if (position := finder.position(level)) is None:
            kind = "cohorts" if option == "ref_c" else "relative periods"
            raise InputError(
                f"In {factor.name!r}, the reference {option}={level} is not in the sample. Its "
                f"{kind} are {listed(finder.levels, 12)}."
            )
        positions.append(position)
    return sorted(set(positions))
