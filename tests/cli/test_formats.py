"""Each format gives the clean table, with its labels, or is refused in one line at a limit."""

import dataclasses
import datetime
import gzip
import io
import os
import re
import signal
import subprocess
import sys
import tempfile
import zipfile
from types import SimpleNamespace

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
import rdata
import xlwt
from cli.test_files import as_lists
from rdata.conversion import convert_python_to_r_data, convert_python_to_r_object
from rdata.conversion.to_r import build_r_list
from rdata.unparser import unparse_file

from hdfe_iols import InputError, feols
from hdfe_iols._cli.files import (
    ReadOptions,
    Wanted,
    arrow,
    delimited,
    r,
    read_table,
    readstat,
    workbook,
)
from hdfe_iols._cli.files import source as limits

COLUMNS = {
    "firm": ["007", "007", "10.20", "Bolt"],
    "year": [2001, 2002, 2001, 2002],
    "y": [1.234, 0.0, 987.0, 7.5],
    "x": [-1.5, None, 0.5, 3.0],
}
DATA = pd.DataFrame(COLUMNS)
ROWS = [list(COLUMNS), *map(list, zip(*COLUMNS.values(), strict=True))]
WANTED = Wanted(list(COLUMNS), labels={"firm", "year"})
SHOWN = Wanted(["v"], labels={"v"}, shown={"v"})
DAYS = [datetime.date(2016, 1, 31), datetime.date(2015, 12, 1)]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "data"


@pytest.fixture
def read(path):
    """Reads what was written to `path`."""

    def read(wanted=WANTED, **options):
        lines = []
        frame = read_table(path, wanted, ReadOptions(**options), lines.append)
        return SimpleNamespace(
            frame=frame,
            columns=as_lists(frame),
            said="\n".join(lines),
            labels=frame.attrs.get("variable_labels"),
            codes=frame.attrs.get("value_labels"),
        )

    return read


