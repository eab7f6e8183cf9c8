"""The damped loop on standard problems of least squares, with no ODE."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from optimise.toys import Squares, minimise
from scipy.optimize import least_squares

from jaxrecon._numerics.objective import Outcome


def rosenbrock(x):
    return jnp.array([10 * (x[1] - x[0] ** 2), 1 - x[0]])


def brown_and_dennis(x):
    t = jnp.arange(1, 21) / 5
    return (x[0] + t * x[1] - jnp.exp(t)) ** 2 + (x[2] + x[3] * jnp.sin(t) - jnp.cos(t)) ** 2


def test_it_follows_rosenbrocks_valley_and_no_accepted_step_rises():
    end = minimise(Squares(rosenbrock), [-1.2, 1])
    assert end.outcome == Outcome.CONVERGED
    np.testing.assert_allclose(end.current.record[0], 1, atol=1e-5)
    costs, _, accepted = np.asarray(end.history.rows[: end.history.steps]).T
    assert not accepted.all() and np.all(np.diff(costs[accepted == 1]) <= 0)


def test_the_secant_curvature_makes_large_residuals_converge_quickly():
    """The minimum is that of Moré, Garbow and Hillstrom (1981), problem 16."""

    class Blind(Squares):
        def evaluate(self, *arguments):
            found = super().evaluate(*arguments)
            return found._replace(gradient=0 * found.gradient)

        def propose(self, current, *arguments):
            x = current.record[0]
            gradient = jax.jacfwd(self.residuals)(x).T @ self.residuals(x)
            return super().propose(current._replace(gradient=gradient), *arguments)

    kinds = Squares, Blind
    end, blind = (minimise(x(brown_and_dennis), [25, 5, -5, -1], tolerance=1e-2) for x in kinds)
    assert end.outcome == Outcome.CONVERGED
    assert end.current.record[1] == pytest.approx(85822.2, abs=0.05)
    assert end.history.steps < blind.history.steps


def test_random_decays_end_where_scipy_does_whatever_the_units():
    random, ts = np.random.default_rng(0), np.linspace(0, 3, 12)
    tables = 2 * np.exp(-random.uniform(0.3, 2, (20, 1)) * ts) + random.normal(0, 0.05, (20, 12))
    residuals = lambda x, ys: (x[0] * jnp.exp(-x[1] * ts) - ys) / 0.05

    def fit(ys, units):
        end = minimise(Squares(lambda x: residuals(x / units, ys)), units)
        return end.current.record[0] / units, end.history.steps

    each = jax.jit(jax.vmap(fit, (0, None)))
    (found, steps), (scaled, same) = (
        each(tables, np.array(x)) for x in ([1.0, 1], [2.0**20, 2**-9])
    )
    plain = lambda x, ys: x[0] * np.exp(-x[1] * ts) - ys
    expected = [least_squares(plain, [1, 1], args=(ys,), ftol=1e-14).x for ys in tables]
    np.testing.assert_allclose([found, scaled], [expected, expected], rtol=1e-5)
    np.testing.assert_array_equal(steps, same)


def test_it_steps_back_from_where_the_cost_is_undefined():
    end = minimise(Squares(lambda x: jnp.log(x) + 5), [1.0])
    assert end.outcome == Outcome.CONVERGED and np.isnan(end.history.rows[1, 0])
    assert end.current.record[0][0] == pytest.approx(np.exp(-5), rel=1e-5)


@pytest.mark.parametrize(
    ("residuals", "max_steps", "outcome"),
    [
        (lambda x: jnp.sqrt(x - 2), 200, Outcome.NO_START),
        (lambda x: x, 0, Outcome.NO_START),
        (lambda x: x**3, 2, Outcome.OUT_OF_STEPS),
        (lambda x: jnp.where(x < 1, jnp.nan, x), 200, Outcome.STALLED),
    ],
    ids=["undefined", "no steps", "few steps", "at an edge"],
)
def test_what_is_no_optimum_does_not_converge(residuals, max_steps, outcome):
    end = minimise(Squares(residuals), [1.0], max_steps)
    assert end.outcome == outcome and end.history.steps <= max_steps


def test_it_ends_only_on_an_evaluation_as_accurate_as_was_asked():
    class Coarse(Squares):
        def evaluate(self, trial, last, progress):
            erring = Squares(lambda x: self.residuals(x) + trial.accuracy)
            return erring.evaluate(trial, last, progress)._replace(roughness=10 * trial.accuracy)

    end = minimise(Coarse(lambda x: x - 3), [3 - 3e-3], accuracy=1e-8)
    assert end.outcome == Outcome.CONVERGED
    assert end.current.record[0][0] == pytest.approx(3, abs=2e-6)
