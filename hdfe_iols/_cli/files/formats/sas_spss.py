"""SAS and SPSS files, through pyreadstat."""

from __future__ import annotations

import codecs
import functools
import re
from pathlib import Path
from typing import Any

import polars as pl

from hdfe_iols._cli.files.column import Column, Table
from hdfe_iols._cli.files.formats.encoding import FALLBACK, FALLBACK_NOTE, not_valid
from hdfe_iols._cli.files.formats.readstat_process import read_apart
from hdfe_iols._cli.files.header import Wanted
from hdfe_iols._cli.files.options import ReadOptions, Report
from hdfe_iols._cli.files.signatures import Format
from hdfe_iols._cli.files.source import damaged
from hdfe_iols._errors import InputError

_READERS = {
    Format.SAS: "read_sas7bdat",
    Format.SAS_TRANSPORT: "read_xport",
    Format.SPSS: "read_sav",
    Format.SPSS_PORTABLE: "read_por",
}
# Dates that are shown as a week, a month, a quarter or a year, which pyreadstat leaves as numbers.
_OTHER_DATES = re.compile(
    r"(MONYY|YYMON|YEAR|(MMYY|YYMM|YYQR?)[CDNPS]?|WORDDAT[EX]|WEEKDATX|JULIAN|NLDATE"  # SAS
    r"|MOYR|QYR|WKYR)\d*\.?"  # SPSS
)
_TRANSPORT_RECORD_BYTES = 80


def read_sas_or_spss(
    file: Path, kind: Format, path: Path, wanted: Wanted, options: ReadOptions, report: Report
) -> Table:
    """Values that the file declares missing are null. A SAS catalog is sought beside `path`."""
    import pyreadstat

    if kind is Format.SAS_TRANSPORT:
        _check_transport(file)
    encoding = options.encoding
    said: list[str] = []
    try:
        frame, metadata, stored = _read(file, kind, wanted, encoding, said)
    except (UnicodeError, pyreadstat.ReadstatError) as error:
        # Transport files, and older ones of the other kinds, do not name their encoding.
        if encoding and isinstance(error, UnicodeError):
            raise not_valid(encoding) from error
        if encoding:
            raise
        encoding, said = FALLBACK, [FALLBACK_NOTE]
        frame, metadata, stored = _read(file, kind, wanted, encoding, said)
    for line in said:
        report(line)

    value_labels = metadata.variable_value_labels
    if kind in (Format.SAS, Format.SAS_TRANSPORT):
        value_labels = _catalog_labels(path, metadata, encoding, report)
    return Table(
        [
            Column(
                frame[own].alias(name),
                label=metadata.column_names_to_labels.get(own),
                value_labels=value_labels.get(own, {}),
            )
            for name, own in stored.items()
        ]
    )


def _read(
    file: Path, kind: Format, wanted: Wanted, encoding: str | None, said: list[str]
) -> tuple[pl.DataFrame, Any, dict[str, str]]:
    """The rows, pyreadstat's record of labels, and the file's name for each wanted column."""
    read = functools.partial(read_apart, _READERS[kind], file)
    if encoding and kind is not Format.SPSS_PORTABLE:
        read = functools.partial(read, encoding=_iconv_name(encoding))
    _, metadata = read(metadataonly=True)
    header = metadata.column_names
    stored = {name: header[at] for name, at in wanted.positions(header, said.append).items()}
    formats = [metadata.original_variable_types.get(own) or "" for own in stored.values()]
    dates = [name for name in formats if _OTHER_DATES.fullmatch(name)]
    cells, metadata = read(usecols=list(set(stored.values())), extra_date_formats=dates)
    return pl.DataFrame(cells), metadata, stored


def _iconv_name(encoding: str) -> str:
    """pyreadstat hands the name to iconv, which lacks some of Python's spellings."""
    name = codecs.lookup(encoding).name
    return {"mac-roman": "macintosh"}.get(name, name.replace("iso8859", "iso-8859")).upper()


def _check_transport(file: Path) -> None:
    """The format has no count of rows, so pyreadstat would take these faults for data."""
    if file.stat().st_size % _TRANSPORT_RECORD_BYTES:
        raise damaged(Format.SAS_TRANSPORT.value, "its last record is not whole")
    with file.open("rb") as source:
        blocks = iter(lambda: source.read(_TRANSPORT_RECORD_BYTES << 14), b"")
        members = sum(block.count(b"HEADER RECORD*******MEMB") for block in blocks)
    if members > 1:
        raise InputError(f"The SAS transport file holds {members} data sets. Export one of them.")


def _format_name(spelled: str) -> str:
    """Without the width and the point that can follow it, as in REGION8."""
    return spelled.rstrip("0123456789.").upper()


def _catalog_labels(
    path: Path, metadata: Any, encoding: str | None, report: Report
) -> dict[str, dict[Any, str]]:
    """Value labels by column. SAS keeps them apart from the data, under the name of a format."""
    import pyreadstat

    formats = {
        column: _format_name(name)
        for column, name in metadata.original_variable_types.items()
        if name
    }
    beside = (path.parent / f"{stem}.sas7bcat" for stem in (path.stem, "formats"))
    catalog = next(filter(Path.is_file, beside), None)
    if catalog is None or not formats:
        return {}
    try:
        _, found = read_apart("read_sas7bcat", catalog, encoding=encoding and _iconv_name(encoding))
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeError, OSError) as error:
        report(f"The value labels in {catalog.name!r} could not be read: {error}.")
        return {}
    known = {_format_name(name): labels for name, labels in found.value_labels.items()}
    labels = {column: known[name] for column, name in formats.items() if name in known}
    if labels:
        report(f"Took value labels from {catalog.name!r}.")
    return labels
