"""The families between PPML and iOLS, and the estimate of where between them the data lie.

With a working variance V(μ), each solves Σ w·a·(y − μ)μ/V = 0 with every effect estimated, and
needs only the mean to be right. V = μ gives PPML, and V = μ² gives iOLS-HDFE.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, ClassVar

import numpy as np
from scipy import special

from hdfe_iols._data.block import Block
from hdfe_iols._data.sample import Sample
from hdfe_iols._effects.effects import Effects, Place
from hdfe_iols._effects.passes import linear_index
from hdfe_iols._errors import BiasWarning, EstimationWarning, HdfeError, InputError, counted
from hdfe_iols._estimate.algorithms import LONG_GROUP
from hdfe_iols._estimate.divergence import check_flat_directions
from hdfe_iols._estimate.family import GAMMA, POISSON, Family, PrimaryFE
from hdfe_iols._estimate.newton import MOST_STEPS, newton
from hdfe_iols._estimate.problem import Controls, Solution, evaluate
from hdfe_iols._runtime.arrays import Floats, Indices
from hdfe_iols._runtime.blocks import Blocks
from hdfe_iols._runtime.jit import kernel
from hdfe_iols._runtime.lanes import exponentiate

# Newton's method in one unknown converges quadratically, so after a step this small it is exact.
_LAST_STEP, _MOST_STEPS = 1e-7, 100
# A row whose effects leave less than this share of its variance says little about that variance.
_LEAST_REMAINDER = 0.1
# The criterion sees the rows through a table over log μ, with so many cells for each unit, up to
# so many units from the mean. Interpolating in it changes log V by under 1e-4.
_CELLS, _REACH = 32, 60
# Where log κμ is beyond this on every row, the weights are those of PPML or of iOLS.
_AS_GOOD_AS_AN_END = 5.0
# The likelihood has converged once a round changes log θ by less than this.
_THETA_TOL = 1e-5


@dataclass(frozen=True)
class Between(Family):
    """A variance with one `parameter`. If that `is_estimated`, the first fit is PPML's."""

    parameter: float
    is_estimated: bool = False

    title: ClassVar[str]
    row_weight: ClassVar[str]  # μ²/V in words, with the parameter at the braces.
    symbol: ClassVar[str]  # The parameter's name as an argument and as a statistic.
    # The parameter needs no more than consistency, and a third round would hardly move the slopes.
    rounds: ClassVar[int] = 2
    tests_use_normal = True
    takes_instruments = False
    variance_follows_curvature = True

    def __post_init__(self) -> None:
        # At either end the family is PPML or iOLS, and has their properties.
        is_poisson = self.end is POISSON
        is_known = self.has_known_dispersion or (is_poisson and not self.is_estimated)
        vars(self).update(
            has_unbiased_groups=is_poisson,
            has_known_dispersion=is_known,
            may_be_unbounded=self.end is GAMMA,
        )

    @property
    @abstractmethod
    def end(self) -> Family | None:
        """The family that this one equals, if its parameter is at an end of its range."""

    @abstractmethod
    def estimate(self, sample: Sample, means: Blocks[Floats]) -> float:
        """The parameter that best describes how y varies about these fitted means."""

    def labels(self, scheme: str, is_instrumented: bool) -> tuple[str, str]:
        return self.name, self.title

    def weighting(self, is_differenced: bool) -> str:
        if self.end:
            return self.end.weighting(is_differenced)
        return f"relative errors count by {self.row_weight.format(self.parameter)}"

    def score_size(self, block: Block, curvature: Floats) -> float:
        return float(curvature.sum())

    def statistics(self, sample: Sample, means: Blocks[Floats]) -> dict[str, float]:
        return {self.symbol: self.parameter}

    def warnings(self, sample: Sample) -> list[str | EstimationWarning]:
        if self.end is POISSON or sample.primary_fe is None:
            return []
        rows = sample.nobs / sample.levels[sample.primary_fe]
        message = (
            f"{sample.primary_fe.name!r} has {rows:.1f} rows a level. With under {LONG_GROUP}, "
            "this estimator has an incidental-parameter bias, which the correction may not remove. "
            "Use fepois, which has none from these effects, or let recommend choose."
        )
        return [BiasWarning(message)] if rows < LONG_GROUP else []


