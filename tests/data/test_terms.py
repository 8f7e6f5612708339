"""What the user wrote is what is fitted, and a coefficient's name says what it is."""

import datetime
import warnings
from itertools import product

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from panels import assert_same
from threadpoolctl import threadpool_limits

import hdfe_iols as hi

# These small panels often have few clusters or high leverage, which is beside the point here.
pytestmark = pytest.mark.filterwarnings("ignore::hdfe_iols.InferenceWarning")
EVENT = "i(year, treated, ref=2003)"


def treated_panel(firms=40, years=6, seed=0):
    """Balanced, with positive outcomes, and half of the firms treated."""
    rng = np.random.default_rng(seed)
    firm, year = np.divmod(np.arange(firms * years), years)
    data = pd.DataFrame({"firm": firm, "year": 2001 + year, "treated": firm % 2})
    data["g"], data["h"] = rng.choice(list("abc"), len(data)), rng.integers(4, size=len(data))
    data["x"], data["z"] = rng.normal(size=len(data)), rng.uniform(1, 3, len(data))
    return data.assign(y=1.0 + rng.poisson(np.exp(1 + 0.3 * data.x)))


@pytest.fixture
def data():
    return treated_panel()


def least_squares(data, columns, effects=()):
    """The coefficients of named columns, beside an intercept and explicit dummies."""
    dummies = [pd.get_dummies(data[name]) for name in effects]
    design = np.column_stack([*columns.values(), np.ones(len(data)), *dummies]).astype(float)
    with threadpool_limits(1):  # On busy cores, threads make so small a problem far slower.
        solution = np.linalg.lstsq(design, data.y, rcond=None)[0]
    return pd.Series(solution[: len(columns)], list(columns))


def assert_coefficients(fit, expected):
    found = fit.coef().drop("Intercept", errors="ignore")
    assert sorted(found.index) == sorted(expected.index)
    assert_allclose(found[expected.index], expected, atol=1e-7)


def drawn_term(rng, data, variables, effects):
    """A random term on variables of its own, and its columns by name, built by hand."""
    f, g = variables.pop(), variables.pop()
    levels = {name: sorted(set(data[name].tolist())) for name in (f, g)}
    ref, ref2 = (levels[name][rng.integers(len(levels[name]))] for name in (f, g))
    own = {a: data[f] == a for a in levels[f] if a != ref}
    others = {b: data[g] == b for b in levels[g] if b != ref2}
    number = f"x_{f}"
    spellings = [f"C({f}, ref={ref!r})", f"C({f}, Treatment({ref!r}))"]
    c, c2 = spellings[rng.integers(2)], f"C({g}, ref={ref2!r})"
    main = {f"{c}[T.{a}]": column for a, column in own.items()}
    cells = list(product(own.items(), others.items()))
    kinds = [
        (c, main),
        (f"i({f}, ref={ref!r})", {f"{f}::{a}": column for a, column in own.items()}),
        (
            f"i({f}, exp({number}), ref={ref!r})",
            {f"{f}::{a}:exp({number})": d * np.exp(data[number]) for a, d in own.items()},
        ),
        (
            f"i({f}, C({g}, ref={ref2!r}), ref={ref!r})",
            {f"{f}::{a}:{g}::{b}": d * e for (a, d), (b, e) in cells},
        ),
        (
            f"{c}*{number}",
            main
            | {number: data[number]}
            | {f"{name}:{number}": d * data[number] for name, d in main.items()},
        ),
        (
            f"{c}*{c2}",
            main
            | {f"{c2}[T.{b}]": e for b, e in others.items()}
            | {f"{c}[T.{a}]:{c2}[T.{b}]": d * e for (a, d), (b, e) in cells},
        ),
        (
            f"i({f}, {number}, keep={list(own)[:2]})",
            {f"{f}::{a}:{number}": own[a] * data[number] for a in list(own)[:2]},
        ),
        (
            f"i({f}, bin={{'both': {levels[f][:2]}}}, ref='both')",
            {f"{f}::{a}": data[f] == a for a in levels[f][2:]},
        ),
    ]
    if effects:
        # The effects absorb the sum of these dummies, which must cost the reference.
        by_firm = f"firm_{f}"
        kinds += 3 * [
            (f"{c}:{by_firm}", {f"{c}[{a}]:{by_firm}": d * data[by_firm] for a, d in own.items()}),
            (f"{by_firm}:{c}", {f"{by_firm}:{c}[{a}]": d * data[by_firm] for a, d in own.items()}),
        ]
    return kinds[rng.integers(len(kinds))]


