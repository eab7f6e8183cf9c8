"""How `map_datasets` runs a program: by which route, and for how many datasets at once."""

import enum
import math
from typing import Any, NamedTuple

import numpy as np

from .devices import devices, has_host, memory, on_cpu
from .environment import is_plain
from .jaxprs import equations, has_callback
from .lanes import has_lockstep, has_loop, is_seldom

# A chunk's largest array has at most this many bytes on a CPU, to stay in the second-level cache.
_CPU_CHUNK_BYTES = 1 << 19
# A chunk has at most this many lanes (empirical). More would wait longer for their slowest, and
# fewer vectorise poorly.
_LANES = 32
# A chunk's largest array has at most this many bytes in lanes (empirical).
_LANE_BYTES = 1 << 24
# On an accelerator, a chunk's largest array takes at most this share of the memory.
_MEMORY_SHARE = 1 / 64
# A chunk has at most this many datasets there.
_ACCELERATOR_LANES = 1 << 18


class Route(enum.Enum):
    """These are the ways to run a chunk."""

    VMAP = enum.auto()
    LANES = enum.auto()
    DEFERRING_LANES = enum.auto()


class Plan(NamedTuple):
    """This is all that a kernel depends on beside its program."""

    route: Route
    chunk: int  # datasets that are vectorised together
    devices: tuple
    is_plain: bool


def plan_for(jaxpr: Any, total: int) -> Plan:
    """Return the plan for so many datasets on the devices in force."""
    if is_plain():
        route = Route.VMAP
    elif on_cpu():
        route = Route.LANES if has_lockstep(equations(jaxpr)) else Route.VMAP
    else:
        route = Route.DEFERRING_LANES if has_host() and not jaxpr.effects else Route.VMAP
    return Plan(route, _chunk_size(jaxpr, route, total), tuple(devices()), is_plain())


def _chunk_size(jaxpr: Any, route: Route, total: int) -> int:
    # A vectorised chunk is filled up with padding, which the user's own code must never see.
    if jaxpr.effects or (has_callback(equations(jaxpr)) and route == Route.VMAP):
        return 1
    if not on_cpu():
        share = -(-total // len(devices()))
        room, most = _MEMORY_SHARE * memory(), min(_ACCELERATOR_LANES, max(2 * share - 1, 1))
    elif route == Route.LANES:
        room, most = _LANE_BYTES, _LANES
    else:  # under vmap a loop runs until its slowest dataset is done, which a CPU cannot afford
        room, most = _CPU_CHUNK_BYTES, 1 if has_loop(equations(jaxpr)) else 256
    run_here = equations(jaxpr, is_seldom if route == Route.DEFERRING_LANES else None)
    values = [value.aval for equation in run_here for value in equation.outvars]
    largest = max((8 * math.prod(getattr(value, "shape", ())) for value in values), default=0)
    return 1 << int(np.clip(room // max(largest, 8), 1, most)).bit_length() - 1
