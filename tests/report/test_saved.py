"""Lean fits, and the files of save() and load()."""

import hashlib
import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal, assert_series_equal
from panels import panel

import hdfe_iols as hi

pytestmark = [
    pytest.mark.filterwarnings("ignore::hdfe_iols.BiasWarning"),
    pytest.mark.filterwarnings("ignore::hdfe_iols.InferenceWarning"),
]
FORMULA = "y ~ x1 + x2 | firm + year"
MODELS = {
    "iOLS": lambda d: hi.feiols("y ~ x1 * kind + industry | firm + year", d, weights="w"),
    "two-phase": lambda d: hi.feiols(FORMULA, d, {"CRV1": "firm + year"}, solver="two-phase"),
    "i2SLS": lambda d: hi.feiols("y ~ x1 | firm | d1 + d2 ~ z1 + z2 + z3", d),
    "PPML": lambda d: hi.fepois("y ~ i(lag, ref=[0, -np.inf]) | firm", d, offset="o"),
    "dates": lambda d: hi.feols("y ~ i(date, x1) + I(x2 > 0)", d, "DK", vcov_kwargs=BY_DATE),
    "debiased": lambda d: hi.feiols(FORMULA, d).debias(),
    "sunab": lambda d: hi.fepois("y ~ x1 + sunab(cohort, year) | firm + year", d),
    "expressions": lambda d: hi.fepois("y ~ x1 | I(firm // 2)", d, offset="log(w)"),
    "no errors": lambda d: hi.feols("y ~ x1", d.head(2)),
    "no slopes": lambda d: hi.fepois("y ~ 1 | firm", d),
    "split": lambda d: hi.feols("y ~ x1", d, split="date")[1],
}
BY_DATE = {"time_id": "date"}


def labelled_panel():
    data = panel()
    data["lag"] = np.where(data.firm % 2, data.year - 3, -np.inf)
    data["cohort"] = np.array([3, 5, 99])[data.firm % 3]
    data["date"] = pd.to_datetime((data.year + 2000).astype(str), format="%Y")
    data.attrs["variable_labels"] = {"x1": "Coût", "z3": "Tax", "copies": "Not in any model"}
    return data


def sample_results():
    """What the files in tests/saved/version-1 were saved from. Never save them again."""
    data, by_firm = labelled_panel(), {"CRV1": "firm"}
    return {
        "fit": hi.feiols("y ~ x1 + kind + industry | firm | d1 ~ z1 + z3", data, by_firm),
        "fits": hi.fepois(
            "y ~ sw(sunab(cohort, year), i(lag, ref=[0, -np.inf])) | firm", data, by_firm
        ),
        "comparison": hi.compare("y ~ x1 | firm", data, by_firm, shifts=[], weights="w"),
    }


@pytest.fixture(scope="module")
def data():
    return labelled_panel()


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.json"


@pytest.fixture
def saved(data, path):
    hi.feiols(FORMULA, data).save(path)
    return path


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.filterwarnings("ignore:Dropped")
def test_a_loaded_fit_says_all_that_the_original_does(data, path, model):
    fit = MODELS[model](data)
    fit.save(path)
    for other in hi.load(path), pickle.loads(pickle.dumps(fit.lean())):
        assert (repr(other), other._repr_html_()) == (repr(fit), fit._repr_html_())
        assert other.etable("tex") == fit.etable("tex")
        assert_series_equal(other.stats(), fit.stats(), check_exact=True)
        assert_frame_equal(other.history, fit.history, check_exact=True)
        for method in ("tidy", "vcov"):
            assert_frame_equal(getattr(other, method)(), getattr(fit, method)(), check_exact=True)
        for name in ("nobs", "fml", "method", "short", "dropped", "dropped_terms"):
            assert getattr(other, name) == getattr(fit, name)
        assert other._description.regressors == fit._description.regressors


def test_a_loaded_fit_still_tests_and_combines(data, path):
    fit = MODELS["i2SLS"](data)
    fit.save(path)
    loaded = hi.load(str(path))
    assert_series_equal(loaded.wald_test("d1 = d2"), fit.wald_test("d1 = d2"))
    assert_frame_equal(loaded.lincom("d1 + d2", True), fit.lincom("d1 + d2", True))
    assert_frame_equal(loaded.confint(joint=True), fit.confint(joint=True))
    assert_frame_equal(loaded.first_stage, fit.first_stage)


def test_a_loaded_event_study_still_aggregates_and_plots(data, path):
    fit = MODELS["sunab"](data)
    fit.save(path)
    loaded = hi.load(path)
    for by in ("att", "cohort", "period"):
        assert_frame_equal(loaded.aggregate(by), fit.aggregate(by))
    for plot in ("iplot", "coefplot", "pathplot"):
        points = [
            [line.get_xydata().tolist() for line in getattr(one, plot)().axes[0].lines]
            for one in (fit, loaded)
        ]
        assert points[0] == points[1]


def test_collections_and_comparisons_come_back_as_such(data, path):
    for fits in hi.feols("y ~ csw(x1, x2)", data, split="kind"), hi.compare(FORMULA, data):
        fits.save(path)
        for other in hi.load(path), fits.lean():
            assert type(other) is type(fits)
            assert other.etable("tex") == fits.etable("tex")
            assert_frame_equal(other.stats(), fits.stats())


