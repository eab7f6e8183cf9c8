"""Checks of a finished fit that rely on none of the optimiser's own integrations."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._base.arrays import ratio, safe_sqrt
from .._data.schedule import Intervals
from .._integrate.flow import MAX_STEPS, Control, advance
from .._integrate.shot import first_states
from .._integrate.tolerance import Tolerance
from .problem import FINE, Point, Problem

# At each knot the second solution may be pulled towards the fit by so many errors of one step.
_PULL = 250
# The two solutions agree if they differ by at most this share of a value's noise.
_SHARE_OF_NOISE = 0.3
# Or else by at most this share of its column's scale, which is what exact data can ask for.
_SHARE_OF_SCALE = {"float64": 1e-5, "float32": 2e-3}
# The step of a finite difference, as a share of each unknown and of each state.
_DIFFERENCE = {"float64": 1e-5, "float32": 4e-3}
# The error of an integration step within that difference, as a share of the state's scale.
_DIFFERENCE_ERROR = {"float64": 1e-11, "float32": 3e-7}
# A derivative is wrong if it misses the difference by this share of the largest one in its state.
_WRONG_SHARE = 0.02
# It must also miss it by so many errors of one integration step.
_WRONG_ERRORS = 300
# A state outruns the samples in an interval if its slope would carry it so many spreads.
_FAST = 2
# A solution may be an alias if some state does that in this share of the intervals.
_OFTEN = 0.4


def strays(problem: Problem, point: Point, is_wanted: Array | bool = True) -> Bool[Array, ""]:
    """Return whether the fitted states are no solution of the fitted model."""
    problem, point = lax.stop_gradient((problem, point))
    states, failed = _solved_again(problem, point, is_wanted)
    own, second = problem.compare(point), problem.compare(point._replace(states=states))
    allowed = _SHARE_OF_NOISE * problem.noise.working(own, point.levels).deviations
    allowed += _SHARE_OF_SCALE[states.dtype.name] * problem.noise.scale[None, None]
    agrees = (abs(second.predicted - own.predicted) <= allowed) | ~problem.measurements.measured
    return is_wanted & (failed | ~agrees.all())


def _solved_again(
    problem: Problem, point: Point, is_wanted: Array | bool
) -> tuple[Float[Array, "m r n"], Bool[Array, ""]]:
    """Return the states of a careful solution of each run in one go, and whether that failed.

    In chaos no two solutions stay together, so at each knot this one is pulled towards the fit by
    a few integration errors. The pull is in proportion to the state, so it cannot refill a trace.
    """
    system, box = problem.system_at(point.unknowns), problem.layout.per_run
    careful = dataclasses.replace(problem, is_careful=jnp.array(True))
    tolerance = careful.tolerance(problem.state_units(point.levels), FINE)

    def step(last: tuple, knot: tuple[Intervals, Array]) -> tuple[tuple, Array]:
        (states, first_step, failed), (interval, fitted) = last, knot
        shares = jnp.minimum(abs(states) / problem.scale[None], 1)
        reach = _PULL * tolerance.absolute[None] * shares
        pulled = states + jnp.clip(fitted - states, -reach, reach)
        steps = jnp.where(failed, jnp.int32(0), jnp.int32(2 * MAX_STEPS))
        control = Control(tolerance, steps, first_step)
        flow = advance(system, pulled.T, interval, control, problem.solver)
        return (flow.ends.T, flow.first_step, failed | flow.failed.any()), states

    initial = box.clip(jnp.where(box.free, point.states[0], system.initial_state))
    intervals = problem.schedule.intervals
    first_step, is_off = jnp.ones_like(intervals.length[0]), ~jnp.asarray(is_wanted)
    if problem.steady_states:
        control = Control(tolerance, jnp.where(is_off, 0, jnp.int32(2 * MAX_STEPS)), first_step)
        steady = first_states(
            system, problem.schedule, problem.steady_states, control, problem.solver
        )
        initial, is_off = steady.ends.T, is_off | steady.failed.any()
    first = initial, first_step, is_off
    (*_, failed), states = lax.scan(step, first, (intervals.by_knot(), point.states))
    return states, failed


def has_wrong_derivative(problem: Problem, point: Point) -> Bool[Array, ""]:
    """Return whether the derivatives of the solution disagree with a finite difference.

    They do at a jump inside a Python function, which automatic differentiation cannot see. The
    jumps in formulas are located and allowed for, so a model without such functions passes.
    """
    field = problem.system.field
    if field.correction is None and not field.functions:
        return jnp.array(False)
    problem, point = lax.stop_gradient((problem, point))
    system, layout, dtype = problem.system_at(point.unknowns), problem.layout, problem.scale.dtype
    intervals, error = problem.schedule.intervals.flattened(), _DIFFERENCE_ERROR[dtype.name]
    states = point.states.reshape(len(intervals.length), -1).T
    uneven = lambda count: (1 + np.sqrt(2) * np.arange(count) % 1).astype(dtype)
    by_state = states * uneven(len(states))[:, None]
    by_shared = jnp.where(layout.is_log, 1, point.unknowns.shared)
    by_shared = jnp.where(by_shared == 0, 1, by_shared) * layout.constraints.free
    by_shared *= uneven(len(by_shared))
    tolerance = Tolerance(error * problem.scale)
    control = Control(tolerance, jnp.int32(MAX_STEPS), jnp.ones_like(intervals.length))

    def ends(shift: Float[Array, ""]) -> Float[Array, "n points"]:
        unknowns = point.unknowns._replace(shared=point.unknowns.shared + shift * by_shared)
        moved = layout.write(system, unknowns)
        flow = advance(moved, states + shift * by_state, intervals, control, problem.solver)
        return jnp.where(flow.failed[None], jnp.nan, flow.ends)

    step = _DIFFERENCE[dtype.name]
    shifts = jnp.array([-step, step], dtype)
    (below, above), slopes = lax.map(lambda x: jax.jvp(ends, (x,), (jnp.ones_like(x),)), shifts)
    # Where the derivative is right, the difference lies near the mean of its values at both ends.
    miss = abs(above - below - step * slopes.sum(0)) - step * abs(slopes[1] - slopes[0])
    change = jnp.nan_to_num(abs(above - below - 2 * step * by_state)).max(1)
    rounding = _WRONG_ERRORS * error * jnp.maximum(problem.scale, abs(states).max(1))
    return jnp.any(miss > (_WRONG_SHARE * change + rounding)[:, None])


def haste(problem: Problem, point: Point) -> Float[Array, ""]:
    """Return how far the solution outruns the samples, on a logarithmic scale, or zero.

    An oscillation with fewer than about three samples in a period does, and a slower one may then
    pass through the same values.
    """
    intervals, states = problem.schedule.intervals, jnp.moveaxis(point.states, -1, 0)
    slopes = problem.system_at(point.unknowns).field(intervals.start, states, intervals.inputs)
    is_real = (intervals.length > 0)[None]
    mean = lambda values: ratio(jnp.where(is_real, values, 0).sum((1, 2)), is_real.sum())
    spread = safe_sqrt(mean((states - mean(states)[:, None, None]) ** 2))
    spread = jnp.maximum(spread, problem.state_units(point.levels))
    strides = jnp.nan_to_num(abs(slopes) * intervals.length[None] / spread[:, None, None])
    is_hasty = mean((strides > _FAST).astype(states.dtype)) > _OFTEN
    return jnp.where(is_hasty, mean(jnp.log1p(strides)), 0)[: problem.moving].max()
