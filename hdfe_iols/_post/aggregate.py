"""Averages of the cells of sunab() and etwfe(), and the test of those before treatment.

On the scale of the coefficients each is Σ n_ce β_ce / Σ n_ce over its cells of cohort c and
relative period e, where n_ce is the weight of a cell's rows, and β_ce includes the cell's slopes
times its mean covariates. As in fixest, the weights count as known when the covariance is formed.

For a row of a cell, μ¹ is its fitted mean and μ⁰ the same without the cell's terms. The other
scales are θ = Σw(μ¹ − μ⁰) / Σwb over the rows averaged: b is 1 in levels and μ⁰/100 in percent.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import compress, product

import numpy as np
import pandas as pd
from scipy import sparse

from hdfe_iols._data.rows import ALL_ZERO
from hdfe_iols._errors import InputError, check_choice, counted, listed, warn
from hdfe_iols._estimate.problem import Solution
from hdfe_iols._formula import Dimension, Level, Part, Regressor
from hdfe_iols._inference.averages import (
    Pooled,
    covariance_of_averages,
    deviations,
    estimated,
    has_lost_errors,
    left_out,
    owners,
    without_errors,
)
from hdfe_iols._inference.checks import LARGE_BIAS
from hdfe_iols._inference.scores import Scores
from hdfe_iols._inference.spec import SUPPLIED, Covariance
from hdfe_iols._post.combinations import Solved, joint_band, wald_test
from hdfe_iols._post.conclusion import (
    SeriesWithConclusion,
    concluded,
    stated_p,
    with_notes,
)
from hdfe_iols._post.fitted import combination, fitted_means, in_blocks, warn_of_drift
from hdfe_iols._post.means import covariance_of_means
from hdfe_iols._post.regressors import column_sums
from hdfe_iols._report.description import Averages, Cells, Description, combined_covariance, tidy
from hdfe_iols._runtime.arrays import Floats, Ints, Mask
from hdfe_iols._runtime.blocks import itself

BY = ("att", "cohort", "period", "calendar", "cell")
SCALES = ("log", "percent", "level")
# A lean fit keeps each cell in percent and in levels up to so many, whose covariances take 10 MB.
_MOST_KEPT_CELLS = 500


def reported(regressors: Sequence[Regressor]) -> tuple[tuple[Regressor, ...], Floats | None]:
    """The regressors that a fit shows, and the matrix from estimated coefficients to theirs.

    The matrix is None, for the identity, unless the model has cells. They then give way to one
    average for each relative period, and the covariates of etwfe() go unshown, like fixed effects.
    Both lists have the dropped regressors last.
    """
    if not any(regressor.cell for regressor in regressors):
        return tuple(regressors), None

    def shown_as(regressor: Regressor) -> Regressor | None:
        if regressor.function == "etwfe":
            return None
        return _average_of(regressor, "period") if regressor.cell else regressor

    shown: dict[str, Regressor] = {}
    for regressor in regressors:
        # Estimated cells come first, so a period is dropped only if all its cells are.
        for own in filter(None, [shown_as(regressor), regressor if regressor.dropped else None]):
            shown.setdefault(own.name, own)
    return tuple(shown.values()), _weights(regressors, shown_as)[1]


def named_weights(regressors: Sequence[Regressor], kinds: Sequence[str] = BY) -> dict[str, Floats]:
    """The weights on the estimated coefficients of each one shown, and of these kinds of average.

    A calendar period that is named like a relative one goes by "calendar " and its name.
    """
    shown, averaging = reported(regressors)
    names = [regressor.name for regressor in shown if regressor.dropped is None]
    found = dict(zip(names, np.eye(len(names)) if averaging is None else averaging, strict=True))
    for by in kinds:
        with suppress(InputError):  # The model has no such averages.
            for average, weights in zip(*averages(regressors, by), strict=True):
                name = average.name
                found[f"{by} {name}" if by == "calendar" and name in found else name] = weights
    return found


def aggregated(description: Description, solved: Solved, by: str, scale: str) -> Description:
    """The description of a fit whose coefficients are the averages, for tables, tests and plots."""
    by = by.casefold() if isinstance(by, str) else by
    found, _ = averages(description.cells.regressors if description.cells else (), by)
    check_choice("scale", scale, SCALES)
    own = _estimates(description, solved, by, scale)
    if solved is not None and scale != "log":
        warn_of_drift(solved[0].solution, f"averages on the scale {scale!r}")
    notes, zeros = own.notes, description.dropped_rows.get(ALL_ZERO, 0)
    if zeros and scale == "level":
        share = zeros / (zeros + description.nobs)
        notes += (
            f"The averages leave out {counted(zeros, 'dropped row')} whose mean is zero, "
            f"{share:.1%} of all, so in levels they overstate the effect on all units. To keep "
            "units with only zeros, absorb the cohort in place of the unit.",
        )
        if ((share * own.estimates) ** 2 > LARGE_BIAS**2 * own.matrix.diagonal()).any():
            warn(notes[-1])
    inference = replace(description.inference, matrix=own.matrix)
    if df := inference.own_df:
        own_df = {r.name: df.get(f"{by} {r.name}", df[r.name]) for r in found}
        inference = replace(inference, own_df=own_df)
    return replace(
        description, regressors=tuple(found), coefficients=own.estimates, inference=inference,
        cells=None, notes=notes,
    )  # fmt: skip


def averages_table(
    description: Description, solved: Solved, by: str, scale: str, alpha: float, joint: bool
) -> pd.DataFrame:
    """The rows of `Fit.aggregate`."""
    averaged = aggregated(description, solved, by, scale)
    table, inference = tidy(averaged, alpha), averaged.inference
    if joint:
        table.iloc[:, 4:] = joint_band(averaged, averaged.names, alpha, 10_000, seed=0)
    if len(lost := table.index[table["Std. Error"].isna()]) and not np.isnan(inference.df):
        warn(without_errors(lost, inference.kind))
    table = with_notes(table, averaged.notes)
    table.attrs |= {"is_joint_band": True} if joint else {}
    return table


def with_averages(description: Description, solved: Solved) -> Description:
    """The description with the aggregates that need the rows, so that a lean fit has them."""
    if description.cells is None or solved is None:
        return description
    kept = {}
    for scale, by in product(SCALES if has_lost_errors(solved[1]) else SCALES[1:], BY):
        if by == "cell" and scale != "log" and len(solved[1].matrix) > _MOST_KEPT_CELLS:
            continue
        with suppress(InputError):  # What the fit refuses, the lean fit will refuse too.
            kept[f"{scale} {by}"] = _estimates(description, solved, by, scale)
    return replace(description, cells=replace(description.cells, averages=kept))


def pretrend_test(description: Description, alpha: float) -> SeriesWithConclusion:
    """The Wald test that the average effect is zero in every period before treatment."""
    periods = [r for r in description.regressors if r.function == "sunab" and not r.dropped]
    names = [period.name for period in periods if float(_level(period).value) < 0]
    if not names:
        raise InputError(
            "pretrend_test() needs effects for periods before treatment. Use sunab(), or etwfe() "
            "with control='never', and at least two such periods."
        )
    has_error = tidy(description, alpha).loc[names, "Std. Error"] > 0
    tested = list(compress(names, has_error))
    if not tested:
        raise InputError(f"No period before treatment has a standard error: {listed(names)}.")
    result = wald_test(description, None, tested, None, None)
    verdict = (
        "differ from zero, so the trends are not parallel or the treatment is anticipated"
        if result["pvalue"] < alpha
        else "are consistent with zero, which does not show that the trends are parallel"
    )
    text = (
        f"The effects in {counted(len(tested), 'period')} before treatment {verdict} "
        f"({stated_p(result['pvalue'])})."
    )
    if untested := list(compress(names, ~has_error)):
        text += f" Left out for want of a standard error: {listed(untested)}."
    return concluded(result, text)


def _estimates(description: Description, solved: Solved, by: str, scale: str) -> Averages:
    cells = description.cells
    assert cells is not None
    weights = averages(cells.regressors, by)[1]
    if cells.averages and (kept := cells.averages.get(f"{scale} {by}")):
        return kept
    if scale == "log":
        if solved is not None and has_lost_errors(solved[1]):
            matrix = covariance_of_averages(*solved, weights)
        else:
            matrix = _combined(description, cells, weights, by)
        return Averages(weights @ cells.coefficients, matrix)
    if description.outcome_is_log and not description.is_exponential:
        raise InputError(
            f"scale={scale!r} needs an outcome in levels, and {description.outcome!r} is in logs. "
            "Fit the outcome itself with feiols or fepois."
        )
    if solved is not None:
        return _in_levels(*solved, weights, scale == "percent")
    if cells.averages is None:
        raise InputError(
            f"This fit was saved in format 1, which lacks the fitted means that scale={scale!r} "
            "needs. Fit it and save it again."
        )
    if by == "cell" and len(cells.matrix) > _MOST_KEPT_CELLS:
        raise InputError(
            f"With over {_MOST_KEPT_CELLS} cells, a lean or loaded fit has by='cell' only on the "
            "scale 'log'. Call it on the original fit."
        )
    raise InputError(
        f"scale={scale!r} has no errors under this fit's covariance. On the original fit, choose "
        "robust or clustered errors with with_vcov(), and save it again."
    )


def _combined(description: Description, cells: Cells, weights: Floats, by: str) -> Floats:
    """WVW'. A user's matrix for the periods' averages serves only for combinations of those."""
    if description.inference.kind != SUPPLIED or not np.isnan(cells.matrix).all():
        return combined_covariance(weights, cells.matrix)
    averaging = np.asarray(reported(cells.regressors)[1])
    mix = weights @ np.linalg.pinv(averaging)
    if not np.allclose(mix @ averaging, weights):
        raise InputError(f"by={by!r} needs a matrix for the columns of model_matrix().")
    return combined_covariance(mix, description.inference.matrix)


