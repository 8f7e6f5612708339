"""What the user can say about a text file when it does not speak for itself."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from hdfe_iols._errors import InputError

Report = Callable[[str], object]

DELIMITERS = {"comma": ",", "tab": "\t", "semicolon": ";", "pipe": "|", "space": " "}


@dataclass(frozen=True)
class TextOptions:
    """The flags --encoding, --delimiter, --decimal, --header-line and --na. None means detect."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header_line: int | None = None
    na: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if self.encoding is not None:
            try:
                "a".encode(self.encoding)
            except (LookupError, ValueError):
                raise InputError(
                    f"--encoding {self.encoding!r} is not known. Try utf-8, utf-16 or cp1252."
                ) from None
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

    def report_unused(self, report: Report) -> None:
        """For a file that is not text."""
        if self.encoding or self.delimiter or self.header_line:
            report("--encoding, --delimiter and --header-line apply only to text files.")
