"""Parses a formula into models of the form y ~ exogenous | effects | endogenous ~ instruments.

`expand` gives one formula for each outcome and each step of sw, sw0, csw, csw0 and mvsw. `parse`
reads one of those.
"""

from __future__ import annotations

import functools
import math
import re
from dataclasses import dataclass, field, replace
from itertools import accumulate, combinations, product
from typing import Any

from formulaic import Formula
from formulaic.errors import FormulaicError

from hdfe_iols._errors import InputError, listed, nearest
from hdfe_iols._formula.factor import (
    Expression,
    Factor,
    column_factor,
    expression_factor,
    factor_named,
    hide,
    identifier_factor,
    show,
    split,
    tokens,
    unreadable,
)

# Every fit of a call stays in memory with its rows, so their number is limited.
MAX_MODELS = 500
# As many as a design can have columns. More would only be slow to expand.
MAX_TERMS = 5_000

_STEPWISE = re.compile(r"(sw0?|csw0?|mvsw)\((.*)\)", re.DOTALL)
# Stands for a step with no terms, such as the first of sw0().
_EMPTY = "_empty_step_"
# An empty step leaves with the operator that joins it, so x * sw0(z) starts with x alone. The
# rules are in the order of the operators' precedence.
_WITHOUT_EMPTY = [
    (re.compile(pattern.replace("E", rf"\s*{_EMPTY}\s*")), replacement)
    for pattern, replacement in (
        (r"\(E\)|E(\^|\*\*)\s*\d+", f" {_EMPTY} "),
        (r":E|E:", " "),
        (r"[*/]E|E[*/]", " "),
        (r"[-+]E(?![\s^])|(?<=\()E\+", ""),
    )
]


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
    """The text in pieces: each stepwise term as its steps, and the text between as it is."""
    pieces, done = [], 0
    for token in tokens(hidden):
        stepwise = _STEPWISE.fullmatch(token.token) if token.kind.value == "python" else None
        if stepwise is None:
            continue
        function, terms = stepwise[1], split(stepwise[2], ",")
        steps = _steps(function, [_EMPTY if term == "1" else term for term in terms])
        before, after = hidden[: token.source_start], hidden[token.source_end + 1 :]
        neighbours = {before.rstrip()[-1:], after.lstrip()[:1]} - {"", "+", "|", "~"}
        if neighbours == {"^"}:
            steps = [f"({step})" if len(split(step, "+")) > 1 else step for step in steps]
        elif neighbours:
            steps = [f"({step})" for step in steps]
        if function in ("sw0", "csw0", "mvsw"):
            steps.insert(0, _EMPTY)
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
    """The formula of one model as it is shown, without its empty steps."""
    while rule := next((own for own in _WITHOUT_EMPTY if own[0].search(hidden)), None):
        hidden = rule[0].sub(rule[1], hidden, count=1)
    parts = []
    for part in split(hidden.replace(_EMPTY, "1"), "|"):
        sides = [[term for term in split(side, "+") if term != "1"] for side in split(part, "~")]
        if sides != [[]]:
            parts.append(" ~ ".join(" + ".join(side) or "1" for side in sides))
    return show(" | ".join(parts), "`")


Term = tuple[Factor, ...]


@dataclass(frozen=True)
class Dimension:
    """A fixed effect or a cluster: one column, or the combinations of several (`a^b`).

    With a `slope`, each level has a coefficient on that variable. So f[x] is two dimensions.
    """

    columns: tuple[str, ...]  # Each is the name of a column, or an `Expression`.
    slope: Factor | None = None
    brackets: str = field(default="[{}]", compare=False)  # As the formula has them.

    @property
    def factors(self) -> tuple[Factor, ...]:
        return tuple(map(factor_named, self.columns))

    @property
    def variables(self) -> tuple[str, ...]:
        """The names that its columns and expressions read."""
        return tuple(name for factor in self.factors for name in factor.variables)

    @property
    def spelled(self) -> tuple[str, ...]:
        """The columns, with any slope after the last."""
        if self.slope is None:
            return self.columns
        return *self.columns[:-1], self.columns[-1] + self.brackets.format(self.slope.name)

    @property
    def name(self) -> str:
        return "^".join(self.spelled)

    def same_as(self, other: Dimension) -> bool:
        return set(self.columns) == set(other.columns) and self.slope == other.slope


