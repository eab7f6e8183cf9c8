"""The interval stepper: the solution over many short intervals at once, and its sensitivities.

A fit solves thousands of problems of a few steps each. `diffeqsolve` under `vmap` spends most of
that time on bookkeeping, so a Runge-Kutta solver of diffrax is stepped here from its own Butcher
tableau, beside a Rosenbrock method, with the intervals on the last axis. That also allows two
things that an optimiser needs: step sizes from a fixed ladder, which makes the cost smooth, and
cheap sensitivities to many terms. Any other solver, and any model with switches, goes through
`diffeqsolve`.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._base.arrays import ratio
from .._compile.tracing import any_in_batch, computed_once, is_mapping
from .._data.schedule import Intervals
from .._system.field import Field
from .._system.system import System
from . import runge_kutta, unrolled
from .automatic import PATIENCE, Automatic, Rosenbrock
from .care import allowed_in_traces
from .dosing import Restart, infused, restarted
from .rosenbrock import MAYBE_STIFF, STIFF, Slope, Step, implicit_step, time_scales
from .runge_kutta import Places, Tableau, product
from .scaled_run import ScaledRun
from .solve import solve
from .solvers import attainable, is_low_order, steps_by_tableau, suited
from .tolerance import Tolerance

# The most steps in one interval.
MAX_STEPS = 20_000
# The greatest change of the step, as a logarithm to base two.
_GREATEST_CHANGE = 3
# The usual safety factor of 0.9 on the step, as such a logarithm.
_SAFETY = 0.15
# The error estimate cannot be trusted over a step that magnifies a change by more than this
# (empirical). That happens next to the edge of a domain, which a polynomial does not have.
_GREATEST_GROWTH = 8
# An explicit step is stable if it spans at most so many time constants of a decay.
_STABLE = 3.3
# So many steps of `diffeqsolve` count as one against a limit, since it spends several on an event.
_STEP_RATIO = 4
# That number for a solver of low order, which needs far more.
_LOW_ORDER_STEP_RATIO = 100
# An implicit step costs about as much as so many explicit ones.
_IMPLICIT_COST = 2
# After so many implicit steps, they must have become long enough to make up for that cost.
_TRIAL_STEPS = 6
# A mere suspicion of stiffness is followed up if so many spells of explicit steps lie ahead.
_MANY_SPELLS = 4
# A step that is shorter than this share of its interval is not shortened further for a trace.
_SHORTEST_FOR_TRACES = 2.0**-11
# Sensitivities may err by so many times more than the states.
_SENSITIVITY_SLACK = 100


class Control(NamedTuple):
    """What an integration is allowed."""

    tolerance: Tolerance
    max_steps: Int[Array, ""]
    first_step: Float[Array, " points"]  # as a share of the interval
    implicit: Bool[Array, ""] | bool = True  # whether the default solver may take such steps


class Flow(NamedTuple):
    """The states at the ends of the intervals."""

    ends: Float[Array, "n points"]
    # Derivatives of `ends` by the first states, then by the unknowns; None if not asked for.
    jacobian: Any
    failed: Bool[Array, " points"]
    steps: Int[Array, ""]
    first_step: Float[Array, " points"]  # a good one for the next time


def advance(
    system: System,
    states: Float[Array, "n points"],
    intervals: Intervals,
    control: Control,
    solver: diffrax.AbstractSolver,
    places: Places | None = None,
    carried: Float[Array, "n d points"] | None = None,
) -> Flow:
    """Integrate from the start of each interval to its end.

    `places` picks the unknowns to differentiate by. `carried` are the sensitivities of `states`, if
    those follow from earlier ones. Only the Rosenbrock solver takes them without the directions of
    the initial states.
    """
    if intervals.cycle is not None:
        first = chained(restart(system, states, intervals, control, solver, places), carried)
        later = intervals._replace(cycle=None)
        flow = advance(system, first.ends, later, control, solver, places, first.jacobian)
        return flow._replace(
            failed=flow.failed | first.failed, steps=jnp.maximum(flow.steps, first.steps)
        )
    system, intervals = infused(system, intervals)
    states, resets = system.jump(states, intervals.doses, intervals.resets), intervals.resets
    intervals, field = intervals._replace(doses=None, resets=None), system.field
    if resets is not None and carried is not None:
        carried = jnp.where(resets[:, None] > 0, 0, carried)
    if field.switches or not steps_by_tableau(solver):
        flow = chained(_by_diffeqsolve(system, states, intervals, control, solver, places), carried)
    else:
        solver = suited(solver, field)
        flow = _by_tableau(field, states, intervals, control, solver, places, carried)
    if resets is None or flow.jacobian is None or carried is not None:
        return flow
    forgotten = jnp.pad(resets > 0, ((0, flow.jacobian.shape[1] - len(resets)), (0, 0)))
    return flow._replace(jacobian=jnp.where(forgotten[None], 0, flow.jacobian))


def restart(
    system: System,
    states: Float[Array, "n points"],
    intervals: Intervals,
    control: Control,
    solver: diffrax.AbstractSolver,
    places: Places | None = None,
) -> Flow:
    """Return the states after the restarts of these intervals, as a flow of no length."""
    field = system.field
    size = len(states)
    own = control._replace(first_step=1 + 0 * control.first_step)
    integrate = lambda system, y, part, carried: advance(
        system, y, part, own, solver, slice(0), carried
    )

    def shifted(shift: Float[Array, " d"]) -> tuple[Array, Restart]:
        unknowns = field.unknowns if places is None else field.unknowns.at[places].add(shift[size:])
        moved = dataclasses.replace(system, field=field.with_unknowns(unknowns))
        found = restarted(
            moved, states + shift[:size, None], intervals, control.tolerance, integrate
        )
        return found.states, found

    origin = jnp.zeros(size + (0 if places is None else field.unknowns[places].size), states.dtype)
    slopes, found = (shifted if places is None else jax.jacfwd(shifted, has_aux=True))(origin)
    jacobian = None if places is None else slopes.swapaxes(1, 2)
    return Flow(found.states, jacobian, found.failed, found.steps, control.first_step)


def has_costly_steps(field: Field, solver: diffrax.AbstractSolver) -> bool:
    """Return whether a step costs so much that a few intervals gain nothing by sharing it."""
    return type(solver) is Rosenbrock or bool(field.switches) or not steps_by_tableau(solver)


def chained(flow: Flow, carried: Float[Array, "n d points"] | None) -> Flow:
    """Return the flow with its derivatives along those that its first states carried."""
    if carried is None:
        return flow
    by_states, direct = jnp.split(flow.jacobian, [len(carried)], 1)
    direct = jnp.pad(direct, ((0, 0), (carried.shape[1] - direct.shape[1], 0), (0, 0)))
    return flow._replace(jacobian=product(by_states, carried) + direct)


class _Stepping(NamedTuple):
    """Times and steps are shares of each interval."""

    states: Float[Array, "n points"]
    jacobian: Any
    elapsed: Float[Array, " points"]
    step: Float[Array, " points"]
    first_step: Float[Array, " points"]
    attempts: Int[Array, ""]


def _by_tableau(
    field: Field,
    states: Array,
    intervals: Intervals,
    control: Control,
    solver: diffrax.AbstractSolver,
    places: Places | None,
    jacobian: Float[Array, "n d points"] | None = None,
) -> Flow:
    (size, count), tableau = states.shape, Tableau.of(solver)
    eps = jnp.finfo(states.dtype).eps
    is_hot = is_mapping.value or field.is_hot
    stepper: Any = unrolled if is_hot and unrolled.suits(field, tableau) else runge_kutta
    care = control.tolerance.care

    def next_share(now: _Stepping) -> Float[Array, " points"]:
        share = jnp.minimum(now.step, 1 - now.elapsed)
        if care is None or care.longest is None:
            return share
        longest = lax.stop_gradient(ratio(care.longest, intervals.length, 1.0))
        return jnp.where(care.is_on & (longest < share), longest, share)

    def settle(
        now: _Stepping,
        share: Array,
        error: Array,
        end: Array,
        carried: Any = None,
        excess: Any = 0.0,
    ) -> _Stepping:
        """Accept or reject steps over this `share` of the intervals.

        `excess` is the error of the `carried` sensitivities, over what is allowed.
        """
        allowed = control.tolerance.at(now.states, end) + 10 * eps * jnp.abs(now.states)
        if care is not None:
            held, own, elapsed, h = lax.stop_gradient((field, intervals, now.elapsed, share))
            slope = slope_along(held, own, elapsed)
            increment = lambda states: (h * own.length)[None] * slope(0 * h, states)
            applies = (care.is_on & (h > _SHORTEST_FOR_TRACES))[None]
            relative = care.relative[:, None]
            allowed = allowed_in_traces(allowed, relative, now.states, end, increment, applies)
        error = lax.stop_gradient(functools.reduce(jnp.maximum, error / allowed + 0 * end, excess))
        error = computed_once(error)
        jacobian, accept = now.jacobian, (error <= 1) & (share * intervals.length > 0)
        if jacobian is not None:
            jacobian = jnp.where(accept[None, None], carried, jacobian)
        following = _next_step(share, error, tableau.order)
        arrived = jnp.where(share == 1 - now.elapsed, 1, now.elapsed + share)
        return _Stepping(
            states=jnp.where(accept[None], end, now.states),
            jacobian=jacobian,
            elapsed=jnp.where(accept, arrived, now.elapsed),
            step=following,
            first_step=jnp.where(accept & (now.elapsed == 0), following, now.first_step),
            attempts=now.attempts + 1,
        )

    def attempt(now: _Stepping) -> _Stepping:
        share = next_share(now)
        h = share * intervals.length
        offsets = now.elapsed[None] + tableau.c.astype(h.dtype)[:, None] * share[None]
        offsets *= intervals.length[None]
        ts = intervals.start[None] + offsets
        us = intervals.inputs[:, None] + intervals.input_slopes[:, None] * offsets[None]
        step = stepper.take_step(
            field, now.states, h, ts, us, tableau, control.tolerance.at(now.states)
        )
        if now.jacobian is None:
            return settle(now, share, step.error, step.end)
        carried, decay = stepper.differentiate(
            field, now.jacobian, step.stages, h, ts, us, tableau, places
        )
        # A state that stands still shows no error, though its sensitivities may be unstable.
        excess = 0 * h if tableau.is_implicit else jnp.fmax(h * decay, 0) / _STABLE
        if not field.is_polynomial:
            excess = jnp.maximum(excess, _growth(now.jacobian, carried) / _GREATEST_GROWTH)
        return settle(now, share, step.error, step.end, carried, excess**tableau.order)

    def implicit_attempt(now: _Stepping, share: Float[Array, " points"]) -> _Stepping:
        step, change = _implicit(field, now, share, intervals, places)
        if change is None:
            return settle(now, share, abs(step.error), step.end)
        parts = step.end, change.end, change.error, field.unknowns[places]
        excess = sensitivity_excess(control.tolerance, *parts)
        return settle(now, share, abs(step.error), step.end, change.end, excess)

    def moving(now: _Stepping) -> Bool[Array, " points"]:
        has_way = (now.elapsed < 1) & (now.step > 8 * eps * (now.elapsed + eps))
        return has_way & (now.attempts < control.max_steps)

    def implicitly(start: _Stepping) -> _Stepping:
        """On intervals that may be stiff and are far from their ends, for as long as it pays."""
        held, own, at = lax.stop_gradient((field, intervals, start))
        slope, scale = slope_along(held, own, at.elapsed), control.tolerance.at(at.states)
        spans = time_scales(slope, at.states, at.step * own.length, lax.stop_gradient(scale))
        spells = (1 - at.elapsed) / (at.step * PATIENCE)
        stiff = (spans > STIFF) & (spells > 1) | (spans > MAYBE_STIFF) & (spells > _MANY_SPELLS)

        def pays(now: _Stepping) -> Bool[Array, " points"]:
            on_trial = now.attempts < start.attempts + _IMPLICIT_COST * _TRIAL_STEPS
            return (
                stiff
                & control.implicit
                & moving(now)
                & (on_trial | (now.step > _IMPLICIT_COST * start.step))
            )

        def attempt(now: _Stepping) -> _Stepping:
            after = implicit_attempt(now, jnp.where(pays(now), next_share(now), 0))
            step = jnp.where(pays(now), after.step, now.step)
            return after._replace(step=step, attempts=now.attempts + _IMPLICIT_COST)

        return lax.while_loop(lambda now: pays(now).any(), attempt, start)

    def spell(start: _Stepping) -> _Stepping:
        """A few explicit steps, which most intervals do not outlast."""
        going = lambda now: moving(now).any() & (now.attempts < start.attempts + PATIENCE)
        now = lax.while_loop(going, attempt, start)
        return lax.cond(
            any_in_batch(moving(now) & control.implicit), implicitly, lambda now: now, now
        )

    if places is not None and jacobian is None:
        identity = jnp.eye(size, size + field.unknowns[places].size, dtype=states.dtype)
        jacobian = jnp.broadcast_to(identity[..., None], (*identity.shape, count))
    elapsed = (intervals.length == 0).astype(states.dtype)
    step = lax.stop_gradient(control.first_step)
    start = _Stepping(states, jacobian, elapsed, step, step, jnp.int32(0))
    always_implicit = lambda now: implicit_attempt(now, next_share(now))
    go_on = {Automatic: spell, Rosenbrock: always_implicit}.get(type(solver), attempt)
    end = lax.while_loop(lambda now: moving(now).any(), go_on, start)
    return Flow(end.states, end.jacobian, end.elapsed < 1, end.attempts, end.first_step)


def slope_along(field: Field, intervals: Intervals, elapsed: Float[Array, " points"]) -> Slope:
    """For steps that begin at this share of the intervals."""

    def slope(offset: Array, states: Array) -> Array:
        offset += elapsed * intervals.length
        inputs = intervals.inputs + intervals.input_slopes * offset[None]
        return field(intervals.start + offset, states, inputs)

    return slope


def _implicit(
    field: Field, now: _Stepping, share: Array, intervals: Intervals, places: Places | None
) -> tuple[Step, Any]:
    """A linearly implicit step, and its derivatives along the carried directions."""

    def take(states: Array, unknowns: Array) -> Step:
        slope = slope_along(field.with_unknowns(unknowns), intervals, now.elapsed)
        return implicit_step(slope, states, share * intervals.length)

    if now.jacobian is None:
        return take(now.states, field.unknowns), None
    # A scatter here would keep XLA from compiling the loop over the steps as one kernel.
    directions = jnp.eye(len(field.unknowns), dtype=share.dtype)[places]
    directions = jnp.pad(directions, ((now.jacobian.shape[1] - len(directions), 0), (0, 0)))
    along = lambda *direction: jax.jvp(take, (now.states, field.unknowns), direction)
    return jax.vmap(along, (1, 0), (None, 1))(now.jacobian, directions)


def sensitivity_excess(
    tolerance: Tolerance,
    states: Float[Array, "n points"],
    jacobian: Float[Array, "n d points"],
    errors: Float[Array, "n d points"],
    unknowns: Float[Array, " x"],
) -> Float[Array, " points"]:
    """Return the greatest error of a sensitivity to these unknowns, over what is allowed."""
    relative = lambda x: x[:, x.shape[1] - len(unknowns) :] * unknowns[None, :, None]
    allowed = _SENSITIVITY_SLACK * tolerance.at(states[:, None], relative(jacobian))
    return lax.stop_gradient(jnp.max(abs(relative(errors)) / allowed, (0, 1), initial=0))


def _growth(before: Float[Array, "n d points"], after: Float[Array, "n d points"]) -> Array:
    """The greatest factor by which a step magnified a component's derivative by its own start."""
    factors = (abs(after[i, i]) / jnp.maximum(abs(before[i, i]), 1) for i in range(len(before)))
    return lax.stop_gradient(functools.reduce(jnp.maximum, factors))


