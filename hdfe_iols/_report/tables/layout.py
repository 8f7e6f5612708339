"""The rows and heads of a table, as plain text that no format has touched yet."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby, zip_longest
from numbers import Integral, Real
from typing import Any, NamedTuple

import pandas as pd

from hdfe_iols._errors import InputError, check_choice, counted, listed, nearest
from hdfe_iols._report.tables.cells import CellFormat
from hdfe_iols._report.tables.shown import (
    FIT_STATISTICS,
    STAT_LABELS,
    Columns,
    Shown,
    maketables_columns,
)
from hdfe_iols._report.tables.terms import Labeller


class Row(NamedTuple):
    label: str
    cells: list[str]  # One for each model. A cell can have several lines.

    def lines(self) -> Iterator[tuple[str, ...]]:
        """For formats whose cells hold one line each. The label is never split."""
        label = [self.label.replace("\n", " ")]
        return zip_longest(label, *(cell.split("\n") for cell in self.cells), fillvalue="")


@dataclass(frozen=True)
class Layout:
    """A whole table. Any of the three blocks of rows may be empty."""

    heads: list[list[str]]  # Lines × models. The last line numbers the models.
    coef: list[Row]  # Coefficients, then `custom_estimates`.
    fe: list[Row]  # Which model has which fixed effects.
    stats: list[Row]
    notes: str  # One note a line.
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
    """The lines above the rule: outcomes and heads as `head_order` has them, then the numbers."""
    check_choice("head_order", head_order, ("dh", "hd", "d", "h", ""))
    if given is None:
        splits = [m.split and f"{label(m.split[0])} = {m.split[1]}" for m in models]
        own = [[label(model.head) for model in models], [split or "" for split in splits]]
    else:
        is_nested = isinstance(given, list | tuple) and given and isinstance(given[0], list | tuple)
        levels = given if is_nested else [given]
        own = [list(map(str, one_each("model_heads", level, models))) for level in levels]
    rows = {"d": [[label(model.outcome) for model in models]], "h": own}
    return [row for key in head_order for row in rows[key] if any(row)] + [model_numbers(models)]


def model_numbers(models: Sequence[Shown]) -> list[str]:
    return [f"({number})" for number in range(1, len(models) + 1)]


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


def estimate_rows(models: Sequence[Shown], given: Any, cell: CellFormat) -> list[Row]:
    """The rows of `custom_estimates`: a function of a fit, or a table or None for each model."""
    if given is None:
        return []
    if callable(given):
        tables = [given(model.fit) for model in models]
    else:
        is_single = isinstance(given, pd.DataFrame)
        tables = one_each("custom_estimates", [given] if is_single else given, models)
    columns: list[dict[Any, Any]] = [
        {} if t is None else maketables_columns(t).to_dict("index") for t in tables
    ]
    return [
        Row(name, [cell(column[name]) if name in column else "" for column in columns])
        for name in dict.fromkeys(name for column in columns for name in column)
    ]


def effect_rows(
    models: Sequence[Shown], marks: tuple[str, str], label: Labeller, felabels: Mapping[str, str]
) -> list[Row]:
    present, absent = marks
    # a^b and b^a are one fixed effect.
    found: dict[frozenset[str], Columns] = {}
    for model in models:
        for columns in model.dimensions:
            found.setdefault(frozenset(columns), columns)
    return [
        Row(
            felabels.get("^".join(columns), f"{label.dimension(columns)} FE"),
            [present if key in map(frozenset, m.dimensions) else absent for m in models],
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
    """The caller's `custom` rows, then each statistic in `keys` that some model has."""
    rows = []
    for name, values in custom.items():
        values = one_each(f"custom_model_stats[{name!r}]", values, models)
        rows.append(Row(str(name), [_stat_text(value, digits) for value in values]))
    for key in STAT_LABELS if keys is None else keys:
        cells = [_stat_text(_stat(model, key, label), digits) for model in models]
        if key not in STAT_LABELS and not any(cells):
            raise _no_such_statistic(key)
        if any(cells):
            rows.append(Row(titles.get(key) or _stat_title(key), cells))
    return rows


def one_each(option: str, values: Any, models: Sequence[Shown]) -> list[Any]:
    """The value of `option` as a list with an entry for each model."""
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
    if key == "se_type" and model.clusters:
        ways = f"by {' and '.join(map(label.dimension, model.clusters))}"
        return ways if model.cluster_kind == "CRV1" else f"{model.cluster_kind} {ways}"
    return model.stat(key)


def _stat_title(key: str) -> str:
    if title := (STAT_LABELS | FIT_STATISTICS).get(key):
        return title
    from maketables import ETable

    return ETable.DEFAULT_STAT_LABELS.get(key, key)


def _no_such_statistic(key: str) -> InputError:
    if key in FIT_STATISTICS:
        return InputError(
            f"No model has the statistic {key!r}: it has no meaning for these estimators. "
            "fit.stats() lists those that do."
        )
    known = STAT_LABELS | FIT_STATISTICS
    return InputError(
        f"No model has the statistic {key!r}.{nearest(key, known)} "
        f"Ours are {listed(known, len(known))}; add others with custom_model_stats."
    )


def _stat_text(value: Any, digits: int) -> str:
    if isinstance(value, bool) or not isinstance(value, Real):
        return "" if value is None else str(value)
    if isinstance(value, Integral):
        return f"{int(value):,}"
    return "" if math.isnan(value) else f"{float(value):z,.{digits}f}"
