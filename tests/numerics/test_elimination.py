import jax
import numpy as np
import pytest

from jaxrecon._numerics import elimination


@pytest.mark.parametrize("size, runs", [(2, 1), (7, 2), (2, 131)])
def test_every_route_solves_the_dense_problem(size, runs, monkeypatch):
    """Measurements in turn, all together, and runs in groups that do not divide them."""
    monkeypatch.setattr(elimination, "_CACHED", 1)
    random, shape = np.random.default_rng(0), (5, runs, size)
    transitions, forcing = random.normal(size=(*shape, size)), random.normal(size=(*shape, 3))
    variance, misfit = random.uniform(0.1, 1, shape), random.normal(size=shape)
    weights = random.uniform(0.5, 2, shape) * (random.random(shape) < 0.8)
    found = jax.jit(elimination.eliminate)(transitions, forcing, variance, misfit, weights)
    for run in range(runs):
        steps = np.eye(5 * size).reshape(5, size, 5, size)
        for k in range(1, 5):
            steps[k, :, k - 1] = -transitions[k, run]
        gap, weight = variance[:, run].reshape(-1, 1) ** -0.5, weights[:, run].reshape(-1, 1)
        matrix = np.vstack([gap * steps.reshape(5 * size, -1), np.diagflat(weight)])
        data = -weight * misfit[:, run].reshape(-1, 1) * [1, 0, 0]
        target = np.vstack([gap * forcing[:, run].reshape(-1, 3), data])
        response = np.linalg.lstsq(matrix, target)[0]
        left, rows = matrix @ response - target, np.reshape(found.rows[:, run], (-1, 3))
        np.testing.assert_allclose(np.reshape(found.response[:, run], (-1, 3)), response, atol=1e-9)
        np.testing.assert_allclose(rows.T @ rows, left.T @ left, atol=1e-9)
