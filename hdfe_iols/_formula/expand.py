"""Formulas that name several models: many outcomes, and sw, sw0, csw and csw0."""

from __future__ import annotations

import functools
import math
import re
from itertools import accumulate, product

from hdfe_iols._errors import InputError
from hdfe_iols._formula.text import hide, show, split, tokens

MAX_MODELS = 500

_STEPWISE = re.compile(r"(c?)sw(0?)\((.*)\)", re.DOTALL)


@functools.lru_cache(maxsize=256)
def expand(text: str) -> tuple[str, ...]:
    """One formula for each model: by outcome, then by step."""
    left, *right = split(hide(text), "~")
    if not right:
        return (text,)
    wrapped = re.fullmatch(r"(?:c|sw)\((.*)\)", left, re.DOTALL)
    outcomes = split(wrapped[1], ",") if wrapped else split(left, "+")
    pieces = [outcomes, [" ~ "], *_choices(" ~ ".join(right))]
    if len(pieces) == 3 and outcomes == [left]:
        return (text,)
    if any(re.fullmatch(r"[\d.]+", outcome) for outcome in outcomes):
        raise InputError(
            f"In {show(left, '`')!r}, '+' separates outcomes. Write arithmetic inside I(...)."
        )
    check_model_count(math.prod(map(len, pieces)))
    return tuple(dict.fromkeys(_tidy("".join(choice)) for choice in product(*pieces)))


def check_model_count(count: int) -> None:
    if count > MAX_MODELS:
        raise InputError(
            f"The call asks for {count:,} models and the limit is {MAX_MODELS}. "
            "Use fewer outcomes, steps or split levels, or fit them in a loop."
        )


def _choices(hidden: str) -> list[list[str]]:
    """The text in pieces, each with its alternatives."""
    pieces, done = [], 0
    for token in tokens(hidden):
        stepwise = _STEPWISE.fullmatch(token.token) if token.kind.value == "python" else None
        if stepwise is None:
            continue
        steps = split(stepwise[3], ",")
        if stepwise[1]:
            steps = list(accumulate(steps, "{} + {}".format))
        before, after = hidden[: token.source_start], hidden[token.source_end + 1 :]
        if before.rstrip()[-1:] not in "+|~" or after.lstrip()[:1] not in "+|~":
            steps = [f"({step})" for step in steps]
        pieces += [[before[done:]], ["1"] * bool(stepwise[2]) + steps]
        done = token.source_end + 1
    return [*pieces, [hidden[done:]]]


def _tidy(hidden: str) -> str:
    """Without the 1s that stand for empty steps."""
    parts = []
    for part in split(hidden, "|"):
        sides = [[term for term in split(side, "+") if term != "1"] for side in split(part, "~")]
        if sides != [[]]:
            parts.append(" ~ ".join(" + ".join(side) or "1" for side in sides))
    return show(" | ".join(parts), "`")
