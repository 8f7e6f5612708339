"""The covariance that a fit reports, with the warnings that the fit's own figures call for."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from hdfe_iols._covariance import Covariance, Spec, Ssc, covariance
from hdfe_iols._covariance.incidental.screening import screen
from hdfe_iols._covariance.instruments import WEAK_F, Strength, strength
from hdfe_iols._errors import EstimationWarning, InferenceWarning, listed
from hdfe_iols._result.aggregate import reported
from hdfe_iols._result.bias_check import check_bias
from hdfe_iols._result.estimate import Estimate
from hdfe_iols._result.evidence import Evidence
from hdfe_iols._result.regressors import describe_regressors
from hdfe_iols._result.rounding import without_rounding
from hdfe_iols._result.vcov_check import check_vcov


@dataclass(frozen=True)
class CheckedCovariance(Covariance):
    """A covariance whose `warnings` include those of the checks."""

    facts: dict[str, str] = field(default_factory=dict)  # Further lines of the summary, by label.
    strengths: tuple[Strength, ...] = ()  # One for each endogenous regressor.


def checked_covariance(estimate: Estimate, spec: Spec | None, ssc: Ssc) -> CheckedCovariance:
    """The covariance `spec`, or the estimate's default if the user named none."""
    if spec is None or spec.is_default:
        spec = estimate.default_spec
    fit = estimate.sandwich
    if not fit.reporting.size:
        return CheckedCovariance(**vars(covariance(fit, spec, ssc)))

    regressors, averaging = reported(describe_regressors(estimate.problem))
    screening = screen(fit, spec, averaging, tries_bias=not estimate.is_debiased)
    vcov = covariance(fit, spec, ssc, known=screening.known)
    vcov = without_rounding(estimate, vcov, ssc, screening)
    evidence = Evidence.of(estimate, regressors, averaging, vcov, ssc, screening)
    strengths = _strengths(estimate, vcov.spec, ssc)
    bias_warnings, facts = check_bias(evidence)
    warnings = [*vcov.warnings, *bias_warnings, *check_vcov(evidence), *_weak(estimate, strengths)]
    vcov = replace(vcov, warnings=tuple(warnings))
    return CheckedCovariance(**vars(vcov), facts=facts, strengths=strengths)


def _strengths(estimate: Estimate, spec: Spec, ssc: Ssc) -> tuple[Strength, ...]:
    sample, stage = estimate.problem.sample, estimate.problem.first_stage
    if stage is None:
        return ()
    return tuple(strength(sample, stage, column, spec, ssc) for column in stage.endogenous)


def _weak(estimate: Estimate, strengths: tuple[Strength, ...]) -> list[EstimationWarning]:
    stage = estimate.problem.first_stage
    if stage is None:
        return []
    names = estimate.problem.sample.design.names(stage.endogenous)
    weak = {name: own.f for name, own in zip(names, strengths, strict=True) if not own.f >= WEAK_F}
    if not weak:
        return []
    message = (
        f"The instruments are weak for {listed(weak)}: the first-stage F is "
        f"{np.min(list(weak.values())):.1f}, not {WEAK_F} or more. Estimates and intervals are "
        "unreliable; use stronger instruments."
    )
    return [InferenceWarning(message)]
