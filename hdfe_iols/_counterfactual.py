"""The effects of a change in trade costs in general equilibrium (Baier, Yotov and Zylkin, 2019).

Square arrays have a row for each exporter i and a column for each importer j. Given flows X, with
output Yᵢ = Σⱼ Xᵢⱼ and spending Eⱼ = Σᵢ Xᵢⱼ, and changes b, the ratios w of new to old wages solve

    Tᵢⱼ = (Xᵢⱼ/Eⱼ)·exp(bᵢⱼ)·wᵢ^−θ      Pⱼ^−θ = Σᵢ Tᵢⱼ      X′ᵢⱼ = Tᵢⱼ·Pⱼ^θ·E′ⱼ
    E′ⱼ = Yⱼwⱼ + Eⱼ − Yⱼ, or Eⱼwⱼ      Σⱼ X′ᵢⱼ ∝ Yᵢwᵢ      Σ Yᵢwᵢ = Σ Yᵢ
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components

from hdfe_iols._data.frame import Frame, as_numbers
from hdfe_iols._data.values import in_order
from hdfe_iols._errors import (
    InputError,
    NoSolutionError,
    check_choice,
    check_whole,
    counted,
    listed,
    one_line,
)
from hdfe_iols._fit import Fit
from hdfe_iols._inference.dyadic import match_members
from hdfe_iols._post.combinations import measured_df
from hdfe_iols._post.predict import design_rows, predicting
from hdfe_iols._public import public
from hdfe_iols._report import canvas
from hdfe_iols._report.description import interval_names
from hdfe_iols._report.etable import rendered, table_type
from hdfe_iols._report.formats import Grid, Row
from hdfe_iols._runtime.arrays import Floats, Ints, Mask

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_OUTCOMES = ["welfare", "wage", "price", "exports"]
_ADD_DOMESTIC = "Give each country's sales to itself: its gross output less its exports"
_TOL = 1e-11  # How nearly each country's payments must balance, relative to its foreign trade.
_ROUNDING = 1e-13  # A deficit of this share of trade is rounding. It also damps Newton's steps.
_MOST_STEPS, _MOST_HALVINGS = 40, 12  # Of Newton's method, before a smaller change is tried.
_LEAST_STRIDE = 1e-6  # A share of the change. If even this much more fails, the equilibria end.


@dataclass(frozen=True, repr=False, eq=False)
class Counterfactual:
    """The result of `counterfactual`.

    `countries` has `welfare`, `wage`, `price` and `exports` (to other countries) as ratios of new
    to old, and with intervals also `welfare_low`, `welfare_high` and so on. `flows` has the data's
    rows, with their `baseline` flow, its `change` and the `counterfactual` flow.
    """

    countries: pd.DataFrame
    flows: pd.DataFrame
    _notes: str

    def summary(self, digits: int = 2) -> None:
        """Print each country's changes in percent, and the assumptions behind them."""
        print(self.etable("text", digits=digits))

    def etable(
        self,
        type: str | None = None,
        *,
        file_name: Any = None,
        digits: int = 2,
        keep: Any = None,
        caption: str | None = None,
        tab_label: str | None = None,
    ) -> Any:
        """A table of the changes in percent, for the countries in `keep`; see `hi.etable`."""
        spec, rows = f"z.{check_whole('digits', digits, 0)}f", []
        for country, own in self._percent(keep).iterrows():
            cells = [format(own[name], spec) for name in _OUTCOMES]
            for at, name in enumerate(_OUTCOMES if "wage_low" in own else ()):
                cells[at] += f"\n[{own[name + '_low']:{spec}}, {own[name + '_high']:{spec}}]"
            rows.append(Row(one_line(str(country)), [c.replace("nan", "n/a") for c in cells]))
        grid = Grid([[name.title() for name in _OUTCOMES]], {"coef": rows}, self._notes, caption)
        return rendered(grid, table_type(type, file_name), file_name, tab_label)

    def plot(
        self, outcome: str = "welfare", *, keep: Any = None, figsize: Any = None, ax: Any = None
    ) -> Figure:
        """Plot one outcome of the countries in `keep`, from the largest gain down."""
        check_choice("outcome", outcome, _OUTCOMES)
        table = self._percent(keep).sort_values(outcome)
        [axes] = canvas.new_axes(figsize, (6.4, 1.5 + 0.17 * len(table)), ax)
        places, style = range(len(table)), canvas.style(0)
        axes.axvline(0, color=canvas.GREY, linewidth=0.8)
        if f"{outcome}_low" in table:
            axes.hlines(places, table[f"{outcome}_low"], table[f"{outcome}_high"], style["color"])
        axes.plot(table[outcome], places, linestyle="", markersize=4, **style)
        axes.set_yticks(places, list(map(canvas.literal, table.index)), fontsize="small")
        axes.set(xlabel=f"Change in {outcome} (%)", ylim=(-1, len(table)))
        axes.grid(axis="y", color="0.92")
        canvas.add_notes(axes, [self._notes])
        return canvas.figure_of(axes)

    def __repr__(self) -> str:
        return repr(self.etable())

    def _repr_html_(self) -> str:
        return self.etable("html")

    def _percent(self, keep: Any) -> pd.DataFrame:
        names = self.countries.index if keep is None else pd.Series(keep).tolist()
        if not len(names) or not set(names) <= set(self.countries.index):
            raise InputError(f"keep={keep!r} must list some of {listed(self.countries.index)}.")
        return 100 * (self.countries.loc[names] - 1)


