"""One fitted model."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, TypeVar

import pandas as pd

from hdfe_iols._errors import (
    EstimationWarning,
    HdfeError,
    InputError,
    check_choice,
    check_whole,
    warn,
)
from hdfe_iols._inference.bias import debiased, estimated_bias
from hdfe_iols._inference.checks import checked_covariance
from hdfe_iols._inference.covariance import parse_spec
from hdfe_iols._inference.scores import Scores
from hdfe_iols._inference.spec import SUPPLIED, Covariance, Spec, Ssc, Vcov, as_ssc
from hdfe_iols._post import aggregate, few_clusters, fitted, instruments, predict
from hdfe_iols._post.combinations import (
    in_percent,
    joint_band,
    lincom,
    measured_df,
    nlcom,
    wald_test,
)
from hdfe_iols._post.conclusion import SeriesWithConclusion
from hdfe_iols._post.describe import describe, other_choice, with_matrix
from hdfe_iols._post.margins import margins
from hdfe_iols._post.park import park_test
from hdfe_iols._post.reset import reset_test
from hdfe_iols._post.result import _Result
from hdfe_iols._post.statistics import fit_statistics
from hdfe_iols._public import OF_FIT, missing_attribute
from hdfe_iols._report import description as frames
from hdfe_iols._report import file
from hdfe_iols._report.description import Description
from hdfe_iols._report.models import _Described
from hdfe_iols._report.plots import iplot, pathplot
from hdfe_iols._report.summary import summarise
from hdfe_iols._report.terms import select
from hdfe_iols._runtime.blocks import using_threads
from hdfe_iols._runtime.progress import progress

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from numpy.typing import ArrayLike

Found = TypeVar("Found")


@dataclass(frozen=True, repr=False, eq=False)
class Fit(_Described, _Result):
    """The result of an estimator such as `feiols`. It never changes, and can be pickled."""

    _record: Description  # All that a lean or loaded fit has.
    _scores: Scores | None = None  # They hold the solution, and through it the rows.
    _vcov: Covariance | None = None
    _threads: int | None = None  # As the caller asked, for every later pass over the rows.

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """Estimates, standard errors, t statistics, p-values and 1 − `alpha` intervals, by term."""
        return frames.tidy(self._description, alpha)

    def confint(
        self,
        alpha: float = 0.05,
        keep: str | Sequence[str] | None = None,
        drop: str | Sequence[str] | None = None,
        exact_match: bool = False,
        joint: bool = False,
        seed: int | None = 0,
        reps: int = 10_000,
        *,
        method: str = "wald",
    ) -> pd.DataFrame:
        """1 − `alpha` intervals for the terms that `keep` and `drop` choose, as in `etable`.

        With `joint`, they cover all of those terms at once. The critical value is then a quantile
        of the largest |t|, from `reps` draws under `seed`.

        `method="anderson-rubin"` gives the values of the one endogenous regressor's coefficient
        that `anderson_rubin` does not reject: a row for each piece of that set, whose ends may be
        infinite, and no row if it is empty.
        """
        check_choice("method", method, ("wald", "anderson-rubin"))
        names = select(self._description.names, keep, drop, exact_match)
        if method == "anderson-rubin":
            if joint:
                raise InputError("The Anderson-Rubin set is for one term. Leave out joint=True.")
            with self._rows("confint()") as (scores, vcov):
                return instruments.confidence_set(scores, vcov, alpha, names)
        if joint:
            return joint_band(self._description, names, alpha, reps, seed)
        return self.tidy(alpha).loc[names].iloc[:, 4:]

    def effects(self, alpha: float = 0.05) -> pd.DataFrame:
        """exp(β) − 1 for each slope, with the delta method's error and the transformed interval.

        It is the proportional change in the mean of y when the regressor rises by 1.
        """
        if not self._description.is_exponential:
            raise InputError("effects() is for feiols and fepois; feols is linear, so use coef().")
        slopes = frames.positions_of(None, self._description.names)
        return frames.proportional_changes(self.tidy(alpha).iloc[slopes])

    def margins(
        self, terms: str | Sequence[str] | None = None, by: str | None = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Average marginal effects in the units of y, as rows like those of `tidy()`.

        `terms` names columns of the data, by default all that the regressors read. A number gets
        the mean of ∂μ/∂x through every term that holds it. A factor or a 0/1 column gets the mean
        change in μ from its reference. The means are weighted, over the sample or over each value
        of the column `by`. The errors allow for the estimated fixed effects.
        """
        with self._rows("margins()") as (scores, vcov):
            return margins(scores, vcov, terms, by, alpha)

    def lincom(
        self,
        combination: str | Sequence[str] | Mapping[str, str],
        percent: bool = False,
        alpha: float = 0.05,
        *,
        bootstrap: bool | Mapping[str, Any] = False,
    ) -> pd.DataFrame:
        """Linear combinations θ = a'β + c, such as "fta + fta_lag", as rows like `tidy()`'s.

        Give one text, a list, or a dict from labels to texts. With `percent`, the estimate, its
        error and its interval are those of 100·(exp θ − 1), and the test stays that of θ = 0.
        `bootstrap`, True or a dict of options for `Fit.bootstrap`, takes the tests from there.
        """
        table = self._even_if_lean(lincom, combination, alpha, not bootstrap)
        table = self._bootstrapped(table, combination, alpha, bootstrap)
        return in_percent(self._description, table) if percent else table

    def nlcom(self, function: Callable[[pd.Series], Any], alpha: float = 0.05) -> pd.DataFrame:
        """A smooth function of the coefficients, with the delta method's error.

        `function` takes the series `coef()`, as in `lambda b: b["x1"] / b["x2"]`. It gives a
        number, or a dict, series or list of them, and each becomes a row like `tidy()`'s.
        """
        return self._even_if_lean(nlcom, function, alpha)

    def aggregate(
        self,
        by: str = "att",
        alpha: float = 0.05,
        scale: str = "log",
        *,
        joint: bool = False,
        bootstrap: bool | Mapping[str, Any] = False,
    ) -> pd.DataFrame:
        """Averages of the effects of sunab() or etwfe(), as rows like those of `tidy()`.

        Parameters
        ----------
        by
            "att" averages all treated rows, "cohort" those of each cohort, and "calendar" those of
            each calendar period. "period" gives each period relative to treatment, and "cell" each
            cohort in each of those. Rows count by their weights.
        scale
            "log" is that of the coefficients, which for `feols` is the outcome's. With μ¹ a row's
            fitted mean and μ⁰ the same without treatment, "level" is the mean of μ¹ − μ⁰, and
            "percent" is 100·Σ(μ¹ − μ⁰)/Σμ⁰. Their errors allow for the estimated fixed effects.
        alpha, joint
            The intervals cover with probability 1 − `alpha`: each one, or with `joint` all at once.
        bootstrap
            As in `lincom`. It needs the scale "log", and gives pointwise intervals.
        """
        if bootstrap and (joint or scale != "log"):
            raise InputError("bootstrap= needs scale='log', and cannot give joint intervals.")
        table = self._even_if_lean(aggregate.averages_table, by, scale, alpha, joint)
        terms = few_clusters.aggregate_terms(self._description, by)
        if self._scores is not None and not bootstrap:
            with self._rows("aggregate()") as (scores, vcov):
                measured_df(scores, vcov, terms.weights, terms.labels)  # For its warning.
        return self._bootstrapped(table, terms, alpha, bootstrap)

    def pretrend_test(self, alpha: float = 0.05) -> SeriesWithConclusion:
        """Test that the effects of sunab() or etwfe() are zero in every period before treatment.

        It is `wald_test` of those periods' averages, and prints what to conclude at level `alpha`.
        """
        return aggregate.pretrend_test(self._description, alpha)

    def stats(self) -> pd.Series:
        """How closely the fitted means follow y: the statistics that suit the estimator.

        Every fit has `rmse` and `cor2`. OLS adds `r2`, `adj_r2` and, with fixed effects,
        `r2_within`. PPML adds `deviance`, `loglik` and `pseudo_r2`. `fepml` adds `kappa` or
        `power`, and `fenegbin` `theta`, `deviance` and `loglik`.
        """
        statistics = self._description.statistics or self._statistics
        return pd.Series(statistics, name="Statistic", dtype=float)

    def vcov(
        self, spec: Vcov | None = None, vcov_kwargs: Mapping[str, Any] | None = None
    ) -> pd.DataFrame:
        """The k × k covariance matrix, under the fit's own covariance or under `spec`.

        Unlike pyfixest's, it never changes the fit. To change the errors, use `with_vcov`.
        """
        fit = self
        if spec is not None or vcov_kwargs is not None:
            fit = self.with_vcov(spec, vcov_kwargs)
            warn(
                "vcov(spec) returns a matrix and leaves the fit's standard errors as they were. To "
                "change them, write fit = fit.with_vcov(spec). For the matrix without this "
                "warning, write fit.with_vcov(spec).vcov()."
            )
        names = pd.Index(self._description.names, name="Coefficient")
        return pd.DataFrame(fit._description.inference.matrix, names, names, copy=True)

    def with_vcov(
        self,
        spec: Vcov | ArrayLike | None = None,
        vcov_kwargs: Mapping[str, Any] | None = None,
        *,
        ssc: Ssc | None = None,
    ) -> Fit:
        """The same estimates under another covariance. Nothing is refitted.

        `spec` can also be a matrix of your own, even on a lean fit: an array in the order of
        `coef()`, or a frame labelled by coefficient. Tests keep their degrees of freedom.
        """
        if spec is not None and not isinstance(spec, str | Mapping):
            record = with_matrix(self._description, spec)
            if vcov_kwargs is not None or ssc is not None:
                raise InputError("A matrix is used as it is, so leave out vcov_kwargs and ssc.")
            matrix = (record.cells or record.inference).matrix
            own = self._vcov and replace(self._vcov, spec=Spec(SUPPLIED), matrix=matrix)
            return replace(self, _record=record, _vcov=own)
        with self._rows("with_vcov()") as (scores, vcov):
            chosen = vcov.spec
            if spec is not None or vcov_kwargs is not None:
                chosen = parse_spec(spec or chosen.kind, vcov_kwargs, scores.sample.backend.columns)
            return self._under(scores, chosen, vcov.ssc if ssc is None else as_ssc(ssc))

    def bias(self) -> pd.Series:
        """The incidental-parameter bias of each coefficient, to first order; zero for `feols`.

        It is what `debias` subtracts, also when called on a fit that is already debiased.
        """
        names = pd.Index(self._description.names, name="Coefficient")
        with self._rows("bias()") as (scores, _):
            return pd.Series(scores.shown(estimated_bias(scores)), names, name="Bias")

    def debias(self) -> Fit:
        """A fit whose coefficients are these less `bias()`. Nothing is refitted.

        A covariance that you chose stays. The default becomes CRV3 or HC3, to allow for leverage.
        """
        with self._rows("debias()") as (scores, vcov):
            return self._under(debiased(scores), vcov.spec, vcov.ssc)

    def wald_test(self, R: Any = None, q: Any = None, distribution: str | None = None) -> pd.Series:
        """Test Rβ = q; by default, that every slope is zero.

        `R` is a matrix, names of coefficients, or equations such as "x1 = 2 * x2". The statistic is
        F, or χ² for PPML; `distribution` ("F" or "chi2") overrides that.
        """
        return self._even_if_lean(wald_test, R, q, distribution)

    def bootstrap(
        self,
        param: str | Sequence[str] | Mapping[str, str] | None = None,
        reps: int = 9999,
        *,
        cluster: str | None = None,
        null: float = 0.0,
        weights_type: str = "auto",
        alpha: float = 0.05,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Wild cluster score bootstrap p-values for β = `null`, and intervals, for few clusters.

        `param` names coefficients, aggregates such as "ATT", or combinations as in `lincom`. With
        several ways of clustering, the weights are drawn for the way with the fewest clusters.
        """
        with self._rows("bootstrap()") as (scores, vcov):
            terms = few_clusters.read_terms(self._description, param)
            return few_clusters.bootstrap_table(
                scores, vcov, terms, reps, cluster, null, weights_type, alpha, seed
            )

    def effective_clusters(
        self, param: str | Sequence[str] | None = None, *, cluster: str | None = None
    ) -> pd.Series:
        """The number of equal clusters that carry each coefficient, and the ATT and each cohort.

        It is (Σγ)²/Σγ², where γ is a cluster's part of the variance if rows are independent, and
        the least of these with several ways. `param` is as in `bootstrap`, or a `by` of
        `aggregate`. `cluster` names other clusters than the fit's.
        """
        with self._rows("effective_clusters()") as (scores, vcov):
            return few_clusters.effective_series(scores, vcov, self._description, param, cluster)

    def ritest(
        self,
        term: str,
        reps: int = 999,
        *,
        seed: int = 0,
        unit: str | None = None,
        time: str | None = None,
    ) -> SeriesWithConclusion:
        """Randomisation inference: the test that a treatment has no effect, even in one unit.

        Each of `reps` draws hands the units' whole treatment paths to other units, and compares its
        clustered t with the actual one. `term` is as in `bootstrap`; all the dummies of an event
        study move together. `unit` defaults to the clusters, and `time` to a column of the fixed
        effects. A period that a path lacks gets its latest value, or else its first.
        """
        with self._rows("ritest()") as (scores, vcov):
            terms = few_clusters.read_terms(self._description, term)
            return few_clusters.ritest(scores, vcov, terms, reps, seed, unit, time)

    @property
    def first_stage(self) -> pd.DataFrame | None:
        """Each endogenous regressor's F, conditional on the others; None without instruments.

        A single regressor also has the effective F of Montiel Olea and Pflueger.
        """
        description = self._description
        return frames.first_stage_frame(description) if description.first_stage else None

    def first_stage_tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """The coefficients of the excluded instruments in each first stage."""
        with self._rows("first_stage_tidy()") as (scores, vcov):
            return instruments.first_stage_tidy(scores, vcov, alpha)

    def anderson_rubin(self, value: float | Sequence[float] | Mapping[str, float] = 0) -> pd.Series:
        """Test that the endogenous coefficients are `value`, however weak the instruments.

        Give one number for them all, a list in the order of `coef()`, or a dict by name. Their part
        of the index becomes an offset, the instruments become regressors, and the result is a
        test that those have no effect, under the fit's covariance: `wald_test` for `feols`, and
        otherwise the score test.
        """
        with self._rows("anderson_rubin()") as (scores, vcov):
            return instruments.anderson_rubin(scores, vcov, value)

    def overid_test(self) -> pd.Series:
        """The χ² test that the extra instruments agree, under the fit's covariance."""
        with self._rows("overid_test()") as (scores, vcov):
            return instruments.overid_test(scores, vcov)

    def reset_test(
        self, degree: int = 2, *, effects: bool | None = None, alpha: float = 0.05
    ) -> SeriesWithConclusion:
        """Ramsey's test of the mean's form: refit with powers 2 to `degree` of the index Xβ̂.

        It gives a Wald test of them, like `wald_test`'s, and prints what to conclude at the level
        `alpha`. `effects=True` puts the estimated fixed effects in the index too, which can reject
        a true model. By default they go in only if Xβ̂ alone leaves nothing to test.
        """
        with self._rows("reset_test()") as (scores, vcov):
            return reset_test(scores, vcov, degree, effects, alpha)

    def park_test(self, alpha: float = 0.05) -> SeriesWithConclusion:
        """The power λ in Var(y | x) = φμ^λ. PPML is efficient if it is 1, and iOLS if it is 2.

        It gives λ, its error, its 1 − `alpha` interval and the p-values of those two cases, and
        prints what to conclude.
        """
        with self._rows("park_test()") as (scores, vcov):
            return park_test(scores, vcov, alpha)

    def predict(
        self,
        newdata: Any = None,
        type: str = "response",
        *,
        interval: str | None = None,
        alpha: float = 0.05,
    ) -> Any:
        """The mean of y for each row of the data or of `newdata`, NaN where there is none.

        `type="link"` gives the index instead. The result is an array, or a lazy series on Dask.
        With `interval="confidence"` it is a frame of `fit`, `se_fit`, `ci_low` and `ci_high`: the
        1 − `alpha` interval of the mean, which allows for the estimated fixed effects.
        """
        check_choice("type", type, ("response", "link"))
        with self._rows("predict()") as (scores, vcov):
            if interval is None:
                return predict.predict(scores.solution, newdata, type == "link")
            check_choice("interval", interval, ("confidence",))
            return predict.with_intervals(scores, vcov, newdata, type == "link", alpha)

    def resid(self) -> Any:
        """y less its fitted mean, for each row of the data; NaN outside the sample."""
        with self._rows("resid()") as (scores, _):
            return fitted.residuals(scores.solution)

    def scores(self) -> pd.DataFrame:
        """Each row's influence sᵢ on each coefficient; NaN for rows outside the sample.

        With S these scores summed by cluster, S'S is CRV1 before its small-sample factor. A row
        with a frequency weight has the sum of its copies' scores.
        """
        with self._rows("scores()") as (scores, _):
            return fitted.scores_frame(scores)

    def model_matrix(self) -> pd.DataFrame:
        """The regressors as the formula built them; NaN for rows outside the sample.

        There is a column for each estimated coefficient, which after sunab() is one for each cell.
        """
        with self._rows("model_matrix()") as (scores, _):
            return fitted.regressors_frame(scores.solution)

    def fixef(self) -> dict[str, pd.Series]:
        """The effects of each dimension by label, on the scale of the index.

        In each connected component the first level of a dimension is 0, except in the largest (or
        differenced) dimension, which holds the constant.
        """
        with self._rows("fixef()") as (scores, _):
            return fitted.effects_by_label(scores.solution)

    def lean(self) -> Fit:
        """This fit without its rows: small, and with no record of the data in it.

        It keeps the summary, `stats`, `lincom`, `nlcom`, `wald_test`, `aggregate`, tables and
        plots. What needs rows, such as `predict` or `with_vcov`, raises `InputError`.
        """
        full = replace(self, _record=self._full_description)
        return Fit(full._even_if_lean(aggregate.with_averages))

    def iplot(
        self, alpha: float = 0.05, *, by: str = "period", scale: str = "log", **options: Any
    ) -> Figure:
        """Plot the event study of an i(), sunab() or etwfe() term; see `hdfe_iols.iplot`.

        `by` ("period", "cohort" or "calendar") and `scale` plot those results of `aggregate`.
        """
        check_choice("by", by, ("period", "cohort", "calendar"))
        if (by, scale) == ("period", "log"):
            return iplot(self, alpha, **options)
        return iplot(Fit(self._even_if_lean(aggregate.aggregated, by, scale)), alpha, **options)

    def pathplot(self, **options: Any) -> Figure:
        """Plot the solver's path; see `hdfe_iols.pathplot`."""
        return pathplot(self, **options)

    @property
    def nobs(self) -> int:
        """The rows in the sample, each counted as often as its frequency weight says."""
        return self._description.nobs

    @property
    def fml(self) -> str:
        """The formula of this one model."""
        return self._description.formula

    @property
    def method(self) -> str:
        """What ran: a `method` of `feiols`, "iols", "ppml", "ols", "2sls", or the name of a
        variance: "quadratic", "power" or "negbin".
        """
        return self._description.method

    @property
    def short(self) -> str | list[str] | None:
        """The differenced dimension, or a list if there are several."""
        names = self._description.short
        if len(names) > 1:
            return list(names)
        return names[0] if names else None

    @property
    def effective_groups(self) -> float | None:
        """The number of equal groups that the differenced dimension is worth, if there is one."""
        return self._description.effective_groups

    @property
    def sample(self) -> Any:
        """A mask over the input's rows, by position."""
        with self._rows("sample") as (scores, _):
            return fitted.sample_mask(scores.sample)

    @property
    def dropped(self) -> dict[str, int]:
        """The number of rows left out, by reason."""
        return dict(self._description.dropped_rows)

    @property
    def dropped_terms(self) -> dict[str, str]:
        """The regressors left out, each with its reason."""
        return self._description.dropped_terms

    @property
    def history(self) -> pd.DataFrame:
        """A row for each iteration: its phase (0 is Newton), δ, ρ, κ̂, error and coefficients."""
        return frames.history_frame(self._description)

    def __repr__(self) -> str:
        return self._summary_text(4)

    def _repr_html_(self) -> str:
        return summarise(self._full_description).html()

    if not TYPE_CHECKING:  # A type checker would take every misspelt name for valid.

        def __getattr__(self, name: str) -> Any:
            if hasattr(Fit, name):  # A property failed; let its own error through.
                return object.__getattribute__(self, name)
            raise missing_attribute("A fit", name, OF_FIT, dir(Fit))

    @property
    def _description(self) -> Description:
        return self._record

    @functools.cached_property
    def _statistics(self) -> dict[str, float]:
        with self._rows("stats()") as (scores, vcov):
            return fit_statistics(scores, vcov.ssc)

    @functools.cached_property
    def _full_description(self) -> Description:
        """With all that takes further passes, or with a note of why there are no statistics."""
        description = self._description
        if self._scores is None:
            return description
        try:
            with self._rows("summary()") as (scores, _):
                notes = (*description.notes, *other_choice(scores, description))
            return replace(description, statistics=self._statistics, notes=notes)
        except HdfeError as error:
            note = f"The fit statistics could not be computed. {error}"
        except Exception as error:
            # A summary must outlast a Dask cluster, whose errors have no common base.
            if self._scores.sample.in_memory:
                raise
            note = f"The fit statistics need the rows, which Dask could not give ({error!r})."
        return replace(description, notes=(*description.notes, note))

    @property
    def _warnings(self) -> list[str | EstimationWarning]:
        """All that a new fit warns of, each under its own class."""
        scores, vcov = self._solved()
        return [*scores.solution.warnings, *vcov.warnings]

    def _content(self) -> file.Content:
        return file.Content((self.lean()._description,))

    def _summary_text(self, digits: int = 4) -> str:
        digits = check_whole("digits", digits, 0)
        return summarise(self._full_description).text(digits)

    def _even_if_lean(self, function: Callable[..., Found], *arguments: Any) -> Found:
        """Call a function of the description, and of the rows if this fit holds them."""
        with using_threads(self._threads):
            solved = None if self._scores is None else self._solved()
            return function(self._description, solved, *arguments)

    def _solved(self, needed_by: str = "This") -> tuple[Scores, Covariance]:
        """The side of the fit that holds rows, which a lean fit refuses."""
        if self._scores is None or self._vcov is None:
            raise InputError(
                f"{needed_by} needs the rows of the data, which a lean or loaded fit does not "
                "hold. Call it on the original fit, before lean() or save()."
            )
        return self._scores, self._vcov

    @contextmanager
    def _rows(self, needed_by: str) -> Iterator[tuple[Scores, Covariance]]:
        """`_solved`, for work that runs on the fit's threads and shows a bar if it is long."""
        solved = self._solved(needed_by)
        with using_threads(self._threads), progress(needed_by, None, True):
            yield solved

    def _bootstrapped(
        self, table: pd.DataFrame, terms: Any, alpha: float, options: bool | Mapping[str, Any]
    ) -> pd.DataFrame:
        """The tidy `table` of these terms, with the bootstrap's tests and intervals if asked."""
        if options is False:
            return table
        drawn = self.bootstrap(terms, alpha=alpha, **few_clusters.bootstrap_options(options))
        table[drawn.columns] = drawn.to_numpy()
        return table

    def _under(self, scores: Scores, spec: Spec, ssc: Ssc) -> Fit:
        """A fit on the same rows, with the warnings of its covariance given."""
        vcov = checked_covariance(scores, spec, ssc)
        for warning in vcov.warnings:
            warn(warning)
        return Fit(describe(scores, vcov, self._description.split), scores, vcov, self._threads)
