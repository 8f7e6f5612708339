"""Whether a small unweighted problem has an estimate, decided by linear programming.

This shares no code with the package. A holds an intercept, the regressors and every dummy, and
z = Aθ is a direction in which the index can move.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog


class Verdict(NamedTuple):
    """`status` is "empty", "solution" or "none"; `reason` says why it is "none".

    `separated` leaves out rows that went first as singletons or in levels with no positive outcome.
    """

    kept: np.ndarray
    separated: np.ndarray
    status: str
    reason: str | None = None


def verdict(y, X, effects=()):
    """Clean the sample, then decide whether the gamma loss with the "hdfe" index has a minimum."""
    positive = np.asarray(y) > 0
    dummies = _dummies(len(y), effects)
    A = design(y, X, effects)
    kept = np.ones(len(y), bool)
    separated = np.zeros(len(y), bool)
    while kept.any():
        useless = (dummies[kept].sum(axis=0) == 1) | ~dummies[kept & positive].any(axis=0)
        lost = kept & dummies[:, useless].any(axis=1)
        if not lost.any():
            lost[kept] = separated_rows(positive[kept], A[kept])
            separated |= lost
        if not lost.any():
            reason = _obstacle(positive[kept], A[kept])
            return Verdict(kept, separated, "none" if reason else "solution", reason)
        kept &= ~lost
    return Verdict(kept, separated, "empty")


def design(y, X, effects=()):
    """The matrix A, with each column scaled to a largest entry of 1 so that tolerances apply."""
    A = np.column_stack([np.ones(len(y)), X, _dummies(len(y), effects)])
    largest = np.abs(A).max(axis=0)
    return A[:, largest > 0] / largest[largest > 0]


def separated_rows(positive, A):
    """The rows where z < 0 for some z that is 0 wherever y > 0 and ≤ 0 wherever y = 0.

    Such directions form a cone, so maximising Σs under z + s ≤ 0 and 0 ≤ s ≤ 1 puts s = 1 on all
    those rows at once.
    """
    separated = ~positive
    if not positive.any():
        return separated
    if _positive_rows_fix_the_index(positive, A):
        return np.zeros_like(positive)
    zeros, parameters = A[~positive].shape
    best = _minimise(
        np.r_[np.zeros(parameters), -np.ones(zeros)],
        A_ub=np.c_[A[~positive], np.eye(zeros)],
        b_ub=np.zeros(zeros),
        A_eq=np.c_[A[positive], np.zeros((positive.sum(), zeros))],
        b_eq=np.zeros(positive.sum()),
        bounds=[(None, None)] * parameters + [(0, 1)] * zeros,
    )
    separated[~positive] = best.x[parameters:] > 0.5
    return separated


def _obstacle(positive, A):
    """Classify the directions z ≠ 0 with z ≥ 0 wherever y > 0 and Σz ≤ 0; the first to apply wins.

    "unbounded": Σz < 0, and the loss falls without limit.
    "boundary": Σz = 0 with z > 0 on some positive row, and the infimum is not attained.
    "flat": Σz = 0 with z = 0 on every positive row; minima exist, but a whole line of them.
    """
    if positive.all():
        return None
    total = A.sum(axis=0)
    # z sums to 1 over the positive rows, and Σz ≥ −1 keeps the programme itself bounded.
    lowest = _minimise(
        total,
        A_ub=-np.vstack([A[positive], total]),
        b_ub=np.r_[np.zeros(positive.sum()), 1],
        A_eq=[A[positive].sum(axis=0)],
        b_eq=[1],
        bounds=(None, None),
    ).fun
    if lowest < -1e-9:
        return "unbounded"
    if lowest < 1e-9:
        return "boundary"
    return None if _positive_rows_fix_the_index(positive, A) else "flat"


def within_verdict(y, X, effects, short):
    """ "solution", "drift" (of effects alone) or "none", for "within" on a clean sample.

    Positive rows where some Wz ≥ 0 is above zero lose all their weight. The slopes must be
    identified by the others.
    """
    group = _dummies(len(y), [effects[short]]).astype(float)
    W = np.eye(len(y)) - group @ (group / group.sum(axis=0)).T
    A, D = (np.round(W @ design(y, own, effects), 12) for own in (X, X[:, :0]))
    positives = np.count_nonzero(y)
    # The indexes Wz are those that sum to zero in each group.
    Z = design(y, X, effects)
    best = _minimise(
        np.r_[np.zeros(Z.shape[1]), -np.ones(positives)],
        A_ub=np.c_[-Z[y > 0], np.eye(positives)],
        b_ub=np.zeros(positives),
        A_eq=np.c_[group.T @ Z, np.zeros((group.shape[1], positives))],
        b_eq=np.zeros(group.shape[1]),
        bounds=[(None, None)] * Z.shape[1] + [(0, 1)] * positives,
    )
    weighty = np.flatnonzero(y)[best.x[Z.shape[1] :] < 0.5]
    ranks = [
        np.linalg.matrix_rank(M, 1e-9) if len(M) else 0 for M in (A, D, A[weighty], D[weighty])
    ]
    if ranks[0] - ranks[1] > ranks[2] - ranks[3]:
        return "none"
    return "solution" if len(weighty) == positives else "drift"


def draw(rng):
    """A small sparse problem (y, X, effects), on which every verdict is common."""
    n = rng.integers(5, 41)
    y = rng.lognormal(size=n)
    zeros = np.clip(round(n * rng.uniform(0.1, 0.7)), np.ceil(0.1 * n), np.floor(0.7 * n))
    y[rng.permutation(n)[: int(zeros)]] = 0
    kinds = [
        lambda: rng.random(n) < rng.uniform(0.1, 0.5),
        lambda: rng.integers(-2, 3, n),
        lambda: rng.normal(size=n) * (rng.random(n) < 0.15),
        lambda: rng.normal(size=n),
    ]
    regressors = [kinds[kind]() for kind in rng.integers(4, size=rng.integers(4))]
    effects = [rng.integers(rng.integers(2, 7), size=n) for _ in range(rng.integers(4))]
    return y, np.column_stack([np.empty((n, 0)), *regressors]), effects


def _positive_rows_fix_the_index(positive, A):
    return np.linalg.matrix_rank(A[positive], tol=1e-9) == np.linalg.matrix_rank(A, tol=1e-9)


def _minimise(cost, **constraints):
    result = linprog(cost, **constraints)
    if not result.success:
        raise RuntimeError(result.message)
    return result


def _dummies(n, effects):
    blocks = [np.equal.outer(labels, np.unique(labels)) for labels in map(np.asarray, effects)]
    return np.column_stack([np.empty((n, 0), bool), *blocks])
