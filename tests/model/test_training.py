"""A model under a user's own optimiser."""

import equinox as eqx
import jax
import numpy as np
import pytest
from scipy.optimize import minimize

import jaxrecon as rc

TS = np.linspace(0, 2, 21)
DATA = rc.Series(TS, np.exp(-np.outer(TS, [1, 2])), names=("x", "y"))
TERMS = {"x": rc.Terms("x", "y"), "y": rc.Terms("y")}


def reconstructed(held=-1.0, **knowledge):
    return rc.reconstruct(DATA, TERMS, fixed={"x[x]": held}, **knowledge).model


def test_absent_terms_and_held_values_get_no_gradient():
    model = reconstructed()
    model = eqx.tree_at(lambda x: x.coefficients, model, np.array([[-1, 0.5], [0, -2.0]]))
    slopes = eqx.filter_grad(lambda own: own(0.0, [3.0, 5.0]).sum())(model)
    np.testing.assert_array_equal(slopes.coefficients, [[0, 5], [0, 5]])
    slopes = eqx.filter_grad(lambda own: own.simulate([1, 1], [0, 1]).sum())(model)
    np.testing.assert_array_equal(slopes.coefficients != 0, [[False, True], [False, True]])


@pytest.mark.parametrize("is_refined", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_result_is_still_differentiable_by_a_held_value(is_refined):
    def slope(held):
        model = reconstructed(held)
        model = rc.refine(model, DATA).model if is_refined else model
        return model(0.0, [3.0, 5.0])[0]

    expected = float(slope(-1.19) - slope(-1.21)) / 0.02
    assert jax.grad(slope)(-1.2) == pytest.approx(expected, rel=1e-2)


@pytest.mark.parametrize("seed", range(4))
def test_the_projection_is_the_nearest_model(seed):
    model = reconstructed(bounds={"x[y]": (0.1, 0.6)}, constraints="2*x[y] - y[y] = 3")
    free = np.random.default_rng(seed).normal([0.3, -2], 1)
    moved = eqx.tree_at(lambda x: x.coefficients, model, np.array([[-1, free[0]], [0, free[1]]]))
    best = minimize(
        lambda x: np.sum((x - free) ** 2),
        free,
        bounds=[(0.1, 0.6), (None, None)],
        constraints={"type": "eq", "fun": lambda x: 2 * x[0] - x[1] - 3},
    ).x
    found = jax.jit(rc.Model.projected)(moved).coefficients
    np.testing.assert_allclose(found[:, 1], best, atol=1e-6)
    np.testing.assert_array_equal(found[:, 0], [-1, 0])


def test_projected_parameters_keep_their_bounds_and_signs():
    parameters = {
        "a": rc.Parameter(1.0, log=True),
        "b": rc.Parameter(1.0, log=True, bounds=(0.5, 2)),
        "c": rc.Parameter([1.0, 4.0], per_run=True, bounds=(0, None)),
        "d": 1.0,
    }
    model = rc.Model.from_equations({"x": "a + b + c + d"}, parameters=parameters)
    found = jax.tree.map(lambda x: x - 3, model).projected().parameters
    assert 0 < found["a"] < 1e-30 and found["b"] == 0.5 and found["d"] == -2
    np.testing.assert_array_equal(found["c"], [0, 1])
