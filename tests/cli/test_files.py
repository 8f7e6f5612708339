"""A file as people save it gives the clean file's columns, a report, or a refusal in one line."""

import bz2
import csv
import datetime
import gzip
import io
import lzma
import os
import unicodedata
import zipfile

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hdfe_iols import InputError
from hdfe_iols._cli.files import ReadOptions, Wanted, read_lazily, read_table

COLUMNS = {
    "firm": ["Müller AG", "Müller AG", "O'Neil, Inc", "O'Neil, Inc", "Ärzte", "Ärzte"],
    "year": [2001, 2002, 2001, 2002, 2001, 2002],
    "y": [1234.5, 0.0, 20.25, 1000000.0, 7.0, 0.125],
    "x": [-1.5, 2.25, None, 0.5, -0.75, 3.0],
}
WANTED = Wanted(list(COLUMNS), labels={"firm", "year"})


def text(delimiter=",", number=repr, missing="", **dialect):
    def cell(value):
        return missing if value is None else number(value) if isinstance(value, float) else value

    out = io.StringIO()
    writer = csv.writer(out, delimiter=delimiter, lineterminator="\n", **dialect)
    writer.writerows([COLUMNS, *(map(cell, row) for row in zip(*COLUMNS.values(), strict=True))])
    return out.getvalue()


def grouped(thousands, decimal):
    return lambda value: f"{value:,}".translate({ord(","): thousands, ord("."): decimal})


def inserted(line, at=3):
    lines = CLEAN.splitlines()
    return "\n".join([*lines[:at], line, *lines[at:]]) + "\n"


def zipped(content):
    out = io.BytesIO()
    with zipfile.ZipFile(out, "w") as archive:
        archive.writestr("panel.csv", content)
    return out.getvalue()


def stored(writer, **settings):
    out = io.BytesIO()
    getattr(pd.DataFrame(COLUMNS), writer)(out, **settings)
    return out.getvalue()


def as_lists(frame):
    return {name: [None if pd.isna(v) else v for v in own.tolist()] for name, own in frame.items()}


CLEAN = text()


@pytest.fixture
def read(tmp_path):
    """Reads content as a file. The reports of the last call are in `read.said`."""

    def read(content, wanted=WANTED, **options):
        path = tmp_path / "data"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        lines = []
        frame = read_table(path, wanted, ReadOptions(**options), lines.append)
        read.said = "\n".join(lines)
        read.frame = frame
        return as_lists(frame)

    return read


@pytest.fixture
def column(read):
    """Reads cells as the column `v` of a file, beside a counter."""

    def column(*cells, delimiter=";", is_label=False, **options):
        out = io.StringIO()
        csv.writer(out, delimiter=delimiter).writerows([("n", "v"), *enumerate(cells)])
        wanted = Wanted(["n", "v"], labels={"v"} if is_label else ())
        return read(out.getvalue(), wanted, **options)["v"]

    return column


