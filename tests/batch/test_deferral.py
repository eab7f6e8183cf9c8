"""An accelerator leaves to the host the datasets that would hold up its block."""

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from on_device import on_device

import jaxrecon as rc
from jaxrecon._compile.devices import on_cpu
from jaxrecon._compile.tracing import any_in_batch, seldom


def mapped(job, batch):
    """The results, and the places of the datasets that the host did."""
    with on_device():
        found, by_host = rc.map_datasets(lambda x: (job(x), on_cpu()), batch)
    return found, np.flatnonzero(by_host).tolist()


def triangular(n):
    add = lambda state: (state[0] - 1, state[1] + state[0])
    return lax.while_loop(lambda state: state[0] > 0, add, (n, 0 * n))[1]


@pytest.mark.parametrize("usual", [0, 1, 3, 200])
def test_only_a_dataset_that_takes_far_longer_than_the_others_is_deferred(usual):
    ns = usual + np.arange(100) % 2 * 2
    ns[[17, 99]] = 5000
    found, deferred = mapped(triangular, ns)
    np.testing.assert_array_equal(found, ns * (ns + 1) // 2)
    assert deferred == [17, 99]


def test_a_dataset_is_deferred_from_within_loops_and_under_its_own_vmap():
    ns = np.random.default_rng(0).integers(1, 4, (60, 3, 2))
    ns[41, 1, 1] = 1000
    job = lambda table: lax.map(lambda row: jax.vmap(triangular)(row), table)
    found, deferred = mapped(job, ns)
    np.testing.assert_array_equal(found, ns * (ns + 1) // 2)
    assert deferred == [41]


def test_a_loop_in_a_branch_does_not_wait_for_datasets_that_take_the_other():
    def halvings(x):  # which would never end for a negative value
        return lax.while_loop(
            lambda s: abs(s[0]) > 1, lambda s: (jnp.fmin(s[0], s[0] / 2), s[1] + 1), (x, 0)
        )[1]

    xs = np.array([8.0, -8, 3, -3, 16])
    found, deferred = mapped(lambda x: lax.cond(x > 0, halvings, lambda x: -1, x), xs)
    assert found.tolist() == [3, -1, 2, -1, 4] and deferred == []


def test_a_loop_as_diffrax_has_them_ends_and_has_its_gradient():
    def shrunk(x):
        return eqxi.while_loop(
            lambda y: y > 1, lambda y: y / 2, x, max_steps=99, kind="checkpointed"
        )

    (ends, slopes), deferred = mapped(jax.value_and_grad(shrunk), np.array([0.5, 3, 7, 6, 5]))
    assert ends.tolist() == [0.5, 0.75, 0.875, 0.75, 0.625] and deferred == []
    assert slopes.tolist() == [1, 1 / 4, 1 / 8, 1 / 8, 1 / 8]


def test_a_loop_that_the_lanes_cannot_enter_is_deferred():
    job = lambda n: lax.cond(n > 0, jax.checkpoint(triangular), lambda n: n, n)
    found, deferred = mapped(job, np.array([-1, 4, 0]))
    assert found.tolist() == [-1, 10, 0] and deferred == [1]


@pytest.mark.slow
def test_the_host_does_the_solves_in_float32_and_their_gradients():
    decay = rc.Model.from_equations({"x": "-x"})
    slope = jax.grad(lambda x: decay.simulate(x[None], np.array([0.0, 1]))[1, 0])
    with on_device(is_double=False):
        slopes, by_host = rc.map_datasets(lambda x: (slope(x), on_cpu()), np.arange(1.0, 4))
    np.testing.assert_allclose(slopes, np.exp(-1), rtol=1e-4)
    assert by_host.all()


def test_rare_work_and_callbacks_run_on_the_host_for_those_that_need_them():
    seen = []

    def negated(x):
        return jax.pure_callback(lambda x: seen.append(float(x)) or -x, x, x)

    def job(x):
        x = lax.cond(x == 2, lambda x: negated(3 * negated(x)) / -3, lambda x: x, x)
        rare = lambda: lax.cond(x > 4, lambda: seldom(lambda: 10 * x), lambda: x)
        return lax.cond(any_in_batch(x > 4), rare, lambda: x)

    found, deferred = mapped(job, np.arange(7.0))
    assert found.tolist() == [0, 1, -2, 3, 4, 50, 60]
    assert deferred == [2, 5, 6] and seen == [2, -6]


def test_a_branch_that_no_dataset_takes_is_not_run():
    def fail():
        raise AssertionError

    failing = lambda: jax.pure_callback(fail, jax.ShapeDtypeStruct((), float))
    found, deferred = mapped(lambda x: lax.cond(x < 0, failing, lambda: x), np.arange(3.0))
    assert found.tolist() == [0, 1, 2] and deferred == []
