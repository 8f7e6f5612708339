"""How far to go along a Newton step, and how to finish the few levels that lag behind.

`LineSearch` shortens a step until it lowers the `Merit`. After one or two steps on a large graph,
only a few levels are still far from the root: those with hardly any positive outcomes. They may
need twenty steps more, so `LocalSteps` takes those on the groups that visit such levels alone.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hdfe_iols._data.block import Block
from hdfe_iols._effects.factors import Visits, excerpt, find_visits, local_factor
from hdfe_iols._errors import ConvergenceError
from hdfe_iols._estimate.divergence import TAKES_PART
from hdfe_iols._estimate.family import PrimaryFE
from hdfe_iols._estimate.problem import Point, Problem, Step, evaluate, level_sizes, slope_criterion
from hdfe_iols._estimate.rank import inverse_scaled, product
from hdfe_iols._runtime.arrays import Floats, Ints
from hdfe_iols._runtime.blocks import LocalBlocks

# Within this change of η the curvature barely moves, so a Newton step cannot fail.
SAFE = 0.3
# The largest change of η in one step, to begin with; the quadratic model means nothing beyond it.
CAP = 8.0
# The search gives up at this change of η, over which the equations are as good as linear.
_SHORTEST = 1e-3
# Solving for the constant may lengthen a step by at most the inverse of this.
_LEAST_REMAINDER = 0.1
# A step along a drift is doubled at most so many times.
_MOST_DOUBLINGS = 3
# On fewer rows a step costs little. Plain steps then stop where released versions do, which keeps
# the last digits of the standard errors.
_ROWS_FOR_SECOND_ORDER = 250_000


class Merit:
    """What a step must lower: the loss or, with instruments, the squared norm of the equations.

    That norm keeps the weights of the point where it is made, so that its values can be compared.
    """

    def __init__(
        self, problem: Problem, level_weight: Floats, fe_coef: Floats, gram: Floats
    ) -> None:
        self._problem, self._level_weight, self._fe_coef = problem, level_weight, fe_coef
        if problem.first_stage is not None:
            fits = problem.instruments
            self._weighting = product(fits, inverse_scaled(product(fits.T, gram, fits)), fits.T)

    def __call__(self, point: Point) -> float:
        if not point.is_finite:
            return np.inf
        if self._problem.first_stage is None:
            return point.sums.loss
        # Differenced equations lack the constant, which would scale them to a total of 1.
        is_differenced = self._problem.primary is PrimaryFE.DIFFERENCED
        scale = point.sums.curvature if is_differenced else 1.0
        levels = point.sums.level_score / scale
        columns = point.sums.columns / scale - levels @ self._fe_coef
        with np.errstate(over="ignore", invalid="ignore"):
            by_columns = columns @ self._weighting @ columns
            return float(by_columns + levels @ (levels / self._level_weight))


class LineSearch:
    """Backtracking for one run of Newton's method. Its cap doubles while capped steps succeed."""

    def __init__(self, problem: Problem, merit: Merit) -> None:
        self._problem, self._merit, self._cap = problem, merit, CAP
        self._is_convex = problem.first_stage is None
        # With differencing, the largest changes are on rows with y = 0, which are not in the loss.
        # On a large graph, trying the whole step costs far less than the steps that a cap adds.
        is_dear = self._is_convex and not problem.demeaner.is_small
        self._has_cap = not (is_dear and problem.primary is PrimaryFE.DIFFERENCED)

    def __call__(self, point: Point, step: Step, change: float) -> Point:
        """Halve the step until the merit falls. `change` is the step's largest change of η."""
        length = self._full_length(point, step)
        is_capped = self._has_cap and abs(length) * change > self._cap
        if is_capped:
            length *= self._cap / (abs(length) * change)
        before, is_first, bend = self._merit(point), True, self._second_order(point)
        while True:
            effects = point.effects + length * step.effects + min(length**2, 1) * bend
            trial = evaluate(self._problem, point.slopes + length * step.slopes, effects)
            # Near the root, rounding hides the fall of the merit, so a short step is trusted.
            is_trusted = self._is_convex or (is_first and not is_capped)
            is_safe = is_trusted and abs(length) * change <= SAFE
            if trial.is_finite and (is_safe or self._merit(trial) < before):
                self._cap = 2 * self._cap if is_capped and is_first else CAP
                return trial
            if abs(length) * change < _SHORTEST:
                raise ConvergenceError("The solver found no step that improves the fit.")
            length, is_first = length / 2, False

    def _second_order(self, point: Point) -> Floats | float:
        """(levels) What Newton's step leaves of each level's move, were that level alone.

        It is most of the error after a step, so adding it usually saves one step in four.
        """
        problem, sums = self._problem, point.sums
        if problem.sample.totals.rows < _ROWS_FOR_SECOND_ORDER:
            return 0.0
        is_near = np.abs(sums.level_score) < SAFE * sums.level_curvature
        for slopes in problem.demeaner.slopes:
            slopes.part(is_near)[:] = False
        steps = np.zeros(len(is_near))
        np.divide(sums.level_score, sums.level_curvature, out=steps, where=is_near)
        return problem.family.beyond_newton(steps)

    def _full_length(self, point: Point, step: Step) -> float:
        """The multiple of the step that is right once the differenced constant has moved too."""
        problem = self._problem
        if problem.primary is not PrimaryFE.DIFFERENCED:
            return 1.0
        remainder = 1 - step.descent(problem, point) / point.sums.curvature
        if problem.first_stage is not None and remainder < -_LEAST_REMAINDER:
            return 1 / remainder  # Without a loss to descend, the root may lie behind.
        return 1 / max(remainder, _LEAST_REMAINDER)


