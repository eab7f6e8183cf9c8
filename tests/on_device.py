"""Running a job on whatever device there is, and comparing it with the CPU in float64."""

import contextlib

import jax
import numpy as np
import pytest

from jaxrecon._compile.devices import as_accelerator, on_host

both_precisions = pytest.mark.parametrize("is_double", [True, False], ids=["float64", "float32"])


@contextlib.contextmanager
def on_device(is_double=True):
    """Choose the device, so that even the smallest call runs on it.

    If it is a CPU, that takes an accelerator's routes.
    """
    device = jax.devices()[0]
    routes = as_accelerator(device.platform == "cpu")
    with jax.default_device(device), jax.enable_x64(is_double), routes:
        yield


def assert_as_on_cpu(job, is_double, tolerances=(1e-5, 1e-2)):
    """Each array that `job()` returns may differ by the tolerance times its largest entry."""
    with on_host():
        expected = jax.device_get(job())
    with on_device(is_double):
        found = job()
    for own, wanted in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        if isinstance(own, jax.Array):
            assert own.devices() == {jax.devices()[0]}
        wanted = np.asarray(wanted, float)
        assert np.isfinite(wanted).any()
        allowed = tolerances[not is_double] * np.nanmax(abs(wanted))
        np.testing.assert_allclose(np.asarray(own, float), wanted, rtol=0, atol=allowed)
