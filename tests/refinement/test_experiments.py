"""Gaps, own times, runs and inputs together, and the derivatives of a fit."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from reference import GUESS, LOTKA_VOLTERRA, PELTS, like_pelts, lotka_volterra, solve, terms

import jaxrecon as rc


def forced_run(random, rows, hold):
    knots, levels = np.linspace(0, 6, 5), random.uniform(-1, 1, 5)
    u = (lambda t: levels[int(t / 1.5)]) if hold else (lambda t: np.interp(t, knots, levels))
    ts, y0 = np.sort(random.uniform(0, 6, 2 * rows)), random.uniform(1, 2, 2)
    ys = solve(lambda t, y: [2 * u(t) - 0.8 * y[0], 0.8 * y[0] - 0.3 * y[1]], y0, ts, max_step=0.1)
    order = random.permutation(rows)
    components = {"x": (ts[::2][order], ys[::2, 0][order]), "y": (ts[1::2], ys[1::2, 1])}
    return rc.Series.from_components(
        components, inputs={"u": (knots, levels, "hold" if hold else "linear")}
    )


@pytest.mark.parametrize("hold", [False, True])
def test_many_runs_with_their_own_times_and_inputs(hold):
    random = np.random.default_rng(0)
    runs = [forced_run(random, random.integers(4, 9), hold) for _ in range(30)]
    start = rc.reconstruct(runs, {"x": rc.Terms("x", "u"), "y": rc.Terms("x", "y")}).model
    best = rc.refine(start, runs)
    assert best.ok and best.initial_state.shape == (30, 2)
    assert terms(best.model) == pytest.approx(
        {"x: x": -0.8, "x: u": 2, "y: x": 0.8, "y: y": -0.3}, rel=1e-6
    )


def test_gradients_use_the_full_hessian():
    """Against differences of SciPy fits, with the noise levels refitted too."""

    def by_scipy(ys):
        def residual(p):
            errors = lotka_volterra(PELTS.ts, p[4:], *p[:4]) - ys
            sums = np.sum(errors**2, 0)
            return (errors * np.sqrt(np.sqrt(sums.prod()) / sums)).ravel()

        start = [0.5, 0.028, 0.9, 0.026, 33, 5]
        return scipy.optimize.least_squares(
            residual, start, "3-point", x_scale=start, ftol=1e-15, xtol=1e-15
        ).x[0]

    model = rc.Model.from_equations(LOTKA_VOLTERRA, parameters=GUESS)
    rate = lambda ys: rc.refine(model, like_pelts(ys)).model.parameters["a"]
    direction = np.random.default_rng(0).normal(size=(21, 2))
    gradients = jax.jit(jax.vmap(jax.grad(rate)))(np.stack([PELTS.ys, PELTS.ys * np.nan]))
    expected = (by_scipy(PELTS.ys + 0.05 * direction) - by_scipy(PELTS.ys - 0.05 * direction)) / 0.1
    assert np.vdot(gradients[0], direction) == pytest.approx(expected, rel=5e-3)


@pytest.mark.slow
def test_gradients_follow_the_weights_of_relative_noise():
    """Against the root of the estimating equations, for y = a exp(−k t)."""
    ts, random = np.linspace(0, 2, 9), np.random.default_rng(0)
    ys = np.exp(-ts + 0.3 * random.normal(size=9))

    def by_scipy(ys):
        def equations(p):
            fit = p[0] * np.exp(-p[1] * ts)
            return np.array([fit, ts * fit]) @ ((ys - fit) / (fit**2 + (ys.min() / 4) ** 2))

        return scipy.optimize.root(equations, [1, 1], tol=1e-13).x[1]

    model = rc.Model.from_equations({"y0": "-k*y0"}, parameters={"k": 2.0})
    rate = lambda ys: rc.refine(model, rc.Series(ts, ys), noise="relative").model.parameters["k"]
    value, gradient = jax.jit(jax.value_and_grad(rate))(ys)
    assert value == pytest.approx(by_scipy(ys), rel=1e-3)
    np.testing.assert_allclose(gradient, scipy.optimize.approx_fprime(ys, by_scipy), atol=3e-3)


@pytest.mark.slow
def test_forward_mode_through_a_closure_a_fixed_value_times_and_an_input():
    """y = exp(−r t) with r = k·c·g·u, so the fitted k is r / (c g u)."""
    ts = np.linspace(0, 2, 9)

    def fitted(scales):
        c, g, u, stretch = scales
        data = rc.Series(stretch * ts, np.exp(-1.2 * ts), inputs={"u": ([0, 9], u * jnp.ones(2))})
        ansatz = rc.Terms(lambda y0, u, g: -c * g * u * y0, parameters={"g": g})
        start = rc.reconstruct(data, ansatz, smoother=rc.Chebyshev(), fixed="g").model
        return rc.refine(start, data).model.coefficients[0, 0]

    scales = np.array([2.0, 3.0, 0.5, 1.5])
    np.testing.assert_allclose(
        jax.jit(jax.jacfwd(fitted))(scales), -1.2 / scales.prod() / scales, rtol=1e-5
    )


@pytest.mark.slow
def test_gradients_with_an_initial_state_on_its_bound():
    """y = y0 + k t with y0 held at 1 by its bound, so k = Σ t (y − 1) / Σ t²."""
    ts = np.linspace(0, 2, 9)
    model = rc.Model.from_equations({"y0": "k"}, parameters={"k": 2.0})
    fit = lambda ys: rc.refine(model, rc.Series(ts, ys), bounds={"y0": (1, None)})
    gradient = jax.jit(jax.grad(lambda ys: fit(ys).model.parameters["k"]))(
        ts + 0.1 * np.cos(9 * ts)
    )
    np.testing.assert_allclose(gradient, ts / (ts @ ts), atol=1e-6)
