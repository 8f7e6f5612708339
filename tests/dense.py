"""A slow reference solver with explicit dummies, which shares no code with the package.

Every estimator solves B'w e(η) = 0 for an index η = Aθ + offset, where the error e is
y·exp(−η) − 1 (gamma), y − exp(η) (Poisson) or y − η (Gaussian), and B = A without instruments.

    method    index                  r, the error in the scores
    hdfe      Xβ + Dλ                e
    within    c + W(Xβ + D₀λ)        We
    fd        c + (MX)β              Me
    fd-hdfe   c + (MX)β + D₀λ        We

M removes every dimension, W the short ones, and D₀ holds the dummies of the others. Projections
are weighted. The sample must be clean: no separation, no collinear regressor.
"""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import linalg

# The error e and its curvature h = −de/dη.
FAMILIES = {
    "gamma": lambda y, eta: (y * np.exp(-eta) - 1, y * np.exp(-eta)),
    "poisson": lambda y, eta: (y - np.exp(eta), np.exp(eta)),
    "gaussian": lambda y, eta: (y - eta, np.ones_like(y)),
}
LOSSES = {
    "gamma": lambda y, eta: y * np.exp(-eta) + eta,
    "poisson": lambda y, eta: np.exp(eta) - y * eta,
    "gaussian": lambda y, eta: (y - eta) ** 2 / 2,
}


def quadratic(kappa):
    """Register the family with the variance μ + κμ², and return its name."""
    name = f"quadratic {kappa}"
    FAMILIES[name] = lambda y, eta: (
        (y - np.exp(eta)) / (1 + kappa * np.exp(eta)),
        np.exp(eta) * (1 + kappa * y) / (1 + kappa * np.exp(eta)) ** 2,
    )
    LOSSES[name] = lambda y, eta: (y + 1 / kappa) * np.log1p(kappa * np.exp(eta)) - y * eta
    return name


def power(p):
    """Register the family with the variance μᵖ for 1 < p < 2, and return its name."""
    name = f"power {p}"
    FAMILIES[name] = lambda y, eta: (
        np.exp((1 - p) * eta) * (y - np.exp(eta)),
        np.exp((1 - p) * eta) * ((p - 1) * y + (2 - p) * np.exp(eta)),
    )
    LOSSES[name] = lambda y, eta: np.exp((1 - p) * eta) * (y / (p - 1) + np.exp(eta) / (2 - p))
    return name


@dataclass(frozen=True)
class Fit:
    """A solution. The columns of A and B start with the slopes; J = B' diag(wh) A."""

    coef: np.ndarray
    intercept: float | None
    fitted: np.ndarray
    A: np.ndarray
    B: np.ndarray
    wh: np.ndarray
    wr: np.ndarray

    def vcov(self, cluster=None):
        """Σ ss' for sᵢ = ℓᵢwᵢrᵢ summed by cluster, where ℓ holds the slope columns of B·J⁻ᵀ.

        A list of label arrays gives V(a) + V(b) − V(a ∩ b) and so on, even if that is indefinite.
        """
        slopes = np.eye(self.A.shape[1])[:, : len(self.coef)]
        scores = self.wr[:, None] * (self.B @ np.linalg.solve(self._jacobian().T, slopes))
        if cluster is None:
            return scores.T @ scores
        ways = [_codes(way) for way in np.atleast_2d(cluster)]
        total = 0
        for size in range(1, len(ways) + 1):
            for subset in combinations(ways, size):
                cells = np.unique(np.column_stack(subset), axis=0, return_inverse=True)[1].ravel()
                sums = np.zeros((cells.max() + 1, len(self.coef)))
                np.add.at(sums, cells, scores)
                total = total - (-1) ** size * sums.T @ sums
        return total

    def crv3(self, cluster):
        """Σ dd', where d is the slope part of (J − J_g)⁺ B_g' w_g r_g."""
        codes = _codes(cluster)
        steps = []
        for left_out in range(codes.max() + 1):
            rows = codes == left_out
            step = _solve(self._jacobian(~rows), self.B[rows].T @ self.wr[rows])
            steps.append(step[: len(self.coef)])
        return np.transpose(steps) @ np.array(steps)

    def _jacobian(self, rows=slice(None)):
        return self.B[rows].T @ (self.wh[rows, None] * self.A[rows])


