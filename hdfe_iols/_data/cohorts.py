"""The columns for staggered adoption: a dummy for each cell of cohort c and relative period e.

Cohorts that are never treated have none. sunab() is Sun and Abraham's (2021) event study, with
fixest's conventions, and leaves out e = −1. etwfe() is Wooldridge's (2023) extended two-way fixed
effects. It leaves out every period before treatment or, with control="never", the last of them.
The fit reports averages of the cells' effects.
"""

from __future__ import annotations

import datetime
import re
from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from hdfe_iols._data.dummies import Column, LevelFinder, as_level, level_text, product_of
from hdfe_iols._data.times import (
    are_packed_dates,
    as_written_numbers,
    count_periods,
    starts_of,
    time_keys,
)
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
    calendar: list[Any]  # The periods in order of time; empty if they are relative.
    doubts: list[str]  # Ways in which this reading of the data may be wrong.


def timing(factor: Factor, cells: Sequence[Cell]) -> Timing:
    """Each cell's period relative to its cohort's first period of treatment.

    A cohort that is not one of the periods is never treated. Periods that are negative, zero and
    positive are taken to be relative already by sunab(). etwfe() needs calendar periods.
    """
    periods = list(dict.fromkeys(period for _, period in cells))
    is_around_zero = _are_numbers(periods) and 0 in periods and min(periods) < 0 < max(periods)
    if is_around_zero and factor.staggered == "sunab":
        relative, periods, doubts = {cell: cell[1] for cell in cells}, [], []
        if _look_like_calendar_time(cells):
            cohort, period = factor.subject(0), factor.subject(1)
            doubts.append(
                f"{period!r} is negative, zero and positive, so it is taken to be relative to "
                "treatment already. Yet it does not shift with the cohort. If it is calendar time, "
                f"the estimates are wrong: write sunab({cohort}, {period} - {cohort})."
            )
    elif is_around_zero and not _look_like_calendar_time(cells):
        raise InputError(
            f"In {factor.name!r}, {factor.subject(1)!r} seems to be relative to treatment. Give "
            "the calendar period, and as the cohort the first period of treatment."
        )
    else:
        keys = periods if _are_numbers(periods) else time_keys(factor.subject(1), periods)
        periods = [periods[at] for at in in_order(keys)]
        relative, doubts = _since_treatment(factor, cells, periods)
    ever_treated = {cohort for (cohort, _), since in relative.items() if since >= 0}
    ever_untreated = {cohort for (cohort, _), since in relative.items() if since < 0}
    relative = {cell: since for cell, since in relative.items() if cell[0] in ever_treated}
    return Timing(relative, ever_treated - ever_untreated, periods, doubts)


def _are_numbers(labels: Sequence[Any]) -> bool:
    return all(isinstance(label, Real) for label in labels)


def _look_like_calendar_time(cells: Sequence[Cell]) -> bool:
    """Whether periods around zero lack the marks of relative time.

    In relative time, a later cohort starts and ends earlier, and controls never reach zero.
    """
    by_cohort: dict[Any, list[float]] = {}
    for cohort, period in cells:
        by_cohort.setdefault(cohort, []).append(period)
    cohorts = list(by_cohort)
    if not _are_numbers(cohorts) or {period for _, period in cells}.isdisjoint(cohorts):
        return False
    ends = np.array([(min(own), max(own)) for own in by_cohort.values()], float).T
    with np.errstate(invalid="ignore"):  # A cohort can be infinite.
        shifts = np.ptp(ends + cohorts, axis=1) < np.ptp(ends, axis=1)
    return bool((ends[1] >= 0).all() and not shifts.any())