# Each kind has its content, and what the reader must say of it ("" for nothing).
SAME = {
    "clean": (CLEAN, ""),
    "byte-order mark": (CLEAN.encode("utf-8-sig"), ""),
    "mark before a quote": (text(quoting=csv.QUOTE_ALL).encode("utf-8-sig"), ""),
    "utf-16": (CLEAN.encode("utf-16"), ""),
    "utf-16 without a mark": (CLEAN.encode("utf-16-be"), ""),
    "utf-32": (CLEAN.encode("utf-32"), ""),
    "excel unicode text": (text("\t").replace("\n", "\r\n").encode("utf-16"), ""),
    "cp1252": (CLEAN.encode("cp1252"), "read as cp1252"),
    "decomposed accents": (unicodedata.normalize("NFD", CLEAN), ""),
    "windows line ends": (CLEAN.replace("\n", "\r\n"), ""),
    "old mac line ends": (CLEAN.replace("\n", "\r"), ""),
    "doubled carriage returns": (CLEAN.replace("\n", "\r\r\n"), "Left out 6 rows"),
    "no last line end": (CLEAN.rstrip(), ""),
    "dos end mark": (CLEAN + "\x1a", "1 empty line"),
    "gzip": (gzip.compress(CLEAN.encode()), ""),
    "gzipped utf-16 tabs": (gzip.compress(text("\t").encode("utf-16")), ""),
    "zip": (zipped(CLEAN), ""),
    "bzip2": (bz2.compress(CLEAN.encode()), ""),
    "xz": (lzma.compress(CLEAN.encode()), ""),
    "tabs": (text("\t"), ""),
    "pipes": (text("|"), ""),
    "spaces": (text(" ", missing="NA"), "'NA' as missing"),
    "declared delimiter": ("sep=;\n" + text(";"), ""),
    "decimal commas": (text(";", grouped("", ",")), "decimal comma"),
    "quoted decimal commas": (text(",", grouped("", ",")), "decimal comma"),
    "thousands commas": (text(",", grouped(",", ".")), "thousands separators"),
    "thousands points": (text(";", grouped(".", ",")), "thousands separators"),
    "thousands spaces": (text(";", grouped("\u202f", ",")), "thousands separators"),
    "thousands apostrophes": (text(";", grouped("'", ".")), "thousands separators"),
    "exponents": (text(number="{:E}".format), ""),
    "typographic minus": (CLEAN.replace("-", "−"), ""),
    "currency": (text(number="{} €".format), "currency sign"),
    **{
        f"{mark} for missing": (text(missing=mark), f"{mark!r} as missing in 'x' (1 row)")
        for mark in ("NA", ".", ".a", "#N/A", "NaN", "NULL", r"\N")
    },
    "stray spaces": (text(";").replace(";", " ;\xa0 "), ""),
    "space before a quote": (text(";", quoting=csv.QUOTE_ALL).replace(";", "; "), ""),
    "empty line": (inserted(""), "Left out 1 row"),
    "line of spaces": (inserted("  "), "Left out 1 row"),
    "line of delimiters": (inserted(",,,"), "Left out 1 row"),
    "two files joined": (inserted("\ufefffirm,year,y,x"), "repeating the header"),
    "title": ('Sales by firm, "2001\n\n' + CLEAN, "Skipped 2 lines above"),
    "title naming a column": ("y,,,\n,,,\n" + CLEAN, "Skipped 2 lines above"),
    "numpy header": ("# " + CLEAN, ""),
    "header in capitals": (CLEAN.replace("firm,year", "FIRM,Year"), "'FIRM' for 'firm'"),
    "source below": (CLEAN + "\nSource: a survey, 2003\n", "2 lines below"),
    "total below": (CLEAN + "Total,,1001261.875,3.5\n", "starting with 'Total'"),
    "trailing delimiters": (CLEAN.replace("\n", ",\n"), ""),
    "trailing delimiters in rows": (CLEAN.replace("\n", ",\n").replace("x,\n", "x\n"), ""),
    "row names of R": (
        "".join(
            (f'"{number}"\t' if number else "") + line
            for number, line in enumerate(text("\t").splitlines(keepends=True))
        ),
        "row names",
    ),
    "curly apostrophe": (CLEAN.replace("'", "’", 1), "read as one label"),
    "doubled space": (CLEAN.replace(" AG", "  AG", 1), "read as one label"),
    "year with a point": (CLEAN.replace("2001", "2001.0", 1), "read as one label"),
    "parquet": (stored("to_parquet"), ""),
    "gzipped parquet": (gzip.compress(stored("to_parquet")), ""),
    **{
        f"stata {version}": (stored("to_stata", version=version), note)
        for version, note in {114: "cp1252", 117: "cp1252", 118: "", 119: ""}.items()
    },
}

