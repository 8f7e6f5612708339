"""The families: all that distinguishes iOLS, PPML and OLS from each other.

A family is a loss for each row, as a function of its index η. The rest of the package works with
the score r = −∂loss/∂η and the curvature h = ∂²loss/∂η², and asks the family for anything else.
"""

from __future__ import annotations

import enum
import math
from abc import ABC, abstractmethod

import numpy as np
from scipy import special

from hdfe_iols._data.block import Block
from hdfe_iols._data.sample import Sample
from hdfe_iols._errors import EstimationWarning
from hdfe_iols._runtime.arrays import Floats, Indices
from hdfe_iols._runtime.blocks import Blocks
from hdfe_iols._runtime.jit import kernel
from hdfe_iols._runtime.lanes import exponentiate

# Far past any index that a solver would accept, and short of overflow.
_LARGEST_EXPONENT = 400.0
# Subtracted from an exponent to keep it from being its group's largest.
_FAR_BELOW = 1e300
# One move in closed form multiplies a level's mean by at most this, so that it stays finite.
_LARGEST_FACTOR = 1e12
_PAPER_NAMES = {"hdfe": "-HDFE", "fd": "-FD", "fd-hdfe": "-FD-HDFE", "within": " (within)"}


class PrimaryFE(enum.Enum):
    """What a scheme does with the primary dimension, whose groups form the blocks."""

    ESTIMATED = enum.auto()  # Each group's effect is at its optimum, in closed form.
    DIFFERENCED = enum.auto()  # Group means are subtracted; the constant only scales the loss.
    IGNORED = enum.auto()  # There is none, or it was removed from the regressors beforehand.


class Family(ABC):
    """A loss, and what follows from it. In every formula, w is the user's weight.

    Attributes
    ----------
    name
        As a saved fit records it.
    is_exponential
        Whether the mean is μ = exp(η). Then y cannot be negative, and its zeros can be separated.
    can_difference
        Whether a group's effect factors out of its equations, as the paper's methods require.
    may_be_unbounded
        Whether the loss can fall forever on a sample in which no row is separated.
    has_unbiased_groups
        Whether a group's own effect, however few its rows, leaves the equations without a bias.
    variance_follows_curvature
        Whether vcov="iid" takes the variance of r to be proportional to h.
    has_known_dispersion
        Whether vcov="iid" takes the variance of r to be h itself, with no estimated factor.
    tests_use_normal
        Whether tests use the normal and χ² distributions, in place of t and F.
    takes_instruments
        Whether a formula may have endogenous regressors.
    """

    name: str
    is_exponential = True
    can_difference = False
    may_be_unbounded = False
    has_unbiased_groups = False
    variance_follows_curvature = False
    has_known_dispersion = False
    tests_use_normal = False
    takes_instruments = True

    @abstractmethod
    def labels(self, scheme: str, is_instrumented: bool) -> tuple[str, str]:
        """The value of `Fit.method` under the scheme of this name, and the estimator's title."""

    @abstractmethod
    def derivatives(
        self, block: Block, eta: Floats, primary: PrimaryFE
    ) -> tuple[Floats, Floats, float]:
        """h and r by row, and the loss. `eta` lacks the groups' effects, and may be overwritten."""

    @abstractmethod
    def group_effects(self, block: Block, eta: Floats) -> Floats:
        """The effect of each group that solves its own equation, given the rest of the index."""

    @abstractmethod
    def level_shifts(self, score: Floats, curvature: Floats) -> Floats:
        """The change in each level's effect that takes its Σr to about 0, given its Σr and Σh."""

    @abstractmethod
    def curvature_growth(self, block: Block, curvature: Floats, score: Floats) -> Floats | float:
        """h′/h by row, where h′ = ∂h/∂η. The bias from estimated effects depends on it."""

    @abstractmethod
    def expected_curvature(self, block: Block, means: Floats) -> Floats:
        """E[h] by row, if the mean of y is `means`."""

    def weighting(self, is_differenced: bool) -> str:
        """The summary's line on how rows are weighted, which matters if an effect varies."""
        return ""

    def beyond_newton(self, steps: Floats) -> Floats:
        """What a lone level's root lies beyond its Newton step Σr/Σh; 0 without a closed form."""
        return np.zeros(len(steps))

    def constant_shift(self, blocks: Blocks[Block], curvature: float) -> float:
        """The change in the constant that takes Σr to 0, given Σh; or 0 without a closed form."""
        return 0.0

    def score_size(self, block: Block, curvature: Floats) -> float:
        """The size of the terms that cancel in Σr. A perfect fit leaves only their rounding."""
        return float(block.weights @ np.abs(block.outcome))

    def warnings(self, sample: Sample) -> list[str | EstimationWarning]:
        """What makes this family a doubtful choice for the sample."""
        return []

    def statistics(self, sample: Sample, means: Blocks[Floats]) -> dict[str, float]:
        """The entries of `Fit.stats` that come from the family's likelihood, if it has one."""
        return {}

    def mean(self, eta: Floats) -> Floats:
        """E[y] at the index η."""
        with np.errstate(over="ignore"):
            return np.exp(eta) if self.is_exponential else eta

    def link(self, means: Floats) -> Floats:
        """The index η at which E[y] is `means`."""
        return np.log(means) if self.is_exponential else means


