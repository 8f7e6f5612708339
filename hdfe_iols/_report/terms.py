"""Which terms a table or a plot shows, which of them share a row, and their labels."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from hdfe_iols._errors import InputError, joined, listed, nearest
from hdfe_iols._formula import Part, Regressor
from hdfe_iols._formula.regressor import moved_references
from hdfe_iols._report.description import is_same_term
from hdfe_iols._report.models import Columns, Shown, guessed_regressor

Patterns = str | Sequence[str] | None

_CAT_TEMPLATE = "{variable} = {value}"
_TIMES = " × "


def select(
    names: Iterable[str], keep: Patterns, drop: Patterns, exact_match: bool, order: Patterns = None
) -> list[str]:
    """The names that `keep` matches and `drop` does not, in the order of `order` and of `keep`."""
    known = chosen = list(dict.fromkeys(names))
    if wanted := as_texts("keep", keep):
        chosen = [name for pattern in wanted for name in _matches(pattern, known, exact_match)]
        if not chosen:
            raise _no_match("keep", wanted, known)
    unwanted = {n for p in as_texts("drop", drop) for n in _matches(p, known, exact_match)}
    asked = as_texts("order", order)
    first = [name for pattern in asked for name in _matches(pattern, known, True)]
    if asked and not first:
        raise _no_match("order", asked, known)
    ordered = dict.fromkeys([name for name in first if name in chosen] + chosen)
    return [name for name in ordered if name not in unwanted]


def _matches(pattern: str, names: list[str], exact_match: bool) -> list[str]:
    """The names that a regular expression finds, or those of the term that it spells."""
    same = [name for name in names if is_same_term(name, pattern)]
    # A term's own name, such as log(dist) or a|b, is no expression. A plain word stays one.
    if exact_match or (same and re.search(r"[^\w\s]", pattern)):
        return same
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


def in_rows(
    models: Sequence[Shown], terms: Iterable[str]
) -> tuple[list[dict[str, str]], list[str]]:
    """For each model, the row of each of its coefficients; and the rows of `terms`, in order.

    Coefficients share a row if they mean the same, like x:z and z:x, and not if they have one name
    and different references. A row has the name of its first coefficient, made unique.
    """
    by_meaning: dict[Hashable, str] = {}
    rows = []
    for number, model in enumerate(models, 1):
        own = {name: name for name in model.coefficients.index}
        for name in filter(model.regressors.__contains__, model.coefficients.index):
            meaning = _meaning(model.regressors[name])
            if meaning not in by_meaning:
                by_meaning[meaning] = f"{name} ({number})" if name in by_meaning.values() else name
            own[name] = by_meaning[meaning]
        # Two regressors of one model can look alike, as when a bin has the name of a level.
        rows.append(own if len(set(own.values())) == len(own) else {name: name for name in own})
    return rows, list(dict.fromkeys(own[term] for term in terms for own in rows if term in own))


def keyed_by_row(model: Shown, rows: Mapping[str, str]) -> Shown:
    """The model with its coefficients and regressors renamed to their rows from `in_rows`."""
    regressors = {rows.get(name, name): regressor for name, regressor in model.regressors.items()}
    return replace(model, coefficients=model.coefficients.rename(rows), regressors=regressors)


def _meaning(regressor: Regressor, with_references: bool = True) -> Hashable:
    """A key that is equal for regressors whose coefficients can be compared."""
    return frozenset(
        (
            part.variable,
            None if part.level is None else part.level.text,
            frozenset(level.text for level in part.references if with_references),
        )
        for part in regressor.parts
    )


class Labeller:
    """Gives the text for a variable, a term or a fixed effect of `models`.

    The caller's `labels` come first, and then the variable labels of the models' data. A variable
    that two models label differently keeps its name where they share a row, and `notes` explains.
    `template` is the text for a level of a category; if it is empty, levels keep their names.
    """

    def __init__(self, models: Sequence[Shown], labels: Any, template: str | None = None) -> None:
        self.models, self.labels = models, as_labels("labels", labels)
        self.template = _CAT_TEMPLATE if template is None else str(template)
        pairs = dict.fromkeys(pair for model in models for pair in model.variable_labels.items())
        names, texts = Counter(name for name, _ in pairs), Counter(text for _, text in pairs)
        self._disputed = [n for n, count in names.items() if count > 1 and n not in self.labels]
        # Two variables under one label could not be told apart.
        own = {n: text if texts[text] == 1 else f"{text} ({n})" for n, text in pairs}
        self._texts = {n: text for n, text in own.items() if names[n] == 1} | self.labels
        meanings = {
            _meaning(regressor): _meaning(regressor, with_references=False)
            for model in models
            for regressor in model.regressors.values()
            if regressor.dropped is None
        }
        self._counts_of_references = Counter(meanings.values())

    def __call__(self, name: str, model: Shown | None = None) -> str:
        """The label of a name, in a place that is shared or that belongs to `model` alone."""
        if model is not None and name in self._disputed:
            return model.variable_labels.get(name, name)
        return self._texts.get(name, name)

    def subsample(self, model: Shown) -> str:
        return f"{self(model.split[0], model)} = {model.split[1]}" if model.split else ""

    def term(self, row: str, models: Sequence[Shown]) -> str:
        """The label of a row, with its references if another row differs from it only in those."""
        ours = [model.regressors[row] for model in models if row in model.regressors]
        regressor = ours[0] if ours else guessed_regressor(row, 0)
        has_levels = any(part.level is not None for part in regressor.parts)
        keys = [key for key in self.labels if is_same_term(key, regressor.name)]
        if regressor.name in self.labels or not regressor.parts:
            text = self(regressor.name)
        elif keys:
            text = self(keys[0])
        elif has_levels and not self.template:
            text = regressor.name
        else:
            text = self.product(regressor.parts)
        if ours and self._counts_of_references[_meaning(regressor, with_references=False)] > 1:
            references = [level.text for part in regressor.parts for level in part.references]
            text += f" (base: {', '.join(references) or 'none'})"
        return text

    def notes(self, names: Sequence[str]) -> list[str]:
        """Sentences on references that moved and on labels that differ. `names` are the models'."""
        named = list(zip(self.models, names, strict=True))
        found: dict[str, list[str]] = {}
        for model, name in named:
            regressors = model.regressors.values()
            for sentence in moved_references(regressors, lambda r: self.product(r.parts), self):
                found.setdefault(sentence, []).append(name)
        notes = [
            s if len(own) == len(named) else f"{', '.join(own)}: {s}" for s, own in found.items()
        ]
        for variable in self._disputed:
            having = [(model, name) for model, name in named if variable in model.variable_labels]
            # An outcome has its own label at the head of its column.
            if any(model.outcome != variable for model, _ in having):
                each = joined(f"{self(variable, model)} in {name}" for model, name in having)
                notes.append(f"{variable} is {each}.")
        return notes

    def product(self, parts: Sequence[Part]) -> str:
        return _TIMES.join(map(self._part, parts))

    def dimension(self, columns: Columns) -> str:
        """The label of a fixed effect or a cluster."""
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
        template = self.template or _CAT_TEMPLATE
        return re.sub(r"\{(variable|value|value_int)\}", lambda m: fields[m[1]], template)


def as_texts(option: str, given: Any) -> list[str]:
    """The value of an option that takes one text, several or None, as a list."""
    is_many = isinstance(given, Iterable) and not isinstance(given, str)
    texts = [] if given is None else list(given) if is_many else [given]
    if not all(isinstance(text, str) for text in texts):
        raise InputError(f"{option}={given!r} must be text, or a list of texts.")
    return texts


def as_labels(option: str, given: Any) -> dict[str, str]:
    """The value of an option that takes a dict of labels or None, as a dict of texts."""
    if given is not None and not isinstance(given, Mapping):
        raise InputError(f"{option} must be a dict from name to label, not {type(given).__name__}.")
    return {str(name): str(label) for name, label in (given or {}).items()}
