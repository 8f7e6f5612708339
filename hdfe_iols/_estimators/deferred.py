"""Standing in for the checks that were deferred: the probes for separation, and collinearity.

A regressor that the effects absorb has no information left once they are partialled out of it
closely, as they are at the root.

At a root, the scores r sum to zero in every level, and are negative on every row with y = 0. An
index z that separated rows would have z'r > 0, so a root proves that there is none. For an
approximate root z'r = θ'e, with θ the effects of z and e the levels' sums. Scale z so that its
largest entry is 1: then some row has |r| ≤ max|θ|·Σ|e|, and the proof holds if no row does.
"""

from __future__ import annotations

import numpy as np

from hdfe_iols._estimators.point import State
from hdfe_iols._estimators.problem import Problem
from hdfe_iols._estimators.solution import Solution
from hdfe_iols._existence import CheckedSample
from hdfe_iols._existence.checked import CheckRequest, finish_check
from hdfe_iols._existence.rank import independent
from hdfe_iols._runtime.arrays import Floats
from hdfe_iols._runtime.blocks import Largest
from hdfe_iols._sample.block import Block

# What max|θ| is taken to be. It is 1 or 2 for the indexes of small sets of levels, and Σ|e| already
# allows for every level taking part with the worst sign.
_LARGEST_EFFECT = 10
# A regressor that keeps this share of the variance that the rough fit left it is not absorbed.
_INFORMATION_KEPT = 1e-3


class SampleChangedError(Exception):
    """The deferred check dropped rows or regressors: the fit must start again from `checked`."""

    def __init__(self, checked: CheckedSample) -> None:
        super().__init__("the deferred check changed the sample")
        self.checked = checked


class DeferredCheck:
    """Runs the check at most once, when called. `checked` is the sample as far as it is known."""

    def __init__(self, problem: Problem) -> None:
        self.checked = problem.checked

    def __call__(self) -> None:
        if self.checked.deferred is not None:
            finished = finish_check(self.checked)
            is_same = finished.sample is self.checked.sample
            if not is_same or finished.regressors != self.checked.regressors:
                raise SampleChangedError(finished)
            self.checked = finished

    def unless_informative(self, gram: Floats, total_weight: float) -> None:
        """Run the check if a regressor has lost its information. `gram` is T'HT so far."""
        checked = self.checked
        if checked.deferred is not None:
            floors = _INFORMATION_KEPT * total_weight * checked.partial_sd**2
            if independent(gram, floors, checked.regressors).relations:
                self()

    def unless_proved_by(self, solution: Solution) -> None:
        """Run the check unless the root shows that it would find nothing."""
        self.unless_informative(solution.gram, solution.point.sums.curvature)
        request = self.checked.deferred
        if request is None or not request.applies_to(self.checked.sample):
            return
        if not _proves_no_separation(solution, request):
            self()


def _proves_no_separation(solution: Solution, request: CheckRequest) -> bool:
    if not solution.drifts and not request.needs_probes(solution.problem.sample):
        return True  # The components have decided for the effects, and no slope is running away.
    least = -solution.problem.blocks.sum(_highest_score_of_zeros, solution.point.states).value
    return bool(least > _LARGEST_EFFECT * solution.imbalance)


def _highest_score_of_zeros(block: Block, state: State) -> Largest:
    return Largest(state.score.take(np.flatnonzero(block.outcome == 0)).max(initial=-np.inf))