@pytest.mark.parametrize("seed", range(60))
def test_every_named_coefficient_is_that_of_its_hand_built_dummy(seed):
    rng = np.random.default_rng(seed)
    rows, pools = 600, [list("qabz"), [-2, 0, 1, 10], [0.5, 1.5, 7.25], ["(0, 1]", "a:b", "[x"]]
    data = pd.DataFrame({"firm": rng.integers(30, size=rows), "t": rng.integers(5, size=rows)})
    variables = [f"v{k}" for k in range(6)]
    for name in variables:
        pool = pools[rng.integers(len(pools))]
        data[name] = [pool[k] for k in rng.integers(len(pool), size=rows)]
        data[f"x_{name}"], data[f"firm_{name}"] = (
            rng.normal(size=rows),
            rng.normal(size=30)[data.firm],
        )
    data["y"] = rng.normal(size=rows)
    effects = ["firm", "t"][: rng.integers(3)]
    terms = [drawn_term(rng, data, variables, effects) for _ in range(rng.integers(1, 4))]
    formula = f"y ~ {' + '.join(text for text, _ in terms)} | {' + '.join(effects) or 1}"
    columns = {name: column for _, own in terms for name, column in own.items()}

    fit = hi.feols(formula, pl.from_pandas(data) if seed % 3 == 0 else data)
    assert_coefficients(fit, least_squares(data, columns, effects))
    assert not fit.dropped_terms
    assert_allclose(fit.predict(data[:7]), fit.predict()[:7], atol=1e-7)


@pytest.mark.filterwarnings("ignore:Dropped .*collinear")
def test_a_reference_costs_a_collinear_number_and_not_a_dummy(data):
    data["after"] = data.treated * (data.year > 2003)
    fit = hi.feols(f"y ~ after + {EVENT} + year:treated | firm + year", data)
    assert fit.dropped_terms == {"after": "collinear", "year:treated": "collinear"}
    assert_same(fit, hi.feols(f"y ~ {EVENT} | firm + year", data))


def test_a_stated_reference_that_is_left_out_is_no_loss(data):
    with warnings.catch_warnings(action="error"):
        hi.feols("y ~ C(year, ref=2003):treated | firm + year", data)


@pytest.mark.parametrize("term", [EVENT, "C(year, ref=2003):treated", f"{EVENT} + treated"])
def test_a_reference_without_rows_is_replaced_and_all_outputs_say_so(data, term):
    data = data.query("year != 2003 or treated == 0")
    said = "measured against year = 2006, not 2003"
    effects = "year" if term.endswith("+ treated") else "firm + year"
    with pytest.warns(hi.EstimationWarning, match=said):
        fit = hi.feols(f"y ~ {term} | {effects}", data)
    columns = {year: data.treated * (data.year == year) for year in (2001, 2002, 2004, 2005)}
    expected = least_squares(data, columns | {"": data.treated}, effects.split(" + "))
    assert_allclose(fit.coef()[:4], expected[:4], atol=1e-7)
    for output in (repr(fit), hi.etable(fit, "text")):
        assert said in " ".join(output.split())


def test_a_trend_adds_a_second_reference(data):
    data["since"] = data.year - 2002 - data.firm % 3
    with pytest.warns(hi.EstimationWarning, match=r"measured against since = -1 and 4\."):
        hi.feols("y ~ i(since, ref=-1) | firm + year", data)


@pytest.mark.parametrize("term", ["g", "C(g, ref='a')", "i(g)"])
def test_separation_of_the_reference_blames_the_reference(data, term):
    data.loc[data.g == "a", "y"] = 0
    with pytest.warns(hi.EstimationWarning) as caught:
        fit = hi.fepois(f"y ~ {term} | firm", data)
    said = " ".join(str(warning.message) for warning in caught)
    assert "'g = a' has only zeros" in said and "against g = c, not a" in said
    assert list(fit.dropped_terms.values()) == ["collinear"]
    assert_same(fit, hi.fepois("y ~ C(g, ref='c') | firm", data[data.g != "a"]))


def test_several_references_in_an_interaction_are_pooled(data):
    fit = hi.feols("y ~ C(year, ref=[2001, 2003]):treated | firm + year", data)
    assert_same(fit, hi.feols("y ~ i(year, treated, ref=[2001, 2003]) | firm + year", data))


@pytest.mark.filterwarnings("ignore:Dropped .*(collinear|separation)")
def test_each_dropped_event_time_has_its_true_reason(data):
    data.loc[(data.year == 2002) & (data.treated == 1) | (data.year == 2004), "y"] = 0
    fit = hi.fepois("y ~ i(year, treated) | firm + year", data)
    assert fit.dropped_terms == {
        "year::2002:treated": "separated",
        "year::2004:treated": "no rows left",
        "year::2006:treated": "collinear",
    }


