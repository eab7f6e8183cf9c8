"""The course of a fit between its knots, along which the effect of any other term is summed up."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._compile.tracing import compiled_lightly
from ..._data.schedule import Intervals
from ..._integrate.flow import Control, advance
from ..._problem.comparison import compare
from ..._problem.problem import Point, Problem
from ..._system.field import Field

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)
_NODES, _WEIGHTS = (_NODES + 1) / 2, _WEIGHTS / 2
_ACCURACY, _MOST_STEPS = 1e-3, 100  # empirical: in the units of the states; from node to node

Values = Any  # NumPy's arrays, once the kernel has returned


class Course(NamedTuple):
    """Its last axis is the intervals, run after run, and `nodes` are Gauss's within each.

    It joins the fitted states even if the gaps are open. Changes of the states are in their units.
    """

    length: Float[Values, " intervals"]
    is_sound: Bool[Values, " intervals"]  # it was integrated, and ends at a knot of its run
    variables: Float[Values, "variables nodes intervals"]  # the states, the inputs and time
    slopes: Float[Values, "n nodes intervals"]
    known: Float[Values, "n nodes intervals"]  # the parts without coefficients
    parameters: Float[Values, " p"]  # of those
    by_parameters: Float[Values, "p n nodes intervals"]
    effects: Float[Values, "n n nodes intervals"]  # of a slope at a node on the end
    transitions: Float[Values, "n n intervals"]  # of the start on the end
    gaps: Float[Values, "n intervals"]
    # Of the sample at the start.
    measured: Bool[Values, "n intervals"]
    residuals: Float[Values, "n intervals"]
    deviations: Float[Values, "n intervals"]


def course_of(problem: Problem, field: Field, point: Point, parameters: int) -> Course:
    """Of this field through the point's states. The first so many parameters are the user's."""
    problem = dataclasses.replace(problem, system=dataclasses.replace(problem.system, field=field))
    course = jax.device_get(_course(problem, point.states, point.levels, count=parameters))
    arrays = course.variables, course.slopes, course.effects, course.transitions, course.known
    finite = [np.isfinite(x).reshape(-1, x.shape[-1]).all(0) for x in arrays]
    return course._replace(is_sound=course.is_sound & np.all(finite, 0))


@compiled_lightly
def _course(
    problem: Problem, states: Float[Array, "m r n"], levels: Float[Array, " n"], *, count: int
) -> Course:
    system, data, units = problem.system, problem.measurements, problem.state_units(levels)
    field, (knots, runs, size) = system.field, states.shape
    intervals = jax.tree.map(lambda x: x.mT, problem.schedule.intervals).flattened()
    by_interval = lambda x: x.T.reshape(size, -1)
    control = Control(
        problem.tolerance(units, _ACCURACY), jnp.int32(_MOST_STEPS), 1 + 0 * intervals.length
    )
    parameters = field.coefficients.size + jnp.arange(len(field.parameters))

    def leg(start: Array, shares: Array) -> tuple[Array, tuple]:
        offset, length = shares[0] * intervals.length, (shares[1] - shares[0]) * intervals.length
        inputs = intervals.inputs + intervals.input_slopes * offset[None]
        part = Intervals(intervals.start + offset, length, inputs, intervals.input_slopes)
        flow = advance(system, start, part, control, problem.solver, parameters)
        return flow.ends, (flow.ends, flow.jacobian[:, :size], flow.failed)

    shares = jnp.asarray([[0, *_NODES], [*_NODES, 1]], states.dtype).T
    ends, (path, jacobians, failed) = lax.scan(leg, by_interval(states), shares)
    onward = [jacobians[-1]]
    for jacobian in jacobians[-2::-1]:
        onward.insert(0, jnp.einsum("ijk,jlk->ilk", onward[0], jacobian, precision="highest"))
    nodes, is_real = shares[1:, :1], intervals.length > 0
    gaps = jnp.roll(by_interval(states), -1, 1) - ends
    offsets, path = nodes * intervals.length[None], path[:-1].swapaxes(0, 1)
    times = intervals.start[None] + offsets
    inputs = intervals.inputs[:, None] + intervals.input_slopes[:, None] * offsets[None]
    closing = gaps / jnp.where(is_real, intervals.length, 1)[None]
    joined = path + nodes[None] * gaps[:, None]
    known = lambda x: field.with_parameters(x).parts(times, joined, inputs)[1]
    own = lambda x: known(jnp.concatenate([x, field.parameters[count:]]))
    weights = jnp.asarray(_WEIGHTS, states.dtype)[:, None] * intervals.length[None]
    in_units = lambda x: by_interval(x / units[None, None])
    working = problem.noise.working(compare(system, problem.experiments, states), levels)
    return Course(
        length=intervals.length,
        is_sound=~failed.any(0) & (jnp.arange(knots * runs) % knots < knots - 1),
        variables=jnp.concatenate([joined, inputs, times[None]]),
        slopes=field(times, path, inputs) + closing[:, None],
        known=known(field.parameters),
        parameters=field.parameters[:count],
        by_parameters=jnp.moveaxis(jax.jacfwd(own)(field.parameters[:count]), -1, 0),
        effects=jnp.stack(onward[1:], 2) * weights[None, None] / units[:, None, None, None],
        transitions=onward[0] * (units[None] / units[:, None])[..., None],
        gaps=gaps / units[:, None],
        measured=by_interval(data.measured),
        residuals=in_units(working.residuals),
        deviations=in_units(working.deviations),
    )