def extended(problem: Problem, point: Point, moved: Point) -> Point:
    """Double the move from `point` while the loss falls: a drift advances by only 1 in a step."""
    for _ in range(_MOST_DOUBLINGS):
        slopes, effects = 2 * moved.slopes - point.slopes, 2 * moved.effects - point.effects
        trial = evaluate(problem, slopes, effects)
        if not (trial.is_finite and trial.sums.loss < moved.sums.loss):
            break
        moved = trial
    return moved


# A level is still far from the root if the last step moved its effect by this much, and near
# enough once a local step moves no effect of its set by the second. Tuned for speed only.
_FAR, _NEAR = 0.1, 0.05
# Beyond this share of the levels, local steps cost as much as full ones.
_MOST_LEVELS = 0.1
# Five local steps are usual. What these leave undone is taken up after the next full step.
_MOST_STEPS = 40
# The loss is evaluated at most so often along one step.
_MOST_TRIALS = 8
# Doubling a step is tried while the loss keeps this share of its slope for each unit of length (a
# lone exponential keeps 1/e), and until the step moves an effect by the second number.
_SLOPE_KEPT = 0.2
_LONGEST = 64.0
# A set that drifts is followed this far inside `tol`, so that later steps leave it there.
_SHARE_OF_TOL = 0.1
# The relative rounding error of the loss.
_ROUNDING = 1e-13


