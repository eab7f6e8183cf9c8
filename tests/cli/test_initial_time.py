import json

import numpy as np
import pytest

import jaxrecon as rc

TS = np.linspace(1, 10, 8)
MODEL = "--equations x=-k*x --initial-state 'x(0)=100'"


@pytest.fixture(autouse=True)
def table(folder):
    rows = "".join(f"{t},{100 * np.exp(-0.1 * (t + 2)):.3f}\n" for t in TS)
    (folder / "late.csv").write_text("t,x\n" + rows)


def test_an_ambiguous_start_asks_for_the_flag(run):
    code, _, err = run(f"fit late.csv {MODEL} --parameters k=0.2")
    assert code == 2 and "--initial-time" in err


def test_a_fitted_time_is_saved_and_simulated(run):
    line = f"fit late.csv {MODEL} --parameters k=0.2,t0=0 --initial-time t0 --save m.json"
    assert run(line + " --plot m.png").code == 0
    assert rc.Model.load("m.json").parameters["t0"] == pytest.approx(-2, abs=1e-3)
    ys = json.loads(run("simulate m.json --times 0,3 --json").out)["ys"]
    np.testing.assert_allclose(np.ravel(ys), 100 * np.exp([-0.2, -0.5]), rtol=1e-3)


def test_reports_say_when_the_initial_state_holds(run):
    line = f"fit late.csv {MODEL} --parameters k=0.2 --initial-time -2"
    assert "(0) stands for t = -2." in " ".join(run(line).out.split())
    report = json.loads(run(line + " --json").out)
    assert (report["initial_time"], report["initial_state"]) == (-2, [100])


def test_the_flag_says_when_a_given_state_holds(run):
    rc.Model.from_equations({"x": "-0.1*x"}).save("m.json")
    out = run("simulate m.json --initial-state 100 --initial-time -2 --times 0,3 --json").out
    np.testing.assert_allclose(np.ravel(json.loads(out)["ys"]), 100 * np.exp([-0.2, -0.5]))
