"""Derivatives of any mode and order for a function whose loops allow only forward mode."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from .linalg import matmul


def through_forward_mode(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Return the function with a derivative that is a product with its whole Jacobian.

    That costs one forward pass for each number that varies. The function takes a pytree, which
    must hold all traced values, and returns a pytree of floats.
    """
    wrapped = eqx.filter_custom_jvp(function)

    @wrapped.def_jvp
    def _(primals: tuple, tangents: tuple) -> tuple[Any, Any]:
        change, unravel = ravel_pytree(tangents[0])

        def with_jacobian(given: Any) -> tuple[Any, Any]:
            def shifted(shift: Array) -> tuple[Any, Any]:
                return (function(eqx.apply_updates(given, unravel(shift))),) * 2

            return jax.jacfwd(shifted, has_aux=True)(jnp.zeros(change.shape, change.dtype))

        jacobian, value = through_forward_mode(with_jacobian)(primals[0])
        return value, jax.tree.map(lambda rows: matmul(rows, change), jacobian)

    return wrapped