REFUSED = {
    "empty": (b"", "is empty"),
    "header only": ("firm,year,y,x\n", "no rows"),
    "no header": (CLEAN.partition("\n")[2], "no column 'firm'"),
    "misspelt column": (CLEAN.replace("year", "yaer"), "Did you mean 'yaer'"),
    "column twice": (CLEAN.replace("\n", ",1\n").replace("x,1", "x,y"), "2 columns named 'y'"),
    "short row": (inserted("Acme,2001,3"), "Line 4 has 3 fields"),
    "unquoted thousands": (inserted("Acme,2001,1,234.5,3"), "Line 4 has 5 fields"),
    "cut short": (CLEAN[:-7], "Line 7 has 3 fields"),
    "open quote": (inserted('"Acme,2001,1,3', at=5), "Line 6"),
    "open quote in the last field": (inserted('Acme,2001,1,"3', at=5), "Line 6 opens a quote"),
    "spreadsheet error": (text(missing="#DIV/0!"), "'#DIV/0!'"),
    "dash": (text(missing="-"), "such as '-'"),
    "row of units": (inserted(",,EUR,kg", at=1), "'EUR'"),
    "percentages": (text(number="{}%".format), "'1234.5%'"),
    "brackets": (CLEAN.replace("-1.5", "(1.5)"), r"'\(1.5\)'"),
    "two decimal marks": (text(";").replace("20.25", "20,25"), "mixes decimal points and commas"),
    "two encodings": (CLEAN.encode() + "Müller AG,2003,1,1\n".encode("cp1252"), "partly UTF-8"),
    "zero bytes": (CLEAN + "\0\0\0", "zero bytes"),
    "web page": ("<!DOCTYPE html><p>Not found", "HTML"),
    "cut gzip": (gzip.compress(CLEAN.encode())[:-12], "damaged or cut short"),
    "cut parquet": (stored("to_parquet")[:-30], "damaged or cut short"),
    "cut stata": (stored("to_stata", version=114)[:-45], "damaged or cut short"),
}


@pytest.mark.parametrize("kind", SAME)
def test_an_untidy_file_gives_the_clean_columns(read, kind):
    content, report = SAME[kind]
    assert read(content) == COLUMNS
    assert report in read.said if report else not read.said


@pytest.mark.parametrize("kind", REFUSED)
def test_a_doubtful_file_is_refused_in_one_line(read, kind):
    content, cause = REFUSED[kind]
    with pytest.raises(InputError, match=cause) as refusal:
        read(content)
    assert "\n" not in str(refusal.value)


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (CLEAN.encode("mac_roman"), {"encoding": "mac_roman"}),
        (text(":"), {"delimiter": ":"}),
        (text("\t"), {"delimiter": "tab"}),
        ("firm,year,y,x\nold,1,2,3\n" + CLEAN, {"header_line": 3}),
        (text(missing="-"), {"na": ("-",)}),
        (text(missing="-99.0"), {"na": ("-99",)}),
    ],
)
def test_options_settle_what_the_file_does_not(read, content, options):
    assert read(content, **options) == COLUMNS


@pytest.mark.parametrize(
    "options", [{"encoding": "klingon"}, {"encoding": "hex"}, {"delimiter": ";;"}, {"decimal": ";"}]
)
def test_an_unusable_option_is_named(options):
    with pytest.raises(InputError, match=f"--{next(iter(options))}"):
        ReadOptions(**options)


@pytest.mark.parametrize(
    ("cells", "delimiter"), [(("1,234", "5"), ","), (("1.234", "5"), ";"), (("1.234", "987"), ",")]
)
def test_a_mark_before_three_digits_needs_evidence(column, cells, delimiter):
    with pytest.raises(InputError, match="--decimal"):
        column(*cells, delimiter=delimiter)
    mark, other = ".," if "." in cells[0] else ",."
    assert column(*cells, delimiter=delimiter, decimal=mark)[0] == 1.234
    assert column(*cells, delimiter=delimiter, decimal=other)[0] == 1234


@pytest.mark.parametrize("content", ["v;w\n1.234;0,5\n5;1,25\n", 'v,w\n"1,234",0.5\n5,1.25\n'])
def test_an_unused_column_confirms_the_delimiters_decimal_mark_aloud(read, content):
    assert read(content, Wanted(["v"])) == {"v": [1234, 5]}
    assert "the unused column 'w'" in read.said


