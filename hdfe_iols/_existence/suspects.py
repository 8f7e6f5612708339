"""Separation by the effects, where only a few rows with y = 0, the suspects, can be separated.

A separating index is zero on all other rows, so they count as positive. They connect the levels far
better than the positive rows alone, and probes vanish that much sooner. Components of the graph
that hold no suspect are left out.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hdfe_iols._demeaner.visits import Excerpt, excerpt, find_visits
from hdfe_iols._existence.components import find_crossings, whole_components
from hdfe_iols._existence.positives import PROBES, regress_on_positives
from hdfe_iols._existence.separation import marked, separated_rows
from hdfe_iols._runtime.arrays import Indices, Mask
from hdfe_iols._runtime.blocks import Blocks, LocalBlocks, itself
from hdfe_iols._sample.block import Block
from hdfe_iols._sample.sample import Sample, Shared, block_totals


def separated_suspects(sample: Sample, suspects: Blocks[Mask]) -> Blocks[Mask] | None:
    """Marks the separated rows, or None if there are none. There must be some suspect."""
    narrowed = _effects_only(sample, sample.blocks.map(_zero_only_at, suspects))
    component_of = whole_components(sample)
    in_doubt = component_of[np.concatenate(sample.blocks.gather(_levels_at, suspects))]
    levels = np.flatnonzero(np.isin(component_of, in_doubt))
    visits = find_visits(narrowed.blocks, levels, len(component_of))
    if not visits.are_few_among(sample.totals.rows):
        return _separated(narrowed)
    part = excerpt(narrowed.blocks, visits)
    if (rows := _separated(_on_excerpt(narrowed, part))) is None:
        return None
    return marked(sample, part.rows, rows.gather(itself)[0])


def _separated(sample: Sample) -> Blocks[Mask] | None:
    crossings = find_crossings(sample)
    return separated_rows(sample, regress_on_positives(sample, PROBES, crossings), crossings)


def _effects_only(sample: Sample, blocks: Blocks[Block]) -> Sample:
    none = range(0)
    design = replace(
        sample.design, columns=(), exogenous=none, endogenous=none, instruments=none, offset=None
    )
    totals = blocks.sum(block_totals, False)
    return replace(sample, design=design, blocks=blocks, totals=totals, basis=None)


def _on_excerpt(sample: Sample, part: Excerpt) -> Sample:
    ends = np.searchsorted(part.levels, [own.stop for own in sample.other_fe.values()])
    counts = [len(part.block.origins), *np.diff(ends, prepend=0).tolist()]
    return replace(
        sample,
        blocks=LocalBlocks([part.block]),
        levels=dict(zip(sample.levels, counts, strict=True)),
        totals=block_totals(part.block, False),
        shared=Shared(),
    )


def _zero_only_at(block: Block, rows: Mask) -> Block:
    """The block without its columns, and with y = 1 on all other rows."""
    return replace(
        block,
        outcome=(~rows).astype(np.float64),
        values=np.empty((len(block), 0)),
        origins=block.origins[:, :0],
        magnitudes=block.magnitudes[:0],
    )


def _levels_at(block: Block, rows: Mask) -> Indices:
    return np.unique(block.codes[rows, 0])
