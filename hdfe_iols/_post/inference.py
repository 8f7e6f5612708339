"""The first stage and the test of the extra instruments, as labelled tables."""

from __future__ import annotations

import numpy as np
import pandas as pd

from hdfe_iols._errors import InputError, counted
from hdfe_iols._estimate.problem import Solution
from hdfe_iols._inference.instruments import overidentification, regress_on_instruments, stage_of
from hdfe_iols._inference.scores import Scores
from hdfe_iols._inference.spec import Covariance, upper_tail
from hdfe_iols._report.description import tidy_table


def first_stage_slopes(solution: Solution, vcov: Covariance, alpha: float) -> pd.DataFrame:
    """A tidy table of the excluded instruments, for each endogenous regressor."""
    sample, stage = solution.problem.sample, stage_of(solution)
    instruments, tables = sample.design.names(stage.excluded), {}
    for name, column in zip(sample.design.names(stage.endogenous), stage.endogenous, strict=True):
        target = np.eye(solution.problem.width)[column]
        slopes, stage_vcov, _ = regress_on_instruments(solution, stage, target, vcov.spec, vcov.ssc)
        variances = stage_vcov.matrix.diagonal()
        tables[name] = tidy_table(instruments, slopes, variances, stage_vcov.df, alpha)
    return pd.concat(tables, names=["Endogenous", "Instrument"])


def overid_series(scores: Scores, vcov: Covariance) -> pd.Series:
    """The χ² test of the moments beyond those that identify the model."""
    stage = stage_of(scores.solution)
    extra = len(stage.excluded) - len(stage.endogenous)
    if not extra:
        raise InputError(
            "The model is exactly identified, so there is nothing to test. The test needs more "
            "instruments than endogenous regressors."
        )
    statistic = overidentification(scores, stage, vcov.spec, vcov.ssc)
    if np.isnan(statistic):
        raise InputError(
            f"The covariance of the {counted(extra, 'extra moment')} is singular. The test needs "
            "more clusters than extra instruments."
        )
    pvalue = upper_tail(statistic, extra, np.inf)
    return pd.Series({"statistic": statistic, "pvalue": pvalue, "df": extra}, name="chi2")
