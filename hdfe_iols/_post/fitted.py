"""What a fit gives for the rows of its own sample: means, residuals, effects and scores."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from hdfe_iols._data.block import Block
from hdfe_iols._data.frame import Frame
from hdfe_iols._data.sample import Sample
from hdfe_iols._data.values import in_order
from hdfe_iols._effects.effects import Effects
from hdfe_iols._effects.passes import linear_index
from hdfe_iols._errors import not_on_dask, warn
from hdfe_iols._estimate.algorithms import iols_hdfe
from hdfe_iols._estimate.family import GAUSSIAN, POISSON, Family
from hdfe_iols._estimate.problem import Controls, Solution
from hdfe_iols._estimate.solve import solve
from hdfe_iols._inference.scores import Scores
from hdfe_iols._runtime.arrays import Floats
from hdfe_iols._runtime.blocks import Blocks, LocalBlocks, itself

# Effects are solved beyond a fit's own tolerance, so that they add nothing to its error.
_EFFECTS_TOL = 1e-10


@dataclass(frozen=True)
class Linear:
    """An index η = Xβ + Dλ, given by the coefficients of its three parts."""

    coefficients: Floats  # One for each column of the design.
    stacked: Floats  # The effects of every level of the dimensions but the primary one.
    groups: Blocks[Floats]  # In each block, the effect of each of its groups.


def fitted_index(solution: Solution) -> Linear:
    """The index η at the estimate, with the effects that solve the method's equations there.

    With several dimensions, "fd" and "fd-hdfe" have no equations for the differenced effects, so
    those of PPML are used.
    """
    problem, effects = solution.problem, solution.effects
    sample = problem.sample
    coefficients = problem.regressors @ solution.estimates + problem.offset
    if not problem.uses_own_columns:
        problem = replace(
            problem, scheme=iols_hdfe(), family=POISSON, blocks=sample.blocks,
            dimensions=tuple(sample.other_fe), demeaner=Effects.of(sample),
        )  # fmt: skip
    if solution.is_corrected or problem is not solution.problem:
        effects = solve(problem.given_slopes(coefficients), Controls(tol=_EFFECTS_TOL)).effects
    family = problem.family if sample.primary_fe else None
    groups = problem.blocks.map(group_effects, family, coefficients, effects)
    return Linear(coefficients, effects, groups)


def fitted_means(solution: Solution, as_link: bool = False) -> Blocks[Floats]:
    """The fitted mean of each row of each block, or with `as_link` its index."""
    index, problem = solution.once(fitted_index), solution.problem
    family = GAUSSIAN if as_link else problem.family
    return problem.sample.blocks.map(_mean, family, index.coefficients, index.stacked, index.groups)


def warn_of_drift(solution: Solution, results: str) -> None:
    """Warn that these `results`, which rest on fitted means, fail if an effect is infinite."""
    if solution.drifts and solution.problem.scheme.short:
        warn(
            f"Some fixed effects go to infinity, and the fitted means of some rows with them, so "
            f"{results} cannot be trusted. Use fepois, whose effects are always finite."
        )


def frame_of(sample: Sample, feature: str) -> Frame:
    """The data of a fit in memory. On Dask, the `feature` that needs it is refused."""
    if not isinstance(frame := sample.backend.columns, Frame) or not sample.in_memory:
        raise not_on_dask(feature, "Call compute() on the columns that the model uses.")
    return frame


def in_blocks(sample: Sample, rows: Any) -> Blocks[Any]:
    """An array or sparse matrix over the rows of a sample in memory, cut into its blocks."""
    ends = np.cumsum([0, *sample.blocks.gather(len)])
    return LocalBlocks([rows[first:last] for first, last in pairwise(ends)])


def sample_mask(sample: Sample) -> Any:
    """For each row of the input, whether it is in the sample."""
    return sample.backend.by_position(sample, sample.blocks.map(_kept), False)


def residuals(solution: Solution) -> Any:
    """y less its fitted mean, for each row of the input."""
    sample = solution.problem.sample
    warn_of_drift(solution, "the residuals")
    gaps = sample.blocks.map(_gaps, fitted_means(solution))
    return sample.backend.by_position(sample, gaps, np.nan)


def scores_frame(scores: Scores) -> pd.DataFrame:
    """The rows of `Fit.scores`."""
    return _by_input_row(scores.sample, scores.as_shown().by_row, scores.names, "scores()")


def regressors_frame(solution: Solution) -> pd.DataFrame:
    """The rows of `Fit.model_matrix`."""
    problem, sample = solution.problem, solution.problem.sample
    picked = (
        problem.regressors
        if sample.basis is None
        else np.linalg.solve(sample.basis, problem.regressors)
    )
    rows = functools.partial(sample.blocks.map, combination, picked)
    return _by_input_row(sample, rows, problem.names, "model_matrix()")


def _by_input_row(
    sample: Sample, rows: Callable[[], Blocks[Floats]], names: Sequence[str], method: str
) -> pd.DataFrame:
    """A frame with the input's index, from a matrix for each block. It is NaN on dropped rows."""
    frame = frame_of(sample, method)
    matrix = np.full((len(frame), len(names)), np.nan)
    for block, own in zip(sample.blocks.gather(itself), rows().gather(itself), strict=True):
        matrix[block.positions] = own
    return pd.DataFrame(matrix, frame.index, pd.Index(names, name="Coefficient"), copy=False)


