"""`Demeaner`, which removes fixed effects from any columns without fitting a model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hdfe_iols._data.block import Block, settle
from hdfe_iols._data.frame import Frame, as_floats, as_numbers, is_dask
from hdfe_iols._data.layout import arrange_levels
from hdfe_iols._data.memory import Workspace
from hdfe_iols._data.rows import ROWS, count_levels, refuse_negative_weights, slope_variable
from hdfe_iols._data.sample import primary_of
from hdfe_iols._data.terms import capture, evaluate
from hdfe_iols._data.values import Coded
from hdfe_iols._effects.effects import RESIDUAL_TOL, Effects, own_weights
from hdfe_iols._effects.passes import NONE
from hdfe_iols._errors import InputError, check_whole, counted, not_on_dask, warn
from hdfe_iols._formula import Dimension, Factor
from hdfe_iols._formula.factor import column_name
from hdfe_iols._formula.model import short_dimensions
from hdfe_iols._inference.spec import named_dimensions
from hdfe_iols._runtime.arrays import Codes, Floats, Mask
from hdfe_iols._runtime.blocks import LocalBlocks, in_parallel, using_threads
from hdfe_iols._runtime.progress import progress


class Demeaner:
    """Removes fixed effects from columns, by weighted least squares on their dummies.

    It is set up once, and later calls reuse the sorted rows and what was learnt about the graph of
    levels. Each method takes a vector, a matrix with a row for each row of `data`, or names of
    columns, and returns an array of that shape. Rows are matched by position.

    Parameters
    ----------
    data
        A pandas or polars data frame. It is not changed.
    fixed_effects
        The dimensions, as a formula spells them: "firm[year] + industry^year".
    short
        The dimensions that Algorithm 5 partials out; the others are its large dimensions. This
        matters only to `m0` and `m2`.
    weights
        The name of a column of weights.
    threads
        The default is the cores that the job may use.

    A row with a missing identifier or weight, or with a weight of zero, takes no part and gives
    NaN; a warning counts such rows. Singletons stay, and give 0.
    """

    def __init__(
        self,
        data: Any,
        fixed_effects: str | Sequence[str],
        short: str | Sequence[str] | None = None,
        weights: str | None = None,
        *,
        threads: int | None = None,
    ) -> None:
        if is_dask(data):
            raise not_on_dask("Demeaner", "Compute the columns that it needs first.")
        self._frame = frame = Frame(data)
        self._threads = None if threads is None else check_whole("threads", threads, 1)
        dimensions = named_dimensions(fixed_effects, frame, "A fixed effect", with_slopes=True)
        given = () if short is None else named_dimensions(short, frame, "short")
        self._large = tuple(d for d in dimensions if d not in short_dimensions(given, dimensions))
        self._weights = None
        if (weights := column_name("weights", weights, frame)) is not None:
            self._weights = as_numbers(frame.column(weights), "The weights ").copy()
            refuse_negative_weights(weights, self._weights)
        with using_threads(self._threads):
            self._coded = dict(zip(dimensions, Workspace(frame).codes(dimensions), strict=True))
            self._variables = {d: _variable(d.slope, frame) for d in dimensions if d.slope}
            self._used = _used_rows(self._coded, self._weights, weights, self._variables)
            self._projectors = {dimensions: self._projector(dimensions)}

    def demean(self, v: ArrayLike | str | Sequence[str]) -> Floats:
        """Mv: the residuals of `v` on the dummies of every dimension."""
        return self._residuals(self._read(v), tuple(self._coded))

    def m0(self, v: ArrayLike | str | Sequence[str]) -> Floats:
        """M₀v: the residuals of `v` on the dummies of the dimensions that are not in `short`."""
        return self._residuals(self._read(v), self._large)

    def m2(self, v: ArrayLike | str | Sequence[str]) -> Floats:
        """M̃₂v of Algorithm 5: the residuals of `v` on M₀X₂, where X₂ holds the short dummies.

        It is v − M₀v + Mv, so `m0(m2(v))` is `demean(v)`.
        """
        values = self._read(v)
        large, every = self._large, tuple(self._coded)
        return values - self._residuals(values, large) + self._residuals(values, every)

    def __repr__(self) -> str:
        names = " + ".join(dimension.name for dimension in self._coded)
        return f"Demeaner({names!r}, {counted(np.count_nonzero(self._used), 'row')})"

    def _residuals(self, values: Floats, dimensions: tuple[Dimension, ...]) -> Floats:
        if not dimensions or not values.size:
            return np.where(self._used, values.T, np.nan).T
        with using_threads(self._threads), progress("Demeaning", None, True):
            if dimensions not in self._projectors:
                self._projectors[dimensions] = self._projector(dimensions)
            matrix = values.reshape(len(values), -1)
            return self._projectors[dimensions].residuals(matrix).reshape(values.shape)

    def _projector(self, dimensions: tuple[Dimension, ...]) -> _Projector:
        coded = {dimension: self._coded[dimension] for dimension in dimensions}
        return _Projector(coded, self._used, self._weights, self._variables)

    def _read(self, v: Any) -> Floats:
        """`v` as floats, (rows) or (rows × columns), finite on the rows that take part."""
        rows, names = len(self._used), None
        if isinstance(v, str):
            names, values = [v], as_numbers(self._frame.column(v))
        elif isinstance(v, list | tuple) and v and all(isinstance(name, str) for name in v):
            names = list(v)
            values = np.column_stack([as_numbers(self._frame.column(name)) for name in names])
        else:
            try:
                values = as_floats(v)
            except (TypeError, ValueError) as error:
                raise InputError(
                    f"The values must be numbers, or names of columns: {error}. Convert them first."
                ) from error
        if values.ndim not in (1, 2) or len(values) != rows:
            raise InputError(
                f"The values have shape {values.shape}, and the data has {counted(rows, 'row')}. "
                "Give a vector or a matrix with a row for each, or names of columns."
            )
        is_finite = np.isfinite(values).reshape(rows, -1)
        if not is_finite.all():
            for at, count in enumerate(np.count_nonzero(~is_finite[self._used], axis=0)):
                if count:
                    column = f"Column {at}" if names is None else repr(names[at])
                    raise InputError(
                        f"{column} is missing or infinite in {counted(count, 'row')}. Fill those "
                        "in, or remove them from the data before making the Demeaner."
                    )
        return values


class _Projector:
    """Removes one set of dimensions, from rows that it has sorted into blocks once."""

    def __init__(
        self, coded: dict[Dimension, Coded], used: Mask, weights: Floats | None,
        variables: dict[Dimension, Floats],
    ) -> None:  # fmt: skip
        def count(own: Coded) -> Codes:
            return count_levels(own, used.view(np.uint8))[:, ROWS].copy()

        def without_values(number: int) -> Block:
            _, rows, starts = layout.blocks[number]
            at = layout.positions[rows]
            none, own = np.empty((len(at), 0)), None if weights is None else weights.take(at)
            x = np.reshape([variables[d].take(at) for d in levels if d.slope], (-1, len(at))).T
            return Block(
                number, starts, layout.codes[rows], outcome=np.zeros(len(at)), given_weights=own,
                values=none, origins=none[: len(starts) - 1], magnitudes=NONE, positions=at,
                variables=x, loadings=none,
            )  # fmt: skip

        sizes = dict(zip(coded, in_parallel(count, [*coded.values()]), strict=True))
        levels, layout = arrange_levels(used, coded, sizes, list(coded))
        self._left_out, self._has_groups = np.flatnonzero(~used), primary_of(levels) is not None
        blocks = LocalBlocks(in_parallel(without_values, range(len(layout.blocks))))
        rows, groups = len(layout.positions), layout.blocks[-1].groups.stop
        self._effects = Effects(blocks, levels, rows, groups).with_loadings()[0]
        self._weighted = self._effects.weigh(own_weights, self._has_groups)

    def residuals(self, matrix: Floats) -> Floats:
        """The residuals (rows × columns) in the input's order, NaN on rows that take no part."""
        matrix, columns = np.ascontiguousarray(matrix), matrix.shape[1]
        origin = None if self._has_groups else np.zeros(columns)

        def with_values(block: Block) -> Block:
            values = np.empty((len(block), columns))
            settle(matrix, block.positions, block.starts, origin, values)
            return replace(block, values=values)

        weighted = replace(self._weighted, blocks=self._effects.blocks.map(with_values))
        result = np.empty(matrix.shape)
        result[self._left_out] = np.nan
        self._effects.write_residuals(weighted, RESIDUAL_TOL, result)
        return result


def _variable(factor: Factor, frame: Frame) -> Floats:
    scope = capture([factor], frame, {})
    return slope_variable(evaluate(factor, frame, scope, None), factor).copy()


def _used_rows(
    coded: dict[Dimension, Coded],
    weights: Floats | None,
    name: str | None,
    variables: dict[Dimension, Floats],
) -> Mask:
    """The rows with every label and a positive weight. A warning counts the others."""
    gaps = {f"{dimension.name!r} is missing": own.codes < 0 for dimension, own in coded.items()}
    for dimension, x in variables.items():
        gaps[f"the variable of {dimension.name!r} is missing or infinite"] = ~np.isfinite(x)
    if weights is not None:
        gaps[f"the weight {name!r} is missing or zero"] = ~(weights > 0)
    used = ~np.logical_or.reduce(list(gaps.values()))
    counts = [f"{why} in {counted(rows.sum(), 'row')}" for why, rows in gaps.items() if rows.any()]
    if not used.any():
        raise InputError(f"No rows are left to demean: {'; '.join(counts) or 'the data is empty'}.")
    if counts:
        warn(f"Left out {counted(np.count_nonzero(~used), 'row')}, as NaN: {'; '.join(counts)}.")
    return used
