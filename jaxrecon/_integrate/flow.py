"""The solution over many short intervals at once, and its derivatives.

Multiple shooting solves thousands of problems of a few steps each. `diffeqsolve` under `vmap`
spends most of that time on bookkeeping, so a Runge-Kutta solver of diffrax is stepped here from
its own Butcher tableau, with the intervals on the last axis. That also allows two things that an
optimiser needs: step sizes from a fixed ladder, which makes the cost smooth, and cheap derivatives
by many terms. Any other solver goes through `diffeqsolve`.
"""

import functools
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._data.experiments import Intervals
from .._system.field import Field
from .runge_kutta import Tableau, differentiate, take_step
from .solve import attainable, solve

MAX_STEPS = 20_000  # per interval


class Control(NamedTuple):
    tolerance: Float[Array, " n"]  # the absolute error allowed per step
    max_steps: Int[Array, ""]
    first_step: Float[Array, " points"]  # as a share of the interval


class Flow(NamedTuple):
    ends: Float[Array, "n points"]
    # Derivatives of `ends` by the starts, then by the unknowns; None if not asked for.
    jacobian: Any
    failed: Bool[Array, " points"]
    steps: Int[Array, ""]
    first_step: Float[Array, " points"]


def advance(
    field: Field,
    starts: Float[Array, "n points"],
    intervals: Intervals,
    control: Control,
    solver: diffrax.AbstractSolver,
    columns: Int[Array, " c"] | slice | None = None,
) -> Flow:
    """Integrate over each interval. `columns` picks the unknowns to differentiate by."""
    if not isinstance(getattr(solver, "tableau", None), diffrax.ButcherTableau):
        return _by_diffeqsolve(field, starts, intervals, control, solver, columns)
    return _by_tableau(field, starts, intervals, control, Tableau.of(solver), columns)


def rollout(
    field: Field,
    start: Float[Array, "r n"],
    intervals: Intervals,
    targets: Float[Array, "m r n"],
    reset: Bool[Array, "m r n"],
    tolerance: Float[Array, " n"],
    solver: diffrax.AbstractSolver,
    max_steps: Any = MAX_STEPS,
) -> tuple[Float[Array, "m r n"], Bool[Array, ""]]:
    """The states at all knots, each from the last, and whether an interval failed.

    Where `reset` says so, a component continues from `targets`. After a failure all stay put.
    """

    def step(carry: tuple, row: tuple) -> tuple[tuple, Array]:
        (state, first_step, failed), (interval, target, reset, needless) = carry, row
        state = jnp.where(reset, target, state)
        interval = interval._replace(length=jnp.where(needless, 0, interval.length))
        control = Control(tolerance, jnp.where(failed, 0, max_steps), first_step)
        flow = advance(field, state.T, interval, control, solver)
        end = jnp.where(flow.failed[:, None], state, flow.ends.T)
        return (end, flow.first_step, failed | flow.failed.any()), state

    overwritten = jnp.roll(reset.all(-1), -1, 0)
    rows = jax.tree.map(lambda x: jnp.moveaxis(x, -2, 0), intervals), targets, reset, overwritten
    carry = start, jnp.ones(len(start), start.dtype), jnp.array(False)
    (_, _, failed), states = lax.scan(step, carry, rows)
    return states, failed


def _by_tableau(
    field: Field,
    starts: Array,
    intervals: Intervals,
    control: Control,
    tableau: Tableau,
    columns: Any,
) -> Flow:
    size, count = starts.shape
    eps = jnp.finfo(starts.dtype).eps

    def attempt(state: tuple) -> tuple:
        y, jacobian, (done, step, first), steps = state
        share = jnp.minimum(step, 1 - done)
        h = share * intervals.length
        elapsed = (done + tableau.c.astype(y.dtype)[:, None] * share) * intervals.length
        ts = intervals.start + elapsed
        us = intervals.inputs[:, None] + intervals.input_slopes[:, None] * elapsed
        states, end, error = take_step(field, y, h, ts, us, tableau, control.tolerance)
        misses = error / (control.tolerance[:, None] + 10 * eps * jnp.abs(y))
        error = lax.stop_gradient(functools.reduce(jnp.maximum, misses + 0 * end))
        accept = (error <= 1) & (h > 0)
        if jacobian is not None:
            carried = differentiate(field, jacobian, states, h, ts, us, tableau, columns)
            jacobian = jnp.where(accept, carried, jacobian)
        # Steps are powers of √2, so that a small change in the unknowns seldom changes them.
        change = jnp.clip(-jnp.log2(error) / tableau.order - 0.15, -3, 3)
        change = jnp.where(jnp.isnan(change), -3, change)
        step = jnp.exp2(jnp.minimum(jnp.floor(2 * (jnp.log2(share) + change)) / 2, 0))
        first = jnp.where(accept & (done == 0), step, first)
        done = jnp.where(accept, jnp.where(share == 1 - done, 1, done + share), done)
        return jnp.where(accept, end, y), jacobian, jnp.stack([done, step, first]), steps + 1

    def going(state: tuple) -> Array:
        (done, step, _), steps = state[2:]
        return jnp.any((done < 1) & (step > 8 * eps * (done + eps))) & (steps < control.max_steps)

    jacobian = None
    if columns is not None:
        identity = jnp.eye(size, size + field.unknowns[columns].size, dtype=starts.dtype)
        jacobian = jnp.broadcast_to(identity[..., None], (*identity.shape, count))
    done = (intervals.length == 0).astype(starts.dtype)
    progress = lax.stop_gradient(jnp.stack([done, control.first_step, control.first_step]))
    ends, jacobian, progress, steps = lax.while_loop(
        going, attempt, (starts, jacobian, progress, jnp.int32(0))
    )
    return Flow(ends, jacobian, progress[0] < 1, steps, progress[2])


def _by_diffeqsolve(
    field: Field, starts: Array, intervals: Intervals, control: Control, solver: Any, columns: Any
) -> Flow:
    size = len(starts)
    relative = attainable(solver, 100 * float(jnp.finfo(starts.dtype).eps))
    scale = lax.stop_gradient(control.tolerance) / relative

    def one(shift: Array, start: Array, interval: Intervals) -> tuple[Array, tuple]:
        moved = field
        if columns is not None:
            moved = field.with_unknowns(field.unknowns.at[columns].add(shift[size:]))

        def slope(x: Array, y: Array) -> Array:
            elapsed = x * interval.length
            u = interval.inputs + interval.input_slopes * elapsed
            return interval.length * moved(interval.start + elapsed, y, u)

        end = jnp.ones(1, start.dtype)
        mode = diffrax.ForwardMode()
        path = solve(
            slope, start + shift[:size], end, scale, relative, solver, mode, None, MAX_STEPS
        )
        return path.ys[0], (path.ys[0], path.failed)

    origin = jnp.zeros(
        size + (0 if columns is None else field.unknowns[columns].size), starts.dtype
    )
    job = one if columns is None else jax.jacfwd(one, has_aux=True)
    jacobian, (ends, failed) = jax.vmap(job, (None, -1, -1), -1)(origin, starts, intervals)
    jacobian = None if columns is None else jacobian
    return Flow(ends, jacobian, failed, jnp.int32(1), control.first_step)
