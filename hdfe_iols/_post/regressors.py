"""Describes a solved model's regressors for a reader, and warns of dropped rows and columns.

Dropping a collinear dummy sets its coefficient to zero. If the combination of columns that vanishes
(its relation) also holds other dummies of its variable, their coefficients are then measured
against its level, whatever reference the formula stated.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from operator import attrgetter

import numpy as np

from hdfe_iols._data.block import Block
from hdfe_iols._data.dummies import Column
from hdfe_iols._data.rows import ALWAYS_TREATED, MISSING, NO_CONTROLS, SEPARATED
from hdfe_iols._data.sample import Sample
from hdfe_iols._errors import counted, listed
from hdfe_iols._estimate.existence import COLLINEAR
from hdfe_iols._estimate.problem import Problem
from hdfe_iols._formula import Level, Regressor
from hdfe_iols._formula.regressor import moved_references
from hdfe_iols._runtime.arrays import Floats
from hdfe_iols._runtime.blocks import Blocks

# Weights in a relation that are this close are equal; they are solved to about ten digits.
_EQUAL = 1e-6

# For one part of a regressor, each level whose dummy was dropped from a relation that holds the
# regressor, with whether both have the same weight there.
Ties = dict[Level, bool]


def describe_regressors(problem: Problem) -> tuple[Regressor, ...]:
    """The regressors with a coefficient, in order; then those dropped, each with its reason.

    The dummy of a stated reference is not among the dropped: nobody asked for its coefficient.
    Nor is a covariate's column in etwfe() whose loss changes the effect of no cell.
    """
    design, checked = problem.sample.design, problem.checked
    ties: dict[int, dict[int, Ties]] = {}
    dropped = []
    for at, relation in sorted(checked.relations.items()):
        column, reason, is_tied = design.columns[at], checked.lost[design.columns[at].name], False
        related, function = np.flatnonzero(relation).tolist(), column.regressor.function
        cells = (design.columns[other].regressor.cell for other in related)
        if function == "etwfe" and reason == COLLINEAR and len(set(cells)) == 1:
            continue
        for other in () if function in ("sunab", "etwfe") else related:
            part = _differing_level(column.regressor, design.columns[other].regressor)
            if part is not None and (level := column.regressor.parts[part].level) is not None:
                is_equal = abs(relation[other] / relation[at] - 1) < _EQUAL
                ties.setdefault(other, {}).setdefault(part, {})[level] = bool(is_equal)
                is_tied = True
        if function == "sunab":
            # A cell that still has rows was not separated itself: its reference was.
            is_tied = bool(problem.sample.totals.magnitudes.value[at])
        if not (is_tied and column.is_reference):
            # If separation tied it to the other dummies, the zeros were another level's.
            dropped.append(replace(column.regressor, dropped=COLLINEAR if is_tied else reason))
    estimated = [_in_effect(design.columns[at], ties.get(at, {})) for at in problem.columns]
    if any(regressor.cell for regressor in estimated):
        weights = column_sums(problem, problem.sample.blocks.map(attrgetter("weights")))
        estimated = [
            replace(regressor, weight=float(weight)) if regressor.cell else regressor
            for regressor, weight in zip(estimated, weights, strict=True)
        ]
    return (*estimated, *dropped, *design.absent)


def _differing_level(one: Regressor, other: Regressor) -> int | None:
    """The one part in which two regressors differ, if they are dummies of one variable there."""
    if [part.variable for part in one.parts] != [part.variable for part in other.parts]:
        return None
    levels = [(a.level, b.level) for a, b in zip(one.parts, other.parts, strict=True)]
    differing = [at for at, (a, b) in enumerate(levels) if a != b]
    return differing[0] if len(differing) == 1 and None not in levels[differing[0]] else None


def _in_effect(column: Column, ties: dict[int, Ties]) -> Regressor:
    """The column's regressor, with the references that its coefficient really has."""
    if not ties:
        return column.regressor
    parts = list(column.regressor.parts)
    for at, own in ties.items():
        before = parts[at].references or column.stated[at]
        # Only its difference from one other level is identified: that level is its reference. In
        # any other relation, such as a trend, the dropped levels join the references that it had.
        is_shift = list(own.values()) == [True]
        levels = set(own) if is_shift else {*own, *parts[at].references}
        references = tuple(sorted(levels, key=lambda level: level.position))
        is_honoured = not levels.isdisjoint(before)
        lost = () if is_honoured else before
        parts[at] = replace(parts[at], references=references, lost_references=lost)
    return replace(column.regressor, parts=tuple(parts))


def column_sums(problem: Problem, weights: Blocks[Floats]) -> Floats:
    """(k) Σ w·x of each estimated regressor, which for a dummy is the weight of its rows."""
    basis, sums = problem.sample.basis, problem.sample.blocks.sum(_weighted_sums, weights)
    return np.asarray(sums if basis is None else np.linalg.solve(basis.T, sums))[problem.columns]


def _weighted_sums(block: Block, weights: Floats) -> Floats:
    return weights @ block.values + block.by_group(weights) @ block.origins


# Surveys often lack a tenth of their rows, and the summary counts them. A fifth is worth a look.
_MANY_GAPS = 0.2
# A column is named if it has this share of the gaps.
_TO_BLAME = 0.1


