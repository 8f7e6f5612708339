"""The command line gives the library's numbers, and ends every failure with one line."""

import errno
import io
import os
import re
import signal
import socket
import subprocess
import sys
from types import SimpleNamespace

import pandas as pd
import pytest

import hdfe_iols as hi
from hdfe_iols._cli import main

FORMULA = "patents ~ treated + log(rd) | firm + year"
CLUSTERED = {"CRV1": "firm"}
# The library's fits here are only references, and their warnings are beside the point.
pytestmark = pytest.mark.filterwarnings("ignore::hdfe_iols.EstimationWarning")


@pytest.fixture(scope="module")
def panel():
    data = hi.datasets.firm_panel(300, 6)
    return data.assign(
        copies=data.industry % 3 + 1,
        half=data.firm % 2 + 9,
        lat=data.firm % 17 + 0.5,
        lon=data.firm % 23 - 0.25,
    )


@pytest.fixture(scope="module")
def file(panel, tmp_path_factory):
    path = tmp_path_factory.mktemp("cli") / "panel.csv"
    panel.to_csv(path, index=False)
    return path


@pytest.fixture
def run(capsys):
    def run(*words):
        capsys.readouterr()
        code = main([str(word) for word in words])
        out, err = capsys.readouterr()
        said = [line for line in err.splitlines() if "is compiling" not in line]
        return SimpleNamespace(code=code, out=out, said=said)

    return run


@pytest.fixture
def refusal(run):
    def refusal(*words, code=1):
        ended = run(*words)
        assert (ended.code, ended.out, len(ended.said)) == (code, "", 1), ended
        assert ended.said[0].startswith("error: ")
        return ended.said[0]

    return refusal


def estimates(summary):
    """Each term's estimate and standard error, as printed."""
    rows = re.findall(r"(?m)^(\S+) +(-?\d+\.\d+) +(\d+\.\d+) ", summary)
    return {term: (float(estimate), float(error)) for term, estimate, error in rows}


def lines(table):
    """Without the random id that an HTML table is given."""
    if named := re.search(r'id="(\w+)"', table):
        table = table.replace(named[1], "")
    return table.rstrip("\r\n").splitlines()


def assert_prints(ended, fit):
    assert ended.code == 0, ended.said
    printed = estimates(ended.out)
    assert list(printed) == list(fit.coef().index)
    for term, pair in printed.items():
        assert pair == pytest.approx((fit.coef()[term], fit.se()[term]), abs=1e-7)


def test_the_demo_recovers_the_truth_from_a_million_rows(run):
    ended = run("demo")
    assert (ended.code, ended.said) == (0, [])
    assert re.search(r"Observations: +1,0\d\d,\d{3}", ended.out)
    assert "True values: treated = 0.3, log(rd) = 0.5" in ended.out
    assert re.search(r"Time: \d+\.\d\d seconds", ended.out)
    slopes = [estimate for estimate, _ in estimates(ended.out).values()]
    assert slopes == pytest.approx([0.3, 0.5], abs=0.015)


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("a.csv", lambda data, path: data.to_csv(path)),
        ("a.tsv.gz", lambda data, path: data.to_csv(path, sep="\t", index=False)),
        ("a.parquet", lambda data, path: data.to_parquet(path)),
        ("a.dta", lambda data, path: data.to_stata(path)),
    ],
)
def test_each_format_prints_the_librarys_summary(run, panel, tmp_path, name, save):
    save(panel, tmp_path / name)
    ended = run("fit", FORMULA, tmp_path / name, "--cluster", "firm")
    assert (ended.code, ended.said) == (0, [])
    assert ended.out == f"{hi.feiols(FORMULA, panel, CLUSTERED)!r}\n"


def test_the_papers_first_application(run, shared):
    formula = (
        "mean_lights0708 ~ centr_tribe + lnpdmean00s + capdistance1 + seadist1 + borderdist1 + "
        "lnwaterkm + lnkm2split + mean_elev + mean_suit + malariasuit + petroleum + diamondd"
        " | wbcode"
    )
    ended = run("fit", formula, shared / "data" / "mp2013.parquet", "--cluster", "wbcode")
    assert estimates(ended.out)["centr_tribe"] == pytest.approx((0.139, 0.066), abs=5e-4)


