"""The time that a label names, where its spelling does not sort as time does."""

from __future__ import annotations

import datetime
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hdfe_iols._errors import InputError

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


class Time(NamedTuple):
    """A period. Those of one `unit` sort in time by `fields`."""

    unit: str  # "d" for a day or an instant, or a key of _PERIODS_IN_A_YEAR.
    fields: tuple[int, ...]  # The year and its period; for "d", the year down to the microsecond.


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
    orders = []
    for reading in (_DAY_FIRST, _MONTH_FIRST):
        times: list[Time] = []
        for label in labels:
            time = time_of(label, reading)
            if time is None or (times and time.unit != times[0].unit):
                break
            times.append(time)
        else:
            order = sorted(range(len(times)), key=times.__getitem__)
            if order not in orders:
                orders.append(order)
    return orders


def check_not_ambiguous(name: str, labels: Sequence[Any]) -> None:
    """Refuse a time whose order cannot be told from its distinct `labels`."""
    if len(time_orders(labels)) > 1:
        raise InputError(
            f"The time {name!r} holds dates such as {labels[0]!r}, whose order depends on whether "
            "the day or the month comes first. Convert it to dates."
        )
    if _are_months_as_decimals(labels):
        raise InputError(
            f"The time {name!r} holds numbers such as {labels[-1]}, which seem to be a month and "
            "a year and do not sort as time does. Convert it to dates, or to 12 * year + month."
        )


def _are_months_as_decimals(labels: Sequence[Any]) -> bool:
    """8.2015 would follow 1.2016, and 2015.2 would follow 2015.11."""
    if not all(isinstance(label, float) and round(label, 4) == label for label in labels):
        return False
    # Without a fourth decimal, 1.2 and 2.18 would pass for months of the years 2000 and 1800.
    has_year_last = any(round(label, 3) != label for label in labels)
    times = []
    for label in labels:
        if (time := time_of(f"{label:.4f}" if has_year_last else str(label))) is None:
            return False
        times.append(time)
    positions = range(len(labels))
    return sorted(positions, key=times.__getitem__) != sorted(positions, key=labels.__getitem__)


def time_keys(name: str, labels: Sequence[Any]) -> list[Any]:
    """Values that sort as the distinct `labels` do in time, or an error if that is not known."""
    check_not_ambiguous(name, labels)
    if not any(isinstance(label, str) for label in labels):
        return list(labels)
    if orders := time_orders(labels):
        return np.argsort(orders[0]).tolist()
    if (numbers := as_written_numbers(labels)) is not None:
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
