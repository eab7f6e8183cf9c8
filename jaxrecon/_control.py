"""Compilation, and control flow that stays fast under `vmap`."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.core
import jax.extend.core
import jax.numpy as jnp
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


@functools.cache
def compiler_options() -> dict[str, bool]:
    """On jax 0.10, XLA's older CPU emitters compile this library twice as fast, and run faster."""
    older = jax.default_backend() == "cpu" and jax.__version_info__ < (0, 11)
    return {"xla_cpu_use_fusion_emitters": False} if older else {}


def compiled(function: Callable) -> Callable:
    """`jax.jit`, with `compiler_options` where JAX allows them: outside every transformation.

    Keyword arguments are static.
    """
    signature = inspect.signature(function).parameters.values()
    static = [argument.name for argument in signature if argument.kind is argument.KEYWORD_ONLY]
    inner = jax.jit(function, static_argnames=static)

    @functools.cache
    def outermost() -> Callable:
        return jax.jit(function, static_argnames=static, compiler_options=compiler_options())

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        tuned = compiler_options() and not under_trace()
        return (outermost() if tuned else inner)(*args, **kwargs)

    return call


def under_trace() -> bool:
    """Whether any JAX transformation is at work, even if no argument at hand is traced."""
    now = jax.extend.core.get_opaque_trace_state()
    with jax.core.eval_context():
        return now != jax.extend.core.get_opaque_trace_state()
