"""One model under each common treatment of zeros: the paper's robustness table."""

from __future__ import annotations

import inspect
import keyword
import math
import re
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import timedelta
from numbers import Real
from typing import Any

import numpy as np

from hdfe_iols._api import OTHER_SPELLINGS, fepois
from hdfe_iols._data.frame import is_dask
from hdfe_iols._data.lags import LagReader
from hdfe_iols._data.memory import MemoryBackend
from hdfe_iols._data.terms import evaluate
from hdfe_iols._errors import (
    EstimationWarning,
    HdfeError,
    InputError,
    NoSolutionError,
    check_choice,
    prefixed,
    warn,
)
from hdfe_iols._estimate.family import GAMMA, GAUSSIAN, POISSON, Family
from hdfe_iols._estimate.problem import Controls
from hdfe_iols._estimate.variances import ESTIMATED
from hdfe_iols._fit import Fit
from hdfe_iols._fits import Fits
from hdfe_iols._formula import Factor, Model
from hdfe_iols._formula.factor import factor_named, hide, show, split
from hdfe_iols._inference.spec import Ssc, Vcov
from hdfe_iols._options import Options, read_options
from hdfe_iols._pipeline import fit_formula, fit_model
from hdfe_iols._post.conclusion import TableWithConclusion
from hdfe_iols._post.contrast import contrast
from hdfe_iols._public import public
from hdfe_iols._report.description import ComparisonFacts
from hdfe_iols._report.file import Content
from hdfe_iols._report.models import Shown
from hdfe_iols._runtime.arrays import Floats, Mask
from hdfe_iols._runtime.blocks import using_threads
from hdfe_iols._runtime.progress import progress

_EXTENSIVE, _INTENSIVE = "Extensive", "Intensive"


class Comparison(Fits):
    """The fits of `compare`, by position or by the name at the head of their column."""

    def __init__(self, fits: Iterable[Fit], names: Iterable[str], facts: ComparisonFacts) -> None:
        super().__init__(fits, names)
        self._facts = facts

    def contrast(
        self, param: str | Sequence[str] | None = None, alpha: float = 0.05
    ) -> TableWithConclusion:
        """iOLS less PPML for the coefficients in `param`, or for every slope, as `tidy()` rows.

        The errors come from the two estimators' joint scores, under the comparison's covariance.
        `attrs["joint"]` is the F test of all the differences. It prints what to conclude.
        """
        if "PPML" not in self._names or "iOLS" not in self._names:
            raise InputError(
                "contrast() needs the columns PPML and iOLS, and this comparison lacks one. It "
                "takes no instruments, under which the two assume different errors."
            )
        with self["iOLS"]._rows("contrast()") as iols:
            return contrast([iols, self["PPML"]._solved("contrast()")], param, alpha)

    def _content(self) -> Content:
        return replace(super()._content(), comparison=self._facts)

    def _shown(self) -> list[Shown]:
        columns = []
        for shown in super()._shown():
            name, notes = shown.name, (*self._facts.notes, *shown.notes)
            if name in _MEANINGS:
                notes += (_MEANINGS[name],)
            zeros = self._facts.zeros[name]
            columns.append(
                replace(shown, outcome=self._facts.outcome, head=name, zeros=zeros, notes=notes)
            )
        return columns


_MEANINGS = {
    _EXTENSIVE: "Extensive: a linear model of the probability that y > 0.",
    _INTENSIVE: "Intensive: the exponential model on the rows with y > 0.",
}


@dataclass(frozen=True)
class _Column:
    """One treatment of zeros."""

    name: str  # The head of its column.
    family: Family
    outcome: str = "{}"  # The transform of the model's outcome, which stands at the braces.
    drops_zeros: bool = False  # Whether it is fitted on the rows with y > 0 alone.
    takes_instruments: bool = True  # If not, it is left out of a comparison that has them.


