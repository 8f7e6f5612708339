"""The paper's Algorithms 1 to 5, and our "within", as definitions.

Each finds the index η, in a linear space of its own, at which U − 1 = y·exp(−η) − 1 is orthogonal
to that space. Only the space differs, so a definition is a small value, a `Scheme`, and one solver
serves them all. `two_phase.py` is the paper's route to that point and `newton.py` a faster one.

X holds the regressors, D the dummies of every dimension, and D₀ those of the dimensions that are
not short. M removes every dimension, and W the group means of one. See docs/methods.md.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

from hdfe_iols._data.sample import Sample
from hdfe_iols._estimate.family import PrimaryFE
from hdfe_iols._formula import Dimension

METHODS = ("auto", "within", "hdfe", "fd", "fd-hdfe")
# "auto" differences a dimension with fewer rows a level than this, since estimating an effect
# biases the slopes by a term of order 1 / (rows in its level). The value is released.
LONG_GROUP = 50


@dataclass(frozen=True)
class Scheme:
    """What an estimator does with the regressors and with each dimension.

    Attributes
    ----------
    name
        As `method=` spells it, or "iols" without fixed effects.
    primary
        What becomes of the primary dimension, which is short if any is.
    short
        The dimensions that are removed from the index. The effects of the others are estimated.
    demeans_regressors
        Whether the index holds MX in place of X.
    is_instrumented
        Whether each regression is 2SLS in place of OLS.
    """

    name: str
    primary: PrimaryFE
    short: tuple[Dimension, ...] = ()
    demeans_regressors: bool = False
    is_instrumented: bool = False


def iols() -> Scheme:
    """Algorithm 1, iOLS: η = c + Xβ. The estimate is gamma pseudo-maximum likelihood."""
    return Scheme("iols", PrimaryFE.IGNORED)


def i2sls(scheme: Scheme) -> Scheme:
    """Algorithm 2, i2SLS: the index of `scheme`, with U − 1 orthogonal to the first-stage fit of X.

    The paper states it for Algorithm 1. It applies to the others in the same way.
    """
    return replace(scheme, is_instrumented=True)


def iols_hdfe() -> Scheme:
    """Algorithm 3, iOLS-HDFE: η = Xβ + Dλ, with every effect estimated."""
    return Scheme("hdfe", PrimaryFE.ESTIMATED)


def iols_fd(dimensions: tuple[Dimension, ...]) -> Scheme:
    """Algorithm 4, iOLS-FD: η = c + MXβ, where M is that algorithm's M₀. No effect is estimated.

    With one dimension M is W, which every pass applies, so X need not be demeaned beforehand.
    """
    return Scheme("fd", PrimaryFE.DIFFERENCED, dimensions, demeans_regressors=len(dimensions) > 1)


def iols_fd_hdfe(short: tuple[Dimension, ...], dimensions: tuple[Dimension, ...]) -> Scheme:
    """Algorithm 5, iOLS-FD-HDFE: η = M₀M̃₂Xβ + D₀λ, where M₀M̃₂ is M.

    The paper writes M̃₂Xβ. M̃₂X is M₀M̃₂X + P₀X, and λ absorbs the second term.
    """
    if len(short) == len(dimensions):
        return replace(iols_fd(dimensions), name="fd-hdfe")
    return Scheme("fd-hdfe", PrimaryFE.IGNORED, short, demeans_regressors=True)


def within(short: Dimension) -> Scheme:
    """Our variant of Algorithm 5: η = c + W(Xβ + D₀λ), which differences the dummies too.

    It equals Algorithm 5 on a balanced panel and Algorithm 4 with one dimension. Unlike them, it
    recovers β from data without noise on any panel.
    """
    return Scheme("within", PrimaryFE.DIFFERENCED, (short,))


def choose_scheme(sample: Sample, method: str, short: tuple[Dimension, ...]) -> Scheme:
    """The scheme for the arguments `method` and `short`.

    The sample's primary dimension must be the largest of `short`, or of all if that is empty.
    """
    scheme = _without_instruments(sample, method, short)
    return i2sls(scheme) if sample.design.endogenous else scheme


def _without_instruments(sample: Sample, method: str, short: tuple[Dimension, ...]) -> Scheme:
    primary, dimensions = sample.primary_fe, tuple(sample.levels)
    if primary is None:
        return iols()
    if method == "auto":
        has_short_groups = sample.nobs < LONG_GROUP * sample.levels[primary]
        method = "within" if short or has_short_groups else "hdfe"
    if method == "hdfe":
        return iols_hdfe()
    if method == "fd":
        return iols_fd(dimensions)
    if method == "within":
        return within(primary)
    return iols_fd_hdfe(tuple(d for d in dimensions if d == primary or d in short), dimensions)
