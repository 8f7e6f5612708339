"""What a fit gives for each row. The effects behind it are found on first use."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
import pandas as pd

from hdfe_iols._frame import Frame, is_dask
from hdfe_iols._index import GAUSSIAN, Family
from hdfe_iols._result.effects import Linear, block_index, effects_by_label, fitted_index
from hdfe_iols._result.estimate import Estimate
from hdfe_iols._result.predict import Predictor, build_predictor, look_up, match
from hdfe_iols._runtime.arrays import Floats
from hdfe_iols._runtime.blocks import Blocks, itself
from hdfe_iols._sample.block import Block


class RowOutputs:
    def __init__(self, estimate: Estimate) -> None:
        self._estimate, self._sample = estimate, estimate.index.sample

    def mask(self) -> Any:
        return self._sample.source.by_position(self._sample, self._sample.blocks.map(_kept), False)

    def predict(self, newdata: Any, as_link: bool) -> Any:
        sample = self._sample
        family = GAUSSIAN if as_link else self._estimate.index.family
        if newdata is None:
            return sample.source.by_position(sample, self._means(family), np.nan)
        predictor, groups = self._predictor
        if is_dask(newdata):
            from hdfe_iols._dask.predict import predict_lazily

            return predict_lazily(sample, predictor, family, groups, newdata)
        frame, table = Frame(newdata), np.concatenate(groups.gather(itself))
        if sample.grouping is None:
            return family.mean(predictor(frame, table[:1]))
        return family.mean(predictor(frame, look_up(table, match(frame, self._group_labels))))

    def residuals(self) -> Any:
        gaps = self._sample.blocks.map(_gaps, self._means(self._estimate.index.family))
        return self._sample.source.by_position(self._sample, gaps, np.nan)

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
        assert self._sample.grouping is not None
        return self._sample.source.labels(self._sample, self._sample.grouping)

    def _means(self, family: Family) -> Blocks[Floats]:
        index = self._fitted
        return self._sample.blocks.map(
            _mean, family, index.coefficients, index.stacked, index.groups
        )


def _kept(block: Block) -> np.ndarray:
    return np.ones(len(block), bool)


def _mean(block: Block, family: Family, *index: Floats) -> Floats:
    return family.mean(block_index(block, *index))


def _gaps(block: Block, means: Floats) -> Floats:
    return block.outcome - means
