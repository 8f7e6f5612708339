"""Stata, SAS and SPSS files, through pyreadstat. pandas reads Stata's rows, since it is faster."""

import codecs
import contextlib
import datetime
import functools
import json
import pickle
import re
import warnings
from pathlib import Path
from typing import Any

import pandas as pd
import polars as pl
import pyreadstat

from hdfe_iols._cli.files.encoding import FALLBACK, FALLBACK_NOTE, decoded, not_valid
from hdfe_iols._cli.files.source import Source, damaged, first_bytes, run_apart
from hdfe_iols._cli.files.table import Column, ReadOptions, Report, Table, Wanted
from hdfe_iols._errors import InputError

# Stata stores by row, so unused columns can only be shed a few rows at a time.
_CELLS_AT_ONCE = 1 << 23
_FIRST_UTF8_RELEASE = 118
_LAST_RELEASE = 119
_PERIODS_IN_A_YEAR = {"w": 52, "m": 12, "q": 4, "h": 2}
_EPOCH, _SPSS_EPOCH = datetime.datetime(1960, 1, 1), datetime.datetime(1582, 10, 14)

_READERS = {"SAS": "sas7bdat", "SAS transport": "xport", "SPSS": "sav", "SPSS portable": "por"}
# The display formats of SAS and SPSS that mark a number as a date, a point in time or a duration.
_DATES = re.compile(
    r"[AEJS]?DATE|WEEKDAT[EX]|WORDDAT[EX]|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?"
    r"|MONYY|YYMON|YEAR|JULIAN|NLDATE|(B|E|IS)8601DA|MOYR|QYR|WKYR"
)
_INSTANTS = re.compile(
    r"DATETIME|DATEAMPM|MDYAMPM|NLDATM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|(B|E|IS)8601D[NTXZ]|YMDHMS"
)
_DURATIONS = re.compile(r"D?TIME|TIMEAMPM|HHMM|TOD|(B|E|IS)8601T[MZ]")
_DAY_SECONDS = 86_400
_TRANSPORT_RECORD_BYTES = 80
_ERRORS = (pyreadstat.ReadstatError, pyreadstat.PyreadstatError)
_READ_APART = """
import json, pickle, sys, pyreadstat
try:
    read = getattr(pyreadstat, "read_" + sys.argv[1])
    answer = read(sys.stdin.buffer, output_format="dict", **json.loads(sys.argv[2]))
except Exception as error:
    answer = error
pickle.dump(answer, sys.stdout.buffer)
"""


def read(source: Source, wanted: Wanted, options: ReadOptions, report: Report) -> Table:
    """The wanted columns with their labels. Values that the file declares missing are null."""
    if source.kind == "Stata":
        return _read_stata(source.file, wanted, options.encoding, report)
    if source.kind == "SAS transport":
        _check_transport(source.file)
    try:
        return _sas_or_spss(source, wanted, options.encoding, report)
    except (UnicodeError, pyreadstat.ReadstatError) as error:
        if options.encoding:
            raise not_valid(options.encoding) from error
    # Transport files, and older ones of the other kinds, do not name their encoding.
    table = _sas_or_spss(source, wanted, FALLBACK, report)
    report(FALLBACK_NOTE)
    return table


