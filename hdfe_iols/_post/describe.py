"""What is said of a solved model: its description, which holds no rows, and its warnings."""

from __future__ import annotations

import ast
import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd

from hdfe_iols._data.frame import as_floats
from hdfe_iols._data.sample import Sample
from hdfe_iols._effects.effects import Effects
from hdfe_iols._errors import (
    BiasWarning,
    ConvergenceError,
    EstimationWarning,
    InputError,
    NoSolutionError,
    listed,
    warn,
)
from hdfe_iols._estimate.algorithms import LONG_GROUP, choose_scheme
from hdfe_iols._estimate.existence import finish_check
from hdfe_iols._estimate.problem import Controls, Problem, Solution, build_problem
from hdfe_iols._estimate.solve import solve
from hdfe_iols._formula import Factor, Regressor
from hdfe_iols._inference.bias import debiased
from hdfe_iols._inference.effective import effective_clusters, effective_df
from hdfe_iols._inference.scores import Scores, scores_at
from hdfe_iols._inference.spec import SUPPLIED, Covariance, repaired
from hdfe_iols._post.aggregate import named_weights, reported
from hdfe_iols._post.regressors import describe_regressors, loss_warnings
from hdfe_iols._report.description import (
    Cells,
    Description,
    Grouping,
    Inference,
    SolverPath,
    combined_covariance,
)
from hdfe_iols._runtime.arrays import Floats

# Two dimensions are of like size if the smaller has this share of the larger's levels.
_LIKE_SIZE = 0.8
# A matrix may be this far from symmetric, in correlations, as one in single precision is.
_ASYMMETRY = 1e-6
# So many rows a level from the threshold of "auto" are near it, and a gap of so many standard
# errors between its two choices can change a conclusion.
_NEAR_THRESHOLD, _LARGE_GAP = 10, 1.0
_LOGS = {"log", "log1p", "log2", "log10", "asinh", "arcsinh"}


def describe(scores: Scores, vcov: Covariance, split: tuple[str, Any] | None) -> Description:
    """The description of a fit under one covariance. `split` is its subsample, if it has one."""
    solution = scores.solution
    problem, sample = solution.problem, scores.sample
    inputs, design, model = sample.inputs, sample.design, sample.inputs.model
    estimated = describe_regressors(problem)
    regressors, averaging = reported(estimated)
    coefficients, matrix, cells = problem.reported(solution.estimates), vcov.matrix, None
    if averaging is not None:
        cells = Cells(estimated, coefficients, matrix)
        coefficients = averaging @ coefficients
        matrix = combined_covariance(averaging, matrix) if vcov.shown is None else vcov.shown

    used = {*inputs.columns, *(name for way in vcov.spec.clusters for name in way.columns)}
    if split is not None:
        used.add(split[0])
    stage, (method, estimator) = problem.first_stage, problem.labels
    return Description(
        formula=model.text,
        outcome=model.outcome.name,
        family=problem.family.name,
        estimator=estimator,
        method=method,
        regressors=regressors,
        coefficients=coefficients,
        inference=_inference(vcov, matrix, _own_df(scores, vcov, estimated)),
        cells=cells,
        variable_labels={n: label for n, label in inputs.variable_labels.items() if n in used},
        nobs=sample.nobs,
        zero_share=sample.totals.zeros / sample.nobs,
        outcome_is_transformed=not problem.family.is_exponential and model.outcome.code is not None,
        outcome_is_log=_is_log(model.outcome, inputs.columns),
        fixed_effects=tuple(Grouping(d.spelled, int(sample.levels[d])) for d in model.dimensions),
        short=tuple(dimension.name for dimension in problem.scheme.short),
        effective_groups=scores.effective_groups,
        jackknife_splits=solution.correction.splits if solution.correction else 0,
        is_debiased=solution.is_debiased,
        weights=inputs.weights,
        weights_are_frequencies=inputs.counts_copies,
        offset=inputs.offset,
        split=split,
        dropped_rows=dict(sample.dropped),
        instruments=tuple(design.names(stage.excluded if stage else [])),
        first_stage=vcov.strengths,
        path=_solver_path(solution, averaging),
        warnings=tuple(map(str, (*solution.warnings, *vcov.warnings))),
        notes=(*design.notes, *_notes(solution), *vcov.notes),
        weighting=problem.family.weighting(scores.is_differenced),
    )


