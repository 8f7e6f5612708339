"""CRV2, CRV3, HC2 and HC3, and the analytic bias, against explicit matrices and outside values."""

import json
from itertools import combinations

import dense
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from panels import assert_same, panel
from scipy.sparse import csr_array

import hdfe_iols as hi
from benchmarks import designs
from hdfe_iols._effects import cluster_solver, elimination, inverse
from hdfe_iols._formula import Dimension
from hdfe_iols._inference import bootstrap, leave_out

# The panels are small, so most fits warn of leverage or bias.
pytestmark = pytest.mark.filterwarnings("ignore::hdfe_iols.EstimationWarning")

PLAIN = hi.ssc(k_adj=False, G_adj=False)
EFFECTS = ["firm", "year", "region"]
# The function, the method, and whether d1 is instrumented.
MODELS = [
    ("feiols", "within", False), ("feiols", "within", True), ("feiols", "hdfe", False),
    ("feiols", "hdfe", True), ("fepois", "hdfe", False), ("feols", "hdfe", False),
    ("feols", "hdfe", True),
]  # fmt: skip
FAMILIES = {"feiols": "gamma", "fepois": "poisson", "feols": "gaussian"}


def both(data, function, method, is_instrumented):
    """The package's weighted fit, and the dense solver's."""
    formula = f"y ~ x1 + x2 | {' + '.join(EFFECTS)}" + (
        " | d1 ~ z1 + z2" if is_instrumented else ""
    )
    options = {"method": method} if function == "feiols" else {}
    fit = getattr(hi, function)(formula, data, weights="w", ssc=PLAIN, tol=1e-11, **options)
    stage = {"endogenous": data.d1, "instruments": data[["z1", "z2"]]} if is_instrumented else {}
    reference = dense.fit(
        data.y, data[["x1", "x2"]], [data[name] for name in EFFECTS], family=FAMILIES[function],
        method=method, short=[0] if method == "within" else [], weights=data.w, **stage,
    )  # fmt: skip
    return fit, reference


def influence(reference):
    """B·J⁻ᵀ."""
    jacobian = reference.B.T @ (reference.wh[:, None] * reference.A)
    return np.linalg.solve(jacobian, reference.B.T).T


def dense_scores(reference, labels):
    """s and s̃ for each cluster."""
    right, slopes, scores = influence(reference), len(reference.coef), []
    for label in np.unique(labels):
        rows = np.asarray(labels == label)
        hat = reference.wh[rows, None] * (reference.A[rows] @ right[rows].T)
        resid = reference.wr[rows]
        adjusted = np.linalg.pinv(np.eye(rows.sum()) - hat, rcond=1e-8) @ resid
        scores.append([resid @ right[rows, :slopes], adjusted @ right[rows, :slopes]])
    return np.transpose(scores, (1, 0, 2))


@pytest.mark.parametrize("model", MODELS, ids=str)
def test_leverage_equals_the_explicit_hat_matrix(model):
    data = panel(zeros=0.1).assign(row=lambda d: d.index, cell=lambda d: d.year * 4 + d.firm % 4)
    fit, reference = both(data, *model)
    for cluster in ("firm", "industry", "cell", "row"):
        plain, adjusted = dense_scores(reference, data[cluster])
        second, third = (plain.T @ adjusted + adjusted.T @ plain) / 2, adjusted.T @ adjusted
        assert_allclose(fit.vcov({"CRV2": cluster}), second, atol=1e-6 * third.max())
        assert_allclose(fit.vcov({"CRV3": cluster}), third, atol=1e-6 * third.max())
    assert_allclose(fit.vcov("HC2"), second, atol=1e-6 * third.max())
    assert_allclose(fit.vcov("HC3"), third, atol=1e-6 * third.max())


@pytest.mark.parametrize("kind", ["HC2", "HC3"])
def test_hc2_and_hc3_of_a_linear_model_are_those_of_statsmodels(kind):
    data = panel()
    design = pd.get_dummies(data[["x1", "firm"]], columns=["firm"], dtype=float)
    expected = sm.OLS(data.y, design).fit(cov_type=kind).bse["x1"]
    assert hi.feols("y ~ x1 | firm", data, kind).se()["x1"] == pytest.approx(expected)


def test_crv2_takes_the_factor_for_clusters_and_none_for_parameters():
    fit = hi.fepois("y ~ x1 | firm + year", panel(), {"CRV2": "industry"})
    assert_allclose(fit.vcov(), fit.with_vcov(ssc=PLAIN).vcov() * 12 / 11)


