"""The order of dates and periods that sort wrongly as the text or the numbers they are."""

from __future__ import annotations

import datetime
import re
from dataclasses import replace
from itertools import pairwise, takewhile

import pandas as pd
import polars as pl

from hdfe_iols._cli.files.column import Column
from hdfe_iols._cli.files.options import Report
from hdfe_iols._errors import InputError, listed

# With every mark between the parts as one space. The estimators order what starts with the year,
# and a year of two digits has no order, since it may lie in either century.
_DATE_FORMATS = (
    *("%d %m %Y", "%m %d %Y", "%m %Y"),
    *("%d %b %Y", "%b %d %Y", "%b %Y", "%d%b%Y", "%b%Y"),
    *("%d %B %Y", "%B %d %Y", "%B %Y"),
)
_ENDS_IN_A_YEAR = r"^[\w ./,-]*\D\d{4}$"

_YEAR = r"(?P<year>(18|19|20)\d\d)"
_MONTH = r"(?P<period>0?[1-9]|1[0-2])"
_MONTH_OR_WEEK = r"(?P<period>0?[1-9]|[1-4]\d|5[0-3])"
# Numbers that are really a year and a part of it: 8.2015, 82015, 2015.8, 20158 and 31082015.
_NUMBERED_PERIODS = (
    rf"{_MONTH_OR_WEEK}[.,]{_YEAR}",
    rf"{_MONTH}{_YEAR}",
    rf"{_YEAR}[.,]?{_MONTH_OR_WEEK}",
    rf"(?P<day>[0-3]?\d)(?P<period>0[1-9]|1[0-2]){_YEAR}",
    rf"{_MONTH}(?P<day>[0-3]\d){_YEAR}",
)


def in_time_order(column: Column, is_time: bool, report: Report) -> Column:
    """Text such as 31.01.2020 or Jan 2020 as a factor whose levels are in the order of time.

    If days and months could be swapped, and that changes the order, the column is refused if it
    `is_time`, and otherwise left as it is.
    """
    labels = column.values.unique().drop_nulls().sort()
    if labels.is_empty() or not labels.str.contains(_ENDS_IN_A_YEAR).all():
        return column
    spaced = labels.str.replace_all("[ ./,-]+", " ").to_list()
    orders = set()
    for date_format in _DATE_FORMATS:
        dates = pd.to_datetime(spaced, format=date_format, errors="coerce")
        if dates.hasnans:
            continue
        if dates.has_duplicates:
            twins = labels.filter(dates == dates[dates.duplicated()][0])
            _doubt(f"{column.name!r} writes one date as {listed(twins)}.", is_time, report)
            return column
        orders.add(tuple(labels.gather(dates.argsort())))
    if len(orders) > 1:
        cause = f"{column.name!r} holds dates such as {labels[-1]!r}, with the day or month first."
        _doubt(cause, is_time, report)
    if len(orders) != 1:
        return column
    return replace(column, levels=orders.pop(), is_ordered=True)


def check_numbered_time(values: pl.Series) -> None:
    """Refuse a time whose numbers, such as 12.2015 and 1.2016, are not in the order of time."""
    distinct = values.unique().drop_nulls()
    if distinct.dtype == pl.String:
        texts = distinct.to_list()
    elif distinct.dtype.is_numeric():
        # As a number, 8.2020 has lost its last zero.
        texts = [f"{n:.4f}" if 0 < n < 54 and n % 1 else f"{n:.15g}" for n in distinct]
    else:
        return
    for pattern in _NUMBERED_PERIODS:
        matches = list(takewhile(bool, (re.fullmatch(pattern, text) for text in texts)))
        if len(matches) < len(texts):
            continue
        by_time = sorted(_as_time(match) for match in matches if match)
        for (*_, earlier), (*_, later) in pairwise(by_time):
            if float(earlier.replace(",", ".")) >= float(later.replace(",", ".")):
                raise InputError(
                    f"The time {values.name!r} holds {earlier} and {later}, which look like "
                    "periods of a year but are in another order as numbers. "
                    "Write the year first, as in 2015-08 or 2015-08-31."
                )


def without_midnight(values: pl.Series) -> pl.Series:
    """Times as dates if all are at midnight, which is how several programs store a date."""
    if values.dtype != pl.Datetime or (values.dt.time() != datetime.time()).any():
        return values
    return values.dt.date()


def _as_time(match: re.Match[str]) -> tuple[int, int, int, str]:
    """The year, the period and the day of a numbered period, and its text."""
    return int(match["year"]), int(match["period"]), int(match.groupdict().get("day", 0)), match[0]


def _doubt(cause: str, is_time: bool, report: Report) -> None:
    if is_time:
        raise InputError(f"{cause} To give the time an order, write dates as 2015-08-31.")
    report(f"{cause} Its levels are sorted as text; for time order, write 2015-08-31.")