def with_matrix(description: Description, given: Any) -> Description:
    """The description under the user's own covariance: of `coef()`, or of the cells of sunab()."""
    names, cells, earlier = description.names, description.cells, description.inference
    estimated = [r.name for r in cells.regressors if r.dropped is None] if cells else names
    is_of_cells = len(estimated) > len(names) and np.shape(given)[:1] == (len(estimated),)
    matrix = _checked_matrix(given, estimated if is_of_cells else names)
    if cells is not None:
        cells = replace(cells, matrix=matrix if is_of_cells else cells.matrix * np.nan, averages={})
        if is_of_cells and (averaging := reported(cells.regressors)[1]) is not None:
            matrix = combined_covariance(averaging, matrix)
    notes = description.notes
    if earlier.kind != SUPPLIED:
        notes += (
            "Only the matrix is the user's. The degrees of freedom, and any warning or first-stage "
            f"F, come from the earlier errors: {earlier.text}.",
        )
    inference = Inference(SUPPLIED, SUPPLIED, (), matrix, earlier.df, {}, earlier.own_df)
    return replace(description, inference=inference, cells=cells, notes=notes)


def _checked_matrix(given: Any, names: list[str]) -> Floats:
    """A covariance of the coefficients `names`, in their order. A frame is read by its labels."""
    if nw.dependencies.is_into_dataframe(given) and not isinstance(given, pd.DataFrame):
        given = nw.from_native(given, eager_only=True).to_pandas()
    try:
        matrix = as_floats(given)
    except (TypeError, ValueError) as error:
        raise InputError("A matrix must hold numbers. For clusters write {'CRV1': 'a'}.") from error
    if matrix.shape != (len(names), len(names)):
        raise InputError(
            f"The matrix has the shape {matrix.shape}, and needs a row and a column for each of "
            f"the {len(names)} coefficients: {listed(names)}."
        )
    axes = [own.tolist() for own in given.axes] if isinstance(given, pd.DataFrame) else []
    # An axis that is only numbered is in the order of the other.
    if axes := [labels for labels in axes if labels != list(range(len(names)))]:
        if absent := [name for name in names if not all(name in labels for labels in axes)]:
            raise InputError(f"The matrix lacks {listed(absent)}. Label it as vcov() does.")
        matrix = matrix[np.ix_(*([axes[at].index(name) for name in names] for at in (0, -1)))]
    scale = np.sqrt(np.abs(np.nan_to_num(matrix.diagonal())))
    with np.errstate(all="ignore"):
        is_asymmetric = abs(matrix - matrix.T) > _ASYMMETRY * np.outer(scale, scale)
    faults = {
        "has missing or infinite values": ~np.isfinite(matrix).all(axis=1),
        "has a negative variance": matrix.diagonal() < 0,
        "is not symmetric": is_asymmetric.any(axis=1),
    }
    for fault, is_bad in faults.items():
        if is_bad.any():
            raise InputError(f"The matrix {fault}, for {listed(compress(names, is_bad))}.")
    if repaired(matrix := (matrix + matrix.T) / 2, matrix.diagonal()) is not None:
        warn("The matrix is not positive semi-definite, so joint tests and combinations can fail.")
    return matrix


