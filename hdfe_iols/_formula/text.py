"""Cutting a formula into parts with formulaic's tokeniser, with quoted names kept out of it."""

from __future__ import annotations

import re
from itertools import pairwise
from typing import Any

from formulaic.errors import FormulaicError
from formulaic.parser.algos.tokenize import tokenize

from hdfe_iols._errors import InputError

MAX_LENGTH = 50_000
MAX_NESTING = 30

_STRING_OR_QUOTED = re.compile(r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|`([^`]*)`""")
_ALIAS = re.compile(r"_quoted_((?:[0-9a-f]{2})*)_")


def hide(text: str) -> str:
    """Each `quoted name` as an identifier that encodes it, so that no parser sees the name."""
    if len(text) > MAX_LENGTH:
        raise InputError(
            f"The formula has {len(text):,} characters and the limit is {MAX_LENGTH:,}. "
            "Absorb dummies as fixed effects, or write them as C(column)."
        )
    hidden = _STRING_OR_QUOTED.sub(
        lambda match: match[0] if match[1] is None else f"_quoted_{match[1].encode().hex()}_", text
    )
    depth = 0
    for character in _STRING_OR_QUOTED.sub("", hidden):
        depth += (character in "([{") - (character in ")]}")
        if depth > MAX_NESTING:
            raise InputError(
                f"The formula nests brackets more than {MAX_NESTING} deep. "
                "Compute the term as a column first."
            )
    return hidden


def show(hidden: str, quote: str = "") -> str:
    return _ALIAS.sub(lambda match: quote + bytes.fromhex(match[1]).decode() + quote, hidden)


def tokens(hidden: str) -> list[Any]:
    try:
        return list(tokenize(hidden))
    except FormulaicError as error:
        raise unreadable(hidden, error) from None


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
