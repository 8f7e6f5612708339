"""The warning that estimated fixed effects bias a slope, and the summary's lines on the bias."""

from __future__ import annotations

import numpy as np

from hdfe_iols._covariance.incidental.follow_up import effective_rows
from hdfe_iols._errors import BiasWarning, EstimationWarning
from hdfe_iols._estimators import GAMMA
from hdfe_iols._result.debias import has_correction
from hdfe_iols._result.estimate import Estimate
from hdfe_iols._result.evidence import Evidence

# In standard errors. A bias of this size takes the coverage of a 95% interval to 92%.
LARGE_BIAS = 0.5
# The correction is of first order in 1 / (effective rows). On real designs it failed below this.
FEW_EFFECTIVE_ROWS = 10


def check_bias(evidence: Evidence) -> tuple[list[EstimationWarning], dict[str, str]]:
    """The warning, if one is due, and the lines for the summary."""
    estimate, bias = evidence.estimate, evidence.screening.bias
    if estimate.removed_bias is not None:
        bias = evidence.weights @ estimate.removed_bias.values
    sizes = np.nan_to_num(np.abs(bias) / np.sqrt(evidence.variances))
    flagged, worst = np.flatnonzero(sizes > LARGE_BIAS), int(sizes.argmax())
    figure = f"{bias[worst]:+.2g}, or {sizes[worst]:.2g} standard errors"
    facts = {}
    if estimate.is_debiased:
        facts["Bias removed"] = f"{figure}, for {evidence.names[worst]}" if bias.any() else "none"
    if not len(flagged):
        return [], facts

    influence = evidence.influence([worst])
    [rows] = effective_rows(estimate.sandwich, influence, evidence.screening.diagonal)
    if not estimate.is_corrected:
        facts["Estimated bias"] = f"about {figure}, for {evidence.names[worst]}"
    facts["Effective rows"] = f"{rows:,.1f} for each estimated fixed effect"
    is_beyond_repair = rows < FEW_EFFECTIVE_ROWS and estimate.problem.family == GAMMA
    if estimate.is_corrected and not is_beyond_repair:
        return [], facts

    term = evidence.named(flagged, worst)
    if estimate.is_corrected:
        finding = f"The bias of {term} was about {figure}, before it was corrected."
    else:
        finding = f"Estimating the fixed effects biases {term} by about {figure}."
    return [BiasWarning(f"{finding} {_remedy(estimate, rows, is_beyond_repair)}")], facts


def _remedy(estimate: Estimate, rows: float, is_beyond_repair: bool) -> str:
    problem = estimate.problem
    if not is_beyond_repair:
        if has_correction(estimate):
            return "Use debias=True."
        return "Use method='within' with debias=True."
    others = []
    if estimate.method != "within":
        others.append("method='within'")
    if problem.first_stage is None:
        others.append("fepois")
    reason = f"An effect rests on {rows:.1f} effective rows, too few to trust a correction."
    if not others:
        return f"{reason} Use coarser fixed effects."
    return f"{reason} Use {' or '.join(others)}."
