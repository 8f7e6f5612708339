"""The screening's sums for clusters other than the blocks' groups, which can span blocks.

A cluster's pull on a level is its Σr there, over the level's weight. Where clusters and levels are
few, as states and years are, those sums are taken over all blocks. Otherwise they are taken within
each block, which misses little, because a cluster then has few rows in a level.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hdfe_iols._covariance.incidental import sums
from hdfe_iols._covariance.incidental.dummies import Rows
from hdfe_iols._covariance.incidental.pulls import rows_of
from hdfe_iols._covariance.scores import SandwichParts, partialled
from hdfe_iols._demeaner import RowWeights
from hdfe_iols._estimators import PrimaryFE
from hdfe_iols._formula import Dimension
from hdfe_iols._runtime.arrays import Floats, Indices, Ints
from hdfe_iols._runtime.blocks import Blocks, KeyedRows, itself
from hdfe_iols._sample.block import Block

# Entries of a table of clusters × levels, which every block is sent: 32 MB.
_MOST_CELLS = 4e6


class _Numbered(NamedTuple):
    """A block's clusters."""

    numbers: Indices  # By row: the position of its key in `keys`.
    keys: Ints  # Each one once.


class _Table(NamedTuple):
    """Σr by cluster and level of one dimension, over all blocks."""

    keys: Ints  # Of the clusters, sorted.
    first: int  # The dimension's first level among the stacked effects.
    totals: Floats  # Clusters × levels.


def groups_suffice(fit: SandwichParts, keys: Blocks[Ints], nested: list[Dimension]) -> bool:
    """Whether the clusters hold whole groups, two of which seldom meet in a level.

    A cluster's sums are then those of its groups, each with its own pull.
    """
    sample = fit.sample
    if sample.primary_fe not in nested or any(d in nested for d in fit.estimated_fe):
        return False
    if not fit.estimated_fe:
        return True
    clusters = sample.blocks.sum(_count_by_group, keys)
    return all(clusters * sample.levels[d] > sample.totals.rows for d in fit.estimated_fe)


def group_keys(block: Block, keys: Ints) -> Ints:
    """The key of each group's first row."""
    return keys[block.starts[:-1]]


def cluster_totals(
    fit: SandwichParts, keys: Blocks[Ints], nested: list[Dimension], per_level: Floats
) -> Blocks[KeyedRows]:
    """Each cluster's ΣrT, ΣhuT and ΣhT², side by side. `per_level` is 1 / a level's weight."""
    sample, rows, numbered = fit.sample, rows_of(fit), keys.map(_numbered)
    # A cluster does not pull on a level that it holds whole, since those residuals sum to zero.
    crossed = [dimension for dimension in fit.estimated_fe if dimension not in nested]
    clusters, blocks = numbered.sum(_count) if crossed else (0, 0)
    tables: dict[int, _Table | None] = {}
    for dimension in crossed:
        at, levels = fit.estimated_fe.index(dimension), sample.levels[dimension]
        tables[at] = None
        if blocks > 1 and clusters * levels <= min(sample.totals.rows, _MOST_CELLS):
            first = sum(sample.levels[earlier] for earlier in fit.estimated_fe[:at])
            parts = numbered.sum_by_key(_by_level, rows, at, first, levels).gather(itself)
            distinct, totals = map(np.concatenate, zip(*parts, strict=True))
            order = np.argsort(distinct)
            tables[at] = _Table(distinct[order], first, totals[order])
    cuts_groups = sample.primary_fe is not None and sample.primary_fe not in nested
    pulls = fit.weighted.blocks.map(
        _pulls, numbered, rows, tables, per_level, fit.primary, cuts_groups
    )
    return fit.weighted.blocks.sum_by_key(_keyed_sums, numbered, *fit.arguments, pulls)


def _numbered(keys: Ints) -> _Numbered:
    return _Numbered(*sums.numbered(keys))


def _count(clusters: _Numbered) -> tuple[int, int]:
    return len(clusters.keys), 1


def _count_by_group(block: Block, keys: Ints) -> int:
    return len(sums.numbered(group_keys(block, keys))[1])


def _by_level(clusters: _Numbered, rows: Rows, at: int, first: int, levels: int) -> KeyedRows:
    cells = clusters.numbers * np.int64(levels) + (rows.codes[:, at] - first)
    totals = np.bincount(cells, rows.resid, len(clusters.keys) * levels)
    return clusters.keys, totals.reshape(-1, levels).astype(float, copy=False)


def _pulls(
    block: Block,
    clusters: _Numbered,
    rows: Rows,
    tables: dict[int, _Table | None],
    per_level: Floats,
    primary: PrimaryFE,
    cuts_groups: bool,
) -> Floats:
    """u by row, summed over the dimensions."""
    u = np.zeros(len(block))
    for at, table in tables.items():
        levels = rows.codes[:, at]
        if table is None:
            totals = sums.cell_totals(clusters.numbers, levels, rows.resid)
        else:
            places = np.searchsorted(table.keys, clusters.keys).take(clusters.numbers)
            totals = table.totals[places, levels - table.first]
        u += totals * per_level.take(levels)
    if cuts_groups and primary is PrimaryFE.ESTIMATED:
        groups = block.by_row(np.arange(len(block.origins)))
        totals = sums.cell_totals(clusters.numbers, groups, rows.resid)
        u += totals / block.by_row(block.by_group(rows.curvature))
    elif not cuts_groups and len(rows.centring):
        u -= block.by_row(block.by_group(rows.centring * u) / block.by_group(rows.centring))
    return u


def _keyed_sums(
    block: Block,
    clusters: _Numbered,
    weights: RowWeights,
    weighted_resid: Floats,
    fe_coef: Floats,
    pulls: Floats,
) -> KeyedRows:
    columns, count = partialled(block, weights, fe_coef), len(clusters.keys)
    totals = sums.by_number(
        clusters.numbers, count, columns, weighted_resid, weights.sum_weights, pulls
    )
    return clusters.keys, totals.reshape(count, -1)