@pytest.mark.parametrize("model", MODELS[:5], ids=str)
def test_the_bias_equals_its_formula_on_explicit_dummies(model):
    data = panel(zeros=0.1)
    fit, reference = both(data, *model)
    function, method, _ = model
    h, r, right = reference.wh, reference.wr, influence(reference)[:, : len(reference.coef)]
    has_groups = function == "fepois" or method == "within"
    units = pd.get_dummies(data.firm if has_groups else data.index).to_numpy(float)
    centring = h if function == "fepois" else data.w.to_numpy()
    expected = 0
    for name in EFFECTS[1:] if has_groups else EFFECTS:
        dummies = pd.get_dummies(data[name]).to_numpy(float)
        if has_groups:
            dummies = dummies - units @ (
                (units.T * centring) @ dummies / (centring @ units)[:, None]
            )
        inverse = np.linalg.pinv((dummies.T * h) @ dummies, rcond=1e-10)
        pulls = dummies @ inverse @ (dummies.T * r) @ units
        shifts = (pulls * units).sum(1) + (0.5 if function == "fepois" else -0.5) * (pulls**2).sum(
            1
        )
        blocks = 1 if has_groups else dummies.shape[1]
        expected -= (h * shifts) @ right * (blocks / (blocks - 1) if blocks >= 10 else 1)
    assert_allclose(fit.bias(), expected, atol=1e-8)
    assert_allclose(fit.debias().coef(), fit.coef() - expected, atol=1e-8)


def test_published_and_independent_corrections(shared):
    for case in json.loads((shared / "corrections.json").read_text()):
        data = pd.read_parquet(shared / "data" / f"{case['data']}.parquet")
        data = data.query(case["query"]) if case["query"] else data
        fit = getattr(hi, case["function"])(
            case["formula"], data, {"CRV1": case["cluster"]}, **case["arguments"], ssc=PLAIN
        )
        assert ((fit.bias() - pd.Series(case["bias"])).abs() < 1e-3 * fit.se()).all(), case["name"]
        for kind in ("CRV1", "CRV2", "CRV3"):
            errors = fit.with_vcov({kind: case["cluster"]}).se()
            assert_allclose(errors, pd.Series(case[kind])[errors.index], 1e-3, err_msg=case["name"])
        if case["name"] == "three-way/poisson":  # As Weidner and Zylkin's command prints them.
            adjusted = fit.with_vcov({"CRV2": "pair"}, ssc=hi.ssc()).se()
            assert_allclose([fit.bias().item(), adjusted.item()], [0.0076568, 0.0419559], atol=1e-7)


def three_way():
    """Gravity in which each country's trade with itself dwarfs the rest."""
    rng = np.random.default_rng(0)
    i, j, t = np.indices((20, 20, 6)).reshape(3, -1)
    size, x = rng.normal(0, 1, 20), rng.normal(size=len(i)) + 0.3 * t * (i != j)
    y = np.exp(size[i] + size[j] + 5 * (i == j) + 0.2 * x) * rng.gamma(4, 0.25, len(i))
    data = pd.DataFrame({"y": y, "x": x, "i": i, "j": j, "t": t})
    return data, "y ~ x | i^t + j^t + i^j", ["i^j", "i", "t", "i + j"]


def movers():
    data, formula, _ = designs.employers(6_000)
    return data, formula, ["worker", "firm", "year"]


def approximate_beyond(monkeypatch, levels):
    monkeypatch.setattr(inverse, "MOST_LEVELS", 1)
    monkeypatch.setattr(cluster_solver, "MOST_CORE", 1)
    monkeypatch.setattr(cluster_solver, "BLOCK_SIZES", (levels,))


@pytest.mark.parametrize("function", [hi.feiols, hi.fepois])
def test_the_sparse_factor_gives_the_errors_of_the_dense_inverse(monkeypatch, function):
    data, formula, _ = designs.employers(12_000)
    fit = function(formula, data, "hetero")
    kinds = [{"CRV3": "worker"}, {"CRV2": "firm"}, {"CRV3": "year"}, "HC3"]
    sparse = [fit.with_vcov(kind) for kind in kinds[1:3]]
    with monkeypatch.context() as patch:
        patch.setattr(inverse, "MOST_LEVELS", 1)
        sparse = [fit.with_vcov(kinds[0]), *sparse, fit.with_vcov(kinds[3])]
    monkeypatch.setattr(cluster_solver, "eliminate", lambda cliques: cliques[:0])
    for kind, found in zip(kinds, sparse, strict=True):
        assert_allclose(found.se(), fit.with_vcov(kind).se(), rtol=1e-7)
        assert "approximate" not in repr(found)


def test_most_small_firms_are_eliminated():
    data = designs.employers(40_000)[0]
    firms = pd.crosstab(data.worker, data.firm).to_numpy()
    assert elimination.eliminate(csr_array(firms)).shape[0] > 0.7 * firms.shape[1]


