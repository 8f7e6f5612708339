"""Average marginal effects: what a regressor does to the mean of y, in the units of y.

The design is built again with the variable changed, so every term that holds it takes part. A
number gets mean(∂μ/∂x), and a factor or a 0/1 column the mean change in μ from its reference.
"""

from __future__ import annotations

import operator
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from hdfe_iols._data.dummies import level_texts
from hdfe_iols._data.frame import Frame, as_numbers, holds_numbers
from hdfe_iols._data.rows import ALL_ZERO, SEPARATED
from hdfe_iols._data.sparse import VALUES_AT_ONCE
from hdfe_iols._data.terms import columns_of
from hdfe_iols._data.values import categories_of
from hdfe_iols._errors import InputError, check_choice, counted, listed, warn
from hdfe_iols._estimate.problem import Solution
from hdfe_iols._inference.checks import LARGE_BIAS
from hdfe_iols._inference.scores import Scores
from hdfe_iols._inference.spec import Covariance
from hdfe_iols._post.combinations import measured_df
from hdfe_iols._post.conclusion import with_notes
from hdfe_iols._post.fitted import fitted_means, frame_of, warn_of_drift
from hdfe_iols._post.means import variances_of_means
from hdfe_iols._post.predict import build_predictor, design_rows, predicting
from hdfe_iols._report.description import tidy_table
from hdfe_iols._runtime.arrays import Floats, Ints, Mask
from hdfe_iols._runtime.blocks import itself

# The steps of a derivative, in standard deviations. Those after the second serve rows near the edge
# of a term's range, as with log(x) near 0. It is final once a step changes it by so little.
_STEPS, _SETTLED = 1e-4 / 30.0 ** np.arange(9), 1e-5
# Each effect holds vectors over all rows. A batch has at least so many, to share the cost of CRV3.
_FEWEST_AT_ONCE = 8
# These terms have a coefficient only for the cohorts and periods that were observed together.
_CELLS = frozenset({"sunab", "etwfe"})

# The name of an effect and, by row, its value mᵢ, ∂mᵢ/∂ηᵢ and ∂mᵢ/∂coefficients at a fixed ηᵢ.
Effect = tuple[str, Floats, Floats, sparse.csr_array]