@pytest.mark.parametrize(
    ("flags", "keywords"),
    [
        ("--method hdfe --vcov iid", {"method": "hdfe", "vcov": "iid"}),
        (
            "--method fd-hdfe --short firm --short year",
            {"method": "fd-hdfe", "short": ["firm", "year"]},
        ),
        ("--short year --vcov hetero", {"short": "year", "vcov": "hetero"}),
        (
            "--solver two-phase --tol 1e-3 --max-iter 5000 --threads 1",
            {"solver": "two-phase", "tol": 1e-3},
        ),
        ("--cluster industry --vcov crv3", {"vcov": {"CRV3": "industry"}}),
        ("--cluster industry --vcov CRV2", {"vcov": {"CRV2": "industry"}}),
        (
            "--vcov conley --lat lat --lon lon --cutoff 150",
            {"vcov": "conley", "vcov_kwargs": {"lat": "lat", "lon": "lon", "cutoff": 150}},
        ),
        ("--vcov HC3", {"vcov": "HC3"}),
        ("--cluster firm+industry^year", {"vcov": {"CRV1": "firm + industry^year"}}),
        ("--cluster firm --cluster year", {"vcov": {"CRV1": "firm + year"}}),
        (
            "--vcov NW --time-id year --panel-id firm --lag 2",
            {"vcov": "NW", "vcov_kwargs": {"time_id": "year", "panel_id": "firm", "lag": 2}},
        ),
        ("--vcov DK --time-id year", {"vcov": "DK", "vcov_kwargs": {"time_id": "year"}}),
        ("--weights rd --offset cost", {"weights": "rd", "offset": "cost"}),
        (
            "--weights copies --weights-type fweights",
            {"weights": "copies", "weights_type": "fweights"},
        ),
        ("--offset log(rd) --weights copies*2", {"offset": "log(rd)", "weights": "copies*2"}),
        ("--cluster I(firm//3)", {"vcov": {"CRV1": "I(firm//3)"}}),
        ("--debias", {"debias": True}),
        ("--ssc k_adj=false --ssc k_fixef=full", {"ssc": hi.ssc(k_adj=False, k_fixef="full")}),
        ("--jackknife", {"jackknife": True}),
        ("--jackknife 2 --seed 5", {"jackknife": 2, "seed": 5}),
    ],
)
def test_flags_mean_what_the_keywords_do(run, panel, file, flags, keywords):
    ended = run("fit", FORMULA, file, "--digits", 9, *flags.split())
    assert_prints(ended, hi.feiols(FORMULA, panel, **keywords))


@pytest.mark.parametrize(
    ("estimator", "formula"),
    [
        ("fepois", FORMULA),
        ("feols", "sales ~ treated | firm | log_price ~ cost + tax"),
        ("feiols", "sales ~ treated | firm + year | log_price ~ cost"),
        ("feiols", "patents ~ i(year, ever_treated, ref=2003) | firm + year"),
        ("feiols", "patents ~ C(half) + C(copies, Sum) + I((year > 2003).astype(int))"),
        ("feiols", "patents ~ treated | firm + I((year // 2).astype(int))"),
        ("feiols", "patents ~ treated + ever_treated:year | firm + year"),
    ],
)
def test_formulas_find_their_columns(run, panel, file, estimator, formula):
    ended = run("fit", formula, file, "--estimator", estimator, "--table", "csv", "--digits", 7)
    expected = hi.etable(getattr(hi, estimator)(formula, panel), type="csv", digits=7)
    assert (ended.code, ended.out.splitlines()) == (0, expected.splitlines())


@pytest.mark.parametrize("option", ["split", "fsplit"])
def test_several_models_come_in_the_librarys_order(run, panel, file, option):
    formula = "patents + sales ~ csw(treated, log(rd)) | firm"
    ended = run("fit", formula, file, f"--{option}", "half")
    assert ended.out == "\n\n".join(map(repr, hi.feiols(formula, panel, **{option: "half"}))) + "\n"


def test_unusual_names_work_in_every_role(run, panel, tmp_path):
    names = {"patents": "coût", "rd": "R&D | a", "firm": "firm-id", "copies": "n-obs"}
    panel.rename(columns=names).to_csv(tmp_path / "a.csv")
    formula = "`coût` ~ treated | `firm-id` + year"
    flags = "--cluster", "firm-id", "--weights", "n-obs", "--offset", "`R&D | a`", "--digits", 9
    fit = hi.feiols("patents ~ treated | firm + year", panel, weights="copies", offset="rd")
    assert_prints(run("fit", formula, tmp_path / "a.csv", *flags), fit)


