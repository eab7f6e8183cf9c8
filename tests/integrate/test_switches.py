"""Switching models against closed forms, and their derivatives against finite differences."""

import dataclasses
import functools

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxrecon as rc

TS = np.linspace(0, 6, 13)
equations = rc.Model.from_equations


def with_values(model, values):
    return dataclasses.replace(model, parameters=dict(zip(model.parameters, values)))


@pytest.mark.parametrize(
    "text, start, exact",
    [
        ("where(abs(t - 4.2) < 1e-3, 500, 0)", 0, lambda t: 1.0 * (t > 4.2)),
        (
            "step(sin(9*t) - 0.99)",
            0,
            lambda t: (9 * t + 1.5 * np.pi) // (2 * np.pi) * 2 * np.arccos(0.99) / 9,
        ),
        ("-where(x > 0, sqrt(x), 0)", 1, lambda t: np.maximum(1 - t / 2, 0) ** 2),
        ("exp(sign(t/2 - x)) - 0.5", 0, lambda t: t / 2),
        ("sign(x) + step(0*t) + where(0*t <= 0, 0, 1)", 0, lambda t: 0 * t),
        ("step(t - 3 + 2*step(t - 2.2))", 0, lambda t: np.maximum(t - 2.2, 0)),
    ],
    ids=["short pulse", "pulses", "undefined beyond", "moving", "exactly zero", "nested"],
)
def test_closed_forms(text, start, exact):
    ts = TS[::2]
    np.testing.assert_allclose(
        equations({"x": text}).simulate([start], ts)[:, 0], exact(ts), atol=1e-6
    )


@pytest.mark.parametrize("solver", [diffrax.Tsit5(), diffrax.Kvaerno5()], ids=["explicit", "stiff"])
def test_a_block_stops_sticks_and_breaks_loose(solver):
    """Friction is 1. The force jumps within it at t = 2, grows past it at 4, and jumps at 5."""
    model = equations({"x": "v", "v": "u + where(3 < t <= 5, t - 3.5, 0) - sign(v)"})
    ys = model.simulate([0, 1], TS, inputs={"u": ([0, 2, 5], [0, 0.5, 2], "hold")}, solver=solver)
    speed = np.maximum(1 - TS, 0) + (np.clip(TS, 4, 5) - 4) ** 2 / 2 + np.maximum(TS - 5, 0)
    np.testing.assert_allclose(ys[:, 1], speed, atol=1e-6)
    assert ys[-1, 0] == pytest.approx(1 / 2 + 1 / 6 + 1, abs=1e-6)


def test_two_surfaces_that_stick_at_once():
    """A block on a block: they meet at speed 0.4 at t = 1.6, and stop together at t = 4.8."""
    model = equations({"v": "-sign(v - w)", "w": "sign(v - w) - 0.25*sign(w) - 0.5*step(1.6 - t)"})
    together = np.maximum(0.4 - (TS - 1.6) / 8, 0)
    expected = np.where(TS < 1.6, [2 - TS, TS / 4], together).T
    np.testing.assert_allclose(model.simulate([2, 0], TS), expected, atol=1e-6)


def test_one_surface_written_twice_slides_as_one():
    """From t = 1 a heater of power 2 against a loss of 0.5 is on for a quarter of the time."""
    model = equations({"x": "2*step(3 - x) - 0.5", "fuel": "where(x/3 < 1, 1, 0)"})
    expected = np.column_stack([np.minimum(1.5 + 1.5 * TS, 3), np.minimum(TS, (TS + 3) / 4)])
    np.testing.assert_allclose(model.simulate([1.5, 0], TS), expected, atol=1e-6)


def test_a_switch_on_an_input():
    inputs = {"u": ([0, 1, 2.2, 4], [1, 0, -3, 2], "hold"), "w": ([0, 6], [0, 3])}
    ys = equations({"x": "sign(u)", "y": "step(w - 1)"}).simulate([0, 0], TS, inputs=inputs)
    np.testing.assert_allclose(
        ys[:, 0], np.interp(TS, [0, 1, 2.2, 4, 6], [0, 1, 1, -0.8, 1.2]), atol=1e-7
    )
    np.testing.assert_allclose(ys[:, 1], np.maximum(TS - 2, 0), atol=1e-7)