def _read_stata(file: Path, wanted: Wanted, encoding: str | None, report: Report) -> Table:
    """Labelled codes and dates stay the numbers that Stata computes with, and gain labels."""
    declares_utf8 = _release(file) >= _FIRST_UTF8_RELEASE

    def recode(text: str) -> str:
        """From Latin-1, which gives each byte a character, to what the bytes really say."""
        raw = text.encode("latin-1")
        is_utf8 = declares_utf8 and raw.decode(errors="ignore").encode() == raw
        return decoded([raw], None if is_utf8 else encoding, report)[raw]

    settings = {"convert_dates": False, "convert_categoricals": False, "iterator": True}
    with (
        file.open("rb") as stream,
        warnings.catch_warnings(action="ignore", category=UnicodeWarning),
        pd.read_stata(stream, **settings) as reader,
    ):
        stored = list(reader.variable_labels())
        positions = wanted.positions(stored if declares_utf8 else [*map(recode, stored)], report)
        # pandas has no option for this, and fails on any strL that is not the UTF-8 declared.
        reader._encoding = "latin-1"
        used, rows = list({stored[at] for at in positions.values()}), _CELLS_AT_ONCE // len(stored)
        chunks = []
        with contextlib.suppress(StopIteration):
            while len(chunk := reader.read(max(rows, 1), columns=used)):
                chunks.append(pl.from_pandas(chunk))
    if not chunks:
        return Table([])
    frame = pl.concat(chunks, how="vertical_relaxed")
    try:
        with file.open("rb") as stream:
            _, metadata = pyreadstat.read_dta(stream, metadataonly=True, encoding="ISO-8859-1")
    except _ERRORS as error:
        report(f"The Stata file's labels and date formats could not be read: {error}.")
        metadata = None

    columns = []
    for name, at in positions.items():
        values = frame[stored[at]].alias(name)
        if values.dtype == pl.String:
            accented = values.filter(values.str.contains(r"[\x80-\xff]")).unique()
            values = values.replace({text: recode(text) for text in accented})
        if metadata is None:
            columns.append(Column(values))
            continue
        own = metadata.column_names[at]
        codes = metadata.variable_value_labels.get(own, {})
        labels = {code: recode(text) for code, text in codes.items()}
        # Before Stata 10, a daily date had the format %d.
        date = re.match(r"%-?(?:t([cdwmqh])|d)", metadata.original_variable_types[own] or "")
        if date and not labels and values.dtype.is_numeric():
            if name in wanted.shown or (name in wanted.times and name not in wanted.regressors):
                counts = values.filter(values % 1 == 0).cast(pl.Float64).unique()
                labels = {n: text for n in counts if (text := _date_label(n, date[1] or "d"))}
            elif name in wanted.regressors:
                report(
                    f"{name!r} is a date and enters as Stata's count from 1960. "
                    "Put it in C() or i() for dummies."
                )
        label = recode(metadata.column_labels[at] or "")
        columns.append(Column(values, label=label, value_labels=labels))
    return Table(columns)


def _release(file: Path) -> int:
    """The version of the format, which is refused if it is newer than the readers."""
    tagged = re.search(rb"<release>(\d+)<", start := first_bytes(file))
    if (release := int(tagged[1]) if tagged else start[0]) > _LAST_RELEASE:
        raise InputError(
            f"The Stata file has format version {release}, and {_LAST_RELEASE} is the newest that "
            "can be read. Stata 18 writes it for alias variables: run frunalias, then save again."
        )
    return release


def _date_label(count: float, unit: str) -> str | None:
    """A Stata date as text, such as 2016-01-31 or 2015q3, from its count of `unit` since 1960."""
    if unit in _PERIODS_IN_A_YEAR:
        years, period = divmod(int(count), _PERIODS_IN_A_YEAR[unit])
        return f"{_EPOCH.year + years}{unit}{period + 1}"
    with contextlib.suppress(OverflowError):
        if unit == "d":
            return str(_EPOCH.date() + datetime.timedelta(days=count))
        return str(_EPOCH + datetime.timedelta(milliseconds=count))
    return None


def _sas_or_spss(source: Source, wanted: Wanted, encoding: str | None, report: Report) -> Table:
    is_sas = source.kind.startswith("SAS")
    named = None if source.kind == "SPSS portable" else encoding  # That format has its own table.
    read_file = functools.partial(read_apart, _READERS[source.kind], source.file, named)
    header = read_file(metadataonly=True)[1].column_names
    stored = {name: header[at] for name, at in wanted.positions(header, report).items()}
    # pyreadstat's own conversion cuts durations at a day, and reads DTDATE's seconds as days.
    cells, metadata = read_file(usecols=list({*stored.values()}), disable_datetime_conversion=True)
    formats = {own: _format_name(metadata.original_variable_types.get(own)) for own in cells}
    labels = metadata.variable_value_labels
    if is_sas:
        labels = _catalog_labels(source.path, formats, encoding, report)
    columns = []
    for name, own in stored.items():
        values = pl.Series(name, cells[own])
        if values.dtype.is_numeric():
            values = _as_times(values.fill_nan(None), formats[own], is_sas, report)
        label = metadata.column_names_to_labels.get(own)
        columns.append(Column(values, label=label, value_labels=labels.get(own, {})))
    return Table(columns)


