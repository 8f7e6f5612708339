"""From a path, a pipe or an archive to a plain file of a known format, within limits on size."""

import bz2
import errno
import gzip
import lzma
import os
import re
import shutil
import subprocess
import sys
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path, PurePosixPath
from typing import IO, Any

from hdfe_iols._cli.files.table import Report
from hdfe_iols._errors import InputError, counted, listed, nearest

MB = 10**6
# Room for tens of thousands of columns, or for a region's outline in a column that is not used.
LINE_BYTES = 8 * MB
START_BYTES = 2 * LINE_BYTES + MB  # Enough for a header and a row of the greatest length.
# A spreadsheet's own limit. It binds only the columns used, which hold numbers or labels.
CELL_CHARACTERS = 32_767
# Tables shrink by a factor of 3 to 30 when compressed, so a far higher one marks a file that is
# made of repeats. A limit on the factor, unlike one on the size, is met in the first second.
UNPACKED_FACTOR = 100
UNPACKED_BYTES = 128 * MB  # Up to this size any factor is harmless.
_MOST_LAYERS = 3  # An .rds file in a zip archive has two. An archive can be made to hold itself.

_ZIP = rb"PK(\x03\x04|\x05\x06)"
_R = rb"RD[XAB][23]\r?\n|X\n\0\0\0[\2\3]|B\n[\2\3]\0\0\0|A\r?\n[23]\r?\n\d{6}\r?\n"
# By the name that messages use: the first bytes, the module that reads it, and the flags it takes.
FORMATS = {
    "workbook": (_ZIP + rb"|\xd0\xcf\x11\xe0", "workbook", "header_line sheet"),
    "Parquet": (rb"PAR1[\0-\x08\x15]", "arrow", "encoding"),
    "Feather": (rb"ARROW1\0|FEA1\0", "arrow", "encoding"),
    "Arrow": (rb"\xff{4}", "arrow", "encoding"),
    "Stata": (rb"<stata_dta>|[\x66-\x73][\0-\2]\x01", "readstat", "encoding"),
    "SAS": (rb"\0{12}\xc2\xea\x81\x60", "readstat", "encoding"),
    "SAS transport": (rb"HEADER RECORD\*{7}LIB", "readstat", "encoding"),
    "SPSS": (rb"\$FL[23]", "readstat", "encoding"),
    "SPSS portable": (rb"(?s).{0,200}SPSS PORT FILE|.{450,480}SPSSPORT", "readstat", ""),
    "R": (_R, "r", "encoding sheet"),
    "text": (rb"", "delimited", "encoding delimiter header_line"),
}
_NOT_READ = {
    rb"\0{12}\xc2\xea\x81\x63": "a SAS catalog, which holds labels but no data",
    rb"\*\*COMPRESSED\*\*": "a SAS CPORT file, which only SAS can read",
    rb"(?s).{36}ENCRYPTEDSAV": "an SPSS file with a password",
    rb"\x09[\0\2\4][\4\6]\0": "a sheet from Excel 4 or older",
    rb"\x28\xb5\x2f\xfd": "compressed with Zstandard",
    rb"7z\xbc\xaf|Rar!\x1a": "a 7-Zip or RAR archive",
    rb"(?s).{257}ustar[\0 ]": "a tar archive",
    rb"%PDF-": "a PDF document",
    rb"(?i)(\xef\xbb\xbf)?\s*<(\?xml|!doctype|html|table)": "an HTML or XML page",
    rb'\s*(\[\s*)?\{\s*"': "a JSON file",
}
_BINARY_SUFFIXES = ".xlsx .xls .ods .rds .rda .rdata .parquet .feather .dta .sas7bdat .sav"
_COMPRESSED: dict[bytes, Callable[[IO[bytes]], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
_DOCUMENTATION = re.compile(
    r"(?i)(read[ _-]?me|licen[cs]e|codebook).*|.*\.(pdf|docx?|rtf|html?|md|do|sas|sps|r|py|log)"
)
_UNPACK_IT = "If it is a real table, unpack it yourself."
_OPEN_FILES = Path("/proc/self/fd")


class Source(ExitStack):
    """The user's file, as a context that removes its temporary copies at the end."""

    def __init__(self, path: Path) -> None:
        super().__init__()
        self.path = path  # As the user gave it; "-" is standard input.
        self.file = path  # After `unpack`, a plain file that can be read more than once.

    def new_file(self) -> Path:
        """An empty temporary file."""
        if _OPEN_FILES.is_dir():
            # On Linux an open file has a path without being in any folder, so that not even a
            # process that is killed can leave it behind.
            nameless = self.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
            if os.access(path := _OPEN_FILES / str(nameless.fileno()), os.R_OK | os.W_OK):
                return path
        folder = self.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True))
        return Path(folder, "data")

    def unpack(self, check_text: Callable[[Path], object], report: Report) -> None:
        """Set `file`. `check_text` sees the first `START_BYTES` of text, and can refuse it."""
        if not (is_stdin := str(self.path) == "-"):
            check_exists(self.path)
        if is_stdin or not self.path.is_file():
            self.file = self.new_file()
            pipe = open(0 if is_stdin else self.path, "rb", closefd=not is_stdin)  # noqa: SIM115
            with pipe, self.file.open("wb") as copy:
                shutil.copyfileobj(pipe, copy)
        size = self.file.stat().st_size
        for _ in range(_MOST_LAYERS + 1):
            with self.file.open("rb") as packed:
                if (stream := _contents(packed, first_bytes(self.file), report)) is None:
                    return
                # Every layer is judged against the size of the user's file.
                share, began = size / self.file.stat().st_size, packed.tell()
                self.file = self.new_file()
                with stream, self.file.open("wb") as copy:
                    copy.write(start := stream.read(START_BYTES))
                    copy.flush()
                    is_packed = any(re.match(signature, start) for signature in _COMPRESSED)
                    if len(start) == START_BYTES and not is_packed and self.kind == "text":
                        check_text(self.file)
                    while block := stream.read(MB):
                        copy.write(block)
                        check_unpacked(copy.tell(), share * (packed.tell() - began), _UNPACK_IT)
        raise InputError(f"The file is packed more than {_MOST_LAYERS} times over. {_UNPACK_IT}")

    @property
    def kind(self) -> str:
        """The key in `FORMATS`. The content decides; the suffix only helps to word a refusal."""
        if not (start := first_bytes(self.file)):
            raise InputError("The file is empty. Save or download it again.")
        for kind, (signature, *_) in FORMATS.items():
            if signature and re.match(signature, start):
                return kind
        if name := next((name for own, name in _NOT_READ.items() if re.match(own, start)), None):
            raise InputError(f"The file is {name}. Save the table as CSV, Parquet or Stata.")
        # Text in UTF-16 has zero bytes too, but never four in a row.
        if self.path.suffix.lower() in _BINARY_SUFFIXES.split() and b"\0\0\0\0" in start:
            raise damaged(self.path.suffix, "its first bytes are wrong")
        return "text"


