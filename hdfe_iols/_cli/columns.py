"""The columns a command uses, known before the file is opened."""

from __future__ import annotations

import builtins
import re
from argparse import Namespace

from formulaic.transforms import TRANSFORMS

from hdfe_iols._files import Wanted
from hdfe_iols._formula import Factor, expand, parse, parse_dimensions


def columns_used(arguments: Namespace) -> Wanted:
    values: list[str] = []
    labels: list[str] = []
    optional: list[str] = []
    for model in map(parse, expand(arguments.formula)):
        for factor in (model.outcome, *model.factors):
            for position, name in enumerate(factor.variables):
                if factor.code is not None and _names_a_type(name):
                    optional.append(name)
                (labels if _only_names_categories(factor, position) else values).append(name)
        labels += [name for dimension in model.dimensions for name in dimension.columns]

    values += [name.strip("`") for name in (arguments.weights, arguments.offset) if name]
    labels += [arguments.split.strip("`")] if arguments.split else []
    for text in filter(None, (*(arguments.cluster or ()), arguments.time_id, arguments.panel_id)):
        # A lone name needs no backticks, whatever it holds.
        is_formula = re.search("[+^`]", text)
        labels += [n for d in parse_dimensions(text) for n in d.columns] if is_formula else [text]
    return Wanted(
        required=[name for name in dict.fromkeys(values + labels) if name not in optional],
        optional=list(dict.fromkeys(optional)),
        labels=set(labels) - set(values),
    )


def _names_a_type(name: str) -> bool:
    """As `int` does in x.astype(int) and `Sum` in C(x, Sum), unless the file has such a column."""
    return isinstance(TRANSFORMS.get(name) or getattr(builtins, name, None), type)


def _only_names_categories(factor: Factor, position: int) -> bool:
    return factor.code is not None and not re.search(rf"(?<!factor\()\b_v{position}\b", factor.code)
