import gc
import os

import jax
import matplotlib
import pytest
from hypothesis import HealthCheck, settings

from jaxrecon._compile.options import set_process_options
from jaxrecon._compile.room import ROOM

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
matplotlib.use("agg")
set_process_options()  # which reach a test's own `jit` too
# Each core has a worker, so further threads for small matrices would only wait for each other.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# The workers share a GPU, of whose memory each would else claim three quarters.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
# Most programs here run once, and optimising their machine code would double the time of compiling.
jax.config.update("jax_disable_most_optimizations", True)
os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"  # for subprocesses
# Tracing makes millions of objects that stay, and each search for cycles would visit them all.
gc.set_threshold(100_000)

settings.register_profile(
    "quick",
    max_examples=20,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("quick")


def pytest_configure(config):
    """Let the workers, later runs and any subprocesses share what has been compiled."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ and hasattr(config, "cache"):
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(config.cache.mkdir("jax"))
    jax.config.update("jax_compilation_cache_dir", os.environ.get("JAX_COMPILATION_CACHE_DIR"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


def pytest_ignore_collect(collection_path, config):
    """Let `pytest -m device` run without the packages that the other tests import."""
    is_other = collection_path.name.startswith("test_") and collection_path.parent.name != "device"
    return True if is_other and config.getoption("markexpr") == "device" else None


@pytest.fixture
def compilations(monkeypatch):
    """A list that grows with each program that JAX compiles. Meanwhile no code is released."""
    ROOM.make()
    monkeypatch.setattr(ROOM, "make", lambda: None)
    events = []

    def listen(event, *_, **__):
        if event.endswith("backend_compile_duration"):
            events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)
