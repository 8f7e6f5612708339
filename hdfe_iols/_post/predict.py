"""The mean of y on new rows, or NaN where the sample does not determine it.

A new row can combine levels or regressors in a way that the sample does not identify, as when it
joins two connected components. To find such rows we draw random indexes that are zero on the whole
sample. Adding one to the fit changes no fitted value, so a row on which it is not zero has no
prediction.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from operator import itemgetter
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from hdfe_iols._data.block import Block
from hdfe_iols._data.design import Design
from hdfe_iols._data.dummies import Slot, fill
from hdfe_iols._data.frame import Frame, as_numbers, is_dask, is_missing
from hdfe_iols._data.rows import ModelInputs, slope_variable
from hdfe_iols._data.sample import Sample
from hdfe_iols._data.sparse import is_better_sparse, sparse_design
from hdfe_iols._data.terms import (
    complete_rows,
    evaluate_again,
    identifier_column,
    refuse_beyond_a_row,
)
from hdfe_iols._data.times import comparable
from hdfe_iols._data.values import Kind, Value, factorise, is_present
from hdfe_iols._effects.effects import Effects
from hdfe_iols._errors import InferenceWarning, InputError, counted, listed, not_on_dask, warn
from hdfe_iols._estimate.family import GAUSSIAN, Family
from hdfe_iols._estimate.problem import Solution
from hdfe_iols._estimate.rank import solve_scaled
from hdfe_iols._estimate.separation import every_row
from hdfe_iols._formula import Dimension
from hdfe_iols._inference.covariance import covariance
from hdfe_iols._inference.scores import Scores
from hdfe_iols._inference.spec import Covariance, critical_value
from hdfe_iols._post.combinations import measured_df
from hdfe_iols._post.fitted import (
    Linear,
    block_index,
    fitted_index,
    fitted_means,
    frame_of,
    group_effects,
    warn_of_drift,
)
from hdfe_iols._post.means import (
    is_repaired,
    nested_dimensions,
    quadratic_forms,
    variances_of_means,
)
from hdfe_iols._report.description import interval_names
from hdfe_iols._runtime.arrays import Floats, Ints, Mask
from hdfe_iols._runtime.blocks import Blocks, itself

# A new row that the sample does not identify would have to fool this many random indexes at once.
_PROBES = 2
# What a probe keeps on the sample must stay far under what predict() counts as zero.
_PROBE_TOL = 1e-11
# A dropped column that does not vary is scaled by this share of its size instead.
_LEAST_SPREAD = 1e-3
# The design is built for this many cells at a time, 8 MB.
_CHUNK_CELLS = 1 << 20
# An index that vanishes on the sample is of size 1 on a row that the sample does not identify. It
# counts as zero up to this, or up to so many times its rounding on the sample.
_VANISHED = 1e-6
_ROUNDING_MARGIN = 100
# Intervals take one column over the sample's rows for each group and contrast that they need, and
# so many cells take minutes. A column that is solved alone costs at least as much as so many rows.
_MOST_CELLS, _LEAST_ROWS = 3e9, 1e5
# A variance that is this share of its terms has lost half of its digits.
_CANCELLED = 1e-8


def vanishing_indexes(solution: Solution) -> tuple[list[Linear], float]:
    """Random indexes that are zero on the whole sample, and the size of their rounding there.

    Each is the residual, from a regression on the whole model, of random effects plus random
    multiples of the dropped columns.
    """
    sample, kept = solution.problem.sample, solution.problem.checked.regressors
    width, effects = len(sample.design.columns), Effects.of(sample)
    lost = [at for at in range(sample.design.endogenous.stop) if at not in kept]
    if not lost and not effects.size:
        return [], 0.0
    rng = np.random.default_rng(0)
    fe_coef = np.zeros((effects.size, width + _PROBES))
    fe_coef[:, width : width + _PROBES] = rng.standard_normal((effects.size, _PROBES))
    weighted = effects.weigh(every_row, bool(sample.primary_fe))
    projection = effects.coefficients(weighted, width, _PROBE_TOL, fe_coef)
    gram, magnitudes = projection.after.gram, sample.totals.magnitudes.value
    spreads = np.sqrt(projection.before.gram.diagonal()[lost] / weighted.total_weight)
    sizes = np.where(magnitudes[lost] > 0, spreads + _LEAST_SPREAD * magnitudes[lost], 1)

    indexes, noise = [], 0.0
    for probe in range(_PROBES):
        mix = np.eye(len(gram))[width + probe]
        mix[lost] = rng.uniform(1, 2, len(lost)) / sizes
        mix[kept] = -solve_scaled(gram[np.ix_(kept, kept)], gram[kept] @ mix)
        coefficients, stacked = mix[:width], -projection.fe_coef @ mix
        groups = sample.blocks.map(
            _vanishing_effects, bool(sample.primary_fe), coefficients, stacked
        )
        indexes.append(Linear(coefficients, stacked, groups))
        noise = max(noise, *sample.blocks.gather(_largest, coefficients, stacked, groups))
    return indexes, noise


def _vanishing_effects(
    block: Block, has_groups: bool, coefficients: Floats, stacked: Floats
) -> Floats:
    flat = replace(block, outcome=np.zeros(len(block)))
    return group_effects(flat, GAUSSIAN if has_groups else None, coefficients, stacked)


def _largest(block: Block, coefficients: Floats, stacked: Floats, groups: Floats) -> float:
    return float(np.abs(block_index(block, coefficients, stacked, groups)).max())


@dataclass(frozen=True)
class Predictor:
    """Computes the mean on new rows. It holds no rows, and so can be sent to Dask workers.

    Each array has m columns: the fitted index, then the indexes that vanish on the sample. The
    effects of the largest dimension are passed in, since they may live on other machines.
    """

    inputs: ModelInputs
    design: Design
    coefficients: Floats  # The design's columns × m.
    other_fe: dict[Dimension, tuple[pd.DataFrame, Floats]]  # Labels, and effects (levels × m).
    primary_fe: Dimension | None
    tolerance: float  # Up to which a vanishing index counts as zero.

    def __call__(self, family: Family, frame: Frame, by_group: Floats) -> Floats:
        """The mean by row, given the effects `by_group` (rows × m) of the largest dimension."""
        identifiers = self.identifiers(frame)
        slots, is_valid, unseen = _read(self.inputs, self.design, frame, identifiers)
        index = self._regressors(slots, is_valid) + by_group
        for rows in unseen.values():
            index[rows] = np.nan
        if self.primary_fe is not None:
            unseen[self.primary_fe.name] = np.isnan(by_group[:, 0])
        for dimension, (labels, effects) in self.other_fe.items():
            positions = match(identifiers, labels)
            own = look_up(effects, positions)
            if dimension.slope is not None and is_valid.any():
                value = evaluate_again(dimension.slope, frame, self.inputs.scope, is_valid)
                is_valid &= np.isfinite(x := slope_variable(value, dimension.slope))
                own *= np.where(is_valid, x, 0)[:, None]
            index += own
            unseen[dimension.name] = positions < 0
        is_free = is_valid & (np.abs(index[:, 1:]) > self.tolerance).any(axis=1)
        blamed = [name for name, rows in unseen.items() if (rows & is_valid).any()]
        is_lost = ~is_valid & frame.lost_to_lags(self.inputs.predictor_columns)
        _report(is_lost, ~is_valid & ~is_lost, is_valid & np.isnan(index[:, 0]), is_free, blamed)
        return family.mean(np.where(is_valid & ~is_free, index[:, 0], np.nan))

    def identifiers(self, frame: Frame) -> dict[str, pd.Series]:
        """The columns that make up the fixed effects."""
        scope = self.inputs.identifier_scope
        names = dict.fromkeys(name for d in self.inputs.model.dimensions for name in d.columns)
        return {name: identifier_column(name, frame, scope, is_new=True) for name in names}

    def by_label(
        self, family: Family, labels: pd.DataFrame | None, table: Floats, frame: Frame
    ) -> Floats:
        """The same, given the `table` of the largest dimension's effects and its `labels`."""
        by_group = (
            table if labels is None else look_up(table, match(self.identifiers(frame), labels))
        )
        return self(family, frame, by_group)

    def _regressors(self, slots: dict[Slot, Any], is_valid: Mask) -> Floats:
        """(rows × m) x'coefficients, or 0 where a row is not valid."""
        used, rows = predicting(self.design), np.flatnonzero(is_valid)
        columns, coefficients = [self.design.columns[at] for at in used], self.coefficients[used]
        index = np.zeros((len(is_valid), coefficients.shape[1]))
        if len(rows) and is_better_sparse(columns, len(rows)):
            index[rows] = sparse_design(columns, slots, rows) @ coefficients
            return index
        step = _CHUNK_CELLS // max(len(used), 1)
        for first in range(0, len(rows), step):
            own = rows[first : first + step]
            buffer = np.empty((len(used), len(own)))
            fill(columns, slots, own, buffer)
            index[own] = buffer.T @ coefficients
        return index


