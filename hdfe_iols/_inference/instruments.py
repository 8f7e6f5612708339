"""The strength of the instruments, and the test of the over-identifying restrictions."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hdfe_iols._data.block import Block
from hdfe_iols._effects.passes import RowWeights
from hdfe_iols._errors import BiasWarning, InferenceWarning, InputError, listed
from hdfe_iols._estimate.family import GAUSSIAN, PrimaryFE
from hdfe_iols._estimate.problem import FirstStage, Problem, Solution
from hdfe_iols._estimate.rank import solve_scaled
from hdfe_iols._inference.covariance import covariance
from hdfe_iols._inference.scores import Scores, partialled
from hdfe_iols._inference.spec import Covariance, InstrumentStrength, upper_tail, wald
from hdfe_iols._runtime.arrays import Floats

# Staiger and Stock's rule of thumb for the first-stage F.
WEAK_F = 10
# A first stage that leaves less than this share unexplained is an identity, up to rounding.
_PERFECT_FIT = 1e-12
# With L effects and n rows, the bias of instrumented PPML over its error is of order L/√n. Up to
# this figure it stayed under half an error in the worst design of benchmarks/instruments.py.
_MOST_EFFECTS_PER_ROOT = 1.0


def stage_of(solution: Solution) -> FirstStage:
    """The first stage, for a method that is refused without one."""
    if solution.problem.first_stage is None:
        raise InputError("The fit has no instruments. Write them as 'y ~ x | effects | d ~ z'.")
    return solution.problem.first_stage


def short_group_warnings(problem: Problem) -> list[BiasWarning]:
    """The warning that instrumented PPML has too many effects for its rows, if it is due.

    An effect is estimated from means that hold the endogenous regressor, so its error is related
    to the rows' own. The residuals cannot show the size of this bias, least of all in the shortest
    groups or where errors persist, so the rule is one of counts.
    """
    rows, effects = problem.sample.nobs, sum(problem.sample.levels.values())
    if not problem.is_iv_poisson or effects <= _MOST_EFFECTS_PER_ROOT * np.sqrt(rows):
        return []
    message = (
        f"With instruments, short groups can bias PPML by more than its standard error, and there "
        f"are {effects:,} fixed effects for {rows:,} rows. Use coarser fixed effects or, if the "
        "error may be multiplicative, feiols."
    )
    return [BiasWarning(message)]


def with_strengths(fit: Scores, vcov: Covariance) -> Covariance:
    """The covariance with the strength of each first stage, and a warning if one is weak."""
    stage = fit.solution.problem.first_stage
    if stage is None:
        return vcov
    strengths = tuple(_strength(fit.solution, at, vcov) for at in stage.endogenous)
    vcov, first = replace(vcov, strengths=strengths), strengths[0]
    weak = {own.endogenous: own.f_statistic for own in strengths if not own.f_statistic >= WEAK_F}
    kind = "first-stage"
    remedy = "confint(method='anderson-rubin')" if len(strengths) == 1 else "anderson_rubin()"
    if not weak and first.effective_f < WEAK_F:
        kind, weak = "effective", {first.endogenous: first.effective_f}
    if not weak:
        return vcov
    warning = InferenceWarning(
        f"The instruments are weak for {listed(weak)}: the {kind} F is "
        f"{np.min(list(weak.values())):.1f}, not {WEAK_F} or more. Estimates and intervals are "
        f"unreliable; use {remedy}, which allows for that, or stronger instruments."
    )
    return replace(vcov, warnings=(*vcov.warnings, warning))


def _strength(solution: Solution, column: int, like: Covariance) -> InstrumentStrength:
    """The F of Sanderson and Windmeijer, which is the usual one for a single regressor.

    The regressor's 2SLS residual on the other regressors is regressed on the instruments.

    A single regressor also gets Montiel Olea and Pflueger's effective F, π'Qπ / tr(VQ). There π
    holds the instruments' slopes, V is its covariance, and Q = Z'Z given the exogenous regressors.
    """
    gram = _gram(stage := stage_of(solution))
    others = stage.exogenous + [at for at in stage.endogenous if at != column]
    fits = stage.fits[:, others].T
    target = np.eye(len(gram))[column]
    target[others] -= solve_scaled(fits @ gram[:, others], fits @ gram[:, column])
    slopes, vcov, residual = regress_on_instruments(solution, target, like)
    restrictions = len(stage.excluded) - len(stage.endogenous) + 1
    explained = 1 - (residual @ gram @ residual) / (target @ gram @ target)
    statistic = np.inf if explained > 1 - _PERFECT_FIT else wald(slopes, vcov.matrix)
    pvalue = upper_tail(statistic, restrictions, vcov.df)
    effective = statistic if len(stage.endogenous) == 1 else np.nan
    if len(stage.endogenous) == 1 and explained <= 1 - _PERFECT_FIT:
        own, given = stage.excluded, stage.exogenous
        cross = gram[np.ix_(given, own)]
        spread = gram[np.ix_(own, own)] - cross.T @ solve_scaled(gram[np.ix_(given, given)], cross)
        noise = np.trace(vcov.matrix @ spread)
        effective = float(slopes @ spread @ slopes / noise) if noise > 0 else np.nan
    [name], f = solution.problem.sample.design.names([column]), statistic / restrictions
    return InstrumentStrength(name, f, restrictions, vcov.df, pvalue, explained, effective)


def regress_on_instruments(
    solution: Solution, target: Floats, like: Covariance
) -> tuple[Floats, Covariance, Floats]:
    """The excluded instruments' slopes for a mix of columns, their covariance, and the residual."""
    stage = stage_of(solution)
    gram, projection = _gram(stage), stage.projection
    used, identity = stage.exogenous + stage.excluded, np.eye(len(gram))
    slopes = identity[:, used] @ solve_scaled(gram[np.ix_(used, used)], gram[used] @ target)
    weighted, residual = projection.weighted, target - slopes
    resid = weighted.blocks.map(_weighted_residual, weighted.weights, projection.fe_coef, residual)
    primary = PrimaryFE.ESTIMATED if solution.problem.sample.primary_fe else PrimaryFE.IGNORED
    scores = Scores(
        solution, GAUSSIAN, primary, weighted,
        resid, projection.fe_coef, gram, identity[:, used], identity[:, used],
        identity[stage.excluded],
    )  # fmt: skip
    return slopes[stage.excluded], covariance(scores, like.spec, like.ssc), residual


def _gram(stage: FirstStage) -> Floats:
    columns = slice(len(stage.fits))
    return stage.projection.after.gram[columns, columns]


def _weighted_residual(block: Block, weights: RowWeights, fe_coef: Floats, mix: Floats) -> Floats:
    return partialled(block, weights, fe_coef) @ mix * block.weights
