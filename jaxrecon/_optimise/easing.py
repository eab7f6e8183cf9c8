"""Easier versions of a problem, on which a search from a poor start seldom gets lost.

Each keeps the shapes of the problem and takes traced arguments, so that one compiled descent serves
the eased problems and the true one.
"""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._problem.layout import Prior
from .._problem.problem import Point, Problem
from .starts import Origin

# Beside a prior, the noise is taken to be at least this share of each column's scale (empirical).
_LEAST_NOISE = 0.1
# The prior of an initial value has this share of the spread that a logarithm has, times its size.
_INITIAL_SHARE = 0.2
# That size is at least this share of its scale.
_LEAST_INITIAL_SIZE = 0.05


def with_prior(problem: Problem, origin: Origin, spread: Float[Array, ""]) -> Problem:
    """Return the problem with a prior of this spread on the logarithms of its rates.

    Unless the spread is infinite, the shared unknowns become logarithms, and so keep their signs.
    Those that start at zero stay as they are.
    """
    layout, noise, (shared, per_run) = problem.layout, problem.noise, origin.unknowns
    is_on = jnp.isfinite(spread)
    turned = is_on & layout.constraints.free & ~layout.is_log & (shared != 0)
    factor, logs = jnp.where(turned, shared, 1), layout.is_log | turned
    centre = jnp.where(turned, jnp.log(origin.centre / factor), origin.centre)
    prior = Prior(jnp.where(jnp.isfinite(centre), centre, 0), (logs & problem.dynamic) / spread**2)

    sizes = jnp.maximum(abs(per_run), _LEAST_INITIAL_SIZE * problem.scale[None])
    sizes *= np.where(problem.constant, 1, _INITIAL_SHARE).astype(sizes.dtype)[None]
    run_prior = Prior(
        per_run, (jnp.where(np.array([problem.logarithmic]), 1, sizes) * spread) ** -2
    )
    if (own := layout.run_prior) is not None:
        run_prior = jax.tree.map(lambda *both: jnp.where(own.precision > 0, *both), own, run_prior)
    layout = dataclasses.replace(
        layout,
        unit=layout.unit * factor,
        logs=logs,
        constraints=layout.constraints.in_logarithms(turned, factor),
        prior=prior,
        run_prior=run_prior,
    )
    noise = dataclasses.replace(
        noise, floor=jnp.maximum(noise.floor, is_on * _LEAST_NOISE * noise.scale)
    )
    return dataclasses.replace(problem, layout=layout, noise=noise)


def windowed(problem: Problem, share: Float[Array, ""]) -> Problem:
    """Return the problem with only the first `share` of each run's samples."""
    measured, length = problem.measurements.measured, problem.schedule.intervals.length
    rank = jnp.cumsum(measured.any(-1), 0, dtype=length.dtype)
    inside = rank <= jnp.ceil(share * rank[-1:])
    kept = measured & inside[..., None], jnp.where(jnp.roll(inside, -1, 0), length, 0)
    return eqx.tree_at(
        lambda x: (x.measurements.measured, x.schedule.intervals.length), problem, kept
    )


def translated(point: Point, source: Problem, target: Problem) -> Point:
    """Return the same point in the unknowns of another layout."""
    system = source.layout.write(source.system, point.unknowns)
    return point._replace(unknowns=target.layout.read(system))
