"""The stages of a fit, in their order.

    frame + formula → sample → effects → solution → scores → fit

`fit_formula` turns a call into models and their rows, and `fit_model` fits one of them.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from hdfe_iols._data.frame import Frame, is_dask
from hdfe_iols._data.lags import LagReader, take_lags
from hdfe_iols._data.memory import MemoryBackend, Split, Workspace, subsamples
from hdfe_iols._data.rows import ModelInputs
from hdfe_iols._data.sample import Backend
from hdfe_iols._data.terms import Scope, capture, refuse_beyond_a_row
from hdfe_iols._errors import HdfeError, InputError, NoSolutionError, not_on_dask, prefixed, warn
from hdfe_iols._estimate.family import Family
from hdfe_iols._estimate.problem import Correction, Solution
from hdfe_iols._estimate.solve import jackknife, solve_model
from hdfe_iols._estimate.variances import with_estimated_variance
from hdfe_iols._fit import Fit
from hdfe_iols._fits import Fits
from hdfe_iols._formula import Expression, Model
from hdfe_iols._inference.bias import debiased
from hdfe_iols._inference.checks import checked_covariance
from hdfe_iols._inference.covariance import refuse_on_dask
from hdfe_iols._inference.instruments import short_group_warnings
from hdfe_iols._inference.scores import Scores, scores_at
from hdfe_iols._options import Options, read_options
from hdfe_iols._post.aggregate import reported
from hdfe_iols._post.describe import describe, sample_warnings
from hdfe_iols._post.regressors import describe_regressors
from hdfe_iols._runtime.blocks import using_threads
from hdfe_iols._runtime.progress import progress


def fit_formula(family: Family, fml: str, data: Any, vcov: Any, **arguments: Any) -> Fit | Fits:
    """Every model that the formula and `split` name. The arguments are those of `feiols`."""
    if not isinstance(fml, str):
        raise InputError(f"fml must be text such as 'y ~ x | firm', not {type(fml).__name__}.")
    reader = LagReader(arguments["context"], arguments.get("panel") is not None)
    models = reader.models(fml)
    frame = Frame(data._meta if is_dask(data) else data)
    arguments |= {name: reader.option(arguments[name], frame) for name in ("weights", "offset")}
    options, lags = read_options(family, {*frame.names, *reader.found}, vcov, **arguments), None
    if options.panel is not None and is_dask(data):
        raise not_on_dask("panel=", "Call compute() on the columns that the model uses.")
    if options.panel is not None:
        frame, lags = take_lags(frame, options.panel, reader.found, options.context)
    all_inputs = [replace(inputs, lags=lags) for inputs in _all_inputs(models, frame, options)]
    with using_threads(options.threads):
        if is_dask(data):
            return _fit_on_dask(data, all_inputs, options)
        return _fit_in_memory(frame, all_inputs, options)


def fit_model(backend: Backend, options: Options, split: Split | None = None) -> Fit:
    """One model, from its rows to its result."""
    short = options.short_in(backend.inputs.model)
    solution = solve_model(
        backend, options.family, options.method, short, options.controls, options.checks_separation
    )
    return fit_solution(with_estimated_variance(solution, options.controls), options, split)


def fit_solution(solution: Solution, options: Options, split: Split | None) -> Fit:
    """The result for a solved model: its corrections, its covariance and its description."""
    scores = shown_scores(_finished(solution, options))
    if options.debias:
        scores = debiased(scores)
    vcov = checked_covariance(scores, options.spec, options.ssc)
    return Fit(describe(scores, vcov, split), scores, vcov, options.threads)


def _fit_in_memory(frame: Frame, all_inputs: list[ModelInputs], options: Options) -> Fit | Fits:
    workspace = Workspace(frame)
    backends = [
        (MemoryBackend(workspace, inputs.afresh(), rows), split)
        for split, rows in subsamples(frame, options.split, options.with_whole, len(all_inputs))
        for inputs in all_inputs
    ]
    try:
        return _fit_all(backends, options)
    finally:
        workspace.release()


def _fit_on_dask(data: Any, all_inputs: list[ModelInputs], options: Options) -> Fit | Fits:
    from hdfe_iols._data.dask import DaskBackend

    if options.split is not None:
        option = "fsplit=" if options.with_whole else "split="
        raise not_on_dask(option, "Filter the frame, and fit each part.")
    for inputs in all_inputs:
        for factor in inputs.factors:
            if term := factor.staggered:
                raise not_on_dask(f"{term}()", "Call compute() on the columns that the model uses.")
            refuse_beyond_a_row(factor, inputs.scope)
        for dimension in inputs.model.dimensions + inputs.labels:
            if any(isinstance(name, Expression) for name in dimension.columns):
                raise not_on_dask(f"The expression {dimension.name!r}", "Make it a column first.")
    if options.splits:
        raise not_on_dask("jackknife=", "Its correction vanishes when levels have many rows.")
    refuse_on_dask(options.spec)
    backends = [DaskBackend(data, inputs) for inputs in all_inputs]
    try:
        return _fit_all([(backend, None) for backend in backends], options)
    finally:
        for backend in backends:
            backend.release()


def _fit_all(backends: Sequence[tuple[Backend, Split | None]], options: Options) -> Fit | Fits:
    """If there are several, each error and warning says which model it is about."""
    is_single = len(backends) == 1 and options.split is None
    fits = []
    with progress("Fitting", None if is_single else len(backends), options.progress) as advance:
        for backend, split in backends:
            where = "" if split is None else " where {} = {}".format(*split)
            prefix = "" if is_single else f"In {backend.inputs.model.text!r}{where}: "
            try:
                fits.append((options.rule or fit_model)(backend, options, split))
            except HdfeError as error:
                _add_prefix(error, prefix)
                raise
            for warning in fits[-1]._warnings:
                warn(prefixed(prefix, warning))
            advance()
    return fits[0] if is_single else Fits(fits)


def _add_prefix(error: HdfeError, prefix: str) -> None:
    """Say which model failed, in the error itself so that it keeps its class and traceback."""
    error.args = (f"{prefix}{error}",)
    if isinstance(error, NoSolutionError):
        error.cause = prefix + error.cause


def _finished(solution: Solution, options: Options) -> Solution:
    """The solution with the warnings on its sample and method, and with any jackknife."""
    problem, correction = solution.problem, None
    is_auto = options.method == "auto" and not options.short
    warnings = [*solution.warnings, *sample_warnings(problem, is_auto=is_auto)]
    warnings += [*short_group_warnings(problem), *problem.family.warnings(problem.sample)]
    if options.short and not options.short_in(problem.sample.inputs.model):
        warnings.append(f"short= has no effect here: the method is {problem.scheme.name!r}.")
    if options.splits and problem.scheme.name != "within":
        warnings.append("The jackknife was not run: it corrects 'within', which was not chosen.")
    elif options.splits:
        slopes, splits = jackknife(solution, options.controls, options.splits, options.seed)
        correction = Correction(solution.slopes - slopes, splits=splits)
        if splits < options.splits:
            warnings.append(
                f"The jackknife used {splits} of {options.splits} splits; the others had a half "
                "with no estimate."
            )
    solution = replace(solution, controls=options.controls, is_auto=is_auto)
    return replace(solution, warnings=tuple(warnings), correction=correction)


def shown_scores(solution: Solution) -> Scores:
    """The scores, told which coefficients the fit shows: those of sunab() are averages."""
    regressors, averaging = reported(describe_regressors(solution.problem))
    names = [regressor.name for regressor in regressors if regressor.dropped is None]
    return replace(scores_at(solution), averaging=averaging, names=names)


def _all_inputs(models: Sequence[Model], frame: Frame, options: Options) -> list[ModelInputs]:
    """What each model needs from the data, with every name in it found or refused."""
    labels = options.spec.labels if options.spec else ()
    unscoped = []
    for model in models:
        if model.endogenous and not options.family.takes_instruments:
            raise InputError("This variance takes no instruments. Use feiols or fepois.")
        options.short_in(model)
        unscoped.append(
            ModelInputs(
                model=model,
                scope=Scope({}),
                identifier_scope=Scope({}),
                is_exponential=options.family.is_exponential,
                weights=options.weights,
                counts_copies=options.counts_copies,
                offset=options.offset,
                labels=labels,
                variable_labels=frame.variable_labels,
            )
        )
    scopes = [capture(inputs.factors, frame, options.context) for inputs in unscoped]
    identifiers = (factor for inputs in unscoped for factor in inputs.identifier_factors)
    shared = capture(identifiers, frame, options.context)
    return [
        replace(inputs, scope=scope, identifier_scope=shared)
        for inputs, scope in zip(unscoped, scopes, strict=True)
    ]
