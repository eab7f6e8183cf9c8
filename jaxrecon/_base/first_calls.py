"""The first few calls of a small program are interpreted, since compiling would take far longer.

Once they have cost about half of what compiling does, it is compiled after all. The two differ in
rounding, so the interpreted results are kept: the same call always gives the same digits.
"""

import contextlib
import functools
import gc
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from .arrays import float_dtype, is_key
from .interpreter import Allowance, Exhausted, interpret
from .jaxprs import equations
from .numpy_rules import Unsupported

# Empirical: how often an equation runs in half the time that it takes to compile; and the most
# calls, each of which also costs a millisecond or two.
_RUNS, _CALLS = 500, 20


@dataclass
class _Record:
    """Of one program, for arguments of one kind."""

    calls_left: int = _CALLS
    allowance: Allowance | None = None
    results: dict[Hashable, tuple[Any, list]] = field(default_factory=dict)  # by the arguments


def interpreted(jitted: Any, args: tuple, static: dict[str, Any]) -> Any:
    """`jitted(*args, **static)`, or None if it is for the compiler."""
    leaves, structure = jax.tree.flatten(args)
    if any(map(is_key, leaves)):
        return None
    arrays = list(map(np.asarray, leaves))
    kind = *static.items(), structure, float_dtype(), *((x.shape, x.dtype) for x in arrays)
    record, values = _record(jitted, kind), b"".join(x.tobytes() for x in arrays)
    if values not in record.results and record.calls_left > 0:
        record.calls_left -= 1
        with _without_collection():
            traced = jitted.trace(*args, **static).lojax
        if record.allowance is None:
            record.allowance = Allowance(_RUNS * sum(1 for _ in equations(traced.jaxpr)))
        try:
            results = interpret(traced.jaxpr, arrays, record.allowance)
            record.results[values] = traced.out_tree, results
        except (Exhausted, Unsupported):
            record.calls_left = 0
    if values not in record.results:
        return None
    tree, results = record.results[values]
    return jax.tree.unflatten(tree, jax.device_put(list(map(np.array, results))))


@contextlib.contextmanager
def _without_collection() -> Iterator[None]:
    """Tracing makes so many objects that looking through them for cycles slows it down."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@functools.lru_cache(maxsize=512)
def _record(jitted: Any, kind: Hashable) -> _Record:
    return _Record()
