"""Observables, doses and kinds of parameter, against the closed form of an oral dose."""

import csv
import json
import shlex
from pathlib import Path

import numpy as np
import pytest

import jaxrecon as rc
from jaxrecon._cli.models import model_of, starting_values
from jaxrecon._cli.parser import make_parser

KA, KE, VOLUMES = 1.2, 0.2, {"ann": 20.0, "bob": 35.0}
TS = np.array([0.5, 1, 1.5, 2, 3, 4, 6, 8, 10, 13, 14, 16, 20, 24, 30])
MODEL = (
    "--equations 'gut = -ka*gut, body = ka*gut - ke*body' --observables conc=body/V "
    "--initial-state 'gut(0)=0,body(0)=0'"
)


def concentration(ts, volume):
    """After 100 at t = 0 and at t = 12."""
    since = np.maximum(np.subtract.outer(ts, [0, 12]), 0)
    return 100 * KA / (KA - KE) * (np.exp(-KE * since) - np.exp(-KA * since)).sum(-1) / volume


@pytest.fixture
def trial(folder):
    """With 3 % of noise, one outlier and one censored value. `oral.json` is the true model."""
    lines, random = ["subject,t,amount,conc"], np.random.default_rng(0)
    for name, volume in VOLUMES.items():
        cells = dict(zip(TS, concentration(TS, volume) * random.lognormal(0, 0.03, len(TS))))
        cells |= {6: 3.0, 30: "<0.2"} if name == "bob" else {}
        rows = [(t, "", x) for t, x in cells.items()] + [(0, 100, ""), (12, 100, "")]
        lines += [f"{name},{t},{amount},{x}" for t, amount, x in sorted(rows)]
    (folder / "trial.csv").write_text("\n".join(lines))
    rc.Model.from_equations(
        {"gut": "-ka*gut", "body": "ka*gut - ke*body"},
        parameters={
            "ka": rc.Parameter(KA, log=True, prior=(1, 0.5), bounds=(0.5, 9)),
            "ke": KE,
            "V": rc.Parameter(np.array([*VOLUMES.values()]), per_run=True),
        },
        observables={"conc": "body/V"},
        initial_state={"gut": 0, "body": 0},
    ).save("oral.json")


def test_a_trial_is_fitted_and_reported_in_every_form(run, trial, monkeypatch):
    line = (
        f"fit trial.csv {MODEL} --parameters ka=1,ke=0.1,V=30 --log ka,ke,V --per-run V "
        "--prior ka=1:0.5 --doses gut=amount --noise conc=lognormal --restarts 2"
    )
    # To spare two compilations, wider linear intervals stand in for the profiles.
    linear = rc.Refinement.intervals
    stand_in = lambda fit, level, method=None: linear(fit, 0.999 if method == "profile" else level)
    monkeypatch.setattr(rc.Refinement, "intervals", stand_in)
    code, out, _ = run(f"{line} --intervals profile --json --csv row.csv --save m.json")
    report = json.loads(out)
    assert code == 0 and report["intervals"] == "profile" and list(report["r2"]) == ["conc"]
    truth = {"V in run 1": 20, "V in run 2": 35, "ka": KA, "ke": KE}
    found = {x["name"]: x for x in report["unknowns"]}
    assert list(found) == list(truth) and found["V in run 2"]["label"] == "bob"
    assert all(found[name]["lower"] < x < found[name]["upper"] < 2 * x for name, x in truth.items())
    assert all(x["upper"] - x["estimate"] > 3 * x["stderr"] for x in found.values())
    assert report["aic"] == pytest.approx(2 * (5 - report["log_likelihood"]))
    assert sum(x["starts"] for x in report["optima"]) <= 3 and report["optima"]
    (outlier,) = report["outliers"]
    assert [outlier[x] for x in ("column", "label", "time", "value")] == ["conc", "bob", 6, 3]
    for own in report["runs"]:
        assert own["initial_time"] == 0 and own["fitted"]["conc"]["ts"] == TS.tolist()
        expected = concentration(TS, VOLUMES[own["label"]])
        assert own["fitted"]["conc"]["ys"] == pytest.approx(expected, rel=0.15)
    (row,) = csv.DictReader(Path("row.csv").read_text().splitlines())
    assert float(row["lower(ke)"]) == found["ke"]["lower"] and row["label(run 2)"] == "bob"
    assert row["outliers"] == "conc = 3 at t = 6 in run 2" and float(row["aic"]) == report["aic"]
    saved = json.loads(Path("m.json").read_text())
    assert saved["parameters"]["V"] == [x["parameters"]["V"] for x in report["runs"]]
    assert (saved["log"], saved["priors"]) == (["V", "ka", "ke"], {"ka": [1, 0.5]})

    out = run(f"{line} --intervals profile --plot w.svg --plot-kind waterfall").out
    assert out.index("95 % profile interval") < out.index("Ok.") and "V in run bob" in out
    assert "optima from 3 starts" in Path("w.svg").read_text("utf-8")
    out = run(line.replace("trial.csv", "trial.csv absent.csv")).out
    assert "trial.csv   ok" in out and "; V = [" in out


