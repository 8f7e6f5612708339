"""Results on standard output and messages on standard error, whatever is at their other end."""

from __future__ import annotations

import contextlib
import os
import re
import sys
from typing import TextIO

from hdfe_iols._errors import InputError, one_line

# The library advises in its own keywords, which mean little to someone at a shell.
_AS_FLAGS = (
    (r"\bvcov=\{'(CRV[123])': '([\w^]+)'\}", r"--vcov \1 --cluster \2"),
    (r"\bvcov=\{'(CRV[123])': ('[^']+')\}", r"--vcov \1 --cluster \2"),
    (r"\bweights_type='(\w+)'", r"--weights-type \1"),
    (r"\b(method|solver|vcov|short|offset)='([\w^-]+)'", r"--\1 \2"),
    (r"\b(jackknife|debias)=True", r"--\1"),
    (r"(?<= )(short|offset|split|fsplit|jackknife)=(?=[ .])", r"--\1"),
    (r"\b(tol|cutoff)=(?=\S)", r"--\1 "),
    (r"(?<= )max_iter\b", "--max-iter"),
    (r"(?<= a )panel_id\b", "--panel-id"),
)


def tell(kind: str, message: object) -> None:
    """One line on standard error. Losing it must not lose the result."""
    line = " ".join(str(message).splitlines())
    # A file's own text reaches messages, and must not steer the terminal.
    line = one_line(line)
    for keyword, flag in _AS_FLAGS:
        line = re.sub(keyword, flag, line)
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
