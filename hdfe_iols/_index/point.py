"""The loss and the estimating equations at given coefficients."""

from __future__ import annotations

from dataclasses import dataclass
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from hdfe_iols._demeaner import Metric, RowWeights
from hdfe_iols._demeaner.sweep import NONE
from hdfe_iols._index.family import Centring, Family
from hdfe_iols._index.index import Index
from hdfe_iols._runtime.arrays import Floats, Indices
from hdfe_iols._runtime.blocks import Blocks
from hdfe_iols._runtime.jit import kernel
from hdfe_iols._runtime.lanes import LANES, add_to, lane_sum, load, load_first, padded, zero
from hdfe_iols._runtime.progress import heartbeat
from hdfe_iols._sample.block import Block


class Sums(NamedTuple):
    """`columns` is V'r. `levels` holds each level's Σr, Σh and Σ|r|, in its rows."""

    loss: float
    curvature: float
    columns: Floats
    levels: Floats


class State(NamedTuple):
    """One block at a point: its curvature h as weights, and its error r."""

    weights: RowWeights
    error: Floats
    sums: Sums


@dataclass(frozen=True)
class Point:
    slopes: Floats
    effects: Floats
    states: Blocks[State]
    sums: Sums

    @property
    def is_finite(self) -> bool:
        sums = self.sums
        return bool(np.isfinite(sums.loss + sums.columns.sum()) and 0 < sums.curvature < np.inf)

    def metric(self, index: Index) -> Metric:
        error, mass = self.sums.levels[:, 0], self.sums.levels[:, 1]
        if index.centring is Centring.DIFFERENCED:
            # Differencing spreads a group's mass over its rows, zeros too.
            totals = index.sample.totals
            mass = mass + np.abs(mass - error) * (totals.groups / totals.rows)
        mass = np.maximum(mass, 1e-60 * self.sums.curvature)
        weights = self.states.map(attrgetter("weights"))
        return Metric(index.blocks, weights, mass, self.sums.curvature)


def evaluate(index: Index, slopes: Floats, effects: Floats) -> Point:
    coefficients = index.regressors @ slopes + index.offset
    states = index.blocks.map(block_state, index.family, index.centring, coefficients, effects)
    heartbeat()
    return Point(slopes, effects, states, states.sum(attrgetter("sums")))


def block_state(
    block: Block, family: Family, centring: Centring, coefficients: Floats, effects: Floats
) -> State:
    curvature, error, loss = family.weigh(
        block, linear_index(block, coefficients, effects), centring
    )
    by = {Centring.ESTIMATED: curvature, Centring.DIFFERENCED: block.weights}.get(centring, NONE)
    columns, levels = equations(block, curvature, error, len(effects))
    with np.errstate(over="ignore", invalid="ignore"):
        sums = Sums(loss, curvature.sum(), columns, levels)
    return State(RowWeights(curvature, by), error, sums)


def linear_index(block: Block, coefficients: Floats, effects: Floats) -> Floats:
    """Vb + Dλ."""
    lanes = np.zeros(padded(len(coefficients)))
    lanes[: len(coefficients)] = coefficients
    index = np.empty(len(block))
    _linear_index(block.values, lanes, block.codes, effects, index)
    return index


def equations(block: Block, curvature: Floats, error: Floats, size: int) -> tuple[Floats, Floats]:
    width = block.values.shape[1]
    columns, levels = np.zeros(padded(width)), np.zeros((size, 3))
    _equations(block.values, block.codes, curvature, error, columns, levels)
    return columns[:width], levels


@kernel("index")
def _linear_index(
    values: Floats, coefficients: Floats, codes: Indices, effects: Floats, index: Floats
) -> None:
    width = values.shape[1]
    for i in range(len(index)):
        products = zero()
        for lane in range(0, width, LANES):
            products += load_first(values, i * width + lane, width - lane) * load(
                coefficients, lane
            )
        total = lane_sum(products)
        for j in range(codes.shape[1]):
            total += effects[codes[i, j]]
        index[i] = total


@kernel("columns", "levels")
def _equations(
    values: Floats,
    codes: Indices,
    curvature: Floats,
    error: Floats,
    columns: Floats,
    levels: Floats,
) -> None:
    width = values.shape[1]
    for first in range(0, len(error), 256):
        rows = range(np.uint32(first), np.uint32(min(first + 256, len(error))))
        for lane in range(0, width, LANES):
            total = zero()
            for i in rows:
                total += load_first(values, i * width + lane, width - lane) * error[i]
            add_to(columns, lane, total)
        for j in range(codes.shape[1]):
            for i in rows:
                level, h, r = codes[i, j], curvature[i], error[i]
                levels[level, 0] += r
                levels[level, 1] += h
                levels[level, 2] += abs(r)
