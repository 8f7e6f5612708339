import io
import sys

import matplotlib
import numpy as np
import pandas as pd
import pyfixest as pf
import pytest
from matplotlib import pyplot

import hdfe_iols as hi

pytestmark = [
    pytest.mark.filterwarnings("ignore::hdfe_iols.BiasWarning"),
    pytest.mark.filterwarnings("ignore::hdfe_iols.InferenceWarning"),
    pytest.mark.filterwarnings("ignore:The inplace keyword"),  # From pyfixest.
]
matplotlib.use("agg")

EVENT = "patents ~ i(year, ever_treated, ref=2005) + log(rd) | firm + year"


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def data():
    return hi.datasets.firm_panel(300)


@pytest.fixture(scope="module")
def fit(data):
    return hi.feiols("patents ~ treated + log(rd) | firm + year", data, solver="two-phase")


def texts(items):
    return [item.get_text() for item in items]


def test_coefplot_draws_the_estimates_and_their_intervals(fit):
    [ax] = fit.coefplot(alpha=0.1, labels={"treated": "Treated"}).axes
    assert texts(ax.get_yticklabels()) == ["Treated", "log(rd)"]
    np.testing.assert_allclose(ax.lines[0].get_xdata(), fit.coef())
    np.testing.assert_allclose(np.array(ax.collections[0].get_segments())[..., 0], fit.confint(0.1))
    assert ax.get_xlabel() == "Estimate and 90% interval"


def test_models_are_named_by_what_tells_them_apart(data, fit):
    def legend(models, **options):
        return texts(hi.coefplot(models, **options).legends[0].get_texts())

    assert legend(hi.feiols("patents + sales ~ treated | firm", data)) == ["patents", "sales"]
    assert legend([fit, pf.feols(fit.fml, data)]) == ["iOLS (within)", "OLS"]
    assert legend(hi.compare(fit.fml, data)[-2:], rename_models={"PPML": "_P"}) == ["_P", "iOLS"]
    steps = hi.feiols("patents ~ csw(treated, cost)", data)
    assert legend(steps) == ["patents ~ treated", "patents ~ treated + cost"]
    assert texts(steps.coefplot().axes[0].get_yticklabels()) == ["treated", "cost"]


def test_iplot_places_each_year_and_shows_the_reference(data):
    fit = hi.feiols(EVENT, data[data.year != 2003])
    [ax] = fit.iplot().axes
    points, reference = ax.lines[:2]
    assert list(points.get_xdata()) == [2001, 2002, 2004, *range(2006, 2011)]
    np.testing.assert_allclose(points.get_ydata(), fit.coef().drop("log(rd)"))
    assert reference.get_xydata().tolist() == [[2005, 0]]
    assert reference.get_markerfacecolor() == "white"


def test_iplot_keeps_the_order_of_categories_and_splits_groups(data):
    era = pd.cut(data.year, [2000, 2003, 2006, 2010], labels=["pre", "mid", "late"])
    data = data.assign(era=era, size=np.where(data.industry > 20, "big", "small"))
    figure = hi.feiols("patents ~ i(era, size, ref='mid') | firm", data).iplot()
    assert texts(figure.axes[0].get_xticklabels()) == ["pre", "mid", "late"]
    assert texts(figure.legends[0].get_texts()) == ["size = big", "size = small"]


def test_iplot_takes_pyfixest_fits_and_the_callers_axes(data):
    _, ax = pyplot.subplots()
    assert hi.iplot([hi.feols(EVENT, data), pf.feols(EVENT, data)], ax=ax) is ax.figure
    ours, _, theirs = ax.lines[:3]
    np.testing.assert_allclose(ours.get_ydata(), theirs.get_ydata(), atol=1e-5)
    np.testing.assert_allclose(np.subtract(theirs.get_xdata(), ours.get_xdata()), 0.2)


def test_pathplot_follows_the_history(fit):
    top, bottom = fit.pathplot(keep="treated").axes
    np.testing.assert_allclose(top.lines[0].get_ydata(), fit.history["beta[treated]"])
    assert {"Phase 1", "Phase 2", "δ = 1", "δ = 100", "ρ = 1"} <= set(texts(top.texts))
    assert bottom.get_yscale() == "log" and bottom.lines[1].get_ydata()[-1] < 1e-8


def test_dollars_stay_text(data):
    name = r"$\nonsense_{$"
    fit = hi.feiols(
        f"patents ~ i(`{name}`, ever_treated, ref=2005)", data.assign(**{name: data.year})
    )
    for figure in (fit.coefplot(title=name), hi.iplot({name: fit, "b": fit}), fit.pathplot()):
        with matplotlib.rc_context({"svg.fonttype": "none"}):
            figure.savefig(svg := io.StringIO(), format="svg")
        assert f">{name}" in svg.getvalue()


