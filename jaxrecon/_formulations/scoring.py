"""A step of Fisher scoring on the marginal likelihood, in the unknowns and the variances.

The *variances* are those of each column's noise, as shares of the present ones, and then each
state's `diffusion_variances`. They move as they are, not as logarithms, so that a step can take
the process noise to zero.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._base.arrays import ratio, safe_sqrt
from .._numerics.elimination import Sensor
from .._numerics.linalg import matmul, solve_positive
from .._numerics.quadratic import Constraints, constrained_step
from .._problem.layout import Unknowns
from .._problem.normal_equations import NormalEquations
from .._problem.problem import Point, Problem
from .linearisation import Linearisation
from .step import Step, reduce, ridge_for, solve_step

# A variance changes by at most this factor in one step.
_STRIDE = 10
# Process noise may go to zero once its variance over a run is below this share of the noise's.
_NEGLIGIBLE = 0.1
# The data cannot tell noise from none if it has less than this share of the innovations' variance.
_LEAST_NOISE = 1e-4
# Rounding may leave this share of a variance that has vanished.
_VANISHED = 1e-4
# A step has overshot if the next one undoes more than this share of it (empirical).
_OVERSHOOT = 0.4
# After any other step the pace grows by this factor.
_RECOVERY = 1.2
# The pace is never below this.
_LEAST_PACE = 0.2
# Process noise so slight that it has fewer degrees of freedom hardly matters to the errors.
_LEAST_DOF = 8


class Pace(NamedTuple):
    """The share of a step that is taken. Fisher's information may be far below the curvature, and
    whole steps then overshoot back and forth."""

    share: Float[Array, ""]
    change: Float[Array, "m r c"]  # of the innovations, in the last step

    @classmethod
    def first(cls, like: Float[Array, "m r c"]) -> "Pace":
        return cls(jnp.ones((), like.dtype), jnp.zeros_like(like))

    def after(self, change: Float[Array, "m r c"]) -> "Pace":
        rate = ratio(jnp.sum(change * self.change), jnp.sum(self.change**2))
        share = jnp.where(rate < -_OVERSHOOT, self.share / (1 - rate), _RECOVERY * self.share)
        return Pace(jnp.clip(share, _LEAST_PACE, 1), change)


class Filtered(NamedTuple):
    """The linear model along the states, in their units, and what the filter made of it."""

    transitions: Float[Array, "m r n n"]
    gaps: Float[Array, "m r n n"]  # their covariances
    sensor: Sensor
    innovations: Float[Array, "m r c"]  # the errors of its predictions, in standard deviations
    normal: NormalEquations  # in which the variances follow the shared unknowns
    by_variances: Float[Array, "m r n v"]  # the response of the states
    noise_shares: Float[Array, " c"]  # of the variance of each column's innovations
    pace: Pace
    dof: Float[Array, ""]  # with which the size of the process noise is known, once it is fitted

    @classmethod
    def blank(cls, problem: Problem) -> "Filtered":
        start, size, zeros = problem.start(), len(problem.scale), 0 * problem.noise.shape
        count, is_plain = len(start.levels) + size, problem.system.observed is None
        along = lambda like, length: jnp.zeros((*like.shape, length), zeros.dtype)
        squares, by_variances = along(start.states, size), along(start.states, count)
        sensor = Sensor(None if is_plain else along(zeros, size), zeros, zeros)
        wide = start.unknowns._replace(shared=jnp.pad(start.unknowns.shared, (0, count)))
        normal, pace = NormalEquations.zeros(wide), Pace.first(zeros)
        parts = squares, squares, sensor, zeros, normal, by_variances, start.levels
        return cls(*parts, pace, zeros.sum())


class Variances(NamedTuple):
    """Where a step takes the variances."""

    levels: Float[Array, " c"]
    diffusion: Float[Array, " n"]
    by_variances: Float[Array, "m r n"]  # the change of the states that those two bring
    normal: NormalEquations  # of the unknowns, with the variances at their best for each
    dof: Float[Array, ""]  # as in `Filtered`


def usual_length(problem: Problem) -> Float[Array, ""]:
    """Return the mean length of an interval."""
    length = lax.stop_gradient(problem.schedule.intervals.length)
    return ratio(length.sum(), (length > 0).sum(dtype=length.dtype), 1.0)


def diffusion_variances(problem: Problem, point: Point) -> Float[Array, " n"]:
    """Return the variance of the process noise over a usual interval, in the states' units."""
    return (point.diffusion / problem.state_units(point.levels)) ** 2 * usual_length(problem)


def varied_levels(
    problem: Problem, levels: Float[Array, " c"], change: Float[Array, " c"]
) -> Float[Array, " c"]:
    """Return the levels after a relative change of their squares. Pooled ones follow the first."""
    return levels * safe_sqrt(1 + jnp.where(problem.noise.pooled, change[0], change))