@pytest.mark.parametrize("delimiter", ";,\t|")
@pytest.mark.parametrize("wanted", [Wanted(["emp"]), Wanted(["emp", "nace"], labels={"nace"})])
def test_codes_with_points_do_not_make_a_count_a_decimal(read, delimiter, wanted):
    content = "emp;nace\n2.749;10.1\n286;25.6\n".replace(";", delimiter)
    try:
        counts = read(content, wanted)["emp"]
    except InputError as refusal:
        assert "--decimal" in str(refusal)
        counts = read(content, wanted, decimal=",")["emp"]
    assert counts == [2749, 286]


def test_the_models_other_numbers_show_the_decimal_mark(read):
    assert read("v;w\n1.234;0.5\n5;1.25\n", Wanted(["v", "w"]))["v"] == [1.234, 5]
    assert read("v;w\n1.234;0,5\n5;1,25\n", Wanted(["v", "w"]))["v"] == [1234, 5]


def test_every_row_counts_in_deciding_a_type(column):
    assert column(*["1"] * 3000, "2,5")[-1] == 2.5
    assert column(*["0.5"] * 3000, "1,234.5")[-1] == 1234.5
    with pytest.raises(InputError, match="mixes decimal"):
        column(*["0,5"] * 3000, "2.5")


def test_a_wrong_decimal_flag_is_refused(column):
    with pytest.raises(InputError, match="not a number under --decimal"):
        column("1.5", "2.25", decimal=",")


def test_truth_values_in_any_case(column):
    assert column("TRUE", "false", "", "True") == [True, False, None, True]


@pytest.mark.parametrize("cell", ["2020-01-05", "12 kg", "EUR 12,50", "1.5D+03"])
def test_text_with_digits_does_not_become_categories_unremarked(column, read, cell):
    assert column(cell, cell) == [cell, cell]
    assert "read as categories" in read.said


@pytest.mark.parametrize(
    ("cells", "labels", "report"),
    [
        (["9", "10", "."], [9, 10, None], "'.' as missing"),
        (["0,5", "10,5"], [0.5, 10.5], ""),
        (["01", "02"], None, ""),
        (["10", "11", "10A"], None, ""),
        ([str(2**62), str(2**62 + 1)], [2**62, 2**62 + 1], ""),
        ([str(10**22), str(10**22 + 1)], None, ""),
        (["7", "07"], None, "kept as different"),
        (["1.1", "1.10"], None, "kept as different"),
        (["Acme", "ACME"], None, "kept as different"),
        (["US", "NA"], None, "Kept 'NA'"),
        (["NA", "NA"], None, "Kept 'NA'"),
        (["Acme", "NA"], ["Acme", None], "'NA' as missing"),
        (["Acme", "Subtotal", "Bolt"], None, "delete any totals"),
        (["2001-01-31", "31/01/2001"], None, "dates in two ways"),
        (["1.23457E+11", "5"], [1.23457e11, 5], "may have rounded"),
    ],
)
def test_labels_keep_their_identity(column, read, cells, labels, report):
    assert column(*cells, is_label=True) == (labels or cells)
    assert report in read.said if report else not read.said


def test_a_numbered_label_keeps_its_order_and_its_spelling(read):
    wanted = Wanted(["v"], labels={"v"}, shown={"v"})
    assert read("v\n10.20\n9.5\n", wanted) == {"v": [10.2, 9.5]}
    assert read.frame.attrs == {"value_labels": {"v": {10.2: "10.20"}}}
    assert read("v\n2001.0\n2002.0\n", wanted) == {"v": [2001, 2002]}
    assert read.frame.attrs == {}


@pytest.mark.parametrize(
    ("content", "values", "report"),
    [
        ('"n","v"\n1,"0101"\n2,"8703"\n', ["0101", "8703"], "read as categories"),
        ('"n","v"\n"1","0101"\n"2","8703"\n', ["0101", "8703"], "read as categories"),
        ("n,v\n1,0101\n2,8703\n", [101, 8703], "such as '0101' and was read as numbers"),
        ('"n","v"\n1,"10"\n2,"20"\n', [10, 20], "stored as text and was read as numbers"),
        ('"n","v"\n1,NA\n2,"TX"\n', [None, "TX"], "'NA' as missing in 'v' (1 row)"),
        ('"n","v"\n1,NA\n2,"NA"\n3,"Asia"\n', [None, "NA", "Asia"], "Kept 'NA'"),
        ('"n","v"\n' + "1,NA\n" * 60 + '2,"TX"\n', [None] * 60 + ["TX"], "(60 rows)"),
        ('"n","v"\n"1","NA"\n"2","Asia"\n', [None, "Asia"], "'NA' as missing"),
        ('"n","v"\n1,"a-b"\n2,"a–b"\n', ["a-b", "a–b"], "kept as different"),
    ],
    ids=range(9),
)
def test_quotes_tell_text_from_numbers_and_gaps(read, content, values, report):
    assert read(content, Wanted(["n", "v"], regressors={"v"}))["v"] == values
    assert report in read.said


