"""From a model's rows to a `Solution`: checking the sample, choosing the scheme, running a solver.

On a large graph the check for separation and collinearity is deferred (`existence.py`), because the
root usually proves that it would find nothing. A regressor that is collinear, or that separates
rows, has no information left at the root. For the effects, see `_suspects`.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from hdfe_iols._data.block import Block
from hdfe_iols._data.rows import SEPARATED
from hdfe_iols._data.sample import Backend
from hdfe_iols._data.values import in_order
from hdfe_iols._effects.passes import RIDGE, linear_index
from hdfe_iols._errors import ConvergenceError, HdfeError, NoSolutionError, listed
from hdfe_iols._estimate.algorithms import Scheme, choose_scheme, iols_hdfe
from hdfe_iols._estimate.divergence import check_flat_directions, unbounded_levels
from hdfe_iols._estimate.existence import CheckedSample, CheckRequest, checked_sample, finish_check
from hdfe_iols._estimate.family import POISSON, Family
from hdfe_iols._estimate.newton import (
    MOST_STEPS,
    Progress,
    newton,
    newton_steps,
    starting_point,
    with_best_constant,
)
from hdfe_iols._estimate.problem import Controls, Point, Problem, Solution, State, build_problem
from hdfe_iols._estimate.rank import independent, solve_scaled
from hdfe_iols._estimate.search import SAFE
from hdfe_iols._estimate.separation import separated_suspects
from hdfe_iols._estimate.two_phase import two_phase
from hdfe_iols._formula import Dimension
from hdfe_iols._runtime.arrays import Floats, Mask
from hdfe_iols._runtime.blocks import Blocks, Largest
from hdfe_iols._runtime.progress import progress

SOLVERS = ("accelerated", "two-phase")
# A fit that serves only as a starting point need not be finer.
_START_TOL = 1e-6
# A regular problem takes no more steps that are longer than `SAFE`. Tuned for speed only.
_LARGE_STEPS = 8
# A differenced fit whose step changes η by this much will be slow, and had better not start again.
_HUGE_STEP = 100.0
# A regressor that keeps this share of the variance that the rough check left it is not absorbed.
_INFORMATION_KEPT = 1e-3
# What max|θ| is taken to be in `_suspects`. It is 1 or 2 for the indexes of small sets of levels,
# and Σ|e| already allows for every level taking part with the worst sign.
_LARGEST_EFFECT = 10
# Once some row is in doubt, an index may be this small on the others that it separates.
_SMALLEST_ENTRY = 1e-3
# A group's scores are final, to this share, if the last step moves its rows no further apart.
_STILL = 0.5
# Under this mean residual, rounding would leave the proof in doubt all the same.
_FINEST_PROOF = 1e-15


def solve_model(
    backend: Backend,
    family: Family,
    method: str,
    short: tuple[Dimension, ...],
    controls: Controls,
    checks_separation: bool,
) -> Solution:
    """Load a model's rows, drop the separated ones, and solve its equations on what is left.

    Raises NoSolutionError or ConvergenceError where it finds no root. If method="auto" has to fall
    back on "within" to find one, the solution carries a warning.
    """
    among = short or backend.inputs.model.dimensions
    checked = checked_sample(
        backend.load(among), CheckRequest(among, checks_separation, may_defer=True)
    )
    while checked.deferred is not None:
        scheme, warnings = choose_scheme(checked.sample, method, short), list[str]()
        may_fall_back = method == "auto" and scheme == iols_hdfe()
        if may_fall_back and (proof := unbounded_levels(build_problem(checked, scheme, family))):
            # The proof stands if the root of "within" shows that no row is separated.
            scheme, warnings = _fallback(checked, proof)
        if not _root_can_prove_check(scheme, family, controls):
            checked = finish_check(checked)
            continue
        found = _solve_and_check(build_problem(checked, scheme, family), controls)
        if isinstance(found, Solution):
            return replace(_within_limit(found, controls), warnings=tuple(warnings))
        checked = found

    sample, scheme = checked.sample, choose_scheme(checked.sample, method, short)
    try:
        return solve(build_problem(checked, scheme, family), controls)
    except NoSolutionError as error:
        if method != "auto" or scheme.short or sample.primary_fe is None:
            raise
        scheme, warnings = _fallback(checked, error)
    solution = solve(build_problem(checked, scheme, family), controls)
    return replace(solution, warnings=tuple(warnings))


def _fallback(checked: CheckedSample, error: NoSolutionError) -> tuple[Scheme, list[str]]:
    """The scheme that "auto" takes where "hdfe" has no estimate, and the warning that says so."""
    scheme = choose_scheme(checked.sample, "within", ())
    name = scheme.short[0].name
    return scheme, [f"Fell back to method='within', differencing {name!r}. {error.cause}"]


def solve(problem: Problem, controls: Controls) -> Solution:
    """A root of the equations, on a sample whose check is complete."""
    check_flat_directions(problem)
    start, find_root = starting_point(problem), _find_root if problem.first_stage else newton
    if controls.solver == "two-phase":
        return two_phase(
            problem, start, controls, lambda at: find_root(problem, at, controls.tol, MOST_STEPS)
        )
    return _within_limit(find_root(problem, start, controls.tol, _most_steps(controls)), controls)


def _most_steps(controls: Controls) -> int:
    """Newton's method runs past a low max_iter, to learn whether more steps would help."""
    return max(controls.max_iter or 0, MOST_STEPS)


