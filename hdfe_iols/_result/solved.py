"""The side of a fit that holds its rows: the solution, under one covariance."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from hdfe_iols._covariance import Covariance, SandwichParts, Ssc, covariance, parse_spec
from hdfe_iols._covariance.spec import Vcov, as_ssc
from hdfe_iols._description.records import Description, InstrumentStrength
from hdfe_iols._errors import EstimationWarning, HdfeError, listed, warn
from hdfe_iols._result import inference
from hdfe_iols._result.aggregate import reported
from hdfe_iols._result.describe import describe
from hdfe_iols._result.estimate import FEW_EFFECTIVE_GROUPS, Estimate
from hdfe_iols._result.outputs import RowOutputs
from hdfe_iols._result.regressors import describe_regressors
from hdfe_iols._result.statistics import fit_statistics
from hdfe_iols._runtime.progress import progress
from hdfe_iols._runtime.threads import using_threads
from hdfe_iols._sample.local import MemoryBackend
from hdfe_iols._sample.sample import Sample

# Staiger and Stock's rule of thumb for the first-stage F.
WEAK_F = 10


@dataclass(frozen=True, eq=False)
class Solved:
    """What predictions, other covariances and the tests that need scores are computed from."""

    estimate: Estimate
    vcov: Covariance
    ssc: Ssc
    rows: RowOutputs
    threads: int | None = None  # As the caller asked, for all later passes over the rows.
    split: tuple[str, Any] | None = None  # The column and the value that chose the subsample.

    @property
    def sample(self) -> Sample:
        return self.estimate.problem.sample

    @property
    def sandwich(self) -> SandwichParts:
        """The estimate's, for the coefficients that the fit shows: sunab()'s are averages."""
        sandwich = self.estimate.sandwich
        _, averaging = reported(describe_regressors(self.estimate.problem))
        if averaging is None:
            return sandwich
        return replace(sandwich, reporting=averaging @ sandwich.reporting)

    @functools.cached_property
    def description(self) -> Description:
        warnings = tuple(map(str, self.warnings))
        return describe(self.estimate, self.vcov, self._first_stage, warnings, self.split)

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
        return [*self.estimate.warnings, *self._covariance_warnings]

    def with_vcov(
        self, spec: Vcov | None, vcov_kwargs: Mapping[str, Any] | None, ssc: Ssc | None
    ) -> Solved:
        """The same solution under another covariance. What is None stays as it is."""
        chosen = self.vcov.spec
        if spec is not None or vcov_kwargs is not None:
            chosen = parse_spec(spec or chosen.kind, vcov_kwargs, self.sample.backend.columns)
        ssc = self.ssc if ssc is None else as_ssc(ssc)
        with using_threads(self.threads), progress("Standard errors", None, True):
            solved = replace(self, vcov=covariance(self.estimate.sandwich, chosen, ssc), ssc=ssc)
            for warning in solved._covariance_warnings:
                warn(warning)
        return solved

    @functools.cached_property
    def _first_stage(self) -> tuple[InstrumentStrength, ...]:
        if self.estimate.problem.first_stage is None:
            return ()
        with using_threads(self.threads):
            return inference.instrument_strengths(self.estimate, self.vcov, self.ssc)

    @functools.cached_property
    def _covariance_warnings(self) -> list[str | EstimationWarning]:
        warnings: list[str | EstimationWarning] = list(self.vcov.warnings)
        groups = self.estimate.effective_groups
        if groups is not None and groups < FEW_EFFECTIVE_GROUPS and self.vcov.spec.kind != "CRV3":
            name = self.estimate.problem.scheme.short[0].name
            warnings.append(
                f"Large groups dominate: {name!r} has only {groups:.1f} effective groups, so "
                f"intervals are likely too narrow. Use vcov={{'CRV3': {name!r}}}."
            )
        if weak := [stage for stage in self._first_stage if not stage.f_statistic >= WEAK_F]:
            warnings.append(
                f"The instruments are weak for {listed(stage.endogenous for stage in weak)}: the "
                f"first-stage F is {min(stage.f_statistic for stage in weak):.1f}, not {WEAK_F} or "
                "more. Estimates and intervals are unreliable; use stronger instruments."
            )
        return warnings
