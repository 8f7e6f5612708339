"""--where keeps the rows that pandas would, in one file and in a folder, and runs no code."""

import numpy as np
import pandas as pd
import pytest

from hdfe_iols import InputError
from hdfe_iols._cli.files import ReadOptions, Wanted, Where, read_lazily, read_table

DATA = pd.DataFrame(
    {
        "n": range(6),
        "year": [1999, 2000, 2001, 2002, 2003, 2004],
        "x": [0.1, None, -2.5, 3.0, 0.1, 10.0],
        "class": ["NY", "TX", "a & b", None, "NY", "O'Neil"],
        "to & fro": ["NY", "NY", "NY", "NY", "TX", "TX"],
        "code": ["007", "7", "10", "10", "9", "9"],
        "day": pd.date_range("2015-09-30", periods=6, freq="ME"),
        "on": [True, False] * 3,
    }
).assign(dotted=lambda d: d.day.dt.strftime("%d.%m.%Y"), x=lambda d: d.x.astype("float32"))


def kept(path, *conditions, report=lambda line: None):
    read = read_lazily if path.is_dir() else read_table
    frame = read(path, Wanted(["n"]), ReadOptions(), report, Where(conditions))
    assert list(frame.columns) == ["n"]
    return list(frame.n.compute(scheduler="synchronous") if path.is_dir() else frame.n)


@pytest.fixture(scope="module", params=["csv", "parquet", "folder"])
def path(request, tmp_path_factory):
    path = tmp_path_factory.mktemp("where") / "data"
    if request.param == "folder":
        pytest.importorskip("dask.dataframe")
        DATA.to_parquet(path, partition_cols=["year"])
    else:
        getattr(DATA, f"to_{request.param}")(path, index=False)
    return path


@pytest.mark.parametrize(
    ("condition", "rows"),
    [
        ("2000 <= year < 2002", [1, 2]),
        ("year > 2000 & x < 1 | year=1999", [0, 2, 4]),
        ("NOT (x > -1)", [2]),
        ("x > 1 or year == 2000", [1, 3, 5]),
        ("x == 0.1", [0, 4]),
        ("x is missing or missing(class)", [1, 3]),
        ("x is not missing and !on", [3, 5]),
        ("class in ('a & b', \"O'Neil\")", [2, 5]),
        ("class not in ['NY']", [1, 2, 5]),
        ("class != `to & fro`", [1, 2, 4, 5]),
        ("x > n", [0, 5]),
        ("code == '007'", [0]),
        ("code > 9", [2, 3]),
        ("year in ('2001', 2003)", [2, 4]),
        ("day >= 2015-12-31", [3, 4, 5]),
        ("dotted < '2016-01-01' and dotted != '30.09.2015'", [1, 2, 3]),
        ("on == true", [0, 2, 4]),
    ],
)
def test_conditions(path, condition, rows):
    assert kept(path, condition) == rows


def test_the_rows_left_out_are_reported(path):
    said = []
    assert kept(path, "x > 0", "year > 1999", report=said.append) == [3, 4, 5]
    assert said == ["--where left out 3 of 6 rows, 1 of them because a value is missing."]


@pytest.mark.parametrize(
    ("condition", "cause"),
    [
        ("year > 3000", "leaves out all 6 rows"),
        ("yaer > 1", "Did you mean 'year'"),
        ("class > 1", "cannot compare 'class'"),
        ("day > 2015", "cannot compare 'day'"),
        ("day > '2015-11'", "cannot compare 'day'"),
        ("day > '01/02/2016'", "cannot compare 'day'"),
    ],
)
def test_what_has_no_clear_answer_is_refused(path, condition, cause):
    with pytest.raises(InputError, match=cause):
        kept(path, condition)


@pytest.mark.parametrize(
    "condition", ["", "x +", "x + 1 > 2", "print(x)", "1 < 2", "x > 1 # y", "x in ()", "x == 'a"]
)
def test_anything_else_is_not_run(condition):
    with pytest.raises(InputError, match="Cannot read --where"):
        Where([condition])


def test_labels_periods_and_ordered_factors(tmp_path):
    grade = pd.Categorical(["low", "mid", "high"] * 2, ["low", "mid", "high"], ordered=True)
    data = DATA[["n", "day"]].assign(grade=grade)
    data.to_stata(tmp_path / "a.dta", convert_dates={"day": "tm"})
    data.assign(day=data.day.dt.to_period("M")).to_parquet(tmp_path / "a.parquet")
    for path in tmp_path.iterdir():
        assert kept(path, "grade >= 'mid'") == [1, 2, 4, 5]
        assert kept(path, "grade == 'low'") == [0, 3]
        assert kept(path, "day < '2015m11'") == kept(path, "day <= '2015-10'") == [0, 1]


def test_rows_are_chosen_before_their_values_are_judged(tmp_path):
    (tmp_path / "a.csv").write_text("n,flag\n1,ok\nsecret,hidden\n3,ok\n")
    assert np.array_equal(kept(tmp_path / "a.csv", "flag != 'hidden'"), [1, 3])