def described(line):
    args = make_parser().parse_args(["fit", "a.csv", *shlex.split(line)])
    model_of(args).save("described.json")
    return json.loads(Path("described.json").read_text()), starting_values(args)


def test_flags_change_only_what_they_name_in_a_saved_model(trial):
    before = json.loads(Path("oral.json").read_text())
    after, _ = described("--model oral.json --parameters ka=2,V=30")
    assert after == before | {"parameters": {"V": 30, "ka": 2, "ke": KE}}
    after, start = described(
        "--model oral.json --parameters F=0.5 --initial-state gut=F*dose,body=1 --log F "
        "--observables total=gut+body --prior ke=0.2:0.1 --per-run ke"
    )
    assert start == {"body": 1} and after["initial_state"]["gut"] == "F*dose"
    assert (after["log"], after["per_run"], after["inputs"]) == (["F", "ka"], ["V", "ke"], ["dose"])
    assert [*after["observables"], *after["priors"]] == ["conc", "total", "ka", "ke"]
    assert after["bounds"] == before["bounds"]


def test_simulate_takes_doses_from_flags_a_trial_or_a_schedule(run, trial, folder):
    def solved(flags):
        report = json.loads(run(f"simulate oral.json --run-number 2 --json {flags}").out)
        assert report["initial_state"] == [0, 0]
        return np.array(report["ts"]), report["observed"]["conc"]

    (folder / "plan.csv").write_text("t,amount\n0,100\n12,100\n")
    for flags in (
        "--doses gut=100@0:12:12 --times 0:30 --points 16",
        "--doses gut=amount --data trial.csv",
        "--doses gut=amount --data plan.csv --times 0:30 --points 16",
    ):
        ts, values = solved(flags)
        assert len(ts) == 16 and values == pytest.approx(concentration(ts, 35), rel=1e-5)


def test_simulate_a_second_order_equation_and_an_integral(run, folder):
    code, out, _ = run(
        """simulate --equations "x'' = -x" --initial-state "x=a,x'=0" --parameters a=2 """
        "--observables 'area=integral(x)' --times 0:3 --points 1000 --plot x.svg"
    )
    header, *rows = csv.reader(out.splitlines())
    ts = np.linspace(0, 3, 1000)
    expected = ts, 2 * np.cos(ts), -2 * np.sin(ts), np.diff(2 * np.sin(ts), prepend=0)
    assert code == 0 and header == ["t", "x", "x'", "area"]
    np.testing.assert_allclose(np.array(rows, float).T, expected, atol=1e-6)
    assert "area" in (folder / "x.svg").read_text("utf-8")


@pytest.mark.parametrize(
    "line, cause",
    [
        ("fit trial.csv --model oral.json", "--doses COMPONENT=amount"),
        ("fit trial.csv --model oral.json --doses liver=amount", "dose into 'liver'"),
        ("fit trial.csv --model oral.json --doses gut=amount --noise poisson", "needs counts"),
        ("fit trial.csv --model oral.json --doses gut=amount --noise x=robust", "names 'x'"),
        ("fit trial.csv --model oral.json --parameters ka=-1", "has --log, so it must be positive"),
        ("fit pelts.csv --model oral.json", "--parameters V=27.5"),
        ("fit pelts.csv --model oral.json --parameters V=1", "with --observables"),
        ("fit pelts.csv --model oral.json --parameters V=1 --initial-state gut=0", "gut(0)=0"),
        ("simulate oral.json --times 0:1", "--run-number 1"),
        ("simulate oral.json --times 0:1 --run-number 3", "from 1 to 2"),
        ("simulate oral.json --times 0:1 --run-number 1 --doses gut=amount", "needs --data"),
        ("simulate oral.json --times 1:2 --run-number 1 --doses gut=5@0", "precedes the first"),
        ("simulate oral.json --times 0:1 --run-number 1 --doses liver=5@0", "dose into 'liver'"),
    ],
)
def test_a_mistake_is_named(run, trial, line, cause):
    code, out, err = run(line)
    assert (code, out) == (2, "") and cause in err and "Traceback" not in err


@pytest.mark.parametrize(
    "command", ["fit walk.csv --model decay.json", "discover walk.csv --degree 1"]
)
@pytest.mark.slow
def test_process_noise_is_asked_for_and_reported(run, folder, command):
    random, path = np.random.default_rng(0), [10.0]
    for _ in range(199):  # dx = −0.5 x dt + 2 dW, in its exact steps
        path.append(
            np.exp(-0.5) * path[-1] + 2 * (1 - np.exp(-1)) ** 0.5 * random.standard_normal()
        )
    rows = (f"{t},{x + 0.05 * random.standard_normal()}" for t, x in enumerate(path))
    (folder / "walk.csv").write_text("\n".join(["t,x", *rows]))
    rc.Model.from_equations({"x": "-k*x"}, parameters={"k": 1.0}).save("decay.json")
    code, out, _ = run(f"{command} --process-noise --json")
    assert code == 0 and json.loads(out)["process_noise"]["x"] == pytest.approx(2, rel=0.2)
