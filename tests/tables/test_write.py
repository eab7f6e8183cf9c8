import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import jaxrecon as rc
from jaxrecon._tables import as_csv, write_csv

pytestmark = pytest.mark.filterwarnings("error::jaxrecon._tables.TableNote")
floats = st.floats(-99, allow_infinity=False)  # -999 gives a note
names = st.text("aé藻 1=+-@'\"#,;()[].", min_size=1, max_size=8).map(str.split).map(" ".join)


def test_text_stays_text():
    text = as_csv([["=A1", "1", "x"], ["@a", "a;=b", None], [-1.5, np.int64(2), np.nan]])
    assert text == "'=A1,'1,x\n'@a,\"a;=b\",\n-1.5,2,\n"


def test_accents_and_units_survive(tmp_path):
    path, units = tmp_path / "a.csv", {"t": "days since 1978-01-22", "é": "mg/(l h)"}
    write_csv([["t", "é"], [0, 1], [1, 2]], path, units=units)
    assert path.read_bytes().startswith(b"\xef\xbb\xbf")
    assert rc.read_table(path).units == units


def test_a_failure_leaves_nothing_behind(tmp_path):
    (tmp_path / "a.csv").mkdir()
    with pytest.raises(OSError):
        write_csv([["t"]], tmp_path / "a.csv")
    assert [path.name for path in tmp_path.iterdir()] == ["a.csv"]


@given(names=st.lists(names.filter(bool), min_size=1, max_size=3, unique=True))
@example(names=["a (b)", "'=x", "-"])
def test_names_come_back(tmp_path_factory, names):
    path = tmp_path_factory.mktemp("names") / "a.csv"
    write_csv([["t", *names], *([t] * (1 + len(names)) for t in range(3))], path)
    assert rc.read_table(path).names == tuple(names)


@given(
    rows=st.lists(st.tuples(floats, floats), min_size=2, max_size=6),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,"]),
)
def test_numbers_come_back_to_the_bit(tmp_path_factory, rows, marks):
    path = tmp_path_factory.mktemp("numbers") / "a.txt"
    text = as_csv([["t", "x", "y"], *([t / 2, *row] for t, row in enumerate(rows))])
    path.write_text(text.translate(str.maketrans(",.", marks)))
    assert_array_equal(rc.read_table(path).ys, rows)
