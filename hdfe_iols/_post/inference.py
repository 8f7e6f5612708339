"""The tests that need the scores of the rows, as labelled tables."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from hdfe_iols._errors import InputError, check_choice, check_whole, counted
from hdfe_iols._estimate.problem import FirstStage, Solution
from hdfe_iols._inference.bootstrap import WEIGHTS, cluster_terms, draw
from hdfe_iols._inference.instruments import overidentification, regress_on_instruments
from hdfe_iols._inference.scores import Scores
from hdfe_iols._inference.spec import Covariance, Spec, named_dimensions, upper_tail
from hdfe_iols._report.description import Description, interval_names, positions_of, tidy_table
from hdfe_iols._runtime.progress import progress


def bootstrap_table(
    sandwich: Scores,
    description: Description,
    spec: Spec,
    param: str | Sequence[str] | None,
    reps: int,
    cluster: str | None,
    null: float,
    weights_type: str,
    alpha: float,
    seed: int,
) -> pd.DataFrame:
    """A row for each coefficient in `param`. The arguments are those of `Fit.bootstrap`."""
    ways = spec.clusters
    if cluster is not None:
        ways = named_dimensions(cluster, sandwich.sample.backend.columns, "A cluster")
    if len(ways) != 1:
        raise InputError("The bootstrap draws one way of clusters. Name it with cluster=.")
    check_choice("weights_type", weights_type, ("auto", *WEIGHTS))
    reps, seed = check_whole("reps", reps, 1), check_whole("seed", seed, 0)
    positions = positions_of(param, description.names)
    heads = ["Estimate", "t value", "Pr(>|t|)", *interval_names(alpha)]
    values, rows = description.coefficients[positions], []
    with progress("Bootstrap", None, True):
        all_terms = cluster_terms(sandwich, ways[0], positions, reps)
        for value, terms in zip(values, all_terms, strict=False):
            if len(terms.score) < 2:
                raise InputError(
                    f"{ways[0].name!r} has only one cluster. Cluster on another column."
                )
            drawn = draw(terms, reps, weights_type, seed)
            t = (value - null) / drawn.unit
            rows.append([value, t, drawn.pvalue(t), *(value + end for end in drawn.bounds(alpha))])
    names = pd.Index(description.names, name="Coefficient", dtype=str)
    return pd.DataFrame(rows, names[positions], heads)


def first_stage_slopes(solution: Solution, vcov: Covariance, alpha: float) -> pd.DataFrame:
    """A tidy table of the excluded instruments, for each endogenous regressor."""
    sample, stage = solution.problem.sample, _stage(solution)
    instruments, tables = sample.design.names(stage.excluded), {}
    for name, column in zip(sample.design.names(stage.endogenous), stage.endogenous, strict=True):
        target = np.eye(solution.problem.width)[column]
        slopes, stage_vcov, _ = regress_on_instruments(solution, stage, target, vcov.spec, vcov.ssc)
        variances = stage_vcov.matrix.diagonal()
        tables[name] = tidy_table(instruments, slopes, variances, stage_vcov.df, alpha)
    return pd.concat(tables, names=["Endogenous", "Instrument"])


def overid_series(scores: Scores, vcov: Covariance) -> pd.Series:
    """The χ² test of the moments beyond those that identify the model."""
    stage = _stage(scores.solution)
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


def _stage(solution: Solution) -> FirstStage:
    if solution.problem.first_stage is None:
        raise InputError("The fit has no instruments. Write them as 'y ~ x | effects | d ~ z'.")
    return solution.problem.first_stage
