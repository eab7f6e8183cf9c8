"""Releasing compiled code before it takes all the memory maps that a process may have.

XLA maps each kernel of a program into memory by itself, so a fit holds several hundred maps for as
long as JAX keeps its code. Linux allows 65,530 by default, and XLA crashes when none is left.
"""

import gc
import math
import threading
import time
from collections.abc import Callable
from pathlib import Path

import jax

# The maps are counted at most once in this many seconds. Counting takes milliseconds, and compiling
# makes few maps in a second.
_INTERVAL = 1.0


def maps_in_use() -> int:
    """How many memory maps this process has. Only Linux can tell."""
    return Path("/proc/self/maps").read_bytes().count(b"\n")


def maps_allowed() -> float:
    """How many memory maps a process may have, which is infinite on a system with no such limit."""
    try:
        return int(Path("/proc/sys/vm/max_map_count").read_text())
    except (OSError, ValueError):
        return math.inf


class Room:
    """It watches the memory maps, and empties the caches of compiled code when they run short."""

    def __init__(self, allowed: float):
        self._allowed = allowed
        self._ceiling = allowed / 2
        self._next_count = 0.0 if math.isfinite(allowed) else math.inf
        self._releases: list[Callable[[], None]] = []
        self._lock = threading.Lock()

    def register(self, release: Callable[[], None]) -> None:
        """Note a function that empties one of the library's caches."""
        self._releases.append(release)

    def make(self) -> None:
        """Release compiled code if the maps are running short. This is cheap to call often."""
        if time.monotonic() < self._next_count:
            return
        with self._lock:
            if maps_in_use() > self._ceiling:
                self._release()
            self._next_count = time.monotonic() + _INTERVAL

    def _release(self) -> None:
        """The user's own jitted functions lose their code only if the library's was not enough."""
        for release in self._releases:
            release()
        gc.collect()
        if maps_in_use() > self._allowed / 4:
            jax.clear_caches()
            gc.collect()
        # Maps that no cache holds must not make every later call release and compile again.
        self._ceiling = (maps_in_use() + self._allowed) / 2


# The maps belong to the process, so all compiled functions share one watch over them.
ROOM = Room(maps_allowed())
