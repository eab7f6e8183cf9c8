import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.special import lambertw

import jaxrecon as rc
from jaxrecon._data.schedule import make_schedule
from jaxrecon._data.steady_states import Equilibration
from jaxrecon._integrate.automatic import Rosenbrock
from jaxrecon._integrate.shot import Directions, accurate_shot
from jaxrecon._model.model import system_of


def shot(equations, parameters, initial, ts, *, is_steady=False):
    """The states of one run, their derivatives by the sorted parameters, and whether it failed."""
    model = rc.Model.from_equations(equations, parameters=parameters, initial_state=initial)
    size = len(model.names)
    system = system_of(model, np.full((1, size), np.nan), model.names)
    schedule, _ = make_schedule(jnp.zeros(1), jnp.array([ts], float), ())
    phases = (Equilibration(None, (True,), ((True,) * size,)),) * is_steady
    directions = Directions(False, slice(None))
    run = lambda *given: accurate_shot(*given, phases, Rosenbrock(), 1e-9, directions)
    path = jax.jit(run)(system, schedule)
    return path.states[:, 0], path.sensitivities[:, 0], bool(path.failed)


def differences(function, values):
    values, steps = np.array(values, float), np.diag(values) * 1e-5
    slopes = [(function(*(values + x)) - function(*(values - x))) / (2 * x.sum()) for x in steps]
    return np.stack(slopes, -1)


def test_robertsons_reactions_with_their_traces_agree_with_scipy():
    ts = [0, 1e-3, 1, 1e3, 1e6]

    def reference(a, b, c):
        slope = lambda t, y: [
            c * y[1] * y[2] - a * y[0],
            a * y[0] - c * y[1] * y[2] - b * y[1] ** 2,
            b * y[1] ** 2,
        ]
        return solve_ivp(slope, (0, 1e6), [1, 0, 0], "LSODA", ts, rtol=1e-12, atol=1e-22).y.T

    equations = {"x": "c*y*z - a*x", "y": "a*x - c*y*z - b*y^2", "z": "b*y^2"}
    rates = {"a": 0.04, "b": 3e7, "c": 1e4}
    states, slopes, failed = shot(equations, rates, {"x": 1, "y": 0, "z": 0}, ts)
    assert not failed
    np.testing.assert_allclose(states, reference(*rates.values()), 1e-6)
    expected = differences(reference, [*rates.values()])
    np.testing.assert_allclose(slopes[2:], expected[2:], 2e-3)


def test_derivatives_are_right_where_the_state_does_not_move():
    ts = np.array([0, 0.1, 2, 50])
    states, slopes, _ = shot({"x": "a - 3*x"}, {"a": 6.0}, {"x": 2}, ts)
    np.testing.assert_allclose(states[:, 0], 2)
    np.testing.assert_allclose(slopes[:, 0, 0], (1 - np.exp(-3 * ts)) / 3, 1e-5)


