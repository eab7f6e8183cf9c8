"""The restarts of whole runs, for diffrax.

A restart forgets the past. So all of them can be computed before a solve, which then sees each as
a reset to zero and a dose.
"""

import diffrax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._data.schedule import Intervals, Schedule
from .._numerics.forward_mode import through_forward_mode
from .._system.system import System
from .dosing import is_component
from .flow import MAX_STEPS, Control, restart
from .tolerance import Proportion, Tolerance

# The relative error of a step on the way to a steady state.
_ERROR = {"float64": 1e-10, "float32": 1e-6}


def as_doses(system: System, schedule: Schedule, solver: diffrax.AbstractSolver) -> Schedule:
    """Return the schedule without cycles. A restart that fails gives doses of NaN."""
    intervals = schedule.intervals
    if intervals.cycle is None or intervals.doses is None:
        return schedule
    is_due = is_component(system)[:, None, None] & (intervals.cycle.period > 0)[None]
    sizes = jnp.maximum(abs(intervals.cycle.amounts).max((1, 2)), abs(system.initial_state).max(0))
    largest = jnp.where(is_component(system), sizes, 0).max()
    scale = lax.stop_gradient(jnp.where(sizes > 0, sizes, jnp.where(largest > 0, largest, 1)))

    def states_after(given: tuple[System, Intervals, Array]) -> Float[Array, "n m r"]:
        system, flat, scale = given[0], given[1].flattened(), given[2]
        tolerance = Tolerance(_ERROR[scale.dtype.name] * scale, Proportion.of(scale))
        control = Control(tolerance, jnp.int32(MAX_STEPS), jnp.ones_like(flat.length))
        states = jnp.tile(system.initial_state.T, (1, len(given[1].start)))
        flow = restart(system, states, flat, control, solver)
        return jnp.where(flow.failed[None], jnp.nan, flow.ends).reshape(-1, *given[1].start.shape)

    states = through_forward_mode(states_after)((system, intervals, scale))
    resets = is_due + (0 * intervals.doses if intervals.resets is None else intervals.resets)
    doses = intervals.doses + jnp.where(is_due, states, 0)
    return schedule._replace(intervals=intervals._replace(doses=doses, resets=resets, cycle=None))
