import jax
import numpy as np
import pytest
import scipy.optimize
from hypothesis import example, given
from hypothesis import strategies as st

from jaxrecon._numerics.linalg import least_squares, solve_positive
from jaxrecon._numerics.quadratic import Constraints, constrained_step

solve = jax.jit(least_squares)
seeds = st.integers(0, 1000)


def by_svd(columns, targets):
    norms = np.linalg.norm(columns, axis=1)
    norms = np.where(norms > 0, norms, 1)
    return targets @ np.linalg.pinv(columns / norms[:, None], rcond=1e-11) / norms


@pytest.mark.parametrize("rows", [12, 4])
@given(seed=seeds, rank=st.integers(1, 6))
@example(seed=81, rank=2)  # rounding makes the trace of the inverse Gram matrix negative
def test_least_norm_at_any_rank_and_in_any_units(rows, seed, rank):
    random = np.random.default_rng(seed)
    columns = random.normal(size=(6, rank)) @ random.normal(size=(rank, rows))
    columns *= 10.0 ** random.integers(-8, 8, (6, 1))
    targets = random.normal(size=(2, rows))
    found = solve(columns, targets)
    assert found.rank == min(rank, rows)
    np.testing.assert_allclose(found.solution, by_svd(columns, targets), rtol=1e-6)


@pytest.mark.parametrize("condition", [1e2, 1e4, 1e6, 1e9])
def test_as_accurate_as_qr_at_any_condition(condition):
    random = np.random.default_rng(0)
    left, right = (np.linalg.qr(random.normal(size=(k, 6)))[0] for k in (6, 12))
    columns = left * np.geomspace(1, 1 / condition, 6) @ right.T
    truth = random.normal(size=(2, 6))
    error = np.abs(solve(columns, truth @ columns).solution - truth).max()
    # Uncorrected normal equations lose the square of the condition, but must keep ten digits.
    assert error < max(1e-14 * condition, min(1e-15 * condition**2, 1e-10))


@pytest.mark.parametrize("defect", ["none", "copy", "zero"])
def test_gradients_match_differences_at_deficient_rank(defect):
    random = np.random.default_rng(1)
    base, targets, direction = (random.normal(size=(k, 12)) for k in (5, 2, 5))
    extra = {"none": lambda x: x[:1] ** 2, "copy": lambda x: 3 * x[:1], "zero": lambda x: 0 * x[:1]}

    def total(solver, x):
        return (solver(jax.numpy.concatenate([x, extra[defect](x)]), targets) ** 2).sum()

    gradient = jax.grad(lambda x: total(lambda *args: solve(*args).solution, x))(base)
    ahead, behind = (total(by_svd, base + step * direction) for step in (1e-6, -1e-6))
    assert np.vdot(gradient, direction) == pytest.approx((ahead - behind) / 2e-6, rel=1e-5)


@pytest.mark.parametrize("size", [3, 20])
def test_an_indefinite_matrix_gives_nan(size):
    matrix = np.diag(np.append(np.ones(size - 1), -1.0))
    assert np.isnan(jax.jit(solve_positive)(matrix, np.ones(size))).any()


step = jax.jit(constrained_step)


@given(seeds)
def test_constrained_step_matches_slsqp(seed):
    random = np.random.default_rng(seed)
    factor, gradient, x = (
        random.normal(size=(8, 5)),
        5 * random.normal(size=5),
        random.normal(size=5),
    )
    hessian, row = factor.T @ factor, np.append(random.normal(size=4), 0)
    free, x[4] = np.arange(5) < 4, 0.5
    walls = np.concatenate([np.eye(5), -np.eye(5)])
    limits = Constraints(
        free, -np.ones(5), np.ones(5), np.stack([row, 2 * row]), np.zeros(2), walls, np.ones(10)
    )
    expected = scipy.optimize.minimize(
        lambda z: (z - x) @ (hessian @ (z - x) / 2 + gradient),
        np.where(free, 0, x),
        jac=lambda z: hessian @ (z - x) + gradient,
        bounds=[(-1, 1)] * 4 + [(0.5, 0.5)],
        constraints={"type": "eq", "fun": lambda z: row @ z},
        method="SLSQP",
        tol=1e-13,
    )
    np.testing.assert_allclose(x + step(hessian, gradient, x, limits), expected.x, atol=1e-5)
