"""A user's callbacks in `map_datasets`: the present ones are called, and only for real datasets."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import io_callback

import jaxrecon as rc
from jaxrecon._compile.tracing import in_lockstep
from jaxrecon._system.function import Function

GRID, XS = np.linspace(0, 1, 2001), np.array([0.4, 0.5, 0.6])
ROUTES = {
    "vectorised": lambda job: job,
    "in lanes": lambda job: lambda x: job(in_lockstep(lambda: x * 1)),
    "in lockstep": lambda job: lambda x: in_lockstep(lambda: job(x)),
    "in a checkpoint": lambda job: lambda x: in_lockstep(lambda: jax.checkpoint(job)(x)),
}


def pure(function, x):
    return jax.pure_callback(function, jax.typeof(x), x, vmap_method="sequential")


def pulse(height):
    """Two of these print alike, since NumPy leaves out the middle of a long array."""
    return functools.partial(np.interp, xp=GRID, fp=height * (abs(GRID - 0.5) < 0.2))


class Table:
    def __init__(self, height):
        self.height = height

    def __repr__(self):
        return "Table"

    def look_up(self, x):
        return pulse(self.height)(x)


@pytest.mark.parametrize("make", [pulse, lambda height: Table(height).look_up])
def test_a_changed_callback_is_called(make):
    for height in (1.0, 5.0, 2.0):
        own = make(height)
        np.testing.assert_allclose(rc.map_datasets(lambda x: pure(own, x), XS), height)  # noqa: B023


def test_the_same_callback_is_compiled_once_and_sees_its_present_values(compilations):
    table = Table(1.0)
    for table.height in (1.0, 5.0):
        found = rc.map_datasets(lambda x: pure(table.look_up, x), XS)
        np.testing.assert_allclose(found, table.height)
    assert len(compilations) == 1


def test_a_python_term_is_new_when_its_callback_is():
    tables = [pulse(1.0)]
    term = Function(lambda x: pure(tables[0], x), ())
    assert jax.tree.structure(term.up_to_date()) == jax.tree.structure(term)
    tables[0] = pulse(5.0)
    assert jax.tree.structure(term.up_to_date()) != jax.tree.structure(term)


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("kind", ["pure", "io", "debug"])
def test_a_callback_sees_each_dataset_once(route, kind):
    if (route, kind) == ("in a checkpoint", "io"):
        pytest.skip("JAX allows no such callback there")
    seen = []
    note = lambda x: seen.append(float(x)) or np.asarray(x)
    job = {
        "pure": lambda x: pure(note, x),
        "io": lambda x: io_callback(note, jax.typeof(x), x),
        "debug": lambda x: jax.debug.callback(note, x) or x,
    }[kind]
    xs = np.arange(1.0, 38)
    np.testing.assert_array_equal(rc.map_datasets(ROUTES[route](job), xs), xs)
    jax.effects_barrier()
    assert sorted(seen) == list(xs)


def test_a_check_after_a_loop_is_not_tripped_by_padding():
    def job(x):
        grown = lax.while_loop(lambda y: y < 10, lambda y: 2 * y, in_lockstep(lambda: x * 1))
        # For a zero this loop would never end, were it not for its count.
        going, step = lambda s: (s[0] < 100) & (s[1] < 50), lambda s: (2 * s[0], s[1] + 1)
        more, count = in_lockstep(lambda: lax.while_loop(going, step, (grown, 0)))
        return eqx.error_if(more, jnp.any(count == 50), "no growth")

    np.testing.assert_array_equal(rc.map_datasets(job, np.array([1.0, 3, 5])), [128, 192, 160])
