"""The side of a fit that holds its rows: the solution, under one covariance."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from hdfe_iols._data.memory import MemoryBackend
from hdfe_iols._data.sample import Sample
from hdfe_iols._errors import EstimationWarning, HdfeError, warn
from hdfe_iols._inference.covariance import parse_spec
from hdfe_iols._inference.scores import Scores
from hdfe_iols._inference.spec import Spec, Ssc, Vcov, as_ssc
from hdfe_iols._post.aggregate import reported
from hdfe_iols._post.checks import CheckedCovariance, checked_covariance
from hdfe_iols._post.describe import describe
from hdfe_iols._post.estimate import Estimate, debiased, estimated_bias
from hdfe_iols._post.predict import RowOutputs
from hdfe_iols._post.regressors import describe_regressors
from hdfe_iols._post.statistics import fit_statistics
from hdfe_iols._report.description import Description
from hdfe_iols._runtime.arrays import Floats
from hdfe_iols._runtime.blocks import using_threads
from hdfe_iols._runtime.progress import progress


@dataclass(frozen=True, eq=False)
class Solved:
    """What predictions, other covariances and the tests that need scores are computed from."""

    estimate: Estimate
    vcov: CheckedCovariance
    ssc: Ssc
    rows: RowOutputs
    threads: int | None = None  # As the caller asked, for all later passes over the rows.
    split: tuple[str, Any] | None = None  # The column and the value that chose the subsample.

    @classmethod
    def of(
        cls,
        estimate: Estimate,
        spec: Spec | None,
        ssc: Ssc,
        threads: int | None = None,
        split: tuple[str, Any] | None = None,
    ) -> Solved:
        """Under the covariance `spec`, or under the estimate's default if that is None."""
        vcov = checked_covariance(estimate, spec, ssc)
        return cls(estimate, vcov, ssc, RowOutputs(estimate), threads, split)

    @property
    def sample(self) -> Sample:
        return self.estimate.problem.sample

    @property
    def sandwich(self) -> Scores:
        """The estimate's, for the coefficients that the fit shows: sunab()'s are averages."""
        sandwich = self.estimate.sandwich
        return replace(sandwich, reporting=self._as_shown(sandwich.reporting))

    @functools.cached_property
    def description(self) -> Description:
        warnings = tuple(map(str, self.warnings))
        return describe(self.estimate, self.vcov, warnings, self.split)

    @functools.cached_property
    def statistics(self) -> dict[str, float]:
        with using_threads(self.threads):
            return fit_statistics(self.estimate, self.rows.means())

    @functools.cached_property
    def full_description(self) -> Description:
        """With the statistics, or with a note of why there are none."""
        description = self.description
        try:
            return replace(description, statistics=self.statistics)
        except HdfeError as error:
            note = f"The fit statistics could not be computed. {error}"
        except Exception as error:
            # A summary must outlast a Dask cluster, whose errors have no common base.
            if isinstance(self.sample.backend, MemoryBackend):
                raise
            note = f"The fit statistics need the rows, which Dask could not give ({error!r})."
        return replace(description, notes=(*description.notes, note))

    @property
    def warnings(self) -> list[str | EstimationWarning]:
        """All that a new fit warns of."""
        return [*self.estimate.warnings, *self.vcov.warnings]

    def with_vcov(
        self, spec: Vcov | None, vcov_kwargs: Mapping[str, Any] | None, ssc: Ssc | None
    ) -> Solved:
        """The same solution under another covariance. What is None stays as it is."""
        chosen = self.vcov.spec
        if spec is not None or vcov_kwargs is not None:
            chosen = parse_spec(spec or chosen.kind, vcov_kwargs, self.sample.backend.columns)
        ssc = self.ssc if ssc is None else as_ssc(ssc)
        with using_threads(self.threads), progress("Standard errors", None, True):
            vcov = checked_covariance(self.estimate, chosen, ssc)
        for warning in vcov.warnings:
            warn(warning)
        return replace(self, vcov=vcov, ssc=ssc)

    def bias(self) -> Floats:
        """k. The estimated bias of each coefficient before any correction."""
        with using_threads(self.threads), progress("Bias", None, True):
            return self._as_shown(estimated_bias(self.estimate))

    def debiased(self) -> Solved:
        """The estimate less its bias, under the covariance asked for or under its new default."""
        with using_threads(self.threads), progress("Debiasing", None, True):
            estimate = debiased(self.estimate)
            solved = Solved.of(estimate, self.vcov.spec, self.ssc, self.threads, self.split)
        for warning in solved.vcov.warnings:
            warn(warning)
        return solved

    def warn(self, prefix: str = "") -> None:
        """Give each of `warnings` under its own class. `prefix` says which model it concerns."""
        for warning in self.warnings:
            warn(prefixed(prefix, warning))

    def _as_shown(self, rows: Floats) -> Floats:
        """From a row for each estimated coefficient to one for each that the fit shows."""
        _, averaging = reported(describe_regressors(self.estimate.problem))
        return rows if averaging is None else averaging @ rows


def prefixed(prefix: str, warning: str | EstimationWarning) -> EstimationWarning:
    kind = EstimationWarning if isinstance(warning, str) else type(warning)
    return kind(f"{prefix}{warning}")
