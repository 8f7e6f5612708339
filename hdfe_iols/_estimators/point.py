"""The loss and the estimating equations at given coefficients."""

from __future__ import annotations

from dataclasses import dataclass
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from hdfe_iols._demeaner import RowWeights, WeightedDesign
from hdfe_iols._demeaner.sweep import NONE
from hdfe_iols._estimators.family import Family, PrimaryFE
from hdfe_iols._estimators.problem import Problem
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

    def weighted(self, problem: Problem) -> WeightedDesign:
        error, mass = self.sums.levels[:, 0], self.sums.levels[:, 1]
        if problem.primary is PrimaryFE.DIFFERENCED:
            # Differencing spreads a group's mass over its rows, zeros too.
            totals = problem.sample.totals
            mass = mass + np.abs(mass - error) * (totals.groups / totals.rows)
        mass = np.maximum(mass, 1e-60 * self.sums.curvature)
        weights = self.states.map(attrgetter("weights"))
        return WeightedDesign(problem.blocks, weights, mass, self.sums.curvature)


def evaluate(problem: Problem, slopes: Floats, effects: Floats) -> Point:
    coefficients = problem.regressors @ slopes + problem.offset
    states = problem.blocks.map(block_state, problem.family, problem.primary, coefficients, effects)
    heartbeat()
    return Point(slopes, effects, states, states.sum(attrgetter("sums")))


def block_state(
    block: Block, family: Family, primary: PrimaryFE, coefficients: Floats, effects: Floats
) -> State:
    curvature, error, loss = family.weigh(
        block, linear_index(block, coefficients, effects), primary
    )
    by = {PrimaryFE.ESTIMATED: curvature, PrimaryFE.DIFFERENCED: block.weights}.get(primary, NONE)
    columns, levels = equations(block, curvature, error, len(effects))
    with np.errstate(over="ignore", invalid="ignore"):
        sums = Sums(loss, curvature.sum(), columns, levels)
    return State(RowWeights(curvature, by), error, sums)


def linear_index(block: Block, coefficients: Floats, effects: Floats) -> Floats:
    """Vb + Dλ."""
    lanes = np.zeros(padded(len(coefficients)))
    lanes[: len(coefficients)] = coefficients
    eta = np.empty(len(block))
    _linear_index(block.values, lanes, block.codes, effects, eta)
    return eta


def equations(block: Block, curvature: Floats, error: Floats, size: int) -> tuple[Floats, Floats]:
    width = block.values.shape[1]
    columns, levels = np.zeros(padded(width)), np.zeros((size, 3))
    _equations(block.values, block.codes, curvature, error, columns, levels)
    return columns[:width], levels


@kernel("eta")
def _linear_index(
    values: Floats, coefficients: Floats, codes: Indices, effects: Floats, eta: Floats
) -> None:
    width = values.shape[1]
    for i in range(len(eta)):
        products = zero()
        for lane in range(0, width, LANES):
            products += load_first(values, i * width + lane, width - lane) * load(
                coefficients, lane
            )
        total = lane_sum(products)
        for j in range(codes.shape[1]):
            total += effects[codes[i, j]]
        eta[i] = total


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
