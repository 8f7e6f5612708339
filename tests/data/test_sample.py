"""A sample without some rows is the sample that the remaining rows of the frame give."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from panels import panel

from hdfe_iols._data.dask import DaskBackend
from hdfe_iols._data.frame import Frame, is_dask
from hdfe_iols._data.memory import MemoryBackend, Workspace
from hdfe_iols._data.rows import ModelInputs
from hdfe_iols._data.terms import Scope
from hdfe_iols._formula import parse


def sample_of(formula, data):
    inputs = ModelInputs(parse(formula), Scope({}), Scope({}), True, weights="w")
    if is_dask(data):
        return DaskBackend(data, inputs).load(inputs.model.dimensions)
    return MemoryBackend(Workspace(Frame(data)), inputs).load(inputs.model.dimensions)


def table(sample):
    """Each row's outcome, weight, columns and labels, in the order of the outcome."""

    def rows(block):
        values = block.values + block.by_row(block.origins)
        return np.c_[block.outcome, block.weights, values], np.diff(block.starts), block.codes

    numbers, sizes, codes = map(np.concatenate, zip(*sample.blocks.gather(rows), strict=True))
    frame = pd.DataFrame(numbers)
    places = {sample.primary_fe: np.repeat(np.arange(len(sizes)), sizes)}
    places |= {d: codes[:, j] - part.start for j, (d, part) in enumerate(sample.other_fe.items())}
    for dimension in sample.levels:
        labels = sample.backend.labels(sample, dimension).to_numpy()[:, 0]
        frame[dimension.name] = labels[places[dimension]]
    return frame.sort_values(0)


@pytest.mark.parametrize("on_dask", [False, True])
@pytest.mark.parametrize("effects", ["", "| firm", "| firm + year + region"])
@pytest.mark.parametrize("most", [30, 4], ids=["same primary", "other primary"])
def test_dropping_rows_equals_loading_the_rest(effects, on_dask, most):
    data = panel(zeros=0)
    is_gone = (data.firm >= most) | ((data.firm == 1) & (data.year != 1))
    formula, gone = f"y ~ x1 + x2 {effects}", data.y[is_gone].to_numpy()
    whole = sample_of(formula, dd.from_pandas(data, 3) if on_dask else data)
    rows = whole.blocks.map(lambda block: np.isin(block.outcome, gone))
    left = whole.without(rows, "chosen", tuple(whole.levels))
    expected = sample_of(formula, data[~is_gone])
    assert left.in_memory != on_dask
    assert list(left.levels.items()) == list(expected.levels.items())
    assert left.dropped == {"chosen": len(gone), **expected.dropped}
    assert_allclose(left.totals.magnitudes.value, expected.totals.magnitudes.value)
    assert_allclose(table(left), table(expected), atol=1e-14)
