"""`recommend`: a fixed rule that chooses the estimator and its errors.

The rule sees variances and estimated biases, and never a coefficient's sign or significance.
docs/what-to-report.md states it, and docs/simulations.md measures it.
"""

from __future__ import annotations

import functools
import inspect
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, replace
from datetime import timedelta
from typing import Any, NamedTuple, cast

import numpy as np

from hdfe_iols._api import OTHER_SPELLINGS, fepois
from hdfe_iols._data.block import Block
from hdfe_iols._data.memory import Split
from hdfe_iols._data.sample import Backend
from hdfe_iols._errors import ConvergenceError, HdfeError, InputError, NoSolutionError, listed
from hdfe_iols._estimate.family import GAMMA, POISSON
from hdfe_iols._estimate.problem import Solution
from hdfe_iols._estimate.solve import solve_model
from hdfe_iols._estimate.variances import ESTIMATED, Quadratic, refitted, with_estimated_variance
from hdfe_iols._fit import Fit
from hdfe_iols._fits import FitOrFits
from hdfe_iols._formula import Dimension, Expression
from hdfe_iols._inference.bias import bias_from_pulls, effective_rows
from hdfe_iols._inference.checks import FEW_EFFECTIVE_ROWS, RECOMMEND
from hdfe_iols._inference.clustered import FEW_CLUSTERS
from hdfe_iols._inference.covariance import covariance
from hdfe_iols._inference.scores import Scores
from hdfe_iols._inference.spec import Spec, Ssc, Vcov
from hdfe_iols._options import Options
from hdfe_iols._pipeline import fit_formula, fit_solution, shown_scores
from hdfe_iols._public import public
from hdfe_iols._runtime.arrays import Floats

# With T rows a level, the correction left about this/(T − 2) times `bias_from_pulls`, in
# simulations with T from 4 to 20. With fewer rows, the residuals do not show the bias.
_LEFT_OVER, _FEWEST_ROWS = 13.0, 4
# In plain standard errors. In the same simulations a higher limit lost coverage, and a lower one
# gave up precision on false alarms.
_TOLERATED_BIAS = 0.9
# The κ to try next, times the mean of y. It takes weight only from outcomes far above that mean.
_SMALL_KAPPA = 0.3
# Other clusters must raise the errors by this share, and by 1/√G, which chance can do.
_CLEAR_RISE = 0.1
# For each kind of errors that can allow for leverage: the kind that does, and the plain one.
_WITH_AND_WITHOUT_LEVERAGE = {
    **dict.fromkeys(("CRV1", "CRV2", "CRV3"), ("CRV3", "CRV1")),
    **dict.fromkeys(("iid", "hetero", "HC2", "HC3"), ("HC3", "hetero")),
}


class _Choice(NamedTuple):
    """An estimator, with its reason and its doubt in the words of the summary."""

    solution: Solution
    function: str  # The public function that gives it, with these `arguments`.
    arguments: dict[str, Any]
    reason: str
    doubt: str = ""


@public(OTHER_SPELLINGS)
def recommend(
    fml: str,
    data: Any,
    vcov: Vcov | None = None,
    *,
    tol: float = 1e-8,
    max_iter: int | None = None,
    weights: str | None = None,
    weights_type: str = "aweights",
    offset: str | None = None,
    panel: Sequence[str] | None = None,
    time_step: float | str | timedelta | None = None,
    vcov_kwargs: Mapping[str, Any] | None = None,
    ssc: Ssc | None = None,
    split: str | None = None,
    fsplit: str | None = None,
    separation_check: bool = True,
    threads: int | None = None,
    progress: bool = True,
    context: Mapping[str, Any] | None = None,
) -> FitOrFits:
    """Fit E[y | x] = exp(x'β + fixed effects) by the estimator and errors that suit the data.

    It takes `fepml`, debiased, and moves toward PPML as far as short groups require. With
    instruments it takes i2SLS. The rule never looks at a coefficient's sign or significance.

    The result is an ordinary fit, or `Fits`. Its summary gives the reasons, the doubts that remain,
    and the explicit call that reproduces it. The other arguments are those of `feiols`.

    Parameters
    ----------
    vcov
        Clusters are kept and get CRV3, and independent rows get HC3. Any other kind stays as it is.
        By default the clusters are the largest dimension, unless another gives larger errors.
    ssc
        By default, tests use each coefficient's effective clusters, as `ssc(G_df="effective")`.
    """
    arguments = dict(locals())
    rule = functools.partial(_recommended, arguments)
    return cast(FitOrFits, fit_formula(POISSON, **arguments, rule=rule))


