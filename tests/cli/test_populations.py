"""`--random`, `--correlated` and `--individuals`."""

import json

import pandas as pd
import pytest
from trials import TIMES, likeliest, lines, marginal

FIT = "fit trees.csv --run tree --equations 'y = b' --initial-state 'y(0)=a' --parameters a=8,b=1"
TABLE = lines(0)


@pytest.fixture(autouse=True)
def trees(folder):
    rows = [(f"oak {k}", *pair) for k, ys in enumerate(TABLE) for pair in zip(TIMES, ys)]
    pd.DataFrame(rows, columns=["tree", "time", "y"]).to_csv(folder / "trees.csv", index=False)


@pytest.mark.slow
def test_a_population_from_its_table_to_its_files(run, folder):
    files = "--individuals each.csv --save trees.json --plot check.png --plot-kind vpc"
    code, out, _ = run(f"{FIT} --random a,b --correlated a,b --json {files}")
    record, each = json.loads(out), pd.read_csv(folder / "each.csv")
    exact, best = likeliest(lambda *x: marginal(TABLE, *x), [10, 2, 2, 0.5, 0.4, 0.3])
    rows = {row["name"]: row["estimate"] for row in record["unknowns"]}
    assert code == 0 and record["log_likelihood"] == pytest.approx(best, abs=1e-3)
    assert rows["spread(b)"] == pytest.approx(exact[3], rel=2e-3)
    assert each.iloc[4, 0] == record["runs"][4]["label"] == "oak 4"
    assert each["b"][4] == pytest.approx(record["runs"][4]["parameters"]["b"])
    assert (folder / "check.png").exists()
    code, out, _ = run("fit trees.csv --run tree --model trees.json")
    assert code == 0 and "correlation(a, b)" in out


@pytest.mark.parametrize(
    "flags, cause",
    [
        ("--random c", "'c'"),
        ("--random a --correlated a,b", "'b'"),
        ("--random a --per-run a", "'a'"),
        ("--individuals each.csv", "--random"),
        ("--plot a.png --plot-kind vpc", "--random"),
    ],
)
def test_mistakes(run, flags, cause):
    code, _, err = run(f"{FIT} {flags}")
    assert code == 2 and cause in err