class Quadratic(Between):
    """V = μ + κμ² (Bosquet and Boulhol, 2014): PPML's weights where μ is small, iOLS's where large.

    The loss is w[y·log(1 + 1/κμ) + log(1 + κμ)/κ], so that r = w(y − μ)/(1 + κμ) and
    h = wμ(1 + κy)/(1 + κμ)².
    """

    name, title, symbol = "quadratic", "PML (quadratic)", "kappa"
    row_weight = "mean/(1 + {:.3g} mean), which levels off for large outcomes"

    @property
    def end(self) -> Family | None:
        return None if self.parameter else POISSON

    def derivatives(
        self, block: Block, eta: Floats, primary: PrimaryFE
    ) -> tuple[Floats, Floats, float]:
        if self.end:
            return self.end.derivatives(block, eta, primary)
        y, w, kappa = block.outcome, block.weights, self.parameter
        is_estimated = primary is PrimaryFE.ESTIMATED
        means = _solve_groups(block, eta, kappa)[0] if is_estimated else self.mean(eta)
        curvature, score = np.empty(len(y)), np.empty(len(y))
        loss = _quadratic_scores(means, eta, y, w, kappa, curvature, score)
        logs = np.log1p(means, out=means)
        return curvature, score, loss + float((w * logs) @ y + w @ logs / kappa)

    def group_effects(self, block: Block, eta: Floats) -> Floats:
        return _solve_groups(block, eta.copy(), self.parameter)[1]

    def level_shifts(self, score: Floats, curvature: Floats) -> Floats:
        # The move of PPML upward and that of iOLS downward, which are the shorter of the two.
        if self.end:
            return self.end.level_shifts(score, curvature)
        return np.sign(score) * POISSON.level_shifts(np.abs(score), curvature)

    def curvature_growth(self, block: Block, curvature: Floats, score: Floats) -> Floats | float:
        """(1 − κμ)/(1 + κμ), from 1 + κr/w = (1 + κy)/(1 + κμ)."""
        kappa = self.parameter
        return 2 * (1 + kappa * score / block.weights) / (1 + kappa * block.outcome) - 1

    def expected_curvature(self, block: Block, means: Floats) -> Floats:
        return block.weights * means / (1 + self.parameter * means)

    def estimate(self, sample: Sample, means: Blocks[Floats]) -> float:
        logs, criterion = _criterion(self, sample, means)
        lowest, highest = -logs[-1] - _AS_GOOD_AS_AN_END, -logs[0] + _AS_GOOD_AS_AN_END
        best = _minimum(lambda at: criterion(np.log1p(np.exp(at + logs))), lowest, highest)
        return 0.0 if best == lowest else math.exp(best)


class NegativeBinomial(Quadratic):
    """The quadratic's equations, with θ = 1/κ from the negative binomial likelihood."""

    name, title = "negbin", "Negative binomial"
    rounds = _MOST_STEPS
    has_known_dispersion = True

    def estimate(self, sample: Sample, means: Blocks[Floats]) -> float:
        """Newton's method for log θ. κ is 0 if y varies no more than a Poisson count does."""
        excess, squares = sample.blocks.sum(_excess_variance, means)
        if excess <= 0:
            return 0.0
        theta = 1 / self.parameter if self.parameter else squares / excess
        counts = sample.blocks.map(_distinct_outcomes)
        for _ in range(_MOST_STEPS):
            slope, bend = sample.blocks.sum(_theta_derivatives, means, counts, theta)
            step = slope / max(-slope - theta * bend, abs(slope), 1e-300)  # At most 1, and uphill.
            theta *= math.exp(step)
            if step**2 < _THETA_TOL**1.5:
                break
        return float(1 / theta)

    def statistics(self, sample: Sample, means: Blocks[Floats]) -> dict[str, float]:
        """θ, and the deviance and log-likelihood at it."""
        if self.end:
            poisson = POISSON.statistics(sample, means)
            return {"theta": math.inf, "deviance": poisson["deviance"], "loglik": poisson["loglik"]}
        theta = 1 / self.parameter
        deviance, loglik = map(float, sample.blocks.sum(_likelihood, means, theta))
        return {"theta": theta, "deviance": deviance, "loglik": loglik}

    def warnings(self, sample: Sample) -> list[str | EstimationWarning]:
        fractions = sample.blocks.sum(_fractions)
        message = (
            f"The outcome {sample.inputs.model.outcome.name!r} is not a whole number in "
            f"{counted(fractions, 'row')}. The negative binomial is for counts, and its slopes "
            "depend on the units of the outcome. Use fepml, whose slopes do not."
        )
        return [*([message] if fractions else []), *super().warnings(sample)]


