"""One long table with a column that names the dataset."""

import io
import json

import numpy as np
import pandas as pd
import pytest

TS = np.linspace(0, 6, 21)
RATES = {"A1": 0.5, "../B 2": 0.8, "=C3": 0.3}
DECAY = "--dataset well --equations 'x = -k*x' --parameters k=1"


@pytest.fixture
def plate(folder):
    """The wells take turns, and the last has a cell that is no number."""
    random = np.random.default_rng(0)
    rows = [
        f"{well},{t:g},{4 * np.exp(-rate * t) + random.normal(0, 0.01)}\n"
        for t in TS
        for well, rate in RATES.items()
    ]
    rows += [f"D4,{t},{x}\n" for t, x in enumerate([4, 3, "spilt", 1, 0.5])]
    (folder / "plate.csv").write_text("well,t,x\n" + "".join(rows))
    return folder


def test_each_dataset_has_a_row_and_a_bad_one_spoils_no_other(run, plate):
    code, out, err = run(f"fit plate.csv {DECAY} --csv - --save '{{name}}.json'")
    table = pd.read_csv(io.StringIO(out))
    assert code == 2 and table.dataset.tolist() == ["A1", "../B 2", "'=C3", "D4"]
    np.testing.assert_allclose(table.k[:3], list(RATES.values()), rtol=0.01)
    assert table.status.tolist() == ["ok", "ok", "ok", "error"]
    assert "dataset D4: line 67, column 'x': 'spilt'" in err
    saved = {path.name for path in plate.glob("*.json")}
    assert saved == {"volterra.json", "A1.json", "_._B 2.json", "=C3.json"}


def test_the_text_ends_with_a_count_and_json_names_each_dataset(run, plate):
    assert "Ok: 3 of 4." in run(f"fit plate.csv {DECAY}").out.splitlines()[-1]
    records = json.loads(run(f"fit plate.csv {DECAY} --json").out)
    assert [x["dataset"] for x in records] == [*RATES, "D4"]


@pytest.mark.parametrize(
    "flags, cause",
    [
        ("--dataset dish", "names 'dish', which is not among the columns"),
        ("--dataset well --as-runs", "neither --as-runs"),
        ("--dataset well --save one.json", "put {name} in it"),
    ],
)
def test_mistakes(run, plate, flags, cause):
    code, _, err = run(f"discover plate.csv {flags}")
    assert code == 2 and cause in err


@pytest.mark.slow
def test_a_compiled_search_gives_the_rows_of_a_loop(run, plate):
    line = "discover plate.csv --dataset well --degree 2 --noise component --json"
    looped, compiled = (json.loads(run(line + x).out) for x in ("", " --no-process-noise"))
    assert "rivals" in looped[0] and "rivals" not in compiled[0]
    assert [x["status"] for x in compiled] == ["ok", "ok", "ok", "error"]
    for first, second, rate in zip(looped, compiled, RATES.values()):
        values = [{x["name"]: x["estimate"] for x in own["unknowns"]} for own in (first, second)]
        assert values[1] == pytest.approx(values[0], rel=1e-4)
        assert values[1] == pytest.approx({"x[x]": -rate, "x(0)": 4}, rel=0.01)