@pytest.mark.filterwarnings("ignore:Dropped")
def test_files_of_version_1_still_open():
    folder = Path(__file__).parents[1] / "saved" / "version-1"
    for name, fresh in sample_results().items():
        loaded = hi.load(folder / f"{name}.json")
        assert type(loaded) is type(fresh)
        assert_frame_equal(loaded.tidy(), fresh.tidy(), rtol=1e-5, atol=1e-6)
        assert loaded.etable("tex") == fresh.etable("tex")
        if name == "fit":
            assert "x1: Coût" in repr(loaded)
            assert_series_equal(loaded.stats(), fresh.stats())
        elif name == "fits":
            assert_frame_equal(loaded[0].aggregate(), fresh[0].aggregate(), rtol=1e-5, atol=1e-6)


@pytest.mark.filterwarnings("ignore:Dropped")
def test_a_file_of_version_2_still_has_its_averages_in_levels():
    loaded = hi.load(Path(__file__).parents[1] / "saved" / "version-2" / "fit.json")
    tables = [
        fit.aggregate("calendar", scale="level") for fit in (loaded, sample_results()["fits"][0])
    ]
    assert_frame_equal(*tables, rtol=1e-5, atol=1e-6)


def test_no_row_or_identifier_is_kept(path):
    sizes = []
    for firms in (40, 2000):
        data = panel(firms).assign(firm=lambda d: "secret " + d.firm.astype(str))
        data.attrs["variable_labels"] = {"z1": "secret"}
        fit = hi.feiols(FORMULA, data)
        fit.save(path)
        for kept in path.read_bytes(), pickle.dumps(fit.lean()):
            assert b"secret" not in kept
            sizes.append(len(kept))
    assert max(sizes) < 5_000


@pytest.mark.parametrize(
    "call",
    ["predict()", "resid()", "fixef()", "sample", "with_vcov('iid')", "vcov('iid')", "bootstrap()",
     "overid_test()", "bias()", "reset_test()", "park_test()", "debias()", "first_stage_tidy()"],
)  # fmt: skip
def test_what_needs_rows_is_refused(saved, call):
    with pytest.raises(hi.InputError, match=r"needs the rows.*original fit"):
        eval(f"fit.{call}", {"fit": hi.load(saved)})


def test_a_file_from_a_later_release_is_refused(saved):
    saved.write_text(json.dumps({"format": "hdfe_iols", "version": 99, "body": []}))
    with pytest.raises(hi.InputError, match=r"later release.*99.*Upgrade"):
        hi.load(saved)


def test_any_cut_or_changed_byte_is_refused_or_changes_nothing(saved):
    whole, expected = saved.read_bytes(), repr(hi.load(saved))
    rng = np.random.default_rng(0)
    for at in rng.integers(len(whole) - 1, size=150):
        changed = whole[:at] + bytes([rng.choice(list(b'07"x,[\xff'))]) + whole[at + 1 :]
        for content in whole[:at], changed:
            saved.write_bytes(content)
            try:
                assert repr(hi.load(saved)) == expected
            except hi.InputError as error:
                assert "fit.json" in str(error)


def test_new_indents_and_line_ends_are_no_damage(saved):
    expected = repr(hi.load(saved))
    text = json.dumps(json.loads(saved.read_text()), indent=2, ensure_ascii=False)
    saved.write_text(text, "utf-8-sig", newline="\r\n")
    assert repr(hi.load(saved)) == expected


@pytest.mark.parametrize(
    ("key", "value", "cause"),
    [
        ("nobs", "many", "nobs holds a value of the wrong type"),
        ("coefficients", {"shape": [1], "values": [1.0]}, "sizes of its arrays"),
        ("coefficients", {"shape": [2], "values": [1.0]}, "too many or too few"),
        ("inference", {}, "inference lacks 'kind'"),
        ("__class__", "os.system", "unknown entry"),
    ],
)
def test_a_sound_checksum_does_not_excuse_unsound_content(saved, key, value, cause):
    document = json.loads(saved.read_text())
    document["content"]["fits"][0][key] = value
    canonical = json.dumps(document["content"], sort_keys=True).encode()
    saved.write_text(json.dumps(document | {"sha256": hashlib.sha256(canonical).hexdigest()}))
    with pytest.raises(hi.InputError, match=f"damaged.*{cause}"):
        hi.load(saved)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty"),
        (b"y,x\n1,2\n", "not a saved fit"),
        (pickle.dumps({}), "not a saved fit"),
        (b'{"a": 1}', "not a saved fit"),
        (b'{"a":' * 100_000, "damaged"),
        (None, "Cannot read"),
    ],
    ids=["empty", "csv", "pickle", "json", "deep", "absent"],
)
def test_other_files_are_refused(path, content, message):
    if content is not None:
        path.write_bytes(content)
    with pytest.raises(hi.InputError, match=message):
        hi.load(path)


def test_a_missing_folder_is_named(saved):
    with pytest.raises(hi.InputError, match=r"Cannot write.*absent"):
        hi.load(saved).save(saved.parent / "absent" / "fit.json")