def averages(regressors: Sequence[Regressor], by: str) -> tuple[list[Regressor], Floats]:
    """The averages, and their weights (averages × estimated coefficients).

    "att", "cohort" and "calendar" average the periods from treatment on. "cell" averages nothing.
    """
    if not any(regressor.cell for regressor in regressors):
        raise InputError("aggregate() needs the term sunab() or etwfe() in the formula.")
    check_choice("by", by, BY)
    found, matrix = _weights(regressors, lambda r: _average_of(r, by) if r.cell else None)
    if not found:
        raise InputError("No period from treatment on has a coefficient, so there is no average.")
    if by not in ("cohort", "calendar"):
        return found, matrix
    order = np.argsort([_level(average).position for average in found])
    return [found[at] for at in order], matrix[order]


def _weights(
    regressors: Sequence[Regressor], average_of: Callable[[Regressor], Regressor | None]
) -> tuple[list[Regressor], Floats]:
    """The distinct results of `average_of` on the estimated regressors, and their weights."""
    estimated = [regressor for regressor in regressors if regressor.dropped is None]
    owner, found = owners(estimated), {}
    rows: dict[str, Floats] = {}
    for at, regressor in enumerate(estimated):
        if (average := average_of(estimated[owner[at]])) is not None:
            found[average.name] = average
            weight = 1.0 if regressor.weight is None else regressor.weight
            rows.setdefault(average.name, np.zeros(len(estimated)))[at] = weight
    matrix = np.reshape(list(rows.values()), (len(rows), len(estimated)))
    return list(found.values()), matrix / (matrix @ (owner == np.arange(len(owner))))[:, None]


