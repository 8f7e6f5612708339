"""frame + formula → sample → demeaner → index → solver → covariance → result."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from hdfe_iols._covariance import refuse_on_dask, sandwich_parts
from hdfe_iols._errors import HdfeError, InputError, NoSolutionError, not_on_dask, warn
from hdfe_iols._estimators import POISSON, Family, Solution, build_problem, solve
from hdfe_iols._estimators.algorithms import Scheme, choose_scheme
from hdfe_iols._estimators.jackknife import jackknife
from hdfe_iols._existence import CheckedSample, check_sample
from hdfe_iols._formula import Model, expand, parse
from hdfe_iols._formula.expand import check_model_count
from hdfe_iols._frame import Frame, is_dask
from hdfe_iols._options import Options, read_options
from hdfe_iols._result import Fit, Fits
from hdfe_iols._result.estimate import Estimate, effective_groups, sample_warnings
from hdfe_iols._result.solved import Solved
from hdfe_iols._runtime.arrays import Mask
from hdfe_iols._runtime.progress import progress
from hdfe_iols._runtime.threads import using_threads
from hdfe_iols._sample.identifiers import factorise, in_order
from hdfe_iols._sample.local import MemoryBackend, Workspace
from hdfe_iols._sample.rows import ModelInputs
from hdfe_iols._sample.sample import Backend
from hdfe_iols._sample.terms import capture

Split = tuple[str, Any] | None


def fit_formula(family: Family, fml: str, data: Any, vcov: Any, **arguments: Any) -> Fit | Fits:
    if not isinstance(fml, str):
        raise InputError(f"fml must be text such as 'y ~ x | firm', not {type(fml).__name__}.")
    models = [parse(text) for text in expand(fml)]
    frame = Frame(data._meta if is_dask(data) else data)
    options = read_options(family, frame, vcov, **arguments)
    all_inputs = [_model_inputs(model, frame, options) for model in models]
    with using_threads(options.threads):
        if is_dask(data):
            return _fit_on_dask(data, all_inputs, options)
        workspace = Workspace(frame)
        try:
            subsets = _subsets(frame, options.split, len(models))
            local = [
                (MemoryBackend(workspace, inputs.afresh(), subset), split)
                for split, subset in subsets
                for inputs in all_inputs
            ]
            return _fit_all(local, options)
        finally:
            workspace.release()


def fit_model(backend: Backend, options: Options, split: Split = None) -> Fit:
    short = options.short_in(backend.inputs.model)
    checked = check_sample(
        backend, short or backend.inputs.model.dimensions, options.checks_separation
    )
    solution, warnings = _solve(
        checked, choose_scheme(checked.sample, options.method, short), options
    )
    estimate = _estimate(solution, options, warnings)
    return Fit(Solved.of(estimate, options.spec, options.ssc, options.threads, split))


def _fit_on_dask(data: Any, all_inputs: list[ModelInputs], options: Options) -> Fit | Fits:
    from hdfe_iols._dask import DaskBackend

    if options.split is not None:
        raise not_on_dask("split=", "Filter the frame, and fit each part.")
    if options.splits:
        raise not_on_dask("jackknife=", "Its correction vanishes when levels have many rows.")
    refuse_on_dask(options.spec)
    backends = [DaskBackend(data, inputs) for inputs in all_inputs]
    try:
        return _fit_all([(backend, None) for backend in backends], options)
    finally:
        for backend in backends:
            backend.release()


def _fit_all(backends: Sequence[tuple[Backend, Split]], options: Options) -> Fit | Fits:
    is_single = len(backends) == 1 and options.split is None
    fits = []
    with progress("Fitting", None if is_single else len(backends), options.progress) as advance:
        for backend, split in backends:
            where = "" if split is None else " where {} = {}".format(*split)
            prefix = "" if is_single else f"In {backend.inputs.model.text!r}{where}: "
            try:
                fits.append(fit_model(backend, options, split))
            except HdfeError as error:
                _add_prefix(error, prefix)
                raise
            fits[-1]._solved().warn(prefix)
            advance()
    return fits[0] if is_single else Fits(fits)


def _add_prefix(error: HdfeError, prefix: str) -> None:
    """Say which model failed, in the error itself so that it keeps its class and traceback."""
    error.args = (f"{prefix}{error}",)
    if isinstance(error, NoSolutionError):
        error.cause = prefix + error.cause


def _solve(checked: CheckedSample, method: Scheme, options: Options) -> tuple[Solution, list[str]]:
    primary_fe = checked.sample.primary_fe
    try:
        return solve(build_problem(checked, method, options.family), options.controls), []
    except NoSolutionError as error:
        if options.method != "auto" or method.short or primary_fe is None:
            raise
        cause = error.cause
    problem = build_problem(checked, choose_scheme(checked.sample, "within", ()), options.family)
    warning = f"Fell back to method='within', differencing {primary_fe.name!r}. {cause}"
    return solve(problem, options.controls), [warning]


def _estimate(solution: Solution, options: Options, warnings: list[str]) -> Estimate:
    problem, slopes, splits = solution.problem, solution.slopes, 0
    is_auto = options.method == "auto" and not options.short
    warnings = warnings + sample_warnings(problem, is_auto=is_auto)
    if options.short and not options.short_in(problem.sample.inputs.model):
        warnings.append(f"short= has no effect here: the method is {problem.scheme.name!r}.")
    if options.splits and problem.scheme.name != "within":
        warnings.append("The jackknife was not run: it corrects 'within', which was not chosen.")
    elif options.splits:
        slopes, splits = jackknife(solution, options.controls, options.splits, options.seed)
        if splits < options.splits:
            warnings.append(
                f"The jackknife used {splits} of {options.splits} splits; the others had a half "
                "with no estimate."
            )
    sandwich = sandwich_parts(solution)
    groups = effective_groups(sandwich)
    return Estimate(solution, sandwich, options.controls, slopes, splits, groups, tuple(warnings))


def _model_inputs(model: Model, frame: Frame, options: Options) -> ModelInputs:
    if model.endogenous and options.family == POISSON:
        raise InputError("fepois takes no instruments. Use feiols, which fits the same mean.")
    options.short_in(model)
    inputs = ModelInputs(
        model,
        capture((model.outcome, *model.factors), frame, options.context),
        options.family.is_exponential,
        options.weights,
        options.counts_copies,
        options.offset,
        options.spec.labels if options.spec else (),
    )
    for name in inputs.columns:
        frame.require(name)
    return inputs


def _subsets(frame: Frame, split: str | None, models: int) -> list[tuple[Split, Mask | None]]:
    if split is None:
        return [(None, None)]
    codes, distinct = factorise(frame.column(split))
    check_model_count(len(distinct) * models)
    if missing := np.count_nonzero(codes < 0):
        warn(f"The split column {split!r} is missing in {missing:,} rows, which are in no model.")
    if not len(distinct):
        raise InputError(f"The split column {split!r} has no values.")
    labels = distinct.tolist()
    return [((split, labels[code]), codes == code) for code in in_order(labels)]
