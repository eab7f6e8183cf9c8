"""`discover` with `Reactions`, and with doses."""

import numpy as np
import pytest
from reference import solve, terms

import jaxrecon as rc

TS = np.linspace(0, 8, 24)


def binding(t, y):
    bound, spent = 0.8 * y[0] * y[1], 0.3 * y[2]
    return [-bound, -bound + spent, bound - spent, spent]


@pytest.fixture(scope="module")
def enzyme():
    random, names = np.random.default_rng(0), ("s", "e", "c", "p")
    tables = [solve(binding, y0, TS) for y0 in ([3, 1, 0, 0], [1, 2, 0, 0])]
    runs = [rc.Series(TS, random.normal(ys, 0.01), names=names) for ys in tables]
    return rc.discover(runs, rc.Reactions())


def test_an_enzyme_has_two_reactions_and_two_simple_totals(enzyme):
    assert enzyme.ok and enzyme.conserved == ("e + c", "s + c + p")
    assert enzyme.reactions == pytest.approx({"s + e -> c": 0.8, "c -> e + p": 0.3}, rel=0.03)
    assert "s + e -> c" in str(enzyme)


def test_the_coefficients_of_a_reaction_stay_tied_in_a_saved_model(enzyme, tmp_path):
    enzyme.model.save(tmp_path / "enzyme.json")
    again = terms(rc.refine(rc.Model.load(tmp_path / "enzyme.json"), enzyme.data).model)
    assert again["s: e*s"] == pytest.approx(-again["c: e*s"], rel=1e-9)
    assert again["p: c"] == pytest.approx(-again["c: c"], rel=1e-9)


def test_a_dimer_takes_two_and_no_rate_is_negative():
    ys = solve(lambda t, y: [-0.6 * y[0] ** 2, 0.3 * y[0] ** 2], [2, 0], TS)
    data = rc.Series(TS, np.random.default_rng(1).normal(ys, 0.01), names=("a", "b"))
    found = rc.discover(data, rc.Reactions())
    assert found.reactions == pytest.approx({"2 a -> b": 0.3}, rel=0.03)
    assert all(rate >= 0 for x in found.candidates[:4] for rate in x.reactions.values())


@pytest.mark.parametrize(
    "call",
    [
        lambda data: rc.reconstruct(data, rc.Reactions()),
        lambda data: rc.discover(data, rc.Reactions() + rc.Terms("hare")),
    ],
)
def test_reactions_are_refused_where_they_cannot_be_chosen(call):
    with pytest.raises(ValueError, match="an ansatz for discover"):
        call(rc.datasets.hare_lynx())


def superposed(response, times):
    return sum(np.where(time < TS, response(TS - time), 0) for time in times)


def test_doses_into_a_measured_component():
    ys = superposed(lambda t: 5 * np.exp(-0.6 * t), [0, 3, 5.5])
    ys = np.random.default_rng(0).normal(ys, 0.03)
    found = rc.discover(rc.Series(TS, ys, names=["x"], doses={"x": ([0, 3, 5.5], 5)}))
    assert found.ok and terms(found.model) == pytest.approx({"x: x": -0.6}, rel=0.02)


def test_doses_into_a_component_that_was_not_measured():
    """Bateman's function is the same with its two rates exchanged."""
    ys = superposed(lambda t: 2 * (np.exp(-0.4 * t) - np.exp(-2 * t)), [0, 4])
    ys = np.random.default_rng(0).normal(ys, 0.01)
    found = rc.discover(rc.Series(TS, ys, names=["x"], doses={"gut": ([0, 4], 10)}))
    law = terms(found.model)
    assert found.ok and found.hidden == ("gut",) and found.initial_state[1] == 0
    assert "The doses give it its scale" in " ".join(str(found).split())
    assert law.pop("x: gut") == pytest.approx(0.32, rel=0.05)
    assert law.keys() == {"x: x", "gut: gut"}
    assert sorted(law.values()) == pytest.approx([-2, -0.4], rel=0.05)