@pytest.mark.parametrize("function", [hi.feiols, hi.fepois])
@pytest.mark.parametrize("design", [three_way, movers])
def test_the_approximations_for_large_blocks_are_close(monkeypatch, function, design):
    data, formula, clusters = design()
    fit = function(formula, data, {"CRV1": clusters[0]})
    kinds = [*({"CRV3": cluster} for cluster in clusters), {"CRV2": clusters[0]}, "HC2", "HC3"]
    bias, exact = fit.bias(), [fit.with_vcov(kind) for kind in kinds]
    approximate_beyond(monkeypatch, 30)
    monkeypatch.setattr(cluster_solver, "_LITTLE_WORK", np.inf)
    for kind, expected in zip(kinds, exact, strict=True):
        approximate = fit.with_vcov(kind)
        assert_allclose(approximate.se(), expected.se(), rtol=0.03)
        assert "approximate" in repr(approximate) and "approximate" not in repr(expected)
    if design is movers:
        monkeypatch.setattr(inverse, "MOST_LEVELS", 12)
        assert ((fit.bias() - bias).abs() < 0.05 * fit.se()).all()


@pytest.mark.parametrize("model", MODELS, ids=str)
def test_full_solves_equal_the_explicit_hat_matrix(monkeypatch, model):
    data = panel(zeros=0.1)
    fit, reference = both(data, *model)
    approximate_beyond(monkeypatch, 2)
    for cluster in ("industry", "year"):  # So few that all are solved in full.
        adjusted = dense_scores(reference, data[cluster])[1]
        found = fit.with_vcov({"CRV3": cluster})
        assert_allclose(found.se(), np.linalg.norm(adjusted, axis=0), rtol=1e-3)
        assert "approximate" in repr(found)


@pytest.mark.parametrize("design", [three_way, movers])
def test_the_approximation_depends_on_no_order_label_or_thread(monkeypatch, design):
    data, formula, clusters = design()
    other = data.sample(frac=1, random_state=1)
    other = other.assign(**{name: -other[name] for name in other.select_dtypes(int)})
    approximate_beyond(monkeypatch, 15)
    for vcov in ({"CRV3": clusters[0]}, "HC3"):
        one, two = hi.fepois(formula, data, vcov, threads=1), hi.fepois(formula, other, vcov)
        assert_allclose(one.se(), two.se(), rtol=1e-5)


def test_a_poor_approximation_is_warned_of(monkeypatch):
    data, formula, _ = three_way()
    fit = hi.fepois(formula, data, {"CRV3": "i"})
    approximate_beyond(monkeypatch, 1)
    monkeypatch.setattr(leave_out, "MOST_ROUNDS", 1)
    monkeypatch.setattr(leave_out, "_LEADING", 2)
    with pytest.warns(hi.InferenceWarning, match="approximate"):
        fit.with_vcov({"CRV3": "i"})


def test_groups_as_a_dimension_give_the_errors_of_centring(monkeypatch):
    data, formula, _ = designs.markets(15_000)
    fit, vcov = hi.fepois(formula, data, "hetero"), {"CRV3": "product^region"}
    monkeypatch.setattr(cluster_solver, "_LITTLE_WORK", 0)
    wide = fit.vcov(vcov)
    monkeypatch.setattr(cluster_solver, "_LITTLE_WORK", np.inf)
    assert_allclose(wide, fit.vcov(vcov), atol=1e-7 * wide.to_numpy().max())


@pytest.mark.parametrize("ways", [("i", "j"), ("i", "j", "t")], ids=str)
def test_several_ways_of_crv3_give_each_coefficient_its_largest_error(ways):
    data = three_way()[0].eval("z = x * (i < 4)").eval("q = x * x")
    fit = hi.fepois("y ~ x + z + q | i^t + j^t + i^j", data, "hetero", ssc=PLAIN)
    variances = {
        subset: fit.with_vcov({"CRV3": "^".join(subset)}).se() ** 2
        for size in range(len(ways))
        for subset in combinations(ways, size + 1)
    }
    combined = sum(variance * (-1) ** (len(subset) + 1) for subset, variance in variances.items())
    largest = np.max([combined, *(variances[(way,)] for way in ways)], axis=0)
    matrix = fit.vcov({"CRV3": " + ".join(ways)}).to_numpy()
    assert (largest > combined).any()
    assert_allclose(matrix.diagonal(), largest)
    assert np.linalg.eigvalsh(matrix).min() > -1e-12 * largest.max()


def test_cluster_scores_name_the_cluster_that_a_coefficient_rests_on():
    data = panel().assign(lone=lambda d: d.x2 * (d.industry == 3))
    fit = hi.feols("y ~ x1 + lone | firm + year", data, {"CRV1": "industry"})
    scores = fit._scores
    parts, error = leave_out.cluster_scores(scores, Dimension(("industry",)))
    found = leave_out.ClusterScores.joined(parts)
    [[at, coefficient]] = np.argwhere(found.rests_on)
    without = hi.feols("y ~ x1 | firm + year", data[data.industry != 3])
    assert error is None and coefficient == 1
    assert found.adjusted[at, 0] == pytest.approx(fit.coef()["x1"] - without.coef()["x1"])


