"""Running the chosen solver, with what can be said about existence before and after it."""

from __future__ import annotations

import numpy as np

from hdfe_iols._errors import ConvergenceError, NoSolutionError, listed
from hdfe_iols._index import GAMMA, Index, Point
from hdfe_iols._solver.newton import newton
from hdfe_iols._solver.recession import measure, no_estimate, no_solution
from hdfe_iols._solver.solution import Controls, Solution
from hdfe_iols._solver.start import levelled, starting_point
from hdfe_iols._solver.two_phase import two_phase

SOLVERS = ("accelerated", "two-phase")
_MOST_STEPS = 200


def solve(index: Index, controls: Controls) -> Solution:
    _check_flat_directions(index)
    is_two_phase = controls.solver == "two-phase"
    max_iter = _MOST_STEPS if is_two_phase else controls.max_iter or _MOST_STEPS

    def run_newton(start: Point) -> Solution:
        if index.first_stage is None:
            return newton(index, start, controls.tol, max_iter)
        return _find_root(index, start, controls.tol, max_iter)

    if is_two_phase:
        return two_phase(index, starting_point(index), controls, run_newton)
    return run_newton(starting_point(index))


def _check_flat_directions(index: Index) -> None:
    """Along an index that is zero on all positive rows, the gamma loss is a straight line."""
    screened = index.screened
    if index.family != GAMMA or index.method.short:
        return
    if screened.unpinned:
        raise no_estimate(index, [index.columns.index(at) for at in screened.unpinned], [])
    if screened.free_effects is not None:
        still = np.zeros(len(index.columns))
        for effects in (screened.free_effects, -screened.free_effects):
            if measure(index, still, effects).rate < -1e-7:
                raise no_solution(index, still, effects)


def _find_root(index: Index, start: Point, tol: float, max_iter: int) -> Solution:
    """Instrumented equations have no loss to descend, so a failure is retried from elsewhere."""
    try:
        return newton(index, start, tol, max_iter)
    except (ConvergenceError, NoSolutionError) as error:
        if max_iter < _MOST_STEPS and type(error) is ConvergenceError:
            raise
    plain = index.without_instruments()
    nearby = newton(plain, starting_point(plain), 1e-6, _MOST_STEPS).point
    for other in (nearby, levelled(index, 0 * nearby.slopes, nearby.effects)):
        try:
            return newton(index, other, tol, max_iter)
        except (ConvergenceError, NoSolutionError):
            continue
    assert index.first_stage is not None
    raise NoSolutionError(
        "The instrumented equations have no root that could be found from three starting points: "
        f"no coefficient on {listed(index.sample.design.names(index.first_stage.endogenous))} "
        "makes the errors unrelated to the instruments. This happens with weak instruments or "
        "few positive outcomes. Check the first stage with feols, or use stronger instruments."
    )
