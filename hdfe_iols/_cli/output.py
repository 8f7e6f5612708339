"""Fits as a printed summary, a printed table or a file."""

from __future__ import annotations

import contextlib
import io
import os
from pathlib import Path
from typing import Any

import hdfe_iols as hi
from hdfe_iols._cli.arguments import OUTPUT_SUFFIXES, UsageError
from hdfe_iols._cli.streams import show
from hdfe_iols._errors import InputError


def check_output(output: Path, source: Path) -> None:
    """Refuse now what would otherwise fail after a long fit."""
    if _is_input(output, source):
        raise InputError(f"--output {str(output)!r} is the input file. Choose another name.")
    if output.suffix.lower() not in OUTPUT_SUFFIXES:
        raise UsageError(
            f"--output {str(output)!r} must end in one of {', '.join(OUTPUT_SUFFIXES)}."
        )
    if os.path.isdir(output):
        raise _unwritable(output, "it is a folder")
    if not os.path.isdir(output.parent):
        raise _unwritable(output, f"there is no folder {str(output.parent)!r}")
    if not os.access(output if os.path.exists(output) else output.parent, os.W_OK):
        raise _unwritable(output, "permission is denied")


def deliver(
    fits: hi.Fit | hi.Fits, table: str | None, output: Path | None, digits: dict[str, Any]
) -> None:
    """Print the summary, or a table of the type `table`, and write the file `output` if given."""
    # The file comes first and the text regardless, so that neither failure costs the other.
    try:
        if output is not None and output.suffix.lower() == ".json":
            fits.save(output)
        elif output is not None:
            hi.etable(fits, file_name=output, **digits)
    finally:
        text = hi.etable(fits, type=table, **digits) if table else summary(fits, **digits)
        show(text, is_html=table == "html")


def summary(fits: hi.Fit | hi.Fits, **digits: int) -> str:
    """What `summary()` prints, so that `show` can fit it to the terminal's encoding."""
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        fits.summary(**digits)
    return printed.getvalue()


def _is_input(output: Path, source: Path) -> bool:
    """By identity, which sees through links and through `- < file`."""
    try:
        return os.path.samestat(output.stat(), os.fstat(0) if str(source) == "-" else source.stat())
    except OSError:
        return False


def _unwritable(output: Path, cause: object) -> InputError:
    return InputError(f"Cannot write {str(output)!r}: {cause}. Choose another --output.")