def test_padded_digits_are_numbers_where_the_model_computes_with_them(read):
    assert read('"n","v"\n1,"01"\n2,"12"\n', Wanted(["v"])) == {"v": [1, 12]}


@pytest.mark.parametrize(
    "cells", [["190 p", "-520 p", "410 e", "1800"], [f"{number} p" for number in range(30)]]
)
def test_flagged_numbers_are_not_categories(column, cells):
    with pytest.raises(InputError, match="looks numeric"):
        column(*cells)


class TestTimes:
    time = Wanted(["t"], labels={"t"}, times={"t"})

    @staticmethod
    def content(cells):
        return "n;t\n" + "".join(f"1;{cell}\n" for cell in cells)

    @pytest.mark.parametrize(
        "spelling", ["%d.%m.%Y", "%m/%d/%Y", "%d %b %Y", "%B %d, %Y", "%d%b%Y", "%b-%Y", "%m/%Y"]
    )
    def test_dates_are_put_in_order(self, read, spelling):
        dates = list(pd.date_range("2015-08-31", periods=7, freq="ME").strftime(spelling))
        read(self.content(sorted(dates)), self.time)
        assert list(read.frame.t.cat.categories) == dates and read.frame.t.cat.ordered

    @pytest.mark.parametrize(
        "cells",
        [
            ["12.2015", "1.2016"],
            ["12,2019", "1,2020"],
            ["122015", "12016"],
            ["2015.9", "2015.10"],
            ["201512", "20161"],
            ["31122015", "1012016"],
            ["31012015", "01022015"],
            ["01/02/2015", "02/01/2015"],
            ["31.01.2015", "31/01/2015"],
        ],
    )
    def test_a_doubtful_order_is_refused(self, read, cells):
        with pytest.raises(InputError, match="2015-08"):
            read(self.content(cells), self.time)

    def test_so_it_is_when_a_typed_file_has_lost_a_zero(self, read):
        with pytest.raises(InputError, match=r"12\.2019 and 1\.2020"):
            read(pd.DataFrame({"t": [12.2019, 1.202]}).to_parquet(), self.time)

    @pytest.mark.parametrize(
        "cells",
        [
            [2015.25, 2015.5, 2015.75],
            [2015.4, 2016.1],
            [201512, 201601],
            [9, 10],
            [20151231, 20160101],
        ],
    )
    def test_numbers_in_the_order_of_time_are_kept(self, read, cells):
        assert read(self.content(cells), self.time) == {"t": cells}


def test_dates_among_the_zeros_of_a_cohort_are_labels(read):
    cohorts = ["0", "0", "2015-03-01"]
    assert read("\n".join(["v", *cohorts]), Wanted(["v"], shown={"v"})) == {"v": cohorts}


def test_an_unlabelled_total_is_pointed_out(column, read):
    assert column(1, 2, 3, 4, 5, 15)[-1] == 15
    assert "sum of the rows above" in read.said


def test_unused_columns_may_hold_anything(read):
    content = 'note,y,note,price\n"two\nlines",1,#REF!,"1,5"\n5" disk,2,,2.5\n'
    assert read(content, Wanted(["y"], optional=["Sum"])) == {"y": [1, 2]}


def test_names_that_differ_in_case_are_never_one_column(read):
    assert read("x,X\n1,2\n", Wanted(["X", "x"])) == {"X": [2], "x": [1]}
    with pytest.raises(InputError, match="no column 'X'"):
        read("x,y\n1,2\n", Wanted(["X", "x"]))


