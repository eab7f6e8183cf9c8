"""Reading JAX's programs, in a way that serves each version of it that is supported."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import jax.extend.core as core
import numpy as np

# These primitives do nothing but call another program.
_CALLS = "jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "custom_vmap_call"


class Scanned(NamedTuple):
    """These slices say where the operands of a `scan` lie."""

    held: slice
    carried: slice
    stacked: slice


def opened(program: Any) -> Any:
    """The jaxpr without its constants."""
    return getattr(program, "jaxpr", program)


def constants(program: Any) -> list:
    """Return them in their variables' types, since a float64 may stand for a float32."""
    pairs = zip(getattr(program, "consts", ()), opened(program).constvars)
    return [np.asarray(x, own.aval.dtype) if isinstance(x, np.ndarray) else x for x, own in pairs]


def equations(program: Any, is_closed: Callable[[Any], bool] | None = None) -> Iterator[Any]:
    """Yield the equations of a jaxpr, and of all that it calls but through closed equations."""
    for equation in opened(program).eqns:
        yield from within(equation, is_closed)


def within(equation: Any, is_closed: Callable[[Any], bool] | None = None) -> Iterator[Any]:
    """Yield the equation, and all that it calls but through closed equations."""
    yield equation
    if not (is_closed and is_closed(equation)):
        for inner in core.jaxprs_in_params(equation.params):
            yield from equations(inner, is_closed)


def callee(equation: Any) -> Any:
    """The program that it does nothing but call, if any."""
    if equation.primitive.name not in _CALLS:
        return None
    return next(equation.params[x] for x in ("jaxpr", "call_jaxpr", "call") if x in equation.params)


def has_callback(found: Iterable[Any]) -> bool:
    """Whether one of these equations calls back into Python when it runs."""
    return any("callback" in equation.params for equation in found)


def cpu_branch(platforms: Any) -> int:
    """Return the index of the CPU's branch among those of `lax.platform_dependent`."""
    return [names is None or "cpu" in names for names in platforms].index(True)


def scanned(equation: Any) -> Scanned:
    """Locate a `scan`'s operands. What is stacked has one axis more than the body sees."""
    body = opened(equation.params["jaxpr"])
    unstacked = lambda outer, inner: sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner))
    end = unstacked(equation.invars, body.invars)
    first = end - unstacked(equation.outvars, body.outvars)
    return Scanned(slice(first), slice(first, end), slice(end, None))
