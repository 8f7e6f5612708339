"""Running the chosen solver, with what can be said about existence before and after it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hdfe_iols._errors import ConvergenceError, NoSolutionError, listed
from hdfe_iols._estimators.deferred import DeferredCheck
from hdfe_iols._estimators.family import GAMMA
from hdfe_iols._estimators.newton import newton
from hdfe_iols._estimators.point import Point
from hdfe_iols._estimators.problem import Problem
from hdfe_iols._estimators.recession import measure, no_estimate, no_solution
from hdfe_iols._estimators.search import StalledError
from hdfe_iols._estimators.solution import Controls, Solution
from hdfe_iols._estimators.start import starting_point, with_best_constant
from hdfe_iols._estimators.two_phase import two_phase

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
    return is_plain and problem.uses_own_columns and (is_within or problem.family != GAMMA)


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
    if problem.family != GAMMA or problem.scheme.short:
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
