"""The estimating equations of one model, their values at a point, and their solution.

A `Problem` joins a sample, a scheme and a family. `evaluate` passes over its rows and gives a
`Point`, with each row's score r and curvature h. Both solvers move from point to point until the
criteria defined here say that the equations hold, and return a `Solution`.

V holds the design's columns, D the dummies of the estimated dimensions, and H = diag(h). W
subtracts the group means of the primary dimension. Γ holds the coefficients of V on D under the
weights H, so that T = W(V − DΓ) is V with the effects partialled out.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from operator import attrgetter
from typing import Any, NamedTuple, TypeVar

import numpy as np

from hdfe_iols._data.block import Block
from hdfe_iols._data.sample import Sample
from hdfe_iols._effects.effects import Effects, Projection, project_design
from hdfe_iols._effects.passes import (
    NONE,
    RowWeights,
    WeightedDesign,
    cross_products,
    design_residuals,
    linear_index,
)
from hdfe_iols._effects.sparse import submatrix
from hdfe_iols._errors import EstimationWarning, InputError, counted, listed
from hdfe_iols._estimate.algorithms import Scheme
from hdfe_iols._estimate.existence import CheckedSample
from hdfe_iols._estimate.family import Family, PrimaryFE
from hdfe_iols._estimate.rank import independent, negligible, product, solve_scaled
from hdfe_iols._formula import Dimension
from hdfe_iols._runtime.arrays import Floats
from hdfe_iols._runtime.blocks import Blocks
from hdfe_iols._runtime.progress import heartbeat

# A first stage that explains under this share of a regressor's variance explains only rounding.
_UNEXPLAINED = 1e-14


@dataclass(frozen=True)
class FirstStage:
    """The regression of the endogenous regressors on the instruments.

    Attributes
    ----------
    projection
        Every column of the design, with all dimensions removed.
    exogenous, endogenous, excluded, pruned
        Positions in the design: of the two kinds of regressor, of the instruments that are used,
        and of those dropped as collinear.
    fits
        (width × width) Column j is the combination of columns that is the fit of column j.
    """

    projection: Projection
    exogenous: list[int]
    endogenous: list[int]
    excluded: list[int]
    pruned: list[int]
    fits: Floats


def first_stage(checked: CheckedSample, projection: Projection) -> FirstStage:
    """Fit each regressor on the instruments. Raises InputError if the model is not identified."""
    design = checked.sample.design
    columns = len(design.columns)
    exogenous = [at for at in checked.regressors if at in design.exogenous]
    endogenous = [at for at in checked.regressors if at in design.endogenous]
    if not endogenous:
        raise InputError(
            f"The endogenous regressor {listed(design.names(design.endogenous))} is absorbed by "
            "the fixed effects or the other regressors. Remove what absorbs it."
        )
    gram = projection.after.gram[:columns, :columns]
    floors = negligible(projection, checked.sample.totals.magnitudes.value)
    floors[exogenous] = 0
    rank = independent(gram, floors, [*exogenous, *design.instruments])
    excluded = [at for at in rank.kept if at in design.instruments]
    pruned = [at for at in design.instruments if at not in excluded]
    if len(excluded) < len(endogenous):
        lost = f" {listed(design.names(pruned))} went as collinear or absorbed." if pruned else ""
        raise InputError(
            f"Too few instruments: {len(excluded)} for "
            f"{counted(len(endogenous), 'endogenous regressor')} "
            f"({listed(design.names(endogenous))}).{lost} Add instruments that vary within the "
            "fixed effects, at least one for each endogenous regressor."
        )

    fits = np.eye(columns)
    fits[:, endogenous] = 0
    fits[np.ix_(rank.kept, endogenous)] = solve_scaled(
        gram[np.ix_(rank.kept, rank.kept)], gram[np.ix_(rank.kept, endogenous)]
    )
    floors[endogenous] = _UNEXPLAINED * gram.diagonal()[endogenous]
    if unmoved := independent(
        product(fits.T, gram, fits), floors, exogenous + endogenous
    ).relations:
        raise InputError(
            f"The instruments do not move {listed(design.names(unmoved))} apart from the other "
            "regressors, so the model is not identified. Add an instrument for it."
        )
    return FirstStage(projection, exogenous, endogenous, excluded, pruned, fits)


@dataclass(frozen=True)
class Problem:
    """Find β and λ such that r'V·instruments = 0 and r'D = 0.

    V (rows × width) holds the design's columns, D the dummies of `dimensions`, and r the scores at
    the index η = V(regressors·β + offset) + Dλ, to which the scheme adds or from which it removes
    the primary dimension.

    Attributes
    ----------
    checked, scheme, family
        The sample, the space of indexes, and the loss.
    blocks
        The rows, with V and the codes of `dimensions`.
    dimensions
        The dimensions beside the primary one whose effects λ are estimated, in the order of λ.
    demeaner
        Partials those dimensions out.
    columns
        For each of the k coefficients, its position among the design's columns.
    regressors, instruments
        (width × k) The combinations of V that are the regressors, and their first-stage fits.
    offset
        (width) The coefficients that are given: 1 for an offset column, and otherwise 0.
    first_stage
        None without instruments.
    """

    checked: CheckedSample
    scheme: Scheme
    family: Family
    blocks: Blocks[Block]
    dimensions: tuple[Dimension, ...]
    demeaner: Effects
    columns: list[int]
    regressors: Floats
    instruments: Floats
    offset: Floats
    first_stage: FirstStage | None

    @property
    def sample(self) -> Sample:
        return self.checked.sample

    @property
    def primary(self) -> PrimaryFE:
        return self.scheme.primary

    @property
    def width(self) -> int:
        """The number of the design's columns: regressors, instruments and the offset."""
        return len(self.offset)

    @property
    def labels(self) -> tuple[str, str]:
        """The value of `Fit.method`, and the estimator's title."""
        return self.family.labels(self.scheme.name, self.first_stage is not None)

    @property
    def is_iv_poisson(self) -> bool:
        """Whether instruments are taken to be unrelated to y − μ, for an exponential mean μ."""
        family = self.family
        return self.first_stage is not None and family.is_exponential and not family.can_difference

    @property
    def names(self) -> list[str]:
        return self.sample.design.names(self.columns)

    @property
    def partial_sd(self) -> Floats:
        """(k) Multiplying a change in β by this gives the change in η, free of units."""
        return self.checked.partial_sd[self.columns]

    @property
    def uses_own_columns(self) -> bool:
        """Whether V and D are the sample's own, so that what its check found applies to them."""
        return self.blocks is self.sample.blocks

    @functools.cached_property
    def reporting(self) -> Floats:
        """(k × width) The matrix that takes coefficients on V to those that users see.

        It undoes the centring of the columns, which moves the intercept, and any change of basis.
        """
        matrix = np.eye(self.width)
        if self.sample.design.intercept and self.sample.origin is not None:
            matrix[0] -= self.sample.origin
        return self.sample.on_design(matrix)[self.columns]

    @property
    def first_fe_coef(self) -> Floats:
        """(levels × width) A first guess of Γ: that of the fit on y > 0, where it applies."""
        if self.uses_own_columns:
            return self.checked.fe_coef[:, : self.width]
        return np.zeros((self.demeaner.size, self.width))

    def jacobian(self, gram: Floats) -> Floats:
        """(k × k) B'·gram·A, where A picks the regressors and B gives their first-stage fits."""
        if self.first_stage is None:
            return submatrix(gram, self.columns, self.columns)
        return product(self.instruments.T, gram[: self.width, : self.width], self.regressors)

    def reported(self, slopes: Floats) -> Floats:
        """(k) The coefficients that users see."""
        return self.reporting @ (self.regressors @ slopes + self.offset)

    def without_instruments(self) -> Problem:
        """The same problem with every regressor taken as exogenous, which has a loss to descend."""
        scheme = replace(self.scheme, is_instrumented=False)
        return replace(self, scheme=scheme, instruments=self.regressors, first_stage=None)

    def given_slopes(self, coefficients: Floats) -> Problem:
        """The problem for the effects alone, with V·coefficients as the offset."""
        none = self.regressors[:, :0]
        plain = self.without_instruments()
        return replace(plain, columns=[], regressors=none, instruments=none, offset=coefficients)