def _since_treatment(
    factor: Factor, cells: Sequence[Cell], periods: list[Any]
) -> tuple[dict[Cell, float], list[str]]:
    """From sorted periods, the relative period of each cell whose cohort is one of them."""
    name, cohorts = factor.subject(1), list(dict.fromkeys(cohort for cohort, _ in cells))
    clock, doubts = _clock(name, periods)
    finder = LevelFinder(periods, {})
    starts = {c: clock[at] for c in cohorts if (at := finder.position(c)) is not None}
    if not starts:
        raise InputError(
            f"In {factor.name!r}, no cohort is one of the periods. A cohort is the period of "
            f"first treatment, but {factor.subject(0)!r} has {listed(cohorts, 3)} and "
            f"{name!r} has {listed(periods, 3)}."
        )
    if early := [c for c in cohorts if c not in starts and _may_be_treated(c, periods)]:
        doubts.append(
            f"the cohort {listed(map(level_text, early))} is not one of the periods, so it counts "
            "as never treated. If it was treated before the last period, remove its rows, or set "
            "its cohort to its first period under treatment."
        )
    now, decimals = dict(zip(periods, clock, strict=True)), _decimals(clock)
    since = {(c, t): round(now[t] - starts[c], decimals) for c, t in cells if c in starts}
    return {cell: int(own) if own % 1 == 0 else own for cell, own in since.items()}, doubts


def _clock(name: str, periods: list[Any]) -> tuple[list[Any], list[str]]:
    """A number for each of the sorted periods, with any doubt that differences count time."""
    if _are_numbers(periods):
        doubt = (
            f"the periods {name!r} look like dates, such as {periods[-1]}, but are subtracted as "
            "numbers. Convert them and the cohorts to dates."
        )
        return periods, [doubt] if are_packed_dates(periods) else []
    if (steps := count_periods(name, periods)) is not None:
        return steps, []
    doubt = (
        f"the periods {name!r} are not evenly spaced in any calendar unit, so each counts as one "
        "step after the one before. To count otherwise, give periods and cohorts as numbers."
    )
    return list(range(len(periods))), [doubt]


def _decimals(clock: list[Any]) -> int:
    """The decimals of a difference that are not rounding; fewer for fractions held in float32."""
    times = np.array(clock, float)
    # Halves, quarters and the like are exact in any precision.
    if (times.astype(np.float32) != times).any() or not (times * 64 % 1).any():
        return _DECIMALS
    return int(-np.log10(4 * np.spacing(np.float32(np.abs(times).max()))))


def _may_be_treated(cohort: Any, periods: list[Any]) -> bool:
    """Whether a cohort that is none of the sorted periods may still come before the last.

    Zero, negative numbers and text without a digit are usual codes for "never".
    """
    if isinstance(cohort, datetime.timedelta) and isinstance(periods[-1], datetime.timedelta):
        return datetime.timedelta(0) < cohort < periods[-1]
    starts, ends = starts_of(cohort), starts_of(periods[-1])
    if starts and ends:
        return min(starts) <= max(ends)
    if not re.search("[1-9]", str(cohort)):
        return False
    # What is left is a number, or a time in an unknown spelling, of which we compare the year.
    number, first, last = map(_number_or_year, (cohort, periods[0], periods[-1]))
    if number is None or first is None or last is None:
        return True
    return min(first, 0) < number <= last


def _number_or_year(label: Any) -> float | None:
    found = as_written_numbers([label]) or as_written_numbers(re.findall(r"\d{4}", str(label)))
    return found[0] if found else None


def rows_without_comparison(factor: Factor, cells: Categories) -> tuple[Mask, Mask]:
    """The rows that identify no effect.

    They are those of cohorts with no period before treatment and, for etwfe(), those of periods in
    which every cohort is treated.
    """
    relative, always_treated, *_ = timing(factor, cells.levels)
    with_controls = {cell[1] for cell in cells.levels if relative.get(cell, -1) < 0}
    is_early = [cohort in always_treated for cohort, _ in cells.levels]
    is_late = [factor.staggered == "etwfe" and t not in with_controls for _, t in cells.levels]
    return np.array([*is_early, False])[cells.codes], np.array([*is_late, False])[cells.codes]


