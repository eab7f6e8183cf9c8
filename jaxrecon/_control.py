"""Control flow that stays fast under `vmap` and on XLA's CPU backend."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array, Bool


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


def fused(loop: Callable) -> Callable:
    """Compile a loop of small array operations as one CPU kernel.

    XLA otherwise dispatches each operation of each iteration, which costs five times the
    arithmetic. It fuses such loops by itself from jax 0.12; earlier it needs this mark. The loop
    must hold no scatter, sort or library call, and must return several arrays.
    """
    if jax.__version_info__ >= (0, 12):
        return loop
    compiled = jax.jit(loop)

    def marked(*args: Any) -> Any:
        result = compiled(*args)
        if jax.default_backend() != "cpu":
            return result
        return set_xla_metadata(result, xla_cpu_small_call="true", inlineable="false")

    return marked
