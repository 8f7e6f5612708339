"""The loss of each estimator on one block, with its score r = −∂loss/∂η and curvature h.

    gamma      w (y·exp(−η) + η)
    Poisson    w (exp(η) − yη)
    Gaussian   w (y − η)² / 2

The first two are a·exp(t) − b·t, with (t, a, b) = (−η, wy, w) or (η, w, wy).
"""

from __future__ import annotations

import enum
from dataclasses import dataclass

import numpy as np

from hdfe_iols._data.block import Block
from hdfe_iols._runtime.arrays import Floats, Indices
from hdfe_iols._runtime.exponential import exponentiate
from hdfe_iols._runtime.jit import kernel

# Far past any index that a solver would accept, and short of overflow.
_LARGEST_EXPONENT = 400.0
# Subtracted from an exponent to keep it from being its group's largest.
_FAR_BELOW = 1e300


class PrimaryFE(enum.Enum):
    """What a scheme does with the primary dimension, whose groups form the blocks."""

    ESTIMATED = enum.auto()  # Each group's effect is at its optimum, in closed form.
    DIFFERENCED = enum.auto()  # Group means are subtracted; the constant only scales the loss.
    IGNORED = enum.auto()  # There is none, or it was removed from the regressors beforehand.


@dataclass(frozen=True)
class Family:
    """`sign` is the sign of η in the exponent, or 0 for the linear model."""

    name: str
    sign: float

    @property
    def is_exponential(self) -> bool:
        return self.sign != 0

    def derivatives(
        self, block: Block, eta: Floats, primary: PrimaryFE
    ) -> tuple[Floats, Floats, float]:
        """h, r and the loss. `eta` lacks the primary effects, and is overwritten."""
        y, w = block.outcome, block.weights
        if not self.is_exponential:
            score = y - eta
            if primary is PrimaryFE.ESTIMATED:
                score -= block.by_row(block.by_group(w * score) / block.by_group(w))
            return w, w * score, float((w * score) @ score) / 2
        modes = primary is PrimaryFE.ESTIMATED, primary is PrimaryFE.DIFFERENCED
        loss = _exponents(eta, y, w, block.starts, self.sign, *modes)
        exponentiate(eta)
        curvature, score = eta, np.empty(len(y))
        loss += _scores(curvature, y, w, block.starts, self.sign, *modes, score)
        return curvature, score, loss

    def group_effects(self, block: Block, eta: Floats) -> Floats:
        """The effect of each group that solves its own equation."""
        y, w = block.outcome, block.weights
        if not self.is_exponential:
            return block.by_group(w * (y - eta)) / block.by_group(w)
        a, b = (w, w * y) if self.sign > 0 else (w * y, w)
        t = np.where(a > 0, self.sign * eta, -np.inf)
        top = np.maximum.reduceat(t, block.starts[:-1].astype(np.intp))
        curvature_sum = block.by_group(a * np.exp(t - block.by_row(top)))
        return self.sign * (np.log(block.by_group(b) / curvature_sum) - top)

    def mean(self, eta: Floats) -> Floats:
        """E[y] at the index η."""
        with np.errstate(over="ignore"):
            return np.exp(eta) if self.is_exponential else eta


GAMMA = Family("gamma", -1.0)
POISSON = Family("poisson", 1.0)
GAUSSIAN = Family("gaussian", 0.0)


@kernel("eta")
def _exponents(
    eta: Floats,
    y: Floats,
    w: Floats,
    starts: Indices,
    sign: float,
    estimated: bool,
    differenced: bool,
) -> float:
    """Turn η into t, measured from its group's largest value or mean. Returns −Σbt."""
    loss, is_poisson = 0.0, sign > 0
    for g in range(len(starts) - 1):
        rows = range(np.uint64(starts[g]), np.uint64(starts[g + 1]))
        top, linear, total = -np.inf, 0.0, 0.0
        for i in rows:
            t = sign * eta[i]
            b = w[i] * y[i] if is_poisson else w[i]
            # Arithmetic, not a branch, leaves out the zeros: they come in no order to predict.
            counted = t - _FAR_BELOW * ((y[i] == 0) & (not is_poisson))
            top = counted if counted > top else top
            linear += b * t
            total += b
        shift = 0.0
        if differenced:
            shift = linear / total
        else:
            shift = top if estimated else 0.0
            loss -= linear - shift * total
        for i in rows:
            t = sign * eta[i] - shift
            eta[i] = _LARGEST_EXPONENT if t > _LARGEST_EXPONENT else t
    return loss


@kernel("curvature", "score")
def _scores(
    curvature: Floats,
    y: Floats,
    w: Floats,
    starts: Indices,
    sign: float,
    estimated: bool,
    differenced: bool,
    score: Floats,
) -> float:
    """Turn exp(t) into h and fill r, which sums to zero in a group unless groups are ignored."""
    loss = 0.0
    for g in range(len(starts) - 1):
        curvature_sum, total = 0.0, 0.0
        for i in range(starts[g], starts[g + 1]):
            curvature[i] *= w[i] if sign > 0 else w[i] * y[i]
            score[i] = w[i] * y[i] if sign > 0 else w[i]
            curvature_sum += curvature[i]
            total += score[i]
        ratio = curvature_sum / total
        loss += total * np.log(ratio) if estimated else curvature_sum
        scale, level = (1 / ratio if estimated else 1.0), (ratio if differenced else 1.0)
        for i in range(starts[g], starts[g + 1]):
            curvature[i] *= scale
            score[i] = sign * (score[i] * level - curvature[i])
    return loss
