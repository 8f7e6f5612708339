"""Every method against the dense-dummy solver."""

import dense
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from panels import METHODS, panel

import hdfe_iols as hi

# The warnings on bias and standard errors that these small samples provoke are tested elsewhere.
pytestmark = pytest.mark.filterwarnings("ignore::hdfe_iols.EstimationWarning")

RAW = hi.ssc(k_adj=False, G_adj=False)
EFFECTS = [[], ["firm"], ["firm", "year"], ["firm", "year", "region"]]


def both(
    data, effects, iv, weighted, estimator="feiols", method="hdfe", short=("firm",), **options
):
    formula = " | ".join(
        ["y ~ x1 + x2", *[" + ".join(effects)] * bool(effects), *["d1 + d2 ~ z1 + z2 + z3"] * iv]
    )
    if estimator == "feiols":
        options["method"] = method
    if effects and method in ("within", "fd-hdfe"):
        options["short"] = list(short)
    if weighted:
        options |= {"weights": "w", "offset": "o"}
    reference = dense.fit(
        data.y,
        data[["x1", "x2"]],
        [data[name] for name in effects],
        family={"feiols": "gamma", "fepois": "poisson", "feols": "gaussian"}[estimator],
        method=method if effects else "hdfe",
        short=[effects.index(name) for name in short if name in effects],
        endogenous=data[["d1", "d2"]] if iv else None,
        instruments=data[["z1", "z2", "z3"]] if iv else None,
        weights=data.w if weighted else None,
        offset=data.o if weighted else None,
    )
    return getattr(hi, estimator)(formula, data, "hetero", ssc=RAW, **options), reference


def assert_agree(fit, reference, data):
    slopes = fit.coef().index.drop("Intercept", errors="ignore")
    assert_allclose(fit.coef()[slopes], reference.coef, atol=1e-7)
    if reference.intercept is not None:
        assert_allclose(fit.coef()["Intercept"], reference.intercept, atol=1e-7)
    # Without a level of an estimated dimension, fd-hdfe's linearised equations have no root.
    left_out = ["firm", "industry", "year"]
    if fit.method == "fd-hdfe":
        left_out = [name for name in left_out if name in fit.short]
    expected = [
        ("hetero", reference.vcov()),
        ({"CRV1": "firm"}, reference.vcov(data.firm.to_numpy())),
        ({"CRV1": "year^industry"}, reference.vcov((data.year * 12 + data.industry).to_numpy())),
        *(({"CRV3": name}, reference.crv3(data[name])) for name in left_out),
    ]
    for spec, matrix in expected:
        own = fit.vcov(spec).loc[slopes, slopes]
        assert_allclose(own, matrix, atol=1e-6 * matrix.max(), rtol=0, err_msg=str(spec))
    assert_allclose(fit.predict(), reference.fitted, rtol=1e-6, atol=1e-9)
    assert_allclose(fit.predict(data), fit.predict(), rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize("solver", ["accelerated", "two-phase"])
@pytest.mark.parametrize(("iv", "weighted"), [(False, False), (False, True), (True, True)])
@pytest.mark.parametrize("effects", EFFECTS, ids=len)
@pytest.mark.parametrize("method", METHODS)
def test_feiols_agrees(method, effects, iv, weighted, solver):
    data = panel(seed=len(effects))
    assert_agree(*both(data, effects, iv, weighted, method=method, solver=solver), data)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("effects", EFFECTS, ids=len)
@pytest.mark.parametrize(
    ("estimator", "iv"), [("fepois", False), ("feols", False), ("feols", True)]
)
def test_other_families_agree(estimator, iv, effects, weighted):
    data = panel(seed=5)
    assert_agree(*both(data, effects, iv, weighted, estimator), data)


@pytest.mark.parametrize(
    ("method", "short"),
    [("within", ["year"]), ("fd-hdfe", ["region"]), ("fd-hdfe", ["firm", "year"])],
)
def test_any_dimension_can_be_short(method, short):
    data = panel(seed=6)
    fit, reference = both(data, EFFECTS[3], False, True, method=method, short=short)
    assert_agree(fit, reference, data)
    assert fit.short == (short if len(short) > 1 else short[0])


def noise_free(seed=0):
    """Entry is tied to the firm effect, and treatment is staggered."""
    rng = np.random.default_rng(seed)
    level = rng.normal(size=500)
    entry = np.clip(2 - 1.5 * level + rng.normal(size=500), 0, 6).astype(int)
    firm, year = np.nonzero(np.arange(8) >= entry[:, None])
    treated = (year >= rng.integers(2, 12, 500)[firm]).astype(float)
    y = np.exp(0.3 * treated + level[firm] + 0.2 * year)
    return pd.DataFrame({"y": y, "treated": treated, "firm": firm, "year": year})


@pytest.mark.parametrize("solver", ["accelerated", "two-phase"])
def test_default_recovers_a_noise_free_panel(solver):
    data = noise_free()
    fit = hi.feiols("y ~ treated | firm + year", data, solver=solver)
    assert (fit.method, fit.short) == ("within", "firm")
    assert abs(fit.coef()["treated"] - 0.3) < 1e-7
    assert_allclose(fit.predict(data), data.y, rtol=1e-7)


def test_fd_is_biased_on_that_panel_and_says_what_it_assumes():
    fit = hi.feiols("y ~ treated | firm + year", noise_free(), method="fd")
    assert abs(fit.coef()["treated"] - 0.3) > 0.02
    assert "independent of the fixed effects" in " ".join(repr(fit).split())
