"""Infusions, steady states and resets, against sums of exponentials and against SciPy."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import jaxrecon as rc

TIMES = np.array([0, 0.5, 1, 2, 3.5, 6, 9, 12.0])
BODY = rc.Model.from_equations({"y": "-k*y"}, parameters={"k": 0.3}, initial_state={"y": 0})


def infused(ts, start, amount, duration, k=0.3):
    """What is left of one infusion."""
    since = np.maximum(ts - start, 0)
    during = np.minimum(since, duration)
    return amount / duration / k * (1 - np.exp(-k * during)) * np.exp(-k * (since - during))


def repeated(ts, start, k=0.3):
    return sum(infused(ts, start - 8 * count, 100, 1.5, k) for count in range(200))


def simulated(*doses):
    return BODY.simulate(None, TIMES, doses={"y": doses})[:, 0]


def test_infusions_overlap_and_mix_with_doses_at_once():
    expected = infused(TIMES, 0, 100, 3) + infused(TIMES, 1, 50, 20)
    expected += 10 * np.exp(-0.3 * (TIMES - 2)) * (TIMES > 2)
    assert_allclose(simulated([0, 1, 2], [100, 50, 10], [3, 20, 0]), expected, rtol=1e-6)


def test_a_steady_state_forgets_the_past_and_a_reset_empties():
    found = simulated([0, 0.7, 7, 10], [999, 100, 0, 40], [0, 1.5, 0, 1], [0, 8, np.inf, 0])
    assert_allclose(found[2:6], repeated(TIMES[2:6], 0.7), rtol=1e-6)
    assert_allclose(found[6:], infused(TIMES[6:], 10, 40, 1), rtol=1e-6, atol=1e-9)


def test_the_steady_state_of_a_saturable_model():
    model = rc.Model.from_equations(
        {"gut": "-gut", "body": "gut - 20*body/(30 + body)"}, initial_state={"gut": 0, "body": 0}
    )
    slopes, state = lambda t, y: [-y[0], y[0] - 20 * y[1] / (30 + y[1])], np.zeros(2)
    for _ in range(60):
        path = solve_ivp(slopes, (0, 12), state + [180, 0], t_eval=TIMES, rtol=1e-10, atol=1e-12).y
        state = path[:, -1]
    found = model.simulate(None, TIMES, doses={"gut": ([0], 180, 0, 12)})
    assert_allclose(found[1:, 1], path[1, 1:], rtol=1e-5)


@pytest.mark.slow
def test_a_fit_and_a_gradient_through_a_steady_state():
    ts, doses = TIMES[1:6], {"y": ([0], 100, 1.5, 8)}
    run = rc.Series(ts, repeated(ts, 0, 0.12), names="y", doses=doses, sigma=1.0)
    fit = rc.refine(BODY, run)
    assert fit.ok and fit.model.parameters["k"] == pytest.approx(0.12, rel=1e-5)
    assert_allclose(fit.predict([7.0]).mean[0], repeated(7.0, 0, 0.12), rtol=1e-5)
    assert rc.verify(fit.model, run).ok
    slope = jax.grad(lambda k: rc.log_likelihood(BODY, run, parameters={"k": k}))(0.13)
    cost = lambda k: -np.sum((repeated(ts, 0, k) - run.ys[:, 0]) ** 2) / 2
    assert slope == pytest.approx((cost(0.130001) - cost(0.129999)) / 2e-6, rel=1e-4)


@pytest.mark.parametrize(
    "doses, message",
    [
        (([0], 1, -1), "a duration from zero up"),
        (([0], 1, 3, 2), "no shorter than the duration"),
        (([0, 0], 1, 0, 8), "Two doses at t = 0 ask for a steady state"),
        (([0, 1], 1, [1, 2, 3]), "one duration for all or for each"),
    ],
)
def test_mistakes(doses, message):
    with pytest.raises(ValueError, match=message):
        simulated(*doses)


def test_a_restart_needs_the_model_to_say_where_it_begins():
    with pytest.raises(ValueError, match="initial_state"):
        rc.Model.from_equations({"y": "-y"}).simulate([1.0], TIMES, doses={"y": ([0], 1, 0, 8)})