def _as_times(counts: pl.Series, shown_as: str, is_sas: bool, report: Report) -> pl.Series:
    """Numbers as the dates, times or durations that their display format makes them, if any."""
    is_date, is_duration = _DATES.fullmatch(shown_as), _DURATIONS.fullmatch(shown_as)
    if not (is_date or is_duration or _INSTANTS.fullmatch(shown_as)):
        return counts
    seconds = counts * _DAY_SECONDS if is_date and is_sas else counts  # SPSS counts only seconds.
    spans = (seconds * 1e6).round().cast(pl.Int64, strict=False).cast(pl.Duration("us"))
    if is_duration:
        is_clock = seconds.is_between(0, _DAY_SECONDS, closed="left").all()
        return (spans.cast(int) * 1000).cast(pl.Time) if is_clock else spans
    epoch = _EPOCH if is_sas else _SPSS_EPOCH
    low, high = ((limit - epoch).total_seconds() for limit in (epoch.min, epoch.max))
    if not seconds.is_between(low, high).all():
        report(f"{counts.name!r} is out of range for {shown_as} dates, and was read as numbers.")
        return counts
    times = spans + pl.Series([epoch])
    # A date's format can hide hours, which must stay apart.
    return times.dt.date() if is_date and (seconds % _DAY_SECONDS == 0).all() else times


def read_apart(reader: str, file: Path, encoding: str | None, **settings: Any) -> Any:
    """Call one of pyreadstat's readers in another process, because a damaged file can crash it."""
    if encoding:  # pyreadstat hands the name to iconv, which lacks some of Python's spellings.
        name = codecs.lookup(encoding).name.replace("iso8859", "iso-8859")
        settings["encoding"] = name.replace("mac-roman", "macintosh").upper()
    ended = run_apart(_READ_APART, file, reader, json.dumps(settings))
    if ended.returncode:
        cause = ended.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise ChildProcessError(cause or "it crashed the reader")
    if isinstance(answer := pickle.loads(ended.stdout), Exception):
        raise answer
    return answer


def _check_transport(file: Path) -> None:
    """Refuse a cut file or a second data set. The format has no count of rows to reveal them."""
    if file.stat().st_size % _TRANSPORT_RECORD_BYTES:
        raise damaged("SAS transport", "its last record is not whole")
    with file.open("rb") as source:
        blocks = iter(lambda: source.read(_TRANSPORT_RECORD_BYTES << 14), b"")
        members = sum(block.count(b"HEADER RECORD*******MEMB") for block in blocks)
    if members > 1:
        raise InputError(f"The SAS transport file holds {members} data sets. Export one of them.")


def _format_name(spelled: str | None) -> str:
    """A display format without its width and decimals: REGION for REGION8."""
    return (spelled or "").rstrip("0123456789.").upper()


def _catalog_labels(
    path: Path, formats: dict[str, str], encoding: str | None, report: Report
) -> dict[str, dict[Any, str]]:
    """Value labels by column. SAS keeps them in a catalog beside the data, by format."""
    beside = (path.parent / f"{stem}.sas7bcat" for stem in (path.stem, "formats"))
    catalog = next(filter(Path.is_file, beside), None)
    if catalog is None or not any(formats.values()):
        return {}
    try:
        _, found = read_apart("sas7bcat", catalog, encoding)
    except (*_ERRORS, UnicodeError, OSError) as error:
        report(f"The value labels in {catalog.name!r} could not be read: {error}.")
        return {}
    known = {_format_name(name): labels for name, labels in found.value_labels.items()}
    if labels := {column: known[name] for column, name in formats.items() if name in known}:
        report(f"Took value labels from {catalog.name!r}.")
    return labels
