"""R's .rds and .RData files. rdata parses them, and only the columns used are converted."""

import codecs
import contextlib
import warnings
import zoneinfo
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from rdata.parser import DEFAULT_ALTREP_MAP, CharFlags, RObject, RObjectType, parse_data

from hdfe_iols._cli.files.encoding import decoded
from hdfe_iols._cli.files.header import choose_table, named_table
from hdfe_iols._cli.files.source import Source, damaged, first_bytes
from hdfe_iols._cli.files.table import Column, ReadOptions, Report, Table, Wanted
from hdfe_iols._errors import InputError

# Takes a character vector, and gives its texts with None for NA.
_Texts = Callable[[RObject | None], list[Any]]
_NA_LEVEL = "(NA)"


def read(source: Source, wanted: Wanted, options: ReadOptions, report: Report) -> Table:
    """The wanted columns of the data frame that --sheet names, or of the only one with them."""
    parsed = _parse(source.file)
    encoding = options.encoding
    with contextlib.suppress(LookupError):
        # The session that saved the file names its encoding, but only a code page beats a guess.
        if codecs.lookup(parsed.extra.encoding or "ascii").name not in ("ascii", "utf-8"):
            encoding = encoding or parsed.extra.encoding

    def texts(vector: RObject | None) -> list[Any]:
        return [] if vector is None else _texts(vector, encoding, report)

    if not (frames := _data_frames(parsed.object, texts)):
        raise InputError("The R file holds no data frame. Save one, using as.data.frame().")
    names = {name: texts(_named(frame.attributes).get("names")) for name, frame in frames.items()}
    headers = {name: [text or "" for text in own] for name, own in names.items()}
    if options.sheet is not None:
        headers = {(own := named_table(options.sheet, [*frames], "data frame")): headers[own]}
    chosen = choose_table(headers, "data frame", wanted, report)
    frame, attributes = frames[chosen], _named(frames[chosen].attributes)
    # The package foreign keeps the labels of Stata and SPSS files on the data frame.
    labels = texts(attributes.get("var.labels") or attributes.get("variable.labels"))
    columns = []
    for name, at in wanted.positions(headers[chosen], report).items():
        column = _as_column(name, frame.value[at], texts, report)
        if not column.label and len(labels) == len(frame.value):
            column = replace(column, label=labels[at])
        columns.append(column)
    if len({len(column.values) for column in columns}) > 1:
        raise damaged("R", "its columns differ in length")
    return Table(columns)


def _parse(file: Path) -> Any:
    # R stores 1:n and as.character(numbers) as recipes (ALTREP). rdata cuts short a sequence that
    # falls, and spells numbers unlike R, so these are expanded here.
    recipes = {
        **DEFAULT_ALTREP_MAP,
        b"compact_intseq": lambda state: _sequence(state, RObjectType.INT),
        b"compact_realseq": lambda state: _sequence(state, RObjectType.REAL),
        b"deferred_string": _spelled,
    }
    suffix = ".rda" if first_bytes(file).startswith(b"RD") else ".rds"
    try:
        with warnings.catch_warnings(action="ignore"):
            return parse_data(file.read_bytes(), altrep_constructor_dict=recipes, extension=suffix)
    except (NotImplementedError, KeyError, RecursionError) as error:
        raise InputError(
            f"The R file holds objects that cannot be read ({str(error)[:80]}). "
            "Save the data frame alone, with saveRDS()."
        ) from error


def _sequence(state: RObject, kind: RObjectType) -> tuple[Any, Any]:
    count, start, step = map(int, state.value)
    values = start + step * np.arange(count, dtype=np.int32 if kind is RObjectType.INT else float)
    return replace(state.info, type=kind), values


def _spelled(state: RObject) -> tuple[Any, Any]:
    """What as.character() gives for numbers: 15 significant digits, and NA for NA."""
    numbers, penalty = state.value
    values = np.ma.filled(numbers.value.astype(np.float64), np.nan)
    values = np.array([float(f"{value:.15g}") for value in values + 0.0])  # The sum makes −0 be 0.
    if numbers.value.dtype.kind == "i":
        # A high penalty on exponents, since R never spells an integer with one.
        penalty = replace(penalty, value=np.array([99]))
    state = replace(state, value=(replace(numbers, value=values), penalty))
    info, texts = DEFAULT_ALTREP_MAP[b"deferred_string"](state)
    for at in np.flatnonzero(np.isnan(values)):
        texts[at].value = None
    return info, texts


def _texts(vector: RObject, encoding: str | None, report: Report) -> list[Any]:
    """Decode a character vector. R marks some texts as UTF-8 or Latin-1; others have `encoding`."""
    if vector.info.type is not RObjectType.STR:
        return []
    marked = int(CharFlags.UTF8 | CharFlags.LATIN1)
    unmarked = {item.value for item in vector.value if not item.info.gp & marked}
    known = decoded(unmarked - {None}, encoding, report)
    texts = [known.get(item.value) for item in vector.value]
    for at, item in enumerate(vector.value):
        if item.value is not None and item.info.gp & marked:
            own = "utf-8" if item.info.gp & CharFlags.UTF8 else "latin-1"
            texts[at] = item.value.decode(own, errors="backslashreplace")
    return texts


