"""Telling whether a Python function still computes what it did.

Compiled code is looked up by the function object, and so would miss a change in a value that the
function closes over. Tracing is cheap beside compiling, so the trace is what is compared.
"""

import hashlib
import weakref
from typing import Any

import jax
import jax.core
import jax.extend.core as core
import numpy as np

from .arrays import is_key

_known: "weakref.WeakKeyDictionary[Any, str]" = weakref.WeakKeyDictionary()


def fingerprint(program: Any) -> str:
    """Of a jaxpr: equal for two that do the same operations on the same constants."""
    if program not in _known:  # a function under `jit` keeps its jaxpr, however large that is
        _known[program] = hashlib.sha256(repr(_contents(program)).encode()).hexdigest()
    return _known[program]


def _contents(program: Any) -> list:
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
        settings = [(key, _setting(x, is_custom)) for key, x in sorted(equation.params.items())]
        variables = [*map(name, equation.invars), *map(name, equation.outvars)]
        contents.append((equation.primitive.name, settings, variables))
    return [*contents, *map(name, jaxpr.outvars)]


def _setting(value: Any, only_programs: bool) -> Any:
    if hasattr(value, "eqns"):
        return fingerprint(value)
    if isinstance(value, tuple | list):
        return [_setting(part, only_programs) for part in value]
    return None if only_programs else value


def _constant(value: Any) -> str:
    if isinstance(value, jax.core.Tracer):
        return "traced"
    array = np.asarray(jax.random.key_data(value) if is_key(value) else value)
    return hashlib.sha256(array.tobytes()).hexdigest()