@pytest.mark.parametrize(
    "convert",
    [
        lambda d: pl.from_pandas(d.astype({"g": str})).cast({"g": pl.Enum(list("cab"))}),
        pa.Table.from_pandas,
        lambda d: pa.Table.from_pandas(d.assign(g=d.g.cat.as_ordered())).replace_schema_metadata(),
        lambda d: pa.Table.from_pandas(d.assign(g=d.g.cat.as_ordered())).to_pandas(
            types_mapper=pd.ArrowDtype
        ),
        lambda d: d.set_index(["g", "firm"]),
    ],
)
def test_a_declared_order_counts_in_every_frame_type(data, convert):
    data["g"] = pd.Categorical(data.g, list("cab"))
    for formula in ("y ~ g | firm", "y ~ i(year, g, ref=2001) + i(g, x) | g"):
        fit, expected = hi.feols(formula, convert(data)), hi.feols(formula, data)
        assert list(fit.coef().index) == list(expected.coef().index)
        assert_same(fit, expected)
    assert list(hi.feols("y ~ g | firm", convert(data)).coef().index) == ["g[T.a]", "g[T.b]"]


@pytest.mark.parametrize(
    "early",
    [(2001, 2002), range(2001, 2003), np.array([2001, 2002]), {2001, 2002}, ["2001", 2002.0],
     pd.Series([2002, 2001]), pd.Index([2001, 2002])],
    ids=lambda given: type(given).__name__,
)  # fmt: skip
def test_references_can_be_any_sequence(data, early):
    fit = hi.feols("y ~ i(year, treated, ref=early) | firm + year", data)
    columns = {f"year::{t}:treated": data.treated * (data.year == t) for t in range(2003, 2007)}
    assert_coefficients(fit, least_squares(data, columns, ["firm", "year"]))


@pytest.mark.parametrize(
    ("term", "names"),
    [
        ("i(year - 2003, x, keep=[-2, 3])", ["year - 2003::-2:x", "year - 2003::3:x"]),
        ("i(g, x > 0, ref=['a', 'b'])", ["g::c:x > 0"]),
        ("i(g, treated, ref='a', ref2=1)", ["g::b:treated::0", "g::c:treated::0"]),
        ("i(C(g, ref='b'))", ["g::a", "g::c"]),
        ("i(var2=`z`, var=g, keep='a')", ["g::a:z"]),
        ("i(g, poly(x, 2), keep='a')", ["g::a:poly(x, 2)[1]", "g::a:poly(x, 2)[2]"]),
        ("i(h, bin={3: range(2, 9)})", ["h::1", "h::3"]),
        ("i(g, h, keep='a', bin2={'low': [0, 1]}, keep2=['low', 3])", ["g::a:h::low", "g::a:h::3"]),
    ],
)
def test_i_names_what_it_multiplies(data, term, names):
    assert list(hi.feols(f"y ~ {term} | firm", data).coef().index) == names


@pytest.mark.parametrize(
    ("regressors", "message"),
    [
        ("i(g, i(treated, x))", r"i\(\) cannot hold i\(\)"),
        ("i(year, treated, x)", "stands in the place of ref="),
        ("i(year, 2003)", "write ref=2003"),
        ("i(year, reff=2003)", "no option 'reff'. Did you mean 'ref'"),
        ("i(year, ref2=1)", "second variable"),
        ("i(year, ref=np.array([1999]))", "reference 1999 .* Its levels are 2001, 2002"),
        ("i(year, keep=[1999])", "keep=1999"),
        ("i(year, bin=2)", "must map"),
        ("i(year, bin={'a': [1999]})", "none of the sample's levels"),
        ("i(year, bin={'a': [2001], 'b': [2001, 2002]})", "in two bins"),
        ("C(g, Sum, ref='a')", "not both"),
        ("i(x)", "'x' looks continuous"),
        ("i(x, g)", "'x' looks continuous"),
        ("poly(x, 10**6)", "1,000,000 columns"),
        ("bs(x, df=10**6)", "1,000,000 columns"),
        ("bs(x, degree=10**6)", "1,000,000 columns"),
        ("cr(x, 10**6)", "1,000,000 columns"),
        ("x + h^year", r"C\(h\):C\(year\)"),
        ("x + x^2", r"I\(x\*\*2\)"),
        ("I(x^2)", r"a power is \*\*"),
        ("x | i(g)", "cannot be a fixed effect"),
        ("x | year // 2", r"inside I\("),
        ("x | firm | z*x ~ h", "'x' is both exogenous and endogenous"),
    ],
)
def test_a_term_that_cannot_mean_what_it_says_is_refused(data, regressors, message):
    with pytest.raises(hi.InputError, match=message):
        hi.feols(f"y ~ {regressors}", data)


