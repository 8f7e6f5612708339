"""One fitted model."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hdfe_iols._covariance import Covariance, Ssc, covariance, parse_spec
from hdfe_iols._covariance.bootstrap import WEIGHTS
from hdfe_iols._covariance.spec import Vcov, as_ssc, named_dimensions
from hdfe_iols._errors import InputError, check_choice, check_whole, listed, warn
from hdfe_iols._result import inference
from hdfe_iols._result.estimate import FEW_EFFECTIVE_GROUPS, Estimate
from hdfe_iols._result.outputs import RowOutputs
from hdfe_iols._result.summary import Summary, facts_of
from hdfe_iols._runtime.arrays import Floats
from hdfe_iols._runtime.progress import progress
from hdfe_iols._runtime.threads import using_threads
from hdfe_iols._sample.sample import Sample

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False)
class Fit:
    """The result of `feiols`, `fepois` or `feols`. It never changes, and can be pickled."""

    _estimate: Estimate
    _vcov: Covariance
    _ssc: Ssc
    _rows: RowOutputs
    _threads: int | None = None
    _split: tuple[str, Any] | None = field(default=None)

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """Estimates, standard errors, t statistics, p-values and intervals, by term."""
        problem = self._estimate.problem
        return inference.tidy_table(
            problem.names, problem.reported(self._estimate.slopes), self._vcov, alpha
        )

    def coef(self) -> pd.Series:
        return self.tidy()["Estimate"]

    def se(self) -> pd.Series:
        return self.tidy()["Std. Error"]

    def tstat(self) -> pd.Series:
        return self.tidy()["t value"]

    def pvalue(self) -> pd.Series:
        return self.tidy()["Pr(>|t|)"]

    def confint(self, alpha: float = 0.05) -> pd.DataFrame:
        return self.tidy(alpha).iloc[:, 4:]

    def effects(self, alpha: float = 0.05) -> pd.DataFrame:
        """exp(β) − 1 for each slope, with the delta method's error and the transformed interval.

        It is the proportional change in the mean of y when the regressor rises by 1.
        """
        if not self._estimate.problem.family.is_exponential:
            raise InputError("effects() is for feiols and fepois; feols is linear, so use coef().")
        table = self.tidy(alpha).iloc[inference.positions_of(None, self._estimate.problem.names)]
        with np.errstate(over="ignore", invalid="ignore"):
            effects = np.expm1(table.iloc[:, [0, 4, 5]])
            effects.insert(1, "Std. Error", table["Std. Error"] * np.exp(table["Estimate"]))
        return effects

    def summary(self, digits: int = 4) -> None:
        """Print the method, sample, drops, covariance, convergence and coefficients."""
        print(self._summary().text(check_whole("digits", digits, 0)))

    def vcov(
        self, spec: Vcov | None = None, vcov_kwargs: Mapping[str, Any] | None = None
    ) -> pd.DataFrame:
        """The covariance matrix, under the fit's own covariance or another."""
        fit = self if spec is None and vcov_kwargs is None else self.with_vcov(spec, vcov_kwargs)
        names = pd.Index(self._estimate.problem.names, name="Coefficient")
        return pd.DataFrame(fit._vcov.matrix, names, names, copy=True)

    def with_vcov(
        self,
        spec: Vcov | None = None,
        vcov_kwargs: Mapping[str, Any] | None = None,
        *,
        ssc: Ssc | None = None,
    ) -> Fit:
        """The same estimates under another covariance. Nothing is refitted."""
        chosen = self._vcov.spec
        if spec is not None or vcov_kwargs is not None:
            chosen = parse_spec(spec or chosen.kind, vcov_kwargs, self._sample.backend.columns)
        ssc = self._ssc if ssc is None else as_ssc(ssc)
        with using_threads(self._threads), progress("Standard errors", None, True):
            errors = covariance(self._estimate.sandwich, chosen, ssc)
            fit = replace(self, _vcov=errors, _ssc=ssc)
            for warning in fit._covariance_warnings():
                warn(warning)
        return fit

    def wald_test(self, R: Any = None, q: Any = None, distribution: str | None = None) -> pd.Series:
        """Test Rβ = q; by default, that every slope is zero.

        `R` is a matrix, names of coefficients, or equations such as "x1 = 2 * x2". The statistic is
        F, or χ² for PPML; `distribution` ("F" or "chi2") overrides that.
        """
        names, values = self._estimate.problem.names, self.coef().to_numpy()
        return inference.wald_series(names, values, self._vcov, R, q, distribution)

    def bootstrap(
        self,
        param: str | Sequence[str] | None = None,
        reps: int = 9999,
        *,
        cluster: str | None = None,
        null: float = 0.0,
        weights_type: str = "auto",
        alpha: float = 0.05,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Wild cluster score bootstrap p-values for β = `null`, and intervals, for few clusters."""
        ways = self._vcov.spec.clusters
        if cluster is not None:
            ways = named_dimensions(cluster, self._sample.backend.columns, "A cluster")
        if len(ways) != 1:
            raise InputError("The bootstrap draws one way of clusters. Name it with cluster=.")
        check_choice("weights_type", weights_type, ("auto", *WEIGHTS))
        draws = check_whole("reps", reps, 1), weights_type, check_whole("seed", seed, 0)
        positions = inference.positions_of(param, self._estimate.problem.names)
        with using_threads(self._threads), progress("Bootstrap", None, True):
            return inference.bootstrap_table(
                self._estimate, self.tidy(), positions, ways[0], null, alpha, *draws
            )

    @property
    def first_stage(self) -> pd.DataFrame | None:
        """Each endogenous regressor's F, conditional on the others; None without instruments."""
        return None if self._first_stage is None else self._first_stage.copy()

    def first_stage_tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """The coefficients of the excluded instruments in each first stage."""
        with using_threads(self._threads):
            return inference.first_stage_slopes(self._estimate, self._vcov, self._ssc, alpha)

    def overid_test(self) -> pd.Series:
        """The χ² test that the extra instruments agree, under the fit's covariance."""
        with using_threads(self._threads):
            return inference.overid_series(self._estimate, self._vcov, self._ssc)

    def predict(self, newdata: Any = None, type: str = "response") -> Any:
        """The mean of y for each row of the data or of `newdata`, NaN where there is none.

        `type="link"` gives the index instead. The result is an array, or a lazy series on Dask.
        """
        check_choice("type", type, ("response", "link"))
        with using_threads(self._threads):
            return self._rows.predict(newdata, type == "link")

    def resid(self) -> Any:
        """y less its fitted mean, for each row of the data; NaN outside the sample."""
        with using_threads(self._threads):
            return self._rows.residuals()

    def fixef(self) -> dict[str, pd.Series]:
        """The effects of each dimension by label, on the scale of the index.

        In each connected component the first level of a dimension is 0, except in the largest (or
        differenced) dimension, which holds the constant.
        """
        with using_threads(self._threads):
            return self._rows.effects()

    def coefplot(self, alpha: float = 0.05, **options: Any) -> Figure:
        """Plot the coefficients with their intervals; see `hdfe_iols.coefplot`."""
        from hdfe_iols._plots import coefplot

        return coefplot(self, alpha, **options)

    def iplot(self, alpha: float = 0.05, **options: Any) -> Figure:
        """Plot the event study of an i() term; see `hdfe_iols.iplot`."""
        from hdfe_iols._plots import iplot

        return iplot(self, alpha, **options)

    def pathplot(self, **options: Any) -> Figure:
        """Plot the solver's path; see `hdfe_iols.pathplot`."""
        from hdfe_iols._plots import pathplot

        return pathplot(self, **options)

    @property
    def nobs(self) -> int:
        return self._sample.nobs

    @property
    def fml(self) -> str:
        return self._sample.inputs.model.text

    @property
    def method(self) -> str:
        return self._estimate.method

    @property
    def short(self) -> str | list[str] | None:
        """The differenced dimension, or a list if there are several."""
        names = [dimension.name for dimension in self._estimate.problem.scheme.short]
        return names if len(names) > 1 else names[0] if names else None

    @property
    def effective_groups(self) -> float | None:
        return self._estimate.effective_groups

    @property
    def sample(self) -> Any:
        """A mask over the input's rows, by position."""
        return self._rows.mask()

    @property
    def dropped(self) -> dict[str, int]:
        """The number of rows left out, by reason."""
        return dict(self._sample.dropped)

    @property
    def dropped_terms(self) -> dict[str, str]:
        """The regressors left out, each with its reason."""
        return dict(self._estimate.problem.checked.lost)

    @property
    def history(self) -> pd.DataFrame:
        """A row for each iteration: its phase (0 is Newton), δ, ρ, κ̂, error and coefficients."""
        problem, records = self._estimate.problem, self._estimate.solution.history
        columns = ["phase", "delta", "rho", "kappa", "error"]
        steps = pd.DataFrame(
            [[getattr(r, name) for name in columns] for r in records], None, columns
        )
        slopes: Floats = np.array([problem.reported(record.slopes) for record in records])
        names = [f"beta[{name}]" for name in problem.names]
        return steps.join(pd.DataFrame(slopes, columns=names)).rename_axis("iteration")

    def __repr__(self) -> str:
        return self._summary().text(4)

    def _repr_html_(self) -> str:
        return self._summary().html()

    # maketables reads any object that has these attributes.

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        return self.tidy().set_axis(["b", "se", "t", "p", "ci95l", "ci95u"], axis=1)

    def __maketables_stat__(self, key: str) -> Any:
        from hdfe_iols._tables.models import stat_of

        return stat_of(self, key)

    @property
    def __maketables_depvar__(self) -> str:
        return self._sample.inputs.model.outcome.name

    @property
    def __maketables_fixef_string__(self) -> str | None:
        return "+".join(d.name for d in self._sample.inputs.model.dimensions) or None

    @property
    def __maketables_vcov_info__(self) -> dict[str, Any]:
        errors = self._vcov
        return {"vcov_type": errors.spec.kind, "clustervar": list(errors.clusters) or None}

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        from hdfe_iols._tables.models import STAT_LABELS

        return dict(STAT_LABELS)

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        # maketables labels rows by the first model alone and escapes no "%", so the default keeps
        # to the statistics it knows.
        return ["se_type", *["n_clusters"] * bool(self._vcov.clusters), "N"]

    @property
    def _sample(self) -> Sample:
        return self._estimate.problem.sample

    @functools.cached_property
    def _first_stage(self) -> pd.DataFrame | None:
        if self._estimate.problem.first_stage is None:
            return None
        with using_threads(self._threads):
            return inference.first_stage_table(self._estimate, self._vcov, self._ssc)

    def _covariance_warnings(self) -> list[str]:
        warnings = list(self._vcov.warnings)
        groups = self._estimate.effective_groups
        if groups is not None and groups < FEW_EFFECTIVE_GROUPS and self._vcov.spec.kind != "CRV3":
            name = self._estimate.problem.scheme.short[0].name
            warnings.append(
                f"Large groups dominate: {name!r} has only {groups:.1f} effective groups, so "
                f"intervals are likely too narrow. Use vcov={{'CRV3': {name!r}}}."
            )
        if self._first_stage is not None:
            f = self._first_stage["F"]
            if len(weak := f[~(f >= inference.WEAK_F)]):
                warnings.append(
                    f"The instruments are weak for {listed(weak.index)}: the first-stage F is "
                    f"{weak.min():.1f}, not {inference.WEAK_F} or more. Estimates and intervals "
                    "are unreliable; use stronger instruments."
                )
        return warnings

    def _warnings(self) -> list[str]:
        return [*self._estimate.warnings, *self._covariance_warnings()]

    def _summary(self) -> Summary:
        facts = facts_of(self._estimate, self._vcov, self._first_stage)
        if self._split is not None:
            facts["Subsample"] = "{} = {}".format(*self._split)
        notes = [*self._warnings(), *self._estimate.notes, *self._vcov.notes]
        return Summary(f"{self._estimate.estimator}: {self.fml}", facts, self.tidy(), notes)