def combination(block: Block, coefficients: Floats) -> Floats:
    """The design's columns times `coefficients` (width, or width × any), on each row of a block."""
    return block.values @ coefficients + block.by_row(block.origins @ coefficients)


def block_index(block: Block, coefficients: Floats, stacked: Floats, groups: Floats) -> Floats:
    """A `Linear` index on each row of a block."""
    own = groups + block.origins @ coefficients
    return linear_index(block, coefficients, stacked) + block.by_row(own)


def effects_by_label(solution: Solution) -> dict[str, pd.Series]:
    """The value of `Fit.fixef`: each dimension's effects, normalised, in the order of labels."""
    sample, index = solution.problem.sample, solution.once(fitted_index)
    if not sample.levels:
        return {}
    labels = {dimension: sample.backend.labels(sample, dimension) for dimension in sample.levels}
    orders = {
        dimension: np.array(in_order(list(frame.itertuples(index=False, name=None))))
        for dimension, frame in labels.items()
    }
    stacked, groups = Effects.of(sample).in_own_units(index.stacked, index.groups)
    effects = Effects.of(sample).normalised(np.concatenate(groups.gather(itself)), stacked, orders)

    series = {}
    for dimension in sample.inputs.model.dimensions:
        frame = labels[dimension].iloc[orders[dimension]]
        keys = pd.MultiIndex.from_frame(frame) if frame.shape[1] > 1 else pd.Index(frame.iloc[:, 0])
        series[dimension.name] = pd.Series(
            effects[dimension][orders[dimension]], keys, name="effect"
        )
        series[dimension.name].attrs["normalisation"] = (
            f"In each connected component, the first level of each dimension is 0, except for "
            f"{next(iter(sample.levels)).name!r}, which holds the constant."
            if dimension.slope is None
            else "None: if other effects span the variable, only differences have meaning."
        )
    return series


def group_effects(
    block: Block, family: Family | None, coefficients: Floats, stacked: Floats
) -> Floats:
    """Each group's effect given the rest of the index. `family` is None without fixed effects."""
    shift = block.origins @ coefficients
    if family is None:
        return -shift
    return family.group_effects(block, linear_index(block, coefficients, stacked)) - shift


def _kept(block: Block) -> np.ndarray:
    return np.ones(len(block), bool)


def _mean(block: Block, family: Family, *index: Floats) -> Floats:
    return family.mean(block_index(block, *index))


def _gaps(block: Block, means: Floats) -> Floats:
    return block.outcome - means
