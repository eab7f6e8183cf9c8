"""Whole searches on simulated data whose law is known."""

from types import SimpleNamespace

import numpy as np
import pytest
import sympy
from scipy.integrate import odeint

import jaxrecon as rc
from jaxrecon._discovery.question import Question
from jaxrecon._discovery.writing import written
from jaxrecon._search import passes

TS = np.linspace(0, 10, 60)


def runs_of(field, starts, noise, measured="xy", ts=TS):
    random = np.random.default_rng(0)
    clean = np.array([odeint(field, y0, ts, rtol=1e-10, atol=1e-12) for y0 in starts])
    clean = clean[..., : len(measured)]
    noisy = random.normal(clean, noise * clean.std((0, 1)))
    return [rc.Series(ts, ys, names=list(measured)) for ys in noisy]


def search(runs, degree=None, deadline=np.inf):
    """Return the winner and its model, without the fit that `discover` would add."""
    question = Question(runs, degree and rc.Polynomial(degree))
    winner = passes.search(question.frame, question.goal, deadline).trials[0]
    return SimpleNamespace(candidate=winner.candidate, model=written(question, winner, False).model)


def law_of(found):
    """Return the coefficient of each term of the winner, by its equation and its text."""
    sides = found.model.to_sympy()
    pairs = ((name, sympy.expand(x).as_coefficients_dict()) for name, x in sides.items())
    return {(name, str(term)): float(x) for name, own in pairs for term, x in own.items() if x}


def test_lotka_and_volterra_in_any_units():
    hunt = lambda y, t: [1.2 * y[0] - 0.6 * y[0] * y[1], 0.3 * y[0] * y[1] - 0.9 * y[1]]
    runs = runs_of(hunt, [(6, 1), (2, 3)], 0.03)
    truth = {("x", "x"): 1.2, ("x", "x*y"): -0.6, ("y", "x*y"): 0.3, ("y", "y"): -0.9}
    assert law_of(search(runs, 2)) == pytest.approx(truth, rel=0.03)
    others = [rc.Series(60 * x.ts, x.ys * np.array([1e3, 1e-2]), names=x.names) for x in runs]
    expected = {key: x / 60 for key, x in law_of(search(runs, 2)).items()}
    expected["x", "x*y"] *= 1e2
    expected["y", "x*y"] *= 1e-3
    assert law_of(search(others, 2)) == pytest.approx(expected, rel=1e-3)


def test_saturation():
    found = search(runs_of(lambda y, t: -2 * y / (1.5 + y), [(12,), (4,)], 0.01, "x"))
    (side,) = found.model.to_sympy().values()
    assert len(found.candidate.law) == 1
    assert [side.subs("x", x) for x in (0.5, 30)] == pytest.approx([-0.5, -60 / 31.5], rel=0.03)


def test_a_free_spring_from_its_position_is_of_second_order():
    spring = lambda y, t: [y[1], -4 * y[0] - 0.3 * y[1]]
    found = search(runs_of(spring, [(1, 0), (0, 1)], 0.01, "x"))
    assert found.model.names == ("x", "x'") and not found.candidate.diffuses
    truth = {("x", "x'"): 1, ("x'", "x"): -4, ("x'", "x'"): -0.3}
    assert law_of(found) == pytest.approx(truth, rel=0.03)


def test_a_weak_term_is_found_where_it_leaves_only_noise():
    weak = lambda y, t: [y[1], -y[0] - 0.2 * y[1] - 0.004 * y[0] ** 3]
    law = law_of(search(runs_of(weak, [(1, 0), (0, 0.5)], 1e-4), 3))
    assert set(law) == {("x", "y"), ("y", "x"), ("y", "y"), ("y", "x**3")}
    assert law["y", "x**3"] == pytest.approx(-0.004, rel=0.2)


def test_the_leading_law_wins_where_no_term_leaves_only_noise():
    rough = lambda y, t: [y[1], -y[0] - 0.2 * y[1] + 0.004 * np.sin(9 * y[0] + 5 * y[1] + 1)]
    law = law_of(search(runs_of(rough, [(1, 0), (0, 0.5)], 1e-4), 3))
    assert law == pytest.approx({("x", "y"): 1, ("y", "x"): -1, ("y", "y"): -0.2}, rel=0.02)


def test_a_chain_of_reactions_from_ten_samples():
    rates = np.array([[-1, 0, 0], [1, -0.5, 0], [0, 0.5, 0]])
    runs = runs_of(lambda y, t: rates @ y, [(100, 0, 0)], 0.04, "abc", np.linspace(0, 6, 10))
    truth = {("a", "a"): -1, ("b", "a"): 1, ("b", "b"): -0.5, ("c", "b"): 0.5}
    assert law_of(search(runs, 2)) == pytest.approx(truth, rel=0.1)


def test_fast_cycles_with_outliers():
    hunt = lambda y, t: [1.8 * y[0] - 1.4 * y[0] * y[1], 1.6 * y[0] * y[1] - 3 * y[1]]
    runs = runs_of(hunt, [(8, 3.5), (0.4, 0.7)], 0.02, ts=np.linspace(0, 10, 50))
    slips = np.where(np.arange(100).reshape(50, 2) % 23 == 7, 3.0, 0)
    found = search([rc.Series(x.ts, x.ys + slips, names=x.names) for x in runs], 3)
    truth = {("x", "x"): 1.8, ("x", "x*y"): -1.4, ("y", "x*y"): 1.6, ("y", "y"): -3}
    assert law_of(found) == pytest.approx(truth, rel=0.05)


def test_a_random_walk_has_process_noise_and_no_term():
    ys = np.random.default_rng(0).standard_normal(60).cumsum()
    candidate = search([rc.Series(TS, 30 + ys)], 2).candidate
    assert candidate.diffuses and not candidate.law


def test_a_search_that_is_out_of_time_still_has_its_first_laws():
    found = search(runs_of(lambda y, t: -0.5 * y, [(3,), (1,)], 0.01, "x"), deadline=0)
    assert found.model(0.0, np.array([2.0])) == pytest.approx(-1, rel=0.05)
