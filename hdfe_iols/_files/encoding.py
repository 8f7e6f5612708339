"""From text in any encoding to UTF-8."""

from __future__ import annotations

import codecs
import re
import shutil
from collections.abc import Iterator
from pathlib import Path

from hdfe_iols._errors import InputError
from hdfe_iols._files.options import Report
from hdfe_iols._files.source import first_bytes

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_UTF8_LETTER = re.compile(rb"[\xc2-\xc5\xd0\xd1][\x80-\xbf]|[\xe2-\xe9\xef][\x80-\xbf]{2}")


def as_utf8(file: Path, encoding: str | None, scratch: Path, report: Report) -> Path:
    """`file` if it is UTF-8 already, or else a recoded copy under `scratch`."""
    encoding = encoding or _wide_encoding(first_bytes(file))
    if encoding is None:
        if all(map(_is_utf8, blocks(file))):
            return file
        # Read in one encoding, such a file would spell the same label in two ways.
        if any(map(_UTF8_LETTER.search, blocks(file))):
            raise InputError(
                "The file is only partly UTF-8. Save all of it as UTF-8, "
                "or name its encoding with --encoding (such as cp1252, cp1251 or shift_jis)."
            )
        encoding = "cp1252"
        report("The file is not UTF-8 and was read as cp1252; --encoding names another code page.")
    copy = scratch / "recoded"
    try:
        with (
            file.open(encoding=encoding, newline="") as text,
            copy.open("w", encoding="utf-8", newline="") as recoded,
        ):
            shutil.copyfileobj(text, recoded, 1 << 20)
    except UnicodeError:
        raise InputError(
            f"The file is not valid {encoding}, or is cut short. "
            "Name its encoding with --encoding (such as cp1250, mac_roman or shift_jis)."
        ) from None
    return copy


def blocks(file: Path) -> Iterator[bytes]:
    """The file in pieces that split neither a character nor a line."""
    with file.open("rb") as stream:
        while block := stream.read(1 << 20):
            yield block + stream.readline()


def _wide_encoding(start: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows as a zero byte beside each digit.
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 50:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _is_utf8(block: bytes) -> bool:
    if b"\0" in block:
        raise InputError(
            "The file holds zero bytes, so it is damaged or is not text. "
            "Save the table as CSV, Parquet or Stata."
        )
    try:
        block.decode()
    except UnicodeDecodeError:
        return False
    return True