SWITCHED = {
    "a pulse between two samples": (
        "where(a < t <= a + b, 100, 0) - x",
        lambda a, b, t: np.exp(-t) * (1 + 100 * (t > a) * (np.exp(a + b) - np.exp(a))),
    ),
    "a threshold on the state": (
        "where(x < a, x, b)",
        lambda a, b, t: np.where(t < np.log(a), np.exp(t), a + b * (t - np.log(a))),
    ),
    "a switch that begins at zero": (
        "where(t > 0, a, 7) + where(x > 1, b, 7)",
        lambda a, b, t: 1 + (a + b) * t,
    ),
    "a switch within a switch": (
        "where(where(t < a, 0, 1) > 0.5, b, 0)",
        lambda a, b, t: 1 + b * np.maximum(t - a, 0),
    ),
    "a square wave that leaves the state no cause for short steps": (
        "b*step(sin(5*a*t))",
        lambda a, b, t: (
            1
            + b
            * (5 * a * t // (2 * np.pi) * np.pi + np.minimum(5 * a * t % (2 * np.pi), np.pi))
            / (5 * a)
        ),
    ),
}


@pytest.mark.parametrize("name", SWITCHED)
def test_switches_are_met_and_move_with_the_parameters(name):
    (text, exact), ts = SWITCHED[name], np.array([0, 0.25, 2, 6])
    states, slopes, failed = shot({"x": text}, {"a": 1.5, "b": 0.01}, {"x": 1}, ts)
    assert not failed
    np.testing.assert_allclose(states[:, 0], exact(1.5, 0.01, ts), 1e-7)
    expected = differences(lambda a, b: exact(a, b, ts), [1.5, 0.01])
    np.testing.assert_allclose(slopes[:, 0], expected, 1e-5, 1e-8)


@pytest.mark.parametrize("seed", range(3))
def test_no_period_hides_in_the_steps(seed):
    ts = np.append(0, np.sort(np.random.default_rng(seed).uniform(0, 30, 12)))
    states, _, failed = shot({"x": "step(sin(w*t))"}, {"w": 2 * np.pi}, {"x": 0}, ts)
    assert not failed
    np.testing.assert_allclose(states[:, 0], ts // 1 / 2 + np.minimum(ts % 1, 0.5), 1e-7)


def test_a_switch_on_a_state_that_dies_out_does_not_hold_the_steps_back():
    equations = {"x": "where(x > 0, -k*x, 0)", "y": "where(z < 1, 5, 1)", "z": "1e-30"}
    states, _, failed = shot(equations, {"k": 1e6}, {"x": 1, "y": 0, "z": 1}, [0, 1e3])
    assert not failed
    np.testing.assert_allclose(states[-1], [0, 1e3, 1], atol=1e-6)


def test_a_steady_state_that_depends_on_the_way_to_it_has_the_right_derivative():
    final = lambda b, g: -g / b * lambertw(-0.99 * b / g * np.exp(-b / g)).real
    equations = {"S": "-b*S*I", "I": "b*S*I - g*I", "R": "g*I"}
    initial = {"S": 0.99, "I": 0.01, "R": 0}
    states, slopes, failed = shot(equations, {"b": 2.0, "g": 0.8}, initial, [0], is_steady=True)
    assert not failed
    np.testing.assert_allclose(states[0], [final(2, 0.8), 0, 1 - final(2, 0.8)], atol=1e-8)
    np.testing.assert_allclose(slopes[0, 0], differences(final, [2, 0.8]), 1e-6)


def test_a_steady_state_waits_for_slow_changes_and_late_switches():
    equations = {"fast": "1e3*(1 - fast)", "slow": "k*(where(t < 1e4, 0, fast) - slow)"}
    states, _, failed = shot(equations, {"k": 1e-6}, {"fast": 0, "slow": 0}, [0], is_steady=True)
    assert not failed
    np.testing.assert_allclose(states[0], 1, 1e-7)


@pytest.mark.parametrize(
    ("equations", "is_steady"),
    [
        ({"x": "k*x^2", "y": "0"}, False),
        ({"x": "k", "y": "0"}, True),
        ({"x": "k*y", "y": "-x"}, True),
    ],
    ids=["blow-up", "growth", "oscillation"],
)
def test_what_has_no_solution_or_no_steady_state_fails(equations, is_steady):
    assert shot(equations, {"k": 1.0}, {"x": 1, "y": 1}, [0, 2], is_steady=is_steady)[2]


def test_a_state_slides_along_a_switch():
    states, sensitivities, failed = shot({"x": "-k*sign(x)"}, {"k": 1.0}, {"x": 1}, [0, 0.5, 2])
    assert not failed
    np.testing.assert_allclose(states[:, 0], [1, 0.5, 0], atol=1e-7)
    np.testing.assert_allclose(sensitivities[:, 0, 0], [0, -0.5, 0], atol=1e-6)
