"""How `map_datasets` runs a program: by which route, and for how many datasets at once."""

import dataclasses
import enum
import functools
import math
from typing import Any, NamedTuple

import numpy as np

from .devices import devices, has_host, memory, on_cpu
from .environment import is_plain
from .fingerprint import Fingerprint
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
# A chunk has at most this many datasets there. An H100 gains nothing from more.
_ACCELERATOR_LANES = 1 << 16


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


@dataclasses.dataclass(frozen=True)
class Program:
    """This is one dataset's computation. Its first arguments are the function's own arrays."""

    fingerprint: Fingerprint
    weight_count: int
    jaxpr: Any = dataclasses.field(compare=False)


def plan_for(program: Program, total: int) -> Plan:
    """Return the plan for so many datasets on the devices in force."""
    if on_cpu():
        route, chunk = _for_cpu(program, is_plain())
    else:
        route, chunk = _for_accelerator(program, has_host() and not is_plain(), memory())
        chunk = min(chunk, 1 << max(-(-total // len(devices())) - 1, 0).bit_length())
    return Plan(route, chunk, tuple(devices()), is_plain())


@functools.lru_cache(maxsize=64)  # to read a long program takes as long as hundreds of fits
def _for_cpu(program: Program, is_plain: bool) -> tuple[Route, int]:
    if not is_plain and has_lockstep(equations(program.jaxpr)):
        return _fitted(program.jaxpr, Route.LANES, _LANE_BYTES, _LANES)
    # Under vmap a loop runs until its slowest dataset is done, which a CPU cannot afford.
    most = 1 if has_loop(equations(program.jaxpr)) else 256
    return _fitted(program.jaxpr, Route.VMAP, _CPU_CHUNK_BYTES, most)


@functools.lru_cache(maxsize=64)
def _for_accelerator(program: Program, may_defer: bool, memory: int) -> tuple[Route, int]:
    found = list(equations(program.jaxpr))
    # Where nothing can hold up a block, `vmap` is faster, since it leaves products to a library.
    can_wait = has_loop(found) or has_callback(found) or any(map(is_seldom, found))
    defers = may_defer and can_wait and not program.jaxpr.effects
    route = Route.DEFERRING_LANES if defers else Route.VMAP
    return _fitted(program.jaxpr, route, _MEMORY_SHARE * memory, _ACCELERATOR_LANES)


def _fitted(jaxpr: Any, route: Route, room: float, most: int) -> tuple[Route, int]:
    """Return the route, and the power of two of datasets whose largest array has room."""
    # A vectorised chunk is filled up with padding, which the user's own code must never see.
    if jaxpr.effects or (has_callback(equations(jaxpr)) and route == Route.VMAP):
        return route, 1
    run_here = equations(jaxpr, is_seldom if route == Route.DEFERRING_LANES else None)
    values = [value.aval for equation in run_here for value in equation.outvars]
    largest = max((8 * math.prod(getattr(value, "shape", ())) for value in values), default=0)
    return route, 1 << int(np.clip(room // max(largest, 8), 1, most)).bit_length() - 1