@public()
def counterfactual(
    data: Any,
    *,
    exporter: str,
    importer: str,
    flow: str,
    change: str | tuple[Fit, Any],
    theta: float,
    deficits: str = "additive",
    alpha: float = 0.05,
    reps: int = 1000,
    seed: int = 0,
) -> Counterfactual:
    """Wages, prices, flows and welfare in general equilibrium, after a change in trade costs.

    Parameters
    ----------
    data, exporter, importer, flow
        A data frame with one row for each ordered pair of countries, domestic flows included, and
        the names of its columns.
    change
        The column that holds the change in the log of each flow at given prices; −inf ends a flow.
        Or `(fit, changed)`, where `changed` is the data with other values of the fit's regressors.
    theta
        The trade elasticity, a positive number such as 4.
    deficits
        "additive" holds each deficit fixed, and "multiplicative" its ratio to output.
    alpha, reps, seed
        With a fit, 1 − `alpha` intervals come from solving again for `reps` draws of its
        coefficients. They take `theta` and the flows as known. `reps=0` leaves them out.
    """
    check_choice("deficits", deficits, ("additive", "multiplicative"))
    if not isinstance(theta, Real) or not 0 < float(theta) < math.inf:
        raise InputError(f"theta={theta!r} must be the trade elasticity as a positive number.")
    interval_names(alpha)
    reps, seed = check_whole("reps", reps, 100 if reps else 0), check_whole("seed", seed, 0)
    frame = Frame(data)
    countries, rows = _square(frame, exporter, importer)
    at_home = np.eye(len(rows), dtype=bool)
    flows = _numbers(frame, "flow", flow)[rows]
    is_bad = ~np.isfinite(flows) | (flows < 0)
    _refuse(countries, is_bad, f"{flow!r} is missing, infinite or negative", "Write 0 for no trade")
    _refuse(countries, at_home & (flows == 0), "The domestic flow is zero", _ADD_DOMESTIC)

    if isinstance(change, tuple | list) and len(change) == 2 and isinstance(change[0], Fit):
        changed = Frame(change[1])
        others, new_rows = _square(changed, exporter, importer)
        if unmatched := set(others) ^ set(countries):
            raise InputError(f"Only one of the two frames has {listed(unmatched)}. Add its rows.")
        shocks = _from_fit(change[0], [(frame, rows), (changed, new_rows)], reps, seed)
        shock = next(shocks)
    else:
        shock, reps = _numbers(frame, "change", change)[rows], 0
    is_bad = ~np.isfinite(shock) & (at_home | (shock != -np.inf))
    _refuse(countries, is_bad, "The change is missing or infinite", "Fill in what it is made from")

    world = _World(countries, flows, float(theta), deficits == "additive")
    ratios, new_flows = world.equilibrium(shock)
    table = pd.DataFrame(ratios, countries.rename("country"), _OUTCOMES)
    notes = f"Changes in percent, with a trade elasticity of {theta:g} and {deficits} deficits."
    if reps:
        try:
            drawn = [world.equilibrium(own)[0] for own in shocks]
        except NoSolutionError as error:
            cause = f"A draw of the coefficients fails, though the estimate does not. {error}"
            raise NoSolutionError(cause, "reps=0 leaves out the intervals.") from error
        limits = np.quantile(drawn, [alpha / 2, 1 - alpha / 2], axis=0)
        for at, name in enumerate(_OUTCOMES):
            table[f"{name}_low"], table[f"{name}_high"] = limits[..., at]
        notes += f" {100 * (1 - alpha):g}% intervals from {reps:,} draws of the coefficients."
    pairs = {name: frame.column(name) for name in (exporter, importer)}
    squares = {"baseline": flows, "change": shock, "counterfactual": new_flows}
    order = np.argsort(rows, axis=None)
    by_row = pd.DataFrame(pairs | {name: own.ravel()[order] for name, own in squares.items()})
    return Counterfactual(table, by_row.set_axis(frame.index), notes)