def build_problem(checked: CheckedSample, scheme: Scheme, family: Family) -> Problem:
    """Do once what the iterations share: partial out X (step 0 of Algorithm 5), and fit it on Z."""
    sample, design = checked.sample, checked.sample.design
    estimated = tuple(d for d in sample.other_fe if d not in scheme.short)
    demeaner = Effects.of(sample).restricted(estimated)
    blocks, stage = demeaner.blocks, None
    if scheme.demeans_regressors or scheme.is_instrumented:
        projection = project_design(sample)
        if scheme.demeans_regressors:
            whole = projection.weighted
            blocks = blocks.map(_demeaned, whole.blocks, whole.weights, projection.fe_coef)
        if scheme.is_instrumented:
            stage = first_stage(checked, projection)

    # pyfixest's order: the intercept, endogenous regressors, exogenous ones.
    columns = sorted(
        checked.regressors,
        key=lambda at: (not (design.intercept and at == 0), at not in design.endogenous),
    )
    width = len(design.columns)
    regressors = np.eye(width)[:, columns]
    return Problem(
        checked=checked,
        scheme=scheme,
        family=family,
        blocks=blocks,
        dimensions=estimated,
        demeaner=demeaner,
        columns=columns,
        regressors=regressors,
        instruments=regressors if stage is None else stage.fits[:, columns],
        offset=(np.arange(width) == design.offset).astype(float),
        first_stage=stage,
    )