class Gaussian(Family):
    """OLS and 2SLS. The loss is w(y − η)²/2, so that r = w(y − η) and h = w."""

    name = "gaussian"
    is_exponential = False
    has_unbiased_groups = True

    def labels(self, scheme: str, is_instrumented: bool) -> tuple[str, str]:
        return ("2sls", "2SLS") if is_instrumented else ("ols", "OLS")

    def weighting(self, is_differenced: bool) -> str:
        return "every row's absolute error counts alike"

    def derivatives(
        self, block: Block, eta: Floats, primary: PrimaryFE
    ) -> tuple[Floats, Floats, float]:
        w, residual = block.weights, block.outcome - eta
        if primary is PrimaryFE.ESTIMATED:
            residual -= block.by_row(block.by_group(w * residual) / block.by_group(w))
        return w, w * residual, float((w * residual) @ residual) / 2

    def group_effects(self, block: Block, eta: Floats) -> Floats:
        return block.by_group(block.weights * (block.outcome - eta)) / block.by_group(block.weights)

    def level_shifts(self, score: Floats, curvature: Floats) -> Floats:
        return score / curvature

    def curvature_growth(self, block: Block, curvature: Floats, score: Floats) -> float:
        return 0.0

    def expected_curvature(self, block: Block, means: Floats) -> Floats:
        return block.weights


class _OneExponential(Family):
    """A loss a·exp(t) − b·t with t = `sign`·η, whose effects and constant have closed forms."""

    sign: float

    @abstractmethod
    def _factors(self, block: Block) -> tuple[Floats, Floats]:
        """a and b by row."""

    def derivatives(
        self, block: Block, eta: Floats, primary: PrimaryFE
    ) -> tuple[Floats, Floats, float]:
        y, w = block.outcome, block.weights
        modes = primary is PrimaryFE.ESTIMATED, primary is PrimaryFE.DIFFERENCED
        loss = _exponents(eta, y, w, block.starts, self.sign, *modes)
        exponentiate(eta)
        curvature, score = eta, np.empty(len(y))
        loss += _scores(curvature, y, w, block.starts, self.sign, *modes, score)
        return curvature, score, loss

    def group_effects(self, block: Block, eta: Floats) -> Floats:
        a, b = self._factors(block)
        t = np.where(a > 0, self.sign * eta, -np.inf)
        top = np.maximum.reduceat(t, block.starts[:-1].astype(np.intp))
        curvature_sum = block.by_group(a * np.exp(t - block.by_row(top)))
        return self.sign * (np.log(block.by_group(b) / curvature_sum) - top)

    def level_shifts(self, score: Floats, curvature: Floats) -> Floats:
        factors = 1 + self.sign * score / np.maximum(curvature, 1e-30 * np.abs(score) + 1e-300)
        return self.sign * np.log(np.clip(factors, 1 / _LARGEST_FACTOR, _LARGEST_FACTOR))

    def beyond_newton(self, steps: Floats) -> Floats:
        return self.sign * np.log1p(self.sign * steps) - steps

    def constant_shift(self, blocks: Blocks[Block], curvature: float) -> float:
        return self.sign * np.log(blocks.sum(self._sum_of_b) / curvature)

    def curvature_growth(self, block: Block, curvature: Floats, score: Floats) -> float:
        return self.sign

    def _sum_of_b(self, block: Block) -> float:
        return float(self._factors(block)[1].sum())


