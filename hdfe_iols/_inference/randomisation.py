"""Randomisation inference: hand whole units' treatment paths to other units, and compare the t's.

The model is fitted once without the treatment, which gives r and h under the null of no effect on
any row. For an assignment X, with the effects and the other regressors partialled out under h,

    b = (X'HX)⁻¹X'r,    ℓ = X(X'HX)⁻¹a,    t = a'b / √Σ_g (ℓ_g'(r − HXb)_g)²,

where a holds the term's weights and g is a unit. This is the t of CRV1 for OLS, and otherwise that
of one Newton step from the null. Since r and h do not depend on X, the test is exact if the paths
were assigned at random, and no draw needs a fit that could fail.
"""

from __future__ import annotations

import re
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hdfe_iols._data.block import Block
from hdfe_iols._data.sample import Sample
from hdfe_iols._effects.effects import RESIDUAL_TOL
from hdfe_iols._effects.inverse import indicators
from hdfe_iols._errors import InputError, listed, not_on_dask
from hdfe_iols._estimate.algorithms import within
from hdfe_iols._estimate.existence import CheckRequest, checked_sample
from hdfe_iols._estimate.problem import Controls, build_problem
from hdfe_iols._estimate.rank import product, solve_scaled
from hdfe_iols._estimate.solve import solve
from hdfe_iols._formula import Dimension
from hdfe_iols._inference.scores import Scores, partialled, scores_at
from hdfe_iols._runtime.arrays import Floats, Ints
from hdfe_iols._runtime.blocks import LocalBlocks, itself
from hdfe_iols._runtime.progress import heartbeat

# The test cannot reject at 5% unless the actual assignment is one of at least 20.
LEAST_UNITS = 20
# Draws are partialled out together, up to so many columns, and so many entries over all rows.
_BATCH_COLUMNS, _BATCH_CELLS = 32, 1 << 22
# A treatment that is held as codes is written out for the draws, up to so many values (128 MB).
_MOST_VALUES = 1 << 24
# A treatment that keeps less than this share of its Σhx² is absorbed, and that draw has no t.
_ABSORBED = 1e-10
# Values that are this close, relative to their size, are equal but for rounding.
_TIE = 1e-8
# A dimension with such a name is taken for the unit only if no other is at hand.
_TIME_NAMES = re.compile(r"year|quarter|month|week|day|date|time|period|wave|^(t|yr)$", re.I)


class Paths(NamedTuple):
    """A treatment by unit and period. Rows run block after block."""

    unit: Dimension
    time: Dimension | None  # None if the treatment is constant within units.
    columns: list[int]  # The treatment's m positions in the design.
    weights: Floats  # m. The term's weights on them.
    units: Ints  # By row, from 0.
    periods: Ints  # By row, from 0.
    table: Floats  # Units × periods × m, with no gaps.


