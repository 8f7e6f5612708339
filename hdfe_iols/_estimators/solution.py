"""What a solver is told, and what it returns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hdfe_iols._estimators.point import Point
from hdfe_iols._estimators.problem import Problem
from hdfe_iols._runtime.arrays import Floats


@dataclass(frozen=True)
class Controls:
    solver: str = "accelerated"
    tol: float = 1e-8
    max_iter: int | None = None
    deltas: tuple[float, ...] = (1.0, 10.0, 100.0)
    rho: float = 1.0


class Record(NamedTuple):
    """One iteration. Phase 0 is Newton's method; κ̂ is the ratio of successive steps."""

    phase: int
    error: float
    slopes: Floats
    delta: float = np.nan
    rho: float = np.nan
    kappa: float = np.nan


@dataclass(frozen=True)
class Solution:
    """`table` partials the effects out of the columns under the curvature at `point`.

    `gram` holds the cross-products of what remains. With `drifts`, some effects have no finite
    value although the slopes do.
    """

    problem: Problem
    point: Point
    slopes: Floats
    effects: Floats
    fe_coef: Floats
    gram: Floats
    criterion: float
    history: list[Record]
    drifts: bool