def _recommended(
    given: dict[str, Any], backend: Backend, options: Options, split: Split | None
) -> Fit:
    """One model's fit. `given` holds the arguments of `recommend`."""
    has_instruments = bool(backend.inputs.model.endogenous)
    if has_instruments:
        choice = _with_instruments(backend, options)
        spec = options.spec or _clusters(shown_scores(choice.solution))
    else:
        ppml = solve_model(
            backend, POISSON, "hdfe", (), options.controls, options.checks_separation
        )
        start = replace(ppml, problem=replace(ppml.problem, family=ESTIMATED["quadratic"]))
        estimated = with_estimated_variance(start, options.controls)
        spec = options.spec or _clusters(shown_scores(estimated))
        choice = _variance(ppml, estimated, spec, options)
    options = replace(options, debias="debias" in choice.arguments)
    if given["ssc"] is None and spec.clusters:
        options = replace(options, ssc=Ssc(G_df="effective"))
    fit, doubt = _with_errors(choice.solution, options, spec, split)

    doubts = [choice.doubt, doubt, "" if has_instruments else _gap(fit, ppml)]
    reason = choice.reason
    if spec.kind in _WITH_AND_WITHOUT_LEVERAGE and not doubt:
        reason += " The errors allow for leverage."
    own_df = fit._description.inference.own_df or {}
    if few := [name for name in fit.coef().index if own_df.get(name, np.inf) < FEW_CLUSTERS - 1]:
        doubts.append(f"Under {FEW_CLUSTERS} effective clusters carry {listed(few)}.")
    if options.spec is None:
        reason += " No other clustering on a fixed effect gave clearly larger errors."
        doubts.append("You named no clusters: if treatment is set at a coarser level, name that.")
    facts = {
        "Recommended": reason,
        "Doubt": " ".join(filter(None, [*doubts, "The form of the mean is taken as right."])),
        "Call": _call(fit, choice, given),
    }
    return _as_recommended(fit, facts)


def _variance(ppml: Solution, estimated: Solution, spec: Spec, options: Options) -> _Choice:
    """The first of the estimated κ, a small κ and PPML whose correction leaves little bias."""
    sample, family = ppml.problem.sample, estimated.problem.family
    assert isinstance(family, Quadratic)
    poisson = functools.partial(_Choice, ppml, "fepois", {"debias": True})
    if not family.parameter:
        return poisson("PPML, debiased, since the variance of y grows no faster than its mean.")
    levels = sample.levels  # With varying slopes, a level has several effects.
    effects = max(
        (sum(levels[d] for d in levels if d.columns == e.columns) for e in levels), default=0
    )
    rows = sample.nobs / effects if effects else np.inf
    if rows < _FEWEST_ROWS:
        return poisson(
            f"PPML, debiased, since {rows:.1f} rows an effect can bias any other variance."
        )

    found = f"y varies like mean + {family.parameter:.3g} mean^2"
    risk = f"with {rows:.1f} rows an effect, that variance would leave a bias"
    small = float(f"{_SMALL_KAPPA * sample.totals.weight / sample.blocks.sum(_total_outcome):.7g}")
    for kappa in [None, small] if small < family.parameter else [None]:
        with suppress(NoSolutionError, ConvergenceError):
            solution = refitted(ppml, Quadratic(kappa), options.controls) if kappa else estimated
            scores = shown_scores(solution)
            sizes = np.abs(scores.shown(bias_from_pulls(scores))) / _plain_errors(scores, spec)
            left = np.nan_to_num(sizes).max(initial=0) * _LEFT_OVER / (rows - 2)
            if left > _TOLERATED_BIAS:
                continue
            reason = f"fepml, debiased, since {found}."
            if kappa:
                reason = f"fepml with a smaller kappa, debiased: {found}, but {risk}."
            doubt = f"A bias of about {left:.1f} standard errors may remain." if left >= 0.2 else ""
            return _Choice(solution, "fepml", {"kappa": kappa, "debias": True}, reason, doubt)
    return poisson(
        f"PPML, debiased: {found}, but {risk}.",
        "The noise seems to vary with the regressors. If it is also very skewed, a few large "
        "outcomes decide PPML, which can then be biased too.",
    )


