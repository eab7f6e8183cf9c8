"""Switches within a sweep: where a step crosses one, and what that does to the derivatives.

The sides of the switches are held during a step, so that it is smooth. A step that crosses one is
cut until it ends there, and then the side turns.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._base.arrays import ratio
from .._system.expression import switches
from .._system.field import Field

_BEND = 1.01  # a parabola that crosses zero twice within a step bends by more than one
# Where a step is sampled, at shares that no period divides, and how far the samples may overshoot.
_SHARES, _SWING = (0, 1, *(k * 0.618034 % 1 for k in range(1, 9))), 0.1
_STILL = 1e-6  # the relative change within a step, of a switch that has come to rest


class Moment(NamedTuple):
    """All that a field is evaluated at."""

    t: Float[Array, ""]
    y: Float[Array, " n"]
    u: Float[Array, " k"]
    sides: Float[Array, " q"] | None


class Crossing(NamedTuple):
    """What lies within a step."""

    time: Float[Array, ""]  # from its start to the first crossing; infinite if there is none
    sides: Float[Array, " q"]  # after that
    is_bent: Bool[Array, ""]  # so much that two crossings may be hidden in it
    is_ahead: Bool[Array, ""]  # whether a switch is still on its way to zero


def first_sides(field: Field, start: Moment) -> Float[Array, " q"]:
    """A switch that begins at zero has the side to which it moves."""
    values, rates = _values_and_rates(field, start._replace(sides=None))
    return jnp.sign(jnp.where(values == 0, rates, values))


def crossing(field: Field, start: Moment, end: Moment, errors: Float[Array, " n"]) -> Crossing:
    """What `errors` in the state could cause is neither a crossing nor a bend."""
    (before, rates), after = _values_and_rates(field, start), _values(field, end)
    noise, h = abs(_values(field, end._replace(y=end.y + errors)) - after), end.t - start.t
    sides = jnp.sign(after) if start.sides is None else start.sides
    # A side may have turned a moment early. The switch is then on its way to that side.
    crossed = jnp.where(sides == 0, abs(after), -sides * after) > jnp.maximum(
        -sides * before, noise
    )
    # The tangent meets zero before a convex switch does, and the chord before a concave one.
    tangent, chord = ratio(-before, rates, -1.0), h * ratio(before, before - after)
    times = jnp.where(tangent > 0, jnp.minimum(tangent, chord), chord)
    times = jnp.where(crossed, jnp.where(before * sides > 0, times, 0), jnp.inf)
    is_first = crossed & (jnp.arange(len(times)) == times.argmin())
    bends = abs(after - before - h * rates) - _BEND * (abs(before) + abs(after))
    # The control of the error resolves the state, but not a formula that swings with time.
    along = lambda share: _values(field, end._replace(t=start.t + share * h))
    first, last, *inner = jax.vmap(along)(jnp.asarray(_SHARES, h.dtype))
    swings = abs(jnp.stack(inner) - (first + last)[None] / 2).max(0) - abs(last - first) / 2
    swings -= _SWING * (abs(before) + abs(after))
    return Crossing(
        time=times.min(),
        sides=jnp.where(is_first, jnp.sign(after), sides),
        is_bent=jnp.any((bends > noise) & (after != before) | (swings > noise)),
        is_ahead=jnp.any(abs(after) + noise < (1 - _STILL) * abs(before)),
    )


def turned(
    field: Field,
    now: Moment,
    sides: Float[Array, " q"],
    slopes: Float[Array, "n x"],
    directions: Float[Array, "x p"],
) -> tuple[Float[Array, " q"], Float[Array, "n x"]]:
    """The sides and the derivatives of the state, after one switch has turned to its new side.

    A switch that comes later by δ leaves the state (f⁻ − f⁺) δ ahead.
    """
    (before, rates), has_turned = _values_and_rates(field, now), sides != now.sides
    for _ in filter(switches, field.switches):  # those that hold others turn with them
        values = _values(field, now._replace(sides=sides))
        sides = jnp.where(values != before, jnp.sign(values), sides)
    moved = lambda y, parameters: _values(field.with_parameters(parameters), now._replace(y=y))
    shift = lambda *change: jax.jvp(moved, (now.y, field.parameters), change)[1]
    shifts = jax.vmap(shift, (1, 0))(slopes, directions)
    delays = jnp.where(has_turned[None], ratio(-shifts, rates[None]), 0).sum(1)
    lead = field(*now) - field(*now._replace(sides=sides))
    return sides, slopes + lead[:, None] * delays[None]


def _values(field: Field, now: Moment) -> Float[Array, " q"]:
    return field.switch_values(*now)


def _values_and_rates(field: Field, now: Moment) -> tuple[Array, Array]:
    along = lambda t, y: _values(field, now._replace(t=t, y=y))
    return jax.jvp(along, (now.t, now.y), (jnp.ones_like(now.t), field(*now)))
