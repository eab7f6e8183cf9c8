"""Times far from zero in float32, which keeps only every 128th Unix second."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrecon as rc

ORIGIN, SECONDS = 1.7e9 + 50.3, np.linspace(0, 120, 16)
DATA = rc.Series(ORIGIN + SECONDS, np.exp(-0.02 * SECONDS), names="x")
equations = rc.Model.from_equations


@pytest.fixture(autouse=True)
def float32():
    with jax.enable_x64(False):
        yield


def test_a_series_keeps_its_times_through_a_transformation():
    same = jax.jit(lambda data: data)(DATA)
    np.testing.assert_allclose(same.ts - ORIGIN, SECONDS, atol=1e-4)
    both = jax.vmap(lambda data: data)(rc.stack([DATA, same]))
    np.testing.assert_allclose(both.ts - ORIGIN, [SECONDS, SECONDS], atol=1e-4)


def test_a_verification_keeps_its_initial_time():
    model = equations({"x": "-0.02*x"}, initial_state={"x": np.exp(0.2)}, initial_time=ORIGIN - 10)
    check = jax.jit(rc.verify)(model, DATA)
    assert check.rms < 1e-4 and check.initial_time - ORIGIN == pytest.approx(-10, abs=1e-3)


@pytest.mark.slow
def test_a_forecast_after_and_within_a_transformation():
    model, ts = equations({"x": "-k*x"}, parameters={"k": 0.03}), ORIGIN + np.array([0, 30])
    fit = jax.jit(rc.refine)(model, DATA)
    for band in (fit.predict(ts), jax.jit(lambda own: own.predict(ts))(fit)):
        np.testing.assert_allclose(band.mean[:, 0], np.exp([0, -0.6]), rtol=1e-3)


@pytest.mark.parametrize("has_correction", [False, True])
def test_a_formula_of_time_is_simulated(has_correction):
    model = equations({"x": "cos((t - t0)/10)"}, parameters={"t0": ORIGIN})
    model = model.with_correction(lambda y: 0 * jnp.tanh(y)) if has_correction else model
    ys = model.simulate([0.0], ORIGIN + SECONDS)
    assert ys.dtype == np.float32
    np.testing.assert_allclose(ys[:, 0], 10 * np.sin(SECONDS / 10), atol=1e-4)