def _average_of(cell: Regressor, by: str) -> Regressor | None:
    """The average that a cell enters, if any."""
    period, cohort = cell.parts[:2]
    if by == "cell":
        return cell
    if by == "period":
        name = f"{period.variable}::{_level(cell).text}"
        return Regressor(name, (period,), "sunab", cell.dropped)
    if float(_level(cell).value) < 0:
        return None
    if by == "att":
        return Regressor("ATT", (Part("ATT"),))
    part = cohort if by == "cohort" else Part(period.variable, cell.calendar)
    if part.level is None:
        raise InputError(
            "by='calendar' needs calendar periods. This fit was given relative ones, or was saved "
            "in format 1, which lacks them. Fit it again with the calendar period."
        )
    return Regressor(f"{part.variable}::{part.level.text}", (part,), "i")


def _level(regressor: Regressor) -> Level:
    level = regressor.parts[0].level
    assert level is not None
    return level


def _in_levels(scores: Scores, vcov: Covariance, weights: Floats, as_percent: bool) -> Averages:
    """θ over the cells to which each row of `weights` gives weight, by the delta method."""
    solution, sample = scores.solution, scores.sample
    family, owner = solution.problem.family, owners(estimated(solution))
    cell, effect = solution.once(_cells_by_row)
    index = np.concatenate(fitted_means(solution, as_link=True).gather(itself))
    w = np.concatenate(sample.blocks.gather(lambda block: block.weights)) * (cell >= 0)
    treated, untreated = family.mean(index), family.mean(index - effect)
    # The derivatives of μ¹ − μ⁰, μ⁰ and b with respect to the index.
    gain = treated - untreated
    gain_slope, slope = (gain, untreated) if family.is_exponential else (0 * w, np.ones(len(w)))
    base, base_slope = (untreated / 100, slope / 100) if as_percent else (1.0, 0.0)

    members = (weights != 0) & (owner == np.arange(len(owner)))
    gains, bases = (np.bincount(cell.clip(min=0), w * own, len(owner)) for own in (gain, base))
    totals = (members @ bases)[:, None]
    estimates = members @ gains / totals[:, 0]

    # An entry for each row and the average that it is in, which is at most one.
    average = np.append(np.where(members.any(axis=0), members.argmax(axis=0), -1), -1)[cell]
    rows = np.flatnonzero(average >= 0)
    share, theta = w / totals[average, 0], estimates[average]
    by_index, own_terms = (
        sparse.csr_array(((share * own)[rows], (rows, average[rows])), (len(w), len(members)))
        for own in (gain_slope - theta * base_slope, gain - theta * base)
    )
    # At a fixed index, a cell's coefficients move only μ⁰.
    moves = in_blocks(sample, share * (slope + theta * base_slope))
    direct = members[:, owner] * column_sums(solution.problem, moves)

    def jackknife(way: Dimension | None) -> tuple[Mask, Floats]:
        pooled = Pooled(members * bases / totals, members * gains / totals, direct)
        return deviations(left_out(scores, way), pooled)

    found = covariance_of_means(
        scores, vcov, by_index, direct.T, own_terms, jackknife if has_lost_errors(vcov) else None
    )
    return Averages(estimates, found.matrix, found.notes)


def _cells_by_row(solution: Solution) -> tuple[Ints, Floats]:
    """For each row, block after block, its cell and the sum of the cell's terms in its index.

    A cell goes by the position of its dummy among the coefficients, and −1 is none.
    """
    problem, sample, regressors = solution.problem, solution.problem.sample, estimated(solution)
    numbers = [(at + 1) * (own.function == "sunab") for at, own in enumerate(regressors)]
    values = problem.reported(solution.estimates) * [bool(own.cell) for own in regressors]
    mix = problem.regressors @ np.column_stack([numbers, values])
    mix = mix if sample.basis is None else np.linalg.solve(sample.basis, mix)
    number, effect = np.concatenate(sample.blocks.gather(combination, mix)).T
    return np.rint(number).astype(np.int64) - 1, effect