def margins(
    scores: Scores,
    vcov: Covariance,
    terms: str | Sequence[str] | None,
    by: str | None,
    alpha: float,
) -> pd.DataFrame:
    """The rows of `Fit.margins`."""
    warn_of_drift(scores.solution, "the marginal effects")
    solution, sample = scores.solution, scores.sample
    frame = frame_of(sample, "margins()")
    rows = np.concatenate(sample.blocks.gather(lambda block: block.positions)).astype(np.int64)
    suffixes, groups = _groups(frame, by, rows)
    weights = np.concatenate(sample.blocks.gather(lambda block: block.weights))
    shares = weights / np.bincount(groups, weights)[groups]
    averaging = sparse.csc_array((shares, (np.arange(len(rows)), groups)))

    effects, tables = _effects(solution, frame, rows, terms), []
    while batch := list(islice(effects, max(VALUES_AT_ONCE // len(rows), _FEWEST_AT_ONCE))):
        estimates, parts = [], []
        for _, values, by_index, direct in batch:
            estimates.append(values @ averaging)
            by_row = np.nan_to_num([by_index, values - estimates[-1][groups]])[..., None]
            direct = sparse.csc_array(np.nan_to_num((direct.T @ averaging).toarray()))
            parts.append([averaging * by_row[0], direct, averaging * by_row[1]])
        means = [sparse.hstack(own, "csc") for own in zip(*parts, strict=True)]
        values, slopes = np.concatenate(estimates), means[1].T.toarray()
        each = sparse.eye_array(len(values), format="csr")
        variances, notes = variances_of_means(scores, vcov, means, each)
        variances[np.isnan(values)] = np.nan
        # Any effective clusters are those of the coefficients that the effect is made of.
        df = np.where(slopes.any(axis=1), measured_df(scores, vcov, slopes), vcov.df)
        names = [label + suffix for label, *_ in batch for suffix in suffixes]
        tables.append(tidy_table(names, values, variances, df, alpha))
    if not tables:
        raise InputError("margins() has no variable to change. Name a column of the regressors.")

    table = pd.concat(tables)
    if lost := listed(table.index[table["Estimate"].isna()]):
        warn(
            f"No marginal effect (NaN) for {lost}: it needs a term that was dropped as collinear "
            "or absorbed, or a value outside the range of a term."
        )
    if zeros := sum(sample.dropped.get(reason, 0) for reason in (ALL_ZERO, SEPARATED)):
        share = zeros / (zeros + len(rows))
        notes += (
            f"The averages leave out {counted(zeros, 'dropped row')} whose mean is zero. With "
            f"them, an unweighted average over all rows would be {1 - share:.3f} times as large.",
        )
        if (share * table["t value"].abs() > LARGE_BIAS).any():
            warn(notes[-1])
    return with_notes(table, notes)


def _effects(
    solution: Solution, frame: Frame, rows: Ints, terms: str | Sequence[str] | None
) -> Iterator[Effect]:
    """Those of the named variables, or of every one in the regressors that has any."""
    inputs = solution.problem.sample.inputs
    factors = inputs.model.regressor_factors if terms is None else inputs.predictor_factors
    known = list(dict.fromkeys(name for f in factors for name in columns_of(f, inputs.scope)))
    for name in known if terms is None else dict.fromkeys(np.atleast_1d(terms).tolist()):
        check_choice("A variable of margins()", name, known)
        try:
            yield from _Variable(solution, frame, rows, name).effects()
        except InputError as error:
            if terms is not None:
                raise
            warn(f"margins() leaves out {name!r}. {error}")


def _groups(frame: Frame, by: str | None, rows: Ints) -> tuple[list[str], Ints]:
    """What each value of `by` adds to a name, and the number of each row's value."""
    if by is None:
        return [""], np.zeros(len(rows), np.int64)
    if not isinstance(by, str):
        raise InputError(f"by={by!r} must name one column. For several, combine them in one first.")
    categories = categories_of(frame.column(by).take(rows))
    if count := np.count_nonzero(categories.codes < 0):
        raise InputError(f"{by!r} is missing in {counted(count, 'row')} of the sample. Fill it in.")
    used, groups = np.unique(categories.codes, return_inverse=True)
    texts = level_texts([categories.levels[at] for at in used], frame.value_labels.get(by, {}))
    return [f":{by}::{text}" for text in texts], groups


class _Variable:
    """One column of the data, and the design's columns that hold it, on the sample's `rows`."""

    def __init__(self, solution: Solution, frame: Frame, rows: Ints, name: str) -> None:
        problem, inputs = solution.problem, solution.problem.sample.inputs
        for dimension in inputs.model.dimensions:
            if name in dimension.variables + (dimension.slope.variables if dimension.slope else ()):
                raise InputError(f"{name!r} is among the fixed effects. Make it a regressor only.")
        holding = [factor for factor in inputs.predictor_factors if name in factor.variables]
        if inputs.lags and (tied := inputs.lags.tied_to(name, inputs.predictor_columns)):
            raise InputError(
                f"margins() cannot change {name!r} apart from {listed(tied)}. Write each period "
                "one way, as in l(x, 0:2) and log(l(x, 1)), and ask for a lag by its name."
            )
        if fixed := listed(factor.name for factor in holding if factor.functions & _CELLS):
            raise InputError(
                f"margins() cannot change {name!r} inside {fixed}. Use aggregate() for treatment "
                "effects."
            )
        self.name, self.rows, self.family, self.sample = name, rows, problem.family, problem.sample
        self.labels = frame.value_labels.get(name, {})
        self.data = {column: frame.column(column) for column in inputs.predictor_columns}
        self.index = np.concatenate(fitted_means(solution, as_link=True).gather(itself))
        self.predictor = solution.once(build_predictor)[0]
        design = self.predictor.design
        self.held = [
            at
            for at in predicting(design)
            if any(factor in holding for (factor, _), _ in design.columns[at].picks)
        ]
        # From the held columns to the estimated coefficients.
        self.picked = sparse.csr_array(1.0 * np.equal.outer(self.held, problem.columns))
        self.slot = next((s for s in design.levels if s[0].subject(s[1]) == name), None)

    def effects(self) -> Iterator[Effect]:
        """The derivative of a number, or the change to each level but the reference."""
        column = self.data[self.name]
        is_number = self.slot is None and holds_numbers(column)
        if is_number and not np.isin((x := as_numbers(column))[self.rows], (0, 1)).all():
            slopes, spread = self._derivatives(x), np.nanstd(x[self.rows]) or 1.0
            change = self._index_change(slopes * spread) / spread
            first, second = self._mean_derivatives(self.index)
            yield self.name, first * change, second * change, _scaled(slopes @ self.picked, first)
            return
        actual, ((_, base), *others) = self._design(column), self._levels()
        if not others:
            raise InputError(f"{self.name!r} has one value in the sample, and so no effect.")
        reference = self._at_level(base, actual)
        for text, row in others:
            values, by_index, direct = map(operator.sub, self._at_level(row, actual), reference)
            yield self.name if is_number else f"{self.name}::{text}", values, by_index, direct

    def _at_level(self, row: int, actual: sparse.csr_array) -> tuple[Any, ...]:
        """μ and its two derivatives of `Effect`, if every row had the level of this one."""
        column = self.data[self.name]
        moves = self._design(column.take(np.full(len(column), row))) - actual
        index = self.index + self._index_change(moves)
        first = self._mean_derivatives(index)[0]
        return self.family.mean(index), first, _scaled(moves @ self.picked, first)

    def _levels(self) -> list[tuple[str, int]]:
        """Each level's text and a row that has it. The one with the fewest dummies comes first."""
        design, found = self.predictor.design, categories_of(self.data[self.name].take(self.rows))
        firsts = zip(*np.unique(found.codes, return_index=True), strict=True)
        row_of = {found.levels[code]: self.rows[at] for code, at in firsts if code >= 0}
        levels = list(row_of) if self.slot is None else design.levels[self.slot]
        dummies = np.zeros(len(levels))
        for pick in (p for column in design.columns for s, p in column.picks if s == self.slot):
            dummies += np.arange(len(levels)) == pick if isinstance(pick, int) else pick == 1
        sides = list(
            zip(level_texts(levels, self.labels), [row_of[v] for v in levels], strict=True)
        )
        return [sides.pop(dummies.argmin()), *sides]

    def _design(self, values: pd.Series | Floats) -> sparse.csr_array:
        """(rows × held columns) The design, if the variable had these values."""
        changed = self.data | {self.name: pd.Series(values).reset_index(drop=True)}
        frame = Frame(pd.DataFrame(changed, copy=False))
        return design_rows(self.sample, frame, self.held)[self.rows]

    def _index_change(self, moves: sparse.csr_array) -> Floats:
        """The change in η if the held columns move so; NaN if the sample does not identify it."""
        changes = moves @ self.predictor.coefficients[self.held]  # Then those of vanishing indexes.
        is_free = (abs(changes[:, 1:]) > self.predictor.tolerance).any(axis=1)
        return np.where(is_free, np.nan, changes[:, 0])

    def _mean_derivatives(self, index: Floats) -> tuple[Floats, Floats]:
        """μ′ and μ″ at the index."""
        if self.family.is_exponential:
            return self.family.mean(index), self.family.mean(index)
        return np.ones(len(index)), np.zeros(len(index))

    def _derivatives(self, x: Floats) -> sparse.csr_array:
        """(rows × held columns) Central differences, or one-sided ones at the edge of a range."""
        here, own = self._design(x), x[self.rows]
        slopes, is_open = here, np.ones(len(own), bool)
        for at, step in enumerate(_STEPS * (np.nanstd(own) or 1.0)):
            with np.errstate(all="ignore"):
                up, down = (
                    _scaled(self._design(x + h) - here, 1 / (own + h - own)) for h in (step, -step)
                )
            new = _where(_is_nan(up), down, _where(_is_nan(down), up, (up + down) / 2))
            typical = np.bincount(new.indices, abs(np.nan_to_num(new.data)), new.shape[1]) / len(
                own
            )
            excess = (abs(new - slopes) - _SETTLED * abs(new)).tocoo()
            moving = excess.row[~(excess.data <= _SETTLED * typical[excess.col])]
            slopes = _where(is_open, new, slopes)
            is_open &= (
                (np.bincount(moving, minlength=len(own)) > 0) | (own + step == own) | (at == 0)
            )
            if not is_open.any():
                break
        # A step function has a derivative of zero almost everywhere, which would hide its effect.
        is_flat = (abs(here).sum(axis=0) != 0) & (abs(slopes).sum(axis=0) == 0)
        if count := (is_open | is_flat.any()).sum():
            raise InputError(
                f"A term is a step in {self.name!r}, or has no derivative in it, in "
                f"{counted(count, 'row')}. Make that term a column, and ask for its effect."
            )
        return slopes


def _scaled(matrix: sparse.csr_array, by_row: Floats) -> sparse.csr_array:
    return sparse.diags_array(by_row, format="csr") @ matrix


def _is_nan(matrix: sparse.csr_array) -> Mask:
    return np.isnan(matrix.sum(axis=1))


def _where(mask: Mask, chosen: sparse.csr_array, other: sparse.csr_array) -> sparse.csr_array:
    """The rows of `chosen` where `mask` holds, and elsewhere those of `other`."""
    return sparse.vstack([other, chosen], "csr")[np.arange(len(mask)) + len(mask) * mask]
