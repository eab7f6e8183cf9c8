import pytest
from numpy.testing import assert_array_equal

ROWS = [["0", "3", "0.5"], ["2", "8", "1.5"], ["5", "20", "4.5"]]
NAMES = {
    "numbers": (["2", "3", "7"], ["row labels"]),
    "labels": (["a", "t1", "ctrl"], ["skipped column 1"]),
    "dates": (["2021-03-01", "2021-03-03", "2021-03-06"], ["took column 'day'", "column 1"]),
}


def written(header, names, rows, delimiter=" ", quote='"'):
    """As R's write.table does."""
    lines = [[quote + name + quote for name in header]]
    lines += [[quote + name + quote, *row] for name, row in zip(names, rows)]
    return "".join(delimiter.join(line) + "\n" for line in lines)


@pytest.mark.parametrize("quote", ['"', ""])
@pytest.mark.parametrize("delimiter", " \t,;")
@pytest.mark.parametrize("names, notes", NAMES.values(), ids=NAMES)
def test_a_header_one_cell_short(read, names, notes, delimiter, quote):
    content = "# from R\n" + written(["day", "sick", "cured"], names, ROWS, delimiter, quote)
    data = read(content, notes + ["one cell short"] * (not quote))
    assert data.names == ("sick", "cured")
    assert_array_equal(data.ts, [0, 2, 5])
    assert_array_equal(data.ys, [[3, 0.5], [8, 1.5], [20, 4.5]])


def test_row_names_as_time(read):
    dates = NAMES["dates"][0]
    data = read(written(["x"], dates, [row[1:2] for row in ROWS]), ["days since 2021-03-01"])
    assert (data.names, data.ts.tolist(), data.ys[:, 0].tolist()) == (("x",), [0, 2, 5], [3, 8, 20])
    months = [["3", row[1]] for row in ROWS]
    data = read(written(["month", "x"], dates, months), ["column 1", "days since", "'month'"])
    assert_array_equal(data.ts, [0, 2, 5])


@pytest.mark.parametrize(
    "content, notes",
    [
        ("x\ty\n0\t30\t4\n2\t47\t6\n", ["took column 1"]),
        ("time,x,y\nr1,0,30,4\nr2,2,47,6\n", ["skipped column 1"]),
        ("x,y,day\n2021-03-01,30,4,0\n2021-03-03,47,6,2\n", ["took column", "skipped column 1"]),
    ],
)
def test_whole_numbers_without_quotes(read, content, notes):
    data = read(content, ["one cell short", *notes])
    assert data.names == ("x", "y")
    assert (data.ts.tolist(), data.ys.tolist()) == ([0, 2], [[30, 4], [47, 6]])


def test_a_printed_frame(read):
    content = "  time  x\n1    0 10\n2    2  7\n3    5  3\n"
    data = read(content, ["one cell short", "row labels"])
    assert (data.ts.tolist(), data.ys[:, 0].tolist()) == ([0, 2, 5], [10, 7, 3])


@pytest.mark.parametrize(
    "content",
    [
        "time;x\n0;1;5\n1;2;6\n2;3;7\n",
        "day;x\n1;5;3\n2;4;7\n3;6;1\n",
        "date;x\n2021-03-01;1;5\n2021-03-02;2;6\n",
    ],
)
def test_a_header_without_its_last_name_is_not_shifted(read, content):
    with pytest.raises(ValueError, match="has 3 cells.*Name every column"):
        read(content)


def test_a_delimiter_at_the_end_of_each_row(read):
    assert_array_equal(read('"t","x"\n"1",5,\n"2",6,\n').ts, [1, 2])
