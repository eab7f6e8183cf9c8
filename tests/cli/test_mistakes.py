import os

import pytest
from matplotlib.figure import Figure

from jaxrecon._cli import jobs, outputs


@pytest.mark.parametrize(
    "line, cause",
    [
        ("", "COMMAND"),
        ("discover absent.csv", "absent.csv: No such file"),
        ("discover pelts.csv --deg 2", "unrecognized arguments: --deg"),
        ("discover pelts.csv --degree -1", "degree"),
        ("discover pelts.csv --reactions 2 --degree 1", "takes the place"),
        ("discover pelts.csv --reactions 0", "order of Reactions"),
        ("discover pelts.csv --no-constant", "needs --degree"),
        ("discover pelts.csv --columns wolf", "'wolf'"),
        ("discover pelts.csv --terms 'hare +'", "ends too early"),
        ("discover pelts.csv --bounds k=1", "LOWER:UPPER"),
        ("discover pelts.csv --parameters k=nan", "not a finite number"),
        ("discover pelts.csv --time-budget 0", "positive"),
        ("discover pelts.csv --hidden -1", "--hidden must be zero or more"),
        ("discover pelts.csv --save pelts.csv", "is an input"),
        ("discover pelts.csv north.csv --csv ./north.csv", "is an input"),
        ("discover pelts.csv --save nowhere/m.json", "folder does not exist"),
        ("discover pelts.csv --save .", "is a folder"),
        ("discover pelts.csv --plot fit.txt", ".png"),
        ("discover pelts.csv --save a.png --plot a.png", "Two outputs"),
        ("discover pelts.csv north.csv --save m.json", "{name}"),
        ("discover pelts.csv --json --csv -", "both print"),
        ("reconstruct pelts.csv --noise equal", "--noise needs --refine"),
        ("reconstruct pelts.csv --smoother spline --chebyshev-order 9", "spline takes none"),
        ("fit pelts.csv", "--equations or --model"),
        ("fit pelts.csv --equations hare", "NAME=VALUE"),
        ("fit pelts.csv --equations hare=k*hare", "--parameters k=1"),
        ("fit pelts.csv --equations hare=hare", "leave it out with --columns"),
        ("fit pelts.csv --model volterra.json --save volterra.json", "is an input"),
        ("fit pelts.csv --model north.csv", "not a model file"),
        ("fit pelts.csv --model volterra.json --log z", "--log names 'z'"),
        ("fit pelts.csv --model volterra.json --prior a=1", "CENTRE:SPREAD"),
        ("fit pelts.csv --model volterra.json --noise gamma", "none of component"),
        ("fit pelts.csv --model volterra.json --restarts -1", "--restarts must"),
        ("fit pelts.csv --model volterra.json --doses hare=1@0:9", "FIRST:LAST:INTERVAL"),
        ("fit pelts.csv --model volterra.json --doses hare=1@0,hare=lynx", "one column"),
        ("fit pelts.csv --model volterra.json --initial-state hare=nan", "not a finite"),
        ("fit pelts.csv --model volterra.json --initial-state wolf=a", "names 'wolf'"),
        ("fit pelts.csv --model volterra.json --plot a.png --plot-kind waterfall", "--restarts"),
        ("fit pelts.csv --equations 'x=-x,x(0)=1'", "with --initial-state"),
        ("reconstruct pelts.csv --intervals profile", "--intervals needs --refine"),
        ("reconstruct pelts.csv --plot a.png --plot-kind profile", "needs --refine"),
        ("discover pelts.csv --noise poisson", "needs counts"),
        (
            "fit pelts.csv --model volterra.json --process-noise wolf",
            "--process-noise names 'wolf'",
        ),
        ("reconstruct pelts.csv --process-noise", "--process-noise needs --refine"),
        ("simulate volterra.json --times 0:1", "--initial-state hare=1,lynx=1"),
        ("simulate volterra.json --initial-state 1,2", "--times"),
        ("simulate volterra.json --initial-state 1 --times 0:1", "one value for each"),
        ("simulate volterra.json --parameters z=1", "no parameter 'z'"),
        ("simulate --equations x=u --initial-state 1 --times 0:1", "--inputs u=1"),
        ("fit pelts.csv --model volterra.json --fixed 'hare(0)'", "--fit-initial-state"),
        ("demo --plot nowhere/demo.png", "folder does not exist"),
    ],
)
def test_a_mistake_is_named_and_changes_nothing(run, folder, line, cause):
    before = {path: path.read_bytes() for path in folder.iterdir()}
    code, out, err = run(line)
    assert (code, out) == (2, "") and cause in err and "Traceback" not in err
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_an_input_is_safe_under_another_name(run):
    os.link("pelts.csv", "twin.csv")
    assert "is an input" in run("discover pelts.csv --csv twin.csv").err


@pytest.mark.parametrize("error, expected", [(KeyboardInterrupt, 130), (KeyError, 3)])
def test_notes_are_plain_and_each_ending_has_its_code(run, folder, monkeypatch, error, expected):
    def stop(*_, **__):
        raise error

    monkeypatch.setattr(jobs, "discover", stop)
    (folder / "bare.csv").write_text("0,1\n1,2\n2,4\n")
    code, out, err = run("discover bare.csv --save m.json")
    assert (code, out) == (expected, "") and not (folder / "m.json").exists()
    assert err.startswith("jaxrecon: note: bare.csv: ") and "Warning" not in err


def test_an_interrupted_figure_leaves_the_old_one(tmp_path, monkeypatch):
    def half(self, path, **_):
        path.write_text("half")
        raise KeyboardInterrupt

    monkeypatch.setattr(Figure, "savefig", half)
    (tmp_path / "fit.png").write_text("old")
    with pytest.raises(KeyboardInterrupt):
        outputs.write_figure(lambda figure: None, tmp_path / "fit.png")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
