"""Dates, periods and their spellings: which time a label names, and how times are counted."""

from __future__ import annotations

import datetime
import re
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hdfe_iols._errors import InputError, counted, joined, listed
from hdfe_iols._runtime.arrays import Ints

_MONTHS = (
    "january", "february", "march", "april", "may", "june", "july", "august", "september",
    "october", "november", "december",
)  # fmt: skip
# By the letter in 2015m8 or 2015q3; s and t are the semester and trimestre of other languages.
_PERIODS_IN_A_YEAR = {"h": 2, "s": 53, "q": 4, "t": 4, "m": 12, "w": 53}
# Four digits outside this range are more likely a product code than a year.
_YEAR = r"(?P<year>(?:1[6-9]|2[01])\d\d)"
_UNIT = rf"(?P<unit>[{''.join(_PERIODS_IN_A_YEAR)}])"
_NUMBER, _DAY = r"(?P<number>\d\d?)", r"(?P<day>\d\d?)"
_MONTH = r"(?P<month>[a-z]{3,9})"
_GAP, _MARK = r"[-/_.,: ]{0,2}", r"[-/_. ]"
_CLOCK = r"(?:[t ](?P<clock>\d\d?(?::\d\d){1,2}))?"
_SPELLINGS = [
    re.compile(pattern)
    for pattern in (
        _YEAR + _GAP + _UNIT + _GAP + _NUMBER,  # 2015m8, 2015-Q3
        _UNIT + _NUMBER + _GAP + _YEAR,  # Q3 2015
        _NUMBER + _UNIT + _GAP + _YEAR,  # 3Q2015
        _YEAR + _MARK + _NUMBER,  # 2015-8
        _NUMBER + _MARK + _YEAR,  # 8/2015
        _YEAR + _GAP + _MONTH,  # 2015 Aug
        _MONTH + _GAP + _YEAR,  # August 2015
        _YEAR + _MARK + _NUMBER + _MARK + _DAY + _CLOCK,  # 2015-08-31
        _DAY + _GAP + _MONTH + _GAP + _YEAR + _CLOCK,  # 31aug2015
        _MONTH + _GAP + _DAY + _GAP + _YEAR + _CLOCK,  # Aug 31, 2015
    )
]
_DAY_FIRST = re.compile(_DAY + _MARK + _NUMBER + _MARK + _YEAR + _CLOCK)
_MONTH_FIRST = re.compile(_NUMBER + _MARK + _DAY + _MARK + _YEAR + _CLOCK)
# A year, then larger units before smaller ones, as in 1999-00 or 2015-08-31T12:00:00.5.
_YEAR_FIRST = re.compile(r"\d{4}[-/ ]?[A-Za-z]?\d+([-/ :T]\d+)*")
_WITH_OFFSET = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:[\d:.]+ ?(Z|[-+]\d\d(:?\d\d)?)")
_DIGITS_OF_A_DATE = re.compile(r"(\d{4})(\d\d)(\d\d)?")
_OF_12, _OF_53 = r"(?P<number>0?[1-9]|1[0-2])", r"(?P<number>0?[1-9]|[1-4]\d|5[0-3])"
# Numbers that are really a year and a part of it: 8.2015, 82015, 2015.8, 20158 and 31082015.
_NUMBERED_TIMES = (
    rf"{_OF_53}[.,]{_YEAR}",
    rf"{_OF_12}{_YEAR}",
    rf"{_YEAR}[.,]?{_OF_53}",
    rf"(?P<day>[0-3]?\d)(?P<number>0[1-9]|1[0-2]){_YEAR}",
    rf"{_OF_12}(?P<day>[0-3]\d){_YEAR}",
)
# How numbers pack a year and a part of it, as 20154, 201552 and 2015.4 do: the factor that makes
# them whole, the place value of the year, and the number of periods in a year.
_PACKINGS = ((1, 10, 4), (10, 10, 4), (1, 100, 12), (100, 100, 12), (1, 100, 52), (100, 100, 52))


class Time(NamedTuple):
    """A period. Those of one `unit` sort in time by `fields`."""

    unit: str  # "d" for a day or an instant, or a key of _PERIODS_IN_A_YEAR.
    fields: tuple[int, ...]  # The year and its period; for "d", the year down to the microsecond.