def test_reader_flags_and_reports(run, panel, tmp_path):
    holed = panel.assign(rd=panel.rd.mask(panel.index == 7))
    body = holed.to_csv(sep=":", decimal=",", na_rep="-99", index=False)
    (tmp_path / "a.txt").write_text("Патенты\n" + body, "cp1251")
    flags = "--encoding cp1251 --delimiter : --decimal , --header-line 2 --na -99 --digits 9"
    ended = run("fit", FORMULA, tmp_path / "a.txt", *flags.split())
    assert_prints(ended, hi.feiols(FORMULA, holed))
    assert ended.said == ["note: Skipped 1 line above the header on line 2."]


class TestLabels:
    names = ("North", "South", "West")

    @pytest.fixture
    def labelled(self, panel, tmp_path):
        months = pd.to_datetime("2015-08-01") + pd.to_timedelta(panel.year % 6 * 31, "D")
        data = panel.assign(region=panel.firm % 3 + 1, month=months)
        data.to_stata(
            tmp_path / "a.dta",
            convert_dates={"month": "tm"},
            variable_labels={"patents": "Patents granted", "treated": "Tax credit"},
            value_labels={"region": dict(enumerate(self.names, 1))},
        )
        return tmp_path / "a.dta"

    @pytest.mark.parametrize("reference", ["'South'", "2"])
    def test_they_name_levels_and_leave_the_numbers(self, run, panel, labelled, reference):
        formula = f"patents ~ treated + i(region, ref={reference})"
        coded = panel.assign(region=panel.firm % 3 + 1)
        fit = hi.feiols("patents ~ treated + i(region, ref=2)", coded)
        printed = estimates(run("fit", formula, labelled, "--digits", 9).out)
        assert printed["region::West"][0] == pytest.approx(fit.coef()["region::3"], abs=1e-7)

    @pytest.mark.parametrize("flags", [[], ["--table", "text"]])
    def test_variable_labels_are_shown(self, run, labelled, flags):
        printed = run("fit", FORMULA, labelled, *flags).out
        assert "Patents granted" in printed and "Tax credit" in printed

    def test_a_labelled_slope_is_pointed_out(self, run, labelled):
        ended = run("fit", "patents ~ region", labelled)
        assert "region" in estimates(ended.out) and "C(region)" in " ".join(ended.said)

    @pytest.mark.parametrize("reference", ["'2015m9'", "'2015-09'", "668"])
    def test_months_are_named_and_in_order(self, run, labelled, reference):
        printed = estimates(run("fit", f"patents ~ i(month, ref={reference}) | firm", labelled).out)
        months = ["2015m8", "2015m10", "2015m11", "2015m12", "2016m1"]
        assert list(printed) == [f"month::{month}" for month in months]

    @pytest.mark.parametrize("kind", [None, "text", "md", "html", "tex", "csv"])
    def test_control_characters_stay_in_one_harmless_cell(self, run, panel, tmp_path, kind):
        labels = {0: "a", 1: "two\nlines", 2: "b\x1b[31mred"}
        panel.assign(g=(panel.firm % 3).map(labels)).to_csv(tmp_path / "a.csv")
        ended = run("fit", "patents ~ g", tmp_path / "a.csv", *(["--table", kind] if kind else []))
        assert "\x1b" not in ended.out + "".join(ended.said)
        assert any("two" in line and "lines" in line for line in ended.out.splitlines())


@pytest.mark.parametrize("spelling", ["%Y-%m-%d", "%d.%m.%Y", "%b %Y", "%Ym%m"])
def test_any_spelling_of_the_time_gives_the_same_errors(run, panel, tmp_path, spelling):
    months = pd.date_range("2015-09-30", periods=6, freq="ME").strftime(spelling)
    panel.assign(month=months[panel.year - panel.year.min()]).to_csv(tmp_path / "a.csv")
    flags = "--vcov", "DK", "--time-id", "month", "--lag", 2, "--digits", 9
    fit = hi.feiols(FORMULA, panel, "DK", vcov_kwargs={"time_id": "year", "lag": 2})
    assert_prints(run("fit", FORMULA, tmp_path / "a.csv", *flags), fit)


