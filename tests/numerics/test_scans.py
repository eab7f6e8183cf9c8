"""The forms of logarithmic depth, which a CPU would not choose, against the sequential ones."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import GUESS, LOTKA_VOLTERRA, lotka_volterra

import jaxrecon as rc
from jaxrecon._data.schedule import make_schedule
from jaxrecon._integrate import rollout
from jaxrecon._integrate.flow import Control
from jaxrecon._integrate.tolerance import Tolerance
from jaxrecon._model.model import field_of
from jaxrecon._numerics import elimination, scans
from jaxrecon._smoothing import spline_filter
from jaxrecon._system.system import System


def assert_near(found, expected, tolerance):
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(a, b, rtol=0, atol=tolerance * np.abs(b).max())


def state_space(random, size, columns, growth, variance, knots=13):
    shape, seen = (knots, 2, size), (knots, 2, columns or size)
    turns = np.linalg.qr(random.normal(size=(*shape, size)))[0]
    transitions = turns * np.geomspace(growth, 1 / growth, size)
    weights = random.uniform(0.5, 2, seen) * (random.random(seen) < 0.8)
    sensor = elimination.Sensor(None, random.normal(size=seen), weights)
    if columns:
        by_state, offset = random.normal(size=(*seen, size)), random.normal(size=(*seen, 3))
        sensor = elimination.Sensor(by_state, offset, weights)
    return transitions, random.normal(size=(*shape, 3)), np.full(shape, variance), sensor


@pytest.mark.parametrize("size, columns", [(3, None), (7, 2)])
def test_the_filter_with_open_and_closed_gaps_and_with_chaos(size, columns):
    sequential = jax.jit(elimination._filter_and_smooth)
    for growth, variance in ((1, 0.3), (1, 1e-11), (1, 0.0), (3, 1e-11)):
        arrays = state_space(np.random.default_rng(0), size, columns, growth, variance)
        found, is_accurate = elimination._in_parallel(*arrays)
        assert is_accurate
        assert_near(found, sequential(*arrays), 1e-8)


def test_a_parallel_form_that_fails_gives_way_and_leaves_the_gradient_finite():
    root = lambda x: (jnp.sqrt(x), scans.agree(jnp.sqrt(x) ** 2, x, abs(x)))
    either = jax.value_and_grad(lambda x: scans.checked(root, lambda x: 3 * x, x))
    np.testing.assert_allclose([either(4.0), either(-4.0)], [[2, 0.25], [-12, 3]])


def test_the_spline_on_uneven_times_with_replicates_and_gaps():
    random, shape = np.random.default_rng(0), (25, 1, 3)
    steps = random.uniform(0, 2, shape) * (random.random(shape) < 0.8)
    weights = random.uniform(0.5, 2, shape) * (random.random(shape) < 0.9)
    ys, growth = np.sin(np.cumsum(steps, 0) / 4), random.uniform(0.8, 1.25, shape)
    growth[-1] = 1
    schedule = np.stack([ys, weights, steps, growth, weights > 0, np.full(shape, 20)], 1)
    intensity = np.array([[1e6, 1.0, 1e-9]])
    found, is_accurate = spline_filter._filter_in_parallel(schedule, intensity)
    expected = jax.jit(spline_filter._filter)(schedule, intensity)
    assert is_accurate
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-7, 1e-10), found, expected)
    forms = spline_filter._smooth_in_parallel, jax.jit(spline_filter._smooth)
    assert_near(*(smooth(schedule, expected[1], intensity) for smooth in forms), 1e-7)


def test_the_rollout_with_doses_anchors_and_a_start_too_far_off():
    ts = np.linspace(0, 20, 41)
    intervals = make_schedule(jnp.zeros(1), jnp.asarray(ts)[None], ())[0].intervals
    intervals = intervals._replace(doses=jnp.zeros((2, 41, 1)).at[0, 7].set(2))
    field = field_of(rc.Model.from_equations(LOTKA_VOLTERRA, parameters=GUESS))
    control, data = Control(Tolerance(jnp.full(2, 1e-8)), 500, jnp.ones(1)), lotka_volterra(ts)

    @jax.jit
    def both(parameters, holds):
        def forms(parameters):
            system = System(field.with_parameters(parameters), data[:1])
            arguments = system, intervals, rollout.Anchors(data[:, None], holds), control
            found = [f(*arguments, diffrax.Tsit5()) for f in (rollout._by_newton, rollout._in_turn)]
            return [x.states for x in found], [x.failed for x in found]

        return jax.jvp(forms, (parameters,), (parameters,), has_aux=True)

    near, sometimes = np.array([0.54, 0.027, 0.85, 0.026]), np.zeros((41, 1, 2), bool)
    sometimes[5::9, :, 1] = True
    for holds in (sometimes, False & sometimes):
        states, slopes, failed = both(near, holds)
        assert not np.any(failed)
        assert_near(*states, 1e-7)
        assert_near(*slopes, 1e-6)
    assert both(near * [1, -1, 1, 1], sometimes)[2][0]


def test_a_long_series_has_no_loop_over_its_samples_but_on_a_cpu(monkeypatch):
    knots = 8
    monkeypatch.setattr(scans, "LONG", knots)
    arrays = state_space(np.random.default_rng(0), 2, None, 1, 0.1, knots)
    traced = jax.jit(elimination.eliminate).trace(*arrays)
    cuda, cpu = (traced.lower(lowering_platforms=(x,)).as_text() for x in ("cuda", "cpu"))
    assert "@_in_parallel" in cuda and "@_in_parallel" not in cpu