def _from_fit(fit: Fit, frames: list[tuple[Frame, Ints]], reps: int, seed: int) -> Iterator[Floats]:
    """The change b = (x′ − x)β at the estimate of β, and then at each of `reps` draws of it.

    `frames` holds the old and the new data, each with its row for each pair. The fixed effects
    cancel, so a pair that the fit left out has a change too.
    """
    scores, vcov = fit._solved("counterfactual()")
    problem, told = scores.solution.problem, fit._description
    inputs, design = problem.sample.inputs, problem.sample.design
    if not told.is_exponential and not told.outcome_is_log:
        raise InputError("The fit must explain log flows: use feiols, fepois, or feols on log(y).")
    if inputs.lags and inputs.lags.by_name.keys() & inputs.predictor_columns:
        raise InputError(
            "counterfactual() takes no fit with lags, since its data has one period. Give change= "
            "as a column, using the sum of the lags' coefficients from lincom()."
        )
    effects = {v for way in inputs.model.dimensions for f in way.factors for v in f.variables}
    effects |= {v for factor in inputs.model.slope_factors for v in factor.variables}
    is_changed = np.zeros(frames[0][1].shape, bool)
    for name in (n for n in inputs.predictor_columns if all(n in own for own, _ in frames)):
        old, new = (own.column(name).to_numpy(object, na_value=None)[at] for own, at in frames)
        is_changed |= old != new
        if name in effects and (old != new).any():
            raise InputError(f"{name!r} is part of a fixed effect, so it must not be changed.")
    columns = predicting(design)
    old, new = (design_rows(problem.sample, own, columns)[at.ravel()] for own, at in frames)
    moves = (new - old).tocoo()
    # A pair that stays as it was needs no regressors, and may lack them, as a domestic one can.
    is_unknown = np.isnan(moves.sum(axis=1))
    moves.data[is_unknown[moves.row]] = 0
    moved = np.flatnonzero(abs(moves).sum(axis=0))
    moves, positions = moves.tocsc()[:, moved].toarray(), [columns[at] for at in moved]
    if lost := [at for at in positions if at not in problem.columns and at != design.offset]:
        raise InputError(f"The fit dropped {listed(design.names(lost))}, so it must not change.")
    picked = np.equal.outer(positions, problem.columns)
    slopes, matrix = (told.cells or told).coefficients, vcov.matrix
    shock = moves @ (picked @ slopes + problem.offset[positions])
    shock[is_unknown & is_changed.ravel()] = np.nan
    yield shock.reshape(is_changed.shape)

    used = picked.any(axis=0)
    se, rng = np.sqrt(matrix.diagonal()[used]), np.random.default_rng(seed)
    if not (se > 0).all():
        raise InputError("A changed term has no standard error. reps=0 leaves out the intervals.")
    eigenvalues, axes = np.linalg.eigh(matrix[np.ix_(used, used)] / se / se[:, None])
    root = moves @ picked[:, used] * se @ (axes * np.sqrt(np.maximum(eigenvalues, 0)))
    df = np.min(measured_df(scores, vcov, np.eye(len(slopes))[used])) if used.any() else math.inf
    for _ in range(reps):  # From the t or normal distribution of the fit's own intervals.
        spread = math.sqrt(df / rng.chisquare(df)) if df < math.inf else 1
        yield (shock + root @ rng.standard_normal(len(se)) * spread).reshape(is_changed.shape)


