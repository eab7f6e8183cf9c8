"""Each run in one go from its initial state, with the sensitivities of its states.

A run may begin at a steady state. That is approached over ever longer intervals, until neither
the state y nor its sensitivity S moves any more. An interval leaves S unmoved only if
∂f/∂y · S + ∂f/∂p = 0, so S is the implicit derivative. Solving that equation outright would fail
where totals are conserved, as they mostly are, and where the steady state depends on the way to it.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._compile.tracing import any_in_batch, map_batch
from .._data.schedule import Intervals, Schedule
from .._data.steady_states import Equilibration
from .._system.field import Field
from .._system.system import System
from .automatic import Rosenbrock
from .flow import Control, Flow, Places, advance, has_costly_steps, sensitivity_excess
from .runge_kutta import product
from .tolerance import Proportion, Tolerance

# A steady state is sought over so many intervals, each of which ends ten times as late as the last.
_DECADES = 30
# It takes at least so many of them. The first is as long as the longest run.
_LEAST_DECADES = 3
# A change of so many tolerances within one of them counts as none.
_STILL = 10
# A switch is on its way to zero if it comes nearer by this share within one of them.
_APPROACH = 1e-6
# The relative error of a step in the first pass of `accurate_shot`, which finds the scales.
_SCOUTING_ERROR = 1e-5
# The most steps that `accurate_shot` takes in an interval.
_MOST_STEPS = 200_000
# In it, no state has a smaller scale than this share of the largest one.
_LEAST_SCALE = 1e-6


class Directions(NamedTuple):
    """What the sensitivities are taken by: the initial states if `by_start`, and then `places`."""

    by_start: bool
    places: Places

    @classmethod
    def of(cls, solver: diffrax.AbstractSolver, by_start: bool, places: Places) -> "Directions":
        """Return at least these. Only Rosenbrock's steps can do without the initial states."""
        return cls(by_start or type(solver) is not Rosenbrock, places)


class Shot(NamedTuple):
    """The states at the knots. After a failure they stay where the integration stopped."""

    states: Float[Array, "m r n"]
    sensitivities: Float[Array, "m r n d"] | Any  # None without `Directions`
    failed: Bool[Array, ""]
    steps: Int[Array, " m"]  # in each interval; the way to a steady state counts for the first
    first_step: Float[Array, "m r"]  # a good one for the next time


def shot(
    system: System,
    schedule: Schedule,
    phases: tuple[Equilibration, ...],
    control: Control,
    solver: diffrax.AbstractSolver,
    directions: Directions | None = None,
    integrator: Callable = advance,
) -> Shot:
    """Return the solution of all runs. `control` has a first step for each knot of each run."""
    if schedule.knots.shape[1] > 1 and has_costly_steps(system.field, solver):
        integrator = _run_by_run(integrator)
    first = first_states(system, schedule, phases, control, solver, directions, integrator)
    places, carried, size = directions and directions.places, first.jacobian, len(first.ends)
    # The steps limit their growth by the derivative of each state by its own first value.
    is_chained = directions is not None and directions.by_start
    is_chained &= system.by_formula is not None or bool(phases)
    if is_chained:
        carried = carried.at[:, :size].set(jnp.eye(size, dtype=carried.dtype)[..., None])

    def step(last: tuple[Array, Any, Array], knot: tuple[Intervals, Array]) -> tuple[tuple, tuple]:
        (states, carried, failed), (interval, first_step) = last, knot
        steps = jnp.where(failed, 0, control.max_steps)
        own = control._replace(max_steps=steps, first_step=first_step)
        flow = integrator(system, states, interval, own, solver, places, carried)
        ends = jnp.where(jnp.isfinite(flow.ends), flow.ends, states)
        now = ends, flow.jacobian, failed | flow.failed.any()
        if is_chained:
            by_start = product(carried[:, :size], first.jacobian[:, :size])
            carried = carried.at[:, :size].set(by_start)
        by_run = None if carried is None else jnp.moveaxis(carried, -1, 0)
        return now, (states.T, by_run, flow.steps, flow.first_step)

    knots = schedule.intervals.by_knot(), control.first_step
    (*_, failed), path = lax.scan(step, (first.ends, carried, first.failed.any()), knots)
    states, sensitivities, steps, first_step = path
    return Shot(states, sensitivities, failed, steps.at[0].add(first.steps), first_step)


