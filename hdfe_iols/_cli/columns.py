"""The columns a command uses, known before the file is opened."""

from __future__ import annotations

import builtins
import re
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import dataclass, field

from formulaic.transforms import TRANSFORMS

from hdfe_iols._cli.files import Wanted
from hdfe_iols._formula import Dimension, Factor, expand, option_factor, parse, parse_dimensions


@dataclass
class _Uses:
    """Names by what is done with them. `Wanted` explains all but the first two.

    computed: In arithmetic, or as an outcome, a weight or an offset.
    groups: As a fixed effect, a cluster or a unit.
    """

    computed: list[str] = field(default_factory=list)
    groups: list[str] = field(default_factory=list)
    regressors: list[str] = field(default_factory=list)
    shown: list[str] = field(default_factory=list)
    times: list[str] = field(default_factory=list)
    optional: list[str] = field(default_factory=list)
    expressions: dict[str, list[str]] = field(default_factory=dict)

    def add_factor(self, factor: Factor, alone: list[str], as_categories: list[str]) -> None:
        """Put each variable in `alone`, in `as_categories` or among those computed with."""
        for position, name in enumerate(factor.variables):
            if factor.code is not None and _names_a_type(name):
                self.optional.append(name)
            if _stands_alone(factor, position):
                alone.append(name)
            elif _only_names_categories(factor, position):
                as_categories.append(name)
            else:
                self.computed.append(name)

    def add_dimensions(self, dimensions: Sequence[Dimension], into: list[str]) -> None:
        for dimension in dimensions:
            for factor in dimension.factors:
                self.add_factor(factor, into, into)

    def add_flag(self, text: str, into: list[str]) -> None:
        """A flag's value is a column's name, without backticks if it likes, or an expression."""
        factor = option_factor(text)
        if factor.code is None:
            into.append(factor.name.strip("`"))
        else:
            into.append(text)
            self.expressions[text] = [name for name in factor.variables if not _names_a_type(name)]

    def add_identifiers(self, text: str, into: list[str]) -> None:
        """From a flag that also takes "a + b^c"."""
        if re.search("[+^`]", text):
            self.add_dimensions(parse_dimensions(text), into)
        else:
            self.add_flag(text, into)

    def wanted(self) -> Wanted:
        names = dict.fromkeys(
            self.computed + self.regressors + self.shown + self.groups + self.times
        )
        optional = dict.fromkeys([*self.optional, *self.expressions])
        return Wanted(
            required=[name for name in names if name not in optional],
            optional=list(optional),
            labels=names.keys() - {*self.computed, *self.regressors},
            regressors=set(self.regressors) - set(self.computed),
            shown=set(self.shown),
            times=set(self.times),
            expressions=self.expressions,
        )


def columns_used(arguments: Namespace) -> Wanted:
    """Every column that the formula and the flags name, by what is done with it."""
    uses = _Uses()
    for model in map(parse, expand(arguments.formula)):
        uses.add_factor(model.outcome, uses.computed, uses.computed)
        for factor in model.factors:
            uses.add_factor(factor, uses.regressors, uses.shown)
            if "sunab" in factor.functions:
                uses.shown += factor.variables
        uses.add_dimensions(model.dimensions, uses.groups)
    for text in filter(None, (arguments.weights, arguments.offset)):
        uses.add_flag(text, uses.computed)
    uses.computed += filter(None, (arguments.lat, arguments.lon))
    for text in filter(None, (arguments.split, arguments.fsplit)):
        uses.shown.append(text.strip("`"))
    for text in filter(None, (*(arguments.cluster or ()), arguments.panel_id)):
        uses.add_identifiers(text, uses.groups)
    if arguments.time_id:
        uses.add_identifiers(arguments.time_id, uses.times)
    return uses.wanted()


def _names_a_type(name: str) -> bool:
    """As `int` does in x.astype(int) and `Sum` in C(x, Sum), unless the file has such a column."""
    return isinstance(TRANSFORMS.get(name) or getattr(builtins, name, None), type)


def _stands_alone(factor: Factor, position: int) -> bool:
    """As x does in `x` and in `i(year, x)`, where its type makes it a slope or dummies."""
    return factor.code is None or bool(re.match(rf"i\(\w+, _v{position}[,)]", factor.code))


def _only_names_categories(factor: Factor, position: int) -> bool:
    """As x does in C(x), i(x) and factor(x). See `Factor` for how its code spells a column."""
    return not re.search(rf"(?<!factor\()\b_v{position}\b", factor.code or "")
