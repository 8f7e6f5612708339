"""Choosing terms, and the labels they are shown under."""

from __future__ import annotations

import functools
import re
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from hdfe_iols._errors import InputError, listed, nearest
from hdfe_iols._formula import Part, Regressor
from hdfe_iols._formula.regressor import moved_references
from hdfe_iols._report.tables.foreign_terms import guessed_regressor
from hdfe_iols._report.tables.models import Columns, Shown

Patterns = str | Sequence[str] | None

CAT_TEMPLATE = "{variable} = {value}"
_TIMES = " × "


def regressors_of(model: Shown) -> Mapping[str, Regressor]:
    """By name. For a model that is not ours, they are guessed from the names."""
    if model.description is not None:
        return model.regressors
    return {name: guessed_regressor(name, at) for at, name in enumerate(model.coefficients.index)}


def table_terms(
    models: Sequence[Shown], keep: Patterns, drop: Patterns, exact_match: bool, order: Patterns
) -> tuple[list[Shown], list[str]]:
    """The rows of a table, and the models with their coefficients renamed to those rows."""
    names = [name for model in models for name in model.coefficients.index]
    names.sort(key=lambda name: name == "Intercept")
    rows = rows_of(models)
    terms = in_rows(select(names, keep, drop, exact_match, order), rows)
    return [renamed(model, own) for model, own in zip(models, rows, strict=True)], terms


def rows_of(models: Sequence[Shown]) -> list[dict[str, str]]:
    """For each model, the row that each of its coefficients belongs in.

    Coefficients share a row if they mean the same, like x:z and z:x, and not if they have one name
    and different references. A row has the name of its first coefficient, made unique.
    """
    by_meaning: dict[Hashable, str] = {}
    taken: set[str] = set()
    rows = []
    for number, model in enumerate(models, 1):
        own: dict[str, str] = {}
        for name in model.coefficients.index:
            if name not in model.regressors:
                own[name] = name
                continue
            meaning = _meaning(model.regressors[name])
            if meaning not in by_meaning:
                by_meaning[meaning] = f"{name} ({number})" if name in taken else name
                taken.add(by_meaning[meaning])
            own[name] = by_meaning[meaning]
        # Two regressors of one model can look alike, as when a bin has the name of a level.
        rows.append(own if len(set(own.values())) == len(own) else {name: name for name in own})
    return rows


def in_rows(names: Iterable[str], rows: Sequence[Mapping[str, str]]) -> list[str]:
    """The rows of these coefficients, in their order."""
    return list(dict.fromkeys(own[name] for name in names for own in rows if name in own))


def renamed(model: Shown, rows: Mapping[str, str]) -> Shown:
    """The model with its coefficients and regressors keyed by row."""
    regressors = {rows.get(name, name): regressor for name, regressor in model.regressors.items()}
    return replace(model, coefficients=model.coefficients.rename(rows), regressors=regressors)


def _meaning(regressor: Regressor, with_references: bool = True) -> Hashable:
    """Equal for regressors whose coefficients can be compared."""
    return frozenset(
        (
            part.variable,
            None if part.level is None else part.level.text,
            frozenset(level.text for level in part.references if with_references),
        )
        for part in regressor.parts
    )


def reference_notes(models: Sequence[Shown], label: Labeller, names: Sequence[str]) -> list[str]:
    """What the references became, where dropped dummies changed them. `names` are the models'."""
    found: dict[str, list[str]] = {}
    for model, name in zip(models, names, strict=True):
        regressors = model.regressors.values()
        for sentence in moved_references(regressors, lambda r: label.product(r.parts), label):
            found.setdefault(sentence, []).append(name)
    return [
        sentence if len(own) == len(models) else f"{', '.join(own)}: {sentence}"
        for sentence, own in found.items()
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
    """The text for a variable, a term or a fixed effect."""

    labels: Mapping[str, str]  # By the name of any of those.
    template: str = CAT_TEMPLATE  # For a level; if empty, levels keep their names.
    models: Sequence[Shown] = ()  # Their data's variable labels serve where `labels` has none.

    @functools.cached_property
    def _texts(self) -> dict[str, str]:
        from_data = {k: v for model in self.models for k, v in model.variable_labels.items()}
        # Two variables under one label could not be told apart.
        texts = list(from_data.values())
        own = {k: v if texts.count(v) == 1 else f"{v} ({k})" for k, v in from_data.items()}
        return own | dict(self.labels)

    @functools.cached_property
    def _with_several_references(self) -> set[Hashable]:
        """The levels that one model measures against other references than another does."""
        meanings = {
            _meaning(regressor): _meaning(regressor, with_references=False)
            for model in self.models
            for regressor in model.regressors.values()
            if regressor.dropped is None
        }
        return {levels for levels, count in Counter(meanings.values()).items() if count > 1}

    def __call__(self, name: str) -> str:
        return self._texts.get(name, name)

    def term(self, row: str, models: Sequence[Shown]) -> str:
        """The label of a row, with its references if another row differs from it only in those."""
        ours = [model.regressors[row] for model in models if row in model.regressors]
        regressor = ours[0] if ours else guessed_regressor(row, 0)
        has_levels = any(part.level is not None for part in regressor.parts)
        if regressor.name in self.labels or not regressor.parts:
            text = self(regressor.name)
        elif has_levels and not self.template:
            text = regressor.name
        else:
            text = self.product(regressor.parts)
        if ours and _meaning(regressor, with_references=False) in self._with_several_references:
            references = [level.text for part in regressor.parts for level in part.references]
            text += f" (base: {', '.join(references) or 'none'})"
        return text

    def product(self, parts: Sequence[Part]) -> str:
        return _TIMES.join(map(self._part, parts))

    def dimension(self, columns: Columns) -> str:
        name = "^".join(columns)
        if name in self._texts or self._texts.keys().isdisjoint(columns):
            return self(name)
        return _TIMES.join(map(self, columns))

    def _part(self, part: Part) -> str:
        if part.level is None:
            return self(part.variable)
        variable, value = part.variable, part.level.text
        # A user's label for one level, under any name that a formula gives it.
        for inner in (f"C({variable})", variable):
            for name in (f"{inner}[T.{value}]", f"{inner}[{value}]", f"{inner}::{value}"):
                if name in self.labels:
                    return self.labels[name]
        fields = {
            "variable": self(variable),
            "value": value,
            "value_int": re.sub(r"^(-?\d+)\.0$", r"\1", value),
        }
        template = self.template or CAT_TEMPLATE
        return re.sub(r"\{(variable|value|value_int)\}", lambda m: fields[m[1]], template)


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
        ) from error
    return [name for name in names if expression.search(name)]


def _no_match(option: str, given: list[str], names: list[str]) -> InputError:
    return InputError(
        f"{option}={listed(given)} matches no coefficient.{nearest(given[0], names)} "
        f"The coefficients are {listed(names) or 'none'}."
    )