def _with_instruments(backend: Backend, options: Options) -> _Choice:
    """i2SLS, differenced if its effects rest on few rows; PPML only if i2SLS has no estimate."""
    rest, choice = ((), options.controls, options.checks_separation), None
    reason = "i2SLS, debiased, which suits an omitted variable that multiplies the mean."
    for method in ("auto", "within"):
        with suppress(NoSolutionError, ConvergenceError):
            scores = shown_scores(solve_model(backend, GAMMA, method, *rest))
            arguments: dict[str, Any] = {"debias": True}
            if scores.sample.primary_fe is not None:
                arguments["method"] = scores.solution.problem.scheme.name
            doubt = "If the error is additive instead, fepois is right and this is not."
            choice = _Choice(
                replace(scores.solution, warnings=()), "feiols", arguments, reason, doubt
            )
            if arguments.get("method") != "hdfe":
                break
            if effective_rows(scores, scores.bread).min() >= FEW_EFFECTIVE_ROWS:
                break
    reason, doubt = "PPML, since i2SLS has no estimate.", "It needs the error to be additive."
    return choice or _Choice(
        solve_model(backend, POISSON, "hdfe", *rest), "fepois", {}, reason, doubt
    )


def _clusters(scores: Scores) -> Spec:
    """The largest dimension, replaced or joined by another if that gives clearly larger errors.

    The candidates are the dimensions, and in place of a^b also a and b, if they have enough levels.
    """
    dimensions = [dimension.columns for dimension in scores.sample.levels]
    columns = [(column,) for own in dimensions for column in own]
    best, errors = Spec("hetero"), _plain_errors(scores, Spec("hetero"))
    for way in map(Dimension, dict.fromkeys([*dimensions[:1], *columns, *dimensions])):
        try:
            count = covariance(scores, Spec("CRV1", (way,)), Ssc()).clusters[way.name]
        except InputError:  # It has one level.
            continue
        is_first = way.columns == dimensions[0]
        trials = [(way,), (*best.clusters, way)][: 2 if len(best.clusters) == 1 else 1]
        for ways in trials if count >= FEW_CLUSTERS else []:
            own = _plain_errors(scores, Spec("CRV1", ways))
            rises = (own / errors)[np.isfinite(own / errors)]
            if is_first or (rises.size and rises.mean() > 1 + max(_CLEAR_RISE, count**-0.5)):
                best, errors = Spec("CRV1", ways), own
    return best


def _plain_errors(scores: Scores, spec: Spec) -> Floats:
    """The errors of the slopes shown, with no allowance for leverage; NaN if there is none."""
    kind = _WITH_AND_WITHOUT_LEVERAGE.get(spec.kind, [spec.kind])[-1]
    variances = covariance(scores.as_shown(), replace(spec, kind=kind), Ssc()).matrix.diagonal()
    return np.sqrt(np.where(variances > 0, variances, np.nan))