def test_a_missing_file_names_its_neighbour(tmp_path):
    (tmp_path / "panel.csv").write_text(CLEAN, "utf-8")
    with pytest.raises(InputError, match=r"Did you mean 'panel\.csv'"):
        read_table(tmp_path / "panel.cvs", WANTED, ReadOptions(), print)


@pytest.mark.skipif(not os.path.isdir("/dev/fd"), reason="needs named descriptors")
def test_a_pipe_is_read_like_a_file(tmp_path):
    out, into = os.pipe()
    with open(out), open(into, "wb") as writer:
        writer.write(CLEAN.encode())
        writer.close()
        frame = read_table(tmp_path / f"/dev/fd/{out}", WANTED, ReadOptions(), print)
    assert as_lists(frame) == COLUMNS


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    st.lists(st.integers(-(10**11), 10**11).map(lambda n: n / 1000), min_size=1, max_size=4),
    st.sampled_from([("", "."), ("", ","), (",", "."), (".", ","), (" ", ","), ("'", ".")]),
    st.sampled_from(",;\t"),
)
def test_numbers_are_right_or_refused(tmp_path_factory, values, marks, delimiter):
    path = tmp_path_factory.mktemp("numbers") / "data.csv"
    cells = [grouped(*marks)(value) for value in values]
    path.write_text(
        "".join(f'a{delimiter}"{cell}"\n' for cell in ["v", *cells]), "utf-8", newline=""
    )
    try:
        frame = read_table(path, Wanted(["v"]), ReadOptions(), print)
    except InputError as refusal:
        assert "--decimal" in str(refusal)
        frame = read_table(path, Wanted(["v"]), ReadOptions(decimal=marks[1]), print)
    assert frame["v"].to_list() == values


def test_parquet_keeps_its_types_and_reads_text_as_text_files_do(read):
    out = io.BytesIO()
    day = datetime.date(2001, 1, 31)
    pl.DataFrame(
        {
            "day": [day, None],
            "amount": [" 1,234.5", "."],
            "grade": pl.Series(["1", "2"], dtype=pl.Categorical),
            "ratio": [np.nan, -99.0],
            "tags": [[1], [2]],
        }
    ).write_parquet(out)
    assert read(out.getvalue(), Wanted(["day", "amount", "grade", "ratio"]), na=("-99",)) == {
        "day": [day, None],
        "amount": [1234.5, None],
        "grade": ["1", "2"],
        "ratio": [None, None],
    }
    assert "'amount' is stored as text" in read.said
    with pytest.raises(InputError, match="'tags' has the type List"):
        read(out.getvalue(), Wanted(["tags"]))


def test_stata_gives_codes_and_its_missing_values(read, monkeypatch):
    monkeypatch.setattr("hdfe_iols._cli.files.readstat._CELLS_AT_ONCE", 4)
    out = io.BytesIO()
    frame = pd.DataFrame({"region": pd.Categorical(["n", "s", None]), "name": ["a", "", "b"]})
    frame.to_stata(out, write_index=False, version=118)
    assert read(out.getvalue(), Wanted(["region", "name"])) == {
        "region": [0, 1, None],
        "name": ["a", None, "b"],
    }


