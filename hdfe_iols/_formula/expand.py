"""Formulas that name several models: many outcomes, and sw, sw0, csw, csw0 and mvsw."""

from __future__ import annotations

import functools
import math
import re
from itertools import accumulate, combinations, product

from hdfe_iols._errors import InputError
from hdfe_iols._formula.text import hide, show, split, tokens

# Every fit of a call is kept, with its rows.
MAX_MODELS = 500

_STEPWISE = re.compile(r"(sw0?|csw0?|mvsw)\((.*)\)", re.DOTALL)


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
        asked = f"{count:,}" if count < 10**9 else "over a billion"
        raise InputError(
            f"The call asks for {asked} models and the limit is {MAX_MODELS}. "
            "Use fewer outcomes, steps or split levels, or fit them in a loop."
        )


def _choices(hidden: str) -> list[list[str]]:
    """The text in pieces, each with its alternatives."""
    pieces, done = [], 0
    for token in tokens(hidden):
        stepwise = _STEPWISE.fullmatch(token.token) if token.kind.value == "python" else None
        if stepwise is None:
            continue
        function, steps = stepwise[1], _steps(stepwise[1], split(stepwise[2], ","))
        before, after = hidden[: token.source_start], hidden[token.source_end + 1 :]
        neighbours = {before.rstrip()[-1:], after.lstrip()[:1]} - {"", "+", "|", "~"}
        if neighbours == {"^"}:
            steps = [f"({step})" if len(split(step, "+")) > 1 else step for step in steps]
        elif neighbours:
            steps = [f"({step})" for step in steps]
        if function in ("sw0", "csw0", "mvsw"):
            steps.insert(0, "1")
        pieces += [[before[done:]], steps]
        done = token.source_end + 1
    return [*pieces, [hidden[done:]]]


def _steps(function: str, terms: list[str]) -> list[str]:
    """What a stepwise function puts in each model, apart from the model with none of it."""
    if function in ("csw", "csw0"):
        return list(accumulate(terms, "{} + {}".format))
    if function == "mvsw":
        check_model_count(2 ** len(terms))
        sizes = range(1, len(terms) + 1)
        return [" + ".join(chosen) for size in sizes for chosen in combinations(terms, size)]
    return terms


def _tidy(hidden: str) -> str:
    """Without the 1s that stand for empty steps."""
    parts = []
    for part in split(hidden, "|"):
        sides = [[term for term in split(side, "+") if term != "1"] for side in split(part, "~")]
        if sides != [[]]:
            parts.append(" ~ ".join(" + ".join(side) or "1" for side in sides))
    return show(" | ".join(parts), "`")
