"""Beside an accelerator, narrow work runs on the host unless the user has chosen a device."""

import jax
import numpy as np
import pytest

import jaxrecon as rc
from jaxrecon._compile import plan
from jaxrecon._compile.devices import as_accelerator, on_cpu
from jaxrecon._compile.kernel import kernel_for
from jaxrecon._compile.tracing import compiled, seldom


@pytest.fixture(autouse=True)
def beside_an_accelerator():
    with as_accelerator(True), jax.default_device(None):
        yield


@compiled
def ran_on_host(x):
    return on_cpu() & (x > 0)


def test_a_single_call_moves_unless_it_is_traced_or_its_device_is_chosen():
    device = jax.devices()[0]
    assert ran_on_host(1.0)
    assert not jax.jit(ran_on_host)(1.0)
    assert not ran_on_host(jax.device_put(1.0, device))
    with jax.default_device(device):
        assert not ran_on_host(1.0)


def test_only_a_small_batch_moves():
    assert rc.map_datasets(ran_on_host, np.ones(100)).all()
    assert not rc.map_datasets(ran_on_host, np.ones(20_000)).any()


@pytest.mark.parametrize("total, chunk", [(1, 1), (3, 4), (4, 4), (1000, 1024), (10**6, 2048)])
def test_a_chunk_holds_the_batch_as_far_as_the_memory_does(total, chunk, monkeypatch):
    monkeypatch.setattr(plan, "memory", lambda: 64 * 2048 * 800)
    job = lambda x: (2 * x).sum() + seldom(lambda: jax.numpy.outer(x, x).sum())
    assert kernel_for(job, np.broadcast_to(1.0, (total, 100))).chunk == chunk
