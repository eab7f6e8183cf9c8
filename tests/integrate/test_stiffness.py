"""The default solver notices stiffness."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import solve

import jaxrecon as rc
from jaxrecon._integrate.rosenbrock import between, implicit_step

TS = np.append(0, np.geomspace(1e-4, 1e5, 30))
ROBERTSON = {"x": "-a*x + b*y*z", "y": "a*x - b*y*z - c*y**2", "z": "c*y**2"}


def robertson(a, b, c):
    field = lambda t, y: [
        -a * y[0] + b * y[1] * y[2],
        a * y[0] - b * y[1] * y[2] - c * y[1] ** 2,
        c * y[1] ** 2,
    ]
    return solve(field, [1, 0, 0], TS, atol=1e-16)


def test_the_orders_of_the_implicit_step():
    """y' = −2ty² from t = 1, whose solution is 1/(1 + t²)."""
    h, exact = jnp.array([0.1, 0.05]), lambda t: 1 / (1 + t**2)
    y0 = jnp.full((1, 2), exact(1.0))
    step = jax.jit(lambda h: implicit_step(lambda t, y: -2 * (1 + t[None]) * y**2, y0, h))(h)
    middle = between(y0, step.end, step.dense_terms, 0.4)
    errors = step.end[0] - exact(1 + h), step.error[0], middle[0] - exact(1 + 0.4 * h)
    assert np.all(np.array([np.log2(abs(x[0] / x[1])) for x in errors]) > [5.5, 4.5, 4.5])


@pytest.mark.slow
def test_simulations_and_gradients_in_a_batch_of_stiff_and_tame():
    def end(rates):
        ys = rc.Model.from_equations(ROBERTSON, parameters=dict(zip("abc", rates))).simulate(
            [1, 0, 0], TS
        )
        return ys[20, 0], ys

    rates = np.array([[0.04, 1e4, 3e7], [1e-5, 1e-4, 1e-4]])
    (_, ys), slopes = jax.jit(jax.vmap(jax.value_and_grad(end, has_aux=True)))(rates)
    for (a, b, c), found, slope in zip(rates, ys, slopes):
        np.testing.assert_allclose(found, robertson(a, b, c), rtol=1e-6, atol=1e-13)
        change = robertson(1.001 * a, b, c) - robertson(0.999 * a, b, c)
        assert slope[0] == pytest.approx(change[20, 0] / (0.002 * a), rel=1e-4)


@pytest.mark.slow
def test_a_fit_that_turns_stiff_only_after_its_start():
    model = rc.Model.from_equations(
        ROBERTSON, parameters={"a": 0.2, "b": 2e3, "c": 1e7}, initial_state={"x": 1, "y": 0, "z": 0}
    )
    data = rc.Series(TS, robertson(0.04, 1e4, 3e7)[:, 0], names="x", sigma=1e-3)
    fit = rc.refine(model, data, fixed={"c": 3e7})
    assert fit.ok and [fit.model.parameters[name] for name in "ab"] == pytest.approx(
        [0.04, 1e4], 1e-4
    )


def test_sensitivities_stay_stable_where_a_fast_state_has_come_to_rest():
    """After the first sample x is `top`, so that is the mean, with the error of a mean."""
    ts, ys = np.arange(9.0), np.append(0, 5 + np.random.default_rng(0).normal(0, 0.1, 8))
    equations = {"x": "300*(top - x)"}
    model = rc.Model.from_equations(equations, parameters={"top": 4.0}, initial_state={"x": 0})
    fit = rc.refine(model, rc.Series(ts, ys, names="x"), noise="equal")
    assert fit.ok and fit.model.parameters["top"] == pytest.approx(ys[1:].mean())
    assert fit.stderr.parameters["top"] == pytest.approx(ys[1:].std() / 8**0.5, rel=1e-4)
