"""A file's format, judged from its first bytes."""

from __future__ import annotations

import re
from enum import Enum
from pathlib import Path

from hdfe_iols._cli.files.source import damaged, first_bytes
from hdfe_iols._errors import InputError


class Format(Enum):
    """The values are the names that messages use."""

    TEXT = "text"
    WORKBOOK = "workbook"
    PARQUET = "Parquet"
    FEATHER = "Feather"
    ARROW_STREAM = "Arrow"
    STATA = "Stata"
    SAS = "SAS"
    SAS_TRANSPORT = "SAS transport"
    SPSS = "SPSS"
    SPSS_PORTABLE = "SPSS portable"
    R = "R"


ZIP = rb"PK(\x03\x04|\x05\x06)"
SAS_CATALOG = rb"\0{12}\xc2\xea\x81\x63"

_READ = {
    # Any other zip archive has been unpacked before a format is sought.
    ZIP + rb"|\xd0\xcf\x11\xe0": Format.WORKBOOK,
    rb"PAR1[\0-\x08\x15]": Format.PARQUET,
    rb"ARROW1\0|FEA1\0": Format.FEATHER,
    rb"\xff{4}": Format.ARROW_STREAM,
    rb"<stata_dta>|[\x66-\x73][\0-\2]\x01": Format.STATA,
    rb"\0{12}\xc2\xea\x81\x60": Format.SAS,
    rb"HEADER RECORD\*{7}LIB": Format.SAS_TRANSPORT,
    rb"\$FL[23]": Format.SPSS,
    rb"(?s).{0,200}SPSS PORT FILE|.{450,480}SPSSPORT": Format.SPSS_PORTABLE,
    rb"RD[XAB][23]\r?\n|X\n\0\0\0[\2\3]|B\n[\2\3]\0\0\0|A\r?\n[23]\r?\n\d{6}\r?\n": Format.R,
}
_NOT_READ = {
    SAS_CATALOG: "a SAS catalog, which holds labels but no data",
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
_SUFFIXES = {
    **dict.fromkeys((".xlsx", ".xls", ".ods"), Format.WORKBOOK),
    **dict.fromkeys((".rds", ".rda", ".rdata"), Format.R),
    ".parquet": Format.PARQUET,
    ".feather": Format.FEATHER,
    ".dta": Format.STATA,
    ".sas7bdat": Format.SAS,
    ".sav": Format.SPSS,
}


def format_of(file: Path, suffix: str) -> Format:
    """The content decides. The `suffix` of the user's path only helps to word a refusal."""
    start = first_bytes(file)
    if not start:
        raise InputError("The file is empty. Save or download it again.")
    for signature, kind in _READ.items():
        if re.match(signature, start):
            return kind
    for signature, name in _NOT_READ.items():
        if re.match(signature, start):
            raise InputError(f"The file is {name}. Save the table as CSV, Parquet or Stata.")
    # Text in UTF-16 has zero bytes too, but never four in a row.
    if suffix.lower() in _SUFFIXES and b"\0\0\0\0" in start:
        raise damaged(_SUFFIXES[suffix.lower()].value, "its first bytes are wrong")
    return Format.TEXT
