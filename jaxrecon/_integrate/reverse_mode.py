"""`advance`, with a derivative that reverse mode can transpose.

Its loops allow forward mode only. But intervals are independent and have few inputs, so forward
mode gives each one's whole Jacobian at little cost.
"""

import dataclasses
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
    everything = isinstance(places, slice)

    def plain(field: Field, pointwise: tuple[Array, Intervals], control: Control, own: Any) -> Flow:
        varied = dataclasses.replace(system, field=field, initial_state=None)
        return advance(varied, *pointwise, control, solver, slice(None) if everything else own)

    run = eqx.filter_custom_jvp(plain)

    @run.def_jvp
    def _(primals: tuple, tangents: tuple) -> tuple[Flow, Flow]:
        (*given, control, own_places), (field_change, pointwise_change, *_) = primals, tangents
        # One direction for each shared input, and one for that input of all intervals at once.
        shape = [field_change, jax.tree.map(lambda x: x[..., :1], pointwise_change)]
        origin, unravel = ravel_pytree(jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shape))

        def shifted(shift: Array) -> tuple[tuple, Flow]:
            field, pointwise = eqx.apply_updates(given, unravel(shift))
            flow = plain(field, pointwise, control, own_places)
            return (flow.ends, flow.jacobian), flow

        (by_ends, by_jacobian), flow = jax.jacfwd(shifted, has_aux=True)(origin)
        count = flow.failed.size
        shared = [jnp.tile(x.reshape(1, -1), (count, 1)) for x in jax.tree.leaves(field_change)]
        own = [x.reshape(-1, count).T for x in jax.tree.leaves(pointwise_change)]
        amounts = jnp.concatenate(shared + own, 1)
        still: Any = lambda x: np.zeros(x.shape, jax.dtypes.float0)
        return flow, Flow(
            ends=jnp.sum(by_ends * amounts[None], -1),
            jacobian=jnp.sum(by_jacobian * amounts[None, None], -1),
            failed=still(flow.failed),
            steps=still(flow.steps),
            first_step=jnp.zeros_like(flow.first_step),
        )

    flow = run(system.field, (states, intervals), control, None if everything else places)
    return chained(flow, carried)
