import csv
import io
import json
import re
from importlib import metadata
from pathlib import Path

import numpy as np
import pytest

import jaxrecon as rc
from jaxrecon._cli import demo

MANUAL = (Path(__file__).parents[2] / "docs" / "command-line.md").read_text("utf-8")
EXAMPLES = re.findall(r"^\$ jaxrecon (.*)$", MANUAL, re.MULTILINE)


def example(command, index=0):
    return [line for line in EXAMPLES if line.startswith(command)][index]


def strict(text):
    return json.loads(text, parse_constant=pytest.fail)


def rows(text):
    return list(csv.DictReader(io.StringIO(text)))


def test_the_manual_has_no_example_beyond_those_run_here():
    assert len(EXAMPLES) == 10


@pytest.mark.parametrize("command", ["", "discover", "reconstruct", "fit", "simulate", "demo"])
def test_the_manual_names_every_flag_of_the_help(run, command):
    code, out, _ = run(f"{command} --help")
    flags = set(re.findall(r"--[a-z][a-z-]+[a-z](?![a-z]*-\n)", out)) - {"--help", "--version"}
    assert code == 0 and not [flag for flag in flags if flag not in MANUAL]


def test_reconstruct_prints_and_saves_a_result_that_is_not_ok(run, folder):
    code, out, _ = run(
        example("reconstruct") + " --save m.json --plot m.svg --plot-kind derivative"
    )
    assert code == 1 and "c_k = -3.591668e-02" in out and "8.345461" in out and "Not ok" in out
    assert rc.Model.load("m.json").coefficients[0, 2] == pytest.approx(0.4653563)
    assert "Least-squares fit of the derivative" in (folder / "m.svg").read_text("utf-8")


def test_reconstruct_goes_on_to_refine(run):
    code, out, _ = run(example("reconstruct", 1) + " --json")
    report = strict(out)
    assert code == 0 and report["rms"] == pytest.approx(3.07122, abs=1e-5)
    assert report["initial_state"] == [30, 4] and report["rank"] == {"hare": 5, "lynx": 5}


def test_the_report_of_a_fit_is_enough_to_repeat_it(run):
    code, out, _ = run(example("fit"))
    assert code == 0 and "hare' = a*hare - b*hare*lynx" in out
    report = strict(run(example("fit", 1)).out)
    assert report["ok"] is True and report["parameters"]["a"] == pytest.approx(0.48, abs=0.01)
    data, model = rc.datasets.hare_lynx(), rc.Model.from_equations(report["equations"])
    misfit = model.simulate(report["initial_state"], data.ts) - data.ys
    assert np.sqrt(np.mean(misfit**2)) == pytest.approx(report["rms"], rel=1e-4)


def test_fixed_without_a_value_keeps_the_start(run):
    report = strict(run(example("fit", 1) + " --fixed a,c=0.9").out)
    held = {x["name"]: x["estimate"] for x in report["unknowns"] if x["stderr"] == 0}
    assert held == {"a": 0.5, "c": 0.9}


def test_the_period_follows_from_the_rates(run):
    report = strict(run(example("fit", 2) + " --json").out)
    (row,), rates = report["derived"], report["parameters"]
    assert row["estimate"] == pytest.approx(2 * np.pi / np.sqrt(rates["a"] * rates["c"]))


def test_one_bad_file_among_many_stops_no_other(run, folder):
    assert run(example("fit", 3)).code == 0 and (folder / "south.json").exists()
    (folder / "north.csv").write_text("t,hare\n0,1\n1,3..5\n2,3\n3,4\n")
    code, out, err = run(example("fit", 3))
    assert code == 2 and "3..5" in err and "south.csv  ok" in out
    north, south = rows((folder / "results.csv").read_text())
    assert north["status"] == "error" and "3..5" in north["message"]
    alone = rc.refine(rc.Model.load("volterra.json"), rc.read_table("south.csv"))
    error = float(alone.stderr.parameters["a"])
    assert south["ok"] == "True" and float(south["stderr(a)"]) == pytest.approx(error, rel=1e-3)
    reports = strict(run("fit absent.csv south.csv --model volterra.json --json").out)
    assert [(x["file"], x["ok"]) for x in reports] == [("absent.csv", False), ("south.csv", True)]


