import csv
import io
import re
import shutil
import subprocess
import sys
from html.parser import HTMLParser

import docx
import maketables
import numpy as np
import pandas as pd
import pyfixest as pf
import pytest

import hdfe_iols as hi

pytestmark = [
    pytest.mark.filterwarnings("ignore::hdfe_iols.BiasWarning"),
    pytest.mark.filterwarnings("ignore::hdfe_iols.InferenceWarning"),
    pytest.mark.filterwarnings("ignore:The inplace keyword"),  # From pyfixest.
]
OUTCOME, TERM, DIMENSION = "a_b%#&<b>", "=coût|x^2~\\y$a$", "[f]+{g}"
CLUSTER, SPLIT, LABEL = "@c:d", '*Δ--ą"q"', "-<script>1</script>"


@pytest.fixture(scope="module")
def data():
    return hi.datasets.firm_panel(300)


@pytest.fixture(scope="module")
def fit(data):
    return hi.feiols("patents ~ treated + log(rd) | firm + year", data)


@pytest.fixture(scope="module")
def fits(data):
    return hi.feiols("patents + sales ~ treated + log(rd) | csw(firm, year)", data)


@pytest.fixture(scope="module")
def awkward(data):
    odd = data.assign(half=np.where(data.industry > 20, SPLIT, "+1+1")).rename(
        columns={"patents": OUTCOME, "rd": TERM, "firm": DIMENSION, "industry": CLUSTER}
    )
    formula = f"`{OUTCOME}` ~ treated + `{TERM}` + I(cost * 1e7) | `{DIMENSION}`"
    fits = hi.feiols(formula, odd, {"CRV1": CLUSTER}, split="half")
    return dict(models=fits, labels={"treated": LABEL}, caption=OUTCOME, notes=TERM)


def rows(models, **options):
    frame = hi.etable(models, "df", **options)
    return {label: list(cells) for (_, label), cells in frame.iterrows()}


def terms(models, **options):
    return list(hi.etable(models, "df", **options).loc["coef"].index)


def html_texts(html):
    texts, parser = [], HTMLParser()
    parser.handle_data = lambda text: texts.append(text.strip())
    parser.feed(html)
    return texts


def test_the_papers_estimate_appears_with_its_sample(shared):
    data = pd.read_parquet(shared / "data" / "mp2013.parquet")
    controls = (
        "lnpdmean00s + capdistance1 + seadist1 + borderdist1 + lnwaterkm + lnkm2split + mean_elev"
        " + mean_suit + malariasuit + petroleum + diamondd"
    )
    fit = hi.feiols(f"mean_lights0708 ~ centr_tribe + {controls} | wbcode", data)
    assert rows(fit, keep="centr") == {
        "centr_tribe": ["0.139**\n(0.066)"],
        "wbcode FE": ["Yes"],
        "Method": ["iOLS (within)"],
        "Standard errors": ["by wbcode"],
        "Clusters": ["48"],
        "Observations": ["682"],
        "Share of zeros": ["24.0%"],
    }


@pytest.mark.parametrize("kind", ["text", "md", "html", "tex", "csv"])
def test_a_suffix_picks_the_type_and_the_file_holds_the_string(fit, kind, tmp_path):
    path = tmp_path / f"table.{kind.replace('text', 'txt')}"
    text = hi.etable(fit, file_name=path, digits=5)
    assert path.read_text().strip() == text.strip()
    assert f"{fit.coef()['treated']:.5f}" in text and f"{fit.se()['treated']:.5f}" in text
    mark = {"text": "=====", "md": "| :--", "html": "<table", "tex": "toprule", "csv": ",(1)"}
    assert mark[kind] in text


def test_fits_and_the_default_result_display_as_the_table(fits):
    assert repr(fits) == str(hi.etable(fits)) == fits.etable("text")
    assert f"({fits[3].se()['treated']:.3f})" in html_texts(fits._repr_html_())
    assert rows(fits)["year FE"] == ["No", "Yes", "No", "Yes"]
    assert repr(fits[:0]) == "No fits."


def test_a_wide_table_continues_below_in_a_terminal(fits, monkeypatch):
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    monkeypatch.setenv("COLUMNS", "60")
    text = repr(fits)
    assert max(map(len, text.splitlines())) <= 60
    assert text.count("Observations") == 2 and "(4)" in text


