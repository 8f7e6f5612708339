"""exp() as a loop that the compiler can vectorise.

numpy and numba call the C library for one value at a time on most processors, which took a quarter
of each evaluation of the loss. This is within two units in the last place of their result.
"""

from __future__ import annotations

import math

import numpy as np

from hdfe_iols._runtime.arrays import Floats
from hdfe_iols._runtime.jit import kernel

# Results stay normal floats between these exponents; lower ones give 0.
_LOWEST, _HIGHEST = -708.0, 709.0
# log 2 as a short part, whose multiples are exact, and the rest.
_LOG2_SHORT, _LOG2_REST = 0.6931471803691238, 1.9082149292705877e-10
# Adding this rounds to a whole number k, and leaves the exponent bits of 2^k lowest in the sum.
_ROUNDER = 1.5 * 2.0**52 + 1023
# The Taylor series' terms, highest first. The first one left out is under 5e-18 for |r| ≤ ½ log 2.
_SERIES = np.array([1 / math.factorial(power) for power in range(13, -1, -1)])


@kernel("values")
def exponentiate(values: Floats) -> None:
    """In place, as 2^k·exp(r) with x = k·log 2 + r. Exponents over 709 are taken as 709."""
    for i in range(len(values)):
        given = values[i]
        x = _HIGHEST if given > _HIGHEST else given
        rounded = x * (1 / math.log(2)) + _ROUNDER
        k = rounded - _ROUNDER
        r = x - k * _LOG2_SHORT - k * _LOG2_REST
        series = 0.0
        for term in range(len(_SERIES)):
            series = series * r + _SERIES[term]
        power = np.int64(np.float64(rounded).view(np.int64) << 52).view(np.float64)
        values[i] = 0.0 if given < _LOWEST else series * power
