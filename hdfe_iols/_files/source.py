"""From a path to an uncompressed local file, and its format judged by content."""

from __future__ import annotations

import bz2
import gzip
import lzma
import re
import shutil
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal

from hdfe_iols._errors import InputError, nearest

_COMPRESSED: dict[bytes, Callable[[Path], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_UNREAD = {
    rb"PK\x03\x04": "an Excel or OpenDocument workbook, or a zip archive",
    rb"\xd0\xcf\x11\xe0": "an Excel workbook",
    rb"RD[XA]\d\n|[XB]\n\0|A\n[23]\n\d{6}\n": "an R data file",
    rb"\$FL[23]": "an SPSS file",
    rb"\0{12}\xc2\xea\x81|HEADER RECORD\*": "a SAS file",
    rb"ARROW1": "an Arrow or Feather file",
    rb"\x28\xb5\x2f\xfd": "compressed with Zstandard",
    rb"(?s).{257}ustar[\0 ]": "a tar archive",
    rb"%PDF-": "a PDF document",
    rb"(?i)\s*<(\?xml|!doctype|html|table)": "an HTML or XML page",
    rb'\s*(\[\s*)?\{\s*"': "a JSON file",
}


def check_exists(path: Path) -> None:
    if not path.exists():
        siblings = [entry.name for entry in path.parent.glob("*")]
        advice = nearest(path.name, siblings) or " Give the path of a local file."
        raise InputError(f"There is no file {str(path)!r}.{advice}")


@contextmanager
def refusing_unreadable(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"Cannot read {str(error.filename or path)!r}: {error.strerror or error}. "
            "Check the path, its permissions and the room for temporary files."
        ) from None


def uncompressed(path: Path, scratch: Path) -> Path:
    """A file that can be read more than once: `path` itself, or a copy under `scratch`."""
    is_stdin = str(path) == "-"
    if not is_stdin:
        check_exists(path)
    if is_stdin or not path.is_file():
        with (
            open(0 if is_stdin else path, "rb", closefd=not is_stdin) as pipe,
            (scratch / "piped").open("wb") as copy,
        ):
            shutil.copyfileobj(pipe, copy)
        path = scratch / "piped"
    start = first_bytes(path)
    for signature, unpack in _COMPRESSED.items():
        if re.match(signature, start):
            try:
                with unpack(path) as packed, (scratch / "unpacked").open("wb") as copy:
                    shutil.copyfileobj(packed, copy, 1 << 20)
            except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
                if isinstance(error, OSError) and error.errno:
                    raise
                raise damaged("compressed", error) from None
            return scratch / "unpacked"
    return path


def format_of(file: Path, suffix: str) -> Literal["parquet", "stata", "text"]:
    start = first_bytes(file)
    if not start:
        raise InputError("The file is empty. Save or download it again.")
    if re.match(rb"PAR1[\0-\x08\x15]", start):
        return "parquet"
    if re.match(rb"<stata_dta>|[\x66-\x73][\0-\2]\x01", start):
        return "stata"
    for signature, kind in _UNREAD.items():
        if re.match(signature, start):
            raise InputError(f"The file is {kind}. Save the table as CSV, Parquet or Stata.")
    if suffix in (".parquet", ".dta") and b"\0" in start:
        raise damaged("Stata" if suffix == ".dta" else "Parquet", "its first bytes are wrong")
    return "text"


def first_bytes(file: Path) -> bytes:
    with file.open("rb") as stream:
        return stream.read(1024)


def damaged(kind: str, cause: object, file: Path | None = None) -> InputError:
    detail = "".join(filter(str.isprintable, str(cause).partition("\n")[0]))[:120].rstrip(".")
    name = "" if file is None else f" {str(file)!r}"
    return InputError(
        f"The {kind} file{name} is damaged or cut short ({detail}). Save or download it again."
    )