def test_instruments_and_other_covariances_get_their_rows(data, fit):
    formula = "sales ~ treated | firm + year | log_price ~ cost + tax"
    iv = hi.feiols(formula, data, {"CRV1": "firm + industry"})
    table = rows([iv, fit.with_vcov("hetero"), fit.with_vcov({"CRV3": "year"})])
    assert table["Method"][0] == "i2SLS (within)"
    assert table["Standard errors"] == ["by firm and industry", "robust", "CRV3 by year"]
    assert table["Clusters"] == ["300 and 40", "", "10"]
    assert table["First-stage F"] == [f"{iv.first_stage['F'].iloc[0]:,.1f}", "", ""]


def test_pyfixest_fits_stand_beside_ours_in_both_packages(data):
    arguments = "sales ~ treated + C(year) | firm", data, {"CRV1": "industry"}
    pair = [hi.feols(*arguments), pf.feols(*arguments)]
    table = rows(pair)
    assert "year = 2002" in table and "Share of zeros" in table
    assert all(ours == theirs for ours, theirs in table.values())
    direct = maketables.ETable(pair, model_stats=["N", "se_type", "n_clusters"]).df
    assert direct.iloc[:, 0].tolist() == direct.iloc[:, 1].tolist()
    several = pf.feols("sales ~ sw(treated, cost) | firm", data)
    assert len(rows([several, pair[0]])["Method"]) == 3


def test_keep_drop_and_order_take_names_and_expressions(data):
    fit = hi.feiols("patents ~ treated + log(rd) + rd + cost", data)
    assert terms(fit) == ["treated", "log(rd)", "rd", "cost", "Intercept"]
    assert terms(fit, keep=["log(rd)", "^t"]) == ["log(rd)", "treated"]
    assert terms(fit, keep="rd") == ["log(rd)", "rd"]
    assert terms(fit, keep="rd", exact_match=True) == ["rd"]
    assert terms(fit, keep="log(") == ["log(rd)"]
    assert terms(fit, drop=["log(rd)", "Int|cost"], order="rd") == ["rd", "treated"]


def test_labels_reach_interactions_levels_effects_and_clusters(data):
    data = data.assign(**{"a:b": data.cost, "c[1]": data.tax})
    formula = "patents ~ `a:b` + `c[1]` + treated:cost + i(year, ever_treated, ref=2005) | firm"
    fit = hi.feiols(formula + " + industry^year", data, short="firm")
    labels = {"year": "Year", "cost": "Cost", "firm": "Firm", "ever_treated": "Treated"}
    table = rows(fit, labels=labels)
    wanted = {"a:b", "c[1]", "treated × Cost", "Year = 2001 × Treated", "industry × Year FE"}
    assert wanted <= table.keys() and table["Standard errors"] == ["by Firm"]
    table = rows(fit, cat_template="{value}", felabels={"industry^year": "Trends"})
    assert {"2001 × ever_treated", "Trends"} <= table.keys()


def test_heads_cells_and_statistics_can_be_set(fit):
    frame = hi.etable(
        [fit, fit], "df", model_heads=["A", "B"], head_order="h", keep="treated", show_fe=False,
        coef_fmt="b:.1f* [ci95l, own]", signif_code=[], custom_stats={"own": [[1, 2], [3, 4]]},
        model_stats=["N"], model_stats_labels={"N": "n"}, custom_model_stats={"Mean": [0.5, "x"]},
    )  # fmt: skip
    assert list(frame.columns) == [("A", "(1)"), ("B", "(2)")]
    low = fit.confint().iloc[0, 0]
    assert frame.iloc[:, 1].tolist() == [f"0.4 [{low:.3f}, 3.000]", "x", "2,852"]
    assert rows({"Base": fit}) == rows(fit) and "Base" in hi.etable({"Base": fit}, "text")


@pytest.mark.parametrize("scale", [1e3, 1e4, 1e9, 1e-12])
def test_a_coefficient_keeps_its_figures_in_any_units(data, scale):
    fit = hi.feiols("patents ~ x | firm", data.assign(x=data.treated * scale))
    b, se = (float(text.strip("()*")) for text in rows(fit)["x"][0].split("\n"))
    assert (b, se) == pytest.approx((fit.coef()["x"], fit.se()["x"]), rel=0.03, abs=0)


def test_a_missing_error_gets_no_stars():
    fit = hi.feols("y ~ x", pd.DataFrame({"y": [1.0, 3.0], "x": [0.0, 1.0]}))
    assert rows(fit)["x"] == ["2.000\n(n/a)"]


