"""The effects of sunab() and etwfe() in the outcome's own units, and in percent.

For a row of a cell, μ¹ is its fitted mean and μ⁰ the same without the cell's terms. Both scales are
ratios θ = Σw(μ¹ − μ⁰) / Σwb over the rows averaged, with b = 1 in levels and b = μ⁰/100 in percent.
"""

from __future__ import annotations

from itertools import pairwise

import numpy as np
from scipy import sparse

from hdfe_iols._estimate.problem import Solution
from hdfe_iols._formula import Dimension
from hdfe_iols._inference.averages import (
    Pooled,
    deviations,
    estimated,
    has_lost_errors,
    left_out,
    owners,
)
from hdfe_iols._inference.means import covariance_of_means
from hdfe_iols._inference.scores import Scores
from hdfe_iols._inference.spec import Covariance
from hdfe_iols._post.fitted import combination, fitted_means
from hdfe_iols._post.regressors import column_sums
from hdfe_iols._report.description import Averages
from hdfe_iols._runtime.arrays import Floats, Ints, Mask
from hdfe_iols._runtime.blocks import LocalBlocks, itself


def in_levels(scores: Scores, vcov: Covariance, weights: Floats, as_percent: bool) -> Averages:
    """θ over the cells to which each row of `weights` gives weight, by the delta method."""
    solution, sample = scores.solution, scores.sample
    family, owner = solution.problem.family, owners(estimated(solution))
    cell, effect = solution.once(cells_by_row)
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
    moves, ends = share * (slope + theta * base_slope), np.cumsum([0, *sample.blocks.gather(len)])
    by_block = LocalBlocks([moves[first:last] for first, last in pairwise(ends)])
    direct = members[:, owner] * column_sums(solution.problem, by_block)

    def jackknife(way: Dimension | None) -> tuple[Mask, Floats]:
        pooled = Pooled(members * bases / totals, members * gains / totals, direct)
        return deviations(left_out(scores, way), pooled)

    found = covariance_of_means(
        scores, fitted_means(solution), by_index, direct.T, own_terms, vcov.spec, vcov.ssc,
        jackknife if has_lost_errors(vcov) else None,
    )  # fmt: skip
    return Averages(estimates, found.matrix, found.notes)


def cells_by_row(solution: Solution) -> tuple[Ints, Floats]:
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
