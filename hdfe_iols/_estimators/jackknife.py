"""The split-sample jackknife for "within": β = 2β̂ − the mean of estimates on half the groups.

The bias from the estimated effects is of order 1 / (rows in a level), so it doubles in a half.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hdfe_iols._errors import HdfeError, NoSolutionError
from hdfe_iols._estimators.problem import build_problem
from hdfe_iols._estimators.solution import Controls, Solution
from hdfe_iols._estimators.solve import solve
from hdfe_iols._existence import check_sample
from hdfe_iols._existence.rank import solve_scaled
from hdfe_iols._runtime.arrays import Floats, Mask
from hdfe_iols._runtime.progress import progress
from hdfe_iols._sample.block import Block
from hdfe_iols._sample.identifiers import in_order


def jackknife(whole: Solution, controls: Controls, splits: int, seed: int) -> tuple[Floats, int]:
    """The corrected slopes, and the number of splits where both halves had an estimate."""
    sample, rng = whole.problem.sample, np.random.default_rng(seed)
    assert sample.primary_fe is not None
    labels = sample.backend.labels(sample, sample.primary_fe)
    # Groups are drawn in the order of their labels, so that the order of the rows has no say.
    ranks = np.argsort(in_order(list(labels.itertuples(index=False, name=None))))
    firsts = np.cumsum([0, *sample.blocks.gather(lambda block: len(block.origins))])
    estimates = []
    with progress("Jackknife", splits, True) as advance:
        for _ in range(splits):
            first = rng.permutation(len(ranks))[ranks] < len(ranks) // 2
            try:
                estimates.append([_half(whole, controls, out, firsts) for out in (first, ~first)])
            except HdfeError as error:
                failure = error
            advance()
    if not estimates:
        cause = failure.cause if isinstance(failure, NoSolutionError) else failure
        raise NoSolutionError(
            f"The jackknife has no estimate on half of the groups, in any of {splits} splits. "
            f"The last split failed with: {cause}",
            "Fit without it.",
        ) from failure
    return 2 * whole.slopes - np.mean(estimates, axis=(0, 1)), len(estimates)


def _half(whole: Solution, controls: Controls, left_out: Mask, firsts: np.ndarray) -> Floats:
    """The slopes without the groups `left_out`. `firsts` numbers each block's first group."""
    sample, method = whole.problem.sample, whole.problem.scheme
    rows = sample.blocks.map(_rows_of, left_out, firsts)
    checked = check_sample(
        sample.backend.without(sample, rows, "in the other half"), method.short, True
    )
    problem = build_problem(checked, method, whole.problem.family)
    if problem.columns != whole.problem.columns:
        raise NoSolutionError("a regressor does not vary in one half.")
    slopes = solve(problem, replace(controls, solver="accelerated", max_iter=None)).slopes
    # Each sample may have changed the basis of its columns in its own way.
    coefficients = problem.sample.on_design(problem.regressors @ slopes)
    if sample.basis is not None:
        coefficients = solve_scaled(sample.basis, coefficients)
    return coefficients[problem.columns]


def _rows_of(block: Block, groups: Mask, firsts: np.ndarray) -> Mask:
    return block.by_row(groups[firsts[block.number] : firsts[block.number + 1]])
