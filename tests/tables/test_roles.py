import numpy as np
import pytest
from numpy.testing import assert_array_equal

STACKED = "t,x,dish\n0,1,A\n1,2,A\n2,3,A\n0,4,B\n1,5,B\n"
MIXED = "t,x,dish\n0,1,A\n0,4,B\n1,2,A\n1,5,B\n2,3,A\n"


def values(runs):
    return [run.ys[:, 0].tolist() for run in runs]


def table(ts):
    return "t,x\n" + "".join(f"{t},{row}\n" for row, t in enumerate(ts))


@pytest.mark.parametrize("content", [STACKED, MIXED])
def test_a_column_of_runs(read, content):
    with pytest.raises(ValueError, match=r"run='dish' \(--run dish\)"):
        read(content)
    assert values(read(content, run="dish")) == [[1, 2, 3], [4, 5]]
    assert values(read(content.replace("dish", "Run"), ["2 runs"])) == [[1, 2, 3], [4, 5]]
    assert read(content, ["column 'dish'"], run="").ys.shape == (5, 1)


def test_labels_only_at_the_start_of_each_run(read):
    runs = read("dish,t,x\nnone,0,1\n,1,2\nB,0,3\n,1,4\n", ["repeat the label"], run="dish")
    assert values(runs) == [[1, 2], [3, 4]]


def test_pasted_runs_are_split(read):
    assert values(read(table([0, 1, 2, 0, 1]), ["line 5, so there are 2"])) == [[0, 1, 2], [3, 4]]
    runs = read(table([0, 1]) + "\n" + table([0, 1]), ["line 5 ('t, x')", "2 runs"])
    assert values(runs) == [[0, 1], [0, 1]]
    with pytest.raises(ValueError, match="starts again in line 6, from 3 to 0.5.*--run"):
        read(table([0, 1, 2, 3, 0.5, 1.5, 2.5]))


@pytest.mark.parametrize(
    "ts, notes",
    [
        ([0, 0, 1, 1, 2, 2], []),
        ([3, 2, 1, 0], []),
        ([0, 1, 2.02, 1.99, 3, 4], ["line 5 (1.99 after 2.02)"]),
        ([0, 1, 20, 3, 4, 5], ["out of order"]),
        ([8, 9, 10, 1.1, 12, 13], ["out of order"]),
        ([3, 5, 1, 4, 0, 2, 6], ["out of order"]),
    ],
)
def test_what_is_not_a_new_run(read, ts, notes):
    assert_array_equal(read(table(ts), notes).ts, ts)


def test_numbered_replicates_are_not_a_component(read):
    data = read("t,rep,x\n0,1,1\n0,2,2\n1,1,3\n1,2,4\n", ["column 'rep'"])
    assert_array_equal(data.ys, [[1], [2], [3], [4]])


@pytest.mark.parametrize("body", ["0,x,1\n0,y,3\n1,x,2\n1,y,4\n", "0,x,1\n1,x,2\n0,y,3\n1,y,4\n"])
def test_long_format(read, body):
    with pytest.raises(ValueError, match=r"--long kind"):
        read("t,kind,n\n" + body)
    for data in (
        read("t,species,n\n" + body, ["names the components"]),
        read("t,kind,n\n" + body, long="kind"),
        read("t,kind,n\n" + body, long=("kind", "n")),
    ):
        assert data.names == ("x", "y")
        assert_array_equal(data.ts, [0, 1])
        assert_array_equal(data.ys, [[1, 3], [2, 4]])


def test_long_format_can_be_declined(read):
    data = read("t,name,n\n0,a,1\n1,a,2\n2,b,3\n3,b,4\n", ["column 'name'"], long="")
    assert data.names == ("n",)


def test_long_format_with_every_other_role(read):
    rows = [f"{d},{t},{k},{t + v},0.{v}" for d in "AB" for t in (0, 2) for v, k in enumerate("uxy")]
    runs = read(
        "dish,t,kind,n (g),sd\n" + "\n".join(rows),
        long="kind",
        run="dish",
        inputs="u",
        sigma={"n": "sd"},
        names={"x": "prey"},
    )
    assert len(runs) == 2 and runs[1].units == {"prey": "g", "y": "g", "u": "g"}
    assert_array_equal(runs[1].ys, [[1, 2], [3, 4]])
    assert_array_equal(runs[1].sigma, [[0.1, 0.2], [0.1, 0.2]])
    assert_array_equal(runs[1].inputs["u"][1], [0, 2])


def test_columns_and_inputs(read):
    content = "t,x,y,u (V),note\n0,1,2,5,a\n1,3,4,,b\n2,5,6,0,c\n"
    data = read(content, columns=["y", 2], inputs={"u": "hold"}, names={"y": "b"})
    assert data.names == ("b", "x") and data.units == {"u": "V"} and data.inputs["u"][2] == "hold"
    assert_array_equal(data.ys, [[2, 1], [4, 3], [6, 5]])
    assert_array_equal(data.inputs["u"][1], [5, np.nan, 0])
    with pytest.raises(ValueError, match="line 2, column 'note': 'a'"):
        read(content, columns="note")
    with pytest.raises(ValueError, match="names names 'z'"):
        read(content, names={"z": "b"})


def test_sigma(read):
    content = "t,x,x_sd\n0,1,0.1\n1,,\n2,3,0.2\n"
    assert read(content, ["--sigma x=x_sd"]).names == ("x", "x_sd")
    assert_array_equal(read(content, sigma={"x": "x_sd"}).sigma[:, 0], [0.1, np.nan, 0.2])
    with pytest.raises(ValueError, match="line 4, column 'x_sd': '0'"):
        read(content.replace("0.2", "0"), sigma={"x": "x_sd"})
