import re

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
    assert read("t,Rep,ID\n0,1.5,0.2\n1,2,0.1\n").names == ("Rep", "ID")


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


@pytest.mark.parametrize("order", [[0, 1, 2, 3, 4, 5], [0, 3, 1, 4, 2, 5]])
def test_a_numeric_condition_is_no_component(read, order):
    rows = ["0,10,9", "1,10,5", "2,10,2", "0,20,19", "1,20,11", "2,20,4"]
    content = "t,dose,x\n" + "\n".join(rows[k] for k in order)
    with pytest.raises(ValueError, match="--run dose"):
        read(content)
    low, high = read(content, run="dose", inputs="dose")
    assert values([low, high]) == [[9, 5, 2], [19, 11, 4]] and set(high.inputs["dose"][1]) == {20}
    assert read(content, columns=["dose", "x"], run="").ys.shape == (6, 2)


def test_conditions_that_no_repeated_time_shows_get_a_note(read):
    read("t,dose,x\n" + "".join(f"{t},{t % 2},{t}.5\n" for t in range(12)), ["--run dose"])
    read("t,temp,x\n0,37,1\n1,37,2\n2,37,4\n", ["--inputs temp"])
    read("t,x,,std conc\n0,1,,5\n1,2,,7\n2,4,,\n", ["'std conc' stands apart"])


@pytest.mark.parametrize(
    "header, options, notes",
    [
        ("x_rep1,x_rep2", {}, ["--no-replicates"]),
        ("x Replicate A,x Replicate B", {}, ["--no-replicates"]),
        ("Rep 1,Rep 2", {"names": {"y0": "x"}}, ["--no-replicates"]),
        ("x,x", {"replicates": True}, []),
        ("x,", {"replicates": True}, []),
        ("x_1,x_2", {"replicates": True}, ["--no-replicates"]),
        ("x,x.1", {"replicates": True}, ["--no-replicates"]),
        ("x,Unnamed: 2", {"replicates": True}, []),
        ("a,b", {"replicates": True, "names": {"a": "x", "b": "x"}}, []),
    ],
)
def test_replicate_columns_are_one_component(read, header, options, notes):
    data = read(f"t,{header},z\n0,1,2,7\n1,3,4,8\n", notes, **options)
    assert data.names == ("x", "z")
    assert_array_equal([data.ts[:, 0], data.ys[:, 0]], [[0, 0, 1, 1], [1, 2, 3, 4]])
    assert_array_equal([data.ts[:2, 1], data.ys[:2, 1]], [[0, 1], [7, 8]])


@pytest.mark.parametrize(
    "header, options",
    [("x1,x2", {}), ("prep1,prep2", {}), ("x_rep1,x_rep2", {"replicates": False})],
)
def test_other_numbered_columns_stay_apart(read, header, options):
    assert read(f"t,{header}\n0,1,2\n1,3,4\n", **options).names == tuple(header.split(","))


@pytest.mark.parametrize(
    "header", ["CD4,CD4,CD8,CD8", "IL-6,,IL-8,", "x_1,x_1,x_2,x_2", "CD4_a,CD4_b,CD8_a,CD8_b"]
)
def test_pooling_keeps_numbered_components_apart(read, header):
    notes = ["replicates of"] * 2 * ("_a" in header)
    data = read(f"t,{header}\n0,1,2,5,6\n1,3,4,7,8\n", notes, replicates=True)
    assert_array_equal(data.ys.T, [[1, 2, 3, 4], [5, 6, 7, 8]])
    with pytest.raises(ValueError, match="--names a=x,b=x"):
        read("t,a,b\n0,1,2\n1,3,4\n", replicates=True)