def _demeaned(block: Block, whole: Block, weights: RowWeights, fe_coef: Floats) -> Block:
    """The block with MV in place of V. `whole` has the same rows, with every dimension."""
    return replace(block, values=design_residuals(whole, weights, fe_coef))


# A level keeps this share of the total curvature, so that underflow leaves a weight to divide by.
_LEAST_LEVEL_WEIGHT = 1e-60


class Sums(NamedTuple):
    """Sums over rows of the loss, the curvature h and the score r.

    Attributes
    ----------
    loss, curvature
        The loss, and Σh.
    columns
        (width) V'r.
    levels
        (levels × 4) For each estimated level, Σr, Σh and Σ|r|; the last column is unused.
    """

    loss: float
    curvature: float
    columns: Floats
    levels: Floats

    @property
    def level_score(self) -> Floats:
        return self.levels[:, 0]

    @property
    def level_curvature(self) -> Floats:
        return self.levels[:, 1]

    @property
    def level_abs_score(self) -> Floats:
        return self.levels[:, 2]


class State(NamedTuple):
    """One block at a point: its curvature h as `weights`, each row's `score` r, and their sums."""

    weights: RowWeights
    score: Floats
    sums: Sums


@dataclass(frozen=True)
class Point:
    """The `slopes` β (k) and `effects` λ (levels), with each block's state and the total sums."""

    slopes: Floats
    effects: Floats
    states: Blocks[State]
    sums: Sums

    @property
    def is_finite(self) -> bool:
        sums = self.sums
        return bool(np.isfinite(sums.loss + sums.columns.sum()) and 0 < sums.curvature < np.inf)

    def weighted(self, problem: Problem) -> WeightedDesign:
        """The design weighted by the curvature here. Its cross-products are the Jacobian."""
        level_weight = self.sums.level_curvature
        if problem.primary is PrimaryFE.DIFFERENCED:
            # Differencing spreads a group's weight over its rows, zeros too.
            totals = problem.sample.totals
            shared = np.abs(level_weight - self.sums.level_score)
            level_weight = level_weight + shared * (totals.groups / totals.rows)
        level_weight = np.maximum(level_weight, _LEAST_LEVEL_WEIGHT * self.sums.curvature)
        weights = self.states.map(attrgetter("weights"))
        return WeightedDesign(problem.blocks, weights, level_weight, self.sums.curvature)


