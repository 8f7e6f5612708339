"""Standing in for the part of the check for separation that was deferred.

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
from hdfe_iols._existence.checked import finish_check
from hdfe_iols._runtime.blocks import Largest
from hdfe_iols._sample.block import Block

# What max|θ| is taken to be. It is 1 or 2 for the indexes of small sets of levels, and Σ|e| already
# allows for every level taking part with the worst sign.
_LARGEST_EFFECT = 100


class RowsSeparatedError(Exception):
    """The deferred check has dropped rows, so the fit must start again from `checked`."""

    def __init__(self, checked: CheckedSample) -> None:
        super().__init__("rows were separated")
        self.checked = checked


class DeferredCheck:
    """Runs the check at most once, when called. `checked` is the sample as far as it is known."""

    def __init__(self, problem: Problem) -> None:
        self.checked = problem.checked

    def __call__(self) -> None:
        if self.checked.deferred is not None:
            finished = finish_check(self.checked)
            if finished.sample is not self.checked.sample:
                raise RowsSeparatedError(finished)
            self.checked = finished

    def unless_proved_by(self, solution: Solution) -> None:
        if self.checked.deferred is not None and not _proves_no_separation(solution):
            self()


def _proves_no_separation(solution: Solution) -> bool:
    least = -solution.problem.blocks.sum(_highest_score_of_zeros, solution.point.states).value
    return bool(least > _LARGEST_EFFECT * solution.imbalance)


def _highest_score_of_zeros(block: Block, state: State) -> Largest:
    return Largest(state.score.take(np.flatnonzero(block.outcome == 0)).max(initial=-np.inf))
