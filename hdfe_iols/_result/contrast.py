"""iOLS less PPML, with a standard error from the two estimators' joint scores.

If the mean is right, both estimate the same slopes, so this is a test in the manner of Hausman.
Neither needs to be efficient; see `_covariance/paired.py`.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from hdfe_iols._covariance import Covariance, SandwichParts
from hdfe_iols._covariance.hypotheses import upper_tail, wald
from hdfe_iols._covariance.paired import covariance_of_difference
from hdfe_iols._description.frames import positions_of, tidy_table
from hdfe_iols._errors import BiasWarning, EstimationWarning, InputError, counted
from hdfe_iols._result.bias_check import LARGE_BIAS
from hdfe_iols._result.conclusion import TableWithConclusion, concluded, stated_p
from hdfe_iols._result.debias import estimated_bias, has_correction
from hdfe_iols._result.solved import Solved, prefixed
from hdfe_iols._runtime.arrays import Floats
from hdfe_iols._runtime.threads import using_threads

# Of a coefficient's own standard error. A difference with a smaller one is the solvers' tolerance.
_SAME_ESTIMATOR = 1e-5


def contrast(
    iols: Solved, ppml: Solved, param: str | Sequence[str] | None, alpha: float
) -> TableWithConclusion:
    """A tidy table of the differences. Its `attrs["joint"]` tests that all of them are zero."""
    shared = [name for name in iols.description.names if name in ppml.description.names]
    names = list(dict.fromkeys(shared[at] for at in positions_of(param, shared)))
    if not names:
        raise InputError("The model has no slope, so there is nothing to contrast.")
    if not np.array_equal(iols.rows.mask(), ppml.rows.mask()):
        raise InputError("iOLS and PPML kept different rows, so their scores cannot be paired.")
    in_iols, in_ppml = (positions_of(names, fit.description.names) for fit in (iols, ppml))
    gaps = iols.description.coefficients[in_iols] - ppml.description.coefficients[in_ppml]
    with using_threads(iols.threads):
        parts = _reporting(iols, in_iols), _reporting(ppml, in_ppml)
        vcov = covariance_of_difference(*parts, iols.vcov.spec, iols.ssc)
        bias = _bias_left(iols, parts[0]) - _bias_left(ppml, parts[1])

    own_variances = iols.description.inference.matrix.diagonal()[in_iols]
    is_same = vcov.matrix.diagonal() <= _SAME_ESTIMATOR**2 * own_variances
    variances = np.where(is_same, 0, vcov.matrix.diagonal())
    table = TableWithConclusion(tidy_table(names, gaps, variances, vcov.df, alpha))
    table.attrs["joint"] = _joint_test(gaps, vcov, np.flatnonzero(variances > 0))
    warnings = [
        *(prefixed("In the iOLS fit: ", warning) for warning in iols.vcov.warnings),
        *(prefixed("In the PPML fit: ", warning) for warning in ppml.vcov.warnings),
    ]
    if not any(isinstance(warning, BiasWarning) for warning in warnings):
        warnings += _biased(table, bias)
    table.conclusion = concluded(_verdict(table, bool(is_same.all()), alpha), warnings)
    return table


def _reporting(fit: Solved, coefficients: list[int]) -> SandwichParts:
    parts = fit.sandwich
    return replace(parts, reporting=parts.reporting[coefficients])


def _bias_left(fit: Solved, parts: SandwichParts) -> Floats:
    """The incidental-parameter bias of the coefficients in `parts`, where it can be estimated."""
    estimate = fit.estimate
    if estimate.is_corrected or not estimate.problem.sample.levels or not has_correction(estimate):
        return np.zeros(len(parts.reporting))
    return parts.reporting @ parts.regressors @ estimated_bias(estimate)


def _biased(table: pd.DataFrame, bias: Floats) -> list[EstimationWarning]:
    """A bias that is small beside each estimate's error can be large beside the difference's."""
    se = table["Std. Error"].to_numpy()
    sizes = np.divide(np.abs(bias), se, out=np.zeros(len(se)), where=se > 0)
    worst = int(sizes.argmax())
    if sizes[worst] <= LARGE_BIAS:
        return []
    message = (
        f"Estimating the fixed effects biases the difference in {table.index[worst]!r} by about "
        f"{bias[worst]:+.2g}, or {sizes[worst]:.2g} standard errors. Use debias=True."
    )
    return [BiasWarning(message)]


def _joint_test(gaps: Floats, vcov: Covariance, tested: np.ndarray) -> dict[str, float]:
    """The F test, which is NaN if there are more differences than clusters."""
    count, statistic = len(tested), np.nan
    if count:
        statistic = wald(gaps[tested], vcov.matrix[np.ix_(tested, tested)])
    pvalue = upper_tail(statistic, max(count, 1), vcov.df)
    return {"statistic": statistic / max(count, 1), "pvalue": pvalue, "df1": count, "df2": vcov.df}


def _verdict(table: pd.DataFrame, is_same: bool, alpha: float) -> str:
    joint = table.attrs["joint"]
    if is_same:
        return "iOLS and PPML are the same estimator in this model, so there is nothing to test."
    if np.isnan(joint["pvalue"]):
        return (
            "There is no joint test, because the covariance of the differences is singular. Name "
            "the coefficients of interest with param=."
        )
    test = f"at {100 * alpha:g}% ({stated_p(joint['pvalue'])}, "
    test += f"{counted(int(joint['df1']), 'coefficient')})"
    if joint["pvalue"] >= alpha:
        return (
            f"iOLS and PPML do not differ {test}, as expected if the mean is right. park_test() "
            "says which should be the more precise."
        )
    most = table["t value"].abs().idxmax()
    return (
        f"iOLS and PPML differ {test}, most clearly in {most!r}. The mean may have the wrong form, "
        "or the effect may vary with size, since the two weight large and small rows differently. "
        "Report both, and try reset_test()."
    )