def other_choice(scores: Scores, description: Description) -> list[str]:
    """The note that "auto" was near its threshold, and that its other choice gives another answer.

    That takes a second fit, so it is left until a summary is wanted.
    """
    solution, sample = scores.solution, scores.sample
    if not (solution.is_auto and scores.family.can_difference and sample.primary_fe):
        return []
    rows = sample.nobs / sample.levels[sample.primary_fe]
    if abs(rows - LONG_GROUP) >= _NEAR_THRESHOLD or not description.names:
        return []
    method = "hdfe" if scores.is_differenced else "within"
    checked = solution.problem.checked
    checked = finish_check(checked) if checked.deferred else checked
    problem = build_problem(checked, choose_scheme(sample, method, ()), scores.family)
    try:
        other = scores_at(solve(problem, Controls()))
    except (NoSolutionError, ConvergenceError):
        return []
    other = debiased(other) if solution.is_debiased else other
    values = scores.shown(problem.reported(other.solution.estimates))
    own, variances = description.coefficients, description.inference.matrix.diagonal()
    gaps = np.abs(values - own) / np.sqrt(np.where(variances > 0, variances, np.inf))
    # The largest of many gaps is larger by chance.
    if gaps[worst := int(gaps.argmax())] < _LARGE_GAP * np.sqrt(1 + np.log(len(gaps))):
        return []
    return [
        f"{sample.primary_fe.name!r} has {rows:.1f} rows a level, near the {LONG_GROUP} at which "
        f"'auto' changes method. For {description.names[worst]!r}, method={method!r} gives "
        f"{values[worst]:+.3g} in place of {own[worst]:+.3g}, {gaps[worst]:.1f} standard errors "
        "away. The two weight rows differently: name the one that you mean."
    ]


def sample_warnings(problem: Problem, is_auto: bool) -> list[str | EstimationWarning]:
    """What was dropped or looks mistaken. With `is_auto`, the user left the method to us."""
    sample = problem.sample
    warnings = loss_warnings(problem)
    if problem.first_stage and problem.first_stage.pruned:
        names = sample.design.names(problem.first_stage.pruned)
        warnings.append(f"Dropped the instrument {listed(names, 20)}: collinear or absorbed.")
    outcome = sample.inputs.model.outcome
    if problem.family.is_exponential and (outcome.functions | outcome.methods) & _LOGS:
        warnings.append(
            f"The outcome {outcome.name!r} seems to be in logs. It goes in levels: the model "
            "takes the log of its mean."
        )
    if is_auto:
        warnings += _close_choice(problem)
    return [*warnings, *_lag_warnings(problem.sample)]


def _lag_warnings(sample: Sample) -> list[EstimationWarning]:
    """Of uneven times, and of a lagged outcome beside unit effects (Nickell, 1981)."""
    lags, model = sample.inputs.lags, sample.inputs.model
    if lags is None or lags.by_name.keys().isdisjoint(sample.inputs.columns):
        return []
    (unit, time, step), warnings = lags.panel, []
    if not lags.is_usual_step:
        message = (
            f"The times in {time!r} are uneven: lags take steps of {step}, but most times are "
            "further apart, and lose their rows. Give the step with time_step=."
        )
        warnings.append(EstimationWarning(message))
    # An endogenous regressor is harmless if its instruments are.
    exogenous = [factor for term in model.exogenous + model.instruments for factor in term]
    names = lags.of_outcome(model.outcome, exogenous)
    has_dummies = any((f.subject(at),) == unit.columns for f, at in sample.design.levels)
    if names and (has_dummies or any(Effects.of(sample).is_nested(d, unit) for d in sample.levels)):
        message = (
            f"The outcome of another period, in {listed(names)}, stands beside effects of "
            f"{unit.name!r}. That biases the slopes by an amount of order 1/T in a panel of T "
            "periods (Nickell, 1981), which neither the errors nor the bias corrections allow for. "
            "Unless the panel is long, leave out that term or those effects."
        )
        warnings.append(BiasWarning(message))
    return warnings


def _close_choice(problem: Problem) -> list[str]:
    """The warning that "auto" might as well have differenced another dimension."""
    sample = problem.sample
    if not problem.scheme.short:
        return []
    [short] = problem.scheme.short
    for other in sample.other_fe:
        is_alike = not other.slope and sample.levels[other] >= _LIKE_SIZE * sample.levels[short]
        if is_alike and not Effects.of(sample).is_nested(short, other):
            return [
                f"{short.name!r} ({sample.levels[short]:,} levels) was differenced, but "
                f"{other.name!r} ({sample.levels[other]:,}) is about as large, and the estimate "
                f"depends on the choice. Make it with short={short.name!r} or short={other.name!r}."
            ]
    return []


