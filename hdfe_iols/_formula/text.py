"""Cutting a formula into parts with formulaic's tokeniser, with quoted names kept out of it."""

from __future__ import annotations

import re
from itertools import pairwise
from typing import Any

from formulaic.errors import FormulaicError
from formulaic.parser.algos.tokenize import tokenize

from hdfe_iols._errors import InputError

# Far beyond any formula written by hand, and short of what would stall or overflow the parsers.
MAX_LENGTH = 50_000
MAX_NESTING = 30

_STRING_OR_QUOTED = re.compile(r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|`([^`]*)`""")
_ALIAS = re.compile(r"_(quoted|symbol)_((?:[0-9a-f]{2})*)_")
# The tokeniser would pair these up even inside a string such as '(0, 1]'.
_PAIRED = re.compile(r"[][(){}`]")


def hide(text: str) -> str:
    """Each `quoted name` as an identifier that encodes it, so that no parser sees the name."""
    if len(text) > MAX_LENGTH:
        raise InputError(
            f"The formula has {len(text):,} characters and the limit is {MAX_LENGTH:,}. "
            "Absorb dummies as fixed effects, or write them as C(column)."
        )
    hidden = _STRING_OR_QUOTED.sub(_disguised, text)
    depth = 0
    for character in _STRING_OR_QUOTED.sub("", hidden):
        depth += (character in "([{") - (character in ")]}")
        if depth > MAX_NESTING:
            raise InputError(
                f"The formula nests brackets more than {MAX_NESTING} deep. "
                "Compute the term as a column first."
            )
    return hidden


def _disguised(match: re.Match[str]) -> str:
    if match[1] is not None:
        return f"_quoted_{match[1].encode().hex()}_"
    return _PAIRED.sub(lambda symbol: f"_symbol_{symbol[0].encode().hex()}_", match[0])


def show(hidden: str, quote: str = "") -> str:
    """The inverse of `hide`, with `quote` around each name that had backticks."""

    def restored(match: re.Match[str]) -> str:
        text = bytes.fromhex(match[2]).decode()
        return quote + text + quote if match[1] == "quoted" else text

    return _ALIAS.sub(restored, hidden)


def tokens(hidden: str) -> list[Any]:
    try:
        return list(tokenize(hidden))
    except FormulaicError as error:
        raise unreadable(hidden, error) from error


def split(hidden: str, symbol: str) -> list[str]:
    """The pieces between the occurrences of an operator outside all brackets."""
    cuts, depth = [-1], 0
    for token in tokens(hidden):
        if token.kind.value == "context":
            depth += 1 if token.token in "([" else -1
        elif token.kind.value == "operator" and depth == 0:
            # Neighbouring operators, as in "~ -1", come as one token.
            span = range(token.source_start, token.source_end + 1)
            cuts += [at for at in span if hidden[at] == symbol]
    return [hidden[a + 1 : b].strip() for a, b in pairwise([*cuts, len(hidden)])]


def unreadable(hidden: str, cause: object) -> InputError:
    reason = show((str(cause).strip() or type(cause).__name__).splitlines()[0], "`").rstrip(".")
    return InputError(
        f"Cannot read {show(hidden, '`')[:200]!r} in the formula: {reason}. The form is "
        "'y ~ x | effects | endogenous ~ instruments', with unusual column names in `backticks`."
    )
