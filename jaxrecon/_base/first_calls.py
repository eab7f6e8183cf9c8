"""The first few calls of a small program are interpreted, since compiling would take far longer.

Once they have cost about half of what compiling does, it is compiled after all. The two differ in
rounding, so the interpreted results are kept: the same call always gives the same digits.
"""

import contextlib
import functools
import gc
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np

from .arrays import float_dtype, is_key
from .interpreter import Allowance, Exhausted, interpret
from .jaxprs import equations
from .numpy_rules import Unsupported

# Empirical: how often an equation runs in half the time that it takes to compile; and the most
# calls, each of which also costs a millisecond or two.
_RUNS, _CALLS = 500, 20


class _Call(NamedTuple):
    arguments: list[bytes]
    structure: Any  # of the results
    results: list[np.ndarray]


@dataclass
class _Record:
    """Of one program, for arguments of one kind."""

    calls_left: int = _CALLS
    allowance: Allowance | None = None
    calls: list[_Call] = field(default_factory=list)


def interpreted(jitted: Any, leaves: list, static: dict[str, Any]) -> Any:
    """`jitted(leaves, **static)`, or None if it is for the compiler."""
    arrays = [x if hasattr(x, "dtype") else np.asarray(x) for x in leaves]
    if any(map(is_key, arrays)):
        return None
    kind = *static.items(), float_dtype(), *((x.shape, x.dtype) for x in arrays)
    record = _record(jitted, kind)
    call = _recalled(record.calls, arrays)
    if call is None and record.calls_left > 0:
        record.calls_left -= 1
        with _without_collection():
            traced = jitted.trace(leaves, **static).lojax
        if record.allowance is None:
            record.allowance = Allowance(_RUNS * sum(1 for _ in equations(traced.jaxpr)))
        try:
            results = interpret(traced.jaxpr, arrays, record.allowance)
            record.calls.append(call := _Call(list(map(_bytes, arrays)), traced.out_tree, results))
        except (Exhausted, Unsupported):
            record.calls_left = 0
    if call is None:
        return None
    return jax.tree.unflatten(call.structure, jax.device_put(list(map(np.array, call.results))))


def _recalled(calls: list[_Call], arrays: list) -> _Call | None:
    """Every compiled call comes through here, so it reads no more arguments than it must."""
    for index, array in enumerate(arrays):
        if not calls:
            break
        own = _bytes(array)
        calls = [call for call in calls if call.arguments[index] == own]
    return calls[0] if calls else None


def _bytes(array: Any) -> bytes:
    return np.asarray(array).tobytes()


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
