"""Telling whether a Python function still computes what it did.

Compiled code is looked up by the function object, and so would miss a change in a value that the
function closes over. Tracing is cheap beside compiling, so the trace is what is compared.
A callback is not traced, so it is the same only if it is the same object.
"""

import hashlib
import inspect
import weakref
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.core
import jax.extend.core as core
import numpy as np

from .._base.arrays import is_key, is_traced


@dataclass(frozen=True)
class Fingerprint:
    """It is equal for two programs that do the same operations on the same constants."""

    digest: str
    # The digest knows these by their addresses, which no other object can take while they live.
    callbacks: tuple = field(compare=False, repr=False)


# This holds the fingerprint of each jaxpr for as long as that lives.
_known: "weakref.WeakKeyDictionary[Any, Fingerprint]" = weakref.WeakKeyDictionary()


def fingerprint(program: Any) -> Fingerprint:
    """The fingerprint of a jaxpr."""
    if program not in _known:  # a function under `jit` keeps its jaxpr, however large that is
        callbacks: list = []
        digest = hashlib.sha256(repr(_contents(program, callbacks)).encode()).hexdigest()
        _known[program] = Fingerprint(digest, tuple(callbacks))
    return _known[program]


def fingerprint_call(function: Callable, *example: Any) -> tuple[Fingerprint, bool]:
    """Trace a call. Return its fingerprint, and whether the function closes over traced values."""
    program = jax.make_jaxpr(function)(*example)
    return fingerprint(program), is_traced(program.consts)


def _contents(program: Any, callbacks: list) -> list:
    """All that decides what a jaxpr computes. Its callbacks are added to the given list."""
    jaxpr, numbers = getattr(program, "jaxpr", program), {}
    name = lambda x: (
        (x.aval, _constant(x.val))
        if isinstance(x, core.Literal)
        else (x.aval, numbers.setdefault(x, len(numbers)))
    )
    contents: list = [*map(_constant, getattr(program, "consts", ()))]
    contents += map(name, (*jaxpr.constvars, *jaxpr.invars))
    for equation in jaxpr.eqns:
        # A custom derivative holds a thunk that is new each time.
        is_custom = equation.primitive.name.startswith(("custom_jvp", "custom_vjp", "custom_vmap"))
        settings = [
            (
                key,
                _address(x, callbacks) if key == "callback" else _setting(x, is_custom, callbacks),
            )
            for key, x in sorted(equation.params.items())
        ]
        variables = [*map(name, equation.invars), *map(name, equation.outvars)]
        contents.append((equation.primitive.name, settings, variables))
    return [*contents, *map(name, jaxpr.outvars)]


def _address(callback: Any, callbacks: list) -> tuple:
    """What identifies a callback, though JAX's wrapper and a bound method are new each time."""
    callbacks.append(callback)
    function = getattr(callback, "callback_func", callback)
    parts = (function.__self__, function.__func__) if inspect.ismethod(function) else (function,)
    return *map(id, parts), getattr(callback, "in_tree", None)


def _setting(value: Any, only_programs: bool, callbacks: list) -> Any:
    if hasattr(value, "eqns"):
        inner = fingerprint(value)
        callbacks += inner.callbacks
        return inner.digest
    if isinstance(value, tuple | list):
        return [_setting(part, only_programs, callbacks) for part in value]
    return None if only_programs else value


def _constant(value: Any) -> str:
    if isinstance(value, jax.core.Tracer):
        return "traced"
    array = np.asarray(jax.random.key_data(value) if is_key(value) else value)
    return hashlib.sha256(array.tobytes()).hexdigest()
