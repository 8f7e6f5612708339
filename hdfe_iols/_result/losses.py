"""Warnings about the rows, regressors and references that a fit has lost."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Real

from hdfe_iols._errors import counted, listed
from hdfe_iols._estimators import Problem
from hdfe_iols._existence.checked import COLLINEAR
from hdfe_iols._formula import Regressor
from hdfe_iols._formula.regressor import moved_references
from hdfe_iols._result.regressors import describe_regressors
from hdfe_iols._sample.rows import ALWAYS_TREATED, MISSING, SEPARATED
from hdfe_iols._sample.sample import Sample

# Surveys often lack a tenth of their rows, and the summary counts them. A fifth is worth a look.
_MANY_GAPS = 0.2
# A column is named if it has this share of the gaps.
_TO_BLAME = 0.1


def loss_warnings(problem: Problem) -> list[str]:
    sample, regressors = problem.sample, describe_regressors(problem)
    warnings = [*_gaps(sample), *sample.design.warnings]
    if count := sample.dropped.get(ALWAYS_TREATED):
        warnings.append(
            f"Dropped {counted(count, 'row')} of cohorts that are treated in all their periods: "
            "sunab() needs a period before treatment."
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
    return warnings + _lost_cells(regressors)


def _gaps(sample: Sample) -> list[str]:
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
    """The cohort of sunab(), and the columns of an i() whose levels run from below zero."""
    names: set[str] = set()
    for (factor, at), levels in sample.design.levels.items():
        if "sunab" in factor.functions:
            names.update(factor.variables[:1])
        elif at == 0 and isinstance(levels[0], Real) and float(levels[0]) < 0:
            names.update(factor.variables)
    return names


def _separating(problem: Problem, regressors: Sequence[Regressor]) -> str:
    """What had only zeros: a regressor, or a level that had no dummy since it was the reference."""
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


def _lost_cells(regressors: Sequence[Regressor]) -> list[str]:
    reasons = {regressor.dropped for regressor in regressors if regressor.function == "sunab"}
    warnings = []
    if SEPARATED in reasons:
        warnings.append(
            "The averages of sunab() leave out the cells whose outcome is always zero. Their "
            "coefficients would be −∞, so those averages are too high."
        )
    if COLLINEAR in reasons:
        warnings.append(
            "Some cells of sunab() are collinear, so its averages may depend on which were "
            "dropped. This happens if no cohort is never treated, or one lacks the reference "
            "period. Name a control cohort with ref_c= and keep only the periods before its "
            "treatment, or add a reference period with ref_p=."
        )
    return warnings
