"""From text in any encoding to UTF-8."""

import codecs
import re
from collections.abc import Collection, Iterator
from pathlib import Path

from hdfe_iols._cli.files.source import LINE_BYTES, MB, START_BYTES, Source, first_bytes
from hdfe_iols._cli.files.table import Report
from hdfe_iols._errors import InputError

# What Windows writes in western Europe and the Americas, and so most text that is not UTF-8.
FALLBACK = "cp1252"
FALLBACK_NOTE = (
    f"The file is not UTF-8 and was read as {FALLBACK}; --encoding names another code page."
)
_NAME_IT = "Name its encoding with --encoding (such as cp1252, cp1251, mac_roman or shift_jis)."
# Byte-order marks. UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}
_UTF8_LETTER = re.compile(rb"[\xc2-\xc5\xd0\xd1][\x80-\xbf]|[\xe2-\xe9\xef][\x80-\xbf]{2}")


def as_utf8(source: Source, encoding: str | None, report: Report) -> Path:
    """The source's file if it is UTF-8 already, or else a recoded copy."""
    file = source.file
    encoding = encoding or _wide_encoding(first_bytes(file))
    if encoding is None:
        if all(map(_is_utf8_text, blocks(file))):
            return file
        # Read in one encoding, such a file would spell the same label in two ways.
        if any(map(_UTF8_LETTER.search, blocks(file))):
            raise InputError(f"The file is only partly UTF-8. Save all of it as UTF-8. {_NAME_IT}")
        encoding = FALLBACK
        report(FALLBACK_NOTE)
    try:
        with (copy := source.new_file()).open("wb") as recoded:
            recoded.writelines(text.encode() for text in _whole_lines(file, encoding))
    except UnicodeError as error:
        raise not_valid(encoding) from error
    return copy


def start_as_text(file: Path, encoding: str | None) -> str:
    """The first `START_BYTES`, decoded as `as_utf8` would if the rest were like them."""
    start = first_bytes(file, START_BYTES)
    encoding = encoding or _wide_encoding(start[:1024])
    if encoding is None:
        is_utf8 = _is_utf8_text(start) or _UTF8_LETTER.search(start)  # Its end may be cut.
        encoding = "utf-8" if is_utf8 else FALLBACK
    return start.decode(encoding, errors="replace")


def decoded(texts: Collection[bytes], encoding: str | None, report: Report) -> dict[bytes, str]:
    """Decode the texts of a typed file that names no encoding: as UTF-8 where that is valid."""
    known = {}
    for text in texts:
        try:
            known[text] = text.decode(encoding or "utf-8")
        except UnicodeError as error:
            if encoding:
                raise not_valid(encoding) from error
            # Escapes keep apart the few bytes that the code page lacks.
            known[text] = text.decode(FALLBACK, errors="backslashreplace")
            report(FALLBACK_NOTE)
    return known


def not_valid(encoding: str) -> InputError:
    return InputError(f"The file is not valid {encoding}, or is cut short. {_NAME_IT}")


def line_too_long() -> InputError:
    return InputError(
        f"The file has a line longer than {LINE_BYTES // MB} MB, which is the limit. "
        "Check that it is a table with one row on each line, or save it as Parquet."
    )


def blocks(file: Path) -> Iterator[bytes]:
    """The file's bytes, in pieces that end where lines do."""
    return (text.encode("latin-1") for text in _whole_lines(file, "latin-1"))


def _whole_lines(file: Path, encoding: str) -> Iterator[str]:
    """The file's text, in pieces that end where lines do. A line beyond the limit is refused."""
    with file.open(encoding=encoding, newline="") as text:
        while block := text.read(MB):
            rest = text.readline(LINE_BYTES + MB)
            begun = len(block) - 1 - max(block.rfind("\n"), block.rfind("\r"))
            if begun + len(rest.rstrip("\r\n")) > LINE_BYTES:
                raise line_too_long()
            yield block + rest


def _wide_encoding(start: bytes) -> str | None:
    """UTF-16 or UTF-32 if the first bytes show it, or else None."""
    for encoding, marks in _MARKS.items():
        if start.startswith(marks):
            return encoding
    # Without a mark, UTF-16 shows as a zero byte beside each digit.
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 50:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _is_utf8_text(block: bytes) -> bool:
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