def treatment_paths(
    fit: Scores, weights: Floats, ways: tuple[Dimension, ...], time: Dimension | None = None
) -> Paths:
    """The paths of the term with these `weights` on the estimated coefficients.

    The unit is the largest of `ways`, or of the fixed effects if there are none. The time, unless
    given, is the first column of the fixed effects whose periods leave one treatment to a unit.
    """
    sample, problem = fit.sample, fit.solution.problem
    if not sample.in_memory:
        raise not_on_dask("ritest()", "Call compute() on the columns that the model uses.")
    if problem.first_stage is not None:
        raise InputError("ritest takes no instruments. Test the instrument in the reduced form.")
    if not (candidates := ways or [Dimension(d.columns) for d in sample.levels]):
        raise InputError("ritest needs the units that were treated. Name them with unit=.")
    codes = {way: _codes(sample, way) for way in candidates}
    unit = max(codes, key=lambda way: (not _TIME_NAMES.search(way.name), codes[way].max()))
    units, moved = codes[unit], _treatment(fit, weights)
    columns = [problem.columns[at] for at in moved]
    if sample.is_sparse and len(units) * len(columns) > _MOST_VALUES:
        raise InputError(
            f"ritest would have to reassign {len(columns):,} columns on {len(units):,} rows. Test "
            "a single treatment dummy instead."
        )
    picked = _to_design(sample)[:, columns]
    values = np.concatenate(sample.blocks.gather(_design_values, picked))

    names = dict.fromkeys(name for dimension in sample.levels for name in dimension.columns)
    for own in [time] if time else [None, *(Dimension((name,)) for name in names)]:
        periods = _codes(sample, own) if own else np.zeros_like(units)
        cells = pd.factorize(units * (periods.max() + 1) + periods)[0]
        by_cell = np.empty((cells.max() + 1, len(columns)))
        by_cell[cells] = values
        is_shared = len(by_cell) >= 2 * (periods.max() + 1)
        if is_shared and (abs(by_cell[cells] - values) <= _TIE * abs(values).max(axis=0)).all():
            if own and len(by_cell) < (units.max() + 1) * (periods.max() + 1):
                periods = sample.backend.time_order(sample, own)
            table = _filled(units, periods, values)
            return Paths(unit, own, columns, weights[moved], units, periods, table)
    raise InputError(
        f"ritest needs a treatment with one value for each unit and period, and "
        f"{listed(sample.design.names(columns))} has several within a unit of {unit.name!r}. Name "
        "the units that were treated with unit=, and the periods with time=."
    )


def can_randomise(fit: Scores, weights: Floats, ways: tuple[Dimension, ...]) -> bool:
    """Whether `ritest` would run on this term with its defaults, and could reject."""
    try:
        paths = treatment_paths(fit, weights, ways)
    except InputError:
        return False
    # Dummies for kinds of unit, such as C(state), are controls and no treatment.
    return len(paths.table) >= LEAST_UNITS and (paths.time is not None or len(paths.columns) == 1)