def _run_by_run(integrator: Callable) -> Callable:
    """Return the integrator with steps of its own for each run, so that none waits for another."""

    def apart(
        system: System,
        states: Float[Array, "n r"],
        intervals: Intervals,
        control: Control,
        solver: diffrax.AbstractSolver,
        places: Places | None,
        carried: Float[Array, "n d r"] | None,
    ) -> Flow:
        def one(run: tuple) -> Flow:
            state, interval, first_step, jacobian = jax.tree.map(lambda x: x[..., None], run)
            own = control._replace(first_step=first_step)
            flow = integrator(system, state, interval, own, solver, places, jacobian)
            return jax.tree.map(lambda x: x[..., 0], flow._replace(steps=flow.steps[None]))

        runs = states, intervals, control.first_step, carried
        flows = map_batch(one, jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), runs))
        flow = jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), flows)
        return flow._replace(steps=flow.steps.max())

    return apart


def accurate_shot(
    system: System,
    schedule: Schedule,
    phases: tuple[Equilibration, ...],
    solver: diffrax.AbstractSolver,
    error: float,
    directions: Directions | None = None,
) -> Shot:
    """Return a `shot` whose steps have this relative error, whatever the sizes of the states."""

    def scale_of(sizes: Float[Array, " n"]) -> Float[Array, " n"]:
        largest = jnp.where(sizes.max() > 0, sizes.max(), 1)
        scale = jnp.where(sizes > 0, jnp.maximum(sizes, _LEAST_SCALE * largest), largest)
        return lax.stop_gradient(scale)

    def one_pass(scale: Float[Array, " n"], error: Float[Array, ""]) -> tuple[Array, Shot]:
        tolerance = Tolerance(error * scale, Proportion.of(scale))
        control = Control(tolerance, jnp.int32(_MOST_STEPS), jnp.ones_like(schedule.knots))
        found = shot(system, schedule, phases, control, solver, directions)
        return jnp.where(found.failed, scale, scale_of(abs(found.states).max((0, 1)))), found

    intervals = schedule.intervals
    initial = system.started(intervals.start[0], intervals.inputs[:, 0]).initial_state
    errors = jnp.array([_SCOUTING_ERROR, error], initial.dtype)
    _, both = lax.scan(one_pass, scale_of(abs(initial).max(0)), errors)
    return jax.tree.map(lambda x: x[-1], both)


def first_states(
    system: System,
    schedule: Schedule,
    phases: tuple[Equilibration, ...],
    control: Control,
    solver: diffrax.AbstractSolver,
    directions: Directions | None = None,
    integrator: Callable = advance,
) -> Flow:
    """Return the states at the first knot: the initial ones, after any steady states."""
    start, own_inputs = schedule.intervals.start[0], schedule.intervals.inputs[:, 0]
    runs = len(start)
    given = lambda inputs: np.reshape(inputs, (runs, len(own_inputs))).T.astype(start.dtype)
    inputs = [own_inputs if x.inputs is None else jnp.asarray(given(x.inputs)) for x in phases]
    inputs.append(own_inputs)
    states, jacobian = _initial(system, start, inputs[0], directions)
    now = Flow(states, jacobian, jnp.zeros(runs, bool), jnp.int32(0), jnp.ones_like(start))
    duration = lax.stop_gradient(jnp.where(schedule.duration() > 0, schedule.duration(), 1))

    def through(last: Flow, interval: Intervals) -> Flow:
        own = control._replace(first_step=jnp.ones_like(start))
        places = directions and directions.places
        return integrator(system, last.ends, interval, own, solver, places, last.jacobian)

    for phase, held, following in zip(phases, inputs, inputs[1:]):
        first = Intervals(start, duration * np.array(phase.settles), held, jnp.zeros_like(held))
        now = _settled(system.field, now, first, through, control.tolerance, directions)
        kept, (states, jacobian) = (
            np.array(phase.kept).T,
            _initial(system, start, following, directions),
        )
        if jacobian is not None:
            jacobian = jnp.where(kept[:, None], now.jacobian, jacobian)
        now = now._replace(ends=jnp.where(kept, now.ends, states), jacobian=jacobian)
    return now._replace(failed=now.failed | ~jnp.isfinite(now.ends).all(0))


