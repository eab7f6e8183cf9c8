"""The objective of a problem with kicks: the likelihood with the states integrated out.

The gaps of multiple shooting are then the kicks, and the Kalman filter that eliminates the states
gives the likelihood of the model linearised along them. It is exact for a linear system with normal
noise, and else Laplace's approximation. How the unknowns change the filter's covariances is part of
the gradient: without that, a system that lives on its kicks would seem less damped than it is.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._base.arrays import ratio, safe_sqrt
from .._integrate.flow import advance
from .._numerics.elimination import Sensor, eliminate
from .._numerics.linalg import matmul
from .noise import Costs
from .normal_equations import NormalEquations, normal_equations
from .problem import Point, Problem
from .process_noise import diffused
from .shooting import (
    Effort,
    Linearisation,
    gap_variance,
    initial_slack,
    sensor_at,
    shifted,
    state_space,
)


class Filtered(NamedTuple):
    """The linear model along the states, in their units, as `eliminate` takes it."""

    transitions: Float[Array, "m r n n"]
    gaps: Float[Array, "m r n n"]  # their covariances
    sensor: Sensor
    innovations: Float[Array, "m r c"]  # the errors of its predictions, in standard deviations
    response: Float[Array, "m r n d"]  # as in `Linearisation`
    dof: Float[Array, ""]  # with which the size of the kicks is known, once they are fitted
    normal: NormalEquations  # as in `Marginal`

    @classmethod
    def blank(cls, problem: Problem) -> "Filtered":
        response, zeros = Linearisation.blank(problem).response, 0 * problem.noise.shape
        size, is_plain = len(problem.scale), problem.system.observed is None
        by_state = None if is_plain else jnp.zeros((*zeros.shape, size), zeros.dtype)
        squares = response[..., :size]
        unknowns, count = problem.start().unknowns, len(problem.noise.levels) + size
        wide = unknowns._replace(shared=jnp.pad(unknowns.shared, (0, count)))
        sensor, normal = Sensor(by_state, zeros, zeros), NormalEquations.zeros(wide)
        return cls(squares, squares, sensor, zeros, response, zeros.sum(), normal)


class Marginal(NamedTuple):
    """Its quadratic model. The *variances* are those of each column's noise, as shares of the
    present ones, and then each state's `diffusion_variances`."""

    objective: Float[Array, ""]
    linear: Linearisation  # with the variances held
    normal: NormalEquations  # in which they follow the shared unknowns
    by_variances: Float[Array, "m r n v"]  # the response of the states
    noise_shares: Float[Array, " c"]  # of the variance of each column's innovations
    filtered: Filtered

    @classmethod
    def blank(cls, problem: Problem) -> "Marginal":
        """A failed one, to begin a loop with."""
        linear, filtered = Linearisation.blank(problem), Filtered.blank(problem)
        start, count = problem.start(), len(problem.noise.levels) + len(problem.scale)
        response = jnp.zeros((*start.states.shape, count), linear.defect.dtype)
        return cls(linear.defect, linear, filtered.normal, response, start.levels, filtered)


def usual_length(problem: Problem) -> Float[Array, ""]:
    """Of an interval."""
    length = lax.stop_gradient(problem.schedule.intervals.length)
    return ratio(length.sum(), (length > 0).sum(dtype=length.dtype), 1.0)


def diffusion_variances(problem: Problem, point: Point) -> Float[Array, " n"]:
    """Over a usual interval, in the units of the states."""
    return (point.diffusion / problem.state_units(point.levels)) ** 2 * usual_length(problem)


def diffusion_for(
    problem: Problem, levels: Float[Array, " c"], width: Array | float
) -> Float[Array, " n"]:
    """Those that are like gaps of this width."""
    sizes = width * problem.state_units(levels) / jnp.sqrt(usual_length(problem))
    return jnp.where(np.array(problem.diffusing), sizes, 0)


def diffusion_slack(problem: Problem, point: Point) -> Float[Array, "r n"]:
    """In place of `initial_slack`: a free initial state has had its kick too.

    Else it could match its sample exactly, and the likelihood would favour no noise at all.
    """
    return initial_slack(problem) * diffusion_variances(problem, point)[None]