def cell_columns(
    factor: Factor, cells: Categories, in_sample: Sequence[Cell]
) -> tuple[list[Column], list[str]]:
    """The dummies of the sample's cells, by relative period and then cohort, with any warnings."""
    relative, _, calendar, doubts = timing(factor, cells.levels)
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
    places = sorted(
        (periods.index(relative[cell]), cohorts.index(cell[0]), code)
        for code, cell in treated.items()
    )
    if factor.staggered == "sunab":
        ref_c, ref_p = cells.selection.references
        controls = _references(factor, "ref_c", ref_c, by_cohort)
        base_periods = _references(factor, "ref_p", ref_p, by_period)
        left_out = {(e, c) for e, c, _ in places if e in base_periods or c in controls}
    elif cells.selection.references == ("never",):
        if len(treated) == len(in_sample):
            raise InputError(
                f"In {factor.name!r}, no cohort is never treated. Use control='notyet'."
            )
        last_before = {c: e for e, c, _ in places if periods[e] < 0}
        controls, left_out = [], {(e, c) for c, e in last_before.items()}
        base_periods = sorted(set(last_before.values()))
    else:
        controls, base_periods, left_out = [], [], {(e, c) for e, c, _ in places if periods[e] < 0}
    references = tuple(as_level(periods[at], by_period.texts[at], at) for at in base_periods)
    dates = {period: as_level(period, level_text(period), at) for at, period in enumerate(calendar)}

    columns = []
    for e, c, code in places:
        if (e, c) in left_out:
            continue
        period = as_level(periods[e], by_period.texts[e], e)
        cohort = as_level(cohorts[c], by_cohort.texts[c], c)
        name = f"{factor.subject(1)}::{period.text}:cohort::{cohort.text}"
        parts = (Part(factor.subject(1), period, references), Part("cohort", cohort))
        regressor = Regressor(name, parts, "sunab", calendar=dates.get(treated[code][1]))
        columns.append(Column(regressor, (((factor, 0), code),), ((), ())))
    if not columns:
        raise InputError(f"In {factor.name!r}, the references leave no cell to estimate.")
    if late := {c: None for e, c, _ in places if c in controls and periods[e] >= 0}:
        doubts.append(
            f"the control cohort {listed(by_cohort.texts[c] for c in late)} of ref_c= is treated "
            "within the sample, so its own effect is subtracted from those of the others. Keep "
            "only the periods before its treatment."
        )
    return columns, [f"In {factor.name!r}, {doubt}" for doubt in doubts]


def covariate_columns(
    cells: list[Column], in_sample: Sequence[Cell], periods: list[Column], covariates: list[Column]
) -> list[Column]:
    """Each covariate of etwfe() times the dummies of the cohorts, the `periods` and the `cells`.

    Wooldridge centres a covariate within its cohort, so that a cell's dummy is its average effect.
    We add the cell's slopes times its mean covariates instead, which gives that effect even if they
    change over time or the panel is unbalanced. It does not depend on where they are centred.
    """
    slot, cohorts = cells[0].picks[0][0], []
    for at, cohort in enumerate(dict.fromkeys(cohort for cohort, _ in in_sample)):
        level = as_level(cohort, level_text(cohort), at)
        is_member = np.array([own == cohort for own, _ in in_sample], float)
        regressor = Regressor(f"cohort::{level.text}", (Part("cohort", level),))
        cohorts.append(Column(regressor, ((slot, is_member),), ((),)))
    products = [product_of([own, x]) for own in (*cohorts, *periods, *cells) for x in covariates]
    return [replace(own, regressor=replace(own.regressor, function="etwfe")) for own in products]


def check_period_names(regressors: Sequence[Regressor]) -> None:
    """Refuse a regressor with the name that an average of sunab() will have, such as "t::2"."""
    averages = {r.name.rpartition(":cohort::")[0] for r in regressors if r.function == "sunab"}
    if shared := [r.name for r in regressors if r.name in averages]:
        raise InputError(
            f"{listed(shared)} would name both a relative period of sunab() and another regressor. "
            "Absorb calendar periods as a fixed effect, or write their dummies with C()."
        )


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