def fit(
    y,
    X,
    effects=(),
    *,
    family="gamma",
    method="hdfe",
    short=(),
    endogenous=None,
    instruments=None,
    weights=None,
    offset=None,
):
    """Estimate the slopes, endogenous ones first. `short` holds positions in `effects`.

    With instruments, the slope columns of B are the fit of M[endogenous, X] on M[instruments, X].
    """
    if method != "hdfe" and family != "gamma":
        raise ValueError(f"the {family} family has only the 'hdfe' index")
    if method == "within" and len(short) != 1:
        raise ValueError("'within' takes exactly one short dimension")
    y = np.asarray(y, float)
    n = len(y)
    w = np.ones(n) if weights is None else np.asarray(weights, float)
    offset = np.zeros(n) if offset is None else np.asarray(offset, float)
    regressors = _columns(n, endogenous, X)
    k = regressors.shape[1]

    dimensions = range(len(effects))
    short = {"hdfe": (), "fd": dimensions, "within": short, "fd-hdfe": short}[method]
    dummies = [np.equal.outer(c, np.arange(c.max() + 1)) for c in map(_codes, effects)]
    constant = np.ones((n, 1))
    W = _remover(_columns(n, *(dummies[j] for j in short)), w)
    D0 = _columns(n, *(dummies[j] for j in dimensions if j not in short))
    if method == "fd-hdfe" or instruments is not None:
        M = _remover(_columns(n, constant, *dummies), w)
    transform = M if method == "fd-hdfe" else W
    nuisance = _independent(_columns(n, constant, W(D0) if method == "within" else D0))

    A = B = _columns(n, transform(regressors), nuisance)
    if instruments is not None:
        first_stage_residual = _remover(M(_columns(n, instruments, X)), w)(M(regressors))
        B = _columns(n, M(regressors) - first_stage_residual, nuisance)
    theta = _newton(family, y, A, B, w, transform(offset))
    eta = A @ theta + transform(offset)
    error, curvature = FAMILIES[family](y, eta)

    if not short:
        fitted = eta if family == "gaussian" else np.exp(eta)
    elif method == "within" or len(effects) == 1:
        # η lacks only a constant for each short group, which is the log of its mean of U.
        fitted = np.exp(eta) * (curvature - W(curvature))
    else:
        known = regressors @ theta[:k] + offset
        fitted = fit(y, None, effects, family="poisson", weights=w, offset=known).fitted
    intercept = None if len(effects) else theta[k]
    return Fit(theta[:k], intercept, fitted, A, B, w * curvature, w * W(error))


def _newton(family, y, A, B, w, offset):
    """Solve B'w e = 0, halving steps on the loss or, with instruments, on the equations' norm."""
    B_lengths = np.sqrt(w @ B**2)

    def merit(eta):
        if B is A:
            return w @ LOSSES[family](y, eta)
        return np.linalg.norm(B.T @ (w * FAMILIES[family](y, eta)[0]) / B_lengths)

    start = y if family == "gaussian" else np.log((y + np.average(y, weights=w)) / 2)
    theta = _solve(B.T @ (w[:, None] * A), B.T @ (w * (start - offset)))
    if family == "gaussian":
        return theta
    for _ in range(200):
        eta = A @ theta + offset
        error, curvature = FAMILIES[family](y, eta)
        step = np.linalg.solve(B.T @ ((w * curvature)[:, None] * A), B.T @ (w * error))
        move = A @ step
        largest = np.abs(move).max()
        if largest < 1e-8:
            return theta + step
        length = min(1, 4 / largest)
        # Below 1e-3 the quadratic model holds, and rounding could hide a gain in the merit.
        while length * largest > 1e-3 and merit(eta + length * move) > merit(eta):
            length /= 2
        theta = theta + length * step
    raise np.linalg.LinAlgError("Newton's method did not converge: there may be no solution")


def _solve(matrix, target):
    """Least squares, rescaled so that the units of a column do not decide the rank."""
    scale = np.sqrt(np.abs(np.diag(matrix)))
    scale[scale < 1e-12 * scale.max()] = np.inf
    balanced = matrix / scale / scale[:, None]
    return np.linalg.lstsq(balanced, target / scale, rcond=1e-12)[0] / scale


def _remover(columns, w):
    """The map from v to its residual in a weighted regression on these columns."""
    if not columns.size:
        return lambda v: v
    root = np.sqrt(w)[:, None]
    basis = linalg.orth(root * columns / np.linalg.norm(root * columns, axis=0), rcond=1e-10)
    return lambda v: v - (basis / root) @ ((basis * root).T @ v)


def _independent(columns):
    """A subset of the columns with the same span. They must be of order 1, as dummies are."""
    triangle, order = linalg.qr(columns, mode="r", pivoting=True)
    return columns[:, np.sort(order[: np.sum(np.abs(np.diag(triangle)) > 1e-9)])]


def _columns(n, *blocks):
    blocks = [np.asarray(block, float) for block in blocks if block is not None]
    return np.column_stack([np.empty((n, 0)), *blocks])


def _codes(labels):
    return np.unique(np.asarray(labels), return_inverse=True)[1]
