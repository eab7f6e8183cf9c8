"""Infusions, resets and steady states of dosing, in terms that the integrators know.

An infusion is a further input that is added to a slope. A *restart* replaces the components before
an interval, by the model's initial state or by the steady state of a `Cycle`.
"""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._base.arrays import ratio
from .._data.schedule import Intervals
from .._system.expression import Apply, Symbol, symbols
from .._system.system import System
from .rosenbrock import inverted
from .tolerance import Tolerance

if TYPE_CHECKING:
    from .flow import Flow

# A steady state is sought in at most so many of Newton's steps.
_NEWTON_STEPS = 25
# A cycle returns to its start if it misses that by at most so many errors of one step.
_RETURN = 100


def infused(system: System, intervals: Intervals) -> tuple[System, Intervals]:
    """Return the same problem with inputs in place of the rates of infusion."""
    if intervals.rates is None:
        return system, intervals
    first, parts = len(intervals.inputs), system.field.known
    rates = (Symbol(f"u{first + state}") for state in range(len(parts)))
    known = tuple(Apply("+", (part, rate)) if part else rate for part, rate in zip(parts, rates))
    system = dataclasses.replace(system, field=dataclasses.replace(system.field, known=known))
    return system, intervals._replace(rates=None).with_inputs(intervals.rates)


class Restart(NamedTuple):
    states: Float[Array, "n points"]
    failed: Bool[Array, " points"]  # where a cycle has no steady state
    steps: Int[Array, ""]


def restarted(
    system: System,
    states: Float[Array, "n points"],
    intervals: Intervals,
    tolerance: Tolerance,
    integrate: Callable[[System, Array, Intervals, Array | None], "Flow"],
) -> Restart:
    """Return the states after the restarts at the beginning of these intervals.

    `integrate` takes a system, its states, intervals, and sensitivities to carry through them. The
    steady state is the fixed point of one cycle, by Newton's method, which forward mode can pass.
    """
    cycle, (size, count) = intervals.cycle, states.shape
    assert cycle is not None
    is_due = is_component(system)[:, None] & (cycle.period > 0)[None]
    initial = system.field.values(system.formulas, intervals.start, states, intervals.inputs)
    is_periodic = (cycle.period > 0) & jnp.isfinite(cycle.period)
    period, duration = (jnp.where(is_periodic, x, 0) for x in (cycle.period, cycle.duration))
    held = Intervals(intervals.start - period, duration, intervals.inputs, 0 * intervals.inputs)
    rates = ratio(cycle.amounts, duration[None])
    bolus = jnp.where(duration[None] > 0, 0, cycle.amounts)
    rest = held._replace(start=held.start + duration, length=period - duration, rates=0 * rates)
    parts = jax.tree.map(lambda *x: jnp.stack(x), held._replace(rates=rates), rest)
    identity = jnp.tile(jnp.eye(size, dtype=states.dtype)[..., None], (1, 1, count))
    recurs, eps = _recurs(system), jnp.finfo(states.dtype).eps

    def improve(now: _Newton) -> _Newton:
        def through(last: tuple[Array, Array], part: Intervals) -> tuple[tuple, tuple]:
            flow = integrate(
                system, last[0], part._replace(length=part.length * now.is_open), last[1]
            )
            return (flow.ends, flow.jacobian), (flow.failed, flow.steps)

        (ends, slopes), (failed, steps) = lax.scan(through, (now.states + bolus, identity), parts)
        miss = jnp.where(recurs[:, None] & now.is_open[None], ends - now.states, 0)
        # A total that the model conserves makes the matrix singular. With this shift it stays.
        matrix = identity * (1 + eps**0.5) - jnp.where(
            (recurs[:, None] & recurs[None])[..., None], slopes, 0
        )
        step = jnp.sum(inverted(matrix) * miss[None], 1)
        allowed = _RETURN * (tolerance.at(now.states) + eps * abs(now.states))
        is_near = (abs(miss) <= allowed) & (abs(step) <= allowed + eps**0.25 * abs(now.states))
        is_lost = now.is_open & failed.any(0)
        return _Newton(
            states=now.states + jnp.where(now.is_open[None], step, 0),
            is_open=now.is_open & ~is_near.all(0) & ~is_lost,
            is_lost=now.is_lost | is_lost,
            steps=jnp.maximum(now.steps, steps.max()),
            count=now.count + 1,
        )

    none = jnp.int32(0)
    first = _Newton(
        jnp.where(is_due, initial, states), is_periodic, is_periodic & False, none, none
    )
    going = lambda now: now.is_open.any() & (now.count < _NEWTON_STEPS)
    end = lax.while_loop(going, improve, first)
    return Restart(end.states, end.is_open | end.is_lost, end.steps)


class _Newton(NamedTuple):
    states: Float[Array, "n points"]
    is_open: Bool[Array, " points"]
    is_lost: Bool[Array, " points"]
    steps: Int[Array, ""]  # the most of the integrator
    count: Int[Array, ""]


def is_component(system: System) -> Bool[np.ndarray, " n"]:
    """Return the states that a restart replaces. A model with one has a formula for each."""
    return np.array([formula is not None for formula in system.formulas])


def _recurs(system: System) -> Bool[np.ndarray, " n"]:
    """Return the components that have a steady state. One that no slope uses only adds up."""
    field, own = system.field, is_component(system)
    used = symbols(*field.terms, *(x for x, is_own in zip(field.known, own) if x and is_own))
    return own & [f"y{state}" in used or not field.is_written_out for state in range(len(own))]
