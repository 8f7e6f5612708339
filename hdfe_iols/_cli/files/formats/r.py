"""R's .rds and .RData files. rdata parses them, and only the columns used are converted."""

from __future__ import annotations

import codecs
import contextlib
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from hdfe_iols._cli.files.column import Column, Table
from hdfe_iols._cli.files.formats.encoding import decoded
from hdfe_iols._cli.files.header import Wanted, choose_table, named_table
from hdfe_iols._cli.files.options import ReadOptions, Report
from hdfe_iols._cli.files.source import damaged, first_bytes
from hdfe_iols._errors import InputError

if TYPE_CHECKING:
    from rdata.parser import RObject

# Takes a character vector, and gives its texts with None for NA.
_Texts = Callable[["RObject | None"], list[Any]]


def read_r(file: Path, wanted: Wanted, options: ReadOptions, report: Report) -> Table:
    """The wanted columns of the data frame that --sheet names, or of the only one with them."""
    parsed = _parse(file)
    native = parsed.extra.encoding
    encoding = options.encoding or (native if _is_code_page(native) else None)

    def texts(vector: RObject | None) -> list[Any]:
        return [] if vector is None else _texts(vector, encoding, report)

    frames = _data_frames(parsed.object, texts)
    if not frames:
        raise InputError("The R file holds no data frame. Save one, using as.data.frame().")
    headers = {
        name: [text or "" for text in texts(_attributes(frame).get("names"))]
        for name, frame in frames.items()
    }
    if options.sheet is None:
        chosen = choose_table(headers, "data frame", wanted, report)
    else:
        chosen = named_table(options.sheet, list(frames), "data frame")

    frame = frames[chosen]
    attributes = _attributes(frame)
    # The package foreign keeps the labels of Stata and SPSS files on the data frame.
    labels = texts(attributes.get("var.labels") or attributes.get("variable.labels"))
    columns = []
    for name, at in wanted.positions(headers[chosen], report).items():
        column = _as_column(name, frame.value[at], texts)
        if not column.label and len(labels) == len(frame.value):
            column = replace(column, label=labels[at])
        columns.append(column)
    if len({len(column.values) for column in columns}) > 1:
        raise damaged("R", "its columns differ in length")
    return Table(columns)


def _parse(file: Path) -> Any:
    from rdata.parser import DEFAULT_ALTREP_MAP, parse_data

    # R stores 1:n and as.character(numbers) as recipes. rdata cuts short a sequence that falls,
    # and spells NA as a text, so these two are expanded here.
    recipes = {**DEFAULT_ALTREP_MAP, b"compact_intseq": _sequence, b"deferred_string": _spelled}
    suffix = ".rda" if first_bytes(file).startswith(b"RD") else ".rds"
    try:
        with warnings.catch_warnings(action="ignore"):
            return parse_data(file.read_bytes(), altrep_constructor_dict=recipes, extension=suffix)
    except (NotImplementedError, KeyError, RecursionError) as error:
        raise InputError(
            f"The R file holds objects that cannot be read ({str(error)[:80]}). "
            "Save the data frame alone, with saveRDS()."
        ) from error


def _sequence(state: RObject) -> tuple[Any, Any]:
    from rdata.parser import RObjectType

    count, start, step = map(int, state.value)
    values = np.arange(start, start + count * step, step, dtype=np.int32)
    return replace(state.info, type=RObjectType.INT), values


def _spelled(state: RObject) -> tuple[Any, Any]:
    from rdata.parser import DEFAULT_ALTREP_MAP

    numbers, penalty = state.value
    values = np.ma.filled(numbers.value.astype(np.float64), np.nan)
    is_whole = numbers.value.dtype.kind == "i"
    if is_whole:
        # A high penalty on exponents, since R never spells an integer with one.
        penalty = replace(penalty, value=np.array([99]))
    state = replace(state, value=(replace(numbers, value=values), penalty))
    info, texts = DEFAULT_ALTREP_MAP[b"deferred_string"](state)
    for at in np.flatnonzero(np.isnan(values)):
        texts[at].value = None
    return info, texts


def _is_code_page(name: str | None) -> bool:
    """Whether the session that saved the file names an encoding which says more than a guess."""
    try:
        return name is not None and codecs.lookup(name).name not in ("ascii", "utf-8")
    except LookupError:
        return False


