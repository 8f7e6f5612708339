"""Conley errors, the exact count of parameters, and variances that are only rounding."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from panels import panel

import hdfe_iols as hi
from benchmarks import designs
from hdfe_iols._inference import conley
from hdfe_iols._inference.covariance import covariance

# Small samples draw the measured warnings, which have tests of their own.
pytestmark = pytest.mark.filterwarnings("ignore::hdfe_iols.InferenceWarning")

PLAIN = hi.ssc(k_adj=False, G_adj=False)
PLACE = {"lat": "lat", "lon": "lon", "cutoff": 300}


def spatial():
    """Firms on both sides of the date line, some of which move."""
    data, rng = panel(firms=120), np.random.default_rng(1)
    lat, lon = rng.uniform(40, 65, 120)[data.firm], rng.uniform(160, 200, 120)[data.firm]
    return data.assign(lat=lat + (data.year > 5) * (data.firm % 2), lon=(lon + 180) % 360 - 180)


@pytest.mark.parametrize("distance", ["spherical", "triangular"])
def test_conley_errors_are_a_sum_over_all_pairs(monkeypatch, distance):
    monkeypatch.setattr(conley, "_PAIRS_AT_ONCE", 200)
    data, keywords = spatial(), PLACE | {"distance": distance}
    fit = hi.fepois("y ~ x1 + x2", data, "conley", vcov_kwargs=keywords)
    X, mean = data.assign(one=1)[["one", "x1", "x2"]].to_numpy(), fit.predict()
    scores = (data.y.to_numpy() - mean)[:, None] * X @ np.linalg.inv((X.T * mean) @ X)
    lat, lon = np.radians(data[["lat", "lon"]].to_numpy().T)[..., None]
    east = (lon - lon.T + np.pi) % (2 * np.pi) - np.pi
    if distance == "spherical":
        half = np.sin((lat - lat.T) / 2) ** 2 + np.cos(lat) * np.cos(lat.T) * np.sin(east / 2) ** 2
        km = 2 * 6371 * np.arcsin(np.sqrt(half))
    else:
        km = 111 * np.degrees(np.hypot(lat - lat.T, east * np.cos((lat + lat.T) / 2)))
    factor = (len(data) - 1) / (len(data) - 3)
    assert_allclose(fit.vcov(), factor * scores.T @ (km <= 300) @ scores, rtol=1e-6)
    assert "Conley (300 km)" in repr(fit)


@pytest.mark.filterwarnings("ignore:vcov.spec. returns")
def test_conley_errors_at_a_cutoff_of_zero_cluster_by_place():
    fit = hi.feiols("y ~ x1 | firm + year | d1 ~ z1", spatial(), ssc=PLAIN)
    assert_allclose(fit.vcov("conley", PLACE | {"cutoff": 0}), fit.vcov({"CRV1": "lat^lon"}))


def test_rows_without_a_place_are_dropped_or_refused():
    data = spatial().assign(lat=lambda d: d.lat.where(d.index > 2))
    assert hi.feols("y ~ x1", data, "conley", vcov_kwargs=PLACE).nobs == len(data) - 3
    with pytest.raises(hi.InputError, match="'lat' is missing in 3 rows"):
        hi.feols("y ~ x1", data).vcov("conley", PLACE)


@pytest.mark.parametrize(
    ("change", "message"),
    [({"lat": "lon"}, "swapped"), ({"lat": "kind"}, "numbers"), ({"lat": "lta"}, "'lta'"),
     ({"cutoff": -1}, "distance in km"), ({"cutoff": None}, "needs"), ({"cutof": 1}, "cutoff"),
     ({"cutoff": 1e5}, "smaller cutoff")],
)  # fmt: skip
def test_bad_conley_arguments_are_named(change, message):
    with pytest.raises(hi.InputError, match=message):
        hi.feols("y ~ x1", spatial(), "conley", vcov_kwargs=PLACE | change)


def sparse_effects(dimensions, seed):
    rng = np.random.default_rng(seed)
    ids = {
        f"f{j}": rng.integers(12, size=150) + 12 * (np.arange(150) % 3) for j in range(dimensions)
    }
    data = pd.DataFrame({"y": rng.normal(size=150), "x1": rng.normal(size=150), **ids})
    return data, f"y ~ x1 | {' + '.join(ids)}", None


@pytest.mark.parametrize(
    "design",
    [designs.gravity(900), designs.workers(2_000), sparse_effects(2, 0), sparse_effects(3, 1),
     sparse_effects(4, 2)],
    ids=lambda design: design[1],
)  # fmt: skip
def test_the_exact_count_is_the_rank_of_the_dummies(design):
    data, formula, _ = design
    fit = hi.feols(formula, data, "hetero", ssc=hi.ssc(k_exact=True))
    dummies = pd.get_dummies(data.loc[fit.sample, list(fit.fixef())].astype(str), dtype=float)
    k = np.linalg.matrix_rank(dummies.T @ dummies, hermitian=True) + len(fit.coef())
    assert_allclose(fit.vcov(), fit.with_vcov(ssc=PLAIN).vcov() * fit.nobs / (fit.nobs - k))


def test_the_exact_count_is_used_when_the_plain_one_leaves_no_degrees_of_freedom():
    firm, year = np.indices((40, 2)).reshape(2, -1)
    y, x = np.random.default_rng(0).normal(size=(2, 80))
    data = pd.DataFrame({"y": y, "x": x, "firm": firm, "year": year, "pair": firm // 2})
    assert hi.feols("y ~ x | firm + pair^year", data).wald_test()["df2"] == 19


@pytest.mark.parametrize("function", [hi.feols, hi.feiols, hi.fepois])
def test_scores_that_cancel_give_no_test(function):
    with pytest.warns(hi.InferenceWarning, match="cancel"):
        fit = function("y ~ C(industry)", panel(), {"CRV1": "industry"})
    assert (fit.se() == 0).all() and fit.pvalue().isna().all()


def test_a_perfect_fit_tests_only_its_real_coefficients():
    data = panel().assign(y=lambda d: np.exp(0.3 * d.x1 + d.firm / 40))
    with pytest.warns(hi.InferenceWarning, match="exactly.*'x2'") as caught:
        fit = hi.feiols("y ~ x1 + x2 | firm", data, tol=1e-12)
    assert len(caught) == 1
    assert fit.pvalue().isna().tolist() == [False, True]


@pytest.mark.parametrize("function", [hi.feiols, hi.fepois])
def test_clusters_of_whole_groups_are_summed_alike_by_the_checks_and_without_them(function):
    data, formula, cluster = designs.sectors(60_000)
    scores, vcov = function(formula, data, {"CRV1": cluster})._solved()
    alone = covariance(scores, vcov.spec, vcov.ssc)
    assert_allclose(vcov.matrix, alone.matrix, rtol=1e-10)
    assert vcov.clusters == alone.clusters


@pytest.mark.parametrize(("towns", "spacing", "areas"), [(4, 10.0, "4.0"), (40, 0.03, "1.1")])
def test_conley_warns_of_few_independent_areas_and_its_remedies_work(towns, spacing, areas):
    """A few distant towns, and a cutoff that joins nearly all of many."""
    data = panel(zeros=0).assign(town=lambda d: np.arange(len(d)) % towns, lon=0.0)
    data["lat"] = spacing * data.town
    place = {"lat": "lat", "lon": "lon"}
    with pytest.warns(hi.EstimationWarning) as caught:
        fit = hi.feols("y ~ x1", data, "conley", vcov_kwargs=place | {"cutoff": 100})
    assert any(f"only {areas} independent areas" in str(each.message) for each in caught)
    if towns > 20:
        with warnings.catch_warnings(action="error"):
            fit.with_vcov("conley", place | {"cutoff": 1})
    assert np.isfinite(fit.bootstrap("x1", 99, cluster="town")["Pr(>|t|)"]).all()
