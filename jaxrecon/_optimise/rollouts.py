"""How a method begins, and how one that shoots each run in one go ends."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._integrate.flow import MAX_STEPS
from .._problem.layout import Unknowns
from .._problem.problem import Point, Problem
from .._problem.shooting import Effort, Gaps, linearise, shoot
from .fit import Iterate
from .step import solve_step

# Empirical. A thirtieth of a standard error, squared: near enough to the optimum where the cost is
# too rough to go on.
NEAR = 1e-3
# The errors per step, in state units. A component without data has no trustworthy unit yet.
_FIRST_ACCURACY, _FIRST_ACCURACY_UNMEASURED, _LAST_ACCURACY = 1e-3, 1e-7, 1e-6


class Opening(NamedTuple):
    """A first point whose states follow from its unknowns."""

    problem: Problem  # with a scale for the components without data too
    point: Point
    failed: Bool[Array, ""]


def opening(
    problem: Problem,
    start: Point,
    anchored: Array | bool = False,
    max_steps: Array | int = MAX_STEPS,
) -> Opening:
    """Shoot from `start`. Unless the states are `anchored` to the data, adapt its noise levels."""
    unknowns = problem.layout.feasible(start.unknowns)
    accuracy = jnp.where(problem.seen, _FIRST_ACCURACY, _FIRST_ACCURACY_UNMEASURED)
    tolerance = problem.tolerance(problem.state_units(start.levels), accuracy)
    states, failed = shoot(problem, unknowns, tolerance, max_steps, anchored)
    problem, point = problem.scaled_by(states), Point(unknowns, states, start.levels)
    fitted = problem.updated_levels(start.levels, problem.costs(point), pooled=True)
    levels = jnp.where(anchored | failed | ~jnp.isfinite(fitted), start.levels, fitted)
    return Opening(problem, point._replace(levels=levels), failed)


def closing(
    problem: Problem, unknowns: Unknowns, levels: Float[Array, " c"]
) -> tuple[Iterate, Bool[Array, ""]]:
    """Evaluate a method's last point, and whether it is stationary: its own word is not enough."""
    tolerance = problem.tolerance(problem.state_units(levels), _LAST_ACCURACY)
    states, failed = shoot(problem, unknowns, tolerance)
    point, gaps = Point(unknowns, states, levels), Gaps.closed(levels.dtype)
    linear = linearise(problem, point, gaps, Effort.full(problem))
    growth = problem.updated_levels(levels, linear.costs) / levels
    growth = jnp.average(growth, weights=problem.measurements.counts > 0)
    distance = (abs(solve_step(problem, unknowns, linear).real_gain) + linear.defect) / growth**2
    return Iterate(point, gaps, linear), (distance < NEAR) & ~(
        failed | linear.failed | linear.leaks
    )