def test_without_matplotlib_the_error_names_the_extra(fit, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=r"hdfe_iols\[plot\]") as caught:
        fit.coefplot()
    assert isinstance(caught.value, hi.HdfeError)


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda fit: fit.iplot(), r"i\(year, treated"),
        (lambda fit: fit.coefplot(alpha=95), "between 0 and 1"),
        (lambda fit: fit.coefplot(drop="."), "no coefficient"),
        (lambda fit: fit.coefplot(figsize=5), "width and height"),
        (lambda fit: fit.coefplot(figsize=(500, 300)), r"pixels.*\(5, 3\)"),
        (lambda fit: fit.coefplot(joint="yes"), "'both'"),
        (lambda fit: fit.coefplot(ax=[1]), "one matplotlib Axes"),
        (lambda fit: fit.coefplot(xintercept="a"), "must be a number"),
        (lambda fit: fit.coefplot(rename_models={"a": "b"}), "none of the models"),
        (lambda fit: hi.pathplot([fit]), "one result"),
    ],
)
def test_bad_input_names_its_cause_and_leaves_no_figure(fit, draw, message):
    with pytest.raises(hi.InputError, match=message):
        draw(fit)
    assert not pyplot.get_fignums()


def hollow(ax):
    return [
        x for line in ax.lines if line.get_markerfacecolor() == "white" for x in line.get_xdata()
    ]


@pytest.mark.filterwarnings("ignore:Dropped")
def test_iplot_shows_the_reference_in_effect_and_marks_what_was_dropped(data):
    data = data.query("year != 2005 or ever_treated == 0").copy()
    data.loc[(data.year == 2002) & (data.ever_treated == 1), "patents"] = 0
    fit = hi.fepois(EVENT, data)
    [ax] = fit.iplot().axes
    assert hollow(ax) == [2010]
    assert [line.get_xdata()[0] for line in ax.lines if line.get_marker() == "x"] == [2002]
    assert "separated" in texts(ax.texts)
    for drawn in (ax, fit.coefplot().axes[0]):
        assert "against year = 2010, not 2005" in " ".join(texts(drawn.texts)[-1].split())


def test_iplot_leaves_out_an_infinite_reference(data):
    data = data.assign(since=np.where(data.ever_treated, data.year - 2006, -np.inf))
    figure = hi.fepois("patents ~ i(since, ref=[-1, -np.inf]) | firm + year", data).iplot()
    figure.savefig(io.BytesIO())
    assert hollow(figure.axes[0]) == [-1]


def test_iplot_draws_sunab_by_relative_period_from_a_lean_fit(data):
    data = data.assign(cohort=np.where(data.ever_treated, 2006 + data.industry % 2, 0))
    fit = hi.feols("patents ~ sunab(cohort, year) | firm + year", data)
    [ax] = fit.lean().iplot().axes
    assert list(ax.lines[0].get_xdata()) == [*range(-6, -1), *range(5)] and hollow(ax) == [-1]
    np.testing.assert_allclose(ax.lines[0].get_ydata(), fit.coef())


def test_joint_bands_cover_the_plotted_coefficients(data):
    fit = hi.feols(EVENT, data)
    joint, own = fit.confint(keep="year::", joint=True, seed=0), fit.confint(keep="year::")

    def limits(**options):
        bars = fit.iplot(**options).axes[0].collections
        return [np.array(collection.get_segments())[..., 1] for collection in bars]

    np.testing.assert_allclose(limits(joint=True), [joint])
    np.testing.assert_allclose(limits(joint="both"), [own, joint])


def test_plots_show_the_labels_of_the_data(data):
    data = data.copy()
    data.attrs = {"variable_labels": {"year": "Wave"}, "value_labels": {"year": {2001: "First"}}}
    fit = hi.feols(EVENT, data)
    [ax] = fit.iplot().axes
    assert ax.get_xlabel() == "Wave" and texts(ax.get_xticklabels())[:2] == ["First", "2002"]
    assert "Wave = First × ever_treated" in texts(fit.coefplot().axes[0].get_yticklabels())


@pytest.mark.parametrize(("code", "reference"), [(-1000, "[-1, -1000]"), (99, "[-1, 99]")])
def test_a_far_reference_is_named_below_the_axis(data, code, reference):
    data = data.assign(since=np.where(data.ever_treated, data.year - 2006, code))
    [ax] = hi.feols(f"sales ~ i(since, ref={reference}) | firm + year", data).iplot().axes
    assert np.ptp(ax.get_xlim()) < 11 and hollow(ax) == [-1]
    assert str(code) in texts(ax.texts)[-1]


def test_the_axis_of_sunab_counts_periods_since_treatment(data):
    data = data.assign(cohort=np.where(data.ever_treated, 2006, 0), wave=data.year)
    fits = [hi.feols(f"sales ~ sunab(cohort, {t}) | firm + year", data) for t in ("year", "wave")]
    assert hi.iplot(fits).axes[0].get_xlabel() == "Periods since treatment"
    assert fits[0].iplot(labels={"year": "Years on"}).axes[0].get_xlabel() == "Years on"
    ticks = texts(hi.iplot([fits[0], hi.feols(EVENT, data)]).axes[0].get_xticklabels())
    assert {"Periods since treatment = 0", "year = 2006"} <= set(ticks)


def test_a_plot_gives_no_model_the_labels_of_another(data):
    def labelled(variable, first):
        own = data.copy()
        own.attrs = {"variable_labels": {"year": variable}, "value_labels": {"year": {2001: first}}}
        return hi.feols(EVENT, own)

    [ax] = hi.iplot({"a": labelled("Wave", "First"), "b": labelled("Birth", "Old")}).axes
    assert ax.get_xlabel() == "year" and texts(ax.get_xticklabels())[0] == "First / Old"
    assert texts(ax.texts) == ["year is Wave in a and Birth in b."]
