"""On Dask each row gets its own prediction, residual and sample flag, whatever the index."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from panels import panel

import hdfe_iols as hi

# The data is small and untidy on purpose; these tests compare Dask with memory.
pytestmark = pytest.mark.filterwarnings(
    "ignore::hdfe_iols.InferenceWarning", "ignore:No prediction"
)
FORMULA = "y ~ x1 + x2 | firm + year"


@pytest.fixture(scope="module")
def data():
    """Unbalanced, with rows that are dropped and rows that repeat. `row` identifies each."""
    data = panel(firms=60)
    data.loc[data.firm == 3, "y"] = 0
    data.loc[::17, "x1"] = np.nan
    data.loc[5, "firm"] = 999
    data = pd.concat([data, data[20:40]]).sort_values("year", kind="stable", ignore_index=True)
    return data.assign(row=np.arange(len(data)))


@pytest.fixture(scope="module")
def folder(data, tmp_path_factory):
    """One file a year, so that the index starts again in each."""
    folder = tmp_path_factory.mktemp("years")
    (folder / "parquet").mkdir()
    for year, rows in data.groupby("year"):
        rows.to_parquet(folder / "parquet" / f"{year:03}.parquet", index=False)
        rows.to_csv(folder / f"{year:03}.csv", index=False)
    return folder


def parquet(folder, **options):
    return dd.read_parquet(str(folder / "parquet"), **options)


FRAMES = {
    "parquet": parquet,
    "arrow": lambda folder: parquet(folder, filesystem="arrow"),
    "csv": lambda folder: dd.read_csv(str(folder / "*.csv")),
    # Dask merges the files of a frame that takes few of their columns.
    "few columns": lambda folder: parquet(folder)[["y", "x1", "x2", "firm", "year", "row"]],
    "filtered": lambda folder: (frame := parquet(folder))[frame.x2 > -1],
    "computed column": lambda folder: parquet(folder).assign(x2=lambda frame: frame.x2**2),
    "persisted": lambda folder: parquet(folder).persist(),
    "repartitioned": lambda folder: parquet(folder).repartition(npartitions=2),
    "concatenated": lambda folder: dd.concat(list(map(dd.read_parquet, folder.glob("parquet/*")))),
    "indexed": lambda folder: parquet(folder).set_index("region").persist(),
}


def fitted_twice(formula, lazy):
    """The fit on Dask, and the frame in memory with the right values, indexed by `row`."""
    rows = lazy.compute().reset_index(drop=True)
    fit = hi.feiols(formula, rows)
    right = rows.assign(p=fit.predict(), r=fit.resid(), s=fit.sample, new=fit.predict(rows))
    return hi.feiols(formula, lazy), right.set_index("row")


def assert_own_values(computed, right, columns):
    assert len(computed)
    for name in columns:
        assert_allclose(computed[name], right.loc[computed["row"], name], atol=1e-7)


@pytest.mark.parametrize("kind", FRAMES)
def test_assigned_values_are_each_rows_own(folder, kind):
    lazy = FRAMES[kind](folder)
    fit, right = fitted_twice(FORMULA, lazy)
    joined = lazy.assign(p=fit.predict(), r=fit.resid(), s=fit.sample, new=fit.predict(lazy))
    assert_own_values(joined.compute(), right, ["p", "r", "s", "new"])
    assert_own_values(joined[["row", "p"]].compute(), right, ["p"])
    assert_array_equal(lazy[fit.sample].compute()["row"], right.index[right.s])
    assert_array_equal(lazy[fit.sample]["row"].compute(), right.index[right.s])


@pytest.mark.parametrize("formula", [FORMULA, "y ~ x1", "y ~ 1 | firm"])
def test_values_survive_what_the_optimiser_does(folder, formula):
    lazy = parquet(folder)
    fit, right = fitted_twice(formula, lazy)
    joined = lazy.assign(p=fit.predict(), r=lazy.y - fit.predict())
    for computed in (
        joined.head(7),
        joined.tail(7),
        joined.partitions[[3, 1]].compute(),
        joined[joined.year > 2][["row", "p", "r"]].compute(),
        joined[fit.sample & (lazy.x2 > 0)].compute(),
        joined.persist().compute(),
        dask.compute(joined, fit.resid().sum())[0],
    ):
        assert_own_values(computed, right, ["p", "r"])
    assert len(lazy[~fit.sample]) == (~right.s).sum()
    by_year = fit.resid().rename("r").groupby(lazy.year).std().compute()
    assert_allclose(by_year, right.groupby("year").r.std())


def test_a_fit_in_memory_predicts_each_lazy_rows_own_value(data, folder):
    fit, lazy = hi.feiols(FORMULA, data), parquet(folder)
    assert_allclose(lazy.assign(p=fit.predict(lazy)).compute()["p"], fit.predict(data))


def test_editing_the_frame_in_place_does_not_change_the_fit(folder):
    lazy = parquet(folder)
    fit, right = fitted_twice(FORMULA, lazy)
    expected = hi.feiols(FORMULA, lazy, {"CRV1": "industry"}).se()
    lazy["industry"] = lazy["industry"] % 2
    lazy["x1"] = 0.0
    lazy["p"] = fit.predict()
    assert_own_values(lazy.compute(), right, ["p"])
    assert_allclose(fit.with_vcov({"CRV1": "industry"}).se(), expected)
