"""Running the chosen solver, with what can be said about existence before and after it.

The split-sample jackknife for "within": β = 2β̂ − the mean of estimates on half the groups.

The bias from the estimated effects is of order 1 / (rows in a level), so it doubles in a half.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hdfe_iols._data.block import Block
from hdfe_iols._data.values import in_order
from hdfe_iols._errors import ConvergenceError, HdfeError, NoSolutionError, listed
from hdfe_iols._estimate.existence import check_sample
from hdfe_iols._estimate.newton import DeferredCheck, newton, starting_point, with_best_constant
from hdfe_iols._estimate.problem import Controls, Point, Problem, Solution, build_problem
from hdfe_iols._estimate.rank import solve_scaled
from hdfe_iols._estimate.search import StalledError
from hdfe_iols._estimate.step import measure, no_estimate, no_solution
from hdfe_iols._estimate.two_phase import two_phase
from hdfe_iols._runtime.arrays import Floats, Mask
from hdfe_iols._runtime.progress import progress

SOLVERS = ("accelerated", "two-phase")
# Regular problems take under 20 Newton steps, and proofs of divergence a few times that.
_MOST_STEPS = 200
# A direction found by the check for separation carries that check's error, which this exceeds.
_CLEARLY_FALLING = -1e-7
# A fit that serves only as a starting point need not be finer.
_START_TOL = 1e-6


def solve(problem: Problem, controls: Controls) -> Solution:
    """A root of the equations. Raises NoSolutionError or ConvergenceError where it finds none.

    If part of the sample's check was deferred, it may raise SampleChangedError too.
    """
    check = DeferredCheck(problem)
    if not _root_can_stand_in(problem, controls):
        check()
        return _solve(replace(problem, checked=check.checked), controls, check)
    try:
        solution = _solve(problem, controls, check)
    except (NoSolutionError, ConvergenceError):
        check()  # Separation or collinearity would be the true cause.
        raise
    check.unless_proved_by(solution)
    return solution


def _root_can_stand_in(problem: Problem, controls: Controls) -> bool:
    """The equations must hold in every dimension, and be those that Newton's method watches.

    Gamma with every effect estimated needs the check's free effects before it starts.
    """
    is_plain = controls.solver == "accelerated" and problem.first_stage is None
    is_within = problem.scheme.name == "within"
    return (
        is_plain and problem.uses_own_columns and (is_within or not problem.family.may_be_unbounded)
    )


def _solve(problem: Problem, controls: Controls, check: DeferredCheck) -> Solution:
    _check_flat_directions(problem)
    is_two_phase = controls.solver == "two-phase"
    max_iter = _MOST_STEPS if is_two_phase else controls.max_iter or _MOST_STEPS

    def run_newton(start: Point) -> Solution:
        if problem.first_stage is None:
            return newton(problem, start, controls.tol, max_iter, check)
        return _find_root(problem, start, controls.tol, max_iter)

    if is_two_phase:
        return two_phase(problem, starting_point(problem), controls, run_newton)
    return run_newton(starting_point(problem))


def _check_flat_directions(problem: Problem) -> None:
    """Along an index that is zero on all positive rows, the gamma loss is a straight line."""
    checked = problem.checked
    if not problem.family.may_be_unbounded or problem.scheme.short:
        return
    if checked.identified_by_zeros:
        positions = [problem.columns.index(at) for at in checked.identified_by_zeros]
        raise no_estimate(problem, positions, [])
    if checked.free_effects is not None:
        no_slopes = np.zeros(len(problem.columns))
        for effects in (checked.free_effects, -checked.free_effects):
            if measure(problem, no_slopes, effects).rate < _CLEARLY_FALLING:
                raise no_solution(problem, no_slopes, effects)


def _find_root(problem: Problem, start: Point, tol: float, max_iter: int) -> Solution:
    """Instrumented equations have no loss to descend, so a failure is retried from elsewhere."""
    try:
        return newton(problem, start, tol, max_iter)
    except (StalledError, NoSolutionError):
        pass
    except ConvergenceError:
        if max_iter < _MOST_STEPS:  # The user's own limit was reached.
            raise
    plain = problem.without_instruments()
    nearby = newton(plain, starting_point(plain), _START_TOL, _MOST_STEPS).point
    for other in (nearby, with_best_constant(problem, 0 * nearby.slopes, nearby.effects)):
        try:
            return newton(problem, other, tol, max_iter)
        except (ConvergenceError, NoSolutionError) as error:
            failure = error
    assert problem.first_stage is not None
    raise NoSolutionError(
        "The instrumented equations have no root that could be found from three starting points: "
        f"no coefficient on {listed(problem.sample.design.names(problem.first_stage.endogenous))} "
        "makes the errors unrelated to the instruments. This happens with weak instruments or "
        "few positive outcomes.",
        "Check the first stage with feols, or use stronger instruments.",
    ) from failure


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
