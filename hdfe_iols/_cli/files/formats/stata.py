"""Stata files. pandas is the faster at their rows, and pyreadstat knows whose labels are whose."""

from __future__ import annotations

import datetime
import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd
import polars as pl

from hdfe_iols._cli.files.column import Column, Table
from hdfe_iols._cli.files.formats.encoding import decoded
from hdfe_iols._cli.files.header import Wanted
from hdfe_iols._cli.files.options import ReadOptions, Report
from hdfe_iols._cli.files.source import first_bytes
from hdfe_iols._errors import InputError

# Stata stores by row, so unused columns can only be shed a few rows at a time.
_CELLS_AT_ONCE = 1 << 23
_FIRST_UTF8_RELEASE = 118
_LAST_RELEASE = 119

_EPOCH = datetime.datetime(1960, 1, 1)
_PERIODS_IN_A_YEAR = {"w": 52, "m": 12, "q": 4, "h": 2}

_Recode = Callable[[list[str]], list[str]]


def read_stata(file: Path, wanted: Wanted, options: ReadOptions, report: Report) -> Table:
    """Labelled codes and dates stay the numbers that Stata computes with, and gain labels."""
    declares_utf8 = _release(file) >= _FIRST_UTF8_RELEASE

    def recode(texts: list[str]) -> list[str]:
        """From Latin-1, which gives each byte a character, to what the bytes really say."""
        raw = [text.encode("latin-1") for text in texts]
        known = decoded(raw, options.encoding, report)
        return [known[text] for text in raw]

    with (
        file.open("rb") as source,
        warnings.catch_warnings(record=True, action="always") as caught,
        pd.read_stata(
            source, convert_dates=False, convert_categoricals=False, iterator=True
        ) as reader,
    ):
        stored = list(reader.variable_labels())
        header = stored if declares_utf8 else recode(stored)
        positions = wanted.positions(header, report)
        frame = _read_rows(reader, list({stored[at] for at in positions.values()}), len(stored))
    if frame is None:
        return Table([])
    # pandas falls back on Latin-1 for each text that is not the UTF-8 which the file declares.
    is_misdeclared = any(warning.category is UnicodeWarning for warning in caught)
    if is_misdeclared and not options.encoding:
        report("Some text in the Stata file is not UTF-8 and was read as Latin-1.")

    metadata = _metadata(file, report)
    columns = []
    for name, at in positions.items():
        values = frame[stored[at]].alias(name)
        if values.dtype == pl.String and (
            not declares_utf8 or (is_misdeclared and options.encoding)
        ):
            values = _recoded(values, recode)
        if metadata is None:
            columns.append(Column(values))
        else:
            columns.append(_labelled(values, metadata, at, recode, wanted, report))
    return Table(columns)


def _release(file: Path) -> int:
    """The version of the format, which is refused if it is newer than the readers."""
    start = first_bytes(file)
    tagged = re.search(rb"<release>(\d+)<", start)
    release = int(tagged[1]) if tagged else start[0]
    if release > _LAST_RELEASE:
        raise InputError(
            f"The Stata file has format version {release}, and {_LAST_RELEASE} is the newest that "
            "can be read. Stata 18 writes it for alias variables: run frunalias, then save again."
        )
    return release


def _read_rows(reader: Any, columns: list[str], width: int) -> pl.DataFrame | None:
    chunks = []
    try:
        while len(chunk := reader.read(max(_CELLS_AT_ONCE // width, 1), columns=columns)):
            chunks.append(pl.from_pandas(chunk))
    except StopIteration:
        pass
    return pl.concat(chunks, how="vertical_relaxed") if chunks else None


def _recoded(values: pl.Series, recode: _Recode) -> pl.Series:
    distinct = values.unique()
    # Characters beyond Latin-1 show that a text was decoded as UTF-8 already.
    accented = distinct.filter(distinct.str.contains(r"^[\x00-\xff]*[\x80-\xff][\x00-\xff]*$"))
    return values.replace(accented, recode(accented.to_list())) if len(accented) else values


def _metadata(file: Path, report: Report) -> Any:
    """pyreadstat's record of labels and formats, with its text as Latin-1, or None."""
    import pyreadstat

    try:
        with file.open("rb") as source:
            return pyreadstat.read_dta(source, metadataonly=True, encoding="ISO-8859-1")[1]
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError) as error:
        report(f"The Stata file's labels and date formats could not be read: {error}.")
        return None


def _labelled(
    values: pl.Series, metadata: Any, at: int, recode: _Recode, wanted: Wanted, report: Report
) -> Column:
    """The file's column number `at`, with its labels. A date's label is how Stata shows it."""
    stored = metadata.column_names[at]
    codes = metadata.variable_value_labels.get(stored, {})
    label, *texts = recode([metadata.column_labels[at] or "", *codes.values()])
    value_labels = dict(zip(codes, texts, strict=True))
    # Before Stata 10, a daily date had the format %d.
    date = re.match(r"%-?(?:t([cdwmqh])|d)", metadata.original_variable_types[stored] or "")
    if date and not value_labels and values.dtype.is_numeric():
        unit = date[1] or "d"
        if values.name in wanted.shown:
            counts = values.cast(pl.Float64).fill_nan(None).drop_nulls().unique()
            value_labels = {n: text for n in counts if (text := _date_label(n, unit))}
        elif values.name in wanted.regressors:
            report(
                f"{values.name!r} is a date and enters as Stata's count from 1960. "
                "Put it in C() or i() for dummies."
            )
    return Column(values, label=label, value_labels=value_labels)


def _date_label(count: float, unit: str) -> str | None:
    """Such as 2016-01-31 or 2015q3, for a count of that `unit` since the start of 1960."""
    if not count.is_integer():
        return None
    if unit in _PERIODS_IN_A_YEAR:
        years, period = divmod(int(count), _PERIODS_IN_A_YEAR[unit])
        return f"{_EPOCH.year + years}{unit}{period + 1}"
    try:
        if unit == "d":
            return str(_EPOCH.date() + datetime.timedelta(days=count))
        return str(_EPOCH + datetime.timedelta(milliseconds=count))
    except OverflowError:
        return None
