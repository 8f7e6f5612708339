"""Ramsey's RESET: refit with powers of the fitted index, and test that their coefficients are 0.

The index is Xβ̂ alone unless the fixed effects are asked for. An estimated effect holds the errors
of its own rows, so its square predicts them, and a true model is rejected.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from hdfe_iols._data.block import Block
from hdfe_iols._data.dummies import Column
from hdfe_iols._data.sample import Sample, block_totals
from hdfe_iols._data.sparse import SparseColumns
from hdfe_iols._errors import (
    BiasWarning,
    ConvergenceError,
    EstimationWarning,
    InputError,
    NoSolutionError,
    check_whole,
    prefixed,
)
from hdfe_iols._estimate.existence import CheckRequest, checked_sample
from hdfe_iols._estimate.family import Family
from hdfe_iols._estimate.problem import Controls, Solution, build_problem
from hdfe_iols._estimate.solve import solve
from hdfe_iols._formula import Part, Regressor
from hdfe_iols._inference.checks import with_warnings
from hdfe_iols._inference.scores import Scores
from hdfe_iols._inference.spec import Covariance, wald
from hdfe_iols._post.combinations import added_terms
from hdfe_iols._post.conclusion import SeriesWithConclusion, concluded, stated_p, wald_series
from hdfe_iols._post.fitted import combination, fitted_means
from hdfe_iols._report.description import interval_names
from hdfe_iols._runtime.arrays import Floats
from hdfe_iols._runtime.blocks import Blocks

# Ramsey went up to the fourth power. Higher ones rest on the few most extreme rows.
_HIGHEST_DEGREE = 4
# With L effects in the index, the bias of the statistic's root is of order L/√n. Simulations
# (benchmarks/specification.py) rejected 8.5% at most where that was 0.16 or 0.8, and 47% at 8.
# This figure is on the safe side of those.
_MOST_EFFECTS_PER_ROOT = 0.25
# Of the index, relative to its size: a smaller spread is rounding.
_LEAST_SPREAD = 1e-10


def reset_test(
    scores: Scores, vcov: Covariance, degree: int, effects: bool | None, alpha: float
) -> SeriesWithConclusion:
    """The Wald test of the powers 2 to `degree`. The arguments are those of `Fit.reset_test`."""
    solution, sample = scores.solution, scores.sample
    _check(sample, degree, effects, alpha)
    with_effects = bool(effects and sample.levels)
    refit = _refit(solution, degree, with_effects)
    if refit is None and effects is None and sample.levels:
        with_effects, refit = True, _refit(solution, degree, True)
    if refit is None:
        raise InputError(
            "reset_test has nothing to test: the model already fits every power of its index, as "
            "it does when its only regressors are the dummies of one variable."
        )
    is_power = np.array(refit.problem.columns) >= sample.design.exogenous.stop
    values, vcov = added_terms(scores, vcov, refit, is_power, with_warnings)
    statistic = wald(values, vcov.matrix)
    if np.isnan(statistic):
        raise InputError(
            "The powers in reset_test have a singular covariance. Use a lower degree, or more "
            "clusters."
        )
    test = wald_series(statistic, len(values), vcov.df)
    warnings = [prefixed("In RESET: ", warning) for warning in vcov.warnings]
    if with_effects:
        warnings += _spoilt_by_effects(sample, was_asked=bool(effects))
    return concluded(test, _verdict(test["pvalue"], alpha, sample, with_effects), warnings)


def _check(sample: Sample, degree: int, effects: bool | None, alpha: float) -> None:
    interval_names(alpha)
    if check_whole("degree", degree, 2) > _HIGHEST_DEGREE:
        raise InputError(f"degree={degree} is too high. reset_test takes 2 to {_HIGHEST_DEGREE}.")
    if effects is not None and not isinstance(effects, bool):
        raise InputError(f"effects={effects!r} must be True, False or None.")
    if sample.design.endogenous:
        raise InputError(
            "reset_test cannot be used with instruments: powers of the index would be endogenous "
            "too. Add powers of the instruments to the formula, and call overid_test()."
        )


def _refit(solution: Solution, degree: int, with_effects: bool) -> Solution | None:
    """The model with the powers added, by the same method. None if it already spans them all."""
    problem, sample = solution.problem, solution.problem.sample
    slopes = problem.regressors @ solution.estimates
    if with_effects:
        index = sample.blocks.map(
            _whole_index, fitted_means(solution), problem.family, problem.offset
        )
    else:
        index = sample.blocks.map(combination, slopes)
    mean = sample.blocks.sum(_moment, index, 0.0, 1) / sample.totals.weight
    # Without a constant in the model, centring would add one.
    centre = mean if sample.primary_fe or sample.design.intercept else 0.0
    spread = math.sqrt(sample.blocks.sum(_moment, index, centre, 2) / sample.totals.weight)
    if spread <= _LEAST_SPREAD * abs(mean):
        return None
    wider = _with_powers(sample, index.map(_powers, centre, spread, degree), degree)
    checked = checked_sample(wider, CheckRequest((), checks_separation=False))
    if max(checked.regressors, default=-1) < sample.design.exogenous.stop:
        return None
    controls = Controls(tol=solution.controls.tol)
    try:
        return solve(build_problem(checked, problem.scheme, problem.family), controls)
    except (NoSolutionError, ConvergenceError) as error:
        raise ConvergenceError(
            "reset_test found no estimate for the model with powers of the index added. They may "
            "predict some zeros exactly: look at the rows with the most extreme fitted values."
        ) from error


def _with_powers(sample: Sample, powers: Blocks[Floats], degree: int) -> Sample:
    """The sample with further regressors, after its own and before any offset."""
    design, at = sample.design, sample.design.exogenous.stop
    names = [f"index^{power}" for power in range(2, degree + 1)]
    added = tuple(Column(Regressor(name, (Part(name),)), stated=((),)) for name in names)
    end = at + len(added)
    design = replace(
        design,
        columns=design.columns[:at] + added + design.columns[at:],
        exogenous=range(design.exogenous.start, end),
        endogenous=range(end, end),
        instruments=range(end, end),
        offset=None if design.offset is None else end,
    )
    blocks = sample.blocks.map(_widened, powers, at, bool(sample.primary_fe))
    totals = blocks.sum(block_totals, sample.inputs.counts_copies)
    origin = None if sample.origin is None else _spliced(sample.origin, np.zeros(len(added)), at)
    # The test reads only the added coefficients, which no change of basis has touched.
    return replace(sample, design=design, blocks=blocks, totals=totals, origin=origin, basis=None)


def _spoilt_by_effects(sample: Sample, was_asked: bool) -> list[EstimationWarning]:
    count = sum(sample.levels.values())
    if count <= _MOST_EFFECTS_PER_ROOT * math.sqrt(sample.nobs):
        return []
    if was_asked:
        remedy = "Leave out effects=True."
    else:
        remedy = "The regressors alone have no curvature to test: test interactions directly."
    message = (
        f"The index in RESET holds {count:,} estimated effects for {sample.nobs:,} rows, so the "
        f"test can reject a true model far too often. {remedy}"
    )
    return [BiasWarning(message)]


def _verdict(pvalue: float, alpha: float, sample: Sample, with_effects: bool) -> str:
    level = f"at {100 * alpha:g}% ({stated_p(pvalue)})"
    if pvalue < alpha:
        return (
            f"RESET rejects the form of the mean {level}. Try powers, logs or interactions of the "
            "regressors."
        )
    unseen = "an omitted variable"
    if sample.levels and not with_effects:
        unseen += ", or slopes that vary with the fixed effects"
    return f"RESET does not reject the form of the mean {level}. It cannot rule out {unseen}."


def _whole_index(block: Block, means: Floats, family: Family, offset: Floats) -> Floats:
    return family.link(means) - combination(block, offset)


def _moment(block: Block, index: Floats, centre: float, order: int) -> float:
    return float(block.weights @ (index - centre) ** order)


def _powers(index: Floats, centre: float, spread: float, degree: int) -> Floats:
    return np.vander((index - centre) / spread, degree + 1, increasing=True)[:, 2:]


def _widened(block: Block, columns: Floats, at: int, has_groups: bool) -> Block:
    origins = columns[block.starts[:-1]]
    if not has_groups:
        origins = np.zeros_like(origins)
    return replace(
        block,
        values=_spliced(block.values, columns - block.by_row(origins), at),
        origins=_spliced(block.origins, origins, at),
        magnitudes=_spliced(block.magnitudes, np.abs(columns).max(axis=0), at),
    )


def _spliced(old: Any, new: Floats, at: int) -> Any:
    if isinstance(old, SparseColumns):
        return SparseColumns.of(sparse.hstack([old.entries[:, :at], new, old.entries[:, at:]]))
    return np.ascontiguousarray(np.concatenate([old[..., :at], new, old[..., at:]], axis=-1))