def test_an_exogenous_main_effect_of_an_instrumented_interaction_stays_exogenous(data):
    data["d"] = data.z + np.sin(np.arange(len(data)))
    expected = hi.feols("y ~ x | firm | d + d:x ~ z + z:x", data)
    assert_same(hi.feols("y ~ x | firm | d*x ~ z*x", data), expected)


def test_exp10_is_a_power_of_ten(data):
    assert_same(hi.feols("y ~ exp10(z)", data), hi.feols("y ~ I(10**z)", data))


@pytest.mark.parametrize("ordered", [False, True])
def test_categoricals_with_different_levels_compare_as_text(data, ordered):
    data["to"] = np.where(data.treated, "a", "b")
    coded = data.assign(**{n: pd.Categorical(data[n], ordered=ordered) for n in ("g", "to")})
    assert_same(hi.feols("y ~ I(g != to)", coded), hi.feols("y ~ I(g != to)", data))


def test_stepwise_terms_inside_a_combined_effect(data):
    fits = hi.feols("y ~ x | csw0(h, g)^year", data)
    for fit, effects in zip(fits, ["year", "h^year", "h^year + g^year"], strict=True):
        assert_same(fit, hi.feols(f"y ~ x | {effects}", data))


def test_mvsw_fits_every_subset(data):
    subsets = ["1", "x", "z", "h", "x + z", "x + h", "z + h", "x + z + h"]
    fits = hi.feols("y ~ mvsw(x, z, h)", data)
    assert [fit.fml for fit in fits] == [f"y ~ {subset}" for subset in subsets]


def test_fsplit_fits_the_whole_sample_first(data):
    fits = hi.fepois("y ~ center(x) | year", data, fsplit="treated")
    assert next(iter(fits.all_fitted_models)).endswith("(treated = all)")
    for fit, rows in zip(fits, [data, *(own for _, own in data.groupby("treated"))], strict=True):
        assert_same(fit, hi.fepois("y ~ center(x) | year", rows))


