"""Choosing terms, and the labels they are shown under."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from hdfe_iols._errors import InputError, listed, nearest
from hdfe_iols._tables.models import Columns, Shown

Patterns = str | Sequence[str] | None

CAT_TEMPLATE = "{variable} = {value}"
_TIMES = " × "
_LEVELS = [
    re.compile(pattern, re.DOTALL)
    for pattern in (
        r"(?:C|factor)\(([^,]+?)(?:,.*?)?\)\[(?:T\.)?(.*)\]",
        r"([^[]+?)::(.*)",
        r"(.+?)\[T\.(.*)\]",
        r"([^[(]+)\[(.*)\]",
    )
]


def select(
    names: Iterable[str], keep: Patterns, drop: Patterns, exact_match: bool, order: Patterns = None
) -> list[str]:
    """As in pyfixest, patterns are regular expressions and `keep` also sets the order."""
    known = chosen = list(dict.fromkeys(names))
    if wanted := as_texts("keep", keep):
        chosen = [name for pattern in wanted for name in _matches(pattern, known, exact_match)]
        if not chosen:
            raise _no_match("keep", wanted, known)
    unwanted = {n for p in as_texts("drop", drop) for n in _matches(p, known, exact_match)}
    first = as_texts("order", order)
    if first and set(first).isdisjoint(known):
        raise _no_match("order", first, known)
    ordered = dict.fromkeys([name for name in first if name in chosen] + chosen)
    return [name for name in ordered if name not in unwanted]


def as_texts(option: str, given: Any) -> list[str]:
    is_many = isinstance(given, Iterable) and not isinstance(given, str)
    texts = [] if given is None else list(given) if is_many else [given]
    if not all(isinstance(text, str) for text in texts):
        raise InputError(f"{option}={given!r} must be text, or a list of texts.")
    return texts


def as_labels(option: str, given: Any) -> dict[str, str]:
    if given is not None and not isinstance(given, Mapping):
        raise InputError(f"{option} must be a dict from name to label, not {type(given).__name__}.")
    return {str(name): str(label) for name, label in (given or {}).items()}


@dataclass(frozen=True)
class Labeller:
    labels: Mapping[str, str]
    template: str = CAT_TEMPLATE

    def __call__(self, name: str) -> str:
        return self.labels.get(name, name)

    def term(self, name: str, models: Sequence[Shown]) -> str:
        if name in self.labels:
            return self.labels[name]
        shape = next((model.shapes[name] for model in models if name in model.shapes), None)
        factors = [name] if shape is not None and len(shape) < 2 else _factors(name)
        if shape is None:
            shape = (True,) * len(factors)
        elif len(shape) != len(factors):
            # A colon inside a name or a level: there is no telling where the factors part.
            return name
        return _TIMES.join(
            self._level(factor) if is_level and factor not in self.labels else self(factor)
            for factor, is_level in zip(factors, shape, strict=True)
        )

    def dimension(self, columns: Columns) -> str:
        name = "^".join(columns)
        if name in self.labels or self.labels.keys().isdisjoint(columns):
            return self(name)
        return _TIMES.join(map(self, columns))

    def _level(self, factor: str) -> str:
        match = next(filter(None, (pattern.fullmatch(factor) for pattern in _LEVELS)), None)
        if match is None or not self.template:
            return factor
        fields = {
            "variable": self(match[1]),
            "value": match[2],
            "value_int": re.sub(r"^(-?\d+)\.0$", r"\1", match[2]),
        }
        return re.sub(r"\{(variable|value|value_int)\}", lambda m: fields[m[1]], self.template)


def _factors(name: str) -> list[str]:
    """Cut at each single colon outside brackets."""
    factors, start, depth = [], 0, 0
    for mark in re.finditer(r"[(\[\])]|:+", name):
        depth += (mark[0] in "([") - (mark[0] in ")]")
        if mark[0] == ":" and depth == 0:
            factors.append(name[start : mark.start()])
            start = mark.end()
    return [*factors, name[start:]]


def _matches(pattern: str, names: list[str], exact_match: bool) -> list[str]:
    # A term's own name, such as log(dist) or a|b, is no expression. A plain word stays one.
    if exact_match or (pattern in names and re.search(r"[^\w\s]", pattern)):
        return [name for name in names if name == pattern]
    try:
        expression = re.compile(pattern)
    except re.error as error:
        if found := [name for name in names if pattern in name]:
            return found
        raise InputError(
            f"{pattern!r} is neither a term nor a regular expression ({error})."
            f"{nearest(pattern, names)} Pass exact_match=True to match whole names only."
        ) from None
    return [name for name in names if expression.search(name)]


def _no_match(option: str, given: list[str], names: list[str]) -> InputError:
    return InputError(
        f"{option}={listed(given)} matches no coefficient.{nearest(given[0], names)} "
        f"The coefficients are {listed(names) or 'none'}."
    )