def test_warnings_are_plain_lines_that_advise_flags(run, panel, tmp_path):
    panel[panel.firm <= 15].to_csv(tmp_path / "a.csv")
    ended = run("fit", FORMULA, tmp_path / "a.csv")
    assert ended.code == 0
    assert all(line.startswith("warning: ") for line in ended.said)
    assert any("--vcov CRV3 --cluster firm" in line for line in ended.said)
    assert "vcov=" not in ended.out
    advised = "--vcov", "CRV3", "--cluster", "firm", "--bootstrap"
    followed = run("fit", FORMULA, tmp_path / "a.csv", *advised)
    assert followed.code == 0 and "CRV3" in followed.out and "--bootstrap, model 1" in followed.out


@pytest.mark.parametrize("spelling", ["%Y-%m-%d", "%d.%m.%Y", "%b %Y"])
def test_sunab_with_dates_as_text(run, panel, tmp_path, spelling):
    data = panel.assign(
        t=panel.year - panel.year.min(), g=(panel.firm % 3).map({0: 2, 1: 4, 2: 99})
    )
    dates = pd.date_range("2015-09-30", periods=100, freq="ME").strftime(spelling)
    data.assign(t=dates[data.t], g=dates[data.g]).to_csv(tmp_path / "a.csv")
    formula = "sales ~ sunab(g, t) | firm + t"
    flags = "--estimator", "feols", "--aggregate", "att", "--digits", 7
    printed = estimates(run("fit", formula, tmp_path / "a.csv", *flags).out)
    fit = hi.feols(formula, data)
    expected = [*fit.coef(), fit.aggregate("att").iloc[0, 0]]
    assert [estimate for estimate, _ in printed.values()] == pytest.approx(expected, abs=1e-6)


def test_aggregates_on_a_scale_and_the_pretrend_test(run, panel, tmp_path):
    data = panel.assign(t=panel.year - panel.year.min(), g=(panel.firm % 2).map({0: 3, 1: 99}))
    data.to_csv(tmp_path / "a.csv")
    formula = "sales ~ etwfe(g, t, control='never') | firm + t"
    flags = "--aggregate", "calendar", "--scale", "level", "--pretrend-test"
    printed = run("fit", formula, tmp_path / "a.csv", *flags).out
    fit = hi.feiols(formula, data)
    assert str(round(fit.aggregate("calendar", scale="level").iloc[0, 0], 4)) in printed
    assert fit.pretrend_test().conclusion in printed


@pytest.mark.parametrize("kind", ["text", "md", "html", "tex", "csv"])
def test_printed_tables_are_etables(run, panel, file, kind):
    expected = hi.etable(hi.feiols(FORMULA, panel), type=kind, digits=5)
    ended = run("fit", FORMULA, file, "--table", kind, "--digits", 5)
    assert lines(ended.out) == lines(expected)


@pytest.mark.parametrize("suffix", [".tex", ".html", ".md", ".CSV", ".docx"])
def test_written_tables_are_etables(run, panel, file, tmp_path, suffix):
    fit = hi.feiols(FORMULA, panel)
    ours, theirs = tmp_path / f"ours{suffix}", tmp_path / f"theirs{suffix}"
    assert run("fit", FORMULA, file, "--output", ours).out == f"{fit!r}\n"
    if suffix == ".docx":
        import docx

        cells = [cell.text for row in docx.Document(ours).tables[0].rows for cell in row.cells]
        assert any(f"{fit.coef()['treated']:.3f}" in cell for cell in cells)
    else:
        hi.etable(fit, file_name=theirs)
        assert lines(ours.read_text("utf-8")) == lines(theirs.read_text("utf-8"))


def test_a_saved_fit_loads_with_the_same_summary(run, file, tmp_path):
    ended = run("fit", FORMULA, file, "--output", tmp_path / "fit.json")
    assert ended.out == f"{hi.load(tmp_path / 'fit.json')!r}\n"


def test_the_input_is_never_overwritten(refusal, file, tmp_path, monkeypatch):
    before = file.read_bytes()
    os.link(file, tmp_path / "link.csv")
    for home in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(home, str(file.parent))
    for output in (file, tmp_path / "link.csv", "~/panel.csv"):
        assert "is the input file" in refusal("fit", FORMULA, file, "--output", output)
    assert file.read_bytes() == before