class TestFolders:
    @pytest.fixture
    def folder(self, tmp_path):
        pytest.importorskip("dask.dataframe")
        # Brackets would be a pattern to Dask, and the key is not one of the table's.
        (path := tmp_path / "y=1" / "panel [v2]").mkdir(parents=True)
        return path

    @staticmethod
    def rows(folder, wanted=WANTED, report=print, **options):
        frame = read_lazily(folder, wanted, ReadOptions(**options), report)
        computed = frame.compute(scheduler="synchronous")
        assert computed.dtypes.equals(frame.dtypes)
        return pl.from_pandas(computed).sort(pl.all()).to_dict(as_series=False)

    @property
    def expected(self):
        return pl.DataFrame(COLUMNS).sort(pl.all()).to_dict(as_series=False)

    @pytest.mark.parametrize("keys", [["year"], ["firm", "year"], ["x"]])
    def test_hive_keys_are_typed_columns(self, folder, keys):
        pd.DataFrame(COLUMNS).assign(unused=1).to_parquet(folder, partition_cols=keys)
        (folder / "_SUCCESS").touch()
        assert self.rows(folder) == self.expected

    def test_a_folder_above_the_data_gives_no_key(self, folder):
        pd.DataFrame(COLUMNS).to_parquet(folder, partition_cols=["y"])
        assert self.rows(folder) == self.expected

    def test_partitions_join_row_groups_and_lose_none(self, folder, monkeypatch):
        monkeypatch.setattr("hdfe_iols._cli.files.folder._PARTITION_ROWS", 4)
        pd.DataFrame(COLUMNS).to_parquet(folder / "a.parquet", row_group_size=2)
        assert read_lazily(folder, WANTED, ReadOptions(), print).npartitions == 2
        assert self.rows(folder) == self.expected

    def test_a_code_for_missing_in_single_precision(self, folder):
        pd.DataFrame({"v": np.float32([-77.7, 2.5])}).to_parquet(folder / "a.parquet")
        assert self.rows(folder, Wanted(["v"]), na=["-77.7"]) == {"v": [None, 2.5]}

    def test_files_may_differ_in_names_and_in_how_they_store_a_column(self, folder):
        frame = pd.DataFrame(COLUMNS)
        frame.iloc[[1, 4]].astype({"y": "int8"}).set_index("firm").to_parquet(folder / "a.parquet")
        frame.iloc[[0, 2]].astype({"firm": "category"}).to_parquet(folder / "b.PQ")
        frame.iloc[[3, 5]].assign(firm=frame.firm + " ").to_parquet(folder / "000000_0")
        frame.iloc[:0].to_parquet(folder / "empty.parquet")
        (folder / "README.txt").write_text("About")
        said = []
        assert self.rows(folder, report=said.append) == self.expected
        assert len(said) == 1 and "README.txt" in said[0]

    def test_factors_and_periods_keep_their_meaning(self, folder):
        levels = ["low", "mid", "high"]
        for name, rows in (("a", ["high", "mid"]), ("b", ["low", None])):
            periods = pd.PeriodIndex(["2016", None], freq="Y")
            data = pd.DataFrame({"g": pd.Categorical(rows, levels), "t": periods})
            data.to_parquet(folder / f"{name}.parquet")
        wanted = Wanted(["g", "t"], labels={"t"}, regressors={"g"}, shown={"t"})
        frame = read_lazily(folder, wanted, ReadOptions(), print).compute(scheduler="synchronous")
        assert list(frame.g.cat.categories) == levels
        assert as_lists(frame) == {"g": ["high", "mid", "low", None], "t": [periods[0], None] * 2}

    def test_missing_values_leave_large_identifiers_exact(self, folder):
        ids = [None, -99, 2**62, 2**62 + 1]
        pl.DataFrame({"id": ids, "name": ["", "-99", "a", "b"]}).write_parquet(folder / "a.parquet")
        assert self.rows(folder, Wanted(["id", "name"]), na=("-99",)) == {
            "id": [None, None, 2**62, 2**62 + 1],
            "name": [None, None, "a", "b"],
        }

    @pytest.mark.parametrize(
        ("spoil", "cause"),
        [
            (lambda f, at: f.drop(columns="x").to_parquet(at), r"'x' is in .* but not in .*b\.pq"),
            (lambda f, at: f.astype({"y": str}).to_parquet(at), "Save it with one type"),
            (lambda f, at: at.write_bytes(b"PAR1"), r"b\.pq' is damaged"),
            (lambda f, at: (at.parent / "_delta_log").mkdir(), "Delta table"),
            (lambda f, at: (at.parent / "a.pq").unlink(), "no Parquet files"),
        ],
    )
    def test_a_folder_that_is_not_one_table_is_refused(self, folder, spoil, cause):
        pd.DataFrame(COLUMNS).to_parquet(folder / "a.pq")
        spoil(pd.DataFrame(COLUMNS), folder / "b.pq")
        with pytest.raises(InputError, match=cause):
            self.rows(folder)