def loss_warnings(problem: Problem) -> list[str]:
    """The warnings about the rows and the regressors that the fit dropped."""
    sample, regressors = problem.sample, describe_regressors(problem)
    warnings = [*_gaps(sample), *sample.design.warnings]
    term = next((f.staggered for f in sample.inputs.model.factors if f.staggered), "")
    if count := sample.dropped.get(ALWAYS_TREATED):
        warnings.append(
            f"Dropped {counted(count, 'row')} of cohorts that are treated in all their periods: "
            f"{term}() needs a period before treatment."
        )
    if count := sample.dropped.get(NO_CONTROLS):
        warnings.append(
            f"Dropped {counted(count, 'row')} of periods in which every cohort is treated: "
            "etwfe() needs untreated units to compare with."
        )
    categorical = sum(not factor.staggered for factor, _ in sample.design.levels)
    if term == "etwfe" and len(sample.levels) + categorical < 2:
        warnings.append(
            "etwfe() is a difference in differences only with effects for the cohorts or units, "
            "and for the periods. Absorb both, as in '| unit + year'."
        )
    if count := sample.dropped.get(SEPARATED):
        warnings.append(
            f"Dropped {counted(count, 'row')} by separation: the model predicts their zeros "
            f"perfectly.{_separating(problem, regressors)}"
        )
    moved = moved_references(regressors)
    if names := [r.name for r in regressors if r.dropped == COLLINEAR]:
        others = "the fixed effects or other regressors" if sample.levels else "other regressors"
        warnings.append(
            " ".join([f"Dropped {listed(names, 20)}: collinear with {others}.", *moved])
        )
    return warnings + _lost_cells(regressors, problem.checked.lost, term)


def _gaps(sample: Sample) -> list[str]:
    """A warning if missing values cost many rows, or an event study's controls."""
    count = sample.dropped.get(MISSING, 0)
    total = sample.totals.rows + sum(sample.dropped.values())
    worst = sorted(sample.gaps, key=sample.gaps.__getitem__, reverse=True)
    names = [name for name in worst if sample.gaps[name] > _TO_BLAME * count]
    timing = [name for name in names if name in _timing_columns(sample)]
    if not names or (count < _MANY_GAPS * total and not timing):
        return []
    warning = f"Dropped {count:,} of {total:,} rows for missing values, mostly in {listed(names)}."
    if not timing:
        return [f"{warning} If the gaps are not random, the estimates are for the rest only."]
    return [
        f"{warning} If {listed(timing)} is missing for units that are never treated, the controls "
        "are gone: give them an event time that is a reference, such as -1, or a cohort beyond the "
        "last period, such as 10000."
    ]


def _timing_columns(sample: Sample) -> set[str]:
    """The cohort of sunab() or etwfe(), and the columns of an i() with levels below zero."""
    names: set[str] = set()
    for (factor, at), levels in sample.design.levels.items():
        if factor.staggered:
            names.update(factor.variables[:1])
        elif at == 0 and isinstance(levels[0], Real) and float(levels[0]) < 0:
            names.update(factor.variables)
    return names


def _separating(problem: Problem, regressors: Sequence[Regressor]) -> str:
    """Sentences on what caused separation: a regressor, or a reference level with only zeros."""
    names = [regressor.name for regressor in regressors if regressor.dropped == SEPARATED]
    text = (
        f" {listed(names)} caused it, has no finite coefficient, and was dropped." if names else ""
    )
    reasons = problem.checked.lost
    tied = [r for r in regressors if r.dropped == COLLINEAR and reasons[r.name] == SEPARATED]
    successors = {(part.variable, part.level) for regressor in tied for part in regressor.parts}
    emptied = {
        f"{part.variable} = {level.text}": None
        for regressor in regressors
        for part in regressor.parts
        if any((part.variable, level) in successors for level in part.references)
        for level in part.lost_references
    }
    if emptied:
        text += f" The reference {listed(emptied)} has only zeros, so another takes its place."
    return text


def _lost_cells(regressors: Sequence[Regressor], causes: dict[str, str], term: str) -> list[str]:
    """What the dropped cells of `term` mean for its averages. `causes` is by their names."""
    cells = [r for r in regressors if r.cell and r.dropped]
    stand_ins = [r.name for r in cells if r.dropped == COLLINEAR and causes[r.name] == SEPARATED]
    reasons = {cell.dropped for cell in cells if cell.name not in stand_ins}
    warnings = []
    if SEPARATED in reasons:
        warnings.append(
            f"The averages of {term}() leave out the cells whose outcome is always zero. Their "
            "coefficients would be −∞, so those averages are too high."
        )
    if stand_ins:
        remedy = "Add a reference period with ref_p=, or remove" if term == "sunab" else "Remove"
        warnings.append(
            f"A reference of {term}() has only zeros: a cohort in its reference period, or the "
            f"controls in some period. The effects against it would be +∞, and {listed(stand_ins)} "
            f"took its place, so the averages are wrong. {remedy} that cohort or period."
        )
    if COLLINEAR in reasons:
        cause = (
            "no cohort is never treated, or one lacks the reference period. Name a control cohort "
            "with ref_c= and keep only the periods before its treatment, or add a reference period "
            "with ref_p=."
            if term == "sunab"
            else "a period has no controls, or too few for its covariates. Remove that period or "
            "a covariate."
        )
        warnings.append(
            f"Some cells of {term}() are collinear, so its averages may depend on which were "
            f"dropped. This happens if {cause}"
        )
    return warnings
