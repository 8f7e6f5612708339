"""The structure of another package's coefficients, of which we have only the names."""

from __future__ import annotations

import re

from hdfe_iols._formula import Level, Part, Regressor

# How formulaic and pyfixest spell a level: the variable, then the level.
_INDICATOR = re.compile(r"([^[]+?)::(.*)", re.DOTALL)
_LEVELS = (
    re.compile(r"(?:C|factor)\(([^,]+?)(?:,.*?)?\)\[(?:T\.)?(.*)\]", re.DOTALL),
    _INDICATOR,
    re.compile(r"(.+?)\[T\.(.*)\]", re.DOTALL),
    re.compile(r"([^[(]+)\[(.*)\]", re.DOTALL),
)


def guessed_regressor(name: str, position: int) -> Regressor:
    """`position` is the coefficient's in its model, and stands in for that of its levels."""
    if name == "Intercept":
        return Regressor(name)
    factors = _factors(name)
    parts = tuple(_part(factor, position) for factor in factors)
    is_event = parts[0].level is not None and _INDICATOR.fullmatch(factors[0])
    return Regressor(name, parts, "i" if is_event else None)


def _factors(name: str) -> list[str]:
    """Cut at each single colon that is outside brackets and no part of a time of day."""
    factors, start, depth = [], 0, 0
    for mark in re.finditer(r"[(\[\])]|::+|:(?!\d)", name):
        depth += (mark[0] in "([") - (mark[0] in ")]")
        if mark[0] == ":" and depth == 0:
            factors.append(name[start : mark.start()])
            start = mark.end()
    return [*factors, name[start:]]


def _part(factor: str, position: int) -> Part:
    for pattern in _LEVELS:
        if match := pattern.fullmatch(factor):
            return Part(match[1], Level(_as_number(match[2]), match[2], position))
    return Part(factor)


def _as_number(level: str) -> str | int | float:
    try:
        number = float(level)
    except ValueError:
        return level.removesuffix(" 00:00:00")
    return int(number) if number.is_integer() else number