@public(OTHER_SPELLINGS)
def compare(
    fml: str,
    data: Any,
    vcov: Vcov | None = None,
    *,
    shifts: float | Sequence[float] = (0.01, 1),
    extensive: bool = False,
    intensive: bool = False,
    variances: str | Sequence[str] = (),
    iv_ppml: bool = False,
    method: str = "auto",
    short: str | Sequence[str] | None = None,
    solver: str = "accelerated",
    tol: float = 1e-8,
    max_iter: int | None = None,
    deltas: Sequence[float] | None = None,
    rho: float | None = None,
    weights: str | None = None,
    weights_type: str = "aweights",
    offset: str | None = None,
    panel: Sequence[str] | None = None,
    time_step: float | str | timedelta | None = None,
    vcov_kwargs: Mapping[str, Any] | None = None,
    ssc: Ssc | None = None,
    jackknife: bool | int = False,
    seed: int | None = 0,
    debias: bool = False,
    separation_check: bool = True,
    threads: int | None = None,
    progress: bool = True,
    context: Mapping[str, Any] | None = None,
) -> Comparison:
    """Fit one formula by log(y + Δ), asinh(y), log(y) without zeros, PPML and iOLS.

    The result prints as a table, and holds its fits by position and by name.

    Parameters
    ----------
    fml, data
        As for `feiols`: one model, with y in levels.
    vcov
        The covariance of every column. The default is that of the iOLS fit.
    shifts
        The values of Δ, one column each.
    extensive, intensive
        Add a linear probability model of y > 0, and iOLS on the rows with y > 0.
    variances
        Add a column for each of "quadratic" and "power", as `fepml` estimates them, and "negbin".
    iv_ppml
        With instruments, fit the PPML column too. It assumes an additive error, and i2SLS a
        multiplicative one, so at most one of the two is right.

    The other arguments are those of `feiols`. Weights and the offset apply to every column, except
    that the probability model has no offset. The choice of method and solver concerns iOLS alone,
    and `debias` the exponential models.
    """
    arguments: dict[str, Any] = dict(locals(), split=None)
    for own in ("fml", "data", "vcov", "shifts", "extensive", "intensive", "variances", "iv_ppml"):
        del arguments[own]
    columns = [
        _Column(f"log(y + {shift})", GAUSSIAN, f"log({{}} + {shift})") for shift in _shifts(shifts)
    ]
    between = []
    for name in dict.fromkeys([variances] if isinstance(variances, str) else variances):
        check_choice("variances", name, list(ESTIMATED))
        between.append(_Column(ESTIMATED[name].title, ESTIMATED[name]))
    if is_dask(data):
        raise InputError("compare takes no Dask data frame. Call feiols and fepois, then etable.")
    reader = LagReader(arguments["context"], panel is not None)
    if isinstance(fml, str) and len(models := reader.models(fml)) > 1:
        raise InputError("compare takes one model, but the formula has several. Call it for each.")

    try:
        main = fit_formula(GAMMA, fml, data, vcov, **arguments)
    except NoSolutionError as error:
        if models[0].endogenous or not _poisson_has_estimate(fml, data, vcov, arguments):
            raise
        remedy = f"compare needs the iOLS fit, but fepois has an estimate here. {error.remedy}"
        raise NoSolutionError(error.cause, remedy.rstrip()) from error
    assert isinstance(main, Fit)
    name = "i2SLS" if main._description.first_stage else "iOLS"
    columns += [
        _Column("asinh(y)", GAUSSIAN, "asinh({})"),
        _Column("log(y), y > 0", GAUSSIAN, "log({})", drops_zeros=True),
        _Column("PPML", POISSON, takes_instruments=iv_ppml),
        *between,
        _Column(name, GAMMA),
    ]
    if extensive:
        columns.append(_Column(_EXTENSIVE, GAUSSIAN, "I({} > 0)"))
    if intensive:
        columns.append(_Column(_INTENSIVE, GAMMA, drops_zeros=True))
    frame = main._solved()[0].sample.backend.columns
    arguments |= {"weights": reader.option(weights, frame), "offset": reader.option(offset, frame)}
    return _fit_columns(main, columns, read_options(GAMMA, frame, vcov, **arguments))


def _poisson_has_estimate(fml: str, data: Any, vcov: Vcov | None, given: dict[str, Any]) -> bool:
    """Whether fepois succeeds with those of the `given` options that it takes."""
    shared = inspect.signature(fepois).parameters.keys() & given.keys()
    with warnings.catch_warnings(action="ignore", category=EstimationWarning):
        try:
            fepois(fml, data, vcov, **{name: given[name] for name in shared})
        except HdfeError:
            return False
    return True