def _contents(packed: IO[bytes], start: bytes, report: Report) -> IO[bytes] | None:
    """A stream of what the file holds, or None if the file is to be read as it is."""
    for signature, open_compressed in _COMPRESSED.items():
        if re.match(signature, start):
            return open_compressed(packed)
    if not re.match(_ZIP, start):
        return None
    archive = zipfile.ZipFile(packed)
    if _WORKBOOK_PARTS.intersection(archive.namelist()):
        return None
    member = _only_table(archive.infolist(), report)
    check_unpacked(member.file_size, member.compress_size, _UNPACK_IT)
    if member.flag_bits & 1:
        raise InputError("The zip archive has a password. Unpack it yourself.")
    try:
        return archive.open(member)
    except NotImplementedError as error:  # Windows packs files of over 2 GB with Deflate64.
        raise InputError("Python lacks the zip archive's method. Unpack it yourself.") from error


def _only_table(members: list[zipfile.ZipInfo], report: Report) -> zipfile.ZipInfo:
    """The one member of an archive that is neither hidden nor documentation."""
    hidden = re.compile(r"(^|/)(__MACOSX/|\.[^/]*$)")
    files = [f for f in members if not f.is_dir() and not hidden.search(f.filename)]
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


def check_exists(path: Path) -> None:
    if not path.exists():
        siblings = [entry.name for entry in path.parent.glob("*")]
        advice = nearest(path.name, siblings) or " Give the path of a local file."
        raise InputError(f"There is no file {str(path)!r}.{advice}")


def first_bytes(file: Path, count: int = 1024) -> bytes:
    with file.open("rb") as stream:
        return stream.read(count)


def run_apart(script: str, file: Path, *arguments: str) -> subprocess.CompletedProcess[bytes]:
    """Run a script with the file as its input, in another process, for a reader that can crash."""
    with file.open("rb") as stream:
        command = [sys.executable, "-P", "-c", script, *arguments]
        return subprocess.run(command, stdin=stream, capture_output=True, check=False)


def check_unpacked(size: int, packed: float, remedy: str, allowance: int = UNPACKED_BYTES) -> None:
    """Refuse if `packed` bytes unpack to a greater `size` than those of a real table do."""
    if size > max(allowance, UNPACKED_FACTOR * packed):
        raise InputError(
            f"The file unpacks to over {allowance // MB:,} MB and over {UNPACKED_FACTOR} times "
            f"its size, which is the limit. {remedy}"
        )


def cell_too_long(where: str) -> InputError:
    return InputError(
        f"{where} has a cell longer than {CELL_CHARACTERS:,} characters, which is the "
        "limit. Shorten it, or look for a quote that was left open."
    )


@contextmanager
def refusing_damage(kind: str, file: Path | None = None) -> Iterator[None]:
    """Turn a failure of the disk, or of another library's reader, into an `InputError`."""
    try:
        yield
    except (InputError, MemoryError, ImportError, KeyboardInterrupt, SystemExit):
        raise
    # Damaged bytes give errors of any type, and a panic in a Rust library is no Exception.
    except BaseException as error:
        # EINVAL is not the disk's fault: it comes from a seek to where damaged bytes point.
        if isinstance(error, OSError) and error.errno not in (None, errno.EINVAL):
            raise InputError(
                f"Cannot read {str(error.filename or file or kind + ' file')!r}: {error.strerror}. "
                "Check the path, its permissions and the room for temporary files."
            ) from error
        raise damaged(kind, str(error) or type(error).__name__, file) from error


def damaged(kind: str, cause: object, file: Path | None = None) -> InputError:
    """The error for a file of this `kind`, with the first line of the reader's own message."""
    detail = "".join(filter(str.isprintable, str(cause).partition("\n")[0]))[:120].rstrip(".")
    name = f"The {kind} file" if file is None else f"The {kind} file {str(file)!r}"
    return InputError(f"{name} is damaged or cut short ({detail}). Save or download it again.")