def write_xlsx(path, merged=(), hidden=(), **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        sheet.sheet_state = "hidden" if name in hidden else "visible"
        for row in rows:
            sheet.append(row)
        for cells in merged:
            sheet.merge_cells(cells)
    book.save(path)


def write_xls(data, path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("data")
    for at, row in enumerate(ROWS):
        for position, cell in enumerate(row):
            sheet.write(at, position, cell)
    book.save(path)


def write_stream(data, path):
    table = pa.Table.from_pandas(data)
    with pa.ipc.new_stream(str(path), table.schema) as stream:
        stream.write_table(table, max_chunksize=3)


def write_zip(path, members):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)


def for_r(data):
    return data.astype({"firm": "string[python]", "year": "int32"})


WRITERS = {
    "xlsx": lambda data, path: write_xlsx(path, data=ROWS),
    "xls": write_xls,
    "ods": lambda data, path: data.to_excel(path, engine="odf", index=False),
    "sav": pyreadstat.write_sav,
    "zsav": lambda data, path: pyreadstat.write_sav(data, path, compress=True),
    "por": pyreadstat.write_por,
    "xpt 5": lambda data, path: pyreadstat.write_xport(data, path, file_format_version=5),
    "xpt 8": pyreadstat.write_xport,
    "rds": lambda data, path: rdata.write_rds(path, for_r(data)),
    "rds as text": lambda data, path: rdata.write_rds(path, for_r(data), file_format="ascii"),
    "RData": lambda data, path: rdata.write_rda(
        path, {"n": 1.5, "d": for_r(data)}, compression="xz"
    ),
    "feather": pd.DataFrame.to_feather,
    "arrow stream": write_stream,
    "arrow from polars": lambda data, path: pl.from_pandas(data).write_ipc(path),
    "parquet with bytes": lambda data, path: data.assign(firm=data.firm.map(str.encode)).to_parquet(
        path
    ),
}


@pytest.mark.parametrize("kind", WRITERS)
def test_each_format_gives_the_clean_columns_and_is_refused_when_cut(read, path, kind):
    WRITERS[kind](DATA, path)
    assert read().columns == COLUMNS
    content = path.read_bytes()
    path.write_bytes(content[: len(content) * 2 // 3 | 1])
    with pytest.raises(InputError, match="cut short") as refusal:
        read()
    assert "\n" not in str(refusal.value)


class TestZip:
    @pytest.mark.parametrize("kind", ["xlsx", "rds", "feather"])
    def test_the_one_table_is_read_whatever_its_format(self, read, path, kind):
        WRITERS[kind](DATA, path)
        extras = {"__MACOSX/a/._panel": "x", "a/.DS_Store": "x", "a/README.txt": "About"}
        write_zip(path, {"a/panel": path.read_bytes(), **extras})
        result = read()
        assert result.columns == COLUMNS and "Read 'a/panel', of the 2 files" in result.said

    @pytest.mark.parametrize(("names", "cause"), [("ab", "2 files: 'a', 'b'"), ("", "0 files")])
    def test_none_or_several_are_refused(self, read, path, names, cause):
        write_zip(path, dict.fromkeys(names, DATA.to_csv()))
        with pytest.raises(InputError, match=cause):
            read()


class TestWorkbooks:
    @pytest.mark.parametrize(
        ("rows", "report"),
        [
            ([["Sales by firm"], [], *ROWS], "Skipped 2 rows above the header on row 3"),
            ([[], *([None, None, *row] for row in ROWS)], "Skipped 1 row above"),
            ([["Title"], *([None, *row] for row in ROWS), ["Source: us"]], "'Source: us'"),
            ([*ROWS[:3], [], *ROWS[3:]], "Left out 1 row with nothing"),
            ([*ROWS[:3], ROWS[0], *ROWS[3:]], "repeating the header"),
            ([*ROWS, ["Total", None, 995.734, 2], [], ["Source:", "us"]], "3 rows below"),
            ([*ROWS[:4], ["Bolt", "2002", "7,5", 3]], "'y' is stored as text"),
            (
                [*ROWS[:2], ["007", 2002, 0, "#DIV/0!"], *ROWS[3:]],
                "of 'x' as missing, the first in row 3",
            ),
            ([*ROWS[:2], ["007", 2002, 0, "n/a"], *ROWS[3:]], "'n/a' as missing"),
        ],
    )
    def test_the_rules_of_text_files_hold(self, read, path, rows, report):
        write_xlsx(path, data=rows)
        result = read()
        assert result.columns == COLUMNS and report in result.said

    def test_a_word_among_numbers_is_refused(self, read, path):
        write_xlsx(path, data=[*ROWS, ["Acme", 2001, "about 3", 1]])
        with pytest.raises(InputError, match="'about 3'"):
            read()

    def test_the_sheet_is_the_only_one_with_the_columns_or_is_named(self, read, path):
        write_xlsx(path, notes=[["About y"]], empty=[], panel=ROWS, old=ROWS[:3], hidden=["old"])
        assert read().columns == COLUMNS and "sheet 'panel'" in read().said
        write_xlsx(path, old=ROWS[:3], panel=ROWS)
        with pytest.raises(InputError, match=r"'old', 'panel' each .* --sheet"):
            read()
        assert read(sheet="panel").columns == read(sheet="2").columns == COLUMNS
        with pytest.raises(InputError, match="Did you mean 'panel'"):
            read(sheet="panle")

    def test_the_header_can_be_named(self, read, path):
        write_xlsx(path, data=[[], *ROWS[:2], *ROWS])
        assert read(header_line=4).columns == COLUMNS

    def test_a_merged_cell_belongs_to_each_of_its_rows(self, read, path):
        write_xlsx(path, data=[[], *([None, *row] for row in ROWS)], merged=["B3:B4"])
        result = read()
        assert result.columns == COLUMNS and "1 merged cell in 'firm'" in result.said

    def test_dates_are_dates(self, read, path):
        write_xlsx(path, data=[["v"], *([day] for day in DAYS)])
        assert read(SHOWN).columns == {"v": DAYS}
        times = [datetime.datetime(2016, 1, 31, hour) for hour in (0, 12)]
        write_xlsx(path, data=[["v"], *([time] for time in times)])
        assert read(SHOWN).columns == {"v": times}

    def test_typography_is_evened_out_but_digits_are_not(self, read, path):
        write_xlsx(path, data=[["v"], ["O'Neil"], ["O’Neil"]])
        assert read(SHOWN).frame.v.nunique() == 1
        write_xlsx(path, data=[["v"], ["7"], ["7.0"]])
        assert read(SHOWN).columns == {"v": ["7", "7.0"]}


class TestLabels:
    regions = pd.DataFrame({"v": [2.0, 1.0, 9.0]})
    names = {1: "Nörd", 2: "South"}  # noqa: RUF012

    @pytest.mark.parametrize("version", [114, 117, 118])
    def test_stata(self, read, path, version):
        self.regions.astype("int8").to_stata(
            path, version=version, variable_labels={"v": "Région"}, value_labels={"v": self.names}
        )
        result = read(SHOWN)
        assert result.columns == {"v": [2, 1, 9]}
        assert (result.labels, result.codes) == ({"v": "Région"}, {"v": self.names})

    def test_spss_with_a_code_declared_missing(self, read, path):
        pyreadstat.write_sav(
            self.regions,
            path,
            column_labels=["Région"],
            variable_value_labels={"v": {**self.names, 9: "Refused"}},
            missing_ranges={"v": [9]},
        )
        result = read(SHOWN)
        assert result.columns == {"v": [2, 1, None]}
        assert (result.labels, result.codes) == ({"v": "Région"}, {"v": self.names})

    def test_sas_with_a_catalog_beside_it(self, read, path, monkeypatch):
        """No Python library writes a catalog, so its reader is stood in for."""
        real = readstat.read_apart

        def read_apart(reader, *arguments, **settings):
            if reader == "sas7bcat":
                return {}, SimpleNamespace(value_labels={"REGION.": self.names})
            return real(reader, *arguments, **settings)

        pyreadstat.write_xport(
            self.regions, path, column_labels=["Région"], variable_format={"v": "REGION8."}
        )
        (path.parent / "formats.sas7bcat").write_bytes(b"broken")
        assert "'formats.sas7bcat' could not be read" in read(SHOWN).said
        monkeypatch.setattr(readstat, "read_apart", read_apart)
        result = read(SHOWN)
        assert (result.labels, result.codes) == ({"v": "Région"}, {"v": self.names})

    def test_parquet_from_a_labelled_frame(self, read, path):
        data = self.regions.copy()
        data.attrs = {"variable_labels": {"v": "Région"}, "value_labels": {"v": self.names}}
        data.to_parquet(path)
        assert read(SHOWN).frame.attrs == data.attrs

    @pytest.mark.parametrize(
        ("unit", "label"),
        [
            ("td", "2015-08-01"),
            ("tw", "2015w31"),
            ("tm", "2015m8"),
            ("tq", "2015q3"),
            ("th", "2015h2"),
            ("tc", "2015-08-01 00:00:00"),
        ],
    )
    def test_a_stata_date_keeps_its_number_and_gains_a_label(self, read, path, unit, label):
        pd.DataFrame({"v": pd.to_datetime(["2015-08-01"])}).to_stata(
            path, convert_dates={"v": unit}
        )
        [count] = pd.read_stata(path, convert_dates=False).v
        result = read(SHOWN)
        assert (result.columns, result.codes) == ({"v": [count]}, {"v": {count: label}})

    @pytest.mark.parametrize(("frequency", "label"), [("Y", "2016"), ("Q-MAR", "2016Q4")])
    def test_so_does_a_period(self, read, path, frequency, label):
        period = pd.Period("2016-01", frequency)
        pd.DataFrame({"v": [period]}).to_parquet(path)
        assert read(SHOWN).codes == {"v": {period.ordinal: label}}

    @pytest.mark.parametrize(
        ("write", "shown_as"),
        [
            (pyreadstat.write_sav, "MOYR8"),
            (pyreadstat.write_xport, "YYQ6."),
            (pyreadstat.write_xport, "DATE9."),
        ],
    )
    def test_sas_and_spss_dates(self, read, path, write, shown_as):
        write(pd.DataFrame({"v": DAYS}), path, variable_format={"v": shown_as})
        assert read(SHOWN).columns == {"v": DAYS}

    @pytest.mark.parametrize("is_ordered", [True, False])
    @pytest.mark.parametrize(
        "write",
        [
            pd.DataFrame.to_parquet,
            pd.DataFrame.to_feather,
            write_stream,
        ],
    )
    def test_a_factor_keeps_its_order(self, read, path, write, is_ordered):
        levels = ["low", "mid", "high"]
        factor = pd.Categorical(["high", None, "low", "mid"], levels, is_ordered)
        write(pd.DataFrame({"v": factor}), path)
        pd.testing.assert_extension_array_equal(read(SHOWN).frame.v.array, factor)

    @pytest.mark.parametrize("write", [pl.DataFrame.write_parquet, pl.DataFrame.write_ipc])
    def test_polars_declares_an_order_only_with_an_enum(self, read, path, write):
        for kind, levels in ((pl.Enum(["c", "a", "b"]), "cab"), (pl.Categorical, "abc")):
            write(pl.DataFrame({"v": pl.Series(["b", None, "c", "a"], dtype=kind)}), path)
            assert read(SHOWN).columns == {"v": ["b", None, "c", "a"]}
            assert list(read(SHOWN).frame.v.cat.categories) == list(levels)

    def test_times_at_midnight_are_named_as_dates(self, read, path):
        pd.DataFrame({"v": pd.to_datetime(DAYS)}).to_feather(path)
        assert list(map(str, read(SHOWN).columns["v"])) == ["2016-01-31", "2015-12-01"]

    def test_typed_text_keeps_its_spelling(self, read, path):
        texts = ["1", "1.0", "10.20", "NA", "N/A", "a-b", "a–b"]
        pd.DataFrame({"v": texts}).to_parquet(path)
        assert read(SHOWN).columns == {"v": texts}


class TestStata:
    @pytest.mark.parametrize(
        ("encoding", "options"), [("utf-8", {}), ("cp1251", {"encoding": "cp1251"})]
    )
    def test_an_old_file_can_hold_any_encoding(self, read, path, encoding, options):
        stored = "Цюрих".encode(encoding).decode("latin-1")
        pd.DataFrame({"v": [stored, "Bern"]}).to_stata(
            path, version=117, variable_labels={"v": stored}
        )
        result = read(SHOWN, **options)
        assert (result.columns, result.labels) == ({"v": ["Цюрих", "Bern"]}, {"v": "Цюрих"})

    def test_a_newer_format_is_named(self, read, path):
        DATA.to_stata(path, version=118)
        path.write_bytes(path.read_bytes().replace(b"<release>118", b"<release>120"))
        with pytest.raises(InputError, match="format version 120"):
            read()


class TestSasAndSpss:
    def test_a_transport_file_that_is_not_utf8(self, read, path):
        pyreadstat.write_xport(pd.DataFrame({"v": ["Z?rich"]}), path)
        path.write_bytes(path.read_bytes().replace(b"Z?rich", b"Z\xfcrich"))
        result = read(SHOWN)
        assert result.columns == {"v": ["Zürich"]} and "cp1252" in result.said
        assert read(SHOWN, encoding="cp1251").columns == {"v": ["Zьrich"]}

    def test_a_second_data_set_is_not_taken_for_rows(self, read, path):
        pyreadstat.write_xport(DATA, path)
        content = path.read_bytes()
        path.write_bytes(content + content[content.index(b"HEADER RECORD*******MEMB") :])
        with pytest.raises(InputError, match="2 data sets"):
            read()


class TestR:
    @staticmethod
    def vector(values, **attributes):
        """An R vector with attributes, which rdata's own conversion cannot attach."""
        vector = convert_python_to_r_object(np.array(values))
        pairs = []
        for name, value in attributes.items():
            is_made = isinstance(value, rdata.parser.RObject)
            symbol = rdata.conversion.ConverterFromPythonToR().convert_to_r_sym(name.rstrip("_"))
            pairs.append(
                (symbol, value if is_made else convert_python_to_r_object(np.array(value)))
            )
        vector.attributes = build_r_list(pairs)
        vector.info.attributes = True
        return vector

    @staticmethod
    def write(path, vector):
        parsed = convert_python_to_r_data(pd.DataFrame({"v": np.zeros(len(vector.value))}))
        parsed.object.value[0] = vector
        unparse_file(path, parsed)

    def test_classes_give_numbers_their_meaning(self, read, path):
        self.write(path, self.vector([16831.0, 16770.0, np.nan], class_=["Date"]))
        assert read(SHOWN).columns == {"v": [*DAYS, None]}
        self.write(path, self.vector([0.0], class_=["POSIXct", "POSIXt"], tzone=["Asia/Tokyo"]))
        assert read(SHOWN).columns == {"v": [datetime.datetime(1970, 1, 1, 9)]}
        bits = np.array([2**60 + 1, -(2**63)]).view(np.float64)
        self.write(path, self.vector(bits, class_=["integer64"]))
        assert read(SHOWN).columns == {"v": [2**60 + 1, None]}

    def test_a_factor_keeps_its_order(self, read, path):
        factor = pd.Categorical(["high", None, "low", "mid"], ["low", "mid", "high"])
        rdata.write_rds(path, pd.DataFrame({"v": factor}))
        pd.testing.assert_extension_array_equal(read(SHOWN).frame.v.array, factor)
        codes = np.array([2, 1], np.int32)
        self.write(path, self.vector(codes, levels=["b", "a"], class_=["ordered", "factor"]))
        assert read(SHOWN).frame.v.min() == "b"

    def test_havens_labels(self, read, path):
        codes = self.vector([1.0, 2.0], names=["North", "South"])
        self.write(
            path, self.vector([2.0, 1.0, 9.0], labels=codes, label=["Region"], na_values=[9.0])
        )
        result = read(SHOWN)
        assert result.columns == {"v": [2, 1, None]}
        assert (result.labels, result.codes) == ({"v": "Region"}, {"v": {1: "North", 2: "South"}})

    def test_the_data_frame_is_the_only_one_with_the_columns_or_is_named(self, read, path):
        rdata.write_rda(path, {"old": for_r(DATA.head(2)), "new": for_r(DATA)})
        with pytest.raises(InputError, match="'old', 'new' each"):
            read()
        assert read(sheet="new").columns == COLUMNS
        rdata.write_rds(path, {"other": for_r(DATA)[["x"]], "panel": for_r(DATA)})
        assert read().columns == COLUMNS
        rdata.write_rds(path, np.arange(3.0))
        with pytest.raises(InputError, match="no data frame"):
            read()


class TestLimits:
    header = b"firm,year,y,x\n"
    rows = b"a,2001,1,2\n" * 200_000

    @pytest.mark.parametrize(
        "before", [b"", header, header + rows], ids=["first", "second", "late"]
    )
    def test_a_long_line(self, read, path, before):
        path.write_bytes(before + b"1," * (limits.LINE_BYTES // 2 + 1) + b"\n")
        with pytest.raises(InputError, match="line longer than 8 MB"):
            read()

    def test_a_long_cell_only_in_a_column_used(self, read, path):
        path.write_text(f"v,outline\n{'é' * limits.CELL_CHARACTERS},{'1 ' * limits.MB}\n", "utf-8")
        assert len(read(SHOWN).frame) == 1
        with pytest.raises(InputError, match="'outline' has a cell longer than 32,767"):
            read(Wanted(["outline"]))

    def test_too_many_columns(self, read, path):
        path.write_text("v," * delimited.COLUMNS + "v\n")
        with pytest.raises(InputError, match="over 120,000 columns"):
            read()

    def test_a_file_of_repeats_is_refused_part_of_the_way(self, read, path):
        # It would be 2 GB, and its broken end is never reached.
        path.write_bytes(gzip.compress(self.header) + gzip.compress(self.rows) * 1000 + b"broken")
        with pytest.raises(InputError, match="over 128 MB and over 100 times"):
            read()

    def test_the_header_is_checked_before_the_rest_is_unpacked(self, read, path):
        members = limits.START_BYTES // len(self.rows) + 2
        path.write_bytes(gzip.compress(b"a,b,c,d\n") + gzip.compress(self.rows) * members + b"x")
        with pytest.raises(InputError, match="no column 'firm'"):
            read()

    def test_a_workbook_is_judged_by_what_it_would_unpack_to(self, read, path, monkeypatch):
        write_zip(path, {"xl/workbook.xml": "", "xl/sharedStrings.xml": "a" * 20 * limits.MB})
        with pytest.raises(InputError, match="cell longer than"):
            read()
        monkeypatch.setattr(workbook, "UNPACKED_BYTES", 10 * limits.MB)
        with pytest.raises(InputError, match="unpacks to over 10 MB"):
            read()

    @pytest.mark.skipif(sys.platform != "linux", reason="needs a limit on address space")
    @pytest.mark.parametrize(
        ("cell", "cause"), [("XFD1048576", "too large"), ("CL1048576", "free memory")]
    )
    def test_a_stray_value_far_from_the_table(self, read, path, monkeypatch, cell, cause):
        monkeypatch.setattr(workbook, "available_bytes", lambda: 10**9)
        write_xlsx(path, data=ROWS)
        assert read().columns == COLUMNS
        book = openpyxl.load_workbook(io.BytesIO(path.read_bytes()))
        book.active[cell] = 1
        book.save(path)
        with pytest.raises(InputError, match=cause):
            read()

    def test_more_parquet_rows_than_memory_holds(self, read, path, monkeypatch):
        DATA.to_parquet(path)
        monkeypatch.setattr(arrow, "available_bytes", lambda: 100)
        with pytest.raises(InputError, match="4 rows are beyond"):
            read()


class TestTemporaryFiles:
    def test_none_is_left_where_files_need_a_name(self, read, path, monkeypatch):
        (scratch := path.parent / "scratch").mkdir()
        monkeypatch.setattr(tempfile, "tempdir", str(scratch))
        monkeypatch.setattr("hdfe_iols._cli.files.source._OPEN_FILES", scratch / "absent")
        path.write_bytes(gzip.compress(DATA.to_csv().encode("utf-16")))
        assert read(Wanted(["y"])).columns == {"y": COLUMNS["y"]}
        with pytest.raises(InputError, match="no column"):
            read(SHOWN)
        assert not any(scratch.iterdir())

    @pytest.mark.skipif(sys.platform != "linux", reason="elsewhere a killed process leaves it")
    @pytest.mark.parametrize(("ending", "code"), [("SIGTERM", 143), ("SIGKILL", -9)])
    def test_none_outlives_a_signal(self, tmp_path, ending, code):
        command = [sys.executable, "-m", "hdfe_iols", "fit", "y ~ x", "-"]
        environment = os.environ | {"TMPDIR": str(tmp_path)}
        with subprocess.Popen(command, stdin=subprocess.PIPE, env=environment) as process:
            # More than a pipe holds, so this returns only once the copy is being written.
            process.stdin.write(TestLimits.rows)
            process.send_signal(getattr(signal, ending))
        assert process.returncode == code
        assert not any(tmp_path.iterdir())


@pytest.mark.parametrize(
    "write",
    [
        pd.DataFrame.to_stata,
        pd.DataFrame.to_parquet,
        pd.DataFrame.to_feather,
        pyreadstat.write_sav,
        pyreadstat.write_xport,
        lambda data, path: data.to_csv(path, float_format="%.8g"),
        lambda data, path: rdata.write_rds(path, data.astype(float)),
        lambda data, path: write_xlsx(path, data=[["v"], *data.to_numpy().tolist()]),
    ],
)
def test_a_code_for_missing_in_single_precision(read, path, write):
    write(pd.DataFrame({"v": np.float32([-77.7, -77.70001, 2.5])}), path)
    assert list(read(Wanted(["v"]), na=["-77.7"]).frame.v.isna()) == [True, False, False]


def test_a_factor_of_numbers(read, path):
    data = pd.DataFrame({"v": pd.Categorical([1, 3, None], [3, 2, 1])})
    alone = Wanted(["v"], regressors={"v"})
    data.to_feather(path)
    assert list(read(alone).frame.v.cat.categories) == [3, 1]
    assert read(Wanted(["v"])).frame.v.sum() == 4
    data.to_parquet(path)
    assert "C(v)" in read(alone).said


@pytest.mark.parametrize("version", [117, 118])
def test_a_long_stata_text_that_is_not_utf8(read, path, version):
    pd.DataFrame({"v": ["Gen?ve", "Bern"]}).to_stata(path, version=version, convert_strl=["v"])
    path.write_bytes(path.read_bytes().replace(b"Gen?ve", b"Gen\xe8ve"))
    assert read(SHOWN).columns == {"v": ["Genève", "Bern"]}


class TestTimesStayDistinct:
    hours = (6, 30, 54)
    spans = [datetime.timedelta(hours=n) for n in hours]  # noqa: RUF012
    autumn = pd.to_datetime(["2021-10-31 00:30", "2021-10-31 01:30"], utc=True)

    @pytest.mark.parametrize(
        ("write", "shown_as"),
        [
            (pyreadstat.write_sav, "TIME8"),
            (pyreadstat.write_sav, "DTIME11"),
            (pyreadstat.write_xport, "HHMM5."),
        ],
    )
    def test_sas_and_spss_durations(self, read, path, write, shown_as):
        data = pd.DataFrame({"v": np.multiply(self.hours, 3600.0)})
        write(data, path, variable_format={"v": shown_as})
        assert read(SHOWN).columns == {"v": self.spans}

    @pytest.mark.parametrize(("shown_as", "day"), [("DTDATE9.", 86400), ("DATE9.", 1)])
    def test_hours_behind_a_sas_date(self, read, path, shown_as, day):
        data = pd.DataFrame({"v": np.array([20454, 20454.5]) * day})
        pyreadstat.write_xport(data, path, variable_format={"v": shown_as})
        assert read(SHOWN).columns == {"v": [datetime.datetime(2016, 1, 1, h) for h in (0, 12)]}

    @staticmethod
    def write_formatted(path, cells, epoch=None):
        book = openpyxl.Workbook()
        book.epoch = epoch or book.epoch
        book.active.append(["v"])
        for row, (value, shown_as) in enumerate(cells, 2):
            book.active.cell(row, 1, value).number_format = shown_as
        book.save(path)

    def test_excel_durations_in_any_format(self, read, path):
        formats = ("h:mm", "[h]:mm", "General")
        self.write_formatted(path, [(n / 24, form) for form in formats for n in self.hours])
        assert read(SHOWN).columns == {"v": self.spans * 3}

    @pytest.mark.parametrize("epoch", [None, datetime.datetime(1904, 1, 1)])
    def test_an_excel_date_that_lost_its_format(self, read, path, epoch):
        self.write_formatted(path, [(41000, "yyyy-mm-dd"), (41000, "General")], epoch)
        result = read(SHOWN)
        assert result.frame.v.nunique() == 1 and "read as dates" in result.said

    def test_a_code_among_excel_dates_is_no_date(self, read, path):
        self.write_formatted(path, [(42370, "yyyy-mm-dd"), (42370, "General"), (0, "General")])
        assert read(SHOWN).columns == {"v": ["2016-01-01", "2016-01-01", "0"]}

    def test_the_hour_that_repeats(self, read, path):
        seconds = [time.timestamp() for time in self.autumn]
        TestR.write(path, TestR.vector(seconds, class_=["POSIXct"], tzone=["Europe/Rome"]))
        assert read(SHOWN).columns == {"v": list(self.autumn)}
        pd.DataFrame({"v": self.autumn.tz_convert("Europe/Rome").repeat(3)}).to_parquet(path)
        data = read(SHOWN).frame.assign(y=[1.0, 2, 3, 11, 12, 13])
        assert list(feols("y ~ C(v)", data, "iid").coef()) == pytest.approx([2, 10])

    def test_an_r_time_without_a_zone_is_local(self, read, path):
        time = datetime.datetime(2016, 7, 1, 9)
        TestR.write(path, TestR.vector([time.timestamp()], class_=["POSIXct"], tzone=[""]))
        assert read(SHOWN).columns == {"v": [time]} and "time zone" in read(SHOWN).said


def test_an_r_factor_keeps_its_na_level(read, path):
    factor = TestR.vector(np.int32([2, 1]), levels=["a", "b"], class_=["factor"])
    factor.attributes.value[0].value[1].value = None
    TestR.write(path, factor)
    assert read(SHOWN).columns == {"v": ["(NA)", "a"]}


def test_numbers_as_r_spells_them():
    numbers, penalty = map(convert_python_to_r_object, (np.array([0.1 + 0.7, 0.8, np.nan]), 0))
    _, texts = r._spelled(dataclasses.replace(numbers, value=(numbers, penalty)))
    assert [text.value for text in texts] == [b"0.8", b"0.8", None]


def test_merged_cells_and_durations_in_opendocument(read, path):
    hours = pd.DataFrame({"g": list("aab"), "n": [1, 2, 3], "v": ["PT06H00M00S", "PT30H", "PT54H"]})
    hours.set_index(["g", "n"]).to_excel(path, engine="odf")
    columns = read(Wanted(["g", "v"], labels={"g", "v"})).columns
    assert columns == {"g": list("aab"), "v": TestTimesStayDistinct.spans}


def test_a_cell_merged_down_and_across(read, path):
    write_xlsx(path, data=[["n", "v", "w"], [1, "a"], [2], [3, "b", 1]], merged=["B2:C3"])
    assert read(Wanted(["n", "v"], labels={"v"})).columns["v"] == list("aab")


@pytest.mark.parametrize(("results", "values"), [("00", [None, None]), ("02", [0, 2])])
def test_formulas_that_were_never_computed(read, path, results, values):
    write_xlsx(path, data=[["n", "v"], [1, "=1+1"], [2, "=1+1"]])
    with zipfile.ZipFile(path) as book:
        parts = {name: book.read(name).decode() for name in book.namelist()}
    sheet = "xl/worksheets/sheet1.xml"
    for result in results:
        parts[sheet] = re.sub(r"<v ?/>|<v></v>", f"<v>{result}</v>", parts[sheet], count=1)
    write_zip(path, parts)
    result = read(Wanted(["n", "v"]))
    assert result.columns["v"] == values and "formula" in result.said
