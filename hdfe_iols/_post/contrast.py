"""iOLS less PPML, with a standard error from the two estimators' joint scores.

If the mean is right, both estimate the same slopes, so this is a test in the manner of Hausman.
Neither needs to be efficient: a row contributes its score under the first estimator less its score
under the second. Under CRV2, CRV3, HC2 and HC3, each is first adjusted for its own leverage.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from hdfe_iols._errors import BiasWarning, EstimationWarning, InputError, counted, prefixed
from hdfe_iols._inference.bias import estimated_bias, has_correction
from hdfe_iols._inference.checks import LARGE_BIAS
from hdfe_iols._inference.covariance import (
    WITH_LEVERAGE,
    adjusted_products,
    covariance_of_scores,
    partitions,
)
from hdfe_iols._inference.leave_out import ClusterScores, cluster_scores
from hdfe_iols._inference.scores import Scores
from hdfe_iols._inference.spec import Covariance, Spec, Ssc, upper_tail, wald
from hdfe_iols._post.conclusion import TableWithConclusion, concluded, stated_p
from hdfe_iols._post.fitted import sample_mask, scores_frame
from hdfe_iols._report.description import combined_covariance, positions_of, tidy_table
from hdfe_iols._runtime.arrays import Floats

# Of a coefficient's own standard error. A difference with a smaller one is the solvers' tolerance.
_SAME_ESTIMATOR = 1e-5


def contrast(
    fits: Sequence[tuple[Scores, Covariance]], param: str | Sequence[str] | None, alpha: float
) -> TableWithConclusion:
    """A tidy table of the differences. Its `attrs["joint"]` tests that all of them are zero.

    `fits` holds the iOLS fit and then the PPML fit.
    """
    (iols, ppml), vcovs = zip(*fits, strict=True)
    shared = [name for name in iols.names if name in ppml.names]
    names = list(dict.fromkeys(shared[at] for at in positions_of(param, shared)))
    if not names:
        raise InputError("The model has no slope, so there is nothing to contrast.")
    if not np.array_equal(sample_mask(iols.sample), sample_mask(ppml.sample)):
        raise InputError("iOLS and PPML kept different rows, so their scores cannot be paired.")

    first, second = _of_terms(iols, names), _of_terms(ppml, names)
    gaps = _estimates(first) - _estimates(second)
    vcov = _covariance_of_difference(first, second, vcovs[0].spec, vcovs[0].ssc)
    bias = _bias_left(first) - _bias_left(second)

    weights = iols.shown(np.eye(len(iols.reporting)))[positions_of(names, list(iols.names))]
    own_variances = combined_covariance(weights, vcovs[0].matrix).diagonal()
    is_same = vcov.matrix.diagonal() <= _SAME_ESTIMATOR**2 * own_variances
    variances = np.where(is_same, 0, vcov.matrix.diagonal())
    table = tidy_table(names, gaps, variances, vcov.df, alpha)
    joint = _joint_test(gaps, vcov, np.flatnonzero(variances > 0))
    warnings = [
        *(prefixed("In the iOLS fit: ", warning) for warning in vcovs[0].warnings),
        *(prefixed("In the PPML fit: ", warning) for warning in vcovs[1].warnings),
    ]
    if not any(isinstance(warning, BiasWarning) for warning in warnings):
        warnings += _biased(table, bias)
    table = concluded(table, _verdict(table, joint, bool(is_same.all()), alpha), warnings)
    table.attrs["joint"] = joint
    return table


def _of_terms(scores: Scores, names: list[str]) -> Scores:
    """The scores of these coefficients alone."""
    shown = scores.as_shown()
    reporting = shown.reporting[positions_of(names, list(shown.names))]
    return replace(shown, reporting=reporting, names=names)


def _covariance_of_difference(first: Scores, second: Scores, spec: Spec, ssc: Ssc) -> Covariance:
    """The fits must have the same rows, in memory, but may hold them in different orders."""
    differences = scores_frame(first).to_numpy() - scores_frame(second).to_numpy()
    terms = first.sample.blocks.map(lambda b: differences[b.positions] / b.weights[:, None])
    products = {}
    for way in partitions(spec) if spec.kind in WITH_LEVERAGE else ():
        one, other = (ClusterScores.joined(cluster_scores(fit, way)[0]) for fit in (first, second))
        is_lost = (one.rests_on | other.rests_on).any(axis=0)
        adjusted = np.where(is_lost, np.nan, one.adjusted - other.adjusted)
        products[way] = adjusted_products(spec.kind, one.plain - other.plain, adjusted)
    return covariance_of_scores(first, terms, len(first.names), spec, ssc, products)


def _estimates(scores: Scores) -> Floats:
    solution = scores.solution
    return scores.reporting @ (scores.regressors @ solution.estimates + solution.problem.offset)


def _bias_left(scores: Scores) -> Floats:
    """The incidental-parameter bias of the coefficients, where it can be estimated."""
    if scores.solution.is_corrected or not scores.sample.levels or not has_correction(scores):
        return np.zeros(len(scores.reporting))
    return estimated_bias(scores)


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


def _verdict(table: pd.DataFrame, joint: dict[str, float], is_same: bool, alpha: float) -> str:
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