def test_text_stays_text_in_html_and_columns_keep_their_order(awkward, fits):
    html = hi.etable(type="html", **awkward)
    wanted = {OUTCOME, TERM, LABEL, f"{DIMENSION} FE", f"by {CLUSTER}", f"half = {SPLIT}"}
    assert wanted <= set(html_texts(html))
    assert html.isascii() and "<script>" not in html and "<b>" not in html
    texts = html_texts(hi.etable([fits[0], fits[2], fits[1]], "html", model_heads=["sales"] * 3))
    assert [text for text in texts if re.fullmatch(r"\(\d\)", text)] == ["(1)", "(2)", "(3)"]


def test_text_stays_text_in_markdown(awkward):
    text = hi.etable(type="md", **awkward)
    assert r"| =coût\|x\^2\~\\y\$a\$ " in text and "<script>" not in text
    lines = [line for line in text.splitlines() if line.startswith("|")]
    assert {len(re.findall(r"(?<!\\)\|", line)) for line in lines} == {4}


def test_text_stays_text_in_word(awkward, tmp_path):
    hi.etable(file_name=tmp_path / "t.docx", **awkward | {"notes": "bell\a"})
    table = docx.Document(tmp_path / "t.docx").tables[0]
    cells = {cell.text for row in table.rows for cell in row.cells}
    assert {OUTCOME, TERM, LABEL, f"by {CLUSTER}", f"half = {SPLIT}", "bell "} <= cells


def test_a_csv_file_holds_no_formula(awkward, fit, tmp_path):
    hi.etable(file_name=tmp_path / "t.csv", model_heads=["@SUM(A1)", " +1+1"], **awkward)
    text = (tmp_path / "t.csv").read_text("utf-8-sig")
    cells = {cell for line in csv.reader(io.StringIO(text)) for cell in line}
    assert {OUTCOME, f"'{TERM}", f"'{LABEL}", "'@SUM(A1)", "' +1+1"} <= cells
    for cell in cells:
        if cell.lstrip().startswith(("=", "+", "-", "@")):
            float(cell.rstrip("*"))
    assert "Observations,2852\n" in hi.etable(fit, "csv")


def test_text_is_escaped_for_latex(awkward, fit):
    text = hi.etable(type="tex", **awkward)
    assert r"\caption{a\_b\%\#\&\textless{}b\textgreater{}}" in text
    assert r"\textbar{}x\textasciicircum{}2\textasciitilde{}\textbackslash{}y\$a\$" in text
    with pytest.warns(hi.EstimationWarning, match="'年'.*xelatex"):
        hi.etable(fit, "tex", labels={"year": "年"})


@pytest.fixture
def pdflatex(tmp_path):
    """Compiles tables on a page with one-inch margins, and gives the log."""
    find = ["kpsewhich", "booktabs.sty", "makecell.sty", "threeparttable.sty"]
    if not shutil.which("pdflatex") or subprocess.run(find, capture_output=True).returncode:
        pytest.skip("pdflatex, or a package that the tables need, is absent")

    def compiled(tables):
        (tmp_path / "t.tex").write_text(
            r"\documentclass{article}\usepackage{booktabs, makecell, tabularx, threeparttable}"
            r"\textwidth=6.5in\begin{document}" + "\n\n".join(tables) + r"\end{document}",
            "utf-8",
        )
        command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "-draftmode", "t.tex"]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, errors="replace")
        assert done.returncode == 0, done.stdout[-1500:]
        return done.stdout

    return compiled


def test_latex_with_awkward_labels_compiles(awkward, fit, pdflatex):
    latin = "".join(chr(code) for code in range(32, 0x17F) if chr(code) not in "ĦħĸĿŀŉŦŧ")
    tables = [
        hi.etable(type="tex", tab_label="tab:a_b", **awkward),
        hi.etable([fit, fit], "tex", model_heads=["[a]", ""], notes=["", "[b]", "*c", latin]),
        hi.etable(fit, "tex", coef_fmt="b* \n [se]", labels={"treated": "two\n[lines] αβΔ≤²"}),
    ]
    assert "Missing character" not in pdflatex([r"\tracinglostchars=2", *tables])


def test_wide_latex_fits_the_page_and_keeps_stars_off_the_next_column(data, pdflatex):
    fit = hi.feols("I(-patents) ~ treated + log(rd) | firm", data)
    tables = [r"\noindent" + hi.etable([fit] * count, "tex") for count in range(1, 11)]
    measure = r"\\sbox0{$^{***}$}\\ifdim\\wd0>2\\tabcolsep\\errmessage{stars}\\fi\g<0>"
    assert "Overfull" not in pdflatex(re.sub(r"\\begin\{tabular", measure, own) for own in tables)


