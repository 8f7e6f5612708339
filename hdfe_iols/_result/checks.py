"""The covariance that a fit reports, with the warnings that the fit's own figures call for."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

from hdfe_iols._covariance import Covariance, Spec, Ssc, covariance
from hdfe_iols._covariance.instruments import WEAK_F, Strength, strength
from hdfe_iols._errors import EstimationWarning, InferenceWarning, listed
from hdfe_iols._result.estimate import FEW_EFFECTIVE_GROUPS, Estimate


@dataclass(frozen=True)
class CheckedCovariance(Covariance):
    """A covariance whose `warnings` include those of the checks."""

    facts: dict[str, str] = field(default_factory=dict)  # Further lines of the summary, by label.
    strengths: tuple[Strength, ...] = ()  # One for each endogenous regressor.


def checked_covariance(estimate: Estimate, spec: Spec | None, ssc: Ssc) -> CheckedCovariance:
    """The covariance `spec`, or the estimate's default if the user named none."""
    if spec is None or spec.is_default:
        spec = estimate.default_spec
    vcov = covariance(estimate.sandwich, spec, ssc)
    strengths = _strengths(estimate, vcov.spec, ssc)
    warnings = [*vcov.warnings, *_few_groups(estimate, spec), *_weak(estimate, strengths)]
    return CheckedCovariance(**vars(replace(vcov, warnings=tuple(warnings))), strengths=strengths)


def _few_groups(estimate: Estimate, spec: Spec) -> list[EstimationWarning]:
    groups = estimate.effective_groups
    if groups is None or groups >= FEW_EFFECTIVE_GROUPS or spec.kind == "CRV3":
        return []
    name = estimate.problem.scheme.short[0].name
    message = (
        f"Large groups dominate: {name!r} has only {groups:.1f} effective groups, so "
        f"intervals are likely too narrow. Use vcov={{'CRV3': {name!r}}}."
    )
    return [InferenceWarning(message)]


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
    weak = {
        name: test.f for name, test in zip(names, strengths, strict=True) if not test.f >= WEAK_F
    }
    if not weak:
        return []
    message = (
        f"The instruments are weak for {listed(weak)}: the first-stage F is "
        f"{min(weak.values()):.1f}, not {WEAK_F} or more. Estimates and intervals are unreliable; "
        "use stronger instruments."
    )
    return [InferenceWarning(message)]
