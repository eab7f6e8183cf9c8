import jax
import numpy as np
import pytest
import scipy.linalg

from jaxrecon._numerics import elimination


@pytest.mark.parametrize(
    "size, runs, columns",
    [(2, 1, None), (7, 2, None), (2, 131, None), (3, 2, 1), (2, 131, 3), (7, 1, 2), (2, 1, 7)],
)
def test_every_route_solves_the_dense_problem(size, runs, columns, monkeypatch):
    """Measurements in turn, all together, and runs in groups that do not divide them; of the
    states themselves, and of combinations."""
    monkeypatch.setattr(elimination, "_CACHED", 1)
    random, shape, seen = np.random.default_rng(0), (5, runs, size), (5, runs, columns or size)
    transitions, forcing = random.normal(size=(*shape, size)), random.normal(size=(*shape, 3))
    variance, offset = random.uniform(0.1, 1, shape), random.normal(size=(*seen, 3))
    weights = random.uniform(0.5, 2, seen) * (random.random(seen) < 0.8)
    by_state = random.normal(size=(*seen, size))
    sensor = elimination.Sensor(by_state, offset, weights)
    if columns is None:
        by_state, offset = 0 * by_state + np.eye(size), offset * [1, 0, 0]
        sensor = elimination.Sensor(None, offset[..., 0], weights)
    found = jax.jit(elimination.eliminate)(transitions, forcing, variance, sensor)
    for run in range(runs):
        steps = np.eye(5 * size).reshape(5, size, 5, size)
        for k in range(1, 5):
            steps[k, :, k - 1] = -transitions[k, run]
        gap, weight = variance[:, run].reshape(-1, 1) ** -0.5, weights[:, run].reshape(-1, 1)
        observed = weight * scipy.linalg.block_diag(*by_state[:, run])
        matrix = np.vstack([gap * steps.reshape(5 * size, -1), observed])
        data = -weight * offset[:, run].reshape(-1, 3)
        target = np.vstack([gap * forcing[:, run].reshape(-1, 3), data])
        response = np.linalg.lstsq(matrix, target)[0]
        left, rows = matrix @ response - target, np.reshape(found.rows[:, run], (-1, 3))
        np.testing.assert_allclose(np.reshape(found.response[:, run], (-1, 3)), response, atol=1e-9)
        np.testing.assert_allclose(rows.T @ rows, left.T @ left, atol=1e-9)