def randomised(fit: Scores, paths: Paths, reps: int, seed: int) -> tuple[float, float, int]:
    """The actual t, its two-sided p-value, and the number of draws in which the term had a t."""
    null, rng = _without_treatment(fit, paths.columns), np.random.default_rng(seed)
    weighted, count, width = null.weighted, len(paths.table), len(paths.columns)
    h = np.concatenate(weighted.weights.gather(lambda own: own.sum_weights))
    r = np.concatenate(null.weighted_resid.gather(itself))
    if null.is_sparse:
        others: Any = null.sparse_rows()[0]
    else:
        others = np.concatenate(weighted.blocks.gather(partialled, weighted.weights, null.fe_coef))
    to_slopes = product(null.regressors, null.inverse_jacobian, null.regressors.T)
    by_unit = indicators(paths.units, count).T
    blocks = weighted.blocks.gather(itself)
    ends = np.cumsum([len(block) for block in blocks])[:-1]

    def statistics(donors: Ints) -> Floats:
        """t for each column of `donors` (units × draws), which says whose path each unit gets."""
        given = paths.table[donors[paths.units], paths.periods[:, None]].reshape(len(h), -1)
        parts = zip(blocks, np.split(given, ends), strict=True)
        design = replace(weighted, blocks=LocalBlocks([replace(b, values=x) for b, x in parts]))
        left = null.solution.problem.demeaner.residualise(design, given.shape[1], RESIDUAL_TOL)
        x = np.concatenate(left.gather(itself))
        x -= others @ (to_slopes @ (x.T * h @ others).T)
        # A cell that has no rows in a draw takes no part in that draw's average.
        sizes = np.where(given.any(axis=0), h @ given**2, np.inf)
        x /= np.sqrt(sizes)
        weights = paths.weights / np.sqrt(sizes).reshape(-1, width)
        x = np.ascontiguousarray(x.T).reshape(-1, width, len(h))
        eigenvalues, axes = np.linalg.eigh(x * h @ x.swapaxes(1, 2))
        eigenvalues[eigenvalues <= _ABSORBED] = np.inf
        inverse = axes / eigenvalues[:, None] @ axes.swapaxes(1, 2)
        influence = (weights[:, None] @ inverse @ x)[:, 0]
        resid = r - h * ((x @ r)[:, None] @ inverse @ x)[:, 0]
        heartbeat()
        with np.errstate(divide="ignore", invalid="ignore"):
            return influence @ r / np.linalg.norm(by_unit @ (influence * resid).T, axis=0)

    [actual] = statistics(np.arange(count)[:, None])
    step = max(min(_BATCH_COLUMNS, _BATCH_CELLS // len(h)) // width, 1)
    batches = [
        statistics(np.transpose([rng.permutation(count) for _ in range(min(step, reps - first))]))
        for first in range(0, reps, step)
    ]
    draws = np.abs(np.concatenate(batches))
    usable = int(np.count_nonzero(~np.isnan(draws)))
    extreme = np.count_nonzero(draws >= abs(actual) * (1 - np.sqrt(_TIE)))
    return actual, np.nan if np.isnan(actual) else (1 + extreme) / (1 + usable), usable


def _treatment(fit: Scores, weights: Floats) -> list[int]:
    """The coefficients made of the same variables as the term, such as an event study's dummies."""
    problem = fit.solution.problem
    columns = [fit.sample.design.columns[at] for at in problem.columns]
    variables = [{name for (f, _), _ in own.picks for name in f.variables} for own in columns]
    if lags := fit.sample.inputs.lags:  # A lag must move with its variable.
        variables = [{name for name, _ in lags.reads(used)} for used in variables]
    own = [variables[at] for at in np.flatnonzero(weights)]
    if not all(own):
        raise InputError("ritest reassigns a treatment, and the intercept is none.")
    mixed = [
        name
        for name, used in zip(problem.names, variables, strict=True)
        if used not in own and any(used > one for one in own)
    ]
    if mixed:
        raise InputError(
            f"The treatment is also part of {listed(mixed)}, which ritest cannot reassign with it. "
            "Test it in a model without that interaction."
        )
    moved = [at for at, used in enumerate(variables) if used in own]
    if any(columns[at].regressor.function == "etwfe" for at in moved):
        raise InputError("ritest cannot reassign etwfe() with covariates. Test it without them.")
    return moved


def _codes(sample: Sample, dimension: Dimension) -> Ints:
    """Each row's level, numbered from 0 by its label, so that the order of the rows has no say."""
    labels = sample.backend.row_labels(sample, dimension)
    keys = np.concatenate(sample.backend.keys(sample, dimension).gather(itself))
    _, firsts, codes = np.unique(keys, return_index=True, return_inverse=True)
    return np.argsort(np.lexsort(labels.iloc[firsts].to_numpy(str).T))[codes]


def _filled(units: Ints, periods: Ints, values: Floats) -> Floats:
    """Units × periods × m. A missing period gets the unit's latest value, or else its first."""
    rows = np.full((units.max() + 1, periods.max() + 1), np.nan)
    rows[units, periods] = np.arange(len(units))
    return values[pd.DataFrame(rows).ffill(axis=1).bfill(axis=1).to_numpy(int)]


def _without_treatment(fit: Scores, columns: list[int]) -> Scores:
    """The model on the same rows with these columns set to zero, which drops them."""
    sample, problem, change = fit.sample, fit.solution.problem, _to_design(fit.sample)
    change[:, columns] = 0
    origin = None if sample.origin is None else sample.origin @ change
    sample = replace(
        sample, blocks=sample.blocks.map(Block.in_basis, change), origin=origin, basis=None
    )
    checked = checked_sample(sample, CheckRequest((), checks_separation=False))
    # "fd" and "fd-hdfe" demean the regressors beforehand, which a reassigned one would miss.
    scheme = problem.scheme if problem.uses_own_columns else within(next(iter(sample.levels)))
    return scores_at(solve(build_problem(checked, scheme, problem.family), Controls()))


def _to_design(sample: Sample) -> Floats:
    """The matrix that takes the blocks' columns to the design's."""
    identity = np.eye(len(sample.design.columns))
    return solve_scaled(sample.on_design(identity), identity)


def _design_values(block: Block, picked: Floats) -> Floats:
    return block.values @ picked + block.by_row(block.origins @ picked)
