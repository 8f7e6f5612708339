"""From a path, a pipe or an archive to a plain file that can be read more than once."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import re
import shutil
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import IO, Any

from hdfe_iols._cli.files import limits
from hdfe_iols._cli.files.options import Report
from hdfe_iols._cli.files.scratch import Scratch
from hdfe_iols._cli.files.signatures import ZIP
from hdfe_iols._cli.files.source import check_exists, damaged, first_bytes
from hdfe_iols._errors import InputError, counted, listed

# Enough for a header and a row of the greatest length.
START_BYTES = 2 * limits.LINE_BYTES + limits.MB

_COMPRESSED: dict[bytes, Callable[[IO[bytes]], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
# An .rds file in a zip archive has two layers. An archive can be made to hold itself.
_MOST_LAYERS = 3
_WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
_DOCUMENTATION = re.compile(
    r"(?i)(read[ _-]?me|licen[cs]e|codebook).*|.*\.(pdf|docx?|rtf|html?|md|do|sas|sps|r|py|log)"
)
_UNPACK_IT = "If it is a real table, unpack it yourself."


def unpacked(
    path: Path, scratch: Scratch, check_start: Callable[[Path], object], report: Report
) -> Path:
    """`path` itself, or a copy in `scratch`. The path "-" is standard input.

    `check_start` is shown the first `START_BYTES` of a larger file, and can refuse it before
    the rest is unpacked.
    """
    file = _seekable(path, scratch)
    size = file.stat().st_size
    for _ in range(_MOST_LAYERS + 1):
        with file.open("rb") as packed, _refusing_broken_archive():
            stream = _contents(packed, first_bytes(file), report)
            if stream is None:
                return file
            # Every layer is judged against the size of the user's file.
            share = size / file.stat().st_size
            file = scratch.new_file()
            with stream, file.open("wb") as copy:
                began = packed.tell()
                copy.write(stream.read(START_BYTES))
                copy.flush()
                if copy.tell() == START_BYTES and not _is_packed(first_bytes(file)):
                    check_start(file)
                while block := stream.read(limits.MB):
                    copy.write(block)
                    consumed = int(share * (packed.tell() - began))
                    limits.check_unpacked(copy.tell(), consumed, _UNPACK_IT)
    raise InputError(f"The file is packed more than {_MOST_LAYERS} times over. {_UNPACK_IT}")


def _seekable(path: Path, scratch: Scratch) -> Path:
    is_stdin = str(path) == "-"
    if not is_stdin:
        check_exists(path)
        if path.is_file():
            return path
    file = scratch.new_file()
    with open(0 if is_stdin else path, "rb", closefd=not is_stdin) as pipe, file.open("wb") as copy:
        shutil.copyfileobj(pipe, copy)
    return file


def _is_packed(start: bytes) -> bool:
    return any(re.match(signature, start) for signature in (ZIP, *_COMPRESSED))


def _contents(packed: io.BufferedReader, start: bytes, report: Report) -> IO[bytes] | None:
    """What the file holds, or None if it is to be read as it is."""
    for signature, open_compressed in _COMPRESSED.items():
        if re.match(signature, start):
            return open_compressed(packed)
    if not re.match(ZIP, start):
        return None
    archive = zipfile.ZipFile(packed)
    members = archive.infolist()
    if _WORKBOOK_PARTS.intersection(archive.namelist()):
        _check_workbook(archive)
        return None
    member = _only_table(members, report)
    limits.check_unpacked(member.file_size, member.compress_size, _UNPACK_IT)
    if member.flag_bits & 1:
        raise InputError("The zip archive has a password. Unpack it yourself.")
    try:
        return archive.open(member)
    except NotImplementedError as error:  # Windows packs files of over 2 GB with Deflate64.
        raise InputError(
            "The zip archive is compressed by a method that Python lacks. Unpack it yourself."
        ) from error


def _check_workbook(archive: zipfile.ZipFile) -> None:
    """Its reader unpacks it, and would take long to meet a limit."""
    members = archive.infolist()
    limits.check_unpacked(
        sum(member.file_size for member in members),
        sum(member.compress_size for member in members),
        "Save the sheet as CSV.",
        limits.UNPACKED_WORKBOOK_BYTES,
    )
    for member in members:
        is_repetitive = member.file_size > limits.UNPACKED_FACTOR * member.compress_size
        if is_repetitive and member.filename.endswith(".xml"):
            with archive.open(member) as xml:
                while len(block := xml.read(limits.LINE_BYTES)) == limits.LINE_BYTES:
                    if b"<" not in block:
                        raise limits.cell_too_long("The workbook")


def _only_table(members: list[zipfile.ZipInfo], report: Report) -> zipfile.ZipInfo:
    """The one member of an archive that is neither hidden nor documentation."""
    files = [member for member in members if not member.is_dir() and not _is_hidden(member)]
    tables = [f for f in files if not _DOCUMENTATION.fullmatch(PurePosixPath(f.filename).name)]
    if len(files) == 1:
        return files[0]
    if len(tables) != 1:
        names = f": {listed(file.filename for file in files)}" if files else ""
        raise InputError(
            f"The zip archive holds {counted(len(files), 'file')}{names}. "
            "Unpack it, and name the one that holds the table."
        )
    report(f"Read {tables[0].filename!r}, of the {len(files)} files in the zip archive.")
    return tables[0]


def _is_hidden(member: zipfile.ZipInfo) -> bool:
    """As are the files that macOS adds to an archive."""
    path = PurePosixPath(member.filename)
    return path.name.startswith(".") or "__MACOSX" in path.parts


@contextmanager
def _refusing_broken_archive() -> Iterator[None]:
    try:
        yield
    except (
        EOFError,
        OSError,
        NotImplementedError,
        UnicodeDecodeError,
        zlib.error,
        lzma.LZMAError,
        zipfile.BadZipFile,
    ) as error:
        if isinstance(error, OSError) and error.errno:
            raise  # The disk's fault, not the file's.
        raise damaged("compressed", error) from error