@dataclass(frozen=True)
class Model:
    """One regression, before any data is read."""

    text: str  # Its formula, with any stepwise terms resolved.
    outcome: Factor
    has_constant: bool  # As an intercept, or among the fixed effects.
    exogenous: tuple[Term, ...]  # Main effects first, then interactions by their order.
    dimensions: tuple[Dimension, ...]  # Of the fixed effects, in the formula's order.
    endogenous: tuple[Term, ...]
    instruments: tuple[Term, ...]  # The excluded ones.

    @property
    def slope_factors(self) -> tuple[Factor, ...]:
        """The variables that have varying slopes."""
        return _factors(tuple((d.slope,) for d in self.dimensions if d.slope))

    @functools.cached_property
    def regressor_factors(self) -> tuple[Factor, ...]:
        return _factors(self.exogenous + self.endogenous)

    @functools.cached_property
    def factors(self) -> tuple[Factor, ...]:
        return _factors((*self.exogenous, *self.endogenous, *self.instruments, self.slope_factors))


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
    endogenous, instruments = _without_exogenous(exogenous, endogenous, instruments)
    has_constant = intercept or any(d.slope is None for d in dimensions)
    model = Model(
        text, outcomes[0][0], has_constant, exogenous, dimensions, endogenous, instruments
    )
    _check_sunab(model)
    return model


def _without_exogenous(
    exogenous: tuple[Term, ...], endogenous: tuple[Term, ...], instruments: tuple[Term, ...]
) -> tuple[tuple[Term, ...], tuple[Term, ...]]:
    """The endogenous terms and instruments, less exogenous ones such as x in "x | d*x ~ z*x"."""
    both = [set(term) for term in endogenous if set(term) in map(set, exogenous)]
    is_only_exogenous = len(both) == len(endogenous)
    for term in endogenous:
        if set(term) in both and (is_only_exogenous or set(term) not in map(set, instruments)):
            raise InputError(
                f"{':'.join(factor.name for factor in term)!r} is both exogenous and endogenous. "
                "If it is endogenous, remove it from the first part of the formula. If not, remove "
                "it from the last, as in 'd + d:x' for 'd*x'."
            )
    return (
        tuple(term for term in endogenous if set(term) not in both),
        tuple(term for term in instruments if set(term) not in both),
    )


def _check_sunab(model: Model) -> None:
    """Allow one sunab() or etwfe(), as a term of its own: its averages need plain dummies."""
    terms = model.exogenous + model.endogenous + model.instruments
    found = [term for term in terms if any(factor.staggered for factor in term)]
    if found and (len(found) > 1 or len(found[0]) > 1 or found[0] not in model.exogenous):
        raise InputError(
            "A model can have one sunab() or etwfe(), as an exogenous term of its own, and this "
            f"one has {listed(':'.join(factor.name for factor in term) for term in found)}. For "
            "effects by group, use split=."
        )


def parse_dimensions(text: str, with_slopes: bool = False) -> tuple[Dimension, ...]:
    """The dimensions of "a + b^c"."""
    dimensions = _dimensions(hide(text))
    if not with_slopes and any(dimension.slope for dimension in dimensions):
        raise InputError(f"Only fixed effects have varying slopes. Remove them from {text!r}.")
    return dimensions


def short_dimensions(
    short: tuple[Dimension, ...], dimensions: tuple[Dimension, ...]
) -> tuple[Dimension, ...]:
    """Those of `dimensions` that the option short= names, however it orders their columns."""
    names = [dimension.name for dimension in dimensions]
    for given in short:
        if not any(map(given.same_as, dimensions)):
            raise InputError(
                f"short={given.name!r} is not one of the fixed effects."
                f"{nearest(given.name, names)} They are {listed(names)}."
            )
    return tuple(d for d in dimensions if any(map(d.same_as, short)))


def _dimensions(hidden: str) -> tuple[Dimension, ...]:
    found: list[Dimension] = []
    for own in _combinations(hidden):
        # The slopes on a^b and on b^a must have the same codes.
        spellings = (known.columns for known in found if set(known.columns) == set(own.columns))
        dimension = replace(own, columns=next(spellings, tuple(dict.fromkeys(own.columns))))
        if own.columns and dimension not in found:
            found.append(dimension)
    if not found:
        raise _no_identifier(hidden)
    return tuple(found)


def _combinations(hidden: str) -> list[Dimension]:
    """The dimensions that the text names. (a + b)^c is a^c + b^c, and 1^c, from sw0(), is c."""
    if len(parts := split(hidden, "+")) > 1:
        return [own for part in parts for own in _combinations(part)]
    for symbol in "^:":
        if len(parts := split(hidden, symbol)) > 1:
            choices = [_combinations(part) for part in parts]
            if math.prod(map(len, choices)) > MAX_TERMS:
                raise _too_many_terms()
            if any(own.slope for choice in choices[:-1] for own in choice):
                raise _no_identifier(hidden)
            return [
                replace(chosen[-1], columns=sum((own.columns for own in chosen), ()))
                for chosen in product(*choices)
            ]
    if _is_bracketed(hidden):
        return _combinations(hidden[1:-1].strip())
    opens = (at for at, c in enumerate(hidden) if c == "[" and _depth(hidden[:at]) == 0)
    if (at := next(opens, 0)) and hidden.endswith("]"):
        return _with_slopes(hidden, at)
    return [Dimension(() if hidden == "1" else (_identifier(hidden),))]