def test_an_unwritable_output_is_refused_before_reading(refusal, tmp_path):
    (tmp_path / "a.tex").mkdir()
    command = "fit", FORMULA, tmp_path / "absent.csv", "--output"
    assert "it is a folder" in refusal(*command, tmp_path / "a.tex")
    assert "no folder" in refusal(*command, tmp_path / "absent" / "a.tex")
    assert "must end in .tex" in refusal(*command, tmp_path / "a.pdf", code=2)


def test_a_failed_write_does_not_lose_the_summary(run, file, tmp_path):
    ended = run("fit", FORMULA, file, "--output", tmp_path / ("long" * 100 + ".md"))
    assert (ended.code, list(estimates(ended.out))) == (1, ["treated", "log(rd)"])
    assert len(ended.said) == 1 and "Cannot write" in ended.said[0]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--clustr firm", "Did you mean '--cluster'"),
        ("--method withn", "Did you mean 'within'"),
        ("extra", "one word too many"),
        ("--cluster", "expected one argument"),
        ("--digits -1", "from 0 to 17"),
        ("--estimator fepois --jackknife", "--jackknife applies to feiols"),
        ("--estimator feols --debias", "--debias applies to"),
        ("--debias --jackknife", "the same bias"),
        ("--split half --fsplit half", "give one of them"),
        ("--vcov iid --cluster firm", "--cluster goes with --vcov CRV1"),
        ("--vcov CRV3", "needs --cluster"),
        ("--vcov NW", "needs --time-id"),
        ("--vcov conley --lat lat --lon lon", "needs --cutoff"),
        ("--cutoff 5", "--cutoff needs --vcov conley"),
        ("--lag 0", "--lag needs --vcov NW|DK"),
        ("--weights-type fweights", "needs --weights"),
    ],
)
def test_misused_flags_exit_with_2(refusal, file, flags, cause):
    assert cause in refusal("fit", FORMULA, file, *flags.split(), code=2)


@pytest.mark.parametrize(
    ("formula", "flags", "code", "cause"),
    [
        ("patents ~ log(rdd)", [], 1, "Did you mean 'rd'"),
        ("patents treated", [], 1, "Cannot read"),
        ("cost ~ treated", [], 1, "is negative"),
        (FORMULA, ["--cluster", ""], 1, "''"),
        (FORMULA, ["--tol", "2"], 1, "--tol 2.0 must be"),
        (FORMULA, ["--max-iter", "1"], 4, "iteration"),
        # Names of the command's own code are out of a formula's reach.
        ("patents ~ read_table(rd)", [], 1, "'read_table'"),
    ],
)
def test_library_errors_are_one_line(refusal, file, formula, flags, code, cause):
    assert cause in refusal("fit", formula, file, *flags, code=code)


def test_an_estimate_that_does_not_exist_exits_with_3(refusal, tmp_path):
    pd.DataFrame({"y": [0, 0, 0, 1, 2], "x": [0, 0, 0, 1, 2]}).to_csv(tmp_path / "a.csv")
    assert "'x'" in refusal("fit", "y ~ x", tmp_path / "a.csv", code=3)


@pytest.mark.parametrize(
    ("event", "code", "line"),
    [
        (lambda: signal.raise_signal(signal.SIGINT), 130, "Interrupted"),
        (lambda: bytearray(2**62), 1, "Out of memory"),
        (lambda: 1 / 0, 70, "Unexpected ZeroDivisionError"),
    ],
)
def test_other_endings_have_no_traceback(refusal, file, monkeypatch, event, code, line):
    monkeypatch.setattr(hi, "feiols", lambda *_, **__: event())
    # A suite started in the background inherits an ignored SIGINT.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        assert line in refusal("fit", FORMULA, file, code=code)
    finally:
        signal.signal(signal.SIGINT, previous)


def test_a_full_disk_under_the_output(refusal, file, monkeypatch):
    class Full(io.StringIO):
        def flush(self):
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", Full())
        assert "No space left" in refusal("fit", FORMULA, file)


@pytest.mark.parametrize(("flags", "shown"), [([], rb"co\xfbt"), (["--table=html"], b"co&#251;t")])
def test_a_terminal_that_cannot_show_a_name(run, panel, tmp_path, monkeypatch, flags, shown):
    panel.rename(columns={"cost": "coût"}).to_csv(tmp_path / "a.csv")
    terminal = io.TextIOWrapper(io.BytesIO(), "ascii")
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", terminal)
        assert run("fit", "patents ~ `coût`", tmp_path / "a.csv", *flags).code == 0
    assert shown in terminal.buffer.getvalue()


