"""Cells held as codes give what dense columns give, in memory that is not rows times cells."""

import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hdfe_iols as hi
from hdfe_iols._data import layout, sample, sparse
from hdfe_iols._estimate.rank import independent, inverse_scaled, product
from hdfe_iols._inference import leave_out, scores, screening

SUNAB = "y ~ sunab(cohort, year) + x | unit + year"
BY_UNIT = {"CRV1": "unit"}


def staggered(units=120, years=7, cohorts=3, mean=4.0):
    """Unbalanced and shuffled. One cohort is never treated."""
    rng = np.random.default_rng(0)
    unit, year = np.divmod(np.arange(units * years), years)
    cohort = np.r_[np.arange(2, 2 + cohorts), 999][unit % (cohorts + 1)]
    x, z, shock, offset = rng.normal(0, 0.5, (4, len(unit)))
    index = 0.3 * (year >= cohort) + 0.2 * (x + z) + rng.normal(0, 0.3, units)[unit]
    data = pd.DataFrame(dict(unit=unit, year=year, cohort=cohort, x=x, z=z, d=z + shock, o=offset))
    data = data.assign(y=rng.poisson(mean * np.exp(index)), w=rng.integers(1, 4, len(unit)))
    data = data.assign(state=unit // 5, far=2e6 + x, lat=unit % 40, lon=unit // 40)
    return data.sample(frac=0.95, random_state=0)


def on_both_sides(monkeypatch, compute):
    """`compute()` with dense and then with coded columns, which must give the same warnings."""
    results, messages = [], []
    for is_sparse in (False, True):
        monkeypatch.setattr(sparse, "COLUMNS_PER_ENTRY", 0)
        monkeypatch.setattr(sparse, "FEWEST_COLUMNS", 1)
        monkeypatch.setattr(sparse, "FEWEST_VALUES", 0 if is_sparse else np.inf)
        # So few that every chunked path takes several chunks.
        monkeypatch.setattr(layout, "VALUES_IN_A_BLOCK", 5_000)
        monkeypatch.setattr(leave_out, "VALUES_AT_ONCE", 3_000)
        monkeypatch.setattr(scores, "VALUES_AT_ONCE", 500)
        monkeypatch.setattr(screening, "_SHOWN_AT_ONCE", 6)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            results.append(compute())
        messages.append([str(warning.message) for warning in caught])
    assert messages[0] == messages[1]
    return results


def assert_same_fit(monkeypatch, compute):
    dense, coded = on_both_sides(monkeypatch, compute)
    assert coded._scores.is_sparse and not dense._scores.is_sparse
    assert coded.nobs == dense.nobs
    pd.testing.assert_frame_equal(coded.tidy(), dense.tidy(), rtol=1e-6, atol=1e-8)
    assert_allclose(coded.predict(), dense.predict(), rtol=1e-6, atol=1e-8)
    return dense, coded


@pytest.mark.parametrize(
    ("estimator", "formula", "options"),
    [
        (hi.fepois, SUNAB, dict(weights="w", offset="o")),
        (hi.feols, SUNAB, dict(weights="w", weights_type="fweights")),
        (hi.fenegbin, SUNAB, {}),
        *((hi.feiols, SUNAB, dict(method=name)) for name in ("within", "hdfe", "fd", "fd-hdfe")),
        (hi.feiols, SUNAB, dict(debias=True)),
        (hi.feiols, SUNAB, dict(solver="two-phase")),
        (hi.feiols, SUNAB + " | d ~ z", {}),
        (hi.fepois, "y ~ etwfe(cohort, year, x) | cohort + year", {}),
        (hi.fepois, "y ~ sunab(cohort, year) | unit + year + state[x]", {}),
        (hi.feols, "y ~ i(state, far) | unit + year", {}),
        (hi.fepois, "y ~ i(state) + far", {}),
        (hi.feols, "y ~ i(year, cohort) + i(state) | unit", {}),
    ],
)
def test_each_model_is_the_same(monkeypatch, estimator, formula, options):
    assert_same_fit(monkeypatch, lambda: estimator(formula, staggered(), **options))


@pytest.mark.parametrize(
    ("vcov", "keywords"),
    [
        *((kind, None) for kind in ("iid", "hetero", "HC3", BY_UNIT, {"CRV3": "unit"})),
        ({"CRV1": "state + year"}, None),
        ({"CRV2": "state"}, None),
        ({"dyadic": "unit + state"}, None),
        ("NW", dict(time_id="year", panel_id="unit", lag=2)),
        ("DK", dict(time_id="year")),
        ("conley", dict(lat="lat", lon="lon", cutoff=150)),
    ],
)
def test_each_covariance_is_the_same_on_every_scale(monkeypatch, vcov, keywords):
    def tables():
        fit = hi.feiols(SUNAB, staggered(), vcov, vcov_kwargs=keywords, weights="w")
        return pd.concat([fit.tidy(), fit.aggregate("cell", scale="level")])

    pd.testing.assert_frame_equal(*on_both_sides(monkeypatch, tables), rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("term", ["sunab(cohort, year)", "etwfe(cohort, year, x)"])
@pytest.mark.parametrize("emptied", [(2, 4), (3, 2), (999, 5)], ids=["cell", "base", "controls"])
def test_separation_drops_and_blames_the_same(monkeypatch, term, emptied):
    data = staggered()
    data.loc[(data.cohort == emptied[0]) & (data.year == emptied[1]), "y"] = 0
    data.loc[(data.cohort == 4) & (data.year == 6), "y"] = 0
    formula = f"y ~ {term} | unit + year"
    dense, _ = assert_same_fit(monkeypatch, lambda: hi.fepois(formula, data, BY_UNIT))
    assert dense.nobs < len(data)


def test_a_slope_whose_only_positive_row_is_alone_in_its_group_separates(monkeypatch):
    data = staggered().sort_values(["unit", "year"])
    is_first = data.unit.diff() != 0
    data["y"] = np.where(data.unit < 3, is_first, data.y)
    data["v"] = np.where((data.unit < 3) & is_first, 0.33736 + data.unit / 7, 0)
    dense, _ = assert_same_fit(monkeypatch, lambda: hi.fepois("y ~ v + x | unit", data))
    assert not dense.sample[(data.unit < 3).to_numpy()].any()


def test_new_rows_are_predicted_the_same(monkeypatch):
    data = staggered()
    new = data.head(50).assign(x=np.r_[np.nan, np.inf, np.ones(48)], year=np.arange(50) % 8)
    dense, coded = on_both_sides(monkeypatch, lambda: hi.fepois(SUNAB, data).predict(new))
    assert_allclose(coded, dense, rtol=1e-7)


@pytest.mark.filterwarnings("ignore::hdfe_iols.EstimationWarning")
def test_memory_is_not_rows_times_cells(monkeypatch):
    monkeypatch.setattr(layout, "VALUES_IN_A_BLOCK", 1 << 20)
    data = staggered(units=3_000, years=24, cohorts=20)
    tracemalloc.start()
    try:
        fit = hi.fepois("y ~ sunab(cohort, year) | unit + year", data, BY_UNIT, threads=1)
        cells = len(fit.aggregate("cell", scale="level"))
        fit.with_vcov("hetero").predict(data)
        fit.predict(data.head(), interval="confidence")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8 * len(data) * cells / 2


@pytest.mark.parametrize(("term", "advises_dask"), [("sunab(cohort, year)", False), ("x", True)])
def test_dask_is_advised_only_where_it_takes_the_model(monkeypatch, term, advises_dask):
    inputs = hi.feols(f"y ~ {term} | unit + year", staggered(), BY_UNIT)._scores.sample.inputs
    monkeypatch.setattr(sample, "available_bytes", lambda: 0)
    with pytest.raises(hi.InputError, match="GB are available") as error:
        sample.check_memory(inputs, 10**8, 40, 10, None)
    assert ("Dask" in str(error.value)) == advises_dask


def test_large_matrices_are_multiplied_inverted_and_ranked_as_small_ones():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(500, 300))
    gram, picks = x.T @ x, np.eye(300)[:, rng.permutation(300)[:280]]
    assert_allclose(product(2 * picks.T, gram, picks), 2 * picks.T @ gram @ picks)
    assert_allclose(product(gram, gram, 3 * picks), gram @ gram @ picks * 3, atol=1e-8)
    assert_allclose(inverse_scaled(gram) @ gram, np.eye(300), atol=1e-10)
    x[:, 140], x[:, 200] = x[:, 3] - x[:, 130], 0
    x[:, 290] = x[:, :280].sum(axis=1)
    gram = x.T @ x
    rank = independent(gram, 1e-10 * gram.diagonal(), range(300))
    assert list(rank.relations) == [140, 200, 290]
    assert_allclose(x @ np.column_stack(list(rank.relations.values())), 0, atol=1e-9)
