import re
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jaxrecon as rc

CLEAN = "time,Lièvre,lynx\n0,1030.5,4\n1.5,47.25,-6.1\n3,,9.8\n"
YS = [[1030.5, 4], [47.25, -6.1], [np.nan, 9.8]]
BODY = CLEAN.partition("\n")[2]
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
ALIGNED = "time  Lièvre  lynx\n0     1030.5     4\n1.5    47.25  -6.1\n3              9.8\n"

SAVED = {
    "clean": (CLEAN, []),
    "bom": (CLEAN.encode("utf-8-sig"), []),
    "utf-16": (CLEAN.replace(",", "\t").encode("utf-16"), []),
    "utf-16 without a mark": (CLEAN.encode("utf-16-be"), []),
    "cp1252": (CLEAN.encode("cp1252"), ["cp1252"]),
    "decomposed accent": (CLEAN.replace("è", "e\u0300"), []),
    "old line ends": (CLEAN.replace("\n", "\r"), []),
    "decimal commas": (SEMICOLONS, []),
    "thousands points": (SEMICOLONS.replace("1030", "1.030"), []),
    "thousands spaces": (SEMICOLONS.replace("1030", "1\u202f030"), []),
    "thousands commas": (CLEAN.replace("1030.5", '"1,030.5"'), []),
    "declared delimiter": ("sep=|\n" + CLEAN.replace(",", "|"), []),
    "typography": (CLEAN.replace("-", "−").replace("47", "４７"), []),
    "fortran": (CLEAN.replace("1030.5", "1.0305D+03"), []),
    "n/a": (CLEAN.replace(",,", ", #N/A ,"), []),
    "empty rows and columns": ("\n,,,,\n" + re.sub("(.+)\n", r",\1,\n\n", CLEAN), []),
    "comments": ('# "a, b\n' + CLEAN.replace("\n3", "\n# later\n3"), []),
    "commented header": ("# about it\n#" + CLEAN, []),
    "commented data": (CLEAN + "#4,5,6\n", ["line 5"]),
    "title": ("Pelts\nExported,2024-01-01\n\n" + CLEAN, ["line 1 ('Pelts'), line 2"]),
    "group row": (",prey,predator\n" + CLEAN, ["line 1"]),
    "footer": (CLEAN + "Total,1077.75,7.7\nSource: us\n", ["line 5"]),
    "reversed": ("Lièvre,lynx,time\n1030.5,4,0\n47.25,-6.1,1.5\n,9.8,3\n", []),
    "text column": (CLEAN.replace("\n", ",a b\n"), ["column 'a b'"]),
    "aligned with a gap": (ALIGNED, []),
    "aligned with a title": ("Pelts of 1900 to 1903\n" + ALIGNED, ["line 1"]),
    "padded with tabs": (CLEAN.replace(",,", ",NA,").replace("e,L", "e,,L").replace(",", "\t"), []),
    "no-break spaces": (ALIGNED.replace(" ", "\xa0"), []),
    "single spaces": (CLEAN.replace(",,", ",NA,").replace(",", " "), []),
    "spaces and decimal commas": (SEMICOLONS.replace(";;", ";-;").replace(";", " "), []),
    "pandas index": (",time,Lièvre,lynx\n0,0,1030.5,4\n1,1.5,47.25,-6.1\n2,3,,9.8", ["row labels"]),
    "r": (
        '"time" "Lièvre" "lynx"\n"1" 0 1030.5 4\n"2" 1.5 47.25 -6.1\n"3" 3 NA 9.8\n',
        ["row labels"],
    ),
}


@pytest.mark.parametrize("content, notes", SAVED.values(), ids=SAVED)
def test_one_table_saved_in_many_ways(read, content, notes):
    data = read(content, notes)
    assert data.names == ("Lièvre", "lynx")
    assert_array_equal(data.ts, [0, 1.5, 3])
    assert_array_equal(data.ys, YS)