def scoring_step(
    problem: Problem, linear: Linearisation, damping: Array | float, added: Array | float
) -> Step:
    """Move the unknowns by themselves, then the variances, and then the unknowns again for those.

    So each keeps to its own limits, and without any it is the joint step.
    """
    point, here, whole = linear.point, linear.filtered, linear.filtered.normal
    count, first = len(point.unknowns.shared), solve_step(problem, linear, damping, added)
    still = jnp.zeros_like(whole.gradient.shared)
    step = Unknowns(
        still.at[:count].set(first.change.shared), first.change.per_run / linear.units[None]
    )
    slope = whole.gradient_at(step).shared[count:]
    reduced = reduce(whole, problem.layout.per_run.free, damping).hessian
    coupling, own = reduced[:count, count:], reduced[count:, count:]
    own += jnp.diag((damping + 10 * ridge_for(own.dtype)) * jnp.diagonal(whole.shared)[count:])
    curvature = own - explained(first.hessian + added, coupling, problem.layout.constraints.free)
    variances = diffusion_variances(problem, point)
    limits, is_interior = _limits(problem, point, here, slope)
    change = constrained_step(curvature, slope, 0 * slope, limits)

    gradient = whole.gradient_at(Unknowns(still.at[count:].set(change), 0 * step.per_run))
    given = linear.normal._replace(gradient=gradient._replace(shared=gradient.shared[:count]))
    second = solve_step(problem, linear._replace(normal=given), damping, added)
    by_noise, by_diffusion = jnp.split(change, [len(point.levels)])
    reached = variances + by_diffusion
    reached = jnp.where(reached > _VANISHED * variances, reached, 0)
    shared = linear.normal.shared - explained(own, coupling.T, is_interior)
    further = Variances(
        levels=varied_levels(problem, point.levels, by_noise),
        diffusion=linear.units * safe_sqrt(reached / usual_length(problem)),
        by_variances=linear.units[None, None] * matmul(here.by_variances, change),
        normal=linear.normal._replace(shared=shared),
        dof=lax.stop_gradient(_degrees_of_freedom(curvature, is_interior, variances)),
    )
    gain = -matmul(2 * slope + matmul(curvature, change), change)
    # The gradient changes with the variances too, so it can teach the damping no curvature.
    blind = jnp.zeros_like(first.gradient)
    return Step(
        second.change, first.gain + gain, first.real_gain + gain, first.hessian, blind, further
    )


def _degrees_of_freedom(
    curvature: Float[Array, "v v"], is_interior: Bool[Array, " v"], diffusion: Float[Array, " n"]
) -> Float[Array, ""]:
    """Return the harmonic mean of Satterthwaite's, over the process variances that are not zero."""
    identity, size = jnp.eye(len(curvature), dtype=diffusion.dtype), len(diffusion)
    errors = jnp.diagonal(explained(curvature, identity, is_interior))[-size:]
    shares = jnp.where(is_interior[-size:], 1 / (_LEAST_DOF + 2 * ratio(diffusion**2, errors)), 0)
    return ratio(
        is_interior[-size:].sum(dtype=diffusion.dtype), jnp.nan_to_num(shares).sum(), jnp.inf
    )


def explained(
    hessian: Float[Array, "a a"], coupling: Float[Array, "a b"], free: Bool[Array, " a"]
) -> Float[Array, "b b"]:
    """Return what the Schur complement takes from the other block, if the `free` ones follow."""
    unit = lax.stop_gradient(jnp.where(free, ratio(1, safe_sqrt(jnp.diagonal(hessian))), 0))
    added = jnp.diag(jnp.where(unit > 0, ridge_for(unit.dtype), 1).astype(unit.dtype))
    scaled = coupling * unit[:, None]
    return matmul(scaled.T, solve_positive(hessian * unit[None] * unit[:, None] + added, scaled))


def _limits(
    problem: Problem, point: Point, here: Filtered, slope: Float[Array, " v"]
) -> tuple[Constraints, Bool[Array, " v"]]:
    """Return the limits on the change of the variances, and which are off their least value."""
    noise = problem.noise
    counts = problem.measurements.counts
    variances = diffusion_variances(problem, point)
    floors = jnp.maximum(
        noise.floor,
        lax.stop_gradient(point.levels * safe_sqrt(ratio(_LEAST_NOISE, here.noise_shares))),
    )
    least = jnp.where(counts > 0, (floors / point.levels) ** 2, 0)
    least = jnp.where(noise.pooled, least.max(), least)
    is_fitted = jnp.where(noise.pooled, np.arange(len(counts)) == 0, counts > 0)
    is_slight = variances * problem.schedule.interval_count() < _NEGLIGIBLE
    kept = jnp.append(jnp.clip(least, 1 / _STRIDE, 2), jnp.where(is_slight, 0, variances / _STRIDE))
    now = jnp.append(jnp.ones_like(least), variances)
    lower, upper = kept - now, _STRIDE * now + 1
    free = jnp.append(is_fitted & ~np.array(noise.held), np.array(problem.diffusing))
    free &= (now > 0) | (slope < 0)
    return Constraints.box(free, lower, upper), free & (kept < now / 2)
