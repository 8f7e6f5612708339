"""The description of a fit with k coefficients, and the data frames that show its parts.

Nothing in a description has an entry for each row of the data. The names and types of its fields
are also the format of a saved fit, so a new field needs a default for the files that lack it.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hdfe_iols._errors import InputError, nearest
from hdfe_iols._formula import Regressor
from hdfe_iols._inference.spec import InstrumentStrength, critical_value, two_sided_p
from hdfe_iols._runtime.arrays import Floats

# A sum of variances and covariances that cancels to this share of its terms has no digit left.
_ROUNDING = 1e-14


@dataclass(frozen=True)
class Grouping:
    """A dimension of fixed effects, or a way of clustering."""

    columns: tuple[str, ...]  # One name, or several for a^b. The last has any varying slope.
    count: int  # Its levels or clusters in the sample.

    @property
    def name(self) -> str:
        return "^".join(self.columns)


@dataclass(frozen=True)
class Inference:
    """The covariance of the coefficients, and how it was estimated."""

    kind: str  # As in `vcov`: "hetero", "CRV1", "NW" and so on.
    text: str  # The same in words, for a summary.
    clusters: tuple[Grouping, ...]  # Empty unless the errors are clustered.
    matrix: Floats  # k × k, with NaN where a coefficient has no standard error.
    df: float  # The degrees of freedom of t and F tests; infinite for the normal and χ².
    checks: dict[str, str]  # Lines for a summary on bias and leverage, by their heads.
    # Under G_df="effective", the degrees of freedom of each coefficient and aggregate, by name.
    own_df: dict[str, float] | None = None

    def df_of(self, names: Sequence[str]) -> float | Floats:
        """The degrees of freedom of the t tests of these coefficients or aggregates."""
        return self.df if self.own_df is None else np.array([self.own_df[n] for n in names])


@dataclass(frozen=True)
class SolverPath:
    """How the solver reached the estimate. Its T iterations include the starting point."""

    solver: str  # "accelerated" or "two-phase".
    criterion: float  # How nearly the estimating equations hold at the end.
    phases: tuple[int, ...]  # T. 1 and 2 are the paper's phases, and 0 is Newton's method.
    delta: Floats  # T. Phase 1's δ; NaN in other phases.
    rho: Floats  # T. Phase 2's ρ; NaN in other phases.
    kappa: Floats  # T. κ̂, the ratio of the sizes of successive steps.
    criteria: Floats  # T. The stopping criterion.
    coefficients: Floats  # T × k.


@dataclass(frozen=True)
class Averages:
    """The a results of `Fit.aggregate` for one `by` and one `scale`."""

    estimates: Floats  # a.
    matrix: Floats  # a × a. Their covariance.
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class Cells:
    """The m coefficients estimated for sunab() or etwfe(), whose averages the fit shows."""

    regressors: tuple[Regressor, ...]  # Those m, then the cells that were dropped.
    coefficients: Floats  # m.
    matrix: Floats  # m × m. Their covariance.
    # Those that need the rows, by keys such as "level att". None in format 1, and until lean().
    averages: dict[str, Averages] | None = None


@dataclass(frozen=True)
class Description:
    """Everything that summaries, tables and plots need to know of one fit."""

    formula: str
    outcome: str  # As the formula spells it.
    family: str  # The name of its family, such as "gamma" for iOLS.
    estimator: str  # For display, such as "iOLS-HDFE" or "PPML".
    method: str  # The value of `Fit.method`.
    regressors: tuple[Regressor, ...]  # The k with a coefficient, then those that were dropped.
    coefficients: Floats  # k.
    inference: Inference
    cells: Cells | None  # None without sunab() or etwfe().
    variable_labels: dict[str, str]  # By column, for those that the model uses.

    nobs: int  # Rows, each counted as often as its frequency weight says.
    zero_share: float  # The share of those in which the outcome is zero.
    outcome_is_transformed: bool  # If so, its zeros say nothing about those of y.
    outcome_is_log: bool  # Whether it is log(...), which makes a linear slope a log change.
    fixed_effects: tuple[Grouping, ...]  # In the formula's order.
    short: tuple[str, ...]  # The names of the differenced dimensions.
    effective_groups: float | None  # Of the differenced dimension.
    jackknife_splits: int  # 0 without a jackknife.
    is_debiased: bool
    weights: str | None
    weights_are_frequencies: bool
    offset: str | None
    split: tuple[str, Any] | None  # The column and the value that chose the subsample.
    dropped_rows: dict[str, int]  # Counts by reason.
    instruments: tuple[str, ...]  # The excluded instruments.
    first_stage: tuple[InstrumentStrength, ...]  # Empty without instruments.

    path: SolverPath
    warnings: tuple[str, ...]  # What the fit warned of.
    notes: tuple[str, ...]  # What a summary adds, without a warning.
    # The values of `Fit.stats`. They cost passes over the rows, so are None until they are wanted.
    statistics: dict[str, float] | None = None
    weighting: str = ""  # How the method weights rows, in a line.

    @property
    def names(self) -> list[str]:
        """The names of the k coefficients."""
        return [regressor.name for regressor in self.regressors if regressor.dropped is None]

    @property
    def dropped_terms(self) -> dict[str, str]:
        """The regressors without a coefficient, each with its reason."""
        return {r.name: r.dropped for r in self.regressors if r.dropped is not None}

    @property
    def title(self) -> str:
        """The formula, with the subsample if the data was split."""
        if self.split is None:
            return self.formula
        column, value = self.split
        return f"{self.formula} ({column} = {value})"

    @property
    def is_exponential(self) -> bool:
        """Whether the mean is exp(η), so that exp(β) − 1 is a proportional change."""
        return self.family != "gaussian"


@dataclass(frozen=True)
class ComparisonFacts:
    """Facts about y for the table of `compare`, whose fits may have seen only a transform of y."""

    outcome: str  # y itself.
    zeros: dict[str, float]  # The share of zeros of y in the sample of each column, by its name.
    notes: tuple[str, ...]  # Why a column was left out.


def tidy(description: Description, alpha: float) -> pd.DataFrame:
    """The `tidy_table` of a fit's coefficients."""
    inference = description.inference
    names, variances = description.names, inference.matrix.diagonal()
    return tidy_table(names, description.coefficients, variances, inference.df_of(names), alpha)


