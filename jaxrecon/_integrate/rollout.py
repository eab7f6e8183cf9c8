"""The states at all knots of each run, from its initial state."""

from typing import NamedTuple

import diffrax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._compile.tracing import any_in_batch
from .._data.schedule import Intervals
from .._numerics.scans import affine_scan, by_platform, delayed
from .._system.system import System
from .flow import Control, advance

# A solution that takes more of Newton's steps than this is too far from the data (empirical).
_NEWTON_STEPS = 12


class Anchors(NamedTuple):
    values: Float[Array, "m r n"]  # the data, or zero
    holds: Bool[Array, "m r n"]  # where a component continues from them


class Rollout(NamedTuple):
    states: Float[Array, "m r n"]
    failed: Bool[Array, ""]  # after an interval has, all states stay put


def rollout(
    system: System,
    intervals: Intervals,
    anchors: Anchors,
    control: Control,
    solver: diffrax.AbstractSolver,
) -> Rollout:
    """`control` has one first step for each run."""
    overwritten = jnp.roll(anchors.holds.all(-1), -1, 0)
    intervals = intervals._replace(length=jnp.where(overwritten, 0, intervals.length))
    arguments = system, intervals, anchors, control, solver
    sequential = lambda: _in_turn(*arguments)

    def parallel() -> Rollout:
        found = _by_newton(*arguments)
        return lax.cond(any_in_batch(found.failed), sequential, lambda: found)

    return by_platform(len(overwritten), sequential, parallel)


class _Rolling(NamedTuple):
    states: Float[Array, "r n"]
    first_step: Float[Array, " r"]
    failed: Bool[Array, ""]


def _in_turn(
    system: System,
    intervals: Intervals,
    anchors: Anchors,
    control: Control,
    solver: diffrax.AbstractSolver,
) -> Rollout:
    def step(last: _Rolling, knot: tuple[Intervals, Anchors]) -> tuple[_Rolling, Array]:
        interval, anchor = knot
        states = jnp.where(anchor.holds, anchor.values, last.states)
        steps = jnp.where(last.failed, 0, control.max_steps)
        own = control._replace(max_steps=steps, first_step=last.first_step)
        flow = advance(system, states.T, interval, own, solver)
        ends = jnp.where(flow.failed[:, None], states, flow.ends.T)
        return _Rolling(ends, flow.first_step, last.failed | flow.failed.any()), states

    first = _Rolling(system.initial_state, control.first_step, jnp.array(False))
    last, states = lax.scan(step, first, (intervals.by_knot(), anchors))
    return Rollout(states, last.failed)


class _Newton(NamedTuple):
    states: Float[Array, "m r n"]
    first_step: Float[Array, " points"]
    is_solved: Bool[Array, ""]
    is_lost: Bool[Array, ""]
    steps: Int[Array, ""]


def _by_newton(
    system: System,
    intervals: Intervals,
    anchors: Anchors,
    control: Control,
    solver: diffrax.AbstractSolver,
) -> Rollout:
    """All intervals at once, from the data, until no gap between them exceeds a step's error."""
    (knots, runs, size), points = anchors.values.shape, intervals.flattened()
    initial = system.initial_state[None]
    is_first = jnp.arange(knots)[:, None, None] == 0
    is_given, given = anchors.holds | is_first, jnp.where(anchors.holds, anchors.values, initial)

    def improve(now: _Newton) -> _Newton:
        flat, own = now.states.reshape(-1, size).T, control._replace(first_step=now.first_step)
        flow = advance(system, flat, points, own, solver, slice(0))
        reached = delayed(flow.ends.T.reshape(knots, runs, size))
        gaps = jnp.where(is_given, 0, reached - now.states)
        slopes = delayed(jnp.moveaxis(flow.jacobian, -1, 0).reshape(knots, runs, size, size))
        change = affine_scan(jnp.where(is_given[..., None], 0, slopes), gaps[..., None])[..., 0]
        allowed = control.tolerance.at(flat) + 10 * jnp.finfo(flat.dtype).eps * abs(flat)
        is_solved = jnp.all(abs(gaps.reshape(-1, size).T) <= allowed)
        # A solution stays, but still takes its derivative from the step.
        states = now.states + (change - jnp.where(is_solved, lax.stop_gradient(change), 0))
        is_lost = flow.failed.any() | ~jnp.isfinite(states).all()
        return _Newton(states, flow.first_step, is_solved, is_lost, now.steps + 1)

    guess = jnp.where(is_given | (anchors.values == 0), given, anchors.values)
    first_step = jnp.tile(control.first_step, knots)
    first = _Newton(guess, first_step, jnp.array(False), jnp.array(False), jnp.int32(0))
    going = lambda now: ~now.is_solved & ~now.is_lost & (now.steps < _NEWTON_STEPS)
    end = lax.while_loop(going, improve, first)
    return Rollout(end.states, ~end.is_solved | end.is_lost)