def test_replicated_counts_are_no_conditions(read):
    random = np.random.default_rng(0)
    for _ in range(50):
        rows = zip(np.arange(24) // 2, random.poisson(30, 24), random.poisson(1.5, 24))
        content = "t,x,y\n" + "".join(f"{t},{x},{y}\n" for t, x, y in rows)
        assert read(content).names == ("x", "y")


@pytest.mark.parametrize("header", ["x mean,x sd", "x (mean),x (SD)", "x,sd_x", "x,x_err"])
def test_the_advice_on_a_column_of_deviations_works(read, header):
    content = f"t,{header}\n0,1,0.1\n1,2,0.2\n"
    assert len(read(content, ["--sigma"]).names) == 1
    assert_array_equal(read(content, sigma={2: 3}).sigma[:, 0], [0.1, 0.2])


def test_the_unit_of_sigma_counts(read):
    data = read("t,x,sd\n0,100,5%\n1,2000,4%\n", sigma={"x": "sd"})
    assert_array_equal(data.sigma[:, 0], [5, 80])
    with pytest.raises(ValueError, match="in uM, but 'x' in mM"):
        read("t,x (mM),sd (uM)\n0,1,50\n1,2,40\n", sigma={"x": "sd"})


@pytest.mark.parametrize("heading", ["SD", "StDev", "sem", "Std. Error", "mean_se"])
def test_statistics_are_no_components(read, heading):
    content = f"t,mean,{heading},n\n0,1,0.1,3\n1,2,0.2,2\n"
    assert read(content, ["--sigma", "column 'n'"]).names == ("mean",)


def test_a_long_table_with_a_column_of_units(read):
    content = "t,name,n,unit\n0,x,1,mM\n0,y,3,g\n1,x,2,mM\n1,y,4,g\n"
    assert read(content, long="name").units == {"x": "mM", "y": "g"}
    with pytest.raises(ValueError, match="line 4, column 'unit': 'uM'"):
        read(content.replace("2,mM", "2,uM"), long="name")


@pytest.mark.parametrize(
    "content, message",
    [
        ("t,x,y\n0,1,<LOD\n1,2,<LOD\n2,3,0.5\n", "missing='<LOD'"),
        ("t,x,y\n0,1,1.0 ± 0.1\n1,2,2.0 ± 0.2\n", "holds two numbers"),
        ("t,x\n0,1 ± 0.1\n1,2 ± 0.1\n2,3 ± 0.2\n", "holds two numbers"),
        ("t,x,y\n0,1,5\n1,2,10%\n2,3,20%\n", "percent sign"),
        ("t,x,unit\n0,1,mM\n1,900,uM\n", "several units"),
        ("t,x,y\nDay-1,1,5\nDay0,2,6\nDay1,3,7\n", "may be negative"),
        ("t,x\nBaseline,1\n1,2\n2,3\n3,5\n", "remove the row"),
        ("kind,0,1,2,4\nprey,5,6,8,9\npredator,3,2,2,4\n", "Transpose"),
        ("time,0,1,2\nA1,5,6,8\n", "Transpose"),
        ("No.,age,x\n1,0,3\n2,2,2\n3,5,1\n", "--time age"),
        ("time (h),time (s),x\n0,0,1\n1,3600,2\n", "--time 1"),
        ("t,x\n0,1\n1,2\n24h,3\n", "line 3, column 't': '1' has no unit"),
    ],
)
def test_measurements_are_not_skipped_and_the_advice_works(read, content, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        read(content)


def test_cells_that_carry_their_unit(read):
    data = read("time,alive,NAD(H)\n0,98%,1\n30 min,80.5 %,2\n2 h,NA,4\n")
    assert data.names == ("alive", "NAD(H)") and data.units == {"t": "minutes", "alive": "%"}
    assert_array_equal([data.ts, data.ys[:, 0]], [[0, 30, 120], [98, 80.5, np.nan]])
    assert_array_equal(read("time,x,y\nDay 0,1,2\nWeek 1,2,1\n").ts, [0, 7])
    assert_array_equal(read("month,x\n202012,1\n202101,2\n", ["days since"]).ts, [0, 31])
    assert_array_equal(read("time,x,y\nDay-1,1,0\nDay-3,2,5%\n").ts, [1, 3])
    assert_array_equal(read("time,x,y\nDay -1,1,2\nDay 3,2,1\n").ts, [-1, 3])
    read("time,x\n0930,1\n1000,2\n", ["write a colon"])


def test_sigma(read):
    content = "t,x,x_sd\n0,1,0.1\n1,,\n2,3,0.2\n"
    assert read(content, ["--sigma x=x_sd"]).names == ("x",)
    assert_array_equal(read(content, sigma={"x": "x_sd"}).sigma[:, 0], [0.1, np.nan, 0.2])
    with pytest.raises(ValueError, match="line 4, column 'x_sd': '0'"):
        read(content.replace("0.2", "0"), sigma={"x": "x_sd"})