def _texts(vector: RObject, encoding: str | None, report: Report) -> list[Any]:
    """R marks some texts as UTF-8 or Latin-1. The others are in the session's `encoding`."""
    from rdata.parser import CharFlags, RObjectType

    if vector.info.type is not RObjectType.STR:
        return []
    marked = int(CharFlags.UTF8 | CharFlags.LATIN1)
    unmarked = {item.value for item in vector.value if not item.info.gp & marked}
    known = decoded(unmarked - {None}, encoding, report)
    texts = []
    for item in vector.value:
        if item.value is None or not item.info.gp & marked:
            texts.append(known.get(item.value))
        elif item.info.gp & CharFlags.UTF8:
            texts.append(item.value.decode(errors="backslashreplace"))
        else:
            texts.append(item.value.decode("latin-1"))
    return texts


def _named(pairs: RObject | None) -> dict[str, RObject]:
    """A pairlist as a dictionary. Attributes and the objects of a workspace are stored so."""
    from rdata.parser import RObjectType

    named = {}
    while pairs is not None and pairs.info.type is RObjectType.LIST and pairs.tag is not None:
        symbol = pairs.tag.referenced_object or pairs.tag
        item, pairs = pairs.value
        named[symbol.value.value.decode(errors="replace")] = item
    return named


def _attributes(item: RObject) -> dict[str, RObject]:
    return _named(item.attributes)


def _data_frames(top: RObject, texts: _Texts) -> dict[str, RObject]:
    """By name: the one object of an .rds file, those of a workspace, or those in such a list."""
    from rdata.parser import RObjectType

    def is_frame(item: RObject) -> bool:
        return "data.frame" in texts(_attributes(item).get("class"))

    frames = {}
    for name, item in (_named(top) or {"": top}).items():
        if is_frame(item):
            frames[name] = item
        elif item.info.type is RObjectType.VEC and "class" not in _attributes(item):
            names = texts(_attributes(item).get("names")) or range(1, len(item.value) + 1)
            for own, part in zip(names, item.value, strict=True):
                if is_frame(part):
                    frames[f"{name}${own}" if name else str(own)] = part
    return frames


def _as_column(name: str, vector: RObject, texts: _Texts) -> Column:
    """With the meaning that its class gives it, and the labels that haven and Hmisc attach."""
    attributes = _attributes(vector)
    classes = texts(attributes.get("class"))
    label = next(iter(texts(attributes.get("label"))), None)
    values = _values(name, vector, texts)
    if "factor" in classes:
        levels = pl.Series(name, texts(attributes["levels"]), pl.String)
        # Codes start at 1. Some writers other than R give a missing value the code 0.
        places = values.set(values < 1, None) - 1
        return Column(
            levels.gather(places),
            label=label,
            levels=levels.drop_nulls().to_list(),
            is_ordered="ordered" in classes,
        )
    if "Date" in classes:
        values = values.cast(pl.Float64).floor().cast(pl.Int32, strict=False).cast(pl.Date)
    elif "POSIXct" in classes:
        values = _as_times(values, next(iter(texts(attributes.get("tzone"))), None))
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
        names = texts(_attributes(codes).get("names"))
        value_labels = dict(zip(_values(name, codes, texts), names, strict=False))
    return Column(values, label=label, value_labels=value_labels)


def _values(name: str, vector: RObject, texts: _Texts) -> pl.Series:
    """A vector of text, numbers or truth values, with null for NA."""
    from rdata.parser import RObjectType

    # scale() leaves a matrix of one column, which is as good as a vector.
    shape = _attributes(vector).get("dim")
    is_vector = shape is None or np.prod(shape.value[1:]) == 1
    if is_vector and vector.info.type is RObjectType.STR:
        return pl.Series(name, texts(vector), pl.String)
    if is_vector and vector.info.type in (RObjectType.REAL, RObjectType.INT, RObjectType.LGL):
        values = pl.Series(name, np.ma.getdata(vector.value), nan_to_null=True)
        return values.set(pl.Series(np.ma.getmaskarray(vector.value)), None)
    raise InputError(
        f"Column {name!r} is a list, a matrix or complex numbers. Store it as numbers or text."
    )


def _as_times(seconds: pl.Series, zone: str | None) -> pl.Series:
    """From seconds since 1970 to the clock of the time zone named, or else of UTC."""
    times = (seconds.cast(pl.Float64) * 1e6).round().cast(pl.Int64, strict=False)
    times = times.cast(pl.Datetime("us", "UTC"))
    with contextlib.suppress(pl.exceptions.ComputeError):
        times = times.dt.convert_time_zone(zone or "UTC")
    return times.dt.replace_time_zone(None)
