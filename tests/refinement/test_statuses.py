"""Each way in which a numerical stage can fail has its status, and a poor fit is called so."""

import diffrax
import numpy as np
import pytest
from reference import GUESS, LOTKA_VOLTERRA, PELTS, like_pelts, lotka_volterra

import jaxrecon as rc

MODEL = rc.Model.from_equations(LOTKA_VOLTERRA, parameters=GUESS)
TS = np.linspace(0, 2, 21)


def test_not_converged_and_how_to_go_on():
    near = rc.refine(MODEL, PELTS, noise="equal").model
    early = rc.refine(near, PELTS, max_steps=2)
    assert early.status.name == "not_converged" and np.isfinite(early.rms)
    assert rc.refine(early.model, PELTS).ok


def test_no_start():
    """The slope is finite at the initial state, and nowhere beyond it."""
    model = rc.Model.from_equations({"y0": "-k*y0 + 0*sqrt(-t)"}, parameters={"k": 2.0})
    best = rc.refine(model, rc.Series(TS, np.exp(-TS)))
    assert best.status.name == "no_start" and np.isnan(best.rms)


def test_stalled():
    """The optimum lies where the model is undefined."""
    model = rc.Model.from_equations({"y0": "-k*y0 + 0*sqrt(k - 0.5)"}, parameters={"k": 0.6})
    best = rc.refine(model, rc.Series(TS, np.exp(-0.45 * TS)))
    assert best.status.name == "stalled"
    assert best.model.parameters["k"] == pytest.approx(0.5, abs=0.01)


def test_too_many_steps():
    stiff = rc.Model.from_equations({"y0": "1e8*(cos(t) - y0)"})
    check = rc.verify(stiff, rc.Series(TS, np.cos(TS)), solver=diffrax.Tsit5())
    assert check.status.name == "too_many_steps" and "implicit" in check.status.message
    assert check.rms == np.inf


@pytest.mark.parametrize("noise", [0.1, 6.0, 20.0])
def test_noise_is_no_poor_fit(noise):
    ys = lotka_volterra(PELTS.ts) + noise * np.random.default_rng(0).normal(size=(21, 2))
    assert rc.refine(MODEL, like_pelts(ys)).ok


def test_refine_and_verify_agree_that_a_pattern_is_a_poor_fit():
    """The model explains most of the variance, but what is left is no noise."""
    ys = lotka_volterra(PELTS.ts) + np.outer(np.linspace(-25, 25, 21), [1, 0])
    best = rc.refine(MODEL, like_pelts(ys))
    assert best.status.name == "poor_fit" and best.r2.min() > 0.5
    check = rc.verify(best.model, best.data, initial_state=best.initial_state)
    assert check.status.name == "poor_fit" and "'hare'" in check.status.message


@pytest.mark.parametrize("kind", ["independent", "exact", "running totals", "smoothed"])
def test_autocorrelated_residuals_come_with_advice(kind):
    ts, random = np.arange(60.0), np.random.default_rng(0)
    curve, white = 2000 * -np.expm1(-0.04 * ts), 5 * random.normal(size=64)
    errors = {
        "independent": white[:60],
        "exact": 0,
        "running totals": white[:60].cumsum(),
        "smoothed": np.convolve(white, np.ones(5) / 5, "valid"),
    }
    model = rc.Model.from_equations({"y0": "k*(top - y0)"}, parameters={"k": 0.05, "top": 1500})
    text = " ".join(str(rc.refine(model, rc.Series(ts, curve + errors[kind]))).split())
    warned = "are autocorrelated" in text and "fit their increments" in text
    assert warned == (kind in ("running totals", "smoothed"))