@pytest.mark.parametrize(
    "content, message",
    [
        ("t,x\n0,1\n1,2\n2,3..5\n3,4\n", "line 4, column 'x': '3..5'"),
        ("t,x\n0,3..5\n1,2\n2,3\n3,4\n", "line 2, column 'x': '3..5'"),
        ("t,x\nO,1\n1,2\n2,3\n3,4\n", "line 2, column 't': 'O'"),
        ("0,3..5\n1,2\n2,3\n3,4\n", "line 1, column 'y0': '3..5'"),
        ("t,x\n0,1\n1,10²\n2,3\n", "'10²'"),
        ("t,x\n0,1\n1,1e999\n2,3\n", "'1e999' is not a finite number"),
        ("t,x\n0,1\n1,#DIV/0!\n2,3\n", "missing='#DIV/0!'"),
        ("t,x\n0,1\n,2\n2,3\n", "line 3, column 'x': '2' has no time"),
        ("t,x\n0,1\n1,2,5\n2,3\n", "line 3 ('1, 2, 5') has 3 cells"),
        ("t,x\n1,1,5\n2,2,5\n", "line 2 ('1, 1, 5') has 3 cells"),
        ("t x y\n0 1 2\n1 3\n2 4 5\n", "line 3 ('1 3') has 2 cells"),
        ('t,x,note\n0,1,"a\n1,2,b\n2,3,c\n', "line 2 ('0,1,\"a') opens a quote"),
        ("t;x\n0;1,234\n1;2,345\n", "decimal=',' (--decimal ,)"),
        ("t;x\n0;1,5\n1;2.5\n2;3,5\n", "line 3, column 'x': '2.5'"),
        ("t,x,x\n0,1,2\n1,2,3\n", "names={3: 'NAME'} (--names 3=NAME)"),
        ("t,Заяц\n0,1\n1,2\n".encode("cp1251"), "--encoding"),
        ("", "empty"),
        ("t,x\n", "no rows of numbers"),
        ("x\n1\n2\n", "a column of times and a column of numbers"),
        ("t,x\n1,1\n1,2\n", "two distinct times"),
        (b"\x89PNG\r\n\x1a\n\x00\x01\x02", "neither a text table"),
        (b"PK\x03\x04 cut short", "not a readable xlsx"),
    ],
)
def test_errors_name_cause_and_place(read, content, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        read(content)


def test_options_settle_what_is_ambiguous(read):
    assert read("t;x\n0;1,234\n1;2,345\n", decimal=",").ys[0, 0] == 1.234
    assert read("t;x\n0;1,234\n1;2,345\n", decimal=".").ys[0, 0] == 1234
    assert read("t;x\n0;1.234\n0,5;900\n", ["read as 1234"]).ys[0, 0] == 1234
    assert read("t,Заяц\n0,1\n1,2\n".encode("cp1251"), encoding="cp1251").names == ("Заяц",)
    assert read("t;x\n0;1.234\n1;900\n", ["groups thousands"]).ys[0, 0] == 1.234
    assert read("t:x\n0:1\n1:2\n", delimiter=":").ys[1, 0] == 2


def test_more_spellings_of_missing(read):
    content = "t,x\n0,1\n1,-999.0\n2,3\n"
    assert read(content, ["missing='-999'"]).ys[1, 0] == -999
    assert_array_equal(read(content, missing=-999).ys[:, 0], [1, np.nan, 3])
    mostly = "t,x,y\n0,low,1\n1,low,2\n2,low,3\n3,4,4\n"
    assert_array_equal(read(mostly, missing=["low"]).ys[:, 0], [np.nan] * 3 + [4])


def test_a_short_row_is_told(read):
    assert_array_equal(read("t,x,y\n0,1,2\n1,3\n", ["line 3"]).ys, [[1, 2], [3, np.nan]])


@pytest.mark.parametrize(
    "head, notes",
    [
        ("time (h),algae (10^6 cells/ml),N [mM]", []),
        ("time,algae,N\nh,10^6 cells/ml,mM", ["line 2"]),
        ("(h),(10^6 cells/ml),(mM)\ntime,algae,N", ["line 1"]),
    ],
)
def test_units(read, head, notes):
    data = read(head + "\n0,1,2\n1,3,4\n", notes)
    assert data.names == ("algae", "N")
    assert data.units == {"t": "h", "algae": "10^6 cells/ml", "N": "mM"}


@pytest.mark.parametrize(
    "head, names",
    [
        ("Timepoint,1,2", ("1", "2")),
        ("t,log(x),y[0]", ("log(x)", "y[0]")),
        ("t,Na,T", ("Na", "T")),
        ("t,N (mM),N (mg)", ("N (mM)", "N (mg)")),
        ('t,"wet\nmass",a`b', ("wet mass", "a'b")),
        ("time (d)   dry mass (g)   leaf area", ("dry mass", "leaf area")),
    ],
)
def test_names(read, head, names):
    body = "\n0,1,2\n1,3,4\n"
    assert read(head + (body if "," in head else body.replace(",", " "))).names == names


def test_equal_names_take_their_group(read):
    data = read(",A,,B,\nt,x,y,x,y\n0,1,2,3,4\n1,2,3,4,5\n", ["line 1"])
    assert data.names == ("A x", "A y", "B x", "B y")


def test_no_header(read):
    data = read(BODY, ["took column 1 as time", "y0, y1"])
    assert data.names == ("y0", "y1")
    assert_array_equal(data.ys, YS)
    assert read(BODY, names=["t", "a", "b"]).names == ("a", "b")
    assert read(BODY, time=1, names=["a", "b"], inputs="b").names == ("a",)
    with pytest.raises(ValueError, match="4 names for 3 columns"):
        read(BODY, names=list("abcd"))


def test_a_missing_file(tmp_path):
    with pytest.raises(FileNotFoundError):
        rc.read_table(tmp_path / "none.csv")


def test_import_loads_no_table_library():
    libraries = {"pandas", "polars", "openpyxl", "xlrd"}
    code = f"import sys, jaxrecon; jaxrecon.read_table; assert not {libraries} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
