"""`--derive` and `--sample`."""

import io
import json

import numpy as np
import pandas as pd
import pytest

FIT = "fit pelts.csv --model volterra.json --derive 'period = 2*pi/sqrt(a*c)'"


def test_a_quantity_has_a_row_in_each_report(run):
    record = json.loads(run(f"{FIT} --json").out)
    (row,), values = record["derived"], record["parameters"]
    assert row["estimate"] == pytest.approx(2 * np.pi / np.sqrt(values["a"] * values["c"]))
    assert row["lower"] < row["estimate"] - 1.96 * row["stderr"] < row["estimate"] < row["upper"]
    table = pd.read_csv(io.StringIO(run(f"{FIT} --csv -").out))
    assert table["derived(period)"][0] == pytest.approx(row["estimate"])
    assert "period = 2*pi/sqrt(a*c)" in run(FIT).out


@pytest.mark.parametrize(
    "line, cause",
    [
        (f"{FIT} --derive 'q = a/beta'", "Unknown name 'beta'"),
        (f"{FIT} --derive 'a = 2*b'", "which the model has already"),
        (f"{FIT} --plot a.png --plot-kind corner", "needs --sample"),
        ("reconstruct pelts.csv --derive 'q = 1'", "--derive needs --refine"),
    ],
)
def test_mistakes(run, line, cause):
    code, _, err = run(line)
    assert code == 2 and cause in err


@pytest.mark.slow
def test_a_posterior_follows_the_fit(run, folder):
    code, out, _ = run(f"{FIT} --sample 1500 --json --plot corner.png --plot-kind corner")
    record = json.loads(out)
    (linear,), (drawn,) = record["derived"], record["posterior"]["derived"]
    assert code == 0 and record["posterior"]["ok"] and (folder / "corner.png").exists()
    assert abs(drawn["estimate"] - linear["estimate"]) < 0.3 * linear["stderr"]
    code, out, _ = run(f"{FIT} --sample 10")
    assert code == 1 and "Posterior from 4 chains of 10 draws" in out
