"""Both integrators under one schedule of inputs and doses, against closed forms."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxrecon as rc
from jaxrecon._data.schedule import make_schedule
from jaxrecon._integrate.flow import Control
from jaxrecon._integrate.rollout import Anchors, rollout
from jaxrecon._integrate.solve import integrate
from jaxrecon._integrate.tolerance import Tolerance
from jaxrecon._model.model import field_of
from jaxrecon._system.system import System

LAG = rc.Model.from_equations({"x": "u - x"})
SOLVERS = [diffrax.Tsit5(), diffrax.Kvaerno4(), diffrax.Kvaerno5(), diffrax.KenCarp3()]


def held_response(ts, knots, levels):
    since = np.maximum(ts[:, None] - knots, 0)
    return -np.expm1(-since) @ np.diff(levels, prepend=0)


@pytest.mark.parametrize("solver", SOLVERS, ids=lambda x: type(x).__name__)
@given(seed=st.integers(0, 1000))
@pytest.mark.slow
def test_a_held_input_may_jump_anywhere(solver, seed):
    """At the first time, at samples, a rounding beside them, between them, and at the last time."""
    random, ts = np.random.default_rng(seed), np.arange(11.0)
    knots = np.sort([0, 4, np.nextafter(7, random.choice([0, 9])), *random.uniform(0, 10, 2), 10])
    levels = random.normal(size=6) * (np.arange(6) >= random.integers(6))
    ys = LAG.simulate([0.0], ts, inputs={"u": (knots, levels, "hold")}, solver=solver)
    np.testing.assert_allclose(ys[:, 0], held_response(ts, knots, levels), atol=1e-6)


def test_inputs_backwards():
    ts, knots = np.linspace(0, 3, 11), np.array([0, 0.5, 1.2, 1.3, 2, 3])
    for mode in ("hold", "linear"):
        inputs = {"u": (knots, np.cos(3 * knots), mode)}
        ys = LAG.simulate([1.0], ts, inputs=inputs)
        np.testing.assert_allclose(
            LAG.simulate(ys[-1], ts[::-1], inputs=inputs)[::-1], ys, atol=1e-7
        )


def test_the_time_of_a_jump_has_a_gradient():
    def end(time):
        inputs = {"u": (jnp.array([0, time]), np.array([0, 2.0]), "hold")}
        return LAG.simulate([0.0], np.array([0, 3.0]), inputs=inputs)[1, 0]

    assert jax.grad(end)(1.0) == pytest.approx(-2 * np.exp(-2), rel=1e-6)


def test_a_sample_is_taken_just_before_a_dose():
    ts, amounts = np.array([0, 1, 1, 2, 3.5, 4]), np.array([3, 0, 1, 0, 2, 5.0])
    schedule, _ = make_schedule(jnp.zeros(1), jnp.asarray(ts[None]), ())
    intervals = schedule.intervals._replace(doses=jnp.asarray(amounts[None, :, None]))
    system = System(field_of(rc.Model.from_equations({"x": "-x"})), jnp.ones((1, 1)))
    since = ts[:, None] - ts
    expected = np.exp(-ts) + np.where(since > 0, np.exp(-since), 0) @ amounts

    @jax.jit
    def both(system):
        whole = integrate(
            system, schedule._replace(intervals=intervals), schedule.knots, SOLVERS[0]
        )
        nowhere, tolerance = jnp.zeros((6, 1, 1), bool), Tolerance(jnp.full(1, 1e-10))
        control, anchors = Control(tolerance, 1000, jnp.ones(1)), Anchors(whole.ys, nowhere)
        return whole.ys, rollout(system, intervals, anchors, control, SOLVERS[0]).states

    for ys in both(system):
        np.testing.assert_allclose(ys.ravel(), expected, rtol=1e-7)


def test_repeated_times_are_in_order_whatever_their_rounding():
    model = rc.Model.from_equations({"x": "-x"})
    ts = np.repeat(np.sort(np.random.default_rng(0).uniform(0, 3, (50, 4))), 2, axis=1)
    ys = jax.jit(jax.vmap(lambda ts: model.simulate([1.0], ts)))(ts)
    np.testing.assert_allclose(ys[..., 0], np.exp(ts[:, :1] - ts), rtol=1e-7)