def marginal(
    problem: Problem, point: Point, effort: Effort, integrator: Callable = advance
) -> Marginal:
    data, units = problem.measurements, problem.state_units(point.levels)
    size, count, columns = len(units), len(point.unknowns.shared), len(point.levels)
    horizon = jnp.ones((), units.dtype)
    flow, transitions, forcing = state_space(problem, point, horizon, effort, integrator)
    intervals, variances = problem.schedule.intervals, diffusion_variances(problem, point)
    trace = gap_variance(problem, point, 0 * horizon, sensor_at(problem, point, units))
    held = diffused(
        problem.system_at(point.unknowns), intervals, point.states, variances, units
    ).transitions

    def filtered(change: Float[Array, " d"]) -> tuple[tuple, tuple]:
        by_run, by_shared, by_noise, by_diffusion = jnp.split(
            change, np.cumsum([size, count, columns])
        )
        unknowns = point.unknowns._replace(shared=point.unknowns.shared + by_shared)
        here = Point(unknowns, point.states, varied_levels(problem, point.levels, by_noise))
        states = point.states + jnp.where(problem.constant, by_run * units, 0)[None, None]
        system, diffusion = problem.system_at(unknowns), variances + by_diffusion
        own = diffused(system, intervals, states, diffusion / usual_length(problem), units)
        # The integrator's transitions are exact. Only their derivatives come from `diffused`.
        steps = transitions + shifted((own.transitions - held)[:-1])
        diagonal = jnp.concatenate([(initial_slack(problem) * diffusion[None])[None], trace])
        gaps = shifted(own.covariances[:-1]) + diagonal[..., None] * _identity(units)
        sensor = _sensor(problem, here, units)
        force = forcing[..., 0] + matmul(forcing[..., 1:], change[: size + count])
        found = eliminate(steps, force[..., None], gaps, sensor)
        logs = jnp.log(jnp.where(data.measured, found.scales, 1))
        shares = data.mean(ratio(found.scales, sensor.weights) ** 2)
        parts = found.rows[..., 0], logs, found.response[..., 0], _rest(problem, here, sensor)
        return parts, (parts, steps, gaps, sensor, shares)

    origin = jnp.zeros(2 * size + count + columns, units.dtype)
    slopes, (values, steps, gaps, sensor, shares) = jax.jacfwd(filtered, has_aux=True)(origin)
    innovations, logs, own_move, rest = values
    whole = _normal_equations(innovations, slopes[0], slopes[1], data.measured, size)
    further = slopes[3]
    if any(own.has_heavy_tails for own in problem.noise.distributions):
        pull = _pull_of_weights(problem, point, steps, gaps)
        further += jnp.sum(pull[..., None] * slopes[2], (0, 1, 2))
    gradient = whole.gradient._replace(shared=whole.gradient.shared + further[size:] / 2)
    whole, objective = whole._replace(gradient=gradient), jnp.sum(innovations**2 - 2 * logs) + rest
    response = jnp.concatenate([own_move[..., None], slopes[2][..., : size + count]], -1)
    # A state can be placed no better than it is kicked.
    looseness = 1 + jnp.where(problem.seen, variances, variances.max())
    defect = jnp.sum(own_move**2 / looseness[None, None])
    linear = Linearisation(
        normal=whole.leading(count),
        response=response,
        units=units,
        costs=Costs(*[data.counts] * 3),  # as they are at the likeliest variances
        unmoved_cost=objective,
        defect=defect,
        leaks=jnp.array(False),
        failed=flow.failed.any() | ~jnp.isfinite(objective + defect + whole.shared.sum()),
        effort=Effort(flow.first_step, flow.steps, effort.accuracy),
    )
    model = Filtered(steps, gaps, sensor, innovations, response, 0 * defect, whole)
    return Marginal(objective, linear, whole, slopes[2][..., size + count :], shares, model)


def varied_levels(
    problem: Problem, levels: Float[Array, " c"], change: Float[Array, " c"]
) -> Float[Array, " c"]:
    """After this relative change of their squares. Pooled levels all follow the first."""
    return levels * safe_sqrt(1 + jnp.where(problem.noise.pooled, change[0], change))


def given_start(problem: Problem, point: Point, normal: NormalEquations) -> Float[Array, ""]:
    """What `diffusion_slack` adds to the objective, by the matrix determinant lemma."""
    slack = diffusion_slack(problem, point)
    return -jnp.linalg.slogdet(_identity(slack[0])[0] - slack[..., None] * normal.per_run)[1].sum()


def _identity(like: Float[Array, " n"]) -> Float[Array, "1 1 n n"]:
    return jnp.eye(len(like), dtype=like.dtype)[None, None]


def _sensor(problem: Problem, point: Point, units: Float[Array, " n"]) -> Sensor:
    """As `sensor_at`, without the derivatives of its offset."""
    sensor = sensor_at(problem, point, units)
    return sensor if sensor.by_state is None else sensor._replace(offset=sensor.offset[..., 0])


def _rest(problem: Problem, point: Point, sensor: Sensor) -> Float[Array, ""]:
    """−2 log p of the data given the states, less that of the residuals that the filter sees."""
    data, costs = problem.measurements, problem.costs(point)
    logs = jnp.log(jnp.where(data.measured, sensor.weights, 1))
    seen = jnp.sum((sensor.weights * sensor.offset) ** 2 - 2 * logs)
    return problem.noise.minus_twice_log_likelihood(data, costs, point.levels) - seen


def _pull_of_weights(
    problem: Problem, point: Point, steps: Float[Array, "m r n n"], gaps: Float[Array, "m r n n"]
) -> Float[Array, "m r n"]:
    """The derivative of the objective by the states, in their units, through the weights alone.

    With heavy tails a value weighs more as its state comes nearer, which less noise brings about.
    A gradient that left this out would take the noise to zero, and put it all into the kicks.
    """
    units, measured = problem.state_units(point.levels), problem.measurements.measured

    def log_determinant(move: Float[Array, "m r n"]) -> Float[Array, ""]:
        moved = point._replace(states=point.states + units[None, None] * move)
        sensor = _sensor(problem, moved, units)
        scales = eliminate(steps, jnp.zeros_like(move)[..., None], gaps, sensor).scales
        logs = (jnp.log(jnp.where(measured, x, 1)) for x in (sensor.weights, scales))
        return 2 * jnp.sum(jnp.subtract(*logs))

    return jax.grad(log_determinant)(jnp.zeros_like(point.states))


def _normal_equations(
    innovations: Float[Array, "m r c"],
    slopes: Float[Array, "m r c d"],
    log_slopes: Float[Array, "m r c d"],
    measured: Array,
    size: int,
) -> NormalEquations:
    """The gradient and Fisher's information, which has a row for each mean and for each variance.

    `log_slopes` are those of the logarithm of one over an innovation's standard deviation.
    """
    z, root = innovations[..., None], 2**0.5
    means = jnp.concatenate([z, slopes - z * log_slopes], -1)
    spreads = jnp.concatenate([(z**2 - measured[..., None]) / root, root * log_slopes], -1)
    return normal_equations(jnp.concatenate([means, spreads], 2), size)