def test_no_form_of_output_drops_a_caveat(run):
    line = "fit north.csv south.csv --model volterra.json --bounds a=:0.4"
    text, table, reports = (run(f"{line} {flag}").out for flag in ("", "--csv -", "--json"))
    assert text.count("At a bound") == 2 and "At a bound" in rows(table)[0]["message"]
    assert strict(reports)[0]["caveats"][0] == "At a bound, where the interval ends: a."
    assert (
        text.count("autocorrelated") == 2 and "autocorrelated" in strict(reports)[0]["caveats"][1]
    )


def test_runs_are_reported_by_their_labels(run, folder):
    table = (folder / "pelts.csv").read_text().splitlines()
    body = [f"{site},{row}" for site in ("north", "south") for row in table[1:]]
    (folder / "sites.csv").write_text("\n".join(["site," + table[0], *body]))
    out = run("fit sites.csv --run site --model volterra.json").out
    assert "hare(0) in run north" in out and "lynx(0) in run south" in out
    report = strict(run("reconstruct north.csv south.csv --as-runs --json").out)
    assert [x["label"] for x in report["runs"]] == ["north.csv", "south.csv"]


def test_simulate(run, folder):
    code, out, _ = run(example("simulate"))
    assert code == 0 and (folder / "future.png").stat().st_size > 10_000
    t, hare, lynx = np.loadtxt(io.StringIO(out), delimiter=",", skiprows=1).T
    invariant = 0.03 * (hare + lynx) - 0.8 * np.log(hare) - 0.5 * np.log(lynx)
    assert (len(t), t[-1]) == (201, 1930) and np.ptp(invariant) < 1e-7 < np.ptp(hare)
    assert run(example("simulate", 1)).out == ""
    assert rc.read_table("faster.csv").ys[0].tolist() == [30, 4]


def test_simulate_takes_inputs_from_a_table_and_tells_of_a_blow_up(run, folder):
    (folder / "u.csv").write_text("t,u\n0,0\n1,1\n3,0\n")
    line = "simulate --equations x=u*x^2 --data u.csv --inputs u=hold --initial-state 1"
    code, out, err = run(f"{line} --times 0,1,1.5,3 --json")
    assert code == 1 and "near t = 2" in err
    assert [y for (y,) in strict(out)["ys"]] == pytest.approx([1, 1, 2, None])
    out = run(
        "simulate --equations x=u*x^2 --inputs u=-1 --initial-state 1 --times 0,1,3 --json"
    ).out
    assert [y for (y,) in strict(out)["ys"]] == pytest.approx([1, 1 / 2, 1 / 4])


def test_simulate_says_what_a_dated_table_lacks(run, folder):
    (folder / "d.csv").write_text("date,red fox\n2008-06-10,5\n2009-06-10,3\n2010-06-10,2\n")
    rc.Model.from_equations({"red fox": "-0.5*`red fox`"}).save(folder / "m.json")
    assert "its rates are taken to be in days" in run("simulate m.json --data d.csv").err
    code, _, err = run("simulate m.json --data d.csv --time-unit years --times 0.5:9")
    assert code == 2 and "no units" not in err
    assert "--initial-state 'red fox=1'. Or begin" in err and "first is at 0.0." in err


def test_discover(run, folder):
    code, out, _ = run(example("discover") + " --json --plot-kind candidates")
    report = strict(out)
    assert code == 0 and report["rms"] < 4.5 and (folder / "fit.png").stat().st_size > 10_000
    assert rc.Model.load("model.json").equations == report["equations"]
    assert report["candidates"][0]["equations"] == report["equations"]


def test_demo(run, folder, monkeypatch):
    # To spare compilations, the first example stands in for the second and for the search.
    def stand_in(data, **_):
        ansatz = rc.Polynomial(2, constant=False)
        start = rc.reconstruct(data, ansatz, smoother=rc.Chebyshev()).model
        return rc.refine(start, data, noise="equal", fit_initial_state=False)

    monkeypatch.setattr(demo, "discover", stand_in)
    monkeypatch.setattr(demo, "_pendulum", demo._hare_lynx)
    code, out, err = run(example("demo"))
    assert code == 0, err
    assert "Normf went from 8.345461 to 3.071220" in out
    assert "c_k = -9.800874e-01" in out and "3. Hare and lynx, discovered" in out
    assert (folder / "jaxrecon-demo.png").stat().st_size > 50_000


def test_the_version_has_one_source(run):
    assert run("--version")[:2] == (0, f"jaxrecon {rc.__version__}\n")
    assert metadata.version("jaxrecon") == rc.__version__
