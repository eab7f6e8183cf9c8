"""Each example of the gallery finds what it simulated, and prints what its page shows."""

import re
from pathlib import Path

import numpy as np
import pytest

GALLERY = Path(__file__).parents[1] / "docs" / "gallery"


def block(name, language):
    text = (GALLERY / f"{name}.md").read_text("utf-8")
    (found,) = re.findall(rf"^```{language}\n(.*?)^```", text, re.M | re.S)
    return found


def has(result, truth):
    """Within three standard errors. Of a discovery, these must be all of its terms."""
    table = result.to_pandas()
    rows = table.loc[list(truth)]
    is_near = abs(rows.estimate - list(truth.values())) < 3 * rows.stderr
    return result.ok and is_near.all() and {x for x in table.index if "[" in x} <= set(truth)


def pendulum(found, **_):
    assert found.hidden == ("angle'",)
    slope = found.model(0, [1.0, 2.0])
    np.testing.assert_allclose(slope, [2, -9.81 / 0.8 * np.sin(1) - 0.6], rtol=0.01)
    assert found.ok and np.count_nonzero(found.model.coefficients) == 2


def monod(found, **_):
    uptake = "[cells*sugar/(K + sugar)]"
    assert has(found, {f"cells{uptake}": 0.5, f"sugar{uptake}": -1.1, "K": 2})


def doses(fit, ahead, **_):
    assert has(fit, {"ka": 1.2, "ke": 0.2, "V": 30})
    trough = 2 * (np.exp(-0.2 * 12) - np.exp(-1.2 * 12))
    assert ahead.lower[0, 0] < trough < ahead.upper[0, 0]


def trial(fit, new, known, **_):
    assert has(fit, {"CL": 4, "V": 30, "spread(CL)": 0.3, "spread(V)": 0.2})
    clearance = 4 * (60 / 70) ** 0.75
    left = np.exp(-clearance / 30 * np.array([1, 11, 12]))
    trough = 400 / clearance * (1 - left[0]) * left[1] / (1 - left[2])
    assert abs(new.mean[1, 0] / trough - 1) < 0.3
    assert np.all(known.upper - known.lower < (new.upper - new.lower) / 2)


def epidemic(fit, **_):
    assert has(fit, {"R0": 1.8, "reported": 0.3, "seed": 20})


def predator(found, **_):
    truth = {"prey[prey]": 1, "prey[prey*predators]": -0.04}
    assert has(found, truth | {"predators[prey*predators]": 0.02, "predators[predators]": -0.8})
    assert found.outliers[70, 0] and found.outliers.sum() == 1
    np.testing.assert_allclose(found.process_noise, 2.5, rtol=0.4)


def sbml(lower, upper, **_):
    for rate in ("decay", "loss"):  # either may be the faster
        assert lower.parameters[rate] < 0.05 and upper.parameters[rate] > 0.8


def growth(ok, covered, **_):
    assert ok.all() and abs(covered.mean() - 0.95) < 0.005


def neural(fit, **_):
    for v in (-2.0, -0.5, 0.3, 2.0):
        assert abs(fit.model.correction(np.array([0, v]))[1] + 0.5 * np.tanh(2 * v)) < 0.05


def laws(found, values, **_):
    coefficients = found.model.coefficients[:, 0]
    assert found.ok.all() and not coefficients[:, 0].any()
    assert np.mean(np.all((coefficients[:, 1:] != 0) == (values != 0), 1)) > 0.99


def encoder(found, **_):
    """In any linear coordinates, the spring's matrix has the trace −0.2 and the determinant one."""
    terms = dict(zip(found.model.terms, np.transpose(found.model.coefficients)))
    assert found.ok and not any(column.any() for name, column in terms.items() if "*" in name)
    matrix = np.array([terms["p"], terms["q"]])
    np.testing.assert_allclose([np.trace(matrix), np.linalg.det(matrix)], [-0.2, 1], atol=0.01)


CHECKS = [pendulum, monod, doses, trial, epidemic, predator, sbml, growth, laws, neural, encoder]


def test_each_page_has_a_short_example_with_a_check_and_a_figure():
    names = {page.stem for page in GALLERY.glob("*.md")} - {"index"}
    assert names == {check.__name__ for check in CHECKS}
    assert names == {figure.stem for figure in GALLERY.glob("*.png")}
    assert max(block(name, "python").count("\n") for name in names) <= 40


def outline(report):
    """Its heading, equations and last paragraph, without the digits that a platform may change."""
    paragraphs = re.sub(r"[-\d.,]*\d[.,]?", "#", report).strip().split("\n\n")
    return [paragraph.split() for paragraph in (*paragraphs[:2], paragraphs[-1])]


@pytest.mark.parametrize("check", CHECKS, ids=lambda check: check.__name__)
@pytest.mark.filterwarnings("ignore:.*is read as a limit")
@pytest.mark.slow
def test_the_example_runs(check, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    name, variables = check.__name__, {"__name__": "__main__"}
    exec(compile(block(name, "python"), f"{name}.md", "exec"), variables)
    check(**variables)
    assert outline(capsys.readouterr().out) == outline(block(name, "text"))
    assert (tmp_path / f"{name}.png").stat().st_size > 5000