class Power(Between):
    """V = μᵖ with 1 ≤ p ≤ 2. With A = wyμ^(1−p) and B = wμ^(2−p), the loss is
    A/(p − 1) + B/(2 − p), so that r = A − B and h = (p − 1)A + (2 − p)B.
    """

    name, title, symbol = "power", "PML (power)", "power"
    row_weight = "mean^(2 - {:.3g})"

    @property
    def end(self) -> Family | None:
        return {1.0: POISSON, 2.0: GAMMA}.get(self.parameter)

    def derivatives(
        self, block: Block, eta: Floats, primary: PrimaryFE
    ) -> tuple[Floats, Floats, float]:
        if self.end:
            return self.end.derivatives(block, eta, primary)
        p = self.parameter
        with np.errstate(all="ignore"):  # The solver rejects a point that is not finite.
            if primary is PrimaryFE.ESTIMATED:
                eta += block.by_row(self.group_effects(block, eta))
            a, b = self._terms(block, eta)
            return (p - 1) * a + (2 - p) * b, a - b, float(a.sum() / (p - 1) + b.sum() / (2 - p))

    def group_effects(self, block: Block, eta: Floats) -> Floats:
        """log(ΣA/ΣB)."""
        if self.end:
            return self.end.group_effects(block, eta)
        top = _largest_by_group(block, eta)
        a, b = self._terms(block, eta - block.by_row(top))
        return np.log(block.by_group(a) / block.by_group(b)) - top

    def level_shifts(self, score: Floats, curvature: Floats) -> Floats:
        """log(ΣA/ΣB), where ΣB = Σh − (p − 1)Σr."""
        return POISSON.level_shifts(score, curvature - (self.parameter - 1) * score)

    def curvature_growth(self, block: Block, curvature: Floats, score: Floats) -> Floats | float:
        p = self.parameter
        return 3 - 2 * p - (p - 1) * (2 - p) * score / np.maximum(curvature, 1e-300)

    def expected_curvature(self, block: Block, means: Floats) -> Floats:
        return block.weights * means ** (2 - self.parameter)

    def estimate(self, sample: Sample, means: Blocks[Floats]) -> float:
        logs, criterion = _criterion(self, sample, means)
        return _minimum(lambda p: criterion((p - 1) * (logs - logs.mean())), 1.0, 2.0)

    def _terms(self, block: Block, eta: Floats) -> tuple[Floats, Floats]:
        a, b = (1 - self.parameter) * eta, (2 - self.parameter) * eta
        exponentiate(a)
        exponentiate(b)
        return a * block.outcome * block.weights, b * block.weights


# Each family with its parameter to be estimated, by name.
ESTIMATED = {
    family.name: family
    for family in (Quadratic(0.0, True), Power(1.0, True), NegativeBinomial(0.0, True))
}


def variance_family(kappa: Any, power: Any) -> Between:
    """The family that these arguments of `fepml` name."""
    if kappa is not None and power is not None:
        raise InputError("kappa= and power= belong to different variances. Give only one of them.")
    kind, value, span = (Quadratic, kappa, (0, 1e300)) if power is None else (Power, power, (1, 2))
    if value is None or (isinstance(value, str) and value == "estimate"):
        return ESTIMATED[kind.name]
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if is_number and span[0] <= float(value) <= span[1]:
        return kind(float(value))
    allowed = "0 or more" if power is None else "from 1 to 2"
    raise InputError(f"{kind.symbol}={value!r} must be 'estimate' or a number, {allowed}.")


def with_estimated_variance(solution: Solution, controls: Controls) -> Solution:
    """Estimate the family's parameter from the residuals, and refit, for each of its rounds."""
    family, sample = solution.problem.family, solution.problem.sample
    if not isinstance(family, Between) or not family.is_estimated:
        return solution
    for _ in range(family.rounds):
        problem = solution.problem
        coefficients = problem.regressors @ solution.slopes + problem.offset
        means = problem.blocks.map(_means, family, problem.primary, coefficients, solution.effects)
        value = family.estimate(sample, means)
        if math.isclose(value, family.parameter, rel_tol=_THETA_TOL):
            break
        before, family = family.parameter, replace(family, parameter=value)
        try:
            solution = refitted(solution, family, controls)
        except HdfeError:
            note = (
                f"The estimate of {family.symbol} is {value:.3g}, where the slopes could not be "
                f"found. The fit keeps the value before it, {before:.3g}."
            )
            return replace(solution, warnings=(*solution.warnings, note))
    return solution