def tidy_table(
    names: Sequence[str], estimates: Floats, variances: Floats, df: float | Floats, alpha: float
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

    The interval is that of β transformed, so it stays above −1. The tests of β = 0 go into
    `attrs["tests"]` as (t, p) by name, where `etable` finds them for its stars.
    """
    with np.errstate(over="ignore", invalid="ignore"):
        changes = np.expm1(table.iloc[:, [0, 4, 5]])
        changes.insert(1, "Std. Error", table["Std. Error"] * np.exp(table["Estimate"]))
    changes.attrs["tests"] = {name: (t, p) for name, t, p in table.iloc[:, 2:4].itertuples()}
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
    positions = []
    for name in [wanted] if isinstance(wanted, str) else wanted:
        same = [name] if name in names else [n for n in names if is_same_term(n, str(name))]
        if len(same) != 1:
            raise InputError(f"The fit has no coefficient {name!r}.{nearest(str(name), names)}")
        positions.append(names.index(same[0]))
    return positions


def factors_of(name: str) -> list[str]:
    """The factors in the name of an interaction: "t::1:log(x)" has "t::1" and "log(x)"."""
    factors, start, depth = [], 0, 0
    # A colon inside brackets, or in a time of day, separates nothing.
    for mark in re.finditer(r"[(\[\])]|::+|:(?!\d)", name):
        depth += (mark[0] in "([") - (mark[0] in ")]")
        if mark[0] == ":" and depth == 0:
            factors.append(name[start : mark.start()])
            start = mark.end()
    return [*factors, name[start:]]


def is_same_term(one: str, other: str) -> bool:
    """Whether two names differ at most in the order of their factors, like x:z and z:x."""
    return len(one) == len(other) and sorted(factors_of(one)) == sorted(factors_of(other))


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
    """The table of `Fit.first_stage`."""
    stages = description.first_stage
    return pd.DataFrame(
        [[s.f_statistic, s.df1, s.df2, s.pvalue, s.partial_r2, s.effective_f] for s in stages],
        pd.Index([stage.endogenous for stage in stages], name="Endogenous"),
        ["F", "df1", "df2", "pvalue", "partial R2", "effective F"],
    )


def history_frame(description: Description) -> pd.DataFrame:
    """The table of `Fit.history`."""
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
