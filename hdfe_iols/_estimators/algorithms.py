"""Which method runs, and which dimensions it differences."""

from __future__ import annotations

from dataclasses import dataclass

from hdfe_iols._formula import Dimension
from hdfe_iols._sample.sample import Sample

METHODS = ("auto", "within", "hdfe", "fd", "fd-hdfe")
# The bias from estimating an effect is of order 1 / (rows in its level).
LONG_GROUP = 50


@dataclass(frozen=True)
class Scheme:
    name: str
    short: tuple[Dimension, ...] = ()


def choose_scheme(sample: Sample, asked: str, short: tuple[Dimension, ...]) -> Scheme:
    """The sample's blocks follow the largest of `short`, or of all dimensions if it is empty."""
    if sample.primary_fe is None:
        return Scheme("hdfe")
    if asked == "auto":
        is_short = short or sample.nobs < LONG_GROUP * sample.levels[sample.primary_fe]
        asked = "within" if is_short else "hdfe"
    if asked == "hdfe":
        return Scheme("hdfe")
    chosen = sample.levels if asked == "fd" else short or (sample.primary_fe,)
    return Scheme(asked, tuple(dimension for dimension in sample.levels if dimension in chosen))