def test_effects_clusters_weights_and_offsets_can_be_expressions(data):
    size = 4
    data.loc[3, "z"] = np.nan
    data["big"] = data.firm + 2**60
    made = data.assign(band=data.year // 2, block=data.firm // size, w=1 / data.z, o=np.log(data.z))
    fit = hi.fepois(
        "y ~ x | I(big * 1) + I(year // 2)^g",
        data, {"CRV1": "I(firm // size)"}, weights="1 / z", offset="log(z)",
    )  # fmt: skip
    expected = hi.fepois("y ~ x | firm + band^g", made, {"CRV1": "block"}, weights="w", offset="o")
    assert_same(fit, expected)
    assert_allclose(fit.predict(data[10:20]), expected.predict()[10:20], rtol=1e-6)
    two_way = fit.with_vcov({"CRV1": "I(firm // size) + I(year - 1)"})
    assert_same(two_way, expected.with_vcov({"CRV1": "block + year"}))
    with pytest.raises(hi.InputError, match=r"'log\(x\)' is not finite"):
        hi.fepois("y ~ z", data, offset="log(x)")


def test_tables_join_what_means_the_same_and_part_what_does_not(data):
    fits = [hi.feols(f"y ~ {term} | firm", data) for term in ("x:C(g)", "g:x")]
    assert (hi.etable(fits, "df").loc["coef"] != "").to_numpy().all()
    fits = hi.feols("y ~ g | firm", data.query("g != 'a' or treated == 0"), split="treated")
    table = hi.etable(fits, "df", keep="g[T.c]").loc["coef"]
    assert list(table.index) == ["g = c (base: a)", "g = c (base: b)"]
    assert (table != "").to_numpy().tolist() == [[True, False], [False, True]]


@pytest.fixture
def labelled(data):
    data.attrs["variable_labels"] = {"y": "Patents", "h": "Region", "x": "Size"}
    data.attrs["value_labels"] = {"h": {0: "North", 1: "South", 2: "South"}}
    return data


def test_labels_reach_names_tables_and_splits(labelled):
    fit = hi.feols("y ~ C(h) + i(h, x, keep='North')", labelled)
    names = ["C(h)[T.South (1)]", "C(h)[T.South (2)]", "C(h)[T.3]", "h::North:x"]
    assert list(fit.coef().index[1:]) == names
    table = hi.etable(fit, "text", labels={"x": "Staff"})
    assert all(
        text in table for text in ("Patents", "Region = South (2)", "Region = North × Staff")
    )
    assert "y ~ x (h = North)" in hi.feols("y ~ x", labelled, split="h").all_fitted_models


@pytest.mark.parametrize("given", ["ref='South (2)'", "ref=2", "Treatment('South (2)')"])
def test_a_label_or_its_code_can_be_the_reference(labelled, given):
    expected = hi.feols("y ~ C(h, ref=2)", pd.DataFrame(labelled.to_dict()))
    assert_same(hi.feols(f"y ~ C(h, {given})", labelled), expected)


def test_levels_can_be_listed_by_their_labels(labelled):
    fit = hi.feols("y ~ C(h, levels=[3, 'North', 1, 'South (2)'])", labelled)
    assert_same(fit, hi.feols("y ~ C(h, levels=[3, 0, 1, 2])", labelled))


def test_a_labelled_column_without_c_is_a_slope_with_a_note(labelled):
    fit = hi.feols("y ~ h", labelled)
    assert list(fit.coef().index) == ["Intercept", "h"] and "write C(h)" in " ".join(
        repr(fit).split()
    )


MONTHS = pd.period_range("2015-08", periods=6, freq="M")
SPELLED_MONTHS = {
    "stata": [f"{p.year}m{p.month}" for p in MONTHS],
    "names": [p.strftime("%b %Y") for p in MONTHS],
    "month first": [f"{p.month}.{p.year}" for p in MONTHS],
    "day first": [p.strftime("28/%m/%Y") for p in MONTHS],
    "quarters": [f"Q{1 + k % 4} {2015 + k // 4}" for k in range(6)],
    "numbers": ["-10", "-2", "-1", "0", "2", "10"],
    "periods": list(MONTHS),
    "dates": [p.start_time.date() for p in MONTHS],
}


@pytest.mark.parametrize("spelling", SPELLED_MONTHS)
def test_times_are_in_time_order_in_i_and_in_serial_errors(data, spelling):
    times = SPELLED_MONTHS[spelling]
    data["t"] = [times[year - 2001] for year in data.year]
    serial = hi.feols("y ~ x + i(year) | firm", data, "DK", vcov_kwargs={"time_id": "year"})
    for frame in (data, data.astype({"t": "category"})):
        fit = hi.feols("y ~ x + i(t) | firm", frame, "DK", vcov_kwargs={"time_id": "t"})
        assert list(fit.coef().index[1:]) == [f"t::{time}" for time in times[1:]]
        assert_same(fit, serial)


@pytest.mark.parametrize(
    "times",
    [
        [8.2015, 9.2015, 10.2015, 11.2015, 12.2015, 1.2016],
        [2015.7, 2015.8, 2015.9, 2015.1, 2015.11, 2015.12],
        ["01/02/2020", "02/01/2020", "03/02/2020", "04/01/2020", "05/02/2020", "06/01/2020"],
    ],
)
def test_a_time_whose_order_is_not_known_is_refused(data, times):
    data["t"] = [times[year - 2001] for year in data.year]
    with pytest.raises(hi.InputError, match="The time 't'"):
        hi.feols("y ~ i(t)", data)
    with pytest.raises(hi.InputError, match="The time 't'"):
        hi.feols("y ~ x", data, "DK", vcov_kwargs={"time_id": "t"})


@pytest.mark.parametrize(
    ("times", "ref"),
    [
        (MONTHS, "2015m10"),
        (SPELLED_MONTHS["stata"], pd.Period("2015-10")),
        (MONTHS.start_time, "2015-10-01"),
        (MONTHS.start_time, datetime.date(2015, 10, 1)),
        (SPELLED_MONTHS["dates"], np.datetime64("2015-10-01")),
        (range(667, 673), "2015-10"),
    ],
)
def test_a_time_in_any_spelling_can_be_the_reference(data, times, ref):
    data["t"] = [times[year - 2001] for year in data.year]
    if isinstance(times, range):
        data.attrs["value_labels"] = {"t": dict(zip(times, SPELLED_MONTHS["stata"], strict=True))}
    fit = hi.feols("y ~ i(t, treated, ref=ref) | firm + t", data)
    assert_same(fit, hi.feols(f"y ~ {EVENT} | firm + year", data))
    assert "00:00" not in hi.etable(fit, "text")