@functools.cache
def random_model(seed):
    """Two components with switches on the time and on the state, some of which stick."""
    random = np.random.default_rng(seed)
    surfaces = ["t - 3*a", "x - b + 0.5", "y", "x + y*y - b", "sin(t) - a*y"]
    forms = ["sign({})", "step({})", "where({} < 0, cos(x), y/2)"]
    term = lambda: random.choice(forms).format(random.choice(surfaces))
    texts = {"x": f"y - a*x/4 + c*{term()}", "y": f"cos(t) - b*x - d*sign(y) + {term()}/2"}
    model = equations(texts, parameters=dict.fromkeys("abcd", 1.0))

    def solution(values):
        return with_values(model, values[:4]).simulate(
            values[4:], TS, adjoint=diffrax.ForwardMode()
        )

    return jax.jit(jax.vmap(lambda values, direction: jax.jvp(solution, (values,), (direction,))))


@pytest.mark.parametrize("seed", [0, 5])
@settings(max_examples=50)
@given(draw=st.integers(0, 499))
@pytest.mark.slow
def test_derivatives_of_random_switching_models(seed, draw):
    random = np.random.default_rng(draw)
    values, direction = random.uniform(0.3, 1.2, 6), random.normal(size=6)
    points = values + np.outer([0, 1e-5, -1e-5], direction)
    ys, slopes = random_model(seed)(points, np.tile(direction, (3, 1)))
    assert np.isfinite(ys).all()
    # An event may pass a sample within the difference. Then only one side has the derivative.
    differences = np.array([(ys[1] - ys[2]) / 2, ys[1] - ys[0], ys[0] - ys[2]]) / 1e-5
    nearest = np.choose(abs(differences - np.asarray(slopes[0])).argmin(0), differences)
    np.testing.assert_allclose(slopes[0], nearest, atol=2e-3, rtol=2e-3)


THRESHOLD = equations(
    {"x": "-x*where(x > level, fast, slow)*step(t - lag)"},
    parameters={"fast": 1.0, "lag": 0.5, "level": 4.0, "slow": 0.1},
)
TRUTH = np.array([0.9, 0.7, 3.2, 0.2])


def decay(fast, lag, level, slow, x0=10):
    since, crossing = np.maximum(TS - lag, 0), np.log(x0 / level) / fast
    return np.where(
        since < crossing, x0 * np.exp(-fast * since), level * np.exp(-slow * (since - crossing))
    )


NOISY = decay(*TRUTH) + 0.05 * np.random.default_rng(0).normal(size=13)


def by_scipy(ys):
    return scipy.optimize.curve_fit(
        lambda _, *p: decay(*p), None, ys, [*TRUTH, 10], ftol=1e-14, xtol=1e-14
    )


@pytest.mark.parametrize("lag", [0.0, 0.5, np.nextafter(1, 0), 1.3], ids=str)
@pytest.mark.slow
def test_a_lag_and_a_threshold_are_fitted_from_a_start_on_or_off_a_sample(lag):
    start = with_values(THRESHOLD, np.array([1.0, lag, 4.0, 0.1]))
    best, (optimum, covariance) = rc.refine(start, rc.Series(TS, NOISY, names="x")), by_scipy(NOISY)
    assert best.ok and not best.unidentified
    np.testing.assert_allclose(list(best.model.parameters.values()), optimum[:4], rtol=1e-4)
    errors = np.sqrt(np.diagonal(covariance))[:4]
    np.testing.assert_allclose(list(best.stderr.parameters.values()), errors, rtol=1e-3)


@pytest.mark.slow
def test_reverse_mode_through_verify():
    data = rc.Series(TS, NOISY, names="x")
    options = {"initial_state": [10], "solver": diffrax.Tsit5()}  # which compiles sooner
    rms = lambda values: rc.verify(with_values(THRESHOLD, values), data, **options).rms
    exact = lambda values: np.sqrt(np.mean((decay(*values) - NOISY) ** 2))
    points = np.array([[1.0, 0.6, 4.0, 0.1], [0.7, 1.2, 2.0, 0.3]])
    expected = [scipy.optimize.approx_fprime(point, exact) for point in points]
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(rms)))(points), expected, rtol=1e-4)


@pytest.mark.slow
def test_the_gradient_of_a_fit():
    fit = lambda ys: rc.refine(THRESHOLD, rc.Series(TS, ys, names="x"), solver=diffrax.Tsit5())
    level = lambda ys: fit(ys).model.parameters["level"]
    direction = 1e-3 * np.random.default_rng(1).normal(size=13)
    expected = (by_scipy(NOISY + direction)[0][2] - by_scipy(NOISY - direction)[0][2]) / 2
    assert jnp.vdot(jax.jit(jax.grad(level))(NOISY), direction) == pytest.approx(expected, rel=1e-3)