def _within_limit(solution: Solution, controls: Controls) -> Solution:
    steps, limit = len(solution.history) - 1, controls.max_iter
    if limit is not None and steps > limit:
        raise ConvergenceError(
            f"The fit did not converge in {limit} iterations: its equations are off by "
            f"{solution.history[limit].criterion:.1e} and tol is {controls.tol:.0e}. Raise "
            f"max_iter to {steps}, or leave it out."
        )
    return solution


def _find_root(problem: Problem, start: Point, tol: float, most_steps: int) -> Solution:
    """Newton's method for instrumented equations. They have no loss, so it tries three starts."""
    with suppress(ConvergenceError, NoSolutionError):
        return newton(problem, start, tol, most_steps)
    plain = problem.without_instruments()
    nearby = newton(plain, starting_point(plain), _START_TOL, MOST_STEPS).point
    for other in (nearby, with_best_constant(problem, 0 * nearby.slopes, nearby.effects)):
        try:
            return newton(problem, other, tol, most_steps)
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


def _root_can_prove_check(scheme: Scheme, family: Family, controls: Controls) -> bool:
    """Whether the root can stand in for the deferred check.

    Its equations must cover every dimension and the regressors themselves. Gamma with every effect
    estimated needs the check's free effects before it starts.
    """
    is_plain = controls.solver == "accelerated" and not scheme.is_instrumented
    return is_plain and (scheme.name == "within" or not family.may_be_unbounded)


def _solve_and_check(problem: Problem, controls: Controls) -> Solution | CheckedSample:
    """The root or, if the deferred check drops rows or regressors, the sample to fit instead."""
    checked, request, is_settled = problem.checked, problem.checked.deferred, False
    assert request is not None
    steps = newton_steps(problem, starting_point(problem), controls.tol, _most_steps(controls))
    while True:
        try:
            found = next(steps)
        except (NoSolutionError, ConvergenceError):
            # Separation or collinearity would be the true cause.
            if is_settled or (changed := _changed_by_check(problem)) is None:
                raise
            return changed
        if not is_settled and _raises_doubt(problem, found):
            if (changed := _changed_by_check(problem)) is not None:
                return changed
            is_settled = True
        if isinstance(found, Solution):
            break
    # With two dimensions, the rough check has already decided for the effects.
    if is_settled or not request.needs_probes(checked.sample):
        return found
    suspects = _suspects(found)
    rows = None if suspects is None else separated_suspects(checked.sample, suspects)
    if rows is None:
        return found
    return checked_sample(checked.sample.without(rows, SEPARATED, request.among), request)


