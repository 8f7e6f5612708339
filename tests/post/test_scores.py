"""What users can build from fit.scores() and fit.model_matrix()."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from panels import METHODS, panel

import hdfe_iols as hi

pytestmark = pytest.mark.filterwarnings("ignore::hdfe_iols.InferenceWarning")
PLAIN = hi.ssc(k_adj=False, G_adj=False)
MODEL = "y ~ x1 + C(kind) | firm + year"
FITS = [
    *((hi.feiols, MODEL, {"method": method}) for method in METHODS),
    (hi.feiols, "y ~ x1 | firm + year | d1 ~ z1 + z2", {"offset": "o"}),
    (hi.feiols, "y ~ x1 + x2", {"weights": "copies", "weights_type": "fweights"}),
    (hi.fepois, MODEL, {"weights": "w"}),
    (hi.feols, "y ~ x1 | year | d1 ~ z1", {}),
    (hi.fepois, "y ~ sunab(cohort, year) | firm + year", {}),
]


@pytest.fixture
def data():
    frame = panel().assign(cohort=lambda d: np.choose(d.firm % 3, [4, 6, 99]))
    frame.loc[::17, ["x1", "y"]] = np.nan
    return frame.set_axis(frame.index // 2 + 1000)


@pytest.mark.parametrize(("function", "formula", "options"), FITS)
def test_scores_summed_by_cluster_give_crv1(data, function, formula, options):
    fit = function(formula, data, {"CRV1": "industry"}, ssc=PLAIN, **options)
    scores = fit.scores()
    assert scores.index.equals(data.index)
    assert list(scores.columns) == list(fit.coef().index)
    assert (scores.notna().all(axis=1) == fit.sample).all()
    sums = scores.groupby(data.industry.to_numpy()).sum()
    assert_allclose(sums.T @ sums, fit.vcov(), rtol=1e-8, atol=1e-14)


@pytest.mark.parametrize("effects", ["", "| firm + year"])
def test_the_model_matrix_holds_the_regressors_of_the_sample(data, effects):
    fit = hi.feiols(f"y ~ x1 + I(x2 + 1000) + C(kind) {effects}", data, method="fd", offset="o")
    matrix = fit.model_matrix()
    assert list(matrix.columns) == list(fit.coef().index)
    assert matrix[~fit.sample].isna().all(axis=None)
    used, matrix = data[fit.sample], matrix[fit.sample]
    assert_allclose(matrix["x1"], used.x1, atol=1e-14)
    assert_allclose(matrix["I(x2 + 1000)"], used.x2 + 1000)
    assert (matrix["C(kind)[T.b]"] == (used.kind == "b")).all()


def test_the_model_matrix_of_a_polynomial_in_calendar_years_is_the_formulas():
    data = panel(years=20).assign(t=lambda d: d.year + 1990.0)
    fit = hi.feols("y ~ t + I(t**2) + I(t**3)", pl.from_pandas(data))
    assert_allclose(fit.model_matrix(), np.vander(data.t, 4, increasing=True), rtol=1e-9)


def test_both_need_the_rows_in_memory(data):
    lean = hi.feols("y ~ x1", data).lean()
    frame = pytest.importorskip("dask.dataframe").from_pandas(panel(), npartitions=2)
    spread = hi.feols("y ~ x1 | year", frame)
    for name in ("scores", "model_matrix"):
        with pytest.raises(hi.InputError, match=f"{name}.. needs the rows"):
            getattr(lean, name)()
        with pytest.raises(hi.InputError, match=f"{name}.. is not supported on a Dask"):
            getattr(spread, name)()
    assert isinstance(hi.feols("y ~ x1 | year", frame.compute()).scores(), pd.DataFrame)
