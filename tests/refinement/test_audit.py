"""A fit solves the model that it reports, or it is not ok.

The references integrate logarithms with SciPy, in which a trace is as exact as any other value.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import curve_fit
from scipy.special import erf

import jaxrecon as rc

equations = rc.Model.from_equations
PREDATION = equations(
    {"x": "a*x - b*x*y", "y": "d*x*y - c*y"}, parameters=dict.fromkeys("abcd", 1.0)
)
CYCLES = np.linspace(0, 60, 200)
DAYS = np.linspace(0, 150, 51)
PEOPLE = 1e9
TS = np.linspace(0, 100, 41)


def normal(seed, shape):
    return np.random.default_rng(seed).standard_normal(shape)


def in_logarithms(rates, start, ts):
    slope = lambda t, z: rates(*np.exp(z))
    found = solve_ivp(slope, ts[[0, -1]], np.log(start), "DOP853", ts, rtol=1e-11, atol=1e-11)
    return np.exp(found.y.T)


def predation(start, a=1, b=1, c=1, d=1):
    return in_logarithms(lambda x, y: [a - b * y, d * x - c], start, CYCLES)


def epidemic(b, g):
    return in_logarithms(lambda s, i: [-b * i / PEOPLE, b * s / PEOPLE - g], [PEOPLE, 1], DAYS)


def after_pulse(ts, height=1.0, centre=63.0, width=0.3):
    """The solution of x' = height * exp(-((t - centre)/width)**2) from x = 1."""
    return 1 + height * width * np.pi**0.5 / 2 * (1 + erf((ts - centre) / width))


def miss_of(fit):
    """How far the reported curve is from the solution of the reported model."""
    own = predation(np.asarray(fit.initial_state), **jax.device_get(fit.model.parameters))
    return abs(own - fit.fitted).max()


@pytest.mark.parametrize("rate, tolerance", [(10, 1e-4), (25, 1e-3)])
def test_a_simulation_returns_from_a_trace(rate, tolerance):
    ts = np.array([0, 1, 2]) * rate
    ys = equations({"x": "(t - k)*x"}, parameters={"k": rate}).simulate([3.0], ts)[:, 0]
    np.testing.assert_allclose(ys, 3 * np.exp(ts**2 / 2 - rate * ts), rtol=tolerance)


def test_a_simulation_keeps_the_period_through_deep_troughs():
    exact = predation([30, 1])
    assert exact.min() < 1e-10
    np.testing.assert_allclose(PREDATION.simulate([30, 1], CYCLES), exact, rtol=1e-3)


@pytest.mark.parametrize("peak", [16, 22])
def test_a_fit_through_deep_troughs_solves_its_model(peak):
    ys = predation([peak, 1]) + 0.1 * normal(0, (len(CYCLES), 2))
    fit = rc.refine(PREDATION, rc.Series(CYCLES, ys, names=("x", "y")))
    assert fit.ok and miss_of(fit) < 0.05 and fit.rms < 0.105


def test_an_epidemic_from_one_case_in_a_billion():
    ys = epidemic(0.45, 0.2) + 0.005 * PEOPLE * normal(0, (len(DAYS), 2))
    flat = lambda _, b, g: epidemic(b, g).ravel()
    best, covariance = curve_fit(flat, None, ys.ravel(), [0.45, 0.2], epsfcn=1e-12)
    model = equations(
        {"S": "-b*S*I/1e9", "I": "b*S*I/1e9 - g*I"},
        parameters={"b": 0.4, "g": 0.18},
        initial_state={"S": PEOPLE, "I": 1},
    )
    fit = rc.refine(model, rc.Series(DAYS, ys, names=("S", "I")), noise="equal")
    assert fit.ok
    for name, value, error in zip("bg", best, np.sqrt(np.diagonal(covariance))):
        assert fit.model.parameters[name] == pytest.approx(value, abs=0.1 * error)
        assert fit.stderr.parameters[name] == pytest.approx(error, rel=0.05)


@pytest.mark.parametrize(
    "formulas",
    [
        {"x": "exp(-((t - 63)/0.3)**2)"},
        {"x": "exp(-((clock - 63)/0.3)**2)", "clock": "1"},
    ],
    ids=["in time", "in a state"],
)
def test_a_pulse_is_not_stepped_over_from_rest(formulas):
    ys = equations(formulas).simulate([1.0, 0.0][: len(formulas)], [0, 100])
    assert ys[-1, 0] == pytest.approx(after_pulse(100), rel=1e-6)


def test_each_stage_sees_a_pulse_between_two_samples():
    model = equations({"x": "h*exp(-((t - 63.7)/0.1)**2)"}, parameters={"h": 4.0})
    exact = after_pulse(TS, 5, 63.7, 0.1)
    ys = exact + 0.01 * normal(0, len(TS))
    fit = rc.refine(model, rc.Series(TS, ys, names="x"))
    step = ys[TS > 63.7].mean() - ys[TS < 63.7].mean()
    assert fit.ok and fit.model.parameters["h"] == pytest.approx(step * 10 / np.pi**0.5, rel=1e-3)
    np.testing.assert_allclose(fit.predict([0.0, 100.0]).mean[:, 0], exact[[0, -1]], atol=0.01)
    assert rc.verify(fit.model, fit.data).ok


def test_a_curve_that_is_no_solution_is_never_ok():
    """The method returns an optimum, but with one of its states off the solution."""

    class Bent(rc.LevenbergMarquardt):
        def minimise(self, *arguments):
            fit = super().minimise(*arguments)
            return fit._replace(point=fit.point._replace(states=fit.point.states.at[7].add(0.01)))

    model = equations({"x": "-k*x"}, parameters={"k": 0.03})
    data = rc.Series(TS, np.exp(-0.02 * TS) + 0.01 * normal(0, len(TS)), names="x")
    assert rc.refine(model, data, method=Bent()).status.name == "inaccurate"


@pytest.mark.slow
@pytest.mark.parametrize("has_jump", [True, False])
def test_a_jump_in_a_python_term_is_named_and_a_corner_is_not(has_jump):
    def switch(t, lag):
        return jnp.where(t > lag, 1.0, 0.0) if has_jump else jnp.clip(t - lag + 0.5, 0, 1)

    ts = np.linspace(0, 10, 30)
    slope = lambda t, x: 2 * float(switch(t, 3.0)) - 0.5 * x
    exact = solve_ivp(slope, (0, 10), [1.0], t_eval=ts, max_step=0.02).y[0]
    data = rc.Series(ts, exact + 0.03 * normal(0, 30), names="x")
    terms = rc.Terms("x") + rc.Terms({"on": switch}, parameters={"lag": 2.6})
    fit = rc.refine(rc.reconstruct(data, terms).model, data)
    assert fit.status.name == ("wrong_derivative" if has_jump else "ok")


@pytest.mark.slow
def test_a_batch_of_fits_through_troughs_solves_its_models():
    batch = predation([16, 1])[None] + 0.1 * normal(1, (3, len(CYCLES), 2))
    fit = lambda ys: rc.refine(PREDATION, rc.Series(CYCLES, ys, names=("x", "y")))
    fits = rc.map_datasets(fit, batch)
    assert fits.ok.all()
    assert max(miss_of(jax.tree.map(lambda x, k=k: x[k], fits)) for k in range(3)) < 0.05