def test_a_process_reads_standard_input_and_survives_a_closed_pipe(panel, file, tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    command = sys.executable, "-m", "hdfe_iols", "fit", FORMULA, "-", "--output", tmp_path / "a.md"
    with open(writer, "wb") as closed:
        ended = subprocess.run(
            command, input=file.read_bytes(), stdout=closed, stderr=subprocess.PIPE, timeout=120
        )
    assert ended.returncode == 141
    assert [line for line in ended.stderr.splitlines() if b"is compiling" not in line] == []
    assert f"{hi.feiols(FORMULA, panel).coef()['treated']:.3f}" in (tmp_path / "a.md").read_text()


def test_help_and_version(run):
    assert run("--version").out == f"hdfe-iols {hi.__version__}\n"
    assert run().out == run("--help").out
    ended = run("fit", "--help")
    assert ended.code == 0 and ended.out.isascii() and "trusted source" in ended.out


def test_the_choices_in_the_help_are_the_librarys(run):
    from hdfe_iols._estimate.algorithms import METHODS
    from hdfe_iols._estimate.solve import SOLVERS

    shown = run("fit", "--help").out.split()
    assert "|".join(METHODS) in shown and "|".join(SOLVERS) in shown


def test_without_dask_one_line_names_the_extra(refusal, tmp_path, monkeypatch):
    for module in ("dask.dataframe", "distributed"):
        monkeypatch.setitem(sys.modules, module, None)
    for flags in ([], ["--scheduler", "unused"]):
        assert "hdfe_iols[dask]" in refusal("fit", FORMULA, tmp_path, *flags)


@pytest.fixture(scope="module")
def folder(panel, tmp_path_factory):
    pytest.importorskip("dask.dataframe")
    path = tmp_path_factory.mktemp("hive")
    panel.to_parquet(path, partition_cols=["year"])
    return path


@pytest.fixture(scope="module")
def cluster():
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(
        n_workers=1,
        threads_per_worker=2,
        processes=False,
        protocol="tcp",
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    ) as cluster:
        yield cluster


class TestDask:
    formula = "patents ~ treated + log(rd) + ever_treated:year | firm + year"

    def test_a_hive_folder_gives_the_fit_in_memory(self, run, panel, folder):
        ended = run("fit", self.formula, folder, "--cluster", "industry", "--digits", 9)
        assert_prints(ended, hi.feiols(self.formula, panel, {"CRV1": "industry"}))
        assert ended.said == []

    def test_where_chooses_the_rows_of_a_folder_as_of_a_file(self, run, panel, folder, file):
        fit = hi.feiols(FORMULA, panel[(panel.firm > 50) & (panel.year != 2003)])
        for source in (folder, file):
            flags = "--where", "firm > 50 and year != 2003", "--digits", 9
            assert_prints(run("fit", FORMULA, source, *flags), fit)

    @pytest.mark.parametrize("is_folder", [True, False])
    def test_the_scheduler_does_the_work(self, run, panel, folder, cluster, tmp_path, is_folder):
        panel.assign(firm="F" + panel.firm.astype(str)).to_parquet(tmp_path / "a.parquet")
        source = folder if is_folder else tmp_path / "a.parquet"
        before = cluster.scheduler.n_tasks
        flags = "--scheduler", cluster.scheduler_address, "--where", "rd > 1", "--digits", 9
        assert_prints(run("fit", FORMULA, source, *flags), hi.feiols(FORMULA, panel[panel.rd > 1]))
        assert cluster.scheduler.n_tasks > before

    def test_a_scheduler_takes_only_parquet(self, refusal, file, cluster):
        address = cluster.scheduler_address
        assert "needs Parquet" in refusal("fit", FORMULA, file, "--scheduler", address)

    def test_a_scheduler_that_does_not_answer(self, refusal, folder, monkeypatch):
        monkeypatch.setattr("hdfe_iols._cli.commands.CONNECT_SECONDS", 0.3)
        with socket.socket() as deaf:
            deaf.bind(("127.0.0.1", 0))
            address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
            assert "Cannot connect" in refusal("fit", FORMULA, folder, "--scheduler", address)
