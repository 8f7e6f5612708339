"""Results on standard output, messages on standard error, and the check of --output."""

import contextlib
import os
import sys
from pathlib import Path
from typing import TextIO

from hdfe_iols._errors import InputError, one_line

OUTPUT_SUFFIXES = (".tex", ".html", ".md", ".docx", ".csv", ".json")


def check_output(output: Path, source: Path) -> None:
    """Refuse now an --output that is the input, or that would fail after a long fit."""
    with contextlib.suppress(OSError):
        # Comparing the files, not their names, sees through links and through `- < file`.
        if os.path.samestat(output.stat(), os.fstat(0) if str(source) == "-" else source.stat()):
            raise InputError(f"--output {str(output)!r} is the input file. Choose another name.")
    if os.path.isdir(output):
        cause = "it is a folder"
    elif not os.path.isdir(output.parent):
        cause = f"there is no folder {str(output.parent)!r}"
    elif not os.access(output if os.path.exists(output) else output.parent, os.W_OK):
        cause = "permission is denied"
    else:
        return
    raise InputError(f"Cannot write {str(output)!r}: {cause}. Choose another --output.")


def tell(kind: str, message: object) -> None:
    """Print one line on standard error. A failure is ignored, so that the result still comes."""
    # A file's own text reaches messages, and its control characters must not steer the terminal.
    line = one_line(" ".join(str(message).splitlines()))
    with contextlib.suppress(OSError):
        _write(sys.stderr, _encodable(f"{kind}: {line}\n", sys.stderr, "backslashreplace"))


def note(message: str) -> None:
    tell("note", message)


def show(text: str, is_html: bool = False) -> None:
    """Print a result, with escapes for the characters that the output's encoding lacks."""
    shown = _encodable(text, sys.stdout, "xmlcharrefreplace" if is_html else "backslashreplace")
    if shown != text and not is_html:
        note(
            f"Characters that {sys.stdout.encoding} lacks are shown as escapes. "
            "--output writes them as they are."
        )
    try:
        _write(sys.stdout, shown.rstrip("\r\n") + "\n")
    except BrokenPipeError:
        raise
    except OSError as error:
        raise InputError(f"Cannot print the result: {error.strerror or error}.") from error


def _encodable(text: str, stream: TextIO | None, errors: str) -> str:
    encoding = getattr(stream, "encoding", None) or "utf-8"
    return text.encode(encoding, errors).decode(encoding)


def _write(stream: TextIO | None, text: str) -> None:
    if stream is None:
        raise OSError("the output is closed")
    try:
        stream.write(text)
        stream.flush()
    except OSError:
        # Python flushes again as it exits, and would print the same failure.
        with contextlib.suppress(OSError), open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())
        raise