class Gamma(_OneExponential):
    """iOLS and i2SLS. With U = y·exp(−η) the loss is w(U + η), so that r = w(U − 1) and h = wU.

    The gamma likelihood is infinite at y = 0, so this family has no statistics of its own.
    """

    name = "gamma"
    sign = -1.0
    can_difference = True
    may_be_unbounded = True

    def labels(self, scheme: str, is_instrumented: bool) -> tuple[str, str]:
        return scheme, ("i2SLS" if is_instrumented else "iOLS") + _PAPER_NAMES.get(scheme, "")

    def weighting(self, is_differenced: bool) -> str:
        if is_differenced:
            return "relative errors count by the size of their group, so large groups dominate"
        return "every row's relative error counts alike, whatever its mean"

    def expected_curvature(self, block: Block, means: Floats) -> Floats:
        return block.weights

    def score_size(self, block: Block, curvature: Floats) -> float:
        return float(curvature.sum())

    def _factors(self, block: Block) -> tuple[Floats, Floats]:
        return block.weights * block.outcome, block.weights


class Poisson(_OneExponential):
    """PPML. The loss is w(μ − yη), so that r = w(y − μ) and h = wμ."""

    name = "poisson"
    sign = 1.0
    has_unbiased_groups = True
    has_known_dispersion = True
    tests_use_normal = True

    def labels(self, scheme: str, is_instrumented: bool) -> tuple[str, str]:
        return "ppml", "IV-PPML" if is_instrumented else "PPML"

    def weighting(self, is_differenced: bool) -> str:
        return "relative errors count by the row's mean, so large outcomes dominate"

    def expected_curvature(self, block: Block, means: Floats) -> Floats:
        return block.weights * means

    def statistics(self, sample: Sample, means: Blocks[Floats]) -> dict[str, float]:
        """The deviance 2Σw(y·log(y/μ) − y + μ), the log-likelihood, and McFadden's pseudo-R².

        That compares with a model of a constant and the offset, whose mean has a closed form.
        """
        sums = sample.blocks.sum(_poisson_sums, means, sample.design.offset)
        deviance, saturated, log_factorials, y_offset, exposure, total = map(float, sums)
        loglik = saturated - log_factorials - deviance / 2
        null = y_offset + total * math.log(total / exposure) - total - log_factorials
        return {"deviance": deviance, "loglik": loglik, "pseudo_r2": float(1 - loglik / null)}

    def _factors(self, block: Block) -> tuple[Floats, Floats]:
        return block.weights, block.weights * block.outcome


GAMMA, POISSON, GAUSSIAN = Gamma(), Poisson(), Gaussian()


def offsets_of(block: Block, offset: int | None) -> Floats:
    """The offset of each row, from the design's column at the position `offset`, if it has one."""
    if offset is None:
        return np.zeros(len(block))
    return block.values[:, offset] + block.by_row(block.origins[:, offset])


def _poisson_sums(block: Block, means: Floats, offset: int | None) -> Floats:
    """The deviance, Σw(y·log y − y), Σw·log y!, Σwy·offset, Σw·exp(offset) and Σwy."""
    y, offsets = block.outcome, offsets_of(block, offset)
    rows = [
        2 * special.kl_div(y, means),
        special.xlogy(y, y) - y,
        special.gammaln(y + 1),
        y * offsets,
        np.exp(offsets),
        y,
    ]
    return np.array(rows) @ block.weights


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