def _initial(
    system: System,
    t: Float[Array, " r"],
    inputs: Float[Array, "k r"],
    directions: Directions | None,
) -> tuple[Float[Array, "n r"], Float[Array, "n d r"] | None]:
    """Return the initial states under these inputs, and their sensitivities."""
    states, field = system.started(t, inputs).initial_state.T, system.field
    if directions is None:
        return states, None
    size, lead = len(states), len(states) * directions.by_start
    count = lead + field.unknowns[directions.places].size
    if system.by_formula is None:
        identity = jnp.eye(size, count, dtype=states.dtype) * directions.by_start
        return states, jnp.broadcast_to(identity[..., None], (size, count, len(t)))

    def shifted(shift: Float[Array, " d"]) -> Float[Array, "n r"]:
        moved = field.with_unknowns(field.unknowns.at[directions.places].add(shift[lead:]))
        initial = system.initial_state + jnp.pad(shift[:lead], (0, size - lead))[None]
        own = dataclasses.replace(system, field=moved, initial_state=initial)
        return own.started(t, inputs).initial_state.T

    return states, jax.jacfwd(shifted)(jnp.zeros(count, states.dtype)).swapaxes(1, 2)


def _settled(
    field: Field,
    start: Flow,
    first: Intervals,
    through: Callable[[Flow, Intervals], Flow],
    tolerance: Tolerance,
    directions: Directions | None,
) -> Flow:
    """Return the steady states of the runs whose `first` interval has a length."""

    def switches(t: Float[Array, " r"], states: Float[Array, "n r"]) -> Float[Array, "q r"]:
        values = lambda t, y, u: field.switch_values(t, y, u, None)
        return abs(jax.vmap(values, -1, -1)(t, states, first.inputs))

    def decade(last: Flow, is_moving: Array, number: Array) -> tuple[Flow, Array]:
        end = first.length * 10**number
        begin = jnp.where(number > 0, end / 10, 0)
        length = jnp.where(is_moving, end - begin, 0)
        new = through(last, first._replace(start=first.start + begin, length=length))
        allowed = tolerance.at(last.ends, new.ends)
        moves = jnp.any(abs(new.ends - last.ends) > _STILL * allowed, 0)
        if directions is not None:
            change = new.jacobian - last.jacobian
            sizes = field.unknowns[directions.places]
            moves |= sensitivity_excess(tolerance, new.ends, new.jacobian, change, sizes) > _STILL
        if field.switches:
            before = switches(first.start + begin, last.ends)
            after = switches(first.start + end, new.ends)
            noise = abs(switches(first.start + end, new.ends + allowed) - after)
            moves |= jnp.any(after + noise < (1 - _APPROACH) * before, 0)
        failed = last.failed | new.failed
        new = new._replace(failed=failed, steps=jnp.maximum(last.steps, new.steps))
        return new, is_moving & ~failed.any() & (moves | (number + 1 < _LEAST_DECADES))

    def step(now: tuple[Flow, Array], number: Array) -> tuple[tuple[Flow, Array], None]:
        return lax.cond(any_in_batch(now[1]), lambda: decade(*now, number), lambda: now), None

    # Its length is fixed so that reverse mode can pass it.
    numbers = jnp.arange(_DECADES, dtype=first.length.dtype)
    (end, is_moving), _ = lax.scan(step, (start, (first.length > 0) & ~start.failed.any()), numbers)
    return end._replace(failed=end.failed | is_moving)
