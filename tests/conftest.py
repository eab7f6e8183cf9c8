import os

import jax
import matplotlib
import pytest
from hypothesis import HealthCheck, settings

from jaxrecon._compile.room import ROOM

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
matplotlib.use("agg")
if jax.__version_info__ < (0, 11):  # as in `compiler_options`, which cannot reach a test's own jit
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")

settings.register_profile(
    "quick",
    max_examples=20,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("quick")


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
