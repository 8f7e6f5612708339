"""The rows and heads of a table, as plain text that no format has touched yet."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby, zip_longest
from numbers import Integral, Real
from typing import Any, NamedTuple

from hdfe_iols._errors import InputError, check_choice, counted, listed, nearest
from hdfe_iols._tables.cells import CellFormat
from hdfe_iols._tables.models import STAT_LABELS, Columns, Shown
from hdfe_iols._tables.terms import Labeller


class Row(NamedTuple):
    label: str
    cells: list[str]

    def lines(self) -> Iterator[tuple[str, ...]]:
        """For formats whose cells hold one line each."""
        return zip_longest(*(text.split("\n") for text in (self.label, *self.cells)), fillvalue="")


@dataclass(frozen=True)
class Layout:
    """The last of `heads` numbers the models. Any of the three blocks of rows may be empty."""

    heads: list[list[str]]
    coef: list[Row]
    fe: list[Row]
    stats: list[Row]
    notes: str
    caption: str | None

    @property
    def blocks(self) -> dict[str, list[Row]]:
        blocks = {"coef": self.coef, "fe": self.fe, "stats": self.stats}
        return {name: rows for name, rows in blocks.items() if rows}


def spans(head: Sequence[str]) -> Iterator[tuple[str, int, int]]:
    """Each run of equal labels, with its first column and the one after its last."""
    start = 0
    for label, run in groupby(head):
        stop = start + len(list(run))
        yield label, start, stop
        start = stop


def head_rows(
    models: Sequence[Shown], given: Any, head_order: str, label: Labeller
) -> list[list[str]]:
    check_choice("head_order", head_order, ("dh", "hd", "d", "h", ""))
    if given is None:
        splits = [m.split and f"{label(m.split[0])} = {m.split[1]}" for m in models]
        own = [[label(model.head) for model in models], [split or "" for split in splits]]
    else:
        is_nested = isinstance(given, list | tuple) and given and isinstance(given[0], list | tuple)
        levels = given if is_nested else [given]
        own = [list(map(str, one_each("model_heads", level, models))) for level in levels]
    rows = {"d": [[label(model.outcome) for model in models]], "h": own}
    numbers = [f"({number})" for number in range(1, len(models) + 1)]
    return [row for key in head_order for row in rows[key] if any(row)] + [numbers]


def coefficient_rows(
    models: Sequence[Shown],
    terms: Sequence[str],
    cell: CellFormat,
    custom: Mapping[str, Any],
    label: Labeller,
) -> list[Row]:
    columns = []
    for at, model in enumerate(models):
        table = model.coefficients.copy()
        for name, lists in custom.items():
            values = one_each(f"custom_stats[{name!r}]", lists, models)[at]
            if not hasattr(values, "__len__") or len(values) != len(table):
                raise InputError(
                    f"custom_stats[{name!r}][{at}] must list one value for each of the model's "
                    f"{counted(len(table), 'coefficient')}."
                )
            table[name] = list(values)
        columns.append(table.to_dict("index"))
    return [
        Row(label.term(term, models), [cell(own[term]) if term in own else "" for own in columns])
        for term in terms
    ]


def effect_rows(
    models: Sequence[Shown], marks: tuple[str, str], label: Labeller, felabels: Mapping[str, str]
) -> list[Row]:
    # a^b and b^a are one fixed effect.
    found: dict[frozenset[str], Columns] = {}
    for model in models:
        for columns in model.dimensions:
            found.setdefault(frozenset(columns), columns)
    return [
        Row(
            felabels.get("^".join(columns), f"{label.dimension(columns)} FE"),
            [marks[key not in map(frozenset, model.dimensions)] for model in models],
        )
        for key, columns in found.items()
    ]


def stat_rows(
    models: Sequence[Shown],
    keys: Sequence[str] | None,
    titles: Mapping[str, str],
    custom: Mapping[str, Any],
    digits: int,
    label: Labeller,
) -> list[Row]:
    rows = []
    for name, values in custom.items():
        values = one_each(f"custom_model_stats[{name!r}]", values, models)
        rows.append(Row(str(name), [_stat_text(value, digits) for value in values]))
    for key in STAT_LABELS if keys is None else keys:
        cells = [_stat_text(_stat(model, key, label), digits) for model in models]
        if key not in STAT_LABELS and not any(cells):
            raise InputError(
                f"No model has the statistic {key!r}.{nearest(key, STAT_LABELS)} "
                f"Ours have {listed(STAT_LABELS)}; add others with custom_model_stats."
            )
        if any(cells):
            rows.append(Row(titles.get(key) or _stat_title(key), cells))
    return rows


def one_each(option: str, values: Any, models: Sequence[Shown]) -> list[Any]:
    is_many = isinstance(values, Iterable) and not isinstance(values, str | Mapping)
    if not is_many or len(values := list(values)) != len(models):
        raise InputError(
            f"{option} must be a list with one entry for each model, and the table has "
            f"{counted(len(models), 'model')}."
        )
    return values


def _stat(model: Shown, key: str, label: Labeller) -> Any:
    if key == "zeros" and model.zeros is not None:
        return f"{model.zeros:.1%}"
    value = model.stat(key)
    if key == "se_type" and model.clusters:
        kind = "CRV3 " * str(value).startswith("CRV3")
        return f"{kind}by {' and '.join(map(label.dimension, model.clusters))}"
    return value


def _stat_title(key: str) -> str:
    if key in STAT_LABELS:
        return STAT_LABELS[key]
    from maketables import ETable

    return ETable.DEFAULT_STAT_LABELS.get(key, key)


def _stat_text(value: Any, digits: int) -> str:
    if isinstance(value, bool) or not isinstance(value, Real):
        return "" if value is None else str(value)
    if isinstance(value, Integral):
        return f"{int(value):,}"
    return "" if math.isnan(value) else f"{float(value):z,.{digits}f}"
