"""What ordinary error control overlooks: states that are mere traces, and pulses between stages.

An absolute tolerance lets a trace lose all its digits, and the loss shows once it grows again. And
where nothing moves, the steps become so long that none of their stages falls on a pulse.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._compile.tracing import any_in_batch
from .._system.expression import Apply, Call, Expression, nodes, switch_of, symbols
from .._system.field import Field

# A run takes at least this many steps if the formulas could make a pulse of the time. A bell curve
# is then seen down to a width of about 1/5000 of the run.
_STEPS_FOR_TIME = 512
# A run takes at least this many steps with other formulas that are no polynomials, in which a state
# may act as a clock.
_STEPS_FOR_STATES = 64
# These operations turn no function of the time into a pulse.
_GENTLE = ("+", "-", "*", "neg", "sin", "cos", "where")
# The rounding error of a slope is taken to be its change when the states move by this many ulps.
_ULPS = 256
# The rounding error of a slope counts only if a trace asks for less than this share of the ordinary
# error.
_DEEP = 1e-2


def least_steps(field: Field) -> int:
    """Return how many steps a run needs so that no pulse is missed, or zero for a polynomial."""
    if may_pulse(field):
        return _STEPS_FOR_TIME
    return 0 if field.is_polynomial else _STEPS_FOR_STATES


def may_pulse(field: Field) -> bool:
    """Return whether the time enters the field in a way that could make a short, smooth pulse."""
    parts = *field.terms, *filter(None, field.known)
    return any(_bends_time(node) for part in parts for node in nodes(part))


def _bends_time(node: Expression) -> bool:
    if isinstance(node, Call):
        return "t" in symbols(node)
    if not isinstance(node, Apply) or node.operation in _GENTLE or switch_of(node):
        return False
    return "t" in symbols(*node.arguments[node.operation == "/" :])


def allowed_in_traces(
    ordinary: Float[Array, " n *points"],
    relative: Float[Array, "..."],
    before: Float[Array, " n *points"],
    after: Float[Array, " n *points"],
    increment: Callable[[Array], Array],
    applies: Bool[Array, "..."],
) -> Float[Array, " n *points"]:
    """Return the error allowed in a step: at most a share of each state, however small it is.

    There are two exceptions, in which that could never be met. A state that starts at zero has no
    digits yet. And one whose slope is a difference of larger numbers, like the velocity of a
    spring in its steady state, has no more digits than the rounding of that difference leaves.

    Args:
        ordinary: The error that would be allowed otherwise.
        relative: The share. It broadcasts against the states, and so does `applies`.
        before: The states at the start of the step.
        after: Those at its end.
        increment: The length of the step times the slope at given states, without derivatives.
        applies: Where traces count at all.
    """
    ordinary, relative, before, after = lax.stop_gradient((ordinary, relative, before, after))
    limits = jnp.finfo(before.dtype)
    wanted = relative * jnp.maximum(abs(before), abs(after))
    applies = applies & (before != 0) & (wanted < ordinary)

    def rounding() -> Array:
        # Each state moves by a share of its own, so that no difference of two stays as it is.
        shares = _ULPS * float(limits.eps) * (1 + np.sqrt(2) * np.arange(len(before)) % 1)
        factors = np.stack([np.ones(len(before)), 1 + shares]).astype(before.dtype)
        factors = factors.reshape(*factors.shape, *[1] * (before.ndim - 1))
        here, moved = jax.vmap(increment)(before[None] * factors)
        return abs(moved - here)

    is_deep = any_in_batch(applies & (wanted < _DEEP * ordinary))
    noise = lax.cond(is_deep, rounding, lambda: jnp.zeros_like(before))
    allowed = jnp.fmin(ordinary, jnp.maximum(wanted + noise, limits.tiny))
    return lax.stop_gradient(jnp.where(applies, allowed, ordinary))