def predicting(design: Design) -> list[int]:
    """The design's columns that enter the index: the regressors and any offset."""
    return [*range(design.endogenous.stop), *([] if design.offset is None else [design.offset])]


def design_rows(sample: Sample, frame: Frame, wanted: list[int]) -> sparse.csr_array:
    """The `wanted` columns of the design on new rows. A row that has no values holds a NaN."""
    slots, is_valid, unseen = _read(sample.inputs, sample.design, frame, {})
    for is_unseen in unseen.values():
        is_valid &= ~is_unseen
    columns, rows = [sample.design.columns[at] for at in wanted], np.flatnonzero(is_valid)
    lost = sparse.csr_array(np.where(np.eye(1, len(wanted)), np.nan, 0))
    found = [sparse_design(columns, slots, rows)] if wanted and len(rows) else []
    places = np.cumsum(is_valid) * is_valid * len(found)
    return sparse.vstack([lost, *found], "csr")[places]


def _read(
    inputs: ModelInputs, design: Design, frame: Frame, identifiers: dict[str, pd.Series]
) -> tuple[dict[Slot, Any], Mask, dict[str, Mask]]:
    """The design's slots on new rows; the rows that are valid; and by factor, unseen levels."""
    is_valid, values = complete_rows(inputs.predictor_factors, frame, inputs.scope), {}
    for column in identifiers.values():
        is_valid &= ~is_missing(column)
    if not is_valid.any():
        return {}, is_valid, {}
    for factor in inputs.predictor_factors:
        if factor == inputs.offset_factor and factor.code is None:
            offset = as_numbers(frame.column(factor.name), "The offset ")
            values[factor] = Value(Kind.NUMBERS, (offset,))
        else:
            values[factor] = evaluate_again(factor, frame, inputs.scope, is_valid)
    slots, unseen = design.slots(values), dict[str, Mask]()
    for (factor, at), own in slots.items():
        if (factor, at) in design.levels:
            is_valid &= is_present(values[factor].slots[at])
            unseen[factor.subject(at)] = unseen.get(factor.subject(at), False) | (own < 0)
        else:
            is_valid &= np.isfinite(own)
    return slots, is_valid, unseen