def _raises_doubt(problem: Problem, found: Progress | Solution) -> bool:
    """Whether a regressor has lost its information, or steps stay long after they should shrink."""
    checked = problem.checked
    most_large_steps = _LARGE_STEPS * (1 + bool(checked.sample.slopes))  # Trends often drift.
    if isinstance(found, Solution):
        total_weight = found.point.sums.curvature
    else:
        if found.iteration >= most_large_steps and found.change >= SAFE:
            return True
        if found.change >= _HUGE_STEP and problem.scheme.short:
            return True
        total_weight = found.total_weight
    floors = _INFORMATION_KEPT * total_weight * checked.partial_sd**2
    return bool(independent(found.gram, floors, checked.regressors).relations)


def _changed_by_check(problem: Problem) -> CheckedSample | None:
    """Complete the deferred check. Returns the new sample if it drops rows or regressors."""
    checked = problem.checked
    assert checked.deferred is not None
    if problem.scheme.short and checked.deferred.needs_probes(checked.sample):
        # Where differencing struggles, probes can take minutes. PPML has the same separated rows,
        # and its root is quick to find.
        found = _solve_and_check(build_problem(checked, iols_hdfe(), POISSON), Controls())
        return None if isinstance(found, Solution) else found
    finished = finish_check(checked)
    is_same = finished.sample is checked.sample and finished.regressors == checked.regressors
    return None if is_same else finished


def _suspects(solution: Solution) -> Blocks[Mask] | None:
    """The rows with y = 0 that the root does not clear of separation, or None if it clears all.

    At a root the scores r sum to zero in every level, and are negative wherever y = 0. An index z
    that separated rows would have z'r > 0, so there is none. At an approximate root z'r = θ'e, with
    θ the effects of z and e the levels' sums. Scale z so that its largest entry is 1: then some row
    has |r| ≤ max|θ|·Σ|e|. Only rows with so small a score can be separated.
    """
    problem, point, unsolved = solution.problem, solution.point, solution.unsolved
    least = -problem.blocks.sum(_highest_score_of_zeros, point.states).value
    if not solution.drifts and least > _doubt(point, unsolved):
        return None

    # Solving the levels' equations more closely is cheaper than probes, where it can be enough.
    weighted, effects = point.weighted(problem), solution.effects - point.effects
    goal = np.array([least / (_LARGEST_EFFECT * weighted.level_weight.sum())])
    if not solution.drifts and goal[0] > _FINEST_PROOF:
        more, left = problem.demeaner.solve(weighted, unsolved[:, None], goal, goal / 2)
        effects = effects + more[:, 0]
        unsolved = left[:, 0] + RIDGE * more[:, 0] * weighted.level_weight

    doubt = _doubt(point, unsolved)
    least_cleared = doubt if least > doubt else doubt / _SMALLEST_ENTRY
    coefficients = problem.regressors @ (solution.slopes - point.slopes)
    arguments = point.states, coefficients, effects, least_cleared
    suspects = problem.blocks.map(_block_suspects, *arguments)
    return suspects if suspects.sum(np.count_nonzero) else None


def _doubt(point: Point, unsolved: Floats) -> float:
    """max|θ|·Σ|e|, where e includes the rounding of each level's sum."""
    rounding = np.finfo(float).eps * point.sums.level_abs_score.sum()
    return _LARGEST_EFFECT * float(np.abs(unsolved).sum() + rounding)


def _highest_score_of_zeros(block: Block, state: State) -> Largest:
    return Largest(state.score.take(np.flatnonzero(block.outcome == 0)).max(initial=-np.inf))


def _block_suspects(
    block: Block, state: State, coefficients: Floats, effects: Floats, least_score: float
) -> Mask:
    change, firsts = linear_index(block, coefficients, effects), block.starts[:-1].astype(np.intp)
    moves = np.maximum.reduceat(change, firsts) - np.minimum.reduceat(change, firsts) > _STILL
    return (block.outcome == 0) & (block.by_row(moves) | (state.score > -least_score))


def jackknife(whole: Solution, controls: Controls, splits: int, seed: int) -> tuple[Floats, int]:
    """The slopes 2β̂ − mean(β̂ on half the groups), and the number of splits that had an estimate.

    The bias from the estimated effects is of order 1 / (rows in a level), so it doubles in a half.
    """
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
    half = sample.without(rows, "in the other half", method.short)
    checked = checked_sample(half, CheckRequest(method.short, checks_separation=True))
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