def comparable(label: Any) -> Any:
    """A time in a form that is equal, and hashes alike, exactly if it is the same time.

    A date becomes its midnight, and a time with a zone is put in UTC: Python takes the two
    readings of the hour that repeats in autumn for one. Any other label stays as it is.
    """
    if isinstance(label, datetime.date | np.datetime64):
        stamp = pd.Timestamp(label)
        return stamp if stamp.tzinfo is None else stamp.tz_convert("UTC")
    return pd.Timedelta(label) if isinstance(label, datetime.timedelta | np.timedelta64) else label


def instant_of(label: Any) -> pd.Timestamp | None:
    """In UTC, a time with a zone or a text such as "2021-10-31 02:00+01:00". Otherwise None."""
    if isinstance(label, str) and _WITH_OFFSET.fullmatch(label):
        label = pd.to_datetime(label, errors="coerce")
    return comparable(label) if getattr(label, "tzinfo", None) else None


def time_of(label: Any, day_or_month_first: re.Pattern[str] | None = None) -> Time | None:
    """The time that a date, a period or a text names, or None."""
    if isinstance(label, datetime.date | np.datetime64):
        stamp = pd.Timestamp(label)
        return None if stamp is pd.NaT else Time("d", (*stamp.timetuple()[:6], stamp.microsecond))
    if not isinstance(label, str | pd.Period):
        return None
    text = str(label).strip().casefold()
    for spelling in filter(None, (*_SPELLINGS, day_or_month_first)):
        if (match := spelling.fullmatch(text)) and (time := _time(match.groupdict())):
            return time
    return None


def _time(found: dict[str, Any]) -> Time | None:
    year, unit = int(found["year"]), found.get("unit", "m")
    if "month" in found:
        named = [at for at, name in enumerate(_MONTHS, 1) if name.startswith(found["month"])]
        number = named[0] if named else 0
    else:
        number = int(found["number"])
    if not 1 <= number <= _PERIODS_IN_A_YEAR[unit]:
        return None
    if "day" not in found:
        return Time(unit, (year, number))
    clock = [int(part) for part in (found["clock"] or "0").split(":")]
    fields = (year, number, int(found["day"]), *clock, 0, 0, 0)[:7]
    return Time("d", fields) if 1 <= fields[2] <= 31 else None


def time_orders(labels: Sequence[Any]) -> list[list[int]]:
    """The positions that put texts in time order, under each reading that fits them all.

    There is none if they are not times, and there are two if the order depends on whether
    01/02/2020 is in January or in February.
    """
    if not all(isinstance(label, str) for label in labels):
        return []
    if labels and all(map(instant_of, labels)):
        return [np.argsort(pd.Index(map(instant_of, labels)), kind="stable").tolist()]
    orders = (tuple(sorted(range(len(own)), key=own.__getitem__)) for own in time_readings(labels))
    return list(map(list, dict.fromkeys(orders)))


def time_readings(labels: Sequence[Any]) -> list[tuple[Time, ...]]:
    """The labels' times: none unless all are of one unit, two if the day or month can be first."""
    readings = []
    for reading in (_DAY_FIRST, _MONTH_FIRST):
        times: list[Time] = []
        for label in labels:
            if (time := time_of(label, reading)) is None or (times and time.unit != times[0].unit):
                break
            times.append(time)
        if times and len(times) == len(labels):
            readings.append(tuple(times))
    return list(dict.fromkeys(readings))


def check_not_ambiguous(name: str, labels: Sequence[Any]) -> None:
    """Refuse a time whose order cannot be told from its distinct `labels`."""
    if len(time_orders(labels)) > 1:
        raise InputError(
            f"The time {name!r} holds dates such as {labels[0]!r}, whose order depends on whether "
            "the day or the month comes first. Convert it to dates."
        )
    if all(isinstance(label, float) for label in labels):
        check_numbered_time(name, labels)


def check_numbered_time(name: str, labels: Sequence[Any]) -> None:
    """Refuse a time whose numbers, such as 12.2015 and 1.2016, are not in the order of time."""
    # As a number, 8.2020 has lost its last zero. But unless some have a fourth decimal, 1.2 and
    # 2.18 would pass for months of the years 2000 and 1800.
    fractions = [own for own in labels if isinstance(own, float) and 0 < own < 54]
    digits = ".4f" if any(round(own, 3) != round(own, 4) for own in fractions) else ".15g"
    texts = [format(own, digits) if isinstance(own, float) else str(own) for own in labels]
    for pattern in _NUMBERED_TIMES:
        if not all(re.fullmatch(pattern, text) for text in texts):
            continue
        found = [match.groupdict() for text in texts if (match := re.fullmatch(pattern, text))]
        times = [(int(own["year"]), int(own["number"]), int(own.get("day", 0))) for own in found]
        for (_, earlier), (_, later) in pairwise(sorted(zip(times, texts, strict=True))):
            if float(earlier.replace(",", ".")) >= float(later.replace(",", ".")):
                raise InputError(
                    f"The time {name!r} holds {earlier} and {later}, which seem to be periods of a "
                    "year but do not sort as time does. Convert it to dates, such as 2015-08-31."
                )


