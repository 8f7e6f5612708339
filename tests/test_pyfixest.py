"""fepois and feols against pyfixest, with its default corrections."""

import pyfixest as pf
import pytest
from numpy.testing import assert_allclose
from panels import panel

import hdfe_iols as hi

# Small samples draw the measured warnings, which have tests of their own.
pytestmark = [
    pytest.mark.filterwarnings("ignore::hdfe_iols.InferenceWarning"),
    pytest.mark.filterwarnings("ignore:::pyfixest"),
]


SERIAL = {"time_id": "year", "panel_id": "firm", "lag": 2}
COVARIANCES = [
    ("iid", None),
    ("hetero", None),
    ({"CRV1": "firm"}, None),
    ({"CRV1": "industry"}, None),
    ({"CRV1": "firm + year"}, None),
    ({"CRV1": "industry^region"}, None),
    ("NW", SERIAL),
    ("DK", SERIAL),
    ("DK", {"time_id": "year", "panel_id": "firm"}),
]


def compare(name, formula, vcov, ssc=None, **options):
    data = panel(firms=60, years=12)
    ours = getattr(hi, name)(formula, data, vcov, ssc=hi.ssc(**ssc or {}), **options)
    if name == "fepois":
        options |= {"iwls_tol": 1e-13, "iwls_maxiter": 100}
    if vcov == {"CRV1": "industry^region"}:  # pyfixest wants the combination as a column.
        data, vcov = data.assign(cell=4 * data.industry + data.region), {"CRV1": "cell"}
    theirs = getattr(pf, name)(formula, data, vcov, ssc=pf.ssc(**ssc or {}), **options).tidy()
    assert list(ours.tidy().columns) == list(theirs.columns)
    assert_allclose(ours.tidy(), theirs.loc[ours.coef().index], rtol=2e-5, atol=1e-7)


@pytest.mark.parametrize(("vcov", "keywords"), COVARIANCES, ids=str)
@pytest.mark.parametrize("effects", ["", " | firm + year", " | industry^region + year"])
@pytest.mark.parametrize("name", ["feols", "fepois"])
@pytest.mark.parametrize("weights", [None, "w"])
def test_covariances(name, effects, vcov, keywords, weights):
    compare(name, "y ~ x1 + x2" + effects, vcov, vcov_kwargs=keywords, weights=weights)


# pyfixest has no serial covariance with instruments.
@pytest.mark.parametrize("vcov", [vcov for vcov, serial in COVARIANCES if not serial], ids=str)
@pytest.mark.parametrize("effects", ["", " | firm + year"])
def test_two_stage_least_squares(effects, vcov):
    compare("feols", f"y ~ x1{effects} | d1 ~ z1 + z2", vcov)


@pytest.mark.parametrize(
    "ssc",
    [{"k_adj": False}, {"G_adj": False}, {"k_fixef": "none"}, {"k_fixef": "full"},
     {"G_df": "conventional"}],
    ids=str,
)  # fmt: skip
@pytest.mark.parametrize("vcov", ["iid", "hetero", {"CRV1": "firm + year"}], ids=str)
def test_small_sample_corrections(ssc, vcov):
    compare("feols", "y ~ x1 + x2 | firm + year + region", vcov, ssc)


@pytest.mark.parametrize(
    "terms", ["x1 * kind", "C(region) + x1:x2", "i(year, x1, ref=3)", "i(kind, ref='b')"]
)
def test_terms_have_the_same_names(terms):
    compare("feols", f"y ~ {terms} | firm", "hetero")


@pytest.mark.parametrize("effects", ["", " | firm"])
def test_crv3_of_a_linear_model_is_the_jackknife(effects):
    compare("feols", "y ~ x1 + x2" + effects, {"CRV3": "industry"})