def build_predictor(solution: Solution) -> tuple[Predictor, Blocks[Floats]]:
    """The predictor, and the largest dimension's effects for it."""
    sample = solution.problem.sample
    vanishing, noise = vanishing_indexes(solution)
    indexes = [solution.once(fitted_index), *vanishing]
    convert = Effects.of(sample).in_own_units
    stacked, groups = zip(*(convert(index.stacked, index.groups) for index in indexes), strict=True)
    effects = np.column_stack(stacked)
    predictor = Predictor(
        sample.inputs,
        sample.design,
        sample.on_design(np.column_stack([index.coefficients for index in indexes])),
        {d: (sample.backend.labels(sample, d), effects[at]) for d, at in sample.other_fe.items()},
        sample.primary_fe,
        max(_VANISHED, _ROUNDING_MARGIN * noise),
    )
    return predictor, groups[0].map(_side_by_side, *groups[1:])


def match(identifiers: dict[str, pd.Series], labels: pd.DataFrame) -> Ints:
    """Each row's position among distinct `labels`, or −1. Labels match by value, across types."""
    known_codes, new_codes = [], []
    for name in labels.columns:
        known, distinct = factorise(labels[name])
        new, found = factorise(identifiers[name])
        places = _comparable(distinct).get_indexer(_comparable(found))
        known_codes.append(known)
        new_codes.append(np.append(places, -2)[new])
    if len(known_codes) == 1:
        return np.maximum(new_codes[0], -1)
    return pd.MultiIndex.from_arrays(known_codes).get_indexer(pd.MultiIndex.from_arrays(new_codes))


def look_up(effects: Floats, positions: Ints) -> Floats:
    return np.vstack([effects, np.full(effects.shape[1], np.nan)])[positions]


def _comparable(labels: pd.Index) -> pd.Index:
    values = labels.tolist()
    if pd.api.types.infer_dtype(values) in ("date", "datetime"):
        values = list(map(comparable, values))
    return pd.Index(values, dtype=object, tupleize_cols=False)


def _side_by_side(*columns: Floats) -> Floats:
    return np.column_stack(columns)


