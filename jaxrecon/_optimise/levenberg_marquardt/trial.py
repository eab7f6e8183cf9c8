"""A point that is to be tried, and the counts that the parts of a descent go by."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._problem.problem import Point, Problem
from ..._problem.shooting import Gaps


class Trial(NamedTuple):
    point: Point
    gaps: Gaps
    change: Float[Array, " x"]  # in the shared unknowns, from the current point
    gain: Float[Array, ""]  # the fall in cost that the step promises
    is_restart: Bool[Array, ""]  # it only evaluates the current point under new gaps or levels
    accuracy: Float[Array, ""]  # of its integration


class Counts(NamedTuple):
    steps: Int[Array, ""]
    at_these_gaps: Int[Array, ""]  # steps since the gaps last changed
    failed_restarts: Int[Array, ""]
    work: Int[Array, ""]  # steps of the integrator
    near_optimum: Int[Array, ""]  # steps


def rounding_error(problem: Problem, units: Float[Array, " n"]) -> Float[Array, ""]:
    """How uncertain rounding leaves the cost: that of the residuals, and that of their sum."""
    data = problem.measurements
    if problem.is_direct:
        sizes = jnp.maximum(data.size(), problem.scale) / units
    else:
        sizes = (problem.scale / units).max() * jnp.maximum(
            problem.noise.typical / problem.noise.scale, 1
        )
    eps = jnp.finfo(sizes.dtype).eps
    return 8 * eps * jnp.sqrt(jnp.sum(sizes**2 * data.counts)) + 4 * eps * data.counts.sum()
