"""The regressors of a solved model, as a reader should see them.

Dropping a collinear dummy sets its coefficient to zero. If the combination of columns that vanishes
also holds other dummies of its variable, their coefficients are then measured against its level,
whatever reference the formula stated.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hdfe_iols._estimators import Problem
from hdfe_iols._existence.checked import COLLINEAR
from hdfe_iols._formula import Level, Regressor
from hdfe_iols._runtime.arrays import Floats
from hdfe_iols._sample.block import Block
from hdfe_iols._sample.columns import Column

# Weights in a relation that are this close are equal; they are solved to about ten digits.
_EQUAL = 1e-6

# For one part of a regressor, each level whose dummy was dropped from a relation that holds the
# regressor, with whether both have the same weight there.
Ties = dict[Level, bool]


def describe_regressors(problem: Problem) -> tuple[Regressor, ...]:
    """Those with a coefficient, in the order of the slopes; then those dropped, with the reason.

    The dummy of a stated reference is not among the dropped: nobody asked for its coefficient.
    """
    design, checked = problem.sample.design, problem.checked
    ties: dict[int, dict[int, Ties]] = {}
    dropped = []
    for at, relation in sorted(checked.relations.items()):
        column, reason, is_tied = design.columns[at], checked.lost[design.columns[at].name], False
        for other in np.flatnonzero(relation).tolist():
            part = _differing_level(column.regressor, design.columns[other].regressor)
            if part is not None and (level := column.regressor.parts[part].level) is not None:
                is_equal = abs(relation[other] / relation[at] - 1) < _EQUAL
                ties.setdefault(other, {}).setdefault(part, {})[level] = bool(is_equal)
                is_tied = True
        if not (is_tied and column.is_reference):
            # If separation tied it to the other dummies, the zeros were another level's.
            dropped.append(replace(column.regressor, dropped=COLLINEAR if is_tied else reason))
    estimated = [_in_effect(design.columns[at], ties.get(at, {})) for at in problem.columns]
    if any(regressor.function == "sunab" for regressor in estimated):
        weights = problem.sample.blocks.sum(_weighted_sums)[problem.columns]
        estimated = [
            replace(regressor, weight=float(weight)) if regressor.function == "sunab" else regressor
            for regressor, weight in zip(estimated, weights, strict=True)
        ]
    return (*estimated, *dropped, *design.absent)


def _differing_level(one: Regressor, other: Regressor) -> int | None:
    """The one part in which two regressors differ, if they are dummies of one variable there."""
    variables = [part.variable for part in one.parts]
    if one.function == "sunab" or variables != [part.variable for part in other.parts]:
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


def _weighted_sums(block: Block) -> Floats:
    """Σ w·x of each column, which for a dummy is the weight of its rows."""
    return block.weights @ block.values + block.by_group(block.weights) @ block.origins