def refitted(solution: Solution, family: Family, controls: Controls) -> Solution:
    """The root for another family on the same sample, with the history of both fits."""
    problem = replace(solution.problem, family=family)
    check_flat_directions(problem)
    start = evaluate(problem, solution.slopes, solution.effects)
    found = newton(problem, start, controls.tol, max(controls.max_iter or 0, MOST_STEPS))
    return replace(found, history=solution.history + found.history[1:])


def _means(
    block: Block, family: Family, primary: PrimaryFE, coefficients: Floats, effects: Floats
) -> Floats:
    eta = linear_index(block, coefficients, effects)
    if primary is PrimaryFE.ESTIMATED:
        eta += block.by_row(family.group_effects(block, eta))
    return np.maximum(family.mean(eta), 1e-300)


def _criterion(
    family: Family, sample: Sample, means: Blocks[Floats]
) -> tuple[Floats, Callable[[Floats], float]]:
    """A grid of log μ, and log mean(e²/V) + mean log V as a function of log(V/μ) on that grid.

    That is the normal likelihood of e = y − μ with the variance φV, at the best φ, so the units of
    y have no say. Each e² is divided by Π(1 − leverage) over the dimensions.
    """
    blocks, effects = sample.blocks, Effects.of(sample)
    curvature = blocks.map(family.expected_curvature, means)
    places = [(effects.place(d), sample.levels[d]) for d in effects.others]
    totals = [(at, blocks.sum(_level_totals, curvature, at, count)) for at, count in places]
    centre = math.log(blocks.sum(_weighted_sum, means) / sample.totals.weight)
    options = bool(sample.primary_fe), sample.inputs.counts_copies, centre
    table = blocks.sum(_tabulated, means, curvature, totals, *options)
    cells = np.flatnonzero(table[0] > 0)
    if not table[1].any():  # No residual is left, and every variance is as good as PPML's.
        return np.array([centre]), lambda excess: 0.0
    shares, squares = table[:, cells] / table.sum(axis=1, keepdims=True)
    return (
        centre + cells / _CELLS - _REACH,
        lambda excess: math.log(squares @ np.exp(-excess)) + float(shares @ excess),
    )


def _minimum(function: Callable[[float], float], lowest: float, highest: float) -> float:
    """The best of a grid, since there may be several minima, refined between its neighbours."""
    from scipy import optimize

    grid = np.linspace(lowest, highest, 41)
    values = np.array([function(at) for at in grid])
    best = int(np.argmax(values <= values.min() + 1e-12))  # Ties go to the side of PPML.
    bounds = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
    found = optimize.minimize_scalar(function, bounds=bounds, options={"xatol": 1e-7})
    return float(found.x if found.fun < values[best] - 1e-12 else grid[best])


def _level_totals(block: Block, rows: Floats, place: Place, count: int) -> Floats:
    return np.bincount(Effects.row_levels(block, place), rows, count).astype(float)


def _weighted_sum(block: Block, rows: Floats) -> float:
    return float(block.weights @ rows)


def _tabulated(
    block: Block,
    means: Floats,
    curvature: Floats,
    totals: list[tuple[Place, Floats]],
    has_groups: bool,
    counts_copies: bool,
    centre: float,
) -> Floats:
    """(2 × cells) Σw and Σwe²/μ, with each row shared between the two cells nearest its log μ."""
    own, remainder = curvature / block.weights if counts_copies else curvature, np.ones(len(block))
    if has_groups:
        remainder -= own / block.by_row(block.by_group(curvature))
    for place, total in totals:
        remainder *= 1 - own / total.take(Effects.row_levels(block, place))
    table = np.zeros((2, 2 * _REACH * _CELLS + 2))
    _tabulate(np.log(means) - centre, means, block.outcome, block.weights, remainder, table)
    return table


@kernel("table")
def _tabulate(
    logs: Floats, means: Floats, y: Floats, w: Floats, remainder: Floats, table: Floats
) -> None:
    for i in range(len(y)):
        if remainder[i] >= _LEAST_REMAINDER and abs(logs[i]) < _REACH:
            place = (logs[i] + _REACH) * _CELLS
            cell, square = int(place), (y[i] - means[i]) / means[i] * (y[i] - means[i])
            for at, share in ((cell, cell + 1 - place), (cell + 1, place - cell)):
                table[0, at] += share * w[i]
                table[1, at] += share * w[i] * square / remainder[i]


def _largest_by_group(block: Block, eta: Floats) -> Floats:
    return np.maximum.reduceat(eta, block.starts[:-1].astype(np.intp))