def _named(pairs: RObject | None) -> dict[str, RObject]:
    """A pairlist as a dictionary. Attributes and the objects of a workspace are stored so."""
    named = {}
    while pairs is not None and pairs.info.type is RObjectType.LIST and pairs.tag is not None:
        symbol = pairs.tag.referenced_object or pairs.tag
        item, pairs = pairs.value
        named[symbol.value.value.decode(errors="replace")] = item
    return named


def _data_frames(top: RObject, texts: _Texts) -> dict[str, RObject]:
    """The data frames by name: the file's objects, and the items of those that are plain lists."""

    def is_frame(item: RObject) -> bool:
        return "data.frame" in texts(_named(item.attributes).get("class"))

    frames = {}
    for name, item in (_named(top) or {"": top}).items():
        if is_frame(item):
            frames[name] = item
        elif item.info.type is RObjectType.VEC and "class" not in _named(item.attributes):
            names = texts(_named(item.attributes).get("names")) or range(1, len(item.value) + 1)
            for own, part in zip(names, item.value, strict=True):
                if is_frame(part):
                    frames[f"{name}${own}" if name else str(own)] = part
    return frames


def _as_column(name: str, vector: RObject, texts: _Texts, report: Report) -> Column:
    """A vector with the meaning that its class gives it, and the labels of haven and Hmisc."""
    attributes = _named(vector.attributes)
    classes = texts(attributes.get("class"))
    label = next(iter(texts(attributes.get("label"))), None)
    values = _values(name, vector, texts)
    if "factor" in classes:
        levels = pl.Series(name, texts(attributes["levels"]), pl.String)
        if levels.has_nulls():  # As addNA() makes it.
            report(f"{name!r} has NA as a level. As in R, its rows are kept, as {_NA_LEVEL!r}.")
            levels = levels.fill_null(_NA_LEVEL)
        # Codes start at 1. Some writers other than R give a missing value the code 0.
        values = levels.gather(values.set(values < 1, None) - 1)
        return Column(values, label=label, levels=[*levels], is_ordered="ordered" in classes)
    if "Date" in classes:
        values = values.cast(pl.Float64).floor().cast(pl.Int32, strict=False).cast(pl.Date)
    elif "POSIXct" in classes:
        values = _as_times(values, next(iter(texts(attributes.get("tzone"))), ""), report)
    elif "integer64" in classes:
        # The package bit64 keeps an integer's bits in a double, and the lowest stands for NA.
        values = pl.Series(name, vector.value.view(np.int64)).replace(-(2**63), None)

    # haven keeps the codes that an SPSS file declares missing.
    if codes := attributes.get("na_values"):
        values = values.set(values.is_in(_values(name, codes, texts).to_list()), None)
    if span := attributes.get("na_range"):
        values = values.set(values.is_between(*span.value.tolist()), None)
    value_labels = {}
    if codes := attributes.get("labels"):
        names = texts(_named(codes.attributes).get("names"))
        value_labels = dict(zip(_values(name, codes, texts), names, strict=False))
    return Column(values, label=label, value_labels=value_labels)


def _values(name: str, vector: RObject, texts: _Texts) -> pl.Series:
    """A vector of text, numbers or truth values, with null for NA."""
    # scale() leaves a matrix of one column, which is as good as a vector.
    shape = _named(vector.attributes).get("dim")
    is_vector = shape is None or np.prod(shape.value[1:]) == 1
    if is_vector and vector.info.type is RObjectType.STR:
        return pl.Series(name, texts(vector), pl.String)
    if is_vector and vector.info.type in (RObjectType.REAL, RObjectType.INT, RObjectType.LGL):
        values = pl.Series(name, np.ma.getdata(vector.value), nan_to_null=True)
        return values.set(pl.Series(np.ma.getmaskarray(vector.value)), None)
    raise InputError(f"{name!r} is a list, a matrix or complex. Store it as numbers or text.")


def _as_times(seconds: pl.Series, zone_name: str, report: Report) -> pl.Series:
    """From seconds since 1970 to the clock of the zone named, or as in R to the local one."""
    times = (seconds.cast(pl.Float64) * 1e6).round().cast(pl.Int64, strict=False)
    times = times.cast(pl.Datetime("us", "UTC"))
    zone = zoneinfo.ZoneInfo(zone_name) if zone_name in zoneinfo.available_timezones() else None
    if zone is None:
        report(f"{seconds.name!r} names no known time zone, and was read in this computer's.")
    instants = times.unique().drop_nulls().sort()
    local = [time.astimezone(zone).replace(tzinfo=None) for time in instants]
    clock = pl.Series(local, dtype=pl.Datetime("us"))
    if not clock.is_sorted() or clock.is_duplicated().any():
        report(f"{seconds.name!r} was read in UTC, since its clock repeats an hour.")
        return times
    return times.replace_strict(instants, clock, default=None)