def _report(
    is_lost: Mask, is_invalid: Mask, is_unseen: Mask, is_free: Mask, unseen_in: list[str]
) -> None:
    causes = {
        "whose lag or lead is not among the rows of the new data": is_lost,
        "with a missing or infinite input, or one outside the range of a term": is_invalid,
        f"with a level that is not in the sample (of {listed(unseen_in)})": is_unseen,
        "with a combination of levels or regressors that the sample does not identify": is_free,
    }
    counts = {cause: int(rows.sum()) for cause, rows in causes.items() if rows.any()}
    if not counts:
        return
    details = ", ".join(f"{count:,} {cause}" for cause, count in counts.items())
    message = f"No prediction (NaN) for {counted(sum(counts.values()), 'row')}: {details}."
    if is_unseen.any() and (is_unseen | is_invalid | is_lost).all():
        message += " Check that the column has the type it had in the fit: 1 and '1' differ."
    warn(message)


def predict(solution: Solution, newdata: Any, as_link: bool) -> Any:
    """The mean, or the index, for each row of the input or of `newdata`."""
    sample = solution.problem.sample
    warn_of_drift(solution, "the predictions")
    if newdata is None:
        return sample.backend.by_position(sample, fitted_means(solution, as_link), np.nan)
    family = GAUSSIAN if as_link else solution.problem.family
    if is_dask(newdata):
        return _predict_lazily(solution, family, newdata)
    return _with_groups_at_hand(solution, family)(_new_frame(sample.inputs, newdata))


def _new_frame(inputs: ModelInputs, newdata: Any) -> Frame:
    """The new data, with the lags that a prediction needs."""
    frame, lags = Frame(newdata), inputs.lags
    return frame if lags is None else lags.on_new_rows(frame, inputs.predictor_columns)


def with_intervals(
    scores: Scores, vcov: Covariance, newdata: Any, as_link: bool, alpha: float
) -> pd.DataFrame:
    """`predict` with its error and 1 − α confidence interval, which is symmetric in the index."""
    interval_names(alpha)
    fitted = frame_of(scores.sample, "predict(interval=)")
    if is_dask(newdata):
        raise not_on_dask("predict(interval=)", "Call compute() on the new data.")
    index = predict(scores.solution, newdata, True)
    frame = fitted if newdata is None else _new_frame(scores.sample.inputs, newdata)
    rows, se = np.flatnonzero(~np.isnan(index)), np.full(len(index), np.nan)
    x, df = design_rows(scores.sample, frame, scores.solution.problem.columns), vcov.df
    if len(rows):
        variances = _index_variances(scores, vcov, fitted, frame, rows, x[rows])
        se[rows] = np.sqrt(np.maximum(variances, 0))
    if x.shape[1] and np.ndim(own := measured_df(scores, vcov, np.eye(x.shape[1]))):
        # Under G_df="effective", a row takes the fewest degrees of freedom of its terms.
        shares = ((x != 0) * (1 / own)).max(axis=1).toarray().ravel()
        df = 1 / np.maximum(shares, 1 / (min(vcov.clusters.values()) - 1))
    if nested := listed(d.name for d in nested_dimensions(scores, vcov.spec)):
        message = (
            f"The effects of {nested} are nested in the clusters, which cannot measure their "
            "noise, so these intervals are too narrow. If rows are independent, use vcov='hetero'."
        )
        warn(InferenceWarning(message))
    family, half = GAUSSIAN if as_link else scores.family, critical_value(alpha, df) * se
    fit, low, high = (family.mean(index + step) for step in (0, -half, half))
    se_fit = se * fit if family.is_exponential else se
    return pd.DataFrame({"fit": fit, "se_fit": se_fit, "ci_low": low, "ci_high": high}, frame.index)