@dataclass(frozen=True)
class Step:
    """A Newton step, and the partialling-out that gave it.

    Attributes
    ----------
    slopes, effects
        (k), (levels) dβ and dλ.
    bound
        At least the largest change of η that the step makes.
    fe_coef, gram
        (levels × width), (width × width) Γ and T'HT.
    unsolved
        (levels) What the solve has left of the levels' linearised equations after the step.
    is_settled
        Whether Γ is fine enough for standard errors, with no need of a sweep to confirm it.
    """

    slopes: Floats
    effects: Floats
    bound: float
    fe_coef: Floats
    gram: Floats
    unsolved: Floats
    is_settled: bool

    def descent(self, problem: Problem, point: Point) -> float:
        """The rate at which the loss falls along the step, at `point`."""
        by_slopes = point.sums.columns @ problem.regressors @ self.slopes
        return float(by_slopes + point.sums.level_score @ self.effects)


def evaluate(problem: Problem, slopes: Floats, effects: Floats) -> Point:
    """One pass over the rows at β = `slopes` and λ = `effects`."""
    coefficients = problem.regressors @ slopes + problem.offset
    states = problem.blocks.map(_state, problem.family, problem.primary, coefficients, effects)
    heartbeat()
    return Point(slopes, effects, states, states.sum(attrgetter("sums")))


def _state(
    block: Block, family: Family, primary: PrimaryFE, coefficients: Floats, effects: Floats
) -> State:
    eta = linear_index(block, coefficients, effects)
    curvature, score, loss = family.derivatives(block, eta, primary)
    if primary is PrimaryFE.ESTIMATED:
        mean_weights = curvature  # An estimated effect is partialled out under the curvature.
    elif primary is PrimaryFE.DIFFERENCED:
        mean_weights = block.weights
    else:
        mean_weights = NONE
    columns, levels = cross_products(block, curvature, score, len(effects))
    with np.errstate(over="ignore", invalid="ignore"):
        sums = Sums(loss, curvature.sum(), columns, levels)
    return State(RowWeights(curvature, mean_weights), score, sums)


# With differencing an effect can drift to infinity while the slopes converge. All terms of its
# equation then vanish, so the equation is judged against this share of their size at the start.
_DRIFT_SHARE = 1e-2


def eta_unit(problem: Problem) -> float:
    """The size of a change in η that counts as large: 1 in logs, or y's spread in levels."""
    if problem.family.is_exponential:
        return 1.0
    return problem.checked.outcome_sd or 1.0


def slope_criterion(problem: Problem, change: Floats) -> float:
    """The largest typical change of η from any one slope's `change`, free of units."""
    return (np.abs(change) * problem.partial_sd).max(initial=0) / eta_unit(problem)


def level_criteria(problem: Problem, point: Point, floor: Floats | float) -> Floats:
    """(levels) How far each level's equation is from holding: |Σr| over its `level_sizes`."""
    return np.abs(point.sums.level_score) / level_sizes(problem, point, floor)


def level_sizes(problem: Problem, point: Point, floor: Floats | float) -> Floats:
    """(levels) The size of the terms that each level's equation sums, plus `floor`."""
    sums = point.sums
    sizes = sums.level_curvature * eta_unit(problem) + sums.level_abs_score + floor
    return np.maximum(sizes, 1e-300)