def time_keys(name: str, labels: Sequence[Any]) -> list[Any]:
    """Values that sort as the distinct `labels` do in time, or an error if that is not known."""
    check_not_ambiguous(name, labels)
    if not any(isinstance(label, str) for label in labels):
        check_numbered_time(name, labels)
        return list(labels)
    if orders := time_orders(labels):
        return np.argsort(orders[0]).tolist()
    if (numbers := as_written_numbers(labels)) is not None:
        check_numbered_time(name, labels)
        return numbers
    letters = {re.sub(r"[^a-z]", "", str(label).casefold()) for label in labels}
    if len(letters) == 1 and all(_YEAR_FIRST.fullmatch(str(label)) for label in labels):
        return [tuple(map(int, re.findall(r"\d+", label))) for label in labels]
    raise InputError(
        f"The time {name!r} holds text such as {labels[0]!r}, whose order is not known. "
        "Convert it to numbers or dates."
    )


def as_written_numbers(labels: Sequence[Any]) -> list[float] | None:
    """The numbers that texts such as "-1" and "10" spell, if they all do."""
    try:
        numbers = [float(label) for label in labels]
    except (ValueError, TypeError):
        return None
    return None if np.isnan(numbers).any() else numbers


def count_periods(name: str, periods: Sequence[Any]) -> list[int] | None:
    """The steps from the first of these distinct dates, periods or texts to each of them.

    `periods` are in the order of time. A period that is absent counts, so January, February and
    April give 0, 1 and 3. The step is the usual gap on the first clock on which every gap is a
    multiple of it. If there is no such clock, the result is None.
    """
    try:
        found = clocks(name, pd.Index(periods, dtype=object))
    except InputError:
        return None
    if next(iter(found)) == "day" and "business day" in found:
        found = {"business day": found["business day"]} | found  # A weekend is then no gap.
    for ticks in (*found.values(), *([found["month"] // 12] if "month" in found else [])):
        gaps = np.sort(np.diff(ticks))
        if len(gaps) and gaps[0] > 0 and np.gcd.reduce(gaps) == gaps[(len(gaps) - 1) // 2]:
            return ((ticks - ticks[0]) // gaps[0]).tolist()
    return None


def _periods_since_year_zero(years: Ints, numbers: Ints, in_a_year: int) -> Ints:
    """Count half-years, quarters, months or weeks from a fixed origin."""
    if in_a_year >= 52:  # Only some years have a 53rd week.
        return 52 * years + numbers + np.searchsorted(np.unique(years[numbers == 53]), years)
    return in_a_year * years + numbers


def _packed_periods(numbers: Sequence[Any]) -> Ints | None:
    """A count for each of such quarters as 20154 and 20161, or None if they are plain numbers.

    They must span several years, and reach both the first and the last period of a year.
    """
    for factor, place, in_a_year in _PACKINGS if max(map(abs, numbers)) < 1e6 else ():
        scaled = factor * np.array(numbers, float)
        whole = np.rint(scaled).astype(np.int64)
        years, parts = np.divmod(whole, place)
        if parts.min() != 1 or parts.max() not in (in_a_year, in_a_year + in_a_year // 52):
            continue
        are_years = np.ptp(years) and all(re.fullmatch(_YEAR, str(own)) for own in set(years))
        # In single precision, 2015.4 is only good to seven digits.
        if are_years and np.allclose(scaled, whole, rtol=1e-7):
            return _periods_since_year_zero(years, parts, in_a_year)
    return None


def _with_dashes(label: Any) -> Any:
    digits = _DIGITS_OF_A_DATE.fullmatch(label) if isinstance(label, str) else None
    return "-".join(filter(None, digits.groups())) if digits else label


def are_packed_dates(numbers: Sequence[Any]) -> bool:
    """Whether sorted numbers look like 201512 and 201601, whose difference counts no periods."""
    if time_readings([_with_dashes(str(own)) if isinstance(own, int) else 0 for own in numbers]):
        return bool(numbers[0] // 100 != numbers[-1] // 100)
    with_century = [200_000 + number for number in numbers]  # For 1512 and 1601.
    return any(_packed_periods(own) is not None for own in (numbers, with_century))


def _start(time: Time) -> datetime.datetime:
    """The first instant of a period; for a week, within a few days."""
    year, number, *rest = time.fields
    if time.unit == "d":
        day, hours, minutes, seconds, microseconds = rest
        since = datetime.timedelta(day - 1, seconds, microseconds, 0, minutes, hours)
        return datetime.datetime(year, number, 1) + since
    if _PERIODS_IN_A_YEAR[time.unit] == 53:
        return datetime.datetime(year, 1, 1) + datetime.timedelta(weeks=number - 1)
    return datetime.datetime(year, (number - 1) * 12 // _PERIODS_IN_A_YEAR[time.unit] + 1, 1)


def starts_of(label: Any) -> list[datetime.datetime]:
    """When a date, a period or a text begins on the local clock, under each reading of it."""
    if isinstance(label, pd.Period):
        label = label.asfreq("s", "start").strftime("%Y-%m-%d %H:%M:%S")
    elif isinstance(label, str) and instant_of(label):
        label = pd.Timestamp(label)
    return [_start(time) for (time,) in time_readings([_with_dashes(label)])]


# Fractional times are counted in parts that make decimals, twelfths and 52nds whole.
_PARTS = 39_000_000
# Monthly dates can wander by this many days, as the last working day of a month does.
_WANDERING_DAYS = 6
_HOUR = 3_600_000_000  # In microseconds.
# For each unit of time_step=, the clock that counts it and its length on that clock.
_STEP_UNITS = {
    "year": ("month", 12), "quarter": ("month", 3), "month": ("month", 1), "week": ("day", 7),
    "day": ("day", 1), "business day": ("business day", 1), "hour": ("microsecond", _HOUR),
    "minute": ("microsecond", _HOUR // 60), "second": ("microsecond", _HOUR // 3600),
    "microsecond": ("microsecond", 1),
}  # fmt: skip


class Step(NamedTuple):
    """The time from one period of a panel to the next."""

    size: float
    unit: str = ""  # A key of `_STEP_UNITS`, or none for times that are numbers or periods.

    def __str__(self) -> str:
        return counted(self.size, self.unit) if self.unit else f"{self.size:g}"

    def on(self, clocks: dict[str, Ints], name: str) -> tuple[Ints, int]:
        """The times and this step, as whole numbers on one of the `clocks` of the column `name`."""
        is_whole = "whole" in clocks and self.size % 1 == 0
        clock, length = _STEP_UNITS.get(self.unit, ("whole", 1) if is_whole else ("part", _PARTS))
        if clock not in clocks:
            raise InputError(
                f"The time {name!r} cannot be counted in steps of {self}. Numbers take a step such "
                "as time_step=2, and dates one such as time_step='3 months'. New data needs the "
                "kind of time that the sample had."
            )
        return clocks[clock], max(round(self.size * length), 1)


def read_step(given: Any) -> Step:
    """The step that time_step= gives: a number, a duration, or text such as "3 months" or "1Q"."""
    if isinstance(given, datetime.timedelta | np.timedelta64):
        microseconds = pd.Timedelta(given) // pd.Timedelta(microseconds=1)
        days, rest = divmod(microseconds, 24 * _HOUR)
        given = f"{microseconds} microseconds" if rest else f"{days} days"
    elif isinstance(given, pd.offsets.BaseOffset):
        lengths = [f"{given.n * size} {unit}" for unit, size in given.kwds.items()]
        given = " ".join(lengths) if type(given) is pd.DateOffset else given.freqstr
    # To pandas, MS and QE-DEC are months and quarters with their place in the calendar.
    text = re.sub(r"(?<![A-Z])([WMQY])[SE]?(-[A-Z]{3})?$", r"\1", str(given).strip())
    pattern = r"(\d+\.?\d*)? *([a-z ]+?)??(?:(?<=[a-z]{3})s)?"
    if found := re.fullmatch(pattern, text.casefold()):
        size = float(found[1] or 1)
        units = [unit for unit in _STEP_UNITS if found[2] and unit.startswith(found[2])]
        if size > 0 and ((units and size % 1 == 0) or (found[1] and not found[2])):
            return Step(size, *units[:1])
    raise InputError(
        f"time_step={given!r} must be a positive number, or text such as '3 months'. Its units "
        f"are {joined(_STEP_UNITS)}."
    )


def common_step(clocks: dict[str, Ints]) -> tuple[Step, bool]:
    """The greatest common divisor of the gaps on the first clock, and if it is their median."""
    clock, ticks = next(iter(clocks.items()))
    gaps = np.sort(np.diff(np.unique(ticks)))
    size = int(np.gcd.reduce(gaps)) or 1
    step = Step(size / _PARTS if clock == "part" else size)
    for unit, (own, length) in reversed(_STEP_UNITS.items()):
        if own == clock and size % length == 0:
            step = Step(size // length, unit)
    return step, bool(not len(gaps) or gaps[(len(gaps) - 1) // 2] == size)


def clocks(name: str, labels: pd.Index) -> dict[str, Ints]:
    """A panel's distinct times as whole numbers, on each clock that can count them.

    The clock on which they seem to have been spaced comes first.
    """
    if isinstance(labels, pd.DatetimeIndex):
        return _clocks_of_dates(labels.tz_localize(None), labels)
    times = labels.tolist()
    if all(isinstance(time, pd.Period) and time.freq == times[0].freq for time in times):
        periods = pd.PeriodIndex(times)
        return clocks(name, periods.to_timestamp()) | {"whole": periods.asi8}
    if all(isinstance(time, datetime.timedelta) for time in times):
        found = clocks(name, pd.Timestamp(0) + pd.TimedeltaIndex(times))
        return {clock: found[clock] for clock in found if clock in ("day", "microsecond")}
    if all(map(instant_of, times)):
        local = pd.DatetimeIndex([pd.Timestamp(time).tz_localize(None) for time in times])
        return _clocks_of_dates(local, pd.DatetimeIndex(map(instant_of, times)))
    check_not_ambiguous(name, times)
    counts = {}
    if (numbers := as_written_numbers(times)) and np.isfinite(numbers).all():
        if max(map(abs, numbers)) * _PARTS < 2**62:
            counts["part"] = np.rint(np.multiply(numbers, _PARTS)).astype(np.int64)
        if not np.mod(numbers, 1).any() and max(map(abs, numbers)) < 2**62:
            whole = [int(float(time) if isinstance(time, str) else time) for time in times]
            counts, times = {"whole": np.array(whole)} | counts, list(map(str, whole))
        if (packed := _packed_periods(numbers)) is not None:
            counts = {"whole": packed}
    spelled = list(map(_with_dashes, times))  # So 201512 is the month before 201601.
    if readings := time_readings(spelled):
        # If 01/02/2020 can be read both ways, the day is the part that varies less.
        read = min(readings, key=lambda own: len({time.fields[2:3] for time in own}))
        dates = clocks(name, pd.DatetimeIndex(map(_start, read)))
        if (unit := read[0].unit) == "d":
            return dates
        years, parts = np.array([time.fields for time in read]).T
        # Neither 2015-4 nor 2015s2 says how many periods a year has.
        is_unclear = unit == "s" or re.fullmatch(r"\d{4}\W\d|\d\W\d{4}", str(spelled[0]))
        in_a_year = parts.max() if is_unclear and parts.max() <= 4 else _PERIODS_IN_A_YEAR[unit]
        counts = {"whole": _periods_since_year_zero(years, parts, in_a_year)}
        # A step of "1 month" tells the user that 201512 was read as one.
        return counts | dates if spelled == times else dates | counts
    if all(re.fullmatch(r"\d{4}[-/](\d\d){1,2}", str(time)) for time in times):
        return {"whole": np.array([int(time[:4]) for time in times])}  # Years such as 1999-00.
    if not counts:
        raise InputError(
            f"The time {name!r} holds {listed(times, 3)}, which are not all numbers, "
            "dates or periods of one kind. Convert it to numbers or dates."
        )
    return counts


def _clocks_of_dates(local: pd.DatetimeIndex, instants: pd.DatetimeIndex) -> dict[str, Ints]:
    """Months and days follow the `local` calendar, so that summer time does not disturb them."""
    days = local.to_numpy().astype("datetime64[D]")
    found = {
        "microsecond": instants.as_unit("us").asi8,
        "day": days.astype(np.int64),
        "month": days.astype("datetime64[M]").astype(np.int64),
    }
    if np.is_busday(days).all():
        found["business day"] = np.busday_count(np.datetime64(0, "D"), days)
    wandering = min(np.ptp(local.day), np.ptp(local.days_in_month - local.day))
    is_spaced = {"month": wandering <= _WANDERING_DAYS, "day": np.ptp(local.hour) <= 1}
    distinct = len(np.unique(found["microsecond"]))
    for clock in ("month", "day"):
        if is_spaced[clock] and len(np.unique(found[clock])) == distinct:
            return {clock: found[clock]} | found
    return found
