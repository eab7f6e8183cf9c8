from datetime import date, datetime, time, timedelta

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

TABLE = [["t", "x (g)"], [0, 1.234], [1, None], [2, "3,5"]]


@pytest.fixture
def workbook(tmp_path):
    def save(**sheets):
        book = openpyxl.Workbook(write_only=True)
        for title, rows in sheets.items():
            sheet = book.create_sheet(title)
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return save


def test_workbook(read, workbook):
    data = read(workbook(data=[[], *([None, *row] for row in TABLE)]))
    assert data.units == {"x": "g"}
    assert_array_equal(data.ys[:, 0], [1.234, np.nan, 3.5])


def test_which_sheet(read, workbook):
    assert read(workbook(about=[["By us"]], data=TABLE), ["skipped 'about'"]).names == ("x",)
    path = workbook(a=TABLE, b=[["t", "y"], *TABLE[1:]])
    with pytest.raises(ValueError, match=r"sheet='a' \(--sheet a\)"):
        read(path)
    assert read(path, sheet="b").names == read(path, sheet=2).names == ("y",)


@pytest.mark.parametrize(
    "times",
    [
        (datetime(2024, 1, 1), datetime(2024, 1, 1, 1, 30)),
        (time(0), time(1, 30)),
        (timedelta(0), timedelta(minutes=90)),
    ],
)
def test_times_in_cells(read, workbook, times):
    path = workbook(data=[["when", "x"], *zip(times, (1, 2))])
    assert_array_equal(read(path, time_unit="minutes").ts, [0, 90])


def test_a_formula_without_a_result_is_not_missing(read, workbook):
    with pytest.raises(ValueError, match=r"row 5, column 'x': '=B2\*2' is a formula"):
        read(workbook(data=[*TABLE, [3, "=B2*2"]]))


def test_pandas(read):
    frame = pd.DataFrame({"t": [0, 2, 5, 6], "x": pd.array([1 / 3, None, 3, 4], "Float64")})
    for source in (frame[:3], frame.set_index("t")[:3], frame.set_index("t").x[:3]):
        data = read(source)
        assert_array_equal(data.ts, [0, 2, 5])
        assert_array_equal(data.ys[:, 0], [1 / 3, np.nan, 3])
    assert_array_equal(read(frame[frame.t != 2]).ts, [0, 5, 6])


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2024-01-01", periods=3, tz="UTC"),
        pd.period_range("2024-01-01", periods=3, freq="D"),
        pd.to_timedelta([0, 1, 2], unit="D"),
    ],
)
def test_a_time_index(read, index):
    assert_array_equal(read(pd.DataFrame({"x": [4, 5, 6]}, index), ["in days"]).ts, [0, 1, 2])


def test_polars(read):
    pl = pytest.importorskip("polars")
    frame = pl.DataFrame({"day": [date(2024, 1, d) for d in (1, 2, 4)], "x": [1.5, None, 3.0]})
    data = read(frame, ["days since 2024-01-01"])
    assert_array_equal(data.ts, [0, 1, 3])
    assert_array_equal(data.ys[:, 0], [1.5, np.nan, 3])


def test_arrays_are_for_series(read):
    with pytest.raises(TypeError, match="Series"):
        read(np.ones((3, 2)))