def test_double_braces_are_no_markup_in_html(fit):
    html = hi.etable(fit, "html", model_heads=["{{a^2}}"], notes="{{{b_2}}}")
    assert {"{{a^2}}", "{{{b_2}}}"} <= set(html_texts(html))


def test_an_infinite_value_takes_any_format(fit):
    options = {"custom_stats": {"own": [[np.inf, 1.2]]}, "coef_fmt": "own:d"}
    assert rows(fit, **options)["treated"] == ["inf"]


def test_a_fit_shows_its_names_as_text_in_a_notebook(awkward):
    fit = awkward["models"][0]
    assert {TERM, f"{fit.coef()[TERM]:.4f}"} <= set(html_texts(fit._repr_html_()))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"models": []}, "no models"),
        ({"models": "y ~ x"}, "str is not a fitted model"),
        ({"type": "latex"}, "Did you mean 'tex'"),
        ({"file_name": "t.pdf"}, "does not tell the type"),
        ({"file_name": "absent/t.tex"}, "Cannot write"),
        ({"digits": -1}, "whole number"),
        ({"keep": "treatd"}, "Did you mean 'treated'"),
        ({"drop": "x("}, "neither a term nor"),
        ({"order": ["nothing"]}, "matches no coefficient"),
        ({"labels": ["a"]}, "must be a dict"),
        ({"model_heads": ["a", "b"]}, "has 1 model"),
        ({"signif_code": [0.1, 0.05]}, "rising"),
        ({"coef_fmt": "beta"}, "names no statistic"),
        ({"model_stats": ["zero"]}, "Did you mean 'zeros'"),
        ({"custom_stats": {"own": [[1]]}}, "2 coefficients"),
        ({"type": "tex", "tab_label": "a}b"}, "LaTeX label"),
        ({"captoin": "a"}, "Did you mean 'caption'"),
    ],
)
def test_bad_input_names_its_cause(fit, options, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(hi.InputError, match=message):
        hi.etable(**{"models": fit} | options)


def test_importing_the_package_loads_no_table_or_plot_library():
    code = "import sys, hdfe_iols; assert not {'maketables', 'matplotlib'} & sys.modules.keys()"
    subprocess.run([sys.executable, "-c", code], check=True, cwd=hi.__path__[0] + "/..")


@pytest.mark.parametrize("mark", ["\n", "\r\n", "\x1b[2J", "\t", "\0", "\x85", "\u2028", "\u202e"])
def test_a_line_break_or_control_character_in_the_data_stays_one_harmless_cell(data, mark):
    def outputs(text):
        odd = data.assign(
            g=np.where(data.cost > 0, text, "a"), part=np.where(data.tax > 0, text, "a")
        )
        odd = odd.assign(**{text: odd.industry})
        odd.attrs["variable_labels"] = {"patents": text, "firm": text, "treated": text}
        fits = hi.feols("patents ~ g + treated | firm", odd, {"CRV1": text}, split="part")
        tables = [fits.etable(kind, notes="-") for kind in ("text", "md", "csv", "tex", "html")]
        cells = [cell.text for row in fits.etable("docx").tables[0].rows for cell in row.cells]
        return [*tables, fits[1]._repr_html_(), "\n".join(cells)], repr(fits[1])

    (tables, summary), (plain_tables, _) = outputs(f"b{mark}c"), outputs("bc")
    assert [text.count("\n") for text in tables] == [text.count("\n") for text in plain_tables]
    assert all(text.replace("\n", "").isprintable() for text in [*tables, summary])
    spelled = f"b{ascii(mark)[1:-1]}c"
    assert f"g = {spelled}" in tables[0] and f"\ng[T.{spelled}]" in summary


def test_a_line_break_that_the_caller_writes_stays_inside_its_cell(fit):
    options = {"labels": {"treated": "two\nlines"}}
    assert "two\nlines" in rows(fit, **options)
    assert all("two lines" in hi.etable(fit, kind, **options) for kind in ("text", "md", "csv"))
    assert "two\nlines FE" in rows(fit, labels={"firm": "two\nlines"})


def test_a_variance_of_zero_is_never_significant():
    fit = hi.feols("y ~ 1", pd.DataFrame({"y": [2.0] * 4}))
    assert fit.se().item() == 0 and fit.tidy().iloc[0, 2:].isna().all()
    assert "*" not in rows(fit)["Intercept"][0]


def test_coefficients_share_a_row_only_if_they_mean_the_same(data):
    assert terms([hi.feols(f"sales ~ {t}", data) for t in ("0 + rd:tax", "0 + tax:rd")]) == [
        "rd × tax"
    ]
    fits = [hi.feols(f"sales ~ C(year % 3, ref={base}) | firm", data) for base in (0, 1)]
    assert {"year % 3 = 2 (base: 0)", "year % 3 = 2 (base: 1)"} <= set(terms(fits))


@pytest.mark.filterwarnings("ignore:Dropped")
def test_the_summary_and_the_table_say_what_a_lost_reference_became(data):
    rest = data.query("not (year == 2003 and ever_treated == 1)")
    fit = hi.fepois("patents ~ i(year, ever_treated, ref=2003) | firm + year", rest)
    [base] = [name.split(":")[2] for name in fit.dropped_terms]
    for text in repr(fit), fit.etable("text"), fit.lean().etable("tex"):
        assert f"against year = {base}, not 2003" in " ".join(text.split())


def test_the_datas_labels_reach_the_summary_and_the_table(data):
    labelled = data.assign(region=data.industry % 2)
    labelled.attrs["variable_labels"] = {"patents": "Patents granted", "region": "Region"}
    labelled.attrs["value_labels"] = {"region": {0: "North", 1: "South"}}
    fit = hi.feiols("patents ~ C(region) | year", labelled)
    assert "patents: Patents granted" in repr(fit) and "South" in repr(fit)
    assert terms(fit) == ["Region = South"] and "Patents granted" in fit.etable("text")
    assert terms(fit, labels={"region": "Area"}) == ["Area = South"]


def test_no_model_gets_the_labels_of_another(data):
    def labelled(outcome, slope):
        own = data.copy()
        own.attrs["variable_labels"] = {"sales": outcome, "cost": slope, "firm": "Firm"}
        return hi.feols("sales ~ cost | firm", own)

    fits = [labelled("Sales", "Price"), labelled("Wage", "Age")]
    assert list(hi.etable(fits, "df").columns) == [("Sales", "(1)"), ("Wage", "(2)")]
    assert {"cost", "Firm FE"} <= rows(fits).keys()
    assert "cost is Price in (1) and Age in (2)." in hi.etable(fits, "md")
    assert "Price" not in hi.etable(fits, "md", labels={"cost": "Cost"})


def test_proportional_changes_have_the_stars_of_their_coefficients(fit):
    def stars(model, **options):
        return [
            cell.count("*") for cell in hi.etable(model, "df", **options).loc["coef"].iloc[:, 0]
        ]

    assert stars(fit.effects()) == stars(100 * fit.effects(0.1)) == stars(fit) != [0, 0]
    assert stars(fit.effects().iloc[::-1]) == stars(fit)[::-1]
    assert stars(fit, custom_estimates=hi.Fit.effects) == 2 * stars(fit)


def test_estimates_without_p_values_are_not_passed_off_as_insignificant(fit):
    bare = fit.tidy()[["Estimate", "Std. Error"]]
    assert "*" not in hi.etable(bare, "text")
    assert "without a p-value" in hi.etable([fit, bare], "md")


def test_three_ways_of_clustering_are_a_list(fit):
    table = rows(fit.with_vcov({"CRV1": "firm + industry + year"}))
    assert table["Standard errors"] == ["by firm, industry and year"]
    assert re.fullmatch(r"\d+, 40 and 10", table["Clusters"][0])


def test_options_name_an_interaction_in_either_order(data):
    fits = [hi.feols(f"sales ~ 0 + cost + {term}", data) for term in ("rd:tax", "tax:rd")]
    assert terms(fits, drop="rd:tax") == ["cost"]
    assert terms(fits[0], order="tax:rd", labels={"tax:rd": "Both"}) == ["Both", "cost"]


def test_latex_goes_in_as_written_and_is_plain_text_elsewhere(fit):
    beta, firm = hi.Latex(r"$\hat{\beta}_1$"), hi.Latex(r"\textsc{Firm} \& co")
    options = dict(
        models={hi.Latex(r"$\delta = 1$", "delta 1"): fit},
        labels={"treated": beta, "firm": firm, "log(rd)": "$x$"},
        custom_model_stats={hi.Latex("[$R^2$]"): [beta]},
        caption=firm,
        notes=[beta, "5%"],
    )
    tex = hi.etable(type="tex", **options)
    assert tex.count(beta.source) == 3 and tex.isascii()
    for text in (r"\textsc{Firm} \& co FE", r"$\delta = 1$", r"\$x\$", r"5\%", "{}[$R^2$]"):
        assert text in tex
    assert {"β_1", "Firm & co FE", "delta 1"} <= set(html_texts(hi.etable(type="html", **options)))
