"""Compilation, and control flow that stays fast under `vmap`."""

import contextlib
import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.core
import jax.extend.core
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .devices import may_move, on_cpu, on_host
from .environment import is_plain
from .first_calls import interpreted
from .options import IS_OLDER_XLA, compiler_options
from .room import ROOM

# A call is small if none of its arguments has more numbers than this.
_FEW = 2048
# This is true while `map_datasets` traces, unless `JAXRECON_PLAIN=1`. It is a context of JAX's so
# that `jax.jit` looks its code up by it.
is_mapping = jax.make_user_context(False)


@jax.custom_batching.custom_vmap
def any_in_batch(flag: Bool[Array, "..."]) -> Bool[Array, ""]:
    """Whether `flag` holds for any member of an enclosing `vmap`.

    A `cond` on a batched flag runs both branches. On this one it runs one, which is right as long
    as the general branch also serves the members that did not need it.
    """
    return jnp.any(flag)


@any_in_batch.def_vmap
def _(size: int, batched: Any, flag: Array) -> tuple[Array, bool]:
    return any_in_batch(flag), False


def computed_once(value: Array) -> Array:
    """Return the value. In a batch, XLA would else compute it anew for each entry that reads it."""
    return jax.lax.optimization_barrier(value) if is_mapping.value else value


def in_lockstep(compute: Callable[[], Any]) -> Any:
    """`compute()`, marked for `map_datasets`: its loops take about as long for any dataset."""

    def in_lockstep() -> Any:  # the name is the mark
        return compute()

    return jax.jit(in_lockstep)()


def seldom(compute: Callable[[], Any]) -> Any:
    """Return `compute()`, marked for `map_datasets` as work that an accelerator defers."""

    def seldom() -> Any:  # the name is the mark
        return compute()

    return jax.jit(seldom)()


def short_loops_in_lockstep(compute: Callable[[], Any]) -> Any:
    """Return `compute()`, marked as `in_lockstep` does where that makes short loops faster.

    The mark puts the whole program in lanes, whose short loops are slow on jax 0.10.
    """
    return in_lockstep(compute) if is_mapping.value and not IS_OLDER_XLA else compute()


def compiled(function: Callable, *, is_brief: bool = False, is_hot: bool = False) -> Callable:
    """`jax.jit`, with `compiler_options` where JAX allows them: outside every transformation.

    Keyword arguments are static. There, it runs on the host unless the user has chosen a device,
    and the first calls on small arguments are `interpreted`.
    Under `JAXRECON_PLAIN=1` it is `jax.jit` and nothing more.
    """
    signature = inspect.signature(function).parameters.values()
    static = [argument.name for argument in signature if argument.kind is argument.KEYWORD_ONLY]
    static.append("_structure")

    def flat(leaves: list, _structure: Any, **kwargs: Any) -> Any:
        """Modules are slow to take apart, so that is done only once for a call."""
        return function(*_structure.unflatten(leaves), **kwargs)

    flat.__name__ = function.__name__
    inner = jax.jit(flat, static_argnames=static)

    shared: dict[bool, Callable] = {}

    @functools.cache
    def outermost(lightly: bool) -> Callable:
        options = compiler_options(lightly=lightly)
        jitted: Any = jax.jit(flat, static_argnames=static, compiler_options=options)
        ROOM.register(jitted.clear_cache)
        return shared.setdefault(lightly, jitted)  # threads that come at once all get the first

    def on_a_cpu(leaves: list, structure: Any, kwargs: dict[str, Any]) -> Any:
        is_small = not is_hot and all(getattr(leaf, "size", 1) <= _FEW for leaf in leaves)
        jitted = outermost(is_small and is_brief)
        found = interpreted(jitted, leaves, structure, kwargs) if is_small else None
        return jitted(leaves, **kwargs) if found is None else found

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        ROOM.make()
        leaves, structure = jax.tree.flatten(args)
        kwargs["_structure"] = structure
        if under_trace() or is_plain():
            return inner(leaves, **kwargs)
        with on_host() if may_move(leaves) else contextlib.nullcontext():
            return on_a_cpu(leaves, structure, kwargs) if on_cpu() else inner(leaves, **kwargs)

    return call


def compiled_lightly(function: Callable) -> Callable:
    """Compile one pass over the data. If they are few, optimising costs more than it saves."""
    return compiled(function, is_brief=True)


def compiled_at_once(function: Callable) -> Callable:
    """Compile a function that runs so often, or so long, that interpreting it never pays."""
    return compiled(function, is_hot=True)


def map_batch(function: Callable, batch: Any) -> Any:
    """`jax.vmap(function)(batch)` for members with loops of their own.

    Under `vmap` all wait for the slowest, and a CPU gains too little to pay for that.
    """
    return jax.lax.map(function, batch) if on_cpu() else jax.vmap(function)(batch)


def one_at_a_time(function: Callable) -> Callable:
    """Return the function, such that on a CPU `vmap` runs it for one member after another.

    So a member whose loops are long costs only its own time. The function must take all traced
    values as arguments, and is not to be differentiated.
    """
    is_left = is_mapping.value or is_plain() or not on_cpu()
    return function if is_left else jax.custom_batching.sequential_vmap(function)


def under_trace() -> bool:
    """Whether any JAX transformation is at work, even if no argument at hand is traced."""
    now = jax.extend.core.get_opaque_trace_state()
    with jax.core.eval_context():
        return now != jax.extend.core.get_opaque_trace_state()
