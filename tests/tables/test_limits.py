import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

LIMIT = ["read as a limit"]


@pytest.mark.parametrize("delimiter", [";", "\t", " ", "   ", "|"])
@pytest.mark.parametrize(
    "cell, side", [("<1.5", -1), ("< 1,5", -1), ("≤1.5", -1), ("<=15e-1", -1), ("> 1.5", 1)]
)
def test_spellings_of_a_limit_that_most_cells_are(read, delimiter, cell, side):
    rows = [("t", "x"), ("0", cell), ("1", cell), ("2", "4"), ("3", "NA"), ("4", cell)]
    data = read("\n".join(map(delimiter.join, rows)), ["line 2, column 'x'"])
    assert_array_equal(data.ys[:, 0], [1.5, 1.5, 4, np.nan, 1.5])
    assert_array_equal(data.censored[:, 0], [side, side, 0, 0, side])


@pytest.mark.parametrize(
    "source, options",
    [
        ("t,x,y\n0,<1,5\n1,2,6\n", {}),
        ("t,x,y\n0,<1%,5\n1,2%,6\n", {}),
        ("t,k,v\n0,x,<1\n0,y,5\n1,x,2\n1,y,6\n", {"long": "k"}),
        ("t,k,v\n0,x,<1\n0,y,5\n1,x,2\n1,y,6\n2,x,3\n", {"long": ("k", "v")}),
        ("t,x,s,y\n0,<1,0,5\n1,2,3,6\n", {"time": ["t", "s"]}),
        ("t,x,x,y\n0,<1,2,5\n1,,,6\n", {"replicates": True}),
        (pd.DataFrame({"t": [0, 1], "x": ["<1", 2.0], "y": [5, 6]}), {}),
    ],
)
def test_limits_in_every_layout(read, source, options):
    data = read(source, LIMIT, **options)
    assert_array_equal(data.ys[:2], [[1, 5], [2, 6]])
    assert np.argwhere(data.censored).tolist() == [[0, 0]] and data.censored[0, 0] == -1


def test_limits_in_a_workbook(read, tmp_path):
    pd.DataFrame({"t": [0, 1, 2], "x": [">2,5", 1.25, 1]}).to_excel(
        tmp_path / "a.xlsx", index=False
    )
    data = read(tmp_path / "a.xlsx", LIMIT)
    assert_array_equal([data.ys[:, 0], data.censored[:, 0]], [[2.5, 1.25, 1], [1, 0, 0]])


def test_what_is_no_limit(read):
    assert read("t,x\n0,<1\n1,2\n2,3\n", missing="<1").censored is None
    assert read("t,<5,>5\n0,1,2\n1,2,3\n").names == ("<5", ">5")
    classes = "t,x,age\n0,1,<65\n1,2,>=65\n"
    assert read(classes, ["only limits"]).censored is None
    assert read(classes, LIMIT, columns="age").censored.tolist() == [[-1], [1]]


@pytest.mark.parametrize(
    "content, options, message",
    [
        ("t,x\n0,1\n1,2\n2,BLQ\n", {}, "line 4, column 'x': 'BLQ' is a limit without a number"),
        ("t,x\n0,1\n1,<1\n2,<LOD\n", {}, "line 4, column 'x': '<LOD' is a limit without a number"),
        ("t;x\n0;1.5\n1;2.5\n2;<0,5\n", {}, "line 4, column 'x': '<0,5' is not a number with"),
        ("t;x\n0;1\n1;<1,500\n", {}, "may be 1.5 or 1500"),
        ("t,x\n<1,1\n2,2\n3,3\n", {}, "line 2, column 't': '<1' is a limit"),
        ("t,x,u\n0,1,1\n1,2,>2\n", {"inputs": "u"}, "line 3, column 'u': '>2' is a limit"),
        ("t,x,s\n0,1,1\n1,2,<1\n", {"sigma": {"x": "s"}}, "line 3, column 's': '<1' is a limit"),
    ],
)
def test_limits_that_are_refused(read, content, options, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        read(content, **options)
