"""The weighted residuals of the data, linearised in the states and the shared unknowns."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._numerics.elimination import Sensor
from .._numerics.linalg import small_matmul
from .._problem.noise import Working
from .._problem.normal_equations import NormalEquations, normal_equations
from .._problem.problem import Point, Problem


def sensor_at(problem: Problem, point: Point, units: Float[Array, " n"]) -> Sensor:
    """Return the working residuals of the predictions, and their derivatives."""
    working = problem.noise.working(problem.compare(point), point.levels)
    if problem.system.observed is not None:
        return _sensor_of(lambda x: x.predicted, working, problem, point, units)
    weights = jnp.where(problem.measurements.measured, units[None, None] / working.deviations, 0)
    return Sensor(None, working.residuals / units[None, None], weights)


def rows_of(sensor: Sensor, response: Float[Array, "m r n d"]) -> Float[Array, "m r c d"]:
    """Return each weighted residual beside its derivatives, if the states have this response."""
    by_state, offset, weights = sensor
    if by_state is None:
        offset = jnp.pad(offset[..., None], [(0, 0)] * offset.ndim + [(0, response.shape[-1] - 1)])
        return weights[..., None] * (offset + response)
    return weights[..., None] * (offset + small_matmul(by_state, response))


def normal_at(problem: Problem, point: Point, response: Float[Array, "m r n d"]) -> NormalEquations:
    """Return the normal equations at states that follow from the unknowns, with this response.

    Where formulas give the spreads, Fisher's information has a further row for each value.
    """
    units = problem.state_units(point.levels)
    rows = rows_of(sensor_at(problem, point, units), response)
    if problem.system.spreads:
        working = problem.noise.working_spreads(problem.compare(point), point.levels)
        sensor = _sensor_of(lambda x: jnp.log(x.factors), working, problem, point, units)
        rows = jnp.concatenate([rows, rows_of(sensor, response)], 2)
    return normal_equations(rows, len(units))


def _sensor_of(
    read: Callable[[Any], Array],
    working: Working,
    problem: Problem,
    point: Point,
    units: Float[Array, " n"],
) -> Sensor:
    """Return the sensor of what `read` takes from a comparison, whose residuals are `working`."""
    (residuals, deviations), measured = working, problem.measurements.measured

    def values(by_state: Float[Array, " n"], by_shared: Float[Array, " x"]) -> Array:
        unknowns = point.unknowns._replace(shared=point.unknowns.shared + by_shared)
        states = point.states + (by_state * units)[None, None]
        return read(problem.compare(Point(unknowns, states, point.levels))) / deviations

    changes = jax.jacfwd(values, (0, 1))(0 * units, jnp.zeros_like(point.unknowns.shared))
    by_state, by_shared = (jnp.where(measured[..., None], x, 0) for x in changes)
    offset = [(residuals / deviations)[..., None], jnp.zeros_like(by_state), by_shared]
    return Sensor(by_state, jnp.concatenate(offset, -1), measured.astype(units.dtype))
