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
    """The arguments of `feiols` that steer the solver.

    Attributes
    ----------
    solver
        "accelerated" or "two-phase".
    tol
        The stopping criterion's largest accepted value.
    max_iter
        The most Newton steps, or steps of Phase 2. None is the solver's own limit.
    deltas, rho
        Phase 1's rising δ, and the ρ with which Phase 2 starts.
    """

    solver: str = "accelerated"
    tol: float = 1e-8
    max_iter: int | None = None
    deltas: tuple[float, ...] = (1.0, 10.0, 100.0)
    rho: float = 1.0


class Record(NamedTuple):
    """One iteration.

    Attributes
    ----------
    phase
        The paper's Phase 1 or 2, or 0 for Newton's method.
    criterion
        The stopping criterion; in Phase 1, the root mean square change of η.
    slopes
        (k) β.
    delta, rho, kappa
        δ, ρ, and the ratio κ̂ of successive steps, each NaN where it has no meaning.
    """

    phase: int
    criterion: float
    slopes: Floats
    delta: float = np.nan
    rho: float = np.nan
    kappa: float = np.nan


@dataclass(frozen=True)
class Solution:
    """A root of the estimating equations, with what its covariance needs.

    Attributes
    ----------
    problem, point
        The equations, and the last point at which they were evaluated.
    slopes, effects
        (k), (levels) The estimates: that point, moved by its last Newton step.
    fe_coef
        (levels × width) Each column's fixed-effect coefficients Γ under the curvature at `point`.
    gram
        (width × width) T'HT, for the columns T = W(V − DΓ) with the effects partialled out.
    criterion, history
        The final value of the stopping criterion, and every iteration.
    drifts
        Whether some effects have no finite value, although the slopes do.
    unsolved
        (levels) What is left of the levels' linearised equations after the last step.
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
    unsolved: Floats
