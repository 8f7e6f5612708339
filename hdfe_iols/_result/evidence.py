"""What the checks of a fit read, for the coefficients that the fit shows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hdfe_iols._covariance import Covariance, Ssc
from hdfe_iols._covariance.incidental.screening import Screening
from hdfe_iols._formula import Regressor
from hdfe_iols._result.estimate import Estimate
from hdfe_iols._result.rounding import is_perfect_fit
from hdfe_iols._runtime.arrays import Floats


@dataclass(frozen=True)
class Evidence:
    """Vectors have one entry for each coefficient shown. Those of sunab() are averages."""

    estimate: Estimate
    vcov: Covariance
    ssc: Ssc
    screening: Screening
    names: list[str]
    weights: Floats  # Shown × estimated coefficients.
    variances: Floats  # As reported; NaN where there is nothing to check.

    @classmethod
    def of(
        cls,
        estimate: Estimate,
        regressors: Sequence[Regressor],
        averaging: Floats | None,
        vcov: Covariance,
        ssc: Ssc,
        screening: Screening,
    ) -> Evidence:
        """`regressors` and `averaging` are as `aggregate.reported` gives them."""
        weights = np.eye(len(vcov.matrix)) if averaging is None else averaging
        variances = ((weights @ np.nan_to_num(vcov.matrix)) * weights).sum(axis=1)
        is_missing = (weights != 0) @ np.isnan(vcov.matrix.diagonal())
        variances[is_missing | (variances <= 0)] = np.nan
        if is_perfect_fit(estimate, screening):
            variances[:] = np.nan
        if estimate.problem.sample.design.intercept and len(variances) > 1:
            variances[0] = np.nan
        names = [regressor.name for regressor in regressors[: len(weights)]]
        return cls(estimate, vcov, ssc, screening, names, weights, variances)

    @property
    def chances(self) -> int:
        """The number of coefficients that could raise a false alarm."""
        return max(int(np.count_nonzero(self.variances > 0)), 1)

    @property
    def coefficients(self) -> Floats:
        return self.weights @ self.estimate.problem.reported(self.estimate.slopes)

    def influence(self, positions: np.ndarray | list[int]) -> Floats:
        """Columns × these coefficients: from the partialled columns to ℓ."""
        return self.estimate.sandwich.bread @ self.weights[positions].T

    def named(self, flagged: np.ndarray, worst: int) -> str:
        """The worst of the flagged coefficients by name, and how many more there are."""
        others = len(flagged) - 1
        name = repr(self.names[worst])
        return f"{name} (the worst of {others + 1} terms)" if others else name