def _solve_groups(block: Block, eta: Floats, kappa: float) -> tuple[Floats, Floats]:
    """The quadratic's means, and the groups' effects in them. Those are also added to `eta`."""
    effects = -_largest_by_group(block, eta)
    means = eta + block.by_row(effects)
    exponentiate(means)
    _scale_groups(means, eta, block.outcome, block.weights, block.starts, kappa, effects)
    return means, effects


@kernel("means", "eta", "effects")
def _scale_groups(
    means: Floats, eta: Floats, y: Floats, w: Floats, starts: Indices, kappa: float, effects: Floats
) -> None:
    """Multiply each group's means by the t at which its Σr is 0, starting from PPML's t.

    The equation is Σw(1 + κy)/(1 + κμ) = Σw. The inverse of its left side is concave in t, and
    linear at both ends of the family, so Newton's method on that inverse needs few steps.
    """
    for g in range(len(effects)):
        rows = range(np.uint64(starts[g]), np.uint64(starts[g + 1]))
        total, fitted, weight = 0.0, 0.0, 0.0
        for i in rows:
            total, fitted, weight = total + w[i] * y[i], fitted + w[i] * means[i], weight + w[i]
        t = total / fitted
        for _ in range(_MOST_STEPS):
            score, curvature = 0.0, 0.0
            for i in rows:
                mean = t * means[i]
                damping = 1 / (1 + kappa * mean)
                score += w[i] * (y[i] - mean) * damping
                curvature += w[i] * mean * damping * (1 + kappa * y[i]) * damping
            step = score / curvature * (1 + kappa * score / weight)
            t *= max(1 + step, 0.01)
            if not abs(step) > _LAST_STEP:
                break
        effects[g] += np.log(t)
        for i in rows:
            means[i] *= t
            eta[i] += effects[g]


@kernel("means", "curvature", "score")
def _quadratic_scores(
    means: Floats, eta: Floats, y: Floats, w: Floats, kappa: float, curvature: Floats, score: Floats
) -> float:
    """Fill h and r, and turn μ into z = min(κμ, 1/κμ). Returns the loss less Σw(y + 1/κ)log(1 + z).

    Written that way, the loss keeps its digits however large or small κμ is.
    """
    loss, log_kappa = 0.0, np.log(kappa)
    for i in range(len(y)):
        scaled, log_scaled = kappa * means[i], eta[i] + log_kappa
        damping = 1 / (1 + scaled)
        score[i] = w[i] * (y[i] - means[i]) * damping
        curvature[i] = w[i] * means[i] * damping * (1 + kappa * y[i]) * damping
        means[i] = min(scaled, 1 / scaled)
        loss += w[i] * max(log_scaled / kappa, -log_scaled * y[i])
    return loss


def _excess_variance(block: Block, means: Floats) -> Floats:
    """Σw((y − μ)² − y), which is twice the likelihood's slope at κ = 0, and Σwμ²."""
    return np.array([(block.outcome - means) ** 2 - block.outcome, means**2]) @ block.weights


def _distinct_outcomes(block: Block) -> tuple[Floats, Floats]:
    """The values of y and their total weights. Counts have few, which spares gamma functions."""
    values, places = np.unique(block.outcome, return_inverse=True)
    return values, np.bincount(places, block.weights).astype(float)


def _theta_derivatives(
    block: Block, means: Floats, counts: tuple[Floats, Floats], theta: float
) -> Floats:
    """The first and second derivatives of the log-likelihood in θ."""
    (values, weights), w, inverse = counts, block.weights, 1 / (theta + means)
    gaps = (means - block.outcome) * inverse
    slope = weights @ (special.digamma(values + theta) - special.digamma(theta))
    bend = weights @ (special.zeta(2, values + theta) - special.zeta(2, theta))
    slope += w @ (gaps - np.log1p(means / theta))
    return np.array([slope, bend + w @ ((means / theta - gaps) * inverse)])


def _likelihood(block: Block, means: Floats, theta: float) -> Floats:
    """The negative binomial's deviance and log-likelihood."""
    y = block.outcome
    deviance = special.rel_entr(y, means) - (y + theta) * np.log1p((y - means) / (means + theta))
    loglik = special.xlogy(y, means / (means + theta)) - theta * np.log1p(means / theta)
    loglik -= special.betaln(y + 1, theta) + np.log(y + theta)
    return np.array([2 * deviance, loglik]) @ block.weights


def _fractions(block: Block) -> int:
    return int(np.count_nonzero(block.outcome != np.round(block.outcome)))