def _next_step(step: Array, error: Array, order: int) -> Array:
    """A power of √2, so that a small change in the unknowns seldom changes the steps."""
    change = jnp.clip(-jnp.log2(error) / order - _SAFETY, -_GREATEST_CHANGE, _GREATEST_CHANGE)
    change = jnp.where(jnp.isnan(change), -_GREATEST_CHANGE, change)
    return jnp.exp2(jnp.minimum(jnp.floor(2 * (jnp.log2(step) + change)) / 2, 0))


def _by_diffeqsolve(
    system: System,
    states: Array,
    intervals: Intervals,
    control: Control,
    solver: diffrax.AbstractSolver,
    places: Places | None,
) -> Flow:
    field, size = system.field, len(states)
    relative, absolute = lax.stop_gradient(control.tolerance.mixed())
    relative = attainable(solver, relative)
    scale = absolute / relative
    step_ratio = _LOW_ORDER_STEP_RATIO if is_low_order(solver) else _STEP_RATIO
    allowed = step_ratio * control.max_steps

    def one(shift: Array, state: Array, interval: Intervals) -> tuple[Array, tuple]:
        moved = field
        if places is not None:
            moved = field.with_unknowns(field.unknowns.at[places].add(shift[size:]))
        zero, slopes = jnp.zeros(1, state.dtype), interval.input_slopes * interval.length
        own = Intervals(zero, zero + 1, interval.inputs[:, None], slopes[:, None])
        care = control.tolerance.care
        if care is not None and care.longest is not None:
            care = care._replace(longest=ratio(care.longest, interval.length, 1.0))
        run = ScaledRun(
            System(moved, state[None]), interval.start, interval.length, scale, own, allowed, care
        )
        mode = diffrax.ForwardMode()
        path = solve(run, state + shift[:size], zero + 1, relative, solver, mode, MAX_STEPS, 1.0)
        return path.ys[0], (path.ys[0], path.failed, path.steps)

    origin = jnp.zeros(size + (0 if places is None else field.unknowns[places].size), states.dtype)
    job = one if places is None else jax.jacfwd(one, has_aux=True)
    jacobian, (ends, failed, steps) = jax.vmap(job, (None, -1, -1), -1)(origin, states, intervals)
    jacobian = None if places is None else jacobian
    return Flow(ends, jacobian, failed, 1 + steps.max() // step_ratio, control.first_step)