def _notes(solution: Solution) -> list[str]:
    """What the summary adds on the method's assumptions, without a warning."""
    sample, method, notes = solution.problem.sample, solution.problem.scheme.name, []
    assumption = (
        "is right only if the demeaned regressors are independent of the fixed effects. 'within' "
        "does not need that."
    )
    if method == "fd" and len(sample.levels) > 1:
        notes.append(f"With several dimensions, 'fd' {assumption}")
    is_balanced = sample.totals.rows == math.prod(sample.levels.values())
    if method == "fd-hdfe" and len(sample.levels) > 1 and not is_balanced:
        notes.append(f"On an unbalanced panel, 'fd-hdfe' {assumption}")
    if solution.problem.first_stage and solution.problem.family.is_exponential:
        error = "multiplicative error, y / exp(index)"
        if solution.problem.is_iv_poisson:
            error = "additive error, y - exp(index)"
        notes.append(f"The instruments are assumed to be unrelated to the {error}.")
    if solution.correction is not None and solution.correction.is_approximate:
        notes.append(
            "The bias correction is approximate: too many levels are linked to invert their "
            "block of the Jacobian, and its diagonal stands in for it."
        )
    if (lags := sample.inputs.lags) and lags.by_name.keys() & sample.inputs.columns:
        unit, time, step = lags.panel
        notes.append(f"Lags follow each {unit.name!r} along {time!r}, in steps of {step}.")
    if solution.drifts:
        notes.append("Some fixed effects go to infinity. The slopes converge all the same.")
    return notes


def _is_log(outcome: Factor, columns: list[str]) -> bool:
    """Whether the outcome is log(...), and adds none of the caller's constants as in log(y + c)."""
    if outcome.code is None:
        return False
    call = ast.parse(outcome.code, mode="eval").body
    constants = {f"_v{at}" for at, name in enumerate(outcome.variables) if name not in columns}
    is_shifted = any(
        ast.unparse(side) in constants
        for node in ast.walk(call)
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub)
        for side in (node.left, node.right)
    )
    is_log = isinstance(call, ast.Call) and ast.unparse(call.func) in ("log", "np.log")
    return is_log and not is_shifted


def _own_df(
    scores: Scores, vcov: Covariance, estimated: Sequence[Regressor]
) -> dict[str, float] | None:
    """The degrees of freedom of each coefficient and aggregate, if each is to have its own."""
    if vcov.ssc.G_df != "effective" or not vcov.spec.clusters or not scores.reporting.size:
        return None
    named = named_weights(estimated)
    clusters = effective_clusters(scores, vcov.spec.clusters, np.array(list(named.values())))
    return dict(zip(named, effective_df(clusters).tolist(), strict=True))


def _inference(vcov: Covariance, matrix: Floats, own_df: dict[str, float] | None) -> Inference:
    spec, facts = vcov.spec, dict(vcov.facts)
    clusters = tuple(Grouping(way.columns, int(vcov.clusters[way.name])) for way in spec.clusters)
    if own_df:
        span = dict.fromkeys(f"{end(own_df.values()):,.1f}" for end in (min, max))
        facts["Tests"] = f"t with each term's effective clusters less one ({' to '.join(span)})"
    return Inference(spec.kind, vcov.description, clusters, matrix, float(vcov.df), facts, own_df)


def _solver_path(solution: Solution, averaging: Floats | None) -> SolverPath:
    records = solution.history
    coefficients = np.array([solution.problem.reported(record.slopes) for record in records])
    return SolverPath(
        solver=solution.controls.solver,
        criterion=float(solution.criterion),
        phases=tuple(record.phase for record in records),
        delta=np.array([record.delta for record in records], float),
        rho=np.array([record.rho for record in records], float),
        kappa=np.array([record.kappa for record in records], float),
        criteria=np.array([record.criterion for record in records], float),
        coefficients=coefficients if averaging is None else coefficients @ averaging.T,
    )