def _square(frame: Frame, exporter: str, importer: str) -> tuple[pd.Index, Ints]:
    """The countries in order, and the row of the frame for each pair of them."""
    codes, labels = match_members(frame, frame.column(exporter), frame.column(importer))
    size, order = len(labels), in_order(labels.tolist())
    if size < 2:
        raise InputError("A counterfactual needs the flows of at least two countries.")
    if lone := labels[np.setxor1d(*codes)].tolist():
        raise InputError(
            f"The table is not square: only one of {exporter!r} and {importer!r} has "
            f"{listed(lone)}. Give every country both roles, under one name."
        )
    countries, cells = labels[order], np.ravel_multi_index(np.argsort(order)[codes], (size, size))
    counts = np.bincount(cells, minlength=size**2).reshape(size, size)
    _refuse(countries, counts > 1, "The table has several rows", "Keep one year and one sector")
    _refuse(countries, np.diag(counts.diagonal() == 0), "No domestic flow is given", _ADD_DOMESTIC)
    _refuse(countries, counts == 0, "The table is not square: it has no row", "Add flows of 0")
    return countries, np.argsort(cells).reshape(size, size)


def _refuse(countries: pd.Index, is_bad: Mask, fault: str, remedy: str) -> None:
    if is_bad.any():
        names = countries.tolist()
        pairs = [f"{names[i]} to {names[j]}" for i, j in np.argwhere(is_bad)]
        raise InputError(f"{fault} for {counted(len(pairs), 'pair')}: {listed(pairs)}. {remedy}.")


def _numbers(frame: Frame, option: str, name: Any) -> Floats:
    if not isinstance(name, str):
        other = ", or (fit, changed data)" if option == "change" else ""
        raise InputError(f"{option} must be a column's name{other}, not {type(name).__name__}.")
    return as_numbers(frame.column(name))