def drift_floor(problem: Problem, start: Point) -> Floats | float:
    """(levels) The `floor` of `level_sizes` for a run from `start`; 0 without differencing."""
    if problem.primary is not PrimaryFE.DIFFERENCED:
        return 0.0
    return _DRIFT_SHARE * (start.sums.level_curvature + start.sums.level_abs_score)


@dataclass(frozen=True)
class Controls:
    """The arguments of `feiols` that steer the solver.

    Attributes
    ----------
    solver
        "accelerated" or "two-phase".
    tol
        The stopping criterion's largest accepted value.
    max_iter
        The most Newton steps, or steps of Phase 2, that a fit may need. None is the solver's own.
    deltas, rho
        Phase 1's rising δ, and the ρ with which Phase 2 starts.
    """

    solver: str = "accelerated"
    tol: float = 1e-8
    max_iter: int | None = None
    deltas: tuple[float, ...] = (1.0, 10.0, 100.0)
    rho: float = 1.0


class Record(NamedTuple):
    """One iteration.

    Attributes
    ----------
    phase
        The paper's Phase 1 or 2, or 0 for Newton's method.
    criterion
        The stopping criterion; in Phase 1, the root mean square change of η.
    slopes
        (k) β.
    delta, rho, kappa
        δ, ρ, and the ratio κ̂ of successive steps, each NaN where it has no meaning.
    """

    phase: int
    criterion: float
    slopes: Floats
    delta: float = np.nan
    rho: float = np.nan
    kappa: float = np.nan


class Correction(NamedTuple):
    """An estimate of the bias that the fixed effects cause."""

    values: Floats  # (k) What to subtract from the slopes.
    is_approximate: bool = False  # Some block of the Jacobian was too large to invert.
    splits: int = 0  # Those that the jackknife used; 0 for the analytic correction.


Found = TypeVar("Found")


@dataclass(frozen=True)
class Solution:
    """A root of the estimating equations, with what its covariance needs.

    Attributes
    ----------
    problem, point
        The equations, and the last point at which they were evaluated.
    slopes, effects
        (k), (levels) The estimates: that point, moved by its last Newton step.
    fe_coef
        (levels × width) Each column's fixed-effect coefficients Γ under the curvature at `point`.
    gram
        (width × width) T'HT, for the columns T = W(V − DΓ) with the effects partialled out.
    criterion, history
        The final value of the stopping criterion, and every iteration.
    drifts
        Whether some effects have no finite value, although the slopes do.
    unsolved
        (levels) What is left of the levels' linearised equations after the last step.
    controls
        How the solver was run.
    warnings
        What the user should know of the sample and the method, under any covariance.
    correction
        The bias that is removed from the slopes that the fit reports, if any is.
    is_auto
        Whether the user left the method to method="auto".
    """

    problem: Problem
    point: Point
    slopes: Floats
    effects: Floats
    fe_coef: Floats
    gram: Floats
    criterion: float
    history: list[Record]
    drifts: bool
    unsolved: Floats
    controls: Controls = field(default_factory=Controls)
    warnings: tuple[str | EstimationWarning, ...] = ()
    correction: Correction | None = None
    is_auto: bool = False
    _found: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)

    @property
    def estimates(self) -> Floats:
        """(k) The slopes less any correction."""
        return self.slopes if self.correction is None else self.slopes - self.correction.values

    @property
    def is_debiased(self) -> bool:
        """Whether the analytic correction was made, even if it came to zero."""
        return self.correction is not None and not self.correction.splits

    @property
    def is_corrected(self) -> bool:
        """Whether the jackknife or the analytic correction has moved the slopes."""
        correction = self.correction
        return correction is not None and bool(correction.splits or correction.values.any())

    def once(self, compute: Callable[[Solution], Found]) -> Found:
        """`compute(self)`, which is kept for later calls. Fitted values are found this way."""
        if compute not in self._found:
            self._found[compute] = compute(self)
        return self._found[compute]