def _index_variances(
    scores: Scores, vcov: Covariance, fitted: Frame, frame: Frame, rows: Ints, x: sparse.csr_array
) -> Floats:
    """The variance of η on `rows` of a frame, whose estimated regressors are `x`.

    With j the first row of the same group in the sample, η = ηⱼ + (x − xⱼ)'β + (d − dⱼ)'λ. So only
    each group's ηⱼ, each slope and each distinct contrast (d − dⱼ)'λ needs a solve.
    """
    solution, sample, effects = scores.solution, scores.sample, Effects.of(scores.sample)
    if not sample.levels:
        return _without_effects(scores, vcov, x)
    if sample.slopes:
        raise InputError("predict(interval=) takes no varying slopes. Write them as i(group, x).")

    def levels_in(frame: Frame) -> Ints:
        known = solution.once(build_predictor)[0].identifiers(frame)
        return np.column_stack(
            [match(known, sample.backend.labels(sample, d)) for d in sample.levels]
        )

    positions = np.concatenate(sample.blocks.gather(lambda block: block.positions))
    levels, in_sample = levels_in(frame)[rows], levels_in(fitted)[positions]
    firsts = np.unique(in_sample[:, 0], return_index=True)[1][levels[:, 0]]
    x -= design_rows(sample, fitted, solution.problem.columns)[positions[firsts]]
    anchors, group = np.unique(firsts, return_inverse=True)
    starts = np.array([part.start for part in effects.others.values()], int)
    pairs = np.stack([levels[:, 1:] + starts, in_sample[firsts, 1:] + starts], axis=1)
    pairs, contrast = np.unique(pairs, axis=0, return_inverse=True)
    needed = len(rows) if is_repaired(vcov.spec) else len(anchors) + len(pairs)
    if needed * max(len(positions), _LEAST_ROWS * is_repaired(vcov.spec)) > _MOST_CELLS:
        raise InputError(
            f"Intervals for {counted(len(rows), 'row')} would take {needed:,} passes over the "
            "sample. Give predict() only the rows that you need, as newdata."
        )
    contrasts = _picks(pairs[:, 0], effects.size) - _picks(pairs[:, 1], effects.size)
    direct = sparse.block_diag(
        [sparse.csr_array((0, len(anchors))), sparse.eye_array(x.shape[1]), contrasts.T]
    )
    by_index = sparse.csc_array(_picks(anchors[:, None], len(positions)).T)
    by_index.resize(len(positions), direct.shape[1])
    parts = [_picks(group[:, None], len(anchors)), x, _picks(contrast.reshape(-1, 1), len(pairs))]
    order, mixes = np.argsort(group), sparse.csr_array(sparse.hstack(parts))
    means = [by_index, sparse.csc_array(direct), sparse.csc_array(by_index.shape)]
    variances, _ = variances_of_means(scores, vcov, means, mixes[order])
    return variances[np.argsort(order)]


def _without_effects(scores: Scores, vcov: Covariance, x: sparse.csr_array) -> Floats:
    """x'Vx by row. Where its terms cancel, x is measured from the first row instead of from 0."""
    variances = quadratic_forms(x, vcov.matrix)
    if not (variances < _CANCELLED * (abs(x) @ np.sqrt(vcov.matrix.diagonal())) ** 2).any():
        return variances
    reporting = np.vstack([x[[0]] @ scores.reporting, scores.reporting])
    matrix = covariance(replace(scores, reporting=reporting), vcov.spec, vcov.ssc).matrix
    ones = sparse.csr_array(np.ones((x.shape[0], 1)))
    return quadratic_forms(sparse.hstack([ones, x - ones @ x[[0]]], "csr"), matrix)


def _picks(places: Ints, size: int) -> sparse.csr_array:
    """(rows × size) Ones at the `places` (rows × any) of each row."""
    starts = np.arange(len(places) + 1) * places.shape[1]
    return sparse.csr_array((np.ones(places.size), places.ravel(), starts), (len(places), size))


def _group_labels(solution: Solution) -> pd.DataFrame:
    sample = solution.problem.sample
    assert sample.primary_fe is not None
    return sample.backend.labels(sample, sample.primary_fe)


def _with_groups_at_hand(solution: Solution, family: Family) -> Callable[[Frame], Floats]:
    """A function of new rows, which holds the effects of the largest dimension too."""
    predictor, groups = solution.once(build_predictor)
    if predictor.primary_fe is None:
        labels, table = None, groups.gather(itemgetter(slice(1)))[0]
    else:
        labels, table = solution.once(_group_labels), np.concatenate(groups.gather(itself))
    return functools.partial(predictor.by_label, family, labels, table)


def _predict_lazily(solution: Solution, family: Family, newdata: Any) -> Any:
    """On a Dask frame. The effects of a fit on Dask stay on the workers."""
    from hdfe_iols._data.dask import DaskBackend, map_rows

    sample = solution.problem.sample
    inputs = sample.inputs
    if inputs.lags and inputs.lags.by_name.keys() & inputs.predictor_columns:
        raise not_on_dask("A prediction with lags", "Call compute() on the new data.")
    for factor in inputs.predictor_factors:
        refuse_beyond_a_row(factor, inputs.scope, on_new_rows=True)
    for factor in (f for dimension in inputs.model.dimensions for f in dimension.factors):
        refuse_beyond_a_row(factor, inputs.identifier_scope, on_new_rows=True)
    frame, columns = Frame(newdata._meta), inputs.predictor_columns
    for name in columns:
        frame.require(name)
    if sample.primary_fe is None or not isinstance(sample.backend, DaskBackend):
        return map_rows(newdata, columns, _with_groups_at_hand(solution, family))
    predictor, groups = solution.once(build_predictor)
    function = functools.partial(predictor, family)
    width = predictor.coefficients.shape[1]
    return sample.backend.map_with_groups(sample, groups, width, newdata, columns, function)
