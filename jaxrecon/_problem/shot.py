"""The objective by single shooting, linearised: the states follow from the unknowns alone."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._integrate.flow import Control, advance
from .._integrate.tolerance import Tolerance
from .._numerics.linalg import small_matmul
from .layout import Unknowns
from .normal_equations import NormalEquations, normal_equations
from .problem import Point, Problem
from .shooting import initial_slopes, sensor_at


class Shot(NamedTuple):
    states: Float[Array, "m r n"]
    slopes: Float[Array, "m r n d"]  # by the initial states, then by the field's fitted unknowns
    failed: Bool[Array, ""]
    first_step: Float[Array, "m r"]  # for the next time


def shot_at(
    problem: Problem,
    unknowns: Unknowns,
    tolerance: Tolerance,
    max_steps: Int[Array, ""],
    first_step: Float[Array, "m r"],
) -> Shot:
    system, places = problem.system_at(unknowns), problem.layout.places
    runs, size = system.initial_state.shape

    def step(last: tuple[Array, Array, Array], knot: tuple) -> tuple[tuple, tuple]:
        (states, slopes, failed), (interval, first) = last, knot
        control = Control(
            tolerance, jnp.where(failed, 0, max_steps), first, unrolls=problem.unrolls
        )
        flow = advance(system, states, interval, control, problem.solver, places, slopes)
        now = flow.ends, flow.jacobian, failed | flow.failed.any()
        return now, (states.T, jnp.moveaxis(slopes, -1, 0), flow.first_step)

    identity = jnp.eye(size, size + len(unknowns.shared), dtype=first_step.dtype)
    slopes = jnp.broadcast_to(identity[..., None], (*identity.shape, runs))
    start = system.initial_state.T, slopes, jnp.array(False)
    knots = problem.schedule.intervals.by_knot(), first_step
    (*_, failed), (states, slopes, first_step) = lax.scan(step, start, knots)
    return Shot(states, slopes, failed, first_step)


def normal_of(problem: Problem, point: Point, slopes: Float[Array, "m r n d"]) -> NormalEquations:
    """At a point whose states were shot, and have these `slopes`."""
    units, unknowns, lead = problem.state_units(point.levels), point.unknowns, (None,) * 3
    by_run, by_shared = jnp.split(slopes / units[None, None, :, None], [len(units)], -1)
    by_shared *= problem.layout.slopes(unknowns)[lead]
    if problem.system.by_formula is not None:
        initial = initial_slopes(problem, unknowns)
        by_shared += small_matmul(by_run, initial.shared[None])
        by_run = small_matmul(by_run, initial.per_run[None])
    response = jnp.concatenate([by_run * units[lead], by_shared], -1)
    by_state, offset, weights = sensor_at(problem, point, units)
    if by_state is None:
        rows = jnp.concatenate([offset[..., None], response], -1)
    else:
        rows = offset + jnp.pad(small_matmul(by_state, response), [(0, 0)] * 3 + [(1, 0)])
    return normal_equations(weights[..., None] * rows, len(units))