def _with_errors(
    solution: Solution, options: Options, spec: Spec, split: Split | None
) -> tuple[Fit, str]:
    """The fit with errors that allow for leverage, or else with plain ones and a doubt."""
    first, *others = _WITH_AND_WITHOUT_LEVERAGE.get(spec.kind, [spec.kind])

    def under(kind: str) -> Fit:
        return fit_solution(solution, replace(options, spec=replace(spec, kind=kind)), split)

    if not others:
        return under(first), ""
    try:
        fit = under(first)
    except HdfeError:
        return under(*others), f"{first} is not available here, so the errors may be too small."
    lost = fit.se().index[fit.se().isna()]
    if not len(lost):
        return fit, ""
    unit = "cluster" if spec.clusters else "row"
    return under(*others), (
        f"There is no {first} error for {listed(lost)}: each rests on a single {unit}. So no error "
        "allows for leverage, and those of these terms are far too small to support a test."
    )


def _gap(fit: Fit, ppml: Solution) -> str:
    """The doubt that PPML, which weights rows differently, gives another answer."""
    values = shown_scores(ppml).shown(ppml.problem.reported(ppml.estimates))
    gaps = ((fit.coef() - values).abs() / fit.se()).where(fit.se() > 0).fillna(0)
    if fit.method == "ppml" or not (gaps > 2 * np.sqrt(1 + np.log(max(len(gaps), 1)))).any():
        return ""
    return (
        f"For {gaps.idxmax()!r}, PPML gives {values[gaps.argmax()]:.3g}. That may be its noise, or "
        "an effect that varies with size, of which the two estimate different averages."
    )


def _call(fit: Fit, choice: _Choice, given: dict[str, Any]) -> str:
    """Python code that gives the same fit from `data`, with no choice left to make."""
    vcov, description = fit._solved()[1], fit._description
    ways = given["vcov"] if isinstance(given["vcov"], Mapping) else {}
    named: Any = vcov.spec.kind
    if ways or vcov.spec.clusters:
        named = {named: next(iter(ways.values())) if ways else _spelled(vcov.spec.clusters)}
    defaults = inspect.signature(fepois).parameters
    keywords = choice.arguments | {
        name: value
        for name, value in given.items()
        if name not in ("fml", "data", "vcov", "ssc", "context") and value != defaults[name].default
    }
    words = [repr(fit.fml), "data", f"vcov={named!r}"]
    words += [f"{name}={value!r}" for name, value in keywords.items() if value is not None]
    if changed := [f"{n}={v!r}" for n, v in asdict(vcov.ssc).items() if v != getattr(Ssc, n)]:
        words.append(f"ssc=hi.ssc({', '.join(changed)})")
    call = f"hi.{choice.function}({', '.join(words)})"
    return call if description.split is None else f"{call}[{description.title!r}]"


def _spelled(ways: Sequence[Dimension]) -> str:
    """The clusters as `vcov` takes them."""

    def quoted(name: str) -> str:
        return name if name.isidentifier() or isinstance(name, Expression) else f"`{name}`"

    return " + ".join("^".join(map(quoted, way.columns)) for way in ways)


def _as_recommended(fit: Fit, facts: dict[str, str]) -> Fit:
    """The fit with these lines in its summary, and without the advice to call `recommend`."""
    scores, vcov = fit._solved()
    weighed = set(map(str, scores.family.warnings(scores.sample)))
    kept = tuple(warning for warning in scores.solution.warnings if str(warning) not in weighed)
    plain = tuple(type(own)(str(own).removesuffix(RECOMMEND)) for own in vcov.warnings)
    inference = replace(fit._record.inference, checks=fit._record.inference.checks | facts)
    record = replace(fit._record, inference=inference, warnings=tuple(map(str, (*kept, *plain))))
    scores = replace(scores, solution=replace(scores.solution, warnings=kept))
    return replace(fit, _record=record, _scores=scores, _vcov=replace(vcov, warnings=plain))


def _total_outcome(block: Block) -> float:
    return float(block.weights @ block.outcome)
