"""The parts of one model: y ~ exogenous | fixed effects | endogenous ~ instruments."""

from __future__ import annotations

import functools
import math
import re
from dataclasses import dataclass
from typing import Any

from formulaic import Formula
from formulaic.errors import FormulaicError

from hdfe_iols._errors import InputError, listed
from hdfe_iols._formula.factor import Factor, column_factor, expression_factor
from hdfe_iols._formula.text import hide, show, split, tokens, unreadable

MAX_TERMS = 5_000

Term = tuple[Factor, ...]


@dataclass(frozen=True)
class Dimension:
    """A fixed effect or a cluster: one column, or the combinations of several (`a^b`)."""

    columns: tuple[str, ...]

    @property
    def name(self) -> str:
        return "^".join(self.columns)

    def same_as(self, other: Dimension) -> bool:
        return set(self.columns) == set(other.columns)


@dataclass(frozen=True)
class Model:
    text: str
    outcome: Factor
    has_constant: bool  # As an intercept, or among the fixed effects.
    exogenous: tuple[Term, ...]
    dimensions: tuple[Dimension, ...]
    endogenous: tuple[Term, ...]
    instruments: tuple[Term, ...]

    @functools.cached_property
    def regressor_factors(self) -> tuple[Factor, ...]:
        return _factors(self.exogenous + self.endogenous)

    @functools.cached_property
    def factors(self) -> tuple[Factor, ...]:
        return _factors(self.exogenous + self.endogenous + self.instruments)


@functools.lru_cache(maxsize=256)
def parse(text: str) -> Model:
    """The model of a formula with one outcome and no stepwise terms."""
    hidden = hide(text)
    first, *rest = split(hidden, "|")
    sides = split(first, "~")
    instrumented = split(rest.pop(), "~") if rest and len(split(rest[-1], "~")) > 1 else None
    if len(sides) != 2 or not all(sides):
        raise unreadable(first, "it needs an outcome, one '~' and regressors (or 1)")
    if len(rest) > 1 or any(len(split(part, "~")) > 1 for part in rest):
        raise unreadable(hidden, "it has parts out of order, or too many")
    if instrumented and (len(instrumented) != 2 or not all(instrumented)):
        raise unreadable(hidden, "its last part needs regressors, one '~' and instruments")

    outcomes = _terms(sides[0])[0]
    if len(outcomes) != 1 or len(outcomes[0]) != 1 or len(split(sides[0], "-")) > 1:
        raise unreadable(sides[0], "the outcome must be one column or one call, such as I(a / b)")
    exogenous, intercept = _terms(sides[1])
    dimensions = _dimensions(rest[0]) if rest and rest[0] not in ("0", "1") else ()
    endogenous, instruments = [_terms(side)[0] for side in instrumented or ("1", "1")]
    if instrumented and not endogenous:
        raise unreadable(instrumented[0], "it names no endogenous regressor")
    if both := [term for term in endogenous if set(term) in map(set, exogenous)]:
        raise InputError(
            f"{listed(':'.join(f.name for f in term) for term in both)} is both exogenous and "
            "endogenous. Keep it only in the last part of the formula."
        )
    has_constant = intercept or bool(dimensions)
    return Model(text, outcomes[0][0], has_constant, exogenous, dimensions, endogenous, instruments)


def parse_dimensions(text: str) -> tuple[Dimension, ...]:
    """The dimensions of "a + b^c"."""
    return _dimensions(hide(text))


def _dimensions(hidden: str) -> tuple[Dimension, ...]:
    found: list[Dimension] = []
    for part in split(hidden, "+"):
        names = [_identifier(name) for piece in split(part, "^") for name in split(piece, ":")]
        dimension = Dimension(tuple(dict.fromkeys(names)))
        if not any(map(dimension.same_as, found)):
            found.append(dimension)
    return tuple(found)


def _identifier(hidden: str) -> str:
    hidden = re.sub(r"^(?:C|factor)\(\s*([\w.]+)\s*\)$", r"\1", hidden)
    if [token.kind.value for token in tokens(hidden)] != ["name"]:
        slopes = " Varying slopes are not supported." if "[" in hidden else ""
        raise InputError(
            f"{show(hidden, '`')!r} is not a column name.{slopes} Write fixed effects and clusters "
            "as 'a + b^c', with unusual column names in `backticks`."
        )
    return show(hidden)


def _terms(hidden: str) -> tuple[tuple[Term, ...], bool]:
    """The terms of one part, and whether it has an intercept."""
    if _most_terms(hidden) > MAX_TERMS:
        raise InputError(
            f"The formula can expand to more than {MAX_TERMS:,} terms. Use fewer interactions."
        )
    if any(token.kind.value == "operator" and "~" in token.token for token in tokens(hidden)):
        raise unreadable(hidden, "instruments go in a last part of their own")
    try:
        terms: Any = Formula(hidden)
        factors = [tuple(map(_factor, term.factors)) for term in terms if term != "1"]
        return tuple(factors), "1" in list(terms)
    except InputError:
        raise
    except (FormulaicError, SyntaxError, ValueError, AttributeError, RecursionError) as error:
        raise unreadable(hidden, error) from None


def _factor(factor: Any) -> Factor:
    method = factor.eval_method.value
    if method == "literal":
        raise ValueError(f"{factor.expr} is not a term; write arithmetic inside I(...)")
    return (
        column_factor(show(factor.expr)) if method == "lookup" else expression_factor(factor.expr)
    )


def _most_terms(hidden: str) -> float:
    """A bound on the number of terms, found without expanding them."""
    if len(parts := split(hidden, "+")) > 1:
        return sum(map(_most_terms, parts))
    spelled = hidden.replace("**", "^")
    for symbol in "-*/:^":
        if len(parts := split(spelled, symbol)) == 1:
            continue
        sizes = [_most_terms(part) for part in parts]
        if symbol in "-/":
            return sum(sizes)
        if symbol == "^":
            powers = [min(int(part), 20) if part.isdecimal() else 20 for part in parts[1:]]
            return math.inf if len(powers) > 1 else float(max(sizes[0], 2) ** powers[0])
        return math.prod(size + (symbol == "*") for size in sizes)
    return _most_terms(hidden[1:-1]) if hidden.startswith("(") and hidden.endswith(")") else 1.0


def _factors(terms: tuple[Term, ...]) -> tuple[Factor, ...]:
    return tuple(dict.fromkeys(factor for term in terms for factor in term))
