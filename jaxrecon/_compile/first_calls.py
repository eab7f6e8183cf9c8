"""The first few calls of a small program are interpreted, since compiling would take far longer.

Once they have cost about half of what compiling does, it is compiled after all. The two differ in
rounding, so the interpreted results are kept: the same call always gives the same digits.

Interpreting only saves time, so whatever is in doubt is compiled: a user's Python function, any
version of JAX that the rules were not tested with, and any call in which the interpreter raises.
"""

import contextlib
import functools
import gc
import threading
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from .._base.arrays import float_dtype, is_key
from .interpreter import Allowance, interpret
from .jaxprs import equations

# An equation can be interpreted this often in half the time that it takes to compile (empirical).
_RUNS = 500
# At most this many calls are interpreted, since each also costs a millisecond or two (empirical).
_CALLS = 20
# With these releases of JAX, the rules have passed their comparison with XLA.
TESTED_JAX = (0, 10), (0, 11), (0, 12)
# One thread interprets at a time, since the records and the garbage collector are shared.
# Tracing and interpreting hold Python's global lock anyway.
_TURN = threading.RLock()


class UserCode(eqx.Module):
    """A pytree that holds a user's Python function. A call with one in it is always compiled."""


class _Call(NamedTuple):
    arguments: list[bytes]
    structure: Any  # of the results
    results: list[np.ndarray]


@dataclass
class _Record:
    """This holds the interpreted calls of one program, for arguments of one kind."""

    calls_left: int = _CALLS
    allowance: Allowance | None = None
    calls: list[_Call] = field(default_factory=list)


def interpreted(jitted: Any, leaves: list, structure: Any, static: dict[str, Any]) -> Any:
    """`jitted(leaves, **static)`, or None if it is for the compiler.

    `structure` is that of the arguments from which the leaves were taken.
    """
    arrays = [x if hasattr(x, "dtype") else np.asarray(x) for x in leaves]
    if jax.__version_info__[:2] not in TESTED_JAX or any(map(is_key, arrays)):
        return None
    kind = *static.items(), float_dtype(), *((x.shape, x.dtype) for x in arrays)
    with _TURN:
        record = _record(jitted, kind)
        if record.calls_left > 0 and _has_user_code(structure):
            record.calls_left = 0
    if record.calls_left > 0:
        jax.block_until_ready(arrays)  # outside the turn, which their computation may need
        with _TURN:
            if record.calls_left > 0 and _recalled(record.calls, arrays) is None:
                _attempt(record, lambda: jitted.trace(leaves, **static).lojax, arrays)
    call = _recalled(record.calls, arrays)
    if call is None:
        return None
    return jax.tree.unflatten(call.structure, jax.device_put(list(map(np.array, call.results))))


def _has_user_code(structure: Any) -> bool:
    """Whether a pytree of this structure holds a user's Python function."""
    node = structure.node_data()
    is_own = node is not None and issubclass(node[0], UserCode)
    return is_own or any(map(_has_user_code, structure.children()))


def _attempt(record: _Record, trace: Callable[[], Any], arrays: list) -> None:
    """Interpret one call and record it. After a failure, all new calls are left to the compiler."""
    try:
        with _without_collection():
            traced = trace()
        if record.allowance is None:
            record.allowance = Allowance(_RUNS * sum(1 for _ in equations(traced.jaxpr)))
        results = interpret(traced.jaxpr, arrays, record.allowance)
        record.calls.append(_Call(list(map(_bytes, arrays)), traced.out_tree, results))
        record.calls_left -= 1
    except Exception:  # if the fault is in the call itself, the compiled call will raise it
        record.calls_left = 0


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
