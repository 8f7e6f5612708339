"""The parts of a description as labelled data frames."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from hdfe_iols._covariance.hypotheses import critical_value, two_sided_p
from hdfe_iols._description.records import Description
from hdfe_iols._errors import InputError, nearest
from hdfe_iols._runtime.arrays import Floats

# A sum of variances and covariances that cancels to this share of its terms has no digit left.
_ROUNDING = 1e-14


def tidy(description: Description, alpha: float) -> pd.DataFrame:
    inference = description.inference
    variances = inference.matrix.diagonal()
    return tidy_table(description.names, description.coefficients, variances, inference.df, alpha)


def tidy_table(
    names: Sequence[str], estimates: Floats, variances: Floats, df: float, alpha: float
) -> pd.DataFrame:
    """A row for each estimate, with its error, its test against zero and its 1 − α interval.

    A variance of zero means that the sample cannot measure the uncertainty, and not that there is
    none. Such a row has no test and no interval.
    """
    low, high = interval_names(alpha)
    se = np.sqrt(np.maximum(variances, 0))
    usable_se = np.where(se > 0, se, np.nan)
    with np.errstate(over="ignore", invalid="ignore"):
        t = estimates / usable_se
    margin = critical_value(alpha, df) * usable_se
    columns = [estimates, se, t, two_sided_p(t, df), estimates - margin, estimates + margin]
    return pd.DataFrame(
        np.column_stack(columns),
        pd.Index(names, name="Coefficient", dtype=str),
        ["Estimate", "Std. Error", "t value", "Pr(>|t|)", low, high],
    )


def proportional_changes(table: pd.DataFrame) -> pd.DataFrame:
    """exp(β) − 1 for each row of a tidy table, with the delta method's error exp(β)·se.

    The interval is that of β transformed, so it stays above −1.
    """
    with np.errstate(over="ignore", invalid="ignore"):
        changes = np.expm1(table.iloc[:, [0, 4, 5]])
        changes.insert(1, "Std. Error", table["Std. Error"] * np.exp(table["Estimate"]))
    return changes


def interval_names(alpha: float) -> tuple[str, str]:
    """The heads of the two limits, such as "2.5%" and "97.5%"."""
    if not isinstance(alpha, float) or not 0 < alpha < 1:
        raise InputError(f"alpha={alpha!r} must lie between 0 and 1; 0.05 gives a 95% interval.")
    low, high = (f"{round(100 * share, 10)}%" for share in (alpha / 2, 1 - alpha / 2))
    return low, high


def positions_of(wanted: str | Sequence[str] | None, names: list[str]) -> list[int]:
    """The positions of the named coefficients, or of every slope if none is named."""
    if wanted is None:
        return [at for at, name in enumerate(names) if name != "Intercept"]
    wanted = [wanted] if isinstance(wanted, str) else wanted
    for name in wanted:
        if name not in names:
            raise InputError(f"The fit has no coefficient {name!r}.{nearest(str(name), names)}")
    return [names.index(name) for name in wanted]


def combinations_table(
    names: Sequence[str],
    weights: Floats,
    estimates: Floats,
    matrix: Floats,
    df: float,
    alpha: float,
) -> pd.DataFrame:
    """A tidy table of Wβ, whose covariance is WVW'. `weights` has a row for each name."""
    variances = combined_covariance(weights, matrix).diagonal()
    return tidy_table(names, weights @ estimates, variances, df, alpha)


def combined_covariance(weights: Floats, matrix: Floats) -> Floats:
    """WVW'. A coefficient without a variance spoils only the combinations that give it weight."""
    unknown = np.isnan(matrix.diagonal())
    known = np.where(unknown | unknown[:, None], 0, matrix)
    combined = weights @ known @ weights.T
    # With fewer clusters than coefficients V is singular, and a variance can be all rounding.
    largest = (np.abs(weights) @ np.sqrt(np.abs(known.diagonal()))) ** 2
    vanishing = combined.diagonal() <= _ROUNDING * largest
    combined[vanishing], combined[:, vanishing] = 0, 0
    spoilt = weights[:, unknown].any(axis=1)
    combined[spoilt], combined[:, spoilt] = np.nan, np.nan
    return combined


def first_stage_frame(description: Description) -> pd.DataFrame:
    stages = description.first_stage
    return pd.DataFrame(
        [[s.f_statistic, s.df1, s.df2, s.pvalue, s.partial_r2] for s in stages],
        pd.Index([stage.endogenous for stage in stages], name="Endogenous"),
        ["F", "df1", "df2", "pvalue", "partial R2"],
    )


def history_frame(description: Description) -> pd.DataFrame:
    path, names = description.path, description.names
    steps = {
        "phase": path.phases,
        "delta": path.delta,
        "rho": path.rho,
        "kappa": path.kappa,
        "error": path.criteria,
    }
    coefficients = {f"beta[{name}]": path.coefficients[:, at] for at, name in enumerate(names)}
    return pd.DataFrame(steps | coefficients).rename_axis("iteration")
