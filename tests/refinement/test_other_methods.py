import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from reference import GUESS, LOTKA_VOLTERRA, PELTS, PLAIN, as_in_paper, values

import jaxrecon as rc
from jaxrecon._numerics.objective import Outcome
from jaxrecon._optimise.error_oriented import CAUTIONS, COLUMNS, Evaluation, gauss_newton
from jaxrecon._optimise.history import History


def run(residual, start, constraints=0):
    def evaluate(x):
        return Evaluation(
            residual(x), jax.jacfwd(residual)(x), jnp.sqrt(jnp.mean(residual(x) ** 2))
        )

    history = History.empty(60, len(COLUMNS))
    job = lambda x: gauss_newton(
        evaluate, x, jnp.ones(len(x), bool), 1e-4, constraints, CAUTIONS["high"], 1e-4, 50, history
    )
    x, answer, history = jax.jit(job)(np.array(start, float))
    return x, answer, history.rows[: history.steps]


def test_the_published_constrained_run():
    """The example that the Zuse Institute Berlin gives for its code NLSCON."""
    ts = np.arange(0, 21, 2.0)
    bell = lambda x: x[0] * jnp.exp(-(((ts - x[2]) / x[1]) ** 2) / 2)
    data = bell([100, 10, 10]) + 0.01 * np.sin(10 * np.arange(1, 12))
    x, answer, rows = run(
        lambda x: jnp.append(x[0] - x[1] ** 2 - x[2] ** 2 + 100, bell(x) - data), [1, 2, 5], 1
    )
    normf = [83.09901, 82.33416, 81.47258, 78.47902, 46.19915, 5.595064, 0.4334862, 6.815157e-3]
    np.testing.assert_allclose(rows[:, 0], normf, rtol=1e-6)
    np.testing.assert_allclose(
        rows[:, 1], [69.9, 43.9, 24.4, 9.81, 1.19, 0.062, 3.14e-3, 8.95e-6], rtol=5e-3
    )
    np.testing.assert_allclose(rows[:, 2], [0.01, 0.014, 0.052, 0.392, 1, 1, 1, 1], atol=5e-4)
    np.testing.assert_allclose(
        rows[:, 3], [69.1, 43.3, 23.1, 5.61, 0.17, 3.56e-3, 8.89e-6, 1.14e-10], rtol=5e-3
    )
    np.testing.assert_allclose(x, [99.99984897, 9.999951178, 10.00004127], rtol=1e-9)
    np.testing.assert_allclose([answer.kappa, answer.accuracy], [2.76e-3, 2.48e-8], rtol=5e-3)


def test_the_rank_is_lowered_where_damping_cannot_help():
    ts = np.linspace(0, 1, 9)
    residual = lambda x: jnp.exp(-x[0] * ts) + jnp.exp(-x[1] * ts) - np.exp(-ts) - np.exp(-4 * ts)
    _, answer, rows = run(residual, [2, 2.01])
    assert rows[:2, 4:].tolist() == [[2, 0], [1, 1]] and answer.outcome == Outcome.CONVERGED
    assert rows[-1, 0] < rows[0, 0]


def test_the_papers_run():
    method = rc.GaussNewton(tolerance=1e-3, scale=1.0)
    best = rc.refine(as_in_paper(PELTS).model, PELTS, method=method, history=True, **PLAIN)
    rows = best._details.history.rows
    normf = [
        8.345461,
        8.277889,
        5.289067,
        5.289067,
        4.570706,
        6.342464,
        3.444394,
        3.083738,
        3.071453,
        3.071223,
    ]
    # The paper's Jacobians came from differences, which bends the middle of its path.
    np.testing.assert_allclose(rows[:10, 0], normf, rtol=0.05)
    np.testing.assert_allclose(
        rows[:2, :3], [[8.345461, 0.251, 0.01], [8.277889, 0.241, 0.375]], rtol=0.01
    )
    assert best.ok and best.rms == pytest.approx(3.071220, rel=1e-6)
    assert 0.02 < best.kappa < 0.36  # the paper has 0.103, and 0.36 is the slowest rate there is
    errors = [[0.174, 0.00463, 0.107, 0.00646, 0.00271], [0.198, 0.00491, 0.0725, 0.00465, 0.00124]]
    np.testing.assert_allclose(best.stderr.coefficients, errors, rtol=5e-3)


@pytest.mark.parametrize(
    "method", [rc.GaussNewton(), optax.adam(0.02)], ids=["Gauss-Newton", "Adam"]
)
@pytest.mark.slow
def test_the_methods_agree_under_a_constraint(method):
    model = rc.Model.from_equations(LOTKA_VOLTERRA, parameters=GUESS | {"b": 0.025, "d": 0.025})
    expected, best = (
        rc.refine(model, PELTS, constraints="b = d", method=m) for m in (None, method)
    )
    assert best.ok
    np.testing.assert_allclose(
        values(best.model.parameters, "abcd"), values(expected.model.parameters, "abcd"), rtol=2e-3
    )
