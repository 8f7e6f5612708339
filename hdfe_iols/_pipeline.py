"""frame + formula → sample → demeaner → index → solver → covariance → result."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from hdfe_iols._covariance import covariance, linearise
from hdfe_iols._covariance.serial import serial_refusal
from hdfe_iols._errors import HdfeError, InputError, NoSolutionError, not_on_dask, warn
from hdfe_iols._existence import Screened, screen
from hdfe_iols._formula import Model, expand, parse
from hdfe_iols._formula.expand import check_model_count
from hdfe_iols._frame import Frame, is_dask
from hdfe_iols._index import POISSON, Family, build_index
from hdfe_iols._index.method import Method, choose_method
from hdfe_iols._options import Options, read_options
from hdfe_iols._result import Fit, Fits
from hdfe_iols._result.estimate import Estimate, effective_groups, sample_cautions
from hdfe_iols._result.outputs import RowOutputs
from hdfe_iols._runtime.arrays import Mask
from hdfe_iols._runtime.progress import progress
from hdfe_iols._runtime.threads import using_threads
from hdfe_iols._sample.identifiers import factorise, in_order
from hdfe_iols._sample.local import LocalSource, Workspace
from hdfe_iols._sample.rows import Request
from hdfe_iols._sample.sample import Source
from hdfe_iols._sample.terms import capture
from hdfe_iols._solver import Solution, solve
from hdfe_iols._solver.jackknife import jackknife

Split = tuple[str, Any] | None


def fit_formula(family: Family, fml: str, data: Any, vcov: Any, **arguments: Any) -> Fit | Fits:
    if not isinstance(fml, str):
        raise InputError(f"fml must be text such as 'y ~ x | firm', not {type(fml).__name__}.")
    models = [parse(text) for text in expand(fml)]
    frame = Frame(data._meta if is_dask(data) else data)
    options = read_options(family, frame, vcov, **arguments)
    requests = [_request(model, frame, options) for model in models]
    with using_threads(options.threads):
        if is_dask(data):
            return _fit_on_dask(data, requests, options)
        workspace = Workspace(frame)
        try:
            subsets = _subsets(frame, options.split, len(models))
            local = [
                (LocalSource(workspace, request.afresh(), subset), split)
                for split, subset in subsets
                for request in requests
            ]
            return _fit_all(local, options)
        finally:
            workspace.release()


def fit_model(source: Source, options: Options, split: Split = None) -> Fit:
    short = options.short_in(source.request.model)
    screened = screen(source, short or source.request.model.dimensions, options.checks_separation)
    solution, cautions = _solve(
        screened, choose_method(screened.sample, options.method, short), options
    )
    estimate = _estimate(solution, options, cautions)
    errors = covariance(estimate.linearised, options.spec or estimate.default_spec, options.ssc)
    return Fit(estimate, errors, options.ssc, RowOutputs(estimate), options.threads, split)


def _fit_on_dask(data: Any, requests: list[Request], options: Options) -> Fit | Fits:
    from hdfe_iols._dask import DaskSource

    if options.split is not None:
        raise not_on_dask("split=", "Filter the frame, and fit each part.")
    if options.splits:
        raise not_on_dask("jackknife=", "Its correction vanishes when levels have many rows.")
    if options.spec is not None and options.spec.time is not None:
        raise serial_refusal(options.spec)
    sources = [DaskSource(data, request) for request in requests]
    try:
        return _fit_all([(source, None) for source in sources], options)
    finally:
        for source in sources:
            source.release()


def _fit_all(sources: Sequence[tuple[Source, Split]], options: Options) -> Fit | Fits:
    is_single = len(sources) == 1 and options.split is None
    fits = []
    with progress("Fitting", None if is_single else len(sources), options.progress) as advance:
        for source, split in sources:
            where = "" if split is None else " where {} = {}".format(*split)
            prefix = "" if is_single else f"In {source.request.model.text!r}{where}: "
            try:
                fits.append(fit_model(source, options, split))
            except HdfeError as error:
                raise type(error)(f"{prefix}{error}") from None
            for caution in fits[-1]._cautions():
                warn(prefix + caution)
            advance()
    return fits[0] if is_single else Fits(fits)


def _solve(screened: Screened, method: Method, options: Options) -> tuple[Solution, list[str]]:
    grouping = screened.sample.grouping
    try:
        return solve(build_index(screened, method, options.family), options.controls), []
    except NoSolutionError as error:
        if options.method != "auto" or method.short or grouping is None:
            raise
        cause = str(error).partition(" Try ")[0]
    index = build_index(screened, Method("within", (grouping,)), options.family)
    caution = f"Fell back to method='within', differencing {grouping.name!r}. {cause}"
    return solve(index, options.controls), [caution]


def _estimate(solution: Solution, options: Options, cautions: list[str]) -> Estimate:
    index, slopes, splits = solution.index, solution.slopes, 0
    cautions = cautions + sample_cautions(index)
    if options.short and not options.short_in(index.sample.request.model):
        cautions.append(f"short= has no effect here: the method is {index.method.name!r}.")
    if options.splits and index.method.name != "within":
        cautions.append("The jackknife was not run: it corrects 'within', which was not chosen.")
    elif options.splits:
        slopes, splits = jackknife(solution, options.controls, options.splits, options.seed)
        if splits < options.splits:
            cautions.append(
                f"The jackknife used {splits} of {options.splits} splits; the others had a half "
                "with no estimate."
            )
    linearised = linearise(solution)
    groups = effective_groups(linearised)
    return Estimate(solution, linearised, options.controls, slopes, splits, groups, tuple(cautions))


def _request(model: Model, frame: Frame, options: Options) -> Request:
    if model.endogenous and options.family == POISSON:
        raise InputError("fepois takes no instruments. Use feiols, which fits the same mean.")
    options.short_in(model)
    request = Request(
        model,
        capture((model.outcome, *model.factors), frame, options.context),
        options.family.is_exponential,
        options.weights,
        options.counts_copies,
        options.offset,
        options.spec.labels if options.spec else (),
    )
    for name in request.columns:
        frame.require(name)
    return request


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
