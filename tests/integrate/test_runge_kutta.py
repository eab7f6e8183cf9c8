"""Single steps against closed forms, and their hand-made derivatives against JAX's."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrecon as rc
from jaxrecon._integrate.runge_kutta import Tableau, differentiate, take_step
from jaxrecon._model.model import field_of
from jaxrecon._model.template import make_template

NOTHING = dict.fromkeys(["known", "parameters", "fixed", "bounds", "constraints", "conserved"])


def step(field, y, start, h, tableau):
    """With the input u = t."""
    ts = jnp.asarray(start[None] + tableau.c[:, None] * h[None])
    return take_step(field, y, h, ts, ts[None], tableau, jnp.full(y.shape, 1e-13)), ts


@pytest.mark.parametrize(
    "solver, order",
    [
        (diffrax.Heun(), 2),
        (diffrax.Bosh3(), 3),
        (diffrax.Dopri5(), 5),
        (diffrax.Tsit5(), 5),
        (diffrax.Kvaerno3(), 3),
        (diffrax.Kvaerno4(), 4),
        (diffrax.Kvaerno5(), 5),
    ],
    ids=lambda x: type(x).__name__,
)
def test_the_order_of_convergence(solver, order):
    """y' = −(t + u) y² has the solution 1 / (1 + t²). One step errs by h^(order + 1)."""
    field, tableau = field_of(rc.Model.from_equations({"y": "-(t + u)*y**2"})), Tableau.of(solver)
    h, start = np.array([0.04, 0.02]), np.full(2, 0.7)
    found = jax.jit(lambda y: step(field, y, start, h, tableau)[0])(1 / (1 + start[None] ** 2))
    errors = np.abs(found.end[0] - 1 / (1 + (start + h) ** 2))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order + 1, abs=0.45)
    estimates = found.error[0]  # the step-size control supposes at least this order
    assert np.log2(estimates[0] / estimates[1]) > tableau.order - 0.45


@pytest.mark.parametrize(
    "solver, size, sparse",
    [(diffrax.Tsit5(), 2, False), (diffrax.Bosh3(), 7, True), (diffrax.Kvaerno3(), 2, True)],
    ids=["explicit", "many components", "implicit"],
)
def test_the_jacobian_is_that_of_the_step(solver, size, sparse):
    random, names = np.random.default_rng(0), tuple(f"y{k}" for k in range(size))
    ansatz = rc.Terms(*names, "y0*y1*u", "sin(w*y0 + t)", parameters={"w": 1.0})
    options = NOTHING | {"known": {"y0": "-exp(k*y1) + ..."}, "parameters": {"k": 1.0}}
    field = field_of(make_template(ansatz, names, ("u",), **options).model)
    count, tableau = len(field.unknowns), Tableau.of(solver)
    unknowns, y = random.normal(size=count), random.normal(size=(size, 3))
    start, h = random.normal(size=3), random.uniform(0.05, 0.2, 3)
    places = np.array([1, 3, 6, count - 2, count - 1]) if sparse else slice(None)
    width = size + len(unknowns[places])
    before = random.normal(size=(size, width, 3))  # the derivatives of y

    def end(shift):
        moved = field.with_unknowns(jnp.asarray(unknowns).at[places].add(shift[size:]))
        return step(moved, y + jnp.einsum("ndp,d->np", before, shift), start, h, tableau)[0].end

    @jax.jit
    def both():
        own = field.with_unknowns(jnp.asarray(unknowns))
        taken, ts = step(own, jnp.asarray(y), start, h, tableau)
        carried = differentiate(own, before, taken.stages, h, ts, ts[None], tableau, places)
        return carried.jacobian, jax.jacfwd(end)(jnp.zeros(width)).swapaxes(1, 2)

    np.testing.assert_allclose(*both(), atol=1e-10)