def _fit_columns(main: Fit, columns: list[_Column], options: Options) -> Comparison:
    """Fit every column on the frame of `main`, the iOLS fit. One that fails becomes a note."""
    backend = main._solved()[0].sample.backend
    assert isinstance(backend, MemoryBackend)
    model, frame = backend.inputs.model, backend.workspace.frame
    # A default would be chosen afresh for each column, and all must share that of iOLS.
    options = replace(options, spec=replace(main._solved()[1].spec, is_default=False))

    def on_every_row(factor: Factor) -> Floats:
        return np.asarray(evaluate(factor, frame, backend.inputs.afresh().scope, None).slots[0])

    positive = on_every_row(_with_outcome(model, "I({} > 0)", options).outcome) > 0
    copies = None
    if options.weights is not None and options.counts_copies:
        copies = on_every_row(factor_named(options.weights))

    fits, zeros, notes, said = {}, {}, [], set(main._description.warnings)
    with (
        using_threads(options.threads),
        progress("Comparing", len(columns), options.progress) as advance,
    ):
        try:
            for column in columns:
                try:
                    fit = fits[column.name] = _fit(column, main, backend, options, positive)
                except HdfeError as error:
                    notes.append(f"{column.name} is left out. {error}")
                    continue
                finally:
                    advance()
                rows = fit.sample
                counts = None if copies is None else copies[rows]
                zeros[column.name] = float(np.average(~positive[rows], weights=counts))
                for warning in fit._warnings:
                    if str(warning) not in said:
                        said.add(str(warning))
                        warn(prefixed(f"In the column {column.name!r}: ", warning))
        finally:
            backend.workspace.release()
    return Comparison(fits.values(), fits, ComparisonFacts(model.outcome.name, zeros, tuple(notes)))


def _fit(
    column: _Column, main: Fit, backend: MemoryBackend, options: Options, positive: Mask
) -> Fit:
    """Fit one column. `positive` marks the rows of the frame with y > 0."""
    inputs = backend.inputs.afresh()
    if column.family.can_difference and not column.drops_zeros:
        return main
    if not column.family.takes_instruments and inputs.model.endogenous:
        raise InputError("It cannot use instruments.")
    if not column.takes_instruments and inputs.model.endogenous:
        raise InputError("With instruments it assumes an additive error; add it with iv_ppml=True.")
    if column.name == _EXTENSIVE:
        inputs = replace(inputs, offset=None)
    if not column.family.is_exponential:
        options = replace(options, debias=False)
    if not column.family.can_difference:
        controls = Controls(tol=options.controls.tol)
        options = replace(options, method="hdfe", short=(), splits=0, controls=controls)
    elif options.method == "auto" and inputs.model.dimensions:
        # On fewer rows "auto" could choose another method, whose estimate would not compare.
        options = replace(options, method=main.method, short=main._solved()[0].short)
    inputs = replace(
        inputs,
        model=_with_outcome(inputs.model, column.outcome, options),
        is_exponential=column.family.is_exponential,
    )
    rows = MemoryBackend(backend.workspace, inputs, positive if column.drops_zeros else None)
    fit = fit_model(rows, replace(options, family=column.family, offset=inputs.offset))
    if column.name == _EXTENSIVE and not fit._description.zero_share:
        raise InputError("The outcome has no zeros.")
    return fit


def _with_outcome(model: Model, wrapper: str, options: Options) -> Model:
    """The same model, with its outcome at the braces of `wrapper`."""
    if wrapper == "{}":
        return model
    hidden, name = hide(model.text), model.outcome.name
    left = split(hidden, "~")[0]
    if model.outcome.code is None and not re.search(r"\w\(", left):
        outcome = name if name.isidentifier() and not keyword.iskeyword(name) else f"`{name}`"
    else:
        # Inside a call, formulaic's {a / b} would be a Python set.
        outcome = show(f"({left[1:-1]})" if left.startswith("{") else left, "`")
    text = wrapper.format(outcome) + show(hidden.lstrip()[len(left) :], "`")
    return LagReader(options.context, options.panel is not None).model(text)


def _shifts(given: Any) -> list[str]:
    """The distinct shifts, each as the shortest text that reads back as the same number."""
    is_many = isinstance(given, Iterable) and not isinstance(given, str)
    shifts = list(given) if is_many else [given]
    if not all(isinstance(shift, Real) and 0 < float(shift) < math.inf for shift in shifts):
        raise InputError(
            f"shifts={given!r} must be positive numbers, such as [0.01, 1]. The column for log(y) "
            "without a shift is always there."
        )
    texts = (repr(float(shift)).removesuffix(".0").replace("e-0", "e-") for shift in shifts)
    return list(dict.fromkeys(texts))