@pytest.mark.parametrize(
    ("function", "options"),
    [(hi.feiols, {"method": "within"}), (hi.feiols, {"method": "hdfe"}), (hi.fepois, {})],
)
def test_frequency_weights_are_copies_for_the_bias_and_hc3(function, options):
    data, formula = panel(), "y ~ x1 + x2 | firm + year"
    weighted = function(formula, data, "HC3", weights="copies", weights_type="fweights", **options)
    copied = function(formula, data.loc[data.index.repeat(data.copies)], "HC3", **options)
    assert_same(weighted.debias(), copied.debias())


def test_threads_do_not_change_a_debiased_fit():
    data, formula, _ = designs.panel(150_000)
    one, two = (hi.feiols(formula, data, debias=True, threads=n) for n in (1, 2))
    assert_array_equal(one.tidy(), two.tidy())
    assert_array_equal(one.vcov({"CRV3": "year"}), two.vcov({"CRV3": "year"}))


@pytest.mark.parametrize("vcov", [{"CRV3": "firm"}, {"CRV2": "industry"}, "HC3"], ids=str)
@pytest.mark.parametrize("is_approximate", [False, True])
def test_a_coefficient_that_rests_on_one_cluster_has_no_error(monkeypatch, vcov, is_approximate):
    if is_approximate:
        approximate_beyond(monkeypatch, 4)
    data = panel().assign(lone=lambda d: 1.0 * (d.index == d.y.idxmax()))
    with pytest.warns(hi.InferenceWarning, match="rest on a single"):
        fit = hi.fepois("y ~ x1 + lone | firm + year", data, vcov)
    assert fit.se().isna().tolist() == [False, True]


def test_debiasing_brings_leverage_with_it_unless_a_covariance_was_named():
    data, formula = panel(), "y ~ x1 | firm + year"
    assert_same(hi.feiols(formula, data).debias(), hi.feiols(formula, data, debias=True))
    for options, vcov in (({}, {"CRV3": "firm"}), ({"method": "hdfe"}, "HC3")):
        fit = hi.feiols(formula, data, debias=True, **options)
        assert_allclose(fit.vcov(), hi.feiols(formula, data, vcov, **options).vcov())
        assert_same(fit.debias(), fit)
    named = hi.feiols(formula, data, {"CRV1": "firm"})
    assert_allclose(named.debias().se(), named.se())


def test_fd_hdfe_is_corrected_only_where_it_equals_within():
    data, formula = panel(), "y ~ x1 | firm + year"
    balanced = data[data.groupby("firm").year.transform("size") == 8]
    bias = hi.feiols(formula, balanced, method="fd-hdfe").bias()
    assert_allclose(bias, hi.feiols(formula, balanced, method="within").bias(), rtol=1e-6)
    assert bias.item() != 0
    for method in ("fd-hdfe", "fd"):
        with pytest.raises(hi.InputError, match="method='within'"):
            hi.feiols(formula, data, method=method).debias()
    with pytest.raises(hi.InputError, match="jackknife"):
        hi.feiols(formula, data, jackknife=2).debias()


@pytest.mark.parametrize("cluster", ["firm", "industry"])
def test_a_bootstrap_that_cannot_move_the_effects_draws_the_scores_of_crv3(monkeypatch, cluster):
    fit = hi.feiols("y ~ x1 + x2 | firm + year", panel(), {"CRV3": cluster}, ssc=PLAIN)
    monkeypatch.setattr(bootstrap, "MOST_WORK", 0)
    assert_allclose(fit.bootstrap(reps=99)["t value"], fit.tstat(), rtol=1e-6)


@pytest.mark.parametrize(
    ("function", "formula"),
    [(hi.feiols, "y ~ x1"), (hi.feiols, "y ~ x1 | firm"), (hi.feols, "y ~ x1 | firm + year")],
)
def test_a_fit_with_no_such_bias_keeps_its_slopes_and_predictions(function, formula):
    fit = function(formula, panel())
    assert not fit.bias().any()
    assert_array_equal(fit.debias().predict(), fit.predict())


def test_a_few_clusters_of_many_rows_are_solved_in_full(monkeypatch):
    data, formula, _ = movers()
    exact = hi.fepois(formula, data, {"CRV3": "year"})
    monkeypatch.setattr(cluster_solver, "_MANY_ROWS", 0)
    monkeypatch.setattr(cluster_solver, "MOST_LEVELS", 0)
    solved = exact.with_vcov({"CRV3": "year"})
    assert_allclose(solved.se(), exact.se(), rtol=1e-3)
    assert "approximate" in repr(solved)
