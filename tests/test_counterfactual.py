"""Counterfactuals solve their equations, match Stata's, and refuse what has no answer."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import hdfe_iols as hi

DEFICITS = ["additive", "multiplicative"]


def world(size=8, is_balanced=False, seed=0):
    rng = np.random.default_rng(seed)
    i, j = np.divmod(np.arange(size**2), size)
    fta, dist = (rng.random(len(i)) < 0.4) * (i != j), rng.uniform(1, 3, len(i)) * (i != j)
    y = np.exp(0.4 * fta + 3 * (i == j) + i / size + rng.normal(0, 0.3, len(i)))
    y *= (i == j) | (rng.random(len(i)) > 0.15)
    y = y + y[j * size + i] * is_balanced
    names = np.array([f"C{at:02}" for at in range(size)])
    columns = {"exporter": names[i], "importer": names[j], "y": y, "fta": fta, "dist": dist}
    return pd.DataFrame(columns | {"abroad": 1.0 * (i != j), "b": 0.3 * fta})


def solve(data, **options):
    names = {"exporter": "exporter", "importer": "importer", "flow": "y", "change": "b"}
    return hi.counterfactual(data, **names | {"theta": 4} | options)


@pytest.mark.parametrize(("deficits", "suffix"), [("additive", "eu"), ("multiplicative", "mult")])
def test_it_equals_the_stata_command(shared, deficits, suffix):
    data = pd.read_parquet(shared / "data" / "ge_gravity_wiod.parquet").query("year == 2000")
    result = solve(data, flow="trade", change="eu_effect", deficits=deficits)
    welfare = data.groupby("exporter")[f"w_{suffix}"].first()
    assert_allclose(result.countries["welfare"], welfare, rtol=1e-7)
    assert_allclose(result.flows["counterfactual"], data[f"X_{suffix}"], rtol=1e-6)


@pytest.mark.parametrize("deficits", DEFICITS)
@pytest.mark.parametrize(
    ("shock", "is_balanced", "theta"),
    [(0.5, False, 4), (-2, False, 0.5), (-60, True, 12), (40, True, 4)],
)
def test_the_equations_hold(deficits, shock, is_balanced, theta):
    data = world(is_balanced=is_balanced)
    data["b"] = shock * data["abroad"] * np.random.default_rng(1).uniform(0.5, 1, len(data))
    result = solve(data, deficits=deficits, theta=theta)
    old, b, new = result.flows.iloc[:, 2:].to_numpy().T.reshape(3, 8, 8)
    welfare, wage, price, exports = result.countries.to_numpy().T
    output, spent = old.sum(axis=1), old.sum(axis=0)
    spending = output * wage + spent - output if deficits == "additive" else spent * wage
    terms = old / spent * np.exp(b) * wage[:, None] ** -theta
    assert_allclose(price**-theta, terms.sum(axis=0))
    assert_allclose(new, terms * price**theta * spending)
    assert_allclose(new.sum(axis=1), output * wage * spending.sum() / output.sum())
    assert_allclose(output @ wage, output.sum())
    assert_allclose(welfare, spending / spent / price)
    abroad = new * (1 - np.eye(8))
    assert_allclose(exports, abroad.sum(axis=1) / (output - old.diagonal()))
    if is_balanced:
        assert_allclose(abroad.sum(axis=1), abroad.sum(axis=0))


@pytest.mark.parametrize("deficits", DEFICITS)
def test_no_change_gives_ones_and_autarky_the_gains_from_trade(deficits):
    assert_allclose(solve(world().assign(b=0), deficits=deficits).countries, 1, rtol=1e-13)
    data = world(is_balanced=True)
    home_share = data.query("abroad == 0")["y"].to_numpy() / data.groupby("importer")["y"].sum()
    for shock in -40, -np.inf:
        result = solve(data.assign(b=np.where(data["abroad"], shock, 0)), deficits=deficits)
        assert_allclose(result.countries["welfare"], home_share ** (1 / 4))


def test_units_order_and_the_kind_of_frame_do_not_matter():
    data = world()
    expected, shuffled = solve(data), data.sample(frac=1, random_state=0)
    assert_allclose(solve(shuffled).flows.sort_index().iloc[:, 2:], expected.flows.iloc[:, 2:])
    for other in (
        pl.from_pandas(shuffled.eval("y = y * 1e-100")),
        pa.table(shuffled.eval("y = y * 1e100").astype({"importer": "category"})),
    ):
        pd.testing.assert_frame_equal(solve(other).countries, expected.countries, rtol=1e-10)


def test_a_surplus_that_cannot_be_earned_is_no_equilibrium():
    data = world()
    data.loc[data["exporter"] == "C03", "y"] *= 3
    data["b"] = -30 * ((data["exporter"] == "C03") != (data["importer"] == "C03"))
    with pytest.raises(hi.NoSolutionError, match=r"spending of 'C03'.*multiplicative"):
        solve(data)
    assert (solve(data, deficits="multiplicative").countries["welfare"] > 0).all()


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda d: d.drop(index=1), "not square.*'C00 to C01'"),
        (lambda d: d.query("importer != 'C02'"), "not square.*'C02'"),
        (lambda d: d.query("abroad == 1"), "No domestic flow.*8 pairs: 'C00 to C00'"),
        (lambda d: d.eval("y = y * abroad"), "domestic flow is zero"),
        (lambda d: pd.concat([d, d.loc[[10]]]), "several rows.*'C01 to C02'"),
        (lambda d: d.assign(y=d.y.mask(d.index == 2)), "missing.*'C00 to C02'"),
        (lambda d: d.assign(y=d.y.mask(d.index == 8, -1)), "negative.*'C01 to C00'"),
        (lambda d: d.assign(b=d.b.mask(d.index == 2)), "change is missing.*'C00 to C02'"),
        (lambda d: d.assign(exporter=d.exporter.mask(d.index == 2)), "'exporter' has missing"),
    ],
)
def test_a_bad_table_is_refused_with_the_countries_named(spoil, message):
    with pytest.raises(hi.InputError, match=message):
        solve(spoil(world()))


@pytest.mark.parametrize("option", [{"theta": -4}, {"deficits": "none"}, {"change": 0.3}])
def test_bad_options_are_named(option):
    with pytest.raises(hi.InputError, match=next(iter(option))):
        solve(world(), **option)


@pytest.mark.filterwarnings("ignore::hdfe_iols.InferenceWarning")
def test_a_fit_gives_the_change_even_where_it_has_no_regressors():
    data = world().assign(o=0.0, copy=lambda d: d["fta"])
    formula = "y ~ fta * log(dist) + copy | exporter + importer"
    with pytest.warns(hi.EstimationWarning, match="collinear"):
        fit = hi.fepois(formula, data.query("abroad == 1"), offset="o")
    changed = data.assign(fta=0, o=0.1 * data["abroad"]).iloc[::-1]
    slope = fit.coef()["fta"] + fit.coef()["fta:log(dist)"] * np.log(data["dist"].clip(lower=1))
    result = solve(data, change=(fit, changed), reps=0)
    assert_allclose(result.flows["change"], 0.1 * data["abroad"] - slope * data["fta"])
    assert_allclose(solve(data, change=(fit, data), reps=100).countries, 1)
    for given, message in (
        ((fit, data.assign(copy=0)), "dropped 'copy'"),
        ((fit, data.assign(dist=data["dist"].mask(data.index == 1))), "'C00 to C01'"),
        ((fit, world(7)), "'C07'"),
        ((fit.lean(), changed), "lean or loaded"),
        ((hi.feols("y ~ fta", data), changed), "log flows"),
        ((hi.fepois("y ~ dist | fta", data), changed), "'fta' is part of a fixed effect"),
    ):
        with pytest.raises(hi.InputError, match=message):
            solve(data, change=given)


@pytest.mark.filterwarnings("ignore::hdfe_iols.InferenceWarning")
def test_draws_have_the_effective_degrees_of_freedom_of_the_changed_term():
    data, widths = world(), []
    data["fta"] *= data["exporter"].isin(["C00", "C01", "C02"])
    for ssc in hi.ssc(), hi.ssc(G_df="effective"):
        fit = hi.feiols("y ~ abroad + fta", data, {"CRV3": "exporter"}, ssc=ssc)
        found = solve(data, change=(fit, data.assign(fta=data.fta * 0.99)), reps=100).countries
        widths.append((found["exports_high"] - found["exports_low"]).max())
    assert widths[1] > 1.3 * widths[0]


@pytest.mark.filterwarnings("ignore::hdfe_iols.InferenceWarning")
def test_intervals_are_the_counterfactuals_at_the_limits_of_one_coefficient(tmp_path):
    data = world()
    fit = hi.feiols("y ~ abroad + fta", data, {"CRV1": "exporter"})
    options = {"change": (fit, data.assign(fta=0)), "alpha": 0.2, "reps": 2000}
    result = solve(data, **options)
    low, high = (
        solve(data.assign(b=-limit * data["fta"])).countries["exports"]
        for limit in fit.confint(0.2).loc["fta"].iloc[::-1]
    )
    for limit, exact in ("exports_low", low), ("exports_high", high):
        assert (abs(result.countries[limit] - exact) < 0.06 * abs(high - low)).all()
    again = [solve(data, **options | {"reps": 100, "seed": s}).countries for s in (1, 1, 2)]
    assert again[0].equals(again[1])
    assert not again[0].equals(again[2])

    percent = 100 * (result.countries.loc["C01"] - 1)
    for kind in "text", "md", "csv", "html", "tex":
        text = result.etable(kind, keep=["C01"], file_name=tmp_path / "table")
        assert f"{abs(percent['exports_low']):.2f}" in text
        assert "C02" not in (tmp_path / "table").read_text()
    assert "80% intervals from 2,000 draws" in " ".join(repr(result).split())
    [axes] = result.plot("wage").axes
    assert_allclose(axes.lines[-1].get_xdata(), np.sort(100 * (result.countries["wage"] - 1)))
