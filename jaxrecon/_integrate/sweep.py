"""Whole runs under constant inputs, one after another, with their derivatives by the parameters.

This is the integrator for models of reaction networks: stiff, with rates that may be anywhere over
ten decades, and with states that matter in traces. Every step is linearly implicit, every run has
its own steps, and errors are relative. `flow` integrates many short intervals in step with each
other, which costs far more here, where the work lies in one fast transient.

A steady state is approached by ever longer steps, until neither the state y nor its derivative S
moves any more. A step leaves S unmoved only if ∂f/∂y · S + ∂f/∂p = 0, so S is the implicit
derivative. Solving that equation outright would fail where totals are conserved, as they mostly
are, and where the steady state depends on the way to it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._base.arrays import choose
from .._data.schedule import Schedule
from .._data.settling import Settling
from .._system.field import Field
from .._system.system import System
from .crossing import Moment, crossing, first_sides, turned
from .rosenbrock import implicit_step

# Empirical. A state keeps its digits down to the first share of its own peak, and to the second of
# the greatest peak. Derivatives may err by so many times more.
_DEPTH, _COMMON_DEPTH, _SLOPES_SLACK = 1e-4, 1e-9, 100
_FIRST_STEP = 1e-4  # of the longest run
_ORDER, _SAFETY, _GREATEST_CHANGE = 5, 0.9, 6  # the usual control of the step
# A rest lasts at least so many of the longest run, and so many tolerances count as no change.
_LEAST_REST, _STILL = 100, 10
_ON_TIME = 1e-3  # the error in the time of a switch, in steps times the tolerance


class Sweep(NamedTuple):
    states: Float[Array, "m r n"]
    slopes: Float[Array, "m r n x"]
    failed: Bool[Array, ""]
    steps: Int[Array, ""]  # of the longest integration


class _Leg(NamedTuple):
    """A run, or the way to a rest."""

    inputs: Float[Array, " k"]
    ends: Float[Array, " m"]  # the knots; infinite for a rest
    source: Int[Array, ""]
    carried: Bool[Array, " n"]
    first: Float[Array, "n d"]  # the state beside its derivatives, unless they are carried over


class _Stepping(NamedTuple):
    t: Float[Array, ""]
    values: Float[Array, "n d"]
    peaks: Float[Array, " n"]
    sides: Float[Array, " q"] | None
    step: Float[Array, ""]
    limit: Float[Array, ""]  # on the next step alone, so that it ends on a switch
    attempts: Int[Array, ""]
    is_at_rest: Bool[Array, ""]


def sweep(
    system: System,
    schedule: Schedule,
    settling: Settling,
    directions: Float[Array, "x p"],
    tolerance: Float[Array, ""] | float,
    max_steps: Int[Array, ""] | int,
) -> Sweep:
    """From the system's formulas for the initial state, at time zero.

    Args:
        directions: Those in the parameters to differentiate along. Each should be a notable change.
        tolerance: The relative error of a step.
        max_steps: For each run and each rest.
    """
    field, rests = system.field, len(settling.rests)
    duration = jnp.where(schedule.duration() > 0, schedule.duration(), 1)

    def travel(before: tuple[Array, Array], leg: _Leg) -> tuple[tuple, tuple]:
        (rested, failed), zero = before, jnp.zeros_like(duration)
        values = jnp.where(leg.carried[:, None], rested[leg.source], leg.first)
        start = Moment(zero, values[:, 0], leg.inputs, None)
        failed |= ~jnp.isfinite(values).all()
        first = _Stepping(
            t=zero,
            values=values,
            peaks=abs(start.y),
            sides=first_sides(field, start) if field.switches else None,
            step=_FIRST_STEP * duration,
            limit=zero + jnp.inf,
            attempts=jnp.where(failed, max_steps, 0).astype(jnp.int32),
            is_at_rest=jnp.array(False),
        )

        def reach(now: _Stepping, end: Float[Array, ""]) -> tuple[_Stepping, Array]:
            least = _LEAST_REST * duration
            attempt = lambda now: _attempt(
                field, leg.inputs, directions, tolerance, now, end, least
            )
            now = lax.while_loop(lambda now: _is_moving(now, end, max_steps), attempt, now)
            return now, now.values

        last, path = lax.scan(reach, first, leg.ends)
        steps = jnp.where(failed, 0, last.attempts)
        failed |= (last.t < leg.ends[-1]) & ~last.is_at_rest
        rested = jnp.where(
            jnp.isinf(leg.ends[0]), jnp.roll(rested, -1, 0).at[-1].set(path[-1]), rested
        )
        return (rested, failed), (path, steps)

    legs = _legs(system, schedule, settling, directions)
    blank = jnp.zeros((max(rests, 1), *legs.first.shape[1:]), legs.first.dtype)
    (_, failed), (paths, steps) = lax.scan(travel, (blank, jnp.array(False)), legs)
    paths = paths[rests:].swapaxes(0, 1)
    return Sweep(paths[..., 0], paths[..., 1:], failed, steps.max())


def _legs(
    system: System, schedule: Schedule, settling: Settling, directions: Float[Array, "x p"]
) -> _Leg:
    """The rests, and then the runs."""
    field, of_runs, count = system.field, schedule.intervals.inputs[:, 0].T, len(settling.rests)
    of_rests = np.reshape([rest.inputs for rest in settling.rests], (count, of_runs.shape[1]))
    inputs = jnp.concatenate([of_rests.astype(of_runs.dtype), of_runs])
    zeros = jnp.zeros((len(system.formulas), len(inputs)), inputs.dtype)
    initial = lambda p: (
        field.with_parameters(p).values(system.formulas, zeros[0], zeros, inputs.T).T
    )
    along = lambda direction: jax.jvp(initial, (field.parameters,), (direction,))
    first, slopes = jax.vmap(along, 0, (None, -1))(directions)
    sources, carried = zip(*(rest.beginning for rest in settling.rests), *settling.runs)
    # Rests enter their table at its end, and move up as others follow.
    places = np.array(sources) + count - np.minimum(np.arange(len(sources)), count)
    return _Leg(
        inputs=inputs,
        ends=jnp.pad(schedule.knots.T, ((count, 0), (0, 0)), constant_values=jnp.inf),
        source=jnp.asarray(np.maximum(places, 0)),
        carried=jnp.asarray(carried),
        first=jnp.concatenate([first[..., None], slopes], -1),
    )


def _is_moving(now: _Stepping, end: Array, max_steps: Array | int) -> Bool[Array, ""]:
    has_way = (now.t < end) & ~now.is_at_rest & (now.step > 4 * jnp.finfo(end.dtype).eps * now.t)
    return has_way & (now.attempts < max_steps) & (now.step > jnp.finfo(end.dtype).tiny ** 0.5)


def _attempt(
    field: Field,
    inputs: Float[Array, " k"],
    directions: Float[Array, "x p"],
    tolerance: Array | float,
    now: _Stepping,
    end: Float[Array, ""],
    least_rest: Float[Array, ""],
) -> _Stepping:
    start = Moment(now.t, now.values[:, 0], inputs, now.sides)
    h = jnp.minimum(jnp.minimum(now.step, now.limit), end - now.t)
    values, errors = _step(field, start, now.values[:, 1:], directions, h)
    t = jnp.where(h == end - now.t, end, now.t + h)
    peaks = jnp.maximum(now.peaks, abs(values[:, 0]))
    allowed = tolerance * _sizes(jnp.maximum(abs(now.values), abs(values)), peaks)
    error = lax.stop_gradient(jnp.max(abs(errors) / allowed + 0 * values))
    change = jnp.clip(_SAFETY * error ** (-1 / _ORDER), 1 / _GREATEST_CHANGE, _GREATEST_CHANGE)
    step, accepted = h * jnp.where(jnp.isnan(change), 1 / _GREATEST_CHANGE, change), error <= 1
    # A step that was cut short says nothing against a longer one.
    step = jnp.where(accepted & (h < now.step) & (change > 1), jnp.maximum(step, now.step), step)
    is_still = jnp.all(abs(values - now.values) * (t / h) <= _STILL * allowed)
    is_at_rest = is_still & jnp.isinf(end) & (t >= least_rest)
    stays = now._replace(step=step, limit=jnp.inf + 0 * h, attempts=now.attempts + 1)
    moves = stays._replace(t=t, values=values, peaks=peaks, is_at_rest=is_at_rest)
    if not field.switches:
        return choose(accepted, moves, stays)

    found = crossing(field, start, start._replace(t=t, y=values[:, 0]), allowed[:, 0])
    slack = _ON_TIME * tolerance * jnp.minimum(now.step, end) + 8 * jnp.finfo(t.dtype).eps * t
    sides, slopes = turned(field, start, found.sides, now.values[:, 1:], directions)
    turns = stays._replace(values=now.values.at[:, 1:].set(slopes), sides=sides)
    moves = moves._replace(is_at_rest=is_at_rest & ~found.is_ahead & jnp.isinf(found.time))
    moves = choose(found.time < h - slack, stays._replace(limit=found.time), moves)
    moves = choose(found.time <= slack, turns, moves)
    return choose(accepted, choose(found.is_bent, stays._replace(step=h / 2), moves), stays)


def _step(
    field: Field, start: Moment, slopes: Float[Array, "n x"], directions: Array, h: Array
) -> tuple[Float[Array, "n d"], Float[Array, "n d"]]:
    """The state at its end beside the derivatives, and the errors of both."""

    def take(y: Float[Array, " n"], parameters: Float[Array, " p"]) -> Float[Array, "2 n"]:
        moved = field.with_parameters(parameters)
        slope = lambda offset, y: moved(start.t + offset, y, start.u[:, None], start.sides)
        step = implicit_step(slope, y[:, None], h[None])
        return jnp.stack([step.end[:, 0], step.error[:, 0]])

    along = lambda *change: jax.jvp(take, (start.y, field.parameters), change)
    own, changes = jax.vmap(along, (1, 0), (None, -1))(slopes, directions)
    values, errors = jnp.concatenate([own[..., None], changes], -1)
    return values, errors


def _sizes(values: Float[Array, "n d"], peaks: Float[Array, " n"]) -> Float[Array, "n d"]:
    """What the errors of these magnitudes are measured against."""
    least = _DEPTH * peaks + _COMMON_DEPTH * peaks.max() + jnp.finfo(values.dtype).tiny ** 0.5
    own, slopes = (values[:, 0] + least)[:, None], values[:, 1:]
    slopes += own + _COMMON_DEPTH * slopes.max(0, keepdims=True)
    return jnp.concatenate([own, _SLOPES_SLACK * slopes], 1)