class LocalSteps:
    """Newton's method for the effects of a few levels, with all other coefficients held fixed.

    The levels fall into sets that share no group. The loss is a convex sum over those sets, so each
    has its own step length. `floor` and `tol` are those of the run's level criteria.
    """

    def __init__(self, problem: Problem, floor: Floats | float, tol: float) -> None:
        self._problem, self._tol = problem, tol
        self._floor = np.broadcast_to(floor, problem.demeaner.size)
        # Where the loss may fall without bound, `DivergenceCheck` must see every step.
        is_bounded = not problem.family.may_be_unbounded or problem.primary is PrimaryFE.DIFFERENCED
        self._applies = is_bounded and problem.first_stage is None and not problem.demeaner.is_small
        # Whether the loss has become flat along a long step: an effect goes to infinity.
        self.has_seen_drift = False

    def __call__(self, point: Point, step: Step, change: float) -> Point:
        """A better point, if the last `step`, which changed η by `change`, moved few levels far."""
        problem, size = self._problem, len(step.effects)
        # While a slope still moves, only full steps are taken, so that a runaway is detected.
        if not self._applies or slope_criterion(problem, step.slopes) > TAKES_PART * change:
            return point
        levels = np.flatnonzero(np.abs(step.effects) > _FAR)
        if not 0 < len(levels) <= _MOST_LEVELS * size:
            return point
        visits = find_visits(problem.blocks, levels, size)
        if not visits.are_few_among(problem.sample.totals.rows):
            return point
        effects = self._solved(point, visits)
        if np.array_equal(effects, point.effects):
            return point
        trial, loss = evaluate(problem, point.slopes, effects), point.sums.loss
        is_better = trial.is_finite and trial.sums.loss <= loss + _ROUNDING * abs(loss)
        return trial if is_better else point

    def _solved(self, point: Point, visits: Visits) -> Floats:
        """All effects, after Newton's steps in those of the levels chosen by `visits`."""
        part, rows = self._problem, self._problem.sample.totals.rows
        if part.sample.is_sparse:  # The slopes are held fixed, so their part of η is one column.
            coefficients = part.regressors @ point.slopes + part.offset
            blocks = part.blocks.map(_with_only, coefficients)
            part = replace(part.given_slopes(np.ones(1)), blocks=blocks, regressors=np.ones((1, 0)))
            point = replace(point, slopes=np.empty(0))
        effects, stacked = point.effects.copy(), np.arange(len(point.effects))
        for _ in range(_MOST_STEPS):
            # 1. Keep only the groups that matter, and find the step of the free levels.
            block, reached, _ = excerpt(part.blocks, visits)
            part = replace(part, blocks=LocalBlocks([block]))
            stacked, free = stacked[reached], np.flatnonzero(visits.places[reached] >= 0)
            here = evaluate(part, point.slopes, effects[stacked])
            visits = find_visits(part.blocks, free, len(stacked))
            if (factor := local_factor(here.weighted(part), visits, rows)) is None:
                break
            step, sets = factor.solve(here.sums.level_score[free]), factor.sets

            # 2. Move each set as far as suits it.
            largest = _largest_by_set(np.abs(step), sets)
            lengths, descents = _lengths(part, here, free, step, sets, largest)
            effects[stacked[free]] += lengths[sets] * step

            # 3. Go on with the sets that are neither near their root nor at the end of a drift.
            sizes = level_sizes(part, here, self._floor[stacked])[free]
            criteria = _largest_by_set(np.abs(here.sums.level_score[free]) / sizes, sets)
            is_flat = np.abs(descents) <= self._tol * np.bincount(sets, sizes * np.abs(step))
            self.has_seen_drift |= bool((is_flat & (largest > SAFE)).any())
            goes_on = (largest > _NEAR) & (criteria > _SHARE_OF_TOL * self._tol) & (lengths > 0)
            if not goes_on.any():
                break
            visits = find_visits(part.blocks, free[goes_on[sets]], len(stacked))
        return effects


def _with_only(block: Block, coefficients: Floats) -> Block:
    mix = coefficients[:, None]
    return replace(block, values=block.values @ mix, origins=block.origins @ mix)


def _largest_by_set(values: Floats, sets: Ints) -> Floats:
    largest = np.zeros(sets.max() + 1)
    np.maximum.at(largest, sets, values)
    return largest


def _lengths(
    part: Problem, here: Point, free: Ints, step: Floats, sets: Ints, largest: Floats
) -> tuple[Floats, Floats]:
    """For each set, a multiple of its step at which the loss is still falling, and at what rate.

    It is 0 if none is found. `step` and `sets` go with the levels `free`, and `largest` is each
    set's largest move.
    """

    def descents(point: Point) -> Floats:
        return np.bincount(sets, point.sums.level_score[free] * step).astype(np.float64)

    at_start, is_open = descents(here), largest > SAFE
    lengths, trying = np.where(is_open, 0.0, 1.0), CAP / np.maximum(largest, CAP)
    at_end, was_halved = at_start, np.zeros(len(largest), bool)
    for _ in range(_MOST_TRIALS):
        if not is_open.any():
            break
        effects = here.effects.copy()
        effects[free] += (trying * is_open)[sets] * step
        with np.errstate(over="ignore", invalid="ignore"):
            descent = descents(evaluate(part, here.slopes, effects))
        falls = (descent >= 0) | ((trying * largest <= SAFE) & (lengths == 0))
        lengths = np.where(is_open & falls, trying, lengths)
        at_end = np.where(is_open & falls, descent, at_end)
        was_halved |= ~falls
        is_steep = descent > _SLOPE_KEPT**trying * at_start
        is_open &= (lengths == 0) | (is_steep & ~was_halved & (trying * largest < _LONGEST))
        trying = np.where(falls, 2 * trying, trying / 2)
    return lengths, at_end
