import re
from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal


def table(times, head="when"):
    return f"{head};x\n" + "".join(f"{time};{row}\n" for row, time in enumerate(times))


@pytest.mark.parametrize(
    "dates",
    [
        ["2024-01-31", "2024-02-01", "2024-03-01"],
        ["31/01/2024", "01/02/2024", "01/03/2024"],
        ["1/31/24", "2/1/24", "3/1/24"],
        ["31.01.2024", "1.2.2024", "1.3.2024"],
        ["31 Jan 2024", "1-Feb-24", "March 1, 2024"],
        ["20240131", "20240201", "20240301"],
    ],
)
def test_dates(read, dates):
    data = read(table(dates, "date"), ["days since 2024-01-31"])
    assert_array_equal(data.ts, [0, 1, 30])
    assert data.units == {"t": "days since 2024-01-31"}


def test_day_or_month_first(read):
    content = table(["01/02/2024", "01/03/2024"])
    with pytest.raises(ValueError, match=r"line 2.*01/02/2024.*dayfirst=True \(--dayfirst\)"):
        read(content)
    assert read(content, dayfirst=True, time_unit="days").ts[1] == 29
    assert read(content, dayfirst=False, time_unit="h").ts[1] == 24


@pytest.mark.parametrize(
    "times, message",
    [
        (["2024-02-27", "2024-02-28", "2024-02-30"], "line 4, column 'when': '2024-02-30'"),
        (["13/01/2024", "14/01/2024", "01/15/2024"], "not a date with the day first"),
        (["2024-01-01 10:00Z", "2024-01-01 11:00"], "time zone"),
        (["10:00", "10:30", "10:75"], "'10:75' is not a clock time"),
    ],
)
def test_bad_times(read, times, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        read(table(times))


def test_zones_span_a_change_of_the_clocks(read):
    data = read(table(["2024-03-31T01:00+01:00", "2024-03-31T04:00+02:00"]), ["hours since"])
    assert_array_equal(data.ts, [0, 2])


def test_clock_times(read):
    assert_array_equal(read(table(["11:30:00 AM", "2:00:00 PM"]), ["in hours"]).ts, [11.5, 14])
    assert_array_equal(read(table(["0:30", "1:45"], "t (mm:ss)"), time_unit="s").ts, [30, 105])
    notes = ["hours and minutes", "line 4, column 'when': '0:30' is taken to be on the next day"]
    data = read(table(["22:00", "23:00", "0:30"]), notes, time_unit="hours")
    assert_array_equal(data.ts, [22, 23, 24.5])


@pytest.mark.parametrize(
    "content, hours",
    [
        ("date,time,x\n2024-01-01,23:00,1\n2024-01-02,1:30,2\n", 2.5),
        ("time x\n2024-01-01 23:00 1\n2024-01-02 1:30 2\n", 2.5),
        ("year,month,day,x\n2024,2,28,1\n2024,3,1,2\n", 48),
        ("time (min),x\n0,1\n90,2\n", 1.5),
        ("Day,x\n0,1\n2,2\n", 48),
        ("t,x\n0,1\n2,2\n", 2),
    ],
)
def test_time_unit(read, content, hours):
    data = read(content, time_unit="hours")
    assert data.names == ("x",) and data.units["t"].startswith("hours")
    assert_allclose(data.ts, [0, hours])


def test_which_column_is_time(read):
    assert_array_equal(read("x,time_h\n1,5\n2,7\n").ts, [5, 7])
    assert read("age,x\n1,5\n2,3\n3,4\n", ["took column 'age'"]).names == ("x",)
    assert read("t,time to peak\n1,5\n2,3\n").names == ("time to peak",)
    for content in ("a,b\n1,5\n2,7\n", "a,b\n5,1\n2,2\n3,3\n", "day,hour,b\n1,24,5\n2,48,7\n"):
        with pytest.raises(ValueError, match=r"time='\w+' \(--time \w+\)"):
            read(content)
    assert_array_equal(read("a,b\n1,5\n2,7\n", time="b").ts, [5, 7])
    with pytest.raises(ValueError, match="'c', which is not among the columns 'a', 'b'"):
        read("a,b\n1,5\n2,7\n", time="c")


def test_a_time_column_per_component(read):
    body = "\n0,1,0.5,4\n1,2,2,5\n3,3,,\n"
    for data in (
        read("time,x,time,y" + body, ["columns 1, 3 are times"]),
        read("a,x,b,y" + body, time=["a", "b"]),
        read("a,x,b,y" + body, time={"x": "a", "y": "b"}),
    ):
        assert data.names == ("x", "y")
        assert_array_equal(data.ts, [[0, 0.5], [1, 2], [3, np.nan]])
        assert_array_equal(data.ys, [[1, 4], [2, 5], [3, np.nan]])


@pytest.mark.parametrize("delimiter", [";", "\t", " "])
@pytest.mark.parametrize("kind", [timedelta, pd.Timedelta])
def test_durations_before_zero(read, kind, delimiter):
    hours = [-49.5, -24, -1, -1 / 7200, 0, 1, 30]
    content = table([kind(hours=h) for h in hours]).replace(";", delimiter)
    assert_allclose(read(content, time_unit="hours").ts, hours)


def test_signed_clock_times(read):
    times = ["-1 days -02:00:00", "-01:00:00", "−0:30:00", "+00:15:00", "1 day -01:00:00"]
    assert_array_equal(read(table(times), time_unit="hours").ts, [-26, -1, -0.5, 0.25, 23])


@pytest.mark.parametrize("pattern", ["%m/%d/%y", "%d.%m.%y", "%d-%b-%y"])
@pytest.mark.parametrize(
    "years",
    [
        range(1966, 1974),
        [1968, 1969],
        range(1997, 2003),
        range(1950, 2021, 5),
        range(1910, 2021),
        range(1973, 1965, -1),
        [1969, 2024],
    ],
)
def test_two_digit_years_run_on(read, years, pattern):
    dates = [date(year, 6, 15) for year in years]
    data = read(table(day.strftime(pattern) for day in dates), time_unit="days")
    assert_array_equal(np.sort(data.ts), sorted((day - min(dates)).days for day in dates))
    assert data.units["t"] == f"days since {min(dates)}"


def test_two_digit_years_in_runs_and_beside_full_ones(read):
    rows = [f"{run},1/13/{year},1\n" for run in "ab" for year in (67, 68, 69)]
    for data in read("dish,date,x\n" + "".join(rows), run="dish", time_unit="days"):
        assert_array_equal(data.ts, [0, 365, 731])
    mixed = table(["1/13/1967", "1/13/68", "1/13/69"])
    assert_array_equal(read(mixed, time_unit="days").ts, [0, 365, 731])


def test_two_digit_years_in_their_own_column(read):
    data = read(table(["98", "99", "00", "01"], "year"), ["the years 1998 to 2001"])
    assert_array_equal(data.ts, [1998, 1999, 2000, 2001])
    assert_array_equal(read(table([67, 68, 69], "year")).ts, [67, 68, 69])
    runs = read(table([*range(0, 100, 10)] * 2, "year"), ["2 runs"])
    assert_array_equal(runs[1].ts, range(0, 100, 10))
    parts = "year,month,day,x\n68,12,31,1\n69,1,2,2\n"
    assert_array_equal(read(parts, ["days since 1968-12-31"]).ts, [0, 2])