def _with_slopes(hidden: str, at: int) -> list[Dimension]:
    """The dimensions of f[x1, x2] or f[[x1, x2]], whose square brackets open `at`."""
    hosts = _combinations(hidden[:at].strip())
    if any(host.slope for host in hosts):
        raise _no_identifier(hidden)
    is_alone = hidden[at:].startswith("[[") and hidden.endswith("]]")
    slopes: list[Factor | None] = [] if is_alone else [None]
    for text in split(hidden[at + 1 + is_alone : -1 - is_alone], ","):
        terms = _terms(text)[0] if text and len(split(text, "-")) == 1 else ()
        if len(terms) != 1 or len(terms[0]) != 1:
            raise unreadable(hidden, "each slope is one column or one call, as in f[x, I(x**2)]")
        slopes.append(terms[0][0])
    brackets = "[[{}]]" if is_alone else "[{}]"
    return [Dimension(host.columns, slope, brackets) for host in hosts for slope in slopes]


def _depth(hidden: str) -> int:
    return hidden.count("(") + hidden.count("{") - hidden.count(")") - hidden.count("}")


def _is_bracketed(hidden: str) -> bool:
    """Whether one pair of brackets holds it all, unlike in (a + b)^(c + d)."""
    depths = accumulate((c == "(") - (c == ")") for c in hidden[:-1])
    return hidden.endswith(")") and min(depths, default=0) > 0


def _identifier(hidden: str) -> str:
    """The column or `Expression` that one part of a dimension names."""
    hidden = re.sub(r"^(?:C|factor)\(\s*([\w.]+)\s*\)$", r"\1", hidden)
    found = tokens(hidden)
    kinds = [token.kind.value for token in found]
    if kinds == ["name"]:
        return show(hidden)
    if kinds != ["python"] or hidden.endswith("]"):
        raise _no_identifier(hidden)
    try:
        return Expression.of(identifier_factor(found[0].token))
    except SyntaxError as error:
        raise unreadable(hidden, error) from error


def _no_identifier(hidden: str) -> InputError:
    slopes = " Varying slopes come last in a term, as in 'a^b[x]'." if "[" in hidden else ""
    return InputError(
        f"{show(hidden, '`')!r} is not a column name.{slopes} Write fixed effects and clusters "
        "as 'a + b^c', with arithmetic inside I(...) and unusual column names in `backticks`."
    )


def _too_many_terms() -> InputError:
    return InputError(
        f"The formula can expand to more than {MAX_TERMS:,} terms. Use fewer interactions."
    )


def _terms(hidden: str) -> tuple[tuple[Term, ...], bool]:
    """The terms of one part, and whether it has an intercept."""
    if _most_terms(hidden) > MAX_TERMS:
        raise _too_many_terms()
    if any(token.kind.value == "operator" and "~" in token.token for token in tokens(hidden)):
        raise unreadable(hidden, "instruments go in a last part of their own")
    try:
        terms: Any = Formula(hidden)
        factors = [tuple(map(_factor, term.factors)) for term in terms if term != "1"]
        return tuple(factors), "1" in list(terms)
    except InputError:
        raise
    except (FormulaicError, SyntaxError, ValueError, AttributeError, RecursionError) as error:
        raise unreadable(hidden, error) from error


def _factor(factor: Any) -> Factor:
    method = factor.eval_method.value
    if method == "literal":
        raise ValueError(f"{factor.expr} is not a term; write arithmetic inside I(...)")
    if method == "lookup":
        return column_factor(show(factor.expr))
    return expression_factor(factor.expr)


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
            return _most_terms_of_power(parts, sizes[0])
        if symbol == "*":
            return math.prod(size + 1 for size in sizes)
        return math.prod(sizes)
    return _most_terms(hidden[1:-1]) if hidden.startswith("(") and hidden.endswith(")") else 1.0


def _most_terms_of_power(parts: list[str], terms: float) -> float:
    """A bound on the terms of (a + b)^2. x^2 and a^b are refused, as surely meant otherwise."""
    base, *powers = (show(part, "`") for part in parts)
    if not all(power.isdecimal() for power in powers):
        raise InputError(
            f"{'^'.join([base, *powers])!r} is among the regressors, but '^' combines fixed "
            f"effects, after '|'. For dummies write C({base}):C({powers[0]}), and for a power "
            f"I({base}**{powers[0]})."
        )
    if terms == 1 and int(powers[0]) > 1:
        raise InputError(
            f"In a formula, {base}^{powers[0]} and {base}**{powers[0]} interact {base} with "
            f"itself, which leaves it as it is. For the power write I({base}**{powers[0]})."
        )
    # Even two terms pass the limit at this power, and a larger one could overflow.
    return math.inf if len(powers) > 1 else float(max(terms, 2) ** min(int(powers[0]), 20))


def _factors(terms: tuple[Term, ...]) -> tuple[Factor, ...]:
    return tuple(dict.fromkeys(factor for term in terms for factor in term))
