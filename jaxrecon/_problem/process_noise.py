"""Process noise: dy = f(y) dt + q dW, with an independent Wiener process for each component.

The diffusion q is the standard deviation that the noise adds up to in one unit of time, were there
no dynamics. Within an interval the dynamics stretch and turn it, by the Jacobian at its middle.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._data.schedule import Intervals
from .._integrate.flow import slope_along
from .._model.structure import Structure
from .._numerics.linalg import small_matmul
from .._system.system import System

# A short step is doubled this many times to span an interval. That gives four digits if the
# interval spans two time constants.
_DOUBLINGS = 7


class Diffused(NamedTuple):
    """What a linear system does from each knot to the next."""

    transitions: Float[Array, "m r n n"]
    covariances: Float[Array, "m r n n"]  # of the process noise over each interval


def read_process_noise(given: Any, structure: Structure) -> tuple[str, ...]:
    """Return the components that have process noise.

    `True` leaves out one whose derivative is a component too, since the noise reaches it that way.
    """
    if isinstance(given, bool):
        return tuple(
            x for x in structure.names if given and x not in structure.derivatives.values()
        )
    names = [given] if isinstance(given, str) else given
    if not isinstance(names, Sequence) or not all(isinstance(name, str) for name in names):
        raise TypeError(
            "process_noise must be True, False, or the names of the components that have it, "
            f"not {given!r}. Its size is estimated."
        )
    if strangers := [name for name in names if name not in structure.names]:
        raise ValueError(
            f"process_noise names {strangers[0]!r}, but the components are {list(structure.names)}."
        )
    return tuple(name for name in structure.names if name in names)


def diffused(
    system: System,
    intervals: Intervals,
    states: Float[Array, "m r n"],
    rates: Float[Array, " n"],
    units: Float[Array, " n"],
) -> Diffused:
    """Return each interval's transition and covariance of process noise, along these states.

    `rates` are the squared diffusions. They and the results are in `units`.

    A short step by the trapezoidal rule is doubled again and again. That keeps the stationary
    covariance exact, however stiff the system is.
    """
    size, flat = len(units), intervals.flattened()
    by_point = lambda x: x.reshape(-1, size).T
    ends = by_point(jnp.concatenate([states[1:], states[-1:]]))
    middle = (system.jump(by_point(states), flat.doses, flat.resets) + ends) / 2
    slope = lambda shift: slope_along(system.field, flat, 0 * flat.length)(
        flat.length / 2, middle + (shift * units)[:, None]
    )
    jacobians = jax.jacfwd(slope)(jnp.zeros_like(units)).swapaxes(0, 1) / units[None, :, None]
    step, identity = (
        flat.length[:, None, None] / 2**_DOUBLINGS,
        jnp.eye(size, dtype=units.dtype)[None],
    )
    half = jnp.where(jnp.isfinite(jacobians), jacobians, 0) * step / 2
    inverse = jnp.linalg.inv(identity - half)

    def doubled(short: Diffused, _: None) -> tuple[Diffused, None]:
        change, covariance = short  # without the identity, which would take its digits
        carried = small_matmul(identity + change, small_matmul(identity + change, covariance).mT)
        return Diffused(2 * change + small_matmul(change, change), covariance + carried), None

    first = small_matmul(inverse * rates[None, None] * step, inverse.mT)
    whole, _ = lax.scan(
        doubled, Diffused(2 * small_matmul(inverse, half), first), length=_DOUBLINGS
    )
    parts = identity + whole.transitions, whole.covariances
    return Diffused(*(x.reshape(*states.shape, size) for x in parts))
