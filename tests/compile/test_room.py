"""Compiled code is released before the process runs out of memory maps."""

import subprocess
import sys

import jax
import pytest

from jaxrecon._compile import room

# In a process of its own, which is told that it may have few maps beyond those it starts with.
MANY_PROGRAMS = """
import jax, jax.numpy as jnp, numpy as np
from jaxrecon._compile import room
jax.jit(jnp.sin)(1.0)
ceiling = room.maps_in_use() + 60
room.ROOM, room._INTERVAL = room.Room(2 * ceiling), 0
import jaxrecon as rc
from jaxrecon._compile.tracing import compiled_at_once

def work(x):
    for _ in range(5):
        x = jnp.sort(jnp.cos(x))
    return x.sum()

own = compiled_at_once(work)
routes = {"library": own, "user": jax.jit(own), "batch": lambda x: rc.map_datasets(work, x[None])}
for route in routes.values():
    counts = []
    for size in range(2, 12):
        assert np.allclose(route(np.zeros(size)), size * 0.7934804)
        counts.append(room.maps_in_use())
    print(int(min(np.diff(counts)) < -20))
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux counts memory maps")
def test_maps_are_given_back_whoever_compiled_the_programs():
    done = subprocess.run([sys.executable, "-c", MANY_PROGRAMS], capture_output=True, text=True)
    assert done.stdout.split() == ["1", "1", "1"], done.stderr[-2000:]


@pytest.mark.parametrize(
    "maps, released",
    [
        ({"library": 400, "jax": 50, "other": 10}, []),
        ({"library": 500, "jax": 50, "other": 10}, ["library"]),
        ({"library": 100, "jax": 450, "other": 10}, ["library", "jax"]),
        ({"library": 10, "jax": 10, "other": 700}, ["library", "jax"]),
    ],
)
def test_no_more_is_released_than_is_needed_and_only_once(maps, released, monkeypatch):
    held, calls = dict(maps), []
    release = lambda name: lambda: calls.append(name) or held.update({name: 0})
    monkeypatch.setattr(room, "maps_in_use", lambda: sum(held.values()))
    monkeypatch.setattr(room, "_INTERVAL", 0)
    monkeypatch.setattr(jax, "clear_caches", release("jax"))
    watch = room.Room(1000)
    watch.register(release("library"))
    for _ in range(3):
        watch.make()
    assert calls == released
