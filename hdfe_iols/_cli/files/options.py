"""What the user can say about a file when it does not speak for itself."""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import dataclass

from hdfe_iols._errors import InputError

Report = Callable[[str], object]

DELIMITERS = {"comma": ",", "tab": "\t", "semicolon": ";", "pipe": "|", "space": " "}


@dataclass(frozen=True)
class ReadOptions:
    """The flags of the same names. None means that the file itself is to show it."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header_line: int | None = None
    na: tuple[str, ...] = ()
    sheet: str | None = None

    def __post_init__(self) -> None:
        if self.encoding is not None:
            try:
                "a".encode(self.encoding)
            except (LookupError, ValueError) as error:
                raise InputError(
                    f"--encoding {self.encoding!r} is not known. Try utf-8, utf-16 or cp1252."
                ) from error
        if self.delimiter is not None:
            delimiter = {**DELIMITERS, r"\t": "\t"}.get(self.delimiter, self.delimiter)
            if len(delimiter) != 1 or not delimiter.isascii() or delimiter in '"\r\n\0':
                raise InputError(
                    f"--delimiter {delimiter!r} cannot be used. Give one ASCII character, or 'tab'."
                )
            object.__setattr__(self, "delimiter", delimiter)
        if self.decimal not in (None, ".", ","):
            raise InputError(f"--decimal {self.decimal!r} cannot be used. Give '.' or ','.")
        if self.header_line is not None and self.header_line < 1:
            raise InputError(f"--header-line {self.header_line} cannot be used. Lines start at 1.")

    def report_unused(self, kind: str, used: Collection[str], report: Report) -> None:
        """Name the flags that were given but mean nothing for this `kind` of file."""
        for name in ("encoding", "delimiter", "header_line", "sheet"):
            if name not in used and getattr(self, name) is not None:
                report(f"--{name.replace('_', '-')} does not apply to {kind} files.")
