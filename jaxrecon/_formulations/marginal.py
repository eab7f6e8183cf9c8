"""The marginal formulation, for process noise: the likelihood with the states integrated out.

The gaps of multiple shooting are then the process noise, and the Kalman filter that eliminates the
states gives the likelihood of the model linearised along them. It is exact for a linear system with
normal noise, and else Laplace's approximation. How the unknowns change the filter's covariances is
part of the gradient: without that, a system that lives on its noise would seem less damped.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base.arrays import choose, ratio, safe_sqrt
from .._integrate.flow import advance
from .._numerics.elimination import Sensor, eliminate
from .._numerics.linalg import matmul
from .._problem.noise import Costs
from .._problem.normal_equations import NormalEquations, normal_equations
from .._problem.problem import Point, Problem
from .._problem.process_noise import diffused
from .interface import Formulation, Opening, Summary, typical_sizes, with_held
from .linearisation import Effort, Gaps, Linearisation
from .multiple import gap_variance, initial_slack, shifted, state_space
from .scoring import (
    Filtered,
    Pace,
    diffusion_variances,
    scoring_step,
    usual_length,
    varied_levels,
)
from .sensor import sensor_at
from .step import Step


class Marginal(Formulation):
    """It fits the unknowns, the noise levels and the size of the process noise together."""

    fits_levels = True
    solves_model = False
    width = 0.3  # empirical

    def linearise(
        self,
        problem: Problem,
        point: Point,
        gaps: Gaps,
        effort: Effort,
        last: Linearisation | None = None,
        integrator: Callable = advance,
    ) -> Linearisation:
        linear = _filtered_along(problem, point, effort, integrator)
        if last is None:
            return linear
        pace = last.filtered.pace.after(linear.filtered.innovations - last.filtered.innovations)
        pace = choose(last.failed, last.filtered.pace, pace)
        return linear._replace(filtered=linear.filtered._replace(pace=pace))

    def blank(self, problem: Problem) -> Linearisation:
        return Linearisation.blank(problem)._replace(filtered=Filtered.blank(problem))

    def trajectory(self, problem: Problem, start: Point, gaps: Gaps, max_steps: Array) -> Opening:
        """Keep the states, and take the process noise to be like gaps of `width`."""
        sizes = self.width * problem.state_units(start.levels) / jnp.sqrt(usual_length(problem))
        point = start._replace(diffusion=jnp.where(np.array(problem.diffusing), sizes, 0))
        return Opening(point, problem.scale, jnp.array(False))

    def cost(self, problem: Problem, linear: Linearisation, levels: Array) -> Float[Array, ""]:
        return linear.cost

    def leeway(self, problem: Problem, distance: Float[Array, ""]) -> Float[Array, ""]:
        """The gradient holds the states still, so near its zero the objective may rise a little.

        Unless the noise is normal, the weight of each value follows them too.
        """
        reach = 1 if problem.noise.is_least_squares else problem.measurements.counts.sum()
        return safe_sqrt(reach * jnp.minimum(distance, 1))

    def step(
        self,
        problem: Problem,
        linear: Linearisation,
        damping: Array | float = 0.0,
        added: Float[Array, "x x"] | float = 0.0,
    ) -> Step:
        return scoring_step(problem, linear, damping, added)

    def moved(self, problem: Problem, linear: Linearisation, step: Step, share: Array) -> Point:
        point, aim, pace = linear.point, step.further, linear.filtered.pace.share
        shorter = step._replace(change=jax.tree.map(lambda x: pace * x, step.change))
        onward = super().moved(problem, linear, shorter, share)
        between = lambda old, new: old + pace * (new - old)
        diffusion = jnp.where(aim.diffusion > 0, between(point.diffusion, aim.diffusion), 0)
        states = onward.states + pace * aim.by_variances
        return Point(onward.unknowns, states, between(point.levels, aim.levels), diffusion)

    def summary(self, problem: Problem, linear: Linearisation) -> Summary:
        aim = self.step(problem, linear).further
        filtered = linear.filtered._replace(dof=aim.dof)
        return Summary(
            linear.cost, aim.normal, linear.costs, linear.response, linear.slack, filtered
        )

    def stationarity(self, problem: Problem, linear: Linearisation) -> tuple[Point, Point]:
        point, step, noise = linear.point, self.step(problem, linear), problem.noise
        change, aim = with_held(problem, linear, step), step.further
        levels = jnp.where(jnp.array(noise.held), noise.levels, aim.levels)
        states = linear.state_change(change) + aim.by_variances
        whole = Point(change, states, levels - point.levels, aim.diffusion - point.diffusion)
        diffusion = point.diffusion + linear.units / jnp.sqrt(usual_length(problem))
        return whole, typical_sizes(linear)._replace(diffusion=diffusion)


def given_start(slack: Float[Array, "r n"], normal: NormalEquations) -> Float[Array, ""]:
    """Return what the slack before the first knot adds to the objective."""
    return -jnp.linalg.slogdet(_identity(slack[0])[0] - slack[..., None] * normal.per_run)[1].sum()


def _filtered_along(
    problem: Problem, point: Point, effort: Effort, integrator: Callable
) -> Linearisation:
    """Return the quadratic model with the variances held.

    A free initial state has had its share of process noise too. Else it could match its sample
    exactly, and the likelihood would favour no noise at all.
    """
    data, units = problem.measurements, problem.state_units(point.levels)
    size, count, columns = len(units), len(point.unknowns.shared), len(point.levels)
    horizon = jnp.ones((), units.dtype)
    flow, transitions, forcing = state_space(problem, point, horizon, effort, integrator)
    intervals, variances = problem.schedule.intervals, diffusion_variances(problem, point)
    closed = gap_variance(problem, point, 0 * horizon, sensor_at(problem, point, units))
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
        diagonal = jnp.concatenate([(initial_slack(problem) * diffusion[None])[None], closed])
        gaps = shifted(own.covariances[:-1]) + diagonal[..., None] * _identity(units)
        sensor = _sensor(problem, here, units)
        force = forcing[..., 0] + matmul(forcing[..., 1:], change[: size + count])
        found = eliminate(steps, force[..., None], gaps, sensor)
        logs = jnp.log(jnp.where(data.measured, found.scales, 1))
        shares = data.mean(ratio(found.scales, sensor.weights) ** 2)
        parts = found.rows[..., 0], logs, found.response[..., 0], _remainder(problem, here, sensor)
        return parts, (parts, steps, gaps, sensor, shares)

    origin = jnp.zeros(2 * size + count + columns, units.dtype)
    slopes, (values, steps, gaps, sensor, shares) = jax.jacfwd(filtered, has_aux=True)(origin)
    innovations, logs, correction, remainder = values
    whole = _normal_equations(innovations, slopes[0], slopes[1], data.measured, size)
    further = slopes[3]
    if any(own.has_heavy_tails for own in problem.noise.distributions):
        pull = _pull_of_weights(problem, point, steps, gaps)
        further += jnp.sum(pull[..., None] * slopes[2], (0, 1, 2))
    gradient = whole.gradient._replace(shared=whole.gradient.shared + further[size:] / 2)
    whole, objective = (
        whole._replace(gradient=gradient),
        jnp.sum(innovations**2 - 2 * logs) + remainder,
    )
    response = jnp.concatenate([correction[..., None], slopes[2][..., : size + count]], -1)
    # A state can be placed no better than the process noise allows.
    looseness = 1 + jnp.where(problem.seen, variances, variances.max())
    square = jnp.sum(correction**2 / looseness[None, None])
    by_variances, pace = slopes[2][..., size + count :], Pace.first(innovations)
    return Linearisation.blank(problem)._replace(
        point=point,
        units=units,
        normal=whole.leading(count),
        response=response,
        slack=initial_slack(problem) * variances[None],
        costs=Costs(*[data.counts] * 3),  # as they are at the likeliest variances
        cost=objective,
        correction=square,
        failed=flow.failed.any() | ~jnp.isfinite(objective + square + whole.shared.sum()),
        effort=Effort(flow.first_step, flow.steps, effort.accuracy),
        filtered=Filtered(
            steps, gaps, sensor, innovations, whole, by_variances, shares, pace, 0 * square
        ),
    )


def _identity(like: Float[Array, " n"]) -> Float[Array, "1 1 n n"]:
    return jnp.eye(len(like), dtype=like.dtype)[None, None]


def _sensor(problem: Problem, point: Point, units: Float[Array, " n"]) -> Sensor:
    """Return `sensor_at` without the derivatives of its offset."""
    sensor = sensor_at(problem, point, units)
    return sensor if sensor.by_state is None else sensor._replace(offset=sensor.offset[..., 0])


def _remainder(problem: Problem, point: Point, sensor: Sensor) -> Float[Array, ""]:
    """Return −2 log p of the data given the states, less what the filter sees of it."""
    data, costs = problem.measurements, problem.costs(point)
    logs = jnp.log(jnp.where(data.measured, sensor.weights, 1))
    seen = jnp.sum((sensor.weights * sensor.offset) ** 2 - 2 * logs)
    return problem.noise.minus_twice_log_likelihood(data, costs, point.levels) - seen


def _pull_of_weights(
    problem: Problem, point: Point, steps: Float[Array, "m r n n"], gaps: Float[Array, "m r n n"]
) -> Float[Array, "m r n"]:
    """Return the derivative of the objective by the states, through the weights alone.

    With heavy tails a value weighs more as its state comes nearer, which less noise brings about.
    A gradient that left this out would take the noise to zero, and put it all into the process.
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
    """Return the gradient and Fisher's information, with a row for each mean and each variance.

    `log_slopes` are those of the logarithm of one over an innovation's standard deviation.
    """
    z, root = innovations[..., None], 2**0.5
    means = jnp.concatenate([z, slopes - z * log_slopes], -1)
    spreads = jnp.concatenate([(z**2 - measured[..., None]) / root, root * log_slopes], -1)
    return normal_equations(jnp.concatenate([means, spreads], 2), size)
