"""The fixed effects behind the fitted values, and how much of them the data decides."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from hdfe_iols._demeaner import demeaner_of, weigh_design
from hdfe_iols._demeaner.products import linear_index
from hdfe_iols._estimators import GAUSSIAN, POISSON, Controls, Family, solve
from hdfe_iols._estimators.algorithms import iols_hdfe
from hdfe_iols._existence.positives import every_row
from hdfe_iols._existence.rank import solve_scaled
from hdfe_iols._result.estimate import Estimate
from hdfe_iols._runtime.arrays import Floats
from hdfe_iols._runtime.blocks import Blocks, itself
from hdfe_iols._sample.block import Block
from hdfe_iols._sample.identifiers import in_order
from hdfe_iols._sample.sample import Sample

# A new row that the sample does not identify would have to fool this many random indexes at once.
_PROBES = 2
# Effects are solved beyond a fit's own tolerance, so that they add nothing to its error.
_EFFECTS_TOL = 1e-10
# What a probe keeps on the sample must stay far under what predict() counts as zero.
_PROBE_TOL = 1e-11
# A dropped column that does not vary is scaled by this share of its size instead.
_LEAST_SPREAD = 1e-3


@dataclass(frozen=True)
class Linear:
    """The index x'coefficients + Σ stacked[level] + groups[group], for unshifted columns x."""

    coefficients: Floats  # One for each column of the design.
    stacked: Floats  # The effects of every level of the dimensions but the primary one.
    groups: Blocks[Floats]  # In each block, the effect of each of its groups.


def fitted_index(estimate: Estimate) -> Linear:
    """η at the estimate. Given the slopes, the effects solve the method's own equations.

    "fd" and "fd-hdfe" have none for the differenced dimensions, so Poisson's are used.
    """
    problem, effects = estimate.problem, estimate.solution.effects
    sample = problem.sample
    coefficients = problem.regressors @ estimate.slopes + problem.offset
    if not problem.uses_own_columns:
        problem = replace(
            problem, scheme=iols_hdfe(), family=POISSON, blocks=sample.blocks,
            dimensions=tuple(sample.other_fe), demeaner=demeaner_of(sample),
        )  # fmt: skip
    if estimate.is_corrected or problem is not estimate.problem:
        effects = solve(problem.given_slopes(coefficients), Controls(tol=_EFFECTS_TOL)).effects
    family = problem.family if sample.levels else None
    groups = problem.blocks.map(_group_effects, family, coefficients, effects)
    return Linear(coefficients, effects, groups)


def vanishing_indexes(estimate: Estimate) -> tuple[list[Linear], float]:
    """Random indexes that are zero on the whole sample, and the size of their rounding there.

    A new row has a prediction only if they are zero on it too. Each starts from random effects and
    random coefficients on the dropped columns, and takes away their regression on the whole model.
    """
    sample, kept = estimate.problem.sample, estimate.problem.checked.regressors
    width, demeaner = len(sample.design.columns), demeaner_of(sample)
    lost = [at for at in range(sample.design.endogenous.stop) if at not in kept]
    if not lost and not demeaner.size:
        return [], 0.0
    rng = np.random.default_rng(0)
    fe_coef = np.zeros((demeaner.size, width + _PROBES))
    fe_coef[:, width : width + _PROBES] = rng.standard_normal((demeaner.size, _PROBES))
    weighted = weigh_design(sample.blocks, demeaner.size, every_row, bool(sample.levels))
    projection = demeaner.coefficients(weighted, width, _PROBE_TOL, fe_coef)
    gram, magnitudes = projection.after.gram, sample.totals.magnitudes.value
    spreads = np.sqrt(projection.before.gram.diagonal()[lost] / weighted.total_weight)
    sizes = np.where(magnitudes[lost] > 0, spreads + _LEAST_SPREAD * magnitudes[lost], 1)

    indexes, noise = [], 0.0
    for probe in range(_PROBES):
        mix = np.eye(len(gram))[width + probe]
        mix[lost] = rng.uniform(1, 2, len(lost)) / sizes
        mix[kept] = -solve_scaled(gram[np.ix_(kept, kept)], gram[kept] @ mix)
        coefficients, stacked = mix[:width], -projection.fe_coef @ mix
        groups = sample.blocks.map(_vanishing_effects, bool(sample.levels), coefficients, stacked)
        indexes.append(Linear(coefficients, stacked, groups))
        noise = max(noise, *sample.blocks.gather(_largest, coefficients, stacked, groups))
    return indexes, noise


def block_index(block: Block, coefficients: Floats, stacked: Floats, groups: Floats) -> Floats:
    """A `Linear` index on each row of a block."""
    own = groups + block.origins @ coefficients
    return linear_index(block, coefficients, stacked) + block.by_row(own)


def effects_by_label(sample: Sample, index: Linear) -> dict[str, pd.Series]:
    """In each connected component, a dimension's first level is 0 and the largest has the rest."""
    from hdfe_iols._existence.components import connected_levels  # Its graph tools import slowly.

    if sample.primary_fe is None:
        return {}
    effects = {sample.primary_fe: np.concatenate(index.groups.gather(itself))}
    labels = {dimension: sample.backend.labels(sample, dimension) for dimension in sample.levels}
    orders = {
        dimension: np.array(in_order(list(frame.itertuples(index=False, name=None))))
        for dimension, frame in labels.items()
    }
    anchors = np.concatenate(sample.blocks.gather(_first_codes))
    components = connected_levels(sample, positives_only=False)
    for at, (dimension, stretch) in enumerate(sample.other_fe.items()):
        order, roots = orders[dimension] + stretch.start, components[at]
        found, firsts = np.unique(roots[order], return_index=True)
        shifts = np.zeros(len(roots))
        shifts[found] = index.stacked[order[firsts]]
        effects[dimension] = (index.stacked - shifts[roots])[stretch]
        effects[sample.primary_fe] += shifts[roots[anchors[:, at]]]

    series = {}
    for dimension in sample.inputs.model.dimensions:
        frame = labels[dimension].iloc[orders[dimension]]
        keys = pd.MultiIndex.from_frame(frame) if frame.shape[1] > 1 else pd.Index(frame.iloc[:, 0])
        series[dimension.name] = pd.Series(
            effects[dimension][orders[dimension]], keys, name="effect"
        )
        series[dimension.name].attrs["normalisation"] = (
            f"In each connected component, the first level of each dimension is 0, except for "
            f"{sample.primary_fe.name!r}, which holds the constant."
        )
    return series


def _group_effects(
    block: Block, family: Family | None, coefficients: Floats, stacked: Floats
) -> Floats:
    """Each group's effect given the rest of the index. `family` is None without fixed effects."""
    shift = block.origins @ coefficients
    if family is None:
        return -shift
    return family.group_effects(block, linear_index(block, coefficients, stacked)) - shift


def _vanishing_effects(
    block: Block, has_groups: bool, coefficients: Floats, stacked: Floats
) -> Floats:
    flat = replace(block, outcome=np.zeros(len(block)))
    return _group_effects(flat, GAUSSIAN if has_groups else None, coefficients, stacked)


def _largest(block: Block, coefficients: Floats, stacked: Floats, groups: Floats) -> float:
    return float(np.abs(block_index(block, coefficients, stacked, groups)).max())


def _first_codes(block: Block) -> np.ndarray:
    return block.codes[block.starts[:-1]]
