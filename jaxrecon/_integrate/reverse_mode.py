"""`advance`, with derivatives of any order that reverse mode can transpose.

Its loops allow forward mode only. But intervals are independent and have few inputs, so forward
mode gives each one's whole Jacobian at little cost.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from .._data.schedule import Intervals
from .._system.field import Field
from .._system.system import System
from .flow import Control, Flow, Places, advance, chained


def transposable_advance(
    system: System,
    states: Float[Array, "n points"],
    intervals: Intervals,
    control: Control,
    solver: diffrax.AbstractSolver,
    places: Places,
    carried: Float[Array, "n d points"] | None = None,
) -> Flow:
    everything, bare = isinstance(places, slice), dataclasses.replace(system, initial_state=None)

    def plain(field: Field, pointwise: tuple[Array, Intervals], held: tuple) -> tuple[tuple, Flow]:
        varied, own = dataclasses.replace(bare, field=field), slice(None) if everything else held[1]
        flow = advance(varied, *pointwise, held[0], solver, own)
        return (flow.ends, flow.jacobian), flow._replace(ends=None, jacobian=None)

    held = control, None if everything else places
    (ends, jacobian), flow = _transposable(plain)(system.field, (states, intervals), held)
    return chained(flow._replace(ends=ends, jacobian=jacobian), carried)


def _transposable(function: Callable[[Any, Any, Any], tuple[Any, Any]]) -> Callable:
    """Return the function with derivatives by its shared and its pointwise argument.

    Its first result has the points on the last axis. Its third argument and its second result have
    no derivatives.
    """
    wrapped = eqx.filter_custom_jvp(function)

    @wrapped.def_jvp
    def _(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
        shared_change, pointwise_change, _ = tangents
        # One direction for each shared input, and one for that input of all intervals at once.
        shape = [shared_change, jax.tree.map(lambda x: x[..., :1], pointwise_change)]
        origin, unravel = ravel_pytree(jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shape))
        size, dtype = origin.size, origin.dtype

        def with_slopes(shared: Any, pointwise: Any, held: Any) -> tuple[tuple, Any]:
            def shifted(shift: Array) -> tuple[Any, tuple]:
                moved = eqx.apply_updates([shared, pointwise], unravel(shift))
                found = function(moved[0], moved[1], held)
                return found[0], found

            slopes, (values, rest) = jax.jacfwd(shifted, has_aux=True)(jnp.zeros(size, dtype))
            return (values, jax.tree.map(lambda x: x.swapaxes(-1, -2), slopes)), rest

        (values, slopes), rest = _transposable(with_slopes)(*primals)
        count = jax.tree.leaves(values)[0].shape[-1]
        shared = [jnp.tile(x.reshape(-1, 1), (1, count)) for x in jax.tree.leaves(shared_change)]
        own = [x.reshape(-1, count) for x in jax.tree.leaves(pointwise_change)]
        amounts = jnp.concatenate(shared + own)
        along = lambda x: jnp.sum(x * amounts[(None,) * (x.ndim - 2)], -2)
        still: Any = lambda x: (
            jnp.zeros_like(x) if eqx.is_inexact_array(x) else np.zeros(x.shape, jax.dtypes.float0)
        )
        return (values, rest), (jax.tree.map(along, slopes), jax.tree.map(still, rest))

    return wrapped
