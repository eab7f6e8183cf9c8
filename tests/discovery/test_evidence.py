"""What a discovery says beside its equations: probabilities, corrections, totals and forecasts."""

import io
import pickle
import sys

import jax
import numpy as np
import pytest
from reference import solve, terms

import jaxrecon as rc
from jaxrecon._base.progress import progress_bar

TS = np.linspace(0, 2.5, 30)


def logistic(t):
    return 10 / (1 + 99 * np.exp(-t))


def words(result):
    return " ".join(str(result).split())


@pytest.fixture(scope="module")
def early():
    """The start of logistic growth, which hardly shows its bend."""
    ys = np.random.default_rng(2).normal(logistic(TS), 0.02)
    return rc.discover(rc.Series(TS, ys, names=["x"]), rc.Polynomial(2))


def test_a_forecast_allows_for_a_term_that_the_winner_lacks(early):
    assert terms(early.model).keys() == {"x: x"}
    band, alone = (x.predict([2.0, 6.0]) for x in (early, early.candidates[0]))
    assert band.lower[1, 0] < logistic(6) < alone.lower[1, 0]
    assert np.array_equal(band.mean, alone.mean) and band.upper[0, 0] - band.lower[0, 0] < 0.05
    traced = jax.jit(lambda level: early.predict([2.0, 6.0], level=level).lower)(0.95)
    np.testing.assert_allclose(traced, band.lower, rtol=1e-4)


def test_probability_and_support_follow_from_the_scores_of_the_candidates(early):
    scores = np.array([x.score for x in early.candidates])
    has = np.array(["x: x" in terms(x.model) for x in early.candidates])
    odds = np.exp((scores[0] - scores) / 2)
    row = early.to_pandas().loc["x[x]"]
    assert row.probability == pytest.approx(odds[has].sum() / odds.sum(), abs=0.01)
    assert row.support == pytest.approx(scores[~has].min() - scores[0])


def test_its_options_refine_it_unchanged_and_it_can_be_pickled(early):
    again = rc.refine(early.model, early.data, **early.options)
    np.testing.assert_allclose(again.model.coefficients, early.model.coefficients, rtol=1e-5)
    np.testing.assert_allclose(again.stderr.coefficients, early.stderr.coefficients, rtol=1e-3)
    assert str(pickle.loads(pickle.dumps(early))) == str(early)


def test_a_small_correction_is_listed_apart_from_the_leading_law():
    ts = np.linspace(0, 10, 120)
    error = lambda x, v: 0.004 * x**3 + 0.0002 * np.sin(9 * x + 5 * v)
    ys = solve(lambda t, y: [y[1], -y[0] - 0.2 * y[1] + error(*y)], [1, 0], ts)
    ys = np.random.default_rng(0).normal(ys, 1e-5)
    found = rc.discover(rc.Series(ts, ys, names=("x", "v")), rc.Polynomial(3))
    assert found.ok and terms(found.model).keys() == {"x: v", "v: x", "v: v"}
    assert "small correction, such as" in words(found) and "v[x**3]" in words(found)
    assert terms(found.corrections["v[x**3]"].model)["v: x**3"] == pytest.approx(0.004, rel=0.4)


def test_an_input_that_never_varies_is_named():
    ys = np.random.default_rng(0).normal(3 - 3 * np.exp(-TS), 0.02)
    for values, is_named in (([2, 2], True), ([1, 3], False)):
        data = rc.Series(TS, ys, names=["x"], inputs={"feed": ([0, 2.5], values)})
        text = words(rc.discover(data, rc.Polynomial(1)))
        assert ("input feed hardly varies" in text) == is_named


def test_progress_shows_in_a_notebook_but_not_in_a_file(monkeypatch):
    for module, is_shown in (("ipykernel.iostream", True), ("io", False)):
        monkeypatch.setattr(sys, "stderr", type("Stream", (io.StringIO,), {"__module__": module})())
        with progress_bar("discovering", None, "fits") as bar:
            assert bar.disable != is_shown
