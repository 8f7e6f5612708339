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

_PROBES = 2


@dataclass(frozen=True)
class Linear:
    """The index x'coefficients + Σ stacked[level] + groups[group], for unshifted columns x."""

    coefficients: Floats
    stacked: Floats
    groups: Blocks[Floats]


def fitted_index(estimate: Estimate) -> Linear:
    """Given the slopes, the effects solve the method's own equations.

    "fd" and "fd-hdfe" have none for the differenced dimensions, so Poisson's are used.
    """
    index = estimate.problem
    coefficients, effects = (
        index.regressors @ estimate.slopes + index.offset,
        estimate.solution.effects,
    )
    if not index.uses_own_columns:
        index = replace(
            index, scheme=iols_hdfe(), family=POISSON,
            blocks=index.sample.blocks, dimensions=tuple(index.sample.other_fe),
            demeaner=demeaner_of(index.sample),
        )  # fmt: skip
    if estimate.is_corrected or index is not estimate.problem:
        effects = solve(index.given_slopes(coefficients), Controls(tol=1e-10)).effects
    family = index.family if index.sample.levels else None
    return Linear(
        coefficients, effects, index.blocks.map(_group_effects, family, coefficients, effects)
    )


def vanishing_indexes(estimate: Estimate) -> tuple[list[Linear], float]:
    """Random indexes that are zero on the whole sample, and the size of their rounding there.

    A new row has a prediction only if they are zero on it too.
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
    projection = demeaner.coefficients(weighted, width, 1e-11, fe_coef)
    gram, magnitudes = projection.after.gram, sample.totals.magnitudes.value
    spreads = np.sqrt(projection.before.gram.diagonal()[lost] / weighted.total_weight)
    sizes = np.where(magnitudes[lost] > 0, spreads + 1e-3 * magnitudes[lost], 1)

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
