"""Tests and tables of inference, labelled by term."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.utils.constraints import LinearConstraints

from hdfe_iols._covariance import Covariance, Ssc
from hdfe_iols._covariance.bootstrap import cluster_terms, draw
from hdfe_iols._covariance.hypotheses import critical_value, two_sided_p, upper_tail, wald
from hdfe_iols._covariance.instruments import overidentification, regress_on_instruments, strength
from hdfe_iols._errors import InputError, check_choice, counted, nearest
from hdfe_iols._estimators.first_stage import FirstStage
from hdfe_iols._formula import Dimension
from hdfe_iols._result.estimate import Estimate
from hdfe_iols._runtime.arrays import Floats

WEAK_F = 10


def tidy_table(
    names: Sequence[str], values: Floats, vcov: Covariance, alpha: float
) -> pd.DataFrame:
    low, high = interval_names(alpha)
    se = np.sqrt(np.maximum(vcov.matrix.diagonal(), 0))
    with np.errstate(divide="ignore", invalid="ignore"):
        t = values / se
    margin = critical_value(alpha, vcov.df) * se
    return pd.DataFrame(
        np.column_stack([values, se, t, two_sided_p(t, vcov.df), values - margin, values + margin]),
        pd.Index(names, name="Coefficient", dtype=str),
        ["Estimate", "Std. Error", "t value", "Pr(>|t|)", low, high],
    )


def interval_names(alpha: float) -> tuple[str, str]:
    if not isinstance(alpha, float) or not 0 < alpha < 1:
        raise InputError(f"alpha={alpha!r} must lie between 0 and 1; 0.05 gives a 95% interval.")
    low, high = (f"{round(100 * share, 10)}%" for share in (alpha / 2, 1 - alpha / 2))
    return low, high


def positions_of(wanted: str | Sequence[str] | None, names: list[str]) -> list[int]:
    """Every slope, if nothing is named."""
    if wanted is None:
        return [at for at, name in enumerate(names) if name != "Intercept"]
    wanted = [wanted] if isinstance(wanted, str) else wanted
    for name in wanted:
        if name not in names:
            raise InputError(f"The fit has no coefficient {name!r}.{nearest(str(name), names)}")
    return [names.index(name) for name in wanted]


def wald_series(
    names: list[str], values: Floats, vcov: Covariance, R: Any, q: Any, distribution: str | None
) -> pd.Series:
    matrix, target = _restrictions(names, R, q)
    if distribution is not None:
        check_choice("distribution", distribution, ("F", "chi2"))
    used = matrix.any(axis=0)
    spread = matrix[:, used] @ vcov.matrix[np.ix_(used, used)] @ matrix[:, used].T
    statistic = wald(matrix @ values - target, spread)
    if np.isnan(statistic):
        raise InputError(
            f"The covariance of these {counted(len(matrix), 'restriction')} is singular. Remove "
            "any that repeat others, and test fewer restrictions than there are clusters."
        )
    df = np.inf if distribution == "chi2" else vcov.df
    is_f = distribution == "F" or np.isfinite(df)
    return pd.Series(
        {
            "statistic": statistic / len(matrix) if is_f else statistic,
            "pvalue": upper_tail(statistic, len(matrix), df),
            "df1": len(matrix),
            "df2": df,
        },
        name="F" if is_f else "chi2",
    )


def _restrictions(names: list[str], R: Any, q: Any) -> tuple[Floats, Floats]:
    items = [R] if isinstance(R, str) else R
    is_text = isinstance(items, list | tuple) and all(isinstance(item, str) for item in items)
    try:
        if R is None or (is_text and all(item in names or "=" not in item for item in items)):
            matrix = np.eye(len(names))[positions_of(items, names)]
        elif is_text:
            parsed = LinearConstraints.from_spec([_with_signs(item) for item in items], names)
            matrix, q = parsed.constraint_matrix, parsed.constraint_values if q is None else q
        else:
            matrix = np.atleast_2d(np.asarray(R, float))
        target = np.broadcast_to(np.ravel(np.asarray(0 if q is None else q, float)), len(matrix))
    except InputError:
        raise
    except KeyError as error:
        positions_of(error.args[0], names)
        raise
    except (FormulaicError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"The restrictions cannot be read: {str(error).splitlines()[0]} Give names of "
            "coefficients, equations such as 'x1 = `log(x2)`', or a matrix R and a vector q."
        ) from None
    if matrix.ndim != 2 or matrix.shape[1] != len(names) or not len(matrix):
        raise InputError(
            f"R has shape {matrix.shape}. It needs at least one row, and a column for each of the "
            f"{counted(len(names), 'coefficient')}."
        )
    return matrix, target


def _with_signs(equation: str) -> str:
    """formulaic reads "= -" as one unknown operator. Quoted names stay as they are."""
    return re.sub(r"(`[^`]*`)|=\s*(?=[-+])", lambda found: found[1] or "= 0 ", equation)


def bootstrap_table(
    estimate: Estimate,
    table: pd.DataFrame,
    positions: list[int],
    cluster: Dimension,
    null: float,
    alpha: float,
    reps: int,
    weights: str,
    seed: int,
) -> pd.DataFrame:
    names = ["Estimate", "t value", "Pr(>|t|)", *interval_names(alpha)]
    all_terms = cluster_terms(estimate.sandwich, cluster, positions, reps)
    rows = []
    for value, terms in zip(table["Estimate"].iloc[positions], all_terms, strict=False):
        if len(terms.score) < 2:
            raise InputError(f"{cluster.name!r} has only one cluster. Cluster on another column.")
        drawn = draw(terms, reps, weights, seed)
        t = (value - null) / drawn.unit
        rows.append([value, t, drawn.pvalue(t), *(value + end for end in drawn.bounds(alpha))])
    return pd.DataFrame(rows, table.index[positions], names)


def first_stage_table(estimate: Estimate, vcov: Covariance, ssc: Ssc) -> pd.DataFrame:
    sample, stage = estimate.problem.sample, _stage(estimate)
    return pd.DataFrame(
        [strength(sample, stage, column, vcov.spec, ssc) for column in stage.endogenous],
        pd.Index(sample.design.names(stage.endogenous), name="Endogenous"),
        ["F", "df1", "df2", "pvalue", "partial R2"],
    )


def first_stage_slopes(
    estimate: Estimate, vcov: Covariance, ssc: Ssc, alpha: float
) -> pd.DataFrame:
    sample, stage = estimate.problem.sample, _stage(estimate)
    tables = {}
    for name, column in zip(sample.design.names(stage.endogenous), stage.endogenous, strict=True):
        target = np.eye(estimate.problem.width)[column]
        slopes, own, _ = regress_on_instruments(sample, stage, target, vcov.spec, ssc)
        tables[name] = tidy_table(sample.design.names(stage.excluded), slopes, own, alpha)
    return pd.concat(tables, names=["Endogenous", "Instrument"])


def overid_series(estimate: Estimate, vcov: Covariance, ssc: Ssc) -> pd.Series:
    stage = _stage(estimate)
    extra = len(stage.excluded) - len(stage.endogenous)
    if not extra:
        raise InputError(
            "The model is exactly identified, so there is nothing to test. The test needs more "
            "instruments than endogenous regressors."
        )
    statistic = overidentification(estimate.sandwich, stage, vcov.spec, ssc)
    if np.isnan(statistic):
        raise InputError(
            f"The covariance of the {counted(extra, 'extra moment')} is singular. The test needs "
            "more clusters than extra instruments."
        )
    pvalue = upper_tail(statistic, extra, np.inf)
    return pd.Series({"statistic": statistic, "pvalue": pvalue, "df": extra}, name="chi2")


def _stage(estimate: Estimate) -> FirstStage:
    if estimate.problem.first_stage is None:
        raise InputError("The fit has no instruments. Write them as 'y ~ x | effects | d ~ z'.")
    return estimate.problem.first_stage
