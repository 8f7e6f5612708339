"""The columns a command uses, known before the file is opened."""

from __future__ import annotations

import builtins
import re
from argparse import Namespace

from formulaic.transforms import TRANSFORMS

from hdfe_iols._files import Wanted
from hdfe_iols._formula import Factor, expand, parse, parse_dimensions


def columns_used(arguments: Namespace) -> Wanted:
    """Every column that the formula and the flags name, by what is done with it."""
    computed: list[str] = []  # In arithmetic, or as an outcome, a weight or an offset.
    regressors: list[str] = []
    shown: list[str] = []
    groups: list[str] = []
    optional: list[str] = []
    for model in map(parse, expand(arguments.formula)):
        computed += model.outcome.variables
        for factor in (model.outcome, *model.factors):
            for position, name in enumerate(factor.variables):
                if factor.code is not None and _names_a_type(name):
                    optional.append(name)
                if _stands_alone(factor, position):
                    regressors.append(name)
                elif _only_names_categories(factor, position):
                    shown.append(name)
                else:
                    computed.append(name)
        groups += [name for dimension in model.dimensions for name in dimension.columns]

    for text in filter(None, (arguments.weights, arguments.offset)):
        computed.append(text.strip("`"))
    if arguments.split:
        shown.append(arguments.split.strip("`"))
    times = _identifiers(arguments.time_id)
    for text in (*(arguments.cluster or ()), arguments.panel_id):
        groups += _identifiers(text)

    names = dict.fromkeys([*computed, *regressors, *shown, *groups, *times])
    return Wanted(
        required=[name for name in names if name not in optional],
        optional=list(dict.fromkeys(optional)),
        labels=names.keys() - {*computed, *regressors},
        regressors=set(regressors) - set(computed),
        shown=set(shown),
        times=set(times),
    )


def _identifiers(text: str | None) -> list[str]:
    """The columns in "a + b^c". A lone name needs no backticks, whatever it holds."""
    if not text:
        return []
    if not re.search("[+^`]", text):
        return [text]
    return [name for dimension in parse_dimensions(text) for name in dimension.columns]


def _names_a_type(name: str) -> bool:
    """As `int` does in x.astype(int) and `Sum` in C(x, Sum), unless the file has such a column."""
    return isinstance(TRANSFORMS.get(name) or getattr(builtins, name, None), type)


def _stands_alone(factor: Factor, position: int) -> bool:
    """As x does in `x` and in `i(year, x)`, where its type makes it a slope or dummies."""
    return factor.code is None or bool(re.match(rf"i\(\w+, _v{position}[,)]", factor.code))


def _only_names_categories(factor: Factor, position: int) -> bool:
    """As x does in C(x), i(x) and factor(x). See `Factor` for how its code spells a column."""
    return not re.search(rf"(?<!factor\()\b_v{position}\b", factor.code or "")