class _World:
    """The flows before the change, and the solver for the wages after it."""

    def __init__(self, countries: pd.Index, flows: Floats, theta: float, is_additive: bool) -> None:
        self.countries, self.theta, self.is_additive = countries, theta, is_additive
        self.output, self.spending = flows.sum(axis=1), flows.sum(axis=0)
        self.abroad = 1 - np.eye(len(flows))
        self.exports, imports = (flows * self.abroad).sum(axis=1), (flows * self.abroad).sum(axis=0)
        self.deficit = imports - self.exports
        self.deficit[np.abs(self.deficit) < _ROUNDING * imports] = 0
        with np.errstate(divide="ignore"):
            self.log_shares = np.log(flows / self.spending)

    @np.errstate(all="ignore")  # A step that overflows is rejected, like any other bad step.
    def equilibrium(self, change: Floats) -> tuple[Floats, Floats]:
        """The `_OUTCOMES` (countries × 4) and the new flows.

        If Newton's method fails on the whole change, the change is made in parts.
        """
        log_wage, done, stride = np.zeros(len(change)), 0.0, 1.0
        trend = np.zeros_like(log_wage)
        while done < 1:
            part = min(done + stride, 1)
            partial = np.where(np.isinf(change), np.log(1 - part), part * change)
            found = self._newton(self.log_shares + partial, log_wage + trend * (part - done))
            if found is not None:
                trend, log_wage, done = (found - log_wage) / (part - done), found, part
            stride = (part - done) / 2 if found is None else 2 * stride
            if stride < _LEAST_STRIDE:
                raise self._no_equilibrium(done, log_wage)
        shares, log_price, spending = self._demand(self.log_shares + change, log_wage)
        flows, price = shares * spending, np.exp(log_price)
        exports = (flows * self.abroad).sum(axis=1) / self.exports
        welfare = spending / self.spending / price
        return np.column_stack([welfare, np.exp(log_wage), price, exports]), flows

    def _spending(self, wage: Floats) -> Floats:
        return self.output * wage + self.deficit if self.is_additive else self.spending * wage

    def _demand(self, weights: Floats, log_wage: Floats) -> tuple[Floats, Floats, Floats]:
        """The new shares X′/E′, log P and E′, where `weights` is log(X/E) + b."""
        logs = weights - self.theta * log_wage[:, None]
        terms = np.exp(logs - (largest := logs.max(axis=0)))
        log_price = -(largest + np.log(totals := terms.sum(axis=0))) / self.theta
        return terms / totals, log_price, self._spending(np.exp(log_wage))

    def _newton(self, weights: Floats, log_wage: Floats) -> Floats | None:
        """The log wages at which every country's payments balance, or None if they are not found.

        Blocs that do not trade with each other are separate worlds, each with its output fixed.
        """
        is_linked = np.exp(weights - weights.max(axis=0)) > 0
        labels = connected_components(is_linked, directed=False)[1]
        blocs = (labels == labels[:, None]).astype(float)
        if (np.abs(blocs @ self.deficit) > _TOL * (blocs @ self.exports)).any():
            return None  # No flow is left to carry a bloc's deficit.
        step, worst, halvings = np.zeros_like(log_wage), np.inf, 0
        for _ in range(_MOST_STEPS):
            trial = log_wage + step
            trial -= np.log(blocs @ (self.output * np.exp(trial)) / (blocs @ self.output))
            gaps, newton_step = self._imbalance(weights, blocs, trial)
            if (size := float(np.linalg.norm(gaps))) < _TOL:
                return trial
            if size < worst:
                log_wage, worst, step, halvings = trial, size, newton_step(), 0
            elif np.isinf(worst) or (halvings := halvings + 1) > _MOST_HALVINGS:
                break
            else:
                step /= 2
        return None

    def _imbalance(
        self, weights: Floats, blocs: Floats, log_wage: Floats
    ) -> tuple[Floats, Callable[[], Floats]]:
        """log(exports + deficit) − log(imports + surplus), and a function for Newton's step.

        Unlike sales less output, this keeps its digits when foreign trade is all but gone.
        """
        shares, _, spending = self._demand(weights, log_wage)
        wage, foreign, theta = np.exp(log_wage), shares * self.abroad, self.theta
        income, trade, deficit = self.output * wage, foreign * spending, self.deficit
        exports, imports = trade.sum(axis=1), trade.sum(axis=0)
        size = blocs * (income / (blocs @ income))[:, None]  # Each one's share of its bloc.
        if not self.is_additive:
            # E′ less sales, written so that nothing cancels if one country has all the income.
            rates = deficit / self.output
            deficit = (size * (rates[:, None] - rates)) @ income
        receipts, outlays = exports + np.maximum(deficit, 0), imports - np.minimum(deficit, 0)
        is_alone = blocs.sum(axis=1) == 1
        gaps = np.where(spending > 0, np.where(is_alone, 0, np.log(receipts / outlays)), np.nan)

        def newton_step() -> Floats:
            # Each d_ is a matrix of derivatives by the log wages.
            d_spending = foreign * (income if self.is_additive else spending)
            d_exports = theta * (trade @ shares.T - np.diag(exports)) + d_spending
            d_imports = theta * (shares * imports - trade).T + np.diag(d_spending.sum(axis=0))
            jacobian = d_exports / receipts[:, None] - d_imports / outlays[:, None]
            if not self.is_additive:
                d_deficit = np.diag(deficit) - size * deficit
                jacobian += d_deficit / np.where(deficit > 0, receipts, outlays)[:, None]
            jacobian -= _ROUNDING * np.eye(len(gaps))
            # By Walras's law one balance in each bloc follows from the others. That of its largest
            # trader gives way to the condition that the bloc's output stays the same.
            implied = np.unique(np.where(blocs, receipts, -1).argmax(axis=1))
            targets = -gaps
            jacobian[implied], targets[implied] = size.T[implied], 0
            try:
                return np.linalg.solve(jacobian, targets)
            except np.linalg.LinAlgError:
                return targets * np.nan

        return gaps, newton_step

    def _no_equilibrium(self, done: float, log_wage: Floats) -> NoSolutionError:
        left = self._spending(np.exp(log_wage)) / self.spending
        name = self.countries.tolist()[left.argmin()]
        cause = (
            f"No equilibrium was found beyond {math.floor(1000 * done) / 10:g}% of the change, "
            f"where the spending of {name!r} has fallen to {left.min():.1%} of what it was. A "
            "country cannot spend less than nothing, or run a surplus or deficit without trade."
        )
        other = "deficits='multiplicative' with a finite change, or " if self.is_additive else ""
        return NoSolutionError(cause, f"Use {other}a smaller change.")
