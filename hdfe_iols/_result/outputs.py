"""What a fit gives for each row. The effects behind it are found on first use."""

from __future__ import annotations

import functools
from collections.abc import Callable
from operator import itemgetter
from typing import Any

import numpy as np
import pandas as pd

from hdfe_iols._estimators import GAUSSIAN, Family
from hdfe_iols._frame import Frame, is_dask
from hdfe_iols._result.effects import Linear, block_index, effects_by_label, fitted_index
from hdfe_iols._result.estimate import Estimate
from hdfe_iols._result.predict import Predictor, build_predictor, look_up, match
from hdfe_iols._runtime.arrays import Floats
from hdfe_iols._runtime.blocks import Blocks, itself
from hdfe_iols._sample.block import Block
from hdfe_iols._sample.new_rows import refuse_beyond_a_row


class RowOutputs:
    """Predictions, residuals, the sample's mask and the fixed effects of one estimate."""

    def __init__(self, estimate: Estimate) -> None:
        self._estimate, self._sample = estimate, estimate.problem.sample

    def mask(self) -> Any:
        return self._sample.backend.by_position(self._sample, self._sample.blocks.map(_kept), False)

    def predict(self, newdata: Any, as_link: bool) -> Any:
        sample = self._sample
        family = GAUSSIAN if as_link else self._estimate.problem.family
        if newdata is None:
            return sample.backend.by_position(sample, self._means(family), np.nan)
        if is_dask(newdata):
            return self._predict_lazily(family, newdata)
        return self._with_groups_at_hand(family)(Frame(newdata))

    def means(self) -> Blocks[Floats]:
        """The fitted mean of each row of each block."""
        return self._means(self._estimate.problem.family)

    def residuals(self) -> Any:
        gaps = self._sample.blocks.map(_gaps, self.means())
        return self._sample.backend.by_position(self._sample, gaps, np.nan)

    def effects(self) -> dict[str, pd.Series]:
        return effects_by_label(self._sample, self._fitted)

    @functools.cached_property
    def _fitted(self) -> Linear:
        return fitted_index(self._estimate)

    @functools.cached_property
    def _predictor(self) -> tuple[Predictor, Blocks[Floats]]:
        return build_predictor(self._estimate, self._fitted)

    @functools.cached_property
    def _group_labels(self) -> pd.DataFrame:
        assert self._sample.primary_fe is not None
        return self._sample.backend.labels(self._sample, self._sample.primary_fe)

    def _with_groups_at_hand(self, family: Family) -> Callable[[Frame], Floats]:
        predictor, groups = self._predictor
        if self._sample.primary_fe is None:
            labels, table = None, groups.gather(itemgetter(slice(1)))[0]
        else:
            labels, table = self._group_labels, np.concatenate(groups.gather(itself))
        return functools.partial(_predict_by_label, family, predictor, labels, table)

    def _predict_lazily(self, family: Family, newdata: Any) -> Any:
        from hdfe_iols._dask import DaskBackend, map_rows

        sample, inputs = self._sample, self._sample.inputs
        for factor in inputs.predictor_factors:
            refuse_beyond_a_row(factor, inputs.scope, on_new_rows=True)
        for factor in (f for dimension in inputs.model.dimensions for f in dimension.factors):
            refuse_beyond_a_row(factor, inputs.identifier_scope, on_new_rows=True)
        frame, columns = Frame(newdata._meta), inputs.predictor_columns
        for name in columns:
            frame.require(name)
        if sample.primary_fe is None or not isinstance(sample.backend, DaskBackend):
            return map_rows(newdata, columns, self._with_groups_at_hand(family))
        predictor, groups = self._predictor
        function = functools.partial(_predict, family, predictor)
        width = predictor.coefficients.shape[1]
        return sample.backend.map_with_groups(sample, groups, width, newdata, columns, function)

    def _means(self, family: Family) -> Blocks[Floats]:
        index = self._fitted
        return self._sample.blocks.map(
            _mean, family, index.coefficients, index.stacked, index.groups
        )


def _predict(family: Family, predictor: Predictor, frame: Frame, by_group: Floats) -> Floats:
    return family.mean(predictor(frame, by_group))


def _predict_by_label(
    family: Family, predictor: Predictor, labels: pd.DataFrame | None, table: Floats, frame: Frame
) -> Floats:
    by_group = (
        table if labels is None else look_up(table, match(predictor.identifiers(frame), labels))
    )
    return _predict(family, predictor, frame, by_group)


def _kept(block: Block) -> np.ndarray:
    return np.ones(len(block), bool)


def _mean(block: Block, family: Family, *index: Floats) -> Floats:
    return family.mean(block_index(block, *index))


def _gaps(block: Block, means: Floats) -> Floats:
    return block.outcome - means
