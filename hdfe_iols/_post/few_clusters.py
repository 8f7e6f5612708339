"""Inference with few clusters, for coefficients, their combinations and aggregates alike."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hdfe_iols._errors import InputError, check_choice, check_whole, listed
from hdfe_iols._formula import Dimension
from hdfe_iols._inference import effective
from hdfe_iols._inference.bootstrap import WEIGHTS, cluster_terms, draw
from hdfe_iols._inference.covariance import covariance
from hdfe_iols._inference.randomisation import LEAST_UNITS, randomised, treatment_paths
from hdfe_iols._inference.scores import Scores
from hdfe_iols._inference.spec import Covariance, Spec, Ssc, named_dimensions
from hdfe_iols._post.aggregate import BY, averages, named_weights
from hdfe_iols._post.combinations import linear_forms
from hdfe_iols._post.conclusion import SeriesWithConclusion, concluded, stated_p
from hdfe_iols._report.description import Description, interval_names
from hdfe_iols._runtime.arrays import Floats


class Terms(NamedTuple):
    """Linear combinations of the estimated coefficients, which after sunab() are the cells."""

    labels: list[str]
    weights: Floats  # Terms × estimated coefficients.
    estimates: Floats


def read_terms(description: Description, param: Any) -> Terms:
    """From names of coefficients or aggregates, or texts that combine them; None is every slope."""
    if isinstance(param, Terms):
        return param
    estimated = description.cells or description
    named = named_weights(estimated.regressors)
    if param is None:
        param = [name for name in description.names if name != "Intercept"]
    elif isinstance(param, str) and param not in named and param.casefold() in BY:
        return aggregate_terms(description, param)
    elif isinstance(param, str | pd.Index | np.ndarray):
        param = np.ravel(param).tolist()
    matrix = np.reshape(list(named.values()), (len(named), len(estimated.coefficients)))
    if isinstance(param, list) and all(isinstance(n, str) and n in named for n in param):
        labels, weights = param, matrix[[list(named).index(name) for name in param]]
        return Terms(labels, weights, weights @ estimated.coefficients)
    labels, weights, constants = linear_forms(param, list(named))
    return Terms(labels, weights @ matrix, weights @ matrix @ estimated.coefficients + constants)


def aggregate_terms(description: Description, by: str) -> Terms:
    """The averages of `Fit.aggregate`, on the scale of the coefficients."""
    estimated = description.cells or description
    found, weights = averages(estimated.regressors, by.casefold())
    return Terms([average.name for average in found], weights, weights @ estimated.coefficients)


def effective_series(
    scores: Scores, vcov: Covariance, description: Description, param: Any, cluster: str | None
) -> pd.Series:
    """The value of `Fit.effective_clusters`."""
    if param is None:
        regressors = (description.cells or description).regressors
        param = list(named_weights(regressors, ("att", "cohort")))
    labels, weights, _ = read_terms(description, param)
    if not (ways := _ways(scores, vcov, cluster)):
        raise InputError("The errors are not clustered. Name the clusters with cluster=.")
    clusters = effective.effective_clusters(scores, ways, weights) if labels else np.empty(0)
    return pd.Series(clusters, pd.Index(labels, name="Coefficient"), float, "Effective clusters")


def bootstrap_options(given: bool | Mapping[str, Any]) -> Mapping[str, Any]:
    """The keywords for `Fit.bootstrap` that bootstrap= stands for in another method."""
    allowed = ["reps", "cluster", "weights_type", "seed"]
    if given is True:
        return {}
    if not isinstance(given, Mapping) or not set(given) <= set(allowed):
        raise InputError(f"bootstrap= takes True, False, or a dict of {listed(allowed)}.")
    return given


def bootstrap_table(
    scores: Scores, vcov: Covariance, terms: Terms, reps: int, cluster: str | None, null: float,
    weights_type: str, alpha: float, seed: int,
) -> pd.DataFrame:  # fmt: skip
    """A row for each of the `terms`. The other arguments are those of `Fit.bootstrap`."""
    if not (ways := _ways(scores, vcov, cluster)):
        raise InputError(
            "The bootstrap draws clusters. Name them with cluster=, which in lincom and aggregate "
            "goes inside bootstrap={...}."
        )
    check_choice("weights_type", weights_type, ("auto", *WEIGHTS))
    reps, seed = check_whole("reps", reps, 1), check_whole("seed", seed, 0)
    heads = ["Estimate", "t value", "Pr(>|t|)", *interval_names(alpha)]
    combined = replace(scores, reporting=terms.weights @ scores.reporting, products={})
    way, widening, rows = ways[0], np.ones(len(terms.labels)), []
    if len(ways) > 1:
        # As MacKinnon, Nielsen and Webb (2021) advise, the way with the fewest clusters is drawn.
        # The actual t takes the multi-way or dyadic error where that is the larger.
        plain = Ssc(k_adj=False, G_adj=False)
        is_dyadic = vcov.spec.kind == "dyadic" and cluster is None
        whole = covariance(combined, Spec("dyadic" if is_dyadic else "CRV1", ways), plain)
        way = min(ways, key=lambda way: (whole.clusters[way.name], way.name))
        alone = covariance(combined, Spec("CRV1", (way,)), plain)
        widening = np.sqrt(np.fmax(whole.matrix.diagonal() / alone.matrix.diagonal(), 1))
    by_term = cluster_terms(combined, way, reps)
    for value, factor, own in zip(terms.estimates, widening, by_term, strict=False):
        if len(own.score) < 2:
            raise InputError(f"{way.name!r} has only one cluster. Cluster on another column.")
        drawn = draw(own, reps, weights_type, seed)
        drawn = drawn._replace(unit=drawn.unit * factor)
        t = (value - null) / drawn.unit
        rows.append([value, t, drawn.pvalue(t), *(value + end for end in drawn.bounds(alpha))])
    return pd.DataFrame(rows, pd.Index(terms.labels, name="Coefficient", dtype=str), heads)


def ritest(
    scores: Scores, vcov: Covariance, terms: Terms, reps: int, seed: int, unit: str | None,
    time: str | None,
) -> SeriesWithConclusion:  # fmt: skip
    """The value of `Fit.ritest`."""
    reps, seed = check_whole("reps", reps, 1), check_whole("seed", seed, 0)
    periods = () if time is None else named_dimensions(time, scores.sample.backend.columns, "time")
    if len(terms.labels) != 1 or len(periods) > 1:
        raise InputError("ritest takes one term, and one time such as 'year' or 'year^month'.")
    paths = treatment_paths(scores, terms.weights[0], _ways(scores, vcov, unit), *periods)
    t, pvalue, usable = randomised(scores, paths, reps, seed)
    count, warnings = len(paths.table), []
    if min(count, usable + 1) < LEAST_UNITS:
        warnings.append(
            f"With {count:,} units and {usable:,} draws in which the term can be estimated, the "
            "test may be unable to reject at 5%."
        )
    figures = {"Estimate": terms.estimates[0], "t value": t, "Pr(>|t|)": pvalue, "reps": usable}
    over = f" over {paths.time.name!r}" if paths.time else ""
    verdict = (
        f"The treatment paths{over} were reassigned among the {count:,} units of "
        f"{paths.unit.name!r}: {stated_p(pvalue)} for the null of no effect on any row. The test "
        "takes it that any unit could as well have had any path."
    )
    return concluded(pd.Series(figures, name=terms.labels[0]), verdict, warnings)


def _ways(scores: Scores, vcov: Covariance, named: str | None) -> tuple[Dimension, ...]:
    if named is None:
        return vcov.spec.clusters
    return named_dimensions(named, scores.sample.backend.columns, "A cluster")
